"""Whether a run is irregular: it stays in one region, and a tiny kick changes its future.

The crossings are taken in windows of doubling length. If a window spans the same states as the one
before, nothing is drifting or converging. Its last quarter is then run again from a kicked start,
and must end elsewhere. That tells chaos from a cycle that is approached very slowly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._xla.fusion import select
from . import attractor
from .attractor import Attractor

_FIRST_WINDOW = 256
# Two windows agree if each state's extremes at the crossings differ by less than this share of its
# range. A state that hardly moves may differ by the second share of its scale.
_ALIKE, _STILL = 0.25, 1e-7
# The kick, as a share of the way to the mean. It must grow by this factor, to this share of a
# range.
_KICK, _GROWTH, _ELSEWHERE = 1e-5, 100.0, 0.005


class Wander(NamedTuple):
    count: Any
    length: Any
    """Crossings so far in this window, and in all of it."""
    low: Any
    high: Any
    earlier: tuple[Any, Any]
    """`low` and `high` of the window before."""
    integral: Any
    elapsed: Any
    mark: Any
    """The state from which the last quarter began; while that is run again, where it ended."""
    replay: Any
    """The crossing at which the second run ends, or -1."""


def begin(like: Any) -> Wander:
    unknown, zeros = jnp.full_like(like, jnp.nan), jnp.zeros_like(like)
    count, length = jnp.int32(0), jnp.int32(_FIRST_WINDOW)
    return Wander(
        count, length, unknown, unknown, (unknown, unknown), zeros, zeros[0], like, count - 1
    )


def observe(
    wander: Wander, y: Any, integral: Any, interval: Any, scale: Any
) -> tuple[Wander, Any, Any, Attractor]:
    """Take in a crossing at `y`, and the state's `integral` over the `interval` before it.

    Also returns whether the run must go back, the state to go back to, and its attractor.
    """
    count, scale = wander.count + 1, jnp.where(scale > 0, scale, 1.0)
    now = wander._replace(
        count=count,
        low=jnp.fmin(wander.low, y),
        high=jnp.fmax(wander.high, y),
        integral=wander.integral + integral,
        elapsed=wander.elapsed + interval,
        mark=jnp.where(4 * count == 3 * wander.length, y, wander.mark),
    )
    mean, (low, high) = now.integral / now.elapsed, wander.earlier
    kick = max(_KICK, 100 * float(jnp.finfo(y.dtype).eps)) * (mean - wander.mark)
    still = max(_STILL, 30 * float(jnp.finfo(y.dtype).eps)) * scale
    elsewhere = jnp.maximum(_ELSEWHERE * (high - low), _GROWTH * jnp.max(abs(kick) / scale) * scale)
    sensitive = (count == wander.replay) & jnp.any(abs(y - wander.mark) > elsewhere + still)
    found = select(sensitive, attractor.irregular(y, mean, scale), attractor.undecided(y))

    shift = jnp.maximum(abs(now.low - low), abs(now.high - high))
    full = count == wander.length
    again = full & jnp.all(shift <= _ALIKE * jnp.minimum(high - low, now.high - now.low) + still)
    fresh = begin(y)._replace(
        length=jnp.minimum(2 * wander.length, 2**28),
        earlier=(now.low, now.high),
        # The mean is taken over both runs, and nothing earlier.
        integral=jnp.where(again, now.integral, 0.0),
        elapsed=jnp.where(again, now.elapsed, 0.0),
        replay=jnp.where(again, wander.length // 4, -1),
    )
    return select(full, fresh, now), again, wander.mark + kick, found
