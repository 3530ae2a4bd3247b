"""A few summary traits of a LiDAR profile, for telling whether a place is like the field plots.

A profile, or `signal`, is the energy returned from each bin of height. Its traits are its total,
the canopy's cover (the share of that total from above 2 m), the mean height and the canopy's
height. A prediction at a place whose traits lie outside the plots' range, by more than a `margin`,
is an extrapolation. The checks of a user's data use the traits, and so does the correction for
extrapolating in `factors/beyond.py`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.models.sites import is_energy, varying_bins

_TRAITS = ("the profile's total", "canopy cover", "mean height", "canopy height")
MEAN_HEIGHT = _TRAITS.index("mean height")  # its column among the traits


@dataclass(frozen=True)
class Traits:
    """Turns profiles into traits, by way of a few weighted sums over their bins."""

    usual: np.ndarray  # (height,), the mean profile, which fills gaps
    weights: np.ndarray  # (height, sum), each bin's weight in each of those sums
    # Whether profiles are amounts of energy by height. If not, the traits are just the means over
    # up to three runs of adjacent bins.
    energy: bool

    @classmethod
    def of(cls, signal: np.ndarray, heights: np.ndarray | None = None) -> Self:
        """Set up the traits for signals like `signal` (place, bin), whose bins are at these
        `heights`.

        A signal that has no heights, such as a spectrum, is described by its means over three runs
        of the bands that vary.
        """
        usual = np.nansum(signal, axis=0) / np.maximum((~np.isnan(signal)).sum(axis=0), 1)
        # `is_energy` asks whether the values are negative by no more than a little noise.
        if heights is not None and len(heights) > 2 and is_energy(signal):
            above = np.maximum(heights, 0.0)
            canopy = heights > max(2.0, heights[0])  # above 2 m, and never the lowest bin
            weights = np.column_stack([above**0, canopy, above, above**2, above**3])
            return cls(usual, weights, energy=True)
        bands = np.eye(len(usual))[slice(None) if heights is not None else varying_bins(signal)]
        runs = np.array_split(bands, min(len(bands), 3))
        return cls(usual, np.column_stack([run.mean(axis=0) for run in runs]), energy=False)

    @classmethod
    def none(cls) -> Self:
        """No traits, for a fit that has no profiles."""
        return cls(np.empty(0), np.empty((0, 0)), energy=False)

    @property
    def names(self) -> tuple[str, ...]:
        return _TRAITS if self.energy else ("the profile",) * self.weights.shape[1]

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """From profiles (place, height) to traits (place, trait)."""
        if (is_gap := np.isnan(signal)).any():
            signal = np.where(is_gap, self.usual, signal)
        if not self.energy:
            return signal @ self.weights
        sums = np.maximum(signal, 0.0) @ self.weights  # noise below zero would upset the ratios
        # The last three are the profile's moments in height, times its total.
        # An empty profile has equal floors, and so ratios of one.
        total, canopy, first, second, third = np.maximum(sums, 1e-300).T
        # The canopy's height is the mean of the heights, weighted by energy times height squared.
        # So it lies near the top whatever the cover.
        return np.column_stack([total, canopy / total, first / total, third / second])

    def least_spans(self, traits: np.ndarray) -> np.ndarray:
        """The least width (trait,) to allow for the range of the plots' `traits` (plot, trait).

        Smaller differences do not matter, however alike the plots are.
        """
        if not self.energy:
            return np.zeros(traits.shape[1])
        # In the order of `_TRAITS`: the median total, 0.3 for cover, and zero for the heights.
        return np.array([np.median(traits[:, 0]), 0.3, 0.0, 0.0])


def margin(plots: float) -> float:
    """How far outside the range of this many `plots` a place may lie and still count as like them,
    as a share of that range.

    The fewer the plots, the farther out the next one may be.
    """
    return 0.05 + 3 / plots
