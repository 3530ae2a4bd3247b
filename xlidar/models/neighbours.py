"""Ordering sites and finding their neighbours, in O(n log n)."""

import heapq
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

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


def maxmin_order(xy: np.ndarray) -> np.ndarray:
    """Start in the middle, then always take the site farthest from all those taken."""
    if len(xy) == 0:
        return np.empty(0, dtype=np.intp)
    tree, places = KDTree(xy), xy @ np.array([1, 1j])
    clearance = np.abs(places - places[np.abs(places - places.mean()).argmin()])
    first = int(clearance.argmin())
    order = [first]
    waiting = [(-gap, site) for site, gap in enumerate(clearance.tolist()) if site != first]
    heapq.heapify(waiting)
    while waiting:
        key, site = heapq.heappop(waiting)
        gap = clearance.item(site)
        if gap < -key:  # a nearer site was taken since this one joined the queue
            heapq.heappush(waiting, (-gap, site))
            continue
        order.append(site)
        if gap > 0:
            near = np.array(tree.query_ball_point(xy[site], gap))
            clearance[near] = np.minimum(clearance[near], np.abs(places[near] - places[site]))
    return np.array(order)


def nearest(tree: KDTree, xy: np.ndarray, count: int) -> np.ndarray:
    """The tree's `count` points nearest to each of `xy`, or all it has, nearest first."""
    count = min(count, tree.n)
    if count == 0:
        return np.empty((len(xy), 0), dtype=np.intp)
    return tree.query(xy, k=count)[1].reshape(len(xy), count)


def earlier_neighbours(xy: np.ndarray, count: int, *, start: int = 0) -> np.ndarray:
    """For each site from `start` on, the nearest of those before it, nearest first.

    Sites are taken in blocks that double, so half or more of a block's tree is earlier.
    """
    count = max(0, min(count, len(xy) - 1))
    found = np.full((len(xy) - start, count), ABSENT)
    begin = max(start, 1)
    while begin < len(xy):
        end = min(2 * begin, len(xy))
        tree, sites, asked = KDTree(xy[:end]), np.arange(begin, end), 2 * count
        while len(sites):
            candidates = nearest(tree, xy[sites], asked)
            kept = compact(np.where(candidates < sites[:, None], candidates, ABSENT))[:, :count]
            found[sites - start, : kept.shape[1]] = kept
            sites = sites[(kept != ABSENT).sum(axis=1) < np.minimum(sites, count)]
            asked *= 2
        begin = end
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
