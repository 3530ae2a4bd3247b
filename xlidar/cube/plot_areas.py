"""The areas of plots and of pixels, in square metres on the ground."""

from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.plot_outlines import FOOTPRINT_AREA, is_recorded_area
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.responses import read_numbers
from xlidar.cube.schema import Schema
from xlidar.cube.units import look_up
from xlidar.cube.variables import find
from xlidar.doubts import doubt
from xlidar.errors import InputError, warn
from xlidar.geo.coverage import unit_hectares
from xlidar.geo.crs import area_scale
from xlidar.geo.georeference import pixel_transform

_SMALLEST = 5.0  # square metres. Smaller numbers are likely hectares or acres
_UNLIKE = 3.0  # a ratio of areas


def name_of_areas(ds: xr.Dataset, plot_area: Any) -> str | None:
    """The name of the variable that holds the plots' areas, if one does."""
    if isinstance(plot_area, str):
        find(ds, plot_area, "plot_area names the variable with each plot's square metres.")
        return plot_area
    return FOOTPRINT_AREA if plot_area is None and FOOTPRINT_AREA in ds.variables else None


def fitted_areas(
    ds: xr.Dataset, plot_area: Any, sizes: dict[Hashable, int], is_plot: np.ndarray
) -> np.ndarray:
    """Of every site of a cube, flat: a plot's own, or else its footprint's, or else NaN."""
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
    """Over these dimensions. Those that are `needed`, or else any known, must be positive."""
    units = str(ds[name].attrs.get("units") or "m2") if name in ds.variables else "m2"
    known, square_metres = look_up(units), look_up("m2")
    assert square_metres is not None
    if known is None or known[0] != square_metres[0]:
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
    """The middle pixel's; NaN if the pixels have no one size. `project` is to the fit's CRS."""
    try:
        step = pixel_transform(grid)
        hectares = unit_hectares(grid, schema.crs, schema.units.get("x"))
    except InputError:
        return np.nan
    x, y = (float(grid[axis].mean()) for axis in "xy")
    corners = project(np.array([x, x + step.a, x]), np.array([y, y, y + step.e]))
    on_map = abs(np.linalg.det(corners[1:] - corners[0]))
    return float(10_000 * hectares * on_map * area_scale(schema.crs, *corners[:1].T)[0])


def check_like_the_plots(pixel: float, plots: np.ndarray) -> None:
    """Warn of pixels with LiDAR whose square metres are far from those of the `plots` (plot,)."""
    known = plots[~np.isnan(plots)]
    if len(known) and abs(np.log(pixel / np.median(known))) > np.log(_UNLIKE):
        usual = np.median(known)
        warn(
            f"A pixel has {pixel:,.0f} m2, and a plot {usual:,.0f}. The regression is curved, so "
            f"in patchy forest totals can come out several percent too "
            f"{'high' if pixel < usual else 'low'}. Pixels of {np.sqrt(usual):.0f} m avoid that."
        )
