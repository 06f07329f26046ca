"""Onsets given as a `Phase`, turned into times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._util import derivatives
from .._util.errors import InputError
from .._util.values import Scalar, is_direct
from .._xla.compiling import compiled
from .._xla.kernel import as_one_kernel
from ..experiment.stimulus import PHASE_FIELDS, Phase
from ..experiment.trial import ParameterRef, Trial, write
from ..solver import stepping
from ..solver.stepping import Status
from . import protocol

_CHUNK = 128
# The cycle must begin by t1, and may end this many lengths of the trial after t0.
_HORIZON = 2.0


class _Count(NamedTuple):
    now: protocol.Progress
    spikes: Any
    """The first two at or after the mark; NaN until they are found."""
    over: Any


def phased(trial: Trial) -> list[int]:
    """The positions of the stimuli whose onset is a phase."""
    return [i for i, part in enumerate(trial.parts) if isinstance(part.onset, Phase)]


def bears_on_onsets(trial: Trial, place: ParameterRef) -> bool:
    """Whether a number can move a `phased` onset. The last such stimulus's own shape cannot."""
    is_last = (place.owner, place.position) == ("stimulus", phased(trial)[-1])
    return not is_last or place.field in PHASE_FIELDS


def _cycle(trial: Trial, mark: Scalar, rtol: Scalar, max_steps: Any) -> Any:
    """The times of the first two spikes at or after `mark`."""
    shape, level = protocol.structure(trial), protocol.spike_level(trial)
    until = trial.t0 + _HORIZON * (trial.t1 - trial.t0)

    def chunk(count: _Count) -> _Count:
        now = protocol.unpack(count.now, shape)
        course = protocol.course(trial, now, shape, until, level, rtol)
        stepper = stepping.repeat(
            lambda state: stepping.attempt(course, state)[0],
            now.stepper,
            _CHUNK,
            going=lambda state: state.status == Status.running,
        )
        now = protocol.pack(now._replace(stepper=stepper))
        delay, _ = protocol.crossing_delay(trial, now, level)
        t, missing = stepper.t + delay, jnp.isnan(count.spikes)
        slot = jnp.stack([missing[0], ~missing[0]])
        spikes = jnp.where(slot & (stepper.status == Status.crossed) & (t >= mark), t, count.spikes)
        now, arrived = protocol.resume(trial, now, until)
        failed = arrived | (stepper.status == Status.stuck) | (stepper.steps > max_steps)
        return _Count(now, spikes, failed | ~jnp.isnan(spikes[1]))

    start = _Count(protocol.start(trial), jnp.full(2, jnp.nan), ~(mark <= trial.t1))
    return lax.while_loop(lambda count: ~count.over, chunk, start).spikes


def timed(trial: Trial, rtol: Scalar, max_steps: Any) -> Trial:
    """The trial with every onset a time, or NaN where there is no cycle. Forward mode only."""
    for i in phased(trial):
        phase, silenced = trial.parts[i].onset, {}
        for later in phased(trial):
            silenced[ParameterRef("stimulus", "amplitude", later)] = jnp.zeros(())
            silenced[ParameterRef("stimulus", "onset", later)] = trial.t0
        start, end = _cycle(write(trial, silenced), phase.after, rtol, max_steps)
        onset = start + phase.phase * (end - start) * jnp.where(phase.phase >= 0, 1.0, jnp.nan)
        trial = write(trial, {ParameterRef("stimulus", "onset", i): onset})
    return trial


@compiled
def onsets(trial: Trial, rtol: Scalar, max_steps: Any) -> Any:
    """The onset of each `phased` stimulus."""

    def find(inputs: Any) -> tuple[Any, None]:
        trial, rtol, max_steps = inputs
        times = as_one_kernel(
            lambda: jnp.stack(
                [timed(trial, rtol, max_steps).parts[i].onset for i in phased(trial)]
            ),
            lambda times: times,
            protocol.structure(trial).simple,
        )
        return times, None

    inputs = (protocol.on_device(trial), rtol, max_steps)
    return derivatives.with_jacobian(find, derivatives.forward(find), inputs)[0]


def resolve(trial: Trial, rtol: Scalar, max_steps: Any) -> Trial:
    """The trial with every onset a time. A direct call raises if there is no cycle to go by."""
    positions = phased(trial)
    if not positions:
        return trial
    times = onsets(trial, rtol, max_steps)
    if is_direct(times):
        times = np.asarray(times, np.float64)
        for i, time in zip(positions, times, strict=True):
            if np.isnan(time):
                raise InputError(
                    f"{trial.parts[i].label('phase')} needs a cycle, but without that stimulus the "
                    f"cell does not spike twice from t = {trial.parts[i].onset.after:g} on."
                )
    places = [ParameterRef("stimulus", "onset", i) for i in positions]
    return write(trial, dict(zip(places, times, strict=True)))
