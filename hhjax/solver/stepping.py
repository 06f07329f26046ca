"""The hot loop: adaptive steps that pause at a stop, or where one state crosses a level.

Everything else happens between runs of this loop, so it holds no branch, no buffer and no call to
the host, and one copy of it serves a single trial, a batch of lanes and a tangent alike.
"""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax.numpy as jnp
from jax import lax

from .._xla.fusion import flags_once, once
from .linearisation import Blocks, Field
from .polynomial import Stride, stride, upward_crossing
from .rosenbrock import Rodas5P

T = TypeVar("T")

# A state is controlled relative to its size now plus this share of its largest size so far, so
# that passing through zero costs nothing and no unit is assumed.
SCALE_SHARE = 0.01
# Keeps the error finite for a state that has only ever been zero, relative to the largest state.
_ZERO_FLOOR = 1e-15
# The usual bounds of a step-size controller.
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 6.0
# This many rejections in a row shrink the step by 40 decades, and no step will do. As many steps
# too short to move the clock mean that the state is blowing up.
_MOST_FUTILE = 60


class Status(IntEnum):
    running = 0
    stopped = 1
    crossed = 2
    stuck = 3
    idle = 4


class Stepper(NamedTuple):
    """An integration in progress. Its vectors are arrays outside the loop and `Blocks` inside."""

    t: Any
    y: Any
    h: Any
    """The next step to try."""
    status: Any
    above: Any
    """Whether the watched state has crossed the level and not yet fallen back."""
    aim: Any
    """If not negative, the length of the step that ends on a crossing."""
    trend: Any
    """The step that the last accepted error asked for, from which the next is predicted."""
    futile: Any
    """Attempts since the clock last moved."""
    steps: Any
    rejected: Any
    low: Any
    high: Any
    integral: Any
    """`low`, `high` and `integral` run from the last call of `forget`."""


class Course(NamedTuple):
    """What is fixed during one run of the loop."""

    field: Field
    stop: Any
    watched: int
    """The state whose crossings of `level` pause the loop."""
    level: Any
    rtol: Any
    scale: Blocks
    """The largest size of each state so far."""
    longest: Callable[[Any], Any] | None = None
    """The longest step allowed, as a function of time."""
    solver: diffrax.AbstractSolver = Rodas5P()


def limited(course: Course, longest: Callable[[Any], Any]) -> Course:
    """The course with one more limit on the length of a step."""
    other = course.longest
    both = longest if other is None else lambda t: jnp.minimum(longest(t), other(t))
    return course._replace(longest=both)


def begin(t: Any, y: Any, h: Any, above: Any) -> Stepper:
    zero, count = jnp.zeros_like(t), jnp.int32(0)
    return Stepper(
        t=t,
        y=y,
        h=h,
        status=jnp.int32(Status.running),
        above=above,
        aim=zero - 1,
        trend=zero,
        futile=count,
        steps=count,
        rejected=count,
        low=y,
        high=y,
        integral=jnp.zeros_like(y),
    )


def forget(state: Stepper) -> Stepper:
    return state._replace(low=state.y, high=state.y, integral=jnp.zeros_like(state.y))


def split(vector: Any, unrolled: bool) -> Blocks:
    return list(vector) if unrolled else [vector]


def join(blocks: Blocks) -> Any:
    return blocks[0] if jnp.ndim(blocks[0]) else jnp.stack(blocks)


def map_vectors(function: Callable[[Any], Any], state: Stepper) -> Stepper:
    names = ("y", "low", "high", "integral")
    return state._replace(**{name: function(getattr(state, name)) for name in names})


def element(blocks: Blocks, index: int) -> Any:
    return blocks[0][index] if jnp.ndim(blocks[0]) else blocks[index]


def _error(course: Course, before: Blocks, step: Stride) -> Any:
    """The root-mean-square error, in units of the tolerance."""
    largest = jnp.max(functools.reduce(jnp.maximum, course.scale))
    floor = _ZERO_FLOOR * largest + jnp.finfo(course.rtol.dtype).tiny
    total, size = 0.0, 0
    for y0, y1, error, scale in zip(before, step.y, step.error, course.scale, strict=True):
        allowed = course.rtol * (jnp.maximum(abs(y0), abs(y1)) + SCALE_SHARE * scale) + floor
        # The zero is NaN when the state overflows, which would otherwise allow any error.
        total, size = total + jnp.sum((error / allowed + 0 * y1) ** 2), size + jnp.size(y0)
    return jnp.sqrt(total / size)


def _factor(solver: diffrax.AbstractSolver, error: Any) -> Any:
    """By how much the error asks the step to change."""
    if isinstance(solver, Rodas5P):
        # The power -3/16 stands in for -1/5: square roots vectorise, and `pow` does not.
        eighth = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
        return _SAFETY / (eighth * jnp.sqrt(eighth))
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return _SAFETY * error ** (-1 / (order or 2))


def attempt(course: Course, state: Stepper) -> tuple[Stepper, Stride]:
    """Try one step. A state that is not running comes back unchanged.

    Step sizes are constants to a derivative, except for the step that ends on the stop. That one
    stretches with the stop, which is how onsets and durations get their derivatives.
    """
    running, aiming = state.status == Status.running, state.aim >= 0
    wanted = state.h if course.longest is None else jnp.minimum(state.h, course.longest(state.t))
    wanted = lax.stop_gradient(jnp.where(aiming, state.aim, wanted))
    landing = ~aiming & (wanted >= course.stop - state.t)
    h = once(jnp.where(landing, course.stop - state.t, wanted))
    step = stride(course.solver, course.field, state.t, state.y, h)

    plain, length, before = lax.stop_gradient((step, h, state.y))
    error = lax.stop_gradient(_error(course, before, plain))
    good = (error <= 1) | (aiming & (error < jnp.inf))
    height = once([element(blocks, course.watched) for blocks in plain.coefficients])
    height[0] -= lax.stop_gradient(course.level)
    crosses, fraction = upward_crossing(height, state.above)
    # A step that holds a crossing is taken again, shorter, so as to end on it.
    retaken = running & good & crosses & ~aiming
    retaken, taken, rejected = flags_once(retaken, running & good & ~retaken, running & ~good)

    # Where the right step is shrinking, as before a spike, expect it to shrink again (Gustafsson).
    ideal = length * jnp.minimum(_factor(course.solver, error), _MOST_GROWTH)
    predicted = ideal * jnp.where(good & (ideal < state.trend), ideal / state.trend, 1.0)
    predicted = jnp.where(predicted > _MOST_SHRINK * length, predicted, _MOST_SHRINK * length)
    adapts = rejected | (taken & ~aiming & ~landing)

    advanced = taken & (landing | (state.t + length > state.t))
    futile = jnp.where(advanced, 0, state.futile + running)
    status = jnp.where(taken & landing, Status.stopped, state.status)
    status = jnp.where(taken & aiming, Status.crossed, status)
    status = jnp.where(running & (futile > _MOST_FUTILE), Status.stuck, status)
    end = element(plain.y, course.watched)
    fallen = (end < course.level) & (end < element(before, course.watched))

    def update(function: Callable[..., Any], old: Blocks, *others: Blocks) -> Blocks:
        return [jnp.where(taken, function(*xs), xs[0]) for xs in zip(old, *others, strict=True)]

    def accumulate(total: Any, *coefficients: Any) -> Any:
        return total + length * sum(c / (k + 1) for k, c in enumerate(coefficients))

    return Stepper(
        t=jnp.where(taken, jnp.where(landing, course.stop, state.t + h), state.t),
        y=update(lambda _, y: y, state.y, step.y),
        h=jnp.where(adapts, predicted, state.h),
        status=status.astype(jnp.int32),
        above=jnp.where(taken, aiming | (state.above & ~fallen), state.above),
        aim=jnp.where(retaken, fraction * length, jnp.where(running, -1.0, state.aim)),
        trend=jnp.where(adapts & good, ideal, state.trend),
        futile=futile,
        steps=state.steps + running,
        rejected=state.rejected + (rejected | retaken),
        low=update(jnp.minimum, state.low, plain.y),
        high=update(jnp.maximum, state.high, plain.y),
        integral=update(accumulate, state.integral, *plain.coefficients),
    ), step


def repeat(body: Callable[[T], T], carry: T, times: int, *, going: Callable[[T], Any] | None) -> T:
    """Apply `body` so many `times`, or for as long as `going` holds if that ends sooner."""

    def more(loop: tuple[Any, T]) -> Any:
        return (loop[0] < times) & (True if going is None else going(loop[1]))

    return lax.while_loop(more, lambda loop: (loop[0] + 1, body(loop[1])), (0, carry))[1]


def crossing_delay(field: Field, state: Stepper, watched: int, level: Any) -> tuple[Any, Any]:
    """For a state that has just crossed: the time from it to the exact crossing, and the velocity.

    This Newton step also gives the crossing its derivative. It is dropped where the path only
    grazes the level, as it could then land anywhere.
    """
    velocity = join(field(state.t, [state.y]))
    gap = level - state.y[watched]
    sound = abs(gap) < abs(velocity[watched]) * state.h
    return jnp.where(sound, gap / jnp.where(sound, velocity[watched], 1.0), 0.0), velocity
