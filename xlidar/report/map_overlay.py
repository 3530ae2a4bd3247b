"""What is drawn over the report's maps: the areas' outlines and names, plots, and a scale bar.

In go the fit, the pixels that are shown, and any result of `Fit.aggregate`, whose areas are the
user's polygons. Out comes a `MapOverlay`, which the page's template draws as SVG and text.

Positions are in a frame whose longer side is `SIDE`, measured from its top left corner.
"""

import math
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.geo.crs import crs_of, move_points, transformer_if_needed
from xlidar.geo.georeference import pixel_transform
from xlidar.plot.canvas import distance_unit
from xlidar.predict.all_areas import over_areas
from xlidar.predict.area_records import polygons_of, read_records

SIDE = 2_000  # in the frame's own units, which are those of the SVG

_LONGEST_NAME = 18  # characters
_MOST_NAMES = 500  # only this many of the largest areas are tried for a name
# In square CSS pixels. The name of a smaller area would seem to be its neighbour's.
_LEAST_NAMED = 30
# A name's size on the page, in CSS pixels: a letter's width, a line's height, and the gap beside
# it.
_LETTER, _LINE, _GAP = 7, 15, 5
# The most room that the main map has, in CSS pixels: on a phone, and on paper or a wide screen.
_ROOMS = {"small": (330, 900), "large": (660, 800)}


class AreaName(NamedTuple):
    """An area's name, and where on the map it is centred."""

    text: str
    left: float  # percent of the map's width
    top: float  # percent of the map's height
    needs_room: bool  # whether it would run into another on a phone


class ScaleBar(NamedTuple):
    text: str
    width: float  # percent of the map's width


class _Frame(NamedTuple):
    """The rectangle that a map covers, and the conversion of coordinates to positions in it."""

    corner: np.ndarray  # x and y of the top left corner
    scale: float  # the frame's units for each unit of x and y
    size: np.ndarray  # the width and the height, in the frame's units

    @classmethod
    def of(cls, maps: xr.Dataset) -> Self:
        """Return the frame of `maps`, which must have north at the top."""
        transform = pixel_transform(maps)
        extent = np.abs([transform.a * maps.sizes["x"], transform.e * maps.sizes["y"]])
        scale = SIDE / extent.max()
        return cls(np.array([transform.c, transform.f]), scale, extent * scale)

    def place(self, xy: np.ndarray) -> np.ndarray:
        """Convert points (point, 2) from the map's coordinates to the frame's."""
        return (xy - self.corner) * [self.scale, -self.scale]


@dataclass(frozen=True)
class MapOverlay:
    width: float
    height: float
    outlines: str  # an SVG path of the areas' boundaries
    plots: str  # an SVG path with a dot for each plot
    plot_count: int  # the distinct places within the map that have a plot
    names: list[AreaName]
    unnamed: int  # areas that have no room for their name
    scale_bar: ScaleBar

    @classmethod
    def of(cls, fit: FitData, maps: xr.Dataset, areas: xr.Dataset | None) -> Self:
        """Lay out the overlay. `maps` must have north at the top, and no pixel is computed."""
        frame = _Frame.of(maps)
        shapes, labels = _shapes_in(frame, areas, crs_of(maps))
        names = _place_names(shapes, labels, frame.size) if len(shapes) > 1 else []
        dots = _plots_in(frame, fit, crs_of(maps))
        width, height = np.maximum(frame.size.round(1), 0.1).tolist()
        return cls(
            width,
            height,
            _outlines(shapes) if len(shapes) else "",
            "".join(f"M{x} {y}h0" for x, y in dots.tolist()),
            len(dots),
            names,
            len(shapes) - len(names) if len(shapes) > 1 else 0,
            _scale_bar(frame, maps),
        )


def _shapes_in(frame: _Frame, areas: xr.Dataset | None, crs: Any) -> tuple[np.ndarray, list[str]]:
    """The parts of any polygons that lie within the frame, and their labels."""
    areas = None if areas is None else over_areas(areas)
    records = None if areas is None else read_records(areas)
    rows = [row for row, record in enumerate(records or ()) if record.polygon]
    if areas is None or records is None or not rows:
        return np.empty(0, object), []
    shapely = extras.require("shapely", extra="vector")
    polygons = polygons_of([records[row] for row in rows])
    shapes = shapely.transform(
        (polygons.to_crs(crs) if crs and polygons.crs else polygons).values, frame.place
    )
    shapes = shapely.clip_by_rect(shapes, -SIDE / 100, -SIDE / 100, *(frame.size + SIDE / 100))
    is_shown = shapely.area(shapes) > 0
    labels = areas["area"].values[rows][is_shown]
    return np.asarray(shapes[is_shown]), list(map(str, labels))


def _outlines(shapes: np.ndarray) -> str:
    """Return the shapes as one SVG path, without the vertices that are too close to tell apart."""
    shapely = extras.require("shapely", extra="vector")
    simple = shapely.simplify(shapes, 0.7, preserve_topology=False)
    paths = []
    for ring in shapely.get_rings(shapely.get_parts(simple)):
        xy = shapely.get_coordinates(ring)[:-1].round().astype(int)
        paths.append("M" + " ".join(map(str, xy.ravel().tolist())) + "z")
    return "".join(paths)


def _plots_in(frame: _Frame, fit: FitData, crs: Any) -> np.ndarray:
    """The distinct places (place, 2) of the plots within the frame."""
    if not fit.schema.is_located:
        return np.empty((0, 2), int)
    sites = fit.model.sites
    xy = sites.xy[sites.has_plot]
    if crs is not None and fit.schema.crs is not None:
        transformer = transformer_if_needed(fit.schema.crs, crs, "Check the CRS of the maps.")
        xy = move_points(transformer, xy)
    placed = frame.place(xy)
    is_inside = ((placed >= 0) & (placed <= frame.size)).all(axis=1)
    return np.unique(placed[is_inside].round().astype(int), axis=0)


def _place_names(shapes: np.ndarray, labels: list[str], size: np.ndarray) -> list[AreaName]:
    """Place the names that have room, each inside its area. Larger areas choose first."""
    shapely = extras.require("shapely", extra="vector")
    pixel_areas = shapely.area(shapes) / np.max(size / _ROOMS["large"]) ** 2
    order = np.argsort(-pixel_areas, kind="stable")[:_MOST_NAMES]
    order = order[pixel_areas[order] >= _LEAST_NAMED]
    if not len(order):
        return []
    circles = shapely.maximum_inscribed_circle(shapes[order], tolerance=2)
    centres = shapely.get_coordinates(shapely.get_point(circles, 0))
    texts = [_shortened(labels[row]) for row in order]
    boxes = np.array([(_LETTER * _width_in_letters(each) + _GAP, _LINE) for each in texts], float)

    boxes_in = {room: boxes * np.max(size / pixels) for room, pixels in _ROOMS.items()}
    half = np.minimum(boxes_in["large"], size) / 2
    centres = np.clip(centres, half, size - half)
    shown = _without_overlap(centres, boxes_in["large"])
    on_a_phone = set(shown[_without_overlap(centres[shown], boxes_in["small"][shown])])
    percents = (100 * centres / size).round(1).tolist()
    return [
        AreaName(texts[row], percents[row][0], percents[row][1], row not in on_a_phone)
        for row in shown
    ]


def _without_overlap(centres: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Return the rows of the boxes that overlap no earlier one that was kept.

    `boxes` (box, 2) are widths and heights, about the `centres`.
    """
    kept: list[int] = []
    for row, (centre, box) in enumerate(zip(centres, boxes, strict=True)):
        if not (np.abs(centres[kept] - centre) < (boxes[kept] + box) / 2).all(axis=1).any():
            kept.append(row)
    return np.array(kept, int)


def _shortened(label: str) -> str:
    text = " ".join(label.split())
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"


def _width_in_letters(text: str) -> int:
    """Return a text's width in Latin letters. East Asian characters are twice as wide."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text)


def _scale_bar(frame: _Frame, maps: xr.Dataset) -> ScaleBar:
    """A round distance on the ground, of up to a third of the map's width."""
    unit = distance_unit(maps.isel(x=[0, -1], y=[0, -1]))
    ground_width = frame.size[0] / frame.scale * unit.per_coordinate
    power = 10.0 ** math.floor(math.log10(ground_width / 3))
    length = max(
        step * power for step in (1, 2, 5) if step == 1 or step * power <= ground_width / 3
    )
    is_long = unit.name == "m" and length >= 1_000
    text = f"{length / 1_000:,g} km" if is_long else f"{length:,g} {unit.name}"
    return ScaleBar(text, round(100 * length / ground_width, 2))
