"""Correcting an area's total for the pixels that its edge cuts.

Such a pixel holds a mixture of two stands, so counting it by area pulls each stand's mean towards
its neighbour's. Among the 3 x 3 pixels around it, the map is regressed on the share f of each pixel
that is in the stand. The slope is the "step" at the edge, and the part inside differs from the
whole pixel by (1 - f) times that step.

A step is believed only where the map "jumps": where it changes far more across the pixel than just
beyond it. So a boundary through even forest changes nothing. A jump that the outline does not
explain may lie on either side of it, and is carried as an error.

`edge_sums` runs on each tile, which is a square of pixels, and `with_edges` applies the summed
result to the posterior draws of the totals. A cell is a pixel. A region is an area with a total: a
polygon, such as a stand, or a piece that polygons share. A column is one mapped number: a numeric
response such as biomass, or the probability of one class. A masked pixel is one that is not mapped.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

_WHOLE = 0.999  # the share of a pixel from which it counts as uncut
# The sum of squares of the nine centred shares, below which they hardly show a step.
_LEAST_CONTRAST = 0.15
_NINE = np.array(list(product((-1, 0, 1), repeat=2)))  # (9, 2): offsets in rows and columns
# (axis, 5, 2): offsets to five pixels in a line, down and across.
_CROSS = np.arange(-2, 3)[:, None] * np.eye(2, dtype=int)[:, None]
# Relative standard deviations of the correction. An edge may be gradual, and the LiDAR of a mixed
# pixel is not a linear mixture of the two stands'.
_STEP_ERROR = 0.35  # as a share of the step
_JUMP_ERROR = 0.6  # as a share of a jump that the outline does not explain
_MASKED_ERROR = 0.5  # as a share of the pixel's value, where the neighbour is not mapped
# The mean of a sliver, a small part of a pixel, differs from that of the whole pixel. The sd of the
# difference is at most this multiple of the sd between pixels.
_SLIVER_ERROR = 2.0
# Thresholds for hypot(correction, its sd), in sds of the region's total. Below the first, both are
# left out. From the second, they are applied in full.
_MATTERS = (0.15, 0.4)


class EdgeSums(NamedTuple):
    """Sums over each region's cut pixels, each (region, column).

    They are in hectares times the response's units, squared for the variance.
    """

    correction: np.ndarray
    common_sd: np.ndarray  # of an error that is the same all along the edge
    variance: np.ndarray  # of errors that differ from pixel to pixel


def beside_cut_pixels(
    weights: csr_array, pixel_hectares: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Which cells of a tile are up to two pixels from a cut one, as `edge_sums` needs them."""
    is_cut = np.zeros(shape, bool)
    is_cut.flat[weights.indices[weights.data < _WHOLE * pixel_hectares]] = True
    return np.asarray(sliding_window_view(np.pad(is_cut, 2), (5, 5)).any(axis=(2, 3)))


def edge_sums(
    weights: csr_array, pixel_hectares: float, active: np.ndarray, means: np.ndarray
) -> EdgeSums:
    """One tile's corrections to the regions' totals, and the errors of those corrections.

    `weights` (region, cell) are the hectares of each pixel in each region. `active`, in the tile's
    shape, says which cells are mapped, and `means` (active cell, column) is the map there.
    """
    entries = weights.tocoo()
    is_cut = (entries.data < _WHOLE * pixel_hectares) & active.ravel()[entries.col]
    regions, cells = entries.row[is_cut], entries.col[is_cut]
    share = entries.data[is_cut, None] / pixel_hectares  # (cut pixel, 1)
    if not len(cells):
        return EdgeSums(*np.zeros((3, weights.shape[0], means.shape[1])))
    mapped = np.full((*active.shape, means.shape[1]), np.nan)
    mapped[active] = means

    around, values = _around(mapped, cells, _NINE)
    shares = (
        weights[np.repeat(regions, len(_NINE)), around.ravel()].reshape(around.shape)
        / pixel_hectares
    )
    step, trust = _step(shares, values)
    jump, sharpness, roughness = _jumps(_around(mapped, cells, _CROSS)[1])
    step *= sharpness
    is_masked = np.isnan(values[..., 0])
    unexplained = np.maximum(jump - np.abs(step), 0.0)
    # Beside unmapped ground, a step may be there that the regression cannot see.
    borders_mask = (share > 0.5) * is_masked.any(axis=1, keepdims=True)
    hidden_step = borders_mask * (1 - trust) * np.abs(values[:, 4])  # 4 is the middle of the nine
    error = _STEP_ERROR * np.abs(step) + _JUMP_ERROR * unexplained + _MASKED_ERROR * hidden_step
    # A map that varies between pixels also varies within them. That is taken to be white noise, of
    # which the mean over the whole pixel is known.
    variance = roughness * pixel_hectares * np.minimum(1.0, _SLIVER_ERROR**2 * share)

    # The hectares inside the region, times the (1 - f) by which the step applies to them.
    mixed = pixel_hectares * (share * (1 - share))[:, 0]
    by_region = csr_array((mixed, (regions, np.arange(len(cells)))), (weights.shape[0], len(cells)))
    return EdgeSums(by_region @ step, by_region @ error, by_region @ variance)


def _around(
    mapped: np.ndarray, cells: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices (cell, ...) of the cells at some `offsets` (..., 2) from each cell.

    Also returns the map at them (cell, ..., column), which is NaN where it is masked or beyond the
    tile.
    """
    shape = mapped.shape[:2]
    origins = np.transpose(np.unravel_index(cells, shape))
    positions = origins.reshape(len(cells), *[1] * (offsets.ndim - 1), 2) + offsets
    is_in_tile = ((positions >= 0) & (positions < shape)).all(axis=-1)
    indices = np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), shape, mode="clip")
    values = mapped.reshape(-1, mapped.shape[2])[indices]
    return indices, np.where(is_in_tile[..., None], values, np.nan)


def _step(shares: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope (pixel, column) of `values` (pixel, 9, column) on `shares` (pixel, 9), and its
    trust.

    The trust is 0 where the shares are all alike, and nears 1 where they vary enough to show a
    slope. The slope that is returned is that of least squares, times the trust.
    """
    is_known = ~np.isnan(values[..., 0])
    shares = is_known * (shares - np.mean(shares, axis=1, keepdims=True, where=is_known))
    contrast = np.vecdot(shares, shares)[:, None]
    # About 1 / contrast, as in least squares, but it falls to zero where the contrast does.
    gain = contrast / (contrast**2 + _LEAST_CONTRAST**2)
    return gain * np.einsum("pk,pkc->pc", shares, np.nan_to_num(values)), gain * contrast


def _jumps(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The jump, the sharpness and the roughness at each pixel, each (pixel, column).

    `lines` (pixel, axis, 5, column) is the map at five pixels in a line along each axis. The jump
    is the change across the middle one, less what the gentler slope beyond it would give. The
    sharpness, from 0 to 1, rises with the jump's share of that change, and the jump is multiplied
    by it. The roughness is the variance of white noise that would give the same second differences.
    """
    middle = lines[:, :, 2]
    before, after = (
        np.where(np.isnan(each), middle, each) for each in (lines[:, :, 1], lines[:, :, 3])
    )
    across = np.abs(after - before)
    beyond = np.fmin(*np.abs([lines[:, :, 1] - lines[:, :, 0], lines[:, :, 4] - lines[:, :, 3]]))
    jump = np.maximum(across - 2 * np.nan_to_num(beyond), 0.0).max(axis=1)
    # Real stands are never quite level, so a jump of 75% of the change already counts in full.
    sharpness = np.interp(jump / (across.max(axis=1) + 1e-300), (0.4, 0.75), (0.0, 1.0))
    roughness = np.mean((before - 2 * middle + after) ** 2, axis=1) / 6  # 6 = 1 + 2^2 + 1
    return jump * sharpness, sharpness, roughness


def with_edges(
    draws: np.ndarray, sums: EdgeSums, pixels: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Correct the regions' totals (region, column, draw) for their edges, and add the error of
    that.

    `pixels` (region,) is each region's size in pixels, and `normals` (region, draw) are standard
    normal scores. A region that is smaller than a pixel, or to which its edges hardly matter, is
    left as it is.
    """
    sd = np.sqrt(sums.variance + sums.common_sd**2)
    ratios = np.hypot(sums.correction, sd) / (draws.std(axis=2) + 1e-300)
    weights = np.interp(ratios, _MATTERS, (0.0, 1.0)) * (pixels >= _WHOLE)[:, None]
    change = sums.correction[..., None] + sd[..., None] * normals[:, None]
    return draws + weights[..., None] * change
