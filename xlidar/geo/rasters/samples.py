"""The part of a raster that is read when it is opened: all of a small one, or spread windows."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import dask
import numpy as np

from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open

_PIECE = 256  # pixels along a window that is read at once from a DataArray
_STRIP_ROWS = 64  # of a window in a file whose rows can only be read whole
_MOST_POOLED = 2**21  # values of all the tiles together
_MOST_KEPT = 2**24  # pixels in the samples that are kept for the next call: 64 MB


class SampleSize(NamedTuple):
    """How much is read of each raster."""

    across: int  # windows along each side
    side: int  # pixels along a window

    @classmethod
    def for_each_of(cls, count: int) -> Self:
        """About a million pixels of a few rasters, and fewer of each of many tiles or bands."""
        if count <= 4:
            return cls(4, 256)
        return cls(3, 128) if count <= 64 else cls(2, 32)

    @property
    def is_of_many(self) -> bool:
        return self != self.for_each_of(1)


@dataclass(frozen=True)
class RasterSample:
    """Windows of a raster, and the values that are stored in each."""

    windows: list[Window]
    stored: list[np.ndarray]

    def values(self, raster: Raster) -> list[np.ndarray]:
        """Each window as `raster` decodes it."""
        return [raster.decode(each)[0] for each in self.stored]


def spread_windows(part: Window, effort: SampleSize, block: tuple[int, int]) -> list[Window]:
    """One window that is all of `part`, if that is small, or else some that are spread over it."""
    height, width = (each.stop - each.start for each in part)
    if height * width <= (effort.across * effort.side) ** 2:
        return [part]
    tall = wide = effort.side
    if block[0] < _STRIP_ROWS < effort.side:
        tall, wide = _STRIP_ROWS, effort.side**2 // _STRIP_ROWS
    rows = _spread(part[0], effort.across, tall, block[0])
    return [
        (row, column) for row in rows for column in _spread(part[1], effort.across, wide, block[1])
    ]


def take_sample(
    raster: Raster, effort: SampleSize, part: Window | None = None, *, keep: bool = True
) -> RasterSample:
    """A sample of a raster or of a part. Those of many tiles are kept, since they are costly."""
    windows = spread_windows(part or raster.whole, effort, raster.block)
    key = raster.token, repr(windows)
    if effort.is_of_many and (kept := _KEPT.get(key)) is not None:
        return kept
    if raster.lazy is not None:
        stored = dask.compute(*(raster.lazy[each] for each in windows), scheduler=raster.scheduler)
    else:
        with keeping_files_open():
            stored = [_read_in_pieces(raster, window) for window in windows]
            # A file that was cut short fails here, and not when the map is nearly done.
            raster.read(*(slice(size - 1, size) for size in raster.shape))
    sample = sample_of(raster, windows, stored)
    if effort.is_of_many and keep:
        _KEPT.add(key, sample)
    return sample


def sample_of(raster: Raster, windows: list[Window], stored: Sequence[np.ndarray]) -> RasterSample:
    """A sample from windows that have been read."""
    with keeping_files_open():
        return RasterSample(windows, [*map(raster.hide, stored, windows)])


def pooled(windows: Sequence[np.ndarray]) -> np.ndarray:
    """The values (n,) of many windows that are not NaN, thinned if they are very many."""
    step = 1 + sum(each.size for each in windows) // _MOST_POOLED
    values = np.concatenate([each.ravel()[::step] for each in windows])
    return values[~np.isnan(values)]


def _spread(part: slice, count: int, length: int, block: int) -> list[slice]:
    """Slices in the middle of equal shares of `part`, or `part` itself if they would fill it."""
    size = part.stop - part.start
    if size <= count * length:
        return [part]
    starts = part.start + (np.arange(count) + 0.5) * size / count - length / 2
    if length <= block <= size / count:  # Each is moved into one block, as blocks are read whole.
        ends = (starts // block + 1) * block
        starts = np.maximum(np.minimum(starts, ends - length), part.start)
    return [slice(start, start + length) for start in starts.astype(int).tolist()]


def _read_in_pieces(raster: Raster, window: Window) -> np.ndarray:
    """So that a DataArray that is still in its file is never asked for all of it, and loaded."""
    rows, columns = (
        [
            slice(start, min(start + _PIECE, part.stop))
            for start in range(part.start, part.stop, _PIECE)
        ]
        for part in window
    )
    return np.block([[raster.read(row, column) for column in columns] for row in rows])


class _KeptSamples:
    """The latest samples, up to a number of pixels. The command opens its tiles several times."""

    def __init__(self) -> None:
        self._samples: dict[tuple[str, str], RasterSample] = {}
        self._pixels = 0
        self._lock = threading.Lock()

    def get(self, key: tuple[str, str]) -> RasterSample | None:
        return self._samples.get(key)

    def add(self, key: tuple[str, str], sample: RasterSample) -> None:
        with self._lock:
            if self._samples.setdefault(key, sample) is sample:
                self._pixels += sum(each.size for each in sample.stored)
            while self._pixels > _MOST_KEPT:
                oldest = self._samples.pop(next(iter(self._samples)))
                self._pixels -= sum(each.size for each in oldest.stored)


_KEPT = _KeptSamples()
