"""The model's equations: from the user's units to those of the processes, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.contract import Draws, Parameter, count_draws
from xlidar.models.joint.data import Observations, Plots, Profiles
from xlidar.models.joint.heights import HeightAxis
from xlidar.models.joint.state import State
from xlidar.models.sites import Places, Sites
from xlidar.models.transforms import Identity

Parameters = Mapping[str, Any]

_ANY = (-np.inf, np.inf)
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
_COINCIDENT = 8  # fitted profiles at one place that a target's is compared with
_NO_RESIDUAL = {"sigma2_v": 0.0, "phi_v": 1.0}


@dataclass(frozen=True)
class Equations:
    """The data, and every choice that fixes the meaning of the parameters.

    z(s, x) = q(s)' beta_z(x) + u(s, x) + noise
    y(s)    = q(s)' beta_y + sum_x alpha(x) u(s, x) + v(s) + noise
    """

    sites: Sites
    axis: HeightAxis
    link: Identity
    residual_process: bool

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that this model has."""
        axis, terms = self.axis, self.sites.design.shape[1]
        sizes = {"height": len(axis.heights), "knot": len(axis.knots), "term": terms}
        return {
            name: tuple(sizes[dim] for dim in each.dims)
            for name, each in PARAMETERS.items()
            if self.residual_process or name not in _NO_RESIDUAL
        }

    @cached_property
    def observations(self) -> Observations:
        sites, is_plot = self.sites, self.sites.has_plot
        profiles = self.profiles(sites.xy, sites.design, sites.signal)
        response = sites.response[is_plot]
        plots = Plots(
            sites.xy[is_plot],
            sites.design[is_plot],
            self.link.forward(response),
            self.link.error_variance(response, sites.response_sd[is_plot]),
        )
        return Observations(profiles[profiles.seen.any(axis=1)], plots, self.axis.support)

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the density of `observations` into that of the user's values."""
        counts = self.observations.profiles.seen.sum(axis=0)
        response = self.sites.response[self.sites.has_plot]
        return self.link.log_jacobian(response) - float(counts @ np.log(self._scale))

    @cached_property
    def _scale(self) -> np.ndarray:
        return self.axis.scale[self.axis.measured]

    def profiles(self, xy: np.ndarray, design: np.ndarray, signal: np.ndarray) -> Profiles:
        """Put signals over all of the axis's heights into the form that processes take."""
        return Profiles(xy, design, signal[:, self.axis.measured] / self._scale)

    def targets(self, places: Places) -> Profiles:
        """Places to predict at, likewise. Values that the fit has seen do not count twice."""
        known, rows = self.observations, np.flatnonzero(places.has_profile)
        targets = self.profiles(places.xy, places.design, places.signal)
        own, close = targets.signal, 1e-4 * known.spacing
        near = self._tree.query(places.xy[rows], k=_COINCIDENT, distance_upper_bound=close)[1]
        for candidates in near.T:
            found = candidates < self._tree.n
            here, theirs = rows[found], known.profiles.signal[candidates[found]]
            equal = np.isclose(own[here], theirs, rtol=1e-5, atol=1e-6)
            is_copy = (equal | np.isnan(own[here] + theirs)).all(axis=1, keepdims=True)
            own[here] = np.where(is_copy & equal, np.nan, own[here])
        return targets

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.observations.profiles.xy)

    def states(self, draws: Draws) -> list[State]:
        return [
            self.state({name: values[draw] for name, values in draws.items()})
            for draw in range(count_draws(draws))
        ]

    def state(self, parameters: Parameters) -> State:
        """Put parameters in the user's units into the form that processes take."""
        known, (of_means, of_variances) = {**_NO_RESIDUAL, **parameters}, self._rescaling
        return State(
            **{name: float(known[name]) for name in _SCALARS},
            tau2_z=of_variances @ known["tau2_z"],
            loading=self.axis.basis @ known["alpha"],
            beta_z=of_means @ known["beta_z"],
            beta_y=known["beta_y"],
        )

    def pull_back(self, gradient: State) -> dict[str, Any]:
        """The gradient for the parameters, given that for their `state`."""
        of_means, of_variances = self._rescaling
        return vars(gradient) | {
            "tau2_z": gradient.tau2_z @ of_variances,
            "beta_z": of_means.T @ gradient.beta_z,
            "alpha": gradient.loading @ self.axis.basis,
        }

    @cached_property
    def _rescaling(self) -> tuple[np.ndarray, np.ndarray]:
        """Maps of means, and of variances, to the processes' units: (measured, height)."""
        matrix = np.eye(len(self.axis.heights))[self.axis.measured] / self._scale[:, None]
        return matrix, matrix**2
