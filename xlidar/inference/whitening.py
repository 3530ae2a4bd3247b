"""Coordinates in which a posterior is close to standard normal, from its shape at the mode."""

import numpy as np
from scipy.special import ndtr

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, explain_singular


class Shear:
    """Lets the other coordinates follow the `bounded` ones, which are probits of parameters.

    The data tie other parameters to those parameters, not to their probits, so near a bound the
    posterior lies along a curve. The map has no Jacobian, and leaves the mode's curvature as it is.
    """

    @explain_singular()
    def __init__(self, approximation: Gaussian, bounded: np.ndarray) -> None:
        mode, covariance = approximation
        self._bounded, self._at = bounded, mode[bounded]
        self._share, self._rate = ndtr(self._at), _bell(self._at)
        self._slopes = np.linalg.solve(covariance[np.ix_(bounded, bounded)], covariance[bounded])
        self._slopes[:, bounded] = 0.0  # (bounded, coordinate)

    def __call__(self, straight: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        probit = straight[..., self._bounded]
        bend = (ndtr(probit) - self._share) / self._rate - (probit - self._at)
        return straight + bend @ self._slopes

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over straight coordinates."""

        def sheared(straight: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(self(straight))
            bend_slope = _bell(straight[self._bounded]) / self._rate - 1
            gradient[self._bounded] += bend_slope * (self._slopes @ gradient)
            return value, gradient

        return sheared if len(self._bounded) else log_density


class Whitening:
    """Maps white coordinates to a density's own, by an approximation's factor and its `Shear`.

    The `bounded` coordinates lead among the white ones.
    """

    @explain_singular()
    def __init__(self, approximation: Gaussian, bounded: np.ndarray) -> None:
        (self._centre, covariance), self._shear = approximation, Shear(approximation, bounded)
        order = np.concatenate([bounded, np.setdiff1d(np.arange(len(covariance)), bounded)])
        self._root = np.empty_like(covariance)
        self._root[order] = np.linalg.cholesky(covariance[np.ix_(order, order)])

    def __len__(self) -> int:
        return len(self._centre)

    def __call__(self, white: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        return self._shear(self._centre + white @ self._root.T)

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over white coordinates."""
        sheared = self._shear.pull(log_density)

        def whitened(white: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = sheared(self._centre + white @ self._root.T)
            return value, gradient @ self._root

        return whitened


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
