"""The compiled loops. Draws, or frequencies, lie along the last axis, so that the inner loops vectorise."""

import numpy as np
from numba import njit

from ..arrays import Floats, Ints

# Draws handled together: few enough for their running totals to stay in the processor's first cache.
_LANES = 256


@njit(inline="always")
def _uniform(counter: np.uint64) -> float:
    """A number in [0, 1), by the SplitMix64 generator."""
    word = counter * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@njit(cache=True, nogil=True, error_model="numpy")
def deal(out: Ints, slots: Ints, stock: Ints, given: Ints, keep: Floats, alias: Ints, turns: int, key: int) -> None:
    """Shuffle rows of `stock` into the `slots` of `out`, for each draw.

    The rows are those in `given`, and as many sets as fill the slots. A set is `turns` consecutive rows, chosen
    by the alias method from `keep` and `alias`.
    """
    count, draws = len(slots), out.shape[1]
    items = np.empty((count, _LANES), dtype=np.uint32)
    counter, one = np.uint64(key), np.uint64(1)
    for start in range(0, draws, _LANES):
        lanes = min(_LANES, draws - start)
        for item in range(len(given)):
            for lane in range(lanes):
                items[item, lane] = given[item, start + lane]
        for item in range(len(given), count, turns):
            for lane in range(lanes):
                counter += one
                point = _uniform(counter) * len(keep)
                cell = np.uint32(point)
                items[item, lane] = alias[cell, np.uint32(point - cell >= keep[cell])] * turns
            for turn in range(1, turns):
                for lane in range(lanes):
                    items[item + turn, lane] = items[item, lane] + turn
        for last in range(count - 1, -1, -1):
            placed = items[last]
            for lane in range(lanes if last else 0):
                counter += one
                other = np.uint32(_uniform(counter) * (last + 1))
                placed[lane], items[other, lane] = items[other, lane], placed[lane]
            for visit in range(slots.shape[1]):
                row, labels = out[slots[last, visit], start:], stock[visit]
                for lane in range(lanes):
                    row[lane] = labels[placed[lane]]


@njit(cache=True, nogil=True, error_model="numpy")
def accumulate(
    allocations: Ints, table: Floats, sources: Ints, count: int, features: Floats, shares: Floats, out: Floats
) -> None:
    """Put in `out` each draw's treatment columns V times [V, features], with patient means removed from V'V.

    `table` is rows x columns x states. `shares` is 1 / visits at a patient's last row, and otherwise zero. Only
    the upper triangle of V'V is filled.
    """
    rows, columns, states = table.shape
    values, totals = np.empty((columns, _LANES)), np.zeros((columns, _LANES))
    sums = np.empty((columns, out.shape[1], _LANES))
    state = np.empty(_LANES, dtype=np.uint32)
    for start in range(0, allocations.shape[1], _LANES):
        lanes = min(_LANES, allocations.shape[1] - start)
        for column in range(columns):
            for other in range(sums.shape[1]):
                for lane in range(lanes):
                    sums[column, other, lane] = totals[column, lane] = 0.0
        for row in range(rows):
            labels = allocations[sources[-1, row], start:]
            for lane in range(lanes):
                state[lane] = labels[lane]
            for lag in range(len(sources) - 2, -1, -1):
                labels = allocations[sources[lag, row], start:]
                for lane in range(lanes):
                    state[lane] = state[lane] * count + labels[lane]
            for column in range(columns):
                entries, value, total = table[row, column], values[column], totals[column]
                if states == 2:
                    first, second = entries[0], entries[1]
                    for lane in range(lanes):
                        value[lane] = second if state[lane] else first
                else:
                    for lane in range(lanes):
                        value[lane] = entries[state[lane]]
                for lane in range(lanes):
                    total[lane] += value[lane]
                for other in range(column + 1):
                    into, partner = sums[other, column], values[other]
                    for lane in range(lanes):
                        into[lane] += value[lane] * partner[lane]
                for feature in range(features.shape[1]):
                    into, weight = sums[column, columns + feature], features[row, feature]
                    for lane in range(lanes):
                        into[lane] += weight * value[lane]
            share = shares[row]
            for column in range(columns if share else 0):
                for other in range(column, columns):
                    for lane in range(lanes):
                        sums[column, other, lane] -= share * totals[column, lane] * totals[other, lane]
                for lane in range(lanes):
                    totals[column, lane] = 0.0
        for column in range(columns):
            for other in range(sums.shape[1]):
                for lane in range(lanes):
                    out[column, other, start + lane] = sums[column, other, lane]


@njit(cache=True, nogil=True, error_model="numpy")
def advance(below: Floats, factors: Floats, edges: Ints, chances: Floats, out: Floats) -> None:
    """Add to each parent in `out` its edges' chance x factor x child. An edge is (parent, factor, child)."""
    for edge in range(len(chances)):
        into, factor, child = out[edges[0, edge]], factors[edges[1, edge]], below[edges[2, edge]]
        chance = chances[edge]
        for lane in range(len(into)):
            into[lane] += chance * (factor[lane] * child[lane])
