"""Whether a run is on a stable cycle, judged from its upward crossings of a level of V.

A crossing is kept as the anchor, and later ones are compared with it; the anchor moves on at
growing intervals, so a cycle with any number of crossings is found (after Brent). Returns to an
unstable cycle converge too, for a while. So a cycle counts only after a test: the state is kicked
towards the cycle's mean, and must come back. If it does not, the run goes on from before the kick.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._xla.fusion import flags_once, once, select
from ..solver import stepping
from ..solver.linearisation import Lanes, States
from ..solver.stepping import Counts, Flags, Status, Stepper
from . import attractor, chaos
from .attractor import Attractor, Regime
from .protocol import Progress
from .report import Pause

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
# run has gone on, the more laps its test must stay: one more for so many crossings, up to a limit.
_CROSSINGS_PER_LAP, _MOST_STREAK = 32, 15
# A kick that has grown this much has left the cycle.
_ESCAPE = 3.0
# An oscillation of V below this share of its scale is rounding error.
_LEAST_SWING = 1e-6
# Spikes come in bursts when the longest interval is this many times the shortest.
_BURST_RATIO = 3.0


class Lap(NamedTuple):
    """The run since the anchor."""

    t: Lanes
    """NaN while there is no anchor."""
    y: States
    crossings: Counts
    previous_t: Lanes
    shortest: Lanes
    longest: Lanes
    """The intervals between crossings."""
    nearest: Lanes
    """The best match with the anchor."""
    pauses: Counts
    """Intervals that are longer than their neighbours and half the longest."""
    longest_pause: Lanes
    counted: States
    """The stepper's integral just after the last crossing."""


class Section(NamedTuple):
    level: Lanes
    closeness: Lanes
    """How well a return must match, as a share of each state's range."""
    lap: Lap
    total: Counts
    """Crossings of this level."""
    doubtful: Flags
    """Whether the last lap closed, but not distinctly, which a tighter tolerance may settle."""
    recent: tuple[Lanes, Lanes]
    """The last two intervals."""
    window: chaos.Window
    candidate: Attractor
    kick: Lanes
    """The size of the kick under test; zero if there is no test."""
    length: Counts
    """The candidate's number of crossings."""
    streak: Counts
    """The laps in a row on which the test has come back."""
    test_laps: Counts
    wait: Counts
    """The value of `total` before which no test starts, so that tests never crowd out the run."""


class Events(NamedTuple):
    returned: Flags
    """Whether the run itself, and not a test, has crossed the level."""
    may_test: Flags
    spiking: Flags
    """Whether the level is that of a spike."""
    moves: Flags
    level: Lanes
    """Whether to start afresh, and on which level."""


def _anchor(t: Lanes, y: States) -> Lap:
    zero, none = jnp.zeros_like(t), jnp.zeros(t.shape, np.int32)
    return Lap(t, y, none, t, zero + np.inf, zero, zero + np.inf, none, zero, jnp.zeros_like(y))


def begin(y: States, level: Lanes, closeness: Lanes) -> Section:
    zero, none = jnp.zeros_like(level), jnp.zeros(level.shape, np.int32)
    return Section(
        level=level,
        closeness=closeness,
        lap=_anchor(zero + np.nan, y),
        total=none,
        doubtful=none > 0,
        recent=(zero, zero),
        window=chaos.begin(y),
        candidate=attractor.undecided(y),
        kick=zero,
        length=none + 1,
        streak=none,
        test_laps=none + _FIRST_TEST_LAPS,
        wait=none,
    )


def deadline(section: Section) -> Lanes:
    """The time at which the test has failed."""
    return section.lap.t + section.test_laps * section.candidate.period


def _gap(a: States, b: States, scale: States) -> Lanes:
    return jnp.max(abs(a - b) / jnp.where(scale > 0, scale, 1.0), axis=0)


def _tally(section: Section, t: Lanes, miss: Lanes, integral: States) -> Section:
    lap, (before, last) = section.lap, section.recent
    interval, top = jnp.where(jnp.isnan(lap.t), 0.0, t - lap.previous_t), lap.longest_pause
    is_pause = (last > before) & (last >= interval) & (2 * last > top)
    lap = lap._replace(
        crossings=lap.crossings + 1,
        previous_t=t,
        shortest=jnp.minimum(lap.shortest, interval),
        longest=jnp.maximum(lap.longest, interval),
        nearest=jnp.minimum(lap.nearest, miss),
        pauses=jnp.where(is_pause & (last > 2 * top), 1, lap.pauses + is_pause),
        longest_pause=jnp.where(is_pause, jnp.maximum(top, last), top),
        counted=integral,
    )
    return section._replace(lap=lap, total=section.total + 1, recent=(last, interval))


def _cycle(
    section: Section, now: Progress, pause: Pause, spiking: Flags, watched: int
) -> Attractor:
    lap, stepper = section.lap, now.stepper
    regime = jnp.where(lap.longest > _BURST_RATIO * lap.shortest, Regime.bursting, Regime.spiking)
    return Attractor(
        regime=jnp.where(spiking, regime, Regime.subthreshold).astype(np.int32),
        state=pause.y,
        mean=stepper.integral / (pause.t - lap.t),
        period=pause.t - lap.t,
        spikes=jnp.where(spiking, lap.crossings, 0),
        bursts=lap.pauses,
        swing=stepper.high[watched] - stepper.low[watched],
        scale=now.scale,
        match_tolerance=attractor.cycle_tolerance(section.closeness),
    )


def _observe(
    section: Section, now: Progress, pause: Pause, events: Events, watched: int
) -> tuple[Section, States, Flags, Flags]:
    """Take in a return. Says where a new anchor would lie, if one is due, and if a test starts.

    If the run proves irregular, that becomes the `candidate`, which needs no test.
    """
    stepper, lap, scale, returned = now.stepper, section.lap, now.scale, events.returned
    anchored, swing = ~jnp.isnan(lap.t), stepper.high - stepper.low
    counts = returned & anchored & events.may_test
    window, goes_back, back, irregular = chaos.observe(
        section.window, pause.y, stepper.integral - lap.counted, pause.t - lap.previous_t, scale
    )
    still = max(_STILL, 30 * float(jnp.finfo(swing.dtype).eps))
    miss = _gap(pause.y, lap.y, section.closeness * swing + still * scale)
    closed = anchored & (miss < 1) & (swing[watched] > _LEAST_SWING * scale[watched])
    doubtful = closed & (_DISTINCT * miss > lap.nearest)
    tallied = _tally(section, pause.t, miss, stepper.integral)._replace(doubtful=doubtful)
    goes_back &= counts
    renew = ~anchored | (miss < _NEAR_MISS) | (4 * lap.crossings >= tallied.total) | goes_back
    tests = counts & closed & ~doubtful & (tallied.total >= section.wait) & ~goes_back
    found = select(counts, irregular, section.candidate)
    section = select(returned, tallied, section)._replace(
        window=select(counts, window, section.window),
        candidate=select(tests, _cycle(tallied, now, pause, events.spiking, watched), found),
        length=jnp.where(tests, tallied.lap.crossings, section.length),
    )
    return section, once(jnp.where(goes_back, back, pause.y)), *flags_once(returned & renew, tests)


def _examine(section: Section, pause: Pause) -> tuple[Section, Flags, Flags]:
    """Follow the tests. Says which have passed, and which have failed."""
    testing = section.kick > 0
    crossed = testing & pause.crossed
    crossings = section.lap.crossings + crossed
    left = _gap(pause.y, section.lap.y, section.candidate.scale) / section.kick
    laps = lax.div(crossings, section.length)
    lapped = crossed & (laps * section.length == crossings)
    streak = jnp.where(lapped, (section.streak + 1) * (left < _REMAINDER), section.streak)
    wanted = lax.div(section.total, np.int32(_CROSSINGS_PER_LAP)) + 2 * (section.length > 1)
    passed = lapped & (streak > jnp.minimum(wanted, _MOST_STREAK))
    # A kick may grow for a few laps before it dies away; each retry allows it longer.
    escaped = lapped & (left > _ESCAPE) & (8 * laps >= section.test_laps)
    passed, failed = flags_once(passed, testing & ~passed & (pause.arrived | pause.stuck | escaped))
    least = jnp.minimum(30 * float(jnp.finfo(left.dtype).eps) ** 0.75, section.closeness)
    section = section._replace(lap=section.lap._replace(crossings=crossings), streak=streak)
    retry = section._replace(
        kick=jnp.zeros_like(left),
        closeness=jnp.maximum(section.closeness / 2, least),
        streak=jnp.zeros_like(streak),
        test_laps=jnp.minimum(2 * section.test_laps, 2**20),
        wait=section.total + crossings,
    )
    return select(failed, retry, section), passed, failed


def update(
    section: Section, now: Progress, pause: Pause, events: Events, watched: int
) -> tuple[Section, Stepper, Flags, Flags]:
    """Take in a pause. Says which runs are now known to be on their `candidate`, and which not."""
    stepper, moves = now.stepper, events.moves
    section, passed, failed = _examine(section, pause)
    section, y, renews, tests = _observe(section, now, pause, events, watched)
    t = jnp.where(failed, section.lap.t, pause.t)
    y = jnp.where(failed, section.lap.y, y)
    # Towards the mean, a kick keeps every linear conservation law, and hardly moves a slow state.
    share = jnp.minimum(_KICK * section.closeness, _LARGEST_KICK)
    kick = once(jnp.where(tests, share * (section.candidate.mean - y), 0.0))
    anchors, restarts = renews | failed, failed | moves
    above = jnp.where(events.level == section.level, stepper.above, y[watched] >= events.level)
    stepper = stepper._replace(
        t=jnp.where(anchors, t, stepper.t),
        y=jnp.where(anchors, y + kick, stepper.y),
        h=jnp.where(failed, 1e-6 * section.candidate.period, stepper.h),
        above=jnp.where(moves, above, stepper.above | failed),
        aim=jnp.where(restarts, -1.0, stepper.aim),
        status=jnp.where(failed | (moves & (stepper.status == Status.crossing)), 0, stepper.status),
        futile=jnp.where(failed, 0, stepper.futile),
    )
    section = section._replace(
        level=jnp.where(moves, events.level, section.level),
        lap=select(anchors | moves, _anchor(jnp.where(moves, np.nan, t), y), section.lap),
        total=jnp.where(moves, 0, section.total),
        wait=jnp.where(moves, 0, section.wait),
        window=select(moves, chaos.begin(y), section.window),
        kick=jnp.where(tests, _gap(kick, 0 * kick, now.scale), section.kick),
    )
    stepper = select(anchors | moves, stepping.forget(stepper), stepper)
    return section, stepper, passed | (section.candidate.regime == Regime.irregular), failed
