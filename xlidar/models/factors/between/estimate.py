"""What a surface says of some places, and how the size of its errors depends on the forest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xlidar.models.factors.offsets import take_from_noise_and_field

_FEWEST_IN_A_BIN = 30
_LEAST_SPREAD = 0.1  # of all the residuals' root mean square


class Estimate(NamedTuple):
    """A surface at some places. Its error is `spread` times the field's and the nugget, plus
    `trend_error` and `offsets` times standard normals that every place shares."""

    mean: np.ndarray  # (place,)
    spread: np.ndarray  # (place,)
    field_variance: np.ndarray  # (place,), that kriging leaves of the field
    nugget: np.ndarray  # (place,)
    trend_error: np.ndarray  # (place, fold)
    offsets: np.ndarray  # (place, normal)
    of_areas: Any = 0.0  # (place,): how much of the variance is there only in totals

    @property
    def shared_variance(self) -> np.ndarray:
        of_normals = sum(np.vecdot(each, each) for each in (self.trend_error, self.offsets))
        return self.spread**2 * self.field_variance + of_normals

    @property
    def variance(self) -> np.ndarray:
        return self.shared_variance + self.spread**2 * self.nugget

    def scaled(self, factor: np.ndarray) -> Self:
        """With its error times `factor` (place,)."""
        return self._replace(
            spread=factor * self.spread,
            trend_error=factor[:, None] * self.trend_error,
            offsets=factor[:, None] * self.offsets,
        )

    def in_areas(self, error: np.ndarray) -> Self:
        """With the `error` (place, normal) from the offsets of areas that were not the fit's
        groups, in units of the spread. That error replaces as much of the nugget and the field."""
        of_nugget, of_field, excess = take_from_noise_and_field(
            np.vecdot(error, error), self.nugget, self.field_variance
        )
        return self._replace(
            spread=of_field * self.spread,
            nugget=(of_nugget / of_field) ** 2 * self.nugget,
            offsets=np.hstack([self.offsets, self.spread[:, None] * error]),
            of_areas=self.spread**2 * excess,
        )


@dataclass(frozen=True)
class Spread:
    """The root mean square of residuals, in bins of the trend. A meadow is known far better than a
    forest."""

    levels: np.ndarray  # (bin,), of the trend, ascending
    spreads: np.ndarray  # (bin,)

    @classmethod
    def learn(cls, trend: np.ndarray, residuals: np.ndarray, most_bins: int) -> Self:
        count = int(np.clip(len(trend) // _FEWEST_IN_A_BIN, 1, most_bins))
        edges = np.quantile(trend, np.arange(1, count) / count)
        own = np.unique(np.searchsorted(edges, trend), return_inverse=True)[1]
        sizes = np.bincount(own)
        spreads = np.sqrt(np.bincount(own, residuals**2) / sizes)
        least = _LEAST_SPREAD * np.sqrt(np.mean(residuals**2)) + 1e-9 * (1 + np.abs(trend).max())
        return cls(np.bincount(own, trend) / sizes, np.maximum(spreads, least))

    def without(self, trend: np.ndarray, variances: np.ndarray) -> Self:
        """Less a part of the residuals' variance, known at each site; but by half at the most."""
        own = np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, trend)
        count = len(self.levels)
        part = np.bincount(own, variances, count) / np.maximum(np.bincount(own, minlength=count), 1)
        squares = self.spreads**2
        return replace(self, spreads=np.sqrt(np.maximum(squares - part, squares / 2)))

    def __call__(self, trend: np.ndarray) -> np.ndarray:
        return np.interp(trend, self.levels, self.spreads)
