"""Settle what counts as no data in each layer of imagery: clouds, zeros and codes.

A layer (`BandTile`) is one band of one tile of imagery, at one date. A scene is the layers that
were taken together, and its quality bands mark their clouds. A code is a number, such as -9999,
that stands for missing data. This is the last step of opening imagery. It reads no pixel: it
returns layers that carry the rules, which `LayerReader` applies later.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import is_optical, is_quality, sees_through_clouds
from xlidar.errors import InputError
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.mosaic import is_same_ground, position_in, transformer_between
from xlidar.sentinels import IN_RASTERS

# Other bands that must be zero too, to show a black border. Fewer may be so by chance.
_COMPANIONS = 2
_CODES = tuple(code for code in IN_RASTERS if code < -999)
_OPTICAL_CODES = (-999, 32767, 65535)  # the last is a saturated pixel of Sentinel-2


def masked(layers: Sequence[BandTile]) -> list[BandTile]:
    """Return all but the quality bands, each with its scene's quality bands and its codes."""
    scenes: dict[str, list[BandTile]] = {}
    for layer in layers:
        scenes.setdefault(layer.scene, []).append(layer)
    _join_lone_quality(scenes)
    return [each for members in scenes.values() for each in _masked_scene(members)]


def finest(layers: Sequence[BandTile]) -> list[BandTile]:
    """Sentinel-2 has most bands at several resolutions. Keep the finest of each in each scene."""
    kept: dict[tuple, BandTile] = {}
    for layer in layers:
        key = layer.scene, layer.label.key
        if key not in kept or _pixel_area(layer) < _pixel_area(kept[key]):
            kept[key] = layer
    return [*kept.values()]


def _pixel_area(layer: BandTile) -> float:
    return abs(layer.raster.transform.determinant)


def _join_lone_quality(scenes: dict[str, list[BandTile]]) -> None:
    """Attach a quality band whose file is named unlike any scene's to the scenes that it covers.

    `scenes` is changed in place. It is refused if it could belong to several.
    """
    has_quality = {
        name: [is_quality(each.band) for each in layers] for name, layers in scenes.items()
    }
    lone = [name for name, marks in has_quality.items() if all(marks)]
    unmasked = [name for name, marks in has_quality.items() if not any(marks)]
    for name in lone if len(lone) < len(scenes) else ():
        quality = scenes.pop(name)
        raster = quality[0].raster
        dated = [scene for scene in unmasked if quality[0].date in ("", scenes[scene][0].date)]
        owners = [scene for scene in dated if is_same_ground(raster, scenes[scene][0].raster)]
        their_layers = [each for scene in owners for each in scenes[scene]]
        bands = [each.label.key for each in their_layers if not is_quality(each.band)]
        is_second = any(each.band == quality[0].band for each in their_layers)
        if not owners or len(set(bands)) < len(bands) or is_second:
            raise InputError(
                f"{raster.name} marks clouds, but it is not clear of which scene. Give it the name "
                "and the folder of its bands, as in scene_B04.tif and scene_SCL.tif."
            )
        for scene in owners:
            scenes[scene] += quality


def _masked_scene(members: Sequence[BandTile]) -> list[BandTile]:
    """Give one scene's bands their codes, their rule for zeros, and their quality bands.

    Zero is no data in a satellite's optical band of integers. In its bands of floats, and in
    nameless bands of integers, zero is no data only where other bands are zero too.
    """
    quality = tuple(each for each in members if is_quality(each.band))
    bands = [each for each in members if not is_quality(each.band)]
    optical = [each for each in bands if _may_be_optical(each)]
    result = []
    for layer in bands:
        raster = replace(layer.raster, codes=(*layer.raster.codes, *_CODES))
        if _may_be_optical(layer):
            is_from_satellite = is_optical(layer.band) or bool(quality)
            if is_from_satellite:
                raster = replace(raster, codes=(*raster.codes, *_OPTICAL_CODES))
            if is_from_satellite and _holds_integers(raster):
                raster = raster.with_nodata(raster.unpacked[1])  # what a stored 0 has become
            elif is_from_satellite or _holds_integers(raster):
                layer = replace(layer, companions=_companions(layer, optical))
        if raster.classes is None and not sees_through_clouds(layer.band):
            _check_aligned(raster, quality)
            layer = replace(layer, quality=quality)
        result.append(replace(layer, raster=raster))
    return result


def _may_be_optical(layer: BandTile) -> bool:
    return layer.raster.classes is None and (is_optical(layer.band) or layer.band.isdecimal())


def _holds_integers(raster: Raster) -> bool:
    """Whether the raster's file holds integers, though xarray may have made them floats."""
    return raster.dtype.kind in "iu" or raster.whole_numbers or raster.unpacked != (1, 0)


def _companions(layer: BandTile, optical: Sequence[BandTile]) -> tuple[Raster, ...]:
    """Return the first and the last other band with the layer's pixels, if there are enough."""
    alike = [
        each.raster for each in optical if each is not layer and each.pixel_grid == layer.pixel_grid
    ]
    return (alike[0], alike[-1]) if len(alike) >= _COMPANIONS else ()


def _check_aligned(band: Raster, quality: Sequence[BandTile]) -> None:
    """Refuse a quality band whose rows and columns do not run along those of the band."""
    for raster in (each.raster for each in quality):
        rows, columns = position_in(raster, band, [0, 0, 1], [0, 1, 0])
        is_rotated = not np.allclose([rows[1] - rows[0], columns[2] - columns[0]], 0, atol=1e-6)
        if is_rotated or transformer_between(band.crs, raster.crs) is not None:
            raise InputError(
                f"{raster.name} marks the clouds of {band.name}, but is in another CRS or is "
                "turned against it. Reproject it, with the nearest neighbour."
            )
