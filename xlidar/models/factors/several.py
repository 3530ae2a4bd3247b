"""Several amounts, fitted in turn from the most measured to the least.

A later one also regresses on each earlier one's index x theta, and on its residual r at the plot:

    t_j = x theta_j + sum_k (kappa_jk x mean(theta_k) + lambda_jk r_k) + r_j

So it needs few plots of its own to learn from all of theirs. The draws are then put back in the
form of one equation alone, whose residual is r_j + sum_k lambda_jk r_k, and predict like any.
Here x is the covariates' basis and the features.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.columns import Columns, FeatureTrendError, Inputs, ProfileFeatures
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.likelihoods import Likelihood
from xlidar.models.factors.plot_set import IndexVariation
from xlidar.models.factors.scatter import Scatter
from xlidar.models.factors.terms import ITSELF, VARIANCE, parameters_of, total_covariance
from xlidar.models.sites import FEWEST_IN_COMMON

_LEAST_SD = 0.02  # that is left to explain, of a standardised outcome


class FittedEquation(NamedTuple):
    """An equation's draws given the earlier ones, with kappa folded into theta."""

    equation: Equation
    values: dict[str, np.ndarray]  # (draw,), of the terms' parameters
    scales: np.ndarray  # (draw, column of x)
    theta: np.ndarray  # (draw, column of x)
    trend: np.ndarray  # (draw, basis), the error of the factors' trend: R c
    slopes: np.ndarray  # (draw, earlier equation): lambda
    residuals: np.ndarray  # (site,), at the posterior mean; NaN where no plot informs it

    @classmethod
    def of(cls, equation: Equation, draws: EquationDraws) -> Self:
        has_plot = equation.plots.has_plot
        residuals = np.full(len(has_plot), np.nan)
        own = equation.solver.table @ np.append(-draws.theta.mean(axis=0), 1)
        residuals[has_plot] = np.where(equation.likelihood.informs, own, np.nan)
        of_trend = equation.columns.where(FeatureTrendError)
        theta, errors, slopes = np.hsplit(draws.theta, [of_trend.start, of_trend.stop])
        scales = draws.scales[:, : of_trend.start]
        if isinstance(borrowed := equation.borrowing, EarlierResponses):
            kappa, slopes = np.hsplit(slopes, 2)
            slopes = slopes * borrowed.per_residual
            theta = theta + kappa @ borrowed.indices
            theirs = kappa.T[..., None] * [each.scales for each in borrowed.earlier]
            scales = np.sqrt(scales**2 + (theirs**2).sum(axis=0))
        trend = errors @ equation.variation.trend_root.T
        return cls(equation, draws.values, scales, theta, trend, slopes, residuals)

    @property
    def residual_variance(self) -> np.ndarray:
        """(draw,), at a place with LiDAR, its groups' lasting offsets included."""
        lasting = (each for each in self.equation.effects if each.is_constant_in_a_group)
        of_groups = sum(self.values[each.variance.name] for each in lasting)
        return total_covariance(self.equation.residual_terms, self.values, ITSELF) + of_groups

    @property
    def weight_in_totals(self) -> float:
        """The residuals' mean square with each plot weighted as on the response's own scale, over
        their plain mean square."""
        equation = self.equation
        rows = equation.likelihood.informs
        residuals = self.residuals[equation.plots.has_plot][rows]
        fitted = equation.likelihood.observations[0][rows] - residuals
        weights = (
            equation.likelihood.slope(fitted, np.full(len(fitted), self.residual_variance.mean()))
            ** 2
        )
        squares = residuals**2 + 1e-12
        return float(np.average(squares, weights=weights + 1e-300) / squares.mean())


@dataclass(frozen=True)
class EarlierResponses(Columns):
    """The columns for kappa and then lambda. They exist only at a later response's own plots."""

    earlier: Sequence[FittedEquation]
    has_plot: np.ndarray  # (site,), of the later response
    informs: np.ndarray  # (plot,), likewise

    def __call__(self, inputs: Inputs) -> np.ndarray:
        indices = np.hstack([inputs.basis, inputs.features]) @ self.indices.T
        return np.hstack([indices, np.nan_to_num(self._residuals) * self.per_residual])

    @property
    def groups(self) -> list[str]:
        return [""] * 2 * len(self.earlier)

    @property
    def columns(self) -> Columns:
        return self

    @cached_property
    def indices(self) -> np.ndarray:
        """The earlier equations' mean coefficients: (earlier equation, column of x)."""
        return np.array([each.theta.mean(axis=0) for each in self.earlier])

    @cached_property
    def per_residual(self) -> np.ndarray:
        """What standardises each earlier residual; zero if too few plots have both."""
        in_common = (~np.isnan(self._residuals[self.informs])).sum(axis=0) >= FEWEST_IN_COMMON
        return in_common / np.maximum([np.nanstd(each.residuals) for each in self.earlier], 1e-3)

    def left_to_explain(self, inputs: Inputs, likelihood: Likelihood) -> tuple[float, np.ndarray]:
        """By least squares on these columns."""
        outcome = likelihood.observations[0][self.informs]
        terms = np.column_stack([np.ones(len(outcome)), self(inputs)[self.informs]])
        ridge = 0.01 * np.eye(terms.shape[1])
        slopes = np.linalg.solve(terms.T @ terms + ridge, terms.T @ outcome)
        left = np.sum((outcome - terms @ slopes) ** 2) / max(len(outcome) - len(slopes), 1)
        missing = np.isnan(self._residuals) @ slopes[-len(self.earlier) :] ** 2
        return float(np.clip(np.sqrt(left), _LEAST_SD, 1.0)), missing

    def index(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., : len(self.earlier)] @ self.indices

    def feature_weights(self, coefficients: np.ndarray) -> np.ndarray:
        """An earlier residual holds its own equation's error of the features."""
        kappa, slopes = np.hsplit(coefficients, 2)
        of_features = self.earlier[0].equation.columns.where(ProfileFeatures)
        return (kappa - slopes * self.per_residual) @ self.indices[:, of_features]

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.column_stack([each.residuals[self.has_plot] for each in self.earlier])


def as_if_alone(fitted: Sequence[FittedEquation]) -> tuple[Equation, EquationDraws]:
    """The last of these equations and its draws, as if it had been fitted by itself."""
    last = fitted[-1]
    equation = last.equation
    slopes = np.column_stack([last.slopes, np.ones(len(last.slopes))]).T  # (equation, draw)
    deviations = np.array([each.theta - each.theta.mean(axis=0) for each in fitted])
    theta = last.theta.mean(axis=0) + (slopes[..., None] * deviations).sum(axis=0)

    weights = theta[:, equation.columns.where(ProfileFeatures)]
    variation = IndexVariation.of(weights.T @ weights / len(weights), equation.field)
    alone = replace(equation, variation=variation, scatter=_scatter(fitted, slopes), borrowing=None)
    trend = (slopes[..., None] * [each.trend for each in fitted]).sum(axis=0)
    trend_error = trend @ np.linalg.pinv(variation.trend_root, rtol=1e-6).T

    values = {name: _of_the_sum(name, fitted, slopes**2) for name in last.values}
    # Plots without LiDAR have fixed the sum of the variances of u, which lacks their covariances.
    of_u = [each.equation.variation.process(equation.field).variance for each in fitted]
    shortfall = of_u @ slopes**2 / (variation.process(equation.field).variance or 1.0)
    values["inflation"] *= shortfall ** equation.plots.lacks_signal.mean()
    scales = np.hstack([last.scales, np.ones(trend_error.shape)])
    return alone, EquationDraws(values, scales, np.hstack([theta, trend_error]))


def _scatter(fitted: Sequence[FittedEquation], slopes: np.ndarray) -> Scatter:
    """That of a sum of residuals: the mean of theirs, by their shares of its variance."""
    equation = fitted[-1].equation
    shares = np.mean(slopes**2 * [each.residual_variance for each in fitted], axis=1)
    slope = np.average([each.equation.scatter.slope for each in fitted], weights=shares)
    plots = equation.at_plots[0].at(equation.shows_scatter)
    return Scatter.of(plots, fitted[-1].theta.mean(axis=0), float(slope))


def _of_the_sum(name: str, fitted: Sequence[FittedEquation], squares: np.ndarray) -> np.ndarray:
    """A parameter of a sum of residuals, whose squared slopes are (equation, draw).

    Variances add up. Any other parameter is averaged, by the variance that it describes.
    """
    values = np.array([each.values[name] for each in fitted])
    if parameters_of(fitted[-1].equation.terms)[name].units == VARIANCE:
        return (squares * values).sum(axis=0)
    weights = np.zeros(values.shape)
    for own, each in zip(weights, fitted, strict=True):
        for term in each.equation.terms:
            if name in parameters_of([term]):
                own += term.variance_behind(name, each.values)
    return np.average(values, axis=0, weights=squares * weights + 1e-300)


def correlations(fitted: Sequence[FittedEquation]) -> np.ndarray:
    """Of the equations' residuals at a place with LiDAR: (draw, equation, equation).

    It is that of the errors on the responses' own scales, where the heavy stands count most. Two
    amounts often part company there more than they do elsewhere.
    """
    mixing = np.tile(np.eye(len(fitted)), (len(fitted[0].slopes), 1, 1))
    for row, each in enumerate(fitted):
        mixing[:, row, :row] = each.slopes
    mixing *= np.sqrt([each.residual_variance * each.weight_in_totals for each in fitted]).T[
        :, None
    ]
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    return mixing @ mixing.mT
