"""The likelihood of a Bayesian spatial regression, with its coefficients integrated out.

    t = X theta + r,    theta ~ N(0, diag(scales^2)),    Cov r = the sum of some covariance terms

t is the outcome at each site, X the regression's columns, theta their coefficients and r the
residual. Every regression of `fit(model="factors")` is solved here: the response at the plots, and
the LiDAR's principal components at its vertical profiles. In go the terms' parameters (`values`)
and the `scales`. Out come the log likelihood and its gradient, for a sampler, and theta's
posterior.

It uses Vecchia's (1988) approximation. The sites are ordered, and each r_i is conditioned on a few
earlier neighbours, with kriging weights a_i and conditional variance d_i. So the "whitened" rows

    W_i = ([X t]_i - a_i' [X t]_neighbours) / sqrt(d_i)

are an ordinary regression with unit noise. A site's "members" are its neighbours and itself.

The compiled functions handle `WIDTH` sites at once, one in each "lane" of the processor's vectors
(`kernels/lanes.py`). In their arrays' shapes, a "pack" is such a set of sites. `load` and `store`
read and write one such vector, and `splat` fills one with a number. `kernel`, `inner` and `helper`
compile a function with numba.

An ordinary `Term` gives a covariance from the "lag", the separation in space and time. A
`SiteTerm`, such as a stand's random effect, gives it for each pair of members.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.gaussian import factorise, inverse_factor
from xlidar.kernels.lanes import WIDTH, from_lanes, load, splat, store, to_lanes
from xlidar.models.factors.terms import LEAST_NOISE, Lags, SiteTerm, Term, Values
from xlidar.models.neighbours import (
    ABSENT,
    Lattice,
    compact,
    earlier_in_group,
    earlier_neighbours,
    maxmin_order,
)

NEIGHBOURS = 12  # the nearest earlier sites that each is conditioned on

_GROUP_NEIGHBOURS = 8  # further ones from its own group, such as its stand
# An empty stand-in for the `SiteTerm`s' covariances, when there are none.
_NO_ENTRIES = np.empty((0, 0, 0, WIDTH))
# An absent neighbour's covariance with the others, and with itself. So it has no effect.
_ABSENT_COVARIANCES = (0.0, 1.0)


class Graph(NamedTuple):
    """Which sites each site is conditioned on, and how far apart they all are.

    The sites keep the order in which they were given.
    """

    # (site, member): the neighbours' indices, padded with ABSENT (-1), and last the site itself.
    members: np.ndarray
    # (lag,): each distinct separation in space and time. The first is that of a site with itself.
    lags: Lags
    # (pack, member, member, lane): each pair's index in `lags`, in the lower triangle. An index
    # past their end is one into `_ABSENT_COVARIANCES`.
    pairs: np.ndarray

    @classmethod
    def of(
        cls,
        xy: np.ndarray,
        years: np.ndarray,
        lattice: Lattice,
        neighbours: int = NEIGHBOURS,
        groups: np.ndarray | None = None,
    ) -> Self:
        """Put the sites in max-min order, and find each one's nearest earlier `neighbours`.

        With `groups` (site, grouping), a site also has the nearest few earlier members of each of
        its groups, however far those are. The `lattice` is a very fine grid, to whose nodes `snap`
        moves the coordinates.
        """
        order = maxmin_order(lattice.snap(xy))  # snapped, so rounding cannot change the order
        points = lattice.snap(xy[order])
        near = earlier_neighbours(points, neighbours)
        for codes in () if groups is None else groups[order].T:
            in_group = earlier_in_group(points, codes, _GROUP_NEIGHBOURS)
            is_new = (in_group[..., None] != near[:, None]).all(axis=2)
            # `compact` moves each row's ABSENT to its end.
            near = compact(np.hstack([near, np.where(is_new, in_group, ABSENT)]))
            near = near[:, : (near != ABSENT).sum(axis=1).max()]
        members = np.column_stack([np.where(near == ABSENT, ABSENT, order[near]), order])
        members = members[np.argsort(order)]

        size = members.shape[1]
        later, earlier = np.tril_indices(size, -1)
        one, other = members[:, later], members[:, earlier]
        exists = (one != ABSENT) & (other != ABSENT)
        one, other = one[exists], other[exists]
        # A complex number holds a pair's distance and years, so one sort finds the distinct lags.
        keys = np.hypot(*(xy[one] - xy[other]).T) + 1j * np.abs(years[one] - years[other])
        distinct, lag_index = np.unique(keys, return_inverse=True)
        distinct = np.append(0.0, distinct)
        distance = distinct.real.copy()
        is_self = np.arange(len(distinct)) == 0
        at_one_spot = lattice.is_one_spot(distance)  # so close as to count as a revisit
        lags = Lags(distance, years=distinct.imag.copy(), at_one_spot=at_one_spot, is_self=is_self)

        absent = len(distinct)
        lower_triangle = np.full(exists.shape, absent)
        lower_triangle[exists] = 1 + lag_index
        pairs = np.full((len(members), size, size), absent)
        pairs[:, later, earlier] = lower_triangle
        pairs[:, range(size), range(size)] = np.where(members == ABSENT, absent + 1, 0)
        return cls(members, lags, in_lanes(pairs).astype(np.uint32))


def in_lanes(matrices: np.ndarray) -> np.ndarray:
    """Rearrange sites' matrices, from (site, member, member) to (pack, member, member, lane)."""
    return to_lanes(matrices.transpose(1, 2, 0))


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root of a matrix. Unlike a root made of eigenvectors, it does not depend
    on rounding where eigenvalues are equal."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0)) @ directions.T


class Solution(NamedTuple):
    """The coefficients' normal posterior, and the outcome's density with them integrated out."""

    log_likelihood: float
    mean: np.ndarray  # (column,)
    root: np.ndarray  # (column, column); the covariance is root' root
    scale_gradient: np.ndarray  # (column,), of the log likelihood in the scales' logarithms
    parameter_gradient: dict[str, float]  # the same in the terms' parameters; zero unless asked for


class Solver(NamedTuple):
    """One regression's data and covariance terms, to be solved at any values of the parameters."""

    graph: Graph
    terms: Sequence[Term]
    table: np.ndarray  # (site, column + 1): X, then t
    known_variance: np.ndarray  # (site,), of independent errors of known size, beside the terms

    def solve(self, values: Values, scales: np.ndarray, *, gradient: bool = False) -> Solution:
        """Solve at the terms' parameters `values`, with the prior sds `scales` (column,) for
        theta."""
        parts, covariance, entries = self._covariance(values)
        members, lags, pairs = self.graph
        log_likelihood, minus_theta, root, scale_gradient, lag_gradient, entry_gradient = _solve(
            members, pairs, covariance, entries, self.known_variance, self.table, scales, gradient
        )
        parameter_gradient = dict.fromkeys(values, 0.0)
        # The chain rule. A `SiteTerm` applies it itself, in `slopes`. An ordinary term's `gradient`
        # is that of its covariance at each lag.
        for term, part in parts if gradient else ():
            if isinstance(term, SiteTerm):
                for name, slope in term.slopes(values, part, entry_gradient).items():
                    parameter_gradient[name] += slope
                continue
            for name, slope in term.gradient(values, lags, part).items():
                parameter_gradient[name] += slope @ lag_gradient[: len(slope)]
        return Solution(log_likelihood, -minus_theta, root, scale_gradient, parameter_gradient)

    def with_outcome(self, outcome: np.ndarray, known_variance: np.ndarray) -> Self:
        """The same regression with another t, and another `known_variance`."""
        table = np.column_stack([self.table[:, :-1], outcome])
        return self._replace(table=table, known_variance=known_variance)

    def log_density(self, values: Values, theta: np.ndarray) -> float:
        """The outcome's log density at given coefficients, which are not integrated out."""
        weights, white = self._whiten(values)
        residuals = white @ np.append(-theta, 1.0)
        return float(np.sum(np.log(weights[:, -1] / np.sqrt(2 * np.pi)) - 0.5 * residuals**2))

    def leave_out(
        self, values: Values, scales: np.ndarray, together: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Leave-one-out cross-validation: each outcome's mean and variance (site,) given the
        others.

        Their joint precision is P = Q - Q X Cov(theta) X' Q, where Q is the residuals' precision
        and Cov(theta) the posterior's. A site's error is then (P t)_i / P_ii, with the variance
        1 / P_ii. Sites with the same number in `together` (site,) are left out at once, with their
        block of P in place of P_ii.
        """
        whitener, white = self.whitener(values)
        solution = self.solve(values, scales)
        weighted_table = whitener.T @ white  # Q [X t]
        explained = weighted_table[:, :-1] @ solution.root.T
        precision = (whitener**2).sum(axis=0) - np.vecdot(explained, explained)
        weighted_outcome = weighted_table @ np.append(-solution.mean, 1.0)  # P t
        residuals = weighted_outcome / precision
        variance = 1 / precision
        if together is not None:
            order = np.argsort(together)
            residual_precision = (whitener.T @ whitener).tocsr()
            counts = np.bincount(together)[together[order]]
            for count in np.unique(counts[counts > 1]):
                rows = order[counts == count].reshape(-1, count)
                pairs = np.broadcast_arrays(rows[:, :, None], rows[:, None])
                blocks = residual_precision[*map(np.ravel, pairs)].reshape(pairs[0].shape)
                inverse = np.linalg.inv(blocks - explained[rows] @ explained[rows].mT)
                residuals[rows] = np.vecdot(inverse, weighted_outcome[rows][:, None])
                variance[rows] = inverse.diagonal(axis1=1, axis2=2)
        return self.table[:, -1] - residuals, variance

    def sandwich(self, values: Values, scales: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """The sandwich correction to theta's covariance, for noise of uneven variance.

        `extra` (site,) is how much more variance each site's noise really has than the terms give
        it, and may be negative. With C = root' root the covariance in the `Solution`, and Q the
        residuals' precision, the error of theta's mean has the covariance

            C + C X'Q diag(extra) Q X C

        Returns the matrix M (column, column) for which that is (M root)' (M root).
        """
        whitener, white = self.whitener(values)
        influence = whitener.T @ white[:, :-1] @ self.solve(values, scales).root.T
        return symmetric_root(np.eye(len(scales)) + influence.T * extra @ influence)

    def whitener(self, values: Values) -> tuple[csr_array, np.ndarray]:
        """The sparse matrix A (site, site) for which W = A [X t], and W itself. The residuals'
        precision is A'A."""
        members = self.graph.members
        weights, white = self._whiten(values)
        rows, positions = np.nonzero(members != ABSENT)
        return csr_array((weights[rows, positions], (rows, members[rows, positions]))), white

    def _covariance(
        self, values: Values
    ) -> tuple[list[tuple[Term, np.ndarray]], np.ndarray, np.ndarray]:
        """Evaluate the terms. Returns each with its own covariance; the sum of the ordinary ones,
        by lag; and the sum of any `SiteTerm`s, by pair, which the compiled functions call
        `entries`."""
        lags = self.graph.lags
        by_lag = np.append(np.zeros(len(lags.distance)), _ABSENT_COVARIANCES)
        # With several dates, add a tiny noise variance, since a revisit may repeat a value exactly.
        by_lag[0] = LEAST_NOISE * lags.years.any()
        entries = _NO_ENTRIES
        parts: list[tuple[Term, np.ndarray]] = []
        for term in self.terms:
            if not isinstance(term, SiteTerm):
                part = term.covariance(values, lags)
                by_lag[: len(part)] += part
            elif term.among_neighbours is not None:  # None if it is zero for every pair
                part = term.by_pair(values)
                entries = entries + part if entries.size else part
            else:
                continue
            parts.append((term, part))
        return parts, by_lag, entries

    def _whiten(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each site's weights on its members, which are (-a, 1) / sqrt(d); and W."""
        members, _, pairs = self.graph
        _, covariance, entries = self._covariance(values)
        scratch = np.empty((1, *pairs.shape[1:]))
        weights, white = _condition(
            members, pairs, covariance, entries, self.known_variance, self.table, scratch
        )
        return from_lanes(weights, len(white)).T, white


@kernel
def _solve(
    members: np.ndarray,
    pairs: np.ndarray,
    covariance: np.ndarray,
    entries: np.ndarray,
    known: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    with_gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns the log likelihood, minus theta's mean, and the root of its covariance; and then the
    log likelihood's gradients in the scales' logarithms, in the `covariance` at each lag, and in
    each of the `entries`.

    `known` is `Solver.known_variance`. With S the diagonal matrix of scales, and X and t whitened,
    let L L' be I + S X'X S, bordered by a last row and column for t. The last row of L^-1 is then
    (-theta / S, 1) over the root of the residual sum of squares.
    """
    cholesky = np.empty((len(pairs) if with_gradient else 1, *pairs.shape[1:]))
    weights, white = _condition(members, pairs, covariance, entries, known, table, cholesky)
    gram = np.dot(white.T, white)
    size = len(scales)
    for i in range(size):
        for j in range(size + 1):
            gram[i, j] *= scales[i]
            gram[j, i] *= scales[i]
    for i in range(size):
        gram[i, i] += 1.0
    inverse = inverse_factor(gram)  # L^-1
    residual_norm = 1 / inverse[size, size]
    log_likelihood = -0.5 * (residual_norm**2 + len(white) * np.log(2 * np.pi))
    for site in range(len(white)):
        log_likelihood += np.log(weights[site // WIDTH, -1, site % WIDTH])
    for j in range(size + 1):
        inverse[size, j] *= residual_norm
    scale_gradient = np.zeros(size)
    for j in range(size):
        log_likelihood += np.log(inverse[j, j])
        scale_gradient[j] = -1.0
        for i in range(j, size + 1):
            scale_gradient[j] += inverse[i, j] ** 2
            inverse[i, j] *= scales[j]
    lag_gradient = np.zeros(len(covariance))
    entry_gradient = np.zeros((len(entries) * with_gradient, *entries.shape[1:]))
    if with_gradient:
        white_gradient = np.dot(white, np.dot(inverse.T, inverse))  # but for its sign
        _backpropagate(
            members, pairs, table, cholesky, weights, white_gradient, lag_gradient, entry_gradient
        )
    return (
        log_likelihood,
        inverse[size, :size],
        inverse[:size, :size],
        scale_gradient,
        lag_gradient,
        entry_gradient,
    )


@kernel
def _condition(
    members: np.ndarray,
    pairs: np.ndarray,
    covariance: np.ndarray,
    entries: np.ndarray,
    known: np.ndarray,
    table: np.ndarray,
    cholesky: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Condition each site on its neighbours. Returns its weights p (pack, member, lane), which are
    the last row of the inverse of the Cholesky factor of its members' covariance; and its row of W,
    which is p' table[members].

    `cholesky` is filled with those factors, whose diagonals are stored as reciprocals. If they are
    not needed afterwards, room for one pack is enough.
    """
    packs, size = pairs.shape[:2]
    weights = np.zeros((packs, size, WIDTH))
    white = np.zeros(table.shape)
    for pack in range(packs):
        matrix = cholesky[pack % len(cholesky)]
        sites = members[pack * WIDTH : (pack + 1) * WIDTH]
        for i in range(size):
            for j in range(i + 1):
                for lane in range(WIDTH):
                    matrix[i, j, lane] = covariance[pairs[pack, i, j, lane]]
                if len(entries):
                    store(matrix, (i, j), load(matrix, (i, j)) + load(entries, (pack, i, j)))
            for lane in range(len(sites)):
                matrix[i, i, lane] += known[sites[lane, i]]
        factorise(matrix, 0, size)  # Cholesky's factorisation of all its rows, in place
        store(weights, (pack, size - 1), 1.0)
        _solve_upper(matrix, weights[pack])
        for lane in range(len(sites)):
            target = white[pack * WIDTH + lane]
            for i in range(size):
                weight = weights[pack, i, lane]
                source = table[sites[lane, i]]
                for column in range(len(source)):
                    target[column] += weight * source[column]
    return weights, white


@partial(inner, fastmath={"reassoc", "contract"})  # so that dot products are vectorised
def _backpropagate(
    members: np.ndarray,
    pairs: np.ndarray,
    table: np.ndarray,
    cholesky: np.ndarray,
    weights: np.ndarray,
    white_gradient: np.ndarray,
    lag_gradient: np.ndarray,
    entry_gradient: np.ndarray,
) -> None:
    """Carry the log likelihood's gradient from W back to the covariances, by the chain rule.

    `white_gradient` is minus the gradient in W. The results go into `lag_gradient` and
    `entry_gradient`. For one site, with -g the gradient in its weights p and K its neighbours'
    covariance, the gradient in its members' covariance is q p', where

        q = (K^-1 g, 0) + (g'p - 1) p / 2
    """
    size = members.shape[1]
    q = np.zeros((size, WIDTH))
    for pack in range(len(cholesky)):
        p = weights[pack]
        matrix = cholesky[pack]
        sites = members[pack * WIDTH : (pack + 1) * WIDTH]
        for lane in range(len(sites)):
            slopes = white_gradient[pack * WIDTH + lane]
            for i in range(size):
                source = table[sites[lane, i]]
                total = 0.0
                for column in range(len(source)):
                    total += source[column] * slopes[column]
                q[i, lane] = total
        along = splat(-1.0)
        for i in range(size):
            rest = load(q, (i,))
            along += rest * load(p, (i,))
            for j in range(i):
                rest -= load(matrix, (i, j)) * load(q, (j,))
            store(q, (i,), rest * load(matrix, (i, i)))
        store(q, (size - 1,), 0.5 * along)
        _solve_upper(matrix, q)
        for i in range(size):
            for j in range(i + 1):
                for lane in range(len(sites)):
                    slope = q[i, lane] * p[j, lane]
                    if j < i:
                        slope += q[j, lane] * p[i, lane]
                    lag_gradient[pairs[pack, i, j, lane]] += slope
                    if len(entry_gradient):
                        entry_gradient[pack, i, j, lane] = slope


@helper
def _solve_upper(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Solve L' x = `vector` in place, where `matrix` holds the Cholesky factor L."""
    for i in range(len(vector) - 1, -1, -1):
        solved = load(vector, (i,)) * load(matrix, (i, i))
        store(vector, (i,), solved)
        for j in range(i):
            store(vector, (j,), load(vector, (j,)) - load(matrix, (i, j)) * solved)
