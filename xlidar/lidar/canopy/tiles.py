"""A canopy raster in the plane of the footprints: where its pixels lie, in metres."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyproj
from rasterio.transform import Affine

from xlidar.geo.crs import metres_per_unit
from xlidar.geo.rasters.band import Raster, Window
from xlidar.lidar.binning import Bounds, Footprints, bounds_of
from xlidar.lidar.reader_crs import transformer

LOWEST = -20.0  # metres; pits and noise in a canopy raster are shallower


@dataclass(frozen=True)
class CanopyTile:
    """A raster, and where it lies in metres in `frame`."""

    raster: Raster
    frame: pyproj.CRS | None
    bounds: Bounds
    suspects: tuple[float, ...] = ()  # stored values that are refused if a read meets many

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        """Without `suspects`, which change no value."""
        return self.raster.__dask_tokenize__(), self.frame and self.frame.to_wkt()

    @property
    def block_metres(self) -> float:
        """The width of a stored block, which for a file in strips is that of the whole."""
        return (self.bounds[2] - self.bounds[0]) * self.raster.block[1] / self.raster.shape[1]

    @property
    def pixel_metres(self) -> float:
        """The longer side of a pixel."""
        x, y = self.locate(*np.reshape(self.raster.shape, (2, 1)) / 2 + np.eye(2, 3, 1))
        return float(np.hypot(x[1:] - x[0], y[1:] - y[0]).max())

    def meets(self, bounds: Bounds) -> bool:
        west, south, east, north = self.bounds
        return west < bounds[2] and south < bounds[3] and east > bounds[0] and north > bounds[1]

    def locate(self, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """x and y of positions that are counted from the raster's corner."""
        x, y = self.raster.place(rows, columns)
        if (projection := transformer(self.raster.crs, self.frame)) is not None:
            x, y = map(np.array, projection.transform(x, y))
        unit = metres_per_unit(self.frame)
        return np.round(x * unit, 6), np.round(y * unit, 6)

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The reverse of `locate`: rows and columns (2, n)."""
        x, y = np.array([x, y]) / metres_per_unit(self.frame)
        if (projection := transformer(self.frame, self.raster.crs)) is not None:
            x, y = projection.transform(x, y)
        return self.raster.position(x, y)

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """x and y (n,) of a window's pixels, row by row."""
        return self.locate(*np.mgrid[window].reshape(2, -1) + 0.5)

    def crop(self, window: Window, bounds: Bounds) -> Window | None:
        """The part of a window whose pixel centres may be within `bounds`, if any."""
        low, high = np.maximum(bounds[:2], self.bounds[:2]), np.minimum(bounds[2:], self.bounds[2:])
        if (high - low <= 1e-5).any():
            return None
        position = self.position(*lattice(*low, *high))
        first = np.maximum(np.floor(position.min(axis=1)) - 1, [part.start for part in window])
        last = np.minimum(np.ceil(position.max(axis=1)) + 1, [part.stop for part in window])
        rows, columns = map(slice, first.astype(int).tolist(), last.astype(int).tolist())
        return (rows, columns) if (first < last).all() else None

    def runs_along(self, footprints: Footprints) -> bool:
        """Whether the footprints are cells whose rows and columns are parallel to the pixels'."""
        turned = self.raster.transform.b or self.raster.transform.d
        return bool(footprints.lattice) and not (turned or transformer(self.raster.crs, self.frame))

    def cuts_to_fit(self, footprints: Footprints) -> np.ndarray:
        """The parts to cut a pixel's side into, lest a footprint hold none: (n,), or (1,)."""
        pixel = self.pixel_metres
        widths = footprints.shapes.widths
        if footprints.are_alike:
            widths = (footprints.boxes[:, 2:] - footprints.boxes[:, :2]).min(keepdims=True)[0]
        fits = pixel * (1 if self.runs_along(footprints) else math.sqrt(2)) <= 1.001 * widths
        return np.where(fits, 1, np.ceil(4 * pixel / widths - 1e-3)).astype(int)

    def split(self, parts: int) -> Self:
        """The tile with each side of its pixels cut into so many parts."""
        if parts == 1:
            return self
        raster = self.raster
        a, b, left, d, e, top = raster.transform[:6]
        finer = replace(
            raster,
            shape=(raster.shape[0] * parts, raster.shape[1] * parts),
            transform=Affine(a / parts, b / parts, left, d / parts, e / parts, top),
            read=partial(_read_parts, raster.stored, parts),
            visible=None,
        )
        return replace(self, raster=finer)


def extent(raster: Raster) -> Bounds:
    """A raster's bounds in its own CRS."""
    return bounds_of(np.column_stack(raster.place(*lattice(0, 0, *raster.shape))))


def lattice(*bounds: float) -> np.ndarray:
    """Points (2, n) over a rectangle, enough to follow its edges into another projection."""
    return np.reshape(np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 9).T), (2, -1))


def _read_parts(read: Any, parts: int, rows: slice, columns: slice) -> np.ndarray:
    row, column = np.mgrid[rows] // parts, np.mgrid[columns] // parts
    stored = read(slice(row[0], row[-1] + 1), slice(column[0], column[-1] + 1))
    return stored[np.ix_(row - row[0], column - column[0])]
