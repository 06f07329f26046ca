"""Work shared among all cores and devices. XLA releases the GIL, so threads are enough."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .arrays import real

Job = TypeVar("Job")
T = TypeVar("T")


def count() -> int:
    """How many jobs can run at once."""
    if devices()[0].platform != "cpu":
        return len(devices())
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return max(len(devices()), len(usable) if usable else os.cpu_count() or 1)


def devices() -> list[Any]:
    """The one that the user has chosen, or else all of them."""
    chosen = getattr(jax.config, "jax_default_device", None)
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def share(
    work: Callable[[Job], T],
    jobs: Sequence[Job],
    threads: int | None = None,
    stop: threading.Event | None = None,
) -> list[T]:
    """`work(job)` for each job, in so many `threads` or in as many as can run.

    Each thread has a default device of its own. An error or Ctrl-C drops the jobs not yet begun,
    and sets `stop` for those under way.
    """
    threads = min(threads or count(), count(), len(jobs))
    if threads <= 1:
        return [work(job) for job in jobs]
    usable, free, double = devices(), queue.SimpleQueue(), real() == np.float64
    for i in range(threads):
        free.put(usable[i % len(usable)])

    def run(job: Job) -> T:
        device = free.get()
        try:
            with jax.default_device(device), jax.enable_x64(double):
                return work(job)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, jobs))
    finally:
        if stop:
            stop.set()
        pool.shutdown(cancel_futures=True)
