"""The further readings that airborne LiDAR may need: to choose bins, and between the plots.

`read_las` and `read_chm` both end in `read_profiles`. They give it a function that reads vertical
profiles at any places, and `at`, the sites or the grid that the user asked for. With bins="auto" it
first makes a trial reading to learn the canopy's height. With the option `spacing` it also reads a
regular pattern of sites over all the LiDAR, from which a fit predicts the gaps between strips. What
comes out is the cube: the Dataset of profiles that is fitted or mapped.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.bins import TRIAL_BINS, choose_bins, is_auto, nesting_bins
from xlidar.cube.combine import with_more_sites
from xlidar.cube.positions import to_crs, with_positions
from xlidar.errors import InputError, Message, Option, without_warnings
from xlidar.geo.crs import crs_of, ground_metres
from xlidar.geo.georeference import is_grid
from xlidar.geo.grid import grid
from xlidar.lidar.plot_shapes import PlotShapes
from xlidar.lidar.sites_and_cells import check_at
from xlidar.limits import MIN_RESOLUTION
from xlidar.options import check_positive

_MAX_SPACED_SITES = 1_000_000  # sites, which are all measured at once
_CELLS_SAMPLED = 64  # along each side of a grid, whose canopy stands for the rest


def check_spacing(spacing: Any, at: xr.Dataset | None) -> float | None:
    """Return `spacing` in metres, or None. Refuse it if it is too fine, or `at` is not sites."""
    if spacing is None:
        return None
    if not check_at(at):
        raise InputError("spacing adds profiles between plots, so at must be those, not a grid.")
    metres = check_positive("spacing", spacing, "number of metres")
    if metres < MIN_RESOLUTION:
        cause = f" is below the limit of {MIN_RESOLUTION:g} m. It is in metres whatever the CRS: "
        raise InputError(
            Message(Option("spacing", spacing), cause, "try ", Option("spacing", 50), ".")
        )
    return metres


def spaced_sites(lidar_grid: xr.Dataset, plots: xr.Dataset, spacing: float) -> xr.Dataset:
    """Lay sites `spacing` metres apart over `lidar_grid`, a grid that covers all the LiDAR.

    They are returned in the plots' CRS.
    """
    plots_crs, lidar_crs = crs_of(plots), crs_of(lidar_grid)
    planar_crs = plots_crs if plots_crs and plots_crs.is_projected else lidar_crs
    bounds = lidar_grid.rio.transform_bounds(planar_crs) if lidar_crs else lidar_grid.rio.bounds()
    corners = np.reshape(bounds, (2, 2))
    extent_metres = np.ptp(corners, axis=0) * ground_metres(planar_crs, *corners.T)
    if (count := np.ceil(extent_metres / spacing).prod()) > _MAX_SPACED_SITES:
        cause = f" gives {count:,.0f} sites, and the limit is {_MAX_SPACED_SITES:,}. Widen it."
        raise InputError(Message(Option("spacing", spacing), cause))
    sites = _as_sites(grid(bounds, resolution=spacing, crs=planar_crs))
    return to_crs(sites, plots_crs) if plots_crs and lidar_crs else sites


def read_profiles(
    read: Any,
    at: xr.Dataset,
    shapes: PlotShapes,
    bins: Any,
    between: xr.Dataset | None,
    add_variables: Callable[[xr.Dataset, PlotShapes], xr.Dataset] | None = None,
) -> xr.Dataset:
    """Read the profiles at `at`, and append those at any further sites `between` the plots.

    `read(at, shapes, bins)` is the reader's function, in which `shapes` are the sites' footprints.
    `bins` may be "auto". `add_variables(cube, shapes)` adds further variables, such as tree tops,
    to both sets of sites. Sites of `between` that have no profile are left out.
    """
    if is_auto(bins):
        with without_warnings():  # The real reading repeats them.
            trial = read(_trial_sites(at), shapes, TRIAL_BINS)
        _check_not_all_sparse(trial)
        # A grid gets narrow bins, which add up to those that are chosen for its plots.
        choose = nesting_bins if is_grid(at) else choose_bins
        bins = choose(trial["signal"])
    cube = read(at, shapes, bins)
    if add_variables is not None:
        cube = add_variables(cube, shapes)
    if between is None:
        return cube
    with without_warnings():  # Many of these sites fall in the LiDAR's gaps.
        between_cube = read(between, shapes.typical(), bins)
        if add_variables is not None:
            between_cube = add_variables(between_cube, shapes.typical())
    return with_more_sites(cube, between_cube.dropna("space", subset=["signal"]))


def _check_not_all_sparse(trial: xr.Dataset) -> None:
    """Refuse footprints that have returns, but none of them enough for a profile."""
    if trial["n_returns"].any() and trial["signal"].isnull().all():
        raise InputError(
            Message(
                "No footprint has enough returns for a profile: the most is "
                f"{trial['n_returns'].max().item():,}. Widen ",
                Option("radius"),
                ", or pass ",
                Option("min_returns", 1),
                ".",
            )
        )


def _trial_sites(at: xr.Dataset) -> xr.Dataset:
    """The places for a trial reading: all the sites, or some sites spread over a grid."""
    if not is_grid(at):
        return at
    strides = {axis: math.ceil(at.sizes[axis] / _CELLS_SAMPLED) for axis in "xy"}
    return _as_sites(at.thin(strides))


def _as_sites(cells: xr.Dataset) -> xr.Dataset:
    """Turn a grid into sites at the centres of its cells."""
    centres = np.reshape(np.meshgrid(cells["x"], cells["y"]), (2, -1)).T
    return with_positions(xr.Dataset(), centres, crs_of(cells))
