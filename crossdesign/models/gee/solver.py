"""The estimating equations on plain arrays: quick enough to call for each run of a simulation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ...arguments import counted
from ...arrays import Bools, Floats, Ints
from ...errors import NotEstimableError
from ...linalg import group_starts
from ..separation import ColumnSpace, column_space, separated_rows
from .families import moments, pull, starting_predictor
from .jackknife import linearised
from .sandwich import Sandwich, build_sandwich
from .working import STRUCTURES, Independence

# The others reject a true null too often when a skewed response varies by patient: see tests/benchmarks/gee_size.py.
DEFAULT_COV_TYPE = "jackknife"
FEWEST_PATIENTS = 3
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-8
_ROUGH = 0.1
# Under separation each step moves the predictor by about 1, while a finite fit has settled by now.
_ITERATIONS_BEFORE_SUSPICION = 12


class SeparationError(NotEstimableError):
    """Separation leaves nothing to fit."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved GEE.

    `separated` marks the rows that are fitted perfectly in the limit and so take no part. Only functions of
    `estimates` that ``space.determines`` have a meaning. `rho_replaced` says that the estimate of the correlation
    reached its limits, and `rho` was used instead.
    """

    estimates: Floats
    covariance: Sandwich
    fitted: Floats
    rho: float
    rho_replaced: bool
    scale: float
    separated: Bools
    space: ColumnSpace

    def inference(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimate, standard error and df of each row over the columns of x, or an error that says why not."""
        if not self.space.determines(rows).all():
            cause = "separation" if self.separated.any() else "confounding"
            raise NotEstimableError(f"The contrast cannot be estimated, because of {cause}.")
        return rows @ self.estimates, standard_errors(self.covariance, rows), self.covariance.df(rows)


def standard_errors(covariance: Sandwich, rows: Floats) -> Floats:
    """The standard error of each row, or an error that says why there is none."""
    errors = np.sqrt(np.diag(covariance.of(rows)))
    if np.isnan(errors).any():
        cause = "it rests on one patient" if covariance.rests_on(rows).any() else "all patients agree exactly"
        raise NotEstimableError(f"The contrast has no standard error, because {cause}.")
    return errors


def solve_gee(
    x: Floats,
    y: Floats,
    groups: Ints,
    times: Ints,
    *,
    family: str,
    corr: str = "exchangeable",
    cov_type: str = DEFAULT_COV_TYPE,
    rho: float | None = None,
) -> Solution:
    """Solve a GEE, or raise `NotEstimableError` with the reason.

    Rows are sorted by `groups`, which may skip numbers, and then by the whole numbers `times`. x may be short of
    rank. `rho` fixes the working correlation. The options and the range of y are the caller's to check.
    """
    separated = np.zeros(len(y), dtype=bool)
    _check_patients(groups)
    pulls = pull(family, y)
    if y.min() == y.max() and pulls.any():
        raise SeparationError(f"Separation: the response is {y[0]:g} at every visit.")
    equations = _Equations(x, y, family)
    start, settled = equations.iterate(equations.start(), most=_ITERATIONS_BEFORE_SUSPICION, tolerance=_ROUGH)
    if not settled and pulls.any():
        separated = separated_rows(equations.x, pulls)
        if separated.all():
            raise SeparationError("Complete separation: the model predicts every response perfectly.")
        if separated.any():
            groups, times = groups[~separated], times[~separated]
            _check_patients(groups, " that separation does not predict perfectly")
            equations = _Equations(x[~separated], y[~separated], family)
            start = equations.start()
    if not settled:
        start, _ = equations.iterate(start, tolerance=_ROUGH)
    patients = groups[group_starts(groups)]
    working = STRUCTURES[corr](np.searchsorted(patients, groups), times)
    coefficients, settled = equations.iterate(start, working, rho)
    columns, mean, spread = equations.pearson(coefficients)
    used = equations.correlation(columns, working, rho)
    impossible = rho is None and used in working.limits
    # So near a singular matrix the equations can have a wild root, unless they are linear and differences dominate.
    if impossible and not (family == "gaussian" and used > 0):
        used = 0.0
        coefficients, settled = equations.iterate(start, working, used)
        columns, mean, spread = equations.pearson(coefficients)
    if not settled:
        remedy = "Remove a term" if corr == "independence" else 'Use corr="independence", or remove a term'
        raise NotEstimableError(f"The GEE did not converge, with the {corr} working correlation. {remedy}.")
    residual_df = len(columns) - len(coefficients)
    scale = float(columns[:, -1] @ columns[:, -1]) / residual_df
    transform = equations.space.transform
    observed = None
    # With the identity link the observed derivative is the expected one.
    if cov_type == "jackknife" and family != "gaussian":
        observed = linearised(family, equations.x, equations.y, equations.x @ coefficients, working, used)
    covariance = build_sandwich(
        cov_type, working.whiten(columns, used), transform, spread, working, used, scale, patients, observed
    )
    fitted = y.astype(float)
    fitted[~separated] = mean
    return Solution(transform @ coefficients, covariance, fitted, used, impossible, scale, separated, equations.space)


def _check_patients(groups: Ints, which: str = "") -> None:
    count = len(group_starts(groups)) if len(groups) else 0
    if count < FEWEST_PATIENTS:
        raise NotEstimableError(
            f"Too few clusters: a GEE takes its standard errors from the differences between patients, and only "
            f"{counted(count, 'patient')} had visits{which}. It needs at least {FEWEST_PATIENTS}. Use "
            "permutation_test(), fit() or fit_conditional(), which compare visits within a patient."
        )


class _Equations:
    """Fisher scoring in orthonormal columns, so that units and offsets of covariates do not matter."""

    def __init__(self, x: Floats, y: Floats, family: str) -> None:
        self.space = column_space(x)
        self.x, self.y, self.family = np.asfortranarray(x @ self.space.transform), y, family
        if not 0 < self.x.shape[1] < len(y):
            raise NotEstimableError(
                f"{counted(len(y), 'visit')} cannot give standard errors for {counted(self.x.shape[1], 'parameter')}, "
                "once any that separation predicts perfectly are set aside. Remove a term."
            )
        # The size of a unit step in the predictor; rounding error sets a floor.
        self.unit = float(y.std() + 1e-5 * np.abs(y).max()) if family == "gaussian" else 1.0

    def start(self) -> Floats:
        return starting_predictor(self.family, self.y) @ self.x

    def pearson(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """The derivative of the mean and then the residuals, both over the SD; the mean; and the SD."""
        mean, slope, spread = moments(self.family, self.x @ coefficients)
        columns = np.empty((len(mean), len(coefficients) + 1), order="F")
        np.multiply(self.x, (slope / spread)[:, None], out=columns[:, :-1])
        np.divide(self.y - mean, spread, out=columns[:, -1])
        return columns, mean, spread

    def correlation(self, columns: Floats, working: Independence, rho: float | None) -> float:
        """The working correlation at these residuals."""
        residuals = columns[:, -1]
        size = (residuals @ residuals / len(residuals)) ** 0.5
        if size <= 1e-7 * self.unit:
            raise NotEstimableError(
                "The model fits every response exactly, so there is no variation to give a standard error. "
                "Check that the response is the right column."
            )
        low, high = working.limits
        return min(max(working.estimate(residuals / size), low), high) if rho is None else rho

    def iterate(
        self,
        coefficients: Floats,
        working: Independence | None = None,
        rho: float | None = None,
        *,
        most: int = _MOST_ITERATIONS,
        tolerance: float = _TOLERANCE,
    ) -> tuple[Floats, bool]:
        """The coefficients, and whether they have settled. Without `working`, visits are independent."""
        longest = np.inf if self.family == "gaussian" else 3.0
        previous, damping = np.zeros(len(coefficients)), 1.0
        for _ in range(most):
            columns = self.pearson(coefficients)[0]
            if working is not None:
                columns = working.whiten(columns, self.correlation(columns, working, rho))
            products = columns.T @ columns
            _, step, singular = scipy.linalg.lapack.dposv(products[:-1, :-1], products[:-1, -1])
            length = float(np.abs(self.x @ step).max())
            if singular or not length < np.inf:
                break
            if length <= tolerance * self.unit:
                return coefficients + step, True
            # A step that undoes much of the last one is an oscillation, which shorter steps cure.
            overlap, half = step @ previous, 0.5 * (previous @ previous)
            if overlap < -half:
                damping /= 2
            elif overlap > half:
                damping = min(1.0, 1.5 * damping)
            coefficients, previous = coefficients + min(damping, longest / length) * step, step
        return coefficients, False
