"""The geometry of a file of field plots: each plot's point, or its outline and centroid.

`locate` adds them to a `Table`, the named columns that were read from a vector file, GeoParquet or
a GeoDataFrame. It refuses shapes that cannot be plots, such as lines and whole stands, and outlines
that are invalid.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyproj

from xlidar.cube.plot_outlines import ground_areas
from xlidar.errors import InputError
from xlidar.extras import require
from xlidar.geo.crs import stated_crs
from xlidar.geo.outlines import as_multipolygons
from xlidar.io.tables.labels import is_named_as_identifier
from xlidar.io.tables.places import metres_in_unit
from xlidar.io.tables.table import Table

_WIDEST = 250.0  # metres; a wider polygon is a stand, unless it is a strip or a cluster of subplots
_LONGEST_STRIP = 1_100.0  # metres: 1 km, with room for a survey's errors
_LARGEST_STRIP = 11_000.0  # square metres: 1 ha, with the same room


def locate(table: Table, shapes: np.ndarray, file_crs: Any, given_crs: pyproj.CRS | None) -> Table:
    """Place each plot at its point, or at the centroid of its outline.

    `shapes` (row,) are shapely geometries. `file_crs` is what the file states, and `given_crs` any
    that the user gave instead.
    """
    shapely = require("shapely", extra="tables")  # imports it, or says which pip extra has it
    crs = stated_crs(file_crs)  # None if it is missing or "Undefined"
    is_outline = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    points = shapely.bounds(shapes)[:, :2]
    points[is_outline] = shapely.bounds(shapely.centroid(shapes[is_outline]))[:, :2]
    _check_sizes(table, shapes, points, is_outline, given_crs or crs)
    if not is_outline.any():
        return replace(table, points=points, crs=crs)
    outlines = shapely.force_2d(shapes)
    outlines[~is_outline] = None
    is_one_polygon = shapely.get_type_id(outlines) == shapely.GeometryType.POLYGON
    for index in np.flatnonzero(
        is_outline & ~(is_one_polygon & shapely.is_valid(outlines))
    ).tolist():
        outlines[index] = _joined_parts(table, index, outlines[index])
    return replace(table, points=points, crs=crs, outlines=outlines)


def _check_sizes(
    table: Table,
    shapes: np.ndarray,
    centres: np.ndarray,
    is_outline: np.ndarray,
    crs: pyproj.CRS | None,
) -> None:
    """Refuse lines, scattered points and stands."""
    bounds = require("shapely", extra="tables").bounds(shapes)
    # In metres, which are rough if the CRS is in degrees.
    widths = (bounds[:, 2:] - bounds[:, :2]).max(axis=1) * metres_in_unit(crs)
    is_wide = widths > np.where(is_outline, _WIDEST, 0)
    if (may_be_strip := is_wide & is_outline & (widths <= _LONGEST_STRIP)).any():
        # `ground_areas` gives square metres in any CRS. An area of NaN is refused too.
        is_wide[may_be_strip] = ~(
            ground_areas(shapes[may_be_strip], centres[may_be_strip], crs) <= _LARGEST_STRIP
        )
    for index in np.flatnonzero(is_wide)[:1]:
        # `source` names the file, and `rows` has each row's number as a spreadsheet shows it.
        # `xlidar.grid` is the function that makes a map's grid of pixels within some polygons.
        raise InputError(
            f"{table.source}, row {table.rows[index]} is a {shapes[index].geom_type} "
            f"{widths[index]:,.0f} m across, not a plot. Supply points, or outlines up to "
            f"{_WIDEST:g} m across; a strip or a cluster of up to 1 ha may span 1 km. Stands and "
            "forest boundaries go to xlidar.grid."
        )


def _joined_parts(table: Table, index: int, outline: Any) -> Any:
    """The union of an outline's parts, which may touch or overlap. Each must be a valid polygon."""
    shapely = require("shapely", extra="tables")
    # `as_multipolygons` keeps only the polygons of a shape, even within nested collections.
    parts = shapely.get_parts(as_multipolygons(np.array([outline])))
    for part in parts[~shapely.is_valid(parts)][:1]:
        # Name the plot by its first column of IDs, if any. `cells` gives a column's values as text.
        names = [name for name in table.columns if is_named_as_identifier(name)][:1]
        label = "".join(f" ({name} {table.columns[name].cells()[index]!r})" for name in names)
        raise InputError(
            f"{table.source}, row {table.rows[index]}{label} has an outline that is no valid "
            f"polygon: {shapely.is_valid_reason(part)}. Its corners may be out of order. Correct "
            "it in a GIS, or leave that row out."
        )
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)
