"""The factor model's joint draws."""

from collections.abc import Iterator

import numpy as np

from xlidar.kernels.gaussian import standard_normals
from xlidar.models.factors.classes import class_order
from xlidar.models.factors.cokriging import Cokriging, Standardised, System, both_loads
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import Items, add_weighted, distinct, krige, side_by_side
from xlidar.models.factors.regression import NEIGHBOURS
from xlidar.models.neighbours import ABSENT, earlier_neighbours, maxmin_order, nearest
from xlidar.models.sites import Places

_RING = 20  # earlier draws that each draw is conditioned on
_MOST_IN_A_RING = (96, 32)  # plots, and profiles, likewise
_BATCH = 8_192  # places
_AT_ONCE = 2**19  # values of a response, few enough that its temporaries use the same memory again


class FactorSimulator:
    """A `Simulator` whose field is the cokriging's error, drawn from coarse to fine.

    Each place is conditioned on the nearest that are drawn already, and on the data nearby, where
    the error is zero but for their nuggets. Responses are joined by their standard normals.
    """

    def __init__(self, system: System, draws: list[Standardised]) -> None:
        self._system, self._draws = system, draws
        self.draws, self.fields = len(draws[0].theta), len(draws)

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        field, cokrigings = self._system.field, self._system.cokrigings
        order, start = self._order(places), len(earlier)
        parts = earlier, places[order]
        points = np.vstack([field.locate(each) for each in parts])
        rings = earlier_neighbours(points[:, :2], self._ring, start=start)
        on_u = [np.concatenate([each.load_on_u(part) for part in parts]) for each in cokrigings]
        sills = [
            both_loads(load[start:]) ** 2 * each.tables[:, 0]
            for each, load in zip(cokrigings, on_u, strict=True)
        ]
        of_u, of_v = np.transpose(sills, (2, 0, 1))
        normals = self._normals(of_u, of_v, rng)
        for at, (cokriging, old) in enumerate(
            zip(cokrigings, np.hsplit(values, self.fields), strict=True)
        ):
            drawn = Items(
                points, both_loads(on_u[at]), np.full(len(points), 1e-7 * cokriging.tables[1, 0])
            )
            self._correlate(cokriging, drawn, rings, np.ascontiguousarray(old), normals[at])
        return normals.swapaxes(0, 1)[np.argsort(order)].reshape(len(places), -1)

    @property
    def _ring(self) -> int:
        return _RING + _RING // 2 * self._system.field.basis.timed

    def _order(self, places: Places) -> np.ndarray:
        """A place's dates follow one another, so that their difference goes coarse to fine too."""
        xy = self._system.field.lattice.snap(places.xy)
        if not self._system.field.basis.timed:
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
            (share, system.unseen_correlation),
            (1 - share, system.correlation),
        ):
            if part.any():
                mixed = np.tensordot(principal_root(correlation), standard_normals(rng, shape), 1)
                found += np.sqrt(part)[..., None] * mixed
        return found

    def _correlate(
        self,
        cokriging: Cokriging,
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
        field, partners = cokriging.response.field, np.empty((len(xy) + 1, 0), np.intp)
        if field.basis.timed and drawn.loads[:, 0].any():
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
            data = _data_near(cokriging, xy[rows], radius, beneath, drawn.loads[rows, 0].any())
            known = side_by_side(drawn.at(ring), data)
            weights, variance = krige(cokriging.tables, known, cells, drawn.at(rows))
            batch, of_ring = new[first - start :][: len(rows)], weights[:, : ring.shape[1]]
            batch *= np.sqrt(variance)[:, None]
            add_weighted(batch, of_ring * (ring < start), ring, cells, old)
            add_weighted(batch, of_ring * (ring >= start), ring - start, cells, new)
            first += len(rows)

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        system = self._system
        responses = system.numbers + len(system.steps) + bool(system.steps)
        found = np.empty((len(places), responses * self.draws))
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
        normals = self._normals(np.array(nuggets), np.mean(noises, axis=1)[:, None], rng)
        for at, own in enumerate(np.hsplit(field, self.fields)):
            normals[at] *= np.sqrt(noises[at] + nuggets[at][:, None])
            normals[at] += own
            normals[at] += means[at]
        found = list(map(_restore, system.cokrigings[: system.numbers], normals))
        if system.steps:
            passed = (normals[system.numbers :] <= 0).cumprod(axis=0).sum(axis=0)
            found += [1.0 * (passed == step) for step in np.argsort(class_order(system.steps[-1]))]
        return found

    def expected(self, places: Places, every: int) -> np.ndarray:
        found: list[np.ndarray] = []
        steps = []
        given = zip(self._system.cokrigings, self._given_parameters(places, every), strict=True)
        for cokriging, (mean, noise, nugget, of_field, on_u) in given:
            variance = noise + nugget[:, None] + of_field[:, None]
            if len(found) < self._system.numbers:
                sd = np.sqrt(variance)  # Gauss and Hermite's rule, with two points
                found.append((_restore(cokriging, mean - sd) + _restore(cokriging, mean + sd)) / 2)
            else:
                steps.append(np.broadcast_arrays(mean, variance, on_u[:, None]))
        if steps:
            found += list(self._system.probabilities(*np.swapaxes(steps, 0, 1)))
        return np.hstack(found)

    def _given_parameters(self, places: Places, every: int) -> Iterator[tuple[np.ndarray, ...]]:
        """For each field: t's mean (place, draw) and its noise (draw,); and by place, the nuggets,
        the field's variance and the load on u."""
        for cokriging, (variances, theta) in zip(self._system.cokrigings, self._draws, strict=True):
            slopes = np.pad(theta[::every], ((0, 0), (0, 1)), constant_values=1.0).T
            design, by_place = np.empty((len(places), len(slopes))), np.empty((3, len(places)))
            for rows, terms in cokriging.groups(places):
                kriged, of_field = cokriging.linear(terms, terms.load)
                design[rows] = np.column_stack([terms.columns - kriged[:, :-1], kriged[:, -1]])
                by_place[:, rows] = cokriging.nuggets(terms), of_field, terms.load
            yield design @ slopes, cokriging.fresh_noise(variances[::every]), *by_place


def _data_near(
    cokriging: Cokriging,
    xy: np.ndarray,
    radius: np.ndarray,
    partners: np.ndarray,
    with_profiles: bool,
) -> Items:
    """The plots and profiles in and near each ring. The ring screens off those well beyond.

    A plot says little alone, so with only the nearest few, totals would vary too much.
    """
    field, counts = cokriging.response.field, []
    trees = cokriging.survey.plot_tree, field.search.tree
    for tree, most in zip(trees, _MOST_IN_A_RING, strict=True):
        step = -(-len(xy) // 32)
        within = tree.query(xy[::step], most)[0] < 1.5 * radius[::step, None]
        counts.append(max(int(within.sum(axis=1).mean()), NEIGHBOURS))
    profiles = nearest(trees[1], xy, counts[1] if with_profiles else 0)
    if with_profiles and field.basis.timed:
        profiles = distinct(profiles, field.search(xy), partners)
    data = cokriging.neighbours(xy, field.complete(profiles), counts[0])[2]
    data.loads[np.linalg.norm(data.xy[..., :2] - xy[:, None], axis=2) > 2 * radius[:, None]] = 0.0
    return data


def _restore(cokriging: Cokriging, values: np.ndarray) -> np.ndarray:
    centre, spread = cokriging.response.standardisation
    return cokriging.response.link.inverse(centre + spread * values)
