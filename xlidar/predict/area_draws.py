"""From the sums of pixels' draws to the draws of areas: what no single pixel can show."""

import numpy as np
from scipy.sparse import csr_array

from xlidar.cube.fit_data import FitData
from xlidar.models.normal_scores import shuffled_scores
from xlidar.predict.edges import EdgeSums, with_edges
from xlidar.predict.estimators import model_error_draws, shared_factors
from xlidar.predict.regions import Regions

_BARE = (0.05, 0.1)  # of the plots' mean: a draw is bare up to the first, and not from the second
_EMPTY = 1 / 6  # the chance that ground which looks bare holds nothing at all


def finish_draws(
    fit: FitData,
    parts: dict[str, np.ndarray],
    regions: Regions,
    shared_errors: list[float],
    seed: int,
) -> np.ndarray:
    """The regions' sums (region, column times draw), from all the tiles' `parts`.

    `shared_errors` are the relative errors common to the plots, for each response.
    """
    draws = parts["draws"].reshape(regions.count, fit.schema.columns, -1)
    count = draws.shape[2]
    size = parts["predicted"]
    if regions.coverage is not None:
        normals = shuffled_scores(regions.count, count, [2, seed])[regions.ranks]
        sums = EdgeSums(*map(parts.pop, EdgeSums._fields))
        draws = with_edges(draws, sums, size / regions.coverage.pixel_hectares, normals)

    each = zip(fit.schema.outcomes, fit.model.parts(), shared_errors, strict=True)
    for column, (outcome, (model, _), error) in enumerate(each):
        if outcome.categories:  # They come last, and have no allometry.
            if not fit.is_change:
                shares = np.maximum(draws[:, column:], 0.0)
                draws[:, column:] = shares * size[:, None, None] / (shares.sum(1)[:, None] + 1e-300)
            continue
        if "model_error" in parts:
            slopes = parts["model_error"].reshape(*draws.shape[:2], -1)[:, column]
            draws[:, column] += model_error_draws(slopes, count, seed)
        if model.link.is_never_negative and not fit.is_change:
            usual = size * np.nanmean(model.sites.response)
            draws[:, column] = _with_bare_ground(draws[:, column], usual, regions)
        draws[:, column] *= shared_factors(error, count, seed)
    return draws.reshape(regions.count, -1)


def _with_bare_ground(sums: np.ndarray, usual: np.ndarray, regions: Regions) -> np.ndarray:
    """`_reaching_zero`, for each overlap and for each area without its overlaps. So areas still add
    up to their union."""
    piece, area = regions.holders
    entries = np.ones(len(area)), (area, len(regions.labels) + piece)
    holds = csr_array(entries, shape=(regions.count, regions.count))
    sums = np.maximum(sums, 0.0)
    own = np.maximum(sums - holds @ sums, 0.0)
    change = _reaching_zero(own, np.maximum(usual - holds @ usual, 0.0)) - own
    return np.maximum(sums + change + holds @ change, 0.0)


def _reaching_zero(sums: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Let a cleared stand be empty. `usual` (region,) is what it would hold at the plots' mean.

    A pixel of bare ground is zero in many draws, but never are all the pixels of a stand: a little
    is left from the upper tail of their noise. So the lowest draws of a bare area are zero, and the
    others are raised to keep its mean.
    """
    bareness = np.interp(sums / (usual[:, None] + 1e-300), _BARE, (1.0, 0.0))
    rows = np.flatnonzero(bareness.any(axis=1))
    sums = sums.copy()
    own = sums[rows]
    ranks = (own.argsort(axis=1).argsort(axis=1) + 0.5) / own.shape[1]
    taken = bareness[rows] * own * np.clip(2 - ranks / _EMPTY, 0.0, 1.0)
    kept = own - taken
    sums[rows] = kept * (own.sum(axis=1) / (kept.sum(axis=1) + 1e-300))[:, None]
    return sums
