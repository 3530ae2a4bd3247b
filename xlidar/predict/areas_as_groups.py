"""The areas of a total as groups of places: ones that the fit knew, or ones that it did not.

Stands differ by more than their LiDAR shows. A fit that was not told of them would be falsely sure
of each, so the model is given every fitted site's area, and allows for that.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.cube.block_reader import AREAS, IF_UNLABELLED
from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import NEW, as_text
from xlidar.cube.target_checks import sample_of
from xlidar.geo.polygons import holding
from xlidar.models.contract import AllowsForAreas
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import NO_GROUP
from xlidar.predict.regions import Regions, main_regions
from xlidar.predict.tiles import Block

_NEARLY_ALL = 0.9  # of the sites. A few lie on edges, or have a label from an older map
_SLIVER = 0.1  # of the smaller of two areas
_MOST_SETS = 3


class _AreaSet(NamedTuple):
    """Some areas that do not overlap, which are one grouping."""

    areas: np.ndarray  # their numbers
    ranks: np.ndarray  # (area of the set,), from the smallest
    fitted_as: tuple[str, ...]  # the fit's groupings that these areas are, if any

    def codes(self, weights: csr_array) -> np.ndarray:
        """Of each cell, from the overlay's (region, cell): a rank, or their count for none."""
        return main_regions(weights[self.areas], self.ranks)


@dataclass(frozen=True)
class AreasAsGroups:
    """It adds codes to the blocks of a target. It is small, and can be pickled."""

    known: list[_AreaSet]  # to the fit
    unknown: list[_AreaSet]

    @classmethod
    def of(cls, fit: FitData, regions: Regions) -> tuple[Self, np.ndarray | None]:
        """Also the fitted sites' codes (site, set) in any sets of areas that are `unknown`."""
        if not isinstance(fit.model, AllowsForAreas):
            return cls([], []), None
        members = _members(fit, regions)
        known, unknown = [], []
        for areas in _sets_without_overlaps(regions):
            area_set = _AreaSet(areas, regions.ranks[areas].argsort().argsort(), ())
            codes = area_set.codes(members)
            inside = codes < len(areas)
            if fitted_as := _same_groupings(fit, codes, inside):
                known.append(area_set._replace(fitted_as=fitted_as))
            elif not fit.schema.is_located and not inside.any():  # The plots may be anywhere.
                is_labelled = any(_has_labels(regions, name) for name in fit.schema.groupings)
                if len(areas) > 1 and not is_labelled:
                    unknown.append(area_set)
            elif len(areas) > 1 or inside.mean() < _NEARLY_ALL:  # One for all has no offset.
                unknown.append(area_set)
        of_sites = np.column_stack([each.codes(members) for each in unknown]) if unknown else None
        return cls(known, unknown), of_sites

    def add_to(self, block: Block, weights: csr_array, shape: tuple[int, ...]) -> Block:
        """`weights` (region, cell) are the overlay's. Where the areas are the fit's own groups,
        the places of an area that have no label share one new offset."""
        added = {
            IF_UNLABELLED + name: 2 * NEW + area_set.codes(weights).reshape(shape)
            for area_set in self.known
            for name in area_set.fitted_as
        }
        if self.unknown:
            added[AREAS] = np.stack(
                [each.codes(weights).reshape(shape) for each in self.unknown], -1
            )
        return block | added


def _sets_without_overlaps(regions: Regions) -> list[np.ndarray]:
    """The areas' numbers, in sets that overlap by slivers at most, such as stands and then their
    compartments. Any that are left over join the last set."""
    count = len(regions.labels)
    set_of = np.zeros(count, int)
    piece, area = regions.holders
    if len(area):
        assert regions.shapes is not None
        sizes = extras.require("shapely", extra="vector").area(regions.shapes)
        held = csr_array((np.sqrt(sizes[count + piece]), (area, piece)), (count, piece.max() + 1))
        common = held @ held.T  # (area, area), their overlaps
        for own in sorted(np.unique(area), key=lambda each: regions.ranks[each]):
            row = slice(*common.indptr[own : own + 2])
            others = common.indices[row]
            is_smaller = regions.ranks[others] < regions.ranks[own]
            taken = set_of[others[is_smaller & (common.data[row] > _SLIVER * sizes[others])]]
            set_of[own] = min({*range(_MOST_SETS)} - {*taken}, default=_MOST_SETS - 1)
    return [np.flatnonzero(set_of == each) for each in np.unique(set_of)]


def _same_groupings(fit: FitData, areas: np.ndarray, inside: np.ndarray) -> tuple[str, ...]:
    """The fit's groupings that divide the sites `inside` the `areas` (site,) as those do."""
    found = []
    for name, groups in zip(fit.schema.groupings, fit.model.sites.groups.T, strict=True):
        has_group = groups != NO_GROUP
        if (rows := has_group & inside).any():
            of_groups = _share_alike(groups[has_group], areas[has_group])[inside[has_group]]
            of_areas = _share_alike(areas[rows], groups[rows])
            if min(of_groups.mean(), of_areas.mean()) >= _NEARLY_ALL:
                found.append(name)
    return tuple(found)


def _share_alike(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each site, the share of those with its key that have its value too."""
    table = pd.DataFrame({"key": keys, "value": values})
    alike = table.groupby(["key", "value"])["key"].transform("size")
    return (alike / table.groupby("key")["key"].transform("size")).to_numpy()


def _has_labels(regions: Regions, grouping: str) -> bool:
    """Whether a sample of the target's places has any."""
    if (labels := regions.target.labels(grouping)) is None:
        return False
    values = np.asarray(sample_of(labels, list(labels.dims)))
    return any(as_text(values.ravel(), grouping)[1])


def _members(fit: FitData, regions: Regions) -> csr_array:
    """Ones where a region holds a fitted site: (region, site)."""
    sites = fit.model.sites
    xy = sites.xy if fit.schema.is_located else np.full(sites.xy.shape, -1e30)
    xy = regions.in_target_crs(xy, fit.schema.crs)
    if regions.shapes is not None:
        return holding(regions.shapes, xy)
    zones = regions.zones
    assert zones is not None
    labels, is_near = _nearest_zone(regions, xy)
    if zones.name in fit.plots:
        which, spelled = as_text(fit.plots[zones.name].to_numpy(), zones.name)
        own, of_zones = as_text(zones.labels, zones.name)
        as_zone = dict(zip(of_zones[own], zones.labels, strict=True))
        labels[sites.has_plot] = np.array(list(map(as_zone.get, spelled)), object)[which]
        is_near |= sites.has_plot
    members = zones.indicators(labels, 1.0 * is_near)
    members.eliminate_zeros()
    return members


def _nearest_zone(regions: Regions, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That of the target's cell that is nearest to each site; and whether the site is at it."""
    assert regions.zones is not None
    target = regions.target
    zone = target.variables[regions.zones.key]
    if regions.transform is None:
        points = np.column_stack(np.broadcast_arrays(*(target.variables[k].values for k in "xy")))
        points = np.nan_to_num(points, nan=1e30)
        gaps, nearest = KDTree(points).query(xy)
        return zone.values[nearest].astype(object), gaps <= 3 * typical_spacing(points)
    pixels, is_on_grid = regions.pixels_at(xy)
    at = {dim: xr.Variable("site", each) for dim, each in zip(zone.dims, pixels, strict=True)}
    return zone.isel(at).values.astype(object), is_on_grid
