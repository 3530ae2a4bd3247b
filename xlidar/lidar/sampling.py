"""Where to measure airborne LiDAR besides `at`: between the plots, and to choose bins."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.bins import TRIAL_BINS, choose_bins, is_auto, nesting_bins
from xlidar.cube.combine import with_more_sites
from xlidar.cube.positions import place, to_crs
from xlidar.errors import InputError, Message, Option, without_warnings
from xlidar.geo.crs import crs_of, ground_metres
from xlidar.geo.georeference import is_grid
from xlidar.geo.grid import grid
from xlidar.lidar.plot_shapes import PlotShapes
from xlidar.lidar.sites_and_cells import check_at
from xlidar.limits import MIN_RESOLUTION
from xlidar.options import check_positive

_MOST_SPACED = 1_000_000  # sites, which are all measured at once
_CELLS_SAMPLED = 64  # along each side of a grid, whose canopy stands for the rest


def check_spacing(spacing: Any, at: xr.Dataset | None) -> float | None:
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


def spaced_sites(cover: xr.Dataset, plots: xr.Dataset, spacing: float) -> xr.Dataset:
    """Sites `spacing` metres apart, in the plots' CRS. `cover` is a grid over all the LiDAR."""
    own, of_cover = crs_of(plots), crs_of(cover)
    plane = own if own and own.is_projected else of_cover
    bounds = cover.rio.transform_bounds(plane) if of_cover else cover.rio.bounds()
    corners = np.reshape(bounds, (2, 2))
    metres = np.ptp(corners, axis=0) * ground_metres(plane, *corners.T)
    if (count := np.ceil(metres / spacing).prod()) > _MOST_SPACED:
        cause = f" gives {count:,.0f} sites, and the limit is {_MOST_SPACED:,}. Widen it."
        raise InputError(Message(Option("spacing", spacing), cause))
    sites = _as_sites(grid(bounds, resolution=spacing, crs=plane))
    return to_crs(sites, own) if own and of_cover else sites


def read_profiles(
    read: Any,
    at: xr.Dataset,
    shapes: PlotShapes,
    bins: Any,
    between: xr.Dataset | None,
    add: Callable[[xr.Dataset, PlotShapes], xr.Dataset] | None = None,
) -> xr.Dataset:
    """`read(at, shapes, bins)`, in bins that may be "auto", and then at any sites `between`.

    `add(cube, shapes)` gives both further variables.
    """
    if is_auto(bins):
        with without_warnings():  # What there is to say is said by the read itself.
            trial = read(_sample_of(at), shapes, TRIAL_BINS)
        _check_not_all_sparse(trial)
        bins = (nesting_bins if is_grid(at) else choose_bins)(trial["signal"])
    cube = read(at, shapes, bins)
    if add is not None:
        cube = add(cube, shapes)
    if between is None:
        return cube
    with without_warnings():  # Many of these sites fall in the LiDAR's gaps.
        more = read(between, shapes.typical(), bins)
        if add is not None:
            more = add(more, shapes.typical())
    return with_more_sites(cube, more.dropna("space", subset=["signal"]))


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


def _sample_of(at: xr.Dataset) -> xr.Dataset:
    """The sites themselves, or sites that are spread over a grid."""
    if not is_grid(at):
        return at
    return _as_sites(at.thin({axis: -(-at.sizes[axis] // _CELLS_SAMPLED) for axis in "xy"}))


def _as_sites(cells: xr.Dataset) -> xr.Dataset:
    centres = np.reshape(np.meshgrid(cells["x"], cells["y"]), (2, -1)).T
    return place(xr.Dataset(), centres, crs_of(cells))
