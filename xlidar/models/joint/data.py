"""The data as the processes see them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.models.neighbours import Lattice, extent_of, typical_spacing
from xlidar.models.sites import Places


@dataclass(frozen=True)
class Profiles(Places):
    """Signals divided by each height's scale, NaN in the gaps."""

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
    """The values of `Profiles.residuals`."""
    residuals = design @ beta_z.T
    for site in range(len(signal)):
        for height in range(len(beta_z)):
            value = signal[site, height]
            residuals[site, height] = 0.0 if np.isnan(value) else value - residuals[site, height]
    return residuals


@dataclass(frozen=True)
class Plots:
    """The response on the scale where it is Gaussian."""

    xy: np.ndarray  # (plot, 2)
    design: np.ndarray  # (plot, term)
    response: np.ndarray  # (plot,)
    known_variance: np.ndarray  # (plot,), added to tau2_y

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
    """All that a process conditions on.

    `support` lists the heights at which u enters the model: first the profiles' own, then any
    others that the response loads on.
    """

    profiles: Profiles
    plots: Plots
    support: np.ndarray

    @property
    def heights(self) -> np.ndarray:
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
        """The usual distance from a site to the next."""
        return typical_spacing(self.locations) or self.extent

    @property
    def lattice(self) -> Lattice:
        return Lattice.of(self.locations, self.spacing)


class Moments(NamedTuple):
    """Normal distributions of what a process predicts."""

    mean: np.ndarray  # (quantity, place, draw)
    variance: np.ndarray  # likewise
