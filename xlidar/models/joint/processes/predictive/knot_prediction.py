"""The joint model's predictions and joint draws at new places, under a predictive process.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

The predictive process represents u and v by u* and v*, their values at a few points called knots.
Under each `State`, or posterior draw of the parameters, those have an exact normal posterior, held
as that of whitened weights (`evidence.py`). The variances that the knots miss, delta_u^2 and
delta_v^2, are added as independent noise: these are the bias adjustments.

In go the data, the states, and targets, which are the places to predict at. Out come means and
variances for maps, or joint draws for totals: one value at every target together, under each state.
The support is the list of heights at which u enters the model.

A `KnotBasis` whitens u* and v* under one state. `WeightEvidence` sums what the data say about the
weights, and `WeightPosterior` has their `mean`, and their covariance as `root.T @ root`. A
`SeparableExpansion` writes u's covariance with u* as a short sum of terms, each a factor E over
place times a factor W over height. A `KnotProjection` says how some places depend on the weights:
`response_rows` for `loading @ u + v`, and `cross` for u's covariance with u*. In the code,
`delta_u` and `delta_v` are variances, and `sampling` allows fewer terms, which is quicker.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.processes.exact import condition_on_own_profile
from xlidar.models.joint.processes.predictive.basis import (
    JITTER,
    CrossCovariance,
    KnotBasis,
    Knots,
    SeparableExpansion,
)
from xlidar.models.joint.processes.predictive.evidence import (
    BlockedData,
    KnotProjection,
    PlotNoise,
    WeightEvidence,
    WeightPosterior,
    block_length,
)
from xlidar.models.joint.processes.predictive.interpolator import Interpolator
from xlidar.models.joint.processes.process import EarlierDraws, Quantities
from xlidar.models.joint.state import State
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import concatenate

# The memory for cached posteriors of the weights. Those of further states are computed again for
# each batch of targets.
_CACHED_BYTES = 384 * 2**20

_NEGLIGIBLE = 1e-13  # the share of the whole below which a pair of terms is left out
_NEGLIGIBLE_IN_DRAWS = 1e-9  # the same, in `simulate`
_MOST_ENTRIES = 2**23  # that the blocks of a `LoadedAdjustment` may hold


class KnotPredictor:
    """Gives the means and variances (quantity, target, state) of some `Quantities`.

    Those are `loading @ u + v`, then u at their `heights`, then v if they ask for the `residual`.
    The `data` are the observations, split into blocks, and the knots. They inform a target only
    through the values at the knots, because the bias adjustments are independent between places.
    """

    def __init__(self, data: BlockedData, states: Sequence[State], quantities: Quantities) -> None:
        self._data = data
        self._states = states
        self._quantities = quantities
        self._cache: dict[int, WeightPosterior] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache behind when pickled."""
        return {**vars(self), "_cache": {}}

    def _posterior(self, index: int) -> WeightPosterior:
        """Return the weights' posterior under the state of this index."""
        if index in self._cache:
            return self._cache[index]
        basis = KnotBasis(self._data.knots, self._states[index])
        posterior = WeightPosterior(
            WeightEvidence(self._data, basis, sampling=not self._quantities.variances)
        )
        size = posterior.root.nbytes + 2 * basis.whiten_u.nbytes + basis.whiten_v.nbytes
        if (index + 1) * size <= _CACHED_BYTES:
            self._cache[index] = posterior
        return posterior

    def __call__(self, targets: Profiles) -> Moments:
        mean, variance = np.empty((2, len(self._quantities), len(targets), len(self._states)))
        has_profile = targets.seen.any(axis=1)  # `seen` marks the heights that were measured
        groups = [
            (np.flatnonzero(has_profile == with_profile), with_profile)
            for with_profile in (False, True)
        ]
        for index in range(len(self._states)):
            posterior = self._posterior(index)
            for rows, with_profile in (group for group in groups if len(group[0])):
                predictor = _StatePredictor(
                    posterior, self._data.support, self._quantities, with_profile=with_profile
                )
                for chosen in (rows[block] for block in _blocks(len(rows), predictor.step)):
                    block_mean, block_variance = predictor.moments(targets[chosen])
                    mean[:, chosen, index] = block_mean.T
                    variance[:, chosen, index] = block_variance.T
        return Moments(mean, np.maximum(variance, 0.0))


class _StatePredictor:
    """Predicts under one state, for targets that all have a profile of their own, or all do not."""

    def __init__(
        self,
        posterior: WeightPosterior,
        support: np.ndarray,
        quantities: Quantities,
        *,
        with_profile: bool,
    ) -> None:
        basis = posterior.basis
        state = posterior.basis.state
        self._posterior = posterior
        self._quantities = quantities
        self._with_profile = with_profile
        loaded = _loaded_heights(state)
        # u is needed at the wanted heights, and with a profile at the measured ones, which lead the
        # support and each have a noise variance in `tau2_z`.
        heights = np.concatenate([quantities.heights, support[: len(state.tau2_z) * with_profile]])
        expansion = SeparableExpansion(
            basis, np.append(support[loaded], heights), state.loading[loaded]
        )
        self._expansion = expansion
        # Where `heights` lie among those of the expansion.
        self._heights = slice(len(loaded), None)
        self._adjustment = LoadedAdjustment(expansion)
        # How many targets to take at once.
        self.step = block_length(basis.knots, rows=1 + len(heights) * with_profile)
        if len(heights):
            # With k the covariance of u with u*, u's posterior variance through the knots is
            # k' R'R k, where R is this root. `pack` drops the blocks that symmetry repeats.
            self._root = posterior.root_u()
            self._packed_covariance = expansion.pack(self._root.T @ self._root)
        # The leading quantities here are the response and any v, and u at `heights` follows them.
        # `_order` restores the order of `quantities`.
        self._leading_count = 1 + quantities.residual
        self._order = [
            0,
            *range(self._leading_count, len(quantities)),
            *range(1, self._leading_count),
        ]

    def moments(self, targets: Profiles) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances: (target, quantity)."""
        posterior = self._posterior
        heights = self._heights
        if not (self._quantities.variances or self._with_profile or len(self._quantities) > 1):
            # Only the response's mean is wanted. `field` is `loading @ u + v` for given weights.
            mean = self._expansion.field(targets.xy, posterior.mean)[:, None]
            return mean, np.zeros_like(mean)
        places = KnotProjection(self._expansion, targets.xy)
        rows = np.repeat(places.response_rows[:, None], self._leading_count, axis=1)
        rows[:, 1:, posterior.basis.u] = 0.0  # v's row is the response's without u's weights
        # u's posterior mean is the dot product of its covariance with u* and `mean_u`.
        mean = np.hstack([rows @ posterior.mean, places.cross.times(posterior.mean_u)[:, heights]])
        errors = _times_transpose(rows, posterior.root)
        # The bias adjustments of the response, of any v, and of u at each height.
        parts = [self._adjustment(places.cross) + places.delta_v, places.delta_v][
            : self._leading_count
        ]
        if mean.shape[1] > self._leading_count:
            parts.append(places.cross.adjustments()[0][:, heights])
        variance = np.column_stack(parts)
        if self._with_profile:
            covariance = self._covariance(places, errors)
            np.einsum("nqq->nq", covariance)[:] += variance
            mean, variance = condition_on_own_profile(
                mean, covariance, targets, posterior.basis.state
            )
        else:
            variance[:, : self._leading_count] += np.vecdot(errors, errors)
            if len(self._quantities.heights):
                # Add k' R'R k, from its quadratic forms in E and the `products` of pairs of W.
                products = self._expansion.products[heights]
                variance[:, self._leading_count :] += (
                    places.cross.quadratic_forms(self._packed_covariance) @ products.T
                )
        return mean[:, self._order], variance[:, self._order]

    def _covariance(self, places: KnotProjection, leading: np.ndarray) -> np.ndarray:
        """Return the posterior covariance, through the knots, of each target's quantities.

        `leading` (target, quantity, weight) is a root of that of the leading quantities.
        """
        basis = self._posterior.basis
        lead = slice(self._leading_count)
        # u's covariance with u* at each height. The expansion's `weights` are W.
        rows = places.cross.rows(self._expansion.weights[self._heights])
        errors = np.concatenate([leading[..., basis.u], _times_transpose(rows, self._root)], axis=1)
        covariance = errors @ errors.mT
        covariance[:, lead, lead] = leading @ leading.mT
        return covariance


def _times_transpose(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix.T` for a stack of rows, as one large product."""
    return (rows.reshape(-1, len(matrix)) @ matrix.T).reshape(rows.shape)


def _blocks(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]


def _loaded_heights(state: State) -> np.ndarray:
    """The heights of the support that the response loads on; the first if there is none."""
    return np.flatnonzero(state.loading) if state.loading.any() else np.zeros(1, dtype=int)


def simulate(
    observations: Observations,
    knots: Knots,
    states: Sequence[State],
    targets: Profiles,
    earlier: EarlierDraws,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw `loading @ u + v` jointly at the targets: (target, state).

    `earlier` has the values that were already drawn at other targets, which these must agree with.
    The weights are drawn given those, the data and all the targets' profiles. The bias adjustments
    are added as noise.
    """
    target_profiles = [
        profiles[profiles.seen.any(axis=1)] for profiles in (earlier.targets, targets)
    ]
    data = BlockedData(
        replace(observations, profiles=concatenate(observations.profiles, *target_profiles)), knots
    )
    draws = rng.standard_normal((len(targets), len(states)))
    step = block_length(knots)
    # Each state's map of an adjustment is interpolated from those of earlier states, if it can be.
    delta_u = Interpolator(targets.xy, step)
    delta_v = Interpolator(targets.xy, step)
    everywhere = np.vstack([earlier.targets.xy, targets.xy, knots.space])
    reach = extent_of(everywhere)  # no target is farther than this from a knot
    for index, state in enumerate(states):
        basis = KnotBasis(knots, state)
        loaded = _loaded_heights(state)
        expansion = SeparableExpansion(
            basis, data.support[loaded], state.loading[loaded], reach, sampling=True
        )
        evidence = WeightEvidence(data, basis, sampling=True)
        adjustment = LoadedAdjustment(expansion, _NEGLIGIBLE_IN_DRAWS)
        for chosen in _blocks(len(earlier.targets), step):
            places = KnotProjection(expansion, earlier.targets.xy[chosen])
            floor = JITTER * (adjustment.total + state.tau2_y)  # tiny; keeps the noise above zero
            # An earlier draw counts as a measurement whose noise is its bias adjustment.
            whiten = PlotNoise(adjustment(places.cross) + places.delta_v + floor).whiten
            evidence.add(whiten(places.response_rows), whiten(earlier.values[chosen, index]))
        variance = delta_u(adjustment.at, scale=adjustment.total)
        variance += delta_v(partial(_delta_v, basis), scale=state.sigma2_v)
        draws[:, index] *= np.sqrt(variance.clip(min=0))
        draws[:, index] += expansion.field(targets.xy, evidence.draw(rng))
    return draws


def _delta_v(basis: KnotBasis, xy: np.ndarray) -> np.ndarray:
    """Return v's bias adjustment at each place."""
    rows = basis.residual_covariance(xy).values @ basis.whiten_v.T
    return basis.state.sigma2_v - np.vecdot(rows, rows)


class LoadedAdjustment:
    """The response's bias adjustment from u: the sum over x of loading(x)^2 delta_u^2(s, x).

    It is computed without the value at each height. `total` is what it would be with no knots.

    The part that the knots explain is a quadratic form in E, with a block for each pair of terms.
    The terms shrink quickly, so only about a third of the blocks matter.
    """

    def __init__(self, expansion: SeparableExpansion, negligible: float = _NEGLIGIBLE) -> None:
        self._expansion = expansion
        basis = expansion.basis
        squares = expansion.loading**2
        self.total = basis.state.sigma2_u * squares.sum()
        weights = expansion.weights[: len(squares)]  # W: (height, term, level)
        # The sum over height of loading^2 W W, for each pair of terms and each pair of levels.
        mixing = np.einsum("x,xrk,xql->rqkl", squares, weights, weights, optimize=True)
        terms = len(mixing)
        levels = len(basis.knots.heights)  # a level is one of the knots' heights
        count = len(basis.knots.space)
        # By symmetry, keep each pair of different terms once, and double it.
        mixing *= (np.tri(terms) + np.tri(terms, k=-1)).T[..., None, None]
        matters = np.abs(mixing).max(axis=(2, 3)) > negligible * basis.state.sigma2_u * self.total

        self._blocks: list[tuple[int, slice, np.ndarray]] | None = None
        if matters.sum() * count**2 <= _MOST_ENTRIES:
            # `inverse_u` is the inverse of the covariance of u*.
            inverse = basis.inverse_u.reshape(levels, count, levels, count).transpose(0, 2, 3, 1)
            inverse = inverse.reshape(levels**2, -1)
            self._blocks = []
            for term in np.flatnonzero(matters.any(axis=1)).tolist():
                others = slice(term, np.flatnonzero(matters[term])[-1] + 1)
                block = mixing[term, others].reshape(-1, levels**2) @ inverse
                self._blocks.append((term, others, block.reshape(-1, count)))

    def at(self, xy: np.ndarray) -> np.ndarray:
        return self(self._expansion.at(xy))

    def __call__(self, cross: CrossCovariance) -> np.ndarray:
        if self._blocks is None:
            loading = self._expansion.loading
            return cross.adjustments()[0][:, : len(loading)] @ loading**2
        factors = cross.factors  # E: (place, term, knot)
        unexplained = np.full(len(factors), self.total)
        for term, others, block in self._blocks:
            partners = factors[:, others].reshape(len(factors), -1)
            unexplained -= np.vecdot(partners @ block, factors[:, term])
        return np.maximum(unexplained, 0.0)
