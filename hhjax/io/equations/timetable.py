"""The `Schedule` of a graph: when each of its switches next changes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._util.values import Scalar
from ...experiment.trial import Trial
from ...models.base import parameters
from .graph import Node, evaluate
from .switches import Switch, Timing

# Which side of an edge a switch is on is read this many roundings of the time away from it.
_NUDGE = {"float64": 1024, "float32": 8}
# A curved argument is looked at anew at least this often, as a share of the trial.
_LONGEST_STRIDE = 5e-3


class Held(NamedTuple):
    values: tuple[Any, ...]
    anchor: Any
    """The time of the last edge, from which the next ones are reckoned."""
    last: Any
    """The time of the last edge that does not recur."""


def _level(switch: Switch, argument: Scalar) -> Scalar:
    if switch.op == "floor":
        return jnp.floor(argument)
    return (argument >= 0 if switch.op == "ge" else argument > 0).astype(float)


def _nudge(trial: Trial, t: Scalar) -> Scalar:
    size = jnp.maximum(abs(t), trial.t1 - trial.t0)
    return lax.stop_gradient(_NUDGE[str(size.dtype)] * jnp.finfo(size.dtype).eps * size)


def _derivative(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def _stride(gap: Scalar, terms: list[Scalar], newton: Scalar) -> Scalar:
    """A time in which a curve cannot close the `gap`, given its Taylor `terms` from the second on.

    No root is nearer than half the time in which one term alone would close it. Near a root this
    turns into Newton's step from the safe side, so a few edges that change nothing lead up to it.
    """
    reaches = [
        jnp.where(term > 0, (jnp.maximum(gap, 0) / term) ** (1 / k), jnp.inf)
        for k, term in enumerate(terms, 2)
    ]
    doubt = sum(2 * (newton / reach) ** k for k, reach in enumerate(reaches, 2))
    return functools.reduce(
        jnp.minimum, [x / 2 for x in reaches], newton * (1 - jnp.fmin(doubt, 0.5))
    )


class Timetable(NamedTuple):
    nodes: tuple[Node, ...]
    timing: Timing

    def _evaluate(
        self, roots: Sequence[int], trial: Trial, held: Sequence[Any], t: Scalar, **more: Any
    ) -> list[Any]:
        inputs = {"parameter": list(parameters(trial.model).values()), "start": trial.y0}
        inputs |= {"held": held, "time": [t], "t0": [trial.t0], **more}
        return [jnp.asarray(x, float) for x in evaluate(self.nodes, roots, inputs)]

    def _argument(self, switch: Switch, trial: Trial, held: Sequence[Any], t: Scalar) -> Scalar:
        return self._evaluate([switch.argument], trial, held, t)[0]

    def begin(self, trial: Trial) -> Held:
        t, values = lax.stop_gradient(jnp.asarray(trial.t0, float)), []
        for switch in self.timing.switches:
            values.append(
                _level(switch, self._argument(switch, trial, values, t - _nudge(trial, t)))
            )
        return lax.stop_gradient(Held(tuple(values), t, t))

    def rates(self, trial: Trial, held: Held, t: Scalar, y: Any, current: Scalar) -> Any:
        roots = self.timing.rates
        return jnp.stack(self._evaluate(roots, trial, held.values, t, state=y, current=[current]))

    def _edge(self, index: int, trial: Trial, held: Held) -> Scalar:
        switch, level, t = self.timing.switches[index], held.values[index], held.anchor
        argument = functools.partial(self._argument, switch, trial, held.values)
        value, slope = argument(t), _derivative(argument)(t)
        if switch.op == "floor":
            exits = [(1.0, level + 1), (-1.0, level)]
        else:
            exits = [(1 - 2 * level, 0.0)]
        edge = jnp.full_like(t, jnp.inf)
        for direction, bound in exits:
            gap, speed = direction * (bound - value), direction * slope
            closing = speed > 0
            newton = gap / jnp.where(closing, speed, 1.0)
            wait = jnp.where(closing, newton, jnp.inf)
            if switch.curved:
                second = _derivative(_derivative(argument))
                terms = [direction * second(t) / 2, direction * _derivative(second)(t) / 6]
                stride = _stride(gap, terms, wait)
                longest = _LONGEST_STRIDE * (jnp.maximum(t, trial.t1) - trial.t0)
                stride = lax.stop_gradient(jnp.clip(stride, _nudge(trial, t) / 2, longest))
                is_root = closing & (stride > 0.9 * newton)
                wait = stride + jnp.where(is_root, newton - lax.stop_gradient(newton), 0.0)
            edge = jnp.where(t + wait < edge, t + wait, edge)
        return edge

    def edges(self, trial: Trial, held: Held) -> list[Scalar]:
        return [self._edge(i, trial, held) for i in range(len(held.values))]

    def passing(self, trial: Trial, held: Held, switch: Any, t: Scalar) -> Held:
        values, last, nudge = list(held.values), held.last, _nudge(trial, t)
        for i, other in enumerate(self.timing.switches):
            before, after = (
                _level(other, self._argument(other, trial, values, t + side * nudge))
                for side in (-1, 1)
            )
            # An argument jumps when a switch inside it does. A switch whose own edge falls here
            # waits for its turn, so that each of two edges that coincide has its derivative.
            jumped = (before != values[i]) & (after != values[i])
            values[i] = jnp.where((switch == i) | jumped, after, values[i])
            last = last if other.recurs else jnp.where(switch == i, t, last)
        return lax.stop_gradient(Held(tuple(values), t, last))

    def _single_edges(self, trial: Trial, held: Held) -> list[Scalar]:
        switches = enumerate(self.timing.switches)
        return [self._edge(i, trial, held) for i, switch in switches if not switch.recurs]

    def is_over(self, trial: Trial, held: Held) -> Any:
        edges = self._single_edges(trial, held)
        return functools.reduce(jnp.minimum, edges, jnp.full((), jnp.inf)) == jnp.inf

    def varies(self, trial: Trial, held: Held) -> Any:
        return self._evaluate([self.timing.varies], trial, held.values, held.anchor)[0] != 0

    def horizon(self, trial: Trial, held: Held) -> Scalar:
        edges = [jnp.where(x < jnp.inf, x, -jnp.inf) for x in self._single_edges(trial, held)]
        return functools.reduce(jnp.maximum, edges, held.last)
