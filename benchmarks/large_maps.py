"""Maps and totals of large areas, against a random forest and against a tenth of the size.

python benchmarks/large_maps.py [forest] [blocks] [cluster] [losses]

It needs XLIDAR_DATA. `cluster` writes about 15 GB to the temporary folder.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import landscapes
import numpy as np
import pandas as pd
from common import hardware, peak_gibibytes, timed
from dask.distributed import Client, LocalCluster
from sklearn.ensemble import RandomForestRegressor
from tiled_finland import HEIGHTS, PIXEL, TiledFinland

import xlidar
from xlidar.predict import pixel_blocks

OPTIONS = {"seed": 1, "progress": False}
PROFILES = 6_500  # as many as the strips of one landscape hold
STATE_PROFILES = 100_000
PIXELS_IN_A_STAND = 10_000
REPEATS = 2


def fastest(function):
    """The result, and the least seconds of a few calls. The first may load the kernels."""
    runs = [timed(function) for _ in range(REPEATS)]
    return runs[0][0], min(seconds for _, seconds in runs)


def forest():
    """A million pixels of 14 bands between LiDAR strips, and 256 stands."""
    land = TiledFinland(1024)
    grid = land.with_bands()
    stands = land.stands(256)
    strips = land.strips(PROFILES)
    trees = RandomForestRegressor(300, max_features=1 / 3, min_samples_leaf=5, n_jobs=-1)
    known = strips[land.bands].to_dataarray().values.T
    wanted = grid[land.bands].to_dataarray().values.reshape(len(land.bands), -1).T
    to_fit = fastest(partial(trees.fit, known, strips["truth"].values))[1]
    to_map = fastest(partial(trees.predict, wanted))[1]
    print(f"The forest fits in {to_fit:.2f} s, and predicts in {to_map:.2f} s")

    image = grid[land.bands].to_dataarray("band")
    with_imagery = {"source": image, "resolution": PIXEL}
    as_footprints = {"response": "truth", "signal": None}
    profiles = land.profiles(*np.indices((land.side, land.side)))
    flown = grid.assign(signal=(("y", "x", "height"), profiles)).assign_coords(height=HEIGHTS)
    shots = strips[["truth", "x", "y"]].lidarbhm.with_imagery(**with_imagery)
    cases = {
        "plots and strips": (strips, {"covariates": land.bands}, grid),
        "footprints": (strips, as_footprints | {"covariates": land.bands}, grid),
        "footprints, with_imagery": (
            shots,
            as_footprints | {"covariates": "imagery"},
            land.grid().lidarbhm.with_imagery(**with_imagery),
        ),
        "LiDAR in every pixel": (strips, {"covariates": land.bands}, flown),
    }
    rows = {}
    for name, (ds, options, target) in cases.items():
        fit, seconds = fastest(partial(ds.lidarbhm.fit, **options, **OPTIONS))
        rows[name] = {
            "fit": seconds / to_fit,
            "map": fastest(lambda fit=fit, to=target: fit.predict(to).compute())[1] / to_map,
            "totals": fastest(partial(fit.aggregate, target, stands, seed=1))[1] / to_map,
        }
    print(pd.DataFrame(rows).T.round(2).to_string())


def blocks(side=64):
    """Squares of the two real Finnish landscapes, drawn by blocks as in a large job, and at every
    pixel. The truth is the mean of the LiDAR that was withheld."""
    rows = []
    for name, design, flown, _, bands in landscapes.cases():
        if not name.startswith("finland"):
            continue
        fit = flown.lidarbhm.fit(response="measured", covariates=bands, method="laplace", **OPTIONS)
        pixels = landscapes.landscape(name)[0].drop_vars("signal").drop_dims("height")
        pixels["zone"] = pixels["row"] // side * 1000 + pixels["column"] // side
        is_withheld = ~np.isin(pixels["x"] + 1j * pixels["y"], flown["x"] + 1j * flown["y"])
        withheld = pixels.isel(space=is_withheld)
        truth = withheld["truth"].groupby(withheld["zone"]).mean().values
        pixels["mask"] = "space", 1.0 * is_withheld
        grid = pixels.set_index(space=["y", "x"]).unstack("space").sortby("y", ascending=False)
        row = {"design": design}
        for way, setting in {"blocks": "_FEWEST_IN_ALL", "pixels": "_WIDEST"}.items():
            with patch.object(pixel_blocks, setting, 1):
                areas = fit.aggregate(grid, "zone", seed=1)
            holds = (areas["measured_lower"] <= truth) & (truth <= areas["measured_upper"])
            row[f"{way}: cover"] = holds.mean().item()
            row[f"{way}: sd"] = areas["measured_sd"].mean().item()
            row[f"{way}: RMSE"] = np.sqrt(np.mean((areas["measured_mean"].values - truth) ** 2))
        rows.append(row)
    print(pd.DataFrame(rows).groupby("design").mean().round(3).to_string())


def prepare(side, folder):
    """Imagery and stands on disk, and a fit of plots and strips from all over them."""
    land = TiledFinland(side)
    land.write_imagery(folder / "imagery.tif")
    land.stands(round(side**2 / PIXELS_IN_A_STAND)).to_file(folder / "stands.gpkg")
    strips = land.strips(STATE_PROFILES * side**2 // 10**8).drop_vars(land.bands)
    ds = strips.lidarbhm.with_imagery(folder / "imagery.tif", resolution=PIXEL)
    ds.lidarbhm.fit(covariates="imagery", **OPTIONS).save(folder / "fit.zarr")


@contextmanager
def two_workers():
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GiB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
        Client(cluster) as client,
    ):
        yield client


def command(client, folder, out):
    """From the imagery to the map, the stands' totals and the report."""
    inputs = {"fit": "fit.zarr", "imagery": "imagery.tif", "area": "stands.gpkg", "out": out}
    words = [f"--{key}={folder / name}" for key, name in inputs.items()]
    words += [f"--scheduler={client.scheduler.address}", "--no-lidar", "--seed=1", "--quiet"]
    return [sys.executable, "-m", "xlidar.cli", "predict", *words]


def tasks_run(dask_scheduler, name=None):
    """How many of that name have finished, or of any."""
    kinds = dask_scheduler.task_prefixes
    return sum(kinds[key].state_counts["memory"] for key in kinds if name in (None, key))


def cluster():
    seconds = []
    for side in 3163, 10_000:
        with tempfile.TemporaryDirectory() as name:
            prepare(side, Path(name))
            with two_workers() as client:
                workers = set(client.nthreads())
                line = command(client, Path(name), "out")
                seconds.append(timed(subprocess.run, line, check=True)[1])
                if set(client.nthreads()) != workers:
                    raise RuntimeError("A worker was restarted.")
                peak = max(client.run(peak_gibibytes).values())
                tasks = client.run_on_scheduler(tasks_run)
                reads = client.run_on_scheduler(tasks_run, name="imagery")
            stored = sum(each.stat().st_size for each in Path(name).glob("out/map.zarr/**/*"))
        print(
            f"{side**2:,} pixels: {seconds[-1]:.0f} s, {peak:.2f} GiB a worker, {tasks:,} tasks, "
            f"{reads} reads of {(-(-side // 512)) ** 2} chunks, a store of {stored / 1e9:.1f} GB",
            flush=True,
        )
    print(f"Ratio: {seconds[1] / seconds[0]:.1f}")


def losses(side=1024):
    """The same job undisturbed, with a worker lost, and killed and resumed."""
    with tempfile.TemporaryDirectory() as name, two_workers() as client:
        folder = Path(name)
        prepare(side, folder)

        def halfway(out):
            job = subprocess.Popen(command(client, folder, out))
            while len([*folder.glob(f"{out}/map.zarr/agb_mean/[0-9]*")]) < (side // 256) ** 2 / 2:
                time.sleep(0.1)
            return job

        subprocess.run(command(client, folder, "whole"), check=True)
        with halfway("lost"):
            client.restart_workers([min(client.nthreads())])
        with halfway("killed") as job:
            job.kill()
        subprocess.run([*command(client, folder, "killed"), "--resume"], check=True)
        whole, *others = (
            (folder / out / "stands.csv").read_bytes() for out in ("whole", "lost", "killed")
        )
        print("The same table after a loss, and after a kill:", [each == whole for each in others])


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    print(hardware())
    parts = {part.__name__: part for part in (forest, blocks, cluster, losses)}
    for name in sys.argv[1:] or parts:
        parts[name]()
