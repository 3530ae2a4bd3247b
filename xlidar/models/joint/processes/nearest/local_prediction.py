"""The joint model's predictions and joint draws, by kriging from the nearest plots and profiles.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

The inputs are the observations, a `State` of the parameters for each posterior draw, and targets,
the places to predict at. The results are means and variances of `loading @ u + v`, u and v, or
joint draws of the first by sequential Gaussian simulation. This module chooses each target's
members, the points that it is conditioned on, and `kriged_quantity.py` does the algebra.

Lists of members are padded with `ABSENT`. Places are snapped to a fine lattice before their
neighbours are sought, so that rounding cannot change the choice. A profile is z at one place. Its
`seen` marks its measured heights, and the others are gaps. A plot's partner is the profile nearest
to it, which is a member whenever the plot is.
"""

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
from xlidar.models.joint.processes.nearest.nodes import DistanceNodes
from xlidar.models.joint.processes.process import EarlierDraws, Quantities
from xlidar.models.joint.state import State
from xlidar.models.neighbours import ABSENT, compact, earlier_neighbours, maxmin_order, nearest
from xlidar.models.sites import concatenate

# How far covariances are tabulated, in extents of the data. No correlation is left that far out.
_REACH = 1e4
_EARLIER_NEIGHBOURS = 24  # the number of nearest earlier draws that each draw is conditioned on
_BLOCK_TARGETS = 4096  # targets at a time, which bounds the memory that patterns of gaps can take


class LocalKriging:
    """Conditions each target on its own profile and on the `count` nearest plots and profiles."""

    def __init__(
        self,
        observations: Observations,
        states: Sequence[State],
        quantities: Quantities,
        count: int,
    ) -> None:
        """`quantities` has the `heights` at which u is wanted, and `residual` says if v is."""
        self._profiles = observations.profiles
        self._plots = observations.plots
        self._count = count
        self._lattice = observations.lattice
        # The distances at which covariances are tabulated, to be interpolated. `spacing` is the
        # typical distance from a fitted location to the next.
        self._nodes = DistanceNodes.spanning(observations.spacing, _REACH * observations.extent)
        self._profile_tree = KDTree(self._lattice.snap(self._profiles.xy))
        self._plot_tree = KDTree(self._lattice.snap(self._plots.xy))
        # `support` is the list of heights at which u enters the model.
        heights = np.concatenate([observations.support, quantities.heights])
        draws = StackedStates(states, heights, self._nodes)  # the parameters, as arrays by draw
        self._draws = len(states)
        # Each quantity is a loading times u, plus v if `with_residual`: first the response's, then
        # u at each wanted height, then v alone.
        self._quantities = [KrigedQuantity(draws, draws.loading, with_residual=True)]
        for unit in np.eye(len(heights))[len(observations.support) :]:
            loading = np.tile(unit, (len(states), 1))
            self._quantities.append(KrigedQuantity(draws, loading, with_residual=False))
        if quantities.residual:
            self._quantities.append(KrigedQuantity(draws, 0 * draws.loading, with_residual=True))

    def _members(
        self, places: np.ndarray, profile_tree: KDTree, plots: np.ndarray | None = None
    ) -> np.ndarray:
        """List the members of snapped `places`. The tree's profiles are numbered before plots."""
        partner = nearest(profile_tree, self._plot_tree.data, 1).ravel()
        plots = nearest(self._plot_tree, places, self._count) if plots is None else plots
        profiles = nearest(profile_tree, places, self._count)
        # Each row has the plots, then their partners, then the other profiles.
        return neighbourhoods(plots, partner, profiles, profile_tree.n)

    def leave_one_out(self) -> Moments:
        """Predict at each plot from its neighbours, leaving out that plot's own response."""
        plots = self._plots
        blank = np.full((len(self._plots), self._profiles.signal.shape[1]), np.nan)
        near = nearest(self._plot_tree, self._plot_tree.data, self._count + 1)
        others = np.where(near == np.arange(len(plots))[:, None], ABSENT, near)
        # The targets have the plots' covariates (`design`), and no profiles of their own.
        return self.predict(Profiles(plots.xy, plots.design, blank), others)

    def predict(self, targets: Profiles, plots: np.ndarray | None = None) -> Moments:
        """Cokrige each quantity separately: means and variances (quantity, target, draw).

        `plots` (target, neighbour), if given, are used in place of each target's nearest plots.
        """
        mean, variance = np.empty((2, len(self._quantities), len(targets), self._draws))
        members = self._members(self._lattice.snap(targets.xy), self._profile_tree, plots)
        # Sorting puts together targets with the same members, which share a Cholesky factor.
        keys = np.ascontiguousarray(members, dtype=">u4").view(f"S{4 * members.shape[1]}")
        order = np.argsort(keys.ravel(), kind="stable")
        for start in range(0, len(order), _BLOCK_TARGETS):
            block = order[start : start + _BLOCK_TARGETS]
            mean[:, block], variance[:, block] = self._predict(targets[block], members[block])
        return Moments(mean, variance)

    def _predict(self, targets: Profiles, members: np.ndarray) -> Moments:
        """Krige one block of targets, with only the profiles and plots that they use."""
        # The points are renumbered in this order: the fitted profiles in use, the targets' own
        # profiles, the plots in use, and the targets.
        profile_count = len(self._profiles)
        has_profile = targets.seen.any(axis=1)
        used = np.zeros(profile_count + len(self._plots) + 1, dtype=bool)
        used[members] = True
        profiles = concatenate(self._profiles[used[:profile_count]], targets[has_profile])
        plots = self._plots[used[profile_count:-1]]
        new_index = np.cumsum(used) - 1
        new_index[profile_count:] += has_profile.sum()
        new_index[ABSENT] = ABSENT
        members = np.pad(new_index[members], ((0, 0), (0, 1)), constant_values=ABSENT)
        end = (members[has_profile] != ABSENT).sum(axis=1)
        members[has_profile, end] = used[:profile_count].sum() + np.arange(len(end))

        first_target = len(profiles) + len(plots)
        mean, variance = np.empty((2, len(self._quantities), len(targets), self._draws))
        for index, quantity in enumerate(self._quantities):
            points = quantity.points(profiles, plots, targets.xy, np.zeros(mean.shape[1:]))
            rows = first_target + np.arange(len(targets))
            # `krige` replaces each target's value, zero, by its mean. `table` has the covariances
            # by distance. `from_lanes` unpacks the compiled code's layout into (target, draw).
            kriging_variance = krige(self._nodes, quantity.table, points, rows, members)
            mean[index] = from_lanes(points.value[:, first_target:], self._draws)
            variance[index] = from_lanes(kriging_variance, self._draws)
        return Moments(mean, variance)

    def simulate(
        self, targets: Profiles, earlier: EarlierDraws, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `loading @ u + v` at the targets in turn, each given the nearest drawn so far.

        The order is max-min, which goes from coarse to fine: each target is the farthest from
        those before it. `earlier` holds places already drawn, with their values. The result is
        (target, posterior draw).
        """
        order = maxmin_order(self._lattice.snap(targets.xy))
        drawn = concatenate(earlier.targets, targets[order])
        start = len(earlier.targets)
        has_profile = drawn.seen.any(axis=1)
        profiles = concatenate(self._profiles, drawn[has_profile])
        first_drawn = len(profiles) + len(self._plots)

        places = self._lattice.snap(drawn.xy)
        tree = KDTree(self._lattice.snap(profiles.xy))
        earlier_drawn = earlier_neighbours(places, _EARLIER_NEIGHBOURS, start=start)
        # A drawn value needs its own profile beside it, as a plot needs its partner.
        own_profile = np.where(
            has_profile, len(self._profiles) + np.cumsum(has_profile) - 1, ABSENT
        )
        data_members = self._members(places[start:], tree)
        members = _join_members(
            _drop_screened(
                data_members, np.vstack([tree.data, self._plot_tree.data]), earlier_drawn, places
            ),
            np.where(earlier_drawn == ABSENT, ABSENT, own_profile[earlier_drawn]),
            np.where(earlier_drawn == ABSENT, ABSENT, first_drawn + earlier_drawn),
        )
        values = np.vstack([earlier.values, rng.standard_normal((len(targets), self._draws))])
        response = self._quantities[0]
        points = response.points(profiles, self._plots, drawn.xy, values)
        rows = first_drawn + np.arange(start, len(drawn))
        # `krige` replaces each target's normal deviate in `points` by its draw.
        krige(self._nodes, response.table, points, rows, members)
        return from_lanes(points.value[:, first_drawn + start :], self._draws)[np.argsort(order)]


def _drop_screened(
    members: np.ndarray, xy: np.ndarray, earlier_drawn: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Drop the data that earlier draws screen from each target.

    Where a target has all its `earlier_drawn` neighbours, its `members` over twice as far away as
    the last of those are dropped. Members lie at `xy`, and draws at `places`, which end with the
    targets.
    """
    if earlier_drawn.shape[1] < _EARLIER_NEIGHBOURS:
        return members
    target_xy = places[-len(members) :]
    radius = np.where(
        earlier_drawn[:, -1] == ABSENT,
        np.inf,
        np.hypot(*(places[earlier_drawn[:, -1]] - target_xy).T),
    )
    distances = np.hypot(xy[members, 0] - target_xy[:, :1], xy[members, 1] - target_xy[:, 1:])
    return np.where(distances <= 2 * radius[:, None], members, ABSENT)


def _join_members(*parts: np.ndarray) -> np.ndarray:
    """Join lists of members row by row, without repeats."""
    members = np.sort(np.hstack(parts), axis=1)
    members[:, 1:][members[:, 1:] == members[:, :-1]] = ABSENT
    members = compact(members)  # moves the absent ones to the end of each row
    return np.ascontiguousarray(members[:, : (members != ABSENT).sum(axis=1).max()])
