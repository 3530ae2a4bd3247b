"""The areas of a total as groups of places: ones that the fit knew, or ones that it did not.

Stands differ by more than their LiDAR shows. A fit that was not told of them would be falsely sure
of each, so the model is given every fitted site's area, and allows for that.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.groups import NEW, as_text
from xlidar.cube.target_checks import sample_of
from xlidar.cube.targets import AREAS, STAND_INS
from xlidar.geo.polygons import holding
from xlidar.models.contract import AllowsForAreas, Simulator
from xlidar.models.neighbours import typical_spacing
from xlidar.models.sites import NO_GROUP
from xlidar.predict.joint_draws import Block
from xlidar.predict.regions import Regions

_NEARLY_ALL = 0.9  # of the sites. A few lie on edges, or have a label from an older map


@dataclass(frozen=True)
class AreasAsGroups:
    """It adds codes to the blocks of a target. It is small, and can be pickled."""

    ranks: np.ndarray  # (area,), from the smallest. They are the codes, and their count is "none"
    are_unknown: bool  # to the fit
    same_as: tuple[str, ...]  # the fit's groupings that these areas are

    @classmethod
    def with_simulator(cls, fit: FitData, regions: Regions, draws: int) -> tuple[Self, Simulator]:
        ranks = regions.ranks[: len(regions.labels)].argsort().argsort()
        if not isinstance(fit.model, AllowsForAreas):
            return cls(ranks, False, ()), fit.simulator(draws)
        areas = _codes(_members(fit, regions)[: len(ranks)], ranks)
        inside = areas < len(ranks)
        are_unknown = len(ranks) > 1 or inside.mean() < _NEARLY_ALL
        if not fit.schema.is_located and not inside.any():  # The plots are taken to lie in them.
            is_labelled = any(_has_labels(regions, name) for name in fit.schema.groupings)
            are_unknown = len(ranks) > 1 and not is_labelled
        same_as = []
        for grouping, codes in zip(fit.schema.groups, fit.model.sites.groups.T, strict=True):
            is_involved = (codes != NO_GROUP) & np.isin(codes, codes[inside])
            if not (rows := is_involved & inside).any():
                continue
            are_whole = _agreement(codes[is_involved], areas[is_involved])[inside[is_involved]]
            if are_whole.mean() < _NEARLY_ALL:
                continue
            if _agreement(areas[rows], codes[rows]).mean() >= _NEARLY_ALL:
                same_as.append(grouping.name)
            if grouping.name in same_as or _has_labels(regions, grouping.name):
                are_unknown = False
        simulator = fit.simulator(draws, areas if are_unknown else None)
        return cls(ranks, are_unknown, tuple(same_as)), simulator

    def add_to(self, block: Block, weights: csr_array, shape: tuple[int, ...]) -> Block:
        """`weights` (region, cell) are the overlay's. Where the areas are the fit's own groups,
        the places of an area that have no label share one new offset."""
        if not (self.are_unknown or self.same_as):
            return block
        codes = _codes(weights[: len(self.ranks)], self.ranks).reshape(shape)
        added = {STAND_INS + name: 2 * NEW + codes for name in self.same_as}
        return block | added | ({AREAS: codes} if self.are_unknown else {})


def _codes(weights: csr_array, ranks: np.ndarray) -> np.ndarray:
    """For each cell, the area that has most of it; of several, the smallest."""
    entries = weights.tocoo()
    shares = np.round(entries.data / entries.data.max(initial=1e-300), 6)
    order = np.lexsort([ranks[entries.row], -shares, entries.col])
    cells, firsts = np.unique(entries.col[order], return_index=True)
    codes = np.full(weights.shape[1], len(ranks), np.int64)
    codes[cells] = ranks[entries.row[order[firsts]]]
    return codes


def _agreement(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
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
    target = regions.target
    xy = sites.xy if fit.schema.is_located else np.full(sites.xy.shape, -1e30)
    if target.reader.crs is not None:
        move = pyproj.Transformer.from_crs(fit.schema.crs, target.crs, always_xy=True)
        xy = np.column_stack(move.transform(*xy.T))
    if regions.shapes is not None:
        return holding(regions.shapes, xy)
    zones = regions.zones
    assert zones is not None
    labels, is_near = _nearest_zone(regions, xy)
    if zones.name in fit.plots:
        labels[sites.has_plot] = fit.plots[zones.name].to_numpy()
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
    width, _, left, _, height, top = regions.transform[:6]
    pixels = ((xy - (left, top)) // (width, height)).T[::-1]
    within = pixels.clip(0, np.array(zone.shape)[:, None] - 1).astype(int)
    at = {dim: xr.Variable("site", each) for dim, each in zip(zone.dims, within, strict=True)}
    return zone.isel(at).values.astype(object), (within == pixels).all(axis=0)
