"""The best patterns for the weeks left over when the weeks are not a multiple of the treatments.

Whole sets of rotated weeks are orthogonal to patients and day types, so the information lost depends only on
the spare weeks. The search is deterministic, and is part of the versioned algorithm: see ``stream.ALGORITHM``.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Floats, Ints
from .stream import Stream

# Far above rounding error, so that every platform takes the same path.
_TIE = 1e-10
_KICKS = 120
_MOVE_BUDGET = 300_000


@lru_cache(maxsize=64)
def spare_patterns(groups: tuple[tuple[tuple[int, ...], int], ...], weeks: int, count: int) -> list[Ints]:
    """For each group of (day types of a week, patients), the spare weeks as patients x weeks x days."""
    spare = weeks % count
    starts = []
    for days, patients in groups:
        # Each patient is as balanced as can be, and each run of `count` patients balances every day.
        block = np.arange(spare)[:, None] + spare * np.arange(len(days))
        starts.append((block + np.arange(patients)[:, None, None]) % count)
    # A few patients of each group can correct what the others leave; a long week may need one for each day.
    few = [max(4, len(days) + len(days) % 2) if count == 2 else count for days, _ in groups]
    free = [min(patients, enough + patients % count) for enough, (_, patients) in zip(few, groups, strict=True)]
    problem = _Problem(groups, starts, free, weeks, count)
    best = problem.solve(
        np.concatenate([start[len(start) - n :].ravel() for start, n in zip(starts, free, strict=True)])
    )
    for start, n in zip(starts, free, strict=True):
        size = start[0].size * n
        start[len(start) - n :], best = best[:size].reshape(n, spare, -1), best[size:]
    return starts


class _Problem:
    """The mean variance of the contrasts, as a function of the labels in the free patients' spare weeks."""

    def __init__(
        self,
        groups: tuple[tuple[tuple[int, ...], int], ...],
        starts: list[Ints],
        free: list[int],
        weeks: int,
        count: int,
    ) -> None:
        self.count, self.unit = count, np.eye(count)
        classes = np.eye(1 + max(max(days) for days, _ in groups))
        centred = [classes[list(days)] - classes[list(days)].mean(axis=0) for days, _ in groups]
        day_information = sum(patients * z.T @ z for (_, patients), z in zip(groups, centred, strict=True))
        self.base = np.zeros((count, count))
        cells = []
        for group, ((days, patients), start) in enumerate(zip(groups, starts, strict=True)):
            totals = self.unit[start[: patients - free[group]]].sum(axis=(1, 2))
            self.base += weeks // count * patients * len(days) * self.unit
            self.base += np.diag(totals.sum(axis=0)) - totals.T @ totals / (weeks * len(days))
            cells += [(group, patient, day) for patient, _, day in np.ndindex(free[group], *start.shape[1:])]
        z = np.array([centred[group][day] for group, _, day in cells])
        owner = np.array([group * (max(free) + 1) + patient for group, patient, _ in cells])
        daytype = np.array([groups[group][0][day] for group, _, day in cells])
        same_patient = owner[:, None] == owner
        week_length = np.array([len(groups[group][0]) for group, _, _ in cells])
        inverse = np.linalg.pinv(day_information, rcond=1e-10, hermitian=True)
        self.projector = (same_patient / week_length + z @ inverse @ z.T) / weeks
        self.pairs = np.nonzero(np.triu(same_patient | (daytype[:, None] == daytype), 1))
        self.moves = 0

    def _variance(self, information: Floats) -> Floats:
        centre = self.unit - 1 / self.count
        # The ridge keeps a design that cannot estimate every contrast finite, and worst.
        inverse = np.linalg.inv(centre @ information @ centre + 1e-3 * self.unit + 1 / self.count)
        return np.log(np.einsum("...ij,ji->...", inverse, centre))

    def _descend(self, labels: Ints) -> tuple[float, Ints]:
        """Make the best change of one cell, or swap of two, until none helps."""
        while True:
            indicators = self.unit[labels]
            fitted = self.projector @ indicators
            information = self.base + np.diag(indicators.sum(axis=0)) - indicators.T @ fitted
            cell, label = np.nonzero(indicators == 0)
            differ = labels[self.pairs[0]] != labels[self.pairs[1]]
            first, second = self.pairs[0][differ], self.pairs[1][differ]
            # Either move adds u v' to the indicators.
            own = np.diag(self.projector)
            v = self.unit[np.r_[label, labels[second]]] - indicators[np.r_[cell, first]]
            gradient = np.r_[fitted[cell], fitted[first] - fitted[second]]
            curvature = np.r_[own[cell], own[first] + own[second] - 2 * self.projector[first, second]]
            cross = v[:, :, None] * (gradient + curvature[:, None] * v / 2)[:, None, :]
            changed = information - cross - cross.transpose(0, 2, 1)
            changed[: len(cell)] += v[: len(cell), :, None] * self.unit
            values, current = self._variance(changed), float(self._variance(information))
            self.moves += len(values)
            if values.min() >= current - _TIE:
                return current, labels
            move = int(np.argmax(values <= values.min() + _TIE / 2))
            labels = labels.copy()
            if move < len(cell):
                labels[cell[move]] = label[move]
            else:
                swap = [first[move - len(cell)], second[move - len(cell)]]
                labels[swap] = labels[swap[::-1]]

    def solve(self, labels: Ints) -> Ints:
        """Iterated local search from `labels`."""
        stream = Stream(0).child("spare weeks")
        value, best = self._descend(labels)
        walker = best
        for _ in range(_KICKS):
            if self.moves > _MOVE_BUDGET:
                break
            kicked = walker.copy()
            for _ in range(2 + stream.below(5)):
                kicked[stream.below(len(kicked))] = stream.below(self.count)
            reached, found = self._descend(kicked)
            if reached < value + _TIE:
                walker = found
            if reached < value - _TIE:
                value, best = reached, found
        return best
