"""Time and memory of `read_las` on a synthetic cloud, against laspy's own decompression.

    python benchmarks/read_las.py [--points 20000000] [--tiles 10] [--repeats 2] [--z heights]

Each case runs in a fresh process, after a small read that loads the compiled kernels. It takes
turns with the baseline, and the quickest of each is kept. Exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import laspy
import numpy as np
import pyproj
import xarray as xr
from common import peak_gibibytes

from xlidar import read_las

MAX_TIME_RATIO, MAX_MEGABYTES, MAX_GROWTH = 1.5, 1000, 1.1
KINDS = ("heights", "elevations")
BINS = np.arange(0, 62, 2)
DENSITY = 10  # points per square metre
CORNER = np.array([500_000, 5_000_000])


def canopy(x, y):
    return 25 + 8 * np.sin(x / 40) * np.cos(y / 55)


def scan(rng, count, corner, side, elevations):
    """Points in scan lines over a square, a fifth of them on the ground."""
    lines = np.arange(count) / np.sqrt(count)
    x = corner[0] + side * (lines % 1)
    y = corner[1] + side * (lines + rng.uniform(0, 1, count)) / (lines[-1] + 1)
    ground = rng.random(count) < 0.2
    z = np.where(ground, 0, rng.beta(3, 2, count) * canopy(x, y))
    return {
        "x": x,
        "y": y,
        "z": z + elevations * (400 + 30 * np.sin(x / 200) + 20 * np.cos(y / 130)),
        "classification": np.where(ground, 2, 1),
        "intensity": rng.integers(1, 256, count),
        "gps_time": np.arange(count) * 1e-5,
    }


def write_tiles(folder, points, tiles, elevations, point_format=1):
    """Write square tiles of `points` each, in two rows."""
    header = laspy.LasHeader(point_format=point_format)
    header.offsets = [*CORNER, 0]
    header.add_crs(pyproj.CRS(32619))
    rng, side = np.random.default_rng(0), np.sqrt(points / DENSITY)
    folder.mkdir(parents=True)
    for number in range(tiles):
        las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(points, header=header))
        corner = CORNER + side * np.array(divmod(number, 2))
        for name, values in scan(rng, points, corner, side, elevations).items():
            las[name] = values
        las.write(folder / f"{number:04}.laz")


def decompress(paths):
    for path in paths:
        with laspy.open(path) as reader:
            for _ in reader.chunk_iterator(1_000_000):
                pass


def plots_on(paths):
    """One random plot for each hectare of each file."""
    rng, centres = np.random.default_rng(0), []
    for path in paths:
        with laspy.open(path) as reader:
            low, high = reader.header.mins[:2], reader.header.maxs[:2]
        centres.extend(rng.uniform(low, high, (int(np.prod(high - low) / 1e4) + 1, 2)))
    x, y = np.transpose(centres)
    return xr.Dataset(coords={"x": ("space", x), "y": ("space", y)})


def seconds(function):
    start = time.perf_counter(), time.process_time()
    function()
    return time.perf_counter() - start[0], time.process_time() - start[1]


def run_case(paths, small, target, repeats):
    """Wall and CPU seconds of `read_las`, the same of laspy, and the peak in megabytes."""

    def read(files):
        at = plots_on(files) if target != "grid" else None
        read_las(files, bins=BINS, at=at, radius=15, waveform=target == "waveforms").compute()

    read([small])
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(seconds(lambda: read(paths)))
        theirs.append(seconds(lambda: decompress(paths)))
    peak = peak_gibibytes() * 2**30 / 1e6
    return np.min(ours, axis=0), np.min(theirs, axis=0), peak


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def benchmark(folder, kind, options):
    """Print one row for each case, and return whether all met their targets."""
    sizes = {
        "tiles": (options.points // options.tiles, options.tiles),
        "whole": (options.points, 1),
    }
    for name, size in (sizes | {"small": (10_000, 1)}).items():
        in_fresh_process(write_tiles, folder / name, *size, kind == "elevations")
    tiles, small = sorted(folder.glob("tiles/*")), folder / "small/0000.laz"
    in_fresh_process(run_case, [small], small, "grid", 1)  # compiles, if nothing is cached yet
    cases = [
        (tiles, "grid"),
        (tiles, "plots"),
        (tiles, "waveforms"),
        ([folder / "whole/0000.laz"], "grid"),
    ]
    peaks, met = [], True
    for paths, target in cases:
        ours, theirs, peak = in_fresh_process(run_case, paths, small, target, options.repeats)
        wall, cpu = ours / theirs
        print(
            f"{kind:10} {target:9} {len(paths):3} files"
            f" | wall {ours[0]:5.2f} s / {theirs[0]:5.2f} s = {wall:.2f}"
            f" | CPU {ours[1]:5.2f} s / {theirs[1]:5.2f} s = {cpu:.2f} | {peak:.0f} MB"
        )
        met &= wall <= MAX_TIME_RATIO and peak < MAX_MEGABYTES
        peaks.append(peak)
    few = tiles[: max(1, len(tiles) // 10)]
    peak = in_fresh_process(run_case, few, small, "grid", options.repeats)[2]
    print(f"{kind:10} memory, {len(tiles)} tiles over {len(few)}: {peaks[0] / peak:.2f}")
    return met and peaks[0] / peak <= MAX_GROWTH


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000_000)
    parser.add_argument("--tiles", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--z", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = [benchmark(Path(folder, kind), kind, options) for kind in options.z]
    print("All targets are met." if all(met) else "A target is missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
