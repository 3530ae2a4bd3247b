"""The size of a raster's pixels on the ground, which in degrees or Web Mercator varies."""

import numpy as np
import pandas as pd

from xlidar.geo.crs import ground_metric, metres_per_unit
from xlidar.geo.rasters.band import Raster

_CELL_METRES, _CELL_DEGREES = 1000.0, 0.01  # within which the size is taken to be the same
_CELLS_ACROSS = 2**31


def pixel_metres(raster: Raster, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels' heights and widths (2, size), and which of those (n,) holds at each position (2, n).

    A size depends on nothing but its place. Without a CRS, coordinates count as metres.
    """
    crs = raster.crs
    in_degrees = crs is not None and crs.is_geographic
    cell = _CELL_DEGREES if in_degrees else _CELL_METRES / metres_per_unit(crs)
    across, up = (np.rint(each / cell).astype(np.int64) for each in raster.place(*position))
    which, cells = pd.factorize(across * _CELLS_ACROSS + up + _CELLS_ACROSS // 2)
    x = cells // _CELLS_ACROSS * cell
    y = (cells % _CELLS_ACROSS - _CELLS_ACROSS // 2) * cell
    a, b, _, d, e, _ = raster.transform[:6]
    steps = (b, e), (a, d)  # in x and y, to the next row and to the next column
    if crs is not None and in_degrees:
        geod = crs.get_geod()
        assert geod is not None
        latitude = np.radians(np.clip(y, -89, 89))
        squeeze = 1 - geod.es * np.sin(latitude) ** 2
        east = np.radians(geod.a) * np.cos(latitude) / np.sqrt(squeeze)  # metres in a degree
        north = np.radians(geod.a) * (1 - geod.es) / squeeze**1.5
        return np.array([np.hypot(dx * east, dy * north) for dx, dy in steps]), which
    xx, xy, yy = ground_metric(crs if len(x) else None, x, y).T
    lengths = [np.sqrt(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) for dx, dy in steps]
    return metres_per_unit(crs) * np.array(lengths), which
