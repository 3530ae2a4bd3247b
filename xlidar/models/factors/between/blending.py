"""Sharing neighbours among places, with no step where the neighbours change.

Neighbours are found for the nodes of square lattices, which are finer near the sites. A place is
kriged with those of each node around it, and the results are blended by nearness. A node that is
too coarse for its ground hands its weight down to the next finer lattice. The weights are smooth,
sum to one, and do not depend on what other places are asked for.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from xlidar.models.neighbours import ABSENT

_FINEST = 17  # two to this many steps between nodes: twice the sites' spacing
_RANK = 8  # a node's spacing is at most d_8 - d_1 / 2, where d_k is to its k-th nearest site
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Blend(NamedTuple):
    """Pairs of a place and a node, and the nodes."""

    places: np.ndarray  # (pair,)
    nodes: np.ndarray  # (pair,)
    weights: np.ndarray  # (pair,)
    xy: np.ndarray  # (node, 2)
    spacing: np.ndarray  # (node,), of its lattice

    def mean(self, values: np.ndarray) -> np.ndarray:
        """From (pair, ...) to (place, ...)."""
        pairs = np.arange(len(self.places))
        return coo_array((self.weights, (self.places, pairs))) @ values


def blend(xy: np.ndarray, sites: KDTree) -> Blend:
    """For places (place, 2) in steps of the `Lattice`."""
    waiting = np.arange(len(xy))
    left = np.ones(len(xy))  # of each waiting place's weight
    parts = []
    count = 0
    coarsest = max(int(np.log2(1 + np.max(sites.maxes - sites.mins))), _FINEST)
    for level in range(coarsest, _FINEST - 1, -1):
        spacing = 2.0**level
        scaled = xy.take(waiting, axis=0) / spacing
        lower_left = np.floor(scaled)
        squares, square = _distinct(lower_left)
        nodes, corners = _distinct((squares[:, None] + _CORNERS).reshape(-1, 2))
        reach = sites.query(spacing * nodes, [1, min(_RANK, sites.n)])[0] @ (-0.5, 1.0)
        is_fine = (spacing <= reach) | (level == _FINEST)
        if not is_fine.any():
            continue
        numbers = np.where(is_fine, count + is_fine.cumsum() - 1, ABSENT)
        own = numbers[corners.reshape(-1, 4).T].take(square, axis=1)  # (corner, place)
        weights = left * _corner_weights(scaled - lower_left)
        chosen = np.flatnonzero((own != ABSENT) & (weights > 0))
        pairs = np.tile(waiting, 4).take(chosen), own.take(chosen), weights.take(chosen)
        parts.append((*pairs, spacing * nodes[is_fine], np.full(is_fine.sum(), spacing)))
        count += is_fine.sum()
        left = (weights * (own == ABSENT)).sum(axis=0)
        waiting, left = waiting[left > 0], left[left > 0]
        if not len(waiting):
            break
    return Blend(*map(np.concatenate, zip(*parts, strict=True)))


def _corner_weights(position: np.ndarray) -> np.ndarray:
    """From positions (place, 2) in a unit square to (corner, place). They leave no crease."""
    across, up = 0.5 - 0.5 * np.cos(np.pi * position.T, order="C")
    return np.array([(1 - across) * (1 - up), (1 - across) * up, across * (1 - up), across * up])


def _distinct(whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of whole numbers (row, 2), and which of them each row is."""
    keys = np.ascontiguousarray(whole).view(complex)[:, 0]
    runs = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))  # a grid has long ones
    _, first, which = np.unique(keys[runs], return_index=True, return_inverse=True)
    return whole[runs[first]], np.repeat(which, np.diff(runs, append=len(keys)))
