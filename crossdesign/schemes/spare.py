"""Patients whose weeks are not a multiple of the treatments, and so are randomized together."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
import scipy

from ..arrays import Floats, Ints
from .reference import Part, ReferenceSet, arrangement_count, arrangements, random_orders
from .rotated import RotatedWeeks
from .stream import Stream

# One patient's spare weeks, in sorted order.
Spare: TypeAlias = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class SpareWeeks(Part):
    """Rotated weeks with a stock of spare weeks, chosen to lose the least information.

    A draw rotates the whole stock's labels at random, deals it among the patients of each group, and then draws
    each patient's other weeks. ``stock[g]`` is patients x spare weeks x days, for the patients ``groups[g]``.
    """

    groups: Sequence[Sequence[RotatedWeeks]]
    stock: Sequence[Ints]
    treatments: int

    @cached_property
    def positions(self) -> Ints:
        return np.concatenate([patient.positions for group in self.groups for patient in group])

    @cached_property
    def _rotations(self) -> list[tuple[tuple[Spare, ...], ...]]:
        """The stock of each group under each distinct rotation; by symmetry they are equally likely."""
        rotations = [
            tuple(
                tuple(sorted(tuple(sorted(map(tuple, weeks))) for weeks in ((stock + turn) % self.treatments).tolist()))
                for stock in self.stock
            )
            for turn in range(self.treatments)
        ]
        return list(dict.fromkeys(rotations))

    def draw(self, stream: Stream) -> Ints:
        rotation = self._rotations[stream.below(len(self._rotations))]
        dealt = [spare for stock in rotation for spare in stream.shuffled(stock)]
        patients = self._given(dealt)
        return np.concatenate([patient.draw(stream.child(number)) for number, patient in enumerate(patients)])

    def _given(self, dealt: Sequence[Spare]) -> list[RotatedWeeks]:
        patients = [patient for group in self.groups for patient in group]
        return [replace(patient, spare=np.array(spare)) for patient, spare in zip(patients, dealt, strict=True)]

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        turns = rng.integers(self.treatments, size=(size, 1, 1))
        blocks = []
        for group, stock in zip(self.groups, self.stock, strict=True):
            dealt = random_orders(rng, size, len(group))
            for number, patient in enumerate(group):
                blocks.append(patient.sample_with(rng, (stock[dealt[:, number]] + turns) % self.treatments))
        return np.hstack(blocks)

    def count(self) -> int:
        total = 0
        for rotation in self._rotations:
            ways = 1
            for group, stock in zip(self.groups, rotation, strict=True):
                copies = Counter(stock)
                ways *= arrangement_count(list(copies.values()))
                ways *= math.prod(replace(group[0], spare=np.array(spare)).count() ** n for spare, n in copies.items())
            total += ways
        return total

    def enumerate(self) -> tuple[Ints, Floats]:
        allocations, probabilities = [], []
        width = int(self.positions.max()) + 1
        for rotation in self._rotations:
            kinds = [Counter(stock) for stock in rotation]
            deals = list(product(*(arrangements(list(copies.values())) for copies in kinds)))
            for deal in deals:
                dealt = [list(copies)[k] for copies, order in zip(kinds, deal, strict=True) for k in order]
                for options, chances in ReferenceSet(self._given(dealt), width).batches(65_536):
                    allocations.append(options[:, self.positions])
                    probabilities.append(chances / (len(deals) * len(self._rotations)))
        return np.concatenate(allocations), np.concatenate(probabilities)

    def fault(self, allocation: Ints) -> str | None:
        own = np.split(allocation, np.cumsum([len(group) * group[0].slots.size for group in self.groups])[:-1])
        for rotation in self._rotations:
            if all(map(_can_deal, self.groups, rotation, own)):
                return None
        return (
            f"the weeks are not a multiple of {self.treatments}, and are not whole sets of rotated weeks plus the "
            "scheme's spare weeks"
        )


def _can_deal(group: Sequence[RotatedWeeks], stock: Sequence[Spare], allocation: Ints) -> bool:
    """Whether each patient can be matched to a spare of their own."""
    rows = allocation.reshape(len(group), -1)
    fits = {
        spare: [
            replace(patient, spare=np.array(spare)).fault(row) is None for patient, row in zip(group, rows, strict=True)
        ]
        for spare in set(stock)
    }
    graph = scipy.sparse.csr_matrix([fits[spare] for spare in stock])
    return bool((scipy.sparse.csgraph.maximum_bipartite_matching(graph) >= 0).all())
