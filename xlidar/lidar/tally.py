"""Add up the energy of LiDAR returns by footprint and by bin of height, into vertical profiles.

This is the last step of `read_las` and `read_chm`. They make a `Tally` for a set of footprints
(discs, plots' polygons or the cells of a grid), and add their returns to it a batch at a time.
`Tally.profiles` then gives each footprint's share of energy in each bin. A return's energy is one,
or its intensity. For pseudo-waveforms it is also weighted by a Gaussian laser beam, and spread over
height by a Gaussian pulse, after Blair and Hofton. `Sensor` holds those choices.

All lengths are in metres. Functions marked `kernel` or `helper` are compiled by numba.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.lidar.footprints import (
    RIM_TOLERANCE,
    CellLayout,
    Footprints,
    FootprintShapes,
    SpatialIndex,
    in_polygon,
    squared_ground_distance,
)

# For finding a height's bin quickly: the bins' edges; the first bin that each of `_SLICES` thin
# slices of height meets; and the number of slices in a metre.
BinTable = tuple[np.ndarray, np.ndarray, float]

_BEAM_SDS_IN_RADIUS = 2.0  # the radius is where the beam has fallen to 1 / e^2
_BEAM_CUT = 4.0  # standard deviations past which the beam counts as zero
_PULSE_CUT = 6.0  # standard deviations past which the pulse counts as zero
_SLICES = 4096  # into which the lookup table cuts the bins' whole span
# The share of a footprint's returns that may have no known ground beneath them. If more are lost,
# the rest do not stand for it.
MOST_GROUNDLESS = 0.1
FEW_RETURNS = 5  # a profile of fewer returns is mostly chance
# A value of `Sensor.min_returns`: ask for `FEW_RETURNS` if most footprints have ten times as many,
# and otherwise for one.
BY_DENSITY = 0


class Sensor(NamedTuple):
    """The bins of height, and the way in which a return adds energy to them."""

    edges: np.ndarray  # (bins + 1,): of the bins of height
    radius: float  # of a footprint; infinite for the cells of a grid, which fill their boxes
    waveform: bool = False  # whether to weight returns by a Gaussian beam around the centre
    pulse_sd: float = 0.0  # of the Gaussian that spreads a return over height; 0 for none
    intensity: bool = False  # whether to weight returns by their intensity
    min_returns: int = 1  # that a footprint needs for a profile, or BY_DENSITY

    @property
    def reach(self) -> float:
        """The distance from a footprint's centre beyond which a return adds nothing."""
        return self.radius * (_BEAM_CUT / _BEAM_SDS_IN_RADIUS if self.waveform else 1)


class Tally:
    """Running totals of the returns in a set of footprints.

    - `energy` (footprint, bins + 1): the energy in each bin, and then that above the top edge.
    - `counts` (footprint,): the returns that were counted.
    - `groundless` (footprint,): the returns that were left out because no ground is known beneath
      them.
    - `remarks`: counts of things to warn the user of. Each key is a message with ``{}``, and the
      noun that goes there after the count, such as "pixels".
    """

    def __init__(self, footprints: Footprints, sensor: Sensor) -> None:
        self.footprints = footprints
        self.sensor = sensor
        self.energy = np.zeros((len(footprints.boxes), sensor.edges.size))  # bins, then above
        self.counts = np.zeros(len(footprints.boxes), np.int64)
        self.groundless = np.zeros(len(footprints.boxes), np.int64)
        self.remarks: Counter[tuple[str, str]] = Counter()
        edges = sensor.edges
        slice_floors = edges[0] + (np.arange(_SLICES + 1) - 1e-3) * np.ptp(edges) / _SLICES
        first_bins = np.searchsorted(edges[1:-1], slice_floors).astype(np.uint16)
        self._bins = edges, first_bins, float(_SLICES / np.ptp(edges))

    def add(self, points: np.ndarray) -> None:
        """Add ``(n, 4)`` x, y, height and intensity. A height is NaN if its ground is unknown.

        A negative intensity marks a ground return that the user leaves out of the profiles.
        """
        footprints, sensor = self.footprints, self.sensor
        totals = self._bins, self.energy, self.counts, self.groundless
        if sensor.radius == np.inf:
            _add_to_cells(points, footprints.cell_layout, sensor.intensity, *totals)
        elif index := footprints.index(points):
            places = footprints.boxes, footprints.metric, footprints.shapes
            _add_to_sites(points, index, *places, sensor, sensor.reach, *totals)

    def add_pixels(self, heights: np.ndarray, rows: np.ndarray, runs: np.ndarray) -> None:
        """Add a window of a canopy raster, heights or NaN, to the cells of a grid.

        `rows` has the grid's row for each row of the window, or -1. Each row of `runs` (n, 3) has a
        column of the grid, and the window's columns at which that starts and stops.
        """
        assert self.footprints.cell_layout is not None
        cell_numbers = self.footprints.cell_layout[2]
        _add_pixels(heights, rows, runs, cell_numbers, self._bins, self.energy, self.counts)

    @property
    def required_returns(self) -> int:
        """The number of returns that a footprint needs in order to have a profile."""
        if self.sensor.min_returns != BY_DENSITY:
            return self.sensor.min_returns
        counts = self.counts[self.counts > 0]
        return FEW_RETURNS if counts.size and np.median(counts) >= 10 * FEW_RETURNS else 1

    def profiles(self) -> np.ndarray:
        """Return (footprint, bins + 2): the share of energy in each bin and above, then the count.

        The shares are NaN where a footprint has too few returns, or lost too many for want of
        ground.
        """
        total = self.energy.sum(axis=1)
        is_partial = self.groundless > MOST_GROUNDLESS * (self.counts + self.groundless)
        total[(total == 0) | (self.counts < self.required_returns) | is_partial] = np.nan
        values = np.empty((total.size, self.sensor.edges.size + 1))
        np.divide(self.energy, total[:, None], out=values[:, :-1])
        values[:, -1] = self.counts
        return values


@kernel
def _add_to_cells(
    points: np.ndarray,
    cell_layout: CellLayout,
    by_intensity: bool,
    bins: BinTable,
    energy: np.ndarray,
    counts: np.ndarray,
    groundless: np.ndarray,
) -> None:
    """Add points to the totals of the cells of a grid.

    A point is most often in the same cell as the one before, so the cell is looked up once for each
    run of such points.
    """
    columns, rows, cell_numbers = cell_layout
    i, stop = np.uint64(0), np.uint64(len(points))  # Unsigned spares numba's checks for negatives.
    while i < stop:
        column, west, east = _find_span(columns, points[i, 0])
        row, south, north = _find_span(rows, points[i, 1])
        cell = cell_numbers[row, column] if min(row, column) >= 0 else -1
        counted = without_ground = 0
        while True:
            height, intensity = points[i, 2], points[i, 3]
            if cell >= 0 and intensity >= 0:
                if math.isnan(height):
                    without_ground += 1
                else:
                    counted += 1
                    energy[np.uint64(cell), _bin_of(height, bins)] += (
                        intensity if by_intensity else 1
                    )
            i += np.uint64(1)
            if i == stop or not (west <= points[i, 0] < east and south <= points[i, 1] < north):
                break
        if cell >= 0:
            counts[cell] += counted
            groundless[cell] += without_ground


@helper
def _find_span(spans: np.ndarray, value: float) -> tuple[int, float, float]:
    """Find the column or row, among `spans` (n, 2), that holds the coordinate `value`.

    Returns its number, or -1 beyond them all, and the two ends of the stretch that has that number.
    """
    last = len(spans) - 1
    low, high = min(spans[0, 0], spans[last, 0]), max(spans[0, 1], spans[last, 1])
    if not low <= value < high:
        return (-1, -np.inf, low) if value < low else (-1, high, np.inf)
    k, direction = min(int((value - low) / (high - low) * len(spans)), last), 1
    if spans[last, 0] < spans[0, 0]:
        k, direction = last - k, -1
    k += direction * (int(value >= spans[k, 1]) - int(value < spans[k, 0]))  # if rounding misled
    return k, spans[k, 0], spans[k, 1]


@kernel
def _add_to_sites(
    points: np.ndarray,
    index: SpatialIndex,
    boxes: np.ndarray,
    metric: np.ndarray,
    shapes: FootprintShapes,
    sensor: Sensor,
    reach: float,
    bins: BinTable,
    energy: np.ndarray,
    counts: np.ndarray,
    groundless: np.ndarray,
) -> None:
    """Add points to the totals of discs and polygons, which may overlap.

    A return is counted within the radius, and adds energy within `reach`. For waveforms its weight
    is exp(-d² / (2 sd²)), where d is its distance from the centre and sd is half the radius. Names
    that end in 2 are squared distances.
    """
    squares, starts, members = index  # unsigned, which spares numba's checks for negatives
    stops = starts[1:]
    edges, radius, waveform, pulse_sd, by_intensity, _ = sensor
    radius2, reach2 = (radius + RIM_TOLERANCE) ** 2, (reach + RIM_TOLERANCE) ** 2
    decay = (_BEAM_SDS_IN_RADIUS / radius) ** 2 / 2
    radii, _, spans, sides = shapes
    pulse = np.ones(edges.size)
    for i in range(len(points)):
        x, y, height, intensity = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        if intensity < 0:
            continue
        first_bin = last_bin = -1
        for member in range(starts[squares[i]], stops[squares[i]]):
            site = members[member]
            west, south = boxes[site, 0], boxes[site, 1]
            east, north = boxes[site, 2], boxes[site, 3]
            dx, dy = x - (west + east) / 2, y - (south + north) / 2
            distance2 = squared_ground_distance(dx, dy, metric, site)
            if len(radii):  # A polygon's radius is infinite, so its returns all have one weight.
                radius2 = (radii[site] + RIM_TOLERANCE) ** 2
                reach2 = (radii[site] * (reach / radius) + RIM_TOLERANCE) ** 2
                decay = (_BEAM_SDS_IN_RADIUS / radii[site]) ** 2 / 2
            if not ((west <= x) & (x < east) & (south <= y) & (y < north) & (distance2 <= reach2)):
                continue
            if radius2 == np.inf and not in_polygon(x, y, sides, spans[site, 0], spans[site, 1]):
                continue
            if math.isnan(height):
                groundless[site] += distance2 <= radius2
                continue
            counts[site] += distance2 <= radius2
            weight = intensity if by_intensity else 1.0
            if waveform:
                weight *= math.exp(-decay * distance2)
            if pulse_sd == 0:
                energy[site, _bin_of(height, bins)] += weight
                continue
            if first_bin < 0:
                first_bin, last_bin = _spread_pulse(height, bins, pulse_sd, pulse)
            for k in range(first_bin, last_bin + 1):
                energy[site, k] += weight * pulse[k]


@kernel
def _add_pixels(
    heights: np.ndarray,
    rows: np.ndarray,
    runs: np.ndarray,
    cell_numbers: np.ndarray,
    bin_table: BinTable,
    energy: np.ndarray,
    counts: np.ndarray,
) -> None:
    """The kernel of `Tally.add_pixels`. Each pixel that has a height adds one to its bin."""
    edges = bin_table[0]
    top, floor, step = edges.size - 1, edges[0], edges[1] - edges[0]
    is_even = True  # whether a division finds every bin, to the last bit, and so can be vectorised
    for k in range(1, top + 1):
        is_even &= (np.nextafter(edges[k], -np.inf) - floor) / step < k <= (edges[k] - floor) / step
    ceiling, missing, bins = edges[top], np.uint32(top + 1), np.empty(heights.shape[1], np.uint32)
    for i in range(rows.size):
        if rows[i] < 0:
            continue
        row = heights[i]
        if is_even:
            for j in range(row.size):
                place = min(max((row[j] - floor) / step, 0.0), top - 1.0) + (row[j] > ceiling)
                bins[j] = np.int32(place if row[j] == row[j] else top + 1.0)
        else:
            for j in range(row.size):
                bins[j] = missing if math.isnan(row[j]) else _bin_of(row[j], bin_table)
        for run in range(len(runs)):
            cell, count = cell_numbers[rows[i], runs[run, 0]], 0
            if cell >= 0:
                for j in range(np.uint32(runs[run, 1]), np.uint32(runs[run, 2])):
                    if bins[j] != missing:
                        energy[np.uint32(cell), bins[j]] += 1
                        count += 1
                counts[cell] += count


@helper
def _bin_of(height: float, bins: BinTable) -> np.uint32:
    """The bin of `height`, or one past the last if it is above them all.

    The lowest bin has no floor, and the last bin holds its upper edge too.
    """
    edges, first_bins, slices_per_metre = bins
    top = edges.size - 1
    if height >= edges[top]:
        return np.uint32(top if height > edges[top] else top - 1)
    k = first_bins[np.uint32(max(height - edges[0], 0.0) * slices_per_metre)]
    while height >= edges[k + 1]:
        k += 1
    return np.uint32(k)


@helper
def _spread_pulse(height: float, bins: BinTable, sd: float, pulse: np.ndarray) -> tuple[int, int]:
    """Write a Gaussian pulse's share of each bin into `pulse`; return its first and last bin."""
    first, last = _bin_of(height - _PULSE_CUT * sd, bins), _bin_of(height + _PULSE_CUT * sd, bins)
    below = 0.0
    for k in range(first, last):
        through = math.erfc((height - bins[0][k + 1]) / (sd * math.sqrt(2))) / 2
        pulse[k], below = through - below, through
    pulse[last] = 1 - below
    return first, last
