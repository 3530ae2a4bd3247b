"""The estimators of `aggregate`, on populations whose mean is known.

    python benchmarks/estimators.py [by_design] [by_lidar]

The first needs XLIDAR_DATA.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import forests
import numpy as np
import pandas as pd
import xarray as xr
from common import hardware

import xlidar

PLOTS = 100
PLOTS_ON_A_GRID = 60


def population():
    return forests.plots_of(forests.northwest())[["agb", "region", "signal"]].assign(all=1)


def simple(ds, rng):
    return rng.choice(ds.sizes["space"], PLOTS, replace=False)


def stratified(ds, rng):
    """By region, in proportion to the root of its size: so the plots do not weigh alike."""
    regions = [np.flatnonzero(ds["region"] == name) for name in np.unique(ds["region"])]
    ends = np.cumsum([0, *(np.sqrt(len(each)) for each in regions)])
    counts = np.diff(np.round(PLOTS * ends / ends[-1]).astype(int))
    chosen = zip(regions, counts, strict=True)
    return np.concatenate([rng.choice(each, count, replace=False) for each, count in chosen])


def estimates(ds, rows, strata, seed):
    """The wrong model sees only the lowest 10 m, and distrusts each plot as much as it is large."""
    options = {"model": "factors", "method": "laplace", "seed": seed, "progress": False}
    options |= {"draws": 200, "chains": 1}
    sample = ds.isel(space=rows)
    fit = sample.lidarbhm.fit(**options)
    low = {"height": slice(10)}
    wrong = sample.sel(low).assign(sd=sample["agb"])
    wrong = wrong.lidarbhm.fit(**options, response_sd="sd", transform=None)
    for name, each, target, estimator in (
        ("plots", fit, ds, "plots"),
        ("assisted", fit, ds, "assisted"),
        ("model", fit, ds, "model"),
        ("assisted, wrong model", wrong, ds.sel(low), "assisted"),
        ("model, wrong model", wrong, ds.sel(low), "model"),
    ):
        design = {} if estimator == "model" else {"strata": strata}
        area = each.aggregate(target, "all", estimator=estimator, draws=200, seed=seed, **design)
        yield name, *(area[f"agb_{key}"].item() for key in ("mean", "lower", "upper"))


def by_design(samples=300):
    """The Northwest plots are the population, and every one has LiDAR."""
    ds = population()
    truth = ds["agb"].mean().item()
    print(f"{hardware()}\n{ds.sizes['space']} plots, mean {truth:.1f} Mg/ha, {samples} samples")
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    for draw, strata in (simple, None), (stratified, "region"):
        rng = np.random.default_rng(0)
        rows = [
            row for seed in range(samples) for row in estimates(ds, draw(ds, rng), strata, seed)
        ]
        found = pd.DataFrame(rows, columns=["estimator", "mean", "lower", "upper"])
        found = found.set_index("estimator")
        error = (100 * (found["mean"] / truth - 1)).groupby("estimator", sort=False)
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        table = pd.DataFrame({"bias, %": error.mean(), "its se": error.sem()})
        table["RMSE, %"] = error.apply(lambda each: np.sqrt(np.mean(each**2)))
        table["to plots"] = table["RMSE, %"] / table.loc["plots", "RMSE, %"]
        table["covers, %"] = 100 * covered.groupby("estimator").mean()
        print(f"\n{draw.__name__}\n{table.round(2).to_string()}", flush=True)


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


def assisted_estimates(seed):
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    grid, rows = forest(), []
    order = np.random.default_rng(seed).permutation(grid["agb"].size).reshape(grid["agb"].shape)
    is_plot = grid["agb"].copy(data=order < PLOTS_ON_A_GRID)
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


def by_lidar(samples=200):
    """The assisted estimator on a synthetic forest. The plots have their own profiles in every
    pattern of LiDAR but the one that says otherwise."""
    truth = forest()["agb"].mean().item()
    print(f"{hardware()}\nmean {truth:.1f} Mg/ha, {samples} samples")
    with ProcessPoolExecutor(2) as pool:
        rows = [row for own in pool.map(assisted_estimates, range(samples)) for row in own]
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
    parts = {part.__name__: part for part in (by_design, by_lidar)}
    for name in sys.argv[1:] or parts:
        parts[name]()
