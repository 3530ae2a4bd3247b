"""Areas that are totalled, but that the fit did not know as groups.

Stands may differ by more than the spatial terms allow, and the fitted data can show by how much. So
the areas get effects like any grouping's, whose variances are learned when the totals are asked
for. An area's mean stays that of the map, so its whole offset counts as error, as large as the data
say it may be. The part that the fit's coefficients and its kriging already explain is left out.
"""

import numpy as np

from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.groups import group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior


def area_offsets(
    equation: Equation, draws: EquationDraws, areas: np.ndarray
) -> tuple[Offsets, np.ndarray]:
    """Their errors, for the plots in these `areas` (plot, set). And the slopes (column, normal)
    of the coefficients' mean on the normals that stand for those errors."""
    plots = equation.plots.places.in_areas(areas)
    kriged_load = equation.at_plots[0].kriged_load
    further = range(len(equation.field.groupings), plots.groups.shape[1])
    effects = [each for at in further for each in equation.effects_of(f"unknown area {at}", at)]
    solver = equation.solver
    scales = np.median(draws.scales, axis=0)
    terms = [*solver.terms, *group_terms(effects, solver.graph, plots, kriged_load)]
    with_areas = solver._replace(terms=terms)
    variances = Posterior(with_areas, Prior.of(terms, [ScalePrior.fixed(scales)])).mode_and_mean()[
        1
    ]
    residuals = solver.table @ np.append(-with_areas.solve(variances, scales).mean, 1.0)
    of_residuals = solver._replace(table=residuals[:, None])
    prior = Offsets.prior(effects, variances, plots, kriged_load)
    offsets = prior.given(of_residuals, variances, plots, kriged_load).with_means_as_error()

    values = draws.mean_values()
    whitener, white = solver.whitener(values)
    root = solver.solve(values, scales).root
    pull = white[:, :-1].T @ (whitener @ offsets.design(plots, kriged_load)) @ offsets.errors
    return offsets, root.T @ root @ pull
