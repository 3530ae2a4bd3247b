"""The factor model's predictive distribution at each place."""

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
    """A `Predictor` that pools all draws into one normal. Its latent layers are k and v."""

    components = 1

    def __init__(
        self, system: System, heights: np.ndarray | None = None, latent: bool = False
    ) -> None:
        self._system = system
        self._field = system.field
        first = system.krigings[0]
        self.draws = len(first.draws.theta)
        self.layers = {response_layer(at): each.layer for at, each in enumerate(system.responses)}
        if heights is not None:
            link = Sqrt() if self._field.features.is_energy else Identity()
            self.layers["signal"] = Layer(link, "signal", "height", heights)
            self._between = interpolation_matrix(heights, self._field.heights)
        if latent and self._field.has_profiles:
            self.layers["k"] = Layer(dim="factor", labels=np.arange(len(self._field.factors)))
        if latent and first.equation.term_names:
            count = len(system.krigings)
            own = self.layers["response"]
            alone = Layer(units=None if own.link.name else own.units)
            self.layers["v"] = (
                alone if count == 1 else Layer(dim="equation", labels=np.arange(count))
            )

    def __call__(self, places: Places) -> dict[str, Predictive]:
        system = self._system
        each = system.by_response(*system.normals(places))
        responses = (response.distribution(outcomes) for response, outcomes in each)
        found = dict(zip(self.layers, responses, strict=False))
        if "v" in self.layers:
            found["v"] = self._residual_process(places)
        if {"k", "signal"} & set(self.layers):
            scores = self._scores(places)
            found["k"] = Predictive(scores[0].T[..., None], scores[1].T[..., None])
            if "signal" in self.layers:
                mean, variance = (
                    self._between @ each.T for each in self._profiles(places, *scores)
                )
                found["signal"] = Predictive(mean[..., None], variance[..., None])
        return {name: found[name] for name in self.layers}

    def _residual_process(self, places: Places) -> Predictive:
        """v, in each equation."""
        mean, variance = np.empty((2, len(self._system.krigings), len(places)))
        for at, kriging in enumerate(self._system.krigings):
            spread = kriging.equation.likelihood.standardisation.spread
            for rows, located in kriging.locate(places):
                estimate, left, _ = kriging.kriged(located, np.zeros(len(rows)))
                own, slopes = kriging.pooled(estimate)
                mean[at, rows] = spread * own
                variance[at, rows] = spread**2 * (left + np.vecdot(slopes, slopes))
        return Predictive(mean[..., None], variance[..., None])

    def _scores(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (place, factor): a profile's own, or else kriged."""
        equation = self._system.krigings[0].equation
        lacking = self._field.lacks_signal(places)
        mean, variance = np.zeros((2, len(places), len(self._field.factors)))
        mean[~lacking] = self._field.own_scores(places[~lacking])
        if lacking.any():
            located = equation.plots.with_kriged_features(places[lacking], equation.variation)
            mean[lacking], variance[lacking] = located.scores
        return mean, variance

    def _profiles(
        self, places: Places, scores: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of `normal_profile`: (place, height). Measured bins have none."""
        features, factors, seen = self._field.features, self._field.factors, places.has_profile
        mean = factors.to_profile[0] + scores @ factors.to_profile[1:]
        variance = variance @ factors.to_profile[1:] ** 2 + factors.profile_covariance.diagonal()
        mean[seen] = normal_profile(features, features.fill(places.signal[seen])[0])
        variance = variance * np.isnan(places.signal) + 1e-14 * factors.to_profile[0].var() + 1e-200
        if features.total:
            rescale = features.total / Sqrt().moments(mean, variance)[0].sum(axis=1, keepdims=True)
            mean, variance = mean * np.sqrt(rescale), variance * rescale
        return mean, variance

    def draw_signals(self, count: int, places: Places, rng: np.random.Generator) -> np.ndarray:
        """Whole profiles: (height, place, draw). Shares are rescaled to their total."""
        features, factors = self._field.features, self._field.factors
        root, (scores, variance) = principal_root(factors.profile_covariance), self._scores(places)
        normal = rng.standard_normal((count, len(places), len(root))) @ root.T
        normal += (
            rng.standard_normal((count, *scores.shape)) * np.sqrt(variance) @ factors.to_profile[1:]
        )
        normal = self._profiles(places, scores, variance)[0] + normal * np.isnan(places.signal)
        profiles = self.layers["signal"].link.inverse(normal)
        if features.total:
            profiles *= features.total / profiles.sum(axis=-1, keepdims=True)
        return (profiles @ self._between.T).T
