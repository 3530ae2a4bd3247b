"""A fit's predictive distribution at each place, from which a map is made.

In go places, and out comes a `Predictive` for each *layer*, or quantity that is mapped. That is a
mean and a variance on the scale where the quantity is normal. A `Layer` has the `link`, which is
the transform to that scale. The layers are:

- Each response. It comes from the model's *equations*, which are regressions on features of the
  LiDAR profile, and which the `System` evaluates.
- "signal", if heights are given: the profile itself, predicted wherever it was not measured.
- "k", if latent layers are asked for: the *scores*. The *factors* are the main directions in which
  the profiles' features vary, and the scores are a place's coordinates along them.
- "v", likewise: each equation's spatial residual, which LiDAR cannot see but nearby plots share.

The `feature_field` is the fitted model of the LiDAR: it has the features and the factors. Each of
the system's `krigings` is one equation with its posterior draws, ready to predict. A `Predictive`'s
arrays are (label, place, mixture component), where a label is, say, a height or a factor.
"""

import numpy as np

from xlidar.models.contract import Layer, Predictive
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.spatial_factors import normal_profile
from xlidar.models.factors.system import System
from xlidar.models.sites import Places, interpolation_matrix
from xlidar.models.transforms import Identity, Sqrt


def response_layer(number: int) -> str:
    """The name of a response's layer: "response", then "response 1" and so on."""
    return f"response {number or ''}".strip()


class FactorPredictor:
    """Predicts each layer, pooling all the posterior's draws into one normal distribution."""

    components = 1  # of the predictive mixture

    def __init__(
        self, system: System, heights: np.ndarray | None = None, latent: bool = False
    ) -> None:
        self._system = system
        self._field = system.feature_field
        first = system.krigings[0]
        self.draws = len(first.draws.theta)  # theta is the coefficients, (draw, coefficient)
        self.layers = {
            response_layer(number): response.layer
            for number, response in enumerate(system.responses)
        }
        if heights is not None:
            # `is_energy`: a profile is an amount, such as energy, that only noise makes negative.
            link = Sqrt() if self._field.features.is_energy else Identity()
            self.layers["signal"] = Layer(link, units="signal", dim="height", labels=heights)
            self._to_heights = interpolation_matrix(heights, self._field.heights)
        if latent and self._field.has_profiles:
            self.layers["k"] = Layer(dim="factor", labels=np.arange(len(self._field.factors)))
        if latent and first.equation.term_names:  # if its residual has any spatial term
            count = len(system.krigings)
            layer = self.layers["response"]
            if count == 1:
                # v has the response's units only if there is no transform, whose name is None.
                self.layers["v"] = Layer(units=None if layer.link.name else layer.units)
            else:
                self.layers["v"] = Layer(dim="equation", labels=np.arange(count))

    def __call__(self, places: Places) -> dict[str, Predictive]:
        system = self._system
        # `normals` gives every equation's mean and variance. `by_response` pairs each response
        # with its `outcomes`: those moments, for its own equations only.
        responses = system.by_response(*system.normals(places))
        distributions = (response.distribution(outcomes) for response, outcomes in responses)
        predictions = dict(zip(self.layers, distributions, strict=False))
        if "v" in self.layers:
            predictions["v"] = self._residual_process(places)
        if {"k", "signal"} & set(self.layers):
            scores, score_variance = self._scores(places)
            predictions["k"] = Predictive(scores.T[..., None], score_variance.T[..., None])
            if "signal" in self.layers:
                moments = self._profiles(places, scores, score_variance)
                mean, variance = (self._to_heights @ moment.T for moment in moments)
                predictions["signal"] = Predictive(mean[..., None], variance[..., None])
        return {name: predictions[name] for name in self.layers}

    def _residual_process(self, places: Places) -> Predictive:
        """Krige v in each equation. Its variance includes that from the coefficients."""
        mean, variance = np.empty((2, len(self._system.krigings), len(places)))
        for index, kriging in enumerate(self._system.krigings):
            # The equation was fitted to values that were divided by this.
            outcome_sd = kriging.equation.likelihood.standardisation.spread
            # `locate` yields the places with LiDAR and any further sensor, and then the others,
            # each with their features and neighbours.
            for rows, located in kriging.locate(places):
                # v alone. `on_u` is the weight of u, the error that kriged features leave.
                estimate, kriging_variance, _ = kriging.kriged(located, on_u=np.zeros(len(rows)))
                # The estimate is linear in the coefficients. `pooled` gives its mean over their
                # draws, and its slopes on standard normals that stand for their error.
                standardised_mean, slopes = kriging.pooled(estimate)
                mean[index, rows] = outcome_sd * standardised_mean
                from_coefficients = np.vecdot(slopes, slopes)
                variance[index, rows] = outcome_sd**2 * (kriging_variance + from_coefficients)
        return Predictive(mean[..., None], variance[..., None])

    def _scores(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The scores' means and variances (place, factor): measured, or else kriged."""
        equation = self._system.krigings[0].equation
        lacking = self._field.lacks_signal(places)  # lacking LiDAR, or any further sensor
        mean, variance = np.zeros((2, len(places), len(self._field.factors)))
        mean[~lacking] = self._field.own_scores(places[~lacking])
        if lacking.any():
            # `equation.plots` can prepare any places, not only plots. `variation` is the
            # size of the error that unmeasured features leave in the equation.
            located = equation.plots.with_kriged_features(places[lacking], equation.variation)
            mean[lacking], variance[lacking] = located.scores
        return mean, variance

    def _profiles(
        self, places: Places, scores: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The profiles' means and variances (place, height), given those of the `scores`.

        They are on the scale of `normal_profile`: the square root, if `is_energy`. A measured
        height bin has next to no variance. Profiles that are shares are rescaled to their total.
        """
        features = self._field.features
        factors = self._field.factors
        has_profile = places.has_profile
        # `to_profile` regresses a profile on an intercept and the scores, and leaves residuals with
        # the `profile_covariance`. `fill` imputes the bins that were not measured.
        mean = factors.to_profile[0] + scores @ factors.to_profile[1:]
        variance = variance @ factors.to_profile[1:] ** 2 + factors.profile_covariance.diagonal()
        mean[has_profile] = normal_profile(features, features.fill(places.signal[has_profile])[0])
        # The two tiny terms keep a measured bin's variance above zero.
        variance = variance * np.isnan(places.signal) + 1e-14 * factors.to_profile[0].var() + 1e-200
        if features.total:  # what every profile sums to, if they are shares; otherwise zero
            # `moments(...)[0]` is each bin's mean after the root is undone.
            rescale = features.total / Sqrt().moments(mean, variance)[0].sum(axis=1, keepdims=True)
            mean = mean * np.sqrt(rescale)
            variance = variance * rescale
        return mean, variance

    def draw_signals(self, count: int, places: Places, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` whole profiles at each place: (height, place, draw). Measured bins keep
        their values, except that profiles which are shares are rescaled to their total."""
        features = self._field.features
        factors = self._field.factors
        root = principal_root(factors.profile_covariance)  # root root' is that covariance
        scores, variance = self._scores(places)
        errors = rng.standard_normal((count, len(places), len(root))) @ root.T
        score_errors = rng.standard_normal((count, *scores.shape)) * np.sqrt(variance)
        errors += score_errors @ factors.to_profile[1:]
        normal = self._profiles(places, scores, variance)[0] + errors * np.isnan(places.signal)
        profiles = self.layers["signal"].link.inverse(normal)
        if features.total:
            profiles *= features.total / profiles.sum(axis=-1, keepdims=True)
        return (profiles @ self._to_heights.T).T
