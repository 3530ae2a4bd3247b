"""One band of a raster, and its value at any place.

`Raster` is how xlidar holds a covariate, a terrain model, a mask or a band of imagery. `files.py`
and `arrays.py` make one, and `opening.py` checks it. It reads its pixels only when asked. Stored
values are those in the file, and decoding turns them into real ones: scaled, with NaN for no data.
A code is a stored value, such as -9999, that means no data though the raster does not declare it. A
position is a fractional row and column, counted from the raster's corner.

A value depends on nothing but its place, so plots and pixels agree, however a map is cut into
tiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyproj
from dask.base import tokenize
from numpy.typing import ArrayLike
from rasterio.transform import Affine

from xlidar.sentinels import is_sentinel

Window = tuple[slice, slice]  # rows and columns

_BLOCK = 1024  # pixels along a window that is read at once
_HUGE = 1e30  # only a code for no data is larger
_ON_CENTRE = 1e-6  # of a pixel: a position this near to a centre or an edge is moved onto it
_HASHED_FIELDS = "shape", "transform", "crs", "dtype", "whole_numbers", "nodata", "scale", "offset"
_UNIT_TAGS = "units", "unit", "unittype", "z_units", "z_unit", "vertical_units", "vertical_unit"
_NO_UNIT = "", "none", "unknown", "unspecified", "n/a"


@dataclass(frozen=True)
class Raster:
    """Where one band's pixels lie, how to read them, and what the stored values mean."""

    name: str  # as a message calls it: a path, or "The raster for 'slope'"
    shape: tuple[int, int]
    transform: Affine
    crs: pyproj.CRS | None
    dtype: np.dtype
    read: Callable[..., np.ndarray]  # the stored values in a slice of rows and one of columns
    # Whether its values are integers or classes, and so never interpolated.
    whole_numbers: bool = False
    # Stored values that mean no data, as the raster or the user declares.
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    units: str | None = None
    visible: Callable[..., np.ndarray] | None = None  # as `read`, from an alpha or a mask band
    unpacked: tuple[float, float] = (1.0, 0.0)  # the scale and offset that xarray has applied
    masked: tuple[float, ...] = ()  # the file's nodata, where xarray has made it NaN
    is_byte: bool = False  # whether its file holds unsigned bytes
    has_legend: bool = False  # a colour table, or names for its values
    classes: tuple[float, ...] | None = None  # those that are known, if its values are classes
    class_names: str = ""  # the attribute flag_meanings of the CF conventions
    like_classes: bool = False  # it does not say that it holds classes, but looks so
    codes: tuple[float, ...] = ()  # stored values that can only mean no data, though undeclared
    codes_seen: tuple[float, ...] = ()  # the codes that were met in the sample read on opening it
    possible: tuple[float, float] | None = None  # decoded values beyond these are no data
    lazy: Any = None  # the Dask array, if the values are in one
    scheduler: str | None = None  # which computes that array; None is the user's
    block: tuple[int, int] = (512, 512)  # rows and columns that are stored together
    token: str = ""  # a hash that is the same in every process; resuming a map depends on it

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.token, self._hashed_fields()

    @property
    def sampled_dtype(self) -> np.dtype:
        """The smallest float that holds every value, and NaN."""
        return np.result_type(self.dtype, np.float32)

    @property
    def has_nodata(self) -> bool:
        return bool(self.nodata or self.masked)

    @property
    def whole(self) -> Window:
        """The window of all its pixels."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    @property
    def circles_the_globe(self) -> bool:
        """Whether its last column lies beside its first."""
        width = abs(self.transform.a)
        return self._is_in_degrees and abs(width * self.shape[1] - 360) < width / 100

    def with_token(self, *content: Any) -> Self:
        """Return a copy with a new token. `content` stands for its values in the hash."""
        return replace(self, token=tokenize(self._hashed_fields(), *content))

    def with_nodata(self, marks: ArrayLike) -> Self:
        """Return a copy with further values that mean no data, rounded as its own values are."""
        with np.errstate(over="ignore"):
            rounded = np.array(marks, float).astype(self.dtype if self.dtype.kind == "f" else float)
        return replace(self, nodata=(*self.nodata, *rounded.ravel().tolist()))

    def inside_tasks(self) -> Self:
        """The same raster, to be read from a Dask task without starting others."""
        if self.lazy is None:
            return self
        read = partial(self.read, scheduler="synchronous")
        return replace(self, read=read, scheduler="synchronous")

    def place(self, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y at rows and columns that are counted from the raster's corner."""
        a, b, left, d, e, top = self.transform[:6]
        return left + a * columns + b * rows, top + d * columns + e * rows

    def position(self, x: np.ndarray, y: np.ndarray, *, wrap: bool = True) -> np.ndarray:
        """Rows and columns (2, n) of places in the raster's CRS, counted from its corner.

        With `wrap`, a longitude is taken as the raster counts it, such as 291 for -69.
        """
        a, b, left, d, e, top = self.transform[:6]
        with np.errstate(invalid="ignore"):
            if wrap and self._is_in_degrees:
                middle, _ = self.place(self.shape[0] / 2, self.shape[1] / 2)
                x = x - 360 * np.round((x - middle) / 360)
            east = x - left
            north = y - top
            position = np.array([a * north - d * east, e * east - b * north]) / (a * e - b * d)
            # Rounding must not blur a grid that matches, nor move a place across a pixel's edge.
            halves = np.round(2 * position) / 2
            return np.where(np.abs(position - halves) < _ON_CENTRE, halves, position)

    def covers(self, position: np.ndarray) -> np.ndarray:
        """Which positions (2, n) are on the raster."""
        rows, columns = (position >= 0) & (position <= np.array(self.shape)[:, None])
        return rows & columns

    def stored(self, rows: slice, columns: slice) -> np.ndarray:
        """A window's stored values. With an alpha or a mask band they are floats, NaN if hidden."""
        return self.hide(self.read(rows, columns), (rows, columns))

    def hide(self, stored: np.ndarray, window: Window) -> np.ndarray:
        """The values of a window, with NaN where an alpha or a mask band hides them."""
        if self.visible is None:
            return stored
        return np.where(self.visible(*window), stored.astype(self.sampled_dtype), np.nan)

    def sample(self, position: np.ndarray) -> tuple[np.ndarray, set[float]]:
        """Values (n,) at positions (2, n), and the undeclared codes that were met and left out.

        Whole numbers may be classes, so a place takes its pixel's. Other values are bilinear over
        those of the four nearest pixels that have data. A place in a pixel without data is NaN.
        """
        inside = np.flatnonzero(self.covers(position))
        pixel = np.minimum(position[:, inside].astype(np.intp), np.array(self.shape)[:, None] - 1)
        block = pixel[0] // _BLOCK * self.shape[1] + pixel[1] // _BLOCK
        order = np.argsort(block, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if order.size else []
        wrapped = np.array(
            [0, int(self.circles_the_globe)]
        )  # rows and columns to read past an edge

        result = np.full(position.shape[1], np.nan)
        codes: set[float] = set()
        for group in groups:  # A block at a time, however much finer the raster is.
            low = np.maximum(pixel[:, group].min(axis=1) - 1, -wrapped)
            high = np.minimum(pixel[:, group].max(axis=1) + 2, self.shape + wrapped)
            window, window_codes = self.decode(self._stored_around(*map(slice, low, high)))
            codes |= window_codes
            values = window[tuple(pixel[:, group] - low[:, None])]
            if not self.whole_numbers:
                interpolated = _bilinear(window, position[:, inside[group]] - low[:, None])
                values = np.where(np.isnan(values), np.nan, interpolated)
            result[inside[group]] = values
        return result.astype(self.sampled_dtype), codes

    def decode(self, stored: np.ndarray, dtype: type = float) -> tuple[np.ndarray, set[float]]:
        """Turn stored values into real ones, with NaN for no data.

        Also return the codes among them.
        """
        values = self.without_nodata(stored, np.result_type(stored.dtype, dtype))
        packed = self.as_packed(values)
        low = np.fmin.reduce(packed, axis=None, initial=np.inf)
        high = np.fmax.reduce(packed, axis=None, initial=-np.inf)
        codes_in_range = [code for code in self.codes if low - 1 <= code <= high + 1]
        codes: set[float] = set()
        if codes_in_range or max(-low, high) > _HUGE:
            is_code = is_sentinel(packed, codes_in_range)
            codes = set(np.unique(packed[is_code]).tolist())
            values[is_code] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(float, copy=False) * self.scale + self.offset
        if self.possible is not None:
            values[(values < self.possible[0]) | (values > self.possible[1])] = np.nan
        return values.astype(dtype, copy=False), codes

    def without_nodata(self, stored: np.ndarray, dtype: Any = float) -> np.ndarray:
        """The stored values as floats, with NaN for those that are declared to mean no data."""
        values = stored.astype(dtype)
        if stored.dtype.kind == "f":
            np.putmask(values, np.isinf(values), np.nan)
        for mark in {mark for mark in self.nodata if np.isfinite(mark)}:
            np.putmask(values, values == mark, np.nan)
        if any(abs(mark) > _HUGE for mark in self.nodata):  # Programs round -3.4e38 variously.
            values[np.abs(values) > _HUGE] = np.nan
        return values

    def as_packed(self, values: np.ndarray) -> np.ndarray:
        """Undo any scaling by xarray, as a code such as 32767 shows only in the file's values."""
        scale, offset = self.unpacked
        return values if (scale, offset) == (1, 0) else np.rint((values - offset) / scale)

    @property
    def _is_in_degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    def _hashed_fields(self) -> str:
        """Return the layout and decoding as text. Maps store its hash, so it must not change."""
        fields = {name: getattr(self, name) for name in _HASHED_FIELDS}
        fields |= {"crs": self.crs and self.crs.to_wkt(), "transform": self.transform[:6]}
        return repr(fields)

    def _stored_around(self, rows: slice, columns: slice) -> np.ndarray:
        """Read as `stored` does, but wrap round the globe by a column at either edge."""
        width = self.shape[1]
        parts = [slice(max(columns.start, 0), min(columns.stop, width))]
        if columns.start < 0:
            parts.insert(0, slice(width - 1, width))
        if columns.stop > width:
            parts.append(slice(0, 1))
        return np.hstack([self.stored(rows, part) for part in parts])


def stated_unit(tags: Mapping[Any, Any]) -> Any:
    """The unit among a raster's tags or attributes, under any of its usual keys, or None."""
    lowered = {str(key).lower(): value for key, value in tags.items()}
    units = (lowered[key] for key in _UNIT_TAGS if key in lowered)
    return next((unit for unit in units if str(unit).strip().lower() not in _NO_UNIT), None)


def stated_classes(tags: Mapping[Any, Any]) -> tuple[float, ...] | None:
    """Return the classes in the tag `flag_values`, or None if there is no such tag.

    A file holds them as text, such as "1 2 3", "[1, 2, 3]" or "{1,2,3}". If that cannot be read,
    the result is empty.
    """
    if (flags := tags.get("flag_values")) is None:
        return None
    if isinstance(flags, str):
        flags = flags.strip("[]{}()").replace(",", " ").split()
    try:
        return tuple(np.array(flags, float).ravel().tolist())
    except ValueError:
        return ()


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
