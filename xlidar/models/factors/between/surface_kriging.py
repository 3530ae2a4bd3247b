"""Kriging a surface's residuals from all of its data at once.

A surface (`surface.py`) interpolates a value, such as predicted biomass, that is known where there
is LiDAR. It is a trend on covariates, plus kriged residuals. Those are the sum of two random
fields: a level, and a slope that is multiplied by the standardised trend. A point's *loads* are its
multipliers on the two.

The data may be a million LiDAR footprints. So a place is kriged from a few dozen *members*: the
nearest data one by one, and the rest as the means of blocks that grow with their distance
(`block_means.py`). Members are chosen for the nodes of a grid, and a place averages its results
from the nodes around it (`blending.py`). A *pair* is a place and one such node. `pairs.places` and
`pairs.nodes` have each pair's two indices, and `pairs.mean` does that averaging.

`KrigingPoints` are positions (x, y, the time, and a block's mean squared radius), with their loads
and nuggets. Their method `at` takes some rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.between.blending import Blend, blend
from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.kriging import KrigingPoints, Weights, error_correlation, krige

_MEMBERS = 30  # that a place is kriged from, and two more for each doubling of the data
_SMALL_BATCH = 256  # the most places in one of the first batches of a joint draw: see `data_near`


class KrigedResiduals(NamedTuple):
    """The result of kriging at some places."""

    values: np.ndarray  # (place, column)
    variance: np.ndarray  # (place,), the kriging variance
    pairs: Blend  # of a place and a grid node
    weights: Weights  # the kriging weights of each pair, if they were asked for


class SurfaceKriging:
    """A surface's data, gathered into blocks and ready to be kriged from."""

    def __init__(
        self,
        tables: np.ndarray,
        data: KrigingPoints,
        weights: np.ndarray,
        residuals: np.ndarray,
        footprints: KDTree,
    ) -> None:
        """`tables` are the two fields' tabulated covariances.

        The `data` have `residuals` (datum, column), and `weights` (datum,) in the means of their
        blocks. Each column is kriged alike. The grid is finest near the `footprints`.
        """
        self.tree = BlockTree(data.points, weights)
        self._tables = tables
        self._footprints = footprints
        # Every possible member, the data and then the blocks, as a point to krige from.
        self._members = self.tree.items(tables, data)
        self._member_residuals = self.tree.means(residuals).astype(np.float32)
        at_one_date = _MEMBERS + 2 * np.log2(len(residuals))
        # `campaigns` is the number of surveys, some months or more apart.
        self._member_count = round(at_one_date * np.sqrt(self.tree.campaigns))

    def __call__(self, targets: KrigingPoints, *, with_weights: bool) -> KrigedResiduals:
        """Krige each column of the residuals. Finding the weights too takes as long again."""
        pairs, members = self._neighbours(targets)
        targets = targets.at(pairs.places)
        known = self._members.at(members)
        if with_weights:
            on_members, variance = krige(self._tables, known, pairs.nodes, targets)
            weights = Weights(on_members, members, pairs.nodes)  # a node's pairs share its members
            # `used` are the rows of the members that the weights are on.
            kriged = weights.sum_of(lambda used: self._member_residuals[used].astype(float))
        else:
            values = self._member_residuals[members]
            # Given values, `krige` returns their weighted sums in place of the weights.
            kriged, variance = krige(self._tables, known, pairs.nodes, targets, values)
            weights = Weights(kriged[:, :0], members[:, :0], pairs.nodes)  # empty
        return KrigedResiduals(pairs.mean(kriged), pairs.mean(variance), pairs, weights)

    def error_correlation(self, first: KrigingPoints, second: KrigingPoints) -> np.ndarray:
        """The correlation of the kriging errors at the same places on two dates: (place,)."""
        pairs, members = self._neighbours(first)
        known = self._members.at(members)
        targets = first.at(pairs.places), second.at(pairs.places)
        return pairs.mean(error_correlation(self._tables, known, pairs.nodes, *targets))

    def data_near(
        self, points: np.ndarray, rows: np.ndarray, rings: np.ndarray, reach: np.ndarray
    ) -> KrigingPoints:
        """The members within the distance `reach` (row,) of each of `points[rows]`.

        A joint draw (`sequential.py`) simulates correlated kriging errors at all the `points`, in
        batches that grow. Its first few, small batches decide the errors of whole landscapes. They
        reach much of the data, so they get twice the members. `rings`, each place's neighbours
        among those drawn earlier, are not needed here.
        """
        count = self._member_count * (2 if len(rows) <= _SMALL_BATCH else 1)
        return self._members.at(self.tree.around(points[rows, :2], count, far=reach))

    def _neighbours(self, targets: KrigingPoints) -> tuple[Blend, np.ndarray]:
        """The grid's nodes around the targets, and each node's members: (node, member)."""
        pairs = blend(targets.points[:, :2], self._footprints)
        # `xy` is each node's position, and `spacing` that of its grid. The members are chosen to
        # suit all places within `near` of the node.
        return pairs, self.tree.around(pairs.xy, self._member_count, near=pairs.spacing / 4)
