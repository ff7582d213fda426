"""Balanced designs with fewer periods than treatments, by the method of differences."""

import math
from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from ...arguments import check_count
from ...arrays import Ints
from ...errors import DesignError
from ...layout.labels import check_treatments
from .fields import field_tables, prime_power
from .squares import Sequences, Treatments, labelled, orthogonal_rows, williams_rows

_MAX_SEQUENCES = 10_000
_MAX_STARTS = 20_000
_MAX_BRANCHES = 1_500


def balanced_incomplete_blocks(treatments: Treatments, *, periods: int, carryover: bool = False) -> Sequences:
    """A design with fewer periods than treatments that compares all pairs equally well.

    No patient has a treatment twice, every pair of treatments shares the same number of patients, and every
    treatment is given equally often in each period.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels.
    periods : int
        From 2 to one less than the number of treatments.
    carryover : bool
        Also balance for first-order carryover, which usually takes more sequences: each treatment follows every
        other equally often, and the sequences that end on one treatment hold every other equally often.

    Notes
    -----
    A few starting sequences whose differences cover a group of order t evenly are shifted through that group.
    Where a short hunt finds none, the design comes from orthogonal Latin squares or from all subsets of the
    treatments. It is the smallest of these, and a smaller may exist. For a given number of patients, use
    ``CrossoverDesign.search``.

    Examples
    --------
    >>> cd.classical.balanced_incomplete_blocks(7, periods=3)
    ['ABD', 'BCE', 'CDF', 'DEG', 'EFA', 'FGB', 'GAC']
    >>> len(cd.classical.balanced_incomplete_blocks(7, periods=4, carryover=True))
    14
    """
    labels, periods = check_treatments(treatments), check_count("periods", periods, least=2)
    count = len(labels)
    if periods >= count:
        raise DesignError(
            f"Incomplete blocks have fewer periods than treatments, and here are {periods} periods for {count} "
            "treatments. Use williams() or extra_period()."
        )
    rows = _smallest(count, periods, bool(carryover))
    if rows is None:
        raise DesignError(
            f"No balanced design for {count} treatments in {periods} periods was found with up to "
            f"{_MAX_SEQUENCES:,} sequences. CrossoverDesign.search() finds a nearly balanced one of any size."
        )
    return labelled(rows, labels)


def _smallest(count: int, periods: int, carryover: bool) -> Ints | None:
    known = list(_direct(count, periods, carryover))
    best = min(known, key=len, default=None)
    position = np.arange(count)
    groups = [(position[:, None] + position) % count]
    if (factors := prime_power(count)) and factors[1] > 1:
        groups.append(field_tables(count)[0])
    choose, number = (permutations, math.perm) if carryover else (combinations, math.comb)
    if number(count - 1, periods - 1) > _MAX_STARTS:
        return best
    starts = np.array([(0, *rest) for rest in choose(range(1, count), periods - 1)])
    tallies = [_differences(starts, plus, carryover) for plus in groups]
    for size in range(1, count if best is None else min(count, -(-len(best) // count))):
        for plus, tally in zip(groups, tallies, strict=True):
            needed, over = np.divmod(size * tally[0].sum(axis=1), count - 1)
            chosen = None if over.any() else _cover(tally.reshape(len(starts), -1), np.repeat(needed, count - 1))
            if chosen is not None:
                return np.vstack([plus[:, start] for start in starts[chosen]])
    return best


def _direct(count: int, periods: int, carryover: bool) -> Iterator[Ints]:
    """The designs that need no hunt."""
    if prime_power(count):
        yield orthogonal_rows(count)[:, :periods]
    if periods == count - 1 and not carryover:
        yield (np.arange(count)[:, None] + np.arange(periods)) % count
    orders = williams_rows(periods) if carryover else williams_rows(periods)[:periods]
    if math.comb(count, periods) * len(orders) <= _MAX_SEQUENCES:
        yield np.array(list(combinations(range(count), periods)))[:, orders].reshape(-1, periods)


def _differences(starts: Ints, plus: Ints, carryover: bool) -> Ints:
    """How often each start has each nonzero difference: starts x conditions x differences."""
    count, periods = len(plus), starts.shape[1]
    minus = plus[:, plus.argmin(axis=1)]
    conditions = [list(permutations(range(periods), 2))]
    if carryover:
        conditions += [[(k + 1, k) for k in range(periods - 1)], [(periods - 1, k) for k in range(periods - 1)]]
    tally = np.zeros((len(starts), len(conditions), count), dtype=np.int16)
    for number, pairs in enumerate(conditions):
        for first, second in pairs:
            tally[np.arange(len(starts)), number, minus[starts[:, first], starts[:, second]]] += 1
    return tally[:, :, 1:]


def _cover(tally: Ints, needed: Ints) -> list[int] | None:
    """Rows of `tally`, repeats allowed, that add up to `needed`; None if a short depth-first hunt finds none."""
    branches = iter(range(_MAX_BRANCHES))

    def extend(left: Ints, candidates: Ints) -> list[int] | None:
        if not left.any():
            return []
        candidates = candidates[(tally[candidates] <= left).all(axis=1)]
        useful = candidates[tally[candidates, left.argmax()] > 0]
        # The rows that leave the most even remainder come first.
        for row in useful[np.argsort(((left - tally[useful]) ** 2).sum(axis=1), kind="stable")]:
            if next(branches, None) is None:
                break
            if (rest := extend(left - tally[row], candidates)) is not None:
                return [row, *rest]
            candidates = candidates[candidates != row]
        return None

    return extend(needed, np.sort(np.unique(tally, axis=0, return_index=True)[1]))
