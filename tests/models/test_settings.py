"""Defaults that a subclass changes, and values that follow from parameters."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhjax as hh
from tests.toys import Latch, Leak

Squid = hh.models.HodgkinHuxley


class Decay(hh.Model):
    state_names = ("V",)
    initial_state = (1.0,)
    spike_level = 9.0
    celsius: float = 6.3
    phi: float | None = None

    def vector_field(self, t, y, current):
        return current - self.phi * y


class Warm(Decay):
    def __post_init__(self):
        if self.phi is None:
            self.phi = np.power(3, (self.celsius - 6.3) / 10)


class Stepped(Decay):
    def __init__(self, T=6.3):
        self.celsius, self.phi = T, 3.0 if T > 20 else 1.0


class Following(Latch):
    start: float = 0.5

    @property
    def initial_state(self):
        return (-self.start,)


def test_a_default_without_an_annotation_takes_effect():
    class Blocked(Squid):
        g_Na = 0

    class Also(Blocked):
        g_K = 1.0

    assert (Blocked().g_Na, Also().g_Na, Also().g_K, Also(g_Na=3).g_Na) == (0, 0, 1, 3)
    assert hh.simulate(hh.Trial(Blocked(), hh.Pulse(10, 5, 1), t1=50)).spike_count == 0

    class Overruled(Stepped):
        phi = 2.0

    with pytest.raises(hh.InputError, match="has no effect"):
        Overruled()


def test_any_model_takes_a_spike_level():
    model = Squid(spike_level=-30)
    rebuilt = jax.tree.map(lambda x: x, model), dataclasses.replace(model, g_L=1.0)
    for other in (model, copy.copy(model), pickle.loads(pickle.dumps(model)), *rebuilt):
        assert other.spike_level == -30
    assert (Squid().spike_level, Stepped(spike_level=2).spike_level) == (-10, 2)
    trial = hh.Trial(model, hh.Pulse(100, 0, 200), t1=200)
    assert hh.simulate(trial).spike_count == 30  # By SciPy.
    assert hh.sweep(trial, {"g_L": [0.3]}).spike_count.item() == 30
    with pytest.raises(hh.InputError, match="Unknown name"):
        trial.replace(spike_level=0)
    with pytest.raises(hh.InputError, match="spike_level must be finite"):
        Leak(spike_level=np.nan)


@pytest.mark.parametrize("kind", [Warm, Stepped])
def test_a_change_that_a_derived_field_would_miss_is_refused(kind):
    trial = hh.Trial(kind(), hh.Pulse(1, 0, 1), t1=1)
    for change in (
        lambda: trial.replace(celsius=26.3),
        lambda: hh.sweep(trial, {"celsius": [6.3, 26.3]}),
        lambda: hh.threshold(trial, "celsius", (0, 30)),
        lambda: hh.sensitivities(trial, "amplitude", (0, 1)),
        lambda: hh.bifurcations(trial.model, "celsius", (0, 30)),
    ):
        with pytest.raises(hh.InputError, match=r"works out phi from celsius.*@property"):
            change()
    assert (trial["celsius"], trial.replace(phi=2)["phi"]) == (6.3, 2)


def test_a_starting_value_follows_its_parameter():
    trial = hh.Trial(Following(rate=0.0), t1=1)
    assert trial.replace(start=0.2).y0 == [-0.2]
    assert trial.replace({"y0.V": 3}).replace(start=0.2).y0 == [3]
    assert hh.Trial(trial.model, y0={"V": 3}, t1=1).replace(start=0.2).y0 == [3]
    assert hh.sweep(trial, {"start": [0.1, 0.3]}).final.values.tolist() == [[-0.1], [-0.3]]
    assert jax.grad(lambda x: hh.simulate(trial.replace(start=x)).final[0])(0.5) == -1
    with pytest.raises(hh.InputError, match="starting value of V follows start"):
        hh.threshold(trial, "start", (-1, 1))


def test_a_threshold_has_its_slope_through_the_start():
    trial = hh.Trial(Following(), hh.Pulse(1, 0, 0.5), t1=2)
    starts = {"start": [0.499, 0.5, 0.501]}
    found = hh.threshold_sweep(trial, "amplitude", (0, 5), starts, slopes=["start"], rtol=1e-8)
    slope = (found.value[2] - found.value[0]).item() / 0.002
    assert slope > 1
    assert found.slope[1].item() == pytest.approx(slope, rel=1e-3)
    one = hh.sensitivities(trial, "amplitude", (0, 5), by="start").derivative.item()
    assert one == pytest.approx(slope, rel=1e-3)


def test_a_file_s_derived_values_follow(load):
    trial = hh.Trial(load("par a=2\n!k=a/2\nx[1..1]'=-k*x[j]\nx[1..1](0)=a*a"), t1=1)

    def final(a):
        return hh.simulate(trial.replace(a=a)).final[0]

    assert final(4) == pytest.approx(16 * np.exp(-2))
    assert hh.sweep(trial, {"a": [4]}).final.item() == pytest.approx(16 * np.exp(-2), rel=1e-5)
    assert jax.grad(final)(jnp.array(2.0)) == pytest.approx(2 * np.exp(-1), rel=1e-6)
