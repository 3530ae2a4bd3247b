"""What the map would predict at each field plot, had that plot not been sampled.

The model-assisted estimator adds the plots' mean residual to the map's mean. That is unbiased, with
the right variance, only if a residual is the map's own error. So a plot is predicted from what the
map has at its place, and not from what the field campaign brought there: its response, the rest of
its sampling cluster, any LiDAR that was flown or cut out just for that plot, and a group (such as a
stand) that the map does not know. There are three steps:

    PlotFinder.look   in each tile of the map, find the pixel or point nearest to each plot
    as_mapped         give each plot the inputs that the map has there
    left_out_means    predict each plot from those inputs, by cross-validation

The "target" is the grid or the points that are mapped, and its "places" are those pixels or points.
The "sites" are the fitted data's locations, each with a plot, a LiDAR profile or both. A "signal"
is the LiDAR profile, or a further one such as a spectrum. A "column" is one predicted number: a
numeric response, or the probability of one class. An "area" is a polygon or a zone whose total is
wanted. "Fitted" means among the data that the model was fitted to.

`Places` and `Sites` hold the model's inputs, a row for each: `xy`, the covariates' `design` matrix,
which of its entries were imputed (`is_filled`), the LiDAR `signal`, any further signals side by
side (`spectra`), and a code in `groups` for each grouping. `typical_spacing` is the median distance
to the nearest neighbour.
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
from xlidar.cube.groups import FIRST_UNSEEN_CODE
from xlidar.cube.targets import Target
from xlidar.models.contract import Model
from xlidar.models.neighbours import same_spots, typical_spacing
from xlidar.models.sites import NO_GROUP, Layout, Places, Sites, concatenate
from xlidar.predict.lidar_cover import SAME_PLACE, FittedProfiles, dated_points
from xlidar.threads import serial_blas

_SURROUNDINGS = 48  # places around a plot, whose LiDAR shows whether it lies in a survey
_ADJOINING = 8  # the nearest of those places, which on a grid touch the plot's pixel
# Profiles that all lie within this share of the plots' spacing from a plot were taken for them.
# A survey goes farther: between plots on a square grid, it reaches 0.71 of their spacing.
_ISLAND = 0.6
# Folds of cross-validation. Each takes a pass through all the plots, so with many plots there are
# fewer folds: thousands lose little with a quarter of them out.
_FOLDS, _FEWEST_FOLDS = 20, 4
_PLOTS_IN_PASSES = 20_000  # the budget for the number of plots times the number of folds
# A measurement sd that makes a plot count for nothing, as a multiple of the largest response.
_NO_INFORMATION = 1e3


class NearestPlaces(NamedTuple):
    """For each plot in or beside a tile, the nearest of the tile's places."""

    plots: np.ndarray  # (plot,): their indices among the model's plots
    distances: np.ndarray  # (plot,)
    places: Places
    # (plot, signal): the share of the places around the nearest that have each signal, weighted
    # towards the closer ones.
    surroundings: np.ndarray


@dataclass(frozen=True)
class PlotFinder:
    """Looks up the plots in each tile of a target, while the map is summed over areas."""

    plots: Sites  # the sites that have a plot
    sites: Sites
    # It has each further signal's number of `bands`. `is_located` is False if the data came with no
    # coordinates, so that x and y are made up.
    layout: Layout
    # Its `sites_at` gives the site whose profile was fitted within `tolerance` of a place, or -1.
    profiles: FittedProfiles
    has_plot: np.ndarray  # (site,)

    @classmethod
    def of(cls, fit: FitData) -> Self:
        # A fit has its `model`, its posterior `draws`, and a `schema` that describes the variables.
        sites, layout = fit.model.sites, fit.schema.layout
        flown = sites[sites.has_profile]
        # `SAME_PLACE` is a small share. `schema.signal` names the LiDAR, or is "" for none.
        tolerance = SAME_PLACE * typical_spacing((flown if fit.schema.signal else sites).xy)
        profiles = FittedProfiles.of(sites, tolerance)
        return cls(sites[sites.has_plot], sites, layout, profiles, sites.has_plot)

    def look(self, places: Places) -> tuple[np.ndarray, tuple[NearestPlaces, ...]]:
        """Which signals each of a tile's places has (place, signal), and its `NearestPlaces`.

        The latter is a tuple of one, or is empty if no plot is near. A place with no profile of its
        own still has the signals of any site that was fitted right there.
        """
        site_at_place = self.profiles.sites_at(places)
        has_signals = _has_signals(places, self.layout)
        has_signals[site_at_place >= 0] |= _has_signals(
            self.sites[site_at_place[site_at_place >= 0]], self.layout
        )
        plots = self.plots
        if not self.layout.is_located or not len(near_plots := _plots_near(plots.xy, places.xy)):
            return has_signals, ()
        # Search in x, y and a date, scaled so that dates up to three months apart lie within
        # `tolerance`.
        tree = KDTree(dated_points(places, self.profiles.tolerance))
        ranks = np.arange(1, min(_SURROUNDINGS + 1, len(places)) + 1)
        rows = tree.query(dated_points(plots[near_plots], self.profiles.tolerance), ranks)[1]
        nearest_rows, surrounding_rows = rows[:, 0], rows[:, 1:]

        # A profile that was fitted at a plot counts as the map's only if it is part of a wider
        # survey, as an adjoining profile that has no plot shows.
        is_surveyed = (site_at_place >= 0) & ~self.has_plot[site_at_place]
        takes_fitted = (site_at_place[nearest_rows] >= 0) & is_surveyed[
            rows[:, : _ADJOINING + 1]
        ].any(axis=1)
        nearest, fitted_sites = places[nearest_rows], self.sites[site_at_place[nearest_rows]]
        for place_signal, fitted_signal in (
            (nearest.signal, fitted_sites.signal),
            (nearest.spectra, fitted_sites.spectra),
        ):
            np.copyto(
                place_signal, fitted_signal, where=takes_fitted[:, None] & np.isnan(place_signal)
            )
        distances = np.hypot(*(nearest.xy - plots.xy[near_plots]).T)
        weights = 1 / ranks[:-1] / np.sum(1 / ranks[:-1])
        surroundings = weights @ has_signals[surrounding_rows]
        return has_signals, (NearestPlaces(near_plots, distances, nearest, surroundings),)


def _signals(places: Places, layout: Layout) -> list[np.ndarray]:
    """Views of the LiDAR's profiles, and of each further signal: (place, height or band)."""
    return [places.signal, *np.split(places.spectra, np.cumsum(layout.bands, dtype=int), 1)[:-1]]


def _has_signals(places: Places, layout: Layout) -> np.ndarray:
    """Which of the signals each place has: booleans (place, signal)."""
    return np.column_stack([~np.isnan(each).all(axis=1) for each in _signals(places, layout)])


def _plots_near(plots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The indices of the plots within the places' bounds, or two pixels or so beyond them.

    Both arguments are coordinates (n, 2).
    """
    if not len(places):
        return np.empty(0, int)
    steps = np.hypot(*(places - places[0]).T)
    margin = 2 * steps[steps > 0].min(initial=np.inf)
    inside = (places.min(axis=0) - margin <= plots) & (plots <= places.max(axis=0) + margin)
    return np.flatnonzero(inside.all(axis=1))


def as_mapped(
    finder: PlotFinder,
    nearest: Sequence[NearestPlaces],
    target: Target,
    shares: np.ndarray,
    clusters: np.ndarray,
) -> Places:
    """The model's plots, with the signals, the covariates and the groups that the map has at each.

    `nearest` comes from all the tiles, and `clusters` (plot,) numbers each plot's cluster. `shares`
    (plot, signal) is the share of the map that has each signal, in the plot's area and stratum. It
    is NaN for a plot that is in no area, which is left as it is.
    """
    plots = finder.plots
    mapped = plots[np.arange(len(plots))]  # a copy
    # A grouping is a way to group places, such as by stand. The fit's are listed in this schema.
    for index, name in enumerate(target.reader.schema.groupings):
        if target.labels(name) is None:  # The map does not say which group each place is in.
            mapped.groups[~np.isnan(shares[:, 0]), index] = NO_GROUP
    if not nearest:
        return mapped
    plot_rows = np.concatenate([each.plots for each in nearest])
    distances = np.concatenate([each.distances for each in nearest])
    # A plot may be near several tiles. Keep the nearest place of all, for the plots in an area.
    order = np.lexsort((distances, plot_rows))
    best = order[np.unique(plot_rows[order], return_index=True)[1]]
    best = best[~np.isnan(shares[plot_rows[best], 0])]
    plot_rows = plot_rows[best]
    places = concatenate(*(each.places for each in nearest))[best]

    # A pixel holds its plot. A point some way off tells only which signals the map has there.
    is_at_plot = target.is_grid | (distances[best] <= finder.profiles.tolerance)
    # The design's columns, without the intercept and, if the plots have dates, the last one: time.
    covariates = slice(1, plots.design.shape[1] - plots.is_dated)
    mapped.design[plot_rows[is_at_plot], covariates] = places.design[is_at_plot, covariates]
    mapped.is_filled[plot_rows[is_at_plot]] = places.is_filled[is_at_plot]
    # A group that was not in the fitted data has a code from `FIRST_UNSEEN_CODE` up. It counts as
    # no group.
    mapped.groups[plot_rows[is_at_plot]] = np.where(
        places.groups < FIRST_UNSEEN_CODE, places.groups, NO_GROUP
    )[is_at_plot]
    for at_plots, on_map in (mapped.signal, places.signal), (mapped.spectra, places.spectra):
        where_mapped = np.where(np.isnan(on_map), np.nan, at_plots[plot_rows])
        at_plots[plot_rows] = np.where(is_at_plot[:, None], on_map, where_mapped)

    surroundings = np.concatenate([each.surroundings for each in nearest])[best]
    has_signals = _has_signals(places, finder.layout)
    for index, signal in enumerate(_signals(mapped, finder.layout)):
        excess = _flown_for_the_plot(
            has_signals[:, index],
            surroundings[:, index],
            shares[plot_rows, index],
            clusters[plot_rows],
        )
        signal[plot_rows[excess]] = np.nan
    return mapped


def _flown_for_the_plot(
    has_signal: np.ndarray, surroundings: np.ndarray, chances: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """The indices of the plots that have a signal on the map only because they are plots.

    Each plot would have the signal by chance with the probability `chances`, which is the map's
    share of it. If far more plots have it than that explains, it was collected just for them.
    The surplus are taken to be the plots with the least of it in their `surroundings`. All
    arguments are (plot,).
    """
    expected = chances.sum()
    sd = np.linalg.norm(np.bincount(clusters, np.sqrt(chances * (1 - chances))))
    margin = 3 * sd + 0.5
    flown = np.flatnonzero(has_signal)
    if len(flown) <= expected + margin:
        return flown[:0]
    in_survey = int(np.sum(surroundings[flown] > 0.5))
    if abs(in_survey - expected) > margin:  # as when each plot has a wide patch of its own
        in_survey = round(expected)
    return flown[np.argsort(-surroundings[flown], kind="stable")][in_survey:]


def left_out_means(
    fit: FitData, mapped: Places, clusters: np.ndarray, counted: np.ndarray, draws: int
) -> np.ndarray:
    """Each plot's predicted mean (plot, column), from `mapped` and without its cluster's plots.

    `mapped` is what `as_mapped` gives, and `counted` says which plots lie in an area. `draws` is
    how many posterior draws to average over. The mean is NaN for a response that the plot lacks.
    """
    by_response = []
    for part in fit.parts:  # a fit of each response alone
        measured = part.model.sites.has_plot[fit.model.sites.has_plot]
        means = _left_out_means(
            part, mapped[measured], clusters[measured], counted[measured], draws
        )
        by_response.append(np.full((len(clusters), means.shape[1]), np.nan))
        by_response[-1][measured] = means
    return np.hstack(by_response)


def _left_out_means(
    fit: FitData, mapped: Places, clusters: np.ndarray, counted: np.ndarray, draws: int
) -> np.ndarray:
    """`left_out_means` for the fit of a single response.

    The model can leave out each plot by itself, all in one pass. That is enough unless plots are
    clustered, or the map's inputs at the plots differ from the fitted ones. In those cases it goes
    by folds of clusters. A fold's plots get the map's inputs, and a measurement error so large that
    their responses have no weight.
    """
    model, sites = fit.model, fit.model.sites
    # With these and `learned` (such as the transform's power), `restore` rebuilds the model on
    # other sites, without fitting it again.
    settings, stored = model.stored()
    arrays = {name: values for name, (_, values) in stored.items()}
    owners = _owners(sites, clusters)
    cluster_numbers = pd.factorize(clusters)[0]
    folds = int(np.clip(_PLOTS_IN_PASSES // len(clusters), _FEWEST_FOLDS, _FOLDS))
    if folds < _FOLDS:  # With this many plots the variances are well known, so few draws do.
        draws = min(draws, folds)

    def means(model: Model) -> np.ndarray:
        with serial_blas():  # BLAS on one thread
            mixtures = model.leave_one_out(fit.draws, count=draws)
        # Each plot has a mixture of normals, on the scale of the response's transform (`link`).
        # Take the components' means on the response's own scale, and average them.
        return mixtures.moments(model.link)[0].mean(axis=2).T

    all_as_mapped = _with_maps_signals(fit, mapped, owners, counted)
    if cluster_numbers.max() + 1 == len(cluster_numbers) and _has_same_signals(
        sites, all_as_mapped
    ):
        return means(model)
    predicted = np.full((len(clusters), fit.schema.columns), np.nan)
    huge_error = _NO_INFORMATION * np.nanmax(np.abs(sites.response))
    for fold in np.unique(cluster_numbers[counted] % folds):
        in_fold = cluster_numbers % folds == fold
        fold_sites = _with_maps_signals(fit, mapped, owners, in_fold & counted)
        fold_sites.response_sd[np.flatnonzero(sites.has_plot)[in_fold]] = huge_error
        if not fold_sites.has_profile.any():
            # A model needs some profiles, so put them back. They are too few to matter.
            fold_sites.signal[:] = sites.signal
        predicted[in_fold] = means(model.restore(fold_sites, settings, arrays, model.learned))[
            in_fold
        ]
    return predicted


def _owners(sites: Sites, clusters: np.ndarray) -> np.ndarray:
    """For each site that was sensed only because of a plot, a number for that plot's location.

    The other sites have -1. Such sites are those at the plot itself, at any date, and "islands":
    patches of adjoining profiles that touch a plot and stay close to one, as no flight strip or
    satellite track does.
    """
    xy = sites.xy[sites.has_plot]
    island_radius = _ISLAND * typical_spacing(pd.DataFrame(xy).groupby(clusters).mean().to_numpy())
    distances, plots = KDTree(xy).query(sites.xy)
    is_profile_only = sites.has_profile & ~sites.has_plot
    step = 1.5 * typical_spacing(sites.xy[is_profile_only])  # to a neighbour, even diagonally
    owned = distances <= SAME_PLACE * typical_spacing(sites.xy[sites.has_profile])

    rows = np.flatnonzero(is_profile_only & (distances < island_radius + step))
    pairs = KDTree(sites.xy[rows]).query_pairs(step, output_type="ndarray").T
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(rows), len(rows)))
    patches = pd.Series(distances[rows]).groupby(connected_components(links, directed=False)[1])
    owned[rows] |= (patches.transform("min") <= step) & (patches.transform("max") < island_radius)
    # `same_spots` numbers the plots' distinct locations.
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
    """Whether two sets of sites have the same groups, signals and covariates, but for rounding."""
    pairs = (one.signal, other.signal), (one.spectra, other.spectra), (one.design, other.design)
    are_close = all(np.allclose(*pair, rtol=1e-6, equal_nan=True) for pair in pairs)
    return are_close and np.array_equal(one.groups, other.groups)
