"""How plots' measurements bear on an equation's outcome.

The solver knows only normal data. So each likelihood gives every plot a normal observation of the
outcome: a value, and the variance of its known error.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import log_ndtr

from xlidar.inference.mode import find_mode
from xlidar.models.factors.columns import Standardisation
from xlidar.models.factors.posterior import Point, Posterior
from xlidar.models.factors.terms import LEAST_NOISE, VARIANCE, TermParameter
from xlidar.models.transforms import Identity

_SWEEPS = 4  # of expectation propagation, in each round
_DAMPING = 0.7
_LEAST_PRECISION = 1e-6  # of an observation that says nothing


@dataclass(frozen=True)
class Likelihood(ABC):
    measured: np.ndarray  # (plot,), the response
    measured_sd: np.ndarray  # (plot,), its known error

    USUAL_SD: ClassVar[float] = 1.0  # of the outcome
    LOOSENESS: ClassVar[float] = 1.0  # see `PriorScale`
    ROUNDS: ClassVar[int] = 0  # of `matched` that it needs

    @property
    @abstractmethod
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each plot's value of the outcome, and the variance of its known error."""

    @abstractmethod
    def noise(self, sd: float) -> TermParameter:
        """The variance of the outcome's noise, where the regression has `sd` to explain."""

    @property
    def standardisation(self) -> Standardisation:
        return Standardisation(0.0, 1.0)

    def matched(self, posterior: Posterior, point: Point) -> Self:
        """With its observations brought up to date, for these parameters."""
        return self

    @abstractmethod
    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        """With all its choices made. `mode` is near the posterior's."""

    def without_known_error(self, variance: np.ndarray) -> np.ndarray:
        """From the variance of each plot's observation to its outcome's: both (plot, draw)."""
        return variance - self.observations[1][:, None]

    def _others_variance(self, posterior: Posterior) -> np.ndarray:
        """What the solver knows of each plot's variance, apart from this likelihood's error."""
        return posterior.solver.known_variance - self.observations[1]


@dataclass(frozen=True)
class PowerNormal(Likelihood):
    """An amount that is normal after a transform, which is by default a learned power."""

    link: Identity

    @cached_property
    def standardisation(self) -> Standardisation:
        transformed = self.link.forward(self.measured)
        return Standardisation(float(transformed.mean()), float(transformed.std()))

    @property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        centre, spread = self.standardisation
        errors = self.link.error_variance(self.measured, self.measured_sd)
        return (self.link.forward(self.measured) - centre) / spread, errors / spread**2

    def noise(self, sd: float) -> TermParameter:
        text = "noise variance of the response"
        return TermParameter("tau2_y", 0.25 * sd**2, 2.0, text, VARIANCE, LEAST_NOISE)

    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        """With the power, if there is one, at which the plots are most probable."""
        mode = find_mode(posterior, mode)
        others = self._others_variance(posterior)

        def evidence(link: Identity) -> float:
            tried = replace(self, link=link)
            outcome, errors = tried.observations
            density = posterior.with_outcome(outcome, others + errors)
            peak = density(find_mode(density, mode))[0]
            return peak - len(outcome) * np.log(tried.standardisation.spread)

        return replace(self, link=self.link.learn(self.measured, evidence))

    @property
    def log_jacobian(self) -> float:
        """What turns the outcome's log density into the response's."""
        scaling = len(self.measured) * np.log(self.standardisation.spread)
        return self.link.log_jacobian(self.measured) - scaling


@dataclass(frozen=True)
class Probit(Likelihood):
    """Yes or no: whether an outcome whose noise has unit variance is above zero.

    `measured` is 1 for yes, -1 for no, and 0 at a plot where the question does not arise.
    Expectation propagation gives each plot a normal stand-in for its answer.
    """

    stand_ins: np.ndarray  # (2, plot), values and variances

    USUAL_SD = 3.0
    LOOSENESS = 1.5
    ROUNDS = 5

    @classmethod
    def start(cls, answers: np.ndarray, measured_sd: np.ndarray) -> Self:
        first_guess = np.array([answers, np.where(answers, 1.0, 1 / _LEAST_PRECISION)])
        return cls(answers, measured_sd, first_guess)

    @property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        value, variance = self.stand_ins
        # An answer has no measurement error, but for the huge one that leaves it out of a fold.
        return value, variance + self.measured_sd**2

    def noise(self, sd: float) -> TermParameter:
        return TermParameter("tau2_y", median=1.0, log_sd=0.0, units=VARIANCE)

    def matched(self, posterior: Posterior, point: Point) -> Self:
        """Match each stand-in to what its plot's answer adds to all the other plots.

        Given those, the outcome is N(m, s^2), and the answer has the probability Z = Phi(+-m / s).
        With a = d log Z / dm and b = -da / dm, the stand-in is m + a / b with variance 1 / b - s^2.
        """
        signs = self.measured
        others = self._others_variance(posterior)
        value, errors = self.observations
        for _ in range(_SWEEPS):
            solver = posterior.solver.with_outcome(value, others + errors)
            mean, variance = solver.leave_out(*point)
            sd = np.sqrt(np.maximum(variance - errors, 1.0))
            ratio, shrinkage = truncated_normal(signs * mean / sd)
            shrinkage = np.clip(shrinkage * signs**2, _LEAST_PRECISION, 0.999)
            precision = shrinkage / (1 - shrinkage) / sd**2
            pull = precision * (mean + signs * sd * ratio / shrinkage)
            precision = _DAMPING * precision + (1 - _DAMPING) / errors
            pull = _DAMPING * pull + (1 - _DAMPING) * value / errors
            value = pull / precision
            errors = 1 / precision
        return replace(self, stand_ins=np.array([value, errors]))

    def without_known_error(self, variance: np.ndarray) -> np.ndarray:
        return np.maximum(super().without_known_error(variance), 1.0)  # rounding may lose the noise

    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        return self.matched(posterior, posterior.prior(mode)[0])


def truncated_normal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a standard normal above -z: its mean, and one less its variance."""
    ratio = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))
    return ratio, ratio * (z + ratio)
