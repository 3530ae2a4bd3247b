"""`with_imagery`: putting imagery onto a cube or a grid."""

from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xlidar.cube.imagery.checks import (
    check_bands,
    check_coverage,
    check_dates,
    check_sites,
    check_tiles,
)
from xlidar.cube.imagery.dating import SERVES, by_date, nearest_images, years_served
from xlidar.cube.imagery.image import Image
from xlidar.cube.imagery.opening import open_source, shared_columns
from xlidar.cube.imagery.placing import Arrays, at_sites, on_grid
from xlidar.cube.raster_covariates import wanted_by
from xlidar.cube.variables import RESOLUTION, SOURCE, arrange, check_numeric, site_sizes
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import georeference, is_grid
from xlidar.limits import MAX_VALUES, MIN_RESOLUTION, check_limit
from xlidar.options import check_positive
from xlidar.workers import gathering


@takes_accept
def with_imagery(
    ds: xr.Dataset,
    /,
    source: Any,
    *,
    resolution: float = 15,
    name: str = "imagery",
    time: str | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Add each band's mean around each site, or lazily around each pixel of a grid.

    A band is averaged over a square of side `resolution`, labelled as in "B4", and over wider
    ones, as in "B4 x3". A site and a pixel centre at the same place get the same values. Clouds
    that a scene's SCL or QA_PIXEL band marks, and pixels without data, are left out of the means.
    A square that is then nearly empty is NaN. A band of classes gives each class's share, as in
    "worldcover=10".

    Parameters
    ----------
    ds
        A cube or other points, with `x` and `y` along one dimension, or a grid (y, x).
    source
        A file; a folder, a pattern or a list of tiles, or of a file for each band; or a DataArray
        or a Dataset, whose dates become further bands. Any CRS and any pixels will do. With
        `time`, a mapping from dates to such sources, or an array with a dimension of dates.
    resolution
        The side of the narrowest square, in metres on the ground: about that of a plot or a
        footprint. Use the same for the fit and for its targets.
    name
        That of the new variable, to give to `fit` among its `covariates`.
    time
        The variable of `ds` with each place's year or date. Each takes the image nearest to it.
    accept
        The name that a refusal gave, or several, where the imagery is right as it is.

    Returns
    -------
    xarray.Dataset
        A copy of `ds` with one float32 variable, which replaces any of the same name. It lies over
        the places and `band`, or over `<name>_band` if `ds` has a `band` already.

    Examples
    --------
    >>> pixels = xlidar.grid((0, 0, 200, 200), resolution=10)
    >>> red = (500 + pixels.x + 0 * pixels.y).rename("red")  # synthetic
    >>> line = xlidar.transect([(80, 100), (120, 100)], spacing=20)
    >>> line.lidarbhm.with_imagery(red, resolution=20).imagery.sel(band="red").values
    array([580., 600., 620.], dtype=float32)
    """
    resolution = _checked_resolution(resolution)
    _check_places(ds, name, time)
    given = by_date(source, time)
    which = nearest_images(ds, time, [*given])
    wanted = wanted_by(ds)
    titles = [f"The imagery of {date}" if date else "The imagery" for date in given]
    sources = [
        open_source(each, title, wanted, is_one_date=time is not None)
        for each, title in zip(given.values(), titles, strict=True)
    ]
    columns = shared_columns(sources)
    images = [Image.of(each.layers, columns, crs_of(ds), resolution) for each in sources]
    arrays = {token: array for each in sources for token, array in each.arrays.items()}
    needed = [number for number in np.unique(which) if number >= 0]
    with gathering(quiet=True, local=True):  # What is worth saying is said of the result.
        for number in needed:
            check_coverage(ds, sources[number], images[number])
            check_tiles(sources[number])
            check_bands(sources[number])
        check_dates(ds, sources, images)

    result = _without(ds, name)
    dim = _band_dim(result, name)
    if is_grid(ds):
        means = _lazily(result, name, images, arrays, which, dim)
    else:
        means = _now(result, images, arrays, which, dim)
        check_sites(means, columns, name)
    means.attrs = {RESOLUTION: resolution, SOURCE: tokenize(images, [*given])}
    if time is not None and is_grid(ds) and not which.ndim:
        means.attrs[SERVES] = years_served([*given], int(which))
    result = result.assign_coords({dim: images[0].labels}).assign({name: means})
    return georeference(result, crs_of(ds))


def _checked_resolution(resolution: Any) -> float:
    metres = check_positive("resolution", resolution, "number of metres")
    if metres < MIN_RESOLUTION:
        cause = (
            f" is too fine; the limit is {MIN_RESOLUTION:g} m. It is in metres, whatever the CRS."
        )
        raise InputError(Message(Option("resolution", resolution), cause))
    return metres


def _check_places(ds: xr.Dataset, name: Any, time: str | None) -> None:
    if not is_grid(ds) and not ("x" in ds and "y" in ds and ds["x"].dims == ds["y"].dims):
        raise InputError("Imagery is placed by 'x' and 'y', which this Dataset does not have.")
    for axis in "xy":
        check_numeric(ds.variables[axis], axis)
        if not ds[axis].size:
            raise InputError("The Dataset has no places to put imagery at. Check its selection.")
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be text, such as 'imagery'; got {name!r}.")
    if name in ("x", "y", "spatial_ref", "mask", "band", time, *ds.dims):
        raise InputError(f"{name!r} has a meaning already. Give the imagery another name.")


def _without(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Without an earlier variable of that name, and without its bands if nothing else has them."""
    if name not in ds.variables:
        return ds
    own = set(ds[name].dims) & {"band", f"{name}_band"}
    ds = ds.drop_vars(name)
    return ds.drop_dims(own & set(ds.dims) - {dim for each in ds.values() for dim in each.dims})


def _band_dim(ds: xr.Dataset, name: str) -> str:
    for dim in "band", f"{name}_band":
        if dim not in ds.dims and dim not in ds.variables:
            return dim
    raise InputError(f"The Dataset has both 'band' and {dim!r}. Give the imagery another name.")


@gathering(local=True)
def _now(
    ds: xr.Dataset, images: Sequence[Image], arrays: Arrays, which: xr.Variable, dim: str
) -> xr.Variable:
    """The means at sites, and at each of their dates if those have a dimension of their own."""
    sizes: dict[Hashable, int] = {**which.sizes, **site_sizes(ds)}
    x, y = (arrange(ds.variables[axis], axis, sizes).values.ravel() for axis in "xy")
    numbers = arrange(which, "time", sizes).values.ravel()
    count = len(images[0].labels)
    what = "The sites times their bands would be {} values"
    check_limit(len(x) * count, MAX_VALUES, what, "Take fewer of either, or use a grid.")
    means = np.full((len(x), count), np.nan, np.float32)
    for number, image in enumerate(images):
        if (own := numbers == number).any():
            means[own] = at_sites(image, arrays, x[own].astype(float), y[own].astype(float))
    return xr.Variable((*sizes, dim), means.reshape(*sizes.values(), count))


def _lazily(
    ds: xr.Dataset, name: str, images: Sequence[Image], arrays: Arrays, which: xr.Variable, dim: str
) -> xr.Variable:
    """The means on a grid, and at each of its dates if those have a dimension of their own."""
    own = {each: size for each, size in which.sizes.items() if each not in ("y", "x")}
    across: dict[Hashable, int] = {axis: which.sizes.get(axis, 1) for axis in ("y", "x")}
    numbers = arrange(which, "time", own | across).values.reshape(-1, *across.values())
    maps = [on_grid(ds, name, images, arrays, each) for each in numbers]
    means = da.stack(maps).reshape(*own.values(), *maps[0].shape) if own else maps[0]
    return xr.Variable((*own, "y", "x", dim), means)
