"""The factor model's form for many footprints that have a response and no profile, such as GEDI's
Level 4A with imagery.

There are then no features to regress on, and data enough to learn a curved trend with interactions.
So each response is a `Surface` of `between/`, learned from the footprints' own values:

    y(s) = trend(covariates(s)) + spread(trend) (field(s) + offsets(s) + nugget)

The posterior is that of the field's variances. Predictions hold those at their means.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xlidar.errors import InputError, Message, Option
from xlidar.inference.density import Chains, Settings
from xlidar.inference.laplace import sample_normal
from xlidar.inference.whitening import Whitening
from xlidar.models.contract import (
    NEGLIGIBLE,
    Arrays,
    Covariances,
    Draws,
    Model,
    Parameter,
    Predictive,
)
from xlidar.models.distributions import Distribution
from xlidar.models.factors import storage
from xlidar.models.factors.between.covariance import fitted_decays
from xlidar.models.factors.between.footprints import FEWEST_FOOTPRINTS, FootprintSurface
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.kriging import mean_covariance
from xlidar.models.factors.leaving_out import FoldedBridge, training_rows
from xlidar.models.factors.links import choose_links, name_prefixes
from xlidar.models.factors.posterior import Posterior
from xlidar.models.factors.surface_prediction import (
    SurfaceChangePredictor,
    SurfacePredictor,
    SurfaceSimulator,
)
from xlidar.models.factors.terms import total_nugget
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity, restore_link
from xlidar.options import check_choice

# A trend is learned unasked from so many footprints; or from the fewer, if covariates can interact.
_MANY_FOOTPRINTS, _ENOUGH_FOOTPRINTS = 1_000, 200
_SQUARED = "the response's units, squared"  # and not those of its transform


def wants_a_surface(trend: str, sites: Sites, layout: Layout, *, is_spatial: bool) -> bool:
    """Whether the option `trend` asks for this model, or leaves a choice that falls on it."""
    check_choice("trend", trend, ["auto", "learned", "regression"])
    count = min(int(each.has_plot.sum()) for each in sites.by_response())
    obstacles = {
        "is for fits with signal=None": sites.signal.shape[1] > 0,
        "is for numbers, but the response is classes": bool(layout.classes),
        "needs the plots' x and y, and the residual process": not is_spatial,
        f"needs {FEWEST_FOOTPRINTS} plots, but there are {count}": count < FEWEST_FOOTPRINTS,
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if trend == "learned" and obstacle:
        raise InputError(Message(Option("trend", trend), f" {obstacle}. Leave it out."))
    if trend != "auto" or obstacle:
        return trend == "learned"
    if layout.has_tracks:  # Shots' values are so skewed that a transform would bias their mean.
        return True
    covariates = sites.design.shape[1] - 1 - sites.is_dated
    return count >= (_ENOUGH_FOOTPRINTS if covariates > 1 else _MANY_FOOTPRINTS)


@dataclass(frozen=True)
class SurfaceModel(Model):
    fitted: Sites
    layout: Layout
    geometry: Geometry
    links: tuple[Identity, ...]  # each shapes the distribution of a place, but not its mean
    surfaces: tuple[FootprintSurface, ...] = ()  # for each response, once they are learned

    NAME = "factors"
    OPTIONS = ("factors", "residual_process", "transform", "trend", "time", "groups", "plot_area")
    NEEDS_PROFILES = False
    DRAWS_BLOCKS = True
    FILLS_GAPS = True
    METHODS = ("nuts", "laplace")

    # Fitting.

    @classmethod
    def build(  # type: ignore[override]
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        layout: Layout,
        *,
        transform: str | None = "auto",
    ) -> Self:
        links = tuple(link for link in choose_links(sites, layout, transform) if link)
        return cls(sites, layout, _geometry(sites, layout), links)

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        """By either method the draws are from a normal approximation. No map depends on them."""
        surfaces, runs = [], []
        draws: Draws = {}
        each = zip(self._prefixes, self.sites.by_response(), self.links, strict=True)
        for prefix, sites, link in each:
            surface, posterior = FootprintSurface.learn(self.geometry, sites, link)
            whitening = Whitening(posterior.approximation, np.empty(0, int))
            runs.append(sample_normal(posterior, whitening, settings))
            own = self._to_users(posterior, runs[-1], surface.mean_square_spread)
            draws |= {prefix + name: values for name, values in own.items()}
            surfaces.append(surface)
        model = replace(self, surfaces=tuple(surfaces), links=tuple(one.link for one in surfaces))
        notes = runs[0].notes | {"method": "laplace"}
        return model, draws, Chains(runs[0].positions, {}, notes)

    def _to_users(self, posterior: Posterior, chains: Chains, unit: float) -> Draws:
        """A variance of the standardised residuals is times `unit`."""
        points = [posterior.prior(each)[0].values for each in np.concatenate(chains.positions)]

        def of(name: str) -> np.ndarray:
            return np.array([each.get(name, 0.0) for each in points])

        ranges = range(len(self.coords["range"]))
        draws = {
            "tau2_y": unit * of("nugget"),
            "sigma2_v": unit * np.column_stack([of(f"level {at}") for at in ranges]),
        }
        for name, effect in zip(self._group_parameters, self.geometry.effects, strict=True):
            draws[name] = unit * of(effect.variance.name)
        return draws | ({"psi_v": of("psi")} if self.sites.is_dated else {})

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        if not self.layout.names:
            return super().parts()
        found = []
        for at, sites in enumerate(self.sites.by_response()):
            own = slice(at, at + 1)
            part = replace(
                self,
                fitted=sites,
                layout=self.layout._replace(names=()),
                links=self.links[own],
                surfaces=self.surfaces[own],
            )
            found.append((part, {self._prefixes[at] + name: name for name in part.parameters}))
        return found

    # Predicting.

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> SurfacePredictor:
        return SurfacePredictor(self.surfaces, latent)

    def change_predictor(self, draws: Draws) -> SurfaceChangePredictor:
        return SurfaceChangePredictor(self.surfaces)

    def simulator(self, draws: Draws, count: int) -> SurfaceSimulator:
        return SurfaceSimulator(self.surfaces, count)

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> SurfaceSimulator:
        return SurfaceSimulator([each.in_areas(areas) for each in self.surfaces], count)

    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """There are no heights."""
        return np.empty((0, len(places), count))

    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        own = self.surfaces[0]
        surface = own.bridge.surface
        unit = own.mean_square_spread / own.typical_slope**2
        offsets = zip(surface.offsets.effects, surface.offsets.variances, strict=True)
        return Covariances(
            u=np.zeros(len(distances)),
            v=unit * mean_covariance([surface.level], {}, distances, self.geometry.lattice),
            noise=unit * total_nugget([surface.level], {}),
            e=0.0,
            has_e=True,
            ageing=(0.0, surface.level.ageing),
            offsets=tuple(unit * size for effect, size in offsets if effect.is_constant_in_a_group),
        )

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        return self.surfaces[0].leave_one_out(self.sites)

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        responses = [each.response for each in self.sites.by_response()]
        folded = []
        for own, values in zip(self.surfaces, responses, strict=True):
            rows = training_rows(own.bridge.surface)
            folded.append(FoldedBridge.learn(own.bridge, rows, values[rows], fold))
        for number, rows in kept.items():
            geometry = _geometry(self.sites[rows], self.layout)
            surfaces = []
            for own, one, values in zip(self.surfaces, folded, responses, strict=True):
                bridge = one.without(number, geometry, rows, values[rows])
                surfaces.append(replace(own, bridge=bridge, fold=fold[rows[bridge.surface.rows]]))
            reduced = replace(self, fitted=geometry.sites, geometry=geometry)
            yield replace(reduced, surfaces=tuple(surfaces)), draws

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        raise InputError(
            Message(
                "DIC counts a model's parameters, which boosted trees do not have, so this fit has "
                "none. Compare fits by cross_validate, or fit with ",
                Option("trend", "regression"),
                ".",
            )
        )

    # Describing.

    @property
    def sites(self) -> Sites:
        return self.fitted

    @property
    def heights(self) -> np.ndarray:
        return np.empty(0)

    @property
    def link(self) -> Identity:
        return self.links[0]

    @property
    def learned(self) -> dict[str, float]:
        each = zip(self._prefixes, self.links, strict=True)
        return {prefix + key: value for prefix, link in each for key, value in link.learned.items()}

    @property
    def _prefixes(self) -> list[str]:
        return name_prefixes(self.layout.names)

    @property
    def _group_parameters(self) -> dict[str, Parameter]:
        """For each of the geometry's effects."""
        found = {}
        for effect in self.geometry.effects:
            name = self.layout.groups[effect.grouping]
            kind = "offset" if effect.is_constant_in_a_group else "change"
            text = f"variance of each {name}'s {kind}"
            found[f"sigma2_{name}_{kind}"] = Parameter((), text, _SQUARED, None)
        return found

    @property
    def parameters(self) -> dict[str, Parameter]:
        own = {
            "tau2_y": Parameter((), "variance of a footprint's own scatter", _SQUARED, None),
            "sigma2_v": Parameter(
                ("range",), "variance of v at each range, in x's units", _SQUARED, None
            ),
            **self._group_parameters,
        }
        if self.sites.is_dated:
            own["psi_v"] = Parameter((), "decay of v over time", "1 / year", None)
        return {prefix + name: each for prefix in self._prefixes for name, each in own.items()}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The ranges are one over the exponentials' decays, in the units of x."""
        return {
            "range": np.array([float(f"{1 / each:.3g}") for each in fitted_decays(self.geometry)])
        }

    def describe(self) -> dict[str, str]:
        groups = ", ".join(self.layout.groups)
        return {
            "process": "a learned surface",
            "features": "no profiles",
            **({"groups": groups} if groups else {}),
            "residual process": "yes",
            **(self.surfaces[0].describe() if len(self.surfaces) == 1 else {}),
        }

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        decays = fitted_decays(self.geometry)
        distances = np.geomspace(1 / decays[0], 3 / decays[-1], 200)
        correlations = np.exp(-np.outer(decays, distances))
        across = {}
        for name in (f"{prefix}sigma2_v" for prefix in self._prefixes):
            shares = draws[name] / draws[name].sum(axis=1, keepdims=True)
            is_negligible = shares @ correlations <= NEGLIGIBLE
            across[f"v, across ({name})"] = distances[is_negligible.argmax(axis=1)]
        return across, {}

    # Storing.

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "trend": "learned",
            "layout": storage.layout_settings(self.layout),
            "responses": [{"transform": link.name, **link.learned} for link in self.links],
        }
        arrays: Arrays = {}
        for number, surface in enumerate(self.surfaces):
            arrays |= storage.bridge_arrays(number, surface.bridge)
            arrays[f"surface{number}.fold"] = (f"surface{number}.fold.0",), surface.fold
            arrays[f"surface{number}.error_of_giants"] = (), np.array(surface.error_of_giants)
        return settings, arrays

    @classmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> Self:
        layout = storage.restore_layout(settings["layout"])
        geometry = _geometry(sites, layout)
        surfaces = []
        each = zip(settings["responses"], sites.by_response(), strict=True)
        for number, (own, measured) in enumerate(each):
            bridge = storage.restore_bridge(number, geometry, arrays)
            assert bridge is not None
            link = restore_link(own["transform"], own, measured)
            fold = arrays[f"surface{number}.fold"]
            of_giants = float(arrays[f"surface{number}.error_of_giants"])
            surfaces.append(FootprintSurface(bridge, link, fold, of_giants))
        return cls(sites, layout, geometry, tuple(one.link for one in surfaces), tuple(surfaces))


def _geometry(sites: Sites, layout: Layout) -> Geometry:
    return Geometry(sites, np.flatnonzero(sites.has_plot), layout.groups)
