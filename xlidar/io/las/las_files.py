"""One LAS, LAZ or COPC file: its header, its soundness and its points, a batch at a time."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyproj
from dask.system import CPU_COUNT

from xlidar import extras
from xlidar.errors import InputError, XlidarError
from xlidar.geo.crs import metres_per_unit, usual_z_unit
from xlidar.io.binning import Bounds, bounds_of
from xlidar.io.las.classes import GROUND, NOISE, ROOF, ClassChoices, role_table
from xlidar.io.las.header_crs import declared_crs
from xlidar.io.sites_and_cells import transformer
from xlidar.kernels.compiler import helper, kernel
from xlidar.threads import made_ahead

MAX_DECOMPRESSED_BYTES = 10**12
MAX_RECORDS = 10_000
SLACK = 1.0  # metres by which points may lie outside the bounds in their header
BATCH_POINTS = 200_000  # enough that threads seldom wait for their turn at the GIL
_CHUNK_POINTS = 50_000  # in most LAZ files. Decompression can start only where a chunk does
_THREADS = min(CPU_COUNT + 1, 8)  # for a file. More would wait for the heights and the tallies

# A quick sample is this share of a file, within these counts, in up to so many pieces.
_SAMPLE_SHARE, _SAMPLE_POINTS, _SAMPLE_PIECES = 0.04, (1_000, 16_000), 8
_THINNED_POINTS = 200_000

# Of a point's record. Its class and its flags are each in the first of two fields that it has.
_FIELDS = ("X", "Y", "Z", "intensity")
_CLASS_BITS = ("classification", 0xFF), ("raw_classification", 0x1F)
_FLAG_BITS = ("classification_flags", (0x04, 0x01)), ("raw_classification", (0x80, 0x20))

_WEEKS = 2 * 604_800  # seconds. Times of the week may run on past its end, during a flight
_ADJUSTMENT = 1e9  # seconds that adjusted standard time leaves out. Some writers do not
_ABSOLUTE_TIMES = -4e8, 2e9  # From 1999. Whatever is outside is no date.

Spans = Sequence[range]  # of the points of a file, one for each batch
Decoder = Callable[[Path, Any, Spans, bool], Iterator[np.ndarray]]  # see `_by_lazpy`


class Returns(NamedTuple):
    """A batch of points."""

    points: np.ndarray  # (n, 4): x, y, z, intensity
    classes: np.ndarray  # (n,)
    roles: np.ndarray  # (n,): what each is to a profile, as `classes` names them
    times: np.ndarray  # (n,) GPS times, or empty if they were not read
    bounds: Bounds  # which no point is outside

    @classmethod
    def joined(cls, batches: Iterable[Self]) -> Self:
        nothing = np.empty((0, 4)), np.empty(0, np.uint8), np.empty(0, np.uint8), np.empty(0)
        columns = zip(nothing, *(batch[:4] for batch in batches), strict=True)
        points, classes, roles, times = map(np.concatenate, columns)
        return cls(points, classes, roles, times, bounds_of(points))

    @property
    def on_ground(self) -> np.ndarray:
        """Which are ground or water."""
        return self.roles >= GROUND

    @property
    def absolute_times(self) -> np.ndarray:
        """Adjusted standard GPS times, and NaN for times of the week.

        Their size tells which they are. The header's flag is often wrong.
        """
        times, (first, last) = self.times, _ABSOLUTE_TIMES
        is_date = ((times < 0) | (times > _WEEKS)) & (times > first) & (times < last)
        return np.where(is_date, times - _ADJUSTMENT * (times > 0.8 * _ADJUSTMENT), np.nan)

    def select(self, chosen: np.ndarray) -> Self:
        """A copy of the returns at which `chosen` ``(n,)`` is true."""
        points, classes, roles = (each.compress(chosen, axis=0) for each in self[:3])
        times = self.times[chosen] if self.times.size else self.times
        return type(self)(points, classes, roles, times, self.bounds)

    def with_level_roofs(self) -> np.ndarray:
        """The points of a normalised batch, in which roofs are set to height zero."""
        self.points[np.flatnonzero(self.roles == ROOF), 2] = 0
        return self.points


@dataclass(frozen=True)
class LasFile:
    """What a file's header says, where it lies in the reader's frame, and what samples showed."""

    path: Path
    modified: int  # so that Dask tells a rewritten file from the old one
    count: int
    bounds: Bounds  # in its own units; once placed, in metres in `frame`
    z_range: tuple[float, float]  # in its own units
    crs: pyproj.CRS | None = field(compare=False)  # slow to compare, and `bounds` stand for it
    z_unit: float | None  # the metres in one unit of z, if that is stated
    legacy: bool  # point formats 0 to 5
    choices: ClassChoices = field(default_factory=ClassChoices)
    frame: pyproj.CRS | None = field(default=None, compare=False)
    holds_elevations: bool = False
    simulated: bool = False  # Its synthetic returns count, since it has no others.
    dates: tuple[float, ...] = ()  # of its flights, in seconds of adjusted GPS time

    @property
    def z_metres(self) -> float:
        """The metres in one unit of z, stated or not."""
        return self.z_unit or usual_z_unit(self.crs)

    @property
    def turn(self) -> tuple[float, float]:
        """Files are read from south to north, which keeps neighbours close in the order."""
        return round(self.bounds[1], -2), self.bounds[0]

    def returns(self) -> Iterator[Returns]:
        """Yield a placed file's points in batches, from stretches that are read side by side."""
        read, step = _decoder(self.path)
        threads = _THREADS if read is _by_lazpy and step is not None else 1
        chunks = -(-self.count // _CHUNK_POINTS)
        cuts = {chunks * k // threads * _CHUNK_POINTS for k in range(threads)} | {self.count}
        stretches = [_batches(start, stop) for start, stop in pairwise(sorted(cuts))]
        timed = len(self.dates) > 1
        yield from made_ahead(*(self._read(each, timed) for each in stretches), count=1)

    def sample(self) -> Returns:
        """A few runs of points with their times, from wherever the file can be entered cheaply."""
        size = int(min(np.clip(_SAMPLE_SHARE * self.count, *_SAMPLE_POINTS), self.count))
        step = max(_decoder(self.path)[1] or self.count, size // _SAMPLE_PIECES)
        last = (self.count - 1) // step
        starts = np.unique(np.linspace(0, last, _SAMPLE_PIECES).round().astype(int)) * step
        length = min(-(-size // len(starts)), step)
        spans = [range(start, min(start + length, self.count)) for start in starts.tolist()]
        return Returns.joined(self._read(spans, timed=True))

    def thinned(self) -> Returns:
        """Points from all over the file, which is read whole for them."""
        rng, share = np.random.default_rng(0), _THINNED_POINTS / self.count
        batches = self._read(_batches(0, self.count), timed=True)
        return Returns.joined(each.select(rng.random(len(each.points)) < share) for each in batches)

    def _read(self, spans: Spans, timed: bool) -> Iterator[Returns]:
        """A batch for each span, in metres to six decimals."""
        # Settled here, because each new thread would have to load the CRS again.
        projection, unit = transformer(self.crs, self.frame), metres_per_unit(self.frame)
        decimals = 12 if self.crs is not None and self.crs.is_geographic else 6
        roles = role_table(self.choices, legacy=self.legacy, simulated=self.simulated)
        batches = _read_returns(self.path, spans, roles, decimals, timed)
        return map(partial(self._placed, projection, [unit, unit, self.z_metres, 1]), batches)

    def _placed(self, projection: Any, units: list[float], batch: Returns) -> Returns:
        x, y, _, _ = batch.points.T
        if projection is not None:
            x[:], y[:] = projection.transform(x, y)
        if projection is not None or set(units) != {1}:
            batch.points[:] = np.round(batch.points * units, 6)
            batch = batch._replace(bounds=bounds_of(batch.points))
        overshoot = np.subtract(batch.bounds, self.bounds) * [-1, -1, 1, 1]
        if not (overshoot <= SLACK).all():
            raise InputError(
                f"{self.path} has points outside the bounds in its header, so footprints "
                "would miss them. It is damaged or its header is stale; to refresh the header, "
                "run las = laspy.read(path); las.update_header(); las.write(path)."
            )
        return batch


def read_header(path: Path) -> LasFile:
    """Read a file's header, and no points unless its bounds were never filled in."""
    with _open(path) as reader:
        header = reader.header
        size = header.point_count * header.point_format.size
        if size > MAX_DECOMPRESSED_BYTES:
            raise InputError(
                f"{path} declares {header.point_count:,} points, {size / 1e9:,.0f} GB once "
                f"decompressed; the limit is {MAX_DECOMPRESSED_BYTES / 1e9:,.0f} GB a file. "
                "It is damaged, or must be split into tiles."
            )
        if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
            raise _damaged(path, f"its scales are {header.scales}, its offsets {header.offsets}")
        _check_extended_records(path, header)
        reader.read_evlrs()
        crs, z_unit = declared_crs(header)
    legacy, modified = header.point_format.id < 6, path.stat().st_mtime_ns
    low, high = corners = np.array([header.mins, header.maxs])
    blank = not np.isfinite(corners).all() or not corners[:, :2].any() or (low > high).any()
    if blank and header.point_count:
        every_class = ClassChoices(kept=tuple(range(256)))
        roles = role_table(every_class, legacy=legacy, simulated=True)
        batches = _read_returns(path, _batches(0, header.point_count), roles, 12, timed=False)
        ends = [end(batch.points, axis=0) for batch in batches for end in (np.min, np.max)]
        low, high = (end(ends or [np.zeros(4)], axis=0) for end in (np.min, np.max))
    bounds = (low[0], low[1], high[0], high[1])
    z_range = (low[2], high[2])
    return LasFile(path, modified, header.point_count, bounds, z_range, crs, z_unit, legacy)


def check_complete(path: Path) -> None:
    """Refuse a file that is shorter than its header says, without decompressing it."""
    with _open(path) as reader, path.open("rb") as file:
        header, size = reader.header, path.stat().st_size
        end = header.offset_to_point_data + header.point_count * header.point_format.size
        if _is_from_laszip_1(header):  # It has no index, so only reading can tell.
            return
        if header.are_points_compressed:  # LAZ points begin with the offset of their index
            file.seek(header.offset_to_point_data)
            end = struct.unpack("<q", file.read(8))[0] + 8
        if size < end:
            raise _damaged(path, f"it has {size:,} bytes of at least {end:,}")


def _batches(start: int, stop: int) -> Spans:
    return [range(at, min(at + BATCH_POINTS, stop)) for at in range(start, stop, BATCH_POINTS)]


def _read_returns(
    path: Path, spans: Spans, roles: np.ndarray, decimals: int, timed: bool
) -> Iterator[Returns]:
    """Yield a file's points in its own units, without those dropped or withheld.

    Rounding x and y to `decimals`, and z to six, gives a point the same coordinates whatever
    offsets its file uses, so that a point on an edge always falls on the same side.
    """
    with _open(path, timed=timed) as reader:
        header = reader.header
        timed = timed and "gps_time" in header.point_format.dimension_names
        precisions = 10.0 ** np.array([decimals, decimals, 6])
        scaling = tuple(zip(header.scales, header.offsets, precisions, strict=True))
        read, _ = _decoder(path)
        for span, records in zip(spans, read(path, reader, spans, timed), strict=True):
            if len(records) < len(span):
                raise _damaged(path, f"it ends at point {span.start + len(records):,}")
            names = records.dtype.names or ()
            classes, flags = (
                next((records[name], bits) for name, bits in places if name in names)
                for places in (_CLASS_BITS, _FLAG_BITS)
            )
            fields = *(records[name] for name in _FIELDS), *classes, *flags
            times = records["gps_time"].copy() if timed else np.empty(0)
            if len((batch := Returns(*_decode(*fields, times, roles, scaling))).points):
                yield batch


def _decoder(path: Path) -> tuple[Decoder, int | None]:
    """What reads a file, and the points between places at which it can begin at no cost.

    Those are None if it must begin at the start, and 0 if they are not evenly spaced.
    """
    status = path.stat()
    return _find_decoder(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=2**14)
def _find_decoder(path: Path, *_: int) -> tuple[Decoder, int | None]:
    """lazpy decodes LAZ without the GIL, so other work goes on.

    laspy reads what lazpy cannot begin: LAZ from lazrs with waveforms or an empty chunk. But laspy
    would misread LASzip 1.
    """
    with _open(path) as opened:
        if not opened.header.are_points_compressed:
            return _by_laspy, 1
        if _is_from_laszip_1(opened.header):
            return _by_lazpy, None
        extras.require("lazpy", extra="las")
        with suppress(Exception):
            next(_by_lazpy(path, opened, [range(1)], False))
            record = opened.header.vlrs.get("LasZipVlr")[0].record_data
            return _by_lazpy, max(struct.unpack_from("<i", record, 12)[0], 0)
    return _by_laspy, None


def _by_laspy(_: Path, reader: Any, spans: Spans, timed: bool) -> Iterator[np.ndarray]:
    """As `_by_lazpy`. The `reader` was opened with or without times."""
    for span in spans:
        if span.start != reader.points_read:
            assert not reader.header.are_points_compressed, "laspy may seek to the wrong point"
            reader.seek(span.start)
        yield reader.read_points(len(span)).array


def _by_lazpy(path: Path, opened: Any, spans: Spans, timed: bool) -> Iterator[np.ndarray]:
    """The records of each span under laspy's names, with GPS times if `timed`.

    `opened` is laspy's reader. Each record is copied whole, which is quicker than field by field.
    """
    lazpy = extras.require("lazpy", extra="las")
    names = {name: name for name in _FIELDS} | {"raw_classification": "classification"}
    if opened.header.point_format.id >= 6:
        names["classification"] = "extended_classification"
    layers = lazpy.Selective
    needed = layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
    if timed:
        names["gps_time"] = "gps_time"
        needed |= layers.GPS_TIME
    with lazpy.Reader(path, needed) as reader:
        fields = {name: reader._array_field(theirs) for name, theirs in names.items()}
        layout: Any = {name: (each.dtype, each.offset) for name, each in fields.items()}
        position = 0
        for span in spans:
            if span.start != position:
                reader.seek(span.start)
            position = span.stop
            records = np.empty(len(span), layout)
            whole = records.view(np.uint8), 0, records.itemsize
            reader._points().read_into([whole], len(records))
            yield records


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
    """The fields of `Returns`. Ground that is in no profile gets a negative intensity."""
    points, labels = np.empty((x.size, 4)), np.empty((2, x.size), np.uint8)
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    withheld_bit, synthetic_bit = flag_bits
    kept = np.uint64(0)  # which spares numba's checks for negatives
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


@contextmanager
def _open(path: Path, *, timed: bool = False) -> Iterator[Any]:
    """Open a file with laspy, and turn whatever goes wrong in it into a refusal."""
    laspy = extras.require("laspy", extra="las")
    extras.require("lazrs", extra="las")
    layers = laspy.DecompressionSelection
    needed = layers.base() | layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
    if timed:
        needed |= layers.GPS_TIME
    try:
        _check_start(path)
        with laspy.open(path, read_evlrs=False, decompression_selection=needed) as reader:
            yield reader
    except XlidarError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except BaseException as error:
        # A panic in lazrs is no Exception, and its class cannot be imported.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            raise _damaged(path, str(error) or type(error).__name__) from error
        raise


def _is_from_laszip_1(header: Any) -> bool:
    """Whether the points are one stream without chunks, as before LASzip 2."""
    records = header.vlrs.get("LasZipVlr") if header.are_points_compressed else []
    return any(each.record_data.startswith(struct.pack("<H", 1)) for each in records)


def _check_start(path: Path) -> None:
    """Refuse other formats, and counts of records that laspy would spend hours looking for."""
    with path.open("rb") as file:
        start = file.read(247).ljust(247, b"\0")
    if not start.startswith(b"LASF"):
        if start.startswith(b"\x89HDF"):
            raise InputError(f"{path} is HDF5, not LAS or LAZ. Try read_gedi or read_atl08.")
        raise InputError(f"{path} is not a LAS or LAZ file: it does not begin with 'LASF'.")
    minor_version, points_start, records, extended = struct.unpack("<25xB70xII139xI", start)
    records += extended if minor_version >= 4 else 0
    if points_start > path.stat().st_size:
        raise _damaged(path, "it ends inside its header")
    if records > MAX_RECORDS:
        raise _damaged(path, f"it declares {records:,} header records, over {MAX_RECORDS:,}")


def _check_extended_records(path: Path, header: Any) -> None:
    """Refuse a file that has lost its end, and perhaps its CRS. laspy would not notice."""
    end = header.start_of_first_evlr
    with path.open("rb") as file:
        for _ in range(header.number_of_evlrs):
            file.seek(end + 20)  # each has a 60-byte header, with the length of the rest here
            end += 60 + int.from_bytes(file.read(8), "little")
            if end > path.stat().st_size:
                raise _damaged(path, "its extended records are cut short")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged ({cause}). Copy or download it again, or leave it out."
    )
