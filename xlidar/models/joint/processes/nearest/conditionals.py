"""Products of small Gaussian conditionals, and with them the density of profiles with many gaps.

    p(x) = prod_i p(x_i | a few earlier x)

`plan` finds, once, where each entry of each small covariance lies in one table. An evaluation fills
that table, and `conditional_log_density` gathers from it.
"""

from typing import NamedTuple

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.gaussian import VALUES, covariance_adjoint, log_conditional
from xlidar.kernels.lanes import WIDTH, store, workspace
from xlidar.models.joint.covariance import Gneiting, Lags
from xlidar.models.joint.data import Profiles
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT

# A table holds a zero and a one, which pad short rows; then each item's variance; then, for each
# pair of sites, the covariance at each lag.
PADDING = np.array([0.0, 1.0])
_ZERO, _ONE, VARIANCES = range(3)


class Conditionals(NamedTuple):
    """Who is conditioned on whom, in batches of eight rows, and where their covariances lie."""

    members: np.ndarray  # (batch, member, lane); absent members lead, and the item itself is last
    sizes: np.ndarray  # (batch,), of the longest row
    slots: np.ndarray  # (entry, lane), in the table, of each batch's lower triangle in turn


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
    batches, sizes = batches.astype(np.int32, order="C"), (batches[:, :, -1] != ABSENT).sum(axis=1)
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
    lags: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Where in the table each entry of each small covariance lies, and the pairs of sites."""
    entries = 0
    for size in sizes:
        entries += size * (size + 1) // 2
    slots = np.empty((entries, WIDTH), np.uint32)
    numbers = {0: 0}  # by both sites in one number, since a tuple's hash is slow to compile
    entry, most = 0, members.shape[1]
    for batch in range(len(members)):
        for i in range(most - sizes[batch], most):
            for j in range(most - sizes[batch], i + 1):
                for lane in range(WIDTH):
                    a, b = members[batch, i, lane], members[batch, j, lane]
                    if b == ABSENT:
                        slots[entry, lane] = _ONE if i == j else _ZERO
                    elif i == j:
                        slots[entry, lane] = VARIANCES + a
                    else:
                        key = min(site[a], site[b]) << 32 | max(site[a], site[b])
                        if key not in numbers:
                            numbers[key] = len(numbers)
                        place = numbers[key] * lags + lag[level[a], level[b]]
                        slots[entry, lane] = VARIANCES + len(site) + place
                entry += 1
    pairs = np.empty((len(numbers), 2), np.intp)
    for key, number in numbers.items():
        pairs[number, 0], pairs[number, 1] = key >> 32, key & 0xFFFFFFFF
    return slots, pairs


@kernel
def conditional_log_density(
    conditionals: Conditionals, values: np.ndarray, table: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density less its constant, and its gradients for `values` and `table`.

    `values` ends with a zero, which absent members read.
    """
    members, sizes, slots = conditionals
    most = members.shape[1]
    matrix, vectors, pull = workspace(most, most), workspace(4, most), workspace(1, most)
    values_adjoint, table_adjoint = np.zeros(len(values)), np.zeros(len(table))
    total, start = 0.0, 0
    for batch in range(len(members)):
        size = sizes[batch]
        for i in range(size):
            row = start + i * (i + 1) // 2
            for lane in range(WIDTH):
                vectors[VALUES, i, lane] = values[members[batch, most - size + i, lane]]
            for j in range(i + 1):
                for lane in range(WIDTH):
                    matrix[i, j, lane] = table[slots[row + j, lane]]
        total += log_conditional(matrix, vectors, size, 1.0)
        for i in range(size):
            row = start + i * (i + 1) // 2
            for lane in range(WIDTH):
                values_adjoint[members[batch, most - size + i, lane]] += vectors[VALUES, i, lane]
            for j in range(i + 1):
                store(pull, (0, j), covariance_adjoint(vectors, i, j))
            for j in range(i + 1):
                for lane in range(WIDTH):
                    table_adjoint[slots[row + j, lane]] += pull[0, j, lane]
        start += size * (size + 1) // 2
    for item in range(len(values) - 1):
        table_adjoint[VARIANCES + item] *= 0.5
    return total, values_adjoint, table_adjoint


class ValuewiseProfiles:
    """A `Likelihood` of the last `len(neighbours)` profiles, given those before them.

    Each value is conditioned on the `count` earlier values most correlated with it at the pilot
    estimate, sought in its own profile and in those of its `neighbours`.
    """

    def __init__(
        self,
        profiles: Profiles,
        heights: np.ndarray,
        neighbours: np.ndarray,
        count: int,
        pilot: State,
    ) -> None:
        self._profiles, self._lags = profiles, Lags(heights)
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
        value, by_value, by_slot = conditional_log_density(
            self._conditionals, np.append(residuals, 0.0), table
        )
        if gradient is not None:
            by_variance, by_covariance = np.split(by_slot[VARIANCES:], [residuals.size])
            covariance.pull_back(by_covariance.reshape(covariance.values.shape), gradient)
            gradient.sigma2_u += by_variance.sum()
            gradient.tau2_z += by_variance.reshape(residuals.shape).sum(axis=0)
            gradient.beta_z -= by_value[:-1].reshape(residuals.shape).T @ self._profiles.design
        return value + self._constant

    def _most_correlated(self, sites: np.ndarray, count: int, pilot: State) -> np.ndarray:
        """The rows of members for the values at `sites[0]`, chosen among those at `sites`."""
        xy, seen = self._profiles.xy[sites], self._profiles.seen[sites]
        covariance = Gneiting(pilot, np.hypot(*(xy - xy[0]).T), self._lags.values).values
        which, level = np.nonzero(seen)
        items, own = sites[which] * seen.shape[1] + level, int(seen[0].sum())
        strength = covariance[which, self._lags.index[np.ix_(level[:own], level)]]
        strength /= np.sqrt(pilot.sigma2_u + pilot.tau2_z)[level]
        strength[:, :own][np.triu_indices(own)] = -1.0  # itself, and the values after it

        taken = min(count, len(items) - 1)
        best = np.argpartition(-strength, taken, axis=1)[:, :taken]
        is_earlier = np.take_along_axis(strength, best, axis=1) >= 0
        members = np.full((own, count + 1), ABSENT)
        members[:, 0] = items[:own]
        members[:, 1 : taken + 1] = -np.sort(-np.where(is_earlier, items[best], ABSENT), axis=1)
        return members
