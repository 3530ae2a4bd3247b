"""Kriging a quantity from a few plots and LiDAR profiles, for eight posterior draws at a time.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise. The quantity is any weighted sum of u over height, with or without v. `local_prediction.py`
chooses the members, which are the few points that each target is kriged from.

Each profile, which is z at one place or site, is first reduced to one number, b'z, its best linear
predictor of the sum. The weights b depend on the profile's pattern of gaps, or unmeasured heights.
Covariances are tabulated for complete profiles. To allow for gaps, that of two points is multiplied
by their overlap, b_i' C b_j / b' C b. There C is one profile's covariance, b_i and b_j are the two
points' weights, and b is a complete profile's. Plots and targets count as complete.

With m the members' values (member,), S their covariance, k their covariance with the target and t
its variance, the target has mean k' S^-1 m and variance t - k' S^-1 k. `KrigedQuantity` tabulates
those covariances by distance, and `krige` does the algebra.

The table is at a few distances called nodes, and a stencil is the four weights that interpolate
between them (`nodes.py`). In arrays, the posterior draws are split over a `group` and a `lane`
axis. A group is eight draws, one in each lane, which the processor works on at once
(`kernels/lanes.py`).

`@kernel` and `@helper` compile a function with numba. `load` and `store` read and write all the
lanes at an index, and `splat` puts one number in every lane. `workspace` makes zeros with a last
axis of `WIDTH` lanes, and `to_lanes` turns (..., draw) into (group, ..., lane).

A `State` is one draw of the parameters. `beta_z` and `beta_y` are the regression coefficients of
the signal and the response, and `tau2_z` and `tau2_y` their noise variances. `Gneiting` tabulates
u's covariance by distance and lag, which is a difference in height.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.gaussian import VALUES, expectation, factorise, whiten
from xlidar.kernels.lanes import WIDTH, Lanes, load, splat, store, to_lanes, workspace
from xlidar.models.joint.covariance import CovarianceOfV, Gneiting, HeightLags, local_covariance
from xlidar.models.joint.data import PlotResponses, Profiles
from xlidar.models.joint.processes.nearest.neighbourhood import (
    LEAST_VARIANCE,
    GapPatterns,
    solve_measured,
)
from xlidar.models.joint.processes.nearest.nodes import (
    DistanceNodes,
    interpolate,
    position,
    stencil,
)
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT

PROFILE, PLOT, TARGET = KINDS = range(3)

# Targets have no noise, and may coincide with each other. This share of their variance is added
# to it, to outweigh the error of interpolating between nodes.
_JITTER = 1e-5


class CokrigingPoints(NamedTuple):
    """The points of a kriging problem: reduced profiles, plots and targets."""

    xy: np.ndarray  # (point, 2)
    kind: np.ndarray  # (point,), one of `KINDS`
    pattern: np.ndarray  # (point,), the number of a profile's pattern of gaps; zero for none
    value: np.ndarray  # (group, point, lane), less the regression's mean
    variance: np.ndarray  # (group, point, lane)
    # (group, pattern, height, lane). The dot product of two patterns' directions is their overlap.
    direction: np.ndarray


class StackedStates:
    """What all quantities need of the posterior draws, which lie along the first axis.

    `precision` and `factor` are the inverse and the Cholesky factor of one profile's covariance.
    """

    def __init__(self, states: Sequence[State], heights: np.ndarray, nodes: DistanceNodes) -> None:
        self.states = states
        # Its `values` are the distinct lags, and `index` (height, height) says which each pair has.
        self.lags = HeightLags(heights)
        self.nodes = nodes
        self.beta_z, self.beta_y, self.tau2_y, loading = (
            np.array([getattr(state, name) for state in states])
            for name in ("beta_z", "beta_y", "tau2_y", "loading")
        )
        self.loading = np.pad(loading, ((0, 0), (0, len(heights) - loading.shape[1])))
        size = self.beta_z.shape[1]  # the number of a profile's heights, which lead `heights`
        # `local_covariance` is that of u between heights, at one place.
        covariances = np.array(
            [
                local_covariance(state, self.lags)[:size, :size] + np.diag(state.tau2_z)
                for state in states
            ]
        )
        self.precision = np.linalg.inv(covariances)
        self.factor = np.linalg.cholesky(covariances)


class KrigedQuantity:
    """The quantity `loading @ u`, plus v if `with_residual`; `loading` is (draw, height).

    Profiles are reduced to their predictor of `loading @ u`. For v alone, `loading` is zero. They
    then predict the response's own sum of u, which helps to tell v from u at the plots.
    """

    def __init__(self, draws: StackedStates, loading: np.ndarray, *, with_residual: bool) -> None:
        self._draws = draws
        lags = draws.lags
        distances = draws.nodes.distances
        predicted_loading = loading if loading.any() else draws.loading
        size = draws.beta_z.shape[1]
        # The covariance of a profile with the sum that it predicts: (draw, height).
        self._cross = np.empty((len(loading), size))
        # The covariance of each kind of point with each kind, at each node's distance.
        curves = np.empty((len(loading), len(KINDS), len(KINDS), len(distances)))
        has_v = np.array([0.0, 1.0, with_residual])  # for each of `KINDS`
        both_have_v = np.outer(has_v, has_v)[..., None]
        loadings = np.zeros((3, loading.shape[1]))
        for index, state in enumerate(draws.states):
            u = Gneiting(state, distances, lags.values).values
            self._cross[index] = u[0, lags.index[:size]] @ predicted_loading[index]
            loadings[PROFILE, :size] = draws.precision[index] @ self._cross[index]
            loadings[PLOT] = draws.loading[index]
            loadings[TARGET] = loading[index]
            # (kind, kind, lag): the products of two kinds' loadings, summed over the pairs of
            # heights that are each lag apart.
            by_lag = np.array([loadings @ lags.row_totals(row) for row in loadings])
            curves[index] = by_lag @ u.T + both_have_v * CovarianceOfV(state, distances).values
        curves = np.moveaxis(curves, 0, -1)
        self.table = to_lanes(curves)
        self._plot_variance = curves[PLOT, PLOT, 0] + draws.tau2_y
        # `LEAST_VARIANCE` is tiny. It prevents a division by zero when a loading is zero.
        self._target_variance = curves[TARGET, TARGET, 0] * (1 + _JITTER) + LEAST_VARIANCE

    def points(
        self, profiles: Profiles, plots: PlotResponses, xy: np.ndarray, values: np.ndarray
    ) -> CokrigingPoints:
        """List the profiles, then the plots, then targets at `xy` with `values` (target, draw)."""
        draws = self._draws
        # `seen` marks the measured heights, and `of_site` is each profile's pattern.
        patterns = GapPatterns.find(profiles.seen)
        # b, solved over each pattern's measured heights: (draw, pattern, height).
        profile_weights = np.array(
            [
                solve_measured(precision, patterns.seen, np.tile(cross, (len(patterns.seen), 1)))
                for precision, cross in zip(draws.precision, self._cross, strict=True)
            ]
        )
        explained = np.vecdot(profile_weights, self._cross[:, None]) + LEAST_VARIANCE
        direction = profile_weights @ draws.factor / np.sqrt(explained[:, :1, None])
        value = [
            self._reduce(profiles, patterns, profile_weights),
            plots.response[:, None] - plots.design @ draws.beta_y.T,
            values,
        ]
        variance = [
            explained.T[patterns.of_site],
            self._plot_variance + plots.known_variance[:, None],  # with measurement error
            np.broadcast_to(self._target_variance, values.shape),
        ]
        return CokrigingPoints(
            xy=np.concatenate([profiles.xy, plots.xy, xy]),
            kind=np.repeat(KINDS, [len(profiles), len(plots), len(xy)]),
            pattern=np.pad(patterns.of_site, (0, len(plots) + len(xy))),
            value=to_lanes(np.concatenate(value)),
            variance=to_lanes(np.concatenate(variance)),
            direction=to_lanes(np.moveaxis(direction, 0, -1)),
        )

    def _reduce(
        self, profiles: Profiles, patterns: GapPatterns, profile_weights: np.ndarray
    ) -> np.ndarray:
        """Reduce each profile to b'z, with z less its regression, under each draw: (site, draw)."""
        signal = np.nan_to_num(profiles.signal)
        design = profiles.design
        pattern = patterns.of_site
        trends = profile_weights @ self._draws.beta_z  # (draw, pattern, term)
        reduced = signal @ profile_weights[:, 0].T - design @ trends[:, 0].T
        gappy = np.flatnonzero(pattern)
        if len(gappy):
            for index, (weights_of_draw, trend) in enumerate(
                zip(profile_weights, trends, strict=True)
            ):
                raw = np.vecdot(signal[gappy], weights_of_draw[pattern[gappy]])
                reduced[gappy, index] = raw - np.vecdot(design[gappy], trend[pattern[gappy]])
        return reduced


@kernel
def krige(
    nodes: DistanceNodes,
    table: np.ndarray,
    points: CokrigingPoints,
    targets: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Condition each of `targets`, in turn, on its row of `members`. Returns their variances.

    Both hold indices into `points`. Short rows are padded with `ABSENT`, which is -1.

    `table[group, kind, kind, node, lane]` holds the covariances. A target's value d in `points` is
    replaced by its mean plus d standard deviations: zero predicts, and a normal deviate simulates.
    Rows that start as the previous row does reuse that much of its factorisation.
    """
    groups = len(table)
    width = members.shape[1] + 1
    matrices = workspace(groups * width, width).reshape((groups, width, width, WIDTH))
    scratch = workspace(groups * 2, width).reshape((groups, 2, width, WIDTH))
    stencil_starts = np.empty((width, width), np.intp)
    weights = np.empty((width, width, 4))
    variances = np.empty((groups, len(targets), WIDTH))
    chosen = np.empty(width, np.intp)
    last = 0
    for row in range(len(targets)):
        start = 0
        while start < last and chosen[start] == members[row, start]:
            start += 1
        last = start
        while last < width - 1 and members[row, last] != ABSENT:
            chosen[last] = members[row, last]
            last += 1
        chosen[last] = targets[row]
        has_gaps = _set_stencils(nodes, points, chosen[: last + 1], start, stencil_starts, weights)
        _krige_one(
            table.reshape((groups, -1, WIDTH)),
            points,
            chosen[: last + 1],
            start,
            has_gaps,
            stencil_starts,
            weights,
            matrices,
            scratch,
        )
        for group in range(groups):
            inverse_sd = load(matrices, (group, last, last))
            store(variances, (group, row), 1.0 / (inverse_sd * inverse_sd))
    return variances


@helper
def _set_stencils(
    nodes: DistanceNodes,
    points: CokrigingPoints,
    chosen: np.ndarray,
    start: int,
    stencil_starts: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Set the stencils of the matrix's rows from `start` on, which all draws share.

    Returns whether any of the `chosen` points is a profile with gaps.
    """
    xy = points.xy
    kind = points.kind
    for i in range(start, len(chosen)):
        for j in range(i):
            a, b = chosen[i], chosen[j]
            distance = np.sqrt((xy[a, 0] - xy[b, 0]) ** 2 + (xy[a, 1] - xy[b, 1]) ** 2)
            # The table's curves lie end to end, each with `nodes.number` rows. `stencil` sets the
            # weights, and returns the first of their four nodes.
            curve = (kind[a] * (TARGET + 1) + kind[b]) * nodes.number
            stencil_starts[i, j] = curve + stencil(
                nodes.number, position(nodes, distance), weights[i, j]
            )
    gappy = 0
    for point in chosen:
        gappy += points.pattern[point]
    return gappy > 0


@helper
def _krige_one(
    table: np.ndarray,
    points: CokrigingPoints,
    chosen: np.ndarray,
    start: int,
    has_gaps: bool,
    stencil_starts: np.ndarray,
    weights: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Krige the last of the `chosen` points from the others, and replace its value.

    The rows of `matrices` before `start` already hold their Cholesky factor.
    """
    last = len(chosen) - 1
    for group in range(len(table)):
        matrix = matrices[group]
        vectors = scratch[group]
        curves = table[group]
        for i in range(start, last + 1):
            store(vectors, (VALUES, i), load(points.value, (group, chosen[i])))
            store(matrix, (i, i), load(points.variance, (group, chosen[i])))
            for j in range(i):
                # The 1 is the step between the rows of successive nodes.
                entry = interpolate(curves, stencil_starts[i, j], 1, weights[i, j])
                if has_gaps:
                    one, other = points.pattern[chosen[i]], points.pattern[chosen[j]]
                    entry *= _overlap(points.direction[group], one, other)
                store(matrix, (i, j), entry)
        # The Cholesky factor L replaces `matrix`, with the reciprocals of L's diagonal. `whiten`
        # applies L^-1 to the row VALUES of `vectors`, and `expectation` is then the kriged mean.
        factorise(matrix, start, last + 1)
        whiten(matrix, vectors, start, last)
        deviation = load(vectors, (VALUES, last)) / load(matrix, (last, last))
        store(points.value, (group, chosen[last]), expectation(matrix, vectors, last) + deviation)


@helper
def _overlap(direction: np.ndarray, one: int, other: int) -> Lanes:
    """Return the overlap of two patterns of gaps. It is one if neither has any gap."""
    if one == 0 and other == 0:
        return splat(1.0)
    total = splat(0.0)
    for height in range(direction.shape[1]):
        total += load(direction, (one, height)) * load(direction, (other, height))
    return total
