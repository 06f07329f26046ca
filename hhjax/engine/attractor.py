"""What is kept of an attractor, and when two are the same."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._util.summaries import Code, quantity

# Equilibria are polished by Newton's method, so two that differ by this share of a state's scale
# are distinct. A cycle is known only as well as its returns had converged.
_SAME_EQUILIBRIUM = 1e-5
_SAME_CYCLE = 2e-3
# The mean of an irregular run is a sample of a few hundred spikes.
_SAME_CHAOS = 0.1
# A swing is read at the ends of steps, which miss the extremes by less than this share of it.
_SWING_NOISE = 0.1

OTHER_KIND = 3.0
"""The least `distance` between attractors of different kinds, and more than any other."""


class Regime(Code):
    """The kind of long-run behaviour."""

    undecided = 0
    steady = 1
    spiking = 2
    bursting = 3
    subthreshold = 4
    irregular = 5


def behaviour(
    regime: Regime, V: float, period: float, volts: str, time: str, digits: int = 6
) -> str:
    """An attractor in a few words, with the units of potential and time."""
    if regime == Regime.steady:
        return f"steady at {quantity(V, volts, digits)}"
    return f"{regime}, period {quantity(period, time, digits)}" if period > 0 else regime.name


class Attractor(NamedTuple):
    """An attractor, as one run found it."""

    regime: Any
    state: Any
    """The equilibrium, or a point on the cycle."""
    mean: Any
    """The state averaged over time, which does not depend on where the cycle was entered."""
    period: Any
    spikes: Any
    bursts: Any
    """Both in one period."""
    swing: Any
    """The range of the potential over a cycle."""
    scale: Any
    match_tolerance: Any
    """How far another run's `Attractor` of the same attractor may lie."""


def undecided(like: Any) -> Attractor:
    unknown = jnp.full_like(like, jnp.nan)
    regime, none, nan = jnp.int32(Regime.undecided), jnp.int32(-1), unknown[0]
    return Attractor(regime, unknown, unknown, nan, none, none, nan, unknown, nan)


def _aperiodic(
    regime: Regime, state: Any, mean: Any, scale: Any, match_tolerance: float
) -> Attractor:
    none, blurs = jnp.int32(0), jnp.full_like(state[0], match_tolerance)
    return undecided(state)._replace(
        regime=jnp.int32(regime),
        state=state,
        mean=mean,
        spikes=none,
        scale=scale,
        match_tolerance=blurs,
    )


def steady(state: Any, scale: Any) -> Attractor:
    match_tolerance = max(_SAME_EQUILIBRIUM, 1e4 * float(jnp.finfo(state.dtype).eps))
    return _aperiodic(Regime.steady, state, state, scale, match_tolerance)


def irregular(state: Any, mean: Any, scale: Any) -> Attractor:
    found = _aperiodic(Regime.irregular, state, mean, scale, _SAME_CHAOS)
    return found._replace(spikes=jnp.int32(-1))


def spikes_per_burst(found: Attractor, xp: Any = jnp) -> Any:
    """NaN unless the regime is `bursting`."""
    share = found.spikes.astype(found.period.dtype) / xp.maximum(found.bursts, 1)
    return xp.where(found.regime == Regime.bursting, share.astype(found.period.dtype), xp.nan)


def label(side: Any, like: Any) -> Attractor:
    """A yes or a no, as a `Attractor` that differs from the other in kind."""
    zeros = jnp.zeros_like(like)
    return undecided(like)._replace(
        mean=zeros, spikes=jnp.asarray(side, jnp.int32), scale=zeros, match_tolerance=zeros[0]
    )


def cycle_tolerance(closeness: Any) -> Any:
    """The `match_tolerance` of a cycle whose returns agreed to `closeness`."""
    return jnp.maximum(_SAME_CYCLE, 50 * closeness)


def distance(a: Attractor, b: Attractor, xp: Any = jnp) -> Any:
    """How unlike two attractors are. A difference in kind counts for more than any in degree."""
    scale = xp.maximum(a.scale, b.scale)
    apart = xp.max(abs(a.mean - b.mean) / xp.where(scale > 0, scale, 1), axis=-1)
    # `fmax` passes over the NaN period of an equilibrium.
    apart = xp.fmax(apart, abs(a.period - b.period) / (a.period + b.period))
    apart = xp.fmax(apart, abs(a.swing - b.swing) / xp.maximum(a.swing, b.swing) - _SWING_NOISE)
    return apart + OTHER_KIND * (2 * (a.regime != b.regime) + (a.spikes != b.spikes))


def differ(a: Attractor, b: Attractor, xp: Any = jnp) -> Any:
    """Whether two decided attractors are different attractors. `xp` is `numpy` or `jax.numpy`."""
    return distance(a, b, xp) > xp.maximum(a.match_tolerance, b.match_tolerance)
