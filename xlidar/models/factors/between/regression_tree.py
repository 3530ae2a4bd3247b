"""One regression tree by least squares, grown where a split gains most.

Splits are sought between the bins of each covariate's quantiles, so no node sorts its sites.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import kernel

_BINS = 256
_FEWEST_IN_A_LEAF = 10  # sites


class Binned(NamedTuple):
    """Covariates in single precision, as the number of their thresholds that they exceed."""

    thresholds: list[np.ndarray]  # for each covariate, ascending
    bins: np.ndarray  # (covariate, site)

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        """From (site, covariate)."""
        columns = x.T.astype(np.float32)
        thresholds = [_thresholds(each) for each in columns]
        return cls(thresholds, np.array(list(map(np.searchsorted, thresholds, columns)), np.uint8))


def _thresholds(values: np.ndarray) -> np.ndarray:
    """Halfway between distinct values: between all of them, or else at evenly spaced ranks."""
    distinct, counts = np.unique(values, return_counts=True)
    halfway = (distinct[:-1] + distinct[1:]) / 2
    if len(distinct) <= _BINS:
        return halfway
    ranks = len(values) * np.arange(1, _BINS) / _BINS
    return halfway[np.unique(counts.cumsum().searchsorted(ranks).clip(max=len(halfway) - 1))]


class Tree(NamedTuple):
    """Its leaves run from left to right, with a split between each and the next."""

    covariates: list[int]  # of each split
    thresholds: list[float]
    ruled_out: list[int]  # a bit for each leaf of a split's left branch
    means: list[float]  # of each leaf


class _Leaf(NamedTuple):
    """Some sites, and their best split."""

    rows: np.ndarray
    mean: float
    gain: float  # in the sum of squares; zero if there is no split
    covariate: int
    last_bin: int  # on the left


def grow_tree(
    binned: Binned,
    y: np.ndarray,
    rows: np.ndarray,
    most_leaves: int,
    tried: int,
    rng: np.random.Generator,
) -> Tree:
    """For y (site,) at those `rows`. Each leaf's split is the best of `tried` random covariates."""
    orders = iter(rng.random((2 * most_leaves, len(binned.bins))).argsort(axis=1))

    def leaf(rows: np.ndarray) -> _Leaf:
        return _Leaf(rows, *_best_split(binned.bins, y, rows, next(orders), tried))

    leaves = [leaf(rows)]
    covariates: list[int] = []
    thresholds: list[float] = []
    ruled_out: list[int] = []
    while len(leaves) < most_leaves:
        gains = [each.gain for each in leaves]
        at = gains.index(max(gains))
        parent = leaves[at]
        if not parent.gain:
            break
        is_left = binned.bins[parent.covariate].take(parent.rows) <= parent.last_bin
        leaves[at : at + 1] = leaf(parent.rows[is_left]), leaf(parent.rows[~is_left])
        covariates.insert(at, parent.covariate)
        thresholds.insert(at, binned.thresholds[parent.covariate][parent.last_bin])
        # Both new leaves take their parent's bit, and the later bits move up by one.
        ruled_out = [bits % (2 << at) | bits >> at << (at + 1) for bits in ruled_out]
        ruled_out.insert(at, 1 << at)
    return Tree(covariates, thresholds, ruled_out, [each.mean for each in leaves])


@kernel
def _best_split(
    bins: np.ndarray, y: np.ndarray, rows: np.ndarray, order: np.ndarray, tried: int
) -> tuple[float, float, int, int]:
    """The fields of a `_Leaf` after its rows. Covariates are tried in this `order`, and beyond the
    first `tried` only while none can split."""
    count = len(rows)
    total = 0.0
    for row in rows:
        total += y[row]
    mean = total / count
    best = 0.0, 0, 0
    counts = np.empty(_BINS)
    sums = np.empty(_BINS)
    for turn in range(len(order)):
        if count < 2 * _FEWEST_IN_A_LEAF or (turn >= tried and best[0] > 0):
            break
        covariate = order[turn]
        counts[:] = 0.0
        sums[:] = 0.0
        for row in rows:
            own = bins[covariate, row]
            counts[own] += 1.0
            sums[own] += y[row] - mean
        on_left = 0.0
        left_sum = 0.0
        previous = 0  # the last bin that holds a site
        for own in range(_BINS):
            if not counts[own]:
                continue
            if _FEWEST_IN_A_LEAF <= on_left <= count - _FEWEST_IN_A_LEAF:
                gain = left_sum * left_sum * count / (on_left * (count - on_left))
                if gain > best[0]:
                    best = gain, covariate, (previous + own - 1) // 2
            on_left += counts[own]
            left_sum += sums[own]
            previous = own
    return mean, best[0], best[1], best[2]
