"""Whether airborne LiDAR covers an area, and where to measure it between the plots if it does not.

A pixel without LiDAR is predicted from the fitted profiles around it. So where there are gaps, as
between strips, the fit needs profiles from all over the area, and not only those at the plots.
"""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.positions import place, site_points
from xlidar.geo.crs import crs_of, ground_metres, parse_crs
from xlidar.geo.polygons import read_polygons
from xlidar.lidar.plot_shapes import PlotShapes

_PROBES = 400  # few, since each may have a tile read for it
_FOR_A_SHARE = 4_000  # sites at which a raster is looked at
_COVERED = 0.95
_DENSE = 30  # returns in a footprint, from which half as many is no accident
_PIXEL = 15.0  # metres, as in a map's default grid
_PROFILES = 5_000  # that are added to a fit
_MOST_SITES, _MOST_TRIED = 200_000, 2_000_000
# Multiples of these steps spread evenly over a square, and fall in step with no flight line.
_PLASTIC_NUMBER = 1.324717957244746
_STEPS = _PLASTIC_NUMBER ** np.array([-1.0, -2.0])


def spread_within(shapes: np.ndarray, count: float, pixel: float | None = None) -> np.ndarray:
    """About `count` points (point, 2) that are spread evenly within some polygons.

    With the side of a `pixel`, they are the centres of different pixels.
    """
    shapely = extras.require("shapely", extra="vector")
    size = float(np.nansum(shapely.area(shapes)))
    if count < 1 or not size:
        return np.empty((0, 2))
    low, high = shapely.total_bounds(shapes).reshape(2, 2)
    tried = int(min(count * np.prod(high - low) / size, _MOST_TRIED))
    xy = low + (high - low) * ((0.5 + np.arange(tried)[:, None] * _STEPS) % 1)
    if pixel is not None:
        xy = np.unique((xy // pixel + 0.5) * pixel, axis=0)
    pairs = shapely.STRtree(shapely.points(xy)).query(shapes, predicate="contains")
    return xy[np.unique(pairs[1])]


def sites_within(area: Any, crs: Any) -> xr.Dataset:
    """A few thousand sites in `crs`, spread evenly over a GeoDataFrame, to tell shares of it."""
    crs = None if crs is None else parse_crs(crs)
    shapes = read_polygons(area, crs).geometry.to_numpy()
    return place(xr.Dataset(), spread_within(shapes, _FOR_A_SHARE), crs)


class AreaSample:
    """Sites that are spread evenly over an area or, without one, between the plots.

    The plots' own positions come first, so that a reader always finds some LiDAR among them.
    """

    def __init__(self, plots: xr.Dataset, area: Any, shapes: PlotShapes) -> None:
        """`area` is a GeoDataFrame in the plots' CRS, or None. `shapes` are the plots' own."""
        # Of a plot of the median size, in metres. It is None if their size was not stated.
        self.radius = None if shapes.areas is None else shapes.radius
        shapely = extras.require("shapely", extra="vector")
        self._crs, self._plots = crs_of(plots), site_points(plots, "The plots")
        hull = [shapely.multipoints(self._plots).convex_hull]
        self._shapes = np.array(hull) if area is None else area.geometry.to_numpy()
        self._size = float(np.nansum(shapely.area(self._shapes)))
        metres = ground_metres(self._crs, *self._plots.T)
        self._diameter, self._pixel = 2 * shapes.radius / metres, _PIXEL / metres

    @cached_property
    def probes(self) -> xr.Dataset:
        """Sites that tell how much of the area is covered."""
        return self._after_the_plots(self._points(_PROBES))

    def to_fit(self, covered: float) -> xr.Dataset | None:
        """Sites to add to a fit, if the LiDAR covers this share of the area and that is not all."""
        if covered >= _COVERED:
            return None
        xy = self._points(_PROFILES / covered)
        return self._after_the_plots(xy[KDTree(self._plots).query(xy)[0] > self._diameter])

    def without_plots(self, sites: xr.Dataset) -> xr.Dataset:
        return sites.isel(space=slice(len(self._plots), None))

    def covered(self, read: xr.Dataset) -> xr.Dataset:
        """Of sites that were read, those that lie mostly on the LiDAR, and are not the plots."""
        returns = read["n_returns"].where(read["signal"].notnull().any("height"))
        usual = returns.median().item()
        is_covered = returns > (usual / 2 if usual >= _DENSE else 0)
        return self.without_plots(read).isel(space=is_covered[len(self._plots) :].to_numpy())

    def _points(self, count: float) -> np.ndarray:
        """About so many centres of pixels, (site, 2), but no more than can lie side by side."""
        count = min(count, _MOST_SITES, self._size / self._diameter**2)
        return spread_within(self._shapes, count, self._pixel)

    def _after_the_plots(self, xy: np.ndarray) -> xr.Dataset:
        return place(xr.Dataset(), np.vstack([self._plots, xy]), self._crs)
