"""How much of each pixel each polygon covers, for adding up a map into stands' totals.

The fractions are exact, and are found by a scanline sweep. Coordinates are in pixels from the
grid's corner, so pixel (i, j) is the unit square at row i and column j, and a polygon's edge is
(column, row, column, row). An edge counts +1 or -1 by its direction. Summed from the left along a
row, those signs give how many polygons hold a place.

The work grows with the length of the boundary. A window is a block of rows and columns, and no
pixel's result depends on the window that it is asked in.
"""

from typing import Any

import numpy as np
import pyproj
import xarray as xr
from rasterio.transform import Affine
from scipy.sparse import csr_array

from xlidar import extras
from xlidar.errors import InputError
from xlidar.geo.crs import area_scale, crs_of, describe_crs, metres_per_unit
from xlidar.geo.georeference import is_grid, pixel_transform
from xlidar.geo.polygons import read_polygons

_SQUARE_METRES_PER_HECTARE = 10_000
_METRES_IN_UNIT = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1000.0, "ft": 0.3048}
_NO_COVER = 1e-11  # a fraction of a pixel this small is the rounding of a sum that cancels


class Coverage:
    """Polygons laid over a grid. It holds only arrays, so it travels cheaply to workers.

    Each polygon is measured on its own, so they may overlap. Areas are planar, in the grid's CRS.
    The grid's `mask` plays no part.

    Parameters
    ----------
    grid
        Regular `y` and `x`, in either direction.
    polygons
        Anything that `read_polygons` takes.
    unit
        That of x and y, if they have neither a CRS nor a unit of their own. None is metres.

    Attributes
    ----------
    hectares : ndarray (polygon,)
        Each polygon's whole area, inside the grid or not.
    stretch : ndarray (polygon,)
        What to divide planar areas by, where the projection is far from true to area.
    windows : ndarray (polygon, 4)
        First row, stop row, first column and stop column of the pixels under each polygon's
        bounding box. All are 0 for a polygon that is empty or whose box misses the grid.
    """

    def __init__(self, grid: xr.Dataset, polygons: Any, unit: str | None = None) -> None:
        if not is_grid(grid):
            raise InputError("Areas need a grid with dimensions 'y' and 'x'. Use xlidar.grid.")
        crs = crs_of(grid)
        transform = pixel_transform(grid)
        frame = read_polygons(polygons, crs)
        hectares_per_unit = unit_hectares(grid, frame.crs, unit)
        bounds = frame.bounds.to_numpy()
        self.stretch = 1 / area_scale(frame.crs, *(bounds[:, :2] + bounds[:, 2:]).T / 2)
        self.hectares: np.ndarray = frame.area.to_numpy() * hectares_per_unit
        self.pixel_hectares = abs(transform.determinant) * hectares_per_unit
        self.shape = grid.sizes["y"], grid.sizes["x"]
        self._edges, polygon_of_edge = pixel_edges(frame.geometry.to_numpy(), transform)
        self._first_edge = np.searchsorted(polygon_of_edge, np.arange(len(frame) + 1))
        self.windows = _bounding_windows(self._edges, polygon_of_edge, len(frame), self.shape)

    def weights(self, rows: slice, columns: slice) -> csr_array:
        """The hectares of each pixel of a window that each polygon covers.

        Returns
        -------
        scipy.sparse.csr_array (polygon, pixel)
            Pixels are in row-major order. As in NumPy, a slice stops at the end of the grid.
        """
        top, bottom, _ = rows.indices(self.shape[0])
        left, right, _ = columns.indices(self.shape[1])
        bottom = max(top, bottom)
        right = max(left, right)
        overlaps = np.clip(self.windows, (top, top, left, left), (bottom, bottom, right, right))
        counts = np.zeros(len(overlaps) + 1, np.intp)
        fractions = [np.empty(0)]
        pixels = [np.empty(0, np.intp)]
        for polygon in np.flatnonzero(_has_pixels(overlaps)):
            overlap = overlaps[polygon]
            edges = self._edges[self._first_edge[polygon] : self._first_edge[polygon + 1]]
            covered = _covered_fractions(edges, slice(*overlap[:2]), slice(*overlap[2:]))
            row, column = np.nonzero(covered)
            fractions.append(covered[row, column])
            pixels.append((row + overlap[0] - top) * (right - left) + column + overlap[2] - left)
            counts[polygon + 1] = row.size
        hectares = np.concatenate(fractions) * self.pixel_hectares
        shape = len(overlaps), (bottom - top) * (right - left)
        return csr_array((hectares, np.concatenate(pixels), counts.cumsum()), shape=shape)

    def centres(self, rows: slice, columns: slice) -> np.ndarray:
        """Whether the centre of each pixel of a window is in any polygon: (row, column)."""
        top, bottom, _ = rows.indices(self.shape[0])
        left, right, _ = columns.indices(self.shape[1])
        return centres_inside(self._edges, slice(top, bottom), slice(left, right))


def unit_hectares(grid: xr.Dataset, crs: pyproj.CRS | None, unit: str | None) -> float:
    """Return the hectares in a square whose side is one coordinate unit.

    See `Coverage` for `unit`.
    """
    if crs is not None and crs.is_geographic:
        raise InputError(
            f"Areas cannot be measured in {describe_crs(crs)}, which is geographic. "
            "Give the grid its planar CRS, and any polygons will be taken to it."
        )
    metres = metres_per_unit(crs) if crs else _metres_in(grid["x"].attrs.get("units", unit))
    return metres**2 / _SQUARE_METRES_PER_HECTARE


def _metres_in(unit: str | None) -> float:
    if (metres := _METRES_IN_UNIT.get((unit or "m").lower().removesuffix("s"))) is None:
        raise InputError(
            f"x and y have no CRS and are in {unit!r}, so hectares cannot be measured. Give them a "
            "CRS, or set their units attribute to m, km or ft."
        )
    return metres


def _bounding_windows(
    edges: np.ndarray, polygon_of_edge: np.ndarray, count: int, shape: tuple[int, int]
) -> np.ndarray:
    """Return the `Coverage.windows` (polygon, 4) of `count` polygons, on a grid of this shape."""
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    np.minimum.at(low, polygon_of_edge, np.minimum(edges[:, :2], edges[:, 2:]))
    np.maximum.at(high, polygon_of_edge, np.maximum(edges[:, :2], edges[:, 2:]))
    (left, top) = np.floor(low).T
    (right, bottom) = np.ceil(high).T
    windows = np.column_stack([top, bottom, left, right]).clip(0, np.repeat(shape, 2))
    return np.where(_has_pixels(windows)[:, None], windows, 0).astype(np.intp)


def _has_pixels(windows: np.ndarray) -> np.ndarray:
    return (windows[:, 0] < windows[:, 1]) & (windows[:, 2] < windows[:, 3])


def pixel_edges(shapes: np.ndarray, transform: Affine) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges (edge, 4) of valid MultiPolygons, and each edge's shape (edge,), ascending.

    The rings are oriented so that an edge along which the row grows has its polygon on the side of
    the higher columns.
    """
    shapely = extras.require("shapely", extra="vector")
    origin = (transform.c, transform.f)
    step = (transform.a, transform.e)
    in_pixels = shapely.transform(shapes, lambda xy: (xy - origin) / step)
    oriented = shapely.orient_polygons(in_pixels, exterior_cw=True)
    parts, shape_of_part = shapely.get_parts(oriented, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    # Edges along a row cross no scanline and enclose no area to their right.
    kept = (ring[:-1] == ring[1:]) & (vertices[:-1, 1] != vertices[1:, 1])
    edges = np.hstack([vertices[:-1], vertices[1:]])[kept]
    return edges, shape_of_part[part_of_ring[ring[:-1][kept]]]


def centres_inside(edges: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """Whether each pixel centre of a window is in any polygon, as booleans (rows, columns).

    A centre on a boundary belongs to the polygon on one side, so neighbours leave no seam.
    """
    start, end, sign = _downward_edges(edges, rows, columns)
    first_row, stop_row = (
        np.clip(np.ceil(point[:, 1] - 0.5), rows.start, rows.stop) for point in (start, end)
    )
    edge, row = _expand_ranges(first_row, stop_row)
    crossing = _column_at(start[edge], end[edge], row + 0.5)
    return _sweep(row, np.ceil(crossing - 0.5), sign[edge], rows, columns) > 0


def _covered_fractions(edges: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """The exact fraction of each pixel of a window that one shape covers, as (rows, columns)."""
    start, end, sign = _downward_edges(edges, rows, columns)

    # Cut the edges into one piece for each row.
    edge, row = _expand_ranges(
        np.maximum(np.floor(start[:, 1]), rows.start), np.minimum(np.ceil(end[:, 1]), rows.stop)
    )
    top = np.maximum(start[edge, 1], row)
    bottom = np.minimum(end[edge, 1], row + 1)
    left, right = np.sort(
        [_column_at(start[edge], end[edge], level) for level in (top, bottom)], axis=0
    )
    signed_height = sign[edge] * (bottom - top)

    # A piece adds to each column it touches, and to the next, the growth in the area on its right.
    first = np.clip(np.floor(left), columns.start, columns.stop)
    piece, column = _expand_ranges(first, np.clip(np.floor(right) + 2, first + 1, columns.stop + 1))
    left = left[piece]
    right = right[piece]
    before = np.where(column > first[piece], _width_right_of(left, right, column - 1), 0.0)
    growth = signed_height[piece] * (_width_right_of(left, right, column) - before)
    fractions = _sweep(row[piece], column, growth, rows, columns)
    return np.where(fractions > _NO_COVER, np.minimum(fractions, 1.0), 0.0)


def _downward_edges(
    edges: np.ndarray, rows: slice, columns: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Select the edges that affect a window, and point each towards higher rows.

    Returns their starts and their ends (edge, 2), and their signs: -1 where an edge was reversed.
    """
    edges = edges[
        (np.maximum(edges[:, 1], edges[:, 3]) > rows.start)
        & (np.minimum(edges[:, 1], edges[:, 3]) < rows.stop)
        & (np.minimum(edges[:, 0], edges[:, 2]) < columns.stop)
    ]
    sign = np.sign(edges[:, 3] - edges[:, 1])
    ordered = np.where(sign[:, None] > 0, edges, edges[:, [2, 3, 0, 1]])
    return ordered[:, :2], ordered[:, 2:], sign


def _expand_ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List every whole number of every range. Returns each number's range, and the numbers."""
    counts = (stops - starts).astype(np.intp)
    range_index = np.repeat(np.arange(counts.size), counts)
    return range_index, starts[range_index] + np.arange(range_index.size) - (
        np.cumsum(counts) - counts
    )[range_index]


def _column_at(start: np.ndarray, end: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return the column at which each edge, from `start` to `end`, crosses a row coordinate."""
    along = (row - start[:, 1]) / (end[:, 1] - start[:, 1])
    return start[:, 0] + along * (end[:, 0] - start[:, 0])


def _width_right_of(left: np.ndarray, right: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the mean width of the part of a column that lies to the right of a piece of edge.

    The piece is straight, and spans the column coordinates from `left` to `right`.
    """
    enters = np.clip(column, left, right)
    leaves = np.clip(column + 1, left, right)
    area = (enters - left) + (leaves - enters) * (column + 1 - (enters + leaves) / 2)
    if_vertical = np.clip(column + 1 - left, 0.0, 1.0)
    return np.divide(area, right - left, out=if_vertical, where=right > left)


def _sweep(
    row: np.ndarray, column: np.ndarray, change: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    """Put each `change` at its pixel, and return the running sums along the window's rows.

    A change to the left of the window counts in its first column, and one to the right is dropped.
    """
    height = rows.stop - rows.start
    width = columns.stop - columns.start
    cell = (row - rows.start) * (width + 1) + np.clip(column - columns.start, 0, width)
    changes = np.bincount(cell.astype(np.intp), change, minlength=height * (width + 1))
    return changes.reshape(height, width + 1)[:, :width].cumsum(axis=1)
