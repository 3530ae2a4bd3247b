"""Turn elevations into heights above a point cloud's own ground returns, in one pass.

`read_las` uses this where z is elevation and no terrain raster is given. Each file's batches of
returns go in, and points with heights come out, ready to be binned into profiles.

The plane is cut into fixed blocks. Returns wait, block by block, in a `Spool` (a store that
overflows to disk) until the last file that could hold ground for them is read. A block's ground
returns are then averaged in cells of 1 m. The ground's elevation is fitted at the corners of
squares of 2 m, by local linear regression on the cells around each corner, and is interpolated
bilinearly between corners. A corner depends only on cells within `MARGIN` of it, so the edges of
files and blocks leave no trace.

Waiting points are packed as rows of 32-bit integers: x and y in `XY_STEPS` from their block's
corner, z in `Z_STEPS`, and intensity if it is used. Their sums are exact, so order cannot matter.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.lanes import WIDTH, load, splat, total
from xlidar.lidar.footprints import Footprints, may_hold
from xlidar.lidar.point_clouds.classes import ROOF
from xlidar.lidar.point_clouds.las_files import BOUNDS_SLACK, LasFile, Returns
from xlidar.lidar.point_clouds.spool import Spool

SIDE = 256  # metres along a block
SPACING = 2  # metres between the corners at which elevations are fitted
_WINDOWS = (2, 3, 5, 8, 12, 20, 32)  # radii of the regression in metres, tried in turn
MARGIN = _WINDOWS[-1]  # metres around a block, from which it takes ground returns
GROUND_REACH = MARGIN + SPACING  # metres from a return to the furthest ground that bears on it
XY_STEPS = 1_000_000  # integer steps in a metre of x or y
Z_STEPS = 10_000  # integer steps in a metre of z
_SQUARES = SIDE // SPACING  # along a block
_SQUARE_STEPS = SPACING * XY_STEPS  # integer steps along one square
_MAX_Z = 200_000.0  # metres: what 32 bits can hold
_MAX_VARIANCE = 0.5  # of a fitted elevation, relative to one ground cell's
_UNFITTED = np.inf  # marks a corner whose elevation has not been fitted yet
_NOWHERE = 1e4  # metres added to the x of a cell without ground, so that no window reaches it

Block = tuple[int, int]  # column and row, counted from the origin of the CRS


def heights_above_ground(
    files: list[LasFile],
    returns: Iterable[Iterable[Returns]],
    footprint_sets: list[Footprints],
    *,
    intensity: bool,
) -> Iterator[np.ndarray]:
    """Yield points (n, 4) of x, y, height and intensity, for at least the footprints' returns.

    `returns` has the batches of each file. A height is NaN where no ground is near, and is zero for
    ground and roofs. Without `intensity`, only its sign is sure to be kept: a negative one marks
    ground that is in no profile. A file whose z is height already passes through, and gives no
    ground to the others.
    """
    reaches = np.array([file.bounds for file in files]).reshape(-1, 4)
    reaches += np.array([-1, -1, 1, 1]) * (GROUND_REACH + BOUNDS_SLACK)
    last_file: dict[Block, int] = {}  # for each waiting block, the last file that can reach it

    on_grid = any(
        footprints.cell_layout for footprints in footprint_sets
    )  # where nearly every return is wanted

    def put_in_spool(kind: str, points: np.ndarray, chosen: np.ndarray, margin: int) -> None:
        """Put the `chosen` points in the spool, under each block that is within `margin`."""
        blocks, ends, packed = _pack(points, chosen.view(np.uint64), margin, 3 + intensity)
        for block, part in zip(map(tuple, blocks.tolist()), np.split(packed, ends), strict=False):
            if block not in last_file:
                low = np.multiply(block, SIDE)
                high = np.add(block, 1) * SIDE
                if not any(footprints.near((*low, *high)).size for footprints in footprint_sets):
                    continue
                near = ((reaches[:, :2] <= high) & (reaches[:, 2:] >= low)).all(axis=1)
                last_file[block] = int(np.flatnonzero(near)[-1])
            spool.put((kind, *block), part)

    with closing(Spool((np.int32, 3 + intensity))) as spool:
        for number, batches in enumerate(returns):
            for batch in batches:
                if not files[number].holds_elevations:
                    yield batch.with_level_roofs()
                    continue
                points = batch.points
                on_ground = batch.on_ground
                on_roof = batch.roles == ROOF
                if on_roof.any():
                    yield batch.select(on_roof).with_level_roofs()
                standing = ~(on_ground | on_roof)
                chosen = standing if on_grid else standing & may_hold(footprint_sets, points)
                put_in_spool("canopy", points, np.flatnonzero(chosen), 0)
                ground = points.compress(on_ground, axis=0)
                put_in_spool("ground", ground, np.arange(len(ground)), MARGIN)
                ground[:, 2] = 0
                yield ground
            for block in [block for block, last in last_file.items() if last <= number]:
                del last_file[block]
                yield from _normalise(block, spool)


def _normalise(block: Block, spool: Spool) -> Iterator[np.ndarray]:
    """Take a block's waiting returns from the spool, and yield its canopy with heights."""
    sums = np.zeros((SIDE + 2 * MARGIN, SIDE + 2 * MARGIN, 4))
    for ground in spool.take(("ground", *block)):
        _accumulate(ground, sums)
    cells = _means(sums)
    corners = np.full((_SQUARES + 1, _SQUARES + 1), _UNFITTED)
    for canopy in spool.take(("canopy", *block)):
        _fit_corners(canopy, cells, corners)
        yield _heights(canopy, (float(block[0] * SIDE), float(block[1] * SIDE)), corners)


@kernel
def _pack(
    points: np.ndarray, chosen: np.ndarray, margin: int, columns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pack the `chosen` points as integers, sorted by the blocks that they are within `margin` of.

    Returns the blocks (block, 2), the row at which each block's points end, and the packed rows.
    """
    blocks, runs = _runs(points, chosen, margin)
    sizes = np.zeros(len(blocks), np.int64)
    for run in range(len(runs)):
        sizes[runs[run, 0]] += runs[run, 2] - runs[run, 1]
    ends = np.cumsum(sizes)
    next_row, packed = ends - sizes, np.empty((sizes.sum(), columns), np.int32)
    for run in range(len(runs)):
        slot, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        west, south, shift = blocks[slot, 0] * SIDE, blocks[slot, 1] * SIDE, next_row[slot] - start
        for k in range(start, stop):
            i, row = chosen[k], np.uint64(k + shift)  # unsigned, which spares checks for negatives
            packed[row, 0] = np.rint((points[i, 0] - west) * XY_STEPS)
            packed[row, 1] = np.rint((points[i, 1] - south) * XY_STEPS)
            packed[row, 2] = np.rint(min(max(points[i, 2], -_MAX_Z), _MAX_Z) * Z_STEPS)
            if columns > 3:
                packed[row, 3] = points[i, 3]
        next_row[slot] = stop + shift
    return blocks, ends, packed


@inner
def _runs(points: np.ndarray, chosen: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut `chosen` into runs of consecutive points that are near the same blocks.

    Returns the blocks that are met (block, 2), and the runs (run, 3): a block's index among those,
    and the run's start and stop in `chosen`.
    """
    runs, count = np.empty((chosen.size * (4 if margin else 1), 3), np.uint32), 0
    blocks, block_count = np.empty((len(runs), 2), np.int32), 0
    guesses = np.zeros((64, 64), np.uint32)  # right, unless two blocks are 64 apart or one is new
    stop = 0
    while stop < chosen.size:
        columns, west, east = _blocks_near(points[chosen[stop], 0], margin)
        rows, south, north = _blocks_near(points[chosen[stop], 1], margin)
        start, stop = stop, stop + 1
        for i in chosen[stop:]:
            if not (west <= points[i, 0] < east and south <= points[i, 1] < north):
                break
            stop += 1
        for row in rows:
            for column in columns:
                slot = guesses[row & 63, column & 63]
                if not (block_count and blocks[slot, 0] == column and blocks[slot, 1] == row):
                    slot = guesses[row & 63, column & 63] = _block_index(
                        blocks, block_count, column, row
                    )
                    block_count = max(block_count, slot + 1)
                runs[count, 0], runs[count, 1], runs[count, 2] = slot, start, stop
                count += 1
    return blocks[:block_count], runs[:count]


@helper
def _blocks_near(value: float, margin: int) -> tuple[range, float, float]:
    """The columns or rows of blocks within `margin` of a coordinate.

    Also returns the two ends of the stretch of coordinates that are near the very same ones.
    """
    first, last = (math.floor(value) - margin) // SIDE, (math.floor(value) + margin) // SIDE
    starts = float(first * SIDE + margin), float(last * SIDE - margin)
    return range(first, last + 1), max(starts), min(starts) + SIDE


@helper
def _block_index(blocks: np.ndarray, block_count: int, column: int, row: int) -> int:
    """A block's index among the first `block_count`. A new block is written after them."""
    for slot in range(block_count):
        if blocks[slot, 0] == column and blocks[slot, 1] == row:
            return slot
    blocks[block_count, 0], blocks[block_count, 1] = column, row
    return block_count


@kernel
def _accumulate(ground: np.ndarray, cells: np.ndarray) -> None:
    """Add to each cell its count of returns, and their sums of x and y within it, and of z."""
    side, steps = np.uint32(len(cells)), np.uint32(XY_STEPS)  # unsigned, which divide sooner
    for i in range(len(ground)):
        column, x = divmod(np.uint32(ground[i, 0] + MARGIN * XY_STEPS), steps)
        row, y = divmod(np.uint32(ground[i, 1] + MARGIN * XY_STEPS), steps)
        if row < side and column < side:
            cells[row, column, 0] += 1
            cells[row, column, 1] += x
            cells[row, column, 2] += y
            cells[row, column, 3] += ground[i, 2]


@kernel
def _means(sums: np.ndarray) -> np.ndarray:
    """Turn the cells' sums into means (3, row, column) of their ground returns' x, y and z.

    x and y are in metres from the first cell's corner, and z is in `Z_STEPS`.
    """
    cells = np.empty((3, len(sums), len(sums)))
    for r in range(len(sums)):
        for c in range(len(sums)):
            per_return, empty = 1 / max(sums[r, c, 0], 1.0), sums[r, c, 0] == 0
            cells[0, r, c] = c + sums[r, c, 1] * per_return * (1 / XY_STEPS) + _NOWHERE * empty
            cells[1, r, c] = r + sums[r, c, 2] * per_return * (1 / XY_STEPS)
            cells[2, r, c] = sums[r, c, 3] * per_return
    return cells


@kernel
def _fit_corners(packed: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> None:
    """Fit the elevation of each corner around the `packed` points that has none yet."""
    has_points = np.zeros((_SQUARES, _SQUARES), np.bool_)
    for i in range(len(packed)):
        has_points[_square(packed[i, 1]), _square(packed[i, 0])] = True
    for row in range(_SQUARES):
        for column in range(_SQUARES):
            if not has_points[row, column]:
                continue
            for r in range(row, row + 2):
                for c in range(column, column + 2):
                    if corners[r, c] == _UNFITTED:
                        corners[r, c] = _elevation(
                            cells, r * SPACING + MARGIN, c * SPACING + MARGIN
                        )


@kernel
def _heights(packed: np.ndarray, origin: tuple[float, float], corners: np.ndarray) -> np.ndarray:
    """Unpack points as (n, 4), and subtract the ground, which is bilinear in each square."""
    points, one = np.empty((len(packed), 4)), np.uint32(1)
    for i in range(len(packed)):
        x, y = packed[i, 0], packed[i, 1]
        r, c = _square(y), _square(x)
        east, north = x * (1 / _SQUARE_STEPS) - c, y * (1 / _SQUARE_STEPS) - r
        below = corners[r, c] * (1 - east) + corners[r, c + one] * east
        above = corners[r + one, c] * (1 - east) + corners[r + one, c + one] * east
        ground = below * (1 - north) + above * north
        points[i, 2] = np.rint(packed[i, 2] - ground) / Z_STEPS
        points[i, 0] = (origin[0] * XY_STEPS + x) / XY_STEPS
        points[i, 1] = (origin[1] * XY_STEPS + y) / XY_STEPS
        points[i, 3] = packed[i, 3] if packed.shape[1] > 3 else 1
    return points


@helper
def _square(steps: int) -> np.uint32:
    """The row or column of squares at a packed coordinate. Unsigned, to spare numba's checks."""
    return min(np.uint32(np.uint32(steps) // np.uint32(_SQUARE_STEPS)), np.uint32(_SQUARES - 1))


@inner
def _elevation(cells: np.ndarray, row: int, column: int) -> float:
    """The elevation of a corner in `Z_STEPS`, from the smallest window that pins it down."""
    for radius in _WINDOWS:
        elevation, variance = _plane(cells, row, column, radius, 1e-4)
        if variance <= _MAX_VARIANCE:
            return elevation
    # Too little ground to be sure of a slope: level the plane in any direction that it lacks.
    return _plane(cells, row, column, radius, 0.25)[0]  # the widest; a constant would compile twice


@inner
def _plane(
    cells: np.ndarray, row: int, column: int, radius: int, ridge: float
) -> tuple[float, float]:
    """Fit a plane to the cells' means around a corner, by weighted least squares.

    With x and y measured from the corner, a cell's weight is the biweight w = (1 - (x² + y²) /
    radius²)², or zero beyond the radius. Let m be the weighted mean of (x, y), C their weighted
    covariance with `ridge` added to its diagonal, and (u, v) = C⁻¹ m. The results are the corner's
    elevation, and its approximate variance relative to one cell's:

        elevation = mean(z) - u cov(x, z) - v cov(y, z)
        variance = (1 + m' C⁻¹ m) Σw² / (Σw)²

    The sums `sw`, `sx`, ... are vectors of `WIDTH` lanes, which take that many cells at once.
    `splat` fills such a vector, `load` reads one, and `total` adds up its lanes.
    """
    sw = sww = sx = sy = sz = sxx = sxy = syy = sxz = syz = splat(0.0)
    for r in range(row - radius, row + radius):
        xs, ys, zs = cells[0, r], cells[1, r], cells[2, r]
        for c in range(column - radius, column + radius, WIDTH):  # spare lanes get no weight
            x, y, z = load(xs[c:], ()) - column, load(ys[c:], ()) - row, load(zs[c:], ())
            root = max(1 - (x * x + y * y) * (1 / radius**2), 0.0)
            weight = root * root
            wx, wy, wz = weight * x, weight * y, weight * z
            sw, sww, sx, sy, sz = sw + weight, sww + weight * weight, sx + wx, sy + wy, sz + wz
            sxx, sxy, syy = sxx + wx * x, sxy + wx * y, syy + wy * y
            sxz, syz = sxz + wx * z, syz + wy * z
    w = total(sw)
    if w == 0:
        return np.nan, np.inf
    share = 1 / w
    mx, my, mz = total(sx) * share, total(sy) * share, total(sz) * share
    xx, yy = total(sxx) * share - mx * mx + ridge, total(syy) * share - my * my + ridge
    xy = total(sxy) * share - mx * my
    xz, yz = total(sxz) * share - mx * mz, total(syz) * share - my * mz
    determinant = xx * yy - xy * xy
    u, v = (yy * mx - xy * my) / determinant, (xx * my - xy * mx) / determinant
    return mz - u * xz - v * yz, (1 + u * mx + v * my) * total(sww) * share**2
