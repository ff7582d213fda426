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
from .regression import TabledRegression
from .statistics import LinearStatistic
from .tally import tally

# Effects this many standard errors from the estimate stand for infinity.
_FAR = 1e6
_SEARCH_STEPS = 60


@dataclass(frozen=True, eq=False)
class Inversion:
    """The test of one contrast, run again with a supposed effect taken out of the response."""

    statistic: LinearStatistic
    alternative: str
    draws: Draws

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
        return self.statistic.cost * self.draws.size * (1 if self._is_linear else _SEARCH_STEPS)

    def limits(self, alpha: float) -> tuple[float, float]:
        """The least and greatest effects that are not rejected."""
        if self._is_linear:
            return Crossings(self.statistic, self._shift, self.draws, self.alternative).limits(alpha)
        regression = self.statistic.regression
        plain = regression.with_responses(regression.model.y)
        estimate, variance = plain.observed.estimates[0, 0, 0], plain.observed.covariance[0, 0, 0]
        left = plain.with_responses(regression.model.y - estimate * self._shift).residuals
        error = float(np.sqrt(variance * np.mean(left**2))) or 1e-6 * (abs(estimate) or 1)
        lower = -np.inf if self.alternative == "less" else self._limit(alpha, estimate, -error)
        upper = np.inf if self.alternative == "greater" else self._limit(alpha, estimate, error)
        return float(lower), float(upper)

    def _pvalue(self, effect: float) -> float:
        statistic = self.statistic.for_response(self.statistic.regression.model.y - effect * self._shift)
        counted = tally(statistic, replace(self.draws, progress=False), self.alternative)
        return counted.pvalues(sampled=self.draws.seed is not None)[0][0]

    def _limit(self, alpha: float, estimate: float, error: float) -> float:
        """One limit, searched for in standard errors from the estimate; `error` has the sign of its side."""
        return estimate + error * _boundary(lambda steps: self._pvalue(estimate + steps * error), alpha, 2, 1, 1e-6)


def _boundary(pvalue: Callable[[float], float], alpha: float, start: float, step: float, tolerance: float) -> float:
    """Where a falling p-value drops to alpha, sought from `start` in growing steps."""
    excess = cache(lambda point: (pvalue(point) - alpha * (1 + 1e-10)) or -1e-300)
    outward = excess(start) > 0
    near, step = start, step if outward else -step
    while (excess(near + step) > 0) == outward:
        near, step = near + step, 4 * step
        if abs(near) > _FAR:
            return np.sign(near) * np.inf
    return scipy.optimize.brentq(excess, near, near + step, xtol=tolerance, maxiter=500)
