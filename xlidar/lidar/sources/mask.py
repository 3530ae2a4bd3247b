"""A raster of what is forest, which narrows a grid and says which sites lie in the forest.

This serves the command's option `--mask`. A grid to map goes into `narrow`, and comes out with its
other land switched off, so that the map and its totals are of forest alone. Sites go into
`is_forest`, so that LiDAR profiles and satellite footprints on other land can be left out of a fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.positions import site_points
from xlidar.cube.raster_covariates import bands_on, wanted_by
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of, move_points, transformer_if_needed
from xlidar.geo.grid import unmasked
from xlidar.geo.rasters import Raster
from xlidar.geo.rasters.opening import check_missing, join, open_tiles
from xlidar.lidar.sources.gaps import sites_within
from xlidar.predict.areas import MOST_LEFT_OUT


@dataclass(frozen=True)
class ForestMask:
    """A place is forest where the raster has data other than 0. It is never interpolated."""

    path: str  # a file, a folder or a pattern
    missing: Sequence[float] = ()  # further values that are not forest

    def narrow(self, grid: xr.Dataset) -> xr.Dataset:
        """Switch off, lazily, the pixels of a grid's `mask` whose centres are not in the forest."""
        values = bands_on(grid, "mask", [self._open(grid)], "band").isel(band=0)
        inside = grid["mask"].variable
        return grid.assign(mask=inside.copy(data=(inside & unmasked(values)).data))

    def is_forest(self, sites: xr.Dataset) -> np.ndarray:
        """Which sites (site,) lie in the forest."""
        return self._look_up(sites)[0]

    def check_covers(self, area: Any, crs: Any) -> None:
        """Refuse a mask that misses the polygons of `area`, or that has no forest in them.

        One that misses only a part gives a warning. If that part is large, `doubt` refuses it
        unless the user's option `accept` overrules that.
        """
        sites = sites_within(area, crs)
        if not sites.sizes["space"]:
            return
        is_forest, is_covered = self._look_up(sites)
        option = Option("mask", self.path)
        if not is_covered.any():
            raise InputError(Message(option, " lies outside the area. Check the CRS of both."))
        if not is_forest.any():
            cause = " has no forest in the area: it is 0 or has no data there. Forest must be 1."
            raise InputError(Message(option, cause))
        if share_beyond := 1 - is_covered.mean():
            cause = (
                f" does not reach {share_beyond:.1%} of the area, which so counts as not forest."
            )
            if share_beyond > MOST_LEFT_OUT:
                doubt("covariate-gaps", option, cause, " Give a mask of the whole area.")
            warn(Message(option, cause))

    def _look_up(self, sites: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Which sites (site,) are in the forest, and which are within the raster's bounds."""
        raster = self._open(sites)
        projection = transformer_if_needed(crs_of(sites), raster.crs, "Check the CRS of the mask.")
        position = raster.position(*move_points(projection, site_points(sites, "The sites")).T)
        values, _ = raster.sample(position)
        return np.nan_to_num(values) != 0, raster.covers(position)

    def _open(self, at: xr.Dataset) -> Raster:
        """Open the mask's tiles as one raster, for the sites or the grid `at`."""
        missing = check_missing(self.missing, "mask")
        tiles = open_tiles("mask", self.path, missing)
        tiles = [replace(tile, whole_numbers=True) for tile in tiles]
        return join("mask", tiles, wanted_by(at), Option("missing", missing, of="mask"))
