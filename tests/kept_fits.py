"""Synthetic fits of each kind, kept as a release stored them, with all that they gave then.

Run it once for each released format, on that release, with the kinds whose layout is new.
Each kind becomes one archive in `formats/`:

    fit.zarr                  the fit
    points.zarr, grid.zarr    its targets
    results/<name>.zarr       what `results` gave
    map.zarr                  the grid's map, with every second tile missing
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import gedi_landscapes
import geopandas
import numpy as np
import shapely
import xarray as xr
import zarr
from factor_forests import stands, two_dates, with_classes, with_more_responses, with_spectrum

import xlidar
from xlidar.io.saved_fits import FORMAT

FORMATS = Path(__file__).with_name("formats")
STANDS = geopandas.GeoSeries(
    {
        "west": shapely.box(0, 0, 550, 1000),
        "east": shapely.box(450, 0, 1000, 1000),  # which overlaps the west
        "corner": shapely.box(0, 0, 300, 300),
    },
    crs=32619,
)
FACTORS = {"model": "factors", "covariates": "slope"}
JOINT = {"model": "joint", "covariates": "slope", "height_knots": 3}
KINDS = {
    "plain": FACTORS | {"covariates": ["slope", "soil"], "response_sd": "error", "method": "nuts"},
    "several": FACTORS | {"response": ["agb", "volume", "stems"]},
    "zeros": FACTORS | {"response": ["agb", "yew"]},
    "classes": FACTORS | {"response": "stage"},
    "spectrum": FACTORS | {"signal": ["signal", "spectrum"]},
    "timed": {"model": "factors", "time": "year"},
    "groups": FACTORS | {"groups": ["soil", "cluster"], "plot_area": 400},
    "metrics": FACTORS | {"signal": None, "groups": "soil"},
    "footprints": {"response": "agbd", "signal": None, "covariates": "imagery"},
    "nearest": JOINT | {"transform": "power"},
    "predictive": JOINT | {"process": xlidar.PredictiveProcess(space_knots=20, residual_knots=20)},
    "exact": JOINT | {"process": xlidar.Exact(), "draws": 4},
}


def survey(kind):
    """300 sites to fit, with plots and profiles at different ones, and 40 more to predict at."""
    if kind == "footprints":
        return footprints()
    ds = xr.concat(two_dates(170), "space") if kind == "timed" else stands(340)
    if kind == "exact":
        ds = ds.coarsen(height=4).sum().assign_coords(height=[4.0, 12.0, 20.0])
    if kind == "spectrum":
        ds = with_spectrum(ds, 10)
    ds = with_classes(with_more_responses(ds))
    number = xr.DataArray(np.arange(340) % 170, dims="space")
    if kind == "zeros":
        ds["yew"] = ds["agb"] * (number % 7 < 2)
    ds["soil"] = xr.where(ds["y"] < 400, "clay", "sand")
    ds["cluster"] = (ds["x"] // 200 + 5 * (ds["y"] // 200)).astype(int)
    ds["signal"] = ds["signal"].where(number % 5 != 0)
    ds["signal"] = ds["signal"].where((number % 31 != 1) | (ds["height"] != ds["height"][1]))
    for name in {"agb", "volume", "stems", "stage", "yew"} & set(ds):
        ds[name] = ds[name].where(number % 3 != (name == "stems"))
    ds = ds.rio.write_crs(32619)
    return ds.isel(space=number >= 20), ds.isel(space=number < 20)


def footprints():
    """Shots on tracks, with the error of their model and with imagery that is partly cloud."""
    land = gedi_landscapes.landscape(side=40)
    shots = gedi_landscapes.shots(land, apart=5)
    shots = shots.lidarbhm.with_imagery(gedi_landscapes.image(land), resolution=25)
    shots = shots.assign_coords(x=shots["x"] % 1000, y=shots["y"] % 1000).rio.write_crs(32619)
    shots["imagery"] = shots["imagery"].where(shots["x"] > 100)
    shots["cluster"] = (shots["x"] // 200).astype(int)
    is_fitted = np.arange(shots.sizes["space"]) % 7 > 0
    return shots.isel(space=is_fitted), shots.isel(space=~is_fitted).drop_vars("track")


def grid_like(points):
    """20 by 20 pixels, with the points' profiles along every fourth row."""
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=50, crs=32619)
    chosen = xr.DataArray(np.arange(400).reshape(20, 20) % 40, dims=("y", "x"))
    names = [name for name in ("signal", "spectrum", "slope", "soil", "imagery") if name in points]
    pixels = points[names].reset_coords(drop=True).isel(space=chosen)
    if "signal" not in points:
        return grid.assign(pixels)
    is_flown = xr.DataArray(np.arange(20) % 4 == 0, dims="y")
    return grid.assign(pixels).assign(signal=pixels["signal"].where(is_flown), year=2020)


def results(fit, points, grid):
    has_profiles = fit.posterior.sizes["height"] > 0
    found = {
        "points": fit.predict(points, signal=has_profiles, support=True),
        "map": fit.predict(grid, chunks=5).compute(),
        "plots": fit.aggregate(grid, STANDS, estimator="plots", clusters="cluster", seed=0),
        "residuals": fit.residuals(),
    }
    if found["map"].attrs["xlidar_process"] != "Exact":  # whose joint draws take a minute
        found["totals"] = fit.aggregate(grid, STANDS, seed=0)
    if "year" in fit.posterior["term"].values:
        before = grid.assign(year=2015, signal=grid["signal"].roll(x=1))
        found["change"] = fit.change(before, grid).compute()
        found["change totals"] = fit.change(before, grid, STANDS, seed=0)
    return found


def write(kind, folder):
    cube, points = survey(kind)
    options = {"method": "laplace", "draws": 50, "chains": 2, "seed": 0} | KINDS[kind]
    cube.lidarbhm.fit(progress=False, **options).save(folder / "fit.zarr")
    points.to_zarr(folder / "points.zarr", zarr_format=2)
    grid_like(points).to_zarr(folder / "grid.zarr", zarr_format=2)
    fit, points, grid = opened(folder)
    for name, result in results(fit, points, grid).items():
        result.drop_encoding().to_zarr(folder / "results" / f"{name}.zarr", zarr_format=2)
    fit.predict(grid, chunks=10).lidarbhm.to_zarr(folder / "map.zarr", progress=False)
    for chunk in (folder / "map.zarr").glob("*_*/*[01].1"):
        chunk.unlink()
    zarr.open_group(folder / "map.zarr", use_consolidated=False).attrs["xlidar_status"] = (
        "unfinished"
    )
    zarr.consolidate_metadata(folder / "map.zarr")


def opened(folder):
    """The fit, the points and the grid of an unpacked archive."""
    points, grid = (
        xr.load_dataset(folder / f"{name}.zarr", engine="zarr", decode_coords="all")
        for name in ("points", "grid")
    )
    return xlidar.load(folder / "fit.zarr"), points, grid


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    for kind in sys.argv[1:] or KINDS:
        archive = FORMATS / f"{FORMAT}-{kind}.zip"
        if not archive.exists():
            with tempfile.TemporaryDirectory() as folder:
                write(kind, Path(folder))
                shutil.make_archive(archive.with_suffix(""), "zip", folder)
