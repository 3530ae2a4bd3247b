"""Expanding covariates, such as elevation, into the basis that the model regresses on.

In goes a design (place, term), whose "terms" are the intercept and the covariates. Out comes a
basis (place, basis): the intercept, a straight line in each covariate, and a smooth curve in each,
as in an additive model. A curve is a sum of "waves", cos(k pi rank) / k for k from 1 to 4, where
the rank is the value's quantile among the sites (the fitted places), from 0 to 1.

The coefficients have normal priors about zero. Their sds, the "scales", are learned. The scales
have a log-normal `ScalePrior`: they are medians * exp(loadings @ x), for a standard normal vector
x. So scales that load on the same entry of x move together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.elementary import cos_pi
from xlidar.models.factors.posterior import ScalePrior

_WAVES = np.arange(1, 5)  # k: the number of half-periods in each wave
_QUANTILES = np.linspace(0, 1, 11)  # the levels between which ranks are interpolated
# If more covariates than this could have a curve, each has a line only. No plots could tell so many
# curves apart, and their cost grows as the cube of their number. The trend that is used to map
# places without LiDAR is learned separately, and is still curved.
_MOST_CURVED = 24
_BATCH = 64  # places whose waves are found together, so that their rows stay in the cache
_INTERCEPT_SD = 2.5  # of the intercept's prior, for a standardised outcome
_TIME_SCALE = 0.3  # the median scale of the line in time, relative to that of a lone covariate


@dataclass(frozen=True)
class CovariateBasis:
    """The intercept, the standardised covariates, and a few waves over each one's ranks.

    The waves shrink with their frequency, so coefficients of similar size give a smooth curve. They
    are flat beyond the fitted range, where only the straight line goes on.
    """

    centre: np.ndarray  # (term - 1,), the covariates' means
    spread: np.ndarray  # (term - 1,), their sds
    curved: np.ndarray  # the indices of the covariates that have a curve
    quantiles: np.ndarray  # (curved, quantile)
    ends_in_time: bool = False  # whether the last term is the time, which has a line only

    @classmethod
    def learn(cls, design: np.ndarray, *, ends_in_time: bool = False) -> Self:
        """Set up the basis for the fitted sites' design. A covariate with two values has no
        curve."""
        values = design[:, 1:]
        is_inner = (values > values.min(axis=0)) & (values < values.max(axis=0))
        curved = np.flatnonzero(is_inner.any(axis=0)[: values.shape[1] - ends_in_time])
        curved = curved if len(curved) <= _MOST_CURVED else curved[:0]
        quantiles = np.array([np.quantile(values[:, index], _QUANTILES) for index in curved])
        quantiles = quantiles.reshape(len(curved), len(_QUANTILES))
        return cls(values.mean(axis=0), values.std(axis=0), curved, quantiles, ends_in_time)

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """From (place, term) to (place, basis)."""
        terms = design.shape[1]
        basis = np.empty((len(design), 1 + len(self.owners)))
        basis[:, :terms] = (design - np.append(0.0, self.centre)) / np.append(1.0, self.spread)
        if len(self.curved):
            values = np.array(design.T[1 + self.curved], float, order="C")
            _set_waves(basis, values, *self._rank_function)
        return basis

    @cached_property
    def _rank_function(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The piecewise linear map from a value to its rank: the knots (curved, quantile), the
        slopes between them (curved, quantile - 1), and the rank at the first knot (curved,)."""
        knots = np.array(self.quantiles, float, order="C")
        # Tied quantiles share their middle rank, so that rounding cannot make a rank jump.
        is_tied = knots[:, :, None] == knots[:, None]
        ranks = (is_tied * _QUANTILES).sum(axis=2) / is_tied.sum(axis=2)
        gaps = np.diff(knots)
        return knots, np.diff(ranks) / np.where(gaps > 0, gaps, np.inf), ranks[:, 0].copy()

    def prior(self, scale: float) -> ScalePrior:
        """The prior of the columns' scales, whose median for a lone covariate is `scale`.

        The lines share a scale and so do the curves. Each covariate has its own multiplier of both,
        so that one can matter among fifty that do not.
        """
        lines = len(self.centre)
        is_line = np.arange(len(self.owners)) < lines
        own_multipliers = np.eye(lines)[self.owners] * (lines > 1)  # (column, covariate)
        loadings = np.column_stack([is_line, ~is_line, own_multipliers])
        medians = scale * np.where(is_line, 1.0, 0.5) / np.sqrt(max(lines, 1))
        if self.ends_in_time:
            medians[lines - 1] = _TIME_SCALE * scale
        return ScalePrior(np.append(_INTERCEPT_SD, medians), np.pad(loadings, ((1, 0), (0, 0))))

    @property
    def owners(self) -> np.ndarray:
        """The index of the covariate behind each column of the basis but the intercept's."""
        return np.append(np.arange(len(self.centre)), np.repeat(self.curved, len(_WAVES)))

    @property
    def unstandardise(self) -> np.ndarray:
        """The matrix M (term, term) for which b @ M turns the coefficients b of the intercept and
        the lines into those of the design's own terms."""
        matrix = np.diag(np.append(1.0, 1 / self.spread))
        matrix[1:, 0] = -self.centre / self.spread
        return matrix


@kernel  # compiled by numba
def _set_waves(
    basis: np.ndarray,
    values: np.ndarray,
    knots: np.ndarray,
    slopes: np.ndarray,
    first_ranks: np.ndarray,
) -> None:
    """Set the last columns of `basis` to cos(k pi rank) / k, from `values` (curved, place).

    Each cosine follows from the two before it, by Chebyshev's recurrence.
    """
    cosines = np.empty(_BATCH)
    for start in range(0, len(basis), _BATCH):
        for covariate in range(len(values)):
            batch = values[covariate, start : start + _BATCH]
            for i in range(len(batch)):
                rank = first_ranks[covariate]
                for k in range(len(_QUANTILES) - 1):
                    rank += slopes[covariate, k] * (
                        min(max(batch[i], knots[covariate, k]), knots[covariate, k + 1])
                        - knots[covariate, k]
                    )
                cosines[i] = cos_pi(rank)  # cos(pi rank)
            first = basis.shape[1] - (len(values) - covariate) * len(_WAVES)
            for i in range(len(batch)):
                waves = basis[start + i, first:]
                before, cosine = 1.0, cosines[i]
                for k in range(len(_WAVES)):
                    waves[k] = cosine * (1 / _WAVES[k])
                    before, cosine = cosine, 2 * cosines[i] * cosine - before
