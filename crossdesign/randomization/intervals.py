"""Confidence intervals: the constant effects that the test does not reject."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from ..arrays import Floats
from .crossings import Crossings
from .draws import Draws
from .exact import ExactTest
from .regression import TabledRegression
from .statistics import LinearStatistic
from .tally import tally

# Effects this many standard errors from the estimate stand for infinity.
_FAR = 1e6
_SEARCH_STEPS = 60
_PART_COST = 10**6
# Frequencies for an exact p-value in the first search, and in a second if the distribution is not smooth.
_COARSE, _FINE = 256, 4096


@dataclass(frozen=True, eq=False)
class Inversion:
    """The test of one contrast, run again with a supposed effect taken out of the response."""

    statistic: LinearStatistic
    alternative: str
    source: Draws | ExactTest

    @cached_property
    def _shift(self) -> Floats:
        """What an effect of 1 adds to each response."""
        regression = self.statistic.regression
        model = regression.model
        effects = regression.contrasts[0] / 2
        shift = effects[model.trial.allocation[model.rows]]
        for factor in model.formula.factors:
            if factor.carryover and factor.carryover.fraction is not None:
                earlier = model.encoding.earlier(factor.carryover.lag)
                shift = shift + factor.carryover.fraction * np.where(earlier >= 0, effects[earlier], 0)
        return shift / regression.with_responses(shift).observed.estimates[0, 0, 0]

    @property
    def _is_linear(self) -> bool:
        regression = self.statistic.regression
        # With one treatment column, t orders the draws as the estimate over its unscaled error does.
        single = isinstance(regression, TabledRegression) and regression.table.shape[1] == 1
        return not self.statistic.ranked and (single or self.statistic.kind in ("estimate", "score"))

    @property
    def cost(self) -> float:
        """Roughly the multiplications for one interval."""
        if isinstance(self.source, ExactTest):
            return (self.source.cost + _PART_COST * len(self.source.reference.parts)) * _SEARCH_STEPS
        return self.statistic.cost * self.source.size * (1 if self._is_linear else _SEARCH_STEPS)

    def limits(self, alpha: float) -> tuple[float, float]:
        """The least and greatest effects that are not rejected."""
        if self._is_linear and isinstance(self.source, Draws):
            return Crossings(self.statistic, self._shift, self.source, self.alternative).limits(alpha)
        regression = self.statistic.regression
        plain = regression.with_responses(regression.model.y)
        estimate, variance = plain.observed.estimates[0, 0, 0], plain.observed.covariance[0, 0, 0]
        left = plain.with_responses(regression.model.y - estimate * self._shift).residuals
        error = float(np.sqrt(variance * np.mean(left**2)))
        lower = -np.inf if self.alternative == "less" else self._limit(alpha, estimate, -error)
        upper = np.inf if self.alternative == "greater" else self._limit(alpha, estimate, error)
        return float(lower), float(upper)

    def _pvalue(self, effect: float, side: float, frequencies: int) -> float:
        statistic = self.statistic.for_response(self.statistic.regression.model.y - effect * self._shift)
        # Counting the whole of the other side as accepted leaves the search only one boundary to find.
        if self.alternative == "two-sided" and side * statistic.regression.observed.estimates[0, 0, 0] > 0:
            return 1.0
        if isinstance(self.source, ExactTest):
            return replace(self.source, statistic=statistic).blurred_pvalue(frequencies)
        counted = tally(statistic, replace(self.source, progress=False), self.alternative)
        return counted.pvalues(sampled=self.source.seed is not None)[0][0]

    def _limit(self, alpha: float, estimate: float, error: float) -> float:
        """One limit, searched for in standard errors from the estimate; `error` has the sign of its side."""
        if not error:
            # After a perfect fit, every other effect on one side has the same p-value.
            far = np.copysign(1 + abs(estimate), error)
            return far * np.inf if self._pvalue(estimate + far, far, _FINE) > alpha * (1 + 1e-10) else estimate
        pvalue = cache(lambda steps, frequencies=_FINE: self._pvalue(estimate + steps * error, error, frequencies))
        exact, tolerance = isinstance(self.source, ExactTest), 1e-6
        steps = _boundary(lambda steps: pvalue(steps, _COARSE), alpha, 2, 1, tolerance)
        if exact and not (np.isfinite(steps) and abs(pvalue(steps) - alpha) < 1e-4 * alpha):
            start, step, tolerance = (steps, 0.01, 1e-3) if np.isfinite(steps) else (2, 1, 1e-3)
            steps = _boundary(pvalue, alpha, start, step, tolerance)
        limit = estimate + error * steps
        return self._nearest_tie(limit, 2 * tolerance * abs(error)) if self.statistic.ranked else limit

    def _nearest_tie(self, effect: float, within: float) -> float:
        """Ranks change only at an effect that makes two responses equal, so that is where a limit lies."""
        if not np.isfinite(effect):
            return effect
        y = self.statistic.regression.model.y
        order = np.argsort(y - effect * self._shift)
        rises, runs = np.diff(y[order]), np.diff(self._shift[order])
        ties = rises[np.abs(runs) > 1e-9] / runs[np.abs(runs) > 1e-9] + 0.0
        near = ties[np.abs(ties - effect) <= within]
        return near[np.abs(near - effect).argmin()] if len(near) else effect


def _boundary(pvalue: Callable[[float], float], alpha: float, start: float, step: float, tolerance: float) -> float:
    """Where a falling p-value drops to alpha, sought from `start` in growing steps."""

    def excess(point: float) -> float:
        return (pvalue(point) - alpha * (1 + 1e-10)) or -1e-300

    outward = excess(start) > 0
    near, step = start, step if outward else -step
    while (excess(near + step) > 0) == outward:
        near, step = near + step, 4 * step
        if abs(near) > _FAR:
            return np.sign(near) * np.inf
    return scipy.optimize.brentq(excess, near, near + step, xtol=tolerance, maxiter=500)
