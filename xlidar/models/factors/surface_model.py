"""The factor model's form for many footprints that have a response and no vertical LiDAR profile,
such as the shots of GEDI's Level 4A, with imagery as covariates.

There are then no features of profiles to regress on, and data enough to learn a curved trend with
interactions. So each response is a *surface* (`between/footprints.py`), which is regression kriging
of the footprints' own values:

    y(s) = trend(covariates(s)) + spread(trend) (field(s) + offsets(s) + nugget)

The trend is an average of an elastic net, a kernel ridge and boosted trees. The *spread* is the
residuals' typical size at that level of the trend. The field, which users know as v, is spatially
correlated, with a variance at each of a few fixed ranges. The *offsets* are random effects of
groups, such as stands or tracks. A *link* is the transform under which a place's value is normal.

`FactorModel.build` hands over to `SurfaceModel` if `wants_a_surface`. The posterior is that of the
variances, and predictions hold those at their estimates. `contract.py` says what each method of a
`Model` must do, and `surface_prediction.py` makes the maps and the draws.

Here the footprints take the place of field plots: they are the `Sites` that `has_plot` marks. The
`Layout` has the responses' `names` if there are several, any `classes`, and the names of the
`groups`. Each of `surfaces` holds its regression kriging as `equation_surface.surface`.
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
from xlidar.models.factors.leaving_out import FoldedSurface, training_rows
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

# With trend="auto", this model is chosen if there are at least this many footprints.
_MANY_FOOTPRINTS = 1_000
_ENOUGH_FOOTPRINTS = 200  # if there are several covariates, which can interact
_VARIANCE_UNITS = "the response's units, squared"  # and not those of its transform


def wants_a_surface(trend: str, sites: Sites, layout: Layout, *, is_spatial: bool) -> bool:
    """Whether to use this model: because the option `trend` asks for it, or is "auto" and the data
    suit it. Raise an error if it is asked for and cannot serve."""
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
        # `Option` shows a setting and its value, spelled for Python or for the command line.
        raise InputError(Message(Option("trend", trend), f" {obstacle}. Leave it out."))
    if trend != "auto" or obstacle:
        return trend == "learned"
    # Footprints that are grouped by a satellite's tracks are its shots. Their values are so skewed
    # that a regression of their transform would bias their mean.
    if layout.has_tracks:
        return True
    covariates = sites.design.shape[1] - 1 - sites.is_dated  # less the intercept and any time
    return count >= (_ENOUGH_FOOTPRINTS if covariates > 1 else _MANY_FOOTPRINTS)


@dataclass(frozen=True)
class SurfaceModel(Model):
    """A `Model` that is one surface for each response."""

    fitted: Sites  # the data that the model was fitted to
    layout: Layout
    geometry: Geometry  # where the footprints lie, in the form that kriging takes
    # One for each response. It shapes the distribution of a place, but not its mean.
    links: tuple[Identity, ...]  # `Identity` is the base class of all transforms
    surfaces: tuple[FootprintSurface, ...] = ()  # for each response, once they are learned

    # What the model is called, accepts and can do. `Model` describes each of these.
    NAME = "factors"
    OPTIONS = ("factors", "residual_process", "transform", "trend", "time", "groups", "plot_area")
    NEEDS_PROFILES = False
    DRAWS_BLOCKS = True
    TAKES_ANY_VARIABLES = True
    USES_CHAINS = False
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
        """Fit the surfaces, and draw their variances from a normal approximation to the posterior,
        whatever the `method`. No map depends on the draws."""
        surfaces = []
        runs = []
        draws: Draws = {}
        responses = zip(self._prefixes, self.sites.by_response(), self.links, strict=True)
        for prefix, sites, link in responses:
            surface, posterior = FootprintSurface.learn(self.geometry, sites, link)
            # `Whitening` maps standard normals to Laplace's approximation. `bounded` would list the
            # parameters that have both a lower and an upper bound.
            whitening = Whitening(posterior.approximation, bounded=np.empty(0, int))
            runs.append(sample_normal(posterior, whitening, settings))
            response_draws = self._parameter_draws(posterior, runs[-1], surface.mean_square_spread)
            draws |= {prefix + name: values for name, values in response_draws.items()}
            surfaces.append(surface)
        links = tuple(surface.link for surface in surfaces)
        model = replace(self, surfaces=tuple(surfaces), links=links)
        notes = runs[0].notes | {"method": "laplace"}
        # A poor approximation gets no caveat, since no map uses it and no method would improve it.
        return model, draws, Chains(runs[0].positions, stats={}, notes=notes)

    def _parameter_draws(self, posterior: Posterior, chains: Chains, to_units: float) -> Draws:
        """The draws of one response's parameters, under the names that users see.

        `to_units`, the mean square of the spread, turns a variance of the standardised residuals
        into the response's units.
        """
        # Turn each draw from the sampler's coordinates into the parameters, by name. "level 0" and
        # so on are the field's variances at each range, and "psi" is its decay in time.
        points = [posterior.prior(each)[0].values for each in np.concatenate(chains.positions)]

        def draws_of(name: str) -> np.ndarray:
            return np.array([each.get(name, 0.0) for each in points])

        ranges = range(len(self.coords["range"]))
        draws = {
            "tau2_y": to_units * draws_of("nugget"),
            "sigma2_v": to_units
            * np.column_stack([draws_of(f"level {index}") for index in ranges]),
        }
        for name, effect in zip(self._group_parameters, self.geometry.effects, strict=True):
            draws[name] = to_units * draws_of(effect.variance.name)
        return draws | ({"psi_v": draws_of("psi")} if self.sites.is_dated else {})

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        """A model of each response alone, with a map from its parameters' names here to those
        there."""
        if not self.layout.names:
            return super().parts()
        parts = []
        for number, sites in enumerate(self.sites.by_response()):
            only = slice(number, number + 1)
            part = replace(
                self,
                fitted=sites,
                layout=self.layout._replace(names=()),
                links=self.links[only],
                surfaces=self.surfaces[only],
            )
            parts.append((part, {self._prefixes[number] + name: name for name in part.parameters}))
        return parts

    # Predicting.

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> SurfacePredictor:
        """With `latent`, it also predicts the model's unobserved quantities."""
        return SurfacePredictor(self.surfaces, latent)

    def change_predictor(self, draws: Draws) -> SurfaceChangePredictor:
        return SurfaceChangePredictor(self.surfaces)

    def simulator(self, draws: Draws, count: int) -> SurfaceSimulator:
        return SurfaceSimulator(self.surfaces, count)

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> SurfaceSimulator:
        """A simulator that also gives an offset to each of the `areas` (site, set of areas), which
        are the codes of areas to be totalled that were not groups in the fit."""
        return SurfaceSimulator([each.in_areas(areas) for each in self.surfaces], count)

    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """There are no profiles to draw, so the result has no heights."""
        return np.empty((0, len(places), count))

    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        """The first response's covariances, on its transformed scale, at a typical level of the
        trend. u and e are the spatial and non-spatial variation that LiDAR profiles would explain,
        so here they are zero."""
        first = self.surfaces[0]
        surface = first.equation_surface.surface
        # From standardised residuals to the response's units, and then to those of its transform.
        # `typical_slope` is the mean derivative of the response with respect to its transform.
        to_units = first.mean_square_spread / first.typical_slope**2
        offsets = zip(surface.offsets.effects, surface.offsets.variances, strict=True)
        # `level` is the field's covariance, with the nugget, where the trend is at its mean. Its
        # parameters are fixed, so it needs no draws of them.
        return Covariances(
            u=np.zeros(len(distances)),
            v=to_units
            * mean_covariance(
                [surface.level], draws={}, distances=distances, lattice=self.geometry.lattice
            ),
            noise=to_units * total_nugget([surface.level], values={}),
            e=0.0,
            has_e=True,  # whether the response has e too; it is zero anyway
            ageing=(0.0, surface.level.ageing),  # the decays of u and v, per year
            offsets=tuple(
                to_units * variance for effect, variance in offsets if effect.is_constant_in_a_group
            ),
        )

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        return self.surfaces[0].leave_one_out(self.sites)

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        """For cross-validation, yield the model without each fold of the sites in turn.

        `fold` (site,) is each site's fold. `kept` has the rows of the sites that stay, by the
        fold's number. The trends are fitted again, and the covariances stay as they are.
        """
        responses = [each.response for each in self.sites.by_response()]
        folded = []
        for surface, values in zip(self.surfaces, responses, strict=True):
            # Learn the trend without each fold in turn, from a sample of the footprints.
            rows = training_rows(surface.equation_surface.surface)
            folded.append(FoldedSurface.learn(surface.equation_surface, rows, values[rows], fold))
        for number, rows in kept.items():
            geometry = _geometry(self.sites[rows], self.layout)
            surfaces = []
            for surface, refitted, values in zip(self.surfaces, folded, responses, strict=True):
                equation_surface = refitted.without(number, geometry, rows, values[rows])
                data_folds = fold[rows[equation_surface.surface.rows]]
                surfaces.append(
                    replace(surface, equation_surface=equation_surface, fold=data_folds)
                )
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
        """Any parameters of the transforms that were estimated, by name."""
        links = zip(self._prefixes, self.links, strict=True)
        return {
            prefix + key: value for prefix, link in links for key, value in link.learned.items()
        }

    @property
    def _prefixes(self) -> list[str]:
        """What each response's parameters' names begin with."""
        return name_prefixes(self.layout.names)

    @property
    def _group_parameters(self) -> dict[str, Parameter]:
        """The variance of each of the groups' effects, by name, in the order of the effects."""
        parameters = {}
        for effect in self.geometry.effects:
            name = self.layout.groups[effect.grouping]
            # An effect is either constant, or the group's own change over time.
            kind = "offset" if effect.is_constant_in_a_group else "change"
            text = f"variance of each {name}'s {kind}"
            # `domain=None`, here and below, means that the user cannot replace the prior.
            parameters[f"sigma2_{name}_{kind}"] = Parameter(
                dims=(), long_name=text, units=_VARIANCE_UNITS, domain=None
            )
        return parameters

    @property
    def parameters(self) -> dict[str, Parameter]:
        unprefixed = {
            "tau2_y": Parameter(
                (), "variance of a footprint's own scatter", _VARIANCE_UNITS, domain=None
            ),
            "sigma2_v": Parameter(
                ("range",),
                "variance of v at each range, in x's units",
                _VARIANCE_UNITS,
                domain=None,
            ),
            **self._group_parameters,
        }
        if self.sites.is_dated:
            unprefixed["psi_v"] = Parameter((), "decay of v over time", "1 / year", domain=None)
        return {
            prefix + name: each for prefix in self._prefixes for name, each in unprefixed.items()
        }

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The field's ranges, in the units of the x coordinate: one over each rate of decay."""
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
        """For each draw, the horizontal distance ("across") at which v's correlation falls to
        `NEGLIGIBLE`, 0.05. The second result, for ranges in height, is empty."""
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
        arrays: Arrays = {}  # each is the names of its dimensions, and its values
        for number, surface in enumerate(self.surfaces):
            arrays |= storage.surface_arrays(number, surface.equation_surface)
            arrays[f"surface{number}.fold"] = (f"surface{number}.fold.0",), surface.fold
            # "Giants" are outliers. This is the relative sd that capping them adds to every place.
            arrays[f"surface{number}.error_of_giants"] = (), np.array(surface.capping_error)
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
        responses = zip(settings["responses"], sites.by_response(), strict=True)
        for number, (response_settings, measured) in enumerate(responses):
            equation_surface = storage.restore_surface(number, geometry, arrays)
            assert equation_surface is not None
            link = restore_link(response_settings["transform"], response_settings, measured)
            fold = arrays[f"surface{number}.fold"]
            capping_error = float(arrays[f"surface{number}.error_of_giants"])
            surfaces.append(FootprintSurface(equation_surface, link, fold, capping_error))
        return cls(sites, layout, geometry, tuple(each.link for each in surfaces), tuple(surfaces))


def _geometry(sites: Sites, layout: Layout) -> Geometry:
    return Geometry(sites, rows=np.flatnonzero(sites.has_plot), groupings=layout.groups)
