"""What the rest of xlidar may ask of a process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.heights import even_knots
from xlidar.models.joint.state import State


class Likelihood(Protocol):
    def __call__(self, state: State, gradient: State | None = None) -> float:
        """The log density of the observations, constants included, with u and v integrated out.

        Its gradient is added to `gradient`, if one is given. Several threads may call at once.
        Raises `numpy.linalg.LinAlgError` where a covariance is not positive definite.
        """


@runtime_checkable
class RegressionLikelihood(Likelihood, Protocol):
    """What a likelihood may offer besides. It makes the Gibbs step for beta exact."""

    def regression_information(self, state: State) -> np.ndarray:
        """Q' Sigma^-1 Q, ordered as `concatenate([state.beta_z.ravel(), state.beta_y])`."""


@runtime_checkable
class FactoredLikelihood(Likelihood, Protocol):
    """What a likelihood may offer besides. It makes the Laplace method quick."""

    def given_signal(self, state: State) -> Likelihood:
        """The plots' density given the profiles, for states with this one's signal parameters.

        Only its gradient for the response's parameters need be right.
        """


@dataclass(frozen=True)
class Quantities:
    """What to predict, in this order: `loading @ u + v`, u at each of `heights`, and v."""

    heights: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual: bool = False
    variances: bool = True  # or else a process may leave them at zero

    def __len__(self) -> int:
        return 1 + len(self.heights) + self.residual


class Problem(NamedTuple):
    """What is about to be asked of a process, as far as it is known before any estimate."""

    observations: Observations
    knots: int  # over height
    fitting: bool = True  # or else evaluating once
    residual: bool = True  # whether the model has v
    knot_candidates: int | None = None  # the heights to place the knots at, unless they are given


class Simulated(NamedTuple):
    """Values of `loading @ u + v` that have been drawn already."""

    targets: Profiles
    values: np.ndarray  # (target, state)


# Conditions each target on the observations and on its own profile, which may be all gaps.
# It can be pickled, and several threads may call it at once.
Predictor = Callable[[Profiles], Moments]

# Draws `loading @ u + v` jointly at the targets, once for each state: (target, state). Draws are
# conditional on the observations, on all the targets' profiles, and on the earlier draws given.
Simulator = Callable[[Profiles, Simulated, np.random.Generator], np.ndarray]


class Process(ABC):
    """A way to compute with u and v. Each is a frozen dataclass of its settings.

    The methods are for xlidar's own use.
    """

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse, quickly, a problem that is impossible or too large."""

    def _is_slow(self, problem: Problem) -> bool:
        """Whether a gradient takes tens of milliseconds or more, so that draws are dear."""
        return False

    def _height_knots(self, count: int, heights: np.ndarray, pilot: State) -> np.ndarray:
        """Place `count` knots over the range of `heights`.

        Here and below, only the covariance parameters and `tau2_z` of `pilot` may be relied on.
        """
        return even_knots(count, heights)

    def _with_knots(self, observations: Observations, knots: np.ndarray, pilot: State) -> Self:
        """This process with its spatial knots placed, if any. A saved fit keeps the result."""
        return self

    def _knot_places(self) -> dict[str, np.ndarray]:
        """Where the knots were placed, if anywhere: (knot, 2) for "u" and for "v"."""
        return {}

    @abstractmethod
    def _likelihood(
        self, observations: Observations, knots: np.ndarray, pilot: State
    ) -> Likelihood:
        """Prepare the likelihood for states that are not far from `pilot`."""

    @abstractmethod
    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> Predictor: ...

    @abstractmethod
    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> Simulator: ...
