"""The fixed square tiles that draws and totals work in, and a Dask graph of tasks on them.

The tiles do not follow the target's chunks, so no result depends on those or on the scheduler.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xlidar.cube.targets import Target
from xlidar.predict.chunks import chunked

SIDE = 128  # of a tile in which every pixel may be drawn

Block = dict[str, np.ndarray]  # a target's variables in one tile


class Tile(NamedTuple):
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


POINTS = Tile(0, 0, 0)  # stands for all of a target that is no grid


def narrowed(block: Block, wanted: np.ndarray) -> Block:
    """A block whose other cells are masked too."""
    return {**block, "mask": np.where(wanted, block.get("mask", 1), 0)}


def shape_of(block: Block) -> tuple[int, ...]:
    return np.broadcast_shapes(block["x"].shape, block["y"].shape)


def tiles_under(windows: np.ndarray, *, wide: bool = False) -> list[Tile]:
    """Those that any window touches, or else the first. They are twice `SIDE` if `wide`.

    `windows` (window, 4) have their first and their stop row, and then the same for the columns.
    """
    side = 2 * SIDE if wide else SIDE
    touched = {
        Tile(row, column, side)
        for top, bottom, left, right in windows.tolist()
        for row in range(top // side, -(-bottom // side))
        for column in range(left // side, -(-right // side))
    }
    return sorted(touched) or [Tile(0, 0, side)]


def whole_window(target: Target) -> np.ndarray:
    """All of a grid, as `tiles_under` takes it."""
    rows, columns = target.sizes.values()
    return np.array([[0, rows, 0, columns]])


class TileGraph:
    """Collects tasks on a grid's tiles. `dask.delayed` would copy the graph for each of them."""

    def __init__(self, target: Target, side: int) -> None:
        self.chunks = normalize_chunks(side, tuple(target.sizes.values()))
        self._tasks: dict[Any, Any] = {}
        self._token = uuid4().hex
        self._arrays = chunked(target, self.chunks, self._token)

    def share(self, name: str, value: Any) -> TaskRef:
        """Hold a value once, for any number of tasks."""
        key = f"{name}-{self._token}"
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def add(
        self, name: str, index: tuple[int, ...], function: Callable[..., Any], *arguments: Any
    ) -> TaskRef:
        """The result of a call. Its arguments may be other results, or a `List` of them."""
        key: Any = f"{name}-{self._token}", *index
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def block(self, tile: Tile) -> Task:
        """An argument that becomes the tile's `Block`."""
        parts = []
        for array in self._arrays.values():
            rows, columns, *others = array.numblocks
            key: Any = array.name, tile.row % rows, tile.column % columns, *[0] * len(others)
            parts.append(TaskRef(key))
        return Task(None, _as_block, tuple(self._arrays), List(*parts))

    def lazy(self, result: TaskRef) -> Delayed:
        return Delayed(result.key, self._graph(self._token), layer=self._token)

    def array(self, name: str, depth: int, dtype: type) -> da.Array:
        """The results of that name, whose indices are (0, row, column): (depth, y, x)."""
        name = f"{name}-{self._token}"
        return da.Array(self._graph(name), name, ((depth,), *self.chunks), dtype)

    def _graph(self, layer: str) -> HighLevelGraph:
        inputs: list[Any] = [*self._arrays.values()]
        return HighLevelGraph.from_collections(layer, dict(self._tasks), inputs)


def _as_block(names: tuple[str, ...], parts: list[np.ndarray]) -> Block:
    return dict(zip(names, parts, strict=True))
