"""Maps, change and draws for a fit to LiDAR footprints with responses but no vertical profiles.

Each response has a *surface* (`between/footprints.py`). That is a trend on covariates, plus a
kriged spatial *field* of residuals, plus the *offsets* of any groups such as stands, plus noise. At
any places it gives a `TransformedNormal`: the normal variable, or *outcome*, whose back-transform
is the response. The errors of the trend and of the offsets are held as slopes on standard normal
variables that all places share.

The three classes here turn that into what `contract.py` asks of a model, so all three describe one
distribution. The covariance is held at its estimate, so none of them uses the posterior's draws.

A surface's `link` is its transform, and its `equation_surface.surface` does the regression kriging.
An outcome has `slopes` on the shared normals, and a `field_gain` that multiplies the field's
kriging error. Its `estimate` is on the response's own scale, and has the kriging variance as
`spread**2 * field_variance`, where `spread` is the residuals' typical size.
"""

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
    """A `Predictor` for maps. It has a `Layer`, or mapped quantity, for each response. If `latent`,
    it also has a layer v: what kriging and the offsets add to the trend.

    A layer's `Predictive` is a mixture of normals: means and variances (label, place, component).
    """

    components = 1  # of the predictive mixture
    draws = 1  # the number of posterior draws that it uses

    def __init__(self, surfaces: Sequence[FootprintSurface], latent: bool = False) -> None:
        self._surfaces = {response_layer(number): each for number, each in enumerate(surfaces)}
        # A layer is named by `response_layer`, and is in the units of its response.
        self.layers = {
            name: Layer(each.link, units="response") for name, each in self._surfaces.items()
        }
        if latent:
            # One v for each response, along a dimension that is called "equation".
            several = Layer(dim="equation", labels=np.arange(len(surfaces)))
            self.layers["v"] = Layer(units="response") if len(surfaces) == 1 else several

    def __call__(self, places: Places) -> dict[str, Predictive]:
        predictions = {}
        v_moments = []
        for name, surface in self._surfaces.items():
            estimate, mean, variance, _ = surface(places)
            predictions[name] = Predictive(mean[None, :, None], variance[None, :, None])
            if "v" in self.layers:
                trend = surface.equation_surface.surface.trend.mean_at(places.design)
                v_variance = estimate.spread**2 * estimate.field_variance
                v_moments.append((estimate.mean - trend, v_variance))
        if v_moments:
            predictions["v"] = Predictive(*np.swapaxes(v_moments, 0, 1)[..., None])
        return predictions


class SurfaceChangePredictor:
    """A `Predictor` of change at `Revisits`, which are places that each have two dates.

    It gives `POINTS` equally likely values of each place's change, as in `change.py`.
    """

    components = POINTS
    draws = 1

    def __init__(self, surfaces: Sequence[FootprintSurface]) -> None:
        self._surfaces = {response_layer(number): each for number, each in enumerate(surfaces)}
        self.layers = dict.fromkeys(self._surfaces, CHANGE)  # the `Layer` of any change

    def __call__(self, places: Places) -> dict[str, Predictive]:
        assert isinstance(places, Revisits)
        predictions = {}
        for name, surface in self._surfaces.items():
            pairs = _joint_normals(surface, (places.before, places.after))
            # Evenly spread points of the two dates' joint normal, back-transformed: (place, point).
            before, after = surface.link.inverse(paired_outcomes(pairs, surface.link.inverse)[0])
            # Zero unless the place's two dates differ (`has_aged`).
            change = ((after - before) * places.has_aged[:, None])[None]
            predictions[name] = Predictive(change, np.broadcast_to(0.0, change.shape))
        return predictions


def _joint_normals(surface: FootprintSurface, dates: tuple[Places, Places]) -> DatePairs:
    """The outcome's joint distribution at the same places on two `dates`.

    The dates share the error of the trend and of any offsets, and a part of the field's.
    """
    before, after = map(surface, dates)
    field_covariance = surface.equation_surface.surface.error_correlation(dates)
    for outcome in before, after:
        field_covariance *= outcome.field_gain * np.sqrt(outcome.estimate.field_variance)
    covariance = np.vecdot(before.slopes, after.slopes) + field_covariance
    mean = np.array([[before.mean, after.mean]])
    variance = np.array([[before.variance, after.variance]])
    correlation = covariance / np.sqrt(variance.prod(axis=1))
    # `kriged` is how far an outcome rests on kriged LiDAR profiles, and there are none.
    return DatePairs(mean, variance, kriged=np.zeros(mean.shape), correlation=correlation)


class SurfaceSimulator:
    """Draws in two stages: `field`, and then `response` or `block_draws` given those fields. In the
    latter a place may stand for a square block of pixels, whose side is its `block_side`.

    Its fields are the surfaces' kriging errors. Results are (place, response times draw). Several
    responses are drawn from standard normals that have the correlation of their residuals.
    """

    def __init__(self, surfaces: Sequence[FootprintSurface], draws: int) -> None:
        self._surfaces = surfaces
        self.draws = draws
        self.fields = len(surfaces)
        correlation = _residual_correlation(surfaces)
        self._mixing = symmetric_root(correlation)
        # The shared normals, the same all over a map and for any seed: (response, normal, draw).
        # The trend's error has one for each fold of its cross-validation, and the offsets' error
        # has the rest.
        count = FOLDS + surfaces[0].equation_surface.surface.offset_normals
        self._shared = joined_normals(correlation, count, draws, seed=0)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the fields at the `places`, given their `values` at `earlier` places."""
        # The `geometry` holds the sites (the fitted places), and turns places or blocks into points
        # to krige at.
        geometry = self._surfaces[0].equation_surface.surface.geometry
        points, earlier_points = map(geometry.locate_blocks, (places, earlier))
        path = DrawingOrder.of(points, earlier_points, geometry.sites.is_dated)  # coarse to fine
        earlier_and_new = earlier, places[path.order]
        normals = self._normals(len(places), rng)
        earlier_errors = np.hsplit(values, self.fields)
        errors = [
            surface.equation_surface.surface.draw_errors(
                path, earlier_and_new, earlier_errors[index], normals[index]
            )
            for index, surface in enumerate(self._surfaces)
        ]
        return np.hstack(errors)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the responses, given the draws of the fields at these places."""
        fields = field.reshape(len(places), self.fields, self.draws)
        values = np.empty(fields.shape)
        for rows, number, outcome, normals in self._outcomes(places, rng):
            shared = self._shared_part(number, outcome, fields[rows, number])
            noise = np.sqrt(outcome.noise_variance)[:, None] * normals
            values[rows, number] = self._surfaces[number].link.inverse(shared + noise)
        return values.reshape(field.shape)

    def expected(self, places: Places, every: int) -> np.ndarray:
        """The responses' means given the trend's error, for the draws `[::every]`. That error plays
        the part of a regression's parameters."""
        if not len(places):
            return np.empty((0, self.fields * -(-self.draws // every)))
        means = [
            self._given_trend(number, surface(places), every)
            for number, surface in enumerate(self._surfaces)
        ]
        return np.hstack(means)

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        """`response` and `expected` in one pass, and for blocks the mean given the fields too."""
        fields = field.reshape(len(places), self.fields, self.draws)
        values, without_noise = np.empty((2, *fields.shape))
        thinned_draws = -(-self.draws // every)
        expected = np.empty((len(places), self.fields, thinned_draws))
        for rows, number, outcome, normals in self._outcomes(places, rng):
            surface = self._surfaces[number]
            inverse = surface.link.inverse
            expected[rows, number] = self._given_trend(number, outcome, every)
            variance = outcome.noise_variance
            is_block = places.block_side[rows] > 0
            if is_block.any():
                # The field's variation among a block's pixels counts as noise.
                within = surface.equation_surface.surface.variance_within_blocks(places[rows])
                within = np.minimum(within, outcome.estimate.field_variance)
                variance += outcome.field_gain**2 * within
            sd = np.sqrt(variance)[:, None]
            shared = self._shared_part(number, outcome, fields[rows, number])
            without_noise[rows, number] = values[rows, number] = inverse(shared + sd * normals)
            # Average over the noise by Gauss-Hermite quadrature. Two points are enough, since the
            # result is only used to compare draws.
            shared = shared[is_block]
            sd = sd[is_block]
            without_noise[rows[is_block], number] = (
                inverse(shared - sd) + inverse(shared + sd)
            ) / 2
        return BlockDraws(
            values.reshape(field.shape),
            without_noise.reshape(field.shape),
            expected.reshape(len(places), self.fields * thinned_draws),
        )

    def _outcomes(
        self, places: Places, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, int, TransformedNormal, np.ndarray]]:
        """For each batch of places and each response: the batch's rows, the response's number, its
        distribution there, and standard normals (place, draw) for its noise."""
        step = -(-VALUES_AT_ONCE // (self.fields * self.draws))  # places in a batch
        for start in range(0, len(places), step):
            batch = places[start : start + step]
            for number, normals in enumerate(self._normals(len(batch), rng)):
                yield start + np.arange(len(batch)), number, self._surfaces[number](batch), normals

    def _shared_part(
        self, number: int, outcome: TransformedNormal, field: np.ndarray
    ) -> np.ndarray:
        """A response's normal variable, without its noise: (place, draw)."""
        shared = outcome.mean[:, None] + outcome.slopes @ self._shared[number]
        return shared + outcome.field_gain[:, None] * field

    def _given_trend(self, number: int, outcome: TransformedNormal, every: int) -> np.ndarray:
        """A response's part of `expected`."""
        mean = self._surfaces[number].link.moments(outcome.mean, outcome.variance)[0]
        return mean[:, None] + outcome.estimate.trend_error @ self._shared[number][:FOLDS, ::every]

    def _normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Standard normal draws (response, place, draw), correlated between the responses."""
        normals = standard_normals(rng, (self.fields, count, self.draws))
        return normals if self.fields == 1 else np.tensordot(self._mixing, normals, 1)


def _residual_correlation(surfaces: Sequence[FootprintSurface]) -> np.ndarray:
    """The correlation (response, response) of the surfaces' residuals, about zero.

    A footprint that lacks a response counts as having a residual of zero.
    """
    residuals = np.zeros((len(surfaces), len(surfaces[0].equation_surface.surface.geometry.sites)))
    for number, surface in enumerate(each.equation_surface.surface for each in surfaces):
        # `rows` are the footprints that have this response. The first column of `residuals` is
        # the residual itself, and the others are the trend's errors.
        residuals[number, surface.rows] = surface.residuals[:, 0]
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    correlation = residuals @ residuals.T
    np.fill_diagonal(correlation, 1.0)
    return correlation
