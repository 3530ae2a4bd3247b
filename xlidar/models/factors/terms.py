"""Covariance terms: the independent parts that a regression's residual is the sum of.

A `Term` gives the covariance of two measurements from their lag: how far apart they are in space
and time. Fitting, kriging, simulating maps, planning surveys and cross-validation all rest on
that, so a new term needs no other code. The docstring of `Term` says how to add one.

By default a response's residual is a `Nugget`, which is independent noise, plus an `Exponential`,
which is the spatial process called v: what nearby stands share and LiDAR cannot see. Variances are
on the scale of the regression's outcome, which is the response once it has been transformed and
standardised. A spot is a location that may be measured at several dates. A site is a place in the
fitted data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.kernels.elementary import exp

# The least variance of noise. Without it, exact data would give the posterior a funnel at zero,
# which samplers cannot explore.
LEAST_NOISE = 1e-4
VARIANCE = "{response2}"  # the units of a variance: a placeholder for the response's, squared

Values = Mapping[str, Any]  # parameters by name: numbers, or arrays that broadcast with lags

_STEP = 1e-5  # the step of a finite difference in a parameter's logarithm


class Lags(NamedTuple):
    """How far apart the two measurements of some pairs are. Each field is a number or an array, and
    they broadcast together."""

    distance: Any  # in the units of the sites' coordinates
    years: Any = 0.0  # between the two dates; never negative
    at_one_spot: Any = False  # whether both are of the same spot, at any dates
    is_self: Any = False  # whether a measurement is paired with itself, and so shares its own noise


ITSELF = Lags(0.0, at_one_spot=True, is_self=True)  # the lag at which covariance is variance
REPEATED = Lags(0.0, at_one_spot=True)  # another measurement of that spot, at that date


class TermParameter(NamedTuple):
    """A positive parameter of a `Term`, with its log-normal prior."""

    name: str  # in the posterior, in `fit(priors=)` and in the `values` that a term is given
    median: float  # of the prior; a variance is on the scale of the standardised outcome
    log_sd: float  # the prior sd of its logarithm; zero holds it at its median
    long_name: str = ""  # its description in the posterior
    # Its units in the posterior, such as "1 / {length}", where the coordinates' unit is filled in.
    # A variance must have `VARIANCE`: that is how it is known to need rescaling to the user's
    # units, and to add up when residuals are summed.
    units: str = "1"
    floor: float = 0.0  # a constant that is added to the log-normal value
    takes_prior: bool = True  # whether the user may replace its prior


class Term(ABC):
    """A stationary, isotropic covariance function with named parameters.

    To add a spatial term to the model, subclass this, give its `parameters` and its `covariance`,
    and register in `RESIDUAL_TERMS` a callable that makes it from a `PriorScale`. A dataclass with
    that one field will do:

        @dataclass
        class Matern(Term):
            scale: PriorScale

            @property
            def parameters(self):
                median = 0.1 * self.scale.sd**2
                variance = TermParameter("sigma2_m", median, 1.0, "variance", VARIANCE)
                decay = TermParameter("phi_m", 10 / self.scale.extent, 0.5, "decay", "1 / {length}")
                return variance, decay

            def covariance(self, values, lags):
                scaled = values["phi_m"] * lags.distance
                return values["sigma2_m"] * (1 + scaled) * np.exp(-scaled)

        RESIDUAL_TERMS["matern"] = Matern

    Every later fit of the default model, a spatial regression on summaries of the LiDAR, unless it
    has `residual_process=False`, then adds it to the other registered terms, and has it in its
    posterior, maps, totals and survey plans. A saved fit records the registered name, and opens
    only where that name is registered.

    The term need not handle time: in a fit with dates it is wrapped in `FadingInTime`. Its
    covariance must be positive definite. It must also be a mixture of squared-exponential
    covariances, as every Matern is, because kriging replaces distant plots by the means of blocks
    of them. `gradient` and `variance_behind` have defaults.
    """

    @property
    @abstractmethod
    def parameters(self) -> Sequence[TermParameter]:
        """The parameters to be sampled, with their priors.

        Terms that have a parameter of the same name share it, so an independent one needs a new
        name.
        """

    @abstractmethod
    def covariance(self, values: Values, lags: Lags) -> Any:
        """The covariance of the two measurements of each pair.

        `values` has each parameter under its name, among those of other terms. The values and the
        fields of `lags` may be numbers or arrays, such as draws (draw, 1) against distances (lag,).
        So use NumPy's elementwise operations, and return their broadcast shape.
        """

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        """The derivative of the covariance with respect to the logarithm of each parameter, by
        name.

        `covariance` is what that method returned for the same arguments, and each derivative has
        its shape. The default takes central differences. Override it only for speed.
        """
        slopes = {}
        for name in (parameter.name for parameter in self.parameters):
            above = self.covariance({**values, name: values[name] * np.exp(_STEP)}, lags)
            below = self.covariance({**values, name: values[name] / np.exp(_STEP)}, lags)
            slopes[name] = (above - below) / (2 * _STEP)
        return slopes

    def variance_behind(self, name: str, values: Values) -> Any:
        """The variance of the part of the residual that the parameter `name` describes.

        When several responses' residuals are summed, a parameter that is not a variance, such as a
        decay, is averaged with these weights. The default is the term's whole variance.
        """
        return self.covariance(values, ITSELF)


class SiteTerm(Term):
    """A term that depends on which sites are paired, and not on their lags alone, such as an effect
    that the members of a stand share.

    The likelihood (`solver.py`) conditions each site on a few neighbours. For the covariances among
    those it calls this term's `by_pair`, not its `covariance`. By default the term has one
    parameter, which multiplies a fixed covariance.
    """

    @property
    @abstractmethod
    def among_neighbours(self) -> np.ndarray | None:
        """The fixed covariance among each site's neighbours, with an entry for each pair of them,
        in the layout of `solver.Graph.pairs`; or None if it is zero at every site."""

    def by_pair(self, values: Values) -> np.ndarray:
        """The term's covariance at these `values`, shaped as `among_neighbours`."""
        return values[self.parameters[0].name] * self.among_neighbours

    def slopes(
        self, values: Values, by_pair: np.ndarray, pair_gradient: np.ndarray
    ) -> dict[str, float]:
        """Apply the chain rule: from the log likelihood's derivative in each entry of `by_pair`,
        which is `pair_gradient`, to its derivatives in the parameters' logarithms."""
        return {self.parameters[0].name: float(np.vdot(by_pair, pair_gradient))}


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
    """The covariance variance * exp(-decay * distance)."""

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
        return self._fresh_variance(values) * (
            values[self.odds.name] * lags.at_one_spot + lags.is_self
        )

    def gradient(self, values: Values, lags: Lags, covariance: Any) -> dict[str, Any]:
        odds = values[self.odds.name]
        is_revisit = 1.0 * lags.at_one_spot - lags.is_self
        by_odds = self._fresh_variance(values) * odds / (1 + odds) * is_revisit
        return {self.variance.name: covariance, self.odds.name: by_odds}

    def variance_behind(self, name: str, values: Values) -> Any:
        return (
            self._fresh_variance(values) if name == self.odds.name else values[self.variance.name]
        )

    def _fresh_variance(self, values: Values) -> Any:
        """The variance that is new at each visit."""
        return values[self.variance.name] / (1 + values[self.odds.name])


@dataclass(frozen=True)
class FadingInTime(Term):
    """Another term's covariance, times exp(-rate * years)."""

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
    nugget: float  # the variance of the noise
    kept_share: float = 0.0  # the share of the nugget that a spot keeps between visits
    ageing: float = 0.0  # the rate at which all of it fades, per year

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return ()

    @property
    def variance(self) -> float:
        return float(self.variances.sum() + self.nugget)

    def covariance(self, values: Values, lags: Lags) -> Any:
        spatial = _sum_of_exponentials(self.variances, self.decays, np.ravel(lags.distance))
        noise = self.kept_share * lags.at_one_spot + (1 - self.kept_share) * lags.is_self
        at_one_date = spatial.reshape(np.shape(lags.distance)) + self.nugget * noise
        return at_one_date * np.exp(-self.ageing * lags.years)


@kernel
def _sum_of_exponentials(
    variances: np.ndarray, decays: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """The sum of variance * exp(-decay * distance) at each distance.

    `@kernel` compiles it with numba because, without AVX-512, NumPy's exp is far slower than
    xlidar's own `exp`. That takes only a limited range of exponents, hence the cap.
    """
    total = np.zeros(len(distances))
    for term in range(len(variances)):
        variance = variances[term]
        decay = decays[term]
        for i in range(len(total)):
            total[i] += variance * exp(-min(decay * distances[i], 80.0))
    return total


class Ageing(NamedTuple):
    """The two parameters that dates add to a set of terms."""

    rate: TermParameter  # of `FadingInTime`
    odds: TermParameter  # of `RevisitedNugget`


def with_dates(noise: TermParameter, terms: Iterable[Term], ageing: Ageing | None) -> list[Term]:
    """List a nugget of variance `noise`, and then the spatial `terms`.

    Given `ageing`, as in a fit with dates, they all fade in time, and a spot keeps some of its
    noise.
    """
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
    """The sizes that the priors of a response's terms and coefficients are set relative to, so that
    they suit any units."""

    sd: float  # the sd of the part of the outcome that the regression has to explain
    looseness: float  # multiplies the prior log sd of a variance, or of coefficients' sd
    extent: float  # the diagonal of the plots' bounding box, in the units of distance
    # Whether the fit has LiDAR. If not, covariates and location must explain everything.
    has_profiles: bool = True
    has_groups: bool = False  # whether groups, such as stands, have random effects


def exponential_residual(scale: PriorScale) -> Term:
    """The default spatial term, v, with its priors.

    The prior keeps its variance small. Otherwise v would explain the contrast between clusters of
    plots, which the LiDAR's predictors should explain. If groups have random effects, those carry
    that contrast, so the prior is wider, about a lower median. With no LiDAR, v may have much to
    explain.
    """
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
        median=3 / (0.3 * scale.extent),  # a correlation of 0.05 at 0.3 of the extent
        log_sd=0.8,
        long_name="decay of v over distance",
        units="1 / {length}",
    )
    return Exponential(variance, decay)


# The registry of spatial terms. A new fit has all of them. A saved fit records their names.
RESIDUAL_TERMS: dict[str, Callable[[PriorScale], Term]] = {"exponential": exponential_residual}
