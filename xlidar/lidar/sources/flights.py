"""All the remote sensing of a job, read at the plots for a fit and on a grid for a map.

The command builds one `RemoteSensing` from its options. That holds a `Flight` for each date, and
the rasters of covariates. Plots go into its `cube`, and come out as the Dataset to fit, with their
LiDAR profiles and covariates. A grid of pixels goes into its `grids`, and comes out with the same
variables, read lazily, at each date to map.

A signal here is a raster of many bands, such as a spectrum, that is fitted beside the LiDAR's
profiles. Metrics are a raster of ready-made LiDAR statistics, which are used as covariates. Probes
are a few hundred sites, spread over the area, by which gaps in the data are found. `at` is always a
Dataset of sites or a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.bins import check_bins
from xlidar.cube.combine import combine, with_more_sites, with_own_plots
from xlidar.cube.dates import at_mid_year, by_flight
from xlidar.cube.positions import to_crs
from xlidar.cube.raster_covariates import with_covariates
from xlidar.cube.unlocated import is_located
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn, without_warnings
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import write_crs
from xlidar.geo.polygons import read_polygons
from xlidar.lidar.plot_shapes import PlotShapes, Radius
from xlidar.lidar.sources.files import LidarFiles
from xlidar.lidar.sources.footprint_choice import metric_crs_of
from xlidar.lidar.sources.gaps import AreaSample
from xlidar.lidar.sources.imagery import Imagery
from xlidar.lidar.sources.mask import ForestMask
from xlidar.lidar.sources.metrics import Metrics
from xlidar.lidar.sources.spectra import bands_at
from xlidar.predict.areas import MOST_LEFT_OUT

_WELL_COVERED = 0.5  # the share of a map with LiDAR, below which the user is warned
_SAME_DATE = 1.01  # years between an image and the flight that it goes with, at most


@dataclass(frozen=True)
class Flight:
    """What was sensed at one date."""

    year: float | None  # None where the fit has no time
    lidar: LidarFiles | None
    signals: dict[str, str]  # rasters, by name
    bands: dict[str, list]  # the labels that each signal's bands have in the fit

    @property
    def files(self) -> list[Path]:
        return [*(self.lidar.files if self.lidar else []), *map(Path, self.signals.values())]

    def read(self, at: xr.Dataset, bins: Any, **reader_options: Any) -> xr.Dataset:
        """Add the flight's airborne profiles and its signals to places that are to be predicted.

        Satellite LiDAR adds nothing here. It informs those places only through the fit.
        """
        if self.lidar is not None and not self.lidar.is_satellite:
            at = self.lidar.read(at, bins, **reader_options)
        return self.with_signals(at)

    def with_signals(self, at: xr.Dataset) -> xr.Dataset:
        """Add a variable to `at` for each of the flight's signals."""
        for name, path in self.signals.items():
            at = at.assign({name: bands_at(at, name, path, self.bands[name])})
        return at


@dataclass(frozen=True)
class CovariateFiles:
    """Rasters that cover the map, and the options of `with_covariates`. Only imagery has dates."""

    rasters: dict[str, str]  # by name
    classes: Sequence[str] = ()  # the names of the rasters that hold classes
    missing: Sequence[float] = ()  # further values that mean no data
    metrics: Metrics | None = None
    imagery: Imagery | None = None

    @property
    def names(self) -> list[str]:
        """The names of the variables that `add_to` adds. That of any metrics is the last."""
        imagery_names = self.imagery.names if self.imagery else []
        return [*self.rasters, *imagery_names, *([self.metrics.variable] if self.metrics else [])]

    def add_to(self, at: xr.Dataset) -> xr.Dataset:
        """Add the rasters, the metrics and the imagery to sites, or lazily to a grid."""
        if is_located(at):
            at = with_covariates(at, classes=self.classes, missing=self.missing, **self.rasters)
        if self.metrics:
            at = self.metrics.add_to(at)
        return self.imagery.add_to(at) if self.imagery else at

    def known(self, sites: xr.Dataset) -> dict[str, np.ndarray]:
        """For each raster and each metric, which sites (site,) got a value from `add_to`."""
        has_value = {name: sites[name].notnull().to_numpy() for name in self.rasters}
        if metrics := self.metrics:
            bands = sites[metrics.variable].notnull().transpose(metrics.dim, "space").to_numpy()
            names = (f"the metric {label}" for label in metrics.labels)
            has_value |= dict(zip(names, bands, strict=True))
        return has_value

    def are_known(self, sites: xr.Dataset) -> np.ndarray:
        """Which sites have every raster and metric. Imagery is exempt: a fit fills its gaps."""
        return np.all([np.ones(sites.sizes["space"], bool), *self.known(sites).values()], axis=0)


@dataclass(frozen=True)
class RemoteSensing:
    """The flights, from the earliest to the latest, and the rasters that hold at every date."""

    flights: list[Flight]  # just one, unless there is a time
    time: str | None  # the plots' variable of years
    covariates: CovariateFiles
    radius: Radius  # of the plots, if it was stated: metres, or their variable
    area: Any  # a GeoDataFrame of what is to be mapped, or None
    mask: ForestMask | None = None
    image_years: Sequence[float] = ()  # which are mapped too, where no flight is of that date

    def __post_init__(self) -> None:
        seen: set[Path] = set()
        for flight in self.flights:
            files = [each.resolve() for each in flight.files]
            if twice := seen.intersection(files):
                raise InputError(f"{min(twice)} is given two dates. It can show only one.")
            seen.update(files)
        if len(kinds := sorted({each.kind for each in self.lidars})) > 1:
            raise InputError(
                f"The LiDAR has {' and '.join(kinds)}, whose profiles differ, which would pass for "
                "change. Choose one kind."
            )

    @property
    def lidars(self) -> list[LidarFiles]:
        return [each.lidar for each in self.flights if each.lidar]

    @property
    def mapped(self) -> list[Flight]:
        """The flights to map: the first, if there are several dates, and the last.

        An image's date that has no flight near it counts as a flight with no LiDAR.
        """
        flown = [flight for flight in self.flights if flight.year is not None]
        years = at_mid_year(np.array([flight.year for flight in flown], float))
        unflown = [
            Flight(year, None, {}, {})
            for year in self.image_years
            if not (np.abs(years - at_mid_year(np.array(year))) <= _SAME_DATE).any()
        ]
        flights = sorted([*flown, *unflown], key=lambda flight: flight.year or 0) or self.flights
        return [flights[0], flights[-1]] if len(flights) > 1 else list(flights)

    @property
    def signals(self) -> list[str]:
        """The names of the signals other than LiDAR, such as a spectrum."""
        return list(dict.fromkeys(name for each in self.flights for name in each.signals))

    @property
    def is_airborne(self) -> bool:
        return any(not each.is_satellite for each in self.lidars)

    @property
    def _looks_for_gaps(self) -> bool:
        """Whether sites are added in case of gaps. They are not if the user gave a `spacing`."""
        return self.is_airborne and "spacing" not in self.lidars[0].options

    def on_a_plane(self, plots: xr.Dataset) -> xr.Dataset:
        """Put the plots in a planar CRS: their own, or else the remote sensing's or their UTM zone.

        Plots with no CRS are taken to be in that of the remote sensing or of the area, with a
        warning.
        """
        if not is_located(plots):
            return plots
        area = self.area
        if crs_of(plots) is None:
            owner = "the metrics'" if self.covariates.metrics else "the imagery's"
            owner = "the LiDAR's" if self.lidars else owner
            crs = self._sensing_crs()
            if crs is None and area is not None and area.crs and area.crs.is_projected:
                owner = "the area's"
                crs = area.crs.to_epsg() or area.crs
            if crs is None:
                example = Option("crs", "EPSG:32619")
                raise InputError(Message("The plots have no CRS. Give it, as in ", example, "."))
            plots = write_crs(plots, crs)
            finding = f"The plots have no CRS, so {owner} was taken: {plots.rio.crs}. Pass "
            warn(Message(finding, Option("crs"), "."))
        if not plots.rio.crs.is_geographic:
            return plots
        if (crs := self._sensing_crs()) is None and self.is_airborne:
            self.lidars[-1].read(plots, [0, 1, 2])  # which refuses files whose place is unknown
        geopandas = extras.require("geopandas", extra="vector")
        points = geopandas.GeoSeries.from_xy(plots["x"], plots["y"], crs=plots.rio.crs)
        return to_crs(plots, crs or points.estimate_utm_crs())

    def crs_without_plots(self) -> Any:
        """The CRS of a map whose plots have no coordinates: the metrics', or else the area's."""
        crs = self._sensing_crs()
        if crs is not None or self.area is None or not self.area.crs:
            return crs
        return self.area.crs if self.area.crs.is_projected else self.area.estimate_utm_crs()

    def _sensing_crs(self) -> Any:
        """The planar CRS of the LiDAR, or without any that of the metrics or the imagery."""
        if self.lidars:
            return self.lidars[-1].crs()
        if self.covariates.metrics:
            return self.covariates.metrics.crs()
        return metric_crs_of(self.covariates.imagery)

    def with_sizes(self, plots: xr.Dataset) -> xr.Dataset:
        """The plots with the areas that their radius gives, where no reader will record them."""
        if self.is_airborne or self.radius is None:
            return plots
        return PlotShapes.of(plots, self.radius).record(plots)

    def check_rasters(self, plots: xr.Dataset, area_sample: AreaSample) -> None:
        """Refuse a bad covariate or signal raster now, and not after the LiDAR has been read."""
        with without_warnings():
            if self.lidars:
                self.covariates.add_to(plots)
            for flight in self.flights:
                flight.with_signals(plots)
            if self.area is not None and (self.covariates.rasters or self.covariates.metrics):
                self._check_covariates_cover(area_sample)

    def _check_covariates_cover(self, area_sample: AreaSample) -> None:
        """Refuse a covariate that has no data in much of the area, unless the user accepts it."""
        covariates = replace(self.covariates, imagery=None)
        sites = area_sample.without_plots(covariates.add_to(area_sample.probes))
        if self.mask is not None and sites.sizes["space"]:
            sites = sites.isel(space=self.mask.is_forest(sites))
        for name, is_known in covariates.known(sites).items():
            if is_known.size and (share := 1 - is_known.mean()) > MOST_LEFT_OUT:
                doubt(
                    "covariate-gaps",
                    f"The raster for {name} has no data in {share:.0%} of the area, which the map "
                    "and the totals would leave out. Fill its gaps, or fit without it.",
                )

    def probes(self, area_sample: AreaSample) -> list[xr.Dataset]:
        """The sites by which `cube` looks for gaps in the LiDAR, if it does."""
        return [area_sample.probes] if self._looks_for_gaps else []

    def choose_bins(self, plots: xr.Dataset) -> list[float]:
        """Choose the edges of the bins of height, to suit the flight with the tallest canopy."""
        with without_warnings():
            cubes = [self._read_for_fit(lidar, plots, "auto") for lidar in self.lidars]
        return max((check_bins(cube).tolist() for cube in cubes), key=max)

    def cube(
        self, plots: xr.Dataset, bins: Any, responses: Sequence[str], area_sample: AreaSample
    ) -> xr.Dataset:
        """Make the Dataset to fit: the plots and any further sites, with profiles and covariates.

        With a time, each place has every flight's profile, once. `responses` names the plots'
        measured variables, which tell a plot from a site that has only a profile.
        """
        between = self._sites_for_gaps(area_sample, bins)

        def measure(flight: Flight, rows: np.ndarray | None = None) -> xr.Dataset:
            """Read one flight. `rows` are the plots that are paired with it, if there is a time."""
            lidar = flight.lidar
            assert lidar is not None
            cube = self._read_for_fit(lidar, plots, bins)
            if between is not None:
                cube = with_more_sites(cube, self._covered_sites(lidar, area_sample, between, bins))
            if rows is not None:
                cube = with_own_plots(plots.isel(space=rows), cube, lidar.tolerance)
            elif lidar.is_satellite:
                cube = combine(plots, cube[["signal"]].dropna("space"), tolerance=lidar.tolerance)
            return flight.with_signals(cube)

        cube = self._by_flight(plots, measure)
        # LiDAR beyond the covariates is left out. A plot there is for the fit to refuse.
        is_plot = np.any([cube[name].notnull() for name in responses], axis=0)
        kept = is_plot | self.covariates.are_known(cube)
        if not kept.all():
            warn(f"{(~kept).sum():,} profile(s) lack a covariate, and are left out.")
        if self.mask is not None:  # Profiles of other land would pull down the forest beside them.
            kept &= is_plot | self.mask.is_forest(cube)
        return cube.isel(space=kept)

    def without_profiles(self, plots: xr.Dataset) -> xr.Dataset:
        """Make the Dataset to fit where there is no LiDAR, or only its metrics."""
        return self.covariates.add_to(plots)

    def holdout(self, plots: xr.Dataset, bins: Any) -> xr.Dataset:
        """Give plots that are held out for validation what their own flight sensed there."""

        def measure(flight: Flight, rows: np.ndarray | slice = slice(None)) -> xr.Dataset:
            return flight.read(plots, bins, radius=self.radius).isel(space=rows)

        if self.time is not None and self.flights[0].year is None:  # Only imagery has dates.
            return self.covariates.add_to(plots)
        return self._by_flight(plots, measure)

    def grids(self, pixels: xr.Dataset, bins: Any) -> list[xr.Dataset]:
        """Make the lazy grids to map: of the first date, if there are several, and of the last."""
        grids = []
        for flight in self.mapped:
            date = {self.time: flight.year} if self.time else {}
            sensed = flight.read(pixels, bins).assign_coords(date)
            grids.append(self.covariates.add_to(sensed))
        return grids

    def comparable(self, grids: Sequence[xr.Dataset]) -> list[xr.Dataset]:
        """The grids of two dates, without any signal that only one of them has."""
        unpaired = sorted(self.mapped[0].signals.keys() ^ self.mapped[-1].signals.keys())
        for name in unpaired:
            warn(f"The change is mapped without {name}, which one of its dates lacks.")
        return [grid.drop_vars(unpaired, errors="ignore") for grid in grids]

    def warn_of_gaps(self, maps: xr.Dataset) -> None:
        """Warn if most of a map has no LiDAR, and no imagery to stand in for it."""
        if not self.is_airborne or self.covariates.imagery or "lidar_distance" not in maps:
            return
        distance = maps["lidar_distance"]
        share = float(((distance == 0).sum() / distance.count().clip(min=1)).compute())
        if share < _WELL_COVERED:
            warn(
                f"The LiDAR covers only {share:.1%} of the area. Elsewhere the map rests on the "
                "nearest plots and profiles, and far from them it is just their mean."
            )

    def sample_area(self, plots: xr.Dataset) -> AreaSample:
        """Sites all over the area, by which gaps in the LiDAR and the covariates are found."""
        area = None if self.area is None else read_polygons(self.area, crs_of(plots))
        with without_warnings():  # The reader repeats them.
            shapes = PlotShapes.of(plots, self.radius)
        return AreaSample(plots, area, shapes)

    def _sites_for_gaps(self, area_sample: AreaSample, bins: Any) -> xr.Dataset | None:
        """Further sites to fit, if any flight covers some of the area but not all."""
        if not self._looks_for_gaps:
            return None
        probes = area_sample.probes
        counts = [
            self._covered_sites(each, area_sample, probes, bins).sizes["space"]
            for each in self.lidars
        ]
        if not any(counts):
            return None
        fewest = min(count for count in counts if count)
        return area_sample.to_fit(fewest / area_sample.without_plots(probes).sizes["space"])

    def _covered_sites(
        self, lidar: LidarFiles, area_sample: AreaSample, sites: xr.Dataset, bins: Any
    ) -> xr.Dataset:
        """Read the LiDAR at `sites` from `area_sample`, and keep those that it covers."""
        radius = area_sample.radius
        if sites is area_sample.probes and self.radius is None:  # to match what is in the cache
            radius = None
        with without_warnings():  # Many of these sites fall in the LiDAR's gaps.
            return area_sample.covered(lidar.read(sites, bins, radius=radius))

    def _read_for_fit(self, lidar: LidarFiles, plots: xr.Dataset, bins: Any) -> xr.Dataset:
        return lidar.read_for_fit(plots, bins, self.radius, self.area)

    def _by_flight(self, plots: xr.Dataset, measure: Any) -> xr.Dataset:
        """Join the sites that `measure` gives for each flight, and add the covariates."""
        if self.time is None:
            return self.covariates.add_to(measure(self.flights[0]))
        dated = {flight.year: flight for flight in self.flights if flight.year is not None}
        return self.covariates.add_to(by_flight(plots, self.time, dated, measure))
