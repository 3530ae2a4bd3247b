"""Three regressions on the covariates, each fitted once for every fold.

scikit-learn fits them. What it learned is kept as plain arrays and evaluated here, so a saved fit
needs no pickle, and a map no scikit-learn. Each takes standardised covariates (place, covariate)
and gives the prediction of every fold's model: (place, fold).
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dask.system import CPU_COUNT

from xlidar.kernels.compiler import bits_of, kernel

FOLDS = 6

_PENALTIES = 10.0 ** np.arange(
    -5, 1
)  # of a ridge, for each site, on columns of unit variance in all
_NET_PENALTIES = np.geomspace(2, 2e-3, 13)  # for a standardised value
_WAVES = 300
_WAVES_OF_ONE_COVARIATE = 30
_TREES = 100
_LEAVES = 15  # at most sixteen, since a tree's leaves are the bits of one small integer
_SITES_OF_A_TREE = 2_000  # at most
_PLACES_AT_ONCE = 256  # few enough to stay in the processor's cache


@dataclass(frozen=True)
class Lines:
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
            slopes = scale * path[1]
            return np.vstack([y.mean() - centre @ slopes, slopes])

        return cls(_with_best_penalty(fit, x, y, fold))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + x @ self.coefficients[1:]


@dataclass(frozen=True)
class Waves:
    """A ridge regression on random Fourier features, which is near to a Gaussian process."""

    frequencies: np.ndarray  # (covariate, wave)
    phases: np.ndarray  # (wave,)
    coefficients: np.ndarray  # (1 + wave, fold)

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Self:
        from sklearn.kernel_approximation import RBFSampler  # slow to import

        count = _WAVES if x.shape[1] > 1 else _WAVES_OF_ONE_COVARIATE
        sampler = RBFSampler(gamma=0.5 / x.shape[1], n_components=count, random_state=0).fit(x)
        frequencies, phases = sampler.random_weights_, sampler.random_offset_
        return cls(
            frequencies, phases, _with_best_penalty(_ridge, _waves(x, frequencies, phases), y, fold)
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        found = np.empty((len(x), FOLDS))
        for start in range(0, len(x), _PLACES_AT_ONCE):
            rows = slice(start, start + _PLACES_AT_ONCE)
            found[rows] = _waves(x[rows], self.frequencies, self.phases) @ self.coefficients[1:]
        return self.coefficients[0] + found


def _waves(x: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """NumPy's cosine is many times faster in single precision."""
    return np.cos((x @ frequencies + phases).astype(np.float32)).astype(float)


def _ridge(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Coefficients (1 + column, penalty)."""
    from sklearn.linear_model import Ridge

    scale = len(y) * columns.var(axis=0).sum() or 1.0
    ridge = Ridge(scale * _PENALTIES).fit(columns, np.tile(y[:, None], len(_PENALTIES)))
    return np.vstack([ridge.intercept_, ridge.coef_.T])


def _with_best_penalty(
    fit: Callable[[np.ndarray, np.ndarray], np.ndarray],
    columns: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
) -> np.ndarray:
    """Coefficients (1 + column, fold), with the penalty that predicts the left-out folds best."""
    coefficients, errors = [], []
    for is_out in fold == np.arange(FOLDS)[:, None]:
        own = fit(columns[~is_out], y[~is_out])
        coefficients.append(own)
        errors.append(((own[0] + columns[is_out] @ own[1:] - y[is_out, None]) ** 2).sum(axis=0))
    return np.array(coefficients)[..., np.sum(errors, axis=0).argmin()].T


@dataclass(frozen=True)
class Trees:
    """Boosted regression trees. Each tree's leaves are numbered from left to right.

    A split whose covariate is over its threshold rules out the leaves on its left. The place falls
    in the first leaf that no split rules out, as in QuickScorer (Lucchese and others, 2015).
    """

    start: np.ndarray  # (fold,), the prediction before any tree
    covariates: np.ndarray  # (fold, tree, split)
    thresholds: np.ndarray  # likewise; infinite for a split that the tree does not have
    ruled_out: np.ndarray  # likewise, a bit for each leaf
    leaves: np.ndarray  # (fold, tree, leaf), what each adds

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Self:
        from sklearn.ensemble import GradientBoostingRegressor

        def fit(number: int) -> Any:
            is_in = fold != number
            return GradientBoostingRegressor(
                n_estimators=_TREES,
                learning_rate=0.06,
                max_leaf_nodes=_LEAVES,
                max_depth=None,
                min_samples_leaf=10,
                max_features=min(x.shape[1], 1 + round(x.shape[1] ** 0.5)),
                subsample=min(0.7, _SITES_OF_A_TREE / is_in.sum()),
                random_state=number,
            ).fit(x[is_in], y[is_in])

        with ThreadPoolExecutor(min(CPU_COUNT, FOLDS)) as pool:
            return cls.of(list(pool.map(fit, range(FOLDS))))

    @classmethod
    def of(cls, models: list[Any]) -> Self:
        """From a fitted `GradientBoostingRegressor` for each fold."""
        shape = len(models), len(models[0].estimators_), _LEAVES - 1
        trees = cls(
            start=np.array([model.init_.constant_.item() for model in models]),
            covariates=np.zeros(shape, np.int32),
            thresholds=np.full(shape, np.inf, np.float32),
            ruled_out=np.zeros(shape, np.uint16),
            leaves=np.zeros((*shape[:2], _LEAVES)),
        )
        for fold, model in enumerate(models):
            for number, (estimator,) in enumerate(model.estimators_):
                trees._copy(estimator.tree_, model.learning_rate, (fold, number))
        return trees

    def _copy(self, tree: Any, rate: float, at: tuple[int, int]) -> None:
        left, right = tree.children_left, tree.children_right
        values = rate * tree.value.ravel()

        def visit(node: int, first: int) -> int:
            """Copy a branch whose first leaf has that number. Give the number after its last."""
            if left[node] < 0:
                self.leaves[*at, first] = values[node]
                return first + 1
            middle = visit(left[node], first)
            split = *at, middle - 1
            self.covariates[split] = tree.feature[node]
            self.thresholds[split] = tree.threshold[node]
            self.ruled_out[split] = 2**middle - 2**first
            return visit(right[node], middle)

        visit(0, 0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        by_covariate = np.ascontiguousarray(x.T, np.float32)  # as scikit-learn compares them
        sums = _sum_of_trees(
            by_covariate, self.covariates, self.thresholds, self.ruled_out, self.leaves
        )
        return self.start + sums.T


@kernel
def _sum_of_trees(
    x: np.ndarray,
    covariates: np.ndarray,
    thresholds: np.ndarray,
    ruled_out: np.ndarray,
    leaves: np.ndarray,
) -> np.ndarray:
    """From (covariate, place) to (fold, place). Every loop over places fills vector registers."""
    sums = np.zeros((len(leaves), x.shape[1]))
    out = np.empty(_PLACES_AT_ONCE, np.int32)
    for start in range(0, x.shape[1], _PLACES_AT_ONCE):
        stop = min(start + _PLACES_AT_ONCE, x.shape[1])
        for fold in range(len(leaves)):
            total = sums[fold, start:stop]
            for tree in range(leaves.shape[1]):
                out[:] = 0
                for split in range(thresholds.shape[2]):
                    values = x[covariates[fold, tree, split], start:stop]
                    threshold = thresholds[fold, tree, split]
                    bits = np.int32(ruled_out[fold, tree, split])
                    for i in range(len(values)):
                        out[i] |= bits if values[i] > threshold else np.int32(0)
                own = leaves[fold, tree]
                for i in range(len(total)):
                    first_left = ~out[i] & (out[i] + 1)  # the lowest bit that is not set
                    total[i] += own[np.uint32((bits_of(np.float64(first_left)) >> 52) - 1023)]
    return sums


Learner = Lines | Waves | Trees
