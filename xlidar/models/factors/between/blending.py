"""Sharing kriging neighbours among places, with no step in a map where the neighbours change.

Kriging is cheap if many places use the same neighbouring sites. So neighbours are found only for
the nodes of nested square grids, which are finer near the sites. A place is kriged once with the
neighbours of each node around it, and the results are averaged with weights that fall with its
distance from the node. A node whose grid is too coarse, for the sites near it, hands its weight
down to the next finer grid.

`blend` takes the places and the sites, and gives those nodes and weights. The weights are smooth,
sum to one, and do not depend on what other places are asked for. The sites are the points that have
data. Coordinates are in *steps*, a unit of which 2^16 make the sites' typical spacing.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from xlidar.models.neighbours import ABSENT

# A grid of level n has 2^n steps between nodes. At this level that is twice the sites' spacing.
_FINEST_LEVEL = 17
# A node keeps its weight if its grid is the finest, or has a spacing of at most d_8 - d_1 / 2,
# where d_k is the distance from the node to its k-th nearest site.
_NEIGHBOUR_RANK = 8
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Blend(NamedTuple):
    """The weight of each pair of a place and a grid node near it, and where the nodes lie."""

    places: np.ndarray  # (pair,), the row of the pair's place
    nodes: np.ndarray  # (pair,), the row of its node in `xy`
    weights: np.ndarray  # (pair,), which sum to one over a place's pairs
    xy: np.ndarray  # (node, 2)
    spacing: np.ndarray  # (node,), of the grid that the node belongs to

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (pair, ...) over each place's pairs, by their weights: (place, ...)."""
        pairs = np.arange(len(self.places))
        return coo_array((self.weights, (self.places, pairs))) @ values


def blend(xy: np.ndarray, sites: KDTree) -> Blend:
    """Find the nodes and weights for places at `xy` (place, 2), from the coarsest grid down."""
    waiting = np.arange(len(xy))  # the places that still have weight to give
    unassigned = np.ones(len(xy))  # that weight
    parts = []
    node_count = 0
    coarsest = max(int(np.log2(1 + np.max(sites.maxes - sites.mins))), _FINEST_LEVEL)
    for level in range(coarsest, _FINEST_LEVEL - 1, -1):
        spacing = 2.0**level
        scaled = xy.take(waiting, axis=0) / spacing
        lower_left = np.floor(scaled)
        squares, square_of_place = _distinct_rows(lower_left)
        nodes, corners = _distinct_rows((squares[:, None] + _CORNERS).reshape(-1, 2))
        # The widest spacing at which each node would keep its weight: d_8 - d_1 / 2.
        widest_spacing = sites.query(spacing * nodes, k=[1, min(_NEIGHBOUR_RANK, sites.n)])[0] @ (
            -0.5,
            1.0,
        )
        is_fine_enough = (spacing <= widest_spacing) | (level == _FINEST_LEVEL)
        if not is_fine_enough.any():
            continue
        # `ABSENT`, which is -1, marks the nodes that hand their weight down.
        node_numbers = np.where(is_fine_enough, node_count + is_fine_enough.cumsum() - 1, ABSENT)
        corner_nodes = node_numbers[corners.reshape(-1, 4).T].take(
            square_of_place, axis=1
        )  # (corner, place)
        weights = unassigned * _corner_weights(scaled - lower_left)
        chosen = np.flatnonzero((corner_nodes != ABSENT) & (weights > 0))
        pairs = np.tile(waiting, 4).take(chosen), corner_nodes.take(chosen), weights.take(chosen)
        node_xy = spacing * nodes[is_fine_enough]
        parts.append((*pairs, node_xy, np.full(len(node_xy), spacing)))
        node_count += is_fine_enough.sum()
        unassigned = (weights * (corner_nodes == ABSENT)).sum(axis=0)
        waiting = waiting[unassigned > 0]
        unassigned = unassigned[unassigned > 0]
        if not len(waiting):
            break
    return Blend(*map(np.concatenate, zip(*parts, strict=True)))


def _corner_weights(position: np.ndarray) -> np.ndarray:
    """The weights (corner, place) of a unit square's corners, for positions (place, 2) within it.

    They are bilinear weights eased by a cosine, so that a map has no crease at a square's edge.
    """
    across, up = 0.5 - 0.5 * np.cos(np.pi * position.T, order="C")
    return np.array([(1 - across) * (1 - up), (1 - across) * up, across * (1 - up), across * up])


def _distinct_rows(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of the whole numbers `indices` (row, 2), and which of them each row is."""
    keys = np.ascontiguousarray(indices).view(complex)[:, 0]  # each row's two floats as one number
    # A map's pixels give long runs of equal rows, so only the first of each run is sorted.
    run_starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    _, first, which = np.unique(keys[run_starts], return_index=True, return_inverse=True)
    return indices[run_starts[first]], np.repeat(which, np.diff(run_starts, append=len(keys)))
