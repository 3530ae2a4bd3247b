"""Which of the fitted plots lie in which areas."""

from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar.cube.block_reader import IMAGERY
from xlidar.cube.fit_data import FitData
from xlidar.errors import warn
from xlidar.geo.polygons import holding
from xlidar.models.neighbours import same_spots, typical_spacing
from xlidar.models.sites import Places
from xlidar.predict.regions import Regions

SAME_DATE = 0.99  # years; a date and a year's number differ by days
SAME_VISIT = 0.25  # years
_TIEBREAK = 1e-5  # coordinate units for a year
_AT_THE_POINT = 1e-3  # coordinate units


class _Found(NamedTuple):
    held: csr_array  # (region, plot)
    dates: np.ndarray | None  # (plot,): the target's time at each, if the fit has one


def sampled_plots(
    fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions
) -> tuple[np.ndarray, np.ndarray]:
    """The area and the plot of each pair (pair,) that a design-based estimate rests on.

    A sample speaks for its own date, and for the ground that the total is for.
    """
    if not fit.schema.is_located:
        _require_labels(fit, table, regions)
    held, dates = _find(fit, table, plots, regions, is_sample=True)
    own = _Found(held[: len(regions.labels)], dates)
    return _nearest_visits(fit, plots, own, SAME_DATE)


def count_plots(fit: FitData, regions: Regions) -> np.ndarray:
    """How many fitted plots each region has: (region, response).

    A plot that was visited several times counts once. The counts are NaN if the plots have no
    coordinates, and do not name their zones either.
    """
    table, fitted = fit.every_plot()
    plots = fit.model.sites[fit.model.sites.has_plot][fitted]
    counts = np.full((regions.count, len(fit.schema.outcomes)), np.nan)
    if not fit.schema.is_located and _zones_named(table, regions) is None:
        return counts
    held, dates = _find(fit, table, plots, regions, is_sample=False)
    for column, own in enumerate(plots.by_response()):
        measured = _Found(csr_array(held * own.has_plot), dates)
        region = _nearest_visits(fit, plots, measured, np.inf)[0]
        counts[:, column] = np.bincount(region, minlength=regions.count)
    return counts


def lie_in_areas(fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions) -> np.ndarray:
    """Which of some further plots may lie in any area, at the target's date: (plot,)."""
    if not fit.schema.is_located and _zones_named(table, regions) is None:
        return np.full(len(table), True)
    held, dates = _find(fit, table, plots, regions, is_sample=False)
    is_inside = held.sum(axis=0) > 0
    return is_inside if dates is None else is_inside & (np.abs(plots.time - dates) < SAME_DATE)


def spots_of(fit: FitData, plots: Places) -> np.ndarray:
    """Numbers (plot,) that subplots at one place, and the visits to one plot, share."""
    return same_spots(plots.xy) if fit.schema.is_located else np.arange(len(plots))


def _nearest_visits(
    fit: FitData, plots: Places, found: _Found, years: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a region and a plot, at its visit nearest to the target's date, within `years`."""
    region, plot = found.held.nonzero()
    if found.dates is None:
        return region, plot
    gaps = pd.Series(np.abs(plots.time - found.dates)[plot])
    least = gaps.groupby([region, spots_of(fit, plots)[plot]]).transform("min")
    kept = (gaps < years) & (gaps <= least + SAME_VISIT)
    return region[kept], plot[kept]


def _find(
    fit: FitData, table: pd.DataFrame, plots: Places, regions: Regions, *, is_sample: bool
) -> _Found:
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
    """Refuse areas in which plots that have no coordinates cannot be found."""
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


def _by_label(fit: FitData, table: pd.DataFrame, regions: Regions) -> _Found:
    """For plots with no coordinates. Each is in the zone that it names itself."""
    labels = _zones_named(table, regions)
    assert labels is not None
    assert regions.zones is not None
    held = regions.zones.indicators(labels)
    if (time := fit.schema.time) is None:
        return _Found(held, None)
    years = regions.target.variables[time]
    return _Found(held, np.full(len(table), float(years.min() + years.max()) / 2))


def _among_points(
    table: pd.DataFrame, plots: Places, regions: Regions, xy: np.ndarray, *, is_sample: bool
) -> _Found:
    """A plot that does not name its zone takes the nearest point's.

    Every plot of a sample gets one. Otherwise a plot must be about as near as the next point is.
    """
    target, zones = regions.target, regions.zones
    time = target.reader.schema.time
    points, own = [target.variables[axis].values for axis in "xy"], xy
    if time is not None:  # which only decides between the dates of one point
        points.append(_TIEBREAK * target.variables[time].values.astype(float))
        own = np.column_stack([xy, _TIEBREAK * plots.time])
    known = np.column_stack(np.broadcast_arrays(*points))
    gaps, nearest = KDTree(np.nan_to_num(known, nan=1e30)).query(own)
    dates = None if time is None else known[nearest, 2] / _TIEBREAK
    if regions.shapes is not None:
        return _Found(holding(regions.shapes, xy), dates)
    assert zones is not None
    if zones.name in table:
        return _Found(zones.indicators(table[zones.name].to_numpy()), dates)
    labels = target.variables[zones.key].values[nearest]
    if not is_sample:
        placed = known[np.isfinite(known[:, :2]).all(axis=1), :2]
        is_near = gaps <= max(typical_spacing(placed), _AT_THE_POINT)
        return _Found(zones.indicators(labels, 1.0 * is_near), dates)
    if count := (gaps > _AT_THE_POINT).sum():
        warn(
            f"The fitted cube has no {zones.name}, and {count} plot(s) are not among the target's "
            f"points. Each is given the {zones.name} of the nearest point."
        )
    return _Found(zones.indicators(labels), dates)


def _on_grid(regions: Regions, xy: np.ndarray, *, needs_covariates: bool) -> _Found:
    """Plots that are masked or off the grid are in no region.

    Nor, if it `needs_covariates`, are those whose pixel cannot be predicted for want of one.
    """
    target = regions.target.without_imagery()
    schema = target.reader.schema
    pixels, is_on_grid = regions.pixels_at(xy)
    covariates = [each.name for each in schema.covariates if needs_covariates]
    wanted = {"x", "y", "mask", schema.time, regions.zones and regions.zones.key, *covariates}
    at = {dim: xr.Variable("plot", each) for dim, each in zip(target.sizes, pixels, strict=True)}
    lazy = {
        name: variable.isel({dim: at[dim] % variable.sizes[dim] for dim in at}).data
        for name, variable in target.variables.items()
        if name in wanted or (needs_covariates and name.startswith(IMAGERY))
    }
    picked = {name: np.asarray(each) for name, each in dask.compute(lazy)[0].items()}
    kept = np.full(len(xy), True) & (np.nan_to_num(picked.get("mask", 1)) != 0)
    if needs_covariates:
        values = target.reader.covariate_values(picked, np.full(len(xy), True))
        kept &= target.reader.covariates(values, len(xy))[0]
    if regions.zones is not None:
        held = regions.zones.indicators(picked[regions.zones.key])
    else:
        assert regions.shapes is not None
        held = holding(regions.shapes, xy)
        # A polygon keeps its slivers in the pixels that a mask of its own leaves out.
        centres = np.column_stack([picked["x"], picked["y"]])
        kept |= holding(regions.shapes, centres).sum(axis=0) == 0
    dates = None if schema.time is None else picked[schema.time]
    return _Found(csr_array(held * (kept & is_on_grid)), dates)
