"""Synthetic point clouds, and a plain way to bin them, for the tests of `read_las`."""

import laspy
import numpy as np
import pandas as pd
import pyproj
import rioxarray  # noqa: F401  (registers `.rio`)
import xarray as xr

UTM = 32619
WEST, SOUTH = 512_970.0, 4_966_350.0  # on multiples of 15 m, with seams of blocks 50 m away
BINS = np.arange(0.0, 32.0, 2.0)


def forest(seed=0, count=6_000, side=90.0):
    """Heights to the centimetre, a quarter of them on the ground."""
    rng = np.random.default_rng(seed)
    ground = rng.random(count) < 0.25
    cloud = {
        "x": WEST + rng.uniform(0, side - 0.01, count),
        "y": SOUTH + rng.uniform(0, side - 0.01, count),
        "z": np.where(ground, 0, rng.uniform(0, 28, count)),
        "classification": np.where(ground, 2, 1),
        "intensity": rng.integers(1, 200, count),
    }
    return pd.DataFrame(cloud).round(2)


def slope(x, y):
    return 300 + 0.4 * (x - WEST) - 0.25 * (y - SOUTH)


def hills(x, y):
    return slope(x, y) + 3 * np.sin((x - WEST) / 20) * np.cos((y - SOUTH) / 25)


def raised(cloud, ground=slope):
    return cloud.assign(z=(cloud.z + ground(cloud.x, cloud.y)).round(2))


def write(path, cloud, crs=UTM, *, point_format=6, scale=0.01, vlrs=(), evlrs=()):
    """Write a cloud, with offsets that depend on its points as most software's do."""
    header = laspy.LasHeader(point_format=point_format)
    header.scales = np.broadcast_to(scale, 3).astype(float)
    header.offsets = np.floor(cloud[["x", "y", "z"]].min().fillna(0).to_numpy())
    if crs is not None:
        header.add_crs(pyproj.CRS(crs))
    header.vlrs.extend(vlrs)
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(cloud), header=header))
    for name, column in cloud.items():
        las[name] = column.to_numpy()
    if evlrs:
        las.evlrs = laspy.vlrs.vlrlist.VLRList(evlrs)
    las.write(path)
    return path


def sites(east=(20, 25, 54, 70), north=(20, 24, 50, 45), crs=UTM):
    """Sites by their distance from the south-west corner. The first two overlap."""
    x, y = WEST + np.array(east, float), SOUTH + np.array(north, float)
    at = xr.Dataset(coords={"x": ("space", x), "y": ("space", y)})
    return at if crs is None else at.rio.write_crs(crs)


def distances(cloud, at):
    """(sites, points)"""
    x, y = at.x.values[:, None], at.y.values[:, None]
    return np.hypot(cloud.x.to_numpy() - x, cloud.y.to_numpy() - y).round(7)


def profiles(cloud, at, radius=7.5, bins=BINS, weights=1.0):
    z = cloud.z.clip(lower=bins[0])
    inside = (distances(cloud, at) <= radius) * weights
    return np.array([np.histogram(z, bins, weights=row)[0] / row.sum() for row in inside])


def canopy_top(x, y):
    return 17 + 6 * np.sin((x - WEST) / 37) + 4 * np.cos((y - SOUTH) / 23)


def flight(seed=0, top=canopy_top, ground_share=0.3, density=2.0, side=150.0):
    """Heights in a canopy that rises and falls, as one of many possible flights sees it."""
    rng, count = np.random.default_rng(seed), int(density * side**2)
    x, y = rng.uniform(0, side - 0.01, (2, count)) + np.array([[WEST], [SOUTH]])
    z = np.where(rng.random(count) < ground_share, 0, top(x, y) * rng.beta(5, 2, count))
    return pd.DataFrame({"x": x, "y": y, "z": z, "classification": np.where(z, 5, 2)}).round(2)


def mean_heights(cube):
    return (cube.signal * cube.height).sum("height", skipna=False).values


def true_heights(cloud, at, radius=7.5):
    return [cloud.z[inside].mean() for inside in distances(cloud, at) <= radius]


def terrain_raster(ground, step=2.0, side=150.0):
    along = np.arange(-step, side + 2 * step, step)
    x, y = WEST + along, SOUTH + along[::-1]
    return xr.DataArray(ground(*np.meshgrid(x, y)), {"y": y, "x": x}).rio.write_crs(UTM)
