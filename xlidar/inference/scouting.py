"""NUTS in coordinates that are learned from rough draws, and so follow the posterior's skew.

The curvature at the mode misleads a sampler wherever a variance may be near zero: its logarithm has
a long tail on one side, and a wall on the other. So scouts take the first part of the warm-up. From
their draws each coordinate is straightened by itself, and then all are whitened together.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.inference.density import Chains, LogDensity, Settings
from xlidar.inference.mode import Gaussian, evaluate_all, explain_singular
from xlidar.inference.nuts import Monitor, sample_nuts, warm_up
from xlidar.inference.whitening import Whitening

_SCOUTS = 8  # short chains, which step together so that they fill the cores
_STEPS, _ANGLE = 3, 0.55  # together a quarter turn, which gives an independent draw
_ROUNDS = (9, 16)  # of draws by each scout; the coordinates are learned again after each
_SCOUTED = 100  # the warm-up draws of each chain that the scouts stand in for
_LEAST_TUNE = 50  # that NUTS needs after them
_NEARLY_NORMAL = 0.7  # the least share of that angle that scouts keep on such a posterior
_SHALLOW = 3  # the depth of tree that then suffices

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

    def pull(self, log_density: LogDensity) -> LogDensity:
        """The same density, over straight coordinates."""

        def straightened(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(self(z))
            with np.errstate(all="ignore"):
                added, gradient = self.pull_back(z, gradient)
            return value + added, gradient

        return straightened


def sample_scouted(
    log_density: LogDensity,
    approximation: Gaussian,
    bounded: np.ndarray,
    monitor: Monitor,
    settings: Settings,
) -> Chains:
    """`sample_nuts` after scouts, unless the warm-up is too short to leave room for them."""
    tune = warm_up(settings)
    if tune < _SCOUTED + _LEAST_TUNE:
        return sample_nuts(log_density, Whitening(approximation, bounded), monitor, settings)
    rng = np.random.default_rng(settings.seed)
    bend, normal, pace = scout(log_density, approximation, rng)
    chains = sample_nuts(
        bend.pull(log_density),
        Whitening(normal, bounded[:0]).turned(rng),  # or nutpie would rescale what was widened
        lambda z: monitor(bend(z)),
        settings._replace(tune=tune - _SCOUTED),
        depth=_SHALLOW if pace >= _NEARLY_NORMAL else None,
    )
    z = chains.positions
    return chains._replace(
        positions=bend(z),
        stats=chains.stats | {"lp": chains.stats["lp"] - bend.pull_back(z, z)[0]},
        notes=chains.notes | {"tune": tune},
    )


@explain_singular()
def scout(
    log_density: LogDensity, approximation: Gaussian, rng: np.random.Generator
) -> tuple[Bend, Gaussian, float]:
    """The bend, the normal distribution of the straight coordinates, and the scouts' last pace."""
    mode, covariance = approximation
    rough, variance = np.linalg.cholesky(covariance), covariance.diagonal()
    bend, normal = Bend(0 * mode, np.ones(len(mode)), 0 * mode), approximation
    seen = np.empty((2, 0, len(mode)))
    for count in _ROUNDS:
        found, pace = _roam(log_density, bend, normal, count, rng)
        draws, gradients = seen = np.concatenate([seen, found], axis=1)
        spread = np.average([draws.var(axis=0), variance], 0, [len(draws), _TRUST]) ** 0.5
        bend = Bend.fitted(draws, gradients, _ROUNDNESS * spread)
        z = bend.straighten(draws)
        pulls = bend.pull_back(z, gradients)[1]
        normal = _match(z, pulls, rough / bend.scale[:, None])
    # Where the gradient is least like a normal's, the tails are long. Widening gives them speed.
    misfit = z + pulls @ normal.covariance
    return bend, Gaussian(normal.mean, normal.covariance + np.cov(misfit.T)), pace


def _roam(
    log_density: LogDensity, bend: Bend, normal: Gaussian, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Hamiltonian draws and their gradients, (2, draw, coordinate), less each scout's first.

    A step turns exactly as `normal` would, and only the density's departure from that is
    approximated. A scout that is refused slows down; their mean pace is returned too.
    """
    root = np.linalg.cholesky(normal.covariance)

    def visit(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density, and the white position, the departure's force, position and gradient."""
        z = normal.mean + white @ root.T
        values, gradients = evaluate_all(log_density, bend(z))
        added, pulled = bend.pull_back(z, gradients)
        return values + added, np.array([white, pulled @ root + white, bend(z), gradients])

    value, here = visit(0.5 * rng.standard_normal((_SCOUTS, len(root))))
    pace, paces, found = np.ones(_SCOUTS), [], []
    for _ in range(count):
        momentum, angle, there = rng.standard_normal(here[0].shape), _ANGLE * pace[:, None], here
        least = value - 0.5 * np.vecdot(momentum, momentum) - rng.standard_exponential(_SCOUTS)
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                turned = (there[0] + 1j * (momentum + angle / 2 * there[1])) * np.exp(-1j * angle)
                reached, there = visit(turned.real)
                momentum = turned.imag + angle / 2 * there[1]
            taken = reached - 0.5 * np.vecdot(momentum, momentum) > least
        value, here = np.where(taken, reached, value), np.where(taken[:, None], there, here)
        pace = np.minimum(pace * np.where(taken, 1.15, 0.7), 1.0)
        paces.append(pace)
        found.append(here[2:, np.isfinite(value)])
    return np.concatenate(found[1:], axis=1), float(np.mean(paces))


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
