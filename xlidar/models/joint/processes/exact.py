"""The joint model's Gaussian processes by dense algebra, with no approximation.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise. `Exact` gives the likelihood, the predictions and the simulations that `process.py` asks for.

The measured values form one normal vector. With r their residuals (value,) and S their covariance,
noise included (value, value), the log density is -(r' S^-1 r + log |2 pi S|) / 2. A target of
variance s whose covariance with them is k has mean k' S^-1 r and variance s - k' S^-1 k.

A `State` holds one value of every parameter, or a gradient with respect to them. A `pull_back`
applies the chain rule: from the `adjoint`, the log density's gradient for a result, it adds to the
gradient for the parameters. `x_bar` is the gradient for x. A lag is a difference in height. The
support is the list of heights at which u enters the model.

In a state, `beta_z` and `beta_y` are the regression coefficients of the signal and the response,
`tau2_z` and `tau2_y` their noise variances, and `sigma2_v` is v's variance. A site is a location. A
profile is z at one site. Its `seen` marks its measured heights, and the others are gaps.
`HeightLags` has the distinct lags as `values`, and each pair of heights' `index` into those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack, solve_triangular
from scipy.spatial.distance import cdist

from xlidar.errors import InputError
from xlidar.models.joint.covariance import CovarianceOfV, Gneiting, HeightLags
from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.processes.process import (
    EarlierDraws,
    JointLikelihood,
    LatentPredictor,
    LatentSimulator,
    Problem,
    Process,
    Quantities,
)
from xlidar.models.joint.state import State
from xlidar.models.sites import concatenate

_MOST_TO_FIT = 4_000  # values; a fit factorises their covariance thousands of times
# Measured values, above which a gradient is so slow that the sampler aims for fewer draws.
_SLOW_ABOVE = 500
_MOST_TO_EVALUATE = 12_000  # values, for one likelihood or one simulation
_BLOCK_ENTRIES = 4_000_000  # the most in one covariance matrix between the data and targets
_JITTER = 1e-10  # the share of a simulated value's variance that is added, to keep S definite


@dataclass(frozen=True)
class Exact(Process):
    """The model's Gaussian process in full, by dense algebra: the reference for small data.

    Time grows with the cube of the number of measured values. It fits up to 4,000 of them, and
    evaluates `log_likelihood` for up to 12,000.

    Examples
    --------
    The log likelihood of 20 synthetic sites of the experiment in Finley et al. (2017), at the
    parameters that made them. As there, the response takes u at five single heights, and the signal
    is not standardised at each height. `ds.lidarbhm` is xlidar's xarray accessor.

    >>> ds = xlidar.datasets.paper_simulation().isel(space=slice(20))
    >>> truth = {name[5:]: ds.attrs[name] for name in ds.attrs if name.startswith("true_")}
    >>> model = {"height_knots": 5, "weights": "point", "scale_by_height": False}
    >>> process = xlidar.Exact()
    >>> round(ds.lidarbhm.log_likelihood(truth, process=process, **model))
    -1024
    """

    def _check(self, problem: Problem) -> None:
        # `fitting` is false for one evaluation of the likelihood. `size` counts measured values.
        limit = _MOST_TO_FIT if problem.fitting else _MOST_TO_EVALUATE
        _refuse_above(limit, problem.observations.size, "measured")

    def _is_slow(self, problem: Problem) -> bool:
        return problem.observations.size > _SLOW_ABOVE

    # The `knots` in height and the rough `pilot` estimate are needed only by approximations.
    def _likelihood(
        self, observations: Observations, knots: np.ndarray, pilot: State
    ) -> JointLikelihood:
        return _DenseLikelihood(observations, HeightLags(observations.support))

    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> LatentPredictor:
        return partial(_predict, observations, states, quantities)

    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> LatentSimulator:
        return partial(_simulate, observations, states)


def _refuse_above(limit: int, size: int, kind: str) -> None:
    if size > limit:
        raise InputError(
            f"Exact() is dense, and {size:,} {kind} values are too many for it (the limit here is "
            f"{limit:,}). Use process=xlidar.NearestNeighbor(), the default."
        )


class LatentValues(NamedTuple):
    """A list of latent values: some of u, followed by some of `loading @ u + v`.

    They are the rows, or the columns, of a `DenseCovariance`.
    """

    xy: np.ndarray  # (site, 2), the places of the values of u
    site: np.ndarray  # (value,), an index into `xy`
    height: np.ndarray  # (value,), an index into the heights that the lags are between
    plot_xy: np.ndarray  # (plot, 2), the places of the values of `loading @ u + v`

    @classmethod
    def measured(cls, profiles: Profiles, plot_xy: np.ndarray) -> Self:
        """List u wherever a profile was measured, and `loading @ u + v` at `plot_xy`."""
        site, height = np.nonzero(profiles.seen)
        return cls(profiles.xy, site, height, plot_xy)


class DenseCovariance:
    """The covariance matrix between two lists of latent values, as a function of the state.

    The loading applies to the leading heights of `lags`.
    """

    def __init__(self, rows: LatentValues, columns: LatentValues, lags: HeightLags) -> None:
        self._rows = rows
        self._columns = columns
        self._lags = lags
        self._distances = cdist(*(np.vstack([each.xy, each.plot_xy]) for each in (rows, columns)))
        # Where each pair of values of u sits in the table by place, place and lag.
        self._slots = lags.index[np.ix_(rows.height, columns.height)]
        self._slots += (rows.site * self._distances.shape[1] * len(lags))[:, None]
        self._slots += columns.site * len(lags)

    def _tables(self, state: State) -> tuple[Gneiting, CovarianceOfV, np.ndarray]:
        """Return u's and v's covariances, and the loading summed by lag.

        u's `values` are (place, place, lag), and v's are (plot, plot). The last is (height, lag):
        for each height, the total loading of the heights at that lag from it.
        """
        u = Gneiting(state, self._distances, self._lags.values)
        v = CovarianceOfV(state, self._distances[len(self._rows.xy) :, len(self._columns.xy) :])
        return u, v, self._lags.row_totals(state.loading)

    def __call__(self, state: State) -> np.ndarray:
        rows = self._rows
        columns = self._columns
        u, v, loading_by_lag = self._tables(state)
        n, m = self._slots.shape
        row_sites = len(rows.xy)
        column_sites = len(columns.xy)
        matrix = np.empty((n + len(rows.plot_xy), m + len(columns.plot_xy)))
        matrix[:n, :m] = u.values.take(self._slots)
        matrix[:n, m:] = (u.values[:row_sites, column_sites:] @ loading_by_lag.T)[
            rows.site, :, rows.height
        ]
        matrix[n:, :m] = (u.values[row_sites:, :column_sites] @ loading_by_lag.T)[
            :, columns.site, columns.height
        ]
        matrix[n:, m:] = u.values[row_sites:, column_sites:] @ (
            state.loading @ loading_by_lag[: len(state.loading)]
        )
        matrix[n:, m:] += v.values
        return matrix

    def pull_back(self, state: State, adjoint: np.ndarray, gradient: State) -> None:
        """Add to `gradient` what follows from a symmetric `adjoint`. Rows must equal columns."""
        rows = self._rows
        n = len(self._slots)
        sites = len(self._rows.xy)
        u, v, loading_by_lag = self._tables(state)
        slot_bar = np.bincount(self._slots.ravel(), adjoint[:n, :n].ravel(), u.values.size)
        u_bar = slot_bar.reshape(u.values.shape)

        cross_bar = np.zeros((sites, len(rows.plot_xy), len(loading_by_lag)))
        cross_bar[rows.site, :, rows.height] = 2 * adjoint[:n, n:]
        u_bar[:sites, sites:] = cross_bar @ loading_by_lag
        row_totals_bar = np.tensordot(cross_bar, u.values[:sites, sites:], axes=([0, 1], [0, 1]))
        gradient.loading += self._lags.row_totals_adjoint(row_totals_bar)

        plots_bar = adjoint[n:, n:]
        u_bar[sites:, sites:] = np.multiply.outer(plots_bar, state.loading @ loading_by_lag)
        gradient.loading += 2 * loading_by_lag @ np.tensordot(plots_bar, u.values[sites:, sites:])
        u.pull_back(u_bar, gradient)
        v.pull_back(plots_bar, gradient)


class _DenseLikelihood:
    """The observations as one Gaussian vector: the profiles' values, then the plots."""

    def __init__(self, observations: Observations, lags: HeightLags) -> None:
        self.profiles = observations.profiles
        self.plots = observations.plots
        self.rows = LatentValues.measured(self.profiles, self.plots.xy)
        self.covariance = DenseCovariance(self.rows, self.rows, lags)

    def residuals(self, state: State) -> np.ndarray:
        signal = self.profiles.residuals(state.beta_z)[self.profiles.seen]
        return np.concatenate([signal, self.plots.residuals(state.beta_y)])

    def noise(self, state: State) -> np.ndarray:
        plots = state.tau2_y + self.plots.known_variance  # that of each plot's measurement error
        return np.concatenate([state.tau2_z[self.rows.height], plots])

    def factor(self, state: State) -> np.ndarray:
        """Return the lower Cholesky factor of S."""
        return _factor(self.covariance(state), self.noise(state))

    def __call__(self, state: State, gradient: State | None = None) -> float:
        factor = self.factor(state)
        residuals = self.residuals(state)
        solved = lapack.dpotrs(factor, residuals, lower=True)[0]  # S^-1 r
        value = -0.5 * (residuals @ solved + len(solved) * np.log(2 * np.pi))
        value -= np.log(factor.diagonal()).sum()
        if gradient is not None:
            self._pull_back(state, factor, solved, gradient)
        return float(value)

    def regression_information(self, state: State) -> np.ndarray:
        """Return Q' S^-1 Q, where Q is the design matrix for `beta_z` and then `beta_y`."""
        rows = self.rows
        n = len(self.rows.site)
        signal_design = np.zeros((n, *state.beta_z.shape))
        signal_design[np.arange(n), rows.height] = self.profiles.design[rows.site]
        design = block_diag(signal_design.reshape(n, -1), self.plots.design)
        whitened = solve_triangular(self.factor(state), design, lower=True, check_finite=False)
        return whitened.T @ whitened

    def _pull_back(
        self, state: State, factor: np.ndarray, solved: np.ndarray, gradient: State
    ) -> None:
        # The gradient for the covariance S is (S^-1 r r' S^-1 - S^-1) / 2.
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]  # S^-1's lower triangle
        adjoint = 0.5 * (np.outer(solved, solved) - lower - np.tril(lower, -1).T)
        self.covariance.pull_back(state, adjoint, gradient)
        rows = self.rows
        n = len(self.rows.site)
        gradient.tau2_z += np.bincount(rows.height, adjoint.diagonal()[:n], len(state.tau2_z))
        gradient.tau2_y += adjoint.diagonal()[n:].sum()
        np.add.at(gradient.beta_z, rows.height, solved[:n, None] * self.profiles.design[rows.site])
        gradient.beta_y += solved[n:] @ self.plots.design


def _factor(covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of `covariance` plus diagonal `noise`, overwriting it."""
    np.einsum("ii->i", covariance)[:] += noise
    return cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)


def _predict(
    observations: Observations, states: Sequence[State], quantities: Quantities, targets: Profiles
) -> Moments:
    """Krige `quantities` at the targets from all the data, and then from each one's own profile.

    The quantities are `loading @ u + v`, then u at `quantities.heights`, then v if it is wanted.
    Returns their means and variances, each (quantity, target, state).
    """
    support = observations.support
    has_profiles = bool(targets.seen.any())
    lags = HeightLags(np.concatenate([support, quantities.heights]))
    data = _DenseLikelihood(observations, lags)
    # From here on, `heights` are indices into the heights that `lags` was made from.
    heights = len(support) + np.arange(len(quantities.heights))
    if has_profiles:
        heights = np.concatenate([heights, np.arange(len(observations.heights))])
    # At each target, covariances are computed for u at `heights`, `loading @ u + v` and v. `order`
    # puts those as `quantities` has them, followed by u at the heights of a profile.
    wanted = [len(heights), *range(len(quantities.heights)), len(heights) + 1][: len(quantities)]
    order = [*wanted, *range(len(quantities.heights), len(heights))]
    # The matrix entries that one target needs. `locations` are the data's distinct places.
    per_target = max(observations.size * len(order), len(observations.locations) * len(lags))
    step = max(1, _BLOCK_ENTRIES // per_target)

    mean, variance = np.empty((2, len(quantities), len(targets), len(states)))
    for index, state in enumerate(states):
        factor = data.factor(state)
        whitened = solve_triangular(factor, data.residuals(state), lower=True)
        prior = _local_covariance(state, heights, lags)[np.ix_(order, order)]
        for start in range(0, len(targets), step):
            block = slice(start, start + step)
            cross = _cross_covariance(data, state, targets.xy[block], heights, lags)[..., order]
            solved = solve_triangular(factor, cross.reshape(len(cross), -1), lower=True)
            # (target, quantity, value)
            whitened_cross = solved.reshape(cross.shape).transpose(1, 2, 0)
            block_mean = whitened_cross @ whitened
            block_covariance = prior - whitened_cross @ whitened_cross.mT
            if has_profiles:
                block_mean, block_covariance = condition_on_own_profile(
                    block_mean, block_covariance, targets[block], state
                )
            else:
                block_covariance = np.einsum("nqq->nq", block_covariance)
            mean[:, block, index] = block_mean.T
            variance[:, block, index] = block_covariance.T
    return Moments(mean, np.maximum(variance, 0.0))


def _values_at(xy: np.ndarray, heights: np.ndarray) -> LatentValues:
    """List u at each place of `xy` and each of `heights`, then `loading @ u + v` at each place."""
    return LatentValues(
        xy, np.repeat(np.arange(len(xy)), len(heights)), np.tile(heights, len(xy)), xy
    )


def _local_covariance(state: State, heights: np.ndarray, lags: HeightLags) -> np.ndarray:
    """Return the covariance of u at `heights`, `loading @ u + v` and v, all at one place."""
    here = _values_at(np.zeros((1, 2)), heights)
    matrix = np.pad(DenseCovariance(here, here, lags)(state), (0, 1))
    matrix[-1, -2:] = matrix[-2:, -1] = state.sigma2_v
    return matrix


def _cross_covariance(
    data: _DenseLikelihood, state: State, xy: np.ndarray, heights: np.ndarray, lags: HeightLags
) -> np.ndarray:
    """Return the data's covariance with the quantities of `_local_covariance` at each of `xy`.

    Its shape is (value, target, quantity).
    """
    matrix = DenseCovariance(data.rows, _values_at(xy, heights), lags)(state)
    with_u = matrix[:, : -len(xy)].reshape(len(matrix), len(xy), len(heights))
    with_v = np.zeros((len(matrix), len(xy)))
    with_v[len(data.rows.site) :] = CovarianceOfV(state, cdist(data.plots.xy, xy)).values
    return np.dstack([with_u, matrix[:, -len(xy) :], with_v])


def _simulate(
    observations: Observations,
    states: Sequence[State],
    targets: Profiles,
    earlier: EarlierDraws,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw `loading @ u + v` at the targets, given the data and the values that were drawn at
    `earlier` targets: (target, state)."""
    profiles = concatenate(observations.profiles, earlier.targets, targets)
    conditioning = Observations(
        profiles[profiles.seen.any(axis=1)], observations.plots, observations.support
    )
    drawn_xy = np.concatenate([earlier.targets.xy, targets.xy])
    _refuse_above(_MOST_TO_EVALUATE, conditioning.size + len(drawn_xy), "measured and simulated")
    lags = HeightLags(conditioning.support)
    data = _DenseLikelihood(conditioning, lags)
    rows = LatentValues.measured(
        conditioning.profiles, np.concatenate([conditioning.plots.xy, drawn_xy])
    )
    covariance = DenseCovariance(rows, rows, lags)
    given_count = conditioning.size + len(earlier.targets)

    draws = rng.standard_normal((len(targets), len(states)))
    for index, state in enumerate(states):
        matrix = covariance(state)
        jitter = np.full(len(drawn_xy), _JITTER * (matrix[-1, -1] + state.tau2_y))
        factor = _factor(matrix, np.concatenate([data.noise(state), jitter]))
        values = np.concatenate([data.residuals(state), earlier.values[:, index]])
        whitened = solve_triangular(factor[:given_count, :given_count], values, lower=True)
        draws[:, index] = factor[given_count:] @ np.concatenate([whitened, draws[:, index]])
    return draws


def condition_on_own_profile(
    mean: np.ndarray, covariance: np.ndarray, targets: Profiles, state: State
) -> tuple[np.ndarray, np.ndarray]:
    """Update some quantities with the profile measured at the same place.

    `mean` (target, n) and `covariance` (target, n, n) describe the quantities followed by u at
    the profile's heights. Returns the quantities' means and variances: (target, quantity).
    """
    seen = targets.seen
    wanted = slice(-seen.shape[1])
    profile = slice(-seen.shape[1], None)
    # A gap becomes an independent unit variable that was observed at its mean.
    system = covariance[:, profile, profile] * (seen[:, :, None] & seen[:, None, :])
    np.einsum("nkk->nk", system)[:] += np.where(seen, state.tau2_z, 1.0)
    cross = covariance[:, profile, wanted] * seen[:, :, None]
    gain = np.linalg.solve(system, cross)
    innovation = targets.residuals(state.beta_z) - mean[:, profile]
    variance = np.einsum("nqq->nq", covariance[:, wanted, wanted])
    return (
        mean[:, wanted] + np.einsum("nkq,nk->nq", gain, innovation),
        variance - np.einsum("nkq,nkq->nq", gain, cross),
    )
