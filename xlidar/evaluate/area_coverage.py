"""Whether the intervals of areas hold, on whole squares of LiDAR that are left out."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from xlidar.evaluate.matched_folds import Squares

FEWEST_AREAS = 10  # from which their coverage is told
_FEWEST_SITES = 4  # in an area
_USUAL_SITES = 8  # in the smallest squares
_MOST_SITES = 3_000  # that are drawn
_MOST_SIZES = 4
_LARGEST_AREA = 0.25  # of the sites
_LEVELS_IF_NONE = (0, 1, 2)
_SHORTFALL = 1.5  # times the misses that are due, from which intervals may be called too narrow
_TRUE_DRAWS = 20  # that are enough for the size of an area's error
_BY_CHANCE = 0.01  # the chance that one size of an honest fit's areas is called too narrow


@dataclass(frozen=True)
class AreaPlan:
    squares: Squares
    levels: list[int]  # of the squares, ascending
    rows: np.ndarray  # of the sites that are drawn: all the LiDAR, or whole small squares of it

    @classmethod
    def of(cls, squares: Squares, xy: np.ndarray, rows: np.ndarray, seed: int) -> Self:
        """For the LiDAR at those `rows` of the sites. The sizes run from squares of a few sites to
        the largest of which there are enough."""
        xy = xy[rows]
        level = squares.level_of(np.ptp(xy, axis=0).max() / 2)
        levels: list[int] = []
        smallest = np.arange(len(rows))
        for tried in range(level, level - 20, -1):
            labels = squares.labels(xy, tried)
            sizes = np.bincount(labels)
            is_enough = np.count_nonzero(sizes >= _FEWEST_SITES) >= FEWEST_AREAS
            usual = np.median(sizes[labels])
            if usual < (_USUAL_SITES if len(levels) > 2 else _FEWEST_SITES):
                break
            if is_enough and sizes.max() <= _LARGEST_AREA * len(rows):
                levels.insert(0, tried)
                smallest = labels
        if len(levels) > _MOST_SIZES:
            spaced = np.linspace(0, len(levels) - 1, _MOST_SIZES).round().astype(int)
            levels = [levels[at] for at in spaced]
        turn = np.random.default_rng(seed).permutation(smallest.max() + 1)[smallest]
        return cls(squares, levels, np.sort(rows[np.argsort(turn, kind="stable")[:_MOST_SITES]]))

    @property
    def hectares(self) -> np.ndarray:
        """Where no size has enough areas, a few usual ones stand in."""
        return 4.0 ** np.array(self.levels or _LEVELS_IF_NONE)


class AreaCheck(NamedTuple):
    coverage: float
    areas: int
    too_narrow: bool


TOO_FEW = AreaCheck(np.nan, 0, False)


def check_areas(
    area: np.ndarray, region: np.ndarray, drawn: np.ndarray, truth: np.ndarray, interval: float
) -> AreaCheck:
    """From each site's `area`, which is negative if it has none, and its wider `region`.

    `drawn` (site, column, draw) is the response without the site's area, and `truth` likewise with
    it. An area's mean is then uncertain too, so it counts by the share of its draws that are held.
    """
    labels, first, sizes = np.unique(area, return_index=True, return_counts=True)
    is_judged = (labels >= 0) & (sizes >= _FEWEST_SITES)
    count = int(is_judged.sum())
    if count < FEWEST_AREAS:
        return TOO_FEW._replace(areas=count)
    order = np.argsort(area, kind="stable")
    starts = np.cumsum(sizes) - sizes
    drawn, truth = (np.add.reduceat(each[order], starts)[is_judged] for each in (drawn, truth))
    # These quantiles of a few draws hold a further draw as often as they should.
    tails = (1 - interval) / 2, (1 + interval) / 2
    lower, upper = np.quantile(drawn, tails, axis=-1, keepdims=True, method="weibull")
    missed = ((truth < lower) | (truth > upper)).mean(axis=(1, 2))
    is_short = missed.mean() > _SHORTFALL * (1 - interval)
    too_narrow = is_short and _chance_of_errors(drawn, truth, region[first[is_judged]]) < _BY_CHANCE
    return AreaCheck(float(1 - missed.mean()), count, bool(too_narrow))


def _chance_of_errors(drawn: np.ndarray, truth: np.ndarray, region: np.ndarray) -> float:
    """That honest intervals would meet errors so large. The means are (area, column, draw).

    A few areas have too few misses to go by. So each counts by how far out in its distribution it
    lies, as the size of a normal score, which one wild area cannot make large.
    """
    count = drawn.shape[-1]
    some = truth[..., :_TRUE_DRAWS, None]
    below = (drawn[..., None, :] < some).sum(axis=-1) + (drawn[..., None, :] <= some).sum(axis=-1)
    sizes = np.abs(ndtri((below + 1) / (2 * count + 2))).mean(axis=(1, 2))
    ranks = drawn.argsort(axis=-1).argsort(axis=-1)
    by_chance = np.abs(ndtri((ranks + 0.5) / count))
    worth = len(sizes) / _dependence(sizes, by_chance.mean(axis=1), region)
    excess = (sizes.mean() - by_chance.mean()) / by_chance.std()
    return float(ndtr(-excess * np.sqrt(worth)))


def _dependence(sizes: np.ndarray, by_chance: np.ndarray, region: np.ndarray) -> float:
    """How many areas are worth one that is independent.

    It is the larger of two design effects: that of the errors' `sizes` (area,) within regions, and
    that of their sizes (area, draw) among the model's own joint draws.
    """
    excess = sizes - sizes.mean()
    by_region = np.bincount(np.unique(region, return_inverse=True)[1], excess)
    of_regions = np.sum(by_region**2) / max(np.sum(excess**2), 1e-12)
    of_draws = by_chance.sum(axis=0).var() / by_chance.var(axis=1).sum()
    return float(max(of_regions, of_draws, 1.0))
