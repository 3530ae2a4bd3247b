"""The fixed square tiles that joint draws and area totals work in, and a Dask graph of their tasks.

A joint draw is one simulated map from the posterior, with the correlations between its pixels. The
target is the grid (or the points) to predict at, with its variables: x, y, and any covariates,
vertical LiDAR profiles and mask, which is 0 where nothing is to be predicted. A tile is a square of
its pixels that one task handles. The tiles do not follow the target's Dask chunks, so no result
depends on those or on the scheduler.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xlidar.cube.targets import Target
from xlidar.predict.chunks import chunked

SIDE = 128  # pixels along a tile's side: few enough to hold the random draws of all its pixels

TileVariables = dict[str, np.ndarray]  # the target's variables within one tile, by name


class Tile(NamedTuple):
    """A square of pixels, by its row and column among the grid's tiles."""

    row: int
    column: int
    side: int  # in pixels

    @property
    def corner(self) -> np.ndarray:
        """The row and the column of its first pixel."""
        return self.side * np.array([self.row, self.column])

    @property
    def window(self) -> tuple[slice, slice]:
        top, left = self.corner.tolist()
        return slice(top, top + self.side), slice(left, left + self.side)


POINTS = Tile(0, 0, 0)  # a target of points is not cut up, and this stands for its one tile


def narrowed(variables: TileVariables, wanted: np.ndarray) -> TileVariables:
    """The same variables, with the mask also set to 0 wherever `wanted` is False."""
    return {**variables, "mask": np.where(wanted, variables.get("mask", 1), 0)}


def shape_of(variables: TileVariables) -> tuple[int, ...]:
    """The shape of a tile's cells: (row, column) on a grid, or (point,)."""
    return np.broadcast_shapes(variables["x"].shape, variables["y"].shape)


def tiles_under(windows: np.ndarray, *, wide: bool = False) -> list[Tile]:
    """The tiles that any window of pixels touches, or the first tile if there are none.

    `windows` (window, 4) holds the start and stop row, and then the start and stop column. If
    `wide`, a tile's side is twice `SIDE`.
    """
    side = 2 * SIDE if wide else SIDE
    touched = {
        Tile(row, column, side)
        for top, bottom, left, right in windows.tolist()
        for row in range(top // side, -(-bottom // side))
        for column in range(left // side, -(-right // side))
    }
    return sorted(touched) or [Tile(0, 0, side)]


def in_squares(tiles: Iterable[Tile]) -> list[list[Tile]]:
    """The tiles in groups, each of which lies within a square of four by four tiles.

    Dask finishes all that one task needs before it goes on to the next. So if a task takes a
    group's results, a chunk of the input that several tiles share is soon used up and let go.
    """
    squares: dict[tuple[int, int], list[Tile]] = {}
    for tile in tiles:
        squares.setdefault((tile.row // 4, tile.column // 4), []).append(tile)
    return list(squares.values())


def whole_window(target: Target) -> np.ndarray:
    """One window that covers the whole grid, in the form that `tiles_under` takes."""
    rows, columns = target.sizes.values()  # the length of each dimension, as in xarray
    return np.array([[0, rows, 0, columns]])


class TileTasks(NamedTuple):
    """Dask tasks that each work on one tile of a grid, whose sides may differ from a `Tile`'s."""

    collection: Any  # a Dask collection whose graph holds them
    sides: tuple[int, ...]  # the rows and the columns of pixels in each of their tiles
    keys: Mapping[tuple[int, ...], Any]  # by the row and the column of the tile

    def under(self, tile: Tile) -> list[TaskRef]:
        """The tasks whose pixels overlap those of another tile."""
        spans = (
            range(pixels.start // side, -(-pixels.stop // side))
            for pixels, side in zip(tile.window, self.sides, strict=True)
        )
        return [TaskRef(self.keys[index]) for index in product(*spans) if index in self.keys]


@dataclass(frozen=True)
class SharedPass:
    """Other work on the same target, such as writing its map, that runs in the same Dask graph."""

    # Arrays (y, x, ...) of the map that is predicted, by name. Tiles get them as further variables.
    layers: Mapping[str, xr.Variable] = field(default_factory=dict)
    # Each tile waits for these. Left to itself, Dask would finish one kind of work for the whole
    # grid before it began the next, and would hold all of the inputs until then.
    after: tuple[TileTasks, ...] = ()
    # Whether the other work gives the warnings from reading the tiles, so this work must not too.
    warns: bool = False


class TileGraph:
    """Collects Dask tasks on a grid's tiles, in one graph.

    `dask.delayed` would copy the whole graph for each task.
    """

    def __init__(self, target: Target, side: int, shared: SharedPass | None = None) -> None:
        self.chunks = normalize_chunks(side, tuple(target.sizes.values()))
        self._tasks: dict[Any, Any] = {}
        self._token = uuid4().hex  # makes this graph's keys unique
        self._shared = shared or SharedPass()
        target = replace(target, variables={**target.variables, **self._shared.layers})
        # Dask arrays with a chunk for each tile.
        self._arrays = chunked(target, self.chunks, self._token)

    def share(self, name: str, value: Any) -> TaskRef:
        """Hold a value once, for any number of tasks."""
        key = f"{name}-{self._token}"
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def add(
        self, name: str, index: tuple[int, ...], function: Callable[..., Any], *arguments: Any
    ) -> TaskRef:
        """Add a call of `function` under the key (name, *index), and refer to its result.

        The arguments may be plain values, the results of other tasks, or a `List` of results.
        """
        key: Any = f"{name}-{self._token}", *index
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def variables_of(
        self, tile: Tile, *, alone: bool = False, waits_for: Iterable[TaskRef] = ()
    ) -> Task:
        """An argument for `add`, which the function receives as the tile's `TileVariables`.

        A task that runs `alone` has none of the `SharedPass`'s layers, and does not wait for its
        work. Any task runs only after those that it `waits_for`.
        """
        parts = {}
        for name, array in self._arrays.items():
            if alone and name in self._shared.layers:
                continue
            # A variable that is constant along an axis has only one chunk there, hence the modulo.
            rows, columns, *others = array.numblocks
            key: Any = array.name, tile.row % rows, tile.column % columns, *[0] * len(others)
            parts[name] = TaskRef(key)
        after = () if alone else self._shared.after
        awaited = [task for tasks in after for task in tasks.under(tile)]
        return Task(None, _by_name, tuple(parts), List(*parts.values()), List(*awaited, *waits_for))

    def lazy(self, result: TaskRef) -> Delayed:
        """One task's result, as an object that Dask can compute."""
        return Delayed(result.key, self._graph(self._token), layer=self._token)

    def array(self, name: str, depth: int, dtype: type) -> da.Array:
        """Join the results of the tasks called `name` into a lazy array (depth, y, x).

        Each task must have the index (0, tile's row, tile's column), and give `depth` values a
        pixel.
        """
        name = f"{name}-{self._token}"
        return da.Array(self._graph(name), name, ((depth,), *self.chunks), dtype)

    def _graph(self, layer: str) -> HighLevelGraph:
        inputs: list[Any] = [
            *self._arrays.values(),
            *(tasks.collection for tasks in self._shared.after),
        ]
        return HighLevelGraph.from_collections(layer, dict(self._tasks), inputs)


def _by_name(names: tuple[str, ...], parts: list[np.ndarray], _awaited: list[Any]) -> TileVariables:
    """A tile's variables. `_awaited` is passed only so that Dask runs those tasks first."""
    return dict(zip(names, parts, strict=True))
