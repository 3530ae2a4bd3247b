"""The positions in a table of field plots: their columns, the rows that lack one, and their CRS.

`find_axes` finds the "axes", which are the names of the columns of x and y. `filled_rows` and
`located_rows` find the rows whose position is blank, a "code" for a missing value such as -9999, or
a "placeholder" such as 0, 0. `choose_crs` settles between the user's CRS and the file's. A `doubt`
is a refusal that the user can override, by passing its name to `accept=`.

With no axes, the positions are `table.points`, from the file's geometry. `table.crs` is the CRS
that the file states, and `table.source` is the file's name for messages. A `Message` joins text and
`Option(name, value)`s, which are spelt as Python's keywords or as flags on the command line.
"""

from collections.abc import Mapping

import numpy as np
import pyproj

from xlidar.cube.positions import are_degrees, coordinate_columns
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import METRES_PER_DEGREE, describe_crs, metres_per_unit, parse_crs, same_crs
from xlidar.io.tables.codes import is_coded
from xlidar.io.tables.numerals import is_blank
from xlidar.io.tables.table import Axes, Column, Table
from xlidar.sentinels import LONG_CODES, SMALL

# Numbers that people enter as both x and y of a plot whose position is unknown. `SMALL` has codes
# such as -99 and 999, and `LONG_CODES` such as -9999.
_PLACEHOLDERS = (0, -1, -9, *SMALL, *LONG_CODES)
_FAR = 1_000.0  # a placeholder lies at least this many metres from the nearest real plot
# It also lies this many times the usual distance between plots away, or their whole extent away if
# that is less.
_SPACINGS = 10
_SAME_PLACE = 3.0  # metres; as far apart as WGS 84 and the present national datums are
_ELSEWHERE = 100_000.0  # metres; plots misplaced by more than this fall outside the LiDAR's area


def find_axes(table: Table, *, degrees: bool) -> Axes:
    """The one pair of coordinate columns, preferring longitude and latitude if `degrees`."""
    pairs = coordinate_columns(list(table.columns))
    # `are_degrees` goes by the names alone.
    pairs = [pair for pair in pairs if are_degrees(pair) == degrees] or pairs
    if not pairs:
        raise InputError(
            Message(
                f"{table.source} has no columns named like coordinates (x and y, easting and "
                f"northing, longitude and latitude). It has {table.listing()}. Name them with ",
                Option("x"),
                " and ",
                Option("y"),
                ". If the plots have no coordinates, pass ",
                Option("located", False),
                ".",
            )
        )
    if len(pairs) > 1:
        options = (Message(Option("x", x), " and ", Option("y", y)) for x, y in pairs[:5])
        choices = Message.joined(", or ", options)
        raise InputError(
            Message(f"{table.source} has several pairs of coordinate columns. Pass ", choices, ".")
        )
    return pairs[0]


def metres_in_unit(crs: pyproj.CRS | None) -> float:
    """Roughly the length of one unit of x and y, even if that is a degree."""
    return METRES_PER_DEGREE if crs and crs.is_geographic else metres_per_unit(crs)


def filled_rows(table: Table, axes: Axes, *, skip: bool) -> np.ndarray:
    """Which rows have something for both coordinates. Others are refused, unless `skip`."""
    if axes:
        gaps = {name: _blanks(table.columns[name]) for name in axes}
    else:
        gaps = {"geometry": ~np.isfinite(np.asarray(table.points)).all(axis=1)}
    return _without_gaps(table, gaps, "has no coordinate", skip)


def located_rows(
    table: Table, axes: Axes, points: np.ndarray, metres: float, *, skip: bool
) -> np.ndarray:
    """Which `points` (rows, 2) are real positions. Others are refused, unless `skip`.

    `metres` is the length of one unit of the coordinates.
    """
    x, y = axes or ("geometry", "geometry")
    # Absurdly large numbers, and the usual codes where they lie far beyond the other values.
    coded = [is_coded(values) for values in points.T]
    gaps = {x: coded[0] | _placeholders(points, ~(coded[0] | coded[1]), metres)}
    gaps[y] = gaps.get(y, False) | coded[1]
    first = points[np.any(list(gaps.values()), axis=0).argmax()]
    cause = f"has no coordinate, since {first[0]:.10g}, {first[1]:.10g} stands for a missing one"
    return _without_gaps(table, gaps, cause, skip)


def _blanks(column: Column) -> np.ndarray:
    if isinstance(column.content, np.ndarray):  # The file stores the column as numbers.
        return np.isnan(column.content)
    return np.fromiter(map(is_blank, column.cells()), bool)  # `cells` gives each as text


def _placeholders(points: np.ndarray, usable: np.ndarray, metres: float) -> np.ndarray:
    """Which points are such as 0, 0 or 999, 999, while all the other plots are far from there.

    `usable` marks the points that have no code, and `metres` is the length of one unit.
    """
    suspect = (points[:, 0] == points[:, 1]) & np.isin(points[:, 0], _PLACEHOLDERS)
    others = points[usable & ~suspect]
    is_placeholder = np.zeros(len(points), bool)
    for code in np.unique(points[suspect, 0]) if len(others) else ():
        extent = np.hypot(*np.ptp(others, axis=0))
        spacing = extent / np.sqrt(len(others))
        nearest = np.hypot(*(others - code).T).min()
        if nearest > max(_FAR / metres, min(extent, _SPACINGS * spacing)):
            is_placeholder |= suspect & (points[:, 0] == code)
    return is_placeholder


def _without_gaps(
    table: Table, gaps: Mapping[str, np.ndarray], cause: str, skip: bool
) -> np.ndarray:
    """Which rows have a gap in none of the columns of `gaps`. Others are refused, unless `skip`.

    `gaps` has booleans (rows,) by column, and `cause` is what the message says of such a cell.
    """
    lacking = np.any(list(gaps.values()), axis=0)
    if lacking.any() and not skip:
        index = int(lacking.argmax())
        name = next(name for name in gaps if gaps[name][index])
        raise InputError(
            Message(
                f"{table.where(index, name)} {cause} ({lacking.sum():,} of {lacking.size:,} rows "
                "have none). Fill it in, or pass ",
                Option("skip_unlocated", True),
                " to leave such rows out.",
            )
        )
    if lacking.all():
        raise InputError(f"{table.source} has column names, but no rows with coordinates.")
    return ~lacking


def choose_crs(
    table: Table, points: np.ndarray, given: pyproj.CRS | None, *, named_degrees: bool
) -> pyproj.CRS | None:
    """The user's `given` CRS, else the file's own, provided that the coordinates can be in it.

    `named_degrees` says that the columns are named as longitude and latitude. With neither CRS,
    such coordinates are taken as WGS 84, and others have no CRS.
    """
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
        # `table.rows` has each row's number as a spreadsheet shows it.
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
    # `ds.lidarbhm`, in the message, is this package's accessor on an xarray Dataset.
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
        _check_replacement(table.source, points, table.crs, crs)
    return crs


def _check_replacement(
    source: str, points: np.ndarray, file_crs: pyproj.CRS, given: pyproj.CRS
) -> None:
    """Judge a `given` CRS that contradicts the file's `file_crs`, by how far it moves the plots.

    It may correct a wrong label, or be meant as a reprojection. A shift of one datum to another
    leaves plots on the LiDAR, under the wrong trees, where no later check could notice.
    """
    shift = _shift(points[len(points) // 2], file_crs, given)
    if shift <= _SAME_PLACE:
        return
    cause = f"{source} says that it is in {describe_crs(file_crs)}"
    advice = Message("If the file is right, leave ", Option("crs"), " out: it does not reproject.")
    if shift <= _ELSEWHERE:
        effect = f", and taking it to be in {describe_crs(given)} moves its plots {shift:,.0f} m. "
        doubt("file-crs", cause, effect, advice)
    else:
        effect = f". Its coordinates were taken, unchanged, to be in {describe_crs(given)}. "
        warn(Message(cause, effect, advice))


def _shift(point: np.ndarray, file_crs: pyproj.CRS, given: pyproj.CRS) -> float:
    """The metres between the places that x and y have in two systems. Infinite if unknown."""
    try:
        moved = pyproj.Transformer.from_crs(file_crs, given, always_xy=True).transform(
            *point.tolist()
        )
    except pyproj.exceptions.ProjError:
        return np.inf
    return float(np.hypot(*(moved - point)) * metres_in_unit(given))
