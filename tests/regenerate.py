"""Work out the reference values again with SciPy: `python -m tests.regenerate FOLDER`.

It writes `thresholds.json` and `scn_map.csv` there, in about half an hour. Only the equations come
from hhjax. LSODA integrates them from one breakpoint to the next, and thresholds are bisected.
"""

import itertools
import json
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import bisect

import hhjax as hh
from tests.protocols import DERIVATIVES, THRESHOLDS, trial_of

# The outcome of a run that spikes, on the scale of the resting potentials of those that do not.
SPIKING = 1000.0

_rates = jax.jit(lambda model, y, current: model.vector_field(0.0, y, current))


def integrate(trial, y, start, end):
    """The state at the end, the spike times, and the range of the potential."""
    model = jax.device_put(trial.model)
    times = [x for part in trial.parts for x in (part.onset, part.last_breakpoint)]
    spikes, potentials = [], []

    def spike(t, y):
        return y[0] - model.spike_level

    spike.direction = 1
    for span in itertools.pairwise(np.unique(np.clip([start, *times, end], start, end))):
        current = float(trial.stimulus(np.mean(span))) if trial.parts else 0.0

        def rates(t, y, current=current):
            return np.asarray(_rates(model, y, current))

        run = solve_ivp(rates, span, y, "LSODA", rtol=1e-11, atol=1e-13, events=spike)
        y, spikes, potentials = run.y[:, -1], [*spikes, *run.t_events[0]], [*potentials, *run.y[0]]
    return y, spikes, np.ptp(potentials)


def outcome(trial, y):
    """`SPIKING` or the resting potential, for a run that is at `y` at `t1`."""
    for lap in itertools.count(1):
        y, spikes, swing = integrate(trial, y, lap * trial.t1, (lap + 1) * trial.t1)
        if len(spikes) > 2 or swing < 1e-2:
            return SPIKING if spikes else y[0]


def threshold(entry, name, **settings):
    def side(value):
        trial = trial_of(entry).replace(settings | {name: value})
        y, spikes, _ = integrate(trial, trial.y0, trial.t0, trial.t1)
        return bool(spikes) if entry["protocol"] == "squid_spike" else outcome(trial, y)

    middle = np.mean([side(end) for end in entry["bracket"]])
    return bisect(lambda x: side(x) - middle, *entry["bracket"], rtol=1e-9)


def derivative(entry):
    name = entry["with_respect_to"]
    at = entry["settings"][name]
    step = 1e-5 * at
    low, high = (threshold(entry, "amplitude", **{name: at + x}) for x in (-step, step))
    return (high - low) / (2 * step)


def map_row(g_Ca, g_Na):
    trial = hh.Trial(hh.models.SCN(g_Ca=g_Ca, g_Na=g_Na), t1=4000)
    y, spikes, _ = integrate(trial, trial.y0, 0, 4000)
    V = outcome(trial, y)
    state = "spiking" if V == SPIKING else "depolarised" if V > -45 else "hyperpolarised"
    last, rest = f"{spikes[-1]:.4f}" if spikes else "", "" if V == SPIKING else f"{V:.4f}"
    return f"{g_Ca:.10f},{g_Na:.10f},{state},{len(spikes)},{last},{rest}"


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    found = {
        "thresholds": [x | {"value": threshold(x, x["parameter"])} for x in THRESHOLDS],
        "derivatives": [x | {"value": derivative(x)} for x in DERIVATIVES],
    }
    (folder / "thresholds.json").write_text(json.dumps(found, indent=1) + "\n")
    cells = itertools.product(np.linspace(0, 100, 32), np.linspace(0, 1603, 32))
    rows = ["g_Ca,g_Na,state,spikes,last_spike,resting_V", *itertools.starmap(map_row, cells)]
    (folder / "scn_map.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
