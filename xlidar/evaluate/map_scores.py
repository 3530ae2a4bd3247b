"""Turn the predictions of left-out sites into the scores that they foretell for a map.

This is a part of `Fit.validate`, which makes two checks. That on "plots" compares left-out plots
with their predictions, both with their own LiDAR profile and without, and mixes the two by the
share of the map that has LiDAR. That on "lidar" predicts left-out profiles' places without their
LiDAR, and compares that with what the whole fit says there given the LiDAR.

The results are the sums from which `scores.py` makes scores, along an axis "sum" whose last entry
is the number of values. Ground with LiDAR is called flown, and other ground unflown.
"""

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
_FEWEST_PLOTS = 3  # with profiles, that it takes to estimate the error on flown ground


class LeftOutPredictions(NamedTuple):
    """Some left-out sites and their predictions. Each list has an entry for each response."""

    sites: Sites
    plots: np.ndarray  # the rows of `sites` that are tested as plots
    profiles: np.ndarray  # and those that are tested as profiles
    plot_weights: np.ndarray  # (plot,), with which they stand for unflown ground
    profile_weights: np.ndarray  # (profile,)
    without_lidar: list[Predictive]  # at the sites, from the other folds
    with_lidar: list[Predictive]  # the same, but also from any profile of the site's own
    fitted: list[Predictive]  # at the profiles, from the whole fit
    replicates: np.ndarray  # (profile, column, draw), the whole fit's draws of plots there


def map_totals(
    fit: FitData, predictions: LeftOutPredictions, lidar_share: float, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums for each of `CHECKS` and of `GROUNDS`: (response, check or ground, sum)."""
    check_sums = np.zeros((len(fit.parts), len(CHECKS), SUMS))
    ground_sums = np.zeros((len(fit.parts), len(GROUNDS), SUMS))
    for response, part in enumerate(fit.parts):
        scorer = _Scorer(part, predictions, response, interval)
        flown, unflown = scorer.plot_sums()
        ground_sums[response] = flown, unflown
        check_sums[response, 0] = unflown
        if flown[-1]:  # Mix the two by area, with the flown sums scaled to the same count.
            check_sums[response, 0] *= 1 - lidar_share
            check_sums[response, 0] += lidar_share * flown * unflown[-1] / flown[-1]
            check_sums[response, 0, -1] = unflown[-1]
        if len(predictions.profiles):
            check_sums[response, 1] = scorer.profile_sums()
    return check_sums, ground_sums


class _Scorer:
    """Scores the predictions of one response, whose index is `response`."""

    def __init__(
        self, fit: FitData, predictions: LeftOutPredictions, response: int, interval: float
    ) -> None:
        self._trial = predictions
        self._response = response
        self._interval = interval
        self._link = fit.model.link
        self._classes = len(fit.schema.categories)
        self._sites = predictions.sites.by_response()[response]

    def plot_sums(self) -> np.ndarray:
        """Return the plots' sums, predicted with their own LiDAR and without: (ground, sum)."""
        predictions = self._trial
        sites = self._sites
        is_measured = sites.has_plot[predictions.plots]
        rows = predictions.plots[is_measured]
        weights = predictions.plot_weights[is_measured]
        is_flown = sites.has_profile[rows]
        flown = np.zeros(SUMS)
        if is_flown.sum() >= _FEWEST_PLOTS:
            flown = self._terms(predictions.with_lidar[self._response], rows[is_flown]).sum(axis=0)
            weights[is_flown] = self._match_to_profiles(rows[is_flown], weights[is_flown])
        terms = self._terms(predictions.without_lidar[self._response], rows)
        return np.array([flown, _weighted_sums(terms, weights)])

    def _match_to_profiles(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Reweight plots so that the lack of LiDAR costs them what it costs all the profiles.

        The cost is the squared change in the prediction. A hundred plots may by chance lie where
        the map does well, and the many profiles show that.
        """
        predictions = self._trial
        if not len(predictions.profiles):
            return weights
        with_lidar = self._means(predictions.with_lidar[self._response])
        shift = with_lidar - self._means(predictions.without_lidar[self._response])
        cost = (shift**2).sum(axis=1)
        mean_cost = np.average(cost[predictions.profiles], weights=predictions.profile_weights)
        return tilted(weights, cost[rows], mean_cost)

    def profile_sums(self) -> np.ndarray:
        """Return the sums (sum,) at the left-out profiles.

        The map's mean is judged against the whole fit's. Its interval is that of a plot, so it is
        judged against a plot that the whole fit draws there.
        """
        predictions = self._trial
        predicted = at_rows(predictions.without_lidar[self._response], predictions.profiles)
        fitted_means = self._means(predictions.fitted[self._response])
        if self._classes:
            terms = class_terms(fitted_means, self._means(predicted))
            return _weighted_sums(terms, predictions.profile_weights)
        rows = np.arange(len(fitted_means))
        drawn = predictions.replicates[
            rows, self._response, rows % predictions.replicates.shape[-1]
        ]
        forecasts = Forecasts.of_plots(self._sites[predictions.profiles], predicted, self._link)
        forecasts = forecasts._replace(observed=drawn, error_sd=np.zeros(len(drawn)))
        terms = score_terms(forecasts, self._interval, fitted_means[:, 0])
        return _weighted_sums(terms, predictions.profile_weights)

    def _terms(self, predictive: Predictive, rows: np.ndarray) -> np.ndarray:
        """Return what each plot at these rows adds to the sums: (plot, sum)."""
        if not len(rows):
            return np.empty((0, SUMS))
        plots = self._sites[rows]
        predicted = at_rows(predictive, rows)
        if self._classes:
            observed = plots.response[:, None] == np.arange(self._classes)
            return class_terms(observed, self._means(predicted))
        return score_terms(Forecasts.of_plots(plots, predicted, self._link), self._interval)

    def _means(self, predictive: Predictive) -> np.ndarray:
        """Return the predicted mean (place, 1), or each class's probability (place, class)."""
        means = predictive.mean if self._classes else predictive.moments(self._link)[0]
        return means.mean(axis=2).T


def _weighted_sums(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add up `terms` (value, sum) with weights scaled to average one.

    The last sum stays the count.
    """
    if not len(terms):
        return np.zeros(SUMS)
    return np.append(weights @ terms[:, :-1] / weights.mean(), len(terms))
