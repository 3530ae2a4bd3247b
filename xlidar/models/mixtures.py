"""Summaries of even mixtures of normal distributions, without random numbers."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import WIDTH, Lanes, load, splat, sqrt, store, workspace
from xlidar.models.transforms import Identity

STATISTICS = ("mean", "sd", "median", "lower", "upper")

# The normal tail is the density times a polynomial in 1 / (1 + 0.2316419 |z|), to within 7.5e-8
# (Abramowitz and Stegun, 26.2.17).
_TAIL_SCALE = 0.2316419
_TAIL = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)
_EXPONENTIAL = (1 / 40320, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)


class Predictive(NamedTuple):
    """Distributions: even mixtures of normal ones, taken back from a transform; or else zero."""

    mean: np.ndarray  # (label, place, component)
    variance: np.ndarray  # likewise
    present: Any = 1.0  # the chance that it is not zero outright; an array only for one component
    own_scale: tuple[np.ndarray, np.ndarray] | None = None  # the `moments`, if they are known

    def moments(self, link: Identity) -> tuple[np.ndarray, np.ndarray]:
        """Each component's mean and variance on the response's own scale."""
        mean, variance = self.own_scale or link.moments(self.mean, self.variance)
        if np.isscalar(self.present):
            return mean, variance
        return self.present * mean, self.present * (variance + (1 - self.present) * mean**2)


def summarise(predictive: Predictive, interval: float, link: Identity) -> np.ndarray:
    """The `STATISTICS` of each distribution: from (..., component) to (statistic, ...)."""
    *shape, components = predictive.mean.shape
    mean, variance, centre, spread = (
        np.ascontiguousarray(each).reshape(-1, components)
        for each in (*predictive[:2], *predictive.moments(link))
    )
    levels = np.array([0.5, (1 - interval) / 2, (1 + interval) / 2])
    if components == 1:
        present = np.maximum(np.ravel(predictive.present), 1e-300)
        own_levels = 1 - (1 - levels[:, None]) / present  # among the values that are present
        quantiles = link.inverse(mean.T + np.sqrt(variance.T) * ndtri(own_levels.clip(1e-12)))
        quantiles *= own_levels > 0
        centre, spread = centre.T, np.sqrt(spread.T)
    else:
        quantiles = link.inverse(_quantiles(mean, variance, levels, ndtri(levels)))
        centre, spread = _mean_and_sd(centre, spread)
    return np.vstack([centre, spread, quantiles]).reshape(len(STATISTICS), *shape)


def summarise_points(predictive: Predictive, interval: float, _: Identity) -> np.ndarray:
    """As `summarise`, for components that are points. Each stands for a like slice of the mass."""
    points = predictive.mean
    count, levels = points.shape[-1], np.array([0.5, (1 - interval) / 2, (1 + interval) / 2])
    ranks = np.clip(levels * count - 0.5, 0, count - 1)
    shares = np.maximum(1 - np.abs(ranks - np.arange(count)[:, None]), 0.0)
    quantiles = np.moveaxis(np.sort(points) @ shares, -1, 0)
    return np.array([points.mean(axis=-1), points.std(axis=-1), *quantiles])


@kernel
def _mean_and_sd(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, spread = np.empty(len(mean)), np.empty(len(mean))
    for row in range(len(mean)):
        centre[row], spread[row] = _pool(mean[row], variance[row])
    return centre, spread


@helper
def _pool(mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    shift, squares = 0.0, 0.0
    for draw in range(len(mean)):
        offset = mean[draw] - mean[0]
        shift += offset
        squares += offset * offset + variance[draw]
    shift /= len(mean)
    return mean[0] + shift, np.sqrt(max(squares / len(mean) - shift * shift, 0.0))


@kernel
def _quantiles(
    mean: np.ndarray, variance: np.ndarray, levels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Halley's method from the normal approximation, with bisection where a step overshoots."""
    draws = mean.shape[1]
    groups = -(-draws // WIDTH)
    parts, sums = workspace(2, groups), workspace(1, 3)
    centres, precisions = parts[0].reshape(-1), parts[1].reshape(-1)
    quantiles = np.empty((len(levels), len(mean)))
    for row in range(len(mean)):
        centre, spread = _pool(mean[row], variance[row])
        for draw in range(groups * WIDTH):  # spare lanes lie far above, and add nothing
            centres[draw] = mean[row, draw] if draw < draws else 1e100
            precisions[draw] = variance[row, min(draw, draws - 1)]
        for group in range(groups):
            least = 1e-20 * spread * spread + 1e-300
            store(parts, (1, group), 1.0 / sqrt(max(load(parts, (1, group)), least)))
        for index in range(len(levels)):
            level, x = levels[index], centre + scores[index] * spread
            # Cantelli's inequality brackets the quantile.
            low = centre - spread * np.sqrt((1 - level) / level)
            high = centre + spread * np.sqrt(level / (1 - level))
            for _ in range(60):
                below, density, slope = _distribution(parts, x, sums)
                excess = below - level * draws
                low, high = (low, x) if excess > 0 else (x, high)
                newton = excess / density
                step = newton / (1 - 0.5 * newton * slope / density)
                if not (low <= x - step <= high and low <= x - newton <= high):
                    x = 0.5 * (low + high)
                    continue
                x -= step
                if abs(newton) < 2e-3 * spread and abs(excess) < 1e-2 * draws * level * (1 - level):
                    break
            quantiles[index, row] = x
    return quantiles


@helper
def _distribution(parts: np.ndarray, x: float, sums: np.ndarray) -> tuple[float, float, float]:
    """Sums over the components of the distribution function at x, and of its two derivatives."""
    below, density, slope = splat(0.0), splat(0.0), splat(0.0)
    for group in range(parts.shape[1]):
        precision = load(parts, (1, group))
        z = (x - load(parts, (0, group))) * precision
        z = 0.0 - max(0.0 - max(z, -9.0), -9.0)
        size = max(z, 0.0 - z)
        bell = _bell(z)
        t = 1.0 / (1.0 + _TAIL_SCALE * size)
        below += 0.5 + z / (size + 1e-300) * (0.5 - bell * t * _polynomial(_TAIL, t))
        density += bell * precision
        slope -= z * bell * precision * precision
    store(sums, (0, 0), below)
    store(sums, (0, 1), density)
    store(sums, (0, 2), slope)
    first, second, third = 0.0, 0.0, 0.0
    for lane in range(WIDTH):
        first, second, third = (
            first + sums[0, 0, lane],
            second + sums[0, 1, lane],
            third + sums[0, 2, lane],
        )
    return first, second, third


@helper
def _bell(z: Lanes) -> Lanes:
    """The normal density for |z| up to nine: a Taylor series for its 64th root, squared."""
    value = _polynomial(_EXPONENTIAL, z * z * (-0.5 / 64))
    for _ in range(6):
        value = value * value
    return value * (1 / np.sqrt(2 * np.pi))


@helper
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = splat(coefficients[0])
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value
