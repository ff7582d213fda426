"""The only names that a formula sees, besides the trial's columns."""

from typing import Any

import numpy as np
import pandas as pd


def _identity(values: Any) -> Any:
    return values


def _rank(values: Any) -> Any:
    return pd.Series(values).rank()


FUNCTIONS: dict[str, Any] = {
    "np": np,
    "I": _identity,
    "rank": _rank,
    "abs": np.abs,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp")},
    **{kind.__name__: kind for kind in (int, float, str, bool)},
}
# What both engines provide on the right-hand side.
ENGINE_FUNCTIONS = frozenset(
    {"C", "Treatment", "Sum", "Helmert", "Diff", "Poly", "contr"}
    | {"center", "standardize", "scale", "poly", "bs", "cr", "cc"}
)
