"""Rates of the form x / (exp(x) - 1), made finite at their removable point.

Authors write them in many ways, so they are recognised by value. In a product with a factor `x`
above the line and a factor `d` below it that holds `exp(u)`, `x` must be proportional to `u`, and
`d` to `exp(u) - 1`.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .graph import Degree, Graph

# A product is not taken apart further than this.
_MOST_FACTORS = 32
# Below this |u| the quotient has lost digits, and three terms of its series lose fewer.
_NEAR = {"float64": 3e-3, "float32": 1e-1}


def _factors(graph: Graph, position: int) -> tuple[list[int], list[int]]:
    """What a product has above and below the line."""
    sides: tuple[list[int], list[int]] = ([], [])
    waiting = [(position, 0)]
    while waiting:
        position, side = waiting.pop()
        op, args, _ = graph.nodes[position]
        has_room = len(waiting) + len(sides[0]) + len(sides[1]) < _MOST_FACTORS
        if op in ("mul", "div") and has_room and graph.degrees[position] > Degree.constant:
            waiting += [(args[0], side), (args[1], side ^ (op == "div"))]
        elif op == "neg" and has_room:
            waiting += [(args[0], side), (graph.constant(-1), 0)]
        else:
            sides[side].append(position)
    return sides


def _exponents(graph: Graph, position: int, depth: int = 3) -> list[int]:
    op, args, _ = graph.nodes[position]
    if op == "exp":
        return [*args]
    is_linear = depth > 0 and op in ("add", "sub", "neg", "mul", "div")
    return [u for arg in args for u in _exponents(graph, arg, depth - 1)] if is_linear else []


def _is_proportional(a: np.ndarray, b: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        ratio = a[1:] / b[1:]
        return bool(ratio[0] != 0 and np.all(abs(ratio / ratio[0] - 1) < 1e-9))


def _elsewhere(graph: Graph, positions: list[int]) -> list[int]:
    """The nodes at an arbitrary state and time, where only the parameters are left in them."""

    def rule(position: int, args: list[int]) -> int:
        if not args and graph.degrees[position] > Degree.constant:
            return graph.constant(graph.samples[position][1])
        return graph.rebuild(position, args)

    return graph.rewrite(positions, rule)


def _quotient(graph: Graph, x: int, d: int, u: int, radius: float) -> int:
    g, one = graph, graph.constant(1)
    far_x, far_d, far_u = _elsewhere(graph, [x, d, u])
    x_slope, d_slope = g("div", far_x, far_u), g("div", far_d, g("sub", g("exp", far_u), one))

    def is_small(value: int, slope: int, size: float) -> int:
        return g("near", g("mul", g.constant(size), g("abs", slope)), g("abs", value))

    # Parameters that are equal in the file may be set apart, and then the point is not removable.
    near = g.both(is_small(x, x_slope, 1.01 * radius), is_small(d, d_slope, 1.2 * radius))
    near = g.both(near, is_small(u, one, radius))
    inner = g("sub", g("mul", u, g.constant(1 / 12)), g.constant(0.5))
    series = g("mul", g("div", x_slope, d_slope), g("add", one, g("mul", u, inner)))
    return g("if", near, series, g("div", x, g("if", near, one, d)))


def mend(graph: Graph, roots: Sequence[int], precision: str) -> list[int]:
    def rule(position: int, args: list[int]) -> int:
        position = graph.rebuild(position, args)
        if graph.nodes[position].op not in ("mul", "div"):
            return position
        above, below = _factors(graph, position)
        pairs = ((d, u) for d in below for u in _exponents(graph, d))
        for (d, u), x in itertools.product(pairs, above):
            exponent = graph.samples[u]
            with np.errstate(all="ignore"):
                is_pole = np.ptp(exponent) > 0 and _is_proportional(
                    graph.samples[d], np.expm1(exponent)
                )
            if is_pole and _is_proportional(graph.samples[x], exponent):
                above.remove(x)
                below.remove(d)
                quotient = _quotient(graph, x, d, u, _NEAR[precision])
                product = functools.reduce(functools.partial(graph, "mul"), above, quotient)
                return functools.reduce(functools.partial(graph, "div"), below, product)
        return position

    return graph.rewrite(roots, rule)
