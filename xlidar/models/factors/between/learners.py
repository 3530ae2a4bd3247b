"""Three regressions on the covariates: an elastic net, a kernel ridge and boosted trees.

`trend.py` averages these *learners* into a trend, which predicts at places that have no LiDAR. The
*sites*, the places that it is fitted to, are divided into `FOLDS` folds for cross-validation, and
each learner is fitted once without each fold. Its `learn` takes standardised covariates x (site,
covariate), values y (site,) and each site's fold. Calling it with covariates (place, covariate)
gives the predictions of all those fits: (place, fold).

scikit-learn fits the first two. What is learned is kept as plain arrays and evaluated here, so a
saved fit needs no pickle, and predicting does not need scikit-learn.

`kernel` compiles a function with Numba, and `helper` compiles one into its callers. Their option
"contract" lets a product and a sum be fused into one instruction.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import factorial
from typing import Self

import numpy as np

from xlidar.kernels.compiler import helper, kernel, lowest_bit
from xlidar.models.factors.between.regression_tree import Binned, grow_tree

FOLDS = 6

# The ridge's penalties that are tried. Each is multiplied by the number of sites, and by the sum of
# the columns' variances.
_RIDGE_PENALTIES = 10.0 ** np.arange(-5, 1)
_NET_PENALTIES = np.geomspace(2, 2e-3, 13)  # the elastic net's, for a standardised y
# The number of random Fourier features, or waves. It is even, as is the next, since waves are
# evaluated in pairs.
_WAVES = 300
_WAVES_OF_ONE_COVARIATE = 30
_TREES = 100
_LEAVES = 15  # odd, since splits are made in pairs; and few enough to be the bits of a uint16
_LEARNING_RATE = 0.06
_SHARE_OF_SITES_FOR_A_TREE = 0.7  # each tree is grown on a random sample
_MOST_SITES_FOR_A_TREE = 2_000
_PLACES_AT_ONCE = 256  # a block of places: few enough to stay in the processor's cache
_COVARIATES_AT_ONCE = 4  # that one pass over a block adds to a wave's angle
# The Taylor series of sin(2 pi t) / t in t^2, from the highest power down.
_SINE_SERIES = np.array(
    [2 * np.pi * (-4 * np.pi**2) ** k / factorial(2 * k + 1) for k in range(5, -1, -1)], np.float32
)


@dataclass(frozen=True)
class ElasticNet:
    """An elastic net, in which one covariate can matter among fifty that do not."""

    coefficients: np.ndarray  # (1 + covariate, fold), the intercept first

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Self:
        from sklearn.exceptions import ConvergenceWarning  # slow to import
        from sklearn.linear_model import enet_path

        scale = y.std() or 1.0

        def fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            centre = x.mean(axis=0)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                path = enet_path(
                    x - centre, (y - y.mean()) / scale, alphas=_NET_PENALTIES, precompute=True
                )
            slopes = scale * path[1]  # (covariate, penalty)
            return np.vstack([y.mean() - centre @ slopes, slopes])

        return cls(_with_best_penalty(fit, x, y, fold))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + x @ self.coefficients[1:]


@dataclass(frozen=True)
class FourierRidge:
    """A ridge regression on random Fourier features, which approximates a Gaussian process.

    Each feature is a wave, cos(x @ frequency + phase), as in Rahimi and Recht (2007).
    """

    frequencies: np.ndarray  # (covariate, wave)
    phases: np.ndarray  # (wave,)
    coefficients: np.ndarray  # (1 + wave, fold)

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Self:
        from sklearn.kernel_approximation import RBFSampler  # slow to import

        count = _WAVES if x.shape[1] > 1 else _WAVES_OF_ONE_COVARIATE
        sampler = RBFSampler(gamma=0.5 / x.shape[1], n_components=count, random_state=0).fit(x)
        frequencies = sampler.random_weights_
        phases = sampler.random_offset_
        features = _fourier_features(x, frequencies, phases)
        return cls(frequencies, phases, _with_best_penalty(_ridge, features, y, fold))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        padding = -len(self.frequencies) % _COVARIATES_AT_ONCE
        frequencies = np.pad(self.frequencies, ((0, padding), (0, 0))).T / (2 * np.pi)
        sums = _sum_of_waves(
            _in_blocks(x, frequencies.shape[1]),
            np.ascontiguousarray(frequencies, np.float32),
            np.ascontiguousarray(self.phases / (2 * np.pi), np.float32),
            np.ascontiguousarray(self.coefficients[1:], np.float32),
        )
        return self.coefficients[0] + _out_of_blocks(sums, len(x))


def _in_blocks(x: np.ndarray, covariates: int) -> np.ndarray:
    """Rearrange x from (place, covariate) to (block, covariate, place), in single precision.

    It is padded with zeros to that number of `covariates`, and to whole blocks. Every block is
    full, so a place's arithmetic is the same in any batch.
    """
    padded = np.zeros((len(x) + -len(x) % _PLACES_AT_ONCE, covariates), np.float32)
    padded[: len(x), : x.shape[1]] = x
    return np.ascontiguousarray(padded.reshape(-1, _PLACES_AT_ONCE, covariates).mT)


def _out_of_blocks(sums: np.ndarray, places: int) -> np.ndarray:
    """Rearrange (block, fold, place) to (place, fold), without the padding."""
    return sums.mT.reshape(-1, sums.shape[1])[:places]


@partial(kernel, fastmath={"contract"})
def _sum_of_waves(
    x: np.ndarray, frequencies: np.ndarray, phases: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Sum the waves times their `coefficients` (wave, fold), at x (block, covariate, place).

    The result is (block, fold, place). The `frequencies` (wave, covariate) and the `phases` are in
    whole turns, not radians. A pass over the places computes two waves: `first` and `second` hold
    their angles, and then their cosines.
    """
    sums = np.zeros((len(x), FOLDS, _PLACES_AT_ONCE), np.float32)
    first = np.empty(_PLACES_AT_ONCE, np.float32)
    second = np.empty(_PLACES_AT_ONCE, np.float32)
    for block in range(len(x)):
        for wave in range(0, len(phases), 2):
            first[:] = phases[wave]
            second[:] = phases[wave + 1]
            for k in range(0, x.shape[1], _COVARIATES_AT_ONCE):
                first_frequencies = _four(frequencies[wave], k)
                second_frequencies = _four(frequencies[wave + 1], k)
                for i in range(_PLACES_AT_ONCE):
                    values = _four(x[block, :, i], k)
                    first[i] = _add_products(first[i], first_frequencies, values)
                    second[i] = _add_products(second[i], second_frequencies, values)
            for i in range(_PLACES_AT_ONCE):
                first[i] = _cosine(first[i])
                second[i] = _cosine(second[i])
            for fold in range(FOLDS):
                weights = coefficients[wave, fold], coefficients[wave + 1, fold]
                for i in range(_PLACES_AT_ONCE):
                    sums[block, fold, i] += weights[0] * first[i] + weights[1] * second[i]
    return sums


@helper
def _four(values: np.ndarray, start: int) -> tuple[float, ...]:
    """Four values from `start` on, as a tuple, which stays in registers."""
    return values[start], values[start + 1], values[start + 2], values[start + 3]


@partial(helper, fastmath={"contract"})
def _add_products(total: float, a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@partial(helper, fastmath={"contract"})
def _cosine(turns: float) -> float:
    """cos(2 pi turns) in single precision, as a sine within a quarter turn of zero."""
    t = np.float32(0.25) - abs(turns - np.rint(turns))
    series = _SINE_SERIES[0]
    for power in range(1, len(_SINE_SERIES)):
        series = series * (t * t) + _SINE_SERIES[power]
    return series * t


def _fourier_features(x: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The waves at x: (site, wave). NumPy's cosine is many times faster in single precision."""
    return np.cos((x @ frequencies + phases).astype(np.float32)).astype(float)


def _ridge(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A ridge regression's coefficients at each penalty: (1 + column, penalty), intercept first."""
    from sklearn.linear_model import Ridge

    scale = len(y) * columns.var(axis=0).sum() or 1.0
    ridge = Ridge(scale * _RIDGE_PENALTIES).fit(columns, np.tile(y[:, None], len(_RIDGE_PENALTIES)))
    return np.vstack([ridge.intercept_, ridge.coef_.T])


def _with_best_penalty(
    fit: Callable[[np.ndarray, np.ndarray], np.ndarray],
    columns: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
) -> np.ndarray:
    """Coefficients (1 + column, fold), with the penalty that predicts the left-out folds best.

    `fit` takes columns and y, and gives coefficients (1 + column, penalty).
    """
    coefficients = []
    errors = []
    for is_out in fold == np.arange(FOLDS)[:, None]:
        by_penalty = fit(columns[~is_out], y[~is_out])
        coefficients.append(by_penalty)
        predicted = by_penalty[0] + columns[is_out] @ by_penalty[1:]
        errors.append(((predicted - y[is_out, None]) ** 2).sum(axis=0))
    best_penalty = np.sum(errors, axis=0).argmin()
    return np.array(coefficients)[..., best_penalty].T


@dataclass(frozen=True)
class BoostedTrees:
    """Boosted regression trees. Each tree's leaves are numbered from left to right.

    A split whose covariate is over its threshold rules out the leaves on its left. The place falls
    in the first leaf that no split rules out, as in QuickScorer (Lucchese and others, 2015).
    """

    start: np.ndarray  # (fold,), the prediction before any tree
    covariates: np.ndarray  # (fold, tree, split), the covariate that each split tests
    thresholds: np.ndarray  # (fold, tree, split); infinite for a split that the tree lacks
    ruled_out: np.ndarray  # (fold, tree, split), a bit for each leaf on the split's left
    leaves: np.ndarray  # (fold, tree, leaf), what each adds to the prediction

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Self:
        binned = Binned.of(x)  # each covariate cut at its quantiles, where trees may split
        shape = FOLDS, _TREES, _LEAVES - 1
        trees = cls(
            start=np.array([y[fold != number].mean() for number in range(FOLDS)]),
            covariates=np.zeros(shape, np.int32),
            thresholds=np.full(shape, np.inf, np.float32),
            ruled_out=np.zeros(shape, np.uint16),
            leaves=np.zeros((FOLDS, _TREES, _LEAVES)),
        )
        blocks = _in_blocks(x, x.shape[1])
        for number in range(FOLDS):
            trees._boost(number, binned, blocks, y, np.flatnonzero(fold != number))
        return trees

    def _boost(
        self, fold: int, binned: Binned, blocks: np.ndarray, y: np.ndarray, rows: np.ndarray
    ) -> None:
        """Fill in one fold's trees, from those `rows` of the sites. Each tree is fitted to the
        residuals of the earlier ones, at a random sample of the rows (Friedman, 2002)."""
        rng = np.random.default_rng(fold)
        sample_size = min(int(_SHARE_OF_SITES_FOR_A_TREE * len(rows)), _MOST_SITES_FOR_A_TREE)
        # Each split tries one more than the square root of the number of covariates. `bins` is
        # (covariate, site).
        covariates_tried = 1 + round(len(binned.bins) ** 0.5)
        residuals = y - self.start[fold]
        for number in range(_TREES):
            sample = rng.choice(rows, sample_size, replace=False, shuffle=False)
            tree = grow_tree(binned, residuals, sample, _LEAVES, covariates_tried, rng)
            splits = fold, number, slice(len(tree.covariates))
            self.covariates[splits] = tree.covariates
            self.thresholds[splits] = tree.thresholds
            self.ruled_out[splits] = tree.ruled_out
            # `means` has the mean residual in each leaf.
            self.leaves[fold, number, : len(tree.means)] = _LEARNING_RATE * np.array(tree.means)
            this_tree = slice(fold, fold + 1), slice(number, number + 1)
            parts = (
                self.covariates[this_tree],
                self.thresholds[this_tree],
                self.ruled_out[this_tree],
            )
            residuals -= _sum_of_trees(blocks, *parts, self.leaves[this_tree]).ravel()[: len(y)]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        blocks = _in_blocks(x, x.shape[1])
        sums = _sum_of_trees(blocks, self.covariates, self.thresholds, self.ruled_out, self.leaves)
        return self.start + _out_of_blocks(sums, len(x))


@kernel
def _sum_of_trees(
    x: np.ndarray,
    covariates: np.ndarray,
    thresholds: np.ndarray,
    ruled_out: np.ndarray,
    leaves: np.ndarray,
) -> np.ndarray:
    """Sum each fold's trees at x (block, covariate, place), to give (block, fold, place).

    A pass over the places makes two splits, in vector registers.
    """
    sums = np.zeros((len(x), len(leaves), _PLACES_AT_ONCE))
    possible = np.empty(_PLACES_AT_ONCE, np.int32)  # a bit for each leaf not yet ruled out
    for block in range(len(x)):
        for fold in range(len(leaves)):
            for tree in range(leaves.shape[1]):
                possible[:] = 2**_LEAVES - 1
                for split in range(0, _LEAVES - 1, 2):
                    one = fold, tree, split
                    two = fold, tree, split + 1
                    values = x[block, covariates[one]], x[block, covariates[two]]
                    limits = thresholds[one], thresholds[two]
                    bits = np.int32(ruled_out[one]), np.int32(ruled_out[two])
                    for i in range(_PLACES_AT_ONCE):
                        out_by_one = bits[0] if values[0][i] > limits[0] else np.int32(0)
                        out_by_two = bits[1] if values[1][i] > limits[1] else np.int32(0)
                        possible[i] &= ~(out_by_one | out_by_two)
                # `lowest_bit` is the position of the lowest bit that is set: the first leaf left.
                for i in range(_PLACES_AT_ONCE):
                    sums[block, fold, i] += leaves[fold, tree, lowest_bit(possible[i])]
    return sums


Learner = ElasticNet | FourierRidge | BoostedTrees
