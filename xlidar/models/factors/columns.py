"""The columns of the design matrix of a response's regression, in parts.

The regression is outcome = columns @ theta + residual, where the outcome is the response once it is
transformed and standardised. Each coefficient in theta has a normal prior about zero, whose sd is
called its scale. Here a "group" is a set of columns that share a scale, which is learned as in
ridge regression.

The parts are the covariates, the features (numbers that summarise a vertical LiDAR profile), and a
correction for places with no LiDAR. There the features are kriged, by way of their leading
principal components, the factors, each of which has a trend in the covariates.

Each part gives its values at any places, the prior of its scales, and the names and units that
users know its coefficients by. A `ColumnSet` joins the parts. `Draws` maps each such name to its
posterior draws, which lie along the first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xlidar.models.contract import Draws, Parameter
from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.posterior import ScalePrior
from xlidar.models.factors.terms import PriorScale

FEATURE_SCALE = 0.45  # the prior median of the scale that features share, in sds of the outcome

_FEATURE_LOG_SD = 0.6  # the prior sd of that scale's logarithm
_COVARIATE_SCALE = 0.1  # the prior median of each covariate's scale, in a fit that has features
_FIXED = ""  # the group of a column whose scale is not learned


class Inputs(NamedTuple):
    """What the columns are made from, at some places."""

    basis: np.ndarray  # (place, basis), the intercept and the covariates' linear and curved terms
    features: np.ndarray  # (place, feature), measured or kriged
    # (place,), the multiplier of the error that kriging leaves in the features: zero where all are
    # measured, and one where all are kriged with no imagery at the place to help.
    load: np.ndarray
    # (place,), the multiplier of the part of that error that a whole stand, or other group of
    # places, shares.
    kriged_load: np.ndarray

    @classmethod
    def measured(cls, basis: np.ndarray, features: np.ndarray) -> "Inputs":
        """The inputs of places whose features are all measured."""
        return cls(basis, features, np.zeros(len(basis)), np.zeros(len(basis)))

    def at(self, rows: np.ndarray) -> "Inputs":
        return Inputs(*(each[rows] for each in self))


class Standardisation(NamedTuple):
    """The outcome is (transformed response - centre) / spread."""

    centre: float
    spread: float


class Columns(ABC):
    """Some adjacent columns of the regression, with their prior and their labels."""

    @abstractmethod
    def __call__(self, inputs: Inputs) -> np.ndarray:
        """The columns' values: (place, column)."""

    @property
    @abstractmethod
    def groups(self) -> list[str]:
        """For each column, the label of its scale in the posterior; empty if that is fixed."""

    def prior(self, scale: PriorScale) -> ScalePrior:
        """The prior of the columns' scales. By default the coefficients are standard normal.

        A `ScalePrior` is medians * exp(loadings @ x), for standard normal x. Of `scale`, `sd` is
        the sd that the regression has to explain, and `looseness` widens a prior's log sd.
        """
        return ScalePrior.fixed(np.ones(len(self.groups)))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """How the coefficients are named and labelled in the posterior.

        A `Parameter` has dimensions, a description, units, in which "{response}" stands for the
        response's, and a `domain`, which is None since users cannot replace these priors.
        """
        return {}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """Labels along the parameters' dimensions."""
        return {}

    def to_user_units(self, theta: np.ndarray, outcome: Standardisation) -> Draws:
        """Turn draws of the coefficients (draw, column) into the `parameters`, in the user's
        units."""
        return dict.fromkeys(self.parameters, outcome.spread * theta)

    def from_user_units(self, draws: Draws, outcome: Standardisation) -> np.ndarray:
        """The inverse of `to_user_units`."""
        (name,) = self.parameters
        return draws[name] / outcome.spread


@dataclass(frozen=True)
class Covariates(Columns):
    """The intercept, and a "line" (a linear term) and perhaps a curve for each covariate.

    In a fit with dates, time has a line too. A curve is a sum of a few cosines, the "waves".
    Covariates are labelled as terms 1, 2, ...
    """

    basis: CovariateBasis

    def __call__(self, inputs: Inputs) -> np.ndarray:
        return inputs.basis

    @property
    def groups(self) -> list[str]:
        # `centre` has the mean of each line's covariate. `owners` has the covariate behind each
        # column after the intercept: first the lines, and then the waves.
        lines = len(self.basis.centre)
        names = [f"term {1 + owner}" for owner in self.basis.owners]
        return [_FIXED, *names[:lines], *(f"curve of {name}" for name in names[lines:])]

    def prior(self, scale: PriorScale) -> ScalePrior:
        """In a fit with no LiDAR profiles, the covariates get the features' larger scale."""
        median = _COVARIATE_SCALE if scale.has_profiles else FEATURE_SCALE
        prior = self.basis.prior(median * scale.sd)
        prior.medians[0] *= max(scale.sd, 1.0)  # the intercept's
        return prior

    @property
    def parameters(self) -> dict[str, Parameter]:
        units = "{response} per unit of the term"
        lines = Parameter(("term",), "regression coefficients of the response", units, domain=None)
        curves = Parameter(
            ("wave",), "coefficients of the covariates' curves", "{response}", domain=None
        )
        return {"beta_y": lines} | ({"curve": curves} if self.coords else {})

    @property
    def coords(self) -> dict[str, np.ndarray]:
        waves = len(self.basis.owners) - len(self.basis.centre)
        return {"wave": np.arange(waves)} if waves else {}

    def to_user_units(self, theta: np.ndarray, outcome: Standardisation) -> Draws:
        lines, curves = np.hsplit(outcome.spread * theta, [1 + len(self.basis.centre)])
        beta = lines @ self.basis.unstandardise  # per unit of each covariate as it was given
        beta[:, 0] += outcome.centre
        return {"beta_y": beta, "curve": curves}

    def from_user_units(self, draws: Draws, outcome: Standardisation) -> np.ndarray:
        beta = draws["beta_y"].copy()
        beta[:, 0] -= outcome.centre
        lines = beta @ np.linalg.inv(self.basis.unstandardise)
        return np.hstack([lines, draws.get("curve", lines[:, :0])]) / outcome.spread


@dataclass(frozen=True)
class ProfileFeatures(Columns):
    """The features of the LiDAR and of any imagery or the like. Each group shares a scale."""

    names: Sequence[str]  # of each feature's group

    def __call__(self, inputs: Inputs) -> np.ndarray:
        return inputs.features

    @property
    def groups(self) -> list[str]:
        return list(self.names)

    def prior(self, scale: PriorScale) -> ScalePrior:
        groups = np.array(list(dict.fromkeys(self.names)), str)
        is_member = np.array(self.names, str)[:, None] == groups
        medians = np.full(len(self.names), FEATURE_SCALE * scale.sd)
        return ScalePrior(medians, _FEATURE_LOG_SD * scale.looseness * is_member)

    @property
    def parameters(self) -> dict[str, Parameter]:
        text = "weights of the profile's features"
        return {"weight": Parameter(("feature",), text, "{response}", domain=None)}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        labels = [
            f"{name} {1 + index - self.names.index(name)}" for index, name in enumerate(self.names)
        ]
        return {"feature": np.array(labels)}


@dataclass(frozen=True)
class FeatureTrendError(Columns):
    """Columns for the error of the factors' estimated trend, where the features are kriged.

    That error adds B R c to the outcome, where B is the covariates' basis, R R' is the covariance
    of the error's coefficients on B, and c is standard normal. The columns are B R, times the
    place's `Inputs.load`. So plots without LiDAR can correct the trend.
    """

    root: np.ndarray  # (basis, direction): R, with only its leading principal directions

    def __call__(self, inputs: Inputs) -> np.ndarray:
        if not inputs.load.any():
            return np.zeros((len(inputs.load), self.root.shape[1]))
        return inputs.load[:, None] * (inputs.basis @ self.root)

    @property
    def groups(self) -> list[str]:
        return [_FIXED] * self.root.shape[1]

    @property
    def parameters(self) -> dict[str, Parameter]:
        text = "standardised error of the factors' trend"
        return {"trend_error": Parameter(("direction",), text, "1", domain=None)}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {"direction": np.arange(self.root.shape[1])}

    def to_user_units(self, theta: np.ndarray, outcome: Standardisation) -> Draws:
        return {"trend_error": theta}

    def from_user_units(self, draws: Draws, outcome: Standardisation) -> np.ndarray:
        return draws["trend_error"]


@dataclass(frozen=True)
class ColumnSet:
    """Several parts side by side. Its parameters are theirs, and the `scale` of each group.

    A part that has no columns has no parameters.
    """

    parts: Sequence[Columns]

    def __call__(self, inputs: Inputs) -> np.ndarray:
        return np.hstack([part(inputs) for part in self.parts])

    def as_rows(self, inputs: Inputs) -> np.ndarray:
        """The columns and a last one of zeros: (place, column + 1).

        A row times (theta, 1) is the regression's value. Its last entry is room for a constant.
        """
        return np.hstack([*(part(inputs) for part in self.parts), np.zeros((len(inputs.load), 1))])

    def __len__(self) -> int:
        return self._boundaries[-1]

    def where(self, kind: type[Columns]) -> slice:
        """The columns of the part of that kind."""
        (index,) = (index for index, part in enumerate(self.parts) if isinstance(part, kind))
        return slice(self._boundaries[index], self._boundaries[index + 1])

    def priors(self, scale: PriorScale) -> list[ScalePrior]:
        return [part.prior(scale) for part in self.parts]

    @property
    def parameters(self) -> dict[str, Parameter]:
        text = "prior sd of a group's coefficients"
        coefficients = {
            name: each for part in self._nonempty_parts for name, each in part.parameters.items()
        }
        scale = {"scale": Parameter(("group",), text, "{response}", domain=None)}
        return scale | coefficients if self._learned_groups else coefficients

    @property
    def coords(self) -> dict[str, np.ndarray]:
        coords = {
            dim: labels for part in self._nonempty_parts for dim, labels in part.coords.items()
        }
        if not self._learned_groups:
            return coords
        return {"group": np.array(self._learned_groups)} | coords

    def to_user_units(
        self, scales: np.ndarray, theta: np.ndarray, outcome: Standardisation
    ) -> Draws:
        """Turn draws of the scales and the coefficients, both (draw, column), into the
        `parameters`."""
        first_columns = [self._groups.index(name) for name in self._learned_groups]
        draws = {"scale": outcome.spread * scales[:, first_columns]}
        by_part = np.hsplit(theta, self._boundaries[1:-1])
        for part, coefficients in zip(self.parts, by_part, strict=True):
            draws |= part.to_user_units(coefficients, outcome)
        return draws

    def from_user_units(
        self, draws: Draws, outcome: Standardisation, scale: PriorScale
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_user_units`: returns the scales and the coefficients."""
        theta = np.hstack([part.from_user_units(draws, outcome) for part in self._nonempty_parts])
        medians = np.concatenate([prior.medians for prior in self.priors(scale)])
        scales = np.tile(medians, (len(theta), 1))
        for index, name in enumerate(self._learned_groups):
            scales[:, np.array(self._groups) == name] = draws["scale"][:, [index]] / outcome.spread
        return scales, theta

    @property
    def _nonempty_parts(self) -> list[Columns]:
        return [part for part in self.parts if part.groups]

    @cached_property
    def _groups(self) -> list[str]:
        return [name for part in self.parts for name in part.groups]

    @cached_property
    def _learned_groups(self) -> list[str]:
        """The groups whose scales are sampled. The features' come first, since they matter most."""
        names = (name for part in reversed(self.parts) for name in part.groups)
        return [name for name in dict.fromkeys(names) if name != _FIXED]

    @cached_property
    def _boundaries(self) -> list[int]:
        """The first column of each part, and then the number of columns."""
        return list(accumulate((len(part.groups) for part in self.parts), initial=0))
