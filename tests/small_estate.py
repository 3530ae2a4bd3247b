"""Nine hectares in three stands, whose biomass is eight times their canopy's height."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.transform import from_origin

X, Y = 499_995, 4_999_995  # a corner of the default pixels
EXTRA = {"west": 40.0, "middle": 0.0, "east": -40.0}  # Mg/ha that no LiDAR shows


def top(x, y):
    return 17 + 6 * np.sin((x - X) / 13) + 4 * np.cos((y - Y) / 23)


def cover(x, y):
    return 0.6 + 0.3 * np.sin((x - X) / 31 + (y - Y) / 17)


def biomass(x, y):
    return 8 * top(x, y) + np.array([*EXTRA.values()])[((x - X) // 100).astype(int)]


def centres(step):
    along = np.arange(step / 2, 300, step)
    return np.meshgrid(X + along, Y + 300 - along)


def true_means():
    return biomass(*centres(1)).reshape(300, 3, 100).mean(axis=(0, 2))


def plots(count=60, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(12, 288, (2, count)) + np.array([[X], [Y]])
    agb = biomass(x, y) + rng.normal(0, 4, count)
    return pd.DataFrame({"plot": range(count), "x": x, "y": y, "agb": agb})


def stand_of(table):
    return np.array([*EXTRA])[((table["x"] - X) // 100).astype(int)]


def stands(names=tuple(EXTRA), edges=(0, 100, 200, 300), **columns):
    boxes = shapely.box(X + np.array(edges[:-1]), Y, X + np.array(edges[1:]), Y + 300)
    return gpd.GeoDataFrame({"name": names, **columns}, geometry=boxes, crs=32619)


def write_raster(path, bands, names=None, step=15, left=0, units=None):
    values = np.array(bands, "float32")
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": "float32"}
    transform = from_origin(X + left, Y + 300, step, step)
    with rasterio.open(path, "w", crs=32619, transform=transform, nodata=-9999, **layout) as file:
        file.write(values)
        if names:
            file.descriptions = names
        if units:
            file.units = units


def write_estate(folder):
    write_raster(folder / "chm.tif", [top(*centres(2))], step=2)
    write_raster(
        folder / "metrics.tif", [top(*centres(15)), cover(*centres(15))], ["zq95", "cover"]
    )
    plots().to_csv(folder / "plots.csv", index=False)
    stands().to_file(folder / "stands.gpkg")
    return folder
