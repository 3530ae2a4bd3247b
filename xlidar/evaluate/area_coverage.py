"""Check whether the intervals of areas' means hold, on whole squares of LiDAR that are left out.

This is a part of `Fit.validate`. A site is a fitted place with a plot or a LiDAR profile.
`AreaPlan` chooses squares of a few sizes to act as areas. The response at their sites is drawn
jointly twice: by the model without the square, and by the whole fit, which has seen the LiDAR there
and so stands for the truth. `check_areas` compares the two. In a fit with no profiles, the measured
values are the truth.

Squares of level k have 4^k hectares. A column is one number predicted at a site: a response, or one
class of a response.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from xlidar.evaluate.matched_folds import Squares

FEWEST_AREAS = 10  # that it takes to estimate their coverage
_FEWEST_SITES = 4  # in an area
_USUAL_SITES = 8  # that a typical square needs, once there are three larger sizes
_MOST_SITES = 3_000  # at which the response is drawn
_MOST_SIZES = 4  # of square
_LARGEST_AREA = 0.25  # the share of the sites that one square may hold
_LEVELS_IF_NONE = (0, 1, 2)  # that label the result if no size has enough areas
_EXCESS_MISSES = 1.5  # intervals are called too narrow only if they miss this many times too often
_TRUTH_DRAWS = 20  # of the truth, which are enough for the size of an area's error
_SIGNIFICANCE = 0.01  # the chance that one size of an honest fit's areas is called too narrow


@dataclass(frozen=True)
class AreaPlan:
    """The sizes of square that are checked, and the sites at which the response is drawn."""

    squares: Squares
    levels: list[int]  # of the squares, ascending
    rows: np.ndarray  # of the sites that are drawn: all the LiDAR, or whole small squares of it

    @classmethod
    def of(cls, squares: Squares, xy: np.ndarray, rows: np.ndarray, seed: int) -> Self:
        """Plan for the sites at `rows` of `xy`.

        The sizes run from squares of a few sites to the largest of which there are enough.
        """
        xy = xy[rows]
        top_level = squares.level_of(np.ptp(xy, axis=0).max() / 2)
        levels: list[int] = []
        smallest_square = np.arange(len(rows))
        for level in range(top_level, top_level - 20, -1):
            labels = squares.labels(xy, level)
            site_counts = np.bincount(labels)
            is_enough = np.count_nonzero(site_counts >= _FEWEST_SITES) >= FEWEST_AREAS
            typical_count = np.median(site_counts[labels])
            if typical_count < (_USUAL_SITES if len(levels) > 2 else _FEWEST_SITES):
                break
            if is_enough and site_counts.max() <= _LARGEST_AREA * len(rows):
                levels.insert(0, level)
                smallest_square = labels
        if len(levels) > _MOST_SIZES:
            spaced = np.linspace(0, len(levels) - 1, _MOST_SIZES).round().astype(int)
            levels = [levels[index] for index in spaced]
        # If the sites are too many, take whole squares of the smallest size, in a random order.
        square_rank = np.random.default_rng(seed).permutation(smallest_square.max() + 1)[
            smallest_square
        ]
        chosen = np.argsort(square_rank, kind="stable")[:_MOST_SITES]
        return cls(squares, levels, np.sort(rows[chosen]))

    @property
    def hectares(self) -> np.ndarray:
        """The area of each size of square.

        If no size has enough squares, a few usual ones stand in.
        """
        return 4.0 ** np.array(self.levels or _LEVELS_IF_NONE)


class AreaCheck(NamedTuple):
    """The result for one response and one size of area."""

    coverage: float  # the share of the areas whose interval held the truth
    areas: int  # how many were judged
    too_narrow: bool


TOO_FEW = AreaCheck(np.nan, 0, False)


def check_areas(
    area: np.ndarray, region: np.ndarray, drawn: np.ndarray, truth: np.ndarray, interval: float
) -> AreaCheck:
    """Compare the intervals of areas' totals with the truth.

    `area` (site,) is each site's square, or negative if it has none, and `region` is its largest
    square. `drawn` (site, column, draw) is the response as predicted without the site's area, and
    `truth` as predicted with it. The true total is then uncertain too, so an area counts by the
    share of its true draws that the interval holds.
    """
    labels, first_site, site_counts = np.unique(area, return_index=True, return_counts=True)
    is_judged = (labels >= 0) & (site_counts >= _FEWEST_SITES)
    count = int(is_judged.sum())
    if count < FEWEST_AREAS:
        return TOO_FEW._replace(areas=count)
    order = np.argsort(area, kind="stable")
    starts = np.cumsum(site_counts) - site_counts
    drawn, truth = (np.add.reduceat(values[order], starts)[is_judged] for values in (drawn, truth))
    # These quantiles of a few draws hold a further draw as often as they should.
    tails = (1 - interval) / 2, (1 + interval) / 2
    lower, upper = np.quantile(drawn, tails, axis=-1, keepdims=True, method="weibull")
    missed = ((truth < lower) | (truth > upper)).mean(axis=(1, 2))
    misses_too_often = missed.mean() > _EXCESS_MISSES * (1 - interval)
    too_narrow = (
        misses_too_often and _p_value(drawn, truth, region[first_site[is_judged]]) < _SIGNIFICANCE
    )
    return AreaCheck(float(1 - missed.mean()), count, bool(too_narrow))


def _p_value(drawn: np.ndarray, truth: np.ndarray, region: np.ndarray) -> float:
    """Return the chance that honest intervals would meet errors so large.

    `drawn` and `truth` are the areas' totals (area, column, draw). A few areas have too few misses
    to go by. So the truth's rank among the draws is turned into a normal score, whose absolute
    value one wild area cannot make large. A one-sided z test then compares the mean of those with
    what the draws themselves give.
    """
    count = drawn.shape[-1]
    truth_draws = truth[..., :_TRUTH_DRAWS, None]
    twice_ranks = (drawn[..., None, :] < truth_draws).sum(axis=-1) + (
        drawn[..., None, :] <= truth_draws
    ).sum(axis=-1)
    scores = np.abs(ndtri((twice_ranks + 1) / (2 * count + 2))).mean(axis=(1, 2))
    ranks = drawn.argsort(axis=-1).argsort(axis=-1)
    null_scores = np.abs(ndtri((ranks + 0.5) / count))
    effective_areas = len(scores) / _design_effect(scores, null_scores.mean(axis=1), region)
    excess = (scores.mean() - null_scores.mean()) / null_scores.std()
    return float(ndtr(-excess * np.sqrt(effective_areas)))


def _design_effect(scores: np.ndarray, null_scores: np.ndarray, region: np.ndarray) -> float:
    """Return how many of these areas are worth one independent area.

    It is the larger of two design effects: that of the `scores` (area,) within regions, and that of
    the `null_scores` (area, draw) among the model's own joint draws.
    """
    deviations = scores - scores.mean()
    region_sums = np.bincount(np.unique(region, return_inverse=True)[1], deviations)
    region_effect = np.sum(region_sums**2) / max(np.sum(deviations**2), 1e-12)
    draw_effect = null_scores.sum(axis=0).var() / null_scores.var(axis=1).sum()
    return float(max(region_effect, draw_effect, 1.0))
