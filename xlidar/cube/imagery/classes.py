"""Find the bands of imagery that hold classes, such as land cover, and list their classes.

The mean of class numbers means nothing, so such a band is averaged as each class's share instead.
When imagery is opened, each band is judged by its name, its file's legend and a sample of its
pixels. The same sample shows any codes: numbers such as -9999 that stand for missing data without
being declared as nodata. A `BandTile` is one band of one tile.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import is_optical, is_quality, is_radar, names_classes
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.classes import with_classes
from xlidar.geo.rasters.opening import Wanted, check_scale, wanted_window, with_codes
from xlidar.geo.rasters.samples import SampleSize, pooled, take_sample

_MOST_TILES = 16  # tiles of a band that are sampled
_MOST_CLASSES = 50  # in a band that only its name marks as classes
# The highest number of a class, in a band that only looks like classes: with a name, and without.
_HIGHEST = 999
_HIGHEST_UNNAMED = 255
_FOR_LISTING = SampleSize(8, 512)  # A rare class is worth reading more for.


def examined(
    tiles: Sequence[BandTile],
    used: Sequence[BandTile],
    wanted: Wanted,
    band_count: int,
    *,
    may_compute: bool,
) -> list[BandTile]:
    """Return one band's tiles, marked with any classes and codes that a sample shows.

    The sample is from the tiles that are `used`, since they lie under the `wanted` places. The more
    bands there are (`band_count`), the smaller it is. Without `may_compute`, a Dask array is read
    only if its name or its type suggests classes that it does not list.
    """
    name = tiles[0].band
    first = tiles[0].raster
    may_be_classes = (
        names_classes(name) or first.has_legend or (first.is_byte and not is_optical(name))
    )
    is_reflectance = is_optical(name) and (first.dtype.kind in "iu" or first.scale == 1)
    if is_quality(name) or is_reflectance:
        return [_marked(each, None) for each in tiles]
    if first.lazy is not None and not may_compute and (first.classes or not may_be_classes):
        return [_marked(each, first.classes or None) for each in tiles]
    rasters = [each.raster for each in used or tiles[:1]]
    sampled = rasters[:: len(rasters) // _MOST_TILES + 1]
    samples = [
        take_sample(each, SampleSize.for_each_of(band_count * len(sampled))) for each in sampled
    ]
    sampled = with_codes(sampled, samples)
    windows = []
    for raster, sample in zip(sampled, samples, strict=True):
        check_scale(raster, sample)
        windows += sample.values(raster)
    codes = tuple(sorted({code for each in sampled for code in each.codes_seen}))
    classes = None
    if not is_optical(name) and not is_radar(name) and _holds_classes(name, sampled[0], windows):
        classes = first.classes or _list_classes(
            [replace(each, codes=codes) for each in rasters], wanted
        )
    return [_marked(each, classes or None, codes) for each in tiles]


def _marked(layer: BandTile, classes: tuple[float, ...] | None, codes: tuple = ()) -> BandTile:
    return replace(layer, raster=replace(layer.raster, classes=classes, codes=codes))


def _holds_classes(name: str, raster: Raster, windows: Sequence[np.ndarray]) -> bool:
    """Whether a band holds classes, by its metadata, its name and the values in some `windows`."""
    judged = with_classes(raster, name, windows)
    distinct = np.unique(pooled(windows))
    highest = _HIGHEST_UNNAMED if name.isdecimal() else _HIGHEST
    if judged.classes is not None or (judged.like_classes and distinct[-1] <= highest):
        return True
    are_whole = bool((distinct == distinct.round()).all())
    return names_classes(name) and are_whole and distinct.size <= _MOST_CLASSES


def _list_classes(tiles: Sequence[Raster], wanted: Wanted) -> tuple[float, ...]:
    """List the classes in the tiles. A large tile is sampled more densely where it is wanted."""
    classes: set[float] = set()
    for tile in tiles:
        windows = take_sample(tile, SampleSize.for_each_of(len(tiles))).values(tile)
        part = wanted_window(tile, wanted)
        if part is not None and windows[0].shape != tile.shape:
            windows += take_sample(tile, _FOR_LISTING, part, keep=False).values(tile)
        for window in windows:
            classes.update(np.unique(window[window == window.round()]).tolist())
    return tuple(sorted(classes))
