"""Kriging a quantity from a few plots and reduced profiles, for eight posterior draws at a time.

With x the members' values (member,), S their covariance, k their covariance with the target and s
its variance, the target has mean k' S^-1 x and variance s - k' S^-1 k. `KrigedQuantity` tabulates
those covariances by distance, and `krige` does the algebra.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.gaussian import VALUES, expectation, factorise, whiten
from xlidar.kernels.lanes import WIDTH, Lanes, load, splat, store, to_lanes, workspace
from xlidar.models.joint.covariance import Exponential, Gneiting, Lags, local_covariance
from xlidar.models.joint.data import Plots, Profiles
from xlidar.models.joint.processes.nearest.neighbourhood import LEAST_VARIANCE, Patterns, solve_seen
from xlidar.models.joint.processes.nearest.nodes import Nodes, interpolate, position, stencil
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT

PROFILE, PLOT, TARGET = KINDS = range(3)

# Targets have no noise, and may coincide with each other. This share of their variance is added
# to it, to outweigh the error of interpolating between nodes.
_JITTER = 1e-5


class Items(NamedTuple):
    """Reduced profiles, plots and targets. Draws lie on the `group` and `lane` axes."""

    xy: np.ndarray  # (item, 2)
    kind: np.ndarray  # (item,)
    pattern: np.ndarray  # (item,), of a profile's gaps; zero for none
    value: np.ndarray  # (group, item, lane)
    variance: np.ndarray  # (group, item, lane)
    direction: np.ndarray  # (group, pattern, height, lane); their products are the overlaps


class StackedStates:
    """What all quantities have in common, with the posterior draws on the first axis."""

    def __init__(self, states: Sequence[State], heights: np.ndarray, nodes: Nodes) -> None:
        self.states, self.lags, self.nodes = states, Lags(heights), nodes
        self.beta_z, self.beta_y, self.tau2_y, loading = (
            np.array([getattr(state, name) for state in states])
            for name in ("beta_z", "beta_y", "tau2_y", "loading")
        )
        self.loading = np.pad(loading, ((0, 0), (0, len(heights) - loading.shape[1])))
        size = self.beta_z.shape[1]
        own = np.array(
            [
                local_covariance(state, self.lags)[:size, :size] + np.diag(state.tau2_z)
                for state in states
            ]
        )
        self.precision, self.factor = np.linalg.inv(own), np.linalg.cholesky(own)


class KrigedQuantity:
    """The quantity `loading @ u`, plus v if `with_residual`; `loading` is (draw, height).

    Profiles are reduced to their predictor of `loading @ u`. For v alone it is that of the
    response, which tells v from u at the plots.
    """

    def __init__(self, draws: StackedStates, loading: np.ndarray, *, with_residual: bool) -> None:
        self._draws, lags, distances = draws, draws.lags, draws.nodes.distances
        reduced = loading if loading.any() else draws.loading
        size = draws.beta_z.shape[1]
        self._cross = np.empty((len(loading), size))
        curves = np.empty((len(loading), len(KINDS), len(KINDS), len(distances)))
        has_v = np.array([0.0, 1.0, with_residual])
        share_v, loadings = np.outer(has_v, has_v)[..., None], np.zeros((3, loading.shape[1]))
        for index, state in enumerate(draws.states):
            u = Gneiting(state, distances, lags.values).values
            self._cross[index] = u[0, lags.index[:size]] @ reduced[index]
            loadings[PROFILE, :size] = draws.precision[index] @ self._cross[index]
            loadings[PLOT], loadings[TARGET] = draws.loading[index], loading[index]
            by_lag = np.array([loadings @ lags.row_totals(each) for each in loadings])
            curves[index] = by_lag @ u.T + share_v * Exponential(state, distances).values
        curves = np.moveaxis(curves, 0, -1)
        self.table = to_lanes(curves)
        self._plot_variance = curves[PLOT, PLOT, 0] + draws.tau2_y
        self._target_variance = curves[TARGET, TARGET, 0] * (1 + _JITTER) + LEAST_VARIANCE

    def items(self, profiles: Profiles, plots: Plots, xy: np.ndarray, values: np.ndarray) -> Items:
        """The profiles, then the plots, then targets at `xy` with `values` (target, draw)."""
        draws, patterns = self._draws, Patterns.find(profiles.seen)
        reducers = np.array(
            [
                solve_seen(precision, patterns.seen, np.tile(cross, (len(patterns.seen), 1)))
                for precision, cross in zip(draws.precision, self._cross, strict=True)
            ]
        )
        explained = np.vecdot(reducers, self._cross[:, None]) + LEAST_VARIANCE
        direction = reducers @ draws.factor / np.sqrt(explained[:, :1, None])
        value = [
            self._reduce(profiles, patterns, reducers),
            plots.response[:, None] - plots.design @ draws.beta_y.T,
            values,
        ]
        variance = [
            explained.T[patterns.of_site],
            self._plot_variance + plots.known_variance[:, None],
            np.broadcast_to(self._target_variance, values.shape),
        ]
        return Items(
            xy=np.concatenate([profiles.xy, plots.xy, xy]),
            kind=np.repeat(KINDS, [len(profiles), len(plots), len(xy)]),
            pattern=np.pad(patterns.of_site, (0, len(plots) + len(xy))),
            value=to_lanes(np.concatenate(value)),
            variance=to_lanes(np.concatenate(variance)),
            direction=to_lanes(np.moveaxis(direction, 0, -1)),
        )

    def _reduce(self, profiles: Profiles, patterns: Patterns, reducers: np.ndarray) -> np.ndarray:
        """Each profile's number under each draw: (site, draw)."""
        signal, design, pattern = np.nan_to_num(profiles.signal), profiles.design, patterns.of_site
        trends = reducers @ self._draws.beta_z  # (draw, pattern, term)
        reduced = signal @ reducers[:, 0].T - design @ trends[:, 0].T
        gappy = np.flatnonzero(pattern)
        if len(gappy):
            for index, (reducer, trend) in enumerate(zip(reducers, trends, strict=True)):
                raw = np.vecdot(signal[gappy], reducer[pattern[gappy]])
                reduced[gappy, index] = raw - np.vecdot(design[gappy], trend[pattern[gappy]])
        return reduced


@kernel
def krige(
    nodes: Nodes, table: np.ndarray, items: Items, targets: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Condition each of `targets`, in turn, on its row of `members`. Returns their variances.

    `table[group, kind, kind, node, lane]` holds the covariances. A target's value is replaced by
    its mean plus that many standard deviations: zero predicts, and a normal deviate simulates.
    Rows that start as the previous row does reuse that much of its factorisation.
    """
    groups, most = len(table), members.shape[1] + 1
    matrices = workspace(groups * most, most).reshape((groups, most, most, WIDTH))
    scratch = workspace(groups * 2, most).reshape((groups, 2, most, WIDTH))
    first, weights = np.empty((most, most), np.intp), np.empty((most, most, 4))
    variances = np.empty((groups, len(targets), WIDTH))
    chosen, last = np.empty(most, np.intp), 0
    for row in range(len(targets)):
        start = 0
        while start < last and chosen[start] == members[row, start]:
            start += 1
        last = start
        while last < most - 1 and members[row, last] != ABSENT:
            chosen[last] = members[row, last]
            last += 1
        chosen[last] = targets[row]
        has_gaps = _prepare(nodes, items, chosen[: last + 1], start, first, weights)
        _krige_one(
            table.reshape((groups, -1, WIDTH)),
            items,
            chosen[: last + 1],
            start,
            has_gaps,
            first,
            weights,
            matrices,
            scratch,
        )
        for group in range(groups):
            precision = load(matrices, (group, last, last))
            store(variances, (group, row), 1.0 / (precision * precision))
    return variances


@helper
def _prepare(
    nodes: Nodes,
    items: Items,
    chosen: np.ndarray,
    start: int,
    first: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Work out the new rows' stencils, the same for all draws. Returns whether any has gaps."""
    xy, kind = items.xy, items.kind
    for i in range(start, len(chosen)):
        for j in range(i):
            a, b = chosen[i], chosen[j]
            distance = np.sqrt((xy[a, 0] - xy[b, 0]) ** 2 + (xy[a, 1] - xy[b, 1]) ** 2)
            curve = (kind[a] * (TARGET + 1) + kind[b]) * nodes.number
            first[i, j] = curve + stencil(nodes.number, position(nodes, distance), weights[i, j])
    gappy = 0
    for item in chosen:
        gappy += items.pattern[item]
    return gappy > 0


@helper
def _krige_one(
    table: np.ndarray,
    items: Items,
    chosen: np.ndarray,
    start: int,
    has_gaps: bool,
    first: np.ndarray,
    weights: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    last = len(chosen) - 1
    for group in range(len(table)):
        matrix, vectors, curves = matrices[group], scratch[group], table[group]
        for i in range(start, last + 1):
            store(vectors, (VALUES, i), load(items.value, (group, chosen[i])))
            store(matrix, (i, i), load(items.variance, (group, chosen[i])))
            for j in range(i):
                entry = interpolate(curves, first[i, j], 1, weights[i, j])
                if has_gaps:
                    one, other = items.pattern[chosen[i]], items.pattern[chosen[j]]
                    entry *= _overlap(items.direction[group], one, other)
                store(matrix, (i, j), entry)
        factorise(matrix, start, last + 1)
        whiten(matrix, vectors, start, last)
        deviation = load(vectors, (VALUES, last)) / load(matrix, (last, last))
        store(items.value, (group, chosen[last]), expectation(matrix, vectors, last) + deviation)


@helper
def _overlap(direction: np.ndarray, one: int, other: int) -> Lanes:
    if one == 0 and other == 0:
        return splat(1.0)
    total = splat(0.0)
    for height in range(direction.shape[1]):
        total += load(direction, (one, height)) * load(direction, (other, height))
    return total
