"""Compiled: the annealer, which accepts or drops each move.

A seed must keep giving the same design. So the generator is written out, all tuning follows only from which moves
were accepted, and losses that agree to within ``TIE`` count as equal, whatever their last digits.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .moves import KINDS, obeys, propose, random_bits
from .tables import TIE, Blocks, Goal, Rules, Scratch, State
from .updates import commit, compiled, entry_point, staged_loss

# A move that is dropped unseen costs little, so it is not a step; but there must be an end.
_TRIES_PER_STEP = 12
_COOLING = 0.95
_FIRST_TEMPERATURE = 1e-3
LOSS, BEST, TEMPERATURE = range(3)


class Walk(NamedTuple):
    """Where the annealer stands. `levels` is indexed by LOSS, BEST and TEMPERATURE.

    `by_patient` and `by_place` count each treatment within a patient, and at one place in the sequences. Moves are
    sorted by their kind and by how they change the evenness of those counts, in four grades each. A sort has been
    `tried` so many times, and `taken` so many.
    """

    accepted: Ints
    best: Ints
    levels: Floats
    generator: Ints
    by_patient: Ints
    by_place: Ints
    tried: Ints
    taken: Ints


def start_walk(rules: Rules, allocation: Ints, word: int) -> Walk:
    """A walk from `allocation`, with `word` as the state of its generator."""
    rows = np.flatnonzero(rules.counted)
    patient, given = rules.patient[rows], allocation[rows]
    by_patient = np.zeros_like(rules.most)
    by_place = np.zeros((np.diff(rules.start).max(), rules.most.shape[1]), dtype=np.int64)
    np.add.at(by_patient, (patient, given), 1)
    np.add.at(by_place, (rows - rules.start[patient], given), 1)
    accepted, best = allocation.astype(np.int64), allocation.astype(np.int64)
    levels, (tried, taken) = np.array([np.inf, np.inf, _FIRST_TEMPERATURE]), np.zeros((2, KINDS * 16), dtype=np.int64)
    return Walk(accepted, best, levels, np.array([word], dtype=np.uint64), by_patient, by_place, tried, taken)


@compiled
def _recount(rules: Rules, walk: Walk, row: int, old: int, new: int) -> tuple[int, int]:
    """Count one change, and return half of what it adds to the two sums of squared counts."""
    who = rules.patient[row]
    place = row - rules.start[who]
    walk.by_patient[who, old] -= 1
    walk.by_place[place, old] -= 1
    within = walk.by_patient[who, new] - walk.by_patient[who, old]
    across = walk.by_place[place, new] - walk.by_place[place, old]
    walk.by_patient[who, new] += 1
    walk.by_place[place, new] += 1
    return within, across


@compiled
def _affected(lags: Ints, end: int, now: Ints, before: Ints, rows: Ints, count: int, low: int, high: int) -> int:
    """Add to `rows` the visits before `end` that look back at a change between `low` and `high`; count them all."""
    for row in range(low, min(high + lags[len(lags) - 1], end)):
        for k in range(len(lags)):
            source = row - lags[k]
            if low <= source < high and now[source] != before[source]:
                rows[count] = row
                count += 1
                break
    return count


@entry_point
def anneal(
    blocks: Blocks,
    goal: Goal,
    rules: Rules,
    state: State,
    scratch: Scratch,
    walk: Walk,
    steps: int,
    rate: float,
    enough: float,
) -> None:
    """Take `steps` steps from a state of zeros, or stop at a loss of `enough`.

    The temperature is steered so that about `rate` of the moves for the worse are accepted. That needs no
    knowledge of the problem's scale, and lifts the walk out of a deep hollow. A sort of move that is seldom
    accepted is seldom worked out, which leaves most of the time for those that matter in this problem.
    """
    allocation, accepted, levels, generator = state.allocation, walk.accepted, walk.levels, walk.generator
    warming, patients = 1 + (1 / _COOLING - 1) * rate, len(rules.free)
    # The first turns are not moves: each adds one patient to the sums.
    for turn in range(patients + steps * _TRIES_PER_STEP):
        low = high = shift = count = sort = within = across = np.int64(0)
        allowed, limit, moving = True, math.inf, turn >= patients
        if not moving:
            for row in range(rules.start[turn], rules.start[turn + 1]):
                scratch.rows[count] = row
                count += 1
        elif levels[BEST] <= enough or steps == 0 or len(rules.movable) == 0:
            return
        else:
            kind, low, high, shift = propose(rules, allocation, generator)
            changes = 0
            for side in range(1 + (shift != 0)):
                for row in range(low + side * shift, high + side * shift):
                    if allocation[row] != accepted[row]:
                        added = _recount(rules, walk, row, accepted[row], allocation[row])
                        within, across, changes = within + added[0], across + added[1], changes + 1
            if changes == 0:
                continue
            sort = (kind * 4 + min(max(within + 1, 0), 3)) * 4 + min(max(across + 1, 0), 3)
            allowed = random_bits(generator) / 2**32 * (walk.tried[sort] + 50) * 3 * rate < walk.taken[sort] + 1
            for side in range(allowed * (1 + (shift != 0))):
                first, who = low + side * shift, rules.patient[low + side * shift]
                allowed = allowed and (not rules.constrained or obeys(rules, allocation, who, walk.by_patient))
                end, last = rules.start[who + 1], high + side * shift
                count = _affected(blocks.lags, end, allocation, accepted, scratch.rows, count, first, last)
            if allowed:
                steps -= 1
                limit = levels[LOSS] * (1 + TIE - levels[TEMPERATURE] * math.log((random_bits(generator) + 1) / 2**32))
        if allowed:
            loss = staged_loss(blocks, goal, rules, state, scratch, count, limit)
            if moving:
                allowed, worse = loss <= limit, loss > levels[LOSS] * (1 + TIE)
                walk.tried[sort] += 1
                walk.taken[sort] += allowed and (worse or loss < levels[LOSS] * (1 - TIE))
                if worse:
                    levels[TEMPERATURE] = min(max(levels[TEMPERATURE] * (_COOLING if allowed else warming), TIE), 1.0)
            if allowed:
                commit(blocks, rules, state, scratch, count)
                levels[LOSS] = loss
        for side in range(1 + (shift != 0)):
            for row in range(low + side * shift, high + side * shift):
                if not allowed and allocation[row] != accepted[row]:
                    _recount(rules, walk, row, allocation[row], accepted[row])
                    allocation[row] = accepted[row]
                accepted[row] = allocation[row]
        if turn >= patients - 1 and levels[LOSS] < levels[BEST] * (1 - TIE):
            levels[BEST] = levels[LOSS]
            for row in range(len(allocation)):
                walk.best[row] = allocation[row]
