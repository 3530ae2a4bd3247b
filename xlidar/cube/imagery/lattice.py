"""Average the bands of imagery that share one lattice of pixels, over squares around places.

A lattice is a raster's grid of pixels, continued past its edges, so that tiles whose pixels line up
can be read as one. `Image.means` calls this for each of its lattices. Places that lie close
together form a block. The window under a block is read once, as a stack of 2-D planes, and
`squares.py` then takes every mean from the planes' summed-area tables. Each place has a square for
each of `MULTIPLES`, and the result has a column for each band or class.
"""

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

_BLOCK = 512  # pixels along each side of a block
_MOST_IN_TABLE = 6_000_000  # pixels times planes: 72 MB with their table
_WIDEST = 4_000  # the most pixels along the side of a square


class TiledBand(NamedTuple):
    """One band's tiles on a lattice. Where they overlap, the first with data counts."""

    layers: list[BandTile]
    boxes: np.ndarray  # (tile, 4): the first row and column of each, and then those past its last
    columns: list[int]  # of the result: one, or one for each class
    classes: tuple[int, ...] | None

    def tiles_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the indices of the tiles that reach into the window from `low` to `high`."""
        return np.flatnonzero(((self.boxes[:, :2] < high) & (self.boxes[:, 2:] > low)).all(axis=1))

    def read(self, low: np.ndarray, high: np.ndarray, reader: LayerReader) -> np.ndarray:
        """The values (row, column) from one corner to another, with NaN off the tiles."""
        values = np.full(high - low, np.nan, np.float32)
        for tiles_read, number in enumerate(self.tiles_within(low, high)):
            corner, end = self.boxes[number].reshape(2, 2)
            start, stop = np.maximum(low, corner), np.minimum(high, end)
            part = values[*map(slice, start - low, stop - low)]
            is_empty = np.isnan(part) if tiles_read else np.True_
            if is_empty.any():
                rows, columns = map(slice, (start - corner).tolist(), (stop - corner).tolist())
                np.copyto(part, reader.values(self.layers[number], (rows, columns)), where=is_empty)
        return values


class Squares(NamedTuple):
    """The squares around some places, in a lattice's pixels."""

    places: np.ndarray  # (n,): their indices among the caller's places
    position: np.ndarray  # (2, n): the fractional row and column of each centre
    half_sides: np.ndarray  # (2, n, square): half of the height, and of the width

    def take(self, chosen: np.ndarray) -> "Squares":
        position = self.position.take(chosen, axis=1)
        return Squares(self.places[chosen], position, self.half_sides.take(chosen, axis=1))

    def window(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first row and column that the squares touch, and those past the last."""
        reach = self.half_sides.max(axis=(1, 2))
        low = np.floor(self.position.min(axis=1) - reach)
        high = np.floor(self.position.max(axis=1) + reach) + 1
        return low.astype(np.int64), high.astype(np.int64)

    def by_block(self) -> Iterator["Squares"]:
        """Split the squares into blocks, whose places lie close together."""
        side = _BLOCK if 4 * self.half_sides.max() < _BLOCK else 2 * _BLOCK
        row, column = np.floor(self.position / side).astype(np.int64)
        for members in grouped(row, column):
            yield self.take(members)


@dataclass(frozen=True)
class PixelLattice:
    """Bands whose tiles all line up with the pixels of the raster `anchor`."""

    anchor: Raster
    transformer: pyproj.Transformer | None  # from the places' CRS to the anchor's, if they differ
    bands: Sequence[TiledBand]
    resolution: float  # metres along the side of the narrowest square

    @property
    def columns(self) -> list[int]:
        return [column for band in self.bands for column in band.columns]

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The rows and columns (2, n) of places."""
        if self.transformer is not None:
            x, y = move_points(self.transformer, np.column_stack([x, y])).T
        return self.anchor.position(x, y)

    def squares(self, x: np.ndarray, y: np.ndarray, *, anywhere: bool = False) -> Squares:
        """Return the squares around the places that lie on or near the tiles, or else `anywhere`.

        The wider squares are multiples of the resolution or of a pixel, whichever is larger.
        """
        position = self.position(x, y)
        is_near = np.isfinite(position).all(axis=0)
        if not anywhere:
            boxes = np.vstack([band.boxes for band in self.bands])
            low, high = boxes[:, :2].min(axis=0)[:, None], boxes[:, 2:].max(axis=0)[:, None]
            is_near &= ((position > low - _WIDEST) & (position < high + _WIDEST)).all(axis=0)
        places = np.flatnonzero(is_near)
        position = position.take(places, axis=1)
        pixel_sizes, size_index = pixel_metres(self.anchor, position)
        sides = np.maximum(pixel_sizes.max(axis=0), self.resolution)[:, None] * MULTIPLES
        sides[:, 0] = self.resolution
        half_sides = np.round(sides / pixel_sizes[..., None] / 2, 9)
        what = "The widest square would be {} of the imagery's pixels across"
        advice = "Check that ", Option("resolution"), " is in metres, or coarsen the imagery."
        check_limit(2 * half_sides.max(initial=0), _WIDEST, what, *advice)
        return Squares(places, position, half_sides.take(size_index, axis=1))

    def average(
        self, squares: Squares, reader: LayerReader, means: np.ndarray, covered: np.ndarray
    ) -> None:
        """Update `means` and `covered`, both (place, square, column), with this lattice's pixels.

        `covered` is the share of each square that its mean stands for so far.
        """
        for block in squares.by_block() if len(squares.places) else ():
            low, high = block.window()
            bands = [band for band in self.bands if band.tiles_within(low, high).size]
            for planes, outputs in _batches(bands, low, high, reader):
                table = summed_areas(planes)
                add_means(
                    table,
                    low,
                    block.position,
                    block.half_sides,
                    block.places,
                    outputs,
                    means,
                    covered,
                )
            reader.forget()


def grouped(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the places in each cell, from their cells' `rows` and `columns` (n,).

    The cells are in order, row by row.
    """
    cells = (rows - rows.min()) * (np.ptp(columns) + 1) + columns - columns.min()
    cell_index, distinct = pd.factorize(cells, sort=True)
    cell_index = cell_index.astype(
        np.min_scalar_type(len(distinct))
    )  # Small integers sort in one pass.
    return np.split(np.argsort(cell_index, kind="stable"), np.cumsum(np.bincount(cell_index))[:-1])


def _batches(
    bands: Sequence[TiledBand], low: np.ndarray, high: np.ndarray, reader: LayerReader
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a window's planes (plane, row, column) in batches that fit in memory, with `outputs`.

    A column needs a plane of values, and a plane that is 1 where those are known. Consecutive bands
    that are known at the same pixels share the latter. Each row of `outputs` gives `add_means` a
    column and its two planes.
    """
    most_planes = max(2, _MOST_IN_TABLE // int(np.prod(high - low)))
    room = min(most_planes, sum(len(band.columns) + 1 for band in bands))
    planes = np.empty((room, *(high - low)), np.float32)
    outputs: list[tuple[int, int, int]] = []
    count = known_plane = 0
    last_known = None
    for band in bands:
        values = band.read(low, high, reader)
        is_known = ~np.isnan(values)
        is_shared = last_known is not None and np.array_equal(is_known, last_known)
        last_known = is_known
        for class_index, column in enumerate(band.columns):
            if count + 2 - is_shared > room:
                yield planes[:count], np.array(outputs)
                outputs, count, is_shared = [], 0, False
            if not is_shared:
                planes[count] = is_known
                known_plane, count, is_shared = count, count + 1, True
            planes[count] = values if band.classes is None else values == band.classes[class_index]
            outputs.append((column, count, known_plane))
            count += 1
    if outputs:
        yield planes[:count], np.array(outputs)
