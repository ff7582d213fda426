"""Arithmetic in the finite field with a prime power of elements."""

from functools import lru_cache
from itertools import product

import numpy as np

from ...arrays import Ints


def prime_power(order: int) -> tuple[int, int] | None:
    """The prime and the exponent, or None if `order` has two prime factors."""
    prime = next(divisor for divisor in range(2, order + 1) if order % divisor == 0)
    return next(((prime, power) for power in range(1, order.bit_length()) if prime**power == order), None)


@lru_cache(maxsize=16)
def field_tables(order: int) -> tuple[Ints, Ints]:
    """The addition and multiplication tables. An element's digits are the coefficients of a polynomial."""
    factors = prime_power(order)
    assert factors is not None
    prime, power = factors
    places = prime ** np.arange(power)
    digits = np.arange(order)[:, None] // places % prime
    # A modulus is irreducible exactly when no two nonzero elements multiply to zero.
    tables = (_products(digits, np.array(rest), prime) @ places for rest in product(range(prime), repeat=power))
    return (digits[:, None] + digits) % prime @ places, next(table for table in tables if table[1:, 1:].all())


def _products(digits: Ints, rest: Ints, prime: int) -> Ints:
    """The digits of every product, when x to the field's degree is the polynomial `rest`."""
    shifted = [digits]
    for _ in range(1, len(rest)):
        last = shifted[-1]
        shifted.append((np.pad(last[:, :-1], ((0, 0), (1, 0))) + last[:, -1:] * rest) % prime)
    return np.einsum("ak,kbd->abd", digits, np.array(shifted)) % prime
