"""The supplement's reduced-rank model in plain dense algebra, and small synthetic problems."""

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from xlidar.models.joint.data import Observations, PlotResponses, Profiles
from xlidar.models.joint.state import State

HEIGHTS = np.array([0.0, 0.6, 1.0, 1.9, 2.5, 3.2, 4.0])
LEVELS = np.array([0.3, 1.9, 3.6])


def profiles(rng, xy, gaps=0.2, heights=HEIGHTS):
    signal = rng.normal(size=(len(xy), len(heights)))
    signal[rng.random(signal.shape) < gaps] = np.nan
    return Profiles(xy, np.column_stack([np.ones(len(xy)), rng.normal(size=len(xy))]), signal)


def problem(*, weights="smooth", plots=9, gaps=0.2, heights=HEIGHTS, **changes):
    """Observations with gaps, coincident sites and plots without LiDAR, and a state."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 3, (17, 2))
    xy[1], xy[12] = xy[0], xy[11]
    support = heights if weights == "smooth" else np.concatenate([heights, LEVELS])
    design = np.column_stack([np.ones(plots), rng.normal(size=plots)])
    field = PlotResponses(
        xy[17 - plots :], design, rng.normal(size=plots), rng.uniform(0, 0.2, plots)
    )
    loading = rng.normal(size=len(support))
    loading[: len(heights)] *= weights == "smooth"
    values = {"sigma2_u": 0.7, "a": 1.3, "gamma": 0.8, "c": 0.9, "sigma2_v": 0.5, "phi_v": 1.1}
    state = State(
        **{**values, "tau2_y": 0.15, **changes},
        tau2_z=rng.uniform(0.1, 0.4, len(heights)),
        loading=loading,
        beta_z=rng.normal(size=(len(heights), 2)),
        beta_y=rng.normal(size=2),
    )
    return Observations(profiles(rng, xy[:13], gaps, heights), field, support), state


def points(xy, heights):
    return np.array([[*place, height] for place in xy for height in heights]).reshape(-1, 3)


def cov_u(state, first, second):
    stretch = state.a * np.subtract.outer(first[:, 2], second[:, 2]) ** 2 + 1
    decay = state.c * cdist(first[:, :2], second[:, :2]) / stretch ** (state.gamma / 2)
    return state.sigma2_u / stretch**state.gamma * np.exp(-decay)


def cov_v(state, first, second):
    return state.sigma2_v * np.exp(-state.phi_v * cdist(first, second))


class Supplement:
    """Each quantity is a row of A, which multiplies (u*, v*), and an independent variance."""

    def __init__(self, state, support, space, levels, residual):
        self.state, self.support = state, support
        self.knots, self.residual = points(space, levels), residual
        self.c_u, self.c_v = cov_u(state, self.knots, self.knots), cov_v(state, residual, residual)
        self.j = block_diag(self.c_u, self.c_v)

    def u(self, xy, heights):
        cross = cov_u(self.state, points(xy, heights), self.knots)
        b = np.linalg.solve(self.c_u, cross.T).T
        return np.pad(b, ((0, 0), (0, len(self.c_v)))), self.state.sigma2_u - (b * cross).sum(1)

    def v(self, xy):
        cross = cov_v(self.state, xy, self.residual)
        b = cross @ np.linalg.pinv(self.c_v)
        return np.pad(b, ((0, 0), (len(self.c_u), 0))), self.state.sigma2_v - (b * cross).sum(1)

    def w(self, xy):
        (b_u, delta_u), (b_v, delta_v) = self.u(xy, self.support), self.v(xy)
        alpha, shape = self.state.loading, (len(xy), len(self.support))
        rows = alpha @ b_u.reshape(*shape, len(self.j)) + b_v
        return rows, delta_u.reshape(shape) @ alpha**2 + delta_v

    def signal(self, profiles):
        """Rows, variances and residuals."""
        state, seen = self.state, ~np.isnan(profiles.signal).ravel()
        rows, delta = self.u(profiles.xy, self.support[: len(state.tau2_z)])
        residuals = (profiles.signal - profiles.design @ state.beta_z.T).ravel()
        return rows[seen], (delta + np.tile(state.tau2_z, len(profiles)))[seen], residuals[seen]

    def stack(self, data, *more):
        rows, delta = self.w(data.plots.xy)
        noise = self.state.tau2_y + data.plots.known_variance
        plots = rows, delta + noise, data.plots.response - data.plots.design @ self.state.beta_y
        parts = zip(self.signal(data.profiles), plots, *more, strict=True)
        a, d, residuals = map(np.concatenate, parts)
        return a, a @ self.j @ a.T + np.diag(d), residuals

    def log_density(self, data):
        _, covariance, residuals = self.stack(data)
        return multivariate_normal(cov=covariance).logpdf(residuals)

    def predict(self, rows, delta, data, *more):
        """The joint mean and covariance of some quantities."""
        a, covariance, residuals = self.stack(data, *more)
        cross = rows @ self.j @ a.T
        gain = np.linalg.solve(covariance, cross.T).T
        return gain @ residuals, rows @ self.j @ rows.T + np.diag(delta) - gain @ cross.T
