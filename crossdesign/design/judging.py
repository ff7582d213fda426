"""The information in a design, and proofs about it."""

from __future__ import annotations

from .core import DesignCore


class Judging(DesignCore):
    """Methods that judge a design."""
