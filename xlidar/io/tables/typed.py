"""Formats whose columns have types: Parquet, and vector files with their geometry."""

import json
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from xlidar.errors import InputError, Message, Option
from xlidar.extras import require
from xlidar.geo.crs import metres_per_unit, parse_crs
from xlidar.geo.polygons import for_pyogrio
from xlidar.io.tables.table import Table, check_archive, check_names, check_size, reading, to_cell

MAX_PLOT_WIDTH = 250.0  # metres; a wider polygon is a stand
_METRES_PER_DEGREE = 111_000.0
_BATCH = 256  # rows unpacked between checks of the size
_KML = (".kml", ".kmz")
_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon", "sym")


def read_parquet(path: Path, *, geometry: bool, crs: pyproj.CRS | None) -> Table:
    """Read Parquet, with GeoParquet's geometry if `geometry`. `crs` replaces the file's own."""
    parquet = require("pyarrow.parquet", extra="tables")
    with reading(path, "Parquet"), parquet.ParquetFile(path) as file:
        about, schema = file.metadata, file.schema_arrow
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(path, size=size, cells=about.num_rows * about.num_columns)
        columns = _gather(path, schema, file.iter_batches(_BATCH))
        geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        table = _to_table(path, columns, skip=[*geo.get("columns", ()), "__index_level_0__"])
        if not (geo and geometry):
            return table
        geopandas = require("geopandas", extra="tables")
        shapes = geopandas.read_parquet(path, columns=[geo["primary_column"]]).geometry
        return _locate(table, shapes.to_numpy(), shapes.crs, crs)


def read_vector(
    path: Path, layer: str | None, encoding: str | None, *, geometry: bool, crs: pyproj.CRS | None
) -> Table:
    """Read a vector layer, with its geometry if `geometry`. `crs` replaces the file's own."""
    pyogrio, shapely = require("pyogrio", extra="tables"), require("shapely", extra="tables")
    require("pyarrow", extra="tables")
    with reading(path, "a vector file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")  # GDAL's remarks, such as on M values
        _check_files(path)
        suffix = path.suffix.lower()
        file = _as_utf8(path) if suffix in (".kml", ".gpx") else for_pyogrio(path)
        place = _choose_layer(path, file, layer or ("waypoints" if suffix == ".gpx" else None))
        info = pyogrio.read_info(file, layer=place)
        keyed = info["fid_column"] not in ("", "fid", *info["fields"])
        with pyogrio.open_arrow(
            file, layer=place, encoding=encoding, return_fids=keyed, batch_size=_BATCH,
            use_pyarrow=True,
        ) as (about, batches):  # fmt: skip
            columns = _gather(path, batches.schema, batches)
        if columns.num_rows < info["features"]:
            pyogrio.raw.read(file, layer=place)  # raises where the stream above just stops short
        name = about["geometry_name"] or "wkb_geometry"
        table = _to_table(path, columns, skip=[name])
        if suffix == ".gpx" and info["layer_name"] == "waypoints" and not table.rows:
            raise InputError(
                Message(
                    f"{path} has no waypoints. For a track, pass ",
                    Option("layer", "track_points"),
                    ".",
                )
            )
        if suffix in (*_KML, ".gpx"):
            table = _own_fields(table)
        if not (about["geometry_type"] and geometry):
            return table
        return _locate(table, shapely.from_wkb(columns[name].to_pylist()), about["crs"], crs)


def _as_utf8(path: Path) -> str | bytes:
    """An XML file, or its content in UTF-8 if it is in an encoding that GDAL may not know."""
    data = path.read_bytes()
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data)
    encoding = declared[1].decode() if declared else json.detect_encoding(data)
    if encoding.lower().startswith("utf-8"):
        return for_pyogrio(path)
    return re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0"?>', data.decode(encoding)).encode()


def _own_fields(table: Table) -> Table:
    """Leave out the fields of KML or GPX that are unused or for display. Text may be numbers."""
    used = {n: cells for n, cells in table.columns.items() if any(cells) and n not in _DISPLAY}
    # GDAL puts ogr_ before the fields that it writes as extensions of GPX.
    names = {n: n if (short := n.removeprefix("ogr_")) in used else short for n in used}
    notes = frozenset({"Name", "name", "description", "desc", "cmt"})
    return replace(table, columns={names[n]: used[n] for n in used}, text=notes)


def _check_files(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in (".zip", ".kmz"):
        check_archive(path)
    elif suffix in (".json", ".geojson", ".kml", ".gpx"):
        check_size(path, size=path.stat().st_size)
    elif suffix == ".shp":
        for part in (".dbf", ".shx"):
            if not any(path.with_suffix(ending).exists() for ending in (part, part.upper())):
                raise InputError(f"{path} needs {path.with_suffix(part).name} beside it.")


def _choose_layer(path: Path, file: str | bytes, layer: str | None) -> int:
    """The place of the layer that is named, the only one, or the only one of points."""
    pyogrio = require("pyogrio", extra="tables")
    kinds = dict(pyogrio.list_layers(file))
    names, points = list(kinds), [name for name, kind in kinds.items() if kind and "Point" in kind]
    if not names:
        raise InputError(f"{path} holds no features.")
    if path.suffix.lower() in _KML:  # each folder is a layer, even an empty one
        about = (pyogrio.read_info(file, i, force_feature_count=True) for i in range(len(names)))
        points = [name for name, info in zip(names, about, strict=True) if info["features"]]
    choices = [name for name in names if name == layer] if layer else points or names
    if len(choices) != 1:
        raise InputError(
            Message(f"{path} has the layers {names}. Pass ", Option("layer"), " the one of plots.")
        )
    return names.index(choices[0])


def _gather(path: Path, schema: Any, batches: Iterable[Any]) -> Any:
    """Join batches into one Arrow table, stopping as soon as it is too large."""
    check_names(str(path), [to_cell(name) for name in schema.names])
    kept, size, cells = [], 0, 0
    for batch in batches:
        size, cells = size + batch.nbytes, cells + batch.num_rows * batch.num_columns
        check_size(path, size=size, cells=cells)
        kept.append(batch)
    return require("pyarrow", extra="tables").Table.from_batches(kept, schema)


def _to_table(path: Path, columns: Any, skip: list[str]) -> Table:
    values = {to_cell(n): _values(columns[n]) for n in columns.column_names if n not in skip}
    return Table(
        str(path),
        range(1, columns.num_rows + 1),
        {name: [to_cell(value) for value in column] for name, column in values.items()},
        text=frozenset(n for n in values if any(isinstance(value, str) for value in values[n])),
    )


def _values(column: Any) -> list[Any]:
    # As a Python float, a 32-bit 0.1 would be spelled 0.10000000149011612.
    return list(column.to_numpy()) if str(column.type) == "float" else column.to_pylist()


def _locate(table: Table, shapes: np.ndarray, own: Any, given: pyproj.CRS | None) -> Table:
    """Place each plot at its point, or at the centre of its outline."""
    shapely = require("shapely", extra="tables")
    crs = parse_crs(own) if own else None
    if crs is not None and crs.name.lower().startswith("undefined"):
        crs = None  # a GeoPackage's way to have none
    bounds = shapely.bounds(shapes)
    used = given or crs
    metres = _METRES_PER_DEGREE if used and used.is_geographic else metres_per_unit(used)
    widths = (bounds[:, 2:] - bounds[:, :2]).max(axis=1) * metres
    outlines = shapely.get_dimensions(shapes) == 2
    for index in np.flatnonzero(widths > np.where(outlines, MAX_PLOT_WIDTH, 0))[:1]:
        raise InputError(
            f"{table.source}, row {table.rows[index]} is a {shapes[index].geom_type} "
            f"{widths[index]:,.0f} m across, not a plot. Supply points, or outlines up to "
            f"{MAX_PLOT_WIDTH:g} m across. Stands and forest boundaries go to xlidar.grid."
        )
    return replace(table, points=shapely.bounds(shapely.centroid(shapes))[:, :2], crs=crs)
