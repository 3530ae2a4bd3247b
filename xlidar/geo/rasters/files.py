"""Raster files: find them, describe each band from its metadata, and read its pixels.

Paths go in, and a `Raster` comes out for each band, which holds a function that reads windows of
the file. No file stays open, so a `Raster` can be sent to a Dask worker. A path may end in :BAND, a
band's number or name. An alpha band or a mask band says which pixels have data, and is applied to
the other bands.
"""

import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError
from rasterio.windows import Window

from xlidar.errors import InputError
from xlidar.geo.crs import parse_crs
from xlidar.geo.paths import expand_home, find_files
from xlidar.geo.rasters.band import Raster, stated_classes, stated_unit
from xlidar.sentinels import declared_nodata

SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".jp2")

# PATH:BAND. One letter before ":" is a drive.
_WITH_BAND = re.compile(r"(.{2,}):([^:/\\]+)", re.DOTALL)
_FOR_GDAL = re.compile(r"/vsi|\w{2,}:")  # such as a URL, or NETCDF:file.nc:variable
_OPAQUE = (0, 1, 100, 255, 32767, 65535)  # the values that may mean opaque in an alpha band
_ALPHA_PROBE = 128  # pixels along the window that shows whether a band is truly alpha
_MOST_OPEN = 16  # files that a thread keeps open: enough for a scene with a file for each band
# Has the attribute `files` within `keeping_files_open`. Threads cannot share an open file.
_THREAD_STATE = threading.local()


class UnreadableRasterError(InputError):
    """A file that opens, but whose pixels cannot be read."""


def split_band(path: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The two sides of PATH:BAND, where BAND is a number or a name. Without one, it is None."""
    text = os.fspath(path)
    match = _WITH_BAND.fullmatch(text)
    if match is None or os.path.lexists(expand_home(text)):
        return text, None
    is_local = os.path.lexists(expand_home(match[1])) or not _FOR_GDAL.match(text)
    has_suffix = match[1].lower().endswith(SUFFIXES)
    return (match[1], match[2]) if is_local or has_suffix else (text, None)


def raster_files(paths: Any) -> list[tuple[str, str | None]]:
    """List, sorted, the files that a path, folder, pattern or list means, each with any BAND."""
    is_several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    entries = list(paths) if is_several else [paths]
    if not entries:
        raise InputError("No files were given: the list of paths is empty.")
    distinct: dict[tuple[str, str | None], tuple[str, str | None]] = {}
    for entry in entries:
        path, band = split_band(entry) if isinstance(entry, str | os.PathLike) else (entry, None)
        files = [path] if _is_for_gdal(path) else map(str, find_files(path, SUFFIXES))
        distinct |= {(locate(file), band): (file, band) for file in files}
    return sorted(distinct.values(), key=lambda each: Path(each[0]).parts)


def locate(path: str | os.PathLike[str]) -> str:
    """A file's absolute path, which workers can open too. Other names are left for GDAL."""
    local = expand_home(path)
    return str(local.resolve()) if os.path.exists(local) else os.fspath(path)  # noqa: PTH110


def fingerprint(path: str) -> tuple[Any, ...]:
    """Return a file's path, size and time of change.

    Of a URL or the like, only the name is known.
    """
    if not os.path.exists(path):  # noqa: PTH110
        return (path,)
    status = Path(path).stat()
    return locate(path), status.st_size, status.st_mtime_ns


@contextmanager
def open_raster(path: str) -> Iterator[rasterio.DatasetReader]:
    """Open a raster file. Refuse one that is not georeferenced, or that holds several rasters."""
    with _open(path) as file:
        if file.count == 0:
            variables = [each.rpartition(":")[2].lstrip("/") for each in file.subdatasets]
            example = f" Name one, as in {path}:{variables[0]}." if variables else ""
            raise InputError(f"{path} holds several rasters: {', '.join(variables)}.{example}")
        if file.transform.is_identity:
            raise InputError(f"{path} does not say where its pixels lie. Georeference it first.")
        yield file


@contextmanager
def keeping_files_open() -> Iterator[None]:
    """Keep this thread's files open within the block, so that many reads share GDAL's cache."""
    if hasattr(_THREAD_STATE, "files"):
        yield
        return
    files: dict[str, rasterio.DatasetReader] = {}
    _THREAD_STATE.files = files
    try:
        yield
    finally:
        del _THREAD_STATE.files
        for file in files.values():
            file.close()


def file_bands(name: str, band: str | None = None) -> dict[int, tuple[str | None, Raster]]:
    """Map each band's number to its description and its `Raster`, leaving out any alpha band.

    With `band`, only that one is returned. It may also name a variable of a file such as NetCDF.
    """
    path = locate(name)
    if band is not None and (variable := _subdataset(path, band)):
        name, path, band = f"{name}:{band}", variable, None
    with open_raster(path) as file:
        if any(dtype.startswith("complex") for dtype in file.dtypes):
            raise InputError(f"{name} holds complex numbers. Take their amplitude first.")
        alpha = _alpha_band(file)
        numbers = [number for number in file.indexes if number != alpha]
        if band is not None:
            numbers = [_choose_band(file, name, numbers, band)]
        descriptions = file.descriptions
        return {
            number: (descriptions[number - 1], _describe(file, name, path, number, alpha))
            for number in numbers
        }


def from_file(name: str, band: str | None, purpose: str) -> Raster:
    """Return the only band of a file, or the one that `band` numbers or names.

    `purpose` is what the raster is for, such as "slope". An error uses it to suggest a band.
    """
    bands = file_bands(name, band)
    if len(bands) > 1:
        described = [f"{number} ({text})" for number, (text, _) in bands.items() if text]
        listed = f", such as {', '.join(described[:6])}" if described else ""
        word = purpose.rpartition(" ")[2].casefold()
        likely = max(bands, key=lambda number: word in (bands[number][0] or "").casefold())
        raise InputError(
            f"{name} has {len(bands)} bands{listed}, where one is needed. Put its number or its "
            f"name after the path, as in {name}:{likely}."
        )
    _, (_, raster) = bands.popitem()
    return raster


def _is_for_gdal(path: Any) -> bool:
    """Whether it is one raster but no plain file: a URL, say, or the folder of an Esri grid."""
    if not isinstance(path, str):
        return False
    local = expand_home(path)
    if os.path.isdir(local):  # noqa: PTH112
        return local.suffix.lower() in (".zarr", ".gdb") or (local / "hdr.adf").exists()
    return bool(_FOR_GDAL.match(path)) and not os.path.lexists(local)


def _open(path: str) -> rasterio.DatasetReader:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            return rasterio.open(path)
    except RasterioIOError as error:
        raise InputError(f"{path} cannot be read as a raster: {error}") from error


def _subdataset(path: str, variable: str) -> str | None:
    """GDAL's name for a variable of a file such as NetCDF, if the file has it."""
    with _open(path) as file:
        named = {each.rpartition(":")[2].lstrip("/"): each for each in file.subdatasets}
    return named.get(variable)


def _choose_band(file: rasterio.DatasetReader, name: str, numbers: list[int], band: str) -> int:
    """Return the number of the band that `band` gives by its number or its name."""
    if band.isdecimal() and int(band) in numbers:
        return int(band)
    names = {
        number: file.descriptions[number - 1] or file.tags(number).get("NETCDF_VARNAME", "")
        for number in numbers
    }
    chosen = [number for number in numbers if names[number].casefold() == band.casefold()]
    if len(chosen) != 1:
        listed = ", ".join(f"{number} {names[number]}".strip() for number in numbers[:20])
        raise InputError(f"{name} has no one band {band!r}. Its bands are {listed}.")
    return chosen[0]


def _alpha_band(file: rasterio.DatasetReader) -> int | None:
    """The number of the band that says which pixels have data, if there is one.

    GDAL calls the last of any four bands of bytes alpha, though it is often the near infrared.
    So it must also hold little else than clear and opaque.
    """
    colours = file.colorinterp
    is_named = [(text or "").lower() == "alpha" for text in file.descriptions]
    marked = [n for n in file.indexes if colours[n - 1] == ColorInterp.alpha or is_named[n - 1]]
    if file.count == 1 or not marked:
        return None
    height, width = np.minimum(file.shape, _ALPHA_PROBE)
    tops, lefts = np.linspace(0, np.subtract(file.shape, (height, width)), 3, dtype=int).T
    windows = [Window(left, top, width, height) for top in set(tops) for left in set(lefts)]
    with _reading(file.name):
        values = np.nan_to_num([file.read(marked[-1], window=window) for window in windows])
    highest = values.max()
    nonzero = values[values != 0]
    is_alpha = highest in _OPAQUE and 2 * (nonzero == highest).sum() >= nonzero.size
    return marked[-1] if is_alpha else None


def _describe(
    file: rasterio.DatasetReader, name: str, path: str, number: int, alpha: int | None
) -> Raster:
    """Make the `Raster` of one band from an open file's metadata.

    `name` is the file's in messages.
    """
    dtype = np.dtype(file.dtypes[number - 1])
    scale, offset = file.scales[number - 1], file.offsets[number - 1]
    file_tags = file.tags()
    band_tags = file.tags(number)
    tags = file_tags | band_tags
    has_palette = file.colorinterp[number - 1] == ColorInterp.palette
    raster = Raster(
        name,
        file.shape,
        file.transform,
        _parse_once(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None,
        dtype,
        partial(_read_band, path, number),
        whole_numbers=dtype.kind in "iu" and (scale, offset) == (1, 0),
        scale=scale,
        offset=offset,
        units=stated_unit({"units": file.units[number - 1]})
        or stated_unit(band_tags)
        or _unit_of_band(stated_unit(file_tags), number),
        visible=_visibility(file, path, number, alpha),
        is_byte=dtype == np.uint8,
        has_legend=has_palette or _has_categories(file, number),
        classes=stated_classes(tags),
        class_names=tags.get("flag_meanings", ""),
        block=file.block_shapes[number - 1],
    )
    # The file's fingerprint stands for its nodata too.
    raster = raster.with_token(fingerprint(path), *([number] if file.count > 1 else []))
    if (nodata := file.nodatavals[number - 1]) is not None:
        return raster.with_nodata(nodata)
    with suppress(ValueError):  # A tag may hold any text.
        raster = raster.with_nodata(declared_nodata(tags))
    return raster


@lru_cache(maxsize=64)
def _parse_once(wkt: str) -> pyproj.CRS:
    """Parse a CRS, with a cache, since thousands of tiles share one."""
    return parse_crs(rasterio.CRS.from_wkt(wkt))


def _unit_of_band(unit: str | None, number: int) -> str | None:
    """Pick one band's unit from a tag in which rioxarray wrote several, such as "('m', '%')"."""
    if unit is None or not re.fullmatch(r"[(\[].*,.*[)\]]", unit):
        return unit
    units = [part.strip(" '\"") for part in unit[1:-1].split(",")]
    return stated_unit({"units": units[number - 1]}) if number <= len(units) else None


def _has_categories(file: rasterio.DatasetReader, number: int) -> bool:
    """Whether GDAL has names for a band's values. rasterio does not give them, but XML does."""
    if file.tags(number).get("LAYER_TYPE") == "thematic":
        return True
    for path in map(Path, file.files[:4]):
        if path.name.lower().endswith((".aux.xml", ".vrt")) and path.is_file():
            text = path.read_text(encoding="utf-8", errors="replace")
            band = re.search(rf'RasterBand [^>]*band="{number}".*?</\w+RasterBand>', text, re.S)
            if band and re.search(r"<CategoryNames|<Type>2</Type>", band[0]):  # 2: a column of text
                return True
    return False


def _visibility(file: rasterio.DatasetReader, path: str, number: int, alpha: int | None) -> Any:
    """A function that tells which pixels of a window are shown, or None if all are."""
    if alpha is not None:
        return partial(_read_alpha, path, alpha)
    flags = set(file.mask_flag_enums[number - 1])
    has_mask_band = flags <= {MaskFlags.per_dataset}
    return partial(_read_mask, path, number) if has_mask_band else None


def _read_band(path: str, number: int, rows: slice, columns: slice) -> np.ndarray:
    with _reading(path), _opened(path) as file:
        return file.read(number, window=Window.from_slices(rows, columns))


def _read_alpha(path: str, number: int, rows: slice, columns: slice) -> np.ndarray:
    return _read_band(path, number, rows, columns) > 0


def _read_mask(path: str, number: int, rows: slice, columns: slice) -> np.ndarray:
    with _reading(path), _opened(path) as file:
        return file.read_masks(number, window=Window.from_slices(rows, columns)) > 0


@contextmanager
def _opened(path: str) -> Iterator[rasterio.DatasetReader]:
    """Open a file for one read or, within `keeping_files_open`, reuse it if it was read lately."""
    files = getattr(_THREAD_STATE, "files", None)
    if files is None:
        with rasterio.open(path) as file:  # Closing it empties GDAL's cache, so memory stays flat.
            yield file
        return
    files[path] = files.pop(path, None) or rasterio.open(path)
    if len(files) > _MOST_OPEN:
        files.pop(next(iter(files))).close()
    yield files[path]


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Turn a failure to read pixels into an `UnreadableRasterError` that names the file."""
    try:
        yield
    except RasterioError as error:
        raise UnreadableRasterError(
            f"{path} cannot be read: {error.__cause__ or error}. Check that it is whole, and that "
            "every worker can reach it."
        ) from error
