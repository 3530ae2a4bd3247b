"""An `Image`: all the bands and tiles of one date's imagery, and their means around any places.

A layer (`BandTile`) is one band of one tile of imagery, at one date. Layers whose pixels line up
form a lattice, and are averaged together without resampling (`lattice.py`). An image has several
lattices if its bands differ in resolution, or its tiles in CRS. Each place gets a mean over squares
of a few sizes, which are `MULTIPLES` of the resolution. A token is a hash that identifies a raster
or an image, for Dask and in a saved fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj
from dask.base import tokenize

from xlidar.cube.imagery.lattice import PixelLattice, TiledBand
from xlidar.cube.imagery.layers import BandTile, LayerReader
from xlidar.cube.imagery.names import MULTIPLES, Label
from xlidar.cube.imagery.squares import WHOLE
from xlidar.geo.crs import transformer_if_needed
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.mosaic import is_on_lattice, position_in

# The share of a square that must have data for it to get a mean. A square centred on an image's
# corner has a quarter.
LEAST_COVERED = 0.2

_ADVICE = "The second is that of the imagery. Correct one with .rio.write_crs."


@dataclass(frozen=True)
class Image:
    """Averages each band on its own pixels.

    A tile on another lattice fills the gaps that are left.
    """

    # What is averaged: each band, or each class of a band of classes.
    columns: Sequence[Label]
    lattices: Sequence[PixelLattice]
    token: str

    @classmethod
    def of(
        cls,
        layers: Sequence[BandTile],
        columns: Sequence[Label],
        crs: pyproj.CRS | None,
        resolution: float,
    ) -> Self:
        """Group the layers by lattice.

        `crs` is that of the places, and `resolution` is in metres.
        """
        lattices = []
        for anchor, members in _by_lattice(layers):
            by_band: dict[Label, list[BandTile]] = {}
            for layer in members:
                by_band.setdefault(layer.label.key, []).append(layer)
            bands = [_tiled(anchor, tiles, columns) for tiles in by_band.values()]
            transformer = transformer_if_needed(crs, anchor.crs, _ADVICE)
            lattices.append(PixelLattice(anchor, transformer, bands, resolution))
        rasters_read = [[(each.token, each.codes) for each in layer.rasters] for layer in layers]
        bands_read = [str(layer.label) for layer in layers]
        token = tokenize(
            repr((rasters_read, bands_read, [*map(str, columns)], resolution, MULTIPLES))
        )
        return cls(columns, lattices, token)

    def __dask_tokenize__(self) -> str:
        return self.token

    @property
    def labels(self) -> list[str]:
        """The means' names: every column at the narrowest square, and then at each wider one."""
        return [str(each._replace(multiple=n)) for n in MULTIPLES for each in self.columns]

    def means(
        self, x: np.ndarray, y: np.ndarray, tile_readers: Mapping | None = None
    ) -> np.ndarray:
        """Return the means (place, label) around places (place,).

        `tile_readers` is as for a `LayerReader`.
        """
        shape = len(x), len(MULTIPLES), len(self.columns)
        means = np.zeros(shape, np.float32)
        covered = np.zeros(shape, np.float32)  # the share of each square that has data so far
        reader = LayerReader(tile_readers or {})
        started_columns: set[int] = set()
        with keeping_files_open():
            for lattice in self.lattices:
                unfinished = np.arange(len(x))
                if started_columns.issuperset(lattice.columns):
                    is_whole = (covered > WHOLE)[..., lattice.columns].all(axis=(1, 2))
                    unfinished = unfinished[~is_whole]
                squares = lattice.squares(x[unfinished], y[unfinished])
                squares = squares._replace(places=unfinished[squares.places])
                lattice.average(squares, reader, means, covered)
                started_columns.update(lattice.columns)
        np.putmask(means, covered < LEAST_COVERED, np.nan)
        return means.reshape(len(x), len(MULTIPLES) * len(self.columns))

    def windows(self, x: np.ndarray, y: np.ndarray) -> dict[str, Window]:
        """Return, by token, each raster's window that these places and any between them need."""
        windows: dict[str, Window] = {}
        for lattice in self.lattices:
            squares = lattice.squares(x, y, anywhere=True)
            if not len(squares.places):
                continue
            low, high = squares.window()
            # A reprojection bends the edges between the places, so it needs a wider margin.
            margin = 1 + int(0.02 * (high - low).max()) * (lattice.transformer is not None)
            low, high = low - margin, high + margin
            by_pixel_grid: dict[tuple, Window] = {}
            for band in lattice.bands:
                for number in band.tiles_within(low, high):
                    for raster in band.layers[number].rasters:
                        if (key := (raster.transform, raster.shape)) not in by_pixel_grid:
                            by_pixel_grid[key] = _window_in(raster, lattice.anchor, low, high)
                        windows[raster.token] = _enclosing(
                            by_pixel_grid[key], windows.get(raster.token)
                        )
        return windows


def _by_lattice(layers: Sequence[BandTile]) -> list[tuple[Raster, list[BandTile]]]:
    """Group the layers whose pixels line up. Each group comes with its first raster, or anchor."""
    groups: list[tuple[Raster, list[BandTile]]] = []
    seen: dict[tuple, list[BandTile]] = {}
    for layer in layers:
        raster = layer.raster
        key = raster.transform, raster.crs and raster.crs.srs
        if key not in seen:
            alike = (members for anchor, members in groups if is_on_lattice(anchor, raster))
            seen[key] = next(alike, [])
            if not seen[key]:
                groups.append((raster, seen[key]))
        seen[key].append(layer)
    return groups


def _tiled(anchor: Raster, tiles: list[BandTile], columns: Sequence[Label]) -> TiledBand:
    """Lay one band's tiles out on the pixels of `anchor`, and find the columns that it fills."""
    corners = np.array([position_in(anchor, each.raster, 0, 0)[:, 0] for each in tiles]).round()
    boxes = np.hstack([corners, corners + [each.raster.shape for each in tiles]]).astype(np.int64)
    key = tiles[0].label.key
    band_columns = [
        index for index, each in enumerate(columns) if each.key._replace(category=None) == key
    ]
    classes = tuple(each for index in band_columns if (each := columns[index].category) is not None)
    return TiledBand(tiles, boxes, band_columns, classes or None)


def _window_in(raster: Raster, anchor: Raster, low: np.ndarray, high: np.ndarray) -> Window:
    """The part of a raster that lies under a window of another in the same CRS."""
    corners = position_in(raster, anchor, *np.meshgrid(*zip(low, high, strict=True)))
    start = np.clip(np.floor(corners.min(axis=1)), 0, raster.shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=1)), 0, raster.shape).astype(int)
    return slice(start[0], stop[0]), slice(start[1], stop[1])


def _enclosing(window: Window, other: Window | None) -> Window:
    """The smallest window that holds both."""
    rows, columns = (
        slice(min(one.start, two.start), max(one.stop, two.stop))
        for one, two in zip(window, other or window, strict=True)
    )
    return rows, columns
