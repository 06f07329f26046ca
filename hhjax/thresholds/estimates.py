"""Where a residual's root lies, judged from the last few solves on each side of it.

A residual can be sound on one side and meaningless on the other, as where the run passes close to
a second equilibrium. So the sides keep their own histories, every way of reading them comes with an
error of its own, and the reading with the least error is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._util.arrays import namespace

Reals = Float[Any, " search"]
Flags = Bool[Any, " search"]
Each = Float[Any, "search kind=2 side=2"]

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
# The first kind of residual alone has the same slope on both sides.
_FIRST_KIND = np.array([[True], [False]])


class History(NamedTuple):
    """For each kind of residual and each side, the last four solves, newest first, or NaN."""

    points: Float[Any, "search kind=2 side=2 age=4"]
    residuals: Float[Any, "search kind=2 side=2 age=4"]


class Estimate(NamedTuple):
    root: Reals
    error: Reals
    """Infinite if there is no estimate."""
    one_sided: Flags
    """Whether a solve on the far side of the root would add nothing to the next estimate."""


def add(history: History, moves: Bool[Any, "search side=2"], a: Reals, residuals: Any) -> History:
    """Note a solve. A residual that is NaN casts doubt on the earlier ones of its side."""
    xp = namespace(history, residuals)
    residuals = residuals[..., None, None]

    def push(table: Any, new: Any) -> Any:
        pushed = xp.where(np.arange(4) == 0, new, xp.roll(table, 1, -1))
        return xp.where(moves[:, None, :, None], pushed + 0 * residuals, table)

    return History(push(history.points, a[:, None, None, None]), push(history.residuals, residuals))


def slopes(history: History, root: Reals, error: Reals) -> Each:
    """The slope of each kind on each side, from the nearest solve well clear of the root."""
    xp, found = namespace(history), np.nan
    distance = history.points - root[:, None, None, None]
    clear, slope = abs(distance) > _CLEAR * error[:, None, None, None], history.residuals / distance
    for age in reversed(range(4)):
        found = xp.where(clear[..., age], slope[..., age], found)
    return found


def _hyperbola(a: Each, ra: Each, b: Each, rb: Each, c: Each, rc: Each) -> Each:
    """The slope from `a` to the root. The time of escape is a pole plus a regular part."""
    secant = (ra - rb) / (a - b)
    slope = (rb * (ra - rc) / (a - c) - rc * secant) / (rb - rc)
    sound = (slope > secant / _MOST_BEND) & (slope < secant * _MOST_BEND)
    return namespace(slope).where(sound, slope, np.nan)


def _power_law(a: Each, ra: Each, b: Each, rb: Each, c: Each, rc: Each) -> Each:
    """The same where the slope drifts with the log of the distance, as after a slow approach."""
    xp, root = namespace(a), a - ra * (a - b) / (ra - rb)
    for _ in range(2):
        power = xp.log(rc / rb) / xp.log((c - root) / (b - root))
        ratio = (ra / rb) ** (1 / power)
        root = (a - ratio * b) / (1 - ratio)
    return ra / (a - root)


def best(history: History, known: Each, low: Reals, high: Reals) -> Estimate:
    """The most reliable root in [low, high]. `known` holds `slopes` from elsewhere, or NaN."""
    xp = namespace(history)
    (a, b, c, d), (ra, rb, rc, rd) = (table.transpose(3, 0, 1, 2) for table in history)
    low, high = low[:, None, None], high[:, None, None]
    secant = xp.where(abs(ra) < abs(rb), (ra - rb) / (a - b), np.nan)
    curved = xp.where(abs(rb) < abs(rc), _hyperbola(a, ra, b, rb, c, rc), np.nan)
    drifting = xp.where(abs(rb) < abs(rc), _power_law(a, ra, b, rb, c, rc), np.nan)

    def record(slope: Each, reading: Callable[..., Each]) -> Each:
        """The error that a reading would have, if it is as far off as it was one solve ago."""
        return abs((a - ra / slope) - (b - rb / reading(b, rb, c, rc, d, rd))) * abs(ra / rb)

    other, r_other = a[..., ::-1], xp.where(_FIRST_KIND, ra[..., ::-1], np.nan)
    across = (ra - r_other) / (a - other)
    straddling = _hyperbola(a, ra, other, r_other, b, rb)
    nearest = xp.minimum(abs(ra / across), abs(r_other / across))
    bend = _HYPERBOLA * abs(ra / curved - ra / secant) + _LEAST_ERROR * abs(ra / curved)
    readings = (
        (known, _NEWTON * abs(ra / known)),
        (secant, xp.where(xp.isnan(c), _SECANT, 1.0) * abs(ra / secant)),
        (curved, xp.fmax(bend, _RECORD * record(curved, _hyperbola))),
        (drifting, _RECORD * record(drifting, _power_law) + _LEAST_ERROR * abs(ra / drifting)),
        (across, xp.sqrt(nearest * (high - low))),
        (straddling, _STRADDLING * abs(ra / straddling - ra / across) + _LEAST_ERROR * nearest),
    )
    slope, errors = (xp.stack(x) for x in zip(*readings, strict=True))
    # Once the second kind has three solves in a row, the boundary is a cycle, where the first kind
    # misleads.
    cycle, roots = xp.any(~xp.isnan(c[:, 1]), axis=1), a - ra / slope
    sound = (roots >= low) & (roots <= high) & (errors >= 0) & ~(cycle[:, None, None] & _FIRST_KIND)
    errors = xp.where(sound, errors, np.inf)
    error = errors.min(axis=(0, 2, 3))
    root = xp.where(errors == error[:, None, None], roots, -np.inf).max(axis=(0, 2, 3))
    return Estimate(root, error, cycle)
