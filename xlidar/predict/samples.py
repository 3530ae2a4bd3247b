"""Joint posterior predictive draws at points, and lazily on grids."""

from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.errors import InputError
from xlidar.models.contract import Simulator
from xlidar.options import check_draws, check_seed
from xlidar.predict.joint_draws import JointDraws, ToDraw, check_room, draw_field
from xlidar.predict.labels import as_classes, describe, on_target, provenance, signal_heights
from xlidar.predict.tiles import Block, TileGraph, tiles_under, whole_window
from xlidar.threads import serial_blas
from xlidar.workers import gathering


@gathering()
def sample(fit: FitData, ds: xr.Dataset, *, draws: int, seed: Any, signal: Any) -> xr.Dataset:
    target, heights, seed = fit.target(ds), signal_heights(fit, signal), check_seed(seed)
    schema = fit.schema
    if target.is_grid and heights is not None:
        raise InputError(
            "Signals are drawn at points only. Use grid.stack(space=('y', 'x')) for a small grid, "
            "or predict(grid, signal=True) for a map."
        )
    per_draw = schema.columns + (0 if heights is None else len(heights))
    check_room(check_draws(draws) * per_draw, target)
    simulator = fit.simulator(draws)
    coords, dims = {"draw": np.arange(draws)}, ("draw", *target.sizes)
    variables, columns = {}, schema.columns
    drawn: Any
    if target.is_grid:
        drawn = _on_grid(simulator, target, seed, columns)
    else:
        (active, places), rng = target.read(), np.random.default_rng(seed)
        field = draw_field(simulator, places, [], rng)
        drawn = _unmask(active, simulator.response(places, field, rng))
    drawn = drawn.reshape(columns, draws, *drawn.shape[1:])
    for at, outcome in enumerate(schema.outcomes):
        attrs = describe("draws", outcome.name, schema.units.get(outcome.name), 1.0)
        variables[outcome.name] = xr.Variable(dims, drawn[at], attrs)
        if outcome.categories:  # which come last, with a 0 or a 1 for each
            codes = sum(code * each for code, each in enumerate(drawn[at:]))
            variables[outcome.name] = as_classes(outcome, codes, dims, attrs["long_name"])
    if heights is not None:
        with serial_blas():
            profiles = fit.model.draw_signals(fit.draws, draws, heights, places, rng)
        values, coords["height"] = _unmask(active, profiles.swapaxes(0, 1)).swapaxes(1, 2), heights
        attrs = describe("draws", schema.signal, schema.units.get(schema.signal), 1.0)
        variables[schema.signal] = xr.Variable((*dims, "height"), values, attrs)
    return on_target(variables, coords, target, {**provenance(fit), "seed": seed})


def _unmask(active: np.ndarray, values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """From (active place, ..., draw) to (draw, ..., *places), NaN at the other places."""
    full: np.ndarray = np.full((*values.shape[:0:-1], *active.shape), np.nan, dtype)
    full[..., active] = values.T
    return full


def _on_grid(simulator: Simulator, target: Target, seed: int, columns: int) -> da.Array:
    """(column times draw, y, x). Only the skeleton is computed here."""
    tiles = tiles_under(whole_window(target))
    graph = TileGraph(target, tiles[0].side)
    reader = graph.share("reader", target.reader)
    to_draw = {
        tile: graph.add("read", tile[:2], _every_pixel, reader, graph.block(tile)) for tile in tiles
    }
    joint = JointDraws(graph, graph.share("simulator", simulator), seed, _as_tile)
    joint.fill(to_draw, joint.computed(joint.skeleton(to_draw, prod(target.sizes.values()))))
    return graph.array("drawn", columns * simulator.draws, np.float32)


def _every_pixel(reader: BlockReader, block: Block) -> ToDraw:
    active, places = reader(block)
    return ToDraw(np.argwhere(active), places, strides=1, kept=active)


def _as_tile(
    simulator: Simulator, to_draw: ToDraw, field: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return _unmask(to_draw.kept, simulator.response(to_draw.places, field, rng), np.float32)
