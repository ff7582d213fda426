"""Public names of one area."""

from ..optimal import classical

__all__ = ["classical"]
