"""NeuroML's units, and those in which hhjax shows its quantities."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from .. import xml
from ..xml import Element

# For each dimension, its symbols with their powers of ten in SI.
_POWERS = {
    "time": "s 0 ms -3",
    "per_time": "per_s 0 Hz 0 per_ms 3",
    "length": "m 0 cm -2 um -6",
    "area": "m2 0 cm2 -4 um2 -12",
    "volume": "m3 0 cm3 -6 litre -3 um3 -18",
    "voltage": "V 0 mV -3",
    "per_voltage": "per_V 0 per_mV 3",
    "resistance": "ohm 0 kohm 3 Mohm 6",
    "conductance": "S 0 mS -3 uS -6 nS -9 pS -12",
    "conductanceDensity": "S_per_m2 0 mS_per_cm2 1 S_per_cm2 4 uS_per_cm2 -2",
    "capacitance": "F 0 uF -6 nF -9 pF -12",
    "specificCapacitance": "F_per_m2 0 uF_per_cm2 -2",
    "resistivity": "ohm_m 0 kohm_cm 1 ohm_cm -2",
    "charge": "C 0",
    "charge_per_mole": "C_per_mol 0 nA_ms_per_amol 6 pC_per_umol -6",
    "current": "A 0 uA -6 nA -9 pA -12",
    "currentDensity": "A_per_m2 0 uA_per_cm2 -2 mA_per_cm2 1",
    "concentration": "mol_per_m3 0 mol_per_cm3 6 M 3 mM 0",
    "substance": "mol 0",
    "permeability": "m_per_s 0 cm_per_s -2 um_per_ms -3 cm_per_ms 1",
    "temperature": "K 0",
    "idealGasConstantDims": "J_per_K_per_mol 0 fJ_per_K_per_umol -9",
    "conductance_per_voltage": "S_per_V 0 nS_per_mV -6",
    "rho_factor": "mol_per_m_per_A_per_s 0 mol_per_cm_per_uA_per_ms 11 umol_per_cm_per_nA_per_ms 8",
}


class Unit(NamedTuple):
    """A value in it is `value * size + offset` in SI."""

    dimension: str
    size: float = 1.0
    offset: float = 0.0
    label: str = ""


CORE = {
    symbol: Unit(dimension, float(f"1e{power}"))
    for dimension, text in _POWERS.items()
    for symbol, power in re.findall(r"(\S+) (\S+)", text)
} | {
    "": Unit("none"),
    "degC": Unit("temperature", offset=273.15),
    "e": Unit("charge", 1.602176634e-19),
    "min": Unit("time", 60),
    "hour": Unit("time", 3600),
    "per_min": Unit("per_time", 1 / 60),
    "per_hour": Unit("per_time", 1 / 3600),
}

_SHOWN = {
    CORE[symbol].dimension: CORE[symbol]._replace(label=label)
    for symbol, label in {
        **{x: x for x in ("ms", "mV", "nA", "nS", "pF", "mM")},
        **{"per_ms": "1/ms", "um": "µm", "degC": "°C", "cm_per_s": "cm/s"},
        **{"mS_per_cm2": "mS/cm²", "uF_per_cm2": "µF/cm²", "uA_per_cm2": "µA/cm²"},
    }.items()
}


def shown(dimension: str) -> Unit:
    """SI, for a dimension that has no customary unit."""
    return _SHOWN.get(dimension, Unit(dimension))


def number(element: Element, name: str, usual: str | None = None) -> float:
    return quantity(element, name, "none", CORE, usual)


def defined(element: Element) -> Unit:
    """A file's own `<Unit>`."""
    power = max(min(number(element, "power", "0"), 300), -300)
    size = number(element, "scale", "1") * 10**power
    return Unit(xml.required(element, "dimension"), size, number(element, "offset", "0"))


def quantity(
    element: Element, name: str, dimension: str, known: Mapping[str, Unit], usual: str | None = None
) -> float:
    """An attribute such as `-65 mV`, in SI."""
    text = xml.required(element, name) if usual is None else element.get(name, usual).strip()
    found = re.fullmatch(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(\w*)", text)
    if not found or not math.isfinite(value := float(found[1])):
        raise xml.place(element).error(f"expected a number for {name}, but found {text[:30]!r}.")
    if (unit := known.get(found[2])) is None:
        raise xml.place(element).error(f"{found[2]} is no unit of NeuroML's.")
    # A file's own dimension may be another name for a standard one.
    is_standard = all(x in _POWERS or x == "none" for x in (dimension, unit.dimension))
    if is_standard and unit.dimension != dimension and (value or found[2]):
        wanted = "no unit" if dimension == "none" else f"a unit of {dimension}"
        raise xml.place(element).error(f"expected {wanted} for {name}, but found {text!r}.")
    return value * unit.size + unit.offset
