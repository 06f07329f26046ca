"""Rows of numbers in, outcomes out: the compiled lanes, on every core."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._util import workers
from .._util.errors import Result
from .._util.values import as_count, take
from .._xla.compiling import OPTIONS
from ..engine import monitor, protocol
from ..engine.attractor import Attractor
from ..experiment.trial import ParameterRef, Trial, anonymous, read, references, write
from ..solver.lanes import Worker, work_through


class Layout(NamedTuple):
    """How the work is cut up. It changes the speed, and the results only within their tolerance."""

    lanes: int
    chunk: int
    """Steps between looks at the lanes."""
    queue: int
    """Trials in one call of the compiled loop."""
    threads: int = 1
    spikes: int = 0
    """The room for each trial's spike times."""


_CPU = Layout(lanes=32, chunk=24, queue=4096)
_ACCELERATOR = Layout(lanes=32768, chunk=32, queue=262144)


def choose_layout(lanes: int | None = None, chunk: int | None = None) -> Layout:
    """The backend's layout, with a user's overrides."""
    layout = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
    layout = layout._replace(threads=workers.count())
    if lanes is None and (text := os.getenv("HHJAX_LANES")):
        lanes = as_count("HHJAX_LANES", int(text) if text.isdecimal() else text)
    if lanes is not None:
        lanes = as_count("lanes", lanes)
        layout = layout._replace(lanes=lanes, queue=max(layout.queue, 8 * lanes))
    return layout if chunk is None else layout._replace(chunk=as_count("chunk", chunk))


def length(columns: Mapping[ParameterRef, np.ndarray]) -> int:
    return len(next(iter(columns.values())))


class Rows(NamedTuple):
    """What is known of each trial after its run."""

    result: Any
    attractor: Attractor
    report: monitor.Report


def _program(static: Any, arrays: Any, queue: Any, count: Any, limits: Any, layout: Layout) -> Rows:
    template = protocol.on_device(eqx.combine(arrays, static))
    shape, places = protocol.structure(template), references(template)

    def trial(job: Any) -> Trial:
        return write(template, dict(zip(places, job, strict=True)))

    worker = Worker(
        begin=lambda job: monitor.begin(trial(job), limits, spikes=layout.spikes),
        advance=lambda job, run: monitor.advance(
            trial(job), run, limits, shape, layout.chunk, alone=False
        ),
        service=lambda job, run: monitor.judge(trial(job), run),
        busy=monitor.is_moving,
        done=lambda run: run.result != Result.pending,
        answer=lambda job, run: Rows(run.result, run.attractor, run.report),
        simple=shape.simple,
    )
    return work_through(worker, list(queue), count, layout.lanes)


_compiled = jax.jit(_program, static_argnums=(0, 5), compiler_options=OPTIONS)
# Threads that meet a new program together would each compile it.
_compiling = threading.Lock()


def concatenate(
    trial: Trial, *tables: Mapping[ParameterRef, np.ndarray]
) -> dict[ParameterRef, np.ndarray]:
    """The rows of several tables. Where one lacks a column, it has the trial's own value."""

    def column(part: Mapping[ParameterRef, np.ndarray], place: ParameterRef) -> np.ndarray:
        return part[place] if place in part else np.full(length(part), read(trial, place))

    places = {place for part in tables for place in part}
    return {place: np.concatenate([column(part, place) for part in tables]) for place in places}


def table(trial: Trial, columns: Mapping[ParameterRef, np.ndarray]) -> np.ndarray:
    """Every number of every trial, with one row for each of the trial's `references`."""
    places = references(trial)
    numbers = np.empty((len(places), length(columns)), jnp.result_type(float))
    for row, place in zip(numbers, places, strict=True):
        row[:] = columns[place] if place in columns else read(trial, place)
    return numbers


def run(
    trial: Trial, columns: Mapping[ParameterRef, np.ndarray], limits: monitor.Limits, layout: Layout
) -> Rows:
    """Run the trial once for each row of `columns`.

    Every number of the trial goes into the queue, varied or not, and the queue has a fixed length.
    So one compilation serves any names, values and size.
    """
    size, numbers = length(columns), table(trial, columns)
    arrays, static = eqx.partition(anonymous(trial), eqx.is_array)
    threads = min(layout.threads, -(-size // layout.lanes))
    calls = threads * -(-size // (threads * layout.queue))
    layout = layout._replace(threads=1)

    def work(call: int, advance: Callable[[int], Any]) -> Rows:
        # Every `calls`-th row, so that slow regions of a grid are shared out.
        share = numbers[:, call::calls]
        count = np.int32(share.shape[1])
        queue = np.pad(share, ((0, 0), (0, layout.queue - int(count))))
        if not call:  # An empty queue compiles the loop, and lets the other threads start.
            with _compiling:
                _compiled(static, arrays, queue, np.int32(0), limits, layout)
        advance(0)
        rows = jax.device_get(_compiled(static, arrays, queue, count, limits, layout))
        return take(rows, slice(count))

    def interleave(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((size, *parts[0].shape[1:]), parts[0].dtype)
        for call, part in enumerate(parts):
            whole[call::calls] = part
        return whole

    return jax.tree.map(interleave, *workers.share(work, range(calls), threads=threads))
