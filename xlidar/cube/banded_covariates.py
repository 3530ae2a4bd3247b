"""Covariates with further dimensions, such as LiDAR metrics over `band`: each band is a covariate.

A band is known by its labels, so a target may have its bands in any order, and others too.
"""

from collections.abc import Hashable, Iterable
from itertools import product
from typing import NamedTuple

import xarray as xr

from xlidar.cube.groups import as_text
from xlidar.cube.variables import check_numeric, find
from xlidar.errors import InputError
from xlidar.limits import MAX_TERMS, check_limit


class Band(NamedTuple):
    variable: str
    dims: tuple[str, ...]
    labels: tuple[str, ...]  # along each of those, as text

    @property
    def name(self) -> str:
        return f"{self.variable}[{', '.join(self.labels)}]"


def bands_of(ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> list[Band]:
    """Those of a variable, or none if it lies only along the sites."""
    dims = tuple(sorted(str(dim) for dim in ds[name].dims if dim not in sizes))
    if not dims:
        return []
    check_numeric(ds.variables[name], name)
    count = ds[name].size // max(ds[name].isel(dict.fromkeys(dims, 0)).size, 1)
    check_limit(count, MAX_TERMS, f"The covariate {name} has {{}} bands", "Choose among them.")
    labels = (sorted(_positions(ds, dim, name)) for dim in dims)
    return [Band(name, dims, each) for each in product(*labels)]


def with_bands(ds: xr.Dataset, bands: Iterable[Band]) -> xr.Dataset:
    """With a variable for each band, lazily."""
    variables = {}
    positions: dict[str, dict[str, int]] = {}
    for band in bands:
        variable = find(ds, band.variable, "The fit uses it as a covariate.")
        for dim, label in zip(band.dims, band.labels, strict=True):
            if dim not in variable.dims:
                raise InputError(
                    f"The fit's {band.variable} lies along {dim}, but this one has {variable.dims}."
                )
            if dim not in positions:
                positions[dim] = _positions(ds, dim, band.variable)
            if label not in positions[dim]:
                raise InputError(
                    f"{band.variable} lacks the {dim} {label!r}, which the fit uses. It has "
                    f"{list(positions[dim])[:12]}. Add it, or fit without it."
                )
        each = zip(band.dims, band.labels, strict=True)
        variables[band.name] = variable.isel({dim: positions[dim][label] for dim, label in each})
    return ds.assign(variables) if variables else ds


def _positions(ds: xr.Dataset, dim: str, name: str) -> dict[str, int]:
    which, labels = as_text(ds[dim].values, dim)
    found = {label: at for at, label in enumerate(labels[which])}
    if len(found) < len(which):
        raise InputError(f"{dim} has duplicate values, so the bands of {name} are ambiguous.")
    return found
