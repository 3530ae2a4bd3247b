"""The values of `method`: each applies a general sampler to this model's posterior."""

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

_RESPONSE = ("alpha", "beta_y", "sigma2_v", "phi_v", "tau2_y")
_NUDGE = 0.01  # of a coordinate, to find how beta follows it
_ROUNDING = 1e-4  # a log acceptance ratio this close to zero marks an exact proposal
_REACHES = (1.0, 0.4, 0.1)  # of an inexact proposal: the short ones move where the full one fails


def _nuts(posterior: LogPosterior, approximation: Gaussian, settings: Settings) -> Chains:
    """What the plots fix is beta_y less alpha times beta_z, so the chains run along that ridge."""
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
    """The signal's parameters rest on every LiDAR value, and the response's on the plots alone."""
    prior = posterior.prior
    skewed, monitor = prior.coordinates(*_RESPONSE), partial(prior.flat, names=_RESPONSE)
    return sample_laplace(
        posterior, posterior.given_signal, approximation, skewed, prior.bounded, monitor, settings
    )


def sample_collapsed(
    posterior: LogPosterior, approximation: Gaussian, settings: Settings
) -> Chains:
    """The paper's sampler: a Gibbs step for beta, and one random walk for the rest."""
    step = BetaStep(posterior, approximation)
    gibbs = GibbsStep(step.coordinates, step)
    return sample_metropolis(posterior.value, approximation, settings, gibbs)


class BetaStep:
    """Draws beta's coordinates given all the others.

    Under a normal prior the full conditional is N(x + P^-1 g, P^-1), where g is the gradient at
    the present x and P = I + J' Q' Sigma^-1 Q J; the coordinates' prior is standard normal, and J
    takes them to beta. Where the likelihood cannot give Q' Sigma^-1 Q, P is that at the mode.
    Metropolis-Hastings corrects for that and for any other prior, and accepts every exact draw.
    """

    def __init__(self, posterior: LogPosterior, approximation: Gaussian) -> None:
        self._posterior, (mode, covariance) = posterior, approximation
        self.coordinates = posterior.prior.coordinates("beta_z", "beta_y")
        nudged = mode + _NUDGE * np.eye(len(mode))[self.coordinates]
        self._slopes = np.array([self._beta(each) - self._beta(mode) for each in nudged]) / _NUDGE
        at_mode = np.linalg.inv(covariance)[np.ix_(self.coordinates, self.coordinates)]
        self._root_at_mode = cholesky(at_mode, lower=True)
        self._reaches = _REACHES[:1] if self._is_exact(mode) else _REACHES

    def __call__(self, position: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        root, here, accepted = self._root(position), self._posterior(position), 0
        for reach in self._reaches:
            noise = rng.standard_normal(len(root))
            proposed, there, log_ratio = self._propose(position, here, root, reach, noise)
            if log_ratio > -rng.standard_exponential():
                position, here, accepted = proposed, there, accepted + 1
        return position, accepted / len(self._reaches)

    def _beta(self, position: np.ndarray) -> np.ndarray:
        state = self._posterior.state(position)
        return np.concatenate([state.beta_z.ravel(), state.beta_y])

    def _root(self, position: np.ndarray) -> np.ndarray:
        """The Cholesky factor of P, which does not depend on beta."""
        likelihood = self._posterior.likelihood
        if not isinstance(likelihood, RegressionLikelihood):
            return self._root_at_mode
        information = likelihood.regression_information(self._posterior.state(position))
        precision = np.eye(len(self._slopes)) + self._slopes @ information @ self._slopes.T
        try:
            return cholesky(precision, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # rounding, under a very vague prior
            return self._root_at_mode

    def _is_exact(self, mode: np.ndarray) -> bool:
        if not isinstance(self._posterior.likelihood, RegressionLikelihood):
            return False
        trial = np.ones(len(self.coordinates))
        log_ratio = self._propose(mode, self._posterior(mode), self._root(mode), 1.0, trial)[2]
        return abs(log_ratio) < _ROUNDING

    def _propose(
        self,
        position: np.ndarray,
        here: tuple[float, np.ndarray],
        root: np.ndarray,
        reach: float,
        noise: np.ndarray,
    ) -> tuple[np.ndarray, tuple[float, np.ndarray], float]:
        """A proposal, the posterior there, and its log acceptance ratio.

        It goes `reach` of the way to the conditional mean, with the noise that leaves a normal
        distribution of precision P unchanged. At one, it is an independent draw of it.
        """

        def drift(gradient: np.ndarray) -> np.ndarray:
            return reach * solve_triangular(root, gradient[self.coordinates], lower=True)

        spread = np.sqrt(reach * (2 - reach))
        step = drift(here[1]) + spread * noise
        proposed = position.copy()
        proposed[self.coordinates] += solve_triangular(root, step, lower=True, trans="T")
        there = self._posterior(proposed)
        back = (step + drift(there[1])) / spread
        return proposed, there, there[0] - here[0] + 0.5 * (noise @ noise - back @ back)


SAMPLERS: dict[str, Callable[[LogPosterior, Gaussian, Settings], Chains]] = {
    "nuts": _nuts,
    "metropolis": sample_collapsed,
    "laplace": _laplace,
}
