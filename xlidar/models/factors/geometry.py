"""Where a model's sites lie, in the form that kriging takes.

`Places` are any locations, with coordinates `xy` and a `time`. `Sites` are the places that the
model is fitted to: those with LiDAR, a field plot or both.

Kriging works on "points": x and y as whole steps of a very fine lattice, so that rounding cannot
change which neighbours are nearest; the time in years; and a "blur". The blur is zero unless
the point stands for an area. Kriging adds both points' blurs to the squared distance between them.
`Geometry` converts places to points, and holds a search tree of the LiDAR's footprints and their
typical spacing.
"""

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.groups import canopy_effects
from xlidar.models.neighbours import Lattice, extent_of, typical_spacing
from xlidar.models.sites import Places, Sites

_SAMPLE = 20_000  # sites that are enough to estimate their spacing
_LEAST_SPACING = 2.0**16  # of footprints, in lattice steps: the typical spacing of all the sites
# A sum over a square grid of spacing h overstates the variance of a random field's integral, as if
# each node had a nugget of C(0) - C(0.229 h). That holds for any covariance C that falls linearly
# near distance zero. The number comes from Epstein's zeta function of the grid.
_ALIASED_DISTANCE = 0.229


class Geometry:
    """The positions of the sites. `rows` are the indices of the footprints among them: the sites
    that LiDAR measured."""

    def __init__(self, sites: Sites, rows: np.ndarray, groupings: tuple[str, ...]) -> None:
        self.sites = sites
        self.rows = rows
        self.groupings = groupings  # the name of each way of grouping sites, such as by stand
        # The definitions and priors of the groups' random effects on what the LiDAR measures.
        self.effects = canopy_effects(years=sites.time, groupings=range(len(groupings)))
        self.extent = extent_of(sites.xy) or 1.0  # the diagonal of their bounding box
        middle = max((len(sites) - _SAMPLE) // 2, 0)
        # The median distance to the nearest other site, among the sites in the middle rows.
        spacing = typical_spacing(sites.xy[middle : middle + _SAMPLE])
        # The lattice's `step` is 1 / 2^16 of this spacing. `snap` turns coordinates into steps.
        self.lattice = Lattice.of(sites.xy, spacing=max(spacing, 1e-7 * self.extent))
        self.points = self.locate(sites)[rows]
        self.tree = KDTree(self.points[:, :2], balanced_tree=False)
        sample = self.tree.data[:: -(-self.tree.n // _SAMPLE) or 1]
        # The second nearest, since the nearest is the footprint itself.
        gaps = self.tree.query(sample, k=[2])[0] if self.tree.n else np.zeros(1)
        self.median_gap = float(np.median(gaps))  # to the next footprint, in steps of the lattice
        # In the units of the sites' coordinates.
        self.footprint_spacing = self.lattice.step * max(self.median_gap, _LEAST_SPACING)

    def locate(self, places: Places) -> np.ndarray:
        """The places as points (place, 4): x, y, the time, and a blur of zero."""
        return self.locate_at(places.xy, places.time)

    def locate_blocks(self, places: Places) -> np.ndarray:
        """As `locate`, for places that each stand for a square block of pixels, `block_side` wide.
        Their blur makes a sum over the blocks vary as much as the sum over their pixels."""
        points = self.locate(places)
        # Halved, since the blurs of both points of a pair are added.
        points[:, 3] = (_ALIASED_DISTANCE * places.block_side / self.lattice.step) ** 2 / 2
        return points

    def locate_at(self, xy: np.ndarray, time: np.ndarray) -> np.ndarray:
        """As `locate`, from coordinates (place, 2) and times (place,)."""
        return np.column_stack([self.lattice.snap(xy), time, np.zeros(len(xy))])
