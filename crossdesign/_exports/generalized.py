"""Public names of one area."""

from ..models.gee.result import GEEResult
from ..models.two_part import TwoPartResult

__all__ = ["GEEResult", "TwoPartResult"]
