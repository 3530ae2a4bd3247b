"""The prior distributions that a user can pass to `fit(priors=)`.

Samplers work on the whole real line. So each prior also has a smooth map from an unconstrained
coordinate x onto its support, and gives the log density of x, Jacobian included, with the
derivatives that a gradient needs. The models call `_map` and `_locate`, whose underscores only hide
them from users.

In the examples, `beta_y` are the response's coefficients on the covariates, and `tau2_y` is the
variance of its noise. `phi_v` is the decay of its spatial residual's correlation, exp(-phi_v
distance), whose range is 3 / phi_v. The joint model, `fit(model="joint")`, describes the LiDAR and
the response together.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xlidar.errors import InputError


class Mapped(NamedTuple):
    """A parameter and its prior at the unconstrained coordinate x, element by element."""

    value: Any  # the parameter
    slope: Any  # its derivative in x
    log_density: Any  # the prior's log density of x, up to a constant
    score: Any  # the log density's derivative in x


@dataclass(frozen=True)
class Distribution(ABC):
    """A prior. Its arguments are numbers, or arrays that broadcast to the parameter's shape."""

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            try:
                value = np.asarray(given, dtype=float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            if not np.isfinite(value).all():
                raise InputError(
                    f"{type(self).__name__} needs a finite {field.name}; got {given!r}."
                )
            object.__setattr__(self, field.name, value if value.ndim else float(value))
        self._check()

    def _require(self, condition: Any, need: str) -> None:
        if not np.all(condition):
            raise InputError(f"{self} needs {need}.")

    @abstractmethod
    def _check(self) -> None:
        """Refuse impossible arguments."""

    @abstractmethod
    def _support(self) -> tuple[float, float]:
        """The least and the greatest value."""

    @abstractmethod
    def _map(self, x: Any) -> Mapped:
        """The parameter and the prior's density at the coordinate `x`."""

    @abstractmethod
    def _locate(self, value: Any) -> Any:
        """Invert `_map`: the coordinate of `value`, or of a point near it if it is outside the
        support."""


@dataclass(frozen=True)
class Normal(Distribution):
    """A normal prior, for `alpha`, `beta_y` and `beta_z`.

    `beta_y` and `beta_z` are the coefficients of the response and of the LiDAR on the covariates.
    `alpha` weights the LiDAR's spatial process, at a few heights, in the response.

    Parameters
    ----------
    mean, sd
        In the parameter's units: numbers, or arrays that broadcast to its shape.

    Examples
    --------
    An intercept near 150 and a slope near zero, to pass to the joint model's `fit`:

    >>> priors = {"beta_y": xlidar.Normal([150, 0], [50, 1])}
    """

    mean: Any
    sd: Any

    def _check(self) -> None:
        self._require(self.sd > 0, "a positive sd")

    def _support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def _map(self, x: Any) -> Mapped:
        return Mapped(self.mean + self.sd * x, self.sd, -0.5 * x * x, -x)

    def _locate(self, value: Any) -> Any:
        return (value - self.mean) / self.sd


@dataclass(frozen=True)
class LogNormal(Distribution):
    """A log-normal prior, for a variance or a rate of decay.

    Parameters
    ----------
    median
        In the parameter's units: a number, or an array that broadcasts to its shape.
    log_sd
        The standard deviation of the parameter's natural logarithm.

    Examples
    --------
    A range of about 500 m, give or take a factor of e, to pass to `fit`:

    >>> priors = {"phi_v": xlidar.LogNormal(3 / 500, 1)}
    """

    median: Any
    log_sd: Any

    def _check(self) -> None:
        self._require((self.median > 0) & (self.log_sd > 0), "a positive median and log_sd")

    def _support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _map(self, x: Any) -> Mapped:
        value = self.median * np.exp(self.log_sd * x)
        return Mapped(value, self.log_sd * value, -0.5 * x * x, -x)

    def _locate(self, value: Any) -> Any:
        return np.log(value / self.median) / self.log_sd


@dataclass(frozen=True)
class InverseGamma(Distribution):
    """An inverse-gamma prior, with density proportional to v^-(shape + 1) exp(-scale / v) at v.

    Parameters
    ----------
    shape
        Without units.
    scale
        In the parameter's units: a number, or an array that broadcasts to its shape.

    Examples
    --------
    A noise variance with a mean of 100, to pass to `fit`:

    >>> priors = {"tau2_y": xlidar.InverseGamma(2, 100)}
    """

    shape: Any
    scale: Any

    def _check(self) -> None:
        self._require((self.shape > 0) & (self.scale > 0), "a positive shape and scale")

    def _support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _map(self, x: Any) -> Mapped:
        value = self.scale * np.exp(x)
        ratio = np.exp(-x)  # scale / value
        return Mapped(value, value, -self.shape * x - ratio, ratio - self.shape)

    def _locate(self, value: Any) -> Any:
        return np.log(value / self.scale)


@dataclass(frozen=True)
class Uniform(Distribution):
    """A uniform prior.

    Parameters
    ----------
    lower, upper
        In the parameter's units: numbers, or arrays that broadcast to its shape.

    Examples
    --------
    A range between 100 m and 3 km, to pass to `fit`:

    >>> priors = {"phi_v": xlidar.Uniform(3 / 3000, 3 / 100)}
    """

    lower: Any
    upper: Any

    def _check(self) -> None:
        self._require(self.lower < self.upper, "lower below upper")

    def _support(self) -> tuple[float, float]:
        return float(np.min(self.lower)), float(np.max(self.upper))

    def _map(self, x: Any) -> Mapped:
        # The probit, whose tails are normal, is kinder to a sampler than the logit.
        width = self.upper - self.lower
        log_density = -0.5 * x * x
        slope = width * np.exp(log_density) / np.sqrt(2 * np.pi)
        return Mapped(self.lower + width * ndtr(x), slope, log_density, -x)

    def _locate(self, value: Any) -> Any:
        return ndtri(np.clip((value - self.lower) / (self.upper - self.lower), 1e-3, 1 - 1e-3))


@dataclass(frozen=True)
class SquaredNormal(Distribution):
    """A variance that is `floor` plus the square of a half-normal variable with this `scale`."""

    scale: Any
    floor: Any = 0.0

    def _check(self) -> None:
        self._require(self.scale > 0, "a positive scale")

    def _support(self) -> tuple[float, float]:
        return self.floor, np.inf

    def _map(self, x: Any) -> Mapped:
        root = -ndtri(ndtr(-x) / 2)  # the half-normal quantile that matches x
        slope = self.scale**2 * root * np.exp(0.5 * (root * root - x * x))
        return Mapped(self.floor + (self.scale * root) ** 2, slope, -0.5 * x * x, -x)

    def _locate(self, value: Any) -> Any:
        return -ndtri(2 * ndtr(-np.sqrt(value - self.floor) / self.scale))
