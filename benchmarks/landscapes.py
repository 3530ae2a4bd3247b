"""Maps and areas' means between the LiDAR, on real landscapes. It needs XLIDAR_DATA.

python benchmarks/landscapes.py [reference] [noisy] [no_imagery] [bonanza]

LiDAR is kept on tracks or strips, and imagery everywhere. What was withheld is the truth.
"""

import sys
import warnings
from typing import NamedTuple

import forests
import numpy as np
import pandas as pd
import peers
import rioxarray
import xarray as xr

import xlidar

SQUARES = (8, 24, 64)  # pixels a side
JUDGED = 8_000  # pixels at most
FEWEST_IN_A_SQUARE = 4
DRAWS = 400


class Spacing(NamedTuple):
    """Of the LiDAR that is kept, in pixels."""

    tracks: int
    along_a_track: int
    strips: int
    strip_width: int


SMALL, LARGE = Spacing(12, 2, 18, 3), Spacing(20, 3, 50, 5)
LANDSCAPES = {"serc": SMALL, "dsny": SMALL, "finland_a": LARGE, "finland_b": LARGE, "foster": SMALL}


def landscape(name):
    """Every pixel with a truth and all the bands; and the bands' names."""
    folder = forests.folder("landscapes") / name
    truth = rioxarray.open_rasterio(folder / "lidar.tif")[0]
    imagery = rioxarray.open_rasterio(folder / "imagery.tif")
    row, column = np.nonzero(truth.notnull().values & imagery.notnull().all("band").values)
    bands = list(imagery.attrs["long_name"])
    table = pd.DataFrame(imagery.values[:, row, column].T.astype(float), columns=bands)
    table["truth"] = truth.values[row, column].astype(float).clip(0)
    table = table.assign(x=truth["x"].values[column], y=truth["y"].values[row])
    table = table.assign(row=row, column=column)
    if (folder / "profile.tif").exists():
        profiles = rioxarray.open_rasterio(folder / "profile.tif").values[:, row, column].T
        heights = 1.0 + 2 * np.arange(profiles.shape[1])
    else:
        heights = np.arange(0.0, 40, 2)
        scaled = 36 * table[["truth"]].values / table["truth"].max()
        profiles = np.maximum(1 - np.abs(scaled - heights) / 2, 0)
    return forests.cube(table, profiles.astype(float), heights, truth.rio.crs), bands


def designs(ds, spacing, rng):
    """Each design's name, and which pixels it flies."""
    row, column = ds["row"].values, ds["column"].values
    for _ in range(2):
        one, other = rng.integers(spacing.tracks, size=2)
        rising = (row + column + one) % spacing.tracks == 0
        falling = (row - column + other) % spacing.tracks == 0
        yield "tracks", (rising | falling) & (row % spacing.along_a_track == 0)
    for across in row, column:
        yield (
            "strips",
            (across + rng.integers(spacing.strips)) % spacing.strips < spacing.strip_width,
        )


def cases(plots=100, error=0.0, seed=0):
    """Each landscape and design, with the flown pixels, the judged ones and the bands' names."""
    for number, (name, spacing) in enumerate(LANDSCAPES.items()):
        ds, bands = landscape(name)
        rng = np.random.default_rng([seed, number])
        for design, is_flown in list(designs(ds, spacing, rng)):
            flown = ds.isel(space=is_flown)
            count = flown.sizes["space"]
            is_plot = rng.permutation(count) < plots
            factors = np.maximum(1 + error * rng.standard_normal(count), 0)
            flown["measured"] = "space", np.where(is_plot, flown["truth"] * factors, np.nan)
            judged = np.sort(rng.permutation(np.flatnonzero(~is_flown))[:JUDGED])
            yield name, design, flown, ds.isel(space=judged).drop_vars("signal"), bands


def square_coverage(draws, truth, squares):
    """The share of squares whose mean is in its 95% interval. `draws` is (draw, pixel)."""
    means = pd.DataFrame(np.column_stack([truth, draws.T])).groupby(squares)
    means = means.mean()[means.size() >= FEWEST_IN_A_SQUARE].values
    lower, upper = np.quantile(means[:, 1:], [0.025, 0.975], axis=1)
    return np.mean((lower <= means[:, 0]) & (means[:, 0] <= upper))


def judge(fit, judged, name, truth, squares):
    """The errors of a fit's map, and the coverage of its pixels and of each size of square."""
    found = fit.predict(judged)
    mean, lower, upper = (found[f"{name}_{each}"].values for each in ("mean", "lower", "upper"))
    draws = fit.sample(judged, draws=DRAWS, seed=0)[name].values
    return {
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "bias": mean.mean() / truth.mean() - 1,
        "pixels": np.mean((lower <= truth) & (truth <= upper)),
        **{size: square_coverage(draws, truth, labels) for size, labels in squares.items()},
    }


def run_case(flown, judged, bands):
    options = {"method": "laplace", "seed": 1, "progress": False}
    fit = flown.lidarbhm.fit(response="measured", covariates=bands, **options)
    row, column = judged["row"].values, judged["column"].values
    squares = {side: row // side * 1000 + column // side for side in SQUARES}
    return judge(fit, judged, "measured", judged["truth"].values, squares)


def best_peer(flown, judged, bands):
    """The least RMSE of the peers, which learn from the truth at every flown pixel."""
    maps = peers.from_imagery(flown, "truth", judged, bands)
    return min(np.sqrt(np.mean((each - judged["truth"].values) ** 2)) for each in maps)


def show(rows):
    table = pd.DataFrame(rows)
    coverages = ["pixels", *SQUARES]
    print(table.groupby(["landscape", "design"], sort=False).mean().round(3).to_string())
    print(table.groupby("design")[coverages].mean().round(3).to_string())
    print("In all:", table[coverages].mean().round(3).to_dict())
    if "ratio" in table:
        usual, worst = np.exp(np.log(table["ratio"]).mean()), table["ratio"].max()
        print(f"RMSE over the best peer's: {usual:.3f}, and {worst:.3f} in the worst case")


def reference():
    rows = []
    for name, design, *case in cases():
        row = {"landscape": name, "design": design, **run_case(*case)}
        rows.append(row | {"ratio": row["rmse"] / best_peer(*case)})
    show(rows)


def noisy():
    """Forty plots with an error of 25%. A pixel's interval is then that of such a plot."""
    each = cases(plots=40, error=0.25)
    show([{"landscape": name, "design": design, **run_case(*case)} for name, design, *case in each])


def no_imagery():
    each = (
        (name, design, run_case(flown, judged, [])) for name, design, flown, judged, _ in cases()
    )
    show([{"landscape": name, "design": design, **found} for name, design, found in each])


def bonanza():
    table = {}
    for held_out in 1, 0:
        training, held = forests.bonanza(held_out=held_out)
        options = {"method": "laplace", "seed": 1, "progress": False}
        fit = training.lidarbhm.fit(response="canopy_height", covariates="tree_cover", **options)
        chosen = np.random.default_rng(0).permutation(held.sizes["space"])[: 3 * JUDGED]
        held = held.isel(space=xr.Variable("space", np.sort(chosen))).drop_vars("signal")
        x, y = held["x"].values, held["y"].values
        squares = {side: x // side * 1e6 + y // side for side in (300, 1000, 3000)}
        table[held_out] = judge(fit, held, "canopy_height", held["canopy_height"].values, squares)
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    parts = {part.__name__: part for part in (reference, noisy, no_imagery, bonanza)}
    for name in sys.argv[1:] or parts:
        parts[name]()
