"""Open what the user gave as imagery, and return it as a `Source` of checked layers.

A layer (`BandTile`) is one band of one tile of imagery, at one date. `open_source` lists the layers
of files or arrays, gives them a CRS, finds which hold classes, and settles what masks each. A
quality band is one that marks clouds. `shared_columns` then lists what is to be averaged, which
must be the same for every date. `wanted` holds the places at which the imagery is needed.
"""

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
    """The imagery of one date, opened."""

    title: str  # as a message calls it
    layers: list[BandTile]
    # By a layer's `pixel_grid`: the window under the places, for layers that have one.
    used: dict[tuple, Window]
    # The rasters that are Dask arrays, by their hash (`token`). The layers themselves hold no Dask
    # graph.
    arrays: dict[str, da.Array]


def open_source(given: Any, title: str, wanted: Wanted, *, is_one_date: bool) -> Source:
    """List, examine and mask the layers of some imagery. `title` is what messages call it.

    `is_one_date` says that it is one of several dated images. Any dates within it, such as seasons,
    are then labelled by their order.
    """
    layers = [each for each in _layers(given, title, is_one_date) if not is_ancillary(each.band)]
    if all(is_quality(each.band) for each in layers):
        raise InputError(f"{title} has no bands but quality bands, which only mark the clouds.")
    layers = _in_a_crs(finest(layers), title, wanted.crs)
    bands: dict[Label, list[BandTile]] = {}
    for layer in layers:
        bands.setdefault(layer.label.key, []).append(layer)
    band_count = sum(not is_quality(tiles[0].band) for tiles in bands.values())
    check_count_of_bands(len(MULTIPLES) * band_count)
    rasters = {layer.pixel_grid: layer.raster for layer in layers}
    windows = {pixel_grid: wanted_window(raster, wanted) for pixel_grid, raster in rasters.items()}
    used = {pixel_grid: window for pixel_grid, window in windows.items() if window is not None}
    by_key: dict[tuple[str, Label], BandTile] = {}
    with keeping_files_open():
        for key, tiles in bands.items():
            used_tiles = [each for each in tiles if each.pixel_grid in used]
            examined_tiles = examined(
                tiles, used_tiles, wanted, len(bands), may_compute=not wanted.is_area
            )
            by_key |= {(each.scene, key): each for each in examined_tiles}
    layers = [by_key[each.scene, each.label.key] for each in layers]
    arrays = {
        each.raster.token: each.raster.lazy for each in layers if each.raster.lazy is not None
    }
    layers = [replace(each, raster=without_array(each.raster)) for each in layers]
    return Source(title, masked(layers), used, arrays)


def shared_columns(sources: Sequence[Source]) -> list[Label]:
    """List the bands, which every source must have.

    A band of classes gives an entry for each class.
    """
    by_source = [{each.label.key: each for each in reversed(source.layers)} for source in sources]
    for source, layers in zip(sources, by_source, strict=True):
        for other, other_layers in zip(sources, by_source, strict=True):
            if lacking := [
                str(other_layers[key].label) for key in reversed(other_layers) if key not in layers
            ]:
                raise InputError(
                    f"{source.title} lacks {', '.join(lacking[:8])}, which {other.title.lower()} "
                    "has. Every date needs the same bands."
                )
    columns = []
    for key in dict.fromkeys(each.label.key for each in sources[0].layers):
        label = by_source[0][key].label
        classes = sorted(
            {int(value) for layers in by_source for value in layers[key].raster.classes or ()}
        )
        columns += [label._replace(category=each) for each in classes] or [label]
    check_count_of_bands(len(MULTIPLES) * len(columns))
    return columns


def _layers(given: Any, title: str, count_dates: bool) -> list[BandTile]:
    """Return the layers of files, of arrays, or of a list of both."""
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
