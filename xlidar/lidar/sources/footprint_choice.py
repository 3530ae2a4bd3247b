"""Choose which of GEDI's biomass footprints to fit, and a CRS to fit them in.

The command can map biomass with no field plots, by taking the shots of GEDI Level 4A as the plots.
The granules go in, with the area to map, any satellite imagery and any forest mask. Out comes a
Dataset with a site for each footprint that is in the forest, and in or near the area. Those that
are left out are counted by reason, for the report.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.positions import site_points
from xlidar.cube.variables import TRACK
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of, ground_metres, ground_metric, metres_per_unit, parse_crs
from xlidar.geo.polygons import points_in_polygons, read_polygons
from xlidar.lidar.satellites.biomass_granules import choose_utm
from xlidar.lidar.satellites.gedi import read_gedi
from xlidar.lidar.sources.imagery import Imagery
from xlidar.lidar.sources.mask import ForestMask

WIDTH = 25.0  # metres across one of GEDI's footprints

# Footprints within `_NEAR` metres of the area are all fitted. If they are fewer than `_ENOUGH`,
# the nearest within `_FARTHEST` make up that number, since the trend is learned from them all.
_NEAR = 2_000.0  # metres
_FARTHEST = 20_000.0  # metres
_ENOUGH = 5_000  # footprints
_EDGE_STEP = 100.0  # metres between the points of an outline, from which distances are measured
# How the report words each reason for leaving a footprint out.
_REASONS = {
    "outside_area": "far from the area",
    "no_position": "with no position",
    "no_biomass": "with no biomass",
    "duplicate": "given twice",
    "no_date": "with no date",
    "no_imagery": "with no imagery",
    "not_forest": "outside the mask's forest",
    "no_covariate": "lacking a covariate",
}
# What to advise if a reason leaves no footprint at all.
_ADVICE = {
    "no_imagery": Message("Check that ", Option("imagery"), " covers them, and is not all cloud."),
    "not_forest": Message("Check that ", Option("mask"), " covers them, and is 1 in the forest."),
}


def is_metric(crs: pyproj.CRS | None, middle: np.ndarray) -> bool:
    """Whether a CRS is in true metres on the ground at `middle` (2,). Web Mercator seldom is."""
    if crs is None or not crs.is_projected or metres_per_unit(crs) != 1:
        return False
    return bool((ground_metric(crs, middle[:1], middle[1:]) == (1, 0, 1)).all())


def metric_crs_of(imagery: Imagery | None) -> pyproj.CRS | None:
    """The imagery's CRS, if distances can be measured in it."""
    crs = None if imagery is None else imagery.crs()
    if imagery is None or crs is None:
        return None
    return crs if is_metric(crs, imagery.outline(crs).mean(axis=0)) else None


def choose_crs(granules: Sequence[Path], area: Any, imagery: Imagery | None) -> pyproj.CRS:
    """Choose the area's CRS if it is in true metres, or else the imagery's, or else a UTM zone."""
    area_crs = None if area is None or not area.crs else parse_crs(area.crs)
    if area_crs is not None and is_metric(area_crs, area.total_bounds.reshape(2, 2).mean(axis=0)):
        return parse_crs(area_crs.to_epsg() or area_crs)
    if crs := metric_crs_of(imagery):
        return parse_crs(crs.to_epsg() or crs)
    if area_crs is None and imagery is not None and imagery.crs() is not None:
        geopandas = extras.require("geopandas", extra="vector")
        corners = imagery.outline(parse_crs(4326))
        return parse_crs(geopandas.GeoSeries.from_xy(*corners.T, crs=4326).estimate_utm_crs())
    return choose_utm(granules, area)


@dataclass
class FootprintChoice:
    """Chooses the footprints that serve a map, and counts those that it leaves out."""

    area: Any  # a GeoDataFrame of what is to be mapped, or None
    imagery: Imagery | None
    mask: ForestMask | None
    dropped: Counter[str] = field(default_factory=Counter)  # by reason

    def read(self, granules: Sequence[Path], crs: pyproj.CRS, *, is_filtered: bool) -> xr.Dataset:
        """The shots of Level 4A around the area, or else within the imagery's bounds."""
        bounds = None
        if self.area is not None:
            corners = read_polygons(self.area, crs).total_bounds.reshape(2, 2)
            margin = _FARTHEST / ground_metres(crs, *corners.T)
            bounds = (*corners[0] - margin, *corners[1] + margin)
        elif self.imagery is not None:
            outline = self.imagery.outline(crs)
            bounds = (*outline.min(axis=0), *outline.max(axis=0))
        shots = read_gedi(granules, crs=crs, area=bounds, quality_filter=is_filtered, product="L4A")
        for key, count in shots.attrs.items():
            if key.startswith("dropped_"):
                reason = key.removeprefix("dropped_")
                is_beyond = reason == "outside_area" and self.area is None
                self.dropped["no_imagery" if is_beyond else reason] += count
        return shots

    def around_area(self, shots: xr.Dataset) -> xr.Dataset:
        """The footprints in the forest that lie in the area, or near it and on the imagery."""
        if self.imagery is not None:
            is_on_imagery = self.imagery.reaches(shots)
            is_useful = (
                is_on_imagery | self._are_in_area(shots) if is_on_imagery.any() else is_on_imagery
            )
            shots = self.keep(shots, "no_imagery", is_useful)
        if self.mask is not None:
            shots = self.keep(shots, "not_forest", self.mask.is_forest(shots))
        if self.area is None:
            return shots
        distances = self._distances(shots)
        last = min(_ENOUGH, len(distances)) - 1
        reach = np.clip(np.partition(distances, last)[last], _NEAR, _FARTHEST)
        return self.keep(shots, "outside_area", distances <= reach)

    def with_any_imagery(self, sites: xr.Dataset, is_footprint: np.ndarray) -> xr.Dataset:
        """Leave out the footprints beyond the area that got no band of the imagery.

        Those within it stay, since under a cloud they are all that the map has. Sites at which
        `is_footprint` (site,) is false are field plots, and always stay.
        """
        if self.imagery is None:
            return sites
        is_useful = self.imagery.has_any_band(sites) | self._are_in_area(sites)
        return self.keep(sites, "no_imagery", is_useful | ~is_footprint)

    def keep(self, sites: xr.Dataset, reason: str, passes: np.ndarray) -> xr.Dataset:
        """Keep the sites at which `passes` (site,) is true, and count the others under `reason`."""
        self.dropped[reason] += int((~passes).sum())
        if not passes.any():
            advice = _ADVICE.get(reason, "Add footprints that cross the area.")
            raise InputError(
                Message(f"No footprint is left. There were {self._counts()}. ", advice)
            )
        return sites.isel(space=passes)

    def summary(self, fitted: xr.Dataset) -> dict[str, str]:
        """Say which footprints are `fitted` and which are not. Warn if none is in the area."""
        text = f"{fitted.sizes['space']:,}"
        if TRACK in fitted.variables:
            text += f", on {fitted[TRACK].to_series().nunique():,} track(s)"
        if "year" in fitted.variables and fitted["year"].dtype.kind in "fi":
            ends = fitted["year"].min().item(), fitted["year"].max().item()
            text += f", of {' to '.join(dict.fromkeys(f'{end // 1:g}' for end in ends))}"
        if self.area is not None:
            inside = self._are_in_area(fitted).sum()
            text += f"; {inside:,} of them in the area"
            if not inside:
                warn("No footprint lies in the area, so its map rests on the forest around it.")
        return {"Footprints fitted": text, "Footprints left out": self._counts() or "none"}

    def _counts(self) -> str:
        """Say in words how many footprints were left out for each reason."""
        return "; ".join(
            f"{count:,} {_REASONS.get(reason, f'that fail the filter on {reason}')}"
            for reason, count in self.dropped.items()
            if count
        )

    def _polygons(self, sites: xr.Dataset) -> np.ndarray:
        """The area's polygons, in the sites' CRS."""
        return read_polygons(self.area, crs_of(sites)).geometry.to_numpy()

    def _are_in_area(self, sites: xr.Dataset) -> np.ndarray:
        if self.area is None:
            return np.zeros(sites.sizes["space"], bool)
        return (
            points_in_polygons(self._polygons(sites), site_points(sites, "The footprints")).sum(
                axis=0
            )
            > 0
        )

    def _distances(self, sites: xr.Dataset) -> np.ndarray:
        """Metres (site,) from each site to the area, and zero within it."""
        shapely = extras.require("shapely", extra="vector")
        xy = site_points(sites, "The footprints")
        metres_per_map_unit = ground_metres(crs_of(sites), *xy.T)
        outline = shapely.segmentize(self._polygons(sites), _EDGE_STEP / metres_per_map_unit)
        to_outline = KDTree(shapely.get_coordinates(outline)).query(xy)[0] * metres_per_map_unit
        return np.where(self._are_in_area(sites), 0.0, to_outline)
