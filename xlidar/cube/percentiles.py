"""Make LiDAR profiles from any table or rasters of height percentiles.

A profile is the share of returned energy in each bin of height. Percentiles, such as GEDI's
relative heights, are points on its cumulative curve, so interpolating that curve at the bins' edges
gives the shares. `percentile_layouts.py` finds the heights, `percentile_checks.py` converts them to
metres, and `bins.py` bins them. A table gives a Dataset with a site for each row, which can be
joined to field plots. Rasters give a lazy grid to predict on.
"""

import math
import operator
import re
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube import shot_quality
from xlidar.cube.bins import add_profiles, bin_cumulative, check_bins, check_size, close_tails
from xlidar.cube.percentile_checks import Heights, metres_per_height
from xlidar.cube.percentile_layouts import find_heights
from xlidar.cube.positions import are_degrees, coordinate_columns, reproject
from xlidar.doubts import Accept, accepted_now, accepting, takes_accept
from xlidar.errors import InputError, warn
from xlidar.geo.crs import crs_of, describe_crs, parse_crs, same_crs
from xlidar.geo.georeference import is_grid
from xlidar.limits import TALLEST_TREE
from xlidar.options import check_flag

_SITE_LABELS = ("x", "y", "shot_number")  # columns that become coordinates
_GROUP_PREFIX = re.compile(r"^(land_cover_data|geolocation)[/_.]")  # as exports of granules have
_LATITUDES = ("lat_lowestmode", "latitude", "lat")
# In one tile of several, that must be too tall before the unit is refused.
_FEWEST_PIXELS = 10


@takes_accept
def from_percentiles(
    heights: pd.DataFrame | xr.Dataset | xr.DataArray | ArrayLike,
    *,
    bins: ArrayLike,
    percentiles: ArrayLike | None = None,
    crs: Any = None,
    quality_filter: bool = True,
    z_unit: str | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Turn relative heights, or any percentiles of height, into profiles.

    Energy is spread evenly between one percentile's height and the next. Under the lowest
    percentile it spreads down to the ground; over the highest it stays at that height.

    Parameters
    ----------
    heights : DataFrame, Dataset, DataArray or (sites, percentiles) array
        Heights above ground. A table has a row for each site and columns such as ``rh25``,
        ``RH_98``, ``zq50`` or ``p95``. A DataArray has its percentiles as a coordinate.
        Rasters over ``y`` and ``x`` have variables or bands that are named like those columns.
    bins : (bins + 1,) array
        Edges in metres above ground. Energy under the lowest goes to the lowest bin.
    percentiles : (percentiles,) array, optional
        What each column of an array stands for, from 0 to 100 (or all from 0 to 1). Without it,
        101 unlabelled columns are GEDI's 0, 1, ... 100. For a table, it picks columns.
    crs : CRS, code or WKT, optional
        The system that the ``x`` and ``y`` of `heights` are in, if it does not say. Columns
        of longitude and latitude are on WGS 84 by default, and a projected `crs` projects them.
    quality_filter : bool
        Give no profile to a row that is taller than any tree, or whose GEDI columns, such as
        ``quality_flag``, ``sensitivity`` and ``leaf_off_flag``, fail `read_gedi`'s filter.
    z_unit : {"m", "ft", "us-ft", "dm", "cm"}, optional
        The unit of the heights. By default it is the one that they state, or else metres.
    accept : str or list of str, optional
        The names of doubts that a refusal gave, such as "canopy-heights", if the data are right.

    Returns
    -------
    xarray.Dataset
        ``signal(space, height)`` and ``above_top(space)``, which together sum to one, or are
        NaN where a height is missing or a fill value. Other columns and coordinates are kept, in
        the same order. Rasters give a lazy grid, with ``y`` and ``x`` in place of ``space``.

    Examples
    --------
    >>> table = pd.DataFrame({"rh0": [0.0], "rh50": [2.0], "rh100": [10.0]})
    >>> xlidar.from_percentiles(table, bins=[0, 2, 6, 10]).signal.values
    array([[0.5 , 0.25, 0.25]])
    """
    edges = check_bins(bins)
    sites, given = find_heights(heights, percentiles)
    if taken := {"signal", "height", "above_top"} & set(sites.variables):
        raise InputError(f"heights already has {sorted(taken)}, which the cube needs. Rename it.")
    crs = _agreed_crs(crs_of(sites), crs)
    if not {"x", "y"} & set(sites.variables):
        sites, crs = _located(sites, crs)
    metres = metres_per_height(given, sites, crs, z_unit)
    description = Heights(
        series=str(given.name),
        levels=given["percentile"].values,
        metres=metres or 1.0,
        is_unit_known=metres is not None,
        keeps_clouds=not check_flag("quality_filter", quality_filter),
        is_raster=is_grid(sites),
    )
    if quality_filter:
        given = _without_flagged(given, sites)
    if is_grid(sites):
        return add_profiles(sites, _grid_shares(given, description, edges), edges, crs)
    check_size(len(given), edges)
    if not len(given):
        raise InputError("heights has no rows.")
    values, is_cloud = description.in_metres(given.values)
    _report_gaps(given.values, values, is_cloud)
    shares = _shares(values, description.levels, edges)
    sites = sites.set_coords([name for name in _SITE_LABELS if name in sites])
    return add_profiles(sites, shares, edges, crs)


def _agreed_crs(stated: pyproj.CRS | None, crs: Any) -> pyproj.CRS | None:
    """Return the CRS that the input states or that the user passed, and refuse two that differ."""
    if crs is None:
        return stated
    given = parse_crs(crs)
    if stated is not None and not same_crs(stated, given):
        raise InputError(
            f"heights is in {describe_crs(stated)}, but crs is {describe_crs(given)}. Leave crs "
            "out, and reproject the result with ds.lidarbhm.to_crs."
        )
    return given


def _located(sites: xr.Dataset, crs: pyproj.CRS | None) -> tuple[xr.Dataset, pyproj.CRS | None]:
    """Return the sites with x and y, if just one pair of columns is so named, and their CRS."""
    columns = sites.variables.items()
    names = [
        str(name)
        for name, column in columns
        if column.dims == ("space",) and column.dtype.kind in "iuf"
    ]
    pairs = coordinate_columns(names)
    wants_degrees = crs is None or crs.is_geographic
    pairs = [pair for pair in pairs if are_degrees(pair) == wants_degrees] or pairs
    if len(pairs) != 1:
        return sites, crs
    points = np.column_stack([sites[name] for name in pairs[0]]).astype(float)
    if are_degrees(pairs[0]):
        known = (np.abs(points) <= (360, 90)).all(axis=1)
        points[~known] = np.nan
        wgs84 = parse_crs(4326)
        crs = crs or wgs84
        if not wants_degrees:
            points[known] = reproject(points[known], wgs84, crs)
    return sites.assign_coords(x=("space", points[:, 0]), y=("space", points[:, 1])), crs


def _without_flagged(heights: xr.DataArray, sites: xr.Dataset) -> xr.DataArray:
    """Set to NaN the heights of the shots that GEDI's own quality variables rule out."""
    names = {
        _GROUP_PREFIX.sub("", str(name).lower()): name
        for name, variable in sites.variables.items()
        if variable.size == math.prod(heights.shape[:-1]) or set(variable.dims) == {"y", "x"}
    }
    if latitude := next((names[name] for name in _LATITUDES if name in names), None):
        names["lat_lowestmode"] = latitude
    flags = shot_quality.QUALITY_FLAGS["L2A"]
    flag = next((name for name in flags if name in names), flags[0])
    failures = shot_quality.failures(flag, lambda name: _column(sites, names.get(name)))
    failures = {name: fails for name, fails in failures.items() if name in names}
    if not failures:
        return heights
    if is_grid(sites):
        return heights.where(xr.Variable(("y", "x"), ~reduce(operator.or_, failures.values())))
    failed = np.zeros(len(heights), bool)
    counts = []
    for name, fails in failures.items():
        if count := (fails & ~failed).sum():
            counts.append(f"{count:,} {shot_quality.REASONS[name]} ({names[name]})")
        failed |= fails
    if not counts:
        return heights
    warn(
        f"{failed.sum():,} of {failed.size:,} rows do not serve for biomass, so their profiles are "
        f"NaN: {'; '.join(counts)}. quality_filter=False keeps them."
    )
    return heights.copy(data=np.where(failed[:, None], np.nan, heights.values))


def _column(sites: xr.Dataset, name: Any) -> Any:
    """Return a column as floats, over the sites or lazily over y and x.

    It is NaN if `name` is None.
    """
    if name is None:
        return np.float64(np.nan)
    if is_grid(sites):
        return sites[name].variable.transpose("y", "x").chunk().data.astype(float)
    return pd.to_numeric(sites[name].values.ravel(), errors="coerce").astype(float)


def _report_gaps(given: np.ndarray, values: np.ndarray, is_cloud: np.ndarray) -> None:
    """Warn of rows that get no profile. `given` is as the user gave it, and `values` as cleaned."""
    if is_cloud.any():
        warn(
            f"{is_cloud.sum():,} row(s) reach over {TALLEST_TREE:g} m, first row "
            f"{is_cloud.argmax()} (from 0). That is cloud, noise or a code for missing data, so "
            "their profiles are NaN."
        )
    missing = np.isnan(values) & ~is_cloud[:, None]
    if not missing.any():
        return
    empty = missing.all(axis=1)
    if (filled := np.flatnonzero(empty & ~np.isnan(given).all(axis=1))).size:
        warn(
            f"{filled.size:,} row(s) hold only zeros or fill values, first row {filled[0]} (from "
            f"0) with {np.nanmin(given[filled[0]]):g}. They measured nothing, so their profiles "
            "are NaN."
        )
    if (gappy := np.flatnonzero(missing.any(axis=1) & ~empty)).size:
        warn(
            f"{gappy.size:,} row(s) lack some of their heights, or have fill values there, first "
            f"row {gappy[0]} (from 0), so their profiles are NaN. percentiles= can leave out an "
            "incomplete column."
        )


def _grid_shares(heights: xr.DataArray, description: Heights, edges: np.ndarray) -> Any:
    """Return every pixel's shares of energy, as a Dask array (y, x, bins + 1)."""
    if heights.ndim != 3:
        raise InputError(f"The rasters must be over y and x alone; they are over {heights.dims}.")
    tiles = heights.transpose("y", "x", ...).chunk(percentile=-1).data
    fewest = _FEWEST_PIXELS if tiles.npartitions > 1 else 1
    task = partial(
        _tile_shares, kind=description, edges=edges, fewest=fewest, accept=sorted(accepted_now())
    )
    chunks = (*tiles.chunks[:2], (edges.size,))
    return tiles.map_blocks(task, chunks=chunks, meta=np.empty((0, 0, 0)))


def _tile_shares(
    tile: np.ndarray, kind: Heights, edges: np.ndarray, fewest: int, accept: Accept
) -> np.ndarray:
    """Return one tile's shares (y, x, bins + 1), from its heights (y, x, percentile).

    `kind` describes the heights. `accept` names the checks that the user overrode, which a Dask
    task would not otherwise know.
    """
    with accepting(accept):
        values, _ = kind.in_metres(tile.reshape(-1, kind.levels.size), fewest)
    return _shares(values, kind.levels, edges).reshape(*tile.shape[:2], edges.size)


def _shares(values: np.ndarray, levels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bin heights (row, percentile) into shares (row, bins + 1). The last is above the top edge."""
    return bin_cumulative(*close_tails(np.maximum.accumulate(values, axis=1), levels), edges)
