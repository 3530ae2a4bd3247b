"""What the map would say at each plot, had that plot not been sampled.

The assisted estimator adds the plots' mean residual to the map's mean. That is unbiased, with the
right variance, only if a residual is the map's own error. So a plot is predicted from what the map
has at its place, and not from what the field campaign brought there: its response, the rest of its
cluster, any LiDAR that was flown or clipped for its sake, and a group that the map does not know.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import NEW
from xlidar.cube.targets import Target
from xlidar.models.contract import Model
from xlidar.models.neighbours import same_spots, typical_spacing
from xlidar.models.sites import NO_GROUP, Layout, Places, Sites, concatenate
from xlidar.predict.lidar_cover import SAME_PLACE, FittedProfiles, dated_points
from xlidar.threads import serial_blas

_SURROUNDINGS = 48  # places around a plot, whose LiDAR shows whether it lies in a survey
_ADJOINING = 8  # of those
# Profiles that all lie within this share of the plots' spacing from a plot were taken for them.
# A survey goes farther: between plots on a square grid, it reaches 0.71 of their spacing.
_ISLAND = 0.6
# Each fold takes a pass through all the plots. Thousands lose little with a quarter of them out.
_FOLDS, _FEWEST_FOLDS = 20, 4
_PLOTS_IN_PASSES = 20_000
_NO_INFORMATION = 1e3  # a plot's error that makes it count for nothing, over the largest response


class NearestPlaces(NamedTuple):
    """For some plots, the nearest of a tile's places."""

    plots: np.ndarray  # (plot,), numbers among the model's
    distances: np.ndarray  # (plot,)
    places: Places
    surroundings: np.ndarray  # (plot, signal), the share of the next places that have each signal


@dataclass(frozen=True)
class PlotFinder:
    """Looks up the plots in each tile of a target, while the map is added up."""

    plots: Sites
    sites: Sites
    layout: Layout
    profiles: FittedProfiles
    has_plot: np.ndarray  # (site,)

    @classmethod
    def of(cls, fit: FitData) -> Self:
        sites, layout = fit.model.sites, fit.schema.layout
        flown = sites[sites.has_profile]
        tolerance = SAME_PLACE * typical_spacing((flown if fit.schema.signal else sites).xy)
        profiles = FittedProfiles.of(sites, tolerance)
        return cls(sites[sites.has_plot], sites, layout, profiles, sites.has_plot)

    def look(self, places: Places) -> tuple[np.ndarray, tuple[NearestPlaces, ...]]:
        """Which signals the places have (place, signal); and the nearest to any plots among them.

        A place with no profile of its own still has the signals that were fitted right there.
        """
        fitted = self.profiles.sites_at(places)
        has_signals = _has_signals(places, self.layout)
        has_signals[fitted >= 0] |= _has_signals(self.sites[fitted[fitted >= 0]], self.layout)
        plots = self.plots
        if not self.layout.is_located or not len(near := _among(plots.xy, places.xy)):
            return has_signals, ()
        tree = KDTree(dated_points(places, self.profiles.tolerance))
        ranks = np.arange(1, min(_SURROUNDINGS + 1, len(places)) + 1)
        rows = tree.query(dated_points(plots[near], self.profiles.tolerance), ranks)[1]
        own, others = rows[:, 0], rows[:, 1:]

        # A plot's own fitted profile is the map's only as part of a survey that goes on beside it.
        is_surveyed = (fitted >= 0) & ~self.has_plot[fitted]
        takes_fitted = (fitted[own] >= 0) & is_surveyed[rows[:, : _ADJOINING + 1]].any(axis=1)
        nearest, taken = places[own], self.sites[fitted[own]]
        for mine, theirs in (nearest.signal, taken.signal), (nearest.spectra, taken.spectra):
            np.copyto(mine, theirs, where=takes_fitted[:, None] & np.isnan(mine))
        distances = np.hypot(*(nearest.xy - plots.xy[near]).T)
        weights = 1 / ranks[:-1] / np.sum(1 / ranks[:-1])
        surroundings = weights @ has_signals[others]
        return has_signals, (NearestPlaces(near, distances, nearest, surroundings),)


def _signals(places: Places, layout: Layout) -> list[np.ndarray]:
    """Views of the LiDAR's profiles, and of each further signal: (place, height or band)."""
    return [places.signal, *np.split(places.spectra, np.cumsum(layout.bands, dtype=int), 1)[:-1]]


def _has_signals(places: Places, layout: Layout) -> np.ndarray:
    return np.column_stack([~np.isnan(each).all(axis=1) for each in _signals(places, layout)])


def _among(plots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The plots within the places' bounds, or two pixels or so beyond them. Both are (n, 2)."""
    if not len(places):
        return np.empty(0, int)
    steps = np.hypot(*(places - places[0]).T)
    margin = 2 * steps[steps > 0].min(initial=np.inf)
    inside = (places.min(axis=0) - margin <= plots) & (plots <= places.max(axis=0) + margin)
    return np.flatnonzero(inside.all(axis=1))


def as_mapped(
    finder: PlotFinder,
    found: Sequence[NearestPlaces],
    target: Target,
    shares: np.ndarray,
    clusters: np.ndarray,
) -> Places:
    """The model's plots, with the signals, the covariates and the groups that the map has at each.

    `shares` (plot, signal) is the share of the map that has each signal, in the plot's area and
    stratum. It is NaN for a plot that is in no area, which is left as it is.
    """
    plots = finder.plots
    mapped = plots[np.arange(len(plots))]  # a copy
    for at, name in enumerate(target.reader.schema.groupings):
        if target.labels(name) is None:
            mapped.groups[~np.isnan(shares[:, 0]), at] = NO_GROUP
    if not found:
        return mapped
    numbers = np.concatenate([each.plots for each in found])
    distances = np.concatenate([each.distances for each in found])
    order = np.lexsort((distances, numbers))
    best = order[np.unique(numbers[order], return_index=True)[1]]
    best = best[~np.isnan(shares[numbers[best], 0])]
    numbers, places = numbers[best], concatenate(*(each.places for each in found))[best]

    # A pixel holds its plot. A point some way off tells only which signals the map has there.
    is_own = target.is_grid | (distances[best] <= finder.profiles.tolerance)
    covariates = slice(1, plots.design.shape[1] - plots.is_dated)
    mapped.design[numbers[is_own], covariates] = places.design[is_own, covariates]
    mapped.is_filled[numbers[is_own]] = places.is_filled[is_own]
    mapped.groups[numbers[is_own]] = np.where(places.groups < NEW, places.groups, NO_GROUP)[is_own]
    for own, theirs in (mapped.signal, places.signal), (mapped.spectra, places.spectra):
        lacking = np.where(np.isnan(theirs), np.nan, own[numbers])
        own[numbers] = np.where(is_own[:, None], theirs, lacking)

    surroundings = np.concatenate([each.surroundings for each in found])[best]
    has_signals = _has_signals(places, finder.layout)
    for at, signal in enumerate(_signals(mapped, finder.layout)):
        excess = _flown_for_the_plot(
            has_signals[:, at], surroundings[:, at], shares[numbers, at], clusters[numbers]
        )
        signal[numbers[excess]] = np.nan
    return mapped


def _flown_for_the_plot(
    has_signal: np.ndarray, surroundings: np.ndarray, chances: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """Which plots have a signal on the map only because they are plots.

    By chance, as many plots have it as the map's share of it leads one to expect. If far more do,
    it was flown or clipped around them, and the surplus are those with the least around them.
    """
    expected = chances.sum()
    sd = np.linalg.norm(np.bincount(clusters, np.sqrt(chances * (1 - chances))))
    plausible = 3 * sd + 0.5
    flown = np.flatnonzero(has_signal)
    if len(flown) <= expected + plausible:
        return flown[:0]
    in_survey = int(np.sum(surroundings[flown] > 0.5))
    if abs(in_survey - expected) > plausible:  # as where each plot has a wide clip of its own
        in_survey = round(expected)
    return flown[np.argsort(-surroundings[flown], kind="stable")][in_survey:]


def left_out_means(
    fit: FitData, mapped: Places, clusters: np.ndarray, counted: np.ndarray, draws: int
) -> np.ndarray:
    """Each plot's predicted mean (plot, column), from `mapped` and without its cluster's plots.

    `counted` says which plots lie in an area. The mean is NaN for a response that the plot lacks.
    """
    found = []
    for part in fit.parts:
        measured = part.model.sites.has_plot[fit.model.sites.has_plot]
        own = _left_out_means(part, mapped[measured], clusters[measured], counted[measured], draws)
        found.append(np.full((len(clusters), own.shape[1]), np.nan))
        found[-1][measured] = own
    return np.hstack(found)


def _left_out_means(
    fit: FitData, mapped: Places, clusters: np.ndarray, counted: np.ndarray, draws: int
) -> np.ndarray:
    """For one response. The model can leave out each plot by itself, all in one pass.

    That is enough unless plots are clustered, or the map has other signals or groups than theirs.
    Then it goes by folds of clusters. A fold's plots get the map's, and a measurement error so
    large that their responses have no weight.
    """
    model, sites = fit.model, fit.model.sites
    settings, stored = model.stored()
    arrays = {name: values for name, (_, values) in stored.items()}
    owners = _owners(sites, clusters)
    numbers = pd.factorize(clusters)[0]
    folds = int(np.clip(_PLOTS_IN_PASSES // len(clusters), _FEWEST_FOLDS, _FOLDS))
    if folds < _FOLDS:  # So many plots also leave little doubt of the variances.
        draws = min(draws, folds)

    def means(model: Model) -> np.ndarray:
        with serial_blas():
            moments = model.leave_one_out(fit.draws, draws)
        return moments.moments(model.link)[0].mean(axis=2).T

    everything = _with_maps_signals(fit, mapped, owners, counted)
    if numbers.max() + 1 == len(numbers) and _has_same_signals(sites, everything):
        return means(model)
    found = np.full((len(clusters), fit.schema.columns), np.nan)
    huge_error = _NO_INFORMATION * np.nanmax(np.abs(sites.response))
    for fold in np.unique(numbers[counted] % folds):
        own = numbers % folds == fold
        held = _with_maps_signals(fit, mapped, owners, own & counted)
        held.response_sd[np.flatnonzero(sites.has_plot)[own]] = huge_error
        if not held.has_profile.any():  # A model needs some, and so few tell it next to nothing.
            held.signal[:] = sites.signal
        found[own] = means(model.restore(held, settings, arrays, model.learned))[own]
    return found


def _owners(sites: Sites, clusters: np.ndarray) -> np.ndarray:
    """For each site that was sensed only because of a plot, the number of that plot's place.

    The others have -1. Such sites are those at the plot itself, at any date, and islands: patches
    of adjoining profiles that touch a plot and stay close to one, as no strip or track does.
    """
    xy = sites.xy[sites.has_plot]
    far = _ISLAND * typical_spacing(pd.DataFrame(xy).groupby(clusters).mean().to_numpy())
    distances, plots = KDTree(xy).query(sites.xy)
    others = sites.has_profile & ~sites.has_plot
    step = 1.5 * typical_spacing(sites.xy[others])  # to a neighbour, even diagonally
    owned = distances <= SAME_PLACE * typical_spacing(sites.xy[sites.has_profile])

    rows = np.flatnonzero(others & (distances < far + step))
    pairs = KDTree(sites.xy[rows]).query_pairs(step, output_type="ndarray").T
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(rows), len(rows)))
    patches = pd.Series(distances[rows]).groupby(connected_components(links, directed=False)[1])
    owned[rows] |= (patches.transform("min") <= step) & (patches.transform("max") < far)
    return np.where(owned, same_spots(xy)[plots], -1)


def _with_maps_signals(
    fit: FitData, mapped: Places, owners: np.ndarray, chosen: np.ndarray
) -> Sites:
    """A copy of the model's sites, in which the `chosen` plots have only what the map has."""
    sites = Sites(**{name: values.copy() for name, values in fit.model.sites.arrays().items()})
    rows, mapped = np.flatnonzero(sites.has_plot)[chosen], mapped[chosen]
    sites.design[rows] = mapped.design
    sites.is_filled[rows] = mapped.is_filled
    sites.groups[rows] = mapped.groups
    pairs = zip(
        _signals(sites, fit.schema.layout), _signals(mapped, fit.schema.layout), strict=True
    )
    for fitted, on_map in pairs:
        fitted[rows] = on_map
        lacking = rows[np.isnan(on_map).all(axis=1)]
        fitted[np.isin(owners, owners[lacking])] = np.nan
    return sites


def _has_same_signals(one: Sites, other: Sites) -> bool:
    """Whether their groups, signals and covariates are the same, but for rounding."""
    pairs = (one.signal, other.signal), (one.spectra, other.spectra), (one.design, other.design)
    are_close = all(np.allclose(*pair, rtol=1e-6, equal_nan=True) for pair in pairs)
    return are_close and np.array_equal(one.groups, other.groups)
