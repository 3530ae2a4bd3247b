"""Default priors, scaled to the data so that units do not matter, and the user's overrides."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xlidar.models.distributions import Distribution, LogNormal, SquaredNormal, Uniform
from xlidar.models.joint.blocks import (
    Block,
    CorrelationSplit,
    Independent,
    Prior,
    Regression,
    ResidualSplit,
    SharedLevel,
    StudentMixture,
)
from xlidar.models.joint.data import Observations
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.heights import bin_summary
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import constant_bins

_REGRESSION_SD = 2.5  # of a standardised coefficient
# The noise's least sd, as a share of the response's. Plots that coincide and happen to agree would
# otherwise draw it to zero, down a funnel that no sampler can follow.
_LEAST_NOISE = 0.03
_SMOOTHNESS = (0.0, 0.3, 0.6, 1.2)  # alpha's correlation lengths, as shares of the knots' span


def build_prior(equations: Equations, overrides: Mapping[str, Distribution]) -> Prior:
    """The default prior, with some parameters' priors replaced."""
    blocks = _default_blocks(equations)
    for name, distribution in overrides.items():
        blocks[name] = Independent(name, equations.shapes[name], distribution)
    chosen = {name: blocks[name] for name in equations.shapes}
    if equations.residual_process and not set(overrides) & {"sigma2_v", "tau2_y"}:
        data, spread = equations.observations, _response_spread(equations)
        floor, decay = (_LEAST_NOISE * spread) ** 2, overrides.get("phi_v")
        distance = 1.5 * (typical_spacing(data.plots.xy) or data.extent)
        del chosen["tau2_y"], chosen["phi_v"]
        chosen["sigma2_v"] = (
            CorrelationSplit(spread, floor, _residual_decay(data), distance)
            if decay is None
            else ResidualSplit(spread, floor, decay, distance)
        )
    return Prior(list(chosen.values()))


def first_guess(equations: Equations) -> dict[str, Any]:
    """The middle of the default prior, but for alpha: at zero the profiles reduce to nothing."""
    prior = build_prior(equations, {})
    position = np.zeros(prior.size)
    position[prior.coordinates("alpha")] = 0.1
    return prior.parameters(position)


def _default_blocks(equations: Equations) -> dict[str, Block]:
    axis, data, shapes = equations.axis, equations.observations, equations.shapes
    signal = equations.sites.signal[equations.sites.has_profile]
    mean, spread = bin_summary(signal, axis.heights, constant_bins(signal))
    response_spread = _response_spread(equations)
    heights = data.heights
    shortest_lag = np.diff(heights).min() if len(heights) > 1 else 1.0
    lag = _between(shortest_lag, np.ptp(heights) or 1.0, least_sd=1.25)
    scalars = {
        "sigma2_u": LogNormal(0.5 * np.mean((spread / axis.scale)[axis.measured] ** 2), 1.5),
        "a": LogNormal(lag.median**-2, 2 * lag.log_sd),
        "gamma": Uniform(0.0, 1.0),
        "c": _decay(data.profiles.xy, data.extent, least_sd=1.5),
        "sigma2_v": SquaredNormal(response_spread),
        "phi_v": _residual_decay(data),
        "tau2_y": SquaredNormal(response_spread, (_LEAST_NOISE * response_spread) ** 2),
    }
    intercept, unstandardise = (
        np.eye(shapes["beta_y"][0])[0],
        _unstandardise(equations.sites.design),
    )
    return {
        **{name: Independent(name, (), prior) for name, prior in scalars.items()},
        "tau2_z": SharedLevel("tau2_z", shapes["tau2_z"], 0.2 * spread**2, 1.5, 1.0),
        "alpha": _smooth_loadings(equations, response_spread),
        "beta_z": Regression(
            "beta_z", shapes["beta_z"], np.outer(mean, intercept), spread[:, None], unstandardise
        ),
        "beta_y": Regression(
            "beta_y",
            shapes["beta_y"],
            data.plots.response.mean() * intercept,
            response_spread,
            unstandardise,
        ),
    }


def _response_spread(equations: Equations) -> float:
    return float(equations.observations.plots.response.std())


def _between(short: float, long: float, *, least_sd: float) -> LogNormal:
    """A length that is likely to lie between two others."""
    return LogNormal(np.sqrt(short * long), max(np.log(long / short) / 4, least_sd))


def _decay(xy: np.ndarray, extent: float, *, least_sd: float) -> LogNormal:
    """A rate whose effective range, 3 / rate, is likely to be one that the sites can resolve."""
    reach = _between(typical_spacing(xy) or extent, extent, least_sd=least_sd)
    return LogNormal(3 / reach.median, reach.log_sd)


def _residual_decay(data: Observations) -> LogNormal:
    return _decay(data.plots.xy, data.extent, least_sd=1.0)


def _unstandardise(design: np.ndarray) -> np.ndarray:
    """Turns coefficients of the centred, scaled covariates into those of the raw ones."""
    centre, spread = design[:, 1:].mean(axis=0), design[:, 1:].std(axis=0)
    matrix = np.diag(np.concatenate([[1.0], 1 / spread]))
    matrix[1:, 0] = -centre / spread
    return _REGRESSION_SD * matrix


def _smooth_loadings(equations: Equations, response_spread: float) -> StudentMixture:
    """Shrinks alpha and smooths it over height, by amounts that the data choose.

    At the typical size, the latent regressors together explain half of the response's variance.
    """
    axis, profiles = equations.axis, equations.observations.profiles
    centred = np.nan_to_num(profiles.signal - np.nanmean(profiles.signal, axis=0))
    spread = np.sqrt((centred**2).sum(axis=0) / profiles.seen.sum(axis=0))
    if axis.weights == "smooth":
        regressor_variances = np.var(centred @ axis.basis, axis=0)
    else:
        at_knots = np.interp(axis.knots, equations.observations.heights, spread)
        regressor_variances = (at_knots * axis.scale_at(axis.knots)) ** 2
    total = regressor_variances.sum() or np.mean((spread * axis.scale[axis.measured]) ** 2)
    scale = np.full(len(axis.knots), response_spread * np.sqrt(0.5 / total))

    apart = np.abs(np.subtract.outer(axis.knots, axis.knots)) / (np.ptp(axis.knots) or 1.0)
    white = np.eye(len(axis.knots))
    correlations = [
        0.95 * np.exp(-0.5 * (apart / length) ** 2) + 0.05 * white if length else white
        for length in _SMOOTHNESS
    ]
    precisions = np.linalg.inv(correlations)
    log_norms = 0.5 * np.linalg.slogdet(precisions).logabsdet
    return StudentMixture("alpha", equations.shapes["alpha"], scale, precisions, log_norms, 4.0)
