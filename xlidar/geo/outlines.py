"""Make valid MultiPolygons from the shapes that people draw and programs save.

Real stand maps have self-crossing rings, duplicated parts, holes stored as separate parts, and
outlines drawn as lines. The functions here take arrays of shapely geometries and mend them.
`polygon_checks.py` decides what the user is told of it.
"""

from typing import Any

import numpy as np

from xlidar import extras

_COPY_SHARE = 0.99  # a part inside another, with over this share of its area, is a copy and no hole
_CLOSING_GAP = 0.05  # of a line's length: ends this near were meant to meet
_LEAST_ROUNDNESS = 0.002  # area over length squared; a circle has 0.08, a track out and back none
# DE-9IM patterns (shapely's codes for how two shapes relate) for boundaries that meet at points, if
# at all.
_NO_SHARED_EDGE = ("****F****", "****0****")


def as_multipolygons(shapes: np.ndarray) -> np.ndarray:
    """Return each shape's polygons as a 2D MultiPolygon, valid or not. It may be empty."""
    shapely = extras.require("shapely", extra="vector")
    parts, shape_of_part = shapely.get_parts(shapely.force_2d(shapes), return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():  # collections
        parts, collection_of_part = shapely.get_parts(parts, return_index=True)
        shape_of_part = shape_of_part[collection_of_part]
    kept = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    result = np.full(len(shapes), shapely.MultiPolygon(), dtype=object)
    if kept.any():
        shapely.multipolygons(parts[kept], indices=shape_of_part[kept], out=result)
    return result


def repair(shapes: np.ndarray, *, nested_are_holes: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the MultiPolygons made valid, and which of them had a part wholly inside another.

    Parts that overlap are merged, and parts without area dropped. With `nested_are_holes`, a part
    inside another is a hole, and a part inside that is land again.
    """
    shapely = extras.require("shapely", extra="vector")
    repaired = shapes.copy()
    has_nested = np.zeros(len(shapes), bool)
    invalid = np.flatnonzero(~shapely.is_valid(shapes))
    for row in invalid:
        pieces = [_mend_polygon(part) for part in shapely.get_parts(shapes[row])]
        parts, depths = _nesting(np.array(pieces, dtype=object))
        has_nested[row] = depths.any()
        repaired[row] = _land_by_depth(parts, depths * nested_are_holes)
    repaired[invalid] = as_multipolygons(repaired[invalid])
    return repaired, has_nested


def enclosed_by(lines: np.ndarray) -> np.ndarray:
    """The MultiPolygon that each line goes round, or an empty one if it does not."""
    shapely = extras.require("shapely", extra="vector")
    paths, line_of_path = shapely.get_parts(shapely.force_2d(lines), return_index=True)
    gap = shapely.distance(shapely.get_point(paths, 0), shapely.get_point(paths, -1))
    is_closed = (gap <= _CLOSING_GAP * shapely.length(paths)) & (shapely.get_num_points(paths) > 3)
    enclosed = np.full(len(lines), shapely.MultiPolygon(), dtype=object)
    for path, line in zip(paths[is_closed], line_of_path[is_closed], strict=True):
        inside = _made_valid(shapely.Polygon(path.coords))
        if inside.area > _LEAST_ROUNDNESS * path.length**2:
            enclosed[line] = enclosed[line].symmetric_difference(inside)
    return as_multipolygons(enclosed)


def _mend_polygon(polygon: Any) -> Any:
    """Make one polygon valid.

    If a "hole" surrounds another ring, the rings were mislabelled, and their nesting decides which
    are holes.
    """
    shapely = extras.require("shapely", extra="vector")
    if shapely.get_num_interior_rings(polygon) and not polygon.is_valid:
        rings = _made_valid(shapely.polygons(shapely.get_rings(polygon)))
        distinct, depths = _nesting(rings)
        if depths.max(initial=0) > 1 or (depths.any() and depths[0] > 0):
            return _land_by_depth(distinct, depths)
    return _made_valid(polygon)


def _made_valid(shapes: Any) -> Any:
    shapely = extras.require("shapely", extra="vector")
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _nesting(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return valid parts without their copies, and their depths: how many others each is inside.

    A part that shares a stretch of boundary with the one around it does not count as inside.
    """
    shapely = extras.require("shapely", extra="vector")
    if len(parts) == 1:
        return parts, np.zeros(1, int)
    areas = shapely.area(parts)
    outer, inner = shapely.STRtree(parts).query(parts, predicate="covers")
    is_smaller = (areas[inner] < areas[outer]) | (inner > outer)
    is_copy = areas[inner] > _COPY_SHARE * areas[outer]
    kept = np.ones(len(parts), bool)
    kept[inner[is_copy & is_smaller]] = False
    pairs = kept[outer] & ~is_copy
    outer, inner = outer[pairs], inner[pairs]
    is_apart = [
        shapely.relate_pattern(parts[outer], parts[inner], pattern) for pattern in _NO_SHARED_EDGE
    ]
    depths = np.bincount(inner[np.any(is_apart, axis=0)], minlength=len(parts))
    return parts[kept], depths[kept]


def _land_by_depth(parts: np.ndarray, depths: np.ndarray) -> Any:
    """Return the parts of depth 0, less the holes of depth 1, plus their islands, and so on."""
    shapely = extras.require("shapely", extra="vector")
    land = shapely.union_all(parts[depths == 0])
    for depth in range(1, depths.max(initial=0) + 1):
        level = shapely.union_all(parts[depths == depth])
        land = land.difference(level) if depth % 2 else land.union(level)
    return land
