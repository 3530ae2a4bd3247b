"""The joint Gaussian process with no approximation.

The measured values form one normal vector. With r their residuals (value,) and S their covariance,
noise included (value, value), the log density is -(r' S^-1 r + log |2 pi S|) / 2. A target of
variance s whose covariance with them is k has mean k' S^-1 r and variance s - k' S^-1 k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack, solve_triangular
from scipy.spatial.distance import cdist

from xlidar.errors import InputError
from xlidar.models.joint.covariance import Exponential, Gneiting, Lags
from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.processes.process import (
    Likelihood,
    Predictor,
    Problem,
    Process,
    Quantities,
    Simulated,
    Simulator,
)
from xlidar.models.joint.state import State
from xlidar.models.sites import concatenate

_MOST_TO_FIT = 4_000  # values; a fit factorises their covariance thousands of times
_MOST_WITH_EASE = 500
_MOST_TO_EVALUATE = 12_000
_BLOCK_ENTRIES = 4_000_000  # of a covariance between the data and some targets
_JITTER = 1e-10


@dataclass(frozen=True)
class Exact(Process):
    """The model's Gaussian process in full, by dense algebra: the reference for small data.

    Time grows with the cube of the number of measured values. It fits up to 4,000 of them, and
    evaluates `log_likelihood` for up to 12,000.

    Examples
    --------
    The log likelihood of 20 synthetic sites, at the parameters that made them:

    >>> ds = xlidar.datasets.paper_simulation().isel(space=slice(20))
    >>> truth = {name[5:]: ds.attrs[name] for name in ds.attrs if name.startswith("true_")}
    >>> model = {"height_knots": 5, "weights": "point", "scale_by_height": False}
    >>> process = xlidar.Exact()
    >>> round(ds.lidarbhm.log_likelihood(truth, process=process, **model))
    -1024
    """

    def _check(self, problem: Problem) -> None:
        limit = _MOST_TO_FIT if problem.fitting else _MOST_TO_EVALUATE
        _refuse_above(limit, problem.observations.size, "measured")

    def _is_slow(self, problem: Problem) -> bool:
        return problem.observations.size > _MOST_WITH_EASE

    def _likelihood(
        self, observations: Observations, knots: np.ndarray, pilot: State
    ) -> Likelihood:
        return _DenseLikelihood(observations, Lags(observations.support))

    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> Predictor:
        return partial(_predict, observations, states, quantities)

    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> Simulator:
        return partial(_simulate, observations, states)


def _refuse_above(limit: int, size: int, kind: str) -> None:
    if size > limit:
        raise InputError(
            f"Exact() is dense, and {size:,} {kind} values are too many for it (the limit here is "
            f"{limit:,}). Use process=xlidar.NearestNeighbor(), the default."
        )


class Rows(NamedTuple):
    """Some values of u, followed by some of `loading @ u + v`."""

    xy: np.ndarray  # (site, 2), the places of the values of u
    site: np.ndarray  # (value,)
    height: np.ndarray  # (value,), an index into the heights of the `Lags`
    plot_xy: np.ndarray  # (plot, 2)

    @classmethod
    def measured(cls, profiles: Profiles, plot_xy: np.ndarray) -> Self:
        site, height = np.nonzero(profiles.seen)
        return cls(profiles.xy, site, height, plot_xy)


class DenseCovariance:
    """The covariance of two sets of rows. The loading applies to the leading heights of `lags`."""

    def __init__(self, rows: Rows, columns: Rows, lags: Lags) -> None:
        self._rows, self._columns, self._lags = rows, columns, lags
        self._distances = cdist(*(np.vstack([each.xy, each.plot_xy]) for each in (rows, columns)))
        # Where each pair of values of u sits in the table by place, place and lag.
        self._slots = lags.index[np.ix_(rows.height, columns.height)]
        self._slots += (rows.site * self._distances.shape[1] * len(lags))[:, None]
        self._slots += columns.site * len(lags)

    def _tables(self, state: State) -> tuple[Gneiting, Exponential, np.ndarray]:
        u = Gneiting(state, self._distances, self._lags.values)
        v = Exponential(state, self._distances[len(self._rows.xy) :, len(self._columns.xy) :])
        return u, v, self._lags.row_totals(state.loading)

    def __call__(self, state: State) -> np.ndarray:
        rows, columns, (u, v, by_lag) = self._rows, self._columns, self._tables(state)
        (n, m), down, across = self._slots.shape, len(rows.xy), len(columns.xy)
        matrix = np.empty((n + len(rows.plot_xy), m + len(columns.plot_xy)))
        matrix[:n, :m] = u.values.take(self._slots)
        matrix[:n, m:] = (u.values[:down, across:] @ by_lag.T)[rows.site, :, rows.height]
        matrix[n:, :m] = (u.values[down:, :across] @ by_lag.T)[:, columns.site, columns.height]
        matrix[n:, m:] = u.values[down:, across:] @ (state.loading @ by_lag[: len(state.loading)])
        matrix[n:, m:] += v.values
        return matrix

    def pull_back(self, state: State, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from a symmetric `adjoint`. Rows must equal columns."""
        rows, n, sites = self._rows, len(self._slots), len(self._rows.xy)
        u, v, by_lag = self._tables(state)
        by_slot = np.bincount(self._slots.ravel(), adjoint[:n, :n].ravel(), u.values.size)
        table = by_slot.reshape(u.values.shape)

        cross = np.zeros((sites, len(rows.plot_xy), len(by_lag)))
        cross[rows.site, :, rows.height] = 2 * adjoint[:n, n:]
        table[:sites, sites:] = cross @ by_lag
        by_row_totals = np.tensordot(cross, u.values[:sites, sites:], axes=([0, 1], [0, 1]))
        gradient.loading += self._lags.row_totals_adjoint(by_row_totals)

        plots = adjoint[n:, n:]
        table[sites:, sites:] = np.multiply.outer(plots, state.loading @ by_lag)
        gradient.loading += 2 * by_lag @ np.tensordot(plots, u.values[sites:, sites:])
        u.pull_back(table, gradient)
        v.pull_back(plots, gradient)


class _DenseLikelihood:
    """The observations as one Gaussian vector: the profiles' values, then the plots."""

    def __init__(self, observations: Observations, lags: Lags) -> None:
        self.profiles, self.plots = observations.profiles, observations.plots
        self.rows = Rows.measured(self.profiles, self.plots.xy)
        self.covariance = DenseCovariance(self.rows, self.rows, lags)

    def residuals(self, state: State) -> np.ndarray:
        signal = self.profiles.residuals(state.beta_z)[self.profiles.seen]
        return np.concatenate([signal, self.plots.residuals(state.beta_y)])

    def noise(self, state: State) -> np.ndarray:
        plots = state.tau2_y + self.plots.known_variance
        return np.concatenate([state.tau2_z[self.rows.height], plots])

    def factor(self, state: State) -> np.ndarray:
        return _factor(self.covariance(state), self.noise(state))

    def __call__(self, state: State, gradient: State | None = None) -> float:
        factor, residuals = self.factor(state), self.residuals(state)
        solved = lapack.dpotrs(factor, residuals, lower=True)[0]
        value = -0.5 * (residuals @ solved + len(solved) * np.log(2 * np.pi))
        value -= np.log(factor.diagonal()).sum()
        if gradient is not None:
            self._pull_back(state, factor, solved, gradient)
        return float(value)

    def regression_information(self, state: State) -> np.ndarray:
        rows, n = self.rows, len(self.rows.site)
        of_signal = np.zeros((n, *state.beta_z.shape))
        of_signal[np.arange(n), rows.height] = self.profiles.design[rows.site]
        design = block_diag(of_signal.reshape(n, -1), self.plots.design)
        white = solve_triangular(self.factor(state), design, lower=True, check_finite=False)
        return white.T @ white

    def _pull_back(
        self, state: State, factor: np.ndarray, solved: np.ndarray, gradient: State
    ) -> None:
        # The gradient for the covariance S is (S^-1 r r' S^-1 - S^-1) / 2.
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        adjoint = 0.5 * (np.outer(solved, solved) - lower - np.tril(lower, -1).T)
        self.covariance.pull_back(state, adjoint, gradient)
        rows, n = self.rows, len(self.rows.site)
        gradient.tau2_z += np.bincount(rows.height, adjoint.diagonal()[:n], len(state.tau2_z))
        gradient.tau2_y += adjoint.diagonal()[n:].sum()
        np.add.at(gradient.beta_z, rows.height, solved[:n, None] * self.profiles.design[rows.site])
        gradient.beta_y += solved[n:] @ self.plots.design


def _factor(covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    np.einsum("ii->i", covariance)[:] += noise
    return cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)


def _predict(
    observations: Observations, states: Sequence[State], quantities: Quantities, targets: Profiles
) -> Moments:
    support, with_own = observations.support, bool(targets.seen.any())
    lags = Lags(np.concatenate([support, quantities.heights]))
    data = _DenseLikelihood(observations, lags)
    heights = len(support) + np.arange(len(quantities.heights))
    if with_own:
        heights = np.concatenate([heights, np.arange(len(observations.heights))])
    # The local order is u at `heights`, the response, v; the result's is that of `quantities`.
    wanted = [len(heights), *range(len(quantities.heights)), len(heights) + 1][: len(quantities)]
    order = [*wanted, *range(len(quantities.heights), len(heights))]
    per_target = max(observations.size * len(order), len(observations.locations) * len(lags))
    step = max(1, _BLOCK_ENTRIES // per_target)

    mean, variance = np.empty((2, len(quantities), len(targets), len(states)))
    for index, state in enumerate(states):
        factor = data.factor(state)
        white = solve_triangular(factor, data.residuals(state), lower=True)
        prior = _local_covariance(state, heights, lags)[np.ix_(order, order)]
        for start in range(0, len(targets), step):
            block = slice(start, start + step)
            cross = _cross_covariance(data, state, targets.xy[block], heights, lags)[..., order]
            solved = solve_triangular(factor, cross.reshape(len(cross), -1), lower=True)
            basis = solved.reshape(cross.shape).transpose(1, 2, 0)  # (target, local, value)
            centre, spread = basis @ white, prior - basis @ basis.mT
            if with_own:
                centre, spread = condition_on_own(centre, spread, targets[block], state)
            else:
                spread = np.einsum("nqq->nq", spread)
            mean[:, block, index], variance[:, block, index] = centre.T, spread.T
    return Moments(mean, np.maximum(variance, 0.0))


def _columns(xy: np.ndarray, heights: np.ndarray) -> Rows:
    return Rows(xy, np.repeat(np.arange(len(xy)), len(heights)), np.tile(heights, len(xy)), xy)


def _local_covariance(state: State, heights: np.ndarray, lags: Lags) -> np.ndarray:
    """Among u at `heights`, the response's process and v, all at one place."""
    here = _columns(np.zeros((1, 2)), heights)
    matrix = np.pad(DenseCovariance(here, here, lags)(state), (0, 1))
    matrix[-1, -2:] = matrix[-2:, -1] = state.sigma2_v
    return matrix


def _cross_covariance(
    data: _DenseLikelihood, state: State, xy: np.ndarray, heights: np.ndarray, lags: Lags
) -> np.ndarray:
    """Between the data and the same quantities at each of `xy`: (value, target, local)."""
    matrix = DenseCovariance(data.rows, _columns(xy, heights), lags)(state)
    latent = matrix[:, : -len(xy)].reshape(len(matrix), len(xy), len(heights))
    residual = np.zeros((len(matrix), len(xy)))
    residual[len(data.rows.site) :] = Exponential(state, cdist(data.plots.xy, xy)).values
    return np.dstack([latent, matrix[:, -len(xy) :], residual])


def _simulate(
    observations: Observations,
    states: Sequence[State],
    targets: Profiles,
    earlier: Simulated,
    rng: np.random.Generator,
) -> np.ndarray:
    profiles = concatenate(observations.profiles, earlier.targets, targets)
    known = Observations(
        profiles[profiles.seen.any(axis=1)], observations.plots, observations.support
    )
    drawn_xy = np.concatenate([earlier.targets.xy, targets.xy])
    _refuse_above(_MOST_TO_EVALUATE, known.size + len(drawn_xy), "measured and simulated")
    lags = Lags(known.support)
    data = _DenseLikelihood(known, lags)
    rows = Rows.measured(known.profiles, np.concatenate([known.plots.xy, drawn_xy]))
    covariance = DenseCovariance(rows, rows, lags)
    given = known.size + len(earlier.targets)

    draws = rng.standard_normal((len(targets), len(states)))
    for index, state in enumerate(states):
        matrix = covariance(state)
        jitter = np.full(len(drawn_xy), _JITTER * (matrix[-1, -1] + state.tau2_y))
        factor = _factor(matrix, np.concatenate([data.noise(state), jitter]))
        values = np.concatenate([data.residuals(state), earlier.values[:, index]])
        white = solve_triangular(factor[:given, :given], values, lower=True)
        draws[:, index] = factor[given:] @ np.concatenate([white, draws[:, index]])
    return draws


def condition_on_own(
    mean: np.ndarray, covariance: np.ndarray, targets: Profiles, state: State
) -> tuple[np.ndarray, np.ndarray]:
    """Update some quantities with the profile measured at the same place.

    `mean` (target, n) and `covariance` (target, n, n) describe the quantities followed by u at
    the profile's heights. Returns the quantities' means and variances: (target, quantity).
    """
    seen = targets.seen
    wanted, own = slice(-seen.shape[1]), slice(-seen.shape[1], None)
    # A gap becomes an independent unit variable that was observed at its mean.
    system = covariance[:, own, own] * (seen[:, :, None] & seen[:, None, :])
    np.einsum("nkk->nk", system)[:] += np.where(seen, state.tau2_z, 1.0)
    cross = covariance[:, own, wanted] * seen[:, :, None]
    gain = np.linalg.solve(system, cross)
    surprise = targets.residuals(state.beta_z) - mean[:, own]
    variance = np.einsum("nqq->nq", covariance[:, wanted, wanted])
    return (
        mean[:, wanted] + np.einsum("nkq,nk->nq", gain, surprise),
        variance - np.einsum("nkq,nkq->nq", gain, cross),
    )
