"""From a block's rows of numbers to its variables."""

from typing import NamedTuple

import numpy as np

from .._util.errors import Result
from .._util.values import take
from ..engine import attractor, monitor
from ..experiment.trial import ParameterRef, Trial
from ..trials.classify import UNDECIDED, outcome_of
from . import engine, shortcuts
from .recording import Recording
from .shortcuts import Columns
from .variables import OUTCOME_FIELDS


class Job(NamedTuple):
    """What all blocks of a sweep share. Given it, no trial's result depends on its block."""

    trial: Trial
    limits: monitor.Limits
    layout: engine.Layout
    fork: float
    """The end of the shared lead-in; NaN if there is none."""
    recording: Recording = Recording()


def _controls(trial: Trial, columns: Columns) -> tuple[dict[ParameterRef, np.ndarray], np.ndarray]:
    """The distinct trials that are left once the probe is silenced, and which one each row has."""
    probe = ("stimulus", trial.probe_index)
    others = [place for place in columns if (place.owner, place.position) != probe]
    distinct, index = shortcuts.distinct(columns, others)
    controls = dict(zip(others, distinct.T, strict=True))
    assert trial.probe_index is not None
    # The probe keeps its place, so that nothing recompiles, but not an onset that could be late.
    start = controls.get(ParameterRef("trial", "t0"), np.full(len(distinct), trial.t0))
    controls[ParameterRef("stimulus", "onset", trial.probe_index)] = start
    controls[ParameterRef("stimulus", "amplitude", trial.probe_index)] = np.zeros(len(distinct))
    return controls, index


def _runs(job: Job, columns: Columns) -> tuple[engine.Rows, np.ndarray | None]:
    trial, limits, layout = job.trial, job.limits, job.layout
    if trial.probe is None:
        return engine.run(trial, columns, limits, layout), None
    size = engine.length(columns)
    lead = shortcuts.lead_in(trial, columns, limits, layout, job.fork)
    controls, index = _controls(lead.trial, lead.columns)
    table = engine.concatenate(lead.trial, lead.columns, controls)
    both = engine.run(lead.trial, table, lead.limits, layout)
    rows = shortcuts.rejoin(lead, take(both, slice(size)))
    control = take(both, size + index)
    decided = (rows.result == Result.ok) & (control.result == Result.ok)
    return rows, np.where(decided, attractor.differ(rows.attractor, control.attractor, np), np.nan)


def runs(
    trial: Trial, columns: Columns, limits: monitor.Limits
) -> tuple[engine.Rows, np.ndarray | None]:
    """The run of each row of `columns`, and whether the probe switched it, if there is a probe."""
    fork = shortcuts.fork(trial, columns, grid=False)
    trial, columns = shortcuts.timed(trial, columns, limits)
    return _runs(Job(trial, limits, engine.choose_layout(), fork), columns)


def compute(job: Job, columns: Columns) -> dict[str, np.ndarray]:
    """Every variable, for each row of `columns`."""
    trial, columns = shortcuts.timed(job.trial, columns, job.limits)
    rows, switched = _runs(job._replace(trial=trial), columns)
    report, result, kept = rows.report, rows.result, job.recording
    ran = np.isin(result, (Result.ok, *UNDECIDED))
    found = outcome_of(trial, rows.attractor, result, np)
    values = {
        **{name: getattr(found, name) for name in OUTCOME_FIELDS},
        "spike_count": np.where(ran, report.spike_count, -1),
        "last_spike": np.where(ran, report.last_spike, np.nan),
        "final": np.where(ran[:, None], report.final, np.nan),
    }
    if switched is not None:
        values["switched"] = switched
    if kept.spikes:
        values["spike_times"] = np.where(ran[:, None], report.spike_times, np.nan)
        result = np.where(ran & (report.spike_count > kept.spikes), Result.max_spikes, result)
    if kept.states or kept.measures:
        more, traced = kept.run(trial, columns, job.limits, rows, job.layout.threads)
        values |= more
        result = np.where(ran & (traced != Result.ok), traced, result)
    return values | {"result": result}
