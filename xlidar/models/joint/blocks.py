"""Groups of parameters that share a prior, each mapped from unconstrained coordinates."""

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


class Block(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """The parameters in the block."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def evaluate(self, x: np.ndarray) -> Evaluation: ...

    def locate(self, parameters: Parameters) -> Any:
        """The coordinates of some parameters."""


@dataclass(frozen=True)
class _OneParameter:
    name: str
    shape: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Independent(_OneParameter):
    """Each element has its own `distribution`."""

    distribution: Distribution

    def evaluate(self, x: np.ndarray) -> Evaluation:
        shaped = x.reshape(self.shape) if self.shape else x[0]
        value, slope, density, score = self.distribution._map(shaped)
        total = density.sum() if self.shape else density
        return {self.name: value}, total, lambda adjoint: adjoint[self.name] * slope + score

    def locate(self, parameters: Parameters) -> Any:
        return self.distribution._locate(parameters[self.name])


@dataclass(frozen=True)
class SharedLevel(_OneParameter):
    """Variances whose logarithms share one unknown level, and deviate from it independently.

    Independent priors would pay for a poorly guessed scale once for every height, which is enough
    to raise a false second mode. The level is integrated out.
    """

    median: np.ndarray
    level_sd: float
    deviation_sd: float

    def evaluate(self, x: np.ndarray) -> Evaluation:
        pooling = self.level_sd**2 / (self.deviation_sd**2 + len(x) * self.level_sd**2)
        score = (pooling * x.sum() - x) / self.deviation_sd**2
        value = self.median * np.exp(x)
        return {self.name: value}, 0.5 * (x @ score), lambda to: to[self.name] * value + score

    def locate(self, parameters: Parameters) -> Any:
        return np.log(parameters[self.name] / self.median)


@dataclass(frozen=True)
class Regression(_OneParameter):
    """Coefficients that are standard normal once the outcome and covariates are standardised."""

    centre: np.ndarray  # the prior mean
    spread: Any  # of the outcome: a number, or (height, 1)
    unstandardise: np.ndarray  # (term, term)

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
    the shapes suits. Both are integrated out, so there is no funnel to sample.
    """

    scale: np.ndarray
    precisions: np.ndarray  # (component, size, size)
    log_norms: np.ndarray  # (component,), half of each precision's log determinant
    freedom: float

    def evaluate(self, x: np.ndarray) -> Evaluation:
        pulls = self.precisions @ x
        sizes, power = self.freedom + pulls @ x, self.freedom + len(x)
        logs = self.log_norms - 0.5 * power * np.log(sizes)
        total = np.logaddexp.reduce(logs)
        score = -power * (np.exp(logs - total) / sizes) @ pulls
        return {self.name: self.scale * x}, total, lambda to: to[self.name] * self.scale + score

    def locate(self, parameters: Parameters) -> Any:
        return parameters[self.name] / self.scale


@dataclass(frozen=True)
class ResidualSplit:
    """`sigma2_v` and `tau2_y`, less a `floor`, with half-normal roots of one `scale`; and `phi_v`.

    The plots pin down the variogram at a short `distance` far better than any of the three. So the
    coordinates are half its logarithm, the probit of the angle between the two roots, and phi_v's.
    """

    scale: float
    floor: float
    decay: Distribution
    distance: float
    names = ("sigma2_v", "tau2_y", "phi_v")
    size = 3
    _angle = Uniform(0.0, np.pi / 2)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        angle, decay = self._angle._map(x[1]), self.decay._map(x[2])
        spatial, noise = np.cos(angle.value) ** 2, np.sin(angle.value) ** 2
        correlation = np.exp(-decay.value * self.distance)
        variogram = noise + spatial * (1 - correlation)  # as a share of the total variance
        size = np.exp(2 * x[0]) / variogram
        total = self.scale**2 * size

        def pull_back(adjoint: Parameters) -> tuple[float, float, float]:
            by_spatial, by_noise = adjoint["sigma2_v"], adjoint["tau2_y"]
            by_log_size = total * (by_spatial * spatial + by_noise * noise) + 1 - size / 2
            by_split = (by_noise - by_spatial) * total - by_log_size * correlation / variogram
            by_decay = (
                adjoint["phi_v"] - by_log_size * spatial * correlation * self.distance / variogram
            )
            return (
                2 * by_log_size,
                by_split * np.sin(2 * angle.value) * angle.slope + angle.score,
                by_decay * decay.slope + decay.score,
            )

        variances = total * spatial, self.floor + total * noise
        values = dict(zip(self.names, (*variances, decay.value), strict=True))
        return values, np.log(size) - size / 2 + angle.log_density + decay.log_density, pull_back

    def locate(self, parameters: Parameters) -> Any:
        spatial, noise = parameters["sigma2_v"], parameters["tau2_y"] - self.floor
        decay = self.decay._locate(parameters["phi_v"])
        variogram = noise - spatial * np.expm1(-self.decay._map(decay).value * self.distance)
        angle = self._angle._locate(np.arctan(np.sqrt(noise / spatial)))
        return 0.5 * np.log(variogram / self.scale**2), angle, decay


@dataclass(frozen=True)
class CorrelationSplit(ResidualSplit):
    """The same prior under a log-normal `decay`, in coordinates that leave no corner to turn.

    Plots at the short distance have the correlation exp(-A - B), where exp(-A) is the spatial share
    and B = phi_v distance. The data fix A + B, and hardly tell noise from a quick decay. Log A is
    nearly linear in the angle's probit, and so the last two are log(A + B) and log(B / A) / 2.
    """

    decay: LogNormal
    _log_a, _slope = np.log(np.log(2.0)), 1.8  # at the prior's middle, and in the angle's probit

    @cached_property
    def _middle(self) -> tuple[float, float, float]:
        """Log B at the prior's middle; and there, log(A + B) and log(B / A)."""
        log_b = np.log(self.decay.median * self.distance)
        return log_b, np.logaddexp(self._log_a, log_b), log_b - self._log_a

    def evaluate(self, x: np.ndarray) -> Evaluation:
        (log_b, total, ratio), spread = self._middle, self.decay.log_sd
        total, ratio = total + x[1], ratio + 2 * x[2]
        a = total - np.logaddexp(0.0, ratio)
        plain = x[0], (a - self._log_a) / self._slope, (a + ratio - log_b) / spread
        values, log_density, pull_plain = super().evaluate(np.array(plain))

        def pull_back(adjoint: Parameters) -> tuple[float, float, float]:
            by_size, by_angle, by_decay = pull_plain(adjoint)
            by_a, by_b, of_a = by_angle / self._slope, by_decay / spread, np.exp(a - total)
            return by_size, by_a + by_b, 2 * (by_b * of_a - by_a * (1 - of_a))

        return values, log_density, pull_back

    def locate(self, parameters: Parameters) -> Any:
        (size, angle, decay), (log_b, total, ratio) = super().locate(parameters), self._middle
        a, b = self._log_a + self._slope * angle, log_b + self.decay.log_sd * decay
        return size, np.logaddexp(a, b) - total, (b - a - ratio) / 2


class Prior:
    """All the blocks, laid end to end in one vector of coordinates."""

    def __init__(self, blocks: list[Block]) -> None:
        ends = list(accumulate(block.size for block in blocks))
        self._parts = [
            (block, slice(end - block.size, end)) for block, end in zip(blocks, ends, strict=True)
        ]
        self.size = ends[-1]

    def evaluate(self, x: np.ndarray) -> Evaluation:
        merged, total, pulls = {}, 0.0, []
        for block, part in self._parts:
            values, log_density, pull = block.evaluate(x[part])
            merged.update(values)
            total += log_density
            pulls.append((part, pull))

        def pull_back(adjoint: Parameters) -> np.ndarray:
            gradient = np.empty(self.size)
            for part, pull in pulls:
                gradient.flat[part] = pull(adjoint)
            return gradient

        return merged, total, pull_back

    def parameters(self, x: np.ndarray) -> dict[str, Any]:
        return self.evaluate(x)[0]

    def flat(self, x: np.ndarray, names: Collection[str] = PARAMETERS) -> np.ndarray:
        """Every element of the named parameters."""
        chosen = [value for name, value in self.parameters(x).items() if name in names]
        return np.concatenate(chosen, axis=None)

    def locate(self, parameters: Parameters) -> np.ndarray:
        return np.concatenate([block.locate(parameters) for block, _ in self._parts], axis=None)

    @property
    def bounded(self) -> np.ndarray:
        """The places in the vector of single parameters that are mapped by a probit."""
        places = [
            part.start
            for block, part in self._parts
            if isinstance(block, Independent)
            and isinstance(block.distribution, Uniform)
            and not block.shape
        ]
        return np.array(places, dtype=int)

    def coordinates(self, *names: str) -> np.ndarray:
        """The places in the vector that belong to any of the named parameters."""
        chosen = np.zeros(self.size, dtype=bool)
        for block, part in self._parts:
            chosen[part] = any(name in names for name in block.names)
        return np.flatnonzero(chosen)
