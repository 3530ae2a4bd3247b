"""Read the areas of field plots, and work out those of pixels, in square metres on the ground.

A small plot is noisier than a large one, so a model needs the area of each plot that it fits and of
each place that it predicts at. A plot's area is the user's `plot_area=`, or else the variable
`footprint_area`, which the readers of plots and LiDAR record. `sizes` gives the dimensions along
which the sites lie, with their lengths. `doubt` raises an error that the user can override with
`accept=`.
"""

from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.plot_outlines import FOOTPRINT_AREA, is_recorded_area
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.responses import read_numbers
from xlidar.cube.schema import Schema
from xlidar.cube.units import look_up_unit
from xlidar.cube.variables import find
from xlidar.doubts import doubt
from xlidar.errors import InputError, warn
from xlidar.geo.coverage import unit_hectares
from xlidar.geo.crs import area_scale
from xlidar.geo.georeference import pixel_transform

_SMALLEST = 5.0  # square metres. Smaller numbers are likely hectares or acres
_MOST_RATIO = 3.0  # the ratio of a pixel's area to a plot's, either way, that earns a warning


def name_of_areas(ds: xr.Dataset, plot_area: Any) -> str | None:
    """The name of the variable that holds the plots' areas, if one does."""
    if isinstance(plot_area, str):
        find(ds, plot_area, "plot_area names the variable with each plot's square metres.")
        return plot_area
    return FOOTPRINT_AREA if plot_area is None and FOOTPRINT_AREA in ds.variables else None


def fitted_areas(
    ds: xr.Dataset, plot_area: Any, sizes: dict[Hashable, int], is_plot: np.ndarray
) -> np.ndarray:
    """Return each site's area (site,): a plot's `plot_area`, or else the footprint's, or NaN."""
    footprints = read_areas(ds, FOOTPRINT_AREA, sizes).ravel()
    if plot_area is None:
        if FOOTPRINT_AREA in ds.variables and not is_recorded_area(ds.variables[FOOTPRINT_AREA]):
            _check_not_tiny(FOOTPRINT_AREA, footprints[is_plot])
        return footprints
    if isinstance(plot_area, str):
        given = read_areas(ds, plot_area, sizes, is_plot).ravel()
    elif isinstance(plot_area, Real) and 0 < float(plot_area) < np.inf:
        given = np.full(len(is_plot), float(plot_area))
    else:
        raise InputError(
            "plot_area must be a number of square metres above zero, or the name of a variable "
            f"with each plot's; got {plot_area!r:.80}."
        )
    _check_not_tiny("plot_area", given[is_plot])
    return np.where(is_plot, given, footprints)


def _check_not_tiny(name: str, areas: np.ndarray) -> None:
    if (smallest := np.fmin.reduce(areas, initial=np.inf)) < _SMALLEST:
        doubt(
            "tiny-plots",
            f"{name} is as little as {smallest:g} square metres, which holds hardly a tree. "
            "If that is hectares, multiply it by 10,000.",
        )


def read_areas(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], needed: np.ndarray | None = None
) -> np.ndarray:
    """Read a variable of areas in square metres, over the dimensions `sizes`.

    Where `needed` (site,) is true an area must be known and positive. Without `needed`, any that is
    known must be positive.
    """
    units = str(ds[name].attrs.get("units") or "m2") if name in ds.variables else "m2"
    unit = look_up_unit(units)
    square_metres = look_up_unit("m2")
    assert square_metres is not None
    if unit is None or unit.kind != square_metres.kind:
        raise InputError(f"{name} is in {units!r}, which is not known as an area. Give it in m2.")
    areas = read_numbers(ds, name, sizes, "m2")
    is_wrong = areas.ravel() <= 0 if needed is None else needed & ~(areas.ravel() > 0)
    if is_wrong.any():
        raise InputError(
            f"{name} is an area in square metres, but is zero, negative or missing at "
            f"{name_sites(ds, sizes, np.flatnonzero(is_wrong))}. Give each plot its area."
        )
    return areas


def pixel_area(
    grid: xr.Dataset, schema: Schema, project: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> float:
    """Return the area of a grid's middle pixel, or NaN if its pixels have no single size.

    `project` takes the grid's x and y to the fit's CRS.
    """
    try:
        transform = pixel_transform(grid)
        hectares_per_unit = unit_hectares(grid, schema.crs, schema.units.get("x"))
    except InputError:
        return np.nan
    x, y = (float(grid[axis].mean()) for axis in "xy")
    corners = project(np.array([x, x + transform.a, x]), np.array([y, y, y + transform.e]))
    map_area = abs(np.linalg.det(corners[1:] - corners[0]))
    return float(10_000 * hectares_per_unit * map_area * area_scale(schema.crs, *corners[:1].T)[0])


def check_like_the_plots(pixel: float, plot_areas: np.ndarray) -> None:
    """Warn if a LiDAR grid's pixels are far larger or smaller than the plots. Both are in m2."""
    known = plot_areas[~np.isnan(plot_areas)]
    if len(known) and abs(np.log(pixel / np.median(known))) > np.log(_MOST_RATIO):
        typical = np.median(known)
        warn(
            f"A pixel has {pixel:,.0f} m2, and a plot {typical:,.0f}. The regression is curved, "
            f"so in patchy forest totals can come out several percent too "
            f"{'high' if pixel < typical else 'low'}. "
            f"Pixels of {np.sqrt(typical):.0f} m avoid that."
        )
