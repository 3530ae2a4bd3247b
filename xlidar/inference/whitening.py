"""Changes of coordinates that bring a posterior close to standard normal, from its shape at the
mode.

`Whitening` is the linear map that does so for a normal density, to *white* coordinates. `Shear` and
`Twist` each take one kind of curve out of the posterior, to give *straight* coordinates.

Calling any of the three maps the new coordinates to the density's own. Its `pull` gives the density
as a function of the new coordinates, for a sampler to draw from.
"""

import numpy as np
from scipy.special import ndtr

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, evaluate_all, explain_singular

_NUDGE = 0.01  # the step of finite differences, in standard deviations


class Shear:
    """Lets the other coordinates follow the `bounded` ones, which are probits of parameters.

    The data tie other parameters to those parameters, not to their probits, so near a bound the
    posterior lies along a curve. The map's Jacobian is one, and it leaves the mode's curvature as
    it is.
    """

    @explain_singular()
    def __init__(self, approximation: Gaussian, bounded: np.ndarray) -> None:
        mode, covariance = approximation
        self._bounded = bounded
        self._probit_at_mode = mode[bounded]
        self._share_at_mode = ndtr(self._probit_at_mode)
        self._density_at_mode = _normal_density(self._probit_at_mode)
        self._slopes = np.linalg.solve(covariance[np.ix_(bounded, bounded)], covariance[bounded])
        self._slopes[:, bounded] = 0.0  # (bounded, coordinate)

    def __call__(self, straight: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        probit = straight[..., self._bounded]
        bend = (ndtr(probit) - self._share_at_mode) / self._density_at_mode - (
            probit - self._probit_at_mode
        )
        return straight + bend @ self._slopes

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over straight coordinates."""

        def sheared(straight: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(self(straight))
            bend_slope = _normal_density(straight[self._bounded]) / self._density_at_mode - 1
            gradient[self._bounded] += bend_slope * (self._slopes @ gradient)
            return value, gradient

        return sheared if len(self._bounded) else log_density


class Twist:
    """Lets the `moved` coordinates follow those listed in `along`, with slopes that themselves
    change with those listed in `by`.

    A ridge such as y = a z turns as a changes, so no one covariance suits all of it. There y is
    moved, along z, by a. The rate of turning is measured at the mode. The map's Jacobian is one,
    and it keeps the curvature there.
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
        self._mode = approximation.mean
        self._moved = moved
        self._along = along
        self._by = by
        steps = np.diag(_NUDGE * np.sqrt(approximation.covariance.diagonal()))

        def slopes(position: np.ndarray) -> np.ndarray:
            """The slopes (moved, along) of the moved coordinates' conditional mode."""
            gradients = evaluate_all(log_density, np.vstack([position, position + steps[moved]]))[1]
            curvature = gradients[1:] - gradients[0]
            return -np.linalg.solve(curvature[:, moved], curvature[:, along])

        slopes_at_mode = slopes(self._mode)
        rates = [(slopes(self._mode + steps[k]) - slopes_at_mode) / steps[k, k] for k in by]
        self._rates = np.stack(rates, axis=1)  # (moved, by, along)

    def __call__(self, straight: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        from_mode = straight - self._mode
        position = straight.copy()
        turned = np.vecdot(self._rates, from_mode[..., None, None, self._along])
        position[..., self._moved] += np.vecdot(turned, from_mode[..., None, self._by])
        return position

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over straight coordinates."""

        def twisted(straight: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(self(straight))
            from_mode = straight - self._mode
            pulled = gradient[self._moved] @ self._rates.swapaxes(0, 1)
            gradient[self._by] += pulled @ from_mode[self._along]
            gradient[self._along] += from_mode[self._by] @ pulled
            return value, gradient

        return twisted


class Whitening:
    """Maps white coordinates to a density's own, by the Cholesky factor of an approximation's
    covariance, and then by its `Shear`.

    The `bounded` coordinates come first among the white ones.
    """

    @explain_singular()
    def __init__(self, approximation: Gaussian, bounded: np.ndarray) -> None:
        self._centre, covariance = approximation
        self._shear = Shear(approximation, bounded)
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


def _normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
