"""Recognise granules of GEDI Level 4A, the biomass product, and choose a CRS to read them in.

The command needs both before it calls `read_gedi`, which must be given a projected CRS. Paths go
in. `is_level_4a` tells whether they hold such granules (HDF5 files), and `choose_utm` gives the UTM
zone of the area to map, or else of the laser shots themselves.
"""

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
_SHOT_STRIDE = 20  # of the shots along a track, one in this many is used to find the zone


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
    """The longitude and latitude (point, 2) of the corners of each polygon's bounding box."""
    polygons = None if area is None else read_polygons(area)
    if polygons is None or polygons.crs is None:
        return np.empty((0, 2))
    corners = polygons.explode().envelope.to_crs(4326).get_coordinates().to_numpy()
    return corners[np.isfinite(corners).all(axis=1)]


def _shot_points(paths: Paths) -> np.ndarray:
    """The longitude and latitude (shot, 2) of a sample of the shots that have a biomass."""
    all_files = find_files(paths, granules.SUFFIXES)
    files = [path for path in all_files if granules.product_of(path) == _PRODUCT]
    if not files:
        raise InputError(f"{all_files[0]} is not a GEDI Level 4A granule.")
    without_biomass = find_blank(files)
    points = [np.empty((0, 2))]
    for path in (path for path in files if path not in without_biomass):
        with granules.open_beams(path) as beams:
            points += map(_beam_points, beams)
    if not sum(map(len, points)):
        raise InputError(f"No shot with a biomass has a position in {files[0]}, or any other file.")
    return np.concatenate(points)


def _beam_points(beam: granules.Beam) -> np.ndarray:
    names = ("lon_lowestmode", "lat_lowestmode")
    points = np.column_stack([beam.numbers(beam.path_of(name)) for name in names])
    return points[has_biomass(beam) & np.isfinite(points).all(axis=1)][::_SHOT_STRIDE].copy()
