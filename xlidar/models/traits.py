"""A few traits of a profile, by which it is judged to be like the plots' or beyond them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.models.sites import is_energy, varying_bins

_TRAITS = ("the profile's total", "canopy cover", "mean height", "canopy height")
MEAN_HEIGHT = _TRAITS.index("mean height")


@dataclass(frozen=True)
class Traits:
    """A few numbers for each profile, from one product with a matrix."""

    usual: np.ndarray  # (height,), which fills gaps
    weights: np.ndarray  # (height, sum)
    energy: bool

    @classmethod
    def of(cls, signal: np.ndarray, heights: np.ndarray | None = None) -> Self:
        """A signal that has no `heights` is described by its means over three runs of the
        bands that vary."""
        usual = np.nansum(signal, axis=0) / np.maximum((~np.isnan(signal)).sum(axis=0), 1)
        if heights is not None and len(heights) > 2 and is_energy(signal):
            above = np.maximum(heights, 0.0)
            canopy = heights > max(2.0, heights[0])
            return cls(usual, np.column_stack([above**0, canopy, above, above**2, above**3]), True)
        bands = np.eye(len(usual))[slice(None) if heights is not None else varying_bins(signal)]
        layers = np.array_split(bands, min(len(bands), 3))
        return cls(usual, np.column_stack([each.mean(axis=0) for each in layers]), False)

    @classmethod
    def none(cls) -> Self:
        """Those of a fit that has no profiles."""
        return cls(np.empty(0), np.empty((0, 0)), False)

    @property
    def names(self) -> tuple[str, ...]:
        return _TRAITS if self.energy else ("the profile",) * self.weights.shape[1]

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """(place, trait)"""
        if (is_gap := np.isnan(signal)).any():
            signal = np.where(is_gap, self.usual, signal)
        if not self.energy:
            return signal @ self.weights
        sums = np.maximum(signal, 0.0) @ self.weights  # noise below zero would upset the ratios
        total, canopy, first, second, third = np.maximum(sums, 1e-300).T
        # Weighted by height squared, the mean height lies near the top whatever the cover.
        return np.column_stack([total, canopy / total, first / total, third / second])

    def least_spans(self, traits: np.ndarray) -> np.ndarray:
        """Differences that are too small to matter, however alike the plots are."""
        if not self.energy:
            return np.zeros(traits.shape[1])
        return np.array([np.median(traits[:, 0]), 0.3, 0.0, 0.0])


def margin(plots: float) -> float:
    """How far outside the plots' range a place may lie and still be like them, as a share of it.

    The fewer the plots, the farther out the next one may be.
    """
    return 0.05 + 3 / plots
