"""Public names of one area."""

from ..models.side_by_side import compare_fits

__all__ = ["compare_fits"]
