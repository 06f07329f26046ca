"""`threshold`: the value of one number at which the outcome changes."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util import derivatives
from .._util.errors import Error, Result
from .._util.summaries import quantity, readable
from .._util.values import Scalar, is_direct, is_traced, tightest_rtol
from ..engine import phase, protocol
from ..experiment.trial import ParameterRef, Trial, unit, write
from ..trials.classify import MAX_STEPS
from ..trials.run import Run
from . import slopes, solving
from .criterion import Criterion, make_criterion
from .problem import Problem, check_ends, explain, pose
from .search import Search

# A cycle is timed at this share of the answer's tolerance, so that it adds nothing to the error.
_PHASE_SHARE = 1e-5


class Threshold(eqx.Module):
    """A value at which the outcome changes, in the unit of the searched number.

    Attributes:
        value: The threshold.
        bracket: The closest two values solved on either side, in the order of the given bracket.
        error: An estimate of the most that `value` can be off, the integration error included.
        solves: The number of solves.
        result: How the search ended.
    """

    value: Scalar
    bracket: Float[Array, "2"]
    error: Scalar
    solves: Any
    result: Any
    _label: tuple[str, str] = eqx.field(static=True)

    @readable
    def __repr__(self) -> str:
        (name, unit), result = self._label, Result(int(self.result))
        if result != Result.ok:
            return f"Threshold: none for {name}. {result.message}"
        value, error = quantity(self.value, digits=9), quantity(self.error, unit, 1)
        return f"Threshold: {name} = {value} ± {error} ({self.solves} solves)"


def _refuse(gradient: Any, found: Search) -> None:
    """Where the numbers are at hand, say why a derivative is NaN."""
    if not is_traced((gradient, found)) and found.result == Result.ok and np.isnan(gradient).any():
        raise Error(
            "This threshold is no basin boundary, so its derivative cannot be read from the "
            "tangent. Give when= as a signed number that passes smoothly through zero there, such "
            'as `lambda run: run["V"].max() - level`.',
            Result.criterion,
        )


def _by_outcome(problem: Problem, place: ParameterRef) -> tuple[Scalar, Search]:
    def find(problem: Problem) -> tuple[Any, Search]:
        found = solving.by_outcome(problem, place)
        return found.value, found

    def rule(rebuild: Callable[[Any], Problem], x: Any) -> tuple[Any, Any, Search]:
        x = derivatives.only_once(x, "a threshold")
        value, found = find(slopes.sharpened(rebuild(x)))
        gradient = slopes.at_boundary(rebuild, x, place, found, twice=False)
        _refuse(gradient, found)
        return value, gradient, found

    return derivatives.with_jacobian(find, rule, problem)


def with_slopes(
    problem: Problem, place: ParameterRef, criterion: Criterion, found: Search
) -> Scalar:
    """The value that a search by `criterion` has `found`, with its derivatives attached."""
    shift, smooth = slopes.implicit(problem, place, criterion, found)

    def rule(rebuild: Callable[[Any], Any], x: Any) -> tuple[Any, Any, None]:
        x = derivatives.only_once(x, "a threshold")
        _, found, smooth = rebuild(x)
        if not is_traced(smooth) and smooth:
            return found.value, jnp.zeros_like(x), None
        # A search that counts as failed is not solved again.
        rough = found._replace(result=jnp.where(smooth, Result.criterion, found.result))
        gradient = slopes.at_boundary(lambda x: rebuild(x)[0], x, place, rough, twice=True)
        gradient = jnp.where(smooth, 0.0, gradient)
        _refuse(gradient, found)
        return found.value, gradient, None

    inputs = (problem, found, smooth)
    value, _ = derivatives.with_jacobian(lambda inputs: (inputs[1].value, None), rule, inputs)
    return value + shift


def _timed(problem: Problem, place: ParameterRef) -> Problem:
    """The problem with each `Phase` turned into a time, if the searched number moves none."""
    if not phase.phased(problem.trial) or phase.bears_on_onsets(problem.trial, place):
        return problem
    rtol = jnp.maximum(_PHASE_SHARE * derivatives.frozen(problem.goal.rtol), tightest_rtol())
    return problem._replace(trial=phase.resolve(problem.trial, rtol, problem.limits.max_steps))


def _transformed(
    problem: Problem, place: ParameterRef, criterion: Criterion | None, label: tuple[str, str]
) -> Threshold:
    problem = protocol.on_device(problem)
    if criterion is None:
        value, found = _by_outcome(problem, place)
    else:
        plain = slopes.sharpened(derivatives.frozen(problem))
        found = derivatives.frozen(solving.by_traced_criterion(plain, place, criterion))
        value = with_slopes(problem, place, criterion, found)
    poison = jnp.where(found.result == Result.ok, 1.0, jnp.nan)
    ends = found.ends.a + (value - jax.lax.stop_gradient(value))
    return Threshold(
        value * poison, ends * poison, found.error * poison, found.solves, found.result, label
    )


def threshold(
    trial: Trial,
    name: str,
    bracket: Any,
    *,
    when: Callable[[Run], Any] | None = None,
    ts: Any = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    t_max: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Threshold:
    """A value of `name` at which the long-run outcome changes, in the model's units.

    Root-finding on a tangent carried through the solve, kept safe by a bracket of solved outcomes.
    It works under `jit` and `vmap`, and `value` has first derivatives by every number in the trial,
    wherever the change is a basin boundary or the smooth root of a signed `when`. Any other
    derivative is refused: with an error, or as NaN under `jit` and `vmap`.

    ```python
    trial = hh.Trial(hh.models.SCN(), hh.Pulse(2.5, 1680, 40), t1=4000)
    hh.threshold(trial, "amplitude", (0, 5)).value  # 2.491487 pA
    ```

    Args:
        trial: The experiment.
        name: The number to search. See `Trial` for the names.
        bracket: Two values with different outcomes, in either order. If the outcome changes several
            times between them, some one of the changes is found.
        when: Your own criterion: a function of a `Solution` that also has an `outcome`. It returns
            a boolean (`lambda run: run.spike_count >= 1`), which is bisected, or a signed number
            whose zero is sought, which takes fewer solves.
        ts: The samples that `when` sees, as in `simulate`.
        rtol: The relative tolerance of the answer. The integration is tightened to match.
        atol: The absolute tolerance, for an answer near zero. By default a millionth of `rtol`
            times the bracket's width.
        t_max: As in `classify`.
        max_steps: The most steps to try in each solve.

    Raises:
        Error: In a direct call that fails, as when the outcome is the same at both ends. A
            transformed call sets `result` and NaN instead.
    """
    problem, place = pose(trial, name, bracket, rtol, atol, t_max, max_steps)
    criterion, label = make_criterion(when, ts), (name, unit(trial, place))
    if not is_direct((problem, ts)):
        return _transformed(_timed(problem, place), place, criterion, label)
    check_ends(problem, place)
    problem = _timed(problem, place)
    if criterion is None:
        found = jax.device_get(solving.by_outcome(problem, place))
    else:
        try:
            found = solving.by_criterion(problem, place, criterion)
        except solving.TracedCriterion:
            return _transformed(problem, place, criterion, label)
    if found.result == Result.invalid:
        phase.resolve(
            write(trial, {place: np.float64(found.next)}), found.accuracy, problem.limits.max_steps
        )
    if found.result != Result.ok:
        raise explain(problem, name, found)
    value, error = np.float64(found.value), np.float64(found.error)
    if error > problem.goal.rtol * abs(value) + problem.goal.atol:
        warnings.warn(
            f"The tolerance is beyond {found.value.dtype} here; relaxed to an error of "
            f"{error:.2g}.",
            stacklevel=2,
        )
    return Threshold(value, found.ends.a, error, int(found.solves), Result.ok, label)
