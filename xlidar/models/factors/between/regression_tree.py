"""Growing one regression tree by least squares, for the boosted trees of `learners.py`.

A `Tree` is fitted to covariates and values at some sites, which are the observations. It is grown
best first: the leaf whose split lowers the sum of squares most is split next. Each covariate is cut
into bins at its quantiles beforehand, and splits are sought only between bins, so no node has to
sort its sites.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel

_BINS = 256  # of a covariate, at most, so that a bin's number fits in a byte
_FEWEST_IN_A_LEAF = 10  # sites


class Binned(NamedTuple):
    """Covariates as the numbers of their bins: how many thresholds each value exceeds.

    Values and thresholds are compared in single precision.
    """

    thresholds: list[np.ndarray]  # for each covariate, ascending
    bins: np.ndarray  # (covariate, site)

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        """Bin the covariates x (site, covariate)."""
        columns = x.T.astype(np.float32)
        thresholds = [_thresholds(each) for each in columns]
        bins = list(map(np.searchsorted, thresholds, columns))
        return cls(thresholds, np.array(bins, np.uint8))


def _thresholds(values: np.ndarray) -> np.ndarray:
    """The edges of a covariate's bins, which lie halfway between its distinct values: between all
    of them or, if they are too many, at evenly spaced ranks."""
    distinct, counts = np.unique(values, return_counts=True)
    halfway = (distinct[:-1] + distinct[1:]) / 2
    if len(distinct) <= _BINS:
        return halfway
    ranks = len(values) * np.arange(1, _BINS) / _BINS
    return halfway[np.unique(counts.cumsum().searchsorted(ranks).clip(max=len(halfway) - 1))]


class Tree(NamedTuple):
    """A tree as lists. Its leaves run from left to right, with a split between each and the
    next."""

    covariates: list[int]  # the covariate that each split tests
    thresholds: list[float]  # above which a site goes to the right
    # For each split, the leaves that going right rules out: bit k is set if leaf k is in its left
    # branch. A site belongs to the first leaf that no split rules out.
    ruled_out: list[int]
    means: list[float]  # of the values in each leaf


class _Leaf(NamedTuple):
    """The sites in a leaf, the mean of their values, and their best split."""

    rows: np.ndarray
    mean: float
    gain: float  # the split's fall in the sum of squares; zero if there is no split
    covariate: int
    last_bin: int  # the highest bin that goes to the left


def grow_tree(
    binned: Binned,
    y: np.ndarray,
    rows: np.ndarray,
    most_leaves: int,
    tried: int,
    rng: np.random.Generator,
) -> Tree:
    """Fit a tree to the values y (site,) at those `rows` of the sites.

    `tried` is how many covariates, chosen at random for each leaf, compete for its split.
    """
    covariate_orders = iter(rng.random((2 * most_leaves, len(binned.bins))).argsort(axis=1))

    def leaf(rows: np.ndarray) -> _Leaf:
        return _Leaf(rows, *_best_split(binned.bins, y, rows, next(covariate_orders), tried))

    leaves = [leaf(rows)]
    covariates: list[int] = []
    thresholds: list[float] = []
    ruled_out: list[int] = []
    while len(leaves) < most_leaves:
        gains = [each.gain for each in leaves]
        best = gains.index(max(gains))
        parent = leaves[best]
        if not parent.gain:
            break
        is_left = binned.bins[parent.covariate].take(parent.rows) <= parent.last_bin
        leaves[best : best + 1] = leaf(parent.rows[is_left]), leaf(parent.rows[~is_left])
        covariates.insert(best, parent.covariate)
        thresholds.insert(best, binned.thresholds[parent.covariate][parent.last_bin])
        # Both new leaves take their parent's bit, and the later bits move up by one.
        ruled_out = [bits % (2 << best) | bits >> best << (best + 1) for bits in ruled_out]
        ruled_out.insert(best, 1 << best)
    return Tree(covariates, thresholds, ruled_out, [each.mean for each in leaves])


@kernel  # compiled by Numba
def _best_split(
    bins: np.ndarray, y: np.ndarray, rows: np.ndarray, order: np.ndarray, tried: int
) -> tuple[float, float, int, int]:
    """The mean of y at the `rows`, and their best split's gain, covariate and last bin on the left.

    Covariates are tried in this `order`, and beyond the first `tried` only while none can split.
    """
    count = len(rows)
    total = 0.0
    for row in rows:
        total += y[row]
    mean = total / count
    best = 0.0, 0, 0  # the gain, the covariate and the last bin
    counts = np.empty(_BINS)
    sums = np.empty(_BINS)
    for turn in range(len(order)):
        if count < 2 * _FEWEST_IN_A_LEAF or (turn >= tried and best[0] > 0):
            break
        covariate = order[turn]
        counts[:] = 0.0
        sums[:] = 0.0
        for row in rows:
            bin_number = bins[covariate, row]
            counts[bin_number] += 1.0
            sums[bin_number] += y[row] - mean
        left_count = 0.0
        left_sum = 0.0
        previous = 0  # the last bin that holds a site
        for bin_number in range(_BINS):
            if not counts[bin_number]:
                continue
            if _FEWEST_IN_A_LEAF <= left_count <= count - _FEWEST_IN_A_LEAF:
                gain = left_sum * left_sum * count / (left_count * (count - left_count))
                if gain > best[0]:
                    # Split halfway across any empty bins.
                    best = gain, covariate, (previous + bin_number - 1) // 2
            left_count += counts[bin_number]
            left_sum += sums[bin_number]
            previous = bin_number
    return mean, best[0], best[1], best[2]
