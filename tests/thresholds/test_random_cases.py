"""Thresholds of cells and pulses drawn at random, against SciPy's LSODA."""

import functools

import numpy as np
import pytest

import hhjax as hh
from tests import regenerate
from tests.random_cases import FAMILIES, cases


@functools.cache
def drawn():
    return list(cases(3 * len(FAMILIES), seed=7))


def outcome(trial, amplitude):
    trial = trial.replace(amplitude=amplitude)
    return regenerate.outcome(trial, regenerate.integrate(trial, trial.y0, trial.t0, trial.t1)[0])


@pytest.mark.parametrize("index", range(2 * len(FAMILIES)))
def test_the_outcome_changes_within_the_stated_error(index):
    _, trial, bracket = drawn()[index]
    found = hh.threshold(trial, "amplitude", bracket)
    assert found.error <= 1.01e-6 * abs(found.value)
    reach = np.sign(bracket[1]) * found.error
    weaker, stronger = (outcome(trial, found.value + x) for x in (-reach, reach))
    assert weaker == pytest.approx(outcome(trial, 0.0), abs=0.1)
    assert abs(stronger - weaker) > 1


def test_the_gradient_beats_bisection_in_every_family():
    shares = {family: [] for family in FAMILIES}
    for family, trial, bracket in drawn():
        found = hh.threshold(trial, "amplitude", bracket, rtol=1e-8)
        shares[family].append(found.solves / (2 + np.log2(bracket[1] / (1e-8 * found.value))))
    assert np.median([*shares.values()]) < 0.5
    assert max(map(np.median, shares.values())) < 2 / 3
