"""The footprints within which airborne LiDAR is measured, and which points lie in them.

A footprint is a disc around a site, a plot's polygon, or a cell of a grid. `read_las` and
`read_chm` lay `Footprints` over the places that the user asks for. They use them to choose the
files to read, and to find the few footprints that each return may be in. `tally.py` then adds up
the returns. All lengths are in metres, in the planar CRS that the reader works in.

Functions marked `kernel` or `helper` are compiled by numba.
"""

from typing import Any, NamedTuple

import numpy as np

from xlidar.kernels.compiler import helper, kernel

Bounds = tuple[float, float, float, float]  # xmin, ymin, xmax, ymax
# For a set of points, as `Footprints.index` returns it: squares, starts and members.
SpatialIndex = tuple[np.ndarray, np.ndarray, np.ndarray]
# For the cells of a grid: the start and end in x of each column (column, 2), the same in y of each
# row (row, 2), and each cell's number among the footprints (row, column), or -1 if masked.
CellLayout = tuple[np.ndarray, np.ndarray, np.ndarray]

_SQUARES_ACROSS_FOOTPRINT = 8  # of the spatial index, unless they would outnumber the points
# Metres added to a radius, so that a point on the rim is inside. It is more than rounding, and less
# than any file's resolution.
RIM_TOLERANCE = 1e-7
# Metres east and north by which a point is moved off a polygon's side. It too lies between rounding
# and a file's resolution, and it runs along no likely side.
_NUDGE = 1.0e-6, 0.6e-6


class FootprintShapes(NamedTuple):
    """The shapes of footprints that differ: each is a disc of its own radius, or a polygon."""

    radii: np.ndarray  # (n,), infinite for a polygon
    widths: np.ndarray  # (n,): about the least distance across each
    spans: np.ndarray  # (n, 2): where each polygon's sides start and stop among `sides`
    sides: np.ndarray  # (side, 4): x and y of one end and of the other, for holes and parts too


# Stands for footprints that are all cells, or all discs of one radius.
NO_SHAPES = FootprintShapes(np.empty(0), np.empty(0), np.empty((0, 2), np.int64), np.empty((0, 4)))


class Footprints:
    """A set of footprints, each known by its bounding box: `boxes` is (n, 4), as in `Bounds`.

    A box includes its west and south edges but not the other two, and so does a polygon in
    `shapes`. `metric` is the projection's distortion (xx, xy, yy) from `ground_metric`, at each
    footprint or as one row for all. Only the cells of a grid have a `cell_layout`.
    """

    def __init__(
        self,
        boxes: np.ndarray,
        metric: Any = (1, 0, 1),
        cell_layout: CellLayout | None = None,
        shapes: FootprintShapes = NO_SHAPES,
    ) -> None:
        self.boxes = boxes
        self.cell_layout = cell_layout
        self.shapes = shapes
        metric = np.array(metric, float, ndmin=2, order="C")
        self.metric = metric[:0] if (metric == (1, 0, 1)).all() else metric  # empty if undistorted
        self._sorted_by_west: tuple[np.ndarray, ...] = ()  # the boxes, as `near` sorts them once

    @property
    def are_alike(self) -> bool:
        """Whether the footprints are all cells, or all discs of one radius."""
        return not self.shapes.radii.size

    def take(self, rows: np.ndarray) -> "Footprints":
        """Select the footprints at `rows`. Only for footprints that have `shapes` of their own."""
        radii, widths, spans, sides = self.shapes
        metric = self.metric[rows] if len(self.metric) else (1, 0, 1)
        shapes = FootprintShapes(radii[rows], widths[rows], spans[rows], sides)
        return Footprints(self.boxes[rows], metric, shapes=shapes)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which `points` (n, 2) lie in any footprint. Only for footprints with `shapes`."""
        index = self.index(points)
        if index is None:
            return np.zeros(len(points), bool)
        return _in_any_footprint(points, index, self.boxes, self.metric, self.shapes)

    def near(self, bounds: Bounds, margin: float = 0.0) -> np.ndarray:
        """The numbers of the footprints whose boxes come within `margin` of `bounds`."""
        if not self._sorted_by_west:
            order = np.argsort(self.boxes[:, 0], kind="stable")
            sides = self.boxes[order].T.copy()
            self._sorted_by_west = order, np.maximum.accumulate(sides[2]), *sides
        order, furthest_east, west, south, east, north = self._sorted_by_west
        left, bottom, right, top = np.add(bounds, np.array([-1, -1, 1, 1]) * margin)
        strip = slice(np.searchsorted(furthest_east, left), np.searchsorted(west, right, "right"))
        meets = (east[strip] >= left) & (north[strip] >= bottom) & (south[strip] <= top)
        return order[strip][meets]

    def index(self, points: np.ndarray) -> SpatialIndex | None:
        """Make a spatial index of `points`, or return None if no footprint is near them.

        The plane is cut into squares, and the result is ``squares, starts, members``. Point i is in
        square ``k = squares[i]``. The footprints whose boxes meet that square are
        ``members[starts[k]:starts[k + 1]]``.
        """
        if not len(points):
            return None
        near = self.near(bounds_of(points))
        if not near.size:
            return None
        boxes = self.boxes[near]
        bounds = west, south, east, north = bounds_of(boxes.reshape(-1, 2))
        widths = boxes[:1, 2] - boxes[:1, 0] if self.are_alike else boxes[:, 2] - boxes[:, 0]
        side = max(
            widths.mean() / _SQUARES_ACROSS_FOOTPRINT,
            np.sqrt((east - west) * (north - south) / max(len(points), 4 * near.size)),
        )
        return _build_index(points, self.boxes, near, bounds, side)


def may_hold(footprint_sets: list[Footprints], points: np.ndarray) -> np.ndarray:
    """Which points (n,) are close enough to a footprint of any set that they may be inside it."""
    is_close = np.zeros(len(points), bool)
    for footprints in footprint_sets:
        if index := footprints.index(points):
            squares, starts, _ = index
            is_close |= (starts[1:] > starts[:-1]).take(squares)
    return is_close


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
) -> SpatialIndex:
    """The kernel of `Footprints.index`, for the footprints `near` and squares of this `side`.

    Points outside `bounds` go to one last square, which has no members.
    """
    west, south, east, north = bounds
    density = 1 / side  # squares to a metre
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
def _in_any_footprint(
    points: np.ndarray,
    index: SpatialIndex,
    boxes: np.ndarray,
    metric: np.ndarray,
    shapes: FootprintShapes,
) -> np.ndarray:
    """The kernel of `Footprints.holds`."""
    squares, starts, members = index
    stops = starts[1:]
    radii, _, spans, sides = shapes
    held = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for member in range(starts[squares[i]], stops[squares[i]]):
            site = members[member]
            if radii[site] == np.inf:
                held[i] |= in_polygon(x, y, sides, spans[site, 0], spans[site, 1])
            else:
                dx = x - (boxes[site, 0] + boxes[site, 2]) / 2
                dy = y - (boxes[site, 1] + boxes[site, 3]) / 2
                distance2 = squared_ground_distance(dx, dy, metric, site)
                held[i] |= distance2 <= (radii[site] + RIM_TOLERANCE) ** 2
    return held


@helper
def squared_ground_distance(dx: float, dy: float, metric: np.ndarray, footprint: int) -> float:
    """The squared length on the ground of a step on the map: xx dx² + 2 xy dx dy + yy dy²."""
    if not len(metric):
        return dx**2 + dy**2
    m = min(footprint, len(metric) - 1)
    return metric[m, 0] * dx**2 + 2 * metric[m, 1] * dx * dy + metric[m, 2] * dy**2


@helper
def in_polygon(x: float, y: float, sides: np.ndarray, start: int, stop: int) -> bool:
    """Whether a line eastward from a point crosses an odd number of the polygon's sides.

    The point is first moved off any side, so that rounding never decides.
    """
    x += _NUDGE[0]
    y += _NUDGE[1]
    is_inside = False
    for k in range(start, stop):
        x0, y0, x1, y1 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
        if (y0 <= y) != (y1 <= y):
            is_inside ^= x - x0 < (y - y0) / (y1 - y0) * (x1 - x0)
    return is_inside
