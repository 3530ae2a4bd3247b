"""Local kriging at many places: who the neighbours are, and what weight each gets.

A quantity is a sum of one or two stationary processes, each times a `load`, plus a nugget. Places
close together have the same neighbours, and so share one factorisation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.compiler import bits_of, helper, inner, kernel
from xlidar.models.factors.terms import REPEATED, Lags, Term, Values, total_covariance, total_nugget
from xlidar.models.neighbours import ABSENT, Lattice, nearest

# A covariance is tabulated at the doubles whose last bits are zero, so that the leading bits of a
# squared distance are its place in the table. Distances are in steps of the lattice.
_DROPPED_BITS = 46
_FIRST, _LAST = np.array([2.0**-8, 2.0**100]).view(np.int64) >> _DROPPED_BITS
_SQUARES = (np.arange(_FIRST, _LAST + 2) << _DROPPED_BITS).view(np.float64)
_SIDE_BY_SIDE = 64  # targets that are solved for at once
_FINEST = 14  # a cell's side is at least two to this many steps: a quarter of the sites' spacing
_RANK = 8  # a cell's side is under half the distance to this neighbour, less half the nearest's
_DATES = 4  # the most that are searched one by one
_COORDINATES = 4  # of a point
_NO_VALUES = np.empty((0, 0, 0))
_TABULATED = 64  # posterior draws that a covariance is averaged over


class Process(NamedTuple):
    """Some terms, as kriging takes them: averaged over their draws, and tabulated."""

    table: np.ndarray  # by distance, and last the `ageing`
    nugget: float

    @classmethod
    def of(cls, terms: Sequence[Term], draws: Values, lattice: Lattice, span: float = 1.0) -> Self:
        """They age at the one rate that gives their mean correlation over a `span` of years."""
        distances = lattice.step * np.sqrt(_SQUARES - _SQUARES[0])
        table = mean_covariance(terms, draws, distances, lattice)
        now = np.mean(total_covariance(terms, draws, REPEATED))
        later = np.mean(total_covariance(terms, draws, REPEATED._replace(years=span)))
        ageing = np.log(now / max(later, 1e-300)) / span if now > later else 0.0
        return cls(np.append(table, ageing), float(np.mean(total_nugget(terms, draws))))

    @property
    def variance(self) -> float:
        """Without the nugget."""
        return float(self.table[0])

    @property
    def ageing(self) -> float:
        """The covariance between dates is times exp(-ageing years)."""
        return float(self.table[-1])


def mean_covariance(
    terms: Sequence[Term], draws: Values, distances: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """Between two measurements of one date, averaged over the draws: (distance,).

    Each term's shape comes from a few of the draws, and its variance from them all.
    """
    count = max(map(np.size, draws.values()), default=1)
    step = -(-count // _TABULATED)
    some = {name: np.atleast_1d(each)[::step, None] for name, each in draws.items()}
    lags = Lags(distances, at_one_spot=lattice.is_one_spot(distances))
    total = np.zeros(len(distances))
    for term in terms:
        if variance := np.mean(term.covariance(some, REPEATED)):
            shape = np.atleast_2d(term.covariance(some, lags)).mean(axis=0) / variance
            total += shape * np.mean(term.covariance(draws, REPEATED))
    return total


class Items(NamedTuple):
    """Values to predict, or to condition on.

    A point is x and y in steps of the lattice, the time in years, and a blur. The blur of a mean of
    sites is their mean squared distance from it. It adds to the squared distance to any other item.
    """

    points: np.ndarray  # (..., 4)
    loads: np.ndarray  # (..., process)
    nugget: np.ndarray  # (...)

    def at(self, members: np.ndarray) -> "Items":
        """Those listed. One that is ABSENT loads on nothing."""
        loads = self.loads[members] * (members != ABSENT)[..., None]
        return Items(self.points[members], loads, self.nugget[members])


class Weights(NamedTuple):
    """Those of kriging, with what they are on."""

    values: np.ndarray  # (target, member)
    members: np.ndarray  # (cell, member)
    cells: np.ndarray  # (target,)

    def sum_of(self, values_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The kriged values (target, column). `values_at` gives those (member, column) of some
        members, and is asked only for the members that these weights are on."""
        used, members = np.unique(self.members, return_inverse=True)
        values = values_at(used)
        total = np.zeros((len(self.cells), values.shape[1]))
        add_weighted(total, self.values, members.reshape(self.members.shape), self.cells, values)
        return total


def side_by_side(*parts: Items) -> Items:
    """Join lists of neighbours, cell by cell."""
    return Items(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


def find_cells(xy: np.ndarray, trees: Sequence[KDTree]) -> tuple[np.ndarray, np.ndarray]:
    """Each place's cell, and the cells' centres: squares that are small beside the way to the data.

    They are the leaves of a fixed quadtree, so a place's cell does not depend on the other places.
    """
    cells, centres = np.empty(len(xy), np.intp), [np.empty((0, 2))]
    waiting, steps = np.arange(len(xy)), xy.astype(np.int64)
    extent = max(np.abs([tree.mins, tree.maxes]).max() for tree in trees)
    for level in range(max(int(np.log2(1 + extent)), _FINEST), _FINEST - 1, -1):
        if not len(waiting):
            break
        corners = steps >> level
        keys = (corners[:, 0] << 32) + corners[:, 1]
        runs = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))  # a grid has long ones
        _, first, square = np.unique(keys[runs], return_index=True, return_inverse=True)
        middles = (corners[runs[first]] + 0.5) * 2.0**level
        nearest_and_far = (tree.query(middles, [1, min(_RANK, tree.n)])[0] for tree in trees)
        reach = np.min([each @ (-0.5, 1.0) for each in nearest_and_far], axis=0)
        is_leaf = (2 * 2.0**level <= reach) | (level == _FINEST)
        if is_leaf.any():
            square = np.repeat(square, np.diff(runs, append=len(keys)))
            done = is_leaf[square]
            cells[waiting[done]] = (sum(map(len, centres)) + is_leaf.cumsum() - 1)[square[done]]
            centres.append(middles[is_leaf])
            waiting, steps = waiting[~done], steps[~done]
    return cells, np.vstack(centres)


class CoarseToFine:
    """Finds the nearest sites, and a few from ever sparser samples of them.

    Beside a dense flight line the nearest all lie on its edge, and say little about the rest.
    Likewise one date's sites would hide another's, so each date has a search of its own.
    """

    def __init__(
        self,
        points: np.ndarray,
        counts: tuple[int, int] = (12, 4),
        thinning: int = 8,
        tree: KDTree | None = None,
    ) -> None:
        """A `tree` of the points' x and y is built, unless there is one already."""
        xy, self._samples, self._dates = points[:, :2], [], []
        self.tree = KDTree(xy, balanced_tree=False) if tree is None else tree
        campaign = campaigns(points[:, 2])
        dates = [np.flatnonzero(campaign == each) for each in np.unique(campaign)]
        for rows in dates:
            tree = KDTree(xy[rows], balanced_tree=False) if len(dates) > 1 else self.tree
            self._dates.append((rows, tree))
            self._samples.append((rows, tree, min(counts[0], 2 * counts[0] // len(dates))))
            lots = np.arange(len(rows)) * 0.6180339887498949 % 1  # even, and the same everywhere
            for level in range(1, int(np.log(len(rows) / counts[1]) / np.log(thinning)) + 1):
                sample = rows[lots < 1 / thinning**level]
                self._samples.append((sample, KDTree(xy[sample]), counts[1]))

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        return distinct(*(rows[nearest(tree, xy, count)] for rows, tree, count in self._samples))

    def at_each_date(self, xy: np.ndarray) -> np.ndarray:
        """The nearest site of each campaign: (place, campaign)."""
        return np.hstack([rows[nearest(tree, xy, 1)] for rows, tree in self._dates])


def campaigns(years: np.ndarray) -> np.ndarray:
    """Each site's, from zero: times are cut at their longest pauses, of three months or more."""
    times = np.unique(years)
    pauses = np.diff(times)
    longest = np.argsort(-pauses, kind="stable")[: _DATES - 1]
    return np.searchsorted(np.sort(times[longest[pauses[longest] >= 0.25]]), years)


def distinct(*members: np.ndarray) -> np.ndarray:
    """Join lists of members row by row, with ABSENT in place of repeats."""
    joined = np.sort(np.hstack(members), axis=1)
    joined[:, 1:][joined[:, 1:] == joined[:, :-1]] = ABSENT
    return joined


def krige(
    tables: np.ndarray,
    known: Items,
    cells: np.ndarray,
    targets: Items,
    values: np.ndarray = _NO_VALUES,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (target, member) of each target's cell's `known` items, and the variance left.

    `tables` (process, distance) are from `Process`, and `known` lies over (cell, member). Given the
    items' `values` (cell, member, column), it finds their weighted sums (target, column) instead,
    in half the time.
    """
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[order], np.arange(len(known.points) + 1))
    arrays = map(_for_a_kernel, (*known, values, *targets[:2]))
    weights, explained = _krige(tables, *arrays, order, starts)
    return weights, np.maximum(targets.loads**2 @ tables[:, 0] - explained, 0.0) + targets.nugget


def error_correlation(
    tables: np.ndarray, known: Items, cells: np.ndarray, first: Items, second: Items
) -> np.ndarray:
    """Of the errors at pairs of targets that are kriged from the same items, without nuggets.

    A kriging error is uncorrelated with all that it was kriged from. So the covariance of two is
    that of one with the other's true value.
    """
    weights, variance = krige(tables, known, cells, first)
    other_variance = krige(tables, known, cells, second)[1]
    arrays = map(_for_a_kernel, (*known[:2], *second[:2]))
    explained = np.vecdot(weights, _between(tables, *arrays, cells))
    covariance = paired_covariance(tables, first, second) - explained
    return np.clip(covariance / np.sqrt(variance * other_variance + 1e-300), -1.0, 1.0)


def paired_covariance(tables: np.ndarray, first: Items, second: Items) -> np.ndarray:
    """Between each item and its pair, without nuggets: (item,)."""
    arrays = first.points[:, None], first.loads[:, None], *second[:2]
    return _between(tables, *map(_for_a_kernel, arrays), np.arange(len(first.points)))[:, 0]


def _for_a_kernel(array: np.ndarray) -> np.ndarray:
    """One type of array, so that a kernel is compiled once."""
    return np.require(array, float, ["C", "W"])


@kernel
def _between(
    tables: np.ndarray,
    points: np.ndarray,
    loads: np.ndarray,
    target_points: np.ndarray,
    target_loads: np.ndarray,
    cells: np.ndarray,
) -> np.ndarray:
    """The covariances (target, member) of each target with the items of its cell."""
    found = np.zeros((len(cells), points.shape[1]))
    members = np.zeros((_COORDINATES + len(tables), points.shape[1]))
    for row in range(len(cells)):
        for i in range(points.shape[1]):
            _set_column(members, i, points[cells[row], i], loads[cells[row], i])
        _covariances(tables, target_points[row], target_loads[row], members, found[row])
    return found


@kernel
def _krige(
    tables: np.ndarray,
    points: np.ndarray,
    loads: np.ndarray,
    nugget: np.ndarray,
    values: np.ndarray,
    target_points: np.ndarray,
    target_loads: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """With L L' the members' covariance and c theirs with a target: L^-T L^-1 c, and |L^-1 c|^2.

    With `values` z, the first is (L^-1 z)' L^-1 c. A cell's targets are its stretch of `order`.
    """
    most = points.shape[1]
    sums = values.shape[2]
    found = np.zeros((len(order), sums if sums else most))
    explained = np.zeros(len(order))
    matrix = np.zeros((most, most))
    side = np.zeros((most, _SIDE_BY_SIDE))
    white = np.zeros((most, sums))
    columns = np.zeros((_COORDINATES + len(tables), most + _SIDE_BY_SIDE))
    used = np.empty(most, np.intp)
    zero = np.intp(0)  # a plain 0 would compile each callee twice
    for cell in range(len(points)):
        size = zero
        for i in range(most):
            _set_column(columns, size, points[cell, i], loads[cell, i])
            _covariances(tables, points[cell, i], loads[cell, i], columns, matrix[size, : size + 1])
            if matrix[size, size] > 0:
                matrix[size, size] += nugget[cell, i]
                used[size] = i
                size += 1
        _factorise(matrix, size)
        for i in range(size):
            for column in range(sums):
                white[i, column] = values[cell, used[i], column]
            _eliminate(white, i, sums, matrix[i], zero, i)
        for start in range(starts[cell], starts[cell + 1], _SIDE_BY_SIDE):
            count = min(_SIDE_BY_SIDE, starts[cell + 1] - start)
            rows = order[start : start + count]
            for t in range(count):
                _set_column(columns, t, target_points[rows[t]], target_loads[rows[t]])
            for i in range(size):
                member = cell, used[i]
                _covariances(tables, points[member], loads[member], columns, side[i, :count])
                _eliminate(side, i, count, matrix[i], zero, i)
            for t in range(count):
                squares = 0.0
                for i in range(size):
                    squares += side[i, t] ** 2
                explained[rows[t]] = squares
                for column in range(sums):
                    weighted = 0.0
                    for i in range(size):
                        weighted += side[i, t] * white[i, column]
                    found[rows[t], column] = weighted
            for i in range(-1 if sums else size - 1, -1, -1):
                _eliminate(side, i, count, matrix[:, i], i + 1, size)
                for t in range(count):
                    found[rows[t], used[i]] = side[i, t]
    return found, explained


@partial(inner, fastmath={"reassoc", "contract"})  # so that dot products are vectorised
def _factorise(matrix: np.ndarray, end: int) -> None:
    """Cholesky's lower factor of the leading rows, in place, with its diagonal inverted."""
    for j in range(end):
        pivot = variance = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        matrix[j, j] = 1 / np.sqrt(max(pivot, 1e-9 * variance))
        for i in range(j + 1, end):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * matrix[j, j]


@helper
def _eliminate(
    side: np.ndarray, i: int, count: int, line: np.ndarray, first: int, end: int
) -> None:
    """One step of a triangular solve, for `count` right-hand sides."""
    if count < 8:  # too few to fill a vector register
        for t in range(count):
            total = side[i, t]
            for j in range(first, end):
                total -= line[j] * side[j, t]
            side[i, t] = total * line[i]
        return
    target = side[i]
    for j in range(first, end):
        entry, source = line[j], side[j]
        for t in range(count):
            target[t] -= entry * source[t]
    for t in range(count):
        target[t] *= line[i]


@helper
def _set_column(columns: np.ndarray, at: int, point: np.ndarray, loads: np.ndarray) -> None:
    """The rows of `columns` are the coordinates of a point, and then the loads."""
    for axis in range(_COORDINATES):
        columns[axis, at] = point[axis]
    for process in range(len(loads)):
        columns[_COORDINATES + process, at] = loads[process]


@helper
def _covariances(
    tables: np.ndarray, point: np.ndarray, loads: np.ndarray, columns: np.ndarray, found: np.ndarray
) -> None:
    """Fill `found` with those between one item and the first items in `columns`."""
    x, y, time, blur = point[0], point[1], point[2], point[3]
    for t in range(len(found)):
        found[t] = 0.0
    for process in range(len(tables)):
        table = tables[process]
        load = loads[process]
        others = columns[_COORDINATES + process]
        ages = table[-1] != 0
        for t in range(len(found) if load else 0):
            square = (x - columns[0, t]) ** 2 + (y - columns[1, t]) ** 2 + blur + columns[3, t]
            bits = bits_of(min(square + 2.0**-8, 2.0**100))
            at = np.uint32((bits >> _DROPPED_BITS) - _FIRST)
            beyond = (bits & (2**_DROPPED_BITS - 1)) * 0.5**_DROPPED_BITS
            value = table[at] + beyond * (table[at + np.uint32(1)] - table[at])
            if ages and time != columns[2, t]:
                value *= np.exp(-table[-1] * abs(time - columns[2, t]))
            found[t] += load * others[t] * value


@kernel
def add_weighted(
    total: np.ndarray,
    weights: np.ndarray,
    members: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add weights[row] @ values[members[cells[row]]] to each row of `total`, in order.

    If `total` is a part of `values`, each row sees the sums before it.
    """
    sums = np.empty(total.shape[1])
    for row in range(len(total)):
        for column in range(len(sums)):
            sums[column] = total[row, column]
        for k in range(weights.shape[1]):
            weight, member = weights[row, k], members[cells[row], k]
            if weight != 0:
                source = np.uintp(member)
                for column in range(len(sums)):
                    sums[column] += weight * values[source, column]
        for column in range(len(sums)):
            total[row, column] = sums[column]
