"""An equation's outcome at new places, given the plots and the posterior.

A place's residual, u + v, is kriged from the plots' residuals, and from the profiles, where u is
zero. Here v stands for all the spatial terms. The weights a come from the posterior's mean
covariance, so one set serves every draw of the coefficients theta:

    t(s) = (x(s) - a'X) theta + a't + error,    Var error = the kriging variance + the nuggets
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from xlidar.models.factors.columns import FeatureTrendError, ProfileFeatures
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import (
    Items,
    Process,
    add_weighted,
    between,
    distinct,
    krige,
    side_by_side,
)
from xlidar.models.factors.plot_set import Located
from xlidar.models.factors.responses import Outcomes, Response
from xlidar.models.factors.terms import ITSELF, total_covariance
from xlidar.models.neighbours import ABSENT, nearest
from xlidar.models.sites import Places


class Linear(NamedTuple):
    """The outcome at some places, as `rows @ (theta, 1)` plus two independent errors."""

    rows: np.ndarray  # (place, column + 1)
    field_variance: np.ndarray  # (place,), of the kriging error, which neighbours share
    nugget: np.ndarray  # (place,), of the features' error that no other place shares


class ResidualKriging:
    def __init__(self, equation: Equation, draws: EquationDraws, neighbours: int) -> None:
        self.equation = equation
        self.draws = draws
        self.neighbour_count = neighbours
        field = equation.field
        self.u = Process.of([equation.feature_error], draws.values, field.lattice, field.span)
        self.v = Process.of(equation.residual_terms, draws.values, field.lattice, field.span)
        self.tables = np.array([self.u.table, self.v.table])
        self.variance_with_lidar = np.mean(
            total_covariance(equation.residual_terms, draws.values, ITSELF)
        )
        inputs, gap_variance = equation.at_plots
        outcome, errors = equation.likelihood.observations
        self._table = np.column_stack([-equation.columns(inputs), outcome])
        nugget = errors + gap_variance + self.v.nugget + self.u.nugget * inputs.load**2
        self._plots = Items(equation.plots.points, both_loads(inputs.load), nugget)

    def locate(self, places: Places) -> Iterator[tuple[np.ndarray, Located]]:
        """The places that have every signal, and then the others; each with their rows."""
        field = self.equation.field
        plots = self.equation.plots
        places = field.with_fitted_profiles(places)
        lacks_signal = field.lacks_signal(places)
        for locate, is_chosen in (
            (plots.with_signals, ~lacks_signal),
            (plots.with_kriged_features, lacks_signal),
        ):
            if len(rows := np.flatnonzero(is_chosen)):
                some = places if len(rows) == len(places) else places[rows]
                yield rows, locate(some, self.equation.variation)

    def load_on_u(self, places: Places) -> np.ndarray:
        field = self.equation.field
        load = 1.0 * field.lacks_signal(field.with_fitted_profiles(places))
        if field.spectra and len(lacking := np.flatnonzero(load)):
            for rows, located in self.locate(places[lacking]):
                load[lacking[rows]] = located.inputs.load
        return load

    def neighbours(
        self, xy: np.ndarray, profiles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, Items]:
        """The nearest plots; the given profiles with those plots' partners; and all as items."""
        plot_set = self.equation.plots
        plots = nearest(plot_set.tree, xy, count)
        if plot_set.lacks_signal.any():
            profiles = distinct(profiles, plot_set.partners[plots])
        loads = (profiles != ABSENT)[..., None] * (1.0, 0.0)
        nuggets = np.full(profiles.shape, self.u.nugget)
        of_profiles = Items(plot_set.field.points[profiles], loads, nuggets)
        return plots, profiles, side_by_side(self._plots.at(plots), of_profiles)

    def linear(self, located: Located) -> Linear:
        load = located.inputs.load
        rows, variance = self.kriged(located, load)
        rows[:, :-1] += self.equation.columns(located.inputs)
        return Linear(rows, variance, load**2 * self.u.nugget + located.gap_variance)

    def kriged(self, located: Located, on_u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Krige v, and u times `on_u`, at each place from its neighbours.

        Gives the estimate as rows (place, column + 1) that multiply (theta, 1), and its variance.
        """
        plots, profiles, known = self._neighbours_of(located)
        targets = Items(located.points, both_loads(on_u), np.zeros(1))
        weights, variance = krige(self.tables, known, located.cells, targets)
        of_plots, of_profiles = (each.copy() for each in np.hsplit(weights, [plots.shape[1]]))
        rows = np.zeros((len(weights), self._table.shape[1]))
        add_weighted(rows, of_plots, plots, located.cells, self._table)
        if profiles.size:  # At a profile the trend's error and u add up to zero.
            used, members = np.unique(profiles, return_inverse=True)
            values = self.equation.plots.trend_at(used, self.equation.variation)
            trend = np.zeros((len(weights), values.shape[1]))
            add_weighted(trend, of_profiles, members.reshape(profiles.shape), located.cells, values)
            rows[:, self.equation.columns.where(FeatureTrendError)] -= trend
        return rows, variance

    def error_covariance(self, located: Located, twins: Items) -> np.ndarray:
        """Of each place's kriging error with the true residual of its twin: (place,)."""
        known = self._neighbours_of(located)[2]
        targets = Items(located.points, both_loads(located.inputs.load), np.zeros(1))
        weights = krige(self.tables, known, located.cells, targets)[0]
        own = Items(*(each[:, None] for each in targets))
        before = between(self.tables, own, np.arange(len(weights)), twins)[:, 0]
        return before - np.vecdot(weights, between(self.tables, known, located.cells, twins))

    def _neighbours_of(self, located: Located) -> tuple[np.ndarray, np.ndarray, Items]:
        return self.neighbours(located.centres, located.profiles, self.neighbour_count)

    def normal(self, located: Located) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcome's mean and variance over all the draws, and its slopes as in `pool`."""
        rows, field_variance, nugget = self.linear(located)
        return self.pool(rows, field_variance + nugget + self.v.nugget)

    def pool(
        self, rows: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance over the draws of rows @ (theta, 1), plus an error. And its
        slopes (place, column) on independent standard normals that stand for theta."""
        slopes = rows[:, :-1] @ self._theta_root
        mean = rows @ np.append(self.draws.theta.mean(axis=0), 1.0)
        return mean, variance + np.vecdot(slopes, slopes), slopes

    @cached_property
    def _theta_root(self) -> np.ndarray:
        return principal_root(np.cov(self.draws.theta.T, bias=True))


def both_loads(on_u: np.ndarray) -> np.ndarray:
    """An outcome's loads on u and v: (place, 2)."""
    return np.column_stack([on_u, np.ones(len(on_u))])


class System:
    """A fit's responses, with the `ResidualKriging` of all their equations, one after another."""

    def __init__(
        self,
        responses: Sequence[Response],
        krigings: Sequence[ResidualKriging],
        correlation: np.ndarray,
    ) -> None:
        self.responses = responses
        self.krigings = krigings
        self.field = krigings[0].equation.field
        self.correlation = correlation  # of the equations' residuals, where features are known
        ends = accumulate((len(each.equations) for each in responses), initial=0)
        self.slices = [slice(*each) for each in pairwise(ends)]  # each response's equations

    @cached_property
    def feature_correlation(self) -> np.ndarray:
        """Of the errors that kriged features leave in the equations.

        A step that is learned from plots without LiDAR is conditional on the earlier steps already.
        So a step's correlations are scaled by the share of its plots that have LiDAR.
        """
        factors = self.field.factors
        features = factors.axes * (factors.sigma2 + factors.nugget) @ factors.axes.T
        features += factors.leftover
        of_features = self.krigings[0].equation.columns.where(ProfileFeatures)
        weights = np.array([each.draws.theta[:, of_features] for each in self.krigings])
        products = np.tensordot(weights @ features, weights, ((1, 2), (1, 2)))
        shares = [
            1.0 if at == response.amount else 1 - equation.plots.lacks_signal.mean()
            for response in self.responses
            for at, equation in enumerate(response.equations)
        ]
        scale = np.sqrt(shares / products.diagonal())
        return np.where(np.eye(len(scale)), 1.0, products * np.outer(scale, scale))

    def by_response(
        self, mean: np.ndarray, variance: np.ndarray, on_u: np.ndarray
    ) -> Iterator[tuple[Response, Outcomes]]:
        """Each response with its equations' outcomes. All three are (equation, place, ...)."""
        usual = np.array([each.variance_with_lidar for each in self.krigings])
        from_features = np.maximum(variance.T - usual, 0.0).T * (on_u > 0)
        outcomes = Outcomes(mean, variance, from_features, self.feature_correlation)
        for response, own in zip(self.responses, self.slices, strict=True):
            yield response, outcomes.of(own)
