"""Compiled: small changes to an allocation, and the rules that they must keep."""

import numpy as np

from ...arrays import Ints
from .tables import Rules
from .updates import compiled

# Within one patient: change a visit; swap two; exchange two labels over a run or throughout; reverse or rotate a run.
_CHANGE, _SWAP, _RELABEL_RUN, _RELABEL_ALL, _REVERSE, _ROTATE = range(6)
# Between two patients: trade a visit or a run; trade runs that start alike, which keeps what follows what; or
# trade two visits that undo each other, which keeps both patients' totals.
_TRADE, _TRADE_RUN, _CROSS, _MIRROR = range(6, 10)
KINDS = 10
_SHORT = 12
_MENU = np.repeat(np.arange(KINDS), (5, 2, 2, 3, 1, 1, 2, 1, 4, 3))


@compiled
def random_bits(generator: Ints) -> int:
    """The top 32 bits of the next word of SplitMix64."""
    generator[0] += np.uint64(0x9E3779B97F4A7C15)
    word = generator[0]
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(word >> np.uint64(32)))


@compiled
def _below(generator: Ints, limit: int) -> int:
    return (random_bits(generator) * limit) >> 32


@compiled
def propose(rules: Rules, allocation: Ints, generator: Ints) -> tuple[int, int, int, int]:
    """Make a move, and return its kind, `low`, `high` and `shift`.

    It changes visits from `low` up to `high` of one patient and, unless `shift` is 0, those that far away.
    """
    treatments, kind = rules.most.shape[1], _MENU[_below(generator, len(_MENU))]
    visit = rules.movable[_below(generator, len(rules.movable))]
    who, old, new = rules.patient[visit], allocation[visit], _below(generator, treatments - 1)
    new += new >= old
    free, end = rules.free[who], rules.start[who + 1]
    if kind == _CHANGE:
        allocation[visit] = new
        return kind, visit, visit + 1, 0
    other = visit
    if kind in (_SWAP, _MIRROR):
        other = free + _below(generator, end - free)
    elif kind != _TRADE:
        # A run of k visits costs k squared, so long ones are rare.
        reach = int((4 if kind == _CROSS else 1) * 1024 / (1 + _below(generator, 1024)))
        other = max(free, visit - reach) if random_bits(generator) & 1 else min(end - 1, visit + reach)
    low, high = min(visit, other), max(visit, other) + 1
    if kind == _RELABEL_ALL and _below(generator, (end - free) * (end - free)) < 400:
        low, high = free, end
        if end - free > _SHORT and _below(generator, 4):
            # One flaw in a long regular sequence is mended only by relabelling all that follows it.
            low, repeats = max(visit, free + 1), _below(generator, 2) == 1
            while low < end - 1 and (allocation[low] == allocation[low - 1]) != repeats:
                low += 1
    if kind == _SWAP:
        allocation[visit], allocation[other] = allocation[other], old
    elif kind in (_RELABEL_RUN, _RELABEL_ALL):
        for row in range(low, high):
            allocation[row] += (new - old) * (int(allocation[row] == old) - int(allocation[row] == new))
    elif kind == _REVERSE:
        for k in range((high - low) >> 1):
            allocation[low + k], allocation[high - 1 - k] = allocation[high - 1 - k], allocation[low + k]
    elif kind == _ROTATE:
        step = 1 if other > visit else -1
        for k in range(high - low - 1):
            allocation[visit + k * step] = allocation[visit + (k + 1) * step]
        allocation[other] = old
    else:
        for _ in range(4 * treatments):
            partner = rules.patient[rules.movable[_below(generator, len(rules.movable))]]
            shift = rules.start[partner] - rules.start[who]
            if partner == who or low + shift < rules.free[partner] or high + shift > rules.start[partner + 1]:
                continue
            if kind < _CROSS or allocation[(visit if kind == _CROSS else other) + shift] == old:
                for row in range(low, high):
                    if kind != _MIRROR or row in (visit, other):
                        allocation[row], allocation[row + shift] = allocation[row + shift], allocation[row]
                return kind, low, high, shift
        high = low
    return kind, low, high, 0


@compiled
def obeys(rules: Rules, allocation: Ints, who: int, tally: Ints) -> bool:
    """Whether a patient keeps the rules. `tally` has their count of each treatment."""
    for treatment in range(tally.shape[1]):
        if not rules.fewest[who, treatment] <= tally[who, treatment] <= rules.most[who, treatment]:
            return False
    run = 0
    for row in range(max(rules.start[who], rules.free[who] - rules.longest_run), rules.start[who + 1]):
        run = run + 1 if run and allocation[row] == allocation[row - 1] else 1
        if run > rules.longest_run:
            return False
    return True
