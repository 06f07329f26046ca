"""Derivatives that JAX can run in either direction, though they come from forward passes.

Reverse mode cannot cross a loop of unknown length without storing or recomputing it. A trial has
few numbers and many steps, so the whole Jacobian is computed forward instead, one tangent for each
number that is being differentiated. What JAX then sees is a matrix product, which it can transpose.
Memory does not grow with the number of steps.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .errors import Error

T = TypeVar("T")

Rule = Callable[[Callable[[Any], T], Any], tuple[Any, Any, Any]]
"""Given `rebuild` and `x`, where `rebuild(x)` is the input and the vector `x` holds the numbers
being differentiated: the float outputs, their Jacobians with `x` as last axis, and other outputs.
"""


def with_jacobian(
    function: Callable[[T], tuple[Any, Any]], rule: Rule[T], inputs: T
) -> tuple[Any, Any]:
    """`function(inputs)`, a pair of float outputs and other ones, differentiated by `rule`."""
    floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
    leaves, layout = jax.tree.flatten(floats)
    arrays, static = eqx.partition(rest, eqx.is_array)

    def assemble(leaves: list[Any], arrays: Any) -> T:
        return eqx.combine(layout.unflatten(leaves), arrays, static)

    @jax.custom_jvp
    def call(leaves: list[Any], arrays: Any) -> tuple[Any, Any]:
        return function(assemble(leaves, arrays))

    def call_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, arrays = primals
        moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        x, unravel = ravel_pytree({i: leaves[i] for i in moving})

        def rebuild(x: Any) -> T:
            changed = unravel(x)
            return assemble([changed.get(i, leaf) for i, leaf in enumerate(leaves)], arrays)

        outputs, jacobians, others = rule(rebuild, x)
        direction = ravel_pytree(moving)[0]
        changes = jax.tree.map(lambda matrix: jnp.dot(matrix, direction), jacobians)
        return (outputs, others), (changes, jax.tree.map(_no_tangent, others))

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call(leaves, arrays)


def _no_tangent(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return jnp.zeros_like(leaf)
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


def forward(function: Callable[[T], tuple[Any, Any]]) -> Rule[T]:
    """The rule that differentiates straight through `function`."""

    def rule(rebuild: Callable[[Any], T], x: Any) -> tuple[Any, Any, Any]:
        def both(x: Any) -> tuple[Any, Any]:
            outputs, others = function(rebuild(x))
            return outputs, (outputs, others)

        jacobians, (outputs, others) = jax.jacfwd(both, has_aux=True)(x)
        return outputs, jacobians, others

    return rule


def unknown(function: Callable[[T], tuple[Any, Any]]) -> Rule[T]:
    """The rule for outputs whose derivative is not known: NaN, so that it cannot pass for zero."""

    def rule(rebuild: Callable[[Any], T], x: Any) -> tuple[Any, Any, Any]:
        outputs, others = function(rebuild(x))
        jacobians = jax.tree.map(lambda out: jnp.full((*out.shape, x.size), jnp.nan), outputs)
        return outputs, jacobians, others

    return rule


def only_once(x: Any, what: str) -> Any:
    """`x`, for use in a rule whose own derivative would be wrong, and so is refused."""

    @jax.custom_jvp
    def guard(x: Any) -> Any:
        return x

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise Error(f"Only the first derivatives of {what} are known. Take differences of those.")

    return guard(x)


def frozen(tree: T) -> T:
    """The same values, as constants to any derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def tangent_of(value: Any, factor: Any, what: str) -> Any:
    """A zero whose first derivatives are `factor` times those of `value`. It has no others."""

    @jax.custom_jvp
    def zero(value: Any, factor: Any) -> Any:
        return jnp.zeros_like(value)

    @zero.defjvp
    def zero_jvp(primals: Any, tangents: Any) -> Any:
        value, factor = primals
        return jnp.zeros_like(only_once(value, what)), factor * tangents[0]

    return zero(value, factor)
