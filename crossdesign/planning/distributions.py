"""Exact power of t tests, from one integral over the distribution of the estimated standard error.

SciPy's noncentral t gives NaN in parts of its tails, and has no form for two one-sided tests.
"""

import math

import numpy as np
import scipy

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_SCORES = np.arange(-8.0, 9.0)


def chance_between(lower: float, upper: float, critical: float, df: float) -> float:
    """P(lower + critical S < Z < upper - critical S), for standard normal Z and S² = χ²(df) / df.

    With both limits finite this is a difference of two of Owen's Q functions, and with one infinite it is a
    tail of the noncentral t. Infinite `df` makes S = 1.
    """
    if math.isinf(df):
        scale, weights = np.ones(1), np.ones(1)
    else:
        quantiles = np.sqrt(2 * scipy.special.gammaincinv(df / 2, scipy.special.ndtr(_SCORES)) / df)
        # Panels end wherever the density or either normal factor bends, and where the interval closes.
        bends = np.r_[_SCORES - lower, upper - _SCORES, (upper - lower) / 2] / (critical or 1)
        knots = np.unique(np.r_[quantiles, bends.clip(quantiles[0], quantiles[-1])])
        half = np.diff(knots)[:, None] / 2
        scale = knots[:-1, None] + half * (1 + _NODES)
        weights = half * _WEIGHTS * np.exp((df - 1) * np.log(scale) - df * (scale - 1) * (scale + 1) / 2)
    start, end = lower + critical * scale, upper - critical * scale
    # Subtracting in the nearer tail keeps a tiny power accurate.
    side = np.where(start > 0, -1, 1)
    inside = side * (scipy.special.ndtr(side * end) - scipy.special.ndtr(side * start))
    return min(1.0, float((weights * np.maximum(inside, 0)).sum() / weights.sum()))


def critical_value(tail: float, df: float) -> float:
    """The value that a t statistic exceeds with chance `tail`."""
    return -float(scipy.special.ndtri(tail) if math.isinf(df) else scipy.special.stdtrit(df, tail))
