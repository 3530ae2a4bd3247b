"""A surface's prediction at some places, and how the size of its errors depends on the forest.

A surface (`surface.py`) interpolates a value, such as predicted biomass, between vertical LiDAR
profiles. It is a trend on covariates, plus a kriged field of residuals, plus the "offsets" (random
effects) of any groups such as stands, plus a nugget. `Estimate` is its mean at some places, with
the error kept in parts, so that totals over areas can tell the errors that places share from those
that average out. `Spread` is the residuals' typical size, as a function of the trend. It is learned
at *sites*, which are the fitted places.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xlidar.models.factors.offsets import take_from_noise_and_field

_FEWEST_SITES_IN_A_BIN = 30
_LEAST_SPREAD = 0.1  # as a share of all the residuals' root mean square


class Estimate(NamedTuple):
    """A surface's mean at some places, and the independent parts of its error:

        error = spread (field's kriging error + nugget's noise) + trend_error z + offsets w

    z and w are vectors of "normals": standard normal variables that every place shares. The trend
    is fitted once without each fold of the data. Its error comes from a jackknife over those fits,
    so z has an entry for each fold.
    """

    mean: np.ndarray  # (place,)
    spread: np.ndarray  # (place,), the residuals' typical size there
    field_variance: np.ndarray  # (place,), the kriging variance, over the squared spread
    nugget: np.ndarray  # (place,), a variance, over the squared spread
    trend_error: np.ndarray  # (place, fold), slopes on z
    offsets: np.ndarray  # (place, normal), slopes on w, for the error of the groups' offsets
    # (place,), the variance that `in_areas` added, less what it took out. A map does not have it.
    variance_only_in_totals: Any = 0.0

    @property
    def shared_variance(self) -> np.ndarray:
        """The variance of the errors that are correlated between places: all but the nugget."""
        from_normals = sum(np.vecdot(slopes, slopes) for slopes in (self.trend_error, self.offsets))
        return self.spread**2 * self.field_variance + from_normals

    @property
    def variance(self) -> np.ndarray:
        return self.shared_variance + self.spread**2 * self.nugget

    def scaled(self, factor: np.ndarray) -> Self:
        """The same estimate, with its whole error multiplied by `factor` (place,)."""
        return self._replace(
            spread=factor * self.spread,
            trend_error=factor[:, None] * self.trend_error,
            offsets=factor[:, None] * self.offsets,
        )

    def in_areas(self, error: np.ndarray) -> Self:
        """Add the error from the offsets of areas that are totalled, but were not fitted as groups.

        `error` (place, normal) holds its slopes on further normals, in units of the spread. The fit
        mistook those offsets for nugget and field, so their variance is taken out of those two, as
        far as it can be.
        """
        # The factors on the two sds, and the offsets' variance that neither could give up.
        nugget_factor, field_factor, excess = take_from_noise_and_field(
            np.vecdot(error, error), self.nugget, self.field_variance
        )
        return self._replace(
            spread=field_factor * self.spread,
            nugget=(nugget_factor / field_factor) ** 2 * self.nugget,
            offsets=np.hstack([self.offsets, self.spread[:, None] * error]),
            variance_only_in_totals=self.spread**2 * excess,
        )


@dataclass(frozen=True)
class Spread:
    """The root mean square of residuals in bins of the trend, interpolated linearly between them.

    It lets a meadow be known far better than a forest.
    """

    levels: np.ndarray  # (bin,), the mean of the trend in each, ascending
    spreads: np.ndarray  # (bin,), the root mean square in each

    @classmethod
    def learn(cls, trend: np.ndarray, residuals: np.ndarray, most_bins: int) -> Self:
        """From each site's trend and residual, in bins that hold about equally many sites."""
        count = int(np.clip(len(trend) // _FEWEST_SITES_IN_A_BIN, 1, most_bins))
        edges = np.quantile(trend, np.arange(1, count) / count)
        bins = np.unique(np.searchsorted(edges, trend), return_inverse=True)[1]
        sizes = np.bincount(bins)
        spreads = np.sqrt(np.bincount(bins, residuals**2) / sizes)
        # The second term keeps it positive even if every residual is zero.
        least = _LEAST_SPREAD * np.sqrt(np.mean(residuals**2)) + 1e-9 * (1 + np.abs(trend).max())
        return cls(np.bincount(bins, trend) / sizes, np.maximum(spreads, least))

    def without(self, trend: np.ndarray, variances: np.ndarray) -> Self:
        """Take a part of the residuals' variance out of each bin, but half of it at the most.

        `variances` are that part at each site, and `trend` puts the sites in their bins.
        """
        bins = np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, trend)
        count = len(self.levels)
        part = np.bincount(bins, variances, count) / np.maximum(
            np.bincount(bins, minlength=count), 1
        )
        squares = self.spreads**2
        return replace(self, spreads=np.sqrt(np.maximum(squares - part, squares / 2)))

    def __call__(self, trend: np.ndarray) -> np.ndarray:
        return np.interp(trend, self.levels, self.spreads)
