"""One pass over a grid or points, in which each tile adds up its predictions by region.

This is the costly step of `Fit.aggregate`. `sums_by_model` adds up joint posterior draws, for the
model-based estimator. `sums_by_design` adds up the strata's sizes and the map, for the design-based
ones. Both give lazy `Sums`, which `areas` turns into estimates. The words:

    target     the grid or the points to predict at
    tile       a square of pixels that one task handles; all the points make one tile
    cell       a pixel or a point; a "place" is a cell that is predicted, with its covariates
    region     one of the user's areas, or a piece of ground that several of them share
    overlay    how many hectares (or points) of each cell lie in each region
    column     one predicted number: a numeric response, or the probability of one class
    signal     the LiDAR profile, or a further one such as a spectrum
    draw       one plausible forest, given one posterior draw of the parameters
    field      the spatially correlated part of a draw
    block      neighbouring, similar pixels, of which only the middle is drawn (`pixel_blocks`)
    skeleton   well spread places that are drawn first, to tie the tiles together (`joint_draws`)

A `SharedPass` is other work on the same target in the same Dask graph, such as writing its map. It
may lend the map's `layers`, and it `warns` if it gives the tiles' warnings itself. `TileGraph.add`
takes a task's name, its index, a function and its arguments. `tile[:2]` is a tile's row and column,
and `POINTS` stands for the one tile of points.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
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
from xlidar.predict.tiles import (
    POINTS,
    SharedPass,
    Tile,
    TileGraph,
    TileTasks,
    TileVariables,
    in_squares,
    narrowed,
    shape_of,
    tiles_under,
)
from xlidar.threads import serial_blas
from xlidar.workers import gathering

FEW_DRAWS = 100  # enough for a mean, or for the shares of a variance

# The tiles' blocks are kept in memory until the skeleton is drawn, so that the target is read only
# once. That is always done up to the first number of blocks here, and up to the second if they are
# at most `_HELD_SHARE` of the pixels. With more blocks, the target is read twice.
_HELD = 2**16, 2**22
_HELD_SHARE = 1 / 16
_SKELETON_STRIDE = 2  # blocks from one place of the skeleton to the next, at least
_MERGED_AT_ONCE = 16  # how many `Sums` one task adds together


class Sums(NamedTuple):
    """What some tiles add to the regions that they touch.

    Each of the `parts` is a sum over a region's places, weighted by their hectares (or by 1 for
    points). Which are there depends on the estimator:

        cover, predicted    the region's size: see `Overlay.cover`; and the sum of the weights
        novel, lidar        how much is unlike anything fitted; how much has LiDAR
        strata, signal 0    how much is in each stratum; how much of that has the first signal
        mapped              the map's means
        draws               the joint draws, split into "parameters" and "unseen" by `_add_draws`
        model_error         slopes on the error of a satellite's biomass model (`model_error`)

    The fields of `edges.EdgeSums` are parts too, where polygons cut pixels.
    """

    regions: np.ndarray  # (region,): their numbers, ascending
    parts: dict[str, np.ndarray]  # each (region, ...)
    # For the assisted estimator: the places nearest to the field plots.
    at_plots: tuple[NearestPlaces, ...] = ()

    def of_all(self, count: int) -> "Sums":
        """The same sums with a row for each of `count` regions, zero where no tile added any."""
        zeros = {key: np.zeros((count, *part.shape[1:])) for key, part in self.parts.items()}
        return _merge([Sums(np.arange(count), zeros), self])


class LazySums(NamedTuple):
    """A pass over a target that has not yet run."""

    total: Delayed  # the `Sums` of all the tiles
    readers: tuple[TileTasks, ...] = ()  # the tasks that read the tiles, if it is a grid


def map_layers(fit: FitData, maps: xr.Dataset) -> dict[str, xr.Variable]:
    """The layers of a map that spare a tally from predicting, as `SharedPass` takes them."""
    layers = {}
    for number, (name, _, categories) in enumerate(fit.schema.outcomes):
        if categories:
            probabilities = maps.variables[f"{name}_probability"]
            layers[f"mapped mean {number}"] = probabilities.transpose("y", "x", "category")
        else:
            layers[f"mapped mean {number}"] = maps.variables[f"{name}_mean"]
            layers[f"mapped sd {number}"] = maps.variables[f"{name}_sd"]
    return layers


class _Cells(NamedTuple):
    """One tile's cells, once they have been read and laid under the regions."""

    tile: Tile
    variables: TileVariables
    overlay: csr_array  # (region, cell), in hectares or points
    regions: np.ndarray  # the numbers of the regions that the tile touches
    active: np.ndarray  # booleans in the tile's shape: the cells that are predicted
    places: Places  # the active cells, as the model takes them
    weights: csr_array  # (touched region, place)
    has_lidar: np.ndarray  # (place,)


@dataclass(frozen=True)
class _Tally:
    """What every estimator needs to add up a tile. A graph holds it once."""

    overlay: Overlay
    reader: BlockReader  # gives which cells can be predicted, and the model's inputs at those
    is_novel: Callable[[Places], np.ndarray]  # whether each is unlike anything fitted
    has_lidar: LidarCover  # 1 or 0 at each place, or NaN if it is unknown
    # None if the map is not needed, or if the tiles get its `map_layers`.
    predictor: Predictor | None
    # Whether to drop the warnings from reading tiles, since a map gives the same ones.
    is_quiet: bool

    @classmethod
    def of(cls, fit: FitData, regions: Regions, draws: int, shared: SharedPass) -> Self:
        """Set up for a map that averages over `draws` posterior draws, or for no map if it is 0."""
        target = regions.target
        is_predicted = draws and not shared.layers
        predictor = fit.predictor(min(draws, FEW_DRAWS)) if is_predicted else None
        return cls(
            regions.overlay,
            target.reader,
            fit.support.is_novel,
            lidar_cover(fit),
            predictor,
            shared.warns,
        )

    def read(self, tile: Tile, variables: TileVariables, overlay: csr_array) -> _Cells:
        """Read a tile's unmasked cells. The caller has masked any that no region needs."""
        # Collect the warnings in this process alone, and drop them.
        with gathering(quiet=True, local=True) if self.is_quiet else nullcontext():
            active, places = self.reader(variables)
        regions = np.flatnonzero(np.diff(overlay.indptr))
        weights = overlay[regions][:, np.flatnonzero(active)]
        return _Cells(
            tile, variables, overlay, regions, active, places, weights, self.has_lidar(places)
        )

    def mapped(self, cells: _Cells) -> np.ndarray:
        """The map's means and sds: (place, column, 2). On a grid they are rounded as a map is."""
        if self.predictor is not None:
            moments = means_and_sds(self.predictor, cells.places)
            return moments if cells.tile == POINTS else moments.astype(np.float32).astype(float)
        means, sds = [], []
        for number in range(len(self.reader.schema.outcomes)):
            mean = cells.variables[f"mapped mean {number}"]
            sd = cells.variables.get(f"mapped sd {number}", np.zeros_like(mean))  # none for classes
            means.append(mean[cells.active])
            sds.append(sd[cells.active])
        return np.stack([np.column_stack(means), np.column_stack(sds)], axis=-1, dtype=float)

    def add_up(self, cells: _Cells, mask: Any, values: dict[str, Any]) -> Sums:
        """Sum `values`, each (place, ...), by region, along with the parts that every estimator
        has.

        `mask` is the user's own, from before the cells outside the regions were masked too.
        """
        unmasked = np.broadcast_to(np.nan_to_num(mask) != 0, cells.active.shape)
        in_set = np.column_stack([cells.active.ravel(), unmasked.ravel()]).astype(float)
        parts = {"cover": self.overlay.cover(cells.tile, cells.overlay, in_set)[cells.regions]}
        descriptors = {
            "predicted": np.ones(len(cells.places)),
            "novel": 1.0 * self.is_novel(cells.places),
            "lidar": cells.has_lidar,
        }
        for key, by_place in (values | descriptors).items():
            total = cells.weights @ by_place
            parts[key] = total if isinstance(total, np.ndarray) else total.toarray()
        return Sums(cells.regions, parts)


# The design-based estimators.


@dataclass(frozen=True)
class _DesignTally:
    """Adds up a tile for the design-based estimators."""

    tally: _Tally
    strata: TargetClasses | None
    finder: PlotFinder | None  # for the assisted estimator

    def sums(self, tile: Tile, variables: TileVariables) -> Sums:
        """One tile's sums: the strata's sizes and, for the assisted estimator, the map."""
        overlay = self.tally.overlay.weights(tile, variables)
        # `narrowed` masks the cells that are in no region.
        cells = self.tally.read(tile, narrowed(variables, _in_any(overlay, variables)), overlay)
        values: dict[str, Any] = {"strata": np.ones((len(cells.places), 1))}
        if self.strata is not None:
            values["strata"] = self.strata.indicators(variables[self.strata.key][cells.active]).T
        at_plots: tuple[NearestPlaces, ...] = ()
        if self.finder is not None:
            values["mapped"] = self.tally.mapped(cells)[..., 0]
            # Which signals each place has (place, signal), and the place nearest each plot.
            has_signals, at_plots = self.finder.look(cells.places)
            for number, has_signal in enumerate(has_signals.T):
                values[f"signal {number}"] = values["strata"] * has_signal[:, None]
        return self.tally.add_up(cells, variables.get("mask", 1), values)._replace(
            at_plots=at_plots
        )


def sums_by_design(
    fit: FitData,
    regions: Regions,
    strata: TargetClasses | None,
    finder: PlotFinder | None,
    draws: int,
    shared: SharedPass,
) -> LazySums:
    """Lazy `Sums` of each stratum's size in each region.

    With a `finder`, which looks up the field plots in each tile, they include the map's means.
    """
    tally = _DesignTally(_Tally.of(fit, regions, draws if finder else 0, shared), strata, finder)
    if not regions.target.is_grid:
        return LazySums(_already_computed(tally.sums(POINTS, _points(regions))))
    tiles = tiles_under(regions.windows, wide=True)
    graph = TileGraph(regions.target, tiles[0].side, shared)
    held = graph.share("tally", tally)
    sums = {
        tile: graph.add("add-up", tile[:2], _DesignTally.sums, held, tile, graph.variables_of(tile))
        for tile in tiles
    }
    total = _merged(graph, sums)
    keys: dict[Any, Any] = {tile[:2]: task.key for tile, task in sums.items()}
    return LazySums(total, (TileTasks(total, (tiles[0].side,) * 2, keys),))


# The model-based estimator.


class _AwaitingDraws(NamedTuple):
    """What a tile keeps until its blocks are drawn: its other sums, and the blocks' weights."""

    sums: Sums
    block_weights: csr_array  # (touched region, block)
    spread: BlockSpread  # turns the draws at the blocks' middles into those of the blocks


@dataclass(frozen=True)
class _ModelTally:
    """Prepares a tile for the joint draws of the model-based estimator."""

    tally: _Tally
    as_groups: AreasAsGroups  # labels the cells by area, so that each area can have a random offset
    blocking: Blocking  # cuts a tile's places into blocks
    cut_pixel: float | None  # a pixel's hectares, if the areas' edges can cut one
    model_errors: ModelErrorSlopes | None  # if the plots are a satellite's estimates of biomass

    @property
    def needs_map(self) -> bool:
        return self.blocking.has_blocks or bool(self.cut_pixel or self.model_errors)

    def blocks_alone(self, tile: Tile, variables: TileVariables) -> ToDraw:
        """The tile's blocks without any sums, which is enough to choose the skeleton from."""
        cells = self._read(tile, variables)
        return _to_draw(cells, self._blocks(cells), kept=None)

    def to_draw(self, tile: Tile, variables: TileVariables) -> ToDraw:
        """The tile's blocks, along with all the sums that need no draws."""
        cells = self._read(tile, variables)
        blocks = self._blocks(cells)
        values, edges = {}, {}
        sd = np.zeros((len(cells.places), self.tally.reader.schema.columns))
        if self.needs_map:
            means, sd = np.moveaxis(self.tally.mapped(cells), -1, 0)
            # A block of several pixels is drawn as a departure from the map, which is summed here.
            # `members` is (place, block), and `sizes` counts each block's pixels.
            values["in blocks"] = means * (blocks.members @ blocks.sizes > 1)[:, None]
        if self.model_errors is not None:
            values["model_error"] = self.model_errors(cells.places, means)
        if self.cut_pixel is not None:
            overlay = cells.overlay[cells.regions]
            # Corrections for pixels that mix two stands, and the errors of those corrections.
            edges = edge_sums(overlay, self.cut_pixel, cells.active, means)._asdict()
        sums = self.tally.add_up(cells, variables.get("mask", 1), values)
        sums.parts.update(edges)
        kept = _AwaitingDraws(sums, cells.weights @ blocks.members, blocks.spread(sd))
        return _to_draw(cells, blocks, kept)

    def _read(self, tile: Tile, variables: TileVariables) -> _Cells:
        """Read the cells in the regions, and those beside any pixel that a polygon's edge cuts."""
        overlay = self.tally.overlay.weights(tile, variables)
        wanted = _in_any(overlay, variables)
        if self.cut_pixel is not None:
            wanted |= beside_cut_pixels(overlay, self.cut_pixel, wanted.shape)
        variables = self.as_groups.add_to(narrowed(variables, wanted), overlay, wanted.shape)
        return self.tally.read(tile, variables, overlay)

    def _blocks(self, cells: _Cells) -> PixelBlocks:
        overlay = cells.overlay[:, np.flatnonzero(cells.active)]
        return self.blocking(np.argwhere(cells.active), cells.places, overlay, cells.has_lidar)


def _to_draw(cells: _Cells, blocks: PixelBlocks, kept: _AwaitingDraws | None) -> ToDraw:
    return ToDraw(np.argwhere(cells.active)[blocks.middles], blocks.places, blocks.strides, kept)


def _add_draws(
    simulator: Simulator, to_draw: ToDraw, field: np.ndarray, rng: np.random.Generator
) -> Sums:
    """Finish a tile: draw the response at its blocks, and add the draws to its sums.

    "draws" is (region, column times draw). About `FEW_DRAWS` of the draws are also split in two:
    the mean that the draw's "parameters" imply, and the rest, which is the variation of the
    "unseen" (unmeasured) forest about that mean. Only the variances of those two parts mean
    anything.
    """
    sums, weights, spread = to_draw.kept
    count = simulator.draws
    every = max(count // FEW_DRAWS, 1)  # the step between the draws that are split
    if isinstance(simulator, DrawsBlocks):
        drawn = simulator.block_draws(to_draw.places, field, every, rng)
    else:
        values = simulator.response(to_draw.places, field, rng)
        # With no blocks, no noise averages out, so the version without it is the same.
        drawn = BlockDraws(
            values, without_noise=values, expected=simulator.expected(to_draw.places, every)
        )

    parts = dict(sums.parts)
    parts["draws"] = weights @ spread.means(drawn)
    if "in blocks" in parts:
        parts["draws"] += np.repeat(parts.pop("in blocks"), count, axis=1)
    parts["parameters"] = weights @ spread.expected(drawn)
    is_split = np.arange(parts["draws"].shape[1]) % count % every == 0
    parts["unseen"] = parts["draws"][:, is_split] - parts["parameters"]
    return sums._replace(parts=parts)


def sums_by_model(
    fit: FitData, regions: Regions, draws: int, seed: int, shared: SharedPass
) -> Delayed:
    """Lazy `Sums` of the joint draws in each region. Points are drawn at once."""
    # The second has the area of each fitted location, for areas that were not fitted as groups.
    as_groups, areas_of_sites = AreasAsGroups.of(fit, regions)
    make_simulator = partial(fit.simulator, draws, areas_of_sites)
    is_grid = regions.target.is_grid
    takes_blocks = is_grid and fit.model.DRAWS_BLOCKS
    blocking = Blocking.of(regions) if takes_blocks else Blocking.none(regions)
    # Only polygons on a grid have a coverage.
    cut_pixel = None if regions.coverage is None else regions.coverage.pixel_hectares
    tally = _ModelTally(
        _Tally.of(fit, regions, draws=0, shared=shared),
        as_groups,
        blocking,
        cut_pixel,
        ModelErrorSlopes.of(fit),
    )
    if tally.needs_map:
        tally = replace(tally, tally=_Tally.of(fit, regions, FEW_DRAWS, shared))
    if is_grid:
        return _drawn_on_grid(tally, regions, make_simulator, seed, shared)
    simulator = make_simulator()
    to_draw = tally.to_draw(POINTS, _points(regions))
    rng = np.random.default_rng(seed)
    field = draw_field(simulator, to_draw.places, earlier=[], rng=rng)
    with serial_blas():
        return _already_computed(_add_draws(simulator, to_draw, field, rng))


def _drawn_on_grid(
    tally: _ModelTally,
    regions: Regions,
    make_simulator: Callable[[], Simulator],
    seed: int,
    shared: SharedPass,
) -> Delayed:
    """Build the graph that reads the tiles, draws the skeleton, fills in and merges the sums."""
    blocking = tally.blocking
    # The tiles that any region's bounds touch. Wide ones have twice the side.
    tiles = tiles_under(regions.windows, wide=blocking.fits_wide_tiles)
    graph = TileGraph(regions.target, tiles[0].side, shared)
    held = graph.share("tally", tally)

    def add_for_each_tile(
        name: str, method: Callable[..., ToDraw], alone: bool = False
    ) -> dict[Tile, TaskRef]:
        return {
            tile: graph.add(
                name, tile[:2], method, held, tile, graph.variables_of(tile, alone=alone)
            )
            for tile in tiles
        }

    # Making the simulator takes seconds, as it estimates the variance between areas. As a task, it
    # runs while the tiles are read.
    simulator = graph.add("simulator", (0,), make_simulator)
    joint = JointDraws(graph, simulator, seed, _add_draws)
    to_draw = add_for_each_tile("add-up", _ModelTally.to_draw)
    pixels = regions.pixels.sum()
    stride = round(_SKELETON_STRIDE * blocking.usual_stride) if blocking.has_blocks else 1
    if blocking.count <= np.clip(_HELD_SHARE * pixels, *_HELD):
        skeleton = joint.skeleton(to_draw, pixels, stride)
    else:
        # These tasks run `alone`, without the shared pass, and the skeleton is drawn at once.
        read_first = add_for_each_tile("find-blocks", _ModelTally.blocks_alone, alone=True)
        skeleton = joint.computed(joint.skeleton(read_first, pixels, stride))
    return _merged(graph, joint.fill(to_draw, skeleton))


# Helpers of both kinds of estimator.


def _in_any(overlay: csr_array, variables: TileVariables) -> np.ndarray:
    """Which cells lie in any region, as booleans in the tile's shape."""
    return (overlay.sum(axis=0) > 0).reshape(shape_of(variables))


def _points(regions: Regions) -> TileVariables:
    """The variables of a target of points, as its one tile."""
    return {name: variable.values for name, variable in regions.target.variables.items()}


def _already_computed(sums: Sums) -> Delayed:
    """Wrap sums that are already computed, so that callers can treat them as lazy ones."""
    return delayed(sums, name="sums", traverse=False)


def _merged(graph: TileGraph, by_tile: dict[Tile, TaskRef]) -> Delayed:
    """Add the tiles' sums together by a tree of tasks, so that they are not all held at once."""
    level = 0
    sums = [
        graph.add("merge", (level, number), _merge, List(*(by_tile[tile] for tile in square)))
        for number, square in enumerate(in_squares(by_tile))
    ]
    while len(sums) > 1:
        level += 1
        sums = [
            graph.add("merge", (level, start), _merge, List(*sums[start : start + _MERGED_AT_ONCE]))
            for start in range(0, len(sums), _MERGED_AT_ONCE)
        ]
    return graph.lazy(sums[0])


def _merge(sums: list[Sums]) -> Sums:
    """Add several `Sums` together, matching their regions by number."""
    regions = np.unique(np.concatenate([each.regions for each in sums]))
    parts = {key: np.zeros((len(regions), *each.shape[1:])) for key, each in sums[0].parts.items()}
    for each in sums:
        rows = np.searchsorted(regions, each.regions)
        for key, total in parts.items():
            total[rows] += each.parts[key]
    return Sums(regions, parts, tuple(nearest for each in sums for nearest in each.at_plots))
