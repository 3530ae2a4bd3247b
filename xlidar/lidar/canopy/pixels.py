"""Decoding the pixels of canopy height rasters, and adding them to footprints.

A pixel stands for one return, at its centre and its height. Where the raster's rows and columns
run along a grid's, pixels go straight to their cells; otherwise they are binned as points.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xlidar.errors import Option
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import listed
from xlidar.kernels.compiler import kernel
from xlidar.lidar.binning import Bounds, Footprints, Sensor, Tally, bounds_of
from xlidar.lidar.canopy.checks import check_window
from xlidar.lidar.canopy.tiles import LOWEST, CanopyTile, lattice
from xlidar.lidar.canopy.tree_tops import Canopy
from xlidar.lidar.canopy.voids import zero_is_nodata, zeros

# The heights in a window, a few rows at a time, after the number of the first.
Heights = Callable[[Window], Iterator[tuple[int, np.ndarray]]]

_READ, _SPAN = 2**22, 2**14  # about how many pixels are read at once, and how many columns
_MOST_POINTS, _DECODED = 2**18, 2**15  # pixels turned into points, or into heights, at once


@dataclass(frozen=True)
class Reading:
    """What the user said of the pixels without data."""

    missing: Option
    is_ground: bool


def _tiles_under(
    tiles: list[CanopyTile], footprints: Footprints
) -> Iterator[tuple[CanopyTile, list[CanopyTile], list[CanopyTile]]]:
    """Yield each tile to read, with those that overlap it and come before it, and after it."""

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


def fill_canopy(tiles: list[CanopyTile], reading: Reading, canopy: Canopy) -> None:
    for tile, earlier, later in _tiles_under(tiles, canopy.footprints):
        _add_tile(canopy, tile, earlier, later, reading)


def measure_pixels(
    tiles: list[CanopyTile], reading: Reading, sensor: Sensor, footprints: Footprints
) -> Tally:
    tally = Tally(footprints, sensor)
    for tile, earlier, later in _tiles_under(tiles, footprints):
        cuts = tile.cuts_to_fit(footprints)
        if (cuts == cuts[0]).all():
            _add_tile(tally, tile.split(int(cuts[0])), earlier, later, reading)
            continue
        for parts in np.unique(cuts).tolist():  # so that a small plot changes no other's profile
            rows = np.flatnonzero(cuts == parts)
            some = Tally(footprints.take(rows), sensor)
            _add_tile(some, tile.split(parts), earlier, later, reading)
            tally.energy[rows] += some.energy
            tally.counts[rows] += some.counts
            tally.remarks += some.remarks
    return tally


def _add_tile(
    tally: Tally,
    tile: CanopyTile,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
    reading: Reading,
) -> None:
    if window := tile.crop(tile.raster.whole, bounds_of(tally.footprints.boxes.reshape(-1, 2))):
        add = _add_to_cells if tile.runs_along(tally.footprints) else _add_as_points
        add(tally, tile, window, partial(_heights, tally, tile, earlier, later, reading))


def _add_to_cells(tally: Tally, tile: CanopyTile, window: Window, heights_in: Heights) -> None:
    assert tally.footprints.lattice is not None
    x_spans, y_spans, numbers = tally.footprints.lattice
    tall, wide = min(tile.raster.block[0], 1024), tile.raster.block[1]
    for columns in _pieces(window[1], max(1, _SPAN // wide) * wide):
        column = _span_of(x_spans, tile.locate(0, np.mgrid[columns] + 0.5)[0])
        runs = np.column_stack(np.unique(column, return_index=True, return_counts=True))
        runs[:, 2] += runs[:, 1]
        runs = runs[runs[:, 0] >= 0]
        wanted = numbers[:, runs[:, 0]].max(axis=1, initial=-1) >= 0
        for rows in _pieces(window[0], max(1, _READ // (tall * column.size)) * tall):
            row = _span_of(y_spans, tile.locate(np.mgrid[rows] + 0.5, 0)[1])
            if wanted[row[row >= 0]].any():
                for start, heights in heights_in((rows, columns)):
                    tally.add_pixels(heights, row[start : start + len(heights)], runs)


def _add_as_points(tally: Tally, tile: CanopyTile, window: Window, heights_in: Heights) -> None:
    """Crop the window to the footprints that touch it, and halve it until it is small."""
    footprints, (rows, columns) = tally.footprints, window
    outline = tile.locate(*lattice(rows.start, columns.start, rows.stop, columns.stop))
    near = footprints.boxes[footprints.near(bounds_of(np.column_stack(outline)))]
    if not (len(near) and (cropped := tile.crop(window, bounds_of(near.reshape(-1, 2))))):
        return
    height, width = (part.stop - part.start for part in cropped)
    if height * width > _MOST_POINTS:
        longer = cropped[width > height]
        middle = (longer.start + longer.stop) // 2
        for half in (slice(longer.start, middle), slice(middle, longer.stop)):
            part = (cropped[0], half) if width > height else (half, cropped[1])
            _add_as_points(tally, tile, part, heights_in)
        return
    heights = np.concatenate([part for _, part in heights_in(cropped)]).ravel()
    points = np.column_stack([*tile.centres(cropped), heights, np.ones(heights.size)])
    tally.add(points.compress(~np.isnan(heights), axis=0))


def _heights(
    tally: Tally,
    tile: CanopyTile,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
    reading: Reading,
    window: Window,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a few rows at a time, after the first's number in the window: metres, or NaN.

    `earlier` and `later` are the tiles that overlap this one, before and after it by name.
    """
    raster, stored = tile.raster, tile.raster.stored(*window)
    if stored.dtype.name in ("bool", "float16"):
        stored = stored.astype(float)
    stored = np.ascontiguousarray(stored, stored.dtype.newbyteorder("="))
    taken = _held_by(earlier, tile, window, _has_data)
    ground = None
    if reading.is_ground:
        ground = _ground(tile, stored, window, earlier, later)
        stored = np.where(ground, np.nan, stored)  # or its codes would be said to be left out
    assert raster.possible is not None
    lowest, highest = raster.possible
    scale, offset = float(raster.scale), float(raster.offset)
    nodata = np.array(raster.nodata, float)
    codes = np.array(
        [each for each in raster.codes if lowest <= each * scale + offset <= highest], float
    )
    suspect = min(tile.suspects, default=np.inf) * scale + offset - 1e-3
    remark, is_checked = _impossible(highest, raster.codes_seen), False
    for start in range(0, len(stored), step := max(1, _DECODED // stored.shape[1])):
        rows = slice(start, start + step)
        heights, impossible, suspected = _decode(
            stored[rows], nodata, codes, scale, offset, lowest, highest, suspect
        )
        tally.remarks[remark, "pixels"] += impossible
        if suspected and not is_checked:
            check_window(tile, stored, reading.missing)
            is_checked = True
        if ground is not None:
            heights[ground[rows]] = 0
        if taken is not None:
            heights[taken[rows]] = np.nan
        yield start, heights


def _impossible(highest: float, codes: tuple[float, ...]) -> str:
    example = f", such as {listed(codes)}" if codes else ""
    return (
        f"The raster has {{}} below {LOWEST:g} m or above {highest:g} m, or with a code that is "
        f"not declared as its nodata{example}. They are no forest, and are left out."
    )


def _ground(
    tile: CanopyTile,
    stored: np.ndarray,
    window: Window,
    earlier: list[CanopyTile],
    later: list[CanopyTile],
) -> np.ndarray:
    """Which pixels of a window count as bare ground for having no data, here or in another tile."""
    raster = tile.raster
    if zero_is_nodata(raster):  # Its other voids can be told from the ground.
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
    """Which pixels of a window any of the other tiles `holds`, or None if none overlaps it."""
    overlaps = [(other, part) for other in others if (part := tile.crop(window, other.bounds))]
    if not overlaps:
        return None
    held = np.zeros([part.stop - part.start for part in window], bool)
    for other, (rows, columns) in overlaps:
        for some in _pieces(rows, max(1, _MOST_POINTS // (columns.stop - columns.start))):
            theirs = holds(other.raster, other.position(*tile.centres((some, columns))))
            ix = np.ix_(np.mgrid[some] - window[0].start, np.mgrid[columns] - window[1].start)
            held[ix] |= theirs.reshape(len(ix[0]), -1)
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
    suspect: float,
) -> tuple[np.ndarray, int, int]:
    """Heights with NaN for no data, how many others are left out, and how many reach `suspect`."""
    heights, impossible, suspected = stored.ravel().astype(np.float64), 0, 0
    for mark in nodata:
        for i in range(heights.size):
            heights[i] = np.nan if heights[i] == mark else heights[i]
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
        suspected += heights[i] >= suspect
    return heights.reshape(stored.shape), impossible, suspected


def _span_of(spans: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which of the adjoining `spans` (n, 2) holds each place, or -1."""
    order = np.argsort(spans[:, 0])
    found = order[np.searchsorted(spans[order, 0], places, side="right") - 1]
    return np.where((spans[found, 0] <= places) & (places < spans[found, 1]), found, -1)


def _pieces(part: slice, step: int) -> Iterator[slice]:
    """A slice, cut at the multiples of `step`."""
    for start in range(part.start // step * step, part.stop, step):
        yield slice(max(start, part.start), min(start + step, part.stop))
