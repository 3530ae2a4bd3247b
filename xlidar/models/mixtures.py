"""Summarising a prediction: its mean, sd, median and interval, without random numbers.

A prediction at a place is an equally weighted mixture of normal distributions, the components, on a
transformed scale. The link is that transform (`transforms.py`, whose base class is `Identity`).
`summarise` turns a prediction into the five `STATISTICS` that a map stores, in the units of the
response, such as biomass. Moments are back-transformed component by component, by `link.moments`.
Quantiles are solved for on the normal scale, and then back-transformed by `link.inverse`.

`@kernel` compiles a function with Numba, and `@helper` compiles one into its callers. The search
for quantiles uses `Lanes`: vectors of `WIDTH` numbers that the processor handles at once
(`kernels/lanes.py`). Here each lane holds one component. `workspace(m, n)` is zeros of shape
(m, n, `WIDTH`), `load` and `store` read and write one vector of such an array, and `splat` puts one
number in every lane.
"""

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
# The coefficients of exp's Taylor series, from the highest power down.
_EXPONENTIAL = (1 / 40320, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)


class Predictive(NamedTuple):
    """Predictive distributions at some places: equal mixtures of normals on a transformed scale,
    perhaps with a separate chance of being exactly zero.

    A label is one of the numbers predicted at a place, such as a height or a class.
    """

    mean: np.ndarray  # (label, place, component)
    variance: np.ndarray  # (label, place, component)
    # The chance of not being exactly zero. It may be an array only if there is one component.
    present: Any = 1.0
    own_scale: tuple[np.ndarray, np.ndarray] | None = None  # the `moments`, if they are known

    def moments(self, link: Identity) -> tuple[np.ndarray, np.ndarray]:
        """Each component's mean and variance on the response's own scale."""
        mean, variance = self.own_scale or link.moments(self.mean, self.variance)
        if np.isscalar(self.present):
            return mean, variance
        return self.present * mean, self.present * (variance + (1 - self.present) * mean**2)


def summarise(predictive: Predictive, interval: float, link: Identity) -> np.ndarray:
    """The `STATISTICS` of each distribution: from (..., component) to (statistic, ...).

    `interval` is the probability between the lower bound and the upper.
    """
    *shape, components = predictive.mean.shape
    mean, variance, own_scale_mean, own_scale_variance = (
        np.ascontiguousarray(each).reshape(-1, components)
        for each in (*predictive[:2], *predictive.moments(link))
    )
    levels = np.array([0.5, (1 - interval) / 2, (1 + interval) / 2])
    if components == 1:
        present = np.maximum(np.ravel(predictive.present), 1e-300)
        levels_if_present = 1 - (1 - levels[:, None]) / present  # among the values that are present
        quantiles = link.inverse(
            mean.T + np.sqrt(variance.T) * ndtri(levels_if_present.clip(1e-12))
        )
        quantiles *= levels_if_present > 0
        centre = own_scale_mean.T
        spread = np.sqrt(own_scale_variance.T)
    else:
        quantiles = link.inverse(_quantiles(mean, variance, levels, ndtri(levels)))
        centre, spread = _mean_and_sd(own_scale_mean, own_scale_variance)
    return np.vstack([centre, spread, quantiles]).reshape(len(STATISTICS), *shape)


def summarise_points(predictive: Predictive, interval: float, _: Identity) -> np.ndarray:
    """As `summarise`, for components that have no variance, such as draws of a class's probability.
    Each stands for an equal slice of the distribution, and quantiles are interpolated."""
    points = predictive.mean
    count = points.shape[-1]
    levels = np.array([0.5, (1 - interval) / 2, (1 + interval) / 2])
    ranks = np.clip(levels * count - 0.5, 0, count - 1)
    shares = np.maximum(1 - np.abs(ranks - np.arange(count)[:, None]), 0.0)
    quantiles = np.moveaxis(np.sort(points) @ shares, -1, 0)
    return np.array([points.mean(axis=-1), points.std(axis=-1), *quantiles])


@kernel
def _mean_and_sd(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mixture's mean and sd (row,), from its components' means and variances (row,
    component)."""
    centre = np.empty(len(mean))
    spread = np.empty(len(mean))
    for row in range(len(mean)):
        centre[row], spread[row] = _pooled_mean_and_sd(mean[row], variance[row])
    return centre, spread


@helper
def _pooled_mean_and_sd(mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """One mixture's mean and sd. The sums are about the first component's mean, for precision."""
    shift = 0.0
    squares = 0.0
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
    """The quantiles (level, row) of mixtures (row, component). `scores` are the standard normal's
    quantiles at the same `levels`.

    It uses Halley's method from the normal approximation, with bisection where a step overshoots.
    """
    count = mean.shape[1]
    groups = -(-count // WIDTH)
    components = workspace(2, groups)
    sums = workspace(1, 3)
    centres = components[0].reshape(-1)
    inverse_sds = components[1].reshape(-1)
    quantiles = np.empty((len(levels), len(mean)))
    for row in range(len(mean)):
        centre, spread = _pooled_mean_and_sd(mean[row], variance[row])
        for component in range(groups * WIDTH):  # spare lanes lie far above, and add nothing
            centres[component] = mean[row, component] if component < count else 1e100
            inverse_sds[component] = variance[row, min(component, count - 1)]
        # So far `inverse_sds` holds variances. Turn them into one over their roots.
        for group in range(groups):
            least_variance = 1e-20 * spread * spread + 1e-300
            store(
                components,
                (1, group),
                1.0 / sqrt(max(load(components, (1, group)), least_variance)),
            )
        for index in range(len(levels)):
            level, x = levels[index], centre + scores[index] * spread
            # Cantelli's inequality brackets the quantile.
            low = centre - spread * np.sqrt((1 - level) / level)
            high = centre + spread * np.sqrt(level / (1 - level))
            for _ in range(60):
                below, density, slope = _summed_cdf(components, x, sums)
                excess = below - level * count
                low, high = (low, x) if excess > 0 else (x, high)
                newton = excess / density
                step = newton / (1 - 0.5 * newton * slope / density)
                if not (low <= x - step <= high and low <= x - newton <= high):
                    x = 0.5 * (low + high)
                    continue
                x -= step
                if abs(newton) < 2e-3 * spread and abs(excess) < 1e-2 * count * level * (1 - level):
                    break
            quantiles[index, row] = x
    return quantiles


@helper
def _summed_cdf(components: np.ndarray, x: float, sums: np.ndarray) -> tuple[float, float, float]:
    """Sum, over the components, the distribution function at x and its two derivatives.

    `components` (2, group of lanes, lane) has their means and the inverses of their sds. `sums` is
    scratch space.
    """
    below = splat(0.0)
    density = splat(0.0)
    slope = splat(0.0)
    for group in range(components.shape[1]):
        inverse_sd = load(components, (1, group))
        z = (x - load(components, (0, group))) * inverse_sd
        z = 0.0 - max(0.0 - max(z, -9.0), -9.0)  # clip to between -9 and 9
        absolute_z = max(z, 0.0 - z)
        bell = _normal_density(z)
        t = 1.0 / (1.0 + _TAIL_SCALE * absolute_z)
        below += 0.5 + z / (absolute_z + 1e-300) * (0.5 - bell * t * _polynomial(_TAIL, t))
        density += bell * inverse_sd
        slope -= z * bell * inverse_sd * inverse_sd
    store(sums, (0, 0), below)
    store(sums, (0, 1), density)
    store(sums, (0, 2), slope)
    total_below = 0.0
    total_density = 0.0
    total_slope = 0.0
    for lane in range(WIDTH):
        total_below = total_below + sums[0, 0, lane]
        total_density = total_density + sums[0, 1, lane]
        total_slope = total_slope + sums[0, 2, lane]
    return total_below, total_density, total_slope


@helper
def _normal_density(z: Lanes) -> Lanes:
    """The standard normal density for |z| up to nine: a Taylor series for the 64th root of the
    exponential, squared six times."""
    value = _polynomial(_EXPONENTIAL, z * z * (-0.5 / 64))
    for _ in range(6):
        value = value * value
    return value * (1 / np.sqrt(2 * np.pi))


@helper
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Horner's rule, with the highest power's coefficient first."""
    value = splat(coefficients[0])
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value
