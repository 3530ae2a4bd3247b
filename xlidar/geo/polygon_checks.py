"""Checks of a table of polygons, such as a map of stands, which `polygons.read_polygons` makes.

Each fault gets one of three answers. What cannot be right raises an error. What can be mended
safely is mended, with a warning. What is probably a mistake goes to `doubt`, which refuses it
unless the user has passed its name as `accept`. Every message names the row. Throughout, `shapes`
holds one shapely MultiPolygon for each row.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xlidar import extras
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import METRES_PER_DEGREE, describe_crs, metres_per_unit
from xlidar.geo.outlines import as_multipolygons, enclosed_by, repair
from xlidar.geo.spikes import find_spike

# Polygons that span fewer units are in degrees, as no forest is so few metres.
_SMALLEST_SPAN = 10.0
# Columns that may name a polygon.
_NAME_LIKE = re.compile(r"name|stand|label|(^|_)id$", re.IGNORECASE)


@dataclass(frozen=True)
class GivenPolygons:
    """The polygons as the user gave them, so that a message can point to a row."""

    frame: Any  # a GeoDataFrame
    id: Any  # the column that names the rows, or None
    path: Path | None  # None if they did not come from a file

    @property
    def source(self) -> str:
        return str(self.path or "the table of polygons")

    def name(self, row: int) -> str:
        """Describe a row as the user would look it up.

        A GIS counts rows from 1, and pandas from 0.
        """
        place = f"row {row + (self.path is not None)} of {self.source}"
        name_like = [column for column in self.frame if _NAME_LIKE.search(str(column))]
        names = sorted(name_like, key=lambda column: "name" not in str(column).lower())
        for column in names if self.id is None else [self.id]:
            values = column_or_index(self.frame, column).iloc[[row]]
            if not _is_blank(values).any():
                return f"{column} {values.tolist()[0]!r} ({place})"
        return place


def column_or_index(frame: pd.DataFrame, name: Any) -> pd.Series:
    """A column, or a level of the index."""
    return frame[name] if name in frame else frame.index.get_level_values(name).to_series()


def require_id_column(rows: GivenPolygons) -> None:
    """Refuse an `id` that is neither a column nor a level of the index."""
    columns = [name for name in rows.frame if name != rows.frame.geometry.name]
    if not isinstance(rows.id, str | int) or rows.id not in [*columns, *rows.frame.index.names]:
        finding = f"{rows.path or 'The table of polygons'} has no column {rows.id!r} for "
        listing = ", ".join(map(str, columns)) or "no columns"
        raise InputError(Message(finding, Option("id"), f". It has {listing}."))


def require_finite(rows: GivenPolygons) -> None:
    """Refuse a line or a polygon with a vertex that is NaN or infinite."""
    shapely = extras.require("shapely", extra="vector")
    shapes = rows.frame.geometry.to_numpy()
    vertices, row = shapely.get_coordinates(shapes, return_index=True)
    wrong = row[~np.isfinite(vertices).all(axis=1)]
    wrong = wrong[shapely.get_dimensions(shapes[wrong]) > 0]
    if wrong.size:
        raise InputError(
            f"There is a vertex that is NaN or infinite in {rows.name(wrong[0])}. Correct it, or "
            "drop the row."
        )


def as_areas(rows: GivenPolygons) -> tuple[np.ndarray, np.ndarray]:
    """Return a MultiPolygon for each row, and which rows to keep: all but the points and lines.

    If there are no polygons at all, closed lines are read as outlines.
    """
    shapely = extras.require("shapely", extra="vector")
    given = rows.frame.geometry.to_numpy()
    shapes = as_multipolygons(given)
    has_no_area = shapely.is_empty(shapes) & (shapely.get_num_coordinates(given) > 0)
    if not has_no_area.any():
        return shapes, ~has_no_area
    enclosed = enclosed_by(given)
    is_loop = ~shapely.is_empty(enclosed)
    if shapely.is_empty(shapes).all():
        if not is_loop.any():
            first = int(has_no_area.argmax())
            raise InputError(
                f"Polygons are needed, but no row has an area: {rows.name(first)} is a "
                f"{given[first].geom_type}. Draw outlines, or widen these with a buffer."
            )
        warn(f"There are no polygons in {rows.source}, so its closed lines are read as outlines.")
        shapes, has_no_area = enclosed, has_no_area & ~is_loop
    elif is_loop.any():
        doubt(
            "skipped-features",
            f"Among the polygons, {rows.name(int(is_loop.argmax()))} is a closed line. Lines are "
            "left out, but this one may be a stand that was drawn as a path. If so, make it a "
            "polygon.",
        )
    if has_no_area.any():
        first = int(has_no_area.argmax())
        warn(
            f"Left out {has_no_area.sum()} point(s) or line(s), which have no area, such as the "
            f"{given[first].geom_type} {rows.name(first)}."
        )
    return shapes, ~has_no_area


def check_degrees(rows: GivenPolygons, shapes: np.ndarray, crs: pyproj.CRS | None) -> None:
    """Refuse polygons with no CRS of their own whose coordinates look like longitude and latitude.

    `crs` is the one that they would be taken to be in. If that is None too, small numbers may well
    be planar, so only a tiny extent far from the origin is refused.
    """
    shapely = extras.require("shapely", extra="vector")
    vertices = shapely.get_coordinates(shapes)
    if not vertices.size or (crs is not None and crs.is_geographic):
        return
    farthest = np.abs(vertices).max(axis=0)
    span = np.ptp(vertices, axis=0).max()
    is_tiny = span < min(_SMALLEST_SPAN, farthest.max() / 2) and (farthest <= (360, 90)).all()
    if is_tiny or (crs is not None and (farthest <= (180, 90)).all()):
        assumed = "planar" if crs is None else f"in {describe_crs(crs)}"
        doubt(
            "degrees",
            f"The coordinates in {rows.source} look like degrees, but there is no CRS, so they "
            f"would be taken as {assumed}. Give the polygons their CRS, in a GIS or with "
            ".set_crs(4326). A shapefile has it in its .prj file.",
        )


def check_spikes(rows: GivenPolygons, shapes: np.ndarray, crs: pyproj.CRS | None) -> None:
    """Refuse an outline with a stray vertex far from the rest."""
    shapely = extras.require("shapely", extra="vector")
    metres = (metres_per_unit(crs),) * 2
    if crs is not None and crs.is_geographic and not shapely.is_empty(shapes).all():
        latitude = np.median(shapely.get_coordinates(shapes)[:, 1])
        if abs(latitude) > 90:
            return  # the CRS is wrong, which is refused when they are reprojected
        metres = (METRES_PER_DEGREE * np.cos(np.radians(latitude)), METRES_PER_DEGREE)
    spike = find_spike(shapes, metres)
    if spike is not None:
        x, y = spike.vertex
        doubt(
            "spikes",
            f"The outline of {rows.name(spike.shape)} has a long, thin spike: its vertex at "
            f"{x:.9g}, {y:.9g} lies {spike.metres / 1000:,.1f} km from the rest. If that is a "
            "stray vertex, delete or move it in a GIS.",
        )


def repair_holes(rows: GivenPolygons, shapes: np.ndarray, is_shapefile: bool) -> np.ndarray:
    """Return valid shapes. A shapefile marks a hole only by its winding, which programs get wrong.

    Other formats say which rings are holes, so there a part inside another may be either.
    """
    shapes, has_nested = repair(shapes, nested_are_holes=is_shapefile)
    if has_nested.any() and is_shapefile:
        warn(
            f"{has_nested.sum()} polygon(s), such as {rows.name(int(has_nested.argmax()))}, have a "
            "ring inside another that is wound the same way. It is read as a hole."
        )
    elif has_nested.any():
        doubt(
            "nested-parts",
            f"One part of {rows.name(int(has_nested.argmax()))} lies inside another, and would "
            "count as land. If it is a hole, such as a lake, cut it out in a GIS or with "
            ".make_valid().",
        )
    return shapes


def _is_blank(values: pd.Series) -> np.ndarray:
    return (values.isna() | (values.astype(str).str.strip() == "")).to_numpy()


def has_id(rows: GivenPolygons, shapes: np.ndarray) -> np.ndarray:
    """Return which rows have an id. Refuse a row that has an area and no id."""
    shapely = extras.require("shapely", extra="vector")
    is_blank = _is_blank(column_or_index(rows.frame, rows.id))
    nameless = np.flatnonzero(is_blank & ~shapely.is_empty(shapes))
    if nameless.size:
        raise InputError(
            Message(
                f"{nameless.size} polygon(s), such as that in {rows.name(nameless[0])}, have no "
                f"{rows.id}. Name them, drop them, or choose another column for ",
                Option("id"),
                ".",
            )
        )
    return ~is_blank
