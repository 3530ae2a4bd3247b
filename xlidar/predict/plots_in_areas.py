"""Which of the fit's field plots lie in which of the areas that totals are asked for.

The design-based estimators need each area's sample of plots (`sampled_plots`), and the model-based
one reports a count (`count_plots`). The target is the grid or the points to predict at. An area is
a polygon, or a zone: the target's places that share a value of some variable. The regions are the
areas, followed by any pieces of ground that several of them share.

Plots with coordinates are found by their position, and plots without by their own label of the
zone. Throughout, `table` has the plots' variables from the fitted Dataset (the "cube"), and `plots`
their coordinates and dates, row for row. A plot that was visited several times has a row for each
visit.

The fit's `schema` says whether the plots have coordinates (`is_located`), and names their variable
of `time`, if any. `regions` has `shapes` if the areas are polygons, `zones` if they are zones, and
a `transform` if the target is a grid. The zones' variable is called `zones.name` among the plots,
and `zones.name_in_target` in the target. `zones.indicators` turns the plots' labels into a sparse
matrix (zone, plot).
"""

from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.tile_reader import IMAGERY
from xlidar.errors import warn
from xlidar.geo.polygons import points_in_polygons
from xlidar.models.neighbours import same_spots, typical_spacing
from xlidar.models.sites import Places
from xlidar.predict.regions import Regions

# Years within which a plot counts as of the target's date. It is under 1, since a date and the
# number of its year can differ by days.
SAME_DATE = 0.99
SAME_VISIT = 0.25  # years within which two measurements belong to one visit
_TIEBREAK = 1e-5  # coordinate units that a year counts as, in a search for the nearest point
_AT_THE_POINT = 1e-3  # coordinate units within which a plot is at one of the target's points


class _Membership(NamedTuple):
    """Where the plots lie, and the date that the target has there."""

    held: csr_array  # (region, plot): 1 where the region holds the plot
    dates: np.ndarray | None  # (plot,): the target's time at each, if the fit has one


def sampled_plots(
    fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions
) -> tuple[np.ndarray, np.ndarray]:
    """The plots that design-based estimates rest on, as pairs of an area and a plot in it.

    It returns the areas' numbers and the plots' rows, each (pair,). A plot counts only if it was
    measured at the target's date, on ground that the total covers.
    """
    if not fit.schema.is_located:
        _require_labels(fit, table, regions)
    held, dates = _find(fit, table, plots, regions, is_sample=True)
    in_areas = _Membership(held[: len(regions.labels)], dates)  # only the areas have labels
    return _nearest_visits(fit, plots, in_areas, years=SAME_DATE)


def count_plots(fit: FitData, regions: Regions) -> np.ndarray:
    """How many fitted plots each region has: (region, response).

    A plot that was visited several times counts once. The counts are NaN if the plots have no
    coordinates, and do not name their zones either.
    """
    # This includes exact copies of a plot, which the fit left out. `fitted` gives each row's index
    # among the model's plots, which are its sites (fitted locations) that have a response.
    table, fitted = fit.every_plot()
    plots = fit.model.sites[fit.model.sites.has_plot][fitted]
    counts = np.full((regions.count, len(fit.schema.responses)), np.nan)
    if not fit.schema.is_located and _zones_named(table, regions) is None:
        return counts
    held, dates = _find(fit, table, plots, regions, is_sample=False)
    # `of_response` is the plots with one response alone. Its `has_plot` marks those that have it.
    for column, of_response in enumerate(plots.by_response()):
        measured = _Membership(csr_array(held * of_response.has_plot), dates)
        region = _nearest_visits(fit, plots, measured, years=np.inf)[0]
        counts[:, column] = np.bincount(region, minlength=regions.count)
    return counts


def lie_in_areas(fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions) -> np.ndarray:
    """Which plots, fitted or not, may lie in any area at the target's date: booleans (plot,)."""
    if not fit.schema.is_located and _zones_named(table, regions) is None:
        return np.full(len(table), True)
    held, dates = _find(fit, table, plots, regions, is_sample=False)
    is_inside = held.sum(axis=0) > 0
    return is_inside if dates is None else is_inside & (np.abs(plots.time - dates) < SAME_DATE)


def spots_of(fit: FitData, plots: Places) -> np.ndarray:
    """Number each plot's location (plot,). Subplots at one place, and repeat visits, share one."""
    return same_spots(plots.xy) if fit.schema.is_located else np.arange(len(plots))


def _nearest_visits(
    fit: FitData, plots: Places, membership: _Membership, years: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of region numbers and plot rows, keeping each plot's visit nearest the target's date.

    A visit that is `years` or more from that date is never kept.
    """
    region, plot = membership.held.nonzero()
    if membership.dates is None:
        return region, plot
    gaps = pd.Series(np.abs(plots.time - membership.dates)[plot])
    least = gaps.groupby([region, spots_of(fit, plots)[plot]]).transform("min")
    kept = (gaps < years) & (gaps <= least + SAME_VISIT)
    return region[kept], plot[kept]


def _find(
    fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions, *, is_sample: bool
) -> _Membership:
    """Find the plots in the regions, in the way that suits the plots and the target.

    `is_sample` says that an estimate will rest on them, which is stricter than merely counting
    them.
    """
    if not fit.schema.is_located:
        return _by_label(fit, table, regions)
    xy = regions.in_target_crs(plots.xy, fit.schema.crs)
    if regions.transform is not None:
        return _on_grid(regions, xy, needs_covariates=is_sample)
    return _among_points(table, plots, regions, xy, is_sample=is_sample)


def _zones_named(table: pd.DataFrame, regions: Regions) -> np.ndarray | None:
    """Each plot's zone, if the cube gives it or there is only one."""
    if (zones := regions.zones) is None:
        return None
    if zones.name in table:
        return table[zones.name].to_numpy()
    return np.repeat(zones.labels, len(table)) if len(zones.labels) == 1 else None


def _require_labels(fit: FitData, table: pd.DataFrame, regions: Regions) -> None:
    """Refuse areas in which plots that have no coordinates cannot be found.

    `require_coordinates` raises the error, given the task that needs them and some advice.
    """
    if (zones := regions.zones) is None:
        fit.require_coordinates(
            "Finding the plots in each polygon",
            "Give the plots and the target a variable of zones, and pass its name.",
        )
    elif _zones_named(table, regions) is None:
        fit.require_coordinates(
            f"Finding each plot's {zones.name}", f"Add {zones.name} to the plots, and fit again."
        )
    if (time := fit.schema.time) is not None:
        years = regions.target.variables[time]
        first, last = float(years.min()), float(years.max())
        if last - first > SAME_DATE:
            fit.require_coordinates(
                f"Matching the plots to a target whose {time} runs from {first:g} to {last:g}",
                "Give the target one date.",
            )


def _by_label(fit: FitData, table: pd.DataFrame, regions: Regions) -> _Membership:
    """Find plots that have no coordinates, each in the zone that its own label names."""
    labels = _zones_named(table, regions)
    assert labels is not None
    assert regions.zones is not None
    held = regions.zones.indicators(labels)
    if (time := fit.schema.time) is None:
        return _Membership(held, None)
    years = regions.target.variables[time]
    return _Membership(held, np.full(len(table), float(years.min() + years.max()) / 2))


def _among_points(
    table: pd.DataFrame, plots: Places, regions: Regions, xy: np.ndarray, *, is_sample: bool
) -> _Membership:
    """Find the plots where the target is points. `xy` (plot, 2) is in the target's CRS.

    A plot that does not name its zone takes that of the nearest point. In a sample it always does
    so. Otherwise that point must be no farther away than the points typically are from each other.
    """
    target, zones = regions.target, regions.zones
    time = target.reader.schema.time  # its `reader` reads the target as the fit's schema says
    points = [target.variables[axis].values for axis in "xy"]
    plot_points = xy
    if time is not None:  # Time is scaled so small that it only picks among one point's dates.
        points.append(_TIEBREAK * target.variables[time].values.astype(float))
        plot_points = np.column_stack([xy, _TIEBREAK * plots.time])
    target_points = np.column_stack(np.broadcast_arrays(*points))
    # A point with no coordinates is put so far away that it is never the nearest.
    distances, nearest = KDTree(np.nan_to_num(target_points, nan=1e30)).query(plot_points)
    dates = None if time is None else target_points[nearest, 2] / _TIEBREAK
    if regions.shapes is not None:
        return _Membership(points_in_polygons(regions.shapes, xy), dates)
    assert zones is not None
    if zones.name in table:
        return _Membership(zones.indicators(table[zones.name].to_numpy()), dates)
    labels = target.variables[zones.name_in_target].values[nearest]
    if not is_sample:
        placed = target_points[np.isfinite(target_points[:, :2]).all(axis=1), :2]
        is_near = distances <= max(typical_spacing(placed), _AT_THE_POINT)
        return _Membership(zones.indicators(labels, weights=1.0 * is_near), dates)
    if count := (distances > _AT_THE_POINT).sum():
        warn(
            f"The fitted cube has no {zones.name}, and {count} plot(s) are not among the target's "
            f"points. Each is given the {zones.name} of the nearest point."
        )
    return _Membership(zones.indicators(labels), dates)


def _on_grid(regions: Regions, xy: np.ndarray, *, needs_covariates: bool) -> _Membership:
    """Find the plots where the target is a grid. `xy` (plot, 2) is in the target's CRS.

    Plots on masked pixels or off the grid are in no region. Nor, if `needs_covariates`, are plots
    whose pixel cannot be predicted for want of a covariate. But with polygons, a plot is never
    dropped for its mask or covariates if its pixel's centre is outside them all.
    """
    # If the fit fills gaps in imagery, those rule out no pixel, so the imagery is not read.
    target = regions.target.without_imagery()
    schema = target.reader.schema
    pixels, is_on_grid = regions.pixels_at(xy)  # the nearest pixel's row and column: (2, plot)
    covariates = [each.name for each in schema.covariates if needs_covariates]
    wanted = {
        "x",
        "y",
        "mask",
        schema.time,
        regions.zones and regions.zones.name_in_target,
        *covariates,
    }
    indexers = {
        dim: xr.Variable("plot", each) for dim, each in zip(target.sizes, pixels, strict=True)
    }
    # The target at each plot's pixel. The modulo is for a variable with an axis of length one.
    lazy = {
        name: variable.isel({dim: indexers[dim] % variable.sizes[dim] for dim in indexers}).data
        for name, variable in target.variables.items()
        # `IMAGERY` begins the name of each variable that holds an image's bands.
        if name in wanted or (needs_covariates and name.startswith(IMAGERY))
    }
    at_plots = {name: np.asarray(each) for name, each in dask.compute(lazy)[0].items()}
    kept = np.full(len(xy), True) & (np.nan_to_num(at_plots.get("mask", 1)) != 0)
    if needs_covariates:
        values = target.reader.covariate_values(at_plots, active=np.full(len(xy), True))
        # The first result says which places have all the covariates that they need.
        kept &= target.reader.covariates(values, len(xy))[0]
    if regions.zones is not None:
        held = regions.zones.indicators(at_plots[regions.zones.name_in_target])
    else:
        assert regions.shapes is not None
        held = points_in_polygons(regions.shapes, xy)
        # A mask made from the polygons drops the edge pixels whose centres are outside them. The
        # polygons' slivers in those pixels still count towards the total, and so do their plots.
        centres = np.column_stack([at_plots["x"], at_plots["y"]])
        kept |= points_in_polygons(regions.shapes, centres).sum(axis=0) == 0
    dates = None if schema.time is None else at_plots[schema.time]
    return _Membership(csr_array(held * (kept & is_on_grid)), dates)
