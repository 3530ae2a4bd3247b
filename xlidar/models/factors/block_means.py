"""Kriging from every site at once: the nearest one by one, and the rest as means of blocks.

The sites are split in two, again and again, into a binary tree of *blocks*. A *node* of the tree is
a site or a block. For any place, `BlockTree.around` picks a few dozen nodes that together hold
each site exactly once, and that are larger the farther they are from the place. Those are the
neighbours, or *members*, that `kriging.py` kriges the place from.

A block counts as one value, its sites' weighted mean, at their centre. It has a *blur*, their mean
squared distance from that centre, which is added to its squared distance from other points. It also
has a nugget that makes its variance that of the mean. A single site's blur is zero.

Coordinates are scaled so that the sites' typical spacing is 2^16.
ABSENT is the number that pads a list of members, and `@kernel` compiles a function with numba.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from xlidar.kernels.compiler import kernel
from xlidar.models.factors.kriging import KrigingPoints, paired_covariance
from xlidar.models.factors.kriging_neighbours import campaigns
from xlidar.models.neighbours import ABSENT

# The block with the greatest size / distance^power is split first. A power above one spends more
# of the members on the near ground, where correlation of short range matters.
_DISTANCE_POWER = 2.0


class BlockTree:
    """The nodes are numbered: the sites, and then the blocks. A block comes after its two
    halves."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        """`points` (site, 4) are x, y, time and blur. The sites have `weights` (site,) in means.

        Sites of different campaigns, which are surveys some months or more apart, are split first.
        """
        campaign = campaigns(points[:, 2])  # each site's, numbered from zero
        self.campaigns = 1 + int(campaign.max())  # how many there are
        apart = 4 * (1 + np.ptp(points[:, :2], axis=0).max())  # so that campaigns are split first
        # The two nodes that make up each block: (block, 2).
        self.halves = _split(np.column_stack([points[:, :2], apart * campaign]))
        totals = self._add_up(weights[:, None], np.ones(self.halves.shape))[:, 0]
        # Each half's share of its block's weight: (block, 2).
        self.shares = totals[self.halves] / totals[len(points) :, None]

        self.points = self.means(points)
        # A block's blur is the mean of its halves', plus the variance between their centres.
        first, second = self.points[self.halves.T, :2]
        between = self.shares.prod(axis=1) * ((first - second) ** 2).sum(axis=1)
        self.points[:, 3:] = self._add_up(points[:, 3:], self.shares, more=between[:, None])
        self._bounds = _bounds(np.ascontiguousarray(points[:, :2]), self.halves)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Every node's mean (node, column) of the sites' `values` (site, column)."""
        return self._add_up(values, self.shares)

    def sparse_means(self, values: csr_array) -> csr_array:
        """`means` for sparse values. Each round carries them one step further up the tree."""
        nodes = len(self.points)
        blocks = np.repeat(np.arange(values.shape[0], nodes), 2)
        upwards = csr_array((self.shares.ravel(), (blocks, self.halves.ravel())), (nodes, nodes))
        total = step = eye_array(nodes, values.shape[0], format="csr") @ values
        while step.nnz:
            step = upwards @ step
            total = total + step
        return total

    def items(self, tables: np.ndarray, sites: KrigingPoints) -> KrigingPoints:
        """Every node as a point to krige from, given the `sites` as such points.

        `tables` (process, distance) tabulate the covariance functions of the random processes that
        are kriged. A point's value is a weighted sum of those processes, and its `loads` are the
        weights. A block has the mean of its sites' loads. Its nugget is the variance of the mean of
        their noise, plus any of the processes' variance that its blur leaves out.
        """
        nodes = KrigingPoints(self.points, self.means(sites.loads), np.zeros(len(self.points)))
        without_nugget = paired_covariance(tables, nodes, nodes)  # each node's with itself
        first, second = (nodes.at(half) for half in self.halves.T)  # each block's two halves
        cross = 2 * self.shares.prod(axis=1) * paired_covariance(tables, first, second)
        # Two columns are summed up the tree: the processes' variance and the noise's. Only the
        # first has a covariance between the halves.
        site_variances = np.column_stack([without_nugget[: len(sites.nugget)], sites.nugget])
        process_variance, noise = self._add_up(
            site_variances, factors=self.shares**2, more=np.outer(cross, (1, 0))
        ).T
        return nodes._replace(nugget=noise + np.maximum(process_variance - without_nugget, 0.0))

    def around(
        self, xy: np.ndarray, count: int, near: Any = 2.0**16, far: Any = np.inf
    ) -> np.ndarray:
        """For each place, at most `count` nodes that hold each site once: (place, member).

        They are chosen to suit kriging anywhere within the distance `near` (place,) of the place,
        by default the sites' spacing. Nodes farther than `far` are left out. Spare members are
        ABSENT.
        """
        near, far = (np.full(len(xy), each) for each in (near, far))
        count = min(count, len(self.halves) + 1)
        return _cut(self.halves, self._bounds, np.ascontiguousarray(xy), near, far, count)

    def _add_up(
        self, values: np.ndarray, factors: np.ndarray, more: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Sum up the tree, to give (node, column). A site has its `values`. A block has the sum of
        its halves, each times its entry of `factors` (block, 2), plus its row of `more`."""
        nodes = np.empty((len(values) + len(self.halves), values.shape[1]))
        nodes[: len(values)] = values
        nodes[len(values) :] = more
        _add_halves(nodes, self.halves, factors)
        return nodes


@kernel
def _split(points: np.ndarray) -> np.ndarray:
    """Build the tree, and return the two nodes that make up each block: (block, 2).

    A block is cut across the middle of its longest side. Coincident sites are split evenly.
    """
    count = len(points)
    order = np.arange(count)
    halves = np.empty((count - 1, 2), np.intp)
    spans = np.empty((count - 1, 2), np.intp)  # each block's stretch of `order`
    newest = count - 2  # the last block is the whole
    if count > 1:
        spans[newest, 0], spans[newest, 1] = 0, count
    for block in range(count - 2, -1, -1):
        start = spans[block, 0]
        stop = spans[block, 1]
        longest = 0.0
        cut_axis = 0
        middle = 0.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low = min(low, points[order[i], axis])
                high = max(high, points[order[i], axis])
            if high - low > longest:
                longest = high - low
                cut_axis = axis
                middle = (low + high) / 2
        cut = start if longest > 0 else (start + stop) // 2
        for i in range(start, stop if longest > 0 else start):
            if points[order[i], cut_axis] < middle:
                order[i], order[cut] = order[cut], order[i]
                cut += 1
        for side, (first, end) in enumerate(((start, cut), (cut, stop))):
            halves[block, side] = order[first]
            if end - first > 1:
                newest -= 1
                spans[newest, 0], spans[newest, 1] = first, end
                halves[block, side] = count + newest
    return halves


@kernel
def _add_halves(nodes: np.ndarray, halves: np.ndarray, factors: np.ndarray) -> None:
    """Add to each block's row of `nodes` its halves' rows times their `factors`, in place."""
    sites = len(halves) + 1
    for block in range(len(halves)):
        for side in range(2):
            for column in range(nodes.shape[1]):
                nodes[sites + block, column] += (
                    factors[block, side] * nodes[halves[block, side], column]
                )


@kernel
def _bounds(xy: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Each node's least and greatest x and y: (node, 2, 2)."""
    bounds = np.empty((len(xy) + len(halves), 2, 2))
    for axis in range(2):
        for site in range(len(xy)):
            bounds[site, 0, axis] = bounds[site, 1, axis] = xy[site, axis]
        for block in range(len(halves)):
            first, second = halves[block, 0], halves[block, 1]
            box = bounds[len(xy) + block]
            box[0, axis] = min(bounds[first, 0, axis], bounds[second, 0, axis])
            box[1, axis] = max(bounds[first, 1, axis], bounds[second, 1, axis])
    return bounds


@kernel
def _cut(
    halves: np.ndarray,
    bounds: np.ndarray,
    xy: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    count: int,
) -> np.ndarray:
    """The loop of `BlockTree.around`. It starts from the block of all sites, and splits the most
    urgent block, the largest for its distance, until there are `count` nodes."""
    sites = len(halves) + 1
    members = np.full((len(xy), count), ABSENT)
    urgency = np.empty(count)
    for place in range(len(xy)):
        nodes = members[place]
        nodes[0], urgency[0], size = len(bounds) - 1, 1.0, 1
        while 0 < size < count:
            chosen = 0
            for i in range(size):
                if urgency[i] > urgency[chosen]:
                    chosen = i
            if nodes[chosen] < sites:
                break
            block = nodes[chosen] - sites
            size -= 1
            nodes[chosen], urgency[chosen] = nodes[size], urgency[size]
            nodes[size] = ABSENT
            for node in halves[block]:
                squared_distance = 0.0
                squared_size = 0.0
                for axis in range(2):
                    low, high = bounds[node, 0, axis], bounds[node, 1, axis]
                    squared_distance += max(low - xy[place, axis], xy[place, axis] - high, 0.0) ** 2
                    squared_size += (high - low) ** 2
                distance = np.sqrt(squared_distance)
                if distance <= far[place]:
                    nodes[size] = node
                    block_urgency = (
                        np.sqrt(1 + squared_size) / (distance + near[place]) ** _DISTANCE_POWER
                    )
                    urgency[size] = block_urgency if node >= sites else 0.0
                    size += 1
    return members
