"""Fitting linear models."""

from __future__ import annotations

from ..formula.matrices import build_model
from ..models.least_squares import LeastSquaresResult, fit_least_squares
from .core import DesignCore


class LinearFits(DesignCore):
    """Methods that fit a linear model."""

    def fit(self, formula: str, *, engine: str = "formulaic") -> LeastSquaresResult:
        """Fit a linear model."""
        return fit_least_squares(build_model(self._trial, formula, engine=engine))
