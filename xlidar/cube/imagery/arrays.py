"""Split a DataArray or a Dataset of imagery into layers, and give each the name of its band.

A layer (`BandTile`) is one band of one tile of imagery, at one date. The input may be as rioxarray,
odc-stac or stackstac leaves it, and each of those keeps the bands' names somewhere else. A scene is
the bands that were taken together, and so have the same clouds. A quality band marks those clouds.
Ancillary bands, such as previews, are dropped.
"""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.imagery.layers import BandTile
from xlidar.cube.imagery.names import (
    MULTIPLES,
    band_in_path,
    band_key,
    band_names,
    is_ancillary,
    is_quality,
)
from xlidar.errors import InputError
from xlidar.geo.rasters.arrays import from_array, source_bands, spatial_dims
from xlidar.limits import MAX_TERMS, check_limit

_DATE_DIMS = ("time", "date", "year", "month", "season", "solar_day")
# Attributes that stackstac's `to_dataset` moves up to the Dataset.
_GEOREFERENCE_ATTRS = ("crs", "transform")
_MOST_LAYERS = 20 * MAX_TERMS  # more than a fit's bands, since a day may have many tiles


def layers_in_array(
    data: xr.DataArray | xr.Dataset, scene: str, *, count_dates: bool
) -> list[BandTile]:
    """Return a layer for each band and date. `scene` is what messages call the array.

    With `count_dates`, dates are labelled by their order ("date 1"), so that the seasons of one
    year match those of another.
    """
    if isinstance(data, xr.DataArray):
        return _layers_of(data, None, scene, count_dates)
    dims = set(spatial_dims(data))
    georeference = {key: data.attrs[key] for key in _GEOREFERENCE_ATTRS if key in data.attrs}
    arrays = [each for each in data.data_vars.values() if dims <= set(each.dims)]
    grid_mappings = [name for name in data.data_vars if "crs_wkt" in data[name].attrs]
    layers = []
    for array in arrays:
        array = data.set_coords(grid_mappings)[array.name].assign_attrs(georeference | array.attrs)
        variable_name = _variable_name(array) if len(arrays) > 1 else None
        layers += _layers_of(array, variable_name, scene, count_dates)
    counts = Counter((each.scene, each.label.key) for each in layers)
    if repeated := [each.band for each in layers if counts[each.scene, each.label.key] > 1]:
        raise InputError(f"Several of the imagery's variables hold {repeated[0]}. Rename one.")
    return layers


def date_dim(data: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The dimension of dates, if there is one."""
    dated = (dim for dim in data.dims if dim in _DATE_DIMS or data[dim].dtype.kind == "M")
    return next(dated, None)


def days_along(data: xr.DataArray | xr.Dataset, dim: Hashable) -> list[str]:
    """Return the day of each entry along `dim`, or else its label.

    Tiles of one overpass share a day.
    """
    if data[dim].dtype.kind == "M":
        return [*pd.DatetimeIndex(data[dim].to_index()).strftime("%Y-%m-%d")]
    return [*map(str, data[dim].to_numpy().tolist())]


def _layers_of(
    array: xr.DataArray, variable_name: str | None, scene: str, count_dates: bool
) -> list[BandTile]:
    """Return the layers of one DataArray.

    `variable_name` is given if it is one of a Dataset's several.
    """
    if not array.size:
        raise InputError(f"The imagery is empty: {dict(array.sizes)}. Check its selection.")
    time_dim = date_dim(array)
    dims = [dim for dim in array.dims if dim not in (*spatial_dims(array), time_dim)]
    bands = _band_names_by_position(array, dims, variable_name)
    dates = _date_labels(array, time_dim, count_dates)
    ground_bands = [name for name in bands.values() if not is_quality(name)]
    count = len(ground_bands) * len(set(dates)) * len(MULTIPLES)
    check_count_of_bands(count)
    check_limit(len(bands) * len(dates), _MOST_LAYERS, "The imagery has {} layers", "Join them.")
    source = source_bands(array)
    layers = []
    for (position, name), (date_index, date) in product(bands.items(), enumerate(dates)):
        index = dict(zip(dims, position, strict=True)) | (
            {} if time_dim is None else {time_dim: date_index}
        )
        layer = array.isel(index)
        if source and "band" in layer.coords and _is_alpha(layer, source):
            continue
        entry = scene if time_dim is None else f"entry {date_index} of {scene}"
        raster = replace(from_array(name, layer, source), name=f"Band {name} of {entry}")
        layers.append(BandTile(name, entry, raster, date, stack="" if time_dim is None else scene))
    return layers


def check_count_of_bands(count: int) -> None:
    """Refuse more bands than a fit takes."""
    what = "With its dates, classes and wider squares, the imagery would have {} bands"
    check_limit(count, MAX_TERMS, what, "Choose among them, or make a composite of the dates.")


def _is_alpha(layer: xr.DataArray, source: dict) -> bool:
    """Whether a layer is its file's last band, alpha, which says where the others have data.

    `source` maps the numbers of the file's other bands to their rasters.
    """
    file_has_alpha = any(band.visible is not None for band in source.values())
    number = layer["band"].item()
    return file_has_alpha and isinstance(number, int) and number == max(source) + 1


def _band_names_by_position(
    array: xr.DataArray, dims: list[Hashable], variable_name: str | None
) -> dict[tuple, str]:
    """Name each band that is not ancillary, by its position along `dims`.

    A name joins the band's labels along the dimensions that have several.
    """
    is_selected = "band" in array.coords and not array["band"].ndim
    if is_selected and (array["band"].dtype.kind in "OSUT" or not _has_a_name(array)):
        single_name = _labels(array.expand_dims("band"), "band")[0]
    else:
        single_name = _variable_name(array)
    labels_by_dim = [_labels(array, dim) for dim in dims]
    bands = {}
    for position in np.ndindex(*map(len, labels_by_dim)):
        parts = [labels[i] for labels, i in zip(labels_by_dim, position, strict=True)]
        varied = [
            part for part, labels in zip(parts, labels_by_dim, strict=True) if len(labels) > 1
        ]
        if variable_name is not None:
            are_named = len(varied) == 1 and not varied[0].isdecimal()
            bands[position] = varied[0] if are_named else "_".join([variable_name, *varied])
        else:
            bands[position] = "_".join(varied or parts[:1]) or single_name
    return {position: name for position, name in bands.items() if not is_ancillary(name)}


def _labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    """Return the bands' labels along a dimension, as text.

    rioxarray numbers its bands, and keeps their names in the attribute `long_name`.
    """
    values = array[dim].to_numpy()
    size = len(values)
    if values.dtype.kind in "OSUT":
        names = [*map(str, values.astype(str))]
        if len({*map(band_key, names)}) < size:
            raise InputError(f"The imagery's {dim} has duplicate labels: {names[:20]}.")
        return names
    is_numbered = dim in array.coords and len(set(values)) == size
    numbers = values if is_numbered else np.arange(1, size + 1)
    stated = array.attrs.get("long_name")
    if isinstance(stated, tuple | list | np.ndarray):
        names = band_names([text and str(text) for text in stated])
        if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(names):
            return [names[number - 1] for number in numbers]
        if len(names) == size:
            return names
    if size == 1 and (name := _variable_name(array)) != "1":
        return [name]
    return [f"{number:g}" for number in numbers]


def _has_a_name(array: xr.DataArray) -> bool:
    """Whether the array has a name that rioxarray or stackstac did not make up."""
    return not re.fullmatch(r"|band_data|(band_)?\d+|stackstac-\w+", str(array.name or ""))


def _variable_name(array: xr.DataArray) -> str:
    """Name one band by the array's name, else its description, its number, its file, or "1"."""
    name = "" if array.name is None else str(array.name)
    stated = array.attrs.get("long_name")
    number = name.removeprefix("band_")
    if _has_a_name(array):
        return name
    if isinstance(stated, str) and (described := band_names([stated])[0]) != "1":
        return described
    if number.isdecimal():
        return number
    return band_in_path(str(array.encoding.get("source", "")))[0] or "1"


def _date_labels(array: xr.DataArray, dim: Hashable | None, count_dates: bool) -> list[str]:
    """Return the text that each date adds to a band's label.

    A lone date adds none, and so matches any.
    """
    if dim is None:
        return [""]
    days = days_along(array, dim)
    if len(set(days)) == 1:
        return [""] * len(days)
    if array[dim].dtype.kind == "M" and not count_dates:
        return days
    if not count_dates:
        return [f"date {day}" for day in days]
    order = sorted(set(days)) if array[dim].dtype.kind == "M" else [*dict.fromkeys(days)]
    return [f"date {order.index(day) + 1}" for day in days]
