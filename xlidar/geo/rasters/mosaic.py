"""Join a set of tiles into one raster. Where tiles overlap, the first that has data counts.

Nothing is copied beforehand: the mosaic reads the tiles under each window that is asked for. Its
pixels, the frame, extend those of the finest tile over all the others. A tile is "on the lattice"
if its pixels coincide with the frame's. Any other, as in another CRS, is resampled. A position is a
fractional row and column, counted from a raster's corner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyproj
from rasterio.transform import Affine

from xlidar.geo.crs import transformer_if_needed
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.codes import left_out
from xlidar.workers import warn_from_task

_ON_LATTICE = 1e-3  # of a pixel, by which pixels that coincide may be apart
# The first tile whose pixels' area is within this factor of the least gives the frame.
_AS_FINE = 1.5
_NEARLY_ALL = 0.8  # of a raster's area
_ALONG_A_SIDE = np.linspace(0, 1, 9)  # enough points to follow a tile's edge into another CRS


def position_in(target: Raster, source: Raster, rows: Any, columns: Any) -> np.ndarray:
    """Convert rows and columns of `source` to positions (2, n) in `target`."""
    x, y = source.place(np.ravel(rows), np.ravel(columns))
    if (
        source.crs is target.crs
        or (transformer := transformer_between(source.crs, target.crs)) is None
    ):
        return target.position(x, y, wrap=False)
    return target.position(*map(np.asarray, transformer.transform(x, y)))


def transformer_between(
    source: pyproj.CRS | None, target: pyproj.CRS | None
) -> pyproj.Transformer | None:
    """Return the transformer between two rasters' systems, or None if none is needed."""
    return transformer_if_needed(source, target, "Check the CRS of each raster.")


def box_in(target: Raster, source: Raster) -> np.ndarray:
    """Return the bounds (4,) of `source` in `target`: the least row and column, then the most."""
    rows, columns = np.meshgrid(*(size * _ALONG_A_SIDE for size in source.shape))
    position = position_in(target, source, rows, columns)
    return np.concatenate([position.min(axis=1), position.max(axis=1)])


def is_same_ground(first: Raster, second: Raster) -> bool:
    """Whether each of two rasters covers nearly all of the other."""
    low, high = box_in(first, second).reshape(2, 2)
    shared = np.clip(high, 0, first.shape) - np.clip(low, 0, first.shape)
    return bool(shared.prod() > _NEARLY_ALL * max(np.prod(first.shape), (high - low).prod()))


@dataclass(frozen=True)
class MosaicLayout:
    """The pixels of a mosaic, and where each tile lies among them."""

    frame: Raster  # only its shape, transform, CRS and name matter
    boxes: np.ndarray  # (tile, 4), as from `box_in`

    @classmethod
    def of(cls, tiles: Sequence[Raster]) -> Self:
        boxes = np.array([box_in(tiles[0], tile) for tile in tiles])
        pixel_areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) / [np.prod(t.shape) for t in tiles]
        finest = tiles[int(np.argmax(pixel_areas < _AS_FINE * np.nanmin(pixel_areas)))]
        if finest is not tiles[0]:
            boxes = np.array([box_in(finest, tile) for tile in tiles])
        finite_boxes = boxes[np.isfinite(boxes).all(axis=1)]
        corner = np.floor(finite_boxes[:, :2].min(axis=0) + _ON_LATTICE)
        far_corner = np.ceil(finite_boxes[:, 2:].max(axis=0) - _ON_LATTICE)
        height, width = (far_corner - corner).astype(int).tolist()
        a, b, _, d, e, _ = finest.transform[:6]
        left, top = finest.place(*corner.tolist())
        frame = replace(finest, shape=(height, width), transform=Affine(a, b, left, d, e, top))
        return cls(frame, boxes - np.tile(corner, 2))


def mosaic(frame: Raster, tiles: Sequence[Raster]) -> Raster:
    """Return one raster of the tiles' values, scaled and with NaN for no data, on the `frame`.

    Tiles on its lattice are copied. The others are first joined with those that share their own
    lattice, so that interpolation leaves no seams, and are then sampled.
    """
    parts: list[_Part] = []
    off_lattice: list[Raster] = []
    for tile in tiles:
        box = box_in(frame, tile)
        if is_on_lattice(frame, tile):
            parts.append(_Part(tile, box.round(), is_copied=True))
        else:
            off_lattice.append(tile)
    while off_lattice:
        is_alike = [is_on_lattice(off_lattice[0], tile) for tile in off_lattice]
        group = [tile for tile, alike in zip(off_lattice, is_alike, strict=True) if alike]
        off_lattice = [tile for tile, alike in zip(off_lattice, is_alike, strict=True) if not alike]
        joined = mosaic(MosaicLayout.of(group).frame, group) if len(group) > 1 else group[0]
        parts += [_Part(joined, box_in(frame, tile), tile.name, is_copied=False) for tile in group]
    order = {tile.name: number for number, tile in enumerate(tiles)}
    parts.sort(key=lambda part: order[part.name or part.raster.name])
    dtype = np.result_type(*{tile.sampled_dtype for tile in tiles})
    boxes = np.array([part.box for part in parts])
    return Raster(
        frame.name,
        frame.shape,
        frame.transform,
        frame.crs,
        dtype,
        _Reader(frame, parts, boxes),
        whole_numbers=all(tile.whole_numbers for tile in tiles),
    )


@dataclass(frozen=True)
class _Part:
    """What fills one tile's box of a mosaic."""

    raster: Raster
    box: np.ndarray
    name: str = ""  # the tile's, if `raster` joins several
    is_copied: bool = True  # or else it is sampled at the centres of the mosaic's pixels


@dataclass(frozen=True)
class _Reader:
    """A mosaic's `Raster.read`, which fills a window from its parts in turn."""

    frame: Raster
    parts: list[_Part]
    boxes: np.ndarray

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        start = np.array([rows.start, columns.start])
        stop = np.array([rows.stop, columns.stop])
        window = np.full(stop - start, np.nan)
        meets = ((self.boxes[:, :2] < stop) & (self.boxes[:, 2:] > start)).all(axis=1)
        for part in (self.parts[number] for number in np.flatnonzero(meets)):
            low = np.maximum(start, np.floor(part.box[:2])).astype(int)
            high = np.minimum(stop, np.ceil(part.box[2:])).astype(int)
            filled = window[*map(slice, low - start, high - start)]
            if (is_empty := np.isnan(filled)).any():
                values, codes = self._values(part, low, high)
                filled[is_empty] = values[is_empty]
                if codes:
                    warn_from_task(left_out(self.frame.name, codes), part.raster.name)
        return window

    def _values(self, part: _Part, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, set]:
        """Return a part's values between two corners, and any undeclared codes for no data."""
        raster = part.raster
        if part.is_copied:
            corner = part.box[:2].astype(int)
            return raster.decode(raster.stored(*map(slice, low - corner, high - corner)))
        centres = np.mgrid[*map(slice, low, high)] + 0.5
        values, codes = raster.sample(position_in(raster, self.frame, *centres))
        return values.reshape(high - low), codes


def is_on_lattice(frame: Raster, tile: Raster) -> bool:
    """Whether a tile's pixels coincide with those of `frame`, extended as far as need be."""
    corners = np.array([[0, tile.shape[0], 0], [0, 0, tile.shape[1]]])
    shift = position_in(frame, tile, *corners) - corners
    with np.errstate(invalid="ignore"):
        return bool((np.abs(shift - shift[:, :1].round()) < _ON_LATTICE).all())
