"""Adaptive random-walk Metropolis, with an optional Gibbs step, for any log density.

It needs no gradient. In go the density and a normal approximation to it, which gives the chains'
starts and the first shape of their jumps. Out come `Chains`.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from xlidar.inference.chains import Aim, Draw, Run
from xlidar.inference.density import Chains, Settings
from xlidar.inference.mode import Gaussian, explain_singular

_AIM = Aim(tune=150, fewest=1_000, most=4_000, ess=200, r_hat=1.02)
_STEPS_PER_COORDINATE = 2  # in each draw: a walk needs about three to forget its past
_ACCEPTANCE = 0.234  # the most efficient rate for a random walk in many dimensions
_PRIOR_DRAWS = 5  # warm-up draws, for each coordinate, that the first covariance counts as


class GibbsStep(NamedTuple):
    """An update of some coordinates by other means, which takes them out of the random walk."""

    coordinates: np.ndarray
    # Moves those coordinates, and leaves the density invariant. Gives the new position and the
    # share of its proposals that it accepted. Several threads may call at once.
    move: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, float]]


@explain_singular()
def sample_metropolis(
    log_density: Callable[[np.ndarray], float],
    approximation: Gaussian,
    settings: Settings,
    gibbs: GibbsStep | None = None,
) -> Chains:
    """Run chains from draws of an `approximation` whose mean has a density."""
    with Run("Metropolis", _AIM, settings) as run:
        density = run.stoppable(log_density)
        chains = [_Chain(density, approximation, gibbs, rng) for rng in run.streams]
        run.take([chain.draws(tuning=True) for chain in chains], run.tune)
        result = run.until_mixed([chain.draws(tuning=False) for chain in chains], np.asarray)
    return result._replace(notes=result.notes | {"steps_per_draw": chains[0].steps})


class _Chain:
    """Each draw follows a run of random-walk steps and one Gibbs step.

    The jumps are normal. In warm-up their shape learns from the draws, and their size from the
    acceptance rate.
    """

    def __init__(
        self,
        log_density: Callable[[np.ndarray], float],
        approximation: Gaussian,
        gibbs: GibbsStep | None,
        rng: np.random.Generator,
    ) -> None:
        self._log_density = log_density
        self._gibbs = gibbs
        self._rng = rng
        mode, covariance = approximation
        self._walked = np.setdiff1d(np.arange(len(mode)), gibbs.coordinates if gibbs else [])
        # The walk holds the other coordinates fixed, so its covariance is the conditional one.
        precision = np.linalg.inv(covariance)[np.ix_(self._walked, self._walked)]
        conditional = np.linalg.inv(precision)
        size = len(precision)
        self._root = np.linalg.cholesky(conditional)
        self._jump_scale = 2.38 / np.sqrt(size)
        self._scatter = _PRIOR_DRAWS * size * conditional
        self._mean = np.zeros(size)
        self._position = rng.multivariate_normal(mode, covariance, method="cholesky")
        if not np.isfinite(log_density(self._position)):
            self._position = mode
        self.steps = _STEPS_PER_COORDINATE * len(self._walked)

    def draws(self, *, tuning: bool) -> Iterator[Draw]:
        for number in count(1):
            stats = {}
            if self._gibbs:
                moved = self._gibbs.move(self._position, self._rng)
                self._position, stats["gibbs_acceptance_rate"] = moved
            stats["lp"], stats["acceptance_rate"] = self._walk()
            if tuning:
                self._adapt(number, self._position[self._walked], stats["acceptance_rate"])
            yield {"position": self._position, **stats}

    def _adapt(self, number: int, draw: np.ndarray, acceptance: float) -> None:
        """Learn from warm-up draw `number`: the jumps' covariance by Welford's running sums, and
        their scale from the draw's rate of `acceptance`."""
        before = draw - self._mean
        self._mean += before / number
        self._scatter += np.outer(before, draw - self._mean)
        self._root = np.linalg.cholesky(self._scatter / (_PRIOR_DRAWS * len(draw) + number))
        self._jump_scale *= np.exp(2 * (acceptance - _ACCEPTANCE) / np.sqrt(number))

    def _walk(self) -> tuple[float, float]:
        """Take a draw's steps. Gives the last log density and the share that were accepted."""
        value = self._log_density(self._position)
        accepted = 0
        jumps = (
            self._jump_scale
            * self._rng.standard_normal((self.steps, len(self._root)))
            @ self._root.T
        )
        # An exponential slack is minus the log of a uniform number.
        for jump, slack in zip(jumps, self._rng.standard_exponential(self.steps), strict=True):
            proposed = self._position.copy()
            proposed[self._walked] += jump
            if (proposed_value := self._log_density(proposed)) > value - slack:
                self._position = proposed
                value = proposed_value
                accepted += 1
        return value, accepted / self.steps
