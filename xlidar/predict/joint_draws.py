"""Spatially correlated posterior draws over a grid of any size, as Dask tasks of bounded memory.

This is sequential simulation, tile by tile, where a tile is a square of pixels. What is simulated
is the "field": the part of the prediction that is correlated between places. The model's
`Simulator` draws it at new places, conditional on its values at places drawn before.

A "skeleton" of well spread pixels is drawn first, and carries the long-range correlation. Tiles
then fill in like the squares of a chessboard: the black ones given the skeleton, and the white ones
given also the "rims" (outermost pixels) of the black ones beside them. The draws depend on the seed
alone. A caller's `Finish` turns each tile's field into what it wants: a map's draws in `samples`,
or sums over areas in `model_sums`.

The "target" is the grid or the points to predict at. `Places` are the model's inputs at some
pixels, a row for each. `TileGraph.add` takes a task's name, its index, a function and its
arguments, and gives a `TaskRef` to the result. `tile[:2]` is a tile's row and column.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import List, TaskRef

from xlidar.cube.targets import Target
from xlidar.limits import MAX_VALUES, check_limit
from xlidar.models.contract import Simulator
from xlidar.models.sites import Places, concatenate
from xlidar.predict import tiles
from xlidar.predict.tiles import Tile, TileGraph
from xlidar.threads import serial_blas

_SKELETON = 16_384  # about the most pixels that the skeleton has
_RIM = 2  # a rim's depth, in strides from one drawn pixel to the next


class ToDraw(NamedTuple):
    """The pixels of one tile that are to be drawn."""

    cells: np.ndarray  # (place, 2): the row and the column in the tile, in ascending order
    places: Places
    # The distance in pixels from each drawn pixel to the next: one number, or (place,). It is above
    # one where a drawn pixel stands for a block of pixels.
    strides: Any
    kept: Any  # anything else that the caller's `Finish` will need


# Makes a tile's result from the simulator, its pixels, their field (place, draw) and its random
# generator.
Finish = Callable[[Simulator, ToDraw, np.ndarray, np.random.Generator], Any]


_Chosen = tuple[np.ndarray, Places]  # some rows among a tile's `ToDraw`, and the places there


class _Drawn(NamedTuple):
    """Some pixels of a tile whose field is drawn."""

    rows: np.ndarray  # (place,): their indices among the places of the tile's `ToDraw`
    places: Places
    # (place, draw), in single precision, since the skeleton and many rims are held at once.
    field: np.ndarray


@sizeof.register(Places)
def _bytes_in(places: Places) -> int:
    """The size that Dask uses to judge what it costs to hold a tile's places, or to move them."""
    return sum(map(sizeof, places.arrays().values()))


@dataclass(frozen=True)
class _Job:
    """All that a task needs beside its tile. A graph holds it once."""

    simulator: Simulator
    seed: int
    finish: Finish


class JointDraws:
    """Adds the tasks of joint draws to a graph."""

    def __init__(self, graph: TileGraph, simulator: TaskRef, seed: int, finish: Finish) -> None:
        self._graph = graph
        self._job = graph.add("job", (0,), _Job, simulator, seed, finish)

    def skeleton(self, to_draw: Mapping[Tile, TaskRef], pixels: float, stride: int = 1) -> TaskRef:
        """Add the tasks that choose and draw the skeleton, from each tile's `ToDraw`.

        `pixels` is how many pixels those cover in all. The skeleton takes one place in each square
        whose side is at least `stride` pixels.
        """
        graph = self._graph
        side = next(iter(to_draw)).side  # of a tile, in pixels
        pixels = np.clip(pixels, 1, len(to_draw) * side**2)
        stride = max(stride, int(np.ceil(np.sqrt(pixels / _SKELETON))))
        chosen = []
        # One task for each group of up to four by four tiles.
        for number, group in enumerate(tiles.in_squares(to_draw)):
            inputs = List(*(to_draw[tile] for tile in group))
            chosen.append(graph.add("choose", (number,), _choose_skeleton, group, inputs, stride))
        return graph.add("draw-skeleton", (0,), _draw_skeleton, self._job, List(*chosen))

    def computed(self, skeleton: TaskRef) -> TaskRef:
        """Compute the skeleton now, and refer to its value.

        It depends on every tile. Left as a task, it would keep each in memory until all are read.
        """
        # Compute that one task, and put its value back in the graph as a constant.
        return self._graph.share("skeleton", self._graph.lazy(skeleton).compute())

    def fill(self, to_draw: Mapping[Tile, TaskRef], skeleton: TaskRef) -> dict[Tile, TaskRef]:
        """Add the tasks that draw each tile given the skeleton, and return what `finish` gives.

        In the graph those results are called "drawn", with the index (0, tile's row, tile's
        column).
        """
        graph = self._graph
        results = {}
        rims: dict[Tile, TaskRef] = {}
        for tile in sorted(to_draw, key=_is_white):
            beside = [other for other in _tiles_around(tile, reach=1) if not _is_white(other)]
            given_rims = [rims[other] for other in beside if other in rims and _is_white(tile)]
            arguments = self._job, tile, to_draw[tile], skeleton, List(*given_rims)
            result_and_rim = graph.add("draw", tile[:2], _fill, *arguments)
            results[tile] = graph.add("drawn", (0, *tile[:2]), getitem, result_and_rim, 0)
            if not _is_white(tile):
                rims[tile] = graph.add("rim", tile[:2], getitem, result_and_rim, 1)
        return dict(sorted(results.items()))


def check_room(draws: int, target: Target, areas: int = 0) -> None:
    """Refuse more draws than memory could hold.

    They are held at once for all the points or for one tile of a grid, and for all the `areas`.
    `tiles.SIDE` is a tile's side in pixels, and `MAX_VALUES` the most numbers in one array.
    """
    places = prod(target.sizes.values())
    at_once = max(min(places, tiles.SIDE**2) if target.is_grid else places, areas)
    check_limit(draws * at_once, MAX_VALUES, "The draws would be {} values at once", "Take fewer.")


def draw_field(
    simulator: Simulator, places: Places, earlier: list[_Drawn], rng: np.random.Generator
) -> np.ndarray:
    """Draw the field at `places`, conditional on what was drawn `earlier`: (place, draw)."""
    # A simulator has `fields` fields, each with `draws` draws. They lie one after another along the
    # axis "draw".
    nothing = np.empty((0, simulator.fields * simulator.draws))
    if not len(places):
        return nothing
    known = concatenate(places[:0], *(part.places for part in earlier))
    values = np.vstack([nothing, *(part.field for part in earlier)])
    with serial_blas():  # BLAS on one thread
        return simulator.field(places, known, values, rng)


def _is_white(tile: Tile) -> bool:
    return bool((tile.row + tile.column) % 2)


def _tiles_around(tile: Tile, reach: int) -> list[Tile]:
    """The tiles within so many rows and columns of one, with itself."""
    steps = range(-reach, reach + 1)
    return [
        Tile(tile.row + down, tile.column + across, tile.side)
        for down, across in product(steps, steps)
    ]


def _choose_skeleton(square: list[Tile], to_draw: list[ToDraw], stride: int) -> dict[Tile, _Chosen]:
    """For each of some tiles, choose the first place in each square of `stride` pixels a side."""
    chosen = {}
    for tile, pixels in zip(square, to_draw, strict=True):
        keys = pixels.cells // stride @ (1, 1j)  # the row and the column as one complex number
        rows = np.sort(np.unique(keys, return_index=True)[1])
        chosen[tile] = rows, pixels.places[rows]
    return chosen


def _draw_skeleton(job: _Job, by_square: list[dict[Tile, _Chosen]]) -> dict[Tile, _Drawn]:
    """Draw the field at all tiles' chosen places together, and hand each tile its part."""
    chosen = {tile: part for square in by_square for tile, part in square.items()}
    in_order = sorted(chosen)
    rows, parts = zip(*(chosen[tile] for tile in in_order), strict=True)
    field = draw_field(
        job.simulator, concatenate(*parts), earlier=[], rng=np.random.default_rng(job.seed)
    )
    fields = np.split(field.astype(np.float32), np.cumsum([*map(len, parts)]))
    return dict(zip(in_order, map(_Drawn, rows, parts, fields), strict=True))


def _fill(
    job: _Job, tile: Tile, to_draw: ToDraw, skeleton: dict[Tile, _Drawn], rims: list[_Drawn]
) -> tuple[Any, _Drawn]:
    """Draw the rest of a tile's field, given the skeleton nearby and its neighbours' `rims`.

    Returns the tile's finished result, and its own rim.
    """
    cells, places, strides, _ = to_draw
    rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=tile[:2]))
    tile_skeleton = skeleton[tile]
    is_new = np.ones(len(places), bool)
    is_new[tile_skeleton.rows] = False

    nearby_skeleton = [
        skeleton[other] for other in _tiles_around(tile, reach=2) if other in skeleton
    ]
    field = np.empty((len(places), tile_skeleton.field.shape[1]))
    field[is_new] = draw_field(job.simulator, places[is_new], [*nearby_skeleton, *rims], rng)
    field[tile_skeleton.rows] = tile_skeleton.field
    with serial_blas():
        result = job.finish(job.simulator, to_draw, field, rng)

    to_edge = np.minimum(cells, tile.side - 1 - cells).min(axis=1)
    on_rim = np.flatnonzero(is_new & (to_edge < _RIM * strides))
    return result, _Drawn(on_rim, places[on_rim], field[on_rim].astype(np.float32))
