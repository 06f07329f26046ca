"""A user's own criterion, `when=`, in place of "the outcome changes"."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._util.arrays import namespace, take
from .._util.errors import Error, InputError, Result
from .._util.values import Scalar, enforce, evolve, is_direct, is_traced
from ..engine import attractor
from ..experiment.trial import rules, write
from ..trials.classify import Outcome, classify
from ..trials.run import Run, tracing
from ..trials.simulate import SPIKE_ROOM, simulate
from . import search
from .problem import Problem, is_possible
from .search import Search, Verdict


class TracedCriterion(Exception):
    """The criterion closes over a tracer, so the call that seemed direct is not."""


def evaluate(problem: Problem, a: Scalar, rtol: Scalar) -> tuple[Any, Any]:
    """The criterion's value on the run at `a`, and the run's result."""
    trial, limits, when = write(problem.trial, {problem.place: a}), problem.limits, problem.when
    assert when
    options = {"rtol": rtol, "max_steps": limits.max_steps}
    solution = simulate(trial, ts=problem.ts, **options)
    outcomes: list[Outcome] = []

    def outcome() -> Outcome:
        if not outcomes:
            default = not is_traced(limits.t_max) and np.isnan(limits.t_max)
            outcomes.append(classify(trial, t_max=None if default else limits.t_max, **options))
        return outcomes[0]

    run = Run(**vars(solution), _classify=outcome)
    try:
        with tracing("Under jit, vmap or grad, when="):
            value = when(run)
    except IndexError:
        if not is_direct(solution) or solution.spike_count > SPIKE_ROOM:
            raise
        # A spike that did not happen is NaN, as it is under a transformation.
        times = np.full(SPIKE_ROOM, np.nan)
        times[: solution.spike_count] = solution.spike_times
        value = when(evolve(run, spike_times=times))
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.shape or value.dtype.kind not in "biuf":
        raise InputError(f"when= must return one boolean or one number, but returns {value!r}.")
    result = solution.result
    for found in outcomes:
        result = _first_failure(result, found.result)
    return value, _first_failure(result, (value != value) * (Result.criterion - 1) + Result.ok)


def _first_failure(first: Any, second: Any) -> Any:
    return first + (first == Result.ok) * (second - first)


def judge(problem: Problem, a: Scalar, rtol: Scalar) -> tuple[Any, Any]:
    """`evaluate` in a direct call, where a run that fails does not raise."""
    a, rtol = np.float64(a), np.float64(rtol)
    try:
        enforce(rules(write(problem.trial, {problem.place: a})))
    except InputError:
        return np.False_, Result.invalid
    try:
        value, result = evaluate(problem, a, rtol)
    except InputError:
        raise
    except Error as error:
        return np.False_, error.result
    if is_traced(value):
        raise TracedCriterion
    return value, result


def is_met(value: Any) -> Any:
    """Zero counts with the positive values."""
    return value if value.dtype == bool else value >= 0


def _update(problem: Problem, found: Search, value: Any, result: Any) -> Search:
    xp, label = namespace(value, result), attractor.label(is_met(value), len(problem.trial.y0))
    residuals = xp.asarray([np.nan if value.dtype == bool else value, np.nan], float)
    verdict = Verdict(xp.asarray(result, np.int32), label, residuals, np.full(2, np.nan))
    return search.update(found, problem.goal.rows(1), take(verdict, None), signed=True)


def find(problem: Problem, start: Search | None = None) -> Search:
    """One search in a direct call. The loop is Python's, so any function will do."""
    found = start or search.begin(problem.goal.rows(1), len(problem.trial.y0))
    while found.result[0] == Result.pending:
        found = _update(problem, found, *judge(problem, found.next[0], found.accuracy[0]))
    return found


def find_traced(problem: Problem) -> Search:
    """The same under a transformation."""

    def step(found: Search) -> Search:
        value, result = evaluate(problem, found.next[0], found.accuracy[0])
        return _update(problem, found, lax.stop_gradient(value), result)

    start = search.begin(problem.goal.rows(1), len(problem.trial.y0))
    result = jnp.where(is_possible(problem, {}), start.result, np.int32(Result.invalid))
    return lax.while_loop(
        lambda s: s.result[0] == Result.pending, step, start._replace(result=result)
    )
