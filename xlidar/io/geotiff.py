"""Writing a grid of predictions (the "maps") as a cloud-optimised GeoTIFF (COG).

The maps may be lazy, and larger than memory. They are computed one tile (a window of pixels) at a
time, into a plain GeoTIFF in a scratch folder. GDAL then copies that to a compressed COG with
overviews, which is checked and moved into place. Each variable becomes one band, or several.
"""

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
from xlidar.geo.crs import crs_of, for_files
from xlidar.geo.georeference import is_grid, north_up, pixel_transform
from xlidar.io.stores import already_exists, as_store_error, replacing
from xlidar.io.tiling import STATUS, UNFINISHED, Tile, Tiling, as_maps, run_tiles
from xlidar.sentinels import declared_nodata
from xlidar.workers import gathering

_CACHE_BYTES = 64 * 2**20  # the limit on GDAL's cache of blocks
_MOST_BANDS = 65_535  # that the TIFF format allows
# The first four bytes of a TIFF and of a BigTIFF, in either byte order.
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@gathering()  # merges the tiles' warnings into one
def to_geotiff(
    maps: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Compute maps tile by tile into one north-up, cloud-optimised GeoTIFF of float32 bands.

    The file appears only once it is whole. Until then its folder also holds an uncompressed copy.
    This is also a method of `.lidarbhm`, the accessor that xlidar adds to every Dataset.

    Parameters
    ----------
    maps
        Variables over (y, x). Each is a band of the same name. One with a further dimension is a
        band for each of its values, such as ``signal_mean[height=2.5]`` for a vertical LiDAR
        profile. A band of classes keeps its `flag_values` and `flag_meanings` as tags. A variable's
        own nodata becomes NaN, and its scale and offset are applied.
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
    maps = _as_bands(as_maps(maps))  # `as_maps` checks the layout, and puts y and x last.
    destination = _checked_path(path, overwrite)
    tiling = Tiling.of(maps)  # equal tiles, which follow any Dask chunks
    # PAM is GDAL's .aux.xml file, for metadata that a TIFF cannot hold.
    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=True)
    # `staging` is a path in the scratch folder. It is moved to `destination` on success.
    with replacing(destination) as staging, settings:
        plain = staging.with_name("plain.tif")
        # `as_store_error` turns any other library's error into a `StoreError` that names the file.
        with as_store_error(destination), warnings.catch_warnings():
            # rasterio takes pixels of size 1 that start at (0, 0) for a lack of georeferencing.
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = _create(plain, maps)
        with file:
            write = partial(_write_tile, file, destination)
            # Only this process has the file open, so Dask's workers send their tiles here.
            run_tiles(maps, tiling, tiling.indices(), write, on_workers=False, progress=progress)
        with as_store_error(destination):
            _check_whole(plain)
            rasterio.shutil.copy(plain, staging, driver="COG", **_cog_options(maps))
            _check_whole(staging)
            sidecar = sidecars(staging)[0]  # where GDAL puts a CRS that the file cannot hold
            crs_beside = sidecar.read_bytes() if sidecar.exists() else None
    with as_store_error(destination):
        # GDAL would take a replaced file's statistics and overviews for those of the new one.
        for stale in sidecars(destination):
            stale.unlink(missing_ok=True)
        if crs_beside:
            sidecars(destination)[0].write_bytes(crs_beside)
    if crs_beside:
        warn(
            f"A GeoTIFF cannot hold this CRS, so it is in {sidecars(destination)[0].name}, where "
            f"GDAL finds it. Keep that file beside {destination.name}."
        )


def sidecars(path: Path) -> list[Path]:
    """The files that GDAL may keep beside a GeoTIFF: metadata, overviews and a mask."""
    return [path.with_name(path.name + ending) for ending in (".aux.xml", ".ovr", ".msk")]


def _check_whole(path: Path) -> None:
    """Raise `OSError` unless every one of a TIFF's blocks of pixels lies within the file.

    GDAL writes its last blocks as it closes a file, and only logs it if the disk is full.
    """
    size = path.stat().st_size
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        for band in file.indexes:
            for (row, column), _ in file.block_windows(band):
                start, length = (
                    int(file.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", band) or 0)
                    for key in ("OFFSET", "SIZE")
                )
                if not length or start + length > size:
                    raise OSError("some of its blocks are missing. Is the disk full?")


def _as_bands(maps: xr.Dataset) -> xr.Dataset:
    """The variables that go into the file, north up, and with their nodata and scale applied."""
    if not is_grid(maps):
        raise InputError("A GeoTIFF holds a grid, not points. Use to_zarr or to_dataframe.")
    if maps.attrs.get(STATUS) == UNFINISHED:  # opened from a Zarr store whose writing did not end
        warn("These maps come from an unfinished store: its missing tiles will be NaN.")
    tiled = Tiling.of(maps).names  # the numeric variables over y and x
    if others := [name for name in maps.data_vars if name not in tiled and maps[name].ndim]:
        warn(f"A GeoTIFF holds only numbers over y and x, so it leaves out {others}.")
    # Coordinates over y and x do not become bands.
    maps = north_up(maps).drop_vars([name for name in tiled if name in maps.coords])
    return maps.assign({name: _decoded(maps.variables[name]) for name in tiled if name in maps})


def _decoded(variable: xr.Variable) -> xr.Variable:
    """The values that a variable stands for, if it is still packed as it was in its own file."""
    attrs, values = variable.attrs, variable
    nodata = [each for each in declared_nodata(attrs) if not np.isnan(each)]
    if nodata and variable.dtype != bool:
        values = variable.where(~xr.DataArray(variable).isin(nodata).variable)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    if (scale, offset) != (1, 0):
        values = values.astype(float) * scale + offset
    return variable.copy(data=values.data)


def _cog_options(maps: xr.Dataset) -> dict[str, str]:
    """GDAL's options for the COG. Overviews of classes take the nearest, as a mean is no class."""
    has_classes = any("flag_values" in each.attrs for each in maps.values())
    return {
        "compress": "deflate",
        "predictor": "yes",  # compress the differences between neighbouring pixels
        "overview_resampling": "nearest" if has_classes else "average",
        "bigtiff": "if_safer",
    }


def _checked_path(path: Any, overwrite: bool) -> Path:
    """The absolute path to write to, unless something that must be kept is there."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(f"A GeoTIFF is written to a local path, not to {path!r:.80}.")
    destination = Path(path).expanduser().resolve()
    with as_store_error(destination):
        if destination.exists() and not _is_tiff_or_empty(destination):
            raise StoreError(f"{destination} exists and is not a TIFF, so it is never replaced.")
        if destination.exists() and not overwrite:
            raise already_exists(destination)
    return destination


def _is_tiff_or_empty(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"", *_TIFF_SIGNATURES)


def _create(path: Path, maps: xr.Dataset) -> DatasetWriter:
    """Open an empty, uncompressed GeoTIFF with the maps' grid, bands and attributes."""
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
        # `for_files` drops any axis of ellipsoidal heights, which GIS files cannot hold.
        crs=crs and for_files(crs).to_wkt(),
        transform=pixel_transform(maps),
        tiled=True,
        interleave="band",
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
    """A band's name for each combination of a variable's dimensions other than y and x."""
    labels = [
        [f"[{dim}={value}]" for value in variable[dim].to_numpy()] for dim in variable.dims[:-2]
    ]
    return [f"{variable.name}{''.join(parts)}" for parts in itertools.product(*labels)]


def _write_tile(file: DatasetWriter, destination: Path, tile: Tile) -> None:
    slices, variables = tile  # its window by dimension, and its values by variable
    layers = [values.reshape(-1, *values.shape[-2:]) for values in variables.values()]
    window = Window.from_slices(slices["y"], slices["x"])
    with as_store_error(destination):
        file.write(np.concatenate(layers, dtype=np.float32), window=window)
