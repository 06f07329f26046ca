"""LEMS's expressions as nodes of a graph.

The grammar is here because PyLEMS 0.6 reads `a - b * c - d` as `a - (b * c - d)`.
"""

import functools
from collections.abc import Callable
from typing import Any

import lark

from ..equations.graph import Graph
from ..text import Place

_GRAMMAR = r"""
?either: both (OR both)* -> chain
?both: test (AND test)* -> chain
?test: sum (COMPARE sum)? -> chain
?sum: product (ADD product)* -> chain
?product: signed (MULTIPLY signed)* -> chain
?signed: power | ADD signed -> prefix
?power: operand (POWER exponent)* -> chain
?exponent: operand | ADD exponent -> prefix
?operand: NUMBER -> number | NAME -> name | NAME "(" either ")" -> call | "(" either ")"

OR: ".or."
AND: ".and."
COMPARE: /\.(gt|lt|geq|leq|ge|le|eq|neq|ne)\./
ADD: /[-+]/
MULTIPLY: /[*\/]/
POWER: "^"
NUMBER: /([0-9]+(\.(?![a-z]{2})[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
%ignore /\s+/
"""

_INFIX = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_INFIX |= {".gt.": "gt", ".geq.": "ge", ".ge.": "ge", ".eq.": "eq", ".neq.": "ne", ".ne.": "ne"}
_MIRRORED = {".lt.": "gt", ".leq.": "ge", ".le.": "ge"}
_FUNCTIONS = {x: x for x in ("exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tan")}
_FUNCTIONS |= {"sinh": "sinh", "cosh": "cosh", "tanh": "tanh", "ln": "log"}


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start="either", parser="lalr", maybe_placeholders=False)


def _infix(g: Graph, sign: str, a: int, b: int) -> int:
    if sign in (".and.", ".or."):
        return g.both(a, b) if sign == ".and." else g.either(a, b)
    return g(_MIRRORED[sign], b, a) if sign in _MIRRORED else g(_INFIX[sign], a, b)


def _call(g: Graph, name: str, x: int, place: Place) -> int:
    match name:
        case "ceil":
            return g("neg", g("floor", g("neg", x)))
        case "H":
            return g("mul", g.constant(0.5), g("add", g("sign", x), g.constant(1)))
        case "factorial":
            return g("gamma", g("add", g("floor", x), g.constant(1)))
        case "random":
            raise place.error("hhjax does not simulate noise (random).")
    if name not in _FUNCTIONS:
        raise place.error(f"{name} is no function of LEMS's.")
    return g(_FUNCTIONS[name], x)


def node(g: Graph, formula: str, value: Callable[[str], int], place: Place) -> int:
    """`value` gives the node of each name."""

    def walk(tree: Any) -> int:
        first, *rest = tree.children
        match tree.data:
            case "number":
                return g.constant(float(first))
            case "name":
                return value(str(first))
            case "call":
                return _call(g, str(first), walk(rest[0]), place)
            case "prefix":
                return g("neg", walk(rest[0])) if first == "-" else walk(rest[0])
        found = walk(first)
        for sign, part in zip(rest[::2], rest[1::2], strict=True):
            found = _infix(g, str(sign), found, walk(part))
        return found

    try:
        return walk(_parser().parse(formula))
    except lark.UnexpectedInput:
        raise place.error(f"expected a formula, but found {formula.strip()[:60]!r}.") from None
