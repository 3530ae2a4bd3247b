"""Learning each equation's surface, from the posterior's mean at every fitted profile."""

import numpy as np

from xlidar.models.factors.between.surface import Bridge, Surface
from xlidar.models.factors.between.trend import spatial_folds
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.system import System
from xlidar.models.sites import Places

# With so few profiles, kriged features serve alone; with so many, the surfaces do.
_TOO_FEW, _ENOUGH = 20, 80
_SAMPLE = 5_000  # profiles, for the typical features
_BATCH = 16_384


def learn_bridges(system: System) -> list[Bridge] | None:
    """One for each equation, unless there are too few profiles."""
    field = system.field
    profiles = field.usable_profiles()
    weight = np.log(max(len(profiles), 1) / _TOO_FEW) / np.log(_ENOUGH / _TOO_FEW)
    if weight <= 0:
        return None
    batches = np.split(profiles, range(_BATCH, len(profiles), _BATCH))
    means, variances = np.concatenate([_carried(system, field.sites[each]) for each in batches], 2)
    sample = field.sites[profiles[:: -(-len(profiles) // _SAMPLE)]]
    fold = spatial_folds(field.sites.xy)

    bridges = []
    for response, own in zip(system.responses, system.slices, strict=True):
        plots = response.equations[0].plots
        is_unflown = ~plots.places.has_profile
        rows = np.append(profiles, np.flatnonzero(plots.has_plot)[is_unflown])
        each = zip(range(own.start, own.stop), *response.carried_by_plots(), strict=True)
        for at, measured, measured_sd in each:
            values = np.append(means[at], measured[is_unflown])
            error = variances[at].mean() + measured_sd[is_unflown] ** 2
            surface = Surface.learn(field, rows, values, fold[rows], error)
            typical = _typical_features(system.krigings[at], sample)
            bridges.append(Bridge(surface, typical, min(float(weight), 1.0)))
    return bridges


def _carried(system: System, places: Places) -> np.ndarray:
    """What the surfaces carry, and a plot's variance about that: (2, equation, place)."""
    each = system.by_response(*system.normals(places))
    return np.concatenate([response.carried(outcomes) for response, outcomes in each], axis=1)[
        ..., 0
    ]


def _typical_features(kriging: ResidualKriging, places: Places) -> np.ndarray:
    """The coefficients of `Bridge.typical`, by least squares at some profiles.

    Each counts by how much its outcome moves the response. An error of the coefficients then moves
    the mean between the LiDAR as it moves the mean of the profiles.
    """
    equation = kriging.equation
    terms, values, weights = [], [], []
    for rows, located in kriging.locate(places):
        linear = kriging.outcome(places[rows], located)
        mean, variance, _ = kriging.normal(linear)
        terms.append(np.column_stack([mean, located.inputs.basis]))
        values.append(np.column_stack([located.inputs.features, linear.shared[:, 0]]))
        weights.append(equation.likelihood.slope(mean, variance) + 1e-12)
    x, y, weight = map(np.concatenate, (terms, values, weights))
    weighted = x.T * weight / weight.mean()
    ridge = np.diag(np.append([1e-3, 1e-9], np.ones(x.shape[1] - 2)))  # as strong as one profile
    return np.linalg.solve(weighted @ x + ridge, weighted @ y)
