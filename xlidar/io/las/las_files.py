"""One LAS, LAZ or COPC file: its header, its soundness and its points, a batch at a time."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
from dask.system import CPU_COUNT

from xlidar import extras
from xlidar.errors import InputError, XlidarError
from xlidar.geo.crs import metres_per_unit, usual_z_unit
from xlidar.io.binning import Bounds, bounds_of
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

# Of a point's record. Its class, and whether it is withheld, are in the first of two that it has.
_FIELDS = ("X", "Y", "Z", "intensity")
_CLASS_BITS = ("classification", 0xFF), ("raw_classification", 0x1F)
_WITHHELD_BIT = ("classification_flags", 0x04), ("raw_classification", 0x80)

# What a class is to a profile. A doubtful one is counted and reported.
_DROPPED, _COUNTED, DOUBTFUL, _GROUND, _GROUND_ONLY = range(5)
_STRUCTURES = {  # in point formats 6 to 10; formats 0 to 5 name only the first
    6: "building",
    13: "guard wire",
    14: "wire",
    15: "transmission tower",
    16: "wire connector",
    17: "bridge deck",
    19: "overhead structure",
    22: "temporal exclusion",
}

Decoder = Callable[[Path, Any, range], Iterator[np.ndarray]]  # a file, its laspy reader, and starts


class Returns(NamedTuple):
    """A batch of points."""

    points: np.ndarray  # (n, 4): x, y, z, intensity
    classes: np.ndarray  # (n,)
    roles: np.ndarray  # (n,): what the class is to a profile
    bounds: Bounds = (-np.inf, -np.inf, np.inf, np.inf)  # which no point is outside

    @property
    def on_ground(self) -> np.ndarray:
        """Which are ground or water."""
        return self.roles >= _GROUND


@dataclass(frozen=True)
class LasFile:
    """What a file's header says and, once it is placed, where it lies in the reader's frame."""

    path: Path
    modified: int  # so that Dask tells a rewritten file from the old one
    count: int
    bounds: Bounds  # in its own units; once placed, in metres in `frame`
    lowest: float
    crs: pyproj.CRS | None
    z_unit: float | None  # the metres in one unit of z, if that is stated
    legacy: bool  # point formats 0 to 5, whose classes are numbered otherwise
    dropped: tuple[int, ...] = ()
    frame: pyproj.CRS | None = None

    @property
    def z_metres(self) -> float:
        """The metres in one unit of z, stated or not."""
        return self.z_unit or usual_z_unit(self.crs)

    @property
    def turn(self) -> tuple[float, float]:
        """Files are read from south to north, which keeps neighbours close in the order."""
        return round(self.bounds[1], -2), self.bounds[0]

    def describe_class(self, number: int) -> str:
        """A doubtful class, for a message."""
        name = _STRUCTURES.get(number) if number == 6 or not self.legacy else None
        return f"class {number} ({name or 'which its producer defines'})"

    def returns(self) -> Iterator[Returns]:
        """Yield a placed file's points in batches, from stretches that are read side by side."""
        read, seeks = _decoder(self.path)
        threads = _THREADS if seeks else 1
        chunks = -(-self.count // _CHUNK_POINTS)
        cuts = {chunks * k // threads * _CHUNK_POINTS for k in range(threads)} | {self.count}
        stretches = [range(start, stop, BATCH_POINTS) for start, stop in pairwise(sorted(cuts))]
        yield from made_ahead(*(self.stretch(each, read) for each in stretches), count=1)

    def stretch(self, starts: range, read: Decoder | None = None) -> Iterator[Returns]:
        """The batches that begin at `starts`, in metres to six decimals."""
        # Settled here, because each new thread would have to load the CRS again.
        projection, unit = transformer(self.crs, self.frame), metres_per_unit(self.frame)
        decimals = 12 if self.crs is not None and self.crs.is_geographic else 6
        roles = _roles(self.legacy, self.dropped)
        batches = _read_returns(self.path, starts, roles, decimals, read)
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
        starts = range(0, header.point_count, BATCH_POINTS)
        batches = _read_returns(path, starts, _roles(legacy, ()), 12)
        ends = [end(batch.points, axis=0) for batch in batches for end in (np.min, np.max)]
        low, high = (end(ends or [np.zeros(4)], axis=0) for end in (np.min, np.max))
    bounds = (low[0], low[1], high[0], high[1])
    return LasFile(path, modified, header.point_count, bounds, low[2], crs, z_unit, legacy)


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


def _roles(legacy: bool, dropped: tuple[int, ...]) -> np.ndarray:
    """What each class number is to a profile, by the two tables of the LAS 1.4 specification."""
    roles = np.full(256, DOUBTFUL, np.uint8)
    roles[[0, 1, 3, 4, 5, 12]] = _COUNTED
    if legacy:  # 8 is a key point of the ground model, and 18 is reserved
        roles[[2, 8, 9]], roles[7] = _GROUND, _DROPPED
    else:  # rail, road, ignored ground and snow are flat, and need no word
        roles[[2, 9]], roles[[7, 18]], roles[[8, 10, 11, 20, 21]] = _GROUND, _DROPPED, _COUNTED
    roles[[*dropped]] = np.where(roles[[*dropped]] == _GROUND, _GROUND_ONLY, _DROPPED)
    return roles


def _read_returns(
    path: Path, starts: range, roles: np.ndarray, decimals: int, read: Decoder | None = None
) -> Iterator[Returns]:
    """Yield a file's points in its own units, without those dropped or withheld.

    Rounding x and y to `decimals`, and z to six, gives a point the same coordinates whatever
    offsets its file uses, so that a point on an edge always falls on the same side.
    """
    with _open(path) as reader:
        header = reader.header
        precisions = 10.0 ** np.array([decimals, decimals, 6])
        scaling = tuple(zip(header.scales, header.offsets, precisions, strict=True))
        read = read or _decoder(path)[0]
        for start, records in zip(starts, read(path, reader, starts), strict=True):
            if (end := start + len(records)) < min(start + starts.step, starts.stop):
                raise _damaged(path, f"it ends at point {end:,}")
            names = records.dtype.names or ()
            classes, flags = (
                next((records[name], bits) for name, bits in places if name in names)
                for places in (_CLASS_BITS, _WITHHELD_BIT)
            )
            fields = *(records[name] for name in _FIELDS), *classes, *flags
            if len((batch := Returns(*_decode(*fields, roles, scaling))).points):
                yield batch


def _decoder(path: Path) -> tuple[Decoder, bool]:
    """What reads a file, and whether it can begin anywhere without decoding all that is before.

    lazpy decodes LAZ without the GIL, so other work goes on. laspy reads what it cannot begin: LAZ
    from lazrs with waveforms or an empty chunk. But laspy would misread LASzip 1.
    """
    with _open(path) as opened:
        if _is_from_laszip_1(opened.header):
            return _by_lazpy, False
        if opened.header.are_points_compressed:
            extras.require("lazpy", extra="las")
            with suppress(Exception):
                next(_by_lazpy(path, opened, range(1)))
                return _by_lazpy, True
    return _by_laspy, False


def _by_laspy(_: Path, reader: Any, starts: range) -> Iterator[np.ndarray]:
    assert starts.start == 0, "among chunks of several sizes, laspy seeks to the wrong point"
    for start in starts:
        yield reader.read_points(min(starts.step, starts.stop - start)).array


def _by_lazpy(path: Path, opened: Any, starts: range) -> Iterator[np.ndarray]:
    """Records under laspy's names. Each is copied whole, which is quicker than field by field."""
    lazpy = extras.require("lazpy", extra="las")
    names = {name: name for name in _FIELDS} | {"raw_classification": "classification"}
    if opened.header.point_format.id >= 6:
        names["classification"] = "extended_classification"
    layers = lazpy.Selective
    needed = layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
    with lazpy.Reader(path, needed) as reader:
        fields = {name: reader._array_field(theirs) for name, theirs in names.items()}
        layout: Any = {name: (each.dtype, each.offset) for name, each in fields.items()}
        reader.seek(starts.start)
        for start in starts:
            records = np.empty(min(starts.step, starts.stop - start), layout)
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
    withheld_bit: int,
    roles: np.ndarray,
    scaling: tuple[tuple[float, float, float], ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Bounds]:
    points, labels = np.empty((x.size, 4)), np.empty((2, x.size), np.uint8)
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    kept = np.uint64(0)  # which spares numba's checks for negatives
    for i in range(x.size):
        number = np.uint8(classes[i] & class_bits)
        role = roles[number]
        if flags[i] & withheld_bit or role == _DROPPED:
            continue
        points[kept, 0] = easting = _coordinate(x[i], scaling[0])
        points[kept, 1] = northing = _coordinate(y[i], scaling[1])
        points[kept, 2] = _coordinate(z[i], scaling[2])
        points[kept, 3] = -1.0 if role == _GROUND_ONLY else intensity[i]
        labels[0, kept], labels[1, kept] = number, role
        west, east = min(west, easting), max(east, easting)
        south, north = min(south, northing), max(north, northing)
        kept += np.uint64(1)
    return points[:kept], labels[0, :kept], labels[1, :kept], (west, south, east, north)


@helper
def _coordinate(stored: int, scaling: tuple[float, float, float]) -> float:
    scale, offset, precision = scaling
    return np.rint((stored * scale + offset) * precision) / precision


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a file with laspy, and turn whatever goes wrong in it into a refusal."""
    laspy = extras.require("laspy", extra="las")
    extras.require("lazrs", extra="las")
    layers = laspy.DecompressionSelection
    needed = layers.base() | layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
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
