"""Find tree tops as the local maxima of a canopy height model, and sum them up by footprint.

This serves the option `tree_tops` of `read_las` and `read_chm`. A cube (the Dataset of profiles at
plots or on a grid) goes in, with the reader's function that streams its returns or pixels. The cube
comes out with four `METRICS` for each footprint, which a fit can use as covariates.

The canopy height model has the highest return in each cell of 1 m. Its cells are tied to the files'
own CRS, and every part of it is searched with a margin around it. So plots and map pixels see the
same tops, however the files and the Dask chunks are cut. A cell counts as flown if it has a return,
or lies in a narrow gap between cells that do.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage

from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import ground_metres, metres_per_unit, move_points
from xlidar.geo.georeference import is_grid
from xlidar.lidar.canopy.tiles import points_over
from xlidar.lidar.footprints import Bounds, Footprints, bounds_of
from xlidar.lidar.plot_shapes import PlotShapes
from xlidar.lidar.reader_crs import transformer
from xlidar.lidar.sites_and_cells import footprints_or_grid_box, measure_where_profiled
from xlidar.lidar.tally import Sensor, Tally

METRICS = ("count_per_ha", "mean_height", "height_sum_per_ha", "squared_height_sum_per_ha")

_LOWEST_TOP = 5.0  # metres
_SMOOTHING_SD = 0.5  # metres
_WIDEST_GAP = 4  # metres. Wider ground without returns was not flown.
_MARGIN = 24  # metres. Filling and smoothing reach 11, and the rest is for flat tops.
_READ_SIDE = 4096  # metres along the square of canopy that is held in memory
_SEARCH_SIDE = 256  # metres along the square that is searched at once
_HECTARE = 10_000  # square metres, and so cells
_ONE_BIN = np.array([0.0, 1.0])  # edges for a `Tally` whose bins of height are not used


def find_tops(highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the tree tops among 1 m cells, given each one's highest return or NaN.

    Returns two arrays of the same shape: the height of each cell's top, or 0 where it has none;
    and whether the cell was flown.
    """
    is_empty = np.isnan(highest)
    tops = np.zeros(highest.shape)
    if is_empty.all():
        return tops, ~is_empty
    is_flown = ndimage.grey_closing(~is_empty, size=_WIDEST_GAP + 1)
    nearest = ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True)
    heights = highest[tuple(nearest)].astype(float)
    smoothed = ndimage.gaussian_filter(heights, _SMOOTHING_SD)
    is_peak = _is_local_maximum(smoothed) & (heights > _LOWEST_TOP) & is_flown

    # Peaks are one tree if they touch, or if they stand on one flat top before smoothing.
    diagonals_too = np.ones((3, 3))
    flats, flat_count = ndimage.label(_is_local_maximum(heights) & is_flown, diagonals_too)
    touching, _ = ndimage.label(is_peak, diagonals_too)
    trees = np.where(flats > 0, flats, flat_count + touching)
    _, first_peaks = np.unique(trees[is_peak], return_index=True)
    cells = np.flatnonzero(is_peak)[first_peaks]
    tops.flat[cells] = heights.flat[cells]
    return tops, is_flown


def _is_local_maximum(heights: np.ndarray) -> np.ndarray:
    return heights == ndimage.maximum_filter(heights, size=3)


@dataclass(frozen=True)
class MetreCells:
    """Squares of 1 m on the ground, numbered from the origin of the files' `crs`.

    Places and bounds are in metres on the map of `frame`, the planar CRS that the reader works in.
    """

    crs: pyproj.CRS | None
    frame: pyproj.CRS | None
    side: float  # in the units of `crs`
    extent: Bounds  # of all the files
    metre: float  # the length on the map of one metre on the ground

    @classmethod
    def over(
        cls, bounds: list[Bounds], file_crss: Sequence[pyproj.CRS | None], frame: pyproj.CRS | None
    ) -> Self:
        """Lay cells over files with these `bounds`. Files in degrees get the cells of `frame`."""
        crs = next(
            (file_crs.to_2d() for file_crs in file_crss if file_crs and file_crs.is_projected),
            frame,
        )
        extent = bounds_of(np.reshape(bounds, (-1, 2)))
        corners = np.reshape(extent, (2, 2)) / metres_per_unit(frame)
        metre = metres_per_unit(frame) / ground_metres(frame, *corners.T)
        side = 1 / ground_metres(crs, *_reprojected(corners, frame, crs).T)
        return cls(crs, frame, round(side, 9), extent, metre)

    def holding(self, places: np.ndarray) -> np.ndarray:
        """The numbers (n, 2) along x and y of the cells that hold `places` (n, 2)."""
        in_file_crs = _reprojected(places / metres_per_unit(self.frame), self.frame, self.crs)
        # A place on an edge stays on it, despite the rounding of a reprojection.
        return np.floor(in_file_crs / self.side + 1e-5).astype(np.int64)

    def centres(self, numbers: np.ndarray) -> np.ndarray:
        """The places (n, 2) of the centres of the cells with these numbers (n, 2)."""
        places = _reprojected((numbers + 0.5) * self.side, self.crs, self.frame)
        return np.round(places * metres_per_unit(self.frame), 6)

    def covering(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (2,) at which the cells over a box start, and those at which they stop."""
        numbers = self.holding(points_over(*box).T)
        return numbers.min(axis=0), numbers.max(axis=0) + 1

    def with_margin(self, boxes: np.ndarray) -> np.ndarray:
        """Boxes (..., 4), widened to all the canopy that bears on the tops in them."""
        return boxes + np.array([-1, -1, 1, 1]) * _MARGIN * self.metre


def _reprojected(
    places: np.ndarray, source: pyproj.CRS | None, target: pyproj.CRS | None
) -> np.ndarray:
    return move_points(transformer(source, target), places)


class CanopyHeightModel(Tally):
    """A canopy height model: the highest return in each 1 m cell over some boxes (n, 4).

    It is a `Tally`, the readers' running total of returns, so that they can fill it as they fill
    profiles.
    """

    def __init__(self, cells: MetreCells, boxes: np.ndarray) -> None:
        super().__init__(Footprints(boxes), Sensor(_ONE_BIN, np.inf))
        self.cells = cells
        self.start, stop = cells.covering(np.array(bounds_of(boxes.reshape(-1, 2))))
        self.highest = np.full(stop - self.start, np.nan, np.float32)  # (x, y)

    def add(self, points: np.ndarray) -> None:
        """Add ``(n, 4)`` x, y, height and intensity. A height of NaN changes nothing."""
        i, j = (self.cells.holding(points[:, :2]) - self.start).T
        x_count, y_count = self.highest.shape
        inside = (i >= 0) & (i < x_count) & (j >= 0) & (j < y_count)
        heights = points[inside, 2].astype(np.float32)
        np.fmax.at(self.highest.reshape(-1), (i * y_count + j)[inside], heights)

    def search(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the tree tops in a box.

        Returns the centres (n, 2) of its flown cells, and the height (n,) of each one's top, or 0.
        """
        start, stop = self.cells.covering(self.cells.with_margin(box))
        start = np.maximum(start, self.start)
        window = tuple(map(slice, start - self.start, stop - self.start))
        tops, is_flown = find_tops(self.highest[window])
        centres = self.cells.centres(start + np.argwhere(is_flown))
        inside = ((box[:2] <= centres) & (centres < box[2:])).all(axis=1)
        return centres[inside], tops[is_flown][inside]


# The function that a reader supplies. It adds all the returns within the model's boxes.
FillCanopy = Callable[[CanopyHeightModel], None]


def check_tree_tops(tree_tops: object, at: xr.Dataset | None) -> bool:
    """Return whether tree tops are asked for. Refuse an `at` whose variables they would replace."""
    if not isinstance(tree_tops, bool | np.bool_):
        raise InputError(Message(Option("tree_tops"), f" is True or False, not {tree_tops!r}."))
    present = set() if at is None else {*at.variables, *at.dims}
    if tree_tops and (taken := sorted(present & {"tree_tops", "metric"}, key=str)):
        cause = " would overwrite. Use at.rename or at.drop_vars first."
        raise InputError(
            Message(f"at already has {taken}, which ", Option("tree_tops", True), cause)
        )
    return bool(tree_tops)


def with_tree_tops(
    cube: xr.Dataset,
    shapes: PlotShapes,
    cells: MetreCells,
    prepare: Callable[[Footprints], FillCanopy],
) -> xr.Dataset:
    """Add the variable `tree_tops` to a reader's cube, lazily on a grid.

    `prepare` checks the files that some footprints touch, and returns the function that reads them.
    """
    sensor = Sensor(_ONE_BIN, np.inf if is_grid(cube) else shapes.radius, intensity=True)
    footprints = footprints_or_grid_box(cube, shapes, cells.frame, sensor)
    fill = prepare(Footprints(cells.with_margin(footprints.boxes)))
    measure = partial(_metrics, cells, fill, sensor)
    values = measure_where_profiled(cube, shapes, cells.frame, sensor, measure, len(METRICS))
    attrs = {"long_name": f"tree tops above {_LOWEST_TOP:g} m, with heights in metres"}
    dims = (*cube["n_returns"].dims, "metric")
    return cube.assign_coords(metric=list(METRICS)).assign(tree_tops=(dims, values, attrs))


def _metrics(
    cells: MetreCells, fill: FillCanopy, sensor: Sensor, footprints: Footprints
) -> np.ndarray:
    """Work out the `METRICS` (footprint, 4), over the flown part of each footprint."""
    # A tally counts the points in each footprint, and adds up their intensities as its energy.
    flown = Tally(footprints, sensor)
    heights = Tally(footprints, sensor)
    squares = Tally(footprints, sensor)
    for centres, tops in _search_footprints(cells, fill, footprints):
        points = np.column_stack([centres, np.zeros(len(tops)), tops])
        flown.add(points)
        points = points[tops > 0]
        heights.add(points)
        points[:, 3] **= 2
        squares.add(points)
    hectares = np.maximum(flown.counts, 1) / _HECTARE
    height_sum = heights.energy[:, 0]
    return np.column_stack(
        [
            heights.counts / hectares,
            height_sum / np.maximum(heights.counts, 1),
            height_sum / hectares,
            squares.energy[:, 0] / hectares,
        ]
    )


def _search_footprints(
    cells: MetreCells, fill: FillCanopy, footprints: Footprints
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Read and search the canopy around the footprints, a square at a time.

    Yields the results of `CanopyHeightModel.search`. No cell comes twice.
    """
    extent = cells.with_margin(np.array(cells.extent))
    for region, boxes in _by_square(footprints, extent, _READ_SIDE * cells.metre):
        canopy = CanopyHeightModel(cells, cells.with_margin(boxes))
        fill(canopy)
        for box, _ in _by_square(footprints, region, _SEARCH_SIDE * cells.metre):
            yield canopy.search(box)


def _by_square(
    footprints: Footprints, box: np.ndarray, side: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut a box into squares of this `side`, and yield the parts of the footprints in each.

    Each result is those parts' overall bounds (4,) and their boxes (n, 4). Empty squares are
    skipped.
    """
    near = footprints.boxes[footprints.near(tuple(box))]
    if not len(near):
        return
    corners = np.clip(near.reshape(-1, 2), box[:2], box[2:])
    first = np.floor(corners.min(axis=0) / side).astype(int)
    last = np.floor(corners.max(axis=0) / side).astype(int)
    for square in product(*map(range, first, last + 1)):
        low = np.maximum(np.multiply(square, side), box[:2])
        high = np.minimum(np.add(square, 1) * side, box[2:])
        near = footprints.boxes[footprints.near((*low, *high))]
        parts = np.clip(near.reshape(-1, 2, 2), low, high)
        parts = parts[(parts[:, 0] < parts[:, 1]).all(axis=1)]
        if len(parts):
            yield np.array(bounds_of(parts.reshape(-1, 2))), parts.reshape(-1, 4)
