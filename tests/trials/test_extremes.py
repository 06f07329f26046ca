import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhjax as hh
from tests.toys import Leak

SQUID = hh.Trial(hh.models.HodgkinHuxley(), hh.Pulse(10, 500, 1), t1=4000)
# By LSODA at 1e-11.
PEAKS = {8: 37.861, 10: 39.070, 15: 40.086, 20: 40.508}


class Ring(hh.Model):
    state_names = ("V", "w")
    initial_state = (0.0, 1.0)
    spike_level = 0.5
    speed: float = 2.0

    def vector_field(self, t, y, current):
        return jnp.stack([self.speed * y[1], -y[0]])

    def outputs(self, t, y, current):
        return {"product": y[0] * y[1]}


def test_a_peak_is_the_same_directly_in_a_sweep_and_under_jit():
    measure = {"peak": lambda run: run.peak("V"), "trough": lambda run: run.trough("V")}
    found = hh.sweep(SQUID, {"amplitude": list(PEAKS)}, measure=measure)
    np.testing.assert_allclose(found.peak, list(PEAKS.values()), atol=2e-3)
    run = hh.simulate(SQUID)
    assert run.peak("V") == pytest.approx(PEAKS[10], abs=1e-3)
    assert run.trough("V") == pytest.approx(found.trough[1].item(), abs=1e-3)
    assert 0 <= run["V"].min() - run.trough("V") < 1e-2
    jitted = jax.jit(lambda trial: hh.simulate(trial).peak("V"))(SQUID)
    assert jitted == pytest.approx(run.peak("V"), rel=1e-9)


def test_extremes_and_their_derivatives_in_closed_form():
    def extremes(speed):
        run = hh.simulate(hh.Trial(Ring(speed), t1=5), ts=[5.0])
        return jnp.stack([run.peak("V"), run.trough("product")])

    np.testing.assert_allclose(extremes(2.0), [2**0.5, -(2**0.5) / 2], rtol=1e-7)
    np.testing.assert_allclose(jax.jacrev(extremes)(2.0), [8**-0.5, -(8**-0.5) / 2], rtol=1e-5)
    batch = jax.vmap(lambda speed: hh.simulate(hh.Trial(Ring(speed), t1=5)))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(batch.peak("V"), [1, 2], rtol=1e-7)
    with pytest.raises(hh.InputError, match="Did you mean 'product'"):
        batch.peak("prodcut")


def test_a_peak_at_the_end_of_a_pulse_moves_with_it():
    def peak(duration):
        return hh.simulate(hh.Trial(Leak(), hh.Pulse(0.01, 0.1, duration), t1=1)).peak("V")

    value, slope = jax.value_and_grad(peak)(0.02)
    assert value == pytest.approx(-0.07 + 0.01 * (1 - np.exp(-1)), rel=1e-7)
    assert slope == pytest.approx(0.5 * np.exp(-1), rel=1e-5)


def test_a_measure_of_coarse_samples_warns():
    measure, axes = {"peak": lambda run: run["V"].max()}, {"amplitude": [1, 10]}
    with pytest.warns(UserWarning, match=r"In 1 of 2 trials .* run\.peak"):
        hh.sweep(SQUID, axes, measure=measure)
    fine = hh.sweep(SQUID.replace(onset=5, t1=30), axes, measure=measure)
    assert fine.peak[1] == pytest.approx(PEAKS[10], abs=0.1)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_criterion_of_coarse_samples_warns(transform):
    def search(speed, t1, height):
        trial = hh.Trial(Ring(speed), t1=t1)
        return hh.threshold(trial, "y0.w", (0.5, 2), when=lambda run: height(run) - 1).value

    with pytest.warns(UserWarning, match="when= reads the default"):
        float(transform(lambda x: search(x, 2000, lambda run: run.ys[:, 0].max()))(2.0))
    exact = 2**-0.5 if transform is jax.jit else -(2**-2.5)
    found = transform(lambda x: search(x, 20, lambda run: run.peak("V")))(2.0)
    assert found == pytest.approx(exact, rel=1e-5)
