"""Fitting the surfaces that map the ground between the LiDAR, after the plots have been fitted.

The model has one *equation*, a regression on features of the vertical LiDAR profile, for each
amount or yes-or-no *step* of a response. A step asks, for example, whether an amount is zero, and a
yes ends the series. An equation's *outcome* is the normal variable that it predicts, before any
back-transform.

Each equation *carries* one value: for an amount the response's mean, and for a step the chance of
reaching it and getting a yes. The posterior gives that value at every fitted profile. A *surface*
interpolates it by regression kriging on the covariates. Plots that have no profile add their
measured values, with their noise.

In goes the fitted `System` of equations, and out comes an `EquationSurface` for each. The system's
`krigings` are a `ResidualKriging` for each equation, which predicts its outcome from the features,
plus the plots' kriged residuals.
"""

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

# Numbers of profiles. Up to the first there is no surface, and a place is predicted from features
# that are kriged from the profiles. From the second on, the surface has all the weight.
_TOO_FEW_PROFILES = 20
_ENOUGH_PROFILES = 80
_SAMPLE = 5_000  # profiles, at most, that `_typical_features` is fitted to
_MOST_DISCOUNT = 0.15  # the limit on `learn_discount`, in standard deviations
_BATCH = 16_384  # profiles that are predicted at once


def learn_surfaces(system: System) -> list[EquationSurface] | None:
    """Fit a surface for each equation. Return None if there are too few profiles."""
    feature_field = system.feature_field  # the fitted `sites`, and what their LiDAR measured
    profiles = feature_field.usable_profiles()  # rows of the sites
    # The surface's weight in a prediction, which grows from zero to one between those numbers.
    weight = np.log(max(len(profiles), 1) / _TOO_FEW_PROFILES)
    weight /= np.log(_ENOUGH_PROFILES / _TOO_FEW_PROFILES)
    if weight <= 0:
        return None
    batches = np.split(profiles, range(_BATCH, len(profiles), _BATCH))
    by_batch = [_moments_to_interpolate(system, feature_field.sites[batch]) for batch in batches]
    means, variances = np.concatenate(by_batch, axis=2)
    sample = feature_field.sites[profiles[:: -(-len(profiles) // _SAMPLE)]]
    profile_folds = spatial_folds(feature_field.sites.xy[profiles])  # for cross-validation
    tree = KDTree(feature_field.sites.xy[profiles], balanced_tree=False)
    # Random places between the profiles, each with the covariates of the nearest.
    probes = between_sites(tree.data, np.random.default_rng(0))
    like_the_map = replace(feature_field.sites[profiles[tree.query(probes)[1]]], xy=probes)

    surfaces = []
    # Each slice picks a response's equations out of all the system's.
    for response, equations in zip(system.responses, system.slices, strict=True):
        plots = response.equations[0].plots  # where this response was measured
        lacks_profile = ~plots.places.has_profile
        # `has_plot` (site,) marks the sites that are these plots.
        rows = np.append(profiles, np.flatnonzero(plots.has_plot)[lacks_profile])
        plot_folds = profile_folds[tree.query(plots.places.xy[lacks_profile])[1]]
        folds = np.append(profile_folds, plot_folds)
        indices = range(equations.start, equations.stop)
        # Each equation's carried value as the plots measured it, and the sd of its known error.
        for index, measured, measured_sd in zip(indices, *response.carried_by_plots(), strict=True):
            values = np.append(means[index], measured[lacks_profile])
            plot_variance = variances[index].mean() + measured_sd[lacks_profile] ** 2
            error_variance = np.pad(plot_variance, (len(profiles), 0))
            surface, _posterior = Surface.learn(
                feature_field, rows, values, folds, error_variance, profile_count=len(profiles)
            )
            typical = _typical_features(system.krigings[index], sample)
            # `amount` is the index of the response's equation for an amount, or None.
            is_amount = index - equations.start == response.amount
            discount = 0.0
            if is_amount and response.link.is_never_negative:  # the link is its transform
                discount = learn_discount(surface(like_the_map))
            surfaces.append(EquationSurface(surface, typical, min(float(weight), 1.0), discount))
    return surfaces


def _moments_to_interpolate(system: System, places: Places) -> np.ndarray:
    """Each equation's carried value at places with a profile, and a plot's variance about that:
    (2, equation, place)."""
    # `normals` gives the outcomes' normal distributions, and `by_response` groups them.
    responses = system.by_response(*system.normals(places))
    moments = [response.carried(outcomes) for response, outcomes in responses]
    return np.concatenate(moments, axis=1)[..., 0]  # the last axis has length one


def learn_discount(estimate: Estimate) -> float:
    """By how many sds to lower all of a surface's means, to make up for raising negative ones.

    `estimate` is the surface's mean and error at some places. A mean near or below zero is raised
    to just above it, which would bias a total. With this `EquationSurface.discount`, the mean over
    those places stays as the surface has it.
    """
    discounts = np.linspace(0, _MOST_DISCOUNT, 31)
    sd = np.sqrt(estimate.variance)
    means = just_above_zero(estimate.mean - discounts[:, None] * sd, sd).mean(axis=1)
    return float(np.interp(-estimate.mean.mean(), -means, discounts))


def _typical_features(kriging: ResidualKriging, places: Places) -> np.ndarray:
    """Regress the features of some profiles on their mean outcome and their covariates.

    That gives the coefficients of `EquationSurface.typical`, with which a place without LiDAR gets
    the features that are typical of its value. A profile that lies above or below the plots' range
    has an error from extrapolating. The sizes of those `BEYOND` (two) errors are regressed
    likewise.

    Each profile is weighted by how much its outcome moves the response. An error of the equation's
    coefficients then moves the mean between the LiDAR as it moves the mean of the profiles.
    """
    equation = kriging.equation
    predictors = []
    targets = []
    weights = []
    # `locate` finds the places' features and neighbouring plots, for one set of `rows` at a time.
    # `located.inputs` has those features, and the `basis`: the intercept and curves of the
    # covariates. `linear` is the outcome in parts, and its `shared` are slopes on errors that all
    # places share.
    for rows, located in kriging.locate(places):
        linear = kriging.outcome(places[rows], located)
        mean, variance, _ = kriging.normal(linear)
        predictors.append(np.column_stack([mean, located.inputs.basis]))
        targets.append(np.column_stack([located.inputs.features, linear.shared[:, :BEYOND]]))
        # The derivative of the response's mean with respect to the outcome's.
        weights.append(equation.likelihood.slope(mean, variance) + 1e-12)
    x, y, weight = map(np.concatenate, (predictors, targets, weights))
    weighted = x.T * weight / weight.mean()
    # Almost no penalty on the outcome and the intercept. The rest have that of one profile.
    ridge = np.diag(np.append([1e-3, 1e-9], np.ones(x.shape[1] - 2)))
    return np.linalg.solve(weighted @ x + ridge, weighted @ y)
