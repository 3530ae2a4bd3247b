"""Polygons: made valid and put in the right CRS, where they overlap, and which hold a point."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy.sparse import csr_array

from xlidar import extras
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import describe_crs, find_transformer, metres_per_unit, parse_crs, same_crs

_LONGEST_EDGE_METRES = 1000.0
_LONGEST_EDGE_DEGREES = 0.01
_ROUNDING = 1e-6  # of the smaller polygon: an overlap this small is a boundary that was shared
_MOST_PAIRS = 1000  # that overlap; each piece costs as much as an area does
_NUDGE = (1.0e-6, 0.6e-6)  # in the coordinates' units, along no likely edge


def read_polygons(source: Any, crs: pyproj.CRS | None = None) -> Any:
    """Read, repair and reproject polygons, keeping every row and column in its order.

    Parameters
    ----------
    source
        A path, a GeoDataFrame, a GeoSeries, a shapely geometry or a list of them.
    crs
        The system to return them in. Polygons without one are taken to be in it already.

    Returns
    -------
    geopandas.GeoDataFrame
        One valid MultiPolygon a row, which is empty where the row had no geometry or no area.
    """
    frame = _as_frame(source)
    shapes = frame.geometry.to_numpy()
    _require_areas(shapes)
    if crs is not None and frame.crs is None:
        _warn_if_degrees(frame.total_bounds, crs)
    elif crs is not None and not same_crs(parse_crs(frame.crs), crs):
        shapes = _reproject(_repair(shapes), parse_crs(frame.crs), crs)
    geopandas = extras.require("geopandas", extra="vector")
    repaired = geopandas.GeoSeries(
        _repair(shapes), index=frame.index, crs=crs or frame.crs, name=frame.geometry.name
    )
    result = frame.set_crs(repaired.crs, allow_override=True)
    result[frame.geometry.name] = repaired.array
    return result


def find_overlaps(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Disjoint pieces of ground that lie in several valid polygons, and their holders.

    The holders are (2, pair): a piece, and a polygon that it lies in. If the pieces would be too
    many, there is instead one piece with no holder: all the polygons' union.
    """
    shapely = extras.require("shapely", extra="vector")
    tree, areas = shapely.STRtree(shapes), shapely.area(shapes)
    pairs = tree.query(shapes, predicate="intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    if pairs.shape[1] <= _MOST_PAIRS + 10 * len(shapes):  # or more meet than can merely touch
        common = shapely.area(shapely.intersection(*shapes[pairs]))
        pairs = pairs[:, common > _ROUNDING * areas[pairs].min(axis=0)]
    if pairs.shape[1] > _MOST_PAIRS:
        return np.array([shapely.union_all(shapes)]), np.empty((2, 0), int)
    lines = shapely.union_all(shapely.boundary(shapes[np.unique(pairs)]))
    faces = shapely.get_parts(shapely.polygonize([lines]))
    face, holder = tree.query(shapely.point_on_surface(faces), predicate="within")
    large = shapely.area(faces)[face] > _ROUNDING * areas[holder]
    kept = (np.bincount(face) > 1) & (np.bincount(face, large) > 0)
    renumbered = np.array([np.cumsum(kept)[face] - 1, holder])
    return faces[: len(kept)][kept], renumbered[:, kept[face]]


def holding(shapes: np.ndarray, xy: np.ndarray) -> csr_array:
    """Ones where a polygon holds a point: (polygon, point).

    A point on a boundary between neighbours belongs to one of them. One on an outer edge counts.
    """
    shapely = extras.require("shapely", extra="vector")
    inner, touched = (
        shapely.STRtree(shapely.points(at)).query(shapes, predicate="intersects")
        for at in (xy + _NUDGE, xy)
    )
    pairs = np.hstack([inner, touched[:, ~np.isin(touched[1], inner[1])]])
    return csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(shapes), len(xy)))


def _as_frame(source: Any) -> Any:
    geopandas = extras.require("geopandas", extra="vector")
    shapely = extras.require("shapely", extra="vector")
    if isinstance(source, str | os.PathLike):
        source = read_polygon_file(
            Path(source).expanduser(), None, "geopandas.read_file(path, layer=...)"
        )
    if isinstance(source, shapely.Geometry):
        source = [source]
    if isinstance(source, list | tuple | np.ndarray) and shapely.is_valid_input(source).all():
        source = geopandas.GeoSeries(source)
    if isinstance(source, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=source.rename("geometry"))
    if isinstance(source, geopandas.GeoDataFrame) and source.active_geometry_name in source:
        return source
    raise InputError(
        f"A {type(source).__name__} holds no polygons. Pass a GeoDataFrame, a GeoSeries, shapely "
        "polygons, or the path of a vector file."
    )


def read_polygon_file(path: Path, layer: str | None, how_to_choose: str | Option) -> Any:
    """A GeoDataFrame as it is stored. `how_to_choose` is for the refusal of several layers."""
    geopandas = extras.require("geopandas", extra="vector")
    pyogrio = extras.require("pyogrio", extra="vector")
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    try:
        if path.suffix.lower() in {".parquet", ".geoparquet"}:
            return geopandas.read_parquet(path)
        file = for_pyogrio(path)
        layers = [name for name, kind in pyogrio.list_layers(file) if kind is not None]
        if layer in layers or (layer is None and len(layers) == 1):
            return geopandas.read_file(file, layer=layer or layers[0])
    except (RuntimeError, OSError, ValueError, ImportError) as error:
        raise InputError(f"{path} cannot be read as polygons: {error}") from error
    if not layers:
        raise InputError(f"{path} needs one layer of polygons, but has none.")
    found = f"{path} must have one layer of geometries, but has {layers}."
    raise InputError(Message(found, " Choose one with ", how_to_choose, "."))


def for_pyogrio(path: Path) -> str:
    """A name for a file that pyogrio leaves whole. It would cut a plain one at `!` or `;`."""
    if not {"!", ";"} & set(str(path)):
        return str(path)
    is_zipped = path.suffix.lower() == ".zip"
    return f"/vsizip/{{{path}}}" if is_zipped else f"/vsisubfile/0,{path}"


def _require_areas(shapes: np.ndarray) -> None:
    shapely = extras.require("shapely", extra="vector")
    flat = np.flatnonzero(
        np.isin(shapely.get_dimensions(shapes), (0, 1)) & ~shapely.is_empty(shapes)
    )
    if flat.size:
        raise InputError(
            f"Polygons are needed, but {flat.size} of {shapes.size} rows have no area: row "
            f"{flat[0]} is a {shapes[flat[0]].geom_type}. Drop them, or widen them with .buffer()."
        )
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("Some polygons have vertices that are NaN or infinite. Drop those rows.")


def _warn_if_degrees(bounds: np.ndarray, crs: pyproj.CRS) -> None:
    if (np.abs(bounds) <= (180, 90, 180, 90)).all():
        warn(
            f"The polygons have no CRS and are taken to be in {describe_crs(crs)}, but their "
            "coordinates look like degrees. If they are, call .set_crs(4326) on them."
        )


def _repair(shapes: np.ndarray) -> np.ndarray:
    """Valid MultiPolygons. Parts that overlap are merged, and parts without area dropped."""
    shapely = extras.require("shapely", extra="vector")
    repaired = np.empty(len(shapes), dtype=object)
    for row, shape in enumerate(shapely.force_2d(shapes)):
        parts = _polygon_parts(shape)
        whole = shapely.MultiPolygon(parts)
        if not whole.is_valid:
            mended = shapely.make_valid(parts, method="structure", keep_collapsed=False)
            whole = shapely.MultiPolygon(_polygon_parts(shapely.union_all(mended)))
        repaired[row] = whole
    return repaired


def _polygon_parts(shape: Any) -> list[Any]:
    if shape is None or shape.is_empty:
        return []
    if shape.geom_type == "Polygon":
        return [shape]
    return [part for member in getattr(shape, "geoms", ()) for part in _polygon_parts(member)]


def _reproject(shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Move the vertices, adding some along long edges, which bend in another projection."""
    shapely = extras.require("shapely", extra="vector")
    advice = "Check that their CRS is the one their coordinates are in."
    transformer = find_transformer(source, target, f"The polygons cannot be moved. {advice}")
    if not np.isfinite(transformer.transform(*shapely.get_coordinates(shapes).T)).all():
        raise InputError(
            f"The polygons cannot be taken from {describe_crs(source)} to {describe_crs(target)}. "
            f"{advice}"
        )
    metres = metres_per_unit(source)
    longest = _LONGEST_EDGE_DEGREES if source.is_geographic else _LONGEST_EDGE_METRES / metres
    return shapely.transform(
        shapely.segmentize(shapes, longest), transformer.transform, interleaved=False
    )
