"""Blocks spread over a Dask cluster. Results come back to the caller, so workers need no disk."""

import contextlib
import itertools
import pickle
import sys
import sysconfig
from collections.abc import Generator, Iterable
from typing import Any

import jax
import numpy as np

from .._util import extras
from .._util.errors import Error, InputError, Result
from .._xla.fingerprint import fingerprint
from ..engine import cell
from ..experiment.trial import Columns
from . import blocks
from .design import Block, Design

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


def _meaning(task: blocks.Task) -> str | None:
    """What the equations and the measures compute, if two processes can compare that."""
    own, kept = cell.read(task.trial.model)[0].mark, task.recording
    measures = fingerprint(kept.probe(task.trial)[1] if kept.measures else None)
    return own.digest + measures.digest if own.portable and measures.portable else None


def _pack(task: blocks.Task) -> bytes:
    """The user's own modules go by value, since a worker's copy of one may be out of date."""
    cloudpickle = extras.require("cloudpickle", "cluster", "client=")
    installed = tuple(sysconfig.get_paths()[kind] for kind in ("stdlib", "purelib", "platlib"))
    skipped = {*cloudpickle.list_registry_pickle_by_value(), __name__.partition(".")[0]}
    with contextlib.ExitStack() as stack, contextlib.suppress(Exception):
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__") or installed[0]
            own = not file.startswith(installed) and "-packages" not in file
            if own and module.__name__ == name and not skipped & {name, name.partition(".")[0]}:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(task)
    try:
        return cloudpickle.dumps(task)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The model or a measure cannot be sent to a worker: {error}.") from error


def _compute(packed: bytes, meaning: str | None, double: bool, columns: Columns) -> dict[str, Any]:
    # A worker that was started elsewhere has its own environment.
    with jax.enable_x64(double):
        task = pickle.loads(packed)
        if _meaning(task) != meaning:
            raise Error(
                "On a worker, the model or a measure computes something else than it does here. "
                "Give the workers the same code and the same version of JAX, and restart them."
            )
        return blocks.compute(task, columns)


def compute(
    client: Any, task: blocks.Task, plan: Design, todo: Iterable[Block]
) -> Generator[tuple[Block, dict[str, np.ndarray]], None, None]:
    """Each block with its variables, in the order in which they finish."""
    task = task._replace(layout=task.layout._replace(threads=1))
    distributed, sent = _distributed(), (_pack(task), _meaning(task))
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    waiting, running, finishing = iter(todo), {}, distributed.as_completed()

    def submit() -> None:
        for block in itertools.islice(waiting, max(_AHEAD * threads(client) - len(running), 0)):
            future = client.submit(_compute, *sent, double, plan.columns(block), pure=False)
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
