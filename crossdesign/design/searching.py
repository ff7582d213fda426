"""Finding designs."""

from __future__ import annotations

from .core import DesignCore


class Searching(DesignCore):
    """Methods that search for a design."""
