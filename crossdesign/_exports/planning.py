"""Public names of one area."""

from ..outcomes.families import BinaryOutcome, CountOutcome, GammaOutcome, NormalOutcome
from ..outcomes.two_part import TwoPartOutcome

__all__ = ["BinaryOutcome", "CountOutcome", "GammaOutcome", "NormalOutcome", "TwoPartOutcome"]
