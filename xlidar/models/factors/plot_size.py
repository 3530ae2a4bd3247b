"""How an amount's noise falls with the area that it is measured over.

    variance = tau2_y (reference / area)^exponent

That is Fairfield Smith's law. Trees that stood at random would give an exponent of one. Real ones
stand in patches, and the spatial terms take only the larger of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xlidar.models.factors.scatter import posterior_slope
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import Lags, SiteTerm, Term, TermParameter, Values

_EXPONENT = 0.85  # the prior's mean
_EXPONENT_SD = 0.2
_ALIKE = 0.02  # of the logs of plots' areas: within this range they are of one size


@dataclass(frozen=True)
class SizeLaw:
    reference: float  # square metres; NaN if the fitted areas are unknown
    exponent: float = _EXPONENT

    @classmethod
    def of(cls, areas: np.ndarray, exponent: float = _EXPONENT) -> Self:
        """At the reference area, the noise has the harmonic mean of these sites' variances.

        Plots count by their precision, so that is the noise whose back-transform keeps their mean.
        """
        known = areas[~np.isnan(areas)]
        if len(known) <= len(areas) / 2:
            return cls(np.nan)
        return cls(float(np.mean(known**exponent) ** (1 / exponent)), exponent)

    def learn(self, areas: np.ndarray, errors: np.ndarray, known: np.ndarray) -> Self:
        """With the exponent's posterior mean, from plots' errors when left out. `known` are the
        variances of those errors, without the noise."""
        smallness = np.log(self(areas)) / self.exponent / 2
        exponent = posterior_slope(smallness, errors, known, _EXPONENT, _EXPONENT_SD)
        return self.of(areas, exponent)

    def differs_among(self, areas: np.ndarray) -> bool:
        return bool(np.ptp(np.log(self(areas))) > _ALIKE)

    def __call__(self, areas: np.ndarray) -> np.ndarray:
        """The factor on the noise's variance (place,). It is one where either area is unknown."""
        return np.nan_to_num((self.reference / areas) ** self.exponent, nan=1.0)


@dataclass(frozen=True)
class NoiseBySize(SiteTerm):
    """What plots' sizes add to the covariance of the `noise`, or take from it."""

    noise: Term
    graph: Graph
    excess: np.ndarray  # of each pair's factor on that covariance, over one

    @classmethod
    def of(cls, noise: Term, graph: Graph, factors: np.ndarray) -> Self:
        """`factors` (plot,) multiply the noise's variance."""
        sd = np.sqrt(factors)[graph.members][..., None]
        return cls(noise, graph, in_lanes(sd * sd.mT - 1))

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return self.noise.parameters

    def covariance(self, values: Values, lags: Lags) -> Any:
        """It adds nothing between plots of the reference area."""
        return 0.0 * lags.distance

    @property
    def among_neighbours(self) -> np.ndarray:
        return self.excess

    def by_pair(self, values: Values) -> np.ndarray:
        by_lag = self.noise.covariance(values, self.graph.lags)
        return np.append(by_lag, (0.0, 0.0))[self.graph.pairs] * self.excess

    def slopes(self, values: Values, by_pair: np.ndarray, pull: np.ndarray) -> dict[str, float]:
        lags = self.graph.lags
        count = len(lags.distance)
        on_lags = np.bincount(self.graph.pairs.ravel(), (pull * self.excess).ravel(), count)[:count]
        gradient = self.noise.gradient(values, lags, self.noise.covariance(values, lags))
        return {name: float(slope @ on_lags) for name, slope in gradient.items()}
