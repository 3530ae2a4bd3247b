"""The equations' outcomes at places that have no signal at all.

A surface says what the LiDAR would have led to there: a mean, and its error. The place also has the
error that it would have with LiDAR, from the coefficients, the residual field and the noise. For
that it is given the features that are typical of such a value. The outcome is then moved and
widened until its back-transform has the surface's mean, and the variance of both errors.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.columns import FeatureTrendError, Inputs
from xlidar.models.factors.linear import BEYOND, Linear
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.responses import Response
from xlidar.models.sites import Places


def unflown_outcomes(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> list[Linear]:
    """For each of a response's equations."""
    return [_outcome(*each, places) for each in _estimates(response, krigings, places)]


def unflown_moments(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The means and variances of `unflown_outcomes`, which are known before their parts are."""
    found = []
    for kriging, estimate in _estimates(response, krigings, places):
        with_lidar = kriging.moments(_with_typical_features(kriging, estimate, places))[1]
        likelihood = kriging.equation.likelihood
        found.append(likelihood.matching(estimate.mean, estimate.variance, with_lidar))
    return found


def _estimates(
    response: Response, krigings: Sequence[ResidualKriging], places: Places
) -> Iterator[tuple[ResidualKriging, Estimate]]:
    estimates = [each.equation.bridge.estimate(places) for each in krigings if each.equation.bridge]
    return zip(krigings, response.conditional(estimates), strict=True)


def _with_typical_features(kriging: ResidualKriging, estimate: Estimate, places: Places) -> Linear:
    equation = kriging.equation
    bridge = equation.bridge
    assert bridge is not None
    basis = equation.field.basis(places.design)
    usual = np.full(len(places), kriging.variance_with_lidar)
    index = equation.likelihood.typical(estimate.mean, estimate.variance, usual)
    features, beyond = bridge.typical(index, basis)
    inputs = Inputs.measured(basis, features)
    linear = kriging.linear(equation.plots.with_inputs(places, inputs))
    linear.shared[:, :BEYOND] = beyond
    return linear


def _outcome(kriging: ResidualKriging, estimate: Estimate, places: Places) -> Linear:
    likelihood = kriging.equation.likelihood
    linear = _with_typical_features(kriging, estimate, places)
    mean, with_lidar = kriging.moments(linear)
    centre, variance = likelihood.matching(estimate.mean, estimate.variance, with_lidar)
    slope = np.maximum(likelihood.slope(centre, variance), 1e-100)
    factor = np.sqrt(np.minimum(variance / with_lidar, 1.0))
    linear = linear.moved(centre - factor * mean, factor)
    # The extra variance goes first to the shared errors, which areas' means need at their full
    # size, and the rest to the nugget.
    room = np.maximum(variance - with_lidar, 0.0)
    gain = np.minimum(1 / slope, np.sqrt(room / estimate.shared_variance))
    linear.shared[:, BEYOND:] = gain[:, None] * estimate.trend_error
    return linear._replace(
        surface_gain=gain * estimate.spread,
        surface_variance=estimate.field_variance,
        surface_offsets=gain[:, None] * estimate.offsets,
        nugget=linear.nugget + np.maximum(room - gain**2 * estimate.shared_variance, 0.0),
    )


def blended(kriging: ResidualKriging, surface: Linear, kriged: Linear, weight: float) -> Linear:
    """So much of the outcome by a surface, and the rest of that by kriged features.

    The response's means are averaged. So are the variances, as the two err in much the same places.
    """
    found = Linear(
        *(weight * own + (1 - weight) * other for own, other in zip(surface, kriged, strict=True))
    )
    of_trend = kriging.equation.columns.where(FeatureTrendError)
    extra = (np.sqrt(1 - weight) - (1 - weight)) * kriged.rows[:, of_trend]
    found.rows[:, of_trend] += extra
    found.rows[:, -1] -= extra @ kriging.draws.theta[:, of_trend].mean(axis=0)
    found = found._replace(
        shared=np.sqrt(weight) * surface.shared,
        surface_gain=np.sqrt(weight) * surface.surface_gain,
        surface_variance=surface.surface_variance,
        surface_offsets=np.sqrt(weight) * surface.surface_offsets,
    )
    # The parts differ between the two, so the averages of the parts need topping up and moving.
    likelihood = kriging.equation.likelihood
    own, other, (mean, so_far) = (kriging.moments(each) for each in (surface, kriged, found))
    nugget = np.maximum(found.nugget + weight * own[1] + (1 - weight) * other[1] - so_far, 0.0)
    variance = so_far + nugget - found.nugget
    wanted = weight * likelihood.expected(*own) + (1 - weight) * likelihood.expected(*other)
    found.rows[:, -1] += likelihood.shift_to(wanted, mean, variance)
    return found._replace(nugget=nugget)
