"""The covariance functions of the joint model's two Gaussian processes, u and v.

u is the smooth part of the LiDAR profiles, over place and height, and has Gneiting's non-separable
covariance. v is the spatial part of the plots' response that the LiDAR cannot see, and has an
exponential covariance. Every likelihood and prediction gets its covariances here, as tables over
horizontal distances and lags. A lag is a difference in height.

A `State` holds one value of every parameter, or a gradient with respect to them. Gradients are
passed back by hand. The adjoint of x, `x_bar`, is the gradient of the log density with respect to
x. A `pull_back` method, or a function named `f_adjoint`, turns the adjoint of a result into that of
its inputs by the chain rule.

`@kernel` and `@helper` compile a function with numba. `u_parameters`, of the type
`GneitingParameters`, is the tuple (sigma2_u, a, gamma, c).
"""

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.elementary import exp  # the exponential, for compiled loops
from xlidar.models.joint.state import GneitingParameters, State

# Beyond this exponent a covariance is zero for every purpose. Stopping here keeps products of
# covariances clear of the subnormal numbers, on which processors are very slow.
_NEGLIGIBLE = 80.0


class HeightLags:
    """The distinct lags between two lists of heights, and which lag each pair of heights has.

    Without `others`, the pairs are those of `heights` with themselves.
    """

    def __init__(self, heights: np.ndarray, others: np.ndarray | None = None) -> None:
        differences = np.abs(np.subtract.outer(heights, heights if others is None else others))
        # Lags that differ only by rounding error count as one.
        rounded = np.round(differences / (differences.max() or 1.0), 12)
        _, first, index = np.unique(rounded, return_index=True, return_inverse=True)
        self.values: np.ndarray = differences.ravel()[first]  # (lag,)
        self.index: np.ndarray = index.reshape(differences.shape)  # (height, other), into `values`

    def __len__(self) -> int:
        return len(self.values)

    def total(self, matrix: np.ndarray) -> np.ndarray:
        """Add up the entries of a (height, other) matrix by lag: (lag,)."""
        return np.bincount(self.index.ravel(), matrix.ravel(), len(self))

    def row_totals(self, weights: np.ndarray) -> np.ndarray:
        """For each height, add up the `weights` (other,) of the others by lag: (height, lag)."""
        return _row_totals(self.index, np.array(weights, float), len(self))

    def row_totals_adjoint(self, adjoint: np.ndarray) -> np.ndarray:
        """The gradient for the weights, given that for `row_totals`: (other,)."""
        return np.take_along_axis(adjoint, self.index, axis=1).sum(axis=0)


@kernel
def _row_totals(index: np.ndarray, weights: np.ndarray, lag_count: int) -> np.ndarray:
    totals = np.zeros((len(index), lag_count))
    for i in range(len(index)):
        for j in range(len(weights)):
            totals[i, index[i, j]] += weights[j]
    return totals


class Gneiting:
    """The covariance of u at every one of some distances and some height lags.

    C(d, h) = sigma2_u r exp(-c d sqrt(r)), where r = (a h^2 + 1)^-gamma

    Here d is the distance, h the lag, and sigma2_u the variance. c and a are the rates of decay
    over distance and over height, and gamma sets how the two interact. `values` is (..., lag), with
    the distances' shape first.
    """

    def __init__(self, state: State, distances: np.ndarray, lags: np.ndarray) -> None:
        self._arguments = (
            state.u_parameters,
            np.array(distances, float).ravel(),
            np.array(lags, float),
        )
        self._table = gneiting(*self._arguments)
        self.values: np.ndarray = self._table.reshape(*np.shape(distances), len(lags))

    def pull_back(self, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from `adjoint`, the gradient for `values`."""
        adjoint = np.ascontiguousarray(adjoint).reshape(self._table.shape)
        gradient.add_gneiting_gradient(gneiting_adjoint(*self._arguments, self._table, adjoint))


@kernel
def gneiting(
    u_parameters: GneitingParameters, distances: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Tabulate the covariance that `Gneiting` describes: (distance, lag)."""
    sigma2_u, a, gamma, c = u_parameters
    root_r = np.empty(len(lags))
    table = np.empty((len(distances), len(lags)))
    for k in range(len(lags)):
        root_r[k] = np.exp(-0.5 * gamma * np.log1p(a * lags[k] ** 2))
    for i in range(len(distances)):
        scaled_distance = c * distances[i]
        for k in range(len(lags)):
            table[i, k] = sigma2_u * root_r[k] ** 2 * _decay(scaled_distance * root_r[k])
    return table


@kernel
def gneiting_adjoint(
    u_parameters: GneitingParameters,
    distances: np.ndarray,
    lags: np.ndarray,
    table: np.ndarray,
    table_bar: np.ndarray,
) -> GneitingParameters:
    """Return the gradient for sigma2_u, a, gamma and c, given that for `gneiting`'s `table`."""
    sigma2_u, a, gamma, c = u_parameters
    sums = np.zeros(len(lags))
    distance_weighted_sums = np.zeros(len(lags))
    for i in range(len(distances)):
        distance = distances[i]
        for k in range(len(lags)):
            weighted = table_bar[i, k] * table[i, k]
            sums[k] += weighted
            distance_weighted_sums[k] += distance * weighted
    sigma2_bar = a_bar = gamma_bar = c_bar = 0.0
    for k in range(len(lags)):
        log_stretch = np.log1p(a * lags[k] ** 2)
        c_bar_at_lag = -distance_weighted_sums[k] * np.exp(-0.5 * gamma * log_stretch)
        log_r_bar = sums[k] + 0.5 * c * c_bar_at_lag
        sigma2_bar += sums[k] / sigma2_u
        a_bar -= gamma * log_r_bar * lags[k] ** 2 / (1 + a * lags[k] ** 2)
        gamma_bar -= log_r_bar * log_stretch
        c_bar += c_bar_at_lag
    return sigma2_bar, a_bar, gamma_bar, c_bar


@kernel
def sum_of_decays(
    xy: np.ndarray, knots: np.ndarray, rates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """At each place, add up weights[r, j] exp(-rates[r] d) over r and j: (place,).

    d is the distance from the place, a row of `xy`, to the point `knots[j]`.
    """
    x, y = xy[:, 0].copy(), xy[:, 1].copy()
    total = np.zeros(len(x))
    distances = np.empty(len(x))
    for j in range(len(knots)):
        east, north = knots[j, 0], knots[j, 1]
        for i in range(len(x)):
            distances[i] = np.sqrt((x[i] - east) ** 2 + (y[i] - north) ** 2)
        for r in range(len(rates)):
            rate = rates[r]
            weight = weights[r, j]
            for i in range(len(x)):
                total[i] += weight * _decay(rate * distances[i])
    return total


@helper
def _decay(x: float) -> float:
    """Return exp(-x), with x capped at `_NEGLIGIBLE`."""
    return exp(-(_NEGLIGIBLE if x > _NEGLIGIBLE else x))


def local_covariance(state: State, lags: HeightLags) -> np.ndarray:
    """The covariance of u between some heights at one place: (height, other)."""
    return Gneiting(state, np.zeros(1), lags.values).values[0, lags.index]


class CovarianceOfV:
    """The covariance of v at distances d: sigma2_v exp(-phi_v d), with phi_v a rate of decay."""

    def __init__(self, state: State, distances: np.ndarray) -> None:
        self._state = state
        self._distances = distances
        self._correlation = np.exp(-np.minimum(state.phi_v * distances, _NEGLIGIBLE))
        self.values: np.ndarray = state.sigma2_v * self._correlation

    def pull_back(self, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from `adjoint`, the gradient for `values`."""
        weighted = adjoint * self._correlation
        gradient.sigma2_v += weighted.sum()
        gradient.phi_v -= self._state.sigma2_v * np.vecdot(weighted, self._distances).sum()


@kernel
def profile_covariance(by_lag: np.ndarray, index: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the covariance of one LiDAR profile, noise included: (height, height).

    `by_lag` is u's covariance at each lag, `index` is `HeightLags.index`, and `noise` is the noise
    variance at each height.
    """
    matrix = np.empty((len(noise), len(noise)))
    for i in range(len(noise)):
        for j in range(len(noise)):
            matrix[i, j] = by_lag[index[i, j]]
        matrix[i, i] += noise[i]
    return matrix


@kernel
def profile_covariance_adjoint(
    adjoint: np.ndarray, index: np.ndarray, by_lag_bar: np.ndarray
) -> np.ndarray:
    """Given the gradient for `profile_covariance`, add to `by_lag_bar` and return the noise's."""
    noise_bar = np.empty(len(adjoint))
    for i in range(len(adjoint)):
        for j in range(len(adjoint)):
            by_lag_bar[index[i, j]] += adjoint[i, j]
        noise_bar[i] = adjoint[i, i]
    return noise_bar
