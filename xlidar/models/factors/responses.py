"""The kinds of response, each made of one equation or of a few.

A response turns its equations' outcomes into what users see: a predictive distribution at each
place, the values of joint draws, and their means.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from xlidar.models.contract import Layer, Moments
from xlidar.models.factors.equation import Equation
from xlidar.models.factors.likelihoods import PowerNormal, Probit, truncated_normal
from xlidar.models.factors.plot_set import PlotSet
from xlidar.models.mixtures import summarise_points
from xlidar.models.sites import Sites
from xlidar.models.transforms import Identity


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
    def distribution(self, outcomes: Outcomes) -> Moments:
        """From outcomes over (equation, place, component)."""

    @abstractmethod
    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        """The mean of each of its columns, from outcomes over (equation, place, draw)."""

    @abstractmethod
    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        """Each of its columns (place, draw), from drawn outcomes (equation, place, draw)."""


@dataclass(frozen=True)
class Amount(Response):
    """A number. Its one equation is for its transform."""

    @classmethod
    def start(cls, plots: PlotSet, own: Sites, link: Identity, terms: tuple[str, ...]) -> Self:
        likelihood = PowerNormal(own.response, own.response_sd, link)
        return cls((Equation.start(plots, likelihood, terms),))

    @property
    def suffixes(self) -> list[str]:
        return [""]

    @property
    def amount(self) -> int:
        return 0

    @property
    def likelihood(self) -> PowerNormal:
        likelihood = self.equations[self.amount].likelihood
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

    def distribution(self, outcomes: Outcomes) -> Moments:
        centre, spread = self.likelihood.standardisation
        return Moments(centre + spread * outcomes.mean, spread**2 * outcomes.variance)

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        sd = np.sqrt(outcomes.variance)  # Gauss and Hermite's rule, with two points
        return [(self.values(outcomes.mean - sd)[0] + self.values(outcomes.mean + sd)[0]) / 2]

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        centre, spread = self.likelihood.standardisation
        return [self.link.inverse(centre + spread * drawn[0])]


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

    def distribution(self, outcomes: Outcomes) -> Moments:
        chances = np.array(self.expected(outcomes))
        return Moments(chances, 0 * chances)

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        return list(stopping_chances(outcomes)[np.argsort(self.order)])

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        passed = (drawn <= 0).cumprod(axis=0).sum(axis=0)
        return [1.0 * (passed == step) for step in np.argsort(self.order)]


def step_answers(codes: np.ndarray, order: list[int] | tuple[int, ...]) -> list[np.ndarray]:
    """For each step, as `Probit` takes them: whether plots of these classes stop there."""
    return [
        np.where(codes == order[step], 1.0, -1.0) * ~np.isin(codes, order[:step])
        for step in range(len(order) - 1)
    ]


def stopping_chances(outcomes: Outcomes) -> np.ndarray:
    """Of stopping at each step, or at none: (step + 1, ...). A step stops above zero.

    The steps' outcomes are correlated, so each is conditioned on passing the earlier ones, by
    Mendell and Elston's (1974) moments.
    """
    mean = np.moveaxis(outcomes.mean, 0, -1)
    sd = np.moveaxis(np.sqrt(outcomes.shared), 0, -1)
    own = np.moveaxis(outcomes.variance - outcomes.shared, 0, -1)
    covariance = sd[..., None] * sd[..., None, :] * outcomes.correlation
    covariance = covariance + own[..., None] * np.eye(len(outcomes.correlation))
    found = []
    left = np.ones(mean.shape[:-1])
    for _ in outcomes.correlation:
        own_sd = np.sqrt(covariance[..., :1, 0])
        z = -mean[..., :1] / own_sd
        slopes = covariance[..., 1:, 0] / own_sd
        found.append(left * ndtr(-z[..., 0]))
        left = left * ndtr(z[..., 0])
        ratio, shrinkage = truncated_normal(z)
        mean = mean[..., 1:] - slopes * ratio
        explained = (shrinkage * slopes)[..., None] * slopes[..., None, :]
        covariance = covariance[..., 1:, 1:] - explained
    return np.array([*found, left])
