"""The fitted plots as a probability sample: their areas, strata and clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.variables import TRACK
from xlidar.doubts import doubt
from xlidar.errors import InputError, warn
from xlidar.geo.polygons import holding
from xlidar.models.neighbours import same_spots
from xlidar.models.sites import Sites
from xlidar.predict.estimators import Sample
from xlidar.predict.regions import Classes, Regions

_SAME_DATE, SAME_VISIT = 0.99, 0.25  # years; a date and a year's number differ by days
_TIEBREAK = 1e-5  # coordinate units for a year


class Design(NamedTuple):
    """How the plots were sampled."""

    sample: Sample
    fitted: np.ndarray  # (plot,): the model's plot that has its values
    clusters: np.ndarray  # (plot,)
    strata: Classes | None  # the target's
    regions: Regions  # whose target now has those strata


def read_design(
    fit: FitData, ds: xr.Dataset, regions: Regions, strata: str | None, clusters: str | None
) -> Design:
    table, fitted = fit.every_plot()
    plots = fit.model.sites[fit.model.sites.has_plot][fitted]
    dates: np.ndarray | None
    if fit.schema.is_located:
        held, dates = _members(table, plots, regions, fit.schema.crs)
        groups = same_spots(plots.xy)  # subplots at one place, and revisits, are one cluster
    else:
        held, dates = _members_by_label(fit, table, regions)
        groups = np.arange(len(table))
    members = np.array(held[: len(regions.labels)].nonzero())
    if dates is not None:  # a sample speaks for its own date
        gaps = pd.Series(np.abs(plots.time - dates)[members[1]])
        least = gaps.groupby([members[0], groups[members[1]]]).transform("min")
        members = members[:, (gaps < _SAME_DATE) & (gaps <= least + SAME_VISIT)]
    area, number = members
    counted = np.isin(np.arange(len(table)), number)
    if clusters is None and TRACK in fit.schema.groupings and TRACK in table:
        clusters = TRACK
    if clusters is not None:
        labels = _labels(table, "clusters", clusters, counted)
        groups = pd.factorize(labels, use_na_sentinel=False)[0]

    stratum, names, classes = np.zeros(len(table), int), [""], None
    if strata is not None:
        labels = _labels(table, "strata", strata, counted)
        if strata in ds.variables:
            classes, target = Classes.read(ds, regions.target, strata)
            regions = replace(regions, target=target)
            stratum = _strata(table, labels, classes, counted)
            names = [f" in {strata} {each!r}" for each in classes.labels.tolist()]
        else:
            doubt(
                "proportional-strata",
                f"The target has no {strata}, so the strata's areas are unknown, and every plot "
                "would count equally. That is right only if each stratum got plots in proportion "
                f"to its area. Otherwise give the target a variable {strata}.",
            )

    each = zip(fit.schema.outcomes, plots.by_response(), strict=True)
    observed = np.hstack([outcome.indicators(own.response) for outcome, own in each])
    rows = {
        "area": area,
        "number": number,
        "stratum": stratum[number],
        "cluster": groups[number],
        "observed": observed[number],
        "predicted": np.zeros_like(observed[number]),
    }
    usual = np.nansum(observed.clip(0), axis=0) / np.maximum((observed > 0).sum(axis=0), 1)
    has_clusters = clusters is not None or (dates is None and groups.max() + 1 < len(groups))
    sample = Sample(rows, names, "cluster" if has_clusters else "plot", usual.tolist())
    return Design(sample, fitted, groups, classes, regions)


def _strata(
    table: pd.DataFrame, labels: np.ndarray, classes: Classes, counted: np.ndarray
) -> np.ndarray:
    """Each plot's stratum, as its place among the target's."""
    numbers = classes.number(labels)
    if (strangers := np.flatnonzero(counted & (numbers < 0))).size:
        raise InputError(
            f"The plots' {classes.name} has values that the target's lacks, such as "
            f"{labels[strangers].tolist()[0]!r} at {name_plots(table, strangers[:1])}; the target "
            f"has {classes.labels[:10].tolist()}. Label both alike."
        )
    return numbers


def _labels(table: pd.DataFrame, option: str, name: str, needed: np.ndarray) -> np.ndarray:
    if not isinstance(name, str) or name not in table:
        raise InputError(
            f"{option} must name a variable of the fitted cube, but the fit has no {name!r}, only "
            f"{list(table)}. Add it to the cube, and fit again."
        )
    if (missing := np.flatnonzero(needed & table[name].isna())).size:
        raise InputError(f"Every plot needs its {name}, but {name_plots(table, missing)} lack it.")
    return table[name].to_numpy()


def _members_by_label(
    fit: FitData, table: pd.DataFrame, regions: Regions
) -> tuple[csr_array, np.ndarray | None]:
    """As `_members`, for plots with no coordinates. Each is in the zone that it names itself."""
    zones = regions.zones
    if zones is None:
        fit.require_coordinates(
            "Finding the plots in each polygon",
            "Give the plots and the target a variable of zones, and pass its name.",
        )
    assert zones is not None
    if zones.name not in table and len(zones.labels) > 1:
        fit.require_coordinates(
            f"Finding each plot's {zones.name}", f"Add {zones.name} to the plots, and fit again."
        )
    labels = table[zones.name] if zones.name in table else np.repeat(zones.labels, len(table))
    members = zones.indicators(np.asarray(labels))
    if (time := fit.schema.time) is None:
        return members, None
    years = regions.target.variables[time]
    first, last = float(years.min()), float(years.max())
    if last - first > _SAME_DATE:
        fit.require_coordinates(
            f"Matching the plots to a target whose {time} runs from {first:g} to {last:g}",
            "Give the target one date.",
        )
    return members, np.full(len(table), (first + last) / 2)


def _members(
    table: pd.DataFrame, plots: Sites, regions: Regions, crs: pyproj.CRS | None
) -> tuple[csr_array, np.ndarray | None]:
    """(region, plot); and any time that the target has at each plot."""
    target, zones = regions.target, regions.zones
    time = target.reader.schema.time
    xy = regions.in_target_crs(plots.xy, crs)
    if regions.transform is not None:
        return _on_grid(regions, xy)
    points, own = [target.variables[axis].values for axis in "xy"], xy
    if time is not None:  # which only decides between the dates of one point
        points.append(_TIEBREAK * target.variables[time].values.astype(float))
        own = np.column_stack([xy, _TIEBREAK * plots.time])
    known = np.column_stack(np.broadcast_arrays(*points))
    gaps, nearest = KDTree(np.nan_to_num(known, nan=1e30)).query(own)
    dates = None if time is None else known[nearest, 2] / _TIEBREAK
    if regions.shapes is not None:
        return holding(regions.shapes, xy), dates
    assert zones is not None
    if zones.name in table:
        return zones.indicators(table[zones.name].to_numpy()), dates
    if count := (gaps > 1e-3).sum():
        warn(
            f"The fitted cube has no {zones.name}, and {count} plot(s) are not among the target's "
            f"points. Each is given the {zones.name} of the nearest point."
        )
    return zones.indicators(target.variables[zones.key].values[nearest]), dates


def _on_grid(regions: Regions, xy: np.ndarray) -> tuple[csr_array, np.ndarray | None]:
    """Plots on ground that the totals leave out, being masked or off the grid, are in no region."""
    target = regions.target
    pixels, is_on_grid = regions.pixels_at(xy)
    at = {dim: xr.Variable("plot", each) for dim, each in zip(target.sizes, pixels, strict=True)}
    picked = {
        name: variable.isel({dim: at[dim] % variable.sizes[dim] for dim in at}).values
        for name, variable in target.variables.items()
        if variable.ndim == len(at)
    }
    covariates = target.reader.schema.covariates
    is_usable = target.reader.covariates([picked[each.name] for each in covariates], len(xy))[0]
    kept = is_usable & (np.nan_to_num(picked.get("mask", 1)) != 0)
    if regions.zones is not None:
        members = regions.zones.indicators(picked[regions.zones.key])
    else:
        assert regions.shapes is not None
        members = holding(regions.shapes, xy)
        # A polygon keeps its slivers in the pixels that a mask of its own leaves out.
        kept |= (
            holding(regions.shapes, np.column_stack([picked["x"], picked["y"]])).sum(axis=0) == 0
        )
    time = target.reader.schema.time
    dates = None if time is None else picked[time]
    return csr_array(members * (kept & is_on_grid)), dates
