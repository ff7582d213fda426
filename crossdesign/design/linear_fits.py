"""Fitting linear models."""

from __future__ import annotations

from ..errors import FormulaError
from ..formula.matrices import build_model
from ..models.least_squares import LeastSquaresResult, fit_least_squares
from .core import DesignCore


class LinearFits(DesignCore):
    """Methods that fit a linear model."""

    def fit(self, formula: str, *, engine: str = "formulaic") -> LeastSquaresResult:
        """Fit a linear model."""
        model = build_model(self._trial, formula, engine=engine)
        if model.formula.random:
            raise FormulaError(f"{formula!r} has a random term, which least squares cannot fit. Use C(patient).")
        return fit_least_squares(model)
