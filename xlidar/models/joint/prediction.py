"""The joint model's predictive distributions at new places, and correlated draws from them.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

A `Process` predicts or draws u and v, exactly or by an approximation. This module adds the
regressions (coefficients `beta_y` and `beta_z`) and the noise (variances `tau2_y` and `tau2_z`),
returns u to the signal's units, and censors a non-negative response at zero. In go posterior draws
and `Places`, whose `design` (place, term) holds the intercept and the covariates. `JointPredictor`
is for maps, and `JointSimulator` for totals over areas.

A `State` holds one posterior draw of every parameter. The `link` is the response's transform; its
`name` is None if there is none. `NonNegative` is no transform, but with negative values read as
zero. A profile is z at one place. The knots are the heights at which the loading is given.

`Equations` hold the link, the heights as `axis`, and the data as `observations`, in which each
height's signal is divided by a scale. Their `targets` scales the profiles of new places alike. A
`Layer` describes one output, and a `Predictive` holds its means and variances (quantity, place,
draw). `batches` predicts some places at a time, and yields their rows with each layer's
`Predictive`.
"""

from dataclasses import replace

import numpy as np

from xlidar.models.contract import Covariances, Draws, Layer, Predictive, batches, count_draws, thin
from xlidar.models.joint.covariance import CovarianceOfV, Gneiting, HeightLags, local_covariance
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.nearest.local_prediction import LocalKriging
from xlidar.models.joint.processes.process import EarlierDraws, Process, Quantities
from xlidar.models.joint.state import State
from xlidar.models.matching import above_zero, mixture_above_zero, move_draws
from xlidar.models.sites import Places, interpolation_matrix
from xlidar.models.transforms import Identity, NonNegative

# Enough posterior draws to know a place's mean and variance, for moving its draws above zero.
_MATCHING_DRAWS = 16


class JointPredictor:
    """Predicts, at each place, a mixture with a normal component for each posterior draw.

    Its layers are the response; the signal at any `heights`; and if `latent`, u at the knots and v.
    The response is predicted with the `matched` draws. If profiles are shares that sum to one,
    their variances of u and of the noise are adjusted to match the data (`shares.py`); otherwise
    they are `draws`. If `variances` is false, only the response's means are needed.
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
        self._equations = equations
        axis = equations.axis
        self.draws = self.components = count_draws(draws)  # one normal component for each draw
        # `units` says whose units a layer has: the response's or the signal's.
        self.layers = {"response": Layer(equations.link, units="response")}
        if heights is not None:
            self.layers["signal"] = Layer(units="signal", dim="height", labels=heights)
        if latent:
            self.layers["u"] = Layer(units="signal", dim="knot", labels=axis.knots)
            if equations.residual_process:  # whether the model has v
                self.layers["v"] = Layer(units=None if equations.link.name else "response")
        heights = np.empty(0) if heights is None else heights
        u_heights = np.append(heights, axis.knots if latent else [])
        # A process predicts `loading @ u + v`, then u at `u_heights`, then any v, in that order.
        quantities = Quantities(u_heights, residual="v" in self.layers)
        self._scale = axis.scale_at(quantities.heights)[:, None, None]
        to_heights = interpolation_matrix(heights, axis.heights)
        self._beta_z = (to_heights @ draws["beta_z"]).transpose(1, 2, 0)  # (height, term, draw)
        self._tau2_z = (to_heights @ draws["tau2_z"].T)[:, None]  # (height, 1, draw)
        self._beta_y = draws["beta_y"]
        self._tau2_y = matched["tau2_y"]
        # If the matched draws differ, the response needs a second predictor of its own.
        jobs = [(draws, quantities)] if len(quantities) > 1 else []
        if not jobs or matched is not draws:
            jobs.append((matched, Quantities(variances=variances)))
        self._predictors = [
            process._predictor(
                equations.observations, axis.knots, equations.states(job_draws), job_quantities
            )
            for job_draws, job_quantities in jobs
        ]

    def __call__(self, places: Places) -> dict[str, Predictive]:
        targets = self._equations.targets(places)
        (mean, variance), *matched_response = (predict(targets) for predict in self._predictors)
        if matched_response:
            mean[:1], variance[:1] = matched_response[0]
        u_rows = slice(1, 1 + len(self._scale))
        signal_rows = slice(1, 1 + len(self._beta_z))
        mean[u_rows] *= self._scale
        variance[u_rows] *= self._scale**2
        mean[0] += places.design @ self._beta_y.T
        variance[0] += self._tau2_y
        mean[signal_rows] += places.design @ self._beta_z
        variance[signal_rows] += self._tau2_z
        ends = np.cumsum([len(layer.labels) for layer in self.layers.values()])[:-1]
        parts = map(Predictive, np.split(mean, ends), np.split(variance, ends))
        by_layer = dict(zip(self.layers, parts, strict=True))
        # Under `NonNegative`, move the mixture so that censoring it at zero keeps its mean.
        response = mixture_above_zero(self._equations.link, by_layer["response"])
        return by_layer | {"response": response}

    def draw_signals(self, draws: Draws, places: Places, rng: np.random.Generator) -> np.ndarray:
        """Draw whole profiles: (height, place, draw).

        Each value has its exact predictive distribution. The correlation over height is
        approximate. It blends that of u's prior with that of u given a whole profile at the place,
        in the proportion that gives the place's predictive variance.
        """
        heights = self.layers["signal"].labels
        noise = self._tau2_z
        states = self._equations.states(draws)
        local = np.array([self._local_covariances(state, heights) for state in states])
        local = local.swapaxes(0, 1)  # (prior or given a profile, draw, height, height)
        roots = np.linalg.cholesky(local + 1e-9 * local[0] * np.eye(len(heights)))
        variances = np.vecdot(roots, roots).transpose(0, 2, 1)[:, :, None]
        prior_variance, variance_given_profile = variances
        profiles = np.empty((len(heights), len(places), self.draws))
        for rows, moments in batches(self, places):
            mean, variance, *_ = moments["signal"]
            u_variance = np.maximum(variance - noise, 0.0)
            excess = (u_variance / self._scale**2 - variance_given_profile).sum(axis=0)
            prior_share = excess / (prior_variance - variance_given_profile).sum(axis=0)
            prior_share = np.clip(prior_share, 0, 1)
            normal = rng.standard_normal((*roots.shape[:3], len(prior_share)))
            prior_error, residual_error = (roots @ normal).transpose(0, 2, 3, 1)
            error = np.sqrt(prior_share) * prior_error + np.sqrt(1 - prior_share) * residual_error
            blended = prior_share * prior_variance + (1 - prior_share) * variance_given_profile
            error *= np.sqrt(u_variance / blended)
            profiles[:, rows] = mean + error + np.sqrt(noise) * rng.standard_normal(mean.shape)
        return profiles

    def _local_covariances(
        self, state: State, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return u's covariance between `heights` at one place, without and with its profile."""
        # A lag is the difference between two heights.
        lags = HeightLags(np.append(self._equations.observations.heights, heights))
        local = local_covariance(state, lags)  # (height, height), with the fitted heights first
        size = len(state.tau2_z)
        measured = local[:size, :size]
        cross = local[:size, size:]
        prior = local[size:, size:]
        return prior, prior - cross.T @ np.linalg.solve(measured + np.diag(state.tau2_z), cross)


class JointSimulator:
    """Draws the response at many places together, with their spatial correlation.

    Its field, the spatially correlated part of the response, is `loading @ u + v`. Each draw of it
    is conditional on the fitted data and on all the places' own profiles.
    """

    fields = 1  # the number of fields drawn at each place

    def __init__(self, equations: Equations, process: Process, draws: Draws) -> None:
        self._equations = equations
        self._draws = draws
        self.draws = count_draws(draws)
        states = equations.states(draws)
        self._simulate = process._simulator(equations.observations, equations.axis.knots, states)
        self._process = process
        self._predictors: dict[int, JointPredictor] = {}
        self._for_matching = None
        if isinstance(equations.link, NonNegative):
            self._for_matching = self._unbounded_predictor(
                thin(draws, count=_MATCHING_DRAWS), variances=True
            )

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the field (place, draw), given its `values` already drawn at `earlier` places."""
        targets = self._equations.targets
        return self._simulate(targets(places), EarlierDraws(targets(earlier), values), rng)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add the regression and noise to a drawn `field`, and undo the link: (place, draw)."""
        values = rng.standard_normal(field.shape) * np.sqrt(self._draws["tau2_y"])
        values += field + places.design @ self._draws["beta_y"].T
        return self._equations.link.inverse(self._above_zero(places, values))

    def expected(self, places: Places, every: int) -> np.ndarray:
        """Return the response's mean under one posterior draw in `every`: (place, draw)."""
        if every not in self._predictors:
            thinned = {name: values[::every] for name, values in self._draws.items()}
            variances = bool(self._equations.link.name)  # which move only a transformed mean
            self._predictors[every] = self._unbounded_predictor(thinned, variances)
        predictor = self._predictors[every]
        means = np.empty((len(places), predictor.draws))
        for rows, by_layer in batches(predictor, places):
            # `moments` undoes the link. Of its results, take the means, of the only quantity.
            means[rows] = by_layer["response"].moments(predictor.layers["response"].link)[0][0]
        return means

    def _above_zero(self, places: Places, values: np.ndarray) -> np.ndarray:
        """Move each place's draws in place, as its distribution is moved to stay above zero."""
        for rows, by_layer in batches(self._for_matching, places) if self._for_matching else ():
            (mean,), (variance,), *_ = by_layer["response"]
            pooled = mean.mean(axis=1), mean.var(axis=1) + variance.mean(axis=1)
            # The map offset + factor * value, after which censoring at zero keeps the moments.
            offset, factor = above_zero(self._equations.link, *pooled)
            move_draws(values[rows], offset, factor)
        return values

    def _unbounded_predictor(self, draws: Draws, variances: bool) -> JointPredictor:
        """A predictor that leaves a response with no transform free to be negative."""
        equations = self._equations
        if isinstance(equations.link, NonNegative):
            equations = replace(equations, link=Identity())
        return JointPredictor(
            equations,
            self._process,
            draws,
            matched=draws,
            heights=None,
            latent=False,
            variances=variances,
        )


def covariances(equations: Equations, draws: Draws, distances: np.ndarray) -> Covariances:
    """Average the response's covariances over the draws, for planning where to measure.

    Those of `loading @ u` and of v are given at `distances`. A profile is treated as a measurement
    of `loading @ u` with an error e. Its variance is such that the measurement explains as much as
    the profile does: explained = variance^2 / (variance + e).
    """
    observations = equations.observations
    states = equations.states(draws)
    # `support` is all the heights at which u enters the model, and `heights` those of a profile.
    # `HeightLags` has the distinct differences between pairs of heights, as `values`.
    lags = HeightLags(observations.support)
    profile_lags = HeightLags(observations.heights)
    cross_lags = HeightLags(observations.heights, observations.support)
    u = np.zeros(len(distances))
    v = np.zeros(len(distances))
    variance = 0.0
    explained = 0.0
    for state in states:
        loading = state.loading
        share = 1 / len(states)
        # `total` adds up a matrix by lag. `Gneiting` tabulates u's covariance (distance, lag).
        by_lag = share * lags.total(np.outer(loading, loading))
        u += Gneiting(state, distances, lags.values).values @ by_lag
        v += share * CovarianceOfV(state, distances).values
        cross = local_covariance(state, cross_lags) @ loading
        profile_covariance = local_covariance(state, profile_lags) + np.diag(state.tau2_z)
        variance += share * loading @ local_covariance(state, lags) @ loading
        explained += share * cross @ np.linalg.solve(profile_covariance, cross)
    e = variance * (variance / explained - 1)
    # `has_e` is false because e belongs to the profile alone, and is no part of the response.
    return Covariances(u, v, noise=float(draws["tau2_y"].mean()), e=e, has_e=False)


def leave_one_out(equations: Equations, draws: Draws) -> Predictive:
    """Predict each plot without that plot, by nearest neighbours whatever the process.

    The posterior draws have seen the plot, so they are resampled in inverse proportion to its
    density. These importance weights are truncated, as Ionides (2008) proposed.
    """
    plots = equations.observations.plots
    count = count_draws(draws)
    neighbours = NearestNeighbor().response_neighbors  # the default number to krige from
    kriging = LocalKriging(
        equations.observations, equations.states(draws), Quantities(), neighbours
    )
    # Of `loading @ u + v`, the only quantity: (plot, draw).
    (mean,), (variance,) = kriging.leave_one_out()
    mean = mean + plots.design @ draws["beta_y"].T
    variance = variance + draws["tau2_y"]
    total_variance = variance + plots.known_variance[:, None]  # of measurement error
    minus_log_density = 0.5 * (
        (plots.response[:, None] - mean) ** 2 / total_variance + np.log(total_variance)
    )
    weights = np.exp(minus_log_density - minus_log_density.max(axis=1, keepdims=True))
    truncated = np.minimum(weights, np.sqrt(count) * weights.mean(axis=1, keepdims=True))
    cumulative = truncated.cumsum(axis=1)
    # Systematic resampling: the draws at evenly spaced quantiles of each plot's weights.
    chosen = [
        np.searchsorted(row, row[-1] * (np.arange(count) + 0.5) / count) for row in cumulative
    ]
    mean, variance = (
        np.take_along_axis(moment, np.array(chosen), 1)[None] for moment in (mean, variance)
    )
    return mixture_above_zero(equations.link, Predictive(mean, variance))
