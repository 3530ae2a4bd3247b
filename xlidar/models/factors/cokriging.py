"""A response at new places, given the plots and the posterior.

A place's residual, u + v, is cokriged from the plots' residuals and from the profiles, where u is
zero. The kriging weights a come from the posterior's mean covariance, so one set serves every draw
of the coefficients theta, and the prediction is linear in those:

    t(s) = (x(s) - a'X) theta + a't + error,    Var error = the kriging variance + noise
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xlidar.models.factors.classes import Step, class_order, probabilities
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import (
    Covariance,
    Items,
    add_weighted,
    between,
    distinct,
    krige,
    side_by_side,
)
from xlidar.models.factors.plot_terms import Terms
from xlidar.models.factors.response import Response
from xlidar.models.neighbours import ABSENT, nearest
from xlidar.models.sites import Places

# The plots that a prediction is kriged from. With all of them, totals' sds would be about a tenth
# smaller: right for data from the model, but too small on real forests, whose errors are skewed.
_PLOTS = 16
_TABULATED = 64  # posterior draws that the covariance of v is averaged over


class Standardised(NamedTuple):
    """Posterior draws, in the units of `Response`."""

    variances: np.ndarray  # (draw, variance): the `VARIANCES`
    theta: np.ndarray  # (draw, column)


class Cokriging:
    def __init__(self, response: Response, draws: Standardised) -> None:
        self.response, self.survey, self.unseen = response, response.survey, response.unseen
        self.draws, field = draws, response.field
        self.nearest = _PLOTS * (1 + field.basis.timed)  # a revisited plot counts twice
        tau2, sigma2, phi, inflation, *in_time = draws.variances.T
        self._usual = tau2.mean() + sigma2.mean()  # the variance that LiDAR leaves
        self.noise = self.fresh_noise(draws.variances).mean()
        some = slice(None, None, -(-len(tau2) // _TABULATED))
        of_v = Covariance(sigma2[some] * sigma2.mean() / (sigma2[some].sum() or 1.0), phi[some])
        if in_time:  # the rate that gives the mean correlation over the fitted dates
            span, kept = 2 * field.basis.spread[-1], tau2 - self.fresh_noise(draws.variances)
            lasting = np.average(np.exp(-in_time[0] * span), weights=sigma2 + kept)
            of_v = of_v._replace(kept=kept.mean(), ageing=-np.log(lasting) / span)
        of_u, self.nugget = field.factors.covariance(
            inflation.mean() * self.unseen.loadings, inflation.mean() * self.unseen.nugget
        )
        self.processes = of_u, of_v
        self.tables = np.array([each.tabulate(field.lattice) for each in self.processes])
        (columns, on_u, gap_variance), (t, errors) = response.plot_columns, response.outcome
        self._table = np.column_stack([columns, t])
        nugget = errors + gap_variance + self.noise + self.nugget * on_u**2
        self._plots = Items(self.survey.points, both_loads(on_u), nugget)

    def fresh_noise(self, variances: np.ndarray) -> np.ndarray:
        """By draw, the variance that is new at each visit. What a spot keeps counts with v."""
        return variances[:, 0] / (1 + self.response.field.basis.timed * variances[:, -1])

    def groups(self, places: Places) -> Iterator[tuple[np.ndarray, Terms]]:
        """The places with every signal, and the others: which they are, and their terms."""
        places = self.response.field.with_fitted_profiles(places)
        is_blind = self.response.field.is_blind(places)
        for blind in (False, True):
            if len(rows := np.flatnonzero(is_blind == blind)):
                some = places if len(rows) == len(places) else places[rows]
                yield rows, self.survey.terms(some, self.unseen, blind=blind)

    def load_on_u(self, places: Places) -> np.ndarray:
        field = self.response.field
        load = 1.0 * field.is_blind(field.with_fitted_profiles(places))
        if field.spectra and len(blind := np.flatnonzero(load)):
            for rows, terms in self.groups(places[blind]):
                load[blind[rows]] = terms.load
        return load

    def neighbours(
        self, xy: np.ndarray, profiles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, Items]:
        """The nearest plots; the given profiles with those plots' partners; and all as items."""
        survey = self.survey
        plots = nearest(survey.plot_tree, xy, count)
        if survey.is_blind.any():
            profiles = distinct(profiles, survey.partners[plots])
        of_u = (profiles != ABSENT)[..., None] * (1.0, 0.0)
        items = Items(survey.field.points[profiles], of_u, np.full(profiles.shape, self.nugget))
        return plots, profiles, side_by_side(self._plots.at(plots), items)

    def linear(
        self, terms: Terms, on_u: np.ndarray, twins: Items | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """a'[X t] (place, column + 1) and the kriging variance, of v and so much of u.

        With `twins`, one for each place, the variance is instead the error's covariance with them.
        """
        plots, profiles, known = self.neighbours(terms.centres, terms.profiles, self.nearest)
        targets = Items(terms.points, both_loads(on_u), np.zeros(1))
        weights, variance = krige(self.tables, known, terms.cells, targets)
        if twins is not None:
            own = Items(*(each[:, None] for each in targets))
            variance = between(self.tables, own, np.arange(len(weights)), twins)[:, 0]
            variance -= np.vecdot(weights, between(self.tables, known, terms.cells, twins))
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

    def nuggets(self, terms: Terms) -> np.ndarray:
        """The variance of the features' error that no other place shares."""
        return terms.load**2 * self.nugget + terms.gap_variance

    def normal(self, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t's mean and variance over all the draws, and how it moves with theta, from `pool`."""
        kriged, variance = self.linear(terms, terms.load)
        kriged[:, :-1] -= terms.columns
        return self.pool(kriged, variance + self.noise + self.nuggets(terms))

    def pool(
        self, rows: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance over the draws of rows @ (-theta, 1), plus an error. And its
        slopes (place, column) on independent standard normals that stand for theta."""
        moved = rows[:, :-1] @ self._theta_root
        mean = rows @ np.append(-self.draws.theta.mean(axis=0), 1.0)
        return mean, variance + np.vecdot(moved, moved), moved

    @cached_property
    def _theta_root(self) -> np.ndarray:
        return principal_root(np.cov(self.draws.theta.T, bias=True))

    def from_features(self, variance: np.ndarray, on_u: np.ndarray) -> np.ndarray:
        """About how much of a predictive variance is due to kriged features."""
        return np.maximum(variance - self._usual, 0.0) * (on_u > 0)


def both_loads(on_u: np.ndarray) -> np.ndarray:
    """A response's loads on u and v: (place, 2)."""
    return np.column_stack([on_u, np.ones(len(on_u))])


class System:
    """A fit's `Cokriging` for each response that is a number, and then for each step of classes."""

    def __init__(self, cokrigings: list[Cokriging], correlation: np.ndarray) -> None:
        self.cokrigings, self.field = cokrigings, cokrigings[0].response.field
        self.correlation = correlation  # of their residuals, where the features are known
        self.steps = tuple(each.response for each in cokrigings if isinstance(each.response, Step))
        self.numbers = len(cokrigings) - len(self.steps)

    @cached_property
    def unseen_correlation(self) -> np.ndarray:
        """Of the errors that kriged features leave.

        A step that is learned from plots without LiDAR is conditional on the earlier steps already.
        So between steps it is scaled by the share of the plots that have LiDAR.
        """
        factors = self.field.factors
        features = (
            factors.axes * (factors.sigma2 + factors.nugget) @ factors.axes.T + factors.leftover
        )
        weights = np.array([each.draws.theta[:, each.response.weights] for each in self.cokrigings])
        products = np.tensordot(weights @ features, weights, ((1, 2), (1, 2)))
        scale = products.diagonal() ** -0.5
        scale[self.numbers :] *= np.sqrt(1 - self.cokrigings[-1].survey.is_blind.mean())
        return np.where(np.eye(len(scale)), 1.0, products * np.outer(scale, scale))

    def probabilities(self, mean: np.ndarray, variance: np.ndarray, on_u: np.ndarray) -> np.ndarray:
        """Of each class, from the steps' normal distributions and their loads: all (step, ...)."""
        own = slice(self.numbers, None)
        shared = np.array(list(map(Cokriging.from_features, self.cokrigings[own], variance, on_u)))
        found = probabilities(mean, variance, shared, self.unseen_correlation[own, own])
        return found[np.argsort(class_order(self.steps[-1]))]
