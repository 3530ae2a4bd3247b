"""`read_chm`: vertical profiles from rasters of canopy height.

A pixel stands for one return, at its centre and its height. Where the raster's rows and columns
run along a grid's, pixels go straight to their cells; otherwise they are binned as points.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import check_bins, is_auto
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option, without_warnings
from xlidar.geo.paths import Paths
from xlidar.geo.rasters import files
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import listed
from xlidar.geo.rasters.opening import check_missing, metres_in, open_tiles
from xlidar.io.binning import Bounds, Footprints, Sensor, Tally, bounds_of
from xlidar.io.canopy_checks import check_beside_unused, check_window, checked_tiles
from xlidar.io.canopy_tiles import LOWEST, CanopyTile, extent, lattice
from xlidar.io.canopy_voids import check_collar_of_zeros, check_voids, zero_is_nodata, zeros
from xlidar.io.lidar_sampling import check_spacing, read_profiles, spaced_sites
from xlidar.io.plot_shapes import PlotShapes, check_radius
from xlidar.io.reader_crs import assign_crs, bounds_in, choose_frame
from xlidar.io.sites_and_cells import (
    area_of,
    check_at,
    grid_over,
    no_overlap,
    profiles_at,
)
from xlidar.io.tree_tops import Canopy, Cells, Fill, check_tree_tops, with_tree_tops
from xlidar.kernels.compiler import kernel
from xlidar.limits import TALLEST_TREE
from xlidar.options import check_count

# The heights in a window, a few rows at a time, after the number of the first.
Heights = Callable[[Window], Iterator[tuple[int, np.ndarray]]]

SUFFIXES = files.SUFFIXES
_READ, _SPAN = 2**22, 2**14  # about how many pixels are read at once, and how many columns
_MOST_POINTS, _DECODED = 2**18, 2**15  # pixels turned into points, or into heights, at once
_COARSEST_FOR_TOPS = 1.55  # metres, so that pixels of 5 ft pass


@takes_accept
def read_chm(
    paths: Paths | xr.DataArray,
    *,
    bins: ArrayLike | xr.Dataset,
    at: xr.Dataset | None = None,
    radius: float | str | None = None,
    spacing: float | None = None,
    tree_tops: bool = False,
    crs: Any = None,
    z_unit: str | None = None,
    missing: ArrayLike = (),
    nodata: str | None = None,
    chunks: int | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Read vertical profiles from canopy height rasters, at plots or on a grid.

    A profile is the share of a footprint's pixels in each bin of height. It describes the top of
    the canopy alone, so do not mix it with profiles from point clouds in one fit or map.

    Parameters
    ----------
    paths
        A raster, a folder, a glob pattern or a list of those; or a DataArray. "stack.tif:2" or
        "stack.tif:height" is one band of several. Tiles must agree where they overlap.
    bins
        Edges in metres above ground. Pixels below the lowest go to the lowest bin, and those
        above the highest count in the total only. "auto" chooses them from the canopy at `at`,
        and a cube gives its own.
    at
        Sites (`x` and `y` over `space`), or a grid whose cells are the footprints, in any CRS.
        None makes a 15 m grid over the rasters.
    radius
        Of the disc around each site, in metres on the ground; or the name of a variable of `at`
        with each plot's own. None reads within the plots' outlines, or within 7.5 m if they have
        none. A radius that is given takes the place of an outline.
    spacing
        Also measure a profile every so many metres, wherever there is LiDAR, as further sites
        after those of `at`. A fit carries them into the gaps between strips. Their footprints are
        discs of the plots' median area.
    tree_tops
        Also find the tree tops above 5 m in a canopy height model of 1 m cells, and sum them up in
        each footprint. Pass ``covariates="tree_tops"`` to a fit. Pixels must be at most
        about 1.5 m wide.
    crs
        The CRS that the rasters are in, if they lack it or have it wrong.
    z_unit
        ``"m"``, ``"dm"``, ``"cm"``, ``"mm"``, ``"ft"`` or ``"us-ft"``, after any scale factor. None
        takes the band's unit, else the vertical unit of its CRS, else metres. A raster in a CRS in
        feet must have one of these, unless its values are too high for metres.
    missing
        Stored values that mean no data, besides the raster's own nodata.
    nodata
        What pixels without data are: ``"ground"``, which is bare, or ``"unflown"``. None takes
        them as unflown, and refuses a raster in which they look like ground.
    chunks
        Cells along each side of a Dask chunk, for a grid. None follows the files' layout.
    accept
        The name that a refusal gave, or several, where the rasters are right as they are.

    Returns
    -------
    xarray.Dataset
        As from `read_las`, and lazy on a grid. `n_returns` counts the pixels that have data.

    Examples
    --------
    >>> pixels = xlidar.grid((499_995, 4_950_000, 500_025, 4_950_015), resolution=1, crs=32619)
    >>> heights = 0 * pixels.y + xr.where(pixels.x < 500_007, 4.0, 16.0)
    >>> heights.rio.to_raster("chm.tif")
    >>> xlidar.read_chm("chm.tif", bins=[0, 10, 20]).signal.values
    array([[[0.8, 0.2],
            [0. , 1. ]]])
    """
    check_at(at)
    bins = bins if is_auto(bins) else check_bins(bins)
    radius, spacing = check_radius(radius), check_spacing(spacing, at)
    tree_tops = check_tree_tops(tree_tops, at)
    _check_options(z_unit, nodata)
    missing = check_missing(missing, "lidar")
    reading = _Reading(Option("missing", missing, of="lidar"), nodata == "ground")
    chunks = None if chunks is None else check_count("chunks", chunks)
    rasters = _open(paths, missing, crs, at)
    systems = [raster.crs for raster in rasters]
    frame = choose_frame(rasters[0].name, systems, at)
    tiles = [
        CanopyTile(raster, frame, bounds_in(frame, raster.name, raster.crs, extent(raster)))
        for raster in rasters
    ]
    inward = np.array([1, 1, -1, -1]) * 1e-3  # A raster's far edges need no cells.

    def cover() -> xr.Dataset:
        return grid_over([tuple(tile.bounds + inward) for tile in tiles], frame)

    def read(at: xr.Dataset, shapes: PlotShapes, bins: Any) -> xr.Dataset:
        sensor = Sensor(check_bins(bins).round(9), shapes.radius if check_at(at) else math.inf)
        area = area_of(at, shapes, frame, sensor)
        is_used = np.array([area.near(tile.bounds).size > 0 for tile in tiles])
        used, unused = [*compress(tiles, is_used)], [*compress(tiles, ~is_used)]
        if not used:
            raise no_overlap(at, [*map(extent, rasters)], systems[0])
        highest = max(TALLEST_TREE, float(sensor.edges[-1]))
        bounds = bounds_of(area.boxes.reshape(-1, 2))
        with files.keeping_files_open():
            used, samples = checked_tiles(used, bounds, z_unit, reading.missing, highest)
            check_beside_unused(used, samples, unused, z_unit)
            if nodata is None:
                check_voids(used, samples, at, area)
            if not reading.is_ground:
                check_collar_of_zeros(used, samples, at, area, reading.missing)
        measure = partial(_measure, used, reading, sensor)
        strip = max(tile.block_metres for tile in used)
        return profiles_at(at, shapes, frame, sensor, measure, chunks, strip)

    def add_tree_tops(cube: xr.Dataset, shapes: PlotShapes) -> xr.Dataset:
        cells = Cells.over([tile.bounds for tile in tiles], systems, frame)
        highest = TALLEST_TREE if is_auto(bins) else max(TALLEST_TREE, check_bins(bins)[-1])

        def prepare(area: Footprints) -> Fill:
            used = [tile for tile in tiles if area.near(tile.bounds).size]
            _check_shows_crowns(used, cells)
            bounds = bounds_of(area.boxes.reshape(-1, 2))
            with files.keeping_files_open(), without_warnings():  # The profiles gave them.
                used, _ = checked_tiles(used, bounds, z_unit, reading.missing, float(highest))
            return partial(_fill_canopy, used, reading)

        return with_tree_tops(cube, shapes, cells, prepare)

    at = cover() if at is None else at
    between = None if spacing is None else spaced_sites(cover(), at, spacing)
    add = add_tree_tops if tree_tops else None
    cube = read_profiles(read, at, PlotShapes.of(at, radius, frame), bins, between, add)
    cube["signal"].attrs["long_name"] = "share of canopy pixels"
    cube["above_top"].attrs["long_name"] = "share of canopy pixels above the highest bin"
    cube["n_returns"].attrs["long_name"] = "pixels counted"
    return cube


def _open(paths: Any, missing: list[float], crs: Any, at: xr.Dataset | None) -> list[Raster]:
    rasters = [each.inside_tasks() for each in open_tiles("canopy height", paths, missing)]
    systems = assign_crs([each.name for each in rasters], [each.crs for each in rasters], crs, at)
    return [replace(raster, crs=system) for raster, system in zip(rasters, systems, strict=True)]


def _check_options(z_unit: Any, nodata: Any) -> None:
    if z_unit is not None and metres_in(z_unit) is None:
        raise InputError(
            Message(Option("z_unit", z_unit), " is not 'm', 'dm', 'cm', 'mm', 'ft' or 'us-ft'.")
        )
    if nodata is not None and not (isinstance(nodata, str) and nodata in ("ground", "unflown")):
        cause = f" is 'ground' or 'unflown', not {nodata!r}. A value that means no data goes in "
        raise InputError(
            Message(Option("nodata", of="lidar"), cause, Option("missing", of="lidar"), ".")
        )


def _check_shows_crowns(tiles: list[CanopyTile], cells: Cells) -> None:
    for tile in tiles:
        if (metres := tile.pixel_metres / cells.metre) > _COARSEST_FOR_TOPS:
            raise InputError(
                Message(
                    f"{tile.raster.name} has pixels of {metres:.3g} m, which are too coarse to "
                    "show crowns. Leave out ",
                    Option("tree_tops", True),
                    ", or read a raster of 1.5 m or finer.",
                )
            )


@dataclass(frozen=True)
class _Reading:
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


def _fill_canopy(tiles: list[CanopyTile], reading: _Reading, canopy: Canopy) -> None:
    for tile, earlier, later in _tiles_under(tiles, canopy.footprints):
        _add_tile(canopy, tile, earlier, later, reading)


def _measure(
    tiles: list[CanopyTile], reading: _Reading, sensor: Sensor, footprints: Footprints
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
    reading: _Reading,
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
    reading: _Reading,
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
