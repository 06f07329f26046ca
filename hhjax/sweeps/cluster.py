"""Blocks spread over a Dask cluster. Results come back to the caller, so workers need no disk."""

import functools
import itertools
import pickle
from collections.abc import Generator, Iterable
from typing import Any

import jax
import numpy as np

from .._util import extras
from .._util.errors import Error, InputError, Result
from . import blocks
from .design import Block, Design
from .shortcuts import Columns

# Blocks under way for each thread of the cluster. More would only sit in memory.
_AHEAD = 2


def _distributed() -> Any:
    return extras.require("distributed", "cluster", "client=")


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        return _distributed().Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


def threads(client: Any) -> int:
    """How many blocks the cluster can run at once. One that is still starting counts as one."""
    if not isinstance(client, _distributed().Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Make a new one.")
    return max(sum(client.nthreads().values()), 1)


# One copy for each worker, since a model's class and a measure compile by their identity.
_unpack = functools.lru_cache(maxsize=2)(pickle.loads)


def _compute(packed: bytes, double: bool, columns: Columns) -> dict[str, np.ndarray]:
    # A worker that was started elsewhere has its own environment.
    jax.config.update("jax_enable_x64", double)
    return blocks.compute(_unpack(packed), columns)


def compute(
    client: Any, job: blocks.Job, plan: Design, todo: Iterable[Block]
) -> Generator[tuple[Block, dict[str, np.ndarray]], None, None]:
    """Each block with its variables, in the order in which they finish."""
    distributed, cloudpickle = _distributed(), extras.require("cloudpickle", "cluster", "client=")
    try:
        packed = cloudpickle.dumps(job._replace(layout=job.layout._replace(threads=1)))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The model or a measure cannot be sent to a worker: {error}.") from error
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    waiting, running, finishing = iter(todo), {}, distributed.as_completed()

    def submit() -> None:
        for block in itertools.islice(waiting, max(_AHEAD * threads(client) - len(running), 0)):
            future = client.submit(_compute, packed, double, plan.columns(block), pure=False)
            running[future] = block
            finishing.add(future)

    try:
        submit()
        for future in finishing:
            try:
                values = future.result()
            except distributed.KilledWorker as error:
                raise Error(
                    "A block has brought down several workers, perhaps for lack of memory: "
                    f"{error}",
                    Result.pending,
                ) from error
            block = running.pop(future)
            future.release()
            submit()
            yield block, values
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
