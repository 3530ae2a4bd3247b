"""Classes, as a series of steps: is it this class or, if not, the next?

Each step is a probit regression: it stops at its class where a latent response, whose noise has
unit variance, is above zero. Expectation propagation gives each plot a normal stand-in for that
observation, a value with a known error, after which a step is a response like any other.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from xlidar.inference.mode import find_mode
from xlidar.models.factors.response import Priors, Response

_UNIT = 3.0  # a usual spread of the latent response
_ROUNDS, _SWEEPS, _DAMPING = 5, 4, 0.7
_LEAST_PRECISION = 1e-6  # of a stand-in that says nothing


@dataclass(frozen=True)
class Choice:
    order: np.ndarray  # the classes that the earlier steps stop at, and last this step's
    stand_ins: np.ndarray  # (2, site), values and variances


@dataclass(frozen=True)
class Step(Response):
    choice: Choice

    LOOSENESS = 1.5

    @classmethod
    def series(cls, start: Response, count: int) -> list[Self]:
        """The steps for so many classes, from a response that holds their numbers.

        A class between two others is hard to tell from both at once. So each step takes, of the
        classes left, the one that a ridge regression explains best.
        """
        columns, codes = start.plot_columns[0][:, 1 : start.weights.stop], start.measured.response
        left, order = list(range(count)), []
        while len(left) > 2:
            rows = np.isin(codes, left)
            x, y = (each - each.mean(axis=0) for each in (columns[rows], codes[rows, None] == left))
            pull = x.T @ y
            explained = np.vecdot(pull.T, np.linalg.solve(x.T @ x + np.eye(x.shape[1]), pull).T)
            order.append(left.pop(int(np.argmax(explained / np.vecdot(y.T, y.T)))))
        order.append(left[-1])
        steps = []
        for so_far in (np.array(order[:end]) for end in range(1, count)):
            signs = _signs(start.field.sites.by_response()[-1].response, so_far)
            first_guess = np.array([signs, np.where(signs, 1.0, 1 / _LEAST_PRECISION)])
            steps.append(start.as_kind(cls, Choice(so_far, first_guess)))
        return steps

    @property
    def standardisation(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def outcome(self) -> tuple[np.ndarray, np.ndarray]:
        value, variance = self.choice.stand_ins[:, self.survey.has_plot]
        # Classes have no measurement error, but for the huge one that leaves a plot out of a fold.
        return value, variance + self.measured.response_sd**2

    @property
    def unit(self) -> float:
        return _UNIT

    @property
    def noise_prior(self) -> tuple[float, float]:
        return 1.0, 0.0

    def learn(self, priors: Priors) -> tuple[Self, np.ndarray]:
        """With the stand-ins and the scales estimated in turn."""
        step, mode = self, np.zeros(len(self.posterior(priors).prior))
        for _ in range(_ROUNDS):
            step = step._propagated(step.posterior(priors).prior(mode)[0])
            step, mode = step.with_unseen_at_mode(priors, mode)
        step = step._propagated(step.posterior(priors).prior(mode)[0])
        return step, find_mode(step.posterior(priors), mode)

    def _propagated(self, values: np.ndarray) -> Self:
        """Match each stand-in to what its plot's class adds to all the other plots.

        Given those, the latent is N(m, s^2), and the class has the probability Z = Phi(+-m / s).
        With a = d log Z / dm and b = -da / dm, the stand-in is m + a / b with variance 1 / b - s^2.
        """
        signs, (t, errors) = _signs(self.measured.response, self.choice.order), self.outcome
        for _ in range(_SWEEPS):
            mean, variance = self.with_outcome(t, errors).leave_one_out(values)
            sd = np.sqrt(np.maximum(variance - errors, 1.0))
            ratio, shrinkage = _truncation(signs * mean / sd)
            shrinkage = np.clip(shrinkage * signs**2, _LEAST_PRECISION, 0.999)
            precision = shrinkage / (1 - shrinkage) / sd**2
            pull = precision * (mean + signs * sd * ratio / shrinkage)
            precision, pull = np.average(
                [[precision, pull], [1 / errors, t / errors]], 0, [_DAMPING, 1 - _DAMPING]
            )
            t, errors = pull / precision, 1 / precision
        stand_ins = self.choice.stand_ins.copy()
        stand_ins[:, self.survey.has_plot] = t, errors
        return replace(self, choice=Choice(self.choice.order, stand_ins))


def _signs(codes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of a step's latent response at plots of these classes; zero if they never reach the step."""
    return np.where(codes == order[-1], 1.0, -1.0) * ~np.isin(codes, order[:-1])


def _truncation(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a standard normal above -z: its mean, and one less its variance."""
    ratio = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))
    return ratio, ratio * (z + ratio)


def class_order(last: Step) -> np.ndarray:
    """The class that each step stops at, and then the one that is left."""
    order = last.choice.order
    return np.append(order, np.setdiff1d(np.arange(len(order) + 1), order))


def probabilities(
    mean: np.ndarray, variance: np.ndarray, shared: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """Of stopping at each step, or at none: from the latents (step, ...) to (step + 1, ...).

    The `shared` part of their variance, that of unseen features, has a `correlation` (step, step).
    So each step is conditioned on passing the earlier ones, by Mendell and Elston's moments.
    """
    mean, sd = np.moveaxis(mean, 0, -1), np.moveaxis(np.sqrt(shared), 0, -1)
    covariance = sd[..., None] * sd[..., None, :] * correlation
    covariance += np.moveaxis(variance - shared, 0, -1)[..., None] * np.eye(len(correlation))
    found, left = [], np.ones(mean.shape[:-1])
    for _ in correlation:
        own_sd = np.sqrt(covariance[..., :1, 0])
        z, slopes = -mean[..., :1] / own_sd, covariance[..., 1:, 0] / own_sd
        found.append(left * ndtr(-z[..., 0]))
        left, (ratio, shrinkage) = left * ndtr(z[..., 0]), _truncation(z)
        mean = mean[..., 1:] - slopes * ratio
        covariance = (
            covariance[..., 1:, 1:] - (shrinkage * slopes)[..., None] * slopes[..., None, :]
        )
    return np.array([*found, left])
