"""A sample of the ground that a map covers: where it lies, and what is known there."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import NEW
from xlidar.cube.targets import Target
from xlidar.errors import InputError
from xlidar.evaluate.close_plots import ground_between, spots_of
from xlidar.models.sites import NO_GROUP, Places, Sites
from xlidar.workers import gathering

_PLACES = 20_000  # of a target, that are read
_CHUNKS = 32  # of a lazy target, that they may lie in
_PLACES_OF_THE_MASK = 200_000
_CHUNKS_OF_THE_MASK = 512
_SAME_PLACE = 0.01  # of the profiles' spacing
_SAME_TIME = 0.005  # years
_WIDEST_PROFILE = 30.0  # metres: the side of the ground that a profile of unknown area covers


@dataclass(frozen=True)
class TargetSample:
    xy: np.ndarray  # (place, 2)
    has_lidar: np.ndarray  # (place,)
    knows_groups: np.ndarray  # (grouping,): whether most places are in groups that were fitted
    has_bands: np.ndarray  # (2, band): whether most have each further band, with LiDAR and without

    @classmethod
    def of_target(cls, fit: FitData, ds: Any) -> Self:
        places = sample_places(fit.target(ds).without_imagery())
        if not len(places):
            raise InputError(
                "The target has no place to map: it is masked, or lacks a covariate, wherever it "
                "was sampled. Give the grid or the points that you will predict at."
            )
        sites = fit.model.sites
        has_lidar = places.has_profile | (fitted_profiles(sites, places) >= 0)
        is_fitted = np.zeros(places.groups.shape, bool)
        for at, codes in enumerate(places.groups.T):
            is_fitted[:, at] = np.isin(codes, sites.groups[:, at])
        is_seen = ~np.isnan(places.spectra)
        has_bands = [2 * is_seen[rows].sum(axis=0) > rows.sum() for rows in (has_lidar, ~has_lidar)]
        return cls(places.xy, has_lidar, is_fitted.mean(axis=0) > 0.5, np.array(has_bands))

    @classmethod
    def spanned_by(cls, fit: FitData) -> Self:
        """The sites' convex hull. It has LiDAR under the profiles, and it is in the fitted groups
        of any grouping that labels the profiles between the plots too, as stands do."""
        sites = fit.model.sites
        xy = ground_between(sites.xy, _PLACES)
        has_lidar = np.zeros(len(xy), bool)
        if sites.has_profile.any():
            tree = KDTree(spots_of(sites.xy[sites.has_profile])[0], balanced_tree=False)
            areas = sites.area[sites.has_profile & ~np.isnan(sites.area)]
            metres = np.sqrt(np.median(areas)) if len(areas) else _WIDEST_PROFILE
            side = min(spacing_in(tree), metres / fit.length_unit.per_coordinate)
            has_lidar = np.isfinite(tree.query(xy, p=np.inf, distance_upper_bound=side / 2)[0])
        between = sites.groups[~sites.has_plot]
        knows_groups = np.zeros(sites.groups.shape[1], bool)
        for at, codes in enumerate(between.T):
            with_plots = np.setdiff1d(sites.groups[sites.has_plot, at], NO_GROUP)
            knows_groups[at] = 2 * np.isin(codes, with_plots).sum() > len(codes)
        has_bands = np.repeat([[True], [False]], sites.spectra.shape[1], axis=1)
        return cls(xy, has_lidar, knows_groups, has_bands)

    @property
    def lidar_share(self) -> float:
        return float(self.has_lidar.mean())

    def like_the_map(self, sites: Sites, *, with_lidar: bool) -> Places:
        """Some fitted sites, with only what the map knows of its own places."""
        places = sites.only_places()
        is_hidden = ~self.knows_groups & (sites.groups != NO_GROUP)
        places = replace(
            places,
            spectra=np.where(self.has_bands[0 if with_lidar else 1], sites.spectra, np.nan),
            groups=sites.groups + NEW * is_hidden,
        )
        return places if with_lidar else places.without_signal()


def spacing_in(tree: KDTree) -> float:
    """The usual distance from one of some distinct places to the next; zero if there is none."""
    some = tree.data[:: -(-tree.n // 2_000)]
    return float(np.median(tree.query(some, [2])[0])) if tree.n > 1 else 0.0


def fitted_profiles(sites: Sites, places: Places) -> np.ndarray:
    """The row of any fitted profile at each place and its date, or else -1: (place,)."""
    rows = np.flatnonzero(sites.has_profile)
    if not len(rows) or not len(places):
        return np.full(len(places), -1)
    step = _SAME_PLACE * spacing_in(KDTree(spots_of(sites.xy[rows])[0], balanced_tree=False))
    scale = np.array([step or 1.0, step or 1.0, _SAME_TIME])
    fitted = KDTree(np.column_stack([sites.xy, sites.time])[rows] / scale, balanced_tree=False)
    found = fitted.query(np.column_stack([places.xy, places.time]) / scale, distance_upper_bound=1)
    return np.append(rows, -1)[found[1]]


def sample_places(target: Target) -> Places:
    """An even sample of the unmasked places. Of a lazy target, only a few chunks are computed."""
    rng = np.random.default_rng(0)
    shape = tuple(target.sizes.values())
    count = prod(shape)
    mask = target.variables.get("mask")
    wanted = _PLACES if mask is None else _PLACES_OF_THE_MASK
    cells = (
        np.sort(rng.choice(count, wanted, replace=False)) if count > wanted else np.arange(count)
    )
    index = np.array(np.unravel_index(cells, shape))
    if mask is not None:
        index = _in_few_chunks(index, [mask], _CHUNKS_OF_THE_MASK, rng)
        index = index[:, np.nan_to_num(_at(mask, index).values) != 0]
    variables = {name: each for name, each in target.variables.items() if name != "mask"}
    index = _in_few_chunks(index, list(variables.values()), _CHUNKS, rng)
    index = index[:, np.sort(rng.permutation(index.shape[1])[:_PLACES])]
    (block,) = dask.compute({name: _at(each, index).data for name, each in variables.items()})
    with gathering(quiet=True, local=True):  # The map itself gives these notes.
        return target.reader(block)[1]


def _at(variable: xr.Variable, index: np.ndarray) -> xr.Variable:
    """At the cells `index` (dimension, cell). The variable's dimensions may be of length one."""
    each = zip(variable.dims, variable.shape, index, strict=False)
    return variable.isel({dim: xr.Variable("cell", own % size) for dim, size, own in each})


def _in_few_chunks(
    index: np.ndarray, variables: list[xr.Variable], most: int, rng: np.random.Generator
) -> np.ndarray:
    """The cells that lie in `most` chunks, chosen at random from all over the target."""
    chunked = [each.chunks[: len(index)] for each in variables if each.chunks]
    if not chunked:
        return index
    finest = max(chunked, key=lambda chunks: prod(map(len, chunks)))
    along = [
        np.searchsorted(np.cumsum(own), at, "right") for own, at in zip(finest, index, strict=True)
    ]
    chunk = np.ravel_multi_index(along, tuple(map(len, finest)))
    found = np.unique(chunk)
    if len(found) <= most:
        return index
    chosen = [rng.choice(each) for each in np.array_split(found, most)]
    return index[:, np.isin(chunk, chosen)]
