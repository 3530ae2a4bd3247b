"""The covariances of a fitted factor model, in the simple form that planning a survey needs.

What the covariates leave of the transformed response is described as u + e + v + noise. Here u is
the spatial variation that LiDAR would explain, and e the part that LiDAR explains but neighbours do
not share. v is the spatial residual that LiDAR cannot see. In goes one fitted regression of the
response, an "equation", and out come the `Covariances` of those parts.
"""

import numpy as np

from xlidar.models.contract import Covariances
from xlidar.models.factors.kriging import mean_covariance
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.terms import total_nugget


def summarise_covariances(
    kriging: ResidualKriging, distances: np.ndarray, nearest_plots: int | None
) -> Covariances:
    """Average an equation's covariances over its posterior draws. `kriging` holds both.

    The covariances of u and v are at the `distances`. `nearest_plots` is how many plots a
    prediction is kriged from, or None for all.

    Where there is no LiDAR, its features (summaries of a vertical profile) are kriged, and u and e
    are the error that this brings. But the equation may also have a surface: a machine-learned
    trend plus a kriged residual, which predicts the response there directly. The two predictions
    are averaged, with a `weight` on the surface, and so are their covariances.
    """
    equation = kriging.equation
    likelihood = equation.likelihood
    unit = likelihood.standardisation.spread**2  # the regression is of a standardised response
    values = kriging.draws.values  # the draws of the covariances' parameters, by name
    lattice = equation.feature_field.lattice  # it sets the distance within which places coincide
    u = mean_covariance([equation.feature_error], values, distances, lattice)
    v = mean_covariance(equation.residual_terms, values, distances, lattice)
    e = kriging.u.nugget  # `kriging.u` and `kriging.v` are those two covariances, tabulated
    ageing = kriging.u.ageing  # the rate at which the correlation decays, per year
    if equation_surface := equation.equation_surface:
        # The covariance of the surface's residual, once that is divided by its local size. The
        # `spreads` below are that size: the root mean square residual in each bin of the trend.
        residual = equation_surface.surface.level
        # `observations` is the plots' standardised responses, and their errors' variances.
        # `informs` leaves out any zeros that a separate probit models.
        outcomes = likelihood.observations[0][likelihood.informs]
        noise = np.full(len(outcomes), kriging.variance_with_lidar)  # of v plus the noise
        # The surface is on the response's own scale, so divide by the back-transform's mean slope.
        slope = likelihood.slope(mean=outcomes, variance=noise).mean()
        scale = (
            equation_surface.weight * (equation_surface.surface.spread.spreads.mean() / slope) ** 2
        )
        # The residual's parameters are fixed, so it needs no draws of them.
        u = (1 - equation_surface.weight) * u + scale * mean_covariance(
            [residual], draws={}, distances=distances, lattice=lattice
        )
        e = (1 - equation_surface.weight) * e + scale * total_nugget([residual], values={})
        ageing += equation_surface.weight * (residual.ageing - ageing)
    return Covariances(
        u=unit * u,
        v=unit * v,
        noise=unit * kriging.v.nugget,
        e=unit * e,
        has_e=True,  # e is in the response too, and not only in what LiDAR measures
        nearest=nearest_plots,
        ageing=(ageing, kriging.v.ageing),
        # The variance of each lasting random effect of groups, such as stands.
        offsets=tuple(
            unit * values[effect.variance.name].mean()
            for effect in equation.effects
            if effect.is_constant_in_a_group
        ),
    )
