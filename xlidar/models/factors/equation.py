"""One equation of the factor model: a spatial regression at the plots, assembled from its parts.

    outcome(s) = columns(s) theta + the sum of the terms

For an "amount", a continuous response such as biomass, the outcome is the response once it is
transformed and standardised. For a question of yes or no it is a probit's latent variable, and a
response of classes has several such equations. The columns (`columns.py`) are the covariates and
the features, which are numbers that summarise a LiDAR profile. Their coefficients theta have normal
priors, whose sds are the "scales". The terms (`terms.py`) are the residual's independent parts:

- noise, whose variance may depend on a plot's area (`plot_size.py`);
- v, a spatial process that LiDAR cannot see;
- u, the error that comes of kriging the features to a plot with no LiDAR (`plot_set.py`). It
  depends on w, the features' share of theta. A plot's "load" multiplies it, and is zero with LiDAR;
- offsets, which are the random effects of groups such as stands. A grouping is one way to sort
  places into groups (`groups.py`).

Features are kriged by way of their leading principal components, the "factors" that name the model.
The "scatter" is a factor on the noise's sd, which grows with the predicted amount. The "parameters"
are those of the terms' covariances, and `values` holds them by name. The posterior that users see
lists the scales and theta as parameters too.

`Equation.learn` estimates what is then held fixed, such as the transform's power, and
`Equation.posterior` gives the density of the parameters and the scales to `sampling.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from xlidar.inference.mode import find_mode
from xlidar.models.contract import Draws, Parameter, count_draws
from xlidar.models.distributions import Distribution
from xlidar.models.factors.between.surface import EquationSurface
from xlidar.models.factors.columns import (
    FEATURE_SCALE,
    Columns,
    ColumnSet,
    Covariates,
    FeatureTrendError,
    Inputs,
    ProfileFeatures,
)
from xlidar.models.factors.feature_field import FeatureField
from xlidar.models.factors.groups import GroupEffect, SharedInGroup, group_effects, group_terms
from xlidar.models.factors.likelihoods import Likelihood
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.plot_set import IndexVariation, KrigedFeatureError, PlotSet
from xlidar.models.factors.plot_size import NoiseBySize, SizeLaw
from xlidar.models.factors.posterior import ParameterValues, Posterior, Prior
from xlidar.models.factors.scatter import Scatter
from xlidar.models.factors.solver import Solution, Solver
from xlidar.models.factors.terms import (
    ITSELF,
    RESIDUAL_TERMS,
    VARIANCE,
    Ageing,
    PriorScale,
    Term,
    TermParameter,
    Values,
    parameters_of,
    total_nugget,
    with_dates,
)
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import NO_GROUP, Places

Priors = Mapping[str, Distribution]

_ROUNDS = 3  # of estimating w and the covariance of u, alternately
# The prior median of the variance of groups' offsets, as a share of the outcome's.
_OFFSET_SHARE = 0.01
# This, over the square of their number, is added. A few groups cannot show their variance, and are
# often the strata that plots were sampled by: shrinking those together would bias a total.
_FEW_GROUPS_SHARE = 0.6
_OFFSET_LOG_SD = 1.8  # the prior sd of that variance's logarithm
# The priors of the two parameters that a fit with dates adds. A spot is a revisited location.
_AGEING = Ageing(
    TermParameter(
        "psi_v",
        median=0.02,
        log_sd=1.0,
        long_name="decay over time of v, and of the noise that a spot keeps",
        units="1 / year",
    ),
    TermParameter(
        "kept_odds",
        median=3.0,
        log_sd=1.2,
        long_name="noise that a spot keeps, over that which is new at each visit",
    ),
)


class EquationDraws(NamedTuple):
    """Posterior draws, in the units of the standardised outcome."""

    values: dict[str, np.ndarray]  # (draw,), of each of the terms' parameters
    scales: np.ndarray  # (draw, column)
    theta: np.ndarray  # (draw, column)

    def mean_values(self) -> dict[str, float]:
        return {name: float(each.mean()) for name, each in self.values.items()}

    def points(self) -> list[ParameterValues]:
        """Each draw's parameters and scales, in the form that the solver takes."""
        return [
            ParameterValues({name: each[draw] for name, each in self.values.items()}, scales)
            for draw, scales in enumerate(self.scales)
        ]


class Borrowing(Protocol):
    """What an equation takes from the responses that were fitted before it: further columns, made
    of their predictions and their residuals. `several.py` implements it."""

    @property
    def columns(self) -> Columns: ...

    def left_to_explain(self, inputs: Inputs, likelihood: Likelihood) -> tuple[float, np.ndarray]:
        """The outcome's sd that these columns leave unexplained; and the further variance (plot,)
        of each plot that lacks any of the earlier responses."""

    def index(self, coefficients: np.ndarray) -> np.ndarray:
        """What these columns' `coefficients` add, in effect, to those of the covariates and the
        features."""

    def feature_weights(self, coefficients: np.ndarray) -> np.ndarray:
        """What these columns' `coefficients` add to w, where it multiplies the kriged features'
        error."""


@dataclass(frozen=True)
class Equation:
    """A regression's data, and the estimates that are held while its parameters are sampled."""

    plots: PlotSet
    likelihood: Likelihood  # the plots' measurements, and how they bear on the outcome
    term_names: tuple[str, ...]  # the spatial terms, as keys of `RESIDUAL_TERMS`
    variation: IndexVariation  # the size of the error that unmeasured features leave, given w
    scatter: Scatter  # how the noise grows with the predicted amount
    size_law: SizeLaw  # how the noise falls with a plot's area
    # What predicts the places between the LiDAR, if there are enough profiles to learn it from.
    equation_surface: EquationSurface | None = None
    borrowing: Borrowing | None = None  # only while it is being fitted

    @classmethod
    def start(cls, plots: PlotSet, likelihood: Likelihood, term_names: tuple[str, ...]) -> Self:
        """An equation that has learned nothing yet. The kriged features' error is what w's prior
        implies."""
        # E[w w'], with each scale at its prior median. `group_names` has an entry for each feature.
        moment = FEATURE_SCALE**2 * np.eye(len(plots.feature_field.group_names))
        variation = IndexVariation.of(moment, plots.feature_field)
        size_law = SizeLaw.of(plots.places.area)
        # An `even` scatter is one everywhere.
        return cls(plots, likelihood, term_names, variation, Scatter.even(), size_law)

    @property
    def feature_field(self) -> FeatureField:
        """The sites (the fitted places), and the model that gives the features anywhere."""
        return self.plots.feature_field

    # Its parts.

    @cached_property
    def columns(self) -> ColumnSet:
        parts: list[Columns] = [
            Covariates(self.feature_field.basis),  # the intercept, and linear and smooth effects
            ProfileFeatures(self.feature_field.group_names),
            # The error in the factors' fitted trend on the covariates, where features are kriged.
            # `trend_root` is a square root of the covariance of that error's coefficients.
            FeatureTrendError(self.variation.trend_root),
        ]
        return ColumnSet([*parts, self.borrowing.columns] if self.borrowing else parts)

    @cached_property
    def residual_terms(self) -> Sequence[Term]:
        """The noise, and then the spatial terms, which every place has."""
        scale = self.prior_scale
        spatial = [RESIDUAL_TERMS[name](scale) for name in self.term_names]
        ageing = _AGEING if self.feature_field.sites.is_dated else None
        return with_dates(self.likelihood.noise(scale.sd), spatial, ageing)

    @cached_property
    def feature_error(self) -> KrigedFeatureError:
        """The term u."""
        return KrigedFeatureError(self.plots, self.variation, self.at_plots[0].load)

    @cached_property
    def effects(self) -> Sequence[GroupEffect]:
        """The random effects of every grouping; and then those of the error that kriged features
        leave in a whole group."""
        feature_field = self.feature_field
        effects = []
        for grouping, name in enumerate(feature_field.groupings):
            count = len(np.setdiff1d(self.plots.places.groups[:, grouping], NO_GROUP))
            # A lone group has no other to differ from.
            extra_share = _FEW_GROUPS_SHARE / count**2 if count > 1 else 0.0
            effects += self.effects_of(name, grouping, _OFFSET_SHARE + extra_share)
        log_sd = self.feature_error.parameters[0].log_sd
        # `of_groups` has each effect's variance in each factor, and `loadings` the mean square of
        # each factor's coefficient in the outcome.
        for effect, variances in zip(effects[:], feature_field.factors.of_groups, strict=False):
            effects.append(effect.of_kriged_features(variances @ self.variation.loadings, log_sd))
        return effects

    def effects_of(
        self, name: str, grouping: int, share: float = _OFFSET_SHARE
    ) -> list[GroupEffect]:
        """The random effects of one grouping. `share` is the prior median of their variances, over
        the variance that the regression has to explain."""
        scale = self.prior_scale
        median = share * scale.sd**2
        log_sd = _OFFSET_LOG_SD * scale.looseness
        return group_effects(name, grouping, self.feature_field.sites.time, median, log_sd)

    @cached_property
    def terms(self) -> Sequence[Term]:
        """Every term of the residual at the plots."""
        plots = self.plots
        terms = [*self.residual_terms, self.feature_error]
        if self._has_sizes:
            # `terms[0]` is the noise, and the `graph` lists each plot's neighbours.
            terms.append(NoiseBySize.of(terms[0], plots.graph, self.by_size(plots.places)))
        if self.effects:
            # `kriged_load` multiplies the part of the kriged features' error that a group shares.
            terms += group_terms(
                self.effects, plots.graph, plots.places, self.at_plots[0].kriged_load
            )
        return terms

    def by_size(self, places: Places) -> np.ndarray:
        """The factor (place,) by which each place's area multiplies the noise's variance.

        It is one for a probit, whose noise only sets the outcome's unit. `HAS_SCATTER` is false for
        a probit alone.
        """
        return self.size_law(places.area) if self.likelihood.HAS_SCATTER else np.ones(len(places))

    @property
    def _has_sizes(self) -> bool:
        """Whether the plots' areas make their noise differ."""
        return self.likelihood.HAS_SCATTER and self.size_law.differs_among(self.plots.places.area)

    @cached_property
    def prior_scale(self) -> PriorScale:
        """What the priors are relative to: the sd that is to be explained, a factor on their log
        sds, and the diagonal of the plots' bounding box."""
        extent = extent_of(self.plots.places.xy) or self.feature_field.extent
        looseness = self.likelihood.LOOSENESS if self.borrowing is None else 1.5
        sd = self._left_to_explain[0]
        return PriorScale(
            sd,
            looseness,
            extent,
            has_profiles=self.feature_field.has_profiles,
            has_groups=bool(self.feature_field.groupings),
        )

    @cached_property
    def at_plots(self) -> tuple[Inputs, np.ndarray]:
        """What the columns are made from at the plots: covariates, features and loads. Also the
        variance (plot,) that is added by gaps, the unmeasured heights of their profiles."""
        return self.plots.inputs(self.variation)

    @cached_property
    def _left_to_explain(self) -> tuple[float, np.ndarray]:
        """As `Borrowing.left_to_explain`, whether or not there are earlier responses."""
        if self.borrowing is None:
            return self.likelihood.USUAL_SD, np.zeros(len(self.plots))
        return self.borrowing.left_to_explain(self.at_plots[0], self.likelihood)

    @cached_property
    def solver(self) -> Solver:
        """The regression at the plots, which can be solved at any parameters and scales."""
        inputs, gap_variance = self.at_plots
        outcome, error_variance = self.likelihood.observations
        table = np.column_stack([self.columns(inputs), outcome])
        # `where` gives the slice of the columns of one kind. Subtract `known_trend`, the part of
        # the trend's error that kriging the features from nearby profiles has already corrected.
        table[:, self.columns.where(FeatureTrendError)] -= self.feature_error.known_trend
        known_variance = error_variance + gap_variance + self._left_to_explain[1]
        return Solver(self.plots.graph, self.terms, table, known_variance)

    def offsets(self, values: Values, table: np.ndarray) -> Offsets:
        """Estimate the groups' offsets, treating each column of `table` (plot, column) as the
        residual."""
        plots = self.plots.places
        if not self.effects:
            return Offsets.none(columns=table.shape[1])
        kriged_load = self.at_plots[0].kriged_load
        other_terms = [term for term in self.terms if not isinstance(term, SharedInGroup)]
        prior = Offsets.prior(self.effects, values, plots, kriged_load)
        # `given` updates the prior to the posterior, from the table in the solver.
        return prior.given(
            self.solver._replace(terms=other_terms, table=table), values, plots, kriged_load
        )

    @property
    def shows_scatter(self) -> np.ndarray:
        """Which plots the `scatter` is learned from: those whose features are all measured, and
        which inform the outcome. A zero does not inform an amount if a probit models the zeros."""
        return (self.at_plots[0].load == 0) & self.likelihood.informs

    def extra_noise(self, values: Values) -> np.ndarray:
        """The variance that the scatter adds to each plot's noise, or takes from it."""
        noise = self.residual_terms[0].covariance(values, ITSELF)  # at a lag of zero: its variance
        return (self.scatter(self.at_plots[0]) ** 2 - 1) * self.by_size(self.plots.places) * noise

    def corrected_for_size(
        self, mean: np.ndarray, variance: np.ndarray, values: Values
    ) -> np.ndarray:
        """Shift the predicted `mean` (plot,) of the plots' outcomes, so that a plot's size changes
        its noise but not its back-transformed mean. Maps make the same correction."""
        if not self._has_sizes:
            return mean
        noise = self.residual_terms[0].covariance(values, ITSELF)
        added = self.scatter(self.at_plots[0]) ** 2 * (self.by_size(self.plots.places) - 1) * noise
        return mean + self.likelihood.shift_to_keep_mean(mean, variance, added)

    # Estimating what is held while the rest is sampled.

    def posterior(self, priors: Priors) -> Posterior:
        """The density of the terms' parameters and the scales, with any of the user's own
        `priors`."""
        given = {name: (prior, self._to_user_factor(name)) for name, prior in priors.items()}
        prior = Prior.of(self.terms, self.columns.priors(self.prior_scale), given)
        return Posterior(self.solver, prior)

    def learn(self, priors: Priors) -> tuple[Self, np.ndarray]:
        """Estimate what is held during sampling: the likelihood's own unknowns, such as the
        transform's power; the covariance of u; the effect of plots' sizes; and the scatter.

        Each is estimated at the posterior's mode given the others. Returns the equation with those
        estimates, and the final mode. That is in the `Prior`'s coordinates, which are standard
        normal a priori; `prior(mode)[0]` turns them into parameters and scales.
        """
        equation = self
        mode = np.zeros(len(self.posterior(priors).prior))
        # The loop runs only for a probit, or if some plot's features are not all measured.
        # `matched` updates a probit's normal pseudo-observations, by expectation propagation.
        for _ in range(max(self.likelihood.ROUNDS, _ROUNDS * self.plots.has_unknown_features)):
            posterior = equation.posterior(priors)
            matched = equation.likelihood.matched(posterior, posterior.prior(mode)[0])
            equation = equation._with_likelihood(matched)
            equation, mode = equation._with_variation_at_mode(priors, mode)
        # `completed` learns an amount's power, or updates a probit once more.
        completed = equation.likelihood.completed(equation.posterior(priors), mode)
        equation = equation._with_likelihood(completed)
        equation, mode = equation._with_variation_at_mode(priors, mode)
        if equation._has_sizes:
            equation = equation._with_size_law(equation.posterior(priors).prior(mode)[0])
        posterior = equation.posterior(priors)
        mode = find_mode(posterior, mode)
        return equation._with_scatter(*posterior.solve(mode)), mode

    def _with_likelihood(self, likelihood: Likelihood) -> Self:
        return self if likelihood is self.likelihood else replace(self, likelihood=likelihood)

    def _with_size_law(self, point: ParameterValues) -> Self:
        """Learn how the noise depends on area, from the plots' leave-one-out errors."""
        plots = self.plots.places
        mean, variance = self.solver.leave_out(*point)
        # `total_nugget` is the variance that a measurement shares with no other.
        noise = self.by_size(plots) * total_nugget(self.residual_terms, point.values)
        # The last column of the solver's table is the outcome.
        errors = self.solver.table[:, -1] - mean
        other_variance = np.maximum(variance - noise, 0.0)
        return replace(self, size_law=self.size_law.learn(plots.area, errors, other_variance))

    def _with_scatter(self, point: ParameterValues, solution: Solution) -> Self:
        """Learn how the noise grows with the prediction, from the plots' leave-one-out errors."""
        if not self.likelihood.HAS_SCATTER:
            return self
        # The posterior mean of the covariates' and the features' coefficients.
        theta = solution.mean[: self.columns.where(FeatureTrendError).start]
        if self.borrowing:
            borrowed = solution.mean[self.columns.where(type(self.borrowing.columns))]
            theta = theta + self.borrowing.index(borrowed)
        by_size = self.by_size(self.plots.places)
        errors = (self.solver.table[:, -1] - self.solver.leave_out(*point)[0]) / np.sqrt(by_size)
        known_variance = self.solver.known_variance / by_size
        rows = self.shows_scatter
        scatter = Scatter.learn(
            self.at_plots[0].at(rows), theta, errors[rows], known_variance[rows]
        )
        return replace(self, scatter=scatter)

    def _with_variation_at_mode(self, priors: Priors, start: np.ndarray) -> tuple[Self, np.ndarray]:
        """Find the mode from `start`, and update `variation` with E[w w'] there. Returns the mode
        too."""
        posterior = self.posterior(priors)
        mode = find_mode(posterior, start)
        solution = posterior.solve(mode)[1]
        # The coefficients' covariance is root' root. So with their mean stacked on it,
        # moment_root' moment_root is E[theta theta'].
        moment_root = np.vstack([solution.mean, solution.root])
        weights = moment_root[:, self.columns.where(ProfileFeatures)]
        if self.borrowing:
            borrowed = moment_root[:, self.columns.where(type(self.borrowing.columns))]
            weights = weights + self.borrowing.feature_weights(borrowed)
        return replace(
            self, variation=IndexVariation.of(weights.T @ weights, self.feature_field)
        ), mode

    # The parameters, as users know them.

    @property
    def parameters(self) -> dict[str, Parameter]:
        of_terms = {
            name: Parameter(
                dims=(),
                long_name=parameter.long_name,
                units=parameter.units,
                # None if users cannot replace its prior.
                domain=(0, np.inf) if parameter.takes_prior else None,
            )
            for name, parameter in parameters_of(self.terms).items()
            if parameter.log_sd  # otherwise it is fixed
        }
        return of_terms | self.columns.parameters

    def to_user_units(self, draws: EquationDraws) -> Draws:
        """Name the draws as the posterior does, and undo the outcome's standardisation."""
        values = {name: each * self._to_user_factor(name) for name, each in draws.values.items()}
        outcome = self.likelihood.standardisation
        return values | self.columns.to_user_units(draws.scales, draws.theta, outcome)

    def from_user_units(self, draws: Draws) -> EquationDraws:
        """The inverse of `to_user_units`. A parameter that has no draws is put at its prior
        median."""
        values = {}
        for name, parameter in parameters_of(self.terms).items():
            median = np.full(count_draws(draws), parameter.median)
            values[name] = draws[name] / self._to_user_factor(name) if name in draws else median
        outcome = self.likelihood.standardisation
        scales, theta = self.columns.from_user_units(draws, outcome, self.prior_scale)
        return EquationDraws(values, scales, theta)

    def _to_user_factor(self, name: str) -> float:
        """The factor that turns a term's parameter from the standardised outcome's units to the
        user's."""
        is_variance = parameters_of(self.terms)[name].units == VARIANCE
        # `spread` is what the transformed response was divided by.
        return self.likelihood.standardisation.spread**2 if is_variance else 1.0
