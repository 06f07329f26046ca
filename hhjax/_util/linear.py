"""A linear map whose transpose has a method of its own, as one operation.

`custom_vjp` would forbid forward mode, and a loop of unknown length cannot be transposed.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Method = Callable[[list[Any], list[Any]], list[Any]]
"""From the arrays in which it is linear, and from the others."""


@dataclasses.dataclass(frozen=True, eq=False)
class Map:
    """Its methods must close over no traced value."""

    apply: Method
    transposed: Method | None
    sources: Sequence[Any]
    results: Sequence[Any]
    """The shapes and types of each."""
    shared: Method | None = None
    """Like `transposed`, and cheaper for a batch of over `many` with the same other arrays."""
    many: float = 0


_linear = Primitive("hhjax_linear")
_linear.multiple_results = True


def apply(linear: Map, sources: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    return _linear.bind(*sources, *others, linear=linear)


def _parts(linear: Map, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    return list(operands[: len(linear.sources)]), list(operands[len(linear.sources) :])


@_linear.def_impl
def _run(*operands: Any, linear: Map) -> list[Any]:
    return [jax.numpy.asarray(x) for x in linear.apply(*_parts(linear, operands))]


@_linear.def_abstract_eval
def _shapes(*_: Any, linear: Map) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in linear.results]


def _transpose(cotangents: Any, *operands: Any, linear: Map) -> list[Any]:
    assert linear.transposed
    others = _parts(linear, operands)[1]
    back = Map(linear.transposed, None, linear.results, linear.sources, linear.shared, linear.many)
    return [*apply(back, [*map(ad.instantiate_zeros, cotangents)], others), *[None] * len(others)]


def _batch(operands: Any, axes: Any, *, linear: Map) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (sources, others), (own, rest) = _parts(linear, operands), _parts(linear, axes)
    sources = [batching.bdim_at_front(x, axis, size) for x, axis in zip(sources, own, strict=True)]
    many = linear.many / size if all(axis is None for axis in rest) else linear.many
    method = linear.shared if not linear.transposed and many < 1 else linear.apply
    methods = [x and jax.vmap(x, (0, rest)) for x in (method, linear.transposed, linear.shared)]
    like = [
        [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in arrays]
        for arrays in (linear.sources, linear.results)
    ]
    batched = Map(*methods[:2], *like, methods[2], many)  # pyright: ignore
    return apply(batched, sources, others), [0] * len(linear.results)


def _differentiate(primals: Any, tangents: Any, *, linear: Map) -> Any:
    """For second derivatives."""
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *x: _run(*x, linear=linear), tuple(primals), changes)


mlir.register_lowering(_linear, mlir.lower_fun(_run))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch
