"""What a scalar jaxpr says about its own derivatives."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .scalars import bind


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


def reached(jaxpr: Any, argument: int) -> list[int]:
    """The outputs that an argument can change, smoothly or through a comparison."""
    touched = {jaxpr.invars[argument]}

    def is_touched(var: Any) -> bool:
        return not isinstance(var, Literal) and var in touched

    for equation in jaxpr.eqns:
        if any(map(is_touched, equation.invars)):
            touched.update(equation.outvars)
    return [i for i, var in enumerate(jaxpr.outvars) if is_touched(var)]
