"""Jobs in, runs out: the driver on every core or device, or inside a user's own program.

A direct call watches more than it was asked to, in buffers of fixed sizes, so that few programs
serve every call. Under `jit` the program is cut to fit.
"""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util import workers
from .._util.arrays import distinct, join, length, namespace, pack, real, room_for, take, unpack
from .._util.values import as_count
from .._xla import kernel, programs, rowwise
from . import driver
from .cell import Cell
from .chunk import Plan
from .driver import Record
from .jobs import Job, Table
from .samples import Room

# Lanes on a core, as one kernel and as many; and on an accelerator.
_KERNEL_LANES, _PLAIN_LANES, _DEVICE_LANES = 32, 64, 32768
# Steps between two looks at a single lane, at a core's lanes, and at an accelerator's.
_SINGLE_CHUNK, _CPU_CHUNK, _DEVICE_CHUNK = 64, 24, 32
# Fewer jobs than this do not repay compiling a program with lanes.
_MANY = 64
# The least sizes of a direct call's table and tape, and of its queue in lanes and in one.
_TABLE, _TAPE, _QUEUE, _SINGLE_QUEUE = 2**18, 2**22, 2048, 32


class Traces(NamedTuple):
    spike_times: Float[Any, "job spike"]
    """Padded with NaN."""
    samples: Float[Any, "job time column"]
    """The time, and then the state. Those beyond a record's `sampled` mean nothing."""


class Runs(NamedTuple):
    record: Record
    traces: Traces
    change: Traces | None
    """The traces' tangents."""


class Layout(NamedTuple):
    """How the work is cut up. It changes the speed, and the results only within their tolerance."""

    lanes: int | None = None
    """By default, one for a few jobs and the platform's number for many."""
    chunk: int | None = None
    threads: int | None = None

    def for_batch(self, count: int) -> "Layout":
        """With the lanes fixed, for work that begins with so many jobs."""
        return self._replace(lanes=self.lanes or (1 if count < _MANY else _usual_lanes(_on_cpu())))


def _usual_lanes(on_cpu: bool) -> int:
    if text := os.getenv("HHJAX_LANES"):
        return as_count("HHJAX_LANES", int(text) if text.isdecimal() else text)
    if not on_cpu:
        return _DEVICE_LANES
    return _KERNEL_LANES if kernel.is_available() else _PLAIN_LANES


def _on_cpu() -> bool:
    return workers.devices()[0].platform == "cpu"


def in_lanes(lanes: int | None = None, chunk: int | None = None) -> Layout:
    """The layout of a sweep, with a user's overrides."""
    lanes = _usual_lanes(_on_cpu()) if lanes is None else as_count("lanes", lanes)
    return Layout(lanes, None if chunk is None else as_count("chunk", chunk))


def queue_length(lanes: int) -> int:
    """The most jobs in one call of a program."""
    return _SINGLE_QUEUE if lanes == 1 else max(_QUEUE, 8 * lanes)


@functools.lru_cache(maxsize=8)
def _padded(table: bytes, kind: np.dtype, device: Any) -> Array:
    entries = np.frombuffer(table, kind)
    with jax.core.eval_context():
        return jax.device_put(
            np.pad(entries, (0, room_for(entries.size, _TABLE) - entries.size)), device
        )


# Tapes of the usual size are used again, since clearing one takes longer than a short run.
_spare_tapes: dict[Any, list[Array]] = {}


@dataclasses.dataclass(frozen=True)
class Runner:
    """What is kept of the runs of one cell, and the room for their traces."""

    cell: Cell
    outcome: bool = False
    tangent: bool = False
    room: Room = Room(0, 0)  # noqa: RUF009
    layout: Layout = Layout()  # noqa: RUF009
    solver: Any = None

    def __call__(self, jobs: Job, table: Table) -> Runs:
        return rowwise.apply(self, jobs, table)

    def but(self, **fields: Any) -> "Runner":
        return dataclasses.replace(self, **fields)

    @property
    def _places(self) -> tuple[Any, Any]:
        return self.room.places(self.cell.size, self.tangent)

    def blank(self) -> Runs:
        shapes = ((self.room.spikes,), (self.room.samples, 1 + self.cell.size))
        traces = Traces(*(np.zeros(shape, real()) for shape in shapes))  # pyright: ignore
        record = driver.blank(self.cell, self.tangent)
        return Runs(record, traces, traces if self.tangent else None)

    def _plan(self, lanes: int, on_cpu: bool, slots: int) -> Plan:
        lanes = 1 if self.solver else lanes
        usual = _DEVICE_CHUNK if not on_cpu else _SINGLE_CHUNK if lanes == 1 else _CPU_CHUNK
        chunk = self.layout.chunk or usual
        fits = on_cpu and not self.solver and kernel.fits(lanes * max(slots, chunk, self.cell.size))
        watchers = (self.outcome, self.tangent, any(self.room))
        return Plan(self.cell, lanes, chunk, *watchers, on_cpu, fits, self.solver)

    def _read(self, records: Any, tape: Any) -> Runs:
        """The runs of as many jobs as there are `records`."""
        xp, count, (head, whole) = namespace(records), len(records[0]), self._places
        record = unpack(records, driver.blank(self.cell, self.tangent))
        tape, kinds, width = (
            tape[: count * whole].reshape(count, whole),
            1 + self.tangent,
            1 + self.cell.size,
        )
        times = tape[:, :head].reshape(count, self.room.spikes, kinds)
        rows = tape[:, head:].reshape(count, (whole - head) // (kinds * width), kinds, width)
        spiked = np.arange(self.room.spikes) < record.report.spike_count[:, None]
        traces = [
            Traces(xp.where(spiked, times[..., i], fill), rows[:, : self.room.samples, i].copy())
            for i, fill in enumerate((np.nan, 0.0)[:kinds])
        ]
        return Runs(record, traces[0], traces[1] if self.tangent else None)

    def stage(self, jobs: Job, table: Table, platform: str | None) -> Runs:
        count, on_cpu = length(jobs), platform == "cpu"
        lanes = min(count, self.layout.lanes or _usual_lanes(on_cpu))
        plan = self._plan(lanes, on_cpu, jobs.form.kind.shape[1])
        # The tape must have room for a block of samples, even if none is written.
        tape = jnp.zeros(max(count * self._places[1], Room(1, 1).places(self.cell.size, True)[1]))
        like = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), jobs)
        queue = [jnp.asarray(x) for x in pack(jobs)]
        return self._read(*driver.drive(plan, like, queue, count, table, self.room, tape))

    def compute(self, jobs: Job, table: Table) -> Runs:
        """Jobs that are alike are run once."""
        if length(jobs) > 1:
            rows, index = distinct(jobs)
            if len(rows) < len(index):
                return take(self._compute(take(jobs, rows), table), index)
        return self._compute(jobs, table)

    def _compute(self, jobs: Job, table: Table) -> Runs:
        count, on_cpu, whole = length(jobs), _on_cpu(), self._places[1]
        plan = self._plan(self.layout.for_batch(count).lanes or 1, on_cpu, jobs.form.kind.shape[1])
        if on_cpu and not (self.solver or self.cell.gauged):
            traces = plan.traces or not plan.tangent
            plan = dataclasses.replace(
                plan, traces=traces, outcome=self.outcome or not (plan.tangent and traces)
            )
        capacity, size = queue_length(plan.lanes), room_for(whole, _TAPE) if plan.traces else 1
        threads = min(self.layout.threads or workers.count(), -(-count // (plan.lanes + 1)))
        most = min(capacity, size // whole) if whole else capacity
        calls = max(threads * -(-count // (most * threads or 1)), 1)
        like, packed = take(jobs, 0), pack(jobs)

        def program(floats: Array, wholes: Array, sizes: Array, table: Array, tape: Array) -> Any:
            room = Room(sizes[1], sizes[2])
            records, tape = driver.drive(plan, like, (floats, wholes), sizes[0], table, room, tape)
            return *records, tape

        def work(call: int) -> Runs:
            # Every `calls`-th job, so that slow regions of a grid are shared out.
            shares, device = [x[call::calls] for x in packed], workers.devices()[0]
            queue = [np.zeros((capacity, x.shape[1]), x.dtype) for x in shares]
            for padded, share in zip(queue, shares, strict=True):
                padded[: len(share)] = share
            spare = _spare_tapes.setdefault((size, real(), device), []) if size <= _TAPE else []
            try:
                tape = spare.pop()
            except IndexError:
                tape = np.zeros(size, real())
            sizes = np.array([len(shares[0]), *self.room], np.int32)
            arrays = [*queue, sizes, _padded(table.tobytes(), table.dtype, device), tape]
            *records, tape = programs.call(self.cell.mark, plan, program, arrays, donated=[4])
            records = [np.asarray(x)[: sizes[0]].copy() for x in records]
            runs = self._read(records, np.asarray(tape) if whole else np.zeros(0, real()))
            spare.append(tape)
            return runs

        parts = workers.share(work, range(min(calls, count)), threads)
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.arange(count) % calls, kind="stable")
        return take(join(parts), np.argsort(order))
