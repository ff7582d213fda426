"""The weeks at which an analysis's simulated power reaches a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from ...arguments import check_choice, check_count, counted
from ...display.power_plot import plot_power
from ...display.summary import Summarised, Summary
from ...display.table import Table
from ...errors import DesignError
from ..goals import superiority
from ..smallest import smallest_sufficient
from .result import PowerStudy
from .study import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A length whose pilot is this many standard errors from the target needs no more runs.
_PILOT_RUNS, _CLEARLY = 128, 4


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedLength(Summarised):
    """The length of a trial, from `simulate_trial_length`.

    Attributes
    ----------
    weeks, nobs : int
        The fewest weeks whose simulated power reached the target, and the visits scheduled in them.
    power, power_se : float
        The power at that length, and its Monte Carlo standard error.
    study : PowerStudy
        The whole study at that length, with the analysis's size, bias and coverage.

    Examples
    --------
    >>> outcome = cd.NormalOutcome({"A": 20, "H": 31}, sigma=22)
    >>> plan = cd.simulate_trial_length(outcome, "y ~ trt + C(patient)", {"MWF": 3}, runs=4000, seed=1)
    >>> bool(plan.power >= 0.8 > plan.curve().loc[plan.weeks - 2, "power"])
    True
    """

    weeks: int
    nobs: int
    power: float
    power_se: float
    study: PowerStudy
    _target: float
    _curve: pd.DataFrame
    _row: pd.Series

    def curve(self) -> pd.DataFrame:
        """The lengths that were tried, each with its ``runs``, ``power``, ``power_se`` and ``failed`` runs."""
        return self._curve.copy()

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Simulated power against weeks, with the target and the length chosen."""
        return plot_power(self._curve, self._target, self.weeks, ax)

    def summary(self) -> Summary:
        """The length, the size of the test there, and the lengths that were tried."""
        row, curve, whole = self._row, self._curve, self.study.summary()
        facts = {
            "Weeks": self.weeks,
            "Analysis": row.name,
            "Contrast": row["contrast"],
            "Target power": f"{self._target:g}",
        }
        facts |= {name.capitalize(): f"{row[name]:.3f} ({row[name + '_se']:.3f})" for name in ("power", "size")}
        notes = [note for note in whole.notes if "true value" not in note]
        if row["size"] - 2 * row["size_se"] > self.study.alpha:
            notes.insert(0, "The test rejects a true null too often, so this power flatters it.")
        close = curve.index[(curve["power"] - self._target).abs() < 2 * curve["power_se"]]
        if len(close):
            weeks = " and ".join(map(str, close))
            notes.insert(
                0,
                f"At {weeks} weeks the power is within Monte Carlo error of the target, so try more runs.",
            )
        return Summary(
            "Length of the trial, by simulation", facts | dict(whole.facts), [Table(curve, "Lengths tried")], notes
        )


def simulated_length(
    study: Callable[[int, Settings], PowerStudy],
    settings: Settings,
    *,
    target: float,
    part: str | None,
    step: int,
    max_weeks: int,
) -> SimulatedLength:
    """Search the multiples of `step` weeks, given the `study` of one analysis at any length."""
    superiority(settings.alpha, "two-sided").check_reachable(1, target)
    limit = check_count("max_weeks", max_weeks, least=step) // step
    tried: dict[int, pd.Series] = {}

    def simulate(weeks: int, runs: int, null: bool = False) -> PowerStudy:
        found = study(weeks, replace(settings, runs=runs, null=null))
        tried[weeks] = _weakest(found, part)
        return found

    def assess(sets: int) -> tuple[bool, float]:
        weeks, pilot = sets * step, min(settings.runs, _PILOT_RUNS)
        found = simulate(weeks, pilot)
        if pilot < settings.runs and abs(tried[weeks]["power"] - target) < _CLEARLY * np.sqrt(
            target * (1 - target) / pilot
        ):
            found = simulate(weeks, settings.runs)
        power = tried[weeks]["power"]
        if tried[weeks]["failed"] == found.runs and sets == limit:
            raise DesignError(f"The analysis failed in every run. In the first: {found.failures['message'].iloc[0]}")
        wanted, reached = scipy.special.ndtri(
            [target, np.clip(power, 0.6 * settings.alpha, 0.999)]
        ) - scipy.special.ndtri(settings.alpha / 2)
        return power >= target, min((wanted / reached) ** 2, 6)

    sets = smallest_sufficient(assess, start=4, limit=limit)
    if sets is None:
        raise DesignError(
            f"A power of {target:g} cannot be reached within {counted(limit * step, 'week')}, which give "
            f"{tried[limit * step]['power']:.3f}. Add patients, or raise max_weeks."
        )
    final = simulate(sets * step, settings.runs, null=True)
    row = tried[sets * step]
    curve = pd.DataFrame(tried.values(), pd.Index(tried, name="weeks"))[["runs", "power", "power_se", "failed"]]
    nobs = len(final._trials.trial)
    return SimulatedLength(
        sets * step, nobs, float(row["power"]), float(row["power_se"]), final, target, curve.sort_index(), row
    )


def _weakest(study: PowerStudy, part: str | None) -> pd.Series:
    """The row of the part wanted with the least power, among the contrasts that are not truly zero."""
    parts = np.array([target.part for _, target in study._rows])
    if part is not None and not parts[0]:
        raise DesignError(
            "part= chooses a part of a two-part analysis. Use Analysis('fit_two_part', ...), or leave it out."
        )
    wanted = check_choice("part", part or "overall", dict.fromkeys(parts.tolist())) if parts[0] else ""
    table = study.table.assign(runs=study.runs)[parts == wanted]
    table = table[table["truth"] != 0]
    if table.empty:
        raise DesignError(
            "No power can be reached by any length of trial: the treatments do not differ in what this analysis "
            "estimates. Give the smallest difference that would matter."
        )
    return table.iloc[table["power"].argmin()]
