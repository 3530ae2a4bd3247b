"""Learning each equation's surface, from the posterior's mean at every fitted profile."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.between.surface import EquationSurface, Surface
from xlidar.models.factors.between.trend import between_sites, spatial_folds
from xlidar.models.factors.linear import BEYOND
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.system import System
from xlidar.models.matching import just_above_zero
from xlidar.models.sites import Places

# With so few profiles, kriged features serve alone; with so many, the surfaces do.
_TOO_FEW, _ENOUGH = 20, 80
_SAMPLE = 5_000  # profiles, for the typical features
_MOST_DISCOUNT = 0.15
_BATCH = 16_384


def learn_bridges(system: System) -> list[EquationSurface] | None:
    """One for each equation, unless there are too few profiles."""
    field = system.field
    profiles = field.usable_profiles()
    weight = np.log(max(len(profiles), 1) / _TOO_FEW) / np.log(_ENOUGH / _TOO_FEW)
    if weight <= 0:
        return None
    batches = np.split(profiles, range(_BATCH, len(profiles), _BATCH))
    means, variances = np.concatenate([_carried(system, field.sites[each]) for each in batches], 2)
    sample = field.sites[profiles[:: -(-len(profiles) // _SAMPLE)]]
    fold = spatial_folds(field.sites.xy[profiles])
    tree = KDTree(field.sites.xy[profiles], balanced_tree=False)
    probes = between_sites(tree.data, np.random.default_rng(0))
    unflown = replace(field.sites[profiles[tree.query(probes)[1]]], xy=probes)

    bridges = []
    for response, own in zip(system.responses, system.slices, strict=True):
        plots = response.equations[0].plots
        is_unflown = ~plots.places.has_profile
        rows = np.append(profiles, np.flatnonzero(plots.has_plot)[is_unflown])
        folds = np.append(fold, fold[tree.query(plots.places.xy[is_unflown])[1]])
        each = zip(range(own.start, own.stop), *response.carried_by_plots(), strict=True)
        for at, measured, measured_sd in each:
            values = np.append(means[at], measured[is_unflown])
            error = variances[at].mean() + measured_sd[is_unflown] ** 2
            error = np.pad(error, (len(profiles), 0))
            surface, _ = Surface.learn(field, rows, values, folds, error, len(profiles))
            typical = _typical_features(system.krigings[at], sample)
            is_stock = at - own.start == response.amount and response.link.is_never_negative
            discount = learn_discount(surface(unflown)) if is_stock else 0.0
            bridges.append(EquationSurface(surface, typical, min(float(weight), 1.0), discount))
    return bridges


def _carried(system: System, places: Places) -> np.ndarray:
    """What the surfaces carry, and a plot's variance about that: (2, equation, place)."""
    each = system.by_response(*system.normals(places))
    return np.concatenate([response.carried(outcomes) for response, outcomes in each], axis=1)[
        ..., 0
    ]


def learn_discount(estimate: Estimate) -> float:
    """The `EquationSurface.discount` that leaves the mean of these places as the surface has it."""
    discounts = np.linspace(0, _MOST_DISCOUNT, 31)
    sd = np.sqrt(estimate.variance)
    means = just_above_zero(estimate.mean - discounts[:, None] * sd, sd).mean(axis=1)
    return float(np.interp(-estimate.mean.mean(), -means, discounts))


def _typical_features(kriging: ResidualKriging, places: Places) -> np.ndarray:
    """The coefficients of `EquationSurface.typical`, by least squares at some profiles.

    Each counts by how much its outcome moves the response. An error of the coefficients then moves
    the mean between the LiDAR as it moves the mean of the profiles.
    """
    equation = kriging.equation
    terms, values, weights = [], [], []
    for rows, located in kriging.locate(places):
        linear = kriging.outcome(places[rows], located)
        mean, variance, _ = kriging.normal(linear)
        terms.append(np.column_stack([mean, located.inputs.basis]))
        values.append(np.column_stack([located.inputs.features, linear.shared[:, :BEYOND]]))
        weights.append(equation.likelihood.slope(mean, variance) + 1e-12)
    x, y, weight = map(np.concatenate, (terms, values, weights))
    weighted = x.T * weight / weight.mean()
    ridge = np.diag(np.append([1e-3, 1e-9], np.ones(x.shape[1] - 2)))  # as strong as one profile
    return np.linalg.solve(weighted @ x + ridge, weighted @ y)
