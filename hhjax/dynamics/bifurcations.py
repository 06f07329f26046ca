"""`bifurcations`: every branch of equilibria and cycles over a range of one number."""

import contextlib
import itertools
from typing import Any

import numpy as np

from .._util import progress as bars
from .._util.errors import InputError, warn
from .._util.values import Rule, as_count, as_floats, as_scalar, enforce
from ..models import Model
from . import courses, state_space
from .branches import Cycles, Equilibria
from .budget import Budget
from .collocation import NoConvergence
from .continuation import Point, Visits, both_ways
from .diagram import Bifurcations, summarise
from .oscillations import PAST, Oscillations, Views
from .state_space import StateSpace
from .system import System, checked, conserved, locate, pose

# Branches are sought at these shares of the range. The inner ones avoid round values, at which a
# textbook model has its bifurcations.
_LEVELS = (0.0, 1.0, *(np.arange(1, 8) / 8 + 0.00618).tolist())

_Branch = tuple[list[Point], tuple[str, str]]


def _equilibria(rests: Equilibria, views: Views, visits: Visits, most: int) -> list[_Branch]:
    found = []
    for level, (_, space) in views.items():
        for y in space.equilibria:
            u = np.append(y / rests.system.scale, level)
            # If it lies exactly on a bifurcation, another level has it.
            with contextlib.suppress(NoConvergence):
                found.append(both_ways(rests, Point(u, u), visits, most))
    return [branch for branch in found if branch]


def _past_rests(branches: list[_Branch]) -> list[float]:
    """A level just past each end of a stable rest, where something else must attract."""
    levels = []
    for points, _ in branches:
        for pair in itertools.pairwise(points):
            for end, rest in (pair, pair[::-1]):
                if end.kind and not rest.kind and state_space.is_stable(rest.spectrum[None])[0]:
                    levels.append(end.u[-1] + PAST * np.sign(end.u[-1] - rest.u[-1]))
    return [level for level in levels if 0 < level < 1]


def bifurcations(
    model: Model,
    name: str,
    span: Any,
    *,
    current: float = 0.0,
    y0: Any = None,
    cycles: bool = True,
    max_points: int = 1000,
    budget: float = 1.0,
    progress: bool | None = None,
) -> Bifurcations:
    """The branches of equilibria and cycles as one number runs over a range.

    Branches start from what is found at nine values, from every Hopf point, and from just past each
    end of a stable stretch. A branch that lies between those values and has no Hopf point can be
    missed; narrow the range. An oscillation that is irregular, or too intricate to solve for, is
    followed by simulation, which shows where it attracts but names no bifurcation.

    ```python
    diagram = hh.bifurcations(hh.models.HodgkinHuxley(), "current", (0, 200))
    diagram.bistable  # [[6.2642, 9.7793]]
    ```

    Args:
        model: The neuron.
        name: A field of the model, or `"current"`.
        span: Its lowest and highest value.
        current: The constant injected current, unless that is what varies.
        y0: As in `equilibria`.
        cycles: Whether to follow cycles too, which takes most of the time.
        max_points: The most points in each direction along a branch.
        budget: The work allowed. At 1 that is 12 million unknowns in Newton's steps on cycles, and
            then 100 million steps of simulation: about a minute. With more, longer cycles are
            solved for, and canards are followed further.
        progress: Whether to show a bar. By default, for long work in a terminal or a notebook.

    Warns:
        UserWarning: If a branch stops because Newton's method does not converge, at `max_points`
            or at the end of the `budget`.
    """
    system = pose(model, current, y0)
    place, most = locate(system, name), as_count("max_points", max_points, 2)
    ends, size = as_floats("span", span), float(as_scalar("budget", budget))
    enforce([Rule(np.bool_(size > 0), "budget", np.float64(size), "must be positive")])
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"span must be two different numbers, such as (0, 200), but is {span!r}.")
    low, high = np.sort(ends)

    def at(level: float) -> System:
        return checked(system, {place: low * (1 - level) + high * level})

    def view(level: float) -> tuple[System, StateSpace]:
        return state_space.survey(at(level).replace(laws=laws))

    laws, again = conserved(at(_LEVELS[-1])), conserved(at(_LEVELS[2]))
    if len(laws) and np.linalg.matrix_rank(np.vstack([laws, again]), rtol=1e-8) > len(laws):
        raise InputError(f"{name} changes which quantity is conserved, so it cannot be followed.")
    with bars.bar(progress, None, "points") as advance:
        views: Views = {}
        for level in _LEVELS:
            views[level] = view(level)
            advance(1)
        box = np.vstack([side for _, space in views.values() for side in (space.low, space.high)])
        common = state_space.scaled(views[_LEVELS[-1]][0], box.min(axis=0), box.max(axis=0))
        rests, visits = Equilibria(common, place, low, high, Budget(size, advance)), Visits(_LEVELS)
        branches = _equilibria(rests, views, visits, most)
        others = Oscillations(Cycles(*rests), visits, most)
        if cycles and common.free.shape[1] > 1:
            for level in _past_rests(branches):
                views[level], visits.seen[level] = view(level), []
            others.from_hopfs([p for points, _ in branches for p in points if p.kind == "hopf"])
            others.from_levels(views)
            others.pick_up()
    found = [courses.followed(rests, *branch) for branch in branches] + others.found
    if not found:
        raise NoConvergence(f"No equilibrium or cycle was found for any {name}. Try another y0=.")
    if others.unsolved:
        warn("The diagram has used up its work, and may lack oscillations. Raise budget=.")
    return summarise(name, rests, found, others.bridges)
