"""The borders between the outcomes in a plane."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._util.errors import Result
from . import style


def borders(found: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The curves from `hh.borders`, alone or over a map. An unresolved point shows its bracket."""
    style.require(found, "curve", "borders")
    ax = style.axes(ax)
    x, y = (found[found.attrs[axis]] for axis in "xy")
    for number in np.unique(found["curve"]):
        on = found["curve"].values == number
        marker = "." if on.sum() == 1 else ""
        ax.plot(x[on], y[on], color=style.BLACK, linewidth=1.2, marker=marker, label="border")
    unsure = found["result"].values != Result.ok
    for axis, across, draw in ((x, y, ax.hlines), (y, x, ax.vlines)):
        on = unsure & (found["searched"].values == axis.name)
        if on.any():
            low, high = found["bracket"].values[on].T
            draw(
                across[on],
                low,
                high,
                colors=style.VERMILION,
                capstyle="round",
                linewidth=3,
                label="bracket only",
            )
    ax.set(xlabel=style.label_of(x), ylabel=style.label_of(y))
    style.legend(ax)
    return ax
