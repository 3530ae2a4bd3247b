"""The factor model's joint draws: a draw of each part of `Linear`, added up."""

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

VALUES_AT_ONCE = 2**20  # of a response: few enough that its temporaries use the same memory again


class FactorSimulator:
    """A `Simulator` whose fields are kriging errors: each equation's residual's, and then any
    surfaces'. The equations are joined by their standard normals. It `DrawsBlocks`."""

    def __init__(self, system: System, draws: list[EquationDraws]) -> None:
        self._system = system
        self.draws = len(draws[0].theta)
        self.fields = len(draws) + len(system.surfaces)
        self._columns = sum(len(each.layer.labels) for each in system.responses)
        self._coefficients = []  # (column + 1 + SHARED, draw), for each equation
        self._noise = []  # (draw,), its variance
        for at, (kriging, own) in enumerate(zip(system.krigings, draws, strict=True)):
            # Like the posterior's draws, these are the same in every tile and for every seed.
            shared = shuffled_scores(SHARED, self.draws, seed=0 if at in system.leading else 1 + at)
            self._coefficients.append(np.vstack([own.theta.T, np.ones(self.draws), shared]))
            self._noise.append(total_nugget(kriging.equation.residual_terms, own.values))
        # The normals that stand for offsets: (equation, normal, draw).
        count = system.krigings[0].offset_normals
        self._of_offsets = joined_normals(system.correlation, count, self.draws, seed=100)
        count = system.surfaces[0].offset_normals if system.surfaces else 0
        self._of_surfaces = joined_normals(system.surface_correlation, count, self.draws, seed=101)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        system = self._system
        count = len(system.krigings)
        is_dated = system.field.sites.is_dated
        points, old_points = map(system.field.locate_blocks, (places, earlier))
        on_u, is_unflown = system.loads(places)
        old_on_u, was_unflown = system.loads(earlier)
        old = np.hsplit(values, self.fields)
        found = np.zeros((len(places), self.fields, self.draws))

        path = DrawingOrder.of(points, old_points, is_dated)
        on_u = on_u[:, path.order]
        of_u, of_v = np.transpose([(each.u.variance, each.v.variance) for each in system.krigings])
        normals = self._normals(
            [of_u[:, None] * on_u**2, of_v[:, None] + 0 * on_u],
            [system.feature_correlation, system.correlation],
            rng,
        )
        for at, kriging in enumerate(system.krigings):
            loads = both_loads(np.append(old_on_u[at], on_u[at]))
            data_near = partial(kriging.data_near, path.points, loads)
            found[:, at] = path.draw(kriging.tables, loads, data_near, old[at], normals[at])

        if is_unflown.any():
            path = DrawingOrder.of(points[is_unflown], old_points[was_unflown], is_dated)
            along = earlier[was_unflown], places[is_unflown][path.order]
            ones = np.ones((count, len(path.order)))
            normals = self._normals([ones], [system.surface_correlation], rng)
            for at, surface in enumerate(system.surfaces):
                given = old[count + at][was_unflown]
                found[is_unflown, count + at] = surface.draw_errors(path, along, given, normals[at])
        return found.reshape(len(places), -1)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found = np.empty((len(places), self._columns * self.draws))
        for rows, outcomes in self._outcomes(places):
            found[rows] = self._values(self._shared_part(outcomes, field[rows]), outcomes, rng)
        return found

    def expected(self, places: Places, every: int) -> np.ndarray:
        found = np.empty((len(places), self._columns * -(-self.draws // every)))
        for rows, outcomes in self._outcomes(places):
            found[rows] = self._given_parameters(outcomes, every)
        return found

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        values, without_noise = np.empty((2, len(places), self._columns * self.draws))
        expected = np.empty((len(places), self._columns * -(-self.draws // every)))
        for rows, outcomes in self._outcomes(places):
            expected[rows] = self._given_parameters(outcomes, every)
            is_block = places.block_side[rows] > 0
            if is_block.any():
                outcomes = self._in_blocks(outcomes, places[rows])
            shared = self._shared_part(outcomes, field[rows])
            without_noise[rows] = values[rows] = self._values(shared, outcomes, rng)
            if is_block.any():
                noise = self._noise_variance(outcomes)
                kriged = np.array([each.kriged for each in outcomes])
                own = (each[:, is_block] for each in (shared, noise, kriged))
                without_noise[rows[is_block]] = self._means(*own)
        return BlockDraws(values, without_noise, expected)

    def _outcomes(self, places: Places) -> Iterator[tuple[np.ndarray, list[Linear]]]:
        """As `System.outcomes`, in batches of a bounded number of values."""
        step = -(-VALUES_AT_ONCE // (len(self._system.krigings) * self.draws))
        for start in range(0, len(places), step):
            for rows, outcomes in self._system.outcomes(places[start : start + step]):
                yield start + rows, outcomes

    def _in_blocks(self, outcomes: Sequence[Linear], places: Places) -> list[Linear]:
        """With the part of each field that varies within a block moved into the nugget."""
        system = self._system
        points = system.field.locate_blocks(places)
        on_u, _ = system.loads(places)
        found = []
        for at, linear in enumerate(outcomes):
            tables = system.krigings[at].tables
            within = variance_within_blocks(tables, points, both_loads(on_u[at]))
            nugget = linear.nugget + linear.gain**2 * np.minimum(within, linear.field_variance)
            if linear.surface_gain.any():
                within = system.surfaces[at].variance_within_blocks(places)
                nugget += linear.surface_gain**2 * np.minimum(within, linear.surface_variance)
            found.append(linear._replace(nugget=nugget))
        return found

    def _shared_part(self, outcomes: Sequence[Linear], field: np.ndarray) -> np.ndarray:
        """Every equation's outcome without its noise and its nugget: (equation, place, draw)."""
        fields = np.hsplit(field, self.fields)
        found = np.empty((len(outcomes), len(field), self.draws))
        for at, linear in enumerate(outcomes):
            found[at] = np.hstack([linear.rows, linear.shared]) @ self._coefficients[at]
            found[at] += linear.gain[:, None] * fields[at]
            if linear.offsets.size:
                found[at] += linear.offsets @ self._of_offsets[at]
            if linear.surface_gain.any():
                found[at] += linear.surface_offsets @ self._of_surfaces[at]
                found[at] += linear.surface_gain[:, None] * fields[len(outcomes) + at]
        return found

    def _noise_variance(self, outcomes: Sequence[Linear]) -> np.ndarray:
        """Of what `_shared_part` leaves out: (equation, place, draw)."""
        each = zip(outcomes, self._noise, strict=True)
        return np.array(
            [np.outer(own.noise_gain**2, noise) + own.nugget[:, None] for own, noise in each]
        )

    def _values(
        self, shared: np.ndarray, outcomes: Sequence[Linear], rng: np.random.Generator
    ) -> np.ndarray:
        """Add noise to the `_shared_part`, and take it back: (place, column times draw)."""
        system = self._system
        nugget = np.array([each.nugget for each in outcomes])
        kriged = np.array([each.kriged for each in outcomes])
        gains = np.array([each.noise_gain for each in outcomes])
        drawn = self._normals(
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
        each = zip(system.responses, system.slices, strict=True)
        return np.hstack(
            [column for response, own in each for column in response.values(drawn[own])]
        )

    def _given_parameters(self, outcomes: Sequence[Linear], every: int) -> np.ndarray:
        """As `expected`."""
        means, variances = [], []
        for at, linear in enumerate(outcomes):
            means.append(
                np.hstack([linear.rows, linear.shared]) @ self._coefficients[at][:, ::every]
            )
            variances.append(linear.error_variance(self._noise[at][::every, None]).T)
        kriged = np.array([each.kriged for each in outcomes])
        return self._means(np.array(means), np.array(variances), kriged)

    def _means(self, mean: np.ndarray, variance: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        """The responses' means (place, column times draw), from normal outcomes (equation, place,
        draw). `kriged` (equation, place) is as in `Linear`."""
        each = self._system.by_response(mean, variance, kriged[..., None])
        return np.hstack([column for response, own in each for column in response.expected(own)])

    def _normals(
        self, parts: list[np.ndarray], correlations: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Standard ones (equation, place, draw), correlated between the equations as a sum of
        errors is, whose `parts` have these variances (equation, place) and `correlations`."""
        shape = *parts[0].shape, self.draws
        if shape[0] == 1:
            return standard_normals(rng, shape)
        total = np.maximum(sum(parts), 1e-300)
        found = np.zeros(shape)
        for part, correlation in zip(parts, correlations, strict=True):
            if part.any():
                mixed = np.tensordot(symmetric_root(correlation), standard_normals(rng, shape), 1)
                found += np.sqrt(part / total)[..., None] * mixed
        return found


def joined_normals(correlation: np.ndarray, count: int, draws: int, seed: int) -> np.ndarray:
    """Normal scores with this correlation between the equations: (equation, count, draw)."""
    own = shuffled_scores(len(correlation) * count, draws, seed)
    return np.tensordot(symmetric_root(correlation), own.reshape(len(correlation), count, draws), 1)
