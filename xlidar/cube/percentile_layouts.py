"""Find the percentiles of height in the tables and rasters that other tools write.

This is the first step of `from_percentiles`. The heights may be a column or a band for each
percentile, named as a series such as rh25, rh50 (GEDI) or zq25, zq50 (lidR). Or they may be a
stack: one variable that holds them all. Every layout becomes two things: a DataArray of heights
whose last dimension is `percentile`, with any `units` that were stated, and a Dataset of whatever
else the input holds, over `space` (the rows of a table) or over `y` and `x`. "Levels" are the
percentiles themselves, from 0 to 100.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.errors import InputError
from xlidar.geo.georeference import is_grid, write_crs
from xlidar.sentinels import declared_nodata

MAX_PERCENTILES = 2_000

# The percentiles in ICESat-2's canopy_h_metrics, by how many it has: early releases of ATL08,
# later ones, and SlideRule, whose twentieth is not to be relied on.
_ATL08_LEVELS = {
    9: [25, 50, 60, 70, 75, 80, 85, 90, 95],
    18: list(range(10, 100, 5)),
    20: list(range(5, 100, 5)),
}
# ICESat-2's separate variables for further percentiles.
ATL08_EXTREMES = {0: "h_min_canopy", 98: "h_canopy", 100: "h_max_canopy"}

_STACKS = ("rh", "canopy_h_metrics")  # variables that hold all of a site's heights
_PREFERRED = ["rh", "rh_p", "zq"]  # series that are surely heights
_PERCENTILE_DIMS = ("percentile", "percentiles", "quantile", "rh")
# A column's name, such as rh_98: its series, any separator, and its percentile.
_COLUMN = re.compile(
    r"(?P<series>rh|rh_p|zq|elev[ _.]?p|[hz]?_?p|q|h|)(?P<gap>[ _.]?)(?P<level>\d+(?:\.\d+)?)%?"
)
# FUSION's rasters, such as FIRST_RETURNS_elev_P95_2plus_30METERS.
_FUSION = re.compile(r"(?P<series>(?:\w+_)?elev_p)(?P<gap>)(?P<level>\d\d)_\w+")


def find_heights(given: Any, percentiles: Any) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the other variables of `given`, and its heights, which are named for their series."""
    chosen_levels = None if percentiles is None else _check_percentiles(percentiles)
    if isinstance(given, str | os.PathLike):
        raise InputError(
            "heights must be a table or rasters, not a path. Open it first, with "
            "xlidar.read_plots, pandas or rioxarray.open_rasterio."
        )
    if isinstance(given, pd.DataFrame):
        unlabelled = given.columns.equals(pd.RangeIndex(given.shape[1]))
        given = given.to_numpy() if unlabelled else _as_dataset(given)
    if not isinstance(given, xr.Dataset | xr.DataArray):
        given = xr.DataArray(np.atleast_2d(_numbers(given, "heights")))
    if is_grid(given):
        given = _named_bands(given)
    if isinstance(given, xr.DataArray):
        rest, heights = _from_stack(given.to_dataset(name=""), "", chosen_levels)
    elif columns := _percentile_columns(given):
        rest, heights = _from_columns(given, *columns)
    elif stacks := [name for name in _STACKS if name in given.data_vars]:
        rest, heights = _from_stack(given, stacks[0], chosen_levels)
    else:
        l4a = " GEDI L4A holds no profiles: export rh from L2A." if "agbd" in given else ""
        raise InputError(
            "heights needs two or more columns named by percentile, such as rh25, rh50 and rh98; "
            f"it has {list(given.data_vars)[:12]}. Rename them, or pass an array and "
            f"percentiles=.{l4a}"
        )
    if chosen_levels is not None:
        if absent := np.setdiff1d(chosen_levels, heights["percentile"]).tolist():
            raise InputError(f"heights has no column for the percentiles {absent}.")
        heights = heights.sel(percentile=chosen_levels)
    if not is_grid(rest):
        if heights.ndim != 2:
            raise InputError(
                "heights must be (sites, percentiles), or rasters with the coordinates y and x; "
                f"got the shape {heights.shape}."
            )
        if heights.dims[0] != "space" and heights.dims[0] in rest.dims:
            rest = rest.swap_dims({heights.dims[0]: "space"})
    is_sorted = heights.indexes["percentile"].is_monotonic_increasing
    return rest, heights if is_sorted else heights.sortby("percentile")


def atl08_heights(metrics: np.ndarray, extremes: dict[int, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Join ICESat-2's canopy_h_metrics (site, metric) and its `extremes`, given by percentile.

    Returns heights (site, k) that never fall along a row, and their percentiles (k,).
    """
    columns = dict(zip(_ATL08_LEVELS[metrics.shape[1]], metrics.T, strict=False)) | extremes
    heights = np.column_stack([columns[level] for level in sorted(columns)])
    return np.maximum.accumulate(heights, axis=1), np.array(sorted(columns), float)


def _as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Convert a table to a Dataset over `space`, keeping a named index and any point geometry."""
    index_is_column = any(name in table.columns for name in table.index.names)
    table = table.reset_index(drop=index_is_column or not any(table.index.names))
    names = [str(name).strip() for name in table.columns]
    names = [
        name.lower() if name in ("X", "Y") and name.lower() not in names else name for name in names
    ]
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"heights has more than one column named {repeated}. Rename or drop one.")
    columns = {name: table.iloc[:, i] for i, name in enumerate(names)}
    points = columns.pop(getattr(table, "active_geometry_name", ""), None)
    if points is not None:
        if not (points.geom_type == "Point").all():
            raise InputError("The geometry of heights must be points; take its .centroid first.")
        columns |= {"x": points.x, "y": points.y}
    sites = xr.Dataset({name: ("space", column.to_numpy()) for name, column in columns.items()})
    return sites if points is None or points.crs is None else write_crs(sites, points.crs)


def _named_bands(rasters: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Split rasters into a variable for each band, if their file gave the bands names."""
    if isinstance(rasters, xr.Dataset) and list(rasters.data_vars) == ["band_data"]:
        rasters = rasters["band_data"]
    if isinstance(rasters, xr.Dataset):
        numbered = [name for name in rasters.data_vars if re.fullmatch(r"band_\d+", str(name))]
        if numbered and not any("long_name" in rasters[name].attrs for name in numbered):
            return xr.concat([rasters[name] for name in numbered], "band")
        rasters = rasters.rename({n: rasters[n].attrs.get("long_name", n) for n in numbered})
        return rasters.squeeze("band", drop=True) if rasters.sizes.get("band") == 1 else rasters
    if "band" not in rasters.dims:
        return rasters
    names = np.ravel(rasters.attrs.get("long_name", []))
    if rasters["band"].dtype.kind in "OUT":
        names = rasters["band"].values
    if names.size != rasters.sizes["band"] or len(set(names)) < names.size:
        numbered_from_one = np.array_equal(rasters["band"], 1 + np.arange(rasters.sizes["band"]))
        return rasters.drop_vars("band") if numbered_from_one else rasters
    bands = rasters.copy(deep=False)
    bands.attrs.pop("long_name", None)
    return xr.Dataset({str(name): _band(bands, index) for index, name in enumerate(names)})


def _band(bands: xr.DataArray, index: int) -> xr.DataArray:
    """Select one band, with its own scale, offset and unit where rioxarray lists one for each."""
    band = bands.isel(band=index, drop=True)
    attribute_names = {"scales": "scale_factor", "offsets": "add_offset", "units": "units"}
    for listed, single in attribute_names.items():
        if np.ndim(bands.attrs.get(listed, 0)) == 1:
            band = band.assign_attrs({single: bands.attrs[listed][index]})
    return band


def _percentile_columns(table: xr.Dataset) -> tuple[str, dict[Hashable, float]] | None:
    """Find the one series of columns that are named by percentile.

    Returns the series and each column's percentile, or None if there is no such series.
    """
    by_series: dict[str, dict[Hashable, re.Match]] = defaultdict(dict)
    for name in table.data_vars:
        if match := _COLUMN.fullmatch(str(name).lower()) or _FUSION.fullmatch(str(name).lower()):
            by_series[match["series"]][name] = match
    choices = [series for series, matches in by_series.items() if len(matches) > 1]
    choices = [series for series in _PREFERRED if series in choices][:1] or choices
    if len(choices) > 1:
        examples = [next(iter(by_series[series])) for series in choices]
        raise InputError(f"heights has several series of percentiles ({examples}). Keep one.")
    if not choices:
        return None
    series = choices[0]
    matches = by_series[series]
    columns = {name: float(match["level"]) for name, match in matches.items()}
    if len(set(columns.values())) < len(columns):  # gediDB has rh_100 beside L2B's rh100, in cm
        usual_gap = Counter(match["gap"] for match in matches.values()).most_common(1)[0][0]
        columns = {name: columns[name] for name in columns if matches[name]["gap"] == usual_gap}
    if series == "zq" and "zmax" in table.data_vars and 100 not in columns.values():
        columns["zmax"] = 100.0  # lidR's name for the last percentile
    return series, columns


def _from_columns(
    table: xr.Dataset, series: str, columns: dict[Hashable, float]
) -> tuple[xr.Dataset, xr.DataArray]:
    """Stack the `columns` along `percentile`. Returns the rest of the table, and the heights."""
    levels = _check_percentiles(_from_zero(list(columns.values())))
    first = next(iter(columns))
    if any(set(table[name].dims) != set(table[first].dims) for name in columns):
        raise InputError(f"{first} and the other heights must have the same dimensions.")
    if is_grid(table):
        table = _in_tiles(table)
    layers = [_decoded(table[name].variable, f"Column {name}") for name in columns]
    units = {"units": [table[name].attrs.get("units", "") for name in columns]}
    stack = xr.Variable.concat(layers, "percentile").transpose(..., "percentile")
    return table.drop_vars(columns), xr.DataArray(
        stack, {"percentile": levels}, name=series, attrs=units
    )


def _from_stack(
    ds: xr.Dataset, name: str, levels: np.ndarray | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """Read heights that one variable holds, along a dimension of its own or as a list in each cell.

    Returns the rest of the Dataset, and the heights. `levels` are any percentiles that the user
    gave.
    """
    stack = (_in_tiles(ds) if is_grid(ds) else ds)[name].variable
    if stack.ndim == 1 and name:
        cells = [_as_list(cell) for cell in stack.values]
        width = max(map(len, cells), default=0)
        rows = _numbers([cell or [np.nan] * width for cell in cells], f"Column {name}")
        stack = xr.Variable((*stack.dims, "percentile"), rows.reshape(len(cells), width))
    elif stack.ndim < 2:
        stack = stack.set_dims(("space", *stack.dims))
    named_dims = [dim for dim in stack.dims if str(dim).lower() in _PERCENTILE_DIMS]
    site_dims = ("y", "x") if is_grid(ds) else ("space", "shot_number")
    percentile_dim = (named_dims or [dim for dim in stack.dims if dim not in site_dims] or [None])[
        -1
    ]
    if percentile_dim is None:
        raise InputError("heights is one layer. It needs one for each of two or more percentiles.")
    size = stack.sizes[percentile_dim]
    stack = _decoded(stack.transpose(..., percentile_dim), name or "heights")
    rest = ds.drop_vars(name)
    if not any(percentile_dim in variable.dims for variable in rest.data_vars.values()):
        rest = rest.drop_dims([percentile_dim], errors="ignore")
    if name == "canopy_h_metrics" and size in _ATL08_LEVELS:
        extremes = {
            level: _decoded(ds[extreme].variable, extreme)
            for level, extreme in ATL08_EXTREMES.items()
            if extreme in ds
        }
        rising, levels = atl08_heights(stack.values, extremes)
        stack = xr.Variable(stack.dims, rising)
    elif levels is None or levels.size != size:
        if percentile_dim in ds.coords and (levels is None or size == 101):
            levels = _check_percentiles(_from_zero(ds[percentile_dim].values))
        elif size == 101:
            levels = np.arange(101.0)
        else:
            raise InputError(
                f"heights has {size:,} columns or bands: percentiles= must give the percentile "
                "of each, such as [25, 50, 75, 98]."
            )
    dims = (*stack.dims[:-1], "percentile")
    units = {"units": ds[name].attrs.get("units", "")}
    return rest, xr.DataArray(stack.data, {"percentile": levels}, dims, name=name, attrs=units)


def _as_list(cell: Any) -> list[Any]:
    """The numbers in a cell, which a CSV file holds as text such as "[0.5, 2]"."""
    if isinstance(cell, str):
        return re.findall(r"[^\s,\[\]()]+", cell)
    if np.ndim(cell):
        return list(cell)
    return [] if pd.isna(cell) else [cell]


def _in_tiles(rasters: xr.Dataset) -> xr.Dataset:
    """Rasters as Dask arrays, in tiles small enough to hold all of their percentiles at once."""
    rasters = rasters.unify_chunks()
    large = [dim for dim in ("y", "x") if max(rasters.chunksizes.get(dim, [np.inf])) > 512]
    return rasters.chunk(dict.fromkeys(large, 256))


def _decoded(variable: xr.Variable, what: str) -> xr.Variable:
    """Return floats, with any declared nodata, scale and offset applied.

    A Dask array stays lazy.
    """
    attrs = variable.attrs
    values = variable.data
    values = values.astype(float) if variable.chunks else _numbers(values, what)
    for nodata in declared_nodata(attrs):
        values = np.where(values == nodata, np.nan, values)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    return xr.Variable(variable.dims, values * scale + offset if scale != 1 or offset else values)


def _numbers(values: Any, what: str) -> np.ndarray:
    """A float copy, with NaN for whatever was masked or missing."""
    try:
        array = np.ma.asarray(values)
        if array.dtype == object:
            array = np.ma.where(pd.isna(array.data), np.nan, array)
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers: {error}.") from error


def _from_zero(labels: Any) -> np.ndarray:
    """Return labels as percentiles. Those that end at 101, as gediDB's do, count from one."""
    levels = _numbers(labels, "percentiles")
    return levels - 1 if levels.max(initial=0) == 101 else levels


def _check_percentiles(percentiles: Any) -> np.ndarray:
    """Return distinct percentiles from 0 to 100, or refuse them. Fractions up to 1 are scaled."""
    levels = _numbers(percentiles, "percentiles")
    if levels.ndim != 1 or not 2 <= levels.size <= MAX_PERCENTILES:
        raise InputError(
            f"There must be 2 to {MAX_PERCENTILES:,} percentiles (the limit); got {levels.size:,}."
        )
    if not ((levels >= 0) & (levels <= 100)).all() or np.unique(levels).size < levels.size:
        raise InputError(f"Percentiles must be distinct and from 0 to 100; got {levels}.")
    return np.round(100 * levels, 9) if levels.max() <= 1 else levels
