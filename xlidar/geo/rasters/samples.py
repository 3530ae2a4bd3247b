"""Read a sample of a raster's pixels when it is opened: all of a small one, or spread windows.

The checks in `opening.py` look in this sample for undeclared no-data values, classes and tiles that
disagree, so they cost little however large the raster is. A window is a slice of rows and one of
columns. A block is the rectangle of pixels that a file stores, and so reads, together.
"""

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
_MOST_CACHED = 2**24  # pixels in the samples that are kept for the next call: 64 MB


class SampleSize(NamedTuple):
    """How much is read of each raster."""

    across: int  # windows along each side
    side: int  # pixels along a window

    @classmethod
    def for_each_of(cls, count: int) -> Self:
        """Return the size for each of `count` rasters: a million pixels of a few, less of many."""
        if count <= 4:
            return cls(4, 256)
        return cls(3, 128) if count <= 64 else cls(2, 32)

    @property
    def is_of_many(self) -> bool:
        """Whether this is one of the reduced sizes, for many tiles or bands."""
        return self != self.for_each_of(1)


@dataclass(frozen=True)
class RasterSample:
    """Windows of a raster, and the values that are stored in each."""

    windows: list[Window]
    stored: list[np.ndarray]

    def values(self, raster: Raster) -> list[np.ndarray]:
        """Return each window's real values: scaled as `raster` says, with NaN for no data."""
        return [raster.decode(each)[0] for each in self.stored]


def spread_windows(part: Window, sample_size: SampleSize, block: tuple[int, int]) -> list[Window]:
    """Return one window that is all of `part`, if that is small, or else several spread over it."""
    height, width = (each.stop - each.start for each in part)
    if height * width <= (sample_size.across * sample_size.side) ** 2:
        return [part]
    window_height = window_width = sample_size.side
    if block[0] < _STRIP_ROWS < sample_size.side:
        window_height = _STRIP_ROWS
        window_width = sample_size.side**2 // _STRIP_ROWS
    rows = _spread(part[0], sample_size.across, window_height, block[0])
    columns = _spread(part[1], sample_size.across, window_width, block[1])
    return [(row, column) for row in rows for column in columns]


def take_sample(
    raster: Raster, sample_size: SampleSize, part: Window | None = None, *, keep: bool = True
) -> RasterSample:
    """Read a sample of a raster, or of a `part` of it.

    Samples of many tiles are costly, so they are cached, unless `keep` is false.
    """
    windows = spread_windows(part or raster.whole, sample_size, raster.block)
    key = raster.token, repr(windows)
    if sample_size.is_of_many and (cached := _CACHE.get(key)) is not None:
        return cached
    if raster.lazy is not None:
        stored = dask.compute(*(raster.lazy[each] for each in windows), scheduler=raster.scheduler)
    else:
        with keeping_files_open():
            stored = [_read_in_pieces(raster, window) for window in windows]
            # A file that was cut short fails here, and not when the map is nearly done.
            raster.read(*(slice(size - 1, size) for size in raster.shape))
    sample = sample_of(raster, windows, stored)
    if sample_size.is_of_many and keep:
        _CACHE.add(key, sample)
    return sample


def sample_of(raster: Raster, windows: list[Window], stored: Sequence[np.ndarray]) -> RasterSample:
    """Make a sample from windows that have been read, with NaN where a mask band hides a pixel."""
    with keeping_files_open():
        return RasterSample(windows, [*map(raster.hide, stored, windows)])


def pooled(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Return the values (n,) of many windows, without NaN, and thinned if they are very many."""
    step = 1 + sum(each.size for each in windows) // _MOST_POOLED
    values = np.concatenate([each.ravel()[::step] for each in windows])
    return values[~np.isnan(values)]


def _spread(part: slice, count: int, length: int, block: int) -> list[slice]:
    """Return `count` slices of `length` spread over `part`, or `part` if they would fill it."""
    size = part.stop - part.start
    if size <= count * length:
        return [part]
    starts = part.start + (np.arange(count) + 0.5) * size / count - length / 2
    if length <= block <= size / count:  # Each is moved into one block, as blocks are read whole.
        ends = (starts // block + 1) * block
        starts = np.maximum(np.minimum(starts, ends - length), part.start)
    return [slice(start, start + length) for start in starts.astype(int).tolist()]


def _read_in_pieces(raster: Raster, window: Window) -> np.ndarray:
    """Read a window in small pieces.

    Asked for all its pixels at once, a DataArray that is still in its file would load them and keep
    them.
    """
    rows, columns = (
        [
            slice(start, min(start + _PIECE, part.stop))
            for start in range(part.start, part.stop, _PIECE)
        ]
        for part in window
    )
    return np.block([[raster.read(row, column) for column in columns] for row in rows])


class _SampleCache:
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
            while self._pixels > _MOST_CACHED:
                oldest = self._samples.pop(next(iter(self._samples)))
                self._pixels -= sum(each.size for each in oldest.stored)


_CACHE = _SampleCache()
