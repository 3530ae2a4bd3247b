"""From the places that a user asks for to footprints, and from their totals to a cube of profiles.

This is the part that `read_las` and `read_chm` share. `at` is the Dataset of places: either sites,
whose footprints are discs or plot outlines, or a grid, whose footprints are its cells. The reader
supplies `measure`, a function from `Footprints` to their `Tally`: the returns' energy, added up by
footprint and bin of height. `profiles_at` calls it once for all the sites, or lazily once for each
Dask chunk of a grid. It returns `at` with the profiles, which is the cube to fit or to map.

Three arguments recur. `frame` is the planar CRS that the reader works in, and footprints are in its
coordinates, scaled to metres. `sensor` holds the bins and the way returns are weighted. `metric` is
the projection's local distortion (xx, xy, yy): a step (dx, dy) on the map is sqrt(xx dx² + 2 xy dx
dy + yy dy²) metres on the ground.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from dask.tokenize import tokenize

from xlidar import extras
from xlidar.cube.bins import check_size, height_coordinate, signal_attributes
from xlidar.doubts import accepted_now, accepting
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import (
    crs_of,
    describe_crs,
    ground_metres,
    ground_metric,
    metres_per_unit,
)
from xlidar.geo.georeference import georeference, is_grid, pixel_transform
from xlidar.geo.grid import TILE_SIDE, covering, unmasked
from xlidar.lidar.footprints import NO_SHAPES, Bounds, Footprints, FootprintShapes
from xlidar.lidar.plot_shapes import PlotShapes
from xlidar.lidar.reader_crs import transformer
from xlidar.lidar.tally import MOST_GROUNDLESS, Sensor, Tally
from xlidar.limits import MAX_PIXELS
from xlidar.workers import gather_when_computed, warn_from_task

Measure = Callable[[Footprints], Tally]

_RESOLUTION = 15.0  # metres along a cell of the default grid
_MARGIN = 1e-3  # metres around a footprint, in its box
_CHUNK_VALUES = 2**23  # cells times bins in a default chunk, at most
_STRAY_SHARE = 0.01  # of a footprint's energy. So little above the bins changes no profile's shape
ADDED = ("height", "signal", "above_top", "n_returns")  # the names that a reader adds to `at`
_NO_GROUND = Message(
    "no ground is known beneath them (no ground return nearby, or no value in the terrain "
    f"raster). A footprint that loses over {MOST_GROUNDLESS:.0%} of its returns has no profile. "
    "Pass a ",
    Option("terrain"),
    " raster that covers them.",
)


@dataclass(frozen=True)
class _MeasureInTask:
    """A reader's `measure`, to be run in a Dask task with the user's option `accept`.

    That option names the checks of doubtful input that the user overrules. It changes no value, so
    it is left out of Dask's hash.
    """

    measure: Callable[[Footprints], Any]
    accepted: frozenset[str]

    def __dask_tokenize__(self) -> str:
        return tokenize(self.measure)

    def __call__(self, footprints: Footprints) -> Any:
        with accepting(self.accepted):
            return self.measure(footprints)


def check_at(at: Any) -> bool:
    """Return whether `at` is sites. Refuse what is neither sites, a grid nor None."""
    if at is None:
        return False
    if not isinstance(at, xr.Dataset):
        raise InputError(
            f"at must be a Dataset from read_plots or xlidar.grid, not a {type(at).__name__}."
        )
    on_sites = all(name in at and at[name].dims == ("space",) for name in ("x", "y"))
    if not (on_sites or is_grid(at)) or not (at["x"].size and at["y"].size):
        raise InputError(
            "at must have one or more x and y, either over the dimension 'space' or as the "
            f"dimensions of a grid; its sizes are {dict(at.sizes)}."
        )
    present = {*at.variables, *at.dims} - {*_clashing_columns(at)}
    if taken := [name for name in ADDED if name in present]:
        raise InputError(
            f"at already has {taken}, which the result would overwrite. "
            "Use at.rename or at.drop_vars first."
        )
    return on_sites


def _clashing_columns(at: xr.Dataset) -> dict[str, str]:
    """New names for the plots' columns whose names clash with those that a reader adds."""
    columns = [name for name in ADDED if name in at.variables and at[name].dims == ("space",)]
    return {name: f"plot_{name}" for name in columns if f"plot_{name}" not in at.variables}


def _rename_clashing_columns(at: xr.Dataset) -> xr.Dataset:
    renamed = _clashing_columns(at)
    for old, new in renamed.items():
        warn(f"The plots' column {old!r} is renamed {new!r}, since the profiles need its name.")
    return at.rename_vars(renamed)


def grid_over(bounds: list[Bounds], frame: pyproj.CRS | None) -> xr.Dataset:
    """Make the default grid over the files' `bounds`, with edges on multiples of its resolution.

    A point on the north or east bound gets a cell too.
    """
    extent = [*np.min(bounds, axis=0)[:2], *np.max(bounds, axis=0)[2:]]
    unit = metres_per_unit(frame)
    side = _RESOLUTION * (unit / ground_metres(frame, *np.reshape(extent, (2, 2)).T / unit))
    cells = np.floor(np.round(extent, 6) / side) + np.array([0, 0, 1, 1])  # bounds, in cells
    return covering(tuple((cells * side / unit).tolist()), side / unit, frame)


def footprints_or_grid_box(
    at: xr.Dataset, shapes: PlotShapes, frame: pyproj.CRS | None, sensor: Sensor
) -> Footprints:
    """Lay the footprint of each site. For a grid, return one box around all its cells."""
    if is_grid(at):
        x, y = _cell_spans(at, frame, sensor)
        return Footprints(np.array([[x.min(), y.min(), x.max(), y.max()]]))
    check_size(at.sizes["space"], sensor.edges)
    x, y = _site_coordinates(at)
    if (projection := transformer(crs_of(at), frame)) is not None:
        x, y = np.array(projection.transform(x.tolist(), y.tolist()))
    centres = np.column_stack([x, y]) * metres_per_unit(frame)
    metric = ground_metric(frame, x, y)
    if shapes.radii is None:
        half_sides = _half_sides(sensor.reach, metric)
        return Footprints(np.hstack([centres - half_sides, centres + half_sides]), metric)
    half_sides = _half_sides(shapes.radii[:, None] * (sensor.reach / sensor.radius), metric)
    boxes = np.hstack([centres - half_sides, centres + half_sides])
    site_shapes = FootprintShapes(
        shapes.radii, 2 * half_sides.min(axis=1), np.zeros((len(x), 2), np.int64), NO_SHAPES.sides
    )
    if shapes.outlines is None:
        return Footprints(boxes, metric, shapes=site_shapes)
    polygons = shapes.outlines.around(np.column_stack([x, y]), frame)
    rows = shapes.outlines.rows
    boxes[rows], site_shapes.widths[rows], site_shapes.spans[rows], sides = _polygon_arrays(
        polygons, frame
    )
    return Footprints(boxes, metric, shapes=site_shapes._replace(sides=sides))


def _polygon_arrays(polygons: np.ndarray, frame: pyproj.CRS | None) -> tuple[np.ndarray, ...]:
    """Describe polygons in metres, by their bounding boxes and the arrays of `FootprintShapes`.

    Returns boxes (n, 4), widths (n,), each polygon's range of sides (n, 2), and sides (side, 4).
    """
    shapely = extras.require("shapely", extra="vector")
    unit = metres_per_unit(frame)
    boxes = shapely.bounds(polygons) * unit + np.array([-1, -1, 1, 1]) * _MARGIN
    # This is a circle's diameter and a square's side, and is small for a strip that lies aslant.
    breadths = 4 * unit * shapely.area(polygons) / shapely.length(polygons)
    widths = np.minimum(breadths, (boxes[:, 2:] - boxes[:, :2]).min(axis=1))
    parts, polygon_of_part = shapely.get_parts(polygons, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring_of_vertex = shapely.get_coordinates(rings, return_index=True)
    is_side = ring_of_vertex[:-1] == ring_of_vertex[1:]
    sides = np.hstack([vertices[:-1], vertices[1:]])[is_side] * unit
    polygon_of_side = polygon_of_part[part_of_ring[ring_of_vertex[:-1][is_side]]]
    starts = np.searchsorted(polygon_of_side, np.arange(len(polygons) + 1))
    return boxes, widths, np.column_stack([starts[:-1], starts[1:]]), sides


def _half_sides(radius: float | np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Half the width and height (n, 2), on the map, of boxes that hold discs on the ground."""
    xx, xy, yy = metric.T
    return radius * np.sqrt(np.column_stack([yy, xx]) / (xx * yy - xy**2)[:, None]) + _MARGIN


def _middle_metric(at: xr.Dataset, frame: pyproj.CRS | None) -> np.ndarray:
    """The projection's distortion (1, 3) at the middle of a grid, which serves for all of it."""
    return ground_metric(frame, *([at[axis].to_numpy().mean()] for axis in "xy"))


def no_overlap_error(at: xr.Dataset, bounds: list[Bounds], crs: pyproj.CRS | None) -> InputError:
    """Make the error for footprints that touch none of the files, whose `bounds` are in `crs`."""

    def where(x: Any, y: Any, crs: pyproj.CRS | None) -> str:
        spans = f"x {np.min(x):.8g} to {np.max(x):.8g}, y {np.min(y):.8g} to {np.max(y):.8g}"
        return f"{spans} in {'no CRS' if crs is None else describe_crs(crs)}"

    x, y = (at[axis].to_numpy().astype(float) for axis in ("x", "y"))
    files_x, files_y = np.reshape(bounds, (-1, 2)).T
    places = "pixels" if is_grid(at) else "sites"
    return InputError(
        Message(
            f"The {places} and the files do not overlap: no footprint touches one. The {places} "
            f"span {where(x, y, crs_of(at))}; the files span {where(files_x, files_y, crs)}. Check "
            "both CRSs (",
            Option("crs", of="lidar"),
            " sets the files'), and that x and y are not swapped.",
        )
    )


def profiles_at(
    at: xr.Dataset,
    shapes: PlotShapes,
    frame: pyproj.CRS | None,
    sensor: Sensor,
    measure: Measure,
    chunks: int | None,
    block_width: float = 0.0,
) -> xr.Dataset:
    """Return `at` with `signal` (the profiles), `above_top`, `n_returns` and any `footprint_area`.

    `chunks` is the number of cells along a side of a Dask chunk. With None, chunks are square, or
    up to `block_width` metres wide where the files store that much in one block.
    """
    at = shapes.record(_rename_clashing_columns(at))
    dims = ("y", "x") if is_grid(at) else ("space",)
    if is_grid(at):
        mask, y, x = _chunked(at, frame, sensor, chunks, block_width)
        in_task = _MeasureInTask(measure, accepted_now())
        shared = dask.delayed([in_task, _middle_metric(at, frame)], traverse=False, pure=True)
        gather_when_computed()
        values = da.blockwise(
            _measure_chunk,
            "yxk",
            *(mask, "yx", y, "ys", x, "xs", shared, None),
            new_axes={"k": sensor.edges.size + 1},
            concatenate=True,
            meta=np.empty((0, 0, 0)),
        )
    else:
        values = _site_profiles(measure(footprints_or_grid_box(at, shapes, frame, sensor)))
    above_attrs = {"long_name": "share of returned energy above the highest bin", "units": "1"}
    cube = at.assign_coords(height=height_coordinate(sensor.edges)).assign(
        signal=((*dims, "height"), values[..., :-2], signal_attributes()),
        above_top=(dims, values[..., -2], above_attrs),
        n_returns=(dims, values[..., -1].astype(np.int64), {"long_name": "returns counted"}),
    )
    return georeference(cube, crs_of(at) or frame)


def measure_where_profiled(
    cube: xr.Dataset,
    shapes: PlotShapes,
    frame: pyproj.CRS | None,
    sensor: Sensor,
    measure: Callable[[Footprints], np.ndarray],
    columns: int,
) -> np.ndarray | da.Array:
    """Measure further values, such as tree tops, wherever `cube` has a profile.

    `measure` gives an array (footprint, column). The result is (space, column) at sites, or lazily
    (y, x, column) on a grid, and is NaN where there is no profile.
    """
    has_profile = cube["above_top"].notnull().data
    if not is_grid(cube):
        return np.where(
            has_profile[:, None],
            measure(footprints_or_grid_box(cube, shapes, frame, sensor)),
            np.nan,
        )
    x_spans, y_spans = _cell_spans(cube, frame, sensor)
    y = da.from_array(y_spans, chunks=(has_profile.chunks[0], 2))
    x = da.from_array(x_spans, chunks=(has_profile.chunks[1], 2))
    in_task = _MeasureInTask(measure, accepted_now())
    shared = dask.delayed([in_task, _middle_metric(cube, frame)], traverse=False, pure=True)
    return da.blockwise(
        _measure_further_chunk,
        "yxk",
        *(has_profile, "yx", y, "ys", x, "xs", shared, None, columns, None),
        new_axes={"k": columns},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )


def _measure_further_chunk(
    mask: np.ndarray, y: np.ndarray, x: np.ndarray, shared: Any, columns: int
) -> np.ndarray:
    """Measure the further values (y, x, column) of one chunk, at the cells of `mask`."""
    measure, metric = shared
    values = np.full((*mask.shape, columns), np.nan)
    values[mask] = measure(_cell_footprints(mask, y, x, metric))
    return values


def _site_profiles(tally: Tally) -> np.ndarray:
    """Return the sites' `Tally.profiles`, and warn of whatever was left out of them."""
    values = tally.profiles()
    site_count = len(tally.counts)
    groundless_count = np.count_nonzero(tally.groundless)
    if groundless_count:
        if not tally.counts.any():
            raise InputError(Message("No returns can be used, because ", _NO_GROUND))
        warn(
            Message(
                f"{tally.groundless.sum():,} returns in {groundless_count:,} of {site_count:,} "
                "footprints are left out, because ",
                _NO_GROUND,
            )
        )
    if (empty := np.isnan(values[:, 0]) & (tally.groundless == 0)).any():
        warn(_no_profile_message(tally, empty))
    if tall_count := np.count_nonzero(_too_tall(values)):
        how_many = (
            f"{tall_count:,} of {site_count:,} footprints (up to {np.nanmax(values[:, -2]):.2%})"
        )
        warn(_above_top_message(how_many, tally.sensor))
    items_by_message: dict[str, list[str]] = {}
    for (message, noun), count in sorted((+tally.remarks).items()):
        items_by_message.setdefault(message, []).append(f"{count:,} {noun}")
    for message, items in items_by_message.items():
        warn(Message(message).filled(", ".join(items)))
    return values


def _no_profile_message(tally: Tally, empty: np.ndarray) -> Message:
    """Word the warning for the `empty` footprints (site,), which have too few returns or none."""
    how_many = f"{empty.sum():,} of {empty.size:,} footprints"
    least = tally.required_returns
    if least == 1 or not tally.counts[empty].any():
        return Message(f"{how_many} have no returns, so their signal is NaN.")
    cause = f"{how_many} have fewer than {least:,} returns, so their signal is NaN. "
    return Message(cause, Option("min_returns"), " sets that number.")


def footprints_by_chunk(
    at: xr.Dataset, shapes: PlotShapes, frame: pyproj.CRS | None, sensor: Sensor, chunks: int | None
) -> list[Footprints]:
    """List the footprints that `profiles_at` would measure: all the sites', or each chunk's."""
    if not is_grid(at):
        return [footprints_or_grid_box(at, shapes, frame, sensor)]
    mask, y, x = _chunked(at, frame, sensor, chunks, 0)
    metric = _middle_metric(at, frame)
    parts = [(mask.blocks[i, j], y.blocks[i], x.blocks[j]) for i, j in np.ndindex(mask.numblocks)]
    return [_cell_footprints(mask, y, x, metric) for mask, y, x in dask.compute(*parts)]


def _chunked(
    at: xr.Dataset, frame: pyproj.CRS | None, sensor: Sensor, chunks: int | None, block_width: float
) -> tuple[da.Array, da.Array, da.Array]:
    """Cut a grid into chunks: its mask (y, x), and the spans (n, 2) of its rows and its columns."""
    side = chunks or TILE_SIDE
    while chunks is None and side**2 * (sensor.edges.size - 1) > _CHUNK_VALUES:
        side //= 2
    x, y = _cell_spans(at, frame, sensor)
    block_cells = min(int(block_width / np.ptp(x[0])) + 2, len(x), 8 * side)
    chunk_width = side if chunks else max(side, block_cells)
    mask = _mask(at, {"y": side**2 // chunk_width, "x": chunk_width})
    check_size(int(np.prod(mask.chunksize)), sensor.edges)
    rows, columns = mask.chunks
    return mask, da.from_array(y, chunks=(rows, 2)), da.from_array(x, chunks=(columns, 2))


def _cell_footprints(
    mask: np.ndarray, y: np.ndarray, x: np.ndarray, metric: np.ndarray
) -> Footprints:
    """Make footprints of the unmasked cells of a chunk, from its rows' and columns' spans."""
    rows, columns = np.nonzero(mask)
    boxes = np.column_stack([x[columns, 0], y[rows, 0], x[columns, 1], y[rows, 1]])
    cell_numbers = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)
    return Footprints(boxes, metric, (x, y, cell_numbers))


def _measure_chunk(mask: np.ndarray, y: np.ndarray, x: np.ndarray, shared: Any) -> np.ndarray:
    """Measure one chunk. The result (y, x, bins + 2) has the columns of `Tally.profiles`."""
    measure, metric = shared
    tally = measure(_cell_footprints(mask, y, x, metric))
    if mask.all():
        values = tally.profiles().reshape(*mask.shape, -1)
    else:
        values = np.full((*mask.shape, tally.sensor.edges.size + 1), np.nan)
        values[..., -1] = 0
        values[mask] = tally.profiles()
    # The messages hold no counts, so that those of all chunks can be merged into one.
    where = x[0, 0], y[0, 0]
    if tally.groundless.any():
        warn_from_task(Message("Some returns are left out, because ", _NO_GROUND), where)
    if _too_tall(values).any():
        warn_from_task(_above_top_message("some cells", tally.sensor), where)
    for message, noun in +tally.remarks:
        warn_from_task(Message(message).filled(f"some {noun}"), where)
    return values


def _site_coordinates(at: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    try:
        x, y = at["x"].to_numpy().astype(float), at["y"].to_numpy().astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The sites' x and y must be numbers: {error}") from error
    if (unknown := np.flatnonzero(~np.isfinite(x) | ~np.isfinite(y))).size:
        raise InputError(
            f"{unknown.size:,} sites have no x or y, the first at position {unknown[0]}. "
            "Fill them in, or drop them with at.isel(space=at.x.notnull() & at.y.notnull())."
        )
    return x, y


def _cell_spans(at: xr.Dataset, frame: pyproj.CRS | None, sensor: Sensor) -> list[np.ndarray]:
    """Where the footprints of each column, and of each row, start and end: (n, 2) in metres.

    A footprint is the cell itself. For simulated waveforms it is a box around the laser beam.
    """
    rows, columns = at.sizes["y"], at.sizes["x"]
    if rows * columns > MAX_PIXELS:
        raise InputError(
            f"The grid has {rows:,} by {columns:,} cells; the limit is {MAX_PIXELS:,} in all. "
            "Check that the files are in one CRS, or take a smaller or a coarser grid."
        )
    pixel = pixel_transform(at)
    unit = metres_per_unit(frame)
    spans = []
    half_width, half_height = _half_sides(sensor.reach, _middle_metric(at, frame))[0]
    axes = (pixel.c, pixel.a, columns, half_width), (pixel.f, pixel.e, rows, half_height)
    for origin, step, count, half in axes:
        edges = np.round((origin + step * np.arange(count + 1)).round(6) * unit, 6)
        cells = np.sort(np.column_stack([edges[:-1], edges[1:]]))
        beams = cells.mean(axis=1, keepdims=True) + np.array([-half, half])
        spans.append(beams if sensor.waveform else cells)
    return spans


def _mask(at: xr.Dataset, chunks: dict[str, int]) -> da.Array:
    """Which cells (y, x) of a grid are to be measured, in these chunks."""
    if "mask" not in at:
        return da.ones((at.sizes["y"], at.sizes["x"]), dtype=bool, chunks=tuple(chunks.values()))
    mask = at["mask"]
    if set(mask.dims) != {"y", "x"} or mask.dtype.kind not in "biuf":
        raise InputError(f"mask must be boolean over y and x, not {mask.dtype} over {mask.dims}.")
    return unmasked(mask.transpose("y", "x").chunk(chunks).variable).data


def _too_tall(values: np.ndarray) -> np.ndarray:
    """Which footprints have more energy above the bins than a stray return or a pulse's tail."""
    return values[..., -2] > _STRAY_SHARE


def _above_top_message(where: str, sensor: Sensor) -> str:
    """Word the warning that energy lies above the bins. `where` says in which footprints."""
    return (
        f"Energy lies above the top edge, {sensor.edges[-1]:g} m, in {where}. `above_top` holds "
        "its share, which fits and maps count in the top bin. Higher bins would tell these "
        "heights apart."
    )
