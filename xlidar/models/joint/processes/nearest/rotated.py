"""The density of whole profiles, rotated into components that are nearly independent.

A profile's covariance S and the covariance N between neighbouring profiles have common
eigenvectors V, found once at a pilot estimate. Along those, components at different sites are
almost uncorrelated unless they are the same component. So each is a process over space alone, and
each site's value is conditioned on the same component at the nearest earlier sites.

Away from the pilot, W = chol(V' S V)^-1 V' whitens a profile, which keeps its own covariance exact.
Components ascend in spatial correlation: the factor then moves W as the eigenvectors would move.
`few_gaps.py` says how a profile with gaps takes part, and `stacks.py` how the sites are laid out.
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from numba import uintp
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
    Lags,
    gneiting,
    gneiting_adjoint,
    profile_covariance,
    profile_covariance_adjoint,
)
from xlidar.models.joint.data import Profiles, subtract_mean
from xlidar.models.joint.processes.nearest.few_gaps import (
    PRECISION,
    SHARE,
    SHIFT,
    SURPRISE,
    Gaps,
    blank_notes,
    integrate,
)
from xlidar.models.joint.processes.nearest.nodes import Nodes
from xlidar.models.joint.processes.nearest.stacks import BLOCK, Stacks
from xlidar.models.joint.state import OfU, State
from xlidar.models.neighbours import ABSENT, extent_of
from xlidar.threads import run_on_spare_cores

_FEWEST = 4  # neighbours, for components with next to no spatial correlation
_TOLERANCE = 5e-4  # nats that a value may lose, on average, by having fewer than the most
_PROBES = 200  # sites on which that loss is measured
_SITES_PER_THREAD = 1_000  # the fewest that are worth a thread of their own


class RotatedProfiles:
    """A `Likelihood` of nearly whole profiles, given their nearest earlier `neighbours`."""

    def __init__(
        self,
        profiles: Profiles,
        heights: np.ndarray,
        neighbours: np.ndarray,
        spacing: float,
        pilot: State,
    ) -> None:
        nodes = Nodes.spanning(spacing, extent_of(profiles.xy))
        self._xy, lags = profiles.xy, Lags(heights)
        same, next_door = Gneiting(pilot, np.array([0, spacing]), lags.values).values[:, lags.index]
        own = same + np.diag(pilot.tau2_z)
        vectors = eigh(next_door, own)[1]
        self._gaps, signal = Gaps.fill(profiles, pilot.beta_z, own, vectors)
        fixed = nodes.distances, lags.values, lags.index, vectors, signal, profiles.design
        self._fixed = tuple(map(np.ascontiguousarray, fixed))
        self._constant = np.linalg.slogdet(vectors).logabsdet
        self._constant -= 0.5 * len(heights) * np.log(2 * np.pi)

        members = np.column_stack([np.arange(len(profiles)), neighbours])
        self._counts = self._neighbours_needed(nodes, members, pilot)
        parts = min(max(len(profiles) // _SITES_PER_THREAD, 1), CPU_COUNT, 8)
        members = members[:, : self._counts.max() + 1]
        self._parts = tuple(
            tuple(Stacks.of(nodes, profiles.xy, rows) for rows in np.array_split(chosen, parts))
            for chosen in (members, members[self._gaps.row > 0])
        )

    def __call__(self, state: State, gradient: State | None = None) -> float:
        evaluate = _log_density_of_one_part if len(self._parts[0]) == 1 else _log_density
        layout = self._fixed, self._gaps, self._counts, self._parts
        value, u_bar, noise_bar, beta_bar = evaluate(
            *layout, state.of_u, state.tau2_z, state.beta_z, gradient is not None
        )
        if gradient is not None:
            gradient.add_of_u(u_bar)
            gradient.tau2_z += noise_bar
            gradient.beta_z -= beta_bar
        return value + len(self._xy) * self._constant

    def _neighbours_needed(self, nodes: Nodes, members: np.ndarray, pilot: State) -> np.ndarray:
        """The fewest neighbours that serve each group of components about as well as all do.

        With values of zero, the log density is the information that the neighbours give.
        """
        _, table, values, _ = _rotate(self._fixed, pilot.of_u, pilot.tau2_z, pilot.beta_z)
        probes = members[np.unique(np.linspace(0, len(members) - 1, _PROBES).astype(int))]
        zeros, notes = np.zeros(values.shape), blank_notes(self._gaps)
        task = partial(_component_log_density, table, zeros, self._gaps, notes)
        stacks = Stacks.of(nodes, self._xy, probes)
        most = members.shape[1] - 1
        trials = np.unique(np.minimum(np.geomspace(_FEWEST, max(most, _FEWEST), 9).round(), most))
        counts = np.repeat(trials.astype(int)[:, None], table.shape[1], axis=1)
        gains = np.array([task(each, stacks, False)[0] for each in counts])
        enough = gains >= gains[-1] - _TOLERANCE * WIDTH * len(probes)
        return counts[enough.argmax(axis=0), 0]


def _log_density(
    fixed: tuple[np.ndarray, ...],
    gaps: Gaps,
    counts: np.ndarray,
    parts: tuple[tuple[Stacks, ...], ...],
    of_u: OfU,
    noise: np.ndarray,
    beta: np.ndarray,
    with_gradient: bool,
) -> tuple[float, OfU, np.ndarray, np.ndarray]:
    """The log density less its constant, and its gradients as `_rotate_adjoint` gives them.

    `parts` has those of all the profiles, and then those of the profiles with gaps.
    """
    log_scale, table, values, kept = _rotate(fixed, of_u, noise, beta)
    notes, filters = blank_notes(gaps), kept[2]
    given = table, values, gaps, notes, counts
    value, filters_bar = 0.0, np.zeros(filters.shape)
    if len(gaps.seen) > 1:  # a first pass finds the surprises that the integrals need
        _over_parts(given, parts[1], False)
        value, filters_bar = integrate(gaps.seen, filters, notes)
    totals, table_bar, values_bar = _over_parts(given, parts[0], with_gradient)
    value += totals.sum() + len(values) * log_scale
    if not with_gradient:
        return value, of_u, noise, beta  # which stand in for their gradients
    return (value, *_rotate_adjoint(fixed, of_u, kept, table_bar, values_bar, filters_bar))


# One part needs no threads. Compiled whole, its steps do not each wait for another chain's Python.
_log_density_of_one_part = kernel(_log_density)


def _over_parts(given: tuple[Any, ...], parts: tuple[Stacks, ...], with_gradient: bool) -> Any:
    """The sums of `_component_log_density`."""
    tasks = [partial(_component_log_density, *given, part, with_gradient) for part in parts]
    return [reduce(np.add, each) for each in zip(*run_on_spare_cores(tasks), strict=True)]


@overload(_over_parts, inline="always")
def _over_one_part(given, parts, with_gradient):  # type: ignore[no-untyped-def]
    """The same inside a kernel. Numba compares the two signatures, so neither has types."""
    return lambda given, parts, with_gradient: _component_log_density(
        *given, parts[0], with_gradient
    )


@kernel
def _rotate(
    fixed: tuple[np.ndarray, ...], of_u: OfU, noise: np.ndarray, beta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """From the signal's parameters to components in lanes.

    Returns log |W| less log |V|; the components' correlations by node; their values by site; and
    what the gradient needs. There, `filters` is W' by height, and `by_lag` holds for each component
    w the sum of w_i w_j over the pairs of heights at each lag.
    """
    distances, lags, index, vectors, signal, design = fixed
    u, residuals = gneiting(of_u, distances, lags), subtract_mean(signal, design, beta)
    size, groups = len(noise), -(-len(noise) // WIDTH)
    root = inverse_factor(vectors.T @ (profile_covariance(u[0], index, noise) @ vectors))
    log_scale, filters, by_lag = 0.0, in_lanes(vectors @ root.T), workspace(u.shape[1], groups)
    for i in range(size):
        log_scale += np.log(root[i, i])
        for j in range(i + 1):
            for group in range(groups):
                term = (
                    (1.0 if i == j else 2.0) * load(filters, (i, group)) * load(filters, (j, group))
                )
                add(by_lag, (index[i, j], group), term)
    table, values = workspace(len(u), groups), workspace(len(residuals), groups)
    np.dot(u, _flat(by_lag), _flat(table))
    np.dot(residuals, _flat(filters), _flat(values))
    return log_scale, table, values, (u, residuals, filters, by_lag)


@kernel
def _rotate_adjoint(
    fixed: tuple[np.ndarray, ...],
    of_u: OfU,
    kept: tuple[np.ndarray, ...],
    table_bar: np.ndarray,
    values_bar: np.ndarray,
    by_gaps: np.ndarray,
) -> tuple[OfU, np.ndarray, np.ndarray]:
    """The gradients for u, the noise and the residuals' coefficients. `x_bar` is that for x."""
    (distances, lags, index, _, _, design), (u, residuals, filters, by_lag) = fixed, kept
    size, groups, _ = filters.shape
    u_bar = _flat(table_bar) @ _flat(by_lag).T
    by_lag_bar = (u.T @ _flat(table_bar)).reshape(by_lag.shape)
    filters_bar = (residuals.T @ _flat(values_bar)).reshape(filters.shape)
    for i in range(size):
        for group in range(groups):
            total = 0.5 * (load(filters_bar, (i, group)) + load(by_gaps, (i, group)))
            for j in range(size):
                total += load(by_lag_bar, (index[i, j], group)) * load(filters, (j, group))
            store(filters_bar, (i, group), 2.0 * total)

    # A change dS moves W by -T(W dS W') W, where T keeps the lower triangle, halving the diagonal.
    turn = _flat(filters_bar).T @ _flat(filters)
    for k in range(len(turn)):
        turn[k, k] = 0.5 * (turn[k, k] + len(residuals))
        for other in range(len(turn)):
            turn[k, other] = -turn[k, other] if other <= k else 0.0
    own_bar = (_flat(filters) @ turn) @ _flat(filters).T
    noise_bar = profile_covariance_adjoint(own_bar, index, u_bar[0])
    beta_bar = _flat(filters) @ (_flat(values_bar).T @ design)
    return gneiting_adjoint(of_u, distances, lags, u, u_bar), noise_bar, beta_bar


@inner
def _flat(lanes: np.ndarray) -> np.ndarray:
    return lanes.reshape((len(lanes), lanes.shape[1] * WIDTH))


@kernel
def _component_log_density(
    table: np.ndarray,
    values: np.ndarray,
    gaps: Gaps,
    notes: np.ndarray,
    counts: np.ndarray,
    stacks: Stacks,
    with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's log density given `counts[group]` neighbours, less its constant.

    A group is eight components. `table[node, group, lane]` is their correlation by distance and
    `values[site, group, lane]` their values.

    Also returns the gradients of the densities' sum for `table` and for `values`. Without those,
    it sets SURPRISE and PRECISION in the `notes` on the `gaps`.
    """
    (members, slots, ends, first, weights), groups = stacks, len(counts)
    table_bar, values_bar = workspace(len(table), groups), workspace(len(values), groups)
    totals = np.zeros(groups)
    for task in range(len(ends) * groups):
        block, group = divmod(task, groups)
        last = counts[group]  # members go in reverse, the site itself last
        matrix, vectors = stacked_workspace(last + 1, last + 1), stacked_workspace(4, last + 1)
        start, end = ends[block, 0], ends[block, last]
        shared = workspace(end - start, 2)  # each distance's correlation, and its gradient
        for at in range(start, end):
            entry = splat(0.0)
            for k in range(4):
                entry += weights[uintp(at), k] * load(table, (first[uintp(at)] + k, group))
            store(shared, (at - start, 0), entry)

        for stack in range(block * BLOCK, min((block + 1) * BLOCK, len(members))):
            _gather_values(values, gaps, notes, group, members[stack], matrix, vectors)
            _gather_correlations(shared, slots[stack], matrix)
            totals[group] += log_conditional(matrix, vectors, last + 1, load(vectors, (LEFT, 0)))
            if with_gradient:
                _scatter_values(values_bar, gaps, group, members[stack], vectors)
                _scatter_correlations(shared, slots[stack], vectors)
                continue
            for row in range(STACK):
                site = members[stack, 0, row]
                if site != ABSENT and gaps.row[site]:
                    note = gaps.row[site], group
                    store(notes, (SURPRISE, *note), load(vectors, (WHITE, last, row)))
                    store(notes, (PRECISION, *note), load(matrix, (last, last, row)))

        for at in range(start, end if with_gradient else start):
            node, pull = first[uintp(at)], load(shared, (at - start, 1))
            for k in range(4):
                add(table_bar, (node + k, group), weights[uintp(at), k] * pull)
    return totals, table_bar, values_bar


@helper
def _gather_values(
    values: np.ndarray,
    gaps: Gaps,
    notes: np.ndarray,
    group: int,
    members: np.ndarray,
    matrix: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Set the members' values and variances. The sites' own SHARE goes to the head of LEFT."""
    last = len(matrix) - 1
    for i in range(last + 1):
        for row in range(STACK):
            site = members[i, row]
            value = splat(0.0) if site == ABSENT else load(values, (site, group))
            noted = 0 if site == ABSENT else gaps.row[uintp(site)]
            if i:
                variance = load(gaps.variance, (noted, group))
                value *= variance
            else:
                variance = splat(1.0)
                value += load(notes, (SHIFT, noted, group))
                store(vectors, (LEFT, 0, row), load(notes, (SHARE, noted, group)))
            store(vectors, (VALUES, last - i, row), value)
            store(matrix, (last - i, last - i, row), variance)


@helper
def _scatter_values(
    values_bar: np.ndarray, gaps: Gaps, group: int, members: np.ndarray, vectors: np.ndarray
) -> None:
    last = vectors.shape[1] - 1
    for i in range(last + 1):
        for row in range(STACK):
            site = members[i, row]
            if site != ABSENT:
                variance = load(gaps.variance, (gaps.row[uintp(site)] if i else 0, group))
                add(values_bar, (site, group), variance * load(vectors, (VALUES, last - i, row)))


@helper
def _gather_correlations(shared: np.ndarray, slots: np.ndarray, matrix: np.ndarray) -> None:
    last = len(matrix) - 1
    for i in range(last + 1):
        for j in range(i):
            for row in range(STACK):
                entry = load(shared, (slots[_pair(i, j), row], 0))
                store(matrix, (last - j, last - i, row), entry)


@helper
def _scatter_correlations(shared: np.ndarray, slots: np.ndarray, vectors: np.ndarray) -> None:
    last = vectors.shape[1] - 1
    for i in range(last + 1):
        for j in range(i):
            store(vectors, (WHITE, 0), covariance_adjoint(vectors, last - i, last - j))
            for row in range(STACK):
                add(shared, (slots[_pair(i, j), row], 1), load(vectors, (WHITE, 0, row)))


@helper
def _pair(i: int, j: int) -> np.uintp:
    return uintp((i * (i - 1) >> 1) + j)
