"""The four families. statsmodels' own clip the mean and cost as much as the rest of an iteration."""

from __future__ import annotations

import numpy as np
import scipy

from ...arrays import Floats

LINKS = {"binomial": "logit", "gamma": "log", "poisson": "log", "gaussian": "identity"}


def moments(family: str, predictor: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, its derivative in the linear predictor, and the root of the variance function."""
    if family == "gaussian":
        return predictor, np.ones(len(predictor)), np.ones(len(predictor))
    predictor = np.minimum(np.maximum(predictor, -300), 300)
    if family == "binomial":
        mean = scipy.special.expit(predictor)
        slope = mean * scipy.special.expit(-predictor)
        return mean, slope, np.sqrt(slope)
    mean = np.exp(predictor)
    return mean, mean, mean if family == "gamma" else np.sqrt(mean)


def log_slopes(family: str, mean: Floats) -> tuple[Floats | float, Floats | float]:
    """The derivatives in the linear predictor of the log of the SD, and of the log of the mean's slope over the SD."""
    if family == "binomial":
        return 0.5 - mean, 0.5 - mean
    return {"gamma": (1.0, 0.0), "poisson": (0.5, 0.5), "gaussian": (0.0, 0.0)}[family]


def starting_predictor(family: str, y: Floats) -> Floats:
    """A linear predictor near the data, and finite at zeros and ones."""
    if family == "binomial":
        return 2 * (2 * y - 1)
    return y if family == "gaussian" else np.log((y + y.mean()) / 2)


def pull(family: str, y: Floats) -> Floats:
    """+1 or -1 where a response is fitted best by an infinite predictor of that sign, and otherwise 0."""
    if family == "binomial":
        return 2 * y - 1
    return -1.0 * (y == 0) if family == "poisson" else np.zeros(len(y))
