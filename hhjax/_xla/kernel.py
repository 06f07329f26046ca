"""A loop compiled as a single function on a CPU.

XLA compiles and dispatches each of a solve's several hundred small kernels on its own, which for
one trial takes several times as long as the arithmetic. It merges them only in tiny loops, by
marking a call; this module puts the same mark on a larger one. The numbers are the same either way,
up to rounding. `HHJAX_ONE_KERNEL=0` turns it off.

A marked call cannot hold a scatter, a sort, a matrix product or a reduction of thousands of
elements, which XLA hands to a library.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from .fusion import identity, once
from .jacobian import evaluate
from .scalars import ELEMENTWISE, REARRANGING, primitives

T = TypeVar("T")

# XLA hands a reduction of so many elements to a library.
_LARGEST_REDUCTION = 4096

# What XLA's single-kernel emitter is known to handle.
_SIMPLE = ELEMENTWISE | {*REARRANGING, "jit", "custom_jvp_call", "dynamic_slice", "gather", "iota"}
_SIMPLE |= {"hhjax_once"}

_MARK = "xla_cpu_small_call"


def can_hold(jaxpr: Any) -> bool:
    return _SIMPLE.issuperset(primitives(jaxpr))


def _lower_mark(context: Any, value: Any) -> list[Any]:
    call = value.owner
    if not isinstance(call, ir.Block) and call.operation.name == "func.call":
        marks = {_MARK: "true", "inlineable": "false"}
        attributes: Any = {name: ir.StringAttr.get(text) for name, text in marks.items()}
        value.owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return [value]


# The identity, which marks the call that produced its operand.
_mark = identity("hhjax_one_kernel")
mlir.register_lowering(_mark, _lower_mark, cacheable=False)


def as_one_kernel(loop: Callable[[Any], T], start: Any) -> T:
    """`loop(start)`, as one kernel. It must use `start`, and its result's first leaf be used."""
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(start)

    # The XLA of JAX 0.10 aborts if an argument of a marked call ends up unused. So barriers stop it
    # from replacing arguments by constants, and each feeds a branch that it cannot see is dead.
    # That comes before the loop, or an array that the loop changes would have to be copied.
    @jax.jit
    def kernel(never: Any, start: Any, *arguments: Any) -> list[Any]:
        used = sum((x[(0,) * x.ndim].astype(start.dtype) for x in arguments if x.size), start)
        start = once(jnp.where(never, used, start).astype(float)).astype(start.dtype)
        return evaluate(traced.jaxpr, arguments, [start])[0]

    first, *rest = kernel(
        *(lax.optimization_barrier(jnp.asarray(x)) for x in (False, start, *traced.consts))
    )
    return jax.tree.structure(shapes).unflatten([_mark.bind(first), *rest])


@functools.cache
def _works() -> bool:
    """The mark is no public interface. XLA must still use it on a tiny loop, and accept it here."""

    def loop(x: Any) -> Any:
        return lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x)

    def both(x: Any) -> Any:
        return loop(x) + as_one_kernel(loop, 3 * x)

    try:
        with jax.core.eval_context(), jax.default_device("cpu"), jax.disable_jit(False):
            program: Any = jax.jit(both).lower(np.int32(1)).compile()
            return program.as_text().count(_MARK) >= 2 and program(np.int32(1)).item() == 28
    except Exception:
        return False


def is_available() -> bool:
    return os.getenv("HHJAX_ONE_KERNEL") != "0" and _works()


def fits(elements: int) -> bool:
    """Whether a loop that reduces so many elements at a time can be one kernel."""
    return elements < _LARGEST_REDUCTION and is_available()
