"""The compiled loops of `kriging.py`: simple kriging of many targets from shared neighbours.

Targets are grouped in *cells*, and all those of a cell are kriged from the same neighbours, its
*members*. So the members' covariance is factorised once for each cell, by Cholesky's method.

Every member and target is a point (x, y, time, blur), with a *load*, or multiplier, on each of a
few independent random processes. The covariance of two is the sum over the processes of

    load load' C(squared distance + blur + blur') exp(-ageing |time - time'|)

where C is interpolated in that process's row of `tables`, whose last entry is the ageing, a rate
per year. The *blur* is zero for a single site, or place with data. For a point that stands for the
mean of several sites, it is their mean squared distance from their centre.

The arithmetic is on `Lanes`: eight doubles that the processor handles at once. A *panel* is an
array (member, lane) that holds eight vectors over the members, side by side.

`WIDTH` is eight. `load`, `store` and `add` read, write and add to the lanes at an array's index;
that `load` is not a point's load. `splat` puts one number in every lane, and `workspace(m, n)`
gives zeros (m, n, lane). The decorators compile with numba: a `kernel` is called from Python, an
`inner` function only from compiled code, and a `helper` is inlined. `_nrt=False` turns off numba's
counting of references to arrays.
"""

from functools import partial
from typing import Any

import numpy as np

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.lanes import WIDTH, Lanes, add, interpolate, load, splat, store, workspace

# C is tabulated at every double from LEAST_SQUARE to MOST_SQUARE whose last DROPPED_BITS bits are
# zero. So `interpolate` finds a squared distance's index in the table from its leading bits.
# LEAST_SQUARE is added to every squared distance, to keep it within the table. The unit of distance
# is 2^-16 of the sites' typical spacing.
DROPPED_BITS = 46
LEAST_SQUARE, MOST_SQUARE = 2.0**-8, 2.0**100
_AT_ONCE = 4  # sums of products that run side by side, and share what they read from memory
_LEAST_PIVOT = 1e-9  # of Cholesky's method, as a share of the variance
_COORDINATES = 4  # of a point: x, y, time and blur


@kernel
def krige_cells(
    tables: np.ndarray,
    points: np.ndarray,
    loads: np.ndarray,
    nugget: np.ndarray,
    values: np.ndarray,
    target_points: np.ndarray,
    target_loads: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    kriged: np.ndarray,
    explained: np.ndarray,
) -> None:
    """Krige each cell's targets, and write the results into `kriged` and `explained`.

    With L L' the members' covariance, c their covariance with a target, and z any `values` (cell,
    member, column):

        kriged[target] = L^-T L^-1 c, the kriging weights, if z has no columns
        kriged[target] = (L^-1 z)' L^-1 c, the kriged values, otherwise
        explained[target] = |L^-1 c|^2, the variance that kriging explains

    `points`, `loads` and `nugget` are the members', over (cell, member). A member whose loads are
    all zero is skipped. A cell's targets are `order[starts[cell]:starts[cell + 1]]`.

    Each row of L, each column of z and each c is a vector over the members. The `panels` are those
    of L, those of z, one for the eight targets at hand, and two to work in.
    """
    most_members = points.shape[1]
    value_columns = values.shape[2]
    values_panel = -(-most_members // WIDTH)  # the first panel of z, after those of L
    target_panel = values_panel - (-value_columns // WIDTH)
    panels = workspace(target_panel + 3, values_panel * WIDTH + _AT_ONCE)
    lane_points = workspace(_COORDINATES + len(tables), np.intp(1))
    diagonal = np.empty(most_members)
    used = np.empty(most_members, np.uintp)  # the rows of a cell's members that have a load
    for cell in range(len(points)):
        size: Any = np.intp(0)  # a plain 0 would compile each callee twice
        for i in range(most_members):
            used[size] = i
            has_load = False
            for process in range(len(tables)):
                has_load |= loads[cell, i, process] != 0
            size += has_load
        members = points[cell], loads[cell], used

        # Factorise the members' covariance, eight rows at a time.
        for start in range(0, size, WIDTH):
            panel = start // WIDTH
            end = min(start + WIDTH, size)
            _set_lanes(lane_points, points[cell], loads[cell], used, start, end)
            _covariances(tables, members, end, lane_points, panels, panel)
            for i in range(start, end):
                # A member with no variance gets 1 on the diagonal, so that L can be inverted.
                is_constant = panels[panel, i, i - start] == 0
                panels[panel, i, i - start] += 1.0 if is_constant else nugget[cell, used[i]]
                diagonal[i] = panels[panel, i, i - start]
            _solve(panels, panel, end, diagonal)

        # Multiply any values by L^-1.
        for i in range(size):
            for column in range(value_columns):
                value = values[cell, used[i], column]
                panels[values_panel + column // WIDTH, i, column % WIDTH] = value
        for panel in range(values_panel, target_panel):
            _solve(panels, panel, size, diagonal)

        # Krige eight targets at a time. Each result is stored in their panel's row `size`, which no
        # member uses, and read back one lane at a time.
        for start in range(starts[cell], starts[cell + 1], WIDTH):
            end = min(start + WIDTH, starts[cell + 1])
            _set_lanes(lane_points, target_points, target_loads, order, start, end)
            _covariances(tables, members, size, lane_points, panels, target_panel)
            store(panels, (target_panel, size), _solve(panels, target_panel, size, diagonal))
            for slot in range(start, end):
                explained[order[slot]] = panels[target_panel, size, slot - start]
            for first in range(0, value_columns, _AT_ONCE):
                products = _products(panels, values_panel * WIDTH + first, target_panel, size)
                for column in range(first, min(first + _AT_ONCE, value_columns)):
                    store(panels, (target_panel, size), products[column - first])
                    for slot in range(start, end):
                        kriged[order[slot], column] = panels[target_panel, size, slot - start]
            if not value_columns:
                _solve_transposed(panels, target_panel, size, diagonal)
                for slot in range(start, end):
                    for i in range(size):
                        kriged[order[slot], used[i]] = panels[target_panel, i, slot - start]


@partial(inner, _nrt=False)
def _solve(panels: np.ndarray, panel: int, size: int, diagonal: np.ndarray) -> Lanes:
    """Multiply a panel's vectors by L^-1, in place, and return their sums of squares.

    `diagonal` holds the reciprocals of L's diagonal. If the panel holds eight rows of the members'
    covariance, this turns them into rows of L, which is Cholesky's method. Their entries in
    `diagonal` must then start as their variances.
    """
    squares = splat(0.0)
    for first in range(0, size, _AT_ONCE):
        factor_panel = first // WIDTH
        products = _products(panels, first, panel, first)
        for i in range(first, min(first + _AT_ONCE, size)):
            lane = i % WIDTH
            remainder = load(panels, (panel, i)) - products[i - first]
            for k in range(first, i):
                remainder -= panels[factor_panel, k, lane] * load(panels, (panel, k))
            if factor_panel == panel:
                store(panels, (panel, i), remainder)
                diagonal[i] = 1 / np.sqrt(max(panels[panel, i, lane], _LEAST_PIVOT * diagonal[i]))
            remainder *= diagonal[i]
            store(panels, (panel, i), remainder)
            squares += remainder * remainder
    return squares


@helper
def _products(
    panels: np.ndarray, first: int, panel: int, size: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The dot products of four vectors with each of a `panel`'s, over the first `size` members.

    The four start at number `first`, counting through the lanes of all the panels.
    """
    first_panel = first // WIDTH
    lane = first % WIDTH
    a = b = c = d = splat(0.0)
    for k in range(size):
        entries = load(panels, (panel, k))
        a += panels[first_panel, k, lane] * entries
        b += panels[first_panel, k, lane + 1] * entries
        c += panels[first_panel, k, lane + 2] * entries
        d += panels[first_panel, k, lane + 3] * entries
    return a, b, c, d


@helper
def _solve_transposed(panels: np.ndarray, panel: int, size: int, diagonal: np.ndarray) -> None:
    """Multiply a panel's vectors by L^-T, in place."""
    for i in range(size - 1, -1, -1):
        solved = load(panels, (panel, i)) * diagonal[i]
        store(panels, (panel, i), solved)
        for k in range(i):
            remainder = load(panels, (panel, k)) - panels[i // WIDTH, k, i % WIDTH] * solved
            store(panels, (panel, k), remainder)


@helper
def _set_lanes(
    lane_points: np.ndarray,
    points: np.ndarray,
    loads: np.ndarray,
    rows: np.ndarray,
    start: int,
    end: int,
) -> None:
    """Copy the points and then the loads of `rows[start:end]` into `lane_points`, one to a lane.
    The last of them fills any spare lanes."""
    for lane in range(WIDTH):
        row = rows[min(start + lane, end - 1)]
        for axis in range(_COORDINATES):
            lane_points[axis, 0, lane] = points[row, axis]
        for process in range(loads.shape[1]):
            lane_points[_COORDINATES + process, 0, lane] = loads[row, process]


@partial(inner, _nrt=False)
def _covariances(
    tables: np.ndarray,
    members: tuple[np.ndarray, np.ndarray, np.ndarray],
    size: int,
    lane_points: np.ndarray,
    panels: np.ndarray,
    panel: int,
) -> None:
    """Fill a `panel` with the covariances between eight `lane_points` and the first `size` members.

    `members` holds their points, their loads, and the rows of those that are used. The last two
    panels are overwritten, with the fading, exp(-ageing |time - time'|), and squared distances.
    """
    points, loads, rows = members
    squares_panel = len(panels) - 1
    fading_panel = len(panels) - 2
    x, y, blur = load(lane_points, (0, 0)), load(lane_points, (1, 0)), load(lane_points, (3, 0))
    for i in range(size):
        row = rows[i]
        across = x - points[row, 0]
        up = y - points[row, 1]
        square = across * across + up * up + blur + (points[row, 3] + LEAST_SQUARE)
        store(panels, (squares_panel, i), min(square, MOST_SQUARE))
        store(panels, (panel, i), 0.0)
    for process in range(len(tables)):
        ageing = tables[process, -1]
        for i in range(size if ageing else 0):
            time = member_time = points[rows[i], 2]
            faded = 1.0
            for lane in range(WIDTH):
                if lane_points[2, 0, lane] != time:  # A map's places all have one date.
                    time = lane_points[2, 0, lane]
                    faded = np.exp(-ageing * abs(time - member_time))
                panels[fading_panel, i, lane] = faded
        lane_loads = load(lane_points, (_COORDINATES + process, 0))
        for i in range(size):
            if loads[rows[i], process] == 0:
                continue
            square = load(panels, (squares_panel, i))
            value = interpolate(tables, process, square, LEAST_SQUARE, DROPPED_BITS)
            if ageing:
                value *= load(panels, (fading_panel, i))
            add(panels, (panel, i), loads[rows[i], process] * lane_loads * value)


@partial(kernel, fastmath={"contract"})  # allows fused multiply-adds
def add_weighted(
    total: np.ndarray,
    weights: np.ndarray,
    members: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add weights[row] @ values[members[cells[row]]] to each row of `total`, in order.

    `weights` is (row, member), `members` (cell, member) and `values` (item, column). If `total` is
    a view of a part of `values`, each row sees the finished sums of the rows before it.
    """
    sums = np.empty(total.shape[1])
    factors = np.empty(weights.shape[1] + _AT_ONCE)
    sources = np.empty(len(factors), np.uintp)
    for row in range(len(total)):
        # List the weights that are not zero, and pad the list to a multiple of four.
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
