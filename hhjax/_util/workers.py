"""Work shared among all cores and devices. XLA releases the GIL, so threads are enough."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Job = TypeVar("Job")
T = TypeVar("T")


def count() -> int:
    """How many jobs can run at once."""
    devices = jax.local_device_count()
    if jax.default_backend() != "cpu":
        return devices
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return max(devices, len(usable) if usable else os.cpu_count() or 1)


def share(
    work: Callable[[Job, Callable[[int], Any]], T],
    jobs: Sequence[Job],
    report: Callable[[int], Any] = lambda amount: None,
    *,
    threads: int | None = None,
) -> list[T]:
    """`work(job, advance)` for each job, in so many `threads` or in as many as can run.

    A job calls `advance` after each piece of work, and that goes to `report`. The others wait for
    the first job's first call, so that what they all need is compiled once. After an error or
    Ctrl-C, `advance` ends the job.
    """
    compiled, stopped = threading.Event(), threading.Event()

    def advance(amount: int) -> None:
        compiled.set()
        report(amount)
        if stopped.is_set():
            raise CancelledError

    def run(index: int) -> T:
        if index:
            compiled.wait()
        device = free.get()
        try:
            with jax.default_device(device):
                return work(jobs[index], advance)
        finally:
            free.put(device)
            compiled.set()

    # Naming the only device would make each program compile a second time.
    devices, free = jax.local_devices(), queue.SimpleQueue()
    for i in range(count()):
        free.put(devices[i % len(devices)] if len(devices) > 1 else None)

    pool = ThreadPoolExecutor(min(threads or count(), count()))
    try:
        return list(pool.map(run, range(len(jobs))))
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
