"""The joint model's data, in the form that its likelihoods and predictors take.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

`equations.py` makes these containers from the user's sites (places with LiDAR, a plot or both), and
the classes of `processes/`, which compute with u and v, read them. A `design` matrix has a column
for each term of the regressions: the intercept and the covariates. `beta_z` and `beta_y` are the
coefficients for the signal and for the response. `@kernel` compiles a function with numba.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.models.neighbours import Lattice, extent_of, typical_spacing
from xlidar.models.sites import Places


@dataclass(frozen=True)
class Profiles(Places):
    """Places with their LiDAR profiles, each height's signal divided by that height's scale.

    The arrays, inherited from `Places`, are `xy` (site, 2), `design` (site, term) and `signal`
    (site, height). A gap, which is a height that was not measured, is NaN. A height's scale is its
    signal's standard deviation, with a floor, or one if scaling is turned off.
    """

    @cached_property
    def seen(self) -> np.ndarray:
        """Which values were measured: (site, height)."""
        return ~np.isnan(self.signal)

    def residuals(self, beta_z: np.ndarray) -> np.ndarray:
        """The signal less its mean, zero in the gaps: (site, height)."""
        arrays = map(np.ascontiguousarray, (self.signal, self.design, beta_z))
        return subtract_mean(*arrays)


@kernel
def subtract_mean(signal: np.ndarray, design: np.ndarray, beta_z: np.ndarray) -> np.ndarray:
    """Return `signal - design @ beta_z.T`, with zero where the signal is NaN: (site, height)."""
    residuals = design @ beta_z.T
    for site in range(len(signal)):
        for height in range(len(beta_z)):
            value = signal[site, height]
            residuals[site, height] = 0.0 if np.isnan(value) else value - residuals[site, height]
    return residuals


@dataclass(frozen=True)
class PlotResponses:
    """The field plots, with the response transformed to the scale where it is Gaussian."""

    xy: np.ndarray  # (plot, 2)
    design: np.ndarray  # (plot, term)
    response: np.ndarray  # (plot,)
    # (plot,), of known measurement error; it adds to the noise's variance, `tau2_y`.
    known_variance: np.ndarray

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(
            self.xy[rows], self.design[rows], self.response[rows], self.known_variance[rows]
        )

    def residuals(self, beta_y: np.ndarray) -> np.ndarray:
        """The response less its mean: (plot,)."""
        return self.response - self.design @ beta_y


@dataclass(frozen=True)
class Observations:
    """All the data that the model conditions on.

    `support` lists the heights at which u enters the model: first the profiles' own, then any
    others at which the response depends on u.
    """

    profiles: Profiles
    plots: PlotResponses
    support: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        """The heights at which the profiles were measured."""
        return self.support[: self.profiles.signal.shape[1]]

    @property
    def size(self) -> int:
        """The number of measured values."""
        return int(self.profiles.seen.sum()) + len(self.plots)

    @cached_property
    def locations(self) -> np.ndarray:
        """The distinct places with a profile or a plot."""
        return np.unique(np.concatenate([self.profiles.xy, self.plots.xy]), axis=0)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' bounding box; one if they all coincide."""
        return extent_of(self.locations) or 1.0

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest other; `extent` if there is no other."""
        return typical_spacing(self.locations) or self.extent

    @property
    def lattice(self) -> Lattice:
        """A fine lattice to snap places to, so that rounding cannot change their neighbours."""
        return Lattice.of(self.locations, self.spacing)


class Moments(NamedTuple):
    """The means and variances of normal predictive distributions, for each posterior draw.

    The quantities are those asked for among `loading @ u + v`, u at some heights, and v.
    """

    mean: np.ndarray  # (quantity, place, draw)
    variance: np.ndarray  # (quantity, place, draw)
