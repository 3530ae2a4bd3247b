"""The posterior density of a solver's parameters and scales, which is all that a sampler sees."""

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
    """Of some columns' scales: they are medians exp(loadings x), for standard normal x."""

    medians: np.ndarray  # (column,)
    loadings: np.ndarray  # (column, coordinate)

    @classmethod
    def fixed(cls, scales: np.ndarray) -> Self:
        return cls(scales, np.zeros((len(scales), 0)))


class ParameterValues(NamedTuple):
    """One value of all that a solver takes."""

    values: dict[str, float]  # of the terms' parameters
    scales: np.ndarray  # (column,)


@dataclass(frozen=True)
class Prior:
    """Of the terms' parameters and then the columns' scales, on standard normal coordinates."""

    names: tuple[str, ...]  # of the parameters
    medians: np.ndarray  # (parameter + column,)
    floors: np.ndarray  # likewise
    loadings: np.ndarray  # (parameter + column, coordinate)
    given: Mapping[str, tuple[Distribution, float]]  # the user's own, and their parameters' units

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        columns: Sequence[ScalePrior] = (),
        given: Mapping[str, tuple[Distribution, float]] | None = None,
    ) -> Self:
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
        """The point; its logarithms' slopes on `loadings` x; and x's log density and gradient."""
        above_floor = self.medians * np.exp(self.loadings @ x)
        values = above_floor + self.floors
        stretch = above_floor / values
        density = -0.5 * x @ x
        score = -x
        for name, (distribution, unit) in self.given.items():
            row = self.names.index(name)
            at = self.loadings[row].argmax()
            mapped = distribution._map(x[at])
            values[row] = mapped.value / unit
            stretch[row] = mapped.slope / mapped.value / self.loadings[row, at]
            score[at] = mapped.score
            density += mapped.log_density + 0.5 * x[at] ** 2
        count = len(self.names)
        point = ParameterValues(dict(zip(self.names, values, strict=False)), values[count:])
        return point, stretch, density, score


@dataclass(frozen=True)
class Posterior:
    """A `LogDensity` over a `Prior`'s coordinates."""

    solver: Solver
    prior: Prior

    def __call__(self, x: np.ndarray, with_gradient: bool = True) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):  # a sampler's wildest steps overflow, and have no density
            point, stretch, density, score = self.prior(x)
            solution = self.solver.solve(*point, gradient=with_gradient)
            slopes = np.concatenate([list(solution.by_parameter.values()), solution.by_scale])
            gradient = (slopes * stretch) @ self.prior.loadings + score
            if np.isfinite(solution.log_likelihood + gradient.sum()):
                return float(solution.log_likelihood + density), gradient
        return -np.inf, np.zeros(len(x))

    def solve(self, x: np.ndarray) -> tuple[ParameterValues, Solution]:
        """The point at these coordinates, and the coefficients' posterior there."""
        point = self.prior(x)[0]
        return point, self.solver.solve(*point)

    def with_outcome(self, outcome: np.ndarray, known_variance: np.ndarray) -> Self:
        return replace(self, solver=self.solver.with_outcome(outcome, known_variance))

    @cached_property
    def approximation(self) -> Gaussian:
        """The normal distribution at the mode that is reached from the prior's centre."""
        return laplace_approximation(self, find_mode(self, np.zeros(len(self.prior))))

    def mode_and_mean(self) -> tuple[Values, Values]:
        """Of each of the terms' parameters, whose logarithm is taken to be normal."""
        prior = self.prior
        peak, covariance = self.approximation
        mode = prior(peak)[0].values
        factors = np.exp(np.vecdot(prior.loadings @ covariance, prior.loadings) / 2)
        return mode, {name: mode[name] * own for name, own in zip(mode, factors, strict=False)}
