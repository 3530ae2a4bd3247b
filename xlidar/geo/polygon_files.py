"""Read the layer of polygons in a vector file, as it is stored.

A path goes in, and a GeoDataFrame comes out, for `polygons.read_polygons` to check and repair. This
module picks the layer, if the file, folder or zip archive has several, and makes sure that GDAL has
lost no feature in reading it. `doubt` refuses a file that has, unless the user accepts the loss by
name.
"""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xlidar import extras
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, XlidarError, warn
from xlidar.geo.vector_files import (
    check_none_skipped,
    datasets,
    feature_ids,
    gdal_source,
    key_column,
    rows_with_shapes,
)

# Phrases in those of GDAL's warnings that mean no shape was lost.
_HARMLESS_WARNINGS = (
    "Non closed ring",
    "winding order",
    "Measured (M)",
    "Several features with id",
)


class VectorLayer(NamedTuple):
    """One layer of a vector file, and how to open it."""

    name: str
    source: str | bytes  # its dataset's name for GDAL, or the file's mended content
    position: int  # among the layers of its dataset
    kind: str  # of geometry

    @property
    def is_shapefile(self) -> bool:
        return isinstance(self.source, str) and self.source.lower().endswith(".shp")


class _LayerOption(Option):
    """How a message tells the user to choose a layer.

    The command has `--area-layer`. Python has no such option, so there the user reads the layer
    first.
    """

    file: str

    def __str__(self) -> str:
        return f"geopandas.read_file({self.file!r}, layer={self.value!r})"


def read_polygon_layer(path: Path, layer: str | None, id: Any) -> tuple[Any, bool]:
    """Return a GeoDataFrame of one layer, and whether that is a shapefile.

    With no `layer`, it is the only layer of polygons. `id` is the column that names them, if any.
    """
    geopandas = extras.require("geopandas", extra="vector")
    extras.require("pyogrio", extra="vector")
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    try:
        if path.suffix.lower() in {".parquet", ".geoparquet"}:
            return geopandas.read_parquet(path), False
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyogrio")  # `_read` records them itself
            chosen = _choose_layer(path, _layers(path), layer)
            return _read(path, chosen, id), chosen.is_shapefile
    except XlidarError:
        raise
    except (RuntimeError, OSError, ValueError, LookupError, ImportError) as error:
        raise InputError(f"{path} cannot be read as polygons: {error}") from error


def _layers(path: Path) -> list[VectorLayer]:
    """List the layers that have geometries, in every dataset at the path.

    A name that occurs twice gets its dataset's name in front.
    """
    pyogrio = extras.require("pyogrio", extra="vector")
    sources: dict[str, Any] = datasets(path)
    if len(sources) == 1:
        sources = dict.fromkeys(sources, gdal_source(path))
    located = [
        (member, VectorLayer(name, source, position, kind))
        for member, source in sources.items()
        for position, (name, kind) in enumerate(pyogrio.list_layers(source))
        if kind is not None
    ]
    uses = Counter(layer.name for _, layer in located)
    return [
        layer if uses[layer.name] == 1 else layer._replace(name=f"{member}/{layer.name}")
        for member, layer in located
    ]


def _choose_layer(path: Path, layers: list[VectorLayer], name: str | None) -> VectorLayer:
    """Return the named layer, or else the only one of the highest dimension, as of polygons."""
    if not layers:
        raise InputError(f"{path} needs one layer of polygons, but has none.")
    if name is not None:
        named = [layer for layer in layers if layer.name == name]
        if not named:
            raise _choice_needed(path, f"has no layer {name!r}, only", layers)
        return named[0]
    if len(layers) == 1:
        return layers[0]
    dimensions = np.array([_dimension(layer) for layer in layers])
    choices = [layers[each] for each in np.flatnonzero(dimensions == dimensions.max())]
    if len(choices) > 1:
        raise _choice_needed(path, "has several layers:", choices)
    others = [layers[each] for each in np.flatnonzero(dimensions >= 0)]
    others.remove(choices[0])
    if others:
        names = ", ".join(repr(layer.name) for layer in others)
        warn(f"Left out the points and lines in {names}, and read {choices[0].name!r} of {path}.")
    return choices[0]


def _dimension(layer: VectorLayer) -> int:
    """2 if a layer has any polygon, 1 for lines, 0 for points, and -1 if it is empty."""
    pyogrio = extras.require("pyogrio", extra="vector")
    shapely = extras.require("shapely", extra="vector")
    is_mixed = layer.kind.startswith(("Unknown", "GeometryCollection"))  # as a folder of KML is
    max_features = None if is_mixed else 100
    stored = pyogrio.raw.read(
        layer.source, layer=layer.position, columns=[], max_features=max_features
    )[2]
    return shapely.get_dimensions(shapely.from_wkb(stored, on_invalid="fix")).max(initial=-1)


def _choice_needed(path: Path, finding: str, layers: list[VectorLayer]) -> InputError:
    """Return the error that lists the layers, and shows how to choose one."""
    first = layers[0]
    option = _LayerOption("area_layer", first.name)
    option.file = first.source if isinstance(first.source, str) else str(path)
    names = ", ".join(repr(layer.name) for layer in layers)
    return InputError(Message(f"{path} {finding} {names}. Choose one, as with ", option, "."))


def _read(path: Path, layer: VectorLayer, id: Any) -> Any:
    """Read a layer, with open rings closed, curves as short edges, and its key as a column."""
    pyogrio = extras.require("pyogrio", extra="vector")
    key = key_column(pyogrio.read_info(layer.source, layer=layer.position), id)
    with warnings.catch_warnings(record=True, action="always") as gdal_warnings:
        frame = pyogrio.read_dataframe(
            layer.source, layer=layer.position, fid_as_index=True, on_invalid="fix"
        )
    if key is not None:
        frame.insert(0, key, frame.index)
    if id == "id" and id not in frame and len(ids := feature_ids(path)) == len(frame):
        frame.insert(0, id, ids)
    frame = frame.reset_index(drop=True)
    check_none_skipped(path, len(frame))
    _check_shapes_were_read(path, layer, frame, [str(each.message) for each in gdal_warnings])
    return frame


def _check_shapes_were_read(
    path: Path, layer: VectorLayer, frame: Any, gdal_warnings: list[str]
) -> None:
    """Refuse damaged shapes. GDAL returns them as None, like those of rows that never had one."""
    pyogrio = extras.require("pyogrio", extra="vector")
    damaged = frame.geometry.isna().to_numpy()
    if not damaged.any():
        return
    has_shape = rows_with_shapes(Path(str(layer.source)) if layer.is_shapefile else path)
    if has_shape is not None and len(has_shape) == len(frame):
        damaged = damaged & has_shape
    elif all(any(words in warning for words in _HARMLESS_WARNINGS) for warning in gdal_warnings):
        stored = pyogrio.raw.read(layer.source, layer=layer.position, columns=[])[2]
        damaged = damaged & pd.notna(stored)
    if damaged.any():
        doubt(
            "skipped-features",
            f"{damaged.sum()} feature(s) of {path}, such as that in row {damaged.argmax() + 1}, "
            "have a shape that cannot be read. Draw them again, or save or copy the file again.",
        )
