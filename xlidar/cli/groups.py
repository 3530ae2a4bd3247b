"""Choose the groupings of a new fit, and label every site with its group in each.

A grouping divides the sites (the plots, and the places with only LiDAR) into groups whose members
share an offset, that is, a random intercept. Each column that `--groups` names gives one. By
default the polygons of `--area`, the stands, give another. Labels are text, and "" is a missing
one. `fit_step.py` adds them to the cube, the Dataset that is fitted, and `fitted_groups.py` later
gives a map the same groups.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from click import ClickException

from xlidar.cli.inputs import columns_of
from xlidar.cli.messages import as_typed
from xlidar.cli.model_abilities import model_takes
from xlidar.cli.stands import Stands
from xlidar.cube.groups import as_text
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.positions import free_name
from xlidar.cube.unlocated import is_located
from xlidar.errors import warn
from xlidar.geo.polygon_checks import column_or_index
from xlidar.io.tables.table import find_column

_WHOLE_FLOAT = re.compile(r"-?\d+\.0|")  # such as "12.0", or a blank
_BLANK_WORDS = ("NA", "N/A", "NaN", "nan", "NULL")  # as R, Excel and databases write a blank


@dataclass(frozen=True)
class Groups:
    """One grouping, and where its labels come from. The fields' names are stored with a fit."""

    variable: str  # the labels' name in the cube and in a map's grid
    column: str | None  # of the plots or of the polygons, that holds the labels
    is_of_plots: bool  # whether the plots have that column, whose label then outranks the polygon's
    polygons: Stands
    outside: str = ""  # where each polygon is a group, the label that sites beyond them all share

    @property
    def are_stands(self) -> bool:
        return bool(self.outside)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), polygons=Stands.restore(stored["polygons"]))

    def stored(self, fitted: Collection[str]) -> dict[str, Any]:
        """Return the grouping in JSON's types, with only the polygons that were `fitted`."""
        return vars(self) | {"polygons": self.polygons.only(fitted).stored()}

    def labels_to_fit(self, sites: xr.Dataset) -> np.ndarray:
        """Return each site's label (site,): its own, else its polygon's, else `outside`."""
        labels = np.full(sites.sizes["space"], "", object)
        if self.is_of_plots:
            labels = spelled(sites[self.variable].to_numpy())
        if is_located(sites):
            labels = first_known(labels, self.polygons.at_sites(sites), self.outside)
        return labels

    def describe(self) -> str:
        if self.are_stands:
            return "the area's polygons" + (f", by {self.column}" if self.column else "")
        return str(self.column)


def spelled(values: Any) -> np.ndarray:
    """Return labels as the text by which a fit compares them. A missing one is ""."""
    codes, labels = as_text(np.asarray(values, object), "the groups")
    return labels[codes]


def first_known(*choices: np.ndarray | str) -> np.ndarray:
    """For each site, the first of these labels that is not empty."""
    labels = np.asarray(choices[0], object)
    for fallback in choices[1:]:
        labels = np.where(labels == "", fallback, labels)
    return labels


def as_variable(labels: np.ndarray) -> xr.Variable:
    """Return labels as a variable over the sites, with NaN for a missing one."""
    return xr.Variable("space", np.where(labels == "", np.nan, labels.astype(object)))


def own_labels(plots: xr.Dataset, column: str, known: Collection[str]) -> np.ndarray | None:
    """Return the labels (plot,) in a column of the plots, or None if they lack it.

    A word such as "NA" is a blank, and "12.0" is "12", unless it is among the `known` labels.
    """
    columns = columns_of(plots)
    if (matched_column := find_column(column, list(columns))) is None:
        return None
    labels = spelled(plots[columns[matched_column]].to_numpy())
    labels[np.isin(labels, [each for each in _BLANK_WORDS if each not in known])] = ""
    # pandas writes whole numbers as 12.0 in a column that has blanks.
    if all(map(_WHOLE_FLOAT.fullmatch, labels)) and not set(labels).intersection(known):
        labels = np.array([each.removesuffix(".0") for each in labels], object)
    return labels


def polygon_labels(area: Any, column: str) -> np.ndarray | None:
    """The labels (polygon,) in a column of the area, if it has that column."""
    if area is None:
        return None
    matched_column = find_column(column, _columns_of_area(area))
    return None if matched_column is None else spelled(column_or_index(area, matched_column))


def numbered_stands(area: Any) -> Stands:
    """Return the area's polygons, labelled "row 1", "row 2" and so on."""
    return Stands.of(area.geometry, _row_labels(len(area)), area.crs)


def labelled_polygons(area: Any, column: str, labels: np.ndarray) -> Stands:
    """Return the area's polygons under the labels of a column. Refuse two labels that overlap."""
    polygons = Stands.of(area.geometry, labels, area.crs)
    if pair := polygons.overlap():
        raise ClickException(
            f"The polygons with {column} {pair[0]!r} and {pair[1]!r} overlap, so some ground would "
            f"be in two groups. Cut one out of the other, empty its {column}, or leave out "
            f"{as_typed(['--groups', column])}."
        )
    return polygons


def choose_groups(
    plots: xr.Dataset, area: Any, options: Mapping[str, Any], taken: Iterable[str]
) -> tuple[list[Groups], xr.Dataset]:
    """Return the groupings to fit, and the plots with their own labels as text.

    `taken` are names of the cube's variables, which a grouping must avoid. The stands are added as
    a grouping, unless a column of `--groups` already names each of them. A column of the plots
    alone that divides them just as the stands do is then dropped.
    """
    used_names = {*taken, *map(str, plots.variables), *map(str, plots.dims)}
    stands = _default_stands(area, options)
    chosen: list[Groups] = []
    for column in {each.casefold(): each for each in options.get("groups", ())}.values():
        groups, plots = _groups_from_column(plots, area, column, used_names)
        used_names.add(groups.variable)
        chosen.append(groups)
    if stands is None:
        return chosen, plots

    for position, groups in enumerate(chosen):
        labels = groups.polygons.labels
        if labels and len(set(labels)) == len(labels):  # The column names the stands.
            polygons = _named_stands(area, groups.column)
            chosen[position] = _as_stands(replace(groups, polygons=polygons), plots)
            return chosen, plots

    variable = free_name("stand", "area", used_names) if "stand" in used_names else "stand"
    stand_groups = Groups(variable, options.get("id"), False, stands)
    if not is_located(plots):
        if (plot_labels := _stands_of_unlocated(plots, stand_groups)) is None:
            return chosen, plots
        plots = plots.assign({variable: as_variable(plot_labels)})
        stand_groups = replace(stand_groups, is_of_plots=True)
    stand_groups = _as_stands(stand_groups, plots)
    stand_labels = stand_groups.labels_to_fit(plots)
    others = [
        each
        for each in chosen
        if each.polygons.labels or not _is_same_partition(each.labels_to_fit(plots), stand_labels)
    ]
    return [stand_groups, *others], plots


def with_labels(cube: xr.Dataset, chosen: list[Groups]) -> tuple[list[Groups], xr.Dataset]:
    """Return the groupings that are to be fitted, and the cube with their labels.

    A lone stand that holds every site has nothing to differ from, and so is left out.
    """
    kept = []
    for groups in chosen:
        labels = groups.labels_to_fit(cube)
        is_alone = len({*labels, *groups.polygons.labels}) == 1
        if not (groups.are_stands and is_alone):
            cube = cube.assign({groups.variable: as_variable(labels)})
            kept.append(groups)
    return kept, cube


def _columns_of_area(area: Any) -> list[str]:
    names = [*area.columns.drop(area.geometry.name), area.index.name]
    return [name for name in names if isinstance(name, str)]


def _row_labels(count: int) -> np.ndarray:
    return np.array([f"row {row + 1}" for row in range(count)], object)


def _named_stands(area: Any, column: str | None) -> Stands:
    """Give each polygon a label of its own: that in `column` if it is unique, or else its row."""
    labels = None if column is None else polygon_labels(area, column)
    if labels is None:
        return numbered_stands(area)
    labels[pd.Series(labels).duplicated(keep=False).to_numpy()] = ""
    names = set(labels)
    rows = [_distinct_label(each, names) for each in _row_labels(len(area))]
    return Stands.of(area.geometry, first_known(labels, np.array(rows, object)), area.crs)


def _distinct_label(label: str, others: Collection[str]) -> str:
    """Return the label, in as many brackets as it takes to differ from all the `others`."""
    return _distinct_label(f"({label})", others) if label in others else label


def _default_stands(area: Any, options: Mapping[str, Any]) -> Stands | None:
    """Return the area's polygons if each is to get an offset without being asked, or else None."""
    if area is None or options["no_stand_offsets"] or not model_takes(options, "groups"):
        return None
    stands = _named_stands(area, options.get("id"))
    if pair := stands.overlap():
        warn(
            f"The polygons {pair[0]!r} and {pair[1]!r} overlap, so the area's polygons get no "
            "offsets of their own. Map stands apart from any larger units that hold them, or pass "
            "--no-stand-offsets."
        )
        return None
    return stands if stands.labels else None


def _as_stands(groups: Groups, plots: xr.Dataset) -> Groups:
    """Mark a grouping as the stands, by giving it a label for the sites outside them all."""
    labels = {*groups.polygons.labels, *groups.labels_to_fit(plots)}
    return replace(groups, outside=_distinct_label("outside", labels))


def _groups_from_column(
    plots: xr.Dataset, area: Any, column: str, taken: Collection[str]
) -> tuple[Groups, xr.Dataset]:
    """Return the grouping of one `--groups` column, and the plots with its labels as text."""
    area_labels = polygon_labels(area, column)
    polygons = Stands.none()
    if area_labels is not None:
        polygons = labelled_polygons(area, column, area_labels)
        if blanks := np.count_nonzero(area_labels == ""):
            warn(f"{blanks:,} polygon(s) have no {column}, or rows that disagree on it.")
    plot_labels = own_labels(plots, column, polygons.labels)
    if plot_labels is not None:
        columns = columns_of(plots)
        variable = columns[str(find_column(column, list(columns)))]
        _compare_with_polygons(plots, column, plot_labels, polygons)
        return Groups(variable, column, True, polygons), plots.assign(
            {variable: as_variable(plot_labels)}
        )
    if area_labels is None:
        area_columns = "" if area is None else ", ".join(_columns_of_area(area))
        raise ClickException(
            f"Neither the plots nor any polygons of --area have a column {column!r} for --groups."
            + (area_columns and f" The polygons have {area_columns}.")
        )
    if not is_located(plots):
        raise ClickException(
            f"The plots have no coordinates, so they need a column {column!r} of their own for "
            "--groups."
        )
    variable = free_name(column, "area", taken) if column in taken else column
    return Groups(variable, column, False, polygons), plots


def _compare_with_polygons(
    plots: xr.Dataset, column: str, plot_labels: np.ndarray, polygons: Stands
) -> None:
    """Warn of plots whose label is not their polygon's, and refuse if no label is shared.

    The two files then spell the labels differently, and no plot would inform its polygon's offset.
    """
    if not polygons.labels or not any(plot_labels):
        return
    if is_located(plots):
        enclosing = polygons.at_sites(plots)
        differing = np.flatnonzero(
            (plot_labels != "") & (enclosing != "") & (plot_labels != enclosing)
        )
    else:
        enclosing = np.full(len(plot_labels), polygons.labels[0], object)
        differing = np.flatnonzero(plot_labels != "")
    if not differing.size:
        return
    first = differing[0]
    if not set(plot_labels).intersection(polygons.labels):
        raise ClickException(
            f"The plots and the polygons have no {column} in common: the plots have such as "
            f"{plot_labels[first]!r}, and the polygons such as {enclosing[first]!r}. Spell both "
            "alike, or rename the column in one of the files."
        )
    if is_located(plots):
        where = name_sites(plots, {"space": len(plot_labels)}, differing)
        warn(
            f"{differing.size:,} plot(s) lie in a polygon with another {column} than their own, "
            f"which they keep: {where}. The first has {plot_labels[first]!r}, and lies in "
            f"{enclosing[first]!r}."
        )


def _stands_of_unlocated(plots: xr.Dataset, stands: Groups) -> np.ndarray | None:
    """Return each plot's stand (plot,), for plots with no coordinates, or None if it is unknown.

    It is read from the plots' column that has the same name as the polygons' `--id`.
    """
    column = stands.column
    labels = None if column is None else own_labels(plots, column, stands.polygons.labels)
    if column is None or labels is None:
        return None
    known = labels[labels != ""]
    if not set(known).intersection(stands.polygons.labels):
        warn(f"No plot's {column} is that of a polygon, so the polygons get no offsets.")
        return None
    if len(set(known)) == len(known):
        warn(
            f"Every plot has another {column}, so that may name the plots and not their polygons, "
            f"which get no offsets. If it names those, pass {as_typed(['--groups', column])}."
        )
        return None
    return labels


def _is_same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two labellings group the plots alike, among the plots that have a `first` label."""
    is_known = first != ""
    pairs = set(zip(first[is_known], second[is_known], strict=True))
    return 0 < len(pairs) == len(set(first[is_known])) == len(set(second[is_known]))
