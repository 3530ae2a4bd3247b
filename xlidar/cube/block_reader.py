"""Turning a block of a target's variables into the places that a model predicts at."""

import zlib
from dataclasses import dataclass

import numpy as np
import pyproj

from xlidar.cube.covariate_gaps import CovariateReader
from xlidar.cube.groups import each_alone
from xlidar.cube.imagery.fitted import FittedImagery
from xlidar.cube.novel_places import NoveltyCheck
from xlidar.cube.schema import Schema
from xlidar.cube.signals import SignalReader
from xlidar.cube.variables import ABOVE, IN_PROFILES, as_numbers, without_codes
from xlidar.doubts import accepting
from xlidar.errors import InputError
from xlidar.geo.crs import describe_crs
from xlidar.models.sites import NO_GROUP, Places

# Keys of a block. Those that end in a space are followed by a variable's name.
AREAS = "codes of: the areas"  # that are totalled, as further groupings along a last axis
IF_UNLABELLED = "codes of: those without "  # for the places whose label is missing
IMAGERY = "bands of: "  # in the fit's order, along a last axis
LABELS = "labels of: "
PLOT_AREA = "square metres of: each point"

_POINTS_JUDGED = 4096  # for novelty, in a block; a grid's tile has a sample of its pixels judged
_PIXELS_JUDGED = 128, 128  # at least, and one in so many


@dataclass(frozen=True)
class BlockReader:
    """Turns a block of a target's variables into `Places`. It is small, and can be pickled."""

    schema: Schema
    covariates: CovariateReader
    crs: pyproj.CRS | None  # the target's, where it is not the fit's
    signal: SignalReader | None
    heights: int
    lookout: NoveltyCheck
    codes: dict[str, np.ndarray]  # for missing data, by covariate and further signal
    accepted: frozenset[str]
    pixel_area: float  # square metres; NaN for points, and where it is not needed

    def __call__(self, block: dict[str, np.ndarray]) -> tuple[np.ndarray, Places]:
        """Which of the block's cells can be predicted at, and those in the fit's CRS and bins.

        The others are masked, or lack a covariate that cannot be filled.
        """
        x, y = np.broadcast_arrays(block["x"], block["y"])
        mask = np.broadcast_to(block.get("mask", np.True_), x.shape)
        active = (mask != 0) & ~np.isnan(mask)
        covariates = self.schema.covariates
        values = self.covariate_values(block, active)
        where = tile_mark(x[active], y[active])
        for at, name in enumerate(each.name for each in covariates):
            if name in self.codes:
                numbers = as_numbers(values[at], name)
                values[at] = without_codes(numbers, self.codes[name], name, where)
        known, design, is_filled = self.covariates(values, int(active.sum()), where)
        active[active] = known
        xy, name = self.project(x[active], y[active]), self.schema.signal
        signal = np.broadcast_to(np.nan, (len(xy), self.heights))
        if self.signal is not None:
            signal = as_numbers(block[name][active], name)
        where = tile_mark(xy, design, signal)
        if self.signal is not None:
            signal = without_codes(signal, IN_PROFILES, name, where)
            above = np.broadcast_to(block.get(ABOVE, np.nan), x.shape)[active]
            with accepting(self.accepted):
                signal = self.signal(signal, above, where)
        spectra = [np.empty((len(xy), 0))]
        for bands in self.schema.spectra:
            absent = np.broadcast_to(np.nan, (*x.shape, len(bands.labels)))
            numbers = as_numbers(block.get(bands.name, absent)[active], bands.name)
            spectra.append(without_codes(numbers, self.codes[bands.name], bands.name, where))
        area = np.broadcast_to(block.get(PLOT_AREA, self.pixel_area), x.shape)[active]
        places = Places(
            xy,
            design,
            signal,
            spectra=np.hstack(spectra),
            time=self.schema.times(design),
            groups=each_alone(self._groups(block, active), xy),
            area=area,
            is_filled=is_filled,
        )
        least, step = _PIXELS_JUDGED
        self.lookout(places, _POINTS_JUDGED if x.ndim == 1 else max(least, len(xy) // step), where)
        return active, places

    def covariate_values(
        self, block: dict[str, np.ndarray], active: np.ndarray
    ) -> list[np.ndarray]:
        """Of each covariate, at a block's `active` cells."""
        found: dict[str, np.ndarray] = {}
        for imagery in FittedImagery.all_in(self.schema):
            bands = block[IMAGERY + imagery.name]
            bands = np.broadcast_to(bands, (*active.shape, bands.shape[-1]))[active]
            found |= dict(zip((each.name for each in imagery.covariates), bands.T, strict=True))
        names = (each.name for each in self.schema.covariates)
        return [
            found[name] if name in found else np.broadcast_to(block[name], active.shape)[active]
            for name in names
        ]

    def _groups(self, block: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
        """Their codes (place, grouping). A total may add `AREAS` or `IF_UNLABELLED`."""
        columns = []
        for each in self.schema.groups:
            labels = np.broadcast_to(block.get(LABELS + each.name, np.nan), active.shape)
            codes = each.encode(labels[active])
            if IF_UNLABELLED + each.name in block:
                codes = np.where(codes == NO_GROUP, block[IF_UNLABELLED + each.name][active], codes)
            columns.append(codes)
        if AREAS in block:
            columns += list(block[AREAS][active].T)
        return np.array(columns, np.int64).reshape(len(columns), active.sum()).T

    def project(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Coordinates in the fit's CRS: (place, 2)."""
        x, y = as_numbers(x, "x", complete=True), as_numbers(y, "y", complete=True)
        if self.crs is None or self.schema.crs is None:
            return np.column_stack([x, y])
        move = pyproj.Transformer.from_crs(self.crs, self.schema.crs, always_xy=True)
        xy = np.column_stack(move.transform(x, y))
        if not np.isfinite(xy).all():
            raise InputError(
                f"The target's coordinates cannot be moved from its CRS, {describe_crs(self.crs)}, "
                f"to the fit's, {describe_crs(self.schema.crs)}. Check the target's CRS."
            )
        return xy


def tile_mark(*arrays: np.ndarray) -> tuple[int, ...]:
    """Tells a tile from the others, and from the same tile of another map, by a few of its rows."""
    return tuple(zlib.crc32(each[:: len(each) // 16 + 1].tobytes()) for each in arrays)
