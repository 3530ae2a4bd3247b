"""The tiles and bands that share one lattice of pixels, which are averaged together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj

from xlidar.cube.imagery.layers import BandTile, LayerReader
from xlidar.cube.imagery.names import MULTIPLES
from xlidar.cube.imagery.squares import add_means, summed_areas
from xlidar.errors import Option
from xlidar.geo.crs import move_points
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.pixel_size import pixel_metres
from xlidar.limits import check_limit

_BLOCK = 512  # pixels along the part of a lattice whose places are averaged at once
_MOST_IN_TABLE = 6_000_000  # pixels times planes: 72 MB with their table
_WIDEST = 4_000  # pixels along a square


class Tiled(NamedTuple):
    """One band's tiles on a lattice. Where they overlap, the first with data counts."""

    layers: list[BandTile]
    boxes: np.ndarray  # (tile, 4): the first row and column of each, and then those past its last
    columns: list[int]  # of the result: one, or one for each class
    classes: tuple[int, ...] | None

    def meeting(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The numbers of the tiles that reach into a window."""
        return np.flatnonzero(((self.boxes[:, :2] < high) & (self.boxes[:, 2:] > low)).all(axis=1))

    def read(self, low: np.ndarray, high: np.ndarray, reader: LayerReader) -> np.ndarray:
        """The values (row, column) from one corner to another, with NaN off the tiles."""
        values = np.full(high - low, np.nan, np.float32)
        for turn, number in enumerate(self.meeting(low, high)):
            corner, end = self.boxes[number].reshape(2, 2)
            start, stop = np.maximum(low, corner), np.minimum(high, end)
            part = values[*map(slice, start - low, stop - low)]
            is_empty = np.isnan(part) if turn else np.True_
            if is_empty.any():
                rows, columns = map(slice, (start - corner).tolist(), (stop - corner).tolist())
                np.copyto(part, reader.values(self.layers[number], (rows, columns)), where=is_empty)
        return values


class Squares(NamedTuple):
    """The squares around some places, in a lattice's pixels."""

    places: np.ndarray  # (n,): which of the caller's they are
    position: np.ndarray  # (2, n)
    halves: np.ndarray  # (2, n, square): half of the height, and of the width

    def take(self, chosen: np.ndarray) -> "Squares":
        position = self.position.take(chosen, axis=1)
        return Squares(self.places[chosen], position, self.halves.take(chosen, axis=1))

    def window(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row and column that they touch, and those past the last."""
        reach = self.halves.max(axis=(1, 2))
        low = np.floor(self.position.min(axis=1) - reach)
        high = np.floor(self.position.max(axis=1) + reach) + 1
        return low.astype(np.int64), high.astype(np.int64)

    def by_block(self) -> Iterator["Squares"]:
        """In groups that lie close together."""
        side = _BLOCK if 4 * self.halves.max() < _BLOCK else 2 * _BLOCK
        row, column = np.floor(self.position / side).astype(np.int64)
        for members in grouped(row, column):
            yield self.take(members)


@dataclass(frozen=True)
class PixelLattice:
    """Bands whose tiles all lie on the pixels of `anchor`, or would if that went on."""

    anchor: Raster
    way: pyproj.Transformer | None  # from the places' CRS
    bands: Sequence[Tiled]
    resolution: float

    @property
    def columns(self) -> list[int]:
        return [column for band in self.bands for column in band.columns]

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The rows and columns (2, n) of places."""
        if self.way is not None:
            x, y = move_points(self.way, np.column_stack([x, y])).T
        return self.anchor.position(x, y)

    def squares(self, x: np.ndarray, y: np.ndarray, *, anywhere: bool = False) -> Squares:
        """Those of the places that lie on the tiles or beside them, or else `anywhere`."""
        position = self.position(x, y)
        is_near = np.isfinite(position).all(axis=0)
        if not anywhere:
            boxes = np.vstack([band.boxes for band in self.bands])
            low, high = boxes[:, :2].min(axis=0)[:, None], boxes[:, 2:].max(axis=0)[:, None]
            is_near &= ((position > low - _WIDEST) & (position < high + _WIDEST)).all(axis=0)
        places = np.flatnonzero(is_near)
        position = position.take(places, axis=1)
        sizes, which = pixel_metres(self.anchor, position)
        sides = np.maximum(sizes.max(axis=0), self.resolution)[:, None] * MULTIPLES
        sides[:, 0] = self.resolution
        halves = np.round(sides / sizes[..., None] / 2, 9)
        what = "The widest square would be {} of the imagery's pixels across"
        advice = "Check that ", Option("resolution"), " is in metres, or coarsen the imagery."
        check_limit(2 * halves.max(initial=0), _WIDEST, what, *advice)
        return Squares(places, position, halves.take(which, axis=1))

    def average(
        self, squares: Squares, reader: LayerReader, means: np.ndarray, covered: np.ndarray
    ) -> None:
        """Add this lattice's part to the `means` and `covered` of `squares.add_means`."""
        for block in squares.by_block() if len(squares.places) else ():
            low, high = block.window()
            bands = [band for band in self.bands if band.meeting(low, high).size]
            for planes, outputs in _batches(bands, low, high, reader):
                table = summed_areas(planes)
                where = block.position, block.halves, block.places
                add_means(table, low, *where, outputs, means, covered)
            reader.forget()


def grouped(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """The members of each cell, row by row, from the places' rows and columns (n,) of cells."""
    cells = (rows - rows.min()) * (np.ptp(columns) + 1) + columns - columns.min()
    which, distinct = pd.factorize(cells, sort=True)
    which = which.astype(np.min_scalar_type(len(distinct)))  # Small integers sort in one pass.
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])


def _batches(
    bands: Sequence[Tiled], low: np.ndarray, high: np.ndarray, reader: LayerReader
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A window's planes (plane, row, column), as many at a time as memory allows; and their
    `outputs` for `add_means`. Bands that are known at the same pixels share a plane for that."""
    most = max(2, _MOST_IN_TABLE // int(np.prod(high - low)))
    room = min(most, sum(len(band.columns) + 1 for band in bands))
    planes = np.empty((room, *(high - low)), np.float32)
    outputs: list[tuple[int, int, int]] = []
    count = known_at = 0
    last_known = None
    for band in bands:
        values = band.read(low, high, reader)
        is_known = ~np.isnan(values)
        is_shared = last_known is not None and np.array_equal(is_known, last_known)
        last_known = is_known
        for at, column in enumerate(band.columns):
            if count + 2 - is_shared > room:
                yield planes[:count], np.array(outputs)
                outputs, count, is_shared = [], 0, False
            if not is_shared:
                planes[count] = is_known
                known_at, count, is_shared = count, count + 1, True
            planes[count] = values if band.classes is None else values == band.classes[at]
            outputs.append((column, count, known_at))
            count += 1
    if outputs:
        yield planes[:count], np.array(outputs)
