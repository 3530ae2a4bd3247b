"""Whether airborne LiDAR covers an area, and where to measure it between the plots if it does not.

A pixel without LiDAR is predicted from the fitted profiles around it. So where there are gaps, as
between strips, the fit needs profiles from all over the area, and not only those at the plots.

The plots and the area's polygons go into an `AreaSample`. The command first reads the LiDAR at its
probes, a few hundred sites, to learn what share of the area is covered. If that is not nearly all,
`to_fit` gives the sites whose profiles are added to the fit. Sites are spread by a low-discrepancy
sequence, so nothing is random.
"""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.positions import site_points, with_positions
from xlidar.geo.crs import crs_of, ground_metres, parse_crs
from xlidar.geo.polygons import read_polygons
from xlidar.lidar.plot_shapes import PlotShapes

_PROBES = 400  # few, since each may have a tile read for it
# Sites, from which the share of an area that a raster covers is estimated.
_SITES_FOR_SHARES = 4_000
_COVERED = 0.95  # the share of an area with LiDAR, from which no sites are added
# Returns in the median footprint. From there on, a footprint with half as many lies partly off the
# LiDAR, and is not just sparse by chance.
_DENSE = 30
_PIXEL = 15.0  # metres, as in a map's default grid
_PROFILES = 5_000  # about how many profiles are added to a fit
_MOST_SITES = 200_000  # at which the LiDAR is read
_MOST_TRIED = 2_000_000  # points that are tested for lying within the polygons
# Multiples of these steps spread evenly over a square, and fall in step with no flight line.
_PLASTIC_NUMBER = 1.324717957244746
_STEPS = _PLASTIC_NUMBER ** np.array([-1.0, -2.0])


def spread_within(polygons: np.ndarray, count: float, pixel: float | None = None) -> np.ndarray:
    """About `count` points (point, 2) that are spread evenly within some polygons.

    With the side of a `pixel`, they are the centres of different pixels.
    """
    shapely = extras.require("shapely", extra="vector")
    total_area = float(np.nansum(shapely.area(polygons)))
    if count < 1 or not total_area:
        return np.empty((0, 2))
    low, high = shapely.total_bounds(polygons).reshape(2, 2)
    tried = int(min(count * np.prod(high - low) / total_area, _MOST_TRIED))
    xy = low + (high - low) * ((0.5 + np.arange(tried)[:, None] * _STEPS) % 1)
    if pixel is not None:
        xy = np.unique((xy // pixel + 0.5) * pixel, axis=0)
    pairs = shapely.STRtree(shapely.points(xy)).query(polygons, predicate="contains")
    return xy[np.unique(pairs[1])]


def sites_within(area: Any, crs: Any) -> xr.Dataset:
    """Spread a few thousand sites in `crs` over a GeoDataFrame, to estimate shares of its area."""
    crs = None if crs is None else parse_crs(crs)
    polygons = read_polygons(area, crs).geometry.to_numpy()
    return with_positions(xr.Dataset(), spread_within(polygons, _SITES_FOR_SHARES), crs)


class AreaSample:
    """Sites that are spread evenly over an area or, without one, between the plots.

    The plots' own positions come first, so that a reader always finds some LiDAR among them.
    """

    def __init__(self, plots: xr.Dataset, area: Any, shapes: PlotShapes) -> None:
        """`area` is a GeoDataFrame in the plots' CRS, or None. `shapes` has the plots' sizes."""
        # The radius in metres of a plot of the median size, or None if no size was stated.
        self.radius = None if shapes.areas is None else shapes.radius
        shapely = extras.require("shapely", extra="vector")
        self._crs = crs_of(plots)
        self._plot_xy = site_points(plots, "The plots")
        hull = [shapely.multipoints(self._plot_xy).convex_hull]
        self._polygons = np.array(hull) if area is None else area.geometry.to_numpy()
        self._total_area = float(np.nansum(shapely.area(self._polygons)))
        metres_per_map_unit = ground_metres(self._crs, *self._plot_xy.T)
        self._diameter = (
            2 * shapes.radius / metres_per_map_unit
        )  # of a plot, in the units of the CRS
        self._pixel = _PIXEL / metres_per_map_unit

    @cached_property
    def probes(self) -> xr.Dataset:
        """Sites that tell how much of the area is covered."""
        return self._after_the_plots(self._points(_PROBES))

    def to_fit(self, covered: float) -> xr.Dataset | None:
        """Sites to add to a fit, if the LiDAR covers this share of the area and that is not all."""
        if covered >= _COVERED:
            return None
        xy = self._points(_PROFILES / covered)
        return self._after_the_plots(xy[KDTree(self._plot_xy).query(xy)[0] > self._diameter])

    def without_plots(self, sites: xr.Dataset) -> xr.Dataset:
        """Drop the plots' own positions from the start of `sites`."""
        return sites.isel(space=slice(len(self._plot_xy), None))

    def covered(self, profiles: xr.Dataset) -> xr.Dataset:
        """Keep the sites of `profiles` that lie mostly on the LiDAR, and are not the plots."""
        returns = profiles["n_returns"].where(profiles["signal"].notnull().any("height"))
        median_returns = returns.median().item()
        is_covered = returns > (median_returns / 2 if median_returns >= _DENSE else 0)
        return self.without_plots(profiles).isel(space=is_covered[len(self._plot_xy) :].to_numpy())

    def _points(self, count: float) -> np.ndarray:
        """Spread about `count` pixel centres (site, 2), but no more than plots fit side by side."""
        count = min(count, _MOST_SITES, self._total_area / self._diameter**2)
        return spread_within(self._polygons, count, self._pixel)

    def _after_the_plots(self, xy: np.ndarray) -> xr.Dataset:
        """Make sites of the plots' positions, followed by the points `xy`."""
        return with_positions(xr.Dataset(), np.vstack([self._plot_xy, xy]), self._crs)
