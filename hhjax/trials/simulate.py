"""One trial's trace."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._util import derivatives
from .._util.errors import InputError, Result, failure, unknown
from .._util.summaries import quantity, readable
from .._util.values import (
    Rule,
    Scalar,
    all_hold,
    as_count,
    as_floats,
    as_limit,
    enforce,
    is_direct,
    is_traced,
    on_samples,
    room_for,
    tolerance,
)
from .._xla.compiling import compiled
from .._xla.fusion import select
from .._xla.kernel import as_one_kernel
from ..engine import phase, protocol
from ..experiment.trial import Trial, anonymous, require_trial, rules
from ..models.base import outcome_units, spelling, voltage_index
from ..solver import polynomial, stepping
from ..solver.rosenbrock import Rodas5P, horner
from ..solver.stepping import Status

EVEN_POINTS = 2001
"""The number of samples under a transformation, where their number cannot depend on the run."""
SPIKE_ROOM = 1024
"""The length of `spike_times` under a transformation."""

# Steps between visits to the output buffers, and samples written at a time.
_CHUNK = 32
# Default samples in each step, which is enough to draw a spike and find its peak.
_SAMPLES_PER_STEP = 2
# Error control sees the state and not its tangent, and a cell at rest would take steps too long
# for the tangent. So when differentiating, no step exceeds this share of the time since an edge.
_TANGENT_RESOLUTION = 0.05


class Solution(eqx.Module):
    """What happened in one trial, in the model's units. `solution["V"]` is one state's trace.

    The model's `outputs`, such as an `.ode` file's `aux` quantities, are read in the same way.

    Attributes:
        ts: The sample times.
        ys: The state at each.
        final: The state at `t1`.
        spike_times: Upward crossings of the spike level; padded with NaN under a transformation.
        spike_count: Their number.
        result: How the run ended.
        stats: `num_steps`, `num_accepted_steps` and `num_rejected_steps`.
        trial: The trial that was run, with any `Phase` turned into a time.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state"]
    final: Float[Array, " state"]
    spike_times: Float[Array, " spike"]
    spike_count: Any
    result: Any
    stats: dict[str, Any]
    trial: Trial

    @readable
    def __repr__(self) -> str:
        model, result = self.trial.model, Result(int(self.result))
        (volts, time), index = outcome_units(model), voltage_index(model)
        if self.spike_count < 0:
            return f"Solution: {result}. {result.message}"
        return (
            f"Solution: {self.spike_count} spike{'' if self.spike_count == 1 else 's'}; "
            f"{model.state_names[index]} = {quantity(self.final[index], volts)} at "
            f"t = {quantity(self.trial.t1, time)}"
        )

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        model = self.trial.model
        state = spelling(model, name, model.state_names)
        if state in model.state_names:
            return self.ys[..., model.state_names.index(state)]
        sample = jax.vmap(_outputs, (None, 0, 0))
        for _ in range(self.ys.ndim - 2):
            sample = eqx.filter_vmap(sample)
        trace = (self.trial, self.ts, self.ys)
        outputs = on_samples(sample, *trace) if self.ys.ndim == 2 else sample(*trace)
        if (output := spelling(model, name, outputs)) not in outputs:
            raise unknown("state", name, (*model.state_names, *outputs))
        return outputs[output]


def _outputs(trial: Trial, t: Scalar, y: Any) -> dict[str, Scalar]:
    current = jnp.zeros_like(t) if trial.stimulus is None else trial.stimulus(t)
    return {name: x + 0 * t for name, x in trial.model.outputs(t, y, current).items()}


class _Request(NamedTuple):
    trial: Trial
    ts: Any
    rtol: Scalar
    max_steps: Any
    solver: diffrax.AbstractSolver


class _Tape(NamedTuple):
    """A run in progress, with what it has written down."""

    now: protocol.Progress
    result: Any
    last_breakpoint: Scalar
    spike_count: Any
    spike_times: Any
    sampled: Any
    ys: Any
    knots: Any
    """The times of the accepted steps, as far as there is room."""
    knot_count: Any


def _sample(ts: Any, tape: _Tape, starts: Any, ends: Any, taken: Any, polynomials: Any) -> _Tape:
    """Fill in the samples that one chunk of steps covers."""
    reached = jnp.max(jnp.where(taken, ends, -jnp.inf))

    def block(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        sampled, ys = carry
        times = lax.dynamic_slice_in_dim(ts, sampled, _CHUNK)
        covered = times <= reached
        times = jnp.where(covered, times, reached)
        i = jnp.argmax(taken[None] & (ends[None] >= times[:, None]), axis=1)
        length = ends[i] - starts[i]
        fraction = jnp.where(length > 0, (times - starts[i]) / jnp.where(length > 0, length, 1), 0)
        values = horner([power[i] for power in polynomials], fraction[:, None])
        ys = lax.dynamic_update_slice_in_dim(ys, values, sampled, 0)
        return sampled + jnp.sum(covered, dtype=jnp.int32), ys

    sampled, ys = lax.while_loop(lambda c: ts[c[0]] <= reached, block, (tape.sampled, tape.ys))
    slots = jnp.where(taken, tape.knot_count + jnp.cumsum(taken) - 1, tape.knots.size)
    return tape._replace(
        sampled=sampled,
        ys=ys,
        knots=tape.knots.at[slots].set(lax.stop_gradient(ends), mode="drop"),
        knot_count=tape.knot_count + jnp.sum(taken, dtype=jnp.int32),
    )


def _integrate(
    request: _Request, room: tuple[int, int], checked: bool, tangents: bool
) -> tuple[Any, Any]:
    trial, ts, rtol, max_steps, solver = request
    own = isinstance(solver, Rodas5P)
    shape = protocol.structure(trial)
    shape = shape if own else shape._replace(unrolled=False, simple=False)
    level = protocol.spike_level(trial)
    if tangents:
        protocol.warn_of_jumps(trial)
    padded = jnp.concatenate([ts, jnp.full(_CHUNK, jnp.inf)])

    def steps(tape: _Tape) -> tuple[protocol.Progress, Any]:
        now = protocol.unpack(tape.now, shape)
        course = protocol.course(trial, now, shape, trial.t1, level, rtol)
        if not own:
            size = jnp.max(tape.now.scale) * stepping.SCALE_SHARE**2 + jnp.finfo(rtol.dtype).tiny
            course = course._replace(solver=polynomial.adapt(solver, rtol, size))
        if tangents:
            least = protocol.first_step(trial)
            course = stepping.limited(
                course, lambda t: least + _TANGENT_RESOLUTION * (t - tape.last_breakpoint)
            )

        def one(before: stepping.Stepper, _: None) -> tuple[stepping.Stepper, Any]:
            after, step = stepping.attempt(course, before)
            taken = after.steps - after.rejected > before.steps - before.rejected
            return after, (before.t, after.t, taken, tuple(map(stepping.join, step.coefficients)))

        stepper, record = as_one_kernel(
            lambda: lax.scan(one, now.stepper, length=_CHUNK), lambda out: out[0].t, shape.simple
        )
        return protocol.pack(now._replace(stepper=stepper)), record

    def chunk(tape: _Tape) -> _Tape:
        now, record = steps(tape)
        tape, stepper = _sample(padded, tape, *record), now.stepper
        spiked = stepper.status == Status.crossed
        delay, _ = protocol.crossing_delay(trial, now, level)
        slot = jnp.where(spiked, tape.spike_count, tape.spike_times.size)
        now, finished = protocol.resume(trial, now, trial.t1)
        result = jnp.where(finished, Result.ok, Result.pending)
        result = jnp.where(stepper.steps > max_steps, Result.max_steps, result)
        result = jnp.where(stepper.status == Status.stuck, Result.diverged, result)
        return tape._replace(
            now=now,
            result=result.astype(jnp.int32),
            last_breakpoint=jnp.where(
                stepper.status == Status.stopped, stepper.t, tape.last_breakpoint
            ),
            spike_count=tape.spike_count + spiked,
            spike_times=tape.spike_times.at[slot].set(stepper.t + delay, mode="drop"),
        )

    valid = checked or all_hold([*rules(trial), *sample_rules(trial, ts)])
    tape = _Tape(
        now=protocol.start(trial),
        result=jnp.where(valid, Result.pending, Result.invalid).astype(jnp.int32),
        last_breakpoint=trial.t0,
        spike_count=jnp.int32(0),
        spike_times=jnp.full(room[0] + 1, jnp.nan),
        sampled=jnp.int32(0),
        ys=jnp.zeros((padded.size, trial.y0.size)),
        knots=jnp.zeros(room[1]),
        knot_count=jnp.int32(0),
    )
    tape = lax.while_loop(lambda tape: tape.result == Result.pending, chunk, tape)
    stepper, ok = tape.now.stepper, tape.result == Result.ok
    poison = jnp.where(ok, 1.0, jnp.nan)  # A product, so that the derivatives are NaN too.
    floats = (tape.ys[: ts.size] * poison, stepper.y * poison, tape.spike_times[:-1] * poison)
    return floats, {
        "result": select(ok & (tape.spike_count > room[0]), Result.max_spikes, tape.result),
        "spike_count": jnp.where(ok, tape.spike_count, -1),
        "steps": stepper.steps,
        "rejected": stepper.rejected,
        "reached": stepper.t,
        "knots": tape.knots,
        "knot_count": tape.knot_count,
    }


@compiled
def _run(request: _Request, room: tuple[int, int], checked: bool) -> tuple[Any, Any]:
    """`room` is for spikes and for knots. A `checked` request may pad `ts` with infinity."""
    request = request._replace(trial=protocol.on_device(request.trial))
    return derivatives.with_jacobian(
        lambda request: _integrate(request, room, checked, tangents=False),
        derivatives.forward(lambda request: _integrate(request, room, checked, tangents=True)),
        request,
    )


def sample_rules(trial: Trial, ts: Any) -> list[Rule]:
    span = "must lie between t0 and t1"
    if not ts.size:
        return []
    return [
        Rule(ts.min() >= trial.t0, "Every time in ts", ts.min(), span),
        Rule(ts.max() <= trial.t1, "Every time in ts", ts.max(), span),
        Rule(ts[1:] >= ts[:-1], "ts", "out of order", "must be ascending"),
    ]


# Room for the steps and the samples of a direct call: several seconds of spiking.
_DIRECT_ROOM = 2**15


def _run_direct(request: _Request, max_spikes: int | None) -> tuple[Any, Any, Any]:
    """Run with buffers that hold everything, again with larger ones if the first were too small."""
    trial, ts = request.trial, request.ts

    def run(ts: np.ndarray, spikes: int) -> tuple[Any, Any]:
        room = room_for(ts.size, _DIRECT_ROOM)
        padded = np.concatenate([ts, np.full(room - ts.size, np.inf)])
        floats, facts = jax.device_get(_run(request._replace(ts=padded), (spikes, room), True))
        if facts["result"] not in (Result.ok, Result.max_spikes):
            context = f"The simulation failed at t = {facts['reached']:g}."
            raise failure(Result(facts["result"]), context)
        if facts["spike_count"] > spikes:
            return run(ts, room_for(facts["spike_count"], SPIKE_ROOM))
        return floats, facts

    if ts is None:
        _, facts = run(np.empty(0), SPIKE_ROOM)
        spikes = room_for(facts["spike_count"], SPIKE_ROOM)
        if facts["knot_count"] > facts["knots"].size:
            _, facts = run(np.full(facts["knot_count"], trial.t0), spikes)
        knots = np.concatenate([[trial.t0], facts["knots"][: facts["knot_count"]]])
        places = np.arange(0, knots.size - 1, 1 / _SAMPLES_PER_STEP)
        inner = np.interp(places, np.arange(knots.size), knots)
        even = np.linspace(trial.t0, trial.t1, EVEN_POINTS)
        ts = np.unique(np.clip(np.concatenate([inner, even]), trial.t0, trial.t1))
        (ys, final, times), facts = run(ts, spikes)
    else:
        (ys, final, times), facts = run(ts, SPIKE_ROOM)
    count = facts["spike_count"] = int(facts["spike_count"])
    if max_spikes is not None and count > max_spikes:
        raise failure(Result.max_spikes, f"The cell spiked {count} times.")
    facts.update(result=Result.ok, steps=int(facts["steps"]), rejected=int(facts["rejected"]))
    return ts, (ys[: ts.size].copy(), final, times[:count]), facts


def simulate(
    trial: Trial,
    *,
    ts: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float = 1e-8,
    max_steps: int = 10_000_000,
    max_spikes: int | None = None,
) -> Solution:
    """Integrate a trial from `t0` to `t1`. Times and states are in the model's units.

    A step ends at every edge of the stimulus, and spikes are found on the solver's dense output.
    It works under `jit`, `vmap`, `grad` and `jacfwd`, with respect to every number in the trial.

    ```python
    solution = hh.simulate(hh.Trial(hh.models.SCN(), t1=1000))
    solution["V"], solution.spike_times
    ```

    Args:
        trial: The experiment.
        ts: Ascending times at which to sample. By default they follow the solver's steps, and so
            resolve the spikes; under a transformation they are 2,001 evenly spaced times.
        solver: Any diffrax solver for ODEs, in place of `hh.Rodas5P()`.
        rtol: The integration tolerance, relative to each state's own size.
        max_steps: The most steps to try.
        max_spikes: The length of `spike_times`. By default a direct call keeps every spike, and a
            transformed one 1,024.

    Raises:
        Error: In a direct call that fails. A transformed one sets `result`, NaN and -1 instead.
    """
    require_trial(trial)
    if not isinstance(solver, diffrax.AbstractSolver | None):
        raise InputError(f"solver must be a diffrax solver, like diffrax.Tsit5(), not {solver!r}.")
    if ts is not None:
        ts = as_floats("ts", ts)
        if ts.ndim != 1:
            raise InputError(f"ts must be a 1-D array of times, but has shape {ts.shape}.")
    if max_spikes is not None:
        max_spikes = as_count("max_spikes", max_spikes, 0)
    limit, rtol = as_limit("max_steps", max_steps), tolerance(rtol)
    trial = phase.resolve(trial, rtol, limit)
    request = _Request(anonymous(trial), ts, rtol, limit, solver or Rodas5P())
    if is_direct(request):
        enforce([*rules(trial), *([] if ts is None else sample_rules(trial, ts))])
        ts, floats, facts = _run_direct(request, max_spikes)
    else:
        if ts is None:
            ts = jnp.linspace(trial.t0, trial.t1, EVEN_POINTS)
        elif not is_traced(ts):
            ts = jnp.asarray(ts)
        room = SPIKE_ROOM if max_spikes is None else max_spikes
        floats, facts = _run(request._replace(ts=ts), (room, 1), False)
    stats = {
        "num_steps": facts["steps"],
        "num_accepted_steps": facts["steps"] - facts["rejected"],
        "num_rejected_steps": facts["rejected"],
    }
    ys, final, spike_times = floats
    return Solution(ts, ys, final, spike_times, facts["spike_count"], facts["result"], stats, trial)
