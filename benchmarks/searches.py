"""Many thresholds at once, and the solves that one takes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hhjax as hh
from tests import hard_cells, random_cases

from .harness import peak_memory, timed
from .ours import PULSED

_MAP = {"onset": np.linspace(1600, 1920, 16), "duration": np.linspace(30, 60, 16)}


def _population(name: str) -> tuple[dict[str, np.ndarray], float]:
    """256 trials, and an amplitude that silences them all."""
    if name == "map":
        columns = map(np.ravel, np.meshgrid(*_MAP.values(), indexing="ij"))
        return dict(zip(_MAP, columns, strict=True)), 5.0
    noise = np.random.default_rng(0).uniform(-0.03, 0.03, (2, 256))
    return {"g_Ca": 65 * (1 + noise[0]), "g_K": 14 * (1 + noise[1])}, 20.0


def against_bisection(name: str) -> dict[str, Any]:
    """Seconds for the same six digits, by the gradient and by halving through `hh.sweep`."""
    cells, strongest = _population(name)

    def bisect() -> np.ndarray:
        low, width = np.zeros(256), strongest
        for _ in range(23):
            width /= 2
            runs = hh.sweep(PULSED, cells | {"amplitude": low + width}, grid=False, rtol=1e-8)
            low += width * (runs.switched.values != 1)
        return low + width / 2

    arguments = (PULSED, "amplitude", (0, strongest))
    seconds, found = timed(lambda: hh.threshold_sweep(*arguments, cells, grid=False))
    bisection, halved = timed(bisect, 2)
    values = found.value.values
    # Where a bracket holds several changes, the two may find different ones.
    agree = np.isclose(values, halved, rtol=2e-6, atol=0)
    if agree.sum() < 0.9 * np.isfinite(values).sum():
        raise RuntimeError(f"Only {agree.sum()} thresholds agree with bisection.")
    sample = np.flatnonzero(agree)[8::17]
    return {
        "sweep": seconds,
        "bisection": bisection,
        "curve": timed(lambda: hh.threshold_curve(*arguments, _MAP))[0] if name == "map" else None,
        "pulses": np.transpose([*cells.values()])[sample].tolist(),
        "values": values[sample].tolist(),
    }


def solves() -> list[list[int]]:
    drawn = [(trial, ends, 1e-8) for _, trial, ends in random_cases.cases(200, seed=2026)]
    hard = [(trial, ends, 1e-6) for trial, ends, _ in hard_cells.CASES.values()]
    return [
        [hh.threshold(trial, "amplitude", ends, rtol=rtol).solves for trial, ends, rtol in cases]
        for cases in (drawn, hard)
    ]


def stored(side: int) -> dict[str, float]:
    """`side` times 1,000 vibrissa thresholds into a store: seconds once compiled, and bytes."""
    trial = hh.Trial(hh.models.Vibrissa(g_Na=0, g_AHP=0), hh.Pulse(1, 1000, 100), t1=3000)
    axes = {
        "g_L": np.linspace(0.119, 0.121, side),
        "onset": np.linspace(800, 1200, 25),
        "duration": np.linspace(20, 200, 40),
    }
    hh.threshold_sweep(trial, "amplitude", (0, 3), {"onset": np.linspace(800, 1200, 64)})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "map.zarr"
        seconds, _ = timed(
            lambda: hh.threshold_sweep(trial, "amplitude", (0, 3), axes, store=path), 1
        )
    return {"seconds": seconds, "peak": peak_memory()}
