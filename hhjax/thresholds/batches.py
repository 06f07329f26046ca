"""Many thresholds searched side by side, each from its whole bracket.

Following a curve takes the fewest solves, but they come one after another. An accelerator needs
thousands at a time.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._util import workers
from .._util.values import take
from .._xla.compiling import compiled
from ..experiment.trial import ParameterRef, write
from . import solving
from .problem import Problem
from .search import Search


@compiled
def _batch(
    problem: Problem, place: ParameterRef, others: tuple[ParameterRef, ...], rows: Any
) -> Search:
    def one(row: Any) -> Search:
        trial = write(problem.trial, dict(zip(others, row, strict=True)))
        return solving.by_outcome(problem._replace(trial=trial), place, others)

    return eqx.filter_vmap(one)(rows)


def search_all(
    problem: Problem,
    place: ParameterRef,
    others: tuple[ParameterRef, ...],
    rows: np.ndarray,
    lanes: int,
    report: Callable[[int], Any],
) -> list[Search]:
    """The search at each row of values for the `others`, in batches of a fixed size."""

    def work(start: int, advance: Callable[[int], Any]) -> list[Search]:
        count = min(lanes, len(rows) - start)
        padded = rows[start + np.arange(lanes) % count]
        found = jax.device_get(_batch(problem, place, others, padded))
        advance(count)
        return [take(found, i) for i in range(count)]

    parts = workers.share(work, range(0, len(rows), lanes), report)
    return [found for part in parts for found in part]
