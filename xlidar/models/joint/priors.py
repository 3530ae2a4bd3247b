"""The joint model's default priors, and the user's overrides of them.

The defaults are scaled to the data, so that units do not matter. In go the `Equations`, which hold
the data, and out comes a `JointPrior`, made of the blocks of `blocks.py`. A spread is a standard
deviation. The parameters are these:

    sigma2_u, a, gamma, c   the variance of u, the Gaussian process behind the LiDAR profiles; its
                            decay over height; how height and distance interact in its covariance;
                            and its decay over distance
    sigma2_v, phi_v         the variance and decay of v, the response's own spatial process
    tau2_z, tau2_y          the noise variances of the LiDAR signal and of the plots' response
    beta_z, beta_y          their regression coefficients
    alpha                   the weights of u in the response, at a few heights called knots

A block is one or more parameters that share a prior. Its coordinates are the unconstrained numbers
that a sampler moves, and zero is the prior's middle. A bin is one of a profile's heights.
`LogNormal` takes a median and the sd of the logarithm. `SquaredNormal` is the prior of a variance
that is a floor plus the square of a half-normal variable.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xlidar.models.distributions import Distribution, LogNormal, SquaredNormal, Uniform
from xlidar.models.joint.blocks import (
    CorrelationSplit,
    IndependentPrior,
    JointPrior,
    PriorBlock,
    RegressionPrior,
    ResidualSplit,
    SharedLevel,
    StudentMixture,
)
from xlidar.models.joint.data import Observations
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.heights import bin_summary
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import constant_bins

_REGRESSION_SD = 2.5  # the prior standard deviation of a standardised coefficient
# The noise's least sd, as a share of the response's. Plots that coincide and happen to agree would
# otherwise draw it to zero, down a funnel that no sampler can follow.
_LEAST_NOISE = 0.03
_SMOOTHNESS = (0.0, 0.3, 0.6, 1.2)  # alpha's correlation lengths, as shares of the knots' span


def build_prior(equations: Equations, overrides: Mapping[str, Distribution]) -> JointPrior:
    """The default prior, with some parameters' priors replaced."""
    blocks = _default_blocks(equations)
    for name, distribution in overrides.items():
        blocks[name] = IndependentPrior(name, equations.shapes[name], distribution)
    chosen = {name: blocks[name] for name in equations.shapes}  # the parameters that this model has
    # If the model has v, sigma2_v, tau2_y and phi_v share one block, unless either variance is
    # overridden. It splits the plots' residual variance between v and the noise. `CorrelationSplit`
    # is `ResidualSplit` in coordinates that sample better, but it needs a log-normal phi_v.
    if equations.residual_process and not set(overrides) & {"sigma2_v", "tau2_y"}:
        data = equations.observations
        spread = _response_spread(equations)
        floor = (_LEAST_NOISE * spread) ** 2
        decay = overrides.get("phi_v")
        # A short distance, at which the plots pin down the variogram. The `extent` is the diagonal
        # of the bounding box of all the data.
        distance = 1.5 * (typical_spacing(data.plots.xy) or data.extent)
        del chosen["tau2_y"], chosen["phi_v"]
        chosen["sigma2_v"] = (
            CorrelationSplit(spread, floor, _residual_decay_prior(data), distance)
            if decay is None
            else ResidualSplit(spread, floor, decay, distance)
        )
    return JointPrior(list(chosen.values()))


def first_guess(equations: Equations) -> dict[str, Any]:
    """Return parameters from which to start the search for the mode.

    They are the middle of the default prior, except that alpha is slightly above zero. At zero the
    profiles would say nothing about the response, and its prediction from a profile would have no
    variance.
    """
    prior = build_prior(equations, overrides={})
    position = np.zeros(prior.size)
    position[prior.coordinates("alpha")] = 0.1
    return prior.parameters(position)


def _default_blocks(equations: Equations) -> dict[str, PriorBlock]:
    axis = equations.axis
    # The `sites` are the places with a plot or a profile, in the user's units. The `observations`
    # are the same data as the likelihood takes them.
    data = equations.observations
    shapes = equations.shapes
    signal = equations.sites.signal[equations.sites.has_profile]
    # Of each bin, in the user's units. A bin that never varies gets a tiny spread.
    mean, spread = bin_summary(signal, axis.heights, constant_bins(signal))
    response_spread = _response_spread(equations)
    heights = data.heights
    shortest_lag = np.diff(heights).min() if len(heights) > 1 else 1.0
    lag = _length_prior(shortest_lag, np.ptp(heights) or 1.0, least_sd=1.25)
    # u is modelled after each bin's signal is divided by its `axis.scale`, which is the bin's
    # relative spread, or one. `axis.measured` marks the bins that enter the likelihood.
    scalars = {
        "sigma2_u": LogNormal(0.5 * np.mean((spread / axis.scale)[axis.measured] ** 2), 1.5),
        "a": LogNormal(lag.median**-2, 2 * lag.log_sd),
        "gamma": Uniform(0.0, 1.0),
        "c": _decay_prior(data.profiles.xy, data.extent, least_sd=1.5),
        "sigma2_v": SquaredNormal(response_spread),
        "phi_v": _residual_decay_prior(data),
        "tau2_y": SquaredNormal(response_spread, (_LEAST_NOISE * response_spread) ** 2),
    }
    intercept = np.eye(shapes["beta_y"][0])[0]
    unstandardise = _unstandardise(equations.sites.design)
    return {
        **{name: IndependentPrior(name, (), prior) for name, prior in scalars.items()},
        # The bins' log variances share one unknown level, and each deviates from it independently.
        "tau2_z": SharedLevel(
            "tau2_z", shapes["tau2_z"], median=0.2 * spread**2, level_sd=1.5, deviation_sd=1.0
        ),
        "alpha": _alpha_prior(equations, response_spread),
        "beta_z": RegressionPrior(
            "beta_z",
            shapes["beta_z"],
            centre=np.outer(mean, intercept),
            spread=spread[:, None],
            unstandardise=unstandardise,
        ),
        "beta_y": RegressionPrior(
            "beta_y",
            shapes["beta_y"],
            centre=data.plots.response.mean() * intercept,
            spread=response_spread,
            unstandardise=unstandardise,
        ),
    }


def _response_spread(equations: Equations) -> float:
    return float(equations.observations.plots.response.std())


def _length_prior(short: float, long: float, *, least_sd: float) -> LogNormal:
    """Return a log-normal prior for a length that is likely to lie between two others."""
    return LogNormal(np.sqrt(short * long), max(np.log(long / short) / 4, least_sd))


def _decay_prior(xy: np.ndarray, extent: float, *, least_sd: float) -> LogNormal:
    """Return a prior for a rate whose range, 3 / rate, is between `xy`'s spacing and extent."""
    range_prior = _length_prior(typical_spacing(xy) or extent, extent, least_sd=least_sd)
    return LogNormal(3 / range_prior.median, range_prior.log_sd)


def _residual_decay_prior(data: Observations) -> LogNormal:
    return _decay_prior(data.plots.xy, data.extent, least_sd=1.0)


def _unstandardise(design: np.ndarray) -> np.ndarray:
    """Return the matrix (term, term) from standard normal coordinates to raw coefficients.

    It multiplies them by their prior sd, and undoes the centring and scaling of the covariates.
    """
    centre = design[:, 1:].mean(axis=0)
    spread = design[:, 1:].std(axis=0)
    matrix = np.diag(np.concatenate([[1.0], 1 / spread]))
    matrix[1:, 0] = -centre / spread
    return _REGRESSION_SD * matrix


def _alpha_prior(equations: Equations, response_spread: float) -> StudentMixture:
    """Return a prior that shrinks alpha and smooths it over height, as far as the data choose.

    It is an even mixture of multivariate Student distributions, one for each of `_SMOOTHNESS`.
    Each element of alpha multiplies a regressor, which is u at or around its knot. At alpha's
    typical size, those regressors together explain half of the response's variance.
    """
    axis = equations.axis
    profiles = equations.observations.profiles
    centred = np.nan_to_num(profiles.signal - np.nanmean(profiles.signal, axis=0))
    # Each bin's spread, over the profiles in which it was `seen`, that is, not NaN.
    spread = np.sqrt((centred**2).sum(axis=0) / profiles.seen.sum(axis=0))
    # "smooth" weights interpolate alpha to every bin, by `axis.basis`. Otherwise the response
    # depends on u at the knots alone.
    if axis.weights == "smooth":
        regressor_variances = np.var(centred @ axis.basis, axis=0)
    else:
        at_knots = np.interp(axis.knots, equations.observations.heights, spread)
        regressor_variances = (at_knots * axis.scale_at(axis.knots)) ** 2
    total = regressor_variances.sum() or np.mean((spread * axis.scale[axis.measured]) ** 2)
    scale = np.full(len(axis.knots), response_spread * np.sqrt(0.5 / total))

    knot_lags = np.abs(np.subtract.outer(axis.knots, axis.knots)) / (np.ptp(axis.knots) or 1.0)
    identity = np.eye(len(axis.knots))
    correlations = [
        0.95 * np.exp(-0.5 * (knot_lags / length) ** 2) + 0.05 * identity if length else identity
        for length in _SMOOTHNESS
    ]
    precisions = np.linalg.inv(correlations)
    log_norms = 0.5 * np.linalg.slogdet(precisions).logabsdet  # log normalising factors
    return StudentMixture(
        "alpha", equations.shapes["alpha"], scale, precisions, log_norms, degrees_of_freedom=4.0
    )
