"""Make folds whose sites are as far from the other folds as a map's places are from all the data.

Random folds flatter a map whose pixels lie far from any data. The remedy here, for `Fit.validate`,
is that of nearest-neighbour distance matching (Milà and others, 2022). The folds are made of
squares, which grow until the distances match. `weights.py` makes up for what mismatch is left.

A site is a fitted place with a plot, a LiDAR profile or both. A unit is a set of sites that must
stay in one fold, such as a cluster of plots. A block is what is dealt to a fold: a unit, or the
units whose centres are in one square.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.errors import InputError
from xlidar.evaluate.close_plots import centres_of, close_plots, connected_labels, spots_of
from xlidar.models.contract import MOST_FOLDS
from xlidar.models.sites import NO_GROUP, Sites

_LARGEST_UNIT = 0.34  # the share of the plots, or of the profiles, that one unit may hold
_LARGEST_FOLD = 0.5  # and that one fold may hold
_TOLERANCE = 0.15  # the shortfall in mean log distance that is left to the weights
# The same for the distance to plots, once squares of LiDAR are left out. It is wider because larger
# squares around the plots take away more LiDAR too.
_TOLERANCE_BESIDE_LIDAR = 0.7
_SAMPLED = 2_000  # places or sites, whose distances stand for all


@dataclass(frozen=True)
class Squares:
    """Nested grids of squares. Those of level zero are a hectare, and each level doubles a side."""

    origin: np.ndarray  # (2,)
    hectare: float  # the side of a hectare, in the units of x

    def side(self, level: int) -> float:
        return self.hectare * 2.0**level

    def level_of(self, side: float) -> int:
        """Return the highest level whose squares are no wider than `side`."""
        return int(np.floor(np.log2(max(side / self.hectare, 2.0**-20))))

    def labels(self, xy: np.ndarray, level: int) -> np.ndarray:
        """Return each place's square (place,). The occupied squares are numbered from zero."""
        return spots_of((xy - self.origin) // self.side(level))[1]


@dataclass(frozen=True)
class Distances:
    """Distances to the nearest plot, or to the nearest profile: from the map, and between folds."""

    xy: np.ndarray  # (site, 2), of all the fitted sites
    rows: np.ndarray  # of the sites of this kind
    map_distances: np.ndarray  # (place,), from a sample of the map's places

    @classmethod
    def of(cls, xy: np.ndarray, is_of_kind: np.ndarray, places: np.ndarray) -> Self:
        rows = np.flatnonzero(is_of_kind)
        sample = places[:: math.ceil(len(places) / _SAMPLED) or 1]
        return cls(xy, rows, KDTree(xy[rows], balanced_tree=False).query(sample)[0])

    def left_out(self, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each row's distance to the nearest site of this kind in another fold."""
        distances = np.empty(len(rows))
        for number in np.unique(fold[rows]):
            others = KDTree(self.xy[self.rows[fold[self.rows] != number]], balanced_tree=False)
            is_in_fold = fold[rows] == number
            distances[is_in_fold] = others.query(self.xy[rows[is_in_fold]])[0]
        return distances

    def on_log_scale(self, distances: np.ndarray) -> np.ndarray:
        """Return the log of distances, kept finite at zero.

        Errors of prediction grow about as it does.
        """
        return np.log(distances + 0.1 * self.map_distances.mean() + 1e-9)

    @property
    def map_log_mean(self) -> float:
        """The mean of the map's distances `on_log_scale`."""
        return float(self.on_log_scale(self.map_distances).mean())

    def shortfall(self, fold: np.ndarray) -> float:
        """Return the map's mean log distance less the folds': positive if those are too near."""
        sample = self.rows[:: math.ceil(len(self.rows) / _SAMPLED)]
        return float(self.map_log_mean - self.on_log_scale(self.left_out(fold, sample)).mean())


def whole_units(sites: Sites, groupings: np.ndarray, *, is_located: bool) -> np.ndarray:
    """Return each site's unit (site,), a number shared by those that must be left out together.

    Those are the visits to one spot, the members of a group, and close plots. `groupings` are the
    indices of the groupings, such as stands, that count. One is passed over if it would tie too
    many sites together, as two strata do.
    """
    unit = spots_of(sites.xy)[1]
    labellings = [sites.groups[:, grouping] for grouping in groupings]
    if is_located:
        clusters = np.full(len(sites), NO_GROUP)
        clusters[sites.has_plot] = close_plots(sites.xy[sites.has_plot], MOST_FOLDS)
        labellings.append(clusters)
    for labels in labellings:
        rows = np.flatnonzero(labels != NO_GROUP)
        _, first, label = np.unique(labels[rows], return_index=True, return_inverse=True)
        joined = connected_labels(unit.max() + 1, unit[rows], unit[rows[first]][label])[unit]
        if largest_share(sites, joined) <= _LARGEST_UNIT:
            unit = joined
    return unit


def largest_share(sites: Sites, label: np.ndarray) -> float:
    """Return the largest share of the plots, or of the profiles, that has any one label."""
    kinds = [is_of_kind for is_of_kind in (sites.has_plot, sites.has_profile) if is_of_kind.any()]
    return max(np.bincount(label[is_of_kind]).max() / is_of_kind.sum() for is_of_kind in kinds)


def deal(sites: Sites, block: np.ndarray, seed: int) -> np.ndarray:
    """Deal the blocks into folds at random, like cards, and return each site's fold.

    `block` is (site,). The fullest go first, so the folds get like shares of the plots and of all
    sites.
    """
    rng = np.random.default_rng(seed)
    plot_counts = np.bincount(block, sites.has_plot)
    order = np.lexsort([rng.random(len(plot_counts)), -np.bincount(block), -plot_counts])
    rounds = np.tile(np.arange(MOST_FOLDS), (math.ceil(len(plot_counts) / MOST_FOLDS), 1))
    return rng.permuted(rounds, axis=1).ravel()[np.argsort(order)][block]


def random_folds(sites: Sites, unit: np.ndarray, seed: int) -> np.ndarray:
    """Return each site's fold, made of whole units wherever they lie. Refuse very uneven folds."""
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
    """Return each site's fold, and the level of the squares in which the LiDAR is left out, if any.

    The squares are first sized for the distances `to_lidar`. Where the map is farther still from
    the plots, the squares with plots are then joined in larger ones. In a fit with no profiles,
    the level is that of the plots' squares.
    """
    centres = centres_of(sites.xy, unit)[unit]
    fold = random_folds(sites, unit, seed)

    def grown(
        fold: np.ndarray,
        level: int,
        distances: Distances,
        blocks: Callable[[int], np.ndarray],
        tolerance: float = _TOLERANCE,
    ) -> tuple[np.ndarray, int | None]:
        """Enlarge the squares from `level` up, while the folds match better and leave enough data.

        `blocks` gives each site's block at a level. Returns the folds and their level, which is
        None if the given folds were kept.
        """
        chosen_level = None
        shortfall = distances.shortfall(fold)
        while shortfall > tolerance:
            block = blocks(level)
            new_fold = deal(sites, block, seed)
            if block.max() + 1 < MOST_FOLDS or largest_share(sites, new_fold) > _LARGEST_FOLD:
                break
            new_shortfall = distances.shortfall(new_fold)
            if -new_shortfall > shortfall:  # It overshoots by more than it fell short.
                break
            fold = new_fold
            shortfall = new_shortfall
            chosen_level = level
            level += 1
        return fold, chosen_level

    def first_level(distances: Distances) -> int:
        """The level to start from.

        A square's sites are usually a sixth of its side from its edge, or more.
        """
        widest = np.ptp(sites.xy, axis=0).max() / 8
        return squares.level_of(min(2 * np.median(distances.map_distances), widest))

    level = None
    if to_lidar is not None:
        fold, level = grown(
            fold,
            first_level(to_lidar),
            to_lidar,
            lambda new_level: squares.labels(centres, new_level),
        )
    lidar_block = unit if level is None else squares.labels(centres, level)
    has_plots = np.bincount(lidar_block, sites.has_plot)[lidar_block] > 0

    def around_plots(new_level: int) -> np.ndarray:
        """Each site's block, with those that have plots joined in squares of this level."""
        blocks = np.where(has_plots, -1 - squares.labels(centres, new_level), lidar_block)
        return np.unique(blocks, return_inverse=True)[1]

    start = first_level(to_plots) if level is None else max(first_level(to_plots), level + 1)
    tolerance = _TOLERANCE if level is None else _TOLERANCE_BESIDE_LIDAR
    fold, plot_level = grown(fold, start, to_plots, around_plots, tolerance)
    return fold, level if sites.has_profile.any() else plot_level


def fold_of_square(fold: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Return, for each site, the fold that most sites of its square are in.

    That is not the site's own fold if it belongs to a cluster that is centred in the next square.
    """
    counts = np.zeros((square.max() + 1, MOST_FOLDS))
    np.add.at(counts, (square, fold), 1)
    return counts.argmax(axis=1)[square]
