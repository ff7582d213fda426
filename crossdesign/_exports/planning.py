"""Public names of one area."""

from ..outcomes.families import BinaryOutcome, CountOutcome, GammaOutcome, NormalOutcome
from ..outcomes.two_part import TwoPartOutcome
from ..planning.sample_size import SampleSize, equivalence_sample_size, sample_size
from ..planning.trial_length import TrialLength, trial_length

__all__ = [
    "BinaryOutcome",
    "CountOutcome",
    "GammaOutcome",
    "NormalOutcome",
    "SampleSize",
    "TrialLength",
    "TwoPartOutcome",
    "equivalence_sample_size",
    "sample_size",
    "trial_length",
]
