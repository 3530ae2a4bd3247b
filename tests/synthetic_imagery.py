"""A small synthetic scene, ways to store it, and a slow way to average it."""

import numpy as np
import rasterio
import xarray as xr
from raster_files import UTM, X, Y
from rasterio.transform import Affine
from scipy.ndimage import gaussian_filter

import xlidar

SIDE = 1200  # metres, in pixels of 10
BANDS = ("B2", "B4", "B8", "B11")
PIXELS = xlidar.grid((X, Y, X + SIDE, Y + SIDE), resolution=25, crs=UTM)
BARE, FOREST = np.array([[700, 1100, 2300, 2700], [250, 220, 3100, 1300]])[..., None, None]


def biomass():
    """Mg/ha (row, column), from 0 to 300."""
    field = gaussian_filter(np.random.default_rng(0).normal(size=(120, 120)), 6)
    return np.clip(140 + 90 * field / field.std(), 0, 300)


def scene(agb=None, seed=0):
    """Stored values (band, row, column) that go from those of bare ground to those of forest."""
    share = (biomass() if agb is None else agb) / 300
    noise = np.random.default_rng(seed).normal(0, 25, (len(BANDS), *share.shape))
    return (BARE + (FOREST - BARE) * share + noise).astype(np.uint16)


def save(path, values, names=BANDS, *, step=10, left=0, top=SIDE, transform=None, **more):
    """`more` may have a `crs`, a `nodata`, and `scales` and `offsets`."""
    values = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    shape |= {"crs": more.pop("crs", UTM), "nodata": more.pop("nodata", None), "driver": "GTiff"}
    transform = transform or Affine(step, 0, X + left, 0, -step, Y + top)
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", dtype=values.dtype, transform=transform, **shape) as file:
        file.write(values)
        file.descriptions = names or [None] * len(values)
        for name, value in more.items():
            setattr(file, name, value)
    return path


def sites(east, north):
    x, y = X + np.array(east, float), Y + np.array(north, float)
    return xr.Dataset(coords={"x": ("space", x), "y": ("space", y)}).rio.write_crs(UTM)


def means(source, at=PIXELS, **options):
    return at.lidarbhm.with_imagery(source, resolution=25, **options)["imagery"].compute()


def slow_means(values, east, north, side, step=10):
    """Weigh every pixel by its overlap with each square. Under a fifth known is NaN."""
    lefts = step * np.arange(values.shape[1])
    bottoms = SIDE - step * np.arange(1, values.shape[0] + 1)
    found = []
    for x, y in zip(np.ravel(east), np.ravel(north), strict=True):
        wide = np.minimum(lefts + step, x + side / 2) - np.maximum(lefts, x - side / 2)
        tall = np.minimum(bottoms + step, y + side / 2) - np.maximum(bottoms, y - side / 2)
        area = np.outer(tall.clip(0), wide.clip(0)) * ~np.isnan(values)
        is_known = area.sum() >= 0.2 * side**2
        found.append(np.nansum(area * values) / area.sum() if is_known else np.nan)
    return np.reshape(found, np.shape(east))


def slow_grid(values, side=25, step=10):
    return slow_means(values, *np.meshgrid(PIXELS.x - X, PIXELS.y - Y), side, step)
