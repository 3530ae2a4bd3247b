"""Check whether the pixels without data in a canopy raster were not flown, or are bare ground.

Such pixels are called voids here. If ground is wrongly left out, an open stand looks closed, and a
clearing gets the biomass of the forest around it. So voids that look like ground are refused, until
the option `nodata` says what they are. The reverse fault is a collar, the unflown border around a
flight, that is filled with zeros and not declared as no data. It would count as bare ground.

`read_chm` makes both checks before it reads any profiles. The tiles (one for each raster) go in,
with some sampled windows of each, the sites or the grid `at`, and their footprints. The checks
return nothing, and raise an error only if the pixels in doubt lie under a footprint.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree

from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import metres_per_unit
from xlidar.geo.georeference import is_grid, pixel_transform
from xlidar.geo.grid import unmasked
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.samples import RasterSample, pooled
from xlidar.lidar.canopy.tiles import CanopyTile
from xlidar.lidar.footprints import Footprints

_GROUND = 0.3  # metres; lower pixels are ground
_GROUND_SHARE = 0.005  # of the pixels, at least, in a raster that records the ground
_WIDE = 15.0  # metres across a void that is too wide for a gap between crowns
_WIDE_PIXELS = 3  # pixels across such a void, at least
_SPECKLED = 0.05  # the narrow voids' area over the canopy's, from which they may be ground
_FEWEST_GAPS = 10  # enclosed patches, on which a finding rests
_ENCLOSED_SHARE = 0.002  # of the pixels; fewer zeros change no result
_IN_ONE_PIECE = 0.95  # the share of a flight's pixels that are joined, within a collar
_SCATTERED = 0.05  # the correlation between neighbours, below which voids fall at random
_FINE = 2.0  # metres along a pixel that is smaller than a gap between crowns
_MOST_PROBES = 5_000  # about how many voids are looked up in the other tiles


def zero_is_nodata(raster: Raster) -> bool:
    """Whether a height of zero is among the values that mean no data."""
    is_declared = any(value * raster.scale + raster.offset == 0 for value in raster.nodata)
    return is_declared or _zero_is_masked(raster)


def zeros(raster: Raster, stored: np.ndarray) -> np.ndarray:
    """Which pixels of a window have a height of zero, or had before xarray masked them."""
    is_zero = stored * float(raster.scale) + raster.offset == 0
    return is_zero | np.isnan(stored) if _zero_is_masked(raster) else is_zero


def check_voids(
    tiles: Sequence[CanopyTile],
    samples: Sequence[RasterSample],
    at: xr.Dataset,
    footprints: Footprints,
) -> None:
    """Refuse voids that may be ground, if they lie under the footprints of `at`."""
    has_collar = None
    for tile, sample in zip(tiles, samples, strict=True):
        raster = tile.raster
        if zero_is_nodata(raster):
            finding = "has 0 as its nodata, which is also the height of bare ground"
            voids = [zeros(raster, window) for window in sample.stored]
            if has_collar is None:
                has_collar = _has_collar(tiles, np.isnan)
            if has_collar:
                voids = _enclosed(voids)
            if _is_under_footprints(tile, sample.windows, voids, tiles, at, footprints):
                raise _refusal(raster, finding)
            continue
        voids = _gaps_between_crowns(tile, sample.values(raster))
        if _is_under_footprints(tile, sample.windows, voids, tiles, at, footprints):
            finding = (
                "has nodata in gaps among its crowns, and no pixels at the height of the ground"
            )
            raise _refusal(raster, finding)


def check_collar_of_zeros(
    tiles: Sequence[CanopyTile],
    samples: Sequence[RasterSample],
    at: xr.Dataset,
    footprints: Footprints,
    missing: Option,
) -> None:
    """Refuse zeros that lie around the canopy and never within it, if they are under footprints."""
    if not _has_collar(tiles, lambda heights: heights == 0):
        return
    heights = [sample.values(tile.raster) for tile, sample in zip(tiles, samples, strict=True)]
    windows = [window for of_tile in heights for window in of_tile]
    flown = [np.nan_to_num(window) != 0 for window in windows]
    if _enclosed([window == 0 for window in windows]) or not _is_in_one_piece(flown):
        return
    for tile, sample, tile_windows in zip(tiles, samples, heights, strict=True):
        is_zero = [window == 0 for window in tile_windows]
        if _is_under_footprints(tile, sample.windows, is_zero, [tile], at, footprints):
            doubt(
                "raster-codes",
                f"{tile.raster.name} has zeros around its canopy and none within it, like a collar "
                "that was not flown. They would count as bare ground. If they mean no data, pass ",
                missing._replace(value=[*missing.value, 0]),
                ".",
            )


def _is_in_one_piece(marked: Sequence[np.ndarray]) -> bool:
    """Whether some pixels are marked, and nearly all of those in each window are joined."""
    patch_sizes = [np.bincount(ndimage.label(each)[0].ravel())[1:] for each in marked]
    return sum(each.max(initial=0) for each in patch_sizes) > _IN_ONE_PIECE * sum(
        map(np.sum, patch_sizes)
    )


def _refusal(raster: Raster, finding: str) -> InputError:
    return InputError(
        Message(
            f"{raster.name} {finding}. If its pixels without data are bare ground, pass ",
            Option("nodata", "ground", of="lidar"),
            ". If they were not measured, pass ",
            Option("nodata", "unflown", of="lidar"),
            ".",
        )
    )


def _zero_is_masked(raster: Raster) -> bool:
    """Whether xarray has already turned heights of zero into NaN, as the file's nodata."""
    return 0 in raster.masked and raster.offset == raster.unpacked[1] == 0


def _has_collar(tiles: Sequence[CanopyTile], is_fill: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether the pixels at two opposite corners of the tiles pass `is_fill`, as in a collar."""
    corners: list[Any] = []  # of every tile: x, y, the tile's number, the row and the column
    for number, tile in enumerate(tiles):
        height, width = tile.raster.shape
        rows, columns = np.array([[0, 0, height - 1, height - 1], [0, width - 1, 0, width - 1]])
        corners.append([*tile.locate(rows + 0.5, columns + 0.5), [number] * 4, rows, columns])
    x, y, *pixels = np.hstack(corners)

    def is_void(corner: np.intp) -> bool:
        number, row, column = (int(each[corner]) for each in pixels)
        raster = tiles[number].raster
        return bool(is_fill(raster.sample(np.array([[row], [column]]) + 0.5)[0]).all())

    diagonals = x + y, x - y
    return any(is_void(np.argmin(along)) and is_void(np.argmax(along)) for along in diagonals)


def _enclosed(voids: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Mark, in each window, the voids with data all around. Return [] if they are too few."""
    enclosed = [void & ndimage.binary_fill_holes(~void, np.ones((3, 3))) for void in voids]
    with_data = sum(np.count_nonzero(~void) for void in voids)
    return enclosed if sum(map(np.count_nonzero, enclosed)) > _ENCLOSED_SHARE * with_data else []


def _gaps_between_crowns(tile: CanopyTile, heights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Mark the narrow voids of each window, if they are many and no pixel shows the ground.

    Otherwise return an empty list.
    """
    known = pooled(heights)
    if not known.size or (known < _GROUND).mean() >= _GROUND_SHARE:
        return []
    voids = [np.isnan(window) for window in heights]
    with_data = sum(np.count_nonzero(~void) for void in voids)
    if sum(map(np.count_nonzero, voids)) < _SPECKLED * with_data:
        return []
    side = max(_WIDE_PIXELS, round(_WIDE / tile.pixel_metres))
    narrow = [void & ~ndimage.grey_opening(void, side, mode="constant", cval=1) for void in voids]
    if tile.pixel_metres <= _FINE and _fall_at_random(narrow, voids):
        return []
    # Narrow strips are not speckle. They run from edge to edge, so they enclose nothing.
    islands = sum(_count_enclosed(each) for void in voids for each in (void, ~void))
    is_speckled = sum(map(np.count_nonzero, narrow)) >= _SPECKLED * with_data
    return narrow if is_speckled and islands >= _FEWEST_GAPS else []


def _fall_at_random(narrow: Sequence[np.ndarray], voids: Sequence[np.ndarray]) -> bool:
    """Whether the narrow voids fall at random, as a sparse point cloud leaves them.

    Real gaps are patches, so in them a void is correlated with the pixel beside it.
    """
    marks = [np.where(void & ~gap, np.nan, gap) for gap, void in zip(narrow, voids, strict=True)]
    share = pooled(marks).mean()
    side_by_side = pooled([window[:, 1:] * window[:, :-1] for window in marks])
    if not side_by_side.size or share > 0.5:
        return False
    return bool(side_by_side.mean() - share**2 < _SCATTERED * share * (1 - share))


def _count_enclosed(marked: np.ndarray) -> int:
    """Count the patches of marked pixels that do not reach the window's edge."""
    return int(ndimage.label(np.pad(marked, 1, constant_values=True))[1]) - 1


def _is_under_footprints(
    tile: CanopyTile,
    windows: Sequence[Window],
    voids: Sequence[np.ndarray],
    tiles: Sequence[CanopyTile],
    at: xr.Dataset,
    footprints: Footprints,
) -> bool:
    """Whether any of a tile's `voids` is in a footprint, and no other tile has data there."""
    if not any(void.any() for void in voids):
        return False
    pixels = [
        np.argwhere(void) + np.array([rows.start, columns.start])
        for void, (rows, columns) in zip(voids, windows, strict=True)
    ]
    x, y = tile.locate(*np.concatenate(pixels).T + 0.5)
    is_wanted = _in_cells(at, x, y, tile) if is_grid(at) else _in_site_footprints(footprints, x, y)
    places = np.array([x, y])[:, is_wanted]
    places = places[:, :: 1 + places.shape[1] // _MOST_PROBES]
    for other in tiles:
        if other is not tile and places.size and other.meets(tile.bounds):
            places = places[:, np.isnan(other.raster.sample(other.position(*places))[0])]
    return bool(places.size)


def _in_site_footprints(footprints: Footprints, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of the points (x, y) lie within the footprint of a site."""
    if not footprints.are_alike:
        return footprints.holds(np.column_stack([x, y]))
    boxes = footprints.boxes
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    reach = (boxes[:, 2:] - boxes[:, :2]).max() / 2
    distances, _ = KDTree(centres).query(np.column_stack([x, y]), distance_upper_bound=reach)
    return np.isfinite(distances)


def _in_cells(at: xr.Dataset, x: np.ndarray, y: np.ndarray, tile: CanopyTile) -> np.ndarray:
    """Which of the points (x, y) lie in an unmasked cell of the grid `at`."""
    cell = pixel_transform(at)
    unit = metres_per_unit(tile.frame)
    rows = np.floor((y / unit - cell.f) / cell.e).astype(int)
    columns = np.floor((x / unit - cell.c) / cell.a).astype(int)
    is_inside = (rows >= 0) & (rows < at.sizes["y"]) & (columns >= 0) & (columns < at.sizes["x"])
    if "mask" in at and set(at["mask"].dims) == {"y", "x"} and is_inside.any():
        cells, cell_of_point = np.unique(
            rows[is_inside] * at.sizes["x"] + columns[is_inside], return_inverse=True
        )
        row, column = (xr.Variable("place", index) for index in np.divmod(cells, at.sizes["x"]))
        is_inside[is_inside] = (
            unmasked(at["mask"].variable).isel(y=row, x=column).to_numpy()[cell_of_point]
        )
    return is_inside
