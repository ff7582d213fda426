"""Public names of one area."""

from ..correlation import Unstructured
from ..optimal.certificate import Certificate
from ..optimal.information import Information

__all__ = ["Certificate", "Information", "Unstructured"]
