"""Prediction and simulation from the nearest plots and profiles."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.lanes import from_lanes
from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.processes.nearest.kriged_quantity import (
    KrigedQuantity,
    StackedStates,
    krige,
)
from xlidar.models.joint.processes.nearest.neighbourhood import neighbourhoods
from xlidar.models.joint.processes.nearest.nodes import Nodes
from xlidar.models.joint.processes.process import Quantities, Simulated
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT, compact, earlier_neighbours, maxmin_order, nearest
from xlidar.models.sites import concatenate

_REACH = 1e4  # of the tables, in extents of the data; no correlation is left that far out
_RING = 24  # earlier draws that each draw is conditioned on
_BLOCK = 4096  # targets at a time, which bounds the memory that patterns of gaps can take


class LocalKriging:
    """Conditions each target on its own profile and on the `count` nearest plots and profiles."""

    def __init__(
        self,
        observations: Observations,
        states: Sequence[State],
        quantities: Quantities,
        count: int,
    ) -> None:
        self._profiles, self._plots, self._count = observations.profiles, observations.plots, count
        self._lattice = observations.lattice
        self._nodes = Nodes.spanning(observations.spacing, _REACH * observations.extent)
        self._profile_tree = KDTree(self._lattice.snap(self._profiles.xy))
        self._plot_tree = KDTree(self._lattice.snap(self._plots.xy))
        heights = np.concatenate([observations.support, quantities.heights])
        draws, self._draws = StackedStates(states, heights, self._nodes), len(states)
        self._quantities = [KrigedQuantity(draws, draws.loading, with_residual=True)]
        for unit in np.eye(len(heights))[len(observations.support) :]:
            loading = np.tile(unit, (len(states), 1))
            self._quantities.append(KrigedQuantity(draws, loading, with_residual=False))
        if quantities.residual:
            self._quantities.append(KrigedQuantity(draws, 0 * draws.loading, with_residual=True))

    def _members(
        self, places: np.ndarray, profile_tree: KDTree, plots: np.ndarray | None = None
    ) -> np.ndarray:
        """The neighbours of snapped `places`: the tree's profiles, numbered first, and plots."""
        partner = nearest(profile_tree, self._plot_tree.data, 1).ravel()
        plots = nearest(self._plot_tree, places, self._count) if plots is None else plots
        profiles = nearest(profile_tree, places, self._count)
        return neighbourhoods(plots, partner, profiles, profile_tree.n)

    def leave_one_out(self) -> Moments:
        """At each plot, given everything but that plot."""
        plots, blank = (
            self._plots,
            np.full((len(self._plots), self._profiles.signal.shape[1]), np.nan),
        )
        near = nearest(self._plot_tree, self._plot_tree.data, self._count + 1)
        others = np.where(near == np.arange(len(plots))[:, None], ABSENT, near)
        return self.predict(Profiles(plots.xy, plots.design, blank), others)

    def predict(self, targets: Profiles, plots: np.ndarray | None = None) -> Moments:
        """A `Predictor`, which cokriges each quantity apart. `plots` replace the nearest."""
        mean, variance = np.empty((2, len(self._quantities), len(targets), self._draws))
        members = self._members(self._lattice.snap(targets.xy), self._profile_tree, plots)
        # Sorted lists put targets with the same neighbours, and so the same factor, together.
        keys = np.ascontiguousarray(members, dtype=">u4").view(f"S{4 * members.shape[1]}")
        order = np.argsort(keys.ravel(), kind="stable")
        for start in range(0, len(order), _BLOCK):
            block = order[start : start + _BLOCK]
            mean[:, block], variance[:, block] = self._predict(targets[block], members[block])
        return Moments(mean, variance)

    def _predict(self, targets: Profiles, members: np.ndarray) -> Moments:
        # The items are the profiles in use, the targets' own, the plots in use, and the targets.
        stored, has_own = len(self._profiles), targets.seen.any(axis=1)
        used = np.zeros(stored + len(self._plots) + 1, dtype=bool)
        used[members] = True
        profiles = concatenate(self._profiles[used[:stored]], targets[has_own])
        plots = self._plots[used[stored:-1]]
        number = np.cumsum(used) - 1
        number[stored:] += has_own.sum()
        number[ABSENT] = ABSENT
        members = np.pad(number[members], ((0, 0), (0, 1)), constant_values=ABSENT)
        end = (members[has_own] != ABSENT).sum(axis=1)
        members[has_own, end] = used[:stored].sum() + np.arange(len(end))

        first = len(profiles) + len(plots)
        mean, variance = np.empty((2, len(self._quantities), len(targets), self._draws))
        for index, quantity in enumerate(self._quantities):
            items = quantity.items(profiles, plots, targets.xy, np.zeros(mean.shape[1:]))
            rows = first + np.arange(len(targets))
            spread = krige(self._nodes, quantity.table, items, rows, members)
            mean[index] = from_lanes(items.value[:, first:], self._draws)
            variance[index] = from_lanes(spread, self._draws)
        return Moments(mean, variance)

    def simulate(
        self, targets: Profiles, earlier: Simulated, rng: np.random.Generator
    ) -> np.ndarray:
        """A `Simulator`: it draws from coarse to fine, each target given the nearest so far."""
        order = maxmin_order(self._lattice.snap(targets.xy))
        drawn, start = concatenate(earlier.targets, targets[order]), len(earlier.targets)
        has_own = drawn.seen.any(axis=1)
        profiles = concatenate(self._profiles, drawn[has_own])
        first = len(profiles) + len(self._plots)

        places, tree = self._lattice.snap(drawn.xy), KDTree(self._lattice.snap(profiles.xy))
        before = earlier_neighbours(places, _RING, start=start)
        # A drawn value needs its own profile beside it, as a plot needs its partner.
        own = np.where(has_own, len(self._profiles) + np.cumsum(has_own) - 1, ABSENT)
        data = self._members(places[start:], tree)
        members = _distinct(
            _unscreened(data, np.vstack([tree.data, self._plot_tree.data]), before, places),
            np.where(before == ABSENT, ABSENT, own[before]),
            np.where(before == ABSENT, ABSENT, first + before),
        )
        values = np.vstack([earlier.values, rng.standard_normal((len(targets), self._draws))])
        response = self._quantities[0]
        items = response.items(profiles, self._plots, drawn.xy, values)
        rows = first + np.arange(start, len(drawn))
        krige(self._nodes, response.table, items, rows, members)
        return from_lanes(items.value[:, first + start :], self._draws)[np.argsort(order)]


def _unscreened(
    members: np.ndarray, xy: np.ndarray, before: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Drop the `members`, at `xy`, that lie well beyond a full ring of those drawn `before`."""
    if before.shape[1] < _RING:
        return members
    here = places[-len(members) :]
    radius = np.where(before[:, -1] == ABSENT, np.inf, np.hypot(*(places[before[:, -1]] - here).T))
    distances = np.hypot(xy[members, 0] - here[:, :1], xy[members, 1] - here[:, 1:])
    return np.where(distances <= 2 * radius[:, None], members, ABSENT)


def _distinct(*parts: np.ndarray) -> np.ndarray:
    """Join lists of members row by row, without repeats."""
    members = np.sort(np.hstack(parts), axis=1)
    members[:, 1:][members[:, 1:] == members[:, :-1]] = ABSENT
    members = compact(members)
    return np.ascontiguousarray(members[:, : (members != ABSENT).sum(axis=1).max()])
