"""Open what the user gave as a raster: describe each tile, examine its values, and join the tiles.

A path, a folder, a list or a DataArray goes in, and one checked `Raster` comes out. Start at
`as_raster`. A sample of each tile's pixels shows whether it holds classes, and whether it has
codes: values such as -9999 that mean no data without being declared. What is probably a mistake
goes to `doubt`, which refuses it unless the user accepts it by name. A raster's token is a hash of
its content, which must change whenever its values would be read differently.
"""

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
from xlidar.geo.rasters.mosaic import MosaicLayout, mosaic, transformer_between
from xlidar.geo.rasters.samples import RasterSample, SampleSize, pooled, take_sample
from xlidar.sentinels import IN_RASTERS, as_typed

_MARGIN = 2  # pixels around a place, whose tiles it may need
_MOST_MASK_CLASSES = 30  # classes, as of land cover


class Wanted(NamedTuple):
    """Where a raster will be read. Tiles that lie elsewhere are neither checked nor used."""

    crs: pyproj.CRS | None
    x: np.ndarray
    y: np.ndarray
    # Whether everything within the places' bounds is wanted, or only the places.
    is_area: bool = False


def as_raster(name: str, given: Any, wanted: Wanted | None = None) -> Raster:
    """The raster that a file, a set of tiles or a DataArray stands for, once it has been checked.

    `name` is what it is for, such as "terrain". A path may end in ":BAND".
    """
    return join(name, open_tiles(name, given), wanted)


def open_tiles(name: str, given: Any, missing: Sequence[float] = ()) -> list[Raster]:
    """Describe each tile from its metadata, in the order of their names. No values are read."""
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
    """Return the tile with further values that the user says mean no data."""
    return tile.with_nodata(missing).with_token(tile.token) if len(missing) else tile


def check_missing(missing: Any, of: str) -> list[float]:
    """Return the numbers in an option `missing`. `of` names what it belongs to, for the error."""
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

    `missing` is the caller's option for declaring codes, if it has one, for messages to suggest.
    `bands` is how many rasters the caller opens together. The more, the less is sampled of each.
    """
    if len(tiles) == 1:
        sample = take_sample(tiles[0], SampleSize.for_each_of(bands))
        return examine(name, tiles, [sample], missing)[0]
    token = tokenize([tile.token for tile in tiles])
    tiles = _in_one_unit(with_crs(tiles))
    layout = MosaicLayout.of(tiles)
    used = [tiles[number] for number in _wanted_tiles(layout, wanted)] or tiles[:1]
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
    """Return the tiles with the codes and the classes that their samples show.

    Refuse doubtful ones.
    """
    tiles = with_codes(tiles, samples)
    for tile, sample in zip(tiles, samples, strict=True):
        check_scale(tile, sample)
    windows = [
        window
        for sample, tile in zip(samples, tiles, strict=True)
        for window in sample.values(tile)
    ]
    stated = next((tile for tile in tiles if tile.classes is not None or tile.has_legend), tiles[0])
    classified = with_classes(stated, name, windows)
    if classified.classes is None:
        _check_codes(tiles, samples, missing)
    if name == "mask" and missing is not None:
        _check_mask(tiles[0], windows, missing)
    marked = [
        replace(t, classes=classified.classes, like_classes=classified.like_classes) for t in tiles
    ]
    return marked if classified.classes is None else [*map(_never_interpolated, marked)]


def as_classes(tile: Raster) -> Raster:
    """Mark a tile as holding classes, because the user says so."""
    marked = replace(tile, classes=tile.classes or (), whole_numbers=True)
    return marked if tile.whole_numbers else marked.with_token(tile.token)


def _never_interpolated(tile: Raster) -> Raster:
    """Mark a tile of classes so that a place takes its own pixel's value.

    A Dask array is examined only when it is computed, so its token must stay the same.
    """
    if tile.whole_numbers:
        return tile
    tile = replace(tile, whole_numbers=True)
    return tile if tile.lazy is not None else tile.with_token(tile.token)


def with_codes(tiles: Sequence[Raster], samples: Sequence[RasterSample]) -> list[Raster]:
    """Return the tiles with their codes. Tiles of the same type, scale and offset share them."""
    result = list(tiles)
    for indices in _stored_alike(tiles):
        first = tiles[indices[0]]
        histogram = _histogram(tiles, samples, indices, as_packed=True)
        codes = find_certain_codes(histogram, is_byte=first.is_byte, has_nodata=first.has_nodata)
        codes = [code for code in codes if code not in (first.classes or ())]
        # Values that are not treated as usual go in the token, so that a half-written map is not
        # resumed if they are now read otherwise.
        unusual = [code for code in {*codes} ^ {*IN_RASTERS} if histogram.count(code)]
        for index in indices:
            tile = replace(tiles[index], codes=tuple(codes))
            seen = set().union(*(tile.decode(window)[1] for window in samples[index].stored))
            tile = replace(tile, codes_seen=tuple(sorted(seen)))
            if unusual and tile.lazy is None:
                tile = tile.with_token(tile.token, sorted(unusual))
            result[index] = tile
    return result


def check_scale(tile: Raster, sample: RasterSample) -> None:
    """Refuse fractional values that still state a scale, which has probably been applied already.

    xarray keeps attributes through arithmetic. A scale from feet to metres is let through.
    """
    is_packed = tile.scale != 1 and not np.isclose(tile.scale * FEET_IN_A_METRE, 1, rtol=1e-4)
    if not is_packed or tile.dtype.kind != "f":
        return
    stored = pooled(sample.values(replace(tile, scale=1.0, offset=0.0)))
    if (stored != stored.round()).any():
        doubt("raster-scale", scale_applied(tile, float(np.median(stored))))


def scale_applied(tile: Raster, typical: float) -> str:
    """Return the message about a scale that may have been applied already."""
    advice = "drop it with .assign_attrs(scale_factor=1, add_offset=0), or in a file set it to 1"
    return (
        f"{tile.name} states a scale of {tile.scale:g}, which would turn {typical:.4g} into "
        f"{typical * tile.scale + tile.offset:.4g}, but its values look scaled already. If they "
        f"are, {advice}."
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
    """Whether something iterable is an array of numbers or a Dataset, and so no list of paths."""
    is_array = isinstance(given, np.ndarray) and given.dtype.kind not in "OUT"
    return is_array or isinstance(given, xr.Dataset)


def _check_codes(
    tiles: Sequence[Raster], samples: Sequence[RasterSample], missing: Option | None
) -> None:
    """Refuse values that may be codes but are not certainly so, and name the tile with the most."""
    for indices in _stored_alike(tiles):
        has_nodata = tiles[indices[0]].has_nodata
        if codes := find_doubtful_codes(_histogram(tiles, samples, indices), has_nodata=has_nodata):
            worst = max(indices, key=lambda n: _histogram(tiles, samples, [n]).count(codes[0]))
            doubt("raster-codes", may_be_codes(tiles[worst].name, codes, missing))


def _check_mask(tile: Raster, windows: Sequence[np.ndarray], missing: Option) -> None:
    """Refuse a mask of several classes that leaves none out, as when 2 is what is not forest."""
    values = np.unique(np.concatenate(windows, axis=None))
    if 1 < values.size <= _MOST_MASK_CLASSES and (values > 0).all():
        doubt(
            "raster-codes",
            f"{tile.name} holds {listed(values)} and no 0, so as a mask it leaves nothing out. "
            "Name the values that are not forest, as in ",
            missing._replace(value=[*missing.value, as_typed(values[-1])]),
            ".",
        )


def _stored_alike(tiles: Sequence[Raster]) -> list[list[int]]:
    """Group the tiles' indices by their data type, scale and offset."""
    groups: dict[Any, list[int]] = {}
    for index, tile in enumerate(tiles):
        groups.setdefault((tile.dtype, tile.scale, tile.offset), []).append(index)
    return list(groups.values())


def _histogram(
    tiles: Sequence[Raster],
    samples: Sequence[RasterSample],
    indices: list[int],
    as_packed: bool = False,
) -> Histogram:
    """Count the stored values in some tiles' samples, without nodata and the codes known so far.

    With `as_packed`, any scaling that xarray has applied is undone first.
    """
    windows: list[np.ndarray] = []
    for index in indices:
        unscaled = replace(tiles[index], scale=1.0, offset=0.0)
        values = samples[index].values(unscaled)
        windows += map(unscaled.as_packed, values) if as_packed else values
    return Histogram.of(pooled(windows))


def with_crs(tiles: Sequence[Raster]) -> list[Raster]:
    """Give a tile that has no CRS that of the others. Refuse if those have several."""
    stated = [*{tile.crs.srs: tile.crs for tile in tiles if tile.crs is not None}.values()]
    lacking = [tile.name for tile in tiles if tile.crs is None]
    if lacking and any(transformer_between(stated[0], other) for other in stated[1:]):
        raise InputError(
            f"{lacking[0]} has no CRS, and the other tiles are in several. Set its own."
        )
    return [replace(tile, crs=stated[0]) if stated and not tile.crs else tile for tile in tiles]


def _in_one_unit(tiles: Sequence[Raster]) -> list[Raster]:
    """Convert the tiles to the first unit that any of them states.

    Only lengths can be converted.
    """
    first = next((tile for tile in tiles if tile.units), tiles[0])
    result = []
    for tile in tiles:
        factor = 1.0
        if tile.units and tile.units.casefold() != str(first.units).casefold():
            tile_metres = metres_in(tile.units)
            first_metres = metres_in(first.units)
            if tile_metres and first_metres:
                factor = tile_metres / first_metres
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
    position = tile.position(*move_points(transformer_between(wanted.crs, tile.crs), points).T)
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


def _wanted_tiles(layout: MosaicLayout, wanted: Wanted | None) -> np.ndarray:
    """Return the indices of the tiles that lie at or near the wanted places."""
    if wanted is None:
        return np.arange(len(layout.boxes))
    x, y = np.ravel(wanted.x).astype(float), np.ravel(wanted.y).astype(float)
    if (transformer := transformer_between(wanted.crs, layout.frame.crs)) is not None:
        x, y = map(np.asarray, transformer.transform(x, y))
    position = layout.frame.position(x, y)
    position = position[:, np.isfinite(position).all(axis=0)]
    if not position.size:
        return np.arange(0)
    sizes = layout.boxes[:, 2:] - layout.boxes[:, :2]
    margin = _MARGIN + 0.05 * sizes  # A coarse tile's pixel is many of the frame's.
    low = layout.boxes[:, :2] - margin
    high = layout.boxes[:, 2:] + margin
    if wanted.is_area:
        meets = (low <= position.max(axis=1)) & (high >= position.min(axis=1))
        return np.flatnonzero(meets.all(axis=1))
    rows, columns = position[:, np.argsort(position[0])]
    # With the places sorted by row, those within a tile's rows are one slice.
    starts = np.searchsorted(rows, low[:, 0])
    stops = np.searchsorted(rows, high[:, 0])
    columns_by_tile = (columns[start:stop] for start, stop in zip(starts, stops, strict=True))
    return np.flatnonzero(
        [
            ((low[n, 1] <= tile_columns) & (tile_columns <= high[n, 1])).any()
            for n, tile_columns in enumerate(columns_by_tile)
        ]
    )
