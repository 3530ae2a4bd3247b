"""The likelihood of the joint model under a predictive process, and its gradient.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

The predictive process represents u and v by u* and v*, their values at a few points called knots.
The variances that the knots miss, delta_u^2 and delta_v^2, are added as independent noise: these
are the bias adjustments. With the weights, which are u* and v* whitened, the data's residuals from
the regressions are B weights + noise of diagonal covariance D (`evidence.py`). Here the weights are
integrated out, or collapsed.

A `State` holds one value of every parameter, or a gradient with respect to them. Gradients are
passed back by hand. The adjoint of x, `x_bar`, is the gradient of the log density with respect to
x. A `pull_back` passes an adjoint on to the parameters by the chain rule. `basis.py` explains the
`SeparableExpansion`, through which k, the covariance of u with u*, is computed as a sum of terms E
W. E is over place and W over height (`expansion.weights`, which are not the weights above). A
`cross` holds k for some places, with E as its `factors`.

`WeightEvidence` sums what the data say about the weights, over `parts`, which are blocks of places.
`WeightPosterior` has their `mean`, and their covariance as `root.T @ root`; `mean_u` and `root_u`
are the same, made to multiply k. `basis.u` and `basis.v` slice each process's weights, and the
matrices `whiten_u` and `whiten_v` make those from u* and v*. `Knots` has u's `heights` and places
in `space`, and v's places as `residual`.

`beta_z` and `beta_y` are the regression coefficients, `tau2_z` and `tau2_y` the noise variances,
and `sigma2_u` and `sigma2_v` the processes' variances. A profile is z at one place. The support is
the list of heights at which u enters the model.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import CovarianceOfV
from xlidar.models.joint.data import Observations
from xlidar.models.joint.processes.predictive.basis import (
    JITTER,
    KnotBasis,
    Knots,
    SeparableExpansion,
    inverse_factor,
)
from xlidar.models.joint.processes.predictive.evidence import (
    BlockedData,
    MeasuredBlock,
    WeightEvidence,
    WeightPosterior,
)
from xlidar.models.joint.processes.process import JointLikelihood
from xlidar.models.joint.state import State

_MOST_DENSE = 30_000_000  # the most entries that an array of `PlotsGivenSignal` may have


class CollapsedLikelihood:
    """The log likelihood of a `State`: the observations are normal with covariance B B' + D.

    A call that is given a `gradient` adds to it.
    """

    def __init__(self, observations: Observations, knots: Knots) -> None:
        self._observations = observations
        self._knots = knots
        # Nothing here needs v*, so v may be taken exactly if it has a knot at every plot.
        self._data = BlockedData(observations, knots, need_v=False)

    def _evidence(self, state: State, *, slopes: bool = False) -> WeightEvidence:
        """Sum over the data. With `slopes`, the expansion is accurate for k's derivatives too."""
        # a and c are the decays of u's correlation over height and over distance.
        if not (state.sigma2_u > 0 and state.c > 0 and np.isfinite(state.a + state.c)):
            raise np.linalg.LinAlgError("The covariance of u is degenerate.")
        return WeightEvidence(self._data, KnotBasis(self._data.knots, state), slopes=slopes)

    def __call__(self, state: State, gradient: State | None = None) -> float:
        evidence = self._evidence(state, slopes=gradient is not None)
        posterior = WeightPosterior(evidence)
        if gradient is not None:
            gradient_sum = _GradientSum(evidence.expansion, posterior, gradient)
            for part in evidence.parts():
                gradient_sum.add(part)
            gradient_sum.finish()
        return posterior.log_density

    def given_signal(self, state: State) -> JointLikelihood:
        """Return the plots' density given the profiles, or the whole if that would be too large."""
        plots = len(self._observations.plots)
        knots = self._knots
        size = len(knots.heights) * len(knots.space)
        if plots * max(plots, int(np.count_nonzero(state.loading)) * size) > _MOST_DENSE:
            return self
        return PlotsGivenSignal(self._observations, knots, state)

    def regression_information(self, state: State) -> np.ndarray:
        """Return Q' Sigma^-1 Q by Woodbury's identity, with Sigma = B B' + D.

        Q is the design matrix for the coefficients `concatenate([beta_z.ravel(), beta_y])`.
        """
        evidence = self._evidence(state)
        basis = evidence.expansion.basis
        heights, terms = state.beta_z.shape
        # Q' D^-1 Q is block diagonal, with a block in `direct` for each height and a last one for
        # the response. `overlap` is Q' D^-1 B. A term here is a column of the design.
        direct = np.zeros((heights + 1, terms, terms))
        overlap = np.zeros((heights + 1, terms, basis.size))
        for part in evidence.parts():
            design = part.block.profiles.design
            for term in range(terms):
                weighted = part.signal_precision * design[:, [term]]
                direct[:-1, term] += weighted.T @ design
                # `by_place` adds up the profiles at each place. `totals` sums that times k.
                overlap[:-1, term, basis.u] += part.cross.totals(part.by_place(weighted))[:heights]
            # The plots' design and their rows of B, both whitened by the plots' part of D.
            white = part.noise.whiten(part.block.plots.design)
            direct[-1] += white.T @ white
            overlap[-1] += white.T @ part.white_rows
        overlap[:-1, :, basis.u] = overlap[:-1, :, basis.u] @ basis.whiten_u.T
        explained = overlap.reshape(-1, basis.size) @ WeightPosterior(evidence).root.T
        information = -(explained @ explained.T)
        np.einsum("xtxu->xtu", information.reshape(2 * (heights + 1, terms)))[:] += direct
        return information


class _GradientSum:
    """Adds up the likelihood's gradient, one block of places at a time.

    Let the weights have posterior mean m and covariance S. A value with row b, variance d and
    residual r has the score e = (r - b'm) / d. The gradient for b is e m - S b / d, and that for
    d is (e^2 - 1 / d + b'S b / d^2) / 2, which the bias adjustments pass on.
    """

    def __init__(
        self, expansion: SeparableExpansion, posterior: WeightPosterior, gradient: State
    ) -> None:
        self._expansion = expansion
        self._posterior = posterior
        self._gradient = gradient
        root = posterior.root_u()
        # `pack` keeps half the blocks of a symmetric matrix over u*, and `products` holds the
        # products of W with itself. `_gram` is a packed sum of k k', each times its `delta_bar`.
        self._packed_covariance = expansion.pack(root.T @ root)
        self._weights_bar = np.zeros(expansion.weights.shape)
        self._products_bar = np.zeros(expansion.products.shape)
        self._gram = np.zeros(expansion.packed_inverse.shape)
        self._v_bar = self._knot_covariance_bar(expansion.basis.v)

    def _knot_covariance_bar(self, process_weights: slice) -> np.ndarray:
        """Return the gradient for the whitened covariance of u* or of v*, whichever is sliced.

        The part that comes through the bias adjustments is left out.
        """
        mean = self._posterior.mean[process_weights]
        root = self._posterior.root[process_weights.start :, process_weights]
        return 0.5 * (np.eye(len(mean)) - root.T @ root - np.outer(mean, mean))

    def add(self, part: MeasuredBlock) -> None:
        """Add the terms of one block's profiles and plots."""
        delta_bar = self._add_signal(part)
        noise_bar = self._add_response(part)
        # `plot_place` is each plot's index among the block's places. `delta_u` is delta_u^2.
        at_places = np.bincount(part.block.plot_place, noise_bar, len(delta_bar))
        delta_bar += np.outer(at_places, self._expansion.loading**2)
        self._gradient.loading += 2 * self._expansion.loading * (at_places @ part.delta_u)
        self._gradient.sigma2_u += delta_bar.sum()
        self._products_bar -= delta_bar.T @ part.quadratic_forms
        part.cross.add_gram(delta_bar, self._gram)

    def _add_signal(self, part: MeasuredBlock) -> np.ndarray:
        """Add the profiles' terms, and return their gradient for delta_u^2: (place, support)."""
        block = part.block
        precision = part.signal_precision
        mean = self._posterior.mean_u
        if not len(block.profiles):
            return np.zeros(part.delta_u.shape)
        # This picks the profiles' places and heights out of a (place, support) array.
        at_profiles = block.profile_place, slice(precision.shape[1])
        # The forms of a matrix M are E M E' at each place. With `products` they give k' M k.
        forms = part.cross.quadratic_forms(self._packed_covariance)
        posterior_variance = (forms @ self._expansion.products.T)[at_profiles]
        # `part.signal` is the profiles' residuals, and `times(mean)` is k @ mean.
        score = precision * (part.signal - part.cross.times(mean)[at_profiles])
        noise_bar = 0.5 * (score**2 - precision + posterior_variance * precision**2)
        self._gradient.tau2_z += noise_bar.sum(axis=0)
        self._gradient.beta_z += score.T @ block.profiles.design
        weights_bar = part.by_place(score).T @ part.cross.project(mean)  # E times the mean
        self._weights_bar += weights_bar.reshape(self._weights_bar.shape)
        self._products_bar -= (0.5 * part.by_place(precision)).T @ forms
        return part.by_place(noise_bar)

    def _add_response(self, part: MeasuredBlock) -> np.ndarray:
        """Add the plots' terms, and return the gradient for each one's variance d: (plot,)."""
        expansion = self._expansion
        basis = self._expansion.basis
        gradient = self._gradient
        rows = part.response_rows  # of B: (plot, weight)
        mean = self._posterior.mean
        root = self._posterior.root
        # `part.noise` is the plots' covariance given the weights, and `white_` arrays are whitened
        # by it. Its `pull_back` returns the gradient for its diagonal.
        score = part.noise.solve_whitened(part.white_response - part.white_rows @ mean)
        spread = part.noise.solve_whitened(part.white_rows @ root.T)
        noise_bar = part.noise.pull_back(np.column_stack([score, spread]), gradient)
        rows_bar = np.outer(score, mean) - spread @ root
        gradient.tau2_y += noise_bar.sum()
        gradient.beta_y += score @ part.block.plots.design

        factors = part.cross.factors[part.block.plot_place]
        cross_bar = rows_bar[:, basis.u] @ basis.whiten_u
        # `loaded` is W summed over height, weighted by the loading.
        cross_bar = cross_bar.reshape(len(rows), expansion.loaded.shape[1], factors.shape[2])
        loaded_bar = (factors @ cross_bar.mT).sum(axis=0)
        self._weights_bar += np.multiply.outer(expansion.loading, loaded_bar)
        gradient.loading += np.tensordot(expansion.weights, loaded_bar)

        if basis.state.sigma2_v:
            weighted = rows[:, basis.v] * noise_bar[:, None]
            self._v_bar += weighted.T @ rows[:, basis.v]
            gradient.sigma2_v += noise_bar.sum()
            cross_bar = (rows_bar[:, basis.v] - 2 * weighted) @ basis.whiten_v
            part.residual.pull_back(cross_bar, gradient)  # through v's covariance with v*
        return noise_bar

    def finish(self) -> None:
        """Pass the sums over all blocks back to the covariance's parameters."""
        expansion = self._expansion
        basis = self._expansion.basis
        expansion.pull_back(self._weights_bar, self._products_bar, self._gradient)
        adjustments = basis.whiten_u @ expansion.unpack(self._gram) @ basis.whiten_u.T
        basis.pull_back(
            self._knot_covariance_bar(basis.u) + adjustments, self._v_bar, self._gradient
        )


class PlotsGivenSignal:
    """The log density of the plots given the profiles, with the signal's parameters held fixed.

    It is dense over the plots, and its gradient is for the response's parameters only.

    Given the profiles, u at the plots is a known mean plus a known matrix times standard normal
    errors. A new loading only sums these over height, so u*'s covariance is not needed again.
    """

    def __init__(self, observations: Observations, knots: Knots, state: State) -> None:
        plots = self._plots = observations.plots
        self._loaded = np.flatnonzero(state.loading)
        signal = BlockedData(replace(observations, plots=plots[:0]), knots, need_v=False)
        # `reach` is the greatest distance to a knot at which the expansion is accurate. It must
        # extend to the plots, which `signal` leaves out.
        signal.reach = max(signal.reach, float(cdist(plots.xy, knots.space).max()))
        evidence = WeightEvidence(signal, KnotBasis(signal.knots, state))
        posterior = WeightPosterior(evidence)
        expansion = evidence.expansion
        cross = expansion.at(plots.xy)
        rows = cross.rows(expansion.weights[self._loaded])  # (plot, height, u*)
        self._means = rows @ posterior.mean_u
        self._errors = np.tensordot(rows, posterior.root_u(), (2, 1))
        self._adjustments = cross.adjustments()[0][:, self._loaded]  # delta_u^2: (plot, height)
        self._among_plots = cdist(plots.xy, plots.xy)
        self._to_knots = cdist(plots.xy, knots.residual)
        self._among_knots = knots.residual_distances
        self._has_knot_at_every_plot = bool((self._to_knots.min(axis=1) == 0).all())

    def __call__(self, state: State, gradient: State | None = None) -> float:
        loading = state.loading[self._loaded]
        errors = loading @ self._errors
        # With a knot at every plot, v is exact.
        if self._has_knot_at_every_plot or not state.sigma2_v:
            cross = CovarianceOfV(state, self._among_plots)
            at_knots = None
            covariance = cross.values.copy()
        else:
            cross, at_knots = (
                CovarianceOfV(state, distances) for distances in (self._to_knots, self._among_knots)
            )
            jitter = JITTER * state.sigma2_v * np.eye(len(self._among_knots))
            whiten = inverse_factor(at_knots.values + jitter)  # the inverse Cholesky factor
            kriging_weights = (cross.values @ whiten.T) @ whiten
            covariance = kriging_weights @ cross.values.T
        # `known_variance` is that of each plot's measurement error.
        noise = state.tau2_y + self._plots.known_variance + self._adjustments @ loading**2
        np.fill_diagonal(covariance, state.sigma2_v + noise)
        root = inverse_factor(covariance + errors @ errors.T)
        whitened = root @ (self._plots.residuals(state.beta_y) - self._means @ loading)

        if gradient is not None:
            score = whitened @ root
            adjoint = 0.5 * (np.outer(score, score) - root.T @ root)
            noise_bar = adjoint.diagonal().copy()
            errors_bar = (self._errors @ (adjoint @ errors)[:, :, None]).sum(axis=(0, 2))
            adjustments_bar = loading * (noise_bar @ self._adjustments)
            gradient.loading[self._loaded] += score @ self._means + 2 * (
                errors_bar + adjustments_bar
            )
            gradient.beta_y += score @ self._plots.design
            gradient.tau2_y += noise_bar.sum()
            gradient.sigma2_v += noise_bar.sum()
            np.fill_diagonal(adjoint, 0.0)
            if at_knots is None:
                cross.pull_back(adjoint, gradient)
            else:
                cross_bar = adjoint @ kriging_weights
                cross.pull_back(2 * cross_bar, gradient)
                at_knots.pull_back(-kriging_weights.T @ cross_bar, gradient)
        constant = len(whitened) * np.log(2 * np.pi)
        return float(np.log(root.diagonal()).sum() - 0.5 * (whitened @ whitened + constant))
