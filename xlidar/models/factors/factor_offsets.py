"""How groups of sites (fitted places), such as stands, differ in their vertical LiDAR profiles.

A profile is summarised by a few numbers, its *features*. The *factors* are the main directions in
which those vary, and a profile's *scores* are its coordinates along them. Each score is a trend on
covariates, plus a spatial field, plus an *offset*: a random effect that a group shares. This module
estimates those offsets from the fitted profiles, and gives them at any place.

A plot without LiDAR is given features that are kriged from the profiles around it. The offsets make
them those of its own stand. With the features of the stand next door, the plot would weaken the
fitted regression of the response, such as biomass, on the features.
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
    sample_of_each_group,
)
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.neighbours import Lattice
from xlidar.models.sites import Places

_MISSING_VARIANCE = 1e6  # given to a score that is missing, as a multiple of the scores' variance


@dataclass(frozen=True)
class FactorOffsets:
    """The posterior of the offsets of the groups that have profiles."""

    keys: np.ndarray  # (offset,), integers that each encode a group and a kind of offset
    means: np.ndarray  # (offset, factor)
    # (offset,): its posterior variance over its prior's, summed over the factors.
    unknown: np.ndarray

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
        """Estimate the offsets, one factor at a time, from a sample of each group's profiles.

        `residuals` (factor, profile) are the scores less their trend, and NaN where not measured.
        `effects` are the kinds of offset, such as a stand's level and its change over time.
        Coordinates are rounded to the fine `lattice` when neighbours are searched for.
        """
        sample = sample_of_each_group(profiles)
        sites = profiles[sample]
        # Each site's neighbours, for Vecchia's approximation, which the `Solver` computes with.
        graph = Graph.of(sites.xy, sites.time, lattice, neighbours=OFFSET_NEIGHBOURS)
        means = []
        prior_variance = 0.0
        posterior_variance = 0.0
        for factor, factor_residuals in enumerate(residuals[:, sample]):
            # This factor's spatial covariance and nugget: a weighted sum of the factors, in which
            # the others have no weight.
            process = factors.sum(np.eye(len(factors))[factor], factors.nugget[factor])
            missing_variance = _MISSING_VARIANCE * process.variance * np.isnan(factor_residuals)
            solver = Solver(
                graph,
                terms=[process],
                table=np.nan_to_num(factor_residuals)[:, None],
                known_variance=missing_variance,
            )
            # `of_groups` (effect, factor) has the offsets' prior variances. An effect's `variance`
            # is a named parameter, not a number.
            names = (effect.variance.name for effect in effects)
            variances = dict(zip(names, factors.of_groups[:, factor], strict=True))
            prior = Offsets.prior(effects, variances, sites)
            # Condition on the residuals. `process` is fixed, so it needs no parameters' `values`.
            posterior = prior.given(solver, values={}, sites=sites)
            means.append(posterior.means)
            # An offset's error is its row of `errors` times independent standard normals.
            prior_variance += np.vecdot(prior.errors, prior.errors)
            posterior_variance += np.vecdot(posterior.errors, posterior.errors)
        return cls(
            prior.keys, np.hstack(means), np.minimum(posterior_variance / prior_variance, 1.0)
        )

    def at(
        self, places: Places, effects: Sequence[GroupEffect], factors: Factors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places' offsets, and the variance of their error: both (place, factor).

        A group that had no profiles has offsets of zero, with the prior's variance.
        """
        # The random effects' design matrix (place, offset).
        design = offset_design(effects, self.keys, places)
        variance = np.zeros((len(places), len(factors)))
        for index, effect in enumerate(effects):
            # Each place's multipliers of its group's offsets: 1 for an effect that is constant in
            # time, and a multiplier for each step if the effect is a random walk.
            loads = effect.loads(places)
            is_of_effect = effect_of(effects, self.keys) == index
            explained = design**2 @ (is_of_effect * (1 - self.unknown))
            variance += np.outer(np.vecdot(loads, loads) - explained, factors.of_groups[index])
        return design @ self.means, variance
