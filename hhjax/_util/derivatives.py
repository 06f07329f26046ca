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

from .errors import Error
from .values import is_traced

T = TypeVar("T")

Rule = Callable[[list[Any], Any, list[int]], tuple[Any, Any, Any]]
"""Given the inputs, the constants, and the positions of the inputs that are being differentiated:
the float outputs, their Jacobians with those inputs' elements as first axis, and other outputs."""


def with_jacobian(
    function: Callable[[list[Any], Any], tuple[Any, Any]],
    rule: Rule,
    inputs: list[Any],
    constants: Any,
) -> tuple[Any, Any]:
    """`function(inputs, constants)`, a pair of float outputs and other ones, with a `rule`."""
    if not is_traced((inputs, constants)):
        return function(inputs, constants)

    def derivative(primals: Any, tangents: Any) -> Any:
        moving = [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]
        if not moving:
            found = function(*primals)
            return found, jax.tree.map(_no_tangent, found)
        outputs, jacobians, others = rule(primals[0], primals[1], moving)
        direction = jnp.concatenate([jnp.ravel(tangents[0][i]) for i in moving])
        changes = jax.tree.map(lambda matrix: jnp.tensordot(direction, matrix, 1), jacobians)
        return (outputs, others), (changes, jax.tree.map(_no_tangent, others))

    call = jax.custom_jvp(lambda inputs, constants: function(inputs, constants))
    call.defjvp(derivative, symbolic_zeros=True)
    return call(inputs, frozen(constants))


def _no_tangent(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return jnp.zeros_like(leaf)
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


def only_once(x: Any, what: str) -> Any:
    """`x`, for use in a rule whose own derivative would be wrong, and so is refused."""

    @jax.custom_jvp
    def guard(x: Any) -> Any:
        return x

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise Error(f"Only the first derivatives of {what} are known. Take differences of those.")

    return guard(x) if is_traced(x) else x


def unknown(value: Any) -> Any:
    """A zero whose derivative is NaN wherever `value` has one, so that it cannot pass for zero."""
    zero = jax.custom_jvp(jnp.zeros_like)
    zero.defjvps(lambda change, *_: change * jnp.nan)
    return zero(value) if is_traced(value) else 0.0


def frozen(tree: T) -> T:
    """The same values, as constants to any derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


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
