"""The size of a raster's pixels on the ground, which varies if it is in degrees or Web Mercator.

It is needed to average imagery over a square with a side in metres. The size is worked out once for
each cell of a fixed grid about a kilometre wide, so it depends on nothing but the place.
"""

import numpy as np
import pandas as pd

from xlidar.geo.crs import ground_metric, metres_per_unit
from xlidar.geo.rasters.band import Raster

# The side of a cell, within which the size is taken to be the same.
_CELL_METRES = 1000.0
_CELL_DEGREES = 0.01
_CELLS_ACROSS = 2**31  # a bound on the cells along an axis, to pack two indices in one integer


def pixel_metres(raster: Raster, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels' size in ground metres at positions (2, n), which are rows and columns.

    The result is a pixel's height and width in each cell (2, cell), and each position's cell (n,).
    Without a CRS, coordinates count as metres.
    """
    crs = raster.crs
    in_degrees = crs is not None and crs.is_geographic
    cell_side = _CELL_DEGREES if in_degrees else _CELL_METRES / metres_per_unit(crs)
    across, up = (
        np.rint(coordinate / cell_side).astype(np.int64) for coordinate in raster.place(*position)
    )
    cell_of_position, cells = pd.factorize(across * _CELLS_ACROSS + up + _CELLS_ACROSS // 2)
    x = cells // _CELLS_ACROSS * cell_side
    y = (cells % _CELLS_ACROSS - _CELLS_ACROSS // 2) * cell_side
    a, b, _, d, e, _ = raster.transform[:6]
    steps = (b, e), (a, d)  # in x and y, to the next row and to the next column
    if crs is not None and in_degrees:
        geod = crs.get_geod()
        assert geod is not None
        latitude = np.radians(np.clip(y, -89, 89))
        # The ellipsoid's radii of curvature are a / w to the east, and a (1 - e^2) / w^3 northward.
        w_squared = 1 - geod.es * np.sin(latitude) ** 2
        east = np.radians(geod.a) * np.cos(latitude) / np.sqrt(w_squared)  # metres in a degree
        north = np.radians(geod.a) * (1 - geod.es) / w_squared**1.5
        return np.array([np.hypot(dx * east, dy * north) for dx, dy in steps]), cell_of_position
    xx, xy, yy = ground_metric(crs if len(x) else None, x, y).T
    lengths = [np.sqrt(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) for dx, dy in steps]
    return metres_per_unit(crs) * np.array(lengths), cell_of_position
