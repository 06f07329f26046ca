"""Where the trials of a sweep lie on a pair of axes."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from .._util.errors import InputError, unknown
from . import style


class Plane(NamedTuple):
    """A sweep in ascending order, without the trials that have no finite position."""

    dataset: xr.Dataset
    dims: tuple[str, ...]
    names: tuple[str, ...]
    """The coordinates on x and, if there are two, on y."""

    @property
    def is_grid(self) -> bool:
        return self.dims == self.names

    def values(self, name: str) -> np.ndarray:
        """A variable or a coordinate, with one value for each trial."""
        sizes = {dim: self.dataset.sizes[dim] for dim in self.dims}
        return self.dataset[name].variable.set_dims(sizes).values

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.values(self.names[0])
        return x, self.values(self.names[1]) if len(self.names) == 2 else np.zeros(x.shape)

    def cells(self, ax: Axes, values: np.ndarray, **options: Any) -> QuadMesh:
        """Fill a cell around each trial of a grid."""
        x, *rest = (_borders(self.dataset[name].values) for name in self.names)
        y = rest[0] if rest else _borders(np.zeros(1))
        return ax.pcolormesh(x, y, values.reshape(x.size - 1, y.size - 1).T, **options)

    def label(self, ax: Axes) -> None:
        ax.set_xlabel(style.label_of(self.dataset[self.names[0]]))
        if len(self.names) == 2:
            ax.set_ylabel(style.label_of(self.dataset[self.names[1]]))


def _borders(centres: np.ndarray) -> np.ndarray:
    if centres[0] == centres[-1]:
        return centres[0] + np.linspace(-0.5, 0.5, centres.size + 1) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def plane(dataset: xr.Dataset, name: str) -> Plane:
    """Lay out the variable `name`, with the sweep's first name on x."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Expected the dataset that hh.sweep returns, not {type(dataset)}.")
    if name not in dataset.data_vars:
        raise unknown("variable", name, map(str, dataset.data_vars))
    dims = names = tuple(map(str, dataset[name].dims))
    if "state" in dims:
        raise InputError(f"{name} has a value for each state. Pick one with .sel(state=...).")
    if dims == ("trial",):
        names = tuple(
            str(key)
            for key, c in dataset.coords.items()
            if c.dims == dims and c.dtype.kind in "fiu"
        )
        names = tuple(key for key in names if key != "trial") or dims
        if len(names) > 2:
            raise InputError(
                f"A map shows one or two names, but these trials vary {', '.join(names)}. "
                f"Leave the others out, as in dataset.drop_vars({names[-1]!r})."
            )
    if not names:
        raise InputError("A map needs one or two dimensions, but this dataset is a single trial.")
    if len(names) > 2:
        raise InputError(
            f"A map shows one or two dimensions, but this dataset has {', '.join(names)}. "
            f"Pick a slice, as in dataset.sel({{{names[-1]!r}: value}})."
        )
    for key in names:
        dataset = dataset.isel({dataset[key].dims[0]: np.isfinite(dataset[key].values)})
    if not dataset[name].size:
        raise InputError("No trial of this dataset has a finite position to be drawn at.")
    return Plane(dataset.sortby([dataset[key] for key in names]), dims, names)
