"""The factor model, as the rest of xlidar sees it."""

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
from xlidar.models.factors.between.learning import learn_bridges
from xlidar.models.factors.between.surface import EquationSurface
from xlidar.models.factors.change import ChangePredictor
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.kriging import mean_covariance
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
from xlidar.models.factors.terms import RESIDUAL_TERMS, total_nugget
from xlidar.models.matching import mixture_above_zero
from xlidar.models.neighbours import same_spots
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity
from xlidar.options import check_count, check_flag

_CORRELATION = Parameter(("pair",), "correlation of two responses' residuals", "1", None)
_LEFT_OUT_DRAWS = 20  # the coefficients are integrated out, so few draws of the scales are enough


@dataclass(frozen=True)
class FactorModel(Model):
    fitted: Sites
    layout: Layout
    responses: tuple[Response, ...]
    neighbours: int | None = (
        None  # the nearest plots that a prediction is kriged from; None for all
    )
    goes_beyond: bool = True  # whether predictions are corrected beyond the plots

    NAME = "factors"
    OPTIONS = SurfaceModel.OPTIONS
    NEEDS_PROFILES = False
    DRAWS_BLOCKS = True
    FILLS_GAPS = True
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
        """This model; or its form for many footprints, where the `trend` is to be learned."""
        count = None if factors is None else check_count("factors", factors)
        if count is not None and not len(heights):
            raise InputError("factors carry profiles, and signal=None has none. Leave it out.")
        is_spatial = check_flag("residual_process", residual_process) and layout.is_located
        terms = tuple(RESIDUAL_TERMS) if is_spatial else ()
        sites = sites.without_copies()
        if wants_a_surface(trend, sites, layout, is_spatial=is_spatial):
            return SurfaceModel.build(sites, edges, heights, layout, transform=transform)
        links = choose_links(sites, layout, transform)
        field = FactorField.learn(sites, edges, heights, count, layout)
        responses: list[Response] = []
        for plots, own, link in zip(plot_sets(field), sites.by_response(), links, strict=True):
            if link is None:
                responses.append(Classes.start(plots, own[own.has_plot], layout.classes, terms))
            else:
                responses.append(Amount.start(plots, own[own.has_plot], link, terms))
        return cls(sites, layout, tuple(responses))

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        own_priors = list(self._by_equation(priors))
        sampled, correlation, chains = sample_in_turn(
            self.equations, own_priors, self._amounts, method, settings
        )
        draws = {"correlation": correlation[:, *np.triu_indices(correlation.shape[1], 1)]}
        for prefix, (equation, own) in zip(self._prefixes, sampled, strict=True):
            draws |= {prefix + name: each for name, each in equation.to_users(own).items()}
        model = self._with_equations([equation for equation, _ in sampled])
        model, draws = model._with_unbiased_zeros(draws)
        return model._with_bridges(learn_bridges(model._system(draws))), draws, chains

    def _with_unbiased_zeros(self, draws: Draws) -> tuple[Self, Draws]:
        """With each chance of zero moved, in its intercept, by what `OftenZero.shift` asks for."""
        responses = list(self.responses)
        for at, response in enumerate(responses):
            if not isinstance(response, OftenZero):
                continue
            name = name_prefixes(self.layout.names)[at] + "zero_beta_y"
            is_intercept = np.arange(draws[name].shape[1]) == 0
            first = outcomes = self._at_plots(draws, at)
            for _ in range(3):  # Kriging takes back a part of each move.
                draws = draws | {name: draws[name] + is_intercept * response.shift(outcomes)}
                outcomes = self._at_plots(draws, at)
            responses[at] = replace(
                response, moved=float(np.mean(outcomes.mean[0] - first.mean[0]))
            )
        return replace(self, responses=tuple(responses)), draws

    def _at_plots(self, draws: Draws, response: int) -> Outcomes:
        system = self._system(draws)
        plots = self.responses[response].equations[0].plots.places
        return list(system.by_response(*system.normals(plots)))[response][1]

    def _with_equations(self, equations: list[Equation]) -> Self:
        following = iter(equations)
        responses = [
            replace(response, equations=tuple(next(following) for _ in response.equations))
            for response in self.responses
        ]
        return replace(self, responses=tuple(responses))

    def _with_bridges(self, bridges: Sequence[EquationSurface] | None) -> Self:
        each = zip_longest(self.equations, bridges or ())
        return self._with_equations([replace(equation, bridge=own) for equation, own in each])

    # The equations, and their shares of the parameters.

    @property
    def equations(self) -> list[Equation]:
        return [equation for response in self.responses for equation in response.equations]

    @property
    def field(self) -> FactorField:
        return self.equations[0].field

    @property
    def _amounts(self) -> list[int]:
        """Which equations are for amounts."""
        is_amount = [at == own.amount for own in self.responses for at in range(len(own.equations))]
        return np.flatnonzero(is_amount).tolist()

    @property
    def _prefixes(self) -> list[str]:
        """What each equation's parameters start with."""
        each = zip(name_prefixes(self.layout.names), self.responses, strict=True)
        return [prefix + suffix for prefix, response in each for suffix in response.suffixes]

    def _by_equation(self, named: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """Each equation's share of some draws or priors, under their plain names."""
        for prefix, equation in zip(self._prefixes, self.equations, strict=True):
            yield {key: named[prefix + key] for key in equation.parameters if prefix + key in named}

    def equation_draws(self, draws: Draws) -> list[EquationDraws]:
        return list(map(Equation.from_users, self.equations, self._by_equation(draws)))

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        if not self.layout.names:
            return super().parts()
        found = []
        prefixes = name_prefixes(self.layout.names)
        each = zip(prefixes, self.responses, self.sites.by_response(), strict=True)
        for prefix, response, sites in each:
            classes = response.labels if isinstance(response, Classes) else ()
            layout = self.layout._replace(names=(), classes=classes)
            part = replace(self, fitted=sites, layout=layout, responses=(response,))
            found.append((part, {prefix + name: name for name in part.parameters}))
        return found

    # Predicting.

    def _system(self, draws: Draws, areas: np.ndarray | None = None) -> System:
        correlation = np.eye(len(self.equations))
        if len(self._amounts) > 1:
            first, second = np.transpose(list(combinations(self._amounts, 2)))
            correlation[first, second] = draws["correlation"].mean(axis=0)
            correlation[second, first] = correlation[first, second]
        each = zip(self.equations, self.equation_draws(draws), strict=True)
        krigings = [
            ResidualKriging(equation, own, self.neighbours, self.goes_beyond, areas)
            for equation, own in each
        ]
        return System(self.responses, krigings, correlation)

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> FactorPredictor:
        return FactorPredictor(self._system(draws), heights, latent)

    def change_predictor(self, draws: Draws) -> ChangePredictor:
        return ChangePredictor(self._system(draws))

    def simulator(self, draws: Draws, count: int) -> FactorSimulator:
        some = self.equation_draws(thin(draws, count, repeat=True))
        return FactorSimulator(self._system(draws), some)

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> FactorSimulator:
        bridges = [
            replace(bridge, surface=bridge.surface.in_areas(areas))
            for equation in self.equations
            if (bridge := equation.bridge)
        ]
        some = self.equation_draws(thin(draws, count, repeat=True))
        return FactorSimulator(self._with_bridges(bridges)._system(draws, areas), some)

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
        kriging = self._system(draws).krigings[self._amounts[0]]
        equation = kriging.equation
        unit = equation.likelihood.standardisation.spread**2
        values = kriging.draws.values
        lattice = self.field.lattice
        u = mean_covariance([equation.feature_error], values, distances, lattice)
        v = mean_covariance(equation.residual_terms, values, distances, lattice)
        e, ageing = kriging.u.nugget, kriging.u.ageing
        if bridge := equation.bridge:  # Its surface stands for u, on the outcome's scale.
            level = bridge.surface.level
            outcomes = equation.likelihood.observations[0][equation.likelihood.informs]
            noise = np.full(len(outcomes), kriging.variance_with_lidar)
            slope = equation.likelihood.slope(outcomes, noise).mean()
            scale = bridge.weight * (bridge.surface.spread.spreads.mean() / slope) ** 2
            u = (1 - bridge.weight) * u + scale * mean_covariance([level], {}, distances, lattice)
            e = (1 - bridge.weight) * e + scale * total_nugget([level], {})
            ageing += bridge.weight * (level.ageing - ageing)
        return Covariances(
            u=unit * u,
            v=unit * v,
            noise=unit * kriging.v.nugget,
            e=unit * e,
            has_e=True,
            nearest=self.neighbours,
            ageing=(ageing, kriging.v.ageing),
            offsets=tuple(
                unit * values[each.variance.name].mean()
                for each in equation.effects
                if each.is_constant_in_a_group
            ),
        )

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        some = self.equation_draws(thin(draws, min(count, _LEFT_OUT_DRAWS)))
        visits = same_spots(self.equations[0].plots.places.xy) if self.sites.is_dated else None
        means, variances = [], []
        for equation, own in zip(self.equations, some, strict=True):
            each = [equation.solver.leave_out(*point, visits) for point in own.points()]
            mean, variance = np.transpose(each, (1, 2, 0))
            extra = np.transpose([equation.extra_noise(point.values) for point in own.points()])
            variances.append(equation.likelihood.without_known_error(variance) + extra)
            values = (point.values for point in own.points())
            moved = map(equation.corrected_for_size, mean.T, variances[-1].T, values)
            means.append(np.column_stack(list(moved)))
        if isinstance(self.responses[0], OftenZero):
            means[0] += self.responses[0].moved
        kriged = np.array([each.at_plots[0].load > 0 for each in self.equations])[..., None]
        system = self._system(draws)
        ((response, outcomes),) = system.by_response(np.array(means), np.array(variances), kriged)
        return mixture_above_zero(self.link, response.distribution(outcomes))

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        folded = []
        if bridges := [each.bridge for each in self.equations if each.bridge]:
            rows = leaving_out.training_rows(bridges[0].surface)
            pairs = zip(bridges, leaving_out.carried_values(self._system(draws), rows), strict=True)
            folded = [leaving_out.FoldedBridge.learn(one, rows, own, fold) for one, own in pairs]
        for number, rows in kept.items():
            model, own = self._regression_on(rows, thin(draws, leaving_out.POINTS))
            if folded:
                values = leaving_out.carried_values(model._system(own), np.arange(len(rows)))
                each = zip(folded, values, strict=True)
                model = model._with_bridges(
                    [one.without(number, model.field, rows, carried) for one, carried in each]
                )
            yield model, own

    def _regression_on(self, rows: np.ndarray, draws: Draws) -> tuple[Self, Draws]:
        """The model on those rows of the sites, with new coefficients and with no bridges."""
        field = leaving_out.field_of(self.field, self.sites[rows])
        equations = [
            leaving_out.equation_of(equation, plots, rows)
            for response, plots in zip(self.responses, plot_sets(field), strict=True)
            for equation in response.equations
        ]
        model = replace(self._with_equations(equations), fitted=field.sites)
        found: Draws = {}
        each = zip(model._prefixes, equations, model.equation_draws(draws), strict=True)
        for prefix, equation, held in each:
            own = equation.to_users(leaving_out.with_new_coefficients(equation, held))
            found |= {prefix + name: values for name, values in own.items()}
        return model._with_unbiased_zeros(thin(draws, count_draws(found), repeat=True) | found)

    def as_left_out(self) -> Self:
        """A plot is left out of the regression alone, with kriged features if it has no LiDAR."""
        return replace(self._with_bridges(None), goes_beyond=False)

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        total = np.zeros(count_draws(draws))
        for equation, own in zip(self.equations, self.equation_draws(draws), strict=True):
            for draw, (point, theta) in enumerate(zip(own.points(), own.theta, strict=True)):
                total[draw] += equation.likelihood.log_density(equation.solver, point.values, theta)
        return total

    # Describing.

    @property
    def sites(self) -> Sites:
        return self.fitted

    @property
    def heights(self) -> np.ndarray:
        return self.field.heights

    @property
    def link(self) -> Identity:
        return self.responses[0].link

    @property
    def learned(self) -> dict[str, float]:
        each = zip(name_prefixes(self.layout.names), self.responses, strict=True)
        return {
            prefix + key: value for prefix, own in each for key, value in own.link.learned.items()
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        each = zip(self._prefixes, self.equations, strict=True)
        found = {prefix + key: own for prefix, one in each for key, own in one.parameters.items()}
        return found | ({"correlation": _CORRELATION} if len(self._amounts) > 1 else {})

    @property
    def coords(self) -> dict[str, np.ndarray]:
        names = self.layout.names[: len(self._amounts)]
        pairs = [", ".join(each) for each in combinations(names, 2)]
        return self.equations[0].columns.coords | ({"pair": np.array(pairs)} if pairs else {})

    def describe(self) -> dict[str, str]:
        field = self.field
        groups = ", ".join(self.layout.groups)
        return {
            "process": f"nearest neighbours({NEIGHBOURS})",
            **(_describe_features(field) if field.has_profiles else {"features": "no profiles"}),
            **({"groups": groups} if groups else {}),
            "residual process": "yes" if self.equations[0].term_names else "no",
            **(_describe_bridge(self.equations[0].bridge) if field.has_profiles else {}),
            **(self.responses[0].describe() if len(self.responses) == 1 else {}),
        }

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        decays = enumerate(self.field.factors.phi)
        across = {f"factor {number}": exponential_range(phi) for number, phi in decays}
        for name in (f"{prefix}phi_v" for prefix in self._prefixes):
            if name in draws:
                across[f"v, across ({name})"] = exponential_range(draws[name])
        return across, {}

    # Storing.

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "layout": storage.layout_settings(self.layout),
            "responses": list(map(storage.response_settings, self.responses)),
            "terms": self.equations[0].term_names,
            "neighbours": self.neighbours,
        }
        return settings, storage.field_arrays(self.field) | storage.equation_arrays(self.equations)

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
        field = storage.restore_field(sites, layout, arrays)
        responses = storage.restore_responses(field, layout, settings, arrays)
        return cls(sites, layout, tuple(responses), settings["neighbours"])


def _describe_features(field: FactorField) -> dict[str, str]:
    groups = dict.fromkeys(field.group_names)
    kind = "amounts" if field.features.is_energy else "plain values"
    left = field.factors.leftover.trace() / len(groups)
    return {
        "features": f"{len(field.group_names)} ({', '.join(groups)}), of profiles taken as "
        f"{'shares' if field.features.total else kind}",
        "factors": f"{len(field.factors)}, which leave {left:.0%} of the features' variance",
    }


def _describe_bridge(bridge: EquationSurface | None) -> dict[str, str]:
    text = "kriged features"
    if bridge is not None:
        text = f"a surface learned from {bridge.surface.profiles:,} profiles"
        if bridge.weight < 1:
            text = f"{bridge.weight:.0%} {text}, the rest kriged features"
    return {"between the LiDAR": text}
