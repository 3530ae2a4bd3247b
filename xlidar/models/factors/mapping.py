"""Predictive distributions and joint draws of the factor model.

A place's residual, u + v, is cokriged from the plots' residuals and from the profiles, where u is
zero. The kriging weights a come from the posterior's mean covariance, so one set serves every draw
of the coefficients theta, and the prediction is linear in those:

    t(s) = (x(s) - a'X) theta + a't + error,    Var error = the kriging variance + noise
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xlidar.models.contract import Layer, Moments
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import (
    Items,
    add_weighted,
    distinct,
    krige,
    side_by_side,
    tabulate,
)
from xlidar.models.factors.regression import NEIGHBOURS
from xlidar.models.factors.response import Response, Terms
from xlidar.models.factors.spatial_factors import normal_profile
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order, nearest
from xlidar.models.sites import Places, interpolation_matrix
from xlidar.models.transforms import Identity, Sqrt

# The plots that a prediction is kriged from. With all of them, totals' sds would be about a tenth
# smaller: right for data from the model, but too small on real forests, whose errors are skewed.
PLOTS = 16
_RING = 20  # earlier draws that each draw is conditioned on
_MOST_IN_A_RING = (96, 32)  # plots, and profiles, likewise
_TABULATED = 64  # posterior draws that the covariance of v is averaged over
_BATCH = 8_192  # places


class Standardised(NamedTuple):
    """Posterior draws, in the units of `Response`."""

    variances: np.ndarray  # (draw, 4): tau2, sigma2, phi and inflation
    theta: np.ndarray  # (draw, column)


class Cokriging:
    def __init__(self, response: Response, draws: Standardised) -> None:
        self.response, self.survey, self.unseen = response, response.survey, response.unseen
        survey, factors = self.survey, self.survey.factors
        self.noise, mean_sigma2, _, inflation = draws.variances.mean(axis=0)
        _, sigma2, phi, _ = draws.variances[:: -(-len(draws.theta) // _TABULATED)].T
        of_u = tabulate(
            inflation * self.unseen.loadings * factors.sigma2, factors.phi, survey.lattice
        )
        of_v = tabulate(sigma2 * mean_sigma2 / (sigma2.sum() or 1.0), phi, survey.lattice)
        self.tables = np.array([of_u, of_v])
        self.nugget = inflation * self.unseen.nugget  # of u
        self._table, known = response.plot_terms
        nugget = known + self.noise + self.nugget * survey.is_blind
        self._plots = Items(survey.plot_tree.data, loads(survey.is_blind), nugget)

    def groups(self, places: Places) -> Iterator[tuple[np.ndarray, bool, Terms]]:
        """The places with a profile, and those without: which they are, and their terms."""
        places = self.survey.field.with_fitted_profiles(places)
        has_profile = places.has_profile
        for blind in (False, True):
            if len(rows := np.flatnonzero(has_profile != blind)):
                some = places if len(rows) == len(places) else places[rows]
                yield rows, blind, self.survey.terms(some, self.unseen, blind=blind)

    def neighbours(
        self, xy: np.ndarray, profiles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, Items]:
        """The nearest plots; the given profiles with those plots' partners; and all as items."""
        survey = self.survey
        plots = nearest(survey.plot_tree, xy, count)
        if survey.is_blind.any():
            profiles = distinct(profiles, survey.partners[plots])
        of_u = (profiles != ABSENT)[..., None] * (1.0, 0.0)
        items = Items(
            survey.field.search.tree.data[profiles], of_u, np.full(profiles.shape, self.nugget)
        )
        return plots, profiles, side_by_side(self._plots.at(plots), items)

    def linear(self, terms: Terms, load: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """a'[X t] (place, column + 1) and the kriging variance, of `load` times u and v."""
        plots, profiles, known = self.neighbours(terms.centres, terms.profiles, PLOTS)
        targets = Items(terms.xy, np.tile(load, (len(terms.xy), 1)), np.zeros(1))
        weights, variance = krige(self.tables, known, terms.cells, targets)
        of_plots, of_profiles = (
            each.copy() for each in np.split(weights, [plots.shape[1]], axis=1)
        )
        kriged = np.zeros((len(weights), self._table.shape[1]))
        add_weighted(kriged, of_plots, plots, terms.cells, self._table)
        if profiles.size:
            used, members = np.unique(profiles, return_inverse=True)
            values = self.survey.trend_at(used, self.unseen)
            trend = np.zeros((len(weights), values.shape[1]))
            add_weighted(trend, of_profiles, members.reshape(profiles.shape), terms.cells, values)
            kriged[:, -1 - values.shape[1] : -1] += trend
        return kriged, variance


def loads(is_blind: np.ndarray) -> np.ndarray:
    """A response's loads on u and v: (place, 2)."""
    return np.column_stack([is_blind, np.ones(len(is_blind))])


class FactorPredictor:
    """A `Predictor` that pools all draws into one normal. Its latent layers are k and v."""

    components = 1

    def __init__(
        self, response: Response, draws: Standardised, heights: np.ndarray | None, latent: bool
    ) -> None:
        self._cokriging, self.draws = Cokriging(response, draws), len(draws.theta)
        survey = self._survey = response.survey
        self._theta = np.append(-draws.theta.mean(axis=0), 1.0)  # takes [X t] to a residual
        self._theta_root = principal_root(np.cov(draws.theta.T, bias=True))
        self.layers = {"response": Layer(response.link, "response")}
        if heights is not None:
            link = Sqrt() if survey.features.is_energy else Identity()
            self.layers["signal"] = Layer(link, "signal", "height", heights)
            self._between = interpolation_matrix(heights, survey.heights)
        if latent:
            self.layers["k"] = Layer(dim="factor", labels=np.arange(len(survey.factors)))
            if response.residual_process:
                self.layers["v"] = Layer(units=None if response.link.name else "response")

    def __call__(self, places: Places) -> dict[str, Moments]:
        cokriging = self._cokriging
        centre, spread = cokriging.response.standardisation
        found = {
            name: Moments(*np.empty((2, len(layer.labels), len(places), 1)))
            for name, layer in self.layers.items()
        }

        def put(name: str, rows: Any, mean: np.ndarray, variance: np.ndarray) -> None:
            found[name].mean[:, rows, 0], found[name].variance[:, rows, 0] = mean, variance

        for rows, blind, terms in cokriging.groups(places):
            kriged, variance = cokriging.linear(terms, (float(blind), 1.0))
            kriged[:, :-1] -= terms.columns
            variance += cokriging.noise + blind * cokriging.nugget + terms.gap_variance
            mean, variance = self._pool(kriged, variance)
            put("response", rows, centre + spread * mean, spread**2 * variance)
            if "v" in found:
                mean, variance = self._pool(*cokriging.linear(terms, (0.0, 1.0)))
                put("v", rows, spread * mean, spread**2 * variance)
        if "k" in found:
            put("k", slice(None), *(each.T for each in self._scores(places)))
        if "signal" in found:
            mean, variance = self._profiles(places)
            put("signal", slice(None), self._between @ mean.T, self._between @ variance.T)
        return found

    def _pool(self, rows: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance over the draws of rows @ (-theta, 1), plus an error."""
        moved = rows[:, :-1] @ self._theta_root
        return rows @ self._theta, variance + np.vecdot(moved, moved)

    def _scores(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (place, factor): a profile's own, or else kriged."""
        survey, seen = self._survey, places.has_profile
        mean, variance = np.zeros((2, len(places), len(survey.factors)))
        mean[seen] = (
            survey.features(survey.features.fill(places.signal[seen])[0]) @ survey.factors.axes
        )
        if not seen.all():
            terms = survey.terms(places[~seen], self._cokriging.unseen, blind=True)
            mean[~seen], variance[~seen] = terms.scores
        return mean, variance

    def _profiles(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of `normal_profile`: (place, height). Measured bins have none."""
        features, factors, seen = self._survey.features, self._survey.factors, places.has_profile
        scores, variance = self._scores(places)
        mean = factors.to_profile[0] + scores @ factors.to_profile[1:]
        variance = variance @ factors.to_profile[1:] ** 2 + factors.profile_covariance.diagonal()
        mean[seen] = normal_profile(features, features.fill(places.signal[seen])[0])
        variance = variance * np.isnan(places.signal) + 1e-14 * factors.to_profile[0].var() + 1e-200
        if features.total:
            rescale = features.total / Sqrt().moments(mean, variance)[0].sum(axis=1, keepdims=True)
            mean, variance = mean * np.sqrt(rescale), variance * rescale
        return mean, variance

    def draw_signals(self, count: int, places: Places, rng: np.random.Generator) -> np.ndarray:
        """Whole profiles: (height, place, draw). Shares are rescaled to their total."""
        features, factors = self._survey.features, self._survey.factors
        root = principal_root(factors.profile_covariance)
        score_sd = np.sqrt(self._scores(places)[1])
        normal = rng.standard_normal((count, len(places), len(root))) @ root.T
        normal += rng.standard_normal((count, *score_sd.shape)) * score_sd @ factors.to_profile[1:]
        normal = self._profiles(places)[0] + normal * np.isnan(places.signal)
        profiles = self.layers["signal"].link.inverse(normal)
        if features.total:
            profiles *= features.total / profiles.sum(axis=-1, keepdims=True)
        return (profiles @ self._between.T).T


class FactorSimulator:
    """A `Simulator` whose field is the cokriging's error, drawn from coarse to fine.

    Each place is conditioned on the nearest that are drawn already, and on the data nearby, where
    the error is zero but for their nuggets.
    """

    def __init__(self, response: Response, every: Standardised, draws: Standardised) -> None:
        self._cokriging = Cokriging(response, every)
        self._draws, self.draws = draws, len(draws.theta)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        cokriging, survey, start = self._cokriging, self._cokriging.survey, len(earlier)
        order = maxmin_order(survey.lattice.snap(places.xy))
        parts = [survey.field.with_fitted_profiles(each) for each in (earlier, places[order])]
        xy = survey.lattice.snap(np.vstack([each.xy for each in parts]))
        is_blind = ~np.concatenate([each.has_profile for each in parts])
        drawn = Items(xy, loads(is_blind), np.full(len(xy), 1e-7 * cokriging.tables[1, 0]))
        before = earlier_neighbours(xy, _RING, start=start)
        values = np.vstack([values, rng.standard_normal((len(places), self.draws))])
        first = start
        while first < len(xy):  # in batches that double, so that each has rings of like size
            rows = np.arange(first, min(first + np.clip(first - start, 32, _BATCH), len(xy)))
            ring, cells = before[rows - start], np.arange(len(rows))
            radius = np.full(len(rows), np.inf)
            if ring.shape[1] == _RING:
                is_full = ring[:, -1] != ABSENT
                radius[is_full] = np.hypot(*(xy[ring[:, -1]] - xy[rows])[is_full].T)
            known = side_by_side(
                drawn.at(ring), self._data(xy[rows], radius, bool(is_blind[rows].any()))
            )
            weights, variance = krige(cokriging.tables, known, cells, drawn.at(rows))
            new = values[first : first + len(rows)]
            new *= np.sqrt(variance)[:, None]
            add_weighted(new, weights[:, : ring.shape[1]].copy(), ring, cells, values)
            first += len(rows)
        return values[start:][np.argsort(order)]

    def _data(self, xy: np.ndarray, radius: np.ndarray, with_profiles: bool) -> Items:
        """The plots and profiles in and near each ring. The ring screens off those well beyond.

        A plot says little alone, so with only the nearest few, totals would vary too much.
        """
        survey, counts = self._cokriging.survey, []
        trees = survey.plot_tree, survey.field.search.tree
        for tree, most in zip(trees, _MOST_IN_A_RING, strict=True):
            step = -(-len(xy) // 32)
            within = tree.query(xy[::step], most)[0] < 1.5 * radius[::step, None]
            counts.append(max(int(within.sum(axis=1).mean()), NEIGHBOURS))
        profiles = nearest(trees[1], xy, counts[1] if with_profiles else 0)
        data = self._cokriging.neighbours(xy, profiles, counts[0])[2]
        data.loads[np.linalg.norm(data.xy - xy[:, None], axis=2) > 2 * radius[:, None]] = 0.0
        return data

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = rng.standard_normal(field.shape)
        for rows, mean, noise, _ in self._given_parameters(places, 1):
            values[rows] = mean + field[rows] + np.sqrt(noise) * values[rows]
        return self._restore(values)

    def expected(self, places: Places, every: int) -> np.ndarray:
        means = np.empty((len(places), len(self._draws.theta[::every])))
        for rows, mean, noise, of_field in self._given_parameters(places, every):
            sd = np.sqrt(noise + of_field[:, None])  # Gauss and Hermite's rule, with two points
            means[rows] = (self._restore(mean - sd) + self._restore(mean + sd)) / 2
        return means

    def _given_parameters(self, places: Places, every: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Some places, their means and noise variances (place, draw), and the field's variance."""
        cokriging, (variances, theta) = self._cokriging, (each[::every] for each in self._draws)
        for rows, blind, terms in cokriging.groups(places):
            kriged, of_field = cokriging.linear(terms, (float(blind), 1.0))
            noise = variances[:, 0] + (blind * cokriging.nugget + terms.gap_variance)[:, None]
            yield rows, (terms.columns - kriged[:, :-1]) @ theta.T + kriged[:, -1:], noise, of_field

    def _restore(self, values: np.ndarray) -> np.ndarray:
        centre, spread = self._cokriging.response.standardisation
        return self._cokriging.response.link.inverse(centre + spread * values)
