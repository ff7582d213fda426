"""A randomization test from start to finish: the reference set, the statistic, the method and the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_choice, check_count, check_seed, counted
from ..errors import DesignError, NotEstimableError
from ..formula.engines import ENGINES
from ..formula.matrices import Model
from ..layout.trial import Trial
from ..schemes.base import BuiltInScheme, Scheme, check_scheme
from ..schemes.reference import MAX_ENUMERATED, ReferenceSet, describe_count
from .choosing import choose_statistic, model_for_test
from .draws import Draws
from .intervals import Inversion
from .result import RandomizationResult
from .sampling import Sampler
from .statistics import PYTHON_COST, LinearStatistic, OwnStatistic, Statistic
from .tally import ALTERNATIVES, Histogram, tally

# About a second's multiplications.
_QUICK = 2e9


@dataclass(frozen=True)
class Options:
    """How to run a test. The fields are the keywords of ``permutation_test``."""

    statistic: str | Callable[[pd.DataFrame], Any] = "estimate"
    contrast: str | None = None
    method: str = "auto"
    draws: int | None = None
    alternative: str = "two-sided"
    seed: int | None = None
    batch_size: int | None = None
    workers: int = 1
    progress: bool | None = False
    engine: str = "formulaic"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "exact", "monte-carlo"))
        check_choice("alternative", self.alternative, ALTERNATIVES)
        check_choice("engine", self.engine, ENGINES)
        for name in ("draws", "batch_size", "workers"):
            if getattr(self, name) is not None or name == "workers":
                object.__setattr__(self, name, check_count(name, getattr(self, name)))
        object.__setattr__(self, "seed", check_seed(self.seed))


@dataclass(frozen=True, eq=False)
class _Finding:
    """What a method found. `pvalues` has one for each row of the statistic, and `adjusted` for each member."""

    pvalues: Any
    adjusted: Any
    error: float
    not_estimable: int
    histogram: Histogram
    source: Draws
    notes: list[str]


def randomization_test(
    trial: Trial, formula: str | None, scheme: Scheme | None, options: Options
) -> RandomizationResult:
    """Test that treatment changed no outcome. The interval, the summary and the plot wait until they are asked for."""
    reference = _reference_set(trial, scheme)
    assert scheme is not None
    statistic, model, notes = _statistic(trial, formula, reference, options)
    signed = isinstance(statistic, OwnStatistic) or getattr(statistic, "kind", "F") in ("estimate", "score", "t")
    if not signed and options.alternative != "two-sided":
        raise DesignError(
            f"The statistic {statistic.name} has no direction, so it cannot be tested against "
            f"{options.alternative!r}. Use 'estimate' or 'studentized', and with more than two treatments name a "
            "contrast."
        )
    if np.isnan(statistic.observed[0]):
        raise NotEstimableError(
            f"The statistic {statistic.name} is undefined in the trial itself, so there is nothing to test. "
            + ("Check how it treats missed visits." if model is None else "Remove or rescale a term of the formula.")
        )
    count = _count(reference)
    found = _find(statistic, reference, count, isinstance(scheme, BuiltInScheme), options)
    sampled = found.source.seed is not None
    one_contrast = isinstance(statistic, LinearStatistic) and len(statistic.pairs) == 1
    return RandomizationResult(
        statistic=float(statistic.observed[0]),
        statistic_name=statistic.name,
        pvalue=float(found.pvalues[0]),
        method="monte-carlo" if sampled else "exact",
        numerical_error=found.error,
        draws=found.source.size if sampled else None,
        seed=options.seed if sampled else None,
        not_estimable=found.not_estimable,
        alternative=options.alternative,
        formula=formula,
        _facts=_facts(formula, model, trial, reference, count),
        _notes=(f"Scheme: {scheme.describe()}", *found.notes, *_assumptions(trial, model, scheme, count), *notes),
        _members=_members(statistic, found),
        _histogram=found.histogram,
        _signed=signed,
        _inversion=Inversion(statistic, options.alternative, found.source) if one_contrast else None,  # type: ignore[arg-type]
    )


def _reference_set(trial: Trial, scheme: Scheme | None) -> ReferenceSet:
    if scheme is None:
        raise DesignError(
            "This design does not know how it was randomized, and a test by the wrong scheme is not valid. Pass "
            "the one that was used as scheme=: DualWeeks(), WithinPatient(), PermutedBlocks(size), "
            "SequenceShuffle() or your own."
        )
    reference = check_scheme(scheme)._reference_set(trial.visits)
    if fault := reference.fault(trial.allocation):
        raise DesignError(
            f"{type(scheme).__name__} cannot have drawn this allocation: {fault}. Pass the scheme that was used, "
            "and give the treatments as they were allocated, not as they were taken."
        )
    return reference


def _statistic(
    trial: Trial, formula: str | None, reference: ReferenceSet, options: Options
) -> tuple[Statistic, Model | None, list[str]]:
    if not callable(options.statistic):
        model, notes = model_for_test(trial, formula, options.engine)  # type: ignore[arg-type]
        statistic, more = choose_statistic(model, options.statistic, options.contrast)
        return statistic, model, [*more, *notes]
    if options.contrast is not None:
        raise DesignError("contrast applies only to the built-in statistics. Choose the contrast in your function.")
    name = getattr(options.statistic, "__name__", "<")
    pilot = Sampler(reference, 0).block(0, 16)
    own = OwnStatistic("own statistic" if name.startswith("<") else name, options.statistic, trial, pilot)
    return own, None, [] if formula is None else ["The statistic is your own function; the formula is not used."]


def _count(reference: ReferenceSet) -> int | None:
    """The number of allocations. In a large set, those that differ only at absent visits count separately."""
    counts = [part.count() for part in reference.parts]
    if None in counts:
        return None
    total = math.prod(count for count in counts if count is not None)
    return reference.count() if total <= 100 * MAX_ENUMERATED else total


def _find(
    statistic: Statistic, reference: ReferenceSet, count: int | None, built_in: bool, options: Options
) -> _Finding:
    """Run the method asked for or, for "auto", the exact one if it is quick."""
    slow = statistic.cost >= PYTHON_COST
    cost = max(statistic.cost, 2000) if built_in or count is not None else PYTHON_COST
    size = options.draws or next((size for size in (100_000, 10_000) if size * cost <= _QUICK), 2000)
    sample = Draws(reference, size, options.seed, slow, options.batch_size, options.workers, options.progress)
    if options.method == "monte-carlo":
        return _by_tally(statistic, sample, options.alternative, [])
    listable = count is not None and count <= MAX_ENUMERATED
    if count is not None and listable and (options.method == "exact" or count <= max(size, _QUICK / cost)):
        return _by_tally(statistic, replace(sample, size=count, seed=None), options.alternative, [])
    obstacle = "there are too many allocations to list"
    if options.method == "exact":
        raise DesignError(f"There is no exact test here: {obstacle}. Use method='monte-carlo', with many draws.")
    return _by_tally(statistic, sample, options.alternative, [f"Sampled, because {obstacle}."])


def _by_tally(statistic: Statistic, draws: Draws, alternative: str, notes: list[str]) -> _Finding:
    counts, sampled = tally(statistic, draws, alternative), draws.seed is not None
    if counts.not_estimable:
        notes = [
            *notes,
            f"Set aside {counts.not_estimable:,} of {counted(draws.size, 'allocation')}, under which the statistic "
            "cannot be estimated. The test is conditional on its being estimable, and stays valid.",
        ]
    histogram = replace(counts.histogram, weights=counts.histogram.weights / (counts.usable or 1))
    pvalues, adjusted = counts.pvalues(sampled=sampled)
    error = 0.0 if sampled else 1e-13 * float(pvalues[0])
    return _Finding(pvalues, adjusted, error, counts.not_estimable, histogram, draws, notes)


def _members(statistic: Statistic, found: _Finding) -> pd.DataFrame:
    members = statistic.members
    rows = slice(1, None) if len(members) > 1 else slice(len(members))
    columns = {"estimate": list(members.values()), "statistic": statistic.observed[rows], "p": found.pvalues[rows]}
    adjusted = found.adjusted if len(members) > 1 else columns["p"]
    return pd.DataFrame(columns | {"p_adjusted": adjusted}, index=list(members))


def _facts(
    formula: str | None, model: Model | None, trial: Trial, reference: ReferenceSet, count: int | None
) -> dict[str, Any]:
    facts: dict[str, Any] = {"Scheduled visits": len(trial), "Patients": len(trial.patients)}
    if model is not None:
        facts = {"Formula": formula, "Visits": len(model.rows), "Patients": len(model.patients)}
    if count is not None:
        bounded = count > 100 * MAX_ENUMERATED and reference.width > reference.visits
        facts["Allocations"] = ("at most " if bounded else "") + describe_count(count)
    return facts


def _assumptions(trial: Trial, model: Model | None, scheme: Scheme, count: int | None) -> list[str]:
    notes = []
    if model is None or model.left_out:
        notes.append("Missed visits stay where they were. That assumes treatment did not cause the absences.")
    if model is not None and (len(trial.treatments) > 2 or model.formula.carryovers):
        notes.append(
            "The hypothesis is that no treatment has any effect, direct or carried over. For one contrast in the "
            "presence of other effects, p-values and limits are approximate, and best with statistic='studentized'."
        )
    if count is None and not scheme._can_check():
        notes.append(f"The allocation was not checked against {type(scheme).__name__}, which has no admits() method.")
    return notes
