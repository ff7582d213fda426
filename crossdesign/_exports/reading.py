"""Public names of one area."""

from ..io.data_check import DataCheck

__all__ = ["DataCheck"]
