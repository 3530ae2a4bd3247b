"""Ordering sites and finding their neighbours."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.compiler import kernel

ABSENT = -1  # in place of a neighbour that does not exist


@dataclass(frozen=True)
class Lattice:
    """A very fine lattice, tied to the sites, on which neighbours are searched for.

    Sites on a grid are equally far from many others. Snapping keeps rounding from settling those
    ties, so another origin or unit gives the same neighbours.
    """

    origin: np.ndarray
    step: float

    @classmethod
    def of(cls, xy: np.ndarray, spacing: float) -> Self:
        return cls(xy.min(axis=0), spacing / 2**16)

    def snap(self, xy: np.ndarray) -> np.ndarray:
        return np.round((xy - self.origin) / self.step)

    def is_one_spot(self, distance: np.ndarray) -> np.ndarray:
        """Whether two visits so far apart are to one spot: a thousandth of the sites' spacing."""
        return distance < 64 * self.step


def maxmin_order(xy: np.ndarray) -> np.ndarray:
    """Start in the middle, then always take the site farthest from all those taken.

    Ties go to the first. Sites are searched in compact blocks, of the root of their number.
    """
    order = np.empty(len(xy), np.intp)
    if len(xy):
        size, places = int(len(xy) ** 0.5), xy @ np.array([1, 1j])
        sites = np.pad(KDTree(xy).indices, (0, -len(xy) % size), "edge").reshape(-1, size)
        blocks = np.ascontiguousarray(xy[sites].swapaxes(1, 2), float)
        boxes = np.hstack([blocks.min(axis=2), blocks.max(axis=2)]).T.copy()
        order[0] = np.abs(places - places.mean()).argmin()
        gaps, farthest = np.full(sites.shape, np.inf), np.full(len(sites), np.inf)
        _take_farthest(order, np.array(xy, float, order="C"), sites, blocks, boxes, gaps, farthest)
    return order


@kernel
def _take_farthest(
    order: np.ndarray,
    xy: np.ndarray,
    sites: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    gaps: np.ndarray,
    farthest: np.ndarray,
) -> None:
    """Fill `order` after its first. `gaps` are squared distances to the sites that are taken.

    Each block's `farthest` gap belongs to its leader.
    """
    leaders = np.empty(len(sites), np.intp)
    for step in range(len(order) - 1):
        taken, best = order[step], 0
        x, y = xy[taken, 0], xy[taken, 1]
        for block in range(len(sites)):
            across = max(boxes[0, block] - x, x - boxes[2, block], 0.0)
            along = max(boxes[1, block] - y, y - boxes[3, block], 0.0)
            if across * across + along * along <= farthest[block]:
                most, leader = -1.0, 0
                for k in range(sites.shape[1]):
                    site, dx, dy = sites[block, k], blocks[block, 0, k] - x, blocks[block, 1, k] - y
                    gap = -1.0 if site == taken else min(gaps[block, k], dx * dx + dy * dy)
                    gaps[block, k] = gap
                    if gap > most or (gap == most and site < leader):
                        most, leader = gap, site
                farthest[block], leaders[block] = most, leader
            lead = farthest[block] - farthest[best]
            if lead > 0 or (lead == 0 and leaders[block] < leaders[best]):
                best = block
        order[step + 1] = leaders[best]


def nearest(tree: KDTree, xy: np.ndarray, count: int) -> np.ndarray:
    """The tree's `count` points nearest to each of `xy`, or all it has, nearest first."""
    count = min(count, tree.n)
    if count == 0:
        return np.empty((len(xy), 0), dtype=np.intp)
    return tree.query(xy, k=count)[1].reshape(len(xy), count)


def earlier_neighbours(xy: np.ndarray, count: int, *, start: int = 0) -> np.ndarray:
    """For each site from `start` on, the nearest of those before it, nearest first.

    Sites are taken in blocks that double, so half or more of a block's tree is earlier. They do so
    from `start`, because the sites before it may be spread much more thinly.
    """
    count = max(0, min(count, len(xy) - 1))
    found = np.full((len(xy) - start, count), ABSENT)
    begin, least = max(start, 1), max(min(start, len(found) // 4), 1)
    while begin < len(xy):
        end = min(begin + max(begin - start, least), len(xy))
        tree, sites, asked = KDTree(xy[:end]), np.arange(begin, end), 2 * count
        while len(sites):
            candidates = nearest(tree, xy[sites], asked)
            kept = compact(np.where(candidates < sites[:, None], candidates, ABSENT))[:, :count]
            found[sites - start, : kept.shape[1]] = kept
            sites = sites[(kept != ABSENT).sum(axis=1) < np.minimum(sites, count)]
            asked *= 2
        begin = end
    return found


def earlier_in_group(xy: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """As `earlier_neighbours`, among the sites with the same code. A negative code is no group."""
    found = np.full((len(xy), count), ABSENT)
    grouped = np.flatnonzero(codes >= 0)
    order = grouped[np.argsort(codes[grouped], kind="stable")]
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(codes[order]))):
        if len(rows) <= count + 1:
            near = np.where(np.tri(len(rows), count, -1), np.arange(count), ABSENT)
        else:
            near = earlier_neighbours(xy[rows], count)
        found[rows] = np.where(near == ABSENT, ABSENT, rows[near])
    return found


def compact(members: np.ndarray) -> np.ndarray:
    """Move each row's absent members to its end, and keep the others in order."""
    order = np.argsort(members == ABSENT, axis=1, kind="stable")
    return np.take_along_axis(members, order, axis=1)


def typical_spacing(xy: np.ndarray) -> float:
    """The median distance from a place to the nearest other one; zero if there is none."""
    places = np.unique(xy, axis=0)
    if len(places) < 2:
        return 0.0
    return float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))


def same_spots(xy: np.ndarray) -> np.ndarray:
    """Numbers from zero, which places within a thousandth of the usual spacing share."""
    visits = KDTree(xy).query_ball_point(xy, 1e-3 * typical_spacing(xy))
    return np.unique(list(map(min, visits)), return_inverse=True)[1]


def extent_of(xy: np.ndarray) -> float:
    """The diagonal of the places' bounds."""
    return float(np.hypot(*np.ptp(xy, axis=0)))
