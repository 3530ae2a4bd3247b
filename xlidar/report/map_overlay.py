"""What is drawn over a map: the areas' outlines and names, the plots, and a scale bar.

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

SIDE = 2_000

_LONGEST_NAME = 18  # characters
_MOST_NAMES = 500  # of the largest areas, that are tried
_LEAST_NAMED = 30  # CSS pixels. The name of a smaller area would seem to be its neighbour's
_LETTER, _LINE, _GAP = 7, 15, 5  # a name's size on the page, in CSS pixels
# The most room that the main map has, in CSS pixels: on a phone, and on paper or a wide screen.
_ROOMS = {"small": (330, 900), "large": (660, 800)}


class Name(NamedTuple):
    text: str
    left: float  # percent of the map's width
    top: float  # and of its height
    needs_room: bool  # whether it would run into another on a phone


class ScaleBar(NamedTuple):
    text: str
    width: float  # percent of the map's


class _Frame(NamedTuple):
    corner: np.ndarray  # the top left one's x and y
    scale: float  # the frame's units in one of x and y
    size: np.ndarray  # its width and height

    @classmethod
    def of(cls, maps: xr.Dataset) -> Self:
        """`maps` have north at the top."""
        transform = pixel_transform(maps)
        extent = np.abs([transform.a * maps.sizes["x"], transform.e * maps.sizes["y"]])
        scale = SIDE / extent.max()
        return cls(np.array([transform.c, transform.f]), scale, extent * scale)

    def place(self, xy: np.ndarray) -> np.ndarray:
        """From the map's coordinates (point, 2) to the frame's."""
        return (xy - self.corner) * [self.scale, -self.scale]


@dataclass(frozen=True)
class MapOverlay:
    width: float
    height: float
    outlines: str  # an SVG path, as is the next
    plots: str
    plot_count: int  # of the places within the map that have any
    names: list[Name]
    unnamed: int  # areas that have no room for their name
    scale_bar: ScaleBar

    @classmethod
    def of(cls, fit: FitData, maps: xr.Dataset, areas: xr.Dataset | None) -> Self:
        """`maps` have north at the top. Nothing of them is computed."""
        frame = _Frame.of(maps)
        shapes, labels = _shapes_in(frame, areas, crs_of(maps))
        names = _names(shapes, labels, frame.size) if len(shapes) > 1 else []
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
    records = None if areas is None else read_records(areas := over_areas(areas))
    rows = [row for row, each in enumerate(records or ()) if each.polygon]
    if areas is None or records is None or not rows:
        return np.empty(0, object), []
    shapely = extras.require("shapely", extra="vector")
    own = polygons_of([records[row] for row in rows])
    shapes = shapely.transform((own.to_crs(crs) if crs and own.crs else own).values, frame.place)
    shapes = shapely.clip_by_rect(shapes, -SIDE / 100, -SIDE / 100, *(frame.size + SIDE / 100))
    is_shown = shapely.area(shapes) > 0
    labels = areas["area"].values[rows][is_shown]
    return np.asarray(shapes[is_shown]), list(map(str, labels))


def _outlines(shapes: np.ndarray) -> str:
    """Without the vertices that are too close to tell apart."""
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
        way = transformer_if_needed(fit.schema.crs, crs, "Check the CRS of the maps.")
        xy = move_points(way, xy)
    placed = frame.place(xy)
    is_inside = ((placed >= 0) & (placed <= frame.size)).all(axis=1)
    return np.unique(placed[is_inside].round().astype(int), axis=0)


def _names(shapes: np.ndarray, labels: list[str], size: np.ndarray) -> list[Name]:
    """The names that have room. Larger areas choose first."""
    shapely = extras.require("shapely", extra="vector")
    on_page = shapely.area(shapes) / np.max(size / _ROOMS["large"]) ** 2
    order = np.argsort(-on_page, kind="stable")[:_MOST_NAMES]
    if not len(order := order[on_page[order] >= _LEAST_NAMED]):
        return []
    circles = shapely.maximum_inscribed_circle(shapes[order], tolerance=2)
    centres = shapely.get_coordinates(shapely.get_point(circles, 0))
    texts = [_shortened(labels[row]) for row in order]
    boxes = np.array([(_LETTER * _columns(each) + _GAP, _LINE) for each in texts], float)

    boxes_in = {room: boxes * np.max(size / pixels) for room, pixels in _ROOMS.items()}
    half = np.minimum(boxes_in["large"], size) / 2
    centres = np.clip(centres, half, size - half)
    shown = _apart(centres, boxes_in["large"])
    on_a_phone = set(shown[_apart(centres[shown], boxes_in["small"][shown])])
    places = (100 * centres / size).round(1).tolist()
    return [Name(texts[at], places[at][0], places[at][1], at not in on_a_phone) for at in shown]


def _apart(centres: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """The rows of those boxes (box, 2) that overlap no earlier one that was kept."""
    kept: list[int] = []
    for row, (centre, box) in enumerate(zip(centres, boxes, strict=True)):
        if not (np.abs(centres[kept] - centre) < (boxes[kept] + box) / 2).all(axis=1).any():
            kept.append(row)
    return np.array(kept, int)


def _shortened(label: str) -> str:
    text = " ".join(label.split())
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"


def _columns(text: str) -> int:
    """Its width in Latin letters. East Asian characters are twice as wide."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text)


def _scale_bar(frame: _Frame, maps: xr.Dataset) -> ScaleBar:
    """A round distance on the ground, of up to a third of the map's width."""
    unit = distance_unit(maps.isel(x=[0, -1], y=[0, -1]))
    across = frame.size[0] / frame.scale * unit.per_coordinate
    power = 10.0 ** math.floor(math.log10(across / 3))
    length = max(each * power for each in (1, 2, 5) if each == 1 or each * power <= across / 3)
    is_long = unit.name == "m" and length >= 1_000
    text = f"{length / 1_000:,g} km" if is_long else f"{length:,g} {unit.name}"
    return ScaleBar(text, round(100 * length / across, 2))
