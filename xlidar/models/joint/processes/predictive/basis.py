"""The predictive process's knots, the factors that whiten the values there, and covariances.

The joint model of LiDAR profiles and field plots has two Gaussian processes: u, the canopy behind
the profiles, over place and height above ground, and v over place. The plots' response has
`loading @ u`, a weighted sum of u over height, plus v. The predictive process represents u and v by
u* and v*, their values at a few points called knots. To whiten those is to express them by
independent standard normal weights, which `evidence.py` then learns from the data. delta_u^2, the
bias adjustment, is the variance of u that the knots miss. A level is one of the knots' heights, and
a lag is a difference in height.

The covariance of u at place s and height x with u*, written k(s, x), is a short sum of separable
terms r:

    C((s, x), (knot j, level k)) = sum_r E[s, r, j] W[x, r, k]

At each lag the covariance is an exponential in distance. Linear combinations of about a dozen of
those curves give all the others to ten digits. Products with the matrix C then cost in proportion
to the terms, not to the heights, and C itself is never formed.

A `State` holds one value of every parameter, or a gradient with respect to them. A `pull_back`
applies the chain rule, and `x_bar` is the gradient of the log density with respect to x.

`Gneiting` tabulates u's covariance by distance and lag, as `values`. Its variance is `sigma2_u`,
its decay over distance `c`, and at `gamma` = 0 it is the same at every lag. `CovarianceOfV` is
sigma2_v exp(-phi_v distance). `HeightLags` has the distinct lags as `values`, and each pair of
heights' `index` into those. `local_covariance` is u's between heights at one place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import (
    CovarianceOfV,
    Gneiting,
    HeightLags,
    local_covariance,
    sum_of_decays,
)
from xlidar.models.joint.state import State

JITTER = 1e-10  # added to the knots' correlation matrices
_SMALL = 48  # the most rows of a triangular matrix that is inverted directly

USUAL_TERMS = 14  # the usual number of separable terms, for planning memory
_TOLERANCE = 1e-10  # the error allowed in a covariance, as a share of the variance
# The same, for MCMC and for predictive draws. It is a third cheaper, and leaves the log density
# right to about 1e-6.
_SAMPLING_TOLERANCE = 1e-7
_ROUNDING = 1e-14  # the relative error of the arithmetic, below which no tolerance goes
_SLOPE_WEIGHT = 0.03  # the tolerance for derivatives is that for values, divided by this
_NODES = np.sin(np.linspace(0, np.pi / 2, 72)) ** 2  # Chebyshev points on [0, 1]
_VANISHED = 40.0  # an exponent beyond which a covariance is lost in rounding
_CACHED_ENTRIES = 2**16  # of a matrix that fits in the processor's cache
_FEWEST_ROWS = 192  # of an efficient matrix product


@dataclass(frozen=True)
class Knots:
    """u has a knot at each of the `heights` above each point of `space`, ordered by height first.

    v, the response's spatial residual, has its knots at the points `residual`.
    """

    heights: np.ndarray  # (level,)
    space: np.ndarray  # (knot, 2)
    residual: np.ndarray  # (knot, 2)

    @cached_property
    def lags(self) -> HeightLags:
        return HeightLags(self.heights)

    @cached_property
    def space_distances(self) -> np.ndarray:
        return cdist(self.space, self.space)

    @cached_property
    def residual_distances(self) -> np.ndarray:
        return cdist(self.residual, self.residual)


class KnotBasis:
    """The factors that turn v* and u* into independent standard normal weights, v's first.

    u* is whitened in two steps. `decorrelate` acts over height alone. That direction is smooth, and
    singular at gamma = 0, so only the mild conditioning of an exponential covariance in space is
    left for `whiten_u`. Covariances with u* always mean those after the first step. The slices `v`
    and `u` select each process's weights.
    """

    def __init__(self, knots: Knots, state: State) -> None:
        self.knots = knots
        self.state = state
        count = len(knots.residual) if state.sigma2_v else 0
        self.size = count + len(knots.heights) * len(knots.space)
        self.v, self.u = slice(count), slice(count, None)
        self.decorrelate = inverse_factor(height_correlation(state, knots.lags))

        blocks = self._table_u().values.transpose(2, 0, 1)[knots.lags.index]
        blocks = _apply_to_both_sides(self.decorrelate, blocks).transpose(0, 2, 1, 3)
        self.whiten_u = inverse_factor(blocks.reshape(self.size - count, -1))
        self.inverse_u = self.whiten_u.T @ self.whiten_u  # of the covariance of u*
        jitter = JITTER * state.sigma2_v * np.eye(count)
        self.whiten_v = inverse_factor(self._table_v().values + jitter)

    def _table_u(self) -> Gneiting:
        """Return u's covariance between the space knots at each lag, with jitter."""
        table = Gneiting(self.state, self.knots.space_distances, self.knots.lags.values)
        np.einsum("jj->j", table.values[..., 0])[:] *= 1 + JITTER
        return table

    def _table_v(self) -> CovarianceOfV:
        return CovarianceOfV(self.state, self.knots.residual_distances[self.v, self.v])

    def residual_covariance(self, xy: np.ndarray) -> CovarianceOfV:
        """Return the covariance of v at some places with v*: (place, knot)."""
        return CovarianceOfV(self.state, cdist(xy, self.knots.residual[self.v]))

    def pull_back(self, u_bar: np.ndarray, v_bar: np.ndarray, gradient: State) -> None:
        """Add to `gradient`, given the gradients for the whitened covariances of u* and of v*."""
        lags = self.knots.lags
        levels = len(self.knots.heights)
        count = len(self.knots.space)
        blocks = (self.whiten_u.T @ u_bar @ self.whiten_u).reshape(levels, count, levels, count)
        blocks = _apply_to_both_sides(self.decorrelate.T, blocks.transpose(0, 2, 1, 3))
        by_lag = np.zeros((len(lags), count, count))
        for pair, lag in np.ndenumerate(lags.index):
            by_lag[lag] += blocks[pair]
        self._table_u().pull_back(by_lag.transpose(1, 2, 0), gradient)

        covariance_bar = self.whiten_v.T @ v_bar @ self.whiten_v
        self._table_v().pull_back(covariance_bar, gradient)
        gradient.sigma2_v += JITTER * covariance_bar.trace()


def height_correlation(state: State, lags: HeightLags) -> np.ndarray:
    """The correlation of u between some heights at one place, with jitter."""
    return local_covariance(state, lags) / state.sigma2_u + JITTER * np.eye(len(lags.index))


def _apply_to_both_sides(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Apply `matrix` along both of the leading axes of `blocks`."""
    levels = len(matrix)
    once = matrix @ blocks.reshape(levels, -1)
    return (matrix @ once.reshape(levels, levels, -1)).reshape(blocks.shape)


def inverse_factor(covariance: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor. Unlike SciPy's LAPACK, this frees the GIL."""
    triangle = np.linalg.cholesky(covariance)
    _invert_triangle(triangle)
    return triangle


def _invert_triangle(triangle: np.ndarray) -> None:
    """Invert a lower triangular matrix in place, by halves."""
    if len(triangle) <= _SMALL:
        triangle[:] = np.linalg.inv(triangle.T).T  # an upper triangle is never pivoted
        return
    top, bottom = slice(len(triangle) // 2), slice(len(triangle) // 2, None)
    _invert_triangle(triangle[top, top])
    _invert_triangle(triangle[bottom, bottom])
    triangle[bottom, top] = -triangle[bottom, bottom] @ (triangle[bottom, top] @ triangle[top, top])


class SeparableExpansion:
    """The separable terms: W for some heights, and E for places at most `reach` from every knot.

    The terms are chosen from the covariance's curves over distance, one for each lag, by a pivoted
    QR factorisation. `weights` is W (height, term, level), and `loaded` (term, level) is its sum
    over the first `len(loading)` heights, weighted by `loading`. For `sampling`, fewer terms do.

    With `slopes`, the terms also span the covariance's derivatives in its parameters. The gradient
    can then treat E as constant, and needs only the derivatives of W.
    """

    def __init__(
        self,
        basis: KnotBasis,
        heights: np.ndarray,
        loading: np.ndarray,
        reach: float = np.inf,
        *,
        slopes: bool = False,
        sampling: bool = False,
    ) -> None:
        self.basis = basis
        self.loading = loading
        state = basis.state
        self._lags = lags = HeightLags(heights, basis.knots.heights)
        distances = _distance_nodes(state, lags, reach)
        self._table = Gneiting(state, distances, lags.values)
        curves = self._table.values
        if slopes:
            curves = np.hstack([curves, curves * self._slope(distances)[:, None]])
        orthonormal, triangle, order = qr(
            curves, mode="economic", pivoting=True, check_finite=False
        )
        relative_tolerance = _SAMPLING_TOLERANCE if slopes or sampling else _TOLERANCE
        tolerance = (
            max(relative_tolerance / np.abs(basis.decorrelate).max(), _ROUNDING) * state.sigma2_u
        )
        terms = max(1, np.count_nonzero(np.abs(triangle.diagonal()) > tolerance))
        # For each term, whether its curve is a derivative, and the index of its lag.
        self._is_slope, self._chosen = np.divmod(order[:terms], len(lags))
        self._orthonormal_curves = orthonormal[:, :terms]
        peaks = self._table.values[0, self._chosen]  # the first node is at no distance
        # Each term's curve is its peak times exp(-rate * distance).
        self._rates = state.c * np.sqrt(peaks / state.sigma2_u)[:, None]
        self._orthonormalise = np.linalg.inv(triangle[:terms, :terms]).T * peaks
        by_lag = self._table.values.T @ self._orthonormal_curves
        self.weights: np.ndarray = by_lag[lags.index].mT @ basis.decorrelate.T  # W
        self._first_level, self._second_level = np.triu_indices(len(basis.knots.heights))
        self._multiplicity = np.where(self._first_level == self._second_level, 1.0, 2.0)
        self.products = self._products()
        self.packed_inverse = self.pack(basis.inverse_u)
        self.loaded = np.tensordot(loading, self.weights[: len(loading)], 1)

    def _slope(self, distances: np.ndarray) -> np.ndarray:
        """Return the factor that turns an exponential into its derivative's curve, scaled down."""
        return _SLOPE_WEIGHT * self.basis.state.c * distances

    def at(self, xy: np.ndarray) -> "CrossCovariance":
        """Compute E at the places `xy`, which gives their covariances with u*."""
        distances = cdist(xy, self.basis.knots.space)[:, None]
        curves = distances * -self._rates
        np.exp(np.maximum(curves, -2 * _VANISHED, out=curves), out=curves)
        if self._is_slope.any():
            curves[:, self._is_slope == 1] *= self._slope(distances)
        return CrossCovariance(self, self._orthonormalise @ curves)

    def field(self, xy: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return `loading @ u + v` at the places, given the standard normal `weights`: (place,).

        The expansion must have been made without `slopes`.
        """
        basis = self.basis
        knots = self.basis.knots
        state = self.basis.state
        by_level = (weights[basis.u] @ basis.whiten_u).reshape(len(knots.heights), -1)
        u_coefficients = self._orthonormalise.T @ self.loaded @ by_level
        v_coefficients = state.sigma2_v * weights[None, basis.v] @ basis.whiten_v
        # At each place, the sum over rates and knots of coefficient * exp(-rate * distance).
        u = sum_of_decays(xy, knots.space, self._rates[:, 0], u_coefficients)
        return u + sum_of_decays(
            xy, knots.residual[basis.v], np.array([state.phi_v]), v_coefficients
        )

    def _products(self) -> np.ndarray:
        """Return W[x, r, k] W[x, r', k'] for each pair of levels k <= k', doubled if k < k'.

        The shape is (height, r * pair * r').
        """
        left = self.weights[:, :, self._first_level] * self._multiplicity
        right = self.weights[:, :, self._second_level].mT
        return (left[..., None] * right[:, None]).reshape(len(left), -1)

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        """Keep the blocks k <= k' of a symmetric matrix over u*: (knot, pair * knot)."""
        levels = len(self.basis.knots.heights)
        count = len(self.basis.knots.space)
        blocks = matrix.reshape(levels, count, levels, count)[
            self._first_level, :, self._second_level
        ]
        return blocks.transpose(1, 0, 2).reshape(count, -1)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Put packed blocks back in a matrix over u*, and average it with its transpose."""
        levels = len(self.basis.knots.heights)
        count = len(packed)
        blocks = np.zeros((levels, count, levels, count))
        blocks[self._first_level, :, self._second_level] = packed.reshape(
            count, -1, count
        ).transpose(1, 0, 2)
        matrix = blocks.reshape(levels * count, -1)
        return 0.5 * (matrix + matrix.T)

    def pull_back(self, weights_bar: np.ndarray, products_bar: np.ndarray, gradient: State) -> None:
        """Add to `gradient`, given the gradients for `weights` and for `products`."""
        heights, terms, levels = self.weights.shape
        pairs = products_bar.reshape(heights, terms, -1, terms)
        for level, other, pattern in (
            (self._first_level, self._second_level, "xrpq,xqp->xrp"),
            (self._second_level, self._first_level, "xrpq,xrp->xqp"),
        ):
            by_pair = np.einsum(pattern, pairs, self.weights[:, :, other]) * self._multiplicity
            weights_bar = weights_bar + by_pair @ np.eye(levels)[level]
        by_lag = np.zeros((len(self._lags), terms))
        np.add.at(by_lag, self._lags.index, (weights_bar @ self.basis.decorrelate).mT)
        self._table.pull_back(self._orthonormal_curves @ by_lag.T, gradient)


def _distance_nodes(state: State, lags: HeightLags, reach: float) -> np.ndarray:
    """Distances that resolve every lag's exponential, from the fastest to the slowest."""
    weakest = local_covariance(state, lags).min() / state.sigma2_u
    farthest = min(state.c * reach, _VANISHED / np.sqrt(max(weakest, _ROUNDING)))
    return np.expm1(np.log1p(farthest) * _NODES) / state.c


class CrossCovariance:
    """The covariances k(s, x) with u*, for some places s and an expansion's heights x."""

    def __init__(self, expansion: SeparableExpansion, factors: np.ndarray) -> None:
        self._expansion = expansion
        self.factors = factors  # E: (place, term, knot)

    def rows(self, weights: np.ndarray) -> np.ndarray:
        """Form k(s, x) for some heights of W, or sums of them, in `weights`: (place, row, u*)."""
        count, terms, _ = weights.shape
        stacked = weights.mT.reshape(-1, terms) @ self.factors
        return stacked.reshape(len(stacked), count, -1)

    def project(self, vector: np.ndarray) -> np.ndarray:
        """Multiply E by a vector over u*: (place, term * level). W turns this into `times`."""
        places, _, count = self.factors.shape
        return (self.factors.reshape(-1, count) @ vector.reshape(-1, count).T).reshape(places, -1)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the dot product of each k(s, x) with a vector over u*: (place, height)."""
        weights = self._expansion.weights
        return self.project(vector) @ weights.reshape(len(weights), -1).T

    def totals(self, amounts: np.ndarray) -> np.ndarray:
        """The sum over places of amounts[s, x] k(s, x): (height, u*)."""
        summed = np.tensordot(amounts, self.factors, axes=(0, 0))
        return (self._expansion.weights.mT @ summed).reshape(len(summed), -1)

    def quadratic_forms(self, packed: np.ndarray) -> np.ndarray:
        """Return E M E' at each place, for a packed matrix M: (place, r * pair * r').

        The expansion's `products` turn this into k' M k at each height.
        """
        places, terms, count = self.factors.shape
        result = np.empty((places, terms * packed.shape[1] // count, terms))
        for part in self._slices_of_places(packed.shape[1]):
            factors = self.factors[part]
            half = factors.reshape(-1, count) @ packed
            np.matmul(half.reshape(len(factors), -1, count), factors.mT.copy(), out=result[part])
        return result.reshape(places, -1)

    def adjustments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return delta_u^2 (place, height), and the `quadratic_forms` that it comes from."""
        forms = self.quadratic_forms(self._expansion.packed_inverse)
        explained = forms @ self._expansion.products.T
        return np.maximum(self._expansion.basis.state.sigma2_u - explained, 0.0), forms

    def add_gram(self, amounts: np.ndarray, packed: np.ndarray) -> None:
        """Add the sum of amounts[s, x] k(s, x) k(s, x)' to a matrix that `unpack` reads."""
        if not amounts.any():
            return
        places, terms, count = self.factors.shape
        middle = (amounts @ self._expansion.products).reshape(places, -1, terms)
        for part in self._slices_of_places(packed.shape[1]):
            factors = self.factors[part]
            half = (middle[part] @ factors).reshape(len(factors) * terms, -1)
            packed += factors.reshape(-1, count).T @ half

    def _slices_of_places(self, width: int) -> Iterator[slice]:
        """Cut the places into runs whose products, of this `width`, stay in the cache."""
        places, terms, _ = self.factors.shape
        step = max(1, max(_CACHED_ENTRIES // width, _FEWEST_ROWS) // terms)
        return (slice(start, start + step) for start in range(0, places, step))
