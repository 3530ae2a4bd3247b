"""Field plots whose response was left blank, which would bias a design-based estimate.

A fit simply leaves such plots out. But plots without trees are often left empty in a table, and the
mean of the others is then too high. So `noting_blank_plots` records them when a fit is made, and
`check_no_blanks` refuses a design-based estimate for any area that holds some. The refusal is a
"doubt": the user can override it by passing its name to `accept=`.

The "cube" is the Dataset that was fitted, and its "sites" are its rows. A site with no response may
be a blank plot, or only a place with a LiDAR profile (the "signal"), so most of this module is
about telling those two apart.

A fit's `schema` describes the cube's variables. `sizes` are the dimensions that the sites lie
along, and `arrange` broadcasts a variable to them. A site's "position" is its index once they are
flattened. An "area" is a polygon, or a "zone": the places that share a label, such as a stand's.
"""

import json
from collections.abc import Hashable
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import as_text
from xlidar.cube.plot_tables import OUTLINE, is_named_as_plot, name_plots, read_plot_table
from xlidar.cube.responses import read_response
from xlidar.cube.unlocated import numbered
from xlidar.cube.variables import arrange, site_sizes
from xlidar.cube.years import as_years
from xlidar.doubts import doubt
from xlidar.models.sites import Places, Sites, is_energy
from xlidar.predict.lidar_cover import are_footprints
from xlidar.predict.plots_in_areas import lie_in_areas
from xlidar.predict.regions import Regions

_ATTRIBUTE = "xlidar_blank_plots"  # the posterior's attribute that holds the record, as JSON
_MOST_KEPT = 2_000  # the most blank plots to record; any more are thinned evenly
_MOST_LABELS = 8  # the most variables to record with them, to give their names and zones
# A plot's distance to the LiDAR that it was matched with, and its polygon as text.
_ONLY_OF_PLOTS = ("match_distance", OUTLINE)  # xlidar's file readers fill these only at plots
_NO_ID = ("0", "-1", "nan", "None")  # what fills the ids of the sites that are no plots
# If there are more blank sites than this for each measured plot, they are not all taken for plots.
_MOST_BLANKS_PER_PLOT = 3
_CHANCE = 1e-3  # the significance level at which blanks are taken not to be random
_SDS = 3.3  # the standard normal's two-sided critical value at that level


def noting_blank_plots(fit: FitData, ds: xr.Dataset) -> FitData:
    """The fit, with a note of any blank plots in the cube that it was fitted to."""
    schema = fit.schema
    if are_footprints(fit):  # The "plots" are a satellite's shots, most of which are lost anyway.
        return fit
    responses = [each.name for each in schema.responses]
    if not schema.is_located:  # the cube has no coordinates
        ds = numbered(ds, responses)  # adds an x and a y that only number the sites
    sizes = site_sizes(ds)
    # (response, site): a number, or a class's index, or NaN.
    values = [read_response(ds, each, sizes).ravel() for each in schema.responses]
    is_blank = np.asarray(np.isnan(values).all(axis=0))
    if not is_blank.any() or not len(rows := _blank_plots(fit, ds, sizes, is_blank)):
        return fit
    rows = rows[:: len(rows) // _MOST_KEPT + 1]
    # The cube's other variables at those sites, as a DataFrame.
    table = read_plot_table(ds, sizes, rows, leave_out={"x", "y", OUTLINE, *responses})
    labels = [name for name in table if _is_label(table[name])]
    labels.sort(key=lambda name: not is_named_as_plot(name))  # first any such as plot or PlotID
    places = [arrange(ds.variables[axis], axis, sizes).values.ravel()[rows] for axis in "xy"]
    years = np.zeros(len(rows))
    if (time := schema.time) is not None:  # the name of the variable that holds the dates
        years = arrange(as_years(ds.variables[time], time), time, sizes).values.ravel()[rows]
    note = {
        "rows": rows.tolist(),
        "places": np.column_stack([*places, years]).astype(float).tolist(),
        "labels": {name: table[name].tolist() for name in labels[:_MOST_LABELS]},
    }
    return replace(fit, posterior=fit.posterior.assign_attrs({_ATTRIBUTE: json.dumps(note)}))


def check_no_blanks(
    fit: FitData, regions: Regions, table: pd.DataFrame, plots: Sites, counted: np.ndarray
) -> None:
    """Refuse blank plots that lie in `regions`, the areas to be estimated.

    `table` has the fitted plots' variables, such as their ids, and `plots` their measured
    responses. `counted` (plot,) says which of them are in an area.
    """
    names = [each.name for each in fit.schema.responses]
    if _ATTRIBUTE in fit.posterior.attrs:
        note = json.loads(fit.posterior.attrs[_ATTRIBUTE])
        places = np.array(note["places"])
        is_placed = np.isfinite(places).all(axis=1)
        blanks = pd.DataFrame(note["labels"], pd.Index(note["rows"], name="position"))
        nothing = np.empty((is_placed.sum(), 0))
        # Coordinates and dates alone, with no covariates and no profiles.
        placed = Places(
            xy=places[is_placed, :2], design=nothing, signal=nothing, time=places[is_placed, 2]
        )
        is_inside = ~is_placed  # A row that has no place may belong anywhere.
        if is_placed.any():
            is_inside[is_placed] = lie_in_areas(fit, blanks[is_placed], placed, regions)
        if is_inside.any():
            _refuse(" and ".join(names), blanks, is_inside)

    # One of several responses may be measured on a subsample, which is fine if that is random.
    responses = plots.response.reshape(len(plots), -1)
    # The responses that are numbers, not classes.
    amounts = responses[counted][:, [not each.categories for each in fit.schema.responses]]
    for name, values in zip(names, responses.T, strict=True):
        is_blank = counted & np.isnan(values)
        if any(_were_singled_out(is_blank[counted], other) for other in amounts.T):
            _refuse(name, table, is_blank)


def _were_singled_out(is_blank: np.ndarray, other: np.ndarray) -> bool:
    """Whether the plots that lack one response are not a random subset, judging by an `other`.

    That is so if they are the plots where `other` is zero, or if they differ from the rest in it by
    Mann and Whitney's rank test. Both arguments are (plot,).
    """
    is_blank, other = is_blank[~np.isnan(other)], other[~np.isnan(other)]
    blank_count, count = is_blank.sum(), len(other)
    if blank_count in (0, count):
        return False
    if np.array_equal(is_blank, other == 0) or _are_all_blank(is_blank, other == 0):
        return True
    rank_sum_excess = (
        pd.Series(other).rank().to_numpy()[is_blank].sum() - blank_count * (count + 1) / 2
    )
    return bool(
        abs(rank_sum_excess)
        > _SDS * np.sqrt(blank_count * (count - blank_count) * (count + 1) / 12)
    )


def _refuse(response: str, table: pd.DataFrame, is_blank: np.ndarray) -> None:
    doubt(
        "blank-plots",
        f"{response} is blank at {is_blank.sum():,} plot(s) in the areas, such as "
        f"{name_plots(table, np.flatnonzero(is_blank)[:3])}. An estimate from the sample would "
        "leave them out, which is right only if they were missed by chance. If they have no trees, "
        "it would be too high: enter 0 for them, and fit again.",
    )


def _blank_plots(
    fit: FitData, ds: xr.Dataset, sizes: dict[Hashable, int], is_blank: np.ndarray
) -> np.ndarray:
    """The flat positions of the blank plots, among the sites that have no response (`is_blank`).

    The other such sites only have LiDAR, or are the first phase of a two-phase survey. Plots are
    best known by a variable that only they have, such as a plot id. Failing that, in a fit without
    LiDAR all blank sites are plots if they are a minority. With LiDAR, `_bare_sites` decides.
    """
    candidates = [name for name in ds.variables if is_named_as_plot(name)]
    candidates += [name for name in _ONLY_OF_PLOTS if name in ds.variables]
    for name in map(str, candidates):
        if set(ds.variables[name].dims) != set(sizes):
            continue
        is_marked = _has_label(arrange(ds.variables[name], name, sizes).values.ravel(), name)
        are_many = is_blank.sum() > _MOST_BLANKS_PER_PLOT * (~is_blank).sum()
        numbers_every_site = is_marked.all() and are_many
        if is_marked[~is_blank].mean() > 0.5 and not numbers_every_site:
            return np.flatnonzero(is_marked & is_blank)
    if not fit.schema.signal:  # the name of the profiles' variable, if there is one
        return np.flatnonzero(is_blank & (is_blank.mean() < 0.5))
    return _bare_sites(fit, ds, sizes, is_blank)


def _has_label(values: np.ndarray, name: str) -> np.ndarray:
    """Which sites have a value (site,). A filler such as 0, which several share, is no value."""
    label_index, labels = as_text(values, name)  # the distinct values as text; "" for missing
    is_filler = (
        np.isin(labels, _NO_ID) & (np.bincount(label_index) > 1) & (name not in _ONLY_OF_PLOTS)
    )
    return ((labels != "") & ~is_filler)[label_index]


def _bare_sites(
    fit: FitData, ds: xr.Dataset, sizes: dict[Hashable, int], is_blank: np.ndarray
) -> np.ndarray:
    """The positions of blank sites that look like treeless plots, where nothing names the plots.

    Their mean height of LiDAR energy is far lower than any measured plot's, and they are too many
    for the measured plots to have missed by chance.
    """
    plots = np.flatnonzero(~is_blank)
    most = (1 + _MOST_BLANKS_PER_PLOT) * len(plots)
    # Among very many sites, look only up to the last plot: xlidar's file readers put plots first.
    count = prod(sizes.values()) if prod(sizes.values()) <= most else plots[-1] + 1
    # A mean height needs profiles that are the returned energy in each bin of height, and so are
    # negative only by a little noise.
    if count > most or not is_energy(fit.model.sites.signal):
        return plots[:0]
    name, heights = fit.schema.signal, ds["height"].to_numpy()
    profiles = arrange(ds.variables[name], name, {**sizes, "height": len(heights)}).values
    profiles = np.nan_to_num(profiles.reshape(-1, len(heights))[:count]).clip(0)
    with np.errstate(invalid="ignore"):
        mean_height = profiles @ (heights - heights.min()) / profiles.sum(axis=1)
    has_lidar = ~np.isnan(mean_height)
    if not has_lidar[plots].all():
        return plots[:0]
    is_low = mean_height < mean_height[plots].min()
    if not _are_all_blank(is_blank[:count][has_lidar], is_low[has_lidar]):
        return plots[:0]
    return np.flatnonzero(is_low & (mean_height < 0.25 * np.median(mean_height[plots])))


def _are_all_blank(is_blank: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether all the `chosen` sites are blank, and as many random sites would hardly ever be."""
    taken = np.arange(chosen.sum())
    chance = np.prod((is_blank.sum() - taken) / (len(is_blank) - taken))
    return bool(is_blank[chosen].all() and chance < _CHANCE)


def _is_label(column: pd.Series) -> bool:
    """Whether a column could name plots or zones: not dates, and not fractional numbers."""
    if column.dtype.kind == "f":
        return bool(column.notna().any() and (column.dropna() % 1 == 0).all())
    return column.dtype.kind != "M"
