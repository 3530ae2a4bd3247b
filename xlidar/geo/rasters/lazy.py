"""A raster in a Dask array. Each task is handed the blocks under it, instead of the array."""

import itertools
from dataclasses import replace

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from xlidar.geo.rasters.band import Raster


def without_array(raster: Raster) -> Raster:
    """The raster without its Dask graph, to be read by `read_blocks`. Others stay as they are."""
    return raster if raster.lazy is None else replace(raster, read=read_blocks, lazy=None)


def blocks_under(array: da.Array, window: tuple[slice, ...]) -> tuple[List, np.ndarray]:
    """The blocks of a Dask array that a window touches, and the row and column of each corner."""
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in array.chunks]
    spans = [
        range(np.searchsorted(at, part.start, "right") - 1, np.searchsorted(at, part.stop))
        for at, part in zip(starts, window, strict=True)
    ]
    touched = list(itertools.product(*spans))
    blocks = List(*(TaskRef((array.name, i, j)) for i, j in touched))
    return blocks, np.array([(starts[0][i], starts[1][j]) for i, j in touched])


def read_blocks(
    blocks: list[np.ndarray], corners: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    """A window, from the blocks that `blocks_under` named. What they do not hold is NaN."""
    start, stop = np.array([rows.start, columns.start]), np.array([rows.stop, columns.stop])
    window = np.full(stop - start, np.nan)
    for block, corner in zip(blocks, corners, strict=True):
        low, high = np.maximum(start, corner), np.minimum(stop, corner + block.shape)
        if (low < high).all():
            part = block[*map(slice, low - corner, high - corner)]
            window[*map(slice, low - start, high - start)] = part
    return window
