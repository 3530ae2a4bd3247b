"""The files of satellite imagery that a job names: which belong together, where and when they are.

The paths of the command's option `--imagery` go in, by date. They are sorted into sources. A source
is the files that can be read as one image, as its tiles or its bands, such as one sensor's summer
scene, at each of the dates. `Imagery.add_to` then puts each source's bands onto plots or a grid, as
covariates for a fit or a map. The other methods tell where the imagery reaches, and check its dates
against the plots'.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.dates import as_year, at_mid_year
from xlidar.cube.imagery.attach import with_imagery
from xlidar.cube.imagery.files import layers_in_files
from xlidar.cube.imagery.names import band_key, is_quality
from xlidar.cube.positions import site_points
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of, move_points, transformer_if_needed
from xlidar.geo.rasters import Raster
from xlidar.geo.rasters.mosaic import is_same_ground
from xlidar.lidar.sources.gaps import sites_within

UNDATED = ""  # stands for the date of imagery that holds at every date

_ALONG_AN_EDGE = 9  # points, enough to follow a raster's outline into another projection
_NOTABLE = 0.01  # the share of an area without imagery, above which the user is warned
_CRS_ADVICE = "Check the CRS of the imagery."

_Bands = dict[str, list[Raster]]  # the tiles of each band


@contextmanager
def blaming(option: str) -> Iterator[None]:
    """Start any refusal with the option whose files caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(Message(Option(option), ": ", Message.of(error))) from error


@dataclass(frozen=True)
class Imagery:
    """A job's sources of imagery. Each becomes one variable, through `with_imagery`."""

    # By variable, and then by the date as it was written, or `UNDATED`: files, folders or patterns.
    sources: dict[str, dict[str, list[str]]]
    resolution: float  # metres along the narrowest square that is averaged
    time: str | None  # the places' variable of years

    @classmethod
    def of(cls, paths: Mapping[str, Sequence[str]], resolution: float, time: str | None) -> Self:
        """Sort the `paths` of each date into sources. Undated ones hold at every date."""
        with blaming("imagery"):
            by_date = {date: _into_sources(date_paths) for date, date_paths in paths.items()}
        undated = by_date.pop(UNDATED, [])
        if len({len(source) for source in by_date.values()}) > 1:
            counts = ", ".join(
                f"{len(date_paths)} for {date}" for date, date_paths in by_date.items()
            )
            cause = f" needs the same sources at every date, in the same order, but has {counts}."
            raise InputError(Message(Option("imagery"), cause))
        sources = [
            dict(zip(by_date, source, strict=True))
            for source in zip(*by_date.values(), strict=True)
        ]
        sources += [{UNDATED: source} for source in undated]
        names = [
            f"imagery_{number}" if number > 1 else "imagery"
            for number in range(1, len(sources) + 1)
        ]
        return cls(dict(zip(names, sources, strict=True)), resolution, time)

    @property
    def names(self) -> list[str]:
        """The names of the sources' variables."""
        return list(self.sources)

    @property
    def paths(self) -> list[str]:
        """Every file, folder and pattern."""
        return [
            path for source in self.sources.values() for paths in source.values() for path in paths
        ]

    @property
    def years(self) -> list[float]:
        """The dates of the images, ascending."""
        dates = {date for source in self.sources.values() for date in source} - {UNDATED}
        return sorted(map(as_year, dates))

    def describe(self) -> str:
        """Describe the bands, their dates and their resolution, for a report."""
        dates = dict.fromkeys(date for source in self.sources.values() for date in source if date)
        of_dates = f" of {', '.join(sorted(dates, key=as_year))}" if dates else ""
        return (
            f"{len(self._tiles)} band(s){of_dates}, averaged over squares of {self.resolution:g} m "
            "and over wider ones"
        )

    def named(self, names: Sequence[str]) -> Self:
        """The same sources, in order, under the names that a fit has for them."""
        if len(names) != len(self.sources):
            cause = (
                f" has {len(self.sources)} source(s) of bands, and the fit had {len(names)}. Give "
                "the same kinds of imagery as the fit had, in the same order."
            )
            raise InputError(Message(Option("imagery"), cause))
        return replace(self, sources=dict(zip(names, self.sources.values(), strict=True)))

    def add_to(self, at: xr.Dataset) -> xr.Dataset:
        """Put every source onto sites, or lazily onto a grid."""
        for name, source in self.sources.items():
            given, time = (source[UNDATED], None) if UNDATED in source else (source, self.time)
            with blaming("imagery"):
                at = with_imagery(at, given, resolution=self.resolution, name=name, time=time)
        return at

    def has_any_band(self, sites: xr.Dataset) -> np.ndarray:
        """Which sites (site,) have a value of some band, once the imagery has been added."""
        values = [sites[name].transpose("space", ...).to_numpy() for name in self.sources]
        return np.isfinite(np.hstack(values)).any(axis=1)

    def reaches(self, sites: xr.Dataset) -> np.ndarray:
        """Which sites (site,) lie within some tile of every band. No pixel is read."""
        xy = site_points(sites, "The sites")
        by_place: dict[Any, np.ndarray] = {}  # The bands of a tile mostly share their bounds.

        def within(tile: Raster) -> np.ndarray:
            key = tile.crs and tile.crs.srs, tile.transform, tile.shape
            if key not in by_place:
                projection = transformer_if_needed(crs_of(sites), tile.crs, _CRS_ADVICE)
                by_place[key] = tile.covers(tile.position(*move_points(projection, xy).T))
            return by_place[key]

        return np.all([np.any([*map(within, tiles)], axis=0) for tiles in self._tiles], axis=0)

    def warn_if_short_of(self, area: Any, crs: Any) -> None:
        """Warn if some band's files do not reach all the polygons of `area`."""
        sites = sites_within(area, crs)
        if sites.sizes["space"] and _NOTABLE < (beyond := 1 - self.reaches(sites).mean()) < 1:
            warn(
                f"In {beyond:.0%} of the area some or all bands of the imagery have no file. The "
                "map there rests on the data nearby, and is less sure. Add the tiles that are "
                "missing."
            )

    def crs(self) -> pyproj.CRS | None:
        """The CRS of the first file."""
        return self._tiles[0][0].crs

    def outline(self, crs: pyproj.CRS) -> np.ndarray:
        """Points (point, 2) in `crs` that span the tiles of the first band."""
        steps = np.linspace(0, 1, _ALONG_AN_EDGE)
        points = []
        for tile in self._tiles[0]:
            rows, columns = np.meshgrid(steps * tile.shape[0], steps * tile.shape[1])
            in_tile_crs = np.column_stack(tile.place(rows.ravel(), columns.ravel()))
            points.append(
                move_points(transformer_if_needed(tile.crs, crs, _CRS_ADVICE), in_tile_crs)
            )
        xy = np.vstack(points)
        return xy[np.isfinite(xy).all(axis=1)]

    def with_comparable_years(self, sites: xr.Dataset) -> xr.Dataset:
        """Write the sites' dates as the images' are written, since a map has its image's date.

        A bare year, such as 2020, stands for all of that year. If the images have bare years, the
        sites' dates are cut to years. If they have full dates, a site's bare year becomes its
        middle.
        """
        if self.time is None or not self.years:
            return sites
        years = sites[self.time].to_numpy()
        are_bare = [year % 1 == 0 for year in self.years]
        if all(are_bare):
            years = np.floor(years)
        elif not any(are_bare):
            years = at_mid_year(years)
        return sites.assign({self.time: ("space", years)})

    def check_dates_are_measured(self, years: np.ndarray, noun: str) -> None:
        """Refuse a first or last image that is not the nearest in time to any site.

        The change up to that date would rest on no measurement. `years` (site,) are the sites'
        dates, and `noun` is what the message calls a site.
        """
        image_years = at_mid_year(np.array(self.years))
        if len(image_years) < 2:
            return
        nearest = np.searchsorted((image_years[:-1] + image_years[1:]) / 2, at_mid_year(years))
        for image in 0, len(image_years) - 1:
            if not (nearest == image).any():
                span = " to ".join(
                    dict.fromkeys(f"{end // 1:g}" for end in (min(years), max(years)))
                )
                raise InputError(
                    Message(
                        f"The {noun}s are of {span}, so none is nearest to the ",
                        Option("imagery"),
                        f" of {image_years[image] // 1:g}, and nothing would measure the change. "
                        f"Add {noun}s of that date, or leave that image out.",
                    )
                )

    @cached_property
    def _tiles(self) -> list[list[Raster]]:
        """For each band of each source, its tiles of all the dates."""
        with blaming("imagery"):
            by_source = [_bands(source.values()) for source in self.sources.values()]
        tiles = [
            band_tiles
            for bands in by_source
            for key, band_tiles in bands.items()
            if not is_quality(key)
        ]
        if not tiles:
            cause = " has no bands but those that mark the clouds. Add the scene's other bands."
            raise InputError(Message(Option("imagery"), cause))
        return tiles


def _bands(entries: Iterable[Any]) -> _Bands:
    """Gather the tiles of each band from some entries, each a path or a list of paths."""
    bands: _Bands = {}
    for entry in entries:
        for layer in layers_in_files(entry):
            bands.setdefault(band_key(layer.band), []).append(layer.raster)
    return bands


def _into_sources(paths: Sequence[str]) -> list[list[str]]:
    """Join each path to the first source whose tiles or further bands it may be."""
    paths = list(dict.fromkeys(paths))
    if len(paths) == 1:
        return [paths]
    bands = {path: _bands([path]) for path in paths}
    sources: list[list[str]] = []
    for path in paths:
        for source in sources:
            if not any(_are_other_images(bands[path], bands[other]) for other in source):
                source.append(path)
                break
        else:
            sources.append([path])
    return sources


def _are_other_images(first: _Bands, second: _Bands) -> bool:
    """Whether two sets of files cannot be read as one image.

    They cannot if they have one band twice on the same ground, as two seasons do, or if they have
    bands without names, and not the same number of them.
    """
    numbered = [{key for key in each if key.isdecimal()} for each in (first, second)]
    if numbered[0] != numbered[1]:
        return True
    shared = first.keys() & second.keys()
    return any(is_same_ground(first[key][0], tile) for key in shared for tile in second[key])
