"""Read a raster whose values are in a Dask array, from within other Dask tasks.

A task that samples the raster for one tile of a map must not carry the whole array's graph, nor
start a computation of its own. So it depends on just the blocks (chunks) under its tile, which
`blocks_under` names, and `read_blocks` pieces together from them the windows that it needs.
"""

import itertools
from dataclasses import replace

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from xlidar.geo.rasters.band import Raster


def without_array(raster: Raster) -> Raster:
    """Return the raster without its Dask array, to be read by `read_blocks`.

    Others stay as they are.
    """
    return raster if raster.lazy is None else replace(raster, read=read_blocks, lazy=None)


def blocks_under(array: da.Array, window: tuple[slice, ...]) -> tuple[List, np.ndarray]:
    """Return references to the blocks that a window touches, and their corners (block, 2).

    The window is a slice of rows and one of columns. A corner is a block's first row and column.
    """
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in array.chunks]
    spans = [
        range(
            np.searchsorted(axis_starts, part.start, "right") - 1,
            np.searchsorted(axis_starts, part.stop),
        )
        for axis_starts, part in zip(starts, window, strict=True)
    ]
    touched = list(itertools.product(*spans))
    blocks = List(*(TaskRef((array.name, i, j)) for i, j in touched))
    return blocks, np.array([(starts[0][i], starts[1][j]) for i, j in touched])


def read_blocks(
    blocks: list[np.ndarray], corners: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    """A window, from the blocks that `blocks_under` named. What they do not hold is NaN."""
    start = np.array([rows.start, columns.start])
    stop = np.array([rows.stop, columns.stop])
    window = np.full(stop - start, np.nan)
    for block, corner in zip(blocks, corners, strict=True):
        low, high = np.maximum(start, corner), np.minimum(stop, corner + block.shape)
        if (low < high).all():
            part = block[*map(slice, low - corner, high - corner)]
            window[*map(slice, low - start, high - start)] = part
    return window
