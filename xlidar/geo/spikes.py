"""Stray vertices: one to three that lie far out from an outline, and draw a spike from it."""

from typing import NamedTuple

import numpy as np

from xlidar import extras

_MOST_STRAYS = 3  # in a row
_THIN = 20.0  # length over width, which is a point of three degrees
# In metres, for an edge that runs dead straight:
_LONG = 1000.0  # a shorter one is ordinary in any stand
_VERY_LONG = 10_000.0  # only a strip or a whole region has one
_ENDLESS = 200_000.0  # not even a strip has one
_SLIVER = 10.0  # metres wide, such as what is left where two maps are overlaid


class Spike(NamedTuple):
    shape: int
    vertex: np.ndarray  # (2,) in the shape's own coordinates
    metres: float  # from the rest of the outline


class _Detour(NamedTuple):
    """A few vertices in a row, with a long edge out to them and another back. In metres."""

    reach: float  # the shorter of those edges
    base: float  # between the places where they leave the outline
    tip: float  # across the vertices themselves
    rest: np.ndarray  # (vertex, 2): the ring without them


def find_spike(shapes: np.ndarray, metres: tuple[float, float]) -> Spike | None:
    """A spike in some MultiPolygons, if any has one. `metres` is in a unit of x, and of y."""
    vertices, ring, shape_of_ring = _ring_vertices(shapes)
    xy = vertices * metres
    sizes = np.bincount(ring, minlength=len(shape_of_ring))
    starts = np.cumsum(sizes) - sizes

    def along(vertex: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        start, size = starts[ring[vertex]], sizes[ring[vertex]]
        return start + (vertex - start + steps) % size

    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.linalg.norm(xy[first] - xy[second], axis=-1)

    every = np.arange(len(xy))
    before_long_edge = every[distance(every, along(every, 1)) > _LONG]
    for count in range(1, _MOST_STRAYS + 1):
        leaving = before_long_edge[sizes[ring[before_long_edge]] >= count + 2]
        strays = along(leaving[:, None], 1 + np.arange(count))
        rejoining = along(leaving, count + 1)
        reach = np.minimum(distance(leaving, strays[:, 0]), distance(strays[:, -1], rejoining))
        base = distance(leaving, rejoining)
        tip = distance(strays[:, :1], strays).max(axis=1)
        has_area = base + tip > 0  # or else it goes in the repair, and changes nothing
        for each in np.flatnonzero(has_area & (reach > _LONG) & (reach > _THIN * base)):
            own = ring[leaving[each]]
            rest = along(rejoining[each], np.arange(sizes[own] - count))
            if _is_spike(_Detour(reach[each], base[each], tip[each], xy[rest])):
                return Spike(shape_of_ring[own], vertices[strays[each, 0]], reach[each])
    return None


def _is_spike(detour: _Detour) -> bool:
    """Whether a detour from a narrow base is a slip, and not a strip, a wedge or a sliver."""
    reach, base, tip, rest = detour
    is_pointed = tip <= base / 4
    is_thin = reach > _THIN * tip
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
