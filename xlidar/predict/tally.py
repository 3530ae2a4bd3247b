"""One pass over a target, in which each tile adds up what it holds of some regions."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dask.delayed import Delayed, delayed
from dask.task_spec import List, TaskRef
from scipy.sparse import csr_array

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.models.contract import (
    BlockDraws,
    DrawsBlocks,
    Predictor,
    Simulator,
    means_and_sds,
)
from xlidar.models.sites import Places
from xlidar.predict.areas_as_groups import AreasAsGroups
from xlidar.predict.edges import beside_cut_pixels, edge_sums
from xlidar.predict.joint_draws import JointDraws, ToDraw, draw_field
from xlidar.predict.lidar_cover import LidarCover, lidar_cover
from xlidar.predict.map_at_plots import NearestPlaces, PlotFinder
from xlidar.predict.model_error import ModelErrorSlopes
from xlidar.predict.pixel_blocks import Blocking, BlockSpread, PixelBlocks
from xlidar.predict.regions import Overlay, Regions, TargetClasses
from xlidar.predict.tiles import POINTS, Block, Tile, TileGraph, narrowed, shape_of, tiles_under
from xlidar.threads import serial_blas
from xlidar.workers import gathering

MAPPED = "mapped means and sds"  # a target's variable (y, x, column, 2), if it is mapped anyway
FEW_DRAWS = 100  # enough for a mean, or for the shares of a variance

# Blocks are held until the skeleton is drawn, so that the target is read once: always up to the
# first count, and up to the second if they are so small a share of the pixels.
_HELD = 2**16, 2**22
_HELD_SHARE = 1 / 16
_SKELETON_STRIDE = 2  # blocks from one place of the skeleton to the next, at least
_MERGED_AT_ONCE = 16


class Sums(NamedTuple):
    """What some tiles add to the regions that they touch."""

    regions: np.ndarray  # (region,)
    parts: dict[str, np.ndarray]  # each (region, ...)
    at_plots: tuple[NearestPlaces, ...] = ()

    def of_all(self, count: int) -> "Sums":
        """With a row for each of so many regions."""
        nothing = {key: np.zeros((count, *each.shape[1:])) for key, each in self.parts.items()}
        return _merge([Sums(np.arange(count), nothing), self])


class _Cells(NamedTuple):
    """A tile as it was read."""

    tile: Tile
    block: Block
    overlay: csr_array  # (region, cell), in hectares or points
    regions: np.ndarray  # those that it touches
    active: np.ndarray  # (row, column): the cells that are predicted
    places: Places  # of those
    weights: csr_array  # (touched region, place)
    has_lidar: np.ndarray  # (place,)


@dataclass(frozen=True)
class _Tally:
    """What every estimator needs to add up a tile. A graph holds it once."""

    overlay: Overlay
    reader: BlockReader
    is_novel: Callable[[Places], np.ndarray]
    has_lidar: LidarCover
    predictor: Predictor | None  # unless the map is not needed, or is among the target's variables
    is_quiet: bool  # whether to leave no notes on the tiles

    @classmethod
    def of(cls, fit: FitData, regions: Regions, draws: int) -> Self:
        """With no `draws`, it has no predictor."""
        target = regions.target
        is_predicted = draws and MAPPED not in target.variables
        predictor = fit.predictor(min(draws, FEW_DRAWS)) if is_predicted else None
        return cls(
            regions.overlay,
            target.reader,
            fit.support.is_novel,
            lidar_cover(fit),
            predictor,
            target.is_shared,
        )

    def read(self, tile: Tile, block: Block, overlay: csr_array) -> _Cells:
        """The `block` is narrowed to the cells that are wanted."""
        with gathering(quiet=True, local=True) if self.is_quiet else nullcontext():
            active, places = self.reader(block)
        regions = np.flatnonzero(np.diff(overlay.indptr))
        weights = overlay[regions][:, np.flatnonzero(active)]
        return _Cells(
            tile, block, overlay, regions, active, places, weights, self.has_lidar(places)
        )

    def mapped(self, cells: _Cells) -> np.ndarray:
        """The map's means and sds: (place, column, 2). On a grid they are rounded as a map is."""
        if self.predictor is None:
            return cells.block[MAPPED][cells.active].astype(float)
        found = means_and_sds(self.predictor, cells.places)
        return found if cells.tile == POINTS else found.astype(np.float32).astype(float)

    def add_up(self, cells: _Cells, mask: Any, values: dict[str, Any]) -> Sums:
        """Sums of `values` (place, ...), and those that describe areas. `mask` is the user's."""
        unmasked = np.broadcast_to(np.nan_to_num(mask) != 0, cells.active.shape)
        on = np.column_stack([cells.active.ravel(), unmasked.ravel()]).astype(float)
        parts = {"cover": self.overlay.cover(cells.tile, cells.overlay, on)[cells.regions]}
        of_places = {
            "predicted": np.ones(len(cells.places)),
            "novel": 1.0 * self.is_novel(cells.places),
            "lidar": cells.has_lidar,
        }
        for key, each in (values | of_places).items():
            total = cells.weights @ each
            parts[key] = total if isinstance(total, np.ndarray) else total.toarray()
        return Sums(cells.regions, parts)


# The estimators by design.


@dataclass(frozen=True)
class _DesignTally:
    tally: _Tally
    strata: TargetClasses | None
    finder: PlotFinder | None  # for the assisted estimator

    def sums(self, tile: Tile, block: Block) -> Sums:
        overlay = self.tally.overlay.weights(tile, block)
        cells = self.tally.read(tile, narrowed(block, _in_any(overlay, block)), overlay)
        values: dict[str, Any] = {"strata": np.ones((len(cells.places), 1))}
        if self.strata is not None:
            values["strata"] = self.strata.indicators(block[self.strata.key][cells.active]).T
        at_plots: tuple[NearestPlaces, ...] = ()
        if self.finder is not None:
            values["mapped"] = self.tally.mapped(cells)[..., 0]
            has_signals, at_plots = self.finder.look(cells.places)
            for number, has_signal in enumerate(has_signals.T):
                values[f"signal {number}"] = values["strata"] * has_signal[:, None]
        return self.tally.add_up(cells, block.get("mask", 1), values)._replace(at_plots=at_plots)


def sums_by_design(
    fit: FitData,
    regions: Regions,
    strata: TargetClasses | None,
    finder: PlotFinder | None,
    draws: int,
) -> Delayed:
    """The `Sums` of each stratum's area and, given a `finder` of the plots, of the map."""
    tally = _DesignTally(_Tally.of(fit, regions, draws if finder else 0), strata, finder)
    if not regions.target.is_grid:
        return _done(tally.sums(POINTS, _points(regions)))
    tiles = tiles_under(regions.windows, wide=True)
    graph = TileGraph(regions.target, tiles[0].side)
    shared = graph.share("tally", tally)
    sums = [
        graph.add("add-up", tile[:2], _DesignTally.sums, shared, tile, graph.block(tile))
        for tile in tiles
    ]
    return _merged(graph, sums)


# The model's estimator.


class _Weights(NamedTuple):
    """What a tile keeps until its blocks are drawn."""

    sums: Sums
    of_blocks: csr_array  # (touched region, block)
    spread: BlockSpread


@dataclass(frozen=True)
class _ModelTally:
    tally: _Tally
    as_groups: AreasAsGroups
    blocking: Blocking
    cut_pixel: float | None  # a pixel's hectares, if the areas' edges can cut one
    model_errors: ModelErrorSlopes | None

    @property
    def needs_map(self) -> bool:
        return self.blocking.has_blocks or bool(self.cut_pixel or self.model_errors)

    def blocks_alone(self, tile: Tile, block: Block) -> ToDraw:
        """Enough for a skeleton."""
        cells = self._read(tile, block)
        return _to_draw(cells, self._blocks(cells), None)

    def to_draw(self, tile: Tile, block: Block) -> ToDraw:
        """With all the sums that need no draws."""
        cells = self._read(tile, block)
        blocks = self._blocks(cells)
        values, edges = {}, {}
        sd = np.zeros((len(cells.places), self.tally.reader.schema.columns))
        if self.needs_map:
            means, sd = np.moveaxis(self.tally.mapped(cells), -1, 0)
            values["in blocks"] = means * (blocks.members @ blocks.sizes > 1)[:, None]
        if self.model_errors is not None:
            values["model_error"] = self.model_errors(cells.places, means)
        if self.cut_pixel is not None:
            overlay = cells.overlay[cells.regions]
            edges = edge_sums(overlay, self.cut_pixel, cells.active, means)._asdict()
        sums = self.tally.add_up(cells, block.get("mask", 1), values)
        sums.parts.update(edges)
        kept = _Weights(sums, cells.weights @ blocks.members, blocks.spread(sd))
        return _to_draw(cells, blocks, kept)

    def _read(self, tile: Tile, block: Block) -> _Cells:
        """The areas' cells, and those beside any that are cut."""
        overlay = self.tally.overlay.weights(tile, block)
        wanted = _in_any(overlay, block)
        if self.cut_pixel is not None:
            wanted |= beside_cut_pixels(overlay, self.cut_pixel, wanted.shape)
        block = self.as_groups.add_to(narrowed(block, wanted), overlay, wanted.shape)
        return self.tally.read(tile, block, overlay)

    def _blocks(self, cells: _Cells) -> PixelBlocks:
        overlay = cells.overlay[:, np.flatnonzero(cells.active)]
        return self.blocking(np.argwhere(cells.active), cells.places, overlay, cells.has_lidar)


def _to_draw(cells: _Cells, blocks: PixelBlocks, kept: _Weights | None) -> ToDraw:
    return ToDraw(np.argwhere(cells.active)[blocks.middles], blocks.places, blocks.strides, kept)


def _add_draws(
    simulator: Simulator, to_draw: ToDraw, field: np.ndarray, rng: np.random.Generator
) -> Sums:
    """A tile's sums, with the "draws"; and for some of those, their parts from the "parameters"
    and from the "unseen" forest. Only the variances of those two mean anything."""
    sums, weights, spread = to_draw.kept
    count = simulator.draws
    every = max(count // FEW_DRAWS, 1)
    if isinstance(simulator, DrawsBlocks):
        found = simulator.block_draws(to_draw.places, field, every, rng)
    else:
        values = simulator.response(to_draw.places, field, rng)
        found = BlockDraws(values, values, simulator.expected(to_draw.places, every))

    parts = dict(sums.parts)
    parts["draws"] = weights @ spread.means(found)
    if "in blocks" in parts:
        parts["draws"] += np.repeat(parts.pop("in blocks"), count, axis=1)
    parts["parameters"] = weights @ spread.expected(found)
    some = np.arange(parts["draws"].shape[1]) % count % every == 0
    parts["unseen"] = parts["draws"][:, some] - parts["parameters"]
    return sums._replace(parts=parts)


def sums_by_model(fit: FitData, regions: Regions, draws: int, seed: int) -> Delayed:
    """The `Sums` of joint draws."""
    as_groups, areas_of_sites = AreasAsGroups.of(fit, regions)
    make_simulator = partial(fit.simulator, draws, areas_of_sites)
    is_grid = regions.target.is_grid
    takes_blocks = is_grid and fit.model.DRAWS_BLOCKS
    blocking = Blocking.of(regions) if takes_blocks else Blocking.none(regions)
    cut_pixel = None if regions.coverage is None else regions.coverage.pixel_hectares
    tally = _ModelTally(
        _Tally.of(fit, regions, 0), as_groups, blocking, cut_pixel, ModelErrorSlopes.of(fit)
    )
    if tally.needs_map:
        tally = replace(tally, tally=_Tally.of(fit, regions, FEW_DRAWS))
    if is_grid:
        return _drawn_on_grid(tally, regions, make_simulator, seed)
    simulator = make_simulator()
    to_draw = tally.to_draw(POINTS, _points(regions))
    rng = np.random.default_rng(seed)
    field = draw_field(simulator, to_draw.places, [], rng)
    with serial_blas():
        return _done(_add_draws(simulator, to_draw, field, rng))


def _drawn_on_grid(
    tally: _ModelTally, regions: Regions, make_simulator: Callable[[], Simulator], seed: int
) -> Delayed:
    blocking = tally.blocking
    tiles = tiles_under(regions.windows, wide=blocking.fits_wide_tiles)
    graph = TileGraph(regions.target, tiles[0].side)
    shared = graph.share("tally", tally)

    def of_each_tile(name: str, method: Callable[..., ToDraw]) -> dict[Tile, TaskRef]:
        return {
            tile: graph.add(name, tile[:2], method, shared, tile, graph.block(tile))
            for tile in tiles
        }

    # It takes seconds to learn how the areas differ, so that goes on while the tiles are read.
    simulator = graph.add("simulator", (0,), make_simulator)
    joint = JointDraws(graph, simulator, seed, _add_draws)
    to_draw = of_each_tile("add-up", _ModelTally.to_draw)
    pixels = regions.pixels.sum()
    stride = round(_SKELETON_STRIDE * blocking.usual_stride) if blocking.has_blocks else 1
    if blocking.count <= np.clip(_HELD_SHARE * pixels, *_HELD):
        skeleton = joint.skeleton(to_draw, pixels, stride)
    else:
        read_first = of_each_tile("find-blocks", _ModelTally.blocks_alone)
        skeleton = joint.computed(joint.skeleton(read_first, pixels, stride))
    return _merged(graph, [*joint.fill(to_draw, skeleton).values()])


# Both.


def _in_any(overlay: csr_array, block: Block) -> np.ndarray:
    """Which cells lie in any region: (row, column)."""
    return (overlay.sum(axis=0) > 0).reshape(shape_of(block))


def _points(regions: Regions) -> Block:
    return {name: variable.values for name, variable in regions.target.variables.items()}


def _done(sums: Sums) -> Delayed:
    return delayed(sums, name="sums", traverse=False)


def _merged(graph: TileGraph, sums: list[TaskRef]) -> Delayed:
    """By a tree, so that the tiles' sums are not all held at once."""
    level = 0
    while len(sums) > 1:
        level += 1
        sums = [
            graph.add("merge", (level, at), _merge, List(*sums[at : at + _MERGED_AT_ONCE]))
            for at in range(0, len(sums), _MERGED_AT_ONCE)
        ]
    return graph.lazy(sums[0])


def _merge(sums: list[Sums]) -> Sums:
    regions = np.unique(np.concatenate([each.regions for each in sums]))
    parts = {key: np.zeros((len(regions), *each.shape[1:])) for key, each in sums[0].parts.items()}
    for each in sums:
        rows = np.searchsorted(regions, each.regions)
        for key, total in parts.items():
            total[rows] += each.parts[key]
    return Sums(regions, parts, tuple(found for each in sums for found in each.at_plots))
