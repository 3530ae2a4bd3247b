"""What a reader's `at` asks for: profiles at sites, or lazily on the cells of a grid.

A reader works in one planar CRS, its `frame`, scaled to metres. It supplies a function from
`Footprints` to their `Tally`; `profiles_at` calls it once for sites, or once for each Dask chunk.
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
from xlidar.lidar.binning import ALIKE, MOST_GROUNDLESS, Bounds, Footprints, Sensor, Shapes, Tally
from xlidar.lidar.plot_shapes import PlotShapes
from xlidar.lidar.reader_crs import transformer
from xlidar.limits import MAX_PIXELS
from xlidar.workers import gather_when_computed, warn_from_task

Measure = Callable[[Footprints], Tally]

_RESOLUTION = 15.0
_MARGIN = 1e-3  # metres around a footprint, in its box
_CHUNK_VALUES = 2**23
_STRAY_SHARE = 0.01  # of a footprint's energy. So little above the bins changes no profile's shape
ADDED = ("height", "signal", "above_top", "n_returns")
_NO_GROUND = Message(
    "no ground is known beneath them (no ground return nearby, or no value in the terrain "
    f"raster). A footprint that loses over {MOST_GROUNDLESS:.0%} of its returns has no profile. "
    "Pass a ",
    Option("terrain"),
    " raster that covers them.",
)


@dataclass(frozen=True)
class _MeasureInTask:
    """A reader's measure, with the doubts that its call accepted. They change no value."""

    measure: Callable[[Footprints], Any]
    accepted: frozenset[str]

    def __dask_tokenize__(self) -> str:
        return tokenize(self.measure)

    def __call__(self, footprints: Footprints) -> Any:
        with accepting(self.accepted):
            return self.measure(footprints)


def check_at(at: Any) -> bool:
    """Refuse what is neither sites, a grid nor None, and tell whether it is sites."""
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
    present = {*at.variables, *at.dims} - {*_own_columns(at)}
    if taken := [name for name in ADDED if name in present]:
        raise InputError(
            f"at already has {taken}, which the result would overwrite. "
            "Use at.rename or at.drop_vars first."
        )
    return on_sites


def _own_columns(at: xr.Dataset) -> dict[str, str]:
    """New names for the plots' columns that are called as something that a reader adds."""
    columns = [name for name in ADDED if name in at.variables and at[name].dims == ("space",)]
    return {name: f"plot_{name}" for name in columns if f"plot_{name}" not in at.variables}


def _rename_own_columns(at: xr.Dataset) -> xr.Dataset:
    renamed = _own_columns(at)
    for old, new in renamed.items():
        warn(f"The plots' column {old!r} is renamed {new!r}, since the profiles need its name.")
    return at.rename_vars(renamed)


def grid_over(bounds: list[Bounds], frame: pyproj.CRS | None) -> xr.Dataset:
    """Cells on multiples of the resolution. A point on the north or east bound gets one too."""
    extent = [*np.min(bounds, axis=0)[:2], *np.max(bounds, axis=0)[2:]]
    unit = metres_per_unit(frame)
    side = _RESOLUTION * (unit / ground_metres(frame, *np.reshape(extent, (2, 2)).T / unit))
    cells = np.floor(np.round(extent, 6) / side) + np.array([0, 0, 1, 1])
    return covering(tuple((cells * side / unit).tolist()), side / unit, frame)


def area_of(
    at: xr.Dataset, shapes: PlotShapes, frame: pyproj.CRS | None, sensor: Sensor
) -> Footprints:
    """The footprint of each site, or one box around all the cells of a grid."""
    if is_grid(at):
        x, y = _cell_spans(at, frame, sensor)
        return Footprints(np.array([[x.min(), y.min(), x.max(), y.max()]]))
    check_size(at.sizes["space"], sensor.edges)
    x, y = _site_coordinates(at)
    if (projection := transformer(crs_of(at), frame)) is not None:
        x, y = np.array(projection.transform(x.tolist(), y.tolist()))
    centres, metric = np.column_stack([x, y]) * metres_per_unit(frame), ground_metric(frame, x, y)
    if shapes.radii is None:
        half = _half_sides(sensor.reach, metric)
        return Footprints(np.hstack([centres - half, centres + half]), metric)
    half = _half_sides(shapes.radii[:, None] * (sensor.reach / sensor.radius), metric)
    boxes = np.hstack([centres - half, centres + half])
    own = Shapes(shapes.radii, 2 * half.min(axis=1), np.zeros((len(x), 2), np.int64), ALIKE.sides)
    if shapes.outlines is None:
        return Footprints(boxes, metric, shapes=own)
    polygons = shapes.outlines.around(np.column_stack([x, y]), frame)
    rows = shapes.outlines.rows
    boxes[rows], own.widths[rows], own.spans[rows], sides = _traced(polygons, frame)
    return Footprints(boxes, metric, shapes=own._replace(sides=sides))


def _traced(polygons: np.ndarray, frame: pyproj.CRS | None) -> tuple[np.ndarray, ...]:
    """The boxes of polygons in `frame`, and their widths, spans and sides as in `Shapes`."""
    shapely = extras.require("shapely", extra="vector")
    unit = metres_per_unit(frame)
    boxes = shapely.bounds(polygons) * unit + np.array([-1, -1, 1, 1]) * _MARGIN
    # This is a circle's diameter and a square's side, and is small for a strip that lies aslant.
    breadths = 4 * unit * shapely.area(polygons) / shapely.length(polygons)
    widths = np.minimum(breadths, (boxes[:, 2:] - boxes[:, :2]).min(axis=1))
    parts, polygon_of_part = shapely.get_parts(polygons, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    is_side = ring[:-1] == ring[1:]
    sides = np.hstack([vertices[:-1], vertices[1:]])[is_side] * unit
    owners = polygon_of_part[part_of_ring[ring[:-1][is_side]]]
    starts = np.searchsorted(owners, np.arange(len(polygons) + 1))
    return boxes, widths, np.column_stack([starts[:-1], starts[1:]]), sides


def _half_sides(radius: float | np.ndarray, metric: np.ndarray) -> np.ndarray:
    """``(n, 2)``: half the width and height of boxes that hold discs on the ground."""
    xx, xy, yy = metric.T
    return radius * np.sqrt(np.column_stack([yy, xx]) / (xx * yy - xy**2)[:, None]) + _MARGIN


def _middle_metric(at: xr.Dataset, frame: pyproj.CRS | None) -> np.ndarray:
    return ground_metric(frame, *([at[axis].to_numpy().mean()] for axis in "xy"))


def no_overlap(at: xr.Dataset, bounds: list[Bounds], crs: pyproj.CRS | None) -> InputError:
    """The refusal for footprints that touch none of the files, whose `bounds` are in `crs`."""

    def where(x: Any, y: Any, crs: pyproj.CRS | None) -> str:
        spans = f"x {np.min(x):.8g} to {np.max(x):.8g}, y {np.min(y):.8g} to {np.max(y):.8g}"
        return f"{spans} in {'no CRS' if crs is None else describe_crs(crs)}"

    x, y = (at[axis].to_numpy().astype(float) for axis in ("x", "y"))
    across, along = np.reshape(bounds, (-1, 2)).T
    places = "pixels" if is_grid(at) else "sites"
    return InputError(
        Message(
            f"The {places} and the files do not overlap: no footprint touches one. The {places} "
            f"span {where(x, y, crs_of(at))}; the files span {where(across, along, crs)}. Check "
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
    strip: float = 0.0,
) -> xr.Dataset:
    """`at` with `signal`, `above_top`, `n_returns` and any `footprint_area`.

    Default chunks are square, or up to `strip` metres wide if that much must be read at once.
    """
    at = shapes.record(_rename_own_columns(at))
    dims = ("y", "x") if is_grid(at) else ("space",)
    if is_grid(at):
        mask, y, x = _chunked(at, frame, sensor, chunks, strip)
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
        values = _at_sites(measure(area_of(at, shapes, frame, sensor)))
    above = {"long_name": "share of returned energy above the highest bin", "units": "1"}
    cube = at.assign_coords(height=height_coordinate(sensor.edges)).assign(
        signal=((*dims, "height"), values[..., :-2], signal_attributes()),
        above_top=(dims, values[..., -2], above),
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
    """Further values (space, column) or lazily (y, x, column), NaN where `cube` has no profile."""
    has_profile = cube["above_top"].notnull().data
    if not is_grid(cube):
        return np.where(has_profile[:, None], measure(area_of(cube, shapes, frame, sensor)), np.nan)
    x_spans, y_spans = _cell_spans(cube, frame, sensor)
    y = da.from_array(y_spans, chunks=(has_profile.chunks[0], 2))
    x = da.from_array(x_spans, chunks=(has_profile.chunks[1], 2))
    in_task = _MeasureInTask(measure, accepted_now())
    shared = dask.delayed([in_task, _middle_metric(cube, frame)], traverse=False, pure=True)
    return da.blockwise(
        _measure_cells,
        "yxk",
        *(has_profile, "yx", y, "ys", x, "xs", shared, None, columns, None),
        new_axes={"k": columns},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )


def _measure_cells(
    mask: np.ndarray, y: np.ndarray, x: np.ndarray, shared: Any, columns: int
) -> np.ndarray:
    measure, metric = shared
    values = np.full((*mask.shape, columns), np.nan)
    values[mask] = measure(_cells(mask, y, x, metric))
    return values


def _at_sites(tally: Tally) -> np.ndarray:
    values, sites = tally.profiles(), len(tally.counts)
    if groundless := np.count_nonzero(tally.groundless):
        if not tally.counts.any():
            raise InputError(Message("No returns can be used, because ", _NO_GROUND))
        warn(
            Message(
                f"{tally.groundless.sum():,} returns in {groundless:,} of {sites:,} footprints "
                "are left out, because ",
                _NO_GROUND,
            )
        )
    if (empty := np.isnan(values[:, 0]) & (tally.groundless == 0)).any():
        warn(_without_profile(tally, empty))
    if tall := np.count_nonzero(_too_tall(values)):
        how_many = f"{tall:,} of {sites:,} footprints (up to {np.nanmax(values[:, -2]):.2%})"
        warn(_above_top(how_many, tally.sensor))
    listed: dict[str, list[str]] = {}
    for (message, what), count in sorted((+tally.remarks).items()):
        listed.setdefault(message, []).append(f"{count:,} {what}")
    for message, items in listed.items():
        warn(Message(message).filled(", ".join(items)))
    return values


def _without_profile(tally: Tally, empty: np.ndarray) -> Message:
    how_many, least = f"{empty.sum():,} of {empty.size:,} footprints", tally.least_returns
    if least == 1 or not tally.counts[empty].any():
        return Message(f"{how_many} have no returns, so their signal is NaN.")
    cause = f"{how_many} have fewer than {least:,} returns, so their signal is NaN. "
    return Message(cause, Option("min_returns"), " sets that number.")


def footprints_of(
    at: xr.Dataset, shapes: PlotShapes, frame: pyproj.CRS | None, sensor: Sensor, chunks: int | None
) -> list[Footprints]:
    """All that `profiles_at` would ask to have measured."""
    if not is_grid(at):
        return [area_of(at, shapes, frame, sensor)]
    (mask, y, x), metric = _chunked(at, frame, sensor, chunks, 0), _middle_metric(at, frame)
    parts = [(mask.blocks[i, j], y.blocks[i], x.blocks[j]) for i, j in np.ndindex(mask.numblocks)]
    return [_cells(mask, y, x, metric) for mask, y, x in dask.compute(*parts)]


def _chunked(
    at: xr.Dataset, frame: pyproj.CRS | None, sensor: Sensor, chunks: int | None, strip: float
) -> tuple[da.Array, da.Array, da.Array]:
    """A grid's mask, and the spans of its rows and of its columns."""
    side = chunks or TILE_SIDE
    while chunks is None and side**2 * (sensor.edges.size - 1) > _CHUNK_VALUES:
        side //= 2
    x, y = _cell_spans(at, frame, sensor)
    across = min(int(strip / np.ptp(x[0])) + 2, len(x), 8 * side)
    wide = side if chunks else max(side, across)
    mask = _mask(at, {"y": side**2 // wide, "x": wide})
    check_size(int(np.prod(mask.chunksize)), sensor.edges)
    rows, columns = mask.chunks
    return mask, da.from_array(y, chunks=(rows, 2)), da.from_array(x, chunks=(columns, 2))


def _cells(mask: np.ndarray, y: np.ndarray, x: np.ndarray, metric: np.ndarray) -> Footprints:
    rows, columns = np.nonzero(mask)
    boxes = np.column_stack([x[columns, 0], y[rows, 0], x[columns, 1], y[rows, 1]])
    numbers = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)
    return Footprints(boxes, metric, (x, y, numbers))


def _measure_chunk(mask: np.ndarray, y: np.ndarray, x: np.ndarray, shared: Any) -> np.ndarray:
    measure, metric = shared
    tally = measure(_cells(mask, y, x, metric))
    if mask.all():
        values = tally.profiles().reshape(*mask.shape, -1)
    else:
        values = np.full((*mask.shape, tally.sensor.edges.size + 1), np.nan)
        values[..., -1] = 0
        values[mask] = tally.profiles()
    where = x[0, 0], y[0, 0]  # The messages hold no counts, so that those of all chunks add up.
    if tally.groundless.any():
        warn_from_task(Message("Some returns are left out, because ", _NO_GROUND), where)
    if _too_tall(values).any():
        warn_from_task(_above_top("some cells", tally.sensor), where)
    for message, what in +tally.remarks:
        warn_from_task(Message(message).filled(f"some {what}"), where)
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
    """Where the footprints of each column, and of each row, start and end: (n, 2) in metres."""
    rows, columns = at.sizes["y"], at.sizes["x"]
    if rows * columns > MAX_PIXELS:
        raise InputError(
            f"The grid has {rows:,} by {columns:,} cells; the limit is {MAX_PIXELS:,} in all. "
            "Check that the files are in one CRS, or take a smaller or a coarser grid."
        )
    pixel, unit, spans = pixel_transform(at), metres_per_unit(frame), []
    across, along = _half_sides(sensor.reach, _middle_metric(at, frame))[0]
    axes = (pixel.c, pixel.a, columns, across), (pixel.f, pixel.e, rows, along)
    for origin, step, count, half in axes:
        edges = np.round((origin + step * np.arange(count + 1)).round(6) * unit, 6)
        cells = np.sort(np.column_stack([edges[:-1], edges[1:]]))
        beams = cells.mean(axis=1, keepdims=True) + np.array([-half, half])
        spans.append(beams if sensor.waveform else cells)
    return spans


def _mask(at: xr.Dataset, chunks: dict[str, int]) -> da.Array:
    if "mask" not in at:
        return da.ones((at.sizes["y"], at.sizes["x"]), dtype=bool, chunks=tuple(chunks.values()))
    mask = at["mask"]
    if set(mask.dims) != {"y", "x"} or mask.dtype.kind not in "biuf":
        raise InputError(f"mask must be boolean over y and x, not {mask.dtype} over {mask.dims}.")
    return unmasked(mask.transpose("y", "x").chunk(chunks).variable).data


def _too_tall(values: np.ndarray) -> np.ndarray:
    """Where energy lies above the bins, other than a stray return or the far tail of a pulse."""
    return values[..., -2] > _STRAY_SHARE


def _above_top(where: str, sensor: Sensor) -> str:
    return (
        f"Energy lies above the top edge, {sensor.edges[-1]:g} m, in {where}. `above_top` holds "
        "its share, which fits and maps count in the top bin. Higher bins would tell these "
        "heights apart."
    )
