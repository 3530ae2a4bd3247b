"""How the joint model's coefficients move when some of its sites are left out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xlidar.inference.density import LogDensity
from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.contract import Draws
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.posterior import LogPosterior
from xlidar.models.joint.processes.process import Process

_COEFFICIENTS = ("alpha", "beta_y", "beta_z")
_FARTHEST = 6.0  # prior sds, at which a parameter is held


@dataclass(frozen=True)
class CoefficientMode:
    """The mode of the coefficients, with the variances and the ranges at their medians."""

    posterior: LogPosterior
    process: Process
    held: np.ndarray  # (coordinate,)
    whole: Gaussian  # of the coefficients' coordinates, given all the sites

    @classmethod
    def of(cls, equations: Equations, process: Process, draws: Draws) -> Self:
        medians = {name: np.median(values, axis=0) for name, values in draws.items()}
        posterior = LogPosterior.of(equations, process, {}, equations.state(medians))
        with np.errstate(all="ignore"):  # A user's prior may allow what the default one does not.
            held = np.nan_to_num(posterior.prior.locate(medians)).clip(-_FARTHEST, _FARTHEST)
        density = _of_coefficients(posterior, held)
        start = held[posterior.prior.coordinates(*_COEFFICIENTS)]
        covariance = laplace_approximation(density, start).covariance
        whole = Gaussian(find_mode(density, start, covariance), covariance)
        return cls(posterior, process, held, whole)

    def moved(self, draws: Draws, reduced: Equations) -> Draws:
        """The draws, moved as far as the mode is by having only the `reduced` equations' sites."""
        pilot = self.posterior.state(self.held)
        likelihood = self.process._likelihood(reduced.observations, reduced.axis.knots, pilot)
        posterior = replace(self.posterior, equations=reduced, likelihood=likelihood)
        mode = find_mode(_of_coefficients(posterior, self.held), *self.whole)
        before = self._parameters(self.whole.mean)
        after = self._parameters(mode)
        return draws | {name: draws[name] + after[name] - before[name] for name in _COEFFICIENTS}

    def _parameters(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        position = self.held.copy()
        position[self.posterior.prior.coordinates(*_COEFFICIENTS)] = coefficients
        return self.posterior.prior.parameters(position)


def _of_coefficients(posterior: LogPosterior, held: np.ndarray) -> LogDensity:
    """The density of the coefficients' coordinates, with the others as they are `held`."""
    free = posterior.prior.coordinates(*_COEFFICIENTS)

    def density(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        position = held.copy()
        position[free] = coefficients
        value, gradient = posterior(position)
        return value, gradient[free]

    return density
