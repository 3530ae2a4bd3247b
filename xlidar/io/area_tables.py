"""Writing means and totals over areas, the result of `Fit.aggregate`, as CSV, xlsx or GeoPackage.

An area is a polygon or a zone, such as a stand. The table has a row for each, and a last one for
all of them together, which `predict.all_areas` works out. The result also has a "record" for each
area, in a hidden coordinate. It holds the area's polygon and the settings that it was totalled
with, and is not itself written.
"""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyproj
import xarray as xr

from xlidar import extras
from xlidar.cube.units import total_of
from xlidar.errors import InputError, StoreError
from xlidar.geo.crs import for_files
from xlidar.geo.vector_files import gdal_name
from xlidar.io.migrations import upgraded_areas
from xlidar.io.stores import already_exists, as_store_error, replacing
from xlidar.io.tiling import as_maps
from xlidar.options import check_flag
from xlidar.predict.all_areas import further_dimensions, over_areas, together
from xlidar.predict.area_records import Record, polygons_of, read_records, record_names

_ALL = "All areas"
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![\d.]*$)|[\t\r]")  # text that a spreadsheet would run
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # which XML cannot hold
_MEAN = re.compile(r"(.*?)_mean(\[.*\])?", re.DOTALL)  # a column of means, perhaps of one class
# Attributes that become columns: the intervals' level, the estimator's name, and any dates.
# `time_before` is the earlier date of a change.
_NOTED = ("interval", "estimator", "time_before", "time")
_EXCEL_DIGITS = 15  # Excel rounds a whole number that has more digits


def to_table(areas: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a row for each area of `Fit.aggregate`, and a last one for all of them together.

    In that row, "All areas", ground that several polygons share counts once. The row is worked out
    for the areas as they are now, after any selection, `xr.concat` or multiplication by a factor.
    Columns such as `agb_units` and `agb_total_units` give the units,
    and `time` and `time_before` any dates.

    Parameters
    ----------
    areas
        The result of `Fit.aggregate`.
    path
        A local `.csv`, `.xlsx` or `.gpkg` file. A GeoPackage has the polygons too. In a CSV file,
        text that a spreadsheet would run as a formula gets an apostrophe in front.
    overwrite
        Replace a file that is there.

    Examples
    --------
    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> fit = ds.lidarbhm.fit(method="laplace", seed=0)
    >>> halves = ds.assign(side=xr.where(ds["x"] < ds["x"].median(), "West", "East"))
    >>> fit.aggregate(halves, "side", draws=50, seed=0).lidarbhm.to_table("halves.csv")
    >>> pd.read_csv("halves.csv").iloc[:, 0].tolist()
    ['East', 'West', 'All areas']
    """
    writers = {".csv": _as_csv, ".xlsx": _as_xlsx, ".gpkg": _as_geopackage}
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(f"A table is written to a local path, not to {path!r:.80}.")
    destination, suffix = Path(path).expanduser().resolve(), Path(path).suffix.lower()
    if suffix not in writers:
        raise InputError(f"A table's name must end in one of {list(writers)}; got {path}.")
    if "area" not in areas.variables and "area" not in areas.dims:
        raise InputError("to_table writes the result of fit.aggregate, which lies over area.")
    areas = over_areas(areas)  # with `area` as a dimension, even if one was selected
    if not areas.sizes["area"]:
        raise InputError("There are no areas to write. Check the selection.")
    with as_store_error(destination):  # turns the system's errors into a `StoreError`
        check_free(destination, check_flag("overwrite", overwrite))
    # `as_maps`, which serves areas too, gives a result that was read from Zarr its variables' own
    # names and order. `upgraded_areas` gives a result from an earlier release its records.
    areas = upgraded_areas(as_maps(areas))
    if dims := further_dimensions(areas):  # other than area, and category (a response's classes)
        raise InputError(f"A table has one row for each area. Select one {dims[0]} first.")
    table = area_table(areas)
    # `staging` is a temporary path, which is moved to `destination` on success.
    with replacing(destination) as staging, as_store_error(destination):
        staging.write_bytes(writers[suffix](table, areas))


def area_table(areas: xr.Dataset) -> pd.DataFrame:
    """The labels, the polygons' columns, the estimates and their units, with the row for all."""
    records = read_records(areas)  # None if any area has lost its record
    all_areas = together(areas)  # None, with a warning, if the areas cannot be combined
    areas = _by_category(areas)
    all_areas = all_areas and _by_category(all_areas)
    hidden = {"area", *record_names(areas)}  # and the coordinates that hold the records
    names = [name for name in (*areas.coords, *areas.data_vars) if name not in hidden]
    columns = {name: areas[name] for name in names if set(areas[name].dims) <= {"area"}}
    # "label_name" is the user's column or variable from which the areas have their labels.
    label = _unused_name(records[0].settings["label_name"] if records else "area", list(columns))
    table = {label: pd.Series(areas["area"].values).astype(object)}
    if all_areas is not None:
        table[label][areas.sizes["area"]] = _unused_name(_ALL, table[label].tolist())
    for name, column in columns.items():
        values = pd.Series(column.broadcast_like(areas["area"]).values)
        if all_areas is not None and name in all_areas:
            values = pd.concat([values, pd.Series(all_areas[name].values)], ignore_index=True)
        table[str(name)] = values.convert_dtypes() if values.dtype.kind in "iub" else values
    notes: dict[str, Any] = {
        f"{mean[1]}_units": column.attrs["units"]
        for name, column in columns.items()
        if "units" in column.attrs and (mean := _MEAN.fullmatch(str(name)))
    }
    notes |= {key: areas.attrs[key] for key in _NOTED if key in areas.attrs}
    notes |= _differing_notes(records or [])
    return pd.DataFrame(table).assign(
        **{_unused_name(key, list(table)): each for key, each in notes.items()}
    )


def _differing_notes(records: list[Record]) -> dict[str, pd.Series]:
    """Columns with each area's own units and settings, for any that differ between the areas.

    That happens when results were concatenated, and the Dataset's attributes are then only the
    first one's.
    """
    rows = []
    for record in records:
        notes = {key: record.settings.get(key) for key in _NOTED}
        for name, units, _classes in record.settings["responses"]:
            total = total_of(units)  # its units are "Mg" for "Mg/ha"; None if it is not per area
            notes |= {f"{name}_units": units, f"{name}_total_units": total and total.units}
        rows.append(notes)
    return {str(key): each for key, each in pd.DataFrame(rows).items() if len(each.unique()) > 1}


def _by_category(areas: xr.Dataset) -> xr.Dataset:
    """Split each variable over classes into one for each, such as `type_total_mean[oak]`."""
    if "category" not in areas.dims:
        return areas
    classed = [name for name, each in areas.items() if "category" in each.dims]
    return areas.drop_dims("category").assign(
        {
            f"{name}[{label}]": areas[name].isel(category=index, drop=True)
            for index, label in enumerate(areas["category"].values)
            for name in classed
        }
    )


def _unused_name(name: str, taken: list[Any]) -> str:
    """The name, made different from the others even where letter case does not count."""
    others = {str(each).lower() for each in taken}
    while name.lower() in others:
        name += "_"
    return name


def check_free(destination: Path, overwrite: bool) -> None:
    """Refuse a path that must not be written, such as a GeoPackage that has other layers too."""
    if not destination.exists():
        return
    if not destination.is_file():
        raise StoreError(f"{destination} exists and is not a file, so it is never replaced.")
    if not overwrite:
        raise already_exists(destination)
    if destination.suffix.lower() == ".gpkg":
        pyogrio = extras.require("pyogrio", extra="vector")
        try:
            # `gdal_name` is the path in the form that GDAL opens.
            layers = pyogrio.list_layers(gdal_name(destination))[:, 0].tolist()
        except pyogrio.errors.DataSourceError:
            return
        if len(layers) > 1:
            raise StoreError(
                f"{destination} holds several layers, {layers}, so it is never replaced."
            )


def _as_csv(table: pd.DataFrame, _: xr.Dataset) -> bytes:
    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    table = table.astype(object).apply(lambda column: pd.Series(map(inert, column), dtype=object))
    text = table.rename(columns=inert).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    # Without a byte order mark, Excel reads other letters in the machine's own encoding.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_xlsx(table: pd.DataFrame, _: xr.Dataset) -> bytes:
    book = extras.require("openpyxl", extra="tables").Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "areas", "B2"
    for column, (name, values) in enumerate(table.astype(object).items(), 1):
        for row, value in enumerate([name, *values], 1):
            cell = sheet.cell(row, column)
            is_too_long = isinstance(value, int) and abs(value) >= 10**_EXCEL_DIGITS
            if isinstance(value, str | tuple) or is_too_long:
                cell.value = _CONTROL.sub("\ufffd", str(value))
                cell.data_type, cell.number_format = "s", "@"
            elif not pd.isna(value):
                cell.value = value
        sheet.column_dimensions[cell.column_letter].width = max(len(str(name)), 10) + 2
    book.save(file := io.BytesIO())
    return file.getvalue()


def _as_geopackage(table: pd.DataFrame, areas: xr.Dataset) -> bytes:
    """The bytes of a GeoPackage. "All areas" gets no polygon, since it would cover the others."""
    geopandas = extras.require("geopandas", extra="vector")
    pyogrio = extras.require("pyogrio", extra="vector")
    names: list[str] = []
    for name in table.columns[::-1]:  # from the right, so that estimates keep their names
        names.insert(0, _unused_name(name, names))
    table = table.set_axis(names, axis=1).astype({names[0]: str})
    options: dict[str, Any] = {
        "driver": "GPKG",
        "layer": "areas",
        "layer_options": {
            "FID": _unused_name("fid", names),
            "GEOMETRY_NAME": _unused_name("geom", names),
        },
    }
    crs: Any = None
    geometry = _unused_name("geometry", names)
    file = io.BytesIO()
    if (records := read_records(areas)) and any(each.polygon for each in records):
        polygons = polygons_of(records).reindex(table.index)
        crs = polygons.crs and for_files(polygons.crs)  # without any axis of ellipsoidal heights
        table[geometry] = polygons.to_numpy()
        table = geopandas.GeoDataFrame(table, geometry=geometry, crs=crs)
    try:
        pyogrio.write_dataframe(table, file, **options)
    except pyproj.exceptions.CRSError:  # That call takes only a CRS which WKT 1 can express.
        extras.require("pyarrow", extra="tables")
        layout = {"geometry_name": geometry, "geometry_type": "MultiPolygon", "crs": crs.to_wkt()}
        pyogrio.write_arrow(table.to_arrow(index=False), file, **layout, **options)
    return file.getvalue()
