"""Metropolis and Hastings' sampler with independent proposals, for a nearly normal density.

It is exact, and needs no gradient and no warm-up, so it costs a tenth of NUTS where it works.
"""

from collections.abc import Callable

import numpy as np

from xlidar.inference.density import Chains
from xlidar.inference.whitening import Whitening

_FREEDOM = 10  # of the proposals' Student distribution, whose tails must be the wider
_MOST_COORDINATES = 16
_LEAST_ACCEPTED, _LONGEST_STAY = 0.45, 20


def sample_independent(
    log_density: Callable[[np.ndarray], float],
    whitening: Whitening,
    shape: tuple[int, int],
    seed: int,
) -> Chains | None:
    """So many chains and draws, or None if the density is too far from its approximation."""
    if (size := len(whitening)) > _MOST_COORDINATES:
        return None
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((shape[0] * shape[1], size))
    white /= np.sqrt(rng.chisquare(_FREEDOM, (len(white), 1)) / _FREEDOM)
    positions = whitening(white)
    excess = (_FREEDOM + size) / 2 * np.log1p(np.vecdot(white, white) / _FREEDOM)
    excess += [log_density(each) for each in positions]
    states, thresholds = [int(np.isfinite(excess).argmax())], rng.exponential(size=len(white))
    for proposal in range(1, len(white)):
        accepted = excess[proposal] + thresholds[proposal] > excess[states[-1]]
        states.append(proposal if accepted else states[-1])
    stays = np.unique(states, return_counts=True)[1]
    if len(stays) < _LEAST_ACCEPTED * len(states) or stays.max() > _LONGEST_STAY:
        return None
    return Chains(positions[states].reshape(*shape, size), {}, {})
