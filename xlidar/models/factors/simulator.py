"""The factor model's joint draws."""

from collections.abc import Iterator

import numpy as np

from xlidar.kernels.gaussian import standard_normals
from xlidar.models.factors.equation import EquationDraws
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import Items, add_weighted, distinct, krige, side_by_side
from xlidar.models.factors.residual_kriging import ResidualKriging, System, both_loads
from xlidar.models.factors.solver import NEIGHBOURS
from xlidar.models.factors.terms import total_nugget
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order, nearest
from xlidar.models.sites import Places

_RING = 20  # earlier draws that each draw is conditioned on
_MOST_IN_A_RING = (96, 32)  # plots, and profiles, likewise
_BATCH = 8_192  # places
_AT_ONCE = 2**19  # values of a response, few enough that its temporaries use the same memory again


class FactorSimulator:
    """A `Simulator` whose field is the kriging's error, drawn from coarse to fine.

    Each place is conditioned on the nearest that are drawn already, and on the data nearby, where
    the error is zero but for their nuggets. Responses are joined by their standard normals.
    """

    def __init__(self, system: System, draws: list[EquationDraws]) -> None:
        self._system, self._draws = system, draws
        self.draws, self.fields = len(draws[0].theta), len(draws)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        field, krigings = self._system.field, self._system.krigings
        order, start = self._order(places), len(earlier)
        parts = earlier, places[order]
        points = np.vstack([field.locate(each) for each in parts])
        rings = earlier_neighbours(points[:, :2], self._ring, start=start)
        on_u = [np.concatenate([each.load_on_u(part) for part in parts]) for each in krigings]
        sills = [
            both_loads(load[start:]) ** 2 * each.tables[:, 0]
            for each, load in zip(krigings, on_u, strict=True)
        ]
        of_u, of_v = np.transpose(sills, (2, 0, 1))
        normals = self._normals(of_u, of_v, rng)
        for at, (kriging, old) in enumerate(
            zip(krigings, np.hsplit(values, self.fields), strict=True)
        ):
            drawn = Items(
                points, both_loads(on_u[at]), np.full(len(points), 1e-7 * kriging.tables[1, 0])
            )
            self._correlate(kriging, drawn, rings, np.ascontiguousarray(old), normals[at])
        return normals.swapaxes(0, 1)[np.argsort(order)].reshape(len(places), -1)

    @property
    def _ring(self) -> int:
        return _RING + _RING // 2 * self._system.field.sites.is_dated

    def _order(self, places: Places) -> np.ndarray:
        """A place's dates follow one another, so that their difference goes coarse to fine too."""
        xy = self._system.field.lattice.snap(places.xy)
        if not self._system.field.sites.is_dated:
            return maxmin_order(xy)
        _, first, spot = np.unique(xy @ (1, 1j), return_index=True, return_inverse=True)
        return np.argsort(np.argsort(maxmin_order(xy[first]))[spot], kind="stable")

    def _normals(
        self, of_u: np.ndarray, of_rest: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Standard ones (field, place, draw), correlated as errors with these two parts are."""
        shape = *of_u.shape, self.draws
        if self.fields == 1:
            return standard_normals(rng, shape)
        share, found = of_u / np.maximum(of_u + of_rest, 1e-300), np.zeros(shape)
        system = self._system
        for part, correlation in (
            (share, system.feature_correlation),
            (1 - share, system.correlation),
        ):
            if part.any():
                mixed = np.tensordot(principal_root(correlation), standard_normals(rng, shape), 1)
                found += np.sqrt(part)[..., None] * mixed
        return found

    def _correlate(
        self,
        kriging: ResidualKriging,
        drawn: Items,
        rings: np.ndarray,
        old: np.ndarray,
        new: np.ndarray,
    ) -> None:
        """Turn `new`, a row for each ring, from standard normals into the field after `old`."""
        xy = drawn.xy[:, :2]
        first = start = len(xy) - len(rings)
        # Without the profiles under a ring, what it shares since their date would be put down to
        # the canopy of that date, and would fade from each draw to the next.
        field, partners = kriging.equation.field, np.empty((len(xy) + 1, 0), np.intp)
        if field.sites.is_dated and drawn.loads[:, 0].any():
            partners = np.pad(
                field.search.at_each_date(xy), ((0, 1), (0, 0)), constant_values=ABSENT
            )
        while first < len(xy):  # in batches that double, so that each has rings of like size
            rows = np.arange(first, min(first + np.clip(first - start, 32, _BATCH), len(xy)))
            ring, cells = rings[rows - start], np.arange(len(rows))
            radius = np.full(len(rows), np.inf)
            if ring.shape[1] == self._ring:
                is_full = ring[:, -1] != ABSENT
                radius[is_full] = np.hypot(*(xy[ring[:, -1]] - xy[rows])[is_full].T)
            beneath = partners[ring].reshape(len(rows), -1)
            data = _data_near(kriging, xy[rows], radius, beneath, drawn.loads[rows, 0].any())
            known = side_by_side(drawn.at(ring), data)
            weights, variance = krige(kriging.tables, known, cells, drawn.at(rows))
            batch, of_ring = new[first - start :][: len(rows)], weights[:, : ring.shape[1]]
            batch *= np.sqrt(variance)[:, None]
            add_weighted(batch, of_ring * (ring < start), ring, cells, old)
            add_weighted(batch, of_ring * (ring >= start), ring - start, cells, new)
            first += len(rows)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        columns = sum(len(each.layer.labels) for each in self._system.responses)
        found = np.empty((len(places), columns * self.draws))
        step = -(-_AT_ONCE // field.shape[1])
        for start in range(0, len(places), step):
            rows = slice(start, start + step)
            np.concatenate(self._response(places[rows], field[rows], rng), axis=1, out=found[rows])
        return found

    def _response(
        self, places: Places, field: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        system = self._system
        means, noises, nuggets, *_ = zip(*self._given_parameters(places, 1), strict=True)
        drawn = self._normals(np.array(nuggets), np.mean(noises, axis=1)[:, None], rng)
        for at, own in enumerate(np.hsplit(field, self.fields)):
            drawn[at] *= np.sqrt(noises[at] + nuggets[at][:, None])
            drawn[at] += own
            drawn[at] += means[at]
        each = zip(system.responses, system.slices, strict=True)
        return [column for response, own in each for column in response.values(drawn[own])]

    def expected(self, places: Places, every: int) -> np.ndarray:
        means, noises, nuggets, of_field, on_u = map(
            np.array, zip(*self._given_parameters(places, every), strict=True)
        )
        variance = noises[:, None] + (nuggets + of_field)[..., None]
        each = self._system.by_response(means, variance, on_u[..., None])
        return np.hstack([column for response, own in each for column in response.expected(own)])

    def _given_parameters(self, places: Places, every: int) -> Iterator[tuple[np.ndarray, ...]]:
        """For each equation: the outcome's mean (place, draw) and its noise (draw,); and by place,
        the nugget, the field's variance and the load on u."""
        for kriging, draws in zip(self._system.krigings, self._draws, strict=True):
            coefficients = np.pad(draws.theta[::every], ((0, 0), (0, 1)), constant_values=1.0).T
            design = np.empty((len(places), len(coefficients)))
            by_place = np.empty((3, len(places)))
            for rows, located in kriging.locate(places):
                design[rows], of_field, nugget = kriging.linear(located)
                by_place[:, rows] = nugget, of_field, located.inputs.load
            noise = total_nugget(kriging.equation.residual_terms, draws.values)[::every]
            yield design @ coefficients, noise, *by_place


def _data_near(
    kriging: ResidualKriging,
    xy: np.ndarray,
    radius: np.ndarray,
    partners: np.ndarray,
    with_profiles: bool,
) -> Items:
    """The plots and profiles in and near each ring. The ring screens off those well beyond.

    A plot says little alone, so with only the nearest few, totals would vary too much.
    """
    field, counts = kriging.equation.field, []
    trees = kriging.equation.plots.tree, field.search.tree
    for tree, most in zip(trees, _MOST_IN_A_RING, strict=True):
        step = -(-len(xy) // 32)
        within = tree.query(xy[::step], most)[0] < 1.5 * radius[::step, None]
        counts.append(max(int(within.sum(axis=1).mean()), NEIGHBOURS))
    profiles = nearest(trees[1], xy, counts[1] if with_profiles else 0)
    if with_profiles and field.sites.is_dated:
        profiles = distinct(profiles, field.search(xy), partners)
    data = kriging.neighbours(xy, field.complete(profiles), counts[0])[2]
    data.loads[np.linalg.norm(data.xy[..., :2] - xy[:, None], axis=2) > 2 * radius[:, None]] = 0.0
    return data
