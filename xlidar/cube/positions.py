"""The coordinates of sites: reprojecting them, and recognising the columns that hold them.

Sites are the points of a cube, the Dataset of plots and LiDAR profiles that is fitted. They have
`x` and `y` along the dimension `space`. The first half of this module checks those and moves them
to another CRS. The second half finds, among the names of a table's columns, a pair such as `UTM_X`
and `UTM_Y`, or `lon` and `lat`.
"""

import re
import unicodedata
from collections.abc import Container, Hashable, Sequence
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.plot_outlines import with_outlines_crs
from xlidar.errors import InputError, warn
from xlidar.geo.crs import (
    crs_of,
    describe_crs,
    find_transformer,
    outside_area_of_use,
    parse_crs,
    same_crs,
)
from xlidar.geo.georeference import georeference, is_grid

# Patterns for the names of the east and the north coordinate, for each way of naming them.
_AXES = [
    ("x", "y"),
    ("easting|eastings|east|rechtswert|este", "northing|northings|north|hochwert|norte"),
    ("longitude|longitud|long|lon|lng", "latitude|latitud|lat"),
    ("e", "n"),
    ("glon|lonlowestmode", "glat|latlowestmode"),  # the ground under a shot of LVIS or GEDI
]
_DEGREES, _INITIALS, _SHOTS = 2, 3, 4  # indices into `_AXES`
# Words that may come before or after the name of an axis, as in "plot_x_utm".
_QUALIFIER = (
    r"(?:coordinates?|coords?|centroid|cent(?:er|re)|point|plot|pos|gps|utm|wgs|epsg|lambert|l\d"
    r"|etrs|nad|decimal|degrees|deg|dd|ft|m|\dn|\ds|\d){0,12}"
)
_PATTERNS = [
    [re.compile(f"({_QUALIFIER})(?:{axis})({_QUALIFIER})") for axis in pair] for pair in _AXES
]


def to_crs(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """Reproject the sites of a cube.

    Parameters
    ----------
    ds
        Sites with ``x(space)``, ``y(space)`` and a CRS. In a geographic CRS, ``x`` is the
        longitude.
    crs
        The new system, such as ``"EPSG:32619"``.

    Returns
    -------
    xarray.Dataset
        The same variables, with ``x`` and ``y`` in the units of ``crs``. Heights stay in metres,
        and plots keep their outlines.

    Examples
    --------
    >>> gps = xr.Dataset(coords={"x": ("space", [-69.0]), "y": ("space", [45.0])})
    >>> utm = gps.rio.write_crs("EPSG:4326").lidarbhm.to_crs("EPSG:32619")
    >>> round(utm.x.item()), round(utm.y.item())
    (500000, 4982950)
    """
    target = parse_crs(crs)
    source = crs_of(ds)
    if is_grid(ds):
        raise InputError(
            "to_crs moves sites, and this is a grid, which must be resampled. Use "
            "ds.rio.reproject(crs), or make the grid in that CRS with xlidar.grid."
        )
    points = site_points(ds, "The cube")
    if source is None:
        clash = " Rename the variable 'name' first: rioxarray fails beside it."
        raise InputError(
            "The cube has no CRS to reproject from. Say what x and y are in with crs= when "
            "reading, or with ds.rio.write_crs, such as 'EPSG:4326' for longitude and latitude."
            + (clash if "name" in ds.variables else "")
        )
    return with_positions(with_outlines_crs(ds), reproject(points, source, target), target)


def reproject(points: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Transform x and y, shape (n, 2), from one system to another."""
    if same_crs(source, target):
        return points
    route = f"from {describe_crs(source)} to {describe_crs(target)}"
    if not all(crs.is_projected or crs.is_geographic for crs in (source, target)):
        raise InputError(f"Sites cannot be moved {route}: both must be projected or geographic.")
    moved = _transform(points, source, target)
    failed = np.flatnonzero(~np.isfinite(moved).all(axis=1))
    if failed.size:
        raise InputError(
            f"The site at {tuple(points[failed[0]].tolist())} cannot be moved {route}. "
            "Check both systems, and that x and y are not swapped."
        )
    _warn_if_far(moved, target)
    return moved


def _transform(points: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    transformer = find_transformer(source, target, "Check both systems.")
    return np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))


def _warn_if_far(points: np.ndarray, crs: pyproj.CRS) -> None:
    """Warn of points far outside a projection's area of use, where it distorts distances."""
    if crs.area_of_use is None or not crs.is_projected:
        return
    lon, lat = _transform(points, crs, parse_crs("EPSG:4326")).T
    far = outside_area_of_use(lon, lat, crs)
    if far.any():
        warn(
            f"{far.sum()} of {far.size} sites, first at longitude {lon[far][0]:.2f} and latitude "
            f"{lat[far][0]:.2f}, lie far outside the area of {describe_crs(crs)}. "
            "Check the zone, and that x and y are not swapped."
        )


def site_points(ds: xr.Dataset, what: str) -> np.ndarray:
    """The finite x and y of every site, shape (space, 2). `what` names `ds` in messages."""
    for axis in "xy":
        if axis not in ds.variables or ds[axis].dims != ("space",):
            raise InputError(f"{what} must have coordinates x and y over the dimension 'space'.")
        if ds[axis].dtype.kind not in "iuf":
            raise InputError(f"{what} has {axis} of type {ds[axis].dtype}; it must be numbers.")
    points = np.column_stack([ds["x"], ds["y"]]).astype(float)
    unknown = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if unknown.size:
        raise InputError(
            f"{what} has no coordinates at {unknown.size} of its sites, first at "
            f"space={unknown[0]}. Fill them in or drop those sites."
        )
    return points


def with_positions(ds: xr.Dataset, points: np.ndarray, crs: pyproj.CRS | None) -> xr.Dataset:
    """Give the sites of `ds` new coordinates, shape (space, 2), and a new CRS."""
    x, y = points.T.copy()
    return georeference(ds.assign_coords(x=("space", x), y=("space", y)), crs)


def free_name(name: Hashable, prefix: str, taken: Container[Hashable]) -> str:
    """`name` with a prefix, repeated until it is not among `taken`."""
    label = f"{prefix}_{name}"
    return free_name(label, prefix, taken) if label in taken else label


def coordinate_columns(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return every pair of names that differ only in the axis, such as `UTM_X` and `UTM_Y`.

    Bare initials (E, N), and then the names in LiDAR products, count only if there is no other
    pair.
    """
    pairs = [pair for kind in range(_INITIALS) for pair in _pairs(names, kind)]
    return pairs or _pairs(names, _INITIALS) or _pairs(names, _SHOTS)


def are_degrees(pair: Sequence[str]) -> bool:
    """Whether two columns are named as longitude and latitude."""
    return bool(_pairs(pair, _DEGREES) or _pairs(pair, _SHOTS))


def words_of(name: str) -> list[str]:
    """The lower-case words of a name, without a unit in brackets."""
    name = re.sub(r"[(\[][^()\[\]]*[)\]]", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _pairs(names: Sequence[str], kind: int) -> list[tuple[str, str]]:
    """Return the (east, north) pairs of names that match `_AXES[kind]` and are qualified alike."""
    names = [name for name in names if len(name) < 80 and any(map(str.isalpha, name))]
    squashed = {name: "".join(words_of(name)) for name in names}
    east, north = (
        {name: match.groups() for name in squashed if (match := axis.fullmatch(squashed[name]))}
        for axis in _PATTERNS[kind]
    )
    return [(x, y) for x in east for y in north if east[x] == north[y]]
