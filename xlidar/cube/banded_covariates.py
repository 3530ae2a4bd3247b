"""Split a covariate that has further dimensions into one covariate for each band.

An example is a variable of LiDAR metrics over the sites and `band`. A fit lists its bands with
`bands_of`, and `with_bands` then picks them out of the fitted Dataset or of one to predict at. A
band is known by its labels, so the latter may have its bands in any order, and others too.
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
    """One slice of a variable, with a single value for each site."""

    variable: str
    dims: tuple[str, ...]  # the variable's dimensions other than those of the sites
    labels: tuple[str, ...]  # the slice's label along each of `dims`, as text

    @property
    def name(self) -> str:
        return f"{self.variable}[{', '.join(self.labels)}]"


def bands_of(ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> list[Band]:
    """List a variable's bands.

    There are none if it lies only along `sizes`, the sites' dimensions.
    """
    dims = tuple(sorted(str(dim) for dim in ds[name].dims if dim not in sizes))
    if not dims:
        return []
    check_numeric(ds.variables[name], name)
    count = ds[name].size // max(ds[name].isel(dict.fromkeys(dims, 0)).size, 1)
    check_limit(count, MAX_TERMS, f"The covariate {name} has {{}} bands", "Choose among them.")
    labels = (sorted(_positions(ds, dim, name)) for dim in dims)
    return [Band(name, dims, combination) for combination in product(*labels)]


def with_bands(ds: xr.Dataset, bands: Iterable[Band]) -> xr.Dataset:
    """Add a variable for each band, named as in "metrics[p95]". Dask arrays stay lazy."""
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
        selection = {
            dim: positions[dim][label] for dim, label in zip(band.dims, band.labels, strict=True)
        }
        variables[band.name] = variable.isel(selection)
    return ds.assign(variables) if variables else ds


def _positions(ds: xr.Dataset, dim: str, name: str) -> dict[str, int]:
    """Map each label of a dimension, as text, to its position.

    `name` is the variable's, for errors.
    """
    label_index, labels = as_text(ds[dim].values, dim)
    positions = {label: position for position, label in enumerate(labels[label_index])}
    if len(positions) < len(label_index):
        raise InputError(f"{dim} has duplicate values, so the bands of {name} are ambiguous.")
    return positions
