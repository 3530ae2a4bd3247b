"""The trend of a surface: a regression on covariates that maps the ground between the LiDAR.

A surface carries values from the places that have LiDAR to those that have none. The values are a
response such as biomass: as the model predicts it from each vertical profile of LiDAR returns, or
as a satellite gave it. The surface is this trend, plus its residuals kriged (`surface.py`).

The trend is a weighted mean of three *learners* (`learners.py`): an elastic net, a kernel ridge and
boosted trees. The sites are divided into `FOLDS` (six) spatial folds, each made of square blocks of
ground, and every learner is fitted once without each fold. So a learner, or a `Trend`, gives one
prediction for each fold. A map takes their mean, and a `jackknife` over them gives their error.

The folds also give the residuals from which `surface.py` learns their covariance. Those of a model
that has seen a site would be too small, and would have lost their correlation at long ranges.

Sites are the fitted places. Their `design` (site, term) holds an intercept and then the covariates,
and `is_filled` marks its imputed entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.between.learners import (
    FOLDS,
    BoostedTrees,
    ElasticNet,
    FourierRidge,
    Learner,
)
from xlidar.models.filled_covariates import FillingTrial
from xlidar.models.sites import Places

_SAMPLE = 20_000  # the most sites to which the learners are fitted
_FEWEST_FOR_TREES = 150  # sites
_PROBES = 2_000  # random places between the sites
_FARTHEST = 5.0  # standard deviations from its mean, at which a covariate is clipped
_BATCH = 50_000  # sites that are predicted at once


def between_sites(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random places (place, 2) on the lines between pairs of sites. They stand for the pixels of a
    map, which are not known at the time of a fit."""
    ends = xy[rng.integers(len(xy), size=(2, _PROBES))]
    return ends[0] + rng.random((_PROBES, 1)) * (ends[1] - ends[0])


def spatial_folds(xy: np.ndarray) -> np.ndarray:
    """Give each site a fold, for spatial cross-validation.

    A fold is a random set of square blocks. They are so wide that a site in one is about as far
    from the other folds as a map's pixels are from the sites. They are halved in width until there
    are enough, and none holds too many of the sites.
    """
    rng = np.random.default_rng(0)
    to_nearest_site = KDTree(xy, balanced_tree=False).query(between_sites(xy, rng))[0]
    gap = np.quantile(to_nearest_site, 0.9)
    width = np.ptp(xy, axis=0).max()
    side = np.clip(4 * gap, width / 16, width / 4) * (1 + 1e-6)  # so that no site is on an edge
    while side > 1e-6 * width:
        squares = (xy - xy.min(axis=0)) // side @ (1, 1j)  # column and row, as one complex number
        blocks = np.unique(squares, return_inverse=True)[1]
        sizes = np.bincount(blocks)
        if len(sizes) >= FOLDS and sizes.max() <= 2 * len(xy) / FOLDS:
            return rng.permutation(len(sizes))[blocks] % FOLDS
        side /= 2
    return rng.permutation(len(xy)) % FOLDS  # The sites are at a few spots.


@dataclass(frozen=True)
class Trend:
    """The learners and their weights, with the scaling and the range of what they were fitted
    to."""

    centre: np.ndarray  # (covariate,), the mean
    spread: np.ndarray  # (covariate,), the sd; infinite for a constant covariate
    # (2, covariate), the least and the greatest, standardised. Beyond them only the elastic net's
    # straight line goes on.
    bounds: np.ndarray
    limits: np.ndarray  # (2,), the least and the greatest value, to which each learner is clipped
    level: np.ndarray  # (fold,), the mean value, which is the whole trend if there is no covariate
    weights: np.ndarray  # (learner,)
    learners: Sequence[Learner]  # the elastic net first

    @classmethod
    def learn(cls, covariates: np.ndarray, values: np.ndarray, fold: np.ndarray) -> Self:
        """Fit to `covariates` (site, covariate), given each site's value and fold."""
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
            # `FourierRidge` is the kernel ridge, approximated by random Fourier features.
            learners += [ElasticNet.learn(x, values, fold), FourierRidge.learn(x, values, fold)]
        if len(centre) > 1 and len(x) >= _FEWEST_FOR_TREES:  # Trees are for interactions.
            learners.append(BoostedTrees.learn(x, values, fold))
        left_out = [learner(x)[np.arange(len(x)), fold].clip(*limits) for learner in learners]
        bounds = np.array([x.min(axis=0), x.max(axis=0)])
        return cls(centre, spread, bounds, limits, level, _weights(left_out, values), learners)

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        """The trend (place, fold). Each column is from the fit that left that fold out."""
        if not self.learners:
            return np.tile(self.level, (len(covariates), 1))
        x = _standardised(covariates, self.centre, self.spread)
        inside = x.clip(*self.bounds)
        weighted = zip(self.weights, self.learners, strict=True)
        trend = sum(weight * learner(inside).clip(*self.limits) for weight, learner in weighted)
        elastic_net = self.learners[0]
        return trend + elastic_net(x) - elastic_net(inside)

    def mean_at(self, design: np.ndarray) -> np.ndarray:
        """The mean of the folds' trends, from a design (place, term) with its intercept."""
        return self(design[:, 1:]).mean(axis=1)


def trend_at_sites(trend: Trend, sites: Places, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The trend by each fold (row, fold) at some `rows` of the fitted sites, and a variance (row,).

    Where missing covariates were filled in, the trend is corrected for the bias that this causes,
    and the variance is that of the error that is left. Elsewhere the variance is zero.
    """
    batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
    by_fold = np.vstack([trend(sites.design[batch, 1:]) for batch in batches])
    variance = np.zeros(len(rows))
    if len(filled := np.flatnonzero(sites.is_filled[rows].any(axis=1))):
        # The trial hides the same covariates at sites that have them, and sees how the trend errs.
        trial = FillingTrial(sites, trend.mean_at)
        filling = trial(sites[rows[filled]], by_fold[filled].mean(axis=1))
        by_fold[filled] += filling.shift[:, None]  # removes the bias
        variance[filled] = filling.variance
    return by_fold, variance


def jackknife(by_fold: np.ndarray) -> np.ndarray:
    """Each fold's part in the trend's error (place, fold), from the trend by each fold.

    The squares of a place's parts add up to the jackknife's estimate of the trend's variance.
    """
    return np.sqrt((FOLDS - 1) / FOLDS) * (by_fold - by_fold.mean(axis=1, keepdims=True))


def _standardised(covariates: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    x = covariates - centre
    x /= spread
    return x.clip(-_FARTHEST, _FARTHEST, out=x)


def _weights(left_out: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """The learners' weights, by stacking: non-negative least squares of the `values` on each
    learner's predictions out of fold. They are then shrunk halfway to equal weights.

    No one learner wins everywhere, and the best on six folds is often not the best on the map.
    """
    from scipy.optimize import nnls  # slow to import

    if not left_out:
        return np.empty(0)
    best = nnls(np.transpose(left_out), values)[0] + 1e-12
    return (best / best.sum() + 1 / len(best)) / 2
