"""Give a map's pixels, and held-out plots, their labels in the groupings of a saved fit.

A grouping divides the forest into groups, such as stands, and the fit has learned an offset (a
random intercept) for each group. A place gets that offset only if it has the group's label. By
default a place is matched to a fitted group by location, since a stand of another area may have the
same name or number. With `predict --groups`, it is matched by name. `groups.py` chooses the
groupings of a new fit.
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
    """One of a fit's groupings, with the polygons that label the area now being mapped."""

    groups: Groups
    fitted: frozenset[str]  # the labels that have an offset
    layers: list[Stands]  # a place takes its label from the first of these that holds it

    @classmethod
    def by_name(cls, groups: Groups, fitted: frozenset[str], area: Any, column: str) -> Self:
        """Match by name: the user has said that the labels in this column are the fit's."""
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
        """Match by location: a place in one of the fit's polygons gets that polygon's label.

        Elsewhere, the area's own polygons are new groups, whose labels get a prefix so that none
        equals a fitted one. If those polygons overlap, they label nothing.
        """
        labels = None if groups.column is None else polygon_labels(area, groups.column)
        area_polygons = Stands.none()
        if area is not None and groups.are_stands:
            area_polygons = numbered_stands(area)
        elif labels is not None:
            area_polygons = Stands.of(area.geometry, labels, area.crs)
            _warn_of_namesakes(groups, area_polygons.only(fitted), crs)
        if area_polygons.overlap():
            return cls(groups, fitted, [groups.polygons])
        prefix = "new "
        while any(label.startswith(prefix) for label in fitted):
            prefix += "new "
        return cls(groups, fitted, [groups.polygons, area_polygons.with_prefix(prefix)])

    def add_to_grid(self, grid: xr.Dataset) -> xr.Dataset:
        """Add each pixel's label, lazily.

        It is missing where no polygon gives one, as when the groups are clusters of plots.
        """
        layer_labels = [labels for layer in self.layers if (labels := layer.at(grid)) is not None]
        labels = layer_labels[0] if layer_labels else xr.Variable((), np.nan)
        for fallback in layer_labels[1:]:
            labels = labels.fillna(fallback)
        return grid.assign({self.groups.variable: labels})

    def add_to_plots(self, plots: xr.Dataset) -> xr.Dataset:
        """Add each held-out plot's label.

        It is that of the plot's polygon, or else that in its own column, or else the one that all
        places outside the stands share.
        """
        groups = self.groups
        choices: list[Any] = [np.full(plots.sizes["space"], "", object)]
        if is_located(plots):
            choices += [layer.at_sites(plots) for layer in self.layers]
        if groups.column is not None and (groups.is_of_plots or not is_located(plots)):
            column_labels = own_labels(plots, groups.column, self.fitted)
            choices += [] if column_labels is None else [column_labels]
        if is_located(plots):
            choices.append(groups.outside)
        return plots.assign({groups.variable: as_variable(first_known(*choices))})


def fitted_groups(
    groupings: Sequence[Grouping], stored: Sequence[dict], area: Any, named: Sequence[str], crs: Any
) -> list[FittedGroups]:
    """Match each of a fit's `groupings` to the polygons of `area`.

    `stored` is what the command saved of the groupings with the fit, and is empty for a fit made in
    Python. `named` holds the values of `predict --groups`, each NAME or NAME=COLUMN.
    """
    saved_groups = {each["variable"]: Groups.restore(each) for each in stored}
    columns = {each.partition("=")[0]: each.rpartition("=")[2] for each in named}
    matched = []
    for grouping in groupings:
        name = grouping.name
        groups = saved_groups.get(name, Groups(name, name, True, Stands.none()))
        fitted = frozenset(grouping.labels)
        if column := columns.pop(name, None) or columns.pop(groups.column or name, None):
            matched.append(FittedGroups.by_name(groups, fitted, area, column))
            continue
        if name == TRACK and name not in saved_groups:  # A map lies on no satellite track.
            continue
        if name not in saved_groups and polygon_labels(area, name) is None:
            warn(
                f"The fit has groups by {name}, whose offsets the map does not get. That is right "
                f"for clusters. If a column of the polygons has them, pass --groups {name}=COLUMN."
            )
        matched.append(FittedGroups.by_ground(groups, fitted, area, crs))
    if columns:
        listed = ", ".join(each.groups.column or each.groups.variable for each in matched)
        raise ClickException(f"The fit has no groups by {min(columns)}. It has {listed or 'none'}.")
    return matched


def _warn_of_namesakes(groups: Groups, namesakes: Stands, crs: Any) -> None:
    """Warn of polygons that have a fitted label but do not lie in that fitted group.

    `namesakes` are all the area's polygons that have a fitted label.
    """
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
