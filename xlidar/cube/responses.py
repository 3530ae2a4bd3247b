"""Reading the variables that are to be predicted: numbers, or classes."""

from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.schema import Category, Outcome, is_categorical, is_missing
from xlidar.cube.units import in_units
from xlidar.cube.variables import (
    FALSE_TRUE,
    arrange,
    as_numbers,
    check_numeric,
    codes_of,
    find,
    without_codes,
)
from xlidar.errors import InputError
from xlidar.models.mixtures import STATISTICS
from xlidar.sentinels import declared_nodata

DRAW = "draw"  # the dimension of plots' Monte Carlo values
_MOST_CLASSES = 20
_SUFFIXES = (*STATISTICS, "total", "draws", "class", "probability")  # of a response's results


def as_names(option: str, given: Any) -> list[Any]:
    """One name, or a list of different ones."""
    names = list(given) if isinstance(given, list | tuple | np.ndarray | pd.Index) else [given]
    names = [str(each) if isinstance(each, str) else each for each in names]
    listed = [each for each in names if each is not None]
    if not names or (any(listed.count(each) > 1 for each in listed) and option != "response_sd"):
        raise InputError(f"{option} must be a name, or a list of different names; got {given!r}.")
    return names


def learn_outcomes(
    ds: xr.Dataset, sizes: dict[Hashable, int], response: Any, response_sd: Any
) -> list[Outcome]:
    """The responses, with any classes last."""
    names = as_names("response", response)
    errors = [None] * len(names) if response_sd is None else as_names("response_sd", response_sd)
    if len(errors) != len(names):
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
    found = []
    for name, sd in zip(names, errors, strict=True):
        variable = find(ds, name, "Name the forest variable with response=.")
        if not is_categorical(variable) and variable.dtype.kind != "b":
            found.append(Outcome(name, sd))
        elif sd is not None:
            raise InputError(f"{name} is classes, which take no response_sd; got {sd!r}.")
        else:
            categories = _categories(name, _labels(variable, name, sizes))
            found.append(Outcome(name, None, categories))
    if len(classed := [each.name for each in found if each.categories]) > 1:
        raise InputError(
            f"{classed} are all classes, but a fit takes one such response. Fit each by itself, or "
            "join them into one variable with a class for each combination."
        )
    return sorted(found, key=lambda each: bool(each.categories))


def check_classes(ds: xr.Dataset, name: str) -> None:
    """Refuse a response over `space` that has too few classes or too many."""
    _categories(name, _labels(ds.variables[name], name, {"space": ds.sizes["space"]}))


def _labels(variable: xr.Variable, name: str, sizes: dict[Hashable, int]) -> np.ndarray:
    """Flat objects, with None where one is missing."""
    if not isinstance(variable.dtype, np.dtype):  # one of pandas' own, whose booleans stay such
        variable = xr.Variable(variable.dims, pd.Series(variable.data).to_numpy(object))
    values = arrange(variable, name, sizes).values.ravel()
    values = np.strings.decode(values) if values.dtype.kind == "S" else values
    are_booleans = variable.attrs.get("flag_meanings") == FALSE_TRUE
    labels = (values == 1 if are_booleans else values).astype(object)
    labels[is_missing(values)] = None
    labels[np.isin(labels, declared_nodata(variable.attrs))] = None
    return labels


def _categories(name: str, labels: np.ndarray) -> tuple[Category, ...]:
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


def read_outcome(
    ds: xr.Dataset, outcome: Outcome, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """Numbers, or each class's place among the categories, over these dimensions; or else NaN.

    Of Monte Carlo draws it is their mean.
    """
    name, categories = outcome.name, outcome.categories
    if not categories and name in ds.variables and DRAW in set(ds[name].dims) - set(sizes):
        draws = read_draws(ds, name, sizes, units)
        counts = (~np.isnan(draws)).sum(axis=-1)
        return np.where(counts, np.nansum(draws, axis=-1) / np.maximum(counts, 1), np.nan)
    if not categories or name not in ds.variables:
        numbers = read_numbers(ds, name, sizes, units)
        return without_codes(numbers, codes_of(numbers[~np.isnan(numbers)]), name)
    numbers, distinct = pd.factorize(_labels(ds.variables[name], name, sizes))
    own = [str(each) if isinstance(categories[0], str) else each for each in distinct]
    if unknown := [each for each in own if each not in categories]:
        raise InputError(f"{name} has {unknown[:5]}, but the fit knows only {list(categories)}.")
    codes = np.array([*map(categories.index, own), np.nan])
    return codes[numbers].reshape(tuple(sizes.values()))


def read_draws(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """Over these dimensions, and last `DRAW`."""
    numbers = read_numbers(ds, name, {**sizes, DRAW: ds.sizes[DRAW]}, units)
    return without_codes(numbers, codes_of(numbers[~np.isnan(numbers)]), name)


def read_numbers(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], units: str | None = None
) -> np.ndarray:
    """A numeric variable over exactly these dimensions. One that is absent is all NaN."""
    if name not in ds.variables:
        return np.full(tuple(sizes.values()), np.nan)
    check_numeric(variable := ds.variables[name], name)
    for mark in declared_nodata(variable.attrs):
        variable = variable.copy(data=variable.where(variable != mark).data)
    return as_numbers(in_units(arrange(variable, name, sizes), name, units).values, name)


def side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """The responses' values as `Sites` holds them."""
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
