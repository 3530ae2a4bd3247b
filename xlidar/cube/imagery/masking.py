"""Settling what counts as no data in each layer: clouds, zeros and codes. No pixel is read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import is_optical, is_quality, sees_through_clouds
from xlidar.errors import InputError
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.mosaic import is_same_ground, position_in, way_between
from xlidar.sentinels import IN_RASTERS

_FELLOWS = 2  # bands beside a layer's own. Fewer may all be zero by chance
_CODES = tuple(code for code in IN_RASTERS if code < -999)
_OPTICAL_CODES = (-999, 32767, 65535)  # the last is a saturated pixel of Sentinel-2


def masked(layers: Sequence[BandTile]) -> list[BandTile]:
    """The layers that show the ground, each with its scene's quality bands and its codes."""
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
    """Give a quality band whose file is named unlike its bands' to the scenes on its ground."""
    has_quality = {name: [is_quality(each.band) for each in own] for name, own in scenes.items()}
    lone = [name for name, marks in has_quality.items() if all(marks)]
    bare = [name for name, marks in has_quality.items() if not any(marks)]
    for name in lone if len(lone) < len(scenes) else ():
        quality = scenes.pop(name)
        raster = quality[0].raster
        dated = [own for own in bare if quality[0].date in ("", scenes[own][0].date)]
        owners = [own for own in dated if is_same_ground(raster, scenes[own][0].raster)]
        held = [each for own in owners for each in scenes[own]]
        bands = [each.label.key for each in held if not is_quality(each.band)]
        is_second = any(each.band == quality[0].band for each in held)
        if not owners or len(set(bands)) < len(bands) or is_second:
            raise InputError(
                f"{raster.name} marks clouds, but it is not clear of which scene. Give it the name "
                "and the folder of its bands, as in scene_B04.tif and scene_SCL.tif."
            )
        for own in owners:
            scenes[own] += quality


def _masked_scene(members: Sequence[BandTile]) -> list[BandTile]:
    quality = tuple(each for each in members if is_quality(each.band))
    bands = [each for each in members if not is_quality(each.band)]
    optical = [each for each in bands if _may_be_optical(each)]
    result = []
    for layer in bands:
        raster = replace(layer.raster, codes=(*layer.raster.codes, *_CODES))
        if _may_be_optical(layer):
            is_named = is_optical(layer.band) or bool(quality)
            if is_named:
                raster = replace(raster, codes=(*raster.codes, *_OPTICAL_CODES))
            if is_named and _holds_integers(raster):
                raster = raster.with_nodata(raster.unpacked[1])  # what a stored 0 has become
            elif is_named or _holds_integers(raster):
                layer = replace(layer, fellows=_fellows(layer, optical))
        if raster.classes is None and not sees_through_clouds(layer.band):
            _check_aligned(raster, quality)
            layer = replace(layer, quality=quality)
        result.append(replace(layer, raster=raster))
    return result


def _may_be_optical(layer: BandTile) -> bool:
    return layer.raster.classes is None and (is_optical(layer.band) or layer.band.isdecimal())


def _holds_integers(raster: Raster) -> bool:
    """Whether its file does, though xarray may have made them floats."""
    return raster.dtype.kind in "iu" or raster.whole_numbers or raster.unpacked != (1, 0)


def _fellows(layer: BandTile, optical: Sequence[BandTile]) -> tuple[Raster, ...]:
    """Other bands with the same pixels, from the two ends of the scene's list, if it has enough."""
    alike = [each.raster for each in optical if each is not layer and each.ground == layer.ground]
    return (alike[0], alike[-1]) if len(alike) >= _FELLOWS else ()


def _check_aligned(band: Raster, quality: Sequence[BandTile]) -> None:
    for raster in (each.raster for each in quality):
        rows, columns = position_in(raster, band, [0, 0, 1], [0, 1, 0])
        is_turned = not np.allclose([rows[1] - rows[0], columns[2] - columns[0]], 0, atol=1e-6)
        if is_turned or way_between(band.crs, raster.crs) is not None:
            raise InputError(
                f"{raster.name} marks the clouds of {band.name}, but is in another CRS or is "
                "turned against it. Reproject it, with the nearest neighbour."
            )
