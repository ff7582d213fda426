"""Public names of one area."""

from ..correlation import Unstructured
from ..optimal.information import Information

__all__ = ["Information", "Unstructured"]
