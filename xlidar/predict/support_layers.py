"""What `predict(support=True)` adds: how unlike the plots, and how far from data, each place is."""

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
    support: Support
    nearest: dict[str, tuple[KDTree, np.ndarray]]  # by distance: sites, and the metres in a unit
    units: str

    @classmethod
    def of(cls, fit: FitData) -> Self:
        sites, crs = fit.model.sites, fit.schema.crs
        among = {"lidar_distance": sites.has_profile, "plot_distance": sites.has_plot}
        places = {name: sites.xy[among[name]] for name in layer_names(fit.schema)[1:]}
        nearest = {name: (KDTree(xy), _metres(crs, xy)) for name, xy in places.items()}
        return cls(fit.support, nearest, fit.length_unit.name)

    def __call__(self, places: Places) -> np.ndarray:
        """Those of `layer_names`: (layer, place)."""
        found = np.zeros((1 + len(self.nearest), len(places)))
        found[0] = self.support(places)
        for layer, (name, (tree, metres)) in zip(found[1:], self.nearest.items(), strict=True):
            rows = ~(places.has_profile & (name == "lidar_distance"))  # its own profile is LiDAR
            distances, sites = tree.query(places.xy[rows])
            layer[rows] = distances * metres[sites]
        return found

    @property
    def attrs(self) -> dict[str, dict[str, str]]:
        return {
            name: {"long_name": LONG_NAMES[name], "units": "1" if name == "novelty" else self.units}
            for name in ("novelty", *self.nearest)
        }


def layer_names(schema: Schema) -> list[str]:
    """Without the distance to what the fit lacks: profiles, or plots that have coordinates."""
    is_known = {
        "novelty": True,
        "lidar_distance": bool(schema.signal),
        "plot_distance": schema.is_located,
    }
    return [name for name in LONG_NAMES if is_known[name]]


def _metres(crs: pyproj.CRS | None, xy: np.ndarray) -> np.ndarray:
    """The ground metres in a unit of x and y at each site."""
    outermost = xy[[*xy.argmin(axis=0), *xy.argmax(axis=0)]]
    distorted = (area_scale(crs, *outermost.T) != 1).any()
    return metres_per_unit(crs) * np.sqrt(area_scale(crs, *xy.T) if distorted else np.ones(len(xy)))
