"""Detecting field plots that were sampled in clusters, though the user did not pass `clusters`.

Plots of one cluster are alike. Taken as independent, they give a design-based interval that is far
too narrow. `check_unclustered` looks for two signs: a column that is named like a cluster's id, and
"bunches", which are tight knots of plots found by single-linkage clustering. Either raises a
"doubt": a refusal that the user can override by passing its name to `accept=`.

A "spot" is one location, which subplots or repeat visits may share. A "step" is the distance from a
plot to a neighbour. `regions` holds the areas that totals are asked for (polygons, or zones of a
variable), laid over the "target", which is the grid or the points that are predicted. It has
`shapes` if the areas are polygons, and a `transform` if the target is a grid. `strata` and
`regions.zones` each describe a variable of the target, whose distinct values are their `labels`.
"""

import re
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import linkage
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import name_plots, plot_ids
from xlidar.doubts import accepted_now, doubt
from xlidar.errors import Option
from xlidar.geo.crs import metres_per_unit
from xlidar.models.sites import Sites
from xlidar.predict.plots_in_areas import SAME_DATE
from xlidar.predict.regions import Regions, TargetClasses

_CLUSTER = re.compile(
    r"(?:(?:id|plot)[ _.]?)?(?:clust(?:er)?s?|transect|psu|trakt|grappe|conglomerado|klynge)"
    r"[ _.]?(?:id|no|nr|num|number|name|code|key|label)?",
    re.IGNORECASE,
)
_SUBPLOT = re.compile(r"sub[ _.]?(?:p|plot|parcela)[ _.]?(?:id|no|nr|num|number)?", re.IGNORECASE)
_APART = 3.0  # a bunch is over this many times its longest inner step from any other plot
_BY_CHANCE = 0.15  # the share of a random sample that lies in bunches
_CLOSE = 0.6  # Bunched plots are clusters if their steps are under this share of a random sample's.
# The median step to the nearest plot in a random sample, over sqrt(land area per plot).
_MEDIAN_STEP = 0.47
_FEWEST_BUNCHES = 3  # bunches, for clustering to be evident
_LARGEST_BUNCH = 15  # the most plots in a bunch, where the sampled land's area is unknown
_FARTHEST = 500.0  # the most metres between a cluster's plots, where that area is unknown
_MOST_JUDGED = 3_000  # of more plots than this, only a compact patch is examined
_TRIALS = 19  # random samples of the target's points, in a Monte Carlo test


def check_unclustered(
    fit: FitData,
    regions: Regions,
    strata: TargetClasses | None,
    table: pd.DataFrame,
    plots: Sites,
    sample: pd.DataFrame,
) -> None:
    """Refuse clusters that the plots' variables or their coordinates show.

    `table` has the plots' variables, and `plots` their coordinates and dates. `sample` has the
    "spot" and the "stratum" of each plot that lies in an area, indexed by its row of `table`. Plots
    at one spot are already treated as a cluster. `fit.schema` describes the data that were fitted.
    """
    if "independent-plots" in accepted_now() or sample.empty:  # the names in `accept=`
        return
    for name in _cluster_columns(table, regions, strata):
        labels = table[name].to_numpy()[sample.index]
        is_shared = sample["spot"].groupby(labels).transform("nunique") > 1
        if is_shared.any():
            listed_ids = name_plots(table, sample.index[is_shared].to_numpy())
            _refuse(f"Several plots have the same {name}: {listed_ids}.", column=name)
    if not fit.schema.is_located:  # The plots have no coordinates.
        return
    rows = _one_for_each_spot(plots, sample.index.to_numpy())
    xy = regions.in_target_crs(plots.xy, fit.schema.crs)
    has_area = regions.transform is not None or regions.shapes is not None
    bunch = bunches(xy[rows], largest=len(rows) // 2 if has_area else _LARGEST_BUNCH)
    if not are_evident(bunch):
        return
    spots = sample.drop_duplicates("spot")
    distances, nearest = KDTree(xy[rows]).query(xy[spots.index], k=2)
    bunch_of_spot = np.where(distances[:, 0] == 0, bunch[nearest[:, 0]], -1)
    shares_a_bunch = (bunch_of_spot >= 0) & pd.Series(bunch_of_spot).duplicated(
        keep=False
    ).to_numpy()
    if not shares_a_bunch.any():
        return
    steps = distances[:, 1]
    if has_area:
        expected = _random_steps(regions, strata, spots["stratum"].to_numpy())
        if np.median((steps / expected)[shares_a_bunch]) > _CLOSE:
            return
    else:
        metres = np.median(steps[shares_a_bunch]) * metres_per_unit(regions.target.crs)
        if metres > _FARTHEST or _bunched_by_chance(regions, bunch):
            return
    bunched = rows[bunch >= 0]
    _refuse(
        f"{len(bunched):,} plots lie in {len(set(bunch) - {-1}):,} tight clusters, far from the "
        f"others: {name_plots(table, rows[bunch == bunch.max()])} are one.",
        _column_of(table.iloc[bunched], bunch[bunch >= 0]),
    )


def _refuse(finding: str, column: str | None) -> None:
    cure = "Pass " if column else "Give the plots a column that names it, fit again, and pass "
    doubt(
        "independent-plots",
        f"{finding} The plots of a cluster are alike, so counting each by itself would make the "
        f"interval too narrow. {cure}",
        Option(name="clusters", value=column or "cluster"),  # shown as a keyword or as a flag
        ".",
    )


def _cluster_columns(
    table: pd.DataFrame, regions: Regions, strata: TargetClasses | None
) -> list[str]:
    """The columns that are named like clusters, unless they are the strata or the zones.

    If a column numbers subplots, the plots' id is one too.
    """
    taken = [each.name for each in (strata, regions.zones) if each is not None]
    names = [name for name in map(str, table) if _CLUSTER.fullmatch(name) and name not in taken]
    ids = plot_ids(table)  # the column that names each row's plot, if there is one
    if ids is not None and any(_SUBPLOT.fullmatch(name) for name in map(str, table)):
        names.append(str(ids.name))
    return names


def _one_for_each_spot(plots: Sites, counted: np.ndarray) -> np.ndarray:
    """The rows of the plots to examine: one for each spot, at the sample's median date.

    `counted` are the sample's rows. Dates less than `SAME_DATE` (about a year) apart count as one.
    Of very many plots, only the `_MOST_JUDGED` nearest to the middle one of `counted` are kept.
    """
    date = np.quantile(plots.time[counted], 0.5, method="lower")
    rows = np.flatnonzero(np.abs(plots.time - date) < SAME_DATE)
    rows = rows[np.unique(plots.xy[rows], axis=0, return_index=True)[1]]
    distances = np.hypot(*(plots.xy[rows] - plots.xy[counted[len(counted) // 2]]).T)
    return np.sort(rows[np.argsort(distances, kind="stable")[:_MOST_JUDGED]])


def bunches(xy: np.ndarray, largest: int) -> np.ndarray:
    """The number of each place's bunch (place,), or -1 if it is in none.

    A bunch is up to `largest` places that are joined by steps far shorter than the step from them
    to any other place. A bunch that lies within another is merged into it.
    """
    bunch = np.full(len(xy), -1)
    if len(xy) < 2:
        return bunch
    members = [[place] for place in range(len(xy))]
    longest = [0.0] * len(xy)
    for one, other, step, _ in linkage(xy, "single"):
        for node in int(one), int(other):
            if 1 < len(members[node]) <= largest and step > _APART * longest[node]:
                within = bunch[members[node]]
                if not are_evident(within):  # A forest that is full of bunches is not one itself.
                    bunch[members[node]] = node
        members.append(members[int(one)] + members[int(other)])
        members[int(one)] = members[int(other)] = []
        longest.append(step)
    return bunch


def are_evident(bunch: np.ndarray) -> bool:
    """Whether far more places lie in bunches, as `bunches` numbers them, than would at random."""
    least = _BY_CHANCE * len(bunch) + 2.2 * np.sqrt(len(bunch))
    return len(set(bunch) - {-1}) >= _FEWEST_BUNCHES and bool((bunch >= 0).sum() >= least)


def _random_steps(
    regions: Regions, strata: TargetClasses | None, stratum: np.ndarray
) -> np.ndarray:
    """The usual distance to the next plot (plot,), had each stratum's plots been put at random.

    Plots that crowd into small woods, or into a small stratum, are not clusters.
    """
    ground = np.array([np.inf])  # the area of land that was sampled: in all, or by stratum
    if regions.shapes is not None:
        shapely = extras.require("shapely", extra="vector")  # imports an optional dependency
        # The first shapes are the areas, one for each label. The rest are where those overlap.
        ground[0] = shapely.area(regions.shapes[: len(regions.labels)]).sum()
    if regions.transform is not None:
        target = regions.target
        # Pixels where the mask is zero or missing are not predicted.
        mask = target.variables.get("mask", xr.Variable((), True))
        is_kept = (mask.fillna(0) != 0).set_dims(target.sizes)
        if regions.zones is not None:
            # `name_in_target` is the key under which the target holds that variable.
            zones = target.variables[regions.zones.name_in_target]
            is_kept = is_kept & zones.copy(data=_in_a_zone(zones, regions.zones))
        parts = [is_kept]
        if strata is not None:
            parts = [
                is_kept & (target.variables[strata.name_in_target] == each)
                for each in strata.labels
            ]
        pixels = np.array(dask.compute(*(each.sum().data for each in parts)))
        ground = np.minimum(ground, pixels * abs(regions.transform.determinant))
    if len(ground) == 1:
        stratum = np.zeros_like(stratum)
    return _MEDIAN_STEP * np.sqrt(ground[stratum] / np.bincount(stratum)[stratum])


def _in_a_zone(values: xr.Variable, zones: TargetClasses) -> Any:
    """Which pixels have a zone, lazily. `zones.number` is -1 for a value that is not a label."""
    return values.chunk().data.map_blocks(
        lambda block: (zones.number(block) >= 0).reshape(block.shape), meta=np.empty((0, 0), bool)
    )


def _bunched_by_chance(regions: Regions, bunch: np.ndarray) -> bool:
    """Whether plots that were drawn at random from the target's points could be as bunched."""
    points = np.column_stack(
        np.broadcast_arrays(*(regions.target.variables[axis].values for axis in "xy"))
    )
    points = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
    if len(points) < 2 * len(bunch):
        return False
    rng = np.random.default_rng(0)
    drawn = (rng.choice(points, len(bunch), replace=False) for _ in range(_TRIALS))
    counts = [(bunches(each, _LARGEST_BUNCH) >= 0).sum() for each in drawn]
    return bool((bunch >= 0).sum() <= np.mean(counts) + 4 * np.std(counts))


def _column_of(table: pd.DataFrame, bunch: np.ndarray) -> str | None:
    """The name of a column whose labels nearly match the plots' bunches, if there is one."""
    count = len(set(bunch))
    for name, column in table.items():
        if column.notna().all() and 0.8 * count <= column.nunique() <= 1.25 * count:
            spans = pd.Series(bunch).groupby(column.to_numpy()).nunique()
            if (spans == 1).mean() >= 0.8:
                return str(name)
    return None
