"""A trial as the solver sees it: a vector field that is smooth from one edge to the next."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._util.errors import InputError
from .._util.values import Scalar, is_float
from .._xla.fusion import select
from ..experiment.trial import ParameterRef, Trial, write
from ..models.base import voltage_index
from ..solver import linearisation, stepping
from ..solver.linearisation import Blocks, Field, Structure
from ..solver.stepping import Course, Stepper

T = TypeVar("T")

# After each edge the steps grow from this share of the trial's length. A long step of an L-stable
# method can damp a response that it never resolved, and report a small error.
_FIRST_STEP = 1e-7
# A cell at rest takes steps of any length, and would miss a bump in equations that vary with time.
# While they do, no step exceeds this share of the trial, or of the time since it began.
_TIME_RESOLUTION = 1e-3


class Progress(NamedTuple):
    """How far a trial has got."""

    stepper: Stepper
    passed: tuple[Any, ...]
    """For each stimulus, the number of its edges that lie behind. Then the state of the model's own
    schedule, if it has one."""
    scale: Any
    """The largest size of each state so far."""


def on_device(tree: T) -> T:
    """The pytree with every float a JAX array of the working precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float) if is_float(x) else x, tree)


def first_step(trial: Trial) -> Scalar:
    return jax.lax.stop_gradient(_FIRST_STEP * (trial.t1 - trial.t0))


def spike_level(trial: Trial) -> Scalar:
    return jnp.asarray(trial.model.spike_level, dtype=float)


def start(trial: Trial) -> Progress:
    above = trial.y0[voltage_index(trial.model)] >= spike_level(trial)
    stepper = stepping.begin(trial.t0, trial.y0, first_step(trial), above)
    passed = tuple(jnp.int32(0) for _ in trial.parts)
    if schedule := trial.model._traits.schedule:
        passed += (schedule.begin(trial),)
    return Progress(stepper, passed, jax.lax.stop_gradient(abs(trial.y0)))


def _field(trial: Trial, passed: tuple[Any, ...], clock: Scalar | None = None) -> Field:
    """The vector field on blocks, with the stimuli on their present pieces or at a `clock`."""
    model, schedule = trial.model, trial.model._traits.schedule

    def rates(t: Scalar, blocks: Blocks) -> Blocks:
        pairs = zip(trial.parts, passed, strict=False)
        pieces = (part.piece(t if clock is None else clock, k) for part, k in pairs)
        y, current = stepping.join(blocks), sum(pieces, jnp.zeros_like(t))
        if schedule:
            result = schedule.rates(trial, passed[-1], t, y, current)
        else:
            result = jnp.asarray(model.vector_field(t, y, current), y.dtype)
        if result.shape != y.shape:
            raise InputError(
                f"{type(model).__name__}.vector_field must return one rate for each of its "
                f"{len(y)} states, but returns shape {result.shape}."
            )
        return stepping.split(result, jnp.ndim(blocks[0]) == 0)

    return rates


def field(trial: Trial, passed: tuple[Any, ...]) -> Field:
    """The vector field for use outside a step, in a form that is as simple as the step's."""
    return linearisation.plain(_field(trial, passed))


def structure(trial: Trial) -> Structure:
    """The structure of a trial's equations, whatever its values. `autonomous` is the model's."""
    onsets = (ParameterRef("stimulus", "onset", i) for i in range(len(trial.parts)))
    trial = write(trial, dict.fromkeys(onsets, trial.t0))  # A Phase may not be a time yet.
    passed = start(trial).passed
    shape = linearisation.structure(_field(trial, passed), trial.t0, [trial.y0])
    if shape.autonomous or not trial.parts:
        return shape
    own = linearisation.structure(_field(trial, passed, trial.t0), trial.t0, [trial.y0])
    return shape._replace(autonomous=own.autonomous)


def warn_of_jumps(trial: Trial) -> None:
    """For a call that is being differentiated."""
    if jumps := trial.model._traits.jumps:
        warnings.warn(
            f"A rate may jump with the state at {', '.join(jumps[:5])}. If it does, derivatives "
            "leave out the shift in the time of the jump: check them against differences.",
            stacklevel=2,
        )


def next_edge(trial: Trial, passed: tuple[Any, ...]) -> tuple[Scalar, Any]:
    """The time of the next edge, infinity if there is none, and the number of its owner."""
    edges = [part.edge(k) for part, k in zip(trial.parts, passed, strict=False)]
    if schedule := trial.model._traits.schedule:
        edges += schedule.edges(trial, passed[-1])
    time, owner = jnp.full_like(trial.t1, jnp.inf), jnp.int32(-1)
    for i, edge in enumerate(edges):
        # Not `minimum`, which at a tie would mix the derivatives of the two edges.
        time, owner = jnp.where(edge < time, edge, time), jnp.where(edge < time, i, owner)
    return time, owner


def is_over(trial: Trial, passed: tuple[Any, ...]) -> Any:
    """Whether every edge lies behind, apart from those that recur for ever."""
    schedule = trial.model._traits.schedule
    over = schedule.is_over(trial, passed[-1]) if schedule else jnp.bool_(True)
    for part, k in zip(trial.parts, passed, strict=False):
        over &= (part.edge(k) == jnp.inf) | (part.last_breakpoint == jnp.inf)
    return over


def is_forced(trial: Trial, passed: tuple[Any, ...], shape: Structure) -> Any:
    """Whether it is known by now that the vector field will vary for ever."""
    forced = jnp.bool_(not shape.autonomous)
    if schedule := trial.model._traits.schedule:
        forced = schedule.is_over(trial, passed[-1]) & schedule.varies(trial, passed[-1])
    for part in trial.parts:
        forced |= (part.last_breakpoint == jnp.inf) & (part.amplitude != 0)
    return forced


def horizon(trial: Trial, passed: tuple[Any, ...]) -> Scalar:
    """The end of the protocol, as far as it is known by now."""
    schedule = trial.model._traits.schedule
    end = jnp.maximum(trial.t1, schedule.horizon(trial, passed[-1])) if schedule else trial.t1
    for part in trial.parts:
        end = jnp.where(part.last_breakpoint < jnp.inf, jnp.maximum(end, part.last_breakpoint), end)
    return end


def course(
    trial: Trial, now: Progress, shape: Structure, until: Scalar, level: Scalar, rtol: Scalar
) -> Course:
    """The stretch up to the next edge, or to `until` if that comes no later."""
    edge, _ = next_edge(trial, now.passed)
    stop = jnp.where(edge < until, edge, until)
    stop = jnp.where(stop >= now.stepper.t, stop, now.stepper.t)
    watched, schedule = voltage_index(trial.model), trial.model._traits.schedule
    stretch = Course(_field(trial, now.passed), stop, watched, level, rtol, now.scale)
    for part, k in zip(trial.parts, now.passed, strict=False):
        if (longest := part.longest_step(k)) is not None:
            stretch = stepping.limited(stretch, lambda _, longest=longest: longest)
    if shape.autonomous:
        return stretch
    share = jnp.where(
        schedule.varies(trial, now.passed[-1]) if schedule else True, _TIME_RESOLUTION, jnp.inf
    )
    return stepping.limited(stretch, lambda t: share * (jnp.maximum(t, trial.t1) - trial.t0))


def crossing_delay(trial: Trial, now: Progress, level: Scalar) -> tuple[Any, Any]:
    """For a run that has just crossed `level`: the time to the exact crossing, and the velocity."""
    watched = voltage_index(trial.model)
    return stepping.crossing_delay(field(trial, now.passed), now.stepper, watched, level)


def unpack(now: Progress, shape: Structure) -> Progress:
    """The form that the hot loop works on."""
    return _map_vectors(lambda vector: stepping.split(vector, shape.unrolled), now)


def pack(now: Progress) -> Progress:
    return _map_vectors(stepping.join, now)


def _map_vectors(function: Callable[[Any], Any], now: Progress) -> Progress:
    return Progress(stepping.map_vectors(function, now.stepper), now.passed, function(now.scale))


def resume(trial: Trial, now: Progress, until: Scalar) -> tuple[Progress, Any]:
    """Carry on after a pause, passing the edge if it was one. Also says if `until` was reached."""
    stepper = now.stepper
    edge, owner = next_edge(trial, now.passed)
    stopped = stepper.status == stepping.Status.stopped
    at_edge = stopped & (edge < until)
    paused = stopped | (stepper.status == stepping.Status.crossed)
    stepper = stepper._replace(
        status=jnp.where(paused, stepping.Status.running, stepper.status).astype(jnp.int32),
        h=jnp.where(at_edge, jnp.minimum(stepper.h, first_step(trial)), stepper.h),
        trend=jnp.where(at_edge, 0.0, stepper.trend),
    )
    count = len(trial.parts)
    passed = tuple(k + (at_edge & (owner == i)) for i, k in enumerate(now.passed[:count]))
    if schedule := trial.model._traits.schedule:
        held = schedule.passing(trial, now.passed[-1], owner - count, stepper.t)
        passed += (select(at_edge & (owner >= count), held, now.passed[-1]),)
    size = jax.lax.stop_gradient(jnp.maximum(abs(stepper.low), abs(stepper.high)))
    return Progress(stepper, passed, jnp.maximum(now.scale, size)), stopped & ~at_edge
