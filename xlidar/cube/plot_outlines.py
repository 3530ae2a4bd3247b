"""Keep the outlines and areas of field plots in a Dataset of sites (points along `space`).

LiDAR is clipped to a plot's outline, and the model allows for its area. An outline is text in a
coordinate over `space`, so that xarray selects, joins and stores it with its plot: "polygon;x
y;CRS". The polygon is well-known text, and x and y are where the plot's centre was in that CRS.
While a site's x and y are unchanged, its outline is in whatever CRS the Dataset now states. Once
they differ, the outline is reprojected from its own CRS, and moved with the centre.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar import extras
from xlidar.cube.plot_tables import OUTLINE, name_sites
from xlidar.cube.units import in_units
from xlidar.cube.variables import as_numbers
from xlidar.errors import InputError
from xlidar.geo.crs import (
    area_scale,
    crs_of,
    metres_per_unit,
    move_points,
    parse_crs,
    transformer_if_needed,
)

FOOTPRINT_AREA = "footprint_area"  # the variable with the ground that each site covers
_AREA_ATTRIBUTES = {"long_name": "area of the footprint on the ground", "units": "m2"}
_ROUNDING = 1e-3  # metres; a centre that a reprojection leaves this near has not been moved


class Outlines(NamedTuple):
    """The outlines of some sites, each in the CRS in which it was drawn."""

    rows: np.ndarray  # (outline,): the sites' positions in the cube
    shapes: np.ndarray  # (outline,) of valid polygons
    centres: np.ndarray  # (outline, 2): where the sites were when they were outlined
    systems: np.ndarray  # (outline,): the name of each one's CRS; empty for none

    def areas(self) -> np.ndarray:
        """Return each outline's square metres on the ground: (outline,)."""
        areas = np.empty(len(self.rows))
        for system in set(self.systems):
            in_system = self.systems == system
            areas[in_system] = ground_areas(
                self.shapes[in_system], self.centres[in_system], _crs_from_name(system)
            )
        return areas

    def around(self, sites: np.ndarray, frame: pyproj.CRS | None) -> np.ndarray:
        """Return the polygons in the planar CRS `frame`, each moved to where its site now is.

        `sites` (site, 2) holds the x and y of all the Dataset's sites, in `frame`.
        """
        shapely = extras.require("shapely", extra="vector")
        vertices, outline_index = shapely.get_coordinates(self.shapes, return_index=True)
        centres = self.centres.copy()
        for system in set(self.systems):
            transformer = transformer_if_needed(
                _crs_from_name(system), frame, "Check the CRS of the plots."
            )
            in_system = self.systems == system
            vertices[in_system[outline_index]] = move_points(
                transformer, vertices[in_system[outline_index]]
            )
            centres[in_system] = move_points(transformer, centres[in_system])
        shifts = sites[self.rows] - centres
        shifts[np.hypot(*shifts.T) * metres_per_unit(frame) < _ROUNDING] = 0
        return shapely.set_coordinates(self.shapes.copy(), vertices + shifts[outline_index])


def with_outlines(plots: xr.Dataset, shapes: np.ndarray) -> xr.Dataset:
    """Add outlines and their areas to plots.

    `shapes` has a polygon in the plots' CRS, or None, for each.
    """
    shapely = extras.require("shapely", extra="vector")
    crs = crs_of(plots)
    system = _crs_name(crs)
    centres = np.column_stack([plots["x"], plots["y"]])
    rows = np.flatnonzero(~shapely.is_missing(shapes))
    texts = np.full(len(shapes), np.nan, object)
    polygons = shapely.to_wkt(shapes[rows], rounding_precision=-1)
    for row, polygon, (x, y) in zip(rows, polygons, centres[rows].tolist(), strict=True):
        texts[row] = f"{polygon};{x!r} {y!r};{system}"
    areas = np.full(len(shapes), np.nan)
    areas[rows] = ground_areas(shapes[rows], centres[rows], crs)
    attrs = {"long_name": "outline of the plot, with its centre and their CRS"}
    outlined = plots.assign_coords({OUTLINE: ("space", texts, attrs)})
    return outlined.assign({FOOTPRINT_AREA: area_variable(areas)})


def area_variable(areas: np.ndarray) -> xr.Variable:
    """The variable FOOTPRINT_AREA, from square metres (site,)."""
    return xr.Variable("space", np.array(areas, float), dict(_AREA_ATTRIBUTES))


def areas_of(sites: xr.Dataset) -> xr.Variable:
    """The sites' FOOTPRINT_AREA in square metres (site,), even if it is a column in hectares."""
    areas = in_units(sites.variables[FOOTPRINT_AREA], FOOTPRINT_AREA, "m2")
    areas = areas.set_dims({"space": sites.sizes["space"]})
    return area_variable(as_numbers(areas.to_numpy(), FOOTPRINT_AREA))


def is_recorded_area(variable: xr.Variable) -> bool:
    """Whether a variable called FOOTPRINT_AREA is a reader's, and not a column of the user's."""
    return variable.attrs.get("long_name") == _AREA_ATTRIBUTES["long_name"]


def outlines_of(sites: xr.Dataset, crs: pyproj.CRS | None) -> Outlines | None:
    """The checked outlines of sites whose x and y are in `crs`. None if they have none."""
    texts = _parse_outlines(sites, crs)
    if not texts:
        return None
    shapely = extras.require("shapely", extra="vector")
    rows = np.array(list(texts))
    polygons, centres, systems = zip(*texts.values(), strict=True)
    shapes = shapely.from_wkt(np.array(polygons, object), on_invalid="ignore")
    is_usable = shapely.is_valid(shapes) & (shapely.area(shapes) > 0)
    is_usable &= np.isfinite(centres).all(axis=1)
    if not is_usable.all():
        raise InputError(
            f"The outline of {named(sites, rows[~is_usable])} is empty, or is no valid polygon "
            "with its centre. Read the plots again with read_plots, or pass radius= to read discs."
        )
    return Outlines(rows, shapes, np.array(centres), np.array(systems, object))


def with_outlines_crs(sites: xr.Dataset) -> xr.Dataset:
    """Write into the outlines a CRS that the user has set or corrected since they were made.

    Call it before the sites' x and y change, after which an outline has only its own CRS to go by.
    """
    crs = crs_of(sites) if OUTLINE in sites.variables else None
    if crs is None or not (texts := _parse_outlines(sites, crs)):
        return sites
    values = sites[OUTLINE].to_numpy().astype(object)
    for row, (polygon, (x, y), system) in texts.items():
        values[row] = f"{polygon};{x!r} {y!r};{system}"
    updated = sites.assign_coords({OUTLINE: ("space", values, sites[OUTLINE].attrs)})
    if FOOTPRINT_AREA not in sites or (values == sites[OUTLINE].to_numpy())[list(texts)].all():
        return updated
    # The outlines' own areas were worked out in the former CRS's units.
    outlines = outlines_of(updated, crs)
    assert outlines is not None
    former_systems = [
        str(text).split(";", 2)[-1] for text in sites[OUTLINE].to_numpy()[outlines.rows]
    ]
    areas = areas_of(sites).to_numpy()
    former_areas = outlines._replace(systems=np.array(former_systems, object)).areas()
    is_stale = np.isclose(areas[outlines.rows], former_areas, atol=0)
    areas[outlines.rows[is_stale]] = outlines.areas()[is_stale]
    return updated.assign({FOOTPRINT_AREA: area_variable(areas)})


def ground_areas(shapes: np.ndarray, centres: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """The square metres on the ground in small polygons, which lie at `centres` (polygon, 2)."""
    areas = extras.require("shapely", extra="vector").area(shapes)
    if crs is None or not crs.is_geographic:
        return areas * metres_per_unit(crs) ** 2 * area_scale(crs, *centres.T)
    ellipsoid: Any = crs.get_geod()
    radians = crs.axis_info[0].unit_conversion_factor
    latitude = centres[:, 1] * radians
    # The product of the radii of curvature along the meridian and across it.
    radii = ellipsoid.b**2 / (1 - ellipsoid.es * np.sin(latitude) ** 2) ** 2
    return areas * radians**2 * radii * np.cos(latitude)


def named(sites: xr.Dataset, rows: np.ndarray) -> str:
    """Name the sites at `rows` for a message, as in "plot 'A7', 'B2' and 4 more"."""
    return name_sites(sites, {"space": sites.sizes["space"]}, rows)


def _parse_outlines(
    sites: xr.Dataset, crs: pyproj.CRS | None
) -> dict[int, tuple[str, tuple[float, float], str]]:
    """Return, for each row with an outline, its polygon's text, its centre and their CRS."""
    if OUTLINE not in sites.variables or sites[OUTLINE].dims != ("space",):
        return {}
    values = sites[OUTLINE].to_numpy().astype(object)
    xy = np.column_stack([sites["x"], sites["y"]])
    current_system = _crs_name(crs)
    parsed = {}
    for row in np.flatnonzero(~pd.isna(values) & (values != "")).tolist():
        polygon, _, rest = str(values[row]).partition(";")
        centre_text, _, system = rest.partition(";")
        centre = _as_point(centre_text)
        is_unmoved = centre == tuple(xy[row])
        parsed[row] = polygon, centre, current_system if is_unmoved or not system else system
    return parsed


def _as_point(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.split())
    except ValueError:
        return np.nan, np.nan
    return x, y


def _crs_name(crs: pyproj.CRS | None) -> str:
    """Name a CRS, by its short code if it has one, since every outline repeats the name."""
    if crs is None:
        return ""
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()


@lru_cache(maxsize=16)
def _crs_from_name(system: str) -> pyproj.CRS | None:
    return parse_crs(system) if system else None
