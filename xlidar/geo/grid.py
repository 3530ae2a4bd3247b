"""Make the regular grid of pixels on which a map is predicted.

Bounds, polygons or a raster go in. Out comes a Dataset of pixel centres with a CRS and, for
polygons, a mask of the pixels inside them. The mask is lazy: Dask computes a tile of it only when
that is needed. `doubt` refuses input that is probably a mistake, unless the user passes its name as
`accept`.
"""

import math
import os
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import rasterio
import rioxarray
import xarray as xr
from dask.base import tokenize
from rasterio.transform import Affine

from xlidar.doubts import Accept, doubt, takes_accept
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.coverage import centres_inside, pixel_edges
from xlidar.geo.crs import (
    crs_of,
    describe_crs,
    ground_metres,
    metres_per_unit,
    parse_crs,
    require_planar,
    same_crs,
)
from xlidar.geo.georeference import GRID_MAPPING, georeference, north_up, pixel_transform
from xlidar.geo.polygons import read_polygons
from xlidar.geo.rasters import locate, open_raster, with_xy
from xlidar.limits import MAX_PIXELS, MIN_RESOLUTION
from xlidar.options import check_positive
from xlidar.sentinels import declared_nodata

TILE_SIDE = 512  # pixels along each side of a lazy grid's default tile
# What rioxarray fills a mask with, in place of a NaN that would turn true. Unlike `_FillValue`,
# this name does not make xarray read a stored mask's False as missing.
_MASK_FILL = {"fill_value": 0}
_DEFAULT_RESOLUTION = 15  # metres
_MOST_PIXELS_ACROSS = 10_000_000
# A grid with finer pixels than this, and more of them, is probably a costly mistake.
_FINE_METRES = 1.0
_MANY_PIXELS = 4_000_000
_VECTOR_SUFFIXES = (".shp", ".geojson", ".json", ".fgb", ".parquet", ".geoparquet", ".kml", ".csv")


@takes_accept
def grid(
    extent: Any, *, resolution: float = _DEFAULT_RESOLUTION, crs: Any = None, accept: Accept = ()
) -> xr.Dataset:
    """Make a north-up grid to predict on. Nothing is computed, whatever its size.

    Parameters
    ----------
    extent
        One of:

        - bounds ``(xmin, ymin, xmax, ymax)`` in the units of `crs`. The grid starts at their
          top left corner and has as many whole pixels as it takes to cover them;
        - polygons, as a GeoDataFrame, a GeoSeries, shapely geometries or a path. Pixel edges fall
          on multiples of the resolution, and `mask` is true where a pixel's centre is inside;
        - a raster, as a DataArray, a Dataset or a path. Its coordinates are reused exactly, and
          its values are not read.
    resolution
        The side of a pixel in metres on the ground, also where the CRS is in feet or is Web
        Mercator. A raster keeps its own. Millions of pixels under 1 m need ``accept``.
    crs
        A planar CRS. Polygons are reprojected to it. By default it is that of `extent`, if any.
    accept
        The name that a refusal gave, or a list of them, for input that is right as it is.

    Returns
    -------
    xarray.Dataset
        Pixel centres `y` (descending) and `x`, with rioxarray's CRS and transform, and for
        polygons a lazy boolean `mask` (y, x).

    Examples
    --------
    >>> xlidar.grid((0, 0, 45, 30)).x.values
    array([ 7.5, 22.5, 37.5])
    """
    check_positive("resolution", resolution, "number of metres")
    crs = _planar(crs)
    if isinstance(extent, xr.Dataset | xr.DataArray):
        return _from_raster(extent, resolution, crs)
    if isinstance(extent, str | os.PathLike) and _is_raster_file(locate(extent)):
        with open_raster(locate(extent)) as file:
            if file.transform.b or file.transform.d:
                raise InputError(f"{extent} is rotated. Warp it to north-up, or pass its bounds.")
            return _from_raster(rioxarray.open_rasterio(file), resolution, crs)
    if (bounds := _as_numbers(extent)) is not None:
        box = _checked_bounds(bounds)
        pixels = covering(box, _pixel_side(resolution, crs, box[::2], box[1::2]), crs)
    else:
        pixels = _from_polygons(extent, resolution, crs)
    _check_not_too_fine(pixels, resolution)
    return pixels


def unmasked(mask: xr.Variable) -> xr.Variable:
    """Return where a `mask` of any numeric type is on: not 0, NaN or its nodata. It stays lazy."""
    is_on = mask.notnull() & (mask != 0)
    if mask.dtype != bool:
        for nodata in declared_nodata(mask.attrs):
            is_on = is_on & (mask != nodata)
    return xr.Variable(is_on.dims, is_on.data, _MASK_FILL)


def _planar(crs: Any) -> pyproj.CRS | None:
    """Parse a CRS, if there is one, and refuse one in degrees."""
    crs = None if crs is None else parse_crs(crs)
    advice = "Pass crs= with the projected CRS of your plots, and give bounds or a raster in it."
    require_planar(crs, "A grid", advice)
    return crs


def _pixel_side(resolution: float, crs: pyproj.CRS | None, x: Any, y: Any) -> float:
    """Convert `resolution` from ground metres to the units of `crs`, near the places x and y.

    Without a CRS the units may be anything, so the resolution is taken as it is.
    """
    if crs is not None and resolution < MIN_RESOLUTION:
        raise InputError(
            Message(
                Option("resolution", resolution),
                f" is too fine; the limit is {MIN_RESOLUTION:g} m. It is in metres, and not in "
                "degrees. A pixel should be about as large as a plot, as with ",
                Option("resolution", _DEFAULT_RESOLUTION),
                ".",
            )
        )
    return resolution / ground_metres(crs, x, y)


def _check_not_too_fine(pixels: xr.Dataset, resolution: float) -> None:
    count = pixels.sizes["x"] * pixels.sizes["y"]
    if resolution < _FINE_METRES and count > _MANY_PIXELS and crs_of(pixels) is not None:
        doubt(
            "fine-pixels",
            Option("resolution", resolution),
            f" is in metres, and makes {count:,} pixels that are far smaller than any plot. A "
            "pixel should be about as large as a plot, as with ",
            Option("resolution", _DEFAULT_RESOLUTION),
            ".",
        )


def _as_numbers(extent: Any) -> np.ndarray | None:
    """The numbers in a sequence, such as ``(ds.x.min(), ...)``, if it holds only numbers."""
    try:
        numbers = np.asarray(extent)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.ndim and numbers.dtype.kind in "fiu" else None


def _checked_bounds(bounds: np.ndarray) -> tuple[float, ...]:
    if bounds.shape == (4,) and np.isfinite(bounds).all():
        xmin, ymin, xmax, ymax = bounds.tolist()
        if xmin < xmax and ymin < ymax:
            return xmin, ymin, xmax, ymax
    raise InputError(
        f"Bounds must be four finite numbers (xmin, ymin, xmax, ymax), each minimum below its "
        f"maximum, not {bounds.tolist()!r:.80}."
    )


def covering(bounds: tuple[float, ...], side: float, crs: pyproj.CRS | None) -> xr.Dataset:
    """Return the grid that covers `bounds` from their top left, with pixels of `side` CRS units."""
    xmin, ymin, xmax, ymax = bounds
    # The allowance keeps a rounding error in the bounds from adding a row or a column.
    width, height = (max(1, math.ceil(span / side - 1e-6)) for span in (xmax - xmin, ymax - ymin))
    if max(width, height) > _MOST_PIXELS_ACROSS or width * height > MAX_PIXELS:
        raise InputError(
            Message(
                f"The grid would be {width:,} by {height:,} pixels; the limit is {MAX_PIXELS:,} in "
                "all. Check the area's CRS, and that ",
                Option("resolution"),
                " is in metres.",
            )
        )
    x = xmin + side * (np.arange(width) + 0.5)
    y = ymax - side * (np.arange(height) + 0.5)
    return _assemble(x, y, Affine(side, 0, xmin, 0, -side, ymax), crs)


def _assemble(
    x: np.ndarray, y: np.ndarray, transform: Affine, crs: pyproj.CRS | None
) -> xr.Dataset:
    pixels = xr.Dataset(coords={"y": y, "x": x}).rio.write_transform(transform, GRID_MAPPING)
    return georeference(pixels, crs)


def _from_polygons(source: Any, resolution: float, crs: pyproj.CRS | None) -> xr.Dataset:
    """Return a masked grid over polygons, with the pixels' edges on multiples of their side."""
    polygons = read_polygons(source, crs)
    if polygons.is_empty.all():
        raise InputError("The polygons are empty, so there is nothing to lay a grid over.")
    crs = _planar(polygons.crs)
    if crs is not None and (code := crs.to_epsg()):
        crs = parse_crs(code)  # a shapefile spells it in a way that GDAL may not know by its code
    corners = polygons.total_bounds.reshape(2, 2)
    side = _pixel_side(resolution, crs, *corners.T)
    low, high = corners / side
    pixels = covering((*np.floor(low) * side, *np.ceil(high) * side), side, crs)
    if polygons.area.sum() < side**2:
        warn(
            f"The polygons cover less than one pixel of {resolution} m, so the mask may be empty. "
            "Check their CRS, or choose a finer resolution."
        )
    edges, _ = pixel_edges(polygons.geometry.to_numpy(), pixel_transform(pixels))
    mask = _lazy_mask(edges, pixels.sizes["y"], pixels.sizes["x"])
    attributes = {"long_name": "pixel centre is inside the polygons", **_MASK_FILL}
    return georeference(pixels.assign(mask=(("y", "x"), mask, attributes)), crs)


def _lazy_mask(edges: np.ndarray, height: int, width: int) -> da.Array:
    """Return a Dask array (y, x) of whether each pixel's centre is inside the polygons' `edges`."""
    token = tokenize(edges, height, width, TILE_SIDE)
    return da.blockwise(
        _mask_tile,
        "yx",
        *(da.arange(height, chunks=TILE_SIDE), "y"),
        *(da.arange(width, chunks=TILE_SIDE), "x"),
        *(da.from_array(edges, chunks=-1, name=f"edges-{token}"), "ev"),
        concatenate=True,
        align_arrays=False,
        name=f"mask-{token}",
        meta=np.empty((0, 0), bool),
    )


def _mask_tile(rows: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return centres_inside(edges, slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))


def _is_raster_file(path: str) -> bool:
    """Whether GDAL finds pixels there. A GeoPackage, for one, may hold either kind."""
    if path.lower().endswith(_VECTOR_SUFFIXES):
        return False
    try:
        with open_raster(path):
            return True
    except InputError as error:
        unreadable = isinstance(error.__cause__, rasterio.errors.RasterioIOError)
        if unreadable and not path.lower().endswith((".tif", ".tiff")):
            return False
        raise


def _from_raster(raster: Any, resolution: float, crs: pyproj.CRS | None) -> xr.Dataset:
    """Return a north-up grid with the same pixel centres as a raster."""
    if "x" in raster.coords and raster["x"].dims == ("space",):
        raise InputError(
            "extent holds sites, not a raster. For a grid over them, pass their CRS as crs= and "
            "their bounds: (ds.x.min(), ds.y.min(), ds.x.max(), ds.y.max())."
        )
    raster_crs = crs_of(raster)
    if raster_crs is not None and crs is not None and not same_crs(raster_crs, crs):
        raise InputError(
            f"The raster is in {describe_crs(raster_crs)}, not {describe_crs(crs)}, so its "
            "coordinates cannot be reused. Leave out crs=, or reproject it with .rio.reproject."
        )
    crs = crs if raster_crs is None else _planar(raster_crs)
    pixels = north_up(with_xy(raster).coords.to_dataset())
    transform = pixel_transform(pixels)
    x, y = (pixels[axis].to_numpy().copy() for axis in ("x", "y"))
    nominal = abs(transform.a) * metres_per_unit(crs)  # a pixel's width in metres on the map
    metres = abs(transform.a) * ground_metres(crs, x, y)  # and on the ground
    matches = np.isclose([nominal, metres], resolution, rtol=1e-3).any()
    if resolution != _DEFAULT_RESOLUTION and not matches:
        raise InputError(
            f"The raster's pixels are {metres:g} m wide and are reused as they are. For "
            f"resolution={resolution}, pass its bounds and its CRS instead."
        )
    return _assemble(x, y, transform, crs)
