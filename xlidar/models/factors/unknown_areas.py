"""Areas that are totalled, but that the fit did not know as groups.

Stands may differ by more than the spatial terms allow, and the fitted data can show by how much. So
the areas get effects like any grouping's, whose variances are learned when the totals are asked
for. An area's mean stays that of the map, so its offset is all error, as large as the data say it
may be; less what the fit's coefficients and its kriging have taken up of all the offsets.
"""

import numpy as np

from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.groups import group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior


def area_offsets(
    equation: Equation, draws: EquationDraws, areas: np.ndarray
) -> tuple[Offsets, np.ndarray]:
    """Their errors, for the plots in these `areas` (plot,). And the slopes (column, normal) of the
    coefficients' mean on the normals that stand for them."""
    plots = equation.plots.places.in_areas(areas)
    group_load = equation.at_plots[0].group_load
    effects = equation.effects_of("unknown area", len(equation.field.groupings))
    solver = equation.solver
    scales = np.median(draws.scales, axis=0)
    terms = [*solver.terms, *group_terms(effects, solver.graph, plots, group_load)]
    knowing = solver._replace(terms=terms)
    variances = Posterior(knowing, Prior.of(terms, [ScalePrior.fixed(scales)])).mode_and_mean()[1]
    residuals = solver.table @ np.append(-knowing.solve(variances, scales).mean, 1.0)
    of_residuals = solver._replace(table=residuals[:, None])
    prior = Offsets.prior(effects, variances, plots, group_load)
    offsets = prior.given(of_residuals, variances, plots, group_load).left_unestimated()

    values = draws.mean_values()
    whitener, white = solver.whitener(values)
    root = solver.solve(values, scales).root
    pull = white[:, :-1].T @ (whitener @ offsets.design(plots, group_load)) @ offsets.errors
    return offsets, root.T @ root @ pull
