"""The joint model's equations, and the conversion of its data and parameters for computing.

At a place s and a height x, the LiDAR "signal" z and the plots' response y are

    z(s, x) = q(s)' beta_z(x) + u(s, x) + noise of variance tau2_z(x)
    y(s)    = q(s)' beta_y + sum_x alpha(x) u(s, x) + v(s) + noise of variance tau2_y

A place's signal at all heights is its vertical profile of LiDAR returns. q, a row of the `design`,
holds the terms: an intercept and the covariates. u and v are Gaussian processes. alpha, the loading
of the response on u, is given at a few heights called knots.

The classes of `processes/`, which compute likelihoods and predictions, need u to be stationary, so
each height's signal is divided by a "scale": its spread at that height, or one if scaling is off.
`Equations` turns the user's sites (the fitted locations) into such scaled `Observations`, and
parameters in the user's units into a `State`, which is one set of parameters for the scaled signal.
It also turns a gradient for the `State` back into one for the parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.contract import Draws, Parameter, count_draws
from xlidar.models.joint.data import Observations, PlotResponses, Profiles
from xlidar.models.joint.heights import HeightAxis
from xlidar.models.joint.state import State
from xlidar.models.sites import Places, Sites
from xlidar.models.transforms import Identity

Parameters = Mapping[str, Any]

_ANY = (-np.inf, np.inf)  # the bounds of a parameter that may take any value
# Each parameter's dimensions, description, units and any bounds. Units in braces stand for the
# data's own, and a 2 squares them. "1" means no units.
PARAMETERS = {
    "sigma2_u": Parameter((), "variance of the latent process u", "{signal2}"),
    "a": Parameter((), "decay of u over squared height", "1 / m²"),
    "gamma": Parameter((), "space-height interaction of u", "1", (0.0, 1.0)),
    "c": Parameter((), "decay of u over distance", "1 / {length}"),
    "sigma2_v": Parameter((), "variance of the residual process v", "{response2}"),
    "phi_v": Parameter((), "decay of v over distance", "1 / {length}"),
    "tau2_y": Parameter((), "noise variance of the response", "{response2}"),
    "tau2_z": Parameter(("height",), "noise variance of the signal", "{signal2}"),
    "alpha": Parameter(
        ("knot",), "loading of the response on u", "{response} per unit of the signal", _ANY
    ),
    "beta_z": Parameter(
        ("height", "term"),
        "regression coefficients of the signal",
        "{signal} per unit of the term",
        _ANY,
    ),
    "beta_y": Parameter(
        ("term",),
        "regression coefficients of the response",
        "{response} per unit of the term",
        _ANY,
    ),
}
_SCALARS = tuple(name for name, each in PARAMETERS.items() if not each.dims)
_COINCIDENT = 8  # the most fitted profiles at one place that a new profile is compared with
_NO_RESIDUAL = {"sigma2_v": 0.0, "phi_v": 1.0}  # stands in for v's parameters in a model without v


@dataclass(frozen=True)
class Equations:
    """The data, and every choice that fixes the meaning of the parameters."""

    sites: Sites  # the places with a LiDAR profile, a field plot or both
    # `axis.measured` marks the heights that enter the likelihood, and `axis.support` lists those at
    # which u enters the model. `axis.basis` (support, knot) turns alpha into loadings on scaled u.
    axis: HeightAxis
    link: Identity  # the response's transform: none, or a subclass such as a root or a log
    residual_process: bool  # whether the model has v

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that this model has."""
        axis = self.axis
        terms = self.sites.design.shape[1]
        sizes = {"height": len(axis.heights), "knot": len(axis.knots), "term": terms}
        return {
            name: tuple(sizes[dim] for dim in parameter.dims)
            for name, parameter in PARAMETERS.items()
            if self.residual_process or name not in _NO_RESIDUAL
        }

    @cached_property
    def observations(self) -> Observations:
        """The scaled profiles that have any value, and the plots' transformed responses."""
        sites = self.sites
        is_plot = self.sites.has_plot
        profiles = self.profiles(sites.xy, sites.design, sites.signal)
        response = sites.response[is_plot]
        plots = PlotResponses(
            sites.xy[is_plot],
            sites.design[is_plot],
            self.link.forward(response),
            # The variance of each plot's known measurement error, after the transform.
            self.link.error_variance(response, sites.response_sd[is_plot]),
        )
        # `seen` (site, height) marks the values that are not NaN.
        return Observations(profiles[profiles.seen.any(axis=1)], plots, self.axis.support)

    @cached_property
    def log_jacobian(self) -> float:
        """The term that turns the log density of `observations` into that of the user's values."""
        counts = self.observations.profiles.seen.sum(axis=0)
        response = self.sites.response[self.sites.has_plot]
        return self.link.log_jacobian(response) - float(counts @ np.log(self._scale))

    @cached_property
    def _scale(self) -> np.ndarray:
        return self.axis.scale[self.axis.measured]

    def profiles(self, xy: np.ndarray, design: np.ndarray, signal: np.ndarray) -> Profiles:
        """Keep the measured heights of `signal` (site, height), and divide each by its scale."""
        return Profiles(xy, design, signal[:, self.axis.measured] / self._scale)

    def targets(self, places: Places) -> Profiles:
        """Convert the targets, which are the places to predict at, into scaled `Profiles`.

        Where a place's profile is a copy of a fitted one at the same spot, the values that they
        share are blanked, so that they do not count twice.
        """
        fitted = self.observations
        rows = np.flatnonzero(places.has_profile)
        targets = self.profiles(places.xy, places.design, places.signal)
        signal = targets.signal
        same_spot = 1e-4 * fitted.spacing  # `spacing` is the median gap to the nearest site.
        near = self._tree.query(places.xy[rows], k=_COINCIDENT, distance_upper_bound=same_spot)[1]
        for candidates in near.T:
            is_found = candidates < self._tree.n
            matched_rows = rows[is_found]
            fitted_signal = fitted.profiles.signal[candidates[is_found]]
            equal = np.isclose(signal[matched_rows], fitted_signal, rtol=1e-5, atol=1e-6)
            is_copy = (equal | np.isnan(signal[matched_rows] + fitted_signal)).all(
                axis=1, keepdims=True
            )
            signal[matched_rows] = np.where(is_copy & equal, np.nan, signal[matched_rows])
        return targets

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.observations.profiles.xy)

    def states(self, draws: Draws) -> list[State]:
        """Return a `State` for each posterior draw."""
        return [
            self.state({name: values[draw] for name, values in draws.items()})
            for draw in range(count_draws(draws))
        ]

    def state(self, parameters: Parameters) -> State:
        """Put parameters in the user's units into the form that processes take."""
        values = {**_NO_RESIDUAL, **parameters}
        mean_scaling, variance_scaling = self._rescaling
        return State(
            **{name: float(values[name]) for name in _SCALARS},
            tau2_z=variance_scaling @ values["tau2_z"],
            loading=self.axis.basis @ values["alpha"],
            beta_z=mean_scaling @ values["beta_z"],
            beta_y=values["beta_y"],
        )

    def pull_back(self, gradient: State) -> dict[str, Any]:
        """The gradient for the parameters, given that for their `state`."""
        mean_scaling, variance_scaling = self._rescaling
        return vars(gradient) | {
            "tau2_z": gradient.tau2_z @ variance_scaling,
            "beta_z": mean_scaling.T @ gradient.beta_z,
            "alpha": gradient.loading @ self.axis.basis,
        }

    @cached_property
    def _rescaling(self) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices (measured height, height) that select and scale means, and variances."""
        matrix = np.eye(len(self.axis.heights))[self.axis.measured] / self._scale[:, None]
        return matrix, matrix**2
