"""Where to put a predictive process's knots: where they explain most variance, or on a grid.

The joint model takes vertical LiDAR profiles and a response such as biomass together. It has two
Gaussian processes: u, the latent canopy, over place and height above ground; and v, the response's
residual, over place. A predictive process represents each by its values at a few points, the knots.
Those of u are every pair of a place and one of a few heights, called levels.

In go a count, the candidates and a `State`, here a rough estimate of the covariance's parameters.
Out come the chosen heights or places, before the fit samples. Heights are searched exhaustively
where that is affordable. Otherwise, and for places, the search is greedy. A candidate's gain is the
variance that it would explain, summed over the targets: the heights or sites (locations) of the
data.

`Gneiting` is u's covariance by distance and lag, a difference in height, and `CovarianceOfV` is
v's. `sigma2_u` and `sigma2_v` are their variances. `JITTER` is a tiny addition that keeps a
correlation matrix definite, and `inverse_factor` inverts a Cholesky factor.
"""

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import CovarianceOfV, Gneiting, HeightLags
from xlidar.models.joint.processes.predictive.basis import (
    JITTER,
    height_correlation,
    inverse_factor,
)
from xlidar.models.joint.state import State

_TIE = 1e-7  # gains that differ by less than this share are equal, and the first one wins
_SUBSET_TIE = 1e-12  # the same, for the total gains of whole subsets
# The limits of an exhaustive search.
_MOST_BRANCHES = 150_000  # ways to choose all but the last two knots
_MOST_UPDATES = 300_000_000  # subsets of knots, times the number of heights
_MOST_HEIGHTS = 200
_CACHED_ENTRIES = 2**16  # of a matrix that fits in the processor's cache


def design_heights(count: int, heights: np.ndarray, state: State) -> np.ndarray:
    """The `count` of `heights` that best explain u at all of them, at one place."""
    # (height, height), with `JITTER` on its diagonal. `HeightLags` are the heights' differences.
    correlation = height_correlation(state, HeightLags(heights))
    height_count = len(heights)
    if (
        count >= 2
        and height_count <= _MOST_HEIGHTS
        and comb(height_count - 2, count - 2) <= _MOST_BRANCHES
        and comb(height_count, count) * height_count <= _MOST_UPDATES
    ):
        return heights[list(_best_subset(correlation, count, first=0)[1])]
    # Each height is a candidate with a single level.
    blocks = correlation[:, None]
    chosen = _choose_greedily(count, blocks.copy(), 1 + JITTER, lambda best: blocks[best].T)
    return heights[np.sort(chosen)]


def _best_subset(residual: np.ndarray, count: int, first: int) -> tuple[float, tuple[int, ...]]:
    """Return the most variance that `count` more knots can explain, and those knots' indices.

    They are chosen from index `first` on. `residual` (height, height) is the covariance that the
    knots so far leave unexplained. The last two knots are found for all pairs at once.
    """
    rows = residual[first:]
    scaled = rows / np.sqrt(residual.diagonal()[first:, None])
    gains = np.vecdot(scaled, scaled)
    if count == 2:
        one, other = _pairs(len(rows))
        overlap = scaled[one, first + other]
        remainder = rows[other] - overlap[:, None] * scaled[one]
        totals = gains[one] + np.vecdot(remainder, remainder) / (
            rows[other, first + other] - overlap**2
        )
        best = _first_best(totals, _SUBSET_TIE)
        return totals[best], (first + one[best], first + other[best])
    options = []
    for offset, row in enumerate(scaled[: len(rows) - count + 1]):
        gain, rest = _best_subset(residual - np.outer(row, row), count - 1, first + offset + 1)
        options.append((gains[offset] + gain, (first + offset, *rest)))
    return options[_first_best(np.array([gain for gain, _ in options]), _SUBSET_TIE)]


@cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def _first_best(gains: np.ndarray, tie: float) -> int:
    """Return the first index whose gain is within the share `tie` of the largest."""
    return int((gains >= gains.max() * (1 - tie)).argmax())


def design_space(
    count: int, candidates: np.ndarray, sites: np.ndarray, heights: np.ndarray | None, state: State
) -> np.ndarray:
    """Choose `count` candidates (place, 2) that best explain u at the sites and at `heights`.

    `heights` are the levels that have been chosen already. With none, the candidates explain v.
    They are returned in the order chosen.
    """
    # `lags.values` are the distinct differences in height, and `lags.index` has each pair's.
    lags = None if heights is None else HeightLags(heights)

    def correlation(places: np.ndarray) -> np.ndarray:
        distances = cdist(candidates, places)
        if lags is None:
            return CovarianceOfV(state, distances).values[:, None] / state.sigma2_v
        table = Gneiting(state, distances, lags.values).values / state.sigma2_u
        return table.mT[:, lags.index].reshape(len(candidates), len(lags.index), -1)

    within_candidate = 1 + JITTER if lags is None else height_correlation(state, lags)
    chosen = _choose_greedily(
        count, correlation(sites), within_candidate, lambda index: correlation(candidates[[index]])
    )
    return candidates[chosen]


def _choose_greedily(
    count: int, cross: np.ndarray, within: np.ndarray | float, between: Callable[[int], np.ndarray]
) -> list[int]:
    """Add, one at a time, the candidate that explains most of the targets' remaining variance.

    A candidate is a group of values, one for each level. `cross` (candidate, level, target), which
    is overwritten, is their correlation with the targets. `within` is the correlation within a
    group, and `between(i)` that of all groups with group i. Each choice takes a low-rank term off
    all three, as in a pivoted Cholesky factorisation. Returns the indices chosen.
    """
    candidates, levels, targets = cross.shape
    remaining = np.broadcast_to(within, (candidates, levels, levels)).copy()
    factor = np.empty((count * levels, candidates * levels))  # the Cholesky factor's rows so far
    squares = cross @ cross.mT  # (candidate, level, level): products, summed over the targets
    step = max(1, _CACHED_ENTRIES // (levels * targets))
    chosen: list[int] = []
    for done in range(0, count * levels, levels):
        gains = np.linalg.solve(remaining, squares).trace(axis1=1, axis2=2).clip(0)
        gains[chosen] = -1.0
        best = _first_best(gains, _TIE)
        chosen.append(best)
        whiten = inverse_factor(remaining[best])
        group = slice(best * levels, (best + 1) * levels)
        column = between(best).reshape(-1, levels) - factor[:done].T @ factor[:done, group]
        factor[done : done + levels] = whiten @ column.T
        update = (column @ whiten.T).reshape(candidates, levels, levels)
        explained = whiten @ cross[best]
        remaining -= update @ update.mT
        remaining[chosen] = np.eye(levels)
        for start in range(0, candidates, step):
            part = cross[start : start + step]
            part_update = update[start : start + step].reshape(-1, levels)
            part -= np.dot(part_update, explained).reshape(part.shape)
            squares[start : start + step] = part @ part.mT
    return chosen


def grid(count: int, sites: np.ndarray) -> np.ndarray:
    """Return `count` cell centres over the sites' bounding box, in rows of nearly equal length."""
    corner = sites.min(axis=0)
    x_extent, y_extent = np.ptp(sites, axis=0)
    ideal = np.sqrt(count * y_extent / x_extent) if x_extent else count
    rows = int(np.clip(np.floor(ideal + 0.5 + _TIE), 1, count))
    lengths = np.diff((count * np.arange(rows + 1) + rows // 2) // rows)
    x = np.concatenate([(np.arange(length) + 0.5) / length for length in lengths])
    y = np.repeat((np.arange(rows) + 0.5) / rows, lengths)
    return corner + np.column_stack([x * x_extent, y * y_extent])
