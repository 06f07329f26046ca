"""A vector field linearised at one point: unrolled when small and sparse, dense otherwise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._xla import jacobian
from .._xla.scalars import ELEMENTWISE, REARRANGING, scalar_jaxpr
from . import elimination

# Compile time grows with the unrolled program; past these sizes a pivoted dense solve is better.
_MOST_STATES = 24
_MOST_FACTORS = 150

# What XLA's single-kernel emitter is known to handle. It has no scatter, sort or library call.
_SIMPLE = ELEMENTWISE | {*REARRANGING, "jit", "custom_jvp_call", "dynamic_slice", "gather", "iota"}

Field = Callable[[Any, Any], Any]
Blocks = list[Any]
"""A state in pieces: one scalar for each element when unrolled, or else one flat array."""


class Structure(NamedTuple):
    """What the traced equations say about a vector field."""

    unrolled: bool
    """Whether its linear systems are solved by unrolled elimination."""
    simple: bool
    """Whether a loop of steps on it can be compiled as one kernel."""
    autonomous: bool
    """Whether it ignores the time."""


class Linearisation(NamedTuple):
    """A vector field on `Blocks`, with what a Rosenbrock step needs of it at one point."""

    y: Blocks
    f: Blocks
    df_dt: list[Any | None]
    field: Callable[[Any, Blocks], Blocks]
    solver: Callable[[Any, Any], Callable[[Blocks], Blocks]]
    """`solver(a, h)` solves with the matrix `a I - h J`."""
    restore: Callable[[Blocks], Any]


def _elements(tree: Any) -> Blocks:
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return [x for leaf in leaves for x in (leaf.ravel() if leaf.ndim else [leaf])]


def _restore(like: Any, elements: Blocks) -> Any:
    supply = iter(elements)

    def fill(leaf: Any) -> Any:
        items = [next(supply) for _ in range(jnp.size(leaf))]
        return jnp.stack(items).reshape(jnp.shape(leaf)) if jnp.ndim(leaf) else items[0]

    return jax.tree.map(fill, like)


def _unroll(field: Field, t: Any, y: Any) -> tuple[Any, tuple[int, ...]] | None:
    """The field's scalar jaxpr, with time as last argument, and its pivots; None if too large."""
    size = sum(map(jnp.size, jax.tree.leaves(y)))
    if size > _MOST_STATES:
        return None
    traced = scalar_jaxpr(
        lambda *xs: _elements(field(xs[-1], _restore(y, list(xs[:-1])))), *_elements(y), t
    )
    pattern = [(i, j) for j in range(size) for i in jacobian.reached(traced.jaxpr, j)]
    order, factors = elimination.plan(size, pattern)
    return (traced, order) if factors <= _MOST_FACTORS else None


def structure(field: Field, t: Any, y: Any) -> Structure:
    unrolled = _unroll(field, t, y)
    if unrolled is None:
        whole = jax.make_jaxpr(field)(t, y).jaxpr
        return Structure(False, False, not jacobian.reached(whole, 0))
    jaxpr = unrolled[0].jaxpr
    simple = _SIMPLE.issuperset(jacobian.primitives(jaxpr))
    return Structure(True, simple, not jacobian.reached(jaxpr, -1))


def plain(field: Field) -> Field:
    """The same field, in the scalar operations that `Structure.simple` speaks of."""

    def rewritten(t: Any, y: Any) -> Any:
        unrolled = _unroll(field, t, y)
        if unrolled is None:
            return field(t, y)
        traced = unrolled[0]
        return _restore(y, jacobian.evaluate(traced.jaxpr, traced.consts, [*_elements(y), t])[0])

    return rewritten


def linearise(field: Field, t: Any, y: Any) -> Linearisation:
    unrolled = _unroll(field, t, y)
    return _dense(field, t, y) if unrolled is None else _sparse(*unrolled, t, y)


def _sparse(traced: Any, order: tuple[int, ...], t: Any, y: Any) -> Linearisation:
    size, start = len(order), _elements(y)
    f, entries = jacobian.evaluate(traced.jaxpr, traced.consts, [*start, t], by=range(size + 1))
    # Under `jit`, these are traced and differentiated once, not once for each stage.
    call = jax.jit(lambda consts, arguments: jacobian.evaluate(traced.jaxpr, consts, arguments)[0])
    substitute = jax.jit(elimination.substitute, static_argnums=1)

    def solver(a: Any, h: Any) -> Callable[[Blocks], Blocks]:
        matrix = {(i, j): -h * entry for (i, j), entry in entries.items() if j < size}
        for i in range(size):
            matrix[i, i] = matrix.get((i, i), jnp.zeros_like(start[i])) + a
        factors = elimination.factorise(matrix, order)
        return lambda right: substitute(factors, order, right)

    return Linearisation(
        y=start,
        f=f,
        df_dt=[entries.get((i, size)) for i in range(size)],
        field=lambda t, blocks: call(traced.consts, [*blocks, t]),
        solver=solver,
        restore=lambda blocks: _restore(y, blocks),
    )


def _dense(field: Field, t: Any, y: Any) -> Linearisation:
    start, unravel = ravel_pytree(y)

    @jax.jit
    def flat(t: Any, x: Any) -> Any:
        return ravel_pytree(field(t, unravel(x)))[0]

    f, df_dt = jax.jvp(lambda t: flat(t, start), (t,), (jnp.ones_like(t),))
    matrix = jax.jacfwd(flat, argnums=1)(t, start)

    def solver(a: Any, h: Any) -> Callable[[Blocks], Blocks]:
        factors = jax.scipy.linalg.lu_factor(a * jnp.eye(start.size, dtype=f.dtype) - h * matrix)
        return lambda right: [jax.scipy.linalg.lu_solve(factors, right[0])]

    return Linearisation(
        y=[start],
        f=[f],
        df_dt=[df_dt],
        field=lambda t, blocks: [flat(t, blocks[0])],
        solver=solver,
        restore=lambda blocks: unravel(blocks[0]),
    )
