import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhjax as hh
from tests.protocols import DERIVATIVES, PROTOCOLS, THRESHOLDS, label, trial_of
from tests.toys import LATCH, Latch, Rings, latch_threshold


def search(entry, **options):
    return hh.threshold(trial_of(entry), entry["parameter"], entry["bracket"], **options)


@pytest.mark.parametrize("entry", THRESHOLDS[:-1], ids=label)
def test_reference_values(entry):
    found = search(entry)
    assert found.value == pytest.approx(entry["value"], rel=1e-6)
    # The reference itself is good to about 1e-7.
    assert abs(found.value - entry["value"]) <= found.error + 1e-7 * abs(entry["value"])
    assert found.error <= 1.01e-6 * abs(found.value)
    assert min(found.bracket) <= found.value <= max(found.bracket)
    assert np.sign(np.diff(found.bracket)) == np.sign(np.diff(entry["bracket"]))


def test_solves_on_the_published_thresholds():
    assert np.median([search(entry, rtol=1e-8).solves for entry in THRESHOLDS[:10]]) <= 12


@pytest.mark.parametrize("protocol", sorted({entry["protocol"] for entry in DERIVATIVES}))
def test_reference_derivatives(protocol):
    entries = [entry for entry in DERIVATIVES if entry["protocol"] == protocol]
    at = {name: float(x) for entry in entries for name, x in entry["settings"].items()}

    def value(numbers):
        trial = PROTOCOLS[protocol].replace(numbers)
        return hh.threshold(trial, "amplitude", entries[0]["bracket"]).value

    expected = {entry["with_respect_to"]: entry["value"] for entry in entries}
    assert jax.tree.map(float, jax.grad(value)(at)) == pytest.approx(expected, rel=5e-3)


def test_no_threshold_names_both_outcomes():
    trial = PROTOCOLS["scn_silence"].replace(onset=1800, duration=2)
    with pytest.raises(hh.InputError, match=r"spiking, .* = 0, and spiking, .* = 200"):
        hh.threshold(trial, "amplitude", (0, 200))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_the_answer_meets_its_tolerance(rtol):
    found = hh.threshold(LATCH, "amplitude", (3, 0), rtol=rtol)
    assert abs(found.value - latch_threshold()) <= found.error <= 1.01 * rtol * found.value


def test_a_batch_with_gradients_and_failures():
    def value(duration):
        found = hh.threshold(LATCH.replace(duration=duration), "amplitude", (0, 3))
        return found.value, found.result

    batch = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    (values, results), slopes = batch(jnp.array([2.0, 0.01, jnp.nan, 1.0]))
    assert [hh.Result(code).name for code in results] == ["ok", "no_switch", "invalid", "ok"]
    assert np.isnan([values[1:3], slopes[1:3]]).all()
    for i, duration in ((0, 2.0), (3, 1.0)):
        exact = (latch_threshold(duration + 1e-5) - latch_threshold(duration - 1e-5)) / 2e-5
        assert values[i] == pytest.approx(latch_threshold(duration), rel=1e-6)
        assert slopes[i] == pytest.approx(exact, rel=1e-4)


def test_a_starting_value_and_a_root_at_zero_that_is_hit_exactly():
    found = hh.threshold(hh.Trial(Latch(), t1=1), "y0.V", (-0.5, 0.5), atol=1e-9)
    assert abs(found.value) <= 1e-9


def test_forward_derivative_by_the_whole_trial_at_an_unstable_cycle():
    trial = hh.Trial(Rings(inner=0.8), t1=1)
    slopes = jax.jacfwd(lambda x: hh.threshold(x, "y0.V", (0.1, 1.9)).value)(trial)
    found = [slopes.model.inner, slopes.model.outer, slopes.model.omega, *slopes.y0]
    np.testing.assert_allclose(found, [1, 0, 0, 0, 0], atol=1e-4)


def test_second_derivatives_are_refused():
    def value(duration):
        return hh.threshold(LATCH.replace(duration=duration), "amplitude", (0, 3)).value

    with pytest.raises(hh.Error, match="first derivatives"):
        jax.hessian(value)(2.0)


@pytest.mark.parametrize("rtol", [1e-1, 1e-6])
def test_a_drifting_attractor_is_no_switch(rtol):
    trial = hh.Trial(Latch(), hh.Step(0), t1=1)
    with pytest.raises(hh.InputError, match="only drifts"):
        hh.threshold(trial, "amplitude", (-3, -1), rtol=rtol)


def test_a_fold_is_found_or_honestly_bracketed():
    trial = hh.Trial(Latch(), hh.Step(0), t1=1)
    found = hh.threshold(trial, "amplitude", (0, 1), rtol=1e-4)
    assert found.value == pytest.approx(2 / 27**0.5, rel=1e-4)
    with pytest.raises(hh.Error, match="do not settle") as caught:
        hh.threshold(trial, "amplitude", (0, 1), t_max=50)
    assert caught.value.result is hh.Result.unresolved


@pytest.mark.parametrize(("rtol", "share"), [(1e-6, 0.6), (1e-8, 0.5)])
def test_an_unstable_cycle_takes_about_half_the_solves_of_bisection(rtol, share):
    trial, axes = PROTOCOLS["squid_silence"], {"onset": np.linspace(58, 59.4, 9)}
    found = hh.threshold_sweep(trial, "amplitude", (0, 6), axes, rtol=rtol)
    bisection = 2 + np.ceil(np.log2(6 / (rtol * found.value)))
    assert (found.solves / bisection).median() <= share
