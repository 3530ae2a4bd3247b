"""Putting rasters onto a cube or a grid."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from numpy.typing import ArrayLike

from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, warn
from xlidar.geo.crs import crs_of, describe_crs, find_transformer, same_crs
from xlidar.geo.georeference import georeference, is_grid
from xlidar.geo.grid import TILE_SIDE, unmasked
from xlidar.geo.rasters import Raster, as_raster
from xlidar.workers import gather_when_computed, gathering, warn_from_task

_LATTICE = 9


@takes_accept
def with_covariates(
    ds: xr.Dataset,
    /,
    *,
    classes: str | Iterable[str] = (),
    missing: ArrayLike = (),
    accept: Accept = (),
    **rasters: Any,
) -> xr.Dataset:
    """Add rasters to a cube, or lazily to a grid, each under its keyword's name.

    A site and a pixel centre at the same place get the same value. An integer raster may hold
    classes, so it is never interpolated; any other is bilinear. Places outside the raster or on
    its nodata are NaN, as, with a warning, are those on a likely sentinel such as -9999.

    Parameters
    ----------
    ds
        A cube or other points, with `x` and `y` along one dimension, or a grid (y, x).
    classes
        The names of those rasters whose values are classes, such as forest types.
    missing
        Stored values that mean no data in any of the rasters, besides their own nodata.
    accept
        The name that a refusal gave, or several, where the rasters are right as they are.
    **rasters
        Paths or DataArrays of one band, in any CRS, resolution and direction. One named `mask`
        becomes boolean, true where it has data other than 0.

    Returns
    -------
    xarray.Dataset
        A copy of `ds` with one float variable for each raster, replacing any of the same name.
        It has the raster's `units`, if that states any.

    Examples
    --------
    >>> pixels = xlidar.grid((0, 0, 40, 20), resolution=10)
    >>> slope = 100 + pixels.x + 0 * pixels.y
    >>> line = xlidar.transect([(10, 10), (30, 10)], spacing=10)
    >>> line.lidarbhm.with_covariates(elevation=slope).elevation.values
    array([110., 120., 130.])
    """
    if not is_grid(ds) and not ("x" in ds and "y" in ds and ds["x"].dims == ds["y"].dims):
        raise InputError("Rasters are placed by 'x' and 'y', which this Dataset does not have.")
    if taken := {"x", "y", "spatial_ref", *ds.dims}.intersection(rasters):
        raise InputError(f"{taken.pop()!r} is a coordinate. Give the covariate another name.")
    crs, result = crs_of(ds), ds.copy()
    for name, given in rasters.items():
        raster = as_raster(name, given)
        if name == "mask":  # Interpolating would widen it, and every total with it.
            raster = replace(raster, whole_numbers=True)
        sampler = _Sampler(name, raster, _transformer(name, crs, raster.crs))
        values = (_on_grid if is_grid(ds) else _at_points)(ds, sampler)
        values.attrs = {"units": raster.units} if raster.units else {}
        values.attrs["xlidar_source"] = raster.token
        result[name] = unmasked(values) if name == "mask" else values
    return georeference(result, crs)


@dataclass(frozen=True)
class _Sampler:
    """Looks up a raster at places in the target's CRS."""

    name: str
    raster: Raster
    transformer: pyproj.Transformer | None
    reported: frozenset[float] = frozenset()

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = np.ravel(x).astype(float), np.ravel(y).astype(float)
        return self.raster.position(
            *self.transformer.transform(x, y) if self.transformer else (x, y)
        )

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values, sentinels = self.raster.sample(self.position(x, y))
        for value in sentinels - self.reported:
            warn_from_task(_holds(self.name, {value}), (x.flat[0], y.flat[0]))
        return values.reshape(x.shape)

    def window(self, x: np.ndarray, y: np.ndarray) -> tuple[slice, ...] | None:
        """The raster's rows and columns that a tile with these axes may need, if any."""
        lattice = np.meshgrid(*(np.linspace(at.min(), at.max(), _LATTICE) for at in (x, y)))
        position = self.position(*lattice)
        position = position[:, np.isfinite(position).all(axis=0)]
        if position.size == 0:
            return None
        # Room for the neighbouring pixels, and for the bend of a projection within the lattice.
        margin = 2 + (0.02 * np.ptp(position, axis=1).max() if self.transformer else 0)
        low = np.clip(position.min(axis=1) - margin, 0, self.raster.shape).astype(int)
        high = np.clip(position.max(axis=1) + margin, 0, self.raster.shape).astype(int)
        return tuple(map(slice, low, high)) if (low < high).all() else None


def _transformer(
    name: str, target: pyproj.CRS | None, source: pyproj.CRS | None
) -> pyproj.Transformer | None:
    if target is not None and source is not None:
        advice = f"The second is that of the raster for {name!r}. Correct one with .rio.write_crs."
        return None if same_crs(target, source) else find_transformer(target, source, advice)
    if known := target or source:
        lacking = f"The raster for {name!r}" if source is None else "The Dataset"
        warn(
            f"{lacking} has no CRS and is taken to be in {describe_crs(known)}. "
            "Set it with .rio.write_crs."
        )
    return None


def _holds(name: str, sentinels: set[float]) -> str:
    listed = ", ".join(f"{value:g}" for value in sorted(sentinels)[:3])
    return (
        f"The raster for {name!r} holds {listed}, which looks like a mark for missing data and is "
        "treated as one. Declare it as the raster's nodata."
    )


def _no_overlap(name: str) -> InputError:
    return InputError(
        f"The raster for {name!r} has no data where the Dataset lies. Check the CRS of both."
    )


@gathering(local=True)
def _at_points(ds: xr.Dataset, sampler: _Sampler) -> xr.Variable:
    values = sampler.sample(ds["x"].to_numpy(), ds["y"].to_numpy())
    missing = np.isnan(values).sum()
    if missing and missing == values.size:
        raise _no_overlap(sampler.name)
    if missing and sampler.name != "mask":
        warn(
            f"{missing} of {values.size} sites lie outside the raster for {sampler.name!r} or on "
            "its nodata, and are NaN."
        )
    return xr.Variable(ds["x"].dims, values)


def _on_grid(ds: xr.Dataset, sampler: _Sampler) -> xr.Variable:
    x, y = ds["x"].to_numpy(), ds["y"].to_numpy()
    if not x.size or not y.size or sampler.window(x, y) is None:
        raise _no_overlap(sampler.name)
    if sentinels := sampler.raster.probe_sentinels():
        warn(_holds(sampler.name, sentinels))
    gather_when_computed()
    raster, chunks, crs = sampler.raster, _grid_chunks(ds), crs_of(ds)
    name = f"{sampler.name}-{tokenize(raster.token, x, y, crs and crs.to_wkt(), chunks)}"
    if (lazy := raster.lazy) is not None:  # Each tile is handed the blocks under it instead.
        raster = replace(raster, read=_read_blocks, lazy=None)
    sampler = replace(sampler, raster=raster, reported=frozenset(sentinels))
    shared = delayed(sampler, name=f"raster-{name}", traverse=False)  # in the graph once
    ys, xs = (np.split(at, np.cumsum(sizes)[:-1]) for at, sizes in zip((y, x), chunks, strict=True))
    layer: dict[Any, Task] = {}
    for (i, tile_y), (j, tile_x) in itertools.product(enumerate(ys), enumerate(xs)):
        blocks = () if lazy is None else _blocks_under(lazy, sampler.window(tile_x, tile_y))
        key = name, i, j
        layer[key] = Task(key, _sample_tile, TaskRef(shared.key), tile_x, tile_y, *blocks)
    inputs = [shared] if lazy is None else [shared, lazy]
    graph = HighLevelGraph.from_collections(name, layer, inputs)
    meta = np.empty((0, 0), raster.sampled_dtype)
    return xr.Variable(("y", "x"), da.Array(graph, name, chunks, meta=meta))


def _grid_chunks(ds: xr.Dataset) -> tuple[tuple[int, ...], ...]:
    """Those of the grid's first lazy variable, or else the default tiles."""
    for variable in ds.variables.values():
        if {"y", "x"} <= set(variable.chunksizes):
            return variable.chunksizes["y"], variable.chunksizes["x"]
    return da.core.normalize_chunks(TILE_SIDE, (ds.sizes["y"], ds.sizes["x"]))


def _blocks_under(array: da.Array, window: tuple[slice, ...] | None) -> tuple[Any, ...]:
    """The blocks of a Dask array that a window touches, and the row and column of each corner."""
    if window is None:
        return ()
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in array.chunks]
    spans = [
        range(np.searchsorted(at, part.start, "right") - 1, np.searchsorted(at, part.stop))
        for at, part in zip(starts, window, strict=True)
    ]
    touched = list(itertools.product(*spans))
    blocks = List(*(TaskRef((array.name, i, j)) for i, j in touched))
    return blocks, np.array([(starts[0][i], starts[1][j]) for i, j in touched])


def _sample_tile(sampler: _Sampler, x: np.ndarray, y: np.ndarray, *blocks: Any) -> np.ndarray:
    raster = replace(sampler.raster, read=partial(sampler.raster.read, *blocks))
    return replace(sampler, raster=raster).sample(*np.meshgrid(x, y))


def _read_blocks(
    blocks: list[np.ndarray], corners: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    start, stop = np.array([rows.start, columns.start]), np.array([rows.stop, columns.stop])
    window = np.full(stop - start, np.nan)
    for block, corner in zip(blocks, corners, strict=True):
        low, high = np.maximum(start, corner), np.minimum(stop, corner + block.shape)
        if (low < high).all():
            part = block[*map(slice, low - corner, high - corner)]
            window[*map(slice, low - start, high - start)] = part
    return window
