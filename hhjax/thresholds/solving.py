"""The search, joined to the solves that feed it: by outcome, or by a criterion."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._util.errors import Error, InputError, Result
from .._util.values import Scalar, all_hold, enforce, is_traced
from .._xla.compiling import compiled
from .._xla.fusion import select
from .._xla.kernel import as_one_kernel
from ..engine import attractor, monitor, phase, protocol
from ..experiment.trial import (
    ParameterRef,
    Trial,
    anonymous,
    earliest,
    read,
    references,
    rules,
    write,
    write_at,
)
from . import criterion as criteria
from . import search, tangent
from .criterion import Criterion
from .problem import Problem, goal_rules
from .search import Search, Verdict


class TracedCriterion(Exception):
    """The criterion closes over a tracer, so the call that seemed direct is not."""


def _opening(problem: Problem, evidence: int) -> Search:
    start = search.begin(problem.goal, attractor.undecided(problem.trial.y0), evidence)
    valid = all_hold(goal_rules(problem.goal))
    return start._replace(result=jnp.where(valid, start.result, Result.invalid).astype(jnp.int32))


def by_outcome(
    problem: Problem,
    place: ParameterRef,
    others: tuple[ParameterRef, ...] = (),
    hint: search.Hint | None = None,
) -> Search:
    """Search for a change of outcome, with tangents by the `others` too, perhaps from a `hint`."""
    trial = problem.trial
    indices = np.array([references(trial).index(ref) for ref in (place, *others)], np.int32)
    hint = hint or search.no_hint(trial.y0)
    return _by_outcome(problem._replace(trial=anonymous(trial)), indices, hint)


@compiled
def _by_outcome(problem: Problem, indices: Any, hint: search.Hint) -> Search:
    """The names are `indices` into the trial's numbers, so that a new name does not recompile."""
    problem = protocol.on_device(problem)
    trial, goal, bounds = problem
    places = references(trial)
    numbers = jnp.stack([read(trial, place) for place in places])
    put = functools.partial(write_at, trial, indices)

    def at_value(a: Scalar) -> Any:
        return jnp.concatenate([a[None], numbers[indices[1:]]])

    def unaffected(end: Trial) -> Any:
        """For each number, a time before which it has no effect."""
        return jnp.stack([
            earliest(end.parts[place.position]) if place.owner == "stimulus" else -jnp.inf
            for place in places
        ])  # fmt: skip

    fork = jnp.min(jnp.stack([unaffected(put(at_value(end)))[indices] for end in goal.bracket]))

    def solve(a: Scalar, accuracy: Scalar, shared: monitor.Run) -> tuple[Verdict, monitor.Run]:
        tight = bounds._replace(rtol=accuracy)

        at, motion = tangent.directions(
            lambda x: phase.timed(put(x), accuracy, bounds.max_steps), at_value(a)
        )
        fresh = tangent.begin(at, tight)
        # The stretch before the fork is solved once for each tolerance.
        reusable = (shared.rtol == accuracy) & (shared.now.stepper.t < fork)
        start = select(reusable & (fresh.result == Result.pending), shared, fresh)
        found = tangent.solve(at, motion, tight, start, fork)
        evidence = jnp.concatenate([found.growth[None], found.ratios[1:]])
        return Verdict(found.result, found.attractor, found.residuals, evidence), found.shared

    start = _opening(problem, len(indices))
    start = select(jnp.isnan(hint.guess), start, search.follow(start, goal, hint))
    nothing = tangent.begin(trial, bounds._replace(rtol=jnp.ones(())))
    return as_one_kernel(
        lambda: search.run(start, goal, solve, nothing, signed=False),
        lambda found: found.result,
        protocol.structure(trial).simple,
    )


def by_traced_criterion(problem: Problem, place: ParameterRef, criterion: Criterion) -> Search:
    """Search for a change in the criterion, under a transformation.

    This is not compiled ahead: a cache could not tell when a value that the user's function reads
    from outside has changed.
    """
    trial, goal, bounds = problem._replace(trial=protocol.on_device(problem.trial))

    def solve(a: Scalar, accuracy: Scalar, _: None) -> tuple[Verdict, None]:
        found = criteria.evaluate(
            criterion, write(trial, {place: a}), bounds._replace(rtol=accuracy)
        )
        return criteria.verdict(*found, trial.y0), None

    return search.run(_opening(problem._replace(trial=trial), 1), goal, solve, None, signed=True)


@jax.jit
def _begin(goal: search.Goal, like: Any, hint: search.Hint | None) -> Search:
    start = search.begin(goal, attractor.undecided(like), 1)
    return start if hint is None else search.follow(start, goal, hint)


@jax.jit
def _update(found: Search, goal: search.Goal, value: Any, result: Any, like: Any) -> Search:
    return search.update(found, goal, criteria.verdict(value, result, like), signed=True)


def judge(criterion: Criterion, trial: Trial, limits: monitor.Limits) -> tuple[Any, Result]:
    """The criterion's value and the run's result, where a run that fails does not raise."""
    try:
        enforce(rules(trial))
    except InputError:
        return None, Result.invalid
    try:
        value, result = criteria.evaluate(criterion, trial, limits)
    except InputError:
        raise
    except Error as error:
        return None, error.result
    if is_traced(value):
        raise TracedCriterion
    return value, Result(int(result))


def by_criterion(
    problem: Problem, place: ParameterRef, criterion: Criterion, hint: search.Hint | None = None
) -> Search:
    """The same in a direct call. The loop is Python's, so any function will do."""
    trial, goal, bounds = problem
    found, value = jax.device_get(_begin(goal, trial.y0, hint)), np.False_
    while found.result == Result.pending:
        at = write(trial, {place: np.float64(found.next)})
        new, result = judge(criterion, at, bounds._replace(rtol=np.float64(found.accuracy)))
        value = value if new is None else new if new.dtype == bool else np.float64(new)
        found = jax.device_get(_update(found, goal, value, np.int32(result), trial.y0))
    return found
