"""Summarise one flight's returns by their top, bottom and ground, in cells of a few metres.

A file's batches of returns go into a `SurfaceBuilder`, and a `FlightSurface` comes out for each
date on which the file was flown. `read_las` compares these surfaces, to check that neighbouring
files are one survey. They are enough for that, and small enough to keep while the other files are
read. Only cells that have returns are stored, each under an integer key.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xlidar import extras
from xlidar.kernels.compiler import kernel
from xlidar.lidar.footprints import Bounds, Footprints, bounds_of
from xlidar.lidar.point_clouds.classes import COUNTED, GROUND, SYNTHETIC_GROUND, UNKNOWN
from xlidar.lidar.point_clouds.las_files import LasFile, Returns

CELL = 5.0  # metres: about a crown, and a dozen returns of the sparsest surveys
_ROW = 2**32  # A cell's key is its row times this, plus its column.
# What to add to a cell's key for the keys of the three by three cells around it.
_BLOCK = np.add.outer(_ROW * np.arange(-1, 2), np.arange(-1, 2)).ravel()
# The columns of a cell's values: three counts of returns, the sum of ground z, and the extreme z.
_COUNT, _UNKNOWN_COUNT, _GROUND_COUNT, _GROUND_SUM, _TOP, _BOTTOM = range(6)
_MOST_PARTS = 16  # summaries of batches that may wait to be merged
_MIX = 0x1E3779B97F4A7C15  # the hash's multiplier: odd, with its bits well spread

CellValues = tuple[np.ndarray, np.ndarray]  # keys (n,) and values (n, 6)


@dataclass(frozen=True)
class FlightSurface:
    """The cells in which one flight of one file has returns. z is in metres, as the file has it."""

    file: LasFile
    date: float | None  # in seconds of adjusted GPS time
    keys: np.ndarray  # (cell,), increasing
    values: np.ndarray  # (cell, 6)

    @property
    def centres(self) -> np.ndarray:
        """The x and y (cell, 2) of the cells' centres."""
        rows = (self.keys + _ROW // 2) // _ROW
        return (np.column_stack([self.keys - rows * _ROW, rows]) + 0.5) * CELL

    @property
    def counts(self) -> np.ndarray:
        """The number of returns in each cell, other than structures and synthetic ones."""
        return self.values[:, _COUNT]

    @property
    def unknown_counts(self) -> np.ndarray:
        """The number of returns in each cell whose class only their producer defines."""
        return self.values[:, _UNKNOWN_COUNT]

    @property
    def ground_counts(self) -> np.ndarray:
        return self.values[:, _GROUND_COUNT]

    @property
    def ground(self) -> np.ndarray:
        """The mean z of each cell's ground returns, or NaN."""
        counts = self.ground_counts
        return self.values[:, _GROUND_SUM] / np.where(counts > 0, counts, np.nan)

    @property
    def tops(self) -> np.ndarray:
        return self.values[:, _TOP]

    @property
    def bottoms(self) -> np.ndarray:
        return self.values[:, _BOTTOM]

    @cached_property
    def high(self) -> float:
        """The 95th percentile of the cells' highest z."""
        rank = len(self.keys) * 19 // 20
        return float(np.partition(self.tops, rank)[rank])

    def select(self, chosen: np.ndarray) -> Self:
        """Keep the `chosen` cells, which are given by a mask or by indices."""
        return type(self)(self.file, self.date, self.keys[chosen], self.values[chosen])

    def near(self, bounds: Bounds, margin: float) -> Self:
        """The cells whose centres are within `margin` of `bounds`."""
        (x, y) = self.centres.T
        (west, south, east, north) = bounds
        across = (x >= west - margin) & (x <= east + margin)
        return self.select(across & (y >= south - margin) & (y <= north + margin))

    def whole_blocks(self) -> np.ndarray:
        """The indices (block, 9) of the cells of each square of three by three that lacks none."""
        block_keys = self.keys[:, None] + _BLOCK
        indices = np.searchsorted(self.keys, block_keys).clip(max=len(self.keys) - 1)
        return indices[(self.keys[indices] == block_keys).all(axis=1)]

    def under(self, footprint_sets: list[Footprints], margin: float = 0.0) -> np.ndarray:
        """Which cells have a centre within `margin` of the box of any footprint, such as a plot."""
        shapely = extras.require("shapely", extra="las")
        centres = self.centres
        boxes = np.vstack(
            [
                footprints.boxes[footprints.near(bounds_of(centres), margin)]
                for footprints in footprint_sets
            ]
        )
        boxes = shapely.box(*(boxes + np.array([-1, -1, 1, 1]) * margin).T)
        is_under = np.zeros(len(centres), bool)
        is_under[shapely.STRtree(shapely.points(centres)).query(boxes)[1]] = True
        return is_under


class SurfaceBuilder:
    """Gathers a file's batches into a surface for each flight.

    Only returns within `depth` metres of the edges of the file's bounds are used.
    """

    def __init__(self, file: LasFile, depth: float = math.inf) -> None:
        self._file = file
        west, south, east, north = map(float, file.bounds)
        self._interior = west + depth, south + depth, east - depth, north - depth
        self._parts: dict[float | None, list[CellValues]] = {
            date: [] for date in file.dates or [None]
        }

    def add(self, batch: Returns) -> None:
        for date, parts in self._parts.items():
            flight = batch.select(self._flown_on(date, batch)) if len(self._parts) > 1 else batch
            if len(flight.points):
                spans = np.ptp(np.reshape(flight.bounds, (2, 2)), axis=0)
                max_cells = int(min(len(flight.points), np.prod(spans / CELL + 2)))
                parts.append(_summarise(flight.points, flight.roles, self._interior, max_cells))
            if len(parts) > _MOST_PARTS:
                parts[:] = [_merged(parts)]

    def surfaces(self) -> list[FlightSurface]:
        """Merge what was added, and return the surface of each flight that has any cells."""
        flights = self._parts.items()
        surfaces = [
            FlightSurface(self._file, date, *_merged(parts)) for date, parts in flights if parts
        ]
        return [surface for surface in surfaces if len(surface.keys)]

    def _flown_on(self, date: float | None, batch: Returns) -> np.ndarray:
        """Which returns are nearer in time to `date` than to the file's other flights."""
        dates = np.array(self._file.dates)
        times = batch.absolute_times
        nearest = dates[np.searchsorted((dates[:-1] + dates[1:]) / 2, times)]
        return (nearest == date) & ~np.isnan(times)


def _merged(parts: list[CellValues]) -> CellValues:
    """Merge the summaries of several batches into one, with sorted and distinct keys."""
    keys, values = map(np.concatenate, zip(*parts, strict=True))
    distinct, cell_of_row = np.unique(keys, return_inverse=True)
    return distinct, _combine(values, cell_of_row, len(distinct))


@kernel
def _combine(values: np.ndarray, cell_of_row: np.ndarray, count: int) -> np.ndarray:
    """Combine rows of `values` by cell, into (count, 6): sums are added, and extremes are kept."""
    merged = np.zeros((count, 6))
    merged[:, _TOP], merged[:, _BOTTOM] = -np.inf, np.inf
    for i in range(len(values)):
        cell = cell_of_row[i]
        for column in range(_TOP):
            merged[cell, column] += values[i, column]
        merged[cell, _TOP] = max(merged[cell, _TOP], values[i, _TOP])
        merged[cell, _BOTTOM] = min(merged[cell, _BOTTOM], values[i, _BOTTOM])
    return merged


@kernel
def _summarise(
    points: np.ndarray, roles: np.ndarray, interior: Bounds, max_cells: int
) -> CellValues:
    """Summarise by cell the points outside `interior`, which fall in at most `max_cells` cells.

    A cell is found from its key through a hash table with linear probing.
    """
    west, south, east, north = interior
    size = 2 ** int(math.log2(max_cells) + 2)
    table = np.full(size, -1, np.int32)
    keys, values = np.empty(max_cells, np.int64), np.zeros((max_cells, 6))
    count = 0
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if (west < x) & (x < east) & (south < y) & (y < north):
            continue
        key = math.floor(y * (1 / CELL)) * _ROW + math.floor(x * (1 / CELL))
        slot = np.uint64((key * _MIX) >> 36 & (size - 1))  # unsigned spares checks for negatives
        while table[slot] >= 0 and keys[np.uint32(table[slot])] != key:
            slot = (slot + np.uint64(1)) & np.uint64(size - 1)
        if table[slot] < 0:
            table[slot], keys[count] = count, key
            values[count, _TOP] = values[count, _BOTTOM] = z
            count += 1
        cell, on_ground = np.uint32(table[slot]), roles[i] >= GROUND
        values[cell, _COUNT] += COUNTED <= roles[i] < SYNTHETIC_GROUND
        values[cell, _UNKNOWN_COUNT] += roles[i] == UNKNOWN
        values[cell, _GROUND_COUNT] += on_ground
        values[cell, _GROUND_SUM] += on_ground * z
        values[cell, _TOP] = max(values[cell, _TOP], z)
        values[cell, _BOTTOM] = min(values[cell, _BOTTOM], z)
    return keys[:count].copy(), values[:count].copy()
