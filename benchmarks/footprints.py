"""Maps, totals and change from footprints and imagery alone. All but the last need XLIDAR_DATA.

python benchmarks/footprints.py [reference] [blocks] [forest_share] [speed] [change]
"""

import sys
import warnings
from pathlib import Path

import forests
import landscapes
import numpy as np
import pandas as pd
import peers
import rioxarray
import xarray as xr
from common import timed
from sklearn.ensemble import RandomForestRegressor

import xlidar

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import gedi_landscapes

OPTIONS = {"signal": None, "covariates": "imagery", "seed": 1, "progress": False}
FOLDS = 5
THURINGIA_CRS, THURINGIA_CELL = 32632, 63
FOREST = 10  # WorldCover's class


def with_imagery(ds, name, resolution=None):
    path = forests.folder("landscapes") / name / "imagery.tif"
    resolution = resolution or abs(rioxarray.open_rasterio(path).rio.resolution()[0])
    return ds.lidarbhm.with_imagery(path, resolution=resolution)


def reference():
    """The five landscapes. Every flown pixel is a footprint, whose response is the truth."""
    rows = []
    for name, design, flown, judged, bands in landscapes.cases():
        fit = with_imagery(flown[["truth", "x", "y"]], name).lidarbhm.fit(
            response="truth", **OPTIONS
        )
        row, column = judged["row"].values, judged["column"].values
        squares = {side: row // side * 1000 + column // side for side in landscapes.SQUARES}
        target = with_imagery(judged[["x", "y"]], name)
        found = landscapes.judge(fit, target, "truth", judged["truth"].values, squares)
        ratio = found["rmse"] / landscapes.best_peer(flown, judged, bands)
        rows.append({"landscape": name, "design": design, **found, "ratio": ratio})
    landscapes.show(rows)


def thuringia():
    """Its cells, with the imagery; and the names of the cells' own bands, which the peers take."""
    folder = forests.folder("landscapes") / "thuringia"
    agbd = rioxarray.open_rasterio(folder / "lidar.tif")[0]
    image = rioxarray.open_rasterio(folder / "imagery.tif")
    row, column = np.nonzero(agbd.notnull().values)
    bands = list(image.attrs["long_name"])
    table = pd.DataFrame(image.values[:, row, column].T, columns=bands)
    table = table.assign(x=agbd["x"].values[column], y=agbd["y"].values[row])
    cells = forests.as_points(table.assign(truth=agbd.values[row, column]))
    cells = cells.rio.write_crs(agbd.rio.crs).lidarbhm.to_crs(THURINGIA_CRS)
    return with_imagery(cells, "thuringia", THURINGIA_CELL), bands


def nicaragua():
    """Its shots come with their bands, so they have no wider squares."""
    table = pd.read_csv(forests.folder("nicaragua") / "shots.csv")
    table = table.rename(columns={"lon": "x", "lat": "y", "rh95": "truth"})
    bands = list(table.loc[:, "B1":])
    shots = forests.as_points(table[["x", "y", "truth", *bands]])
    shots = shots.rio.write_crs(4326).lidarbhm.to_crs(32616)
    return shots.assign(imagery=shots[bands].to_dataarray("band").T), bands


def in_blocks(ds, across):
    """Each site's fold, of square blocks of which so many span the sites."""
    xy = np.column_stack([ds["x"], ds["y"]])
    side = 1.0001 * np.ptp(xy, axis=0).max() / across
    block = np.unique((xy - xy.min(axis=0)) // side, axis=0, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(block.max() + 1)[block] % FOLDS


def blocks():
    rows = {}
    for name, (ds, bands) in {"thuringia": thuringia(), "nicaragua": nicaragua()}.items():
        for across in 4, 10:
            fold = in_blocks(ds, across)
            found = np.empty((4, len(fold)))
            for is_out in fold == np.arange(FOLDS)[:, None]:
                training, held = ds.isel(space=~is_out), ds.isel(space=is_out)
                mapped = training.lidarbhm.fit(response="truth", **OPTIONS).predict(held)
                found[:3, is_out] = [mapped[f"truth_{each}"] for each in ("mean", "lower", "upper")]
                _, found[3, is_out], *_ = peers.from_imagery(training, "truth", held, bands)
            truth = ds["truth"].values
            ours, forest = np.sqrt(np.mean((found[[0, 3]] - truth) ** 2, axis=1))
            rows[name, across] = {
                "rmse": ours,
                "over the kriged forest's": ours / forest,
                "bias": found[0].mean() / truth.mean() - 1,
                "covered": np.mean((found[1] <= truth) & (truth <= found[2])),
            }
    print(pd.DataFrame(rows).T.round(3).to_string())


def forest_share():
    """Thuringia's held-out blocks, thinned to a project that is half forest, or all forest."""
    ds, _ = thuringia()
    fold = in_blocks(ds, 10)
    rows = []
    for is_out in fold == np.arange(FOLDS)[:, None]:
        training, held = ds.isel(space=~is_out), ds.isel(space=is_out)
        fit = training.lidarbhm.fit(response="truth", **OPTIONS)
        is_forest = held["worldcover"].values == FOREST
        others = np.random.default_rng(0).permutation(np.flatnonzero(~is_forest))
        for share, count in {0.5: is_forest.sum(), 1.0: 0}.items():
            project = held.isel(space=np.union1d(np.flatnonzero(is_forest), others[:count]))
            areas = fit.aggregate(project.assign(zone=xr.ones_like(project["x"], int)), "zone")
            mean, lower, upper = (areas[f"truth_{k}"].item() for k in ("mean", "lower", "upper"))
            truth = project["truth"].mean().item()
            of_shots = training["truth"].mean().item()
            rows.append((share, mean / truth - 1, of_shots / truth - 1, lower <= truth <= upper))
    table = pd.DataFrame(rows, columns=["forest", "bias", "bias of the shots' mean", "covered"])
    print(table.groupby("forest").mean().round(3).to_string())


def speed():
    ds, bands = thuringia()
    forest = RandomForestRegressor(300, max_features=1 / 3, min_samples_leaf=5, n_jobs=-1)
    ds.isel(space=slice(None, None, 20)).lidarbhm.fit(response="truth", **OPTIONS)  # to compile
    inputs = ds[bands].to_dataarray().values.T
    ours = min(timed(ds.lidarbhm.fit, response="truth", **OPTIONS)[1] for _ in range(3))
    theirs = min(timed(forest.fit, inputs, ds["truth"].values)[1] for _ in range(3))
    print(f"{len(inputs):,} cells: {ours:.1f} s, which is {ours / theirs:.2f} of a forest's fit")


def change(count=12):
    """Synthetic landscapes, with little or much clearing, and with or without errors of tracks."""
    rows = []
    for seed in range(count):
        land = gedi_landscapes.landscape(seed, cleared=(0.1, 0.03, 0.25)[seed % 3])
        shots, *dates = gedi_landscapes.dated(land, seed, of_track=(0.0, 0.05)[seed % 2])
        fit = shots.lidarbhm.fit(response="agbd", time="year", **OPTIONS)
        truth = pd.Series(land["agbd"].diff("year").values.ravel())
        zones = {side: gedi_landscapes.squares(land, side) for side in (8, 24, 60, 120)}
        row = {}
        for name, zone in (zones | {"stands": land["stand"] + 1}).items():
            before, after = (each.compute().assign(zone=zone.variable) for each in dates)
            areas = fit.change(before, after, "zone", draws=200, seed=0)
            means = truth.groupby(zone.values.ravel()).mean().values
            lower, upper = areas["agbd_change_lower"].values, areas["agbd_change_upper"].values
            row[name] = np.mean((lower <= means) & (means <= upper))
        rows.append(row)
    print("Coverage of change:", pd.DataFrame(rows).mean().round(3).to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    parts = {part.__name__: part for part in (reference, blocks, forest_share, speed, change)}
    for name in sys.argv[1:] or parts:
        parts[name]()
