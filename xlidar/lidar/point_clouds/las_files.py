"""One LAS, LAZ or COPC file: its header, and its returns a batch at a time or in a sample.

`read_header` turns a path into a `LasFile`. `read_las` then places the file: it sets `frame`, the
planar CRS that it works in, and converts the bounds to metres in that CRS. A placed file gives
`Returns`, with x, y and z in metres and without noise or withheld points. Each return has a role,
which is what its class counts as in a profile: ground, roof, vegetation and so on. The bytes
themselves are decompressed in `xlidar.io.las`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyproj
from dask.system import CPU_COUNT

from xlidar.errors import InputError
from xlidar.geo.crs import metres_per_unit, usual_z_unit
from xlidar.io.las.decoding import (
    FIELDS,
    Spans,
    check_extended_records,
    damaged,
    layout_of,
    open_las,
)
from xlidar.io.las.header_crs import declared_crs
from xlidar.kernels.compiler import helper, kernel
from xlidar.lidar.footprints import Bounds, bounds_of
from xlidar.lidar.point_clouds.classes import GROUND, NOISE, ROOF, ClassChoices, role_table
from xlidar.lidar.reader_crs import transformer
from xlidar.threads import made_ahead

MAX_DECOMPRESSED_BYTES = 10**12
BOUNDS_SLACK = 1.0  # metres by which points may lie outside the bounds in their header
BATCH_POINTS = 200_000  # enough that threads seldom wait for their turn at the GIL
_CHUNK_POINTS = 50_000  # in most LAZ files. Decompression can start only where a chunk does
_THREADS = min(CPU_COUNT + 1, 8)  # for a file. More would wait for the heights and the tallies

_SAMPLE_SHARE = 0.04  # of a file's points, in a quick sample
_SAMPLE_POINTS = (600, 16_000)  # in a quick sample, at least and at most
_SAMPLE_PIECES = 8  # runs of consecutive points in a quick sample, at most
_THINNED_POINTS = 200_000  # about how many points a thorough sample keeps

# Where a point's record keeps its class, and its withheld and synthetic flags: pairs of a field's
# name and bit masks. The first pair is for point formats 6 to 10, and the second for 0 to 5.
_CLASS_BITS = ("classification", 0xFF), ("raw_classification", 0x1F)
_FLAG_BITS = ("classification_flags", (0x04, 0x01)), ("raw_classification", (0x80, 0x20))

_WEEKS = 2 * 604_800  # seconds. Times of the week may run on past its end, during a flight
_ADJUSTMENT = 1e9  # seconds that adjusted standard time leaves out. Some writers do not
_ABSOLUTE_TIMES = -4e8, 2e9  # seconds, from 1999 on. A time outside these is no date


class Returns(NamedTuple):
    """A batch of points."""

    points: np.ndarray  # (n, 4): x, y, z, intensity
    classes: np.ndarray  # (n,): LAS class numbers
    roles: np.ndarray  # (n,): what each counts as, by the constants of classes.py
    times: np.ndarray  # (n,) GPS times, or empty if they were not read
    bounds: Bounds  # which no point is outside

    @classmethod
    def joined(cls, batches: Iterable[Self]) -> Self:
        """Concatenate batches into one. There may be none."""
        nothing = np.empty((0, 4)), np.empty(0, np.uint8), np.empty(0, np.uint8), np.empty(0)
        columns = zip(nothing, *(batch[:4] for batch in batches), strict=True)
        points, classes, roles, times = map(np.concatenate, columns)
        return cls(points, classes, roles, times, bounds_of(points))

    @property
    def on_ground(self) -> np.ndarray:
        """Which returns are ground or water."""
        return self.roles >= GROUND

    @property
    def absolute_times(self) -> np.ndarray:
        """The returns' adjusted standard GPS times, and NaN where they have only times of the week.

        The size of a time tells which kind it is, since the header's flag is often wrong.
        """
        times = self.times
        (first, last) = _ABSOLUTE_TIMES
        is_date = ((times < 0) | (times > _WEEKS)) & (times > first) & (times < last)
        return np.where(is_date, times - _ADJUSTMENT * (times > 0.8 * _ADJUSTMENT), np.nan)

    def select(self, chosen: np.ndarray) -> Self:
        """A copy of the returns at which `chosen` ``(n,)`` is true."""
        points, classes, roles = (each.compress(chosen, axis=0) for each in self[:3])
        times = self.times[chosen] if self.times.size else self.times
        return type(self)(points, classes, roles, times, self.bounds)

    def with_level_roofs(self) -> np.ndarray:
        """Set roofs to height zero, in place, and return the points. z must be height already."""
        self.points[np.flatnonzero(self.roles == ROOF), 2] = 0
        return self.points


@dataclass(frozen=True)
class LasFile:
    """What a file's header says, where the file lies, and what samples of it have shown."""

    path: Path
    modified: int  # the file's time in ns, so that Dask tells a rewritten file from the old one
    count: int  # of points
    bounds: Bounds  # in its own units; once placed, in metres in `frame`
    z_range: tuple[float, float]  # in its own units
    crs: pyproj.CRS | None = field(compare=False)  # slow to compare, and `bounds` stand for it
    z_unit: float | None  # the metres in one unit of z, if that is stated
    legacy: bool  # point formats 0 to 5
    choices: ClassChoices = field(default_factory=ClassChoices)
    frame: pyproj.CRS | None = field(default=None, compare=False)
    holds_elevations: bool = False  # whether the ground must be subtracted from z
    simulated: bool = False  # Its synthetic returns count, since it has no others.
    dates: tuple[float, ...] = ()  # of its flights, in seconds of adjusted GPS time

    @property
    def z_metres(self) -> float:
        """The metres in one unit of z, stated or not."""
        return self.z_unit or usual_z_unit(self.crs)

    @property
    def reading_order(self) -> tuple[float, float]:
        """The key to sort files by: south to north, which keeps neighbours close in the order."""
        return round(self.bounds[1], -2), self.bounds[0]

    def returns(self) -> Iterator[Returns]:
        """Yield a placed file's returns in batches. Threads decode several stretches at once."""
        threads = _THREADS if layout_of(self.path).suits_threads else 1
        chunks = -(-self.count // _CHUNK_POINTS)  # rounded up
        cuts = {chunks * k // threads * _CHUNK_POINTS for k in range(threads)} | {self.count}
        stretches = [_batches(start, stop) for start, stop in pairwise(sorted(cuts))]
        timed = len(self.dates) > 1
        yield from made_ahead(*(self._read(stretch, timed) for stretch in stretches), count=1)

    def sample(self) -> Returns:
        """Read a quick sample: a few runs of points, from where the file can be entered cheaply."""
        size = int(min(np.clip(_SAMPLE_SHARE * self.count, *_SAMPLE_POINTS), self.count))
        step = max(layout_of(self.path).step or self.count, size // _SAMPLE_PIECES)
        last = (self.count - 1) // step
        starts = np.unique(np.linspace(0, last, _SAMPLE_PIECES).round().astype(int)) * step
        length = min(-(-size // len(starts)), step)
        spans = [range(start, min(start + length, self.count)) for start in starts.tolist()]
        return Returns.joined(self._read(spans, timed=True))

    def thinned(self) -> Returns:
        """Read a thorough sample: the whole file, thinned at random with a fixed seed."""
        rng = np.random.default_rng(0)
        share = _THINNED_POINTS / self.count
        batches = self._read(_batches(0, self.count), timed=True)
        return Returns.joined(
            batch.select(rng.random(len(batch.points)) < share) for batch in batches
        )

    def _read(self, spans: Spans, timed: bool) -> Iterator[Returns]:
        """Read a batch for each span, or range of points, in metres to six decimals.

        GPS times are read only if `timed`.
        """
        # Settled here, because each new thread would have to load the CRS again.
        projection = transformer(self.crs, self.frame)
        unit = metres_per_unit(self.frame)
        decimals = 12 if self.crs is not None and self.crs.is_geographic else 6
        roles = role_table(self.choices, legacy=self.legacy, simulated=self.simulated)
        batches = _read_returns(self.path, spans, roles, decimals, timed)
        return map(partial(self._placed, projection, [unit, unit, self.z_metres, 1]), batches)

    def _placed(self, projection: Any, units: list[float], batch: Returns) -> Returns:
        """Convert a batch to metres in `frame`, and refuse points outside the header's bounds."""
        x, y, _, _ = batch.points.T
        if projection is not None:
            x[:], y[:] = projection.transform(x, y)
        if projection is not None or set(units) != {1}:
            batch.points[:] = np.round(batch.points * units, 6)
            batch = batch._replace(bounds=bounds_of(batch.points))
        overshoot = np.subtract(batch.bounds, self.bounds) * [-1, -1, 1, 1]
        if not (overshoot <= BOUNDS_SLACK).all():
            raise InputError(
                f"{self.path} has points outside the bounds in its header, so footprints "
                "would miss them. It is damaged or its header is stale; to refresh the header, "
                "run las = laspy.read(path); las.update_header(); las.write(path)."
            )
        return batch


def read_header(path: Path) -> LasFile:
    """Read a file's header, and no points unless its bounds were never filled in."""
    with open_las(path) as reader:
        header = reader.header
        size = header.point_count * header.point_format.size
        if size > MAX_DECOMPRESSED_BYTES:
            raise InputError(
                f"{path} declares {header.point_count:,} points, {size / 1e9:,.0f} GB once "
                f"decompressed; the limit is {MAX_DECOMPRESSED_BYTES / 1e9:,.0f} GB a file. "
                "It is damaged, or must be split into tiles."
            )
        if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
            raise damaged(path, f"its scales are {header.scales}, its offsets {header.offsets}")
        check_extended_records(path, header)
        reader.read_evlrs()
        crs, z_unit = declared_crs(header)
    legacy = header.point_format.id < 6
    modified = path.stat().st_mtime_ns
    low, high = corners = np.array([header.mins, header.maxs])
    lacks_bounds = not np.isfinite(corners).all() or not corners[:, :2].any() or (low > high).any()
    if lacks_bounds and header.point_count:
        every_class = ClassChoices(kept=tuple(range(256)))
        roles = role_table(every_class, legacy=legacy, simulated=True)
        batches = _read_returns(path, _batches(0, header.point_count), roles, 12, timed=False)
        extremes = [
            extreme(batch.points, axis=0) for batch in batches for extreme in (np.min, np.max)
        ]
        low, high = (extreme(extremes or [np.zeros(4)], axis=0) for extreme in (np.min, np.max))
    bounds = (low[0], low[1], high[0], high[1])
    z_range = (low[2], high[2])
    return LasFile(path, modified, header.point_count, bounds, z_range, crs, z_unit, legacy)


def _batches(start: int, stop: int) -> Spans:
    """Cut the points from `start` to `stop` into ranges of one batch each."""
    return [
        range(first, min(first + BATCH_POINTS, stop)) for first in range(start, stop, BATCH_POINTS)
    ]


def _read_returns(
    path: Path, spans: Spans, roles: np.ndarray, decimals: int, timed: bool
) -> Iterator[Returns]:
    """Yield a file's points in its own units, without those dropped or withheld.

    Rounding x and y to `decimals`, and z to six, gives a point the same coordinates whatever
    offsets its file uses, so that a point on an edge always falls on the same side.
    """
    layout = layout_of(path)
    timed = timed and layout.has_times
    precisions = 10.0 ** np.array([decimals, decimals, 6])
    scaling = tuple(zip(layout.scales, layout.offsets, precisions, strict=True))
    for records in layout.records(spans, timed):
        names = records.dtype.names or ()
        classes, flags = (
            next((records[name], bits) for name, bits in candidates if name in names)
            for candidates in (_CLASS_BITS, _FLAG_BITS)
        )
        fields = *(records[name] for name in FIELDS), *classes, *flags
        times = records["gps_time"].copy() if timed else np.empty(0)
        if len((batch := Returns(*_decode(*fields, times, roles, scaling))).points):
            yield batch


@kernel
def _decode(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    intensity: np.ndarray,
    classes: np.ndarray,
    class_bits: int,
    flags: np.ndarray,
    flag_bits: tuple[int, int],
    times: np.ndarray,
    roles: np.ndarray,
    scaling: tuple[tuple[float, float, float], ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Bounds]:
    """Turn the columns of point records into the fields of `Returns`.

    Withheld points and noise are left out. Ground that is in no profile gets a negative intensity.
    """
    points, labels = np.empty((x.size, 4)), np.empty((2, x.size), np.uint8)
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    withheld_bit, synthetic_bit = flag_bits
    kept = np.uint64(0)  # Unsigned spares numba's checks for negatives.
    for i in range(x.size):
        number = np.uint8(classes[i] & class_bits)
        role = roles[np.uint8(flags[i] & synthetic_bit != 0), number]
        if flags[i] & withheld_bit or role == NOISE:
            continue
        points[kept, 0] = easting = _coordinate(x[i], scaling[0])
        points[kept, 1] = northing = _coordinate(y[i], scaling[1])
        points[kept, 2] = _coordinate(z[i], scaling[2])
        points[kept, 3] = -1.0 if role > GROUND else intensity[i]
        labels[0, kept], labels[1, kept] = number, role
        if times.size:
            times[kept] = times[i]
        west, east = min(west, easting), max(east, easting)
        south, north = min(south, northing), max(north, northing)
        kept += np.uint64(1)
    bounds = west, south, east, north
    return points[:kept], labels[0, :kept], labels[1, :kept], times[:kept], bounds


@helper
def _coordinate(stored: int, scaling: tuple[float, float, float]) -> float:
    scale, offset, precision = scaling
    return np.rint((stored * scale + offset) * precision) / precision
