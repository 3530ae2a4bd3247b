"""The covariates as the regressions see them: a line and a smooth curve in each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.elementary import cos_pi
from xlidar.models.factors.posterior import ScalePrior

_WAVES = np.arange(1, 5)  # half-periods of a covariate's curves
_QUANTILES = np.linspace(0, 1, 11)
# With more covariates each has a line only. No plots could tell so many curves apart, and their
# cost grows as the cube of their number. The trend between the LiDAR is curved all the same.
_MOST_CURVED = 24
_RUN = 64  # places whose waves are found together, so that their rows stay in the cache
_INTERCEPT_SD = 2.5
_DRIFT = 0.3  # the scale of the line in time, over that of a lone covariate


@dataclass(frozen=True)
class CovariateBasis:
    """The intercept, the standardised covariates, and a few waves over each one's ranks.

    The waves shrink with their frequency, so a sum with like coefficients is a smooth curve. They
    are level beyond the fitted range, where only the straight line goes on.
    """

    centre: np.ndarray  # (term - 1,)
    spread: np.ndarray  # (term - 1,)
    curved: np.ndarray  # which of those have a curve
    quantiles: np.ndarray  # (curved, quantile)
    ends_in_time: bool = False  # whether the last term is the time, which has a line only

    @classmethod
    def learn(cls, design: np.ndarray, *, ends_in_time: bool = False) -> Self:
        values = design[:, 1:]
        is_inner = (values > values.min(axis=0)) & (values < values.max(axis=0))
        curved = np.flatnonzero(is_inner.any(axis=0)[: values.shape[1] - ends_in_time])
        curved = curved if len(curved) <= _MOST_CURVED else curved[:0]
        quantiles = np.array([np.quantile(values[:, each], _QUANTILES) for each in curved])
        quantiles = quantiles.reshape(len(curved), len(_QUANTILES))
        return cls(values.mean(axis=0), values.std(axis=0), curved, quantiles, ends_in_time)

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """From (place, term) to (place, basis)."""
        terms = design.shape[1]
        basis = np.empty((len(design), 1 + len(self.owners)))
        basis[:, :terms] = (design - np.append(0.0, self.centre)) / np.append(1.0, self.spread)
        if len(self.curved):
            _set_waves(basis, np.array(design.T[1 + self.curved], float, order="C"), *self._ramps)
        return basis

    @cached_property
    def _ramps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A rank is piecewise linear: the knots (curved, quantile), the slopes between them
        (curved, quantile - 1), and the rank at the first (curved,)."""
        knots = np.array(self.quantiles, float, order="C")
        # Tied quantiles share their middle rank, so that rounding cannot tip a value over.
        is_tied = knots[:, :, None] == knots[:, None]
        ranks = (is_tied * _QUANTILES).sum(axis=2) / is_tied.sum(axis=2)
        gaps = np.diff(knots)
        return knots, np.diff(ranks) / np.where(gaps > 0, gaps, np.inf), ranks[:, 0].copy()

    def prior(self, scale: float) -> ScalePrior:
        """The lines share a scale and so do the curves. Each covariate departs from both, so that
        one can matter among fifty that do not. `scale` is the median for a lone covariate."""
        lines = len(self.centre)
        is_line = np.arange(len(self.owners)) < lines
        departures = np.eye(lines)[self.owners] * (lines > 1)
        loadings = np.column_stack([is_line, ~is_line, departures])
        medians = scale * np.where(is_line, 1.0, 0.5) / np.sqrt(max(lines, 1))
        if self.ends_in_time:
            medians[lines - 1] = _DRIFT * scale
        return ScalePrior(np.append(_INTERCEPT_SD, medians), np.pad(loadings, ((1, 0), (0, 0))))

    @property
    def owners(self) -> np.ndarray:
        """The covariate of each column but the intercept's."""
        return np.append(np.arange(len(self.centre)), np.repeat(self.curved, len(_WAVES)))

    @property
    def unstandardise(self) -> np.ndarray:
        """Right-multiplies the leading columns' coefficients into those of the design's terms."""
        matrix = np.diag(np.append(1.0, 1 / self.spread))
        matrix[1:, 0] = -self.centre / self.spread
        return matrix


@kernel
def _set_waves(
    basis: np.ndarray, values: np.ndarray, knots: np.ndarray, slopes: np.ndarray, lowest: np.ndarray
) -> None:
    """Set the last columns of `basis` to cos(k pi rank) / k, from `values` (curved, place).

    Each cosine follows from the two before it, by Chebyshev's recurrence.
    """
    cosines = np.empty(_RUN)
    for start in range(0, len(basis), _RUN):
        for each in range(len(values)):
            own = values[each, start : start + _RUN]
            for i in range(len(own)):
                rank = lowest[each]
                for k in range(len(_QUANTILES) - 1):
                    rank += slopes[each, k] * (
                        min(max(own[i], knots[each, k]), knots[each, k + 1]) - knots[each, k]
                    )
                cosines[i] = cos_pi(rank)
            first = basis.shape[1] - (len(values) - each) * len(_WAVES)
            for i in range(len(own)):
                waves = basis[start + i, first:]
                before, cosine = 1.0, cosines[i]
                for k in range(len(_WAVES)):
                    waves[k] = cosine * (1 / _WAVES[k])
                    before, cosine = cosine, 2 * cosines[i] * cosine - before
