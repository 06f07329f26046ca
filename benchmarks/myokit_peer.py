"""The built-in cells under Myokit's CVODES, compiled to C. It needs SUNDIALS and a C compiler."""

import warnings
from typing import Any

import myokit
import numpy as np

from .harness import timed
from .workloads import RTOLS, WORKLOADS, ladder

_HEADER = """
[[model]]
S(x) = 1 / (1 + exp(-x))
L(x, k) = if(abs(x) < 1e-7, k, x / (1 - exp(-x / k)))
{start}
[cell]
t = 0 bind time
I = 0 bind pace
"""

_EQUATIONS = {
    "scn": (
        {"V": -80, "m": 0.34, "h": 0.045, "n": 0.54, "r": 0.01, "f": 0.04},
        """
g_Na = 229
g_Ca = 65
dot(V) = (I - g_Na*m^3*h*(V-45) - 14*n^4*(V+97) - (V+29)/11 - g_Ca*r*f*(V-61)) / 5.7
dot(m) = (S((V + 35.2) / 7.9) - m) * exp((V + 286) / 160)
dot(h) = (S(-(V + 62) / 5.5) - h) / (0.51 + exp(-(V + 26.6) / 7.1))
dot(n) = (sqrt(sqrt(S((V - 14) / 17))) - n) * exp((V - 67) / 68)
dot(r) = (S((V + 25) / 7.5) - r) / 3.1
dot(f) = (S(-(V + 260) / 65) - f) * exp((V - 444) / 220)
""",
    ),
    "squid": (
        {"V": -65, "m": 0.0529, "h": 0.5961, "n": 0.3177},
        """
dot(V) = I - 120*m^3*h*(V-50) - 36*n^4*(V+77) - 0.3*(V+54.4)
dot(m) = 0.1 * L(V + 40, 10) * (1 - m) - 4 * exp(-(V + 65) / 18) * m
dot(h) = 0.07 * exp(-(V + 65) / 20) * (1 - h) - S((V + 35) / 10) * h
dot(n) = 0.01 * L(V + 55, 10) * (1 - n) - 0.125 * exp(-(V + 65) / 80) * n
""",
    ),
}

# The gates are about a hundredth the size of V, and this gives the least error for the time.
_ATOL_SHARE = 1e-2
_LONGEST_SPIKE = 5.0


class Cell:
    """One compiled model. Nothing is logged but the spike times, which CVODES finds as roots."""

    def __init__(self, name: str) -> None:
        start, equations = _EQUATIONS[name]
        header = _HEADER.format(start="\n".join(f"cell.{k} = {v}" for k, v in start.items()))
        with warnings.catch_warnings(action="ignore"):  # Myokit plans to drop user functions.
            self.simulation = myokit.Simulation(myokit.parse_model(header + equations))

    def last_spike(
        self, rtol: float, t1: float, amplitude: float, onset: float, duration: float, **rest: float
    ) -> float:
        simulation = self.simulation
        simulation.reset()
        simulation.set_tolerance(_ATOL_SHARE * rtol, rtol)
        for name, value in rest.items():
            simulation.set_constant(f"cell.{name}", value)
        protocol = myokit.Protocol()
        if duration:
            protocol.schedule(amplitude, onset, duration)
        simulation.set_protocol(protocol)
        # Myokit reports a spike only once it is over.
        _, spans = simulation.run(
            t1 + _LONGEST_SPIKE, log=myokit.LOG_NONE, apd_variable="cell.V", apd_threshold=-10
        )
        return max((float(t) for t in spans["start"] if t <= t1), default=np.nan)

    def bisect(self, rtol: float, onset: float, duration: float) -> float:
        """The SCN's silencing threshold to 1e-6. A run is silent if it has no late spike."""

        def silent(amplitude: float) -> bool:
            return self.last_spike(rtol, onset + 1400, amplitude, onset, duration) < onset + 900

        low, high = 0.0, 5.0
        if silent(low) or not silent(high):
            return np.nan
        while high - low > 1e-6 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if silent(middle) else (middle, high)
        return (low + high) / 2


def reference(name: str, stride: int) -> list[float]:
    """The last spikes at a tolerance far beyond that of any timed run."""
    work = WORKLOADS[name].every(stride)
    cell = Cell(work.cell)
    return [cell.last_spike(1e-10, work.t1, **trial) for trial in work.trials()]


def sweeps(name: str, stride: int, exact: list[float]) -> dict[str, Any]:
    work = WORKLOADS[name].every(stride)
    seconds, cell = timed(lambda: Cell(work.cell), 1)

    def run(rtol: float) -> list[float]:
        return [cell.last_spike(rtol, work.t1, **trial) for trial in work.trials()]

    return ladder(run, exact, RTOLS) | {"compile": seconds}


def thresholds(pulses: list[list[float]], exact: list[float]) -> tuple[float, float]:
    """Seconds for each threshold, at the loosest tolerance that gets them all to 1e-6; and that."""
    cell = Cell("scn")
    for rtol in (1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 3e-10, 1e-10):
        seconds, found = timed(lambda rtol=rtol: [cell.bisect(rtol, *x) for x in pulses], 1)
        if np.allclose(found, exact, rtol=1e-6, atol=0):
            return seconds / len(pulses), rtol
    raise RuntimeError(f"Bisection gives {found}, and hhjax {exact}.")
