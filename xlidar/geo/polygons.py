"""Read polygons, such as stands; find where they overlap, and which of them hold a point.

Every part of xlidar gets its polygons from `read_polygons`, so all see the same valid shapes in the
CRS that they ask for. The other two functions serve the totals of areas, in which shared ground and
plots on a boundary must count once.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from scipy.sparse import csr_array

from xlidar import extras
from xlidar.errors import InputError, warn
from xlidar.geo import polygon_checks as checks
from xlidar.geo.crs import (
    describe_crs,
    find_transformer,
    metres_per_unit,
    same_crs,
    stated_crs,
)
from xlidar.geo.outlines import as_multipolygons, repair
from xlidar.geo.polygon_files import read_polygon_layer

# A longer edge is divided before it is reprojected.
_LONGEST_EDGE_METRES = 1000.0
_LONGEST_EDGE_DEGREES = 0.01
_ROUNDING = 1e-6  # of the smaller polygon: an overlap this small is a boundary that was shared
_MOST_PAIRS = 1000  # of polygons that overlap; each piece costs as much to total as a polygon
# A tiny step in x and y that takes a point off a boundary. It is in the coordinates' units, and
# along no likely edge.
NUDGE = (1.0e-6, 0.6e-6)


def read_polygons(
    source: Any, crs: pyproj.CRS | None = None, *, id: Any = None, layer: str | None = None
) -> Any:
    """Read, check, repair and reproject polygons. Reading the result again changes nothing.

    Parameters
    ----------
    source
        A path, a GeoDataFrame, a GeoSeries, a shapely geometry or a list of them.
    crs
        The system to return them in. Polygons without one are taken to be in it already.
    id
        The column that names them. Rows that share a name are joined, in the place of the first.
    layer
        That of a file which has several layers of polygons.

    Returns
    -------
    geopandas.GeoDataFrame
        The rows in their order, with their index and columns, but without points and lines. Each
        has one valid MultiPolygon, which is empty where the row had no geometry or no area.
    """
    geopandas = extras.require("geopandas", extra="vector")
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        frame, is_shapefile = read_polygon_layer(path, layer, id)
    else:
        path = None
        frame = _as_frame(source)
        is_shapefile = False
    rows = checks.GivenPolygons(frame, id, path)
    own_crs = stated_crs(frame.crs)
    if id is not None:
        checks.require_id_column(rows)
    checks.require_finite(rows)

    shapes, kept = checks.as_areas(rows)
    if own_crs is None:
        checks.check_degrees(rows, shapes, crs)
    checks.check_spikes(rows, shapes, own_crs or crs)
    shapes = checks.repair_holes(rows, shapes, is_shapefile)
    if crs is not None and own_crs is not None and not same_crs(own_crs, crs):
        shapes, _ = repair(_reproject(shapes, own_crs, crs))

    result = frame.set_crs(crs or own_crs, allow_override=True)
    result[frame.geometry.name] = geopandas.array.from_shapely(shapes, crs=result.crs)
    if id is None:
        return result[kept]
    return _join_rows(result[kept & checks.has_id(rows, shapes)], id)


def find_overlaps(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut the ground that lies in several valid polygons into disjoint pieces.

    Returns the pieces, and pairs (2, pair) of indices: a piece, and a polygon that it lies in. If
    the pieces would be too many, there is instead one piece, the union of all the polygons, and no
    pairs.
    """
    shapely = extras.require("shapely", extra="vector")
    tree = shapely.STRtree(shapes)
    areas = shapely.area(shapes)
    pairs = tree.query(shapes, predicate="intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    # Drop the pairs that only touch. If very many meet, too many must overlap, so skip the work.
    if pairs.shape[1] <= _MOST_PAIRS + 10 * len(shapes):
        shared_area = shapely.area(shapely.intersection(*shapes[pairs]))
        pairs = pairs[:, shared_area > _ROUNDING * areas[pairs].min(axis=0)]
    if pairs.shape[1] > _MOST_PAIRS:
        return np.array([shapely.union_all(shapes)]), np.empty((2, 0), int)
    lines = shapely.union_all(shapely.boundary(shapes[np.unique(pairs)]))
    faces = shapely.get_parts(shapely.polygonize([lines]))
    face, polygon = tree.query(shapely.point_on_surface(faces), predicate="within")
    is_large = shapely.area(faces)[face] > _ROUNDING * areas[polygon]
    kept = (np.bincount(face) > 1) & (np.bincount(face, is_large) > 0)
    renumbered = np.array([np.cumsum(kept)[face] - 1, polygon])
    return faces[: len(kept)][kept], renumbered[:, kept[face]]


def points_in_polygons(shapes: np.ndarray, xy: np.ndarray) -> csr_array:
    """Return a sparse matrix (polygon, point) with a one where a polygon holds a point.

    A point on a boundary between neighbours belongs to one of them. One on an outer edge counts.
    """
    shapely = extras.require("shapely", extra="vector")
    nudged, touched = (
        shapely.STRtree(shapely.points(points)).query(shapes, predicate="intersects")
        for points in (xy + NUDGE, xy)
    )
    pairs = np.hstack([nudged, touched[:, ~np.isin(touched[1], nudged[1])]])
    return csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(shapes), len(xy)))


def _as_frame(source: Any) -> Any:
    geopandas = extras.require("geopandas", extra="vector")
    shapely = extras.require("shapely", extra="vector")
    if isinstance(source, shapely.Geometry):
        source = [source]
    if isinstance(source, list | tuple | np.ndarray) and shapely.is_valid_input(source).all():
        source = geopandas.GeoSeries(source)
    if isinstance(source, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=source.rename("geometry"))
    if isinstance(source, geopandas.GeoDataFrame) and source.active_geometry_name in source:
        return source
    raise InputError(
        f"A {type(source).__name__} holds no polygons. Pass a GeoDataFrame, a GeoSeries, shapely "
        "polygons, or the path of a vector file."
    )


def _join_rows(frame: Any, id: Any) -> Any:
    """Merge the rows that share an id. Another column is blank where those rows disagree on it."""
    shapely = extras.require("shapely", extra="vector")
    geopandas = extras.require("geopandas", extra="vector")
    stand, ids = pd.factorize(checks.column_or_index(frame, id))
    if len(ids) == len(frame):
        return frame
    first_row = np.unique(stand, return_index=True)[1]
    joined = frame.iloc[first_row].copy()
    for column in frame.columns.drop(frame.geometry.name):
        values = pd.factorize(frame[column].astype(str))[0]
        disagrees = np.bincount(stand, values != values[first_row][stand]) > 0
        if disagrees.any():
            joined[column] = joined[column].mask(disagrees)

    shapes = frame.geometry.to_numpy()
    members = pd.Series(stand).groupby(stand).indices
    repeated = np.flatnonzero(np.bincount(stand) > 1)
    unions = shapes[first_row]
    unions[repeated] = [shapely.union_all(shapes[members[each]]) for each in repeated]
    joined[frame.geometry.name] = geopandas.array.from_shapely(as_multipolygons(unions), frame.crs)
    warn(
        f"Rows that share a {id} are joined into one area: {len(repeated)} area(s), such as "
        f"{ids.tolist()[repeated[0]]!r}."
    )
    return joined


def _reproject(shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Move the vertices, adding some along long edges, which bend in another projection."""
    shapely = extras.require("shapely", extra="vector")
    advice = "Check that their CRS is the one their coordinates are in."
    transformer = find_transformer(source, target, f"The polygons cannot be moved. {advice}")
    if not np.isfinite(transformer.transform(*shapely.get_coordinates(shapes).T)).all():
        raise InputError(
            f"The polygons cannot be taken from {describe_crs(source)} to {describe_crs(target)}. "
            f"{advice}"
        )
    metres = metres_per_unit(source)
    longest = _LONGEST_EDGE_DEGREES if source.is_geographic else _LONGEST_EDGE_METRES / metres
    return shapely.transform(
        shapely.segmentize(shapes, longest), transformer.transform, interleaved=False
    )
