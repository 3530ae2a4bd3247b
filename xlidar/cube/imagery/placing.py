"""Compute an image's means at points, or lazily on a grid with one Dask task for each chunk.

An `Image` averages each band of one date's imagery over squares around any places, and a label
names one such mean. This module builds the Dask graph around it. A task reads files by itself. But
a raster that the user gave as a Dask array is kept apart from the image, in `arrays` under its hash
(its token), and each task is given only the blocks of it that it needs.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from xlidar.cube.imagery.image import Image
from xlidar.cube.imagery.lattice import grouped
from xlidar.cube.raster_covariates import grid_chunks, points_over
from xlidar.geo.crs import crs_of
from xlidar.geo.rasters.lazy import blocks_under, read_blocks
from xlidar.workers import gather_when_computed

NO_IMAGE = -1  # the index of the image for a place that has no date

Arrays = Mapping[str, da.Array]  # by a raster's token

_MOST_IN_CHUNK = 2**24  # values: 64 MB
_SITES_TOGETHER = 1024  # pixels along each side of a cell, whose points share one task


def at_sites(image: Image, arrays: Arrays, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the means (site, label) at points whose `x` and `y` are (site,)."""
    if not arrays:
        return image.means(x, y)
    means = np.full((len(x), len(image.labels)), np.nan, np.float32)
    position = image.lattices[0].position(x, y)
    known = np.flatnonzero(np.isfinite(position).all(axis=0))
    if not known.size:
        return means
    cells = (position[:, known] // _SITES_TOGETHER).astype(np.int64)
    groups = [known[members] for members in grouped(*cells)]
    name = f"imagery-{tokenize(image, x, y, position)}"
    shared = _shared([image], name)
    tasks = {}
    for number, sites in enumerate(groups):
        blocks = _blocks([image], arrays, x[sites], y[sites])
        key = name, number, 0
        tasks[key] = Task(key, _average_sites, TaskRef(shared.key), x[sites], y[sites], blocks)
    chunks = tuple(map(len, groups)), means.shape[1:]
    means[np.concatenate(groups)] = _as_array(name, tasks, chunks, shared, arrays).compute()
    return means


def on_grid(
    ds: xr.Dataset, name: str, images: Sequence[Image], arrays: Arrays, image_index: np.ndarray
) -> da.Array:
    """Return the means (y, x, label) lazily.

    `image_index` (y or 1, x or 1) gives each pixel's image.
    """
    gather_when_computed()
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    count = len(images[0].labels)
    chunks = _chunks(ds, count)
    crs = crs_of(ds)
    name = f"{name}-{tokenize(images, x, y, crs and crs.to_wkt(), chunks, image_index)}"
    shared = _shared(images, name)
    rows, columns = ([*map(slice, np.cumsum((0, *sizes)), np.cumsum(sizes))] for sizes in chunks)
    tasks = {}
    for (i, down), (j, across) in itertools.product(enumerate(rows), enumerate(columns)):
        tile_index = image_index[down] if image_index.shape[0] > 1 else image_index
        tile_index = tile_index[:, across] if image_index.shape[1] > 1 else tile_index
        blocks = List()
        if arrays:
            needed = [images[number] for number in np.unique(tile_index) if number != NO_IMAGE]
            points = map(np.ravel, points_over(x[across], y[down]))
            blocks = _blocks(needed, arrays, *points)
        key = name, i, j, 0
        tasks[key] = Task(
            key, _average_tile, TaskRef(shared.key), x[across], y[down], tile_index, blocks
        )
    return _as_array(name, tasks, (*chunks, (count,)), shared, arrays)


def _chunks(ds: xr.Dataset, bands: int) -> tuple[tuple[int, ...], ...]:
    """Return the grid's chunks, halved until one with all its `bands` is of a modest size."""
    chunks = grid_chunks(ds)
    sides = [max(sizes) for sizes in chunks]
    while sides[0] * sides[1] * bands > _MOST_IN_CHUNK:
        sides = [side if 2 * side <= max(sides) else -(-side // 2) for side in sides]
    return tuple(
        tuple(min(side, size - start) for size in sizes for start in range(0, size, side))
        for sizes, side in zip(chunks, sides, strict=True)
    )


def _shared(images: Sequence[Image], name: str) -> Delayed:
    """Put the images into the graph once, for all its tasks to share."""
    return delayed(tuple(images), name=f"images-{name}", traverse=False)


def _blocks(images: Sequence[Image], arrays: Arrays, x: np.ndarray, y: np.ndarray) -> List:
    """For each Dask array that some places need: its token, its blocks there, and their corners."""
    return List(
        *(
            List(token, *blocks_under(arrays[token], window))
            for image in images
            for token, window in image.windows(x, y).items()
            if token in arrays
        )
    )


def _as_array(name: str, tasks: dict, chunks: tuple, shared: Delayed, arrays: Arrays) -> da.Array:
    inputs: list[Any] = [shared, *arrays.values()]
    graph = HighLevelGraph.from_collections(name, tasks, inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), np.float32))


def _readers(blocks: Sequence[Any]) -> dict[str, Any]:
    """Return, by token, a function that reads a window from the blocks that `_blocks` listed."""
    return {token: partial(read_blocks, arrays, corners) for token, arrays, corners in blocks}


def _average_sites(
    images: Sequence[Image], x: np.ndarray, y: np.ndarray, blocks: Sequence[Any]
) -> np.ndarray:
    return images[0].means(x, y, _readers(blocks))


def _average_tile(
    images: Sequence[Image],
    x: np.ndarray,
    y: np.ndarray,
    image_index: np.ndarray,
    blocks: Sequence[Any],
) -> np.ndarray:
    """Return the means (y, x, label) of a chunk whose pixel centres lie along these axes."""
    shape = len(y), len(x)
    x, y = map(np.ravel, np.meshgrid(x, y))
    numbers = np.unique(image_index)
    if len(numbers) == 1 and numbers[0] != NO_IMAGE:
        return images[numbers[0]].means(x, y, _readers(blocks)).reshape(*shape, -1)
    means = np.full((len(x), len(images[0].labels)), np.nan, np.float32)
    for number in numbers[numbers != NO_IMAGE]:
        uses_image = np.broadcast_to(image_index == number, shape).ravel()
        means[uses_image] = images[number].means(x[uses_image], y[uses_image], _readers(blocks))
    return means.reshape(*shape, -1)
