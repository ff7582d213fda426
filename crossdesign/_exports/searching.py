"""Public names of one area."""

from ..optimal import classical
from ..optimal.scenarios import Scenario

__all__ = ["Scenario", "classical"]
