"""The work of `Fit.predict`: each place's predictive mean, sd, median and interval.

In go a fit and a target, which is the points or the grid to predict at. Out comes a Dataset with a
variable for each statistic, such as `agb_mean`. Points are computed at once. A grid stays lazy,
with one Dask task for each tile (a chunk of pixels).

Each task gives a stack (statistic, layer, ...), where a layer is one predicted number at a place: a
response, a class's probability, the LiDAR profile (the "signal") at one height, or a latent effect,
which is an unobserved part of the model such as its spatial residual. The optional "support" layers
say how far each place is from the fitted data.

`gathering` joins the warnings from all tiles, and any from `warn_later`, into one.
`keeping_warnings` also records warnings in the result's attributes.
"""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.tile_reader import TileReader
from xlidar.cube.variables import ABOVE_TOP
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
class _Job:
    """All that a task needs beside its own part of the target. A graph holds it once."""

    predictor: Predictor
    reader: TileReader  # gives which cells can be predicted, and the model's inputs at those
    names: tuple[str, ...]  # of the target's variables, in the order in which a task gets them
    interval: float  # the probability between the lower and the upper bound
    dtype: type
    support: SupportLayers | None

    @property
    def depth(self) -> int:
        """The number of layers in the stack.

        It is the predictor's number, plus one for any support layers. Those have no statistics, so
        they are packed into that last layer, one in each statistic's slot.
        """
        return depth(self.predictor) + (self.support is not None)


def _predict_tile(job: _Job, *variables: np.ndarray) -> np.ndarray:
    """One tile's stack (statistic, layer, *tile's shape), NaN where nothing is predicted."""
    active, places = job.reader(dict(zip(job.names, variables, strict=True)))
    shape = (len(STATISTICS), job.depth, *active.shape)
    tile: np.ndarray = np.full(shape, np.nan, job.dtype)
    statistics = summaries(job.predictor, places, job.interval)  # (statistic, layer, place)
    tile[:, : statistics.shape[1], active] = statistics
    if job.support is not None:
        layers = job.support(places)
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
    """Summarise the predictions at the places of `ds`. `Fit.predict` documents the options."""
    interval = check_interval(interval)
    latent = check_flag("latent", latent)
    target = fit.lazy_target(ds)  # Checks of lazy variables are left as tasks, in `pending`.
    heights = signal_heights(fit, signal)  # at which to predict the profile, or None
    predictor = fit.predictor(draws, heights, latent=latent)
    if latent and "v" not in predictor.layers:  # v is the response's spatial residual
        # If the fit has no LiDAR profiles either, nothing is latent, and this raises an error.
        fit.require_profiles(what="With no spatial residual, latent=True")
    dtype = np.float32 if target.is_grid else np.float64
    support_layers = SupportLayers.of(fit) if check_flag("support", support) else None
    job = _Job(predictor, target.reader, tuple(target.variables), interval, dtype, support_layers)

    # `provenance` says which release, fit and model made the result.
    attrs: dict[str, Any] = {**provenance(fit), "draws": predictor.draws, "interval": interval}
    attrs["xlidar_target"] = _fingerprint(target, predictor.draws, interval, heights, latent)
    # For Dask's keys. The terms are the names of the design matrix's columns.
    token = tokenize(attrs, fit.schema.terms, support, target.variables.get(ABOVE_TOP))
    stack = _lazy_stack(job, target, chunks, token)
    if not target.is_grid:
        stack = stack.compute()
        _report_gaps(stack[0, 0], target)
    # Cut the stack into named variables. `target.sizes` is by dimension, as in xarray.
    variables, coords = label_layers(fit, predictor.layers, stack, tuple(target.sizes), interval)
    if support_layers is not None:
        for (name, layer_attrs), values in zip(
            support_layers.attrs.items(), stack[:, -1], strict=False
        ):
            variables[name] = xr.Variable(tuple(target.sizes), values, layer_attrs)
    return on_target(variables, coords, target, attrs)  # adds the target's coordinates and CRS


def _fingerprint(target: Target, *options: Any) -> str:
    """A hash of the target and the options, by which an interrupted map is known when resumed.

    It does not depend on how arrays lie in memory. Lazy variables count by their Dask names.
    `ABOVE_TOP`, the share of LiDAR energy above the top bin, changes no prediction and is left out.
    """
    inputs = {
        name: variable.data if variable.chunks else np.ascontiguousarray(variable.values)
        for name, variable in target.variables.items()
        if name != ABOVE_TOP
    }
    # If the target has profiles: for each of its height bins, the fit's bin that holds it.
    bins = target.reader.signal and target.reader.signal.bins
    plain = [np.asarray(each).tolist() for each in (*options, bins, str(target.crs))]
    return tokenize(inputs, repr(plain))


def _lazy_stack(job: _Job, target: Target, chunks: Any, token: str) -> da.Array:
    """Every statistic of every layer: (statistic, layer, *target's dimensions)."""
    layers = job.depth
    chunk_sizes = choose_chunks(target, chunks, layers=len(STATISTICS) * layers)
    axes = "ij"[: len(chunk_sizes)]
    shared = dask.delayed(job, name=f"posterior-{token}", traverse=False)
    if target.pending:
        shared = dask.delayed(_after_checks)(shared, target.pending)
    arguments: list[Any] = [shared, None]
    # The target's variables, as Dask arrays. A further axis, such as height, gets its own index.
    for number, array in enumerate(chunked(target, chunk_sizes, token).values()):
        arguments += [array, (*axes, f"own {number}")[: array.ndim]]
    return da.blockwise(
        _predict_tile,
        "sl" + axes,
        *arguments,
        new_axes={"s": len(STATISTICS), "l": layers},
        adjust_chunks=dict(zip(axes, chunk_sizes, strict=True)),
        align_arrays=False,
        concatenate=True,
        name=f"predict-{tokenize(token, chunk_sizes, shared.key)}",
        meta=np.empty((0,) * (2 + len(axes)), job.dtype),
    )


def _after_checks(job: _Job, _passed: list[None]) -> _Job:
    """A task that makes every tile wait for the target's checks."""
    return job


def _report_gaps(values: np.ndarray, target: Target) -> None:
    """Warn of unmasked points whose predicted `values` are NaN, for want of a covariate."""
    mask = target.variables["mask"].values if "mask" in target.variables else 1
    if count := (np.isnan(values) & (np.nan_to_num(mask) != 0)).sum():
        names = [each.name for each in target.reader.schema.covariates]
        warn_later(
            f"{count} point(s) lack a covariate ({', '.join(names)}), so their results are NaN."
        )
