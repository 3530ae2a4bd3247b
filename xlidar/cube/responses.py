"""Read the responses: the variables measured at the plots, which a model is to predict.

A response is numbers, such as biomass, or classes, such as forest types. `learn_responses`
describes each as a `ResponseVariable`. `read_response` then gives its values as floats, with a
class as its index, and NaN where there is no plot or there is a code such as -9999. `sizes` gives
the dimensions along which the sites lie, with their lengths.
"""

from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.schema import Category, ResponseVariable, is_categorical, is_missing
from xlidar.cube.units import in_units
from xlidar.cube.variables import (
    FALSE_TRUE,
    arrange,
    as_numbers,
    check_numeric,
    find,
    missing_codes_of,
    without_codes,
)
from xlidar.errors import InputError
from xlidar.models.mixtures import STATISTICS
from xlidar.sentinels import declared_nodata

DRAW = "draw"  # the dimension of plots' Monte Carlo values
_MOST_CLASSES = 20
# Which results add to a response's name, as in agb_mean.
_SUFFIXES = (*STATISTICS, "total", "draws", "class", "probability")


def as_names(option: str, given: Any) -> list[Any]:
    """Return an option's one name, or its list of different names, as a list."""
    names = list(given) if isinstance(given, list | tuple | np.ndarray | pd.Index) else [given]
    names = [str(each) if isinstance(each, str) else each for each in names]
    listed = [each for each in names if each is not None]
    if not names or (any(listed.count(each) > 1 for each in listed) and option != "response_sd"):
        raise InputError(f"{option} must be a name, or a list of different names; got {given!r}.")
    return names


def learn_responses(
    ds: xr.Dataset, sizes: dict[Hashable, int], response: Any, response_sd: Any
) -> list[ResponseVariable]:
    """Describe the responses that the user's options name, with any that is classes last."""
    names = as_names("response", response)
    sd_names = [None] * len(names) if response_sd is None else as_names("response_sd", response_sd)
    if len(sd_names) != len(names):
        raise InputError(
            f"response_sd needs a name or None for each of the {len(names)} response(s); got "
            f"{response_sd!r}."
        )
    for name, suffix in product(names, _SUFFIXES):
        if f"{name}_{suffix}" in names:
            raise InputError(
                f"The response {name}_{suffix} has a name that the results of {name} need. Rename "
                "one of the two."
            )
    responses = []
    for name, sd in zip(names, sd_names, strict=True):
        variable = find(ds, name, "Name the forest variable with response=.")
        if not is_categorical(variable) and variable.dtype.kind != "b":
            responses.append(ResponseVariable(name, sd))
        elif sd is not None:
            raise InputError(f"{name} is classes, which take no response_sd; got {sd!r}.")
        else:
            categories = _categories(name, _labels(variable, name, sizes))
            responses.append(ResponseVariable(name, None, categories))
    if len(categorical := [each.name for each in responses if each.categories]) > 1:
        raise InputError(
            f"{categorical} are all classes, but a fit takes one such response. Fit each by "
            "itself, or join them into one variable with a class for each combination."
        )
    return sorted(responses, key=lambda each: bool(each.categories))


def check_classes(ds: xr.Dataset, name: str) -> None:
    """Refuse a response over `space` that has too few classes or too many."""
    _categories(name, _labels(ds.variables[name], name, {"space": ds.sizes["space"]}))


def _labels(variable: xr.Variable, name: str, sizes: dict[Hashable, int]) -> np.ndarray:
    """Return a response's class at each site (site,) as objects, with None where it is missing."""
    if not isinstance(variable.dtype, np.dtype):  # a pandas type; as objects, booleans stay so
        variable = xr.Variable(variable.dims, pd.Series(variable.data).to_numpy(object))
    values = arrange(variable, name, sizes).values.ravel()
    values = np.strings.decode(values) if values.dtype.kind == "S" else values
    are_booleans = variable.attrs.get("flag_meanings") == FALSE_TRUE
    labels = (values == 1 if are_booleans else values).astype(object)
    labels[is_missing(values)] = None
    labels[np.isin(labels, declared_nodata(variable.attrs))] = None
    return labels


def _categories(name: str, labels: np.ndarray) -> tuple[Category, ...]:
    """Return the distinct classes, sorted, as plain Python values. Refuse too few or too many."""
    distinct = [each for each in pd.unique(labels) if each is not None]
    plain = [each.item() if isinstance(each, np.generic) else each for each in distinct]
    plain = [int(each) if isinstance(each, float) and each.is_integer() else each for each in plain]
    if not all(isinstance(each, Category) for each in plain):
        plain = list(map(str, plain))  # such as the intervals of pandas.cut
    if len(plain) > _MOST_CLASSES or len({isinstance(each, str) for each in plain}) > 1:
        raise InputError(
            f"{name} must be numeric, or {_MOST_CLASSES} classes at most that are all text or all "
            f"numbers. It has {len(plain)} values, such as {plain[:4]}. If it holds measurements, "
            "convert it with .astype(float)."
        )
    if len(plain) < 2:
        raise InputError(f"{name} has only the class(es) {plain}, so there is nothing to fit.")
    return tuple(sorted(plain))


def read_response(
    ds: xr.Dataset, response: ResponseVariable, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """Return a response over the dimensions `sizes`: numbers, or each class's index, or NaN.

    A response that is given as Monte Carlo draws is read as their mean.
    """
    name = response.name
    categories = response.categories
    if not categories and name in ds.variables and DRAW in set(ds[name].dims) - set(sizes):
        draws = read_draws(ds, name, sizes, units)
        counts = (~np.isnan(draws)).sum(axis=-1)
        return np.where(counts, np.nansum(draws, axis=-1) / np.maximum(counts, 1), np.nan)
    if not categories or name not in ds.variables:
        numbers = read_numbers(ds, name, sizes, units)
        return without_codes(numbers, missing_codes_of(numbers[~np.isnan(numbers)]), name)
    numbers, distinct = pd.factorize(_labels(ds.variables[name], name, sizes))
    classes = [str(each) if isinstance(categories[0], str) else each for each in distinct]
    if unknown := [each for each in classes if each not in categories]:
        raise InputError(f"{name} has {unknown[:5]}, but the fit knows only {list(categories)}.")
    codes = np.array([*map(categories.index, classes), np.nan])
    return codes[numbers].reshape(tuple(sizes.values()))


def read_draws(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """Return a response's Monte Carlo draws, over the dimensions `sizes` and then `DRAW`."""
    numbers = read_numbers(ds, name, {**sizes, DRAW: ds.sizes[DRAW]}, units)
    return without_codes(numbers, missing_codes_of(numbers[~np.isnan(numbers)]), name)


def read_numbers(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """Return a numeric variable over the dimensions `sizes`, in any `units`.

    An absent one is all NaN.
    """
    if name not in ds.variables:
        return np.full(tuple(sizes.values()), np.nan)
    variable = ds.variables[name]
    check_numeric(variable, name)
    for nodata in declared_nodata(variable.attrs):
        variable = variable.copy(data=variable.where(variable != nodata).data)
    return as_numbers(in_units(arrange(variable, name, sizes), name, units).values, name)


def side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """Stack the responses as `Sites` holds them: (site,) for one, or else (site, response)."""
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
