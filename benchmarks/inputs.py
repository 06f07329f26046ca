"""Noise beside Brian2, and long recordings."""

import itertools
import tempfile
from typing import Any

import jax
import numpy as np

import hhjax as hh

from .harness import timed
from .peers import BRIAN_SQUID, SQUID_START

TRIALS = 10_000
# The standard error of a probability of a half, from so many trials.
ACCURACY = 0.5 / TRIALS**0.5
_BIAS, _NOISE, _TAU, _END = 7.0, 0.8, 2.0, 100.0
_NOISY = hh.Trial(
    hh.models.HodgkinHuxley(),
    hh.Step(_BIAS) + hh.Noise(_NOISE, 0, _END, _TAU, name="noise"),
    t1=_END,
    probe="noise",
)


def chance(rtol: float) -> float:
    """That the noise silences the axon."""
    return hh.switching_probability(_NOISY, repeats=TRIALS, rtol=rtol).probability.item()


def ours(exact: float) -> dict[str, Any]:
    for rtol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5):
        seconds, found = timed(lambda rtol=rtol: chance(rtol))
        if abs(found - exact) <= ACCURACY:
            return {"seconds": seconds, "setting": f"rtol {rtol:g}", "error": found - exact}
    raise RuntimeError("No tolerance was tight enough.")


def _in_brian2(samples: np.ndarray, method: str, step: float) -> tuple[float, float]:
    """The seconds, and the share that is silent from 35 to 60 ms after the noise."""
    import brian2 as b

    b.BrianLogger.log_level_error()
    with tempfile.TemporaryDirectory() as folder:
        b.set_device("cpp_standalone", directory=folder)
        b.device.reinit()
        b.device.activate(directory=folder)
        cells = b.NeuronGroup(
            TRIALS,
            BRIAN_SQUID,
            method=method,
            dt=step * b.ms,
            threshold="v >= -10",
            reset="last = t/ms",
        )
        cells.set_states({"v": -65, **SQUID_START})
        names = {"noise": b.TimedArray(samples, dt=_TAU / 16 * b.ms), "bias": _BIAS}
        cells.run_regularly("I = bias + noise(t, i)", dt=_TAU / 16 * b.ms)
        b.Network(cells).run((_END + 60) * b.ms, namespace=names)
        blown = not np.isfinite(cells.v[:]).all()
        return b.device._last_run_time, np.nan if blown else float(
            np.mean(cells.last[:] < _END + 35)
        )


def brian2(exact: float) -> dict[str, Any]:
    """Its fastest method. It is given the same noise, so its error is not one of sampling, and it
    spends no time on random numbers."""
    middles = np.arange(_TAU / 32, _END + _TAU, _TAU / 16)

    def noise(seed: Any) -> Any:
        return hh.Noise(_NOISE, 0, _END, _TAU, seed)(middles)

    samples, rungs = np.array(jax.lax.map(noise, np.arange(float(TRIALS))).T), []
    for method in ("rk2", "rk4"):
        for step in (_TAU / 16 / parts for parts in itertools.count(2)):
            seconds, found = _in_brian2(samples, method, step)
            if abs(found - exact) <= ACCURACY or step < 0.01:
                break
        rungs.append(
            {"seconds": seconds, "setting": f"{method} at {step:.3g} ms", "error": found - exact}
        )
    return min(rungs, key=lambda rung: (not abs(rung["error"]) <= ACCURACY, rung["seconds"]))


def recordings() -> dict[str, float]:
    """The seconds for 1 and 10 s at 20 kHz, and the compilations that the longer one needs."""
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.extend([event] * ("backend_compile" in event))
    )

    def seconds(length: float) -> float:
        times = np.arange(0, length, 0.05)
        samples = 8 + np.random.default_rng(0).normal(0, 2, times.size)
        trial = hh.Trial(hh.models.HodgkinHuxley(), hh.Waveform(times, samples), t1=length)
        return timed(lambda: hh.simulate(trial))[0]

    short, before = seconds(1e3), len(compiled)
    return {"short": short, "long": seconds(1e4), "first": before, "more": len(compiled) - before}
