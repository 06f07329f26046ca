"""What `.ci/run` runs on the lowest declared versions: a stored sweep, its files and a figure."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import hhjax as hh

if __name__ == "__main__":
    trial = hh.Trial(hh.models.SCN(), hh.Pulse(2.5, 1680, 40), t1=4000)
    with tempfile.TemporaryDirectory() as name:
        folder, axes = Path(name), {"amplitude": np.array([2.4, 2.6])}
        for _ in range(2):
            found = hh.sweep(trial, axes, store=folder / "map.zarr")
            assert found.switched.values.tolist() == [0, 1]
        hh.save(found, folder / "map.csv")
        hh.save(found.rename(V="Ψ"), folder / "map.nc")
        with xr.open_dataset(folder / "map.nc") as back:
            np.testing.assert_array_equal(back["Ψ"], found.V)
        hh.plot.trace(hh.simulate(trial)).figure.savefig(folder / "trace.png")
