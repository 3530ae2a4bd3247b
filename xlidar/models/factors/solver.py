"""The one solver: a regression with correlated residuals, whose coefficients are integrated out.

    t = X theta + r,    theta ~ N(0, diag(scale^2)),    Cov r = the sum of some terms

Each r_i is conditioned on a few earlier neighbours, with weights a_i and variance d_i, as Vecchia
(1988) proposed. So the rows W_i = ([X t]_i - a_i' [X t]_neighbours) / sqrt(d_i) are an ordinary
regression with unit noise.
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

NEIGHBOURS = 12

_OF_ITS_GROUP = 8  # members of its own group that a site is conditioned on
_NO_ENTRIES = np.empty((0, 0, 0, WIDTH))
_OF_THE_ABSENT = (0.0, 1.0)  # an absent neighbour's covariance with the others, and with itself


class Graph(NamedTuple):
    """Which sites each is conditioned on. Sites lie side by side in lanes, in their own order."""

    members: np.ndarray  # (site, member): any ABSENT, the neighbours, and last the site itself
    lags: Lags  # (lag,): each one that occurs. The first is that of a site with itself
    pairs: np.ndarray  # (group, member, member, lane): places in `lags`, then in _OF_THE_ABSENT

    @classmethod
    def of(
        cls,
        xy: np.ndarray,
        years: np.ndarray,
        lattice: Lattice,
        neighbours: int = NEIGHBOURS,
        groups: np.ndarray | None = None,
    ) -> Self:
        """With `groups` (site, grouping), a site also has the nearest few of each of its groups,
        however far those are."""
        order = maxmin_order(lattice.snap(xy))
        points = lattice.snap(xy[order])
        near = earlier_neighbours(points, neighbours)
        for codes in () if groups is None else groups[order].T:
            fellows = earlier_in_group(points, codes, _OF_ITS_GROUP)
            is_new = (fellows[..., None] != near[:, None]).all(axis=2)
            near = compact(np.hstack([near, np.where(is_new, fellows, ABSENT)]))
            near = near[:, : (near != ABSENT).sum(axis=1).max()]
        members = np.column_stack([np.where(near == ABSENT, ABSENT, order[near]), order])
        members = members[np.argsort(order)]

        size = members.shape[1]
        later, earlier = np.tril_indices(size, -1)
        one, other = members[:, later], members[:, earlier]
        exists = (one != ABSENT) & (other != ABSENT)
        one, other = one[exists], other[exists]
        keys = np.hypot(*(xy[one] - xy[other]).T) + 1j * np.abs(years[one] - years[other])
        distinct, places = np.unique(keys, return_inverse=True)
        distinct = np.append(0.0, distinct)
        distance = distinct.real.copy()
        is_self = np.arange(len(distinct)) == 0
        lags = Lags(distance, distinct.imag.copy(), lattice.is_one_spot(distance), is_self)

        absent = len(distinct)
        below = np.full(exists.shape, absent)
        below[exists] = 1 + places
        pairs = np.full((len(members), size, size), absent)
        pairs[:, later, earlier] = below
        pairs[:, range(size), range(size)] = np.where(members == ABSENT, absent + 1, 0)
        return cls(members, lags, in_lanes(pairs).astype(np.uint32))


def in_lanes(matrices: np.ndarray) -> np.ndarray:
    """From (site, member, member) to (group, member, member, lane)."""
    return to_lanes(matrices.transpose(1, 2, 0))


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Unlike the eigenvectors, it does not depend on rounding where eigenvalues are equal."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0)) @ directions.T


class Solution(NamedTuple):
    """The coefficients' normal posterior, and the outcome's density with them integrated out."""

    log_likelihood: float
    mean: np.ndarray  # (column,)
    root: np.ndarray  # (column, column); the covariance is root' root
    by_scale: np.ndarray  # (column,), the log likelihood's slopes in the scales' logarithms
    by_parameter: dict[str, float]  # likewise for the terms' parameters, if they were asked for


class Solver(NamedTuple):
    graph: Graph
    terms: Sequence[Term]
    table: np.ndarray  # (site, column + 1): X, then t
    known_variance: np.ndarray  # (site,)

    def solve(self, values: Values, scales: np.ndarray, *, gradient: bool = False) -> Solution:
        """At the terms' parameters, and a prior standard deviation for each column."""
        parts, covariance, entries = self._covariance(values)
        members, lags, pairs = self.graph
        value, opposite, root, by_scale, by_lag, by_entry = _solve(
            members, pairs, covariance, entries, self.known_variance, self.table, scales, gradient
        )
        by_parameter = dict.fromkeys(values, 0.0)
        for term, part in parts if gradient else ():
            if isinstance(term, SiteTerm):
                for name, slope in term.slopes(values, part, by_entry).items():
                    by_parameter[name] += slope
                continue
            for name, slope in term.gradient(values, lags, part).items():
                by_parameter[name] += slope @ by_lag[: len(slope)]
        return Solution(value, -opposite, root, by_scale, by_parameter)

    def with_outcome(self, outcome: np.ndarray, known_variance: np.ndarray) -> Self:
        table = np.column_stack([self.table[:, :-1], outcome])
        return self._replace(table=table, known_variance=known_variance)

    def log_density(self, values: Values, theta: np.ndarray) -> float:
        """Of the outcome, at given coefficients."""
        weights, white = self._whiten(values)
        residuals = white @ np.append(-theta, 1.0)
        return float(np.sum(np.log(weights[:, -1] / np.sqrt(2 * np.pi)) - 0.5 * residuals**2))

    def leave_out(
        self, values: Values, scales: np.ndarray, together: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's mean and variance given the others, from their joint precision P.

        The residual is (P t)_i / P_ii and the variance 1 / P_ii, where P = Q - Q X Cov(theta) X' Q
        and Q is the residuals' precision. Sites with the same number in `together` are left out at
        once, with P's block for P_ii.
        """
        whitener, white = self.whitener(values)
        solution = self.solve(values, scales)
        pulled = whitener.T @ white  # Q [X t]
        explained = pulled[:, :-1] @ solution.root.T
        precision = (whitener**2).sum(axis=0) - np.vecdot(explained, explained)
        pull = pulled @ np.append(-solution.mean, 1.0)  # P t
        residuals = pull / precision
        variance = 1 / precision
        if together is not None:
            order = np.argsort(together)
            among = (whitener.T @ whitener).tocsr()
            counts = np.bincount(together)[together[order]]
            for count in np.unique(counts[counts > 1]):
                own = order[counts == count].reshape(-1, count)
                pairs = np.broadcast_arrays(own[:, :, None], own[:, None])
                blocks = among[*map(np.ravel, pairs)].reshape(pairs[0].shape)
                inverse = np.linalg.inv(blocks - explained[own] @ explained[own].mT)
                residuals[own] = np.vecdot(inverse, pull[own][:, None])
                variance[own] = inverse.diagonal(axis1=1, axis2=2)
        return self.table[:, -1] - residuals, variance

    def sandwich(self, values: Values, scales: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """For sites whose noise really has so much `extra` variance, or less: the matrix M such
        that the error of the coefficients' mean has the covariance (M root)' (M root).

        With C that covariance as the solver has it, it is C + C X'Q diag(extra) Q X C.
        """
        whitener, white = self.whitener(values)
        pulled = whitener.T @ white[:, :-1] @ self.solve(values, scales).root.T
        return symmetric_root(np.eye(len(scales)) + pulled.T * extra @ pulled)

    def whitener(self, values: Values) -> tuple[csr_array, np.ndarray]:
        """The sparse matrix that turns [X t] into W, so that Q is its square; and W."""
        members = self.graph.members
        weights, white = self._whiten(values)
        rows, places = np.nonzero(members != ABSENT)
        return csr_array((weights[rows, places], (rows, members[rows, places]))), white

    def _covariance(
        self, values: Values
    ) -> tuple[list[tuple[Term, np.ndarray]], np.ndarray, np.ndarray]:
        """Each term's covariance; their sum by lag; and that of any `SiteTerm`s, by pair."""
        lags = self.graph.lags
        by_lag = np.append(np.zeros(len(lags.distance)), _OF_THE_ABSENT)
        by_lag[0] = LEAST_NOISE * lags.years.any()  # a revisit may repeat a value exactly
        entries = _NO_ENTRIES
        parts: list[tuple[Term, np.ndarray]] = []
        for term in self.terms:
            if not isinstance(term, SiteTerm):
                part = term.covariance(values, lags)
                by_lag[: len(part)] += part
            elif term.among_neighbours is not None:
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
        room = np.empty((1, *pairs.shape[1:]))
        weights, white = _condition(
            members, pairs, covariance, entries, self.known_variance, self.table, room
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
    """The log likelihood, -theta, theta's root; and the slopes in the scales' logarithms, in the
    covariance at each lag, and in each of the `entries`.

    With S the scales, let L L' be I + S X'X S, bordered by t. The last row of L^-1 is then
    (-theta / S, 1) over the root of the residual sum of squares.
    """
    factors = np.empty((len(pairs) if with_gradient else 1, *pairs.shape[1:]))
    weights, white = _condition(members, pairs, covariance, entries, known, table, factors)
    gram = np.dot(white.T, white)
    size = len(scales)
    for i in range(size):
        for j in range(size + 1):
            gram[i, j] *= scales[i]
            gram[j, i] *= scales[i]
    for i in range(size):
        gram[i, i] += 1.0
    inverse = inverse_factor(gram)
    misfit = 1 / inverse[size, size]
    value = -0.5 * (misfit**2 + len(white) * np.log(2 * np.pi))
    for site in range(len(white)):
        value += np.log(weights[site // WIDTH, -1, site % WIDTH])
    for j in range(size + 1):
        inverse[size, j] *= misfit
    by_scale = np.zeros(size)
    for j in range(size):
        value += np.log(inverse[j, j])
        by_scale[j] = -1.0
        for i in range(j, size + 1):
            by_scale[j] += inverse[i, j] ** 2
            inverse[i, j] *= scales[j]
    by_lag = np.zeros(len(covariance))
    by_entry = np.zeros((len(entries) * with_gradient, *entries.shape[1:]))
    if with_gradient:
        by_white = np.dot(white, np.dot(inverse.T, inverse))  # but for its sign
        _pull_back(members, pairs, table, factors, weights, by_white, by_lag, by_entry)
    return value, inverse[size, :size], inverse[:size, :size], by_scale, by_lag, by_entry


@kernel
def _condition(
    members: np.ndarray,
    pairs: np.ndarray,
    covariance: np.ndarray,
    entries: np.ndarray,
    known: np.ndarray,
    table: np.ndarray,
    factors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each site: the last row p of the inverse of the Cholesky factor of its members'
    covariance; and its row of W, which is p' table[members].

    `factors` are filled with those factors. If they are not needed, room for one group is enough.
    """
    groups, size = pairs.shape[:2]
    weights = np.zeros((groups, size, WIDTH))
    white = np.zeros(table.shape)
    for group in range(groups):
        matrix = factors[group % len(factors)]
        sites = members[group * WIDTH : (group + 1) * WIDTH]
        for i in range(size):
            for j in range(i + 1):
                for lane in range(WIDTH):
                    matrix[i, j, lane] = covariance[pairs[group, i, j, lane]]
                if len(entries):
                    store(matrix, (i, j), load(matrix, (i, j)) + load(entries, (group, i, j)))
            for lane in range(len(sites)):
                matrix[i, i, lane] += known[sites[lane, i]]
        factorise(matrix, 0, size)
        store(weights, (group, size - 1), 1.0)
        _solve_upper(matrix, weights[group])
        for lane in range(len(sites)):
            target = white[group * WIDTH + lane]
            for i in range(size):
                weight = weights[group, i, lane]
                source = table[sites[lane, i]]
                for column in range(len(source)):
                    target[column] += weight * source[column]
    return weights, white


@partial(inner, fastmath={"reassoc", "contract"})  # so that dot products are vectorised
def _pull_back(
    members: np.ndarray,
    pairs: np.ndarray,
    table: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    by_white: np.ndarray,
    by_lag: np.ndarray,
    by_entry: np.ndarray,
) -> None:
    """From the slopes in W to those in the covariance, added into `by_lag` and `by_entry`.

    With -g the slope in p and K the neighbours' covariance, the slope in the members' covariance
    is q p', where q = (K^-1 g, 0) + (g'p - 1) p / 2.
    """
    size = members.shape[1]
    q = np.zeros((size, WIDTH))
    for group in range(len(factors)):
        p = weights[group]
        matrix = factors[group]
        sites = members[group * WIDTH : (group + 1) * WIDTH]
        for lane in range(len(sites)):
            slopes = by_white[group * WIDTH + lane]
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
                    by_lag[pairs[group, i, j, lane]] += slope
                    if len(by_entry):
                        by_entry[group, i, j, lane] = slope


@helper
def _solve_upper(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Multiply by the transpose of the factor's inverse, in place."""
    for i in range(len(vector) - 1, -1, -1):
        solved = load(vector, (i,)) * load(matrix, (i, i))
        store(vector, (i,), solved)
        for j in range(i):
            store(vector, (j,), load(vector, (j,)) - load(matrix, (i, j)) * solved)
