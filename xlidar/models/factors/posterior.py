"""The posterior density of a spatial regression's variance parameters, as a sampler sees it.

There are two kinds: the parameters of the residual's covariance terms (`terms.py`), and the
"scales", which are the prior sds of the coefficients of the regression's columns. The coefficients
themselves are integrated out by `solver.py`. All are positive, with log-normal priors by default,
so they are written as functions of coordinates x that are standard normal a priori:

    parameters and scales = floors + medians * exp(loadings @ x)

Columns that load on the same coordinate share a scale. In goes x, and out come the log density and
its gradient. Below, "parameter" means one of the first kind, and a "point" has both kinds.
A site is a place that the regression is fitted to.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.distributions import Distribution
from xlidar.models.factors.solver import Solution, Solver
from xlidar.models.factors.terms import Term, Values, parameters_of


class ScalePrior(NamedTuple):
    """The prior of some columns' scales: medians * exp(loadings @ x), for standard normal x."""

    medians: np.ndarray  # (column,)
    loadings: np.ndarray  # (column, coordinate)

    @classmethod
    def fixed(cls, scales: np.ndarray) -> Self:
        """Scales that are known, and so have no coordinates."""
        return cls(scales, np.zeros((len(scales), 0)))


class ParameterValues(NamedTuple):
    """One value of every parameter and scale: the arguments of `Solver.solve`."""

    values: dict[str, float]  # of the terms' parameters
    scales: np.ndarray  # (column,)


@dataclass(frozen=True)
class Prior:
    """The joint prior of the terms' parameters and then the columns' scales."""

    names: tuple[str, ...]  # of the parameters
    medians: np.ndarray  # (parameter + column,)
    floors: np.ndarray  # (parameter + column,)
    loadings: np.ndarray  # (parameter + column, coordinate)
    # The priors that the user has replaced, by name. Each comes with the factor that turns the
    # parameter into the user's units, in which that prior is.
    given: Mapping[str, tuple[Distribution, float]]

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        columns: Sequence[ScalePrior] = (),
        given: Mapping[str, tuple[Distribution, float]] | None = None,
    ) -> Self:
        """Stack the priors of the terms and the columns. A fixed parameter gets no coordinate."""
        parameters = parameters_of(terms)
        medians, log_sds, floors = np.transpose(
            [(each.median, each.log_sd, each.floor) for each in parameters.values()]
        )
        medians = np.concatenate([medians, *(each.medians for each in columns)])
        floors = np.pad(floors, (0, len(medians) - len(floors)))
        loadings = block_diag(np.diag(log_sds), *(each.loadings for each in columns))
        loadings = np.ascontiguousarray(loadings[:, loadings.any(axis=0)])
        return cls(tuple(parameters), medians, floors, loadings, given or {})

    def __len__(self) -> int:
        return self.loadings.shape[1]

    def __call__(self, x: np.ndarray) -> tuple[ParameterValues, np.ndarray, float, np.ndarray]:
        """Evaluate the prior at the coordinates `x`. Returns:

        - the point;
        - for each parameter and scale, the derivative of its logarithm with respect to its entry of
          `loadings @ x`;
        - the log density of x;
        - the gradient of that.
        """
        above_floor = self.medians * np.exp(self.loadings @ x)
        values = above_floor + self.floors
        log_slopes = above_floor / values
        log_density = -0.5 * x @ x
        gradient = -x
        for name, (distribution, unit) in self.given.items():
            row = self.names.index(name)
            coordinate = self.loadings[row].argmax()
            # The user's prior turns the coordinate into a `value`, whose derivative is `slope`. It
            # also gives the coordinate's `log_density`, whose derivative is `score`.
            mapped = distribution._map(x[coordinate])
            values[row] = mapped.value / unit
            log_slopes[row] = mapped.slope / mapped.value / self.loadings[row, coordinate]
            gradient[coordinate] = mapped.score
            log_density += mapped.log_density + 0.5 * x[coordinate] ** 2
        count = len(self.names)
        point = ParameterValues(dict(zip(self.names, values, strict=False)), values[count:])
        return point, log_slopes, log_density, gradient


@dataclass(frozen=True)
class Posterior:
    """The log posterior density and its gradient over a `Prior`'s coordinates."""

    solver: Solver
    prior: Prior

    def __call__(self, x: np.ndarray, with_gradient: bool = True) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):  # a sampler's wildest steps overflow, and have no density
            point, log_slopes, log_prior, prior_gradient = self.prior(x)
            solution = self.solver.solve(*point, gradient=with_gradient)
            # The log likelihood's derivatives in the logarithms of the parameters and the scales.
            slopes = np.concatenate(
                [list(solution.parameter_gradient.values()), solution.scale_gradient]
            )
            gradient = (slopes * log_slopes) @ self.prior.loadings + prior_gradient
            if np.isfinite(solution.log_likelihood + gradient.sum()):
                return float(solution.log_likelihood + log_prior), gradient
        return -np.inf, np.zeros(len(x))

    def solve(self, x: np.ndarray) -> tuple[ParameterValues, Solution]:
        """The point at these coordinates, and the coefficients' posterior there."""
        point = self.prior(x)[0]
        return point, self.solver.solve(*point)

    def with_outcome(self, outcome: np.ndarray, known_variance: np.ndarray) -> Self:
        """The same regression with another left-hand side, `outcome` (site,).

        `known_variance` (site,) is that of independent errors whose size is not estimated, such as
        errors of measurement.
        """
        return replace(self, solver=self.solver.with_outcome(outcome, known_variance))

    @cached_property
    def approximation(self) -> Gaussian:
        """Laplace's approximation, at the mode that is reached from the prior's centre."""
        return laplace_approximation(self, find_mode(self, np.zeros(len(self.prior))))

    def mode_and_mean(self) -> tuple[Values, Values]:
        """The terms' parameters at the mode; and their means, if their logarithms are normal as
        Laplace's approximation has them."""
        prior = self.prior
        peak, covariance = self.approximation
        mode = prior(peak)[0].values
        mean_over_median = np.exp(np.vecdot(prior.loadings @ covariance, prior.loadings) / 2)
        return mode, {
            name: mode[name] * ratio for name, ratio in zip(mode, mean_over_median, strict=False)
        }
