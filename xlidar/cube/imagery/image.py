"""All the bands and tiles of one source, and their means at any places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj
from dask.base import tokenize

from xlidar.cube.imagery.lattice import PixelLattice, Tiled
from xlidar.cube.imagery.layers import BandTile, LayerReader
from xlidar.cube.imagery.names import MULTIPLES, Label
from xlidar.cube.imagery.squares import WHOLE
from xlidar.geo.crs import transformer_if_needed
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.mosaic import is_on_lattice, position_in

LEAST_COVERED = 0.2  # of a square, for it to have a mean. One in an image's corner has a quarter

_ADVICE = "The second is that of the imagery. Correct one with .rio.write_crs."


@dataclass(frozen=True)
class Image:
    """Each band is averaged on its own pixels. Tiles on other pixels fill in the gaps."""

    columns: Sequence[Label]  # the bands, and the classes of any that holds them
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
        """`crs` is that of the places at which it will be averaged."""
        lattices = []
        for anchor, members in _by_lattice(layers):
            by_band: dict[Label, list[BandTile]] = {}
            for layer in members:
                by_band.setdefault(layer.label.key, []).append(layer)
            bands = [_tiled(anchor, tiles, columns) for tiles in by_band.values()]
            way = transformer_if_needed(crs, anchor.crs, _ADVICE)
            lattices.append(PixelLattice(anchor, way, bands, resolution))
        read = [[(each.token, each.codes) for each in layer.rasters] for layer in layers]
        bands_read = [str(layer.label) for layer in layers]
        token = tokenize(repr((read, bands_read, [*map(str, columns)], resolution, MULTIPLES)))
        return cls(columns, lattices, token)

    def __dask_tokenize__(self) -> str:
        return self.token

    @property
    def labels(self) -> list[str]:
        """Every column at the narrowest square, and then every one at each wider square."""
        return [str(each._replace(multiple=n)) for n in MULTIPLES for each in self.columns]

    def means(self, x: np.ndarray, y: np.ndarray, handed: Mapping | None = None) -> np.ndarray:
        """The means (place, label) around places (place,). `handed` is as for a `LayerReader`."""
        shape = len(x), len(MULTIPLES), len(self.columns)
        means = np.zeros(shape, np.float32)
        covered = np.zeros(shape, np.float32)
        reader = LayerReader(handed or {})
        begun: set[int] = set()
        with keeping_files_open():
            for lattice in self.lattices:
                wanting = np.arange(len(x))
                if begun.issuperset(lattice.columns):
                    is_whole = (covered > WHOLE)[..., lattice.columns].all(axis=(1, 2))
                    wanting = wanting[~is_whole]
                squares = lattice.squares(x[wanting], y[wanting])
                squares = squares._replace(places=wanting[squares.places])
                lattice.average(squares, reader, means, covered)
                begun.update(lattice.columns)
        np.putmask(means, covered < LEAST_COVERED, np.nan)
        return means.reshape(len(x), len(MULTIPLES) * len(self.columns))

    def windows(self, x: np.ndarray, y: np.ndarray) -> dict[str, Window]:
        """By its token, the part of each raster that is read for these places and any between."""
        windows: dict[str, Window] = {}
        for lattice in self.lattices:
            squares = lattice.squares(x, y, anywhere=True)
            if not len(squares.places):
                continue
            low, high = squares.window()
            margin = 1 + int(0.02 * (high - low).max()) * (lattice.way is not None)  # for bends
            low, high = low - margin, high + margin
            found: dict[tuple, Window] = {}
            for band in lattice.bands:
                for number in band.meeting(low, high):
                    for raster in band.layers[number].rasters:
                        if (key := (raster.transform, raster.shape)) not in found:
                            found[key] = _window_in(raster, lattice.anchor, low, high)
                        windows[raster.token] = _around(found[key], windows.get(raster.token))
        return windows


def _by_lattice(layers: Sequence[BandTile]) -> list[tuple[Raster, list[BandTile]]]:
    """The layers in groups that share their pixels, each with its first raster."""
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


def _tiled(anchor: Raster, tiles: list[BandTile], columns: Sequence[Label]) -> Tiled:
    corners = np.array([position_in(anchor, each.raster, 0, 0)[:, 0] for each in tiles]).round()
    boxes = np.hstack([corners, corners + [each.raster.shape for each in tiles]]).astype(np.int64)
    key = tiles[0].label.key
    own = [at for at, each in enumerate(columns) if each.key._replace(category=None) == key]
    classes = tuple(each for at in own if (each := columns[at].category) is not None)
    return Tiled(tiles, boxes, own, classes or None)


def _window_in(raster: Raster, anchor: Raster, low: np.ndarray, high: np.ndarray) -> Window:
    """The part of a raster that lies under a window of another in the same CRS."""
    corners = position_in(raster, anchor, *np.meshgrid(*zip(low, high, strict=True)))
    start = np.clip(np.floor(corners.min(axis=1)), 0, raster.shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=1)), 0, raster.shape).astype(int)
    return slice(start[0], stop[0]), slice(start[1], stop[1])


def _around(window: Window, other: Window | None) -> Window:
    """The smallest window that holds both."""
    rows, columns = (
        slice(min(one.start, two.start), max(one.stop, two.stop))
        for one, two in zip(window, other or window, strict=True)
    )
    return rows, columns
