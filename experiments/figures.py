"""The kinds of figure that the papers share."""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure

import hhjax as hh

from .cases import Case

# In points: room for the legend between a map and its title.
_LEGEND_ROOM = 22


def panels(rows: int, columns: int, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its axes in reading order. `height` is in inches."""
    figure = Figure((5.2 * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def title(ax: Axes, text: str) -> None:
    pad = _LEGEND_ROOM if any(panel.get_legend() for panel in ax.figure.axes) else None
    ax.set_title(text.replace(" -", " −"), loc="left", fontsize="medium", pad=pad)


def _shows_data(ax: Axes) -> bool:
    """Whether a panel's lines, maps and bars leave any ink inside its limits."""
    width, height = ax.figure.bbox.size
    renderer = RendererAgg(int(width), int(height), ax.figure.dpi)
    for artist in (*ax.lines, *ax.collections, *ax.images, *ax.patches):
        artist.draw(renderer)
    return bool(np.asarray(renderer.buffer_rgba())[..., 3].any())


def save(figure: Figure, path: Path) -> None:
    """An empty panel is an error, so that a run cannot pass on blank figures."""
    figure.savefig(path, dpi=200)
    panels = [ax for ax in figure.axes if ax.axison]
    if not panels or not all(map(_shows_data, panels)):
        raise RuntimeError(f"{path.name} has an empty panel.")
    print(f"  wrote {path}", file=sys.stderr, flush=True)


def traces(cases: Mapping[str, Case], titles: Mapping[str, str], path: Path) -> None:
    """Save a panel for each case in `titles`, all on one scale of potential."""
    shape = (2, 2) if len(titles) == 4 else (len(titles), 1)
    figure, axes = panels(*shape)
    potentials = np.concatenate([cases[name].solution["V"] for name in titles])
    for ax, (name, text) in zip(axes, titles.items(), strict=True):
        ax.update_datalim([(0, potentials.min()), (0, potentials.max())], updatex=False)
        hh.plot.trace(cases[name].solution, ax=ax)
        title(ax, f"{name}   {text}")
    save(figure, path)


def cycle(ax: Axes, free: Case, onsets: np.ndarray) -> None:
    """Draw the cycle of an unperturbed cell in which the onsets lie, and mark them."""
    period = float(free.outcome.period)
    start = free.spikes(stop=onsets[0])[-1] - 0.1 * period
    ts = np.linspace(start, start + 1.25 * period, 4001)
    solution = hh.simulate(free.solution.trial, ts=ts)
    hh.plot.trace(solution, ax=ax)
    potentials = np.interp(onsets, ts, solution["V"])
    ax.plot(onsets, potentials, "o", color="black", markersize=4)
    for onset, V in zip(onsets, potentials, strict=True):
        ax.annotate(f"{onset:g}", (onset, V), (0, 6), textcoords="offset points", rotation=60)


def diagram(model: hh.Model, name: str, span: tuple[float, float], text: str, path: Path) -> None:
    """Save the cell's bifurcation diagram, with its bistable range and the paper's own value."""
    found = hh.bifurcations(model, name, span)
    figure = Figure((7.5, 5), layout="constrained")
    ax = figure.subplots()
    ax.axvline(getattr(model, name, 0), color="black", lw=0.8, ls=":", label="the paper's cell")
    hh.plot.bifurcations(found, ax=ax)
    ranges = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in found.bistable)
    heading = f"{text}: bistable for {name} from {ranges} {model.units[name]}"
    figure.suptitle(heading.replace(" -", " −"), fontsize="medium")
    save(figure, path)
