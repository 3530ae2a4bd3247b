"""Local kriging at many places: who the neighbours are, and what weight each gets.

A quantity is a sum of one or two stationary processes, each times a `load`, plus a nugget. Places
close together have the same neighbours, and so share one factorisation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.lanes import WIDTH, Lanes, add, interpolate, load, splat, store, workspace
from xlidar.models.factors.terms import REPEATED, Lags, Term, Values, total_covariance, total_nugget
from xlidar.models.neighbours import ABSENT, Lattice, nearest

# A covariance is tabulated at the doubles whose last bits are zero, so that the leading bits of a
# squared distance are its place in the table. Distances are in steps of the lattice.
_DROPPED_BITS = 46
_LEAST_SQUARE, _MOST_SQUARE = 2.0**-8, 2.0**100
_FIRST, _LAST = np.array([_LEAST_SQUARE, _MOST_SQUARE]).view(np.int64) >> _DROPPED_BITS
_SQUARES = (np.arange(_FIRST, _LAST + 2) << _DROPPED_BITS).view(np.float64)
_AT_ONCE = 4  # sums of products that run side by side, and share their loads from memory
_LEAST_PIVOT = 1e-9  # as a share of the variance
_FINEST = 14  # a cell's side is at least two to this many steps: a quarter of the sites' spacing
_RANK = 8  # a cell's side is under half the distance to this neighbour, less half the nearest's
_DATES = 4  # the most that are searched one by one
_COORDINATES = 4  # of a point
_NO_VALUES = np.empty((0, 0, 0))
_TABULATED = 64  # posterior draws that a covariance is averaged over


class TabulatedCovariance(NamedTuple):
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


class KrigingPoints(NamedTuple):
    """Values to predict, or to condition on.

    A point is x and y in steps of the lattice, the time in years, and a blur. The blur of a mean of
    sites is their mean squared distance from it. It adds to the squared distance to any other item.
    """

    points: np.ndarray  # (..., 4)
    loads: np.ndarray  # (..., process)
    nugget: np.ndarray  # (...)

    def at(self, members: np.ndarray) -> "KrigingPoints":
        """Those listed. One that is ABSENT loads on nothing."""
        points, loads, nugget = (each.take(members, axis=0) for each in self)
        loads[members == ABSENT] = 0
        return KrigingPoints(points, loads, nugget)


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


def side_by_side(*parts: KrigingPoints) -> KrigingPoints:
    """Join lists of neighbours, cell by cell."""
    return KrigingPoints(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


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
    known: KrigingPoints,
    cells: np.ndarray,
    targets: KrigingPoints,
    values: np.ndarray = _NO_VALUES,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (target, member) of each target's cell's `known` items, and the variance left.

    `tables` (process, distance) are from `TabulatedCovariance`, and `known` lies over (cell, member). Given the
    items' `values` (cell, member, column), it finds their weighted sums (target, column) instead,
    in half the time.
    """
    narrow = cells.astype(np.min_scalar_type(len(known.points)))  # which sorts several times faster
    order = np.argsort(narrow, kind="stable").view(np.uintp)
    starts = np.searchsorted(narrow.take(order), np.arange(len(known.points) + 1))
    arrays = map(_for_a_kernel, (*known, values, *targets[:2]))
    weights = np.zeros((len(cells), values.shape[2] or known.points.shape[1]))
    explained = np.empty(len(cells))
    _krige(tables, *arrays, order, starts, weights, explained)
    return weights, np.maximum(targets.loads**2 @ tables[:, 0] - explained, 0.0) + targets.nugget


def error_correlation(
    tables: np.ndarray,
    known: KrigingPoints,
    cells: np.ndarray,
    first: KrigingPoints,
    second: KrigingPoints,
) -> np.ndarray:
    """Of the errors at pairs of targets that are kriged from the same items, without nuggets.

    A kriging error is uncorrelated with all that it was kriged from. So the covariance of two is
    that of one with the other's true value.
    """
    weights, variance = krige(tables, known, cells, first)
    other_variance = krige(tables, known, cells, second)[1]
    explained = np.zeros(len(cells))
    for member, weight in enumerate(weights.T):
        items = KrigingPoints(*(each[:, member] for each in known)).at(cells)
        explained += weight * paired_covariance(tables, items, second)
    covariance = paired_covariance(tables, first, second) - explained
    return np.clip(covariance / np.sqrt(variance * other_variance + 1e-300), -1.0, 1.0)


def paired_covariance(
    tables: np.ndarray, first: KrigingPoints, second: KrigingPoints
) -> np.ndarray:
    """Between each item and its pair, without nuggets: (item,)."""
    across, up, years, _ = (first.points - second.points).T
    squares = across**2 + up**2 + first.points[:, 3] + second.points[:, 3]
    bits = np.minimum(squares + _LEAST_SQUARE, _MOST_SQUARE).view(np.int64)
    at = (bits >> _DROPPED_BITS) - _FIRST
    beyond = (bits & (2**_DROPPED_BITS - 1)) * 0.5**_DROPPED_BITS
    total = np.zeros(len(at))
    for table, loads in zip(tables, (first.loads * second.loads).T, strict=True):
        below = table[at]
        value = below + beyond * (table[at + 1] - below)
        total += loads * value * (np.exp(-table[-1] * np.abs(years)) if table[-1] else 1.0)
    return total


def _for_a_kernel(array: np.ndarray) -> np.ndarray:
    """One type of array, so that a kernel is compiled once."""
    return np.require(array, float, ["C", "W"])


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
    found: np.ndarray,
    explained: np.ndarray,
) -> None:
    """With L L' the members' covariance and c theirs with a target, set the target's row of `found`
    to L^-T L^-1 c, and of `explained` to |L^-1 c|^2. With `values` z, `found` is (L^-1 z)' L^-1 c.

    A cell's targets are its stretch of `order`. Each row of L, each column of z and each c is a
    vector over the members, and a panel (member, lane) holds eight of them. The `panels` are those
    of L, those of z, one for the targets at hand, and two to work in.
    """
    most = points.shape[1]
    sums = values.shape[2]
    of_values = -(-most // WIDTH)
    of_targets = of_values - (-sums // WIDTH)
    panels = workspace(of_targets + 3, of_values * WIDTH + _AT_ONCE)
    items = workspace(_COORDINATES + len(tables), np.intp(1))
    diagonal = np.empty(most)
    used = np.empty(most, np.uintp)
    for cell in range(len(points)):
        size: Any = np.intp(0)  # a plain 0 would compile each callee twice
        for i in range(most):
            used[size] = i
            has_load = False
            for process in range(len(tables)):
                has_load |= loads[cell, i, process] != 0
            size += has_load
        members = points[cell], loads[cell], used

        for start in range(0, size, WIDTH):
            panel = start // WIDTH
            end = min(start + WIDTH, size)
            _set_lanes(items, points[cell], loads[cell], used, start, end)
            _covariances(tables, members, end, items, panels, panel)
            for i in range(start, end):
                is_constant = panels[panel, i, i - start] == 0
                panels[panel, i, i - start] += 1.0 if is_constant else nugget[cell, used[i]]
                diagonal[i] = panels[panel, i, i - start]
            _solve(panels, panel, end, diagonal)

        for i in range(size):
            for column in range(sums):
                panels[of_values + column // WIDTH, i, column % WIDTH] = values[
                    cell, used[i], column
                ]
        for panel in range(of_values, of_targets):
            _solve(panels, panel, size, diagonal)

        for start in range(starts[cell], starts[cell + 1], WIDTH):
            end = min(start + WIDTH, starts[cell + 1])
            _set_lanes(items, target_points, target_loads, order, start, end)
            _covariances(tables, members, size, items, panels, of_targets)
            store(panels, (of_targets, size), _solve(panels, of_targets, size, diagonal))
            for at in range(start, end):
                explained[order[at]] = panels[of_targets, size, at - start]
            for first in range(0, sums, _AT_ONCE):
                products = _products(panels, of_values * WIDTH + first, of_targets, size)
                for column in range(first, min(first + _AT_ONCE, sums)):
                    store(panels, (of_targets, size), products[column - first])
                    for at in range(start, end):
                        found[order[at], column] = panels[of_targets, size, at - start]
            if not sums:
                _solve_transposed(panels, of_targets, size, diagonal)
                for at in range(start, end):
                    for i in range(size):
                        found[order[at], used[i]] = panels[of_targets, i, at - start]


@partial(inner, _nrt=False)
def _solve(panels: np.ndarray, panel: int, size: int, diagonal: np.ndarray) -> Lanes:
    """Multiply a panel's vectors by L^-1, in place, and give their sums of squares.

    `diagonal` has the reciprocals of L's. For a panel of the covariance this is Cholesky's method,
    and its own part of `diagonal` starts as the members' variances.
    """
    squares = splat(0.0)
    for first in range(0, size, _AT_ONCE):
        own = first // WIDTH
        products = _products(panels, first, panel, first)
        for i in range(first, min(first + _AT_ONCE, size)):
            lane = i % WIDTH
            rest = load(panels, (panel, i)) - products[i - first]
            for k in range(first, i):
                rest -= panels[own, k, lane] * load(panels, (panel, k))
            if own == panel:
                store(panels, (panel, i), rest)
                diagonal[i] = 1 / np.sqrt(max(panels[panel, i, lane], _LEAST_PIVOT * diagonal[i]))
            rest *= diagonal[i]
            store(panels, (panel, i), rest)
            squares += rest * rest
    return squares


@helper
def _products(
    panels: np.ndarray, first: int, panel: int, size: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of the four vectors from the `first` with each of a panel's, over the leading members."""
    own = first // WIDTH
    lane = first % WIDTH
    a = b = c = d = splat(0.0)
    for k in range(size):
        entries = load(panels, (panel, k))
        a += panels[own, k, lane] * entries
        b += panels[own, k, lane + 1] * entries
        c += panels[own, k, lane + 2] * entries
        d += panels[own, k, lane + 3] * entries
    return a, b, c, d


@helper
def _solve_transposed(panels: np.ndarray, panel: int, size: int, diagonal: np.ndarray) -> None:
    """Multiply a panel's vectors by L^-T, in place."""
    for i in range(size - 1, -1, -1):
        solved = load(panels, (panel, i)) * diagonal[i]
        store(panels, (panel, i), solved)
        for k in range(i):
            rest = load(panels, (panel, k)) - panels[i // WIDTH, k, i % WIDTH] * solved
            store(panels, (panel, k), rest)


@helper
def _set_lanes(
    items: np.ndarray, points: np.ndarray, loads: np.ndarray, rows: np.ndarray, start: int, end: int
) -> None:
    """Set `items` to the points and then the loads of `rows[start:end]`. The last fills any gap."""
    for lane in range(WIDTH):
        row = rows[min(start + lane, end - 1)]
        for axis in range(_COORDINATES):
            items[axis, 0, lane] = points[row, axis]
        for process in range(loads.shape[1]):
            items[_COORDINATES + process, 0, lane] = loads[row, process]


@partial(inner, _nrt=False)
def _covariances(
    tables: np.ndarray,
    members: tuple[np.ndarray, np.ndarray, np.ndarray],
    size: int,
    items: np.ndarray,
    panels: np.ndarray,
    panel: int,
) -> None:
    """Fill a panel with those of eight `items` and the first members. `members` are points, loads,
    and the rows of those that count. The last two panels are for working in."""
    points, loads, rows = members
    squares = len(panels) - 1
    fading = len(panels) - 2
    x, y, blur = load(items, (0, 0)), load(items, (1, 0)), load(items, (3, 0))
    for i in range(size):
        row = rows[i]
        across = x - points[row, 0]
        up = y - points[row, 1]
        square = across * across + up * up + blur + (points[row, 3] + _LEAST_SQUARE)
        store(panels, (squares, i), min(square, _MOST_SQUARE))
        store(panels, (panel, i), 0.0)
    for process in range(len(tables)):
        ageing = tables[process, -1]
        for i in range(size if ageing else 0):
            time = own_time = points[rows[i], 2]
            faded = 1.0
            for lane in range(WIDTH):
                if items[2, 0, lane] != time:  # A map's places all have one date.
                    time = items[2, 0, lane]
                    faded = np.exp(-ageing * abs(time - own_time))
                panels[fading, i, lane] = faded
        own_loads = load(items, (_COORDINATES + process, 0))
        for i in range(size):
            if loads[rows[i], process] == 0:
                continue
            square = load(panels, (squares, i))
            value = interpolate(tables, process, square, _LEAST_SQUARE, _DROPPED_BITS)
            if ageing:
                value *= load(panels, (fading, i))
            add(panels, (panel, i), loads[rows[i], process] * own_loads * value)


@partial(kernel, fastmath={"contract"})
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
    factors = np.empty(weights.shape[1] + _AT_ONCE)
    sources = np.empty(len(factors), np.uintp)
    for row in range(len(total)):
        count = 0
        for k in range(weights.shape[1]):
            factors[count] = weights[row, k]
            sources[count] = members[cells[row], k]
            count += weights[row, k] != 0
        for k in range(count, count + _AT_ONCE):
            factors[k] = 0.0
            sources[k] = sources[0]
        for column in range(len(sums)):
            sums[column] = total[row, column]
        for k in range(0, count, _AT_ONCE):
            a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            p, q, r, s = sources[k], sources[k + 1], sources[k + 2], sources[k + 3]
            for column in range(len(sums)):
                sums[column] += (a * values[p, column] + b * values[q, column]) + (
                    c * values[r, column] + d * values[s, column]
                )
        for column in range(len(sums)):
            total[row, column] = sums[column]
