"""Pixels that a stand's edge cuts.

Such a pixel holds a mixture of two stands, so counting it by area draws each stand towards its
neighbour. Among the nine pixels around it, the response is regressed on the share f of each that is
in the stand. The slope is the step at the edge, and the part inside differs from the whole pixel by
(1 - f) times that step. What one stand gains, its neighbour loses.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

_WHOLE = 0.999  # of a pixel
_LEAST_CONTRAST = 0.15  # in the nine shares' sum of squares; with less, a step is hardly believed
_STEP_ERROR = 0.35  # relative: an edge may be gradual, and LiDAR does not mix linearly
_ROUGHEST = 2.0  # the sd of a sliver about its pixel, over that of pixels about each other
# Beside an area's sd: edges that matter less in every area are left out, and from here count fully.
_MATTERS = (0.3, 0.6)


def beside_cut_pixels(weights: csr_array, pixel: float, shape: tuple[int, ...]) -> np.ndarray:
    """The cells of a tile that `edge_sums` looks at."""
    is_cut = np.zeros(shape, bool)
    is_cut.flat[weights.indices[weights.data < _WHOLE * pixel]] = True
    return np.asarray(sliding_window_view(np.pad(is_cut, 1), (3, 3)).any(axis=(2, 3)))


def edge_sums(
    weights: csr_array, pixel: float, active: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What cut pixels add to each region's sum, and its variance from their texture.

    Both are (region, column). `weights` (region, cell) are hectares, of which a `pixel` has so
    many. `means` (active cell, column) are those of the tile's cells that are `active`.
    """
    entries = weights.tocoo()
    is_cut = (entries.data < _WHOLE * pixel) & active.ravel()[entries.col]
    regions, cells, hectares = entries.row[is_cut], entries.col[is_cut], entries.data[is_cut]
    if not len(cells):
        nothing = np.zeros((weights.shape[0], means.shape[1]))
        return nothing, nothing

    around, exists = _around(cells, active)  # (cut pixel, 9)
    count = exists.sum(axis=1, keepdims=True)
    shares = weights[np.repeat(regions, 9), around.ravel()].reshape(around.shape) / pixel
    shares = exists * (shares - np.vecdot(exists, shares)[:, None] / count)
    values = exists[..., None] * means[active.cumsum()[around] - 1]  # (cut pixel, 9, column)
    values -= exists[..., None] * values.sum(axis=1, keepdims=True) / count[..., None]

    contrast = np.vecdot(shares, shares)[:, None]
    steps = np.einsum("pk,pkc->pc", shares, values) * contrast / (contrast**2 + _LEAST_CONTRAST**2)
    rest = values - shares[..., None] * steps[:, None]
    texture = (rest**2).sum(axis=1) / np.maximum(count - 2, 1)
    # If pixels are rough, so are their parts: as for white noise, given the pixel's own mean. But
    # no forest is so rough that a sliver differs from its pixel without bound.
    mixed = hectares * (1 - hectares / pixel)
    texture *= np.minimum(pixel, _ROUGHEST**2 * hectares)[:, None]
    by_region = csr_array((mixed, (regions, np.arange(len(cells)))), (weights.shape[0], len(cells)))
    return by_region @ steps, by_region @ texture


def _around(cells: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nine cells around each, and which of them are in the tile and active."""
    steps = np.array(list(product((-1, 0, 1), repeat=2))).T
    rows, columns = np.array(np.unravel_index(cells, active.shape))[..., None] + steps[:, None]
    exists = np.pad(active, 1)[rows + 1, columns + 1]
    return np.ravel_multi_index((rows, columns), active.shape, mode="clip"), exists


def with_edges(
    draws: np.ndarray, steps: np.ndarray, texture: np.ndarray, pixels: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Regions' sums (region, column, draw), with the `edge_sums` and their error.

    The regions have so many `pixels` (region,), and `normals` (region, draw) are standard. If edges
    matter to no region that is as large as a pixel, the sums stay those of the map.
    """
    sd = np.sqrt(texture + (_STEP_ERROR * steps) ** 2)
    ratios = np.hypot(steps, sd) / (draws.std(axis=2) + 1e-300)
    weight = np.interp(ratios[pixels >= _WHOLE].max(initial=0.0), _MATTERS, (0.0, 1.0))
    return draws + weight * (steps[..., None] + sd[..., None] * normals[:, None])
