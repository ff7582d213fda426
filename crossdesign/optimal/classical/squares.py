"""Designs with a closed-form construction."""

from collections.abc import Sequence
from itertools import permutations, product
from typing import Any, TypeAlias

import numpy as np

from ...arguments import check_count
from ...arrays import Ints, Label
from ...errors import DesignError
from ...layout.labels import check_treatments
from ...layout.limits import check_size
from .fields import field_tables, prime_power

Treatments: TypeAlias = int | Sequence[Label]
Sequences: TypeAlias = list[Sequence[Label]]


def labelled(rows: Any, labels: tuple[Label, ...]) -> Sequences:
    """Rows of treatment numbers as text where that is unambiguous, and otherwise as tuples."""
    letters = all(isinstance(label, str) and len(label) == 1 and label != "-" for label in labels)
    sequences = [tuple(labels[number] for number in row) for row in rows]
    return ["".join(map(str, sequence)) if letters else sequence for sequence in sequences]


def williams_rows(count: int) -> Ints:
    """The cyclic shifts of 0, 1, t - 1, 2, t - 2, ..., and for odd t their mirror images."""
    position = np.arange(count)
    square = (position[:, None] + np.where(position % 2, (position + 1) // 2, -(position // 2))) % count
    return np.vstack([square, square[:, ::-1]]) if count % 2 else square


def orthogonal_rows(count: int) -> Ints:
    """Row a of square m is a + m x, as x runs over the field."""
    plus, times = field_tables(count)
    return np.vstack([plus[:, multiples] for multiples in times[1:]])


def latin_square(treatments: Treatments) -> Sequences:
    """The cyclic Latin square: every treatment once in each sequence and each period.

    It is optimal without carryover, and poor with it, because a treatment always follows the same one.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels.

    Examples
    --------
    >>> cd.classical.latin_square(3)
    ['ABC', 'BCA', 'CAB']
    """
    labels = check_treatments(treatments)
    position = np.arange(len(labels))
    return labelled((position[:, None] + position) % len(labels), labels)


def williams(treatments: Treatments) -> Sequences:
    """A Williams design: Latin squares in which each treatment follows every other equally often.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels. An even number t needs t sequences, and an odd number 2t.

    Examples
    --------
    >>> cd.classical.williams(4)
    ['ABDC', 'BCAD', 'CDBA', 'DACB']
    """
    labels = check_treatments(treatments)
    return labelled(williams_rows(len(labels)), labels)


def orthogonal_latin_squares(treatments: Treatments) -> Sequences:
    """A complete set of t - 1 orthogonal Latin squares, one after another: t(t - 1) sequences.

    Any two periods show every ordered pair of different treatments once. So the design is balanced for
    carryover at every lag, and stays balanced if the last periods are lost.

    Parameters
    ----------
    treatments : int or list
        A count or labels. The number must be a prime or a power of one: 2, 3, 4, 5, 7, 8, 9, 11, ...

    Examples
    --------
    >>> cd.classical.orthogonal_latin_squares(3)
    ['ABC', 'BCA', 'CAB', 'ACB', 'BAC', 'CBA']
    """
    labels = check_treatments(treatments)
    if prime_power(len(labels)) is None:
        raise DesignError(
            f"A complete set of orthogonal Latin squares is known only when the number of treatments is a power of "
            f"a prime, and {len(labels)} is not. Use williams({len(labels)}), which is balanced at lag 1."
        )
    return labelled(orthogonal_rows(len(labels)), labels)


def balaam(treatments: Treatments = 2) -> Sequences:
    """Balaam's design: two periods, with all t² ordered pairs, so that carryover is estimable within patients.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels.

    Examples
    --------
    >>> cd.classical.balaam()
    ['AA', 'AB', 'BA', 'BB']
    """
    labels = check_treatments(treatments)
    return labelled(product(range(len(labels)), repeat=2), labels)


def extra_period(treatments: Treatments) -> Sequences:
    """A Williams design with its last period repeated.

    Each treatment then follows every treatment, itself included, equally often, and allowing for first-order
    carryover costs no precision.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels.

    Examples
    --------
    >>> cd.classical.extra_period(2)
    ['ABB', 'BAA']
    """
    labels = check_treatments(treatments)
    rows = williams_rows(len(labels))
    return labelled(np.column_stack([rows, rows[:, -1]]), labels)


def switchback(treatments: Treatments = 2, *, periods: int = 3) -> Sequences:
    """Every ordered pair of treatments in alternation: t(t - 1) sequences.

    It suits patients who each follow a trend of their own, and is poor under carryover.

    Parameters
    ----------
    treatments : int or list
        A count, for A, B, C, ...; or labels.
    periods : int
        Three or more.

    Examples
    --------
    >>> cd.classical.switchback(2, periods=4)
    ['ABAB', 'BABA']
    """
    labels, periods = check_treatments(treatments), check_count("periods", periods, least=3)
    pairs = np.array(list(permutations(range(len(labels)), 2)))
    check_size(patients=len(pairs), weeks=periods, days=1, visits=len(pairs) * periods, weekly=False)
    return labelled(pairs[:, np.arange(periods) % 2], labels)


def two_treatment(treatments: Treatments = 2, *, periods: int) -> Sequences:
    """The best sequences for two treatments under first-order carryover, to be used equally often.

    Parameters
    ----------
    treatments : list, optional
        Two labels.
    periods : int
        Two or more. An odd number needs two sequences, and an even number four.

    Notes
    -----
    The model is ``trt + carry(trt) + C(period) + C(patient)``, with independent errors. From three periods on,
    each sequence is as balanced as it can be and comes with its dual, and over the design a treatment is repeated
    as often as it is switched. Direct and carryover effects are then orthogonal, and the variance is the least
    that is possible even without carryover. For two periods the best design is Balaam's.

    Examples
    --------
    >>> cd.classical.two_treatment(periods=4)
    ['ABBA', 'BAAB', 'AABB', 'BBAA']
    """
    labels, periods = check_treatments(treatments), check_count("periods", periods, least=2)
    if len(labels) != 2:
        raise DesignError(f"two_treatment() takes 2 treatments, not {len(labels)}. Use extra_period() or williams().")
    if periods == 2:
        return balaam(labels)
    check_size(patients=4, weeks=periods, days=1, visits=4 * periods, weekly=False)
    position = np.arange(periods)
    rows = [(position + 1) // 2 % 2]
    if periods % 2 == 0:
        # The first row has one switch more than it has repeats, so this one has one fewer.
        rows.append(position // 2 % 2 if periods % 4 == 0 else np.r_[0, 0, 1, 1, 1, 0, 1 - position[:-6] // 2 % 2])
    return labelled([turn for row in rows for turn in (row, 1 - row)], labels)
