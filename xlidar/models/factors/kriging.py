"""Simple kriging at many places, each from a few dozen neighbours.

What is kriged is a sum of one or two independent, stationary random processes, plus a nugget. At
each point a process is multiplied by a known number, the point's *load* on it. The covariances come
from the model's `Term`s, and are tabulated by distance beforehand (`TabulatedCovariance`).

The places to predict at, or *targets*, are grouped in *cells*. All the targets of a cell are kriged
from the same neighbours, its *members*, and so share one factorisation. `krige` takes both as
`KrigingPoints`, and gives the weights and the kriging variances. `kriging_neighbours.py` chooses
cells and members, and `kriging_kernels.py` has the compiled loops.

Sites are the places that have data. Coordinates are rounded to whole *steps* of a very fine square
grid, the `Lattice`, and a step is 2^-16 of the sites' typical spacing. A `Term` is a covariance
function with named parameters, whose draws by name are `Values`. It takes `Lags`, the separations
of pairs in space and time. Their distances are in the sites' own units, and `lattice.step` is one
step in those. ABSENT is the row number that pads a list of members. A *column* is one of several
variables that are kriged with the same weights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.kriging_kernels import (
    DROPPED_BITS,
    LEAST_SQUARE,
    MOST_SQUARE,
    add_weighted,
    krige_cells,
)
from xlidar.models.factors.terms import REPEATED, Lags, Term, Values, total_covariance, total_nugget
from xlidar.models.neighbours import ABSENT, Lattice

# A covariance is tabulated at the _SQUARES: the squared distances from LEAST_SQUARE to MOST_SQUARE
# whose last DROPPED_BITS bits, as doubles, are zero. So a squared distance's leading bits, less
# _FIRST, are its index in the table. LEAST_SQUARE is added to each before it is looked up.
_FIRST, _LAST = np.array([LEAST_SQUARE, MOST_SQUARE]).view(np.int64) >> DROPPED_BITS
_SQUARES = (np.arange(_FIRST, _LAST + 2) << DROPPED_BITS).view(np.float64)
_NO_VALUES = np.empty((0, 0, 0))
_MOST_DRAWS = 64  # posterior draws, at most, that a covariance's shape is averaged over


class TabulatedCovariance(NamedTuple):
    """One process's covariance, averaged over posterior draws and tabulated by distance."""

    table: np.ndarray  # the covariance at each tabulated distance, and last the `ageing`
    nugget: float

    @classmethod
    def of(cls, terms: Sequence[Term], draws: Values, lattice: Lattice, span: float = 1.0) -> Self:
        """Tabulate the sum of some `terms`, given `draws` of their parameters by name.

        In time it decays at the one rate that gives the terms' mean correlation over a `span` of
        years. `REPEATED` is the lag between two measurements of one spot on one date.
        """
        distances = lattice.step * np.sqrt(_SQUARES - _SQUARES[0])
        table = mean_covariance(terms, draws, distances, lattice)
        now = np.mean(total_covariance(terms, draws, REPEATED))
        later = np.mean(total_covariance(terms, draws, REPEATED._replace(years=span)))
        ageing = np.log(now / max(later, 1e-300)) / span if now > later else 0.0
        return cls(np.append(table, ageing), float(np.mean(total_nugget(terms, draws))))

    @property
    def variance(self) -> float:
        """The process's variance, without the nugget."""
        return float(self.table[0])

    @property
    def ageing(self) -> float:
        """The rate of decay in time: t years apart, covariance is multiplied by exp(-ageing t)."""
        return float(self.table[-1])


def mean_covariance(
    terms: Sequence[Term], draws: Values, distances: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """The terms' covariance between two measurements of one date, at each of the `distances`.

    It is averaged over the `draws` of the parameters. Each term's shape comes from a few of the
    draws, and its variance, which is its covariance at the lag `REPEATED`, from them all.
    """
    count = max(map(np.size, draws.values()), default=1)
    step = -(-count // _MOST_DRAWS)
    thinned = {name: np.atleast_1d(values)[::step, None] for name, values in draws.items()}
    # Within a tiny distance two places are one spot, whose visits may share a part of their noise.
    lags = Lags(distances, at_one_spot=lattice.is_one_spot(distances))
    total = np.zeros(len(distances))
    for term in terms:
        if variance := np.mean(term.covariance(thinned, REPEATED)):
            shape = np.atleast_2d(term.covariance(thinned, lags)).mean(axis=0) / variance
            total += shape * np.mean(term.covariance(draws, REPEATED))
    return total


class KrigingPoints(NamedTuple):
    """Points whose values are to be predicted, or are known.

    A point is x and y in steps of the lattice, the time in years, and a *blur*. The blur is zero
    for a single site. For the mean of a block of sites it is their mean squared distance from the
    block's centre. It is added to the squared distance to any other point.
    """

    points: np.ndarray  # (..., 4)
    loads: np.ndarray  # (..., process)
    nugget: np.ndarray  # (...), a variance

    def at(self, members: np.ndarray) -> "KrigingPoints":
        """The points in the rows `members`. A member that is ABSENT gets loads of zero."""
        points, loads, nugget = (each.take(members, axis=0) for each in self)
        loads[members == ABSENT] = 0
        return KrigingPoints(points, loads, nugget)


class Weights(NamedTuple):
    """Kriging weights, with the members that they are on."""

    values: np.ndarray  # (target, member)
    members: np.ndarray  # (cell, member), the rows of each cell's members
    cells: np.ndarray  # (target,), each target's cell

    def sum_of(self, values_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The weighted sums of the members' values: (target, column).

        `values_at` takes the rows of some members, and gives their values (member, column). It is
        asked only for the members that these weights are on.
        """
        used, members = np.unique(self.members, return_inverse=True)
        values = values_at(used)
        total = np.zeros((len(self.cells), values.shape[1]))
        add_weighted(total, self.values, members.reshape(self.members.shape), self.cells, values)
        return total


def side_by_side(*parts: KrigingPoints) -> KrigingPoints:
    """Join several sets of members, each over (cell, member), cell by cell."""
    return KrigingPoints(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


def krige(
    tables: np.ndarray,
    known: KrigingPoints,
    cells: np.ndarray,
    targets: KrigingPoints,
    values: np.ndarray = _NO_VALUES,
) -> tuple[np.ndarray, np.ndarray]:
    """The kriging weights (target, member), and the kriging variance with the targets' nuggets.

    `tables` (process, distance) are from `TabulatedCovariance`. `known` are the members, over
    (cell, member), and `cells` (target,) has each target's cell. Given the members' `values` (cell,
    member, column), it returns their weighted sums (target, column) in place of the weights, in
    half the time.
    """
    narrow = cells.astype(np.min_scalar_type(len(known.points)))  # which sorts several times faster
    order = np.argsort(narrow, kind="stable").view(np.uintp)
    starts = np.searchsorted(narrow.take(order), np.arange(len(known.points) + 1))
    arrays = map(_for_a_kernel, (*known, values, *targets[:2]))  # not the targets' nuggets
    weights = np.zeros((len(cells), values.shape[2] or known.points.shape[1]))
    explained = np.empty(len(cells))  # the part of each target's variance that kriging explains
    # This fills the last two. A cell's targets are `order[starts[cell]:starts[cell + 1]]`.
    krige_cells(tables, *arrays, order, starts, weights, explained)
    prior_variance = targets.loads**2 @ tables[:, 0]
    return weights, np.maximum(prior_variance - explained, 0.0) + targets.nugget


def error_correlation(
    tables: np.ndarray,
    known: KrigingPoints,
    cells: np.ndarray,
    first: KrigingPoints,
    second: KrigingPoints,
) -> np.ndarray:
    """The correlation of the kriging errors at each `first` target and its `second`: (target,).

    Both are kriged from the same members, and the targets have no nuggets. A kriging error is
    uncorrelated with all that it was kriged from. So the covariance of two errors is that of one
    with the other's true value.
    """
    weights, variance = krige(tables, known, cells, first)
    other_variance = krige(tables, known, cells, second)[1]
    explained = np.zeros(len(cells))
    for member, weight in enumerate(weights.T):
        neighbours = KrigingPoints(*(each[:, member] for each in known)).at(cells)
        explained += weight * paired_covariance(tables, neighbours, second)
    covariance = paired_covariance(tables, first, second) - explained
    return np.clip(covariance / np.sqrt(variance * other_variance + 1e-300), -1.0, 1.0)


def paired_covariance(
    tables: np.ndarray, first: KrigingPoints, second: KrigingPoints
) -> np.ndarray:
    """The covariance of each `first` point with its `second`, without nuggets: (point,)."""
    dx, dy, years, _ = (first.points - second.points).T
    squares = dx**2 + dy**2 + first.points[:, 3] + second.points[:, 3]  # with both blurs
    bits = np.minimum(squares + LEAST_SQUARE, MOST_SQUARE).view(np.int64)
    index = (bits >> DROPPED_BITS) - _FIRST
    fraction = (bits & (2**DROPPED_BITS - 1)) * 0.5**DROPPED_BITS  # of the way to the next entry
    total = np.zeros(len(index))
    # A table's last entry is its rate of decay in time.
    for table, loads in zip(tables, (first.loads * second.loads).T, strict=True):
        below = table[index]
        value = below + fraction * (table[index + 1] - below)
        total += loads * value * (np.exp(-table[-1] * np.abs(years)) if table[-1] else 1.0)
    return total


def _for_a_kernel(array: np.ndarray) -> np.ndarray:
    """As writable, contiguous doubles: one type of array, so that numba compiles a kernel once."""
    return np.require(array, float, ["C", "W"])
