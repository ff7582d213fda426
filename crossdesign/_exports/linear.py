"""Public names of one area."""

from ..models.least_squares import LeastSquaresResult
from ..models.reml.result import REMLResult
from ..models.results.hypotheses import TTest, WaldTest
from ..models.side_by_side import FitComparison, compare_fits

__all__ = ["FitComparison", "LeastSquaresResult", "REMLResult", "TTest", "WaldTest", "compare_fits"]
