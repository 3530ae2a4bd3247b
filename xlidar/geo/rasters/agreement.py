"""Whether the tiles of a set agree: where they overlap, and across the seams where they meet."""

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
_CORNER = 0.1  # of both sides of a tile. Buffered tiles share so much with those diagonal to them
_EDGE = 10  # pixels at a tile's edge, which are often made from too few returns
_PATCH = 16  # pixels along the patches whose means are compared, as single pixels are noisy
_LOCAL = 5.0  # tolerances, by which a patch must differ
_CHANGED_SHARE = 0.02  # of the patches
_SEAM, _SHORTEST_SEAM = 512, 8  # pixels
_CORRELATED = 0.5
_MOST_REMEMBERED = 100_000
_AGREED: set[str] = set()  # hashes of pairs among many tiles, which the command opens often


class Seam(NamedTuple):
    """The values (n,) on the two sides of a seam, and their tiles. `high` has the higher ones."""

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
    def runs_on(self) -> bool:
        """Whether the two sides rise and fall together, which a clearing's edge would not."""
        return min(self.low.std(), self.high.std()) > 0 and (
            np.corrcoef(self.low, self.high)[0, 1] > _CORRELATED
        )

    def has_ratio(self, ratio: float, within: float) -> bool:
        return abs(self.ratio / ratio - 1) < within

    def is_in_two_units(self) -> bool:
        if self.has_ratio(FEET_IN_A_METRE, 0.01):
            return True
        return self.runs_on and any(
            self.has_ratio(each, 0.1) for each in (FEET_IN_A_METRE, 10, 100)
        )

    def is_stretched(self, ratio: float) -> bool:
        """Whether the high side is about `ratio` times as high, and varies as much more."""
        spread = ratio * self.low.std()
        return self.has_ratio(ratio, 0.2) and bool(abs(self.high.std() - spread) < 0.25 * spread)

    def is_shifted(self, least: float) -> bool:
        """Whether one side is the other plus a constant, of more than `least`."""
        low, high = (
            np.diff(self.low),
            np.diff(self.high),
        )  # which a slope along the seam only shifts
        is_as_rough = abs(high.std() - low.std()) <= max(low.std() / 2, 1e-5 * self.step)
        trend = np.linspace(0, (high - low).sum(), self.high.size)
        levelled = self._replace(high=self.high - trend)
        one, other = self.slopes
        slopes_on = abs(one - other) < abs(one) / 10 < self.step / 100
        return self.step > least and is_as_rough and (self.runs_on or levelled.runs_on or slopes_on)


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
    effort = SampleSize.for_each_of(len(tiles))
    ranges = [_usual_range(windows) for windows in samples]
    hashes = [tokenize(tile) for tile in tiles]
    if len(_AGREED) > _MOST_REMEMBERED:
        _AGREED.clear()
    with keeping_files_open():
        for i, j, overlaps in _neighbours(MosaicLayout.of(tiles).boxes):
            if (key := f"{hashes[i]} {hashes[j]} {tolerance:.1g}") in _AGREED:
                continue
            is_compared = overlaps and _check_overlap(
                tiles[i], tiles[j], tolerance, effort, if_padded
            )
            # A seam is read only if the two samples differ, since most do not.
            if not is_compared and (np.abs(ranges[i] - ranges[j]) > _LOCAL * tolerance).all():
                check_seam(tiles[i], tiles[j], is_broken)
            if effort.is_of_many:
                _AGREED.add(key)


def check_any_quantity(
    tiles: Sequence[Raster], samples: Sequence[Sequence[np.ndarray]], if_padded: Message
) -> None:
    """`check_agreement` for a quantity of which nothing is known but how much it varies."""
    varied = [values for windows in samples if (values := pooled(windows)).size]
    if len(tiles) < 2 or not varied:
        return
    spread = np.median([values.std() for values in varied])
    level = np.median([np.abs(values).mean() for values in varied])
    tolerance = float(max(0.2 * spread, 0.002 * level))

    def is_broken(seam: Seam) -> bool:
        noise = np.abs(np.diff(seam.low)).mean()
        return seam.is_in_two_units() or seam.is_shifted(_LOCAL * max(tolerance, 2 * noise))

    check_agreement(tiles, samples, tolerance, is_broken, if_padded)


def _usual_range(windows: Sequence[np.ndarray]) -> np.ndarray:
    """The mean and the 95th percentile."""
    values = pooled(windows)
    return np.array([values.mean(), np.quantile(values, 0.95)] if values.size else [np.nan] * 2)


def _neighbours(boxes: np.ndarray) -> Iterator[tuple[int, int, bool]]:
    """The numbers of two tiles that overlap or share an edge, and whether they overlap."""
    order = np.argsort(boxes[:, 0], kind="stable")
    ordered = boxes[order]
    for at, box in enumerate(ordered):
        later = ordered[at + 1 : np.searchsorted(ordered[:, 0], box[2] + 1, "right")]
        shared = np.minimum(later[:, 2:], box[2:]) - np.maximum(later[:, :2], box[:2])
        sides = np.minimum(later[:, 2:] - later[:, :2], box[2:] - box[:2])
        is_a_corner = (shared < _CORNER * sides).all(axis=1)
        near = np.flatnonzero((shared.min(axis=1) >= -1) & ~is_a_corner)
        largest = near[np.argsort(-(shared[near] + 2).prod(axis=1), kind="stable")]
        for other in largest[:_MOST_NEIGHBOURS]:
            first, second = sorted(order[[at, at + 1 + other]])
            yield first, second, shared[other].min() > 1


def _check_overlap(
    first: Raster, second: Raster, tolerance: float, effort: SampleSize, if_padded: Message
) -> bool:
    """Refuse two tiles that differ over the same ground. False if they share too little of it."""
    means, sizes, zeros = _patches(first, second, effort)
    if not sizes.size:
        return False
    one, other, noise = means
    difference = np.abs(one - other)
    overall = abs(np.average(one - other, weights=sizes))
    is_biased = overall > max(tolerance, 3 * np.average(noise, weights=sizes) / sizes.sum() ** 0.5)
    is_changed = difference > np.maximum(_LOCAL * tolerance, 4 * noise / sizes**0.5)
    changed = np.average(is_changed, weights=sizes)
    if not is_biased and changed < _CHANGED_SHARE:
        return True
    shown = is_changed if is_changed.any() else slice(None)
    worst = np.argmax(difference * sizes)
    is_padded = np.average(zeros[shown], weights=sizes[shown]) > 0.5
    doubt(
        "tiles-disagree",
        f"{first.name} and {second.name} overlap and disagree: one has {one[worst]:.4g} where the "
        f"other has {other[worst]:.4g}. They may be of different dates, products or units, and "
        "then only one belongs. ",
        if_padded if is_padded else "Name the files that do.",
    )
    return True


def _patches(first: Raster, second: Raster, effort: SampleSize) -> tuple[np.ndarray, ...]:
    """Patches where both tiles have data.

    Returns the two means and the sd of the difference (3, patch), the pixels in each, and the share
    of those in which just one of the tiles is zero.
    """
    fineness = (
        np.ptp(box_in(second, first).reshape(2, 2), axis=0).prod() / np.prod(first.shape)
    ) ** 0.5
    coarse, fine = (first, second) if fineness >= 1 else (second, first)
    side = max(_PATCH, int(effort.side / max(fineness, 1 / fineness)))
    found = [np.empty((5, 0))]
    for window in spread_windows(_overlap(coarse, fine), effort._replace(side=side), coarse.block):
        if any(part.stop <= part.start for part in window):
            continue
        own = coarse.decode(coarse.stored(*window))[0].ravel()
        rows, columns = np.mgrid[window].reshape(2, -1)
        theirs = fine.sample(position_in(fine, coarse, rows + 0.5, columns + 0.5))[0].astype(float)
        both = ~np.isnan(own + theirs)
        patch = (rows - rows[0]) // _PATCH * (columns[-1] + 1) + (columns - columns[0]) // _PATCH
        _, patch, sizes = np.unique(patch[both], return_inverse=True, return_counts=True)
        one, other = (own[both], theirs[both]) if coarse is first else (theirs[both], own[both])
        terms = one, other, (one - other) ** 2, (one == 0) != (other == 0)
        found.append(np.array([*(np.bincount(patch, term) / sizes for term in terms), sizes]))
    one, other, squares, zeros, sizes = np.hstack(found)
    noise = np.sqrt(np.maximum(squares - (one - other) ** 2, 0))
    return np.array([one, other, noise]), sizes, zeros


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
    """The longest stretch of an edge of `first` that has `second` beyond it."""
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
        shared = shared[max(0, (shared.size - _SEAM) // 2) :][:_SEAM]
        stretches.append((np.array(centres)[:, shared], step))
    edge, step = max(stretches, key=lambda each: each[0].size)
    inside = np.hstack([edge - step, edge])
    beyond = position_in(second, first, *np.hstack([edge + step, edge + 2 * step]))
    lines = np.reshape([first.sample(inside)[0], second.sample(beyond)[0]], (4, edge.shape[1]))
    before, one, other, after = lines[:, ~np.isnan(lines).any(axis=0)].astype(float)
    if one.size < _SHORTEST_SEAM:
        return None
    slopes = float((one - before).mean()), float((after - other).mean())
    if one.mean() <= other.mean():
        return Seam(one, other, first, second, slopes)
    return Seam(other, one, second, first, slopes)
