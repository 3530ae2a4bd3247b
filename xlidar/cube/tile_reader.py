"""Turn one tile of a target into the arrays that a model predicts from.

A target is the Dataset of points, or the grid, at which a fit predicts. `targets.py` checks it once
and makes a `TileReader`. The reader is then called on each tile: a square of the grid or a run of
points, given as a dict of NumPy arrays. It drops masked cells, turns codes for missing data such as
-9999 into NaN, and returns the rest as `Places`, in the fit's CRS and height bins. Warnings are
left as notes, which are merged over all the tiles.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pyproj

from xlidar.cube.covariate_gaps import CovariateReader
from xlidar.cube.groups import with_lone_groups
from xlidar.cube.imagery.fitted import FittedImagery
from xlidar.cube.novel_places import NoveltyCheck
from xlidar.cube.schema import Schema
from xlidar.cube.signals import SignalReader
from xlidar.cube.variables import ABOVE_TOP, IN_PROFILES, as_numbers, without_codes
from xlidar.doubts import accepting
from xlidar.errors import InputError
from xlidar.geo.crs import describe_crs
from xlidar.models.sites import NO_GROUP, Places

# A tile's keys are the target's own names, and these. A key that ends in a space is followed by a
# variable's name. A grouping is a variable of labels, such as stands, and a code numbers a group.

# The codes of the areas that are totalled, as further groupings along a last axis.
AREAS = "codes of: the areas"
IF_UNLABELLED = "codes of: those without "  # codes for the places that lack a label
IMAGERY = "bands of: "  # imagery's bands in the fit's order, along a last axis
LABELS = "labels of: "  # a grouping's labels
PLOT_AREA = "square metres of: each point"

# Only a sample of each tile is checked for novelty, that is, for being unlike the fitted plots.
_POINTS_CHECKED = 4096  # at most, in a tile of points
_FEWEST_PIXELS_CHECKED = 128  # in a tile of a grid
_PIXEL_STEP = 128  # in a larger tile, one pixel in this many is checked


@dataclass(frozen=True)
class TileReader:
    """Turns a tile of a target's variables into `Places`. It is small, and can be pickled."""

    schema: Schema
    covariates: CovariateReader
    crs: pyproj.CRS | None  # the target's, where it is not the fit's
    signal: SignalReader | None  # None if the target has no LiDAR profiles
    heights: int  # the number of the fit's height bins
    novelty_check: NoveltyCheck
    # The values that mean missing data, for each covariate and each further signal, such as a
    # spectrum.
    codes: dict[str, np.ndarray]
    # The names of the checks that the user overrode with `accept=`.
    accepted: frozenset[str]
    pixel_area: float  # square metres; NaN for points, and where it is not needed

    def __call__(self, tile: dict[str, np.ndarray]) -> tuple[np.ndarray, Places]:
        """Return which of the tile's cells can be predicted at, and those cells as `Places`.

        The other cells are masked, or lack a covariate that cannot be filled.
        """
        x, y = np.broadcast_arrays(tile["x"], tile["y"])
        mask = np.broadcast_to(tile.get("mask", np.True_), x.shape)
        active = (mask != 0) & ~np.isnan(mask)
        covariates = self.schema.covariates
        values = self.covariate_values(tile, active)
        tile_id = _tile_id(x[active], y[active])
        for index, name in enumerate(each.name for each in covariates):
            if name in self.codes:
                numbers = as_numbers(values[index], name)
                values[index] = without_codes(numbers, self.codes[name], name, tile_id)
        is_usable, design, is_filled = self.covariates(values, int(active.sum()), tile_id)
        active[active] = is_usable

        xy = self.project(x[active], y[active])
        name = self.schema.signal
        signal = np.broadcast_to(np.nan, (len(xy), self.heights))
        if self.signal is not None:
            signal = as_numbers(tile[name][active], name)
        tile_id = _tile_id(xy, design, signal)
        if self.signal is not None:
            signal = without_codes(signal, IN_PROFILES, name, tile_id)
            above = np.broadcast_to(tile.get(ABOVE_TOP, np.nan), x.shape)[active]
            with accepting(self.accepted):
                signal = self.signal(signal, above, tile_id)
        spectra = [np.empty((len(xy), 0))]
        for bands in self.schema.spectra:
            absent = np.broadcast_to(np.nan, (*x.shape, len(bands.labels)))
            numbers = as_numbers(tile.get(bands.name, absent)[active], bands.name)
            spectra.append(without_codes(numbers, self.codes[bands.name], bands.name, tile_id))
        area = np.broadcast_to(tile.get(PLOT_AREA, self.pixel_area), x.shape)[active]
        places = Places(
            xy,
            design,
            signal,
            spectra=np.hstack(spectra),
            time=self.schema.times(design),
            groups=with_lone_groups(self._groups(tile, active), xy),
            area=area,
            is_filled=is_filled,
        )
        if x.ndim == 1:
            sample_size = _POINTS_CHECKED
        else:
            sample_size = max(_FEWEST_PIXELS_CHECKED, len(xy) // _PIXEL_STEP)
        self.novelty_check(places, sample_size, tile_id)
        return active, places

    def covariate_values(self, tile: dict[str, np.ndarray], active: np.ndarray) -> list[np.ndarray]:
        """Return each covariate's values (place,) at the tile's `active` cells."""
        imagery_bands: dict[str, np.ndarray] = {}
        for imagery in FittedImagery.all_in(self.schema):
            bands = tile[IMAGERY + imagery.name]
            bands = np.broadcast_to(bands, (*active.shape, bands.shape[-1]))[active]
            imagery_bands |= dict(
                zip((each.name for each in imagery.covariates), bands.T, strict=True)
            )
        names = (each.name for each in self.schema.covariates)
        return [
            imagery_bands[name]
            if name in imagery_bands
            else np.broadcast_to(tile[name], active.shape)[active]
            for name in names
        ]

    def _groups(self, tile: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
        """Return the codes of the `active` cells' groups: (place, grouping).

        When areas are totalled, the tile may also hold `AREAS` or `IF_UNLABELLED`.
        """
        columns = []
        for grouping in self.schema.groups:
            labels = np.broadcast_to(tile.get(LABELS + grouping.name, np.nan), active.shape)
            codes = grouping.encode(labels[active])
            if IF_UNLABELLED + grouping.name in tile:
                codes = np.where(
                    codes == NO_GROUP, tile[IF_UNLABELLED + grouping.name][active], codes
                )
            columns.append(codes)
        if AREAS in tile:
            columns += list(tile[AREAS][active].T)
        return np.array(columns, np.int64).reshape(len(columns), active.sum()).T

    def project(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return coordinates in the fit's CRS: (place, 2)."""
        x, y = as_numbers(x, "x", complete=True), as_numbers(y, "y", complete=True)
        if self.crs is None or self.schema.crs is None:
            return np.column_stack([x, y])
        transformer = pyproj.Transformer.from_crs(self.crs, self.schema.crs, always_xy=True)
        xy = np.column_stack(transformer.transform(x, y))
        if not np.isfinite(xy).all():
            raise InputError(
                f"The target's coordinates cannot be moved from its CRS, {describe_crs(self.crs)}, "
                f"to the fit's, {describe_crs(self.schema.crs)}. Check the target's CRS."
            )
        return xy


def _tile_id(*arrays: np.ndarray) -> tuple[int, ...]:
    """Identify a tile, for its notes, by checksums of a few rows of its arrays.

    They tell it from the other tiles, and from the same tile of another map.
    """
    return tuple(zlib.crc32(each[:: len(each) // 16 + 1].tobytes()) for each in arrays)
