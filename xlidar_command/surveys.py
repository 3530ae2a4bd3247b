"""What was sensed at each date: the files of `--lidar` and `--signal`, at plots and on a grid."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rioxarray
import xarray as xr
from click import ClickException

import xlidar
from xlidar_command.lidar_files import Lidar
from xlidar_command.spelling import as_year, split_date

_SAME_DATE = 1.01  # years between a plot and the flight whose profile is its own, at most


@dataclass(frozen=True)
class Survey:
    """A job without `--time` has one, with no date."""

    date: dict[str, float]  # the year, under the name of the time
    lidar: Lidar | None
    signals: dict[str, str]  # rasters, by name

    @property
    def files(self) -> list[Path]:
        return [*(self.lidar.files if self.lidar else []), *map(Path, self.signals.values())]

    def read(self, at: xr.Dataset, bins: Any, **more: Any) -> xr.Dataset:
        """A target. Satellites inform it only through the fit."""
        if self.lidar is not None and not self.lidar.is_satellite:
            at = self.lidar.read(at, bins, **more)
        return self.with_signals(at).assign_coords(self.date)

    def with_signals(self, at: xr.Dataset) -> xr.Dataset:
        return at.assign({name: _bands(at, name, path) for name, path in self.signals.items()})


def find_surveys(options: Mapping[str, Any], cache: Path) -> list[Survey]:
    """From the earliest to the latest."""
    paths, signals = (_by_year(options, key) for key in ("lidar", "signal"))
    time = options.get("time")
    if time and not paths:
        raise ClickException("The fit has a time, so it needs dated LiDAR: --lidar 2021=PATH.")
    if time and signals.keys() - paths.keys():
        raise ClickException("Give each --signal the date of the --lidar that it goes with.")
    surveys, seen = [], set[Path]()
    for year in sorted(paths) or [0.0]:
        named = dict(each.split("=", 1) for each in signals.get(year, ()))
        if len(named) < len(signals.get(year, ())):
            raise ClickException("Each --signal needs a name of its own.")
        own = None if options.get("no_lidar") else paths.get(year)
        lidar = Lidar.find(own, options, cache) if own else None
        surveys.append(survey := Survey({time: year} if time else {}, lidar, named))
        if twice := seen.intersection(files := [each.resolve() for each in survey.files]):
            raise ClickException(f"{min(twice)} is given two dates. It can show only one.")
        seen.update(files)
    if len(kinds := sorted({each.lidar.kind for each in surveys if each.lidar})) > 1:
        raise ClickException(
            f"--lidar has {' and '.join(kinds)}, whose profiles differ, which would pass for "
            "change. Choose one kind."
        )
    return surveys


def _by_year(options: Mapping[str, Any], key: str) -> dict[float, list[str]]:
    found: dict[float, list[str]] = {}
    for date, rest in map(split_date, options.get(key, ())):
        if date and "time" not in options:
            raise ClickException(
                f"A date in --{key} needs a fit with --time, the plots' column of years or dates."
            )
        if not date and "time" in options:
            raise ClickException(f"With --time, each --{key} needs its date: --{key} 2021={rest}.")
        found.setdefault(as_year(date or "0"), []).append(rest)
    return found


def training_cube(
    surveys: list[Survey], plots: xr.Dataset, bins: Any, radius: float, area: Any
) -> xr.Dataset:
    """With dates, each place has every flight's profile once, with or without a plot."""

    def cube(survey: Survey, rows: np.ndarray | None = None) -> xr.Dataset:
        assert survey.lidar is not None
        return survey.with_signals(survey.lidar.cube(plots, bins, radius, area, rows))

    return _by_date(surveys, plots, cube) if surveys[0].date else cube(surveys[0])


def holdout_cube(surveys: list[Survey], plots: xr.Dataset, bins: Any, radius: Any) -> xr.Dataset:
    def read(survey: Survey, rows: np.ndarray | slice = slice(None)) -> xr.Dataset:
        found = survey.read(plots, bins, radius=radius)
        return found.assign({time: plots[time] for time in survey.date}).isel(space=rows)

    return _by_date(surveys, plots, read) if surveys[0].date else read(surveys[0])


def _by_date(
    surveys: list[Survey], plots: xr.Dataset, measure: Callable[[Survey, np.ndarray], xr.Dataset]
) -> xr.Dataset:
    """Measure each survey with the rows of its own plots, the closest in time first.

    A row with a profile takes the flight's date.
    """
    (time,) = surveys[0].date
    gaps = np.abs(plots[time].to_numpy() - [[each.date[time]] for each in surveys])
    order = np.argsort(gaps.min(axis=0), kind="stable")
    owner = np.where(gaps.min(axis=0) <= _SAME_DATE, gaps.argmin(axis=0), -1)
    parts = [plots.isel(space=owner < 0)]
    if count := parts[0].sizes["space"]:
        message = (
            f"{count:,} of {len(owner):,} plots were measured over a year from every --lidar, so "
            "they have no profile of their own."
        )
        warnings.warn(message, xlidar.XlidarWarning, stacklevel=1)
    for index, survey in enumerate(surveys):
        part = measure(survey, order[owner[order] == index])
        if "signal" in part:
            flown = part["signal"].notnull().any("height")
            part[time] = xr.where(flown, survey.date[time], part.get(time, np.nan))
        parts.append(part.reset_coords(time) if time in part.coords else part)
    parts = [each for each in parts[::-1] if each.sizes["space"]]
    return xr.concat(parts, "space", data_vars="all", coords="minimal", compat="override")


def open_bands(name: str, path: str) -> xr.DataArray:
    try:
        raster = rioxarray.open_rasterio(path, mask_and_scale=True, cache=False)
    except OSError as error:
        raise ClickException(f"--signal {name} cannot be read as a raster: {error}") from error
    if not isinstance(raster, xr.DataArray) or "band" not in raster.dims:
        raise ClickException(f"--signal {name} needs one raster of bands, unlike {path}.")
    if raster.rio.transform().is_identity:
        raise ClickException(f"{path} does not say where its pixels lie. Georeference it first.")
    return raster


def _bands(at: xr.Dataset, name: str, path: str) -> xr.DataArray:
    """Each band, sampled as a covariate is. One may be blank, as where the air absorbs."""
    raster, found, dim = open_bands(name, path), {}, f"{name}_band"
    for band in raster:
        try:
            found[band["band"].item()] = at.lidarbhm.with_covariates(**{name: band})[name].variable
        except xlidar.XlidarError as error:
            refusal = error
    if not found:
        raise refusal
    values = xr.Variable.concat(list(found.values()), dim, combine_attrs="drop")
    stack = xr.DataArray(values.transpose(..., dim), {dim: list(found)})
    return stack.reindex({dim: raster["band"].to_numpy()})
