"""Treating the areas of a total as groups, each with a random offset of its own.

Stands differ by more than their LiDAR shows. A fit can be told of such groups: a "grouping" is one
variable of labels, such as stand or compartment. A fit that was not told of them would be falsely
sure of each stand's total. So when totals are summed from the model's predictions, the user's areas
are sorted into sets that do not overlap, and each set is compared with the fit's groupings:

    known     it is one of them, so the model already has its offsets
    unknown   the model is told which area holds each site, and estimates how much areas differ

A "site" is a fitted location with a plot or a vertical LiDAR profile. The "target" is the grid or
the points to predict at, and a "cell" is one pixel or point of it. An area is a polygon, or a
"zone" of cells with one value of a variable. The "regions" are the areas and the pieces where they
overlap, and `regions.ranks` orders them: polygons from the smallest, and zones by label. A "code"
is the integer that stands for a group. A "tile" is the part of the target that one task handles.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import FIRST_UNSEEN_CODE, as_text
from xlidar.cube.target_checks import sample_of
from xlidar.cube.tile_reader import AREAS, IF_UNLABELLED
from xlidar.geo.polygons import points_in_polygons
from xlidar.models.contract import AllowsForAreas
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import NO_GROUP
from xlidar.predict.regions import Regions, main_regions
from xlidar.predict.tiles import TileVariables

# The share of sites that must agree. A few lie on edges, or have a label from an older map.
_NEARLY_ALL = 0.9
_SLIVER = 0.1  # an overlap up to this share of the smaller area is ignored
_MOST_SETS = 3  # sets of areas that do not overlap


class _AreaSet(NamedTuple):
    """Some areas that do not overlap, which are one grouping."""

    areas: np.ndarray  # their numbers
    # (area of the set,): their order from the smallest, which serves as their codes.
    ranks: np.ndarray
    fitted_as: tuple[str, ...]  # the fit's groupings that these areas are, if any

    def codes(self, weights: csr_array) -> np.ndarray:
        """Each cell's code (cell,): the rank of the area that holds most of it, or the number of
        areas if none holds any.

        `weights` (region, cell) say how much of each cell lies in each region.
        """
        return main_regions(weights[self.areas], self.ranks)


@dataclass(frozen=True)
class AreasAsGroups:
    """Adds the areas' codes to each tile of the target. It is small, and can be pickled."""

    known: list[_AreaSet]  # the sets that are groupings of the fit
    unknown: list[_AreaSet]

    @classmethod
    def of(cls, fit: FitData, regions: Regions) -> tuple[Self, np.ndarray | None]:
        """Sort the areas into known and unknown sets.

        Also returns the fitted sites' codes (site, set) in the unknown sets, or None if there are
        none.
        """
        if not isinstance(fit.model, AllowsForAreas):  # It cannot estimate the areas' offsets.
            return cls([], []), None
        members = _members(fit, regions)
        known, unknown = [], []
        for areas in _sets_without_overlaps(regions):
            area_set = _AreaSet(areas, regions.ranks[areas].argsort().argsort(), fitted_as=())
            codes = area_set.codes(members)
            inside = codes < len(areas)
            if fitted_as := _same_groupings(fit, codes, inside):
                known.append(area_set._replace(fitted_as=fitted_as))
            elif not fit.schema.is_located and not inside.any():
                # The plots have no coordinates, so they may be in any area. Several areas then get
                # offsets, unless the target has labels for one of the fit's groupings.
                is_labelled = any(_has_labels(regions, name) for name in fit.schema.groupings)
                if len(areas) > 1 and not is_labelled:
                    unknown.append(area_set)
            elif len(areas) > 1 or inside.mean() < _NEARLY_ALL:
                # A single area that holds nearly all sites needs no offset beside the intercept.
                unknown.append(area_set)
        site_codes = np.column_stack([each.codes(members) for each in unknown]) if unknown else None
        return cls(known, unknown), site_codes

    def add_to(
        self, variables: TileVariables, weights: csr_array, shape: tuple[int, ...]
    ) -> TileVariables:
        """A tile's variables, with each cell's codes added in the tile's `shape`.

        `weights` are (region, cell). Where the areas are the fit's own groups, the cells of an area
        that have no label share one new offset. Labels that the fit never saw have codes from
        `FIRST_UNSEEN_CODE` up to twice that, so these cells' codes start at twice that.

        Their variable is named `IF_UNLABELLED` + the grouping's name, and that of the unknown sets'
        codes is named `AREAS`. `cube/tile_reader.py` looks for both.
        """
        added = {
            IF_UNLABELLED + name: 2 * FIRST_UNSEEN_CODE + area_set.codes(weights).reshape(shape)
            for area_set in self.known
            for name in area_set.fitted_as
        }
        if self.unknown:
            added[AREAS] = np.stack(
                [each.codes(weights).reshape(shape) for each in self.unknown], -1
            )
        return variables | added


def _sets_without_overlaps(regions: Regions) -> list[np.ndarray]:
    """The areas' numbers, in sets that overlap by slivers at most, such as stands and then their
    compartments. Any that are left over join the last set."""
    count = len(regions.labels)  # of the areas, which have one label each
    set_of_area = np.zeros(count, int)
    piece, area = regions.holders  # pairs: an overlap, and an area that holds it
    if len(area):
        assert regions.shapes is not None
        # `shapes` has the areas' polygons, and then those of the overlaps.
        sizes = extras.require("shapely", extra="vector").area(regions.shapes)
        held = csr_array((np.sqrt(sizes[count + piece]), (area, piece)), (count, piece.max() + 1))
        common = held @ held.T  # (area, area): the size of each pair's overlap
        # Greedy colouring: from the smallest up, each area takes the first set that is free.
        for current in sorted(np.unique(area), key=lambda each: regions.ranks[each]):
            row = slice(*common.indptr[current : current + 2])
            others = common.indices[row]
            is_smaller = regions.ranks[others] < regions.ranks[current]
            taken = set_of_area[others[is_smaller & (common.data[row] > _SLIVER * sizes[others])]]
            set_of_area[current] = min({*range(_MOST_SETS)} - {*taken}, default=_MOST_SETS - 1)
    return [np.flatnonzero(set_of_area == each) for each in np.unique(set_of_area)]


def _same_groupings(fit: FitData, areas: np.ndarray, inside: np.ndarray) -> tuple[str, ...]:
    """The names of the fit's groupings that divide the sites as the areas do.

    `areas` (site,) are the sites' codes, and `inside` says which sites are in any area.
    """
    names = []
    for name, groups in zip(fit.schema.groupings, fit.model.sites.groups.T, strict=True):
        has_group = groups != NO_GROUP
        if (rows := has_group & inside).any():
            group_agreement = _share_alike(groups[has_group], areas[has_group])[inside[has_group]]
            area_agreement = _share_alike(areas[rows], groups[rows])
            if min(group_agreement.mean(), area_agreement.mean()) >= _NEARLY_ALL:
                names.append(name)
    return tuple(names)


def _share_alike(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each site, the share of those with its key that have its value too."""
    table = pd.DataFrame({"key": keys, "value": values})
    alike = table.groupby(["key", "value"])["key"].transform("size")
    return (alike / table.groupby("key")["key"].transform("size")).to_numpy()


def _has_labels(regions: Regions, grouping: str) -> bool:
    """Whether the target has any label of this grouping, judging by a sample of its cells."""
    if (labels := regions.target.labels(grouping)) is None:
        return False
    values = np.asarray(sample_of(labels, list(labels.dims)))
    # `as_text` gives each value's index among the distinct labels, and those labels as text, which
    # is empty for a missing one.
    return any(as_text(values.ravel(), grouping)[1])


def _members(fit: FitData, regions: Regions) -> csr_array:
    """Ones where a region holds a fitted site: (region, site)."""
    sites = fit.model.sites
    # Sites with no coordinates are put far outside every area.
    xy = sites.xy if fit.schema.is_located else np.full(sites.xy.shape, -1e30)
    xy = regions.in_target_crs(xy, fit.schema.crs)
    if regions.shapes is not None:  # The areas are polygons.
        return points_in_polygons(regions.shapes, xy)
    zones = regions.zones
    assert zones is not None
    labels, is_near = _nearest_zone(regions, xy)
    # `fit.plots` is a table of the plots' other variables. If it has the zones' variable, a plot's
    # own label overrides the nearest cell's. It is matched as text to the zones' distinct `labels`.
    if zones.name in fit.plots:
        plot_index, plot_texts = as_text(fit.plots[zones.name].to_numpy(), zones.name)
        zone_index, zone_texts = as_text(zones.labels, zones.name)
        zone_by_text = dict(zip(zone_texts[zone_index], zones.labels, strict=True))
        labels[sites.has_plot] = np.array(list(map(zone_by_text.get, plot_texts)), object)[
            plot_index
        ]
        is_near |= sites.has_plot
    # Each site has a 1 in the row of its zone, or a 0 if it is not near.
    members = zones.indicators(labels, 1.0 * is_near)
    members.eliminate_zeros()
    return members


def _nearest_zone(regions: Regions, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zone of the cell nearest to each site, and whether that cell is near enough to count."""
    assert regions.zones is not None
    target = regions.target
    zone = target.variables[regions.zones.name_in_target]  # each cell's label
    if regions.transform is None:  # There is no affine transform, so the target is points.
        points = np.column_stack(np.broadcast_arrays(*(target.variables[k].values for k in "xy")))
        points = np.nan_to_num(points, nan=1e30)  # so far away that it is never the nearest
        # The typical spacing is the median distance from a point to the next.
        distances, nearest = KDTree(points).query(xy)
        return zone.values[nearest].astype(object), distances <= 3 * typical_spacing(points)
    pixels, is_on_grid = regions.pixels_at(xy)
    indexers = {dim: xr.Variable("site", each) for dim, each in zip(zone.dims, pixels, strict=True)}
    return zone.isel(indexers).values.astype(object), is_on_grid
