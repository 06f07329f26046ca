"""A run's tangent, and what it says about a basin boundary nearby.

The final state is useless for root-finding, as it is constant on each side. The information is in
the way along the boundary. Near a saddle with unstable eigenvalue `lam`, a change in the searched
parameter `a` only shifts the time of escape. So where the tangent `s = dy/da` peaks,

    <f, f> / <s, f>  ~  lam (a - a*)                (f is the vector field)

is a smooth residual with its root at the threshold `a*`. At the same peak every tangent points the
same way, so their ratios are the threshold's derivatives.

At an unstable cycle the time of escape also depends on the phase at which the run leaves, and that
residual wobbles with `log |a - a*|`. An integral over the whole escape averages the phase out:

    (integral of <s, s> dt) ^ (-1/2)  ~  |a - a*|

It converges where the run comes to rest, and is used on that side, as the geometric mean for the
whole tangent and for its part across the flow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._util.arrays import namespace
from .._xla.fusion import once
from ..solver.linearisation import Lanes, States
from ..solver.stepping import Flags, Stepper
from .attractor import Regime

# Before the last breakpoint a tangent counts for only this share of its size. The boundary is
# usually met later, but a run that is decided before a further stimulus still leaves its mark.
_EARLY_WEIGHT = 1e-3
# After a saddle the tangent lies along the flow. With this share of it across, it met a cycle.
_SIDEWAYS = 0.05


class Growth(NamedTuple):
    """Of the tangent at a fixed time, with each state in units of its scale."""

    size: Lanes
    """Its largest square, weighted."""
    t: Lanes
    square: Lanes
    residual: Lanes
    """The time, the square and the saddle's residual at that peak."""
    sideways: Lanes
    whole: Lanes
    """The integrals over time of the weighted square: across the flow, and all of it."""


class Tangent(NamedTuple):
    """The derivatives of the stepper's time and state."""

    t: Lanes
    y: States
    growth: Float[Any, "6 lane"]
    """The fields of a `Growth`."""


def begin(t: Lanes, y: States) -> Tangent:
    return Tangent(t, y, jnp.zeros((len(Growth._fields), *t.shape), t.dtype))


def grow(tangent: Tangent, before: Stepper, after: Stepper, scale: States, over: Flags) -> Any:
    """The `growth`, with the start of one more step taken in."""
    old, scale = Growth(*tangent.growth), jnp.where(scale > 0, scale, 1.0)
    # The stepper's clock moves with the breakpoints; the tangent at a fixed time leaves that out.
    f, s = after.velocity / scale, (tangent.y - tangent.t * after.velocity) / scale
    ss, sf, ff = once([sum(a * b) for a, b in ((s, s), (s, f), (f, f))])
    weight, length = jnp.where(over, 1.0, _EARLY_WEIGHT**2), after.t - before.t
    size, along = weight * ss, weight * sf**2 / ff
    peak = (
        jnp.where(size > old.size, *pair)
        for pair in zip((size, before.t, ss, ff / sf), old, strict=False)
    )
    sideways = old.sideways + length * jnp.where(along < size, size - along, 0.0)
    return jnp.stack([*peak, sideways, old.whole + length * size])


def residuals(growth: Growth, regime: Any) -> Float[Any, "job 2"]:
    """For a saddle, with its sign; and for an unstable cycle, without, or NaN if there is none."""
    xp = namespace(growth)
    circling = (regime == Regime.steady) & (growth.sideways > _SIDEWAYS * growth.whole)
    cycle = xp.where(circling, growth.whole**-0.25 * growth.sideways**-0.25, np.nan)
    return xp.stack([xp.where(regime == Regime.irregular, np.nan, growth.residual), cycle], -1)
