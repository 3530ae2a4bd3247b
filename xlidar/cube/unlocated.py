"""Handle plots, and points to predict at, that have no coordinates.

An inventory's table of LiDAR metrics may have none. But every model needs an x and a y for each
site, or row. So each is given its row number as x, and the fit has no spatial terms.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.responses import DRAW
from xlidar.cube.variables import site_sizes
from xlidar.errors import InputError

# The y of numbered points. Fitted sites are later moved to y = 0, so that no point to predict at
# coincides with a plot and passes for another visit to it.
_ELSEWHERE = -1e6


def is_located(ds: xr.Dataset) -> bool:
    return "x" in ds.variables or "y" in ds.variables


def check_zones(target: xr.Dataset, areas: Any) -> None:
    """Refuse totals over polygons, if the points have no coordinates.

    `areas` must then name a variable.
    """
    if not is_located(target) and not (isinstance(areas, str) and areas in target.variables):
        raise InputError(
            "The target has no x and y, so no polygon can hold its points. Name the variable with "
            f"each point's zone instead. The target has {list(target.variables)}."
        )


def sizes_of_sites(ds: xr.Dataset, names: Iterable[Any]) -> dict[Hashable, int]:
    """The dimensions that the sites lie along, whether or not they have coordinates."""
    return site_sizes(ds if is_located(ds) else numbered(ds, names))


def numbered(ds: xr.Dataset, names: Iterable[Any]) -> xr.Dataset:
    """Give a Dataset an x and a y that only number its sites.

    The sites lie along "space", or else along the one dimension that the variables in `names` have.
    """
    named_dims = [ds.variables[name].dims for name in names if name in ds.variables] or [
        tuple(ds.dims)
    ]
    dims = (
        {"space"}
        if "space" in ds.dims
        else {dim for variable_dims in named_dims for dim in variable_dims} - {DRAW}
    )
    if len(dims) > 1:
        raise InputError(
            f"With no x and y the sites must lie along one dimension, but they span "
            f"{sorted(map(str, dims))}. Name the coordinates x and y, or use ds.stack(space=...)."
        )
    if not dims:
        return ds.assign_coords(x=0.0, y=_ELSEWHERE)
    (dim,) = dims
    count = ds.sizes[dim]
    return ds.assign_coords(
        x=(dim, np.arange(count, dtype=float)), y=(dim, np.full(count, _ELSEWHERE))
    )
