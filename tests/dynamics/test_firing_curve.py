import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhjax as hh
from tests.experiment.test_wrappers import squid


def rate(current):
    def spike(t, y):
        return y[0]

    spike.direction, start = 1, [-65, 0.0529, 0.5961, 0.3177]
    run = solve_ivp(
        lambda t, y: squid(y, current),
        (0, 400),
        start,
        "LSODA",
        events=spike,
        rtol=1e-10,
        atol=1e-12,
    )
    return 1000 / np.diff(run.t_events[0])[-1]


def test_the_squid_axon_shows_its_hysteresis():
    """It is bistable from 6.26 to 9.78."""
    found = hh.firing_curve(hh.models.HodgkinHuxley(), [12, 6, 6.5, 9.5])
    firing = [*map(rate, (6.5, 9.5, 12))]
    np.testing.assert_allclose(found.rate, [[0, 0, 0, firing[2]], [0, *firing]], rtol=1e-5)
    assert found.rate.units == "Hz"
    assert [line.get_label() for line in hh.plot.firing_curve(found).lines] == [
        "going up",
        "going down",
    ]


@pytest.mark.parametrize("options", [{"currents": []}, {"currents": [np.nan]}, {"ramp": 0}])
def test_bad_input(options):
    with pytest.raises(hh.InputError, match=next(iter(options))):
        hh.firing_curve(hh.models.HodgkinHuxley(), **{"currents": [1]} | options)
