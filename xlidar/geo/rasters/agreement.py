"""Check that the tiles of a raster agree: where they overlap, and across the seams where they meet.

A folder of tiles may mix dates, products or units, such as feet and metres. Before tiles are joined
into a mosaic, neighbours are compared. Overlaps are compared by the means of small square patches,
and seams by the lines of pixels on either side. A disagreement goes to `doubt`, which refuses the
input unless the user has accepted "tiles-disagree".
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from xlidar.doubts import accepted_now, doubt
from xlidar.errors import Message
from xlidar.geo.crs import FEET_IN_A_METRE
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.mosaic import MosaicLayout, box_in, position_in
from xlidar.geo.rasters.samples import SampleSize, pooled, spread_windows

_MOST_NEIGHBOURS = 8  # that one tile is compared with
# Two tiles that share less than this of both sides meet only at a corner, as buffered tiles do with
# those diagonal to them.
_CORNER = 0.1
_EDGE = 10  # pixels that are skipped at an overlap's edge, as often made from too few returns
_PATCH = 16  # pixels along the patches whose means are compared, as single pixels are noisy
_PATCH_TOLERANCES = 5.0  # how many times the tolerance a single patch must differ by
_CHANGED_SHARE = 0.02  # of the compared pixels, in patches that differ, at which tiles disagree
_LONGEST_SEAM = 512  # pixels, that are read along a seam
_SHORTEST_SEAM = 8  # pixels, that it takes to judge one
_LEAST_CORRELATION = 0.5  # between the two sides of a seam, if they show the same ground
_MOST_REMEMBERED = 100_000
# Hashes of the pairs that have passed, in sets of many tiles. The command opens its tiles several
# times.
_AGREED_PAIRS: set[str] = set()


class Seam(NamedTuple):
    """The values (n,) on the two sides of a seam, and their tiles. `high` has the higher mean."""

    low: np.ndarray
    high: np.ndarray
    low_tile: Raster
    high_tile: Raster
    slopes: tuple[float, float]  # across the seam, in the last two pixels of each side

    @property
    def ratio(self) -> float:
        return float(self.high.mean() / self.low.mean()) if self.low.mean() > 0 else np.inf

    @property
    def step(self) -> float:
        return float(np.median(self.high - self.low))

    @property
    def is_correlated(self) -> bool:
        """Whether the two sides rise and fall together, which a clearing's edge would not."""
        return min(self.low.std(), self.high.std()) > 0 and (
            np.corrcoef(self.low, self.high)[0, 1] > _LEAST_CORRELATION
        )

    def has_ratio(self, ratio: float, within: float) -> bool:
        """Whether the sides' means are in this ratio, to the relative error `within`."""
        return abs(self.ratio / ratio - 1) < within

    def is_in_two_units(self) -> bool:
        """Whether the sides differ as feet, decimetres or centimetres do from metres."""
        if self.has_ratio(FEET_IN_A_METRE, 0.01):
            return True
        return self.is_correlated and any(
            self.has_ratio(each, 0.1) for each in (FEET_IN_A_METRE, 10, 100)
        )

    def is_stretched(self, ratio: float) -> bool:
        """Whether the high side is about `ratio` times as high, and varies as much more."""
        spread = ratio * self.low.std()
        return self.has_ratio(ratio, 0.2) and bool(abs(self.high.std() - spread) < 0.25 * spread)

    def is_shifted(self, least: float) -> bool:
        """Whether one side is the other plus a constant, of more than `least`."""
        # Roughness is the sd of the steps between pixels, which an even slope does not change.
        low_steps = np.diff(self.low)
        high_steps = np.diff(self.high)
        is_as_rough = abs(high_steps.std() - low_steps.std()) <= max(
            low_steps.std() / 2, 1e-5 * self.step
        )
        trend = np.linspace(0, (high_steps - low_steps).sum(), self.high.size)
        levelled = self._replace(high=self.high - trend)
        first_slope, second_slope = self.slopes
        slope_continues = abs(first_slope - second_slope) < abs(first_slope) / 10 < self.step / 100
        return (
            self.step > least
            and is_as_rough
            and (self.is_correlated or levelled.is_correlated or slope_continues)
        )


def check_agreement(
    tiles: Sequence[Raster],
    samples: Sequence[Sequence[np.ndarray]],
    tolerance: float,
    is_broken: Callable[[Seam], bool],
    if_padded: Message,
) -> None:
    """Refuse tiles that show different things.

    `samples` has each tile's decoded windows. Where two tiles overlap, their means may differ by
    `tolerance`. Where they only meet, `is_broken` judges the seam. `if_padded` is the advice for a
    tile that has zeros over its neighbour.
    """
    if len(tiles) < 2 or "tiles-disagree" in accepted_now():
        return
    sample_size = SampleSize.for_each_of(len(tiles))
    typical = [_typical_values(windows) for windows in samples]
    hashes = [tokenize(tile) for tile in tiles]
    if len(_AGREED_PAIRS) > _MOST_REMEMBERED:
        _AGREED_PAIRS.clear()
    with keeping_files_open():
        for i, j, overlaps in _neighbours(MosaicLayout.of(tiles).boxes):
            if (key := f"{hashes[i]} {hashes[j]} {tolerance:.1g}") in _AGREED_PAIRS:
                continue
            is_compared = overlaps and _check_overlap(
                tiles[i], tiles[j], tolerance, sample_size, if_padded
            )
            # A seam is read only if the two samples differ, since most do not.
            if (
                not is_compared
                and (np.abs(typical[i] - typical[j]) > _PATCH_TOLERANCES * tolerance).all()
            ):
                check_seam(tiles[i], tiles[j], is_broken)
            if sample_size.is_of_many:
                _AGREED_PAIRS.add(key)


def check_any_quantity(
    tiles: Sequence[Raster], samples: Sequence[Sequence[np.ndarray]], if_padded: Message
) -> None:
    """Run `check_agreement` on tiles of an unknown quantity, with a tolerance from their spread."""
    tile_values = [values for windows in samples if (values := pooled(windows)).size]
    if len(tiles) < 2 or not tile_values:
        return
    spread = np.median([values.std() for values in tile_values])
    level = np.median([np.abs(values).mean() for values in tile_values])
    tolerance = float(max(0.2 * spread, 0.002 * level))

    def is_broken(seam: Seam) -> bool:
        noise = np.abs(np.diff(seam.low)).mean()
        return seam.is_in_two_units() or seam.is_shifted(
            _PATCH_TOLERANCES * max(tolerance, 2 * noise)
        )

    check_agreement(tiles, samples, tolerance, is_broken, if_padded)


def _typical_values(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean and the 95th percentile of a tile's sample."""
    values = pooled(windows)
    return np.array([values.mean(), np.quantile(values, 0.95)] if values.size else [np.nan] * 2)


def _neighbours(boxes: np.ndarray) -> Iterator[tuple[int, int, bool]]:
    """Yield the indices of two tiles that overlap or share an edge, and whether they overlap.

    `boxes` (tile, 4) has each tile's first row and column in the mosaic, and then its last.
    """
    order = np.argsort(boxes[:, 0], kind="stable")
    ordered = boxes[order]
    for position, box in enumerate(ordered):
        later = ordered[position + 1 : np.searchsorted(ordered[:, 0], box[2] + 1, "right")]
        shared = np.minimum(later[:, 2:], box[2:]) - np.maximum(later[:, :2], box[:2])
        sides = np.minimum(later[:, 2:] - later[:, :2], box[2:] - box[:2])
        is_a_corner = (shared < _CORNER * sides).all(axis=1)
        near = np.flatnonzero((shared.min(axis=1) >= -1) & ~is_a_corner)
        largest = near[np.argsort(-(shared[near] + 2).prod(axis=1), kind="stable")]
        for other in largest[:_MOST_NEIGHBOURS]:
            first, second = sorted(order[[position, position + 1 + other]])
            yield first, second, shared[other].min() > 1


def _check_overlap(
    first: Raster, second: Raster, tolerance: float, sample_size: SampleSize, if_padded: Message
) -> bool:
    """Refuse two tiles that differ over the same ground, overall or in enough patches.

    Returns whether they could be compared, which needs some pixels where both have data.
    """
    means, counts, zero_shares = _compare_patches(first, second, sample_size)
    if not counts.size:
        return False
    first_means, second_means, noise = means
    difference = np.abs(first_means - second_means)
    overall = abs(np.average(first_means - second_means, weights=counts))
    is_biased = overall > max(
        tolerance, 3 * np.average(noise, weights=counts) / counts.sum() ** 0.5
    )
    is_changed = difference > np.maximum(_PATCH_TOLERANCES * tolerance, 4 * noise / counts**0.5)
    changed_share = np.average(is_changed, weights=counts)
    if not is_biased and changed_share < _CHANGED_SHARE:
        return True
    judged = is_changed if is_changed.any() else slice(None)
    worst = np.argmax(difference * counts)
    is_padded = np.average(zero_shares[judged], weights=counts[judged]) > 0.5
    doubt(
        "tiles-disagree",
        f"{first.name} and {second.name} overlap and disagree: one has {first_means[worst]:.4g} "
        f"where the other has {second_means[worst]:.4g}. They may be of different dates, products "
        "or units, and then only one belongs. ",
        if_padded if is_padded else "Name the files that do.",
    )
    return True


def _compare_patches(
    first: Raster, second: Raster, sample_size: SampleSize
) -> tuple[np.ndarray, ...]:
    """Summarise a sample of the patches in which both tiles have data.

    Returns the two means and the sd of the difference (3, patch), the pixels in each, and the share
    of those in which just one of the tiles is zero.
    """
    # The side of the first tile's pixels, over that of the second's.
    area_in_second = np.ptp(box_in(second, first).reshape(2, 2), axis=0).prod()
    side_ratio = (area_in_second / np.prod(first.shape)) ** 0.5
    coarse, fine = (first, second) if side_ratio >= 1 else (second, first)
    side = max(_PATCH, int(sample_size.side / max(side_ratio, 1 / side_ratio)))
    summaries = [np.empty((5, 0))]
    for window in spread_windows(
        _overlap(coarse, fine), sample_size._replace(side=side), coarse.block
    ):
        if any(part.stop <= part.start for part in window):
            continue
        coarse_values = coarse.decode(coarse.stored(*window))[0].ravel()
        rows, columns = np.mgrid[window].reshape(2, -1)
        fine_values = fine.sample(position_in(fine, coarse, rows + 0.5, columns + 0.5))[0].astype(
            float
        )
        has_both = ~np.isnan(coarse_values + fine_values)
        patch = (rows - rows[0]) // _PATCH * (columns[-1] + 1) + (columns - columns[0]) // _PATCH
        _, patch, counts = np.unique(patch[has_both], return_inverse=True, return_counts=True)
        one, other = (
            (coarse_values[has_both], fine_values[has_both])
            if coarse is first
            else (fine_values[has_both], coarse_values[has_both])
        )
        terms = one, other, (one - other) ** 2, (one == 0) != (other == 0)
        summaries.append(np.array([*(np.bincount(patch, term) / counts for term in terms), counts]))
    one, other, squares, zero_shares, counts = np.hstack(summaries)
    noise = np.sqrt(np.maximum(squares - (one - other) ** 2, 0))
    return np.array([one, other, noise]), counts, zero_shares


def _overlap(tile: Raster, other: Raster) -> Window:
    """The part of a tile that another covers, without the edges."""
    box = box_in(tile, other)
    low = np.clip(np.round(box[:2]), 0, tile.shape).astype(int)
    high = np.clip(np.round(box[2:]), 0, tile.shape).astype(int)
    edge = np.minimum((high - low + 1) // 3, _EDGE)
    rows, columns = map(slice, (low + edge).tolist(), (high - edge).tolist())
    return rows, columns


def check_seam(first: Raster, second: Raster, is_broken: Callable[[Seam], bool]) -> None:
    """Refuse two tiles whose seam, if they have one, `is_broken`."""
    seam = _seam(first, second)
    if seam is not None and is_broken(seam):
        doubt(
            "tiles-disagree",
            f"{seam.high_tile.name} and {seam.low_tile.name} disagree where they meet or overlap: "
            f"the values jump from {seam.high.mean():.4g} to {seam.low.mean():.4g}. One may be in "
            "other units, or hold elevations or have another datum. Convert it, or leave it out.",
        )


def _seam(first: Raster, second: Raster) -> Seam | None:
    """Read the longest stretch of an edge of `first` that has `second` beyond it.

    None if too short.
    """
    height, width = first.shape
    down, across = np.arange(height) + 0.5, np.arange(width) + 0.5
    edges = [  # the centres of the outermost pixels (2, n), and the step out of the tile
        (np.broadcast_arrays(0.5, across), (-1, 0)),
        (np.broadcast_arrays(height - 0.5, across), (1, 0)),
        (np.broadcast_arrays(down, 0.5), (0, -1)),
        (np.broadcast_arrays(down, width - 0.5), (0, 1)),
    ]
    stretches = []
    for centres, outward in edges:
        step = np.array(outward)[:, None]
        shared = np.flatnonzero(second.covers(position_in(second, first, *(centres + step))))
        shared = shared[max(0, (shared.size - _LONGEST_SEAM) // 2) :][:_LONGEST_SEAM]
        stretches.append((np.array(centres)[:, shared], step))
    edge, step = max(stretches, key=lambda each: each[0].size)
    inside = np.hstack([edge - step, edge])
    beyond = position_in(second, first, *np.hstack([edge + step, edge + 2 * step]))
    lines = np.reshape([first.sample(inside)[0], second.sample(beyond)[0]], (4, edge.shape[1]))
    before, first_side, second_side, after = lines[:, ~np.isnan(lines).any(axis=0)].astype(float)
    if first_side.size < _SHORTEST_SEAM:
        return None
    slopes = float((first_side - before).mean()), float((after - second_side).mean())
    if first_side.mean() <= second_side.mean():
        return Seam(first_side, second_side, first, second, slopes)
    return Seam(second_side, first_side, second, first, slopes)
