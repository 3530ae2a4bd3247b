"""Sample rasters at the sites of a Dataset, or at the pixel centres of a grid.

`with_covariates` is how users add covariates, such as elevation, to the points that are fitted (the
cube) and to the points or grid to predict at. Sites are sampled at once. A grid gets a lazy Dask
array, with one task for each chunk. Opening and checking rasters is left to `geo/rasters/`, and
polygons to `polygon_covariates.py`.

A raster's token is a hash of it, which names its Dask tasks and which a fit records. A code is a
number, such as -9999, that stands for missing data without being declared as nodata.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import ArrayLike

from xlidar.cube.polygon_covariates import is_table, polygon_covariate
from xlidar.cube.variables import LIKE_CLASSES, SOURCE
from xlidar.doubts import Accept, accepted_now, accepting, takes_accept
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of, describe_crs, find_transformer, same_crs
from xlidar.geo.georeference import georeference, is_grid
from xlidar.geo.grid import TILE_SIDE, unmasked
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import left_out
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.lazy import blocks_under, read_blocks, without_array
from xlidar.geo.rasters.opening import Wanted, as_classes, check_missing, examine, join, open_tiles
from xlidar.geo.rasters.samples import SampleSize, sample_of, spread_windows
from xlidar.sentinels import as_typed
from xlidar.workers import gather_when_computed, gathering, warn_from_task

_POINTS_PER_SIDE = 9  # points along each side of a grid, by which it is followed into another CRS


@takes_accept
def with_covariates(
    ds: xr.Dataset,
    /,
    *,
    classes: str | Iterable[str] = (),
    missing: ArrayLike | Mapping[str, ArrayLike] = (),
    accept: Accept = (),
    **rasters: Any,
) -> xr.Dataset:
    """Add rasters or polygons' values to a cube, or lazily to a grid, under their keywords' names.

    A site and a pixel centre at the same place get the same value. Classes and other integers are
    never interpolated; any other raster is bilinear. Places outside the raster or on its nodata
    are NaN, as, with a warning, are those on an undeclared code such as -9999.

    Parameters
    ----------
    ds
        A cube or other points, with `x` and `y` along one dimension, or a grid (y, x).
    classes
        The names of those rasters whose values are classes, such as forest types.
    missing
        Stored values that mean no data in any of the rasters, besides their own nodata; or a
        mapping from a raster's name to its own.
    accept
        The name that a refusal gave, or several, where the rasters are right as they are.
    **rasters
        Each is a file, a folder, a pattern or a list of tiles, or a DataArray, in any CRS,
        resolution and direction. "stack.tif:2" is one band of several. One named `mask` becomes
        boolean, true where it has data other than 0. A GeoDataFrame with one column beside its
        polygons, in any CRS, gives that column's value at each place, and NaN outside them all.

    Returns
    -------
    xarray.Dataset
        A copy of `ds` with one float variable for each raster, replacing any of the same name.
        It has the raster's `units`, if that states any, and `flag_values` if it holds classes.
        Polygons' text stays text, and whole numbers too long for a float become text.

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
    classes = [classes] if isinstance(classes, str) else list(classes or ())
    _check_names("classes", classes, rasters)
    _check_names("missing", missing if isinstance(missing, Mapping) else (), rasters)
    result = ds.copy()
    for name, given in rasters.items():
        missing_values = missing.get(name, ()) if isinstance(missing, Mapping) else missing
        option = Option("missing", check_missing(missing_values, "covariate"), of="covariate")
        if is_table(given):
            chunks = grid_chunks(ds) if is_grid(ds) else None
            result[name] = polygon_covariate(
                ds, name, given, chunks, missing=option.value, is_classes=name in classes
            )
        else:
            result[name] = _covariate(ds, name, given, option, is_classes=name in classes)
    return georeference(result, crs_of(ds))


def bands_on(ds: xr.Dataset, name: str, bands: Sequence[Raster], dim: str) -> xr.Variable:
    """Sample bands that share their pixels, at the sites or lazily on the grid of `ds`.

    The bands lie along a last dimension, `dim`.
    """
    sampler = _Sampler.of(ds, name, bands)
    if is_grid(ds):
        return xr.Variable(("y", "x", dim), _on_grid(ds, sampler, has_bands=True))
    return xr.Variable((*ds["x"].dims, dim), _at_points(ds, sampler))


def wanted_by(ds: xr.Dataset) -> Wanted:
    """Return where a raster is needed: at the sites of `ds`, or over the area of its grid."""
    x, y = ds["x"].to_numpy(), ds["y"].to_numpy()
    if is_grid(ds) and x.size and y.size:
        x, y = points_over(x, y)
        return Wanted(crs_of(ds), x, y, is_area=True)
    return Wanted(crs_of(ds), x, y) if x.shape == y.shape else Wanted(None, x[:0], y[:0])


def _check_names(option: str, names: Iterable[str], rasters: Mapping[str, Any]) -> None:
    """Refuse an option that names a raster which was not given."""
    if unknown := [name for name in names if name not in rasters]:
        cause = f" names {unknown[0]!r}, but the rasters are {', '.join(rasters) or 'none'}."
        raise InputError(Message(Option(option), cause))


def _covariate(
    ds: xr.Dataset, name: str, given: Any, missing: Option, *, is_classes: bool
) -> xr.Variable:
    """Open one raster, joining any tiles, and sample it.

    `missing` holds the user's codes for it.
    """
    tiles = open_tiles(name, given, missing.value)
    if is_classes:
        tiles = [as_classes(tile) for tile in tiles]
    if name == "mask":  # Interpolating would widen it, and every total with it.
        tiles = [replace(tile, whole_numbers=True) for tile in tiles]
    if not is_grid(ds):
        raster = join(name, tiles, wanted_by(ds), missing)
        values = xr.Variable(ds["x"].dims, _at_points(ds, _Sampler.of(ds, name, [raster]))[..., 0])
    else:
        # `join` reads a sample to check it. For a Dask array that waits until the grid is computed.
        raster = (
            tiles[0] if tiles[0].lazy is not None else join(name, tiles, wanted_by(ds), missing)
        )
        values = xr.Variable(("y", "x"), _on_grid(ds, _Sampler.of(ds, name, [raster]), missing))
    if name == "mask":
        values = unmasked(values)
    else:
        values.attrs = _attributes(raster)
    values.attrs[SOURCE] = raster.token
    return values


def _attributes(raster: Raster) -> dict[str, Any]:
    """Return the attributes that carry a raster's units and classes over to its variable."""
    attrs: dict[str, Any] = {"units": raster.units} if raster.units else {}
    if raster.classes is not None:
        attrs["flag_values"] = [*map(as_typed, raster.classes)]
        if raster.class_names:
            attrs["flag_meanings"] = raster.class_names
    if raster.like_classes:
        attrs[LIKE_CLASSES] = 1
    return attrs


@dataclass(frozen=True)
class _Sampler:
    """Looks up a raster, or several bands with the same pixels, at places in the Dataset's CRS."""

    name: str
    bands: Sequence[Raster]
    # From the Dataset's CRS to the raster's, if they differ.
    transformer: pyproj.Transformer | None

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, bands: Sequence[Raster]) -> Self:
        return cls(name, bands, _transformer(name, crs_of(ds), bands[0].crs))

    @property
    def raster(self) -> Raster:
        return self.bands[0]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{band.sampled_dtype for band in self.bands})

    def position(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the places' fractional rows and columns in the raster: (2, place)."""
        x, y = np.ravel(x).astype(float), np.ravel(y).astype(float)
        return self.raster.position(
            *self.transformer.transform(x, y) if self.transformer else (x, y)
        )

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the values at places, with the bands last, and warn of any codes that are met."""
        position = self.position(x, y)
        values = np.empty((x.size, len(self.bands)), self.dtype)
        codes: set[float] = set()
        with keeping_files_open() if len(self.bands) > 1 else nullcontext():
            for number, band in enumerate(self.bands):
                values[:, number], codes_met = band.sample(position)
                codes |= codes_met
        for code in codes:
            warn_from_task(
                left_out(f"The raster for {self.name!r}", [code]), (x.flat[0], y.flat[0])
            )
        return values.reshape(*x.shape, len(self.bands))

    def window(self, x: np.ndarray, y: np.ndarray) -> tuple[slice, ...] | None:
        """The raster's rows and columns that a tile with these axes may need, if any."""
        position = self.position(*points_over(x, y))
        position = position[:, np.isfinite(position).all(axis=0)]
        if position.size == 0:
            return None
        # Room for the neighbouring pixels, and for a projection's bend between those points.
        margin = 2 + (0.02 * np.ptp(position, axis=1).max() if self.transformer else 0)
        low = np.clip(position.min(axis=1) - margin, 0, self.raster.shape).astype(int)
        high = np.clip(position.max(axis=1) + margin, 0, self.raster.shape).astype(int)
        if self.raster.circles_the_globe and (low[1] == 0 or high[1] == self.raster.shape[1]):
            low[1], high[1] = 0, self.raster.shape[1]
        return tuple(map(slice, low, high)) if (low < high).all() else None


def points_over(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return x and y of a few points over a grid with these axes, to follow it into another CRS."""
    return np.meshgrid(*(np.linspace(axis.min(), axis.max(), _POINTS_PER_SIDE) for axis in (x, y)))


def _transformer(
    name: str, target: pyproj.CRS | None, source: pyproj.CRS | None
) -> pyproj.Transformer | None:
    """Return a transformer from the Dataset's CRS, `target`, to the raster's, if they differ."""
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


def _no_overlap(name: str) -> InputError:
    return InputError(
        f"The raster for {name!r} has no data where the Dataset lies. Check the CRS of both."
    )


@gathering(local=True)
def _at_points(ds: xr.Dataset, sampler: _Sampler) -> np.ndarray:
    """Return the values (..., band) at the sites, and warn of sites that have none."""
    values = sampler.sample(ds["x"].to_numpy(), ds["y"].to_numpy())
    missing = np.isnan(values).all(axis=-1).sum()
    sites = ds["x"].size
    if missing and missing == sites:
        raise _no_overlap(sampler.name)
    if missing and sampler.name != "mask":
        warn(
            f"{missing} of {sites} sites lie outside the raster for {sampler.name!r} or on "
            "its nodata, and are NaN."
        )
    return values


def _on_grid(
    ds: xr.Dataset, sampler: _Sampler, missing: Option | None = None, has_bands: bool = False
) -> da.Array:
    """Return the values on a grid lazily: (y, x), or (y, x, band) if it `has_bands`.

    `missing` is the option that a message advises, if a raster that is a Dask array turns out to
    have codes.
    """
    x, y = ds["x"].to_numpy(), ds["y"].to_numpy()
    if not x.size or not y.size or sampler.window(x, y) is None:
        raise _no_overlap(sampler.name)
    gather_when_computed()
    lazy = sampler.raster.lazy  # the Dask array, if the raster was given as one
    chunks = grid_chunks(ds)
    crs = crs_of(ds)
    tokens = [band.token for band in sampler.bands] if has_bands else sampler.raster.token
    name = f"{sampler.name}-{tokenize(tokens, x, y, crs and crs.to_wkt(), chunks)}"
    shared = _in_the_graph(sampler, f"raster-{name}", missing)
    ys, xs = (
        np.split(axis, np.cumsum(sizes)[:-1]) for axis, sizes in zip((y, x), chunks, strict=True)
    )
    layer: dict[Any, Task] = {}
    for (i, tile_y), (j, tile_x) in itertools.product(enumerate(ys), enumerate(xs)):
        window = None if lazy is None else sampler.window(tile_x, tile_y)
        blocks = () if window is None else blocks_under(lazy, window)
        key = (name, i, j, 0) if has_bands else (name, i, j)
        layer[key] = Task(
            key, _sample_tile, TaskRef(shared.key), tile_x, tile_y, has_bands, *blocks
        )
    inputs: list[Any] = [shared] if lazy is None else [shared, lazy]
    graph = HighLevelGraph.from_collections(name, layer, inputs)
    if has_bands:
        chunks = (*chunks, (len(sampler.bands),))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), sampler.dtype))


def _in_the_graph(sampler: _Sampler, key: str, missing: Option | None) -> Delayed:
    """Put the sampler into the Dask graph once, for all the tiles to share.

    If the raster is a Dask array, one task first checks a sample of its values.
    """
    raster = sampler.raster
    if (lazy := raster.lazy) is None:
        return delayed(sampler, name=key, traverse=False)
    windows = spread_windows(raster.whole, SampleSize.for_each_of(1), raster.block)
    # Each tile is handed the blocks under it, instead of the array.
    sampler = replace(sampler, bands=[without_array(raster)])
    task = partial(_examined, sampler, windows, missing, accepted_now())
    stored = [lazy[window] for window in windows]
    return delayed(task, name=f"examine-{key}", traverse=False)(*stored, dask_key_name=key)


def _examined(
    sampler: _Sampler,
    windows: list[Window],
    missing: Option | None,
    accepted: frozenset[str],
    *stored: np.ndarray,
) -> _Sampler:
    """Return the sampler with its raster checked, by the values `stored` in some `windows` of it.

    `accepted` names the checks that the user overrode with `accept=`.
    """
    sample = sample_of(sampler.raster, windows, stored)
    with accepting(accepted):
        return replace(sampler, bands=examine(sampler.name, sampler.bands, [sample], missing))


def grid_chunks(ds: xr.Dataset) -> tuple[tuple[int, ...], ...]:
    """Return the y and x chunks of the grid's first lazy variable, or else the default tiles."""
    for variable in ds.variables.values():
        if {"y", "x"} <= set(variable.chunksizes):
            return variable.chunksizes["y"], variable.chunksizes["x"]
    return da.core.normalize_chunks(TILE_SIDE, (ds.sizes["y"], ds.sizes["x"]))


def _sample_tile(
    sampler: _Sampler, x: np.ndarray, y: np.ndarray, has_bands: bool, *blocks: Any
) -> np.ndarray:
    """Sample one chunk with these axes. `blocks` hold the part under it of a raster in Dask."""
    if blocks:
        raster = replace(sampler.raster, read=partial(read_blocks, *blocks))
        sampler = replace(sampler, bands=[raster])
    values = sampler.sample(*np.meshgrid(x, y))
    return values if has_bands else values[..., 0]
