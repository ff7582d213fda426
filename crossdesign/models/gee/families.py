"""The four families, on statsmodels' links and variance functions."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ...arrays import Floats

LINKS = {"binomial": "logit", "gamma": "log", "poisson": "log", "gaussian": "identity"}


@cache
def _statsmodels_family(family: str) -> Any:
    from statsmodels.genmod import families

    # Gamma() alone would take the inverse link.
    gamma = families.Gamma(families.links.Log())
    known = {"binomial": families.Binomial(), "poisson": families.Poisson(), "gaussian": families.Gaussian()}
    return (known | {"gamma": gamma})[family]


def mean_and_slope(family: str, predictor: Floats) -> tuple[Floats, Floats]:
    """The mean, and its derivative in the linear predictor."""
    link = _statsmodels_family(family).link
    if family != "gaussian":
        predictor = np.minimum(np.maximum(predictor, -300), 300)
    return link.inverse(predictor), link.inverse_deriv(predictor)


def standard_deviation(family: str, mean: Floats) -> Floats:
    """The root of the variance function."""
    return np.sqrt(_statsmodels_family(family).variance(mean))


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
