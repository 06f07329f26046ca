"""Telling XLA to compute a value once, on a CPU.

XLA copies cheap arithmetic into each of its consumers, without limit. Left to itself it makes every
stage of a Rosenbrock step recompute all earlier ones, which is ten times slower to run and five
times slower to compile. It never copies a division, though. So a value is divided by a 1 that the
compiler cannot see until after it has fused, when it removes the division again.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def identity(name: str) -> Primitive:
    """A primitive that returns its operand, and does its real work when it is lowered."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    ad.deflinear2(primitive, lambda x, _: [x if isinstance(x, ad.Zero) else primitive.bind(x)])
    batching.defvectorized(primitive)
    return primitive


def _divide_by_one(x: Any) -> Any:
    """Only at lowering is the batch's shape known. XLA would turn a scalar 1 into a product."""
    return x / lax.optimization_barrier(jnp.ones_like(x))


_once = identity("hhjax_once")
mlir.register_lowering(_once, mlir.lower_fun(_divide_by_one, multiple_results=False), "cpu")
mlir.register_lowering(_once, lambda context, value: [value])


def once(tree: T) -> T:
    """The same floats, each computed a single time, and likewise their tangents."""
    return jax.tree.map(_once.bind, tree)


def flags_once(*flags: Any) -> list[Any]:
    """`once` for booleans."""
    return [x > 0 for x in once([jnp.where(flag, 1.0, 0.0) for flag in flags])]


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure, with a condition on their last axis."""
    (flag,) = flags_once(condition)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)
