"""Open vector files as people send them: zipped, in folders, oddly encoded or slightly malformed.

GDAL reads the files, through pyogrio. This module gives it a name that it can open, or a mended
copy of the content, and looks into GeoJSON and shapefiles for what GDAL skips in silence. The
readers of polygons and of plots both use it. A dataset is what GDAL opens as one, such as a
shapefile or a GeoPackage, and may have several layers.
"""

import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from xlidar.doubts import doubt
from xlidar.errors import InputError

_DATASET_SUFFIXES = (
    ".shp",
    ".gpkg",
    ".sqlite",
    ".geojson",
    ".kml",
    ".gml",
    ".fgb",
    ".tab",
    ".mif",
    ".gpx",
)
_GEOJSON = (".geojson", ".json")
_SHX_HEADER = 100  # bytes
_NULL_SHAPE = 2  # the length of a shapefile's record with no shape, in 16-bit words
_FEATURE = re.compile(rb'"type"\s*:\s*"Feature"')
_GEOMETRY = re.compile(rb'"geometry"\s*:')


def gdal_name(path: Path) -> str:
    """The name by which GDAL opens a file, or the one dataset in a folder or a zip archive.

    Shapefiles that lie side by side are the layers of one dataset.
    """
    names = datasets(path)
    if len(names) == 1:
        return next(iter(names.values()))
    members = [PurePosixPath(member) for member in names]
    if len({each.parent for each in members}) == 1 and all(map(_is_shapefile, members)):
        return names[str(members[0])].removesuffix(members[0].name).rstrip("/\\")
    advice = "Pass one of them." if path.is_dir() else "Unzip it, and pass one of them."
    raise InputError(f"{path} holds several datasets: {', '.join(names)}. {advice}")


def datasets(path: Path) -> dict[str, str]:
    """GDAL's name for each dataset in a folder or a zip archive, by its name in there.

    Any other file is its own only dataset.
    """
    if path.suffix.lower() == ".zip" and path.is_file():
        inside = f"/vsizip/{{{path}}}"
        names = {member: f"{inside}/{member}" for member in _datasets_among(_members(path))}
        return names or {path.name: inside}
    if path.is_dir() and path.suffix.lower() != ".gdb":
        members = _datasets_among([each.name for each in path.iterdir()])
        if members:
            return {member: _escaped(path / member) for member in members}
    return {path.name: _escaped(path)}


def gdal_source(path: Path) -> str | bytes:
    """Return `gdal_name`, or the file's mended content if GDAL would misread the file as it is."""
    if geojson := _content(path, _GEOJSON):
        return _with_feature_types(geojson) or gdal_name(path)
    if xml := _content(path, (".kml", ".gpx")):
        return _in_utf8(xml) or gdal_name(path)
    return gdal_name(path)


def key_column(info: Mapping[str, Any], asked: Any = None) -> str | None:
    """A layer's primary key, which a GIS shows as a column, though GDAL does not list it as one.

    `info` is from `pyogrio.read_info`. A key named `fid` is in every GeoPackage and means nothing,
    so it counts only if it is the column that was `asked` for.
    """
    key = info["fid_column"]
    if not key or key in list(info["fields"]):
        return None
    return key if key != "fid" or str(asked).lower() == "fid" else None


def check_none_skipped(path: Path, count: int) -> None:
    """Refuse a GeoJSON file that has more features than the `count` that GDAL read from it."""
    features = _features_without_content(path)
    if len(features) <= count:
        return
    malformed = [number for number, feature in enumerate(features, 1) if not _is_feature(feature)]
    example = (
        f', such as feature {malformed[0]}, whose "type" is not "Feature"' if malformed else ""
    )
    doubt(
        "skipped-features",
        f"{len(features) - count} of the {len(features)} features in {path} cannot be "
        f"read{example}. Correct the file, or save it again from a GIS.",
    )


def feature_ids(path: Path) -> list[Any]:
    """The "id" of each feature of GeoJSON, which GDAL lists as a column only if it is text."""
    return [each.get("id") for each in _features_without_content(path) if isinstance(each, dict)]


def rows_with_shapes(path: Path) -> np.ndarray | None:
    """Return which rows of a shapefile or GeoJSON have a shape, even a damaged one.

    None for others.
    """
    if features := _features_without_content(path):
        return np.array(
            [isinstance(each, dict) and bool(each.get("geometry")) for each in features]
        )
    if path.suffix == ".shp" and path.with_suffix(".shx").is_file():
        # After its header, the index has the place and the length of each shape.
        lengths = np.fromfile(path.with_suffix(".shx"), ">i4", offset=_SHX_HEADER)[1::2]
        return lengths > _NULL_SHAPE
    return None


def _escaped(path: Path) -> str:
    """Return a name for GDAL that pyogrio does not cut short at a `!` or a `;`."""
    return f"/vsisubfile/0,{path}" if {"!", ";"} & set(str(path)) else str(path)


def _content(path: Path, suffixes: tuple[str, ...]) -> bytes:
    """Return the bytes of a file, or of the only dataset in a folder or an archive.

    They are empty unless its name has one of the `suffixes`.
    """
    member, *others = datasets(path)
    if others or not member.lower().endswith(suffixes):
        return b""
    if path.suffix.lower() != ".zip":
        return (path / member if path.is_dir() else path).read_bytes()
    with zipfile.ZipFile(path) as archive:
        return archive.read(archive.infolist()[_members(path).index(member)])


def _members(path: Path) -> list[str]:
    """List the paths inside a zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [name.replace("\\", "/") for name in archive.namelist()]
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{path} cannot be read as a zip archive: it is truncated, damaged or another kind of "
            "file. Save or copy it again."
        ) from error


def _datasets_among(names: list[str]) -> list[str]:
    """The vector files and geodatabases among some paths, without the copies that macOS adds."""
    vector_files = set()
    for member in map(PurePosixPath, names):
        if "__MACOSX" in member.parts or member.name.startswith("."):
            continue
        databases = [each for each in (member, *member.parents) if each.suffix.lower() == ".gdb"]
        if databases:
            vector_files.add(str(databases[0]))
        elif member.suffix.lower() in _DATASET_SUFFIXES:
            vector_files.add(str(member))
    # Many files that end in .json are not GeoJSON, so they count only where there is nothing else.
    fallbacks = (name for name in names if re.search(r"(^|/)[^./][^/]*\.(json|kmz)$", name, re.I))
    return sorted(vector_files or fallbacks)


def _is_shapefile(member: PurePosixPath) -> bool:
    return member.suffix.lower() == ".shp"


def _in_utf8(xml: bytes) -> bytes | None:
    """Convert XML to UTF-8 from an encoding that GDAL may not know. None if it is UTF-8 already."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", xml)
    encoding = declared[1].decode() if declared else json.detect_encoding(xml)
    if encoding.lower().startswith("utf-8"):
        return None
    return re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0"?>', xml.decode(encoding)).encode()


def _with_feature_types(geojson: bytes) -> bytes | None:
    """Add "type": "Feature" to the features of GeoJSON that lack it, which GDAL would skip.

    Returns None if there is nothing to mend.
    """
    if len(_FEATURE.findall(geojson)) >= len(_GEOMETRY.findall(geojson)):
        return None
    content = _parsed(geojson)
    features = [each for each in _features(content) if isinstance(each, dict)]
    untyped = [each for each in features if "geometry" in each and not _is_feature(each)]
    for feature in untyped:
        feature["type"] = "Feature"
    return json.dumps(content).encode() if untyped else None


def _parsed(geojson: bytes, **options: Any) -> Any:
    """Parse JSON. Return None for text that is not valid, which is left to GDAL's judgement."""
    try:
        text = geojson.decode(json.detect_encoding(geojson), errors="replace")
        return json.loads(text, strict=False, **options)
    except ValueError:
        return None


def _features_without_content(path: Path) -> list[Any]:
    """List a GeoJSON file's features, without coordinates or properties.

    Other formats give none.
    """
    return _features(_parsed(_content(path, _GEOJSON), object_hook=_without_coordinates))


def _without_coordinates(member: dict[str, Any]) -> dict[str, Any]:
    return {key: member[key] for key in ("type", "features", "geometry", "id") if key in member}


def _features(content: Any) -> list[Any]:
    features = content.get("features") if isinstance(content, dict) else None
    return features if isinstance(features, list) else []


def _is_feature(member: Any) -> bool:
    return isinstance(member, dict) and member.get("type") == "Feature"
