"""How an amount's noise grows in the heavier stands.

One power cannot both straighten a regression and level its scatter. In real forests the heaviest
stands keep the longest tail, so the error of a total is skewed, and larger than one variance says.
So at a place with LiDAR the noise's sd is multiplied by a spread. Its logarithm is level up to the
plots' mean index, and linear in the index above.

The coefficients are still fitted with equal weights, since a total needs the heavy plots most.
Their uncertainty allows for the spread: see `Solver.sandwich`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.models.factors.columns import Inputs

_SLOPE_SD = 0.25  # the prior's, of the log of the spread for each sd of the index
_SCORES = np.linspace(-4, 4, 81)  # of the slopes that are tried
_STEPS = 10  # towards the most likely variance, for each of those


@dataclass(frozen=True)
class Scatter:
    slope: float
    coefficients: np.ndarray  # (basis + feature,), of the log of the spread; empty if it is one
    limits: np.ndarray  # (2,), of that log at the plots. Beyond them it is level

    @classmethod
    def even(cls) -> Self:
        return cls(0.0, np.empty(0), np.zeros(2))

    @classmethod
    def learn(cls, plots: Inputs, theta: np.ndarray, errors: np.ndarray, known: np.ndarray) -> Self:
        """From plots with LiDAR, the coefficients of their index, and their errors when left out.

        `known` are the variances of their known errors, which have no spread. The slope is its
        posterior mean.
        """
        index = _columns(plots) @ theta
        if len(index) < 3 or not index.std() > 0:
            return cls.even()
        above = np.maximum(index - index.mean(), 0.0) / index.std()
        return cls.of(plots, theta, posterior_slope(above, errors, known, 0.0, _SLOPE_SD))

    @classmethod
    def of(cls, plots: Inputs, theta: np.ndarray, slope: float) -> Self:
        """Such that the plots' spreads have a mean square of one."""
        index = _columns(plots) @ theta
        if len(index) < 3 or not index.std() > 0:
            return cls.even()
        per_index = slope / index.std()
        logs = per_index * np.maximum(index - index.mean(), 0.0)
        excess = np.log(np.mean(np.exp(2 * logs))) / 2
        coefficients = per_index * theta
        coefficients[0] -= per_index * index.mean() + excess
        return cls(slope, coefficients, np.array([logs.min(), logs.max()]) - excess)

    def __call__(self, inputs: Inputs) -> np.ndarray:
        """The spread (place,). It is one where features are kriged, since the level is unknown."""
        if not self.coefficients.size:
            return np.ones(len(inputs.load))
        of_basis, of_features = np.split(self.coefficients, [inputs.basis.shape[1]])
        logs = inputs.basis @ of_basis + inputs.features @ of_features
        return np.exp(logs.clip(*self.limits) * (inputs.load == 0))


def posterior_slope(
    x: np.ndarray, errors: np.ndarray, known: np.ndarray, prior_mean: float, prior_sd: float
) -> float:
    """The posterior mean of b, where Var errors = known + variance exp(2 b x). All are (plot,)."""
    slopes = prior_mean + prior_sd * _SCORES
    squares = np.exp(2 * np.outer(slopes, x))  # (slope, plot)
    variance = np.mean(errors**2 / squares, axis=1, keepdims=True)
    for _ in range(_STEPS):
        total = (variance + 1e-12) * squares + known
        weights = squares / total**2
        variance *= (np.vecdot(weights, errors**2) / np.vecdot(weights, total))[:, None]
    deviance = np.sum(np.log(total) + errors**2 / total, axis=1) + _SCORES**2
    return float(np.average(slopes, weights=np.exp((deviance.min() - deviance) / 2)))


def _columns(inputs: Inputs) -> np.ndarray:
    return np.hstack([inputs.basis, inputs.features])
