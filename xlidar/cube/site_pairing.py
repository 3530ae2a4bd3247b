"""Decide which LiDAR profile belongs to which field plot, for `combine`.

`plots` and `signals` (the profiles) are Datasets of points, called sites, along the dimension
`space`. They are put in one planar CRS, checked to be of the same forest, and paired greedily
within a distance. Out come row numbers, by which `site_merging.py` joins their variables.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.positions import reproject, site_points
from xlidar.cube.variables import has_profile
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of, describe_crs
from xlidar.models.neighbours import extent_of

NO_ROW = -1  # in an array of row numbers: the input has no site for this position
SAME_PLACE = 1e-3  # metres within which two points coincide; allows for a reprojection's rounding

_NEARBY = 1_000.0  # metres; plots and LiDAR this close always count as one forest
_MAX_PAIRS = 20_000_000  # candidate pairs of a plot and a profile


def common_points(
    plots: xr.Dataset, signals: xr.Dataset
) -> tuple[np.ndarray, np.ndarray, pyproj.CRS | None]:
    """Return the plots' and the profiles' x and y (site, 2) in one planar CRS, and that CRS.

    It is the plots' if theirs is planar, or else the profiles', or None if neither has a CRS.
    """
    inputs = {"plots": plots, "signals": signals}
    systems = {name: crs_of(ds) for name, ds in inputs.items()}
    known = [crs for crs in systems.values() if crs is not None]
    planar = next((crs for crs in known if not crs.is_geographic), None)
    if known and planar is None:
        raise InputError(
            "combine needs a planar CRS, and has only longitude and latitude. Give both inputs "
            "their CRS, and project one of them with ds.lidarbhm.to_crs."
        )
    points = []
    for name, source in systems.items():
        xy = site_points(inputs[name], name)
        if not xy.size:
            raise InputError(f"{name} has no sites, or no cells with a profile.")
        if planar and not source:
            warn(
                f"{name} has no CRS, so it was taken to be in {describe_crs(planar)} too. "
                "Pass crs= to its reader."
            )
        points.append(reproject(xy, source, planar) if source and planar else xy)
    return points[0], points[1], planar


def check_overlap(plot_xy: np.ndarray, profile_xy: np.ndarray, tolerance: float) -> None:
    """Refuse inputs that lie further apart than either is wide; warn if no pair is close."""
    advice = (
        "Check the CRS of each, that x and y are not swapped, and that the LiDAR is of this forest."
    )
    if not profile_xy.size:
        raise InputError(f"Every profile is NaN: the LiDAR does not overlap its sites. {advice}")
    nearest = KDTree(profile_xy).query(plot_xy)[0].min()
    widths = [extent_of(points) for points in (plot_xy, profile_xy)]
    if nearest > max(*widths, tolerance, _NEARBY):
        x, y = np.median(plot_xy, axis=0)
        lidar_x, lidar_y = np.median(profile_xy, axis=0)
        raise InputError(
            f"The plots and the LiDAR do not overlap: they are {nearest / 1000:,.1f} km apart, "
            f"around ({x:.0f}, {y:.0f}) and ({lidar_x:.0f}, {lidar_y:.0f}) m. {advice}"
        )
    if nearest > tolerance + 1e-6:
        warn(
            Message(
                "No plot has a profile within ",
                Option("tolerance", tolerance),
                f" m, so none shares a site. The closest pair is {nearest:,.1f} m apart.",
            )
        )


def pair_sites(
    plots: xr.Dataset, signals: xr.Dataset, points: list[np.ndarray], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each plot's row of `signals`, or `NO_ROW`, and the distance to it: both (plot,).

    `points` holds the x and y (site, 2) of the plots and of the signals, in metres. Each plot and
    each row is used once. Pairs are made in this order: those that coincide and agree in the most
    columns, then those whose profile is not all NaN, then the closest.
    """
    plot_xy, signal_xy = points
    measured = has_profile(signals)
    plot_tree = KDTree(plot_xy)
    signal_tree = KDTree(signal_xy)
    reach = tolerance + 1e-6
    if plot_tree.count_neighbors(signal_tree, reach) > _MAX_PAIRS:
        raise InputError(
            Message(
                Option("tolerance", tolerance),
                f" m allows more than {_MAX_PAIRS:,} pairs. It should be about the radius of a "
                "plot.",
            )
        )
    pairs = plot_tree.sparse_distance_matrix(signal_tree, reach, output_type="ndarray")
    plot, profile, gap = pairs["i"], pairs["j"], pairs["v"]
    # A profile that was read at a plot carries its columns, which tell coinciding plots apart.
    agreeing = np.zeros(gap.size, dtype=int)
    for name in common_columns(plots, signals):
        agreeing += equal_or_both_missing(
            plots[name].to_numpy()[plot], signals[name].to_numpy()[profile]
        )
    agreeing[gap > SAME_PLACE] = 0
    partner = np.full(len(plot_xy), NO_ROW)
    distance = np.full(len(plot_xy), np.nan)
    used = np.zeros(len(signal_xy), dtype=bool)
    for pair in np.lexsort((profile, plot, gap, ~measured[profile], -agreeing)):
        if partner[plot[pair]] == NO_ROW and not used[profile[pair]]:
            partner[plot[pair]], distance[plot[pair]] = profile[pair], gap[pair]
            used[profile[pair]] = True
    return partner, distance


def common_columns(plots: xr.Dataset, signals: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that have one value for each site in both inputs."""
    both = [name for name in plots.variables if name in signals.variables]
    return [name for name in both if plots[name].dims == signals[name].dims == ("space",)]


def equal_or_both_missing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = first.astype(object) == second.astype(object)
    return same | (pd.isna(first) & pd.isna(second))
