"""Pseudo-arclength continuation: a curve of solutions, followed round its folds.

A solution is a vector whose last element is the parameter, scaled to run from 0 to 1.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from .collocation import NoConvergence

_ITERATIONS, _CONVERGED = 8, 1e-8
_FIRST_STEP, _LEAST_STEP = 2e-3, 1e-8
# A step is retaken shorter if the tangent turns by more than this cosine, or it could skip a fold.
_STRAIGHT = 0.97
# No step changes the parameter by more than this share of its range.
_WIDEST = 0.02
# Two solutions whose signatures are this near are one.
_SAME = 1e-4


class Point(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    mesh: Any = None
    spectrum: Any = None
    """The eigenvalues or the multipliers, the most unstable first."""
    linear: Any = None
    """Whatever else the curve keeps from its last linearisation."""
    kind: str = ""
    """That of a bifurcation, or `"change"` for any other change of stability."""


Along = Callable[[float], Point]
"""The solution at a distance along the present step."""


class Curve(Protocol):
    def weights(self, point: Point) -> np.ndarray:
        """Those of the inner product."""
        ...

    def newton(self, point: Point, row: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """The step with `row @ step = 0`, the tangent with `row @ tangent = 1`, and `linear`."""
        ...

    def spectrum(self, linear: Any) -> np.ndarray: ...

    def refit(self, point: Point) -> Point:
        """The point as the next step should start from it."""
        ...

    def longest(self, before: Point, point: Point, step: float) -> float:
        """The longest next step, after one of length `step`."""
        ...

    def events(self, a: Point, b: Point, along: Along, step: float) -> list[tuple[float, Point]]:
        """The bifurcations within a step, with their distances."""
        ...

    def passed(self, points: list[Point]) -> None:
        """Take note of a new last point."""
        ...

    def end(self, points: list[Point]) -> str:
        """Why the branch ends at the last point, if it does."""
        ...

    def signature(self, point: Point) -> np.ndarray: ...


def correct(curve: Curve, guess: Point, row: np.ndarray) -> Point:
    """The solution in the plane through the guess and normal to `row`."""
    last = np.inf
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            step, tangent, linear = curve.newton(guess, row)
        size = abs(step).max()
        if not (size < 2 * last and size < max(1, abs(guess.u).max())):
            break
        guess, last = guess._replace(u=guess.u + step), size
        if size < _CONVERGED * max(1, abs(guess.u).max()):
            tangent /= np.sqrt(curve.weights(guess) @ tangent**2)
            return Point(guess.u, tangent, guess.mesh, curve.spectrum(linear), linear)
    raise NoConvergence


def root(measure: Callable[[Point], float], along: Along, low: float, high: float) -> float:
    """The distance at which `measure` changes sign."""
    ends = measure(along(low)), measure(along(high))
    if ends[0] * ends[1] > 0:  # It changes at an end, within the error of a new mesh.
        return low if abs(ends[0]) < abs(ends[1]) else high
    found: Any = brentq(lambda s: measure(along(s)), low, high, xtol=1e-9 * high, disp=False)
    return found


class Visits:
    """The solutions that branches have passed at a few fixed `levels` of the parameter."""

    def __init__(self, levels: Sequence[float]) -> None:
        self.seen: dict[float, list[np.ndarray]] = {level: [] for level in levels}

    def is_new(self, level: float, signature: np.ndarray) -> bool:
        alike = (known for known in self.seen[level] if known.shape == signature.shape)
        if any(abs(known - signature).max() < _SAME for known in alike):
            return False
        self.seen[level].append(signature)
        return True


def _step(
    curve: Curve, a: Point, step: float, levels: Sequence[float]
) -> tuple[list[tuple[Point, float | None]], float]:
    """The points after `a` in order, each with its level if it is on one; and the turn's cosine."""
    row, known = curve.weights(a) * a.tangent, {}

    def along(s: float) -> Point:
        if s not in known:
            known[s] = correct(curve, a._replace(u=a.u + s * a.tangent), row)
        return known[s]

    b = along(step)
    drift = np.sqrt(curve.weights(a) @ (b.u - a.u - step * a.tangent) ** 2)
    if row @ b.tangent < _STRAIGHT or drift > 0.3 * step + 1e-6:
        raise NoConvergence
    known[0.0] = a
    stops = [(0.0, a), *sorted(curve.events(a, b, along, step), key=lambda e: e[0]), (step, b)]
    found = []
    for (low, first), (high, second) in itertools.pairwise(stops):
        q, r = first.u[-1], second.u[-1]
        crossed = [level for level in levels if q < level <= r or r <= level < q]
        for level in sorted(crossed, reverse=bool(r < q)):
            point = along(root(lambda p, level=level: p.u[-1] - level, along, low, high))
            found.append((point._replace(u=np.append(point.u[:-1], level)), level))
        found.append((second, None))
    return found, float(row @ b.tangent)


Stop = Callable[[list[Point]], str]
"""A reason to give a branch up at its last point, if there is one."""


def follow(
    curve: Curve, start: Point, visits: Visits, most: int, stop: Stop
) -> tuple[list[Point], str]:
    """The points from `start` on in the direction of its tangent, and why they end."""
    points, step = [start], _FIRST_STEP
    if start.u[-1] in (0, 1) and (start.tangent[-1] > 0) == (start.u[-1] == 1):
        return points, "range"
    a = curve.refit(start)
    while len(points) < most:
        try:
            found, turn = _step(curve, a, step, list(visits.seen))
        except NoConvergence:
            if (step := step / 2) < _LEAST_STEP:
                return points, "range" if min(a.u[-1], 1 - a.u[-1]) < 1e-5 else "no convergence"
            continue
        for point, level in found:
            points.append(point)
            curve.passed(points)
            if level is not None and not visits.is_new(level, curve.signature(point)):
                return points, "range" if level in (0, 1) else "closed"
            if reason := "range" if level in (0, 1) else curve.end(points) or stop(points):
                return points, reason
        before, a = a, curve.refit(points[-1])
        longest = min(curve.longest(before, a, step), _WIDEST / max(abs(a.tangent[-1]), 1e-9))
        step = min(step * (1.7 if 1 - turn < (1 - _STRAIGHT) / 3 else 1), longest)
    return points, "max_points"


def both_ways(
    curve: Curve, guess: Point, visits: Visits, most: int, stop: Stop = lambda _: ""
) -> tuple[list[Point], tuple[str, str]] | None:
    """The branch through a solution at a level, and why it ends; None if it is known."""
    level = guess.u[-1]
    start = correct(curve, guess, np.append(np.zeros(guess.u.size - 1), 1))
    start.u[-1] = level
    if not visits.is_new(level, curve.signature(start)):
        return None
    ahead, last = follow(curve, start, visits, most, stop)
    if last == "closed" and ahead[-1].u[-1] == level:
        return ahead, (last, last)
    behind, first = follow(curve, start._replace(tangent=-start.tangent), visits, most, stop)
    return behind[:0:-1] + ahead, (first, last)
