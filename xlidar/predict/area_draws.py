"""Corrections to the draws of area totals, for errors that no single pixel can show.

A draw is one plausible forest from the posterior. The model-based estimator adds up each draw's
pixels in each region (an area that the user asked for, or a piece of ground that several areas
share). `finish_draws` then adjusts those sums, in this order, for:

    1. pixels that a polygon's edge cuts (`edges`)
    2. if the plots are GEDI's footprints, the error of NASA's regression for their biomass
    3. bare ground, whose total may be exactly zero
    4. a relative error that all field plots share, such as that of the allometry

A "column" is one predicted number: a numeric response, or the share of one class of a categorical
response. If `fit.is_change`, each column is a difference between two dates, which may be negative.
The fit's `schema` lists its responses and counts their columns.
"""

import numpy as np
from scipy.sparse import csr_array

from xlidar.cube.fit_data import FitData
from xlidar.models.normal_scores import shuffled_scores
from xlidar.predict.edges import EdgeSums, with_edges
from xlidar.predict.estimators import model_error_draws, shared_factors
from xlidar.predict.regions import Regions

# A draw of a region's mean, divided by the field plots' mean, counts as fully bare below the first
# of these, and as not bare at all above the second.
_BARE = (0.05, 0.1)
_EMPTY = 1 / 6  # the chance that ground which looks bare holds nothing at all


def finish_draws(
    fit: FitData,
    parts: dict[str, np.ndarray],
    regions: Regions,
    shared_errors: list[float],
    seed: int,
) -> np.ndarray:
    """The regions' corrected totals in each draw: (region, column * draw).

    `parts` has, by name, sums over each region's pixels, or its points if there is no grid
    (`tile_sums.Sums`). Those for the edges are popped from it. `shared_errors` has, for each
    response, the relative sd of the error common to all plots.
    """
    draws = parts["draws"].reshape(regions.count, fit.schema.columns, -1)
    count = draws.shape[2]
    size = parts["predicted"]  # (region,): the hectares or points that were added up
    if regions.coverage is not None:  # The areas are polygons on a grid.
        # Evenly spaced normal quantiles (region, draw), shuffled within each row. The 2 keeps this
        # random stream apart from the seed's others. Rows go by the regions' ranks in size, so the
        # user's order of polygons does not matter.
        normals = shuffled_scores(regions.count, count, [2, seed])[regions.ranks]
        # Over the cut pixels: a correction to each total, and the size of that correction's error.
        sums = EdgeSums(*map(parts.pop, EdgeSums._fields))
        draws = with_edges(draws, sums, size / regions.coverage.pixel_hectares, normals)

    # `model.parts()` gives a model of each response alone, paired with its parameters' names. Its
    # `link` is the response's transform.
    responses = zip(fit.schema.responses, fit.model.parts(), shared_errors, strict=True)
    for column, (response, (model, _), error) in enumerate(responses):
        if response.categories:
            # Classes are the last columns. Make them add up to the size; steps 2 to 4 do not apply.
            if not fit.is_change:
                shares = np.maximum(draws[:, column:], 0.0)
                draws[:, column:] = shares * size[:, None, None] / (shares.sum(1)[:, None] + 1e-300)
            continue
        if "model_error" in parts:
            # The totals' derivatives by the standardised coefficients of the satellite's model.
            slopes = parts["model_error"].reshape(*draws.shape[:2], -1)[:, column]
            draws[:, column] += model_error_draws(slopes, count, seed)
        if model.link.is_never_negative and not fit.is_change:
            # `sites.response` has the plots' values, and NaN at fitted places with only LiDAR.
            at_plots_mean = size * np.nanmean(model.sites.response)
            draws[:, column] = _with_bare_ground(draws[:, column], at_plots_mean, regions)
        # Step 4: one log-normal factor for each draw, the same in all regions.
        draws[:, column] *= shared_factors(error, count, seed)
    return draws.reshape(regions.count, -1)


def _with_bare_ground(sums: np.ndarray, at_plots_mean: np.ndarray, regions: Regions) -> np.ndarray:
    """Apply `_reaching_zero` so that overlapping areas still add up to their union.

    It is applied to each shared piece, and to what each area has outside its shared pieces. `sums`
    is (region, draw).
    """
    # Pairs of a piece and an area that holds it. The regions are the areas, each of which has one
    # of the user's `labels`, and then the pieces.
    piece, area = regions.holders
    entries = np.ones(len(area)), (area, len(regions.labels) + piece)
    holds = csr_array(entries, shape=(regions.count, regions.count))
    sums = np.maximum(sums, 0.0)
    unshared = np.maximum(sums - holds @ sums, 0.0)
    change = (
        _reaching_zero(unshared, np.maximum(at_plots_mean - holds @ at_plots_mean, 0.0)) - unshared
    )
    return np.maximum(sums + change + holds @ change, 0.0)


def _reaching_zero(sums: np.ndarray, at_plots_mean: np.ndarray) -> np.ndarray:
    """Let a cleared stand be empty in some of its draws, `sums` (region, draw).

    A pixel of bare ground is zero in many draws, but never are all the pixels of a stand: a little
    is left from the upper tail of their noise. So the lowest draws of a bare area are set to zero,
    and the others are raised to keep its mean. `at_plots_mean` (region,) is the total that each
    region would have at the plots' mean, against which bareness is judged.
    """
    bareness = np.interp(sums / (at_plots_mean[:, None] + 1e-300), _BARE, (1.0, 0.0))
    rows = np.flatnonzero(bareness.any(axis=1))
    sums = sums.copy()
    bare_sums = sums[rows]
    quantiles = (bare_sums.argsort(axis=1).argsort(axis=1) + 0.5) / bare_sums.shape[1]
    # A fully bare draw loses all up to the quantile _EMPTY, and nothing from twice that quantile.
    taken = bareness[rows] * bare_sums * np.clip(2 - quantiles / _EMPTY, 0.0, 1.0)
    kept = bare_sums - taken
    sums[rows] = kept * (bare_sums.sum(axis=1) / (kept.sum(axis=1) + 1e-300))[:, None]
    return sums
