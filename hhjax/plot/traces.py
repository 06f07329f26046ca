"""One state against time, above its stimulus."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from .._util.errors import InputError
from ..experiment.applied import unit_of
from ..models.base import voltage_index
from ..trials import traces
from ..trials.simulate import Solution
from . import style

# The shares of the axes' height that the strip takes, and that the trace keeps clear of.
_STRIP, _CLEAR = 0.14, 0.2
_STRIP_LABEL = "stimulus"


class _AboveStrip(AutoLocator):
    """Leaves out the ticks beside the strip, which would be read as values of the current."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks >= vmin + _STRIP * (vmax - vmin)]


def _strip(ax: Axes) -> Axes:
    """The inset for the stimulus, which traces drawn on the same axes share."""
    for child in ax.get_children():
        if isinstance(child, Axes) and child.get_label() == _STRIP_LABEL:
            return child
    strip = ax.inset_axes((0, 0, 1, _STRIP), sharex=ax, label=_STRIP_LABEL)
    strip.set_frame_on(False)
    strip.xaxis.set_visible(False)
    strip.yaxis.tick_right()
    strip.yaxis.set_label_position("right")
    strip.tick_params(labelsize="x-small", length=2)
    strip.margins(x=0, y=0.2)
    ax.yaxis.set_major_locator(_AboveStrip())
    return strip


def _draw_stimulus(solution: Solution, ax: Axes) -> None:
    times, current = traces.injected(solution)
    if not current.any():
        return
    strip = _strip(ax)
    strip.plot(times, current, color=style.VERMILION, linewidth=1)
    strip.fill_between(times, current, color=style.VERMILION, alpha=0.3, linewidth=0)
    extremes = np.unique(strip.dataLim.intervaly)
    strip.set_yticks(extremes, [f"{value:.3g}".replace("-", "−") for value in extremes])
    unit = solution.trial.model.units.get("current")
    strip.set_ylabel(style.label("I", unit), fontsize="small", loc="bottom")


def trace(solution: Solution, state: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one state against time, with the stimulus in a strip beneath unless it is zero.

    ```python
    hh.plot.trace(hh.simulate(trial))
    ```

    Args:
        solution: What `simulate` returned for one trial.
        state: The name of a state, an output or a current. By default, the membrane potential.
        ax: Where to draw. By default, on a new figure.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"trace draws what hh.simulate returns, not {type(solution)}.")
    if np.ndim(solution.ys) != 2 or not len(solution.ys):
        raise InputError(
            f"trace draws the samples of one trial, but ys has shape {np.shape(solution.ys)}."
        )
    model = solution.trial.model
    name = model.state_names[voltage_index(model)] if state is None else state
    values = np.asarray(solution[name])
    ax = style.axes(ax)
    colours = (style.BLUE, style.ORANGE, style.GREEN, style.PURPLE)
    colour = colours[len(ax.lines) % len(colours)]
    ax.plot(np.asarray(solution.ts), values, color=colour, linewidth=1)
    ax.set_xlabel(style.label("t", model.units.get("t")))
    ax.set_ylabel(style.label(name, unit_of(model, name)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0)
    if solution.trial.stimulus is not None:
        _draw_stimulus(solution, ax)
    if any(child.get_label() == _STRIP_LABEL for child in ax.get_children()):
        ax.autoscale(axis="y")
        low, high = ax.get_ylim()
        ax.set_ylim(high - (high - low) / (1 - _CLEAR), high)
    return ax
