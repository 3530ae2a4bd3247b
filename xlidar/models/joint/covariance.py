"""The covariance functions of u and v, as tables that can pass a gradient back."""

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.elementary import exp
from xlidar.models.joint.state import OfU, State

# Beyond this exponent a covariance is zero for every purpose. Stopping here keeps products of
# covariances clear of the subnormal numbers, on which processors are very slow.
_NEGLIGIBLE = 80.0


class Lags:
    """The distinct distances between some heights, and which one each pair of heights has."""

    def __init__(self, heights: np.ndarray, others: np.ndarray | None = None) -> None:
        gaps = np.abs(np.subtract.outer(heights, heights if others is None else others))
        rounded = np.round(gaps / (gaps.max() or 1.0), 12)
        _, first, index = np.unique(rounded, return_index=True, return_inverse=True)
        self.values: np.ndarray = gaps.ravel()[first]  # (lag,)
        self.index: np.ndarray = index.reshape(gaps.shape)  # (height, other)

    def __len__(self) -> int:
        return len(self.values)

    def total(self, matrix: np.ndarray) -> np.ndarray:
        """Add up the entries of a (height, other) matrix by lag: (lag,)."""
        return np.bincount(self.index.ravel(), matrix.ravel(), len(self))

    def row_totals(self, weights: np.ndarray) -> np.ndarray:
        """For each height, the sum of the others' `weights` at each lag: (height, lag)."""
        return _row_totals(self.index, np.array(weights, float), len(self))

    def row_totals_adjoint(self, adjoint: np.ndarray) -> np.ndarray:
        """The gradient for the weights, given that for `row_totals`: (other,)."""
        return np.take_along_axis(adjoint, self.index, axis=1).sum(axis=0)


@kernel
def _row_totals(index: np.ndarray, weights: np.ndarray, lags: int) -> np.ndarray:
    totals = np.zeros((len(index), lags))
    for i in range(len(index)):
        for j in range(len(weights)):
            totals[i, index[i, j]] += weights[j]
    return totals


class Gneiting:
    """The covariance of u at every one of some distances and some height lags.

    C(d, h) = sigma2_u r exp(-c d sqrt(r)), where r = (a h^2 + 1)^-gamma
    """

    def __init__(self, state: State, distances: np.ndarray, lags: np.ndarray) -> None:
        self._arguments = state.of_u, np.array(distances, float).ravel(), np.array(lags, float)
        self._table = gneiting(*self._arguments)
        self.values: np.ndarray = self._table.reshape(*np.shape(distances), len(lags))

    def pull_back(self, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from `adjoint`, the gradient for `values`."""
        adjoint = np.ascontiguousarray(adjoint).reshape(self._table.shape)
        gradient.add_of_u(gneiting_adjoint(*self._arguments, self._table, adjoint))


@kernel
def gneiting(of_u: OfU, distances: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The values of `Gneiting`: (distance, lag)."""
    sigma2_u, a, gamma, c = of_u
    roots, table = np.empty(len(lags)), np.empty((len(distances), len(lags)))
    for k in range(len(lags)):
        roots[k] = np.exp(-0.5 * gamma * np.log1p(a * lags[k] ** 2))
    for i in range(len(distances)):
        reach = c * distances[i]
        for k in range(len(lags)):
            table[i, k] = sigma2_u * roots[k] ** 2 * _decay(reach * roots[k])
    return table


@kernel
def gneiting_adjoint(
    of_u: OfU, distances: np.ndarray, lags: np.ndarray, table: np.ndarray, table_bar: np.ndarray
) -> OfU:
    """The gradient for the parameters, given that for their `table`."""
    sigma2_u, a, gamma, c = of_u
    level, moment = np.zeros(len(lags)), np.zeros(len(lags))
    for i in range(len(distances)):
        distance = distances[i]
        for k in range(len(lags)):
            weighted = table_bar[i, k] * table[i, k]
            level[k] += weighted
            moment[k] += distance * weighted
    sigma2_bar = a_bar = gamma_bar = c_bar = 0.0
    for k in range(len(lags)):
        log_stretch = np.log1p(a * lags[k] ** 2)
        by_c = -moment[k] * np.exp(-0.5 * gamma * log_stretch)
        by_log_r = level[k] + 0.5 * c * by_c
        sigma2_bar += level[k] / sigma2_u
        a_bar -= gamma * by_log_r * lags[k] ** 2 / (1 + a * lags[k] ** 2)
        gamma_bar -= by_log_r * log_stretch
        c_bar += by_c
    return sigma2_bar, a_bar, gamma_bar, c_bar


@kernel
def sum_of_decays(
    xy: np.ndarray, knots: np.ndarray, rates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """At each place, the sum of weights[r, j] exp(-rates[r] d), with d its distance to knot j."""
    x, y = xy[:, 0].copy(), xy[:, 1].copy()
    total, distances = np.zeros(len(x)), np.empty(len(x))
    for j in range(len(knots)):
        east, north = knots[j, 0], knots[j, 1]
        for i in range(len(x)):
            distances[i] = np.sqrt((x[i] - east) ** 2 + (y[i] - north) ** 2)
        for r in range(len(rates)):
            rate, weight = rates[r], weights[r, j]
            for i in range(len(x)):
                total[i] += weight * _decay(rate * distances[i])
    return total


@helper
def _decay(x: float) -> float:
    return exp(-(_NEGLIGIBLE if x > _NEGLIGIBLE else x))


def local_covariance(state: State, lags: Lags) -> np.ndarray:
    """The covariance of u between some heights at one place: (height, other)."""
    return Gneiting(state, np.zeros(1), lags.values).values[0, lags.index]


class Exponential:
    """The covariance of v at some distances: sigma2_v exp(-phi_v d)."""

    def __init__(self, state: State, distances: np.ndarray) -> None:
        self._state, self._distances = state, distances
        self._correlation = np.exp(-np.minimum(state.phi_v * distances, _NEGLIGIBLE))
        self.values: np.ndarray = state.sigma2_v * self._correlation

    def pull_back(self, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from `adjoint`, the gradient for `values`."""
        weighted = adjoint * self._correlation
        gradient.sigma2_v += weighted.sum()
        gradient.phi_v -= self._state.sigma2_v * np.vecdot(weighted, self._distances).sum()


@kernel
def profile_covariance(by_lag: np.ndarray, index: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The covariance of one profile, from that of u at each lag and the noise at each height."""
    matrix = np.empty((len(noise), len(noise)))
    for i in range(len(noise)):
        for j in range(len(noise)):
            matrix[i, j] = by_lag[index[i, j]]
        matrix[i, i] += noise[i]
    return matrix


@kernel
def profile_covariance_adjoint(
    adjoint: np.ndarray, index: np.ndarray, by_lag_adjoint: np.ndarray
) -> np.ndarray:
    """Add to the gradient by lag, and return that for the noise."""
    noise_adjoint = np.empty(len(adjoint))
    for i in range(len(adjoint)):
        for j in range(len(adjoint)):
            by_lag_adjoint[index[i, j]] += adjoint[i, j]
        noise_adjoint[i] = adjoint[i, i]
    return noise_adjoint
