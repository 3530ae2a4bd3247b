"""Likelihoods: how the plots' measurements bear on the outcome of a regression.

The outcome is the normal quantity that a fit regresses on the covariates and on LiDAR. For an
"amount", a continuous response such as biomass, it is the response once transformed and
standardised (`PowerNormal`). For a question of yes or no it is a latent variable (`Probit`).

The solver, which fits the regression, knows only normal data. So each likelihood gives every plot a
normal observation of the outcome: a value, and the variance of its known error. For predicting, it
also converts between the outcome's moments and the response's.

A `Posterior` is the density of the regression's "parameters": those of its residual's covariance
(`values`), and the prior sds of its coefficients theta. A `point` is that pair, and a `mode` gives
them in the density's unconstrained coordinates. The posterior's `solver` holds the regression's
data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from xlidar.inference.mode import find_mode
from xlidar.models.factors.columns import Standardisation
from xlidar.models.factors.posterior import ParameterValues, Posterior
from xlidar.models.factors.solver import Solver
from xlidar.models.factors.terms import (
    ITSELF,
    LEAST_NOISE,
    VARIANCE,
    SiteTerm,
    TermParameter,
    Values,
    total_covariance,
)
from xlidar.models.matching import matching_normal
from xlidar.models.transforms import Identity, NonNegative

_SWEEPS = 4  # of expectation propagation, in each call of `matched`
_DAMPING = 0.7  # the weight of each sweep's update, against the last one's result
_LEAST_PRECISION = 1e-6  # of an observation that says nothing
# Where there is no LiDAR, the largest share of a probit outcome's variance that may come from not
# knowing the canopy.
_MOST_FROM_THE_CANOPY = 0.995


@dataclass(frozen=True)
class Likelihood(ABC):
    """One response's measurements at the plots, and how they relate to the outcome."""

    measured: np.ndarray  # (plot,), the response
    measured_sd: np.ndarray  # (plot,), the sd of its known error

    USUAL_SD: ClassVar[float] = 1.0  # the outcome's typical sd, which priors are relative to
    LOOSENESS: ClassVar[float] = 1.0  # a factor on the log sds of the variances' log-normal priors
    ROUNDS: ClassVar[int] = 0  # how many times `matched` must be called
    # Whether the noise may vary with the predicted value and with a plot's area.
    HAS_SCATTER: ClassVar[bool] = True

    @property
    @abstractmethod
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each plot's value of the outcome, and the variance of its known error."""

    @abstractmethod
    def noise(self, sd: float) -> TermParameter:
        """The noise's variance, as a parameter with a log-normal prior. `sd` is that of the
        variation in the outcome that is to be explained."""

    @property
    def standardisation(self) -> Standardisation:
        """The `centre` and the `spread`: outcome = (transformed response - centre) / spread."""
        return Standardisation(0.0, 1.0)

    @property
    @abstractmethod
    def informs(self) -> np.ndarray:
        """Whether each plot says anything about the outcome."""

    @abstractmethod
    def log_density(self, solver: Solver, values: Values, theta: np.ndarray) -> float:
        """The log density of the measurements, at the covariance's `values` and the coefficients
        `theta`."""

    @abstractmethod
    def expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The response's mean, where the outcome is normal with this `mean` and `variance`."""

    @abstractmethod
    def matching(
        self, mean: np.ndarray, variance: np.ndarray, with_lidar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the outcome at places with no LiDAR, by moment matching.

        With LiDAR, there would be a prediction of the response. Without, that prediction is
        uncertain, and has this `mean` and `variance`. Even with LiDAR, the outcome would keep the
        variance `with_lidar`. All are (place,).
        """

    def typical(self, mean: np.ndarray, variance: np.ndarray, with_lidar: np.ndarray) -> np.ndarray:
        """The outcome that best represents a place with no LiDAR, given what `matching` takes. The
        place is then treated as having the canopy that is typical of that outcome.

        An error in the coefficients counts most where `expected` is steep. So this is the mean of
        the outcomes that LiDAR might give, each weighted by the slope of `expected` there.
        """
        centre, total = self.matching(mean, variance, with_lidar)
        step = 0.1 * np.sqrt(total)
        below, middle, above = (self.expected(centre + sign * step, total) for sign in (-1, 0, 1))
        slope = np.maximum((above - below) / (2 * step), 1e-100)
        curvature = (above - 2 * middle + below) / step**2
        return centre + np.maximum(total - with_lidar, 0.0) * curvature / slope

    def slope(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The derivative of `expected` in the mean, by central differences."""
        step = 0.1 * np.sqrt(variance)
        rise = self.expected(mean + step, variance) - self.expected(mean - step, variance)
        return rise / (2 * step)

    def shift_to(self, wanted: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """What to add to an outcome's mean, so that the response's is the `wanted` one."""
        shift = np.zeros(len(mean))
        for _ in range(3):  # Newton's method
            excess = self.expected(mean + shift, variance) - wanted
            step = excess / (self.slope(mean + shift, variance) + 1e-100)
            shift -= step.clip(-np.sqrt(variance), np.sqrt(variance))
        return shift

    def shift_to_keep_mean(
        self, mean: np.ndarray, variance: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        """What to add to an outcome's mean, so that the response's mean is what it would be without
        the `added` part of the outcome's variance."""
        without = np.maximum(variance - added, 1e-3 * variance)
        return self.shift_to(self.expected(mean, without), mean, variance)

    def matched(self, posterior: Posterior, point: ParameterValues) -> Self:
        """Bring any approximate `observations` up to date for the parameters `point`. Exact ones
        are left as they are."""
        return self

    @abstractmethod
    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        """Before sampling starts, settle what the likelihood itself estimates, such as a
        transform's power.

        `mode` need only be near the posterior's mode.
        """

    def without_known_error(self, variance: np.ndarray) -> np.ndarray:
        """Turn the variance of each plot's observation into its outcome's: both (plot, draw)."""
        return variance - self.observations[1][:, None]

    def _other_known_variance(self, posterior: Posterior) -> np.ndarray:
        """Each plot's known variance in the solver, apart from this likelihood's own error."""
        return posterior.solver.known_variance - self.observations[1]


@dataclass(frozen=True)
class PowerNormal(Likelihood):
    """An amount that is normal after a transform, which is by default a learned power."""

    # The transform. `Identity` is the base class of them all, and its `moments` are the mean and
    # the variance of a normal variable's back-transform.
    link: Identity
    skips_zeros: bool = False  # whether to ignore zeros, because a probit models their chance

    @property
    def informs(self) -> np.ndarray:
        return (self.measured != 0) | (not self.skips_zeros)

    @cached_property
    def standardisation(self) -> Standardisation:
        transformed = self.link.forward(self.measured[self.informs])
        return Standardisation(float(transformed.mean()), float(transformed.std()))

    @property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        # The measurement errors' variances after the transform. An ignored plot gets a huge one.
        errors = self.link.error_variance(self.measured, self.measured_sd)
        errors = errors / self.standardisation.spread**2 + ~self.informs / _LEAST_PRECISION
        return self.outcome_at(self.measured) * self.informs, errors

    def outcome_at(self, response: Any) -> np.ndarray:
        """Transform and standardise a response."""
        centre, spread = self.standardisation
        return (self.link.forward(np.asarray(response)) - centre) / spread

    def response_at(self, outcome: np.ndarray) -> np.ndarray:
        """The inverse of `outcome_at`."""
        centre, spread = self.standardisation
        return self.link.inverse(centre + spread * outcome)

    def transformed(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo the standardisation of an outcome's mean and variance, but not the transform."""
        centre, spread = self.standardisation
        return centre + spread * mean, spread**2 * variance

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.link.moments(*self.transformed(mean, variance))[0]

    def shift_to_keep_mean(
        self, mean: np.ndarray, variance: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        # `NonNegative` does not transform, but only censors at zero. The mean is then kept by
        # `above_zero` in models/matching.py.
        if isinstance(self.link, NonNegative):
            return np.zeros(len(mean))
        return super().shift_to_keep_mean(mean, variance, added)

    def matching(
        self, mean: np.ndarray, variance: np.ndarray, with_lidar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, spread = self.standardisation
        level = mean
        if self.link.is_never_negative:
            level = np.maximum(mean, 1e-6 * self.measured.mean())
        given_lidar = self.link.moments(self.link.forward(level), spread**2 * with_lidar)[1]
        if isinstance(self.link, NonNegative):  # With LiDAR it keeps its whole variance too.
            given_lidar = spread**2 * with_lidar
        # The normal distribution whose back-transform has this mean and this variance.
        normal_mean, normal_variance = matching_normal(self.link, mean, variance + given_lidar)
        return (normal_mean - centre) / spread, normal_variance / spread**2

    def noise(self, sd: float) -> TermParameter:
        text = "noise variance of the response"
        return TermParameter(
            "tau2_y",
            median=0.25 * sd**2,
            log_sd=2.0,
            long_name=text,
            units=VARIANCE,  # stands for the response's units, squared
            floor=LEAST_NOISE,  # a small constant that is added to it
        )

    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        """Learn the transform's power, if it has one, with the other parameters at their mode."""
        mode = find_mode(posterior, mode)
        other_variance = self._other_known_variance(posterior)

        def evidence(link: Identity) -> float:
            """The peak log density of the response once `link` has transformed it."""
            candidate = replace(self, link=link)
            outcome, errors = candidate.observations
            density = posterior.with_outcome(outcome, other_variance + errors)
            peak = density(find_mode(density, mode))[0]
            return peak - self.informs.sum() * np.log(candidate.standardisation.spread)

        # `learn` searches for the power, and adds the transform's Jacobian to the `evidence`.
        return replace(self, link=self.link.learn(self.measured[self.informs], evidence))

    def log_density(self, solver: Solver, values: Values, theta: np.ndarray) -> float:
        used = self.measured[self.informs]
        jacobian = self.link.log_jacobian(used) - len(used) * np.log(self.standardisation.spread)
        of_ignored_plots = 0.5 * (~self.informs).sum() * np.log(_LEAST_PRECISION / (2 * np.pi))
        return solver.log_density(values, theta) + jacobian - of_ignored_plots


@dataclass(frozen=True)
class Probit(Likelihood):
    """Yes or no: whether an outcome whose noise has unit variance is above zero.

    `measured` is 1 for yes, -1 for no, and 0 at a plot where the question does not arise.
    Expectation propagation replaces each plot's answer with a normal pseudo-observation, its
    "stand-in".
    """

    stand_ins: np.ndarray  # (2, plot), values and variances

    USUAL_SD = 3.0
    LOOSENESS = 1.5
    ROUNDS = 5
    HAS_SCATTER = False

    @classmethod
    def start(cls, answers: np.ndarray, measured_sd: np.ndarray) -> Self:
        """A probit whose first stand-ins are the `answers` themselves, coded as in `measured`."""
        first_guess = np.array([answers, np.where(answers, 1.0, 1 / _LEAST_PRECISION)])
        return cls(answers, measured_sd, first_guess)

    @property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        value, variance = self.stand_ins
        # An answer's `measured_sd` is zero, or else so huge that it leaves the plot out.
        return value, variance + self.measured_sd**2

    @property
    def informs(self) -> np.ndarray:
        return self.measured != 0

    def log_density(self, solver: Solver, values: Values, theta: np.ndarray) -> float:
        """The log probability of the answers, as if the plots' residuals were independent."""
        # The `terms` add up to the residual's covariance, which at the lag `ITSELF` is its
        # variance. A `SiteTerm`, such as a stand's random effect, is left out.
        terms = [each for each in solver.terms if not isinstance(each, SiteTerm)]
        # The `table` has the regressors, and then the outcome as its last column.
        z = solver.table[:, :-1] @ theta / np.sqrt(total_covariance(terms, values, ITSELF))
        return float(log_ndtr(self.measured * z)[self.informs].sum())

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return ndtr(mean / np.sqrt(variance))

    def matching(
        self, mean: np.ndarray, variance: np.ndarray, with_lidar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Let the unmeasured canopy account for a share r of the outcome's variance. The chance of
        yes that LiDAR would give then has the `variance` mean (1 - mean) 2 arcsin(r) / pi. That is
        exact for an even chance, and is solved here for r."""
        share = np.sin(np.pi / 2 * np.minimum(variance / (mean * (1 - mean)), 1.0))
        total = with_lidar / (1 - np.minimum(share, _MOST_FROM_THE_CANOPY))
        return ndtri(mean) * np.sqrt(total), total

    def noise(self, sd: float) -> TermParameter:
        return TermParameter("tau2_y", median=1.0, log_sd=0.0, units=VARIANCE)

    def matched(self, posterior: Posterior, point: ParameterValues) -> Self:
        """Run expectation propagation: make each stand-in as informative as its plot's answer.

        Given all the other plots, the outcome is N(m, s^2), and the answer has the probability
        Z = Phi(+-m / s). With a = d log Z / dm and b = -da / dm, the stand-in is m + a / b with
        variance 1 / b - s^2.
        """
        signs = self.measured
        other_variance = self._other_known_variance(posterior)
        value, errors = self.observations
        for _ in range(_SWEEPS):
            solver = posterior.solver.with_outcome(value, other_variance + errors)
            mean, variance = solver.leave_out(*point)  # each stand-in, given all the others
            sd = np.sqrt(np.maximum(variance - errors, 1.0))  # at least the noise's
            ratio, shrinkage = truncated_normal(signs * mean / sd)
            shrinkage = np.clip(shrinkage * signs**2, _LEAST_PRECISION, 0.999)
            precision = shrinkage / (1 - shrinkage) / sd**2
            weighted_value = precision * (mean + signs * sd * ratio / shrinkage)
            precision = _DAMPING * precision + (1 - _DAMPING) / errors
            weighted_value = _DAMPING * weighted_value + (1 - _DAMPING) * value / errors
            value = weighted_value / precision
            errors = 1 / precision
        return replace(self, stand_ins=np.array([value, errors]))

    def without_known_error(self, variance: np.ndarray) -> np.ndarray:
        return np.maximum(super().without_known_error(variance), 1.0)  # rounding may lose the noise

    def completed(self, posterior: Posterior, mode: np.ndarray) -> Self:
        """Match the stand-ins once more, to the parameters at the `mode`."""
        # The prior's first result is the `point` that the coordinates stand for.
        return self.matched(posterior, posterior.prior(mode)[0])


def truncated_normal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a standard normal truncated to above -z: its mean, which is the inverse Mills ratio, and
    one less its variance."""
    ratio = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))
    return ratio, ratio * (z + ratio)
