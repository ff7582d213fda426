"""Printing and drawing a design."""

from __future__ import annotations

from .core import DesignCore


class Showing(DesignCore):
    """Methods that show a design."""
