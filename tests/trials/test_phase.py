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


LEECH = hh.Trial(
    hh.models.Leech(), hh.Pulse(-0.02, hh.Phase(0.5, after=15, of="burst"), 0.03), t1=35
)


def burst_onset(trial):
    return hh.simulate(trial).trial.stimulus.onset


def test_a_phase_of_the_burst_cycle():
    spikes = hh.simulate(hh.Trial(LEECH.model, t1=35)).spike_times
    first, second = spikes[1:][np.diff(spikes) > 2]
    assert second - first == pytest.approx(8.309, abs=1e-3)
    for share in (0.0, 0.5, 1.25):
        onset = burst_onset(LEECH.replace(phase=share))
        assert onset == pytest.approx(first + share * (second - first), abs=1e-6)
    assert burst_onset(LEECH.replace(after=0, phase=0)) == pytest.approx(spikes[0], abs=1e-6)
    assert "of='burst'" in repr(LEECH.stimulus)

    def moved(g_L):
        return burst_onset(LEECH.replace(g_L=g_L))

    slope = (moved(15.7 + 1e-6) - moved(15.7 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(moved))(15.7) == pytest.approx(slope, rel=5e-3)


def test_thresholds_and_sweeps_by_the_phase_of_a_burst():
    trial = LEECH.replace(phase=0.84)
    found = hh.threshold(trial, "amplitude")
    fixed = hh.Trial(trial.model, hh.Pulse(-0.02, burst_onset(trial), 0.03), t1=35)
    assert found.value == pytest.approx(hh.threshold(fixed, "amplitude").value, rel=1e-5)
    swept = hh.sweep(trial, {"amplitude": found.value * np.array([0.99, 1.01]), "phase": [0.84]})
    assert swept.switched.values.ravel().tolist() == [0, 1]


def test_the_wrong_kind_of_cycle_is_pointed_out():
    plain = hh.Trial(LEECH.model, hh.Pulse(-0.02, hh.Phase(0.5, after=15), 0.03), t1=35)
    for call in (hh.simulate, hh.classify, lambda x: hh.sweep(x, {"phase": [0.1]})):
        with pytest.warns(UserWarning, match='bursts of 26 spikes.*of="burst"'):
            call(plain)
    with pytest.warns(UserWarning, match="bursts of 26"), pytest.raises(ValueError, match="same"):
        hh.threshold(plain, "amplitude", (0, 1e-4))
    tonic = hh.Trial(hh.models.SCN(), hh.Pulse(1, hh.Phase(0.5, after=500, of="burst"), 1), t1=2000)
    with pytest.raises(ValueError, match="does not begin two bursts"):
        hh.simulate(tonic)
    with pytest.raises(ValueError, match="Did you mean 'burst'"):
        hh.Phase(0.5, after=0, of="bursts")
