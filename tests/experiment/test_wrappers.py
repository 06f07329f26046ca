"""Synapses, conductances, modulations and clamps, against SciPy and closed forms."""

import itertools

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import hhjax as hh
from hhjax.models import HodgkinHuxley
from tests.toys import Latch, Leak


def synapse(t, amplitude, onset, rise, decay):
    peak = np.log(decay / rise) * rise * decay / (decay - rise)
    late, top = (np.exp(-x / decay) - np.exp(-x / rise) for x in (np.maximum(t - onset, 0), peak))
    return amplitude * late / top


def integrated(rates, y, edges, **options):
    for a, b in itertools.pairwise(edges):

        def inside(t, y, a=a, b=b):
            return rates(np.clip(t, a + 1e-12, b - 1e-12), y)

        y = solve_ivp(inside, (a, b), y, rtol=1e-12, atol=1e-14, **options).y[:, -1]
    return y


def latch(current=lambda t, V: 0, edge=lambda t: 0, edges=()):
    """The potential at the last of the `edges`."""

    def rates(t, V):
        return (1 - V**2) * (V - edge(t)) + current(t, V)

    return integrated(rates, [-0.9], [0, *edges], method="DOP853")[0]


def under_a_synapse(amplitude, onset, rise, decay, reversal):
    def current(t, V):
        return synapse(t, amplitude, onset, rise, decay) * (reversal - V)

    return latch(current, edges=[onset, 12])


def under_a_synaptic_current(amplitude, onset, rise, decay):
    return latch(lambda t, V: synapse(t, amplitude, onset, rise, decay), edges=[onset, 12])


def under_a_drug(amplitude, onset, duration):
    return latch(
        edge=lambda t: amplitude * (onset <= t < onset + duration), edges=[onset, onset + duration]
    )


def under_two_conductances(amplitude, onset, duration, reversal):
    def current(t, V):
        ramp = amplitude * (t - onset) / duration * (onset <= t < onset + duration)
        return (ramp + 0.1 * np.sin(2 * np.pi * t) * (t < 0.75)) * (reversal - V)

    return latch(current, edges=sorted([0.75, onset, onset + duration]))


CASES = {
    "synapse": (hh.Synapse(1, 0.5, 0.1, 0.4), under_a_synaptic_current, (0, 4)),
    "conductance": (hh.Conductance(hh.Synapse(1, 0.5, 0.1, 0.4), 2), under_a_synapse, (0, 2)),
    "modulation": (hh.Modulation("edge", hh.Pulse(-1, 0.5, 2)), under_a_drug, (-4, 0)),
    "sum": (
        hh.Conductance(hh.Sine(0.1, 0, 0.75, 1) + hh.Ramp(1, 0.5, 2), 2),
        under_two_conductances,
        (0, 2),
    ),
}


@pytest.mark.parametrize(("stimulus", "reference", "bracket"), CASES.values(), ids=CASES)
def test_thresholds_and_their_derivatives(stimulus, reference, bracket):
    trial = hh.Trial(Latch(), stimulus, t1=4, y0=[-0.9])
    names = reference.__code__.co_varnames[1 : reference.__code__.co_argcount]
    x = np.array([trial[name] for name in names])

    def exact(x):
        return brentq(reference, *bracket, args=tuple(x), xtol=1e-12)

    def found(x):
        changed = trial.replace(dict(zip(names, x, strict=True)))
        return hh.threshold(changed, "amplitude", bracket).value

    value, slopes = jax.value_and_grad(found)(x)
    assert value == pytest.approx(exact(x), rel=1e-6)
    differences = [(exact(x + step) - exact(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)
    swept = hh.sweep(trial, {"amplitude": value * np.array([0.99, 1.01])})
    assert swept.switched.values.tolist() == [0, 1]


def test_one_backward_pass_gives_the_same_derivatives():
    stimulus = hh.Modulation("rate", hh.Pulse(0.3, 0.2, 0.6), name="drug") + CASES["conductance"][0]
    trial = hh.Trial(Latch(), stimulus, t1=4, y0=[-0.9])
    names = ["drug.amplitude", "drug.onset", "onset", "rise", "decay", "reversal", "rate"]
    x = np.array([trial[name] for name in names])

    def found(x):
        changed = trial.replace(dict(zip(names, x, strict=True)))
        return hh.threshold(changed, "amplitude", (0, 2), rtol=1e-9).value

    differences = [(found(x + step) - found(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    np.testing.assert_allclose(jax.grad(found)(x), differences, rtol=2e-3)


def squid(y, current, g_Na=120):
    V, m, h, n = y
    alphas = [0.1 * (V + 40) / -np.expm1(-(V + 40) / 10), 0.07 * np.exp(-(V + 65) / 20)]
    alphas.append(0.01 * (V + 55) / -np.expm1(-(V + 55) / 10))
    betas = [4 * np.exp(-(V + 65) / 18), 1 / (1 + np.exp(-(V + 35) / 10))]
    betas.append(0.125 * np.exp(-(V + 65) / 80))
    ionic = g_Na * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
    return [current - ionic, *(np.array(alphas) * (1 - y[1:]) - np.array(betas) * y[1:])]


SILENCING = hh.Trial(
    HodgkinHuxley(), hh.Step(7) + hh.Conductance(hh.Synapse(0.05, 66, 0.5, 2), -80), t1=100
)


def test_the_weakest_inhibitory_synapse_that_silences_the_squid_axon():
    def is_silenced(amplitude):
        def rates(t, y):
            return squid(y, 7 + synapse(t, amplitude, 66, 0.5, 2) * (-80 - y[0]))

        y = integrated(rates, np.array(SILENCING.y0), [0, 66, 500], method="LSODA")
        return solve_ivp(rates, (500, 540), y, "LSODA", rtol=1e-8).y[0].max() < 0

    weakest = hh.threshold(SILENCING, "amplitude").value
    assert [is_silenced(weakest * x) for x in (1 - 1e-6, 1 + 1e-6)] == [False, True]


@pytest.mark.parametrize(("rise", "decay"), [(0.5, 3), (3, 0.5), (2, 2), (0, 2)])
def test_a_synapse_peaks_at_its_amplitude(rise, decay):
    shape = hh.Synapse(4, 1, rise, decay)
    top = minimize_scalar(lambda t: -shape(t), bounds=(1, 9), options={"xatol": 1e-9})
    assert -top.fun == pytest.approx(4, rel=1e-6)
    assert shape(np.array([0.9, 1e3])).tolist() == [0, 0]
    if rise in (0, decay):
        assert shape(5.0) == pytest.approx(4 * (2 / np.e if rise else np.exp(-2)), rel=1e-6)


def test_a_clamp_charges_a_passive_membrane_through_its_resistance():
    trial = hh.Trial(Leak(), hh.Clamp(-0.07, hh.Pulse(0.03, 0.01, 0.02), 0.25), t1=0.03)
    ts = np.linspace(0.011, 0.029, 10)
    run = hh.simulate(trial, ts=ts, rtol=1e-9)
    V = -0.07 + 0.03 * 0.8 * -np.expm1(-(ts - 0.01) * 5 / 0.02)
    np.testing.assert_allclose(run["V"], V, rtol=1e-7)
    np.testing.assert_allclose(run["I_clamp"], (-0.04 - V) / 0.25, rtol=1e-6)
    assert run.peak("I_clamp") == pytest.approx(0.12, rel=1e-6)
    held = hh.Trial(Leak(), hh.Clamp(-0.02, resistance=0.25), t1=0.03)
    np.testing.assert_allclose(hh.classify(held).V, -0.03)
    assert hh.sweep(held, {"holding": [-0.02, -0.07]}).V.values == pytest.approx([-0.03, -0.07])


def test_the_command_that_makes_a_loose_clamp_lose_its_hold():
    def final(amplitude, resistance):
        def current(t, V):
            return (amplitude * (t >= 0.5) - V) / resistance

        return latch(current, edges=[0.5, 2.5])

    def exact(resistance):
        return brentq(final, 0, 9, args=(resistance,), xtol=1e-12)

    def found(resistance):
        clamp = hh.Clamp(0, hh.Pulse(1, 0.5, 2), resistance)
        return hh.threshold(hh.Trial(Latch(), clamp, t1=4, y0=[-0.9]), "amplitude", (0, 9)).value

    value, slope = jax.value_and_grad(found)(3.0)
    assert value == pytest.approx(exact(3), rel=1e-6)
    assert slope == pytest.approx((exact(3.001) - exact(2.999)) / 0.002, rel=1e-3)


def test_the_currents_of_the_clamped_squid_axon():
    stimulus = hh.Clamp(-65, hh.Pulse(55, 1, 8), 1e-4) + hh.Modulation(
        "g_Na", hh.Step(-60, 2), name="ttx"
    )
    trial, ts = hh.Trial(HodgkinHuxley(), stimulus, t1=10), np.array([1.5, 3, 8])

    def rates(t, y):
        return squid(y, (-65 + 55 * (t >= 1) - y[0]) / 1e-4, 120 - 60 * (t >= 2))

    edges = [sorted([0, 1, min(t, 2), t]) for t in ts]
    V, m, h, n = np.array(
        [integrated(rates, trial.y0, np.unique(x), method="Radau") for x in edges]
    ).T
    expected = {
        "I_Na": np.array([120, 60, 60]) * m**3 * h * (V - 50),
        "I_K": 36 * n**4 * (V + 77),
        "I_clamp": (-10 - V) / 1e-4,
    }
    run = hh.simulate(trial, ts=ts, rtol=1e-9)
    swept = hh.sweep(trial, {"amplitude": [30, 55]}, record=[*expected], ts=ts, rtol=1e-9)
    for name, values in expected.items():
        np.testing.assert_allclose(run[name], values, rtol=1e-5)
        np.testing.assert_allclose(swept[f"{name}_trace"][1], values, rtol=1e-5)
        assert swept[f"{name}_trace"].units == "µA/cm²"
    assert swept.amplitude.units == "mV"


def test_a_loaded_model_takes_them_too(load):
    model = load(
        "par edge=0, i=0\nv'=(1-v^2)*(v-edge)+i\ninit v=-0.9\n", current="i", spike_level=5
    )
    stimulus = hh.Modulation("EDGE", hh.Pulse(-0.3, 0.2, 0.6)) + CASES["conductance"][0]

    def final(amplitude):
        def current(t, V):
            return synapse(t, amplitude, 0.5, 0.1, 0.4) * (2 - V)

        return latch(current, lambda t: -0.3 * (0.2 <= t < 0.8), [0.2, 0.5, 0.8, 12])

    found = hh.threshold(hh.Trial(model, stimulus, t1=4), "amplitude").value
    assert found == pytest.approx(brentq(final, 0, 2), rel=1e-6)


def test_a_store_knows_how_a_stimulus_was_applied(tmp_path):
    trial, axes = hh.Trial(Latch(), CASES["conductance"][0], t1=4), {"reversal": [-1, 2]}
    stored = hh.sweep(trial, axes, store=tmp_path / "map.zarr")
    assert stored.switched.values.tolist() == [0, 1]
    xr.testing.assert_identical(hh.sweep(trial, axes, store=tmp_path / "map.zarr"), stored)
    other = hh.Trial(Latch(), hh.Conductance(hh.Pulse(1, 0.5, 0.4), 2), t1=4)
    with pytest.raises(hh.InputError, match="stimul"):
        hh.sweep(other, axes, store=tmp_path / "map.zarr")


def test_a_synapse_can_wait_for_a_phase():
    shape = hh.Synapse(0.05, hh.Phase(0.5, after=50), 0.5, 2)
    trial = hh.Trial(HodgkinHuxley(), hh.Step(7) + hh.Conductance(shape, -80), t1=100)
    run = hh.simulate(trial)
    spikes = hh.simulate(SILENCING.replace(amplitude=0)).spike_times
    assert run.trial["onset"] == pytest.approx(spikes[spikes >= 50][:2].mean(), abs=1e-3)
    timed = hh.simulate(SILENCING.replace(onset=run.trial["onset"]))
    np.testing.assert_allclose(run.final, timed.final, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hh.Synapse(1, 0, -1, 2), "rise cannot be negative"),
        (lambda: hh.Synapse(1, 0, 1, 0), "decay must be positive"),
        (lambda: hh.Conductance(0.1, -80), "must be a plain stimulus"),
        (lambda: hh.Conductance(hh.Clamp(0), -80), "must be a plain stimulus"),
        (lambda: hh.Conductance(hh.Step(1), np.nan), "reversal"),
        (lambda: hh.Conductance(hh.Step(1), 0)(1.0), "no current that is known"),
        (lambda: hh.Clamp(-65, resistance=0), "resistance must be positive"),
        (lambda: hh.Trial(Latch(), hh.Modulation("edg", hh.Step(1)), t1=1), "edge"),
        (lambda: hh.simulate(SILENCING)["I_clamp"], "I_Na"),
        (lambda: hh.sweep(SILENCING, {"rise": [1]}, record="I_Ca", ts=[1]), "I_Na"),
        (lambda: hh.cheapest_waveform(SILENCING, (50, 70)), "must be a current"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(hh.InputError, match=cause):
        make()
