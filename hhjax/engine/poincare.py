"""Whether a run is on a stable cycle, judged from its upward crossings of a level of V.

A crossing is kept as the anchor, and later ones are compared with it; the anchor moves on at
growing intervals, so a cycle with any number of crossings is found (after Brent). Returns to an
unstable cycle converge too, for a while. So a cycle counts only after a test: the state is kicked
towards the cycle's mean, and must come back. If it does not, the run goes on from before the kick.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._xla.fusion import select
from ..solver import stepping
from ..solver.stepping import Stepper
from . import attractor, chaos
from .attractor import Attractor, Regime
from .chaos import Wander

# Each state's return is measured against its own range over the lap, so a slow variable that only
# drifts never passes. A state that hardly moves is measured against this share of its scale.
_STILL = 1e-9
# A return within this many times `closeness` may be a shorter cycle still converging, and becomes
# the anchor, so that a multiple of the period is not reported.
_NEAR_MISS = 10.0
# Beside a period doubling, every second return agrees long before the cycle is reached. So a lap
# must also close this many times better than any crossing within it.
_DISTINCT = 1000.0
# The kick, in units of `closeness` and at most; and the share of it that may remain.
_KICK, _LARGEST_KICK, _REMAINDER = 300.0, 0.03, 0.05
# Laps allowed for the first test. They double with each failure, as the kick halves.
_FIRST_TEST_LAPS = 32
# A chaotic run meets unstable cycles, and some kicks miss their unstable direction. So the longer a
# run has wandered, the more laps its test must stay: one more for so many crossings, up to a limit.
_CROSSINGS_PER_LAP, _MOST_STREAK = 32, 15
# A kick that has grown this much has left the cycle.
_ESCAPE = 3.0
# An oscillation of V below this share of its scale is rounding error.
_LEAST_SWING = 1e-6
# Spikes come in bursts when the longest interval is this many times the shortest.
_BURST_RATIO = 3.0


class Returns(NamedTuple):
    level: Any
    closeness: Any
    """How well a return must match, as a share of each state's range."""
    anchor_t: Any
    """NaN while there is no anchor."""
    anchor_y: Any
    count: Any
    """Crossings since the anchor."""
    total: Any
    """Crossings of this level."""
    previous_t: Any
    shortest: Any
    longest: Any
    """The intervals between crossings, since the anchor."""
    nearest: Any
    """The best match with the anchor since then."""
    doubtful: Any
    """Whether the last lap closed, but not distinctly, which a tighter tolerance may settle."""
    recent: tuple[Any, Any]
    """The last two intervals."""
    pauses: Any
    """Intervals since the anchor that are longer than their neighbours and half the longest."""
    longest_pause: Any
    counted: Any
    """The stepper's integral just after the last crossing."""
    wander: Wander
    candidate: Attractor
    kick: Any
    """The size of the kick under test; zero if there is no test."""
    lap: Any
    """The candidate's number of crossings."""
    streak: Any
    """The laps in a row on which the test has come back."""
    test_laps: Any
    wait: Any
    """The value of `total` before which no test starts, so that tests never crowd out the run."""


def begin(y: Any, level: Any, closeness: Any) -> Returns:
    zero, none = jnp.zeros_like(level), jnp.int32(0)
    return Returns(
        level=level,
        closeness=closeness,
        anchor_t=zero + jnp.nan,
        anchor_y=y,
        count=none,
        total=none,
        previous_t=zero,
        shortest=zero,
        longest=zero,
        nearest=zero,
        doubtful=jnp.bool_(False),
        recent=(zero, zero),
        pauses=none,
        longest_pause=zero,
        counted=jnp.zeros_like(y),
        wander=chaos.begin(y),
        candidate=attractor.undecided(y),
        kick=zero,
        lap=none + 1,
        streak=none,
        test_laps=none + _FIRST_TEST_LAPS,
        wait=none,
    )


def deadline(returns: Returns) -> Any:
    """The time at which the test has failed."""
    return returns.anchor_t + returns.test_laps * returns.candidate.period


def move_level(
    returns: Returns, stepper: Stepper, watched: int, level: Any
) -> tuple[Returns, Stepper]:
    """Start afresh on another level."""
    same = level == returns.level
    none = jnp.int32(0)
    moved = returns._replace(
        level=level, anchor_t=level + jnp.nan, total=none, wait=none, wander=chaos.begin(stepper.y)
    )
    above = jnp.where(same, stepper.above, stepper.y[watched] >= level)
    return moved, stepping.forget(stepper)._replace(above=above, aim=level * 0 - 1)


def _anchor(returns: Returns, stepper: Stepper, t: Any, y: Any) -> tuple[Returns, Stepper]:
    anchored = returns._replace(
        anchor_t=t,
        anchor_y=y,
        count=jnp.int32(0),
        previous_t=t,
        shortest=jnp.full_like(t, jnp.inf),
        longest=jnp.zeros_like(t),
        nearest=jnp.full_like(t, jnp.inf),
        pauses=jnp.int32(0),
        longest_pause=jnp.zeros_like(t),
        counted=jnp.zeros_like(y),
    )
    return anchored, stepping.forget(stepper)


def _gap(a: Any, b: Any, scale: Any) -> Any:
    return jnp.max(abs(a - b) / jnp.where(scale > 0, scale, 1.0))


def _tally(returns: Returns, t: Any) -> Returns:
    interval, (before, last), top = t - returns.previous_t, returns.recent, returns.longest_pause
    is_pause = (last > before) & (last >= interval) & (2 * last > top)
    return returns._replace(
        count=returns.count + 1,
        total=returns.total + 1,
        previous_t=t,
        shortest=jnp.minimum(returns.shortest, interval),
        longest=jnp.maximum(returns.longest, interval),
        recent=(last, interval),
        pauses=jnp.where(is_pause & (last > 2 * top), 1, returns.pauses + is_pause),
        longest_pause=jnp.where(is_pause, jnp.maximum(top, last), top),
    )


def observe(
    returns: Returns,
    stepper: Stepper,
    t: Any,
    y: Any,
    scale: Any,
    watched: int,
    spiking: Any,
    may_test: Any,
) -> tuple[Returns, Stepper]:
    """Take in a crossing at (`t`, `y`) of the run itself, and start a test if it closes a lap.

    If the run proves irregular, that becomes the `candidate`, which needs no test.
    """
    anchored = ~jnp.isnan(returns.anchor_t)
    wandered, goes_back, back, found = chaos.observe(
        returns.wander, y, stepper.integral - returns.counted, t - returns.previous_t, scale
    )
    counts = anchored & may_test
    returns = _tally(returns, t)._replace(
        counted=stepper.integral,
        wander=select(counts, wandered, returns.wander),
        candidate=select(counts, found, returns.candidate),
    )
    swing = stepper.high - stepper.low
    still = max(_STILL, 30 * float(jnp.finfo(y.dtype).eps))
    miss = _gap(y, returns.anchor_y, returns.closeness * swing + still * scale)
    goes_back &= counts
    renew = ~anchored | (miss < _NEAR_MISS) | (4 * (returns.count - 1) >= returns.total)
    closed = anchored & (miss < 1) & (swing[watched] > _LEAST_SWING * scale[watched])
    doubtful = closed & (_DISTINCT * miss > returns.nearest)
    returns = returns._replace(nearest=jnp.minimum(returns.nearest, miss), doubtful=doubtful)

    period = t - returns.anchor_t
    mean = stepper.integral / period
    bursts = returns.longest > _BURST_RATIO * returns.shortest
    regime = jnp.where(bursts, Regime.bursting, Regime.spiking)
    candidate = Attractor(
        regime=jnp.where(spiking, regime, Regime.subthreshold).astype(jnp.int32),
        state=y,
        mean=mean,
        period=period,
        spikes=jnp.where(spiking, returns.count, 0),
        bursts=returns.pauses,
        swing=swing[watched],
        scale=scale,
        match_tolerance=attractor.cycle_tolerance(returns.closeness),
    )
    lap = returns.count
    starts_test = closed & ~doubtful & may_test & (returns.total >= returns.wait) & ~goes_back
    y = jnp.where(goes_back, back, y)
    stepper = stepper._replace(y=jnp.where(goes_back, back, stepper.y))
    returns, stepper = select(
        renew | goes_back, _anchor(returns, stepper, t, y), (returns, stepper)
    )
    # Towards the mean, a kick keeps every linear conservation law, and hardly moves a slow state.
    kicked = y + jnp.minimum(_KICK * returns.closeness, _LARGEST_KICK) * (mean - y)
    test = (
        returns._replace(
            candidate=candidate, kick=_gap(kicked, y, scale), lap=lap, streak=jnp.int32(0)
        ),
        stepper._replace(t=t, y=kicked),
    )
    return select(starts_test, test, (returns, stepper))


def examine(
    returns: Returns, stepper: Stepper, y: Any, crossed: Any, broken: Any
) -> tuple[tuple[Returns, Stepper], Any, Any]:
    """Follow a test, which has `crossed` at `y` or is `broken` off. Says if it passed or failed."""
    returns = returns._replace(count=returns.count + crossed)
    left = _gap(y, returns.anchor_y, returns.candidate.scale) / returns.kick
    laps, extra = jnp.divmod(returns.count, returns.lap)
    lapped = crossed & (extra == 0)
    streak = jnp.where(lapped, (returns.streak + 1) * (left < _REMAINDER), returns.streak)
    returns = returns._replace(streak=streak)
    wanted = returns.total // _CROSSINGS_PER_LAP + 2 * (returns.lap > 1)
    passed = lapped & (streak > jnp.minimum(wanted, _MOST_STREAK))
    # A kick may grow for a few laps before it dies away; each retry allows it longer.
    escaped = lapped & (left > _ESCAPE) & (8 * laps >= returns.test_laps)
    failed = ~passed & (broken | escaped)
    least = 30 * jnp.finfo(y.dtype).eps ** 0.75
    retry = returns._replace(
        kick=jnp.zeros_like(returns.kick),
        closeness=jnp.maximum(returns.closeness / 2, jnp.minimum(least, returns.closeness)),
        test_laps=jnp.minimum(2 * returns.test_laps, 2**20),
        wait=returns.total + returns.count,
    )
    t, y = returns.anchor_t, returns.anchor_y
    restored = stepper._replace(
        t=t,
        y=y,
        h=1e-6 * returns.candidate.period,
        above=jnp.bool_(True),
        aim=t * 0 - 1,
        status=jnp.int32(stepping.Status.running),
        futile=jnp.int32(0),
    )
    return select(failed, _anchor(retry, restored, t, y), (returns, stepper)), passed, failed
