"""`python -m experiments.manual` redraws the manual's first picture, and runs the notebooks."""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import nbformat
import numpy as np
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

import hhjax as hh
from hhjax.plot import style

ROOT = Path(__file__).parents[1]
# Enough for a colour bar, at a quarter of the size.
_COLOURS = 64


def _small(png: bytes) -> bytes:
    image, packed = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    image.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(packed, "png", optimize=True)
    return packed.getvalue()


def idea(path: Path) -> None:
    """The Morris-Lecar cell's basins, with pulses on either side of their threshold."""
    cell = hh.load_model(ROOT / "examples/morris_lecar.ode", current="iapp")
    trial = hh.Trial(cell, hh.Pulse(10, 0, 25), t1=400)
    least = hh.threshold(trial, "amplitude", (0, 40)).value
    figure = Figure((10, 4), layout="constrained")
    plane, distance = figure.subplots(1, 2, width_ratios=(3, 2))

    V, w = np.linspace(-45, 25, 281), np.linspace(-0.02, 0.36, 191)
    spikes = hh.sweep(hh.Trial(cell, t1=10), {"y0.w": w, "y0.v": V}).regime == hh.Regime.spiking
    plane.contourf(V, w, spikes, [-1, 0.5, 2], colors=[style.SKY, style.ORANGE], alpha=0.3)
    plane.contour(V, w, spikes, [0.5], colors=style.BLACK, linewidths=1)
    ts = np.linspace(0, 400, 4001)
    for share, colour, side in ((0.8, style.BLUE, "below"), (1.25, style.VERMILION, "above")):
        ys = hh.simulate(trial.replace(amplitude=share * least), ts=ts).ys
        plane.plot(*ys[ts <= 25].T, color=colour, linewidth=3, label=f"a pulse {side} threshold")
        plane.plot(*ys[ts >= 25].T, color=colour, linewidth=1)
    plane.plot(*trial.y0, "o", color=style.BLACK, label="rest")
    plane.text(-43, 0.2, "basin of rest")
    plane.text(-8, 0.2, "basin of\nspiking")
    plane.set(xlabel="V (mV)", ylabel="recovery w")
    style.legend(plane)

    def longest(amplitude: float) -> float:
        def trace(x: Any) -> Any:
            return hh.simulate(trial.replace(amplitude=x), ts=ts[ts <= 200])["v"]

        return abs(jax.jvp(trace, (amplitude,), (1.0,))[1]).max()

    for sign, colour in ((-1, style.BLUE), (1, style.VERMILION)):
        amplitudes = least * (1 + sign * np.linspace(0.005, 0.1, 12))
        distance.plot(amplitudes, [1 / longest(x) for x in amplitudes], "o-", color=colour, ms=3)
    distance.axvline(least, color=style.BLACK, linewidth=1, label="threshold")
    distance.set(xlabel="amplitude a (µA/cm²)", ylabel="1 / largest tangent dV/da", ylim=(0, None))
    style.legend(distance)
    figure.savefig(drawn := io.BytesIO(), dpi=130)
    path.write_bytes(_small(drawn.getvalue()))


def _kept(output: Any) -> Any:
    """With small pictures, and without the folder in which this run kept its files."""
    data = output.get("data", {})
    if "image/png" in data:
        data["image/png"] = base64.b64encode(_small(base64.b64decode(data["image/png"]))).decode()
    data.pop("text/html", None)
    if "text" in output:
        output.text = re.sub(rf"{re.escape(tempfile.gettempdir())}/\w+/", "", output.text)
    return output


def _lasts(output: Any) -> bool:
    """Sliders and progress bars mean nothing without a kernel."""
    is_widget = any("widget" in kind for kind in output.get("data", {}))
    return not is_widget and output.get("name") != "stderr"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    metadata = notebook.metadata.copy()
    resources = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, resources=resources, record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [_kept(output) for output in cell.outputs if _lasts(output)]
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    everything = [ROOT / "docs/images/idea.png", *sorted(ROOT.glob("notebooks/*.ipynb"))]
    for target in [*map(Path, sys.argv[1:])] or everything:
        (idea if target.suffix == ".png" else refresh)(target)
