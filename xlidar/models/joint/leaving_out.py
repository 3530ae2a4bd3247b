"""How the joint model's coefficients move when some of its sites (fitted locations) are left out.

Cross-validation needs a posterior without each fold, and sampling one afresh would be slow.
Instead, the mode of the coefficients is found with all the sites and again without the fold, and
the full fit's draws are shifted by the difference. The variances and ranges keep their draws.

The joint model regresses both the response, such as biomass, and the LiDAR's height profiles on
covariates, with the coefficients `beta_y` and `beta_z`. The other coefficients, `alpha`, weight a
latent canopy process that the response shares with the profiles. Modes are sought in the sampler's
unconstrained coordinates. A `position` is a vector of all of those, and `prior.coordinates` gives
the indices in it of the named parameters.

`Equations` hold the model's data. A `state` is one value of every parameter, in the form that
likelihoods take.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.contract import Draws
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.posterior import LogPosterior
from xlidar.models.joint.processes.process import Process

_COEFFICIENTS = ("alpha", "beta_y", "beta_z")
_FARTHEST = 6.0  # how far a fixed coordinate may lie from zero, which is the prior's middle


@dataclass(frozen=True)
class CoefficientMode:
    """The mode of the coefficients, with the variances and the ranges at their medians."""

    posterior: LogPosterior
    process: Process  # the way to compute the likelihood, exactly or approximately
    held: np.ndarray  # the position of the posterior medians, where the other parameters stay
    with_all_sites: Gaussian  # Laplace's approximation for the coefficients' coordinates

    @classmethod
    def of(cls, equations: Equations, process: Process, draws: Draws) -> Self:
        """Find the mode given all the sites, from the posterior `draws` of the full fit."""
        medians = {name: np.median(values, axis=0) for name, values in draws.items()}
        # With no `priors` given, the defaults apply. An approximate likelihood chooses its
        # neighbours or knots at the `pilot` state.
        posterior = LogPosterior.of(equations, process, priors={}, pilot=equations.state(medians))
        with np.errstate(all="ignore"):  # A user's prior may allow what the default one does not.
            # `locate` maps parameters to a position, and is the inverse of `prior.parameters`.
            held = np.nan_to_num(posterior.prior.locate(medians)).clip(-_FARTHEST, _FARTHEST)
        density = _coefficient_density(posterior, held)
        start = held[posterior.prior.coordinates(*_COEFFICIENTS)]
        covariance = laplace_approximation(density, start).covariance
        with_all_sites = Gaussian(find_mode(density, start, covariance), covariance)
        return cls(posterior, process, held, with_all_sites)

    def moved(self, draws: Draws, reduced: Equations) -> Draws:
        """Shift the draws as far as the mode moves when only the sites of `reduced` are fitted."""
        pilot = self.posterior.state(self.held)
        # `axis.knots` are the heights at which `alpha` is given.
        likelihood = self.process._likelihood(reduced.observations, reduced.axis.knots, pilot)
        posterior = replace(self.posterior, equations=reduced, likelihood=likelihood)
        # The search starts from the mean and covariance that all the sites gave.
        mode = find_mode(_coefficient_density(posterior, self.held), *self.with_all_sites)
        before = self._parameters(self.with_all_sites.mean)
        after = self._parameters(mode)
        return draws | {name: draws[name] + after[name] - before[name] for name in _COEFFICIENTS}

    def _parameters(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Return all the parameters, given the coefficients' coordinates."""
        position = self.held.copy()
        position[self.posterior.prior.coordinates(*_COEFFICIENTS)] = coefficients
        return self.posterior.prior.parameters(position)


def _coefficient_density(posterior: LogPosterior, held: np.ndarray) -> LogDensity:
    """The density of the coefficients' coordinates, with the others as they are `held`."""
    free = posterior.prior.coordinates(*_COEFFICIENTS)

    def density(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        position = held.copy()
        position[free] = coefficients
        value, gradient = posterior(position)
        return value, gradient[free]

    return density
