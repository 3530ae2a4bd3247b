"""What the map would say at each plot, had that plot not been sampled.

The assisted estimator adds the plots' mean residual to the map's mean. That is unbiased, with the
right variance, only if a residual is the map's own error. So a plot is predicted from what the map
has at its place, and not from what the field campaign brought there: its response, the rest of its
cluster, and any LiDAR that was flown or clipped for its sake.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import Places, Sites, concatenate
from xlidar.threads import serial_blas

_SURROUNDINGS = 48  # places around a plot, whose LiDAR shows whether it lies in a survey
_SAME_PLACE = 0.01  # of the profiles' spacing
_SAME_VISIT = 0.25  # years
_FOLDS = 10
_PASSES = 60  # over the plots, to leave out whole clusters; very large ones take more


class NearestPlaces(NamedTuple):
    """For some plots, the nearest of a tile's places."""

    plots: np.ndarray  # (plot,), numbers among the model's
    distances: np.ndarray  # (plot,)
    places: Places
    surroundings: np.ndarray  # (plot,), the share of the next places that have LiDAR


@dataclass(frozen=True)
class PlotFinder:
    """Looks up the plots in each tile of a target, while the map is added up."""

    sites: Sites
    is_timed: bool
    tolerance: float  # within which a place is at a fitted profile
    profiles: KDTree

    @classmethod
    def of(cls, fit: FitData) -> Self:
        sites, is_timed = fit.model.sites, fit.schema.time is not None
        flown = sites[sites.has_profile]
        tolerance = _SAME_PLACE * typical_spacing(flown.xy)
        return cls(sites, is_timed, tolerance, KDTree(_points(flown, is_timed, tolerance)))

    def with_fitted_profiles(self, places: Places) -> Places:
        """A place with no profile of its own still has one that was fitted at that very place."""
        lacking = np.flatnonzero(~places.has_profile)
        points = _points(places[lacking], self.is_timed, self.tolerance)
        distances, rows = self.profiles.query(points, distance_upper_bound=self.tolerance)
        found, signal = np.isfinite(distances), places.signal.copy()
        fitted = np.flatnonzero(self.sites.has_profile)[rows[found]]
        signal[lacking[found]] = self.sites.signal[fitted]
        return replace(places, signal=signal)

    def nearest(self, places: Places) -> list[NearestPlaces]:
        """For the plots that lie among the places, or just beside them."""
        if not len(places):
            return []
        plots = self.sites[self.sites.has_plot]
        steps = np.hypot(*(places.xy - places.xy[0]).T)
        margin = 2 * steps[steps > 0].min(initial=np.inf)  # at least two pixels
        lowest, highest = places.xy.min(axis=0) - margin, places.xy.max(axis=0) + margin
        near = np.flatnonzero(((lowest <= plots.xy) & (plots.xy <= highest)).all(axis=1))
        if not len(near):
            return []
        tree = KDTree(_points(places, self.is_timed, self.tolerance))
        ranks = np.arange(1, min(_SURROUNDINGS + 1, len(places)) + 1)
        rows = tree.query(_points(plots[near], self.is_timed, self.tolerance), ranks)[1]
        nearest = places[rows[:, 0]]
        distances = np.hypot(*(nearest.xy - plots.xy[near]).T)
        weights = 1 / ranks[1:] / np.sum(1 / ranks[1:])
        return [NearestPlaces(near, distances, nearest, places.has_profile[rows[:, 1:]] @ weights)]


def _points(places: Places, is_timed: bool, tolerance: float) -> np.ndarray:
    """x, y and any date, on a scale on which the next visit is as far as the next place."""
    if not is_timed:
        return places.xy
    return np.column_stack([places.xy, places.design[:, -1] * tolerance / _SAME_VISIT])


def as_mapped(
    finder: PlotFinder, found: Sequence[NearestPlaces], on_grid: bool, lidar_shares: np.ndarray
) -> Places:
    """The model's plots, with the signals and the covariates that the map has at each.

    `lidar_shares` (plot,) is the share of the map with LiDAR in each plot's area and stratum. It
    is NaN for a plot that is in no area, which is left as it is.
    """
    plots = finder.sites[finder.sites.has_plot]
    mapped = Places(
        plots.xy, plots.design.copy(), plots.signal.copy(), spectra=plots.spectra.copy()
    )
    if not found:
        return mapped
    numbers = np.concatenate([each.plots for each in found])
    distances = np.concatenate([each.distances for each in found])
    order = np.lexsort((distances, numbers))
    best = order[np.unique(numbers[order], return_index=True)[1]]
    best = best[~np.isnan(lidar_shares[numbers[best]])]
    numbers, places = numbers[best], concatenate(*(each.places for each in found))[best]

    # A pixel holds its plot. A point some way off tells only which signals the map has there.
    is_own = on_grid | (distances[best] <= finder.tolerance)
    covariates = slice(1, plots.design.shape[1] - finder.is_timed)
    mapped.design[numbers[is_own], covariates] = places.design[is_own, covariates]
    for own, theirs in (mapped.signal, places.signal), (mapped.spectra, places.spectra):
        lacking = np.where(np.isnan(theirs), np.nan, own[numbers])
        own[numbers] = np.where(is_own[:, None], theirs, lacking)

    surroundings = np.concatenate([each.surroundings for each in found])[best]
    excess = _flown_for_the_plot(places.has_profile, surroundings, lidar_shares[numbers])
    mapped.signal[numbers[excess]] = np.nan
    return mapped


def _flown_for_the_plot(
    has_lidar: np.ndarray, surroundings: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Which plots have LiDAR on the map only because they are plots.

    By chance, as many plots have LiDAR as the map's share of it leads one to expect. If far more
    do, it was flown or clipped around them, and the surplus are those with the least around them.
    """
    expected, sd = chances.sum(), np.sqrt(np.sum(chances * (1 - chances)))
    flown = np.flatnonzero(has_lidar)
    if len(flown) <= expected + 3 * sd + 0.5:
        return flown[:0]
    return flown[np.argsort(-surroundings[flown], kind="stable")][round(expected) :]


def left_out_means(fit: FitData, mapped: Places, clusters: np.ndarray, draws: int) -> np.ndarray:
    """Each plot's predicted mean (plot, column), from `mapped` and without its cluster's plots.

    It is NaN for a response that the plot lacks.
    """
    found = []
    for part in fit.parts:
        measured = part.model.sites.has_plot[fit.model.sites.has_plot]
        own = _left_out_means(part, mapped[measured], clusters[measured], draws)
        found.append(np.full((len(clusters), own.shape[1]), np.nan))
        found[-1][measured] = own
    return np.hstack(found)


def _left_out_means(fit: FitData, mapped: Places, clusters: np.ndarray, draws: int) -> np.ndarray:
    """For one response. The model can leave out each plot by itself, all in one pass.

    So a fold of the clusters at a time takes the map's signals and is cut down to one plot each.
    """
    model, sites = fit.model, fit.model.sites
    settings, stored = model.stored()
    arrays = {name: values for name, (_, values) in stored.items()}
    plots = np.flatnonzero(sites.has_plot)
    owners = _owners(sites, clusters)
    ranks = pd.Series(clusters).groupby(clusters).cumcount().to_numpy()
    is_plain = not ranks.any() and _is_same(sites, _holding_out(sites, mapped, owners, ranks == 0))
    folds = 1 if is_plain else np.clip(_PASSES // (ranks.max() + 1), 2, _FOLDS)
    passes = ranks * folds + pd.factorize(clusters)[0] % folds

    found = np.empty((len(plots), fit.schema.columns))
    for each in np.unique(passes):
        own = passes == each
        in_fold = np.isin(clusters, clusters[own])
        kept = own | ~in_fold
        with serial_blas():
            if not is_plain:
                held = _holding_out(sites, mapped, owners, in_fold)
                held.response[plots[~kept]] = np.nan
                model = model.restore(held, settings, arrays, fit.model.learned)
            moments = model.leave_one_out(fit.draws, draws)
        found[own] = model.link.moments(*moments)[0].mean(axis=2).T[own[kept]]
    return found


def _owners(sites: Sites, clusters: np.ndarray) -> np.ndarray:
    """For each site without a plot, the plot for whose sake it has a profile, or else -1.

    Those are profiles at a plot's own place, and islands of them: far more within a short way of
    the plot than in the ring around that, where a survey would have three times as many.
    """
    xy = sites.xy[sites.has_plot]
    reach = typical_spacing(pd.DataFrame(xy).groupby(clusters).mean().to_numpy()) / 4
    distances, plots = KDTree(xy).query(sites.xy)
    others = sites.has_profile & ~sites.has_plot
    is_close = others & (distances < reach)
    in_ring = others & ~is_close & (distances < 2 * reach)
    close, ring = (np.bincount(plots[each], minlength=len(xy)) for each in (is_close, in_ring))
    at_the_plot = distances <= _SAME_PLACE * typical_spacing(sites.xy[sites.has_profile])
    return np.where(is_close & (close > 2 * ring)[plots] | others & at_the_plot, plots, -1)


def _holding_out(sites: Sites, mapped: Places, owners: np.ndarray, chosen: np.ndarray) -> Sites:
    """A copy of the sites, in which the `chosen` plots have only what the map has."""
    held = Sites(**{name: values.copy() for name, values in sites.arrays().items()})
    rows = np.flatnonzero(sites.has_plot)[chosen]
    held.design[rows] = mapped.design[chosen]
    held.signal[rows] = mapped.signal[chosen]
    held.spectra[rows] = mapped.spectra[chosen]
    held.signal[np.isin(owners, np.flatnonzero(chosen & ~mapped.has_profile))] = np.nan
    if not held.has_profile.any():  # A model needs some, and so few tell it next to nothing.
        held.signal[:] = sites.signal
    return held


def _is_same(one: Sites, other: Sites) -> bool:
    pairs = zip(one.arrays().values(), other.arrays().values(), strict=True)
    return all(np.allclose(*pair, rtol=1e-6, equal_nan=True) for pair in pairs)
