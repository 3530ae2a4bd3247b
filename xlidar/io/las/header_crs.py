"""The CRS and the vertical unit that the header of a LAS or LAZ file declares.

A header can state its CRS in two ways: as well-known text (WKT), or as GeoTIFF "keys", which either
name an EPSG code or spell the projection out. Real files often have both, and they may disagree.
`declared_crs` reads both and chooses.
"""

import struct
import warnings
from functools import lru_cache
from typing import Any

import pyproj
import rasterio
from pyproj.database import get_units_map

from xlidar.geo.crs import same_crs, vertical_unit

# Ids of the header's "LASF_Projection" records. The last three are also GeoTIFF's tag numbers.
_WKT, _KEYS, _DOUBLES, _TEXT = 2112, 34735, 34736, 34737
_PROJECTED_CRS, _LINEAR_UNIT, _VERTICAL_CRS, _VERTICAL_UNIT = 3072, 3076, 4096, 4099  # ids of keys
_TIFF_TEXT, _TIFF_SHORT, _TIFF_DOUBLE = (2, 1), (3, 2), (12, 8)  # type code, bytes per value


def declared_crs(header: Any) -> tuple[pyproj.CRS | None, float | None]:
    """The CRS of a laspy header and the metres in one unit of z; None where it does not say."""
    # VLRs are the header's variable-length records, and EVLRs the extended ones.
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or [])]
        if record.user_id == "LASF_Projection"
    }
    contents = (records.get(number, b"") for number in (_WKT, _KEYS, _DOUBLES, _TEXT))
    return _interpret(bool(header.global_encoding.wkt), *contents)


@lru_cache(maxsize=64)
def _interpret(
    prefers_wkt: bool, wkt: bytes, directory: bytes, doubles: bytes, text: bytes
) -> tuple[pyproj.CRS | None, float | None]:
    """The CRS and the metres in a unit of z, from the contents of the header's four records.

    `directory` lists the keys. `doubles` and `text` hold the values that do not fit in it.
    Where the WKT and the keys disagree, the header's WKT bit (`prefers_wkt`) says which holds.
    But even without that bit, keys that give no projection yield to a WKT that gives one.
    """
    # After 8 bytes of header, each key is (id, location, count, value). Location 0 means that the
    # value is right there, and not in another record.
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    keys = {entry[0]: entry for entry in entries if entry[0]}  # some writers pad with zeros
    values = {key: value for key, location, _, value in keys.values() if location == 0}
    wkt_crs = _parsed_crs(wkt.strip(b"\0").decode(errors="replace"))
    wkt_unit = vertical_unit(wkt_crs)  # in metres; None if there is no vertical axis
    wkt_crs = _on_earth(wkt_crs)
    key_unit = _epsg_unit(values.get(_VERTICAL_UNIT))
    key_unit = key_unit or vertical_unit(_parsed_crs(values.get(_VERTICAL_CRS)))
    key_crs = _coded_crs(values)
    if key_crs is None and keys and not (prefers_wkt and wkt_crs):
        key_crs = _ask_gdal([keys[key] for key in sorted(keys)], doubles, text)
    key_crs = _on_earth(key_crs)
    if wkt_crs and key_crs and not same_crs(wkt_crs, key_crs):
        if prefers_wkt:
            return wkt_crs, wkt_unit
        if key_crs.is_projected or not wkt_crs.is_projected:
            return key_crs, key_unit
    units = (wkt_unit, key_unit) if prefers_wkt else (key_unit, wkt_unit)
    return wkt_crs or key_crs, units[0] or units[1]


def _on_earth(crs: pyproj.CRS | None) -> pyproj.CRS | None:
    """The CRS, or None if it is one that places nothing on the Earth: local, or only vertical."""
    return crs if crs and (crs.is_projected or crs.is_geographic or crs.is_geocentric) else None


def _parsed_crs(definition: str | int | None) -> pyproj.CRS | None:
    """The CRS of some WKT or an EPSG code, or None if PROJ does not understand it."""
    try:
        return pyproj.CRS.from_user_input(definition) if definition else None
    except pyproj.exceptions.CRSError:
        return None


@lru_cache(maxsize=16)
def _epsg_unit(code: int | None) -> float | None:
    """The metres in the unit of length that has this EPSG code, or None if there is none."""
    units = get_units_map(auth_name="EPSG", category="linear").values()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def _coded_crs(values: dict[int, int]) -> pyproj.CRS | None:
    """The projected CRS that the keys name by its code, unless they change its unit."""
    crs, unit = _parsed_crs(values.get(_PROJECTED_CRS)), _epsg_unit(values.get(_LINEAR_UNIT))
    if crs is None or unit is None:
        return crs
    return crs if abs(unit - crs.axis_info[0].unit_conversion_factor) < 1e-9 else None


def _ask_gdal(keys: list[tuple[int, ...]], doubles: bytes, text: bytes) -> pyproj.CRS | None:
    """Interpret keys that spell a CRS out, by wrapping them in a tiny GeoTIFF for GDAL to open.

    laspy reads only EPSG codes, and GDAL reads keys only from GeoTIFF files.
    """
    # The first entry is the directory's header: its version numbers and its count of keys.
    directory = b"".join(struct.pack("<4H", *entry) for entry in [(1, 1, 0, len(keys)), *keys])
    tags = {
        _KEYS: (_TIFF_SHORT, directory),
        _DOUBLES: (_TIFF_DOUBLE, doubles),
        _TEXT: (_TIFF_TEXT, text.replace(b"\0", b"|") + b"\0"),  # GeoTIFF ends a string with "|"
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.MemoryFile(_one_pixel_tiff(tags)) as file, file.open() as image:
                return _parsed_crs(image.crs.to_wkt()) if image.crs else None
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError):
            return None


def _one_pixel_tiff(extra_tags: dict[int, tuple[tuple[int, int], bytes]]) -> bytes:
    """The bytes of a TIFF of one pixel with these tags, each as (its type, its data)."""
    # Width, height, bits per sample, colour model, and the offset and length of the pixel.
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    tags = {tag: (_TIFF_SHORT, struct.pack("<H", value)) for tag, value in image.items()}
    tags |= {tag: entry for tag, entry in extra_tags.items() if entry[1]}
    body, entries = b"\0\0", b""
    for tag, ((code, size), data) in sorted(tags.items()):
        value = data if len(data) <= 4 else struct.pack("<I", 8 + len(body))
        entries += struct.pack("<HHI4s", tag, code, len(data) // size, value)
        body += data + b"\0" * (len(data) % 2)
    # TIFF's header: little-endian, its magic number, and the offset of the list of tags.
    start = struct.pack("<2sHI", b"II", 42, 8 + len(body))
    return start + body + struct.pack("<H", len(tags)) + entries + b"\0\0\0\0"
