import warnings

import numpy as np
import pytest

import hhjax as hh
from tests.protocols import PROTOCOLS
from tests.toys import LATCH, Washboard, latch_threshold


@pytest.mark.parametrize(
    ("protocol", "bracket", "first", "period"),
    [("scn_silence", (0, 5), 1577.4, 391.1), ("pyramidal_silence", (0, -20), 194.6, 12.97)],
)
def test_a_hundred_onsets_across_one_cycle(protocol, bracket, first, period):
    trial, onsets = PROTOCOLS[protocol], first + period * np.arange(100) / 100
    with warnings.catch_warnings(record=True, action="always") as caught:
        curve = hh.threshold_curve(trial, "amplitude", bracket, {"onset": onsets})
    gaps = int(curve.value.isnull().sum())
    assert [str(x.message).split(".")[0] for x in caught] == (
        [f"{gaps} of 100 points have no threshold"] if gaps else []
    )
    assert curve.solves.median() <= 5
    assert set(curve.result.values) <= {hh.Result.ok, hh.Result.no_switch}
    assert curve.value.count() > 60
    np.testing.assert_array_equal(curve.value.isnull(), curve.result != hh.Result.ok)

    def alone(onset):
        return hh.threshold(trial.replace(onset=onset), "amplitude", bracket, rtol=1e-8).value

    for point in curve.dropna("onset").isel(onset=slice(8, None, 13)).groupby("onset"):
        onset, found = point[0], point[1].squeeze()
        assert found.value == pytest.approx(alone(onset), rel=1e-6)
        step = 1e-4 * period
        slope = (alone(onset + step) - alone(onset - step)) / (2 * step)
        assert found.slope == pytest.approx(slope, rel=5e-3, abs=1e-5)


def test_strength_duration_in_any_order_with_gaps_and_bad_values():
    durations = [2, 0.01, np.nan, 1, -1, 1.5, 2]
    with pytest.warns(UserWarning, match="2 invalid"), pytest.warns(match="1 of 7 points"):
        curve = hh.threshold_curve(LATCH, "amplitude", (0, 3), {"duration": durations})
    names = [hh.Result(code).name for code in curve.result.values]
    assert names == ["ok", "no_switch", "invalid", "ok", "invalid", "ok", "ok"]
    found = curve.dropna("duration")
    np.testing.assert_allclose(found.value, [latch_threshold(x) for x in (2, 1, 1.5, 2)], rtol=1e-6)


def test_a_surface():
    axes = {"edge": [-0.2, 0.1], "duration": [1.0, 1.1, 1.2]}
    surface = hh.threshold_curve(LATCH, "amplitude", (0, 3), axes)
    exact = [[latch_threshold(d, e) for d in axes["duration"]] for e in axes["edge"]]
    np.testing.assert_allclose(surface.value, exact, rtol=1e-6)
    by_edge = (latch_threshold(1.1, 0.1001) - latch_threshold(1.1, 0.0999)) / 2e-4
    assert surface.slope.sel(edge=0.1, duration=1.1, by="edge") == pytest.approx(by_edge, rel=1e-4)


@pytest.mark.parametrize("lanes", [None, 32])
def test_a_curve_keeps_to_its_branch_where_the_bracket_holds_more(lanes):
    # The boundaries lie at `shift` plus each odd number, so they slide through the bracket.
    trial, shifts = hh.Trial(Washboard(), t1=1), np.linspace(0, 2.6, 27)
    curve = hh.threshold_curve(trial, "y0.V", (-0.83, 4.14), {"shift": shifts}, lanes=lanes)
    start = float(curve.value[0])
    inside = start + shifts < 4.14
    assert inside.sum() > 8
    np.testing.assert_allclose(curve.value[inside], (start + shifts)[inside], rtol=1e-6)
    np.testing.assert_allclose(curve.slope[inside], 1, rtol=1e-4)
    alone = hh.threshold_sweep(trial, "y0.V", (-0.83, 4.14), {"shift": shifts}, lanes=lanes)
    assert abs(alone.value - curve.value)[inside].max() > 1


def test_the_searched_name_cannot_be_an_axis():
    with pytest.raises(hh.InputError, match="being searched"):
        hh.threshold_curve(LATCH, "amplitude", (0, 3), {"probe.amplitude": [1]})


def test_sensitivities():
    found = hh.sensitivities(LATCH.replace(edge=0.1), "amplitude", (0, 3))
    assert found.parameter.values.tolist() == ["edge", "rate", "onset", "duration"]
    value = latch_threshold(2, 0.1)
    by_duration = (latch_threshold(2.0001, 0.1) - latch_threshold(1.9999, 0.1)) / 2e-4
    by_edge = (latch_threshold(2, 0.1001) - latch_threshold(2, 0.0999)) / 2e-4
    # Scaling the rate by k scales time by 1 / k and the current by k.
    exact = [by_edge, value + 2 * by_duration, 0, by_duration]
    np.testing.assert_allclose(found.derivative, exact, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(found.elasticity[3], 2 * by_duration / value, rtol=1e-4)
    assert len(hh.plot.sensitivities(found).patches) == 4


@pytest.mark.parametrize(("cost", "power", "points"), [("charge", 1, 4), ("energy", 2, 9)])
def test_the_cheapest_pulse_beats_a_dense_sweep_and_switches(cost, power, points):
    trial = PROTOCOLS["scn_silence"]
    ranges = {"onset": (1660, 1900), "duration": (20, 300)}
    best = hh.cheapest_pulse(trial, (0, 12), ranges, cost=cost, points=points)
    assert hh.classify(best.trial).regime is hh.Regime.steady
    assert hh.classify(best.trial.replace(amplitude=0.999 * best.amplitude)).regime == 2
    assert best.cost == pytest.approx(best.amplitude**power * best.trial["duration"])
    onset, duration = np.meshgrid(*(np.linspace(*ends, 24) for ends in ranges.values()))

    def switched_at(budget):
        amplitude = (budget / duration) ** (1 / power)
        axes = {"onset": onset, "duration": duration, "amplitude": amplitude}
        return hh.sweep(trial, {k: x.ravel() for k, x in axes.items()}, grid=False).switched.any()

    assert not switched_at(0.999 * best.cost)
    assert switched_at(1.02 * best.cost)
