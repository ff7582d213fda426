"""Design and analysis of crossover trials. What is not exported here is private."""

from . import datasets
from ._exports.generalized import *  # noqa: F403
from ._exports.judging import *  # noqa: F403
from ._exports.linear import *  # noqa: F403
from ._exports.planning import *  # noqa: F403
from ._exports.randomization import *  # noqa: F403
from ._exports.reading import *  # noqa: F403
from ._exports.running import *  # noqa: F403
from ._exports.searching import *  # noqa: F403
from ._version import __version__
from .correlation import AR1, Exchangeable
from .design.crossover import CrossoverDesign
from .design.files import read_trial
from .display.summary import Summary
from .errors import (
    CrossdesignError,
    CrossdesignWarning,
    DataError,
    DesignError,
    FormulaError,
    NotEstimableError,
)
from .schemes import DualWeeks, PermutedBlocks, Scheme, SequenceShuffle, Stream, WithinPatient

__all__ = [
    "AR1",
    "CrossdesignError",
    "CrossdesignWarning",
    "CrossoverDesign",
    "DataError",
    "DesignError",
    "DualWeeks",
    "Exchangeable",
    "FormulaError",
    "NotEstimableError",
    "PermutedBlocks",
    "Scheme",
    "SequenceShuffle",
    "Stream",
    "Summary",
    "WithinPatient",
    "__version__",
    "datasets",
    "read_trial",
]
