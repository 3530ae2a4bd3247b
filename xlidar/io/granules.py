"""What the readers of GEDI and ICESat-2 share: from HDF5 granules to a cube of footprints.

`find_granules` tells the products apart, `open_beams` gives each `Beam` to read within limits, and
a `Collector` gathers the beams' footprints, with a count of those that were left out and why.
"""

import math
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import add_profiles, check_bins, check_size
from xlidar.errors import InputError, Message, Option, warn
from xlidar.extras import require
from xlidar.geo.crs import describe_crs, far_from_home, parse_crs
from xlidar.geo.polygons import read_polygons
from xlidar.io.paths import Paths, find_files

# A variable's path in a beam, and which of its values pass.
Filters = Mapping[str, Callable[[np.ndarray], np.ndarray]]

MAX_RECORDS = 5_000_000  # shots or segments in one beam of one granule
MAX_COLUMNS = 500  # values per record
MAX_VARIABLE_BYTES = 16 * 2**30  # decompressed; only waveforms come near, and are read in blocks
MAX_CHUNK_BYTES = 256 * 2**20  # decompressed; HDF5 inflates a whole chunk to read any of it

_SUFFIXES = (".h5", ".hdf5", ".he5")
_BLOCK_ROWS = 8_192
_GEDI_FILL = -9999
_LARGEST_VALUE = 1e30  # ICESat-2 fills gaps with the largest float
# What marks each product, even in a subset that has lost its name and metadata.
_MARKERS = {
    "GEDI L1B": ("rxwaveform",),
    "GEDI L2A": ("rh",),
    "GEDI L2B": ("cover_z", "pai_z"),
    "ATL08": ("land_segments",),
    "GEDI L4A": ("agbd",),
}
_EPOCH = np.datetime64("2018-01-01", "ns")  # both missions count seconds from here
_MAX_SECONDS = 3e9
# As coordinates, labels keep their type through `where`, which makes floats of data variables.
_LABELS = ("x", "y", "shot_number", "segment_id", "beam", "product", "time")
_ATTRIBUTES = {
    "ground_elevation": {"long_name": "ground above the WGS 84 ellipsoid", "units": "m"},
    "sensitivity": {"long_name": "densest canopy cover that the shot would penetrate"},
    "solar_elevation": {"long_name": "sun above the horizon", "units": "degree"},
    "ground_share": {"long_name": "share of signal photons from the ground", "units": "1"},
}


class Beam:
    """One beam of an open granule: variables with one record for each shot or segment."""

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

    def variable(self, name: str, *, ndim: int) -> Any:
        """A numeric HDF5 dataset, unread, once it is known to be safe to read."""
        if name not in self:
            raise self.error(name, "is missing. Use a whole granule, or a subset that keeps it")
        data = self.group[name]
        if getattr(data, "ndim", None) != ndim or data.dtype.kind not in "biuf":
            raise self.error(name, f"is not a {ndim}-dimensional array of numbers")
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

    def table(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Some increasing `rows` of a two-dimensional variable, NaN for fill values."""
        data = self._records(name, ndim=2)
        if not 1 < data.shape[1] <= MAX_COLUMNS:
            raise self.error(name, f"has {data.shape[1]:,} columns; the limit is 2-{MAX_COLUMNS}")
        return mask_fill(data[rows[0] : rows[-1] + 1][rows - rows[0]])

    def _records(self, name: str, *, ndim: int) -> Any:
        data = self.variable(name, ndim=ndim)
        if len(data) != self.size:
            raise self.error(name, f"has {len(data):,} records, but its beam has {self.size:,}")
        return data


def find_granules(paths: Paths, products: Collection[str], pattern: str) -> dict[Path, str]:
    """Each file that `paths` means, with its product, which must be among `products`."""
    found, wanted = {}, " or ".join(products)
    hint = f"a pattern such as '{pattern}' picks the right files from a folder."
    for path in find_files(paths, _SUFFIXES):
        with _open_granule(path) as granule:
            found[path] = product = _identify(granule)
        if product.startswith("GEDI L4"):
            raise InputError(
                f"{path} holds {product}: estimates for each shot, but no profiles. Fetch the L2A "
                "granule of the same orbit (GEDI02_A_..., from NASA's LP DAAC) for read_gedi; "
                + hint
            )
        if product not in products:
            reader = "read_atl08" if product == "ATL08" else "read_gedi"
            advice = f"Read it with xlidar.{reader}" if product in _MARKERS else "Leave it out"
            raise InputError(f"{path} holds {product}, not {wanted}. {advice}; {hint}")
    return found


@contextmanager
def _open_granule(path: Path) -> Iterator[Any]:
    """Open an HDF5 file. Damage found at any point while it is open becomes a refusal."""
    h5py = require("h5py", extra="satellite")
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
    """The beams that have records. Subsets leave the others out, or leave them empty."""
    with _open_granule(path) as granule:
        beams = []
        for name, beam in _beam_groups(granule):
            group = beam.get(under, {})
            witnesses = [key] if key in group else ["delta_time", "rxwaveform", "rh", "cover_z"]
            if any(getattr(group.get(witness), "size", 0) for witness in witnesses):
                beams.append(Beam(path, group, name, key))
        yield beams


@contextmanager
def open_beam(path: Path, name: str) -> Iterator[Beam]:
    """One beam of a GEDI granule."""
    with _open_granule(path) as granule:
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
    value = values[0] if values.size else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _beam_groups(granule: Any) -> list[tuple[str, Any]]:
    names = sorted(name for name in granule if str(name).startswith(("BEAM", "gt")))
    return [(name, granule[name]) for name in names if hasattr(granule[name], "keys")]


def _identify(granule: Any) -> str:
    beams = _beam_groups(granule)
    for product, markers in _MARKERS.items():
        if any(marker in beam for _, beam in beams for marker in markers):
            return product
    return text_attribute(granule, "short_name").replace("_", " ") or "an unknown product"


class Collector:
    """Takes one beam at a time: `locate`, then any number of `drop`, then `add`."""

    def __init__(self, bins: ArrayLike, crs: Any, area: Any, quality_filter: bool) -> None:
        self.edges, self._quality_filter = check_bins(bins), quality_filter
        parsed = None if crs is None else parse_crs(crs)
        if parsed is None or not parsed.is_projected:
            raise InputError(
                "crs must be a projected system, such as your plots' UTM zone, because the model "
                f"measures distances on a plane; got {parsed and describe_crs(parsed)}."
            )
        self._crs = parsed
        self._bounds, self._outline = _read_area(area, parsed)
        self._transformer = pyproj.Transformer.from_crs("EPSG:4326", self._crs, always_xy=True)
        self._read = self._kept = 0
        self._dropped: Counter[str] = Counter()
        self._absent_filters: set[str] = set()
        self._corners: list[tuple[float, float]] = []
        self._parts: list[dict[str, np.ndarray]] = []

    def locate(
        self, longitude: np.ndarray, latitude: np.ndarray, candidates: np.ndarray
    ) -> np.ndarray:
        """Which `candidates` have a position, and lie in the area of interest."""
        self._read += int(candidates.sum())
        x, y = self._project(longitude, latitude)
        keep = self.drop(candidates, "no_position", np.isfinite(x) & np.isfinite(y))
        if keep.any():
            self._corners += [(end(x[keep]), end(y[keep])) for end in (np.min, np.max)]
        if self._bounds is None:
            return keep
        xmin, ymin, xmax, ymax = self._bounds
        inside = (x >= xmin) & (x <= xmax) & (y >= ymin) & (y <= ymax)
        if self._outline is not None:
            shapely = require("shapely", extra="vector")
            inside[inside] = shapely.intersects_xy(self._outline, x[inside], y[inside])
        return self.drop(keep, "outside_area", inside)

    def drop(self, keep: np.ndarray, reason: str, passes: np.ndarray) -> np.ndarray:
        """Narrow `keep` to what `passes`, and count the rest under `reason`."""
        self._dropped[reason] += int((keep & ~passes).sum())
        return keep & passes

    def count_unread(self, reason: str, count: int) -> None:
        """Count footprints that are in the files, but could never be located."""
        self._read += count
        self._dropped[reason] += count

    def filter(self, keep: np.ndarray, beam: Beam, filters: Filters) -> np.ndarray:
        """Narrow `keep` by each of `filters` in turn, unless the user turned them off."""
        for path, passes in filters.items() if self._quality_filter else ():
            name = path.rpartition("/")[-1]
            if path in beam:
                keep = self.drop(keep, name, passes(beam.numbers(path)))
            else:
                self._absent_filters.add(name)
        return keep

    def check_room(self, keep: np.ndarray) -> None:
        """Refuse to go on if these footprints would take the cube past its limit."""
        check_size(self._kept + int(keep.sum()), self.edges)

    def add(self, beam: Beam, keep: np.ndarray, shares: np.ndarray, **columns: ArrayLike) -> None:
        """Store the profiles of `keep`, and their part of `columns`, which span the whole beam."""
        columns |= {
            "beam": np.array(beam.name, dtype=object),
            "time": _times(beam.numbers("delta_time", default=np.nan)),
        }
        measured = self.drop(np.ones(len(shares), bool), "no_signal", np.isfinite(shares[:, 0]))
        rows = np.flatnonzero(keep)[measured]
        part = {name: np.broadcast_to(values, keep.shape)[rows] for name, values in columns.items()}
        self._parts.append(part | {"shares": shares[measured]})
        self._kept += rows.size

    def to_cube(self, *, source: str) -> xr.Dataset:
        """All that was added, with the counts in its attributes."""
        if not self._kept:
            raise InputError(self._why_empty(source))
        columns = {name: np.concatenate([p[name] for p in self._parts]) for name in self._parts[0]}
        shares, longitude, latitude = map(columns.pop, ("shares", "longitude", "latitude"))
        self._warn(longitude, latitude)
        columns["x"], columns["y"] = self._project(longitude, latitude)
        counts = {f"dropped_{reason}": count for reason, count in self._dropped.items()}
        sites = xr.Dataset(
            {name: ("space", values, _ATTRIBUTES.get(name)) for name, values in columns.items()},
            attrs={"source": source, "footprints_read": self._read, **counts},
        )
        sites = sites.set_coords([name for name in _LABELS if name in sites])
        return add_profiles(sites, shares, self.edges, self._crs)

    def _project(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        # As lists, because pyproj can take an array of one point for a scalar.
        return np.array(self._transformer.transform(longitude.tolist(), latitude.tolist()))

    def _warn(self, longitude: np.ndarray, latitude: np.ndarray) -> None:
        if self._absent_filters:
            warn(
                f"Some granules lack {', '.join(sorted(self._absent_filters))}, so their "
                "footprints were not filtered on that. Use a subset that keeps the quality flags."
            )
        far = np.flatnonzero(far_from_home(longitude, latitude, self._crs))
        if far.size:
            warn(
                Message(
                    f"{far.size:,} of {self._kept:,} footprints lie far outside the region of "
                    f"{describe_crs(self._crs)}, one at longitude {longitude[far[0]]:.1f}, "
                    f"latitude {latitude[far[0]]:.1f}. Distances there are distorted: check crs, "
                    "or pass ",
                    Option("area"),
                    ".",
                )
            )

    def _why_empty(self, source: str) -> str:
        if not self._read:
            return f"The {source} granules hold no footprints: every beam is absent or empty."
        located = self._read - self._dropped["no_position"] - self._dropped["no_ground"]
        if self._bounds is not None and self._dropped["outside_area"] == located > 0:
            extent = np.append(np.min(self._corners, axis=0), np.max(self._corners, axis=0))
            return (
                f"No footprint lies in area. In {describe_crs(self._crs)}, its bounds are "
                f"{_bounds_text(self._bounds)} and the footprints' are {_bounds_text(extent)}."
            )
        counts = ", ".join(f"{reason}: {n:,}" for reason, n in self._dropped.items() if n)
        return (
            f"All {self._read:,} {source} footprints were dropped ({counts}). "
            "quality_filter=False keeps those that fail only the mission's quality flags."
        )


def _read_area(area: Any, crs: pyproj.CRS) -> tuple[np.ndarray | None, Any]:
    """The bounds of an area of interest in `crs`, and its outline if it is made of polygons."""
    if area is None:
        return None, None
    members = area if isinstance(area, list | tuple) else [area]
    if isinstance(area, str | os.PathLike) or any(hasattr(m, "geom_type") for m in members):
        outline = read_polygons(area, crs).union_all()
        if outline.is_empty:
            raise InputError("area holds no polygons.")
        return np.array(outline.bounds), outline
    with suppress(TypeError, ValueError):
        bounds = np.asarray(area, dtype=float)
        if bounds.shape == (4,) and (bounds[:2] < bounds[2:]).all():
            return bounds, None
    raise InputError(
        f"area must be (xmin, ymin, xmax, ymax) in the units of crs, or polygons; got {area!r:.80}."
    )


def _times(seconds: np.ndarray) -> np.ndarray:
    known = np.abs(seconds) < _MAX_SECONDS
    elapsed = np.round(np.where(known, seconds, 0) * 1e6).astype("timedelta64[us]")
    return np.where(known, _EPOCH + elapsed, np.datetime64("NaT", "ns"))


def _bounds_text(bounds: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in bounds) + ")"
