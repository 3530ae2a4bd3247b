"""An equation's outcome at some places, as a sum of independent normal parts.

    outcome = rows (theta, 1) + shared z + gain (residual field) + noise_gain noise
              + surface_gain (surface's field) + nugget

z are a few standard normals that every place shares. A map adds up the parts' variances, and joint
draws add up draws of them. So maps, draws and totals describe one posterior.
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

    @classmethod
    def plain(
        cls, rows: np.ndarray, field_variance: np.ndarray, nugget: np.ndarray, kriged: np.ndarray
    ) -> Self:
        """The regression as it is."""
        shared = np.zeros((len(rows), SHARED))
        one = np.ones(len(rows))
        return cls(rows, shared, one, one.copy(), field_variance, 0 * one, 0 * one, nugget, kriged)

    def error_variance(self, noise: float | np.ndarray) -> np.ndarray:
        """Given theta and z. `noise` is one variance, or (draw, 1) of them."""
        of_fields = (
            self.gain**2 * self.field_variance + self.surface_gain**2 * self.surface_variance
        )
        return of_fields + self.noise_gain**2 * noise + self.nugget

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
        )
