"""Adding up the energy of returns by footprint and height. All lengths are in metres."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from xlidar.kernels.compiler import helper, kernel

Bounds = tuple[float, float, float, float]  # xmin, ymin, xmax, ymax
Index = tuple[np.ndarray, np.ndarray, np.ndarray]
Lattice = tuple[np.ndarray, np.ndarray, np.ndarray]
Bins = tuple[np.ndarray, np.ndarray, float]  # edges, the table of `_SLICES`, and slices to a metre

_SQUARES_ACROSS_FOOTPRINT = 8  # unless the squares would then outnumber the points
_BEAM_SDS_IN_RADIUS = 2.0  # the radius is where the beam has fallen to 1 / e^2
_BEAM_CUT, _PULSE_CUT = 4.0, 6.0  # standard deviations past which a Gaussian counts as zero
_SLICES = 4096  # of the bins' whole span, for each of which a table has the first bin
_ON_THE_RIM = 1e-7  # more than rounding, less than any file's resolution
_OFF_THE_EDGE = 1.0e-6, 0.6e-6  # likewise: a step east and north, along no likely edge
MOST_GROUNDLESS = 0.1  # of a footprint's returns. If more are lost, the rest do not stand for it
FEW_RETURNS = 5
BY_DENSITY = 0  # A footprint with few returns has no profile, if most have ten times as many.


class Sensor(NamedTuple):
    """How returns become energy."""

    edges: np.ndarray
    radius: float  # infinite for the cells of a lattice, which fill their boxes
    waveform: bool = False
    pulse_sd: float = 0.0
    intensity: bool = False
    min_returns: int = 1  # or BY_DENSITY

    @property
    def reach(self) -> float:
        """The distance from a footprint's centre beyond which a return adds nothing."""
        return self.radius * (_BEAM_CUT / _BEAM_SDS_IN_RADIUS if self.waveform else 1)


class Shapes(NamedTuple):
    """What lies in each box, where footprints differ: a disc of its own radius, or a polygon."""

    radii: np.ndarray  # (n,), infinite for a polygon
    widths: np.ndarray  # (n,): about the least distance across each
    spans: np.ndarray  # (n, 2): where each polygon's sides start and stop among `sides`
    sides: np.ndarray  # (side, 4): x and y of one end and of the other, for holes and parts too


ALIKE = Shapes(np.empty(0), np.empty(0), np.empty((0, 2), np.int64), np.empty((0, 4)))


class Footprints:
    """Boxes ``(n, 4)``. Each holds its west and south edges, as does a polygon in `shapes`.

    `metric` is `ground_metric` at each of them, or one row for all. For the cells of a grid,
    `lattice` has the spans of its columns and rows, and each cell's number or -1 where masked.
    """

    def __init__(
        self,
        boxes: np.ndarray,
        metric: Any = (1, 0, 1),
        lattice: Lattice | None = None,
        shapes: Shapes = ALIKE,
    ) -> None:
        self.boxes, self.lattice, self.shapes = boxes, lattice, shapes
        metric = np.array(metric, float, ndmin=2, order="C")
        self.metric = metric[:0] if (metric == (1, 0, 1)).all() else metric
        self._from_the_west: tuple[np.ndarray, ...] = ()

    @property
    def are_alike(self) -> bool:
        """Whether they are all cells, or all discs of the sensor's radius."""
        return not self.shapes.radii.size

    def take(self, rows: np.ndarray) -> "Footprints":
        """Some of the footprints of sites that are not alike."""
        radii, widths, spans, sides = self.shapes
        metric = self.metric[rows] if len(self.metric) else (1, 0, 1)
        shapes = Shapes(radii[rows], widths[rows], spans[rows], sides)
        return Footprints(self.boxes[rows], metric, shapes=shapes)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which `points` (n, 2) lie in any of the footprints of sites that are not alike."""
        index = self.index(points)
        if index is None:
            return np.zeros(len(points), bool)
        return _held(points, index, self.boxes, self.metric, self.shapes)

    def near(self, bounds: Bounds, margin: float = 0.0) -> np.ndarray:
        """The numbers of the footprints within `margin` of `bounds`."""
        if not self._from_the_west:
            order = np.argsort(self.boxes[:, 0], kind="stable")
            sides = self.boxes[order].T.copy()
            self._from_the_west = order, np.maximum.accumulate(sides[2]), *sides
        order, furthest_east, west, south, east, north = self._from_the_west
        left, bottom, right, top = np.add(bounds, np.array([-1, -1, 1, 1]) * margin)
        strip = slice(np.searchsorted(furthest_east, left), np.searchsorted(west, right, "right"))
        meets = (east[strip] >= left) & (north[strip] >= bottom) & (south[strip] <= top)
        return order[strip][meets]

    def index(self, points: np.ndarray) -> Index | None:
        """A square lattice around `points`, as ``squares, starts, members``; None if none is near.

        Point i is in square ``k = squares[i]``, which meets ``members[starts[k]:starts[k + 1]]``.
        """
        if not len(points) or not (near := self.near(bounds_of(points))).size:
            return None
        boxes = self.boxes[near]
        bounds = west, south, east, north = bounds_of(boxes.reshape(-1, 2))
        widths = boxes[:1, 2] - boxes[:1, 0] if self.are_alike else boxes[:, 2] - boxes[:, 0]
        side = max(
            widths.mean() / _SQUARES_ACROSS_FOOTPRINT,
            np.sqrt((east - west) * (north - south) / max(len(points), 4 * near.size)),
        )
        return _build_index(points, self.boxes, near, bounds, side)


def may_hold(wanted: list[Footprints], points: np.ndarray) -> np.ndarray:
    """Whether each point is close enough to a footprint that it may be inside."""
    close = np.zeros(len(points), bool)
    for squares, starts, _ in filter(None, (each.index(points) for each in wanted)):
        close |= (starts[1:] > starts[:-1]).take(squares)
    return close


class Tally:
    """Running totals for a set of footprints.

    `remarks` counts what the user should hear of, by a message with ``{}`` and what goes there.
    """

    def __init__(self, footprints: Footprints, sensor: Sensor) -> None:
        self.footprints, self.sensor = footprints, sensor
        self.energy = np.zeros((len(footprints.boxes), sensor.edges.size))  # bins, then above
        self.counts, self.groundless = np.zeros((2, len(footprints.boxes)), np.int64)
        self.remarks: Counter[tuple[str, str]] = Counter()
        edges = sensor.edges
        floors = edges[0] + (np.arange(_SLICES + 1) - 1e-3) * np.ptp(edges) / _SLICES
        firsts = np.searchsorted(edges[1:-1], floors).astype(np.uint16)
        self._bins = edges, firsts, float(_SLICES / np.ptp(edges))

    def add(self, points: np.ndarray) -> None:
        """Add ``(n, 4)`` x, y, height and intensity. A height is NaN if its ground is unknown.

        A negative intensity marks a ground return that the user leaves out of the profiles.
        """
        footprints, sensor = self.footprints, self.sensor
        totals = self._bins, self.energy, self.counts, self.groundless
        if sensor.radius == np.inf:
            _add_to_cells(points, footprints.lattice, sensor.intensity, *totals)
        elif index := footprints.index(points):
            places = footprints.boxes, footprints.metric, footprints.shapes
            _add_to_sites(points, index, *places, sensor, sensor.reach, *totals)

    def add_pixels(self, heights: np.ndarray, rows: np.ndarray, runs: np.ndarray) -> None:
        """Add a window of heights or NaN to the cells of a lattice.

        `rows` has the lattice's row for each of the window's, or -1. `runs` ``(n, 3)`` has columns
        of the lattice, each with the window's column at which it starts and stops.
        """
        assert self.footprints.lattice is not None
        numbers = self.footprints.lattice[2]
        _add_pixels(heights, rows, runs, numbers, self._bins, self.energy, self.counts)

    @property
    def least_returns(self) -> int:
        """That a footprint needs for a profile."""
        if self.sensor.min_returns != BY_DENSITY:
            return self.sensor.min_returns
        counts = self.counts[self.counts > 0]
        return FEW_RETURNS if counts.size and np.median(counts) >= 10 * FEW_RETURNS else 1

    def profiles(self) -> np.ndarray:
        """``(n, bins + 2)``: the share of energy in each bin and above them, then the count."""
        total = self.energy.sum(axis=1)
        is_partial = self.groundless > MOST_GROUNDLESS * (self.counts + self.groundless)
        total[(total == 0) | (self.counts < self.least_returns) | is_partial] = np.nan
        values = np.empty((total.size, self.sensor.edges.size + 1))
        np.divide(self.energy, total[:, None], out=values[:, :-1])
        values[:, -1] = self.counts
        return values


@kernel
def bounds_of(points: np.ndarray) -> Bounds:
    """The bounds of points whose first two columns are x and y."""
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    for i in range(len(points)):
        west, east = min(west, points[i, 0]), max(east, points[i, 0])
        south, north = min(south, points[i, 1]), max(north, points[i, 1])
    return west, south, east, north


@kernel
def _build_index(
    points: np.ndarray, boxes: np.ndarray, near: np.ndarray, bounds: Bounds, side: float
) -> Index:
    west, south, east, north = bounds
    density = 1 / side
    columns, rows = int((east - west) * density) + 1, int((north - south) * density) + 1
    squares = np.full(len(points), rows * columns, np.uint32)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        if west <= x <= east and south <= y <= north:
            squares[i] = int((y - south) * density) * columns + int((x - west) * density)

    # A counting sort: the first round sizes each square's list, and the second fills it.
    starts, members = np.zeros(rows * columns + 2, np.int64), np.empty(0, np.uint32)
    for filling in (False, True):
        for footprint in near:
            left, bottom = boxes[footprint, 0], boxes[footprint, 1]
            right, top = (
                np.nextafter(boxes[footprint, 2], left),
                np.nextafter(boxes[footprint, 3], bottom),
            )
            first_row, last_row = int((bottom - south) * density), int((top - south) * density)
            first, last = int((left - west) * density), int((right - west) * density)
            for row in range(first_row, last_row + 1):
                for column in range(first, last + 1):
                    starts[row * columns + column] += -1 if filling else 1
                    if filling:
                        members[starts[row * columns + column]] = footprint
        if not filling:
            starts = np.cumsum(starts)
            members = np.empty(starts[-1], np.uint32)
    return squares, starts.view(np.uint64), members


@kernel
def _add_to_cells(
    points: np.ndarray,
    lattice: Lattice,
    by_intensity: bool,
    bins: Bins,
    energy: np.ndarray,
    counts: np.ndarray,
    groundless: np.ndarray,
) -> None:
    """A point is most often in the cell of the one before, so cells are filled a run at a time."""
    columns, rows, numbers = lattice
    i, stop = np.uint64(0), np.uint64(len(points))  # which spares numba's checks for negatives
    while i < stop:
        column, west, east = _span(columns, points[i, 0])
        row, south, north = _span(rows, points[i, 1])
        cell = numbers[row, column] if min(row, column) >= 0 else -1
        counted = unknown = 0
        while True:
            height, intensity = points[i, 2], points[i, 3]
            if cell >= 0 and intensity >= 0:
                if math.isnan(height):
                    unknown += 1
                else:
                    counted += 1
                    energy[np.uint64(cell), _bin(height, bins)] += intensity if by_intensity else 1
            i += np.uint64(1)
            if i == stop or not (west <= points[i, 0] < east and south <= points[i, 1] < north):
                break
        if cell >= 0:
            counts[cell] += counted
            groundless[cell] += unknown


@helper
def _span(spans: np.ndarray, value: float) -> tuple[int, float, float]:
    """The column or row of a lattice that holds `value`, or -1 beyond them; and its two ends."""
    last = len(spans) - 1
    low, high = min(spans[0, 0], spans[last, 0]), max(spans[0, 1], spans[last, 1])
    if not low <= value < high:
        return (-1, -np.inf, low) if value < low else (-1, high, np.inf)
    k, up = min(int((value - low) / (high - low) * len(spans)), last), 1
    if spans[last, 0] < spans[0, 0]:
        k, up = last - k, -1
    k += up * (int(value >= spans[k, 1]) - int(value < spans[k, 0]))  # if rounding misled
    return k, spans[k, 0], spans[k, 1]


@kernel
def _add_to_sites(
    points: np.ndarray,
    index: Index,
    boxes: np.ndarray,
    metric: np.ndarray,
    shapes: Shapes,
    sensor: Sensor,
    reach: float,
    bins: Bins,
    energy: np.ndarray,
    counts: np.ndarray,
    groundless: np.ndarray,
) -> None:
    squares, starts, members = index  # unsigned, which spares numba's checks for negatives
    stops = starts[1:]
    edges, radius, waveform, pulse_sd, by_intensity, _ = sensor
    inner, outer = (radius + _ON_THE_RIM) ** 2, (reach + _ON_THE_RIM) ** 2
    decay = (_BEAM_SDS_IN_RADIUS / radius) ** 2 / 2
    radii, _, spans, sides = shapes
    pulse = np.ones(edges.size)
    for i in range(len(points)):
        x, y, height, intensity = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        if intensity < 0:
            continue
        first = last = -1
        for member in range(starts[squares[i]], stops[squares[i]]):
            f = members[member]
            west, south, east, north = boxes[f, 0], boxes[f, 1], boxes[f, 2], boxes[f, 3]
            distance2 = _on_ground(x - (west + east) / 2, y - (south + north) / 2, metric, f)
            if len(radii):  # A polygon's radius is infinite, so its returns all have one weight.
                inner = (radii[f] + _ON_THE_RIM) ** 2
                outer = (radii[f] * (reach / radius) + _ON_THE_RIM) ** 2
                decay = (_BEAM_SDS_IN_RADIUS / radii[f]) ** 2 / 2
            if not ((west <= x) & (x < east) & (south <= y) & (y < north) & (distance2 <= outer)):
                continue
            if inner == np.inf and not _in_polygon(x, y, sides, spans[f, 0], spans[f, 1]):
                continue
            if math.isnan(height):
                groundless[f] += distance2 <= inner
                continue
            counts[f] += distance2 <= inner
            weight = intensity if by_intensity else 1.0
            if waveform:
                weight *= math.exp(-decay * distance2)
            if pulse_sd == 0:
                energy[f, _bin(height, bins)] += weight
                continue
            if first < 0:
                first, last = _spread(height, bins, pulse_sd, pulse)
            for k in range(first, last + 1):
                energy[f, k] += weight * pulse[k]


@kernel
def _held(
    points: np.ndarray, index: Index, boxes: np.ndarray, metric: np.ndarray, shapes: Shapes
) -> np.ndarray:
    squares, starts, members = index
    stops = starts[1:]
    radii, _, spans, sides = shapes
    held = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for member in range(starts[squares[i]], stops[squares[i]]):
            f = members[member]
            if radii[f] == np.inf:
                held[i] |= _in_polygon(x, y, sides, spans[f, 0], spans[f, 1])
            else:
                dx = x - (boxes[f, 0] + boxes[f, 2]) / 2
                dy = y - (boxes[f, 1] + boxes[f, 3]) / 2
                held[i] |= _on_ground(dx, dy, metric, f) <= (radii[f] + _ON_THE_RIM) ** 2
    return held


@helper
def _on_ground(dx: float, dy: float, metric: np.ndarray, footprint: int) -> float:
    """The squared length on the ground of a step on the map, at a footprint."""
    if not len(metric):
        return dx**2 + dy**2
    m = min(footprint, len(metric) - 1)
    return metric[m, 0] * dx**2 + 2 * metric[m, 1] * dx * dy + metric[m, 2] * dy**2


@helper
def _in_polygon(x: float, y: float, sides: np.ndarray, start: int, stop: int) -> bool:
    """Whether a line eastward from a point crosses an odd number of the polygon's sides.

    The point is first moved off any side, so that rounding never decides.
    """
    x += _OFF_THE_EDGE[0]
    y += _OFF_THE_EDGE[1]
    is_inside = False
    for k in range(start, stop):
        x0, y0, x1, y1 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
        if (y0 <= y) != (y1 <= y):
            is_inside ^= x - x0 < (y - y0) / (y1 - y0) * (x1 - x0)
    return is_inside


@kernel
def _add_pixels(
    heights: np.ndarray,
    rows: np.ndarray,
    runs: np.ndarray,
    numbers: np.ndarray,
    table: Bins,
    energy: np.ndarray,
    counts: np.ndarray,
) -> None:
    edges = table[0]
    top, floor, step = edges.size - 1, edges[0], edges[1] - edges[0]
    even = True  # whether a division finds every bin, to the last bit, and so can be vectorised
    for k in range(1, top + 1):
        even &= (np.nextafter(edges[k], -np.inf) - floor) / step < k <= (edges[k] - floor) / step
    ceiling, missing, bins = edges[top], np.uint32(top + 1), np.empty(heights.shape[1], np.uint32)
    for i in range(rows.size):
        if rows[i] < 0:
            continue
        row = heights[i]
        if even:
            for j in range(row.size):
                place = min(max((row[j] - floor) / step, 0.0), top - 1.0) + (row[j] > ceiling)
                bins[j] = np.int32(place if row[j] == row[j] else top + 1.0)
        else:
            for j in range(row.size):
                bins[j] = missing if math.isnan(row[j]) else _bin(row[j], table)
        for run in range(len(runs)):
            cell, count = numbers[rows[i], runs[run, 0]], 0
            if cell >= 0:
                for j in range(np.uint32(runs[run, 1]), np.uint32(runs[run, 2])):
                    if bins[j] != missing:
                        energy[np.uint32(cell), bins[j]] += 1
                        count += 1
                counts[cell] += count


@helper
def _bin(height: float, bins: Bins) -> np.uint32:
    """The bin of `height`, or one past the last. The last bin holds its upper edge too."""
    edges, firsts, density = bins
    top = edges.size - 1
    if height >= edges[top]:
        return np.uint32(top if height > edges[top] else top - 1)
    k = firsts[np.uint32(max(height - edges[0], 0.0) * density)]
    while height >= edges[k + 1]:
        k += 1
    return np.uint32(k)


@helper
def _spread(height: float, bins: Bins, sd: float, pulse: np.ndarray) -> tuple[int, int]:
    """Write a Gaussian pulse's share of each bin into `pulse`; return its first and last bin."""
    first, last = _bin(height - _PULSE_CUT * sd, bins), _bin(height + _PULSE_CUT * sd, bins)
    below = 0.0
    for k in range(first, last):
        through = math.erfc((height - bins[0][k + 1]) / (sd * math.sqrt(2))) / 2
        pulse[k], below = through - below, through
    pulse[last] = 1 - below
    return first, last
