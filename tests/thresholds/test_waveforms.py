"""The susceptibility to charge, and the cheapest waveform."""

import itertools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import hhjax as hh
from tests.toys import Well

SQUID = hh.Trial(hh.models.HodgkinHuxley(), hh.Step(8) + hh.Pulse(3, 58, 3), t1=200)
WELL = hh.Trial(Well(), hh.Pulse(1, 8, 4), t1=30)


@pytest.fixture(scope="module")
def gentlest():
    return hh.cheapest_waveform(SQUID, (50, 66))


def _falls_silent(shape, factor):
    field, y = jax.jit(SQUID.model.vector_field), SQUID.y0
    knots = shape.onset + shape.times

    def rates(t, y, on):
        return field(t, y, 8 + on * factor * np.interp(t, knots, shape.samples))

    for span in itertools.pairwise([0, *knots, 300, 350]):
        on = knots[0] <= span[0] < knots[-1]
        run = solve_ivp(rates, span, y, "LSODA", args=(on,), rtol=1e-9, atol=1e-11)
        y = run.y[:, -1]
    return run.y[0].max() < -40


def test_the_squids_optimum(gentlest):
    shape = gentlest.trial.probe
    assert gentlest.converged
    assert 0.849 < gentlest.cost <= 0.851
    ts = np.linspace(50, 66, 20001)
    energy = np.trapezoid(np.interp(ts, 50 + shape.times, shape.samples) ** 2, ts)
    assert energy == pytest.approx(gentlest.cost, rel=1e-3)
    assert _falls_silent(shape, 1.001)
    assert not _falls_silent(shape, 0.999)
    assert hh.classify(gentlest.trial).regime == hh.Regime.steady


def test_the_least_energy_over_a_barrier_tends_to_four_times_its_height():
    short, long = (hh.cheapest_waveform(WELL, x, samples=41).cost for x in ((8, 12), (2, 18)))
    assert short > long > 1
    assert long == pytest.approx(1, abs=2e-3)


def test_a_limit_and_a_balance_hold(gentlest):
    limit = 0.8 * abs(gentlest.trial.probe.samples).max()
    found = hh.cheapest_waveform(SQUID, (50, 66), samples=33, limit=limit, balanced=True)
    shape = found.trial.probe
    assert found.converged
    assert 0.999 * limit < abs(shape.samples).max() <= limit
    assert np.trapezoid(shape.samples, shape.times) == pytest.approx(0, abs=1e-10)
    assert gentlest.cost < found.cost < 1.2
    assert hh.classify(found.trial).regime == hh.Regime.steady


def test_it_says_what_it_could_not_do():
    with pytest.warns(match="did not converge"):
        found = hh.cheapest_waveform(WELL, (2, 18), samples=17, max_iterations=1)
    assert "not converged" in repr(found)
    assert pytest.approx(1) == hh.classify(found.trial).V
    # No current under 2 / sqrt(27) moves the state out of its well.
    with pytest.raises(hh.Error, match=r"within limit=0\.3"):
        hh.cheapest_waveform(WELL, (2, 18), samples=9, limit=0.3, max_iterations=5)
    with pytest.raises(hh.InputError, match="no current within the window"):
        hh.cheapest_waveform(WELL, (20, 25))
    with pytest.raises(hh.InputError, match="window must start"):
        hh.cheapest_waveform(WELL, (12, 8))


def test_the_best_rectangle_is_drawn_beside_it():
    found = hh.cheapest_waveform(WELL, (2, 18), samples=17)
    pulse = found.rectangle(points=3)
    assert 1.1 * found.cost < pulse.cost < 1.5
    ax = hh.plot.cheapest_waveform(found, rectangle=pulse, ax=Figure().subplots())
    assert [line.get_ydata().max() for line in ax.lines[1:]] == [
        found.trial.probe.samples.max(),
        pulse.trial.probe.amplitude,
    ]


@pytest.mark.parametrize(
    ("trial", "ts", "charge"),
    [(SQUID, [63, 30, 45, 55, 59, 70], 1e-3), (WELL, [6, 7, 7.9, 10, 14, 15], 1e-4)],
)
def test_susceptibility_is_the_effect_of_small_pulses(trial, ts, charge):
    found = hh.susceptibility(trial, "amplitude", (0, 3), ts)

    def moved(t, size):
        kicked = hh.Pulse(size / 1e-3, t - 5e-4, 1e-3) + trial.stimulus
        return hh.threshold(
            hh.Trial(trial.model, kicked, t1=trial.t1), "amplitude", (0, 3), rtol=1e-9
        ).value

    wanted = [(moved(t, charge) - moved(t, -charge)) / (2 * charge) for t in ts]
    np.testing.assert_allclose(found.susceptibility, wanted, rtol=5e-3)
    ax = hh.plot.susceptibility(found, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), sorted(ts))


def test_susceptibility_of_a_criterion():
    # In one well, far from the barrier, a charge decays with the rate 2.
    ts, trial = np.linspace(10, 11.9, 6), WELL.replace(t1=12)
    found = hh.susceptibility(
        trial, "amplitude", (0, 1), ts, when=lambda run: run.final[0] + 0.9999
    )
    np.testing.assert_allclose(found.susceptibility, -2 * np.exp(2 * (ts - 12)), rtol=5e-3)
