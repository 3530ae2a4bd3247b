"""Coordinate reference systems (CRS): parsing them, moving points between them, and their scale.

xlidar measures distances and areas on the ground. A CRS may be in feet, and a projection such as
Web Mercator stretches the ground, so the functions here give the metres in one unit of x and y.
Slight distortion is ignored, so that UTM's metres count as exactly metres.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (registers `.rio`)
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.errors import InputError, Message

# The relative distortions of area and of shape that are ignored. UTM and national grids keep well
# within both.
_TRUE_TO_AREA = 0.02
_TRUE_TO_SHAPE = 0.1
_MARGIN_DEGREES = 10.0  # how far beyond a CRS's area of use a point may still lie
METRES_PER_DEGREE = 111_000.0  # of latitude, roughly
FEET_IN_A_METRE = 1 / 0.3048
# The metres in each unit of height, under the names that users and rasters give it.
Z_UNITS = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us-ft", "ftus", "us survey foot"], 1200 / 3937),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 0.01),
    **dict.fromkeys(["dm", "decimetre", "decimetres", "decimeter", "decimeters"], 0.1),
}


def parse_crs(crs: Any) -> pyproj.CRS:
    """Turn whatever names a CRS (a code, WKT, another library's object) into pyproj's."""
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{crs!r} is not a coordinate reference system: {error}") from error


def stated_crs(crs: Any) -> pyproj.CRS | None:
    """Return a vector file's CRS, or None. A GeoPackage without one calls it "Undefined"."""
    parsed = parse_crs(crs) if crs else None
    return None if parsed is None or parsed.name.lower().startswith("undefined") else parsed


def crs_of(data: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    """The CRS that rioxarray finds on `data`, if any."""
    if isinstance(data, xr.Dataset) and "name" in data.variables:
        data = data.drop_vars("name")  # rioxarray would mistake it for the dataset's own name
    crs = data.rio.crs
    return parse_crs(crs) if crs else None


def same_crs(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    """Whether two systems put the same x and y in the same place, however they are spelled."""
    first, second = first.to_2d(), second.to_2d()
    if first.equals(second, ignore_axis_order=True):
        return True
    code = first.to_epsg()
    return code is not None and code == second.to_epsg()


def for_files(crs: pyproj.CRS) -> pyproj.CRS:
    """Drop any axis of ellipsoidal heights, which GIS files cannot hold and no map uses."""
    return crs if crs.is_compound else crs.to_2d()


def describe_crs(crs: pyproj.CRS) -> str:
    """A short name for messages."""
    code = crs.to_epsg()
    return f"EPSG:{code} ({crs.name})" if code else repr(crs.name)


def find_transformer(source: pyproj.CRS, target: pyproj.CRS, advice: str) -> pyproj.Transformer:
    """Return the transformer between two systems, or raise an error that ends with `advice`."""
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            Message(
                f"There is no way from {describe_crs(source)} to {describe_crs(target)}. ", advice
            )
        ) from error


@lru_cache(maxsize=128)
def transformer_if_needed(
    source: pyproj.CRS | None, target: pyproj.CRS | None, advice: str
) -> pyproj.Transformer | None:
    """Return a transformer of x and y alone. None if the systems are the same or one is unknown."""
    if source is None or target is None or same_crs(source, target):
        return None
    return find_transformer(source.to_2d(), target.to_2d(), advice)


def move_points(transformer: pyproj.Transformer | None, points: np.ndarray) -> np.ndarray:
    """Return points (point, 2) in the transformer's target CRS. None leaves them as they are."""
    if transformer is None:
        return points
    # pyproj can take an array of one point for a scalar, but not a list.
    x, y = points.T.tolist() if len(points) == 1 else points.T
    return np.column_stack(transformer.transform(x, y))


def outside_area_of_use(longitude: np.ndarray, latitude: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Which points lie well outside the region that `crs` was designed for, if it names one."""
    if crs.area_of_use is None:
        return np.zeros(longitude.shape, dtype=bool)
    west, south, east, north = crs.area_of_use.bounds
    width = east - west + (360 if east < west else 0)
    return (
        ((longitude - west + _MARGIN_DEGREES) % 360 > width + 2 * _MARGIN_DEGREES)
        | (latitude < south - _MARGIN_DEGREES)
        | (latitude > north + _MARGIN_DEGREES)
    )


class LengthUnit(NamedTuple):
    """The unit in which distances are reported to the user."""

    name: str
    per_coordinate: float  # how many of it make one unit of x and y


def length_unit(
    crs: pyproj.CRS | None, stated: str | None, x: ArrayLike, y: ArrayLike
) -> LengthUnit:
    """Return the unit of distances near x and y: ground metres, or with no CRS that `stated`."""
    if crs is None:
        return LengthUnit(stated or "coordinate units", 1.0)
    return LengthUnit("m", ground_metres(crs, x, y))


def require_planar(crs: pyproj.CRS | None, what: str, advice: str) -> None:
    """Refuse a CRS in degrees. `what` names the thing that needs a planar one, such as "A grid"."""
    if crs is not None and (crs.is_geographic or crs.is_geocentric):
        raise InputError(
            f"{what} needs a planar CRS, but {describe_crs(crs)} is geographic. {advice}"
        )


def metres_per_unit(crs: pyproj.CRS | None) -> float:
    """The length of one unit of a planar CRS. Coordinates without a CRS count as metres."""
    return 1.0 if crs is None else crs.axis_info[0].unit_conversion_factor


def vertical_unit(crs: pyproj.CRS | None) -> float | None:
    """The metres in one unit of height, if `crs` has a vertical axis."""
    axes = [] if crs is None else crs.axis_info
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)


def usual_z_unit(crs: pyproj.CRS | None) -> float:
    """Return the metres in one unit of height where nothing states it.

    The unit is then that of x and y, or the metre if those are degrees.
    """
    return 1.0 if crs is not None and crs.is_geographic else metres_per_unit(crs)


def ground_metres(crs: pyproj.CRS | None, x: ArrayLike, y: ArrayLike) -> float:
    """The metres on the ground in one unit of x and y, at a place or in the middle of several.

    It is exactly `metres_per_unit` wherever the projection is true to area within 2%. Where the
    scale differs by direction, it is the one that gets areas right.

    Examples
    --------
    >>> from xlidar.geo.crs import ground_metres, parse_crs
    >>> round(ground_metres(parse_crs(3857), 0, 8_400_000), 2)  # Web Mercator at 60 degrees north
    0.5
    """
    middle = ([(np.nanmin(axis) + np.nanmax(axis)) / 2] for axis in map(np.asarray, (x, y)))
    return metres_per_unit(crs) * float(np.sqrt(area_scale(crs, *middle)[0]))


def area_scale(crs: pyproj.CRS | None, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Ground area over map area at each place (n,), or exactly one where it is near one."""
    xx, xy, yy = ground_metric(crs, x, y).T
    scale = np.sqrt(xx * yy - xy**2)
    return np.where(np.abs(scale - 1) > _TRUE_TO_AREA, scale, 1.0)


def ground_metric(crs: pyproj.CRS | None, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """How a projection distorts lengths at each place, as (n, 3) ``xx, xy, yy``.

    A step of (dx, dy) map metres is ``sqrt(xx dx^2 + 2 xy dx dy + yy dy^2)`` metres on the
    ellipsoid. A row is exactly (1, 0, 1) where the distortion is slight, or cannot be known.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    undistorted = np.tile([1.0, 0.0, 1.0], (x.size, 1))
    if crs is None or not crs.is_projected or (geodesy := _to_degrees(crs)) is None:
        return undistorted
    to_degrees, ellipsoid = geodesy
    step = 100 / metres_per_unit(crs)  # 100 map metres to either side of each place

    def squared_length(dx: float, dy: float) -> np.ndarray:
        """The squared geodesic length from -(dx, dy) to +(dx, dy), in units of 200 metres."""
        ends = (to_degrees.transform((x + k * dx).tolist(), (y + k * dy).tolist()) for k in (-1, 1))
        return (np.array(ellipsoid.inv(*next(ends), *next(ends))[2]) / 200) ** 2

    xx = squared_length(step, 0)
    yy = squared_length(0, step)
    xy = (squared_length(step, step) - xx - yy) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        area = np.sqrt(xx * yy - xy**2)
        elongation = np.hypot(xx - yy, 2 * xy) / (2 * area)
    distorted = (area > 0) & ((np.abs(area - 1) > _TRUE_TO_AREA) | (elongation > _TRUE_TO_SHAPE))
    return np.where(distorted[:, None], np.column_stack([xx, xy, yy]), undistorted)


@lru_cache(maxsize=16)
def _to_degrees(crs: Any) -> tuple[pyproj.Transformer, Any] | None:
    """Return the transformer to longitude and latitude, and the ellipsoid, if there are any."""
    try:
        degrees = pyproj.crs.GeographicCRS(datum=crs.geodetic_crs.datum)
        return pyproj.Transformer.from_crs(crs, degrees, always_xy=True), degrees.get_geod()
    except pyproj.exceptions.ProjError:
        return None
