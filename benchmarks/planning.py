"""Planned plots and footprints against random ones.

    python benchmarks/planning.py [repeats] [case ...]

It needs XLIDAR_DATA. Each repeat splits the sites at random: a quarter is held out, and the rest
are the first plots and the candidates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import hardware
from forests import DRY, northwest, plots_of, vercors

import xlidar


def synthetic():
    grid = xlidar.datasets.forest(wall_to_wall=True, realistic=True)
    return grid.thin(x=5, y=5).stack(space=["y", "x"]).reset_index("space")


CASES = {  # the sites, the response, how many are fitted first and then added, and the options
    "all": (northwest, "agb", 30, {}),
    "coast": (lambda: northwest(["coast_range"]), "agb", 30, {}),
    "dry": (lambda: northwest(DRY), "agb", 30, {}),
    "stems": (northwest, "stems", 30, {}),
    "vercors": (vercors, "G_m2_ha", 20, {}),
    "synthetic": (synthetic, "agb", 30, {}),
    "joint": (synthetic, "agb", 30, {"model": "joint"}),
    "footprints": (northwest, "agb", 30, {"measure": "lidar"}),
}


def trial(ds, count, seed, measure="plot", model="factors"):
    """For footprints, no place has LiDAR but the first plots and the sites that are added."""

    def fitted(*parts):
        cube = xr.concat(parts, "space", data_vars="all")
        options = {"model": model, "method": "laplace", "chains": 1, "draws": 500}
        return cube.lidarbhm.fit(**options, seed=seed, progress=False)

    order = np.random.default_rng(seed).permutation(ds.sizes["space"])
    first, pool, held = (ds.isel(space=rows) for rows in np.split(order, [count, -len(order) // 4]))
    candidates = pool
    if measure == "lidar":
        candidates, held = pool.drop_vars("signal"), held.drop_vars("signal")
        pool = pool.drop_vars("agb")
    plan = fitted(first).plan(candidates, count, measure)
    row = {"before": plan["expected_sd"].before, "expected": plan["expected_sd"].values[-1]}
    for name, rows in {"random": np.arange(count), "planned": plan["space"].values}.items():
        refit = fitted(first, pool.isel(space=rows))
        row[name] = np.sqrt(((refit.predict(held)["agb_mean"] - held["agb"]) ** 2).mean().item())
        mean = refit.aggregate(candidates.assign(all=1), "all", seed=seed)
        row[f"{name} sd"] = mean["agb_sd"].item()
    return row


def summary(found):
    gain = 100 * (found["planned"] / found["random"] - 1)
    ratio = found["expected"] / found["planned sd"]
    return {
        "RMSE, random": found["random"].mean(),
        "planned": found["planned"].mean(),
        "change, %": gain.mean(),
        "its se": gain.sem(),
        "wins, %": 100 * (gain < 0).mean(),
        "sd before": found["before"].mean(),
        "expected": found["expected"].mean(),
        "refit": found["planned sd"].mean(),
        "random refit": found["random sd"].mean(),
        "ratio": ratio.mean(),
        "within 15%": 100 * ((ratio - 1).abs() <= 0.15).mean(),
    }


def main(repeats="200", *names):
    print(f"{hardware()}\n{repeats} repeats")
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    for name in names or CASES:
        load, response, count, options = CASES[name]
        ds = plots_of(load(), response)[["signal", response]].rename({response: "agb"})
        found = pd.DataFrame([trial(ds, count, seed, **options) for seed in range(int(repeats))])
        print(pd.DataFrame([summary(found)], [name]).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
