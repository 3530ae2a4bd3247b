"""The kinds of response that can be fitted, each made of one equation or of a few.

An equation is one spatial regression at the plots (`equation.py`), and its "outcome" is the normal
quantity on its left-hand side.

- An `Amount`, such as biomass, has one equation. Its outcome is the response, transformed by a
  "link" such as a power, and standardised.
- `Classes` have a series of probit equations, the "steps". A place stops at the first step whose
  outcome is above zero, and has that step's class.
- `OftenZero` is a hurdle model: one step for whether the response is zero, and then an amount.

A response turns its equations' outcomes into what users see: a predictive distribution at each
place, simulated values, and their means. It also says what each equation's "surface" is to
interpolate. A surface is the model, in `between/`, which maps the ground between the LiDAR.

An equation's `likelihood` holds what was `measured` at the plots, and converts between outcome and
response. It is a `PowerNormal` for an amount, and a `Probit` for a step. A `Predictive` is a
mixture of normals on the transformed scale. Its third field, if given, is the chance of not being
zero. An `Estimate` is a surface's mean and error at some places.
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
_MOST_SHIFT = 0.3  # the most that `OftenZero.shift` moves a probit's outcome in one call
_LEAST_CHANCE = 1e-4  # the nearest that a chance between the LiDAR comes to zero or to one
# The least share of a surface's variance that is not put down to the earlier steps' errors.
_LEAST_OWN_ERROR = 0.1


class Outcomes(NamedTuple):
    """The normal distribution of some equations' standardised outcomes, at some places."""

    mean: np.ndarray  # (equation, place, ...)
    variance: np.ndarray  # the same shape
    shared: np.ndarray  # the same shape: the part of the variance that has the `correlation`
    correlation: np.ndarray  # (equation, equation)

    def of(self, equations: slice) -> "Outcomes":
        """Select some of the equations."""
        return Outcomes(
            self.mean[equations],
            self.variance[equations],
            self.shared[equations],
            self.correlation[equations, equations],
        )


@dataclass(frozen=True)
class Response(ABC):
    """One measured variable and its equations. It has one "column" of values or, for classes, a
    column of zeros and ones for each class."""

    equations: tuple[Equation, ...]

    @property
    @abstractmethod
    def suffixes(self) -> list[str]:
        """For each equation, the text between the response's name and a parameter's, such as
        "zero_"."""

    @property
    def amount(self) -> int | None:
        """The index of its equation for an amount, if it has one."""
        return None

    @property
    def link(self) -> Identity:  # `Identity` is also the base class of every link
        return Identity()

    @property
    @abstractmethod
    def layer(self) -> Layer:
        """How a map presents it: its link, its units and any labels."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Its form in words, by topic."""

    @abstractmethod
    def distribution(self, outcomes: Outcomes) -> Predictive:
        """The predictive distribution, from outcomes over (equation, place, mixture component)."""

    @abstractmethod
    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        """The mean of each of its columns, from outcomes over (equation, place, draw)."""

    @abstractmethod
    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        """Each of its columns (place, draw), from drawn outcomes (equation, place, draw)."""

    # Each equation's surface interpolates, or "carries", one quantity on the response's own scale.
    # For a step that is the chance of reaching it and stopping. For an amount it is the response's
    # mean, zeros included.

    @abstractmethod
    def carried(self, outcomes: Outcomes) -> np.ndarray:
        """The carried quantity's mean, and a plot's variance about it.

        The shape is (2, equation, place, ...).
        """

    @abstractmethod
    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        """The carried quantity as measured, and its known error's sd: both (equation, plot)."""

    def conditional(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Turn the surfaces' `estimates` into each equation's mean given that the earlier steps are
        passed, by dividing each by the chance of that."""
        conditionals = []
        reached = np.ones(len(estimates[0].mean))
        reached_variance = np.zeros(len(reached))
        for index, estimate in enumerate(estimates):
            mean = estimate.mean / reached
            # The share of the estimate's variance that is not from the error of `reached`.
            own_share = np.maximum(
                1 - mean**2 * reached_variance / estimate.variance, _LEAST_OWN_ERROR
            )
            estimate = estimate.scaled(np.sqrt(own_share) / reached)  # its error, not its mean
            if index != self.amount:
                mean = _as_chance(mean, estimate.variance)
                reached_variance = (
                    1 - mean
                ) ** 2 * reached_variance + reached**2 * estimate.variance
                reached = reached * (1 - mean)
            conditionals.append(estimate._replace(mean=mean))
        return conditionals


def _as_chance(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Keep a chance away from zero and one, so that neither answer is ruled out.

    The margin is a thirtieth of its sd, within limits.
    """
    margin = np.clip(np.sqrt(variance) / 30, _LEAST_CHANCE, 0.02)
    return mean.clip(margin, 1 - margin)


@dataclass(frozen=True)
class Amount(Response):
    """A continuous response. Its last equation's outcome is the transformed amount."""

    @classmethod
    def start(
        cls, plots: PlotSet, sites: Sites, link: Identity, terms: tuple[str, ...]
    ) -> "Amount":
        """Set up an unfitted amount; or an `OftenZero`, if the plots' zeros call for that.

        `sites` holds the measurements at the `plots`, and `terms` names the residual's spatial
        terms.
        """
        equation = Equation.start(
            plots, PowerNormal(sites.response, sites.response_sd, link), terms
        )
        is_zero = sites.response == 0
        if (
            link.name is None  # no transform
            or not is_zero.any()
            or _predicted_share_on_zeros(equation) <= _MOST_ON_ZEROS
        ):
            return Amount((equation,))
        amounts = sites.response[~is_zero]
        if len(amounts) < FEWEST_PLOTS or np.ptp(amounts) < 1e-6 * amounts.max():
            # The positive values are too few, or too alike, to give an amount its scale. With no
            # transform, only censoring at zero, the mean is right all the same.
            plain = PowerNormal(sites.response, sites.response_sd, NonNegative())
            return Amount((replace(equation, likelihood=plain),))
        # The same kind of link, with its constants set from the positive values alone.
        link = choose_link(link.name, sites[~is_zero])
        amount = PowerNormal(sites.response, sites.response_sd, link, skips_zeros=True)
        step = zero_step(sites.response, sites.response_sd)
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
        return Layer(self.link, units="response")  # in the units that it was measured in

    def describe(self) -> dict[str, str]:
        return {"transform": str(self.link)}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        # `transformed` undoes the standardisation, but not the link.
        return Predictive(*self.likelihood.transformed(outcomes.mean, outcomes.variance))

    def expected(self, outcomes: Outcomes) -> list[np.ndarray]:
        return [self._roughly_expected(outcomes.mean[0], outcomes.variance[0])]

    def _roughly_expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The response's mean by two-point Gauss-Hermite quadrature, which is enough to compare
        draws."""
        sd = np.sqrt(variance)
        return (self.likelihood.response_at(mean - sd) + self.likelihood.response_at(mean + sd)) / 2

    def values(self, drawn: np.ndarray) -> list[np.ndarray]:
        return [self.likelihood.response_at(drawn[0])]

    def carried(self, outcomes: Outcomes) -> np.ndarray:
        return np.array(self.distribution(outcomes).moments(self.link))

    def carried_by_plots(self) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.measured[None], self.likelihood.measured_sd[None]


def _predicted_share_on_zeros(equation: Equation) -> float:
    """The share of the plots' predicted total that falls on plots which measured zero.

    The predictions are leave-one-out, from a ridge regression of the response's square root.
    """
    # The `basis` is an intercept and the covariates' lines and curves, which the 0.3 shrinks more.
    # The `features` summarise each plot's vertical LiDAR profile.
    inputs, _variance_from_gaps = equation.at_plots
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
    """The probit for whether each plot is zero.

    A measurement's `sd` counts only if it is so huge as to leave the plot out of the fit.
    """
    return Probit.start(np.where(amounts == 0, 1.0, -1.0), sd * (sd > 100 * amounts.max()))


@dataclass(frozen=True)
class OftenZero(Amount):
    """An amount that is often zero where there is forest, such as that of one species.

    Its first equation is a probit for whether it is zero. The second is for how much there is, if
    there is any.
    """

    # How far the corrections from `shift` have moved the probit's mean outcome at the plots. The
    # posterior draws already include them.
    moved: float = 0.0

    @property
    def suffixes(self) -> list[str]:
        return ["zero_", ""]

    def describe(self) -> dict[str, str]:
        return {"transform": f"{self.link}; and a probit for whether it is zero"}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        """The predictive distribution, with the mixture's components pooled into one normal."""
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
        """What to add to the probit's outcome, so that the plots' predicted total is their measured
        one.

        With few plots that have any, the posterior leans towards an even chance, and a rare species
        would come out a tenth too high.
        """
        shifts = np.linspace(-_MOST_SHIFT, _MOST_SHIFT, 21)
        moved = at_plots.mean + np.array([shifts, 0 * shifts])[:, None]
        means = self.carried(at_plots._replace(mean=moved))[0, -1].mean(axis=0)
        return float(np.interp(-self.likelihood.measured.mean(), -means, shifts))

    def conditional(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """As for any response, with limits. Where the amount is rare, the ratio of two surfaces is
        unstable. So the amount, if present, is at most the largest plot's, and its sd at most that
        of the plots that have any."""
        zero, whole = estimates
        amounts = self.likelihood.measured[self.likelihood.informs]  # those that are not zero
        highest_chance = 1 - whole.mean / amounts.max()
        zero, amount = super().conditional(
            [zero._replace(mean=np.minimum(zero.mean, highest_chance)), whole]
        )
        return [zero, amount.scaled(np.minimum(amounts.std() / np.sqrt(amount.variance), 1.0))]


def _given_present(outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance that an `OftenZero` is not zero; and, if so, the mean and the variance of the
    outcome of its amount."""
    _, passing, mean, covariance = _through_steps(outcomes, steps=1)
    return passing, mean[..., 0], covariance[..., 0, 0]


@dataclass(frozen=True)
class Classes(Response):
    """A series of probit steps: is it this class or, if not, the next?"""

    order: tuple[int, ...]  # the class that each step stops at, and then the one that is left
    labels: tuple[str, ...]  # the name of each class, by its number

    @classmethod
    def start(
        cls, plots: PlotSet, sites: Sites, labels: tuple[str, ...], terms: tuple[str, ...]
    ) -> Self:
        """Set up the unfitted steps, and choose their order.

        A class between two others is hard to tell from both at once. So each step takes, of the
        classes that remain, the one that a ridge regression explains best.
        """
        codes = sites.response  # the number of each plot's class
        # A dummy step, made only for its regressors: the plots' covariates and LiDAR features.
        any_step = Equation.start(
            plots, Probit.start(np.ones(len(codes)), sites.response_sd), terms
        )
        inputs, _variance_from_gaps = any_step.at_plots
        columns = np.hstack([inputs.basis[:, 1:], inputs.features])
        remaining = list(range(len(labels)))
        order = []
        while len(remaining) > 2:
            rows = np.isin(codes, remaining)
            x, y = (
                each - each.mean(axis=0) for each in (columns[rows], codes[rows, None] == remaining)
            )
            products = x.T @ y
            explained = np.vecdot(
                products.T, np.linalg.solve(x.T @ x + np.eye(x.shape[1]), products).T
            )
            order.append(remaining.pop(int(np.argmax(explained / np.vecdot(y.T, y.T)))))
        order += reversed(remaining)
        steps = [
            Equation.start(plots, Probit.start(answers, sites.response_sd), terms)
            for answers in step_answers(codes, order)
        ]
        return cls(tuple(steps), tuple(order), labels)

    @property
    def suffixes(self) -> list[str]:
        count = len(self.equations)
        return [f"step{1 + index}_" for index in range(count)] if count > 1 else [""]

    @property
    def layer(self) -> Layer:
        # `summarise_points` summarises a mixture whose components have no variance.
        return Layer(dim="category", labels=np.arange(len(self.order)), summarise=summarise_points)

    def describe(self) -> dict[str, str]:
        names = ", ".join(self.labels[each] for each in self.order)
        return {"steps": f"probits, which split off in turn: {names}"}

    def distribution(self, outcomes: Outcomes) -> Predictive:
        # Each component is one value of the classes' chances, with no variance.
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
    """For each step, the plots' answers as `Probit` takes them: 1 if a plot's class, in `codes`,
    stops there, -1 if it passes, and 0 if it has stopped before."""
    return [
        np.where(codes == order[step], 1.0, -1.0) * ~np.isin(codes, order[:step])
        for step in range(len(order) - 1)
    ]


def stopping_chances(outcomes: Outcomes) -> np.ndarray:
    """The chances of stopping at each step, and last of stopping at none: (step + 1, ...)."""
    stopping, passing, _, _ = _through_steps(outcomes, len(outcomes.mean))
    return np.array([*stopping, passing])


def _through_steps(
    outcomes: Outcomes, steps: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Pass through the first `steps` equations. Returns the chances of stopping at each; the chance
    of passing them all; and, given that, the mean (..., equation) and the covariance of the rest.

    The outcomes are correlated, so each is conditioned on passing the earlier ones, by Mendell and
    Elston's (1974) moments.
    """
    mean = np.moveaxis(outcomes.mean, 0, -1)
    sd = np.moveaxis(np.sqrt(outcomes.shared), 0, -1)
    unshared = np.moveaxis(outcomes.variance - outcomes.shared, 0, -1)
    covariance = sd[..., None] * sd[..., None, :] * outcomes.correlation
    covariance = covariance + unshared[..., None] * np.eye(len(outcomes.correlation))
    stopping = []
    passing = np.ones(mean.shape[:-1])
    for _ in range(steps):
        step_sd = np.sqrt(covariance[..., :1, 0])
        z = -mean[..., :1] / step_sd
        slopes = covariance[..., 1:, 0] / step_sd
        stopping.append(passing * ndtr(-z[..., 0]))
        passing = passing * ndtr(z[..., 0])
        # A standard normal truncated to above -z has the mean `ratio`, and variance 1 - shrinkage.
        ratio, shrinkage = truncated_normal(z)
        mean = mean[..., 1:] - slopes * ratio
        explained = (shrinkage * slopes)[..., None] * slopes[..., None, :]
        covariance = covariance[..., 1:, 1:] - explained
    return stopping, passing, mean, covariance
