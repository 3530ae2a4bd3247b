"""The joint model's prior, as blocks of parameters that each have a prior of their own.

The joint model describes two things together: the plots' response, such as biomass, and the LiDAR
signal, which is a profile with a value at each height.

Samplers move in unconstrained real coordinates. Each block maps its share of the coordinates to
`Parameters`, which are values by name in the data's own units, and gives the log prior density of
those coordinates, less a constant. It also gives a `pull_back` function, which applies the chain
rule: it takes the `adjoint`, the log likelihood's gradient for the parameters, and returns the log
posterior's gradient for the coordinates. A name that ends in `_bar` is the gradient for that
quantity, and a `score` is the gradient of the log prior. `priors.py` chooses the blocks, and
`posterior.py` evaluates them at every step.

Three parameters are named here. v is the spatial process in the plots' response that the LiDAR
cannot see, with covariance sigma2_v exp(-phi_v distance). tau2_y is the variance of a plot's noise.

A distribution's `_map` takes a coordinate, and returns the parameter's `value`, the `slope` of that
value in the coordinate, and the coordinate's `log_density` and `score`. `_locate` is the inverse,
from a value to its coordinate. The prior's middle is where the coordinates are zero.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import Any, Protocol

import numpy as np

from xlidar.models.distributions import Distribution, LogNormal, Uniform
from xlidar.models.joint.equations import PARAMETERS, Parameters

# The parameters; the log prior density of their coordinates; and a function that takes the
# likelihood's gradient for the parameters and gives the posterior's for the coordinates.
Evaluation = tuple[dict[str, Any], float, Callable[[Parameters], Any]]


class PriorBlock(Protocol):
    """One or more parameters that share a prior, and their unconstrained coordinates."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters in the block."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Map the block's coordinates `x` to its parameters, log prior and `pull_back`."""

    def locate(self, parameters: Parameters) -> Any:
        """Return the coordinates that `evaluate` would map to these parameters."""


@dataclass(frozen=True)
class _OneParameter:
    """The base of blocks that hold a single parameter, which may be an array."""

    name: str
    shape: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class IndependentPrior(_OneParameter):
    """A parameter whose elements are independent, each with the prior `distribution`."""

    distribution: Distribution

    def evaluate(self, x: np.ndarray) -> Evaluation:
        shaped = x.reshape(self.shape) if self.shape else x[0]
        value, slope, log_density, score = self.distribution._map(shaped)
        total = log_density.sum() if self.shape else log_density
        return {self.name: value}, total, lambda adjoint: adjoint[self.name] * slope + score

    def locate(self, parameters: Parameters) -> Any:
        return self.distribution._locate(parameters[self.name])


@dataclass(frozen=True)
class SharedLevel(_OneParameter):
    """Variances whose logarithms share one unknown level, and deviate from it independently.

    They are the variances of the LiDAR signal's noise, one for each height. If their scale were
    poorly guessed, independent priors would penalise the true values once for every height, which
    is enough to give the posterior a false second mode. The level is integrated out.

    The coordinates are x = log(variance / median), with x_i = level + deviation_i, both normal
    about zero.
    """

    median: np.ndarray  # (height,), the prior median of each variance
    level_sd: float
    deviation_sd: float

    def evaluate(self, x: np.ndarray) -> Evaluation:
        pooling = self.level_sd**2 / (self.deviation_sd**2 + len(x) * self.level_sd**2)
        score = (pooling * x.sum() - x) / self.deviation_sd**2
        value = self.median * np.exp(x)
        return (
            {self.name: value},
            0.5 * (x @ score),
            lambda adjoint: adjoint[self.name] * value + score,
        )

    def locate(self, parameters: Parameters) -> Any:
        return np.log(parameters[self.name] / self.median)


@dataclass(frozen=True)
class RegressionPrior(_OneParameter):
    """Coefficients that are standard normal once the outcome and covariates are standardised.

    The outcome is the response, or the signal at each height. A term is the intercept or a
    covariate.
    """

    centre: np.ndarray  # the prior mean
    spread: Any  # the outcome's standard deviation: a number, or (height, 1)
    unstandardise: np.ndarray  # (term, term), from standardised to raw covariates' coefficients

    def evaluate(self, x: np.ndarray) -> Evaluation:
        standard = x.reshape(self.shape)
        value = self.centre + self.spread * (standard @ self.unstandardise)

        def pull_back(adjoint: Parameters) -> np.ndarray:
            return (self.spread * adjoint[self.name]) @ self.unstandardise.T - standard

        return {self.name: value}, -0.5 * (x @ x), pull_back

    def locate(self, parameters: Parameters) -> Any:
        offset = (parameters[self.name] - self.centre) / self.spread
        return offset @ np.linalg.inv(self.unstandardise)


@dataclass(frozen=True)
class StudentMixture(_OneParameter):
    """An even mixture of multivariate Student distributions about zero, times `scale`.

    A Student distribution is a normal one whose size is learned, and the mixture learns which of
    the correlation matrices suits. Both are integrated out, so the sampler meets no funnel, the
    narrow neck that a hierarchical prior has where its scale is near zero.
    """

    scale: np.ndarray
    precisions: np.ndarray  # (component, size, size)
    log_norms: np.ndarray  # (component,), half of each precision's log determinant
    degrees_of_freedom: float

    def evaluate(self, x: np.ndarray) -> Evaluation:
        precision_times_x = self.precisions @ x
        quadratic_forms = self.degrees_of_freedom + precision_times_x @ x
        exponent = self.degrees_of_freedom + len(x)
        log_densities = self.log_norms - 0.5 * exponent * np.log(quadratic_forms)
        log_density = np.logaddexp.reduce(log_densities)
        score = (
            -exponent * (np.exp(log_densities - log_density) / quadratic_forms) @ precision_times_x
        )
        return (
            {self.name: self.scale * x},
            log_density,
            lambda adjoint: adjoint[self.name] * self.scale + score,
        )

    def locate(self, parameters: Parameters) -> Any:
        return parameters[self.name] / self.scale


@dataclass(frozen=True)
class ResidualSplit:
    """The prior of `sigma2_v`, `tau2_y` and `phi_v`, which split the plots' residual variance.

    The square roots of sigma2_v and of tau2_y - `floor` are half-normal with one `scale`, and phi_v
    has the prior `decay`.

    The plots pin down the variogram at a short `distance` far better than any of the three. So the
    coordinates are half the variogram's logarithm; the probit of the polar angle of the two roots,
    arctan(noise's root / v's root); and phi_v's own coordinate.
    """

    scale: float
    floor: float
    decay: Distribution
    distance: float
    names = ("sigma2_v", "tau2_y", "phi_v")
    size = 3
    _angle = Uniform(0.0, np.pi / 2)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        angle = self._angle._map(x[1])
        decay = self.decay._map(x[2])
        spatial_share = np.cos(angle.value) ** 2
        noise_share = np.sin(angle.value) ** 2
        correlation = np.exp(-decay.value * self.distance)
        # As a share of the total variance.
        variogram = noise_share + spatial_share * (1 - correlation)
        scaled_total = np.exp(2 * x[0]) / variogram
        total = self.scale**2 * scaled_total

        def pull_back(adjoint: Parameters) -> tuple[float, float, float]:
            sigma2_v_bar = adjoint["sigma2_v"]
            tau2_y_bar = adjoint["tau2_y"]
            log_total_bar = (
                total * (sigma2_v_bar * spatial_share + tau2_y_bar * noise_share)
                + 1
                - scaled_total / 2
            )
            noise_share_bar = (
                tau2_y_bar - sigma2_v_bar
            ) * total - log_total_bar * correlation / variogram
            phi_v_bar = (
                adjoint["phi_v"]
                - log_total_bar * spatial_share * correlation * self.distance / variogram
            )
            return (
                2 * log_total_bar,
                noise_share_bar * np.sin(2 * angle.value) * angle.slope + angle.score,
                phi_v_bar * decay.slope + decay.score,
            )

        variances = total * spatial_share, self.floor + total * noise_share
        values = dict(zip(self.names, (*variances, decay.value), strict=True))
        log_density = (
            np.log(scaled_total) - scaled_total / 2 + angle.log_density + decay.log_density
        )
        return values, log_density, pull_back

    def locate(self, parameters: Parameters) -> Any:
        spatial = parameters["sigma2_v"]
        noise = parameters["tau2_y"] - self.floor
        decay = self.decay._locate(parameters["phi_v"])
        variogram = noise - spatial * np.expm1(-self.decay._map(decay).value * self.distance)
        angle = self._angle._locate(np.arctan(np.sqrt(noise / spatial)))
        return 0.5 * np.log(variogram / self.scale**2), angle, decay


@dataclass(frozen=True)
class CorrelationSplit(ResidualSplit):
    """The prior of `ResidualSplit` with a log-normal `decay`, in coordinates that sample better.

    Plots at the short distance have the correlation exp(-A - B), where exp(-A) is v's share of the
    variance and B = phi_v distance. The data fix A + B, and hardly tell noise from a quick decay,
    so in the parent's coordinates the posterior is a ridge with a sharp bend. Log A is nearly
    linear in the angle's probit. So the last two coordinates are log(A + B) and log(B / A) / 2,
    each less its value at the prior's middle, and in those the ridge is straight.
    """

    decay: LogNormal
    _log_a = np.log(np.log(2.0))  # log A at the prior's middle
    _slope = 1.8  # of log A against the angle's probit

    @cached_property
    def _middle(self) -> tuple[float, float, float]:
        """The values of log B, log(A + B) and log(B / A) at the prior's middle."""
        log_b = np.log(self.decay.median * self.distance)
        return log_b, np.logaddexp(self._log_a, log_b), log_b - self._log_a

    def evaluate(self, x: np.ndarray) -> Evaluation:
        log_b, log_sum, log_ratio = self._middle
        log_sd = self.decay.log_sd
        log_sum = log_sum + x[1]
        log_ratio = log_ratio + 2 * x[2]
        log_a = log_sum - np.logaddexp(0.0, log_ratio)
        parent_coordinates = (
            x[0],
            (log_a - self._log_a) / self._slope,
            (log_a + log_ratio - log_b) / log_sd,
        )
        values, log_density, parent_pull_back = super().evaluate(np.array(parent_coordinates))

        def pull_back(adjoint: Parameters) -> tuple[float, float, float]:
            variogram_bar, angle_bar, decay_bar = parent_pull_back(adjoint)
            log_a_bar = angle_bar / self._slope
            log_b_bar = decay_bar / log_sd
            share_of_a = np.exp(log_a - log_sum)
            return (
                variogram_bar,
                log_a_bar + log_b_bar,
                2 * (log_b_bar * share_of_a - log_a_bar * (1 - share_of_a)),
            )

        return values, log_density, pull_back

    def locate(self, parameters: Parameters) -> Any:
        variogram, angle, decay = super().locate(parameters)
        middle_log_b, middle_log_sum, middle_log_ratio = self._middle
        log_a = self._log_a + self._slope * angle
        log_b = middle_log_b + self.decay.log_sd * decay
        return (
            variogram,
            np.logaddexp(log_a, log_b) - middle_log_sum,
            (log_b - log_a - middle_log_ratio) / 2,
        )


class JointPrior:
    """The whole prior: all the blocks, with their coordinates laid end to end in one vector."""

    def __init__(self, blocks: list[PriorBlock]) -> None:
        ends = list(accumulate(block.size for block in blocks))
        self._parts = [
            (block, slice(end - block.size, end)) for block, end in zip(blocks, ends, strict=True)
        ]
        self.size = ends[-1]

    def evaluate(self, x: np.ndarray) -> Evaluation:
        parameters = {}
        total = 0.0
        pull_backs = []
        for block, part in self._parts:
            values, log_density, block_pull_back = block.evaluate(x[part])
            parameters.update(values)
            total += log_density
            pull_backs.append((part, block_pull_back))

        def pull_back(adjoint: Parameters) -> np.ndarray:
            gradient = np.empty(self.size)
            for part, block_pull_back in pull_backs:
                gradient.flat[part] = block_pull_back(adjoint)
            return gradient

        return parameters, total, pull_back

    def parameters(self, x: np.ndarray) -> dict[str, Any]:
        """Return the parameters, by name, at coordinates `x`."""
        return self.evaluate(x)[0]

    def flat(self, x: np.ndarray, names: Collection[str] = PARAMETERS) -> np.ndarray:
        """Return every element of the named parameters at coordinates `x`, as one vector.

        The default, `PARAMETERS`, names all of the model's parameters.
        """
        chosen = [value for name, value in self.parameters(x).items() if name in names]
        return np.concatenate(chosen, axis=None)

    def locate(self, parameters: Parameters) -> np.ndarray:
        """Return the coordinates of these parameters, which is the inverse of `parameters`."""
        return np.concatenate([block.locate(parameters) for block, _ in self._parts], axis=None)

    @property
    def bounded(self) -> np.ndarray:
        """The indices of the coordinates of scalars with a uniform prior. Each is a probit."""
        indices = [
            part.start
            for block, part in self._parts
            if isinstance(block, IndependentPrior)
            and isinstance(block.distribution, Uniform)
            and not block.shape
        ]
        return np.array(indices, dtype=int)

    def coordinates(self, *names: str) -> np.ndarray:
        """Return the indices of the coordinates of every block that holds a named parameter."""
        chosen = np.zeros(self.size, dtype=bool)
        for block, part in self._parts:
            chosen[part] = any(name in names for name in block.names)
        return np.flatnonzero(chosen)
