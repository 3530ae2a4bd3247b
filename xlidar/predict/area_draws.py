"""From the sums of pixels' draws to the draws of areas: what no single pixel can show."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from xlidar.cube.fit_data import FitData
from xlidar.predict.edges import with_edges
from xlidar.predict.estimators import shared_factors
from xlidar.predict.regions import Regions

_BARE = (0.05, 0.1)  # of the plots' mean: below the first a draw is of bare ground, above not
_NOTHING = 1e-9  # of a pixel: what rounding leaves of an area that is all overlaps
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
    pieces = _pieces_in_areas(regions)

    def apart(sums: np.ndarray) -> np.ndarray:
        """Of each area without its overlaps, so that areas still add up to their union."""
        return sums - pieces @ sums

    draws = apart(parts["draws"]).reshape(regions.count, fit.schema.columns, -1)
    count = draws.shape[2]
    size = apart(parts["predicted"]).clip(0)
    if regions.coverage is not None:
        scores = np.tile(ndtri((np.arange(count) + 0.5) / count), (regions.count, 1))
        normals = np.random.default_rng([2, seed]).permuted(scores, axis=1)[regions.ranks]
        pixels = size / regions.coverage.pixel_hectares
        is_left = (pixels > _NOTHING)[:, None]
        steps = is_left * apart(parts.pop("edge steps"))
        texture = is_left * apart(parts.pop("edge texture")).clip(0)
        draws = with_edges(draws, steps, texture, pixels, normals)

    each = zip(fit.schema.outcomes, fit.model.parts(), shared_errors, strict=True)
    for column, (outcome, (model, _), error) in enumerate(each):
        if outcome.categories:  # They come last, and have no allometry.
            if not fit.is_change:
                shares = np.maximum(draws[:, column:], 0.0)
                draws[:, column:] = shares * size[:, None, None] / (shares.sum(1)[:, None] + 1e-300)
            continue
        if model.link.is_never_negative and not fit.is_change:
            usual = size * np.nanmean(model.sites.response)
            draws[:, column] = _reaching_zero(np.maximum(draws[:, column], 0.0), usual)
        draws[:, column] *= shared_factors(error, count, seed)
    draws = draws.reshape(regions.count, -1)
    return draws + pieces @ draws


def _pieces_in_areas(regions: Regions) -> csr_array:
    """Ones where an area holds a piece of overlap: (region, region)."""
    piece, area = regions.holders
    entries = np.ones(len(area)), (area, len(regions.labels) + piece)
    return csr_array(entries, shape=(regions.count, regions.count))


def _reaching_zero(sums: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Let a cleared stand be empty. `usual` (region,) is what it would hold at the plots' mean.

    A pixel of bare ground is zero in many draws, but never are all the pixels of a stand: a little
    is left from the upper tail of their noise. So the lowest draws of a bare area are zero, and the
    others are raised to keep its mean.
    """
    bareness = np.interp(sums / (usual[:, None] + 1e-300), _BARE, (1.0, 0.0))
    rows = np.flatnonzero(bareness.any(axis=1))
    own = sums[rows]
    ranks = (own.argsort(axis=1).argsort(axis=1) + 0.5) / own.shape[1]
    taken = bareness[rows] * own * np.clip(2 - ranks / _EMPTY, 0.0, 1.0)
    kept = own - taken
    sums[rows] = kept * (own.sum(axis=1) / (kept.sum(axis=1) + 1e-300))[:, None]
    return sums
