"""What a sweep keeps on request: spike times, traces, and a user's own measures of a run."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._util import workers
from .._util.errors import InputError, Result, unknown
from .._util.values import as_count, as_floats, enforce, evolve, take
from .._xla.compiling import compiled
from ..engine import attractor, monitor, protocol
from ..experiment.trial import ParameterRef, Trial, anonymous, read, references, write
from ..models.base import voltage_index
from ..trials.classify import outcome_of
from ..trials.run import Run, tracing
from ..trials.simulate import SPIKE_ROOM, sample_rules, simulate
from . import engine
from .shortcuts import Columns

# Trials that are traced in one call. A fixed number, so that a new size does not recompile.
_CPU_BATCH, _ACCELERATOR_BATCH = 16, 1024

Measures = Mapping[str, Callable[[Run], Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    states: tuple[str, ...] = ()
    """The states whose traces are kept."""
    spikes: int = 0
    """The room for spike times; zero if they are not kept."""
    ts: np.ndarray | None = None
    measures: Measures = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _measure(self) -> Callable[..., dict[str, Any]]:
        """Compiled anew for each sweep, as a measure may read values that have changed since."""
        return eqx.filter_jit(eqx.filter_vmap(self._measure_one, in_axes=(None, 0, 0, 0)))

    def _measure_one(self, trial: Trial, row: Any, solution: Any, outcome: Any) -> dict[str, Any]:
        own = _with_row(protocol.on_device(trial), row)
        run = Run(**vars(solution) | {"trial": own}, _classify=lambda: outcome)
        found = {}
        for name, function in self.measures.items():
            with tracing(f"The measure {name!r}"):
                value = function(run)
            if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
                raise InputError(f"The measure {name!r} must return a number or an array.")
            found[name] = jnp.asarray(value, float)
        return found

    def probe(self, trial: Trial, limits: monitor.Limits) -> tuple[dict[str, tuple[int, ...]], Any]:
        """Each measure's shape, and the closed jaxpr of them all."""
        row = np.array([read(trial, place) for place in references(trial)], jnp.result_type(float))
        solution = eqx.filter_eval_shape(_simulate_one, trial, row, self.ts, limits, self._room)
        outcome = jax.eval_shape(
            lambda y: outcome_of(trial, attractor.undecided(y), np.int32(0)), trial.y0
        )
        traced, shapes = jax.make_jaxpr(
            functools.partial(self._measure_one, trial), return_shape=True
        )(row, solution, outcome)
        return {name: shapes[name].shape for name in self.measures}, traced

    @property
    def _room(self) -> int:
        return max(self.spikes, SPIKE_ROOM)

    def run(
        self,
        trial: Trial,
        columns: Columns,
        limits: monitor.Limits,
        rows: engine.Rows,
        threads: int,
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The traces and measures of trials whose outcomes are `rows`, and how their runs ended."""
        size, names = engine.length(columns), trial.model.state_names
        batch = _CPU_BATCH if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
        table = engine.table(trial, columns).T
        outcomes = outcome_of(trial, rows.attractor, rows.result, np)
        plain = anonymous(trial)

        def work(start: int, advance: Callable[[int], Any]) -> Any:
            count = min(batch, size - start)
            picks = start + np.arange(batch) % count
            solutions = _simulate_batch(plain, table[picks], self.ts, limits, self._room)
            values = {}
            if self.measures:
                outcome = take(outcomes, picks)
                values = self._measure(trial, table[picks], solutions, outcome)
            ys, result, values = jax.device_get((solutions.ys, solutions.result, values))
            if not self.measures:  # A trace does not need the spike times.
                result = np.where(result == Result.max_spikes, Result.ok, result)
            for name, value in values.items():
                ok = (result == Result.ok).reshape(-1, *[1] * (value.ndim - 1))
                values[name] = np.where(ok, value, np.nan)
            values |= {trace_name(name): ys[..., names.index(name)].copy() for name in self.states}
            advance(count)
            return take((values, result), slice(count))

        parts = workers.share(work, range(0, size, batch), threads=threads)
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def trace_name(state: str) -> str:
    return f"{state}_trace"


def _with_row(trial: Trial, row: Any) -> Trial:
    return write(trial, dict(zip(references(trial), row, strict=True)))


def _simulate_one(trial: Trial, row: Any, ts: Any, limits: monitor.Limits, room: int) -> Any:
    own = _with_row(protocol.on_device(trial), row)
    solution = simulate(own, ts=ts, rtol=limits.rtol, max_steps=limits.max_steps, max_spikes=room)
    return evolve(solution, trial=None)


@compiled
def _simulate_batch(trial: Trial, table: Any, ts: Any, limits: monitor.Limits, room: int) -> Any:
    def one(row: Any) -> Any:
        return _simulate_one(trial, row, ts, limits, room)

    # Under `vmap` every trace is copied at every visit, which only an accelerator does for nothing.
    return jax.lax.map(one, table) if jax.default_backend() == "cpu" else jax.vmap(one)(table)


def recording(
    trial: Trial,
    varied: Sequence[ParameterRef],
    record: Sequence[str] | str | None,
    ts: Any,
    measure: Measures | None,
    max_spikes: int,
) -> Recording:
    """A user's requests, checked."""
    states = trial.model.state_names
    measure = {} if measure is None else measure
    if not isinstance(measure, Mapping) or not all(map(callable, measure.values())):
        raise InputError(
            'measure must map names to functions: {"peak": lambda run: run["V"].max()}.'
        )
    for name in measure:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"A measure's name must be one word, but is {name!r}.")
    if record is None:
        record = [states[voltage_index(trial.model)]] if ts is not None and not measure else ()
    names = [record] if isinstance(record, str) else list(record)
    for name in names:
        if name not in ("spike_times", *states):
            raise unknown("thing to record", name, ("spike_times", *states))
    kept = tuple(name for name in states if name in names)
    if ts is None and kept:
        raise InputError(f"A trace of {kept[0]} needs ts=, the times at which to sample it.")
    if ts is not None:
        ts = np.asarray(as_floats("ts", ts))
        if ts.ndim != 1 or not ts.size:
            raise InputError(f"ts must be a 1-D array of times, but has shape {ts.shape}.")
        if not kept and not measure:
            raise InputError("ts= is for traces and measures, and neither was asked for.")
        spans = {ParameterRef("trial", "t0"): -np.inf, ParameterRef("trial", "t1"): np.inf}
        enforce(sample_rules(write(trial, {p: x for p, x in spans.items() if p in varied}), ts))
    spikes = as_count("max_spikes", max_spikes) if "spike_times" in names else 0
    return Recording(kept, spikes, ts, dict(measure))
