"""A LEMS `ComponentType`: the parameters, parts and equations of one kind of component."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .. import xml
from ..text import Place
from ..xml import Element
from . import units
from .units import Unit


class Formula(NamedTuple):
    text: str
    place: Place | None = None
    """None for one of the standard's own."""


class Select(NamedTuple):
    """A path such as `gates[*]/fcond`, and how several values are joined."""

    path: str
    reduce: str = ""


Cases = list[tuple[Formula | None, Formula]]
"""Conditions, each with its value. None stands for otherwise."""
Definition = Formula | Select | Cases


class Dynamics(NamedTuple):
    derived: Mapping[str, Definition] = {}
    states: Mapping[str, str] = {}
    """With their dimensions."""
    rates: Mapping[str, Formula] = {}
    starts: Mapping[str, Formula] = {}
    events: Sequence[tuple[Formula, Mapping[str, Formula]]] = ()
    """Conditions, each with its assignments."""
    exposed: Mapping[str, str] = {}
    """The variable behind each name by which others read it."""
    refusal: tuple[Place, str] | None = None


class Kind(NamedTuple):
    extends: str | None = None
    parameters: Mapping[str, str] = {}
    """With their dimensions."""
    constants: Mapping[str, float | Definition] = {}
    collections: Mapping[str, str] = {}
    """The type of the parts in each."""
    dynamics: Dynamics | None = None
    lineage: tuple[str, ...] = ()


def _formula(element: Element, name: str = "value") -> Formula:
    return Formula(xml.required(element, name), xml.place(element))


def _definition(element: Element) -> Definition:
    if element.get("select"):
        return Select(element.get("select").strip(), element.get("reduce", ""))
    if cases := xml.children(element, "Case"):
        return [
            (_formula(x, "condition") if x.get("condition") else None, _formula(x)) for x in cases
        ]
    return _formula(element)


def _assignments(element: Element) -> dict[str, Formula]:
    own = xml.children(element, "StateAssignment")
    return {xml.required(x, "variable"): _formula(x) for x in own}


def _dynamics(element: Element) -> Dynamics:
    derived, states, rates, starts, events, exposed, refusal = {}, {}, {}, {}, [], {}, None
    for part in element:
        if part.get("exposure"):
            exposed[part.get("exposure")] = xml.required(part, "name")
        match xml.tag(part):
            case "DerivedVariable" | "ConditionalDerivedVariable":
                derived[xml.required(part, "name")] = _definition(part)
            case "StateVariable":
                states[xml.required(part, "name")] = part.get("dimension", "none")
            case "TimeDerivative":
                rates[xml.required(part, "variable")] = _formula(part)
            case "OnStart":
                starts |= _assignments(part)
            case "OnCondition":
                events += [(_formula(part, "test"), own)] if (own := _assignments(part)) else []
            case "OnEvent":  # Nothing sends events to a lone cell.
                pass
            case other:
                refusal = (xml.place(part), other)
    return Dynamics(derived, states, rates, starts, events, exposed, refusal)


def read(element: Element, known: Mapping[str, Unit]) -> Kind:
    parameters, constants, collections, dynamics = {}, {}, {}, None
    for part in element:
        dimension = part.get("dimension", "none")
        match xml.tag(part):
            case "Parameter":
                parameters[xml.required(part, "name")] = dimension
            case "Constant":
                constants[xml.required(part, "name")] = units.quantity(
                    part, "value", dimension, known
                )
            case "Fixed":
                constants[xml.required(part, "parameter")] = units.quantity(
                    part, "value", "*", known
                )
            case "Property" if part.get("defaultValue"):
                constants[xml.required(part, "name")] = units.quantity(
                    part, "defaultValue", "*", known
                )
            case "DerivedParameter":
                constants[xml.required(part, "name")] = _definition(part)
            case "Children":
                collections[xml.required(part, "name")] = xml.required(part, "type")
            case "Dynamics":
                dynamics = _dynamics(part)
    return Kind(element.get("extends"), parameters, constants, collections, dynamics)


def resolve(
    name: str, every: Mapping[str, Kind], place: Place, below: tuple[str, ...] = ()
) -> Kind:
    """With all that it inherits. Its own dynamics replace the inherited ones whole."""
    if name in below:
        raise place.error(f"the ComponentType {name} extends itself.")
    if name not in every:
        raise place.error(
            f"hhjax does not support {name}, and no included file defines it as a ComponentType."
        )
    own = every[name]
    base = resolve(own.extends, every, place, (*below, name)) if own.extends else Kind()
    return Kind(
        own.extends,
        {**base.parameters, **own.parameters},
        {k: x for k, x in base.constants.items() if k not in own.parameters} | dict(own.constants),
        {**base.collections, **own.collections},
        own.dynamics or base.dynamics,
        (name, *base.lineage),
    )
