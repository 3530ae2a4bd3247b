"""Valid MultiPolygons from the shapes that people draw and programs save."""

from typing import Any

import numpy as np

from xlidar import extras

_COPY = 0.99  # of a part's area: another inside it that is this large is a copy, and no hole
_CLOSED = 0.05  # of a line's length: ends this near were meant to meet
_ENCLOSING = 0.002  # area over length squared; a circle has 0.08, a track out and back none
_NO_SHARED_EDGE = ("****F****", "****0****")  # DE-9IM: boundaries meet at points, if at all


def as_multipolygons(shapes: np.ndarray) -> np.ndarray:
    """The polygons in each shape, in two dimensions, valid or not. Empty where it has none."""
    shapely = extras.require("shapely", extra="vector")
    parts, owner = shapely.get_parts(shapely.force_2d(shapes), return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():  # collections
        parts, within = shapely.get_parts(parts, return_index=True)
        owner = owner[within]
    kept = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    result = np.full(len(shapes), shapely.MultiPolygon(), dtype=object)
    if kept.any():
        shapely.multipolygons(parts[kept], indices=owner[kept], out=result)
    return result


def repair(shapes: np.ndarray, *, nested_are_holes: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """MultiPolygons made valid, and which of them had a part wholly inside another.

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
        repaired[row] = _alternate(parts, depths * nested_are_holes)
    repaired[invalid] = as_multipolygons(repaired[invalid])
    return repaired, has_nested


def enclosed_by(lines: np.ndarray) -> np.ndarray:
    """The MultiPolygon that each line goes round, or an empty one if it does not."""
    shapely = extras.require("shapely", extra="vector")
    paths, owner = shapely.get_parts(shapely.force_2d(lines), return_index=True)
    gap = shapely.distance(shapely.get_point(paths, 0), shapely.get_point(paths, -1))
    is_closed = (gap <= _CLOSED * shapely.length(paths)) & (shapely.get_num_points(paths) > 3)
    enclosed = np.full(len(lines), shapely.MultiPolygon(), dtype=object)
    for path, line in zip(paths[is_closed], owner[is_closed], strict=True):
        inside = _made_valid(shapely.Polygon(path.coords))
        if inside.area > _ENCLOSING * path.length**2:
            enclosed[line] = enclosed[line].symmetric_difference(inside)
    return as_multipolygons(enclosed)


def _mend_polygon(polygon: Any) -> Any:
    """Where a "hole" surrounds another ring, the rings were mislabelled, and nesting decides."""
    shapely = extras.require("shapely", extra="vector")
    if shapely.get_num_interior_rings(polygon) and not polygon.is_valid:
        rings = _made_valid(shapely.polygons(shapely.get_rings(polygon)))
        distinct, depths = _nesting(rings)
        if depths.max(initial=0) > 1 or (depths.any() and depths[0] > 0):
            return _alternate(distinct, depths)
    return _made_valid(polygon)


def _made_valid(shapes: Any) -> Any:
    shapely = extras.require("shapely", extra="vector")
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _nesting(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Valid parts without their copies, and how many others each lies wholly inside."""
    shapely = extras.require("shapely", extra="vector")
    if len(parts) == 1:
        return parts, np.zeros(1, int)
    areas = shapely.area(parts)
    outer, inner = shapely.STRtree(parts).query(parts, predicate="covers")
    is_smaller = (areas[inner] < areas[outer]) | (inner > outer)
    is_copy = areas[inner] > _COPY * areas[outer]
    kept = np.ones(len(parts), bool)
    kept[inner[is_copy & is_smaller]] = False
    pairs = kept[outer] & ~is_copy
    outer, inner = outer[pairs], inner[pairs]
    is_apart = [shapely.relate_pattern(parts[outer], parts[inner], way) for way in _NO_SHARED_EDGE]
    depths = np.bincount(inner[np.any(is_apart, axis=0)], minlength=len(parts))
    return parts[kept], depths[kept]


def _alternate(parts: np.ndarray, depths: np.ndarray) -> Any:
    """Land, less the holes in it, plus the islands in those, and so on."""
    shapely = extras.require("shapely", extra="vector")
    land = shapely.union_all(parts[depths == 0])
    for depth in range(1, depths.max(initial=0) + 1):
        level = shapely.union_all(parts[depths == depth])
        land = land.difference(level) if depth % 2 else land.union(level)
    return land
