"""Putting a column of a table of polygons, such as each stand's name, onto a cube or a grid."""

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

Chunks = tuple[tuple[int, ...], ...]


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
    """The value of the frame's one column at each site, or lazily in the `chunks` of a grid."""
    crs = crs_of(ds)
    own_crs = stated_crs(getattr(frame, "crs", None))
    polygons = read_polygons(frame, own_crs or crs)
    column = _only_column(name, polygons)
    values, attrs = _as_values(polygons[column], missing, is_classes)
    has_value = ~pd.isna(values[:-1]) & ~polygons.is_empty.to_numpy()
    if not has_value.any():
        raise InputError(f"No polygon for {name!r} has both an area and a value of {column!r}.")
    polygons = polygons[has_value]
    values = values[np.append(has_value, True)]
    _check_apart(name, polygons, column, values[:-1])
    index = PolygonIndex.of(_shapes_in(crs, own_crs, name, polygons), crs or own_crs)

    x = ds["x"].to_numpy().astype(float)
    y = ds["y"].to_numpy().astype(float)
    if x.size and y.size and not _spans(index, x, y):
        raise InputError(
            f"The polygons for {name!r} do not reach where the Dataset lies. Check the CRS of both."
        )
    if name == "mask":
        values = unmasked(xr.Variable("polygon", values)).to_numpy()
    token = tokenize(polygons.geometry.to_wkb().tolist(), values.tolist(), str(values.dtype))
    if chunks is None:
        holders = index.at_points(x.ravel(), y.ravel())
        if (outside := np.count_nonzero(holders == OUTSIDE)) and name != "mask":
            warn(f"{outside} of {x.size} sites lie in no polygon with a {name!r}, and are NaN.")
        variable = xr.Variable(ds["x"].dims, values[holders].reshape(x.shape), attrs)
    else:
        key = f"polygons-{tokenize(token, index.bounds, index.nudge)}"
        variable = xr.Variable(("y", "x"), _on_grid(index, values, x, y, chunks, key), attrs)
    if name == "mask":
        variable = unmasked(variable)
    variable.attrs[SOURCE] = token
    return variable


def _only_column(name: str, polygons: Any) -> Any:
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
    """Each polygon's value and then a missing one, which OUTSIDE picks; and their attributes.

    Numbers become floats, so that they can be missing. Whole numbers that a float would round
    become text.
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
    elif is_long or kind not in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
    ):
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


def _check_apart(name: str, polygons: Any, column: Any, values: np.ndarray) -> None:
    """Refuse ground that has two values. It is judged in the polygons' own CRS, as drawn."""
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
    crs: pyproj.CRS | None, own_crs: pyproj.CRS | None, name: str, polygons: Any
) -> np.ndarray:
    """The polygons in the Dataset's `crs`."""
    if crs is not None and own_crs is not None:
        if not same_crs(crs, own_crs):
            polygons = read_polygons(polygons, crs)
    elif crs is not None:
        warn(
            f"The polygons for {name!r} have no CRS and are taken to be in {describe_crs(crs)}. "
            "Set it with .set_crs."
        )
    elif own_crs is not None:
        warn(
            f"The Dataset has no CRS and is taken to be in {describe_crs(own_crs)}. "
            "Set it with .rio.write_crs."
        )
    return polygons.geometry.to_numpy()


def _spans(index: PolygonIndex, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the places are nearer to the polygons' bounds than those are wide."""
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
    """(y, x). The graph holds the polygons once, under `key`, and one task for each chunk."""
    shared = delayed((index, values), name=key, traverse=False)
    rows = da.from_array(y, chunks=(chunks[0],))
    columns = da.from_array(x, chunks=(chunks[1],))
    meta = np.empty((0, 0), values.dtype)
    return da.blockwise(_label_tile, "yx", columns, "x", rows, "y", shared, None, meta=meta)


def _label_tile(
    x: np.ndarray, y: np.ndarray, shared: tuple[PolygonIndex, np.ndarray]
) -> np.ndarray:
    index, values = shared
    return values[index.at_pixels(x, y)]
