"""Followed branches as a labelled result: the points, the tables and the bistable ranges."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._util.labels import labelled
from .._util.summaries import quantity
from ..experiment.trial import unit
from . import datasets, state_space
from .branches import Cycles, Equilibria
from .continuation import Point

KINDS = ("fold", "hopf", "cycle_fold")

# Stable branches that overlap by less than this share of the range only meet.
_SLIVER = 1e-5
# Two folds in a row that are this near, as a share of the range, cancel.
_TWINS = 1e-8
_FAULTS = {
    "no convergence": "Newton's method no longer converges",
    "max_points": "it has used up its points; raise max_points=",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Bifurcations:
    """A bifurcation diagram, in the model's units.

    Attributes:
        name: The number that was varied.
        points: One record for each bifurcation, by `value`: its `kind` (`"fold"`, `"hopf"` or
            `"cycle_fold"`), `value`, `V`, `period` and `branch`. `points.value` is a whole column.
        branches: A dataset for each, along `point`: `value`, `stable`, the mean `state` and `V`,
            `V_min`, `V_max` and `period`. Its attribute `kind` is `"equilibrium"` or `"cycle"`, and
            `ends` says why it stops at its first and its last point.
        bistable: The intervals with two or more stable branches, as an `(n, 2)` array.
    """

    name: str
    points: np.recarray
    branches: tuple[xr.Dataset, ...]
    bistable: np.ndarray

    def __repr__(self) -> str:
        units = self.branches[0]["value"].attrs.get("units", "") if self.branches else ""

        def at(value: Any) -> str:
            return quantity(value, units, 7)

        lines = [f"Bifurcations along {self.name}: {len(self.branches)} branches"]
        lines += [f"  {point.kind} at {at(point.value)}" for point in self.points]
        for branch in self.branches:
            for end, value in zip(branch.attrs["ends"], branch["value"][[0, -1]], strict=True):
                if end not in ("range", "hopf", "closed"):
                    lines.append(f"  {branch.attrs['kind']} branch ends at {at(value)}: {end}")
        lines += [f"  bistable from {low:.7g} to {at(high)}" for low, high in self.bistable]
        return "\n".join(lines)


@dataclasses.dataclass
class Branch:
    curve: Equilibria | Cycles
    points: list[Point]
    ends: tuple[str, str]


def hopf_period(hopf: Point) -> float:
    pairs = hopf.spectrum[hopf.spectrum.imag > 0]
    return 2 * np.pi / pairs[np.argmin(abs(pairs.real))].imag


def _dataset(branch: Branch, name: str) -> xr.Dataset:
    curve, points, system = branch.curve, branch.points, branch.curve.system
    if isinstance(curve, Cycles):
        laps = [curve.orbit(point) for point in points]
        means, periods = np.array([lap.mean for lap in laps]), [lap.period for lap in laps]
        potentials = [lap.sampled()[1][:, system.V] for lap in laps]
        stable = np.array([abs(point.spectrum[0]) < 1 for point in points])
    else:
        means = np.array([point.u[:-1] for point in points])
        periods = [hopf_period(point) if point.kind == "hopf" else np.nan for point in points]
        potentials = means[:, system.V]
        stable = state_space.is_stable(np.array([point.spectrum for point in points]))
    # A bifurcation belongs to the stable stretch that it ends.
    special = np.array([bool(point.kind) for point in points])
    plain = np.pad(stable & ~special, 1)
    stable = np.where(special, plain[:-2] | plain[2:], stable)
    volts, size = datasets.unit(system, "V"), system.scale[system.V]
    value = {"long_name": name, **labelled(unit(system.trial, curve.place))}
    data = {
        "value": ("point", [curve.value(point.u[-1]) for point in points], value),
        "stable": ("point", stable),
        "V": ("point", means[:, system.V] * size, volts),
        "V_min": ("point", [np.min(V) * size for V in potentials], volts),
        "V_max": ("point", [np.max(V) * size for V in potentials], volts),
        "period": ("point", periods, datasets.unit(system, "t")),
        "state": (("point", "state_name"), means * system.scale),
    }
    kind = "cycle" if isinstance(curve, Cycles) else "equilibrium"
    return datasets.dataset(system, data).assign_attrs(kind=kind, ends=list(branch.ends))


def _overlaps(branches: list[xr.Dataset], least: float) -> np.ndarray:
    """Where stable steps cover a value twice."""
    spans = np.zeros((0, 2))
    for branch in branches:
        values, stable = branch["value"].values, branch["stable"].values
        steps = np.column_stack([values[:-1], values[1:]])[stable[:-1] & stable[1:]]
        spans = np.vstack([spans, np.sort(steps)])
    cuts = np.unique(spans)
    begun, ended = (np.searchsorted(np.sort(side), cuts[:-1], "right") for side in spans.T)
    found = cuts[np.flatnonzero(np.diff(np.pad(begun - ended > 1, 1)))].reshape(-1, 2)
    return found[found[:, 1] - found[:, 0] > least]


def _distinct(points: list[Point]) -> list[int]:
    """Where a branch is vertical, as in a canard explosion, rounding adds folds in pairs."""
    kept: list[int] = []
    for j, point in enumerate(points):
        if point.kind in KINDS:
            last = points[kept[-1]] if kept else None
            is_twin = (
                last
                and last.kind == point.kind == "cycle_fold"
                and abs(last.u[-1] - point.u[-1]) < _TWINS
            )
            kept = kept[:-1] if is_twin else [*kept, j]
    return kept


def summarise(name: str, branches: list[Branch], width: float) -> Bifurcations:
    tables, records = [_dataset(branch, name) for branch in branches], []
    for i, (branch, table) in enumerate(zip(branches, tables, strict=True)):
        for j in _distinct(branch.points):
            if (point := branch.points[j]).kind in KINDS:
                records.append(
                    (point.kind, *(table[x].item(j) for x in ("value", "V", "period")), i)
                )
        for end, value in zip(branch.ends, table["value"].values[[0, -1]], strict=True):
            if end in _FAULTS:
                text = f"A branch stops short at {name} = {value:.7g}: {_FAULTS[end]}."
                warnings.warn(text, stacklevel=3)
    fields = [("kind", "U10"), *((x, float) for x in ("value", "V", "period")), ("branch", int)]
    points = np.array(sorted(records, key=lambda record: record[1]), fields).view(np.recarray)
    return Bifurcations(name, points, tuple(tables), _overlaps(tables, _SLIVER * width))
