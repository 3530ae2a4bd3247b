"""How often the assisted estimator's intervals hold a synthetic forest's mean, by pattern of LiDAR.

    python benchmarks/assisted.py [samples]

Each sample is 60 pixels, drawn at random. The plots have their own profiles in every pattern but
the one that says otherwise.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from common import hardware

import xlidar

PLOTS = 60


@cache
def forest():
    whole = xlidar.datasets.forest(realistic=True, wall_to_wall=True)
    return whole[["agb", "signal"]].thin(x=2, y=2).load().assign(estate=1)


def patterns(grid, is_plot):
    """For each, the pixels whose profiles are fitted, and those that have one on the map."""
    strips = xr.DataArray(np.arange(grid.sizes["y"]) % 16 < 4, dims="y")
    clips = is_plot.rolling(x=3, y=3, center=True, min_periods=1).sum() > 0
    return {
        "everywhere": (is_plot, True),
        "in strips": (is_plot | strips, strips),
        "in strips, which only the plots in them have": (strips, strips),
        "in strips and at the plots": (is_plot | strips, is_plot | strips),
        "at the plots alone": (is_plot, False),
        "in clips around the plots": (clips, clips),
    }


def estimates(seed):
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    grid, rows = forest(), []
    order = np.random.default_rng(seed).permutation(grid["agb"].size).reshape(grid["agb"].shape)
    is_plot = grid["agb"].copy(data=order < PLOTS)
    options = {"method": "laplace", "draws": 100, "chains": 1, "seed": seed, "progress": False}
    for name, (fitted, mapped) in patterns(grid, is_plot).items():
        cube = grid.assign(agb=grid["agb"].where(is_plot), signal=grid["signal"].where(fitted))
        fit = cube.lidarbhm.fit(**options)
        target = grid.assign(signal=grid["signal"].where(mapped))
        area = fit.aggregate(target, "estate", estimator="assisted")
        rows.append(
            [name, *(area[f"agb_{key}"].item() for key in ("mean", "sd", "lower", "upper"))]
        )
    return rows


def main(samples):
    truth = forest()["agb"].mean().item()
    print(f"{hardware()}\nmean {truth:.1f} Mg/ha, {samples} samples")
    with ProcessPoolExecutor(2) as pool:
        rows = [row for own in pool.map(estimates, range(samples)) for row in own]
    found = pd.DataFrame(rows, columns=["LiDAR", "mean", "sd", "lower", "upper"])
    found["covers"] = 100 * ((found["lower"] <= truth) & (truth <= found["upper"]))
    each = found.groupby("LiDAR", sort=False)
    table = {
        "bias, %": 100 * (each["mean"].mean() / truth - 1),
        "real sd": each["mean"].std(),
        "claimed sd": each["sd"].mean(),
        "covers, %": each["covers"].mean(),
    }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
