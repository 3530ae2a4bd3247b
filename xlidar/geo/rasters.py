"""One band of a file or a DataArray, and its value at any place.

A value depends on nothing but its place, so plots and pixels agree, whatever the chunks.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyproj
import rasterio
import xarray as xr
from dask.base import tokenize
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError
from rasterio.transform import Affine
from rasterio.windows import Window
from rioxarray.exceptions import MissingSpatialDimensionError

from xlidar.errors import InputError
from xlidar.geo.crs import crs_of, parse_crs
from xlidar.geo.georeference import is_grid, pixel_transform
from xlidar.sentinels import IN_RASTERS, declared_nodata, is_sentinel

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_BLOCK, _PROBE = 1024, 256  # pixels along a window that is sampled, and one that is only probed
_ON_CENTRE = 1e-6
_HASHED = "shape", "transform", "crs", "dtype", "whole_numbers", "nodata", "scale", "offset"


@dataclass(frozen=True)
class Raster:
    """Where one band's pixels lie, how to read them, and what the stored values mean."""

    shape: tuple[int, int]
    transform: Affine
    crs: pyproj.CRS | None
    dtype: np.dtype
    whole_numbers: bool
    nodata: tuple[float, ...]
    scale: float
    offset: float
    units: str | None
    read: Callable[..., np.ndarray]  # the stored values in a slice of rows and one of columns
    lazy: Any = None  # the Dask array, if the values are in one
    block: tuple[int, int] = (512, 512)  # rows and columns that are stored together
    token: str = ""  # a hash that is the same in every process; resuming a map depends on it

    @property
    def sampled_dtype(self) -> np.dtype:
        """The smallest float that holds every value, and NaN."""
        return np.result_type(self.dtype, np.float32)

    def inside_tasks(self) -> "Raster":
        """The same raster, to be read from a Dask task without starting others."""
        if self.lazy is None:
            return self
        return replace(self, read=partial(self.read, scheduler="synchronous"))

    def place(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y of positions that are counted from the raster's corner."""
        a, b, left, d, e, top = self.transform[:6]
        return left + a * columns + b * rows, top + d * columns + e * rows

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Rows and columns (2, n) of places in the raster's CRS, counted from its corner."""
        a, b, left, d, e, top = self.transform[:6]
        with np.errstate(invalid="ignore"):
            east, north = x - left, y - top
            position = np.array([a * north - d * east, e * east - b * north]) / (a * e - b * d)
            # Rounding must not blur a grid that matches, nor move a place across a pixel's edge.
            halves = np.round(2 * position) / 2
            return np.where(np.abs(position - halves) < _ON_CENTRE, halves, position)

    def sample(self, position: np.ndarray) -> tuple[np.ndarray, set[float]]:
        """Values (n,) at positions (2, n), and the sentinels that were met and left out.

        Whole numbers may be classes, so a place takes its pixel's. Other values are bilinear over
        those of the four nearest pixels that have data. A place in a pixel without data is NaN.
        """
        size = np.array(self.shape)[:, None]
        inside = np.flatnonzero(((position >= 0) & (position <= size)).all(axis=0))
        pixel = np.minimum(position[:, inside].astype(np.intp), size - 1)
        block = pixel[0] // _BLOCK * self.shape[1] + pixel[1] // _BLOCK
        order = np.argsort(block, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if order.size else []

        result = np.full(position.shape[1], np.nan)
        sentinels: set[float] = set()
        for group in groups:  # A block at a time, however much finer the raster is.
            low = np.maximum(pixel[:, group].min(axis=1) - 1, 0)
            high = np.minimum(pixel[:, group].max(axis=1) + 2, self.shape)
            window, found = self.decode(self.read(*map(slice, low, high)))
            sentinels |= found
            values = window[tuple(pixel[:, group] - low[:, None])]
            if not self.whole_numbers:
                smooth = _bilinear(window, position[:, inside[group]] - low[:, None])
                values = np.where(np.isnan(values), np.nan, smooth)
            result[inside[group]] = values
        return result.astype(self.sampled_dtype), sentinels

    def decode(self, stored: np.ndarray) -> tuple[np.ndarray, set[float]]:
        """Floats with NaN for no data, and the undeclared sentinels among the stored values."""
        values = np.ma.filled(stored.astype(float), np.nan)
        values[np.isinf(values) | np.isin(values, self.nodata)] = np.nan
        suspect = is_sentinel(values, IN_RASTERS)
        sentinels = set(np.unique(values[suspect]).tolist())
        values[suspect] = np.nan
        return values * self.scale + self.offset, sentinels

    def probe_sentinels(self) -> set[float]:
        """Sentinels at the corners, edges and centre. A Dask array is left uncomputed."""
        windows = _probe(self.read, self.shape) if self.lazy is None else []
        return set().union(*(self.decode(window)[1] for window in windows))


def as_raster(name: str, given: Any) -> Raster:
    """Describe the raster that a path or a DataArray stands for, without reading it."""
    if isinstance(given, str | os.PathLike):
        return _from_file(name, locate(given))
    if isinstance(given, xr.DataArray):
        return _from_array(name, given)
    raise InputError(
        f"The raster for {name!r} must be a path or a DataArray, not a {type(given).__name__}."
    )


def without_mask(raster: Raster, path: str) -> Raster:
    """A file's raster, quicker to read, if its nodata value says all that its mask would."""
    with open_raster(locate(path)) as file:
        if MaskFlags.per_dataset in file.mask_flag_enums[0]:
            return raster
        nodata = () if file.nodata is None else (file.nodata,)
    if raster.dtype.kind == "f":
        nodata = tuple(np.array(nodata, raster.dtype).tolist())
    return replace(raster, nodata=nodata, read=partial(raster.read, masked=False))


def locate(path: str | os.PathLike[str]) -> str:
    """A file's absolute path, which workers can open too. Other names are left for GDAL."""
    local = Path(path).expanduser()
    return str(local.resolve()) if local.exists() else os.fspath(path)


@contextmanager
def open_raster(path: str) -> Iterator[rasterio.DatasetReader]:
    """Open a raster file that says where it lies."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            file = rasterio.open(path)
    except RasterioIOError as error:
        raise InputError(f"{path} cannot be read as a raster: {error}") from error
    with file:
        if file.count == 0:
            raise InputError(
                f"{path} holds several rasters. Open it with xarray and pass the variable you want."
            )
        if file.transform.is_identity:
            raise InputError(f"{path} does not say where its pixels lie. Georeference it first.")
        yield file


def with_xy(raster: Data) -> Data:
    """The same raster with its spatial dimensions named `y` and `x`."""
    if is_grid(raster):
        return raster
    try:
        names = {raster.rio.x_dim: "x", raster.rio.y_dim: "y"}
    except MissingSpatialDimensionError:
        names = {"lon": "x", "lat": "y"}
    if not all(name in raster.dims and name in raster.coords for name in names):
        raise InputError(
            f"A raster needs the dimensions 'y' and 'x', each with coordinates, but this has "
            f"{tuple(raster.dims)}. Rename them or, if it is rotated, use .rio.reproject."
        )
    return raster.rename(names)


def _from_file(name: str, path: str) -> Raster:
    with open_raster(path) as file:
        if file.count > 1:
            raise InputError(
                f"{path} has {file.count} bands, and {name!r} can take one. Pass "
                "rioxarray.open_rasterio(path, chunks=True).sel(band=...)."
            )
        if file.dtypes[0].startswith("complex"):
            raise InputError(f"{path} holds complex numbers, which {name!r} cannot take.")
        crs = parse_crs(file.crs) if file.crs else None
        dtype, scale, offset = np.dtype(file.dtypes[0]), file.scales[0], file.offsets[0]
        whole = dtype.kind in "iu" and (scale, offset) == (1, 0)
        meaning = dtype, whole, (), scale, offset, file.units[0]
        raster = Raster(file.shape, file.transform, crs, *meaning, partial(_read_file, path))
        raster = replace(raster, block=file.block_shapes[0])
    return _with_token(raster, _fingerprint(path))


def _from_array(name: str, array: xr.DataArray) -> Raster:
    array = with_xy(array)
    array = array.squeeze(
        [dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1]
    )
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise InputError(
            f"The raster for {name!r} must be one layer of numbers, but it is {array.dtype} over "
            f"{dict(array.sizes)}. Select a layer with .sel, and give classes as integers."
        )
    variable = array.variable.transpose("y", "x")
    attrs, encoding = array.attrs, array.encoding
    scale, offset = attrs.get("scale_factor", 1.0), attrs.get("add_offset", 0.0)
    packed = any(
        (at.get("scale_factor", 1), at.get("add_offset", 0)) != (1, 0) for at in (attrs, encoding)
    )
    # Masking turns classes into floats, but the encoding remembers what the file held.
    on_disk = np.dtype(encoding.get("rasterio_dtype", encoding.get("dtype", array.dtype)))
    whole = not packed and (array.dtype.kind in "iub" or on_disk.kind in "iu")
    declared = [] if array.dtype == bool else declared_nodata(attrs)
    nodata = np.array(declared, float).astype(array.dtype if array.dtype.kind == "f" else float)
    shape, read = (array.sizes["y"], array.sizes["x"]), partial(_read_variable, variable)
    lazy = variable.data if variable.chunks else None
    meaning = array.dtype, whole, tuple(nodata.tolist()), scale, offset, attrs.get("units")
    raster = Raster(shape, pixel_transform(array), crs_of(array), *meaning, read, lazy)
    if lazy is not None:
        return _with_token(raster, lazy.name)
    # xarray has no public way to ask this. Were the name to go, the values would be read to hash.
    if getattr(variable, "_in_memory", True) or "source" not in encoding:
        return _with_token(raster, np.ascontiguousarray(variable))
    # Still in its file: the name and a few windows tell it from the file's other layers.
    layer = [array.name, name, *(at.item() for at in array.coords.values() if at.ndim == 0)]
    return _with_token(raster, _fingerprint(encoding["source"]), layer, _probe(read, shape))


def _with_token(raster: Raster, *content: Any) -> Raster:
    fields = {name: getattr(raster, name) for name in _HASHED}
    fields |= {"crs": raster.crs and raster.crs.to_wkt(), "transform": raster.transform[:6]}
    return replace(raster, token=tokenize(repr(fields), *content))


def _fingerprint(path: str) -> tuple[Any, ...]:
    if not Path(path).exists():
        return (path,)
    status = Path(path).stat()
    return locate(path), status.st_size, status.st_mtime_ns


def _read_file(path: str, rows: slice, columns: slice, masked: bool = True) -> np.ndarray:
    try:
        with rasterio.open(path) as file:  # Closing it empties GDAL's cache, so memory stays flat.
            return file.read(1, window=Window.from_slices(rows, columns), masked=masked)
    except RasterioError as error:
        raise InputError(
            f"{path} cannot be read: {error.__cause__ or error}. Check that it is whole, and that "
            "every worker can reach it."
        ) from error


def _read_variable(variable: xr.Variable, rows: slice, columns: slice, **how: Any) -> np.ndarray:
    return variable[rows, columns].compute(**how).to_numpy()


def _probe(read: Callable[..., np.ndarray], shape: tuple[int, int]) -> list[np.ndarray]:
    height, width = sides = np.minimum(shape, _PROBE)
    tops, lefts = map(np.unique, np.linspace(0, shape - sides, 3, dtype=int).T)
    return [read(slice(i, i + height), slice(j, j + width)) for i in tops for j in lefts]


def _bilinear(window: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Interpolate between pixel centres, leaving out neighbours that are NaN or off the raster."""
    padded = np.pad(window, 1, constant_values=np.nan)
    row, column = corner = np.floor(position + 0.5).astype(np.intp)
    down, across = position + 0.5 - corner
    total, weight = np.zeros((2, row.size))
    for below, vertical in enumerate((1 - down, down)):
        for right, horizontal in enumerate((1 - across, across)):
            values = padded[row + below, column + right]
            nearness = np.where(np.isnan(values), 0.0, vertical * horizontal)
            total += nearness * np.nan_to_num(values)
            weight += nearness
    return np.divide(total, weight, out=np.full(row.size, np.nan), where=weight > 0)
