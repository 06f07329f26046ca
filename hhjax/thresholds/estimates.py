"""Where a residual's root lies, judged from the last few solves on each side of it.

A residual can be sound on one side and meaningless on the other, as where the run passes close to
a second equilibrium. So the sides keep their own histories, every way of reading them comes with an
error of its own, and the reading with the least error is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._util.values import Scalar

# The error of a reading, as a share of: its step, for Newton's method on a slope from elsewhere and
# for a secant on one side; and its distance from the secant, for a hyperbola on one side or on
# both.
_NEWTON, _SECANT, _HYPERBOLA, _STRADDLING = 0.1, 0.3, 0.2, 2.5
# Readings improve as the root nears, so their error is this share of what their record suggests.
_RECORD = 0.3
# No reading is trusted beyond this share of its step: two can agree by chance.
_LEAST_ERROR = 0.003
# A hyperbola whose slope is further than this factor from the secant's has a pole nearby.
_MOST_BEND = 3.0
# A solve gives a slope if it is this many times further from the root than the root's error.
_CLEAR = 10.0


class History(NamedTuple):
    """For each kind of residual and each side, the last four solves, newest first, or NaN.

    Only the first kind has the same slope on both sides.
    """

    points: Any
    residuals: Any


class Estimate(NamedTuple):
    root: Scalar
    error: Scalar
    """Infinite if there is no estimate."""
    one_sided: Any
    """Whether a solve on the far side of the root would add nothing to the next estimate."""


def empty() -> History:
    return History(jnp.full((2, 2, 4), jnp.nan), jnp.full((2, 2, 4), jnp.nan))


def add(history: History, side: Any, a: Scalar, residuals: Any, usable: Any) -> History:
    """Note a solve. A residual that is not usable casts doubt on the earlier ones of its side."""

    def push(table: Any, new: Any) -> Any:
        pushed = jnp.concatenate([jnp.broadcast_to(new, (2, 2, 1)), table[..., :-1]], axis=-1)
        pushed = jnp.where(usable[:, None, None], pushed, jnp.nan)
        return jnp.where(jnp.arange(2)[:, None] == side, pushed, table)

    return History(push(history.points, a), push(history.residuals, residuals[:, None, None]))


def slopes(history: History, root: Scalar, error: Scalar) -> Any:
    """The slope of each kind on each side, from the nearest solve well clear of the root."""
    found = jnp.full((2, 2), jnp.nan)
    for age in reversed(range(4)):
        distance = history.points[..., age] - root
        found = jnp.where(
            abs(distance) > _CLEAR * error, history.residuals[..., age] / distance, found
        )
    return found


def _hyperbola(a: Any, ra: Any, b: Any, rb: Any, c: Any, rc: Any) -> Any:
    """The slope from `a` to the root. The time of escape is a pole plus a regular part."""
    secant = (ra - rb) / (a - b)
    slope = (rb * (ra - rc) / (a - c) - rc * secant) / (rb - rc)
    return jnp.where((slope > secant / _MOST_BEND) & (slope < secant * _MOST_BEND), slope, jnp.nan)


def _power_law(a: Any, ra: Any, b: Any, rb: Any, c: Any, rc: Any) -> Any:
    """The same where the slope drifts with the log of the distance, as after a slow approach."""
    root = a - ra * (a - b) / (ra - rb)
    for _ in range(2):
        power = jnp.log(rc / rb) / jnp.log((c - root) / (b - root))
        ratio = (ra / rb) ** (1 / power)
        root = (a - ratio * b) / (1 - ratio)
    return ra / (a - root)


def best(history: History, known: Any, low: Scalar, high: Scalar) -> Estimate:
    """The most reliable root in [low, high]. `known` holds `slopes` from elsewhere, or NaN."""
    (a, b, c, d), (ra, rb, rc, rd) = (jnp.moveaxis(table, -1, 0) for table in history)
    secant = jnp.where(abs(ra) < abs(rb), (ra - rb) / (a - b), jnp.nan)
    curved = jnp.where(abs(rb) < abs(rc), _hyperbola(a, ra, b, rb, c, rc), jnp.nan)
    drifting = jnp.where(abs(rb) < abs(rc), _power_law(a, ra, b, rb, c, rc), jnp.nan)

    def record(slope: Any, reading: Callable[..., Any]) -> Any:
        """The error that a reading would have, if it is as far off as it was one solve ago."""
        return abs((a - ra / slope) - (b - rb / reading(b, rb, c, rc, d, rd))) * abs(ra / rb)

    other, r_other = a[:, ::-1], jnp.where(jnp.arange(2)[:, None] == 0, ra[:, ::-1], jnp.nan)
    across = (ra - r_other) / (a - other)
    straddling = _hyperbola(a, ra, other, r_other, b, rb)
    nearest = jnp.minimum(abs(ra / across), abs(r_other / across))
    bend = _HYPERBOLA * abs(ra / curved - ra / secant) + _LEAST_ERROR * abs(ra / curved)
    readings = (
        (known, _NEWTON * abs(ra / known)),
        (secant, jnp.where(jnp.isnan(c), _SECANT, 1.0) * abs(ra / secant)),
        (curved, jnp.fmax(bend, _RECORD * record(curved, _hyperbola))),
        (drifting, _RECORD * record(drifting, _power_law) + _LEAST_ERROR * abs(ra / drifting)),
        (across, jnp.sqrt(nearest * (high - low))),
        (straddling, _STRADDLING * abs(ra / straddling - ra / across) + _LEAST_ERROR * nearest),
    )
    roots = jnp.stack([a - ra / slope for slope, _ in readings]).ravel()
    # Once the second kind has three solves in a row, the boundary is a cycle, where the first kind
    # misleads.
    cycle = jnp.any(~jnp.isnan(history.points[1, :, 2]))
    ignored = cycle & (jnp.arange(2)[:, None] == 0)
    errors = jnp.stack([jnp.where(ignored, jnp.nan, error) for _, error in readings]).ravel()
    errors = jnp.where((roots >= low) & (roots <= high) & (errors >= 0), errors, jnp.inf)
    choice = jnp.argmin(errors)
    return Estimate(roots[choice], errors[choice], cycle)
