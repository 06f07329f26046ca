"""What can be shown about accelerators without one."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hhjax as hh
from tests.protocols import PROTOCOLS
from tests.toys import LATCH, latch_threshold

SCN = PROTOCOLS["scn_silence"]


def _batch(x):
    return jax.vmap(lambda a: hh.classify(SCN.replace(amplitude=a)).V)(x * np.arange(4096))


def _threshold(onset):
    return hh.threshold(SCN.replace(onset=onset), "amplitude", (0, 5)).value


@pytest.mark.parametrize("program", [_batch, _threshold, jax.grad(_threshold)])
def test_programs_export_for_cuda_with_no_call_to_the_host(program):
    text = jax.export.export(jax.jit(program), platforms=["cuda"])(np.float64(1)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call|infeed|outfeed|stablehlo\.(?:send|recv)|xla_cpu", text)


def _results():
    axes = {"amplitude": np.linspace(0, 2, 300)}
    durations = {"duration": np.linspace(1, 2, 410)}
    return hh.sweep(LATCH, axes), hh.threshold_curve(LATCH, "amplitude", (0, 3), durations)


_ON_FOUR = """
import pickle, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
from tests.engine.test_accelerators import _results
from hhjax._xla import programs
used, call = [], programs.call
def noted(mark, plan, *rest, **options):
    found = call(mark, plan, *rest, **options)
    used.append((plan.tangent, found[0].device.id))
    return found
programs.call = noted
pickle.dump((_results(), set(used)), sys.stdout.buffer)
"""


def test_four_devices_give_the_results_of_one():
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-c", _ON_FOUR]
    done = subprocess.run(command, env=os.environ | root, stdout=subprocess.PIPE, check=True)
    results, used = pickle.loads(done.stdout)
    assert used == {(kind, device) for kind in (False, True) for device in range(4)}
    assert all(a.identical(b) for a, b in zip(results, _results(), strict=True))


def test_an_accelerators_layout_gives_the_same_answers():
    axes = {"amplitude": np.linspace(0, 2, 700)}
    usual, wide = hh.sweep(LATCH, axes), hh.sweep(LATCH, axes, lanes=512, chunk=7)
    np.testing.assert_array_equal(wide.switched, usual.switched)
    np.testing.assert_allclose(wide.final, usual.final, atol=1e-5)
    durations = [0.01, 1, 1.5, 2, 2.5]
    with pytest.warns(match="1 of 5 points have no threshold"):
        curve = hh.threshold_curve(LATCH, "amplitude", (0, 3), {"duration": durations}, lanes=4)
    exact = [np.nan, *map(latch_threshold, durations[1:4])]
    np.testing.assert_allclose(curve.value[:4], exact, rtol=1e-6)
    assert (curve.slope[1:] < 0).all()
