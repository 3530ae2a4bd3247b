"""Coordinates for NUTS that are learned from its warm-up's draws, and follow the posterior's skew.

The curvature at the mode misleads a sampler wherever a variance may be near zero: its logarithm has
a long tail on one side, and a wall on the other. So each coordinate is *straightened* by itself,
with a smooth map that takes out its skew. Then all are *whitened* together, with a linear map after
which they are nearly standard normal:

    position = bend(z),    z = mean + root white
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, explain_singular

_BENDS = np.linspace(-0.9, 0.9, 37)  # the strengths of bend that are tried
_BEND_WIDTH = 1.5  # in standard deviations
_PRIOR_DRAWS = 10  # draws that the approximation at the mode counts as


class Bend(NamedTuple):
    """Maps each straight coordinate z to `origin + scale (z + bend (sqrt(1 + z^2) - 1))`."""

    origin: np.ndarray
    scale: np.ndarray
    bend: np.ndarray  # between -1 and 1

    @classmethod
    def fitted(cls, draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray) -> Self:
        """The bends that make the draws most nearly normal; both arrays are (draw, coordinate).

        A coordinate's variance times its gradient's is one if it is normal, and otherwise more.
        """
        tried = cls(np.median(draws, axis=0), scale, _BENDS[:, None, None])
        z = tried.straighten(draws)
        products = z.var(axis=1) * tried.pull_back(z, gradients)[1].var(axis=1)
        return tried._replace(bend=_BENDS[products.argmin(axis=0)])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.scale * (z + self.bend * (np.hypot(1, z) - 1))

    def straighten(self, position: np.ndarray) -> np.ndarray:
        """The inverse of the map: from a position to z."""
        shifted = (position - self.origin) / self.scale + self.bend
        denominator = 1 - self.bend**2
        return (shifted - self.bend * np.sqrt(shifted * shifted + denominator)) / denominator

    def pull_back(self, z: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the map's Jacobian, less a constant; and the gradient with respect to `z` of
        the log density plus that, given its `gradient` with respect to the position."""
        radius = np.hypot(1, z)
        slope = 1 + self.bend * z / radius
        jacobian_gradient = self.bend / (slope * radius * radius * radius)
        return np.log(slope).sum(axis=-1), gradient * self.scale * slope + jacobian_gradient


class Point(NamedTuple):
    """A point with its log density (lp) and gradient: in the density's coordinates, and in
    white."""

    position: np.ndarray
    lp: float
    gradient: np.ndarray
    white: np.ndarray
    white_lp: float  # with the log of the Jacobian
    white_gradient: np.ndarray


class Straightening(NamedTuple):
    """Maps white coordinates w to a density's own, as `bend(mean + root w)`."""

    bend: Bend
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    @explain_singular()
    def at_mode(cls, approximation: Gaussian) -> Self:
        """The coordinates to start with: no bend, and whitened by the `approximation`."""
        mode, covariance = approximation
        return cls(Bend(0 * mode, 0 * mode + 1, 0 * mode), mode, np.linalg.cholesky(covariance))

    @classmethod
    @explain_singular()
    def learned(cls, approximation: Gaussian, draws: np.ndarray, gradients: np.ndarray) -> Self:
        """Learn coordinates from some draws and their gradients, both (draw, coordinate)."""
        variances = draws.var(axis=0), approximation.covariance.diagonal()
        spread = np.sqrt(np.average(variances, 0, [len(draws), _PRIOR_DRAWS]))
        bend = Bend.fitted(draws, gradients, _BEND_WIDTH * spread)
        z = bend.straighten(draws)
        z_gradients = bend.pull_back(z, gradients)[1]
        rough_root = np.linalg.cholesky(approximation.covariance) / bend.scale[:, None]
        mean, covariance = _matching_gaussian(z, z_gradients, rough_root)
        # Where the gradient is least like a normal's, tails are long. Widening gives them speed.
        misfit = z + z_gradients @ covariance
        return cls(bend, mean, np.linalg.cholesky(covariance + np.cov(misfit.T)))

    def whiten(self, position: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, self.bend.straighten(position) - self.mean)

    def visit(self, log_density: LogDensity, white: np.ndarray) -> Point:
        """Evaluate the density at a point that is given in `white` coordinates."""
        z = self.mean + self.root @ white
        position = self.bend(z)
        lp, gradient = log_density(position)
        log_jacobian, z_gradient = self.bend.pull_back(z, gradient)
        return Point(
            position, lp, gradient, white, lp + float(log_jacobian), z_gradient @ self.root
        )


def _matching_gaussian(
    draws: np.ndarray, gradients: np.ndarray, rough_root: np.ndarray
) -> Gaussian:
    """The normal distribution that whitens the draws so that they and their gradients have the same
    covariance.

    That is exact for a normal density, however the draws lie. `rough_root` is a root of the
    covariance that holds in directions of which they say little.
    """
    white = np.linalg.solve(rough_root, (draws - draws.mean(axis=0)).T).T
    white_gradients = (gradients - gradients.mean(axis=0)) @ rough_root
    draw_scatter, gradient_scatter = (
        each.T @ each + _PRIOR_DRAWS * np.eye(len(rough_root)) for each in (white, white_gradients)
    )
    factor = np.linalg.cholesky(gradient_scatter)
    values, vectors = np.linalg.eigh(factor.T @ draw_scatter @ factor)
    root = rough_root @ np.linalg.solve(factor.T, vectors * np.abs(values) ** 0.25)
    return Gaussian(draws.mean(axis=0) + root @ (gradients.mean(axis=0) @ root), root @ root.T)
