"""The log posterior over unconstrained coordinates, and the way to its mode."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.distributions import Distribution
from xlidar.models.joint.blocks import Prior
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.priors import build_prior, first_guess
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.process import FactoredLikelihood, Likelihood, Process
from xlidar.models.joint.state import State
from xlidar.models.transforms import Identity


@dataclass(frozen=True)
class LogPosterior:
    """A `LogDensity`: the likelihood times the prior."""

    equations: Equations
    prior: Prior
    likelihood: Likelihood

    @classmethod
    def of(
        cls,
        equations: Equations,
        process: Process,
        priors: Mapping[str, Distribution],
        pilot: State,
    ) -> Self:
        likelihood = process._likelihood(equations.observations, equations.axis.knots, pilot)
        return cls(equations, build_prior(equations, priors), likelihood)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self._evaluate(position, with_gradient=True)

    def value(self, position: np.ndarray) -> float:
        """The log density without its gradient, which costs several times more."""
        return self._evaluate(position, with_gradient=False)[0]

    def _evaluate(self, position: np.ndarray, *, with_gradient: bool) -> tuple[float, np.ndarray]:
        # A sampler's wildest steps overflow or lose definiteness; those points have no density.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ArithmeticError):
            parameters, log_prior, pull_back = self.prior.evaluate(position)
            state = self.equations.state(parameters)
            adjoint = state.zeros() if with_gradient else None
            value = self.likelihood(state, adjoint) + log_prior
            gradient = pull_back(self.equations.pull_back(adjoint)) if adjoint else 0 * position
            if math.isfinite(value + gradient.sum()):
                return float(value), gradient
        return -np.inf, np.zeros(len(position))

    def state(self, position: np.ndarray) -> State:
        return self.equations.state(self.prior.parameters(position))

    def given_signal(self, position: np.ndarray) -> "LogPosterior":
        """The same but for a constant, as long as the signal's parameters stay as at `position`."""
        if not isinstance(self.likelihood, FactoredLikelihood):
            return self
        return replace(self, likelihood=self.likelihood.given_signal(self.state(position)))


def pilot_estimate(
    equations: Equations, priors: Mapping[str, Distribution]
) -> tuple[Equations, State, Gaussian]:
    """The equations with any power learned, and the mode by the quickest process."""
    guess = first_guess(equations)
    rough = LogPosterior.of(equations, NearestNeighbor(), priors, equations.state(guess))
    mode = find_mode(rough, rough.prior.locate(guess), measure=True)
    pilot, approximation = rough.state(mode), laplace_approximation(rough, mode)

    def evidence(link: Identity) -> float:
        # The default priors scale with the transformed response, so the mode barely moves.
        tried = LogPosterior.of(replace(equations, link=link), NearestNeighbor(), priors, pilot)
        return tried.value(find_mode(tried, *approximation))

    link = equations.link.learn(equations.sites.response[equations.sites.has_plot], evidence)
    return replace(equations, link=link), pilot, approximation
