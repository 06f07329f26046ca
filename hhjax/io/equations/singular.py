"""Removable points of any form, such as that of `(v exp(v) - v c) / (exp(v) - 1)` at 0.

They are found by value: along one state, or the time, a divisor passes through zero while a formula
that holds it stays bounded. Close to there, that formula is the mean of its values on either side.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import operations
from .graph import Graph, needed

# A divisor's zeros are sought at so many places, and each is narrowed down in so many rounds.
_DECADES = np.geomspace(1e-8, 1e4, 145)
_PLACES, _ROUNDS, _MOST_ZEROS = np.concatenate([-_DECADES[::-1], [0], _DECADES]), 10, 8
# Distances from a zero that are tried, as shares of the larger of its size and the variable's.
_DISTANCES = np.geomspace(1e-2, 1e-6, 9)
# The mean of the two sides may be off by this share.
_ERROR = {"float64": 3e-9, "float32": 1e-3}
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "pow")


class Zero(NamedTuple):
    divisor: int
    along: int
    """The input that is moved."""
    distance: float


def _values(graph: Graph, nodes: Sequence[int], along: int, x: np.ndarray) -> dict[int, np.ndarray]:
    """With every other input at an arbitrary value."""
    found: dict[int, np.ndarray] = {}
    for position in nodes:
        op, args, _ = graph.nodes[position]
        if position == along:
            found[position] = x
        elif any(arg in found for arg in args):
            found[position] = operations.NUMPY[op](
                *(found.get(a, graph.samples[a][1]) for a in args)
            )
    return found


def _zeros(graph: Graph, divisor: int, along: int) -> Iterator[float]:
    nodes, start = needed(graph.nodes, [divisor]), graph.samples[along][0]

    def values(x: np.ndarray) -> np.ndarray:
        return _values(graph, nodes, along, x)[divisor]

    x = np.unique(np.append(_PLACES, start))
    d = values(x)
    exact = (d[1:-1] == 0) & (d[:-2] != 0) & (d[2:] != 0)
    yield from x[1:-1][exact] if np.count_nonzero(d[abs(x) < 1e-7]) else [0.0]
    crossings = np.flatnonzero(np.sign(d[:-1]) * np.sign(d[1:]) < 0)
    for i in sorted(crossings, key=lambda i: abs(x[i] - start))[:_MOST_ZEROS]:
        low, high = x[i : i + 2]
        for _ in range(_ROUNDS):
            places = np.linspace(low, high, 33)
            k = max(int(np.argmax(np.sign(values(places)) != np.sign(d[i]))), 1)
            low, high = places[k - 1 : k + 1]
        if abs(values(np.array([high]))[0]) < 1e-6 * abs(d[i : i + 2]).max():
            yield high


def _removable(
    graph: Graph, every: Sequence[int], division: int, along: int, at: float, error: float
) -> Iterator[tuple[int, float]]:
    """The first formulas above a `division` that stay bounded, each with its best distance."""
    start = graph.samples[along][0]
    steps, growing = _DISTANCES * (max(abs(at), abs(start)) or 1.0), set[int]()
    found = _values(graph, every, along, at + np.array([[-1], [1], [-2], [2]]) * steps)
    for position in every:
        op, args, _ = graph.nodes[position]
        # A bounded number over a growing one is never NaN. Only its slope is, at a start there.
        feeding = args[:1] if op == "div" and at != start else args
        if position != division and (op not in _ARITHMETIC or growing.isdisjoint(feeding)):
            continue
        values = found[position]
        size, gap = abs(values).max(axis=0), abs(values[0] - values[1])
        if not size[3] < 5 * size[0]:
            growing.add(position)
        elif gap[3] <= 0.2 * gap[0] + 1e-6 * size[0] and size[0] > 0:
            off = np.nan_to_num(abs(values[:2].mean(0) - values[2:].mean(0)) / size[0], nan=np.inf)
            good = np.flatnonzero((off < error) & (error**0.5 * 3 >= _DISTANCES))
            yield position, steps[good[0] if good.size else np.argmin(off)]


def _moved(graph: Graph, root: int, along: int, shift: int) -> int:
    def rule(position: int, args: list[int]) -> int:
        return graph("add", along, shift) if position == along else graph.rebuild(position, args)

    return graph.rewrite([root], rule)[0]


def _averaged(g: Graph, position: int, zero: Zero) -> int:
    """Neither side is ever evaluated at the zero, so no derivative meets a NaN."""
    step, here = g.constant(zero.distance), zero.divisor
    change = g("abs", g("sub", _moved(g, here, zero.along, step), here))
    near = g("near", change, g("mul", g.constant(4), g("abs", here)))
    shift = g("mul", near, step)
    above, below = (_moved(g, position, zero.along, x) for x in (shift, g("neg", shift)))
    return g("mul", g.constant(0.5), g("add", above, below))


def _divisions(graph: Graph, every: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Those whose divisor follows just one state, or the time, each with that input."""
    inputs: dict[int, set[int]] = {}
    for position in every:
        op, args, _ = graph.nodes[position]
        own = {position} if op in ("state", "time", "current") else set[int]()
        inputs[position] = own.union(*(inputs[arg] for arg in args))
        if op == "div" and len(inputs[args[1]]) == 1:
            yield position, *inputs[args[1]]  # pyright: ignore[reportReturnType]


@np.errstate(all="ignore")
def mend(graph: Graph, roots: Sequence[int], precision: str) -> list[int]:
    every, found = needed(graph.nodes, roots), dict[int, dict[tuple[int, str], Zero]]()
    for division, along in _divisions(graph, every):
        divisor = graph.nodes[division].args[1]
        for at in _zeros(graph, divisor, along):
            for position, step in _removable(graph, every, division, along, at, _ERROR[precision]):
                own = found.setdefault(position, {})
                if all(zero.divisor != divisor for zero in own.values()):
                    own.setdefault((along, f"{at:.6g}"), Zero(divisor, along, step))

    def rule(position: int, args: list[int]) -> int:
        new = graph.rebuild(position, args)
        for zero in found.get(position, {}).values():
            new = _averaged(graph, new, zero)
        return new

    return graph.rewrite(roots, rule) if found else list(roots)


def zero_quotients(graph: Graph, roots: Sequence[int]) -> list[int]:
    """XPPAUT's 0 / 0 is 0. That is kept for each quotient that is left so at the start."""

    def rule(position: int, args: list[int]) -> int:
        g = graph
        if g.nodes[position].op != "div" or any(g.samples[arg][0] != 0 for arg in args):
            return g.rebuild(position, args)
        is_defined = g.either(*args)
        return g("mul", is_defined, g("div", args[0], g("if", is_defined, args[1], g.constant(1))))

    return graph.rewrite(roots, rule)
