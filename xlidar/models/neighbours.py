"""Ordering sites and finding their neighbours, for Vecchia's approximation and local kriging.

Vecchia's approximation (the nearest-neighbour Gaussian process) puts the sites in an order, and
conditions each on only a few of the nearest that come before it. `maxmin_order` gives the order and
`earlier_neighbours` those sets. Coordinates `xy` are (site, 2). Lists of neighbours are arrays of
row numbers, padded with `ABSENT`.
"""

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
        """A lattice whose step is 1 / 65,536 of the sites' typical `spacing`."""
        return cls(xy.min(axis=0), spacing / 2**16)

    def snap(self, xy: np.ndarray) -> np.ndarray:
        """Convert coordinates to whole numbers of steps from the origin."""
        return np.round((xy - self.origin) / self.step)

    def is_one_spot(self, distance: np.ndarray) -> np.ndarray:
        """Whether two measurements this far apart, in the units of xy, count as visits to the same
        spot: within a thousandth of the sites' spacing."""
        return distance < 64 * self.step  # 64 / 65,536 of the spacing


def maxmin_order(xy: np.ndarray) -> np.ndarray:
    """The max-min ordering: start in the middle, then always take the site farthest from all those
    taken. Returns row numbers.

    Ties go to the lowest row number. For speed, n sites are searched in compact blocks of about
    sqrt(n) each.
    """
    order = np.empty(len(xy), np.intp)
    if len(xy):
        block_size = int(len(xy) ** 0.5)
        as_complex = xy @ np.array([1, 1j])
        # The tree's `indices` keep near sites together. The last is repeated to fill its block.
        sites = np.pad(KDTree(xy).indices, (0, -len(xy) % block_size), "edge").reshape(
            -1, block_size
        )
        blocks = np.ascontiguousarray(xy[sites].swapaxes(1, 2), float)
        boxes = np.hstack([blocks.min(axis=2), blocks.max(axis=2)]).T.copy()
        order[0] = np.abs(as_complex - as_complex.mean()).argmin()
        gaps = np.full(sites.shape, np.inf)
        farthest = np.full(len(sites), np.inf)
        _take_farthest(order, np.array(xy, float, order="C"), sites, blocks, boxes, gaps, farthest)
    return order


@kernel  # compiled by Numba
def _take_farthest(
    order: np.ndarray,
    xy: np.ndarray,
    sites: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    gaps: np.ndarray,
    farthest: np.ndarray,
) -> None:
    """Fill in `order` after its first entry.

    `sites` (block, member) are row numbers, `blocks` (block, 2, member) their coordinates, and
    `boxes` (4, block) the blocks' least x and y and greatest x and y. `gaps` (block, member) are
    squared distances to the nearest site that is taken, or -1 for one that is itself taken.
    `farthest` (block,) is each block's largest gap, and its leader is the site that has it. A block
    is skipped if the newly taken site is too far away to shrink any of its gaps.
    """
    leaders = np.empty(len(sites), np.intp)
    for step in range(len(order) - 1):
        taken = order[step]
        best = 0
        x, y = xy[taken, 0], xy[taken, 1]
        for block in range(len(sites)):
            across = max(boxes[0, block] - x, x - boxes[2, block], 0.0)
            along = max(boxes[1, block] - y, y - boxes[3, block], 0.0)
            if across * across + along * along <= farthest[block]:
                most, leader = -1.0, 0
                for k in range(sites.shape[1]):
                    site = sites[block, k]
                    dx = blocks[block, 0, k] - x
                    dy = blocks[block, 1, k] - y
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
    """The rows (place, count) of the tree's points nearest to each of `xy`, nearest first. There
    are fewer columns if the tree has fewer points."""
    count = min(count, tree.n)
    if count == 0:
        return np.empty((len(xy), 0), dtype=np.intp)
    return tree.query(xy, k=count)[1].reshape(len(xy), count)


def earlier_neighbours(xy: np.ndarray, count: int, *, start: int = 0) -> np.ndarray:
    """For each site from `start` on, the `count` nearest of those before it, nearest first.

    Sites are taken in blocks that double in size. Each block searches a tree of all the sites up to
    its own end, so half or more of those come before the block. The doubling begins at `start`,
    because the sites before it may be spread much more thinly.
    """
    count = max(0, min(count, len(xy) - 1))
    neighbours = np.full((len(xy) - start, count), ABSENT)
    begin = max(start, 1)
    least_block = max(min(start, len(neighbours) // 4), 1)
    while begin < len(xy):
        end = min(begin + max(begin - start, least_block), len(xy))
        tree = KDTree(xy[:end])
        sites = np.arange(begin, end)
        asked = 2 * count
        while len(sites):
            candidates = nearest(tree, xy[sites], asked)
            kept = compact(np.where(candidates < sites[:, None], candidates, ABSENT))[:, :count]
            neighbours[sites - start, : kept.shape[1]] = kept
            sites = sites[(kept != ABSENT).sum(axis=1) < np.minimum(sites, count)]
            asked *= 2
        begin = end
    return neighbours


def earlier_in_group(xy: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """As `earlier_neighbours`, among the sites of the same group, such as a stand.

    `codes` (site,) number the groups. A negative code is no group.
    """
    neighbours = np.full((len(xy), count), ABSENT)
    grouped = np.flatnonzero(codes >= 0)
    order = grouped[np.argsort(codes[grouped], kind="stable")]
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(codes[order]))):
        if len(rows) <= count + 1:
            near = np.where(np.tri(len(rows), count, -1), np.arange(count), ABSENT)
        else:
            near = earlier_neighbours(xy[rows], count)
        neighbours[rows] = np.where(near == ABSENT, ABSENT, rows[near])
    return neighbours


def compact(members: np.ndarray) -> np.ndarray:
    """In lists of neighbours, move each row's `ABSENT` to its end, and keep the others in order."""
    order = np.argsort(members == ABSENT, axis=1, kind="stable")
    return np.take_along_axis(members, order, axis=1)


def typical_spacing(xy: np.ndarray) -> float:
    """The median distance from a place to the nearest other one; zero if there is none."""
    places = np.unique(xy, axis=0)
    if len(places) < 2:
        return 0.0
    return float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))


def same_spots(xy: np.ndarray) -> np.ndarray:
    """Number the distinct spots from zero: (place,). Places within a thousandth of the typical
    spacing get the same number, as repeated visits to one plot should."""
    visits = KDTree(xy).query_ball_point(xy, 1e-3 * typical_spacing(xy))
    return np.unique(list(map(min, visits)), return_inverse=True)[1]


def extent_of(xy: np.ndarray) -> float:
    """The diagonal of the places' bounds."""
    return float(np.hypot(*np.ptp(xy, axis=0)))
