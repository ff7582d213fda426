"""Public names of one area."""

from ..design.loading import load

__all__ = ["load"]
