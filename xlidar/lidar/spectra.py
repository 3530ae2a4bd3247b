"""A raster of many bands, as a second signal at sites or on a grid."""

import rioxarray
import xarray as xr

from xlidar.cube.raster_covariates import with_covariates
from xlidar.errors import InputError, XlidarError


def open_bands(name: str, path: str) -> xr.DataArray:
    try:
        raster = rioxarray.open_rasterio(path, mask_and_scale=True, cache=False)
    except OSError as error:
        raise InputError(f"The signal {name} cannot be read as a raster: {error}") from error
    if not isinstance(raster, xr.DataArray) or "band" not in raster.dims:
        raise InputError(f"The signal {name} needs one raster of bands, unlike {path}.")
    if raster.rio.transform().is_identity:
        raise InputError(f"{path} does not say where its pixels lie. Georeference it first.")
    return raster


def band_labels(name: str, path: str) -> list:
    """The labels that `bands_at` gives."""
    return open_bands(name, path)["band"].to_numpy().tolist()


def bands_at(at: xr.Dataset, name: str, path: str, like: list | None = None) -> xr.DataArray:
    """Each band, sampled as a covariate is. One may be blank, as where the air absorbs."""
    raster, found, dim = open_bands(name, path), {}, f"{name}_band"
    for band in raster:
        try:
            found[band["band"].item()] = with_covariates(at, **{name: band})[name].variable
        except XlidarError as error:
            refusal = error
    if not found:
        raise refusal
    values = xr.Variable.concat(list(found.values()), dim, combine_attrs="drop")
    stack = xr.DataArray(values.transpose(..., dim), {dim: list(found)})
    return stack.reindex({dim: raster["band"].to_numpy()})
