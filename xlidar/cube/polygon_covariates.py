"""Give each site, or each pixel of a grid, the value of the polygon that it lies in.

This is what `with_covariates` does when it is given a GeoDataFrame with one column of values, such
as each stand's name. Out comes one variable, which is missing outside the polygons. On a grid it is
a lazy Dask array. A variable named `mask` becomes boolean.
"""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from dask.base import tokenize
from dask.delayed import delayed

from xlidar.cube.variables import FALSE_TRUE, MAX_EXACT, SOURCE
from xlidar.errors import InputError, warn
from xlidar.geo.crs import crs_of, describe_crs, same_crs, stated_crs
from xlidar.geo.grid import unmasked
from xlidar.geo.polygon_index import OUTSIDE, PolygonIndex, overlapping_pairs
from xlidar.geo.polygons import read_polygons
from xlidar.sentinels import as_typed

Chunks = tuple[tuple[int, ...], ...]  # the lengths of a grid's Dask chunks, along y and along x

# What pandas' `infer_dtype` calls columns that can be held as floats.
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def is_table(given: Any) -> bool:
    """Whether a covariate is given as a table or as shapes, and not as a raster."""
    is_frame = isinstance(given, pd.DataFrame) or hasattr(given, "geom_type")
    return is_frame and not isinstance(given, xr.DataArray)


def polygon_covariate(
    ds: xr.Dataset,
    name: str,
    frame: Any,
    chunks: Chunks | None,
    *,
    missing: Sequence[float],
    is_classes: bool,
) -> xr.Variable:
    """Return the value of the frame's one column at each site, or lazily in the `chunks` of a grid.

    `name` is the new variable's. `missing` lists values that mean no data. With `is_classes`,
    numbers are marked as classes.
    """
    crs = crs_of(ds)
    frame_crs = stated_crs(getattr(frame, "crs", None))
    polygons = read_polygons(frame, frame_crs or crs)
    column = _only_column(name, polygons)
    values, attrs = _as_values(polygons[column], missing, is_classes)
    has_value = ~pd.isna(values[:-1]) & ~polygons.is_empty.to_numpy()
    if not has_value.any():
        raise InputError(f"No polygon for {name!r} has both an area and a value of {column!r}.")
    polygons = polygons[has_value]
    values = values[np.append(has_value, True)]
    _check_no_overlap(name, polygons, column, values[:-1])
    index = PolygonIndex.of(_shapes_in(crs, frame_crs, name, polygons), crs or frame_crs)

    x = ds["x"].to_numpy().astype(float)
    y = ds["y"].to_numpy().astype(float)
    if x.size and y.size and not _is_near(index, x, y):
        raise InputError(
            f"The polygons for {name!r} do not reach where the Dataset lies. Check the CRS of both."
        )
    if name == "mask":
        values = unmasked(xr.Variable("polygon", values)).to_numpy()
    # A fit records this hash, by which it knows the same polygons in a Dataset to predict at.
    token = tokenize(polygons.geometry.to_wkb().tolist(), values.tolist(), str(values.dtype))
    if chunks is None:
        polygon_rows = index.at_points(x.ravel(), y.ravel())
        if (outside := np.count_nonzero(polygon_rows == OUTSIDE)) and name != "mask":
            warn(f"{outside} of {x.size} sites lie in no polygon with a {name!r}, and are NaN.")
        variable = xr.Variable(ds["x"].dims, values[polygon_rows].reshape(x.shape), attrs)
    else:
        key = f"polygons-{tokenize(token, index.bounds, index.nudge)}"
        variable = xr.Variable(("y", "x"), _on_grid(index, values, x, y, chunks, key), attrs)
    if name == "mask":
        variable = unmasked(variable)
    variable.attrs[SOURCE] = token
    return variable


def _only_column(name: str, polygons: Any) -> Any:
    """Return the name of the one column beside the geometry, and refuse none or several."""
    columns = [label for label, kind in polygons.dtypes.items() if kind.name != "geometry"]
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise InputError(
            f"The polygons for {name!r} have no column of values. Add one, or number them with "
            f"frame.assign({name}=range(len(frame))). For their index, pass frame.reset_index()."
        )
    chosen = [name if name in columns else columns[0], polygons.geometry.name]
    raise InputError(
        f"The polygons for {name!r} have {len(columns)} columns, {columns[:10]}, and just one can "
        f"give its values. Choose it, as in {name}=frame[{chosen}]."
    )


def _as_values(
    column: pd.Series, missing: Sequence[float], is_classes: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the polygons' values (polygon + 1,), and the attributes of the new variable.

    The last value is a missing one, which the index `OUTSIDE` picks. Numbers become floats, so that
    they can be missing. Whole numbers that a float would round become text.
    """
    is_classes |= isinstance(column.dtype, pd.CategoricalDtype)
    cells = column.astype(object).to_numpy()
    is_known = ~(column.isna() | column.astype(object).isin(["", *missing])).to_numpy()
    known = cells[is_known]
    kind = pd.api.types.infer_dtype(known)
    is_long = kind == "integer" and any(abs(int(each)) > MAX_EXACT for each in known)
    attrs: dict[str, Any] = {}
    values: np.ndarray
    if kind in ("datetime", "datetime64", "date"):
        values = np.full(len(cells) + 1, np.datetime64("NaT", "ns"))
        known = pd.to_datetime(known, utc=True).tz_localize(None).to_numpy()
    elif is_long or kind not in _NUMERIC_KINDS:
        values = np.full(len(cells) + 1, np.nan, object)
        known = np.array([str(each) for each in known], object)
    else:
        values = np.full(len(cells) + 1, np.nan)
        known = known.astype(float)
        if kind == "boolean":
            attrs = {"flag_values": [0, 1], "flag_meanings": FALSE_TRUE}
        elif is_classes:
            attrs = {"flag_values": [*map(as_typed, np.unique(known).tolist())]}
    values[np.flatnonzero(is_known)] = known
    return values, attrs


def _check_no_overlap(name: str, polygons: Any, column: Any, values: np.ndarray) -> None:
    """Refuse overlapping polygons with different values.

    They are compared in their own CRS, as drawn.
    """
    shapes = polygons.geometry.to_numpy()
    pairs = overlapping_pairs(shapes, pd.factorize(values)[0], stated_crs(polygons.crs))
    if not pairs.size:
        return
    first, second = pairs[:, 0]
    place = shapes[first].intersection(shapes[second]).point_on_surface()
    labels = polygons[column].iloc[[first, second]].tolist()
    raise InputError(
        f"The polygons for {name!r} overlap, so some places would have two values: "
        f"{pairs.shape[1]:,} pair(s), such as {column} {labels[0]!r} and {labels[1]!r} at "
        f"{place.x:.9g}, {place.y:.9g}. Drop one of each pair, or cut it out of the other with "
        "GeoDataFrame.overlay(other, how='difference'). Nested units, such as stands within "
        "estates, go in separate covariates."
    )


def _shapes_in(
    crs: pyproj.CRS | None, frame_crs: pyproj.CRS | None, name: str, polygons: Any
) -> np.ndarray:
    """Return the polygons in the Dataset's `crs`, and warn if only one of the two has a CRS."""
    if crs is not None and frame_crs is not None:
        if not same_crs(crs, frame_crs):
            polygons = read_polygons(polygons, crs)
    elif crs is not None:
        warn(
            f"The polygons for {name!r} have no CRS and are taken to be in {describe_crs(crs)}. "
            "Set it with .set_crs."
        )
    elif frame_crs is not None:
        warn(
            f"The Dataset has no CRS and is taken to be in {describe_crs(frame_crs)}. "
            "Set it with .rio.write_crs."
        )
    return polygons.geometry.to_numpy()


def _is_near(index: PolygonIndex, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the places reach the polygons' bounding box, once it is widened by its own size."""
    low = index.bounds[:, :2].min(axis=0)
    high = index.bounds[:, 2:].max(axis=0)
    margin = (high - low).max()
    return all(
        (axis >= start - margin).any() and (axis <= stop + margin).any()
        for axis, start, stop in zip((x, y), low, high, strict=True)
    )


def _on_grid(
    index: PolygonIndex, values: np.ndarray, x: np.ndarray, y: np.ndarray, chunks: Chunks, key: str
) -> da.Array:
    """Return the values (y, x) lazily.

    The graph holds the polygons once, under `key`, for all chunks.
    """
    shared = delayed((index, values), name=key, traverse=False)
    rows = da.from_array(y, chunks=(chunks[0],))
    columns = da.from_array(x, chunks=(chunks[1],))
    meta = np.empty((0, 0), values.dtype)
    return da.blockwise(_label_tile, "yx", columns, "x", rows, "y", shared, None, meta=meta)


def _label_tile(
    x: np.ndarray, y: np.ndarray, shared: tuple[PolygonIndex, np.ndarray]
) -> np.ndarray:
    """Return the values (y, x) of one chunk, whose pixel centres lie along these axes."""
    index, values = shared
    return values[index.at_pixels(x, y)]
