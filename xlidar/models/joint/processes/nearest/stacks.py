"""Sites and their neighbours, laid out so that a stack of conditionals is solved at once.

Sites that are close have many pairs of neighbours in common, and on a grid most pairs are equally
far apart. So a block of close sites interpolates its correlations once for each distance.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.lanes import STACK
from xlidar.models.joint.processes.nearest.nodes import DIGITS, Nodes, positions, stencils
from xlidar.models.neighbours import ABSENT

BLOCK = 512 // STACK  # stacks, few enough for their correlations to stay in the processor's cache


class Stacks(NamedTuple):
    members: np.ndarray  # (stack, member, row): a site, and then its neighbours, nearest first
    slots: np.ndarray  # (stack, pair, row), among the block's distances; by `np.tril_indices`
    ends: np.ndarray  # (block, count), of the distances that so many neighbours need
    first: np.ndarray  # (distance,), the node at which its stencil starts
    weights: np.ndarray  # (distance, 4), which are zero if a member is absent

    @classmethod
    def of(cls, nodes: Nodes, xy: np.ndarray, members: np.ndarray) -> Self:
        """From rows of `members`, in any order."""
        members = members[KDTree(xy[members[:, 0]]).indices]
        members = np.pad(members, ((0, -len(members) % STACK), (0, 0)), constant_values=ABSENT)
        stacks = members.reshape(-1, STACK, members.shape[1]).swapaxes(1, 2).copy()
        blocks = np.split(stacks, range(BLOCK, len(stacks), BLOCK))
        slots, counts, places = zip(*(_distances(nodes, xy, each) for each in blocks), strict=True)
        starts = np.cumsum([0, *map(len, places[:-1])])[:, None]
        place = np.concatenate(places)
        first, weights = stencils(nodes.number, place.clip(min=0))
        weights[place == ABSENT] = 0.0
        return cls(stacks, np.concatenate(slots), starts + counts, first, weights)


def _distances(nodes: Nodes, xy: np.ndarray, stacks: np.ndarray) -> tuple[np.ndarray, ...]:
    """A block's slots, how many distances each count needs, and their positions among the nodes."""
    by_member, size = stacks.swapaxes(0, 1), stacks.shape[1]
    later, earlier = (by_member[each] for each in np.tril_indices(size, -1))
    places = positions(nodes, np.hypot(*(xy[later.ravel()] - xy[earlier.ravel()]).T))
    places[later.ravel() == ABSENT] = ABSENT
    _, first, kinds = np.unique(places.round(DIGITS), return_index=True, return_inverse=True)
    met = np.argsort(first)  # so those of the nearest neighbours lead
    slots = np.argsort(met).astype(np.uint32)[kinds].reshape(later.shape).swapaxes(0, 1).copy()
    needed = np.searchsorted(first[met], np.arange(size).cumsum() * len(stacks) * STACK)
    return slots, needed, places[first[met]]
