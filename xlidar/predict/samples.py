"""The work of `Fit.sample`: joint posterior predictive draws, at points or lazily on a grid.

A draw is one plausible forest, in which nearby places are correlated as the model says. In go a fit
and a target (the points or grid to predict at), and out comes a Dataset over `draw` and the
target's dimensions. The model's simulator first draws the "field", which is the spatially
correlated part, and then the response given that field. A grid is drawn tile by tile, by
`joint_draws`.

A "column" is one predicted number: a numeric response, or a 0 or 1 for one class. The "signal" is
the LiDAR profile, which can be drawn too, at points. Reading a target, or a tile of it, gives
`active` and `places`. The first marks the cells that can be predicted, since they are unmasked and
have their covariates. The second holds the model's inputs at those cells.
"""

from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.tile_reader import TileReader
from xlidar.errors import InputError
from xlidar.models.contract import Simulator
from xlidar.options import check_draws, check_seed
from xlidar.predict.joint_draws import JointDraws, ToDraw, check_room, draw_field
from xlidar.predict.labels import as_classes, describe, on_target, provenance, signal_heights
from xlidar.predict.tiles import TileGraph, TileVariables, tiles_under, whole_window
from xlidar.threads import serial_blas
from xlidar.workers import gathering


@gathering()  # merges the warnings of all the tiles into one
def sample(fit: FitData, ds: xr.Dataset, *, draws: int, seed: Any, signal: Any) -> xr.Dataset:
    """Draw jointly at the places of `ds`. `Fit.sample` documents the options."""
    target = fit.target(ds)
    heights = signal_heights(fit, signal)  # at which to draw the signal; None if it is not wanted
    seed = check_seed(seed)
    schema = fit.schema  # the fitted variables' names and units, and the number of columns
    if target.is_grid and heights is not None:
        raise InputError(
            "Signals are drawn at points only. Use grid.stack(space=('y', 'x')) for a small grid, "
            "or predict(grid, signal=True) for a map."
        )
    per_draw = schema.columns + (0 if heights is None else len(heights))
    check_room(check_draws(draws) * per_draw, target)  # refuses more than memory could hold
    simulator = fit.simulator(draws)
    coords = {"draw": np.arange(draws)}
    dims = ("draw", *target.sizes)
    variables = {}
    columns = schema.columns
    drawn: Any
    if target.is_grid:
        drawn = _on_grid(simulator, target, seed, columns)
    else:
        active, places = target.read()
        rng = np.random.default_rng(seed)
        field = draw_field(simulator, places, earlier=[], rng=rng)  # no draws to condition on
        drawn = _unmask(active, simulator.response(places, field, rng))
    drawn = drawn.reshape(columns, draws, *drawn.shape[1:])
    # `describe` gives a long name and units. It uses `interval` only for an interval's bounds.
    for column, response in enumerate(schema.responses):
        attrs = describe("draws", response.name, schema.units.get(response.name), interval=1.0)
        variables[response.name] = xr.Variable(dims, drawn[column], attrs)
        if response.categories:  # The classes are the last columns, with a 0 or a 1 in each.
            codes = sum(code * is_class for code, is_class in enumerate(drawn[column:]))
            # Points get the classes' labels, and a grid keeps their codes.
            variables[response.name] = as_classes(response, codes, dims, attrs["long_name"])
    if heights is not None:
        with serial_blas():  # BLAS on one thread
            # (height, place, draw), independent between places. `fit.draws` is the posterior.
            profiles = fit.model.draw_signals(fit.draws, draws, heights, places, rng)
        values = _unmask(active, profiles.swapaxes(0, 1)).swapaxes(1, 2)
        coords["height"] = heights
        attrs = describe("draws", schema.signal, schema.units.get(schema.signal), interval=1.0)
        variables[schema.signal] = xr.Variable((*dims, "height"), values, attrs)
    # A Dataset with the target's coordinates and CRS, and attributes that say which fit made it.
    return on_target(variables, coords, target, {**provenance(fit), "seed": seed})


def _unmask(active: np.ndarray, values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Spread values at the `active` (predicted) places over all places, with NaN at the others.

    From (active place, ..., draw) to (draw, ..., *active.shape).
    """
    full: np.ndarray = np.full((*values.shape[:0:-1], *active.shape), np.nan, dtype)
    full[..., active] = values.T
    return full


def _on_grid(simulator: Simulator, target: Target, seed: int, columns: int) -> da.Array:
    """Lazy draws (column times draw, y, x).

    Only the skeleton is computed here: the sparse lattice of pixels that ties the tiles together.
    """
    tiles = tiles_under(whole_window(target))  # each is (row, column, its width in pixels)
    graph = TileGraph(target, tiles[0].side)  # collects Dask tasks
    reader = graph.share("reader", target.reader)  # held once, for all the tasks
    # A task for each tile, keyed by its row and column, and given its part of the grid's variables.
    to_draw = {
        tile: graph.add("read", tile[:2], _every_pixel, reader, graph.variables_of(tile))
        for tile in tiles
    }
    joint = JointDraws(graph, graph.share("simulator", simulator), seed, _as_tile)
    skeleton = joint.computed(joint.skeleton(to_draw, prod(target.sizes.values())))
    joint.fill(to_draw, skeleton)  # adds the tasks called "drawn"
    return graph.array("drawn", columns * simulator.draws, np.float32)


def _every_pixel(reader: TileReader, tile_variables: TileVariables) -> ToDraw:
    """Read a tile, and ask for a draw at each of its pixels that can be predicted."""
    active, places = reader(tile_variables)
    # `strides` is the spacing of the drawn pixels, and `kept` is passed on to `_as_tile`.
    return ToDraw(cells=np.argwhere(active), places=places, strides=1, kept=active)


def _as_tile(
    simulator: Simulator, to_draw: ToDraw, field: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the response given a tile's field: (column times draw, y, x)."""
    return _unmask(to_draw.kept, simulator.response(to_draw.places, field, rng), np.float32)
