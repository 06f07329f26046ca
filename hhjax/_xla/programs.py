"""The library's own compiled programs, found by what they compute: in memory, on disk, or anew.

JAX's caches go by the identity of a Python function, and so miss a change in what it reads. They
also need the whole program traced before they can look it up.
"""

import collections
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import version

from .._util import workers
from .._util.arrays import real
from .._util.collector import without_collection
from . import cache
from .fingerprint import Fingerprint

_CPU_OPTIONS = {
    # LLVM's highest level takes a third longer over a sweep, and the code is no faster.
    "xla_backend_optimization_level": 2,
    # LLVM uses only half of an AVX-512 register unless asked, and lanes run twice as fast on all.
    "xla_cpu_prefer_vector_width": 512,
    # The older emitters compile in two thirds of the time, and their code is no slower.
    "xla_cpu_use_fusion_emitters": False,
    # These passes copy a loop's body over and over for each loop around it. That is a third of the
    # compile time, and LLVM makes the same improvements later.
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    ),
}
# Each holds a few megabytes, and many of the operating system's memory maps.
_MOST_IN_MEMORY = 96

_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
# Threads that meet a new program together would each compile it.
_finding = threading.RLock()


@functools.cache
def _surroundings() -> str:
    """All else that a program depends on: this library's source, the compiler and the processor."""
    found = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        found.update(file.read_bytes())
    processor = [platform.node(), platform.processor()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        kinds = ("flags", "model name", "Features", "CPU part")
        processor = [line for line in lines if line.startswith(kinds)] or processor
    versions = (jax.__version__, version.__version__, np.__version__, platform.python_version())
    return repr((found.hexdigest(), versions, processor, os.getenv("XLA_FLAGS")))


def _load(name: str, device: Any) -> Any:
    if (data := cache.read(name)) is None:
        return None
    if b"lapack" in data:  # JAX links its LAPACK routines only when it first lowers a call of one.
        jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(data)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    return None


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """The options only save time, and a later XLA may have dropped any of them."""
    try:
        jax.jit(lambda x: x + 1).lower(np.float32(0)).compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def _compile(
    function: Callable[..., Any], shapes: list[Any], donated: Sequence[int], to_keep: bool
) -> Any:
    flags, on_cpu = os.getenv("XLA_FLAGS", ""), workers.devices()[0].platform == "cpu"
    options = {name: x for name, x in _CPU_OPTIONS.items() if on_cpu and name not in flags}

    def hhjax(*arrays: Any) -> list[Any]:
        return list(function(*arrays))

    if to_keep:
        # A program from JAX's own cache is written out without its machine code, and fails only
        # when the copy is run. Under a new name it is never found there.
        hhjax.__name__ += f"_{uuid.uuid4().hex}"
    with jax.core.eval_context(), jax.disable_jit(False), without_collection():
        lowered = jax.jit(hhjax, donate_argnums=donated).lower(*shapes)
        try:
            return lowered.compile(options)
        except (jax.errors.JaxRuntimeError, ValueError, TypeError):
            accepted = {name: x for name, x in options.items() if _is_accepted(name, x)}
            if not options:
                raise
            return lowered.compile(accepted if accepted != options else {})


def call(
    mark: Fingerprint,
    settings: Hashable,
    function: Callable[..., Sequence[Any]],
    arrays: Sequence[Any],
    donated: Sequence[int] = (),
) -> list[Any]:
    """`function(*arrays)` on the default device. It may depend on `mark` and `settings` alone."""
    device, shapes = workers.devices()[0], tuple((x.shape, x.dtype) for x in arrays)
    products = getattr(jax.config, "jax_default_matmul_precision", None)
    key = (mark, settings, shapes, real(), products, device)
    with _finding:
        if key not in _programs:
            text = repr((key, _surroundings(), device.device_kind, device.client.platform_version))
            name = hashlib.sha256(text.encode()).hexdigest()
            portable = mark.portable and " at 0x" not in text
            if not portable or (program := _load(name, device)) is None:
                place = jax.sharding.SingleDeviceSharding(device)
                like = [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes]
                to_keep = portable and cache.is_open()
                program = _compile(function, like, donated, to_keep)
                if to_keep:
                    with contextlib.suppress(Exception):  # Not every back end can write one out.
                        cache.write(name, pickle.dumps(serialize_executable.serialize(program)))
            _programs[key] = program
            if len(_programs) > _MOST_IN_MEMORY:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        program = _programs[key]
    with jax.core.eval_context():
        return program(*arrays)
