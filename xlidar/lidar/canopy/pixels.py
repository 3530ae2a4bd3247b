"""Decode the pixels of canopy height rasters, and add them to footprints.

This is the slow part of `read_chm`. The checked tiles (one for each raster) and the footprints
(plots, or the cells of a grid) go in. A `Tally` comes out: the count of pixels in each footprint
and bin of height, from which the profiles are made.

A pixel stands for one return, at its centre and its height. Where the raster's rows and columns run
along a grid's, pixels go straight to their cells. Otherwise they are binned as points. Where tiles
overlap, the first that has data is used: `earlier` and `later` are the tiles that overlap the one
being read, and come before and after it in the list.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xlidar.errors import Option
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import listed
from xlidar.kernels.compiler import kernel
from xlidar.lidar.canopy.checks import check_window
from xlidar.lidar.canopy.tiles import LOWEST_HEIGHT, CanopyTile, points_over
from xlidar.lidar.canopy.tree_tops import CanopyHeightModel
from xlidar.lidar.canopy.voids import zero_is_nodata, zeros
from xlidar.lidar.footprints import Bounds, Footprints, bounds_of
from xlidar.lidar.tally import Sensor, Tally

# Yields a window's heights a few rows at a time, as pairs: the first row's number, and the rows.
ReadHeights = Callable[[Window], Iterator[tuple[int, np.ndarray]]]

_READ_PIXELS = 2**22  # about how many pixels are read at once
_READ_COLUMNS = 2**14  # about how many columns are read at once
_MOST_POINTS = 2**18  # pixels that are turned into points at once
_DECODED_PIXELS = 2**15  # pixels that are turned into heights at once


@dataclass(frozen=True)
class NodataOptions:
    """What the user said of the pixels without data."""

    missing: Option  # further stored values that mean no data
    is_ground: bool  # whether pixels without data count as bare ground


def _tiles_under(
    tiles: list[CanopyTile], footprints: Footprints
) -> Iterator[tuple[CanopyTile, list[CanopyTile], list[CanopyTile]]]:
    """Yield each tile under the footprints, with the earlier and the later tiles overlapping it."""

    def meeting(box: Bounds) -> np.ndarray:
        return np.flatnonzero(((bounds[:, :2] < box[2:]) & (bounds[:, 2:] > box[:2])).all(axis=1))

    bounds = np.array([tile.bounds for tile in tiles])
    area = bounds_of(footprints.boxes.reshape(-1, 2))
    for number in meeting(area):
        tile = tiles[number]
        others = meeting(tile.bounds)
        earlier = [tiles[other] for other in others if other < number]
        later = [tiles[other] for other in others if other > number]
        yield tile, earlier, later


def fill_canopy(tiles: list[CanopyTile], reading: NodataOptions, canopy: CanopyHeightModel) -> None:
    """Add the tiles' pixels to the canopy height model in which tree tops are sought."""
    for tile, earlier, later in _tiles_under(tiles, canopy.footprints):
        _add_tile(canopy, tile, earlier, later, reading)


def measure_pixels(
    tiles: list[CanopyTile], reading: NodataOptions, sensor: Sensor, footprints: Footprints
) -> Tally:
    """Count the pixels in each footprint and bin of height.

    Pixels that are too coarse for a footprint are first cut into smaller ones of the same height.
    """
    tally = Tally(footprints, sensor)
    for tile, earlier, later in _tiles_under(tiles, footprints):
        cuts = tile.cuts_to_fit(footprints)
        if (cuts == cuts[0]).all():
            _add_tile(tally, tile.split(int(cuts[0])), earlier, later, reading)
            continue
        for parts in np.unique(cuts).tolist():  # so that a small plot changes no other's profile
            rows = np.flatnonzero(cuts == parts)
            subset_tally = Tally(footprints.take(rows), sensor)
            _add_tile(subset_tally, tile.split(parts), earlier, later, reading)
            tally.energy[rows] += subset_tally.energy
            tally.counts[rows] += subset_tally.counts
            tally.remarks += subset_tally.remarks
    return tally


def _add_tile(
    tally: Tally,
    tile: CanopyTile,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
    reading: NodataOptions,
) -> None:
    """Add to `tally` the pixels of one tile that lie in its footprints."""
    if window := tile.crop(tile.raster.whole, bounds_of(tally.footprints.boxes.reshape(-1, 2))):
        add = _add_to_cells if tile.runs_along(tally.footprints) else _add_as_points
        add(tally, tile, window, partial(_read_heights, tally, tile, earlier, later, reading))


def _add_to_cells(
    tally: Tally, tile: CanopyTile, window: Window, read_heights: ReadHeights
) -> None:
    """Add a window to the cells of a grid that runs parallel to it, in whole stored blocks."""
    assert tally.footprints.cell_layout is not None
    x_spans, y_spans, cell_numbers = tally.footprints.cell_layout
    block_rows = min(tile.raster.block[0], 1024)
    block_columns = tile.raster.block[1]
    for columns in _pieces(window[1], max(1, _READ_COLUMNS // block_columns) * block_columns):
        cell_columns = _span_of(x_spans, tile.locate(0, np.mgrid[columns] + 0.5)[0])
        runs = np.column_stack(np.unique(cell_columns, return_index=True, return_counts=True))
        runs[:, 2] += runs[:, 1]  # Each run is now a grid's column, a start and a stop.
        runs = runs[runs[:, 0] >= 0]
        is_row_wanted = cell_numbers[:, runs[:, 0]].max(axis=1, initial=-1) >= 0
        for rows in _pieces(
            window[0], max(1, _READ_PIXELS // (block_rows * cell_columns.size)) * block_rows
        ):
            cell_rows = _span_of(y_spans, tile.locate(np.mgrid[rows] + 0.5, 0)[1])
            if is_row_wanted[cell_rows[cell_rows >= 0]].any():
                for start, heights in read_heights((rows, columns)):
                    tally.add_pixels(heights, cell_rows[start : start + len(heights)], runs)


def _add_as_points(
    tally: Tally, tile: CanopyTile, window: Window, read_heights: ReadHeights
) -> None:
    """Add a window's pixels to `tally` as points.

    The window is cropped to the footprints that touch it, and is halved until it is small.
    """
    footprints = tally.footprints
    (rows, columns) = window
    outline = tile.locate(*points_over(rows.start, columns.start, rows.stop, columns.stop))
    near = footprints.boxes[footprints.near(bounds_of(np.column_stack(outline)))]
    if not len(near):
        return
    cropped = tile.crop(window, bounds_of(near.reshape(-1, 2)))
    if cropped is None:
        return
    height, width = (part.stop - part.start for part in cropped)
    if height * width > _MOST_POINTS:
        longer = cropped[width > height]
        middle = (longer.start + longer.stop) // 2
        for half in (slice(longer.start, middle), slice(middle, longer.stop)):
            part = (cropped[0], half) if width > height else (half, cropped[1])
            _add_as_points(tally, tile, part, read_heights)
        return
    heights = np.concatenate([part for _, part in read_heights(cropped)]).ravel()
    points = np.column_stack([*tile.centres(cropped), heights, np.ones(heights.size)])
    tally.add(points.compress(~np.isnan(heights), axis=0))


def _read_heights(
    tally: Tally,
    tile: CanopyTile,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
    reading: NodataOptions,
    window: Window,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a window's heights in metres, or NaN, a few rows at a time, as `ReadHeights` says.

    Impossible heights are left out, and are counted in `tally` for a warning. If a pixel reaches a
    value that may be an undeclared code for no data, such as 99, the window is checked for that
    code.
    """
    raster = tile.raster
    stored = tile.raster.stored(*window)
    if stored.dtype.name in ("bool", "float16"):
        stored = stored.astype(float)
    stored = np.ascontiguousarray(stored, stored.dtype.newbyteorder("="))
    in_earlier_tile = _held_by(earlier, tile, window, _has_data)
    is_ground = None
    if reading.is_ground:
        is_ground = _nodata_as_ground(tile, stored, window, earlier, later)
        stored = np.where(is_ground, np.nan, stored)  # or its codes would be said to be left out
    assert raster.possible is not None
    lowest, highest = raster.possible
    scale, offset = float(raster.scale), float(raster.offset)
    nodata = np.array(raster.nodata, float)
    codes = np.array(
        [code for code in raster.codes if lowest <= code * scale + offset <= highest], float
    )
    lowest_suspect = min(tile.suspects, default=np.inf) * scale + offset - 1e-3
    remark = _impossible_message(highest, raster.codes_seen)
    is_checked = False
    step = max(1, _DECODED_PIXELS // stored.shape[1])
    for start in range(0, len(stored), step):
        rows = slice(start, start + step)
        heights, impossible_count, suspect_count = _decode(
            stored[rows], nodata, codes, scale, offset, lowest, highest, lowest_suspect
        )
        tally.remarks[remark, "pixels"] += impossible_count
        if suspect_count and not is_checked:
            check_window(tile, stored, reading.missing)
            is_checked = True
        if is_ground is not None:
            heights[is_ground[rows]] = 0
        if in_earlier_tile is not None:
            heights[in_earlier_tile[rows]] = np.nan
        yield start, heights


def _impossible_message(highest: float, codes: tuple[float, ...]) -> str:
    """Word the warning of impossible heights, with ``{}`` where their count goes."""
    example = f", such as {listed(codes)}" if codes else ""
    return (
        f"The raster has {{}} below {LOWEST_HEIGHT:g} m or above {highest:g} m, or with a code "
        f"that is not declared as its nodata{example}. They are no forest, and are left out."
    )


def _nodata_as_ground(
    tile: CanopyTile,
    stored: np.ndarray,
    window: Window,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
) -> np.ndarray:
    """Which pixels of a window count as bare ground because they have no data.

    A pixel is left to another tile if an earlier one covers it, or a later one has data there.
    """
    raster = tile.raster
    if zero_is_nodata(raster):  # Then any other missing pixels are not ground.
        ground = zeros(raster, stored)
    else:
        ground = np.isnan(replace(raster, possible=None).decode(stored)[0])
    for others, holds in (earlier, Raster.covers), (later, _has_data):
        if ground.any() and (held := _held_by(others, tile, window, holds)) is not None:
            ground &= ~held
    return ground


def _has_data(raster: Raster, position: np.ndarray) -> np.ndarray:
    return ~np.isnan(raster.sample(position)[0])


def _held_by(
    others: list[CanopyTile],
    tile: CanopyTile,
    window: Window,
    holds: Callable[[Raster, np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """Which pixels of a window pass the test `holds(raster, position)` in any of `others`.

    Returns None if none of those tiles overlaps the window.
    """
    overlaps = [(other, part) for other in others if (part := tile.crop(window, other.bounds))]
    if not overlaps:
        return None
    held = np.zeros([part.stop - part.start for part in window], bool)
    for other, (rows, columns) in overlaps:
        for some_rows in _pieces(rows, max(1, _MOST_POINTS // (columns.stop - columns.start))):
            in_other = holds(other.raster, other.position(*tile.centres((some_rows, columns))))
            index = np.ix_(
                np.mgrid[some_rows] - window[0].start, np.mgrid[columns] - window[1].start
            )
            held[index] |= in_other.reshape(len(index[0]), -1)
    return held


@kernel
def _decode(
    stored: np.ndarray,
    nodata: np.ndarray,
    codes: np.ndarray,
    scale: float,
    offset: float,
    lowest: float,
    highest: float,
    lowest_suspect: float,
) -> tuple[np.ndarray, int, int]:
    """Turn stored values into heights, with NaN for `nodata`, `codes` and impossible heights.

    Also returns two counts: of the pixels that were codes or impossible, and of those that are kept
    and reach `lowest_suspect` metres.
    """
    heights, impossible, suspected = stored.ravel().astype(np.float64), 0, 0
    for nodata_value in nodata:
        for i in range(heights.size):
            heights[i] = np.nan if heights[i] == nodata_value else heights[i]
    for code in codes:
        for i in range(heights.size):
            heights[i] = np.inf if heights[i] == code else heights[i]
    if scale != 1 or offset != 0:  # Rounded, so that 30 tenths are on the edge at 3 m.
        for i in range(heights.size):
            heights[i] = np.rint((heights[i] * scale + offset) * 1e5) / 1e5
    for i in range(heights.size):
        outside = (heights[i] < lowest) | (heights[i] > highest)
        impossible += outside
        heights[i] = np.nan if outside else heights[i]
        suspected += heights[i] >= lowest_suspect
    return heights.reshape(stored.shape), impossible, suspected


def _span_of(spans: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which of the adjoining `spans` (n, 2) holds each place, or -1."""
    order = np.argsort(spans[:, 0])
    index = order[np.searchsorted(spans[order, 0], places, side="right") - 1]
    return np.where((spans[index, 0] <= places) & (places < spans[index, 1]), index, -1)


def _pieces(part: slice, step: int) -> Iterator[slice]:
    """A slice, cut at the multiples of `step`."""
    for start in range(part.start // step * step, part.stop, step):
        yield slice(max(start, part.start), min(start + step, part.stop))
