"""The log density of the plots given the profiles, and its gradient.

The items are the profiles, each reduced to one number t = b'z, and then the plots y, which load on
u by w. There are three covariances, all functions of distance: of t with t, of t with y, and of y
with y. Throughout, `x_bar` is the gradient for x.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.compiler import inner, kernel
from xlidar.kernels.gaussian import inverse_factor
from xlidar.kernels.lanes import add, in_lanes, load, out_of_lanes, splat, total, workspace
from xlidar.models.joint.covariance import (
    Exponential,
    Lags,
    gneiting,
    gneiting_adjoint,
    profile_covariance,
    profile_covariance_adjoint,
)
from xlidar.models.joint.data import Observations, subtract_mean
from xlidar.models.joint.processes.nearest.conditionals import (
    PADDING,
    VARIANCES,
    Conditionals,
    conditional_log_density,
    plan,
)
from xlidar.models.joint.processes.nearest.neighbourhood import (
    LEAST_VARIANCE,
    Patterns,
    neighbourhoods,
    solve_seen,
)
from xlidar.models.joint.processes.nearest.nodes import (
    DIGITS,
    Nodes,
    cubics,
    first_node,
    positions,
    split,
)
from xlidar.models.joint.state import OfU, State
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order, nearest

_TT, _TY, _YY = range(3)
_LOG_2_PI = np.log(2 * np.pi)


class Pairs(NamedTuple):
    """The covariances that are needed. Pairs that are alike, as many are on a grid, share one."""

    position: np.ndarray  # (pair,), among the nodes of the three curves laid end to end
    overlap: np.ndarray  # (pair,), a row of `overlapping`
    overlapping: np.ndarray  # (row, 2), pairs of patterns; row p pairs pattern p with itself
    cubics: np.ndarray  # (node, power, weight)


class PlotsGivenProfiles:
    """A `Likelihood` of each plot given the nearest earlier plots and the nearest profiles."""

    def __init__(self, observations: Observations, count: int) -> None:
        lattice, self._lags = observations.lattice, Lags(observations.support)
        self._plots = observations.plots[maxmin_order(lattice.snap(observations.plots.xy))]
        places = lattice.snap(self._plots.xy)
        near = nearest(KDTree(lattice.snap(observations.profiles.xy)), places, count)
        used, near = np.unique(near, return_inverse=True)
        self._profiles, near = observations.profiles[used], near.reshape(len(places), -1)
        self._patterns = Patterns.find(self._profiles.seen)

        partner = near[:, 0].copy() if len(used) else np.full(len(places), ABSENT)
        given = neighbourhoods(earlier_neighbours(places, count), partner, near, len(used))
        items = np.arange(len(used) + len(places))
        members = np.column_stack([items[len(used) :], given])
        conditionals, sites = plan(members, items, 0 * items, np.zeros((1, 1), np.intp))
        pairs, kinds, self._distances = self._describe(sites, observations.spacing)
        fixed = VARIANCES + len(items)
        slots = np.append(np.arange(fixed), fixed + kinds).astype(np.uint32)[conditionals.slots]
        self._layout = conditionals._replace(slots=slots), pairs, self._patterns
        profiles, plots, lags = self._profiles, self._plots, self._lags
        self._tables = self._distances, lags.values, lags.index
        data = profiles.signal, profiles.design, plots.response, plots.design, plots.known_variance
        self._data = tuple(map(np.ascontiguousarray, data))

    def _describe(self, pairs: np.ndarray, spacing: float) -> tuple[Pairs, np.ndarray, np.ndarray]:
        """The distinct covariances, which each pair has, and the distances to tabulate at."""
        xy = np.concatenate([self._profiles.xy, self._plots.xy])
        distances = np.hypot(*(xy[pairs[:, 0]] - xy[pairs[:, 1]]).T)
        nodes = Nodes.spanning(spacing, distances.max())
        places = positions(nodes, distances)
        places += nodes.number * (pairs >= len(self._profiles)).sum(axis=1)

        count = len(self._patterns.seen)
        low, high = np.sort(np.pad(self._patterns.of_site, (0, len(self._plots)))[pairs]).T
        # Numbered by their difference first, the pairs of a pattern with itself lead, in order.
        codes = np.concatenate([np.arange(count), (high - low) * count + low])
        codes, overlap = np.unique(codes, return_inverse=True)
        overlapping = np.column_stack([codes % count, codes % count + codes // count])
        overlap = overlap[count:].astype(np.uint32)

        alike = np.unique(places.round(DIGITS), return_inverse=True)[1] * len(codes) + overlap
        _, first, kinds = np.unique(alike, return_index=True, return_inverse=True)
        met = np.argsort(first)  # in the order of use, which keeps them close in memory
        found = Pairs(places[first[met]], overlap[first[met]], overlapping, cubics(nodes.number))
        return found, np.argsort(met)[kinds], nodes.distances

    def __call__(self, state: State, gradient: State | None = None) -> float:
        v = Exponential(state, self._distances)
        value, u_bar, v_bar, loading_bar, beta_z_bar, tau2_z_bar, beta_y_bar, tau2_y_bar = (
            _log_density(
                self._layout,
                self._tables,
                self._data,
                state.of_u,
                v.values,
                state.loading,
                state.beta_z,
                state.tau2_z,
                state.beta_y,
                state.tau2_y,
            )
        )
        if gradient is not None:
            gradient.add_of_u(u_bar)
            v.pull_back(v_bar, gradient)
            gradient.loading += loading_bar
            gradient.beta_z -= beta_z_bar
            gradient.tau2_z += tau2_z_bar
            gradient.beta_y -= beta_y_bar
            gradient.tau2_y += tau2_y_bar
        return value - 0.5 * len(self._plots) * _LOG_2_PI


@kernel
def _log_density(
    layout: tuple[Conditionals, Pairs, Patterns],
    tables: tuple[np.ndarray, ...],
    data: tuple[np.ndarray, ...],
    of_u: OfU,
    v: np.ndarray,
    w: np.ndarray,
    beta_z: np.ndarray,
    z_noise: np.ndarray,
    beta_y: np.ndarray,
    y_noise: float,
) -> tuple[Any, ...]:
    """The log density less its constant, then its gradient for each argument from `of_u` on.

    `v` (node,) is a covariance. For each beta, the gradient has its sign reversed.
    """
    (conditionals, pairs, patterns), (distances, lags, index) = layout, tables
    signal, z_design, y, y_design, known_variance = data
    u, z = gneiting(of_u, distances, lags), subtract_mean(signal, z_design, beta_z)
    y_mean = y_design @ beta_y
    own = profile_covariance(u[0], index, z_noise)
    root = inverse_factor(own)
    precision = root.T @ root
    b = solve_seen(precision, patterns.seen, _cross(u[0], index, w, patterns.seen))
    products = _products(b, b @ own, pairs.overlapping)
    by_lag = _by_lag(b[0], w, index, u.shape[1])
    curves = by_lag @ u.T
    for node in range(len(v)):
        curves[_YY, node] += v[node]

    count, items = len(z), len(z) + len(y)
    values, table = np.zeros(items + 1), np.empty(VARIANCES + items + len(pairs.position))
    table[0], table[1] = PADDING[0], PADDING[1]
    for site, pattern in enumerate(patterns.of_site):
        table[VARIANCES + site] = products[pattern]
        for height in range(len(own)):
            values[site] += b[pattern, height] * z[site, height]
    for plot in range(len(y)):
        values[count + plot] = y[plot] - y_mean[plot]
        table[VARIANCES + count + plot] = curves[_YY, 0] + y_noise + known_variance[plot]
    _covariances(pairs, curves, products, table[VARIANCES + items :])
    value, values_bar, table_bar = conditional_log_density(conditionals, values, table)

    # The same steps backwards.
    curves_bar, products_bar = _covariances_adjoint(
        pairs, products, table[VARIANCES + items :], table_bar[VARIANCES + items :]
    )
    y_noise_bar = 0.0
    for plot in range(len(y)):
        y_noise_bar += table_bar[VARIANCES + count + plot]
    curves_bar[_YY, 0] += y_noise_bar
    for site, pattern in enumerate(patterns.of_site):
        products_bar[pattern] += table_bar[VARIANCES + site]
    mixed = _products_adjoint(b, pairs.overlapping, products_bar)
    b_bar, z_bar = mixed @ own, np.empty(z.shape)
    for site, pattern in enumerate(patterns.of_site):
        for height in range(len(own)):
            b_bar[pattern, height] += values_bar[site] * z[site, height]
            z_bar[site, height] = values_bar[site] * b[pattern, height]
    u_bar = curves_bar.T @ by_lag
    w_bar = _by_lag_adjoint(b[0], w, index, curves_bar @ u, b_bar[0])
    cross_bar = solve_seen(precision, patterns.seen, b_bar)
    _cross_adjoint(u[0], index, w, cross_bar, u_bar[0], w_bar)
    own_bar = (0.5 * mixed - cross_bar).T @ b
    z_noise_bar = profile_covariance_adjoint(own_bar, index, u_bar[0])
    of_u_bar = gneiting_adjoint(of_u, distances, lags, u, u_bar)
    z_mean_bar, y_mean_bar = z_bar.T @ z_design, y_design.T @ values_bar[count:items]
    return value, of_u_bar, curves_bar[_YY], w_bar, z_mean_bar, z_noise_bar, y_mean_bar, y_noise_bar


@inner
def _cross(local: np.ndarray, index: np.ndarray, w: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The covariance of a profile with w'u at its own site, once for each pattern."""
    cross = np.empty(seen.shape)
    for i in range(seen.shape[1]):
        total = 0.0
        for j in range(len(w)):
            total += local[index[i, j]] * w[j]
        for pattern in range(len(cross)):
            cross[pattern, i] = total
    return cross


@inner
def _cross_adjoint(
    local: np.ndarray,
    index: np.ndarray,
    w: np.ndarray,
    cross_bar: np.ndarray,
    local_bar: np.ndarray,
    w_bar: np.ndarray,
) -> None:
    for i in range(cross_bar.shape[1]):
        total = 0.0
        for pattern in range(len(cross_bar)):
            total += cross_bar[pattern, i]
        for j in range(len(w)):
            local_bar[index[i, j]] += total * w[j]
            w_bar[j] += total * local[index[i, j]]


@inner
def _products(b: np.ndarray, spread: np.ndarray, overlapping: np.ndarray) -> np.ndarray:
    """b_p' S b_q for some pairs of patterns, where `spread` is b S."""
    products, left, right = np.empty(len(overlapping)), in_lanes(b), in_lanes(spread)
    for row in range(len(overlapping)):
        one, other, terms = overlapping[row, 0], overlapping[row, 1], splat(0.0)
        for group in range(left.shape[1]):
            terms += load(left, (one, group)) * load(right, (other, group))
        products[row] = total(terms) + LEAST_VARIANCE
    return products


@inner
def _products_adjoint(
    b: np.ndarray, overlapping: np.ndarray, products_bar: np.ndarray
) -> np.ndarray:
    """M, such that the gradient for b is M S and that for S is M'b / 2."""
    source = in_lanes(b)
    mixed = workspace(len(b), source.shape[1])
    for row in range(len(overlapping)):
        one, other, pull = overlapping[row, 0], overlapping[row, 1], products_bar[row]
        for group in range(source.shape[1]):
            add(mixed, (one, group), pull * load(source, (other, group)))
            add(mixed, (other, group), pull * load(source, (one, group)))
    return out_of_lanes(mixed, b.shape[1])


@inner
def _by_lag(b: np.ndarray, w: np.ndarray, index: np.ndarray, lags: int) -> np.ndarray:
    """The weight of each lag in each of the three covariances."""
    by_lag = np.zeros((3, lags))
    for i in range(len(w)):
        for j in range(len(w)):
            by_lag[_YY, index[i, j]] += w[i] * w[j]
            if i < len(b):
                by_lag[_TY, index[i, j]] += b[i] * w[j]
                if j < len(b):
                    by_lag[_TT, index[i, j]] += b[i] * b[j]
    return by_lag


@inner
def _by_lag_adjoint(
    b: np.ndarray, w: np.ndarray, index: np.ndarray, by_lag_bar: np.ndarray, b_bar: np.ndarray
) -> np.ndarray:
    """Add to the gradient for b, and return that for w."""
    w_bar = np.zeros(len(w))
    for i in range(len(w)):
        for j in range(len(w)):
            w_bar[j] += 2 * by_lag_bar[_YY, index[i, j]] * w[i]
            if i < len(b):
                w_bar[j] += by_lag_bar[_TY, index[i, j]] * b[i]
            if j < len(b):
                b_bar[j] += by_lag_bar[_TY, index[i, j]] * w[i]
                if i < len(b):
                    b_bar[j] += 2 * by_lag_bar[_TT, index[i, j]] * b[i]
    return w_bar


@inner
def _covariances(pairs: Pairs, curves: np.ndarray, products: np.ndarray, out: np.ndarray) -> None:
    """Each pair's curve at its distance, times its overlap."""
    position, overlap, _, cubics = pairs
    nodes, scale = len(cubics), 1 / products[0]
    pieces = np.zeros((curves.size, 4))
    for piece in range(len(pieces)):
        curve, node = divmod(piece, nodes)
        for power in range(4):
            for k in range(4):
                pieces[piece, power] += (
                    cubics[node, power, k] * curves[curve, first_node(nodes, node) + k]
                )
    for pair in range(len(position)):
        at, t = split(position[pair])
        value = pieces[at, 0] + t * (pieces[at, 1] + t * (pieces[at, 2] + t * pieces[at, 3]))
        out[pair] = value * products[overlap[pair]] * scale


@inner
def _covariances_adjoint(
    pairs: Pairs, products: np.ndarray, out: np.ndarray, out_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    position, overlap, _, cubics = pairs
    nodes, scale = len(cubics), 1 / products[0]
    pieces_bar, products_bar, gappy = np.zeros((3 * nodes, 4)), np.zeros(len(products)), 0.0
    for pair in range(len(position)):
        at, t = split(position[pair])
        pull = out_bar[pair] * products[overlap[pair]] * scale
        for power in range(4):
            pieces_bar[at, power] += pull
            pull *= t
        if overlap[pair]:  # otherwise both are complete, and the overlap is always one
            products_bar[overlap[pair]] += out_bar[pair] * out[pair] / products[overlap[pair]]
            gappy += out_bar[pair] * out[pair]
    products_bar[0] = -gappy * scale
    curves_bar = np.zeros((3, nodes))
    for piece in range(len(pieces_bar)):
        curve, node = divmod(piece, nodes)
        for power in range(4):
            for k in range(4):
                curves_bar[curve, first_node(nodes, node) + k] += (
                    cubics[node, power, k] * pieces_bar[piece, power]
                )
    return curves_bar, products_bar
