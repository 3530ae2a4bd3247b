"""Folds whose sites are as far from the other folds as a map's places are from all the data.

The idea is that of nearest-neighbour distance matching (Milà and others, 2022). The folds here are
made of squares, which grow until the distances match. `weights.py` makes up what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.errors import InputError
from xlidar.evaluate.close_plots import centres_of, close_plots, linked, spots_of
from xlidar.models.contract import MOST_FOLDS
from xlidar.models.sites import NO_GROUP, Sites

_LARGEST_UNIT = 0.34  # of the plots or of the profiles, that may have to stay together
_LARGEST_FOLD = 0.5  # likewise
_SHORTFALL = 0.15  # of the mean log distance, that is left to the weights
_SHORTFALL_BESIDE_LIDAR = 0.7  # likewise of the plots', whose larger squares take more LiDAR too
_JUDGED = 2_000  # sites, whose distances stand for all


@dataclass(frozen=True)
class Squares:
    """Nested grids of squares. Those of level zero are a hectare, and each level doubles a side."""

    origin: np.ndarray  # (2,)
    hectare: float  # its side, in the units of x

    def side(self, level: int) -> float:
        return self.hectare * 2.0**level

    def level_of(self, side: float) -> int:
        """The highest whose squares are no wider."""
        return int(np.floor(np.log2(max(side / self.hectare, 2.0**-20))))

    def labels(self, xy: np.ndarray, level: int) -> np.ndarray:
        """A number from zero for each square that has any of these places: (place,)."""
        return spots_of((xy - self.origin) // self.side(level))[1]


@dataclass(frozen=True)
class Distances:
    """From a map's places to the nearest site of one kind, such as the plots."""

    xy: np.ndarray  # (site, 2), of all the fitted sites
    rows: np.ndarray  # of those of this kind
    of_map: np.ndarray  # (place,)

    @classmethod
    def of(cls, xy: np.ndarray, is_of_kind: np.ndarray, places: np.ndarray) -> Self:
        rows = np.flatnonzero(is_of_kind)
        some = places[:: -(-len(places) // _JUDGED) or 1]
        return cls(xy, rows, KDTree(xy[rows], balanced_tree=False).query(some)[0])

    def left_out(self, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From each of some `rows` to the nearest site of this kind in another fold."""
        found = np.empty(len(rows))
        for number in np.unique(fold[rows]):
            others = KDTree(self.xy[self.rows[fold[self.rows] != number]], balanced_tree=False)
            own = fold[rows] == number
            found[own] = others.query(self.xy[rows[own]])[0]
        return found

    def on_log_scale(self, distances: np.ndarray) -> np.ndarray:
        """Errors grow about as this does."""
        return np.log(distances + 0.1 * self.of_map.mean() + 1e-9)

    @property
    def usual(self) -> float:
        """The map's mean `on_log_scale`."""
        return float(self.on_log_scale(self.of_map).mean())

    def shortfall(self, fold: np.ndarray) -> float:
        """By how much the sites are nearer to the other folds than that: a log ratio."""
        some = self.rows[:: -(-len(self.rows) // _JUDGED)]
        return float(self.usual - self.on_log_scale(self.left_out(fold, some)).mean())


def whole_units(sites: Sites, groupings: np.ndarray, *, is_located: bool) -> np.ndarray:
    """A number for each site, shared by those that must be left out together: (site,).

    They are the visits to one spot, the groups of some `groupings`, and close plots. A grouping is
    passed over if it would tie too many sites together, as two strata do.
    """
    unit = spots_of(sites.xy)[1]
    labellings = [sites.groups[:, at] for at in groupings]
    if is_located:
        clusters = np.full(len(sites), NO_GROUP)
        clusters[sites.has_plot] = close_plots(sites.xy[sites.has_plot], MOST_FOLDS)
        labellings.append(clusters)
    for labels in labellings:
        rows = np.flatnonzero(labels != NO_GROUP)
        _, first, label = np.unique(labels[rows], return_index=True, return_inverse=True)
        joined = linked(unit.max() + 1, unit[rows], unit[rows[first]][label])[unit]
        if largest_share(sites, joined) <= _LARGEST_UNIT:
            unit = joined
    return unit


def largest_share(sites: Sites, label: np.ndarray) -> float:
    """Of the plots or of the profiles, that have the same label."""
    kinds = [each for each in (sites.has_plot, sites.has_profile) if each.any()]
    return max(np.bincount(label[each]).max() / each.sum() for each in kinds)


def deal(sites: Sites, block: np.ndarray, seed: int) -> np.ndarray:
    """Each site's fold, given its block. Folds get like shares of the plots and of all sites."""
    rng = np.random.default_rng(seed)
    plots = np.bincount(block, sites.has_plot)
    order = np.lexsort([rng.random(len(plots)), -np.bincount(block), -plots])
    rounds = np.tile(np.arange(MOST_FOLDS), (-(-len(plots) // MOST_FOLDS), 1))
    return rng.permuted(rounds, axis=1).ravel()[np.argsort(order)][block]


def random_folds(sites: Sites, unit: np.ndarray, seed: int) -> np.ndarray:
    """Of whole units, wherever they lie."""
    fold = deal(sites, unit, seed)
    if largest_share(sites, fold) > _LARGEST_FOLD:
        raise InputError(
            "validate leaves whole places out, but over half of the plots or of the profiles are "
            "at one or two places. Judge this fit by fit.residuals() instead."
        )
    return fold


def matched_folds(
    sites: Sites,
    unit: np.ndarray,
    squares: Squares,
    to_plots: Distances,
    to_lidar: Distances | None,
    seed: int,
) -> tuple[np.ndarray, int | None]:
    """Each site's fold; and the level of the squares that the LiDAR is left out in, if any.

    The squares are first sized for the distances `to_lidar`. Where the map is farther still from
    the plots, the squares with plots are then joined in larger ones.
    """
    centres = centres_of(sites.xy, unit)[unit]
    fold = random_folds(sites, unit, seed)

    def grown(
        fold: np.ndarray,
        level: int,
        distances: Distances,
        blocks: Callable[[int], np.ndarray],
        tolerance: float = _SHORTFALL,
    ) -> tuple[np.ndarray, int | None]:
        """From that level up, the folds that match the distances best and still leave enough to
        learn from; and their level, unless they are the given ones."""
        chosen = None
        shortfall = distances.shortfall(fold)
        while shortfall > tolerance:
            block = blocks(level)
            tried = deal(sites, block, seed)
            if block.max() + 1 < MOST_FOLDS or largest_share(sites, tried) > _LARGEST_FOLD:
                break
            left = distances.shortfall(tried)
            if -left > shortfall:
                break
            fold = tried
            shortfall = left
            chosen = level
            level += 1
        return fold, chosen

    def first_level(distances: Distances) -> int:
        """A square's sites are usually a sixth of its side from its edge, or farther."""
        widest = np.ptp(sites.xy, axis=0).max() / 8
        return squares.level_of(min(2 * np.median(distances.of_map), widest))

    level = None
    if to_lidar is not None:
        fold, level = grown(
            fold, first_level(to_lidar), to_lidar, lambda at: squares.labels(centres, at)
        )
    small = unit if level is None else squares.labels(centres, level)
    has_plots = np.bincount(small, sites.has_plot)[small] > 0

    def around_plots(at: int) -> np.ndarray:
        blocks = np.where(has_plots, -1 - squares.labels(centres, at), small)
        return np.unique(blocks, return_inverse=True)[1]

    start = first_level(to_plots) if level is None else max(first_level(to_plots), level + 1)
    tolerance = _SHORTFALL if level is None else _SHORTFALL_BESIDE_LIDAR
    fold, of_plots = grown(fold, start, to_plots, around_plots, tolerance)
    return fold, level if sites.has_profile.any() else of_plots


def fold_of_square(fold: np.ndarray, square: np.ndarray) -> np.ndarray:
    """For each site, the fold that most of its square is in. A cluster that lies across an edge
    has strays in the next square."""
    counts = np.zeros((square.max() + 1, MOST_FOLDS))
    np.add.at(counts, (square, fold), 1)
    return counts.argmax(axis=1)[square]
