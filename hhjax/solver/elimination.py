"""Gaussian elimination, unrolled at trace time along a matrix's zeros.

A gate depends only on itself and the voltage, so a neuron's Jacobian is close to an arrow, and
eliminating the gates first makes the solve linear in the number of states. There is no pivoting:
the matrix tends to a multiple of the identity as the step shrinks, so a bad pivot shows up as a
large error estimate, and the step is retried shorter.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from .._xla.fusion import once

Entries = dict[tuple[int, int], Any]


def plan(size: int, pattern: Iterable[tuple[int, int]]) -> tuple[tuple[int, ...], int]:
    """An order of pivots that keeps fill-in low (Markowitz), and the size of its factors."""
    filled = {*pattern, *((i, i) for i in range(size))}
    left, order = set(range(size)), []

    def updates(k: int) -> list[tuple[int, int]]:
        rows = [i for i in left if i != k and (i, k) in filled]
        return [(i, j) for j in left if j != k and (k, j) in filled for i in rows]

    while left:
        pivot = min(left, key=lambda k: (len(updates(k)), -k))
        filled.update(updates(pivot))
        left.remove(pivot)
        order.append(pivot)
    return tuple(order), len(filled)


def factorise(matrix: Entries, order: Sequence[int]) -> Entries:
    """The LU factors in one dictionary, with the reciprocals of the pivots on the diagonal."""
    factors = once(matrix)
    for position, k in enumerate(order):
        later = order[position + 1 :]
        factors[k, k] = once(1 / factors[k, k])
        for i in (i for i in later if (i, k) in factors):
            factors[i, k] = once(factors[i, k] * factors[k, k])
            for j in (j for j in later if (k, j) in factors):
                factors[i, j] = factors.get((i, j), 0.0) - factors[i, k] * factors[k, j]
    return factors


def substitute(factors: Entries, order: Sequence[int], right: Sequence[Any]) -> list[Any]:
    """The solution for one right-hand side."""
    x = once(list(right))
    for position, i in enumerate(order):
        for k in (k for k in order[:position] if (i, k) in factors):
            x[i] = x[i] - factors[i, k] * x[k]
    for position, i in reversed(list(enumerate(order))):
        for j in (j for j in order[position + 1 :] if (i, j) in factors):
            x[i] = x[i] - factors[i, j] * x[j]
        x[i] = once(x[i] * factors[i, i])
    return x
