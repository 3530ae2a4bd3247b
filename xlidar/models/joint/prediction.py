"""Predictive distributions and joint draws: the process gives u and v, and this adds the rest."""

from dataclasses import replace

import numpy as np

from xlidar.models.contract import Covariances, Draws, Layer, Predictive, batches, count_draws, thin
from xlidar.models.joint.covariance import Exponential, Gneiting, Lags, local_covariance
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.nearest.local_prediction import LocalKriging
from xlidar.models.joint.processes.process import Process, Quantities, Simulated
from xlidar.models.joint.state import State
from xlidar.models.matching import above_zero, mixture_above_zero, move_draws
from xlidar.models.sites import Places, interpolation_matrix
from xlidar.models.transforms import Identity, NonNegative

_MATCHING_DRAWS = 16  # from which a place's mean and variance are known well enough to match


class JointPredictor:
    """A `Predictor` with a component for each draw. Its latent layers are u, at the knots, and v.

    The response is predicted with the `matched` draws, which differ where profiles are shares.
    """

    def __init__(
        self,
        equations: Equations,
        process: Process,
        draws: Draws,
        matched: Draws,
        heights: np.ndarray | None,
        latent: bool,
        variances: bool = True,
    ) -> None:
        self._equations, axis = equations, equations.axis
        self.draws = self.components = count_draws(draws)
        self.layers = {"response": Layer(equations.link, "response")}
        if heights is not None:
            self.layers["signal"] = Layer(units="signal", dim="height", labels=heights)
        if latent:
            self.layers["u"] = Layer(units="signal", dim="knot", labels=axis.knots)
            if equations.residual_process:
                self.layers["v"] = Layer(units=None if equations.link.name else "response")
        heights = np.empty(0) if heights is None else heights
        asked = Quantities(np.append(heights, axis.knots if latent else []), "v" in self.layers)
        self._scale = axis.scale_at(asked.heights)[:, None, None]
        between = interpolation_matrix(heights, axis.heights)
        self._beta_z = (between @ draws["beta_z"]).transpose(1, 2, 0)  # (height, term, draw)
        self._tau2_z = (between @ draws["tau2_z"].T)[:, None]  # (height, 1, draw)
        self._beta_y, self._tau2_y = draws["beta_y"], matched["tau2_y"]
        jobs = [(draws, asked)] if len(asked) > 1 else []
        if not jobs or matched is not draws:
            jobs.append((matched, Quantities(variances=variances)))
        self._predictors = [
            process._predictor(equations.observations, axis.knots, equations.states(some), wanted)
            for some, wanted in jobs
        ]

    def __call__(self, places: Places) -> dict[str, Predictive]:
        targets = self._equations.targets(places)
        (mean, variance), *of_response = (predict(targets) for predict in self._predictors)
        if of_response:
            mean[:1], variance[:1] = of_response[0]
        of_u, of_signal = slice(1, 1 + len(self._scale)), slice(1, 1 + len(self._beta_z))
        mean[of_u] *= self._scale
        variance[of_u] *= self._scale**2
        mean[0] += places.design @ self._beta_y.T
        variance[0] += self._tau2_y
        mean[of_signal] += places.design @ self._beta_z
        variance[of_signal] += self._tau2_z
        ends = np.cumsum([len(layer.labels) for layer in self.layers.values()])[:-1]
        parts = map(Predictive, np.split(mean, ends), np.split(variance, ends))
        found = dict(zip(self.layers, parts, strict=True))
        return found | {"response": mixture_above_zero(self._equations.link, found["response"])}

    def draw_signals(self, draws: Draws, places: Places, rng: np.random.Generator) -> np.ndarray:
        """Whole profiles: (height, place, draw).

        Each value has its exact predictive distribution. The correlation over height is
        approximate: it lies between that of u unseen and that of u given a whole profile, as the
        variance does.
        """
        heights, noise = self.layers["signal"].labels, self._tau2_z
        local = np.array([self._local(each, heights) for each in self._equations.states(draws)])
        local = local.swapaxes(0, 1)  # (unseen or seen, draw, height, height)
        roots = np.linalg.cholesky(local + 1e-9 * local[0] * np.eye(len(heights)))
        most, least = np.vecdot(roots, roots).transpose(0, 2, 1)[:, :, None]
        profiles = np.empty((len(heights), len(places), self.draws))
        for rows, moments in batches(self, places):
            mean, variance, *_ = moments["signal"]
            of_u = np.maximum(variance - noise, 0.0)
            unseen = (of_u / self._scale**2 - least).sum(axis=0) / (most - least).sum(axis=0)
            unseen = np.clip(unseen, 0, 1)
            normal = rng.standard_normal((*roots.shape[:3], len(unseen)))
            wide, narrow = (roots @ normal).transpose(0, 2, 3, 1)
            error = np.sqrt(unseen) * wide + np.sqrt(1 - unseen) * narrow
            error *= np.sqrt(of_u / (unseen * most + (1 - unseen) * least))
            profiles[:, rows] = mean + error + np.sqrt(noise) * rng.standard_normal(mean.shape)
        return profiles

    def _local(self, state: State, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of u between `heights` at one place: before and after its profile."""
        lags = Lags(np.append(self._equations.observations.heights, heights))
        local, size = local_covariance(state, lags), len(state.tau2_z)
        own, cross, prior = local[:size, :size], local[:size, size:], local[size:, size:]
        return prior, prior - cross.T @ np.linalg.solve(own + np.diag(state.tau2_z), cross)


class JointSimulator:
    """A `Simulator` whose field is `loading @ u + v`. All the places' profiles inform it."""

    fields = 1

    def __init__(self, equations: Equations, process: Process, draws: Draws) -> None:
        self._equations, self._draws, self.draws = equations, draws, count_draws(draws)
        states = equations.states(draws)
        self._simulate = process._simulator(equations.observations, equations.axis.knots, states)
        self._process = process
        self._predictors: dict[int, JointPredictor] = {}
        self._for_matching = None
        if isinstance(equations.link, NonNegative):
            self._for_matching = self._unbounded(thin(draws, _MATCHING_DRAWS), variances=True)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        targets = self._equations.targets
        return self._simulate(targets(places), Simulated(targets(earlier), values), rng)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = rng.standard_normal(field.shape) * np.sqrt(self._draws["tau2_y"])
        values += field + places.design @ self._draws["beta_y"].T
        return self._equations.link.inverse(self._above_zero(places, values))

    def expected(self, places: Places, every: int) -> np.ndarray:
        if every not in self._predictors:
            some = {name: values[::every] for name, values in self._draws.items()}
            variances = bool(self._equations.link.name)  # which move only a transformed mean
            self._predictors[every] = self._unbounded(some, variances)
        predictor = self._predictors[every]
        means = np.empty((len(places), predictor.draws))
        for rows, found in batches(predictor, places):
            means[rows] = found["response"].moments(predictor.layers["response"].link)[0][0]
        return means

    def _above_zero(self, places: Places, values: np.ndarray) -> np.ndarray:
        """Move each place's draws as its predictive distribution is moved, in place."""
        for rows, found in batches(self._for_matching, places) if self._for_matching else ():
            (mean,), (variance,), *_ = found["response"]
            pooled = mean.mean(axis=1), mean.var(axis=1) + variance.mean(axis=1)
            offset, factor = above_zero(self._equations.link, *pooled)
            move_draws(values[rows], offset, factor)
        return values

    def _unbounded(self, draws: Draws, variances: bool) -> JointPredictor:
        """A predictor that leaves a response with no transform free to be negative."""
        equations = self._equations
        if isinstance(equations.link, NonNegative):
            equations = replace(equations, link=Identity())
        return JointPredictor(equations, self._process, draws, draws, None, False, variances)


def covariances(equations: Equations, draws: Draws, distances: np.ndarray) -> Covariances:
    """With `loading @ u` as one process, and e as the noise that leaves what a profile leaves."""
    known, states = equations.observations, equations.states(draws)
    lags, up = Lags(known.support), Lags(known.heights)
    between = Lags(known.heights, known.support)
    u, v, variance, explained = np.zeros(len(distances)), np.zeros(len(distances)), 0.0, 0.0
    for state in states:
        loading, share = state.loading, 1 / len(states)
        by_lag = share * lags.total(np.outer(loading, loading))
        u += Gneiting(state, distances, lags.values).values @ by_lag
        v += share * Exponential(state, distances).values
        cross = local_covariance(state, between) @ loading
        own = local_covariance(state, up) + np.diag(state.tau2_z)
        variance += share * loading @ local_covariance(state, lags) @ loading
        explained += share * cross @ np.linalg.solve(own, cross)
    e = variance * (variance / explained - 1)
    return Covariances(u, v, float(draws["tau2_y"].mean()), e, has_e=False)


def leave_one_out(equations: Equations, draws: Draws) -> Predictive:
    """Each plot's distribution without that plot, by nearest neighbours whatever the process.

    The draws have seen the plot, so they are resampled in inverse proportion to its density. The
    weights are truncated, as Ionides (2008) proposed.
    """
    plots, count = equations.observations.plots, count_draws(draws)
    neighbours = NearestNeighbor().response_neighbors
    local = LocalKriging(equations.observations, equations.states(draws), Quantities(), neighbours)
    (mean,), (variance,) = local.leave_one_out()
    mean, variance = mean + plots.design @ draws["beta_y"].T, variance + draws["tau2_y"]
    total = variance + plots.known_variance[:, None]
    surprise = 0.5 * ((plots.response[:, None] - mean) ** 2 / total + np.log(total))
    weights = np.exp(surprise - surprise.max(axis=1, keepdims=True))
    levels = np.minimum(weights, np.sqrt(count) * weights.mean(axis=1, keepdims=True)).cumsum(
        axis=1
    )
    chosen = [np.searchsorted(row, row[-1] * (np.arange(count) + 0.5) / count) for row in levels]
    mean, variance = (
        np.take_along_axis(each, np.array(chosen), 1)[None] for each in (mean, variance)
    )
    return mixture_above_zero(equations.link, Predictive(mean, variance))
