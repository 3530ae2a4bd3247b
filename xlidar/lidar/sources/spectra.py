"""Read a raster of many bands, such as a hyperspectral image, at sites or on a grid.

The command fits such a raster as a second signal: a curve at each place, which is used as the
LiDAR's vertical profile is. Its path goes into `bands_at`, with `at`: the plots for a fit, or the
grid for a map. Out comes an array with a dimension of bands. A map's bands are put in the order of
the fit's, and a black border of zeros around the scene is taken as no data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.imagery.names import names_or_numbers, spelling
from xlidar.cube.raster_covariates import bands_on, wanted_by
from xlidar.errors import InputError, warn
from xlidar.geo.rasters import Raster, raster_files
from xlidar.geo.rasters.files import file_bands, keeping_files_open
from xlidar.geo.rasters.opening import join, with_missing
from xlidar.geo.rasters.samples import SampleSize, take_sample

_FEWEST_FOR_BLACK = 3  # bands, to tell a black border. Fewer may all be zero by chance
_TILES_FOR_BLACK = 4  # tiles in which a black border is looked for


def band_labels(name: str, path: str) -> list:
    """The labels that `bands_at` gives: the bands' names, or else their numbers from 1."""
    file, band = raster_files(path)[0]
    return names_or_numbers([description for description, _ in file_bands(file, band).values()])


def bands_at(at: xr.Dataset, name: str, path: str, like: list | None = None) -> xr.DataArray:
    """Sample each band of a file or of a set of tiles at `at`, as the signal called `name`.

    A band may be blank, as where the air absorbs. `like` is a fit's labels of the bands, which the
    result then has. Bands are matched to them by name, or by position if either side has only
    numbers.
    """
    labels = band_labels(name, path) if like is None else list(like)
    tiles = [_bands_like(name, file, band, labels) for file, band in raster_files(path)]
    wanted = wanted_by(at)
    with keeping_files_open():
        if any(map(_has_black_border, tiles[:_TILES_FOR_BLACK])):
            warn(f"Pixels of {path} that are 0 in every band have no data, and are left out.")
            tiles = [[with_missing(band, [0]) for band in tile] for tile in tiles]
        bands = [
            join(name, band_tiles, wanted, bands=len(labels))
            for band_tiles in zip(*tiles, strict=True)
        ]
    dim = f"{name}_band"
    return xr.DataArray(bands_on(at, name, bands, dim), {dim: labels})


def _bands_like(name: str, file: str, band: str | None, labels: Sequence[Any]) -> list[Raster]:
    """A file's bands, in the order of `labels`."""
    descriptions, rasters = zip(*file_bands(file, band).values(), strict=True)
    file_labels = names_or_numbers(descriptions)
    are_named = [all(isinstance(label, str) for label in side) for side in (labels, file_labels)]
    if not all(are_named) or len(labels) == len(file_labels) == 1:
        if len(file_labels) != len(labels):
            raise InputError(
                f"The fit's {name} has {len(labels)} bands, and {file} has {len(file_labels)}."
            )
        return list(rasters)
    by_name = dict(zip(map(spelling, file_labels), rasters, strict=True))
    if lacking := [label for label in labels if spelling(label) not in by_name]:
        raise InputError(
            f"The fit's {name} has the band(s) {', '.join(lacking[:8])}, which {file} lacks. Its "
            f"bands are {', '.join(file_labels[:20])}. Give a raster with the same bands, or "
            "rename these."
        )
    return [by_name[spelling(label)] for label in labels]


def _has_black_border(bands: Sequence[Raster]) -> bool:
    """Whether zeros come in all the bands at once, and hardly otherwise, as around a scene."""
    if len(bands) < _FEWEST_FOR_BLACK or bands[0].nodata:
        return False
    samples = [take_sample(band, SampleSize.for_each_of(len(bands))) for band in bands]
    is_zero = np.array([np.concatenate(sample.stored, axis=None) == 0 for sample in samples])
    is_zero = is_zero[~is_zero.all(axis=1)]  # A blank band says nothing.
    if len(is_zero) < _FEWEST_FOR_BLACK:
        return False
    return bool(is_zero.all(axis=0).sum() > 0.9 * is_zero.any(axis=0).sum())
