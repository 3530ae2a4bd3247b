"""Weights that make the left-out sites of a validation stand for the places of a map.

The method is exponential tilting. Each weight is multiplied by exp(slope * rank), where the rank of
the site's value runs from 0 to 1, and the slope is chosen so that the weighted mean matches the
map's. The value may be, for example, the site's log distance from the rest of the data.
"""

import numpy as np

_SLOPES = np.linspace(0.0, 8.0, 81)  # the slopes that are tried
_ENOUGH = 200  # an effective sample size that suffices, however many sites there are


def tilted(weights: np.ndarray, values: np.ndarray, wanted: float) -> np.ndarray:
    """Tilt the `weights` (site,) until the weighted mean of `values` is nearest to `wanted`.

    Their sum stays the same. The tilt stops short where the effective sample size would fall below
    four fifths of what it was in a small sample, or a third in a large one.
    """
    if len(values) < 2 or not np.ptp(values) or not np.isfinite(wanted):
        return weights
    ranks = np.searchsorted(np.sort(values), values) / len(values)
    direction = np.sign(wanted - np.average(values, weights=weights))
    candidates = weights * np.exp(direction * _SLOPES[:, None] * ranks)
    candidates /= candidates.sum(axis=1, keepdims=True)
    effective_sizes = 1 / (candidates**2).sum(axis=1)  # Kish's effective sample size
    least_size = max(effective_sizes[0] / 3, min(0.8 * effective_sizes[0], _ENOUGH))
    candidates = candidates[np.minimum.accumulate(effective_sizes) >= least_size]
    return weights.sum() * candidates[np.abs(candidates @ values - wanted).argmin()]
