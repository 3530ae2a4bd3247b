"""What the observations say about a predictive process's values at its knots.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

The predictive process represents u and v by u* and v*, their values at a few points called knots.
The weights w are those values, whitened so that they are independent standard normals (`basis.py`).
The data then follow a linear model, on which both the likelihood and the predictions rest:

    r = B w + e,   w ~ N(0, I),   e ~ N(0, D)

The residuals r from the regressions are (value,) and the rows B (value, weight). D holds the noise
variances, `tau2_z` and `tau2_y`, and the bias adjustments delta^2, which are the variance that the
knots miss. Given r, the weights have precision I + B' D^-1 B, and their mean is its inverse times
B' D^-1 r. Both are summed over blocks of places.

k(s, x) is the covariance of u with u*. A `SeparableExpansion` computes it as a short sum of terms,
each a function of place times a function of height. The "support" is the list of heights at which u
enters the model. A `State` holds one value of every parameter, or a gradient with respect to them.

`Knots` has u's `heights` and places in `space`, and v's places as `residual`. A `KnotBasis` has the
matrices `whiten_u` and `whiten_v`, which turn u* and v* into weights, and the slice `u` of u's
weights among them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import CovarianceOfV
from xlidar.models.joint.data import Observations, PlotResponses, Profiles
from xlidar.models.joint.processes.predictive.basis import (
    USUAL_TERMS,
    KnotBasis,
    Knots,
    SeparableExpansion,
    inverse_factor,
)
from xlidar.models.joint.state import State

_BLOCK_ENTRIES = 2**21  # the numbers that one block's arrays may hold

_KEPT_BLOCKS = 4  # blocks that stay in memory; the others are computed again when needed


def block_length(knots: Knots, rows: int = 1) -> int:
    """How many places to take at once, if each needs this many `rows` of B in memory."""
    levels = len(knots.heights)
    count = len(knots.space)
    # The numbers that a place takes in the separable expansion, at its usual number of terms.
    terms = USUAL_TERMS * (count + USUAL_TERMS * levels * (levels + 1) // 2)
    return max(1, _BLOCK_ENTRIES // (terms + rows * (levels * count + rows) + len(knots.residual)))


@dataclass(frozen=True)
class SiteBlock:
    """Some distinct places, with all that was measured at them."""

    xy: np.ndarray  # (place, 2)
    profiles: Profiles
    profile_place: np.ndarray  # (profile,), an index into `xy`
    plots: PlotResponses
    plot_place: np.ndarray  # (plot,), an index into `xy`

    @cached_property
    def _incidence(self) -> csr_array:
        """A sparse matrix (place, profile), with a one where a profile lies at a place."""
        count = len(self.profiles)
        entries = np.ones(count), (self.profile_place, np.arange(count))
        return csr_array(entries, shape=(len(self.xy), count))

    def by_place(self, values: np.ndarray, support: int) -> np.ndarray:
        """Add up (profile, height) values at each place, and pad them: (place, support)."""
        totals = np.zeros((len(self.xy), support))
        totals[:, : values.shape[1]] = self._incidence @ values
        return totals


def split_into_blocks(observations: Observations, knots: Knots) -> list[SiteBlock]:
    """Group the observations by distinct place, and cut the places into blocks."""
    profiles = observations.profiles
    plots = observations.plots
    xy, place = np.unique(np.concatenate([profiles.xy, plots.xy]), axis=0, return_inverse=True)
    step = block_length(knots)
    block, within = np.divmod(place.ravel(), step)
    blocks = []
    for index, start in enumerate(range(0, len(xy), step)):
        profile_in_block, plot_in_block = np.split(block == index, [len(profiles)])
        profile_place = within[: len(profiles)][profile_in_block]
        plot_place = within[len(profiles) :][plot_in_block]
        blocks.append(
            SiteBlock(
                xy[start : start + step],
                profiles[profile_in_block],
                profile_place,
                plots[plot_in_block],
                plot_place,
            )
        )
    return blocks


class PlotNoise:
    """N, the plots' part of D: their covariance given the weights. Its diagonal is `variance`.

    N is diagonal unless `v` is given. Then v's covariances between the plots fill the rest of N,
    and v needs no weights. That is exact, and cheaper, where every plot is at one of v's knots.
    """

    def __init__(self, variance: np.ndarray, v: CovarianceOfV | None = None) -> None:
        self._v = v
        if v is None:
            self._root = variance**-0.5
            self.log_determinant = float(np.log(variance).sum())
        else:
            covariance = v.values.copy()  # (plot, plot)
            np.fill_diagonal(covariance, variance)
            self._root = inverse_factor(covariance)  # the inverse of the Cholesky factor
            self.log_determinant = -2 * float(np.log(self._root.diagonal()).sum())

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Multiply `rows` (plot, ...) by the inverse of N's Cholesky factor."""
        return self._root @ rows if self._v else (rows.T * self._root).T

    def solve_whitened(self, rows: np.ndarray) -> np.ndarray:
        """N^-1 x, given `whiten(x)`."""
        return self._root.T @ rows if self._v else self.whiten(rows)

    def pull_back(self, factor: np.ndarray, gradient: State) -> np.ndarray:
        """Apply the chain rule to (factor factor' - N^-1) / 2, a gradient with respect to N.

        Returns its diagonal. The rest depends on v's parameters, and is added to their `gradient`.
        """
        if self._v is None:
            return 0.5 * (np.vecdot(factor, factor) - self._root**2)
        adjoint = 0.5 * (factor @ factor.T - self._root.T @ self._root)
        diagonal = adjoint.diagonal().copy()
        np.fill_diagonal(adjoint, 0.0)
        self._v.pull_back(adjoint, gradient)
        return diagonal


class KnotProjection:
    """How u and the response at some places depend on the weights.

    `cross` is u's covariance with u* at every place of `xy`. At the places that `responses`
    selects, `residual` is v's covariance with v*, `response_rows` are the response's rows of B, and
    `delta_v` is v's bias adjustment.
    """

    def __init__(
        self,
        expansion: SeparableExpansion,
        xy: np.ndarray,
        responses: np.ndarray | slice = slice(None),
    ) -> None:
        basis = expansion.basis
        state = expansion.basis.state
        self.cross = expansion.at(xy)
        self.residual = basis.residual_covariance(xy[responses])
        v_rows = self.residual.values @ basis.whiten_v.T
        # This makes `rows` give loading @ k, the sum of k over height, as each place's one row.
        u_rows = self.cross.rows(expansion.loaded[None])[responses, 0] @ basis.whiten_u.T
        self.response_rows = np.hstack([v_rows, u_rows])  # (response, weight)
        self.delta_v = np.maximum(state.sigma2_v - np.vecdot(v_rows, v_rows), 0.0)


class MeasuredBlock(KnotProjection):
    """A block's residuals and their precisions under one state.

    The signal's precision is 1 / (tau2_z + delta_u^2), or zero at a height that was not measured.

    The plots' rows and residuals are also kept whitened by their `noise`.
    """

    def __init__(self, expansion: SeparableExpansion, block: SiteBlock, *, whole_v: bool) -> None:
        super().__init__(expansion, block.xy, block.plot_place)
        self.block = block
        state = expansion.basis.state
        # `delta_u` is the variance delta_u^2 (place, support). The quadratic forms are a step on
        # the way to it, which the gradient reuses.
        self.delta_u, self.quadratic_forms = self.cross.adjustments()
        delta = self.delta_u[block.profile_place, : len(state.tau2_z)]
        self.signal = block.profiles.residuals(state.beta_z)
        # `seen` (profile, height) marks the values that were measured.
        self.signal_precision = block.profiles.seen / (state.tau2_z + delta)
        # A plot's `known_variance` is that of its measurement error.
        variance = state.tau2_y + block.plots.known_variance + self.delta_v
        variance += self.delta_u[block.plot_place] @ expansion.loading**2
        xy = block.plots.xy
        self.noise = PlotNoise(variance, CovarianceOfV(state, cdist(xy, xy)) if whole_v else None)
        self.white_rows = self.noise.whiten(self.response_rows)
        self.white_response = self.noise.whiten(block.plots.residuals(state.beta_y))

    def by_place(self, values: np.ndarray) -> np.ndarray:
        return self.block.by_place(values, self.delta_u.shape[1])

    def log_density(self) -> float:
        """Return the log density that the residuals would have if the weights were all zero."""
        precision = self.signal_precision[self.block.profiles.seen]
        squares = np.vdot(self.signal_precision, self.signal**2) + np.sum(self.white_response**2)
        constant = (len(precision) + len(self.block.plots)) * np.log(2 * np.pi)
        log_determinant = self.noise.log_determinant - np.log(precision).sum()
        return -0.5 * float(squares + log_determinant + constant)


class BlockedData:
    """The observations in blocks, and the knots to use.

    `reach` is the greatest distance from a place to one of u's knots.

    If v has a knot at every plot, the plots' noise can hold v's whole covariance: see `PlotNoise`.
    Then `whole_v` is set and v's knots are dropped, unless `need_v` asks for v*.
    """

    def __init__(self, observations: Observations, knots: Knots, *, need_v: bool = True) -> None:
        self.support = observations.support
        self.blocks = split_into_blocks(observations, knots)
        # As complex numbers, places can be compared by `np.isin`.
        plots, residual = (xy @ [1, 1j] for xy in (observations.plots.xy, knots.residual))
        has_knot_at_every_plot = len(plots) <= 2 * len(residual) and bool(
            np.isin(plots, residual).all()
        )
        self.whole_v = has_knot_at_every_plot and len(self.blocks) == 1 and not need_v
        self.knots = replace(knots, residual=knots.residual[:0]) if self.whole_v else knots
        distances = (cdist(block.xy, knots.space).max() for block in self.blocks)
        self.reach = float(max(distances, default=0.0))


class WeightEvidence:
    """The sums over the data from which the weights' posterior follows.

    `precision` is I + B' D^-1 B, `shift` is B' D^-1 r, and `baseline` is the log density of r where
    the weights are zero.

    The `options` are those of `SeparableExpansion`: `slopes` if a gradient will be needed, and
    `sampling` for a quicker, rougher expansion.
    """

    def __init__(self, data: BlockedData, basis: KnotBasis, **options: bool) -> None:
        expansion = SeparableExpansion(
            basis, data.support, basis.state.loading, data.reach, **options
        )
        self.expansion = expansion
        self._blocks = data.blocks
        whole_v = data.whole_v and basis.state.sigma2_v > 0
        self._measure = partial(MeasuredBlock, self.expansion, whole_v=whole_v)
        self._kept = list(map(self._measure, data.blocks[:_KEPT_BLOCKS]))

        self.precision = np.eye(basis.size)
        self.shift = np.zeros(basis.size)
        self.baseline = 0.0
        # Over the signal's values, `gram` sums precision * k k', and `total` sums precision *
        # residual * k. `gram` is kept in the expansion's compact layout until `unpack`, and
        # `packed_inverse` serves only to give its shape.
        gram = np.zeros_like(self.expansion.packed_inverse)
        total = np.zeros(len(basis.whiten_u))
        for part in self.parts():
            part.cross.add_gram(part.by_place(part.signal_precision), gram)
            total += part.cross.totals(part.by_place(part.signal_precision * part.signal)).sum(0)
            self.add(part.white_rows, part.white_response)
            self.baseline += part.log_density()
        whiten = basis.whiten_u
        u = basis.u
        self.precision[u, u] += whiten @ expansion.unpack(gram) @ whiten.T
        self.shift[u] += whiten @ total

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Learn from `values`, which are `rows` times the weights plus standard normal noise."""
        self.precision += rows.T @ rows
        self.shift += values @ rows

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the weights from their posterior."""
        factor = np.linalg.cholesky(self.precision)
        solve = partial(solve_triangular, factor, lower=True, check_finite=False)
        return solve(solve(self.shift) + rng.standard_normal(len(factor)), trans="T")

    def parts(self) -> Iterator[MeasuredBlock]:
        """Yield every block, computing again those that were not kept."""
        yield from self._kept
        yield from map(self._measure, self._blocks[_KEPT_BLOCKS:])


class WeightPosterior:
    """The weights' normal posterior, with its `mean` and the covariance `root.T @ root`.

    `root` is lower triangular and u comes last, so u's own block is a root of u's covariance.

    `log_density` is that of the data, with the weights integrated out.
    """

    def __init__(self, evidence: WeightEvidence) -> None:
        self.basis = evidence.expansion.basis
        self.root = inverse_factor(evidence.precision)  # the inverse of the Cholesky factor
        white = self.root @ evidence.shift
        self.mean: np.ndarray = white @ self.root
        gain = np.log(self.root.diagonal()).sum() + 0.5 * white @ white
        self.log_density = float(evidence.baseline + gain)

    @cached_property
    def mean_u(self) -> np.ndarray:
        """The vector whose dot product with k(s, x) is the posterior mean of u(s, x)."""
        return self.mean[self.basis.u] @ self.basis.whiten_u

    def root_u(self) -> np.ndarray:
        """Return R, such that u's posterior covariance through the knots is (R k)' (R k)."""
        return self.root[self.basis.u, self.basis.u] @ self.basis.whiten_u
