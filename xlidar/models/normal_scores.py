"""Draws of a standard normal that are spread evenly, so that few of them give good quantiles."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri


def shuffled_scores(count: int, draws: int, seed: int | Sequence[int]) -> np.ndarray:
    """(count, draw). Each row has the same evenly spaced quantiles, in an order of its own."""
    scores = np.tile(ndtri((np.arange(draws) + 0.5) / draws), (count, 1))
    return np.random.default_rng(seed).permuted(scores, axis=1)
