"""Public names of one area."""

from ..models.conditional import ConditionalResult
from ..models.gee.result import GEEResult
from ..models.transforms import BoxCoxProfile, LogSensitivity
from ..models.two_part import TwoPartResult

__all__ = ["BoxCoxProfile", "ConditionalResult", "GEEResult", "LogSensitivity", "TwoPartResult"]
