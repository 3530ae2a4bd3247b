"""Make evenly spaced points along a line, at which to predict a cross-section of the forest.

The line's vertices go in. Out comes a Dataset of points over the dimension `space`, which is
xlidar's name for a list of places. Spacing is in metres on the ground, whatever the CRS.
"""

import math
from typing import Any

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.errors import InputError
from xlidar.geo.crs import ground_metric, metres_per_unit, parse_crs, require_planar
from xlidar.geo.georeference import georeference
from xlidar.options import check_positive

_MOST_POINTS = 10_000_000
_PIECES_PER_SEGMENT = 32  # into which a segment is cut where the projection distorts lengths


def transect(points: Any, *, spacing: float = 15, crs: Any = None) -> xr.Dataset:
    """Make points along a line, for `Fit.predict` and for the transect figures.

    Parameters
    ----------
    points
        The line: its vertices, as (n, 2) x and y; a shapely line; or a GeoSeries or GeoDataFrame
        of lines that join into one, or of its vertices in order.
    spacing
        Metres from one point to the next on the ground, in feet or Web Mercator too. Both ends
        are included, so the last step may be shorter.
    crs
        The planar CRS of the result, and of vertices that have none of their own. By default it
        is that of `points`, if any. Without one, `spacing` is in the units of the coordinates.

    Returns
    -------
    xarray.Dataset
        The coordinates `x`, `y` and `distance`, in metres from the start, over `space`.

    Examples
    --------
    >>> xlidar.transect([(0, 0), (30, 40)], spacing=25).y.values
    array([ 0., 20., 40.])
    """
    spacing = check_positive("spacing", spacing, "number of metres")
    crs = None if crs is None else parse_crs(crs)
    if getattr(points, "crs", None) is not None and hasattr(points, "geometry"):
        crs = crs or parse_crs(points.crs)
        points = points.to_crs(crs)
    advice = "Give the line as a GeoSeries with its own CRS, and pass crs= with that of your plots."
    require_planar(crs, "A transect", advice)
    vertices = _checked_vertices(_line_vertices(points) if hasattr(points, "geom_type") else points)
    vertices, steps = _ground_steps(vertices, crs)
    vertex_distances = np.concatenate([[0.0], np.cumsum(steps)])
    distance = _distances_along(vertex_distances[-1], spacing)
    x, y = (("space", np.interp(distance, vertex_distances, column)) for column in vertices.T)
    attrs = {"long_name": "distance along the transect"}
    if crs is not None:
        attrs["units"] = "m"
    line = xr.Dataset(coords={"x": x, "y": y, "distance": ("space", distance, attrs)})
    return georeference(line, crs)


def _line_vertices(source: Any) -> np.ndarray:
    """Return the vertices (vertex, 2) of geometries that make one line, or that are all points."""
    shapely = extras.require("shapely", extra="vector")
    parts = shapely.get_parts(np.array(getattr(source, "geometry", source), dtype=object))
    kinds = {part.geom_type for part in parts}
    if len(parts) > 1 and kinds == {"LineString"}:
        lines = shapely.MultiLineString([part for part in parts if not part.is_empty])
        parts = shapely.get_parts(shapely.line_merge(lines, directed=True))
    if kinds == {"Point"} or (len(parts) == 1 and kinds <= {"LineString", "LinearRing"}):
        return shapely.get_coordinates(parts)
    raise InputError(
        f"A transect follows one line, but got {len(parts)} separate part(s) of {sorted(kinds)}. "
        "Choose one line, or lines that each start where another ends."
    )


def _checked_vertices(points: Any) -> np.ndarray:
    try:
        vertices = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if vertices.shape[1:] != (2,) or len(vertices) < 2 or not np.isfinite(vertices).all():
        raise InputError(
            "A transect needs two or more finite vertices, as in [(x0, y0), (x1, y1)], or a "
            f"shapely line or a GeoSeries; got {points!r:.80}."
        )
    if not np.ptp(vertices, axis=0).any():
        raise InputError("The transect has no length: all its vertices coincide.")
    return vertices


def _ground_steps(vertices: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices, with more where the map is distorted, and the metres between them."""
    if (ground_metric(crs, *vertices.T) == (1, 0, 1)).all():  # There is no distortion.
        return vertices, np.hypot(*np.diff(vertices, axis=0).T) * metres_per_unit(crs)
    along = np.linspace(0, len(vertices) - 1, _PIECES_PER_SEGMENT * (len(vertices) - 1) + 1)
    x, y = (np.interp(along, np.arange(len(vertices)), column) for column in vertices.T)
    xx, xy, yy = ground_metric(crs, (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2).T
    dx, dy = np.diff([x, y]) * metres_per_unit(crs)
    return np.column_stack([x, y]), np.sqrt(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2)


def _distances_along(length: float, spacing: float) -> np.ndarray:
    """Return the multiples of `spacing` below `length`, and then `length` itself."""
    if length / spacing > _MOST_POINTS:
        raise InputError(
            f"The transect would have {length / spacing:,.0f} points. Check that spacing is in "
            "metres."
        )
    # The allowance keeps a rounding error in the length from doubling the last point.
    count = max(1, math.ceil(length / spacing - 1e-6))
    return np.append(spacing * np.arange(count), length)
