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

    u and e come from the model of the LiDAR's features, which summarise a profile. But the equation
    may have a learned surface that maps the response between the LiDAR, wholly or in part. Then the
    covariance of that surface's residual stands for u and e, by the surface's weight.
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
        # The covariance of the surface's residual, in units of its local size, the `spread`.
        level = equation_surface.surface.level
        # The surface is on the response's own scale, so divide by the back-transform's mean slope.
        # The plots' standardised responses, except zeros that a separate probit models.
        outcomes = likelihood.observations[0][likelihood.informs]
        noise = np.full(len(outcomes), kriging.variance_with_lidar)  # of v plus the noise
        slope = likelihood.slope(outcomes, noise).mean()
        scale = (
            equation_surface.weight * (equation_surface.surface.spread.spreads.mean() / slope) ** 2
        )
        u = (1 - equation_surface.weight) * u + scale * mean_covariance(
            [level], draws={}, distances=distances, lattice=lattice
        )
        e = (1 - equation_surface.weight) * e + scale * total_nugget([level], values={})
        ageing += equation_surface.weight * (level.ageing - ageing)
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
