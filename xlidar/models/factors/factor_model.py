"""The factor model as the rest of xlidar sees it: its implementation of `contract.Model`.

The model regresses each response, such as biomass, on covariates and on "features", which are
numbers that summarise a LiDAR profile. This class only holds its parts together, and delegates:

- The feature field (`feature_field.py`) gives the features anywhere. Where there is no LiDAR it
  kriges them by way of their leading principal components, the "factors".
- An equation (`equation.py`) is one spatial regression at the plots, with coefficients theta and a
  spatial residual v. Its left-hand side is its "outcome".
- A response (`responses.py`) has one equation if it is an "amount", which is continuous. It has
  probit equations if it is classes, or is often zero. Its "link" is its transform.
- A surface (`between/`) maps an equation between the LiDAR. It is learned from its
  predictions at the profiles.
- A system (`system.py`) is all the equations with their posterior draws, ready to predict.

Outside this class, draws are in the user's units, and each parameter's name starts with a prefix
for its response and its equation. A `Layout` names the responses, the classes and the groupings,
such as stands. Its `names` are empty if there is only one response. `Places` hold coordinates,
covariates and any profiles; `Sites` are the fitted places, and hold the measured responses too.
The methods that implement `Model` are documented in `contract.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, zip_longest
from typing import Any, Self

import numpy as np

from xlidar.errors import InputError
from xlidar.inference.density import Chains, Settings
from xlidar.models.contract import (
    Arrays,
    Covariances,
    Draws,
    Model,
    Parameter,
    Predictive,
    count_draws,
    exponential_range,
    thin,
)
from xlidar.models.distributions import Distribution
from xlidar.models.factors import leaving_out, storage
from xlidar.models.factors.between.learning import learn_surfaces
from xlidar.models.factors.between.surface import EquationSurface
from xlidar.models.factors.change import ChangePredictor
from xlidar.models.factors.covariance_summary import summarise_covariances
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.feature_field import FeatureField
from xlidar.models.factors.links import choose_links, name_prefixes
from xlidar.models.factors.plot_set import plot_sets
from xlidar.models.factors.predictor import FactorPredictor
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.responses import (
    Amount,
    Classes,
    OftenZero,
    Outcomes,
    Response,
)
from xlidar.models.factors.sampling import sample_in_turn
from xlidar.models.factors.simulator import FactorSimulator
from xlidar.models.factors.solver import NEIGHBOURS
from xlidar.models.factors.surface_model import SurfaceModel, wants_a_surface
from xlidar.models.factors.system import System
from xlidar.models.factors.terms import RESIDUAL_TERMS
from xlidar.models.matching import mixture_above_zero
from xlidar.models.neighbours import same_spots
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity
from xlidar.options import check_count, check_flag

_CORRELATION = Parameter(
    ("pair",), "correlation of two responses' residuals", units="1", domain=None
)
_LEFT_OUT_DRAWS = 20  # few are enough for `leave_one_out`, which integrates out the coefficients


@dataclass(frozen=True)
class FactorModel(Model):
    """The fitted sites, what their columns are, and a model of each response."""

    fitted: Sites
    layout: Layout
    responses: tuple[Response, ...]
    # How many of the nearest plots a prediction is kriged from; None for all.
    neighbours: int | None = None
    goes_beyond: bool = True  # whether predictions that extrapolate are corrected: `beyond.py`

    # The options of `fit` and the ways of sampling are shared with the model that `build` may
    # return instead.
    NAME = "factors"
    OPTIONS = SurfaceModel.OPTIONS
    NEEDS_PROFILES = False  # it can be fitted with no LiDAR
    DRAWS_BLOCKS = True  # for totals, it can draw a block of pixels as one place
    TAKES_ANY_VARIABLES = True  # several responses, classes, and sensors beside the LiDAR
    FILLS_GAPS = True  # it allows for the error of imputed covariates
    METHODS = SurfaceModel.METHODS

    # Fitting.

    @classmethod
    def build(  # type: ignore[override]
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        layout: Layout,
        *,
        factors: int | None = None,
        residual_process: bool = True,
        transform: str | None = "auto",
        trend: str = "auto",
    ) -> Model:
        """Learn the feature field, and set up the responses, with equations still to be sampled.

        The result is a `SurfaceModel` instead, which is a surface alone, if `trend` is "learned",
        or is "auto" and the data suit that, as many satellite footprints with no profiles do.

        `edges` and `heights` are the edges and the centres of the profile's bins. `factors` is the
        number of factors, or None to choose it. `residual_process` says whether to include v.
        """
        count = None if factors is None else check_count("factors", factors)
        if count is not None and not len(heights):
            raise InputError("factors carry profiles, and signal=None has none. Leave it out.")
        is_spatial = check_flag("residual_process", residual_process) and layout.is_located
        terms = tuple(RESIDUAL_TERMS) if is_spatial else ()  # the names of v's covariance terms
        sites = sites.without_copies()  # exact duplicates of a plot or a profile become NaN
        if wants_a_surface(trend, sites, layout, is_spatial=is_spatial):
            return SurfaceModel.build(sites, edges, heights, layout, transform=transform)
        links = choose_links(sites, layout, transform)  # None for a response of classes
        feature_field = FeatureField.learn(sites, edges, heights, count, layout)
        responses: list[Response] = []
        # For each response: the plots that measured it, the sites with it alone, and its link.
        by_response = zip(plot_sets(feature_field), sites.by_response(), links, strict=True)
        for plots, response_sites, link in by_response:
            measured = response_sites[response_sites.has_plot]
            if link is None:
                responses.append(Classes.start(plots, measured, layout.classes, terms))
            else:
                responses.append(Amount.start(plots, measured, link, terms))
        return cls(sites, layout, tuple(responses))

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        equation_priors = list(self._by_equation(priors))
        # Each equation with its draws, the correlations (draw, amount, amount) of the amounts'
        # residuals, and the sampler's record.
        sampled, correlation, chains = sample_in_turn(
            self.equations, equation_priors, self._amount_indices, method, settings
        )
        draws = {"correlation": correlation[:, *np.triu_indices(correlation.shape[1], 1)]}
        for prefix, (equation, equation_draws) in zip(self._prefixes, sampled, strict=True):
            draws |= {
                prefix + name: values
                for name, values in equation.to_user_units(equation_draws).items()
            }
        model = self._with_equations([equation for equation, _ in sampled])
        model, draws = model._with_unbiased_zeros(draws)
        return model._with_surfaces(learn_surfaces(model._system(draws))), draws, chains

    def _with_unbiased_zeros(self, draws: Draws) -> tuple[Self, Draws]:
        """For each response that is often zero, shift its probit's intercept until the plots'
        predicted total is their measured one: see `OftenZero.shift`."""
        responses = list(self.responses)
        for index, response in enumerate(responses):
            if not isinstance(response, OftenZero):
                continue
            # The probit's coefficients on the intercept and the covariates.
            name = name_prefixes(self.layout.names)[index] + "zero_beta_y"
            is_intercept = np.arange(draws[name].shape[1]) == 0
            first = outcomes = self._outcomes_at_plots(draws, index)
            for _ in range(3):  # Kriging takes back a part of each move.
                draws = draws | {name: draws[name] + is_intercept * response.shift(outcomes)}
                outcomes = self._outcomes_at_plots(draws, index)
            moved = float(np.mean(outcomes.mean[0] - first.mean[0]))  # equation 0 is the probit
            responses[index] = replace(response, moved=moved)
        return replace(self, responses=tuple(responses)), draws

    def _outcomes_at_plots(self, draws: Draws, response: int) -> Outcomes:
        """Predict the outcomes of the response with this index, at its own plots."""
        system = self._system(draws)
        plots = self.responses[response].equations[0].plots.places
        # `normals` gives the outcomes' moments. `by_response` pairs each response with its own.
        return list(system.by_response(*system.normals(plots)))[response][1]

    def _with_equations(self, equations: list[Equation]) -> Self:
        """A copy with these equations, which are in the order of `equations`."""
        following = iter(equations)
        responses = [
            replace(response, equations=tuple(next(following) for _ in response.equations))
            for response in self.responses
        ]
        return replace(self, responses=tuple(responses))

    def _with_surfaces(self, equation_surfaces: Sequence[EquationSurface] | None) -> Self:
        """A copy with a surface for each equation, or with none."""
        pairs = zip_longest(self.equations, equation_surfaces or ())
        return self._with_equations(
            [
                replace(equation, equation_surface=equation_surface)
                for equation, equation_surface in pairs
            ]
        )

    # The equations, and their shares of the parameters.

    @property
    def equations(self) -> list[Equation]:
        return [equation for response in self.responses for equation in response.equations]

    @property
    def feature_field(self) -> FeatureField:
        return self.equations[0].feature_field

    @property
    def _amount_indices(self) -> list[int]:
        """The indices of the equations that are for amounts."""
        is_amount = [
            index == response.amount  # the index among the response's own equations, or None
            for response in self.responses
            for index in range(len(response.equations))
        ]
        return np.flatnonzero(is_amount).tolist()

    @property
    def _prefixes(self) -> list[str]:
        """The text that the names of each equation's parameters start with."""
        pairs = zip(name_prefixes(self.layout.names), self.responses, strict=True)
        # A suffix, such as "zero_", tells one of a response's equations from its others.
        return [prefix + suffix for prefix, response in pairs for suffix in response.suffixes]

    def _by_equation(self, named: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """Each equation's share of some draws or priors, under names that have no prefix."""
        for prefix, equation in zip(self._prefixes, self.equations, strict=True):
            yield {key: named[prefix + key] for key in equation.parameters if prefix + key in named}

    def equation_draws(self, draws: Draws) -> list[EquationDraws]:
        """Split the draws by equation, and put them in the units of its standardised outcome."""
        return list(map(Equation.from_user_units, self.equations, self._by_equation(draws)))

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        """A model for each response, with a map from its parameters' names here to its own."""
        if not self.layout.names:
            return super().parts()
        parts = []
        prefixes = name_prefixes(self.layout.names)
        by_response = zip(prefixes, self.responses, self.sites.by_response(), strict=True)
        for prefix, response, sites in by_response:
            classes = response.labels if isinstance(response, Classes) else ()
            layout = self.layout._replace(names=(), classes=classes)
            part = replace(self, fitted=sites, layout=layout, responses=(response,))
            parts.append((part, {prefix + name: name for name in part.parameters}))
        return parts

    # Predicting.

    def _system(self, draws: Draws, areas: np.ndarray | None = None) -> System:
        """Prepare the equations to predict with these draws.

        `areas` (site, set of areas) are the codes of areas that are to be totalled, such as stands,
        but that had no random effects in the fit.
        """
        correlation = np.eye(len(self.equations))
        if len(self._amount_indices) > 1:
            first, second = np.transpose(list(combinations(self._amount_indices, 2)))
            correlation[first, second] = draws["correlation"].mean(axis=0)
            correlation[second, first] = correlation[first, second]
        pairs = zip(self.equations, self.equation_draws(draws), strict=True)
        krigings = [
            ResidualKriging(equation, equation_draws, self.neighbours, self.goes_beyond, areas)
            for equation, equation_draws in pairs
        ]
        return System(self.responses, krigings, correlation)

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> FactorPredictor:
        # It also predicts the profile at any `heights` and, if `latent`, unobserved quantities.
        return FactorPredictor(self._system(draws), heights, latent)

    def change_predictor(self, draws: Draws) -> ChangePredictor:
        return ChangePredictor(self._system(draws))

    def simulator(self, draws: Draws, count: int) -> FactorSimulator:
        thinned = self.equation_draws(thin(draws, count, repeat=True))
        return FactorSimulator(self._system(draws), thinned)

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> FactorSimulator:
        equation_surfaces = [
            replace(equation_surface, surface=equation_surface.surface.in_areas(areas))
            for equation in self.equations
            if (equation_surface := equation.equation_surface)
        ]
        thinned = self.equation_draws(thin(draws, count, repeat=True))
        return FactorSimulator(
            self._with_surfaces(equation_surfaces)._system(draws, areas), thinned
        )

    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return self.predictor(draws, count, heights).draw_signals(count, places, rng)

    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        kriging = self._system(draws).krigings[self._amount_indices[0]]
        return summarise_covariances(kriging, distances, self.neighbours)

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        thinned = self.equation_draws(thin(draws, min(count, _LEFT_OUT_DRAWS)))
        # Visits to one spot get the same number, and are left out together.
        visits = same_spots(self.equations[0].plots.places.xy) if self.sites.is_dated else None
        means = []
        variances = []
        for equation, equation_draws in zip(self.equations, thinned, strict=True):
            mean, variance = leaving_out.left_out_outcomes(equation, equation_draws, visits)
            means.append(mean)
            variances.append(variance)
        if isinstance(self.responses[0], OftenZero):
            means[0] += self.responses[0].moved  # the shift from `_with_unbiased_zeros`
        # Which plots have kriged features: (equation, plot, 1). A plot's `load` multiplies their
        # kriging error, and is zero if they were all measured.
        kriged = np.array([each.at_plots[0].load > 0 for each in self.equations])[..., None]
        system = self._system(draws)
        ((response, outcomes),) = system.by_response(np.array(means), np.array(variances), kriged)
        # If the response has no transform and cannot be negative, its distribution will be censored
        # at zero. Adjust it so that this leaves its mean as it is.
        return mixture_above_zero(self.link, response.distribution(outcomes))

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        """Yield the model and its draws without each fold of a cross-validation in turn.

        `fold` (site,) numbers each site's fold. `kept` has, for each fold that is wanted, the rows
        of the sites to predict from.
        """
        # Learn the surfaces' trends without each fold, from a sample of the profiles. The "carried"
        # values (equation, row) are those that the surfaces interpolate.
        folded = []
        if equation_surfaces := [
            each.equation_surface for each in self.equations if each.equation_surface
        ]:
            rows = leaving_out.training_rows(equation_surfaces[0].surface)
            carried = leaving_out.carried_values(self._system(draws), rows)
            folded = [
                leaving_out.FoldedSurface.learn(equation_surface, rows, values, fold)
                for equation_surface, values in zip(equation_surfaces, carried, strict=True)
            ]
        for number, rows in kept.items():
            # Keep only a few (`POINTS`) draws of the variances, and draw theta afresh at each.
            model, new_draws = self._regression_on(rows, thin(draws, leaving_out.POINTS))
            if folded:
                carried = leaving_out.carried_values(model._system(new_draws), np.arange(len(rows)))
                new_surfaces = [
                    equation_surface.without(number, model.feature_field, rows, values)
                    for equation_surface, values in zip(folded, carried, strict=True)
                ]
                model = model._with_surfaces(new_surfaces)
            yield model, new_draws

    def _regression_on(self, rows: np.ndarray, draws: Draws) -> tuple[Self, Draws]:
        """The model on those rows of the sites, with new coefficients and with no surfaces."""
        feature_field = leaving_out.restricted_field(self.feature_field, self.sites[rows])
        equations = [
            leaving_out.restricted_equation(equation, plots, rows)
            for response, plots in zip(self.responses, plot_sets(feature_field), strict=True)
            for equation in response.equations
        ]
        model = replace(self._with_equations(equations), fitted=feature_field.sites)
        new_draws: Draws = {}
        by_equation = zip(model._prefixes, equations, model.equation_draws(draws), strict=True)
        for prefix, equation, old_draws in by_equation:
            named = equation.to_user_units(leaving_out.with_new_coefficients(equation, old_draws))
            new_draws |= {prefix + name: values for name, values in named.items()}
        repeated = thin(draws, count_draws(new_draws), repeat=True)
        return model._with_unbiased_zeros(repeated | new_draws)

    def as_left_out(self) -> Self:
        """The variant that predicts as `leave_one_out` does: with no surfaces, and no correction
        for extrapolating. Where there is no LiDAR, it uses the regression on kriged features."""
        return replace(self._with_surfaces(None), goes_beyond=False)

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        total = np.zeros(count_draws(draws))
        by_equation = zip(self.equations, self.equation_draws(draws), strict=True)
        for equation, equation_draws in by_equation:
            # A point's `values` are one draw's covariance parameters, by name.
            by_draw = zip(equation_draws.points(), equation_draws.theta, strict=True)
            for draw, (point, theta) in enumerate(by_draw):
                total[draw] += equation.likelihood.log_density(equation.solver, point.values, theta)
        return total

    # Describing.

    @property
    def sites(self) -> Sites:
        return self.fitted

    @property
    def heights(self) -> np.ndarray:
        return self.feature_field.heights

    @property
    def link(self) -> Identity:
        return self.responses[0].link

    @property
    def learned(self) -> dict[str, float]:
        """The numbers that were estimated once and then held, such as a transform's power."""
        pairs = zip(name_prefixes(self.layout.names), self.responses, strict=True)
        return {
            prefix + key: value
            for prefix, response in pairs
            for key, value in response.link.learned.items()
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        pairs = zip(self._prefixes, self.equations, strict=True)
        parameters = {
            prefix + key: parameter
            for prefix, equation in pairs
            for key, parameter in equation.parameters.items()
        }
        return parameters | ({"correlation": _CORRELATION} if len(self._amount_indices) > 1 else {})

    @property
    def coords(self) -> dict[str, np.ndarray]:
        names = self.layout.names[: len(self._amount_indices)]
        pairs = [", ".join(each) for each in combinations(names, 2)]
        return self.equations[0].columns.coords | ({"pair": np.array(pairs)} if pairs else {})

    def describe(self) -> dict[str, str]:
        feature_field = self.feature_field
        groups = ", ".join(self.layout.groups)
        return {
            "process": f"nearest neighbours({NEIGHBOURS})",
            **(
                _describe_features(feature_field)
                if feature_field.has_profiles
                else {"features": "no profiles"}
            ),
            **({"groups": groups} if groups else {}),
            "residual process": "yes" if self.equations[0].term_names else "no",
            **(
                _describe_surface(self.equations[0].equation_surface)
                if feature_field.has_profiles
                else {}
            ),
            **(self.responses[0].describe() if len(self.responses) == 1 else {}),
        }

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        decays = enumerate(self.feature_field.factors.phi)  # each correlation is exp(-phi distance)
        across = {f"factor {number}": exponential_range(phi) for number, phi in decays}
        for name in (f"{prefix}phi_v" for prefix in self._prefixes):
            if name in draws:
                across[f"v, across ({name})"] = exponential_range(draws[name])
        return across, {}  # the horizontal ranges; this model has no vertical ones

    # Storing.

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "layout": storage.layout_settings(self.layout),
            "responses": list(map(storage.response_settings, self.responses)),
            "terms": self.equations[0].term_names,
            "neighbours": self.neighbours,
        }
        return settings, storage.field_arrays(self.feature_field) | storage.equation_arrays(
            self.equations
        )

    @classmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> Model:
        if settings.get("trend") == "learned":
            return SurfaceModel.restore(sites, settings, arrays, learned)
        layout = storage.restore_layout(settings["layout"])
        feature_field = storage.restore_field(sites, layout, arrays)
        responses = storage.restore_responses(feature_field, layout, settings, arrays)
        return cls(sites, layout, tuple(responses), settings["neighbours"])


def _describe_features(feature_field: FeatureField) -> dict[str, str]:
    """The entries of `describe` for the features and the factors."""
    # Features come in groups, such as "profile" and "metrics". `group_names` has each one's.
    groups = dict.fromkeys(feature_field.group_names)
    # A profile `is_energy` if it is a quantity at each height, and so hardly ever negative. Its
    # `total` is what every profile sums to, if they are shares of a whole, and otherwise zero.
    kind = "amounts" if feature_field.features.is_energy else "plain values"
    # `leftover` is the covariance that the factors leave. Each group's variances sum to one.
    unexplained = feature_field.factors.leftover.trace() / len(groups)
    feature_count = len(feature_field.group_names)
    factor_count = len(feature_field.factors)
    return {
        "features": f"{feature_count} ({', '.join(groups)}), of profiles taken as "
        f"{'shares' if feature_field.features.total else kind}",
        "factors": f"{factor_count}, which leave {unexplained:.0%} of the features' variance",
    }


def _describe_surface(equation_surface: EquationSurface | None) -> dict[str, str]:
    """The entry of `describe` for how the ground between the LiDAR is predicted."""
    text = "kriged features"
    if equation_surface is not None:
        text = f"a surface learned from {equation_surface.surface.profile_count:,} profiles"
        if equation_surface.weight < 1:
            text = f"{equation_surface.weight:.0%} {text}, the rest kriged features"
    return {"between the LiDAR": text}
