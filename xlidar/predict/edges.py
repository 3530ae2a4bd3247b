"""Pixels that a stand's edge cuts.

Such a pixel holds a mixture of two stands, so counting it by area draws each stand towards its
neighbour. Among the nine pixels around it, the map is regressed on the share f of each that is in
the stand. The slope is the step at the edge, and the part inside differs from the whole pixel by
(1 - f) times that step.

A step is believed only where the map jumps: where it changes far more across the pixel than just
beyond it. So a line through even forest changes nothing. A jump that the outline does not explain
may lie on either side of it, and is carried as an error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

_WHOLE = 0.999  # of a pixel
_LEAST_CONTRAST = 0.15  # in the nine shares' sum of squares; with less, they hardly show a step
_NINE = np.array(list(product((-1, 0, 1), repeat=2)))  # steps in rows and columns
_CROSS = np.arange(-2, 3)[:, None] * np.eye(2, dtype=int)[:, None]  # (axis, 5, 2), likewise
# Standard deviations. An edge may be gradual, and LiDAR does not mix linearly.
_STEP_ERROR = 0.35  # over the step
_JUMP_ERROR = 0.6  # over a jump that is not explained
_MASKED_ERROR = 0.5  # of a step to unmapped ground that nothing shows, over the pixel's value
_SLIVER_ERROR = 2.0  # of a sliver about its pixel at the most, over that of pixels about each other
# An area's correction and its error, over its sd: it is left out below the first, and whole from
# the second.
_MATTERS = (0.15, 0.4)


class EdgeSums(NamedTuple):
    """Over a region's cut pixels, in hectares times the response: each is (region, column)."""

    correction: np.ndarray
    common_sd: np.ndarray  # of an error that is the same all along the edge
    variance: np.ndarray  # of errors that differ from pixel to pixel


def beside_cut_pixels(weights: csr_array, pixel: float, shape: tuple[int, ...]) -> np.ndarray:
    """The cells of a tile that `edge_sums` looks at."""
    is_cut = np.zeros(shape, bool)
    is_cut.flat[weights.indices[weights.data < _WHOLE * pixel]] = True
    return np.asarray(sliding_window_view(np.pad(is_cut, 2), (5, 5)).any(axis=(2, 3)))


def edge_sums(weights: csr_array, pixel: float, active: np.ndarray, means: np.ndarray) -> EdgeSums:
    """`weights` (region, cell) are hectares, of which a `pixel` has so many. `means` (active cell,
    column) are the map at the tile's cells that are `active`."""
    entries = weights.tocoo()
    is_cut = (entries.data < _WHOLE * pixel) & active.ravel()[entries.col]
    regions, cells = entries.row[is_cut], entries.col[is_cut]
    share = entries.data[is_cut, None] / pixel  # (cut pixel, 1)
    if not len(cells):
        return EdgeSums(*np.zeros((3, weights.shape[0], means.shape[1])))
    mapped = np.full((*active.shape, means.shape[1]), np.nan)
    mapped[active] = means

    around, values = _around(mapped, cells, _NINE)
    shares = weights[np.repeat(regions, len(_NINE)), around.ravel()].reshape(around.shape) / pixel
    step, trust = _step(shares, values)
    jump, sharpness, roughness = _jumps(_around(mapped, cells, _CROSS)[1])
    step *= sharpness
    is_masked = np.isnan(values[..., 0])
    unexplained = np.maximum(jump - np.abs(step), 0.0)
    hidden = (
        (share > 0.5) * is_masked.any(axis=1, keepdims=True) * (1 - trust) * np.abs(values[:, 4])
    )
    error = _STEP_ERROR * np.abs(step) + _JUMP_ERROR * unexplained + _MASKED_ERROR * hidden
    # If pixels are rough, so are their parts: as for white noise, given the pixel's own mean.
    variance = roughness * pixel * np.minimum(1.0, _SLIVER_ERROR**2 * share)

    mixed = pixel * (share * (1 - share))[:, 0]
    by_region = csr_array((mixed, (regions, np.arange(len(cells)))), (weights.shape[0], len(cells)))
    return EdgeSums(by_region @ step, by_region @ error, by_region @ variance)


def _around(
    mapped: np.ndarray, cells: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that lie some `steps` (..., 2) from each cell: (cell, ...). Also the map there,
    with a last axis of columns, which is NaN where it is masked or beyond the tile."""
    shape = mapped.shape[:2]
    own = np.transpose(np.unravel_index(cells, shape))
    at = own.reshape(len(cells), *[1] * (steps.ndim - 1), 2) + steps
    is_in_tile = ((at >= 0) & (at < shape)).all(axis=-1)
    found = np.ravel_multi_index(tuple(np.moveaxis(at, -1, 0)), shape, mode="clip")
    values = mapped.reshape(-1, mapped.shape[2])[found]
    return found, np.where(is_in_tile[..., None], values, np.nan)


def _step(shares: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope (pixel, column) of `values` (pixel, 9, column) on `shares` (pixel, 9); and how far
    those vary enough to show it, from 0 to 1, by which it has been multiplied."""
    is_known = ~np.isnan(values[..., 0])
    shares = is_known * (shares - np.mean(shares, axis=1, keepdims=True, where=is_known))
    contrast = np.vecdot(shares, shares)[:, None]
    gain = contrast / (contrast**2 + _LEAST_CONTRAST**2)
    return gain * np.einsum("pk,pkc->pc", shares, np.nan_to_num(values)), gain * contrast


def _jumps(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From five pixels in a line along each axis, (pixel, axis, 5, column), to three arrays (pixel,
    column). The jump is the change across the middle one, less what the gentler slope beyond it
    would give. The sharpness is its share of that change. The roughness is a variance."""
    middle = lines[:, :, 2]
    before, after = (
        np.where(np.isnan(each), middle, each) for each in (lines[:, :, 1], lines[:, :, 3])
    )
    across = np.abs(after - before)
    beyond = np.fmin(*np.abs([lines[:, :, 1] - lines[:, :, 0], lines[:, :, 4] - lines[:, :, 3]]))
    jump = np.maximum(across - 2 * np.nan_to_num(beyond), 0.0).max(axis=1)
    # It is all or nothing, but for a narrow ramp: real stands are never quite level.
    sharpness = np.interp(jump / (across.max(axis=1) + 1e-300), (0.4, 0.75), (0.0, 1.0))
    roughness = np.mean((before - 2 * middle + after) ** 2, axis=1) / 6
    return jump * sharpness, sharpness, roughness


def with_edges(
    draws: np.ndarray, sums: EdgeSums, pixels: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Regions' sums (region, column, draw), corrected for their edges, with the error of that.

    The regions have so many `pixels` (region,), and `normals` (region, draw) are standard. One that
    is smaller than a pixel, or to which its edges hardly matter, keeps the sum of the map.
    """
    sd = np.sqrt(sums.variance + sums.common_sd**2)
    ratios = np.hypot(sums.correction, sd) / (draws.std(axis=2) + 1e-300)
    weights = np.interp(ratios, _MATTERS, (0.0, 1.0)) * (pixels >= _WHOLE)[:, None]
    change = sums.correction[..., None] + sd[..., None] * normals[:, None]
    return draws + weights[..., None] * change
