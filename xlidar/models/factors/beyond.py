"""Correcting predictions at places whose LiDAR profiles are unlike those of all the field plots.

The factor model regresses an "outcome", the transformed and standardised response, on "features",
which are numbers that summarise a profile. That regression says nothing outside the plots' range:
the features are clipped, and its variance hardly grows. So two corrections are made in predicting:

- Any outcome gets an error that grows with the distance from the plots, in a few traits of the
  profile such as canopy cover and height. All the places above the plots' range share one such
  error, and all those below it another, so it does not average out of a total.
- A response that is never negative is extrapolated from the outermost plots as a power of the
  canopy's "size", which is the profile's mean height above its lowest bin. So a stock, such as
  biomass, tends to zero on bare ground. A response that does not grow with the canopy stays level
  below the plots.
"""

from typing import NamedTuple

import numpy as np

from xlidar.models.factors.columns import ProfileFeatures
from xlidar.models.factors.equation import Equation
from xlidar.models.factors.likelihoods import PowerNormal
from xlidar.models.factors.linear import Linear
from xlidar.models.traits import MEAN_HEIGHT, Traits, margin

_ERROR_PER_SD = 0.25  # the error's sd over the outcome's, for each sd of a trait beyond the plots
_MOST_SDS = 4.0  # the error stops growing this many sds beyond the plots
_EXPONENT_PRIOR = (1.0, 0.5)  # the mean and sd of the exponent in response ~ size^exponent
# The sd of the exponent's change beyond the plots, as a share of `steepest` in `_exponent`.
_EXPONENT_DRIFT = 0.3
_STOCK_EXPONENT = 0.3  # a response with at least this exponent vanishes with the canopy
_LEAST_SHARE = 0.02  # of the lowest plots' response; a floor that keeps a transform of zero finite
_BARE_ERROR = 0.1  # the least error, as a share of the outcome's fall from the outermost plots


class _Edge(NamedTuple):
    """One end of the plots' range: the 10% of plots with the tallest canopy, or with the lowest."""

    limit: float  # the size at which the plots' range ends
    # How far past the limit the power law has wholly replaced the regression. It is negative at the
    # lower end.
    width: float
    size: float  # those plots' mean size
    features: np.ndarray  # (feature,), their mean features
    outcome: float  # the mean of the regression's outcome at them


class ExtrapolationCorrection:
    """The two corrections for one fitted equation, which is one regression at the plots."""

    def __init__(self, equation: Equation, theta: np.ndarray) -> None:
        """Find the plots' range of traits and, for a response that is never negative, the power
        law.

        `theta` is the posterior mean of the regression's coefficients. A plot with no LiDAR is
        given the nearest profile.
        """
        self._equation = equation
        # The model of the LiDAR. Its `rows` say which of the fitted `sites` have a profile, which
        # is their `signal`, and its `features` turn any profile into features.
        feature_field = equation.feature_field
        plots = equation.plots
        has_profile = plots.places.has_profile
        # `plots.tree` is a k-d tree, so its `data` are the plots' positions.
        nearest_sites = feature_field.rows[feature_field.nearest_profile(plots.tree.data)]
        nearest_profiles = feature_field.sites.signal[nearest_sites]
        signal = np.where(has_profile[:, None], plots.places.signal, nearest_profiles)
        signal = feature_field.features.fill(signal)[0]  # with any missing bins imputed
        self._traits = Traits.of(signal, feature_field.heights)
        traits = self._traits(signal)
        # The range of each trait is at least `least_spans` wide. It is widened at each end by
        # `margin`, a share of itself that is larger if the plots are few.
        spans = np.maximum(np.ptp(traits, axis=0), self._traits.least_spans(traits))
        middle = (traits.min(axis=0) + traits.max(axis=0)) / 2
        reach = spans * (0.5 + margin(len(traits)))
        self._lowest = middle - reach
        self._highest = middle + reach
        self._sd = np.maximum(traits.std(axis=0), self._traits.least_spans(traits) / 4) + 1e-12

        self._edges: list[_Edge] = []
        likelihood = equation.likelihood
        # A `PowerNormal` is the likelihood of a continuous response, and its link is the transform.
        # `energy` is whether profiles are amounts of returned energy by height. Only then do the
        # traits include a mean height.
        is_nonnegative = isinstance(likelihood, PowerNormal) and likelihood.link.is_never_negative
        if not is_nonnegative or not self._traits.energy:
            return
        assert isinstance(likelihood, PowerNormal)
        self._likelihood = likelihood
        # Evaluate the regression as if every plot's profile were measured. The `load` multiplies
        # the error of features that are kriged, so it is set to zero.
        inputs = equation.at_plots[0]  # what the regression's columns are made from
        features = inputs.features.copy()
        features[~has_profile, : len(feature_field.features)] = feature_field.features(
            signal[~has_profile]
        )
        as_measured = inputs._replace(features=features, load=0 * inputs.load)
        fitted = equation.columns(as_measured) @ theta
        sizes = self._size(traits)
        # An amount is a response in its own units, not transformed.
        amounts = np.where(has_profile, likelihood.measured, likelihood.response_at(fitted))
        used = likelihood.informs  # every plot, except zeros that a separate probit models
        if not sizes[used].std() > 1e-6 * sizes.max():
            return
        self._exponent, self._exponent_sd = _exponent(sizes[used], amounts[used])
        self._least_amount = 1e-3 * likelihood.measured.mean()
        order = np.argsort(sizes, kind="stable")
        count = max(3, len(order) // 10)
        for rows, sign in ((order[::-1][:count], 1), (order[:count], -1)):
            outermost = sizes[rows[0]]
            if outermost > 1e-3 * sizes.mean():  # Otherwise bare ground is among the plots.
                limit = max(outermost + sign * margin(len(sizes)) * np.ptp(sizes), outermost / 2)
                width = sign * min(sizes.std(), limit / 2)
                means = sizes[rows].mean(), features[rows].mean(axis=0), fitted[rows].mean()
                self._edges.append(_Edge(limit, width, *means))

    def correct(self, linear: Linear, signal: np.ndarray, features: np.ndarray) -> None:
        """Correct the predicted outcome, `linear`, in place, given the places' features and their
        profiles `signal` (NaN for none).

        `Linear` holds the outcome as a sum of independent normal parts. The errors above and below
        the plots go in the first two columns of its part `shared`.
        """
        rows = np.flatnonzero(~np.isnan(signal).all(axis=1))
        filled = self._equation.feature_field.features.fill(signal.take(rows, axis=0))[0]
        traits = np.asfortranarray(self._traits(filled))  # so that arithmetic runs along the places
        for side, excess in enumerate((traits - self._highest, self._lowest - traits)):
            distance = np.clip((excess / self._sd).max(axis=1, initial=0.0), 0.0, _MOST_SDS)
            onset = np.minimum(distance, 1.0)  # so that the error starts smoothly
            # `USUAL_SD` is the outcome's typical sd.
            error = _ERROR_PER_SD * self._equation.likelihood.USUAL_SD * distance * onset
            linear.shared[rows, side] = error
        for edge in self._edges:
            sizes = self._size(traits)
            is_beyond = (sizes - edge.limit) * edge.width > 0
            if is_beyond.any():
                beyond = rows[is_beyond]
                self._extrapolate(linear, beyond, features[beyond], sizes[is_beyond], edge)

    def _extrapolate(
        self, linear: Linear, rows: np.ndarray, features: np.ndarray, sizes: np.ndarray, edge: _Edge
    ) -> None:
        """At some `rows` beyond an `edge`, blend the regression smoothly into the edge's response
        times a power of the size.

        The place keeps the effect of its covariates and its kriged residual, which are scaled with
        the response. Its noise never shrinks, since ground that looks bare may hold a few trees.
        """
        step = np.minimum((sizes - edge.limit) / edge.width, 1.0)
        weight = step**2 * (3 - 2 * step)
        ratio = sizes / edge.size
        if edge.width > 0:  # It levels off, so that a cloud is not taken for an enormous forest.
            factor = np.exp(self._exponent * np.tanh(np.log(ratio)))
        else:
            # From 0 for a response that stays level, to 1 for one that vanishes with the canopy.
            vanishing = np.clip(self._exponent / _STOCK_EXPONENT, 0.0, 1.0)
            factor = 1 - vanishing + vanishing * ratio ** max(self._exponent, 0.5)

        outcome_at = self._likelihood.outcome_at  # from the response; `response_at` is its inverse
        edge_amount = float(self._likelihood.response_at(np.array(edge.outcome)))
        amount = max(edge_amount, self._least_amount)
        scaled = amount * np.maximum(factor, _LEAST_SHARE)
        # The gain is a ratio: how far 1% more response moves the outcome here, to how far it does
        # at the edge.
        gain = outcome_at(1.01 * scaled) - outcome_at(scaled)
        gain /= outcome_at(1.01 * amount) - outcome_at(amount)
        level = outcome_at(amount * np.maximum(factor, 1e-4))
        uncertainty = np.exp(self._exponent_sd * np.abs(np.log(ratio.clip(_LEAST_SHARE, 10))))
        error = (outcome_at(scaled * uncertainty) - outcome_at(scaled / uncertainty)) / 2
        error = np.maximum(error, _BARE_ERROR * (outcome_at(amount) - level))

        # `linear.rows` multiply (theta, 1). Swap the place's features for the edge's, and then
        # scale its departure from the edge's outcome about the new level.
        at_edge = linear.rows[rows]
        feature_columns = self._equation.columns.where(ProfileFeatures)
        at_edge[:, feature_columns] += edge.features - features
        at_edge[:, -1] -= edge.outcome
        at_edge *= gain[:, None]
        at_edge[:, -1] += level
        linear.rows[rows] += weight[:, None] * (at_edge - linear.rows[rows])
        gain = 1 + weight * (gain - 1)
        # `gain` and `noise_gain` multiply the kriged residual's error and the noise, and `offsets`
        # are the errors of groups' random effects. `nugget` is any other variance of one place.
        linear.gain[rows] *= np.maximum(gain, 1.0)
        linear.noise_gain[rows] *= np.maximum(gain, 1.0)
        linear.offsets[rows] *= np.maximum(gain, 1.0)[:, None]
        linear.nugget[rows] *= gain**2
        linear.shared[rows] *= np.minimum(gain, 1.0)[:, None]
        side = int(edge.width < 0)  # 0 above the plots, and 1 below
        linear.shared[rows, side] = np.maximum(weight * error, linear.shared[rows, side])

    def _size(self, traits: np.ndarray) -> np.ndarray:
        """The canopy's size (place,): the mean height, less that of the lowest bin at or above
        the ground."""
        heights = self._equation.feature_field.heights
        return np.maximum(traits[:, MEAN_HEIGHT] - heights[heights >= 0].min(initial=np.inf), 0.0)


def _exponent(sizes: np.ndarray, amounts: np.ndarray) -> tuple[float, float]:
    """The exponent in amount ~ size^exponent: its posterior mean at the plots, and its sd beyond.

    `amounts` are the plots' responses. The exponent is estimated as the slope of a straight line
    of them on the `sizes`, each divided by its mean.
    """
    x = sizes / sizes.mean() - 1
    y = amounts / max(amounts.mean(), 1e-300) - 1
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / max(len(x) - 2, 1) / (x @ x)
    prior_mean, prior_sd = _EXPONENT_PRIOR
    data_weight = prior_sd**2 / (prior_sd**2 + variance)
    steepest = min(y.std() / x.std(), 1.5)  # the slope if they were perfectly correlated, capped
    sd = np.hypot(np.sqrt(data_weight * variance), _EXPONENT_DRIFT * steepest)
    return float(prior_mean + data_weight * (slope - prior_mean)), float(sd)
