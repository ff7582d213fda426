"""Least squares and GEEs on plain arrays, without coding the formula again for each run.

A run that is in any way doubtful is left as NaN, and then goes through the public fit. So these paths never
decide that a fit has failed, or why.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from ...arrays import Bools, Floats, Ints
from ...errors import CrossdesignError
from ...formula.estimands import treatment_effects
from ...formula.lookup import TreatmentLookup, treatment_lookup
from ...formula.matrices import Model, build_model
from ...formula.parse import parse_formula
from ...layout.trial import UNKNOWN, Trial
from ...linalg import group_starts
from ...models.gee.options import GeeOptions, gee_options
from ...models.gee.overall import overall_means
from ...models.gee.solver import DEFAULT_COV_TYPE, Solution, solve_gee
from ...models.results.hypotheses import f_tail
from .analysis import Analysis
from .targets import Response, simple_response
from .trials import Runs

# What is kept of each run, along the last axis.
FIELDS = ("estimate", "se", "p", "lower", "upper")
_MOST_CELLS = 10_000_000
# A pivot, with each column's sum of squares as 1, is aliased below the first and doubtful up to the second.
_ALIASED, _CLEAR = 1e-13, 1e-6


@dataclass(frozen=True, eq=False)
class Columns:
    """A formula's columns and response for any run. The differences of rows of `effects` are the contrasts."""

    response: Response
    rows: Ints
    groups: Ints
    template: Floats
    lookup: TreatmentLookup
    effects: Floats
    direct: Ints
    later: Ints
    earlier: Ints

    @property
    def contrasts(self) -> Floats:
        return self.effects[self.later] - self.effects[self.earlier]

    def of(self, runs: Runs) -> tuple[Floats, Floats, Bools]:
        """x, the response and whether it was measured, each with runs and then rows as its first axes."""
        x = np.repeat(self.template[None], len(runs.y), axis=0)
        x[:, :, self.lookup.varying] = self.lookup.columns(runs.allocations)
        y = runs.y[:, self.rows]
        given, seen = runs.allocations[:, self.rows], ~np.isnan(y)
        for treatment in range(len(self.effects)):
            seen &= (seen & (given == treatment)).any(axis=1, keepdims=True)
        y = np.where(seen, y, 0)
        if self.response.name != "y":
            try:
                y[seen] = self.response(y[seen])
            except CrossdesignError:
                seen[:] = False
        return x, y, seen


def t_fields(estimate: Floats, se: Floats, df: Floats, alpha: float) -> Floats:
    """`FIELDS` from t statistics."""
    margin = -scipy.special.stdtrit(df, alpha / 2) * se
    p = 2 * scipy.special.stdtr(df, -np.abs(estimate / se))
    return np.stack([estimate, se, p, estimate - margin, estimate + margin], axis=-1)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """All of a block's fits at once. The mean of each of `levels` is fitted: a patient's, or the whole trial's."""

    columns: Columns
    levels: Ints | None

    def __call__(self, runs: Runs, alpha: float) -> Floats:
        x, y, seen = self.columns.of(runs)
        template, width = self.columns.template, x.shape[2]
        sizes = np.linalg.norm(template - (0 if self.levels is None else template.mean(axis=0)), axis=0)
        sizes[sizes <= 1e-10 * np.linalg.norm(template, axis=0)] = np.sqrt(len(template))
        data = np.concatenate([x.mT, y[:, None]], axis=1)
        data *= seen[:, None]
        df, uncentred = seen.sum(axis=1), np.einsum("ij,ij->i", y, y)
        if self.levels is not None:
            starts = group_starts(self.levels)
            counts = np.add.reduceat(seen, starts, axis=1, dtype=int)
            means = np.add.reduceat(data, starts, axis=2) / np.maximum(counts, 1)[:, None]
            data -= np.repeat(means, np.bincount(self.levels), axis=2)
            data *= seen[:, None]
            df -= np.count_nonzero(counts, axis=1)
        units = np.r_[sizes, 1]
        products = data @ data.mT / np.outer(units, units)
        total = products[:, -1, -1]
        wanted = np.broadcast_to((self.columns.contrasts / sizes).T, (len(y), width, len(self.columns.later)))
        solved, rank, clear = _eliminate(np.concatenate([products[:, :-1], wanted], axis=2))
        effects, loads = solved[:, :, :1], solved[:, :, 1:]
        residual, df = total - (effects**2).sum(axis=(1, 2)), df - rank
        clear &= (df > 0) & (residual > _CLEAR * total + 1e-16 * uncentred)
        df = np.where(clear, df, np.nan)[:, None]
        se = np.sqrt((loads**2).sum(axis=1) * residual[:, None] / df)
        return t_fields((effects * loads).sum(axis=1), se, df, alpha)


def _eliminate(system: Floats) -> tuple[Floats, Ints, Bools]:
    """For each [X'X, X'y, L'], with X'X = R'R: R'^-1 [X'y, L'], the rank, and whether L is clearly estimable."""
    runs, width, _ = system.shape
    scale = np.abs(system[:, :, width + 1 :]).max(axis=1)
    rank, clear = np.zeros(runs, dtype=int), np.ones(runs, dtype=bool)
    for column in range(width):
        row = system[:, column, column:]
        pivot = row[:, 0].copy()
        kept = pivot > _CLEAR
        determined = (np.abs(row[:, width - column + 1 :]) <= 1e-9 * scale).all(axis=1)
        clear &= kept | ((pivot < _ALIASED) & determined)
        rank += kept
        row *= (kept / np.sqrt(np.maximum(pivot, _CLEAR)))[:, None]
        system[:, column + 1 :, column + 1 :] -= row[:, 1 : width - column, None] * row[:, None, 1:]
    return system[:, :, width:], rank, clear


@dataclass(frozen=True, eq=False)
class Gee:
    """A GEE, or the two of a two-part model, by the solver that the public fits use."""

    columns: Columns
    options: GeeOptions
    times: Ints
    two_part: bool

    def __call__(self, runs: Runs, alpha: float) -> Floats:
        pairs = len(self.columns.later)
        found = np.full((3, len(runs.y), 3 * pairs if self.two_part else pairs), np.nan)
        joint = np.full((len(runs.y), int(self.two_part), len(FIELDS)), np.nan)
        for run, (x, y, seen) in enumerate(zip(*self.columns.of(runs), strict=True)):
            data = x[seen], y[seen], self.columns.groups[seen], self.times[seen]
            try:
                if self.two_part:
                    found[:, run], joint[run, 0, FIELDS.index("p")] = self._both_parts(*data)
                else:
                    found[:, run] = self._solve(self.options.family, *data).inference(self.columns.contrasts)
            except CrossdesignError:
                continue
        return np.concatenate([t_fields(found[0], found[1], found[2], alpha), joint], axis=1)

    def _solve(self, family: str, x: Floats, y: Floats, groups: Ints, times: Ints) -> Solution:
        fits = {"binomial": (y == 0) | (y == 1), "gamma": y > 0, "poisson": y >= 0, "gaussian": np.isfinite(y)}[family]
        if not fits.all():
            raise CrossdesignError("The response does not suit the family.")
        options, corr = self.options, self.options.corr.removesuffix("-day")
        solution = solve_gee(x, y, groups, times, family=family, corr=corr, cov_type=options.cov_type, rho=options.rho)
        if solution.separated.any():
            raise CrossdesignError("The public fit leaves out what separation predicts, and fits again.")
        return solution

    def _both_parts(self, x: Floats, y: Floats, groups: Ints, times: Ints) -> tuple[Floats, float]:
        columns, above, occurs = self.columns, y != 0, 1.0 * (y != 0)
        occurrence = self._solve("binomial", x, occurs, groups, times)
        size = self._solve("gamma", x[above], y[above], groups[above], times[above])
        under = np.repeat(x[None], len(columns.effects), axis=0)
        under[:, :, columns.direct] = columns.effects[:, None, columns.direct]
        overall = overall_means(occurrence, size, x, under)
        parts = [part.inference(columns.contrasts) for part in (occurrence, size)]
        parts.append(overall.inference(columns.later, columns.earlier, ratio=True))
        return np.hstack(parts), f_tail(*overall.joint_test(columns.effects[1:] - columns.effects[0]))


def fast_path(
    analysis: Analysis, trial: Trial, pairs: Mapping[str, tuple[int, int]], block: int
) -> LeastSquares | Gee | None:
    """A quicker way to the same results, if the analysis has one. `trial` is any simulated one."""
    options, method = dict(analysis.options), analysis.method
    engine = options.pop("engine", "formulaic")
    if analysis.formula is None or UNKNOWN in trial.allocation:
        return None
    if method == "fit" and not options:
        model = build_model(trial, analysis.formula, engine=engine, response=False)
        columns = None if model.formula.random else _columns(model, pairs, block)
        levels = model.groups if model.absorbed else 0 * model.groups if model.formula.has_intercept else None
        return columns and LeastSquares(columns, levels)
    if method not in ("fit_gee", "fit_two_part"):
        return None
    defaults = {"family": "gamma", "corr": "exchangeable", "cov_type": DEFAULT_COV_TYPE}
    gee = gee_options(**defaults | options)
    formula = parse_formula(analysis.formula)
    model = build_model(trial, formula, engine=engine, response=False, absorb=False)
    # The public fit has its own refusals for these.
    if formula.random or any("patient" in term.variables for term in formula.terms) or (gee.rho or 0) < 0:
        return None
    columns = _columns(model, pairs, block)
    return columns and Gee(columns, gee, gee.times(trial)[model.rows], method == "fit_two_part")


def _columns(model: Model, pairs: Mapping[str, tuple[int, int]], block: int) -> Columns | None:
    """None unless a row's columns follow from its treatments alone, and the contrasts are the same in every run."""
    formula, encoding = model.formula, model.encoding
    response = simple_response(model.trial, formula)
    direct = [term for term in encoding.terms if term.is_direct]
    plain = all(
        len(term.factors) == 1 and term.variables <= {"trt", "trt_code"} and not term.has_carryover for term in direct
    )
    for term in encoding.terms:
        absorbed_sequence = model.absorbed and term.variables == {"sequence"}
        if term.variables & {"y", "Y", "sequence"} and not absorbed_sequence:
            return None
    if response is None or not plain or any(factor.pooled() for factor in formula.factors):
        return None
    width = encoding.matrix.shape[1]
    lookup = treatment_lookup(encoding) if block * max(len(model.rows), width) * width <= _MOST_CELLS else None
    if lookup is None:
        return None
    later, earlier = np.array(list(pairs.values())).T
    effects = treatment_effects(model)[:, model.coded]
    changed = np.concatenate([encoding.term_columns[term] for term in direct])
    return Columns(response, model.rows, model.groups, encoding.matrix, lookup, effects, changed, later, earlier)
