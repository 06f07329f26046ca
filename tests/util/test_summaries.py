import jax
import numpy as np

import hhjax as hh
from tests.protocols import PROTOCOLS

SCN = PROTOCOLS["scn_silence"]


def test_inputs_read_well():
    assert repr(hh.Step(8) + hh.Pulse(5, 59, 1, name="kick")) == (
        "Step(amplitude=8, onset=0) + Pulse(amplitude=5, onset=59, duration=1, name='kick')"
    )
    lines = repr(PROTOCOLS["pyramidal_silence"].replace({"y0.V": -60})).splitlines()
    assert lines[0] == "Trial from 0 to 400 ms"
    assert lines[1].startswith("  Pyramidal(C=1 µF/cm², g_NaP=0.1 mS/cm², ")
    assert lines[-3] == "  y0(V=-60 mV)"
    assert lines[-1] == "  Pulse(amplitude=-13 µA/cm², onset=204 ms, duration=1 ms)  (probe)"


def test_results_read_well():
    assert repr(hh.simulate(SCN)) == "Solution: 6 spikes; V = -27.7495 mV at t = 4000 ms"
    assert repr(hh.classify(SCN.replace(amplitude=0))) == "Outcome: spiking, period 391.109 ms"
    assert "undecided. The cell had" in repr(hh.classify(SCN.replace(t1=1700), t_max=1730))
    assert f"{hh.Regime.steady} {hh.Result.ok}" == "steady ok"


def test_batched_and_traced_objects_still_print():
    def shown(x):
        assert "Pulse(" in repr(SCN.replace(amplitude=x))
        return SCN.replace(amplitude=x)

    assert "amplitude=f64[3]" in repr(jax.vmap(shown)(np.arange(3.0)))
