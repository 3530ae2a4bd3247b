"""Finding a Dataset's variables, and refusing those that cannot be used."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.errors import InputError
from xlidar.sentinels import IN_CUBES, is_sentinel
from xlidar.workers import Counted, leave_note

FALSE_TRUE = "false true"  # the `flag_meanings` of booleans that are held as 0, 1 and NaN
MAX_EXACT = 2**53  # float64 rounds whole numbers above this
_NOT_YEARS = re.compile(r"since|month|week|day|hour|minute|second|^[dhs]$", re.IGNORECASE)


def find(ds: xr.Dataset, name: Any, hint: str) -> xr.Variable:
    """A variable or coordinate, or an error that ends with `hint`."""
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
    """Doubles, all finite or, unless they must be `complete`, NaN."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric: {error}.") from error
    if count := np.isinf(numbers).sum():
        raise InputError(f"{name} has {count} infinite value(s). Mark missing values with NaN.")
    if complete and (count := np.isnan(numbers).sum()):
        raise InputError(f"{name} has {count} missing value(s) (NaN), and may have none.")
    return numbers


def report_sentinels(numbers: np.ndarray, name: Hashable, where: Hashable = None) -> None:
    """`where` tells one tile of a map from the others."""
    large = numbers[np.abs(numbers) >= -max(IN_CUBES)]
    suspects = large[is_sentinel(large, IN_CUBES)]
    if suspects.size:
        text = (
            f"{name} has {{count}} value(s) such as {suspects.min():g}, which looks like a code "
            "for missing data but is used as a number. Replace such codes with NaN."
        )
        leave_note(Counted(text), where, suspects.size)


def read_heights(ds: xr.Dataset, signal: Hashable) -> np.ndarray:
    """The heights of a signal's bins, in the order of the Dataset."""
    if "height" not in ds[signal].dims:
        raise InputError(f"{signal} needs a dimension named height, but has {ds[signal].dims}.")
    coordinate = find(ds, "height", "Give the bins' centres, in metres, as the coordinate height.")
    check_numeric(coordinate, "height")
    # By way of decimals, heights in single precision stay evenly spaced, and so share their lags.
    exact = coordinate.values.astype(str) if coordinate.dtype == np.float32 else coordinate.values
    heights = as_numbers(exact, "height", complete=True)
    if len(np.unique(heights)) < len(heights):
        raise InputError(f"height has duplicate values: {heights.tolist()}.")
    return heights


def as_years(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Numbers are years already. Dates, or text that spells them, become years with a fraction."""
    units, kind = str(variable.attrs.get("units", "no units")), variable.dtype.kind
    in_years = not _NOT_YEARS.search(units)
    if kind in "fiu" and in_years:
        return xr.Variable(variable.dims, variable.data)
    values = pd.Series(
        variable.data if variable.ndim == 1 and not variable.chunks else variable.values.ravel()
    )
    if kind in "OUT" and in_years:
        with suppress(TypeError, ValueError):
            numbers = values.astype(object).replace("", None).to_numpy(float, na_value=np.nan)
            if not (numbers > 9999).any():  # as the text 20190702 is
                return xr.Variable(variable.dims, numbers.reshape(variable.shape))
    try:
        if kind not in "MOUT":
            raise TypeError(f"it is {variable.dtype}, in {units}")
        # Any other spelling may have its day and its month either way round.
        dates = pd.to_datetime(values.to_numpy(), utc=True, format="ISO8601")
    except (TypeError, ValueError) as error:
        cause = str(error).partition(". ")[0]
        raise InputError(
            f"{name} must hold years, such as 2019.5, or dates, such as 2019-07-02: {cause}."
        ) from error
    days = (dates - pd.Timestamp("1970", tz="UTC")) / pd.Timedelta(days=1)
    return xr.Variable(variable.dims, 1970 + np.reshape(days.values, variable.shape) / 365.2425)


def booleans_as_flags(variable: xr.Variable) -> xr.Variable:
    """Booleans as floats, which can be missing, and with CF's marks that they are two classes."""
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
