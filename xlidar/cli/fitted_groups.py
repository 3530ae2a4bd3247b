"""The labels that a map and a holdout get from the groups of a saved fit.

A fitted group is known by its ground, since another area's stand may have the same name or number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from click import ClickException

from xlidar.cli.groups import (
    Groups,
    as_variable,
    first_known,
    labelled_polygons,
    numbered_stands,
    own_labels,
    polygon_labels,
)
from xlidar.cli.messages import as_typed
from xlidar.cli.stands import Stands
from xlidar.cube.groups import Grouping
from xlidar.cube.unlocated import is_located
from xlidar.cube.variables import TRACK
from xlidar.errors import warn


@dataclass(frozen=True)
class FittedGroups:
    """One of a fit's groupings, on the area that is at hand."""

    groups: Groups
    fitted: frozenset[str]  # the labels that have an offset
    layers: list[Stands]  # a place takes its label from the first of these that holds it

    @classmethod
    def by_name(cls, groups: Groups, fitted: frozenset[str], area: Any, column: str) -> Self:
        """The user has said that the labels in this column of the area are the fit's."""
        labels = polygon_labels(area, column)
        if labels is None:
            raise ClickException(
                f"The polygons have no column {column!r} for --groups. If another has those "
                f"labels, pass --groups {groups.variable}=COLUMN."
            )
        if not fitted.intersection(labels):
            warn(f"No polygon's {column} was fitted. The fit has such as {min(fitted)!r}.")
        return cls(groups, fitted, [labelled_polygons(area, column, labels)])

    @classmethod
    def by_ground(cls, groups: Groups, fitted: frozenset[str], area: Any, crs: Any) -> Self:
        """The fit's own polygons, and beyond them the area's, under labels that are new."""
        labels = None if groups.column is None else polygon_labels(area, groups.column)
        own = Stands.none()
        if area is not None and groups.are_stands:
            own = numbered_stands(area)
        elif labels is not None:
            own = Stands.of(area.geometry, labels, area.crs)
            _warn_of_namesakes(groups, own.only(fitted), crs)
        if own.overlap():
            return cls(groups, fitted, [groups.polygons])
        prefix = "new "
        while any(each.startswith(prefix) for each in fitted):
            prefix += "new "
        return cls(groups, fitted, [groups.polygons, own.with_prefix(prefix)])

    def add_to_grid(self, grid: xr.Dataset) -> xr.Dataset:
        """Lazily. A label that no polygon gives, as that of a cluster of plots, is missing."""
        found = [labels for each in self.layers if (labels := each.at(grid)) is not None]
        labels = found[0] if found else xr.Variable((), np.nan)
        for others in found[1:]:
            labels = labels.fillna(others)
        return grid.assign({self.groups.variable: labels})

    def add_to_plots(self, plots: xr.Dataset) -> xr.Dataset:
        groups = self.groups
        choices: list[Any] = [np.full(plots.sizes["space"], "", object)]
        if is_located(plots):
            choices += [each.at_sites(plots) for each in self.layers]
        if groups.column is not None and (groups.is_of_plots or not is_located(plots)):
            own = own_labels(plots, groups.column, self.fitted)
            choices += [] if own is None else [own]
        if is_located(plots):
            choices.append(groups.outside)
        return plots.assign({groups.variable: as_variable(first_known(*choices))})


def fitted_groups(
    groupings: Sequence[Grouping], stored: Sequence[dict], area: Any, named: Sequence[str], crs: Any
) -> list[FittedGroups]:
    """`stored` are the recipe's groups, and `named` is each NAME or NAME=COLUMN of `predict`."""
    known = {each["variable"]: Groups.restore(each) for each in stored}
    columns = {each.partition("=")[0]: each.rpartition("=")[2] for each in named}
    found = []
    for grouping in groupings:
        name = grouping.name
        groups = known.get(name, Groups(name, name, True, Stands.none()))
        fitted = frozenset(grouping.labels)
        if column := columns.pop(name, None) or columns.pop(groups.column or name, None):
            found.append(FittedGroups.by_name(groups, fitted, area, column))
            continue
        if name == TRACK and name not in known:  # The fit took these unasked, and a map has none.
            continue
        if name not in known and polygon_labels(area, name) is None:
            warn(
                f"The fit has groups by {name}, whose offsets the map does not get. That is right "
                f"for clusters. If a column of the polygons has them, pass --groups {name}=COLUMN."
            )
        found.append(FittedGroups.by_ground(groups, fitted, area, crs))
    if columns:
        listed = ", ".join(each.groups.column or each.groups.variable for each in found)
        raise ClickException(f"The fit has no groups by {min(columns)}. It has {listed or 'none'}.")
    return found


def _warn_of_namesakes(groups: Groups, namesakes: Stands, crs: Any) -> None:
    """`namesakes` are the area's polygons that have a fitted label."""
    if not namesakes.labels:
        return
    labels = np.array(namesakes.labels, object)
    elsewhere = labels[groups.polygons.at_sites(namesakes.inner_points(crs)) != labels]
    if elsewhere.size:
        warn(
            f"{elsewhere.size:,} polygon(s) have a {groups.column} that was fitted, such as "
            f"{elsewhere[0]!r}, but not on their ground, so they do not get its offset. If those "
            f"are the same groups, pass {as_typed(['--groups', str(groups.column)])} to predict."
        )
