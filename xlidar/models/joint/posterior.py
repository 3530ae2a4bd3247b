"""The joint model's log posterior with its gradient, and a first estimate of its mode.

That model describes vertical LiDAR profiles and field plots together, through a latent Gaussian
process over space and height that both depend on.

Optimisers and samplers call `LogPosterior` with a `position`, a vector of unconstrained
coordinates. The prior maps that to parameters in the user's units (its `locate` maps back). The
`Equations`, which hold the data, map those to a `State`, the scaled form that likelihoods take, and
the likelihood of the LiDAR profiles (the signal) and the field plots (the response) is evaluated
there. The gradient goes back through the same steps by the chain rule, which each step's
`pull_back` applies.

A `Process` is a way to compute the likelihood of the model's Gaussian processes. The approximate
ones choose their neighbours or knots at a pilot, a rough first estimate of the parameters, which
`pilot_estimate` finds at the start of a fit.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.distributions import Distribution
from xlidar.models.joint.blocks import JointPrior
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.priors import build_prior, first_guess
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.process import FactoredLikelihood, JointLikelihood, Process
from xlidar.models.joint.state import State
from xlidar.models.transforms import Identity


@dataclass(frozen=True)
class LogPosterior:
    """The log likelihood plus the log prior, and its gradient, at a position."""

    equations: Equations
    prior: JointPrior
    likelihood: JointLikelihood

    @classmethod
    def of(
        cls,
        equations: Equations,
        process: Process,
        priors: Mapping[str, Distribution],
        pilot: State,
    ) -> Self:
        """Prepare the likelihood at `pilot`, and the default prior with the user's `priors`."""
        # `axis.knots` are the heights at which the response has weights on the latent process.
        likelihood = process._likelihood(equations.observations, equations.axis.knots, pilot)
        return cls(equations, build_prior(equations, priors), likelihood)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self._evaluate(position, with_gradient=True)

    def value(self, position: np.ndarray) -> float:
        """The log density alone. With its gradient it would cost several times more."""
        return self._evaluate(position, with_gradient=False)[0]

    def _evaluate(self, position: np.ndarray, *, with_gradient: bool) -> tuple[float, np.ndarray]:
        # A sampler's wildest steps overflow or lose definiteness; those points have no density.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ArithmeticError):
            parameters, log_prior, pull_back = self.prior.evaluate(position)
            state = self.equations.state(parameters)
            # A `State` of zeros, to which the likelihood adds its gradient in place.
            state_gradient = state.zeros() if with_gradient else None
            value = self.likelihood(state, state_gradient) + log_prior
            gradient = (
                pull_back(self.equations.pull_back(state_gradient))
                if state_gradient
                else 0 * position
            )
            if math.isfinite(value + gradient.sum()):
                return float(value), gradient
        return -np.inf, np.zeros(len(position))

    def state(self, position: np.ndarray) -> State:
        """Return the parameters at `position`, in the form that likelihoods take."""
        return self.equations.state(self.prior.parameters(position))

    def given_signal(self, position: np.ndarray) -> "LogPosterior":
        """Return a quicker posterior for the response's parameters, if the likelihood has one.

        It differs from this one by a constant, as long as the signal's parameters stay as they are
        at `position`.
        """
        # A `FactoredLikelihood` can give the plots' density given the profiles, by itself.
        if not isinstance(self.likelihood, FactoredLikelihood):
            return self
        return replace(self, likelihood=self.likelihood.given_signal(self.state(position)))


def pilot_estimate(
    equations: Equations, priors: Mapping[str, Distribution]
) -> tuple[Equations, State, Gaussian]:
    """Estimate the parameters by nearest neighbours, which is the quickest process.

    Returns the equations, with the power of the response's transform learned if it has one; the
    posterior's mode as a `State`; and Laplace's approximation there, as the mean and the covariance
    of a position.
    """
    guess = first_guess(equations)
    posterior = LogPosterior.of(equations, NearestNeighbor(), priors, equations.state(guess))
    # `measure` has the search estimate the curvature after a few steps, to go faster.
    mode = find_mode(posterior, posterior.prior.locate(guess), measure=True)
    pilot = posterior.state(mode)
    approximation = laplace_approximation(posterior, mode)

    def log_posterior_at_mode(link: Identity) -> float:
        """The highest log posterior under `link`. `Identity` is every transform's base class."""
        # The default priors scale with the transformed response, so the mode barely moves.
        tried = LogPosterior.of(replace(equations, link=link), NearestNeighbor(), priors, pilot)
        return tried.value(find_mode(tried, *approximation))  # start from the pilot's mode

    # The link is the response's transform. `learn` tries powers on the plots' responses, and
    # returns the link with the best. A link with no power to learn is returned as it is.
    link = equations.link.learn(
        equations.sites.response[equations.sites.has_plot], log_posterior_at_mode
    )
    return replace(equations, link=link), pilot, approximation
