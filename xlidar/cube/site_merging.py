"""Lay the variables of field plots and of LiDAR profiles out over the sites of one Dataset.

This is the second half of `combine`, after `site_pairing.py` has paired them. Each input, `plots`
or `signals` (the profiles), is a Dataset of points, called sites, along the dimension `space`. It
comes with an array of rows: for each site of the joined Dataset (the cube), the input's row there,
or `NO_ROW`. What a site lacks becomes a missing value. A column is a variable with one value for
each site.

A response that was itself estimated by a model, as GEDI Level 4A's biomass is, may come with
slopes: its sensitivity at each site to each of that model's parameters. The two inputs may have
different parameters, so slopes are taken out before the join and put back after it.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.plot_outlines import FOOTPRINT_AREA, areas_of
from xlidar.cube.plot_tables import OUTLINE
from xlidar.cube.positions import free_name
from xlidar.cube.site_pairing import NO_ROW, common_columns, equal_or_both_missing
from xlidar.cube.variables import MAX_EXACT, MODEL_ERROR, booleans_as_flags
from xlidar.errors import warn


def without_position(ds: xr.Dataset, prefix: str) -> xr.Dataset:
    """Drop x and y. Any labels of `space` become a column, since the join renumbers the sites."""
    if "space" in ds.indexes:
        ds = ds.reset_index("space")
    if "space" in ds.variables:
        ds = ds.rename_vars(space=free_name("space", prefix, ds.variables))
    return ds.drop_vars(["x", "y"])


def rename_clashes(plots: xr.Dataset, signals: xr.Dataset) -> xr.Dataset:
    """Rename the plots' columns, such as a stand's `height`, whose names the profiles need."""
    needed = {name for name, variable in signals.variables.items() if variable.dims != ("space",)}
    for name in sorted(needed | set(signals.dims) | {"match_distance"}, key=str):
        if name in plots.variables and "space" in plots[name].dims:
            label = free_name(name, "plot", plots.variables)
            warn(f"The cube has its own {name!r}, so the plots' column is now {label!r}.")
            plots = plots.rename_vars({name: label})
    return plots


def merge_sites(
    plots: xr.Dataset, signals: xr.Dataset, plot_rows: np.ndarray, signal_rows: np.ndarray
) -> xr.Dataset:
    """Lay both inputs out over the cube's sites, of which the plots come first.

    A column that both have takes the plots' value. If they differ, the LiDAR's is kept under
    another name.
    """
    variables = {
        name: take_rows(variable, signal_rows) for name, variable in signals.variables.items()
    }
    variables |= {
        name: take_rows(variable, plot_rows) for name, variable in plots.variables.items()
    }
    paired = (plot_rows != NO_ROW) & (signal_rows != NO_ROW)
    for name in common_columns(plots, signals):
        plot_values, signal_values = plots[name].to_numpy(), signals[name].to_numpy()
        joinable = _type_family(plot_values) == _type_family(signal_values)
        if joinable:
            values = np.concatenate([plot_values, signal_values[signal_rows[plot_values.size :]]])
            variables[name] = xr.Variable("space", values, plots[name].attrs)
        plot_values, signal_values = (
            plot_values[plot_rows[paired]],
            signal_values[signal_rows[paired]],
        )
        if (
            not joinable
            or not (
                equal_or_both_missing(plot_values, signal_values) | pd.isna(signal_values)
            ).all()
        ):
            label = free_name(name, "lidar", variables)
            warn(f"plots and signals differ in {name!r}. The LiDAR's values are in {label!r}.")
            variables[label] = take_rows(signals[name].variable, signal_rows)
    coords = [name for name in variables if name in plots.coords or name in signals.coords]
    return xr.Dataset(variables, attrs=signals.attrs | plots.attrs).set_coords(coords)


def _type_family(values: np.ndarray) -> str:
    """Name a column's kind: numbers, text, times or long integers. Like kinds join without loss."""
    if _has_long_integers(values):
        return values.dtype.name
    return next((kinds for kinds in ("biuf", "OSTU") if values.dtype.kind in kinds), "time")


def _has_long_integers(values: np.ndarray) -> bool:
    """Whether a column holds whole numbers that a float could round."""
    if values.dtype == np.int64:
        return bool((abs(values) > MAX_EXACT).any())
    return values.dtype == np.uint64


def take_rows(variable: xr.Variable, rows: np.ndarray) -> xr.Variable:
    """Return a variable's values at `rows` of `space`, with a missing value for `NO_ROW`.

    The type is widened if it cannot hold NaN. Long integers, such as shot numbers, get 0 instead.
    """
    variable = variable.to_base_variable()
    if "space" not in variable.dims:
        return variable
    if not isinstance(variable.dtype, np.dtype):  # one of pandas' types, such as a categorical
        variable = variable.copy(data=variable.to_numpy())
    present = xr.Variable("space", rows != NO_ROW)
    picked = xr.Variable(variable.dims, variable.isel(space=rows).data, variable.attrs)
    if present.all():
        return picked
    if _has_long_integers(variable.data):
        picked.attrs["comment"] = "0 at sites that have none"
        return picked.copy(data=picked.where(present, picked.dtype.type(0)).data)
    picked = booleans_as_flags(picked)
    if picked.dtype.kind in "iuSTU":
        picked = picked.astype(float if picked.dtype.kind in "iu" else object)
    return picked.copy(data=picked.where(present).data)


def with_footprints(cube: xr.Dataset, inputs: list[tuple[xr.Dataset, np.ndarray]]) -> xr.Dataset:
    """Give each site the area and the outline of the first input that has them there.

    Each input comes with its row for each of the cube's sites, or `NO_ROW`.
    """
    areas = [take_rows(areas_of(ds), rows) for ds, rows in inputs if FOOTPRINT_AREA in ds.variables]
    outlines = [take_rows(ds.variables[OUTLINE], rows) for ds, rows in inputs if OUTLINE in ds]
    if areas:
        cube = cube.assign({FOOTPRINT_AREA: fill_gaps(areas)})
    return cube.assign_coords({OUTLINE: fill_gaps(outlines)}) if outlines else cube


def fill_gaps(variables: list[xr.Variable]) -> xr.Variable:
    """Return the first of one or two variables, with its missing values filled from the other."""
    return variables[0].copy(data=variables[0].fillna(variables[-1]).data)


def split_slopes(sites: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, xr.DataArray]]:
    """Return the sites without their slopes, and the slopes (space, parameter) by response.

    A response's attribute `MODEL_ERROR` names its variable of slopes. If the user has dropped that
    variable the attribute is left in place, so that a fit can tell.
    """
    marks = {name: each.attrs.get(MODEL_ERROR) for name, each in sites.variables.items()}
    names = {response: name for response, name in marks.items() if name and name in sites}
    slopes = {response: sites[name].reset_coords(drop=True) for response, name in names.items()}
    parameters = {dim for each in slopes.values() for dim in each.dims} - {"space"}
    sites = sites.drop_vars([*names.values(), *parameters], errors="ignore").copy()
    for response in names:
        del sites.variables[response].attrs[MODEL_ERROR]
    return sites, slopes


def take_slopes(slopes: xr.DataArray, rows: np.ndarray) -> xr.DataArray:
    """Pick sites by `rows`, as `take_rows` does, and keep the labels of the parameters."""
    return xr.DataArray(take_rows(slopes.variable, rows), slopes.coords, name=slopes.name)


def with_slopes(sites: xr.Dataset, response: Hashable, parts: list[xr.DataArray]) -> xr.Dataset:
    """Attach slopes to a response, as the sum of `parts` (space, parameter), one from each input.

    Each part spans all the sites, and is NaN at those whose value came from the other input.
    Parameters are matched by label. A site's slope on a parameter of the other input's model is
    zero.
    """
    first, *others = (each.fillna(0) for each in xr.align(*parts, join="outer"))
    total = sum(others, first).assign_attrs(parts[0].attrs)
    name = str(parts[0].name)
    marked = sites[response].variable.copy(deep=False)
    marked.attrs = marked.attrs | {MODEL_ERROR: name}
    return sites.assign({response: marked, name: total})
