"""Find which of many polygons holds each point or pixel centre, and which polygons overlap.

This is how a map of stands or forest types becomes a label at each plot and pixel. Polygons are
valid shapely geometries, and are known by their position in the array that was given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj

from xlidar import extras
from xlidar.geo.crs import METRES_PER_DEGREE, metres_per_unit
from xlidar.geo.polygons import NUDGE

OUTSIDE = -1  # in the place of a polygon's number, where none holds a place
_SLIVER_METRES = 0.5  # an overlap narrower than this is only a boundary drawn twice
_SLIVER_SHARE = 0.01  # and than this share of the side of a square with the polygon's area


@dataclass(frozen=True)
class PolygonIndex:
    """The parts of some polygons, as arrays that threads can share and workers can be sent.

    A place on a boundary between neighbours belongs to the one east or north of it, and a place on
    an outer edge counts. Where polygons overlap, the first holds the place.
    """

    parts: np.ndarray  # (part,) of well-known binary
    bounds: np.ndarray  # (part, 4)
    owners: np.ndarray  # (part,): the number of each part's polygon, ascending
    nudge: tuple[float, float]  # the step that takes a place off a boundary

    @classmethod
    def of(cls, shapes: np.ndarray, crs: pyproj.CRS | None) -> Self:
        """Index valid polygons whose coordinates are in `crs`."""
        shapely = extras.require("shapely", extra="vector")
        parts, owners = shapely.get_parts(shapes, return_index=True)
        scale = 1 / METRES_PER_DEGREE if crs is not None and crs.is_geographic else 1.0
        nudge = NUDGE[0] * scale, NUDGE[1] * scale
        return cls(shapely.to_wkb(parts), shapely.bounds(parts), owners, nudge)

    def _parts_near(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The parts whose bounds meet those of some coordinates."""
        x = x[np.isfinite(x)]
        y = y[np.isfinite(y)]
        if not (x.size and y.size):
            return np.empty(0, int)
        low = np.array([x.min(), y.min()])
        high = np.array([x.max(), y.max()]) + self.nudge
        meets = (self.bounds[:, :2] <= high) & (self.bounds[:, 2:] >= low)
        return np.flatnonzero(meets.all(axis=1))

    def at_points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The polygon that holds each point (point,), or OUTSIDE."""
        order = np.argsort(x)
        sorted_x = x[order]
        sorted_y = y[order]

        def within(west: float, south: float, east: float, north: float) -> np.ndarray:
            strip = slice(np.searchsorted(sorted_x, west), np.searchsorted(sorted_x, east, "right"))
            return order[strip][(sorted_y[strip] >= south) & (sorted_y[strip] <= north)]

        return self._containing(x, y, within)

    def at_pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The polygon that holds each centre (y, x) of a grid with these axes, or OUTSIDE."""

        def within(west: float, south: float, east: float, north: float) -> np.ndarray:
            rows = np.flatnonzero((y >= south) & (y <= north))
            columns = np.flatnonzero((x >= west) & (x <= east))
            return (rows[:, None] * x.size + columns).ravel()

        polygon_of_pixel = self._containing(np.tile(x, y.size), np.repeat(y, x.size), within)
        return polygon_of_pixel.reshape(y.size, x.size)

    def _containing(
        self, x: np.ndarray, y: np.ndarray, within: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return the polygon (place,) that holds each place, or OUTSIDE.

        `within` gives the indices of the places inside some bounds. The places are first tried a
        little to the north-east, which settles shared boundaries, and then as they are, for outer
        edges.
        """
        shapely = extras.require("shapely", extra="vector")
        near = self._parts_near(x, y)
        parts = shapely.from_wkb(self.parts[near])  # Threads cannot share a prepared geometry.
        shapely.prepare(parts)
        boxes = self.bounds[near] - [*np.multiply(self.nudge, 2), 0, 0]
        polygon_of_place = np.full(x.size, OUTSIDE)
        for dx, dy in self.nudge, (0.0, 0.0):
            for part, box, owner in zip(parts, boxes, self.owners[near], strict=True):
                places = within(*box)
                places = places[polygon_of_place[places] == OUTSIDE]
                if places.size:
                    is_held = shapely.intersects_xy(part, x[places] + dx, y[places] + dy)
                    polygon_of_place[places[is_held]] = owner
        return polygon_of_place


def overlapping_pairs(shapes: np.ndarray, kinds: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """Return the pairs (2, pair) of valid polygons that overlap by more than a sliver.

    `kinds` (polygon,) are codes of their labels. Two polygons of the same kind may overlap freely.
    """
    shapely = extras.require("shapely", extra="vector")
    metres = METRES_PER_DEGREE if crs is not None and crs.is_geographic else metres_per_unit(crs)
    widths = np.minimum(_SLIVER_METRES / metres, _SLIVER_SHARE * np.sqrt(shapely.area(shapes)))
    cores = shapely.buffer(shapes, -widths / 2, quad_segs=1)
    pairs = shapely.STRtree(cores).query(cores)
    pairs = pairs[:, (pairs[0] < pairs[1]) & (kinds[pairs[0]] != kinds[pairs[1]])]
    shapely.prepare(cores)
    return pairs[:, shapely.intersects(*cores[pairs])]
