import jax
import numpy as np
import pytest

import hhjax as hh
from tests.protocols import PROTOCOLS

CLOCK = PROTOCOLS["pyramidal_silence"]
PHASED = CLOCK.replace(onset=hh.Phase(0.7, after=190))


def onset(phase, **numbers):
    spikes = hh.simulate(CLOCK.replace(numbers, amplitude=0), rtol=1e-11).spike_times
    start, end = spikes[spikes >= 190][:2]
    return start + phase * (end - start)


def at_the_clock(phase, **numbers):
    trial = CLOCK.replace(numbers, onset=onset(phase, **numbers))
    return hh.threshold(trial, "amplitude", (0, -20), rtol=1e-8).value


def test_a_phase_is_an_onset_in_every_call():
    assert hh.simulate(PHASED).trial["onset"] == pytest.approx(onset(0.7), abs=1e-5)
    axes = {"g_NaP": [0.1, 0.105], "phase": [0.3, 0.7], "amplitude": -np.arange(150) / 10}
    weakest = hh.sweep(PHASED, axes, rtol=1e-8).switched.idxmax("amplitude")
    exact = [[at_the_clock(p, g_NaP=g) for p in axes["phase"]] for g in axes["g_NaP"]]
    np.testing.assert_allclose(weakest, np.floor(10 * np.array(exact)) / 10)


def test_at_a_fixed_phase_a_conductance_shows_its_real_effect():
    def value(g):
        return hh.threshold(PHASED.replace(g_NaP=g), "amplitude", (0, -20)).value

    found, slope = jax.value_and_grad(value)(0.1)
    assert found == pytest.approx(at_the_clock(0.7), rel=1e-6)
    exact = (at_the_clock(0.7, g_NaP=0.1001) - at_the_clock(0.7, g_NaP=0.0999)) / 2e-4
    assert slope == pytest.approx(exact, rel=5e-3)
    assert abs(slope) < 10_511 / 20


def test_the_phase_itself_has_a_threshold():
    found = hh.threshold(PHASED.replace(amplitude=at_the_clock(0.7)), "phase", (0.6, 0.75))
    assert found.value == pytest.approx(0.7, rel=2e-6)


def test_a_phase_needs_a_cycle():
    with pytest.raises(hh.InputError, match="does not spike twice"):
        hh.simulate(PHASED.replace({"prime.amplitude": 0}))
    with pytest.raises(hh.InputError, match="That onset is a Phase"):
        hh.sweep(PHASED, {"onset": [1]})
    assert PHASED.replace(onset=204)["onset"] == 204
