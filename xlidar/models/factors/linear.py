"""An equation's outcome at some places, as a sum of independent normal parts.

An *equation* is one regression of the model, and its *outcome* is the normal variable that it
predicts: the response on a transformed scale, or the latent variable of a yes-or-no step. In the
names of `Linear`'s attributes:

    outcome = rows (theta, 1) + shared z + gain (residual field) + noise_gain noise
              + surface_gain (surface's field) + offsets z' + surface_offsets z'' + nugget

theta are the regression's coefficients, and z, z' and z'' are standard normal variables that every
place shares. The two fields are kriging errors: that of the plots' spatial residuals, and that of
the *surface*, which interpolates predictions to places without LiDAR. Offsets are the random
effects of groups, such as stands. The noise and the nugget are independent from place to place.

`system.py` makes a `Linear`. A map adds up the parts' variances, and a simulation adds up draws of
them. So maps, draws and totals describe one posterior. A *profile* is the LiDAR's energy by height
at one place, and *features* are the numbers that summarise it for the regression.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.lanes import WIDTH, load, splat, to_lanes, total
from xlidar.models.factors.between.learners import FOLDS
from xlidar.models.factors.features import principal_root

# The first variables of z stand for the errors of extrapolating to profiles above the range of the
# plots' own, and below it.
BEYOND = 2
# The length of z. Its other variables stand for the error of the surface's trend (its regression on
# covariates), one for each of the `FOLDS` of the cross-validation that estimates that error.
SHARED = BEYOND + FOLDS


class Linear(NamedTuple):
    """The parts of an outcome. Each is (place,) unless another shape is given."""

    rows: np.ndarray  # (place, column + 1): the multipliers of theta, and then a constant
    shared: np.ndarray  # (place, SHARED), slopes on z
    gain: np.ndarray  # the multiplier of the residual field
    noise_gain: np.ndarray  # the multiplier of a plot's noise, whose variance is a parameter
    field_variance: np.ndarray  # the kriging variance of the residual field
    surface_gain: np.ndarray  # the multiplier of the surface's field
    surface_variance: np.ndarray  # the kriging variance of the surface's field
    nugget: np.ndarray  # the variance of any other error of the place alone
    kriged: np.ndarray  # from 0 to 1: how far it rests on features kriged from profiles elsewhere
    offsets: np.ndarray  # (place, len(z')), slopes on z': the error of the regression's offsets
    surface_offsets: np.ndarray  # (place, len(z'')), slopes on z'': that of the surface's offsets

    def error_variance(self, noise: float | np.ndarray) -> np.ndarray:
        """The outcome's variance given theta and z. `noise` is one variance, or (draw, 1)."""
        from_fields = (
            self.gain**2 * self.field_variance + self.surface_gain**2 * self.surface_variance
        )
        from_groups = sum(
            np.vecdot(slopes, slopes) for slopes in (self.offsets, self.surface_offsets)
        )
        return from_fields + from_groups + self.noise_gain**2 * noise + self.nugget

    def moved(self, offset: np.ndarray, factor: np.ndarray) -> Self:
        """The parts of `offset` + `factor` times the outcome. Both are (place,)."""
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
        # The covariance is root @ root.T. Each column is a principal axis times its sd.
        self.root = principal_root(np.atleast_2d(np.cov(theta.T, bias=True)))
        # A lower triangular root gives the same variances with half the products. `to_lanes` groups
        # its columns as `_squared_lengths` takes them, and pads the last group with `fill`.
        self._triangle = to_lanes(np.linalg.qr(self.root.T).R.T, fill=0.0)

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of rows @ (theta, 1): each (place,)."""
        variance = np.empty(len(rows))
        _squared_lengths(np.require(rows, float, ["C", "W"]), self._triangle, variance)
        return rows @ self.mean, variance


@kernel
def _squared_lengths(rows: np.ndarray, triangle: np.ndarray, lengths: np.ndarray) -> None:
    """Set `lengths` (row,) to |row T|^2, for each of the `rows` and a lower triangular T.

    `triangle` (group, column, lane) holds T's columns in groups of `WIDTH` (eight), which the
    processor handles at once. Four rows, p, q, r and s, share each read of it from memory. `load`
    reads such a vector of eight lanes, `splat` fills one with a number, and `total` adds one up.
    """
    last = len(rows) - 1
    for p in range(0, len(rows), 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        sum_p = sum_q = sum_r = sum_s = splat(0.0)
        for group in range(len(triangle)):
            a = b = c = d = splat(0.0)
            for k in range(np.uintp(group * WIDTH), np.uintp(triangle.shape[1])):
                entries = load(triangle, (group, k))
                a += rows[p, k] * entries
                b += rows[q, k] * entries
                c += rows[r, k] * entries
                d += rows[s, k] * entries
            sum_p += a * a
            sum_q += b * b
            sum_r += c * c
            sum_s += d * d
        lengths[p] = total(sum_p)
        lengths[q] = total(sum_q)
        lengths[r] = total(sum_r)
        lengths[s] = total(sum_s)
