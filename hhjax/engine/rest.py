"""Whether a state is at rest: next to an equilibrium, and a stable one.

Small motion proves nothing, since a run near a threshold lingers at a saddle for a long time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# How near the equilibrium must be, as a share of each state's scale. A basin is smaller than this
# only just beside a bifurcation, and there the test on Newton's convergence fails too.
_NEAR = 1e-4
# Newton's second step must be at most this share of its first, or the field is not yet linear.
_CONTRACTION = 0.1
_NEWTON_STEPS = 3
# The time step of the Cayley transform, in units of the fastest rate.
_CAYLEY_STEP = 64.0


def _solve(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination with partial pivoting.

    A library solve would be one call to LAPACK for each lane on a CPU, and this is not.
    """
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Any, table: Any) -> Any:
        best = jnp.argmax(jnp.where(rows >= k, abs(table[:, k]), -1.0))
        pivot = table[best] / table[best, k]
        table = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, table - table[:, k, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


def _row_sizes(matrix: Any) -> Any:
    """Spelt out, like the product below, so that it can be part of one kernel."""
    return sum(abs(matrix).T)


def _product(a: Any, b: Any) -> Any:
    return sum(column[:, None] * row for column, row in zip(a.T, b, strict=True))


def _norm(matrix: Any) -> Any:
    return jnp.max(_row_sizes(matrix))


def is_stable(jacobian: Any, wanted: Any = True) -> Any:
    """Whether no eigenvalue has a positive real part. Nothing is computed unless `wanted`.

    The Cayley transform maps the left half plane into the unit disc, so its powers die out, or
    stay bounded where a quantity is conserved. Repeated squaring decides which. It needs no
    eigenvalue routine, which a GPU would hand back to the host.
    """
    identity = jnp.eye(len(jacobian))
    scaled = _CAYLEY_STEP * jacobian / jnp.maximum(_norm(jacobian), jnp.finfo(float).tiny ** 0.5)
    # Past this many squarings, rounding error alone would make a neutral direction grow.
    most = int(0.7 * jnp.finfo(jacobian.dtype).nmant)
    bound = jnp.finfo(jacobian.dtype).eps ** -0.5

    def unsure(carry: tuple[Any, Any]) -> Any:
        size = _norm(carry[1])
        return wanted & (carry[0] < most) & (size > 0.5) & (size < bound**2)

    def square(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return carry[0] + 1, _product(carry[1], carry[1])

    _, power = lax.while_loop(unsure, square, (0, _solve(identity - scaled, identity + scaled)))
    size = _norm(power)
    return (size <= 0.5) | ((size < bound) & (_norm(square((0, power))[1]) < 1.2 * size))


def settle(field: Callable[[Any], Any], y: Any, scale: Any, wanted: Any) -> tuple[Any, Any]:
    """Whether `y` is at rest, and the equilibrium beside it."""
    scale = jnp.where(scale > 0, scale, 1.0)
    eps = jnp.finfo(y.dtype).eps

    def scaled(x: Any) -> tuple[Any, Any]:
        rate = field(x * scale) / scale
        return rate, rate

    def newton(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Any]:
        jacobian, rate = jax.jacfwd(scaled, has_aux=True)(carry[0])
        # The shift keeps the matrix regular when a quantity is conserved.
        shift = eps**0.55 * _row_sizes(jacobian) + jnp.finfo(y.dtype).tiny ** 0.5
        step = _solve(jnp.diag(shift) - jacobian, rate[:, None])[:, 0]
        return (carry[0] + step, jacobian), jnp.max(abs(step))

    start = (y / scale, jnp.zeros((y.size, y.size)))
    (x, jacobian), steps = lax.scan(newton, start, length=_NEWTON_STEPS)
    noise = max(1e-7, 100 * float(eps))
    near = wanted & (steps[0] < _NEAR) & (steps[1] < _CONTRACTION * steps[0] + noise)
    return near & is_stable(jacobian, near), x * scale
