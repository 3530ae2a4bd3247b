"""Opening a LAS, LAZ or COPC file, refusing a damaged one, and decompressing its points.

`layout_of(path)` reads the header, and chooses a decoder: lazpy for LAZ where it can, and otherwise
laspy. Its `records` then gives the points in batches, as structured arrays of the stored integers,
which `xlidar.lidar` scales and turns into height profiles. A "span" is the range of point numbers
in one batch. "Header records" are the LAS format's variable-length records (VLRs). A "refusal" is
an `InputError`. `extras.require` imports an optional package, or says how to install it.

laspy decompresses through the package lazrs. LASzip is the original LAZ compressor, whose version 1
wrote no chunks: the runs of points that can each be decompressed alone.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xlidar import extras
from xlidar.errors import InputError, XlidarError

MAX_RECORDS = 10_000  # the most variable-length records that a header may declare
REMEMBERED_FILES = 2**14  # how many files' headers are cached
FIELDS = ("X", "Y", "Z", "intensity")  # every batch has these, and classes and flags
# LAS packs a class and three flags into one byte, which laspy calls raw_classification. These are
# lazpy's names for its parts, each with the value of its lowest bit.
_CLASS_BYTE = {"classification": 1, "synthetic_flag": 32, "keypoint_flag": 64, "withheld_flag": 128}

Spans = Sequence[range]  # of the points of a file, one for each batch


class PointLayout(NamedTuple):
    """How a file's points are stored, and what reads them."""

    path: Path
    point_format: int
    has_times: bool  # whether the points have GPS times
    scales: tuple[float, ...]  # of X, Y and Z: a coordinate is its integer * scale + offset
    offsets: tuple[float, ...]
    least_bytes: int  # the least size that the file can have, by its header
    # Decodes batches, given the path, the point format, the spans and whether GPS times are wanted.
    read: Callable[[Path, int, Spans, bool], Iterator[np.ndarray]]
    # Reading can begin at no cost at every `step`-th point: the size of a LAZ chunk. It is 0 where
    # the chunks vary in size, and None where reading must begin at the start.
    step: int | None

    @property
    def suits_threads(self) -> bool:
        """Whether stretches of the file can be decompressed side by side."""
        return self.read is _by_lazpy and self.step is not None

    def records(self, spans: Spans, timed: bool) -> Iterator[np.ndarray]:
        """The records of each span under laspy's names, with GPS times if `timed`."""
        with _refusing(self.path):
            batches = self.read(self.path, self.point_format, spans, timed)
            for span, records in zip(spans, batches, strict=True):
                if len(records) < len(span):
                    raise damaged(self.path, f"it ends at point {span.start + len(records):,}")
                yield records


def layout_of(path: Path) -> PointLayout:
    """A file's layout, which is cached until the file changes."""
    with _refusing(path):
        status = path.stat()
    return _find_layout(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=REMEMBERED_FILES)
def _find_layout(path: Path, *_: int) -> PointLayout:
    """Read the header. The further arguments only make the cache notice a changed file."""
    with open_las(path) as reader:
        header = reader.header
        return PointLayout(
            path,
            header.point_format.id,
            "gps_time" in header.point_format.dimension_names,
            tuple(header.scales),
            tuple(header.offsets),
            _least_bytes(path, header),
            *_choose_reader(path, header),
        )


def check_complete(path: Path) -> None:
    """Refuse a file that is shorter than its header says, without decompressing it."""
    if (size := path.stat().st_size) < (least := layout_of(path).least_bytes):
        raise damaged(path, f"it has {size:,} bytes of at least {least:,}")


def _least_bytes(path: Path, header: Any) -> int:
    """The least size that the whole file can have, by its header."""
    if not header.are_points_compressed:
        return header.offset_to_point_data + header.point_count * header.point_format.size
    if _is_from_laszip_1(header):  # It has no table of chunks, so only reading can tell.
        return 0
    with path.open("rb") as file:
        # LAZ points begin with the offset of the table of chunks, whose own header takes 8 bytes.
        file.seek(header.offset_to_point_data)
        return struct.unpack("<q", file.read(8))[0] + 8


def _choose_reader(path: Path, header: Any) -> tuple[Any, int | None]:
    """The `read` and `step` of a layout.

    lazpy is preferred for LAZ, as it decodes without the GIL, so that other work goes on. laspy
    takes over if lazpy fails on the first point, as it does in LAZ that lazrs wrote with waveforms
    or an empty chunk. But laspy would misread a file from LASzip 1.
    """
    if not header.are_points_compressed:
        return _by_laspy, 1  # Reading can begin at any point.
    if _is_from_laszip_1(header):
        return _by_lazpy, None
    extras.require("lazpy", extra="las")
    with suppress(Exception):
        next(_by_lazpy(path, header.point_format.id, [range(1)], timed=False))  # try one point
        # The size lies at byte 12 of LASzip's header record, and is -1 if the chunks vary.
        (chunk_size,) = struct.unpack_from("<i", header.vlrs.get("LasZipVlr")[0].record_data, 12)
        return _by_lazpy, max(chunk_size, 0)
    return _by_laspy, None


def _by_laspy(path: Path, _: int, spans: Spans, timed: bool) -> Iterator[np.ndarray]:
    with open_las(path, timed=timed) as reader:
        for span in spans:
            if span.start != reader.points_read:
                assert not reader.header.are_points_compressed, "laspy may seek to the wrong point"
                reader.seek(span.start)
            yield reader.read_points(len(span)).array


def _by_lazpy(path: Path, point_format: int, spans: Spans, timed: bool) -> Iterator[np.ndarray]:
    """Decode each span's points with lazpy, into records that have laspy's names."""
    lazpy = extras.require("lazpy", extra="las")
    names = {name: name for name in FIELDS}  # from laspy's name to lazpy's
    if point_format >= 6:  # LAS 1.4's formats give the class a byte of its own.
        names["classification"] = "extended_classification"
    layers = lazpy.Selective  # flags for the fields to decompress
    needed = layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
    if timed:
        names["gps_time"] = "gps_time"
        needed |= layers.GPS_TIME
    with lazpy.Reader(path, needed) as reader:
        for span in spans:
            if span.start != reader.index:
                reader.seek(span.start)
            decoded = reader.arrays(*names.values(), *_CLASS_BYTE, count=len(span))
            columns = {name: decoded[lazpy_name] for name, lazpy_name in names.items()}
            columns["raw_classification"] = sum(
                decoded[name] * np.uint8(bit) for name, bit in _CLASS_BYTE.items()
            )
            yield _as_records(columns)


def _as_records(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Join columns of one length into a structured array."""
    fields = [(name, values.dtype) for name, values in columns.items()]
    records = np.empty(len(columns["X"]), np.dtype(fields, align=True))
    for name, values in columns.items():
        records[name] = values
    return records


@contextmanager
def open_las(path: Path, *, timed: bool = False) -> Iterator[Any]:
    """Open a file with laspy, to decompress the fields that are used, and GPS times if `timed`."""
    laspy = extras.require("laspy", extra="las")
    extras.require("lazrs", extra="las")
    layers = laspy.DecompressionSelection
    needed = layers.base() | layers.Z | layers.CLASSIFICATION | layers.FLAGS | layers.INTENSITY
    if timed:
        needed |= layers.GPS_TIME
    with _refusing(path):
        _check_start(path)
        with laspy.open(path, read_evlrs=False, decompression_selection=needed) as reader:
            yield reader


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in a file into a refusal."""
    try:
        yield
    except XlidarError:  # any of xlidar's own errors, which already say what is wrong
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except BaseException as error:
        # A panic in lazrs is no Exception, and its class cannot be imported.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            raise damaged(path, str(error) or type(error).__name__) from error
        raise


def _is_from_laszip_1(header: Any) -> bool:
    """Whether the points are one stream without chunks, as before LASzip 2."""
    records = header.vlrs.get("LasZipVlr") if header.are_points_compressed else []
    # The record begins with the type of compressor, and type 1 has no chunks.
    return any(each.record_data.startswith(struct.pack("<H", 1)) for each in records)


def _check_start(path: Path) -> None:
    """Refuse other formats, and counts of records that laspy would spend hours looking for."""
    with path.open("rb") as file:
        start = file.read(247).ljust(247, b"\0")
    if not start.startswith(b"LASF"):
        if start.startswith(b"\x89HDF"):
            raise InputError(f"{path} is HDF5, not LAS or LAZ. Try read_gedi or read_atl08.")
        raise InputError(f"{path} is not a LAS or LAZ file: it does not begin with 'LASF'.")
    # `records` and `extended` count the header records before and after the points.
    minor_version, points_start, records, extended = struct.unpack("<25xB70xII139xI", start)
    records += extended if minor_version >= 4 else 0
    if points_start > path.stat().st_size:
        raise damaged(path, "it ends inside its header")
    if records > MAX_RECORDS:
        raise damaged(path, f"it declares {records:,} header records, over {MAX_RECORDS:,}")


def check_extended_records(path: Path, header: Any) -> None:
    """Refuse a file that has lost its end, and perhaps its CRS. laspy would not notice."""
    end = header.start_of_first_evlr
    with path.open("rb") as file:
        for _ in range(header.number_of_evlrs):
            file.seek(end + 20)  # each has a 60-byte header, with the length of the rest here
            end += 60 + int.from_bytes(file.read(8), "little")
            if end > path.stat().st_size:
                raise damaged(path, "its extended records are cut short")


def damaged(path: Path, cause: str) -> InputError:
    """The error to raise for a file that is truncated or damaged."""
    return InputError(
        f"{path} is truncated or damaged ({cause}). Copy or download it again, or leave it out."
    )
