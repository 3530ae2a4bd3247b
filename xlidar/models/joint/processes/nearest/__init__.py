"""The nearest-neighbour process: Vecchia's approximation to the joint model's likelihood.

The density of the LiDAR profiles z and the plots' responses y is written p(z) p(y | z). Each factor
is a product of small conditionals: a value given a few nearby values that come earlier in a max-min
order, in which each site is the farthest from all before it.

In go the observations and the numbers of neighbours. Read this file first: it orders the sites and
multiplies the terms. `rotated.py` gives p(z) for profiles with few gaps (unmeasured heights) or
none, `conditionals.py` for the rest, and `plot_density.py` gives p(y | z). Moments and draws come
out of `local_prediction.py`. A `State` holds one value of every parameter, or a gradient with
respect to them. The pilot is a rough first estimate of the parameters. A profile's `seen` marks its
measured heights. The methods of `NearestNeighbor` are those of `Process`, whose height `knots` it
does not need.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from xlidar.errors import InputError
from xlidar.models.joint.data import Observations
from xlidar.models.joint.processes.nearest.conditionals import ValuewiseProfiles
from xlidar.models.joint.processes.nearest.few_gaps import MOST_GAPS
from xlidar.models.joint.processes.nearest.local_prediction import LocalKriging
from xlidar.models.joint.processes.nearest.plot_density import PlotsGivenProfiles
from xlidar.models.joint.processes.nearest.rotated import RotatedProfiles
from xlidar.models.joint.processes.process import (
    JointLikelihood,
    LatentPredictor,
    LatentSimulator,
    Problem,
    Process,
    Quantities,
)
from xlidar.models.joint.state import State
from xlidar.models.neighbours import earlier_neighbours, maxmin_order, typical_spacing
from xlidar.options import check_count, check_flag
from xlidar.threads import run_on_spare_cores

_MOST_ENTRIES = 2**30  # of all the small covariances together; each takes four bytes


@dataclass(frozen=True)
class NearestNeighbor(Process):
    """Conditions each value on a few nearby ones. The default: its cost is linear in the data.

    Parameters
    ----------
    neighbors
        The most earlier values that one value of the signal is conditioned on. If it covers them
        all, the signal's likelihood is exact.
    response_neighbors
        The number of plots, and of profiles, that a plot or a prediction is conditioned on. The
        profile nearest to each of those plots is added.
    rotate
        Rotate profiles into nearly independent components, which is many times faster. Those that
        lack over a quarter of the bins are taken value by value; `False` takes all of them so.

    Examples
    --------
    A closer and slower approximation than the default, to pass to `fit` as `process`:

    >>> xlidar.NearestNeighbor(60, response_neighbors=30)
    NearestNeighbor(neighbors=60, response_neighbors=30, rotate=True)
    """

    neighbors: int = 30
    _: KW_ONLY
    response_neighbors: int = 15
    rotate: bool = True

    def __post_init__(self) -> None:
        for name in ("neighbors", "response_neighbors"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        object.__setattr__(self, "rotate", check_flag("rotate", self.rotate))

    def _check(self, problem: Problem) -> None:
        seen = problem.observations.profiles.seen
        values = int(seen[~self._is_rotated(problem.observations)].sum())
        count = min(self.neighbors, int(seen.sum()))
        # Roughly the entries in the triangles of all the small covariances. The first values have
        # fewer than `count` before them.
        if max(values - 2 * count // 3, len(seen)) * count**2 // 2 > _MOST_ENTRIES:
            raise InputError(
                f"{self.neighbors:,} neighbours are too many for {len(seen):,} profiles, of which "
                f"{values:,} values are taken one by one. Use fewer neighbors or fewer profiles."
            )

    def _is_rotated(self, observations: Observations) -> np.ndarray:
        """Mark the profiles that are rotated: (profile,).

        None is if the neighbours cover all the values, since value by value is then exact.
        """
        seen = observations.profiles.seen
        has_few_gaps = (~seen).mean(axis=1) <= MOST_GAPS
        return np.logical_and(has_few_gaps, self.rotate and self.neighbors < seen.sum() - 1)

    def _likelihood(
        self, observations: Observations, knots: np.ndarray, pilot: State
    ) -> JointLikelihood:
        profiles = observations.profiles
        heights = observations.heights
        # Snapped to a fine lattice, so that rounding cannot change the order or the neighbours.
        places = observations.lattice.snap(profiles.xy)
        is_rotated = self._is_rotated(observations)
        groups = np.flatnonzero(is_rotated), np.flatnonzero(~is_rotated)
        order = np.concatenate([group[maxmin_order(places[group])] for group in groups])
        profiles = profiles[order]
        neighbours = earlier_neighbours(places[order], self.neighbors)

        terms: list[JointLikelihood] = []
        split = len(groups[0])  # the rotated profiles come first
        if split:
            spacing = typical_spacing(profiles.xy[:split]) or observations.spacing
            terms.append(
                RotatedProfiles(profiles[:split], heights, neighbours[:split], spacing, pilot)
            )
        if split < len(profiles):
            terms.append(
                ValuewiseProfiles(profiles, heights, neighbours[split:], self.neighbors, pilot)
            )
        if len(observations.plots):
            terms.append(PlotsGivenProfiles(observations, self.response_neighbors))
        return _ProductLikelihood(terms)

    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> LatentPredictor:
        return LocalKriging(observations, states, quantities, self.response_neighbors).predict

    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> LatentSimulator:
        # `Quantities()` asks for the response's spatial part alone.
        return LocalKriging(observations, states, Quantities(), self.response_neighbors).simulate


@dataclass(frozen=True)
class _ProductLikelihood:
    """A product of densities, whose logs are evaluated side by side. p(y | z) comes last."""

    terms: list[JointLikelihood]

    def __call__(self, state: State, gradient: State | None = None) -> float:
        # Each term adds to a gradient of its own, since they may run in different threads.
        term_gradients = [gradient, *(gradient and state.zeros() for _ in self.terms[1:])]
        values = run_on_spare_cores(
            [
                partial(term, state, term_gradient)
                for term, term_gradient in zip(self.terms, term_gradients, strict=True)
            ]
        )
        for term_gradient in term_gradients[1:]:
            if gradient and term_gradient:
                gradient.add(term_gradient)
        return float(sum(values))

    def given_signal(self, state: State) -> JointLikelihood:
        """Return p(y | z) alone, which is enough while the signal's parameters are held."""
        return self.terms[-1]
