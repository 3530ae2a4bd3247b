"""The covariances that `planning.py` needs: what the fitted data leave unknown at new places.

On the transformed scale, a response is a regression + u + v + noise. u is the spatial process that
LiDAR sees, through the canopy's structure, and v is the one that only plots see. A LiDAR profile
measures u + e, where e is independent between places. In some models (`has_e`) the response
contains e too, so that a place's own profile leaves nothing of u + e unknown.

This module conditions u and v on the fitted plots and profiles by exact kriging, with one dense
Cholesky factor. A kriging covariance does not depend on the measured values, so none is used. Where
the fitted sites are too many, close ones are merged.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import with_lone_groups
from xlidar.evaluate.candidates import VisitedPlaces, place_keys
from xlidar.models.contract import thin
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import Places

_MOST_FITTED = 1_500  # plots, and profiles, beyond which neighbours are merged
_MARGIN_PLACES = 100  # candidates, that are enough for a mean of kriging weights
_COVARIANCE_DRAWS = 50
_SAME_TIME = 0.005  # years, within which a site is unchanged
_LEAST_NOISE = 1e-4  # of the processes' variance; it covers the error of interpolating them


class _Observations(NamedTuple):
    """Measurements, real or planned. Each is a weighted sum of u and v, plus independent noise."""

    xy: np.ndarray  # (value, 2)
    design: np.ndarray  # (value, term), the regression's columns
    time: np.ndarray  # (value,)
    loadings: np.ndarray  # (value, 2), the weights of u and of v
    noise: np.ndarray  # (value,), its variance
    blur: np.ndarray  # (value,), the mean squared distance from xy of the sites that it averages
    groups: np.ndarray  # (value, grouping), codes of groups whose random offsets are part of v


class DenseKriging:
    """The covariance of u and v, given the parameters, the fitted sites and the places' profiles.

    `plots` and `profiles` describe measurements at some places. Calling the object gives the
    covariance between two such sets.
    """

    def __init__(self, fit: FitData, places: Places) -> None:
        sites = fit.model.sites
        extent = extent_of(np.vstack([sites.xy, places.xy])) or 1.0
        # The model tabulates the covariances of u and v at these distances, to be interpolated.
        self._distances = np.append(0.0, extent * np.geomspace(1e-8, 1, 4096))
        self._prior = fit.model.covariances(thin(fit.draws, _COVARIANCE_DRAWS), self._distances)
        self._variance = self._prior.u[0] + self._prior.v[0] + sum(self._prior.offsets)
        self._design = sites.design
        profiles = sites[sites.has_profile]
        self._profiled = VisitedPlaces.of(fit, profiles, _SAME_TIME)

        plots = sites[sites.has_plot]
        error = fit.model.link.error_variance(plots.response, plots.response_sd)
        self._plots = self._merged(self.plots(plots, error))
        known = [self._plots, self._merged(self.profiles(profiles))]
        if not self._prior.has_e:
            is_new = places.has_profile & ~self._profiled.include(places)
            known.append(self.profiles(places[is_new]))
        self._known = _Observations(*map(np.concatenate, zip(*known, strict=True)))
        covariance = self._prior_covariance(self._known, self._known)
        covariance[np.diag_indices_from(covariance)] += self._known.noise
        self._cholesky = cholesky(covariance, lower=True, overwrite_a=True)

    def plots(self, places: Places, error: Any = 0.0) -> _Observations:
        """Describe a plot at each place. `error` is the variance of any known error of measurement.

        If the response has e, a plot with a profile loads on v alone, and one without has e as
        noise.
        """
        prior = self._prior
        has_profile = places.has_profile | self._profiled.include(places)
        loadings = np.column_stack([~(has_profile & prior.has_e), np.ones(len(places))])
        noise = prior.noise + error + prior.e * (~has_profile & prior.has_e)
        return self._observations(places, loadings, noise)

    def profiles(self, places: Places) -> _Observations:
        """Describe a LiDAR profile at each place, which measures u with the noise e."""
        loadings = np.tile([1.0, 0.0], (len(places), 1))
        noise = np.full(len(places), self._prior.e)
        return self._observations(places, loadings, noise)

    def _observations(
        self, places: Places, loadings: np.ndarray, noise: np.ndarray
    ) -> _Observations:
        groups = with_lone_groups(places.groups, places.xy)
        floored = self._with_floor(noise)
        return _Observations(
            places.xy, places.design, places.time, loadings, floored, 0 * noise, groups
        )

    @property
    def shared_noise(self) -> float:
        """The covariance of a profile's noise with that of a plot at its place."""
        return self._prior.e * self._prior.has_e

    def __call__(
        self, these: _Observations, those: _Observations, *, trends: bool = False
    ) -> np.ndarray:
        """Return the covariance (these, those) given what is known, without their noise.

        It is C(these, those) - C(these, known) C(known, known)^-1 C(known, those). With `trends`, u
        and v each also have a linear trend in the covariates, whose coefficients are uncertain.
        """
        left = self._whiten(self._prior_covariance(self._known, these))
        right = left if those is these else self._whiten(self._prior_covariance(self._known, those))
        covariance = self._prior_covariance(these, those) - left.T @ right
        if trends:
            known_design = self._whiten(self._trend_design(self._known))
            precision = known_design.T @ known_design + np.eye(known_design.shape[1])
            solved = np.linalg.solve(
                precision, self._trend_design(those).T - known_design.T @ right
            )
            covariance += (self._trend_design(these) - left.T @ known_design) @ solved
        return covariance

    def margins(self, places: Places, slope: np.ndarray, chosen: list[int]) -> np.ndarray:
        """Return what kriging from only the nearest plots adds to the variance of the places' mean.

        There is one value for the fitted plots, and one more after each of the `chosen` places gets
        a plot; or a single zero if the model kriges from all plots. `slope` (place,) is the
        derivative of the response by its transform.

        The share of a prediction that is not kriged, 1 - sum(weights), rests on the intercept,
        which v keeps uncertain. Among all the plots that share would dwindle, but among the nearest
        each new plot displaces another. The margin is the difference of the two squared shares,
        times the intercept's variance.
        """
        nearest_count = self._prior.nearest
        fitted_count = len(self._plots.xy)
        if nearest_count is None:
            return np.zeros(1)
        fields = zip(self._plots, self.plots(places[chosen]), strict=True)
        plots = _Observations(*map(np.concatenate, fields))
        sample = self.plots(places[:_MARGIN_PLACES])
        plots = plots._replace(loadings=plots.loadings * (0, 1))  # Only v is kriged.
        sample = sample._replace(loadings=sample.loadings * (0, 1))
        covariance = self._prior_covariance(plots, plots) + np.diag(plots.noise)
        cross = self._prior_covariance(sample, plots)
        slope = slope[:_MARGIN_PLACES] / len(cross)
        rows = np.arange(len(cross))[:, None]
        right_sides = np.column_stack([np.ones(len(covariance)), slope @ cross])
        white_ones, white_cross = solve_triangular(
            cholesky(covariance, lower=True), right_sides, lower=True
        ).T
        # The factor is triangular, so partial sums give the results for the first few plots alone.
        weight_of_all, precision = np.cumsum([white_ones * white_cross, white_ones**2], axis=1)[
            :, fitted_count - 1 :
        ]
        nearest = np.tile(np.arange(fitted_count - 1), (len(cross), 1))
        weight_of_nearest = []
        for last in range(fitted_count - 1, len(covariance)):
            nearest = np.insert(nearest, 0, last, axis=1)
            nearest = nearest[rows, np.argsort(-cross[rows, nearest])[:, :nearest_count]]
            weights = np.linalg.solve(
                covariance[nearest[..., None], nearest[:, None]], cross[rows, nearest][..., None]
            )
            weight_of_nearest.append(slope @ weights.sum(axis=(1, 2)))
        return (
            (slope.sum() - weight_of_nearest) ** 2 - (slope.sum() - weight_of_all) ** 2
        ) / precision

    def _merged(self, values: _Observations) -> _Observations:
        """If the measurements are too many, replace those in each square of a grid by their mean.

        What varies within a square joins the noise, and averages out with it. Different periods are
        kept apart. A square is in the groups of its first site.
        """
        if len(values.xy) <= _MOST_FITTED:
            return values
        offsets = values.xy - values.xy.min(axis=0)
        side = (offsets.max() or 1.0) / _MOST_FITTED
        years = values.time
        period_offsets = 2 * _MOST_FITTED * pd.factorize(years // max(np.ptp(years) / 7.5, 1.0))[0]
        while (
            squares := pd.factorize(place_keys(offsets // side) + period_offsets)[0]
        ).max() >= _MOST_FITTED:
            side *= 1.1
        counts = np.bincount(squares)

        def mean(array: np.ndarray) -> np.ndarray:
            return pd.DataFrame(array).groupby(squares).mean().to_numpy()

        xy, design, time, loadings = map(mean, values[:4])
        blur = mean((values.xy - xy[squares]) ** 2).sum(axis=1)
        typical_distance = np.sqrt(2 * blur)
        within_variances = [
            table[0] - np.interp(typical_distance, self._distances, table)
            for table in self._prior[:2]
        ]
        noise = mean(values.noise)[:, 0] + np.vecdot(loadings, np.transpose(within_variances))
        groups = values.groups[np.unique(squares, return_index=True)[1]]
        return _Observations(
            xy, design, time[:, 0], loadings, self._with_floor(noise / counts), blur, groups
        )

    def _prior_covariance(self, these: _Observations, those: _Observations) -> np.ndarray:
        """Return the covariance (these, those) before any data, without their noise."""
        squared = cdist(these.xy, those.xy, "sqeuclidean") + these.blur[:, None] + those.blur
        distances = np.sqrt(squared, out=squared)
        total = np.zeros(squared.shape)
        # u and then v, each with its covariances by distance, and the two sets' loadings on it.
        processes = zip(
            self._prior[:2], self._prior.ageing, these.loadings.T, those.loadings.T, strict=True
        )
        for table, decay_per_year, row_values, column_values in processes:
            if row_values.any() and column_values.any():
                term = (
                    np.interp(distances, self._distances, table)
                    * row_values[:, None]
                    * column_values
                )
                if decay_per_year:
                    term *= np.exp(-decay_per_year * np.abs(these.time[:, None] - those.time))
                total += term
        for variance, row_values, column_values in zip(
            self._prior.offsets, these.groups.T, those.groups.T, strict=True
        ):
            total += (
                variance
                * np.outer(these.loadings[:, 1], those.loadings[:, 1])
                * (row_values[:, None] == column_values)
            )
        return total

    def _trend_design(self, values: _Observations) -> np.ndarray:
        """Return the two trends' columns (value, 2 term), for standard normal coefficients."""
        fitted = self._design[:, 1:]
        slopes = (values.design[:, 1:] - fitted.mean(axis=0)) / fitted.std(axis=0)
        terms = np.hstack([values.design[:, :1], slopes / np.sqrt(max(fitted.shape[1], 1))])
        scale = np.sqrt(self._variance + self._prior.noise + self._prior.e)
        return scale * np.hstack([terms * load[:, None] for load in values.loadings.T])

    def _whiten(self, matrix: np.ndarray) -> np.ndarray:
        """Return L^-1 matrix, where L L' is the covariance of the known measurements."""
        return solve_triangular(self._cholesky, matrix, lower=True)

    def _with_floor(self, noise: np.ndarray) -> np.ndarray:
        return np.maximum(noise, _LEAST_NOISE * self._variance)
