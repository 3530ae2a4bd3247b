"""Reading field plots from formats whose columns have types: Parquet, vector files, GeoDataFrames.

Each is read through Apache Arrow, in batches so that a file that is too large is refused early. Out
comes a `Table` of named `Column`s, as from text files, but with numbers kept as arrays, and with
each plot's point and outline if the file has geometry. A "field" is a column as such a format
stores it. `to_cell` spells any value as text, in the same way for every format.

`require` imports an optional package, or names the pip extra that installs it. `locate` adds the
points and outlines to a table. `check_size` and `check_bytes` raise an `InputError` for a table
that is too large, and `reading` turns a library's errors into one.
"""

import json
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from xlidar.cube.variables import MAX_EXACT
from xlidar.errors import InputError, Message, Option
from xlidar.extras import require
from xlidar.geo.vector_files import check_none_skipped, gdal_source, key_column
from xlidar.io.tables.geometry import locate
from xlidar.io.tables.table import (
    JOINT,
    Column,
    Table,
    check_bytes,
    check_size,
    reading,
    repeated_names,
    to_cell,
)

_BATCH = 256  # rows unpacked between checks of the size
_KML = (".kml", ".kmz")
# Fields of KML and GPX that only say how to draw a feature.
_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon", "sym")


def read_parquet(path: Path, *, geometry: bool, crs: pyproj.CRS | None) -> Table:
    """Read Parquet, with GeoParquet's geometry if `geometry`. `crs` replaces the file's own."""
    parquet = require("pyarrow.parquet", extra="tables")
    with reading(path, "Parquet"), parquet.ParquetFile(path) as file:
        metadata, schema = file.metadata, file.schema_arrow
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_size(path, rows=metadata.num_rows, columns=metadata.num_columns)
        check_bytes(path, size)
        columns = _gather(path, schema, file.iter_batches(_BATCH))
        geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        # Leave out the columns of geometry, and the unnamed index that pandas saves.
        table = _to_table(path, columns, skip=[*geo.get("columns", ()), "__index_level_0__"])
        if not (geo and geometry):
            return table
        geopandas = require("geopandas", extra="tables")
        shapes = geopandas.read_parquet(path, columns=[geo["primary_column"]]).geometry
        return locate(table, shapes.to_numpy(), file_crs=shapes.crs, given_crs=crs)


def read_vector(
    path: Path, layer: str | None, encoding: str | None, *, geometry: bool, crs: pyproj.CRS | None
) -> Table:
    """Read a vector layer, with its geometry if `geometry`. `crs` replaces the file's own."""
    pyogrio, shapely = require("pyogrio", extra="tables"), require("shapely", extra="tables")
    require("pyarrow", extra="tables")
    with reading(path, "a vector file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")  # GDAL's remarks, such as on M values
        warnings.filterwarnings("ignore", "Non closed ring")
        _check_files(path)
        suffix = path.suffix.lower()
        file = gdal_source(path)  # its name for GDAL, or mended bytes if GDAL would misread it
        layer_index = _choose_layer(
            path, file, layer or ("waypoints" if suffix == ".gpx" else None)
        )
        info = pyogrio.read_info(file, layer=layer_index)
        check_size(path, rows=info["features"], columns=len(info["fields"]))
        # A primary key, which a GIS shows as a column though GDAL does not list it as a field.
        has_key_column = key_column(info) is not None
        with pyogrio.open_arrow(
            file, layer=layer_index, encoding=encoding, return_fids=has_key_column,
            batch_size=_BATCH, use_pyarrow=True,
        ) as (metadata, batches):  # fmt: skip
            columns = _gather(path, batches.schema, batches)
        if columns.num_rows < info["features"]:
            # The stream above ended early without saying why. Reading this way raises the error.
            pyogrio.raw.read(file, layer=layer_index)
        check_none_skipped(path, columns.num_rows)  # GDAL skips malformed features of GeoJSON.
        geometry_name = metadata["geometry_name"] or "wkb_geometry"
        table = _to_table(path, columns, skip=[geometry_name])
        if suffix == ".gpx" and info["layer_name"] == "waypoints" and not table.rows.size:
            # A `Message` spells an `Option` as a keyword in Python, and as a command-line flag.
            raise InputError(
                Message(
                    f"{path} has no waypoints. For a track, pass ",
                    Option("layer", "track_points"),
                    ".",
                )
            )
        if suffix in (*_KML, ".gpx"):
            table = _own_fields(table)
        if not (metadata["geometry_type"] and geometry):
            return table
        wkb = columns[geometry_name].to_pylist()
        shapes = shapely.from_wkb(wkb, on_invalid="fix")  # closes open rings
        return locate(table, shapes, file_crs=metadata["crs"], given_crs=crs)


def read_frame(frame: Any, *, geometry: bool, crs: pyproj.CRS | None) -> Table:
    """Read a GeoDataFrame, whose rows count from 0. An index with a name becomes a column."""
    pyarrow = require("pyarrow", extra="tables")
    source = "The GeoDataFrame"
    check_size(source, rows=len(frame), columns=frame.shape[1])
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    columns = [(name, frame.index.get_level_values(name)) for name in levels]
    columns += [(name, each) for name, each in frame.items() if each.dtype.name != "geometry"]
    fields = pyarrow.table(
        [_as_field(each) for _, each in columns], names=[str(name) for name, _ in columns]
    )
    table = replace(_to_table(source, fields, skip=[]), rows=np.arange(len(frame)))
    if not geometry or frame.active_geometry_name not in frame:
        return table
    return locate(table, frame.geometry.to_numpy(), file_crs=frame.crs, given_crs=crs)


def _as_field(column: Any) -> Any:
    """A column of pandas as one of Arrow. Cells of several types become text."""
    pyarrow = require("pyarrow", extra="tables")
    try:
        return pyarrow.array(column, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):
        return pyarrow.array([to_cell(each) for each in column.to_numpy(object, na_value=None)])


def _own_fields(table: Table) -> Table:
    """Keep only the user's own fields of a KML or GPX file: not the empty ones, or `_DISPLAY`.

    These formats may store numbers as text, so only names and descriptions stay in `text`, the
    table's set of the columns that are known to be text.
    """
    used = {n: each for n, each in table.columns.items() if n not in _DISPLAY and any(each.cells())}
    # GDAL puts ogr_ before the fields that it writes as extensions of GPX.
    names = {n: n if (short := n.removeprefix("ogr_")) in used else short for n in used}
    notes = frozenset({"Name", "name", "description", "desc", "cmt"})
    return replace(table, columns={names[n]: used[n] for n in used}, text=notes)


def _check_files(path: Path) -> None:
    """Refuse an archive or a markup file that is too large, and a shapefile that lacks a part.

    Markup is XML or JSON. It has a lower limit, as it takes many times its size to parse.
    """
    suffix = path.suffix.lower()
    if suffix in (".zip", ".kmz"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_bytes(path, size, is_markup=suffix == ".kmz")
    elif suffix in (".json", ".geojson", ".kml", ".gpx"):
        check_bytes(path, path.stat().st_size, is_markup=True)
    elif suffix == ".shp":
        for part in (".dbf", ".shx"):
            if not any(path.with_suffix(ending).exists() for ending in (part, part.upper())):
                raise InputError(f"{path} needs {path.with_suffix(part).name} beside it.")


def _choose_layer(path: Path, file: str | bytes, layer: str | None) -> int:
    """The index of the layer that is named, or else of the only one, or the only one of points."""
    pyogrio = require("pyogrio", extra="tables")
    kinds = dict(pyogrio.list_layers(file))
    names, points = list(kinds), [name for name, kind in kinds.items() if kind and "Point" in kind]
    if not names:
        raise InputError(f"{path} holds no features.")
    if path.suffix.lower() in _KML:  # each folder is a layer, even an empty one
        infos = (pyogrio.read_info(file, i, force_feature_count=True) for i in range(len(names)))
        points = [name for name, info in zip(names, infos, strict=True) if info["features"]]
    choices = [name for name in names if name == layer] if layer else points or names
    if len(choices) != 1:
        cause = f"{path} has the layers {names}. Name the one of plots, as with "
        raise InputError(Message(cause, Option("layer", (points or names)[0]), "."))
    return names.index(choices[0])


def _gather(path: Path, schema: Any, batches: Iterable[Any]) -> Any:
    """Join batches into one Arrow table, stopping as soon as it is too large."""
    kept, size, rows = [], 0, 0
    for batch in batches:
        size += batch.nbytes
        rows += batch.num_rows
        check_bytes(path, size)
        check_size(path, rows=rows, columns=batch.num_columns)
        kept.append(batch)
    return require("pyarrow", extra="tables").Table.from_batches(kept, schema)


def _to_table(path: Path | str, fields: Any, skip: list[str]) -> Table:
    """The table of an Arrow table's fields, but for those to `skip`."""
    names = [to_cell(name) for name in fields.column_names]
    columns, text = {}, set()
    for name, field in zip(names, fields.columns, strict=True):
        if name in skip:
            continue
        if (numbers := _numbers(field)) is not None:
            columns[name] = Column(numbers)
            continue
        values = field.to_pylist()
        cells = [to_cell(value) for value in values]
        if any(isinstance(value, str) for value in values):
            text.add(name)
        # A column of text is held as one string, with `JOINT` between its cells.
        columns[name] = Column(JOINT.join(cells) if name in text else cells)
    rows = np.arange(1, fields.num_rows + 1)  # the rows' numbers, for messages
    faults = repeated_names(str(path), names)  # by column, the error's text if it is used
    return Table(str(path), rows, columns, text=frozenset(text), faults=faults)


def _numbers(field: Any) -> np.ndarray | None:
    """An Arrow field as whole numbers or floats, or None if they cannot hold it exactly."""
    types = require("pyarrow", extra="tables").types
    if types.is_float32(field.type):  # widened directly, 0.1 would be 0.10000000149011612
        field = field.cast("string").cast("double")
    if not (types.is_float64(field.type) or types.is_integer(field.type)):
        return None
    values = np.array(field.to_numpy())
    if types.is_integer(field.type) and field.null_count:  # now floats, with NaN
        # From MAX_EXACT, 2**53, on, floats cannot hold every whole number.
        return None if (np.abs(values) >= MAX_EXACT).any() else values
    return values
