"""`global` statements as resets. A parameter that one assigns to becomes a state with no rate."""

from ..equations.graph import Degree
from . import formulas
from .declarations import Declarations, Event

# These steer only XPPAUT's own output and steps.
_PASSED_OVER = ("out_put", "no_interp")


def assigned_parameters(found: Declarations) -> list[str]:
    keys = {x.name.lower() for event in found.events for x in event.assignments}
    return [key for key, d in found.definitions.items() if d.kind == "parameter" and key in keys]


def state_name(found: Declarations, key: str) -> str:
    """That of an assigned parameter. Its own name stays that of its value at the start."""
    name = f"{found.definitions[key].name}_now"
    while name.lower() in found.definitions:
        name += "_"
    return name


def _after(translator: formulas.Translator, event: Event, states: dict[str, int]) -> list[int]:
    """As in XPPAUT, a formula sees the states assigned before it, but all else as it was."""
    after, seen = dict(states), dict[str, int]()
    for own in event.assignments:
        if (key := own.name.lower()) == "arret":
            own.place.warn("arret would end XPPAUT's run here. hhjax goes on to t1.")
        elif key in states:
            tree = formulas.parse(own.formula, own.place)
            after[key] = translator.having(seen).node(tree, own.place, {})
            if translator.definitions[key].kind == "state":
                seen[key] = after[key]
        elif key not in _PASSED_OVER:
            raise own.place.error(
                f"global can set a state or a parameter, and {own.name} is neither."
            )
    return [*after.values()]


def read(
    translator: formulas.Translator,
    events: list[Event],
    states: dict[str, int],
    starts: list[int],
    t0: float,
) -> tuple[list[int], list[list[int]]]:
    """The starting values after the events at `t0`; and each other's guard and new states."""
    g, resets = translator.graph, []
    for event in events:
        guard = translator.node(formulas.parse(event.condition, event.place), event.place, {})
        after = _after(translator, event, states)
        if after == [*states.values()]:
            continue
        if event.sign:
            resets.append([guard if event.sign > 0 else g("neg", guard), *after])
        elif g.degrees[guard] != Degree.affine:
            raise event.place.error(
                "with sign 0, XPPAUT acts only if a step ends exactly on the condition's zero. "
                "Write 1 for a rise through zero, or -1 for a fall."
            )
        elif g.samples[guard][0] == 0:
            starts = g.at_start([*starts, *after], t0)[len(starts) :]
        else:
            rises = g.samples[guard][1] > g.samples[guard][0]
            resets.append([guard if rises else g("neg", guard), *after])
    return starts, resets
