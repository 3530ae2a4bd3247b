"""Opening the HDF5 files ("granules") of GEDI and ICESat-2, and reading their variables safely.

A granule has a group for each laser beam, whose variables have one "record" (row) for each of
GEDI's shots or ICESat-2's segments. `find_granules` tells the products apart, such as GEDI L2A and
ATL08. `open_beams` gives each `Beam`, which turns fill values into NaN, and refuses a variable that
is missing, malformed or too large for memory. The readers in `xlidar.lidar` turn these into
vertical profiles of the canopy. A "subset" is a granule cut down to an area or to some variables.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xlidar.errors import InputError
from xlidar.extras import require
from xlidar.geo.paths import Paths, find_files

MAX_RECORDS = 5_000_000  # shots or segments in one beam of one granule
MAX_COLUMNS = 500  # values per record
MAX_VARIABLE_BYTES = 16 * 2**30  # decompressed; only waveforms come near, and are read in blocks
MAX_CHUNK_BYTES = 256 * 2**20  # decompressed; HDF5 inflates a whole chunk to read any of it

SUFFIXES = (".h5", ".hdf5", ".he5")

_BLOCK_ROWS = 8_192  # records that are read at a time
_GEDI_FILL = -9999
_LARGEST_VALUE = 1e30  # ICESat-2 fills gaps with the largest float
# The variables that mark each product, even in a subset that has lost its name and metadata.
_MARKERS = {
    "GEDI L1B": ("rxwaveform",),
    "GEDI L2A": ("rh",),
    "GEDI L2B": ("cover_z", "pai_z"),
    "ATL08": ("land_segments",),
    "GEDI L4A": ("agbd",),
}
# Variables that show whether a beam has any records, if it lacks the `key` of `Beam`.
_SIGNS_OF_RECORDS = ["delta_time", "rxwaveform", "rh", "cover_z", "agbd"]


class Beam:
    """One beam of an open granule: variables with one record for each shot or segment.

    `group` is its h5py group, and `name` is such as "BEAM0101" or "gt1l". `key` names the variable
    whose length is the number of records.
    """

    def __init__(self, path: Path, group: Any, name: str, key: str) -> None:
        self.path, self.group, self.name = path, group, name
        self.size = len(self.variable(key, ndim=1))
        if self.size > MAX_RECORDS:
            raise self.error(key, f"has {self.size:,} records; the limit is {MAX_RECORDS:,}")

    def __contains__(self, name: str) -> bool:
        return name in self.group

    def error(self, name: str, problem: str) -> InputError:
        """A refusal that names the file, the beam and the variable."""
        return InputError(f"{self.path}: {self.group.name}/{name} {problem}.")

    def path_of(self, name: str) -> str:
        """Where a GEDI variable is: products and versions differ in what they put in subgroups."""
        paths = (name, f"geolocation/{name}", f"land_cover_data/{name}")
        return next((path for path in paths if path in self), name)

    def variable(self, name: str, *, ndim: int, is_text: bool = False) -> Any:
        """An HDF5 dataset of numbers or text, unread, once it is known to be safe to read."""
        if name not in self:
            raise self.error(name, "is missing. Use a whole granule, or a subset that keeps it")
        data = self.group[name]
        kinds, content = ("OS", "text") if is_text else ("biuf", "numbers")
        if getattr(data, "ndim", None) != ndim or data.dtype.kind not in kinds:
            raise self.error(name, f"is not a {ndim}-dimensional array of {content}")
        if data.external or data.is_virtual or data.file != self.group.file:
            raise self.error(name, "points into another file, which no granule does")
        chunk_bytes = math.prod(data.chunks or ()) * data.dtype.itemsize
        if math.prod(data.shape) * data.dtype.itemsize > MAX_VARIABLE_BYTES:
            raise self.error(name, f"decompresses past the limit of {MAX_VARIABLE_BYTES >> 30} GiB")
        if chunk_bytes > MAX_CHUNK_BYTES:
            raise self.error(name, f"has chunks past the limit of {MAX_CHUNK_BYTES >> 20} MiB")
        return data

    def integers(self, name: str, dtype: type = np.int64) -> np.ndarray:
        """One exact whole number for each record."""
        data = self._records(name, ndim=1)
        if data.dtype.kind not in "iu":
            raise self.error(name, f"is stored as {data.dtype}, which rounds it. Use the original")
        return data[()].astype(dtype)

    def numbers(self, name: str, *, default: float | None = None) -> np.ndarray:
        """One float for each record, NaN for fill values. `default` stands in if it is absent."""
        if default is not None and name not in self:
            return np.full(self.size, default)
        return mask_fill(self._records(name, ndim=1)[()])

    def labels(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Some increasing `rows` of a variable of text, as strings."""
        data = self._records(name, ndim=1, is_text=True)
        values = data[rows[0] : rows[-1] + 1][rows - rows[0]]
        return np.array([as_text(value) for value in values], dtype=object)

    def table(self, name: str, rows: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """Some increasing `rows` of a two-dimensional variable, NaN for fill values."""
        data = self._records(name, ndim=2)
        if not 1 < data.shape[1] <= MAX_COLUMNS:
            raise self.error(name, f"has {data.shape[1]:,} columns; the limit is 2-{MAX_COLUMNS}")
        return mask_fill(data[rows[0] : rows[-1] + 1, columns][rows - rows[0]])

    def last_column(self, name: str, keep: np.ndarray) -> np.ndarray:
        """The last column of a two-dimensional variable (record,), NaN where `keep` is False."""
        values = np.full(self.size, np.nan)
        for rows in blocks_of(keep):
            values[rows] = self.table(name, rows, slice(-1, None))[:, 0]
        return values

    def _records(self, name: str, *, ndim: int, is_text: bool = False) -> Any:
        data = self.variable(name, ndim=ndim, is_text=is_text)
        if len(data) != self.size:
            raise self.error(name, f"has {len(data):,} records, but its beam has {self.size:,}")
        return data


def find_granules(paths: Paths, products: Collection[str], pattern: str) -> dict[Path, str]:
    """Each file that `paths` means, with its product, which must be among `products`.

    `pattern` is an example of a file pattern, for the message that refuses another product.
    """
    product_by_path = {}
    wanted = " or ".join(products)
    hint = f"a pattern such as '{pattern}' picks the right files from a folder."
    # `paths` may be a file, a folder, a glob pattern or a list of those.
    for path in find_files(paths, SUFFIXES):
        product_by_path[path] = product = product_of(path)
        if product not in products:
            reader = "read_atl08" if product == "ATL08" else "read_gedi"
            advice = f"Read it with xlidar.{reader}" if product in _MARKERS else "Leave it out"
            raise InputError(f"{path} holds {product}, not {wanted}. {advice}; {hint}")
    return product_by_path


def product_of(path: Path) -> str:
    """The product that a file holds, such as "GEDI L2A", by its variables or else its metadata."""
    with open_granule(path) as granule:
        return _identify(granule)


@contextmanager
def open_granule(path: Path) -> Iterator[Any]:
    """Open an HDF5 file. Damage found at any point while it is open becomes a refusal."""
    h5py = require("h5py", extra="satellite")  # imports it, or says which extra installs it
    try:
        with h5py.File(path, "r") as granule:
            yield granule
    except (PermissionError, BlockingIOError) as error:
        raise InputError(f"{path} is locked, or you may not read it: {error}") from error
    except (OSError, RuntimeError, KeyError, UnicodeError) as error:
        if not h5py.is_hdf5(path):
            raise InputError(
                f"{path} is not an HDF5 file, so not a GEDI or ICESat-2 granule. Unpack it if it "
                "is an archive; if a download failed, fetch it again."
            ) from error
        raise InputError(f"{path} is truncated or damaged. Download it again. ({error})") from error


@contextmanager
def open_beams(path: Path, *, key: str = "shot_number", under: str = ".") -> Iterator[list[Beam]]:
    """Open a granule's beams that have records. Subsets leave the others out, or empty.

    `under` is the subgroup of each beam that holds the variables, and `key` is as in `Beam`.
    """
    with open_granule(path) as granule:
        beams = []
        for name, beam in _beam_groups(granule):
            group = beam.get(under, {})
            signs = [key] if key in group else _SIGNS_OF_RECORDS
            if any(getattr(group.get(sign), "size", 0) for sign in signs):
                beams.append(Beam(path, group, name, key))
        yield beams


@contextmanager
def open_beam(path: Path, name: str) -> Iterator[Beam]:
    """One beam of a GEDI granule."""
    with open_granule(path) as granule:
        yield Beam(path, granule[name], name, "shot_number")


def blocks_of(keep: np.ndarray) -> Iterator[np.ndarray]:
    """The indices where `keep` is true, in runs short enough to read at once."""
    for start in range(0, keep.size, _BLOCK_ROWS):
        rows = start + np.flatnonzero(keep[start : start + _BLOCK_ROWS])
        if rows.size:
            yield rows


def mask_fill(values: np.ndarray) -> np.ndarray:
    """Floats, with NaN in place of either mission's fill value."""
    values = values.astype(float)
    values[(values == _GEDI_FILL) | (np.abs(values) > _LARGEST_VALUE)] = np.nan
    return values


def text_attribute(node: Any, name: str) -> str:
    """An attribute as text, whether it was saved as a string, as bytes or in an array."""
    values = np.ravel(node.attrs.get(name, ""))
    return as_text(values[0]) if values.size else ""


def as_text(value: Any) -> str:
    """A string, from one or from the bytes in which HDF5 keeps it."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _beam_groups(granule: Any) -> list[tuple[str, Any]]:
    # GEDI's beams are named BEAM..., and ICESat-2's gt..., for ground track.
    names = sorted(name for name in granule if str(name).startswith(("BEAM", "gt")))
    return [(name, granule[name]) for name in names if hasattr(granule[name], "keys")]


def _identify(granule: Any) -> str:
    beams = _beam_groups(granule)
    for product, markers in _MARKERS.items():
        if any(marker in beam for _, beam in beams for marker in markers):
            return product
    return text_attribute(granule, "short_name").replace("_", " ") or "an unknown product"
