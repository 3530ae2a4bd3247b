"""The independence sampler of Metropolis and Hastings, for a density that is nearly normal.

Proposals come from a Student distribution with the density's mode and curvature, whatever the
chain's state. It is exact, and needs no gradient and no warm-up, so it costs a tenth of NUTS where
it works. Where it does not, it says so, and the caller turns to another sampler.
"""

from collections.abc import Callable

import numpy as np

from xlidar.inference.density import Chains
from xlidar.inference.whitening import Whitening

_DEGREES_OF_FREEDOM = 10  # of the proposals, whose tails must be wider than the density's
_MOST_COORDINATES = 16
_LEAST_ACCEPTED = 0.45  # share of the proposals
_LONGEST_STAY = 20  # draws, at one state


def sample_independent(
    log_density: Callable[[np.ndarray], float],
    whitening: Whitening,
    shape: tuple[int, int],
    seed: int,
) -> Chains | None:
    """Draw a `shape` of (chains, draws), as one long chain that is cut into pieces.

    Return None if the density has too many coordinates, or is too far from the normal
    approximation that the `whitening` is made from.
    """
    if (size := len(whitening)) > _MOST_COORDINATES:
        return None
    rng = np.random.default_rng(seed)
    freedom = _DEGREES_OF_FREEDOM
    white = rng.standard_normal((shape[0] * shape[1], size))
    white /= np.sqrt(rng.chisquare(freedom, (len(white), 1)) / freedom)
    positions = whitening(white)
    # The log of the density over that of the proposals, but for a constant.
    log_ratios = (freedom + size) / 2 * np.log1p(np.vecdot(white, white) / freedom)
    log_ratios += [log_density(position) for position in positions]
    states = [int(np.isfinite(log_ratios).argmax())]  # the proposal that each draw is at
    slack = rng.exponential(size=len(white))  # minus the logs of uniform numbers
    for proposal in range(1, len(white)):
        accepted = log_ratios[proposal] + slack[proposal] > log_ratios[states[-1]]
        states.append(proposal if accepted else states[-1])
    stays = np.unique(states, return_counts=True)[1]
    if len(stays) < _LEAST_ACCEPTED * len(states) or stays.max() > _LONGEST_STAY:
        return None
    return Chains(positions[states].reshape(*shape, size), {}, {})
