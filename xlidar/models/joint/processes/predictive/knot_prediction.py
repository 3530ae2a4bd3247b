"""Moments and joint draws at new places, from the exact posterior of u* and v*."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xlidar.models.joint.data import Moments, Observations, Profiles
from xlidar.models.joint.processes.exact import condition_on_own
from xlidar.models.joint.processes.predictive.basis import (
    JITTER,
    Basis,
    CrossCovariance,
    Expansion,
    Knots,
)
from xlidar.models.joint.processes.predictive.evidence import (
    BlockedData,
    Evidence,
    KnotProjection,
    PlotNoise,
    Weights,
    block_length,
)
from xlidar.models.joint.processes.predictive.interpolator import Interpolator
from xlidar.models.joint.processes.process import Quantities, Simulated
from xlidar.models.joint.state import State
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import concatenate

_CACHED_BYTES = 384 * 2**20  # of posteriors; those of further states are computed for each batch

_NEGLIGIBLE = 1e-13  # the weight of a pair of terms, as a share of the whole
_NEGLIGIBLE_IN_DRAWS = 1e-9
_MOST_ENTRIES = 2**23


class KnotPredictor:
    """A `Predictor`. The bias adjustments are independent, so all learning is through the knots."""

    def __init__(self, data: BlockedData, states: Sequence[State], quantities: Quantities) -> None:
        self._data, self._states, self._quantities = data, states, quantities
        self._cache: dict[int, Weights] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    def _posterior(self, index: int) -> Weights:
        if index in self._cache:
            return self._cache[index]
        basis = Basis(self._data.knots, self._states[index])
        posterior = Weights(Evidence(self._data, basis, sampling=not self._quantities.variances))
        size = posterior.root.nbytes + 2 * basis.whiten_u.nbytes + basis.whiten_v.nbytes
        if (index + 1) * size <= _CACHED_BYTES:
            self._cache[index] = posterior
        return posterior

    def __call__(self, targets: Profiles) -> Moments:
        mean, variance = np.empty((2, len(self._quantities), len(targets), len(self._states)))
        has_own = targets.seen.any(axis=1)
        groups = [(np.flatnonzero(has_own == own), own) for own in (False, True)]
        for index in range(len(self._states)):
            posterior = self._posterior(index)
            for rows, own in (group for group in groups if len(group[0])):
                local = _StatePredictor(posterior, self._data.support, self._quantities, own=own)
                for some in (rows[block] for block in _blocks(len(rows), local.step)):
                    centre, spread = local.moments(targets[some])
                    mean[:, some, index], variance[:, some, index] = centre.T, spread.T
        return Moments(mean, np.maximum(variance, 0.0))


class _StatePredictor:
    """Predicts at one state, for targets that all have a profile of their `own`, or all do not."""

    def __init__(
        self, posterior: Weights, support: np.ndarray, quantities: Quantities, *, own: bool
    ) -> None:
        basis, state = posterior.basis, posterior.basis.state
        self._posterior, self._quantities, self._own = posterior, quantities, own
        loaded = _loaded(state)
        heights = np.concatenate([quantities.heights, support[: len(state.tau2_z) * own]])
        expansion = Expansion(basis, np.append(support[loaded], heights), state.loading[loaded])
        self._expansion = expansion
        self._heights, self._adjustment = slice(len(loaded), None), LoadedAdjustment(expansion)
        self.step = block_length(basis.knots, 1 + len(heights) * own)
        if len(heights):
            self._root = posterior.root_u()
            self._packed_spread = expansion.pack(self._root.T @ self._root)
        # The order here is the response, v if it is wanted, then u at `heights`.
        self._lead = 1 + quantities.residual
        self._order = [0, *range(self._lead, len(quantities)), *range(1, self._lead)]

    def moments(self, targets: Profiles) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances: (target, quantity)."""
        posterior, heights = self._posterior, self._heights
        if not (self._quantities.variances or self._own or len(self._quantities) > 1):
            mean = self._expansion.field(targets.xy, posterior.mean)[:, None]
            return mean, np.zeros_like(mean)
        places = KnotProjection(self._expansion, targets.xy)
        rows = np.repeat(places.response_rows[:, None], self._lead, axis=1)
        rows[:, 1:, posterior.basis.u] = 0.0
        mean = np.hstack([rows @ posterior.mean, places.cross.times(posterior.mean_u)[:, heights]])
        errors = _times_transpose(rows, posterior.root)
        parts = [self._adjustment(places.cross) + places.delta_v, places.delta_v][: self._lead]
        if mean.shape[1] > self._lead:
            parts.append(places.cross.adjustments()[0][:, heights])
        variance = np.column_stack(parts)
        if self._own:
            covariance = self._covariance(places, errors)
            np.einsum("nqq->nq", covariance)[:] += variance
            mean, variance = condition_on_own(mean, covariance, targets, posterior.basis.state)
        else:
            variance[:, : self._lead] += np.vecdot(errors, errors)
            if len(self._quantities.heights):
                products = self._expansion.products[heights]
                variance[:, self._lead :] += places.cross.sandwich(self._packed_spread) @ products.T
        return mean[:, self._order], variance[:, self._order]

    def _covariance(self, places: KnotProjection, leading: np.ndarray) -> np.ndarray:
        """That of all the local quantities' parts that the knots explain."""
        basis, lead = self._posterior.basis, slice(self._lead)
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


def _loaded(state: State) -> np.ndarray:
    """The heights of the support that the response loads on; the first if there is none."""
    return np.flatnonzero(state.loading) if state.loading.any() else np.zeros(1, dtype=int)


def simulate(
    observations: Observations,
    knots: Knots,
    states: Sequence[State],
    targets: Profiles,
    earlier: Simulated,
    rng: np.random.Generator,
) -> np.ndarray:
    """With its first three arguments, a `Simulator`."""
    extra = [each[each.seen.any(axis=1)] for each in (earlier.targets, targets)]
    data = BlockedData(
        replace(observations, profiles=concatenate(observations.profiles, *extra)), knots
    )
    draws, step = rng.standard_normal((len(targets), len(states))), block_length(knots)
    delta_u, delta_v = Interpolator(targets.xy, step), Interpolator(targets.xy, step)
    everywhere = np.vstack([earlier.targets.xy, targets.xy, knots.space])
    reach = extent_of(everywhere)
    for index, state in enumerate(states):
        basis, loaded = Basis(knots, state), _loaded(state)
        expansion = Expansion(
            basis, data.support[loaded], state.loading[loaded], reach, sampling=True
        )
        evidence = Evidence(data, basis, sampling=True)
        adjustment = LoadedAdjustment(expansion, _NEGLIGIBLE_IN_DRAWS)
        for some in _blocks(len(earlier.targets), step):
            places = KnotProjection(expansion, earlier.targets.xy[some])
            floor = JITTER * (adjustment.total + state.tau2_y)
            whiten = PlotNoise(adjustment(places.cross) + places.delta_v + floor).whiten
            evidence.add(whiten(places.response_rows), whiten(earlier.values[some, index]))
        variance = delta_u(adjustment.at, adjustment.total)
        variance += delta_v(partial(_delta_v, basis), state.sigma2_v)
        draws[:, index] *= np.sqrt(variance.clip(min=0))
        draws[:, index] += expansion.field(targets.xy, evidence.draw(rng))
    return draws


def _delta_v(basis: Basis, xy: np.ndarray) -> np.ndarray:
    rows = basis.residual_covariance(xy).values @ basis.whiten_v.T
    return basis.state.sigma2_v - np.vecdot(rows, rows)


class LoadedAdjustment:
    """sum_x loading(x)^2 delta_u^2(s, x), without the value at each height.

    The part that the knots explain is a quadratic form in E, with a block for each pair of terms.
    The terms shrink quickly, so only about a third of the blocks matter.
    """

    def __init__(self, expansion: Expansion, negligible: float = _NEGLIGIBLE) -> None:
        self._expansion, basis, squares = expansion, expansion.basis, expansion.loading**2
        self.total = basis.state.sigma2_u * squares.sum()
        weights = expansion.weights[: len(squares)]
        mixing = np.einsum("x,xrk,xql->rqkl", squares, weights, weights, optimize=True)
        terms, levels, count = len(mixing), len(basis.knots.heights), len(basis.knots.space)
        mixing *= (np.tri(terms) + np.tri(terms, k=-1)).T[..., None, None]
        matters = np.abs(mixing).max(axis=(2, 3)) > negligible * basis.state.sigma2_u * self.total

        self._blocks: list[tuple[int, slice, np.ndarray]] | None = None
        if matters.sum() * count**2 <= _MOST_ENTRIES:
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
        factors = cross.factors
        left = np.full(len(factors), self.total)
        for term, others, block in self._blocks:
            partners = factors[:, others].reshape(len(factors), -1)
            left -= np.vecdot(partners @ block, factors[:, term])
        return np.maximum(left, 0.0)
