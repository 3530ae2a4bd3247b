"""The joint model's height axis: how much each bin varies, and how the response weighs the bins.

A LiDAR profile has a value in each bin of height. The model explains the profiles by a Gaussian
process u over place and height, and the plots' response by a weighted sum of u over height. Those
weights, the loadings, follow from the parameter alpha, which has a value at each of a few heights
called knots. With "smooth" weights, alpha is interpolated linearly to every measured bin. With
"point" weights, the sum is over the knots alone.

A `HeightAxis` is made from the profiles and the user's options when the model is built. A site is a
location with a plot or a profile. `signal` holds the profiles (site, height), with NaN where a bin
was not measured. A bin's spread is its standard deviation over the profiles.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xlidar.models.sites import ENOUGH_VALUES, Sites, constant_bins, interpolation_matrix

WEIGHTS = ("smooth", "point")

_FLOOR = 0.05  # the least spread of a bin, as a share of the largest
_CONSTANT = 1e-6  # the nominal spread of a bin that never varies, as a share of the largest


@dataclass(frozen=True)
class HeightAxis:
    """What the model holds fixed about the heights, which ascend."""

    heights: np.ndarray  # (height,)
    measured: np.ndarray  # (height,), true for the bins that enter the likelihood
    scale: np.ndarray  # (height,), u is a stationary process times this
    knots: np.ndarray  # (knot,), the heights at which alpha is given
    weights: str  # one of `WEIGHTS`

    @classmethod
    def of(
        cls,
        sites: Sites,
        heights: np.ndarray,
        knots: int | np.ndarray,
        weights: str,
        *,
        scaled: bool,
        fitting: bool,
    ) -> Self:
        """Make the axis for some sites. A count of `knots` is spaced evenly over the `canopy`.

        If `scaled`, a bin's scale is its spread, and otherwise it is one. When `fitting`, rather
        than evaluating a likelihood, bins that never vary are left out.
        """
        signal = sites.signal[sites.has_profile]
        constant = constant_bins(signal) & fitting
        return cls(
            heights=heights,
            measured=~constant & ~np.isnan(signal).all(axis=0),
            scale=bin_summary(signal, heights, constant)[1] if scaled else np.ones(len(heights)),
            knots=even_knots(knots, canopy(signal, heights)) if isinstance(knots, int) else knots,
            weights=weights,
        )

    @cached_property
    def support(self) -> np.ndarray:
        """The heights at which u enters the model: those measured, then any "point" knots."""
        measured_heights = self.heights[self.measured]
        return (
            measured_heights
            if self.weights == "smooth"
            else np.concatenate([measured_heights, self.knots])
        )

    @cached_property
    def basis(self) -> np.ndarray:
        """The matrix (support, knot) that turns alpha into loadings on u / `scale`."""
        measured_heights = self.heights[self.measured]
        if self.weights == "smooth":
            from_knots = interpolation_matrix(measured_heights, nodes=self.knots)
        else:
            from_knots = np.eye(len(self.support), len(self.knots), k=-len(measured_heights))
        return from_knots * self.scale_at(self.support)[:, None]

    @property
    def is_scaled(self) -> bool:
        return bool((self.scale != 1).any())

    def scale_at(self, heights: np.ndarray) -> np.ndarray:
        return np.interp(heights, self.heights, self.scale)


def bin_summary(
    signal: np.ndarray, heights: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean and spread. A bin with too few values takes them from those around it.

    The spread has a floor, or a bin that one stray return reaches would weigh as much as the
    canopy. The bins marked `constant` get a tiny nominal spread.
    """
    counts = np.count_nonzero(~np.isnan(signal), axis=0)
    has_enough = counts >= min(ENOUGH_VALUES, counts.max())  # to estimate a spread from
    mean = np.interp(heights, heights[has_enough], np.nanmean(signal[:, has_enough], axis=0))
    spread = np.interp(heights, heights[has_enough], np.nanstd(signal[:, has_enough], axis=0))
    largest = spread.max() or 1.0
    return mean, np.where(constant, _CONSTANT * largest, np.maximum(spread, _FLOOR * largest))


def canopy(signal: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The heights from the lowest to the highest bin whose spread reaches `_FLOOR`."""
    measured = ~np.isnan(signal).all(axis=0)
    spread = np.nanstd(signal[:, measured], axis=0)
    varying = np.flatnonzero(spread >= _FLOOR * spread.max())
    return heights[measured][varying[0] : varying[-1] + 1]


def even_knots(count: int, heights: np.ndarray) -> np.ndarray:
    """Space knots evenly over `heights`, or a metre apart if there is only one height."""
    if count == 1:
        return np.array([heights.mean()])
    return np.linspace(heights[0], heights[0] + (np.ptp(heights) or count - 1), count)
