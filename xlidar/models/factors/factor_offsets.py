"""The groups' offsets in the factors.

A plot without LiDAR is given kriged features. They must be those of its own stand, and not of the
stand next door, or it would teach the regression that profiles mean little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.models.factors.groups import GroupEffect
from xlidar.models.factors.offsets import (
    OFFSET_NEIGHBOURS,
    Offsets,
    effect_of,
    offset_design,
    some_of_each_group,
)
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.neighbours import Lattice
from xlidar.models.sites import Places

_UNSEEN = 1e6  # the variance of a score that is missing, over that of the scores


@dataclass(frozen=True)
class FactorOffsets:
    keys: np.ndarray  # (offset,), as in `Offsets`
    means: np.ndarray  # (offset, factor)
    unknown: np.ndarray  # (offset,): the share of its variance, in all the factors, that is left

    @classmethod
    def none(cls, factors: int) -> Self:
        return cls(np.empty(0, np.int64), np.empty((0, factors)), np.empty(0))

    @classmethod
    def learn(
        cls,
        profiles: Places,
        residuals: np.ndarray,
        factors: Factors,
        effects: Sequence[GroupEffect],
        lattice: Lattice,
    ) -> Self:
        """`residuals` (factor, profile) are the scores less their trend; NaN where not measured."""
        some = some_of_each_group(profiles)
        sites = profiles[some]
        graph = Graph.of(sites.xy, sites.time, lattice, OFFSET_NEIGHBOURS)
        means, before, after = [], 0.0, 0.0
        for factor, own in enumerate(residuals[:, some]):
            process = factors.sum(np.eye(len(factors))[factor], factors.nugget[factor])
            missing = _UNSEEN * process.variance * np.isnan(own)
            solver = Solver(graph, [process], np.nan_to_num(own)[:, None], missing)
            names = (each.variance.name for each in effects)
            variances = dict(zip(names, factors.of_groups[:, factor], strict=True))
            prior = Offsets.prior(effects, variances, sites)
            posterior = prior.given(solver, {}, sites)
            means.append(posterior.means)
            before += np.vecdot(prior.errors, prior.errors)
            after += np.vecdot(posterior.errors, posterior.errors)
        return cls(prior.keys, np.hstack(means), np.minimum(after / before, 1.0))

    def at(
        self, places: Places, effects: Sequence[GroupEffect], factors: Factors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places' offsets (place, factor), and the variance of their error, likewise."""
        design = offset_design(effects, self.keys, places)
        variance = np.zeros((len(places), len(factors)))
        for at, effect in enumerate(effects):
            loads = effect.loads(places)
            is_own = effect_of(effects, self.keys) == at
            known = design**2 @ (is_own * (1 - self.unknown))
            variance += np.outer(np.vecdot(loads, loads) - known, factors.of_groups[at])
        return design @ self.means, variance
