"""Heteroscedasticity: how the noise of a response, such as biomass, grows in the heavier stands.

The response is fitted after a power transform, but one power cannot both straighten a regression
and level its scatter. In real forests the heaviest stands keep the longest tail, so the error of a
total is skewed, and larger than one variance says.

So at a place with LiDAR the noise's sd is multiplied by a factor, the "spread". It depends on the
"index": the regression's linear predictor, with coefficients theta. Its columns, which `Inputs`
holds, are the `basis` (the intercept, then linear and curved functions of the covariates) and the
`features` (summaries of the LiDAR). The spread's logarithm is constant up to the plots' mean index,
and linear in the index above.

The coefficients are still fitted with equal weights, since a total needs the heavy plots most.
Their uncertainty allows for the spread, by a sandwich estimator (`sandwich` in `solver.py`).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.models.factors.columns import Inputs

_SLOPE_SD = 0.25  # the prior sd of `Scatter.slope`, whose prior mean is zero
_GRID = np.linspace(-4, 4, 81)  # the slopes that are tried, in prior sds from the prior mean
_STEPS = 10  # iterations towards the most likely variance, for each of those slopes


@dataclass(frozen=True)
class Scatter:
    """The spread as a function of a place's covariates and features."""

    slope: float  # the rise in the log of the spread, for each sd of the index
    # (basis + feature,), of the log of the spread. It is empty if the spread is one everywhere.
    coefficients: np.ndarray
    limits: np.ndarray  # (2,), the range of that log among the plots, to which it is clipped

    @classmethod
    def even(cls) -> Self:
        """A spread of one everywhere."""
        return cls(0.0, np.empty(0), np.zeros(2))

    @classmethod
    def learn(
        cls, plots: Inputs, theta: np.ndarray, errors: np.ndarray, known_variance: np.ndarray
    ) -> Self:
        """Estimate the slope, as its posterior mean, from the leave-one-out `errors` of plots with
        LiDAR.

        `known_variance` (plot,) is that of their known measurement errors, which the spread does
        not multiply.
        """
        index = _index_columns(plots) @ theta
        if len(index) < 3 or not index.std() > 0:
            return cls.even()
        above = np.maximum(index - index.mean(), 0.0) / index.std()
        return cls.of(
            plots,
            theta,
            posterior_slope(above, errors, known_variance, prior_mean=0.0, prior_sd=_SLOPE_SD),
        )

    @classmethod
    def of(cls, plots: Inputs, theta: np.ndarray, slope: float) -> Self:
        """The scatter with this `slope`, scaled so that the plots' spreads have a mean square of
        one."""
        index = _index_columns(plots) @ theta
        if len(index) < 3 or not index.std() > 0:
            return cls.even()
        per_index = slope / index.std()
        logs = per_index * np.maximum(index - index.mean(), 0.0)
        log_rms = np.log(np.mean(np.exp(2 * logs))) / 2
        coefficients = per_index * theta
        coefficients[0] -= per_index * index.mean() + log_rms
        return cls(slope, coefficients, np.array([logs.min(), logs.max()]) - log_rms)

    def __call__(self, inputs: Inputs) -> np.ndarray:
        """The spread (place,). It is one where the features are kriged for lack of LiDAR, since the
        index is then unknown."""
        # `inputs.load` (place,) multiplies the error of kriged features. It is positive where any
        # feature is kriged, and otherwise zero.
        if not self.coefficients.size:
            return np.ones(len(inputs.load))
        basis_slopes, feature_slopes = np.split(self.coefficients, [inputs.basis.shape[1]])
        logs = inputs.basis @ basis_slopes + inputs.features @ feature_slopes
        return np.exp(logs.clip(*self.limits) * (inputs.load == 0))


def posterior_slope(
    x: np.ndarray,
    errors: np.ndarray,
    known_variance: np.ndarray,
    prior_mean: float,
    prior_sd: float,
) -> float:
    """The posterior mean of b, where Var errors = known_variance + variance exp(2 b x).

    The arrays are (plot,), and b has a normal prior. It is integrated over a grid, with the
    variance at its most likely value for each b.
    """
    slopes = prior_mean + prior_sd * _GRID
    squared_spreads = np.exp(2 * np.outer(slopes, x))  # (slope, plot)
    variance = np.mean(errors**2 / squared_spreads, axis=1, keepdims=True)
    for _ in range(_STEPS):
        total = (variance + 1e-12) * squared_spreads + known_variance
        weights = squared_spreads / total**2
        variance *= (np.vecdot(weights, errors**2) / np.vecdot(weights, total))[:, None]
    deviance = np.sum(np.log(total) + errors**2 / total, axis=1) + _GRID**2
    return float(np.average(slopes, weights=np.exp((deviance.min() - deviance) / 2)))


def _index_columns(inputs: Inputs) -> np.ndarray:
    return np.hstack([inputs.basis, inputs.features])
