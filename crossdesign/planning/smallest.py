"""The smallest size at which a rising power reaches its target."""

import math
from collections.abc import Callable

_GUIDED_STEPS = 5


def smallest_sufficient(assess: Callable[[int], tuple[bool, float]], start: int, limit: int) -> int | None:
    """The first of 1, 2, ... `limit` that is enough, or None.

    `assess` says whether a size is enough, and roughly the factor by which it should change. That guides the
    first steps, since each may be costly; bisection makes sure of the end.
    """
    short, enough, size, steps = 0, limit + 1, min(start, limit), 0
    while enough - short > 1:
        suffices, factor = assess(size)
        short, enough = (short, size) if suffices else (size, enough)
        steps += 1
        if steps <= _GUIDED_STEPS and math.isfinite(factor):
            guess = math.ceil(size * factor)
        else:
            guess = 2 * size if enough > limit else (short + enough) // 2
        size = max(short + 1, min(guess, enough - 1))
    return enough if enough <= limit else None
