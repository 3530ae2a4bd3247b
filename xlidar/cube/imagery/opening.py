"""From what the user gave as imagery to checked layers, and from those to images."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.imagery.arrays import check_count_of_bands, layers_in_array
from xlidar.cube.imagery.classes import examined
from xlidar.cube.imagery.files import layers_in_files
from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.masking import finest, masked
from xlidar.cube.imagery.names import MULTIPLES, Label, is_ancillary, is_quality
from xlidar.errors import InputError, warn
from xlidar.geo.crs import describe_crs
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.lazy import without_array
from xlidar.geo.rasters.opening import Wanted, wanted_window, with_crs


class Source(NamedTuple):
    """One source of imagery, opened."""

    title: str  # as a message calls it
    layers: list[BandTile]
    used: dict[tuple, Window]  # by a layer's `ground`: the part that lies under the places, if any
    arrays: dict[str, da.Array]  # by a raster's token. The layers themselves hold no Dask graph


def open_source(given: Any, title: str, wanted: Wanted, *, is_one_date: bool) -> Source:
    """Describe, examine and mask every layer. `is_one_date`: it is an entry of a mapping."""
    layers = [each for each in _layers(given, title, is_one_date) if not is_ancillary(each.band)]
    if all(is_quality(each.band) for each in layers):
        raise InputError(f"{title} has no bands but quality bands, which only mark the clouds.")
    layers = _in_a_crs(finest(layers), title, wanted.crs)
    bands: dict[Label, list[BandTile]] = {}
    for layer in layers:
        bands.setdefault(layer.label.key, []).append(layer)
    check_count_of_bands(
        len(MULTIPLES) * sum(not is_quality(own[0].band) for own in bands.values())
    )
    rasters = {layer.ground: layer.raster for layer in layers}
    windows = {ground: wanted_window(raster, wanted) for ground, raster in rasters.items()}
    used = {ground: window for ground, window in windows.items() if window is not None}
    by_key: dict[tuple[str, Label], BandTile] = {}
    with keeping_files_open():
        for key, tiles in bands.items():
            under = [each for each in tiles if each.ground in used]
            found = examined(tiles, under, wanted, len(bands), may_compute=not wanted.is_area)
            by_key |= {(each.scene, key): each for each in found}
    layers = [by_key[each.scene, each.label.key] for each in layers]
    arrays = {
        each.raster.token: each.raster.lazy for each in layers if each.raster.lazy is not None
    }
    layers = [replace(each, raster=without_array(each.raster)) for each in layers]
    return Source(title, masked(layers), used, arrays)


def shared_columns(sources: Sequence[Source]) -> list[Label]:
    """The bands that every source must have, each followed by its classes, if it holds any."""
    by_source = [{each.label.key: each for each in reversed(own.layers)} for own in sources]
    for source, own in zip(sources, by_source, strict=True):
        for other, theirs in zip(sources, by_source, strict=True):
            if lacking := [str(theirs[key].label) for key in reversed(theirs) if key not in own]:
                raise InputError(
                    f"{source.title} lacks {', '.join(lacking[:8])}, which {other.title.lower()} "
                    "has. Every date needs the same bands."
                )
    columns = []
    for key in dict.fromkeys(each.label.key for each in sources[0].layers):
        label = by_source[0][key].label
        classes = sorted({int(n) for own in by_source for n in own[key].raster.classes or ()})
        columns += [label._replace(category=each) for each in classes] or [label]
    check_count_of_bands(len(MULTIPLES) * len(columns))
    return columns


def _layers(given: Any, title: str, count_dates: bool) -> list[BandTile]:
    if isinstance(given, xr.DataArray | xr.Dataset):
        return layers_in_array(given, "the array", count_dates=count_dates)
    is_numbers = isinstance(given, np.ndarray) and given.dtype.kind not in "OUT"
    if is_numbers or isinstance(given, Mapping) or not isinstance(given, Iterable | os.PathLike):
        raise InputError(
            f"{title} must be a path, a folder, a pattern, a DataArray or a Dataset, or a list of "
            f"those, not a {type(given).__name__}."
        )
    entries = [given] if isinstance(given, str | bytes | os.PathLike) else list(given)
    arrays = [each for each in entries if isinstance(each, xr.DataArray | xr.Dataset)]
    paths = [each for each in entries if not isinstance(each, xr.DataArray | xr.Dataset)]
    layers = layers_in_files(paths) if paths or not arrays else []
    for number, array in enumerate(arrays, 1):
        layers += layers_in_array(array, f"array {number}", count_dates=count_dates)
    return layers


def _in_a_crs(layers: Sequence[BandTile], title: str, crs: pyproj.CRS | None) -> list[BandTile]:
    """Layers without a CRS take that of the others, or else that of the places."""
    rasters: list[Raster] = with_crs([each.raster for each in layers])
    if rasters[0].crs is None and crs is not None:
        warn(
            f"{title} has no CRS and is taken to be in {describe_crs(crs)}. "
            "Set it with .rio.write_crs."
        )
        rasters = [replace(each, crs=crs) for each in rasters]
    elif rasters[0].crs is not None and crs is None:
        warn(
            f"The Dataset has no CRS and is taken to be in {describe_crs(rasters[0].crs)}. "
            "Set it with .rio.write_crs."
        )
    return [replace(layer, raster=raster) for layer, raster in zip(layers, rasters, strict=True)]
