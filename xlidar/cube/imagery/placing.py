"""An image's means at sites, or lazily on a grid with one Dask task for each chunk."""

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

NO_IMAGE = -1  # for a place without a date

Arrays = Mapping[str, da.Array]  # by a raster's token

_MOST_IN_CHUNK = 2**24  # values: 64 MB
_SITES_TOGETHER = 1024  # pixels along the part of a Dask array whose sites are one task


def at_sites(image: Image, arrays: Arrays, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The means (site, label) at sites (site,)."""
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
    ds: xr.Dataset, name: str, images: Sequence[Image], arrays: Arrays, which: np.ndarray
) -> da.Array:
    """The means (y, x, label). `which` (y or 1, x or 1) is the number of each pixel's image."""
    gather_when_computed()
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    count = len(images[0].labels)
    chunks = _chunks(ds, count)
    crs = crs_of(ds)
    name = f"{name}-{tokenize(images, x, y, crs and crs.to_wkt(), chunks, which)}"
    shared = _shared(images, name)
    rows, columns = ([*map(slice, np.cumsum((0, *own)), np.cumsum(own))] for own in chunks)
    tasks = {}
    for (i, down), (j, across) in itertools.product(enumerate(rows), enumerate(columns)):
        own = which[down] if which.shape[0] > 1 else which
        own = own[:, across] if which.shape[1] > 1 else own
        blocks = List()
        if arrays:
            needed = [images[number] for number in np.unique(own) if number != NO_IMAGE]
            points = map(np.ravel, points_over(x[across], y[down]))
            blocks = _blocks(needed, arrays, *points)
        key = name, i, j, 0
        tasks[key] = Task(key, _average_tile, TaskRef(shared.key), x[across], y[down], own, blocks)
    return _as_array(name, tasks, (*chunks, (count,)), shared, arrays)


def _chunks(ds: xr.Dataset, bands: int) -> tuple[tuple[int, ...], ...]:
    """The grid's own, halved until a chunk with all its bands is of a modest size."""
    chunks = grid_chunks(ds)
    sides = [max(own) for own in chunks]
    while sides[0] * sides[1] * bands > _MOST_IN_CHUNK:
        sides = [side if 2 * side <= max(sides) else -(-side // 2) for side in sides]
    return tuple(
        tuple(min(side, size - start) for size in own for start in range(0, size, side))
        for own, side in zip(chunks, sides, strict=True)
    )


def _shared(images: Sequence[Image], name: str) -> Delayed:
    """The images, which a graph holds once for all its tasks."""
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
    return {token: partial(read_blocks, own, corners) for token, own, corners in blocks}


def _average_sites(
    images: Sequence[Image], x: np.ndarray, y: np.ndarray, blocks: Sequence[Any]
) -> np.ndarray:
    return images[0].means(x, y, _readers(blocks))


def _average_tile(
    images: Sequence[Image], x: np.ndarray, y: np.ndarray, which: np.ndarray, blocks: Sequence[Any]
) -> np.ndarray:
    """The means (y, x, label) of a chunk with these axes."""
    shape = len(y), len(x)
    x, y = map(np.ravel, np.meshgrid(x, y))
    numbers = np.unique(which)
    if len(numbers) == 1 and numbers[0] != NO_IMAGE:
        return images[numbers[0]].means(x, y, _readers(blocks)).reshape(*shape, -1)
    means = np.full((len(x), len(images[0].labels)), np.nan, np.float32)
    for number in numbers[numbers != NO_IMAGE]:
        own = np.broadcast_to(which == number, shape).ravel()
        means[own] = images[number].means(x[own], y[own], _readers(blocks))
    return means.reshape(*shape, -1)
