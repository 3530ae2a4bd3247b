"""Where the fitted sites lie, in the form that kriging takes.

Kriging works on "points": x and y as whole steps of a very fine lattice, so that rounding cannot
change which neighbours are nearest; the time in years; and a "blur". The blur of a point that
stands for an area is added to its squared distance from any other point. `Geometry` converts places
to points, and holds a search tree of the LiDAR's footprints and their typical spacing.
"""

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.groups import canopy_effects
from xlidar.models.neighbours import Lattice, extent_of, typical_spacing
from xlidar.models.sites import Places, Sites

_SAMPLE = 20_000  # sites that are enough to estimate their spacing
_LEAST_SPACING = 2.0**16  # in steps of the lattice; it equals the typical spacing of all the sites
# A sum over a square lattice of spacing h overstates the variance of a field's integral, as if each
# node had a nugget of C(0) - C(0.229 h). That holds for any covariance C that falls linearly from
# zero, and the number is Epstein's zeta function of the lattice.
_ALIASED_DISTANCE = 0.229


class Geometry:
    """The positions of all the sites, and of the footprints: the `rows` of those that LiDAR
    measured."""

    def __init__(self, sites: Sites, rows: np.ndarray, groupings: tuple[str, ...]) -> None:
        self.sites = sites
        self.rows = rows
        self.groupings = groupings  # the names of the columns of `Places.groups`
        # The random effects that groups, such as stands, have on what the LiDAR measures.
        self.effects = canopy_effects(sites.time, range(len(groupings)))
        self.extent = extent_of(sites.xy) or 1.0  # the diagonal of their bounding box
        middle = max((len(sites) - _SAMPLE) // 2, 0)
        spacing = typical_spacing(sites.xy[middle : middle + _SAMPLE])
        # Its step is 1 / 2^16 of this spacing.
        self.lattice = Lattice.of(sites.xy, max(spacing, 1e-7 * self.extent))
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
        points[:, 3] = (_ALIASED_DISTANCE * places.block_side / self.lattice.step) ** 2 / 2
        return points

    def locate_at(self, xy: np.ndarray, time: np.ndarray) -> np.ndarray:
        """As `locate`, from coordinates (place, 2) and times (place,)."""
        return np.column_stack([self.lattice.snap(xy), time, np.zeros(len(xy))])
