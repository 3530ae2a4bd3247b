"""Joint draws of kriging errors, by sequential Gaussian simulation from coarse to fine.

The total of an area needs errors that are correlated between its pixels. Places are drawn in maxmin
order: each is the farthest from those before it. As in Vecchia's approximation, a place is
conditioned only on its *ring*, the nearest places that are drawn already, and on the data in and
near that ring. The data count as places whose error is zero, observed with the noise of their
nuggets. The ring is taken to screen off all that lies beyond it.

In go points, the tabulated covariances of `kriging.py` and standard normal draws, and out come
errors. A point is x, y, time and *blur*. The blur is added to squared distances, and is zero unless
the place stands for a block of pixels. Its *loads* are its multipliers on each random process.

`tables` (process, distance) hold those covariances, with each variance first. `KrigingPoints` are
points with their loads and nuggets. A list of *members*, or neighbours, is padded with ABSENT.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.kriging import KrigingPoints, krige, paired_covariance, side_by_side
from xlidar.models.factors.kriging_kernels import add_weighted
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order

_RING_SIZE = 20  # places; with dates, half as many again
_BATCH = 8_192  # places that are kriged at once, at most

# Finds the data near some places, over (place, member). It takes the places' rows among the points,
# their rings, and the distances beyond which data do not count.
DataNear = Callable[[np.ndarray, np.ndarray, np.ndarray], KrigingPoints]


class DrawingOrder(NamedTuple):
    """The order in which new places are drawn, after some earlier ones."""

    order: np.ndarray  # (new place,), their rows, in the order of drawing
    points: np.ndarray  # (place, 4): the earlier ones, and then the new ones in that order
    rings: np.ndarray  # (new place, member), rows of `points`
    reach: np.ndarray  # (new place,), within which data count: twice its ring's radius

    @classmethod
    def of(cls, new: np.ndarray, earlier: np.ndarray, is_dated: bool) -> Self:
        """Order the `new` points (place, 4), and find their rings among those and the `earlier`.

        `is_dated` says whether they have times. The dates of one spot are drawn one straight after
        another, so that the change between dates is also drawn from coarse to fine.
        """
        # A spot is one x and y, which are joined into a complex number to find the distinct ones.
        _, first, spot = np.unique(new[:, :2] @ (1, 1j), return_index=True, return_inverse=True)
        rank_of_spot = np.argsort(maxmin_order(new[first, :2]))
        order = np.argsort(rank_of_spot[spot], kind="stable")
        points = np.vstack([earlier, new[order]])
        size = _RING_SIZE + _RING_SIZE // 2 * is_dated
        rings = earlier_neighbours(points[:, :2], size, start=len(earlier))  # nearest first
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
        """Draw the errors (new place, draw). They are returned in the places' original order.

        `loads` (place, process) are in the order of `points`. `earlier` are the errors at the
        earlier places. `normals` (new place, draw) are standard normal draws in the order of
        drawing, and are overwritten.
        """
        start = len(earlier)
        earlier = np.ascontiguousarray(earlier)
        jitter = np.full(len(loads), 1e-7 * tables[:, 0].sum())  # for places that coincide
        places = KrigingPoints(self.points, loads, jitter)
        within_blocks = variance_within_blocks(tables, self.points[start:], loads[start:])
        done = 0
        while done < len(normals):  # in batches that double, so that each has rings of like size
            size = int(np.clip(done, 32, _BATCH))
            batch = slice(done, min(done + size, len(normals)))
            rows = start + np.arange(batch.start, batch.stop)
            ring = self.rings[batch]
            cells = np.arange(len(rows))  # each place has its own list of members
            # A place's members are its ring and then the data. `at` takes some rows.
            known = side_by_side(places.at(ring), data_near(rows, ring, self.reach[batch]))
            weights, variance = krige(tables, known, cells, places.at(rows))
            ring_weights = weights[:, : ring.shape[1]]
            variance = np.maximum(variance - within_blocks[batch], jitter[rows])
            normals[batch] *= np.sqrt(variance)[:, None]
            on_earlier = ring_weights * (ring < start)
            on_new = ring_weights * (ring >= start)
            # Add the ring's weighted errors, which are in the last argument, to the first argument.
            # Rows are done in order and in place, so each sees the finished errors before it.
            add_weighted(normals[batch], on_earlier, ring, cells, earlier)
            add_weighted(normals[batch], on_new, ring - start, cells, normals)
            done = batch.stop
        return normals[np.argsort(self.order)]


def variance_within_blocks(tables: np.ndarray, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The variance that each point's blur takes from the processes: (place,). It is the variation
    among the pixels of the block that the point stands for."""
    if not points[:, 3].any():
        return np.zeros(len(points))
    blocks = KrigingPoints(points, loads, np.zeros(len(points)))
    blurred = paired_covariance(tables, blocks, blocks)  # each block's covariance with itself
    return np.maximum(loads**2 @ tables[:, 0] - blurred, 0.0)
