"""Covariance terms: the parts of a residual, which add up.

A term says how two measurements covary, given how far apart they are. The solver, kriging, joint
draws, plans and leaving out all ask it that one question, so a new term needs no other code.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.elementary import exp

LEAST_NOISE = 1e-4  # of a standardised outcome; it keeps exact data from a funnel
VARIANCE = "{response2}"  # the units of a variance, as `contract.Parameter` spells them

Values = Mapping[str, Any]  # of parameters by name: numbers, or arrays that broadcast with lags

_STEP = 1e-5  # of a finite difference in a parameter's logarithm


class Lags(NamedTuple):
    """How far apart some pairs of measurements are. The fields broadcast together."""

    distance: Any
    years: Any = 0.0  # never negative
    at_one_spot: Any = False
    is_self: Any = False  # a measurement paired with itself, which has its nugget too


ITSELF = Lags(0.0, at_one_spot=True, is_self=True)
REPEATED = Lags(0.0, at_one_spot=True)  # another measurement of that spot, at that date


class TermParameter(NamedTuple):
    """A positive number with a log-normal prior. A variance is that of a standardised outcome."""

    name: str
    median: float
    log_sd: float  # zero holds it at its median
    long_name: str = ""
    units: str = "1"
    floor: float = 0.0  # which is added to it
    takes_prior: bool = True  # whether the user may replace its prior


class Term(ABC):
    """A subclass gives its `parameters` and their `covariance`. The rest has defaults."""

    @property
    @abstractmethod
    def parameters(self) -> Sequence[TermParameter]:
        """Terms that have a parameter of the same name share it."""

    @abstractmethod
    def covariance(self, values: Values, lags: Lags) -> Any:
        """Between the two measurements of each pair."""

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        """The slope of the `covariance` in each parameter's logarithm, by finite differences."""
        slopes = {}
        for name in (parameter.name for parameter in self.parameters):
            above = self.covariance({**values, name: values[name] * np.exp(_STEP)}, lags)
            below = self.covariance({**values, name: values[name] / np.exp(_STEP)}, lags)
            slopes[name] = (above - below) / (2 * _STEP)
        return slopes

    def variance_behind(self, name: str, values: Values) -> Any:
        """The variance that a parameter describes: its weight, when residuals are added up."""
        return self.covariance(values, ITSELF)


class SiteTerm(Term):
    """A term that depends on which sites are paired, and not on their lags alone.

    By default its one parameter multiplies a fixed covariance.
    """

    @property
    @abstractmethod
    def among_neighbours(self) -> np.ndarray | None:
        """That covariance, shaped as `Graph.pairs`; or None if it is zero at every site."""

    def by_pair(self, values: Values) -> np.ndarray:
        """The term's covariance, shaped likewise."""
        return values[self.parameters[0].name] * self.among_neighbours

    def slopes(self, values: Values, by_pair: np.ndarray, pull: np.ndarray) -> dict[str, float]:
        """From a function's slopes in each entry of `by_pair`, which are the `pull`, to those in
        the parameters' logarithms."""
        return {self.parameters[0].name: float(np.vdot(by_pair, pull))}


@dataclass(frozen=True)
class Nugget(Term):
    """Noise that no two measurements share."""

    variance: TermParameter

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return (self.variance,)

    def covariance(self, values: Values, lags: Lags) -> Any:
        return values[self.variance.name] * lags.is_self

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        return {self.variance.name: covariance}


@dataclass(frozen=True)
class Exponential(Term):
    """variance exp(-decay distance)"""

    variance: TermParameter
    decay: TermParameter

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return self.variance, self.decay

    def covariance(self, values: Values, lags: Lags) -> Any:
        return values[self.variance.name] * np.exp(-values[self.decay.name] * lags.distance)

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        by_decay = -values[self.decay.name] * lags.distance * covariance
        return {self.variance.name: covariance, self.decay.name: by_decay}


@dataclass(frozen=True)
class RevisitedNugget(Term):
    """Noise of which a spot keeps the share odds / (1 + odds) from one visit to the next."""

    variance: TermParameter
    odds: TermParameter

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return self.variance, self.odds

    def covariance(self, values: Values, lags: Lags) -> Any:
        return self._new(values) * (values[self.odds.name] * lags.at_one_spot + lags.is_self)

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        odds = values[self.odds.name]
        is_revisit = 1.0 * lags.at_one_spot - lags.is_self
        by_odds = self._new(values) * odds / (1 + odds) * is_revisit
        return {self.variance.name: covariance, self.odds.name: by_odds}

    def variance_behind(self, name: str, values: Values) -> Any:
        return self._new(values) if name == self.odds.name else values[self.variance.name]

    def _new(self, values: Values) -> Any:
        """The variance that is new at each visit."""
        return values[self.variance.name] / (1 + values[self.odds.name])


@dataclass(frozen=True)
class FadingInTime(Term):
    """Another term, times exp(-rate years)."""

    term: Term
    rate: TermParameter

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return *self.term.parameters, self.rate

    def covariance(self, values: Values, lags: Lags) -> Any:
        return self.term.covariance(values, lags) * np.exp(-values[self.rate.name] * lags.years)

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        exponent = -values[self.rate.name] * lags.years
        at_one_date = self.term.gradient(values, lags, self.term.covariance(values, lags))
        slopes = {name: slope * np.exp(exponent) for name, slope in at_one_date.items()}
        return slopes | {self.rate.name: exponent * covariance}

    def variance_behind(self, name: str, values: Values) -> Any:
        return self.term.variance_behind(name, values)


@dataclass(frozen=True)
class FixedExponentials(Term):
    """A sum of exponentials and a nugget, all of them known, which fade in time at one rate."""

    variances: np.ndarray  # (exponential,)
    decays: np.ndarray  # (exponential,)
    nugget: float
    kept_share: float = 0.0  # of the nugget, that a spot keeps between visits
    ageing: float = 0.0  # for a year

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return ()

    @property
    def variance(self) -> float:
        return float(self.variances.sum() + self.nugget)

    def covariance(self, values: Values, lags: Lags) -> Any:
        spatial = _exponentials(self.variances, self.decays, np.ravel(lags.distance))
        noise = self.kept_share * lags.at_one_spot + (1 - self.kept_share) * lags.is_self
        at_one_date = spatial.reshape(np.shape(lags.distance)) + self.nugget * noise
        return at_one_date * np.exp(-self.ageing * lags.years)


@kernel
def _exponentials(variances: np.ndarray, decays: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Their sum at each distance. Without AVX-512, NumPy's exp is far slower."""
    total = np.zeros(len(distances))
    for term in range(len(variances)):
        variance = variances[term]
        decay = decays[term]
        for i in range(len(total)):
            total[i] += variance * exp(-min(decay * distances[i], 80.0))
    return total


class Ageing(NamedTuple):
    """The two parameters that dates add to a set of terms."""

    rate: TermParameter
    odds: TermParameter


def with_dates(noise: TermParameter, terms: Iterable[Term], ageing: Ageing | None) -> list[Term]:
    """A nugget and some spatial terms. With dates they fade, and a spot keeps some of its noise."""
    if ageing is None:
        return [Nugget(noise), *terms]
    return [
        FadingInTime(each, ageing.rate) for each in (RevisitedNugget(noise, ageing.odds), *terms)
    ]


def parameters_of(terms: Iterable[Term]) -> dict[str, TermParameter]:
    return {parameter.name: parameter for term in terms for parameter in term.parameters}


def total_covariance(terms: Iterable[Term], values: Values, lags: Lags) -> Any:
    return sum((term.covariance(values, lags) for term in terms), 0.0 * lags.distance)


def total_nugget(terms: Sequence[Term], values: Values) -> Any:
    """The variance that a measurement shares with no other, even of its own spot."""
    return total_covariance(terms, values, ITSELF) - total_covariance(terms, values, REPEATED)


# The spatial terms of a response's residual.


class PriorScale(NamedTuple):
    """What the priors of a response's terms and coefficients are relative to."""

    sd: float  # of what the regression has to explain
    looseness: float  # which multiplies the log sd of a variance or a scale
    extent: float  # the diagonal of the plots' bounds
    has_profiles: bool = True  # without them, the covariates and the place have all to explain
    has_groups: bool = False


def exponential_residual(scale: PriorScale) -> Term:
    """The process v. It is held small: left loose, it takes the contrast between clusters of plots
    away from the features. Groups carry that contrast, so beside them it is looser. With no
    features it may have much to explain."""
    median, log_sd = (0.006, 1.3) if scale.has_groups else (0.015, 0.8)
    if not scale.has_profiles:
        median, log_sd = 0.05, 1.3
    variance = TermParameter(
        "sigma2_v",
        median=median * scale.sd**2,
        log_sd=log_sd * scale.looseness,
        long_name="variance of the residual process v",
        units=VARIANCE,
    )
    decay = TermParameter(
        "phi_v",
        median=3 / (0.3 * scale.extent),
        log_sd=0.8,
        long_name="decay of v over distance",
        units="1 / {length}",
    )
    return Exponential(variance, decay)


# A new fit has all of these. A saved fit records their names.
RESIDUAL_TERMS: dict[str, Callable[[PriorScale], Term]] = {"exponential": exponential_residual}
