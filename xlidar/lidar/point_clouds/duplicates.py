"""Counting once a return that is in several files, as in buffered tiles or a copy of a tile.

Flight lines overlap too, with returns of their own, so a file's bounds cannot tell. A return is a
duplicate if an earlier file has one with the same x, y, z and intensity.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, takewhile
from typing import Any

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.lidar.binning import Bounds
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.spool import Spool
from xlidar.threads import made_ahead

_AHEAD = 4  # batches
_ROUNDING = 0.05  # metres by which a header's bounds may be too small
_MIX = np.uint64(0x9E3779B97F4A7C15)  # odd, with its bits well spread


def distinct_returns(
    files: list[LasFile], read: Callable[[LasFile], Iterator[Returns]]
) -> Iterator[Iterator[Returns]]:
    """Yield each file's batches from `read`, to be taken in turn, less earlier files' returns."""
    bounds = np.reshape([file.bounds for file in files], (-1, 4))
    bounds = bounds + np.array([-1, -1, 1, 1]) * _ROUNDING

    # Each file ends in an empty tuple. The next one is decoded while the last is dealt with.
    ended: Iterator[Any] = chain.from_iterable(chain(read(file), [()]) for file in files)
    stream = made_ahead(ended, count=_AHEAD)

    def batches(number: int, spool: Spool) -> Iterator[Returns]:
        seen = np.concatenate([np.empty(0, np.uint64), *spool.take(number)])
        seen.sort()
        for batch in takewhile(len, stream):
            low, high = np.reshape(batch.bounds, (2, 2))
            meeting = np.flatnonzero(((bounds[:, :2] <= high) & (bounds[:, 2:] >= low)).all(axis=1))
            if seen.size and (earlier := bounds[meeting[meeting < number]]).size:
                new = _is_new(batch.points, earlier, seen)
                if not new.all():
                    batch = batch.select(new)
            for later in meeting[meeting > number].tolist():
                spool.put(later, _keys_within(batch.points, tuple(bounds[later])))
            if len(batch.points):
                yield batch

    with closing(Spool(np.uint64)) as spool:
        for number in range(len(files)):
            yield batches(number, spool)


@kernel
def _keys_within(points: np.ndarray, bounds: Bounds) -> np.ndarray:
    west, south, east, north = bounds
    keys, count = np.empty(len(points), np.uint64), 0
    for i in range(len(points)):
        if west <= points[i, 0] <= east and south <= points[i, 1] <= north:
            keys[count] = _key(points, i)
            count += 1
    return keys[:count].copy()


@kernel
def _is_new(points: np.ndarray, earlier: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Whether each point's key is absent from those `seen`, which lie in the `earlier` bounds."""
    new = np.ones(len(points), np.bool_)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for k in range(len(earlier)):
            if earlier[k, 0] <= x <= earlier[k, 2] and earlier[k, 1] <= y <= earlier[k, 3]:
                key = _key(points, i)
                new[i] = seen[min(np.searchsorted(seen, key), seen.size - 1)] != key
                break
    return new


@helper
def _key(points: np.ndarray, i: int) -> np.uint64:
    """A hash of a return under 20 bits of its 16 m square, so that neighbours sort together."""
    mixed = np.uint64(0)
    for column in range(4):
        mixed = (mixed ^ np.uint64(np.int64(np.rint(points[i, column] * 1e4)))) * _MIX
        mixed ^= mixed >> np.uint64(32)
    square = (np.int64(points[i, 1] / 16) & 1023) << 10 | np.int64(points[i, 0] / 16) & 1023
    return np.uint64(square) << np.uint64(44) | mixed >> np.uint64(20)
