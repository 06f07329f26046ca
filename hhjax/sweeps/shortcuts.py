"""Work that many trials of a sweep have in common, done once before the trials themselves."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._util.errors import Result
from .._util.values import take
from .._xla.compiling import compiled
from ..engine import monitor, phase
from ..experiment.stimulus import PHASE_FIELDS
from ..experiment.trial import ParameterRef, Trial, read, write
from . import engine

# Cycles are timed in batches of this fixed size, so that a new size does not recompile.
_PHASE_BATCH = 64
# A lead-in is solved apart if it is this share of the trial, and serves this many trials or more.
_LEAST_LEAD, _LEAST_SHARING = 0.05, 4
# Rows of a list of trials from which that sharing is judged.
_SAMPLE = 4096

Columns = Mapping[ParameterRef, np.ndarray]

_T0, _T1 = ParameterRef("trial", "t0"), ParameterRef("trial", "t1")


class Lead(NamedTuple):
    """Trials that start later than they were asked to, and what happened before."""

    trial: Trial
    columns: Columns
    limits: monitor.Limits
    before: engine.Rows | None


def distinct(columns: Columns, places: list[ParameterRef]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of some of the columns, and which one each row is."""
    zeros = np.zeros(engine.length(columns))
    table = np.stack([zeros, *(columns[place] for place in places)], axis=1)
    rows, index = np.unique(table, axis=0, return_inverse=True)
    return rows[:, 1:], index.ravel()


@compiled
def _onsets(
    trial: Trial, places: tuple[ParameterRef, ...], rows: Any, limits: monitor.Limits
) -> Any:
    def onsets(row: Any) -> Any:
        changed = write(trial, dict(zip(places, row, strict=True)))
        return phase.onsets(changed, limits.rtol, limits.max_steps)

    return jax.vmap(onsets)(rows)


def timed(trial: Trial, columns: Columns, limits: monitor.Limits) -> tuple[Trial, Columns]:
    """The same trials with each `Phase` turned into a column of onsets."""
    positions = phase.phased(trial)
    if not positions:
        return trial, columns
    bearing = [place for place in columns if phase.bears_on_onsets(trial, place)]
    rows, index = distinct(columns, bearing)
    padded = rows[np.arange(-(-len(rows) // _PHASE_BATCH) * _PHASE_BATCH) % len(rows)]
    batches = np.split(padded, len(padded) // _PHASE_BATCH)
    times = np.concatenate([_onsets(trial, tuple(bearing), batch, limits) for batch in batches])
    places = [ParameterRef("stimulus", "onset", i) for i in positions]
    kept = {
        p: x for p, x in columns.items() if p.owner != "stimulus" or p.field not in PHASE_FIELDS
    }
    found = dict(zip(places, times[index].T, strict=True))
    return write(trial, dict.fromkeys(places, trial.t0)), kept | found


def _varied(trial: Trial, columns: Columns) -> set[int]:
    """The stimuli that differ from trial to trial."""
    return {p.position for p in columns if p.owner == "stimulus"} | {*phase.phased(trial)}


def fork(trial: Trial, axes: Columns, grid: bool) -> float:
    """The time up to which trials of one cell agree, if that is worth solving apart; else NaN."""
    varied = _varied(trial, axes)
    if not varied or _T0 in axes or _T1 in axes:
        return np.nan
    fields = {i: "after" if i in phase.phased(trial) else "onset" for i in varied}
    starts = [ParameterRef("stimulus", field, i) for i, field in fields.items()]
    times = np.hstack([axes.get(place, read(trial, place)) for place in starts])
    time = np.min(times, initial=np.inf, where=np.isfinite(times))
    if not _LEAST_LEAD < (time - trial.t0) / (trial.t1 - trial.t0) < 1:
        return np.nan
    if grid:
        sharing = math.prod(len(x) for place, x in axes.items() if place.owner == "stimulus")
    else:
        sample = {place: x[:_SAMPLE] for place, x in axes.items()}
        rows, index = distinct(sample, [place for place in axes if place.owner != "stimulus"])
        sharing = len(index) / len(rows)
    return time if sharing >= _LEAST_SHARING else np.nan


def lead_in(
    trial: Trial, columns: Columns, limits: monitor.Limits, layout: engine.Layout, fork: float
) -> Lead:
    """Solve the stretch before the `fork` once for each cell."""
    if np.isnan(fork):
        return Lead(trial, columns, limits, None)
    varied = _varied(trial, columns)
    onsets = [ParameterRef("stimulus", "onset", i) for i in range(len(trial.parts))]
    cells = [place for place in columns if place.owner != "stimulus"]
    rows, index = distinct(columns, cells)
    silenced = {}
    for i, onset in enumerate(onsets):
        if i in varied or read(trial, onset) > fork:
            silenced |= {onset: trial.t0, onset._replace(field="amplitude"): np.float64(0)}
    table = dict(zip(cells, rows.T, strict=True)) | {_T1: np.full(len(rows), fork)}
    found = engine.run(write(trial, silenced), table, limits._replace(t_max=fork), layout)
    before = take(found, index)
    states = [ParameterRef("y0", name, i) for i, name in enumerate(trial.model.state_names)]
    starts = dict(zip(states, before.report.final.T, strict=True))
    later = limits._replace(head_start=np.float64(fork - trial.t0))
    return Lead(write(trial, {_T0: fork}), {**columns, **starts}, later, before)


def rejoin(lead: Lead, after: engine.Rows) -> engine.Rows:
    """The whole trials, from what happened `after` the lead-in."""
    if lead.before is None:
        return after
    first, second = lead.before.report, after.report
    report = second._replace(
        spike_count=first.spike_count + second.spike_count,
        last_spike=np.fmax(first.last_spike, second.last_spike),
    )
    if first.spike_times is not None:
        both = np.concatenate([first.spike_times, second.spike_times], axis=1)
        report = report._replace(spike_times=np.sort(both)[:, : first.spike_times.shape[1]])
    failed = ~first.complete & (lead.before.result != Result.ok)
    return after._replace(result=np.where(failed, lead.before.result, after.result), report=report)
