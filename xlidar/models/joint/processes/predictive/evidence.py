"""What observations say about the weights, which are the whitened values at the knots.

    r = B w + e,   w ~ N(0, I),   e ~ N(0, D)

The residuals r are (value,) and the rows B (value, weight). D holds the noise and the bias
adjustments delta^2, which are the variance that the knots miss. Given r, the weights have precision
I + B' D^-1 B, and their mean is its inverse times B' D^-1 r. Both are summed over blocks of places.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import Exponential
from xlidar.models.joint.data import Observations, Plots, Profiles
from xlidar.models.joint.processes.predictive.basis import (
    USUAL_TERMS,
    Basis,
    Expansion,
    Knots,
    inverse_factor,
)
from xlidar.models.joint.state import State

_BLOCK_ENTRIES = 2**21

_KEPT_BLOCKS = 4  # the others' rows are computed again when they are needed


def block_length(knots: Knots, rows: int = 1) -> int:
    """How many places to take at once, if each has this many dense rows."""
    levels, count = len(knots.heights), len(knots.space)
    terms = USUAL_TERMS * (count + USUAL_TERMS * levels * (levels + 1) // 2)
    return max(1, _BLOCK_ENTRIES // (terms + rows * (levels * count + rows) + len(knots.residual)))


@dataclass(frozen=True)
class SiteBlock:
    """Some distinct places, with all that was measured at them."""

    xy: np.ndarray  # (place, 2)
    profiles: Profiles
    profile_place: np.ndarray  # (profile,)
    plots: Plots
    plot_place: np.ndarray  # (plot,)

    @cached_property
    def _incidence(self) -> csr_array:
        count = len(self.profiles)
        entries = np.ones(count), (self.profile_place, np.arange(count))
        return csr_array(entries, shape=(len(self.xy), count))

    def by_place(self, values: np.ndarray, support: int) -> np.ndarray:
        """Add up (profile, height) values at each place, and pad them: (place, support)."""
        totals = np.zeros((len(self.xy), support))
        totals[:, : values.shape[1]] = self._incidence @ values
        return totals


def split(observations: Observations, knots: Knots) -> list[SiteBlock]:
    profiles, plots = observations.profiles, observations.plots
    xy, place = np.unique(np.concatenate([profiles.xy, plots.xy]), axis=0, return_inverse=True)
    step = block_length(knots)
    block, within = np.divmod(place.ravel(), step)
    blocks = []
    for index, start in enumerate(range(0, len(xy), step)):
        own, plot = np.split(block == index, [len(profiles)])
        own_place, plot_place = within[: len(profiles)][own], within[len(profiles) :][plot]
        blocks.append(
            SiteBlock(xy[start : start + step], profiles[own], own_place, plots[plot], plot_place)
        )
    return blocks


class PlotNoise:
    """N, the covariance of some plots given the weights. Its diagonal is `variance`, or d_y^2.

    With `v`, that process's whole covariance lies off the diagonal, and it needs no weights. That
    is exact, and cheaper, where every plot is at one of its knots.
    """

    def __init__(self, variance: np.ndarray, v: Exponential | None = None) -> None:
        self._v = v
        if v is None:
            self._root, self.log_determinant = variance**-0.5, float(np.log(variance).sum())
        else:
            covariance = v.values.copy()
            np.fill_diagonal(covariance, variance)
            self._root = inverse_factor(covariance)
            self.log_determinant = -2 * float(np.log(self._root.diagonal()).sum())

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._root @ rows if self._v else (rows.T * self._root).T

    def solve_whitened(self, rows: np.ndarray) -> np.ndarray:
        """N^-1 x, given `whiten(x)`."""
        return self._root.T @ rows if self._v else self.whiten(rows)

    def pull_back(self, factor: np.ndarray, gradient: State) -> np.ndarray:
        """The gradient for N's diagonal, if that for N is (factor factor' - N^-1) / 2.

        What follows from the rest of N is added to `gradient`.
        """
        if self._v is None:
            return 0.5 * (np.vecdot(factor, factor) - self._root**2)
        adjoint = 0.5 * (factor @ factor.T - self._root.T @ self._root)
        diagonal = adjoint.diagonal().copy()
        np.fill_diagonal(adjoint, 0.0)
        self._v.pull_back(adjoint, gradient)
        return diagonal


class KnotProjection:
    """u's covariances at some places; the response's rows and delta_v^2 at `responses` of them."""

    def __init__(
        self, expansion: Expansion, xy: np.ndarray, responses: np.ndarray | slice = slice(None)
    ) -> None:
        basis, state = expansion.basis, expansion.basis.state
        self.cross = expansion.at(xy)
        self.residual = basis.residual_covariance(xy[responses])
        of_v = self.residual.values @ basis.whiten_v.T
        of_u = self.cross.rows(expansion.loaded[None])[responses, 0] @ basis.whiten_u.T
        self.response_rows = np.hstack([of_v, of_u])  # (response, weight)
        self.delta_v = np.maximum(state.sigma2_v - np.vecdot(of_v, of_v), 0.0)


class MeasuredBlock(KnotProjection):
    """A block's residuals and their precisions: the signal's is 1 / d_z^2, or zero in a gap.

    The plots' rows and residuals are also kept whitened by their `noise`.
    """

    def __init__(self, expansion: Expansion, block: SiteBlock, *, whole_v: bool) -> None:
        super().__init__(expansion, block.xy, block.plot_place)
        self.block, state = block, expansion.basis.state
        self.delta_u, self.sandwich = self.cross.adjustments()
        delta = self.delta_u[block.profile_place, : len(state.tau2_z)]
        self.signal = block.profiles.residuals(state.beta_z)
        self.signal_precision = block.profiles.seen / (state.tau2_z + delta)
        variance = state.tau2_y + block.plots.known_variance + self.delta_v
        variance += self.delta_u[block.plot_place] @ expansion.loading**2
        xy = block.plots.xy
        self.noise = PlotNoise(variance, Exponential(state, cdist(xy, xy)) if whole_v else None)
        self.white_rows = self.noise.whiten(self.response_rows)
        self.white_response = self.noise.whiten(block.plots.residuals(state.beta_y))

    def by_place(self, values: np.ndarray) -> np.ndarray:
        return self.block.by_place(values, self.delta_u.shape[1])

    def log_density(self) -> float:
        """That of the residuals if the weights were all zero."""
        precision = self.signal_precision[self.block.profiles.seen]
        squares = np.vdot(self.signal_precision, self.signal**2) + np.sum(self.white_response**2)
        constant = (len(precision) + len(self.block.plots)) * np.log(2 * np.pi)
        log_determinant = self.noise.log_determinant - np.log(precision).sum()
        return -0.5 * float(squares + log_determinant + constant)


class BlockedData:
    """Some observations, arranged for some knots.

    Unless v* is wanted, its knots are dropped where the plots can take v whole: see `PlotNoise`.
    """

    def __init__(self, observations: Observations, knots: Knots, *, need_v: bool = True) -> None:
        self.support, self.blocks = observations.support, split(observations, knots)
        plots, residual = (xy @ [1, 1j] for xy in (observations.plots.xy, knots.residual))
        is_covered = len(plots) <= 2 * len(residual) and bool(np.isin(plots, residual).all())
        self.whole_v = is_covered and len(self.blocks) == 1 and not need_v
        self.knots = replace(knots, residual=knots.residual[:0]) if self.whole_v else knots
        distances = (cdist(block.xy, knots.space).max() for block in self.blocks)
        self.reach = float(max(distances, default=0.0))


class Evidence:
    """I + B' D^-1 B, B' D^-1 r, and the log density of r where the weights are zero.

    The `options` are those of `Expansion`.
    """

    def __init__(self, data: BlockedData, basis: Basis, **options: bool) -> None:
        expansion = Expansion(basis, data.support, basis.state.loading, data.reach, **options)
        self.expansion, self._blocks = expansion, data.blocks
        whole_v = data.whole_v and basis.state.sigma2_v > 0
        self._measure = partial(MeasuredBlock, self.expansion, whole_v=whole_v)
        self._kept = list(map(self._measure, data.blocks[:_KEPT_BLOCKS]))

        self.precision, self.shift = np.eye(basis.size), np.zeros(basis.size)
        self.baseline = 0.0
        gram, total = np.zeros_like(self.expansion.packed_inverse), np.zeros(len(basis.whiten_u))
        for part in self.parts():
            part.cross.add_gram(part.by_place(part.signal_precision), gram)
            total += part.cross.totals(part.by_place(part.signal_precision * part.signal)).sum(0)
            self.add(part.white_rows, part.white_response)
            self.baseline += part.log_density()
        whiten, u = basis.whiten_u, basis.u
        self.precision[u, u] += whiten @ expansion.unpack(gram) @ whiten.T
        self.shift[u] += whiten @ total

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Learn from `values`, which are `rows` times the weights plus standard normal noise."""
        self.precision += rows.T @ rows
        self.shift += values @ rows

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The weights, at random."""
        factor = np.linalg.cholesky(self.precision)
        solve = partial(solve_triangular, factor, lower=True, check_finite=False)
        return solve(solve(self.shift) + rng.standard_normal(len(factor)), trans="T")

    def parts(self) -> Iterator[MeasuredBlock]:
        yield from self._kept
        yield from map(self._measure, self._blocks[_KEPT_BLOCKS:])


class Weights:
    """The weights given the evidence: their covariance is `root.T @ root`.

    `root` is lower triangular and u comes last, so u's own block is a root of u's covariance.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.basis = evidence.expansion.basis
        self.root = inverse_factor(evidence.precision)
        white = self.root @ evidence.shift
        self.mean: np.ndarray = white @ self.root
        gain = np.log(self.root.diagonal()).sum() + 0.5 * white @ white
        self.log_density = float(evidence.baseline + gain)

    @cached_property
    def mean_u(self) -> np.ndarray:
        """What k(s, x) multiplies to give the mean of u."""
        return self.mean[self.basis.u] @ self.basis.whiten_u

    def root_u(self) -> np.ndarray:
        """What turns k(s, x) into loadings on the independent errors of the weights."""
        return self.root[self.basis.u, self.basis.u] @ self.basis.whiten_u
