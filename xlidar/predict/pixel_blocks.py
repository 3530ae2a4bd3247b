"""Speeding up area totals, by drawing only the middle pixel of each block of similar pixels.

A total's uncertainty comes from spatially correlated posterior draws, which are costly at every
pixel. But an area's mean is simply that of the map. Only its error needs draws, and the errors of a
block's n neighbouring pixels are much alike, but for their independent noise. So in each draw a
block's mean departs from the map by

    d - (the mean of d over the draws),   with d = r m + (y - m) / sqrt(n)

where y is the draw at its middle pixel, and m is that draw without the noise. The ratio r is about
that of the block's mean sd to the middle pixel's. A pixel that is alone in its block keeps its own
draws.

`Blocking` cuts each tile (a large square of pixels, handled by one task) into `PixelBlocks`, and
`BlockSpread` applies the formula. A "stride" is the side, in pixels, of the squares that blocks are
cut from. A "place" is a pixel that is predicted. A "region" is one of the user's areas, or a piece
that several share. A "column" is a numeric response, or the probability of one class. `Revisits`
are places at two dates, for a change. `BlockDraws` has y as `values`, m as `without_noise` and, for
an evenly spaced subset of the draws, the mean that the draw's parameters imply as `expected`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from xlidar.cube.groups import FIRST_LONE_CODE
from xlidar.models.contract import BlockDraws
from xlidar.models.sites import NO_GROUP, Places, Revisits
from xlidar.predict import tiles
from xlidar.predict.regions import Regions, main_regions

_FEWEST_IN_AN_AREA = 64  # blocks in an area, so that its kinds of ground are all among them
_FEWEST_IN_ALL = 8_192  # blocks in all areas together; this many take about a second to draw
_WIDEST = 16  # the largest stride, in pixels
# The cap on r. A nearly certain pixel, as on bare ground, cannot speak for a forest.
_MOST_RATIO = 3.0


class PixelBlocks(NamedTuple):
    """The blocks of one tile."""

    middles: np.ndarray  # (block,): the middle pixels' indices among the tile's places, ascending
    places: Places  # the middle pixels, each with its block's side as `block_side`
    members: csr_array  # (place, block): 1 where the place is in the block
    strides: np.ndarray  # (block,): the side of the square that it lies in, in pixels

    @classmethod
    def one_each(cls, places: Places, rows: np.ndarray) -> Self:
        """Blocks of a single pixel, one for each of the places at `rows`."""
        blocks = np.arange(len(rows))
        members = csr_array((np.ones(len(rows)), (rows, blocks)), (len(places), len(rows)))
        return cls(rows, places[rows], members, np.ones(len(rows), int))

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels in each block: (block,)."""
        return self.members.sum(axis=0)

    def spread(self, sd: np.ndarray) -> "BlockSpread":
        """Work out each block's r from the map's `sd` (place, column), which is zero for a class.

        It is scaled so that r times the middle pixel's sd would equal the block's mean sd, on
        average over which of its pixels is the middle one.
        """
        pixel_sd = sd + 1e-30
        block_mean_sd = self.members @ (self.members.T @ pixel_sd / self.sizes[:, None])
        ratios = np.minimum(block_mean_sd / pixel_sd, _MOST_RATIO)
        ratios = (
            ratios[self.middles]
            * (self.members.T @ pixel_sd)
            / (self.members.T @ (ratios * pixel_sd))
        )
        sd_of_change = sd[self.middles] * isinstance(self.places, Revisits)
        return BlockSpread(self.sizes, ratios, sd_of_change)


class BlockSpread(NamedTuple):
    """What turns the draws at blocks' middles into those of the blocks."""

    sizes: np.ndarray  # (block,), in pixels
    ratios: np.ndarray  # (block, column): r
    # (block, column): the map's sd at the middle pixel, if the response is a numeric change between
    # two dates. Otherwise it is zero.
    sd_of_change: np.ndarray

    def means(self, draws: BlockDraws) -> np.ndarray:
        """Each block's departure from the map in each draw: (block, column times draw).

        A block of one pixel has that pixel's drawn values instead, not a departure.
        """
        rows = np.flatnonzero(self.sizes > 1)
        if not len(rows):
            return draws.values
        shape = len(rows), self.ratios.shape[1], -1
        smooth = draws.without_noise[rows].reshape(shape)
        noise = draws.values[rows].reshape(shape) - smooth
        if (sd := self.sd_of_change[rows]).any():
            # Each date's noise was drawn independently, though a part of it is common to both and
            # cancels in a change. So shrink it to the variance that the map's sd leaves for it.
            share = (sd**2 - smooth.var(axis=2)) / (noise.var(axis=2) + 1e-300)
            noise *= np.sqrt(np.where(sd > 0, share.clip(0, 1), 1.0))[..., None]
        departures = self.ratios[rows, :, None] * smooth
        departures += noise / np.sqrt(self.sizes[rows, None, None])
        departures -= departures.mean(axis=2, keepdims=True)
        by_block = draws.values.copy()
        by_block[rows] = departures.reshape(len(rows), -1)
        return by_block

    def expected(self, draws: BlockDraws) -> np.ndarray:
        """The part of `means` that is due to the model's parameters, up to a constant."""
        count = draws.expected.shape[1] // self.ratios.shape[1]
        return draws.expected * np.repeat(self.ratios, count, axis=1)


@dataclass(frozen=True)
class Blocking:
    """How wide the blocks of each region may be. It can be pickled."""

    strides: np.ndarray  # (region,), in pixels
    ranks: np.ndarray  # (region,): the regions' order by size, which breaks ties between them
    pixel_side: float  # in the fit's coordinates
    pixels: np.ndarray  # (area,): how many pixels each area has

    @classmethod
    def none(cls, regions: Regions) -> Self:
        """The blocking in which every pixel or point is drawn by itself."""
        return cls(np.ones(regions.count, int), regions.ranks, 0.0, regions.pixels)

    @classmethod
    def of(cls, regions: Regions) -> Self:
        """Choose the strides for areas on a grid. Small or narrow areas get small strides."""
        pixels = regions.pixels  # (area,): how many each has
        pixels_per_block = np.minimum(pixels / _FEWEST_IN_AN_AREA, pixels.sum() / _FEWEST_IN_ALL)
        # The areas come first among the regions. The shared pieces after them are left at the
        # widest stride, which sets no limit, since a pixel takes the least stride of its regions.
        strides = np.full(regions.count, _WIDEST)
        # An area's half width is its size over its perimeter, in pixels.
        area_strides = np.minimum(np.sqrt(pixels_per_block), regions.half_widths())
        strides[: len(pixels)] = area_strides.clip(1, _WIDEST)
        return cls(strides, regions.ranks, regions.pixel_side(), pixels)

    @property
    def has_blocks(self) -> bool:
        return bool((self._area_strides > 1).any())

    @property
    def count(self) -> float:
        """Roughly how many blocks there are in all."""
        return float(np.sum(self.pixels / self._area_strides**2))

    @property
    def usual_stride(self) -> float:
        """The side, in pixels, of a block of the mean size."""
        return float(np.sqrt(self.pixels.sum() / max(self.count, 1e-9)))

    @property
    def fits_wide_tiles(self) -> bool:
        """Whether tiles can have twice their usual `SIDE` of pixels, without many more to draw.

        They can if the pixels that are drawn singly would all fit in one usual tile.
        """
        return self.has_blocks and self.pixels[self._area_strides == 1].sum() <= tiles.SIDE**2

    @property
    def _area_strides(self) -> np.ndarray:
        return self.strides[: len(self.pixels)]

    def __call__(
        self, cells: np.ndarray, places: Places, weights: csr_array, has_lidar: np.ndarray
    ) -> PixelBlocks:
        """Cut one tile's places into blocks.

        A block is the pixels of one square that are in one region, and alike in what was measured
        there. `cells` (place, 2) are their rows and columns in the tile, and `weights` (region,
        place) their hectares in each region. `has_lidar` (place,) is 1, 0 or, if unknown, NaN.
        """
        entries = weights.tocoo()
        rows = np.unique(entries.col)
        strides = np.full(len(places), _WIDEST)
        np.minimum.at(strides, entries.col, self.strides[entries.row])
        if (strides[rows] == 1).all():
            return PixelBlocks.one_each(places, rows)

        squares = cells // strides[:, None]
        # A pixel's main region is the one that has most of it.
        columns = [strides, *squares.T, main_regions(weights, self.ranks), has_lidar > 0]
        table = pd.DataFrame(dict(enumerate([*columns, *_kinds(places)]))).iloc[rows]
        block = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
        middles = _middles(cells[rows], block)
        order = np.argsort(middles)
        block, middles = np.argsort(order)[block], rows[middles[order]]

        # A block's side is about sqrt(size) pixels. The model already takes a single pixel for a
        # point, so the side is reduced to make it zero for a block of one.
        sizes = np.bincount(block)
        sides = self.pixel_side * (np.sqrt(sizes) - 1 / sizes)
        members = csr_array((np.ones(len(rows)), (rows, block)), (len(places), len(middles)))
        return PixelBlocks(middles, _as_blocks(places[middles], sides), members, strides[middles])


def _kinds(places: Places) -> list[np.ndarray]:
    """Keys, each (place,), that pixels must share to be in one block.

    Pixels have errors of different kinds if they differ in which LiDAR, spectra or covariates were
    measured, in their date, or in their group (such as a stand).
    """
    keys: list[Any] = [
        places.has_profile,  # whether any LiDAR was measured
        np.isnan(places.spectra).sum(axis=1),  # how many bands of imagery are missing
        places.is_filled.any(axis=1),  # whether any covariate was imputed
        np.round(places.time, 1),  # in years
        *_shared_groups(places).T,
    ]
    # `before` is the same places at the earlier date.
    return [*keys, *_kinds(places.before)] if isinstance(places, Revisits) else keys


def _shared_groups(places: Places) -> np.ndarray:
    """The places' group codes (place, grouping), without the groups of a single location.

    A grouping is a variable of labels, such as stand. A place with no label may have a group to
    itself, with a code from `FIRST_LONE_CODE` up. Such a group's random offset averages out in a
    block, as noise does.
    """
    return np.where(places.groups >= FIRST_LONE_CODE, NO_GROUP, places.groups)


def _middles(cells: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The index of the cell that is nearest to each block's centre: (block,)."""
    sums = np.column_stack([np.bincount(block, each) for each in cells.T])
    centres = sums / np.bincount(block)[:, None]
    squared_distances = np.sum((cells - centres[block]) ** 2, axis=1)
    return pd.Series(squared_distances).groupby(block).idxmin().to_numpy()


def _as_blocks(places: Places, sides: np.ndarray) -> Places:
    """Mark middle pixels as standing for blocks with these `sides`, at both dates of a change."""
    groups = np.where(sides[:, None] > 0, _shared_groups(places), places.groups)
    blocks = replace(places, block_side=sides, groups=groups)
    if isinstance(blocks, Revisits):
        return replace(blocks, before=_as_blocks(blocks.before, sides))
    return blocks
