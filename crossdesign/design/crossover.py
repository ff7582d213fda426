"""The class that users meet."""

from .allocating import Allocating
from .generalized_fits import GeneralizedFits
from .judging import Judging
from .linear_fits import LinearFits
from .planning import Planning
from .reading import Reading
from .running import Running
from .searching import Searching
from .showing import Showing
from .testing import Testing


class CrossoverDesign(
    Allocating, Reading, Searching, Showing, Running, Judging, Planning, LinearFits, GeneralizedFits, Testing
):
    """A crossover trial: its visits, their treatments, and any outcomes and covariates.

    Make one with `generate`, `from_sequences`, `from_frame` or `search`, or with `read_trial` or `load`. It is
    immutable: a method that changes something returns a new design.

    Examples
    --------
    >>> design = cd.CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, treatments=["A", "H"], seed=2007)
    >>> design.treatments, len(design.to_frame())
    (('A', 'H'), 250)
    """
