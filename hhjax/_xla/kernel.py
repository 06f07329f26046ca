"""A loop compiled as a single function on a CPU.

XLA compiles and dispatches each of a solve's several hundred small kernels on its own, which for
one trial takes five times as long as the arithmetic. It merges them only in tiny loops, by marking
a call; this module puts the same mark on a larger one. The numbers are the same either way, up to
rounding. `HHJAX_ONE_KERNEL=0` turns it off.

A marked call cannot hold a scatter, a sort, a matrix product or a reduction of thousands of
elements, which XLA hands to a library. Code that runs inside one reduces only over the states.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from .fusion import identity
from .jacobian import evaluate

T = TypeVar("T")

# A larger batch is left unmarked: it hides the dispatch, and its reductions go to a library.
_LARGEST_BATCH = 128

# The mark is no public interface of XLA's, so it is used only where the tests have been run.
_FIRST_UNTESTED_JAX = (0, 13)


def _lower_mark(context: Any, value: Any) -> list[Any]:
    call = value.owner
    is_call = not isinstance(call, ir.Block) and call.operation.name == "func.call"
    on_cpu = tuple(context.module_context.platforms) == ("cpu",)
    if is_call and on_cpu and context.avals_in[0].size <= _LARGEST_BATCH:
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        attributes: Any = {name: ir.StringAttr.get(text) for name, text in marks.items()}
        value.owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return [value]


# The identity, which marks the call that produced its operand. Only at lowering are the platform
# and the size of the batch known.
_mark = identity("hhjax_one_kernel")
mlir.register_lowering(_mark, _lower_mark, cacheable=False)


def as_one_kernel(loop: Callable[[], T], anchor: Callable[[T], Any], simple: bool) -> T:
    """`loop()`, as one kernel if it is `simple`. `anchor(result)` is a leaf that is always used."""
    allowed = jax.__version_info__ < _FIRST_UNTESTED_JAX and os.getenv("HHJAX_ONE_KERNEL") != "0"
    if not (simple and allowed):
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    layout = jax.tree.structure(shapes)
    position = anchor(layout.unflatten(range(layout.num_leaves)))

    # The XLA of JAX 0.10 aborts if an argument of a marked call ends up unused. So barriers stop it
    # from replacing arguments by constants, and each feeds a branch that it cannot see is dead.
    @jax.jit
    def kernel(never: Any, arguments: list[Any]) -> list[Any]:
        results, _ = evaluate(traced.jaxpr, arguments, [])
        used = sum(x[(0,) * x.ndim].astype(float) for x in arguments if x.size)
        kept = results[position]
        results[position] = jnp.where(never, jnp.asarray(used).astype(kept.dtype), kept)
        return results

    hidden = [lax.optimization_barrier(jnp.asarray(x)) for x in (False, *traced.consts)]
    results = kernel(hidden[0], hidden[1:])
    results[position] = _mark.bind(results[position])
    return layout.unflatten(results)
