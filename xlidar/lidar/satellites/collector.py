"""Gather the footprints of satellite granules into a cube, and count those left out and why.

`read_gedi` and `read_atl08` share this. They read each granule (an HDF5 file) one laser beam at a
time, and hand the beam's footprints to a `FootprintCollector`. That projects them, keeps those in
the area of interest, and removes any that are in two granules. Out comes the cube: a Dataset with a
site for each footprint, ready to be fitted. Throughout, `keep` is a boolean array that marks the
footprints of a beam that are still in use.
"""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import add_profiles, check_bins, check_size
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.extras import require
from xlidar.geo.crs import (
    describe_crs,
    ground_metric,
    metres_per_unit,
    outside_area_of_use,
    parse_crs,
)
from xlidar.geo.georeference import georeference
from xlidar.geo.polygons import read_polygons
from xlidar.io.granule_versions import find_copies, orbits_of, read_editions
from xlidar.io.granules import Beam
from xlidar.limits import TALLEST_TREE

_REASONS = {
    "too_tall": f"over {TALLEST_TREE:g} m tall, which is cloud",
    "no_signal": "with no usable return",
}
_DISTORTION_SAMPLE = 1000  # footprints at which the projection's scale is worked out
_EPOCH = np.datetime64("2018-01-01", "ns")  # both missions count seconds from here
_MAX_SECONDS = 3e9  # from the epoch. A time beyond this is a fill value
# As coordinates, labels keep their type through `where`, which makes floats of data variables.
_LABELS = ("x", "y", "shot_number", "segment_id", "beam", "track", "product", "time")
_ATTRIBUTES = {
    "ground_elevation": {"long_name": "ground above the WGS 84 ellipsoid", "units": "m"},
    "sensitivity": {"long_name": "densest canopy cover that the shot would penetrate"},
    "solar_elevation": {"long_name": "sun above the horizon", "units": "degree"},
    "ground_share": {"long_name": "share of signal photons from the ground", "units": "1"},
    "h_canopy": {"long_name": "98th percentile of canopy height", "units": "m"},
    "track": {"long_name": "ground track: one beam on one orbit"},
}
_FULL_POWER_BEAMS = ("BEAM0101", "BEAM0110", "BEAM1000", "BEAM1011")


class FootprintCollector:
    """Takes one beam at a time: `locate`, then any number of `drop`, then `add`.

    `reasons` says in words why a footprint that fails on each variable is left out. With no
    `bins`, the cube has no profiles.
    """

    def __init__(
        self,
        files: Iterable[Path],
        bins: ArrayLike | xr.Dataset | None,
        crs: Any,
        area: Any,
        reasons: Mapping[str, str],
    ) -> None:
        self.has_profiles = bins is not None
        self.edges = np.empty(0) if bins is None else check_bins(bins)
        self._reasons = {**_REASONS, **reasons}
        parsed = None if crs is None else parse_crs(crs)
        if parsed is None or not parsed.is_projected:
            raise InputError(
                "crs must be a projected system, such as your plots' UTM zone, because the model "
                f"measures distances on a plane; got {parsed and describe_crs(parsed)}."
            )
        self._crs = parsed
        self._bounds, self._outline = _read_area(area, parsed)
        self._transformer = pyproj.Transformer.from_crs("EPSG:4326", self._crs, always_xy=True)
        self.editions = read_editions(files)  # each granule's version and orbit, by path
        self._file_numbers = {path: number for number, path in enumerate(self.editions)}
        self._read_count = 0  # all the footprints met in the files
        self._unlocated_count = 0  # those among them that were never located
        self._kept_count = 0
        self._dropped: Counter[str] = Counter()
        self._absent_filters: set[str] = set()
        self._corners: list[tuple[float, float]] = []  # of each beam's bounds, for a message
        self._parts: list[dict[str, np.ndarray]] = []  # the kept columns of each beam

    def locate(
        self, longitude: np.ndarray, latitude: np.ndarray, candidates: np.ndarray
    ) -> np.ndarray:
        """Which `candidates` have a position, and lie in the area of interest."""
        self._read_count += int(candidates.sum())
        x, y = self._project(longitude, latitude)
        keep = self.drop(candidates, "no_position", np.isfinite(x) & np.isfinite(y))
        if keep.any():
            self._corners += [(extreme(x[keep]), extreme(y[keep])) for extreme in (np.min, np.max)]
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
        self._read_count += count
        self._unlocated_count += count
        self._dropped[reason] += count

    def drop_clouds(self, keep: np.ndarray, tops: np.ndarray) -> np.ndarray:
        """Narrow `keep` to the footprints whose highest return could be a tree."""
        return self.drop(keep, "too_tall", ~(tops > TALLEST_TREE))

    def note_absent(self, names: Iterable[str]) -> None:
        """Remember, for a warning, the quality variables that a subsetted granule lacks."""
        self._absent_filters.update(names)

    def check_room(self, keep: np.ndarray) -> None:
        """Refuse to go on if these footprints would take the cube past its limit of size."""
        check_size(self._kept_count + int(keep.sum()), self.edges)

    def add(self, beam: Beam, keep: np.ndarray, measured: np.ndarray, **columns: ArrayLike) -> None:
        """Store the footprints of `keep`, and their part of `columns`, which span the whole beam.

        `measured` is (kept footprint, value): the profiles, or with no bins the one value that
        stands for them. A footprint where it is NaN is left out, and copies must agree in it.
        """
        columns |= {
            "file": self._file_numbers[beam.path],
            "beam": np.array(beam.name, dtype=object),
            "time": times_of(beam),
        }
        known = self.drop(np.ones(len(measured), bool), "no_signal", np.isfinite(measured[:, 0]))
        rows = np.flatnonzero(keep)[known]
        part = {name: np.broadcast_to(values, keep.shape)[rows] for name, values in columns.items()}
        self._parts.append(part | {"measured": measured[known]})
        self._kept_count += rows.size

    def to_cube(self, *, source: str) -> xr.Dataset:
        """Make the cube of all that was added, with the counts of those left out as attributes.

        `source` names the product, in the attributes and in messages.
        """
        if not self._kept_count:
            raise InputError(self._why_empty(source))
        columns = {
            name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]
        }
        self._parts.clear()
        columns["x"], columns["y"] = self._project(columns["longitude"], columns["latitude"])
        xy = np.column_stack([columns["x"], columns["y"]])
        self._check_distortion(columns.pop("longitude"), columns.pop("latitude"), xy)
        is_copy = find_copies(columns, xy * metres_per_unit(self._crs), self.editions)
        kept = self.drop(np.ones(len(xy), bool), "duplicate", ~is_copy)
        del columns["file"]
        if is_copy.any():
            columns = {name: values[kept] for name, values in columns.items()}
        measured = columns.pop("measured")
        self._report(source, len(measured))
        counts = {f"dropped_{reason}": count for reason, count in self._dropped.items()}
        sites = xr.Dataset(
            {name: ("space", values, _ATTRIBUTES.get(name)) for name, values in columns.items()},
            attrs={"source": source, "footprints_read": self._read_count, **counts},
        )
        sites = sites.set_coords([name for name in _LABELS if name in sites])
        if not self.has_profiles:
            return georeference(sites, self._crs)
        return add_profiles(sites, measured, self.edges, self._crs)

    def _project(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        # As lists, because pyproj can take an array of one point for a scalar.
        return np.array(self._transformer.transform(longitude.tolist(), latitude.tolist()))

    def _check_distortion(
        self, longitude: np.ndarray, latitude: np.ndarray, xy: np.ndarray
    ) -> None:
        """Refuse footprints so far from the CRS's region that its distances are distorted.

        The user can overrule that, with accept="distortion".
        """
        far = np.flatnonzero(outside_area_of_use(longitude, latitude, self._crs))
        sample = far[:: 1 + far.size // _DISTORTION_SAMPLE]
        if not sample.size:
            return
        distorted = sample[(ground_metric(self._crs, *xy[sample].T) != (1, 0, 1)).any(axis=1)]
        if distorted.size:
            doubt(
                "distortion",
                f"{far.size:,} of {len(xy):,} footprints lie far outside the region of "
                f"{describe_crs(self._crs)}, one at longitude {longitude[distorted[0]]:.1f}, "
                f"latitude {latitude[distorted[0]]:.1f}. Distances there are distorted: check ",
                Option("crs"),
                ", or read only the footprints in ",
                Option("area"),
                ".",
            )

    def _report(self, source: str, kept: int) -> None:
        """Warn of footprints that failed a quality filter, and of filters that were absent."""
        if quality_reasons := [reason for reason in +self._dropped if reason in self._reasons]:
            warn(
                f"Kept {kept:,} {source} footprints, and left out {self._counts(quality_reasons)}."
            )
        if self._absent_filters:
            warn(
                f"Some granules lack {', '.join(sorted(self._absent_filters))}, so their "
                "footprints were not filtered on that. Use a subset that keeps the quality flags."
            )

    def _counts(self, reasons: Iterable[str]) -> str:
        """Say in words how many footprints were left out for each of these reasons."""
        return "; ".join(
            f"{self._dropped[reason]:,} {self._reasons.get(reason, 'more')} ({reason})"
            for reason in reasons
        )

    def _why_empty(self, source: str) -> str:
        """Word the error for when no footprint is left."""
        if not self._read_count:
            return f"The {source} granules hold no footprints: every beam is absent or empty."
        located = self._read_count - self._dropped["no_position"] - self._unlocated_count
        if self._bounds is not None and self._dropped["outside_area"] == located > 0:
            extent = np.append(np.min(self._corners, axis=0), np.max(self._corners, axis=0))
            return (
                f"No footprint lies in area. In {describe_crs(self._crs)}, its bounds are "
                f"{_bounds_text(self._bounds)} and the footprints' are {_bounds_text(extent)}."
            )
        counts = self._counts(+self._dropped)
        return Message(
            f"All {self._read_count:,} {source} footprints were left out: {counts}. "
            "Add other granules. ",
            Option("quality_filter", False),
            " keeps those that fail only the quality filters.",
        )


def describe_shots(beam: Beam, shots: np.ndarray) -> dict[str, Any]:
    """The columns that every GEDI product has, for a whole beam with these shot numbers."""
    orbits, orbit_of_shot = np.unique(orbits_of(shots), return_inverse=True)
    tracks = np.array([f"O{orbit:05d}_{beam.name}" for orbit in orbits], dtype=object)
    return {
        "shot_number": shots,
        "track": tracks[orbit_of_shot],
        "ground_elevation": beam.numbers(beam.path_of("elev_lowestmode"), default=np.nan),
        "sensitivity": beam.numbers("sensitivity", default=np.nan),
        "strong_beam": beam.name in _FULL_POWER_BEAMS,
        "solar_elevation": beam.numbers(beam.path_of("solar_elevation"), default=np.nan),
    }


def with_year(sites: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `year`, the calendar year of `time`. It is NaN where that is unknown."""
    years = sites["time"].dt.year.to_numpy()
    return sites.assign_coords(year=("space", years, {"long_name": "calendar year"}))


def _read_area(area: Any, crs: pyproj.CRS) -> tuple[np.ndarray | None, Any]:
    """The bounds of an area of interest in `crs`, and its outline if it is made of polygons."""
    if area is None:
        return None, None
    members = area if isinstance(area, list | tuple) else [area]
    if isinstance(area, str | os.PathLike) or any(
        hasattr(member, "geom_type") for member in members
    ):
        outline = read_polygons(area, crs).union_all()
        if outline.is_empty:
            raise InputError("area holds no polygons.")
        require("shapely", extra="vector").prepare(outline)
        return np.array(outline.bounds), outline
    with suppress(TypeError, ValueError):
        bounds = np.asarray(area, dtype=float)
        if bounds.shape == (4,) and (bounds[:2] < bounds[2:]).all():
            return bounds, None
    raise InputError(
        f"area must be (xmin, ymin, xmax, ymax) in the units of crs, or polygons; got {area!r:.80}."
    )


def times_of(beam: Beam) -> np.ndarray:
    """When each of a beam's footprints was measured, or NaT."""
    seconds = beam.numbers("delta_time", default=np.nan)
    known = np.abs(seconds) < _MAX_SECONDS
    elapsed = np.round(np.where(known, seconds, 0) * 1e6).astype("timedelta64[us]")
    return np.where(known, _EPOCH + elapsed, np.datetime64("NaT", "ns"))


def _bounds_text(bounds: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in bounds) + ")"
