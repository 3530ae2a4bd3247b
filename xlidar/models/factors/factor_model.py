"""The factor model, as the rest of xlidar sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np

from xlidar.errors import InputError
from xlidar.inference.density import Chains, Settings
from xlidar.inference.laplace import sample_normal
from xlidar.inference.mode import laplace_approximation
from xlidar.inference.nuts import sample_nuts
from xlidar.inference.whitening import Whitening
from xlidar.models.contract import (
    Arrays,
    Covariances,
    Draws,
    Model,
    Moments,
    Parameter,
    count_draws,
    exponential_range,
    thin,
)
from xlidar.models.distributions import Distribution
from xlidar.models.factors.features import GROUPS, CovariateBasis, Features
from xlidar.models.factors.mapping import PLOTS, FactorPredictor, FactorSimulator, Standardised
from xlidar.models.factors.regression import NEIGHBOURS, VARIANCES
from xlidar.models.factors.response import Response, Survey, Unseen
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.sites import Places, Sites
from xlidar.models.transforms import Identity, choose_link, restore_link
from xlidar.options import check_count, check_flag

_PARAMETERS = {
    "tau2_y": Parameter((), "noise variance of the response", "{response2}"),
    "sigma2_v": Parameter((), "variance of the residual process v", "{response2}"),
    "phi_v": Parameter((), "decay of v over distance", "1 / {length}"),
    "inflation": Parameter((), "factor on the variance away from LiDAR", "1", None),
    "scale": Parameter(("group",), "prior sd of a group's coefficients", "{response}", None),
    "beta_y": Parameter(
        ("term",),
        "regression coefficients of the response",
        "{response} per unit of the term",
        None,
    ),
    "curve": Parameter(("wave",), "coefficients of the covariates' curves", "{response}", None),
    "weight": Parameter(("feature",), "weights of the profile's features", "{response}", None),
    "trend_error": Parameter(("direction",), "standardised error of the factors' trend", "1", None),
}
_COEFFICIENTS = ("beta_y", "curve", "weight", "trend_error")  # in the order of the columns
_FEWEST_PLOTS = 6
_LEFT_OUT_DRAWS = 20  # the coefficients are integrated out, so few draws of the scales are enough


@dataclass(frozen=True)
class FactorModel(Model):
    response: Response

    NAME = "factors"
    OPTIONS = ("factors", "residual_process", "transform")
    METHODS = ("nuts", "laplace")
    DEVIANCE_OF = "the plots given the profiles"

    @classmethod
    def build(  # type: ignore[override]
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        *,
        factors: int | None = None,
        residual_process: bool = True,
        transform: str | None = "auto",
    ) -> Self:
        count = None if factors is None else check_count("factors", factors)
        residual_process = check_flag("residual_process", residual_process)
        sites = sites.without_copies()
        if (plots := sites.has_plot.sum()) < _FEWEST_PLOTS:
            raise InputError(
                f"The factor model needs at least {_FEWEST_PLOTS} plots, but there are {plots}. "
                "It takes its scale from their spread, which so few can badly understate."
            )
        if transform == "auto":
            transform = None if (sites.response < 0).any() else "power"
        link = choose_link(transform, sites)
        features, basis = Features.learn(sites, edges), CovariateBasis.learn(sites.design)
        survey = Survey(
            sites, heights, features, basis, Factors.learn(sites, features, basis, count)
        )
        return cls(Response.start(survey, link, residual_process))

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        """The sampler sees only the scales. The coefficients are then drawn given those."""
        response, mode = self.response.learn(priors)
        posterior, model = response.posterior(priors), replace(self, response=response)
        whitening = Whitening(laplace_approximation(posterior, mode), np.empty(0, int))
        if method == "nuts":
            chains = sample_nuts(posterior, whitening, np.asarray, settings)
        else:
            chains = sample_normal(posterior, whitening, settings)
        rng, scales, theta = np.random.default_rng([settings.seed, 1]), [], []
        for position in np.concatenate(chains.positions):
            values, solution = posterior.solve(position)
            scales.append(values)
            theta.append(solution.mean + rng.standard_normal(len(solution.mean)) @ solution.root)
        return model, model._in_users_units(np.array(scales), np.array(theta)), chains

    def _in_users_units(self, scales: np.ndarray, theta: np.ndarray) -> Draws:
        centre, spread = self.response.standardisation
        draws = dict(zip(VARIANCES, scales.T[:4] * self._variance_units[:, None], strict=True))
        groups, firsts = np.unique(self._groups, return_index=True)
        draws["scale"] = spread * scales[:, 4 + firsts[groups >= 0]]
        ends = np.cumsum([self.shapes.get(name, (0,))[0] for name in _COEFFICIENTS])
        beta, curve, weight, draws["trend_error"] = np.split(theta, ends[:-1], axis=1)
        draws["beta_y"] = spread * beta @ self.response.survey.basis.unstandardise
        draws["beta_y"][:, 0] += centre
        return draws | {"curve": spread * curve, "weight": spread * weight}

    def _standardised(self, draws: Draws) -> Standardised:
        (centre, spread), count = self.response.standardisation, count_draws(draws)
        absent = {"sigma2_v": np.zeros(count), "curve": np.empty((count, 0))}
        draws = dict.fromkeys(VARIANCES, np.ones(count)) | absent | draws
        beta = draws["beta_y"] - centre * (np.arange(draws["beta_y"].shape[1]) == 0)
        beta = beta @ np.linalg.inv(self.response.survey.basis.unstandardise)
        theta = np.hstack([beta, draws["curve"], draws["weight"], spread * draws["trend_error"]])
        variances = np.column_stack([draws[name] for name in VARIANCES]) / self._variance_units
        return Standardised(variances, theta / spread)

    @property
    def _variance_units(self) -> np.ndarray:
        return self.response.standardisation[1] ** np.array([2, 2, 0, 0])

    @property
    def _groups(self) -> np.ndarray:
        """For each column, its place along `group`; negative if its scale is fixed."""
        basis, own = self.response.survey.basis, self.response.survey.features.group
        lines = len(basis.centre)
        keys = np.r_[
            own, len(GROUPS) + basis.owners + lines * (np.arange(len(basis.owners)) >= lines)
        ]
        of_features, of_basis = np.split(np.unique(keys, return_inverse=True)[1], [len(own)])
        return np.r_[-1, of_basis, of_features, self.response.groups[len(own) :]]

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> FactorPredictor:
        return FactorPredictor(self.response, self._standardised(draws), heights, latent)

    def simulator(self, draws: Draws, count: int) -> FactorSimulator:
        chosen = thin(draws, count, repeat=True)
        return FactorSimulator(self.response, self._standardised(draws), self._standardised(chosen))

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
        factors, unseen = self.response.survey.factors, self.response.unseen
        unit = self.response.standardisation[1] ** 2
        tau2, sigma2, phi, inflation = self._standardised(draws).variances.T
        u = unseen.loadings * factors.sigma2 @ np.exp(-np.outer(factors.phi, distances))
        v = sigma2 @ np.exp(-np.outer(phi, distances)) / len(phi)
        of_u = unit * inflation.mean()
        noise, e = unit * tau2.mean(), of_u * unseen.nugget
        return Covariances(of_u * u, unit * v, noise, e, has_e=True, nearest=PLOTS)

    def leave_one_out(self, draws: Draws, count: int) -> Moments:
        response, draws = self.response, thin(draws, min(count, _LEFT_OUT_DRAWS))
        (centre, spread), fixed = response.standardisation, response.posterior({}).prior.medians[4:]
        scales = np.where(self._groups < 0, fixed, draws["scale"][:, self._groups] / spread)
        each = map(
            response.regression.leave_one_out,
            np.hstack([self._standardised(draws).variances, scales]),
        )
        mean, variance = np.transpose(list(each), (1, 2, 0))
        plots = response.survey.measured
        known = self.link.error_variance(plots.response, plots.response_sd)[:, None]
        return Moments((centre + spread * mean)[None], (spread**2 * variance - known)[None])

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        plots, spread = self.response.survey.measured, self.response.standardisation[1]
        jacobian = self.link.log_jacobian(plots.response) - len(plots) * np.log(spread)
        each = map(self.response.regression.log_density, *self._standardised(draws))
        return np.array(list(each)) + jacobian

    @property
    def sites(self) -> Sites:
        return self.response.survey.sites

    @property
    def heights(self) -> np.ndarray:
        return self.response.survey.heights

    @property
    def link(self) -> Identity:
        return self.response.link

    @property
    def parameters(self) -> dict[str, Parameter]:
        survey, has_v = self.response.survey, self.response.residual_process
        has = {
            "sigma2_v": has_v,
            "phi_v": has_v,
            "inflation": survey.is_blind.any(),
            "curve": len(survey.basis.curved),
        }
        return {name: each for name, each in _PARAMETERS.items() if has.get(name, True)}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        basis, group = self.response.survey.basis, self.response.survey.features.group
        lines = len(basis.centre)
        names = [GROUPS[each] for each in np.unique(group)]
        names += [f"term {1 + each}" for each in range(lines)]
        names += [f"curve of term {1 + each}" for each in basis.curved]
        ranks = np.arange(len(group)) - np.searchsorted(group, group)
        coords = {
            "group": np.array(names),
            "wave": np.arange(len(basis.owners) - lines),
            "feature": np.array(
                [f"{GROUPS[each]} {1 + rank}" for each, rank in zip(group, ranks, strict=True)]
            ),
            "direction": np.arange(self.response.unseen.trend_root.shape[1]),
        }
        return {dim: labels for dim, labels in coords.items() if len(labels)}

    def describe(self) -> dict[str, str]:
        survey = self.response.survey
        kind = (
            "shares"
            if survey.features.total
            else "amounts"
            if survey.features.is_energy
            else "plain values"
        )
        groups = ", ".join(GROUPS[each] for each in np.unique(survey.features.group))
        left = survey.factors.leftover.trace() / len(np.unique(survey.features.group))
        return {
            "process": f"nearest neighbours({NEIGHBOURS})",
            "features": f"{len(survey.features)} ({groups}), of profiles taken as {kind}",
            "factors": f"{len(survey.factors)}, which leave {left:.0%} of the features' variance",
            "residual process": "yes" if self.response.residual_process else "no",
        }

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        decays = enumerate(self.response.survey.factors.phi)
        across = {f"factor {number}": exponential_range(phi) for number, phi in decays}
        if self.response.residual_process:
            across["v, across (phi_v)"] = exponential_range(draws["phi_v"])
        return across, {}

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        response, survey = self.response, self.response.survey
        arrays: Arrays = {"heights": (("height",), self.heights)}
        for part in (survey.features, survey.basis, survey.factors, response.unseen):
            arrays |= _flatten(part)
        return {"transform": self.link.name, "residual_process": response.residual_process}, arrays

    @classmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> Self:
        *parts, unseen = (
            _rebuild(kind, arrays) for kind in (Features, CovariateBasis, Factors, Unseen)
        )
        survey, link = (
            Survey(sites, arrays["heights"], *parts),
            restore_link(settings["transform"], learned),
        )
        return cls(Response(survey, link, settings["residual_process"], unseen))


def _flatten(part: Any) -> Arrays:
    """A dataclass's fields as arrays named `Class.field`. Those names are in the stored format."""
    arrays: Arrays = {}
    for field in fields(part):
        name, value = f"{type(part).__name__}.{field.name}", getattr(part, field.name)
        if is_dataclass(value):
            arrays |= _flatten(value)
        else:
            arrays[name] = (
                tuple(f"{name}.{axis}" for axis in range(np.ndim(value))),
                np.asarray(value),
            )
    return arrays


def _rebuild(kind: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    return kind(
        *(
            _rebuild(field.type, arrays)
            if is_dataclass(field.type)
            else arrays[f"{kind.__name__}.{field.name}"][()]
            for field in fields(kind)
        )
    )
