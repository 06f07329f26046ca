"""`bifurcations`: every branch of equilibria and cycles over a range of one number."""

import itertools
import warnings
from typing import Any

import numpy as np

from .._util.errors import InputError
from .._util.values import as_count, as_floats
from ..engine.jobs import Limits
from ..models import Model
from . import boundary, ensemble, state_space
from .branches import Cycles, Equilibria
from .collocation import NoConvergence
from .continuation import Point, Visits, correct, follow
from .diagram import Bifurcations, Branch, hopf_period, summarise
from .state_space import StateSpace
from .system import RTOL, System, checked, conserved, locate, pose

# Branches are sought at these shares of the range. The inner ones avoid round values, at which a
# textbook model has its bifurcations.
_LEVELS = (0.0, 1.0, *(np.arange(1, 8) / 8 + 0.00618).tolist())
# Cycles are also sought this share of the range past each end of a stable rest.
_PAST = 2e-3
# Uniform starts at each level, and their steps. One that needs more is very near a bifurcation.
_STARTS, _SEED_STEPS = 16, 200_000


def _both_ways(curve: Equilibria | Cycles, guess: Point, visits: Visits, most: int) -> list[Branch]:
    """The branch through a solution at a level, unless it is known."""
    level = guess.u[-1]
    start = correct(curve, guess, np.append(np.zeros(guess.u.size - 1), 1))
    start.u[-1] = level
    if not visits.is_new(level, curve.signature(start)):
        return []
    ahead, last = follow(curve, start, visits, most)
    if last == "closed" and ahead[-1].u[-1] == level:
        return [Branch(curve, ahead, (last, last))]
    behind, first = follow(curve, start._replace(tangent=-start.tangent), visits, most)
    return [Branch(curve, behind[:0:-1] + ahead, (first, last))]


def _from_hopfs(curve: Cycles, hopfs: list[Point], visits: Visits, most: int) -> list[Branch]:
    found = []
    while hopfs:
        hopf = hopfs.pop(0)
        try:
            start = curve.from_hopf(hopf)
        except NoConvergence:
            value = curve.value(hopf.u[-1])
            warnings.warn(f"No cycle converged beside the Hopf point at {value:g}.", stacklevel=3)
            continue
        if 0 < start.u[-1] < 1:
            points, end = follow(curve, start, visits, most)
            points.insert(0, _at_hopf(curve, start, hopf))
            if end == "hopf" and hopfs:
                centre = np.append(curve.orbit(points[-1]).mean, points[-1].u[-1])
                gaps = [abs(other.u - centre).max() for other in hopfs]
                if min(gaps) < 1e-2:
                    points.append(_at_hopf(curve, points[-1], hopfs.pop(int(np.argmin(gaps)))))
            found.append(Branch(curve, points, ("hopf", end)))
    return found


def _at_hopf(curve: Cycles, beside: Point, hopf: Point) -> Point:
    """The cycle of no size in which the one `beside` it ends."""
    orbit = curve.orbit(beside)
    orbit = orbit._replace(x=np.broadcast_to(hopf.u[:-1], orbit.x.shape), period=hopf_period(hopf))
    return beside._replace(u=curve.point(orbit, hopf.u[-1]).u, kind="")


def _past_rests(branches: list[Branch]) -> list[float]:
    """A level just past each end of a stable rest, where something else must attract."""
    levels = []
    for branch in branches:
        for pair in itertools.pairwise(branch.points):
            for end, rest in (pair, pair[::-1]):
                if end.kind and not rest.kind and state_space.is_stable(rest.spectrum[None])[0]:
                    levels.append(end.u[-1] + _PAST * np.sign(end.u[-1] - rest.u[-1]))
    return [level for level in levels if 0 < level < 1]


def _cycles_at(system: System, space: StateSpace, limits: Limits, unstable: bool) -> list[Any]:
    seen = ensemble.count(system, space, limits, _STARTS, 0, ensemble.fixed_sides(system, None))
    found = [ensemble.cycle(system, one, 1e-4) for one in seen.attractors if one.period > 0]
    return found + (boundary.unstable_cycles(system, seen, limits, 1e-4)[0] if unstable else [])


def bifurcations(
    model: Model,
    name: str,
    span: Any,
    *,
    current: float = 0.0,
    y0: Any = None,
    cycles: bool = True,
    max_points: int = 1000,
) -> Bifurcations:
    """The branches of equilibria and cycles as one number runs over a range.

    Branches start from what `equilibria` and `cycles` find at nine values, from every Hopf
    point, and from just past each end of a stable rest. A branch that lies between those values and
    has no Hopf point can be missed; narrow the range. Other changes of stability, such as a period
    doubling, show in `stable` but are not among the `points`.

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

    Warns:
        UserWarning: If a branch stops because Newton's method does not converge, or at
            `max_points`.
    """
    system = pose(model, current, y0)
    place, most = locate(system, name), as_count("max_points", max_points, 2)
    ends = as_floats("span", span)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"span must be two different numbers, such as (0, 200), but is {span!r}.")
    low, high = np.sort(ends)

    def at(level: float) -> System:
        return checked(system, {place: low * (1 - level) + high * level})

    def view(level: float) -> tuple[System, StateSpace]:
        return state_space.survey(at(level).replace(laws=laws))

    laws, others = conserved(at(_LEVELS[-1])), conserved(at(_LEVELS[2]))
    if len(laws) and np.linalg.matrix_rank(np.vstack([laws, others]), rtol=1e-8) > len(laws):
        raise InputError(f"{name} changes which quantity is conserved, so it cannot be followed.")
    views = {level: view(level) for level in _LEVELS}
    box = np.vstack([side for _, space in views.values() for side in (space.low, space.high)])
    common = state_space.scaled(views[_LEVELS[-1]][0], box.min(axis=0), box.max(axis=0))
    visits, branches = Visits(_LEVELS), []

    rests = Equilibria(common, place, low, high)
    for level, (_, space) in views.items():
        for y in space.equilibria:
            u = np.append(y / common.scale, level)
            try:
                branches += _both_ways(rests, Point(u, u), visits, most)
            except NoConvergence:  # It lies exactly on a bifurcation, and another level has it.
                continue
    if cycles and common.free.shape[1] > 1:
        laps = Cycles(common, place, low, high)
        hopfs = [point for branch in branches for point in branch.points if point.kind == "hopf"]
        for level in _past_rests(branches):
            views[level], visits.seen[level] = view(level), []
        branches += _from_hopfs(laps, hopfs, visits, most)
        born = [point for branch in branches if branch.curve is laps for point in branch.points]
        attracted = {point.u[-1] for point in born if abs(point.spectrum[0]) < 1} - {*_LEVELS}
        for level, (own, space) in views.items():
            if level in attracted:
                continue
            try:
                for linear in _cycles_at(
                    own, space, own.limits(RTOL, _SEED_STEPS), level in (0, 1)
                ):
                    orbit = linear.orbit._replace(x=linear.orbit.x * own.scale / common.scale)
                    branches += _both_ways(laps, laps.point(orbit, level), visits, most)
            except NoConvergence as error:
                warnings.warn(f"At {name} = {laps.value(level):g}: {error}", stacklevel=2)
    if not branches:
        raise NoConvergence(f"No equilibrium or cycle was found for any {name}. Try another y0=.")
    return summarise(name, branches, high - low)
