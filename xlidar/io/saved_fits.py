"""Saving a fitted model as a Zarr store, and loading it again. docs/formats.md has the layout.

The root's attributes hold the model's name and settings, and the "schema": the names, units and CRS
of the data that was fitted. The arrays are in groups:

    model                      the sites (the locations with a plot or a LiDAR profile) with
                               their data, and the model's own arrays
    posterior, sample_stats    the parameters' draws, and the sampler's diagnostics
    plots                      the plots' other variables, such as their ids
    repeats                    any exact duplicates of a plot, which the fit left out
    model_errors               for satellite footprints, the sensitivity of their biomass to
                               the coefficients of the regression that gave it

Every array has a checksum. `migrations` brings a store of an older format up to date on loading.
"""

import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.storage import MemoryStore, StorePath

from xlidar.cube.banded_covariates import Band
from xlidar.cube.fit_data import FitData
from xlidar.cube.further_signals import FurtherSignal
from xlidar.cube.groups import Grouping
from xlidar.cube.plot_tables import as_columns, as_table
from xlidar.cube.schema import Covariate, ResponseVariable, Schema
from xlidar.errors import StoreError
from xlidar.geo.crs import parse_crs
from xlidar.io import migrations, stores
from xlidar.io.stored_names import with_own_names, with_stored_names
from xlidar.models import MODELS
from xlidar.models.sites import Sites
from xlidar.version import __version__

FORMAT = 4  # the version of the layout that this release writes
_KIND = "xlidar fit"
_GROUPS = ("model", "posterior", "sample_stats")
# The dimensions of each field of `Sites`. `space` runs over the sites.
_SITES = {
    "xy": ("space", "axis"),  # the axes are x and y
    "design": ("space", "term"),  # the intercept, the covariates and any time
    "signal": ("space", "height"),  # the LiDAR profiles
    "spectra": ("space", "band"),  # any other measured curves, such as spectra, side by side
    "time": ("space",),
    "groups": ("space", "grouping"),  # the code of each site's stand, stratum or cluster
    "area": ("space",),  # of the plot or the pixel, in square metres
    "is_filled": ("space", "term"),  # which entries of the design are imputed
    "response": ("space", "responses"),
    "response_sd": ("space", "responses"),  # the known measurement error
}


def save(fit: FitData, path: Any, *, overwrite: bool) -> None:
    """Write a fit to a path, a URL or a Zarr store. An old store stays until the new is whole."""
    place = stores.resolve(path)  # a local `Path`, or else a Zarr `StorePath`
    stores.check_writable(place, overwrite=overwrite)
    # `new` is a temporary place, and `as_keys` gives it as a Zarr `StorePath`. A failure to
    # write becomes a `StoreError` that names the place.
    with stores.staging(place) as new, stores.as_store_error(place):
        stores.copy_keys(_in_memory(fit), stores.as_keys(new))


def _in_memory(fit: FitData) -> StorePath:
    """Build the whole store in memory, to be copied to its place afterwards.

    Zarr makes several requests for each key that it writes, which is slow in any other store.
    """
    model, schema = fit.model, fit.schema
    # `stored` gives what is to be saved: the sites' arrays, or the model's settings and arrays.
    by_site = {name: values for name, values in model.sites.stored().items() if values.size}
    arrays = {name: (_SITES[name][: values.ndim], values) for name, values in by_site.items()}
    settings, model_arrays = model.stored()
    groups = dict(
        zip(
            _GROUPS,
            (xr.Dataset(arrays | model_arrays), fit.posterior, fit.sample_stats),
            strict=True,
        )
    )
    groups["plots"] = _pack_table(fit.plots)
    optional = {} if fit.repeats is None else {"repeats": _pack_table(fit.repeats)}
    if fit.model_errors:
        optional["model_errors"] = _pack_model_errors(fit.model_errors)
    groups["posterior"] = with_stored_names(groups["posterior"])  # names that a folder can have
    store: Any = MemoryStore()
    root = zarr.open_group(store, mode="w-", zarr_format=2)
    for name, group in (groups | optional).items():
        group.drop_encoding().to_zarr(
            store, group=name, mode="a", zarr_format=2, consolidated=False, write_empty_chunks=True
        )
    root.update_attributes(
        {
            "kind": _KIND,
            "format_version": FORMAT,
            "xlidar_version": __version__,
            # Stored predictions record a hash of their fit, which upgrading an older fit changes.
            # This holds {new hash: old hash}, so that those made before are still recognised.
            "known_as": fit.known_as,
            "model": model.NAME,
            "settings": settings,
            # Numbers that were estimated once and then fixed, such as a Box-Cox exponent.
            "learned": model.learned,
            "schema": {**asdict(schema), "crs": schema.crs and schema.crs.to_wkt()},
            "checksums": {name: _checksums(group) for name, group in groups.items()},
            "optional_checksums": {name: _checksums(group) for name, group in optional.items()},
        }
    )
    return StorePath(store)


def _pack_table(table: pd.DataFrame) -> xr.Dataset:
    """A table as a group of arrays, which are numbered, since a column's name may not suit one."""
    # The table's index is each plot's position in the Dataset that was fitted.
    group = xr.Dataset({"position": ("plot", table.index.to_numpy())})
    # `as_columns` gives plain arrays, with "" for missing text. `as_table` undoes it.
    for number, (name, values) in enumerate(as_columns(table).items()):
        attrs = {"name": name, "type": values.dtype.str}
        stored = values.view("i8") if values.dtype.kind == "M" else values
        group[f"column_{number}"] = ("plot", stored, attrs)
    return group


def _pack_model_errors(by_response: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A group with an array (plot, parameter) for each response whose values are a regression's
    estimates: their derivatives in its parameters, divided by the values."""
    group = xr.Dataset()
    for number, (name, slopes) in enumerate(by_response.items()):
        group[f"slopes_{number}"] = ("plot", f"parameter_{number}"), slopes, {"name": name}
    return group


def _unpack_table(group: xr.Dataset) -> pd.DataFrame:
    """The table that `_pack_table` stored."""
    stored = (group[f"column_{number}"] for number in range(len(group) - 1))
    columns = {each.attrs["name"]: each.values.astype(each.attrs["type"]) for each in stored}
    return as_table(columns, group["position"].values)


def load(path: Any) -> FitData:
    """Read a saved fit of any format, and refuse one that is damaged."""
    keys, attrs = _open(path)
    try:
        checksums = attrs["checksums"] | attrs.get("optional_checksums", {})
        groups = {name: _read_group(keys, name, sums) for name, sums in checksums.items()}
        return migrations.open_fit(attrs, groups, assemble=_assemble)
    except StoreError:
        raise
    except Exception as error:  # Codecs and parsers each have errors of their own.
        raise StoreError(
            f"{path} is a saved fit, but it is truncated or damaged ({error}). Copy it again, or "
            "fit again."
        ) from error


def _open(path: Any) -> tuple[StorePath, dict[str, Any]]:
    """The store and its root's attributes, if it is a saved fit that this release can read."""
    place = stores.resolve(path, writing=False)
    if isinstance(place, Path) and not place.exists():
        raise StoreError(f"{path} does not exist.")
    keys = stores.as_keys(place)
    try:
        attrs: dict[str, Any] = dict(zarr.open_group(keys, mode="r", use_consolidated=False).attrs)
    except Exception as error:  # Stores and parsers each have errors of their own.
        raise StoreError(
            f"{path} is not a saved xlidar fit, or is truncated: it is not a readable Zarr group."
        ) from error
    if attrs.get("kind") != _KIND:
        hint = " It is a map: open it with xarray.open_zarr." if "xlidar_fit" in attrs else ""
        hint = hint if attrs else " If it was one, it is damaged: its attributes are missing."
        raise StoreError(f"{path} is a Zarr store, but not a saved xlidar fit.{hint}")
    version = attrs.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise StoreError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT:
        raise StoreError(
            f"{path} has format version {version}, from xlidar "
            f"{attrs.get('xlidar_version')}. That is newer than this release reads ({FORMAT}). "
            "Upgrade xlidar."
        )
    return keys, attrs


def _read_group(keys: StorePath, name: str, checksums: Mapping[str, int]) -> xr.Dataset:
    """Read one group into memory, and check each of its arrays against its checksum."""
    if not stores.has_key(keys / name / ".zattrs"):  # Zarr would read it as no attributes.
        raise ValueError(f"the attributes of {name} are missing")
    group = xr.open_zarr(
        keys.store, group=f"{keys.path}/{name}", chunks=None, consolidated=False, zarr_format=2
    ).load()
    actual = _checksums(group)
    if changed := [array for array in checksums if actual.get(array) != checksums[array]]:
        raise ValueError(f"{name}/{changed[0]} is missing or does not match its checksum")
    # Undo any renaming by `with_stored_names`.
    return with_own_names(group[list(checksums)].drop_encoding())


def _checksums(group: xr.Dataset) -> dict[str, int]:
    """Each array's CRC-32.

    Zarr reads a missing chunk as fill values, so only a checksum can tell that it is gone.
    """

    def content(values: np.ndarray) -> bytes:
        if values.dtype.kind in "OUT":
            return "\n".join(values.ravel().tolist()).encode()
        return np.nan_to_num(values.astype("<f8"), nan=np.inf).tobytes()

    return {str(name): zlib.crc32(content(each.values)) for name, each in group.variables.items()}


def _assemble(attrs: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> FitData:
    """The fit, from the root's attributes and the groups in today's layout."""
    arrays = {str(name): each.values for name, each in groups["model"].variables.items()}
    no_profiles = {"signal": np.empty((len(arrays["xy"]), 0))}
    sites = Sites(**no_profiles | {name: arrays.pop(name) for name in _SITES if name in arrays})
    # `MODELS` has each model's class by name, and `restore` is the inverse of its `stored`.
    model = MODELS[attrs["model"]].restore(sites, attrs["settings"], arrays, attrs["learned"])
    model_errors = groups.get("model_errors", xr.Dataset())
    return FitData(
        model,
        _schema(attrs["schema"]),
        groups["posterior"],
        groups["sample_stats"],
        plots=_unpack_table(groups["plots"]),
        repeats=_unpack_table(groups["repeats"]) if "repeats" in groups else None,
        known_as=attrs["known_as"],
        model_errors={each.attrs["name"]: each.values for each in model_errors.values()},
    )


def _schema(stored: dict[str, Any]) -> Schema:
    """The schema from its stored JSON, with tuples and objects again in place of lists and text."""
    restored: dict[str, Any] = {
        "covariates": tuple(map(_covariate, stored["covariates"])),
        "groups": tuple(
            Grouping(each["name"], tuple(each["labels"])) for each in stored.get("groups", ())
        ),
        "crs": stored["crs"] and parse_crs(stored["crs"]),
        "height_order": tuple(stored["height_order"]),  # the heights' indices, from the lowest up
        "categories": tuple(stored["categories"]),  # any classes of the first response
        "further": tuple(  # the responses after the first
            ResponseVariable(name, sd_variable, tuple(categories))
            for name, sd_variable, categories in stored["further"]
        ),
        # The measured curves other than the LiDAR profile.
        "spectra": tuple(FurtherSignal(**each) for each in stored["spectra"]),
    }
    return Schema(**stored | restored)


def _covariate(stored: dict[str, Any]) -> Covariate:
    """A covariate from its stored JSON. Its "levels" are its classes, or None if it is numeric."""
    restored: dict[str, Any] = {"levels": stored["levels"] and tuple(stored["levels"])}
    if stored.get("band"):  # The covariate is one slice of a variable, such as a band of an image.
        variable, dims, labels = stored["band"]  # `labels` picks the slice along each of `dims`
        restored["band"] = Band(variable, tuple(dims), tuple(labels))
    return Covariate(**stored | restored)
