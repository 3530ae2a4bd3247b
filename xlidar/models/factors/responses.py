"""The kinds of response, each made of one equation or of a few.

A response turns its equations' outcomes into what users see: a predictive distribution at each
place, the values of joint draws, and their means.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from xlidar.models.contract import Layer, Predictive
from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.equation import Equation
from xlidar.models.factors.likelihoods import PowerNormal, Probit, truncated_normal
from xlidar.models.factors.plot_set import PlotSet
from xlidar.models.mixtures import summarise_points
from xlidar.models.sites import Sites
from xlidar.models.transforms import Identity, NonNegative, choose_link

# A response gets a chance of zero if a regression would put more than this share of its total on
# plots that have none. A clearing's zeros need no such chance, since the LiDAR shows them.
_MOST_ON_ZEROS = 0.05
FEWEST_PLOTS = 6  # for an amount, which takes its scale from their spread
_MOST_SHIFT = 0.3  # of a probit's outcome, at a time
_LEAST_CHANCE = 1e-4
_LEAST_OWN_ERROR = 0.1  # of a surface's variance, that is left when earlier steps have had theirs


class Outcomes(NamedTuple):
    """The normal distribution of some equations' standardised outcomes, at some places."""

    mean: np.ndarray  # (equation, place, ...)
    variance: np.ndarray  # likewise
    shared: np.ndarray  # likewise: the part of the variance that has the `correlation`
    correlation: np.ndarray  # (equation, equation)

    def of(self, equations: slice) -> "Outcomes":
        own = (each[equations] for each in self[:3])
        return Outcomes(*own, self.correlation[equations, equations])  # type: ignore[call-arg]


@dataclass(frozen=True)
class Response(ABC):
    equations: tuple[Equation, ...]

    @property
    @abstractmethod
    def suffixes(self) -> list[str]:
        """For each equation, what stands between the response's name and a parameter's."""

    @property
    def amount(self) -> int | None:
        """Which of its equations is for an amount, if any."""
        return None

    @property
    def link(self) -> Identity:
        return Identity()

    @property
    @abstractmethod
    def layer(self) -> Layer: ...

    @abstractmethod
    def describe(self) -> dict[str, str]: ...

    @abstractmethod
    def distribution(self, outcomes: Outcomes) -> Predictive:
        """From outcomes over (equation, place, component)."""

    @abstractmethod
    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        """The mean of each of its columns, from outcomes over (equation, place, draw)."""

    @abstractmethod
    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        """Each of its columns (place, draw), from drawn outcomes (equation, place, draw)."""

    # Between the LiDAR each equation has a surface. It carries what that equation adds to the
    # response's mean: a step's chance of being reached and stopping, or the amount's whole mean.

    @abstractmethod
    def carried(self, outcomes: Outcomes) -> np.ndarray:
        """Its mean, and a plot's variance about that: (2, equation, place, ...)."""

    @abstractmethod
    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        """As the plots have measured it, and its known error: both (equation, plot)."""

    def conditional(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """From the surfaces to each equation's own mean, if the earlier steps are passed."""
        found = []
        reached = np.ones(len(estimates[0].mean))
        of_reached = np.zeros(len(reached))  # the variance of that chance
        for at, estimate in enumerate(estimates):
            mean = estimate.mean / reached
            own = np.maximum(1 - mean**2 * of_reached / estimate.variance, _LEAST_OWN_ERROR)
            estimate = estimate.scaled(np.sqrt(own) / reached)
            if at != self.amount:
                mean = _as_chance(mean, estimate.variance)
                of_reached = (1 - mean) ** 2 * of_reached + reached**2 * estimate.variance
                reached = reached * (1 - mean)
            found.append(estimate._replace(mean=mean))
        return found


def _as_chance(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Kept a thirtieth of its sd from zero and from one, so that neither answer is ruled out."""
    margin = np.clip(np.sqrt(variance) / 30, _LEAST_CHANCE, 0.02)
    return mean.clip(margin, 1 - margin)


@dataclass(frozen=True)
class Amount(Response):
    """A number. Its last equation is for its transform."""

    @classmethod
    def start(cls, plots: PlotSet, own: Sites, link: Identity, terms: tuple[str, ...]) -> "Amount":
        """An `OftenZero`, if that is what the plots call for."""
        equation = Equation.start(plots, PowerNormal(own.response, own.response_sd, link), terms)
        is_zero = own.response == 0
        if link.name is None or not is_zero.any() or _share_on_zeros(equation) <= _MOST_ON_ZEROS:
            return Amount((equation,))
        amounts = own.response[~is_zero]
        if len(amounts) < FEWEST_PLOTS or np.ptp(amounts) < 1e-6 * amounts.max():
            # They give an amount no scale. With no transform the mean is right all the same.
            plain = PowerNormal(own.response, own.response_sd, NonNegative())
            return Amount((replace(equation, likelihood=plain),))
        link = choose_link(link.name, own[~is_zero])
        amount = PowerNormal(own.response, own.response_sd, link, skips_zeros=True)
        step = zero_step(own.response, own.response_sd)
        return OftenZero(tuple(replace(equation, likelihood=each) for each in (step, amount)))

    @property
    def suffixes(self) -> list[str]:
        return [""]

    @property
    def amount(self) -> int:
        return len(self.equations) - 1

    @property
    def likelihood(self) -> PowerNormal:
        likelihood = self.equations[-1].likelihood
        assert isinstance(likelihood, PowerNormal)
        return likelihood

    @property
    def link(self) -> Identity:
        return self.likelihood.link

    @property
    def layer(self) -> Layer:
        return Layer(self.link, "response")

    def describe(self) -> dict[str, str]:
        return {"transform": str(self.link)}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        return Predictive(*self.likelihood.transformed(outcomes.mean, outcomes.variance))

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        return [self._roughly_expected(outcomes.mean[0], outcomes.variance[0])]

    def _roughly_expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """By Gauss and Hermite's rule with two points, which is enough to compare draws."""
        sd = np.sqrt(variance)
        return (self.likelihood.response_at(mean - sd) + self.likelihood.response_at(mean + sd)) / 2

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        return [self.likelihood.response_at(drawn[0])]

    def carried(self, outcomes: Outcomes) -> np.ndarray:
        return np.array(self.distribution(outcomes).moments(self.link))

    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.measured[None], self.likelihood.measured_sd[None]


def _share_on_zeros(equation: Equation) -> float:
    """Of the total that a ridge regression gives the plots, each left out in turn."""
    inputs = equation.at_plots[0]
    x = np.hstack([0.3 * inputs.basis[:, 1:], inputs.features])
    x = x - x.mean(axis=0)
    amounts = equation.likelihood.measured
    roots = np.sqrt(amounts)
    gain = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T).T
    leverage = 1 / len(x) + np.vecdot(x, gain)
    residuals = (roots - roots.mean() - x @ (gain.T @ roots)) / (1 - leverage)
    predicted = np.maximum(roots - residuals, 0.0) ** 2
    return float(predicted[amounts == 0].sum() / max(predicted.sum(), 1e-300))


def zero_step(amounts: np.ndarray, sd: np.ndarray) -> Probit:
    """Whether each plot is zero. An error counts only if it is so huge as to leave the plot out."""
    return Probit.start(np.where(amounts == 0, 1.0, -1.0), sd * (sd > 100 * amounts.max()))


@dataclass(frozen=True)
class OftenZero(Amount):
    """An amount that is often zero where there is forest, such as that of one species.

    Its first equation is a probit for whether it is zero. The second is for how much there is, if
    there is any.
    """

    moved: float = 0.0  # what `shift` has added to the first outcome. The draws hold it already

    @property
    def suffixes(self) -> list[str]:
        return ["zero_", ""]

    def describe(self) -> dict[str, str]:
        return {"transform": f"{self.link}; and a probit for whether it is zero"}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        """With its components pooled into one."""
        present, mean, variance = _given_present(outcomes)
        weights = (present + 1e-300) / (present + 1e-300).sum(axis=-1, keepdims=True)
        pooled = np.vecdot(weights, mean)[..., None]
        variance = np.vecdot(weights, variance + (mean - pooled) ** 2)[..., None]
        transformed = self.likelihood.transformed(pooled[None], variance[None])
        return Predictive(*transformed, present.mean(axis=-1, keepdims=True)[None])

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        present, mean, variance = _given_present(outcomes)
        return [present * self._roughly_expected(mean, variance)]

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        return [(drawn[0] <= 0) * self.likelihood.response_at(drawn[1])]

    def carried(self, outcomes: Outcomes) -> np.ndarray:
        present, mean, variance = _given_present(outcomes)
        whole = Predictive(*self.likelihood.transformed(mean, variance), present).moments(self.link)
        return np.stack([(1 - present, present * (1 - present)), whole], axis=1)

    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        amounts, sd = self.likelihood.measured, self.likelihood.measured_sd
        return np.array([amounts == 0, amounts]), np.array([0 * sd, sd])

    def shift(self, at_plots: Outcomes) -> float:
        """What to add to the first outcome, so that the plots' predicted total is their own.

        With few plots that have any, the posterior leans towards an even chance, and a rare species
        would come out a tenth too high.
        """
        shifts = np.linspace(-_MOST_SHIFT, _MOST_SHIFT, 21)
        moved = at_plots.mean + np.array([shifts, 0 * shifts])[:, None]
        means = self.carried(at_plots._replace(mean=moved))[0, -1].mean(axis=0)
        return float(np.interp(-self.likelihood.measured.mean(), -means, shifts))

    def conditional(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Where it is rare, the ratio of two surfaces is wild. So the amount, if present, is at
        most the largest plot's, and its sd at most that of the plots that have any."""
        zero, whole = estimates
        amounts = self.likelihood.measured[self.likelihood.informs]
        most = 1 - whole.mean / amounts.max()
        zero, amount = super().conditional([zero._replace(mean=np.minimum(zero.mean, most)), whole])
        return [zero, amount.scaled(np.minimum(amounts.std() / np.sqrt(amount.variance), 1.0))]


def _given_present(outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance of passing the first equation; and the second's mean and variance if so."""
    _, passing, mean, covariance = _through_steps(outcomes, steps=1)
    return passing, mean[..., 0], covariance[..., 0, 0]


@dataclass(frozen=True)
class Classes(Response):
    """A series of probit steps: is it this class or, if not, the next?"""

    order: tuple[int, ...]  # the class that each step stops at, and then the one that is left
    labels: tuple[str, ...]  # by class

    @classmethod
    def start(
        cls, plots: PlotSet, own: Sites, labels: tuple[str, ...], terms: tuple[str, ...]
    ) -> Self:
        """A class between two others is hard to tell from both at once. So each step takes, of the
        classes left, the one that a ridge regression explains best."""
        codes = own.response
        any_step = Equation.start(plots, Probit.start(np.ones(len(codes)), own.response_sd), terms)
        inputs = any_step.at_plots[0]
        columns = np.hstack([inputs.basis[:, 1:], inputs.features])
        left = list(range(len(labels)))
        order = []
        while len(left) > 2:
            rows = np.isin(codes, left)
            x, y = (each - each.mean(axis=0) for each in (columns[rows], codes[rows, None] == left))
            pull = x.T @ y
            explained = np.vecdot(pull.T, np.linalg.solve(x.T @ x + np.eye(x.shape[1]), pull).T)
            order.append(left.pop(int(np.argmax(explained / np.vecdot(y.T, y.T)))))
        order += reversed(left)
        steps = [
            Equation.start(plots, Probit.start(answers, own.response_sd), terms)
            for answers in step_answers(codes, order)
        ]
        return cls(tuple(steps), tuple(order), labels)

    @property
    def suffixes(self) -> list[str]:
        count = len(self.equations)
        return [f"step{1 + at}_" for at in range(count)] if count > 1 else [""]

    @property
    def layer(self) -> Layer:
        return Layer(dim="category", labels=np.arange(len(self.order)), summarise=summarise_points)

    def describe(self) -> dict[str, str]:
        names = ", ".join(self.labels[each] for each in self.order)
        return {"steps": f"probits, which split off in turn: {names}"}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        chances = np.array(self.expected(outcomes))
        return Predictive(chances, 0 * chances)

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        return list(stopping_chances(outcomes)[np.argsort(self.order)])

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        passed = (drawn <= 0).cumprod(axis=0).sum(axis=0)
        return [1.0 * (passed == step) for step in np.argsort(self.order)]

    def carried(self, outcomes: Outcomes) -> np.ndarray:
        chances = stopping_chances(outcomes)[:-1]
        return np.array([chances, chances * (1 - chances)])

    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        stops = np.array([1.0 * (each.likelihood.measured > 0) for each in self.equations])
        return stops, 0 * stops


def step_answers(codes: np.ndarray, order: list[int] | tuple[int, ...]) -> list[np.ndarray]:
    """For each step, as `Probit` takes them: whether plots of these classes stop there."""
    return [
        np.where(codes == order[step], 1.0, -1.0) * ~np.isin(codes, order[:step])
        for step in range(len(order) - 1)
    ]


def stopping_chances(outcomes: Outcomes) -> np.ndarray:
    """Of stopping at each step, or at none: (step + 1, ...). A step stops above zero."""
    stopping, passing, _, _ = _through_steps(outcomes, len(outcomes.mean))
    return np.array([*stopping, passing])


def _through_steps(
    outcomes: Outcomes, steps: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """The chances of stopping at each of the first `steps` equations, and of passing them all. And
    then the mean (..., equation) and the covariance of the equations that are left.

    The outcomes are correlated, so each is conditioned on passing the earlier ones, by
    Mendell and Elston's (1974) moments.
    """
    mean = np.moveaxis(outcomes.mean, 0, -1)
    sd = np.moveaxis(np.sqrt(outcomes.shared), 0, -1)
    own = np.moveaxis(outcomes.variance - outcomes.shared, 0, -1)
    covariance = sd[..., None] * sd[..., None, :] * outcomes.correlation
    covariance = covariance + own[..., None] * np.eye(len(outcomes.correlation))
    found = []
    left = np.ones(mean.shape[:-1])
    for _ in range(steps):
        own_sd = np.sqrt(covariance[..., :1, 0])
        z = -mean[..., :1] / own_sd
        slopes = covariance[..., 1:, 0] / own_sd
        found.append(left * ndtr(-z[..., 0]))
        left = left * ndtr(z[..., 0])
        ratio, shrinkage = truncated_normal(z)
        mean = mean[..., 1:] - slopes * ratio
        explained = (shrinkage * slopes)[..., None] * slopes[..., None, :]
        covariance = covariance[..., 1:, 1:] - explained
    return found, left, mean, covariance
