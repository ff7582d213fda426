"""Keeping a design, recruiting to it, and listing it for the unit."""

from __future__ import annotations

from .core import DesignCore


class Running(DesignCore):
    """Methods for running the trial."""
