"""Describe an xarray DataArray as a `Raster`: where its pixels lie, and what its values mean.

This is the counterpart of `files.py` for a raster that the user has already opened. rioxarray,
xarray and stackstac (a reader of satellite catalogues) each leave the CRS, the nodata, the units
and the packing in different attributes. Packing is the scale and offset by which stored integers
become real values. A raster's token is a hash of its content, by which a stored map is later
recognised.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr
from rioxarray.exceptions import MissingSpatialDimensionError

from xlidar.errors import InputError
from xlidar.geo.crs import crs_of, parse_crs
from xlidar.geo.georeference import is_grid, pixel_transform
from xlidar.geo.rasters.band import Raster, stated_classes, stated_unit
from xlidar.geo.rasters.files import file_bands, fingerprint
from xlidar.sentinels import declared_nodata

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_HASHED_SIDE = 256  # pixels along a window that is hashed
_ALIGNED = 1e-3  # of a pixel: coordinates this near to the pixels' corners are those corners


def with_xy(raster: Data) -> Data:
    """The same raster with its spatial dimensions named `y` and `x`."""
    if is_grid(raster):
        return raster
    return raster.rename(dict(zip(spatial_dims(raster), "xy", strict=True)))


def spatial_dims(raster: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """What a raster calls its `x`, and then its `y`."""
    if is_grid(raster):
        return ["x", "y"]
    try:
        names = [raster.rio.x_dim, raster.rio.y_dim]
    except MissingSpatialDimensionError:
        names = ["lon", "lat"]
    if not all(name in raster.dims and name in raster.coords for name in names):
        raise InputError(
            f"A raster needs the dimensions 'y' and 'x', each with coordinates, but this has "
            f"{tuple(raster.dims)}. Rename them or, if it is rotated, use .rio.reproject."
        )
    return names


def from_array(name: str, given: xr.DataArray, source: dict[int, Raster] | None = None) -> Raster:
    """Describe one layer of numbers. `name` is what it is for, such as "slope".

    `source` is the layer's `source_bands`, if those are known already.
    """
    source = source_bands(given) if source is None else source
    array = _one_layer(name, with_xy(given), source)
    crs = _crs(given)
    array = _with_centres(array, crs)
    variable = array.variable.transpose("y", "x")
    attrs = array.attrs
    encoding = array.encoding
    packing = _packing(name, array, attrs)
    unpacked = _packing(name, array, encoding)
    # Masking turns classes into floats, but the encoding remembers what the file held.
    on_disk = np.dtype(encoding.get("rasterio_dtype", encoding.get("dtype", array.dtype)))
    is_integer = array.dtype.kind in "iub" or on_disk.kind in "iu"
    unit = _entry_for_band(name, array, stated_unit(attrs))
    raster = Raster(
        f"The raster for {name!r}",
        (array.sizes["y"], array.sizes["x"]),
        pixel_transform(array),
        crs,
        array.dtype,
        partial(_read_variable, variable),
        whole_numbers=is_integer and packing == unpacked == (1, 0),
        scale=packing[0],
        offset=packing[1],
        units=str(unit) if unit else None,
        unpacked=unpacked if on_disk.kind in "iu" else (1.0, 0.0),
        masked=tuple(declared_nodata(encoding)),
        is_byte=on_disk == np.uint8,
        classes=stated_classes(attrs),
        class_names=str(attrs.get("flag_meanings", "")),
        lazy=variable.data if variable.chunks else None,
    )
    raster = raster.with_nodata([] if array.dtype == bool else declared_nodata(attrs))
    raster = raster.with_token(*_content_to_hash(name, array, variable, raster))
    return _with_source(raster, source, _band_number(array))


def source_bands(array: xr.DataArray) -> dict[int, Raster]:
    """Return the bands of the file that rioxarray opened, by number, or none if it is not at hand.

    They have metadata that rioxarray leaves out of the attributes.
    """
    path = array.encoding.get("source")
    if "rasterio_dtype" not in array.encoding or not path or not Path(path).is_file():
        return {}
    try:
        return {number: raster for number, (_, raster) in file_bands(path).items()}
    except InputError:
        return {}


def _one_layer(name: str, array: xr.DataArray, source: dict[int, Raster]) -> xr.DataArray:
    """Return the array as (y, x) alone, without any alpha band. Refuse one of several layers."""
    if len(source) == 1 and array.sizes.get("band") == 2 and "band" in array.indexes:
        is_data = array["band"].isin([*source])  # The other band is alpha.
        array = array.isel(band=np.flatnonzero(is_data))
    array = array.squeeze(
        [dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1]
    )
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise InputError(
            f"The raster for {name!r} must be one layer of numbers, but it is {array.dtype} over "
            f"{dict(array.sizes)}. Select a layer with .sel, and give classes as integers."
        )
    return array


def _crs(array: xr.DataArray) -> pyproj.CRS | None:
    """Return rioxarray's CRS, or else stackstac's, or else WGS 84 if the axes are in degrees."""
    if (crs := crs_of(array)) is not None:
        return crs
    if "epsg" in array.coords and array["epsg"].ndim == 0:
        return parse_crs(array["epsg"].item())
    is_named = any(axis in array.dims for axis in ("lon", "longitude"))
    in_degrees = is_named or with_xy(array)["x"].attrs.get("units") == "degrees_east"
    return parse_crs(4326) if in_degrees else None


def _with_centres(array: xr.DataArray, crs: pyproj.CRS | None) -> xr.DataArray:
    """Move the coordinates to pixel centres, and make longitudes run on across 180 or 360."""
    x, y = array["x"].to_numpy(), array["y"].to_numpy()
    if crs is not None and crs.is_geographic and (np.abs(np.diff(x)) > 180).any():
        x = np.unwrap(x, period=360)
        array = array.assign_coords(x=x)
    if (steps := _steps_from_corners(array)) is None:
        return array
    return array.assign_coords(x=x + steps[0] / 2, y=y + steps[1] / 2)


def _steps_from_corners(array: xr.DataArray) -> np.ndarray | None:
    """A pixel's signed width and height, if the coordinates are its corner, as stackstac's are."""
    axes = [array[axis].to_numpy().astype(float) for axis in "xy"]
    spacing = np.array([abs(axis[1] - axis[0]) if axis.size > 1 else np.nan for axis in axes])
    is_stackstac = "epsg" in array.coords
    stated = np.ravel(array.attrs.get("transform", ()))
    if stated.size in (6, 9) and stated.dtype.kind in "fi" and stated[0] and stated[4]:
        steps, origin = stated[[0, 4]], stated[[2, 5]]
        if not is_stackstac and not np.allclose(spacing, np.abs(steps)):
            return None  # It has been resampled since, and the attribute is stale.
    elif is_stackstac:  # Its attributes are lost, but it puts corners on multiples of a pixel.
        steps, origin = spacing * [1, -1], np.zeros(2)
    else:
        return None
    pixels = np.concatenate([(axes[i] - origin[i]) / steps[i] for i in range(2)])
    return steps if (np.abs(pixels - pixels.round()) < _ALIGNED).all() else None


def _packing(name: str, array: xr.DataArray, tags: Mapping[Any, Any]) -> tuple[float, float]:
    """The scale and the offset that attributes, or an encoding, state for the array's band."""
    scale = tags.get("scale_factor", tags.get("scales", 1.0))
    offset = tags.get("add_offset", tags.get("offsets", 0.0))
    return _entry_for_band(name, array, scale), _entry_for_band(name, array, offset)


def _entry_for_band(name: str, array: xr.DataArray, stated: Any) -> Any:
    """Return an attribute's value for this band, where rioxarray lists one for each band."""
    if not np.ndim(stated):
        return stated
    if len(set(stated)) == 1:
        return stated[0]
    number = _band_number(array)
    if number is None or not 1 <= number <= len(stated):
        raise InputError(
            f"The raster for {name!r} states {tuple(stated)}, one for each band of its file, but "
            "not which band it is. Select it with .sel(band=...), and keep that coordinate."
        )
    return stated[number - 1]


def _band_number(array: xr.DataArray) -> int | None:
    band = array.coords.get("band")
    return int(band) if band is not None and band.dtype.kind in "iu" else None


def _with_source(raster: Raster, bands: dict[int, Raster], number: int | None) -> Raster:
    """Add what only the file knows of band `number`: its mask, legend, classes and unit."""
    if len(bands) == 1 and number is None:
        (number,) = bands
    if number not in bands:
        return raster
    band = bands[number]
    first = bands[min(bands)]
    # rioxarray gives every band the first one's tags.
    units = band.units if raster.units == first.units and len(bands) > 1 else raster.units
    classes = band.classes if raster.classes == first.classes else raster.classes
    raster = replace(raster, units=units, classes=classes, has_legend=band.has_legend)
    if band.visible is None:
        return raster
    centres = [np.arange(size) + 0.5 for size in raster.shape]
    rows = band.position(*raster.place(centres[0], 0.5))[0]
    columns = band.position(*raster.place(0.5, centres[1]))[1]
    if not band.covers(np.array([rows[[0, -1]], columns[[0, -1]]])).all():
        return raster
    visible = partial(_read_at, band.visible, rows.astype(int), columns.astype(int))
    return replace(raster, visible=visible).with_token(raster.token, band.token)


def _content_to_hash(
    name: str, array: xr.DataArray, variable: xr.Variable, raster: Raster
) -> list[Any]:
    """Return what stands for the values in the raster's token, without loading a large file."""
    if raster.lazy is not None:
        return [raster.lazy.name]
    # xarray has no public way to ask this. Were the name to go, the values would be read to hash.
    if getattr(variable, "_in_memory", True) or "source" not in array.encoding:
        return [np.ascontiguousarray(variable)]
    # Still in its file: the name and a few windows tell it from the file's other layers.
    layer = [
        array.name,
        name,
        *(coord.item() for coord in array.coords.values() if coord.ndim == 0),
    ]
    height, width = sides = np.minimum(raster.shape, _HASHED_SIDE)
    tops, lefts = map(np.unique, np.linspace(0, raster.shape - sides, 3, dtype=int).T)
    windows = [raster.read(slice(i, i + height), slice(j, j + width)) for i in tops for j in lefts]
    return [fingerprint(array.encoding["source"]), layer, windows]


def _read_variable(variable: xr.Variable, rows: slice, columns: slice, **how: Any) -> np.ndarray:
    return variable[rows, columns].compute(**how).to_numpy()


def _read_at(
    read: Callable[..., np.ndarray],
    file_rows: np.ndarray,
    file_columns: np.ndarray,
    rows: slice,
    columns: slice,
) -> np.ndarray:
    """Read from the file a window of an array that may have been sliced or flipped since.

    `file_rows` and `file_columns` give the file's index for each of the array's rows and columns.
    """
    row, column = file_rows[rows], file_columns[columns]
    window = read(slice(row.min(), row.max() + 1), slice(column.min(), column.max() + 1))
    return window[np.ix_(row - row.min(), column - column.min())]
