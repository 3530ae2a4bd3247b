"""The pass over a grid or points that the model-based estimator needs: sums of joint draws.

A "draw" is one plausible forest, given one posterior draw of the parameters. It is "joint" in that
places are drawn together, with their spatial correlation. `sums_by_model` gives each region's sum
in each draw, as lazy `Sums`, which `areas.py` turns into estimates. It goes in three steps. Each
tile is read, and its map is added up. The skeleton is drawn. Each tile's blocks are then drawn, and
added to its sums. The words:

    target     the grid or the points to predict at
    variables  the target's arrays within one tile, by name
    tile       a square of pixels that one task handles; all the points make the one tile `POINTS`
    cell       a pixel or a point; a "place" is a cell that is predicted, with its covariates
    region     one of the user's areas, or a piece of ground that several of them share
    overlay    how many hectares (or points) of each cell lie in each region
    column     one predicted number: a numeric response, or the probability of one class
    map        each place's own predictive mean and sd
    simulator  the fitted model's object that makes the draws
    field      the spatially correlated part of a draw
    block      neighbouring, similar pixels, of which only the middle is drawn (`pixel_blocks.py`)
    stride     the side, in pixels, of the squares that blocks are cut from
    skeleton   well spread places that are drawn first, to tie the tiles together (`joint_draws.py`)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef
from scipy.sparse import csr_array

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import (
    BlockDraws,
    DrawsBlocks,
    Simulator,
)
from xlidar.predict.areas_as_groups import AreasAsGroups
from xlidar.predict.edges import beside_cut_pixels, edge_sums
from xlidar.predict.joint_draws import JointDraws, ToDraw, draw_field
from xlidar.predict.model_error import ModelErrorSlopes
from xlidar.predict.pixel_blocks import Blocking, BlockSpread, PixelBlocks
from xlidar.predict.regions import Regions
from xlidar.predict.tile_sums import (
    FEW_DRAWS,
    Sums,
    TileAdder,
    TileCells,
    add_tiles_together,
    already_computed,
    in_any_region,
    variables_of_points,
)
from xlidar.predict.tiles import (
    POINTS,
    SharedPass,
    Tile,
    TileGraph,
    TileVariables,
    narrowed,
    tiles_under,
)
from xlidar.threads import serial_blas

# The tiles' blocks are kept in memory until the skeleton is drawn, so that the target is read only
# once. That is always done up to the first number of blocks here, and up to the second if they are
# at most `_HELD_SHARE` of the pixels. With more blocks, the target is read twice.
_HELD = 2**16, 2**22
_HELD_SHARE = 1 / 16
_SKELETON_STRIDE = 2  # blocks from one place of the skeleton to the next, at least


class _AwaitingDraws(NamedTuple):
    """What a tile keeps until its blocks are drawn: its other sums, and the blocks' weights."""

    sums: Sums  # its `parts` are arrays by name, each with a row for every region in the tile
    block_weights: csr_array  # (region in the tile, block), in hectares or points
    # Spreads the draw at each block's middle pixel over the block, rescaling its error to suit.
    spread: BlockSpread


@dataclass(frozen=True)
class _ModelAdder:
    """Prepares a tile for the joint draws of the model-based estimator."""

    adder: TileAdder  # reads a tile, and adds up values by region
    as_groups: AreasAsGroups  # labels the cells by area, so that each area can have a random effect
    blocking: Blocking  # cuts a tile's places into blocks
    cut_pixel: float | None  # a pixel's hectares, if the areas' edges can cut one
    # If the plots are a satellite's estimates of biomass: the map's derivatives with respect to the
    # coefficients of the regression that made those estimates.
    model_errors: ModelErrorSlopes | None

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
        column_count = self.adder.reader.schema.columns
        sd = np.zeros((len(cells.places), column_count))
        if self.needs_map:
            # The map's means and sds, each (place, column).
            means, sd = np.moveaxis(self.adder.mapped(cells), -1, 0)
            # A block of several pixels is drawn as a departure from the map, which is summed here.
            # `members` is (place, block), and `sizes` counts each block's pixels.
            values["in blocks"] = means * (blocks.members @ blocks.sizes > 1)[:, None]
        if self.model_errors is not None:
            values["model_error"] = self.model_errors(cells.places, means)
        if self.cut_pixel is not None:
            overlay = cells.overlay[cells.regions]  # only the regions in this tile
            # Corrections for pixels that mix two stands, and the errors of those corrections.
            # `active` marks the cells that are places.
            edges = edge_sums(overlay, self.cut_pixel, cells.active, means)._asdict()
        # The user's mask is 0 at cells to leave out.
        sums = self.adder.add_up(cells, variables.get("mask", 1), values)
        sums.parts.update(edges)
        # `weights` are the overlay, as (region in the tile, place).
        kept = _AwaitingDraws(sums, cells.weights @ blocks.members, blocks.spread(sd))
        return _to_draw(cells, blocks, kept)

    def _read(self, tile: Tile, variables: TileVariables) -> TileCells:
        """Read the cells in the regions, and those beside any pixel that a polygon's edge cuts."""
        overlay = self.adder.overlay.weights(tile, variables)
        wanted = in_any_region(overlay, variables)
        if self.cut_pixel is not None:
            wanted |= beside_cut_pixels(overlay, self.cut_pixel, wanted.shape)
        # Mask the cells that are not wanted, and add the labels of the cells' areas.
        variables = self.as_groups.add_to(narrowed(variables, wanted), overlay, wanted.shape)
        return self.adder.read(tile, variables, overlay)

    def _blocks(self, cells: TileCells) -> PixelBlocks:
        overlay = cells.overlay[:, np.flatnonzero(cells.active)]
        return self.blocking(np.argwhere(cells.active), cells.places, overlay, cells.has_lidar)


def _to_draw(cells: TileCells, blocks: PixelBlocks, kept: _AwaitingDraws | None) -> ToDraw:
    """The blocks' middles to draw, with what is `kept` for `_add_draws` to finish the tile."""
    return ToDraw(np.argwhere(cells.active)[blocks.middles], blocks.places, blocks.strides, kept)


def _add_draws(
    simulator: Simulator, to_draw: ToDraw, field: np.ndarray, rng: np.random.Generator
) -> Sums:
    """Finish a tile: draw the response at its blocks, and add the draws to its sums.

    "draws" is (region, column times draw). About a hundred of the draws (`FEW_DRAWS`) are also
    split in two: the mean that the draw's "parameters" imply, and the rest, which is the variation
    of the "unseen" (unmeasured) forest about that mean. Only the variances of those two parts mean
    anything, since each may be off by a constant.
    """
    sums, weights, spread = to_draw.kept
    count = simulator.draws
    every = max(count // FEW_DRAWS, 1)  # the step between the draws that are split
    if isinstance(simulator, DrawsBlocks):
        drawn = simulator.block_draws(to_draw.places, field, every, rng)
    else:
        values = simulator.response(to_draw.places, field, rng)
        # `without_noise` omits the pixels' own noise, which averages out in a block. With no
        # blocks, there is none to omit.
        drawn = BlockDraws(
            values, without_noise=values, expected=simulator.expected(to_draw.places, every)
        )

    parts = dict(sums.parts)
    # For a block of several pixels this is a departure from the map, to which the map is added.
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
    """Lazy `Sums` of the joint draws in each region. For points they are already computed.

    `fit` is the fitted model. `shared` is other work in the same Dask graph, such as writing the
    map.
    """
    # `areas_of_sites` says which area each fitted location is in, for the areas whose random effect
    # the fit does not have.
    as_groups, areas_of_sites = AreasAsGroups.of(fit, regions)
    make_simulator = partial(fit.simulator, draws, areas_of_sites)
    is_grid = regions.target.is_grid
    takes_blocks = is_grid and fit.model.DRAWS_BLOCKS
    blocking = Blocking.of(regions) if takes_blocks else Blocking.none(regions)
    # A `coverage` finds the share of each pixel in each polygon. Only polygons on a grid have one.
    cut_pixel = None if regions.coverage is None else regions.coverage.pixel_hectares
    adder = _ModelAdder(
        TileAdder.of(fit, regions, draws=0, shared=shared),  # with no map
        as_groups,
        blocking,
        cut_pixel,
        ModelErrorSlopes.of(fit),
    )
    if adder.needs_map:
        adder = replace(adder, adder=TileAdder.of(fit, regions, draws=FEW_DRAWS, shared=shared))
    if is_grid:
        return _drawn_on_grid(adder, regions, make_simulator, seed, shared)
    simulator = make_simulator()
    to_draw = adder.to_draw(POINTS, variables_of_points(regions))
    rng = np.random.default_rng(seed)
    field = draw_field(simulator, to_draw.places, earlier=[], rng=rng)  # none drawn before
    with serial_blas():
        return already_computed(_add_draws(simulator, to_draw, field, rng))


def _drawn_on_grid(
    adder: _ModelAdder,
    regions: Regions,
    make_simulator: Callable[[], Simulator],
    seed: int,
    shared: SharedPass,
) -> Delayed:
    """Build the graph that reads the tiles, draws the skeleton, fills in and merges the sums."""
    blocking = adder.blocking
    # The tiles that any region's bounding box (`windows`) touches. Wide ones have twice the side,
    # which suits a grid with far fewer blocks than pixels.
    tiles = tiles_under(regions.windows, wide=blocking.fits_wide_tiles)
    graph = TileGraph(regions.target, tiles[0].side, shared)
    shared_adder = graph.share("adder", adder)  # stored once, for all the tasks
    # `add` takes a task's name, its index, a function and its arguments.
    simulator = graph.add("simulator", (0,), make_simulator)
    # Making the simulator takes seconds, as it estimates the variance between areas. Dask would do
    # that last, with the other cores idle. If one tile waits for it, it runs while the rest are
    # read. A pass that is shared with other work leaves it to the end, to save memory.
    waits_for = {} if shared.after else {tiles[0]: [simulator]}

    def add_for_each_tile(
        name: str, method: Callable[..., ToDraw], alone: bool = False
    ) -> dict[Tile, TaskRef]:
        tasks = {}
        for tile in tiles:
            variables = graph.variables_of(tile, alone=alone, waits_for=waits_for.get(tile, ()))
            row_and_column = tile[:2]
            tasks[tile] = graph.add(name, row_and_column, method, shared_adder, tile, variables)
        return tasks

    joint = JointDraws(graph, simulator, seed, _add_draws)
    to_draw = add_for_each_tile("add-up", _ModelAdder.to_draw)
    pixels = regions.pixels.sum()
    # The skeleton's spacing in pixels. `usual_stride` is the side of a block of the mean size.
    stride = round(_SKELETON_STRIDE * blocking.usual_stride) if blocking.has_blocks else 1
    if blocking.count <= np.clip(_HELD_SHARE * pixels, *_HELD):
        skeleton = joint.skeleton(to_draw, pixels, stride)
    else:
        # These tasks run `alone`, without the `shared` work, and the skeleton is `computed` now.
        read_first = add_for_each_tile("find-blocks", _ModelAdder.blocks_alone, alone=True)
        skeleton = joint.computed(joint.skeleton(read_first, pixels, stride))
    # `fill` draws each tile's field given the skeleton, and passes it to `_add_draws`.
    return add_tiles_together(graph, joint.fill(to_draw, skeleton))
