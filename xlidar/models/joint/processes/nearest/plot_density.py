"""The log density of the plots given the LiDAR profiles, by nearest neighbours, and its gradient.

In the joint model, a profile z is a regression (`beta_z`) plus a Gaussian process u over place and
height, plus noise. A plot's response y is a regression (`beta_y`) plus w'u, where w (`loading`)
weights the heights, plus a spatial process v, plus noise. This module gives the factor p(y | z) of
the likelihood, by Vecchia's approximation (`conditionals.py`).

Each profile is reduced to one number t = b'z, its best linear predictor of w'u. With S a profile's
covariance and k its covariance with w'u, b = S^-1 k. The items that are conditioned on are those
numbers, and then the plots. There are three curves of covariance against distance: of t with t, of
t with y, and of y with y. They are tabulated at a few distances called nodes, and interpolated by
cubics (`nodes.py`). A lag is a difference in height, and a site is a location.

A profile with gaps, or unmeasured heights, has a b for its pattern of gaps. The covariance of items
with patterns p and q is the curve times their overlap, b_p' S b_q / b_0' S b_0, where pattern zero
has no gaps (`neighbourhood.py`).

Gradients are passed back by hand. The adjoint of x, `x_bar`, is the gradient of the log density
with respect to x. A function `f_adjoint` turns the adjoint of f's result into those of its inputs.

`@kernel` and `@inner` compile a function with numba. In those functions, `index` (height, height)
says which of the distinct lags each pair of heights has.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.compiler import inner, kernel
from xlidar.kernels.gaussian import inverse_factor
from xlidar.kernels.lanes import add, in_lanes, load, out_of_lanes, splat, total, workspace
from xlidar.models.joint.covariance import (
    CovarianceOfV,
    HeightLags,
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
    GapPatterns,
    neighbourhoods,
    solve_measured,
)
from xlidar.models.joint.processes.nearest.nodes import (
    DIGITS,
    DistanceNodes,
    cubics,
    first_node,
    positions,
    split,
)
from xlidar.models.joint.state import GneitingParameters, State
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order, nearest

_TT, _TY, _YY = range(3)  # the three curves
_LOG_2_PI = np.log(2 * np.pi)


class PairCovariances(NamedTuple):
    """The distinct covariances between pairs of items. On a grid, many pairs share one."""

    position: np.ndarray  # (pair,), a fractional index into the three curves' nodes, end to end
    overlap: np.ndarray  # (pair,), a row of `pattern_pairs`
    pattern_pairs: np.ndarray  # (row, 2), two patterns; row p pairs pattern p with itself
    cubics: np.ndarray  # (node, power, weight), the polynomials that interpolate


class PlotsGivenProfiles:
    """The likelihood of each plot given its `count` nearest earlier plots and nearest profiles."""

    def __init__(self, observations: Observations, count: int) -> None:
        # Places are snapped to this very fine grid, so that rounding cannot change their order or
        # neighbours.
        lattice = observations.lattice
        # The `support` is the heights of w: the profiles' own, and then any others.
        self._lags = HeightLags(observations.support)
        self._plots = observations.plots[maxmin_order(lattice.snap(observations.plots.xy))]
        places = lattice.snap(self._plots.xy)
        near_profiles = nearest(KDTree(lattice.snap(observations.profiles.xy)), places, count)
        used, near_profiles = np.unique(near_profiles, return_inverse=True)
        self._profiles = observations.profiles[used]
        near_profiles = near_profiles.reshape(len(places), -1)
        self._patterns = GapPatterns.find(self._profiles.seen)  # `seen` is false in the gaps

        # A plot's partner is its nearest profile. Whatever is conditioned on a plot is also
        # conditioned on its partner. `ABSENT` stands for no item.
        partner = near_profiles[:, 0].copy() if len(used) else np.full(len(places), ABSENT)
        neighbours = neighbourhoods(
            earlier_neighbours(places, count), partner, near_profiles, len(used)
        )
        items = np.arange(len(used) + len(places))
        members = np.column_stack([items[len(used) :], neighbours])
        # `plan` lays out the conditionals, a row of `members` each, and lists the pairs whose
        # covariances they need. Each item counts as a site of its own, at one `level` of height.
        conditionals, item_pairs = plan(
            members, site=items, level=0 * items, lag=np.zeros((1, 1), np.intp)
        )
        pairs, covariance_index, self._distances = self._distinct_covariances(
            item_pairs, observations.spacing
        )
        # A slot is an index into one flat table: `PADDING` (a 0 and a 1, for absent neighbours),
        # then the items' variances from index `VARIANCES` on, then the covariances. Pairs that
        # share a covariance get the same slot.
        first_covariance = VARIANCES + len(items)
        slots = np.append(np.arange(first_covariance), first_covariance + covariance_index).astype(
            np.uint32
        )[conditionals.slots]
        self._layout = conditionals._replace(slots=slots), pairs, self._patterns
        profiles = self._profiles
        plots = self._plots
        lags = self._lags
        self._tables = self._distances, lags.values, lags.index
        # The `signal` is z, and a plot's `known_variance` is that of its measurement error.
        data = profiles.signal, profiles.design, plots.response, plots.design, plots.known_variance
        self._data = tuple(map(np.ascontiguousarray, data))

    def _distinct_covariances(
        self, pairs: np.ndarray, spacing: float
    ) -> tuple[PairCovariances, np.ndarray, np.ndarray]:
        """Find the distinct covariances among `pairs` (pair, 2) of items.

        Returns them, the index of each pair's among them, and the distances of the nodes.
        `spacing` is the typical distance from a plot or a profile to the nearest other.
        """
        xy = np.concatenate([self._profiles.xy, self._plots.xy])
        distances = np.hypot(*(xy[pairs[:, 0]] - xy[pairs[:, 1]]).T)
        nodes = DistanceNodes.spanning(spacing, distances.max())
        node_positions = positions(nodes, distances)
        # The number of plots in a pair, 0, 1 or 2, selects its curve.
        node_positions += nodes.number * (pairs >= len(self._profiles)).sum(axis=1)

        pattern_count = len(self._patterns.seen)
        # `of_site` is each profile's pattern. Plots get pattern zero.
        low, high = np.sort(np.pad(self._patterns.of_site, (0, len(self._plots)))[pairs]).T
        # Numbered by their difference first, the pairs of a pattern with itself lead, in order.
        codes = np.concatenate([np.arange(pattern_count), (high - low) * pattern_count + low])
        codes, overlap = np.unique(codes, return_inverse=True)
        pattern_pairs = np.column_stack(
            [codes % pattern_count, codes % pattern_count + codes // pattern_count]
        )
        overlap = overlap[pattern_count:].astype(np.uint32)

        # Pairs share a covariance if they agree in overlap, and in position to `DIGITS` decimals.
        keys = (
            np.unique(node_positions.round(DIGITS), return_inverse=True)[1] * len(codes) + overlap
        )
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        by_first_use = np.argsort(first)  # which keeps them close in memory
        distinct = PairCovariances(
            node_positions[first[by_first_use]],
            overlap[first[by_first_use]],
            pattern_pairs,
            cubics(nodes.number),
        )
        return distinct, np.argsort(by_first_use)[inverse], nodes.distances

    def __call__(self, state: State, gradient: State | None = None) -> float:
        """The log density at `state`, which holds one value of every parameter.

        Its gradient is added to `gradient`. `tau2_z` and `tau2_y` are the noise variances.
        """
        v = CovarianceOfV(state, self._distances)
        (
            value,
            u_parameters_bar,
            v_bar,
            loading_bar,
            beta_z_bar,
            tau2_z_bar,
            beta_y_bar,
            tau2_y_bar,
        ) = _log_density(
            self._layout,
            self._tables,
            self._data,
            state.u_parameters,
            v.values,
            state.loading,
            state.beta_z,
            state.tau2_z,
            state.beta_y,
            state.tau2_y,
        )
        if gradient is not None:
            gradient.add_gneiting_gradient(u_parameters_bar)
            v.pull_back(v_bar, gradient)
            gradient.loading += loading_bar
            gradient.beta_z -= beta_z_bar
            gradient.tau2_z += tau2_z_bar
            gradient.beta_y -= beta_y_bar
            gradient.tau2_y += tau2_y_bar
        return value - 0.5 * len(self._plots) * _LOG_2_PI


@kernel
def _log_density(
    layout: tuple[Conditionals, PairCovariances, GapPatterns],
    tables: tuple[np.ndarray, ...],
    data: tuple[np.ndarray, ...],
    u_parameters: GneitingParameters,
    v: np.ndarray,
    w: np.ndarray,
    beta_z: np.ndarray,
    z_noise: np.ndarray,
    beta_y: np.ndarray,
    y_noise: float,
) -> tuple[Any, ...]:
    """Return the log density less its constant, then its gradient for each argument after `data`.

    `v` (node,) is v's covariance, and the noises are variances. For each beta, the gradient has its
    sign reversed. `gneiting` tabulates u's covariance (node, lag) from its `u_parameters`.
    `solve_measured` multiplies by S^-1 over each pattern's measured heights, and gives zero in the
    gaps.
    """
    conditionals, pairs, patterns = layout
    distances, lags, index = tables
    signal, z_design, y, y_design, known_variance = data
    u = gneiting(u_parameters, distances, lags)
    z = subtract_mean(signal, z_design, beta_z)
    y_mean = y_design @ beta_y
    z_covariance = profile_covariance(u[0], index, z_noise)
    inverse_root = inverse_factor(z_covariance)  # the inverse of its Cholesky factor
    precision = inverse_root.T @ inverse_root
    b = solve_measured(precision, patterns.seen, _cross_covariance(u[0], index, w, patterns.seen))
    products = _products(b, b @ z_covariance, pairs.pattern_pairs)
    by_lag = _lag_weights(b[0], w, index, u.shape[1])
    curves = by_lag @ u.T
    for node in range(len(v)):
        curves[_YY, node] += v[node]

    profile_count = len(z)
    item_count = len(z) + len(y)
    values = np.zeros(item_count + 1)  # the last zero is read in place of an absent neighbour
    table = np.empty(VARIANCES + item_count + len(pairs.position))
    table[0] = PADDING[0]
    table[1] = PADDING[1]
    for site, pattern in enumerate(patterns.of_site):
        table[VARIANCES + site] = products[pattern]
        for height in range(len(z_covariance)):
            values[site] += b[pattern, height] * z[site, height]
    for plot in range(len(y)):
        values[profile_count + plot] = y[plot] - y_mean[plot]
        table[VARIANCES + profile_count + plot] = curves[_YY, 0] + y_noise + known_variance[plot]
    _covariances(pairs, curves, products, table[VARIANCES + item_count :])
    value, values_bar, table_bar = conditional_log_density(conditionals, values, table)

    # The same steps backwards.
    curves_bar, products_bar = _covariances_adjoint(
        pairs, products, table[VARIANCES + item_count :], table_bar[VARIANCES + item_count :]
    )
    y_noise_bar = 0.0
    for plot in range(len(y)):
        y_noise_bar += table_bar[VARIANCES + profile_count + plot]
    curves_bar[_YY, 0] += y_noise_bar
    for site, pattern in enumerate(patterns.of_site):
        products_bar[pattern] += table_bar[VARIANCES + site]
    mixed = _products_adjoint(b, pairs.pattern_pairs, products_bar)
    b_bar = mixed @ z_covariance
    z_bar = np.empty(z.shape)
    for site, pattern in enumerate(patterns.of_site):
        for height in range(len(z_covariance)):
            b_bar[pattern, height] += values_bar[site] * z[site, height]
            z_bar[site, height] = values_bar[site] * b[pattern, height]
    u_bar = curves_bar.T @ by_lag
    w_bar = _lag_weights_adjoint(b[0], w, index, curves_bar @ u, b_bar[0])
    cross_bar = solve_measured(precision, patterns.seen, b_bar)
    _cross_covariance_adjoint(u[0], index, w, cross_bar, u_bar[0], w_bar)
    own_bar = (0.5 * mixed - cross_bar).T @ b
    z_noise_bar = profile_covariance_adjoint(own_bar, index, u_bar[0])
    u_parameters_bar = gneiting_adjoint(u_parameters, distances, lags, u, u_bar)
    z_mean_bar = z_bar.T @ z_design
    y_mean_bar = y_design.T @ values_bar[profile_count:item_count]
    return (
        value,
        u_parameters_bar,
        curves_bar[_YY],
        w_bar,
        z_mean_bar,
        z_noise_bar,
        y_mean_bar,
        y_noise_bar,
    )


@inner
def _cross_covariance(
    local: np.ndarray, index: np.ndarray, w: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The covariance of a profile with w'u at its own site, once for each pattern.

    `local` (lag,) is u's covariance at distance zero, and `seen` is (pattern, height).
    """
    cross = np.empty(seen.shape)
    for i in range(seen.shape[1]):
        total = 0.0
        for j in range(len(w)):
            total += local[index[i, j]] * w[j]
        for pattern in range(len(cross)):
            cross[pattern, i] = total
    return cross


@inner
def _cross_covariance_adjoint(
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
def _products(b: np.ndarray, b_times_s: np.ndarray, pattern_pairs: np.ndarray) -> np.ndarray:
    """Return b_p' S b_q for each pair of patterns (p, q).

    The tiny `LEAST_VARIANCE` is added, so that w = 0 causes no division by zero. `in_lanes` splits
    a matrix's columns into groups of eight, which `load`, `splat` (fill) and `total` (sum) work on
    at once.
    """
    products = np.empty(len(pattern_pairs))
    left = in_lanes(b)
    right = in_lanes(b_times_s)
    for row in range(len(pattern_pairs)):
        one = pattern_pairs[row, 0]
        other = pattern_pairs[row, 1]
        terms = splat(0.0)
        for group in range(left.shape[1]):
            terms += load(left, (one, group)) * load(right, (other, group))
        products[row] = total(terms) + LEAST_VARIANCE
    return products


@inner
def _products_adjoint(
    b: np.ndarray, pattern_pairs: np.ndarray, products_bar: np.ndarray
) -> np.ndarray:
    """Return M (pattern, height), such that b's gradient is M S and S's is M'b / 2.

    It works on eight columns at once, as `_products` does. `workspace` gives zeros in that layout,
    `add` adds to them in place, and `out_of_lanes` makes a plain matrix again.
    """
    b_in_lanes = in_lanes(b)
    mixed = workspace(len(b), b_in_lanes.shape[1])
    for row in range(len(pattern_pairs)):
        one = pattern_pairs[row, 0]
        other = pattern_pairs[row, 1]
        product_bar = products_bar[row]
        for group in range(b_in_lanes.shape[1]):
            add(mixed, (one, group), product_bar * load(b_in_lanes, (other, group)))
            add(mixed, (other, group), product_bar * load(b_in_lanes, (one, group)))
    return out_of_lanes(mixed, b.shape[1])


@inner
def _lag_weights(b: np.ndarray, w: np.ndarray, index: np.ndarray, lag_count: int) -> np.ndarray:
    """Return the weight of u's covariance at each lag in each curve: (curve, lag).

    It is the sum of b_i b_j, b_i w_j or w_i w_j over the pairs of heights at that lag. b covers
    only the profiles' heights, which are the first of w's.
    """
    by_lag = np.zeros((3, lag_count))
    for i in range(len(w)):
        for j in range(len(w)):
            by_lag[_YY, index[i, j]] += w[i] * w[j]
            if i < len(b):
                by_lag[_TY, index[i, j]] += b[i] * w[j]
                if j < len(b):
                    by_lag[_TT, index[i, j]] += b[i] * b[j]
    return by_lag


@inner
def _lag_weights_adjoint(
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
def _covariances(
    pairs: PairCovariances, curves: np.ndarray, products: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` to each pair's curve, interpolated at its distance, times its overlap.

    Each cubic passes through four nodes in a row, from its `first_node` on.
    """
    position, overlap, _, cubics = pairs
    nodes = len(cubics)
    scale = 1 / products[0]
    pieces = np.zeros((curves.size, 4))
    for piece in range(len(pieces)):
        curve, node = divmod(piece, nodes)
        for power in range(4):
            for k in range(4):
                pieces[piece, power] += (
                    cubics[node, power, k] * curves[curve, first_node(nodes, node) + k]
                )
    for pair in range(len(position)):
        row, t = split(position[pair])  # the cubic piece, and how far along it
        value = pieces[row, 0] + t * (pieces[row, 1] + t * (pieces[row, 2] + t * pieces[row, 3]))
        out[pair] = value * products[overlap[pair]] * scale


@inner
def _covariances_adjoint(
    pairs: PairCovariances, products: np.ndarray, out: np.ndarray, out_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients for the curves and for the products, given that for `out`."""
    position, overlap, _, cubics = pairs
    nodes = len(cubics)
    scale = 1 / products[0]
    pieces_bar = np.zeros((3 * nodes, 4))
    products_bar = np.zeros(len(products))
    log_scale_bar = 0.0
    for pair in range(len(position)):
        row, t = split(position[pair])
        coefficient_bar = out_bar[pair] * products[overlap[pair]] * scale
        for power in range(4):
            pieces_bar[row, power] += coefficient_bar
            coefficient_bar *= t
        if overlap[pair]:  # otherwise both are complete, and the overlap is always one
            products_bar[overlap[pair]] += out_bar[pair] * out[pair] / products[overlap[pair]]
            log_scale_bar += out_bar[pair] * out[pair]
    products_bar[0] = -log_scale_bar * scale
    curves_bar = np.zeros((3, nodes))
    for piece in range(len(pieces_bar)):
        curve, node = divmod(piece, nodes)
        for power in range(4):
            for k in range(4):
                curves_bar[curve, first_node(nodes, node) + k] += (
                    cubics[node, power, k] * pieces_bar[piece, power]
                )
    return curves_bar, products_bar
