"""Draws of a fit's responses at many places jointly, from which the totals of areas are made.

An *equation* is one regression of the model, and its *outcome* is the normal variable whose
back-transform gives a response. An outcome is a `Linear`, a sum of independent normal parts. Each
part is drawn, and the draws are added up:

- The coefficients theta are the posterior's draws. They, and the standard normal variables that all
  places share, are the same in every tile of a map.
- The *fields* are kriging errors, which are correlated in space and are drawn by `sequential.py`.
  One is that of the equation's residual, u + v. Here v is what LiDAR cannot see, and u is the error
  from kriging the LiDAR's features at a place that lacks them. A place's *load* on u is its
  multiplier. Another is that of any *surface*, which predicts where there is neither LiDAR nor any
  other measured curve, such as a spectrum.
- The *noise* is a plot's own scatter, and the *nugget* is any other error of the place alone. Both
  are independent from place to place.

Results are (place, column times draw): all the draws of one column, and then those of the next. A
column is an amount or a class. To save time, a place may stand for a *block* of pixels.

The `System` holds a fit's responses, and in `krigings` each equation ready to predict. It has three
correlations between the equations: of their residuals (`correlation`), of u
(`feature_correlation`), and of the surfaces' errors (`surface_correlation`). `system.feature_field`
is not one of the fields above, but the fitted model of the LiDAR, which also turns places into
points for kriging.

In a `Linear`, `rows` multiplies (theta, 1). `shared`, `offsets` and `surface_offsets` are slopes on
shared normals, where an offset is the random effect of a group such as a stand. Each gain
multiplies a field or the noise, and `kriged` is how far, from 0 to 1, a place rests on kriged
features.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from xlidar.kernels.gaussian import standard_normals
from xlidar.models.contract import BlockDraws
from xlidar.models.factors.equation import EquationDraws
from xlidar.models.factors.linear import SHARED, Linear
from xlidar.models.factors.residual_kriging import both_loads
from xlidar.models.factors.sequential import DrawingOrder, variance_within_blocks
from xlidar.models.factors.solver import symmetric_root
from xlidar.models.factors.system import System
from xlidar.models.factors.terms import total_nugget
from xlidar.models.normal_scores import shuffled_scores
from xlidar.models.sites import Places

# The size of a batch, as places times draws times equations. It is small enough that temporary
# arrays reuse the same memory.
VALUES_AT_ONCE = 2**20


class FactorSimulator:
    """Draws in two stages: `field`, and then `response` or `block_draws` given those fields.

    There is a field for each equation's residual, and then one for each surface. Equations are
    correlated with one another through the standard normals that they are drawn from.
    """

    def __init__(self, system: System, draws: list[EquationDraws]) -> None:
        self._system = system
        self.draws = len(draws[0].theta)
        self.fields = len(draws) + len(system.surfaces)
        # A response's `layer` has one label for an amount, or one for each class.
        self._columns = sum(len(each.layer.labels) for each in system.responses)
        # For each equation, the draws of theta, a row of ones, and the `SHARED` normals that all
        # places share: (coefficient + 1 + SHARED, draw).
        self._coefficients = []
        self._noise = []  # (draw,), the noise's variance, for each equation
        for index, (kriging, equation_draws) in enumerate(zip(system.krigings, draws, strict=True)):
            # Like the posterior's draws, these are the same in every tile and for every seed.
            # Each response's main equation, its amount or else its first, gets the same ones.
            seed = 0 if index in system.main_equations else 1 + index
            shared = shuffled_scores(SHARED, self.draws, seed=seed)  # normal quantiles, shuffled
            theta = equation_draws.theta
            self._coefficients.append(np.vstack([theta.T, np.ones(self.draws), shared]))
            # Despite its name, `total_nugget` gives the noise's variance, from the terms of the
            # residual's covariance and the draws of their parameters.
            self._noise.append(total_nugget(kriging.equation.residual_terms, equation_draws.values))
        # The normals that stand for the errors of groups' offsets: (equation, normal, draw).
        # Their seeds need only differ from those above.
        count = system.krigings[0].offset_normals  # how many there are
        self._offset_normals = joined_normals(system.correlation, count, self.draws, seed=100)
        count = system.surfaces[0].offset_normals if system.surfaces else 0
        self._surface_normals = joined_normals(
            system.surface_correlation, count, self.draws, seed=101
        )

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the fields (place, field times draw), given their `values` at `earlier` places."""
        system = self._system
        count = len(system.krigings)
        is_dated = system.feature_field.sites.is_dated
        # Points for kriging: x, y, the time, and a term for the size of any block.
        points, earlier_points = map(system.feature_field.locate_blocks, (places, earlier))
        on_u, uses_surface = system.loads(places)  # (equation, place) and (place,)
        earlier_on_u, used_surface = system.loads(earlier)
        earlier_errors = np.hsplit(values, self.fields)
        errors = np.zeros((len(places), self.fields, self.draws))

        # The order in which the places are drawn, from coarse to fine.
        path = DrawingOrder.of(points, earlier_points, is_dated)
        on_u = on_u[:, path.order]
        u_variance = np.array([kriging.u.variance for kriging in system.krigings])
        v_variance = np.array([kriging.v.variance for kriging in system.krigings])
        normals = self._correlated_normals(
            [u_variance[:, None] * on_u**2, v_variance[:, None] + 0 * on_u],
            [system.feature_correlation, system.correlation],
            rng,
        )
        for index, kriging in enumerate(system.krigings):
            loads = both_loads(np.append(earlier_on_u[index], on_u[index]))  # on u and on v
            data_near = partial(kriging.data_near, path.points, loads)  # finds plots and LiDAR data
            given = earlier_errors[index]
            # `tables` are the covariances of u and of v, tabulated by distance.
            errors[:, index] = path.draw(kriging.tables, loads, data_near, given, normals[index])

        if uses_surface.any():
            path = DrawingOrder.of(points[uses_surface], earlier_points[used_surface], is_dated)
            in_drawing_order = earlier[used_surface], places[uses_surface][path.order]
            ones = np.ones((count, len(path.order)))
            normals = self._correlated_normals([ones], [system.surface_correlation], rng)
            for index, surface in enumerate(system.surfaces):
                given = earlier_errors[count + index][used_surface]
                drawn = surface.draw_errors(path, in_drawing_order, given, normals[index])
                errors[uses_surface, count + index] = drawn
        return errors.reshape(len(places), -1)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the responses, given the draws of the fields at these places."""
        values = np.empty((len(places), self._columns * self.draws))
        for rows, outcomes in self._outcomes(places):
            values[rows] = self._values(self._shared_part(outcomes, field[rows]), outcomes, rng)
        return values

    def expected(self, places: Places, every: int) -> np.ndarray:
        """The responses' means given theta, the normals in `shared` and the noise's variance, for
        the draws `[::every]`. The other errors are averaged over."""
        means = np.empty((len(places), self._columns * -(-self.draws // every)))
        for rows, outcomes in self._outcomes(places):
            means[rows] = self._given_parameters(outcomes, every)
        return means

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        """`response` and `expected` in one pass, and for blocks the mean given the fields too."""
        values, without_noise = np.empty((2, len(places), self._columns * self.draws))
        expected = np.empty((len(places), self._columns * -(-self.draws // every)))
        for rows, outcomes in self._outcomes(places):
            expected[rows] = self._given_parameters(outcomes, every)
            is_block = places.block_side[rows] > 0  # a place that stands alone has no side
            if is_block.any():
                outcomes = self._in_blocks(outcomes, places[rows])
            shared = self._shared_part(outcomes, field[rows])
            without_noise[rows] = values[rows] = self._values(shared, outcomes, rng)
            if is_block.any():
                noise = self._noise_variance(outcomes)
                kriged = np.array([each.kriged for each in outcomes])
                at_blocks = (each[:, is_block] for each in (shared, noise, kriged))
                without_noise[rows[is_block]] = self._means(*at_blocks)
        return BlockDraws(values, without_noise, expected)

    def _outcomes(self, places: Places) -> Iterator[tuple[np.ndarray, list[Linear]]]:
        """Yield some rows of the places and every equation's outcome there, in batches of a bounded
        number of values."""
        step = -(-VALUES_AT_ONCE // (len(self._system.krigings) * self.draws))
        for start in range(0, len(places), step):
            for rows, outcomes in self._system.outcomes(places[start : start + step]):
                yield start + rows, outcomes

    def _in_blocks(self, outcomes: Sequence[Linear], places: Places) -> list[Linear]:
        """Move the part of each field's variance that lies within a block into the nugget."""
        system = self._system
        points = system.feature_field.locate_blocks(places)
        on_u, _ = system.loads(places)
        in_blocks = []
        for index, linear in enumerate(outcomes):
            tables = system.krigings[index].tables  # the covariances of u and v, by distance
            within = variance_within_blocks(tables, points, both_loads(on_u[index]))
            nugget = linear.nugget + linear.gain**2 * np.minimum(within, linear.field_variance)
            if linear.surface_gain.any():
                within = system.surfaces[index].variance_within_blocks(places)
                nugget += linear.surface_gain**2 * np.minimum(within, linear.surface_variance)
            in_blocks.append(linear._replace(nugget=nugget))
        return in_blocks

    def _shared_part(self, outcomes: Sequence[Linear], field: np.ndarray) -> np.ndarray:
        """Every equation's outcome without its noise and its nugget: (equation, place, draw)."""
        fields = np.hsplit(field, self.fields)
        shared = np.empty((len(outcomes), len(field), self.draws))
        for index, linear in enumerate(outcomes):
            shared[index] = np.hstack([linear.rows, linear.shared]) @ self._coefficients[index]
            shared[index] += linear.gain[:, None] * fields[index]
            if linear.offsets.size:
                shared[index] += linear.offsets @ self._offset_normals[index]
            if linear.surface_gain.any():
                shared[index] += linear.surface_offsets @ self._surface_normals[index]
                shared[index] += linear.surface_gain[:, None] * fields[len(outcomes) + index]
        return shared

    def _noise_variance(self, outcomes: Sequence[Linear]) -> np.ndarray:
        """The variance of the noise and the nugget: (equation, place, draw)."""
        return np.array(
            [
                np.outer(linear.noise_gain**2, noise) + linear.nugget[:, None]
                for linear, noise in zip(outcomes, self._noise, strict=True)
            ]
        )

    def _values(
        self, shared: np.ndarray, outcomes: Sequence[Linear], rng: np.random.Generator
    ) -> np.ndarray:
        """Add noise to the `_shared_part`, and back-transform it: (place, column times draw)."""
        system = self._system
        nugget = np.array([each.nugget for each in outcomes])
        kriged = np.array([each.kriged for each in outcomes])
        gains = np.array([each.noise_gain for each in outcomes])
        drawn = self._correlated_normals(
            [
                nugget * kriged,
                nugget * (1 - kriged),
                gains**2 * np.mean(self._noise, axis=1)[:, None],
            ],
            [system.feature_correlation, system.surface_correlation, system.correlation],
            rng,
        )
        drawn *= np.sqrt(self._noise_variance(outcomes))
        drawn += shared
        columns = []
        # `slices` select each response's equations, and `values` back-transforms their outcomes.
        for response, equations in zip(system.responses, system.slices, strict=True):
            columns += response.values(drawn[equations])
        return np.hstack(columns)

    def _given_parameters(self, outcomes: Sequence[Linear], every: int) -> np.ndarray:
        """The result of `expected`, for places with these `outcomes`."""
        means = []
        variances = []
        for index, linear in enumerate(outcomes):
            coefficients = self._coefficients[index][:, ::every]
            means.append(np.hstack([linear.rows, linear.shared]) @ coefficients)
            # The variance of all but theta and `shared`, for each draw of the noise's variance.
            variances.append(linear.error_variance(self._noise[index][::every, None]).T)
        kriged = np.array([each.kriged for each in outcomes])
        return self._means(np.array(means), np.array(variances), kriged)

    def _means(self, mean: np.ndarray, variance: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        """The responses' means (place, column times draw), from normal outcomes (equation, place,
        draw). `kriged` (equation, place) is as in `Linear`."""
        # Each response, paired with the outcomes of its own equations.
        responses = self._system.by_response(mean, variance, kriged[..., None])
        return np.hstack(
            [column for response, outcomes in responses for column in response.expected(outcomes)]
        )

    def _correlated_normals(
        self, parts: list[np.ndarray], correlations: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Standard normal draws (equation, place, draw) for an error that is a sum of `parts`.

        Each part has these variances (equation, place), and its own one of the `correlations`
        (equation, equation). The draws have the sum's correlation between the equations.
        """
        shape = *parts[0].shape, self.draws
        if shape[0] == 1:
            return standard_normals(rng, shape)
        total = np.maximum(sum(parts), 1e-300)
        normals = np.zeros(shape)
        for part, correlation in zip(parts, correlations, strict=True):
            if part.any():
                mixed = np.tensordot(symmetric_root(correlation), standard_normals(rng, shape), 1)
                normals += np.sqrt(part / total)[..., None] * mixed
        return normals


def joined_normals(correlation: np.ndarray, count: int, draws: int, seed: int) -> np.ndarray:
    """Shuffled quantiles of the standard normal, mixed so that they have this `correlation` between
    the equations: (equation, count, draw)."""
    scores = shuffled_scores(len(correlation) * count, draws, seed)
    return np.tensordot(
        symmetric_root(correlation), scores.reshape(len(correlation), count, draws), 1
    )
