"""Small synthetic rasters on disk, and places to read them at."""

import numpy as np
import rasterio
import xarray as xr
from rasterio.transform import Affine

import xlidar

X, Y, UTM = 528_000.0, 4_965_000.0, 32619
CELLS = xlidar.grid((X, Y, X + 300, Y + 300), crs=UTM)


def centres(step=1):
    """East and north of the pixels of a 300 m square, in metres from its corner."""
    along = np.arange(step / 2, 300, step)
    return np.meshgrid(along, 300 - along)


def write(path, values, step=1, left=0, top=300, *, crs=UTM, nodata=None, tags=None, **bands):
    values = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": crs, "transform": Affine(step, 0, X + left, 0, -step, Y + top)}
    with rasterio.open(path, "w", dtype=values.dtype, nodata=nodata, **shape, **place) as file:
        for name, value in bands.items():
            setattr(file, name, value)
        file.update_tags(**tags or {})
        file.write(values)
    return path


def sites(*eastings, north=150):
    x, y = X + np.array(eastings, float), np.full(len(eastings), Y + north)
    return xr.Dataset(coords={"x": ("space", x), "y": ("space", y)}).rio.write_crs(UTM)
