"""Time and memory of `read_chm` on a synthetic raster, against rasterio's own read of it.

    python benchmarks/read_chm.py [--side 20000] [--layouts deflate plain]

Every profile of a 15 m grid is computed, chunk by chunk, and then dropped. The baseline reads the
band into memory. Each runs in a fresh process. Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from common import peak_gibibytes
from rasterio.transform import Affine
from rasterio.windows import Window
from read_las import in_fresh_process, seconds

import xlidar

MAX_TIME_RATIO, MAX_GROWTH = 2, 1.1
LAYOUTS = {
    "deflate": {"tiled": True, "compress": "deflate", "zlevel": 1},
    "lzw-strips": {"compress": "lzw"},
    "plain": {},
}


def write_raster(path, side, layout, squares=1):
    """Pixels of 1 m: rolling canopy with gaps, in float32 to the centimetre."""
    rng, x, y = np.random.default_rng(0), np.arange(side), np.arange(512)[:, None]
    heights = rng.beta(5, 2, (512, side)) * (25 + 8 * np.sin(x / 40) * np.cos(y / 55))
    heights = np.where(np.sin(x / 9) * np.sin(y / 7) > 0.7, 0, heights).round(2).astype("float32")
    place = {"crs": 32619, "transform": Affine(1, 0, 499_995, 0, -1, 4_995_000), "nodata": -9999}
    shape = {"width": side, "height": squares * side, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", **shape, **place, **LAYOUTS[layout]) as file:
        for top in range(0, squares * side, 512):
            rows = heights[: squares * side - top]
            file.write(rows, 1, window=Window(0, top, side, len(rows)))


def profile(path):
    xlidar.read_chm(path, bins=range(0, 42, 2)).signal.data[..., 0].sum().compute()


def read_band(path):
    with rasterio.open(path) as file:
        file.read(1)


def run(function, path, small):
    """The least wall and CPU seconds of three runs, and the peak in megabytes."""
    function(small)
    times = np.min([seconds(lambda: function(path)) for _ in range(3)], axis=0)
    return times, peak_gibibytes() * 2**30 / 1e6


def benchmark(folder, side, layout):
    """Print one row, and return whether it met the targets."""
    small, large = folder / "small.tif", folder / "large.tif"
    in_fresh_process(write_raster, small, 100, layout)
    in_fresh_process(profile, small)  # compiles, if nothing is cached yet
    in_fresh_process(write_raster, large, side, layout)
    ours, peak = in_fresh_process(run, profile, large, small)
    theirs, _ = in_fresh_process(run, read_band, large, small)
    wall, cpu = ours / theirs
    print(
        f"{layout:10} {side**2 / 1e6:.0f} M cells | wall {ours[0]:.2f} s / {theirs[0]:.2f} s = "
        f"{wall:.2f} | CPU {ours[1]:.2f} s / {theirs[1]:.2f} s = {cpu:.2f} | {peak:.0f} MB"
    )
    in_fresh_process(write_raster, large, side, layout, 2)
    _, larger = in_fresh_process(run, profile, large, small)
    print(f"{layout:10} twice the cells: {larger:.0f} MB, {larger / peak:.2f} times", flush=True)
    return wall <= MAX_TIME_RATIO and larger / peak <= MAX_GROWTH


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=20_000)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = [benchmark(Path(folder), options.side, layout) for layout in options.layouts]
    print("All targets are met." if all(met) else "A target is missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
