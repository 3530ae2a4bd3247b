"""`read_chm`: vertical profiles from rasters of canopy height.

A pixel stands for one return, at its centre and its height. Where the raster's rows and columns
run along a grid's, pixels go straight to their cells; otherwise they are binned as points.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike
from rasterio.transform import Affine

from xlidar.cube.bins import MAX_HEIGHT, check_bins, is_auto
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import Z_UNITS, metres_per_unit, usual_z_unit, vertical_unit
from xlidar.geo.rasters import Raster, as_raster, without_mask
from xlidar.io.binning import Bounds, Footprints, Sensor, Tally, bounds_of
from xlidar.io.lidar_sampling import check_spacing, read_profiles, spaced_sites
from xlidar.io.paths import Paths, find_files
from xlidar.io.sites_and_cells import (
    area_of,
    assign_crs,
    bounds_in,
    check_at,
    check_radius,
    choose_frame,
    grid_over,
    no_overlap,
    profiles_at,
    transformer,
)
from xlidar.kernels.compiler import kernel
from xlidar.options import check_count

Window = tuple[slice, slice]  # rows and columns

SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".jp2")
_LOWEST = -20.0  # metres; pits and noise in a canopy raster are shallower
_READ, _SPAN = 2**22, 2**14  # about how many pixels are read at once, and how many columns
_MOST_POINTS, _DECODED = 2**18, 2**15  # pixels turned into points, or into heights, at once
_IMPOSSIBLE = Message(
    f"The raster has {{}} below {_LOWEST:g} m or above {MAX_HEIGHT:g} m, which are left out. If "
    "they mark missing data, declare that as its nodata. Otherwise check ",
    Option("z_unit"),
    ", and that it holds height above ground and not elevation.",
)


@takes_accept
def read_chm(
    paths: Paths | xr.DataArray,
    *,
    bins: ArrayLike | xr.Dataset,
    at: xr.Dataset | None = None,
    radius: float = 7.5,
    spacing: float | None = None,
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
        A raster of one band, a folder, a glob pattern or a list of those; or a DataArray. Where
        tiles overlap, the first by name that has data counts.
    bins
        Edges in metres above ground. Pixels below the lowest go to the lowest bin, and those
        above the highest count in the total only. "auto" chooses them from the canopy at `at`,
        and a cube gives its own.
    at
        Sites (`x` and `y` over `space`), or a grid whose cells are the footprints, in any CRS.
        None makes a 15 m grid over the rasters.
    radius
        Of the footprint around each site, in metres on the ground.
    spacing
        Also measure a profile every so many metres, wherever there is LiDAR, as further sites
        after those of `at`. A fit carries them into the gaps between strips.
    crs
        The CRS that the rasters are in, if they lack it or have it wrong.
    z_unit
        ``"m"``, ``"dm"``, ``"cm"``, ``"ft"`` or ``"us-ft"``, after any scale factor. None takes
        the band's unit, else the vertical unit of its CRS, else that of x and y.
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
    if z_unit is not None and str(z_unit).lower() not in Z_UNITS:
        raise InputError(
            Message(Option("z_unit", z_unit), " is not 'm', 'dm', 'cm', 'ft' or 'us-ft'.")
        )
    chunks = None if chunks is None else check_count("chunks", chunks)
    rasters = _open(paths, crs, at)
    systems = [raster.crs for raster in rasters.values()]
    frame = choose_frame(next(iter(rasters)), systems, at)
    tiles = {
        name: _Tile(raster, frame, bounds_in(frame, name, raster.crs, _extent(raster)))
        for name, raster in rasters.items()
    }
    inward = np.array([1, 1, -1, -1]) * 1e-3  # A raster's far edges need no cells.

    def cover() -> xr.Dataset:
        return grid_over([tuple(tile.bounds + inward) for tile in tiles.values()], frame)

    def read(at: xr.Dataset, bins: Any) -> xr.Dataset:
        sensor = Sensor(check_bins(bins).round(9), radius if check_at(at) else math.inf)
        area = area_of(at, frame, sensor)
        used = {name: tile for name, tile in tiles.items() if area.near(tile.bounds).size}
        if not used:
            raise no_overlap(at, [*map(_extent, rasters.values())], systems[0])
        measure = partial(_measure, _in_metres(used, z_unit), sensor)
        strip = max(tile.block_metres for tile in used.values())
        return profiles_at(at, frame, sensor, measure, chunks, strip)

    at = cover() if at is None else at
    between = None if spacing is None else spaced_sites(cover(), at, spacing)
    cube = read_profiles(read, at, bins, between)
    cube["signal"].attrs["long_name"] = "share of canopy pixels"
    cube["above_top"].attrs["long_name"] = "share of canopy pixels above the highest bin"
    cube["n_returns"].attrs["long_name"] = "pixels counted"
    return cube


@dataclass(frozen=True)
class _Tile:
    """A raster, and where it lies in metres in `frame`."""

    raster: Raster
    frame: pyproj.CRS | None
    bounds: Bounds

    @property
    def block_metres(self) -> float:
        """The width of a stored block, which for a file in strips is that of the whole."""
        return (self.bounds[2] - self.bounds[0]) * self.raster.block[1] / self.raster.shape[1]

    def locate(self, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """x and y of positions that are counted from the raster's corner."""
        x, y = self.raster.place(rows, columns)
        if (projection := transformer(self.raster.crs, self.frame)) is not None:
            x, y = map(np.array, projection.transform(x, y))
        unit = metres_per_unit(self.frame)
        return np.round(x * unit, 6), np.round(y * unit, 6)

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The reverse of `locate`: rows and columns (2, n)."""
        x, y = np.array([x, y]) / metres_per_unit(self.frame)
        if (projection := transformer(self.frame, self.raster.crs)) is not None:
            x, y = projection.transform(x, y)
        return self.raster.position(x, y)

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """x and y (n,) of a window's pixels, row by row."""
        return self.locate(*np.mgrid[window].reshape(2, -1) + 0.5)

    def crop(self, window: Window, bounds: Bounds) -> Window | None:
        """The part of a window whose pixel centres may be within `bounds`, if any."""
        low, high = np.maximum(bounds[:2], self.bounds[:2]), np.minimum(bounds[2:], self.bounds[2:])
        if (high - low <= 1e-5).any():
            return None
        position = self.position(*_lattice(*low, *high))
        first = np.maximum(np.floor(position.min(axis=1)) - 1, [part.start for part in window])
        last = np.minimum(np.ceil(position.max(axis=1)) + 1, [part.stop for part in window])
        rows, columns = map(slice, first.astype(int).tolist(), last.astype(int).tolist())
        return (rows, columns) if (first < last).all() else None

    def runs_along(self, footprints: Footprints) -> bool:
        """Whether the footprints are cells whose rows and columns are parallel to the pixels'."""
        turned = self.raster.transform.b or self.raster.transform.d
        return bool(footprints.lattice) and not (turned or transformer(self.raster.crs, self.frame))

    def split_to_fit(self, footprints: Footprints) -> "_Tile":
        """The tile with its pixels cut up, if they are so large that a footprint may hold none."""
        x, y = self.locate(*np.reshape(self.raster.shape, (2, 1)) / 2 + np.eye(2, 3, 1))
        pixel = np.hypot(x[1:] - x[0], y[1:] - y[0]).max()
        width = (footprints.boxes[:, 2:] - footprints.boxes[:, :2]).min()
        if pixel * (1 if self.runs_along(footprints) else math.sqrt(2)) <= 1.001 * width:
            return self
        parts, raster = math.ceil(4 * pixel / width - 1e-3), self.raster
        a, b, left, d, e, top = raster.transform[:6]
        finer = replace(
            raster,
            shape=(raster.shape[0] * parts, raster.shape[1] * parts),
            transform=Affine(a / parts, b / parts, left, d / parts, e / parts, top),
            read=partial(_read_parts, raster.read, parts),
        )
        return replace(self, raster=finer)


def _open(paths: Any, crs: Any, at: xr.Dataset | None) -> dict[str, Raster]:
    if isinstance(paths, xr.DataArray):
        rasters = {"The DataArray": as_raster("canopy height", paths).inside_tasks()}
    else:
        files = map(str, find_files(paths, SUFFIXES))
        rasters = {path: without_mask(as_raster("canopy height", path), path) for path in files}
    systems = assign_crs([*rasters], [raster.crs for raster in rasters.values()], crs, at)
    return {
        name: replace(raster, crs=system, whole_numbers=True)
        for (name, raster), system in zip(rasters.items(), systems, strict=True)
    }


def _in_metres(tiles: dict[str, _Tile], z_unit: str | None) -> list[_Tile]:
    """Scale each tile's values to metres, and refuse a file that has lost its end."""
    result, guesses = [], []
    for name, tile in tiles.items():
        raster = tile.raster
        if raster.lazy is None:
            raster.read(*(slice(size - 1, size) for size in raster.shape))
        known = Z_UNITS.get(str(z_unit or raster.units).strip().lower())
        known = known or vertical_unit(raster.crs)
        unit = known or usual_z_unit(raster.crs)
        if not known and (unit != 1 or raster.units):
            stated = f"has the unknown unit {raster.units!r}" if raster.units else "states no unit"
            guesses.append(f"{name} {stated}, so its heights are read in units of {unit:.4g} m.")
        scaled = replace(raster, scale=raster.scale * unit, offset=raster.offset * unit)
        result.append(replace(tile, raster=scaled))
    if guesses:
        warn(Message(f"{guesses[0]} Pass ", Option("z_unit", "ft"), ", 'us-ft' or 'm' to be sure."))
    return result


def _measure(tiles: list[_Tile], sensor: Sensor, footprints: Footprints) -> Tally:
    def meeting(box: Bounds) -> np.ndarray:
        return np.flatnonzero(((bounds[:, :2] < box[2:]) & (bounds[:, 2:] > box[:2])).all(axis=1))

    tally, bounds = Tally(footprints, sensor), np.array([tile.bounds for tile in tiles])
    area = bounds_of(footprints.boxes.reshape(-1, 2))
    for number in meeting(area):
        tile = tiles[number].split_to_fit(footprints)
        earlier = [tiles[other] for other in meeting(tile.bounds) if other < number]
        height, width = tile.raster.shape
        if window := tile.crop((slice(0, height), slice(0, width)), area):
            add = _add_to_cells if tile.runs_along(footprints) else _add_as_points
            add(tally, tile, window, earlier)
    return tally


def _add_to_cells(tally: Tally, tile: _Tile, window: Window, earlier: list[_Tile]) -> None:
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
                for start, heights in _heights(tally, tile, (rows, columns), earlier):
                    tally.add_pixels(heights, row[start : start + len(heights)], runs)


def _add_as_points(tally: Tally, tile: _Tile, window: Window, earlier: list[_Tile]) -> None:
    """Crop the window to the footprints that touch it, and halve it until it is small."""
    footprints, (rows, columns) = tally.footprints, window
    outline = tile.locate(*_lattice(rows.start, columns.start, rows.stop, columns.stop))
    near = footprints.boxes[footprints.near(bounds_of(np.column_stack(outline)))]
    if not (len(near) and (cropped := tile.crop(window, bounds_of(near.reshape(-1, 2))))):
        return
    height, width = (part.stop - part.start for part in cropped)
    if height * width > _MOST_POINTS:
        longer = cropped[width > height]
        middle = (longer.start + longer.stop) // 2
        for half in (slice(longer.start, middle), slice(middle, longer.stop)):
            part = (cropped[0], half) if width > height else (half, cropped[1])
            _add_as_points(tally, tile, part, earlier)
        return
    heights = np.concatenate([part for _, part in _heights(tally, tile, cropped, earlier)]).ravel()
    points = np.column_stack([*tile.centres(cropped), heights, np.ones(heights.size)])
    tally.add(points.compress(~np.isnan(heights), axis=0))


def _heights(
    tally: Tally, tile: _Tile, window: Window, earlier: list[_Tile]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a few rows at a time, after the first's number in the window: metres, or NaN."""
    raster, stored = tile.raster, tile.raster.read(*window)
    if np.ma.isMaskedArray(stored) or stored.dtype.name in ("bool", "float16"):
        stored = np.ma.filled(stored.astype(float), np.nan)
    stored = np.ascontiguousarray(stored, stored.dtype.newbyteorder("="))
    taken = _taken(tile, window, earlier)
    meaning = np.array(raster.nodata, float), float(raster.scale), float(raster.offset)
    for start in range(0, len(stored), step := max(1, _DECODED // stored.shape[1])):
        heights, impossible = _decode(stored[start : start + step], *meaning)
        tally.remarks[_IMPOSSIBLE, "pixels"] += impossible
        if taken is not None:
            heights[taken[start : start + step]] = np.nan
        yield start, heights


def _taken(tile: _Tile, window: Window, earlier: list[_Tile]) -> np.ndarray | None:
    """Which pixels of a window an earlier tile has data for, or None if none overlaps it."""
    overlaps = [(other, part) for other in earlier if (part := tile.crop(window, other.bounds))]
    if not overlaps:
        return None
    taken = np.zeros([part.stop - part.start for part in window], bool)
    for other, (rows, columns) in overlaps:
        for some in _pieces(rows, max(1, _MOST_POINTS // (columns.stop - columns.start))):
            theirs, _ = other.raster.sample(other.position(*tile.centres((some, columns))))
            ix = np.ix_(np.mgrid[some] - window[0].start, np.mgrid[columns] - window[1].start)
            taken[ix] |= ((theirs >= _LOWEST) & (theirs <= MAX_HEIGHT)).reshape(len(ix[0]), -1)
    return taken


@kernel
def _decode(
    stored: np.ndarray, nodata: np.ndarray, scale: float, offset: float
) -> tuple[np.ndarray, int]:
    """Heights with NaN for no data, and how many others were left out as impossible."""
    heights, impossible = stored.ravel().astype(np.float64), 0
    for mark in nodata:
        for i in range(heights.size):
            heights[i] = np.nan if heights[i] == mark else heights[i]
    if scale != 1 or offset != 0:  # Rounded, so that 30 tenths are on the edge at 3 m.
        for i in range(heights.size):
            heights[i] = np.rint((heights[i] * scale + offset) * 1e5) / 1e5
    for i in range(heights.size):
        outside = (heights[i] < _LOWEST) | (heights[i] > MAX_HEIGHT)
        impossible += outside
        heights[i] = np.nan if outside else heights[i]
    return heights.reshape(stored.shape), impossible


def _span_of(spans: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which of the adjoining `spans` (n, 2) holds each place, or -1."""
    order = np.argsort(spans[:, 0])
    found = order[np.searchsorted(spans[order, 0], places, side="right") - 1]
    return np.where((spans[found, 0] <= places) & (places < spans[found, 1]), found, -1)


def _pieces(part: slice, step: int) -> Iterator[slice]:
    """A slice, cut at the multiples of `step`."""
    for start in range(part.start // step * step, part.stop, step):
        yield slice(max(start, part.start), min(start + step, part.stop))


def _read_parts(read: Any, parts: int, rows: slice, columns: slice) -> np.ndarray:
    row, column = np.mgrid[rows] // parts, np.mgrid[columns] // parts
    stored = read(slice(row[0], row[-1] + 1), slice(column[0], column[-1] + 1))
    return stored[np.ix_(row - row[0], column - column[0])]


def _extent(raster: Raster) -> Bounds:
    return bounds_of(np.column_stack(raster.place(*_lattice(0, 0, *raster.shape))))


def _lattice(*bounds: float) -> np.ndarray:
    """Points (2, n) over a rectangle, enough to follow its edges into another projection."""
    return np.reshape(np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 9).T), (2, -1))
