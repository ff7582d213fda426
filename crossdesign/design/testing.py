"""Randomization inference."""

from __future__ import annotations

from .core import DesignCore


class Testing(DesignCore):
    """Methods that re-randomize."""
