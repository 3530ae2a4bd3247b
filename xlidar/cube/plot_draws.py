"""Work out the errors of field plots whose values are given as Monte Carlo draws.

Software for allometry can give many plausible values of each plot's biomass, along a dimension
`draw`. A fit takes their mean as the response, and this module splits their scatter in two.

One draw of an allometric equation moves all the plots together, and that never averages out. This
shared error is taken to be a factor on every plot: the draw's total over the mean total. What no
other plot shares is each plot's own, independent error.
"""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar.cube.responses import DRAW, read_draws
from xlidar.errors import InputError

_FEWEST_DRAWS = 10


class PlotErrors(NamedTuple):
    """The independent and the shared error of one response."""

    own: np.ndarray  # (site,): each plot's independent sd; zero where there is no plot
    shared: float  # the sd of the factor on all the plots, such as 0.05 for 5%

    @classmethod
    def read(cls, ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> Self | None:
        """Return the errors of the response `name`, or None if it has no draws.

        `sizes` gives the dimensions along which the sites lie, with their lengths.
        """
        if DRAW not in ds[name].dims or DRAW in sizes:
            return None
        if ds.sizes[DRAW] < _FEWEST_DRAWS:
            raise InputError(
                f"{name} has {ds.sizes[DRAW]} draw(s), too few to show the plots' errors. Give at "
                f"least {_FEWEST_DRAWS}, or their mean alone: ds[{name!r}].mean({DRAW!r})."
            )
        draws = read_draws(ds, name, sizes).reshape(-1, ds.sizes[DRAW])
        is_plot = ~np.isnan(draws).all(axis=1)
        own_sd = np.zeros(len(draws))
        own_sd[is_plot], shared = _split_errors(draws[is_plot])
        if shared >= 1:
            raise InputError(
                f"The plots' total of {name} varies between the draws by {shared:.0%} of itself. "
                f"Check that {DRAW} numbers Monte Carlo values of one quantity."
            )
        return cls(own_sd, shared)


def _split_errors(draws: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each plot's own sd (plot,) and the shared relative sd, from draws (plot, draw).

    With the plots' means m and deviations d from those, a draw's shared factor is c = sum(sign(m)
    d) / sum(abs(m)), and what is left at a plot is d - m c. A missing draw is NaN.
    """
    means = np.nanmean(draws, axis=1)
    deviations = np.nan_to_num(draws - means[:, None])
    total = np.abs(means).sum() or 1.0
    shared_factor = np.sign(means) @ deviations / total  # (draw,)
    residuals = (deviations - np.outer(means, shared_factor)) * ~np.isnan(draws)
    residuals = _without_patterns(residuals)
    own_variance = np.vecdot(residuals, residuals) / np.maximum(
        (~np.isnan(draws)).sum(axis=1) - 1, 1
    )
    # The plots' own errors move their total a little too, and the fit counts those already.
    shared_variance = max(shared_factor.var(ddof=1) - own_variance.sum() / total**2, 0.0)
    return np.sqrt(own_variance), float(np.sqrt(shared_variance))


def _without_patterns(deviations: np.ndarray) -> np.ndarray:
    """Remove from deviations (plot, draw) what only some plots share, such as those of one species.

    That is the principal components that are larger than independent errors would give, by the
    Marchenko-Pastur law.
    """
    norms = np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300
    left, singular, right = np.linalg.svd(deviations / norms, full_matrices=False)
    by_chance = 1 + np.sqrt(deviations.shape[0] / deviations.shape[1])
    return norms * (left * singular * (singular < 1.1 * by_chance)) @ right
