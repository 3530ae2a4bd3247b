"""A table of plots that may have no coordinates, as one with the plots' own metrics need not."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.cli.spelling import responses
from xlidar.cube.positions import coordinate_columns, free_name
from xlidar.errors import InputError, without_warnings
from xlidar.geo.crs import parse_crs
from xlidar.io.plots import (
    _RESERVED,
    _VECTOR,
    _choose_columns,
    _read_table,
    _without_codes,
    _without_declared,
)
from xlidar.io.tables.columns import to_arrays, without_units
from xlidar.io.tables.table import Axes, Table


def look_at_table(path: str, options: Mapping[str, Any]) -> tuple[list[str], bool]:
    """The names of a table's columns, and whether its plots have coordinates."""
    with without_warnings():  # They are given when it is read.
        if "x" in options and "y" in options:
            return list(_open(path, options, (options["x"], options["y"])).columns), True
        try:
            table = _open(path, options, None)
        except InputError:
            if not _may_be_unlocated(path, options):
                raise
            table = _open_by_response(path, options)
        if _lacks_coordinates(table):
            table = _open_by_response(path, options)
    is_told = "x" in options or "y" in options
    return list(table.columns), is_told or not _lacks_coordinates(table)


def read_unlocated(path: str, options: Mapping[str, Any], columns: list[str]) -> xr.Dataset:
    """As `read_plots` reads these columns, but with no `x` and `y`."""
    table = _without_declared(_open_by_response(path, options), options.get("missing", ()))
    if not table.rows.size:
        raise InputError(f"{path} has column names, but no rows.")
    if (decimal := options.get("decimal")) not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ','; got {decimal!r}.")
    choice = _choose_columns(table, None, columns, options.get("text", ()))
    table.check(choice.checked)
    table = without_units(table, [name for name in choice.checked if name not in choice.text])
    arrays = _without_codes(table, to_arrays(table, choice, decimal), choice)
    variables = {}
    for name, values in arrays.items():
        label = free_name(name, "plot", arrays) if name in _RESERVED else name
        attrs = {"units": table.units[name]} if name in table.units else {}
        variables[label] = xr.Variable("space", values, attrs)
    return xr.Dataset(variables)


def _lacks_coordinates(table: Table) -> bool:
    return table.points is None and not coordinate_columns(list(table.columns))


def _may_be_unlocated(path: str, options: Mapping[str, Any]) -> bool:
    """Whether a file that could not be read may only lack coordinates. A vector file has them."""
    is_table = Path(path).suffix.lower() not in (*_VECTOR, ".gdb", ".geoparquet")
    return is_table and _lacks_coordinates(_open_by_response(path, options))


def _open_by_response(path: str, options: Mapping[str, Any]) -> Table:
    """The header and the sheet are otherwise known by the names of the coordinates."""
    response = responses(options)[0]
    return _open(path, options, (response, response))


def _open(path: str, options: Mapping[str, Any], axes: Axes) -> Table:
    crs = parse_crs(options["crs"]) if "crs" in options else None
    return _read_table(path, axes, crs, options.get("encoding"), options.get("layer"))
