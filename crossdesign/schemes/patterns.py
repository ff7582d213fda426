"""The weekly patterns that begin with the first treatment, and their weights."""

from collections.abc import Mapping
from functools import lru_cache
from string import ascii_uppercase

import numpy as np

from ..arguments import listing
from ..arrays import Floats, Ints, Label
from ..errors import DesignError

_MAX_PATTERNS = 300_000
# The paper's weights, for two treatments on two or three days, by the number of switches in the week.
_PAPER = {2: (0.2, 0.8), 3: (0.1, 0.2, 0.5)}


@lru_cache(maxsize=64)
def base_patterns(days: int, count: int) -> Ints:
    """Every pattern of `days` visits that begins with treatment 0, in dictionary order."""
    if count ** (days - 1) > _MAX_PATTERNS:
        raise DesignError(
            f"{count} treatments on {days} days a week have too many weekly patterns for rotated weeks. "
            f"Use PermutedBlocks({count}) or WithinPatient()."
        )
    numbers = np.arange(count ** (days - 1))[:, None]
    return (numbers // count ** np.arange(days - 1, -1, -1) % count).astype(np.int8)


def pattern_number(weeks: Ints, count: int) -> Ints:
    """The row of `base_patterns` that each week is a rotation of."""
    return (weeks - weeks[..., :1]) % count @ count ** np.arange(weeks.shape[-1] - 1, -1, -1)


def pattern_weights(weights: str | Mapping[str, float], days: int, treatments: tuple[Label, ...]) -> Floats:
    """The probability of each row of `base_patterns`."""
    patterns = base_patterns(days, len(treatments))
    switches = (np.diff(patterns, axis=1) != 0).sum(axis=1)
    if weights == "uniform":
        relative = np.ones(len(patterns))
    elif isinstance(weights, str):
        in_paper = len(treatments) == 2 and days in _PAPER
        relative = np.array(_PAPER[days])[switches] if in_paper else 2.0**switches
    else:
        relative = np.zeros(len(patterns))
        for name, weight in weights.items():
            if len(name) == days:
                relative[pattern_number(_read_pattern(name, treatments), len(treatments))] += weight
        if days == 1:
            relative[0] = 1
        if not relative.any():
            raise DesignError(
                f"The weights have no pattern of {days} visits, and a patient attends {days} days a week. "
                f"Add some, such as {('AB' * days)[:days]!r}."
            )
    return relative / sum(relative.tolist())


def _read_pattern(name: str, treatments: tuple[Label, ...]) -> Ints:
    for alphabet in ([str(label) for label in treatments], list(ascii_uppercase[: len(treatments)])):
        if set(name) <= set(alphabet):
            return np.array([alphabet.index(letter) for letter in name])
    # With two treatments only the switches matter, so any two letters will do.
    if len(treatments) == 2 and len(set(name)) <= 2:
        return np.array([int(letter != name[0]) for letter in name])
    raise DesignError(f"The pattern {name!r} does not use the treatments {listing(treatments)}, or A, B, C, ...")
