"""Vecchia's approximation as a product of small Gaussian conditionals, with its gradient.

    p(x) = prod_i p(x_i | a few earlier x)

Each x_i is an item. The members of its conditional are the item and those that it is conditioned
on, padded to a common number with `ABSENT`. `plan` finds, once, the slot of each entry of each
small covariance matrix, which is its index in one flat table. An evaluation fills that table, and
`conditional_log_density` gathers from it. Eight conditionals make a batch, and are solved at once
in the eight lanes of a vector register.

`ValuewiseProfiles` applies this to LiDAR profiles with many unmeasured heights, one value at a
time, and `plot_density.py` applies it to the plots. A profile is a regression (`beta_z`) plus a
Gaussian process over place and height (variance `sigma2_u`) plus noise (variance `tau2_z`). A site
is the location of a profile or a plot, a level is the index of a height, and a lag is a difference
in height. Gradients are passed back by hand. The adjoint of x, `x_bar`, is the gradient of the log
density with respect to x.

`@kernel` compiles a function with numba, and `workspace` makes zeros with a last axis of `WIDTH`
lanes. A `State` holds one value of every parameter, or a gradient. `Gneiting` tabulates the
process's covariance by distance and lag, and its `pull_back` passes that table's adjoint on to the
parameters.
"""

from typing import NamedTuple

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.gaussian import VALUES, covariance_adjoint, log_conditional
from xlidar.kernels.lanes import WIDTH, store, workspace
from xlidar.models.joint.covariance import Gneiting, HeightLags
from xlidar.models.joint.data import Profiles
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT

# A table holds a zero and a one, which pad short rows; then each item's variance; then, for each
# pair of sites, the covariance at each lag.
PADDING = np.array([0.0, 1.0])
_ZERO, _ONE, VARIANCES = range(3)


class Conditionals(NamedTuple):
    """Which items each item is conditioned on, and where their covariances lie in the table."""

    members: np.ndarray  # (batch, member, lane); absent members lead, and the item itself is last
    sizes: np.ndarray  # (batch,), the most members that any conditional of the batch has
    slots: np.ndarray  # (entry, lane), for each batch's lower triangle in turn


def plan(
    members: np.ndarray, site: np.ndarray, level: np.ndarray, lag: np.ndarray
) -> tuple[Conditionals, np.ndarray]:
    """Lay out some conditionals, and list the pairs of sites that their table needs: (pair, 2).

    Each row of `members` lists an item and then those that it is conditioned on, with any absent
    ones last. Item i lies at `site[i]` and `level[i]`. The covariance of two items may depend only
    on their pair of sites and on `lag[level, level]`.
    """
    members = members[np.argsort((members != ABSENT).sum(axis=1), kind="stable"), ::-1]
    members = np.pad(members, ((-len(members) % WIDTH, 0), (0, 0)), constant_values=ABSENT)
    batches = members.reshape(-1, WIDTH, members.shape[1]).swapaxes(1, 2)
    sizes = (batches[:, :, -1] != ABSENT).sum(axis=1)
    batches = batches.astype(np.int32, order="C")
    site, level, lag = (np.ascontiguousarray(each) for each in (site, level, lag))
    slots, pairs = _find_slots(batches, sizes, site, level, lag, lag.max() + 1)
    return Conditionals(batches, sizes, slots), pairs


@kernel
def _find_slots(
    members: np.ndarray,
    sizes: np.ndarray,
    site: np.ndarray,
    level: np.ndarray,
    lag: np.ndarray,
    lag_count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Where in the table each entry of each small covariance lies, and the pairs of sites."""
    entries = 0
    for size in sizes:
        entries += size * (size + 1) // 2
    slots = np.empty((entries, WIDTH), np.uint32)
    pair_numbers = {0: 0}  # keyed by both sites in one integer: a tuple's hash compiles slowly
    entry = 0
    width = members.shape[1]
    for batch in range(len(members)):
        for i in range(width - sizes[batch], width):
            for j in range(width - sizes[batch], i + 1):
                for lane in range(WIDTH):
                    a, b = members[batch, i, lane], members[batch, j, lane]
                    if b == ABSENT:
                        slots[entry, lane] = _ONE if i == j else _ZERO
                    elif i == j:
                        slots[entry, lane] = VARIANCES + a
                    else:
                        key = min(site[a], site[b]) << 32 | max(site[a], site[b])
                        if key not in pair_numbers:
                            pair_numbers[key] = len(pair_numbers)
                        offset = pair_numbers[key] * lag_count + lag[level[a], level[b]]
                        slots[entry, lane] = VARIANCES + len(site) + offset
                entry += 1
    pairs = np.empty((len(pair_numbers), 2), np.intp)
    for key, number in pair_numbers.items():
        pairs[number, 0] = key >> 32
        pairs[number, 1] = key & 0xFFFFFFFF
    return slots, pairs


@kernel
def conditional_log_density(
    conditionals: Conditionals, values: np.ndarray, table: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density less its constant, and its gradients for `values` and `table`.

    `values` ends with a zero, which absent members read.
    """
    members, sizes, slots = conditionals
    width = members.shape[1]
    matrix = workspace(width, width)
    vectors = workspace(4, width)  # row VALUES has the members' values; the rest are working space
    row_bar = workspace(1, width)
    values_bar = np.zeros(len(values))
    table_bar = np.zeros(len(table))
    total = 0.0
    start = 0
    for batch in range(len(members)):
        size = sizes[batch]
        for i in range(size):
            row = start + i * (i + 1) // 2
            for lane in range(WIDTH):
                vectors[VALUES, i, lane] = values[members[batch, width - size + i, lane]]
            for j in range(i + 1):
                for lane in range(WIDTH):
                    matrix[i, j, lane] = table[slots[row + j, lane]]
        # The last member's log density given the others, summed over lanes. The 1.0 is the share of
        # that member that is not integrated out. The call leaves the values' gradient in the row
        # VALUES, and in the other rows what `covariance_adjoint` needs.
        total += log_conditional(matrix, vectors, size, 1.0)
        for i in range(size):
            row = start + i * (i + 1) // 2
            for lane in range(WIDTH):
                values_bar[members[batch, width - size + i, lane]] += vectors[VALUES, i, lane]
            for j in range(i + 1):  # `store` writes all the lanes of row_bar[0, j] at once
                store(row_bar, (0, j), covariance_adjoint(vectors, i, j))
            for j in range(i + 1):
                for lane in range(WIDTH):
                    table_bar[slots[row + j, lane]] += row_bar[0, j, lane]
        start += size * (size + 1) // 2
    for item in range(len(values) - 1):  # `covariance_adjoint` counts a variance twice
        table_bar[VARIANCES + item] *= 0.5
    return total, values_bar, table_bar


class ValuewiseProfiles:
    """The log likelihood of the last `len(neighbours)` profiles, given those before them.

    Each value is conditioned on the `count` earlier values most correlated with it at `pilot`, a
    rough first estimate of the parameters. They are sought in its own profile and in those of its
    `neighbours`, a row of earlier profiles' indices. A call returns the log density, and adds to
    any `gradient`.
    """

    def __init__(
        self,
        profiles: Profiles,
        heights: np.ndarray,
        neighbours: np.ndarray,
        count: int,
        pilot: State,
    ) -> None:
        self._profiles = profiles
        # `values` are the distinct lags, and `index` (level, level) points into them.
        self._lags = HeightLags(heights)
        # `signal` (site, level) has the LiDAR's values, and `seen` says which were measured.
        site, self._level = np.indices(profiles.signal.shape).reshape(2, -1)
        count = min(count, int(profiles.seen.sum()) - 1)
        first = len(profiles) - len(neighbours)
        members = np.vstack(
            [
                self._most_correlated(np.append(index, near[near != ABSENT]), count, pilot)
                for index, near in enumerate(neighbours, start=first)
            ]
        )
        self._conditionals, pairs = plan(members, site, self._level, self._lags.index)
        self._constant = -0.5 * len(members) * np.log(2 * np.pi)
        one, other = profiles.xy[pairs.T]
        self._distances = np.hypot(*(one - other).T)

    def __call__(self, state: State, gradient: State | None = None) -> float:
        covariance = Gneiting(state, self._distances, self._lags.values)
        residuals = self._profiles.residuals(state.beta_z)
        variances = (state.sigma2_u + state.tau2_z)[self._level]
        table = np.concatenate([PADDING, variances, covariance.values], axis=None)
        value, values_bar, table_bar = conditional_log_density(
            self._conditionals, np.append(residuals, 0.0), table
        )
        if gradient is not None:
            variances_bar, covariance_bar = np.split(table_bar[VARIANCES:], [residuals.size])
            covariance.pull_back(covariance_bar.reshape(covariance.values.shape), gradient)
            gradient.sigma2_u += variances_bar.sum()
            gradient.tau2_z += variances_bar.reshape(residuals.shape).sum(axis=0)
            # `design` (site, column) is the regression's design matrix.
            gradient.beta_z -= values_bar[:-1].reshape(residuals.shape).T @ self._profiles.design
        return value + self._constant

    def _most_correlated(self, sites: np.ndarray, count: int, pilot: State) -> np.ndarray:
        """Choose members for each value at `sites[0]`, from those at `sites`: (value, member)."""
        xy = self._profiles.xy[sites]
        seen = self._profiles.seen[sites]
        covariance = Gneiting(pilot, np.hypot(*(xy - xy[0]).T), self._lags.values).values
        site, level = np.nonzero(seen)
        items = sites[site] * seen.shape[1] + level
        own_count = int(seen[0].sum())
        correlation = covariance[site, self._lags.index[np.ix_(level[:own_count], level)]]
        # This leaves each row proportional to the correlations, which is enough to rank them.
        correlation /= np.sqrt(pilot.sigma2_u + pilot.tau2_z)[level]
        # Rule out each value itself, and the values after it.
        correlation[:, :own_count][np.triu_indices(own_count)] = -1.0

        taken = min(count, len(items) - 1)
        best = np.argpartition(-correlation, taken, axis=1)[:, :taken]
        is_earlier = np.take_along_axis(correlation, best, axis=1) >= 0
        members = np.full((own_count, count + 1), ABSENT)
        members[:, 0] = items[:own_count]
        members[:, 1 : taken + 1] = -np.sort(-np.where(is_earlier, items[best], ABSENT), axis=1)
        return members
