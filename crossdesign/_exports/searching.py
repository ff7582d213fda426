"""Public names of one area."""

from ..design.comparing import compare_designs
from ..optimal import classical
from ..optimal.comparison import DesignComparison
from ..optimal.scenarios import Scenario
from ..optimal.tuning import WeightTuning

__all__ = ["DesignComparison", "Scenario", "WeightTuning", "classical", "compare_designs"]
