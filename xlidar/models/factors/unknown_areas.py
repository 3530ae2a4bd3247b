"""Areas that are totalled, but that the fit did not know as groups.

Stands may differ by more than the spatial terms allow, and the fitted data can show by how much. So
the areas get effects like any grouping's, whose variances are learned when the totals are asked
for. Their offsets are not estimated, and an area's mean stays that of the map. But the error that
they leave in it is counted: its own offset, less what the fit has taken up of all of them.
"""

import numpy as np

from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.groups import group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior


def area_offsets(
    equation: Equation, draws: EquationDraws, areas: np.ndarray
) -> tuple[Offsets, np.ndarray]:
    """Their prior, for the plots in these `areas` (plot,). And the slopes (column, normal) of the
    coefficients' mean on the normals that stand for them."""
    plots = equation.plots.places.in_areas(areas)
    on_u = equation.at_plots[0].load
    effects = equation.effects_of("unknown area", len(equation.field.groupings))
    solver = equation.solver
    scales = np.median(draws.scales, axis=0)
    terms = [*solver.terms, *group_terms(effects, solver.graph, plots, on_u)]
    prior = Prior.of(terms, [ScalePrior.fixed(scales)])
    variances = Posterior(solver._replace(terms=terms), prior).mode_and_mean()[1]
    offsets = Offsets.prior(effects, variances, plots, on_u)

    values = draws.mean_values()
    whitener, white = solver.whitener(values)
    root = solver.solve(values, scales).root
    pull = white[:, :-1].T @ (whitener @ offsets.design(plots, on_u)) @ offsets.errors
    return offsets, root.T @ root @ pull
