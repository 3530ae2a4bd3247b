"""The fit's field plots as a probability sample, for the design-based estimates of areas.

`read_design` finds each plot's area, stratum and cluster, and refuses a design that would make the
estimate wrong. `estimators.from_plots` then works on the result. The "cube" is the Dataset that was
fitted, and the "target" is the grid or the points that the areas are laid over, which gives the
strata's sizes. Where the "plots" are a satellite's footprints, each track is a cluster. A `doubt`
is a refusal that the user can override, by passing its name to `accept=`.

`Regions` holds the user's areas, with the target. `FitData` holds the fitted `model`, and a
`schema` that describes the cube's variables.
"""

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

    sample: PlotSample  # a row for each plot in each area that it lies in
    # (plot,): each plot's index among the model's plots. The fit left out any row with the same
    # position and values as another, as treeless subplots can have. Such a row has the index of
    # that other one.
    fitted: np.ndarray
    clusters: np.ndarray  # (plot,): each plot's cluster number
    clustered_by: str | None  # the variable that names the clusters, if any does
    strata: TargetClasses | None  # the strata's labels on the target
    regions: Regions  # the areas, on a target that now includes the variable of strata


def read_design(
    fit: FitData, ds: xr.Dataset, regions: Regions, strata: str | None, clusters: str | None
) -> SampleDesign:
    """Find each area's plots, and refuse a design that would make the estimate wrong.

    `ds` is the target's Dataset. `strata` and `clusters` name variables of the plots. Without
    `clusters`, only plots on one satellite track, or at the very same location, form one.
    """
    # `table` has the plots' variables, and `fitted` each row's index among the model's plots.
    table, fitted = fit.every_plot()
    # Those rows' coordinates, dates and responses. `sites` are all the fitted locations.
    plots = fit.model.sites[fit.model.sites.has_plot][fitted]
    area, plot_rows = sampled_plots(fit, table, plots, regions)  # each (pair,): a plot in an area
    cluster = spots_of(fit, plots)  # numbers the distinct locations, or "spots"
    counted = np.isin(np.arange(len(table)), plot_rows)
    if clusters is None and _has_tracks(fit, table):
        clusters = TRACK
    if clusters is not None:
        labels = _labels(table, "clusters", clusters, counted)
        cluster = pd.factorize(labels, use_na_sentinel=False)[0]

    stratum = np.zeros(len(table), int)
    stratum_names = [""]
    classes = None
    if strata is not None:
        labels = _labels(table, "strata", strata, counted)
        if strata in ds.variables:
            # The variable's distinct values, and the target with that variable added.
            classes, target = TargetClasses.read(ds, regions.target, strata)
            regions = replace(regions, target=target)
            stratum = _strata(table, labels, classes, counted)
            stratum_names = [f" in {strata} {each!r}" for each in classes.labels.tolist()]
        else:
            # `.lidarbhm`, in the message, is this package's xarray accessor.
            doubt(
                "proportional-strata",
                f"The target has no {strata}, so the strata's areas are unknown, and every plot "
                "would count equally. That is right only if each stratum got plots in proportion "
                f"to its area. Otherwise give the target a variable {strata}, as with "
                f"target.lidarbhm.with_covariates({strata}=polygons).",
            )

    check_no_blanks(fit, regions, table, plots, counted)  # plots whose response was left empty
    if clusters is None:
        # Refuse plots whose variables or coordinates show clusters that the user did not name.
        design = pd.DataFrame({"spot": cluster, "stratum": stratum})[counted]
        check_unclustered(fit, regions, classes, table, plots, design)

    # `by_response` gives the same plots once for each response, with its values in `response`.
    responses = zip(fit.schema.responses, plots.by_response(), strict=True)
    # (plot, column): a column for each numeric response, and one of 0 or 1 for each class.
    observed = np.hstack([response.indicators(sites.response) for response, sites in responses])
    rows = {
        "area": area,
        "number": plot_rows,  # identifies a plot that lies in several areas
        "stratum": stratum[plot_rows],
        "cluster": cluster[plot_rows],
        "observed": observed[plot_rows],
        "predicted": np.zeros_like(observed[plot_rows]),  # filled by the model-assisted estimator
    }
    # Each column's mean positive value. It scales the upper bound where an area's plots are all 0.
    mean_where_present = np.nansum(observed.clip(0), axis=0) / np.maximum(
        (observed > 0).sum(axis=0), 1
    )
    # `schema.time` is None if there are no dates. Plots that share a spot then count as a cluster.
    has_clusters = clusters is not None or (
        fit.schema.time is None and cluster.max() + 1 < len(cluster)
    )
    unit = "cluster" if has_clusters else "plot"  # the sampling unit's name
    if clusters == TRACK:
        unit = TRACK
    sample = PlotSample(rows, stratum_names, unit, mean_where_present.tolist())
    return SampleDesign(sample, fitted, cluster, clusters, classes, regions)


def _has_tracks(fit: FitData, table: pd.DataFrame) -> bool:
    """Whether the plots are a satellite's shots, even if all lie on one track."""
    is_labelled = TRACK in table and bool(table[TRACK].notna().any())
    # A grouping is a variable whose groups were fitted with random offsets.
    return is_labelled and (TRACK in fit.schema.groupings or are_footprints(fit))


def _strata(
    table: pd.DataFrame, labels: np.ndarray, classes: TargetClasses, counted: np.ndarray
) -> np.ndarray:
    """Each plot's stratum, as an index into the target's. A `counted` plot must have one there."""
    numbers = classes.number(labels)  # -1 for a label that the target lacks
    if (unmatched := np.flatnonzero(counted & (numbers < 0))).size:
        raise InputError(
            f"The plots' {classes.name} has values that the target's lacks, such as "
            f"{labels[unmatched].tolist()[0]!r} at {name_plots(table, unmatched[:1])}; the target "
            f"has {classes.labels[:10].tolist()}. Label both alike."
        )
    return numbers


def _labels(table: pd.DataFrame, option: str, name: str, needed: np.ndarray) -> np.ndarray:
    """The plots' values of the variable that an option names. No `needed` plot may lack one."""
    if not isinstance(name, str) or name not in table:
        raise InputError(
            f"{option} must name a variable of the fitted cube, but the fit has no {name!r}, only "
            f"{list(table)}. Add it to the cube, and fit again."
        )
    if (missing := np.flatnonzero(needed & table[name].isna())).size:
        raise InputError(f"Every plot needs its {name}, but {name_plots(table, missing)} lack it.")
    return table[name].to_numpy()
