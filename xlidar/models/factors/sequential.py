"""Joint draws of kriging errors, from coarse to fine.

Each place is conditioned on a ring of the nearest that are drawn already, and on the data in and
near that ring, where the error is zero but for their nuggets. The ring screens off all beyond.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.kriging import (
    KrigingPoints,
    add_weighted,
    krige,
    paired_covariance,
    side_by_side,
)
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order

_RING = 20  # with dates, half as many again
_BATCH = 8_192  # places

# From the rows of some places, their rings, and the distances beyond which data do not count.
DataNear = Callable[[np.ndarray, np.ndarray, np.ndarray], KrigingPoints]


class DrawingOrder(NamedTuple):
    """The order in which new places are drawn, after some earlier ones."""

    order: np.ndarray  # (new place,)
    points: np.ndarray  # (place, 4): the earlier ones, and then the new ones in that order
    rings: np.ndarray  # (new place, member), rows of `points`
    reach: np.ndarray  # (new place,), twice its ring's radius

    @classmethod
    def of(cls, new: np.ndarray, earlier: np.ndarray, is_dated: bool) -> Self:
        """A place's dates follow one another, so that their difference goes coarse to fine too."""
        _, first, spot = np.unique(new[:, :2] @ (1, 1j), return_index=True, return_inverse=True)
        order = np.argsort(np.argsort(maxmin_order(new[first, :2]))[spot], kind="stable")
        points = np.vstack([earlier, new[order]])
        size = _RING + _RING // 2 * is_dated
        rings = earlier_neighbours(points[:, :2], size, start=len(earlier))
        reach = np.full(len(new), np.inf)
        if rings.shape[1] == size:
            radius = np.hypot(*(points[rings[:, -1], :2] - points[len(earlier) :, :2]).T)
            reach = np.where(rings[:, -1] == ABSENT, np.inf, 2 * radius)
        return cls(order, points, rings, reach)

    def draw(
        self,
        tables: np.ndarray,
        loads: np.ndarray,
        data_near: DataNear,
        earlier: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        """The errors (new place, draw), in the places' own order.

        `loads` (place, process) follow `points`. `earlier` are the errors at the earlier places.
        `normals` are standard ones in the path's order, and are overwritten.
        """
        start = len(earlier)
        earlier = np.ascontiguousarray(earlier)
        jitter = np.full(len(loads), 1e-7 * tables[:, 0].sum())  # for places that coincide
        items = KrigingPoints(self.points, loads, jitter)
        within = variance_within_blocks(tables, self.points[start:], loads[start:])
        done = 0
        while done < len(normals):  # in batches that double, so that each has rings of like size
            own = slice(done, min(done + int(np.clip(done, 32, _BATCH)), len(normals)))
            rows = start + np.arange(own.start, own.stop)
            ring = self.rings[own]
            cells = np.arange(len(rows))
            known = side_by_side(items.at(ring), data_near(rows, ring, self.reach[own]))
            weights, variance = krige(tables, known, cells, items.at(rows))
            of_ring = weights[:, : ring.shape[1]]
            variance = np.maximum(variance - within[own], jitter[rows])
            normals[own] *= np.sqrt(variance)[:, None]
            add_weighted(normals[own], of_ring * (ring < start), ring, cells, earlier)
            add_weighted(normals[own], of_ring * (ring >= start), ring - start, cells, normals)
            done = own.stop
        return normals[np.argsort(self.order)]


def variance_within_blocks(tables: np.ndarray, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """What the blur of each point takes from the field's variance there: (place,)."""
    if not points[:, 3].any():
        return np.zeros(len(points))
    items = KrigingPoints(points, loads, np.zeros(len(points)))
    blurred = paired_covariance(tables, items, items)
    return np.maximum(loads**2 @ tables[:, 0] - blurred, 0.0)
