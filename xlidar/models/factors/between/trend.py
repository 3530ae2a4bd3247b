"""The trend between the LiDAR: a weighted mean of learners, each fitted without whole blocks.

Residuals are always out of fold. Those of a model that has seen a site are too small, and have lost
the long ranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.between.learners import FOLDS, Learner, Lines, Trees, Waves

_SAMPLE = 20_000  # sites that the learners see
_FEWEST_FOR_TREES = 150
_PROBES = 2_000
_FARTHEST = 5.0  # standard deviations, at which a covariate stops


def between_sites(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random places on the lines between sites. They stand for a map, which a fit does not know."""
    ends = xy[rng.integers(len(xy), size=(2, _PROBES))]
    return ends[0] + rng.random((_PROBES, 1)) * (ends[1] - ends[0])


def spatial_folds(xy: np.ndarray) -> np.ndarray:
    """Each site's fold. A fold is square blocks, so wide that a site in one is about as far from
    the other folds as the places between the LiDAR are from it."""
    rng = np.random.default_rng(0)
    gap = np.quantile(KDTree(xy, balanced_tree=False).query(between_sites(xy, rng))[0], 0.9)
    width = np.ptp(xy, axis=0).max()
    side = np.clip(4 * gap, width / 16, width / 4) * (1 + 1e-6)  # so that no site is on an edge
    while side > 1e-6 * width:
        blocks = np.unique((xy - xy.min(axis=0)) // side @ (1, 1j), return_inverse=True)[1]
        sizes = np.bincount(blocks)
        if len(sizes) >= FOLDS and sizes.max() <= 2 * len(xy) / FOLDS:
            return rng.permutation(len(sizes))[blocks] % FOLDS
        side /= 2
    return rng.permutation(len(xy)) % FOLDS  # The sites are at a few spots.


@dataclass(frozen=True)
class Trend:
    centre: np.ndarray  # (covariate,)
    spread: np.ndarray  # (covariate,)
    bounds: np.ndarray  # (2, covariate), standardised: beyond them only the straight line goes on
    limits: np.ndarray  # (2,), of the fitted values, which no learner may leave
    level: np.ndarray  # (fold,), which is the whole trend if there is no covariate
    weights: np.ndarray  # (learner,)
    learners: Sequence[Learner]

    @classmethod
    def learn(cls, covariates: np.ndarray, values: np.ndarray, fold: np.ndarray) -> Self:
        """From (site, covariate), and each site's value and fold."""
        rows = np.random.default_rng(0).permutation(len(values))[:_SAMPLE]
        covariates, values, fold = covariates[rows], values[rows], fold[rows]
        centre = covariates.mean(axis=0)
        spread = covariates.std(axis=0)
        spread[spread <= 1e-12 * np.abs(centre)] = np.inf
        limits = np.array([values.min(), values.max()])
        level = np.array([values[fold != number].mean() for number in range(FOLDS)])
        x = _standardised(covariates, centre, spread)
        learners: list[Learner] = []
        if len(centre):
            learners += [Lines.learn(x, values, fold), Waves.learn(x, values, fold)]
        if len(centre) > 1 and len(x) >= _FEWEST_FOR_TREES:  # They are for interactions.
            learners.append(Trees.learn(x, values, fold))
        left_out = [each(x)[np.arange(len(x)), fold].clip(*limits) for each in learners]
        bounds = np.array([x.min(axis=0), x.max(axis=0)])
        return cls(centre, spread, bounds, limits, level, _weights(left_out, values), learners)

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        """The trend by the model without each fold: (place, fold)."""
        if not self.learners:
            return np.tile(self.level, (len(covariates), 1))
        x = _standardised(covariates, self.centre, self.spread)
        inside = x.clip(*self.bounds)
        each = zip(self.weights, self.learners, strict=True)
        trend = sum(weight * learner(inside).clip(*self.limits) for weight, learner in each)
        lines = self.learners[0]
        return trend + lines(x) - lines(inside)

    def mean_at(self, design: np.ndarray) -> np.ndarray:
        """The mean of the folds' trends, from a design (place, term) with its intercept."""
        return self(design[:, 1:]).mean(axis=1)


def _standardised(covariates: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    x = covariates - centre
    x /= spread
    return x.clip(-_FARTHEST, _FARTHEST, out=x)


def _weights(left_out: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """By non-negative least squares on predictions out of fold, shrunk halfway to equal.

    No one learner wins everywhere, and the best on six folds is often not the best on the map.
    """
    from scipy.optimize import nnls  # slow to import

    if not left_out:
        return np.empty(0)
    best = nnls(np.transpose(left_out), values)[0] + 1e-12
    return (best / best.sum() + 1 / len(best)) / 2
