"""Finding the bands that hold classes, such as land cover, and listing their classes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import is_optical, is_quality, is_radar, names_classes
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.classes import with_classes
from xlidar.geo.rasters.opening import Wanted, check_scale, wanted_window, with_codes
from xlidar.geo.rasters.samples import SampleSize, pooled, take_sample

_MOST_TILES = 16  # of a band, that are sampled
_MOST_CLASSES = 50  # in a band that only its name marks as classes
_HIGHEST_UNNAMED, _HIGHEST = 255, 999  # number of a class, in a band that only looks like classes
_FOR_LISTING = SampleSize(8, 512)  # A rare class is worth reading more for.


def examined(
    tiles: Sequence[BandTile],
    used: Sequence[BandTile],
    wanted: Wanted,
    bands: int,
    *,
    may_compute: bool,
) -> list[BandTile]:
    """One band's tiles, with any classes and codes that a sample of the `used` ones shows.

    `bands` is how many share the effort. Unless it `may_compute`, a Dask array is read only if its
    name or its type suggests classes that it does not list.
    """
    name, first = tiles[0].band, tiles[0].raster
    is_suspect = names_classes(name) or first.has_legend or (first.is_byte and not is_optical(name))
    is_plain = is_optical(name) and (first.dtype.kind in "iu" or first.scale == 1)
    if is_quality(name) or is_plain:
        return [_marked(each, None) for each in tiles]
    if first.lazy is not None and not may_compute and (first.classes or not is_suspect):
        return [_marked(each, first.classes or None) for each in tiles]
    rasters = [each.raster for each in used or tiles[:1]]
    some = rasters[:: len(rasters) // _MOST_TILES + 1]
    samples = [take_sample(each, SampleSize.for_each_of(bands * len(some))) for each in some]
    some = with_codes(some, samples)
    windows = []
    for raster, sample in zip(some, samples, strict=True):
        check_scale(raster, sample)
        windows += sample.values(raster)
    codes = tuple(sorted({code for each in some for code in each.codes_seen}))
    classes = None
    if not is_optical(name) and not is_radar(name) and _holds_classes(name, some[0], windows):
        classes = first.classes or _listed([replace(r, codes=codes) for r in rasters], wanted)
    return [_marked(each, classes or None, codes) for each in tiles]


def _marked(layer: BandTile, classes: tuple[float, ...] | None, codes: tuple = ()) -> BandTile:
    return replace(layer, raster=replace(layer.raster, classes=classes, codes=codes))


def _holds_classes(name: str, raster: Raster, windows: Sequence[np.ndarray]) -> bool:
    found = with_classes(raster, name, windows)
    distinct = np.unique(pooled(windows))
    highest = _HIGHEST_UNNAMED if name.isdecimal() else _HIGHEST
    if found.classes is not None or (found.like_classes and distinct[-1] <= highest):
        return True
    are_whole = bool((distinct == distinct.round()).all())
    return names_classes(name) and are_whole and distinct.size <= _MOST_CLASSES


def _listed(tiles: Sequence[Raster], wanted: Wanted) -> tuple[float, ...]:
    """The classes in the tiles. Of a large one, more is read where it is wanted."""
    classes: set[float] = set()
    for tile in tiles:
        windows = take_sample(tile, SampleSize.for_each_of(len(tiles))).values(tile)
        part = wanted_window(tile, wanted)
        if part is not None and windows[0].shape != tile.shape:
            windows += take_sample(tile, _FOR_LISTING, part, keep=False).values(tile)
        for window in windows:
            classes.update(np.unique(window[window == window.round()]).tolist())
    return tuple(sorted(classes))
