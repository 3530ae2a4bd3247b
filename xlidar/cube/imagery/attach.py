"""`with_imagery`: add satellite imagery, as covariates, to points or to a grid.

The points may be a cube, the Dataset of plots and LiDAR profiles that is fitted. `with_imagery`
opens the imagery of each date (a source), checks it, and makes an `Image` that can average its
bands around any place. A column is one band, or one class of a band that holds classes. Points get
their means at once, and a grid gets a lazy Dask array.
"""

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
    dated_sources = by_date(source, time)
    image_index = nearest_images(ds, time, [*dated_sources])
    wanted = wanted_by(ds)
    titles = [f"The imagery of {date}" if date else "The imagery" for date in dated_sources]
    sources = [
        open_source(each, title, wanted, is_one_date=time is not None)
        for each, title in zip(dated_sources.values(), titles, strict=True)
    ]
    columns = shared_columns(sources)
    images = [Image.of(each.layers, columns, crs_of(ds), resolution) for each in sources]
    arrays = {token: array for each in sources for token, array in each.arrays.items()}
    needed = [number for number in np.unique(image_index) if number >= 0]
    with gathering(quiet=True, local=True):  # The means themselves give any warnings.
        for number in needed:
            check_coverage(ds, sources[number], images[number])
            check_tiles(sources[number])
            check_bands(sources[number])
        check_dates(ds, sources, images)

    result = _without_earlier(ds, name)
    dim = _band_dim(result, name)
    if is_grid(ds):
        means = _means_on_grid(result, name, images, arrays, image_index, dim)
    else:
        means = _means_at_points(result, images, arrays, image_index, dim)
        check_sites(means, columns, name)
    means.attrs = {RESOLUTION: resolution, SOURCE: tokenize(images, [*dated_sources])}
    if time is not None and is_grid(ds) and not image_index.ndim:
        means.attrs[SERVES] = years_served([*dated_sources], int(image_index))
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
    """Refuse a Dataset that has no x and y to place imagery by, and a `name` that is taken."""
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


def _without_earlier(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Drop any earlier variable of that name, and its bands' dimension if nothing else has it."""
    if name not in ds.variables:
        return ds
    band_dims = set(ds[name].dims) & {"band", f"{name}_band"}
    ds = ds.drop_vars(name)
    return ds.drop_dims(
        band_dims & set(ds.dims) - {dim for each in ds.values() for dim in each.dims}
    )


def _band_dim(ds: xr.Dataset, name: str) -> str:
    """Choose a name for the dimension of bands that the Dataset does not have yet."""
    for dim in "band", f"{name}_band":
        if dim not in ds.dims and dim not in ds.variables:
            return dim
    raise InputError(f"The Dataset has both 'band' and {dim!r}. Give the imagery another name.")


@gathering(local=True)
def _means_at_points(
    ds: xr.Dataset, images: Sequence[Image], arrays: Arrays, image_index: xr.Variable, dim: str
) -> xr.Variable:
    """Compute the means at points, and at each date if the dates have a dimension of their own.

    `image_index` says which of the `images` each place takes. `arrays` are those rasters that are
    in Dask. `dim` names the bands.
    """
    sizes: dict[Hashable, int] = {**image_index.sizes, **site_sizes(ds)}
    x, y = (arrange(ds.variables[axis], axis, sizes).values.ravel() for axis in "xy")
    numbers = arrange(image_index, "time", sizes).values.ravel()
    count = len(images[0].labels)
    what = "The sites times their bands would be {} values"
    check_limit(len(x) * count, MAX_VALUES, what, "Take fewer of either, or use a grid.")
    means = np.full((len(x), count), np.nan, np.float32)
    for number, image in enumerate(images):
        if (uses_image := numbers == number).any():
            means[uses_image] = at_sites(
                image, arrays, x[uses_image].astype(float), y[uses_image].astype(float)
            )
    return xr.Variable((*sizes, dim), means.reshape(*sizes.values(), count))


def _means_on_grid(
    ds: xr.Dataset,
    name: str,
    images: Sequence[Image],
    arrays: Arrays,
    image_index: xr.Variable,
    dim: str,
) -> xr.Variable:
    """Return the means on a grid lazily. The arguments are as for `_means_at_points`."""
    date_sizes = {each: size for each, size in image_index.sizes.items() if each not in ("y", "x")}
    grid_sizes: dict[Hashable, int] = {axis: image_index.sizes.get(axis, 1) for axis in ("y", "x")}
    numbers = arrange(image_index, "time", date_sizes | grid_sizes).values.reshape(
        -1, *grid_sizes.values()
    )
    maps = [on_grid(ds, name, images, arrays, each) for each in numbers]
    means = da.stack(maps).reshape(*date_sizes.values(), *maps[0].shape) if date_sizes else maps[0]
    return xr.Variable((*date_sizes, "y", "x", dim), means)
