"""The factor model, as the rest of xlidar sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from xlidar.errors import InputError
from xlidar.inference.density import Chains, Settings
from xlidar.models.contract import (
    Arrays,
    Covariances,
    Draws,
    Model,
    Moments,
    Parameter,
    exponential_range,
    thin,
)
from xlidar.models.distributions import Distribution
from xlidar.models.factors import labelling
from xlidar.models.factors.classes import Choice, Step, class_order
from xlidar.models.factors.cokriging import Cokriging, Standardised, System
from xlidar.models.factors.drawing import FactorSimulator
from xlidar.models.factors.features import CovariateBasis, Features
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.mapping import FactorPredictor
from xlidar.models.factors.plot_terms import Survey, Unseen
from xlidar.models.factors.regression import NEIGHBOURS
from xlidar.models.factors.response import Response
from xlidar.models.factors.sampling import sample_in_turn
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.factors.spectra import Spectrum
from xlidar.models.factors.two_dates import ChangePredictor
from xlidar.models.neighbours import same_spots
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity, choose_link, restore_link
from xlidar.options import check_count, check_flag

_CORRELATION = Parameter(("pair",), "correlation of two responses' residuals", "1", None)
_FEWEST_PLOTS = 6
_LEFT_OUT_DRAWS = 20  # the coefficients are integrated out, so few draws of the scales are enough


@dataclass(frozen=True)
class FactorModel(Model):
    fitted: Sites
    arrangement: Layout
    responses: tuple[Response, ...]  # those that are numbers, and then any classes' steps

    NAME = "factors"
    OPTIONS = ("factors", "residual_process", "transform", "time")
    METHODS = ("nuts", "laplace")
    DEVIANCE_OF = "the plots given the profiles"
    TAKES_LAYOUT = True

    @classmethod
    def build(  # type: ignore[override]
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        *,
        layout: Layout = Layout(),  # noqa: B008  (it is frozen)
        factors: int | None = None,
        residual_process: bool = True,
        transform: str | None = "auto",
    ) -> Self:
        count = None if factors is None else check_count("factors", factors)
        residual_process = check_flag("residual_process", residual_process)
        sites = sites.without_copies(timed=layout.timed)
        parts = sites.by_response()
        links = []
        for at, own in enumerate(parts):
            try:
                links.append(_link(None if layout.classes and own is parts[-1] else transform, own))
            except InputError as error:
                if not layout.names:
                    raise
                raise InputError(f"For {layout.names[at]}: {error}") from None
        if layout.classes and len(parts) == 1 and transform not in ("auto", None):
            raise InputError(
                f"transform={transform!r} is for numbers, but the response is classes."
            )
        field = FactorField.learn(sites, edges, heights, count, layout)
        responses = [
            Response.start(survey, own, link, residual_process)
            for survey, own, link in zip(_surveys(field), parts, links, strict=True)
        ]
        if layout.classes:
            responses[-1:] = Step.series(responses[-1], layout.classes)
        return cls(sites, layout, tuple(responses))

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        own = [self._own(priors, at) for at in range(len(self.responses))]
        sampled, correlation, chains = sample_in_turn(self.responses, own, method, settings)
        draws = {"correlation": correlation[:, *np.triu_indices(correlation.shape[1], 1)]}
        for prefix, each in zip(self._prefixes, sampled, strict=True):
            draws |= {
                prefix + key: values for key, values in labelling.in_users_units(*each).items()
            }
        return replace(self, responses=tuple(each[0] for each in sampled)), draws, chains

    # One response among several.

    @property
    def _numbers(self) -> int:
        return len(self.responses) - max(self.layout.classes - 1, 0)

    @property
    def _prefixes(self) -> list[str]:
        """What each response's parameters start with."""
        names = _name_prefixes(self.layout.names) or [""]
        if self.layout.classes > 2:
            names[-1:] = [f"{names[-1]}step{step}_" for step in range(1, self.layout.classes)]
        return names

    def _own(self, named: Mapping[str, Any], at: int) -> dict[str, Any]:
        """One response's share of some draws or priors, under their plain names."""
        keys = {key: self._prefixes[at] + key for key in labelling.parameters(self.responses[at])}
        return {key: named[name] for key, name in keys.items() if name in named}

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        if not self.layout.names:
            return super().parts()
        found = []
        for at, sites in enumerate(self.sites.by_response()):
            is_number = at < self._numbers
            layout = self.layout._replace(names=(), classes=0 if is_number else self.layout.classes)
            part = type(self)(sites, layout, self.responses[at : at + 1 if is_number else None])
            prefix = _name_prefixes(self.layout.names)[at]
            found.append((part, {prefix + name: name for name in part.parameters}))
        return found

    # Predicting.

    def _standardised(self, draws: Draws) -> list[Standardised]:
        return [
            labelling.standardised(each, self._own(draws, at))
            for at, each in enumerate(self.responses)
        ]

    def _system(self, draws: Draws) -> System:
        correlation = np.eye(len(self.responses))
        if self._numbers > 1:
            first, second = np.triu_indices(self._numbers, 1)
            correlation[first, second] = correlation[second, first] = draws["correlation"].mean(
                axis=0
            )
        return System(list(map(Cokriging, self.responses, self._standardised(draws))), correlation)

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> FactorPredictor:
        return FactorPredictor(self._system(draws), heights, latent)

    def change_predictor(self, draws: Draws) -> ChangePredictor:
        return ChangePredictor(self._system(draws))

    def simulator(self, draws: Draws, count: int) -> FactorSimulator:
        return FactorSimulator(
            self._system(draws), self._standardised(thin(draws, count, repeat=True))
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
        own = self._system(draws).cokrigings[0]
        unit, lattice = own.response.standardisation[1] ** 2, own.response.field.lattice
        u, v = (unit * each(distances, lattice) for each in own.processes)
        noise, e, (of_u, of_v) = unit * own.noise, unit * own.nugget, own.processes
        return Covariances(
            u, v, noise, e, has_e=True, nearest=own.nearest, ageing=(of_u.ageing, of_v.ageing)
        )

    def leave_one_out(self, draws: Draws, count: int) -> Moments:
        some, found = thin(draws, min(count, _LEFT_OUT_DRAWS)), []
        for at, response in enumerate(self.responses):
            spots = same_spots(response.measured.xy) if self.layout.timed else None
            each = [
                response.regression.leave_one_out(values, spots)
                for values in labelling.as_values(response, self._own(some, at))
            ]
            mean, variance = np.transpose(each, (1, 2, 0))
            (centre, spread), known = response.standardisation, response.outcome[1][:, None]
            found.append((centre + spread * mean, spread**2 * (variance - known)))
        mean, variance = np.swapaxes(found, 0, 1)
        if not self.layout.classes:
            return Moments(mean, variance)
        on_u = np.array([each.plot_columns[1] for each in self.responses])[..., None]
        chances = self._system(draws).probabilities(mean, np.maximum(variance, 1.0), on_u)
        return Moments(chances, 0 * chances)

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        (response,), (own,) = self.responses, self._standardised(draws)
        plots, spread = response.measured, response.standardisation[1]
        jacobian = self.link.log_jacobian(plots.response) - len(plots) * np.log(spread)
        return np.array(list(map(response.regression.log_density, *own))) + jacobian

    # Describing.

    @property
    def sites(self) -> Sites:
        return self.fitted

    @property
    def layout(self) -> Layout:
        return self.arrangement

    @property
    def heights(self) -> np.ndarray:
        return self.responses[0].field.heights

    @property
    def link(self) -> Identity:
        return self.responses[0].link

    @property
    def learned(self) -> dict[str, float]:
        each = zip(self._prefixes, self.responses, strict=True)
        return {
            prefix + key: value for prefix, own in each for key, value in own.link.learned.items()
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        each = zip(self._prefixes, map(labelling.parameters, self.responses), strict=True)
        found = {prefix + key: parameter for prefix, own in each for key, parameter in own.items()}
        return found | ({"correlation": _CORRELATION} if self._numbers > 1 else {})

    @property
    def coords(self) -> dict[str, np.ndarray]:
        pairs = [", ".join(each) for each in combinations(self.layout.names[: self._numbers], 2)]
        return labelling.coords(self.responses[0]) | ({"pair": np.array(pairs)} if pairs else {})

    def describe(self) -> dict[str, str]:
        field, first = self.responses[0].field, self.responses[0]
        features, groups = field.features, dict.fromkeys(labelling.group_names(first))
        kind = "amounts" if features.is_energy else "plain values"
        left = field.factors.leftover.trace() / len(groups)
        return {
            "process": f"nearest neighbours({NEIGHBOURS})",
            "features": f"{len(field.group)} ({', '.join(groups)}), of profiles taken as "
            f"{'shares' if features.total else kind}",
            "factors": f"{len(field.factors)}, which leave {left:.0%} of the features' variance",
            "residual process": "yes" if first.residual_process else "no",
        }

    @property
    def class_order(self) -> list[int]:
        return class_order(last).tolist() if isinstance(last := self.responses[-1], Step) else []

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        decays = enumerate(self.responses[0].field.factors.phi)
        across = {f"factor {number}": exponential_range(phi) for number, phi in decays}
        for name in (f"{prefix}phi_v" for prefix in self._prefixes):
            if name in draws:
                across[f"v, across ({name})"] = exponential_range(draws[name])
        return across, {}

    # Storing.

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        first, field = self.responses[0], self.responses[0].field
        settings: dict[str, Any] = {
            "transform": self.link.name,
            "residual_process": first.residual_process,
            "layout": self.layout,
            "transforms": [each.link.name for each in self.responses],
        }
        arrays: Arrays = {"heights": (("height",), self.heights)}
        for part in (field.features, field.basis, field.factors):
            arrays |= _flatten(part)
        for at, spectrum in enumerate(field.spectra):
            arrays |= _flatten(spectrum, at)
        for at, response in enumerate(self.responses):
            arrays |= _flatten(response.unseen, at)
            if isinstance(response, Step):
                arrays |= _flatten(response.choice, at)
        return settings, arrays

    @classmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> Self:
        names, classes, bands, timed = settings["layout"]
        layout = Layout(tuple(names), classes, tuple(bands), timed)
        shared = [_rebuild(kind, arrays) for kind in (Features, CovariateBasis, Factors)]
        shared += [_rebuild(Spectrum, arrays, at) for at in range(len(layout.bands))]
        surveys, parts = (
            _surveys(FactorField(sites, arrays["heights"], *shared)),
            sites.by_response(),
        )
        model, responses = cls(sites, layout, ()), []
        transforms = settings["transforms"]
        for at, (prefix, transform) in enumerate(zip(model._prefixes, transforms, strict=True)):
            own = min(at, len(parts) - 1)  # the steps share the last
            link = restore_link(
                transform, {key: learned.get(prefix + key, np.nan) for key in ("power", "shift")}
            )
            plots, unseen = parts[own][parts[own].has_plot], _rebuild(Unseen, arrays, at)
            common = surveys[own], plots, link, settings["residual_process"], unseen
            is_step = layout.classes and own == len(parts) - 1
            responses.append(
                Step(*common, _rebuild(Choice, arrays, at)) if is_step else Response(*common)
            )
        return replace(model, responses=tuple(responses))


def _name_prefixes(names: tuple[str, ...]) -> list[str]:
    """A different one for each response. A DataTree's variables cannot have a slash."""
    prefixes: list[str] = []
    for name in names:
        prefix = name.replace("/", "_") + "_"
        while prefix in prefixes:
            prefix += "_"
        prefixes.append(prefix)
    return prefixes


def _link(transform: str | None, sites: Sites) -> Identity:
    if (plots := sites.has_plot.sum()) < _FEWEST_PLOTS:
        raise InputError(
            f"The factor model needs at least {_FEWEST_PLOTS} plots, but there are {plots}. "
            "It takes its scale from their spread, which so few can badly understate."
        )
    if transform == "auto":
        transform = None if (sites.response < 0).any() else "power"
    return choose_link(transform, sites)


def _surveys(field: FactorField) -> list[Survey]:
    """One for each response; the same one for those that have the same plots."""
    found: list[Survey] = []
    for sites in field.sites.by_response():
        alike = (each for each in found if np.array_equal(each.has_plot, sites.has_plot))
        found.append(next(alike, None) or Survey(field, sites.has_plot))
    return found


def _flatten(part: Any, number: int = 0) -> Arrays:
    """A dataclass's fields as arrays named `Class.field`, or `Class1.field` for a second one.

    Those names are in the stored format.
    """
    arrays: Arrays = {}
    for field in fields(part):
        name, value = f"{type(part).__name__}{number or ''}.{field.name}", getattr(part, field.name)
        if is_dataclass(value):
            arrays |= _flatten(value)
        else:
            arrays[name] = (
                tuple(f"{name}.{axis}" for axis in range(np.ndim(value))),
                np.asarray(value),
            )
    return arrays


def _rebuild(kind: Any, arrays: Mapping[str, np.ndarray], number: int = 0) -> Any:
    found = {}
    for field in fields(kind):
        if is_dataclass(field.type):
            found[field.name] = _rebuild(field.type, arrays)
        else:
            value = arrays[f"{kind.__name__}{number or ''}.{field.name}"][()]
            found[field.name] = value.item() if field.type is bool else value
    return kind(**found)
