"""The error of totals over areas, such as stands, that the fit was not given as groups.

Stands may differ by more than the spatial covariance allows, and the fitted plots can show by how
much. So when totals are asked for, each area gets an *offset*, a random effect like a group's, and
the offsets' variance is estimated then. The offset is not added to the area's mean, which stays
that of the map. So both its estimate and that estimate's uncertainty count as error.

This is done for one *equation*, a regression of the model, at a time. The error is held as slopes
on some standard normal variables that all places share. `residual_kriging.py` adds it to a
prediction, less the part that the fit's coefficients and its kriging already explain.
"""

import numpy as np

from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.groups import group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior


def area_offsets(
    equation: Equation, draws: EquationDraws, areas: np.ndarray
) -> tuple[Offsets, np.ndarray]:
    """Estimate the areas' offsets. `areas` (plot, set of areas) has the number of each plot's area,
    in each of the ways that the land is divided, such as stands and districts.

    Returns the offsets, whose `errors` (offset, normal) are slopes on the standard normals. Their
    estimated means have become the slopes on one more normal. Also returns how far that error has
    moved the fitted coefficients, as slopes (coefficient, normal) on the same standard normals:

        Cov(coefficients) X' Q Z errors

    X is the regression's design, Q the precision of its residuals, and Z the offsets' design.
    """
    plots = equation.plots.places.in_areas(areas)  # each set of areas is one more grouping
    # A plot without LiDAR has its predictors kriged, and a whole group shares part of their error.
    # This is each plot's multiplier of that part, from the regression's inputs at the plots.
    kriged_load = equation.at_plots[0].kriged_load
    area_groupings = range(len(equation.feature_field.groupings), plots.groups.shape[1])
    effects = [  # the random effects of each set of areas
        effect
        for grouping in area_groupings
        for effect in equation.effects_of(f"unknown area {grouping}", grouping)
    ]

    # Fit the variances again, with the areas as groups. The solver has the residual's covariance
    # `terms`, each plot's neighbours in `graph`, and a `table` of X and then the left-hand side.
    solver = equation.solver
    scales = np.median(draws.scales, axis=0)  # the sds of the coefficients' priors
    terms = [*solver.terms, *group_terms(effects, solver.graph, plots, kriged_load)]
    with_areas = solver._replace(terms=terms)
    # The posterior of the terms' parameters, with the `scales` held fixed.
    posterior = Posterior(with_areas, Prior.of(terms, [ScalePrior.fixed(scales)]))
    _, variances = posterior.mode_and_mean()  # the parameters' posterior means, by name

    # Condition the offsets on the residuals. `solve(...).mean` is the coefficients' posterior mean.
    residuals = solver.table @ np.append(-with_areas.solve(variances, scales).mean, 1.0)
    residual_solver = solver._replace(table=residuals[:, None])
    prior = Offsets.prior(effects, variances, plots, kriged_load)
    offsets = prior.given(residual_solver, variances, plots, kriged_load).with_means_as_error()

    values = draws.mean_values()  # as `variances`, but from the fit without the areas
    # Q is whitener' whitener, and `whitened` is whitener @ table.
    whitener, whitened = solver.whitener(values)
    root = solver.solve(values, scales).root  # root' root is Cov(coefficients)
    whitened_design = whitener @ offsets.design(plots, kriged_load)
    pull = whitened[:, :-1].T @ whitened_design @ offsets.errors  # X' Q Z errors
    return offsets, root.T @ root @ pull
