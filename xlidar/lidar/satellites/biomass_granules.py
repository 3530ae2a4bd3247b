"""What a caller needs before it reads Level 4A: whether files are that, and a CRS for them."""

from typing import Any

import numpy as np
import pyproj

from xlidar.errors import InputError, without_warnings
from xlidar.geo.paths import Paths, find_files
from xlidar.geo.polygons import read_polygons
from xlidar.io import granules
from xlidar.lidar.satellites.gedi_biomass import find_blank, has_biomass

_PRODUCT = "GEDI L4A"
_NORTH, _SOUTH = 32600, 32700  # plus the zone, the EPSG codes of UTM on WGS 84
_EVERY = 20  # shots along a track, of which one stands for the rest


def is_level_4a(paths: Paths) -> bool:
    """Whether a file, a folder, a pattern or a list of those has any Level 4A granule.

    A granule that cannot be opened counts by its name, so that reading it then tells its fault.
    Read them with `product="L4A"`, which passes over any other GEDI files.
    """
    try:
        with without_warnings():
            files = find_files(paths, granules.SUFFIXES)
    except InputError:
        return False
    for path in files:
        if path.suffix.lower() not in granules.SUFFIXES:
            continue
        try:
            if granules.product_of(path) == _PRODUCT:
                return True
        except InputError:
            if "GEDI04_A" in path.name.upper():
                return True
    return False


def choose_utm(paths: Paths, area: Any = None) -> pyproj.CRS:
    """The UTM zone in the middle of `area`, or else of the Level 4A shots that have a biomass.

    `area` is polygons or their file. Those without a CRS cannot be placed, so the shots decide.
    """
    with without_warnings():  # They come again when the area and the granules are read.
        points = _area_points(area)
        if not points.size:
            points = _shot_points(paths)
    longitude, latitude = points.T
    # As a direction, so that an area across 180° has its middle there.
    middle = np.angle(np.exp(1j * np.radians(longitude)).mean(), deg=True)
    zone = int((middle + 180) // 6) % 60 + 1
    return pyproj.CRS.from_epsg((_NORTH if latitude.mean() >= 0 else _SOUTH) + zone)


def _area_points(area: Any) -> np.ndarray:
    """(point, 2) in degrees: the corners of the bounds of each part of the polygons."""
    polygons = None if area is None else read_polygons(area)
    if polygons is None or polygons.crs is None:
        return np.empty((0, 2))
    corners = polygons.explode().envelope.to_crs(4326).get_coordinates().to_numpy()
    return corners[np.isfinite(corners).all(axis=1)]


def _shot_points(paths: Paths) -> np.ndarray:
    """(shot, 2) in degrees: a sample of the shots that have a biomass."""
    found = find_files(paths, granules.SUFFIXES)
    files = [path for path in found if granules.product_of(path) == _PRODUCT]
    if not files:
        raise InputError(f"{found[0]} is not a GEDI Level 4A granule.")
    blank = find_blank(files)
    points = [np.empty((0, 2))]
    for path in (path for path in files if path not in blank):
        with granules.open_beams(path) as beams:
            points += map(_beam_points, beams)
    if not sum(map(len, points)):
        raise InputError(f"No shot with a biomass has a position in {files[0]}, or any other file.")
    return np.concatenate(points)


def _beam_points(beam: granules.Beam) -> np.ndarray:
    names = ("lon_lowestmode", "lat_lowestmode")
    points = np.column_stack([beam.numbers(beam.path_of(name)) for name in names])
    return points[has_biomass(beam) & np.isfinite(points).all(axis=1)][::_EVERY].copy()
