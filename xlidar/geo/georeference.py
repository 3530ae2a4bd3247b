"""Record where a grid or a set of points lies, so that GDAL, rioxarray and a GIS all find it.

The record follows the CF (Climate and Forecast) conventions. A scalar coordinate, the grid mapping,
holds the CRS and a grid's affine transform, and each variable names it in an attribute. Maps and
tables of points pass through `georeference` before they reach the user.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from rasterio.transform import Affine

from xlidar.errors import InputError
from xlidar.geo.crs import metres_per_unit, parse_crs

GRID_MAPPING = "spatial_ref"


def is_grid(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether `y` and `x` are dimensions with coordinates, rather than the places of points."""
    return all(name in data.dims and name in data.coords for name in ("y", "x"))


def georeference(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """A copy of a grid or of points with CF coordinates, the CRS and, if regular, the transform.

    Variables name their grid mapping in `attrs`. In `encoding`, where rioxarray puts it, xarray
    would write `spatial_ref` as a data variable and lose the CRS on a plain `open_zarr`.

    Parameters
    ----------
    ds
        Has `x` and `y`. A grid of one row or column needs the `spatial_ref` that it came with.
    crs
        The system that `x` and `y` are in, or None. Nothing is reprojected.
    """
    crs = None if crs is None else parse_crs(crs)
    mapping = {} if crs is None else _crs_attributes(crs)
    if is_grid(ds):
        with suppress(InputError):  # Uneven coordinates have a CRS but no transform.
            mapping["GeoTransform"] = " ".join(map(repr, pixel_transform(ds).to_gdal()))

    result = ds.drop_vars(_grid_mappings(ds)).copy()
    for variable in result.variables.values():
        variable.attrs.pop("grid_mapping", None)
        for stale in ("grid_mapping", "coordinates"):
            variable.encoding.pop(stale, None)
    for axis in ("x", "y"):
        result.variables[axis].attrs.update(_axis_attributes(axis, crs))
    if "name" in result.variables or "grid_mapping" in result.attrs:
        # Left to search for the CRS, rioxarray takes a column `name` for the Dataset's and fails.
        result.attrs["grid_mapping"] = GRID_MAPPING
    if not mapping:
        return result
    for name in result.data_vars:
        if set(result["x"].dims) <= set(result[name].dims):
            result.variables[name].attrs["grid_mapping"] = GRID_MAPPING
    return result.assign_coords({GRID_MAPPING: ((), np.int32(0), mapping)})


def write_crs(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """Record only the CRS. Unlike rioxarray's own, this works beside a column `name`."""
    if "name" not in ds.variables:
        return ds.rio.write_crs(crs)
    mapping = xr.Dataset().rio.write_crs(crs, GRID_MAPPING)
    return ds.assign_coords(mapping.coords).assign_attrs(grid_mapping=GRID_MAPPING)


def pixel_transform(grid: xr.Dataset | xr.DataArray) -> Affine:
    """The map from (column, row) to (x, y) at pixel corners, in the grid's own direction.

    It follows the coordinates, so it stays right after slicing, striding or flipping.
    """
    recorded = _recorded_steps(grid)
    x, width = _origin_and_step(grid["x"], recorded.get("x"))
    y, height = _origin_and_step(grid["y"], recorded.get("y"))
    return Affine(width, 0.0, x, 0.0, height, y)


def north_up(grid: xr.Dataset) -> xr.Dataset:
    """The same grid with `y` descending and `x` ascending."""
    transform = pixel_transform(grid)
    flipped = {"x": transform.a < 0, "y": transform.e > 0}
    return grid.isel({axis: slice(None, None, -1) for axis in flipped if flipped[axis]})


def _origin_and_step(axis: xr.DataArray, recorded_step: float | None) -> tuple[float, float]:
    """Return the outer edge of an axis's first pixel, and the signed size of a pixel.

    `recorded_step` is the size that the grid mapping states, if any. It is used for an axis of one
    pixel, and in place of a size that differs from it only by rounding.
    """
    centres = axis.to_numpy().astype(float)
    if centres.size == 0:
        raise InputError(f"The grid has no pixels along {axis.name!r}. Check its selection.")
    if centres.size > 1:
        step = (centres[-1] - centres[0]) / (centres.size - 1)
    elif recorded_step is None:
        raise InputError(
            f"The grid is one pixel across {axis.name!r} and does not record that pixel's size. "
            "Make it with xlidar.grid, or call .rio.write_transform."
        )
    else:
        step = recorded_step
    if recorded_step is not None and np.isclose(abs(step), abs(recorded_step), rtol=1e-9, atol=0):
        step = np.copysign(recorded_step, step)
    rounding = 2 * np.spacing(np.abs(axis.to_numpy()).max())
    drift = np.abs(centres - centres[0] - step * np.arange(centres.size)).max()
    if step == 0 or not drift <= max(0.01 * abs(step), rounding):
        raise InputError(
            f"The coordinate {axis.name!r} is not evenly spaced, so its pixels have no one size. "
            "Sort it, or make a regular grid with xlidar.grid."
        )
    return float(centres[0] - step / 2), float(step)


def _grid_mappings(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The scalar variables that hold a CRS or a transform."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    mapping_attributes = {"crs_wkt", "spatial_ref", "GeoTransform", "grid_mapping_name"}
    return [
        str(name)
        for name, variable in variables.items()
        if variable.ndim == 0 and (name == GRID_MAPPING or mapping_attributes & set(variable.attrs))
    ]


def _recorded_steps(grid: xr.Dataset | xr.DataArray) -> dict[str, float]:
    """Return a pixel's signed size along x and y, if a grid mapping states it."""
    for name in _grid_mappings(grid):
        if numbers := grid[name].attrs.get("GeoTransform", "").split():
            return {"x": float(numbers[1]), "y": float(numbers[5])}
    return {}


def _crs_attributes(crs: pyproj.CRS) -> dict[str, Any]:
    # CF's parameters cannot describe every projection; the WKT beside them does.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        attributes = crs.to_cf()
    return {**attributes, "spatial_ref": attributes["crs_wkt"]}


def _axis_attributes(axis: str, crs: pyproj.CRS | None) -> dict[str, str]:
    attributes = {"axis": axis.upper()}
    if crs is not None and crs.is_geographic:
        name = "longitude" if axis == "x" else "latitude"
        units = "degrees_east" if axis == "x" else "degrees_north"
        return {**attributes, "standard_name": name, "long_name": name, "units": units}
    attributes["standard_name"] = f"projection_{axis}_coordinate"
    attributes["long_name"] = f"{axis} coordinate of projection"
    if crs is not None:
        length = metres_per_unit(crs)
        attributes["units"] = "m" if length == 1 else f"{length:.15g} m"
    return attributes
