"""A sample of the places that a map covers: where they lie, and what is known at them.

`Fit.validate` tests the model under the map's own conditions, so it must know how far the map's
places are from the data, and how many have LiDAR. The target is the grid or the points to be
predicted at. Sites are the fitted places, with a plot or a LiDAR profile. A grouping, such as
stands, gives each of its groups a fitted offset. Further bands are those of signals beside the
LiDAR, such as a hyperspectral image.
"""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import FIRST_UNSEEN_CODE
from xlidar.cube.targets import Target
from xlidar.errors import InputError
from xlidar.evaluate.close_plots import points_in_hull, spots_of
from xlidar.models.sites import NO_GROUP, Places, Sites
from xlidar.workers import gathering

_PLACES = 20_000  # of a target, that are read
_CHUNKS = 32  # of a lazy target, that they may lie in
# A mask is cheap to read and may hide most places, so more of it is sampled.
_MASK_PLACES = 200_000
_MASK_CHUNKS = 512
_SAME_PLACE = 0.01  # of the profiles' spacing: a place this near to a profile is at it
_SAME_TIME = 0.005  # years
_WIDEST_PROFILE = 30.0  # metres: the side of the ground that a profile of unknown area covers


@dataclass(frozen=True)
class TargetSample:
    """Some of a map's places, and what is known at most of them."""

    xy: np.ndarray  # (place, 2)
    has_lidar: np.ndarray  # (place,)
    knows_groups: np.ndarray  # (grouping,): whether most places are in groups that were fitted
    has_bands: np.ndarray  # (2, band): whether most have each further band, with LiDAR and without

    @classmethod
    def of_target(cls, fit: FitData, ds: Any) -> Self:
        """Sample the unmasked places of the target `ds`."""
        places = sample_places(fit.target(ds).without_imagery())
        if not len(places):
            raise InputError(
                "The target has no place to map: it is masked, or lacks a covariate, wherever it "
                "was sampled. Give the grid or the points that you will predict at."
            )
        sites = fit.model.sites
        has_lidar = places.has_profile | (fitted_profiles(sites, places) >= 0)
        is_fitted = np.zeros(places.groups.shape, bool)
        for grouping, codes in enumerate(places.groups.T):
            is_fitted[:, grouping] = np.isin(codes, sites.groups[:, grouping])
        has_band = ~np.isnan(places.spectra)
        has_bands = [
            2 * has_band[rows].sum(axis=0) > rows.sum() for rows in (has_lidar, ~has_lidar)
        ]
        return cls(places.xy, has_lidar, is_fitted.mean(axis=0) > 0.5, np.array(has_bands))

    @classmethod
    def spanned_by(cls, fit: FitData) -> Self:
        """Stand in for a target that was not given, by random points in the sites' convex hull.

        A point has LiDAR if it lies under a fitted profile. A grouping counts as known if most
        sites with no plot are in groups that have plots, as is usual with stands.
        """
        sites = fit.model.sites
        xy = points_in_hull(sites.xy, _PLACES)
        has_lidar = np.zeros(len(xy), bool)
        if sites.has_profile.any():
            tree = KDTree(spots_of(sites.xy[sites.has_profile])[0], balanced_tree=False)
            areas = sites.area[sites.has_profile & ~np.isnan(sites.area)]
            metres = np.sqrt(np.median(areas)) if len(areas) else _WIDEST_PROFILE
            side = min(_median_spacing(tree), metres / fit.length_unit.per_coordinate)
            has_lidar = np.isfinite(tree.query(xy, p=np.inf, distance_upper_bound=side / 2)[0])
        groups_without_plot = sites.groups[~sites.has_plot]
        knows_groups = np.zeros(sites.groups.shape[1], bool)
        for grouping, codes in enumerate(groups_without_plot.T):
            with_plots = np.setdiff1d(sites.groups[sites.has_plot, grouping], NO_GROUP)
            knows_groups[grouping] = 2 * np.isin(codes, with_plots).sum() > len(codes)
        has_bands = np.repeat([[True], [False]], sites.spectra.shape[1], axis=1)
        return cls(xy, has_lidar, knows_groups, has_bands)

    @property
    def lidar_share(self) -> float:
        return float(self.has_lidar.mean())

    def like_the_map(self, sites: Sites, *, with_lidar: bool) -> Places:
        """Return fitted sites as places to predict at, with only what the map's places have.

        Bands that the map lacks are removed. Groups that it does not know become new, unfitted
        ones.
        """
        places = sites.only_places()
        is_hidden = ~self.knows_groups & (sites.groups != NO_GROUP)
        places = replace(
            places,
            spectra=np.where(self.has_bands[0 if with_lidar else 1], sites.spectra, np.nan),
            groups=sites.groups + FIRST_UNSEEN_CODE * is_hidden,
        )
        return places if with_lidar else places.without_signal()


def _median_spacing(tree: KDTree) -> float:
    """Return the median distance between nearest neighbours in the tree; zero for one point."""
    sample = tree.data[:: ceil(tree.n / 2_000)]
    return float(np.median(tree.query(sample, [2])[0])) if tree.n > 1 else 0.0


def fitted_profiles(sites: Sites, places: Places) -> np.ndarray:
    """Return the row of the site with a profile at each place and date, or else -1: (place,)."""
    rows = np.flatnonzero(sites.has_profile)
    if not len(rows) or not len(places):
        return np.full(len(places), -1)
    step = _SAME_PLACE * _median_spacing(KDTree(spots_of(sites.xy[rows])[0], balanced_tree=False))
    scale = np.array([step or 1.0, step or 1.0, _SAME_TIME])
    fitted = KDTree(np.column_stack([sites.xy, sites.time])[rows] / scale, balanced_tree=False)
    scaled = np.column_stack([places.xy, places.time]) / scale
    _, nearest = fitted.query(scaled, distance_upper_bound=1)
    return np.append(rows, -1)[nearest]  # With no match, the tree gives one past its last index.


def sample_places(target: Target) -> Places:
    """Return a random sample of the unmasked places.

    Of a lazy target, only a few chunks are read.
    """
    rng = np.random.default_rng(0)
    shape = tuple(target.sizes.values())
    count = prod(shape)
    mask = target.variables.get("mask")
    wanted = _PLACES if mask is None else _MASK_PLACES
    cells = (
        np.sort(rng.choice(count, wanted, replace=False)) if count > wanted else np.arange(count)
    )
    index = np.array(np.unravel_index(cells, shape))
    if mask is not None:
        index = _in_few_chunks(index, [mask], _MASK_CHUNKS, rng)
        index = index[:, np.nan_to_num(_at_cells(mask, index).values) != 0]
    variables = {name: variable for name, variable in target.variables.items() if name != "mask"}
    index = _in_few_chunks(index, list(variables.values()), _CHUNKS, rng)
    index = index[:, np.sort(rng.permutation(index.shape[1])[:_PLACES])]
    (block,) = dask.compute(
        {name: _at_cells(variable, index).data for name, variable in variables.items()}
    )
    with gathering(quiet=True, local=True):  # The map itself gives these warnings.
        return target.reader(block)[1]


def _at_cells(variable: xr.Variable, index: np.ndarray) -> xr.Variable:
    """Select the cells `index` (dimension, cell). A dimension of length one is broadcast."""
    axes = zip(variable.dims, variable.shape, index, strict=False)
    return variable.isel(
        {dim: xr.Variable("cell", positions % size) for dim, size, positions in axes}
    )


def _in_few_chunks(
    index: np.ndarray, variables: list[xr.Variable], most: int, rng: np.random.Generator
) -> np.ndarray:
    """Keep the cells that lie in `most` Dask chunks, chosen at random from all over the target."""
    chunked = [each.chunks[: len(index)] for each in variables if each.chunks]
    if not chunked:
        return index
    finest = max(chunked, key=lambda chunks: prod(map(len, chunks)))
    chunk_indices = [
        np.searchsorted(np.cumsum(sizes), positions, "right")
        for sizes, positions in zip(finest, index, strict=True)
    ]
    chunk = np.ravel_multi_index(chunk_indices, tuple(map(len, finest)))
    occupied = np.unique(chunk)
    if len(occupied) <= most:
        return index
    chosen = [rng.choice(each) for each in np.array_split(occupied, most)]
    return index[:, np.isin(chunk, chosen)]
