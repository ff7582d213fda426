"""How many patients a classical design needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ..arguments import counted
from ..arrays import Label
from ..correlation import Correlation
from ..display.summary import Summarised, Summary
from ..errors import DesignError
from ..formula.parse import default_formula
from ..layout.planned import sequence_trial, split_sequences
from ..outcomes.base import Outcome, check_share
from .assumptions import Assumptions
from .goals import Goal, equivalence, superiority
from .precision import Precision
from .smallest import smallest_sufficient

_MOST_PATIENTS = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Summarised):
    """The size of a trial, from `sample_size` or `equivalence_sample_size`.

    Attributes
    ----------
    patients : int
        The patients to recruit.
    repeats : int
        Those on each sequence, as `CrossoverDesign.from_sequences` takes it.
    completers : int
        The patients who must be left after `dropout`.
    power : float
        The power with that many.

    Examples
    --------
    >>> size = cd.sample_size(["AB", "BA"], difference=6.3, sigma=10, dropout=0.3)
    >>> size.patients, size.repeats, size.completers, round(size.power, 3)
    (60, 30, 42, 0.804)
    """

    patients: int
    repeats: int
    completers: int
    power: float
    _summary: Summary

    def summary(self) -> Summary:
        """The size, and what was assumed."""
        return self._summary


def sample_size(
    sequences: Sequence[Sequence[Label]],
    difference: float | None = None,
    sigma: float | None = None,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    dropout: float = 0,
    method: str = "t",
    alternative: str = "two-sided",
    treatments: Sequence[Label] | None = None,
    formula: str | None = None,
    contrast: str | None = None,
    corr: Correlation | None = None,
    variance_ratio: float | None = None,
    outcome: Outcome | None = None,
    part: str | None = None,
    engine: str = "formulaic",
) -> SampleSize:
    """The patients that a classical design needs, in equal numbers on its sequences.

    Parameters
    ----------
    sequences : list
        Such as ``["AB", "BA"]``. List a sequence twice to give it twice the patients.
    difference, sigma : float
        The difference between treatments to detect, and the within-patient SD. In an AB/BA trial the SD of a
        patient's difference between periods is sigma × sqrt(2).
    alpha, power : float
        The level of the test, and the power wanted.
    dropout : float
        The share of patients expected to leave. They are taken to add nothing, which is cautious in a long
        design; to count their visits, give `dropout` to an `outcome` instead.
    method : {"t", "normal"}
        The exact t test, or the normal formula.
    treatments : list, optional
        The labels, reference first. By default they are sorted.
    alternative, formula, contrast, corr, variance_ratio, outcome, part, engine
        As in `CrossoverDesign.power`. The default model is ``trt + C(period) + C(patient)``.

    Returns
    -------
    SampleSize

    Notes
    -----
    With r patients on each sequence the variance is that of one patient on each, divided by r. The smallest r
    that gives the power is then raised to r / (1 - dropout), rounded up in exact arithmetic.

    Examples
    --------
    >>> cd.sample_size(["AB", "BA"], difference=5, sigma=10).patients
    66
    >>> cd.sample_size(["ABB", "BAA"], 5, 10, formula="trt + carry(trt) + C(period) + C(patient)").patients
    50
    """
    formula = default_formula(False) if formula is None else formula
    assumptions = Assumptions(formula, difference, sigma, contrast, corr, variance_ratio, outcome, part, engine)
    if outcome is not None and outcome.dropout and dropout:
        raise DesignError("Both dropout= and the outcome give a dropout, which would count it twice. Keep one.")
    size = _size(sequences, treatments, assumptions, superiority(alpha, alternative, method), power, dropout, {})
    assumptions.warn_of_omissions(sequence_trial(sequences, 1, treatments))
    return size


def equivalence_sample_size(
    sequences: Sequence[Sequence[Label]],
    ratio: float | None = None,
    cv: float | None = None,
    *,
    limits: tuple[float | None, float | None] | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
    dropout: float = 0,
    difference: float | None = None,
    sigma: float | None = None,
    treatments: Sequence[Label] | None = None,
    formula: str | None = None,
    contrast: str | None = None,
    corr: Correlation | None = None,
    variance_ratio: float | None = None,
    engine: str = "formulaic",
) -> SampleSize:
    """The patients that a classical design needs to show equivalence or non-inferiority.

    Parameters
    ----------
    sequences, power, dropout, treatments
        As in `sample_size`.
    ratio, cv, limits, alpha, difference, sigma, formula, contrast, corr, variance_ratio, engine
        As in `CrossoverDesign.equivalence_power`.

    Returns
    -------
    SampleSize

    Examples
    --------
    >>> cd.equivalence_sample_size(["TR", "RT"], ratio=0.95, cv=0.3).patients
    40
    >>> cd.equivalence_sample_size(["TR", "RT"], difference=0, sigma=10, limits=(-5, None), alpha=0.025).patients
    66
    """
    goal, difference, sigma = equivalence(ratio, cv, difference, sigma, limits, alpha)
    formula = default_formula(False) if formula is None else formula
    assumptions = Assumptions(formula, difference, sigma, contrast, corr, variance_ratio, engine=engine)
    shown = {"Ratio": ratio, "Within-patient CV": cv, "Difference": None, "Within-patient SD": None}
    return _size(sequences, treatments, assumptions, goal, power, dropout, shown if goal.logged else {})


def _size(
    sequences: Any,
    treatments: Any,
    assumptions: Assumptions,
    goal: Goal,
    target: float,
    dropout: float,
    shown: dict[str, Any],
) -> SampleSize:
    # 21 / (1 - 0.3) is just over 30 in floating point.
    staying = 1 - Fraction(check_share("dropout", dropout)).limit_denominator(10**9)
    rows, labels = split_sequences(sequences, treatments)
    sequences = [[labels[k] for k in row] for row in rows]
    trial = sequence_trial(sequences, 2, labels)
    two, three = assumptions.precision(trial), assumptions.precision(sequence_trial(sequences, 3, labels))
    for difference in two.differences:
        goal.check_reachable(difference, target)

    def precision(repeats: int) -> Precision:
        return two.resized(repeats / 2, two.df + (repeats - 2) * (three.df - two.df), by_patients=True)

    def assess(repeats: int) -> tuple[bool, float]:
        return precision(repeats).power(goal) >= target, precision(repeats).shortfall(goal, target)

    most = _MOST_PATIENTS // len(rows)
    needed = smallest_sufficient(assess, 2, most)
    if needed is None or not staying:
        raise DesignError(
            f"A power of {target:g} cannot be reached with {_MOST_PATIENTS:,} patients. Check that the difference "
            "and the SD are in the same units, and that the model leaves degrees of freedom for error."
        )
    repeats, achieved = math.ceil(needed / staying), precision(needed).power(goal)
    facts: dict[str, Any] = {
        "Patients": f"{repeats * len(rows):,}: {repeats:,} on each of {counted(len(rows), 'sequence')}"
    }
    if dropout:
        facts["Completers"] = f"{needed * len(rows):,}, after {100 * dropout:g}% dropout"
    facts["Power"] = f"{achieved:.4f}, for a target of {target:g}"
    facts |= assumptions.facts(precision(needed), goal, trial) | shown
    notes = assumptions.notes() + ["Patients who drop out are taken to add no information."] * bool(dropout)
    summary = Summary("Sample size", {name: value for name, value in facts.items() if value is not None}, (), notes)
    return SampleSize(repeats * len(rows), repeats, needed * len(rows), achieved, summary)
