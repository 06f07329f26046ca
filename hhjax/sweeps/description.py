"""What a sweep says about itself, and how two such descriptions differ."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import __version__
from .._util.values import on_device
from ..engine.jobs import Limits
from ..experiment.stimulus import kind_name
from ..experiment.trial import ParameterRef, Trial, followers, pinned, read, write
from ..models.base import Model, checked_resets, parameters
from .design import Design

# Points at which the equations are sampled, and how well two samples of one function agree.
_SAMPLES = 48
_AGREEMENT = {"float64": 1e-9, "float32": 1e-3}
# Raised whenever the readers of model files come to write the same equations another way.
_READER = 2


def _digest(text: str, arrays: Any) -> str:
    found = hashlib.sha256(text.encode())
    for array in arrays:
        found.update(np.asarray(array, "<f8").tobytes())
    return found.hexdigest()[:32]


def _tables(module: Any) -> dict[str, str]:
    """A digest of the arrays that have no name, such as a waveform's samples."""
    arrays = [leaf for leaf in jax.tree.leaves(module) if eqx.is_array(leaf) and leaf.ndim]
    return {"arrays": _digest("", arrays)} if arrays else {}


def attributes(trial: Trial, plan: Design, limits: Limits) -> dict[str, Any]:
    """The dataset's attributes, in types that every file format holds. A swept number is null."""
    varied, model = {axis.ref for axis in plan.axes}, trial.model

    def values(owner: Any, fields: Any, position: int = 0) -> dict[str, float | None]:
        places = (ParameterRef(owner, field, position) for field in fields)
        return {p.field: None if p in varied else float(read(trial, p)) for p in places}

    stimuli = [
        {"kind": kind_name(part), "name": part.name}
        | values("stimulus", part.values(), i)
        | _tables(part)
        | ({"of": "burst"} if part.in_bursts else {})
        for i, part in enumerate(trial.parts)
    ]
    varied |= {start for ref in varied for start in followers(trial, ref)}
    starts = [values("y0", [name], i) for i, name in enumerate(model.state_names)]
    experiment = {
        "parameters": values("model", parameters(model)) | _tables(model),
        "spike_level": float(model.spike_level),
        "stimuli": stimuli,
        "probe": trial.probe_index,
        "y0": {name: value for start in starts for name, value in start.items()},
        **values("trial", ("t0", "t1")),
    }
    return {
        "hhjax_version": __version__,
        "model": type(model).__name__,
        "trial": json.dumps(experiment),
        "axes": json.dumps({"names": [axis.name for axis in plan.axes], "grid": plan.grid}),
        "rtol": float(limits.rtol),
        "t_max": "default" if np.isnan(limits.t_max) else float(limits.t_max),
        "max_steps": int(limits.max_steps),
        "precision": str(jnp.result_type(float)),
    }


def program_digest(traced: Any) -> str:
    """A digest of a closed jaxpr. It can be compared only under one version of JAX and hhjax."""
    text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)|name=\S+", "", str(traced.jaxpr))
    return _digest(text, traced.consts)


def _scattered(count: int, width: int) -> np.ndarray:
    """Numbers in (-1, 1) that look random, and depend on no library's generator."""
    return (
        2 * np.modf(np.sqrt(2) * np.arange(1.0, count * width + 1) ** 2)[0].reshape(count, -1) - 1
    )


def _samples(trial: Trial, places: list[ParameterRef]) -> tuple[Any, Any]:
    """The rates at fixed points round the model's own start, and their closed jaxpr."""
    start = np.asarray(trial.model.initial_state, float)
    usual = np.array([*(read(trial, place) for place in places), *start, 1.0, 0.0])
    noise = _scattered(_SAMPLES, usual.size)
    reach = np.geomspace(0.02, 1, _SAMPLES)[:, None]
    # A zero is moved too, or it would hide the term that it multiplies.
    points = usual + reach * noise * np.where(usual == 0, 1.0, usual)
    points[:, -1] = np.geomspace(1e-2, 1e5, _SAMPLES)

    def rates(point: Any) -> Any:
        changed = write(on_device(trial), dict(zip(places, point, strict=False)))
        model: Model = changed.model
        at = (point[-1], point[len(places) : -2], point[-2])
        found, resets = jnp.asarray(model.vector_field(*at)), checked_resets(model, *at)
        return jnp.hstack([found, *jax.tree.leaves(resets)]) if resets else found

    points = jnp.asarray(points, float)
    return np.asarray(jax.jit(jax.vmap(rates))(points), float), jax.make_jaxpr(rates)(points[0])


def equations(trial: Trial, plan: Design, ts: Any, measures: Any) -> str:
    """What tells these equations and measures from others.

    The digests see every change, but also any change in how JAX writes a program down. The sampled
    rates are what is left to compare after an upgrade.
    """
    swept = [axis.ref for axis in plan.axes if axis.ref.owner == "model"]
    trial = write(pinned(trial), dict.fromkeys(swept, np.float64(1)))
    rates, traced = _samples(
        trial, [ParameterRef("model", name) for name in parameters(trial.model)]
    )
    reader = f", reader {_READER}" if trial.model._traits.from_file else ""
    return json.dumps({
        "traced_by": f"jax {jax.__version__}, hhjax {__version__}{reader}",
        "vector_field": program_digest(traced),
        "measures": measures and program_digest(measures),
        "ts": None if ts is None else _digest("", [ts]),
        "rates": [float(x) if np.isfinite(x) else None for x in rates.ravel()],
    })  # fmt: skip


def _unequal(name: str, there: Any, here: Any) -> Iterator[str]:
    if isinstance(there, list) and isinstance(here, list) and name == "stimuli":
        if len(there) != len(here):
            yield f"it has {len(there)} stimuli, not {len(here)}"
        for i, (a, b) in enumerate(zip(there, here, strict=False)):
            yield from _unequal(f"stimulus {i + 1}", a, b)
    elif isinstance(there, dict) and isinstance(here, dict):
        for key in there | here:
            label = key if name in ("trial", "parameters") else f"{name} {key}"
            yield from _unequal(label, there.get(key, "absent"), here.get(key, "absent"))
    elif there != here and name.endswith("arrays"):
        yield f"its {name} hold other numbers"
    elif there != here and None not in (there, here):  # A swept number shows in the axes.
        yield f"its {name} is {there}, not {here}"


def _same_rates(there: Any, here: Any, precision: str) -> bool:
    a, b = np.array(there, float), np.array(here, float)
    return a.shape == b.shape and np.allclose(a, b, _AGREEMENT[precision], 0, equal_nan=True)


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """In words, how the sweep with the `stored` attributes is not the `wanted` one."""
    found = []
    for name in ("model", "precision", "rtol", "t_max", "max_steps"):
        found += _unequal(name, stored[name], wanted[name])
    if ("search" in stored) != ("search" in wanted):
        return [f"it was written by {'threshold_sweep' if 'search' in stored else 'sweep'}"]
    for name in filter(wanted.get, ("axes", "trial", "search")):
        found += _unequal(name, json.loads(stored[name]), json.loads(wanted[name]))
    there, here = json.loads(stored["equations"]), json.loads(wanted["equations"])
    if there["ts"] != here["ts"]:
        found.append("its ts are other times")
    if found:
        return found
    comparable = there["traced_by"] == here["traced_by"]
    rewritten = comparable and there["vector_field"] != here["vector_field"]
    if rewritten or not _same_rates(there["rates"], here["rates"], wanted["precision"]):
        found.append("its model has other equations")
    if there["measures"] != here["measures"]:
        found.append(
            "its measures are other functions"
            if comparable
            else f"its measures cannot be compared with these: it was begun on {there['traced_by']}"
        )
    return found
