"""A shrunk regression with a spatial residual, whose coefficients are integrated out.

    t = X theta + r,    theta ~ N(0, diag(scale^2))
    Cov r = sigma2 exp(-phi distance) + inflation E + diag(tau2 + known variance)

Between dates the first term is times exp(-psi |years|). So is a share odds / (1 + odds) of tau2,
which two visits to one spot have in common.

Each r_i is conditioned on a few earlier neighbours, with weights a_i and variance d_i. So the rows
W_i = ([X t]_i - a_i' [X t]_neighbours) / sqrt(d_i) are an ordinary regression with unit noise.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.gaussian import factorise, inverse_factor
from xlidar.kernels.lanes import WIDTH, from_lanes, load, splat, store, to_lanes
from xlidar.models.factors.kriging import SAME_SPOT
from xlidar.models.neighbours import ABSENT, Lattice, earlier_neighbours, maxmin_order

NEIGHBOURS = 12
VARIANCES = ("tau2_y", "sigma2_v", "phi_v", "inflation", "psi_v", "kept_odds")  # two need a time
LEAST_NOISE = 1e-4  # of a standardised outcome; it keeps exact data from a funnel


class Solution(NamedTuple):
    """The coefficients' normal posterior, and the outcome's density with them integrated out."""

    log_likelihood: float
    mean: np.ndarray  # (column,)
    root: np.ndarray  # (column, column); the covariance is root' root
    gradient: np.ndarray  # for the logarithms of the `VARIANCES`, and then of the scales


class Graph(NamedTuple):
    """Which sites each is conditioned on. Sites lie side by side in lanes, in their own order."""

    members: np.ndarray  # (site, member): any ABSENT, the neighbours, and last the site itself
    pairs: np.ndarray  # (group, member, member, lane), places in `distinct`
    spans: np.ndarray  # of the same pairs, (kind, ...): distance; any years, and 1 at one spot
    distinct: np.ndarray  # (kind, place), the spans that occur; an ABSENT member's distance is inf

    @classmethod
    def of(cls, xy: np.ndarray, lattice: Lattice, years: np.ndarray | None = None) -> Self:
        order = maxmin_order(lattice.snap(xy))
        near = earlier_neighbours(lattice.snap(xy[order]), NEIGHBOURS)
        members = np.column_stack([np.where(near == ABSENT, ABSENT, order[near]), order])
        members = members[np.argsort(order)]

        def apart(values: np.ndarray) -> np.ndarray:
            own = np.where(members == ABSENT, np.nan, values[members])
            return in_lanes(np.abs(own[..., None] - own[:, None]), np.nan)

        distances = np.nan_to_num(apart(xy @ (1, 1j)), nan=np.inf)
        spans = distances[None]
        if years is not None:
            is_other = ~np.eye(members.shape[1], dtype=bool)[..., None]
            at_one_spot = is_other & (distances < SAME_SPOT * lattice.step)
            spans = np.array([distances, np.nan_to_num(apart(years)), at_one_spot])
        keys = distances if years is None else distances + 1j * (1 + spans[1]) * (1 - 2 * spans[2])
        _, first, pairs = np.unique(keys, return_index=True, return_inverse=True)
        distinct = np.take(spans.reshape(len(spans), -1), first, axis=1)
        pairs = pairs.reshape(distances.shape).astype(np.uint32)
        return cls(members, pairs, np.nan_to_num(spans, posinf=0.0), distinct)


def in_lanes(matrices: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """From (site, member, member) to (group, member, member, lane)."""
    return to_lanes(matrices.transpose(1, 2, 0), fill=fill)


class Regression(NamedTuple):
    graph: Graph
    table: np.ndarray  # (site, column + 1): X, then t
    known_variance: np.ndarray  # (site,)
    errors: np.ndarray = np.empty((0, 0, 0, WIDTH))  # E, shaped as `Graph.pairs`, if there is any

    def solve(self, values: np.ndarray, *, gradient: bool = False) -> Solution:
        """At the `VARIANCES`, followed by a prior standard deviation for each column."""
        value, opposite, root, slopes = _solve(*self.graph, *self[1:], values, gradient)
        return Solution(value, -opposite, root, slopes)

    def log_density(self, variances: np.ndarray, theta: np.ndarray) -> float:
        """Of the outcome, at given coefficients."""
        weights, white = self._whiten(variances)
        residuals = white @ np.append(-theta, 1.0)
        return float(np.sum(np.log(weights[:, -1] / np.sqrt(2 * np.pi)) - 0.5 * residuals**2))

    def leave_one_out(
        self, values: np.ndarray, spots: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's mean and variance given the others, from their joint precision P.

        The residual is (P t)_i / P_ii and the variance 1 / P_ii, where P = Q - Q X Cov(theta) X' Q.
        Outcomes that share one of the `spots` are left out together, with P's block for P_ii.
        """
        members, (weights, white) = self.graph.members, self._whiten(values)
        rows, places = np.nonzero(members != ABSENT)
        whitener = csr_array((weights[rows, places], (rows, members[rows, places])))
        pulled, solution = whitener.T @ white, self.solve(values)
        explained = pulled[:, :-1] @ solution.root.T
        precision = (whitener**2).sum(axis=0) - np.vecdot(explained, explained)
        pull = pulled @ np.append(-solution.mean, 1.0)
        residuals, variance = pull / precision, 1 / precision
        if spots is not None:
            order, among = np.argsort(spots), (whitener.T @ whitener).tocsr()
            counts = np.bincount(spots)[spots[order]]
            for count in np.unique(counts[counts > 1]):
                own = order[counts == count].reshape(-1, count)
                pairs = np.broadcast_arrays(own[:, :, None], own[:, None])
                blocks = among[*map(np.ravel, pairs)].reshape(pairs[0].shape)
                inverse = np.linalg.inv(blocks - explained[own] @ explained[own].mT)
                residuals[own] = np.vecdot(inverse, pull[own][:, None])
                variance[own] = inverse.diagonal(axis1=1, axis2=2)
        return self.table[:, -1] - residuals, variance

    def _whiten(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's weights on its members, which are (-a, 1) / sqrt(d); and W."""
        graph, variances = self.graph, np.ascontiguousarray(variances)
        weights, white = _condition(
            graph.members, graph.pairs, graph.distinct, *self[1:], variances
        )[2:]
        return from_lanes(weights, len(white)).T, white


@kernel
def _solve(
    members: np.ndarray,
    pairs: np.ndarray,
    spans: np.ndarray,
    distinct: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    errors: np.ndarray,
    values: np.ndarray,
    with_gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """With S the scales, let L L' be I + S X'X S, bordered by t.

    The last row of L^-1 is then (-theta / S, 1) over the root of the residual sum of squares.
    """
    spatial, factors, weights, white = _condition(
        members, pairs, distinct, table, known, errors, values
    )
    gram, size = np.dot(white.T, white), table.shape[1] - 1
    first, scales = len(values) - size, values[-size:]
    for i in range(size):
        for j in range(size + 1):
            gram[i, j] *= scales[i]
            gram[j, i] *= scales[i]
    for i in range(size):
        gram[i, i] += 1.0
    inverse = inverse_factor(gram)
    misfit = 1 / inverse[size, size]
    value, gradient = -0.5 * (misfit**2 + len(white) * np.log(2 * np.pi)), np.zeros(len(values))
    for site in range(len(white)):
        value += np.log(weights[site // WIDTH, -1, site % WIDTH])
    for j in range(size + 1):
        inverse[size, j] *= misfit
    for j in range(size):
        value += np.log(inverse[j, j])
        gradient[first + j] = -1.0
        for i in range(j, size + 1):
            gradient[first + j] += inverse[i, j] ** 2
            inverse[i, j] *= scales[j]
    if with_gradient:
        white_adjoint = np.dot(white, np.dot(inverse.T, inverse))  # but for its sign
        _pull_back(
            members, spans, table, errors, spatial, factors, weights, white_adjoint, gradient
        )
        gradient[0] *= values[0]
        gradient[2] *= -values[2]
        gradient[3] *= values[3]
        if len(spans) > 1:
            kept = values[0] * values[5] / (1 + values[5])
            by_kept = gradient[5] * kept / (kept + values[1])  # the rest, at one spot, is v's
            gradient[0] += by_kept
            gradient[1] -= by_kept
            gradient[4] *= -values[4]
            gradient[5] = by_kept / (1 + values[5])
    return value, inverse[size, :size], inverse[:size, :size], gradient


@kernel
def _condition(
    members: np.ndarray,
    pairs: np.ndarray,
    distinct: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    errors: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each site: its members' spatial covariance; the Cholesky factor of their whole one; the
    last row p of that factor's inverse; and p' table[members]."""
    tau2, sigma2, phi, inflation = variances[0], variances[1], variances[2], variances[3]
    noise = tau2 + LEAST_NOISE * (len(distinct) > 1)  # a revisit may repeat a value exactly
    covariances = np.zeros(distinct.shape[1])
    for k in range(len(covariances)):
        if phi * distinct[0, k] < 80:
            covariances[k] = sigma2 * np.exp(-phi * distinct[0, k])
            if len(distinct) > 1:
                psi, odds = variances[4], variances[5]
                covariances[k] += tau2 * odds / (1 + odds) * distinct[2, k]
                covariances[k] *= np.exp(-psi * distinct[1, k])
    groups, size = pairs.shape[:2]
    spatial, factors = np.empty(pairs.shape), np.empty(pairs.shape)
    weights, white = np.zeros((groups, size, WIDTH)), np.zeros(table.shape)
    for group in range(groups):
        matrix, sites = factors[group], members[group * WIDTH : (group + 1) * WIDTH]
        for i in range(size):
            for j in range(i + 1):
                for lane in range(WIDTH):
                    spatial[group, i, j, lane] = covariances[pairs[group, i, j, lane]]
                entry = load(spatial, (group, i, j))
                if len(errors):
                    entry += inflation * load(errors, (group, i, j))
                store(matrix, (i, j), entry)
            store(matrix, (i, i), load(matrix, (i, i)) + noise)
            for lane in range(len(sites)):
                matrix[i, i, lane] += known[sites[lane, i]]
        factorise(matrix, 0, size)
        store(weights, (group, size - 1), 1.0)
        _solve_upper(matrix, weights[group])
        for lane in range(len(sites)):
            target = white[group * WIDTH + lane]
            for i in range(size):
                weight, source = weights[group, i, lane], table[sites[lane, i]]
                for column in range(len(source)):
                    target[column] += weight * source[column]
    return spatial, factors, weights, white


@partial(inner, fastmath={"reassoc", "contract"})  # so that dot products are vectorised
def _pull_back(
    members: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    errors: np.ndarray,
    spatial: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    white_adjoint: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Sum the gradient for each covariance against I, the spatial part, that times distance, E,
    and the spatial part times the other spans.

    With -g the gradient for p and K the neighbours' covariance, the gradient for the members'
    covariance is q p', where q = (K^-1 g, 0) + (g'p - 1) p / 2.
    """
    size = members.shape[1]
    q, sums = np.empty((size, WIDTH)), np.empty((len(VARIANCES), WIDTH))
    for group in range(len(factors)):
        p, matrix, sites = (
            weights[group],
            factors[group],
            members[group * WIDTH : (group + 1) * WIDTH],
        )
        for lane in range(len(sites)):
            adjoint = white_adjoint[group * WIDTH + lane]
            for i in range(size):
                total, source = 0.0, table[sites[lane, i]]
                for column in range(len(source)):
                    total += source[column] * adjoint[column]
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
        by_noise, by_spatial, by_decay, by_errors = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        by_years, by_spot = splat(0.0), splat(0.0)
        for i in range(size):
            by_noise += load(q, (i,)) * load(p, (i,))
            for j in range(i + 1):
                entry = load(q, (i,)) * load(p, (j,))
                if j < i:
                    entry += load(q, (j,)) * load(p, (i,))
                term = entry * load(spatial, (group, i, j))
                by_spatial += term
                by_decay += term * load(spans, (0, group, i, j))
                if len(spans) > 1:
                    by_years += term * load(spans, (1, group, i, j))
                    by_spot += term * load(spans, (2, group, i, j))
                if len(errors):
                    by_errors += entry * load(errors, (group, i, j))
        for k, each in enumerate((by_noise, by_spatial, by_decay, by_errors, by_years, by_spot)):
            store(sums, (k,), each)
        for k in range(3 + len(spans)):
            for lane in range(len(sites)):
                gradient[k] += sums[k, lane]


@helper
def _solve_upper(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Multiply by the transpose of the factor's inverse, in place."""
    for i in range(len(vector) - 1, -1, -1):
        solved = load(vector, (i,)) * load(matrix, (i, i))
        store(vector, (i,), solved)
        for j in range(i):
            store(vector, (j,), load(vector, (j,)) - load(matrix, (i, j)) * solved)
