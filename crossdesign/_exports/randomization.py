"""Public names of one area."""

from ..randomization.result import RandomizationResult

__all__ = ["RandomizationResult"]
