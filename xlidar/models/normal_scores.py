"""Stratified draws of a standard normal (Latin hypercube sampling, at the strata's midpoints).

Few of them give good quantiles, so they stand in for random draws where those would be too noisy.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri


def shuffled_scores(count: int, draws: int, seed: int | Sequence[int]) -> np.ndarray:
    """Draws of `count` standard normal variables: (count, draw).

    Each row has the same evenly spaced quantiles, in a random order of its own.
    """
    scores = np.tile(ndtri((np.arange(draws) + 0.5) / draws), (count, 1))
    return np.random.default_rng(seed).permuted(scores, axis=1)
