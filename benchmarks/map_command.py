"""Time of `xlidar map` on synthetic LAZ tiles of raw elevations, against laspy only reading them.

    python benchmarks/map_command.py [--points 20000000] [--tiles 10] [--format 1]

The command runs with its defaults in a process of its own, from its imports to its report, after a
small run that compiles. It takes turns with laspy, which goes first and last, and means are kept.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from read_las import (
    CORNER,
    DENSITY,
    MAX_TIME_RATIO,
    canopy,
    decompress,
    in_fresh_process,
    write_tiles,
)

PLOTS, RUNS = 100, 3
MAP = "map --plots plots.csv --crs EPSG:32619 --lidar tiles --area stands.gpkg --out out --quiet"


def write_survey(folder, points, tiles, point_format):
    """The tiles, a stand on each, and plots all over them whose biomass follows the canopy."""
    write_tiles(folder / "tiles", points, tiles, elevations=True, point_format=point_format)
    rng, side = np.random.default_rng(0), np.sqrt(points / DENSITY)
    corners = CORNER + side * np.column_stack(divmod(np.arange(tiles), 2))
    stands = shapely.box(*corners.T, *(corners + side).T)
    gpd.GeoDataFrame(geometry=stands, crs=32619).to_file(folder / "stands.gpkg")
    x, y = (corners[np.arange(PLOTS) % tiles] + rng.uniform(10, side - 10, (PLOTS, 2))).T
    agb = 0.3 * canopy(x, y) ** 2 * rng.lognormal(0, 0.2, PLOTS)
    pd.DataFrame({"x": x, "y": y, "agb": agb}).to_csv(folder / "plots.csv", index=False)


def run_map(folder):
    command = [sys.executable, "-m", "xlidar.cli", *MAP.split(), "--overwrite"]
    as_installed = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # pip leaves a package compiled
    subprocess.run(command, cwd=folder, env=as_installed, check=True)


def seconds(function, argument):
    """Wall and CPU, with that of child processes."""
    start = os.times()
    function(argument)
    spent = np.subtract(os.times(), start)
    return np.array([spent[4], spent[:4].sum()])


def compare(folder):
    """Print the times, and return the ratio of the walls."""
    tiles = sorted(folder.glob("tiles/*"))
    reads, maps = [seconds(decompress, tiles)], []
    for _ in range(RUNS):
        maps.append(seconds(run_map, folder))
        reads.append(seconds(decompress, tiles))
        print(f"laspy {reads[-2][0]:.1f} s, xlidar {maps[-1][0]:.1f} s, laspy {reads[-1][0]:.1f} s")
    ours, theirs = np.mean(maps, axis=0), np.mean(reads, axis=0)
    for name, mine, other in zip(("wall", "CPU"), ours, theirs, strict=True):
        print(f"xlidar map over laspy, {name}: {mine:.1f} s / {other:.1f} s = {mine / other:.2f}")
    return ours[0] / theirs[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000_000, help="in each tile")
    parser.add_argument("--tiles", type=int, default=10)
    parser.add_argument("--format", type=int, default=1, help="LAS point format")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        write_survey(small, 500_000, 2, options.format)
        run_map(small)
        in_fresh_process(write_survey, large, options.points, options.tiles, options.format)
        met = compare(large) <= MAX_TIME_RATIO
    print("The target is met." if met else "The target is missed.")


if __name__ == "__main__":
    main()
