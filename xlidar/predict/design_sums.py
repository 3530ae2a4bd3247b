"""The pass over a grid or points that the design-based estimators need.

The stratified mean of the field plots needs each stratum's size in each region. The model-assisted
estimator also needs the map's total there, and what the map has at each plot. `sums_by_design`
gives these as lazy `Sums`, which `areas.py` turns into estimates.

The "target" is the grid or the points. A "tile" is a square of its pixels that one Dask task
handles, and `tile[:2]` is its row and column. All the points make the one tile `POINTS`. A "cell"
is a pixel or a point, and a "place" is a cell that is predicted. A "region" is one of the user's
areas, or a piece of ground that several share. The "overlay" says how much of each cell lies in
each region. A "signal" is the vertical LiDAR profile, or a further one such as a spectrum.

A `TileAdder` reads a tile, and adds up values by region. A `SharedPass` is other work in the same
Dask graph, such as writing the map. `TileGraph.add` takes a task's name, its index, a function and
its arguments, and `TileGraph.share` holds a value once for all tasks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.predict.map_at_plots import NearestPlaces, PlotFinder
from xlidar.predict.regions import Regions, TargetClasses
from xlidar.predict.tile_sums import (
    LazySums,
    Sums,
    TileAdder,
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
    TileTasks,
    TileVariables,
    narrowed,
    tiles_under,
)


@dataclass(frozen=True)
class _DesignAdder:
    """Adds up a tile for the design-based estimators."""

    adder: TileAdder
    strata: TargetClasses | None
    finder: PlotFinder | None  # finds the field plots in a tile, for the model-assisted estimator

    def sums(self, tile: Tile, variables: TileVariables) -> Sums:
        """One tile's sums: the strata's sizes and, for the assisted estimator, the map."""
        overlay = self.adder.overlay.weights(tile, variables)
        # `variables` are the target's arrays in this tile, with any "mask", which is 0 at cells to
        # leave out. `narrowed` also masks the cells that are in no region.
        cells = self.adder.read(
            tile, narrowed(variables, in_any_region(overlay, variables)), overlay
        )
        values: dict[str, Any] = {"strata": np.ones((len(cells.places), 1))}
        if self.strata is not None:
            # (place, stratum), 1 for each place's own. `active` marks the cells that are places.
            values["strata"] = self.strata.indicators(
                variables[self.strata.name_in_target][cells.active]
            ).T
        at_plots: tuple[NearestPlaces, ...] = ()
        if self.finder is not None:
            values["mapped"] = self.adder.mapped(cells)[..., 0]  # the means, without the sds
            # Which signals each place has (place, signal), and the place nearest each plot.
            has_signals, at_plots = self.finder.look(cells.places)
            for number, has_signal in enumerate(has_signals.T):
                values[f"signal {number}"] = values["strata"] * has_signal[:, None]
        return self.adder.add_up(cells, variables.get("mask", 1), values)._replace(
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
    The map is that of the fitted model `fit`, averaged over at most `draws` posterior draws.
    """
    adder = _DesignAdder(TileAdder.of(fit, regions, draws if finder else 0, shared), strata, finder)
    if not regions.target.is_grid:
        return LazySums(already_computed(adder.sums(POINTS, variables_of_points(regions))))
    # The `windows` are boxes of pixels around the regions. Wide tiles have twice the usual side.
    tiles = tiles_under(regions.windows, wide=True)
    graph = TileGraph(regions.target, tiles[0].side, shared)
    shared_adder = graph.share("adder", adder)
    sums = {
        tile: graph.add(
            "add-up", tile[:2], _DesignAdder.sums, shared_adder, tile, graph.variables_of(tile)
        )
        for tile in tiles
    }
    total = add_tiles_together(graph, sums)
    keys: dict[Any, Any] = {tile[:2]: task.key for tile, task in sums.items()}
    # Which task reads each tile, so that other work on that tile can wait for it.
    return LazySums(total, readers=(TileTasks(total, sides=(tiles[0].side,) * 2, keys=keys),))
