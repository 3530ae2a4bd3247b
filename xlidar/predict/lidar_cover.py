"""Which pixels or points have LiDAR, for the `lidar_share` that is reported with each area's total.

`lidar_cover` gives a function of the places that are predicted. What counts as LiDAR depends on
what the fit used: vertical profiles (its "signal"), else LiDAR metrics among its covariates, else a
satellite's footprints as its plots. The fit's "sites" are the locations of its plots and profiles.
`Revisits` are places at two dates, for change. The fit's `schema` names what was fitted.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.imagery.fitted import is_imagery
from xlidar.cube.schema import Covariate
from xlidar.cube.variables import FOOTPRINT_LABELS
from xlidar.geo.crs import metres_per_unit
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import Places, Revisits, Sites
from xlidar.predict.plots_in_areas import SAME_VISIT

# From places to (place,): 1 where there is LiDAR, 0 where there is none, and NaN if it is unknown.
LidarCover = Callable[[Places], np.ndarray]

SAME_PLACE = 0.01  # points within this share of the profiles' spacing are at the same place
_FOOTPRINT_RADIUS = 12.5  # metres: GEDI's
# ALS is airborne laser scanning, and CHM a canopy height model. zmax, zq95 and so on are lidR's.
_NAMED_AS_LIDAR = re.compile(
    r"lidar|metrics|(?<![a-z])(als|chm|z(max|mean|sd|q\d+)|pzabove\w+)(?![a-z])", re.IGNORECASE
)


def lidar_cover(fit: FitData) -> LidarCover:
    """The `LidarCover` that suits a fit.

    If no LiDAR is evident, the cover is unknown where some covariate could be a metric, and else
    zero.
    """
    schema, sites = fit.schema, fit.model.sites
    if schema.signal:
        # The typical spacing is the median distance to the nearest neighbour.
        return FittedProfiles.of(sites, SAME_PLACE * typical_spacing(sites.xy[sites.has_profile]))
    quantities = [each for each in schema.covariates if _may_be_lidar(each, schema.time)]
    if metrics := [each.name for each in quantities if _is_named_as_lidar(each)]:
        # `terms` names the columns of the design matrix.
        return _Metrics([schema.terms.index(name) for name in metrics])
    # A fit is not located if its data came without coordinates.
    if schema.is_located and are_footprints(fit):
        return _Footprints(KDTree(sites.xy), _FOOTPRINT_RADIUS / metres_per_unit(schema.crs))
    return _Everywhere(np.nan if quantities else 0.0)


def are_footprints(fit: FitData) -> bool:
    """Whether the fit's "plots" are a satellite's footprints.

    A footprint's labels show that only in a fit with no profiles. Otherwise they may just say where
    the profiles came from.
    """
    # Labels such as a shot number, in the plots' table. `model_errors` are there if the plots'
    # values are another model's estimates, as GEDI's biomass is.
    is_labelled = any(name in fit.plots for name in FOOTPRINT_LABELS)
    return bool(fit.model_errors) or (is_labelled and not fit.schema.signal)


def _may_be_lidar(covariate: Covariate, time: str | None) -> bool:
    """Whether a covariate could be a LiDAR metric: not a class, the time or an image's band.

    `time` names the variable of dates. Only a covariate of classes has `levels`. A band that
    `with_imagery` attached still counts if it is named as LiDAR.
    """
    is_quantity = covariate.levels is None and covariate.name != time
    return is_quantity and (not is_imagery(covariate) or _is_named_as_lidar(covariate))


def _is_named_as_lidar(covariate: Covariate) -> bool:
    # A band is one slice of a variable with further dimensions, whose name counts too.
    variable = covariate.band.variable if covariate.band else ""
    return bool(_NAMED_AS_LIDAR.search(f"{variable} {covariate.name}"))


@dataclass(frozen=True)
class FittedProfiles:
    """A place has LiDAR if it has a profile of its own, or if one was fitted there at its date."""

    tolerance: float  # the distance within which a place is at a fitted profile
    tree: KDTree
    # (profile + 1,): each profile's index among the sites. The last entry is -1, for a search that
    # finds none.
    sites: np.ndarray

    @classmethod
    def of(cls, sites: Sites, tolerance: float) -> Self:
        tree = KDTree(dated_points(sites, tolerance)[sites.has_profile])
        return cls(tolerance, tree, np.append(np.flatnonzero(sites.has_profile), -1))

    def sites_at(self, places: Places) -> np.ndarray:
        """For each place, the index of a site with a profile there, or -1 if there is none.

        It is also -1 for a place that has a profile of its own.
        """
        lacking = np.flatnonzero(~places.has_profile)
        points = dated_points(places, self.tolerance)[lacking]
        rows = self.tree.query(points, distance_upper_bound=self.tolerance)[1]
        sites = np.full(len(places), -1)
        sites[lacking] = self.sites[rows]
        return sites

    def __call__(self, places: Places) -> np.ndarray:
        if isinstance(places, Revisits):  # A change is seen only with LiDAR of both dates.
            return self(places.before) * self(places.after)
        return 1.0 * (places.has_profile | (self.sites_at(places) >= 0))


def dated_points(places: Places, tolerance: float) -> np.ndarray:
    """Points (place, 3) for a search in space and time: x, y and the scaled date.

    Dates within `SAME_VISIT` years belong to one visit, so that gap counts as a distance of
    `tolerance`.
    """
    return np.column_stack([places.xy, places.time * tolerance / SAME_VISIT])


@dataclass(frozen=True)
class _Metrics:
    """A place has LiDAR if any of its metrics was measured, and not filled in."""

    columns: list[int]  # the metrics' columns in the design matrix

    def __call__(self, places: Places) -> np.ndarray:
        if isinstance(places, Revisits):
            return self(places.before) * self(places.after)
        return np.where(places.is_filled[:, self.columns].all(axis=1), 0.0, 1.0)


@dataclass(frozen=True)
class _Footprints:
    """A place has LiDAR if its centre lies in a fitted footprint, of any date."""

    centres: KDTree
    radius: float

    def __call__(self, places: Places) -> np.ndarray:
        distances = self.centres.query(places.xy, distance_upper_bound=self.radius)[0]
        return 1.0 * np.isfinite(distances)


@dataclass(frozen=True)
class _Everywhere:
    """The same cover at every place."""

    value: float

    def __call__(self, places: Places) -> np.ndarray:
        return np.full(len(places), self.value)
