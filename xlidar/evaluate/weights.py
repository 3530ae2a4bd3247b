"""Weights that make the sites that were left out stand for the places of a map."""

import numpy as np

_SLOPES = np.linspace(0.0, 8.0, 81)  # of a log weight, from the lowest value to the highest
_ENOUGH = 200  # sites' worth, beyond which most may be given up


def tilted(weights: np.ndarray, values: np.ndarray, wanted: float) -> np.ndarray:
    """The `weights` (site,), leaning smoothly towards the sites with higher `values` or with lower
    ones, until the values' weighted mean is the `wanted` one. Their sum stays the same.

    They stop short where they would leave too few sites that count: under four fifths of a small
    sample, or a third of a large one.
    """
    if len(values) < 2 or not np.ptp(values) or not np.isfinite(wanted):
        return weights
    ranks = np.searchsorted(np.sort(values), values) / len(values)
    direction = np.sign(wanted - np.average(values, weights=weights))
    tried = weights * np.exp(direction * _SLOPES[:, None] * ranks)
    tried /= tried.sum(axis=1, keepdims=True)
    worth = 1 / (tried**2).sum(axis=1)  # Kish's effective sample size
    least = max(worth[0] / 3, min(0.8 * worth[0], _ENOUGH))
    tried = tried[np.minimum.accumulate(worth) >= least]
    return weights.sum() * tried[np.abs(tried @ values - wanted).argmin()]
