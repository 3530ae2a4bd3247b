"""What every method of inference takes and gives: a `LogDensity` and `Settings`, and `Chains`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from xlidar.limits import MAX_CHAINS, MAX_DRAWS
from xlidar.options import check_count, check_draws, check_seed

# Unconstrained coordinates to their log density and its gradient; -inf where there is none. The
# coordinates' prior standard deviations are about one. Several threads may call at once.
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Chains(NamedTuple):
    """A sampler's result. A position is a point in the density's unconstrained coordinates."""

    positions: np.ndarray  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]  # (chain, draw), under ArviZ's names
    notes: dict[str, str | float]  # what the result should record about the run
    caveats: tuple[str, ...] = ()  # what the user should be warned of


class Settings(NamedTuple):
    """What the user asked of the sampler. None leaves the choice to the method."""

    draws: int | None  # that are kept of each chain
    tune: int | None  # draws of warm-up
    chains: int | None
    seed: int
    progress: bool
    slow_density: bool = False  # if so, an open-ended run aims for fewer effective draws

    @classmethod
    def checked(cls, draws: Any, tune: Any, chains: Any, seed: Any, progress: Any) -> Self:
        """Check the user's options, and raise an error that names any that is not valid."""
        if draws is not None:
            draws = check_draws(draws)
        if tune is not None:
            tune = check_count("tune", tune, most=MAX_DRAWS)
        if chains is not None:
            chains = check_count("chains", chains, most=MAX_CHAINS)
        return cls(draws, tune, chains, check_seed(seed), bool(progress))
