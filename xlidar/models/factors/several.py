"""Letting several continuous responses, such as biomass and basal area, learn from each other.

Each has an equation, which is a spatial regression t = x theta + r. Its outcome t is the response,
transformed and standardised, and r is its residual. x holds the "basis" (an intercept, and linear
and curved terms in the covariates), then the "features" that summarise a vertical LiDAR profile.
The equations are fitted in turn, from the most measured response to the least. A later one, j, also
regresses on each earlier one's "index" x theta, and on its residual at the plot:

    t_j = x theta_j + sum_k (kappa_jk x mean(theta_k) + lambda_jk r_k) + r_j

So it needs few plots of its own to learn from all of theirs. `EarlierResponses` gives the columns
for the coefficients kappa and lambda. `as_if_alone` then puts the draws back in the form of one
equation alone, whose residual is r_j + sum_k lambda_jk r_k, so that it predicts like any other.

At a plot with no LiDAR the features are kriged, about a trend in the basis, by a model called the
`feature_field`. That adds two errors to r: the kriging error u, and the error of that estimated
trend. An equation's `variation` holds their sizes: see `plot_set.py`.

A site is any fitted place. A plot "informs" an equation if it bears on the outcome. A zero does not
inform the equation of an amount, if the zeros have an equation of their own.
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

_LEAST_SD = 0.02  # the least sd of a standardised outcome that is taken to be left to explain


class FittedEquation(NamedTuple):
    """An equation's draws given the earlier ones, with kappa folded into theta."""

    equation: Equation
    values: dict[str, np.ndarray]  # (draw,), of each parameter of the residual's covariance
    scales: np.ndarray  # (draw, column of x), the prior sds of theta
    theta: np.ndarray  # (draw, column of x)
    trend: np.ndarray  # (draw, basis), the coefficients of the error from the features' trend
    slopes: np.ndarray  # (draw, earlier equation): lambda
    residuals: np.ndarray  # (site,), at the posterior mean; NaN where no plot informs it

    @classmethod
    def of(cls, equation: Equation, draws: EquationDraws) -> Self:
        """Take apart the draws of an equation that has just been sampled."""
        has_plot = equation.plots.has_plot
        residuals = np.full(len(has_plot), np.nan)
        # The `table` is x, the columns for the trend's error, any for kappa and lambda, and last t.
        # `draws.theta` has a coefficient for each column but t.
        at_plots = equation.solver.table @ np.append(-draws.theta.mean(axis=0), 1)
        residuals[has_plot] = np.where(equation.likelihood.informs, at_plots, np.nan)
        trend_columns = equation.columns.where(FeatureTrendError)  # a slice
        theta, trend_errors, slopes = np.hsplit(
            draws.theta, [trend_columns.start, trend_columns.stop]
        )
        scales = draws.scales[:, : trend_columns.start]
        if isinstance(borrowed := equation.borrowing, EarlierResponses):
            kappa, slopes = np.hsplit(slopes, 2)
            slopes = slopes * borrowed.per_residual
            theta = theta + kappa @ borrowed.indices
            borrowed_scales = kappa.T[..., None] * [each.scales for each in borrowed.earlier]
            scales = np.sqrt(scales**2 + (borrowed_scales**2).sum(axis=0))
        # `trend_errors` are standard normal a priori. `trend_root` is a square root of the
        # covariance that they should have as coefficients on the basis.
        trend = trend_errors @ equation.variation.trend_root.T
        return cls(equation, draws.values, scales, theta, trend, slopes, residuals)

    @property
    def residual_variance(self) -> np.ndarray:
        """The variance of r (draw,) at a place with LiDAR.

        It includes those random effects that all of a group, such as a stand, shares at all dates.
        """
        lasting = (each for each in self.equation.effects if each.is_constant_in_a_group)
        of_groups = sum(self.values[each.variance.name] for each in lasting)
        # The `residual_terms` are the noise and the spatial terms. At the lag `ITSELF`, their
        # covariance is their variance.
        return total_covariance(self.equation.residual_terms, self.values, ITSELF) + of_groups

    @property
    def weight_in_totals(self) -> float:
        """How much more the residuals count on the response's own scale than on the outcome's.

        It is their mean square, weighted by the squared slope of the back-transform at each plot,
        over their plain mean square.
        """
        equation = self.equation
        rows = equation.likelihood.informs
        residuals = self.residuals[equation.plots.has_plot][rows]
        fitted = equation.likelihood.observations[0][rows] - residuals  # t less its residual
        variance = np.full(len(fitted), self.residual_variance.mean())
        weights = equation.likelihood.slope(fitted, variance) ** 2
        squares = residuals**2 + 1e-12
        return float(np.average(squares, weights=weights + 1e-300) / squares.mean())


@dataclass(frozen=True)
class EarlierResponses(Columns):
    """The columns for kappa and then lambda. They exist only at a later response's own plots.

    As `Columns`, it makes part of a design matrix from `Inputs`: the basis and features at some
    places. It is also the later equation's `borrowing`, or all that it takes from the earlier ones.
    """

    earlier: Sequence[FittedEquation]
    has_plot: np.ndarray  # (site,), where the later response was measured
    informs: np.ndarray  # (plot,), which of its plots bear on its outcome

    def __call__(self, inputs: Inputs) -> np.ndarray:
        indices = np.hstack([inputs.basis, inputs.features]) @ self.indices.T
        return np.hstack([indices, np.nan_to_num(self._residuals) * self.per_residual])

    @property
    def groups(self) -> list[str]:
        """The name of each column's learned prior sd. All are empty, since kappa and lambda are
        standard normal a priori."""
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
        """The factor that standardises each earlier residual; zero if too few plots have both
        responses."""
        in_common = (~np.isnan(self._residuals[self.informs])).sum(axis=0) >= FEWEST_IN_COMMON
        return in_common / np.maximum([np.nanstd(each.residuals) for each in self.earlier], 1e-3)

    def left_to_explain(self, inputs: Inputs, likelihood: Likelihood) -> tuple[float, np.ndarray]:
        """The sd that least squares on these columns leaves of the outcome; and the variance
        (plot,) that each plot adds by lacking any of the earlier residuals."""
        outcome = likelihood.observations[0][self.informs]  # t; `[1]` is its error variance
        design = np.column_stack([np.ones(len(outcome)), self(inputs)[self.informs]])
        ridge = 0.01 * np.eye(design.shape[1])
        slopes = np.linalg.solve(design.T @ design + ridge, design.T @ outcome)
        residual_variance = np.sum((outcome - design @ slopes) ** 2) / max(
            len(outcome) - len(slopes), 1
        )
        missing_variance = np.isnan(self._residuals) @ slopes[-len(self.earlier) :] ** 2
        return float(np.clip(np.sqrt(residual_variance), _LEAST_SD, 1.0)), missing_variance

    def index(self, coefficients: np.ndarray) -> np.ndarray:
        """What the kappa among these columns' `coefficients` adds, in effect, to theta."""
        return coefficients[..., : len(self.earlier)] @ self.indices

    def feature_weights(self, coefficients: np.ndarray) -> np.ndarray:
        """What kappa and lambda add to the weights on the kriged features' error.

        An earlier residual already holds its own equation's share of that error, so lambda takes
        that share away.
        """
        kappa, slopes = np.hsplit(coefficients, 2)
        of_features = self.earlier[0].equation.columns.where(ProfileFeatures)
        return (kappa - slopes * self.per_residual) @ self.indices[:, of_features]

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The earlier residuals at the later response's plots: (plot, earlier equation), or NaN."""
        return np.column_stack([each.residuals[self.has_plot] for each in self.earlier])


def as_if_alone(fitted: Sequence[FittedEquation]) -> tuple[Equation, EquationDraws]:
    """The last of these equations and its draws, as if it had been fitted by itself."""
    last = fitted[-1]
    equation = last.equation
    slopes = np.column_stack([last.slopes, np.ones(len(last.slopes))]).T  # (equation, draw)
    deviations = np.array([each.theta - each.theta.mean(axis=0) for each in fitted])
    theta = last.theta.mean(axis=0) + (slopes[..., None] * deviations).sum(axis=0)

    weights = theta[:, equation.columns.where(ProfileFeatures)]
    # The sizes of the kriged features' errors follow from the second moment of these weights.
    variation = IndexVariation.of(weights.T @ weights / len(weights), equation.feature_field)
    alone = replace(
        equation, variation=variation, scatter=_scatter_of_sum(fitted, slopes), borrowing=None
    )
    trend = (slopes[..., None] * [each.trend for each in fitted]).sum(axis=0)
    trend_error = trend @ np.linalg.pinv(variation.trend_root, rtol=1e-6).T

    values = {name: _parameter_of_sum(name, fitted, slopes**2) for name in last.values}
    # `process` gives the covariance of u, and "inflation" is a learned factor on it. Plots without
    # LiDAR were fitted with the sum of the equations' variances of u, which leaves out their
    # covariances. Rescale the inflation, so that the variance which those plots learned is kept.
    u_variances = [
        each.equation.variation.process(equation.feature_field).variance for each in fitted
    ]
    shortfall = (
        u_variances @ slopes**2 / (variation.process(equation.feature_field).variance or 1.0)
    )
    # The power is the share of the plots at which any features are kriged.
    values["inflation"] *= shortfall ** equation.plots.lacks_signal.mean()
    scales = np.hstack([last.scales, np.ones(trend_error.shape)])
    return alone, EquationDraws(values, scales, np.hstack([theta, trend_error]))


def _scatter_of_sum(fitted: Sequence[FittedEquation], slopes: np.ndarray) -> Scatter:
    """How the noise of a sum of residuals grows with the index: a `Scatter` whose rate of growth,
    `slope`, is the mean of the equations' own, weighted by their shares of the sum's variance."""
    equation = fitted[-1].equation
    shares = np.mean(slopes**2 * [each.residual_variance for each in fitted], axis=1)
    slope = np.average([each.equation.scatter.slope for each in fitted], weights=shares)
    # The basis and features at those plots that inform the equation and have no kriged features.
    plots = equation.at_plots[0].at(equation.shows_scatter)
    return Scatter.of(plots, fitted[-1].theta.mean(axis=0), float(slope))


def _parameter_of_sum(
    name: str, fitted: Sequence[FittedEquation], squares: np.ndarray
) -> np.ndarray:
    """Draws of the covariance parameter `name` for a weighted sum of the equations' residuals.

    `squares` (equation, draw) are the squared weights. Variances add up. Any other parameter is
    averaged, weighted by the variance that it describes (`variance_behind`). An equation's `terms`
    are the parts of its residual's covariance, such as the noise.
    """
    values = np.array([each.values[name] for each in fitted])
    if parameters_of(fitted[-1].equation.terms)[name].units == VARIANCE:  # the response's, squared
        return (squares * values).sum(axis=0)
    weights = np.zeros(values.shape)
    for row, each in zip(weights, fitted, strict=True):
        for term in each.equation.terms:
            if name in parameters_of([term]):
                row += term.variance_behind(name, each.values)
    return np.average(values, axis=0, weights=squares * weights + 1e-300)


def correlations(fitted: Sequence[FittedEquation]) -> np.ndarray:
    """The correlations of the responses' residuals at a place with LiDAR: (draw, equation,
    equation).

    They are those of the errors on the responses' own scales, where the heavy stands count most.
    Two responses often differ there more than they do elsewhere.
    """
    mixing = np.tile(np.eye(len(fitted)), (len(fitted[0].slopes), 1, 1))
    for row, each in enumerate(fitted):
        mixing[:, row, :row] = each.slopes
    sds = np.sqrt([each.residual_variance * each.weight_in_totals for each in fitted])
    mixing *= sds.T[:, None]
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    return mixing @ mixing.mT
