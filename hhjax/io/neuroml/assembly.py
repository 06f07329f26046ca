"""The states of a tree of components, with their rates, starting values and resets."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from .. import xml
from ..equations.graph import Graph
from . import units
from .components import Component
from .kinds import Formula
from .units import Unit


class Variable(NamedTuple):
    owner: Component
    name: str

    @property
    def label(self) -> str:
        return self.owner.path if self.name in ("q", "occupancy") else self.owner.named(self.name)

    @property
    def unit(self) -> Unit:
        return units.shown(self.owner.dynamics.states[self.name])


class Motion(NamedTuple):
    """In SI units."""

    rates: dict[Variable, int]
    starts: dict[Variable, int]
    resets: list[tuple[int, dict[Variable, int]]]


def variables(cell: Component) -> list[Variable]:
    """The states that ever change."""

    def changes(owner: Component, name: str) -> bool:
        is_set = any(name in assigned for _, assigned in owner.dynamics.events)
        return name in owner.dynamics.rates or is_set or "KSState" in owner.kind.lineage

    return [Variable(x, k) for x in cell.family() for k in x.dynamics.states if changes(x, k)]


def _sum(g: Graph, nodes: Sequence[int]) -> int:
    return functools.reduce(functools.partial(g, "add"), nodes) if nodes else g.constant(0)


def _stationary(g: Graph, flows: dict[tuple[int, int], int], count: int) -> list[int]:
    """Of a Markov chain, by Grassmann, Taksar and Heyman's elimination, which never subtracts."""
    flows, weights = dict(flows), [g.constant(1)]
    for k in range(count - 1, 0, -1):
        out = _sum(g, [flows[k, j] for j in range(k) if (k, j) in flows])
        for i in (i for i in range(k) if (i, k) in flows):
            flows[i, k] = g("div", flows[i, k], out)
        for i, j in itertools.permutations(range(k), 2):
            if (i, k) in flows and (k, j) in flows:
                via = g("mul", flows[i, k], flows[k, j])
                flows[i, j] = g("add", flows[i, j], via) if (i, j) in flows else via
    for k in range(1, count):
        terms = [g("mul", weights[i], flows[i, k]) for i in range(k) if (i, k) in flows]
        weights.append(_sum(g, terms))
    return [g("div", x, _sum(g, weights)) for x in weights]


def _add_scheme(gate: Component, motion: Motion) -> None:
    """A kinetic scheme starts in its steady state, as a gate does."""
    g, states, flows = gate.context.graph, gate.members("states"), dict[tuple[int, int], int]()
    ids = [x.element.get("id") for x in states]
    for transition in gate.members("transitions"):
        ends = [xml.required(transition.element, end) for end in ("from", "to")]
        if missing := set(ends) - set(ids):
            raise xml.place(transition.element).error(f"this gate has no state {missing.pop()}.")
        a, b = map(ids.index, ends)
        for pair, rate in (((a, b), transition.value("rf")), ((b, a), transition.value("rr"))):
            if g.known(rate) != 0:
                flows[pair] = g("add", flows[pair], rate) if pair in flows else rate
    fluxes = {(a, b): g("mul", x, states[a].value("occupancy")) for (a, b), x in flows.items()}
    for i, start in enumerate(_stationary(g, flows, len(states)) if states else ()):
        gains, losses = ([x for pair, x in fluxes.items() if pair[end] == i] for end in (1, 0))
        own = Variable(states[i], "occupancy")
        motion.rates[own], motion.starts[own] = g("sub", _sum(g, gains), _sum(g, losses)), start


def _add_events(owner: Component, motion: Motion) -> None:
    g = owner.context.graph
    for test, assignments in owner.dynamics.events:
        op, sides, _ = g.nodes[owner.evaluate(test)]
        place, after = test.place or xml.place(owner.element), dict[str, int]()
        if op not in ("gt", "ge") or not set(assignments) <= set(owner.dynamics.states):
            raise place.error(
                "hhjax supports an OnCondition with one comparison, which sets states."
            )
        for name, formula in assignments.items():
            after[name] = owner.evaluate(formula, after)
        (name, value), *others = after.items()
        own, guard = Variable(owner, name), g("sub", *sides)
        if not others and {value, owner.value(name)} == set(sides):  # A bound on the state.
            limit = "max" if sides[0] == value else "min"
            held = g(limit, motion.rates[own], g.constant(0))
            motion.rates[own] = g("if", g("ge", *sides), held, motion.rates[own])
        else:
            motion.resets.append((guard, {Variable(owner, k): x for k, x in after.items()}))


def motion(cell: Component, states: Sequence[Variable]) -> Motion:
    def each(field: str) -> dict[Variable, int]:
        own = (getattr(x.owner.dynamics, field).get(x.name, Formula("0")) for x in states)
        return {x: x.owner.evaluate(formula) for x, formula in zip(states, own, strict=True)}

    found = Motion(each("rates"), each("starts"), [])
    for component in cell.family():
        if "gateKS" in component.kind.lineage:
            _add_scheme(component, found)
        _add_events(component, found)
    return found
