"""A model's equations as they stand at this call, known by what they compute.

They are traced anew each time, which takes milliseconds. So a program is never used after an
equation, or a global that it reads, has changed.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, ArrayLike, Float

from .._util.arrays import real
from .._util.errors import InputError
from .._util.values import Scalar, is_float, is_traced
from .._xla import surfaces
from .._xla.fingerprint import Fingerprint, fingerprint
from .._xla.jacobian import evaluate, reached
from .._xla.scalars import pruned, scalar_jaxpr
from ..models.base import (
    Model,
    State,
    checked_resets,
    parameters,
    reading,
    voltage_index,
    with_parameters,
)
from ..models.schedule import Schedule
from .resets import Resets, examine
from .wiring import Wires

Part = Literal["rates", "gauge", "guards", "resets", "surfaces"]
"""Of a cell's equations. The surfaces are functions at whose zeros a rate may jump."""


class Trace(NamedTuple):
    jaxpr: Jaxpr
    """Its arguments are the time, the current, the state, and the model's leaves of floats."""
    consts: list[Any]
    """None in place of each traced value that the equations close over."""
    mark: Fingerprint
    parts: tuple[Part, ...]
    """What its outputs are."""


@dataclasses.dataclass(frozen=True)
class Cell:
    """All of a model but its numbers. Equal cells share their programs."""

    mark: Fingerprint
    size: int
    watched: int
    """The state that is the membrane potential."""
    shapes: tuple[tuple[int, ...], ...]
    """Those of the model's numbers: its leaves of floats, and then what it closes over."""
    trace: Trace = dataclasses.field(compare=False, repr=False)
    schedule: Schedule | None = dataclasses.field(compare=False, repr=False)
    wires: Wires = ()
    """The wrappers' own numbers end the `shapes`."""
    reads_clamp: bool = False
    """Whether the gauge is given the clamp's current in place of the whole."""

    @functools.cached_property
    def scalars(self) -> int:
        return self.shapes.count(())

    @functools.cached_property
    def entries(self) -> int:
        """The elements in all its arrays."""
        return sum(int(np.prod(shape)) for shape in self.shapes if shape)

    @property
    def autonomous(self) -> bool:
        return 0 not in reached(self.trace.jaxpr, 0)

    @property
    def gauged(self) -> bool:
        return "gauge" in self.trace.parts

    @functools.cached_property
    def resets(self) -> Resets | None:
        if "guards" not in self.trace.parts:
            return None
        jaxprs = (self._scalar_jaxpr(part).jaxpr for part in ("rates", "guards", "resets"))
        return examine(self.size, self.watched, *jaxprs)

    @functools.cached_property
    def has_surfaces(self) -> bool:
        return bool(self._scalar_jaxpr("surfaces").jaxpr.outvars)

    @functools.cached_property
    def _jaxprs(self) -> dict[Part, ClosedJaxpr]:
        return {}

    def _scalar_jaxpr(self, part: Part) -> ClosedJaxpr:
        def flat(t: Scalar, current: Scalar, y: list[Scalar], *numbers: Any) -> list[Scalar]:
            found = jax.tree.leaves(self.evaluate(part, t, current, jnp.stack(y), *numbers))
            return [x[index] for x in found for index in np.ndindex(x.shape)]

        if part not in self._jaxprs:
            one, table = (jax.ShapeDtypeStruct(x, real()) for x in ((), (max(self.entries, 1),)))
            like = (one, one, [one] * self.size, [one] * self.scalars, table)
            self._jaxprs[part] = scalar_jaxpr(flat, *like)
        return self._jaxprs[part]

    def scalar_part(self, part: Part) -> Callable[..., list[Scalar]]:
        """`evaluate` as arithmetic on single numbers, given in lists and returned in one."""
        traced = self._scalar_jaxpr(part)

        def run(*inputs: Any) -> list[Scalar]:
            found = evaluate(traced.jaxpr, traced.consts, jax.tree.leaves(inputs))[0]
            return [jnp.asarray(x, real()) for x in found]

        return run

    def evaluate(
        self,
        part: Part,
        t: Scalar,
        current: Scalar,
        y: State,
        scalars: Float[Any, " scalar"],
        entries: Float[Array, " entry"],
    ) -> Any:
        numbers, singles, used = [], iter(scalars), 0
        for shape in self.shapes:
            end = used + (int(np.prod(shape)) if shape else 0)
            numbers.append(entries[used:end].reshape(shape) if shape else next(singles))
            used = end
        jaxpr, leaves = self.trace.jaxpr, len(self.trace.jaxpr.invars) - 3
        closed = iter(numbers[leaves:])
        consts = [
            next(closed).astype(var.aval.dtype) if x is None else x  # pyright: ignore
            for var, x in zip(jaxpr.constvars, self.trace.consts, strict=True)
        ]
        inputs = [t, current, y, *numbers[:leaves]]
        if part == "surfaces":  # A schedule has taken in those that follow the time alone.
            return surfaces.of(
                pruned(jaxpr, [0]), consts, inputs, [2] if self.schedule else [0, 1, 2]
            )
        return evaluate(pruned(jaxpr, [self.trace.parts.index(part)]), consts, inputs)[0][0]


def _trace(model: Model, gauge: str | None) -> tuple[Trace, list[Any]]:
    leaves, layout = jax.tree.flatten(model)
    size, found = len(model.state_names), dict[Part, Array]()

    def field(t: Scalar, current: Scalar, y: State, *floats: Any) -> list[Array]:
        given = iter(floats)
        own = layout.unflatten([next(given) if is_float(x) else x for x in leaves])
        rates = jnp.asarray(own.vector_field(t, y, current), y.dtype)
        if rates.shape != y.shape:
            raise InputError(
                f"{type(model).__name__}.vector_field must return one rate for each of its "
                f"{size} states, but returns shape {rates.shape}."
            )
        found["rates"] = rates
        if gauge is not None:
            found["gauge"] = jnp.asarray(reading(own, gauge, t, y, current), y.dtype)
        if resets := checked_resets(own, t, y, current):
            found["guards"], found["resets"] = map(jnp.stack, zip(*resets, strict=True))
        return [*found.values()]

    shapes = [(), (), (size,), *(np.shape(x) for x in leaves if is_float(x))]
    traced = jax.make_jaxpr(field)(*(jax.ShapeDtypeStruct(shape, real()) for shape in shapes))
    # A copy, since an array may be changed in place.
    consts = [None if is_traced(x) else np.array(x) for x in traced.consts]
    mark = fingerprint(traced.jaxpr, consts, repr(model._traits.schedule))
    return Trace(traced.jaxpr, consts, mark, (*found,)), [x for x in traced.consts if is_traced(x)]


# A file's equations read nothing from outside, and may be long.
_from_files: weakref.WeakKeyDictionary[type, dict[Any, Trace]] = weakref.WeakKeyDictionary()


def read(model: Model, gauge: str | None = None) -> tuple[Cell, list[ArrayLike]]:
    """The cell, and its numbers."""
    kind, closed = type(model), []
    if "_traits" in vars(kind) and "vector_field" not in vars(kind):
        known = _from_files.setdefault(kind, {})
        trace = known[real(), gauge] = known.get((real(), gauge)) or _trace(model, gauge)[0]
    else:
        trace, closed = _trace(model, gauge)
    numbers = [*filter(is_float, jax.tree.leaves(model)), *(x.astype(float) for x in closed)]
    shapes = tuple(np.shape(x) for x in numbers)
    size, watched = len(model.state_names), voltage_index(model)
    return Cell(trace.mark, size, watched, shapes, trace, model._traits.schedule), numbers


def scalar_names(model: Model) -> Sequence[str | None]:
    """The name, if it has one, of each of the model's own numbers that is no array."""
    marks = {name: np.float64(0) for name in parameters(model)}
    names = {id(mark): name for name, mark in marks.items()}
    leaves = jax.tree.leaves(with_parameters(model, marks))
    return [names.get(id(x)) for x in leaves if is_float(x) and not np.ndim(x)]
