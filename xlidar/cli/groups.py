"""The groups of a new fit: the area's stands, and the columns that `--groups` names."""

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
from xlidar.cli.stands import Stands
from xlidar.cube.groups import as_text
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.positions import free_name
from xlidar.cube.unlocated import is_located
from xlidar.errors import warn
from xlidar.geo.polygon_checks import column_or_index
from xlidar.io.tables.table import find_column

_WHOLE_FLOAT = re.compile(r"-?\d+\.0|")
_NOT_KNOWN = ("NA", "N/A", "NaN", "nan", "NULL")  # as R, Excel and databases write a blank


@dataclass(frozen=True)
class Groups:
    """One set of groups, and where its labels come from."""

    variable: str  # of the cube and of its targets
    column: str | None  # of the plots or of the polygons, that holds the labels
    is_of_plots: bool  # whether the plots have that column, whose label then comes first
    polygons: Stands
    outside: str = ""  # where each polygon is a group, the label that sites beyond them all share

    @property
    def are_stands(self) -> bool:
        return bool(self.outside)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), polygons=Stands.restore(stored["polygons"]))

    def stored(self, fitted: Collection[str]) -> dict[str, Any]:
        """For the recipe, with the polygons whose labels were `fitted`."""
        return vars(self) | {"polygons": self.polygons.only(fitted).stored()}

    def labels_to_fit(self, sites: xr.Dataset) -> np.ndarray:
        """(site,): a plot's own label, or else that of its polygon. Empty where there is none."""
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
    """Labels as the text by which a fit compares them. It is empty for a missing one."""
    which, labels = as_text(np.asarray(values, object), "the groups")
    return labels[which]


def first_known(*choices: np.ndarray | str) -> np.ndarray:
    """For each site, the first of these labels that is not empty."""
    labels = np.asarray(choices[0], object)
    for others in choices[1:]:
        labels = np.where(labels == "", others, labels)
    return labels


def as_variable(labels: np.ndarray) -> xr.Variable:
    return xr.Variable("space", np.where(labels == "", np.nan, labels.astype(object)))


def own_labels(plots: xr.Dataset, column: str, known: Collection[str]) -> np.ndarray | None:
    """The labels (plot,) in a column of the plots, if they have it. Any that is `known` is real."""
    columns = columns_of(plots)
    if (found := find_column(column, list(columns))) is None:
        return None
    labels = spelled(plots[columns[found]].to_numpy())
    labels[np.isin(labels, [each for each in _NOT_KNOWN if each not in known])] = ""
    # pandas writes whole numbers so, in a column that has blanks.
    if all(map(_WHOLE_FLOAT.fullmatch, labels)) and not set(labels).intersection(known):
        labels = np.array([each.removesuffix(".0") for each in labels], object)
    return labels


def polygon_labels(area: Any, column: str) -> np.ndarray | None:
    """The labels (polygon,) in a column of the area, if it has that column."""
    if area is None:
        return None
    found = find_column(column, _columns_of_area(area))
    return None if found is None else spelled(column_or_index(area, found))


def numbered_stands(area: Any) -> Stands:
    return Stands.of(area.geometry, _row_labels(len(area)), area.crs)


def labelled_polygons(area: Any, column: str, labels: np.ndarray) -> Stands:
    """The polygons by a column that `--groups` names. No ground may have two of its labels."""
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
    """The groups, and the plots with their own labels as text. `taken` are the cube's names."""
    names = {*taken, *map(str, plots.variables), *map(str, plots.dims)}
    stands = _unasked_stands(area, options)
    chosen: list[Groups] = []
    for column in {each.casefold(): each for each in options.get("groups", ())}.values():
        groups, plots = _named_groups(plots, area, column, names)
        names.add(groups.variable)
        chosen.append(groups)
    if stands is None:
        return chosen, plots

    for place, groups in enumerate(chosen):
        labels = groups.polygons.labels
        if labels and len(set(labels)) == len(labels):  # The column names the stands.
            polygons = _named_stands(area, groups.column)
            chosen[place] = _as_stands(replace(groups, polygons=polygons), plots)
            return chosen, plots

    variable = free_name("stand", "area", names) if "stand" in names else "stand"
    unasked = Groups(variable, options.get("id"), False, stands)
    if not is_located(plots):
        if (own := _stands_of_unlocated(plots, unasked)) is None:
            return chosen, plots
        plots = plots.assign({variable: as_variable(own)})
        unasked = replace(unasked, is_of_plots=True)
    unasked = _as_stands(unasked, plots)
    in_stands = unasked.labels_to_fit(plots)
    others = [
        each
        for each in chosen
        if each.polygons.labels or not _is_same_partition(each.labels_to_fit(plots), in_stands)
    ]
    return [unasked, *others], plots


def with_labels(cube: xr.Dataset, chosen: list[Groups]) -> tuple[list[Groups], xr.Dataset]:
    """The groups that are to be fitted, and the cube with their labels.

    A lone polygon that holds every site has nothing to differ from, and so is no group.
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
    """Each polygon with a label of its own: that in the column if it can be, or else its row."""
    labels = None if column is None else polygon_labels(area, column)
    if labels is None:
        return numbered_stands(area)
    labels[pd.Series(labels).duplicated(keep=False).to_numpy()] = ""
    names = set(labels)
    rows = [_unlike(each, names) for each in _row_labels(len(area))]
    return Stands.of(area.geometry, first_known(labels, np.array(rows, object)), area.crs)


def _unlike(label: str, others: Collection[str]) -> str:
    return _unlike(f"({label})", others) if label in others else label


def _unasked_stands(area: Any, options: Mapping[str, Any]) -> Stands | None:
    if area is None or options["no_stand_offsets"] or options["model"] != "factors":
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
    labels = {*groups.polygons.labels, *groups.labels_to_fit(plots)}
    return replace(groups, outside=_unlike("outside", labels))


def _named_groups(
    plots: xr.Dataset, area: Any, column: str, taken: Collection[str]
) -> tuple[Groups, xr.Dataset]:
    """Those of one `--groups`, and the plots with any labels of their own as text."""
    of_polygons = polygon_labels(area, column)
    polygons = Stands.none()
    if of_polygons is not None:
        polygons = labelled_polygons(area, column, of_polygons)
        if blanks := np.count_nonzero(of_polygons == ""):
            warn(f"{blanks:,} polygon(s) have no {column}, or rows that disagree on it.")
    own = own_labels(plots, column, polygons.labels)
    if own is not None:
        columns = columns_of(plots)
        variable = columns[str(find_column(column, list(columns)))]
        _compare_with_polygons(plots, column, own, polygons)
        return Groups(variable, column, True, polygons), plots.assign({variable: as_variable(own)})
    if of_polygons is None:
        others = "" if area is None else ", ".join(_columns_of_area(area))
        raise ClickException(
            f"Neither the plots nor any polygons of --area have a column {column!r} for --groups."
            + (others and f" The polygons have {others}.")
        )
    if not is_located(plots):
        raise ClickException(
            f"The plots have no coordinates, so they need a column {column!r} of their own for "
            "--groups."
        )
    variable = free_name(column, "area", taken) if column in taken else column
    return Groups(variable, column, False, polygons), plots


def _compare_with_polygons(
    plots: xr.Dataset, column: str, own: np.ndarray, polygons: Stands
) -> None:
    """Refuse two spellings of the labels, with which no plot would speak for its polygon."""
    if not polygons.labels or not any(own):
        return
    if is_located(plots):
        around = polygons.at_sites(plots)
        differing = np.flatnonzero((own != "") & (around != "") & (own != around))
    else:
        around = np.full(len(own), polygons.labels[0], object)
        differing = np.flatnonzero(own != "")
    if not differing.size:
        return
    first = differing[0]
    if not set(own).intersection(polygons.labels):
        raise ClickException(
            f"The plots and the polygons have no {column} in common: the plots have such as "
            f"{own[first]!r}, and the polygons such as {around[first]!r}. Spell both alike, or "
            "rename the column in one of the files."
        )
    if is_located(plots):
        where = name_sites(plots, {"space": len(own)}, differing)
        warn(
            f"{differing.size:,} plot(s) lie in a polygon with another {column} than their own, "
            f"which they keep: {where}. The first has {own[first]!r}, and lies in "
            f"{around[first]!r}."
        )


def _stands_of_unlocated(plots: xr.Dataset, stands: Groups) -> np.ndarray | None:
    """The labels (plot,) in the plots' column that is named as `--id`, if they are stands'."""
    column = stands.column
    own = None if column is None else own_labels(plots, column, stands.polygons.labels)
    if column is None or own is None:
        return None
    known = own[own != ""]
    if not set(known).intersection(stands.polygons.labels):
        warn(f"No plot's {column} is that of a polygon, so the polygons get no offsets.")
        return None
    if len(set(known)) == len(known):
        warn(
            f"Every plot has another {column}, so that may name the plots and not their polygons, "
            f"which get no offsets. If it names those, pass {as_typed(['--groups', column])}."
        )
        return None
    return own


def _is_same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the plots that have the first labels are divided alike by the second."""
    is_known = first != ""
    pairs = set(zip(first[is_known], second[is_known], strict=True))
    return 0 < len(pairs) == len(set(first[is_known])) == len(set(second[is_known]))
