"""Ordinary least squares, with patient effects absorbed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import NotEstimableError
from ..formula.estimands import treatment_contrasts
from ..formula.matrices import Model
from ..linalg import group_means, least_squares
from .covariance import AbsorbedCovariance, Covariance, DenseCovariance, absorbed_parameters
from .result import FitResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeastSquaresResult(FitResult):
    """A least-squares fit. `scale` is the residual variance."""

    scale: float

    def _title(self) -> str:
        return "Least squares"

    def _df(self, rows: Floats) -> Floats:
        return np.full(len(rows), float(self.df_resid))

    def _parameter_df(self) -> Floats:
        return np.full(len(self._estimates), float(self.df_resid))

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Residual SD": self.scale**0.5, "Residual df": self.df_resid}


def fit_least_squares(model: Model) -> LeastSquaresResult:
    """Fit a model whose errors are independent."""
    if any(term.is_direct for term in model.formula.terms):
        treatment_contrasts(model)
    if model.df_resid < 1:
        raise NotEstimableError(
            f"{model.formula.text!r} has as many parameters as there are visits, so nothing is left to estimate "
            "the error. Remove a term."
        )
    x, y = model.x, model.y
    if model.absorbed:
        x_means, y_means = group_means(x, model.groups), group_means(y, model.groups)
        x, y = x - x_means[model.groups], y - y_means[model.groups]
    estimates, unscaled = least_squares(x, y)
    residuals = y - x @ estimates
    scale = float(residuals @ residuals) / model.df_resid
    covariance: Covariance = DenseCovariance(scale * unscaled)
    if model.absorbed:
        covariance = AbsorbedCovariance(model, scale * unscaled, x_means, scale / np.bincount(model.groups))
        estimates = absorbed_parameters(model, estimates, y_means - x_means @ estimates)
    return LeastSquaresResult(
        _model=model, _estimates=estimates, _covariance=covariance, _fitted=model.y - residuals, scale=scale
    )
