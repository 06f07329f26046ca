"""`jit` for the library's own programs, with the compiler settings that suit them."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core

from .._util.values import is_direct

F = TypeVar("F", bound=Callable[..., Any])

_PREFERRED = {
    # LLVM's highest level takes a third longer over a sweep, and the code is no faster.
    "xla_backend_optimization_level": 2,
    # LLVM uses only half of an AVX-512 register unless asked, and lanes run twice as fast on all.
    "xla_cpu_prefer_vector_width": 512,
    # These passes copy a loop's body over and over for each loop around it. That is a third of the
    # compile time, and LLVM makes the same improvements later.
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    ),
}
OPTIONS = {name: x for name, x in _PREFERRED.items() if name not in os.getenv("XLA_FLAGS", "")}
"""Those that the user has not set for the whole process."""


def compiled(function: F) -> F:
    """`equinox.filter_jit`, with `OPTIONS` in a direct call. JAX allows none in a nested one."""
    nested = eqx.filter_jit(function)
    outermost = cast(Any, eqx.filter_jit)(function, compiler_options=OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_direct(arguments):
            return nested(*arguments)
        # Inside a derivative's rule JAX would make a new program of it, concrete though it is.
        with jax.core.eval_context():
            return (outermost if jax.default_backend() == "cpu" else nested)(*arguments)

    return cast(F, call)
