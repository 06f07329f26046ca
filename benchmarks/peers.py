"""The other simulators on the workloads. Each is imported only in the process that times it."""

import math
import tempfile
import time
from typing import Any

import numpy as np

from .workloads import ACCURACY, RTOLS, WORKLOADS, error, ladder

# Fixed steps in ms, for the simulators that have no adaptive method.
_STEPS = (0.1, 0.08, 0.05, 0.04, 0.025, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.00025)
SQUID_START = {"m": 0.0529, "h": 0.5961, "n": 0.3177}


def _scn_rates(t: float, y: Any, g_Ca: float, g_Na: float) -> list[float]:
    V, m, h, n, r, f = y.tolist()
    exp = math.exp
    ionic = g_Na * m**3 * h * (V - 45) + 14 * n**4 * (V + 97) + (V + 29) / 11
    return [
        -(ionic + g_Ca * r * f * (V - 61)) / 5.7,
        (1 / (1 + exp(-(V + 35.2) / 7.9)) - m) * exp((V + 286) / 160),
        (1 / (1 + exp((V + 62) / 5.5)) - h) / (0.51 + exp(-(V + 26.6) / 7.1)),
        ((1 + exp(-(V - 14) / 17)) ** -0.25 - n) * exp((V - 67) / 68),
        (1 / (1 + exp(-(V + 25) / 7.5)) - r) / 3.1,
        (1 / (1 + exp((V + 260) / 65)) - f) * exp((V - 444) / 220),
    ]


def _last_crossing(ts: np.ndarray, V: np.ndarray) -> float:
    """The last upward crossing of -10 mV, between two samples."""
    rises = np.flatnonzero((V[:-1] < -10) & (V[1:] >= -10))
    i = rises[-1] if rises.size else None
    return np.nan if i is None else float(np.interp(-10, V[i : i + 2], ts[i : i + 2]))


def lsoda(name: str, stride: int, exact: list[float]) -> dict[str, Any]:
    """`odeint`, which keeps the stepping in compiled code, unlike `solve_ivp`."""
    from scipy.integrate import odeint

    work, start = WORKLOADS[name].every(stride), [-80, 0.34, 0.045, 0.54, 0.01, 0.04]
    ts = np.linspace(0, work.t1, 20_001)

    def one(rtol: float, trial: dict[str, float]) -> float:
        numbers = (trial["g_Ca"], trial["g_Na"])
        ys = odeint(_scn_rates, start, ts, numbers, rtol=rtol, atol=rtol / 100, tfirst=True)
        return _last_crossing(ts, ys[:, 0])

    return ladder(lambda rtol: [one(rtol, trial) for trial in work.trials()], exact, RTOLS[4:])


def diffeqsolve(name: str, stride: int, exact: list[float]) -> dict[str, Any]:
    """Plain `vmap`, with Tsit5: diffrax's implicit solvers are far slower on these cells."""
    import diffrax
    import equinox as eqx
    import jax
    import jax.numpy as jnp

    from .ours import model_of

    work = WORKLOADS[name].every(stride)
    model, end = model_of(work), work.t1
    ts = jnp.linspace(0, end, int(end / (0.2 if work.cell == "scn" else 0.05)) + 1)

    def one(numbers: dict[str, Any], rtol: Any) -> Any:
        fields = [key for key in numbers if key != "amplitude"]
        cell = eqx.tree_at(
            lambda m: [getattr(m, k) for k in fields], model, [numbers[k] for k in fields]
        )
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: cell.vector_field(t, y, numbers.get("amplitude", 0.0))),
            diffrax.Tsit5(),
            0.0,
            end,
            0.01,
            jnp.array(model.initial_state, float),
            saveat=diffrax.SaveAt(ts=ts, fn=lambda t, y, _: y[0]),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100, pcoeff=0.3, icoeff=0.4),
            adjoint=diffrax.ForwardMode(),
            max_steps=500_000,
            throw=False,
        ).ys

    batch, times = jax.jit(jax.vmap(one, (0, None))), np.asarray(ts)

    def run(rtol: float) -> list[float]:
        return [_last_crossing(times, V) for V in np.asarray(batch(work.columns, rtol))]

    # At the loosest setting a squid axon blows up, and the whole batch waits for it.
    return ladder(run, exact, RTOLS[1:])


def jaxley(name: str, stride: int, exact: list[float]) -> dict[str, Any]:
    """One compartment under `jit` and `vmap`. Each step size is a compilation of its own."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxley as jx
    from jaxley.channels import HH

    work = WORKLOADS[name].every(stride)
    cell = jx.Cell()
    cell.insert(HH())
    for key, value in {
        "v": -65.0,
        "HH_eLeak": -54.4,
        **{f"HH_{k}": x for k, x in SQUID_START.items()},
    }.items():
        cell.set(key, value)
    cell.record("v", verbose=False)
    area = 2 * np.pi * float(cell.nodes["radius"].iloc[0] * cell.nodes["length"].iloc[0])  # µm²
    rungs, compiling = [], 0.0
    for step in _STEPS:
        ts = np.arange(round(work.t1 / step)) * step

        def one(density: Any, ts: np.ndarray = ts, step: float = step) -> Any:
            nanoamperes = 1e-5 * area * density * np.ones_like(ts)
            return jx.integrate(
                cell,
                data_stimuli=cell.data_stimulate(nanoamperes),
                delta_t=step,
                solver="crank_nicolson",
            )[0, :-1]

        start = time.perf_counter()
        batch = jax.jit(jax.vmap(one)).lower(work.columns["amplitude"]).compile()
        compiling, start = time.perf_counter() - start, time.perf_counter()
        traces = np.asarray(batch(work.columns["amplitude"]))
        seconds = time.perf_counter() - start
        rungs.append(
            [
                step,
                1e3 * seconds / len(exact),
                error([_last_crossing(ts, V) for V in traces], exact),
            ]
        )
        if rungs[-1][2] <= ACCURACY:
            break
    return {"compile": compiling, "rungs": rungs}


BRIAN_SQUID = """
dv/dt = (I - 120*m**3*h*(v-50) - 36*n**4*(v+77) - 0.3*(v+54.4)) / ms : 1
dm/dt = ((1-m) / exprel(-(v+40)/10) - 4*exp(-(v+65)/18)*m) / ms : 1
dh/dt = (0.07*exp(-(v+65)/20)*(1-h) - h/(1+exp(-(v+35)/10))) / ms : 1
dn/dt = (0.1*(1-n) / exprel(-(v+55)/10) - 0.125*exp(-(v+65)/80)*n) / ms : 1
I : 1
before : 1
last : 1
"""


def brian2(name: str, stride: int, exact: list[float]) -> dict[str, Any]:
    """Standalone C++ with RK4, timed by its own clock, with spikes interpolated within a step."""
    import brian2 as b

    work, rungs, compiling = WORKLOADS[name].every(stride), [], 0.0
    b.BrianLogger.log_level_error()
    for step in _STEPS:
        with tempfile.TemporaryDirectory() as folder:
            b.set_device("cpp_standalone", directory=folder)
            b.device.reinit()
            b.device.activate(directory=folder)
            cells = b.NeuronGroup(
                len(exact),
                BRIAN_SQUID,
                method="rk4",
                dt=step * b.ms,
                threshold="before < -10 and v >= -10",
                reset="last = (t + dt*(-10 - before)/(v - before)) / ms",
            )
            cells.run_regularly("before = v")
            cells.set_states({"v": -65, "I": work.columns["amplitude"], **SQUID_START})
            start = time.perf_counter()
            b.Network(cells).run(work.t1 * b.ms, namespace={})
            seconds = b.device._last_run_time
            compiling = time.perf_counter() - start - seconds
            rungs.append([step, 1e3 * seconds / len(exact), error(np.array(cells.last[:]), exact)])
        if rungs[-1][2] <= ACCURACY:
            break
    return {"compile": compiling, "rungs": rungs}
