"""A threshold's derivatives: from the tangents at a basin boundary, or from a signed criterion."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._util import derivatives
from .._util.errors import Result
from .._util.values import Scalar, is_direct, take
from .._xla.compiling import compiled
from .._xla.kernel import as_one_kernel
from ..engine import attractor, phase, protocol
from ..experiment.trial import ParameterRef, Trial, anonymous, references, write, write_at
from . import criterion as criteria
from . import tangent
from .criterion import Criterion
from .problem import Problem
from .search import Search, end_attractors, round_before

DERIVATIVE_RTOL = 1e-6
"""A derivative is read from this near the threshold or nearer, where it is good to a few digits."""
# At a basin boundary the tangent times the distance is of order one, and never far below this.
_LEAST_SEPARATION = 1e-3
# With a criterion the attractors are not known. The tangent is then measured at two distances, this
# far apart, and must have grown by at least the second factor.
_FAR, _DIVERGENCE = 32.0, 4.0
# A signed criterion is smooth at its root if its slope explains its change across the last bracket
# to within this share. Otherwise it jumps there, and its slope says nothing of where.
_SMOOTH = 0.3


def separates(found: Search, growth: Scalar, xp: Any = jnp) -> Any:
    """Whether a search has ended between attractors that are really apart, and its tangent saw it.

    They may differ only in name, as when a cycle's peak sinks below the spike level.
    """
    first, second = end_attractors(found)
    apart = attractor.differ(first._replace(regime=second.regime, spikes=second.spikes), second, xp)
    apart |= xp.isnan(first.period) != xp.isnan(second.period)  # A cycle may surround a rest.
    # On an irregular attractor the tangent grows whether or not there is a boundary.
    apart &= (first.regime != attractor.Regime.irregular) & (
        second.regime != attractor.Regime.irregular
    )
    return apart & (growth * (DERIVATIVE_RTOL * abs(found.value) + found.error) > _LEAST_SEPARATION)


def sharpened(problem: Problem) -> Problem:
    """The problem with a tolerance that is tight enough to read a derivative from."""
    rtol = jnp.minimum(problem.goal.rtol, DERIVATIVE_RTOL)
    return problem._replace(goal=problem.goal._replace(rtol=rtol))


@compiled
def _along(problem: Problem, change: Trial, index: Any, found: Search, distance: Any) -> Any:
    """The growth of the searched number's tangent, and the ratio of the tangent along `change`.

    They are read at so many times the usual `distance` from the threshold. There are always two
    tangents, of all the trial's numbers, so one program serves any names and any count of them.
    """
    trial, goal, bounds = protocol.on_device(problem)
    near = DERIVATIVE_RTOL * abs(found.value) + 2 * found.error
    root, accuracy = round_before(found)
    room = goal.bracket - root
    toward = room[jnp.argmax(abs(room))]
    a = root + jnp.sign(toward) * jnp.minimum(near, abs(toward) / _FAR) * distance
    tight = bounds._replace(rtol=accuracy)

    def rebuild(z: Any) -> Trial:
        moved = eqx.apply_updates(trial, jax.tree.map(lambda x: z[1] * x, change))
        return phase.timed(write_at(moved, index[None], z[:1]), tight.rtol, tight.max_steps)

    def measure() -> tuple[Any, Any]:
        at, rows = tangent.directions(rebuild, jnp.stack([a, 0.0]))
        start = tangent.begin(at, tight)
        start = start._replace(
            result=jnp.where(found.result == Result.ok, start.result, found.result)
        )
        seen = tangent.solve(at, rows, tight, start, -jnp.inf)
        return seen.growth, seen.ratios[1]

    return as_one_kernel(measure, lambda measured: measured[0], protocol.structure(trial).simple)


def at_boundary(
    rebuild: Callable[[Any], Problem], x: Any, place: ParameterRef, found: Search, *, twice: bool
) -> Any:
    """The threshold's derivative by each element of `x`; NaN unless the tangent diverges there."""
    problem, ok = rebuild(x), found.result == Result.ok
    trial, motion = tangent.directions(lambda x: anonymous(rebuild(x).trial), x)
    if not jax.tree.leaves(motion):  # Only the bracket or a tolerance moves.
        return jnp.zeros_like(x) * jnp.where(ok, 1.0, jnp.nan)
    protocol.warn_of_jumps(trial)
    problem, index = problem._replace(trial=trial), np.int32(references(trial).index(place))
    floats = eqx.filter(trial, eqx.is_inexact_array)
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, x.dtype), floats)

    def measure(job: Any) -> Any:
        row, distance = job
        return _along(problem, eqx.combine(take(motion, row), still), index, found, distance)

    rows, distances = np.arange(x.size + twice) % x.size, np.ones(x.size + twice, x.dtype)
    distances[x.size :] = _FAR
    if is_direct((problem, motion, found)):
        growth, ratios = np.transpose([measure(job) for job in zip(rows, distances, strict=True)])
    else:
        growth, ratios = lax.map(measure, (rows, distances))
    diverges = growth[0] > _DIVERGENCE * growth[-1] if twice else separates(found, growth[0])
    return -ratios[: x.size] * jnp.where(ok & diverges, 1.0, jnp.nan)


def implicit(
    problem: Problem, place: ParameterRef, criterion: Criterion, found: Search
) -> tuple[Scalar, Any]:
    """A zero that has the threshold's derivatives if the criterion is smooth there, and if it is.

    JAX differentiates it as it stands, so it also covers numbers that the criterion closes over.
    """
    trial, _, bounds = problem
    tight = bounds._replace(rtol=found.accuracy)
    value = criteria.margin(criterion, write(trial, {place: found.value}), tight)
    if value is None:
        return jnp.zeros(()), jnp.bool_(False)

    def along(a: Scalar) -> Any:
        return criteria.margin(criterion, write(derivatives.frozen(trial), {place: a}), tight)

    slope = lax.stop_gradient(jax.jvp(along, (found.value,), (jnp.ones_like(found.value),))[1])
    change = jnp.sum(abs(found.history.residuals[0, :, 0]))
    expected = abs(slope * (found.ends.a[1] - found.ends.a[0]))
    smooth = (found.result == Result.ok) & (abs(expected - change) < _SMOOTH * change)
    return derivatives.tangent_of(value, jnp.where(smooth, -1 / slope, 0.0), "a threshold"), smooth
