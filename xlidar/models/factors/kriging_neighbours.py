"""Choosing the neighbours that places are kriged from.

*Sites* are where the data are, and *places* are where predictions are wanted.

Kriging is cheap if places that are close together share their neighbours. `find_cells` groups
places into such *cells*, and `CoarseToFine` finds neighbours for the cells' centres. `campaigns`
divides the sites by date, so that each survey is searched by itself.

A list of neighbours, or *members*, holds row numbers of sites, and is padded with ABSENT, or -1.
Coordinates are in *steps* of a very fine lattice: the sites' typical spacing is 2^16 steps.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.neighbours import ABSENT, nearest

# A cell's side is at least 2 to this power steps, which is a quarter of the sites' spacing.
_FINEST_LEVEL = 14
# Above that size, a cell's side is at most (d_8 - d_1 / 2) / 2, where d_k is the distance from its
# centre to the k-th nearest site.
_NEIGHBOUR_RANK = 8
_MOST_CAMPAIGNS = 4
_GOLDEN_FRACTION = 0.6180339887498949  # its multiples, modulo one, spread evenly


def find_cells(xy: np.ndarray, trees: Sequence[KDTree]) -> tuple[np.ndarray, np.ndarray]:
    """Each place's cell (place,), and the cells' centres (cell, 2).

    A cell is a square that is small beside its distance to the sites in any of the `trees`. The
    cells are the leaves of a fixed quadtree, so a place's cell does not depend on the other places.
    """
    cells = np.empty(len(xy), np.intp)
    centres = [np.empty((0, 2))]
    waiting = np.arange(len(xy))
    steps = xy.astype(np.int64)
    extent = max(np.abs([tree.mins, tree.maxes]).max() for tree in trees)
    for level in range(max(int(np.log2(1 + extent)), _FINEST_LEVEL), _FINEST_LEVEL - 1, -1):
        if not len(waiting):
            break
        # The squares of this level have sides of 2^level steps.
        corners = steps >> level
        keys = (corners[:, 0] << 32) + corners[:, 1]
        # A map's pixels give long runs of equal keys, so only the first of each run is sorted.
        run_starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        _, first, square = np.unique(keys[run_starts], return_index=True, return_inverse=True)
        middles = (corners[run_starts[first]] + 0.5) * 2.0**level
        distances = (tree.query(middles, [1, min(_NEIGHBOUR_RANK, tree.n)])[0] for tree in trees)
        size_limit = np.min([each @ (-0.5, 1.0) for each in distances], axis=0)  # d_8 - d_1 / 2
        is_leaf = (2 * 2.0**level <= size_limit) | (level == _FINEST_LEVEL)
        if is_leaf.any():
            square = np.repeat(square, np.diff(run_starts, append=len(keys)))
            is_done = is_leaf[square]
            cell_numbers = sum(map(len, centres)) + is_leaf.cumsum() - 1
            cells[waiting[is_done]] = cell_numbers[square[is_done]]
            centres.append(middles[is_leaf])
            waiting = waiting[~is_done]
            steps = steps[~is_done]
    return cells, np.vstack(centres)


class CoarseToFine:
    """Finds the nearest sites, and a few from ever sparser samples of them.

    Beside a dense flight line the nearest all lie on its edge, and say little about the rest.
    Likewise one campaign's sites would hide another's, so each campaign has a search of its own.
    """

    def __init__(
        self,
        points: np.ndarray,
        counts: tuple[int, int] = (12, 4),
        thinning: int = 8,
        tree: KDTree | None = None,
    ) -> None:
        """`points` (site, coordinate) are x, y and the time in years.

        `counts` are how many to take of the nearest sites, and from each sample, in each
        campaign. Three or more campaigns share twice the first count between them. Each sample is
        `thinning` times as sparse as the last. A `tree` of x and y is built, unless one is given.
        """
        xy = points[:, :2]
        self._samples = []
        self._campaigns = []
        self.tree = KDTree(xy, balanced_tree=False) if tree is None else tree
        campaign = campaigns(points[:, 2])
        campaign_rows = [np.flatnonzero(campaign == each) for each in np.unique(campaign)]
        for rows in campaign_rows:
            tree = KDTree(xy[rows], balanced_tree=False) if len(campaign_rows) > 1 else self.tree
            self._campaigns.append((rows, tree))
            self._samples.append((rows, tree, min(counts[0], 2 * counts[0] // len(campaign_rows))))
            uniforms = np.arange(len(rows)) * _GOLDEN_FRACTION % 1  # in place of random numbers
            for level in range(1, int(np.log(len(rows) / counts[1]) / np.log(thinning)) + 1):
                sample = rows[uniforms < 1 / thinning**level]
                self._samples.append((sample, KDTree(xy[sample]), counts[1]))

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        """The neighbours of the places at `xy`: (place, member)."""
        return distinct(*(rows[nearest(tree, xy, count)] for rows, tree, count in self._samples))

    def at_each_date(self, xy: np.ndarray) -> np.ndarray:
        """The nearest site of each campaign: (place, campaign)."""
        return np.hstack([rows[nearest(tree, xy, count=1)] for rows, tree in self._campaigns])


def campaigns(years: np.ndarray) -> np.ndarray:
    """Each site's campaign, numbered from zero, given its time in years.

    The times are cut into campaigns at their longest pauses, if those last three months or more.
    """
    times = np.unique(years)
    pauses = np.diff(times)
    longest = np.argsort(-pauses, kind="stable")[: _MOST_CAMPAIGNS - 1]
    campaign_ends = np.sort(times[longest[pauses[longest] >= 0.25]])
    return np.searchsorted(campaign_ends, years)


def distinct(*members: np.ndarray) -> np.ndarray:
    """Join lists of members row by row, with ABSENT in place of repeats."""
    joined = np.sort(np.hstack(members), axis=1)
    joined[:, 1:][joined[:, 1:] == joined[:, :-1]] = ABSENT
    return joined
