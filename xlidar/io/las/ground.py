"""Heights above a cloud's own ground returns, in one pass over its files.

The plane is cut into fixed blocks. Returns wait, block by block, until the last file that could
hold ground for them is read. A block's ground returns are then averaged in 1 m cells, and a plane
through the cells around each corner of a lattice gives its elevation. A corner depends only on
cells within `MARGIN` of it, so neither files nor blocks leave a seam.

Waiting points are packed as ``(n, 4)`` 32-bit integers: x and y in `XY_STEPS` from their block's
corner, z in `Z_STEPS`, and intensity. Sums of them are exact, so their order cannot matter.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from xlidar.io.binning import Footprints
from xlidar.io.las.las_files import SLACK, LasFile, Returns
from xlidar.io.las.spool import Spool
from xlidar.kernels.compiler import helper, kernel

SIDE, SPACING = 256, 2  # metres along a block, and between fitted elevations
_WINDOWS = (2, 3, 5, 8, 12, 20, 32)  # radii in metres, tried in turn
MARGIN = _WINDOWS[-1]
GROUND_REACH = MARGIN + SPACING  # metres from a return to the furthest ground that bears on it
XY_STEPS, Z_STEPS = 1_000_000, 10_000  # to the metre
_MAX_Z = 200_000.0  # metres: what 32 bits can hold
_MAX_VARIANCE = 0.5  # of a fitted elevation, relative to one ground cell's
_UNFITTED = np.inf

Block = tuple[int, int]  # column and row, counted from the origin of the CRS


def heights_above_ground(
    files: list[LasFile], returns: Iterable[Iterable[Returns]], wanted: list[Footprints]
) -> Iterator[np.ndarray]:
    """Yield ``(n, 4)`` x, y, height and intensity for at least the returns that are `wanted`.

    `returns` has the batches of each file. A height is NaN where no ground is near.
    """
    reaches = np.array([file.bounds for file in files]).reshape(-1, 4)
    reaches += np.array([-1, -1, 1, 1]) * (GROUND_REACH + SLACK)
    last_file: dict[Block, int] = {}

    def wait(kind: str, points: np.ndarray, chosen: np.ndarray, margin: int) -> None:
        blocks, ends, packed = _pack(points, np.flatnonzero(chosen), margin)
        for block, part in zip(map(tuple, blocks.tolist()), np.split(packed, ends), strict=False):
            if block not in last_file:
                low, high = np.multiply(block, SIDE), np.add(block, 1) * SIDE
                if not any(each.near((*low, *high)).size for each in wanted):
                    continue
                near = ((reaches[:, :2] <= high) & (reaches[:, 2:] >= low)).all(axis=1)
                last_file[block] = int(np.flatnonzero(near)[-1])
            spool.put((kind, *block), part.copy())  # a view would keep other blocks alive

    with closing(Spool((np.int32, 4))) as spool:
        for number, batches in enumerate(returns):
            for batch in batches:
                points, on_ground = batch.points, batch.on_ground
                wait(
                    "canopy",
                    points,
                    np.any([each.may_hold(points) for each in wanted], axis=0) & ~on_ground,
                    0,
                )
                wait("ground", points, on_ground, MARGIN)
                ground = points.compress(on_ground, axis=0)
                ground[:, 2] = 0
                yield ground
            for block in [block for block, last in last_file.items() if last <= number]:
                del last_file[block]
                yield from _normalise(block, spool)


def _normalise(block: Block, spool: Spool) -> Iterator[np.ndarray]:
    cells = np.zeros((SIDE + 2 * MARGIN, SIDE + 2 * MARGIN, 4))
    corners = np.full((SIDE // SPACING + 1, SIDE // SPACING + 1), _UNFITTED)
    for ground in spool.take(("ground", *block)):
        _accumulate(ground, cells)
    for canopy in spool.take(("canopy", *block)):
        yield _heights(canopy, (float(block[0] * SIDE), float(block[1] * SIDE)), cells, corners)


@kernel
def _pack(
    points: np.ndarray, chosen: np.ndarray, margin: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks that `chosen` points are in or near, where each one's points end, and those."""
    blocks, slots, members = _memberships(points, chosen, margin)
    sizes = np.zeros(len(blocks), np.int64)
    for slot in slots:
        sizes[slot] += 1
    ends = np.cumsum(sizes)
    free, packed = ends - sizes, np.empty((slots.size, 4), np.int32)
    for k in range(slots.size):
        slot, i = slots[k], members[k]
        for axis in range(2):
            corner = blocks[slot, axis] * SIDE
            packed[free[slot], axis] = np.rint((points[i, axis] - corner) * XY_STEPS)
        packed[free[slot], 2] = np.rint(min(max(points[i, 2], -_MAX_Z), _MAX_Z) * Z_STEPS)
        packed[free[slot], 3] = points[i, 3]
        free[slot] += 1
    return blocks, ends, packed


@kernel
def _memberships(
    points: np.ndarray, chosen: np.ndarray, margin: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks that are met, and pairs of a block's place among them and a point's number."""
    slots = np.empty(chosen.size * (4 if margin else 1), np.int32)
    members, count = np.empty_like(slots), 0
    blocks, known = np.empty((slots.size, 2), np.int32), 0
    guesses = np.zeros((64, 64), np.int32)  # right, unless two blocks are 64 apart or one is new
    for i in chosen:
        x, y = math.floor(points[i, 0]), math.floor(points[i, 1])
        west, east = (x - margin) // SIDE, (x + margin) // SIDE
        south, north = (y - margin) // SIDE, (y + margin) // SIDE
        for row in range(south, north + 1):
            for column in range(west, east + 1):
                slot = guesses[row & 63, column & 63]
                if not (known and blocks[slot, 0] == column and blocks[slot, 1] == row):
                    slot = guesses[row & 63, column & 63] = _find(blocks, known, column, row)
                    known = max(known, slot + 1)
                slots[count], members[count] = slot, i
                count += 1
    return blocks[:known], slots[:count], members[:count]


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
    for i in range(len(ground)):
        column, x = divmod(ground[i, 0] + MARGIN * XY_STEPS, XY_STEPS)
        row, y = divmod(ground[i, 1] + MARGIN * XY_STEPS, XY_STEPS)
        if 0 <= row < len(cells) and 0 <= column < len(cells):
            cells[row, column, 0] += 1
            cells[row, column, 1] += x
            cells[row, column, 2] += y
            cells[row, column, 3] += ground[i, 2]


@kernel
def _heights(
    packed: np.ndarray, origin: tuple[float, float], cells: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    points = np.empty(packed.shape)
    for i in range(len(packed)):
        x, y = packed[i, 0] / (SPACING * XY_STEPS), packed[i, 1] / (SPACING * XY_STEPS)
        row, column = min(int(y), len(corners) - 2), min(int(x), len(corners) - 2)
        ground = 0.0
        for r in range(row, row + 2):
            for c in range(column, column + 2):
                if corners[r, c] == _UNFITTED:
                    corners[r, c] = _elevation(cells, r * SPACING + MARGIN, c * SPACING + MARGIN)
                ground += corners[r, c] * (1 - abs(y - r)) * (1 - abs(x - c))
        for axis in range(2):
            points[i, axis] = (origin[axis] * XY_STEPS + packed[i, axis]) / XY_STEPS
        points[i, 2] = np.rint(packed[i, 2] - ground) / Z_STEPS
        points[i, 3] = packed[i, 3]
    return points


@helper
def _elevation(cells: np.ndarray, row: int, column: int) -> float:
    """The elevation of a corner in `Z_STEPS`, from the smallest window that pins it down."""
    for radius in _WINDOWS:
        elevation, variance = _plane(cells, row, column, radius, 1e-4)
        if variance <= _MAX_VARIANCE:
            return elevation
    # Too little ground to be sure of a slope: level the plane in any direction that it lacks.
    return _plane(cells, row, column, MARGIN, 0.25)[0]


@helper
def _plane(
    cells: np.ndarray, row: int, column: int, radius: int, ridge: float
) -> tuple[float, float]:
    """Weighted least squares on cell means: a corner's elevation, and its relative variance."""
    w = ww = mx = my = mz = xx = xy = yy = xz = yz = 0.0
    for r in range(row - radius, row + radius):
        for c in range(column - radius, column + radius):
            if cells[r, c, 0] == 0:
                continue
            per_return = 1 / cells[r, c, 0]
            scale = per_return * (1 / XY_STEPS)
            x, y = c - column + cells[r, c, 1] * scale, r - row + cells[r, c, 2] * scale
            z = cells[r, c, 3] * per_return
            weight = max(1 - (x * x + y * y) * (1 / radius**2), 0.0) ** 2
            w, ww = w + weight, ww + weight**2
            mx, my, mz = mx + weight * x, my + weight * y, mz + weight * z
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            xz, yz = xz + weight * x * z, yz + weight * y * z
    if w == 0:
        return np.nan, np.inf
    mx, my, mz = mx / w, my / w, mz / w
    xx, xy, yy = xx / w - mx * mx + ridge, xy / w - mx * my, yy / w - my * my + ridge
    xz, yz = xz / w - mx * mz, yz / w - my * mz
    determinant = xx * yy - xy * xy
    u, v = (yy * mx - xy * my) / determinant, (xx * my - xy * mx) / determinant
    return mz - u * xz - v * yz, (1 + u * mx + v * my) * ww / w**2
