"""Predictive summaries at points, and lazily on grids: one task for each tile."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.variables import ABOVE
from xlidar.models.contract import Predictor, depth, summaries
from xlidar.models.mixtures import STATISTICS
from xlidar.options import check_flag, check_interval
from xlidar.predict.chunks import choose_chunks, chunked
from xlidar.predict.labels import (
    keeping_warnings,
    label_layers,
    on_target,
    provenance,
    signal_heights,
)
from xlidar.predict.support_layers import SupportLayers
from xlidar.workers import gathering, warn_later


@dataclass(frozen=True)
class _Tiles:
    """All that a task needs beside its block. A graph holds it once."""

    predictor: Predictor
    reader: BlockReader
    names: tuple[str, ...]
    interval: float
    dtype: type
    support: SupportLayers | None

    @property
    def depth(self) -> int:
        """The support's layers share one more row, in the places of the first statistics."""
        return depth(self.predictor) + (self.support is not None)


def _predict_tile(tiles: _Tiles, *blocks: np.ndarray) -> np.ndarray:
    active, places = tiles.reader(dict(zip(tiles.names, blocks, strict=True)))
    shape = (len(STATISTICS), tiles.depth, *active.shape)
    tile: np.ndarray = np.full(shape, np.nan, tiles.dtype)
    found = summaries(tiles.predictor, places, tiles.interval)
    tile[:, : found.shape[1], active] = found
    if tiles.support is not None:
        layers = tiles.support(places)
        tile[: len(layers), -1, active] = layers
    return tile


@keeping_warnings
@gathering()
def predict(
    fit: FitData,
    ds: xr.Dataset,
    *,
    draws: int,
    interval: float,
    chunks: Any,
    signal: Any,
    latent: bool,
    support: bool = False,
) -> xr.Dataset:
    interval, latent = check_interval(interval), check_flag("latent", latent)
    target, heights = fit.lazy_target(ds), signal_heights(fit, signal)
    predictor = fit.predictor(draws, heights, latent=latent)
    if latent and "v" not in predictor.layers:
        fit.require_profiles("With no spatial residual, latent=True")
    dtype = np.float32 if target.is_grid else np.float64
    layers = SupportLayers.of(fit) if check_flag("support", support) else None
    tiles = _Tiles(predictor, target.reader, tuple(target.variables), interval, dtype, layers)

    attrs: dict[str, Any] = {**provenance(fit), "draws": predictor.draws, "interval": interval}
    attrs["xlidar_target"] = _fingerprint(target, predictor.draws, interval, heights, latent)
    token = tokenize(attrs, fit.schema.terms, support, target.variables.get(ABOVE))
    stack = _lazy_stack(tiles, target, chunks, token)
    if not target.is_grid:
        stack = stack.compute()
        _report_gaps(stack[0, 0], target)
    variables, coords = label_layers(fit, predictor.layers, stack, tuple(target.sizes), interval)
    for (name, own), values in zip(
        layers.attrs.items() if layers else (), stack[:, -1], strict=False
    ):
        variables[name] = xr.Variable(tuple(target.sizes), values, own)
    return on_target(variables, coords, target, attrs)


def _fingerprint(target: Target, *options: Any) -> str:
    """A hash of what is asked, however it lies in memory. Lazy variables count by their names."""
    inputs = {
        name: variable.data if variable.chunks else np.ascontiguousarray(variable.values)
        for name, variable in target.variables.items()
        if name != ABOVE
    }
    bins = target.reader.signal and target.reader.signal.bins
    plain = [np.asarray(each).tolist() for each in (*options, bins, str(target.crs))]
    return tokenize(inputs, repr(plain))


def _lazy_stack(tiles: _Tiles, target: Target, chunks: Any, token: str) -> da.Array:
    """Every statistic of every layer: (statistic, layer, *target's dimensions)."""
    layers = tiles.depth
    parts = choose_chunks(target, chunks, len(STATISTICS) * layers)
    axes = "ij"[: len(parts)]
    shared = dask.delayed(tiles, name=f"posterior-{token}", traverse=False)
    if target.pending:
        shared = dask.delayed(_after_checks)(shared, target.pending)
    arguments: list[Any] = [shared, None]
    for number, array in enumerate(chunked(target, parts, token).values()):
        arguments += [array, (*axes, f"own {number}")[: array.ndim]]
    return da.blockwise(
        _predict_tile,
        "sl" + axes,
        *arguments,
        new_axes={"s": len(STATISTICS), "l": layers},
        adjust_chunks=dict(zip(axes, parts, strict=True)),
        align_arrays=False,
        concatenate=True,
        name=f"predict-{tokenize(token, parts, shared.key)}",
        meta=np.empty((0,) * (2 + len(axes)), tiles.dtype),
    )


def _after_checks(tiles: _Tiles, _passed: list[None]) -> _Tiles:
    """A task that makes every tile wait for the target's checks."""
    return tiles


def _report_gaps(values: np.ndarray, target: Target) -> None:
    mask = target.variables["mask"].values if "mask" in target.variables else 1
    if count := (np.isnan(values) & (np.nan_to_num(mask) != 0)).sum():
        names = [each.name for each in target.reader.schema.covariates]
        warn_later(
            f"{count} point(s) lack a covariate ({', '.join(names)}), so their results are NaN."
        )
