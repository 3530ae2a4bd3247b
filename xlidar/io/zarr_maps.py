"""Writing maps to a Zarr store, safely and so that an interrupted run can be finished.

The maps are a Dataset of predictions, usually lazy. First a "template" is written: all the metadata
and coordinates, marked as unfinished. Then the maps are computed tile by tile (`tiling`), where a
tile is one stored chunk of every variable. Last, the store is marked as complete. Resuming checks
that the store was begun for the same fit (fitted model) and the same target (the grid or points
predicted at), and computes only the tiles that are missing or damaged. The Dataset may also lie
over "areas", such as stands, with a total for each. Users call `to_zarr` through xlidar's xarray
accessor, as `maps.lidarbhm.to_zarr`.

A `place` is where the store lies: a local folder, or a Zarr `StorePath`. `stores.as_keys` gives
either as the latter. A `Tiling` has the `names` of the "tiled" variables: the numeric ones that
span the grid, points or areas. Along each tiled dimension, `sizes` has the length of the maps, and
`sides` that of a tile. An `Index` is a tile's position among the tiles.
"""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore, StorePath

from xlidar.doubts import accepted_attribute
from xlidar.errors import InputError, Message, Option, StoreError, warn
from xlidar.geo.crs import crs_of, same_crs
from xlidar.geo.georeference import georeference
from xlidar.io import stores
from xlidar.io.stored_names import OWN_NAMES, with_own_names, with_stored_names
from xlidar.io.tiling import (
    COMPLETE,
    ORDER,
    STATUS,
    UNFINISHED,
    Alongside,
    Index,
    Tile,
    Tiling,
    as_maps,
    is_of_areas,
    run_tiles,
)
from xlidar.version import __version__
from xlidar.workers import gathering

# The attributes that hold hashes of a map's inputs, each with the words for a mismatch.
_IDENTITY = {"xlidar_fit": "another fit", "xlidar_target": "another target or other options"}


@gathering()  # merges the tiles' warnings into one
def to_zarr(
    maps: xr.Dataset,
    store: Any,
    *,
    overwrite: bool = False,
    resume: bool = False,
    zarr_format: int = 2,
    progress: bool = True,
) -> None:
    """Compute maps tile by tile into a Zarr store that xarray and GDAL both place correctly.

    The work runs on the active ``dask.distributed`` client, or else on Dask's threads. Until it
    ends, the store's attribute ``xlidar_status`` is "unfinished" and missing tiles read as NaN.

    Parameters
    ----------
    maps
        Variables over (y, x), points or areas, with or without further dimensions. A grid's are
        stored with `y` and `x` last, as GDAL needs. In a name that a folder cannot have, such as
        ``AGB (Mg/ha)_mean``, each such character becomes an underscore.
    store
        A path, an fsspec URL or a Zarr store.
    overwrite
        Replace a Zarr store that is there, once the new one is whole. Nothing else is replaced.
    resume
        Start a new store, or compute only what is missing from one begun for the same fit and
        target. That store keeps its chunks and its format.
    zarr_format
        2 or 3. Few builds of GDAL read 3.
    progress
        Count the tiles on standard error.

    Examples
    --------
    >>> maps = xlidar.grid((500_000, 4_950_000, 500_045, 4_950_030), crs=32619)
    >>> maps["agb"] = ("y", "x"), np.full((2, 3), 120.0)
    >>> maps.lidarbhm.to_zarr("agb.zarr", progress=False)
    >>> stored = xr.open_zarr("agb.zarr")
    >>> stored.xlidar_status, stored.rio.crs.to_epsg()
    ('complete', 32619)
    """
    if zarr_format not in (2, 3):
        raise InputError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    if overwrite and resume:
        raise InputError("Pass overwrite=True to start again or resume=True to go on, not both.")
    maps = _to_store(maps)
    place = stores.resolve(store)
    if resume and stores.holds_store(place):
        _resume(maps, stores.as_keys(place), progress)
    elif stores.check_writable(place, overwrite=overwrite):  # True if there is one to replace
        with stores.staging(place) as new:  # `new` replaces `place` on success.
            _write(maps, new, zarr_format, progress)
            # Marked now, so that `new` is a finished store even if copying it to `place` fails.
            _set_attributes(stores.as_keys(new), {STATUS: COMPLETE})
    else:
        _write(maps, place, zarr_format, progress)
    _finish(maps, place)


@gathering()  # merges the tiles' warnings into one
def to_new_zarr(maps: xr.Dataset, path: Path, alongside: Alongside, *, progress: bool) -> None:
    """As `to_zarr`, where there is no store yet, and with other work in the same pass.

    `alongside` supplies that work's Dask tasks, such as for totals over areas.
    """
    maps = _to_store(maps)
    place = stores.resolve(path)
    stores.check_writable(place, overwrite=False)
    _write(maps, place, zarr_format=2, progress=progress, alongside=alongside)
    _finish(maps, place)


def _to_store(maps: xr.Dataset) -> xr.Dataset:
    """The maps as they are stored: checked, georeferenced, and with names that a store allows."""
    maps = as_maps(maps)  # checks the dimensions, and puts a grid's y and x last
    if maps.attrs.get(STATUS) == UNFINISHED:
        raise InputError(
            "These maps come from an unfinished store, and a copy would pass for a finished one. "
            "Finish it first: write the prediction to it again with resume=True."
        )
    # Zarr keeps no order of variables, so an attribute does.
    order = json.dumps(list(map(str, maps.data_vars)))
    maps = maps if is_of_areas(maps) else georeference(maps, crs_of(maps))
    return with_stored_names(maps).assign_attrs({ORDER: order})


def _finish(maps: xr.Dataset, place: stores.Place) -> None:
    """Mark the store as complete."""
    # An attribute that names the checks of input that the user overrode with the option `accept`.
    # A resumed run may have overridden more.
    accepted = accepted_attribute(maps.attrs)
    _set_attributes(stores.as_keys(place), {ORDER: maps.attrs[ORDER], STATUS: COMPLETE, **accepted})


def _write(
    maps: xr.Dataset,
    place: stores.Place,
    zarr_format: int,
    progress: bool,
    alongside: Alongside | None = None,
) -> None:
    """Write a new store: its template, and then every tile."""
    tiling = Tiling.of(maps)
    consolidated = stores.as_keys(place).store.supports_consolidated_metadata
    empty = _template(maps, tiling, zarr_format, consolidated)
    if isinstance(place, Path) and not place.exists():
        with stores.replacing(place) as staging:  # A kill leaves all of the metadata or none.
            stores.copy_keys(empty, stores.as_keys(staging))
    else:
        stores.copy_keys(empty, stores.as_keys(place))
    _fill(maps, stores.as_keys(place), tiling, tiling.indices(), progress, alongside)


def _resume(maps: xr.Dataset, place: StorePath, progress: bool) -> None:
    """Compute the tiles that an existing store lacks, if it was begun for these maps."""
    try:
        # The attribute OWN_NAMES records the user's names of any variables renamed for storage.
        # If the store has no such record, undo the renaming in the maps too.
        if OWN_NAMES not in _open_group(place).attrs:
            maps = with_own_names(maps)
        reason = _why_not_resumable(maps, place)
    except Exception as error:  # Codecs and parsers each have errors of their own.
        reason = f"it is damaged ({error})"
    if reason:
        raise StoreError(
            Message(  # shows each `Option` as a Python keyword, or as a flag on the command line
                f"{place} cannot be resumed: {reason}. Write to another place, or replace it with ",
                Option("overwrite", value=True),
                " instead of ",
                Option("resume", value=True),
                ".",
            )
        )
    if not all(key in maps.attrs for key in _IDENTITY):
        warn(
            f"These maps do not say which fit and target they come from, so the tiles already in "
            f"{place} are kept on trust. Only their coordinates and variables were compared."
        )
    tiling = Tiling.of(maps)
    first = tiling.names[0]
    stored = zarr.open_array(place / first, mode="r+").chunks
    chunks = dict(zip(maps[first].dims, stored, strict=True))
    tiling = replace(tiling, sides={dim: chunks[dim] for dim in tiling.sizes})  # as it was begun
    if missing := _missing_tiles(place, maps, tiling, read=True):
        _set_attributes(place, {STATUS: UNFINISHED})
        _fill(maps, place, tiling, missing, progress)


def _why_not_resumable(maps: xr.Dataset, place: StorePath) -> str | None:
    """Why the store cannot have been begun for these maps, if it cannot."""
    if STATUS not in _open_group(place).attrs:
        return "it is not a map begun by lidarbhm.to_zarr, or is damaged"
    with _quiet_zarr():  # A consolidated copy of the metadata would hide any damage to the rest.
        begun = xr.open_zarr(place, chunks=None, consolidated=False)
    for key, mismatch in _IDENTITY.items():
        if begun.attrs.get(key) != maps.attrs.get(key):
            return f"it was begun for {mismatch}"
    tiled = Tiling.of(maps).names
    if _variables(begun) != _variables(maps):
        return "it is damaged, or holds other variables, or the same in other shapes or units"
    for name in sorted(set(map(str, maps.variables)) - set(tiled)):
        # Each is loaded, even if it is not compared, so that a damaged one raises.
        stored = begun.variables[name].load() if name in begun.variables else None
        is_label = name in {"x", "y", *maps.indexes}
        if is_label and (stored is None or not stored.equals(maps.variables[name])):
            return f"it is damaged, or its coordinate {name!r} has other values"
    maps_crs, stored_crs = crs_of(maps), crs_of(begun)
    if not (same_crs(maps_crs, stored_crs) if maps_crs and stored_crs else maps_crs is stored_crs):
        return "it is damaged, or in another CRS"
    return None


def _variables(maps: xr.Dataset) -> dict[str, Any]:
    """What must match for a resume: each tiled variable's dimensions, shape, type and units."""
    return {
        name: (maps[name].dims, maps[name].shape, maps[name].dtype, maps[name].attrs.get("units"))
        for name in Tiling.of(maps).names
    }


def _fill(
    maps: xr.Dataset,
    place: StorePath,
    tiling: Tiling,
    indices: list[Index],
    progress: bool,
    alongside: Alongside | None = None,
) -> None:
    """Compute and write the tiles at `indices`, and check that all of them arrived."""
    dims = {name: maps[name].dims for name in tiling.names}
    writer = partial(_write_tile, place, dims, _identity(place))
    on_workers = stores.is_shared(place)  # Dask's workers write only to a store that they share.
    run_tiles(
        maps, tiling, indices, writer, on_workers=on_workers, progress=progress, alongside=alongside
    )
    if missing := _missing_tiles(place, maps, tiling, read=False):
        raise StoreError(
            f"{len(missing)} tiles were computed but are not in {place}, which stays unfinished. "
            "Use a store that this process and every worker share."
        )


def _identity(place: StorePath) -> list[Any] | None:
    """The hashes of the fit and the target that a store was begun for, or None if it is gone."""
    try:
        return list(map(_open_group(place).attrs.get, _IDENTITY))
    except FileNotFoundError:
        return None


def _write_tile(place: StorePath, dims: dict[str, Any], identity: Any, tile: Tile) -> None:
    """Store one chunk of every variable, provided that the store is still the one begun."""
    window, variables = tile  # its slice of each tiled dimension, and each variable's values there
    with stores.as_store_error(place):
        if _identity(place) != identity:
            raise StoreError(
                f"A worker does not find the store that was begun at {place}. Either it was "
                "removed or replaced, or the workers do not share that file system."
            )
        for name, values in variables.items():
            array = zarr.open_array(place / name, mode="r+")
            part = tuple(window.get(dim, slice(None)) for dim in dims[name])
            array.with_config({"write_empty_chunks": True})[part] = values


def _template(maps: xr.Dataset, tiling: Tiling, zarr_format: int, consolidated: bool) -> StorePath:
    """An unfinished store in memory, with all metadata and coordinates and none of the tiles."""
    template = maps.drop_encoding()
    template.attrs = {
        "Conventions": "CF-1.10",
        "source": f"xlidar {__version__}",
        **maps.attrs,
        STATUS: UNFINISHED,
    }
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in template.variables.items():
        # rioxarray gives a clipped mask a fill value, which would read back as NaN.
        if variable.dtype == bool:
            variable.attrs.pop("_FillValue", None)
        if name in tiling.names:
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
            encoding[name] = _tile_encoding(variable, tiling, zarr_format)
        elif name in template.xindexes:
            encoding[name] = {"_FillValue": None}  # CF allows no gaps in a coordinate.
        else:
            variable.data = variable.to_numpy()
    store: Any = MemoryStore()
    try:
        with _quiet_zarr():
            template.to_zarr(
                store,
                compute=False,
                consolidated=consolidated,
                zarr_format=zarr_format,
                encoding=encoding,
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"Zarr cannot hold these maps as they are: {error}") from error
    return StorePath(store)


def _open_group(place: StorePath) -> zarr.Group:
    """The store's root, as it is now rather than as it was last consolidated."""
    return zarr.open_group(place, mode="r+", use_consolidated=False)


def _set_attributes(place: StorePath, attrs: dict[str, str]) -> None:
    """Update the root's attributes, both in its own metadata and in the consolidated copy."""
    with stores.as_store_error(place), _quiet_zarr():
        group = _open_group(place).update_attributes(attrs)
        if place.store.supports_consolidated_metadata:
            zarr.consolidate_metadata(place, zarr_format=group.metadata.zarr_format)


def _missing_tiles(
    place: StorePath, maps: xr.Dataset, tiling: Tiling, *, read: bool
) -> list[Index]:
    """The tiles that have an absent chunk or, if `read` is True, one that does not decode.

    Every chunk is written, even one of NaN alone, so the chunks are their own record of progress.
    """
    keys = stores.list_keys(place)
    arrays = {name: zarr.open_array(place / name, mode="r+") for name in tiling.names}

    def is_whole(name: str, index: Index) -> bool:
        position = dict(zip(tiling.sizes, index, strict=True))
        chunk = tuple(position.get(str(dim), 0) for dim in maps.variables[name].dims)
        present = f"{name}/{arrays[name].metadata.encode_chunk_key(chunk)}" in keys
        return present and (not read or _decodes(arrays[name], chunk))

    return [tile for tile in tiling.indices() if not all(is_whole(name, tile) for name in arrays)]


def _decodes(array: zarr.Array, chunk: Index) -> bool:
    try:
        array.get_block_selection(chunk)
    except Exception:  # Each codec has errors of its own.
        return False
    return True


def _tile_encoding(variable: xr.Variable, tiling: Tiling, zarr_format: int) -> dict[str, Any]:
    # The checksum is what tells a damaged chunk from a whole one.
    codec = ZstdCodec if zarr_format == 3 else numcodecs.Zstd
    encoding = {"chunks": tiling.chunks(variable), "compressors": [codec(level=1, checksum=True)]}
    if zarr_format == 3 and variable.dtype.kind == "f":
        return {**encoding, "fill_value": np.nan}
    return encoding


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    """Hide remarks on parts of format 3 that are not yet standard, and on stray keys."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", FutureWarning)
        yield
