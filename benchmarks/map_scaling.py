"""How the time and memory of a map grow on a cluster, and what stand totals cost.

The totals need XLIDAR_DATA, for the Penobscot plots' locations and management units.
"""

import os
import resource
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import xarray as xr
from common import hardware, timed, warm_up
from dask.distributed import Client, LocalCluster
from large_fit import HEIGHTS, TRUTH

import xlidar


def peak_megabytes():
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def scattered_fit(side, folder):
    """2,000 profiles and 500 plots spread over a square, with an elevation raster."""
    rng, count = np.random.default_rng(0), 2000
    x, y = rng.uniform(0, side, (2, count))
    sites = xr.Dataset(coords={"x": ("space", x), "y": ("space", y), "height": HEIGHTS[::2]})
    ranges = {"c": 60 / side, "phi_v": 20 / side}
    ds = xlidar.simulate(sites.rio.write_crs(32619), TRUTH | ranges, seed=0)
    ds["agb"][500:] = np.nan
    terrain = xlidar.grid((0, 0, side, side), resolution=30, crs=32619)
    relief = 100 * np.sin(terrain["y"] / 900) * np.cos(terrain["x"] / 1300)
    relief.astype("float32").rio.write_crs(32619).rio.to_raster(folder / "dem.tif", tiled=True)
    ds = ds.lidarbhm.with_covariates(elevation=folder / "dem.tif")
    return ds.lidarbhm.fit(
        model="joint", covariates="elevation", method="laplace", seed=1, progress=False
    )


def write_map(fit, side, folder):
    """The seconds, and the largest worker's peak memory, on a fresh cluster."""
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
        Client(cluster) as client,
    ):

        def write(side, name):
            grid = xlidar.grid((0, 0, side, side), crs=32619)
            grid = grid.lidarbhm.with_covariates(elevation=folder / "dem.tif")
            fit.predict(grid).lidarbhm.to_zarr(folder / name, overwrite=True, progress=False)

        write(15 * 256, "warm-up.zarr")
        seconds = timed(write, side, "map.zarr")[1]
        peak = max(client.run(peak_megabytes).values())
    with rasterio.open(f'ZARR:"{folder / "map.zarr"}":/agb_sd') as raster:
        values = raster.read(1)
    if not np.isfinite(values).all():
        raise RuntimeError("The map has gaps.")
    each = 1e6 * 2 * seconds / values.size
    print(f"{values.size:,} pixels: {seconds:.1f} s, {each:.1f} µs a pixel-worker, {peak:.0f} MB")
    return seconds, peak


def maps():
    with tempfile.TemporaryDirectory() as name:
        folder, sides = Path(name), (15 * 1000, 15 * 3163)
        fit = scattered_fit(sides[1], folder)
        small, large = (np.array(write_map(fit, side, folder)) for side in sides)
        print(
            "Ten times the pixels: {:.1f} times the time, {:.2f} times the memory".format(
                *large / small
            )
        )
        state = xlidar.grid((0, 0, 3e5, 3e5), crs=32619).lidarbhm.with_covariates(
            elevation=folder / "dem.tif"
        )
        print(f"Building the lazy map of 400 million pixels: {timed(fit.predict, state)[1]:.2f} s")


def totals(folder):
    plots = xlidar.read_plots(folder / "PEF-plots.csv", crs=32619)
    plots = plots.isel(space=plots["biomass.mg.ha"].notnull()).assign_coords(height=HEIGHTS)
    ds = xlidar.simulate(plots, TRUTH, seed=0)
    fit, seconds = timed(ds.lidarbhm.fit, model="joint", seed=1, progress=False)
    print(f"A synthetic signal at {ds.sizes['space']} Penobscot plots: fitted in {seconds:.1f} s")
    units = geopandas.read_file(folder / "MU-bounds.shp").set_crs(32619, allow_override=True)
    areas, seconds = timed(fit.aggregate, xlidar.grid(units), units, seed=1)
    hectares, draws = areas["hectares"].sum().item(), areas.sizes["draw"]
    print(f"{len(units)} units of {hectares:.0f} ha in all, {draws} draws: {seconds:.1f} s")


if __name__ == "__main__":
    print(hardware())
    warm_up()
    maps()
    if "XLIDAR_DATA" in os.environ:
        totals(Path(os.environ["XLIDAR_DATA"]) / "penobscot")
