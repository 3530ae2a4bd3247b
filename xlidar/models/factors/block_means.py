"""Kriging from every site at once: the nearest one by one, and the rest as means of blocks.

Sites are split in two, again and again. For any place, a cut through that tree covers all the
sites with a few dozen blocks, which grow with their distance. A block counts as one value at its
centre, with a `blur` (see `kriging.KrigingPoints`) and with a nugget that makes its variance right.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from xlidar.kernels.compiler import kernel
from xlidar.models.factors.kriging import KrigingPoints, campaigns, paired_covariance
from xlidar.models.neighbours import ABSENT

# A block is split first if its radius is large beside this power of its distance. Above one, it
# spends more blocks on the near ground, where the short ranges are.
_NEARNESS = 2.0


class BlockTree:
    """Its nodes are the sites, and then the blocks. A block comes after the two that it holds."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        """`points` are as in `KrigingPoints`. A block's mean weights its sites by `weights` (site,)."""
        campaign = campaigns(points[:, 2])
        self.campaigns = 1 + int(campaign.max())
        apart = 4 * (1 + np.ptp(points[:, :2], axis=0).max())  # so that campaigns are split first
        self.halves = _split(np.column_stack([points[:, :2], apart * campaign]))  # (block, 2)
        totals = self._add_up(weights[:, None], np.ones(self.halves.shape))[:, 0]
        self.shares = totals[self.halves] / totals[len(points) :, None]  # of each half

        self.points = self.means(points)
        first, second = self.points[self.halves.T, :2]
        between = self.shares.prod(axis=1) * ((first - second) ** 2).sum(axis=1)
        self.points[:, 3:] = self._add_up(points[:, 3:], self.shares, between[:, None])
        self._bounds = _bounds(np.ascontiguousarray(points[:, :2]), self.halves)

    def means(self, values: np.ndarray) -> np.ndarray:
        """From (site, column) to (node, column)."""
        return self._add_up(values, self.shares)

    def sparse_means(self, values: csr_array) -> csr_array:
        """Likewise. Each round carries the sites' values one step further up the tree."""
        nodes = len(self.points)
        blocks = np.repeat(np.arange(values.shape[0], nodes), 2)
        upwards = csr_array((self.shares.ravel(), (blocks, self.halves.ravel())), (nodes, nodes))
        total = step = eye_array(nodes, values.shape[0], format="csr") @ values
        while step.nnz:
            step = upwards @ step
            total = total + step
        return total

    def items(self, tables: np.ndarray, sites: KrigingPoints) -> KrigingPoints:
        """Every node, from the sites with their loads and nuggets, for processes with `tables`."""
        nodes = KrigingPoints(self.points, self.means(sites.loads), np.zeros(len(self.points)))
        without_nugget = paired_covariance(tables, nodes, nodes)
        first, second = (nodes.at(half) for half in self.halves.T)
        cross = 2 * self.shares.prod(axis=1) * paired_covariance(tables, first, second)
        own = np.column_stack([without_nugget[: len(sites.nugget)], sites.nugget])
        signal, noise = self._add_up(own, self.shares**2, np.outer(cross, (1, 0))).T
        return nodes._replace(nugget=noise + np.maximum(signal - without_nugget, 0.0))

    def around(
        self, xy: np.ndarray, count: int, near: Any = 2.0**16, far: Any = np.inf
    ) -> np.ndarray:
        """At most `count` nodes that hold each site once, for each place: (place, member).

        Places within `near` (place,) of it will use them; the default is the sites' spacing.
        Nodes beyond `far` are left out.
        """
        near, far = (np.full(len(xy), each) for each in (near, far))
        count = min(count, len(self.halves) + 1)
        return _cut(self.halves, self._bounds, np.ascontiguousarray(xy), near, far, count)

    def _add_up(
        self, values: np.ndarray, factors: np.ndarray, more: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The sites' values; and for each block, its halves' times their `factors`, plus `more`."""
        nodes = np.empty((len(values) + len(self.halves), values.shape[1]))
        nodes[: len(values)] = values
        nodes[len(values) :] = more
        _add_halves(nodes, self.halves, factors)
        return nodes


@kernel
def _split(points: np.ndarray) -> np.ndarray:
    """The two halves of each block, which is cut across the middle of its longest side."""
    count = len(points)
    order = np.arange(count)
    halves = np.empty((count - 1, 2), np.intp)
    spans = np.empty((count - 1, 2), np.intp)  # each block's stretch of `order`
    newest = count - 2  # the last block is the whole
    if count > 1:
        spans[newest, 0], spans[newest, 1] = 0, count
    for block in range(count - 2, -1, -1):
        start, stop = spans[block, 0], spans[block, 1]
        longest, across, middle = 0.0, 0, 0.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low = min(low, points[order[i], axis])
                high = max(high, points[order[i], axis])
            if high - low > longest:
                longest, across, middle = high - low, axis, (low + high) / 2
        cut = start if longest > 0 else (start + stop) // 2
        for i in range(start, stop if longest > 0 else start):
            if points[order[i], across] < middle:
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
            own = bounds[len(xy) + block]
            own[0, axis] = min(bounds[first, 0, axis], bounds[second, 0, axis])
            own[1, axis] = max(bounds[first, 1, axis], bounds[second, 1, axis])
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
    """Start from the whole, and split the most urgent block until there are `count` nodes."""
    sites = len(halves) + 1
    members = np.full((len(xy), count), ABSENT)
    urgency = np.empty(count)
    for place in range(len(xy)):
        own = members[place]
        own[0], urgency[0], size = len(bounds) - 1, 1.0, 1
        while 0 < size < count:
            chosen = 0
            for i in range(size):
                if urgency[i] > urgency[chosen]:
                    chosen = i
            if own[chosen] < sites:
                break
            block = own[chosen] - sites
            size -= 1
            own[chosen], urgency[chosen] = own[size], urgency[size]
            own[size] = ABSENT
            for node in halves[block]:
                squared_distance, squared_size = 0.0, 0.0
                for axis in range(2):
                    low, high = bounds[node, 0, axis], bounds[node, 1, axis]
                    squared_distance += max(low - xy[place, axis], xy[place, axis] - high, 0.0) ** 2
                    squared_size += (high - low) ** 2
                distance = np.sqrt(squared_distance)
                if distance <= far[place]:
                    own[size] = node
                    scaled = np.sqrt(1 + squared_size) / (distance + near[place]) ** _NEARNESS
                    urgency[size] = scaled if node >= sites else 0.0
                    size += 1
    return members
