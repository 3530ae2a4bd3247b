"""Where the fitted sites lie, in the form that kriging takes."""

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.groups import canopy_effects
from xlidar.models.neighbours import Lattice, extent_of, typical_spacing
from xlidar.models.sites import Places, Sites

_SAMPLE = 20_000  # sites that are enough for their spacing
_LEAST_SPACING = 2.0**16  # steps of the lattice, which is the spacing of all the sites
# A sum over a square lattice of spacing h overstates the variance of a field's integral, as if each
# node had a nugget of C(0) - C(0.229 h). That holds for any covariance C that falls linearly from
# zero, and the number is Epstein's zeta function of the lattice.
_ALIASED_DISTANCE = 0.229


class Geometry:
    """Of all the sites, and of the footprints among them: the `rows` that LiDAR has measured."""

    def __init__(self, sites: Sites, rows: np.ndarray, groupings: tuple[str, ...]) -> None:
        self.sites = sites
        self.rows = rows
        self.groupings = groupings  # the names of the columns of `Places.groups`
        self.effects = canopy_effects(sites.time, range(len(groupings)))
        self.extent = extent_of(sites.xy) or 1.0
        middle = max((len(sites) - _SAMPLE) // 2, 0)
        spacing = typical_spacing(sites.xy[middle : middle + _SAMPLE])
        self.lattice = Lattice.of(sites.xy, max(spacing, 1e-7 * self.extent))
        self.points = self.locate(sites)[rows]
        self.tree = KDTree(self.points[:, :2], balanced_tree=False)
        some_points = self.tree.data[:: -(-self.tree.n // _SAMPLE) or 1]
        gaps = self.tree.query(some_points, [2])[0] if self.tree.n else np.zeros(1)
        self.median_gap = float(np.median(gaps))  # to the next footprint, in steps of the lattice
        self.footprint_spacing = self.lattice.step * max(self.median_gap, _LEAST_SPACING)

    def locate(self, places: Places) -> np.ndarray:
        """As the points of `Items`: (place, 4)."""
        return self.locate_at(places.xy, places.time)

    def locate_blocks(self, places: Places) -> np.ndarray:
        """Likewise, with the blur that makes a sum over blocks vary as that over their pixels."""
        points = self.locate(places)
        points[:, 3] = (_ALIASED_DISTANCE * places.block_side / self.lattice.step) ** 2 / 2
        return points

    def locate_at(self, xy: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.column_stack([self.lattice.snap(xy), time, np.zeros(len(xy))])
