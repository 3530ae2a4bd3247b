"""The fitted plots as a probability sample: their areas, strata and clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.variables import TRACK
from xlidar.doubts import doubt
from xlidar.errors import InputError
from xlidar.predict.blank_plots import check_no_blanks
from xlidar.predict.estimators import PlotSample
from xlidar.predict.lidar_cover import are_footprints
from xlidar.predict.plots_in_areas import sampled_plots, spots_of
from xlidar.predict.regions import Regions, TargetClasses
from xlidar.predict.unnamed_clusters import check_unclustered


class SampleDesign(NamedTuple):
    """How the plots were sampled."""

    sample: PlotSample
    fitted: np.ndarray  # (plot,): the model's plot that has its values
    clusters: np.ndarray  # (plot,)
    clustered_by: str | None  # the variable that names those
    strata: TargetClasses | None  # the target's
    regions: Regions  # whose target now has those strata


def read_design(
    fit: FitData, ds: xr.Dataset, regions: Regions, strata: str | None, clusters: str | None
) -> SampleDesign:
    """Find each area's plots, and refuse a design that would make the estimate wrong."""
    table, fitted = fit.every_plot()
    plots = fit.model.sites[fit.model.sites.has_plot][fitted]
    area, number = sampled_plots(fit, table, plots, regions)
    groups = spots_of(fit, plots)
    counted = np.isin(np.arange(len(table)), number)
    if clusters is None and _has_tracks(fit, table):
        clusters = TRACK
    if clusters is not None:
        labels = _labels(table, "clusters", clusters, counted)
        groups = pd.factorize(labels, use_na_sentinel=False)[0]

    stratum, names, classes = np.zeros(len(table), int), [""], None
    if strata is not None:
        labels = _labels(table, "strata", strata, counted)
        if strata in ds.variables:
            classes, target = TargetClasses.read(ds, regions.target, strata)
            regions = replace(regions, target=target)
            stratum = _strata(table, labels, classes, counted)
            names = [f" in {strata} {each!r}" for each in classes.labels.tolist()]
        else:
            doubt(
                "proportional-strata",
                f"The target has no {strata}, so the strata's areas are unknown, and every plot "
                "would count equally. That is right only if each stratum got plots in proportion "
                f"to its area. Otherwise give the target a variable {strata}, as with "
                f"target.lidarbhm.with_covariates({strata}=polygons).",
            )

    check_no_blanks(fit, regions, table, plots, counted)
    if clusters is None:
        design = pd.DataFrame({"spot": groups, "stratum": stratum})[counted]
        check_unclustered(fit, regions, classes, table, plots, design)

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
    has_clusters = clusters is not None or (
        fit.schema.time is None and groups.max() + 1 < len(groups)
    )
    unit = TRACK if clusters == TRACK else "cluster" if has_clusters else "plot"
    sample = PlotSample(rows, names, unit, usual.tolist())
    return SampleDesign(sample, fitted, groups, clusters, classes, regions)


def _has_tracks(fit: FitData, table: pd.DataFrame) -> bool:
    """Whether the plots are a satellite's shots, even if all lie on one track."""
    is_labelled = TRACK in table and bool(table[TRACK].notna().any())
    return is_labelled and (TRACK in fit.schema.groupings or are_footprints(fit))


def _strata(
    table: pd.DataFrame, labels: np.ndarray, classes: TargetClasses, counted: np.ndarray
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
