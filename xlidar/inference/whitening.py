"""Coordinates in which a posterior is close to standard normal."""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import ndtr

from xlidar.errors import NumericalError
from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, evaluate_all, explain_singular, laplace_approximation

_ROUNDS = 4  # of moving the centre
_PROBES = 16  # antithetic pairs


class Whitening:
    """Maps white coordinates to a density's own, by the Cholesky factor of an approximation.

    The `bounded` coordinates are probits of parameters. The data tie other parameters to those
    parameters, not to their probits, so near a bound the posterior lies along a curve. A shear,
    which has no Jacobian, lets the other coordinates follow it.
    """

    @explain_singular()
    def __init__(self, approximation: Gaussian, bounded: np.ndarray) -> None:
        self._centre, covariance = approximation
        self._bounded = bounded
        order = np.concatenate([bounded, np.setdiff1d(np.arange(len(covariance)), bounded)])
        self._root = np.empty_like(covariance)
        self._root[order] = np.linalg.cholesky(covariance[np.ix_(order, order)])
        self._at = self._centre[bounded]
        slopes = np.linalg.solve(covariance[np.ix_(bounded, bounded)], covariance[bounded])
        slopes[:, bounded] = 0.0
        self._shear = slopes  # (bounded, coordinate)

    def __len__(self) -> int:
        return len(self._centre)

    def __call__(self, white: np.ndarray) -> np.ndarray:
        """The density's own coordinates; both are (..., coordinate)."""
        linear = self._centre + white @ self._root.T
        if not len(self._bounded):
            return linear
        probit = linear[..., self._bounded]
        bend = (ndtr(probit) - ndtr(self._at)) / _bell(self._at) - (probit - self._at)
        return linear + bend @ self._shear

    def turned(self, rng: np.random.Generator) -> Self:
        """The same map after a random rotation, so that no white axis has a meaning of its own."""
        turned = copy(self)
        turned._root = self._root @ np.linalg.qr(rng.standard_normal(self._root.shape)).Q
        return turned

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over white coordinates."""

        def whitened(white: np.ndarray) -> tuple[float, np.ndarray]:
            position = self(white)
            value, gradient = log_density(position)
            if len(self._bounded):
                bend_slope = _bell(position[self._bounded]) / _bell(self._at) - 1
                gradient[self._bounded] += bend_slope * (self._shear @ gradient)
            return value, gradient @ self._root

        return whitened


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


def centred_whitening(
    log_density: LogDensity, approximation: Gaussian, bounded: np.ndarray
) -> Whitening:
    """Take Newton steps on the gradient's mean under the approximation, while they improve it.

    Where the data fix only the sum of some variances, the bulk lies several standard deviations
    from the mode, and has another shape. A sampler that is whitened at the mode then crawls.

    The judge is the evidence lower bound. The `bounded` coordinates, whose tails are far from
    normal, stay at the mode.
    """
    size = len(approximation.mean)
    is_free = np.arange(size) >= len(bounded)  # a whitening puts the bounded ones first
    half = np.random.default_rng(0).standard_normal((_PROBES, size)) * is_free
    best, best_bound = Whitening(approximation, bounded), -np.inf
    for rounds_left in reversed(range(_ROUNDS)):
        whitening = Whitening(approximation, bounded)
        values, gradients = evaluate_all(whitening.pull(log_density), np.vstack([half, -half]))
        bound = values.mean() + 0.5 * np.linalg.slogdet(approximation.covariance).logabsdet
        if not bound > best_bound:
            break
        best, best_bound = whitening, bound
        if rounds_left:
            centre = whitening(gradients.mean(axis=0) * is_free)
            try:
                approximation = laplace_approximation(log_density, centre)
            except NumericalError:  # the step left the density's support
                break
    return best
