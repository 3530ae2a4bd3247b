"""An equation's outcome at some places, as a sum of independent normal parts.

    outcome = rows (theta, 1) + shared z + gain (residual field) + noise_gain noise
              + surface_gain (surface's field) + offsets z' + surface_offsets z'' + nugget

z, z' and z'' are standard normals that every place shares. A map adds up the parts' variances, and
joint draws add up draws of them. So maps, draws and totals describe one posterior.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.between.learners import FOLDS

BEYOND = 2  # shared normals, for the errors above the plots' range and below it
SHARED = BEYOND + FOLDS  # with those for the trend's error


class Linear(NamedTuple):
    rows: np.ndarray  # (place, column + 1)
    shared: np.ndarray  # (place, SHARED)
    gain: np.ndarray  # (place,), as are the rest
    noise_gain: np.ndarray
    field_variance: np.ndarray  # that kriging leaves of the residual
    surface_gain: np.ndarray
    surface_variance: np.ndarray  # that kriging leaves of the surface's field
    nugget: np.ndarray  # a variance
    kriged: np.ndarray  # from 0 to 1: how far the place rests on kriged features
    offsets: np.ndarray  # (place, normal): the error of the groups' offsets in the regression
    surface_offsets: np.ndarray  # (place, normal): and of those in the surface

    def error_variance(self, noise: float | np.ndarray) -> np.ndarray:
        """Given theta and z. `noise` is one variance, or (draw, 1) of them."""
        of_fields = (
            self.gain**2 * self.field_variance + self.surface_gain**2 * self.surface_variance
        )
        of_groups = sum(np.vecdot(each, each) for each in (self.offsets, self.surface_offsets))
        return of_fields + of_groups + self.noise_gain**2 * noise + self.nugget

    def moved(self, offset: np.ndarray, factor: np.ndarray) -> Self:
        """offset + factor times the outcome."""
        rows = factor[:, None] * self.rows
        rows[:, -1] += offset
        return self._replace(
            rows=rows,
            shared=factor[:, None] * self.shared,
            gain=factor * self.gain,
            noise_gain=factor * self.noise_gain,
            surface_gain=factor * self.surface_gain,
            nugget=factor**2 * self.nugget,
            offsets=factor[:, None] * self.offsets,
            surface_offsets=factor[:, None] * self.surface_offsets,
        )
