import numpy as np
import pytest
from matplotlib.figure import Figure

import hhjax as hh


class Unitless(hh.Model):
    state_names = ("x", "w")
    initial_state = (0.0, 0.0)

    def vector_field(self, t, y, current):
        return current - y


def solution(model, stimulus=None):
    trial = hh.Trial(model, stimulus, t1=100)
    ts = np.linspace(0, 100, 5)
    ys = np.arange(5.0 * trial.y0.size).reshape(5, -1)
    return hh.Solution(ts, ys, ys[-1], np.empty(0), 0, hh.Result.ok, {}, trial)


def test_a_pulse_briefer_than_any_sampling_has_exact_edges():
    run = solution(hh.models.SCN(), hh.Step(1) + hh.Pulse(2, 33.301, 0.002))
    ax = hh.plot.trace(run, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run["V"])
    (strip,) = ax.child_axes
    assert (ax.get_xlabel(), ax.get_ylabel(), strip.get_ylabel()) == ("t (ms)", "V (mV)", "I (pA)")
    t, current = strip.lines[0].get_data()
    (jumps,) = np.nonzero(np.diff(current))
    assert t[jumps + 1].tolist() == [33.301, 33.301 + 0.002]
    np.testing.assert_allclose(t[jumps], t[jumps + 1], rtol=1e-13)
    assert current[jumps].tolist() == [1, 3]


def test_traces_on_one_axes_share_a_strip_and_stay_above_it():
    run, ax = solution(Unitless(), hh.Pulse(1, 10, 20)), Figure().subplots()
    hh.plot.trace(run, "w", ax=ax)
    hh.plot.trace(run, "x", ax=ax)
    (strip,) = ax.child_axes
    ax.figure.draw_without_rendering()
    assert ax.transData.transform((0, run["x"].min()))[1] > strip.bbox.y1
    assert ax.get_ylim()[1] >= run["w"].max()
    assert strip.get_ylabel() == "I"


def test_no_units_and_no_stimulus():
    run = solution(Unitless())
    ax = hh.plot.trace(run, "w", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.ys[:, 1])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.child_axes) == ("t", "w", [])


def test_bad_input():
    run = solution(Unitless())
    with pytest.raises(hh.InputError, match="Unknown state 'V'"):
        hh.plot.trace(run, "V")
    with pytest.raises(hh.InputError, match="simulate"):
        hh.plot.trace(run.trial)
