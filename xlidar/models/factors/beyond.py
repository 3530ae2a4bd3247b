"""Places whose profiles lie beyond those of the plots.

A regression on features says nothing there: the features stop, and its variance hardly grows. So:

- Any outcome gets an error that grows with the distance from the plots, in a few traits of the
  profile. All the places above the plots share one such error, and all those below another.
- An amount that is never negative goes on from the outermost plots as a power of the canopy's size,
  which is the profile's mean height above its lowest bin. So a stock tends to zero on bare
  ground. An amount that does not grow with the canopy stays level below the plots.
"""

from typing import NamedTuple

import numpy as np

from xlidar.models.factors.columns import ProfileFeatures
from xlidar.models.factors.equation import Equation
from xlidar.models.factors.likelihoods import PowerNormal
from xlidar.models.factors.linear import Linear
from xlidar.models.traits import MEAN_HEIGHT, Traits, margin

_ERROR = 0.25  # of the outcome's sd, for each sd of a trait beyond the plots
_FARTHEST = 4.0  # of those sds, that count
_EXPONENT = (1.0, 0.5)  # the prior's mean and sd, for amount ~ size^exponent
_EXPONENT_DRIFT = 0.3  # the relative sd of the exponent beyond the plots, about that among them
_STOCK = 0.3  # an amount with at least this exponent vanishes with the canopy
_LEAST_SHARE = 0.02  # of the lowest plots' amount, which keeps a transform of zero finite
_BARE_ERROR = 0.1  # on bare ground, as a share of the way from there to the lowest plots


class _Edge(NamedTuple):
    """The tenth of the plots that have the tallest canopy, or the lowest."""

    limit: float  # the size at which the plots' range ends
    width: float  # signed: so far beyond that, the regression has handed over wholly
    size: float  # their mean
    features: np.ndarray  # (feature,), their mean
    outcome: float  # the regression's, at their mean


class Beyond:
    def __init__(self, equation: Equation, theta: np.ndarray) -> None:
        """`theta` is the coefficients' posterior mean. A plot with no LiDAR has the nearest's."""
        self._equation = equation
        field = equation.field
        plots = equation.plots
        has_own = plots.places.has_profile
        partners = field.rows[field.nearest_profile(plots.tree.data)]
        signal = np.where(has_own[:, None], plots.places.signal, field.sites.signal[partners])
        signal = field.features.fill(signal)[0]
        self._traits = Traits.of(signal, field.heights)
        traits = self._traits(signal)
        spans = np.maximum(np.ptp(traits, axis=0), self._traits.least_spans(traits))
        middle = (traits.min(axis=0) + traits.max(axis=0)) / 2
        reach = spans * (0.5 + margin(len(traits)))
        self._lowest = middle - reach
        self._highest = middle + reach
        self._sd = np.maximum(traits.std(axis=0), self._traits.least_spans(traits) / 4) + 1e-12

        self._edges: list[_Edge] = []
        likelihood = equation.likelihood
        is_stock = isinstance(likelihood, PowerNormal) and likelihood.link.is_never_negative
        if not is_stock or not self._traits.energy:
            return
        assert isinstance(likelihood, PowerNormal)
        self._likelihood = likelihood
        inputs = equation.at_plots[0]
        features = inputs.features.copy()
        features[~has_own, : len(field.features)] = field.features(signal[~has_own])
        fitted = equation.columns(inputs._replace(features=features, load=0 * inputs.load)) @ theta
        sizes = self._size(traits)
        amounts = np.where(has_own, likelihood.measured, likelihood.response_at(fitted))
        used = likelihood.informs
        if not sizes[used].std() > 1e-6 * sizes.max():
            return
        self._exponent, self._exponent_sd = _exponent(sizes[used], amounts[used])
        self._least = 1e-3 * likelihood.measured.mean()
        order = np.argsort(sizes, kind="stable")
        count = max(3, len(order) // 10)
        for rows, sign in ((order[::-1][:count], 1), (order[:count], -1)):
            outermost = sizes[rows[0]]
            if outermost > 1e-3 * sizes.mean():  # Otherwise bare ground is among the plots.
                limit = max(outermost + sign * margin(len(sizes)) * np.ptp(sizes), outermost / 2)
                width = sign * min(sizes.std(), limit / 2)
                own = sizes[rows].mean(), features[rows].mean(axis=0), fitted[rows].mean()
                self._edges.append(_Edge(limit, width, *own))

    def correct(self, linear: Linear, signal: np.ndarray, features: np.ndarray) -> None:
        """Correct the outcome in place, given the places' profiles (NaN for none) and features."""
        rows = np.flatnonzero(~np.isnan(signal).all(axis=1))
        traits = self._traits(self._equation.field.features.fill(signal.take(rows, axis=0))[0])
        traits = np.asfortranarray(traits)  # so that arithmetic runs along the places
        for side, excess in enumerate((traits - self._highest, self._lowest - traits)):
            distance = np.clip((excess / self._sd).max(axis=1, initial=0.0), 0.0, _FARTHEST)
            onset = np.minimum(distance, 1.0)  # so that the error starts smoothly
            error = _ERROR * self._equation.likelihood.USUAL_SD * distance * onset
            linear.shared[rows, side] = error
        for edge in self._edges:
            sizes = self._size(traits)
            is_beyond = (sizes - edge.limit) * edge.width > 0
            if is_beyond.any():
                own = rows[is_beyond]
                self._continue(linear, own, features[own], sizes[is_beyond], edge)

    def _continue(
        self, linear: Linear, rows: np.ndarray, features: np.ndarray, sizes: np.ndarray, edge: _Edge
    ) -> None:
        """Hand over from the regression to the edge's amount times a power of the size.

        The place keeps its covariates and its residual, which are scaled with the amount. Its
        noise never shrinks, since ground that looks bare may hold a few trees.
        """
        step = np.minimum((sizes - edge.limit) / edge.width, 1.0)
        weight = step**2 * (3 - 2 * step)
        ratio = sizes / edge.size
        if edge.width > 0:  # It levels off, so that a cloud is not taken for an enormous forest.
            factor = np.exp(self._exponent * np.tanh(np.log(ratio)))
        else:
            stock = np.clip(self._exponent / _STOCK, 0.0, 1.0)
            factor = 1 - stock + stock * ratio ** max(self._exponent, 0.5)

        outcome_at = self._likelihood.outcome_at
        amount = max(float(self._likelihood.response_at(np.array(edge.outcome))), self._least)
        scaled = amount * np.maximum(factor, _LEAST_SHARE)
        gain = outcome_at(1.01 * scaled) - outcome_at(scaled)
        gain /= outcome_at(1.01 * amount) - outcome_at(amount)
        level = outcome_at(amount * np.maximum(factor, 1e-4))
        doubt = np.exp(self._exponent_sd * np.abs(np.log(ratio.clip(_LEAST_SHARE, 10))))
        error = (outcome_at(scaled * doubt) - outcome_at(scaled / doubt)) / 2
        error = np.maximum(error, _BARE_ERROR * (outcome_at(amount) - level))

        at_edge = linear.rows[rows]
        at_edge[:, self._equation.columns.where(ProfileFeatures)] += edge.features - features
        at_edge[:, -1] -= edge.outcome
        at_edge *= gain[:, None]
        at_edge[:, -1] += level
        linear.rows[rows] += weight[:, None] * (at_edge - linear.rows[rows])
        gain = 1 + weight * (gain - 1)
        linear.gain[rows] *= np.maximum(gain, 1.0)
        linear.noise_gain[rows] *= np.maximum(gain, 1.0)
        linear.offsets[rows] *= np.maximum(gain, 1.0)[:, None]
        linear.nugget[rows] *= gain**2
        linear.shared[rows] *= np.minimum(gain, 1.0)[:, None]
        side = int(edge.width < 0)
        linear.shared[rows, side] = np.maximum(weight * error, linear.shared[rows, side])

    def _size(self, traits: np.ndarray) -> np.ndarray:
        heights = self._equation.field.heights
        return np.maximum(traits[:, MEAN_HEIGHT] - heights[heights >= 0].min(initial=np.inf), 0.0)


def _exponent(sizes: np.ndarray, amounts: np.ndarray) -> tuple[float, float]:
    """Of amount ~ size^exponent: its posterior mean among the plots, and its sd beyond them.

    It is the slope of a straight line through the two, each over its mean.
    """
    x = sizes / sizes.mean() - 1
    y = amounts / max(amounts.mean(), 1e-300) - 1
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / max(len(x) - 2, 1) / (x @ x)
    prior_mean, prior_sd = _EXPONENT
    trust = prior_sd**2 / (prior_sd**2 + variance)
    steepest = min(y.std() / x.std(), 1.5)  # that the amount's variation allows
    sd = np.hypot(np.sqrt(trust * variance), _EXPONENT_DRIFT * steepest)
    return float(prior_mean + trust * (slope - prior_mean)), float(sd)
