"""Find a spike in a polygon's outline: one to three stray vertices that lie far from the rest.

A mistyped coordinate or a stray click makes one, and a grid over the polygon is then far too large.
The rules here tell a spike from shapes that are long and thin by right, such as a strip of forest.
`polygon_checks.py` reports what is found.
"""

from typing import NamedTuple

import numpy as np

from xlidar import extras

_MOST_STRAYS = 3  # in a row
_THIN_RATIO = 20.0  # length over width, which makes a tip with an angle of three degrees
# Lengths in metres of one straight edge:
_LONG = 1000.0  # a shorter one is ordinary in any stand
_VERY_LONG = 10_000.0  # only a strip or a whole region has one
_ENDLESS = 200_000.0  # not even a strip has one
_SLIVER = 10.0  # metres wide, such as what is left where two maps are overlaid


class Spike(NamedTuple):
    shape: int  # the index of its MultiPolygon
    vertex: np.ndarray  # (2,) in the shape's own coordinates
    metres: float  # from the rest of the outline


class _Detour(NamedTuple):
    """A few vertices in a row, with a long edge out to them and another back.

    Lengths are in metres.
    """

    reach: float  # the length of the shorter of those edges
    base: float  # the distance between the places where those edges leave the outline
    tip: float  # the distance across the stray vertices themselves
    rest: np.ndarray  # (vertex, 2): the ring without them


def find_spike(shapes: np.ndarray, metres_per_unit: tuple[float, float]) -> Spike | None:
    """Return the first spike in some MultiPolygons, or None.

    `metres_per_unit` holds the metres in one unit of x, and in one of y.
    """
    vertices, ring, shape_of_ring = _ring_vertices(shapes)
    xy = vertices * metres_per_unit
    sizes = np.bincount(ring, minlength=len(shape_of_ring))
    starts = np.cumsum(sizes) - sizes

    def along(vertex: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The vertex that lies this many steps farther round the same ring."""
        start = starts[ring[vertex]]
        size = sizes[ring[vertex]]
        return start + (vertex - start + steps) % size

    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.linalg.norm(xy[first] - xy[second], axis=-1)

    all_vertices = np.arange(len(xy))
    before_long_edge = all_vertices[distance(all_vertices, along(all_vertices, 1)) > _LONG]
    for count in range(1, _MOST_STRAYS + 1):
        leaving = before_long_edge[sizes[ring[before_long_edge]] >= count + 2]
        strays = along(leaving[:, None], 1 + np.arange(count))
        rejoining = along(leaving, count + 1)
        reach = np.minimum(distance(leaving, strays[:, 0]), distance(strays[:, -1], rejoining))
        base = distance(leaving, rejoining)
        tip = distance(strays[:, :1], strays).max(axis=1)
        has_area = base + tip > 0  # or else it goes in the repair, and changes nothing
        for candidate in np.flatnonzero(has_area & (reach > _LONG) & (reach > _THIN_RATIO * base)):
            ring_index = ring[leaving[candidate]]
            rest = along(rejoining[candidate], np.arange(sizes[ring_index] - count))
            if _is_spike(_Detour(reach[candidate], base[candidate], tip[candidate], xy[rest])):
                return Spike(
                    shape_of_ring[ring_index], vertices[strays[candidate, 0]], reach[candidate]
                )
    return None


def _is_spike(detour: _Detour) -> bool:
    """Whether a detour from a narrow base is a mistake, and not a strip, a wedge or a sliver."""
    reach, base, tip, rest = detour
    is_pointed = tip <= base / 4
    is_thin = reach > _THIN_RATIO * tip
    if (is_pointed and reach > _VERY_LONG) or (is_thin and reach > _ENDLESS):
        return True
    if len(rest) < 3:
        return False  # a plain strip or triangle, with no stand to stray from
    extent = np.linalg.norm(np.ptp(rest, axis=0))
    width = _mean_width(rest)
    if is_pointed:
        return bool(reach > 2 * extent and width > _SLIVER)
    has_neck = width > 2 * base
    return bool(reach > max(_VERY_LONG, 10 * extent) and (is_thin or has_neck))


def _mean_width(ring: np.ndarray) -> float:
    """Twice the area over the perimeter, which for a strip is its width."""
    shapely = extras.require("shapely", extra="vector")
    polygon = shapely.polygons(ring)
    return 2 * polygon.area / polygon.length


def _ring_vertices(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices (vertex, 2) without repeats, the ring of each, and the shape of each ring."""
    shapely = extras.require("shapely", extra="vector")
    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    starts_edge = np.flatnonzero((np.diff(ring) == 0) & np.diff(vertices, axis=0).any(axis=1))
    return vertices[starts_edge], ring[starts_edge], shape_of_part[part_of_ring]
