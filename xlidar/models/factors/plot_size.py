"""How the noise of a response, such as biomass per hectare, falls with the area of the plot.

    variance = tau2_y (reference / area)^exponent

That is Fairfield Smith's law, where tau2_y is the noise's variance at the reference area. Trees
that stood at random would give an exponent of one. Real ones stand in patches, and the model's
spatial process accounts for only the larger of those.

`SizeLaw` gives the factor on tau2_y for any plot or pixel. `NoiseBySize` is the covariance term by
which a fit allows for plots of several sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xlidar.models.factors.scatter import posterior_slope
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import Lags, SiteTerm, Term, TermParameter, Values

_EXPONENT = 0.85  # the mean of the exponent's normal prior
_EXPONENT_SD = 0.2
_SAME_SIZE = 0.02  # plots are of one size if the logs of their factors span less than this


@dataclass(frozen=True)
class SizeLaw:
    reference: float  # square metres; NaN if the fitted areas are unknown
    exponent: float = _EXPONENT

    @classmethod
    def of(cls, areas: np.ndarray, exponent: float = _EXPONENT) -> Self:
        """The law for plots of these `areas`. It has no effect unless most of them are known.

        At the reference area, the noise has the harmonic mean of these plots' variances. A fit
        weights plots by their precision, so predictions with that much noise keep the plots' mean
        when they are transformed back to the response's units.
        """
        known = areas[~np.isnan(areas)]
        if len(known) <= len(areas) / 2:
            return cls(np.nan)
        return cls(float(np.mean(known**exponent) ** (1 / exponent)), exponent)

    def learn(self, areas: np.ndarray, errors: np.ndarray, other_variance: np.ndarray) -> Self:
        """Estimate the exponent, as its posterior mean, from the plots' leave-one-out `errors`.

        `other_variance` is the variance of those errors without the noise. All are (plot,).
        """
        smallness = np.log(self(areas)) / self.exponent / 2
        # The noise's sd is proportional to exp(exponent * smallness), so the exponent is the slope
        # of its logarithm on `smallness`.
        exponent = posterior_slope(
            smallness, errors, other_variance, prior_mean=_EXPONENT, prior_sd=_EXPONENT_SD
        )
        return self.of(areas, exponent)

    def differs_among(self, areas: np.ndarray) -> bool:
        """Whether these areas differ enough to matter to the noise."""
        return bool(np.ptp(np.log(self(areas))) > _SAME_SIZE)

    def __call__(self, areas: np.ndarray) -> np.ndarray:
        """The factor on the noise's variance (place,). It is one where the place's area, or the
        reference, is unknown."""
        return np.nan_to_num((self.reference / areas) ** self.exponent, nan=1.0)


@dataclass(frozen=True)
class NoiseBySize(SiteTerm):
    """What plots' sizes add to the covariance of the `noise`, or take from it.

    The likelihood conditions each plot on a few neighbours. A `SiteTerm` depends on which plots are
    paired, so the likelihood takes its covariances from `by_pair`, and adds them to the noise's.

    `graph.members` lists each plot's neighbours and itself, `graph.lags` has the distinct
    separations in space and time, and `graph.pairs` has each pair of members' index into those.
    `values` are the covariance's parameters, by name.
    """

    noise: Term
    graph: Graph
    excess: np.ndarray  # each pair's factor on that covariance, less one; shaped as `graph.pairs`

    @classmethod
    def of(cls, noise: Term, graph: Graph, factors: np.ndarray) -> Self:
        """The term for plots whose `factors` (plot,) multiply the noise's variance."""
        sd = np.sqrt(factors)[graph.members][..., None]
        # `in_lanes` rearranges (plot, member, member) into the layout of `graph.pairs`.
        return cls(noise, graph, in_lanes(sd * sd.mT - 1))

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return self.noise.parameters

    def covariance(self, values: Values, lags: Lags) -> Any:
        """It adds nothing between plots of the reference area."""
        return 0.0 * lags.distance

    @property
    def among_neighbours(self) -> np.ndarray:
        """The part of `by_pair` that does not depend on the parameters."""
        return self.excess

    def by_pair(self, values: Values) -> np.ndarray:
        """What it adds to the covariance of each pair of members."""
        by_lag = self.noise.covariance(values, self.graph.lags)
        # A short list of neighbours is padded. The padding indexes the two appended zeros: one for
        # its covariances, and one for its variance.
        return np.append(by_lag, (0.0, 0.0))[self.graph.pairs] * self.excess

    def slopes(
        self, values: Values, by_pair: np.ndarray, pair_gradient: np.ndarray
    ) -> dict[str, float]:
        """The log likelihood's derivatives in the parameters' logarithms, from its derivative
        `pair_gradient` in each entry of `by_pair`."""
        lags = self.graph.lags
        count = len(lags.distance)
        lag_gradient = np.bincount(
            self.graph.pairs.ravel(), weights=(pair_gradient * self.excess).ravel(), minlength=count
        )[:count]
        gradient = self.noise.gradient(values, lags, self.noise.covariance(values, lags))
        return {name: float(slope @ lag_gradient) for name, slope in gradient.items()}
