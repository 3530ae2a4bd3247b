"""Joint draws over a grid of any size, as Dask tasks of bounded memory.

A skeleton of well spread pixels is drawn first, and carries the long-range correlation. Tiles then
fill in like the squares of a chessboard: the black ones given the skeleton, and the white ones
given also the rims of the black ones beside them. The tiles are always the same, so the draws
depend on the seed alone, not on chunks or on the scheduler.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.array.core import normalize_chunks
from dask.delayed import Delayed

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.targets import Target
from xlidar.limits import MAX_VALUES, check_limit
from xlidar.models.contract import Simulator
from xlidar.models.sites import Places, concatenate
from xlidar.predict.chunks import chunked
from xlidar.threads import serial_blas

SIDE = 128  # of a tile, in pixels
_SKELETON = 16_384  # pixels, roughly
_RIM = 2  # pixels deep

Tile = tuple[int, int]
Block = dict[str, np.ndarray]  # a target's variables in one tile


class Drawn(NamedTuple):
    """Draws of the response in one tile."""

    active: np.ndarray  # (row, column)
    values: np.ndarray  # (active pixel, draw), as a `Simulator` lays them out
    places: Places  # the active pixels
    block: Block
    simulator: Simulator


class _Pixels(NamedTuple):
    cells: np.ndarray  # (pixel, 2), the row and the column in the whole grid
    places: Places
    field: np.ndarray  # (pixel, draw)

    def take(self, rows: Any) -> "_Pixels":
        return _Pixels(self.cells[rows], self.places[rows], self.field[rows])


@dataclass(frozen=True)
class _Job:
    """All that a task needs beside its block. A graph holds it once."""

    simulator: Simulator
    reader: BlockReader
    prepare: Callable[[Tile, Block], Block] | None
    seed: int

    def read(self, tile: Tile, block: Block) -> tuple[np.ndarray, Places]:
        return self.reader(self.prepare(tile, block) if self.prepare else block)


def check_room(draws: int, target: Target, areas: int = 0) -> None:
    """Refuse draws that could not be held: of all the points or of one tile, and of each area."""
    places = prod(target.sizes.values())
    at_once = max(min(places, SIDE**2) if target.is_grid else places, areas)
    check_limit(draws * at_once, MAX_VALUES, "The draws would be {} values at once", "Take fewer.")


def narrowed(block: Block, wanted: np.ndarray) -> Block:
    """A block whose other cells are masked too."""
    return {**block, "mask": np.where(wanted, block.get("mask", 1), 0)}


def window(tile: Tile) -> tuple[slice, slice]:
    row, column = tile
    return slice(row * SIDE, (row + 1) * SIDE), slice(column * SIDE, (column + 1) * SIDE)


def tiles_under(windows: np.ndarray) -> list[Tile]:
    """Those that any window touches. Each has its first and its stop row, then the columns."""
    return sorted(
        {
            (row, column)
            for top, bottom, left, right in windows.tolist()
            for row in range(top // SIDE, -(-bottom // SIDE))
            for column in range(left // SIDE, -(-right // SIDE))
        }
    )


def tile_chunks(target: Target) -> tuple[tuple[int, ...], ...]:
    return normalize_chunks(SIDE, tuple(target.sizes.values()))


def tile_blocks(target: Target, tiles: Iterable[Tile]) -> dict[Tile, dict[str, Delayed]]:
    arrays = {
        name: array.to_delayed(optimize_graph=False)
        for name, array in chunked(target, tile_chunks(target)).items()
    }
    return {
        tile: {
            name: parts[tile[0] % parts.shape[0], tile[1] % parts.shape[1], ...].item()
            for name, parts in arrays.items()
        }
        for tile in tiles
    }


def draw_field(
    simulator: Simulator, places: Places, earlier: list[_Pixels], rng: np.random.Generator
) -> np.ndarray:
    """The part that correlates between places, continuing what was drawn earlier: (place, draw)."""
    nothing = np.empty((0, simulator.fields * simulator.draws))
    if not len(places):
        return nothing
    known = concatenate(places[:0], *(part.places for part in earlier))
    values = np.vstack([nothing, *(part.field for part in earlier)])
    with serial_blas():
        return simulator.field(places, known, values, rng)


def draw_tiles(
    simulator: Simulator,
    target: Target,
    tiles: Iterable[Tile],
    *,
    seed: int,
    pixels: int,
    finish: Callable[..., Any],
    shared: Any = None,
    prepare: Callable[[Tile, Block], Block] | None = None,
) -> dict[Tile, Delayed]:
    """Lazy results of `finish(shared, tile, drawn)`. Only the skeleton is computed here.

    `prepare` may add to each block, and narrow it to the pixels that matter: about `pixels` in all.
    """
    job = dask.delayed(_Job(simulator, target.reader, prepare, seed), traverse=False)
    shared = dask.delayed(shared, traverse=False)
    blocks = tile_blocks(target, tiles)
    stride = int(np.ceil(np.sqrt(np.clip(pixels, 1, len(blocks) * SIDE**2) / _SKELETON)))
    chosen = [dask.delayed(_choose)(job, tile, block, stride) for tile, block in blocks.items()]
    drawn = dask.delayed(_draw_skeleton)(job, chosen).compute()
    skeleton = dask.delayed(dict(zip(blocks, drawn, strict=True)), traverse=False)

    fill = dask.delayed(_fill, nout=2)
    results: dict[Tile, Delayed] = {}
    rims: dict[Tile, Delayed] = {}
    for tile in sorted(blocks, key=lambda tile: sum(tile) % 2):
        row, column = tile
        beside = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
        given = [rims[other] for other in beside if other in rims and sum(tile) % 2]
        results[tile], rims[tile] = fill(job, tile, blocks[tile], skeleton, given, finish, shared)
    return results


def _choose(job: _Job, tile: Tile, block: Block, stride: int) -> tuple[np.ndarray, Places]:
    """The first active pixel in each square of `stride` pixels."""
    active, places = job.read(tile, block)
    local = np.argwhere(active)
    first = np.sort(np.unique((local // stride) @ (SIDE, 1), return_index=True)[1])
    return local[first] + SIDE * np.array(tile), places[first]


def _draw_skeleton(job: _Job, chosen: list[tuple[np.ndarray, Places]]) -> list[_Pixels]:
    cells, parts = zip(*chosen, strict=True)
    field = draw_field(job.simulator, concatenate(*parts), [], np.random.default_rng(job.seed))
    return list(map(_Pixels, cells, parts, np.split(field, np.cumsum([*map(len, parts)]))))


def _fill(
    job: _Job,
    tile: Tile,
    block: Block,
    skeleton: dict[Tile, _Pixels],
    rims: list[_Pixels],
    finish: Callable[..., Any],
    shared: Any,
) -> tuple[Any, _Pixels]:
    active, places = job.read(tile, block)
    rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=tile))
    corner, local = SIDE * np.array(tile), np.argwhere(active)
    inside = skeleton[tile]
    fresh = ~np.isin(local @ (SIDE, 1), (inside.cells - corner) @ (SIDE, 1))

    around = product(*(range(at - 2, at + 3) for at in tile))
    near = [skeleton[other] for other in around if other in skeleton]
    field = np.empty((len(places), inside.field.shape[1]))
    field[fresh] = draw_field(job.simulator, places[fresh], [*near, *rims], rng)
    field[~fresh] = inside.field
    with serial_blas():
        values = job.simulator.response(places, field, rng)
    drawn = Drawn(active, values, places, block, job.simulator)
    on_rim = fresh & ((local + _RIM) % SIDE < 2 * _RIM).any(axis=1)
    return finish(shared, tile, drawn), _Pixels(local + corner, places, field).take(on_rim)
