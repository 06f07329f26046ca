"""A vector field with its Jacobian and its linear solve: unrolled if small and sparse, else dense.

Every array has lanes on its last axis, so that each operation runs along memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla import jacobian
from .._xla.fusion import once
from .._xla.scalars import ELEMENTWISE, REARRANGING, primitives, scalar_jaxpr
from . import elimination

# Compile time grows with the unrolled program; past these sizes a pivoted dense solve is better.
_MOST_STATES = 24
_MOST_FACTORS = 150

# What XLA's single-kernel emitter is known to handle. It has no scatter, sort or library call.
_SIMPLE = ELEMENTWISE | {*REARRANGING, "jit", "custom_jvp_call", "dynamic_slice", "gather", "iota"}
_SIMPLE |= {"hhjax_once"}

# The arrays are JAX's in the driver, and NumPy's in the records of a direct call.
Lanes = Float[Any, " lane"]
States = Float[Any, "state lane"]
Blocks = list[Lanes] | list[States]
"""One for each state if the equations are unrolled, and else one for all. XLA does not vectorise
what it fuses into a concatenation, so the hot loop keeps them apart."""


class Linearisation(NamedTuple):
    f: Blocks
    by_time: Blocks
    by_input: Blocks
    jacobian: elimination.Entries | Float[Array, "state state lane"]


class Equations:
    """`field(t, u, y, *args)`, written for one lane, where `u` is a scalar input.

    The methods take each of `args` either with a last axis of lanes or as all lanes share it.
    """

    def __init__(self, field: Callable[..., Any], y: Any, *args: Any) -> None:
        size, scalar = y.shape[0], jax.ShapeDtypeStruct((), y.dtype)
        self.size, self._ranks, self._order = size, [len(x.shape) for x in args], None
        if size <= _MOST_STATES:
            traced = scalar_jaxpr(
                lambda t, u, *xs: list(field(t, u, jnp.stack(xs[:size]), *xs[size:])),
                *[scalar] * (2 + size),
                *args,
            )
            pattern = [(i, j) for j in range(size) for i in jacobian.reached(traced.jaxpr, 2 + j)]
            order, factors = elimination.plan(size, pattern)
            self._order = order if factors <= _MOST_FACTORS else None
        if self._order is None:
            traced = jax.make_jaxpr(field)(scalar, scalar, y, *args)
        self._traced = traced  # pyright: ignore[reportPossiblyUnboundVariable]
        jaxpr = self._traced.jaxpr
        self.simple = bool(self._order) and _SIMPLE.issuperset(primitives(jaxpr))
        """Whether a loop of steps can be compiled as one kernel."""
        self.autonomous = not jacobian.reached(jaxpr, 0)
        # Under `jit`, each is traced and differentiated once, however often it is used.
        self.rates, self.linearise = jax.jit(self._rates), jax.jit(self._linearise)

    def split(self, y: States) -> Blocks:
        return list(y) if self._order else [y]

    def join(self, blocks: Blocks) -> States:
        return jnp.stack(once(blocks)) if self._order else blocks[0]

    def _evaluate(self, arguments: Sequence[Any], by: Sequence[int] = ()) -> Any:
        return jacobian.evaluate(self._traced.jaxpr, self._traced.consts, arguments, by=by)

    def _on_lanes(self, function: Any, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> Any:
        own = [t, u, *y]
        axes = [-1 if x.ndim > rank else None for x, rank in zip(args, self._ranks, strict=True)]
        return jax.vmap(function, ([-1] * len(own) + axes,), -1)([*own, *args])

    def _rates(self, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> Blocks:
        return self._on_lanes(lambda xs: self._evaluate(xs)[0], t, u, y, args)

    def _linearise(self, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> Linearisation:
        def dense(xs: list[Any]) -> Linearisation:
            def rates(*own: Any) -> tuple[Any, Any]:
                (f,), _ = self._evaluate([*own, *xs[3:]])
                return f, f

            (by_time, by_input, matrix), f = jax.jacfwd(rates, (0, 1, 2), has_aux=True)(*xs[:3])
            return Linearisation([f], [by_time], [by_input], matrix)

        if not self._order:
            return self._on_lanes(dense, t, u, y, args)
        columns, zero = range(2 + self.size), jnp.zeros_like(t)
        f, entries = self._on_lanes(lambda xs: self._evaluate(xs, columns), t, u, y, args)
        by_time, by_input = ([entries.get((i, j), zero) for i in range(self.size)] for j in (0, 1))
        matrix = {(i, j - 2): entry for (i, j), entry in entries.items() if j >= 2}
        return Linearisation(f, by_time, by_input, matrix)

    def matrix(self, at: Linearisation) -> Float[Array, "state state lane"]:
        """The Jacobian with its zeros."""
        if not isinstance(entries := at.jacobian, dict):
            return entries
        states, zero = range(self.size), jnp.zeros_like(at.f[0])
        rows = [entries.get((i, j), zero) for i in states for j in states]
        return jnp.stack(rows).reshape(self.size, self.size, -1)

    def solver(self, at: Linearisation, a: float, h: Lanes) -> Callable[[Blocks], Blocks]:
        """What solves linear systems with the matrix `a I - h J`."""
        if not isinstance(at.jacobian, dict):
            shifted = a * jnp.eye(self.size, dtype=h.dtype)[..., None] - h * at.jacobian
            lu = jax.vmap(jax.scipy.linalg.lu_factor, -1)(shifted)
            return lambda right: [jax.vmap(jax.scipy.linalg.lu_solve, (0, -1), -1)(lu, right[0])]
        matrix = {index: -h * entry for index, entry in at.jacobian.items()}
        for i in range(self.size):
            matrix[i, i] = matrix.get((i, i), jnp.zeros_like(h)) + a
        factors, order = elimination.factorise(matrix, self._order or ()), self._order or ()
        return lambda right: elimination.substitute(factors, order, right)
