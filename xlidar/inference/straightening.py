"""Coordinates that are learned from rough draws, and so follow the posterior's skew.

The curvature at the mode misleads a sampler wherever a variance may be near zero: its logarithm has
a long tail on one side, and a wall on the other. So each coordinate is straightened by itself, and
then all are whitened together.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, explain_singular

_BENDS = np.linspace(-0.9, 0.9, 37)  # that are tried
_ROUNDNESS = 1.5  # the width of a bend, in standard deviations
_TRUST = 10  # in the approximation at the mode, as a number of draws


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
        u, rest = (position - self.origin) / self.scale + self.bend, 1 - self.bend**2
        return (u - self.bend * np.sqrt(u * u + rest)) / rest

    def pull_back(self, z: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the map adds to the log density, less a constant; and the gradient for `z`."""
        radius = np.hypot(1, z)
        slope = 1 + self.bend * z / radius
        own = self.bend / (slope * radius * radius * radius)
        return np.log(slope).sum(axis=-1), gradient * self.scale * slope + own


class Point(NamedTuple):
    """A place, its log density and its gradient: in the density's coordinates, then in white."""

    position: np.ndarray
    lp: float
    gradient: np.ndarray
    white: np.ndarray
    height: float
    force: np.ndarray


class Straightening(NamedTuple):
    """Maps white coordinates w to a density's own, as `bend(mean + root w)`."""

    bend: Bend
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    @explain_singular()
    def at_mode(cls, approximation: Gaussian) -> Self:
        mode, covariance = approximation
        return cls(Bend(0 * mode, 0 * mode + 1, 0 * mode), mode, np.linalg.cholesky(covariance))

    @classmethod
    @explain_singular()
    def learned(cls, approximation: Gaussian, draws: np.ndarray, gradients: np.ndarray) -> Self:
        """From some draws and their gradients, both (draw, coordinate)."""
        variances = draws.var(axis=0), approximation.covariance.diagonal()
        spread = np.sqrt(np.average(variances, 0, [len(draws), _TRUST]))
        bend = Bend.fitted(draws, gradients, _ROUNDNESS * spread)
        z = bend.straighten(draws)
        pulls = bend.pull_back(z, gradients)[1]
        rough = np.linalg.cholesky(approximation.covariance) / bend.scale[:, None]
        mean, covariance = _match(z, pulls, rough)
        # Where the gradient is least like a normal's, tails are long. Widening gives them speed.
        misfit = z + pulls @ covariance
        return cls(bend, mean, np.linalg.cholesky(covariance + np.cov(misfit.T)))

    def whiten(self, position: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, self.bend.straighten(position) - self.mean)

    def visit(self, log_density: LogDensity, white: np.ndarray) -> Point:
        z = self.mean + self.root @ white
        lp, gradient = log_density(position := self.bend(z))
        added, pulled = self.bend.pull_back(z, gradient)
        return Point(position, lp, gradient, white, lp + float(added), pulled @ self.root)


def _match(draws: np.ndarray, gradients: np.ndarray, rough: np.ndarray) -> Gaussian:
    """The normal distribution under which white draws and their gradients have one covariance.

    That is exact for a normal density, however the draws lie. `rough` is a root of the covariance
    that holds in directions of which they say little.
    """
    white = np.linalg.solve(rough, (draws - draws.mean(axis=0)).T).T
    pulls = (gradients - gradients.mean(axis=0)) @ rough
    wide, steep = (each.T @ each + _TRUST * np.eye(len(rough)) for each in (white, pulls))
    factor = np.linalg.cholesky(steep)
    values, vectors = np.linalg.eigh(factor.T @ wide @ factor)
    root = rough @ np.linalg.solve(factor.T, vectors * np.abs(values) ** 0.25)
    return Gaussian(draws.mean(axis=0) + root @ (gradients.mean(axis=0) @ root), root @ root.T)
