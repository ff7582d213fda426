"""The length of a trial by simulation. It is here because an analysis is given whole designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..arrays import Label
from ..errors import DesignError
from ..layout.labels import check_treatments
from ..outcomes.base import Outcome, check_outcome
from ..planning.simulation.analysis import AnalysisLike, named_analyses
from ..planning.simulation.length import SimulatedLength, simulated_length
from ..planning.simulation.result import PowerStudy
from ..planning.simulation.study import Settings
from ..schemes import DualWeeks, Scheme
from .crossover import CrossoverDesign


def simulate_trial_length(
    outcome: Outcome,
    analysis: AnalysisLike,
    patients: Mapping[str, int | Sequence[Label]],
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    balanced: bool = True,
    max_weeks: int = 104,
    treatments: Sequence[Label] | None = None,
    scheme: Scheme = DualWeeks(),  # noqa: B008 - schemes are immutable
    contrast: str | None = None,
    part: str | None = None,
    runs: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> SimulatedLength:
    """The weeks at which an analysis, simulated under an outcome model, reaches a power.

    Parameters
    ----------
    outcome, analysis
        As in `CrossoverDesign.simulate_power`, with one analysis.
    patients, power, alpha, balanced, treatments, scheme
        As in `trial_length`.
    max_weeks : int
        The longest trial to try.
    contrast : str, optional
        By default, the pair with the least power among those that differ.
    part : {"overall", "occurrence", "size", "joint"}, optional
        The test of a two-part analysis that must have the power. The default is that of the overall mean.
    runs, seed, workers, progress
        As in `CrossoverDesign.simulate_power`, for each length.

    Returns
    -------
    SimulatedLength

    Notes
    -----
    Power is taken to rise with length. The search stops at a length that reaches the target when the next shorter
    one does not. A length whose first 128 runs are four standard errors from the target gets no more. The size
    of the test is simulated at the length found.

    Examples
    --------
    >>> outcome = cd.NormalOutcome({"A": 20, "H": 30}, sigma=22)
    >>> cd.simulate_trial_length(outcome, "y ~ trt + C(patient)", {"MWF": 4, "MF": 2}, runs=10_000, seed=1).weeks
    10
    """
    labels = check_treatments(check_outcome(outcome).treatments if treatments is None else treatments)
    if len(named_analyses(analysis)) > 1:
        raise DesignError("A length is found for one analysis. Call simulate_trial_length() once for each.")

    def study(weeks: int, settings: Settings) -> PowerStudy:
        design = CrossoverDesign.generate(patients, weeks, treatments=labels, scheme=scheme, seed=0)
        return design._study(outcome, analysis, settings)

    settings = Settings(runs, alpha, contrast, False, seed, workers, progress)
    step = len(labels) if balanced else 1
    return simulated_length(study, settings, target=power, part=part, step=step, max_weeks=max_weeks)
