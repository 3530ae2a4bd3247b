"""Plots that are given as Monte Carlo draws: their means, and their errors, own and shared.

A draw of an allometry moves all the plots together, and that never averages out. It is taken to be
a factor on every plot: the draw's total over the mean total. What no other plot shares is
each plot's own error.
"""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar.cube.responses import DRAW, read_draws
from xlidar.errors import InputError

_FEWEST_DRAWS = 10


class PlotErrors(NamedTuple):
    own: np.ndarray  # (site,), a standard deviation; zero where there is no plot
    shared: float  # a relative standard deviation

    @classmethod
    def read(cls, ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> Self | None:
        """Those of a response, unless it has no draws."""
        if DRAW not in ds[name].dims or DRAW in sizes:
            return None
        if ds.sizes[DRAW] < _FEWEST_DRAWS:
            raise InputError(
                f"{name} has {ds.sizes[DRAW]} draw(s), too few to show the plots' errors. Give at "
                f"least {_FEWEST_DRAWS}, or their mean alone: ds[{name!r}].mean({DRAW!r})."
            )
        draws = read_draws(ds, name, sizes).reshape(-1, ds.sizes[DRAW])
        is_plot = ~np.isnan(draws).all(axis=1)
        own = np.zeros(len(draws))
        own[is_plot], shared = _split(draws[is_plot])
        if shared >= 1:
            raise InputError(
                f"The plots' total of {name} varies between the draws by {shared:.0%} of itself. "
                f"Check that {DRAW} numbers Monte Carlo values of one quantity."
            )
        return cls(own, shared)


def _split(draws: np.ndarray) -> tuple[np.ndarray, float]:
    """From (plot, draw), where a missing draw is NaN."""
    means = np.nanmean(draws, axis=1)
    deviations = np.nan_to_num(draws - means[:, None])
    total = np.abs(means).sum() or 1.0
    common = np.sign(means) @ deviations / total  # (draw,)
    rest = (deviations - np.outer(means, common)) * ~np.isnan(draws)
    rest = _without_patterns(rest)
    own = np.vecdot(rest, rest) / np.maximum((~np.isnan(draws)).sum(axis=1) - 1, 1)
    # The plots' own errors move their total a little too, and the fit counts those already.
    shared = max(common.var(ddof=1) - own.sum() / total**2, 0.0)
    return np.sqrt(own), float(np.sqrt(shared))


def _without_patterns(deviations: np.ndarray) -> np.ndarray:
    """Less what some of the plots share, such as those of one species: the principal components
    that are larger than independent errors give, by Marchenko and Pastur's law."""
    sizes = np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300
    left, singular, right = np.linalg.svd(deviations / sizes, full_matrices=False)
    by_chance = 1 + np.sqrt(deviations.shape[0] / deviations.shape[1])
    return sizes * (left * singular * (singular < 1.1 * by_chance)) @ right
