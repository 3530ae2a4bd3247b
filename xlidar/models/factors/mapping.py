"""The factor model's predictive distribution at each place."""

import numpy as np

from xlidar.models.contract import Layer, Moments
from xlidar.models.factors.cokriging import System
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.spatial_factors import normal_profile
from xlidar.models.mixtures import summarise_points
from xlidar.models.sites import Places, interpolation_matrix
from xlidar.models.transforms import Identity, Sqrt


class FactorPredictor:
    """A `Predictor` that pools all draws into one normal. Its latent layers are k and v."""

    components = 1

    def __init__(
        self, system: System, heights: np.ndarray | None = None, latent: bool = False
    ) -> None:
        self._system, self._field, first = system, system.field, system.cokrigings[0]
        self.draws, count = len(first.draws.theta), len(system.cokrigings)
        numbers = system.cokrigings[: system.numbers]
        responses = [Layer(each.response.link, "response") for each in numbers]
        if system.steps:
            classes = np.arange(len(system.steps) + 1)
            responses.append(Layer(dim="category", labels=classes, summarise=summarise_points))
        self.layers = {f"response {at or ''}".strip(): each for at, each in enumerate(responses)}
        if heights is not None:
            link = Sqrt() if self._field.features.is_energy else Identity()
            self.layers["signal"] = Layer(link, "signal", "height", heights)
            self._between = interpolation_matrix(heights, self._field.heights)
        if latent:
            self.layers["k"] = Layer(dim="factor", labels=np.arange(len(self._field.factors)))
        if latent and first.response.residual_process:
            units = None if first.response.link.name or system.steps else "response"
            several = Layer(dim="equation", labels=np.arange(count))
            self.layers["v"] = Layer(units=units) if count == 1 else several

    def __call__(self, places: Places) -> dict[str, Moments]:
        system = self._system
        mean, variance, on_u, *v = np.empty((5, len(system.cokrigings), len(places)))
        for at, cokriging in enumerate(system.cokrigings):
            centre, spread = cokriging.response.standardisation
            for rows, terms in cokriging.groups(places):
                own, own_variance, _ = cokriging.normal(terms)
                mean[at, rows], variance[at, rows] = centre + spread * own, spread**2 * own_variance
                on_u[at, rows] = terms.load
                if "v" in self.layers:
                    own, own_variance, _ = cokriging.pool(*cokriging.linear(terms, 0 * terms.load))
                    v[0][at, rows], v[1][at, rows] = spread * own, spread**2 * own_variance
        each = [(mean[[at]], variance[[at]]) for at in range(system.numbers)]
        if system.steps:
            chances = system.probabilities(
                *(part[system.numbers :] for part in (mean, variance, on_u))
            )
            each.append((chances, 0 * chances))
        found = dict(zip(self.layers, each, strict=False)) | {"v": (v[0], v[1])}
        if {"k", "signal"} & set(self.layers):
            scores = self._scores(places)
            found["k"] = scores[0].T, scores[1].T
            if "signal" in self.layers:
                mean, variance = self._profiles(places, *scores)
                found["signal"] = self._between @ mean.T, self._between @ variance.T
        return {name: Moments(*(part[..., None] for part in found[name])) for name in self.layers}

    def _scores(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (place, factor): a profile's own, or else kriged."""
        first, blind = self._system.cokrigings[0], self._field.is_blind(places)
        mean, variance = np.zeros((2, len(places), len(self._field.factors)))
        mean[~blind] = self._field.own_scores(places[~blind])
        if blind.any():
            terms = first.survey.terms(places[blind], first.unseen, blind=True)
            mean[blind], variance[blind] = terms.scores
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
