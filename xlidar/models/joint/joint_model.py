"""The joint model, as the rest of xlidar sees it."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import ArrayLike

from xlidar.errors import InputError, Message, Option
from xlidar.inference.density import Chains, Settings
from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.models.contract import (
    NEGLIGIBLE,
    Arrays,
    Covariances,
    Draws,
    Model,
    Parameter,
    Predictive,
    exponential_range,
    thin,
)
from xlidar.models.distributions import Distribution
from xlidar.models.joint import prediction, shares
from xlidar.models.joint.covariance import Gneiting
from xlidar.models.joint.equations import PARAMETERS, Equations
from xlidar.models.joint.heights import WEIGHTS, HeightAxis, canopy
from xlidar.models.joint.leaving_out import CoefficientMode
from xlidar.models.joint.posterior import LogPosterior, pilot_estimate
from xlidar.models.joint.processes import PROCESSES
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.process import Problem, Process
from xlidar.models.joint.samplers import SAMPLERS
from xlidar.models.joint.state import State
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity, choose_link, restore_link
from xlidar.options import check_choice, check_count, check_flag, check_heights

_MOST_KNOTS = 200
_MOST_THREADS = 4  # each holds a likelihood's workspace
_AXIS = {"heights": ("height",), "measured": ("height",), "scale": ("height",), "knots": ("knot",)}


@dataclass(frozen=True)
class JointModel(Model):
    equations: Equations
    process: Process
    variance_matching: float  # from 0 to 1; see shares.py
    knots_are_free: bool = False  # only their number was given, and the process has yet to choose

    NAME = "joint"
    OPTIONS = (
        "process",
        "height_knots",
        "weights",
        "scale_by_height",
        "residual_process",
        "transform",
    )
    METHODS = tuple(SAMPLERS)
    OWN_PRIORS = ("sigma2_u", "a", "gamma", "c", "tau2_z", "alpha", "beta_z", "beta_y")

    @classmethod
    def build(  # type: ignore[override]
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        layout: Layout = Layout(),  # noqa: B008  (it is frozen)
        *,
        process: Process = NearestNeighbor(),  # noqa: B008  (it is frozen)
        height_knots: int | ArrayLike = 6,
        weights: str = "smooth",
        scale_by_height: bool = True,
        residual_process: bool = True,
        transform: str | None = None,
        fitting: bool = True,
    ) -> Self:
        """A fit leaves out copies of a site, and bins that never vary. A likelihood keeps all."""
        _refuse_more_than_one_amount(layout)
        if not isinstance(process, Process):
            raise InputError(
                "process must be xlidar.NearestNeighbor(), xlidar.PredictiveProcess(...) or "
                f"xlidar.Exact(); got {process!r}."
            )
        check_choice("weights", weights, WEIGHTS)
        sites = sites.without_copies() if fitting else sites
        knots = _check_knots(height_knots, heights)
        scaled = check_flag("scale_by_height", scale_by_height)
        axis = HeightAxis.of(sites, heights, knots, weights, scaled=scaled, fitting=fitting)
        link = choose_link(None if transform == "auto" else transform, sites)
        equations = Equations(sites, axis, link, check_flag("residual_process", residual_process))
        model = cls(equations, process, shares.matching(equations), isinstance(knots, int))
        process._check(model._problem(fitting=fitting))
        return model

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        settings = settings._replace(slow_density=self.process._is_slow(self._problem()))
        model, posterior, approximation = self.find_posterior(priors)
        chains = SAMPLERS[method](posterior, approximation, settings)
        rows = [posterior.prior.parameters(x) for x in np.concatenate(chains.positions)]
        return (
            model,
            {name: np.array([row[name] for row in rows]) for name in self.parameters},
            chains,
        )

    def find_posterior(
        self, priors: Mapping[str, Distribution]
    ) -> tuple[Self, LogPosterior, Gaussian]:
        """The model with every choice frozen, its posterior, and the approximation at the mode.

        Neighbours, knots and a power depend on the parameters, so a pilot estimate fixes them.
        """
        equations, pilot, rough = pilot_estimate(self.equations, priors)
        model = replace(self, equations=equations).place_knots(pilot)
        posterior = LogPosterior.of(model.equations, model.process, priors, pilot)
        return model, posterior, laplace_approximation(posterior, find_mode(posterior, *rough))

    def place_knots(self, pilot: State) -> Self:
        """Let the process place its knots, given a rough estimate of the covariance."""
        equations, axis = self.equations, self.equations.axis
        if self.knots_are_free:
            knots = self.process._height_knots(len(axis.knots), self._canopy(), pilot)
            equations = replace(equations, axis=replace(axis, knots=knots))
        process = self.process._with_knots(equations.observations, equations.axis.knots, pilot)
        return replace(self, equations=equations, process=process, knots_are_free=False)

    def _problem(self, *, fitting: bool = True) -> Problem:
        data, candidates = self.equations, len(self._canopy()) if self.knots_are_free else None
        knots = len(data.axis.knots)
        return Problem(data.observations, knots, fitting, data.residual_process, candidates)

    def _canopy(self) -> np.ndarray:
        return canopy(self.sites.signal[self.sites.has_profile], self.heights)

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> prediction.JointPredictor:
        draws = thin(draws, count)
        return prediction.JointPredictor(
            self.equations, self.process, draws, self._matched(draws), heights, latent
        )

    def simulator(self, draws: Draws, count: int) -> prediction.JointSimulator:
        matched = self._matched(thin(draws, count, repeat=True))
        return prediction.JointSimulator(self.equations, self.process, matched)

    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        draws = thin(draws, count, repeat=True)
        return self.predictor(draws, count, heights).draw_signals(draws, places, rng)

    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        found = prediction.covariances(self.equations, self._matched(draws), distances)
        return found._replace(nearest=getattr(self.process, "response_neighbors", None))

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        return prediction.leave_one_out(self.equations, self._matched(thin(draws, count)))

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        mode = CoefficientMode.of(self.equations, self.process, draws)
        for rows in kept.values():
            reduced = replace(self.equations, sites=self.sites[rows])
            yield replace(self, equations=reduced), mode.moved(draws, reduced)

    def _matched(self, draws: Draws) -> Draws:
        return shares.match_variance(self.equations, draws, self.variance_matching)

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        data, states = self.equations, self.equations.states(draws)
        try:
            likelihood = self.process._likelihood(data.observations, data.axis.knots, states[0])
            with ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS)) as pool:
                return np.array(list(pool.map(likelihood, states))) + data.log_jacobian
        except np.linalg.LinAlgError:
            return np.full(len(states), np.nan)

    def log_likelihood_at(self, values: Mapping[str, Any], learned: Mapping[str, float]) -> float:
        """At one value of each parameter, for which any free knots are placed."""
        link = restore_link(self.link.name, {**self.link.learned, **learned}, self.sites)
        model = replace(self, equations=replace(self.equations, link=link))
        try:
            model = model.place_knots(model.equations.state(values))
        except np.linalg.LinAlgError:
            return np.nan
        return float(model.log_likelihoods({k: np.array([v]) for k, v in values.items()})[0])

    def correlations(self, draws: Draws, distances: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Of u: (draw, lag, distance)."""
        states = self.equations.states(draws)
        return np.array([Gneiting(s, distances, lags).values.T / s.sigma2_u for s in states])

    @property
    def sites(self) -> Sites:
        return self.equations.sites

    @property
    def heights(self) -> np.ndarray:
        return self.equations.axis.heights

    @property
    def link(self) -> Identity:
        return self.equations.link

    @property
    def parameters(self) -> dict[str, Parameter]:
        parameters = {name: PARAMETERS[name] for name in self.equations.shapes}
        if self.equations.axis.is_scaled:
            parameters["sigma2_u"] = parameters["sigma2_u"]._replace(units="1")
        return parameters

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {"knot": self.equations.axis.knots}

    @property
    def learned(self) -> dict[str, float]:
        return {**self.link.learned, "variance_matching": self.variance_matching}

    @property
    def constants(self) -> Arrays:
        found: Arrays = {"scale": (("height",), self.equations.axis.scale)}
        for name, places in self.process._knot_places().items():
            if name == "u" or self.equations.residual_process:
                found[f"{name}_knots"] = (f"{name}_knot", "axis"), places
        return found

    def describe(self) -> dict[str, str]:
        axis = self.equations.axis
        knots = ", ".join(f"{float(f'{knot:.3g}'):g}" for knot in axis.knots)
        matched = f"matched to the profiles', with a weight of {self.variance_matching:.2g}"
        return {
            "process": repr(self.process),
            "alpha": f"{axis.weights} weights, with knots at {knots} m",
            "scale by height": "yes" if axis.is_scaled else "no",
            "residual process": "yes" if self.equations.residual_process else "no",
            "variance of u": matched if self.variance_matching else "as fitted",
            "transform": str(self.link),
        }

    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        across = {"u, across (c)": exponential_range(draws["c"])}
        if self.equations.residual_process:
            across["v, across (phi_v)"] = exponential_range(draws["phi_v"])
        with np.errstate(divide="ignore", over="ignore"):  # (a h^2 + 1)^-gamma is negligible at h
            up = np.sqrt(np.expm1(-np.log(NEGLIGIBLE) / draws["gamma"]) / draws["a"])
        return across, {"u, up (a, gamma)": up}

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        axis, process = self.equations.axis, self.process
        arguments = {
            field.name: np.asarray(getattr(process, field.name)).tolist()
            for field in fields(process)  # type: ignore[arg-type]
        }
        settings = {
            "process": {"name": type(process).__name__, **arguments},
            "weights": axis.weights,
            "transform": self.link.name,
            "residual_process": self.equations.residual_process,
        }
        return settings, {name: (dims, getattr(axis, name)) for name, dims in _AXIS.items()}

    @classmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> Self:
        axis = HeightAxis(**{name: arrays[name] for name in _AXIS}, weights=settings["weights"])
        link = restore_link(settings["transform"], learned, sites)
        equations = Equations(sites, axis, link, settings["residual_process"])
        arguments = dict(settings["process"])
        process = PROCESSES[arguments.pop("name")](**arguments)
        return cls(equations, process, learned["variance_matching"])


def _refuse_more_than_one_amount(layout: Layout) -> None:
    if layout == Layout():
        return
    what = "A list of responses" if layout.names else "A list of signals"
    if layout.classes:
        name = layout.names[-1] if layout.names else "The response"
        what = f"{name} is not amounts, and a response of classes"
    raise InputError(Message(f"{what} belongs to ", Option("model", "factors"), ", not 'joint'."))


def _check_knots(given: Any, heights: np.ndarray) -> int | np.ndarray:
    if np.ndim(given) == 0:
        knots = count = check_count("height_knots", given)
    else:
        listed = check_heights("height_knots", given)
        if (np.diff(listed) < 0).any():
            raise InputError(f"height_knots must ascend; got {listed.tolist()}.")
        if listed[0] > heights[-1] + np.ptp(heights) or listed[-1] < heights[0] - np.ptp(heights):
            raise InputError(
                f"height_knots {listed.tolist()} lie far from the profiles, whose heights run from "
                f"{heights[0]:g} to {heights[-1]:g}."
            )
        knots, count = listed, len(listed)  # type: ignore[assignment]
    if count > _MOST_KNOTS:
        raise InputError(f"height_knots has {count}; the limit is {_MOST_KNOTS}.")
    return knots
