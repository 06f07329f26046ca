"""A user's own criterion, `when=`, in place of "the outcome changes"."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._util.errors import InputError, Result
from .._util.values import Scalar, evolve, is_direct, is_traced
from ..engine import attractor
from ..engine.monitor import Limits
from ..experiment.trial import Trial
from ..trials.classify import Outcome, classify
from ..trials.run import Run, tracing
from ..trials.simulate import SPIKE_ROOM, simulate
from .search import Verdict


class Criterion(NamedTuple):
    when: Callable[[Run], Any]
    ts: Any


def make_criterion(when: Any, ts: Any) -> Criterion | None:
    if when is None and ts is not None:
        raise InputError("ts= chooses the samples that when= sees, and there is no when=.")
    if when is not None and not callable(when):
        raise InputError(
            f"when must be a function such as `lambda run: run.spike_count >= 1`, not {when!r}."
        )
    return None if when is None else Criterion(when, ts)


def evaluate(criterion: Criterion, trial: Trial, limits: Limits) -> tuple[Any, Any]:
    """The criterion's value on a run of the trial, and the run's result."""
    options = {"rtol": limits.rtol, "max_steps": limits.max_steps}
    solution = simulate(trial, ts=criterion.ts, **options)
    outcomes: list[Outcome] = []

    def outcome() -> Outcome:
        if not outcomes:
            default = not is_traced(limits.t_max) and np.isnan(limits.t_max)
            outcomes.append(classify(trial, t_max=None if default else limits.t_max, **options))
        return outcomes[0]

    run = Run(**vars(solution), _classify=outcome)
    try:
        with tracing("Under jit, vmap or grad, when="):
            value = criterion.when(run)
    except IndexError:
        if not is_direct(solution) or solution.spike_count > SPIKE_ROOM:
            raise
        # A spike that did not happen is NaN, as it is under a transformation.
        times = np.full(SPIKE_ROOM, np.nan)
        times[: solution.spike_count] = solution.spike_times
        value = criterion.when(evolve(run, spike_times=times))
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.shape or value.dtype.kind not in "biuf":
        raise InputError(f"when= must return one boolean or one number, but returns {value!r}.")
    result = solution.result
    for found in outcomes:
        result = _first_failure(result, found.result)
    return value, _first_failure(result, (value != value) * (Result.criterion - 1) + Result.ok)


def _first_failure(first: Any, second: Any) -> Any:
    return first + (first == Result.ok) * (second - first)


def verdict(value: Any, result: Any, like: Any) -> Verdict:
    """A criterion's value as the search takes it. Zero counts with the positive values."""
    value = lax.stop_gradient(value)
    is_boolean = value.dtype == bool
    side = value if is_boolean else value >= 0
    residual = jnp.nan if is_boolean else value.astype(float)
    residuals = jnp.stack([residual, jnp.nan])
    return Verdict(jnp.int32(result), attractor.label(side, like), residuals, jnp.zeros(1))


def margin(criterion: Criterion, trial: Trial, limits: Limits) -> Scalar | None:
    """The criterion as a differentiable number; None if it is a boolean or a count."""
    value, _ = evaluate(criterion, trial, limits)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else None
