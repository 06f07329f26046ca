"""What a scalar jaxpr says about its own derivatives."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .scalars import REARRANGING, bind

_LINEAR = {"add", "sub", "neg", *REARRANGING}


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


def evaluate(
    jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any], *, by: Sequence[int] = ()
) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    """The outputs, and their derivatives `by` some arguments, keyed by (output, argument).

    An entry that no chain of operations connects is left out.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))
    tangents = {j: {jaxpr.invars[j]: jnp.ones_like(arguments[j])} for j in by}

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        operands = [read(var) for var in equation.invars]
        values.update(zip(equation.outvars, bind(equation, operands), strict=True))
        if any(map(_is_float, equation.outvars)):
            for column in tangents.values():
                _push(equation, operands, column)
    entries = {
        (i, j): column[var]
        for j, column in tangents.items()
        for i, var in enumerate(jaxpr.outvars)
        if not isinstance(var, Literal) and var in column
    }
    return [read(var) for var in jaxpr.outvars], entries


def _push(equation: Any, operands: list[Any], column: dict[Any, Any]) -> None:
    """Carry one column's tangents through one equation."""
    moving = {
        i: column[var]
        for i, var in enumerate(equation.invars)
        if not isinstance(var, Literal) and var in column
    }
    if not moving:
        return

    def apply(changed: dict[int, Any]) -> list[Any]:
        return bind(equation, [changed.get(i, operand) for i, operand in enumerate(operands)])

    _, results = jax.jvp(apply, ({i: operands[i] for i in moving},), (moving,))
    column.update((v, x) for v, x in zip(equation.outvars, results, strict=True) if _is_float(v))


def is_affine(jaxpr: Any, arguments: Iterable[int]) -> list[bool]:
    """For each output, whether it is surely linear in some arguments, apart from a constant."""
    degrees = {id(jaxpr.invars[i]): 1 for i in arguments}
    for equation in jaxpr.eqns:
        own, name = [degrees.get(id(var), 0) for var in equation.invars], equation.primitive.name
        linear = (
            name in _LINEAR or (name == "mul" and not all(own)) or (name == "div" and not own[1])
        )
        linear |= name == "convert_element_type" and _is_float(equation.outvars[0])
        linear |= name == "select_n" and not own[0]
        degree = max(own, default=0) * (1 if linear else 2)
        degrees.update((id(var), min(degree, 2)) for var in equation.outvars)
    return [degrees.get(id(var), 0) < 2 for var in jaxpr.outvars]


def reached(jaxpr: Any, argument: int) -> list[int]:
    """The outputs that an argument can change, smoothly or through a comparison."""
    touched = {jaxpr.invars[argument]}

    def is_touched(var: Any) -> bool:
        return not isinstance(var, Literal) and var in touched

    for equation in jaxpr.eqns:
        if any(map(is_touched, equation.invars)):
            touched.update(equation.outvars)
    return [i for i, var in enumerate(jaxpr.outvars) if is_touched(var)]
