"""One response's regression on the covariates and the features, measured or kriged.

Everything here is standardised: t = (g(y) - centre) / spread, and

    t(s) = B(s) b + f(s) w + B(s) R c + u(s) + v(s) + noise

R and u are the errors of kriged features, as `plot_terms.py` explains. The plots without LiDAR
correct them through `inflation`, which multiplies the covariance of u.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from xlidar.inference.mode import find_mode
from xlidar.models.distributions import Distribution
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.plot_terms import Survey, Unseen
from xlidar.models.factors.regression import VARIANCES, Regression, in_lanes
from xlidar.models.factors.scales import ScalePosterior, ScalePrior
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import Sites
from xlidar.models.transforms import Identity

# Priors: a median, in units of the transformed response's variance or sd, and a log sd.
_NOISE = (0.25, 2.0)
_RESIDUAL = (0.015, 0.8)  # left loose, v takes the contrast between clusters from the features
_REACH = (0.3, 0.8)  # of v, as a part of the plots' extent
_INFLATION = (1.0, 0.5)
_AGEING, _KEPT_ODDS = (0.02, 1.0), (3.0, 1.2)
_WEIGHTS = (0.45, 0.6)
_COVARIATES = 0.1

_ROUNDS = 3  # of estimating w and what it leaves unseen, in turn
_BATCH = 500  # plots

Priors = Mapping[str, Distribution]
_Kind = TypeVar("_Kind", bound="Response")


@dataclass(frozen=True)
class Response:
    survey: Survey
    measured: Sites  # the survey's plots
    link: Identity
    residual_process: bool
    unseen: Unseen

    LOOSENESS: ClassVar[float] = 1.0  # multiplies the log sds of the priors of v and w

    @classmethod
    def start(cls, survey: Survey, sites: Sites, link: Identity, residual_process: bool) -> Self:
        """With what is unseen under the prior."""
        unseen = Unseen.of(_WEIGHTS[0] ** 2 * np.eye(len(survey.field.group)), survey.field)
        return cls(survey, sites[survey.has_plot], link, residual_process, unseen)

    def as_kind(self, kind: type[_Kind], *more: Any) -> _Kind:
        return kind(
            self.survey, self.measured, self.link, self.residual_process, self.unseen, *more
        )

    @property
    def field(self) -> FactorField:
        return self.survey.field

    @cached_property
    def standardisation(self) -> tuple[float, float]:
        """The centre and the spread of the transformed response."""
        transformed = self.link.forward(self.measured.response)
        return float(transformed.mean()), float(transformed.std())

    @property
    def outcome(self) -> tuple[np.ndarray, np.ndarray]:
        """The plots' t, and the variance of their known errors. Only these depend on the link."""
        plots, (centre, spread) = self.measured, self.standardisation
        errors = self.link.error_variance(plots.response, plots.response_sd)
        return (self.link.forward(plots.response) - centre) / spread, errors / spread**2

    @cached_property
    def plot_columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The plots' columns, their loads on u, and the variance that profiles' gaps leave."""
        survey, count = self.survey, len(self.survey.plots)
        columns = np.empty((count, self.weights.stop + self.unseen.trend_root.shape[1]))
        loads, gap_variance = np.empty((2, count))
        for blind in np.unique(survey.is_blind).tolist():
            rows = survey.is_blind == blind
            terms = survey.terms(survey.plots[rows], self.unseen, blind=blind)
            columns[rows], loads[rows] = terms.columns, terms.load
            gap_variance[rows] = terms.gap_variance
        return columns, loads, gap_variance

    @property
    def weights(self) -> slice:
        """Where w lies among the coefficients."""
        start = len(self.field.factors.beta)
        return slice(start, start + len(self.field.group))

    @property
    def groups(self) -> np.ndarray:
        """For each column after the basis, as `ScalePrior` takes them."""
        return np.append(self.field.group, [-1] * self.unseen.trend_root.shape[1])

    @cached_property
    def regression(self) -> Regression:
        survey, (columns, loads, gap_variance), (t, errors) = (
            self.survey,
            self.plot_columns,
            self.outcome,
        )
        plain = Regression(survey.graph, np.column_stack([columns, t]), errors + gap_variance)
        if not survey.is_blind.any():
            return plain
        batches = np.split(survey.graph.members, range(_BATCH, len(t), _BATCH))
        of_u, trend = zip(
            *(survey.errors(each, loads, self.unseen) for each in batches), strict=True
        )
        plain.table[:, self.weights.stop : -1] -= np.vstack(trend)
        return plain._replace(errors=in_lanes(np.vstack(of_u)))

    def with_outcome(self, t: np.ndarray, errors: np.ndarray) -> Regression:
        """The regression of another `outcome` on the same columns."""
        table, known = self.regression.table, self.regression.known_variance - self.outcome[1]
        return self.regression._replace(
            table=np.column_stack([table[:, :-1], t]), known_variance=known + errors
        )

    @property
    def unit(self) -> float:
        """The spread of what the regression has to explain, which its priors are relative to."""
        return 1.0

    @property
    def noise_prior(self) -> tuple[float, float]:
        return _NOISE[0] * self.unit**2, _NOISE[1]

    def posterior(self, priors: Priors) -> ScalePosterior:
        field, variance, unit = self.field, self.standardisation[1] ** 2, self.unit
        decay = 3 / (_REACH[0] * (extent_of(self.survey.plots.xy) or field.extent))
        residual = [(_RESIDUAL[0] * unit**2, _RESIDUAL[1] * self.LOOSENESS), (decay, _REACH[1])]
        variances = [
            self.noise_prior,
            *(residual if self.residual_process else [(0, 0), (decay, 0)]),
            _INFLATION if self.survey.is_blind.any() else (1.0, 0.0),
            *[_AGEING, _KEPT_ODDS] * field.basis.timed,
        ]
        given = {
            VARIANCES.index(name): (prior, variance if name in VARIANCES[:2] else 1.0)
            for name, prior in priors.items()
        }
        weights = _WEIGHTS[0] * unit, _WEIGHTS[1] * self.LOOSENESS
        prior = ScalePrior.of(
            variances, field.basis, _COVARIATES * unit, self.groups, weights, given
        )
        prior.medians[len(variances)] *= max(unit, 1.0)  # the intercept's
        return ScalePosterior(self.regression, prior)

    def learn(self, priors: Priors) -> tuple[Self, np.ndarray]:
        """With any power and what is unseen estimated in turn; and the posterior's mode then."""
        survey, response = self.survey, self
        has_gaps = np.isnan(survey.plots.signal[:, self.field.features.measured]).any()
        mode = np.zeros(len(self.posterior(priors).prior))
        for _ in range(_ROUNDS * int(has_gaps or survey.is_blind.any())):
            response, mode = response.with_unseen_at_mode(priors, mode)
        posterior = response.posterior(priors)
        mode = find_mode(posterior, mode)

        def evidence(link: Identity) -> float:
            tried = replace(response, link=link)
            density = replace(posterior, regression=response.with_outcome(*tried.outcome))
            peak = density(find_mode(density, mode))[0]
            return peak - len(survey.plots) * np.log(tried.standardisation[1])

        response = replace(response, link=self.link.learn(self.measured.response, evidence))
        response, mode = response.with_unseen_at_mode(priors, mode)
        return response, find_mode(response.posterior(priors), mode)

    def with_unseen_at_mode(self, priors: Priors, start: np.ndarray) -> tuple[Self, np.ndarray]:
        posterior = self.posterior(priors)
        solution = posterior.solve(mode := find_mode(posterior, start))[1]
        root = self.weights_in(np.vstack([solution.mean, solution.root]))
        return replace(self, unseen=Unseen.of(root.T @ root, self.field)), mode

    def weights_in(self, theta: np.ndarray) -> np.ndarray:
        """What multiplies an error of the features, from rows of coefficients: (row, feature)."""
        return theta[:, self.weights].copy()
