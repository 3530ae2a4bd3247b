"""What the fitted sites leave unknown of u and v, for a plan: covariances, and no values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import each_alone
from xlidar.evaluate.candidates import Visits, place_keys
from xlidar.models.contract import thin
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import Places

_FITTED = 1_500  # plots, and profiles, beyond which neighbours are merged
_FEW = 100  # candidates, that are enough for a mean of kriging weights
_COVARIANCE_DRAWS = 50
_DAYS = 0.005  # years, within which a site is unchanged
_LEAST_NOISE = 1e-4  # of the processes' variance; it covers the error of interpolating them


class _Values(NamedTuple):
    """Each is a weighted sum of u and v, plus independent noise."""

    xy: np.ndarray  # (value, 2)
    design: np.ndarray  # (value, term)
    time: np.ndarray  # (value,)
    loads: np.ndarray  # (value, 2), on u and v
    noise: np.ndarray  # (value,)
    blur: np.ndarray  # (value,), the mean squared distance from xy of the sites that it averages
    groups: np.ndarray  # (value, grouping), whose offsets are a part of v


class DenseKriging:
    """The covariance of u and v given the parameters, the fitted sites and the places' profiles."""

    def __init__(self, fit: FitData, places: Places) -> None:
        sites = fit.model.sites
        extent = extent_of(np.vstack([sites.xy, places.xy])) or 1.0
        self._distances = np.append(0.0, extent * np.geomspace(1e-8, 1, 4096))
        self._prior = fit.model.covariances(thin(fit.draws, _COVARIANCE_DRAWS), self._distances)
        self._variance = self._prior.u[0] + self._prior.v[0] + sum(self._prior.offsets)
        self._design, profiles = sites.design, sites[sites.has_profile]
        self._scanned = Visits.of(fit, profiles, _DAYS)

        plots = sites[sites.has_plot]
        error = fit.model.link.error_variance(plots.response, plots.response_sd)
        self._plots = self._merged(self.plots(plots, error))
        known = [self._plots, self._merged(self.profiles(profiles))]
        if not self._prior.has_e:
            is_new = places.has_profile & ~self._scanned.include(places)
            known.append(self.profiles(places[is_new]))
        self._known = _Values(*map(np.concatenate, zip(*known, strict=True)))
        among = self._between(self._known, self._known)
        among[np.diag_indices_from(among)] += self._known.noise
        self._root = cholesky(among, lower=True, overwrite_a=True)

    def plots(self, places: Places, error: Any = 0.0) -> _Values:
        prior, is_seen = self._prior, places.has_profile | self._scanned.include(places)
        loads = np.column_stack([~(is_seen & prior.has_e), np.ones(len(places))])
        noise = prior.noise + error + prior.e * (~is_seen & prior.has_e)
        return self._values(places, loads, noise)

    def profiles(self, places: Places) -> _Values:
        loads, noise = np.tile([1.0, 0.0], (len(places), 1)), np.full(len(places), self._prior.e)
        return self._values(places, loads, noise)

    def _values(self, places: Places, loads: np.ndarray, noise: np.ndarray) -> _Values:
        groups = each_alone(places.groups, places.xy)
        floored = self._floor(noise)
        return _Values(places.xy, places.design, places.time, loads, floored, 0 * noise, groups)

    @property
    def shared_noise(self) -> float:
        """The covariance of a profile's noise with that of a plot at its place."""
        return self._prior.e * self._prior.has_e

    def __call__(self, these: _Values, those: _Values, *, trends: bool = False) -> np.ndarray:
        """Without the values' noise. With `trends`, u and v each have an unknown one."""
        left = self._whiten(self._between(self._known, these))
        right = left if those is these else self._whiten(self._between(self._known, those))
        covariance = self._between(these, those) - left.T @ right
        if trends:
            fitted = self._whiten(self._terms(self._known))
            precision = fitted.T @ fitted + np.eye(fitted.shape[1])
            unknown = np.linalg.solve(precision, self._terms(those).T - fitted.T @ right)
            covariance += (self._terms(these) - left.T @ fitted) @ unknown
        return covariance

    def margins(self, places: Places, slope: np.ndarray, chosen: list[int]) -> np.ndarray:
        """What kriging from few plots adds to the mean's variance, before and after each new one.

        The part of a prediction that is not kriged rests on the intercept, which v keeps uncertain.
        Among all the plots that part would dwindle, but among the nearest each displaces another.
        """
        count, fitted = self._prior.nearest, len(self._plots.xy)
        if count is None:
            return np.zeros(1)
        both = zip(self._plots, self.plots(places[chosen]), strict=True)
        plots, some = _Values(*map(np.concatenate, both)), self.plots(places[:_FEW])
        plots, some = (each._replace(loads=each.loads * (0, 1)) for each in (plots, some))
        among, cross = (
            self._between(plots, plots) + np.diag(plots.noise),
            self._between(some, plots),
        )
        slope, rows = slope[:_FEW] / len(cross), np.arange(len(cross))[:, None]
        sides = np.column_stack([np.ones(len(among)), slope @ cross])
        ones, pulled = solve_triangular(cholesky(among, lower=True), sides, lower=True).T
        dense, precision = np.cumsum([ones * pulled, ones**2], axis=1)[:, fitted - 1 :]
        near, local = np.tile(np.arange(fitted - 1), (len(cross), 1)), []
        for last in range(fitted - 1, len(among)):
            near = np.insert(near, 0, last, axis=1)
            near = near[rows, np.argsort(-cross[rows, near])[:, :count]]
            found = np.linalg.solve(
                among[near[..., None], near[:, None]], cross[rows, near][..., None]
            )
            local.append(slope @ found.sum(axis=(1, 2)))
        return ((slope.sum() - local) ** 2 - (slope.sum() - dense) ** 2) / precision

    def _merged(self, values: _Values) -> _Values:
        """With the mean of each square in place of its values, if they are too many.

        What varies within a square joins the noise, and averages out with it. A square is in the
        groups of its first site.
        """
        if len(values.xy) <= _FITTED:
            return values
        offsets = values.xy - values.xy.min(axis=0)
        side = (offsets.max() or 1.0) / _FITTED
        years = values.time
        dates = 2 * _FITTED * pd.factorize(years // max(np.ptp(years) / 7.5, 1.0))[0]
        while (squares := pd.factorize(place_keys(offsets // side) + dates)[0]).max() >= _FITTED:
            side *= 1.1
        counts = np.bincount(squares)

        def mean(each: np.ndarray) -> np.ndarray:
            return pd.DataFrame(each).groupby(squares).mean().to_numpy()

        xy, design, time, loads = map(mean, values[:4])
        blur = mean((values.xy - xy[squares]) ** 2).sum(axis=1)
        apart = np.sqrt(2 * blur)
        within = [table[0] - np.interp(apart, self._distances, table) for table in self._prior[:2]]
        noise = mean(values.noise)[:, 0] + np.vecdot(loads, np.transpose(within))
        groups = values.groups[np.unique(squares, return_index=True)[1]]
        return _Values(xy, design, time[:, 0], loads, self._floor(noise / counts), blur, groups)

    def _between(self, these: _Values, those: _Values) -> np.ndarray:
        squared = cdist(these.xy, those.xy, "sqeuclidean") + these.blur[:, None] + those.blur
        distances, total = np.sqrt(squared, out=squared), np.zeros(squared.shape)
        each = zip(self._prior[:2], self._prior.ageing, these.loads.T, those.loads.T, strict=True)
        for table, ageing, rows, columns in each:
            if rows.any() and columns.any():
                term = np.interp(distances, self._distances, table) * rows[:, None] * columns
                if ageing:
                    term *= np.exp(-ageing * np.abs(these.time[:, None] - those.time))
                total += term
        for variance, rows, columns in zip(
            self._prior.offsets, these.groups.T, those.groups.T, strict=True
        ):
            total += (
                variance
                * np.outer(these.loads[:, 1], those.loads[:, 1])
                * (rows[:, None] == columns)
            )
        return total

    def _terms(self, values: _Values) -> np.ndarray:
        """Of the two trends, for standard normal coefficients: (value, 2 term)."""
        fitted = self._design[:, 1:]
        slopes = (values.design[:, 1:] - fitted.mean(axis=0)) / fitted.std(axis=0)
        terms = np.hstack([values.design[:, :1], slopes / np.sqrt(max(fitted.shape[1], 1))])
        scale = np.sqrt(self._variance + self._prior.noise + self._prior.e)
        return scale * np.hstack([terms * load[:, None] for load in values.loads.T])

    def _whiten(self, matrix: np.ndarray) -> np.ndarray:
        return solve_triangular(self._root, matrix, lower=True)

    def _floor(self, noise: np.ndarray) -> np.ndarray:
        return np.maximum(noise, _LEAST_NOISE * self._variance)
