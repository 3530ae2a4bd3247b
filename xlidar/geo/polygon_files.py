"""The layer of polygons in a vector file, as it is stored."""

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

_HARMLESS = ("Non closed ring", "winding order", "Measured (M)", "Several features with id")


class VectorLayer(NamedTuple):
    name: str
    source: str | bytes  # for GDAL
    place: int  # among the layers of its dataset
    kind: str  # of geometry

    @property
    def is_shapefile(self) -> bool:
        return isinstance(self.source, str) and self.source.lower().endswith(".shp")


class _LayerOption(Option):
    """The command has an option for the layer. In Python, the user reads that layer first."""

    file: str

    def __str__(self) -> str:
        return f"geopandas.read_file({self.file!r}, layer={self.value!r})"


def read_polygon_layer(path: Path, layer: str | None, id: Any) -> tuple[Any, bool]:
    """A GeoDataFrame of the named layer or the only one of polygons, and if it is a shapefile."""
    geopandas = extras.require("geopandas", extra="vector")
    extras.require("pyogrio", extra="vector")
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    try:
        if path.suffix.lower() in {".parquet", ".geoparquet"}:
            return geopandas.read_parquet(path), False
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyogrio")  # `_read` hears them again
            chosen = _choose_layer(path, _layers(path), layer)
            return _read(path, chosen, id), chosen.is_shapefile
    except XlidarError:
        raise
    except (RuntimeError, OSError, ValueError, LookupError, ImportError) as error:
        raise InputError(f"{path} cannot be read as polygons: {error}") from error


def _layers(path: Path) -> list[VectorLayer]:
    """Those with geometries, in every dataset. A name that repeats gets its dataset's in front."""
    pyogrio = extras.require("pyogrio", extra="vector")
    sources: dict[str, Any] = datasets(path)
    if len(sources) == 1:
        sources = dict.fromkeys(sources, gdal_source(path))
    found = [
        (member, VectorLayer(name, source, place, kind))
        for member, source in sources.items()
        for place, (name, kind) in enumerate(pyogrio.list_layers(source))
        if kind is not None
    ]
    uses = Counter(layer.name for _, layer in found)
    return [
        layer if uses[layer.name] == 1 else layer._replace(name=f"{member}/{layer.name}")
        for member, layer in found
    ]


def _choose_layer(path: Path, layers: list[VectorLayer], name: str | None) -> VectorLayer:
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
    most = None if is_mixed else 100
    stored = pyogrio.raw.read(layer.source, layer=layer.place, columns=[], max_features=most)[2]
    return shapely.get_dimensions(shapely.from_wkb(stored, on_invalid="fix")).max(initial=-1)


def _choice_needed(path: Path, finding: str, layers: list[VectorLayer]) -> InputError:
    first = layers[0]
    option = _LayerOption("area_layer", first.name)
    option.file = first.source if isinstance(first.source, str) else str(path)
    names = ", ".join(repr(layer.name) for layer in layers)
    return InputError(Message(f"{path} {finding} {names}. Choose one, as with ", option, "."))


def _read(path: Path, layer: VectorLayer, id: Any) -> Any:
    """With open rings closed, curves as short edges, and a primary key as a column."""
    pyogrio = extras.require("pyogrio", extra="vector")
    key = key_column(pyogrio.read_info(layer.source, layer=layer.place), id)
    with warnings.catch_warnings(record=True, action="always") as remarks:
        frame = pyogrio.read_dataframe(
            layer.source, layer=layer.place, fid_as_index=True, on_invalid="fix"
        )
    if key is not None:
        frame.insert(0, key, frame.index)
    if id == "id" and id not in frame and len(ids := feature_ids(path)) == len(frame):
        frame.insert(0, id, ids)
    frame = frame.reset_index(drop=True)
    check_none_skipped(path, len(frame))
    _check_shapes_were_read(path, layer, frame, [str(each.message) for each in remarks])
    return frame


def _check_shapes_were_read(path: Path, layer: VectorLayer, frame: Any, remarks: list[str]) -> None:
    """A damaged shape comes back as none, and would pass for a row that never had one."""
    pyogrio = extras.require("pyogrio", extra="vector")
    damaged = frame.geometry.isna().to_numpy()
    if not damaged.any():
        return
    stated = rows_with_shapes(Path(str(layer.source)) if layer.is_shapefile else path)
    if stated is not None and len(stated) == len(frame):
        damaged = damaged & stated
    elif all(any(words in remark for words in _HARMLESS) for remark in remarks):
        stored = pyogrio.raw.read(layer.source, layer=layer.place, columns=[])[2]
        damaged = damaged & pd.notna(stored)
    if damaged.any():
        doubt(
            "skipped-features",
            f"{damaged.sum()} feature(s) of {path}, such as that in row {damaged.argmax() + 1}, "
            "have a shape that cannot be read. Draw them again, or save or copy the file again.",
        )
