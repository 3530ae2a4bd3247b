"""Tell which kind of LiDAR some files are, and call the reader for that kind.

The command does not ask whether its LiDAR is point clouds, canopy rasters, GEDI or ICESat-2. The
paths and the command's options go into `LidarFiles.find`, which refuses a mixture of kinds. The
`LidarFiles` that comes out reads cubes, which are Datasets of vertical profiles: at the plots for a
fit, or on a grid for a map.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.bins import EVERY_EDGE, TRIAL_BINS
from xlidar.doubts import DOUBTS, accepting
from xlidar.errors import InputError, Message, Option, XlidarError, without_warnings
from xlidar.geo.crs import crs_of
from xlidar.geo.paths import find_files
from xlidar.geo.rasters import raster_files, split_band
from xlidar.lidar.canopy.reader import SUFFIXES as RASTER_SUFFIXES
from xlidar.lidar.canopy.reader import read_chm
from xlidar.lidar.plot_shapes import Radius
from xlidar.lidar.point_clouds.reader import SUFFIXES as CLOUD_SUFFIXES
from xlidar.lidar.point_clouds.reader import fits_one_pass, planar_crs, read_las
from xlidar.lidar.satellites.atl08 import read_atl08
from xlidar.lidar.satellites.gedi import read_gedi

# The kinds of LiDAR, as messages call them.
CLOUDS = "point clouds"
RASTERS = "canopy rasters"
GEDI = "GEDI shots"
ATL08 = "ICESat-2 segments"

_SUFFIXES = {
    CLOUDS: CLOUD_SUFFIXES,
    RASTERS: RASTER_SUFFIXES,
    GEDI: (".h5", ".hdf5", ".he5"),  # or ICESat-2, which only their contents tell
}
# The command's options that apply to each kind.
_OPTIONS = {
    CLOUDS: (
        *("spacing", "lidar_crs", "z_unit", "terrain", "normalize"),
        *("drop_classes", "keep_classes", "min_returns"),
    ),
    RASTERS: ("spacing", "lidar_crs", "z_unit", "lidar_missing", "lidar_nodata"),
    GEDI: ("tolerance", "quality_filter"),
    ATL08: ("tolerance", "quality_filter"),
}
READER_OPTIONS = tuple(dict.fromkeys(name for names in _OPTIONS.values() for name in names))
_REACH = {GEDI: 12.5, ATL08: 50.0}  # metres from a footprint's centre to its far edge
_MARGIN = 2_000.0  # metres around the plots and the area, in which satellites' footprints count
_CHUNK = 512  # cells a side, as `read_las` cuts a grid in bins that it chose


@dataclass(frozen=True)
class LidarFiles:
    """Files of one kind, and the options of their reader."""

    kind: str
    files: list[Path]
    options: dict[str, Any]
    cache: Path | None = None  # a folder in which `read_las` keeps what it measures

    @classmethod
    def find(
        cls, paths: Sequence[str], options: Mapping[str, Any], cache: Path | None = None
    ) -> Self:
        """Find the files, tell their kind, and pick their reader's options from the command's.

        An option of another kind's reader is refused. Options that belong to no reader are ignored.
        """
        if any(split_band(path)[1] for path in paths):
            files = [
                Path(":".join(filter(None, file_and_band))) for file_and_band in raster_files(paths)
            ]
        else:
            files = find_files(
                paths, [suffix for suffixes in _SUFFIXES.values() for suffix in suffixes]
            )
            files = _without_other_kinds_below(files, paths)
        kinds = {_kind(file): file for file in files}
        if len(kinds) > 1:
            listed = " and ".join(f"{kind} ({file.name})" for kind, file in kinds.items())
            likely = kinds.get(CLOUDS, files[0])  # Rasters beside clouds are often their terrain.
            raise InputError(
                f"The LiDAR has {listed}, whose profiles differ. Choose one kind, with a quoted "
                f'pattern such as "{likely.parent / "*"}{likely.suffix}".'
            )
        (kind,) = kinds
        given = {name: options[name] for name in READER_OPTIONS if options.get(name)}
        if foreign := [name for name in given if name not in _OPTIONS[kind]]:
            cause = f" does not apply to {kind}. Leave it out."
            raise InputError(Message(Option(foreign[0]), cause))
        return cls(kind, files, given, cache)

    @property
    def is_satellite(self) -> bool:
        return self.kind in _REACH

    @property
    def tolerance(self) -> float:
        """The greatest distance in metres between a plot and a profile that is paired with it."""
        return self.options.get("tolerance", _REACH.get(self.kind, 0.0))

    def crs(self) -> Any:
        """The files' planar CRS, if they have one."""
        if self.is_satellite:
            return None
        try:
            with without_warnings():
                if self.kind == CLOUDS:
                    return planar_crs(self.files, self.options.get("lidar_crs"))
                with accepting(DOUBTS):  # Only the CRS is wanted, so overrule every check.
                    return crs_of(self.read(None, TRIAL_BINS, z_unit="m", nodata="unflown"))
        except XlidarError:  # Any other fault is met again when they are read.
            return None

    def read(self, at: xr.Dataset | None, bins: Any, **overrides: Any) -> xr.Dataset:
        """Read airborne LiDAR at the sites `at`, or lazily on a grid.

        No sites are added between them, unless `overrides` has a `spacing`.
        """
        options = {name.removeprefix("lidar_"): value for name, value in self.options.items()}
        options |= {"spacing": None} | overrides
        if "normalize" in options:
            options["normalize"] = options["normalize"] == "yes"
        if self.kind == CLOUDS:
            return read_las(self.files, bins=bins, at=at, cache=self.cache, **options)
        return read_chm(self.files, bins=bins, at=at, **options)

    def read_for_fit(self, plots: xr.Dataset, bins: Any, radius: Radius, area: Any) -> xr.Dataset:
        """Read the profiles to fit.

        Airborne LiDAR is read at the plots, and between them if there is a `spacing`. Satellites
        give all their footprints around the plots and `area`, a GeoDataFrame or None.
        """
        if not self.is_satellite:
            return self.read(plots, bins, radius=radius, spacing=self.options.get("spacing"))
        crs = plots.rio.crs
        points = np.column_stack([plots["x"], plots["y"]])
        if area is not None:
            corners = (area.to_crs(crs) if area.crs else area).total_bounds.reshape(2, 2)
            points = np.vstack([points, corners])
        margin = _MARGIN / crs.linear_units_factor[1]
        bounds = (*points.min(axis=0) - margin, *points.max(axis=0) + margin)
        is_filtered = self.options.get("quality_filter") != "no"
        options = {"bins": bins, "crs": crs, "area": bounds, "quality_filter": is_filtered}
        if self.kind == GEDI:
            return read_gedi(self.files, **options)
        return read_atl08(self.files, include_ground=True, **options)

    def read_ahead(
        self, plots: xr.Dataset, others: list[xr.Dataset], bins: Any, radius: Radius
    ) -> None:
        """Measure point clouds into the cache in one pass, at the plots and at `others`.

        Later readings of those sites or grids then need no file. Without `bins`, the cache serves
        any bins that could be chosen.
        """
        if self.kind != CLOUDS:
            return
        edges = bins or EVERY_EDGE
        also = [at for at in others if fits_one_pass(at, edges)]
        overrides = {"spacing": self.options.get("spacing"), "chunks": None if bins else _CHUNK}
        with without_warnings():
            self.read(plots, edges, radius=radius, also=also, **overrides)


def _without_other_kinds_below(files: list[Path], paths: Sequence[str]) -> list[Path]:
    """Keep, of a folder's files, only the kind that is nearest its top.

    A folder of point clouds may have its terrain rasters in a subfolder.
    """
    if len(paths) > 1 or not Path(paths[0]).is_dir():
        return files
    depth = min(len(file.parts) for file in files)
    meant = {_kind(file) for file in files if len(file.parts) == depth}
    return [file for file in files if _kind(file) in meant]


def _kind(file: Path) -> str:
    """Tell a file's kind from its suffix, or for a satellite's granule from its beams' names."""
    if split_band(file)[1]:
        return RASTERS
    kind = next(
        (kind for kind, suffixes in _SUFFIXES.items() if file.suffix.lower() in suffixes), None
    )
    if kind is None:
        raise InputError(
            f"{file} is not a point cloud (.las, .laz), a canopy raster (such as .tif) or a GEDI "
            "or ICESat-2 granule (.h5)."
        )
    if kind != GEDI:
        return kind
    h5py = extras.require("h5py", extra="satellite")
    try:
        with h5py.File(file) as granule:
            return ATL08 if any(name.startswith("gt") for name in granule) else GEDI
    except OSError as error:
        raise InputError(f"{file} cannot be read. Download it again. ({error})") from error
