"""Open files of imagery as layers, and work out which band each one is.

A layer (`BandTile`) is one band of one tile of imagery, at one date. The files may be stacks of
bands, tiles of a larger image, or a file for each band. A band is named by its description in the
file, or else by the file's name. Failing both it is nameless, and is known by its number. A scene
is the layers that were taken together, and its quality band marks their clouds.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import band_in_path, band_key, band_names, is_ancillary, is_quality
from xlidar.errors import InputError
from xlidar.geo.rasters import raster_files
from xlidar.geo.rasters.files import file_bands
from xlidar.geo.rasters.mosaic import is_same_ground


def layers_in_files(paths: Any) -> list[BandTile]:
    """Return the layers of a file, a folder, a pattern or a list, in order of the files' names."""
    files = raster_files(paths)
    if len(files) > 1:  # A product's previews need not even say where they lie.
        files = [each for each in files if not is_ancillary(band_in_path(each[0])[0] or "")]
    by_file = [_layers_of(path, band) for path, band in files]
    nameless = [layers for layers in by_file if all(each.band.isdecimal() for each in layers)]
    if _are_bands(nameless, by_file):
        by_file = [_named_by_file(each) if each in nameless else each for each in by_file]
    else:
        _check_alike(nameless, by_file)
    return [layer for layers in by_file for layer in layers]


def _layers_of(path: str, chosen: str | None) -> list[BandTile]:
    """Return a file's layers, named by their descriptions, the file's name or their numbers.

    If the user has `chosen` one band, as in "stack.tif:2", it comes with any quality band of its
    file.
    """
    descriptions, rasters = zip(*file_bands(path, chosen).values(), strict=True)
    names = band_names(descriptions)
    if chosen is not None:
        others = file_bands(path).values() if rasters[0].name == path else ()
        quality = [
            BandTile(name, path, other_raster)
            for name, other_raster in others
            if name and is_quality(name)
        ]
        return [BandTile(chosen if names == ["1"] else names[0], path, rasters[0]), *quality]
    band_from_path, scene = band_in_path(path)
    if len(names) == 1 and band_from_path:
        if names == ["1"] or is_quality(band_from_path):
            return [BandTile(band_from_path, scene, rasters[0])]
        if band_key(band_from_path) == band_key(names[0]):
            return [BandTile(names[0], scene, rasters[0])]
    return [BandTile(name, path, raster) for name, raster in zip(names, rasters, strict=True)]


def _are_bands(nameless: Sequence[list[BandTile]], by_file: Sequence[list[BandTile]]) -> bool:
    """Whether files of one nameless band each are different bands, rather than tiles of one."""
    if not nameless or any(len(layers) > 1 for layers in nameless):
        return False
    rasters = [layers[0].raster for layers in nameless]
    if len(rasters) == 1:
        return len(by_file) > 1 and by_file[0][0].scene != by_file[-1][0].scene
    are_files = len({layers[0].scene for layers in nameless}) == len(nameless)
    return are_files and all(is_same_ground(rasters[0], other) for other in rasters[1:])


def _named_by_file(layers: list[BandTile]) -> list[BandTile]:
    return [replace(layer, band=PurePath(layer.scene).stem) for layer in layers]


def _check_alike(nameless: Sequence[list[BandTile]], by_file: Sequence[list[BandTile]]) -> None:
    """Refuse tiles whose bands cannot be matched: by name if all have names, or else in order."""
    named = [layers[0].raster for layers in by_file if layers not in nameless]
    for layers in nameless:
        first = nameless[0]
        raster = layers[0].raster
        if len(layers) != len(first):
            raise InputError(
                f"{first[0].raster.name} has {len(first)} bands and {raster.name} has "
                f"{len(layers)}, with no names to match them by. Name the bands in the files."
            )
        if named and not any(is_same_ground(raster, other) for other in named):
            raise InputError(
                f"The bands of {named[0].name} have names and those of {raster.name} have none, "
                "so they cannot be matched. Name the bands in all the files."
            )
