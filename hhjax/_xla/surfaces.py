"""Where a traced function may jump: the zeros of what it compares or rounds."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .scalars import bind, interpret

_SEAMLESS = "hhjax_seamless"


def seamless() -> Any:
    """A context for comparisons that only choose between two forms of one smooth function."""
    return jax.named_scope(_SEAMLESS)


def _surface(equation: Any, operands: Sequence[Any]) -> Any | None:
    x, kinds = operands[0], [var.aval.dtype.kind for var in (equation.invars[0], *equation.outvars)]
    if kinds[0] != "f" or _SEAMLESS in str(equation.source_info.name_stack):
        return None
    match equation.primitive.name:
        case "ge" | "gt" | "le" | "lt":
            return x - operands[1]
        case "sign":
            return x
        case "round":
            return x - jnp.floor(x) - 0.5
        case "rem":
            x = x / operands[1]
        case "floor" | "ceil":
            pass
        case "convert_element_type" if kinds[1] in "iu":
            pass
        case _:
            return None
    return x - jnp.round(x)


def _walk(
    jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any], moving: Iterable[int], found: list
) -> list[Any]:
    touched = {id(jaxpr.invars[i]) for i in moving}

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        own = [i for i, var in enumerate(equation.invars) if id(var) in touched]
        if own and equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _walk(inner.jaxpr, inner.consts, operands, own, found)
        else:
            results = bind(equation, operands)
        if own:
            touched.update(map(id, equation.outvars))
            if (surface := _surface(equation, operands)) is not None:
                found.append(surface)
        return results

    return interpret(jaxpr, consts, arguments, rule)


def of(
    jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any], moving: Iterable[int]
) -> list[Any]:
    """The values of those that follow the `moving` arguments. Loops are not looked into."""
    _walk(jaxpr, consts, arguments, moving, found := [])
    return found
