"""Computing lazy maps tile by tile for a writer, on whichever Dask scheduler is active.

The maps are a Dataset over a grid, points or areas (polygons with totals). A tile is one window of
it, with all its variables at once: they come from one prediction, which is thus made only once.
`Tiling` chooses the windows. `run_tiles` computes each, hands it to the writer (`zarr_maps` or
`geotiff`) and forgets it, so that a map of any size needs little memory.
"""

import itertools
import json
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xlidar.errors import InputError, StoreError
from xlidar.geo.georeference import is_grid
from xlidar.geo.grid import TILE_SIDE
from xlidar.inference.progress import progress_bar
from xlidar.io.stored_names import with_own_names
from xlidar.predict.tiles import TileTasks

Index = tuple[int, ...]  # a tile's position among the tiles, along each tiled dimension
Tile = tuple[dict[str, slice], dict[str, np.ndarray]]  # a window, and each variable's values in it
STATUS = "xlidar_status"  # the attribute of a stored map that has one of the next two values
UNFINISHED, COMPLETE = "unfinished", "complete"
ORDER = "xlidar_order"  # a store's attribute: its variables in the order written, as a JSON list


@dataclass(frozen=True)
class Tiling:
    """Equal tiles over `y` and `x`, or along points or areas, and the variables they hold."""

    names: tuple[str, ...]  # of the numeric variables that span the tiled dimensions
    sizes: dict[str, int]  # of the whole maps, along each tiled dimension
    sides: dict[str, int]  # of one tile, along each of those

    @classmethod
    def of(cls, maps: xr.Dataset) -> "Tiling":
        """The tiling that keeps the maps' own chunks, where they are regular."""
        along = maps["area" if is_of_areas(maps) else "x"].dims
        dims = ("y", "x") if is_grid(maps) else tuple(map(str, along))
        # On a grid, coordinates such as a 2-D latitude are tiled too.
        candidates = maps.variables if is_grid(maps) else maps.data_vars
        names = tuple(
            str(name)
            for name in candidates
            if set(dims) <= set(maps[name].dims) and maps[name].dtype.kind in "fiub"
        )
        if not names or any(maps[name].size == 0 for name in names):
            raise InputError(
                f"There is nothing to write: no numeric variable has values over {dims}."
            )
        lazy = [maps.variables[name].chunksizes for name in names if maps[name].chunks]
        # For maps that are not lazy: `TILE_SIDE` pixels square, or as many points or areas.
        default = TILE_SIDE if len(dims) > 1 else TILE_SIDE**2
        sizes = {dim: maps.sizes[dim] for dim in dims}
        sides = {dim: max(lazy[0][dim]) if lazy else min(default, sizes[dim]) for dim in dims}
        return cls(names, sizes, sides)

    def indices(self) -> list[Index]:
        """The position of every tile."""
        counts = (-(-size // self.sides[dim]) for dim, size in self.sizes.items())
        return list(itertools.product(*map(range, counts)))

    def chunks(self, variable: xr.Variable) -> tuple[int, ...]:
        """The shape of one tile of a variable. Other dimensions, such as height, stay whole."""
        return tuple(self.sides.get(str(dim), size) for dim, size in variable.sizes.items())


class Alongside(Protocol):
    """Further work on a map's inputs, such as area totals, done in one pass with the map.

    The inputs are then read only once.
    """

    def tasks(self, writers: TileTasks) -> list[Delayed]:
        """What to compute too, given the tasks that write the map's tiles.

        `writers` has their Dask array, the sides of a tile, and each task's key by tile index.
        """

    def tiles_are_written(self) -> None:
        """Called when only this work is left."""

    def receive(self, results: list[Any]) -> None:
        """Called at the end, with the results of the `tasks`."""


def is_of_areas(maps: xr.Dataset) -> bool:
    """Whether a Dataset lies over areas, as totals do, and not over a grid or points."""
    return "area" in maps.dims and "x" not in maps.coords


def as_maps(maps: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Check that this lies on a grid, at points or over areas. Put a grid's `y` and `x` last.

    Maps that were opened from a store get back the user's names for any variables that were renamed
    to suit a file system (`with_own_names`), and their order.
    """
    if isinstance(maps, xr.DataArray) and maps.name is not None:
        maps = maps.to_dataset()
    if not isinstance(maps, xr.Dataset):
        raise InputError(f"Expected a Dataset or a named DataArray; got {type(maps).__name__}.")
    maps = _in_written_order(with_own_names(maps))
    # A grid has `y` and `x` as dimensions. Points have them as coordinates along one dimension.
    if is_grid(maps):
        return maps.transpose(..., "y", "x")
    if is_of_areas(maps):
        return maps
    if not (
        "x" in maps and "y" in maps and maps["x"].ndim == 1 and maps["x"].dims == maps["y"].dims
    ):
        raise InputError(
            "Maps need the coordinates 'x' and 'y': as dimensions for a grid, or along one "
            "dimension for points."
        )
    stacked = [dim for dim in maps.dims if dim in maps.xindexes and maps.xindexes.is_multi(dim)]
    return maps.reset_index(stacked)


def _in_written_order(maps: xr.Dataset) -> xr.Dataset:
    """Put the variables of a reopened store back in the order in which they were written.

    A store keeps no order, so it may open with `agb_lower` before `agb_mean`. A selection that the
    user put in an order other than the alphabet's is left so.
    """
    if STATUS not in maps.attrs:
        return maps
    names = list(map(str, maps.data_vars))
    written = json.loads(maps.attrs.get(ORDER, "[]"))
    if names == sorted(names) or set(names) == set(written):
        positions = {name: position for position, name in enumerate(written)}
        # Variables with no recorded position go last, and of those the means go first.
        names.sort(
            key=lambda name: (positions.get(name, len(positions)), not name.endswith("_mean"))
        )
    ordered = maps.drop_vars(names).assign({name: maps.variables[name] for name in names})
    ordered.attrs = {key: value for key, value in maps.attrs.items() if key != ORDER}
    return ordered


def run_tiles(
    maps: xr.Dataset,
    tiling: Tiling,
    indices: Sequence[Index],
    write: Callable[[Tile], None],
    *,
    on_workers: bool,
    progress: bool,
    alongside: Alongside | None = None,
) -> None:
    """Compute the given tiles, each once, and pass each to `write` and then forget it.

    With `on_workers`, `write` runs in the task that has the tile, perhaps twice if a worker dies.
    Otherwise tiles come back to this process, and `write` gets them one at a time. `progress`
    shows a progress bar.
    """
    if not indices:
        return
    tasks = _tile_tasks(maps, tiling, write if on_workers else None)
    keys = [(tasks.name, *index) for index in indices]
    writers = TileTasks(
        collection=tasks,
        sides=tuple(tiling.sides.values()),
        keys=dict(zip(indices, keys, strict=True)),
    )
    extra = alongside.tasks(writers) if alongside else []
    extra_keys = [each.key for each in extra]
    graphs: list[Any] = [tasks.dask, *(each.dask for each in extra)]
    graph = tasks.__dask_optimize__(HighLevelGraph.merge(*graphs), [*keys, *extra_keys])
    tiles_left = len(keys)
    lazy = any(maps[name].chunks for name in tiling.names)
    get: Any = get_scheduler(collections=[tasks]) if lazy else dask.threaded.get
    client = getattr(get, "__self__", None)  # on a cluster, `get` is a method of its client

    with progress_bar("Writing tiles", total=len(keys), shown=progress, unit="tile") as bar:

        def receive(unwritten: list[Tile]) -> None:
            nonlocal tiles_left
            while unwritten:  # Emptied, because a local scheduler keeps every result to the end.
                write(unwritten.pop())
            bar.update()
            tiles_left -= 1
            if alongside and not tiles_left:
                bar.close()
                alongside.tiles_are_written()

        with reading_stored(maps):
            if hasattr(client, "futures"):  # a `dask.distributed` client
                results = _run_on_cluster(client, graph, keys, extra_keys, receive)
            else:
                results = _run_locally(get, graph, keys, extra_keys, receive)
    if alongside:
        alongside.receive(results)


@contextmanager
def reading_stored(maps: xr.Dataset) -> Iterator[None]:
    """While maps that were opened from a store are computed, say so if a chunk is damaged."""
    try:
        yield
    except RuntimeError as error:  # as Zstandard's codec raises
        if STATUS not in maps.attrs:  # They did not come from a store.
            raise
        raise StoreError(
            f"The store that these maps were opened from is damaged ({error}). To mend it, write "
            "the prediction to it again with resume=True."
        ) from error


def _tile_tasks(maps: xr.Dataset, tiling: Tiling, write: Callable[[Tile], None] | None) -> da.Array:
    """A Dask array with one task for each tile, each of which runs `_gather_tile`."""
    arguments: list[Any] = []
    for dim, size in tiling.sizes.items():
        arguments += [da.arange(size, chunks=tiling.sides[dim]), (dim,)]
    for name in tiling.names:
        variable = maps.variables[name]
        chunks = dict(zip(variable.dims, tiling.chunks(variable), strict=True))
        arguments += [variable.to_base_variable().chunk(chunks).data, variable.dims]
    dims = tuple(tiling.sizes)
    return da.blockwise(
        partial(_gather_tile, dims, tiling.names, write),
        dims,
        *arguments,
        concatenate=True,
        align_arrays=False,
        name=f"write-tile-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(dims), object),
    )


def _gather_tile(
    dims: Sequence[str], names: Sequence[str], write: Callable[[Tile], None] | None, *arrays: Any
) -> list[Tile]:
    """Assemble one tile. Write it and return [], or with no `write` return [tile].

    `arrays` are the tile's indices along each of `dims`, followed by the values of each of `names`.
    """
    window = {
        dim: slice(int(indices[0]), int(indices[-1]) + 1)
        for dim, indices in zip(dims, arrays, strict=False)
    }
    tile = window, dict(zip(names, map(np.asarray, arrays[len(dims) :]), strict=True))
    if write is None:
        return [tile]
    write(tile)
    return []


def _run_locally(
    get: Any, graph: Any, keys: list[Any], extra_keys: list[Any], receive: Callable[[Any], None]
) -> list[Any]:
    """Pass each tile's result to `receive` as it is ready, and return those of `extra_keys`."""
    waiting = set(keys)

    def after_task(key: Any, result: Any, *_: Any) -> None:
        if key in waiting:
            waiting.remove(key)
            receive(result)

    with Callback(posttask=after_task):
        results, extra_results = get(graph, [keys, extra_keys])
    for key, result in zip(keys, results, strict=True):  # Not every scheduler calls back.
        after_task(key, result)
    return list(extra_results)


def _run_on_cluster(
    client: Any, graph: Any, keys: list[Any], extra_keys: list[Any], receive: Callable[[Any], None]
) -> list[Any]:
    """Do what `_run_locally` does, on a `dask.distributed` client."""
    from distributed import as_completed

    tile_futures, extra_futures = client.get(graph, [keys, extra_keys], sync=False)
    waiting = set(tile_futures)
    try:
        for future in as_completed(waiting, loop=client.loop):
            receive(future.result())
            waiting.remove(future)
            future.release()  # Or the death of its worker would have it computed again.
        return client.gather(extra_futures)
    finally:
        if (waiting or extra_futures) and client.status == "running":
            client.cancel([*waiting, *extra_futures])
