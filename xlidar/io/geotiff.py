"""Writing maps as a cloud-optimised GeoTIFF."""

import itertools
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from xlidar.errors import InputError, StoreError, warn
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import is_grid, north_up, pixel_transform
from xlidar.io.stores import as_store_error, replacing
from xlidar.io.tiling import STATUS, UNFINISHED, Tile, Tiling, as_maps, run_tiles
from xlidar.workers import gathering

_CACHE_BYTES = 64 * 2**20
_MOST_BANDS = 65_535
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SIDECARS = (".aux.xml", ".ovr", ".msk")


@gathering()
def to_geotiff(
    maps: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Compute maps tile by tile into one north-up, cloud-optimised GeoTIFF of float32 bands.

    The file appears only once it is whole. Until then its folder also holds an uncompressed copy.

    Parameters
    ----------
    maps
        Variables over (y, x). Each is a band of the same name. One with a further dimension is a
        band for each of its values, such as ``signal_mean[height=2.5]``. A band of classes
        keeps its `flag_values` and `flag_meanings` as tags.
    path
        A local file.
    overwrite
        Replace a TIFF that is there. Nothing else is replaced.
    progress
        Count the tiles on standard error.

    Examples
    --------
    >>> maps = xlidar.grid((500_000, 4_950_000, 500_045, 4_950_030), crs=32619)
    >>> maps["agb"] = ("y", "x"), np.full((2, 3), 120.0)
    >>> maps.lidarbhm.to_geotiff("agb.tif", progress=False)
    >>> xr.load_dataarray("agb.tif", engine="rasterio").rio.resolution()
    (15.0, -15.0)
    """
    maps = _as_bands(as_maps(maps))
    target = _checked_path(path, overwrite)
    tiling = Tiling.of(maps)
    with replacing(target) as staging, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        plain = staging.with_name("plain.tif")
        with warnings.catch_warnings():  # Unit pixels from the origin are saved like any others.
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = _create(plain, maps)
        with file:
            write = partial(_write_tile, file)
            run_tiles(maps, tiling, tiling.indices(), write, on_workers=False, progress=progress)
        with as_store_error(target):
            rasterio.shutil.copy(plain, staging, driver="COG", **_cog_options(maps))
    for suffix in _SIDECARS:  # GDAL would prefer an old file's statistics and overviews.
        target.with_name(target.name + suffix).unlink(missing_ok=True)


def _as_bands(maps: xr.Dataset) -> xr.Dataset:
    """Only what goes into the file, the right way up."""
    if not is_grid(maps):
        raise InputError("A GeoTIFF holds a grid, not points. Use to_zarr or to_dataframe.")
    if maps.attrs.get(STATUS) == UNFINISHED:
        warn("These maps come from an unfinished store: its missing tiles will be NaN.")
    tiled = Tiling.of(maps).names
    if others := [name for name in maps.data_vars if name not in tiled and maps[name].ndim]:
        warn(f"A GeoTIFF holds only numbers over y and x, so it leaves out {others}.")
    return north_up(maps).drop_vars([name for name in tiled if name in maps.coords])


def _cog_options(maps: xr.Dataset) -> dict[str, str]:
    """An average of two classes' numbers would be a third class, or none."""
    has_classes = any("flag_values" in each.attrs for each in maps.values())
    return {
        "compress": "deflate",
        "predictor": "yes",
        "overview_resampling": "nearest" if has_classes else "average",
        "bigtiff": "if_safer",
    }


def _checked_path(path: Any, overwrite: bool) -> Path:
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(f"A GeoTIFF is written to a local path, not to {path!r:.80}.")
    target = Path(path).expanduser().resolve()
    with as_store_error(target):
        if target.exists() and not _is_tiff_or_empty(target):
            raise StoreError(f"{target} exists and is not a TIFF, so it is never replaced.")
        if target.exists() and not overwrite:
            raise StoreError(f"{target} already exists. Pass overwrite=True to replace it.")
    return target


def _is_tiff_or_empty(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"", *_TIFF_SIGNATURES)


def _create(path: Path, maps: xr.Dataset) -> DatasetWriter:
    bands = [
        (label, maps[name].attrs)
        for name in Tiling.of(maps).names
        for label in _band_names(maps[name])
    ]
    if len(bands) > _MOST_BANDS:
        raise InputError(
            f"A GeoTIFF cannot hold {len(bands):,} bands. Select some, or use to_zarr."
        )
    crs = crs_of(maps)
    file = rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=maps.sizes["x"],
        height=maps.sizes["y"],
        count=len(bands),
        dtype="float32",
        nodata=np.nan,
        crs=crs and crs.to_wkt(),
        transform=pixel_transform(maps),
        tiled=True,
        interleave="band",
        sparse_ok=True,
        bigtiff="yes",
    )
    file.descriptions = [label for label, _ in bands]
    file.units = [attrs.get("units") for _, attrs in bands]
    for number, (_, attrs) in enumerate(bands, 1):
        if "flag_values" in attrs:
            values = " ".join(map(str, np.ravel(attrs["flag_values"])))
            file.update_tags(
                number, flag_values=values, flag_meanings=attrs.get("flag_meanings", "")
            )
    file.update_tags(**{str(key): str(value) for key, value in maps.attrs.items()})
    return file


def _band_names(variable: xr.DataArray) -> list[str]:
    labels = [[f"[{dim}={at}]" for at in variable[dim].to_numpy()] for dim in variable.dims[:-2]]
    return [f"{variable.name}{''.join(parts)}" for parts in itertools.product(*labels)]


def _write_tile(file: DatasetWriter, tile: Tile) -> None:
    slices, variables = tile
    layers = [values.reshape(-1, *values.shape[-2:]) for values in variables.values()]
    window = Window.from_slices(slices["y"], slices["x"])
    with as_store_error(file.name):
        file.write(np.concatenate(layers, dtype=np.float32), window=window)
