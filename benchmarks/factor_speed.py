"""The factor model's speed, each figure against a baseline timed in the same run.

python benchmarks/factor_speed.py [fit] [maps] [scale] [footprints] [covariates] [first_map]

`fit` and `maps` need XLIDAR_DATA.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import forests
import numpy as np
import peers
import xarray as xr
from common import hardware, peak_gibibytes, timed, typical_seconds

import xlidar

VERCORS = {"response": "G_m2_ha", "progress": False}
FIRST_MAP = """
import xlidar
fit = xlidar.datasets.forest().lidarbhm.fit(model="factors", seed=0, progress=False)
grid = xlidar.datasets.forest(wall_to_wall=True)
fit.predict(grid.assign(signal=grid["signal"].where(grid["x"] > grid["x"].mean()))).compute()
"""
FIRST_MAP_FROM_IMAGERY = """
import numpy as np
import xlidar
forest = xlidar.datasets.forest(wall_to_wall=True)
noise = np.random.default_rng(0).normal(0, 50, (3, *forest["elevation"].shape))
image = forest["elevation"].expand_dims(band=["a", "b", "c"]) + noise
image = image.rio.write_crs(forest.rio.crs)
ds = xlidar.datasets.forest().lidarbhm.with_imagery(image)
fit = ds.lidarbhm.fit(covariates="imagery", seed=0, progress=False)
grid = forest.assign(signal=forest["signal"].where(forest["x"] > forest["x"].mean()))
fit.predict(grid.lidarbhm.with_imagery(image)).compute()
"""


def fit():
    """Default fits of the Vercors plots, each run until it has converged."""
    ds, seconds = forests.vercors(), {}
    for model in ("joint", "factors"):
        ds.lidarbhm.fit(model=model, draws=5, tune=5, **VERCORS)  # loads the kernels
        runs = [timed(ds.lidarbhm.fit, model=model, seed=seed, **VERCORS) for seed in range(5)]
        seconds[model] = np.median([taken for _, taken in runs])
        least = min(each.summary()[["ess_bulk", "ess_tail"]].min(axis=None) for each, _ in runs)
        print(f"{model}: {seconds[model]:.2f} s, least effective size {least:.0f}")
    print(f"Ratio: {seconds['joint'] / seconds['factors']:.1f}")


def maps(side=700):
    """A square of 15 m pixels over the Vercors plots; those with LiDAR repeat the plots' own."""
    ds = forests.vercors()
    x, y = ds["x"].mean().item() - 7.5 * side, ds["y"].mean().item() - 7.5 * side
    blind = xlidar.grid((x, y, x + 15 * side, y + 15 * side), resolution=15, crs=2154)
    chosen = np.random.default_rng(0).integers(96, size=(blind.sizes["y"], blind.sizes["x"]))
    seen = blind.assign(signal=(("y", "x", "height"), ds["signal"].values[chosen]))
    seen, inputs = seen.assign_coords(height=ds["height"]), peers.forest_inputs(ds)[chosen.ravel()]
    forest = peers.grow_forest(ds, "G_m2_ha")
    joint, factors = (
        ds.lidarbhm.fit(model=each, seed=1, **VERCORS) for each in ("joint", "factors")
    )
    for name, baseline, grid in [
        ("With LiDAR, against a random forest", partial(forest.predict, inputs), seen),
        ("Without, against the same", partial(forest.predict, inputs), blind),
        ("Without, against the joint model", lambda: joint.predict(blind).compute(), blind),
    ]:
        theirs = typical_seconds(baseline, 3)
        ours = typical_seconds(lambda grid=grid: factors.predict(grid).compute(), 3)
        each = 1e6 / chosen.size
        print(f"{name}: {each * ours:.2f} and {each * theirs:.2f} µs, {theirs / ours:.1f} times")


def first_map():
    """A fit and a map in a new process with no compiled kernels, and then again."""
    for name, script in ("First map", FIRST_MAP), ("With imagery", FIRST_MAP_FROM_IMAGERY):
        with tempfile.TemporaryDirectory() as folder:
            first, second = (cpu_seconds(script, folder) for _ in range(2))
        print(f"{name}: {first:.1f} s of CPU, then {second:.1f}, so {first - second:.1f} compiling")


def cpu_seconds(script, cache):
    before = os.times()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def scale():
    by_size(fit_synthetic)


def footprints():
    """With 64 bands: footprints alone, and then profiles with plots."""
    by_size(fit_footprints)
    by_size(fit_profiles_with_bands)


def by_size(case):
    """Each size in a process of its own, so that its peak memory is its own."""
    seconds = []
    for count in (100_000, 1_000_000):
        command = [sys.executable, __file__, str(count), case.__name__]
        line = subprocess.check_output(command, text=True)
        seconds.append(float(line.split()[0]))
        print(line.strip(), flush=True)
    print(f"Ratio: {seconds[1] / seconds[0]:.1f}")


def covariates():
    """Default fits of the synthetic forest's survey, with bands of its elevation and noise."""
    ds = xlidar.datasets.forest(realistic=True)
    noise = np.random.default_rng(0).normal(0, 2 * ds["elevation"].std(), (100, ds.sizes["space"]))
    ds = ds.assign({f"band{at}": ds["elevation"] + each for at, each in enumerate(noise)})
    seconds = {}
    for count in 3, 2, 20, 10, 100:  # The first loads the kernels.
        bands = [f"band{at}" for at in range(count)]
        seconds[count] = timed(ds.lidarbhm.fit, covariates=bands, seed=1, progress=False)[1]
    for few in 2, 10:
        print(
            f"{few} covariates: {seconds[few]:.1f} s. Ten times as many: {seconds[10 * few]:.1f} s"
        )


def fit_synthetic(profiles):
    """Copies of the synthetic forest side by side, with a plot at one site in 200."""
    whole = xlidar.datasets.forest(wall_to_wall=True, realistic=True)
    pixels = whole.drop_vars("stand").stack(space=("y", "x")).reset_index("space")
    copy, pixel = np.divmod(np.arange(profiles), pixels.sizes["space"])
    ds = pixels.isel(space=pixel)
    ds = ds.assign_coords(x=ds["x"] + 2400 * (copy % 7), y=ds["y"] + 2400 * (copy // 7))
    rng = np.random.default_rng(0)
    noise = np.where(
        rng.permutation(profiles) < profiles // 200, rng.lognormal(0, 0.1, profiles), np.nan
    )
    ds["agb"] = ds["agb"] * xr.Variable("space", noise)
    options = {"model": "factors", "covariates": "elevation", "seed": 1, "progress": False}
    time_fit(ds, f"{profiles:,} profiles, {profiles // 200:,} plots", **options)


def along_tracks(count, bands=64, shots=2_000):
    """Synthetic footprints 60 m apart, on tracks 600 m apart. The imagery follows a smooth canopy,
    and at one footprint in twenty a cloud hides one of eight scenes."""
    rng = np.random.default_rng(0)
    track, shot = np.divmod(np.arange(count), shots)
    y = 60.0 * shot + rng.normal(0, 5, count)
    x = 600.0 * (track // 2) + np.where(track % 2, 0.5, -0.5) * y + rng.normal(0, 5, count)
    waves = rng.normal(size=(20, 2)) / np.geomspace(300, 30_000, 20)[:, None]
    canopy = sum(np.cos(east * x + north * y + at) for at, (east, north) in enumerate(waves)) / 3
    canopy += rng.normal(0, 0.5, count)
    imagery = rng.standard_normal((bands, count), np.float32)
    cloud = rng.integers(160, size=1 + count // 20)[np.arange(count) // 20]
    for band, values in enumerate(imagery):
        values += rng.normal() * np.tanh(canopy + rng.normal())
        values[cloud == band // 8] = np.nan
    agb = 40 * np.logaddexp(0, 2 * canopy + 2) * rng.lognormal(0, 0.3, count)
    variables = {
        "agb": ("space", agb, {"units": "Mg/ha"}),
        "track": ("space", track),
        "imagery": (("band", "space"), imagery),
    }
    coords = {"x": ("space", x + 4e5), "y": ("space", y + 5e6)}
    coords["band"] = [f"b{band}" for band in range(bands)]
    return xr.Dataset(variables, coords).rio.write_crs(32618)


def fit_footprints(count):
    options = {"signal": None, "covariates": "imagery", "seed": 1, "progress": False}
    time_fit(along_tracks(count), f"{count:,} footprints", **options)


def fit_profiles_with_bands(count):
    """A plot at one profile in 200."""
    ds = along_tracks(count).drop_vars("track")
    rng = np.random.default_rng(1)
    heights = np.arange(1.0, 40, 2)
    top = (2 * np.sqrt(ds["agb"].values)).clip(0, 36)[:, None]
    signal = np.exp(-(((heights - top) / 4) ** 2)) * rng.lognormal(0, 0.2, (count, len(heights)))
    signal /= signal.sum(axis=1, keepdims=True)
    ds = ds.assign(signal=(("space", "height"), signal)).assign_coords(height=heights)
    noise = np.where(rng.permutation(count) < count // 200, rng.lognormal(0, 0.1, count), np.nan)
    ds["agb"] = ds["agb"] * xr.Variable("space", noise)
    options = {"covariates": "imagery", "seed": 1, "progress": False}
    time_fit(ds, f"{count:,} profiles, {count // 200:,} plots", **options)


def time_fit(ds, name, **options):
    """Print a fit's seconds, once its kernels are loaded, and the process's peak memory."""
    ds.isel(space=slice(20_000)).lidarbhm.fit(draws=5, tune=5, **options)
    seconds = timed(ds.lidarbhm.fit, **options)[1]
    peak = peak_gibibytes()
    print(f"{seconds:.1f} s and {peak:.2f} GiB for {name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    parts = {part.__name__: part for part in (fit, maps, scale, footprints, covariates, first_map)}
    if sys.argv[1:] and sys.argv[1].isdigit():
        globals()[sys.argv[2]](int(sys.argv[1]))
    else:
        print(hardware())
        for name in sys.argv[1:] or parts:
            parts[name]()
