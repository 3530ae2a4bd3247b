"""The areas that a total is asked for, laid over a target: polygons, or the zones of a variable.

A region is an area or, after them, a piece where some overlap. Cells are pixels or points.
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
from xlidar.geo.polygons import find_overlaps, holding, read_polygons
from xlidar.predict.tiles import Block, Tile, whole_window

_MOSTLY = 0.501  # of a pixel
_FEW_CLASSES = 100


class TargetClasses(NamedTuple):
    """The values that a variable of a target takes: its zones, or its strata."""

    name: str
    labels: np.ndarray  # sorted
    cells: np.ndarray  # (label,): how many have it

    @classmethod
    def read(cls, ds: xr.Dataset, target: Target, name: str) -> tuple[Self, Target]:
        """Also the target with that variable among its own. A lazy one is read chunk by chunk."""
        variable = arrange(ds.variables[name], name, target.sizes)
        blocks = variable.chunk().data.to_delayed().ravel()
        counts = pd.concat(dask.compute(*map(dask.delayed(_count_values), blocks)))
        nodata = [variable.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
        counts = counts[[each not in ("", *nodata) for each in counts.index]]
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
        return classes, replace(target, variables={**target.variables, classes.key: variable})

    @property
    def key(self) -> str:
        return f"classes of {self.name}"

    def number(self, values: np.ndarray) -> np.ndarray:
        """Each value's place among the labels, flat, and -1 where it has none."""
        return pd.Index(self.labels).get_indexer(values.ravel())

    def indicators(self, values: np.ndarray, weights: Any = 1.0) -> csr_array:
        """(class, value)"""
        numbers = self.number(values)
        known = np.flatnonzero(numbers >= 0)
        weights = np.broadcast_to(weights, numbers.shape)[known]
        return csr_array((weights, (numbers[known], known)), (len(self.labels), len(numbers)))


def _count_values(values: np.ndarray) -> pd.Series:
    return pd.Series(values.ravel()).value_counts(sort=False)


class Overlay(ABC):
    """How much of each cell lies in each region. It can be pickled."""

    @abstractmethod
    def weights(self, tile: Tile, block: Block) -> csr_array:
        """In hectares on a grid, and one for each point: (region, cell)."""

    def cover(self, tile: Tile, weights: csr_array, on: np.ndarray) -> np.ndarray:
        """What `size` needs to know of some sets of cells, `on` (cell, set): (region, set, ...)."""
        return weights @ on

    def size(self, cover: np.ndarray) -> np.ndarray:
        """How much of each region those cells stand for, from all tiles' `cover`: (region, set)."""
        return cover


@dataclass(frozen=True)
class _PointsInPolygons(Overlay):
    members: csr_array

    def weights(self, tile: Tile, block: Block) -> csr_array:
        return self.members


@dataclass(frozen=True)
class _Zones(Overlay):
    zones: TargetClasses
    pixel_hectares: float | None = None  # on the map; None for points
    crs: pyproj.CRS | None = None

    def weights(self, tile: Tile, block: Block) -> csr_array:
        each: Any = 1.0
        if self.pixel_hectares is not None:
            centre = ([block[axis].mean()] for axis in "xy")
            each = self.pixel_hectares * area_scale(self.crs, *centre)
        return self.zones.indicators(block[self.zones.key], each)


@dataclass(frozen=True)
class _PixelsInPolygons(Overlay):
    """A mask goes by pixel centres, so it cuts slivers off the very polygons that it was made from.

    The masked share of a polygon is therefore judged on its core, the pixels that lie mostly in it.
    A thin part, away from any core, is judged on the pixels whose centres it holds. But if the mask
    spills over, onto a centre that is in no polygon, it is another's, and is taken as it is there.
    """

    coverage: Coverage

    def weights(self, tile: Tile, block: Block) -> csr_array:
        return self.coverage.weights(*tile.window)

    def cover(self, tile: Tile, weights: csr_array, on: np.ndarray) -> np.ndarray:
        own = [
            np.arange(size)[part]
            for size, part in zip(self.coverage.shape, tile.window, strict=True)
        ]
        wide = [slice(max(each[0] - 1, 0), each[-1] + 2) for each in own]
        centred = self.coverage.centres(*wide)
        cores = (
            self.coverage.weights(*wide) > _MOSTLY * self.coverage.pixel_hectares
        ) * centred.ravel()

        def within(reach: int) -> csr_array:
            """Ones from each pixel of the wider window to those of the tile that near."""
            along = (
                np.abs(np.subtract.outer(np.arange(size) + part.start, each)) <= reach
                for size, part, each in zip(centred.shape, wide, own, strict=True)
            )
            return kron(*(csr_array(each, dtype=float) for each in along), format="csr")

        inside = centred.ravel() @ within(0)
        thin = weights - weights * (cores @ within(1) > 0)
        parts = weights, weights * (cores @ within(0)), thin, thin * inside, weights * (1 - inside)
        sums = [np.broadcast_arrays(part.sum(axis=1)[:, None], part @ on) for part in parts]
        return np.array(sums).transpose(2, 3, 0, 1)

    def size(self, cover: np.ndarray) -> np.ndarray:
        (whole, on), core, thin, centred, (_, spilt) = cover.transpose(2, 3, 0, 1)

        def share(part: np.ndarray, otherwise: Any) -> np.ndarray:
            return np.divide(part[1], part[0], out=1.0 * otherwise, where=part[0] > 0)

        of_core = share(core, on > 0)
        of_thin = np.where(spilt > 0, share(thin, of_core), share(centred, of_core))
        hectares = whole * of_core + thin[0] * (of_thin - of_core)
        return np.where(hectares > 1e-9 * whole, hectares, on) / self.coverage.stretch[:, None]


@dataclass(frozen=True)
class Regions:
    """The areas as the user knows them, and their overlay."""

    target: Target
    overlay: Overlay
    labels: np.ndarray  # (area,)
    label_name: str
    # Of a grid: windows that hold the areas, as `tiles_under` takes them; and each area's pixels.
    windows: np.ndarray = field(default_factory=lambda: np.empty((0, 4), int))
    pixels: np.ndarray = field(default_factory=lambda: np.empty(0))
    transform: Affine | None = None  # of a grid
    zones: TargetClasses | None = None
    # Of polygons:
    shapes: np.ndarray | None = None  # (region,)
    crs: pyproj.CRS | None = None
    holders: np.ndarray = field(default_factory=lambda: np.empty((2, 0), int))  # piece, area
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    coverage: Coverage | None = None

    @property
    def count(self) -> int:
        return len(self.labels if self.shapes is None else self.shapes)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each region's place in an order that does not depend on the user's: smallest first."""
        if self.shapes is None:
            return np.arange(self.count)
        shapely = extras.require("shapely", extra="vector")
        keys = [*shapely.bounds(self.shapes).T, shapely.area(self.shapes).astype(np.float32)]
        return np.lexsort(keys).argsort()

    def half_widths(self) -> np.ndarray:
        """Each area over its perimeter, in pixels: (area,). It is half the width of a strip.

        Zones hold whole pixels, so their shapes do not matter.
        """
        if self.shapes is None or self.transform is None:
            return np.full(len(self.labels), np.inf)
        shapely = extras.require("shapely", extra="vector")
        shapes = self.shapes[: len(self.labels)]
        lengths = np.nan_to_num(shapely.area(shapes) / (shapely.length(shapes) + 1e-300))
        return lengths / np.sqrt(abs(self.transform.determinant))

    def pixel_side(self) -> float:
        """Of a square as large as the grid's middle pixel, in the fit's coordinates."""
        assert self.transform is not None
        west, south, east, north = self.bounds()
        x = (west + east) / 2 + np.array([0, self.transform.a, 0])
        y = (south + north) / 2 + np.array([0, 0, self.transform.e])
        corners = self.target.reader.project(x, y)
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
        """The areas' polygons, if they have any."""
        return None if self.shapes is None else [s.wkb for s in self.shapes[: len(self.labels)]]

    def name(self, chosen: np.ndarray) -> str:
        """Some areas as the user would look them up, from booleans (region,), or "" for none."""
        labels = self.labels[chosen[: len(self.labels)]].tolist()
        more = f" and {len(labels) - 3} more" if len(labels) > 3 else ""
        return f"{self.label_name} {', '.join(map(repr, labels[:3]))}{more}" if labels else ""


def main_regions(weights: csr_array, ranks: np.ndarray) -> np.ndarray:
    """For each cell, the rank of the region that has most of it; of several, the smallest.

    `weights` are (region, cell). A cell in no region gets the number of `ranks`.
    """
    entries = weights.tocoo()
    shares = np.round(entries.data / entries.data.max(initial=1e-300), 6)
    most = np.zeros(weights.shape[1])
    np.maximum.at(most, entries.col, shares)
    has_most = shares == most[entries.col]
    found = np.full(weights.shape[1], len(ranks), np.int64)
    np.minimum.at(found, entries.col[has_most], ranks[entries.row[has_most]])
    return found


def read_regions(ds: xr.Dataset, target: Target, areas: Any, id: Any, unit: str | None) -> Regions:
    """Polygons, or the name of a variable. `unit` is that of x and y where nothing else says."""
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
    regions = Regions(target, _Zones(zones), zones.labels, zones.name, zones=zones, crs=target.crs)
    if grid is None:
        return regions
    transform = pixel_transform(grid)
    pixel = abs(transform.determinant) * unit_hectares(grid, target.crs, unit)
    overlay = _Zones(zones, pixel, target.crs)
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
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    labels = frame.index.to_flat_index().to_numpy()
    if id is not None:
        labels = _storable(column_or_index(frame, id))
    shapes = frame.geometry.to_numpy()
    pieces, holders = find_overlaps(shapes)
    shapes = np.concatenate([shapes, pieces])
    name = (
        id if id is not None else frame.index.name if isinstance(frame.index.name, str) else "area"
    )
    known = {
        "labels": labels,
        "label_name": str(name),
        "shapes": shapes,
        "crs": frame.crs,
        "holders": holders,
        "columns": {str(key): _storable(each) for key, each in columns.items() if key != id},
    }
    if grid is None:
        xy = np.column_stack(np.broadcast_arrays(*(target.variables[axis].values for axis in "xy")))
        return Regions(target, _PointsInPolygons(holding(shapes, xy)), **known)
    with accepting(("spikes", "degrees")):  # the areas have passed, and overlaps may be any shape
        coverage = Coverage(grid, type(frame.geometry)(shapes, crs=frame.crs), unit)
    pixels = np.nan_to_num(coverage.hectares) / coverage.pixel_hectares
    top, bottom, left, right = coverage.windows.T
    return Regions(
        target,
        _PixelsInPolygons(coverage),
        windows=coverage.windows,
        pixels=np.minimum(pixels, (bottom - top) * (right - left))[: len(labels)],
        transform=pixel_transform(grid),
        coverage=coverage,
        **known,
    )


def _storable(column: pd.Series) -> np.ndarray:
    """Numbers, dates or text, which Zarr and netCDF take. Missing text is empty."""
    column = column.astype(object).infer_objects()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        return column.to_numpy()
    present = column.dropna().infer_objects()
    if present.dtype.kind in "fiu" and (present.abs() < 2**53).all():
        return column.to_numpy(float, na_value=np.nan)
    return np.where(column.isna(), "", column.map(str).to_numpy(object))
