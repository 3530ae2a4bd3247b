"""The layers that `predict(support=True)` adds to a map, to show where the model extrapolates.

"Support" is the fitted data that a prediction rests on. For each place there are up to three
layers: its novelty, which is above 1 where its vertical LiDAR profile or covariates are unlike
anything fitted (`cube.support` computes it), and its distances to the nearest fitted LiDAR profile
and to the nearest field plot.

The fit's "sites" are its locations, each with a profile (`has_profile`), a plot (`has_plot`) or
both. Its `schema` describes the fitted data: `signal` names the profiles' variable, if there is
one, and `is_located` says whether the sites have coordinates.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.schema import Schema
from xlidar.cube.support import Support
from xlidar.geo.crs import area_scale, metres_per_unit
from xlidar.models.sites import Places

LONG_NAMES = {
    "novelty": "novelty: above 1, unlike anything fitted",
    "lidar_distance": "distance to the nearest LiDAR",
    "plot_distance": "distance to the nearest plot",
}


@dataclass(frozen=True)
class SupportLayers:
    """Computes those layers at any places. It can be pickled, and so sent to Dask's tasks."""

    support: Support  # gives the novelty
    # For each layer of distance: a tree of the fitted sites, and the ground metres in one
    # coordinate unit at each.
    nearest: dict[str, tuple[KDTree, np.ndarray]]
    units: str  # of the distances: "m", or with no CRS, the coordinates' own

    @classmethod
    def of(cls, fit: FitData) -> Self:
        sites, crs = fit.model.sites, fit.schema.crs
        among = {"lidar_distance": sites.has_profile, "plot_distance": sites.has_plot}
        places = {name: sites.xy[among[name]] for name in layer_names(fit.schema)[1:]}
        nearest = {name: (KDTree(xy), _metres(crs, xy)) for name, xy in places.items()}
        return cls(fit.support, nearest, fit.length_unit.name)

    def __call__(self, places: Places) -> np.ndarray:
        """The layers' values (layer, place), in the order of `layer_names`."""
        layers = np.zeros((1 + len(self.nearest), len(places)))
        layers[0] = self.support(places)
        for layer, (name, (tree, metres)) in zip(layers[1:], self.nearest.items(), strict=True):
            # A place with a profile of its own stays at a distance of zero from LiDAR.
            rows = ~(places.has_profile & (name == "lidar_distance"))
            distances, sites = tree.query(places.xy[rows])
            layer[rows] = distances * metres[sites]
        return layers

    @property
    def attrs(self) -> dict[str, dict[str, str]]:
        return {
            name: {"long_name": LONG_NAMES[name], "units": "1" if name == "novelty" else self.units}
            for name in ("novelty", *self.nearest)
        }


def layer_names(schema: Schema) -> list[str]:
    """The layers that a fit can give. Distances need LiDAR profiles, or located plots."""
    is_known = {
        "novelty": True,
        "lidar_distance": bool(schema.signal),
        "plot_distance": schema.is_located,
    }
    return [name for name in LONG_NAMES if is_known[name]]


def _metres(crs: pyproj.CRS | None, xy: np.ndarray) -> np.ndarray:
    """The ground metres in a unit of x and y at each site."""
    # `area_scale` is ground area over map area, and exactly 1 where that is near 1. The outermost
    # sites show whether it has to be worked out at all the others.
    outermost = xy[[*xy.argmin(axis=0), *xy.argmax(axis=0)]]
    distorted = (area_scale(crs, *outermost.T) != 1).any()
    return metres_per_unit(crs) * np.sqrt(area_scale(crs, *xy.T) if distorted else np.ones(len(xy)))
