"""Coordinates in which a posterior is close to standard normal, from its shape at the mode."""

import numpy as np
from scipy.special import ndtr

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, evaluate_all, explain_singular

_NUDGE = 0.01  # in standard deviations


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


class Twist:
    """Lets the `moved` coordinates follow others `along` slopes that change `by` yet others.

    A ridge such as y = a z turns as a changes, so no one covariance suits all of it. The rate of
    turning is measured at the mode. The map has no Jacobian, and keeps the curvature there.
    """

    @explain_singular()
    def __init__(
        self,
        log_density: LogDensity,
        approximation: Gaussian,
        moved: np.ndarray,
        along: np.ndarray,
        by: np.ndarray,
    ) -> None:
        self._mode, self._moved, self._along, self._by = approximation.mean, moved, along, by
        steps = np.diag(_NUDGE * np.sqrt(approximation.covariance.diagonal()))

        def slopes(at: np.ndarray) -> np.ndarray:
            gradients = evaluate_all(log_density, np.vstack([at, at + steps[moved]]))[1]
            curvature = gradients[1:] - gradients[0]
            return -np.linalg.solve(curvature[:, moved], curvature[:, along])

        here = slopes(self._mode)
        rates = [(slopes(self._mode + steps[k]) - here) / steps[k, k] for k in by]
        self._rates = np.stack(rates, axis=1)  # (moved, by, along)

    def __call__(self, straight: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        away, own = straight - self._mode, straight.copy()
        turned = np.vecdot(self._rates, away[..., None, None, self._along])
        own[..., self._moved] += np.vecdot(turned, away[..., None, self._by])
        return own

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over straight coordinates."""

        def twisted(straight: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), away = log_density(self(straight)), straight - self._mode
            pulled = gradient[self._moved] @ self._rates.swapaxes(0, 1)
            gradient[self._by] += pulled @ away[self._along]
            gradient[self._along] += away[self._by] @ pulled
            return value, gradient

        return twisted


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
