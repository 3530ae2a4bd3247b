"""The areas that totals are asked for, laid over the grid or points that are predicted.

`read_regions` takes the user's areas and gives `Regions`, whose `Overlay` says how much of each
cell lies in each region. `tile_sums` weights the predictions by that as it adds them up. The words:

    target   the grid or the points to predict at, with their variables
    cell     a pixel of the grid, or one of the points
    tile     a square of pixels that one task handles; all the points make one tile
    window   a rectangle of pixels, given by its rows and columns
    mask     a variable of the target, which is 0 at the cells that are to be left out
    area     one of the user's polygons, or a zone: the cells with one value of some variable
    piece    ground that several polygons share, which their joint total must count once
    region   an area or a piece. The areas are numbered first, and then the pieces
    site     a place where the fitted data has a field plot or a vertical LiDAR profile
"""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from rasterio.transform import Affine
from scipy.sparse import csr_array, kron

from xlidar import extras
from xlidar.cube.targets import Target
from xlidar.cube.variables import arrange
from xlidar.doubts import accepting
from xlidar.errors import InputError
from xlidar.geo.coverage import Coverage, unit_hectares
from xlidar.geo.crs import area_scale
from xlidar.geo.georeference import georeference, is_grid, pixel_transform
from xlidar.geo.polygon_checks import column_or_index
from xlidar.geo.polygons import find_overlaps, points_in_polygons, read_polygons
from xlidar.predict.tiles import Tile, TileVariables, whole_window

_MOSTLY = 0.501  # the share of a pixel above which it lies mostly in a polygon
_FEW_CLASSES = 100  # up to this many distinct fractional values are always taken for classes


class TargetClasses(NamedTuple):
    """The distinct values of a variable of the target: its zones, or its sampling strata."""

    name: str
    labels: np.ndarray  # sorted
    cells: np.ndarray  # (label,): how many cells have each label

    @classmethod
    def read(cls, ds: xr.Dataset, target: Target, name: str) -> tuple[Self, Target]:
        """Find the classes of `ds[name]`, chunk by chunk if it is lazy.

        Also returns the target with that variable added, under the classes' `name_in_target`.
        """
        variable = arrange(ds.variables[name], name, target.sizes)  # broadcast to the target
        chunks = variable.chunk().data.to_delayed().ravel()
        counts = pd.concat(dask.compute(*map(dask.delayed(_count_values), chunks)))
        nodata = [variable.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
        counts = counts[[value not in ("", *nodata) for value in counts.index]]
        if counts.empty:
            raise InputError(f"The target's {name} is missing everywhere.")
        distinct = counts.index.unique()
        labels = np.array(
            sorted(distinct, key=lambda x: (isinstance(x, str), x)), distinct.to_numpy().dtype
        )
        if labels.dtype.kind == "f" and (labels == np.round(labels.clip(-1e15, 1e15))).all():
            labels = labels.astype(np.int64)
        elif labels.dtype.kind == "f" and len(labels) > max(_FEW_CLASSES, counts.sum() / 2):
            raise InputError(
                f"The target's {name} is a measurement, with {len(labels):,} values. Cut it into "
                "classes first, as with numpy.digitize."
            )
        numbers = pd.Index(labels).get_indexer(counts.index)
        classes = cls(name, labels, np.bincount(numbers, counts.to_numpy(), len(labels)))
        return classes, replace(
            target, variables={**target.variables, classes.name_in_target: variable}
        )

    @property
    def name_in_target(self) -> str:
        """The name under which the target holds the variable."""
        return f"classes of {self.name}"

    def number(self, values: np.ndarray) -> np.ndarray:
        """Each value's index among the labels, flattened, or -1 if it is not among them."""
        return pd.Index(self.labels).get_indexer(values.ravel())

    def indicators(self, values: np.ndarray, weights: Any = 1.0) -> csr_array:
        """A sparse matrix (class, value) with each value's weight in the row of its class."""
        numbers = self.number(values)
        known = np.flatnonzero(numbers >= 0)
        weights = np.broadcast_to(weights, numbers.shape)[known]
        return csr_array((weights, (numbers[known], known)), (len(self.labels), len(numbers)))


def _count_values(values: np.ndarray) -> pd.Series:
    return pd.Series(values.ravel()).value_counts(sort=False)


class Overlay(ABC):
    """How much of each cell lies in each region. It can be pickled."""

    @abstractmethod
    def weights(self, tile: Tile, variables: TileVariables) -> csr_array:
        """The hectares of each pixel in each region, or 1 for a point in it: (region, cell)."""

    def cover(self, tile: Tile, weights: csr_array, in_set: np.ndarray) -> np.ndarray:
        """One tile's sums of weights over some sets of cells: (region, set, ...).

        `in_set` (cell, set) is 1 where a cell belongs to a set, such as that of the unmasked cells.
        The results of all tiles are added up, and then passed to `size`.
        """
        return weights @ in_set

    def size(self, cover: np.ndarray) -> np.ndarray:
        """The hectares or points that each set of cells stands for: (region, set)."""
        return cover


@dataclass(frozen=True)
class _PointsInPolygons(Overlay):
    members: csr_array  # (region, point): 1 where the polygon holds the point

    def weights(self, tile: Tile, variables: TileVariables) -> csr_array:
        return self.members


@dataclass(frozen=True)
class _Zones(Overlay):
    """Each cell lies wholly in the zone that its value names."""

    zones: TargetClasses
    pixel_hectares: float | None = None  # in the map's projection; None for points
    crs: pyproj.CRS | None = None

    def weights(self, tile: Tile, variables: TileVariables) -> csr_array:
        cell_weight: Any = 1.0
        if self.pixel_hectares is not None:
            centre = ([variables[axis].mean()] for axis in "xy")
            # `area_scale` is ground area over map area, here taken at the tile's centre.
            cell_weight = self.pixel_hectares * area_scale(self.crs, *centre)
        return self.zones.indicators(variables[self.zones.name_in_target], cell_weight)


@dataclass(frozen=True)
class _PixelsInPolygons(Overlay):
    """Each pixel counts by the hectares of it that lie in a polygon.

    Masks need care. A mask keeps or drops whole pixels by their centres, so one that was made from
    these very polygons drops slivers along their edges, which the user did not mean to leave out.
    The unmasked share of a polygon is therefore judged on its core: the pixels that lie mostly in
    it.

    A polygon's thin part is its pixels that are neither in its core nor beside it. That part is
    judged on those whose centres lie in any polygon. But if the mask keeps one of the polygon's
    pixels whose centre is in none, it was not made from these polygons. The thin part is then
    judged on all its pixels.
    """

    # For a window of pixels, its `weights` are the hectares (region, pixel), and its `centres` say
    # which pixels' centres lie in any polygon.
    coverage: Coverage

    def weights(self, tile: Tile, variables: TileVariables) -> csr_array:
        return self.coverage.weights(*tile.window)

    def cover(self, tile: Tile, weights: csr_array, in_set: np.ndarray) -> np.ndarray:
        """Hectares of five parts of each region: (region, set, part, 2).

        The parts are the whole region, its core, its thin part, the thin part's pixels whose
        centres are in a polygon, and the pixels whose centres are in none. The last axis holds all
        of a part's hectares, and then the hectares that are in the set.
        """
        # The tile's rows and columns, padded by one pixel to see any core just beyond its edge.
        tile_indices = [
            np.arange(size)[part]
            for size, part in zip(self.coverage.shape, tile.window, strict=True)
        ]
        padded = [slice(max(indices[0] - 1, 0), indices[-1] + 2) for indices in tile_indices]
        has_centre_inside = self.coverage.centres(*padded)
        is_mostly_inside = self.coverage.weights(*padded) > _MOSTLY * self.coverage.pixel_hectares
        cores = is_mostly_inside * has_centre_inside.ravel()

        def within(reach: int) -> csr_array:
            """A matrix (padded pixel, tile's pixel), 1 for pairs up to `reach` pixels apart.

            Multiplying by it crops from the padded window to the tile, and dilates by `reach`.
            """
            near_by_axis = (
                np.abs(np.subtract.outer(np.arange(size) + part.start, indices)) <= reach
                for size, part, indices in zip(
                    has_centre_inside.shape, padded, tile_indices, strict=True
                )
            )
            return kron(*(csr_array(near, dtype=float) for near in near_by_axis), format="csr")

        inside = has_centre_inside.ravel() @ within(0)
        thin = weights - weights * (cores @ within(1) > 0)
        core = weights * (cores @ within(0))
        parts = weights, core, thin, thin * inside, weights * (1 - inside)
        sums = [np.broadcast_arrays(part.sum(axis=1)[:, None], part @ in_set) for part in parts]
        return np.array(sums).transpose(2, 3, 0, 1)

    def size(self, cover: np.ndarray) -> np.ndarray:
        """Each polygon's hectares times its share in the set, judged as the class describes."""
        (whole, in_set), core, thin, thin_centred, (_, kept_outside) = cover.transpose(2, 3, 0, 1)

        def share(part: np.ndarray, otherwise: Any) -> np.ndarray:
            """The share of a part that is in the set, or `otherwise` where the part is empty."""
            return np.divide(part[1], part[0], out=1.0 * otherwise, where=part[0] > 0)

        core_share = share(core, in_set > 0)
        thin_share = np.where(
            kept_outside > 0, share(thin, core_share), share(thin_centred, core_share)
        )
        hectares = whole * core_share + thin[0] * (thin_share - core_share)
        # `stretch` is each polygon's area in the projection, over its area on the ground.
        return np.where(hectares > 1e-9 * whole, hectares, in_set) / self.coverage.stretch[:, None]


@dataclass(frozen=True)
class Regions:
    """The areas with the user's labels, the pieces where they overlap, and their overlay."""

    target: Target
    overlay: Overlay
    labels: np.ndarray  # (area,)
    label_name: str  # the column or variable that the labels come from
    # The next three are for a grid. First, windows that together hold the regions (window, 4): the
    # start and stop row, and the start and stop column.
    windows: np.ndarray = field(default_factory=lambda: np.empty((0, 4), int))
    pixels: np.ndarray = field(default_factory=lambda: np.empty(0))  # (area,): how many each has
    transform: Affine | None = None  # from pixels to x and y
    zones: TargetClasses | None = None  # if the areas are zones
    shapes: np.ndarray | None = None  # (region,) of polygons, if the areas are polygons
    crs: pyproj.CRS | None = None
    # (2, pair): the number of a piece among the pieces, and an area that holds it.
    holders: np.ndarray = field(default_factory=lambda: np.empty((2, 0), int))
    # The polygons' attributes, each (area,).
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    coverage: Coverage | None = None  # for polygons on a grid

    @property
    def count(self) -> int:
        """The number of regions: areas and pieces together."""
        return len(self.labels if self.shapes is None else self.shapes)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each region's rank (region,), in an order that ignores the user's order of polygons.

        Polygons are ranked from the smallest, and zones by their sorted labels.
        """
        if self.shapes is None:
            return np.arange(self.count)
        shapely = extras.require("shapely", extra="vector")
        keys = [*shapely.bounds(self.shapes).T, shapely.area(self.shapes).astype(np.float32)]
        return np.lexsort(keys).argsort()

    def half_widths(self) -> np.ndarray:
        """Each area's size over its perimeter, in pixels: (area,). For a strip, half its width.

        It is infinite for zones, which hold whole pixels, so that their shapes do not matter.
        """
        if self.shapes is None or self.transform is None:
            return np.full(len(self.labels), np.inf)
        shapely = extras.require("shapely", extra="vector")
        shapes = self.shapes[: len(self.labels)]
        lengths = np.nan_to_num(shapely.area(shapes) / (shapely.length(shapes) + 1e-300))
        return lengths / np.sqrt(abs(self.transform.determinant))

    def pixel_side(self) -> float:
        """The side of a square as large as the grid's middle pixel, in the fit's coordinates."""
        assert self.transform is not None
        west, south, east, north = self.bounds()
        x = (west + east) / 2 + np.array([0, self.transform.a, 0])
        y = (south + north) / 2 + np.array([0, 0, self.transform.e])
        corners = self.target.reader.project(x, y)  # into the fit's CRS
        return float(np.sqrt(abs(np.linalg.det(corners[1:] - corners[0]))))

    def bounds(self) -> list[float]:
        """West, south, east and north of the target, with the whole of a grid's pixels."""
        x, y = (self.target.variables[axis].values for axis in "xy")
        half = np.abs([self.transform.a, self.transform.e]) / 2 if self.transform else np.zeros(2)
        lowest = np.array([np.nanmin(x), np.nanmin(y)]) - half
        highest = np.array([np.nanmax(x), np.nanmax(y)]) + half
        return [*lowest.tolist(), *highest.tolist()]

    def in_target_crs(self, xy: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
        """The coordinates (site, 2) of fitted sites, moved from the fit's `crs`."""
        # The `reader` of the target's tiles has a CRS only if the target's differs from the fit's.
        if self.target.reader.crs is None:
            return xy
        move = pyproj.Transformer.from_crs(crs, self.target.crs, always_xy=True)
        return np.column_stack(move.transform(*xy.T))

    def pixels_at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column (2, site) of the nearest pixel, and whether each site is in it."""
        assert self.transform is not None
        width, _, left, _, height, top = self.transform[:6]
        pixels = ((xy - (left, top)) // (width, height)).T[::-1]
        shape = np.array(list(self.target.sizes.values()))
        nearest = pixels.clip(0, shape[:, None] - 1).astype(int)
        return nearest, (nearest == pixels).all(axis=0)

    def wkb(self) -> list[bytes] | None:
        """The areas' polygons as well-known binary, or None for zones."""
        return None if self.shapes is None else [s.wkb for s in self.shapes[: len(self.labels)]]

    def name(self, chosen: np.ndarray) -> str:
        """Name the `chosen` areas (booleans over regions) for a message, or give "" for none."""
        labels = self.labels[chosen[: len(self.labels)]].tolist()
        more = f" and {len(labels) - 3} more" if len(labels) > 3 else ""
        return f"{self.label_name} {', '.join(map(repr, labels[:3]))}{more}" if labels else ""


def main_regions(weights: csr_array, ranks: np.ndarray) -> np.ndarray:
    """For each cell, the rank of the region that has most of it. The lowest rank wins a tie.

    `weights` are (region, cell), and `ranks` (region,). A cell in no region gets `len(ranks)`.
    """
    entries = weights.tocoo()
    shares = np.round(entries.data / entries.data.max(initial=1e-300), 6)
    most = np.zeros(weights.shape[1])
    np.maximum.at(most, entries.col, shares)
    has_most = shares == most[entries.col]
    main_ranks = np.full(weights.shape[1], len(ranks), np.int64)
    np.minimum.at(main_ranks, entries.col[has_most], ranks[entries.row[has_most]])
    return main_ranks


def read_regions(ds: xr.Dataset, target: Target, areas: Any, id: Any, unit: str | None) -> Regions:
    """Lay `areas` over the target: polygons, their file, or the name of a variable of zones.

    `target` is `ds` as the fit has read it. `id` is the column that labels the polygons. `unit` is
    the unit of x and y, for a grid that does not state its own.
    """
    # `georeference` attaches the CRS and the affine transform. It reprojects nothing.
    grid = georeference(ds, target.crs) if target.is_grid else None
    if grid is not None and not is_grid(grid):
        raise InputError(
            "Areas need points, or a grid with dimensions 'y' and 'x'. Use xlidar.grid."
        )
    if isinstance(areas, str) and areas in ds.variables:
        if id is not None:
            raise InputError(
                f"id names a column of polygons. Zones are labelled by {areas} itself."
            )
        return _from_zones(grid, *TargetClasses.read(ds, target, areas), unit)
    if (
        isinstance(areas, str)
        and not Path(areas).suffix
        and not os.path.lexists(Path(areas).expanduser())
    ):
        raise InputError(
            f"There is no file {areas}, and the target has no such variable, only "
            f"{list(ds.variables)}."
        )
    return _from_polygons(grid, target, read_polygons(areas, target.crs, id=id), id, unit)


def _from_zones(
    grid: xr.Dataset | None, zones: TargetClasses, target: Target, unit: str | None
) -> Regions:
    """The regions for the zones of a variable. `grid` is None if the target is points."""
    regions = Regions(target, _Zones(zones), zones.labels, zones.name, zones=zones, crs=target.crs)
    if grid is None:
        return regions
    transform = pixel_transform(grid)
    # `unit_hectares` is the area of a square whose side is one unit of x and y.
    pixel_hectares = abs(transform.determinant) * unit_hectares(grid, target.crs, unit)
    overlay = _Zones(zones, pixel_hectares, target.crs)
    return replace(
        regions,
        overlay=overlay,
        windows=whole_window(target),
        pixels=zones.cells,
        transform=transform,
    )


def _from_polygons(
    grid: xr.Dataset | None, target: Target, frame: Any, id: Any, unit: str | None
) -> Regions:
    """The regions for a GeoDataFrame's polygons. `grid` is None if the target is points."""
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    labels = frame.index.to_flat_index().to_numpy()
    if id is not None:
        labels = _storable(column_or_index(frame, id))
    shapes = frame.geometry.to_numpy()
    # If there would be too many pieces, the only piece is the polygons' union, with no holders.
    pieces, holders = find_overlaps(shapes)
    shapes = np.concatenate([shapes, pieces])
    name = id
    if name is None:
        name = frame.index.name if isinstance(frame.index.name, str) else "area"
    common_fields = {
        "labels": labels,
        "label_name": str(name),
        "shapes": shapes,
        "crs": frame.crs,
        "holders": holders,
        "columns": {str(key): _storable(column) for key, column in columns.items() if key != id},
    }
    if grid is None:
        xy = np.column_stack(np.broadcast_arrays(*(target.variables[axis].values for axis in "xy")))
        return Regions(target, _PointsInPolygons(points_in_polygons(shapes, xy)), **common_fields)
    # Skip the checks for thin spikes in outlines, and for coordinates that look like degrees. The
    # areas have passed them, and pieces may be any shape.
    with accepting(("spikes", "degrees")):
        coverage = Coverage(grid, type(frame.geometry)(shapes, crs=frame.crs), unit)
    # `hectares` are the polygons' whole areas, even beyond the grid, hence the cap below.
    pixels = np.nan_to_num(coverage.hectares) / coverage.pixel_hectares
    top, bottom, left, right = coverage.windows.T
    return Regions(
        target,
        _PixelsInPolygons(coverage),
        windows=coverage.windows,
        pixels=np.minimum(pixels, (bottom - top) * (right - left))[: len(labels)],
        transform=pixel_transform(grid),
        coverage=coverage,
        **common_fields,
    )


def _storable(column: pd.Series) -> np.ndarray:
    """A column as numbers, dates or text, which Zarr and netCDF take. Missing text is empty."""
    column = column.astype(object).infer_objects()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        return column.to_numpy()
    present = column.dropna().infer_objects()
    if present.dtype.kind in "fiu" and (present.abs() < 2**53).all():
        return column.to_numpy(float, na_value=np.nan)
    return np.where(column.isna(), "", column.map(str).to_numpy(object))
