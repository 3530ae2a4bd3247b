"""Count once a return that is in several files, as in buffered tiles or a copy of a tile.

This is the first step as `read_las` streams its files. Each file's batches of returns go in, and
come out without the duplicates. Flight lines overlap too, with returns of their own, so the files'
bounds alone cannot tell what is repeated. A return is a duplicate if an earlier file has one with
the same x, y, z and intensity.

Returns are compared by a key, which is a 64-bit hash of those four values. The keys that fall
within a later file's bounds wait for that file in a `Spool`, a store that overflows to disk.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, takewhile
from typing import Any

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.lidar.footprints import Bounds
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.spool import Spool
from xlidar.threads import made_ahead

_AHEAD = 4  # batches that another thread decodes in advance
_ROUNDING = 0.05  # metres by which a header's bounds may be too small
_MIX = np.uint64(0x9E3779B97F4A7C15)  # the hash's multiplier: odd, with its bits well spread


def distinct_returns(
    files: list[LasFile], read: Callable[[LasFile], Iterator[Returns]]
) -> Iterator[Iterator[Returns]]:
    """Yield, for each file, its batches from `read` without the returns of earlier files.

    Each file's batches must be used up before the next file's are begun.
    """
    bounds = np.reshape([file.bounds for file in files], (-1, 4))
    bounds = bounds + np.array([-1, -1, 1, 1]) * _ROUNDING

    # Each file ends in an empty tuple. The next one is decoded while the last is dealt with.
    with_end_marks: Iterator[Any] = chain.from_iterable(chain(read(file), [()]) for file in files)
    stream = made_ahead(with_end_marks, count=_AHEAD)

    def batches(number: int, spool: Spool) -> Iterator[Returns]:
        seen = np.concatenate([np.empty(0, np.uint64), *spool.take(number)])
        seen.sort()
        for batch in takewhile(len, stream):
            low, high = np.reshape(batch.bounds, (2, 2))
            meeting = np.flatnonzero(((bounds[:, :2] <= high) & (bounds[:, 2:] >= low)).all(axis=1))
            if seen.size and (earlier := bounds[meeting[meeting < number]]).size:
                is_new = _is_new(batch.points, earlier, seen)
                if not is_new.all():
                    batch = batch.select(is_new)
            for later in meeting[meeting > number].tolist():
                spool.put(later, _keys_within(batch.points, tuple(bounds[later])))
            if len(batch.points):
                yield batch

    with closing(Spool(np.uint64)) as spool:
        for number in range(len(files)):
            yield batches(number, spool)


@kernel
def _keys_within(points: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The keys of the points that lie within `bounds`."""
    west, south, east, north = bounds
    keys, count = np.empty(len(points), np.uint64), 0
    for i in range(len(points)):
        if west <= points[i, 0] <= east and south <= points[i, 1] <= north:
            keys[count] = _key(points, i)
            count += 1
    return keys[:count].copy()


@kernel
def _is_new(points: np.ndarray, earlier: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which points have a key that is not among the sorted keys `seen`.

    Only points within the bounds (file, 4) of the `earlier` files are looked up.
    """
    is_new = np.ones(len(points), np.bool_)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for k in range(len(earlier)):
            if earlier[k, 0] <= x <= earlier[k, 2] and earlier[k, 1] <= y <= earlier[k, 3]:
                key = _key(points, i)
                is_new[i] = seen[min(np.searchsorted(seen, key), seen.size - 1)] != key
                break
    return is_new


@helper
def _key(points: np.ndarray, i: int) -> np.uint64:
    """Hash point i. The top 20 bits number its square of 16 m, so neighbours sort together."""
    mixed = np.uint64(0)
    for column in range(4):
        mixed = (mixed ^ np.uint64(np.int64(np.rint(points[i, column] * 1e4)))) * _MIX
        mixed ^= mixed >> np.uint64(32)
    square = (np.int64(points[i, 1] / 16) & 1023) << 10 | np.int64(points[i, 0] / 16) & 1023
    return np.uint64(square) << np.uint64(44) | mixed >> np.uint64(20)
