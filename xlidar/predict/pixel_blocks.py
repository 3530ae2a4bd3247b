"""Blocks of like pixels, for each of which a total draws only the middle one.

An area's mean is that of the map, at every pixel. Only its error needs draws, and the errors of a
block's n pixels are much alike, but for their noise. So in each draw a block's mean departs from
the map by

    r m + (y - m) / sqrt(n), less the mean of that over the draws

where y is the draw at its middle pixel, and m is that draw without the noise. The ratio r is about
that of the block's mean sd to the middle pixel's. A pixel that is alone in its block keeps its own
draws.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from xlidar.cube.groups import ALONE
from xlidar.models.contract import BlockDraws
from xlidar.models.sites import NO_GROUP, Places, Revisits
from xlidar.predict import tiles
from xlidar.predict.regions import Regions, main_regions

_FEWEST_IN_AN_AREA = 64  # blocks, so that its kinds of ground are all among them
_FEWEST_IN_ALL = 8_192  # which take about a second to draw
_WIDEST = 16  # pixels
_MOST_RATIO = 3.0  # A nearly certain pixel, as on bare ground, cannot speak for a forest.


class PixelBlocks(NamedTuple):
    """Those of one tile."""

    middles: np.ndarray  # (block,), ascending rows of the tile's places
    places: Places  # at those, with their `block_side`
    members: csr_array  # (place, block), ones
    strides: np.ndarray  # (block,): the side of the square that it lies in, in pixels

    @classmethod
    def one_each(cls, places: Places, rows: np.ndarray) -> Self:
        """A block for each of some `rows` of the places."""
        blocks = np.arange(len(rows))
        members = csr_array((np.ones(len(rows)), (rows, blocks)), (len(places), len(rows)))
        return cls(rows, places[rows], members, np.ones(len(rows), int))

    @property
    def sizes(self) -> np.ndarray:
        """In pixels: (block,)."""
        return self.members.sum(axis=0)

    def spread(self, sd: np.ndarray) -> "BlockSpread":
        """From the map's `sd` (place, column), which is zero where it has none.

        Whichever pixel is the middle one, r times its sd is the block's mean sd on average.
        """
        own = sd + 1e-30
        usual = self.members @ (self.members.T @ own / self.sizes[:, None])
        ratios = np.minimum(usual / own, _MOST_RATIO)
        ratios = ratios[self.middles] * (self.members.T @ own) / (self.members.T @ (ratios * own))
        sd_of_change = sd[self.middles] * isinstance(self.places, Revisits)
        return BlockSpread(self.sizes, ratios, sd_of_change)


class BlockSpread(NamedTuple):
    """What turns the draws at blocks' middles into those of the blocks."""

    sizes: np.ndarray  # (block,), in pixels
    ratios: np.ndarray  # (block, column): r
    sd_of_change: np.ndarray  # (block, column), at the middle; zero but for a number's change

    def means(self, draws: BlockDraws) -> np.ndarray:
        """The departures above, or a single pixel's values: (block, column times draw)."""
        rows = np.flatnonzero(self.sizes > 1)
        if not len(rows):
            return draws.values
        shape = len(rows), self.ratios.shape[1], -1
        smooth = draws.without_noise[rows].reshape(shape)
        noise = draws.values[rows].reshape(shape) - smooth
        if (sd := self.sd_of_change[rows]).any():
            # Each date's noise is drawn afresh, though a part of it lasts and cancels in a change.
            share = (sd**2 - smooth.var(axis=2)) / (noise.var(axis=2) + 1e-300)
            noise *= np.sqrt(np.where(sd > 0, share.clip(0, 1), 1.0))[..., None]
        departures = self.ratios[rows, :, None] * smooth
        departures += noise / np.sqrt(self.sizes[rows, None, None])
        departures -= departures.mean(axis=2, keepdims=True)
        found = draws.values.copy()
        found[rows] = departures.reshape(len(rows), -1)
        return found

    def expected(self, draws: BlockDraws) -> np.ndarray:
        """The part of those means that follows the parameters, up to a constant."""
        count = draws.expected.shape[1] // self.ratios.shape[1]
        return draws.expected * np.repeat(self.ratios, count, axis=1)


@dataclass(frozen=True)
class Blocking:
    """How wide the blocks of each region may be. It can be pickled."""

    strides: np.ndarray  # (region,), in pixels
    ranks: np.ndarray  # (region,), from the smallest
    pixel_side: float  # in the fit's coordinates
    pixels: np.ndarray  # (area,)

    @classmethod
    def none(cls, regions: Regions) -> Self:
        """Every cell is drawn."""
        return cls(np.ones(regions.count, int), regions.ranks, 0.0, regions.pixels)

    @classmethod
    def of(cls, regions: Regions) -> Self:
        """For areas on a grid. No block is wider than the strip or the stand that it is in."""
        pixels = regions.pixels
        in_a_block = np.minimum(pixels / _FEWEST_IN_AN_AREA, pixels.sum() / _FEWEST_IN_ALL)
        strides = np.full(regions.count, _WIDEST)  # An overlap has that of its areas.
        own = np.minimum(np.sqrt(in_a_block), regions.half_widths())
        strides[: len(pixels)] = own.clip(1, _WIDEST)
        return cls(strides, regions.ranks, regions.pixel_side(), pixels)

    @property
    def has_blocks(self) -> bool:
        return bool((self._of_areas > 1).any())

    @property
    def count(self) -> float:
        """Of the blocks, roughly."""
        return float(np.sum(self.pixels / self._of_areas**2))

    @property
    def usual_stride(self) -> float:
        return float(np.sqrt(self.pixels.sum() / max(self.count, 1e-9)))

    @property
    def fits_wide_tiles(self) -> bool:
        """Whether a wide tile could have hardly more blocks than a plain one has pixels."""
        return self.has_blocks and self.pixels[self._of_areas == 1].sum() <= tiles.SIDE**2

    @property
    def _of_areas(self) -> np.ndarray:
        return self.strides[: len(self.pixels)]

    def __call__(
        self, cells: np.ndarray, places: Places, weights: csr_array, has_lidar: np.ndarray
    ) -> PixelBlocks:
        """From a tile's places, their `cells` (place, 2) and the overlay's (region, place).

        A block is the pixels of one square that are in one region, and alike in what was measured.
        """
        entries = weights.tocoo()
        rows = np.unique(entries.col)
        strides = np.full(len(places), _WIDEST)
        np.minimum.at(strides, entries.col, self.strides[entries.row])
        if (strides[rows] == 1).all():
            return PixelBlocks.one_each(places, rows)

        squares = cells // strides[:, None]
        columns = [strides, *squares.T, main_regions(weights, self.ranks), has_lidar > 0]
        table = pd.DataFrame(dict(enumerate([*columns, *_kinds(places)]))).iloc[rows]
        block = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
        middles = _middles(cells[rows], block)
        order = np.argsort(middles)
        block, middles = np.argsort(order)[block], rows[middles[order]]

        # A single pixel is itself a node of a lattice, so only the rest of the side counts.
        sizes = np.bincount(block)
        sides = self.pixel_side * (np.sqrt(sizes) - 1 / sizes)
        members = csr_array((np.ones(len(rows)), (rows, block)), (len(places), len(middles)))
        return PixelBlocks(middles, _as_blocks(places[middles], sides), members, strides[middles])


def _kinds(places: Places) -> list[np.ndarray]:
    """Columns (place,) in which places differ if their errors differ in kind."""
    columns: list[Any] = [
        places.has_profile,
        np.isnan(places.spectra).sum(axis=1),
        places.is_filled.any(axis=1),
        np.round(places.time, 1),
        *_shared_groups(places).T,
    ]
    return [*columns, *_kinds(places.before)] if isinstance(places, Revisits) else columns


def _shared_groups(places: Places) -> np.ndarray:
    """Without the groups of one spot, whose offsets average out in a block as noise does."""
    return np.where(places.groups >= ALONE, NO_GROUP, places.groups)


def _middles(cells: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The row of the cell that is nearest to each block's centre: (block,)."""
    sums = np.column_stack([np.bincount(block, each) for each in cells.T])
    centres = sums / np.bincount(block)[:, None]
    squares = np.sum((cells - centres[block]) ** 2, axis=1)
    return pd.Series(squares).groupby(block).idxmin().to_numpy()


def _as_blocks(places: Places, sides: np.ndarray) -> Places:
    groups = np.where(sides[:, None] > 0, _shared_groups(places), places.groups)
    blocks = replace(places, block_side=sides, groups=groups)
    if isinstance(blocks, Revisits):
        return replace(blocks, before=_as_blocks(blocks.before, sides))
    return blocks
