"""Comparing treatments."""

from __future__ import annotations

from ...display.noted import NotedFrame, noted
from ...formula.estimands import treatment_contrasts
from .core import FitCore


class Comparisons(FitCore):
    """Methods that compare treatments."""

    def contrasts(self, *, alpha: float = 0.05, exponentiate: bool = False) -> NotedFrame:
        """Every pair of treatments, later level minus earlier, however the formula codes them."""
        table = self._table(*treatment_contrasts(self._model), alpha=alpha)
        scale = self._scale()
        if exponentiate:
            scale.check_exponentiation()
            table = scale.exponentiated(table)
        title = f"Treatment contrasts, with {100 * (1 - alpha):g}% limits"
        return noted(table, title, [scale.note(exponentiate), *self._notes()])
