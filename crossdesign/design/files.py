"""Functions that make a design from a file."""

from typing import Any

import pandas as pd

from .crossover import CrossoverDesign


def read_trial(path: str, **keywords: Any) -> CrossoverDesign:
    """`CrossoverDesign.from_frame` for a file."""
    return CrossoverDesign.from_frame(pd.read_csv(path), **keywords)
