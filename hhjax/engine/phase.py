"""Onsets given as a `Phase`, turned into times by a run without that stimulus."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util import derivatives
from .._util.arrays import namespace
from .._util.errors import InputError, Result
from .._util.values import is_direct
from ..experiment.stimulus import PHASE_FIELDS, Phase
from ..experiment.trial import ParameterRef, Trial, is_valid, write
from .jobs import T0, T1, Job, Limits, Table, along, prepare, slot_position, with_column
from .runner import Runner

# The cycle must begin by t1, and may end this many lengths of the trial after t0.
_HORIZON = 2.0


def phased(trial: Trial) -> tuple[int, ...]:
    """The positions of the stimuli whose onset is a phase."""
    return tuple(i for i, part in enumerate(trial.parts) if isinstance(part.onset, Phase))


def bears_on_onsets(trial: Trial, ref: ParameterRef) -> bool:
    """Whether a parameter can move a `phased` onset. The last such stimulus's own shape cannot."""
    is_last = (ref.owner, ref.position) == ("stimulus", phased(trial)[-1])
    return not is_last or ref.field in PHASE_FIELDS


def timed(runner: Runner, jobs: Job, table: Table, slots: Sequence[int]) -> Job:
    """The jobs with a time for the onset in each of the `slots`, or NaN where there is no cycle.

    If the `runner` has a tangent, the onsets get their part of the direction too.
    """
    xp, cell = namespace(jobs, table), runner.cell
    for i, slot in enumerate(slots):
        onset, share, after = (slot_position(cell, slot, x) for x in ("onset", *PHASE_FIELDS))
        values = jobs.parameters.T
        until = values[T0] + _HORIZON * (values[T1] - values[T0])
        free = jobs.having(until=until, verdict_rtol=np.nan, spikes_after=values[after], enough=2)
        found = runner(free.without(slots[i:]), table).record
        first, second, _ = found.report.marks
        known = (found.result == Result.ok) & (found.report.spike_count == 2)
        if found.change:
            early, late, _ = found.change
            change = (
                early + values[share] * (late - early) + jobs.direction[:, share] * (second - first)
            )
            jobs = jobs._replace(direction=with_column(jobs.direction, onset, change))
        jobs = jobs.setting(
            onset, xp.where(known, first + values[share] * (second - first), np.nan)
        )
    return jobs


def resolve(trial: Trial, limits: Limits) -> Trial:
    """The trial with every onset a time. A direct call raises if there is no cycle to go by."""
    if not (slots := phased(trial)):
        return trial
    setup = prepare(trial)
    columns = np.array([slot_position(setup.cell, slot, "onset") for slot in slots])

    def onsets(inputs: list[Any], given: Any, moving: list[int] | None = None) -> Any:
        at = setup._replace(inputs=inputs)
        jobs = along(at.job(*given), at.elements(moving)) if moving else at.job(*given)
        jobs = timed(Runner(at.cell, tangent=bool(moving)), jobs, at.table, slots)
        times = jobs.parameters[0, columns]
        if not moving:
            return times, None
        return times, jobs.direction[:, columns] + 0 * times + derivatives.unknown(times), None

    given = (limits, is_valid(trial, {}))
    times, _ = derivatives.with_jacobian(onsets, onsets, setup.inputs, given)
    if is_direct(times):
        times = np.asarray(times, np.float64)
        for i in np.array(slots)[np.isnan(times)]:
            raise InputError(
                f"{trial.parts[i].label('phase')} needs a cycle, but without that stimulus the "
                f"cell does not spike twice from t = {trial.parts[i].onset.after:g} on."
            )
    refs = [ParameterRef("stimulus", "onset", i) for i in slots]
    return write(trial, dict(zip(refs, times, strict=True)))
