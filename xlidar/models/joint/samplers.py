"""The joint model's samplers, one for each value of the option `method`.

The joint model fits the LiDAR's vertical profiles (the signal) and the plots' response, such as
biomass, together. Each sampler applies a general one of `inference/` to its posterior. It takes the
log posterior over unconstrained coordinates, Laplace's normal approximation at its mode, and
settings such as the number of draws. It returns `Chains` of positions, which are vectors of the
coordinates.

`beta_z` and `beta_y`, together beta, are the regression coefficients of the LiDAR signal and of the
plots' response. `alpha` weighs the latent canopy process in the response. The latent Gaussian
processes are always integrated out, or collapsed. The paper is that of Finley et al.

The `prior` maps a position to the parameters. `prior.coordinates` gives the indices in a position
of the named parameters, and `prior.flat` their values as one vector, which a sampler monitors: if
the user set no number of draws, it runs until those values have mixed.
`prior.bounded` lists the coordinates that are probits of parameters with a uniform prior.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from xlidar.inference.density import Chains, Settings
from xlidar.inference.laplace import sample_laplace
from xlidar.inference.metropolis import GibbsStep, sample_metropolis
from xlidar.inference.mode import Gaussian
from xlidar.inference.nuts import sample_nuts
from xlidar.inference.whitening import Twist
from xlidar.models.joint.posterior import LogPosterior
from xlidar.models.joint.processes.process import RegressionLikelihood

# The parameters that only the plots inform. The last three are the variance and decay of the
# response's own spatial process, and the variance of its noise.
_RESPONSE = ("alpha", "beta_y", "sigma2_v", "phi_v", "tau2_y")
_NUDGE = 0.01  # the finite difference in a coordinate, to find how beta changes with it
_ROUNDING = 1e-4  # a log acceptance ratio this close to zero marks an exact proposal
# The shares of the way to the conditional mean that an inexact proposal goes, in turn. The short
# steps move where the full one is rejected.
_STEP_FRACTIONS = (1.0, 0.4, 0.1)


def _nuts(posterior: LogPosterior, approximation: Gaussian, settings: Settings) -> Chains:
    """Sample by NUTS, the no-U-turn sampler.

    The plots pin down the combination beta_y - alpha beta_z, so the posterior has a curved ridge.
    `Twist` changes coordinates so that the chains run along it: beta_y follows beta_z, with slopes
    that change with alpha. `twist.pull` gives the density over the new coordinates, and calling
    `twist` maps those back to positions.
    """
    prior = posterior.prior
    twist = Twist(posterior, approximation, *map(prior.coordinates, ("beta_y", "beta_z", "alpha")))
    chains = sample_nuts(
        twist.pull(posterior),
        approximation,
        prior.bounded,
        lambda x: prior.flat(twist(x)),
        settings,
    )
    return chains._replace(positions=twist(chains.positions))


def _laplace(posterior: LogPosterior, approximation: Gaussian, settings: Settings) -> Chains:
    """Use Laplace's approximation for the signal's parameters, and sample the response's.

    The signal's parameters rest on every LiDAR value, so their posterior is close to normal. The
    response's rest on the plots alone, and may be skewed.
    """
    prior = posterior.prior
    skewed = prior.coordinates(*_RESPONSE)
    monitor = partial(prior.flat, names=_RESPONSE)
    # `given_signal` gives a quicker posterior, for use while the signal's parameters are held.
    return sample_laplace(
        posterior, posterior.given_signal, approximation, skewed, prior.bounded, monitor, settings
    )


def sample_collapsed(
    posterior: LogPosterior, approximation: Gaussian, settings: Settings
) -> Chains:
    """The paper's sampler: a Gibbs step for beta, and one random walk for the rest."""
    step = BetaStep(posterior, approximation)
    gibbs = GibbsStep(step.coordinates, move=step)
    # `posterior.value` is the log density alone. Calling `posterior` gives its gradient too.
    return sample_metropolis(posterior.value, approximation, settings, gibbs)


class BetaStep:
    """Draws beta's coordinates given all the others.

    Under a normal prior the full conditional is N(x + P^-1 g, P^-1), where g is the gradient at
    the present x and P = I + J' Q' Sigma^-1 Q J; the coordinates' prior is standard normal, and J
    takes them to beta. Where the likelihood cannot give Q' Sigma^-1 Q, P is that at the mode.
    Metropolis-Hastings corrects for that and for any other prior, and accepts every exact draw.

    Q is the design matrix of all the data, and Sigma their covariance. A call returns the new
    position, and the share of its proposals that were accepted.
    """

    def __init__(self, posterior: LogPosterior, approximation: Gaussian) -> None:
        self._posterior = posterior
        mode, covariance = approximation
        self.coordinates = posterior.prior.coordinates("beta_z", "beta_y")
        nudged = mode + _NUDGE * np.eye(len(mode))[self.coordinates]
        # J', which is (coordinate, coefficient).
        self._jacobian = np.array([self._beta(each) - self._beta(mode) for each in nudged]) / _NUDGE
        at_mode = np.linalg.inv(covariance)[np.ix_(self.coordinates, self.coordinates)]
        self._factor_at_mode = cholesky(at_mode, lower=True)
        self._fractions = _STEP_FRACTIONS[:1] if self._is_exact(mode) else _STEP_FRACTIONS

    def __call__(self, position: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        factor = self._precision_factor(position)
        current = self._posterior(position)
        accepted = 0
        for fraction in self._fractions:
            noise = rng.standard_normal(len(factor))
            proposed, at_proposal, log_ratio = self._propose(
                position, current, factor, fraction, noise
            )
            if log_ratio > -rng.standard_exponential():
                position = proposed
                current = at_proposal
                accepted = accepted + 1
        return position, accepted / len(self._fractions)

    def _beta(self, position: np.ndarray) -> np.ndarray:
        state = self._posterior.state(position)  # the parameters, scaled as the likelihood has them
        return np.concatenate([state.beta_z.ravel(), state.beta_y])

    def _precision_factor(self, position: np.ndarray) -> np.ndarray:
        """The Cholesky factor of P, which does not depend on beta."""
        likelihood = self._posterior.likelihood
        if not isinstance(likelihood, RegressionLikelihood):  # which can give Q' Sigma^-1 Q
            return self._factor_at_mode
        information = likelihood.regression_information(self._posterior.state(position))
        precision = np.eye(len(self._jacobian)) + self._jacobian @ information @ self._jacobian.T
        try:
            return cholesky(precision, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # rounding, under a very vague prior
            return self._factor_at_mode

    def _is_exact(self, mode: np.ndarray) -> bool:
        """Whether a full step draws from the conditional itself, by one trial at the mode."""
        if not isinstance(self._posterior.likelihood, RegressionLikelihood):
            return False
        trial = np.ones(len(self.coordinates))
        log_ratio = self._propose(
            mode, self._posterior(mode), self._precision_factor(mode), fraction=1.0, noise=trial
        )[2]
        return abs(log_ratio) < _ROUNDING

    def _propose(
        self,
        position: np.ndarray,
        current: tuple[float, np.ndarray],
        factor: np.ndarray,
        fraction: float,
        noise: np.ndarray,
    ) -> tuple[np.ndarray, tuple[float, np.ndarray], float]:
        """Return a proposal, the log posterior and gradient there, and its log acceptance ratio.

        `current` is the log posterior and gradient at `position`. The proposal goes `fraction` of
        the way to the conditional mean, with the noise that leaves a normal distribution of
        precision P unchanged. At a fraction of one, it is an independent draw of that distribution.
        """

        def drift(gradient: np.ndarray) -> np.ndarray:
            return fraction * solve_triangular(factor, gradient[self.coordinates], lower=True)

        spread = np.sqrt(fraction * (2 - fraction))
        step = drift(current[1]) + spread * noise
        proposed = position.copy()
        proposed[self.coordinates] += solve_triangular(factor, step, lower=True, trans="T")
        at_proposal = self._posterior(proposed)
        reverse_noise = (step + drift(at_proposal[1])) / spread
        return (
            proposed,
            at_proposal,
            at_proposal[0] - current[0] + 0.5 * (noise @ noise - reverse_noise @ reverse_noise),
        )


SAMPLERS: dict[str, Callable[[LogPosterior, Gaussian, Settings], Chains]] = {
    "nuts": _nuts,
    "metropolis": sample_collapsed,
    "laplace": _laplace,
}
