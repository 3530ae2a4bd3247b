"""An equation's outcome at some places, as a sum of independent normal parts.

    outcome = rows (theta, 1) + shared z + gain (residual field) + noise_gain noise
              + surface_gain (surface's field) + offsets z' + surface_offsets z'' + nugget

z, z' and z'' are standard normals that every place shares. A map adds up the parts' variances, and
joint draws add up draws of them. So maps, draws and totals describe one posterior.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.lanes import WIDTH, load, splat, to_lanes, total
from xlidar.models.factors.between.learners import FOLDS
from xlidar.models.factors.features import principal_root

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


class PooledCoefficients:
    """The mean and the covariance of theta, over its draws (draw, column)."""

    def __init__(self, theta: np.ndarray) -> None:
        self.mean = np.append(theta.mean(axis=0), 1.0)  # of (theta, 1)
        self.root = principal_root(np.atleast_2d(np.cov(theta.T, bias=True)))  # (column, normal)
        # A lower triangular root gives the same variances with half the products.
        self._triangle = to_lanes(np.linalg.qr(self.root.T).R.T, fill=0.0)

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of rows @ (theta, 1): each (place,)."""
        variance = np.empty(len(rows))
        _squared_lengths(np.require(rows, float, ["C", "W"]), self._triangle, variance)
        return rows @ self.mean, variance


@kernel
def _squared_lengths(rows: np.ndarray, triangle: np.ndarray, found: np.ndarray) -> None:
    """Of each row times a lower `triangle` (group, column, lane). Four rows share each load."""
    last = len(rows) - 1
    for p in range(0, len(rows), 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        of_p = of_q = of_r = of_s = splat(0.0)
        for group in range(len(triangle)):
            a = b = c = d = splat(0.0)
            for k in range(np.uintp(group * WIDTH), np.uintp(triangle.shape[1])):
                entries = load(triangle, (group, k))
                a += rows[p, k] * entries
                b += rows[q, k] * entries
                c += rows[r, k] * entries
                d += rows[s, k] * entries
            of_p += a * a
            of_q += b * b
            of_r += c * c
            of_s += d * d
        found[p], found[q], found[r], found[s] = total(of_p), total(of_q), total(of_r), total(of_s)
