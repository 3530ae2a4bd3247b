"""The top, the bottom and the ground of one flight's returns, in cells of a few metres.

That is enough to compare two files, and small enough to keep while the others are read.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xlidar import extras
from xlidar.kernels.compiler import kernel
from xlidar.lidar.binning import Bounds, Footprints, bounds_of
from xlidar.lidar.point_clouds.classes import COUNTED, GROUND, SYNTHETIC_GROUND, UNKNOWN
from xlidar.lidar.point_clouds.las_files import LasFile, Returns

CELL = 5.0  # metres: about a crown, and a dozen returns of the sparsest surveys
_ROW = 2**32  # A cell's key is its row times this, plus its column.
_BLOCK = np.add.outer(_ROW * np.arange(-1, 2), np.arange(-1, 2)).ravel()  # three cells by three
_COUNT, _UNKNOWN_COUNT, _GROUND_COUNT, _GROUND_SUM, _TOP, _BOTTOM = range(6)  # a cell's values
_MOST_PARTS = 16  # that wait to be merged
_MIX = 0x1E3779B97F4A7C15  # odd, with its bits well spread

Cells = tuple[np.ndarray, np.ndarray]  # keys (n,) and values (n, 6)


@dataclass(frozen=True)
class FlightSurface:
    """The cells in which one flight of one file has returns. z is in metres, as the file has it."""

    file: LasFile
    date: float | None  # in seconds of adjusted GPS time
    keys: np.ndarray  # (cell,), increasing
    values: np.ndarray  # (cell, 6)

    @property
    def centres(self) -> np.ndarray:
        """``(cell, 2)``: x and y."""
        rows = (self.keys + _ROW // 2) // _ROW
        return (np.column_stack([self.keys - rows * _ROW, rows]) + 0.5) * CELL

    @property
    def counts(self) -> np.ndarray:
        """Of returns other than structures and synthetic ones."""
        return self.values[:, _COUNT]

    @property
    def unknown_counts(self) -> np.ndarray:
        """Of returns whose class their producer defines."""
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
        """The z that a twentieth of the cells reach."""
        rank = len(self.keys) * 19 // 20
        return float(np.partition(self.tops, rank)[rank])

    def select(self, chosen: np.ndarray) -> Self:
        return type(self)(self.file, self.date, self.keys[chosen], self.values[chosen])

    def near(self, bounds: Bounds, margin: float) -> Self:
        """The cells whose centres are within `margin` of `bounds`."""
        (x, y), (west, south, east, north) = self.centres.T, bounds
        across = (x >= west - margin) & (x <= east + margin)
        return self.select(across & (y >= south - margin) & (y <= north + margin))

    def whole_blocks(self) -> np.ndarray:
        """``(block, 9)``: the cells of each square of three by three that lacks none."""
        wanted = self.keys[:, None] + _BLOCK
        found = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return found[(self.keys[found] == wanted).all(axis=1)]

    def under(self, wanted: list[Footprints], margin: float = 0.0) -> np.ndarray:
        """Whether each cell's centre is within `margin` of the box of any footprint."""
        shapely = extras.require("shapely", extra="las")
        centres = self.centres
        boxes = np.vstack([each.boxes[each.near(bounds_of(centres), margin)] for each in wanted])
        boxes = shapely.box(*(boxes + np.array([-1, -1, 1, 1]) * margin).T)
        is_under = np.zeros(len(centres), bool)
        is_under[shapely.STRtree(shapely.points(centres)).query(boxes)[1]] = True
        return is_under


class SurfaceBuilder:
    """Gathers a file's batches into a surface for each flight, to `depth` metres inside it."""

    def __init__(self, file: LasFile, depth: float = math.inf) -> None:
        self._file = file
        west, south, east, north = map(float, file.bounds)
        self._interior = west + depth, south + depth, east - depth, north - depth
        self._parts: dict[float | None, list[Cells]] = {date: [] for date in file.dates or [None]}

    def add(self, batch: Returns) -> None:
        for date, parts in self._parts.items():
            flight = batch.select(self._flown_on(date, batch)) if len(self._parts) > 1 else batch
            if len(flight.points):
                spans = np.ptp(np.reshape(flight.bounds, (2, 2)), axis=0)
                most = int(min(len(flight.points), np.prod(spans / CELL + 2)))
                parts.append(_summarise(flight.points, flight.roles, self._interior, most))
            if len(parts) > _MOST_PARTS:
                parts[:] = [_merged(parts)]

    def surfaces(self) -> list[FlightSurface]:
        flights = self._parts.items()
        found = [
            FlightSurface(self._file, date, *_merged(parts)) for date, parts in flights if parts
        ]
        return [surface for surface in found if len(surface.keys)]

    def _flown_on(self, date: float | None, batch: Returns) -> np.ndarray:
        dates = np.array(self._file.dates)
        times = batch.absolute_times
        nearest = dates[np.searchsorted((dates[:-1] + dates[1:]) / 2, times)]
        return (nearest == date) & ~np.isnan(times)


def _merged(parts: list[Cells]) -> Cells:
    keys, values = map(np.concatenate, zip(*parts, strict=True))
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, _combine(values, places, len(distinct))


@kernel
def _combine(values: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """``(count, 6)``: the values of cells that several rows of `values` may have a part in."""
    whole = np.zeros((count, 6))
    whole[:, _TOP], whole[:, _BOTTOM] = -np.inf, np.inf
    for i in range(len(values)):
        cell = places[i]
        for column in range(_TOP):
            whole[cell, column] += values[i, column]
        whole[cell, _TOP] = max(whole[cell, _TOP], values[i, _TOP])
        whole[cell, _BOTTOM] = min(whole[cell, _BOTTOM], values[i, _BOTTOM])
    return whole


@kernel
def _summarise(points: np.ndarray, roles: np.ndarray, interior: Bounds, most: int) -> Cells:
    """The cells of the points outside `interior`, at most `most`, found through a hash table."""
    west, south, east, north = interior
    size = 2 ** int(math.log2(most) + 2)
    table = np.full(size, -1, np.int32)
    keys, values = np.empty(most, np.int64), np.zeros((most, 6))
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
