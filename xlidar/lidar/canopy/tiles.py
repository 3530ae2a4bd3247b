"""Where the pixels of a canopy height raster lie, in the coordinates of the footprints.

`read_chm` wraps each raster in a `CanopyTile`. That converts between the raster's rows and columns
and x and y in metres in `frame`, the planar CRS in which the footprints (plots, or the cells of a
grid) are laid. It also crops windows, which are pairs of slices of rows and columns, and cuts up
pixels that are too coarse for a footprint.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyproj
from rasterio.transform import Affine

from xlidar.geo.crs import metres_per_unit
from xlidar.geo.rasters.band import Raster, Window
from xlidar.lidar.footprints import Bounds, Footprints, bounds_of
from xlidar.lidar.reader_crs import transformer

LOWEST_HEIGHT = -20.0  # metres; pits and noise in a canopy raster are shallower


@dataclass(frozen=True)
class CanopyTile:
    """A raster, and where it lies in metres in `frame`."""

    raster: Raster
    frame: pyproj.CRS | None
    bounds: Bounds
    # Stored values that may be undeclared codes for no data. A window with many is refused.
    suspects: tuple[float, ...] = ()

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        """Identify the tile to Dask, without `suspects`, which change no value."""
        return self.raster.__dask_tokenize__(), self.frame and self.frame.to_wkt()

    @property
    def block_metres(self) -> float:
        """The width of one of the file's stored blocks. For a file in strips, that is all of it."""
        return (self.bounds[2] - self.bounds[0]) * self.raster.block[1] / self.raster.shape[1]

    @property
    def pixel_metres(self) -> float:
        """The length of a pixel's longer side, at the middle of the raster."""
        middle = np.reshape(self.raster.shape, (2, 1)) / 2
        x, y = self.locate(*middle + np.eye(2, 3, 1))  # the middle, the next row, the next column
        return float(np.hypot(x[1:] - x[0], y[1:] - y[0]).max())

    def meets(self, bounds: Bounds) -> bool:
        west, south, east, north = self.bounds
        return west < bounds[2] and south < bounds[3] and east > bounds[0] and north > bounds[1]

    def locate(self, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """Convert rows and columns, counted from the raster's corner, to x and y."""
        x, y = self.raster.place(rows, columns)
        if (projection := transformer(self.raster.crs, self.frame)) is not None:
            x, y = map(np.array, projection.transform(x, y))
        unit = metres_per_unit(self.frame)
        return np.round(x * unit, 6), np.round(y * unit, 6)

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Convert x and y to fractional rows and columns (2, n). This reverses `locate`."""
        x, y = np.array([x, y]) / metres_per_unit(self.frame)
        if (projection := transformer(self.frame, self.raster.crs)) is not None:
            x, y = projection.transform(x, y)
        return self.raster.position(x, y)

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """x and y (n,) of a window's pixels, row by row."""
        return self.locate(*np.mgrid[window].reshape(2, -1) + 0.5)

    def crop(self, window: Window, bounds: Bounds) -> Window | None:
        """The part of a window whose pixel centres may be within `bounds`, if any."""
        low = np.maximum(bounds[:2], self.bounds[:2])
        high = np.minimum(bounds[2:], self.bounds[2:])
        if (high - low <= 1e-5).any():
            return None
        position = self.position(*points_over(*low, *high))
        first = np.maximum(np.floor(position.min(axis=1)) - 1, [part.start for part in window])
        last = np.minimum(np.ceil(position.max(axis=1)) + 1, [part.stop for part in window])
        rows, columns = map(slice, first.astype(int).tolist(), last.astype(int).tolist())
        return (rows, columns) if (first < last).all() else None

    def runs_along(self, footprints: Footprints) -> bool:
        """Whether the footprints are cells whose rows and columns are parallel to the pixels'."""
        is_rotated = self.raster.transform.b or self.raster.transform.d
        return bool(footprints.cell_layout) and not (
            is_rotated or transformer(self.raster.crs, self.frame)
        )

    def cuts_to_fit(self, footprints: Footprints) -> np.ndarray:
        """Into how many parts to cut a pixel's side, so that no footprint is without a pixel.

        The result is (footprint,), or (1,) if the footprints are all alike.
        """
        pixel = self.pixel_metres
        widths = footprints.shapes.widths
        if footprints.are_alike:
            widths = (footprints.boxes[:, 2:] - footprints.boxes[:, :2]).min(keepdims=True)[0]
        fits = pixel * (1 if self.runs_along(footprints) else math.sqrt(2)) <= 1.001 * widths
        return np.where(fits, 1, np.ceil(4 * pixel / widths - 1e-3)).astype(int)

    def split(self, parts: int) -> Self:
        """Return the tile with each pixel cut into `parts` by `parts` pixels of the same value."""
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
    return bounds_of(np.column_stack(raster.place(*points_over(0, 0, *raster.shape))))


def points_over(*bounds: float) -> np.ndarray:
    """Lay 9 by 9 points (2, 81) over a rectangle, enough to follow its edges into another CRS."""
    return np.reshape(np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 9).T), (2, -1))


def _read_parts(read: Any, parts: int, rows: slice, columns: slice) -> np.ndarray:
    """Read a window of a split tile, by repeating the coarse pixels that `read` gives."""
    row, column = np.mgrid[rows] // parts, np.mgrid[columns] // parts
    stored = read(slice(row[0], row[-1] + 1), slice(column[0], column[-1] + 1))
    return stored[np.ix_(row - row[0], column - column[0])]
