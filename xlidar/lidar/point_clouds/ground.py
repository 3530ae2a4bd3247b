"""Heights above a cloud's own ground returns, in one pass over its files.

The plane is cut into fixed blocks. Returns wait, block by block, until the last file that could
hold ground for them is read. A block's ground returns are then averaged in 1 m cells, and a plane
through the cells around each corner of a lattice gives its elevation. A corner depends only on
cells within `MARGIN` of it, so neither files nor blocks leave a seam.

Waiting points are packed as rows of 32-bit integers: x and y in `XY_STEPS` from their block's
corner, z in `Z_STEPS`, and intensity if it is used. Their sums are exact, so order cannot matter.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from xlidar.kernels.compiler import helper, inner, kernel
from xlidar.kernels.lanes import WIDTH, load, splat, total
from xlidar.lidar.binning import Footprints, may_hold
from xlidar.lidar.point_clouds.classes import ROOF
from xlidar.lidar.point_clouds.las_files import SLACK, LasFile, Returns
from xlidar.lidar.point_clouds.spool import Spool

SIDE, SPACING = 256, 2  # metres along a block, and between fitted elevations
_WINDOWS = (2, 3, 5, 8, 12, 20, 32)  # radii in metres, tried in turn
MARGIN = _WINDOWS[-1]
GROUND_REACH = MARGIN + SPACING  # metres from a return to the furthest ground that bears on it
XY_STEPS, Z_STEPS = 1_000_000, 10_000  # to the metre
_SQUARES, _STEPS = SIDE // SPACING, SPACING * XY_STEPS  # along a block, and along one square
_MAX_Z = 200_000.0  # metres: what 32 bits can hold
_MAX_VARIANCE = 0.5  # of a fitted elevation, relative to one ground cell's
_UNFITTED = np.inf
_NOWHERE = 1e4  # the place of a cell without ground, which no window reaches

Block = tuple[int, int]  # column and row, counted from the origin of the CRS


def heights_above_ground(
    files: list[LasFile],
    returns: Iterable[Iterable[Returns]],
    wanted: list[Footprints],
    *,
    intensity: bool,
) -> Iterator[np.ndarray]:
    """Yield ``(n, 4)`` x, y, height and intensity for at least the returns that are `wanted`.

    `returns` has the batches of each file. A height is NaN where no ground is near. Without
    `intensity`, only its sign is sure to be kept. A normalised file passes through, and gives no
    ground to the others.
    """
    reaches = np.array([file.bounds for file in files]).reshape(-1, 4)
    reaches += np.array([-1, -1, 1, 1]) * (GROUND_REACH + SLACK)
    last_file: dict[Block, int] = {}

    on_grid = any(each.lattice for each in wanted)  # where nearly every return is wanted

    def wait(kind: str, points: np.ndarray, chosen: np.ndarray, margin: int) -> None:
        blocks, ends, packed = _pack(points, chosen.view(np.uint64), margin, 3 + intensity)
        for block, part in zip(map(tuple, blocks.tolist()), np.split(packed, ends), strict=False):
            if block not in last_file:
                low, high = np.multiply(block, SIDE), np.add(block, 1) * SIDE
                if not any(each.near((*low, *high)).size for each in wanted):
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
                points, on_ground, on_roof = batch.points, batch.on_ground, batch.roles == ROOF
                if on_roof.any():
                    yield batch.select(on_roof).with_level_roofs()
                standing = ~(on_ground | on_roof)
                chosen = standing if on_grid else standing & may_hold(wanted, points)
                wait("canopy", points, np.flatnonzero(chosen), 0)
                ground = points.compress(on_ground, axis=0)
                wait("ground", ground, np.arange(len(ground)), MARGIN)
                ground[:, 2] = 0
                yield ground
            for block in [block for block, last in last_file.items() if last <= number]:
                del last_file[block]
                yield from _normalise(block, spool)


def _normalise(block: Block, spool: Spool) -> Iterator[np.ndarray]:
    sums = np.zeros((SIDE + 2 * MARGIN, SIDE + 2 * MARGIN, 4))
    for ground in spool.take(("ground", *block)):
        _accumulate(ground, sums)
    cells, corners = _means(sums), np.full((_SQUARES + 1, _SQUARES + 1), _UNFITTED)
    for canopy in spool.take(("canopy", *block)):
        _fit_corners(canopy, cells, corners)
        yield _heights(canopy, (float(block[0] * SIDE), float(block[1] * SIDE)), corners)


@kernel
def _pack(
    points: np.ndarray, chosen: np.ndarray, margin: int, columns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks that `chosen` points are in or near, where each one's points end, and those."""
    blocks, runs = _runs(points, chosen, margin)
    sizes = np.zeros(len(blocks), np.int64)
    for run in range(len(runs)):
        sizes[runs[run, 0]] += runs[run, 2] - runs[run, 1]
    ends = np.cumsum(sizes)
    free, packed = ends - sizes, np.empty((sizes.sum(), columns), np.int32)
    for run in range(len(runs)):
        slot, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        west, south, shift = blocks[slot, 0] * SIDE, blocks[slot, 1] * SIDE, free[slot] - start
        for k in range(start, stop):
            i, to = chosen[k], np.uint64(k + shift)  # unsigned, which spares checks for negatives
            packed[to, 0] = np.rint((points[i, 0] - west) * XY_STEPS)
            packed[to, 1] = np.rint((points[i, 1] - south) * XY_STEPS)
            packed[to, 2] = np.rint(min(max(points[i, 2], -_MAX_Z), _MAX_Z) * Z_STEPS)
            if columns > 3:
                packed[to, 3] = points[i, 3]
        free[slot] = stop + shift
    return blocks, ends, packed


@inner
def _runs(points: np.ndarray, chosen: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """The blocks that are met, and runs of `chosen`: a block's place among them, start and stop."""
    runs, count = np.empty((chosen.size * (4 if margin else 1), 3), np.uint32), 0
    blocks, known = np.empty((len(runs), 2), np.int32), 0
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
                if not (known and blocks[slot, 0] == column and blocks[slot, 1] == row):
                    slot = guesses[row & 63, column & 63] = _find(blocks, known, column, row)
                    known = max(known, slot + 1)
                runs[count, 0], runs[count, 1], runs[count, 2] = slot, start, stop
                count += 1
    return blocks[:known], runs[:count]


@helper
def _blocks_near(value: float, margin: int) -> tuple[range, float, float]:
    """The columns or rows within `margin` of a coordinate, and the span that shares them."""
    first, last = (math.floor(value) - margin) // SIDE, (math.floor(value) + margin) // SIDE
    starts = float(first * SIDE + margin), float(last * SIDE - margin)
    return range(first, last + 1), max(starts), min(starts) + SIDE


@helper
def _find(blocks: np.ndarray, known: int, column: int, row: int) -> int:
    """A block's place among the first `known`. A new one is written after them."""
    for slot in range(known):
        if blocks[slot, 0] == column and blocks[slot, 1] == row:
            return slot
    blocks[known, 0], blocks[known, 1] = column, row
    return known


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
    """``(3, row, column)``: the x and y of each cell's ground from the first cell, and its z."""
    cells = np.empty((3, len(sums), len(sums)))
    for r in range(len(sums)):
        for c in range(len(sums)):
            share, empty = 1 / max(sums[r, c, 0], 1.0), sums[r, c, 0] == 0
            cells[0, r, c] = c + sums[r, c, 1] * share * (1 / XY_STEPS) + _NOWHERE * empty
            cells[1, r, c] = r + sums[r, c, 2] * share * (1 / XY_STEPS)
            cells[2, r, c] = sums[r, c, 3] * share
    return cells


@kernel
def _fit_corners(packed: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> None:
    """Give an elevation to each corner around the points that has none yet."""
    taken = np.zeros((_SQUARES, _SQUARES), np.bool_)
    for i in range(len(packed)):
        taken[_square(packed[i, 1]), _square(packed[i, 0])] = True
    for row in range(_SQUARES):
        for column in range(_SQUARES):
            if not taken[row, column]:
                continue
            for r in range(row, row + 2):
                for c in range(column, column + 2):
                    if corners[r, c] == _UNFITTED:
                        corners[r, c] = _elevation(
                            cells, r * SPACING + MARGIN, c * SPACING + MARGIN
                        )


@kernel
def _heights(packed: np.ndarray, origin: tuple[float, float], corners: np.ndarray) -> np.ndarray:
    """The ground is bilinear in each square of the lattice."""
    points, one = np.empty((len(packed), 4)), np.uint32(1)
    for i in range(len(packed)):
        x, y = packed[i, 0], packed[i, 1]
        r, c = _square(y), _square(x)
        east, north = x * (1 / _STEPS) - c, y * (1 / _STEPS) - r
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
    """A packed coordinate's row or column of the lattice. Unsigned, to spare numba's checks."""
    return min(np.uint32(np.uint32(steps) // np.uint32(_STEPS)), np.uint32(_SQUARES - 1))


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
    """Weighted least squares on cell means: a corner's elevation, and its relative variance."""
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
