"""The joint model of Finley et al., behind the `Model` contract that the rest of xlidar uses.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise. The weights of that sum follow from the parameter alpha, which is given at a few heights
called knots. u has the variance `sigma2_u`. Its correlation decays with distance at the rate `c`,
and with the squared difference in height at the rate `a`; `gamma` couples the two. The correlation
of v decays with distance at the rate `phi_v`. `equations.py` lists all the parameters.

`build` checks the options, and `sample` draws from the posterior. The other methods predict from
those draws, describe the fit, and store it. A `Process` is the way to compute with u and v:
exactly, by nearest neighbours, or by a predictive process, which has knots in space too. The pilot
is a rough first estimate of the parameters.

Real profiles are often shares that sum to one, which makes the model misjudge the variance of the
response where there is no LiDAR. Variance matching (`shares.py`) rescales the draws to correct
that, and `_matched` gives the rescaled draws.

`Sites` are the places with a profile, a plot or both. `Equations` hold those, the height `axis`,
and the `link`, which is the response's transform. Their `states` are posterior draws in the scaled
form that a process takes. `thin` takes evenly spaced draws, and repeats some if it may and there
are too few.
"""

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

_MOST_KNOTS = 200  # over height
_MOST_THREADS = 4  # in `log_likelihoods`, where each holds a likelihood's working memory
# The arrays of the `HeightAxis` that a saved fit stores, with their dimensions. `measured` marks
# the bins that enter the likelihood, and each height's signal is divided by its `scale`.
_AXIS = {"heights": ("height",), "measured": ("height",), "scale": ("height",), "knots": ("knot",)}


@dataclass(frozen=True)
class JointModel(Model):
    """The joint model of one data set. `Model` documents the methods that it implements."""

    equations: Equations
    process: Process
    variance_matching: float  # how far variances are matched, from 0 (not at all) to 1 (fully)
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
    # The parameters that can be given a prior in this model alone.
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
        """Check the options, and set the model up for some sites.

        When `fitting`, copies of a site and bins that never vary are left out. Otherwise only a
        likelihood is wanted, and all are kept. `edges`, the bins' bounds, is not used by this
        model. `layout` says whether the sites have several responses or signals, or classes.

        With "smooth" `weights`, alpha is interpolated to every bin. With "point", the sum is over
        the knots alone. `residual_process` is whether the model has v.
        """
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
        model = cls(
            equations,
            process,
            shares.matching_weight(equations),
            knots_are_free=isinstance(knots, int),
        )
        process._check(model._problem(fitting=fitting))
        return model

    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        # If the posterior density is slow to evaluate, and the user set no number of draws, the
        # sampler aims for fewer effective ones.
        settings = settings._replace(slow_density=self.process._is_slow(self._problem()))
        model, posterior, approximation = self.find_posterior(priors)
        chains = SAMPLERS[method](posterior, approximation, settings)
        # A position is a vector of the sampler's unconstrained coordinates.
        rows = [posterior.prior.parameters(x) for x in np.concatenate(chains.positions)]
        draws = {name: np.array([row[name] for row in rows]) for name in self.parameters}
        return model, draws, chains

    def find_posterior(
        self, priors: Mapping[str, Distribution]
    ) -> tuple[Self, LogPosterior, Gaussian]:
        """Return the model with every choice frozen, its posterior, and a normal approximation.

        The best neighbours, knots and power of the response's transform depend on the parameters,
        so a pilot estimate fixes them.
        """
        equations, pilot, pilot_approximation = pilot_estimate(self.equations, priors)
        model = replace(self, equations=equations).place_knots(pilot)
        posterior = LogPosterior.of(model.equations, model.process, priors, pilot)
        return (
            model,
            posterior,
            laplace_approximation(posterior, find_mode(posterior, *pilot_approximation)),
        )

    def place_knots(self, pilot: State) -> Self:
        """Let the process place its knots, given a rough estimate of the covariance."""
        equations = self.equations
        axis = self.equations.axis
        if self.knots_are_free:
            knots = self.process._height_knots(len(axis.knots), self._canopy(), pilot)
            equations = replace(equations, axis=replace(axis, knots=knots))
        # `observations` are the scaled profiles and the plots' transformed responses.
        process = self.process._with_knots(equations.observations, equations.axis.knots, pilot)
        return replace(self, equations=equations, process=process, knots_are_free=False)

    def _problem(self, *, fitting: bool = True) -> Problem:
        """Describe the size of the task, so that the process can refuse it or call it slow."""
        equations = self.equations
        candidates = len(self._canopy()) if self.knots_are_free else None
        knot_count = len(equations.axis.knots)
        return Problem(
            equations.observations, knot_count, fitting, equations.residual_process, candidates
        )

    def _canopy(self) -> np.ndarray:
        """The heights over which the profiles vary, which are the candidates for knots."""
        return canopy(self.sites.signal[self.sites.has_profile], self.heights)

    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> prediction.JointPredictor:
        """A predictor of the response, of the signal at any `heights` and, if `latent`, of the
        model's unobserved quantities. It uses at most `count` draws."""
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
        covariances = prediction.covariances(self.equations, self._matched(draws), distances)
        # `nearest` is how many plots and profiles a prediction uses; None if it uses all.
        return covariances._replace(nearest=getattr(self.process, "response_neighbors", None))

    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        return prediction.leave_one_out(self.equations, self._matched(thin(draws, count)))

    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        # `kept` has the rows of the sites that remain without each fold. Nothing is sampled again:
        # the coefficients' draws are shifted as far as their mode moves.
        mode = CoefficientMode.of(self.equations, self.process, draws)
        for rows in kept.values():
            reduced = replace(self.equations, sites=self.sites[rows])
            yield replace(self, equations=reduced), mode.moved(draws, reduced)

    def _matched(self, draws: Draws) -> Draws:
        return shares.match_variance(self.equations, draws, self.variance_matching)

    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        """Return each draw's log likelihood, or all NaN if a covariance cannot be factorised."""
        equations = self.equations
        states = self.equations.states(draws)
        try:
            likelihood = self.process._likelihood(
                equations.observations, equations.axis.knots, states[0]
            )
            # `log_jacobian` allows for the response's transform and the signal's scaling.
            with ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS)) as pool:
                return np.array(list(pool.map(likelihood, states))) + equations.log_jacobian
        except np.linalg.LinAlgError:
            return np.full(len(states), np.nan)

    def log_likelihood_at(self, values: Mapping[str, Any], learned: Mapping[str, float]) -> float:
        """Return the log likelihood at one set of parameters, placing any free knots first."""
        # `learned` overrides the transform's constants, such as its power.
        link = restore_link(self.link.name, {**self.link.learned, **learned}, self.sites)
        model = replace(self, equations=replace(self.equations, link=link))
        try:
            model = model.place_knots(model.equations.state(values))
        except np.linalg.LinAlgError:
            return np.nan
        one_draw = {name: np.array([value]) for name, value in values.items()}
        return float(model.log_likelihoods(one_draw)[0])

    def correlations(self, draws: Draws, distances: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return u's correlation by difference in height and distance: (draw, lag, distance)."""
        states = self.equations.states(draws)
        # `Gneiting` is u's non-separable covariance function.
        return np.array(
            [Gneiting(state, distances, lags).values.T / state.sigma2_u for state in states]
        )

    @property
    def sites(self) -> Sites:
        return self.equations.sites

    @property
    def heights(self) -> np.ndarray:
        return self.equations.axis.heights

    @property
    def link(self) -> Identity:  # the base class of all the transforms
        return self.equations.link

    @property
    def parameters(self) -> dict[str, Parameter]:
        # Each has its dimensions, description and units. `shapes` names those that this model has.
        parameters = {name: PARAMETERS[name] for name in self.equations.shapes}
        if self.equations.axis.is_scaled:
            # Each height's scale then carries the signal's units.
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
        arrays: Arrays = {"scale": (("height",), self.equations.axis.scale)}
        # Any knots in space, for "u" and for "v". Their dimension "axis" is x and y.
        for name, places in self.process._knot_places().items():
            if name == "u" or self.equations.residual_process:
                arrays[f"{name}_knots"] = (f"{name}_knot", "axis"), places
        return arrays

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
        """Return draws of the ranges of correlation: across the ground, and up a profile.

        A range is the distance at which the correlation falls to `NEGLIGIBLE`, which is 0.05.
        """
        across = {"u, across (c)": exponential_range(draws["c"])}
        if self.equations.residual_process:
            across["v, across (phi_v)"] = exponential_range(draws["phi_v"])
        with np.errstate(divide="ignore", over="ignore"):  # solve (a h^2 + 1)^-gamma = NEGLIGIBLE
            up = np.sqrt(np.expm1(-np.log(NEGLIGIBLE) / draws["gamma"]) / draws["a"])
        return across, {"u, up (a, gamma)": up}

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        axis = self.equations.axis
        process = self.process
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
    """Refuse several responses, several signals or classes, which need `model="factors"`."""
    if layout == Layout():  # The default is one numeric response ("amounts"), and only the LiDAR.
        return
    # `names` lists the responses if there are several, and `classes` the last one's categories.
    subject = "A list of responses" if layout.names else "A list of signals"
    if layout.classes:
        name = layout.names[-1] if layout.names else "The response"
        subject = f"{name} is not amounts, and a response of classes"
    # A `Message` spells each `Option` as a Python keyword or as a command-line flag.
    raise InputError(
        Message(f"{subject} belongs to ", Option("model", value="factors"), ", not 'joint'.")
    )


def _check_knots(given: Any, heights: np.ndarray) -> int | np.ndarray:
    """Check the option `height_knots`, and return it as a count or as an array of heights."""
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
        knots = listed  # type: ignore[assignment]
        count = len(listed)
    if count > _MOST_KNOTS:
        raise InputError(f"height_knots has {count}; the limit is {_MOST_KNOTS}.")
    return knots
