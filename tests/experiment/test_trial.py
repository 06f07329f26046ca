import pickle

import numpy as np
import pytest

import hhjax as hh
from tests.protocols import PROTOCOLS
from tests.toys import Leak

PYRAMIDAL = PROTOCOLS["pyramidal_silence"]


def test_stimuli_sum_and_are_half_open():
    total = sum([hh.Pulse(2, 1, 2), hh.Pulse(3, 2, 2), hh.Step(10, 3)])
    np.testing.assert_array_equal(total([0, 1, 2, 3, 4, 99]), [0, 2, 5, 13, 10, 10])


def test_replace_reaches_every_kind_of_name_and_leaves_the_original():
    changed = PYRAMIDAL.replace({"prime.onset": 40, "y0.h": 0.5}, g_Na=0, onset=200, t1=500)
    assert [part.onset for part in changed.parts] == [40, 200]
    assert (changed.model.g_Na, changed.y0[2], changed.t1) == (0, 0.5, 500)
    assert (PYRAMIDAL["prime.onset"], PYRAMIDAL["y0.h"], PYRAMIDAL["model.g_Na"]) == (50, 0.9, 20)
    assert pickle.loads(pickle.dumps(changed))["probe.onset"] == 200


def test_the_probe_is_named_or_the_last_that_ends_or_the_last():
    pulse, bias = hh.Pulse(1, 0, 1), hh.Step(2, name="bias")
    assert hh.Trial(Leak(), pulse + bias, t1=1)["amplitude"] == 1
    assert hh.Trial(Leak(), pulse + bias, t1=1, probe="bias")["amplitude"] == 2
    assert hh.Trial(Leak(), bias + hh.Step(3), t1=1)["amplitude"] == 3


def test_a_name_with_two_meanings_offers_both():
    class Timed(Leak):
        onset: float = 7.0

    trial = hh.Trial(Timed(), hh.Pulse(1, 0.5, 1), t1=1)
    with pytest.raises(hh.InputError, match=r"model\.onset or probe\.onset"):
        trial.replace(onset=0)
    assert (trial["model.onset"], trial["probe.onset"]) == (7, 0.5)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: PYRAMIDAL.replace(g_nap=1), "Did you mean 'g_NaP'"),
        (lambda: PYRAMIDAL.replace({"y0.mNaP": 1}), "Did you mean 'y0.m_NaP'"),
        (lambda: PYRAMIDAL.replace(g_K=-1), "g_K cannot be negative"),
        (lambda: PYRAMIDAL.replace(amplitude=np.nan), "amplitude must be finite"),
        (lambda: PYRAMIDAL.replace(amplitude=[1, 2]), "one number"),
        (lambda: PYRAMIDAL.replace({"probe.onset": 1}, onset=2), "same number"),
        (lambda: hh.Pulse(1, 0, -1), "duration cannot be negative"),
        (lambda: hh.Trial(Leak(), t1=1, t0=1), "t1 must be after t0"),
        (lambda: hh.Trial(Leak, t1=1), "must be an instance"),
        (lambda: hh.Trial(Leak(), t1=1, y0=[1, 2]), "y0 needs one value"),
        (lambda: hh.Trial(Leak(), t1=1, y0={"v": 1}), "Did you mean 'V'"),
        (lambda: hh.Trial(Leak(), t1=1, y0=[np.nan]), "y0.V must be finite"),
        (lambda: hh.Trial(Leak(), t1=1).replace(amplitude=1), "this trial has none"),
        (lambda: hh.Trial(Leak(), hh.Step(1, name="bias"), t1=1, probe="bais"), "mean 'bias'"),
        (lambda: hh.Step(1, name="a") + hh.Step(2, name="a"), "Two stimuli are named"),
        (lambda: hh.simulate(PYRAMIDAL.replace(onset=401)), "onset cannot be after t1 = 400"),
        (lambda: hh.classify(PYRAMIDAL.replace(onset=401)), "onset cannot be after t1"),
        (lambda: hh.simulate(PYRAMIDAL, ts=[0, 401]), "between t0 and t1"),
        (lambda: hh.simulate(PYRAMIDAL, ts=[2, 1]), "ascending"),
        (lambda: hh.simulate(PYRAMIDAL, rtol=0), "rtol must be between"),
        (lambda: hh.simulate(Leak()), "Expected an hh.Trial"),
        (lambda: hh.classify(PYRAMIDAL, t_max=10), "t_max cannot be before t1"),
        (lambda: hh.sweep(PYRAMIDAL, {"onset": []}), "onset is empty"),
        (lambda: hh.sweep(PYRAMIDAL, {}), "at least one name"),
        (lambda: hh.sweep(PYRAMIDAL, {"C": [1], "g_K": [1, 2]}, grid=False), "same length"),
        (lambda: hh.sweep(PYRAMIDAL.replace(onset=401), {"C": [1]}), "onset cannot be after"),
        (lambda: hh.threshold(PYRAMIDAL, "amplitude", (1, 1)), "two different ends"),
        (lambda: hh.threshold(PYRAMIDAL, "amplitude", (0, np.nan)), "bracket must be finite"),
        (lambda: hh.threshold(PYRAMIDAL, "duration", (-1, 1)), "duration cannot be negative"),
    ],
)
def test_bad_input_names_its_cause(mistake, cause):
    with pytest.raises(hh.InputError, match=cause) as caught:
        mistake()
    assert isinstance(caught.value, ValueError)
