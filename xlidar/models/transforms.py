"""Transforms that make the response, such as biomass, roughly normal with even variance.

A model is fitted on the transformed scale, and its predictions are back-transformed. Elsewhere in
xlidar a transform is called a "link". Each class gives the transform and its inverse, its Jacobian,
what becomes of a plot's known measurement error, and the mean and the variance of a
back-transformed normal, which keep maps and totals free of back-transformation bias.

`Identity` is the base class. `Power`, which is Box-Cox's transform up to a linear change, is the
default of the model that regresses on summaries of the vertical LiDAR profile (`factors/`).
`@kernel` compiles a function with Numba, and `exp` and `log` are versions for use in such
functions.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from xlidar.errors import InputError
from xlidar.kernels.compiler import kernel
from xlidar.kernels.elementary import exp, log
from xlidar.models.sites import Sites
from xlidar.options import check_choice

# `Power.shift`, as a share of the plots' mean response. It keeps the density at zero finite.
_SHIFT = 1 / 50
# The mean and the sd of the power's normal prior, and its bounds. Left free, the power is pulled
# down by uneven scatter and by zeros, until the back-transform is too convex. The mean then comes
# out too high at places with no LiDAR.
_USUAL_POWER, _POWER_SD, _POWERS = 0.5, 0.1, (1 / 3, 1.5)
# Quadrature nodes and weights (2, node), for integrals from zero to one and over the whole line.
_LEGENDRE = (np.array(np.polynomial.legendre.leggauss(18)) + np.array([[1], [0]])) / 2
_HERMITE = np.array(np.polynomial.hermite_e.hermegauss(5))
# Divide the normal density out of the weights, since `_power_moments` multiplies by it.
_HERMITE[1] *= np.exp(_HERMITE[0] ** 2 / 2)
_TAIL_SDS = 5.5  # standard deviations, beyond which a normal has no mass that matters
_UNCENSORED_SDS = 4.5  # a normal this many sds above zero loses nothing by being censored there


class Identity:
    """The response as it is. Other transforms override the methods."""

    name: str | None = None  # as in `fit(transform=)`
    requirement = ""  # what the response must be, in words for an error message
    is_never_negative = False  # whether back-transformed values are always zero or more

    def __str__(self) -> str:
        return self.name or "none"

    @property
    def learned(self) -> dict[str, float]:
        """The transform's estimated constants, by name."""
        return {}

    def learn(self, response: np.ndarray, evidence: Callable[["Identity"], float]) -> Self:
        """Estimate any constants from the plots' `response`.

        `evidence` gives the log density of the response once it is transformed by a candidate.
        """
        return self

    def admits(self, response: np.ndarray) -> np.ndarray:
        """Whether each value can be transformed."""
        return np.ones(response.shape, dtype=bool)

    def forward(self, response: np.ndarray) -> np.ndarray:
        return response

    def inverse(self, value: np.ndarray) -> np.ndarray:
        return value

    def log_jacobian(self, response: np.ndarray) -> float:
        """The sum over the plots of the log of the transform's derivative."""
        return 0.0

    def error_variance(self, response: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """A measurement error's variance after the transform, to first order."""
        return sd**2

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the back-transform of a normal variable."""
        return mean, variance


class NonNegative(Identity):
    """No transform, for a response that no plot has below zero. A negative value stands for zero.

    Before that, `above_zero` in `matching.py` shifts and scales a normal prediction, so that this
    censoring does not change its mean.
    """

    power, shift = 1.0, 0.0  # as a case of `Power`, (y + shift)^power
    is_never_negative = True

    def inverse(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(value, 0.0)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = (np.ravel(each).astype(float) for each in (mean, variance))
        first, second = _censored_moments(*flat)
        return first.reshape(mean.shape), second.reshape(mean.shape)


@kernel
def _censored_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite the mean and the variance of each normal x with those of max(x, 0)."""
    for i in range(len(mean)):
        sd = np.sqrt(variance[i])
        if mean[i] < _TAIL_SDS * sd:
            z = mean[i] / max(sd, 1e-100)
            above = 0.5 * math.erfc(-z / np.sqrt(2.0))
            first = mean[i] * above + sd * exp(-min(0.5 * z * z, 700.0)) / np.sqrt(2 * np.pi)
            variance[i] = max(mean[i] * first + variance[i] * above - first**2, 0.0)
            mean[i] = max(first, 0.0)
    return mean, variance


class Log(Identity):
    is_never_negative = True
    name = "log"
    requirement = "positive"

    def admits(self, response: np.ndarray) -> np.ndarray:
        return response > 0

    def forward(self, response: np.ndarray) -> np.ndarray:
        return np.log(response)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        return np.exp(value)

    def log_jacobian(self, response: np.ndarray) -> float:
        return -float(np.log(response).sum())

    def error_variance(self, response: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return (sd / response) ** 2

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)


class Sqrt(Identity):
    """The square root. A negative root stands for zero, so the inverse keeps quantiles in order."""

    name = "sqrt"
    requirement = "zero or more"
    power, shift = 0.5, 0.0  # as a case of `Power`, (y + shift)^power
    is_never_negative = True

    def admits(self, response: np.ndarray) -> np.ndarray:
        return response >= 0

    def forward(self, response: np.ndarray) -> np.ndarray:
        return np.sqrt(response)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(value, 0.0) ** 2

    def log_jacobian(self, response: np.ndarray) -> float:
        # A zero has no finite Jacobian, and counts with the density of its root.
        return -float(np.log(2 * np.sqrt(response[response > 0])).sum())

    def error_variance(self, response: np.ndarray, sd: np.ndarray) -> np.ndarray:
        # Near zero the first order fails; there the root of an error of size sd has variance sd.
        return sd**2 / np.maximum(4 * response, np.where(sd > 0, sd, 1.0))

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # m_k = E[max(x, 0)^k] obeys m_k = mean m_(k-1) + (k - 1) variance m_(k-2).
        m0 = ndtr(mean / np.sqrt(variance))
        m1 = mean * m0 + np.sqrt(variance / (2 * np.pi)) * np.exp(-0.5 * mean**2 / variance)
        m2 = mean * m1 + variance * m0
        m3 = mean * m2 + 2 * variance * m1
        m4 = mean * m3 + 3 * variance * m2
        return m2, np.maximum(m4 - m2**2, 0.0)


@dataclass(frozen=True)
class Power(Identity):
    """(y + shift)^power. A value that would back-transform below zero stands for zero, as on
    cleared ground."""

    power: float = _USUAL_POWER
    shift: float = 0.0
    name = "power"
    requirement = "zero or more"
    is_never_negative = True

    def __str__(self) -> str:
        return f"(y + {self.shift:.3g})^{self.power:.2f}, with the power learned"

    @property
    def learned(self) -> dict[str, float]:
        return {"power": self.power, "shift": self.shift}

    def learn(self, response: np.ndarray, evidence: Callable[[Identity], float]) -> Self:
        from scipy.optimize import minimize_scalar  # slow to import

        def loss(power: float) -> float:
            link = replace(self, power=power)
            log_prior = -0.5 * ((power - _USUAL_POWER) / _POWER_SD) ** 2
            return -(evidence(link) + link.log_jacobian(response) + log_prior)

        best = minimize_scalar(loss, bounds=_POWERS, options={"xatol": 0.01})
        return replace(self, power=round(float(best.x), 2))

    def admits(self, response: np.ndarray) -> np.ndarray:
        return response >= 0

    def forward(self, response: np.ndarray) -> np.ndarray:
        return (response + self.shift) ** self.power

    def inverse(self, value: np.ndarray) -> np.ndarray:
        flat = np.require(value, float, ["C", "W"]).ravel()
        return _power_inverse(flat, float(self.power), float(self.shift)).reshape(np.shape(value))

    def log_jacobian(self, response: np.ndarray) -> float:
        return float(np.log(self._slope(response)).sum())

    def error_variance(self, response: np.ndarray, sd: np.ndarray) -> np.ndarray:
        # Near zero the slope is steep, and holds only over a small part of the error.
        return (sd * self._slope(np.maximum(response, sd / 4))) ** 2

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Integrate by Gauss-Legendre quadrature, over the part of each normal that back-transforms
        to a positive value.

        Where that is all of it, Gauss-Hermite quadrature needs far fewer points.
        """
        centre, sd = (np.asarray(each, float).ravel() for each in (mean, np.sqrt(variance)))
        with np.errstate(divide="ignore", invalid="ignore"):
            lowest = (self.shift**self.power - centre) / sd  # a zero, in sds from the mean
        first, second = np.zeros((2, len(centre)))

        rows = np.flatnonzero(lowest < -_UNCENSORED_SDS)
        # A start of 0 and a width of 1 leave the nodes, which cover the whole line, as they are.
        whole = np.zeros(len(rows)), np.ones(len(rows))
        first[rows], second[rows] = self._averages(centre[rows], sd[rows], *whole, _HERMITE)

        rows = np.flatnonzero((lowest >= -_UNCENSORED_SDS) & (lowest < _TAIL_SDS))
        start = lowest[rows]
        width = np.maximum(start, 0.0) / 2 + _TAIL_SDS - start
        averages = self._averages(centre[rows], sd[rows], start, width, _LEGENDRE)
        first[rows], second[rows] = ndtr(-start) * averages
        return first.reshape(mean.shape), np.maximum(second - first**2, 0.0).reshape(mean.shape)

    def _averages(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        start: np.ndarray,
        width: np.ndarray,
        rule: np.ndarray,
    ) -> np.ndarray:
        """The means (2, place) of the back-transform and of its square, over the part of each
        normal that begins `start` sds from its mean and is `width` sds wide."""
        sums = np.zeros((3, len(mean)))
        _power_moments(mean, sd, start, width, rule, float(self.power), float(self.shift), sums)
        return sums[1:] / sums[0]

    def _slope(self, response: np.ndarray) -> np.ndarray:
        return self.power * (response + self.shift) ** (self.power - 1)


@kernel
def _power_inverse(values: np.ndarray, power: float, shift: float) -> np.ndarray:
    """max(value^(1 / power) - shift, 0), which is zero for a negative value. NaN stays NaN."""
    response = np.empty(len(values))
    for i in range(len(values)):  # Two short loops pipeline better than one long one.
        response[i] = min(max(log(values[i]) * (1 / power), -700.0), 700.0)
    for i in range(len(values)):
        raised = exp(response[i]) * (values[i] > 0) - shift
        response[i] = max(raised, 0.0) if values[i] < np.inf else values[i]
    return response


@kernel
def _power_moments(
    mean: np.ndarray,
    sd: np.ndarray,
    start: np.ndarray,
    width: np.ndarray,
    rule: np.ndarray,
    power: float,
    shift: float,
    sums: np.ndarray,
) -> None:
    """Add into `sums` (3, place) the quadratures of the normal density, of that times the
    back-transform, and of that times its square.

    The `rule` (2, node) has nodes and weights. A node lies `start + width * node` sds from the
    mean.
    """
    values = np.empty(len(mean))
    for k in range(rule.shape[1]):
        node, weight = rule[0, k], rule[1, k]
        for i in range(len(mean)):
            values[i] = log(mean[i] + sd[i] * (start[i] + width[i] * node)) * (1 / power)
        for i in range(len(mean)):
            values[i] = exp(min(max(values[i], -700.0), 700.0)) - shift
        for i in range(len(mean)):
            density = weight * exp(-0.5 * (start[i] + width[i] * node) ** 2)
            sums[0, i] += density
            sums[1, i] += density * values[i]
            sums[2, i] += density * values[i] ** 2


TRANSFORMS = {link.name: link for link in (Identity(), Sqrt(), Log(), Power())}


def choose_link(transform: str | None, sites: Sites) -> Identity:
    """The transform of that name, for the plots among the `sites`, the locations with any data.

    A `Power` starts at its prior's mean, and has yet to be learned.
    """
    # This raises if the name is not listed. The caller has already replaced "auto" by a name.
    check_choice("transform", transform, ["auto", *TRANSFORMS])
    link = TRANSFORMS[transform]
    response = sites.response[sites.has_plot]  # the other sites have no field measurement
    if count := (~link.admits(response)).sum():
        raise InputError(
            f"transform={transform!r} needs the response to be {link.requirement}, but {count} "
            f"plot(s) are not, down to {response.min():g}."
        )
    learned = {
        "power": _USUAL_POWER,
        "shift": _SHIFT * float(response.mean()) if len(response) else 0.0,
    }
    return restore_link(transform, learned, sites)


def restore_link(transform: str | None, learned: Mapping[str, float], sites: Sites) -> Identity:
    """Rebuild a transform from its name and its `learned` constants."""
    if transform == "power":
        return Power(learned["power"], learned["shift"])
    if transform is None and not (sites.response < 0).any():
        return NonNegative()
    return TRANSFORMS[transform]
