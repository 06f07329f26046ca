"""`threshold_curve`: a threshold followed along other numbers."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._util import progress as bars
from .._util import workers
from .._util.arrays import join, put, take
from .._util.errors import InputError, Result
from .._util.labels import count_results, flags, labelled, per, warn_of_failures
from .._util.values import as_count
from ..engine.jobs import prepare
from ..engine.runner import Layout
from ..experiment.trial import Trial, unit
from ..sweeps.design import design
from ..trials.classify import MAX_STEPS
from ..trials.run import Run
from .points import Finder, Points
from .problem import check_ends, pose

# A curve is cut into stretches of at most this many points, which are followed side by side. Each
# begins with a full search, so shorter ones cost more solves.
_STRETCH = 50
_ACCELERATOR_LANES = 2048

_VARIABLES = ("value", "slope", "error", "solves", "result")


def _predict(behind: list[Points], position: float) -> tuple[float, float]:
    """Hermite extrapolation from the last points, and the size of its last term as its error.

    Terms are added only while they shrink, so a jump or a wall further back does no harm.
    """
    nodes, table = [], []
    for point in behind[::-1]:
        copies = 2 if np.isfinite(point.slopes[-1]) else 1
        nodes += [point] * copies
        table += [float(point.found.value)] * copies
    guess, product, error = table[0], 1.0, math.inf
    for order in range(1, len(nodes)):
        table = [
            a.slopes[-1] if a is b else (right - left) / (b.at[-1] - a.at[-1])
            for a, b, left, right in zip(nodes, nodes[order:], table, table[1:], strict=False)
        ]
        product *= position - nodes[order - 1].at[-1]
        term = table[0] * product
        # One small term can be chance, so the one before it is the yardstick too.
        if order > 2 and abs(term) > 2 * error:
            break
        guess, error = guess + term, abs(term) if order == 1 else max(abs(term), error / 10)
    return guess, error if error < math.inf else 0.0


def _follow(finder: Finder, table: np.ndarray, length: int, report: Callable[[int], Any]) -> Points:
    """The thresholds at each row of `table`, in which only the last column changes for `length`."""
    lines = np.arange(len(table)).reshape(-1, length)[:, np.argsort(table[:length, -1])]
    stretches = [part for line in lines for part in np.array_split(line, -(-length // _STRETCH))]
    points, trails = finder.blank(table), [[] for _ in stretches]
    for step in range(max(map(len, stretches))):
        live = [
            (s[step], trail) for s, trail in zip(stretches, trails, strict=True) if step < len(s)
        ]
        rows, guesses = np.array([row for row, _ in live]), np.full((2, len(live)), np.nan)
        for i, (row, trail) in enumerate(live):
            trail[:] = [point for point in trail[-3:] if point.at[-1] != table[row, -1]]
            guesses[:, i] = _predict(trail, table[row, -1]) if trail else np.nan
        near = [s[max(step - 1, 0)] for s in stretches if step < len(s)]
        put(points, rows, finder(table[rows], (take(points.found, near), guesses[0], guesses[1])))
        for row, trail in live:
            trail[:] = [*trail, take(points, row)] if points.found.result[row] == Result.ok else []
        report(len(rows))
    return points


def threshold_curve(
    trial: Trial,
    name: str,
    bracket: Any,
    axes: Mapping[str, Any],
    *,
    when: Callable[[Run], Any] | None = None,
    ts: Any = None,
    progress: bool | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    t_max: float | None = None,
    max_steps: int = MAX_STEPS,
    lanes: int | None = None,
) -> xr.Dataset:
    """The threshold of `name` at each value of another number; with two others, a surface.

    Each point starts from its neighbours' values and slopes, and falls back on the whole bracket if
    that leads nowhere. So where the bracket holds one change the point equals `threshold` alone,
    and where it holds several the curve stays on the one that it was following.

    ```python
    hh.threshold_curve(trial, "amplitude", (0, 5), {"onset": np.linspace(1600, 1920, 50)})
    hh.threshold_curve(trial, "amplitude", (0, 50), {"duration": [10, 20, 40, 80]})
    ```

    Args:
        trial: The experiment.
        name: The number to search.
        bracket: Its range at every point.
        axes: The other names, with their values.
        when: As in `threshold`; so are the other options.
        progress: Whether to show a bar. By default, for long work in a terminal or a notebook.
        lanes: With 1, the default on a CPU, the curve is followed. With more, so many points are
            searched side by side on each device, each from the whole bracket. That is the default
            on a GPU, unless there is a `when`.

    Returns:
        `value`, `error`, `solves` and `result` as in `threshold`, and `slope`, the derivative of
        `value` by the other name. A surface has one slope for each, along `by`. Where there is no
        threshold `value` is NaN and `result` says why; where a derivative is refused, `slope` is.
    """
    problem = pose(trial, name, bracket, when, ts, rtol, atol, t_max, max_steps)
    plan = design(trial, axes, True, (*_VARIABLES, "by"))
    others = tuple(axis.ref for axis in plan.axes)
    if problem.place in others:
        raise InputError(f"{name} is the number being searched, so it cannot also be an axis.")
    check_ends(problem, others)
    if lanes is None:
        lanes = 1 if workers.devices()[0].platform == "cpu" or when else _ACCELERATOR_LANES
    table, lanes = np.stack(list(plan.columns().values()), axis=1), as_count("lanes", lanes)
    if lanes > 1 and when is not None:
        raise InputError("A curve with when= is followed one point at a time, so lanes must be 1.")
    finder = Finder(problem, prepare(trial), others, Layout(lanes))
    with bars.bar(progress, plan.size, "points") as report:
        if lanes == 1:
            points = _follow(finder, table, plan.shape[-1], report)
        else:
            parts = []
            for part in np.array_split(table, -(-len(table) // (8 * lanes * workers.count()))):
                parts.append(finder(part))
                report(len(part))
            points = join(parts)
    _, found, slopes = jax.tree.map(lambda x: x.reshape(plan.shape + x.shape[1:]), points)
    result, own, slopes = (
        found.result.astype(np.int8),
        unit(trial, problem.place),
        slopes.astype(float),
    )
    answered = np.where(result == Result.no_switch, Result.ok, result)
    warn_of_failures(count_results(answered), "points")
    poison = np.where(result == Result.ok, 1.0, np.nan)
    if len(others) == 1:
        slope = (plan.dims, slopes[..., 0], labelled(per(own, plan.axes[0].unit)))
    else:
        slope = ((*plan.dims, "by"), slopes)
    data = {
        "value": (plan.dims, poison * found.value, {"long_name": name, **labelled(own)}),
        "slope": slope,
        "error": (plan.dims, poison * found.error, labelled(own)),
        "solves": (plan.dims, found.solves),
        "result": (plan.dims, result, flags(Result)),
    }
    by = {"by": list(plan.dims), "by_units": ("by", [per(own, axis.unit) for axis in plan.axes])}
    coords = plan.coords | (by if len(others) > 1 else {})
    return xr.Dataset(
        data, coords, {"model": type(trial.model).__name__, "rtol": problem.goal.rtol}
    )
