"""Run `xlidar map` on a synthetic forest's LAZ tiles, plots and stands, and compare with the truth.

python examples/demo.py [output folder]
"""

import shlex
import subprocess
import sys
from itertools import product
from pathlib import Path

import geopandas as gpd
import laspy
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import rasterio.features
import xarray as xr
from shapely.geometry import shape

import xlidar

TILE = 40  # pixels along a side
RETURNS, PLOTS, FIELD_ERROR = 120, 150, 0.06


def write_tile(path, pixels, rng):
    """Returns drawn from each pixel's profile. Those in the lowest bin are ground."""
    profiles = pixels["signal"].stack(space=("y", "x")).transpose("space", "height")
    counts = rng.multinomial(RETURNS, profiles.values)
    site, layer = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    header = laspy.LasHeader(point_format=6)
    header.add_crs(pyproj.CRS(pixels.rio.crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = (
        profiles[k].values[site] + rng.uniform(-7.49, 7.49, site.size) for k in "xy"
    )
    heights = profiles["height"].values[layer] + rng.uniform(-0.75, 0.75, site.size)
    cloud.z, cloud.classification = np.where(layer, heights, 0), np.where(layer, 1, 2)
    cloud.write(path)


def write_inputs(folder, truth, rng):
    """Tiles of LiDAR, plots placed at random, and the stands' outlines."""
    (folder / "tiles").mkdir(parents=True, exist_ok=True)
    for row, column in product(*(range(0, size, TILE) for size in truth["agb"].shape)):
        pixels = truth.isel(y=slice(row, row + TILE), x=slice(column, column + TILE))
        write_tile(folder / "tiles" / f"synthetic-{row}-{column}.laz", pixels, rng)

    plots = truth["agb"].to_series().sample(PLOTS, random_state=rng)
    measured = plots * (1 + FIELD_ERROR * rng.standard_normal(PLOTS))
    measured.round(1).reset_index()[["x", "y", "agb"]].to_csv(folder / "plots.csv", index=False)

    numbers = truth["stand"].astype("int32")
    outlines = rasterio.features.shapes(numbers, transform=truth.rio.transform())
    pieces = [{"geometry": shape(outline), "name": int(number)} for outline, number in outlines]
    stands = gpd.GeoDataFrame(pieces, crs=truth.rio.crs).dissolve("name")
    stands.to_file(folder / "stands.gpkg")


def compare(name, found, actual):
    error = ((found["agb_mean"] - actual) ** 2).mean() ** 0.5
    inside = (
        (found["agb_lower"] <= actual) & (actual <= found["agb_upper"])
    ).sum() / actual.count()
    print(f"  {actual.count():6,} {name}: RMSE {error:.1f} Mg/ha, 95% intervals cover {inside:.1%}")


def draw(path, truth, maps, plots):
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), sharey=True, layout="compressed")
    maps.lidarbhm.plot.map(ax=axes[1:])
    xr.Dataset({"agb_median": truth, "agb_mean": truth}).lidarbhm.plot.map("median", ax=axes[0])
    axes[0].images[0].set_clim(axes[1].images[0].get_clim())
    axes[0].scatter(plots["x"], plots["y"], s=14, color="white", edgecolor="black", linewidth=0.6)
    axes[0].set_title("The synthetic truth, and the field plots")
    axes[1].set_title("The map's median")
    for ax in axes:
        ax.label_outer()
    figure.savefig(path, dpi=110, bbox_inches="tight")


output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
truth = xlidar.datasets.forest(wall_to_wall=True, realistic=True)
print(f"Writing a synthetic survey to {output}")
write_inputs(output, truth, np.random.default_rng(0))

command = (
    "map --plots plots.csv --crs EPSG:32619 --units Mg/ha --lidar tiles/ --area stands.gpkg "
    "--id name --out results --overwrite --title 'A synthetic forest'"
)
print(f"$ xlidar {command}", flush=True)
program = [sys.executable, "-m", "xlidar.cli"]  # `xlidar`, wherever it is installed
if status := subprocess.call([*program, *shlex.split(command)], cwd=output):
    sys.exit(status)

maps = xr.load_dataset(output / "results" / "map.zarr", engine="zarr")
table = pd.read_csv(output / "results" / "stands.csv")
stands, whole = table.iloc[:-1].astype({"name": int}).set_index("name"), table.iloc[-1]
print("\nAgainst the synthetic truth:")
compare("pixels", maps, truth["agb"])
means = truth["agb"].groupby(truth["stand"]).mean().to_series()
compare("wooded stands", stands, means.where(means > 0))
print(
    f"  {(means == 0).sum():6} cleared stands: mapped at up to "
    f"{stands['agb_mean'][means == 0].max():.1f} Mg/ha, where the truth is 0"
)
print(
    f"  The forest's total: {whole['agb_total_mean']:,.0f} Mg, 95% interval "
    f"{whole['agb_total_lower']:,.0f} to {whole['agb_total_upper']:,.0f}. "
    f"The truth is {truth['agb'].mean() * whole['hectares']:,.0f}."
)
draw(output / "map.png", truth["agb"], maps, pd.read_csv(output / "plots.csv"))
print(f"Open {output / 'results' / 'report.html'}. The picture is {output / 'map.png'}.")
