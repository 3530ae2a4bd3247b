"""Check field plots for slips of data entry, without any LiDAR.

The checks look for codes that stand for missing values, wrong units, a plot far from the others,
and plots that have several rows. Every fit makes them. Since they need no LiDAR, the command line
also makes them before it reads any. `doubt` raises an error that the user can override with
`accept=`.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.plot_tables import is_named_as_plot, name_plots, plot_ids, read_plot_table
from xlidar.cube.positions import words_of
from xlidar.cube.units import look_up_unit
from xlidar.cube.units_in_names import units_in_name
from xlidar.cube.years import SEASON, YEARS, as_years
from xlidar.doubts import doubt
from xlidar.errors import InputError, Option
from xlidar.geo.crs import crs_of, metres_per_unit
from xlidar.sentinels import doubtful_codes, is_among

_FEWEST = 5  # plots that are needed before one can be said to lie apart
# A stray plot is farther from the plots' median position than both of these limits.
_FAR_METRES = 50_000.0
# Times the distance from that position within which nine plots in ten lie.
_FAR_WIDTHS = 20.0
_SAME_PLOT_METRES = 50.0  # by which two fixes of one plot's position may differ
_HEAVIEST_MEDIAN = 3_000.0  # Mg/ha. Only single groves of redwood hold more

# Words in the names of columns that tell a plot's rows apart.
_VISIT = re.compile(
    r"\w*(?:year|yr|date|jahr|datum)|ann[eé]e|a[nñ]o|anno|fecha|time|visit|census|cycle|survey"
    r"|inventory|(?:re)?measurement|period|campaign|round|occasion"
)
_SPECIES = re.compile(r"species|spp?|spcd|taxon|genus|essence|especie|baumart|tree")
_SUBPLOT = re.compile(r"sub|subp|subplot\w*|subparcela|quadrat|corner|point")


@dataclass(frozen=True)
class GivenPlots:
    """The plots as the user gave them, with a row of each array for each row of the `table`."""

    table: pd.DataFrame  # all their variables, indexed by position in the Dataset
    xy: np.ndarray | None  # (plot, 2), in metres, if they have coordinates
    responses: Mapping[str, np.ndarray]  # those that are numbers, NaN where not measured
    units: Mapping[str, str | None]  # of the responses
    years: np.ndarray | None = None  # where the fit has a time
    source: str | None = None  # their file, where they are not the fitted plots

    @classmethod
    def read(cls, ds: xr.Dataset, responses: Sequence[str], time: str | None) -> Self:
        """Take the sites that have a response, from a Dataset over `space` in a planar CRS.

        Any variable `time` must be in years already.
        """
        rows = np.flatnonzero(np.any([ds[name].notnull() for name in responses], axis=0))
        table = read_plot_table(ds, {"space": ds.sizes["space"]}, rows, {"x", "y", *responses})
        xy = np.column_stack([ds["x"], ds["y"]])[rows] * metres_per_unit(crs_of(ds))
        numeric = [name for name in responses if ds[name].dtype.kind in "fiu"]
        values = {name: ds[name].to_numpy()[rows].astype(float) for name in numeric}
        units = {name: ds[name].attrs.get("units") or units_in_name(name) for name in numeric}
        return cls(table, xy, values, units, None if time is None else ds[time].to_numpy()[rows])

    def name(self, chosen: np.ndarray) -> str:
        """Name the plots where `chosen` (plot,) is true, for a message."""
        rows = np.flatnonzero(chosen)
        named = name_plots(self.table, rows[np.argsort(self.table.index[rows])])
        return named if self.source is None else f"{named} of {self.source}"

    def in_tonnes(self, name: str) -> np.ndarray | None:
        """A response in Mg/ha, or None if it is not known to be a mass by area."""
        unit = look_up_unit(self.units[name] or "")
        tonnes_per_hectare = look_up_unit("Mg/ha")
        assert tonnes_per_hectare is not None
        if unit is None or unit.kind != tonnes_per_hectare.kind:
            return None
        return self.responses[name] * unit.size / tonnes_per_hectare.size


def check_plots(plots: GivenPlots) -> None:
    if not len(plots.table):
        return
    for name, values in plots.responses.items():
        check_codes(plots, name, values)
        _check_units(plots, name)
    _check_positions(plots)
    _check_one_row_each(plots)


def check_codes(plots: GivenPlots, name: str, values: np.ndarray) -> None:
    """Refuse values such as 999 or -9, which may stand for plots that were not measured."""
    if codes := doubtful_codes(values):
        doubt(
            "plot-codes",
            f"{name} is {' or '.join(map(str, codes))} at "
            f"{plots.name(is_among(values, np.array(codes)))}, which looks like a code for a "
            "missing value. If it is one, read the plots with ",
            Option("missing", codes),
            " to leave those values out.",
        )


def _check_units(plots: GivenPlots, name: str) -> None:
    """Refuse a mass by area that no forest has, as when all the plots are in kg/ha."""
    tonnes = plots.in_tonnes(name)
    if tonnes is None or not (is_stocked := tonnes > 0).any():
        return
    if np.median(tonnes[is_stocked]) > _HEAVIEST_MEDIAN:
        typical = np.median(plots.responses[name][is_stocked])
        units = plots.units[name]
        doubt(
            "heavy-plots",
            f"{name} is {typical:,.0f} {units} at the median plot, which is more than forests "
            "hold. Check its units: it may be in kg/ha.",
        )


def _check_positions(plots: GivenPlots) -> None:
    """Refuse a plot at 0, 0 or with a mistyped digit, which would stretch every spatial range."""
    if plots.xy is None or len(plots.xy) < _FEWEST:
        return
    distances = np.hypot(*(plots.xy - np.median(plots.xy, axis=0)).T)
    usual = np.quantile(distances, 0.9, method="lower")
    is_far = distances > max(_FAR_METRES, _FAR_WIDTHS * usual)
    at_origin = (plots.xy == 0).all(axis=1)
    if at_origin.any() and not at_origin.all():
        others = plots.xy[~at_origin]
        if np.hypot(*others.T).min() > max(_FAR_METRES, np.ptp(others, axis=0).max()):
            is_far = at_origin
            distances = np.full(len(is_far), np.hypot(*others.T).min())
    if is_far.any():
        doubt(
            "distant-plots",
            f"The position of {plots.name(is_far)} is far from the other plots, by "
            f"{distances[is_far].min() / 1000:,.0f} km or more. It may be 0, 0, mistyped, or have "
            "x and y swapped. Correct it, or leave that row out.",
        )


def _check_one_row_each(plots: GivenPlots) -> None:
    """Refuse a plot that has a row for each visit or each species, with different values.

    Subplots may share their plot's coordinates.
    """
    if not plots.responses:
        return
    table = plots.table
    ids = plot_ids(table)
    values = pd.DataFrame(dict(plots.responses), table.index)
    subplots = [table[name] for name in _columns_named(table, _SUBPLOT)]
    dates = [] if plots.years is None else [plots.years]
    for keys in _plot_keys(plots, ids):
        rows_of_plot = values.groupby([*keys, *subplots, *dates], dropna=False)
        if rows_of_plot.ngroups == len(table):
            continue
        plot_index = rows_of_plot.ngroup().to_numpy()
        is_repeated = (rows_of_plot.transform("nunique") > 1).any(axis=1).to_numpy()
        has_one_id = ids is not None and _count_distinct(ids, plot_index) == 1

        for name in _columns_named(table, _VISIT):
            if (is_suspect := is_repeated & _spans_seasons(table[name], plot_index)).any():
                _refuse_visits(plots, is_suspect, name)
        for name in _columns_named(table, _SPECIES):
            is_split = (_count_distinct(table[name], plot_index) > 1) & (ids is None or has_one_id)
            if table[name].dtype.kind != "f" and (is_suspect := is_repeated & is_split).any():
                _refuse_rows(plots, is_suspect, f"one for each {name}", "Add them up")
        if (is_suspect := is_repeated & has_one_id).any():
            _refuse_rows(plots, is_suspect, "with different values", "Add them up, or keep one")


def find_copies(table: pd.DataFrame, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return which rows merely copy an earlier one, as a join to a table of trees may leave.

    `places` is (plot, column), with the coordinates and any date, and `values` is (plot, response).
    If any rows have the same place and labels but different values, the table has subplots that
    nothing tells apart, and then no row counts as a copy.
    """
    labels = [plot_ids(table), *(table[name] for name in _columns_named(table, _SUBPLOT))]
    keys = [*places.T, *(each.to_numpy() for each in labels if each is not None)]
    has_same_keys = pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()
    is_copy = pd.DataFrame(dict(enumerate([*keys, *values.T]))).duplicated().to_numpy()
    return is_copy & (is_copy == has_same_keys).all()


def _plot_keys(plots: GivenPlots, ids: pd.Series | None) -> Iterator[list[np.ndarray]]:
    """Yield ways to tell which rows are of one plot, each as a list of keys (row,) to group by.

    The first is by coordinates. The second joins the rows of one id whose coordinates are a little
    apart. With no coordinates, an id that repeats may number the plots of each stand. It is then
    taken for one plot only if there is a column of visits that the fit was not told of.
    """
    if plots.xy is None:
        if ids is not None and plots.years is None and any(_columns_named(plots.table, _VISIT)):
            yield [ids.to_numpy()]
        return
    yield list(plots.xy.T)
    if ids is not None and not ids.is_unique:
        first = pd.DataFrame(plots.xy).groupby(ids.to_numpy()).transform("first").to_numpy()
        is_near = np.hypot(*(plots.xy - first).T) < _SAME_PLOT_METRES
        if any(_columns_named(plots.table, _VISIT)):  # without visits, these are subplots
            yield list(np.where(is_near[:, None], first, plots.xy).T)


def tells_rows_apart(name: str) -> bool:
    """Whether these checks need a column, since it names a plot, subplot, visit or species."""
    kinds = _VISIT, _SPECIES, _SUBPLOT
    return is_named_as_plot(name) or any(_has_word(name, word) for word in kinds)


def _columns_named(table: pd.DataFrame, word: re.Pattern) -> list[str]:
    return [name for name in map(str, table) if _has_word(name, word)]


def _has_word(name: str, word: re.Pattern) -> bool:
    return any(map(word.fullmatch, words_of(name)))


def _count_distinct(column: pd.Series, plot_index: np.ndarray) -> np.ndarray:
    """Return, for each row, how many distinct values of `column` the rows of its plot have."""
    return column.groupby(plot_index).transform("nunique").to_numpy()


def _spans_seasons(column: pd.Series, plot_index: np.ndarray) -> np.ndarray:
    """Return, for each row, whether a `column` of dates or labels gives its plot several visits."""
    if column.dtype.kind == "f" and ((column % 1 > 0) & ~column.between(*YEARS)).any():
        return np.zeros(len(column), bool)  # a quantity, such as growth_per_year
    with suppress(InputError):
        years = pd.Series(as_years(xr.Variable("row", column.to_numpy()), column.name).values)
        by_plot = years.groupby(plot_index)
        return (by_plot.transform("max") - by_plot.transform("min") > SEASON).to_numpy()
    return _count_distinct(column, plot_index) > 1


def _refuse_visits(plots: GivenPlots, is_suspect: np.ndarray, column: str) -> None:
    doubt(
        "repeated-plots",
        f"The same plot has several rows, one for each {column}: {plots.name(is_suspect)}. "
        "Each visit would count as a plot of the map's date. Keep only the visit that goes with "
        "the LiDAR or the imagery, or fit them all with ",
        Option("time", column),
        " and dated LiDAR or dated imagery.",
    )


def _refuse_rows(plots: GivenPlots, is_suspect: np.ndarray, kind: str, cure: str) -> None:
    doubt(
        "repeated-plots",
        f"The same plot has several rows, {kind}: {plots.name(is_suspect)}. Each would count as a "
        f"whole plot. {cure}, so that a plot has one row. Subplots need a column named subplot.",
    )
