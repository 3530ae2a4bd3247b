"""Adding up a grid or points by region, tile by tile: the part that all estimators share.

This is the costly step of `Fit.aggregate`. A `TileAdder` reads one tile and adds its values up by
region, which gives `Sums`. `add_tiles_together` then adds the tiles' sums in a Dask graph. What is
added depends on the estimator: see `model_sums.py` and `design_sums.py`. The words:

    fit        the fitted model, whose `schema` describes the variables that it was fitted to
    target     the grid or the points to predict at
    tile       a square of pixels that one task handles; all the points make the one tile `POINTS`
    cell       a pixel or a point; a "place" is a cell that is predicted, with its covariates
    region     one of the user's areas, or a piece of ground that several of them share
    overlay    how many hectares (or points) of each cell lie in each region
    column     one predicted number: a numeric response, or the probability of one class
    signal     the vertical LiDAR profile, or a further one such as a spectrum
    draw       one plausible forest, given one posterior draw of the parameters

A `SharedPass` is other work on the same target in the same Dask graph, such as writing its map. It
may lend the map's `layers`, and it `warns` if it gives the tiles' warnings itself. `TileGraph.add`
takes a task's name, its index, a function and its arguments.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.task_spec import List, TaskRef
from scipy.sparse import csr_array

from xlidar.cube.fit_data import FitData
from xlidar.cube.tile_reader import TileReader
from xlidar.models.contract import (
    Predictor,
    means_and_sds,
)
from xlidar.models.sites import Places
from xlidar.predict.lidar_cover import LidarCover, lidar_cover
from xlidar.predict.map_at_plots import NearestPlaces
from xlidar.predict.regions import Overlay, Regions
from xlidar.predict.tiles import (
    POINTS,
    SharedPass,
    Tile,
    TileGraph,
    TileTasks,
    TileVariables,
    in_squares,
    shape_of,
)
from xlidar.workers import gathering

FEW_DRAWS = 100  # enough for a mean, or for the shares of a variance
_MERGED_AT_ONCE = 16  # how many `Sums` one task adds together


class Sums(NamedTuple):
    """What some tiles add to the regions that they touch.

    Each of the `parts` is a sum over a region's places, weighted by their hectares (or by 1 for
    points). Which are there depends on the estimator:

        cover               the size of its predicted cells and of its unmasked ones, in the form
                            that `Overlay.cover` gives (this is not canopy cover)
        predicted           the sum of the weights
        novel, lidar        how much is unlike anything fitted; how much has LiDAR
        strata, signal 0    how much is in each stratum; how much of that has the first signal
        mapped              the map's means
        draws               the total in each draw
        parameters, unseen  some of those totals in two parts: the mean that the draw's parameters
                            imply; the unmeasured forest's variation about that mean
        model_error         slopes on the error of a satellite's biomass model (`model_error`)

    The fields of `edges.EdgeSums` are parts too, where polygons cut pixels.
    """

    regions: np.ndarray  # (region,): their numbers, ascending
    parts: dict[str, np.ndarray]  # each (region, ...)
    # For the model-assisted estimator: the places nearest to the field plots.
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
    """A map's means and sds as `SharedPass.layers`, so that totals need not predict them again."""
    layers = {}
    for number, (name, _sd_name, categories) in enumerate(fit.schema.responses):
        if categories:
            probabilities = maps.variables[f"{name}_probability"]
            layers[f"mapped mean {number}"] = probabilities.transpose("y", "x", "category")
        else:
            layers[f"mapped mean {number}"] = maps.variables[f"{name}_mean"]
            layers[f"mapped sd {number}"] = maps.variables[f"{name}_sd"]
    return layers


class TileCells(NamedTuple):
    """One tile's cells, once they have been read and laid under the regions."""

    tile: Tile
    variables: TileVariables  # the target's arrays within the tile, by name
    overlay: csr_array  # (region, cell), in hectares or points
    regions: np.ndarray  # the numbers of the regions that the tile touches
    active: np.ndarray  # booleans in the tile's shape: the cells that are predicted
    places: Places  # the active cells, as the model takes them
    weights: csr_array  # (touched region, place)
    has_lidar: np.ndarray  # (place,)


@dataclass(frozen=True)
class TileAdder:
    """What every estimator needs to add up a tile. A graph holds it once."""

    overlay: Overlay
    reader: TileReader  # gives which cells can be predicted, and the model's inputs at those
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
            fit.support.is_novel,  # `support` is the range of conditions that were fitted
            lidar_cover(fit),
            predictor,
            shared.warns,
        )

    def read(self, tile: Tile, variables: TileVariables, overlay: csr_array) -> TileCells:
        """Read a tile's unmasked cells. The caller has masked any that no region needs."""
        # Collect the warnings in this process alone, and drop them.
        with gathering(quiet=True, local=True) if self.is_quiet else nullcontext():
            active, places = self.reader(variables)
        regions = np.flatnonzero(np.diff(overlay.indptr))
        weights = overlay[regions][:, np.flatnonzero(active)]
        return TileCells(
            tile, variables, overlay, regions, active, places, weights, self.has_lidar(places)
        )

    def mapped(self, cells: TileCells) -> np.ndarray:
        """The map's means and sds: (place, column, 2). On a grid they are rounded as a map is."""
        if self.predictor is not None:
            moments = means_and_sds(self.predictor, cells.places)
            return moments if cells.tile == POINTS else moments.astype(np.float32).astype(float)
        means, sds = [], []
        for number in range(len(self.reader.schema.responses)):
            mean = cells.variables[f"mapped mean {number}"]
            sd = cells.variables.get(f"mapped sd {number}", np.zeros_like(mean))  # none for classes
            means.append(mean[cells.active])
            sds.append(sd[cells.active])
        return np.stack([np.column_stack(means), np.column_stack(sds)], axis=-1, dtype=float)

    def add_up(self, cells: TileCells, mask: Any, values: dict[str, Any]) -> Sums:
        """Sum `values`, each (place, ...), by region, along with the parts that every estimator
        has.

        `mask` is the user's own, from before the cells outside the regions were masked too.
        """
        unmasked = np.broadcast_to(np.nan_to_num(mask) != 0, cells.active.shape)
        # (cell, 2): whether each cell is predicted, and whether it is unmasked.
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


def in_any_region(overlay: csr_array, variables: TileVariables) -> np.ndarray:
    """Which cells lie in any region, as booleans in the tile's shape."""
    return (overlay.sum(axis=0) > 0).reshape(shape_of(variables))


def variables_of_points(regions: Regions) -> TileVariables:
    """The variables of a target of points, as its one tile."""
    return {name: variable.values for name, variable in regions.target.variables.items()}


def already_computed(sums: Sums) -> Delayed:
    """Wrap sums that are already computed, so that callers can treat them as lazy ones."""
    return delayed(sums, name="sums", traverse=False)


def add_tiles_together(graph: TileGraph, by_tile: dict[Tile, TaskRef]) -> Delayed:
    """Add the tiles' sums together by a tree of tasks, so that they are not all held at once."""
    level = 0
    # First add within squares of neighbouring tiles, so that Dask can soon free their inputs.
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
