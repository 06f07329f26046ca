"""Searches with no bracket."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhjax as hh
from tests.hard_cells import CASES
from tests.protocols import PROTOCOLS
from tests.toys import LATCH, Latch, Leak, Rings, latch_threshold


@pytest.mark.parametrize("own", [1e-2, 1.0, 1e5])
def test_the_probes_own_amplitude_gives_only_the_sign(own):
    found = hh.threshold(LATCH.replace(amplitude=own), "amplitude")
    assert abs(found.value - latch_threshold()) <= found.error <= 1.01e-6 * found.value
    mirrored = hh.threshold(LATCH.replace({"y0.V": 1}, amplitude=-own), "amplitude")
    assert mirrored.value == pytest.approx(-latch_threshold(), rel=1e-6)


@pytest.mark.parametrize("inner", [1.0, 0.3, 0.06])
@pytest.mark.parametrize("own", [-1e4, -7e5, -1e8])
def test_the_near_edge_of_a_window(inner, own):
    # A kick from V = 2 silences the cell only if it lands inside the inner circle.
    trial = hh.Trial(Rings(inner=inner, pull=2), hh.Pulse(own, 0, 1e-6), t1=1)
    assert hh.threshold(trial, "amplitude").value == pytest.approx((inner - 2) * 1e6, rel=1e-4)


def test_the_scn_where_the_probe_is_beyond_its_window():
    trial = PROTOCOLS["scn_silence"]
    found = hh.threshold(trial.replace(amplitude=200), "amplitude")
    assert found.value == pytest.approx(2.49148739, rel=1e-6)
    assert hh.threshold(trial, "duration").value == pytest.approx(39.83200322, rel=1e-6)


def test_a_failure_says_how_far_it_looked():
    with pytest.raises(hh.InputError, match=r"= -1024, and has not switched") as caught:
        hh.threshold(LATCH.replace(amplitude=-1), "amplitude")
    assert caught.value.result is hh.Result.no_switch
    train = hh.Trial(Latch(), hh.Train(0.1, 1, 0.2, 0.5, 3), t1=4)
    with pytest.raises(hh.InputError, match=r"duration = 0.5, and has not"):
        hh.threshold(train, "duration")


def test_drift_is_stepped_over():
    trial = hh.Trial(Latch(), hh.Step(1), t1=1)
    assert hh.threshold(trial, "amplitude", rtol=1e-4).value == pytest.approx(2 / 27**0.5, 1e-4)
    with pytest.raises(hh.InputError, match="has not switched"):
        hh.threshold(trial.replace(amplitude=-1), "amplitude")


@pytest.mark.parametrize("call", [hh.threshold_curve, hh.threshold_sweep])
def test_batches_count_where_they_found_nothing(call):
    with pytest.warns(match=r"1 of 3 \w+ have no threshold. No amplitude from 0 to 1024"):
        found = call(LATCH, "amplitude", None, {"duration": [1, 1e-5, 2]})
    np.testing.assert_allclose(found.value, [latch_threshold(1), np.nan, latch_threshold(2)], 1e-6)
    np.testing.assert_array_equal(found.looked_to, [np.nan, 1024, np.nan])


def test_under_transformations():
    def value(duration):
        return hh.threshold(LATCH.replace(duration=duration), "amplitude").value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([2.0, 1e-5]))
    exact = (latch_threshold(2.00001) - latch_threshold(1.99999)) / 2e-5
    np.testing.assert_allclose(values, [latch_threshold(), np.nan], rtol=1e-6)
    np.testing.assert_allclose(slopes, [exact, np.nan], rtol=1e-4)
    found = hh.sensitivities(LATCH, "amplitude", by="duration")
    assert found.derivative.item() == pytest.approx(exact, rel=1e-4)


def test_a_criterion():
    trial = hh.Trial(Leak(), hh.Pulse(1, 0.01, 0.02), t1=0.1)
    found = hh.threshold(trial, "amplitude", when=lambda run: run.spike_count >= 1)
    assert found.value == pytest.approx(0.02 / (1 - np.exp(-1)), rel=1e-6)


def test_the_cheapest_pulse():
    ranges = {"duration": (1, 3)}
    found, known = (hh.cheapest_pulse(LATCH, x, ranges, points=3) for x in (None, (0, 3)))
    assert found.cost == pytest.approx(known.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("trial", "name", "message"),
    [(LATCH, "edge", "needs a bracket"), (LATCH.replace(amplitude=0), "amplitude", "be zero")],
)
def test_what_cannot_do_without_a_bracket(trial, name, message):
    with pytest.raises(hh.InputError, match=message):
        hh.threshold(trial, name)


def test_a_burster_that_only_a_window_of_pulses_silences():
    trial, _, weakest = CASES["leech4_off_weak_3.5"]
    trial = trial.replace(amplitude=-0.2)
    with pytest.warns(match="1 of 1 points have no threshold.*window may lie between"):
        hh.threshold_curve(trial, "amplitude", (0, -0.2), {"onset": [3.5]})
    found = hh.threshold_curve(trial, "amplitude", None, {"onset": [3.5]})
    assert found.value.item() == pytest.approx(weakest, rel=1e-6)
