"""How many weeks a trial needs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import check_count, counted
from ..arrays import Label
from ..correlation import Correlation
from ..display.power_plot import plot_power
from ..display.summary import Summarised, Summary
from ..display.table import Table
from ..errors import DesignError
from ..formula.parse import default_formula
from ..layout.labels import check_treatments
from ..outcomes.base import Outcome, check_outcome
from ..schemes import DualWeeks, Scheme
from ..schemes.base import check_scheme
from .assumptions import Assumptions
from .goals import superiority
from .lengths import Lengths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 12


@dataclass(frozen=True, eq=False, repr=False)
class TrialLength(Summarised):
    """The length of a trial, from `trial_length`.

    Attributes
    ----------
    weeks : int
        The fewest weeks that give the power asked for.
    nobs : int
        The visits scheduled in that time.
    power : float
        The power at that length, by the same method.
    nobs_required : int
        The scheduled visits that would just give the power asked for, were part of a week possible.

    Examples
    --------
    >>> plan = cd.trial_length(difference=10, sigma=22, patients={"MWF": 4, "MF": 2})
    >>> plan.weeks, plan.nobs, round(plan.power, 4), plan.nobs_required
    (10, 160, 0.815, 155)
    """

    weeks: int
    nobs: int
    power: float
    nobs_required: int
    _target: float
    _lengths: Lengths
    _summary: Summary

    def curve(self, weeks: int | Iterable[int] | None = None) -> pd.DataFrame:
        """The visits, residual df and power at other lengths, by default up to half as long again.

        Examples
        --------
        >>> cd.trial_length(10, 22, {"MWF": 4, "MF": 2}).curve([9, 10])["power"].round(3).to_dict()
        {9: 0.772, 10: 0.815}
        """
        if weeks is not None:
            lengths = [check_count("weeks", length) for length in (weeks if isinstance(weeks, Iterable) else [weeks])]
            if max(lengths, default=0) > (most := max(self._lengths.most_weeks, self.weeks)):
                raise DesignError(f"Under these assumptions power is worked out for at most {most:,} weeks.")
            for length in lengths:
                self._lengths.precision(length)  # Raises for a length that the table would leave out.
            return self._lengths.table(lengths)
        sets = len(self._lengths.treatments)
        longest = min(max(self.weeks * 3 // 2, self.weeks + 2 * sets), max(self._lengths.most_weeks, self.weeks))
        step = 1 if longest <= 2 * _CURVE_POINTS else sets * math.ceil(longest / (sets * _CURVE_POINTS))
        return self._lengths.table([*range(max(step, sets), longest + 1, step), self.weeks])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Power against weeks, with the target and the length chosen.

        Examples
        --------
        >>> cd.trial_length(10, 22, {"MWF": 4, "MF": 2}).plot().get_xlabel()
        'Weeks'
        """
        return plot_power(self.curve(), self._target, self.weeks, ax)

    def summary(self) -> Summary:
        """The length, what was assumed, and the power at the lengths next to it."""
        return self._summary


def trial_length(
    difference: float | None = None,
    sigma: float | None = None,
    patients: Mapping[str, int | Sequence[Label]] | None = None,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    method: str = "t",
    alternative: str = "two-sided",
    balanced: bool = True,
    treatments: int | Sequence[Label] | None = None,
    scheme: Scheme = DualWeeks(),  # noqa: B008 - schemes are immutable
    formula: str | None = None,
    contrast: str | None = None,
    corr: Correlation | None = None,
    variance_ratio: float | None = None,
    missed: float = 0,
    dropout: float = 0,
    outcome: Outcome | None = None,
    part: str | None = None,
    engine: str = "formulaic",
) -> TrialLength:
    """The weeks for which some patients must be studied.

    Parameters
    ----------
    difference, sigma : float
        The difference between treatments to detect, which is 2τ, and the within-patient SD.
    patients : mapping
        Each weekly schedule, such as ``"MWF"``, with its number of patients.
    alpha, power : float
        The level of the test, and the power wanted.
    method : {"t", "normal"}
        The exact t test, or the paper's normal formula.
    alternative : {"two-sided", "greater", "less"}
        The direction of the test, for later treatment minus earlier.
    balanced : bool
        Keep to an even number of weeks or, with t treatments, a multiple of t. With False any number will do,
        and the little that the spare weeks lose is counted. The summary offers that length either way.
    treatments : int or list, optional
        By default two, or those of `outcome`.
    scheme : Scheme
        How the trial will be randomized.
    formula, contrast, corr, variance_ratio, outcome, part, engine
        As in `CrossoverDesign.power`. An `outcome` takes the place of `difference`, `sigma`, `missed` and `dropout`.
    missed, dropout : float
        The share of visits expected to be missed, and of patients expected to leave before the end.

    Returns
    -------
    TrialLength

    Notes
    -----
    With two treatments and independent errors, m visits in dual weeks estimate the difference δ with variance
    4σ²/m. The normal formula is then m = 4σ²(z(1 - α/2) + z(power))² / δ². The exact method takes the noncentral
    t on the residual df.

    With correlation, carryover or unequal weights, the information depends on the allocation that will be drawn.
    Power is then averaged over a fixed sample of the scheme's draws, which is good to about 0.002.

    Lost visits enter through the information and df that are expected, with second-order corrections for the
    variance of the information and for the imbalance that losses cause. Check a trial with few df by simulation.
    With losses, a patient can have at most 1,500 visits, or 400 if the errors are also serially correlated.

    Examples
    --------
    >>> plan = cd.trial_length(difference=10, sigma=22, patients={"MWF": 4, "MF": 2}, method="normal")
    >>> plan.nobs_required, plan.weeks
    (152, 10)
    >>> cd.trial_length(10, 22, {"MWF": 4, "MF": 2}, missed=0.1).weeks
    12
    >>> cd.trial_length(10, 22, {"MWF": 4, "MF": 2}, missed=0.1, balanced=False).weeks
    11
    """
    goal = superiority(alpha, alternative, method)
    formula = default_formula(True) if formula is None else formula
    assumptions = Assumptions(
        formula, difference, sigma, contrast, corr, variance_ratio, outcome, part, engine, missed, dropout
    )
    if treatments is None:
        treatments = 2 if outcome is None else check_outcome(outcome).treatments
    labels = check_treatments(treatments)
    lengths = Lengths(patients, labels, check_scheme(scheme), assumptions, goal)  # type: ignore[arg-type]
    whole = lengths.balanced_weeks(power)
    nearby = lengths.table(range(max(whole - len(labels), 1), whole + 1))
    shortest = int(nearby.index[nearby["power"] >= power][0])
    weeks = whole if balanced else shortest
    trial, precision = lengths.trial(2 * len(labels)), lengths.precision(weeks)
    assumptions.warn_of_omissions(trial)
    nobs, required, achieved = weeks * len(lengths.week), lengths.visits_needed(weeks, power), lengths.power(weeks)
    facts: dict[str, Any] = {"Weeks": weeks, "Visits scheduled": nobs, "Visits needed": required}
    facts |= {"Power": f"{achieved:.4f}, for a target of {power:g}"}
    facts |= {"Patients": len(trial.patients)} | assumptions.facts(precision, goal, trial)
    notes = assumptions.notes()
    if shortest < weeks:
        notes.insert(0, f"{counted(shortest, 'week')} would be enough, with slight imbalance: use balanced=False.")
    if np.ptp(np.log(np.minimum(precision.variances, 1e300)), axis=0).max() > 1e-9:
        notes.append(f"Power is the average over {len(precision.variances)} allocations. {scheme.describe()}")
    shown = nearby if goal.exact else nearby.drop(columns="df")
    summary = Summary("Length of the trial", facts, [Table(shown, "Power at nearby lengths")], notes)
    return TrialLength(weeks, nobs, achieved, required, power, lengths, summary)
