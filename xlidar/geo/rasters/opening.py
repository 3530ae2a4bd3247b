"""Opening what the user gave as a raster: describe each tile, examine its values, join them."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize

from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import FEET_IN_A_METRE, Z_UNITS, move_points
from xlidar.geo.rasters.agreement import check_any_quantity
from xlidar.geo.rasters.arrays import from_array
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.classes import with_classes
from xlidar.geo.rasters.codes import (
    Histogram,
    find_certain_codes,
    find_doubtful_codes,
    listed,
    may_be_codes,
)
from xlidar.geo.rasters.files import from_file, raster_files
from xlidar.geo.rasters.mosaic import MosaicLayout, mosaic, way_between
from xlidar.geo.rasters.samples import RasterSample, SampleSize, pooled, take_sample
from xlidar.sentinels import IN_RASTERS, as_typed

_MARGIN = 2  # pixels around a place, whose tiles it may need
_MOST_IN_A_MASK = 30  # classes, as of land cover


class Wanted(NamedTuple):
    """Where a raster will be read. Tiles that lie elsewhere are neither checked nor used."""

    crs: pyproj.CRS | None
    x: np.ndarray
    y: np.ndarray
    is_area: bool = False  # all within the places' bounds, and not only the places


def as_raster(name: str, given: Any, wanted: Wanted | None = None) -> Raster:
    """The raster that a file, a set of tiles or a DataArray stands for, once it has been checked.

    `name` is what it is for, such as "terrain". A path may end in ":BAND".
    """
    return join(name, open_tiles(name, given), wanted)


def open_tiles(name: str, given: Any, missing: Sequence[float] = ()) -> list[Raster]:
    """What each tile says of itself, in the order of their names. No values are read."""
    if isinstance(given, xr.DataArray):
        tiles = [from_array(name, given)]
    elif isinstance(given, str | os.PathLike | Iterable) and not _holds_numbers(given):
        tiles = [from_file(path, band, name) for path, band in raster_files(given)]
    else:
        raise InputError(
            f"The raster for {name!r} must be a path or a DataArray, or a folder, a pattern or a "
            f"list of paths, not a {type(given).__name__}."
        )
    return [with_missing(tile, missing) for tile in tiles]


def with_missing(tile: Raster, missing: Sequence[float]) -> Raster:
    return tile.with_nodata(missing).with_token(tile.token) if len(missing) else tile


def check_missing(missing: Any, of: str) -> list[float]:
    """The numbers that an option `missing` gives."""
    try:
        return [*map(as_typed, np.array([] if missing is None else missing, float).ravel())]
    except (TypeError, ValueError) as error:
        cause = f" takes the numbers that mean no data, not {missing!r:.80}."
        raise InputError(Message(Option("missing", of=of), cause)) from error


def join(
    name: str,
    tiles: Sequence[Raster],
    wanted: Wanted | None,
    missing: Option | None = None,
    bands: int = 1,
) -> Raster:
    """Examine the tiles that are wanted, and make them one raster.

    `missing` is the caller's option for codes, if it has one. `bands` is how many rasters it opens
    together, which share the effort.
    """
    if len(tiles) == 1:
        sample = take_sample(tiles[0], SampleSize.for_each_of(bands))
        return examine(name, tiles, [sample], missing)[0]
    token = tokenize([tile.token for tile in tiles])
    tiles = _in_one_unit(with_crs(tiles))
    layout = MosaicLayout.of(tiles)
    used = [tiles[number] for number in _used(layout, wanted)] or tiles[:1]
    samples = [take_sample(tile, SampleSize.for_each_of(bands * len(used))) for tile in used]
    label = f"The raster for {name!r}"
    used = examine(name, used, samples, missing)
    if_padded = Message("If zeros only pad one of them, declare 0 as its nodata.")
    if missing is not None:
        zero = missing._replace(value=[*missing.value, 0])
        if_padded = Message("If zeros only pad one of them, pass ", zero, ".")
    check_any_quantity(used, [*map(RasterSample.values, samples, used)], if_padded)
    return replace(
        mosaic(replace(layout.frame, name=label), used),
        units=used[0].units,
        classes=used[0].classes,
        class_names=used[0].class_names,
        like_classes=used[0].like_classes,
        token=token,
    )


def examine(
    name: str, tiles: Sequence[Raster], samples: Sequence[RasterSample], missing: Option | None
) -> list[Raster]:
    """The tiles with what their samples show, of codes and of classes. Doubts are refused."""
    tiles = with_codes(tiles, samples)
    for tile, sample in zip(tiles, samples, strict=True):
        check_scale(tile, sample)
    windows = [
        each for pair in zip(samples, tiles, strict=True) for each in RasterSample.values(*pair)
    ]
    stated = next((tile for tile in tiles if tile.classes is not None or tile.has_legend), tiles[0])
    found = with_classes(stated, name, windows)
    if found.classes is None:
        _check_codes(tiles, samples, missing)
    if name == "mask" and missing is not None:
        _check_mask(tiles[0], windows, missing)
    marked = [replace(t, classes=found.classes, like_classes=found.like_classes) for t in tiles]
    return marked if found.classes is None else [*map(_never_interpolated, marked)]


def as_classes(tile: Raster) -> Raster:
    """A tile that the user says holds classes."""
    marked = replace(tile, classes=tile.classes or (), whole_numbers=True)
    return marked if tile.whole_numbers else marked.with_token(tile.token)


def _never_interpolated(tile: Raster) -> Raster:
    """For classes. A Dask array is examined only when it is computed, so its token must stay."""
    if tile.whole_numbers:
        return tile
    tile = replace(tile, whole_numbers=True)
    return tile if tile.lazy is not None else tile.with_token(tile.token)


def with_codes(tiles: Sequence[Raster], samples: Sequence[RasterSample]) -> list[Raster]:
    """The tiles with the values that can only mean no data. Those stored alike share them."""
    result = list(tiles)
    for numbers in _stored_alike(tiles):
        first = tiles[numbers[0]]
        sample = _histogram(tiles, samples, numbers, as_packed=True)
        codes = find_certain_codes(sample, is_byte=first.is_byte, has_nodata=first.has_nodata)
        codes = [code for code in codes if code not in (first.classes or ())]
        # A map that is half written must not go on if these are now read otherwise.
        unusual = [code for code in {*codes} ^ {*IN_RASTERS} if sample.count(code)]
        for number in numbers:
            tile = replace(tiles[number], codes=tuple(codes))
            seen = set().union(*(tile.decode(each)[1] for each in samples[number].stored))
            tile = replace(tile, codes_seen=tuple(sorted(seen)))
            if unusual and tile.lazy is None:
                tile = tile.with_token(tile.token, sorted(unusual))
            result[number] = tile
    return result


def check_scale(tile: Raster, sample: RasterSample) -> None:
    """Refuse fractions that still state a scale. xarray keeps attributes through arithmetic."""
    is_packed = tile.scale != 1 and not np.isclose(tile.scale * FEET_IN_A_METRE, 1, rtol=1e-4)
    if not is_packed or tile.dtype.kind != "f":
        return
    stored = pooled(sample.values(replace(tile, scale=1.0, offset=0.0)))
    if (stored != stored.round()).any():
        doubt("raster-scale", scale_applied(tile, float(np.median(stored))))


def scale_applied(tile: Raster, typical: float) -> str:
    """What is said of a scale that may have been applied already."""
    cure = "drop it with .assign_attrs(scale_factor=1, add_offset=0), or in a file set it to 1"
    return (
        f"{tile.name} states a scale of {tile.scale:g}, which would turn {typical:.4g} into "
        f"{typical * tile.scale + tile.offset:.4g}, but its values look scaled already. If they "
        f"are, {cure}."
    )


def metres_in(unit: Any) -> float | None:
    """The metres in a unit of length as rasters spell it, such as "Meter" or "m above ground"."""
    text = str(unit).strip().lower().replace("_", " ")
    if "survey" in text or text in ("foot us", "us ft", "us foot", "us feet"):
        return Z_UNITS["us-ft"]
    units = Z_UNITS | dict.fromkeys(["mm", "millimetre", "millimetres", "millimeters"], 0.001)
    first, _, rest = text.removeprefix("international ").partition(" ")
    is_a_height = rest.lstrip("(").startswith(("above", "agl", "a.g", "asl", "a.s", "amsl"))
    return units.get(first) if is_a_height or not rest else None


def _holds_numbers(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray) and given.dtype.kind not in "OUT"
    return is_array or isinstance(given, xr.Dataset)


def _check_codes(
    tiles: Sequence[Raster], samples: Sequence[RasterSample], missing: Option | None
) -> None:
    for numbers in _stored_alike(tiles):
        has_nodata = tiles[numbers[0]].has_nodata
        if codes := find_doubtful_codes(_histogram(tiles, samples, numbers), has_nodata=has_nodata):
            holder = max(numbers, key=lambda n: _histogram(tiles, samples, [n]).count(codes[0]))
            doubt("raster-codes", may_be_codes(tiles[holder].name, codes, missing))


def _check_mask(tile: Raster, windows: Sequence[np.ndarray], missing: Option) -> None:
    """Refuse a mask of several classes that leaves none out, as when 2 is what is not forest."""
    values = np.unique(np.concatenate(windows, axis=None))
    if 1 < values.size <= _MOST_IN_A_MASK and (values > 0).all():
        doubt(
            "raster-codes",
            f"{tile.name} holds {listed(values)} and no 0, so as a mask it leaves nothing out. "
            "Name the values that are not forest, as in ",
            missing._replace(value=[*missing.value, as_typed(values[-1])]),
            ".",
        )


def _stored_alike(tiles: Sequence[Raster]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for number, tile in enumerate(tiles):
        groups.setdefault((tile.dtype, tile.scale, tile.offset), []).append(number)
    return list(groups.values())


def _histogram(
    tiles: Sequence[Raster],
    samples: Sequence[RasterSample],
    numbers: list[int],
    as_packed: bool = False,
) -> Histogram:
    """Of the stored values in some tiles, without their nodata and the codes known so far."""
    windows: list[np.ndarray] = []
    for number in numbers:
        unscaled = replace(tiles[number], scale=1.0, offset=0.0)
        values = samples[number].values(unscaled)
        windows += map(unscaled.as_packed, values) if as_packed else values
    return Histogram.of(pooled(windows))


def with_crs(tiles: Sequence[Raster]) -> list[Raster]:
    """A tile without a CRS has that of the others, if they have just one."""
    stated = [*{tile.crs.srs: tile.crs for tile in tiles if tile.crs is not None}.values()]
    lacking = [tile.name for tile in tiles if tile.crs is None]
    if lacking and any(way_between(stated[0], other) for other in stated[1:]):
        raise InputError(
            f"{lacking[0]} has no CRS, and the other tiles are in several. Set its own."
        )
    return [replace(tile, crs=stated[0]) if stated and not tile.crs else tile for tile in tiles]


def _in_one_unit(tiles: Sequence[Raster]) -> list[Raster]:
    """Tiles in the first unit that any of them states."""
    first = next((tile for tile in tiles if tile.units), tiles[0])
    result = []
    for tile in tiles:
        factor = 1.0
        if tile.units and tile.units.casefold() != str(first.units).casefold():
            own, common = metres_in(tile.units), metres_in(first.units)
            if own and common:
                factor = own / common
            else:
                doubt(
                    "tiles-disagree",
                    f"{first.name} and {tile.name} disagree: one is in {first.units!r}, and the "
                    f"other in {tile.units!r}. Convert one, or leave it out.",
                )
        result.append(replace(in_units_of(tile, factor), units=first.units))
    return result


def in_units_of(tile: Raster, factor: float) -> Raster:
    """The tile with its values multiplied by `factor`."""
    if factor == 1:
        return tile
    return replace(
        tile, scale=tile.scale * factor, offset=tile.offset * factor, whole_numbers=False
    )


def wanted_window(tile: Raster, wanted: Wanted) -> Window | None:
    """The part of a tile that holds the wanted places, or None if it holds none."""
    points = np.column_stack([np.ravel(wanted.x), np.ravel(wanted.y)]).astype(float)
    position = tile.position(*move_points(way_between(wanted.crs, tile.crs), points).T)
    position = position[:, np.isfinite(position).all(axis=0)]
    shape = np.array(tile.shape)
    if not wanted.is_area:
        is_near = (position > -_MARGIN) & (position < shape[:, None] + _MARGIN)
        position = position[:, is_near.all(axis=0)]
    if not position.size:
        return None
    low = np.clip(position.min(axis=1) - _MARGIN, 0, shape).astype(int).tolist()
    high = np.clip(np.ceil(position.max(axis=1) + _MARGIN), 0, shape).astype(int).tolist()
    rows, columns = map(slice, low, high)
    return (rows, columns) if low[0] < high[0] and low[1] < high[1] else None


def _used(layout: MosaicLayout, wanted: Wanted | None) -> np.ndarray:
    """The numbers of the tiles that are wanted."""
    if wanted is None:
        return np.arange(len(layout.boxes))
    x, y = np.ravel(wanted.x).astype(float), np.ravel(wanted.y).astype(float)
    if (way := way_between(wanted.crs, layout.frame.crs)) is not None:
        x, y = map(np.asarray, way.transform(x, y))
    position = layout.frame.position(x, y)
    position = position[:, np.isfinite(position).all(axis=0)]
    if not position.size:
        return np.arange(0)
    sizes = layout.boxes[:, 2:] - layout.boxes[:, :2]
    margin = _MARGIN + 0.05 * sizes  # A coarse tile's pixel is many of the frame's.
    low, high = layout.boxes[:, :2] - margin, layout.boxes[:, 2:] + margin
    if wanted.is_area:
        meets = (low <= position.max(axis=1)) & (high >= position.min(axis=1))
        return np.flatnonzero(meets.all(axis=1))
    rows, columns = position[:, np.argsort(position[0])]
    starts, stops = np.searchsorted(rows, low[:, 0]), np.searchsorted(rows, high[:, 0])
    across = (columns[start:stop] for start, stop in zip(starts, stops, strict=True))
    return np.flatnonzero(
        [((low[n, 1] <= each) & (each <= high[n, 1])).any() for n, each in enumerate(across)]
    )
