"""Bringing a table of field plots into one UTM zone, where each row is in the zone of its own plot.

Some inventories, such as the US network NEON, give each plot's easting in whichever zone it lies
in. Read in one CRS, plots across a zone's edge would be misplaced by hundreds of kilometres.
`into_one_zone` finds each row's zone, from its longitude and latitude or from a column of zones,
and reprojects the rows of a neighbouring zone. A zone of 0 means that it is unknown. A `doubt` is a
refusal that the user can override, by passing its name to `accept=`. In a `Message`, an `Option`
is a keyword and any value for it, spelled to suit Python or the command line.
"""

import re
from itertools import islice

import numpy as np
import pyproj

from xlidar.cube.positions import are_degrees, coordinate_columns, words_of
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import describe_crs
from xlidar.io.tables.numerals import read_loosely
from xlidar.io.tables.table import Table

# The name of a column of zones, in lower case and with its words run together.
_COLUMN = re.compile(r"(?:utm)?(?:zone|zona|huso|fuseau)(?:utm|number|no)?|utm|epsg(?:code)?")
# One of its cells, such as 19N or EPSG:32619.
# EPSG's codes for UTM are 326 or 327 (WGS 84), 269 (NAD83) or 258 (ETRS89), and then the zone.
_ZONE = re.compile(r"(?:utm|zone|epsg|[ :])*(?:32[67]|269|258)?(\d\d?)(?:\.0)? ?[a-z]?")
_PAIRS = 5  # of coordinate columns; any more are the positions of corners or trees
_SAME_PLACE = 2_000.0  # metres; allows for another datum, and for rounded degrees


def placing_columns(table: Table) -> list[str]:
    """The columns that help to place the plots: zones, and the first few pairs of coordinates."""
    pairs = coordinate_columns(list(table.columns))[:_PAIRS]  # such as ("UTM_X", "UTM_Y")
    return [*_zone_columns(table), *(name for pair in pairs for name in pair)]


def into_one_zone(table: Table, points: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """`points` (n, 2), with those that the table puts in another zone moved into that of `crs`.

    Messages name the file by `table.source`, and a row by its number there, from `table.rows`.
    """
    east, north = points.T
    if not ((east > 0) & (east < 1e6) & (north >= 0) & (north <= 1e7)).all():
        return points  # They cannot be UTM's metres.
    crs_zone = _zone_of(crs)
    zones = _by_degrees(table, points)
    # South of the equator, northings count from 10,000 km.
    if crs_zone and crs and np.ptp(north) > 9e6:
        warn(
            f"{table.source} has northings from both sides of the equator. All now count as in "
            f"{describe_crs(crs)}."
        )
        shift = crs.to_2d().to_cf()["false_northing"] - 1e7 * (north > 5e6)
        placed = np.column_stack([east, north + shift])
    else:
        placed = points
    if not zones.all() and (crs_zone or crs is None):
        zones = np.where(zones > 0, zones, _by_column(table, points, crs))
    distinct_zones = np.unique(zones[zones > 0]).tolist()
    if distinct_zones in ([], [crs_zone]) or (len(distinct_zones) == 1 and not crs_zone):
        return placed
    cause = f"{table.source} has eastings in UTM zone {' and '.join(map(str, distinct_zones))}"
    if not crs_zone or crs is None:
        northern_crs = f"EPSG:{32600 + distinct_zones[0]}"
        raise InputError(
            Message(
                f"{cause}. Name the one zone that all plots are to be placed in, as with ",
                Option("crs", northern_crs),
                f" (or {32700 + distinct_zones[0]} south of the equator).",
            )
        )
    if any(1 < (zone - crs_zone) % 60 < 59 for zone in distinct_zones):  # beyond the next zone
        advice = Message(
            "Check ",
            Option("crs"),
            ", or read longitude and latitude and project them with to_crs.",
        )
        if len(distinct_zones) > 1:
            raise InputError(
                Message(f"{cause}, too far from {describe_crs(crs)} to move. ", advice)
            )
        doubt("utm-zone", f"{cause}, it seems, and not in {describe_crs(crs)}. ", advice)
        return placed
    if not zones.all():
        raise InputError(
            Message(
                f"{cause}, but row {table.rows[int(zones.argmin())]} does not say which zone it "
                "is in. Add that, or read longitude and latitude with ",
                Option("x"),
                ", ",
                Option("y"),
                " and ",
                Option("crs", "EPSG:4326"),
                ".",
            )
        )
    warn(
        f"{cause}. {(zones != crs_zone).sum()} of {zones.size} plots were moved into "
        f"{describe_crs(crs)}; their columns keep what the file said."
    )
    return _moved(placed, zones - crs_zone, crs)


def _zone_of(crs: pyproj.CRS | None) -> int:
    """The zone of a CRS that is UTM under any name, such as Australia's MGA, or else 0."""
    parameters = crs.to_2d().to_cf() if crs and crs.is_projected else {}
    meridian = parameters.get("longitude_of_central_meridian", 0)
    signature = (
        parameters.get("scale_factor_at_central_meridian"),
        parameters.get("false_easting"),
        meridian % 6,
    )
    # UTM has this scale and false easting, and zone z's central meridian is at 6 z - 183 degrees.
    return int(meridian + 183) // 6 if signature == (0.9996, 500_000, 3) else 0


def _by_degrees(table: Table, points: np.ndarray) -> np.ndarray:
    """For each row, the zone in which its longitude and latitude project onto its point, or 0.

    It is all 0 unless most rows have such a zone.
    """
    zones = np.zeros(len(points), dtype=int)
    # Only the first pair of columns that are named as longitude and latitude, if there is one.
    for pair in islice(filter(are_degrees, coordinate_columns(list(table.columns))), 1):
        # As numbers, with a decimal point or a decimal comma, and NaN for other cells.
        longitude, latitude = (read_loosely(table.columns[name]) for name in pair)
        longitude = np.where(np.abs(longitude) <= 360, longitude, np.nan)
        project = pyproj.Proj(proj="tmerc", k=0.9996, x_0=500_000, ellps="WGS84")
        for step in (-1, 1, 0):  # a survey may keep to one zone beyond its edge
            zone = (np.nan_to_num(longitude + 180) // 6 + step).astype(int) % 60 + 1
            east, north = project((longitude - 6 * zone + 183).tolist(), latitude.tolist())
            gap = np.hypot(east - points[:, 0], north + 1e7 * (latitude < 0) - points[:, 1])
            zones = np.where(gap < _SAME_PLACE, zone, zones)
    return zones if 2 * np.count_nonzero(zones) > zones.size else 0 * zones


def _zone_columns(table: Table) -> list[str]:
    return [name for name in table.columns if _COLUMN.fullmatch("".join(words_of(name)))]


def _by_column(table: Table, points: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """The zone that a column gives each row, or 0."""
    for name in _zone_columns(table):
        matches = (_ZONE.fullmatch(text.lower()) for text in table.columns[name].cells())
        zones = np.array([int(m[1]) if m and int(m[1]) <= 60 else 0 for m in matches])
        if re.search("utm|epsg", name.lower()):
            return zones
        # A plain "zone" may be a division of the forest. It is taken for UTM's only if it holds two
        # adjacent zones, and moving the plots into one more than halves the range of eastings.
        if zones.all() and np.ptp(zones) == 1:
            utm = crs or pyproj.CRS(32631)  # Any zone will do, as all have one shape.
            moved = _moved(points, zones - zones.min(), utm)
            if np.ptp(moved[:, 0]) < np.ptp(points[:, 0]) / 2:
                return zones
    return np.zeros(len(points), dtype=int)


def _moved(points: np.ndarray, zones_east: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Reproject into `crs` points that are each in the zone `zones_east` (n,) zones east of it.

    Zones differ only in their central meridian, by 6 degrees each.
    """
    project = pyproj.Proj(crs.to_2d())
    longitude, latitude = project(points[:, 0].tolist(), points[:, 1].tolist(), inverse=True)
    moved = np.column_stack(project((longitude + 6.0 * zones_east).tolist(), latitude))
    return np.where(zones_east[:, None] == 0, points, moved)
