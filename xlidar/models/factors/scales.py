"""The prior of a `Regression`'s variances and scales, and their posterior density."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from xlidar.models.distributions import Distribution
from xlidar.models.factors.features import CovariateBasis
from xlidar.models.factors.regression import LEAST_NOISE, VARIANCES, Regression, Solution

_INTERCEPT_SD = 2.5
_DRIFT = 0.3  # the scale of the line in time, to that of a lone covariate


def count_variances(basis: CovariateBasis) -> int:
    """How many of the `VARIANCES` come before the scales."""
    return len(VARIANCES) - 2 * (not basis.timed)


@dataclass(frozen=True)
class ScalePrior:
    """The `VARIANCES` and the columns' scales, whose logs are linear in normal coordinates."""

    medians: np.ndarray  # (variance + column,)
    loadings: np.ndarray  # (variance + column, coordinate)
    given: Mapping[int, tuple[Distribution, float]]  # the user's own, and their parameters' units

    @classmethod
    def of(
        cls,
        variances: list[tuple[float, float]],
        basis: CovariateBasis,
        covariate_scale: float,
        groups: np.ndarray,
        group_scale: tuple[float, float],
        given: Mapping[int, tuple[Distribution, float]],
    ) -> Self:
        """Each variance has a median and a log sd; one of zero holds it fixed.

        The columns are the basis's, and then one for each of `groups`, which are numbers, or
        negative for a scale of one. Lines share a scale and so do curves, and each covariate
        departs from both, so that one can matter among fifty that do not.
        """
        owners, lines = basis.owners, len(basis.centre)
        is_line = np.arange(len(owners)) < lines
        departures = np.eye(lines)[owners] * (lines > 1)
        of_covariates = np.column_stack([is_line, ~is_line, departures])
        of_groups = group_scale[1] * (groups[:, None] == np.arange(groups.max(initial=-1) + 1))
        medians, spreads = np.transpose(variances)
        loadings = block_diag(np.diag(spreads), np.zeros((1, 0)), of_covariates, of_groups)
        of_basis = covariate_scale * np.where(is_line, 1.0, 0.5) / np.sqrt(max(lines, 1))
        if basis.timed:
            of_basis[lines - 1] = _DRIFT * covariate_scale
        medians = np.r_[medians, _INTERCEPT_SD, of_basis, np.where(groups < 0, 1.0, group_scale[0])]
        return cls(medians, loadings[:, loadings.any(axis=0)], given)

    def __len__(self) -> int:
        return self.loadings.shape[1]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The values, their logs' slopes in x, and the log density of x with its gradient."""
        values, slopes, density, score = (
            self.medians * np.exp(self.loadings @ x),
            self.loadings,
            -0.5 * x @ x,
            -x,
        )
        values[0] += LEAST_NOISE
        slopes = slopes.copy()
        slopes[0] *= 1 - LEAST_NOISE / values[0]
        for row, (distribution, unit) in self.given.items():
            at = self._coordinates[row]
            mapped = distribution._map(x[at])
            values[row], slopes[row], score[at] = mapped.value / unit, 0.0, mapped.score
            slopes[row, at] = mapped.slope / mapped.value
            density += mapped.log_density + 0.5 * x[at] ** 2
        return values, slopes, density, score

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self.loadings.argmax(axis=1)


@dataclass(frozen=True)
class ScalePosterior:
    """A `LogDensity` over a `ScalePrior`'s coordinates."""

    regression: Regression
    prior: ScalePrior

    def __call__(self, x: np.ndarray, with_gradient: bool = True) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):  # a sampler's wildest steps overflow, and have no density
            values, slopes, density, score = self.prior(x)
            solution = self.regression.solve(values, gradient=with_gradient)
            gradient = solution.gradient @ slopes + score
            if np.isfinite(solution.log_likelihood + gradient.sum()):
                return float(solution.log_likelihood + density), gradient
        return -np.inf, np.zeros(len(x))

    def solve(self, x: np.ndarray) -> tuple[np.ndarray, Solution]:
        """The `VARIANCES` followed by the scales, and the coefficients' posterior there."""
        values = self.prior(x)[0]
        return values, self.regression.solve(values)
