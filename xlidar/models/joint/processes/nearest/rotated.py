"""The log density of LiDAR profiles, rotated into components that are nearly independent.

This is the factor p(z) of the joint model's nearest-neighbour likelihood, with its gradient. A
profile z is a regression (`beta_z`) plus a Gaussian process u over place and height, plus noise
(variances `tau2_z`). A site is a profile's location.

Let S be a profile's covariance, and N the covariance between neighbouring profiles. The generalised
eigenvectors V make both diagonal, and are found once at the pilot, a rough first estimate of the
parameters. Along those, components at different sites are almost uncorrelated unless they are the
same component. So each is a process over space alone, and each site's value is conditioned on the
same component at the nearest earlier sites (Vecchia's approximation).

Away from the pilot, W = chol(V' S V)^-1 V' whitens a profile, which keeps its own covariance exact.
The components are ordered from the least spatially correlated to the most. In that order, W changes
with the parameters much as the eigenvectors would. The code holds W' as `filters`.

A gap is an unmeasured height, and `few_gaps.py` says how a profile with gaps takes part. A site's
members are itself and its neighbours. `stacks.py` lays them out in stacks of `STACK` sites that are
solved together, and blocks of `BLOCK` nearby stacks. Correlations are interpolated between a few
distances called nodes. A lag is a difference in height. Components go eight to a group, one in each
lane of a vector register. `x_bar` is the gradient of the log density with respect to x, and
`f_adjoint` passes such gradients back from the results of f to its arguments.

`@kernel`, `@inner` and `@helper` compile a function with numba. `load`, `store` and `add` read,
write and add to all `WIDTH` lanes at an index, and `splat` puts one number in every lane. A
`workspace` is zeros with a last axis of lanes, and a `stacked_workspace` has an axis for a stack's
sites before that. `in_lanes` splits a matrix's columns into (group, lane). `gneiting` tabulates u's
covariance by distance and lag, from `u_parameters`. `ABSENT` pads a list of members.

`gaps.row` is each site's row in `gap_terms`, and is zero for a complete profile. There, INNOVATION
is a component's standardised residual given the neighbours, and INVERSE_SD its inverse standard
deviation. From those, `integrate_gaps` finds SHIFT, a change to the component's value, and SHARE,
the share of it that is not integrated out.
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from numba import uintp  # an unsigned index, which numba need not check for being negative
from numba.extending import overload
from scipy.linalg import eigh

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.gaussian import (
    LEFT,
    VALUES,
    WHITE,
    covariance_adjoint,
    inverse_factor,
    log_conditional,
)
from xlidar.kernels.lanes import (
    STACK,
    WIDTH,
    add,
    in_lanes,
    load,
    splat,
    stacked_workspace,
    store,
    workspace,
)
from xlidar.models.joint.covariance import (
    Gneiting,
    HeightLags,
    gneiting,
    gneiting_adjoint,
    profile_covariance,
    profile_covariance_adjoint,
)
from xlidar.models.joint.data import Profiles, subtract_mean
from xlidar.models.joint.processes.nearest.few_gaps import (
    INNOVATION,
    INVERSE_SD,
    SHARE,
    SHIFT,
    ProfileGaps,
    blank_gap_terms,
    integrate_gaps,
)
from xlidar.models.joint.processes.nearest.nodes import DistanceNodes
from xlidar.models.joint.processes.nearest.stacks import BLOCK, NeighbourStacks
from xlidar.models.joint.state import GneitingParameters, State
from xlidar.models.neighbours import ABSENT, extent_of
from xlidar.threads import run_on_spare_cores

_FEWEST_NEIGHBOURS = 4  # the fewest neighbours, for components with next to no spatial correlation
_TOLERANCE = 5e-4  # the log density that a value may lose, on average, by having fewer neighbours
_PROBES = 200  # the number of sites on which that loss is measured
_SITES_PER_THREAD = 1_000  # the fewest that are worth a thread of their own


class RotatedProfiles:
    """The log likelihood of profiles with few gaps, given their nearest earlier `neighbours`.

    `spacing` is the typical distance between sites, and a `State` holds a value of each parameter.
    A call returns the log density at `state`, and adds its gradient to any `gradient`.
    """

    def __init__(
        self,
        profiles: Profiles,
        heights: np.ndarray,
        neighbours: np.ndarray,
        spacing: float,
        pilot: State,
    ) -> None:
        nodes = DistanceNodes.spanning(spacing, extent_of(profiles.xy))
        self._xy = profiles.xy
        # `values` are the distinct lags, and `index` (height, height) has each pair's among them.
        lags = HeightLags(heights)
        at_same_site, between_neighbours = Gneiting(
            pilot, np.array([0, spacing]), lags.values
        ).values[:, lags.index]
        covariance = at_same_site + np.diag(pilot.tau2_z)
        vectors = eigh(between_neighbours, covariance)[1]
        # `signal` has each gap filled with its expectation, given the rest of its profile.
        self._gaps, signal = ProfileGaps.fill(profiles, pilot.beta_z, covariance, vectors)
        fixed = nodes.distances, lags.values, lags.index, vectors, signal, profiles.design
        self._fixed = tuple(map(np.ascontiguousarray, fixed))
        self._constant = np.linalg.slogdet(vectors).logabsdet
        self._constant -= 0.5 * len(heights) * np.log(2 * np.pi)

        members = np.column_stack([np.arange(len(profiles)), neighbours])
        self._counts = self._neighbours_needed(nodes, members, pilot)
        thread_count = min(max(len(profiles) // _SITES_PER_THREAD, 1), CPU_COUNT, 8)
        members = members[:, : self._counts.max() + 1]
        # One part for each thread: first of all the profiles, and then of those with gaps.
        self._parts = tuple(
            tuple(
                NeighbourStacks.of(nodes, profiles.xy, rows)
                for rows in np.array_split(chosen, thread_count)
            )
            for chosen in (members, members[self._gaps.row > 0])
        )

    def __call__(self, state: State, gradient: State | None = None) -> float:
        evaluate = _log_density_of_one_part if len(self._parts[0]) == 1 else _log_density
        layout = self._fixed, self._gaps, self._counts, self._parts
        value, u_bar, noise_bar, beta_bar = evaluate(
            *layout, state.u_parameters, state.tau2_z, state.beta_z, gradient is not None
        )
        if gradient is not None:
            gradient.add_gneiting_gradient(u_bar)
            gradient.tau2_z += noise_bar
            gradient.beta_z -= beta_bar
        return value + len(self._xy) * self._constant

    def _neighbours_needed(
        self, nodes: DistanceNodes, members: np.ndarray, pilot: State
    ) -> np.ndarray:
        """The fewest neighbours that serve each group of components about as well as all do.

        With values of zero, the log density is minus the log of the conditional sd, so it measures
        how much the neighbours tell.
        """
        _, table, values, _ = _rotate(self._fixed, pilot.u_parameters, pilot.tau2_z, pilot.beta_z)
        probes = members[np.unique(np.linspace(0, len(members) - 1, _PROBES).astype(int))]
        zeros = np.zeros(values.shape)
        gap_terms = blank_gap_terms(self._gaps)  # those of complete profiles: they change nothing
        log_density_given = partial(_component_log_density, table, zeros, self._gaps, gap_terms)
        stacks = NeighbourStacks.of(nodes, self._xy, probes)
        most = members.shape[1] - 1
        trials = np.unique(
            np.minimum(
                np.geomspace(_FEWEST_NEIGHBOURS, max(most, _FEWEST_NEIGHBOURS), 9).round(), most
            )
        )
        counts = np.repeat(trials.astype(int)[:, None], table.shape[1], axis=1)
        # (trial, group). False asks for no gradient.
        information = np.array([log_density_given(each, stacks, False)[0] for each in counts])
        enough = information >= information[-1] - _TOLERANCE * WIDTH * len(probes)
        return counts[enough.argmax(axis=0), 0]


def _log_density(
    fixed: tuple[np.ndarray, ...],
    gaps: ProfileGaps,
    counts: np.ndarray,
    parts: tuple[tuple[NeighbourStacks, ...], ...],
    u_parameters: GneitingParameters,
    noise: np.ndarray,
    beta: np.ndarray,
    with_gradient: bool,
) -> tuple[float, GneitingParameters, np.ndarray, np.ndarray]:
    """The log density less its constant, and its gradients as `_rotate_adjoint` gives them.

    `fixed` holds the arrays that no parameter changes, and `counts` each group's number of
    neighbours. `parts[0]` shares all the profiles among threads, and `parts[1]` those with gaps.
    """
    log_scale, table, values, intermediates = _rotate(fixed, u_parameters, noise, beta)
    gap_terms = blank_gap_terms(gaps)
    filters = intermediates[2]
    arguments = table, values, gaps, gap_terms, counts
    value = 0.0
    filters_bar = np.zeros(filters.shape)
    # `seen` (row, height) marks the measured heights. Its row zero is for the complete profiles.
    if len(gaps.seen) > 1:  # a first pass finds what the integrals over the gaps need
        _over_parts(arguments, parts[1], False)
        value, filters_bar = integrate_gaps(gaps.seen, filters, gap_terms)
    totals, table_bar, values_bar = _over_parts(arguments, parts[0], with_gradient)
    value += totals.sum() + len(values) * log_scale
    if not with_gradient:
        return value, u_parameters, noise, beta  # placeholders with the gradients' types
    return (
        value,
        *_rotate_adjoint(fixed, u_parameters, intermediates, table_bar, values_bar, filters_bar),
    )


# One part needs no threads. Compiled whole, its steps do not each wait for Python's global lock,
# which another MCMC chain may hold.
_log_density_of_one_part = kernel(_log_density)


def _over_parts(
    given: tuple[Any, ...], parts: tuple[NeighbourStacks, ...], with_gradient: bool
) -> Any:
    """Run `_component_log_density` on each part, in threads, and add up each of its results."""
    tasks = [partial(_component_log_density, *given, part, with_gradient) for part in parts]
    return [reduce(np.add, each) for each in zip(*run_on_spare_cores(tasks), strict=True)]


@overload(_over_parts, inline="always")
def _over_one_part(given, parts, with_gradient):  # type: ignore[no-untyped-def]
    """Stand in for `_over_parts` inside compiled code, where there is only one part.

    Numba compares this signature with the lambda's, so neither has types.
    """
    return lambda given, parts, with_gradient: _component_log_density(
        *given, parts[0], with_gradient
    )


@kernel
def _rotate(
    fixed: tuple[np.ndarray, ...],
    u_parameters: GneitingParameters,
    noise: np.ndarray,
    beta: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Rotate the profiles' residuals, and u's covariance, into components.

    Returns log |W| less log |V|; the components' correlations by node; their values by site; and
    what the gradient needs. There, `filters` is W' by height, and `by_lag` holds for each component
    w the sum of w_i w_j over the pairs of heights at each lag.
    """
    distances, lags, index, vectors, signal, design = fixed
    u = gneiting(u_parameters, distances, lags)
    residuals = subtract_mean(signal, design, beta)
    size = len(noise)
    groups = -(-len(noise) // WIDTH)
    # chol(V' S V)^-1, where `profile_covariance` is S
    root = inverse_factor(vectors.T @ (profile_covariance(u[0], index, noise) @ vectors))
    log_scale = 0.0
    filters = in_lanes(vectors @ root.T)
    by_lag = workspace(u.shape[1], groups)
    for i in range(size):
        log_scale += np.log(root[i, i])
        for j in range(i + 1):
            for group in range(groups):
                term = (
                    (1.0 if i == j else 2.0) * load(filters, (i, group)) * load(filters, (j, group))
                )
                add(by_lag, (index[i, j], group), term)
    table = workspace(len(u), groups)
    values = workspace(len(residuals), groups)
    np.dot(u, _as_matrix(by_lag), _as_matrix(table))
    np.dot(residuals, _as_matrix(filters), _as_matrix(values))
    return log_scale, table, values, (u, residuals, filters, by_lag)


@kernel
def _rotate_adjoint(
    fixed: tuple[np.ndarray, ...],
    u_parameters: GneitingParameters,
    intermediates: tuple[np.ndarray, ...],
    table_bar: np.ndarray,
    values_bar: np.ndarray,
    gap_filters_bar: np.ndarray,
) -> tuple[GneitingParameters, np.ndarray, np.ndarray]:
    """Pass the gradients for `_rotate`'s results back to u's parameters, the noise and beta.

    `gap_filters_bar` is what the integrals over gaps add to the gradient for `filters`. Beta's
    gradient has its sign reversed.
    """
    distances, lags, index, _, _, design = fixed
    u, residuals, filters, by_lag = intermediates
    size, groups, _ = filters.shape
    u_bar = _as_matrix(table_bar) @ _as_matrix(by_lag).T
    by_lag_bar = (u.T @ _as_matrix(table_bar)).reshape(by_lag.shape)
    filters_bar = (residuals.T @ _as_matrix(values_bar)).reshape(filters.shape)
    for i in range(size):
        for group in range(groups):
            total = 0.5 * (load(filters_bar, (i, group)) + load(gap_filters_bar, (i, group)))
            for j in range(size):
                total += load(by_lag_bar, (index[i, j], group)) * load(filters, (j, group))
            store(filters_bar, (i, group), 2.0 * total)

    # A change dS moves W by -T(W dS W') W, where T keeps the lower triangle, halving the diagonal.
    triangle = _as_matrix(filters_bar).T @ _as_matrix(filters)
    for k in range(len(triangle)):
        triangle[k, k] = 0.5 * (triangle[k, k] + len(residuals))
        for other in range(len(triangle)):
            triangle[k, other] = -triangle[k, other] if other <= k else 0.0
    covariance_bar = (_as_matrix(filters) @ triangle) @ _as_matrix(filters).T
    noise_bar = profile_covariance_adjoint(covariance_bar, index, u_bar[0])
    beta_bar = _as_matrix(filters) @ (_as_matrix(values_bar).T @ design)
    return gneiting_adjoint(u_parameters, distances, lags, u, u_bar), noise_bar, beta_bar


@inner
def _as_matrix(lanes: np.ndarray) -> np.ndarray:
    """View an array (row, group, lane) as (row, component)."""
    return lanes.reshape((len(lanes), lanes.shape[1] * WIDTH))


@kernel
def _component_log_density(
    table: np.ndarray,
    values: np.ndarray,
    gaps: ProfileGaps,
    gap_terms: np.ndarray,
    counts: np.ndarray,
    stacks: NeighbourStacks,
    with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's log density given `counts[group]` neighbours, less its constant.

    A group is eight components. `table[node, group, lane]` is their correlation by distance and
    `values[site, group, lane]` their values.

    Also returns the gradients of the densities' sum for `table` and for `values`. Unless
    `with_gradient`, those are zero, and it sets INNOVATION and INVERSE_SD in `gap_terms` instead,
    for the profiles with gaps.
    """
    # A slot is the index of a pair's distance among its block's distinct ones, which `ends` bounds.
    # `first` and `weights` interpolate each of those from four nodes.
    members, slots, ends, first, weights = stacks
    groups = len(counts)
    table_bar = workspace(len(table), groups)
    values_bar = workspace(len(values), groups)
    totals = np.zeros(groups)
    for task in range(len(ends) * groups):
        block, group = divmod(task, groups)
        last = counts[group]  # members go in reverse, the site itself last
        matrix = stacked_workspace(last + 1, last + 1)
        vectors = stacked_workspace(4, last + 1)
        start, end = ends[block, 0], ends[block, last]
        correlations = workspace(end - start, 2)  # each distance's correlation, and its gradient
        for distance in range(start, end):
            entry = splat(0.0)
            for k in range(4):
                entry += weights[uintp(distance), k] * load(
                    table, (first[uintp(distance)] + k, group)
                )
            store(correlations, (distance - start, 0), entry)

        for stack in range(block * BLOCK, min((block + 1) * BLOCK, len(members))):
            _gather_values(values, gaps, gap_terms, group, members[stack], matrix, vectors)
            _gather_correlations(correlations, slots[stack], matrix)
            # The last member's log density given the others. `matrix` becomes its Cholesky factor,
            # with the diagonal inverted. In `vectors`, the row WHITE gets the whitened values, and
            # the row VALUES their gradient.
            totals[group] += log_conditional(matrix, vectors, last + 1, load(vectors, (LEFT, 0)))
            if with_gradient:
                _scatter_values(values_bar, gaps, group, members[stack], vectors)
                _scatter_correlations(correlations, slots[stack], vectors)
                continue
            for row in range(STACK):
                site = members[stack, 0, row]
                if site != ABSENT and gaps.row[site]:
                    gap_index = gaps.row[site], group
                    store(gap_terms, (INNOVATION, *gap_index), load(vectors, (WHITE, last, row)))
                    store(gap_terms, (INVERSE_SD, *gap_index), load(matrix, (last, last, row)))

        for distance in range(start, end if with_gradient else start):
            node = first[uintp(distance)]
            correlation_bar = load(correlations, (distance - start, 1))
            for k in range(4):
                add(table_bar, (node + k, group), weights[uintp(distance), k] * correlation_bar)
    return totals, table_bar, values_bar


@helper
def _gather_values(
    values: np.ndarray,
    gaps: ProfileGaps,
    gap_terms: np.ndarray,
    group: int,
    members: np.ndarray,
    matrix: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Copy a stack's values into `vectors`, and their variances to the diagonal of `matrix`.

    A neighbour's values are multiplied by `gaps.variance`, which makes up for the variance that
    filling its gaps took away, and is one if it has none. Each site's own SHARE is passed out in
    `vectors[LEFT, 0]`, as that row is not in use until `log_conditional` runs.
    """
    last = len(matrix) - 1
    for i in range(last + 1):
        for row in range(STACK):
            site = members[i, row]
            value = splat(0.0) if site == ABSENT else load(values, (site, group))
            gap_row = 0 if site == ABSENT else gaps.row[uintp(site)]
            if i:
                variance = load(gaps.variance, (gap_row, group))
                value *= variance
            else:
                variance = splat(1.0)
                value += load(gap_terms, (SHIFT, gap_row, group))
                store(vectors, (LEFT, 0, row), load(gap_terms, (SHARE, gap_row, group)))
            store(vectors, (VALUES, last - i, row), value)
            store(matrix, (last - i, last - i, row), variance)


@helper
def _scatter_values(
    values_bar: np.ndarray, gaps: ProfileGaps, group: int, members: np.ndarray, vectors: np.ndarray
) -> None:
    """Add a stack's gradients for its members' values to `values_bar`."""
    last = vectors.shape[1] - 1
    for i in range(last + 1):
        for row in range(STACK):
            site = members[i, row]
            if site != ABSENT:
                variance = load(gaps.variance, (gaps.row[uintp(site)] if i else 0, group))
                add(values_bar, (site, group), variance * load(vectors, (VALUES, last - i, row)))


@helper
def _gather_correlations(correlations: np.ndarray, slots: np.ndarray, matrix: np.ndarray) -> None:
    """Copy each pair of members' correlation into the lower triangle of `matrix`."""
    last = len(matrix) - 1
    for i in range(last + 1):
        for j in range(i):
            for row in range(STACK):
                entry = load(correlations, (slots[_pair(i, j), row], 0))
                store(matrix, (last - j, last - i, row), entry)


@helper
def _scatter_correlations(correlations: np.ndarray, slots: np.ndarray, vectors: np.ndarray) -> None:
    """Add the gradient for each pair of members to that of their distance's correlation.

    `covariance_adjoint` reads a pair's gradient from what `log_conditional` left in `vectors`.
    `vectors[WHITE, 0]` is no longer needed, and serves as scratch space.
    """
    last = vectors.shape[1] - 1
    for i in range(last + 1):
        for j in range(i):
            store(vectors, (WHITE, 0), covariance_adjoint(vectors, last - i, last - j))
            for row in range(STACK):
                add(correlations, (slots[_pair(i, j), row], 1), load(vectors, (WHITE, 0, row)))


@helper
def _pair(i: int, j: int) -> np.uintp:
    """Return the index of the pair i > j in a lower triangle that is listed row by row."""
    return uintp((i * (i - 1) >> 1) + j)
