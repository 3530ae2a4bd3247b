"""Find a Dataset's variables, put them into a standard shape, and refuse those that cannot be used.

These are the small steps that reading data to fit and reading places to predict at have in common.
A site is one point of the Dataset. `sizes` gives the dimensions along which the sites lie, with
their lengths. A code is a number, such as -9999, that stands for missing data. The readers are the
functions that make Datasets from LiDAR files.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.errors import InputError
from xlidar.sentinels import IN_CUBES, certain_codes, is_sentinel
from xlidar.workers import Counted, leave_note

FALSE_TRUE = "false true"  # the `flag_meanings` of booleans that are held as 0, 1 and NaN
MAX_EXACT = 2**53  # float64 rounds whole numbers above this
ABOVE_TOP = "above_top"  # the readers' variable with the share of energy above the bins
TRACK = "track"  # the satellite readers' label of the footprints of one beam on one pass
FOOTPRINT_LABELS = ("shot_number", "segment_id", TRACK)  # which GEDI's and ICESat-2's rows have
# The attribute with a hash of the raster or polygons that a variable came from.
SOURCE = "xlidar_source"
# The attribute that marks a raster's numbers as looking like classes.
LIKE_CLASSES = "xlidar_like_classes"
RESOLUTION = "xlidar_resolution"  # the attribute of imagery: its narrowest square's side, in metres
# The attribute of a response that is a model's estimate. It names the variable that describes that
# model's error (see `model_errors.py`).
MODEL_ERROR = "xlidar_model_error"
# The codes in profiles: only negative ones, since a count may be any positive number.
IN_PROFILES = np.array(IN_CUBES)
_SMALLEST_CODE = 999  # in absolute value
_SAMPLE = 20_000  # sites that are enough to judge a variable's range by


def find(ds: xr.Dataset, name: Any, hint: str) -> xr.Variable:
    """Return a variable or a coordinate, or raise an error that ends with `hint`."""
    if not isinstance(name, Hashable) or name not in ds.variables:
        raise InputError(f"The dataset has no {name!r}, only {list(ds.variables)}. {hint}")
    return ds.variables[name]


def site_sizes(ds: xr.Dataset) -> dict[Hashable, int]:
    """The dimensions that sites lie along: those of `y` and `x`."""
    hint = "Planar coordinates must be named x and y."
    x, y = find(ds, "x", hint), find(ds, "y", hint)
    return {**y.sizes, **x.sizes}


def arrange(variable: xr.Variable, name: Hashable, sizes: dict[Hashable, int]) -> xr.Variable:
    """Give a variable exactly these dimensions in this order, repeating it along those it lacks."""
    if not set(variable.dims) <= set(sizes):
        raise InputError(f"{name} must lie along {tuple(sizes)}, but has {variable.dims}.")
    if not isinstance(variable.dtype, np.dtype):  # one of pandas' own types
        kind = float if variable.dtype.kind in "fiub" else object
        values = pd.Series(variable.data).to_numpy(dtype=kind, na_value=np.nan)
        variable = xr.Variable(variable.dims, values, variable.attrs)
    return variable.to_base_variable().set_dims(sizes).transpose(*sizes)


def check_numeric(variable: xr.Variable, name: Hashable) -> None:
    if variable.dtype.kind not in "fiub":
        raise InputError(f"{name} must be numeric, but its type is {variable.dtype}.")


def as_numbers(values: np.ndarray, name: Hashable, *, complete: bool = False) -> np.ndarray:
    """Convert to float64, and refuse infinities. If they must be `complete`, refuse NaN too."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric: {error}.") from error
    if count := np.isinf(numbers).sum():
        raise InputError(f"{name} has {count} infinite value(s). Mark missing values with NaN.")
    if complete and (count := np.isnan(numbers).sum()):
        raise InputError(f"{name} has {count} missing value(s) (NaN), and may have none.")
    return numbers


def missing_codes_of(values: np.ndarray, *, is_from_raster: bool = False) -> np.ndarray:
    """Return the usual codes that lie too far from these values (site, ...) to be measurements.

    A raster was checked on more values than these when it was read. So what it kept counts as a
    code only from -9999 down.
    """
    codes = certain_codes(values[:: len(values) // _SAMPLE + 1])
    return codes[codes <= -9999] if is_from_raster else codes


def without_codes(
    numbers: np.ndarray, codes: np.ndarray, name: Hashable, where: Hashable = None
) -> np.ndarray:
    """Replace the `codes` with NaN, and count them towards a warning.

    `where` identifies the tile of a map, so that the counts of all the tiles can be added up.
    """
    is_code = np.abs(numbers) >= _SMALLEST_CODE  # few values pass this quick test
    is_code[is_code] = is_sentinel(numbers[is_code], codes)
    if not is_code.any():
        return numbers
    text = (
        f"{name} has {{count}} value(s) such as {numbers[is_code].min():g}, which is a code for "
        "missing data. They are left out."
    )
    leave_note(Counted(text), where, is_code.sum())
    return np.where(is_code, np.nan, numbers)


def read_heights(ds: xr.Dataset, signal: Hashable) -> np.ndarray:
    """The heights of a signal's bins, in the order of the Dataset."""
    if "height" not in ds[signal].dims:
        raise InputError(f"{signal} needs a dimension named height, but has {ds[signal].dims}.")
    coordinate = find(ds, "height", "Give the bins' centres, in metres, as the coordinate height.")
    check_numeric(coordinate, "height")
    # Converted by way of text, heights in single precision stay evenly spaced, so that a model
    # finds equal differences between them.
    exact = coordinate.values.astype(str) if coordinate.dtype == np.float32 else coordinate.values
    heights = as_numbers(exact, "height", complete=True)
    if len(np.unique(heights)) < len(heights):
        raise InputError(f"height has duplicate values: {heights.tolist()}.")
    return heights


def booleans_as_flags(variable: xr.Variable) -> xr.Variable:
    """Convert booleans to floats, which can be missing, with CF attributes for two classes."""
    if variable.dtype != bool:
        return variable
    flags = variable.astype(float)
    flags.attrs = variable.attrs | {"flag_values": [0, 1], "flag_meanings": FALSE_TRUE}
    return flags


def profiles_in(ds: xr.Dataset) -> list[xr.DataArray]:
    """The variables that have a value for each site and height."""
    return [each for each in ds.data_vars.values() if "height" in each.dims and each.ndim > 1]


def has_profile(sites: xr.Dataset) -> np.ndarray:
    """Which sites have a value in some bin: (space,)."""
    known = [each.notnull().any(set(each.dims) - {"space"}) for each in profiles_in(sites)]
    return np.any(known, axis=0)
