"""What a threshold search is asked, checked; and its failures in words."""

from typing import Any, NamedTuple

import numpy as np

from .._util.errors import Error, InputError, Result, failure
from .._util.values import (
    Rule,
    Scalar,
    as_floats,
    as_scalar,
    enforce,
    finite,
    tightest_rtol,
    tolerance,
)
from ..engine.attractor import Attractor, Regime, behaviour
from ..engine.monitor import Limits
from ..experiment.trial import ParameterRef, Trial, fixed_rules, locate, rules, write
from ..models.base import outcome_units, voltage_index
from ..trials.classify import limits
from .search import Goal, Search, end_attractors

# The default `atol`, as a share of `rtol` times the bracket's width. It matters only at zero.
_ATOL_SHARE = 1e-6
# An answer can be no better than about this many times the tightest integration.
_BEST_ANSWER = 10.0


class Problem(NamedTuple):
    trial: Trial
    goal: Goal
    limits: Limits


def goal_rules(goal: Goal) -> list[Rule]:
    ends = goal.bracket
    return [
        finite("bracket", ends),
        Rule(ends[0] != ends[1], "bracket", ends, "needs two different ends"),
        Rule(goal.atol >= 0, "atol", goal.atol, "cannot be negative"),
    ]


def pose(
    trial: Trial,
    name: str,
    bracket: Any,
    rtol: Scalar,
    atol: Scalar | None,
    t_max: Scalar | None,
    max_steps: int,
) -> tuple[Problem, ParameterRef]:
    """The problem, and the place of the searched number."""
    rtol = tolerance(rtol, _BEST_ANSWER * tightest_rtol())
    bounds, place = limits(trial, rtol, max_steps, t_max), locate(trial, name)
    ends = as_floats("bracket", bracket)
    if ends.shape != (2,):
        raise InputError(f"bracket must be two numbers, such as (0, 5), but is {bracket!r}.")
    default = _ATOL_SHARE * rtol * abs(ends[1] - ends[0])
    goal = Goal(ends, rtol, default if atol is None else as_scalar("atol", atol))
    enforce(goal_rules(goal))
    return Problem(trial, goal, bounds), place


def check_ends(
    problem: Problem, place: ParameterRef, varied: tuple[ParameterRef, ...] = ()
) -> None:
    """Raise if an end of the bracket is impossible, whatever the `varied` numbers are."""
    for end in problem.goal.bracket:
        trial = write(problem.trial, {place: end})
        enforce(fixed_rules(trial, varied) if varied else rules(trial))


def describe(trial: Trial, found: Attractor) -> str:
    regime, model = Regime(found.regime), trial.model
    if regime == Regime.undecided:
        return "met" if found.spikes else "not met"
    return behaviour(regime, found.mean[voltage_index(model)], found.period, *outcome_units(model))


def explain(problem: Problem, name: str, found: Search) -> Error:
    """The exception for a search that failed."""
    result, (a, b) = Result(found.result), np.asarray(found.ends.a)
    if result not in (Result.no_switch, Result.unresolved):
        return failure(result, f"The run at {name} = {found.next:.9g} gave no outcome.")
    ends = end_attractors(found)
    first, second = (describe(problem.trial, end) for end in ends)
    subject = "criterion" if ends[0].regime == Regime.undecided else "cell"
    context = f"The {subject} is {first} at {name} = {a:.9g}, and {second} at {name} = {b:.9g}."
    if result == Result.no_switch and found.solves > 2:
        context = f"The attractor only drifts across the bracket, and never jumps. {context}"
    return failure(result, f"No threshold. {context}")
