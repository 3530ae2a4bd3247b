"""Maps, change and joint draws of a `SurfaceModel`. All three describe one distribution."""

from collections.abc import Iterator, Sequence

import numpy as np

from xlidar.kernels.gaussian import standard_normals
from xlidar.models.contract import BlockDraws, Layer, Predictive
from xlidar.models.factors.between.footprints import FootprintSurface, TransformedNormal
from xlidar.models.factors.between.learners import FOLDS
from xlidar.models.factors.change import CHANGE, POINTS, DatePairs, paired_outcomes
from xlidar.models.factors.predictor import response_layer
from xlidar.models.factors.sequential import DrawingOrder
from xlidar.models.factors.simulator import VALUES_AT_ONCE, joined_normals
from xlidar.models.factors.solver import symmetric_root
from xlidar.models.sites import Places, Revisits


class SurfacePredictor:
    """A `Predictor`. Its latent layer is v: what kriging and the offsets add to the trend."""

    components = 1
    draws = 1

    def __init__(self, surfaces: Sequence[FootprintSurface], latent: bool = False) -> None:
        self._surfaces = {response_layer(at): each for at, each in enumerate(surfaces)}
        self.layers = {name: Layer(own.link, "response") for name, own in self._surfaces.items()}
        if latent:
            several = Layer(dim="equation", labels=np.arange(len(surfaces)))
            self.layers["v"] = Layer(units="response") if len(surfaces) == 1 else several

    def __call__(self, places: Places) -> dict[str, Predictive]:
        found = {}
        of_v = []
        for name, surface in self._surfaces.items():
            estimate, mean, variance, _ = surface(places)
            found[name] = Predictive(mean[None, :, None], variance[None, :, None])
            if "v" in self.layers:
                trend = surface.bridge.surface.trend.mean_at(places.design)
                of_v.append((estimate.mean - trend, estimate.spread**2 * estimate.field_variance))
        if of_v:
            found["v"] = Predictive(*np.swapaxes(of_v, 0, 1)[..., None])
        return found


class SurfaceChangePredictor:
    """A `Predictor` at `Revisits`."""

    components = POINTS
    draws = 1

    def __init__(self, surfaces: Sequence[FootprintSurface]) -> None:
        self._surfaces = {response_layer(at): each for at, each in enumerate(surfaces)}
        self.layers = dict.fromkeys(self._surfaces, CHANGE)

    def __call__(self, places: Places) -> dict[str, Predictive]:
        assert isinstance(places, Revisits)
        found = {}
        for name, surface in self._surfaces.items():
            pairs = _joint_normals(surface, (places.before, places.after))
            before, after = surface.link.inverse(paired_outcomes(pairs, surface.link.inverse)[0])
            change = ((after - before) * places.has_aged[:, None])[None]
            found[name] = Predictive(change, np.broadcast_to(0.0, change.shape))
        return found


def _joint_normals(surface: FootprintSurface, dates: tuple[Places, Places]) -> DatePairs:
    """The two dates share the trend's error, any offsets, and a part of the field's error."""
    before, after = map(surface, dates)
    of_field = surface.bridge.surface.error_correlation(dates)
    for each in before, after:
        of_field *= each.field_gain * np.sqrt(each.estimate.field_variance)
    covariance = np.vecdot(before.slopes, after.slopes) + of_field
    mean = np.array([[before.mean, after.mean]])
    variance = np.array([[before.variance, after.variance]])
    return DatePairs(
        mean, variance, np.zeros(mean.shape), covariance / np.sqrt(variance.prod(axis=1))
    )


class SurfaceSimulator:
    """A `Simulator` whose fields are the surfaces' kriging errors. Several responses are joined by
    their standard normals, which have the correlation of their residuals. It `DrawsBlocks`."""

    def __init__(self, surfaces: Sequence[FootprintSurface], draws: int) -> None:
        self._surfaces = surfaces
        self.draws = draws
        self.fields = len(surfaces)
        correlation = _residual_correlation(surfaces)
        self._mixing = symmetric_root(correlation)
        # The same in every tile and for every seed: (response, normal, draw).
        count = FOLDS + surfaces[0].bridge.surface.offset_normals
        self._shared = joined_normals(correlation, count, draws, seed=0)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        geometry = self._surfaces[0].bridge.surface.field
        points, old_points = map(geometry.locate_blocks, (places, earlier))
        path = DrawingOrder.of(points, old_points, geometry.sites.is_dated)
        along = earlier, places[path.order]
        normals = self._normals(len(places), rng)
        each = zip(self._surfaces, np.hsplit(values, self.fields), normals, strict=True)
        return np.hstack(
            [own.bridge.surface.draw_errors(path, along, *rest) for own, *rest in each]
        )

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        fields = field.reshape(len(places), self.fields, self.draws)
        values = np.empty(fields.shape)
        for rows, at, outcome, normals in self._outcomes(places, rng):
            shared = self._shared_part(at, outcome, fields[rows, at])
            noise = np.sqrt(outcome.noise_variance)[:, None] * normals
            values[rows, at] = self._surfaces[at].link.inverse(shared + noise)
        return values.reshape(field.shape)

    def expected(self, places: Places, every: int) -> np.ndarray:
        """The parameters are the trend's."""
        if not len(places):
            return np.empty((0, self.fields * -(-self.draws // every)))
        each = enumerate(self._surfaces)
        return np.hstack([self._given_trend(at, surface(places), every) for at, surface in each])

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        fields = field.reshape(len(places), self.fields, self.draws)
        values, without_noise = np.empty((2, *fields.shape))
        some_draws = -(-self.draws // every)
        expected = np.empty((len(places), self.fields, some_draws))
        for rows, at, outcome, normals in self._outcomes(places, rng):
            surface = self._surfaces[at]
            back = surface.link.inverse
            expected[rows, at] = self._given_trend(at, outcome, every)
            variance = outcome.noise_variance
            is_block = places.block_side[rows] > 0
            if is_block.any():
                within = surface.bridge.surface.variance_within_blocks(places[rows])
                variance += outcome.field_gain**2 * np.minimum(
                    within, outcome.estimate.field_variance
                )
            sd = np.sqrt(variance)[:, None]
            shared = self._shared_part(at, outcome, fields[rows, at])
            without_noise[rows, at] = values[rows, at] = back(shared + sd * normals)
            # Gauss and Hermite's rule with two points is enough to compare draws.
            shared, sd = shared[is_block], sd[is_block]
            without_noise[rows[is_block], at] = (back(shared - sd) + back(shared + sd)) / 2
        return BlockDraws(
            values.reshape(field.shape),
            without_noise.reshape(field.shape),
            expected.reshape(len(places), self.fields * some_draws),
        )

    def _outcomes(
        self, places: Places, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, int, TransformedNormal, np.ndarray]]:
        """For each batch of places and each response: the batch's rows, the response's number, its
        distribution there, and standard normals (place, draw) for its noise."""
        step = -(-VALUES_AT_ONCE // (self.fields * self.draws))
        for start in range(0, len(places), step):
            some = places[start : start + step]
            for at, normals in enumerate(self._normals(len(some), rng)):
                yield start + np.arange(len(some)), at, self._surfaces[at](some), normals

    def _shared_part(self, at: int, outcome: TransformedNormal, field: np.ndarray) -> np.ndarray:
        """A response's normal variable, without its noise: (place, draw)."""
        shared = outcome.mean[:, None] + outcome.slopes @ self._shared[at]
        return shared + outcome.field_gain[:, None] * field

    def _given_trend(self, at: int, outcome: TransformedNormal, every: int) -> np.ndarray:
        """A response's part of `expected`."""
        mean = self._surfaces[at].link.moments(outcome.mean, outcome.variance)[0]
        return mean[:, None] + outcome.estimate.trend_error @ self._shared[at][:FOLDS, ::every]

    def _normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(response, place, draw)"""
        normals = standard_normals(rng, (self.fields, count, self.draws))
        return normals if self.fields == 1 else np.tensordot(self._mixing, normals, 1)


def _residual_correlation(surfaces: Sequence[FootprintSurface]) -> np.ndarray:
    """A footprint that lacks a response counts as having a residual of zero."""
    residuals = np.zeros((len(surfaces), len(surfaces[0].bridge.surface.field.sites)))
    for at, surface in enumerate(each.bridge.surface for each in surfaces):
        residuals[at, surface.rows] = surface.residuals[:, 0]
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    correlation = residuals @ residuals.T
    np.fill_diagonal(correlation, 1.0)
    return correlation
