"""Plots and targets that have no coordinates, as an inventory's table of metrics may be.

Every model takes places. So each site is given its number as x, and the fit has no spatial terms.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.responses import DRAW
from xlidar.errors import InputError


def is_located(ds: xr.Dataset) -> bool:
    return "x" in ds.variables or "y" in ds.variables


def numbered(ds: xr.Dataset, names: Iterable[Any]) -> xr.Dataset:
    """With x and y that only number the sites, which lie along "space", or else along the one
    dimension that the named variables have."""
    dims = {dim for name in names if name in ds.variables for dim in ds.variables[name].dims}
    dims = {"space"} if "space" in ds.dims else (dims or set(ds.dims)) - {DRAW}
    if len(dims) > 1:
        raise InputError(
            f"With no x and y the sites must lie along one dimension, but they span "
            f"{sorted(map(str, dims))}. Name the coordinates x and y, or use ds.stack(space=...)."
        )
    if not dims:
        return ds.assign_coords(x=0.0, y=0.0)
    (dim,) = dims
    count = ds.sizes[dim]
    return ds.assign_coords(x=(dim, np.arange(count, dtype=float)), y=(dim, np.zeros(count)))
