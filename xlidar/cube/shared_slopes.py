"""Carrying a response's slopes on shared errors, as of GEDI Level 4A, through a join of sites."""

from collections.abc import Hashable

import xarray as xr

from xlidar.cube.variables import MODEL_ERROR


def split_slopes(sites: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, xr.DataArray]]:
    """The sites without their slopes, and the slopes (space, parameter) by their response's name.

    A response whose slopes have been dropped keeps its mark, so that a fit can tell.
    """
    marks = {name: each.attrs.get(MODEL_ERROR) for name, each in sites.variables.items()}
    names = {response: name for response, name in marks.items() if name and name in sites}
    slopes = {response: sites[name].reset_coords(drop=True) for response, name in names.items()}
    parameters = {dim for each in slopes.values() for dim in each.dims} - {"space"}
    sites = sites.drop_vars([*names.values(), *parameters], errors="ignore").copy()
    for response in names:
        del sites.variables[response].attrs[MODEL_ERROR]
    return sites, slopes


def with_slopes(sites: xr.Dataset, response: Hashable, parts: list[xr.DataArray]) -> xr.Dataset:
    """Give a response the sum of slopes that each span all the sites, and are NaN at others'.

    Parameters are matched by label. A site has no slope on those of another's model.
    """
    first, *others = (each.fillna(0) for each in xr.align(*parts, join="outer"))
    total = sum(others, first).assign_attrs(parts[0].attrs)
    name = str(parts[0].name)
    marked = sites[response].variable.copy(deep=False)
    marked.attrs = marked.attrs | {MODEL_ERROR: name}
    return sites.assign({response: marked, name: total})
