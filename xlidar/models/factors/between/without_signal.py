"""Predicting at places that have no signal: no vertical LiDAR profile, spectrum or the like.

An *equation* is one regression of the model on features of the profile, for an amount or a
yes-or-no step of a response. Its *outcome* is a normal variable, whose back-transform is the
response, and which is held as a `Linear`: a sum of independent normal parts. Its `ResidualKriging`
predicts that outcome wherever the features are known.

Here they are not. Instead the equation's *surface*, which interpolates its predictions at the
profiles by regression kriging, says what the LiDAR would have led to: a mean, and its error. The
place also has the error that it would have with LiDAR, from the coefficients, the residual field
and the noise. To find that error, it is given the features that profiles with such a prediction
typically have. The outcome is then moved and widened until its back-transform has the surface's
mean, and the variance of both errors.

A step decides, for example, whether an amount is zero. `kriging.moments` gives a `Linear`'s mean
and variance. An equation's `likelihood` ties its outcome to the response: `expected` is the
response's mean for a normal outcome, and `slope` is its derivative in the outcome's mean.
`matching` goes the other way, from the surface's mean and variance to the outcome's.

Of a `Linear`, `rows` multiply the regression's coefficients, `theta`, and end with a constant.
`shared` are slopes on standard normal variables that all places share. The first `BEYOND` of those
stand for the errors of profiles outside the plots' range, and the rest for that of the surface's
trend. A *gain* is a multiplier that carries an error of the surface over to the outcome. The
`nugget` is the variance of any error of the place alone, apart from a plot's noise.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.columns import FeatureTrendError, Inputs
from xlidar.models.factors.linear import BEYOND, Linear
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.responses import Response
from xlidar.models.sites import Places


def outcomes_by_surface(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> list[Linear]:
    """The outcome of each of a response's equations, whose `krigings` are given, at the
    `places`."""
    estimates = _estimates(response, krigings, places)
    return [_outcome(kriging, estimate, places) for kriging, estimate in estimates]


def moments_by_surface(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The means and variances of `outcomes_by_surface`, without the work of finding their parts."""
    moments = []
    for kriging, estimate in _estimates(response, krigings, places):
        variance_with_lidar = kriging.moments(_with_typical_features(kriging, estimate, places))[1]
        likelihood = kriging.equation.likelihood
        moments.append(likelihood.matching(estimate.mean, estimate.variance, variance_with_lidar))
    return moments


def _estimates(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> Iterator[tuple[ResidualKriging, Estimate]]:
    """Pair each equation with its surface's estimate, given that the earlier steps are passed. For
    example, an amount's estimate is then its mean where it is not zero."""
    estimates = [
        each.equation.equation_surface.estimate(places)
        for each in krigings
        if each.equation.equation_surface
    ]
    return zip(krigings, response.conditional(estimates), strict=True)


def _with_typical_features(kriging: ResidualKriging, estimate: Estimate, places: Places) -> Linear:
    """The outcome that the places would have with LiDAR, if their features were those typical of
    the surface's `estimate`."""
    equation = kriging.equation
    equation_surface = equation.equation_surface
    assert equation_surface is not None
    # `feature_field` is the fitted model of the LiDAR. From the places' design matrix, it makes the
    # columns of an intercept and of curves of the covariates.
    basis = equation.feature_field.basis(places.design)
    # The variance of a plot's residual where its features are known, before any kriging.
    usual_variance = np.full(len(places), kriging.variance_with_lidar)
    # The outcome that best represents each place, and then the features that usually go with it.
    typical_outcome = equation.likelihood.typical(estimate.mean, estimate.variance, usual_variance)
    features, error_beyond_plots = equation_surface.typical(typical_outcome, basis)
    # Predict as if those features had been measured, with no error. `with_inputs` prepares the
    # places for kriging from the plots.
    inputs = Inputs.measured(basis, features)
    linear = kriging.linear(equation.plots.with_inputs(places, inputs))
    linear.shared[:, :BEYOND] = error_beyond_plots
    return linear


def _outcome(kriging: ResidualKriging, estimate: Estimate, places: Places) -> Linear:
    """One equation's outcome: that with typical features, moved and widened to match the
    `estimate`."""
    likelihood = kriging.equation.likelihood
    linear = _with_typical_features(kriging, estimate, places)
    mean, variance_with_lidar = kriging.moments(linear)
    centre, variance = likelihood.matching(estimate.mean, estimate.variance, variance_with_lidar)
    slope = np.maximum(likelihood.slope(centre, variance), 1e-100)
    # Move the mean to `centre`, and shrink all the errors if their variance is above `variance`.
    factor = np.sqrt(np.minimum(variance / variance_with_lidar, 1.0))
    linear = linear.moved(offset=centre - factor * mean, factor=factor)
    # The extra variance goes first to the errors that places share, which totals need at their full
    # size, and the rest to the nugget. The estimate's `shared_variance` is that of its errors that
    # are correlated between places: of the trend, of the kriged residuals, and of the `offsets`,
    # which are the random effects of groups such as stands.
    extra_variance = np.maximum(variance - variance_with_lidar, 0.0)
    gain = np.minimum(1 / slope, np.sqrt(extra_variance / estimate.shared_variance))
    linear.shared[:, BEYOND:] = gain[:, None] * estimate.trend_error
    return linear._replace(
        surface_gain=gain * estimate.spread,  # the typical size of the surface's residuals
        surface_variance=estimate.field_variance,  # their kriging variance, over spread^2
        surface_offsets=gain[:, None] * estimate.offsets,
        nugget=linear.nugget + np.maximum(extra_variance - gain**2 * estimate.shared_variance, 0.0),
    )


def blend_outcomes(
    kriging: ResidualKriging, surface: Linear, kriged: Linear, weight: float
) -> Linear:
    """A weighted average of two outcomes: `surface`, which has the `weight`, and `kriged`.

    The first comes from the surface, and the second from features kriged from the profiles nearby.
    This serves fits with few profiles, whose surface is not to be trusted alone. The response's
    means are averaged. So are the variances, as the two err in much the same places.
    """
    parts = zip(surface, kriged, strict=True)
    blend = Linear(*(weight * first + (1 - weight) * second for first, second in parts))
    # An error that only one of the two has is scaled by the root of its weight, so that its
    # variance is averaged. One such error is that of the kriged features' trend, which has
    # coefficients of its own, in these columns of `rows`. The constant is then corrected, so that
    # rescaling them leaves the outcome's mean as it was.
    trend_columns = kriging.equation.columns.where(FeatureTrendError)
    extra = (np.sqrt(1 - weight) - (1 - weight)) * kriged.rows[:, trend_columns]
    blend.rows[:, trend_columns] += extra
    blend.rows[:, -1] -= extra @ kriging.draws.theta[:, trend_columns].mean(axis=0)
    blend = blend._replace(
        shared=np.sqrt(weight) * surface.shared,
        surface_gain=np.sqrt(weight) * surface.surface_gain,
        surface_variance=surface.surface_variance,
        surface_offsets=np.sqrt(weight) * surface.surface_offsets,
    )

    # Averaged parts do not give the averaged moments. So top up the nugget, and move the mean.
    likelihood = kriging.equation.likelihood
    surface_mean, surface_variance = kriging.moments(surface)
    kriged_mean, kriged_variance = kriging.moments(kriged)
    mean, variance = kriging.moments(blend)
    nugget = blend.nugget + weight * surface_variance + (1 - weight) * kriged_variance - variance
    nugget = np.maximum(nugget, 0.0)
    variance = variance + nugget - blend.nugget
    by_surface = likelihood.expected(surface_mean, surface_variance)
    by_kriging = likelihood.expected(kriged_mean, kriged_variance)
    wanted = weight * by_surface + (1 - weight) * by_kriging
    # `shift_to` is the change in the outcome's mean that gives the response the wanted mean.
    blend.rows[:, -1] += likelihood.shift_to(wanted, mean, variance)
    return blend._replace(nugget=nugget)
