"""Sites and their neighbours, laid out to find several conditional distributions at once.

`rotated.py` conditions the LiDAR values at each site (location) on those at its nearest neighbours,
which takes a small correlation matrix for each site. This module arranges the indices for that,
once before a fit. A site's members are itself and its neighbours, padded with `ABSENT`, which is
-1. A stack is the `STACK` sites, two or four, that the processor works on together. A site's row is
its position in its stack. A block is a run of nearby stacks.

Correlations are tabulated at a few distances called nodes, and a stencil is the four weights that
interpolate between them (`nodes.py`). Sites that are close have many pairs of neighbours in common,
and on a grid most pairs are equally far apart. So a block interpolates its correlations once for
each distinct distance, and each pair's slot is the index of its distance among those.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.lanes import STACK
from xlidar.models.joint.processes.nearest.nodes import DIGITS, DistanceNodes, positions, stencils
from xlidar.models.neighbours import ABSENT

# The stacks in a block, few enough for their correlations to stay in the processor's cache.
BLOCK = 512 // STACK


class NeighbourStacks(NamedTuple):
    """The members of every site, and how to interpolate the correlation of each pair of them."""

    members: np.ndarray  # (stack, member, row): a site, and then its neighbours, nearest first
    slots: np.ndarray  # (stack, pair, row), with pairs in the order of `np.tril_indices`
    # (block, member), indices among all the blocks' distances. With only its k nearest neighbours
    # for each site, a block needs the distances from `ends[block, 0]` up to `ends[block, k]`.
    ends: np.ndarray
    first: np.ndarray  # (distance,), the node at which its stencil starts
    weights: np.ndarray  # (distance, 4), which are zero if a member is absent

    @classmethod
    def of(cls, nodes: DistanceNodes, xy: np.ndarray, members: np.ndarray) -> Self:
        """Lay out `members` (site, member), whose rows may come in any order. They index `xy`."""
        # A k-d tree's own order keeps nearby sites together.
        members = members[KDTree(xy[members[:, 0]]).indices]
        members = np.pad(members, ((0, -len(members) % STACK), (0, 0)), constant_values=ABSENT)
        stacks = members.reshape(-1, STACK, members.shape[1]).swapaxes(1, 2).copy()
        blocks = np.split(stacks, range(BLOCK, len(stacks), BLOCK))
        slots, counts, block_positions = zip(
            *(_distinct_distances(nodes, xy, block) for block in blocks), strict=True
        )
        starts = np.cumsum([0, *map(len, block_positions[:-1])])[:, None]
        node_positions = np.concatenate(block_positions)
        first, weights = stencils(node_count=nodes.number, at_positions=node_positions.clip(min=0))
        weights[node_positions == ABSENT] = 0.0
        return cls(stacks, np.concatenate(slots), starts + counts, first, weights)


def _distinct_distances(
    nodes: DistanceNodes, xy: np.ndarray, stacks: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Find the distinct distances between members in one block of stacks.

    Returns the slots; how many of the distances each number of neighbours needs; and the distances'
    positions, which are fractional indices among the nodes.
    """
    by_member = stacks.swapaxes(0, 1)
    size = stacks.shape[1]
    later, earlier = (by_member[indices] for indices in np.tril_indices(size, -1))
    node_positions = positions(nodes, np.hypot(*(xy[later.ravel()] - xy[earlier.ravel()]).T))
    node_positions[later.ravel() == ABSENT] = ABSENT
    # Positions that agree to `DIGITS` decimals count as one distance.
    _, first, inverse = np.unique(
        node_positions.round(DIGITS), return_index=True, return_inverse=True
    )
    by_first_use = np.argsort(first)  # so those of the nearest neighbours lead
    slots = (
        np.argsort(by_first_use)
        .astype(np.uint32)[inverse]
        .reshape(later.shape)
        .swapaxes(0, 1)
        .copy()
    )
    needed = np.searchsorted(first[by_first_use], np.arange(size).cumsum() * len(stacks) * STACK)
    return slots, needed, node_positions[first[by_first_use]]
