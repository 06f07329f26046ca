"""One trial, followed until its outcome is certain.

`advance` takes a chunk of steps and attends to whatever ended it. Now and then a run has moved so
little that it may be at rest; it then waits for `judge`, which is too dear to call every time.
`classify`, the lanes of a sweep and a threshold's solves all drive these same functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._util.errors import Result
from .._util.values import Scalar, all_hold, tightest_rtol
from .._xla.fusion import select
from ..experiment.trial import Trial, rules
from ..models.base import voltage_index
from ..solver import stepping
from ..solver.linearisation import Structure
from ..solver.stepping import Course, Status
from . import attractor, poincare, protocol, rest
from .attractor import Attractor
from .protocol import Progress

T = TypeVar("T")

SINGLE_CHUNK = 128
"""The most steps between two looks at a trial that runs alone."""

# By default a run may go on for this many times the length of its protocol.
_T_MAX_FACTOR = 1000.0
# However loosely the trace is wanted, the verdict is reached at this tolerance or better.
_LOOSEST_VERDICT = 1e-5
# Returns must agree to this many times the tolerance, which is safely above their noise.
_CLOSENESS, _TIGHTEST_CLOSENESS = 30.0, 1e-8
# The tolerance falls by at most this factor while it is in doubt whether a period has doubled.
_MOST_TIGHTENING = 100.0
# A run that moves less than this share of its scale in one chunk may be at rest.
_SLOW = 1e-3
# With no crossing for this many steps at a tolerance of 1, look for another level. That is more
# than a spike takes, and it doubles each time.
_PATIENCE = 30.0
# A small oscillation is integrated more tightly, in proportion, down to this share.
_LEAST_ZOOM = 1e-3


class Limits(NamedTuple):
    rtol: Scalar
    max_steps: Any
    t_max: Scalar
    """NaN for the default."""
    head_start: Scalar = np.float64(0)
    """How long the protocol had already run at `t0`, which counts towards that default."""


class Report(NamedTuple):
    """What happened up to `t1`."""

    spike_count: Any
    last_spike: Any
    final: Any
    complete: Any
    spike_times: Any
    """None unless they were asked for."""


class Run(NamedTuple):
    now: Progress
    result: Any
    attractor: Attractor
    report: Report
    returns: poincare.Returns
    rtol: Any
    zoom: Any
    patience: Any
    quiet_since: Any
    """The step count at the last crossing or change of level."""
    resting: Any
    """Whether the run waits for `judge`."""
    expired: Any
    """Whether it has reached `t_max`."""


def begin(
    trial: Trial, limits: Limits, *, verdict_rtol: Scalar | None = None, spikes: int = 0
) -> Run:
    """A run at `t0`, with room for so many `spikes`.

    With a `verdict_rtol`, only the outcome is wanted, and only that well.
    """
    now, no = protocol.start(trial), jnp.bool_(False)
    nan = jnp.full_like(trial.t0, jnp.nan)
    rough = jnp.minimum(limits.rtol if verdict_rtol is None else verdict_rtol, _LOOSEST_VERDICT)
    closeness = jnp.maximum(_CLOSENESS * rough, _TIGHTEST_CLOSENESS)
    times = jnp.full(spikes, nan) if spikes else None
    return Run(
        now=now,
        result=jnp.where(all_hold(rules(trial)), Result.pending, Result.invalid).astype(jnp.int32),
        attractor=attractor.undecided(trial.y0),
        report=Report(
            jnp.int32(0), nan, trial.y0 + nan, jnp.bool_(verdict_rtol is not None), times
        ),
        returns=poincare.begin(trial.y0, protocol.spike_level(trial), closeness),
        rtol=limits.rtol,
        zoom=jnp.ones_like(nan),
        patience=(_PATIENCE * limits.rtol**-0.2).astype(jnp.int32),
        quiet_since=jnp.int32(0),
        resting=no,
        expired=no,
    )


def is_testing(run: Run) -> Any:
    return run.returns.kick > 0


def is_free(trial: Trial, run: Run) -> Any:
    """Whether every edge lies behind."""
    return protocol.is_over(trial, run.now.passed)


def is_moving(run: Run) -> Any:
    return (run.result == Result.pending) & ~run.resting


def _until(trial: Trial, run: Run, limits: Limits) -> Scalar:
    end = protocol.horizon(trial, run.now.passed)
    start = trial.t0 - limits.head_start
    default = start + _T_MAX_FACTOR * (end - start)
    t_max = lax.stop_gradient(jnp.where(jnp.isnan(limits.t_max), default, limits.t_max))
    until = jnp.where(run.report.complete, t_max, trial.t1)
    return jnp.where(is_testing(run), poincare.deadline(run.returns), until)


def course(trial: Trial, run: Run, limits: Limits, shape: Structure) -> Course:
    """The next stretch of a run."""
    rtol = jnp.where(run.report.complete, jnp.minimum(run.rtol, _LOOSEST_VERDICT), run.rtol)
    rtol = jnp.maximum(rtol * run.zoom, tightest_rtol())
    return protocol.course(
        trial, run.now, shape, _until(trial, run, limits), run.returns.level, rtol
    )


def ready(run: Run, shape: Structure) -> Run:
    """The run as the hot loop wants it: in blocks, and idle unless it should move."""
    status = jnp.where(is_moving(run), run.now.stepper.status, Status.idle).astype(jnp.int32)
    now = run.now._replace(stepper=run.now.stepper._replace(status=status))
    return run._replace(now=protocol.unpack(now, shape))


def advance(
    trial: Trial, run: Run, limits: Limits, shape: Structure, chunk: int, *, alone: bool
) -> Run:
    """Take up to `chunk` steps. A run that is `alone` leaves the loop as soon as it pauses."""
    inner = ready(run, shape)
    stretch = course(trial, inner, limits, shape)
    stepper = stepping.repeat(
        lambda state: stepping.attempt(stretch, state)[0],
        inner.now.stepper,
        chunk,
        going=(lambda state: state.status == Status.running) if alone else None,
    )
    return attend(trial, run, protocol.pack(inner.now._replace(stepper=stepper)), limits, shape)


def attend(trial: Trial, run: Run, now: Progress, limits: Limits, shape: Structure) -> Run:
    """Take in the steps that led from `run` to `now`."""
    status, testing, free = now.stepper.status, is_testing(run), is_free(trial, run)
    crossed, stuck = status == Status.crossed, status == Status.stuck
    V = voltage_index(trial.model)
    delay, velocity = protocol.crossing_delay(trial, now, run.returns.level)
    t, y = now.stepper.t + delay, now.stepper.y + delay * velocity
    now, arrived = protocol.resume(trial, now, _until(trial, run, limits))
    stepper, judging = now.stepper, run.report.complete & free
    spike_level = protocol.spike_level(trial)
    spiking = run.returns.level == spike_level

    times = run.report.spike_times
    if times is not None:
        times = jnp.where(crossed & (jnp.arange(times.size) == run.report.spike_count), t, times)
    counted = Report(
        spike_count=run.report.spike_count + crossed,
        last_spike=jnp.where(crossed, t, run.report.last_spike),
        final=stepper.y,
        complete=arrived,
        spike_times=times,
    )
    report = select(run.report.complete, run.report, counted)

    observed = poincare.observe(run.returns, stepper, t, y, now.scale, V, spiking, judging)
    examined, passed, failed = poincare.examine(run.returns, stepper, y, crossed, arrived | stuck)
    # The spike level is the section while V spans it, and otherwise the middle of V's range.
    low, high = stepper.low[V], stepper.high[V]
    spans = (low < spike_level) & (spike_level < high)
    quiet_since = jnp.where(crossed | ~judging | testing, stepper.steps, run.quiet_since)
    bored = stepper.steps - quiet_since > run.patience
    moves = judging & ~testing & (bored | (spans & ~spiking))
    level = jnp.where(spans, spike_level, (low + high) / 2)
    zoom = jnp.where(spans, 1.0, jnp.clip((high - low) / now.scale[V], _LEAST_ZOOM, 1.0))
    pair = select(crossed & free, observed, (run.returns, stepper))
    pair = select(moves, poincare.move_level(run.returns, stepper, V, level), pair)
    watched, stepper = select(testing, examined, pair)
    passed = jnp.where(testing, passed, watched.candidate.regime == attractor.Regime.irregular)
    failed &= testing

    slow = jnp.all(abs(stepper.y - run.now.stepper.y) <= _SLOW * now.scale) & ~(crossed & spiking)
    expired = run.report.complete & arrived & ~testing
    result = jnp.where(stuck & ~testing, Result.diverged, Result.pending)
    spent = jnp.where(
        judging | (report.complete & (t >= trial.t1)), Result.unsettled, Result.max_steps
    )
    result = jnp.where(stepper.steps > limits.max_steps, spent, result)
    result = jnp.where(passed, Result.ok, result)
    forced = report.complete & protocol.is_forced(trial, now.passed, shape)
    result = jnp.where(forced & (result != Result.diverged), Result.forced, result)
    usual = watched.closeness / _CLOSENESS
    tighter = jnp.minimum(run.rtol, jnp.clip(run.rtol / 3, usual / _MOST_TIGHTENING, usual / 3))
    rtol = jnp.where(judging & crossed & watched.doubtful, tighter, run.rtol)
    attended = Run(
        now=now._replace(stepper=stepper),
        result=result.astype(jnp.int32),
        attractor=select(result == Result.ok, watched.candidate, run.attractor),
        report=report,
        returns=watched,
        rtol=jnp.where(failed, rtol / 2, rtol),
        zoom=jnp.where(moves, jnp.nan_to_num(zoom, nan=1.0), run.zoom),
        patience=jnp.where(bored, 2 * run.patience, run.patience),
        quiet_since=jnp.where(moves, stepper.steps, quiet_since),
        resting=(result == Result.pending) & (expired | (judging & slow & (watched.kick == 0))),
        expired=expired,
    )
    return select(is_moving(run), attended, run)


def judge(trial: Trial, run: Run) -> Run:
    """Decide whether a resting run is steady. If not it goes on, unless its time is up."""
    now = run.now
    field = protocol.field(trial, now.passed)
    wanted = run.resting & is_free(trial, run)
    settled, state = rest.settle(
        lambda y: field(now.stepper.t, [y])[0], now.stepper.y, now.scale, wanted
    )
    result = jnp.where(run.resting & run.expired, Result.t_max, run.result)
    return run._replace(
        result=jnp.where(settled, Result.ok, result).astype(jnp.int32),
        attractor=select(settled, attractor.steady(state, now.scale), run.attractor),
        resting=jnp.zeros_like(run.resting),
    )


def finish(
    trial: Trial, step: Callable[[tuple[Run, T]], tuple[Run, T]], start: tuple[Run, T]
) -> tuple[Run, T]:
    """Drive one run to its verdict by `step`, which may carry something along."""

    def until_judged(carry: tuple[Run, T]) -> tuple[Run, T]:
        run, extra = lax.while_loop(lambda carry: is_moving(carry[0]), step, carry)
        return judge(trial, run), extra

    return lax.while_loop(lambda carry: carry[0].result == Result.pending, until_judged, start)
