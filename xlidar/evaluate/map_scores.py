"""From the predictions of left-out sites to the scores that they foretell for a map."""

from typing import NamedTuple

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.evaluate.forecasts import Forecasts
from xlidar.evaluate.left_out import at_rows
from xlidar.evaluate.scores import SUMS, class_terms, score_terms
from xlidar.evaluate.weights import tilted
from xlidar.models.mixtures import Predictive
from xlidar.models.sites import Sites

CHECKS = ("plots", "lidar")
GROUNDS = ("with LiDAR", "without LiDAR")
_FEWEST_PLOTS = 3  # with profiles, from which the error on ground with LiDAR is told


class Trial(NamedTuple):
    """Some left-out sites and their predictions. Each list has an entry for each response."""

    sites: Sites
    plots: np.ndarray  # rows of those sites
    profiles: np.ndarray  # likewise
    plot_weights: np.ndarray  # (plot,), on ground without LiDAR
    profile_weights: np.ndarray  # (profile,)
    without: list[Predictive]  # at the sites, from the other folds
    given: list[Predictive]  # likewise, and from any profile of the site's own
    fitted: list[Predictive]  # at the profiles, from the whole fit
    replicates: np.ndarray  # (profile, column, draw), likewise


def map_totals(
    fit: FitData, trial: Trial, lidar_share: float, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sums that scores are made from: (response, check, sum) and (response, ground, sum)."""
    of_checks = np.zeros((len(fit.parts), len(CHECKS), SUMS))
    of_grounds = np.zeros((len(fit.parts), len(GROUNDS), SUMS))
    for at, part in enumerate(fit.parts):
        scorer = _Scorer(part, trial, at, interval)
        of_grounds[at] = flown, unflown = scorer.of_plots()
        of_checks[at, 0] = unflown
        if flown[-1]:
            of_checks[at, 0] *= 1 - lidar_share
            of_checks[at, 0] += lidar_share * flown * unflown[-1] / flown[-1]
            of_checks[at, 0, -1] = unflown[-1]
        if len(trial.profiles):
            of_checks[at, 1] = scorer.of_profiles()
    return of_checks, of_grounds


class _Scorer:
    """Of one response."""

    def __init__(self, fit: FitData, trial: Trial, at: int, interval: float) -> None:
        self._trial = trial
        self._at = at
        self._interval = interval
        self._link = fit.model.link
        self._classes = len(fit.schema.categories)
        self._sites = trial.sites.by_response()[at]

    def of_plots(self) -> np.ndarray:
        """The sums with the plots' own LiDAR, and without: (ground, sum)."""
        trial, sites = self._trial, self._sites
        is_measured = sites.has_plot[trial.plots]
        rows = trial.plots[is_measured]
        on_unflown = trial.plot_weights[is_measured]
        is_flown = sites.has_profile[rows]
        flown = np.zeros(SUMS)
        if is_flown.sum() >= _FEWEST_PLOTS:
            flown = self._terms(trial.given[self._at], rows[is_flown]).sum(axis=0)
            on_unflown[is_flown] = self._like_the_profiles(rows[is_flown], on_unflown[is_flown])
        return np.array([flown, _weighted(self._terms(trial.without[self._at], rows), on_unflown)])

    def _like_the_profiles(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weights with which the lack of LiDAR costs these plots what it costs all the profiles.

        A hundred plots may by chance lie where the map does well. The many profiles show that.
        """
        trial = self._trial
        if not len(trial.profiles):
            return weights
        moved = self._means(trial.given[self._at]) - self._means(trial.without[self._at])
        cost = (moved**2).sum(axis=1)
        usual = np.average(cost[trial.profiles], weights=trial.profile_weights)
        return tilted(weights, cost[rows], usual)

    def of_profiles(self) -> np.ndarray:
        """The map's mean is judged against the whole fit's. Its interval is that of a plot, and is
        judged against a plot that the whole fit draws there."""
        trial = self._trial
        predicted = at_rows(trial.without[self._at], trial.profiles)
        exact = self._means(trial.fitted[self._at])
        if self._classes:
            return _weighted(class_terms(exact, self._means(predicted)), trial.profile_weights)
        rows = np.arange(len(exact))
        drawn = trial.replicates[rows, self._at, rows % trial.replicates.shape[-1]]
        forecasts = Forecasts.of_plots(self._sites[trial.profiles], predicted, self._link)
        forecasts = forecasts._replace(observed=drawn, error_sd=np.zeros(len(drawn)))
        return _weighted(score_terms(forecasts, self._interval, exact[:, 0]), trial.profile_weights)

    def _terms(self, predictive: Predictive, rows: np.ndarray) -> np.ndarray:
        """Of the plots at those rows: (plot, sum)."""
        if not len(rows):
            return np.empty((0, SUMS))
        plots, predicted = self._sites[rows], at_rows(predictive, rows)
        if self._classes:
            observed = plots.response[:, None] == np.arange(self._classes)
            return class_terms(observed, self._means(predicted))
        return score_terms(Forecasts.of_plots(plots, predicted, self._link), self._interval)

    def _means(self, predictive: Predictive) -> np.ndarray:
        """Of the response, or each class's probability: (place, label)."""
        means = predictive.mean if self._classes else predictive.moments(self._link)[0]
        return means.mean(axis=2).T


def _weighted(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Their sums, whose last is still the number of values: (sum,)."""
    if not len(terms):
        return np.zeros(SUMS)
    return np.append(weights @ terms[:, :-1] / weights.mean(), len(terms))
