"""The rounds of heating and cooling that make up one search."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...arrays import Ints
from ...schemes.stream import Stream
from .packing import empty_scratch, empty_state
from .tables import INESTIMABLE, TIE, Blocks, Goal, Rules

# Any change to these numbers changes the design that a seed gives.
# A round's stages: the share of moves for the worse that is accepted, and the steps for each choice that is open.
_STAGES = ((0.08, 10), (0.04, 40), (0.02, 50), (0.01, 15), (0.001, 5))
_ROUND = sum(steps for _, steps in _STAGES)
_MOST_CHOICES = 20_000
# At effort 1: steps for each choice and each other treatment, within limits; but never fewer than four rounds.
_STEPS_PER_CHOICE = 900
_FEWEST_STEPS, _MOST_STEPS = 100_000, 700_000
# The rounds that must end on the best loss before it is believed.
_AGREEING = 6
# Between these many steps the progress bar moves, Ctrl-C is heard, and fresh sums clear the rounding errors.
_STRETCH = 100_000


def round_scales(rules: Rules, effort: float) -> list[int]:
    """What each round's stages are multiplied by. More effort only adds rounds, so it never does worse."""
    others = rules.most.shape[1] - 1
    choices = min(max(len(rules.movable), 1) * others, _MOST_CHOICES)
    budget = effort * max(min(_STEPS_PER_CHOICE * choices * others, _MOST_STEPS), _FEWEST_STEPS, 4 * _ROUND * choices)
    scales: list[int] = []
    for multiple in _doubling():
        budget -= multiple * choices * _ROUND
        if scales and budget < 0:
            break
        scales.append(multiple * choices)
    return scales


def _doubling() -> Iterator[int]:
    """Luby's sequence 1, 1, 2, 1, 1, 2, 4, ..., which spends as long on short rounds as on long ones."""
    index = multiple = 1
    while True:
        yield multiple
        index, multiple = (index + 1, 1) if index & -index == multiple else (index, 2 * multiple)


def planned_steps(rules: Rules, effort: float) -> int:
    """The steps in a search that does not stop early."""
    return _ROUND * sum(round_scales(rules, effort))


def cool(
    blocks: Blocks,
    goal: Goal,
    rules: Rules,
    start: Ints,
    *,
    effort: float,
    stream: Stream,
    bound: Callable[[], float],
    bar: Any,
) -> tuple[Ints, float]:
    """The best allocation found from `start`, and its loss.

    The search ends early when it meets ``bound()``, which is not asked for until a round is over. No later
    allocation could then have displaced the best, so a sharper bound saves time without changing the result.
    It also ends if the first round finds nothing that is estimable.
    """
    from .annealing import BEST, anneal, start_walk

    scratch = empty_scratch(blocks, goal, np.diff(rules.start).max())
    walk = start_walk(rules, start, stream.below(2**64))
    best, least, agreeing, enough, left = start, np.inf, 0, 0.0, planned_steps(rules, effort)
    for scale in round_scales(rules, effort):
        for number, (rate, length) in enumerate(_STAGES):
            if number == 1:
                # The hot stage starts on the last round's design, and this round must find its own.
                if walk.levels[BEST] < least * (1 - TIE):
                    best, least, agreeing = walk.best.copy(), walk.levels[BEST], 0
                walk.levels[BEST] = np.inf
            for done in range(0, scale * length, _STRETCH):
                steps = int(min(scale * length - done, _STRETCH))
                anneal(blocks, goal, rules, empty_state(blocks, walk.accepted), scratch, walk, steps, rate, enough)
                bar.update(steps)
                left -= steps
        if walk.levels[BEST] < least * (1 - TIE):
            best, least, agreeing = walk.best.copy(), walk.levels[BEST], 0
        agreeing += walk.levels[BEST] <= least * (1 + TIE)
        if least >= INESTIMABLE or agreeing >= _AGREEING * effort or least <= (enough := bound() * (1 + TIE / 2)):
            break
    bar.update(left)
    return best, float(least)
