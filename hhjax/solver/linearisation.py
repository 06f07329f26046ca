"""A vector field with its Jacobian and its linear solve.

The solve is unrolled if the system is small, looped if it is large and sparse, and else dense.
Every array has lanes on its last axis, so that each operation runs along memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._xla import jacobian, kernel
from .._xla.fusion import once
from .._xla.grouping import Grouped, take
from .._xla.scalars import scalar_jaxpr
from . import elimination, looped

# Compile time grows with the unrolled program; past these sizes loops are better.
_MOST_STATES = 24
_MOST_FACTORS = 150
# A library's dense solve is quicker than so many looped updates, plus this share of the size cubed.
_LOOPED, _LOOPED_SHARE = 20_000, 0.01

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
    jacobian: elimination.Entries | Float[Array, "entry lane"] | Float[Array, "state state lane"]


class Equations:
    """`field(t, u, y, *args)`, written for one lane, where `u` is a scalar input.

    The methods take each of `args` either with a last axis of lanes or as all lanes share it.
    Without `sparse` a large system is dense, since its loops are quick only inside one kernel.
    """

    def __init__(self, field: Callable[..., Any], y: Any, *args: Any, sparse: bool = True) -> None:
        size, scalar = y.shape[0], jax.ShapeDtypeStruct((), y.dtype)
        self.size, self._ranks = size, [len(x.shape) for x in args]
        self._order, self._grouped, self._tables = None, None, None
        self._traced = scalar_jaxpr(
            lambda t, u, *xs: list(field(t, u, jnp.stack(xs[:size]), *xs[size:])),
            *[scalar] * (2 + size),
            *args,
        )
        jaxpr = self._traced.jaxpr
        self.simple = kernel.can_hold(jaxpr)
        """Whether a loop of steps can be compiled as one kernel."""
        if size <= _MOST_STATES:
            pattern = [(i, j) for j in range(size) for i in jacobian.reached(jaxpr, 2 + j)]
            if (
                elimination.factor_count(steps := elimination.plan(size, pattern) or [])
                <= _MOST_FACTORS
            ):
                self._order = [pivot for pivot, *_ in steps]
        if not self._order and self.simple and sparse:
            grouped = Grouped(self._traced, size)
            if steps := elimination.plan(size, grouped.pattern, _LOOPED + _LOOPED_SHARE * size**3):
                self._grouped, self._tables = grouped, looped.tables(size, grouped.pattern, steps)
        if not (self._order or self._grouped):
            self._traced, self.simple = jax.make_jaxpr(field)(scalar, scalar, y, *args), False
        self.autonomous = not jacobian.reached(jaxpr, 0)
        # Under `jit`, each is traced and differentiated once, however often it is used.
        self.rates, self.linearise = jax.jit(self._rates), jax.jit(self._linearise)

    @property
    def is_looped(self) -> bool:
        return self._grouped is not None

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

    def _in_lanes(self, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> list[Any]:
        pairs = zip(args, self._ranks, strict=True)
        own = (
            x if x.ndim > rank else lax.broadcast_in_dim(x, (*x.shape, len(t)), range(rank))
            for x, rank in pairs
        )
        return [t, u, *y, *own]

    def _rates(self, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> Blocks:
        if grouped := self._grouped:
            return [grouped.rates(self._in_lanes(t, u, y, args))]
        return self._on_lanes(lambda xs: self._evaluate(xs)[0], t, u, y, args)

    def _linearise(self, t: Lanes, u: Lanes, y: Blocks, args: Sequence[Any]) -> Linearisation:
        def dense(xs: list[Any]) -> Linearisation:
            def rates(*own: Any) -> tuple[Any, Any]:
                (f,), _ = self._evaluate([*own, *xs[3:]])
                return f, f

            (by_time, by_input, matrix), f = jax.jacfwd(rates, (0, 1, 2), has_aux=True)(*xs[:3])
            return Linearisation([f], [by_time], [by_input], matrix)

        if grouped := self._grouped:
            f, by_time, by_input, entries = grouped.linearised(self._in_lanes(t, u, y, args))
            return Linearisation([f], [by_time], [by_input], entries)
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
            if not self._grouped:
                return entries
            places = np.full((self.size, self.size), len(entries))
            for row, index in enumerate(self._grouped.pattern):
                places[index] = row
            padded = jnp.concatenate([entries, jnp.zeros_like(at.f[0][:1])])
            return take(padded, places.ravel().tolist()).reshape(self.size, self.size, -1)
        states, zero = range(self.size), jnp.zeros_like(at.f[0])
        rows = [entries.get((i, j), zero) for i in states for j in states]
        return jnp.stack(rows).reshape(self.size, self.size, -1)

    def solver(self, at: Linearisation, a: float, h: Lanes) -> Callable[[Blocks], Blocks]:
        """What solves linear systems with the matrix `a I - h J`."""
        if not isinstance(at.jacobian, dict):
            if self._tables:
                solve = looped.solver(self._tables, self.size, -h * at.jacobian, a)
                return lambda right: [solve(right[0])]
            shifted = a * jnp.eye(self.size, dtype=h.dtype)[..., None] - h * at.jacobian
            lu = jax.vmap(jax.scipy.linalg.lu_factor, -1)(shifted)
            return lambda right: [jax.vmap(jax.scipy.linalg.lu_solve, (0, -1), -1)(lu, right[0])]
        matrix = {index: -h * entry for index, entry in at.jacobian.items()}
        for i in range(self.size):
            matrix[i, i] = matrix.get((i, i), jnp.zeros_like(h)) + a
        factors, order = elimination.factorise(matrix, self._order or ()), self._order or ()
        return lambda right: elimination.substitute(factors, order, right)
