"""Analyses of outcomes that are binary, counted, skewed or often zero."""

from __future__ import annotations

from .core import DesignCore


class GeneralizedFits(DesignCore):
    """Methods for outcomes that are not normal."""
