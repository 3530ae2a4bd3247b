"""Files of LiDAR whose kind the user has not said: what they are, and how each kind is read."""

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
from xlidar.lidar.canopy import reader as canopy_rasters
from xlidar.lidar.plot_shapes import Radius
from xlidar.lidar.point_clouds import reader as clouds
from xlidar.lidar.satellites.atl08 import read_atl08
from xlidar.lidar.satellites.gedi import read_gedi

CLOUDS, RASTERS, GEDI, ATL08 = "point clouds", "canopy rasters", "GEDI shots", "ICESat-2 segments"
_SUFFIXES = {
    CLOUDS: clouds.SUFFIXES,
    RASTERS: canopy_rasters.SUFFIXES,
    GEDI: (".h5", ".hdf5", ".he5"),  # or ICESat-2, which only their contents tell
}
_OPTIONS = {
    CLOUDS: (
        *("spacing", "lidar_crs", "z_unit", "terrain", "normalize"),
        *("drop_classes", "keep_classes", "min_returns"),
    ),
    RASTERS: ("spacing", "lidar_crs", "z_unit", "lidar_missing", "lidar_nodata"),
    GEDI: ("tolerance", "quality_filter"),
    ATL08: ("tolerance", "quality_filter"),
}
READER_OPTIONS = tuple(dict.fromkeys(name for own in _OPTIONS.values() for name in own))
_REACH = {GEDI: 12.5, ATL08: 50.0}  # metres from a footprint's centre to its far edge
_MARGIN = 2_000.0  # metres around the plots and the area, in which satellites' footprints count
_CHUNK = 512  # cells a side, as `read_las` cuts a grid in bins that it chose


@dataclass(frozen=True)
class LidarFiles:
    """Files of one kind, and the options of their reader."""

    kind: str
    files: list[Path]
    options: dict[str, Any]
    cache: Path | None = None

    @classmethod
    def find(
        cls, paths: Sequence[str], options: Mapping[str, Any], cache: Path | None = None
    ) -> Self:
        """Of `options`, those of another kind's reader are refused, and the rest are ignored."""
        if any(split_band(path)[1] for path in paths):
            files = [Path(":".join(filter(None, each))) for each in raster_files(paths)]
        else:
            files = find_files(paths, [suffix for own in _SUFFIXES.values() for suffix in own])
            files = _without_other_kinds_below(files, paths)
        kinds = {_kind(file): file for file in files}
        if len(kinds) > 1:
            found = " and ".join(f"{kind} ({file.name})" for kind, file in kinds.items())
            likely = kinds.get(CLOUDS, files[0])  # Rasters beside clouds are often their terrain.
            raise InputError(
                f"The LiDAR has {found}, whose profiles differ. Choose one kind, with a quoted "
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
        """Metres from a plot to the profile that is its own, at most."""
        return self.options.get("tolerance", _REACH.get(self.kind, 0.0))

    def crs(self) -> Any:
        """The files' planar CRS, if they have one."""
        if self.is_satellite:
            return None
        try:
            with without_warnings():
                if self.kind == CLOUDS:
                    return clouds.planar_crs(self.files, self.options.get("lidar_crs"))
                with accepting(DOUBTS):
                    return crs_of(self.read(None, TRIAL_BINS, z_unit="m", nodata="unflown"))
        except XlidarError:  # Any other fault is met again when they are read.
            return None

    def read(self, at: xr.Dataset | None, bins: Any, **more: Any) -> xr.Dataset:
        """Airborne LiDAR at sites, or lazily on a grid, and nowhere else."""
        options = {name.removeprefix("lidar_"): each for name, each in self.options.items()}
        options |= {"spacing": None} | more
        if "normalize" in options:
            options["normalize"] = options["normalize"] == "yes"
        if self.kind == CLOUDS:
            return clouds.read_las(self.files, bins=bins, at=at, cache=self.cache, **options)
        return canopy_rasters.read_chm(self.files, bins=bins, at=at, **options)

    def read_for_fit(self, plots: xr.Dataset, bins: Any, radius: Radius, area: Any) -> xr.Dataset:
        """Profiles at the plots and between them, or the footprints around them and the area."""
        if not self.is_satellite:
            return self.read(plots, bins, radius=radius, spacing=self.options.get("spacing"))
        crs, points = plots.rio.crs, np.column_stack([plots["x"], plots["y"]])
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
        """Measure clouds in one pass for the reads to come, in any bins that could be chosen."""
        if self.kind != CLOUDS:
            return
        edges = bins or EVERY_EDGE
        also = [at for at in others if clouds.fits_one_pass(at, edges)]
        more = {"spacing": self.options.get("spacing"), "chunks": None if bins else _CHUNK}
        with without_warnings():
            self.read(plots, edges, radius=radius, also=also, **more)


def _without_other_kinds_below(files: list[Path], paths: Sequence[str]) -> list[Path]:
    """A folder of clouds may have its terrain in a subfolder. The kind nearest the top is meant."""
    if len(paths) > 1 or not Path(paths[0]).is_dir():
        return files
    depth = min(len(file.parts) for file in files)
    meant = {_kind(file) for file in files if len(file.parts) == depth}
    return [file for file in files if _kind(file) in meant]


def _kind(file: Path) -> str:
    if split_band(file)[1]:
        return RASTERS
    kind = next((kind for kind, own in _SUFFIXES.items() if file.suffix.lower() in own), None)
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
