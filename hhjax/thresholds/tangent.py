"""One solve that carries tangents, and what they say about a basin boundary nearby.

The final state is useless for root-finding, as it is constant on each side. The information is in
the passage along the boundary. Near a saddle with unstable eigenvalue `lam`, a change in the
searched number `a` only shifts the time of escape. So where the tangent `s = dy/da` peaks,

    <f, f> / <s, f>  ~  lam (a - a*)                (f is the vector field)

is a smooth residual with its root at the threshold `a*`. At the same peak every tangent points the
same way, so their ratios are the threshold's derivatives.

At an unstable cycle the time of escape also depends on the phase at which the run leaves, and that
residual wobbles with `log |a - a*|`. An integral over the whole escape averages the phase out:

    (integral of <s, s> dt) ^ (-1/2)  ~  |a - a*|

It converges where the run comes to rest, and is used on that side, as the geometric mean for the
whole tangent and for its part across the flow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._util.values import Scalar
from .._xla.fusion import once, select
from ..engine import monitor, protocol
from ..engine.attractor import Attractor, Regime
from ..experiment.trial import Trial
from ..solver import stepping
from ..solver.linearisation import Structure
from ..solver.stepping import Status, Stepper

# Before the last edge a tangent counts for only this share of its size. The boundary is usually met
# later, but a run that is decided before a further stimulus still leaves its mark.
_EARLY_WEIGHT = 1e-3
# After a saddle the tangent lies along the flow. With this share of it across, it met a cycle.
_SIDEWAYS = 0.05
# The outcome is wanted only well enough to tell one attractor from another.
_VERDICT_RTOL = 3e-6


class Peak(NamedTuple):
    """The point where the first tangent was largest. Vectors are in units of the states' scales."""

    size: Any
    """Squared and weighted."""
    tangents: Any
    velocity: Any


class Tangents(NamedTuple):
    """Derivatives of the stepper's time and state, with one row for each direction."""

    t: Any
    y: Any
    peak: Peak
    sideways: Any
    whole: Any
    """The integrals over time of the first tangent squared: across the flow, and all of it."""


class Passage(NamedTuple):
    result: Any
    attractor: Attractor
    residuals: Any
    """For a saddle, with its sign; and for an unstable cycle, without, or NaN if there is none."""
    growth: Any
    """The length of the first tangent at its peak."""
    ratios: Any
    """Each tangent's component along the first, in units of it."""
    shared: monitor.Run
    """The run as it last stood before `fork`."""


def directions(rebuild: Callable[[Any], Trial], x: Any) -> tuple[Trial, Any]:
    """The trial at `x`, and its derivatives by each element of `x`, stacked on a first axis.

    A number that `x` does not reach gets None, and so costs nothing in the loop.
    """
    trial = rebuild(x)

    def changed(x: Any) -> Any:
        other = eqx.filter(rebuild(x), eqx.is_inexact_array)
        return jax.tree.map(lambda new, old: None if new is old else new, other, floats)

    floats = eqx.filter(trial, eqx.is_inexact_array)
    return trial, jax.vmap(lambda v: jax.jvp(changed, (x,), (v,))[1])(jnp.eye(x.size))


def _dot(a: list[Any], b: list[Any]) -> Any:
    return sum(jnp.sum(x * y) for x, y in zip(a, b, strict=True))


def _advance(
    trial: Trial, motion: Any, limits: monitor.Limits, shape: Structure, carry: Any
) -> tuple[monitor.Run, Tangents]:
    run, tangents = carry
    inner = monitor.ready(run, shape)
    is_moving = jax.tree.map(lambda m: m is not None, motion, is_leaf=lambda m: m is None)
    moving, fixed = eqx.partition(trial, is_moving)
    scale = [jnp.where(x > 0, x, 1.0) for x in inner.now.scale]
    weight = jnp.where(monitor.is_free(trial, run), 1.0, _EARLY_WEIGHT**2)
    field = protocol.field(trial, run.now.passed)

    def body(carry: tuple[Stepper, Tangents]) -> tuple[Stepper, Tangents]:
        stepper, tangents = carry

        def attempt(moving: Any, t: Any, y: Any) -> tuple[Any, Stepper]:
            state = stepper._replace(t=t, y=y)
            here = inner._replace(now=inner.now._replace(stepper=state))
            after, _ = stepping.attempt(
                monitor.course(eqx.combine(moving, fixed), here, limits, shape), state
            )
            return (after.t, after.y), after

        def push(*changes: Any) -> tuple[Any, Stepper]:
            return jax.jvp(attempt, (moving, stepper.t, stepper.y), changes, has_aux=True)[1:]

        (dt, dy), after = jax.vmap(push, out_axes=(0, None))(motion, tangents.t, tangents.y)
        # The stepper's clock moves with the edges; the tangent at a fixed time leaves that out.
        velocity = [f / x for f, x in zip(field(stepper.t, stepper.y), scale, strict=True)]
        rows = [
            s / x - jnp.multiply.outer(tangents.t, f)
            for s, x, f in zip(tangents.y, scale, velocity, strict=True)
        ]
        rows, velocity = once((rows, velocity))
        lead = [row[0] for row in rows]
        size, length = weight * _dot(lead, lead), after.t - stepper.t
        along = weight * _dot(lead, velocity) ** 2 / _dot(velocity, velocity)
        peak = select(size > tangents.peak.size, Peak(size, rows, velocity), tangents.peak)
        sideways = tangents.sideways + length * jnp.where(along < size, size - along, 0.0)
        return after, Tangents(dt, dy, peak, sideways, tangents.whole + length * size)

    stepper, advanced = stepping.repeat(
        body,
        (inner.now.stepper, tangents),
        monitor.SINGLE_CHUNK,
        going=lambda carry: carry[0].status == Status.running,
    )
    now = protocol.pack(inner.now._replace(stepper=stepper))
    # The test of a cycle is a side trip, after which the run goes on from where it was.
    kept = select(monitor.is_testing(run), tangents, advanced)
    return monitor.attend(trial, run, now, limits, shape), kept


def begin(trial: Trial, limits: monitor.Limits) -> monitor.Run:
    return monitor.begin(trial, limits, verdict_rtol=jnp.asarray(_VERDICT_RTOL, dtype=float))


def solve(
    trial: Trial, motion: Any, limits: monitor.Limits, start: monitor.Run, fork: Scalar
) -> Passage:
    """Follow a trial from `start` to its outcome, with a tangent for each row of `motion`.

    Before the time `fork` the run must not depend on the numbers that move.
    """
    shape = protocol.structure(trial)
    count = len(jax.tree.leaves(motion)[0])
    dt = jnp.zeros(count) if motion.t0 is None else motion.t0
    dy = jnp.zeros((count, trial.y0.size)) if motion.y0 is None else motion.y0
    dy = list(dy.T) if shape.unrolled else [dy]
    zero = jnp.zeros(())
    peak = Peak(zero, dy, [jnp.zeros_like(row[0]) for row in dy])

    def step(carry: Any) -> Any:
        run, (tangents, shared) = carry
        run, tangents = _advance(trial, motion, limits, shape, (run, tangents))
        return run, (tangents, select(run.now.stepper.t < fork, run, shared))

    run, (tangents, shared) = monitor.finish(
        trial, step, (start, (Tangents(dt, dy, peak, zero, zero), start))
    )
    rows = jnp.concatenate([row.reshape(count, -1) for row in tangents.peak.tangents], axis=1)
    velocity = stepping.join(tangents.peak.velocity)
    lead = rows[0]
    chaotic = run.attractor.regime == Regime.irregular
    circling = (run.attractor.regime == Regime.steady) & (
        tangents.sideways > _SIDEWAYS * tangents.whole
    )
    return Passage(
        result=run.result,
        attractor=run.attractor,
        residuals=jnp.stack(
            [
                jnp.where(chaotic, jnp.nan, jnp.sum(velocity**2) / jnp.sum(lead * velocity)),
                jnp.where(circling, (tangents.whole * tangents.sideways) ** -0.25, jnp.nan),
            ]
        ),
        growth=jnp.sqrt(jnp.sum(lead**2)),
        ratios=jnp.sum(rows * lead, axis=1) / jnp.sum(lead**2),
        shared=shared,
    )
