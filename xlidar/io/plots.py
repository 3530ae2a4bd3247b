"""Reading field plots."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.positions import are_degrees, coordinate_columns, free_name, place
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import describe_crs, parse_crs, same_crs
from xlidar.io.paths import expand_home
from xlidar.io.tables.columns import blank_declared, is_blank, to_arrays
from xlidar.io.tables.rows import Axes, read_delimited, read_workbook
from xlidar.io.tables.table import Table
from xlidar.io.tables.typed import read_parquet, read_vector
from xlidar.io.tables.zones import into_one_zone

_RESERVED = ("x", "y", "space", "spatial_ref")

Values = str | float | Iterable[str | float]


@takes_accept
def read_plots(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    missing: Values | Mapping[str, Values] = (),
    text: str | Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    skip_unlocated: bool = False,
    date_format: str | None = None,
    columns: str | Iterable[str] | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Read a table of field plots, one plot to a row.

    Parameters
    ----------
    path
        Text separated by commas, semicolons, tabs or spaces, or an xlsx, GeoPackage, shapefile,
        GeoJSON, KML, GPX or Parquet file.
    x, y
        The columns of easting and northing, or of longitude and latitude. By default the
        file's geometry, or else the columns with the usual names.
    crs
        The system that the coordinates are in, such as ``"EPSG:32619"``. It replaces the
        file's own and does not reproject, as ``ds.lidarbhm.to_crs`` does. Only eastings that the
        table itself puts in another UTM zone are moved into this one.
    missing
        More values that mean missing, such as ``[-9999]``, or a mapping of them by column.
    text
        Columns to keep as text, exactly as typed.
    decimal
        ``"."`` or ``","``, for a file that leaves it in doubt.
    encoding
        The code page of delimited text or a shapefile, such as ``"cp1250"``.
    layer
        The sheet of a workbook or the layer of a vector file, where several could be meant.
    skip_unlocated
        Leave out rows without coordinates, which are otherwise refused.
    date_format
        How dates are written, such as ``"%d/%m/%Y"``. Columns of such dates become ISO text.
    columns
        The columns to keep and check. By default, all. Coordinates are kept too, as are columns
        that label the rows: identifiers, text, years, dates and species.
    accept
        Names of doubts to let pass, as a refusal gives them.

    Returns
    -------
    xarray.Dataset
        Coordinates ``x(space)`` and ``y(space)`` in the units of the CRS, and every column as
        a variable over ``space``. Measurements are float64, identifiers are integers or text,
        and missing values are NaN.

    Examples
    --------
    >>> with open("plots.csv", "w") as file:
    ...     print("plot;easting;northing;agb", "007;528300;4965600;120,5", sep="\\n", file=file)
    >>> plots = xlidar.read_plots("plots.csv", crs="EPSG:32619")
    >>> plots["plot"].item(), plots.x.item(), plots.agb.item()
    ('007', 528300.0, 120.5)
    """
    if (x is None) != (y is None) or (x is not None and x == y):
        raise InputError(
            Message(
                "Pass two different columns as ",
                Option("x"),
                " and ",
                Option("y"),
                f", or neither; got {x!r}, {y!r}.",
            )
        )
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ','; got {decimal!r}.")
    given = None if crs is None else parse_crs(crs)
    axes = None if x is None or y is None else (x, y)
    table = _read_table(path, axes, given, encoding, layer)
    if isinstance(missing, Mapping):
        table = blank_declared(table, {table.named(str(k)): _as_list(missing[k]) for k in missing})
    elif codes := _as_list(missing):
        table = blank_declared(table, dict.fromkeys(table.columns, codes))
    if axes:
        axes = table.named(axes[0]), table.named(axes[1])
    elif table.points is None:
        axes = _find_axes(table, degrees=given is not None and given.is_geographic)
    table = _located_rows(table, axes, skip_unlocated)
    as_text = [table.named(name) for name in _as_list(text)]
    arrays = to_arrays(table, numeric=axes or (), text=as_text, decimal=decimal)
    points = np.column_stack([arrays[name] for name in axes]) if axes else np.asarray(table.points)
    chosen = _choose_crs(table, points, given, named_degrees=are_degrees(axes or ()))
    if axes:
        points = into_one_zone(table, arrays, points, chosen)
    return place(xr.Dataset(_variables(table, arrays, points)), points, chosen)


def _read_table(
    source: Any, axes: Axes, crs: pyproj.CRS | None, encoding: str | None, layer: str | None
) -> Table:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read_plots takes the path of one file; got a {type(source).__name__}.")
    path = expand_home(source)
    if not path.is_file():
        raise InputError(f"{source} is {'a folder, not a file' if path.is_dir() else 'not found'}.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty.")
    suffix = path.suffix.lower()
    if suffix in ("", ".csv", ".tsv", ".tab", ".txt", ".dat"):
        return read_delimited(path, axes, encoding)
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, axes, layer)
    if suffix in (".parquet", ".geoparquet", ".pq"):
        return read_parquet(path, geometry=not axes, crs=crs)
    if suffix in (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".zip", ".kml", ".kmz", ".gpx"):
        return read_vector(path, layer, encoding, geometry=not axes, crs=crs)
    if suffix in (".dbf", ".shx", ".prj", ".cpg"):
        raise InputError(f"{path} is one part of a shapefile. Pass {path.stem}.shp.")
    raise InputError(
        f"{path} is not a kind of file that read_plots reads. Supply the plots as .csv, .tsv, "
        ".txt, .xlsx, .gpkg, .shp, .geojson, .kml, .gpx or .parquet. LiDAR goes to read_las, "
        "read_gedi or read_atl08."
    )


def _find_axes(table: Table, *, degrees: bool) -> Axes:
    """The one pair of coordinate columns, preferring longitude and latitude if `degrees`."""
    pairs = coordinate_columns(list(table.columns))
    pairs = [pair for pair in pairs if are_degrees(pair) == degrees] or pairs
    if not pairs:
        raise InputError(
            Message(
                f"{table.source} has no columns named like coordinates (x and y, easting and "
                f"northing, longitude and latitude). It has {table.listing()}. Name them with ",
                Option("x"),
                " and ",
                Option("y"),
                ".",
            )
        )
    if len(pairs) > 1:
        each = (Message(Option("x", x), " and ", Option("y", y)) for x, y in pairs[:5])
        choices = Message.joined(", or ", each)
        raise InputError(
            Message(f"{table.source} has several pairs of coordinate columns. Pass ", choices, ".")
        )
    return pairs[0]


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _located_rows(table: Table, axes: Axes, skip: bool) -> Table:
    if axes:
        gaps = {name: list(map(is_blank, table.columns[name])) for name in axes}
    else:
        gaps = {"geometry": (~np.isfinite(np.asarray(table.points)).all(axis=1)).tolist()}
    for name, blank in gaps.items():
        if any(blank) and not skip:
            raise InputError(
                Message(
                    f"{table.where(blank.index(True), name)} has no coordinate ({sum(blank)} of "
                    f"{len(blank)} rows have none). Fill it in, or pass ",
                    Option("skip_unlocated", True),
                    " to leave such rows out.",
                )
            )
    located = np.flatnonzero(~np.any(list(gaps.values()), axis=0)).tolist()
    if not located:
        raise InputError(f"{table.source} has column names, but no rows with coordinates.")
    return table.take(located) if skip else table


def _choose_crs(
    table: Table, points: np.ndarray, given: pyproj.CRS | None, *, named_degrees: bool
) -> pyproj.CRS | None:
    """The given CRS, else the file's own, provided that the coordinates can be in it."""
    outside = (np.abs(points) > (360, 90)).any(axis=1)
    in_degrees = not outside.any() and (
        named_degrees or bool(table.crs and table.crs.is_geographic)
    )
    crs = given or table.crs
    if crs is None:
        if not in_degrees:
            return None
        warn(
            Message(
                f"{table.source} does not say which datum its longitudes and latitudes are on, so "
                "WGS 84 was taken. Pass ",
                Option("crs", "EPSG:4326"),
                " if that is right.",
            )
        )
        return parse_crs("EPSG:4326")
    if crs.is_geographic and outside.any():
        index = int(outside.argmax())
        raise InputError(
            Message(
                f"{table.source}, row {table.rows[index]}: {tuple(points[index].tolist())} is not "
                f"a longitude and a latitude, as {describe_crs(crs)} needs. Pass the ",
                Option("crs"),
                " that the coordinates are in, or ",
                Option("x"),
                " and ",
                Option("y"),
                " if the two are swapped.",
            )
        )
    if in_degrees and not crs.is_geographic:
        raise InputError(
            Message(
                f"{table.source} holds longitudes and latitudes, which are not in "
                f"{describe_crs(crs)}. ",
                Option("crs"),
                " says what the coordinates are in, such as 'EPSG:4326'. Project them afterwards "
                "with ds.lidarbhm.to_crs.",
            )
        )
    if table.crs and not same_crs(crs, table.crs):
        warn(
            Message(
                f"{table.source} says that it is in {describe_crs(table.crs)}. Its coordinates "
                f"were taken, unchanged, to be in {describe_crs(crs)}. To reproject them instead, "
                "leave ",
                Option("crs"),
                " out and call ds.lidarbhm.to_crs.",
            )
        )
    return crs


def _variables(
    table: Table, arrays: dict[str, np.ndarray], points: np.ndarray
) -> dict[str, xr.Variable]:
    """The columns under their own names, except for names that the Dataset itself needs."""
    coordinates = {"x": points[:, 0], "y": points[:, 1]}
    variables = {}
    for name, values in arrays.items():
        if name in coordinates and np.array_equal(values, coordinates[name]):
            continue
        label = free_name(name, "plot", arrays) if name in _RESERVED else name
        if label != name:
            warn(f"{table.source}: the cube has its own {name!r}, so that column is now {label!r}.")
        attrs = {"units": table.units[name]} if name in table.units else {}
        variables[label] = xr.Variable("space", values, attrs)
    return variables
