import numpy as np
import pytest

import hhjax as hh


def document(version, inside=""):
    """A leak with a pulse from 2 to 3 ms."""
    ns = f"http://www.cellml.org/cellml/{version}#"
    unit = 'prefix="milli" units="second"'

    def number(x, units="ms"):
        return f'<cn cellml:units="{units}">{x}</cn>'

    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <model xmlns="{ns}" xmlns:cellml="{ns}" name="leak">{inside}
    <units name="ms"><unit {unit}/></units>
    <component name="membrane">
      <variable name="time" units="ms"/>
      <variable name="V" units="volt" initial_value="-0.07"/>
      <variable name="tau" units="ms" initial_value="4"/>
      <variable name="drive" units="volt"/>
      <math xmlns="http://www.w3.org/1998/Math/MathML">
        <apply><eq/><ci>drive</ci><piecewise>
          <piece>{number(1, "volt")}<apply><and/>
            <apply><geq/><ci>time</ci>{number(2)}</apply>
            <apply><lt/><ci>time</ci>{number(3)}</apply></apply></piece>
          <otherwise>{number(0, "volt")}</otherwise></piecewise></apply>
        <apply><eq/><apply><diff/><bvar><ci>time</ci></bvar><ci>V</ci></apply>
          <apply><divide/><apply><minus/><ci>drive</ci><ci>V</ci></apply><ci>tau</ci></apply>
        </apply>
      </math>
    </component></model>"""


@pytest.mark.parametrize(
    ("version", "encoding"), [("1.0", "utf-8"), ("1.1", "utf-8-sig"), ("2.0", "utf-16")]
)
def test_each_version(load, version, encoding):
    model = load(document(version).encode(encoding), ".cellml", current="drive", spike_level=0)
    assert (model.state_names, model.units["t"]) == (("membrane.V",), "ms")
    trial = hh.Trial(model, hh.Step(0.5), t1=5).replace({"membrane.tau": 2})
    solution = hh.simulate(trial, ts=[2.5, 5])
    exact = 0.5 - 0.57 * np.exp(-2.5) + np.exp(-1) - np.exp(-1.5)
    assert solution.final[0] == pytest.approx(exact, rel=1e-7)
    np.testing.assert_array_equal(solution["membrane.drive"], [1.5, 0.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (document("1.1", "\n<import/>"), "line 3: .*imports"),
        (document("2.0")[:-30], r"line \d+: expected XML"),
        (document("2.0").replace("<ci>tau", "<ci>tua"), "line 16: .*must name a variable"),
        ('<!DOCTYPE m [<!ENTITY a "b">]><m/>', "entities"),
        ("<sbml/>", "expected a CellML"),
    ],
)
def test_refusals(load, text, cause):
    with pytest.raises(hh.InputError, match=cause):
        load(text, ".cellml")
