"""The interface of a `Process`, which is one way to compute with the Gaussian processes u and v.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

Given the observations, a process supplies three functions: a likelihood for fitting, a predictor of
means and variances for maps, and a simulator that draws many places jointly, for totals over areas.
`Observations` are the LiDAR profiles and the plots. Targets are the places to predict at, given as
`Profiles`: places with their signal at each height, which is NaN where it was not measured.

A `State` holds one value of every parameter, or a gradient with respect to them. A `pilot` is a
rough first estimate of the parameters, at which an approximation chooses its knots or neighbours.
An argument `knots` is the few heights at which the loading is given. The low-rank approximation
(a predictive process) also has knots in space.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.heights import even_knots
from xlidar.models.joint.state import State


class JointLikelihood(Protocol):
    """The log likelihood of some fixed observations, as a function of the parameters."""

    def __call__(self, state: State, gradient: State | None = None) -> float:
        """The log density of the observations, constants included, with u and v integrated out.

        Its gradient is added to `gradient`, if one is given. Several threads may call at once.
        Raises `numpy.linalg.LinAlgError` where a covariance is not positive definite.
        """


@runtime_checkable
class RegressionLikelihood(JointLikelihood, Protocol):
    """A likelihood that allows an exact Gibbs step for the regression coefficients, beta."""

    def regression_information(self, state: State) -> np.ndarray:
        """Return Q' Sigma^-1 Q, for the data's design matrix Q and covariance Sigma.

        It is ordered as `concatenate([state.beta_z.ravel(), state.beta_y])`: the signal's
        coefficients, and then the response's.
        """


@runtime_checkable
class FactoredLikelihood(JointLikelihood, Protocol):
    """A likelihood p(z) p(y | z) that can give p(y | z) alone, which speeds the Laplace method."""

    def given_signal(self, state: State) -> JointLikelihood:
        """The plots' density given the profiles, for states with this one's signal parameters.

        Only its gradient for the response's parameters need be right.
        """


@dataclass(frozen=True)
class Quantities:
    """What to predict, in this order: `loading @ u + v`, u at each of `heights`, and v."""

    # The heights at which u is wanted.
    heights: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual: bool = False  # whether v is wanted
    variances: bool = True  # whether variances are wanted; if not, they may be left at zero

    def __len__(self) -> int:
        return 1 + len(self.heights) + self.residual


class Problem(NamedTuple):
    """What is about to be asked of a process, as far as it is known before any estimate."""

    observations: Observations
    knots: int  # the number of height knots
    fitting: bool = True  # whether it is a whole fit, rather than one evaluation of the likelihood
    residual: bool = True  # whether the model has v
    # How many heights the knots are chosen from, or None if the knots are given.
    knot_candidates: int | None = None


class EarlierDraws(NamedTuple):
    """Values of `loading @ u + v` that have been drawn already."""

    targets: Profiles
    values: np.ndarray  # (target, state)


# Conditions each target on the observations and on its own profile, which may be all NaN.
# `Moments` are means and variances (quantity, target, state). The predictor can be pickled, and
# several threads may call it at once.
LatentPredictor = Callable[[Profiles], Moments]

# Draws `loading @ u + v` jointly at the targets, once for each state: (target, state). Draws are
# conditional on the observations, on all the targets' profiles, and on the earlier draws given.
LatentSimulator = Callable[[Profiles, EarlierDraws, np.random.Generator], np.ndarray]


class Process(ABC):
    """A way to compute with u and v. Each is a frozen dataclass of its settings.

    The methods are for xlidar's own use.
    """

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse, quickly, a problem that is impossible or too large."""

    def _is_slow(self, problem: Problem) -> bool:
        """Whether a gradient takes tens of milliseconds or more, which makes sampling slow."""
        return False

    def _height_knots(self, count: int, heights: np.ndarray, pilot: State) -> np.ndarray:
        """Place `count` knots over the range of `heights`.

        Here and below, rely only on the `pilot`'s covariance parameters, and on its variance of the
        signal's noise, `tau2_z`.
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
    ) -> JointLikelihood:
        """Prepare the likelihood for states that are not far from `pilot`."""

    @abstractmethod
    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> LatentPredictor:
        """Prepare to predict `quantities` under each of the `states`."""

    @abstractmethod
    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> LatentSimulator:
        """Prepare to draw `loading @ u + v` jointly, once under each of the `states`."""
