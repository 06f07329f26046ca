"""Whether a state is at rest: next to an equilibrium, and a stable one.

Small motion proves nothing, since a run near a threshold lingers at a saddle for a long time.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._xla.fusion import once
from ..solver.linearisation import Lanes, States
from ..solver.stepping import Flags

Matrices = Float[Array, "row column lane"]

# How near the equilibrium must be, as a share of each state's scale. A basin is smaller than this
# only just beside a bifurcation, and there the test on Newton's convergence fails too.
_NEAR = 1e-4
# Newton's second step must be at most this share of its first, or the field is not yet linear.
_CONTRACTION = 0.1
_NEWTON_STEPS = 3
# The time step of the Cayley transform, in units of the fastest rate.
_CAYLEY_STEP = 64.0


def _solve(matrix: Matrices, right: Matrices) -> Matrices:
    """Gauss-Jordan elimination with partial pivoting.

    A library solve would be one call to LAPACK for each lane on a CPU, and this is not.
    """
    size = len(matrix)
    rows = jnp.arange(size, dtype=np.int32)[:, None, None]

    def eliminate(k: Int[Array, ""], table: Matrices) -> Matrices:
        def part(table: Matrices, axis: int) -> Matrices:
            return lax.dynamic_slice_in_dim(table, k, 1, axis, allow_negative_indices=False)

        sizes = jnp.where(rows >= k, abs(part(table, 1)), -1.0)
        best = rows == lax.argmax(sizes, 0, np.int32)
        pivot = jnp.asarray(sum(jnp.where(best, table, 0.0)))[None]
        pivot, table = pivot / part(pivot, 1), jnp.where(best, part(table, 0), table)
        return jnp.where(rows == k, pivot, table - part(table, 1) * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


def _row_sizes(matrix: Matrices) -> States:
    """Spelt out, like the product below, so that it can be part of one kernel."""
    return sum(abs(matrix[:, j]) for j in range(len(matrix)))  # pyright: ignore[reportReturnType]


def _square(matrix: Matrices) -> Matrices:
    return sum(matrix[:, j, None] * row for j, row in enumerate(matrix))  # pyright: ignore


def _norm(matrix: Matrices) -> Lanes:
    return jnp.max(_row_sizes(matrix), axis=0)


def is_stable(jacobian: Matrices, wanted: Flags) -> Flags:
    """Whether no eigenvalue has a positive real part, in the lanes where that is `wanted`.

    The Cayley transform maps the left half plane into the unit disc, so its powers die out, or
    stay bounded where a quantity is conserved. Repeated squaring decides which. It needs no
    eigenvalue routine, which a GPU would hand back to the host.
    """
    identity, number = jnp.eye(len(jacobian))[..., None], jnp.finfo(jacobian.dtype)
    scaled = _CAYLEY_STEP * jacobian / jnp.maximum(_norm(jacobian), float(number.tiny) ** 0.5)
    # Past this many squarings, rounding error alone would make a neutral direction grow.
    most, bound = int(0.7 * number.nmant) + 1, float(number.eps) ** -0.5

    def square(carry: tuple[int, Matrices, Flags, Flags]) -> tuple[int, Matrices, Flags, Flags]:
        count, power, unsure, stable = carry
        after = once(_square(power))
        size, grown = _norm(power), _norm(after)
        level = (count + 1 == most) & (size < bound) & (grown < 1.2 * size)
        stable |= unsure & ((size <= 0.5) | level)
        return count + 1, after, unsure & (size > 0.5) & (size < bound**2), stable

    start = (0, _solve(identity - scaled, identity + scaled), wanted, jnp.zeros_like(wanted))
    return lax.while_loop(lambda carry: (carry[0] < most) & jnp.any(carry[2]), square, start)[3]


def settle(
    linearised: Callable[[States], tuple[States, Matrices]], y: States, scale: States, wanted: Flags
) -> tuple[Flags, States]:
    """Whether `y` is at rest, and the equilibrium beside it."""
    scale, number = once(jnp.where(scale > 0, scale, 1.0)), jnp.finfo(y.dtype)
    identity, noise = jnp.eye(len(y))[..., None], max(1e-7, 100 * float(number.eps))

    def newton(i: int, carry: tuple[States, Matrices, Lanes, Flags]) -> tuple[Array, ...]:
        y, _, allowed, near = carry
        rate, jacobian = linearised(y)
        jacobian = jacobian * scale / scale[:, None]
        # The shift keeps the matrix regular when a quantity is conserved.
        shift = float(number.eps) ** 0.55 * _row_sizes(jacobian) + float(number.tiny) ** 0.5
        step = _solve(identity * shift - jacobian, (rate / scale)[:, None])[:, 0]
        size = jnp.max(abs(step), axis=0)
        near &= (size < allowed) | (i > 1)
        return y + step * scale, jacobian, _CONTRACTION * size + noise, near

    start = (y, identity * jnp.zeros_like(y), jnp.full_like(y[0], _NEAR), wanted)
    y, jacobian, _, near = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return is_stable(jacobian, near), y
