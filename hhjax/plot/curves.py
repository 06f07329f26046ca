"""Exact thresholds, alone or over a map."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._util.errors import InputError
from . import style

# A tangent reaches this share of the usual spacing to each side, so that neighbours stay apart.
_TANGENT_REACH = 0.3


def _tangents(curve: xr.Dataset, positions: np.ndarray) -> np.ndarray:
    """A short segment through each threshold, indexed by threshold, end and coordinate."""
    gaps = np.diff(np.unique(positions[np.isfinite(positions)]))
    reach = _TANGENT_REACH * (np.median(gaps) if gaps.size else 1) * np.array([-1, 1])
    heights = curve["value"].values[:, None] + curve["slope"].values[:, None] * reach
    segments = np.stack([positions[:, None] + reach, heights], axis=-1)
    return segments[np.isfinite(segments).all(axis=(1, 2))]


def thresholds(
    curve: xr.Dataset,
    *,
    ax: Axes | None = None,
    searched: Literal["x", "y"] = "y",
    slopes: bool = False,
    line: bool = True,
) -> Axes:
    """Draw thresholds against another number, with a gap wherever there is none.

    ```python
    ax = hh.plot.switches(hh.sweep(trial, {"onset": onsets, "amplitude": amplitudes}))
    curve = hh.threshold_curve(trial, "amplitude", (0, 5), {"onset": onsets})
    hh.plot.thresholds(curve, ax=ax)
    ```

    Args:
        curve: What `threshold_curve` returned, along one dimension.
        ax: Where to draw, usually a map, whose labels are kept. By default, on a new figure.
        searched: The axis that shows the searched number.
        slopes: Whether to draw a tangent through each threshold, from the dataset's `slope`.
        line: Whether to join the thresholds, which suits only those of a single boundary.
    """
    if searched not in ("x", "y"):
        raise InputError(f"searched must be 'x' or 'y', not {searched!r}.")
    style.require(curve, "value", "threshold_curve")
    if curve["value"].ndim != 1:
        raise InputError("The dataset needs `value` along one dimension. Pick a slice with .sel.")
    if slopes and "slope" not in curve:
        raise InputError("slopes=True needs a dataset with `slope`.")
    (dim,) = curve["value"].dims
    data = curve.sortby(curve[dim])
    turn = slice(None, None, 1 if searched == "y" else -1)
    x, y = (data[dim], data["value"])[turn]
    ax = style.axes(ax)
    ax.plot(
        x.values,
        y.values,
        "o-" if line else "o",
        color=style.BLACK,
        linewidth=1.2,
        markersize=2.5,
        label="exact threshold",
    )
    if slopes:
        segments = list(_tangents(data, data[dim].values)[..., turn])
        ticks = LineCollection(segments, colors=style.VERMILION, zorder=3, label="slope")
        ax.add_collection(ticks, autolim=False)
    ax.set_xlabel(ax.get_xlabel() or style.label_of(x))
    ax.set_ylabel(ax.get_ylabel() or style.label_of(y))
    style.legend(ax)
    return ax
