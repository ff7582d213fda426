"""Power and simulation for a design."""

from __future__ import annotations

from .core import DesignCore


class Planning(DesignCore):
    """Methods for planning."""
