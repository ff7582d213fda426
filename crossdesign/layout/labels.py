"""Labels of patients and treatments."""

import re
from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_count, listing
from ..arrays import Label
from ..errors import DesignError

MAX_TREATMENTS = 100


def plain_label(label: Any) -> Label:
    """A label as a built-in number or text; 7.0 is 7."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bool) or not isinstance(label, int | float | str):
        return str(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def level_labels(column: pd.Series) -> tuple[Label, ...]:
    """The labels of a categorical column, in order."""
    levels = column.cat.categories
    # Beside a dose of 0.5, pandas holds the dose 1 as 1.0, which would no longer match the user's label.
    return tuple(map(plain_label, levels) if levels.dtype.kind == "f" else levels.tolist())


def natural_order(label: Label) -> tuple[Any, ...]:
    """A sort key that puts numbers first, and P2 before P10."""
    if not isinstance(label, str):
        return 0, label
    parts = re.split(r"([0-9]+)", label)
    return 1, [int(part) if position % 2 else part for position, part in enumerate(parts)], label


def check_labels(name: str, labels: Any) -> tuple[Label, ...]:
    """Labels in the order given: none blank, and no two that print alike."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise DesignError(f"{name} must be a list of labels, such as ['A', 'B'], not {labels!r}.")
    given = list(labels)
    if any(label is None or label != label or not str(label).strip() for label in given):
        raise DesignError(f"{name} has a blank label among {listing(given)}. Name every one.")
    plain = tuple(map(plain_label, given))
    seen: set[str] = set()
    for label in plain:
        if str(label) in seen:
            raise DesignError(f"{name} has {label!r} twice. Give each its own label.")
        seen.add(str(label))
    return plain


def check_treatments(treatments: Any) -> tuple[Label, ...]:
    """Treatment labels, from labels or from a count, which gives A, B, ..."""
    count = check_count("treatments", treatments) if isinstance(treatments, Integral) else None
    labels = check_labels("treatments", treatments) if count is None else ()
    size = len(labels) if count is None else count
    if not 2 <= size <= MAX_TREATMENTS:
        raise DesignError(f"A crossover trial needs from 2 to {MAX_TREATMENTS} treatments, not {size}.")
    if count is None:
        return labels
    return tuple(ascii_uppercase[:count] if count <= 26 else (f"T{k + 1}" for k in range(count)))


def treatment_pairs(treatments: tuple[Label, ...]) -> dict[str, tuple[int, int]]:
    """Each contrast's name, later level minus earlier, with the positions (later, earlier)."""
    return {f"{treatments[b]} - {treatments[a]}": (b, a) for a, b in combinations(range(len(treatments)), 2)}
