"""A raster of LiDAR metrics, whose bands are covariates at sites and on a grid.

Metrics are ready-made statistics of the LiDAR in each pixel, such as percentiles of height and
cover. This serves the command's option `--metrics`, for users who have those and not the returns.
The raster's path goes in. `Metrics.add_to` puts its bands, as one variable, onto `at`: the plots
for a fit, or the grid for a map. Bands are matched by name between tiles, and between a fit and its
map.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.positions import free_name
from xlidar.cube.raster_covariates import bands_on, wanted_by
from xlidar.cube.unlocated import is_located
from xlidar.errors import InputError, Option
from xlidar.geo.rasters import Raster, raster_files
from xlidar.geo.rasters.files import file_bands, keeping_files_open
from xlidar.geo.rasters.opening import Wanted, join, with_missing
from xlidar.geo.rasters.samples import RasterSample, SampleSize, take_sample

_TILES_SAMPLED = 8  # at most, for a sample of the raster's values


@dataclass(frozen=True)
class Metrics:
    """The raster, and which of its bands to read.

    A pixel that is 0 in every band is bare ground. It is not a gap, as it would be in a spectrum.
    """

    path: str  # a file, a folder or a pattern
    labels: tuple[str, ...]  # of the bands to read: their names, or the numbers of those with none
    missing: Sequence[float] = ()  # further values that mean no data
    variable: str = "xlidar_metrics"  # the name of the variable that is added
    dim: str = "xlidar_metric"  # the name of its dimension of bands

    def __post_init__(self) -> None:
        """Refuse at once a raster whose first file lacks one of the bands."""
        self._bands_of(*raster_files(self.path)[0])

    def crs(self) -> Any:
        """The raster's planar CRS, if it has one."""
        crs = self._bands_of(*raster_files(self.path)[0])[0].crs
        return None if crs is None or crs.is_geographic else crs

    def units(self) -> list[str | None]:
        """The units that each band states, or None."""
        return [band.units for band in self._bands_of(*raster_files(self.path)[0])]

    def read(self, at: xr.Dataset) -> xr.Variable:
        """The raster at sites (space, band), or lazily on a grid (y, x, band)."""
        bands = self._joined(raster_files(self.path), wanted_by(at))
        return bands_on(at, "metrics", bands, self.dim)

    def add_to(self, at: xr.Dataset) -> xr.Dataset:
        """Add the variable of metrics to `at`. Values that sites already have in it are kept."""
        if self.variable not in at:
            values = self.read(at)
        else:
            values = at.variables[self.variable].transpose("space", self.dim)
            if is_located(at) and values.isnull().any():
                values = values.fillna(self.read(at))
        return self.assigned(at, values)

    def assigned(self, at: xr.Dataset, values: xr.Variable) -> xr.Dataset:
        """Return `at` with `values` as its variable of metrics, labelled by band."""
        at = at.drop_vars([self.variable, self.dim], errors="ignore")
        return at.assign({self.variable: values}).assign_coords({self.dim: list(self.labels)})

    def plainly_named(self, cube: xr.Dataset) -> tuple[xr.Dataset, str]:
        """Rename the variable to `metrics` and its dimension to `band`, or to names that are free.

        Returns the renamed Dataset, and the variable's new name.
        """
        variable, dim = (
            free_name(name, "lidar", cube.variables) if name in cube.variables else name
            for name in ("metrics", "band")
        )
        return cube.rename({self.variable: variable, self.dim: dim}), variable

    def check_varied(self, cube: xr.Dataset) -> None:
        """Refuse a Dataset to fit in which every metric is the same at all the sites."""
        values = cube[self.variable]
        if (values.min("space") == values.max("space")).all():
            raise InputError(
                f"Every metric of {self.path} is the same at all the plots, so none can be fitted. "
                "Check that the raster covers them."
            )

    def samples(self) -> list[np.ndarray]:
        """For each band, some values from all over the raster."""
        files = raster_files(self.path)
        files = files[:: len(files) // _TILES_SAMPLED + 1]
        size = SampleSize.for_each_of(len(files) * len(self.labels))
        windows_by_band: list[list[np.ndarray]] = [[] for _ in self.labels]
        with keeping_files_open():
            for file in files:
                for windows, band in zip(windows_by_band, self._joined([file], None), strict=True):
                    windows += RasterSample.values(take_sample(band, size), band)
        return [np.concatenate(windows, axis=None) for windows in windows_by_band]

    def _joined(self, files: Iterable[Any], wanted: Wanted | None) -> list[Raster]:
        """Mosaic the files into one raster for each band. `wanted` is the places to be read."""
        option = Option("missing", list(self.missing), of="covariate")
        with keeping_files_open():
            tiles = [self._bands_of(file, band) for file, band in files]
            by_band = zip(*tiles, strict=True)
            return [
                join("metrics", band_tiles, wanted, option, len(self.labels))
                for band_tiles in by_band
            ]

    def _bands_of(self, file: str, band: str | None) -> list[Raster]:
        """A file's bands, in the order of `labels`."""
        bands = _labelled_bands(file, band)
        matches = {label: same_name(label, bands, f"{file} has the bands") for label in self.labels}
        if lacking := [label for label, name in matches.items() if name is None]:
            raise InputError(
                f"{file} lacks the band(s) {', '.join(lacking[:8])} of the metrics. Its bands are "
                f"{', '.join(list(bands)[:30])}. A band is known by its name, or by its number if "
                "it has none. Give a raster with the same bands, or name these alike."
            )
        return [with_missing(bands[str(name)], list(self.missing)) for name in matches.values()]


def metric_labels(path: str) -> tuple[str, ...]:
    """The labels of all a raster's bands: their names, or the numbers of those with none."""
    return tuple(_labelled_bands(*raster_files(path)[0]))


def same_name(name: str, others: Iterable[str], subject: str) -> str | None:
    """Find `name` among `others`, ignoring case and the marks between words, or return None.

    If several match, the error starts with `subject`, which says whose names they are.
    """
    others = list(others)
    if name in others:
        return name
    alike = [other for other in others if _spelling(other) == _spelling(name)]
    if len(alike) > 1:
        raise InputError(f"{subject} {' and '.join(alike)}, and either may be {name}. Rename one.")
    return alike[0] if alike else None


def _spelling(name: str) -> str:
    """One spelling for "Elev P95", "elev_p95" and R's "Elev.P95"."""
    return re.sub(r"[\s._-]+", "_", name.strip().casefold())


def _labelled_bands(file: str, band: str | None) -> dict[str, Raster]:
    """A file's bands by name, or by number where one has none. A copy of a band is left out."""
    bands: dict[str, Raster] = {}
    for number, (description, raster) in file_bands(file, band).items():
        label = (description or "").strip() or str(number)
        if label in bands and not _have_same_values(bands[label], raster):
            raise InputError(
                f"{file} has several bands named {label}, with different values. Give each metric "
                "a name of its own."
            )
        bands.setdefault(label, raster)
    return bands


def _have_same_values(first: Raster, second: Raster) -> bool:
    """Whether two bands are equal in a sample of their pixels."""
    size = SampleSize.for_each_of(2)
    one, other = (np.concatenate(take_sample(band, size).stored, None) for band in (first, second))
    return np.array_equal(one, other, equal_nan=True)
