"""One threshold with its slopes, found from a neighbour's if there is one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._util.errors import Error, Result
from ..engine import protocol
from ..experiment.trial import ParameterRef, read, write
from . import slopes, solving
from .criterion import Criterion
from .problem import Problem
from .search import Hint, Search
from .threshold import with_slopes


class Point(NamedTuple):
    at: np.ndarray
    """The values of the other numbers."""
    found: Search
    slopes: np.ndarray
    solves: int


def boundary_point(at: np.ndarray, found: Search) -> Point:
    """The point, with slopes from the tangents of its last solves if those have diverged."""
    evidence = found.ends.evidence[np.argmax(found.ends.evidence[:, 0])]
    sound = found.result == Result.ok and slopes.separates(found, evidence[0], np)
    return Point(at, found, -evidence[1:] * (1.0 if sound else np.nan), int(found.solves))


def _criterion_slopes(
    problem: Problem,
    place: ParameterRef,
    others: tuple[ParameterRef, ...],
    criterion: Criterion,
    found: Search,
) -> np.ndarray:
    def value(numbers: list[Any]) -> Any:
        moved = write(problem.trial, dict(zip(others, numbers, strict=True)))
        return with_slopes(
            protocol.on_device(problem._replace(trial=moved)), place, criterion, found
        )

    try:
        return np.array(jax.jacfwd(value)([read(problem.trial, other) for other in others]))
    except Error:  # Refused, or the criterion is plain Python.
        return np.full(len(others), np.nan)


def find_point(
    problem: Problem,
    place: ParameterRef,
    criterion: Criterion | None,
    others: tuple[ParameterRef, ...],
    at: np.ndarray,
    hint: Hint | None,
) -> Point:
    """The threshold with the `others` set to `at`. If the hint fails, try the whole bracket."""
    problem = problem._replace(trial=write(problem.trial, dict(zip(others, at, strict=True))))

    def find(hint: Hint | None) -> Search:
        if criterion is not None:
            return solving.by_criterion(problem, place, criterion, hint)
        return jax.device_get(solving.by_outcome(problem, place, others, hint))

    found = find(hint)
    solves = int(found.solves)
    if hint and found.result != Result.ok:
        found = find(None)
        solves += int(found.solves)
    if criterion is None or found.result != Result.ok:
        return boundary_point(at, found)._replace(solves=solves)
    return Point(at, found, _criterion_slopes(problem, place, others, criterion, found), solves)
