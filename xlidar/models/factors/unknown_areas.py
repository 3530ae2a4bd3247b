"""The error of totals over areas, such as stands, that the fit was not given as groups.

Stands may differ by more than the spatial covariance allows, and the fitted plots can show by how
much. So when totals are asked for, each area gets an *offset*, a random effect like a group's, and
the offsets' variance is estimated then. An area's mean stays that of the map, so its whole offset
counts as error, as large as the data say it may be.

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
    """Estimate the offsets of the `areas` (plot, set of areas), which are the plots' codes.

    Returns the offsets, with their means turned into error. Also returns how far that error has
    moved the fitted coefficients, as slopes (column, normal) on the same standard normals:

        Cov(coefficients) X' Q Z errors

    X is the regression's design, Q the precision of its residuals, and Z the offsets' design.
    """
    plots = equation.plots.places.in_areas(areas)  # each set of areas is one more grouping
    # Each plot's multiplier of the error that kriged LiDAR features leave in a whole group.
    kriged_load = equation.at_plots[0].kriged_load
    area_groupings = range(len(equation.feature_field.groupings), plots.groups.shape[1])
    effects = [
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
    posterior = Posterior(with_areas, Prior.of(terms, [ScalePrior.fixed(scales)]))
    _, variances = posterior.mode_and_mean()  # the posterior means of the terms' parameters

    residuals = solver.table @ np.append(-with_areas.solve(variances, scales).mean, 1.0)
    residual_solver = solver._replace(table=residuals[:, None])
    prior = Offsets.prior(effects, variances, plots, kriged_load)
    offsets = prior.given(residual_solver, variances, plots, kriged_load).with_means_as_error()

    values = draws.mean_values()  # the same, from the fit without the areas
    whitener, whitened = solver.whitener(values)  # Q = whitener' whitener; whitener @ table
    root = solver.solve(values, scales).root  # of the coefficients' covariance
    whitened_design = whitener @ offsets.design(plots, kriged_load)
    pull = whitened[:, :-1].T @ whitened_design @ offsets.errors
    return offsets, root.T @ root @ pull
