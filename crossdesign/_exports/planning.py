"""Public names of one area."""

from ..design.simulated_length import simulate_trial_length
from ..outcomes.families import BinaryOutcome, CountOutcome, GammaOutcome, NormalOutcome
from ..outcomes.two_part import TwoPartOutcome
from ..planning.sample_size import SampleSize, equivalence_sample_size, sample_size
from ..planning.simulation.analysis import Analysis
from ..planning.simulation.length import SimulatedLength
from ..planning.simulation.result import PowerStudy
from ..planning.trial_length import TrialLength, trial_length

__all__ = [
    "Analysis",
    "BinaryOutcome",
    "CountOutcome",
    "GammaOutcome",
    "NormalOutcome",
    "PowerStudy",
    "SampleSize",
    "SimulatedLength",
    "TrialLength",
    "TwoPartOutcome",
    "equivalence_sample_size",
    "sample_size",
    "simulate_trial_length",
    "trial_length",
]
