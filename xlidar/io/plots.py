"""`read_plots`: a table of field plots, in any common format, to an xarray Dataset with a CRS.

The steps are in `io/tables/`. The file is read as a `Table` of untyped cells. The columns of
coordinates are found, and each column gets its type. Rows with no position are refused or skipped,
the CRS is settled, and "codes" (numbers such as -9999 that stand for missing values) become NaN.

Here `axes` are the names of the columns of x and y. The result later joins the LiDAR in a "cube",
which is the Dataset that is fitted. A "doubt" is a refusal that the user can override with
`accept=`, which `takes_accept` puts in force for the whole call. `space` is the dimension of the
plots. In a `Message`, `Option(name, value)` is spelled as a keyword in Python and as a flag in the
command.
"""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.plot_outlines import FOOTPRINT_AREA, with_outlines
from xlidar.cube.plot_tables import OUTLINE
from xlidar.cube.positions import are_degrees, coordinate_columns, free_name, with_positions
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option, warn, without_warnings
from xlidar.geo.crs import parse_crs
from xlidar.geo.georeference import GRID_MAPPING, georeference
from xlidar.geo.paths import expand_home
from xlidar.io.tables.codes import blank_by_column, blank_certain, blank_everywhere, report_doubtful
from xlidar.io.tables.columns import Choice, to_arrays, without_units
from xlidar.io.tables.dates import check_date_format, with_iso_dates
from xlidar.io.tables.delimited import read_delimited
from xlidar.io.tables.labels import is_named_as_identifier, label_columns
from xlidar.io.tables.places import choose_crs, filled_rows, find_axes, located_rows, metres_in_unit
from xlidar.io.tables.table import Axes, Table
from xlidar.io.tables.typed import read_frame, read_parquet, read_vector
from xlidar.io.tables.workbook import read_workbook
from xlidar.io.tables.zones import into_one_zone, placing_columns

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_VECTOR = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".zip", ".kml", ".kmz", ".gpx")
_RESERVED = ("x", "y", "space", "spatial_ref")  # names that the Dataset itself needs

Values = str | float | Iterable[str | float]


@takes_accept
def read_plots(
    path: "str | os.PathLike[str] | GeoDataFrame",
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    located: bool = True,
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
        file geodatabase, GeoJSON, KML, GPX or Parquet file. Vector files may be zipped.
        Or a GeoDataFrame.
    x, y
        The columns of easting and northing, or of longitude and latitude. By default the
        file's geometry, or else the columns with the usual names.
    crs
        The system that the coordinates are in, such as ``"EPSG:32619"``. It replaces the
        file's own and does not reproject: for that, use xlidar's xarray accessor, as in
        ``ds.lidarbhm.to_crs``. Only eastings that the table itself puts in another UTM zone are
        moved into this one.
    located
        False reads plots without coordinates, for a fit with no LiDAR (``signal=None``). Any
        geometry is ignored, and columns of coordinates are plain columns, with ``x`` and ``y``
        renamed ``plot_x`` and ``plot_y``. It cannot go with `x`, `y`, `crs` or `skip_unlocated`.
    missing
        More values that mean missing, such as ``[999]``, or a mapping of them by column. Columns
        of identifiers change only if a mapping names them. Codes that cannot be measurements, such
        as -9999, need not be listed.
    text
        Columns to keep as text, exactly as typed.
    decimal
        ``"."`` or ``","``, for a file that leaves it in doubt.
    encoding
        The code page of delimited text or a shapefile, such as ``"cp1250"``.
    layer
        The sheet of a workbook or the layer of a vector file, where several could be meant.
    skip_unlocated
        Leave out rows whose coordinates are missing or are codes, which are otherwise refused.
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
        and missing values are NaN. Plots that are polygons lie at their centroids. They keep
        their outlines, within which `read_las` and `read_chm` read, in the coordinate
        ``xlidar_outline``, and have their square metres in ``footprint_area``.
        With ``located=False`` there are only the columns.

    Examples
    --------
    >>> with open("plots.csv", "w") as file:
    ...     print("plot;easting;northing;agb", "007;528300;4965600;120,5", sep="\\n", file=file)
    >>> plots = xlidar.read_plots("plots.csv", crs="EPSG:32619")
    >>> plots["plot"].item(), plots.x.item(), plots.agb.item()
    ('007', 528300.0, 120.5)
    >>> list(xlidar.read_plots("plots.csv", located=False).variables)
    ['plot', 'easting', 'northing', 'agb']
    """
    _check_located(located, x=x, y=y, crs=crs, skip_unlocated=skip_unlocated or None)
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
    given_crs = None if crs is None else parse_crs(crs)
    axes = None if x is None or y is None else (x, y)
    if date_format is not None:
        check_date_format(date_format)
    columns = None if columns is None else _as_list(columns)
    table = _read_table(path, axes, given_crs, encoding, layer, columns, located=located)
    table = _without_declared(table, missing)
    if axes:
        # `named` finds a column whatever its letter case, and refuses a name that is not there.
        axes = table.named(axes[0]), table.named(axes[1])
    elif located and table.points is None:  # The file has no geometry.
        axes = find_axes(table, degrees=given_crs is not None and given_crs.is_geographic)
    choice = _choose_columns(table, axes, columns, text, located=located)
    table.check(choice.checked)  # refuses an unusable column, such as one with a repeated name
    if located:
        # Keep the rows in which neither coordinate is blank.
        table = table.take(filled_rows(table, axes, skip=skip_unlocated))
    elif not table.rows.size:  # `rows` are the rows' numbers in the file.
        raise InputError(f"{table.source} has column names, but no rows.")
    if date_format is not None:
        table = with_iso_dates(table, date_format, without={*choice.coordinates, *choice.text})
    # A cell "120 t/ha" becomes "120", and its unit goes to `table.units`.
    table = without_units(table, [name for name in choice.checked if name not in choice.text])
    arrays = to_arrays(table, choice, decimal)
    if not located:
        arrays = _without_codes(table, arrays, choice)
        return xr.Dataset(_variables(table, arrays, points=None, choice=choice))

    points = np.column_stack([arrays[name] for name in axes]) if axes else np.asarray(table.points)
    named_degrees = are_degrees(axes or ())  # whether they are named as longitude and latitude
    metres_per_unit = metres_in_unit(
        given_crs or table.crs or (parse_crs(4326) if named_degrees else None)  # WGS 84
    )
    # The rows whose coordinates are real positions, and do not stand for missing ones.
    kept = located_rows(table, axes, points, metres_per_unit, skip=skip_unlocated)
    if not kept.all():
        table, points = table.take(kept), points[kept]
        arrays = {name: values[kept] for name, values in arrays.items()}
    chosen_crs = choose_crs(table, points, given_crs, named_degrees=named_degrees)
    if axes:
        # Rows that the table puts in a neighbouring UTM zone are reprojected.
        points = into_one_zone(table, points, chosen_crs)
    variables = _variables(table, _without_codes(table, arrays, choice), points, choice)
    plots = _placed(variables, points, chosen_crs)
    if table.outlines is None:  # No plot is a polygon.
        return plots
    # Add the polygons and their areas, and link those new variables to the CRS.
    return georeference(with_outlines(plots, table.outlines), chosen_crs)


def look_at_plots(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
    layer: str | None = None,
    columns: Iterable[str] = (),
) -> tuple[list[str], bool]:
    """The names of all a table's columns, and whether its plots have coordinates.

    The options are those of `read_plots`, which gives any warnings. `columns` only helps to find
    the table. Plots count as having coordinates if `x` or `y` is given.
    """
    axes = None if x is None or y is None else (x, y)
    given_crs = None if crs is None else parse_crs(crs)
    with without_warnings():
        table = _read_table(path, axes, given_crs, encoding, layer, list(columns), located=True)
    names = list(table.columns)
    are_axes_named = x is not None or y is not None
    return names, are_axes_named or table.points is not None or bool(coordinate_columns(names))


def _check_located(located: object, **coordinate_options: Any) -> None:
    """Refuse the options that only plots with coordinates can have."""
    if not isinstance(located, bool | np.bool_):
        raise InputError(Message(Option("located"), f" is True or False, not {located!r}."))
    given = [Option(name) for name, value in coordinate_options.items() if value is not None]
    if given and not located:
        raise InputError(
            Message(
                Option("located", False),
                " reads no coordinates, so it cannot go with ",
                Message.joined(" or ", given),
                ". Leave out one or the other.",
            )
        )


def _read_table(
    source: Any,
    axes: Axes,
    crs: pyproj.CRS | None,
    encoding: str | None,
    layer: str | None,
    columns: list[Any] | None,
    *,
    located: bool,
) -> Table:
    """Read the cells of a file or a GeoDataFrame, with the reader that suits its format.

    In a table without coordinates, the first of `columns` helps to find the header and the sheet.
    """
    geometry = located and not axes  # whether positions are to come from the file's geometry
    known = str(columns[0]) if columns else None
    if hasattr(type(source), "active_geometry_name"):  # a GeoDataFrame
        return read_frame(source, geometry=geometry, crs=crs)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "read_plots takes the path of one file, or a GeoDataFrame; got a "
            f"{type(source).__name__}."
        )
    path = expand_home(source)
    if path.is_dir() and path.suffix.lower() == ".gdb":
        return read_vector(path, layer, encoding, geometry=geometry, crs=crs)
    if not path.is_file():
        raise InputError(f"{source} is {'a folder, not a file' if path.is_dir() else 'not found'}.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty.")
    suffix = path.suffix.lower()
    if suffix in ("", ".csv", ".tsv", ".tab", ".txt", ".dat"):
        return read_delimited(path, axes, encoding, located=located, known=known)
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, axes, layer, located=located, known=known)
    if suffix in (".parquet", ".geoparquet", ".pq"):
        return read_parquet(path, geometry=geometry, crs=crs)
    if suffix in _VECTOR:
        return read_vector(path, layer, encoding, geometry=geometry, crs=crs)
    if suffix in (".dbf", ".shx", ".prj", ".cpg"):
        raise InputError(f"{path} is one part of a shapefile. Pass {path.stem}.shp.")
    raise InputError(
        f"{path} is not a kind of file that read_plots reads. Supply the plots as .csv, .tsv, "
        ".txt, .xlsx, .gpkg, .shp, .gdb, .geojson, .kml, .gpx or .parquet. LiDAR goes to "
        "read_las, read_gedi or read_atl08."
    )


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _without_declared(table: Table, missing: Values | Mapping[str, Values]) -> Table:
    """Empty the cells that hold a value which the user's `missing` declares."""
    if isinstance(missing, Mapping):
        return blank_by_column(table, {table.named(str(k)): _as_list(missing[k]) for k in missing})
    values = _as_list(missing)
    return blank_everywhere(table, values) if values else table


def _choose_columns(table: Table, axes: Axes, columns: Any, text: Any, *, located: bool) -> Choice:
    """Decide which columns are read and checked, from the user's `columns` and `text`.

    A `Choice` is five sets of columns. Its `coordinates` are the axes, and its `text` is kept as
    typed. The `asked` columns are those that the user named. The `checked` ones are refused if
    faulty. The `labels`, such as ids and dates, are kept though not asked for.
    """
    as_text = {table.named(name) for name in _as_list(text)}
    if columns is None:
        return Choice(axes or (), as_text, asked=(), checked=table.columns.keys(), labels=())
    names = [name for name in columns if not (located and name in ("x", "y"))]
    asked = dict.fromkeys(_asked_column(table, str(name)) for name in names)
    checked = dict.fromkeys([*(axes or ()), *asked])
    # Columns named as UTM zones or as coordinates, less those whose `faults` make them unusable.
    placing = [name for name in placing_columns(table) if name not in table.faults]
    labels = {*as_text, *placing, *label_columns(table, without=checked)}
    return Choice(axes or (), as_text, asked, checked, labels)


def _asked_column(table: Table, name: str) -> str:
    """The file's column for a name that the user asked for.

    The user may give the name that it will have in a cube, such as `plot_height` for `height`.
    """
    in_file = name.removeprefix("plot_")
    is_renamed = name not in table.columns and in_file in (*_RESERVED, "height")
    return in_file if is_renamed and in_file in table.columns else table.named(name)


def _without_codes(
    table: Table, arrays: dict[str, np.ndarray], choice: Choice
) -> dict[str, np.ndarray]:
    """The arrays with NaN for values that are surely codes. Possible codes get a warning."""
    as_typed = {*choice.coordinates, *choice.text, *filter(is_named_as_identifier, arrays)}
    measured = {name: values for name, values in arrays.items() if name not in as_typed}
    measured |= blank_certain(table, measured, reported=choice.checked)  # warns of those columns
    report_doubtful(table, {name: measured[name] for name in measured if name in choice.checked})
    return arrays | measured


def _variables(
    table: Table, arrays: dict[str, np.ndarray], points: np.ndarray | None, choice: Choice
) -> dict[str, xr.Variable]:
    """The columns under their own names, except for names that the Dataset itself needs."""
    coordinates = {} if points is None else {"x": points[:, 0], "y": points[:, 1]}
    # Plots that are polygons also need the names under which their areas and outlines are stored.
    reserved = _RESERVED if table.outlines is None else (*_RESERVED, FOOTPRINT_AREA, OUTLINE)
    variables = {}
    for name, values in arrays.items():
        if name in coordinates and np.array_equal(values, coordinates[name]):
            continue
        # `free_name` prefixes "plot_" until no other column has the name.
        label = free_name(name, "plot", arrays) if name in reserved else name
        if label != name and name in choice.checked:
            warn(f"{table.source}: the cube has its own {name!r}, so that column is now {label!r}.")
        attrs = {"units": table.units[name]} if name in table.units else {}
        variables[label] = xr.Variable("space", values, attrs)
    return variables


def _placed(
    variables: dict[str, xr.Variable], points: np.ndarray, crs: pyproj.CRS | None
) -> xr.Dataset:
    """The Dataset of these variables, with the plots' coordinates and CRS.

    The CRS is attached to an almost empty Dataset first. Attaching it to all the variables would
    take a time that grows as the square of their number.
    """
    # `with_positions` adds x, y and the CRS. It must see any column called "name", since rioxarray
    # then fails to find the CRS unless the Dataset's own attributes point to it.
    sites = with_positions(
        xr.Dataset({n: variables[n] for n in variables.keys() & {"name"}}), points, crs
    )
    if GRID_MAPPING in sites.coords:  # the scalar coordinate that holds any CRS
        for variable in variables.values():
            variable.attrs["grid_mapping"] = GRID_MAPPING
    return xr.Dataset(variables, sites.coords, sites.attrs)
