"""Cells and pulses drawn at random: each built-in model, woken and silenced."""

import itertools

import numpy as np

import hhjax as hh
from hhjax.models import SCN, HodgkinHuxley, Pyramidal, Vibrissa
from tests.protocols import PRIME

_PLAIN = {"g_Na": 0.0, "g_AHP": 0.0}
# Each cell has the first two of these that it knows scattered by 1 %.
_SCATTERED = ("g_K", "g_L", "g_Na", "g_Kdr", "gk", "gkdr", "gl")
_RAISED = hh.Pulse(2.5, 100, 500, name="prime")
# The squid axon's rest under a bias of 8, where it can also spike.
_RESTING = [-60.355, 0.09, 0.4305, 0.3906]

# The model, its start, what comes before the probe, and t1; then the ranges of the probe's onset,
# of its duration, and of the bracket's far end.
FAMILIES = {
    "scn_silence": (SCN(), None, None, 4000, (1600, 1920), (20, 200), (4, 12)),
    "scn_wake": (SCN(), {"r": 0.5}, None, 4000, (800, 1200), (20, 600), (-10, -40)),
    "pyramidal_silence": (Pyramidal(), None, PRIME, 400, (195, 208), (0.5, 5), (-15, -40)),
    "pyramidal_wake": (Pyramidal(), None, None, 400, (40, 100), (0.5, 20), (20, 60)),
    "vibrissa_up": (Vibrissa(**_PLAIN), None, None, 3000, (800, 1200), (20, 600), (1, 3)),
    "vibrissa_down": (Vibrissa(**_PLAIN), None, _RAISED, 3000, (1500, 2000), (20, 600), (-1, -3)),
    "squid_silence": (HodgkinHuxley(), None, hh.Step(8), 200, (57, 61), (0.5, 2), (3, 8)),
    "squid_wake": (HodgkinHuxley(), _RESTING, hh.Step(8), 200, (40, 80), (0.5, 5), (3, 10)),
}


def _draw(random, family):
    model, y0, before, t1, *ranges = family
    onset, duration, end = (
        np.sign(x[0]) * np.exp(random.uniform(*np.sort(np.log(np.abs(x))))) for x in ranges
    )
    probe = hh.Pulse(end / 2, onset, duration)
    trial = hh.Trial(model, probe if before is None else before + probe, t1=t1, y0=y0)
    own = [name for name in _SCATTERED if hasattr(model, name)][:2]
    scattered = {name: trial[name] * (1 + 0.01 * random.normal()) for name in own}
    return trial.replace(scattered), (0.0, end)


def cases(count, seed, families=FAMILIES):
    """So many of (family, trial, bracket of amplitudes), each with a threshold in its bracket."""
    random = np.random.default_rng(seed)
    for family in itertools.islice(itertools.cycle(families), count):
        while True:
            trial, bracket = _draw(random, families[family])
            if hh.sweep(trial, {"amplitude": bracket[1:]}, lanes=1).switched.item() == 1:
                yield family, trial, bracket
                break
