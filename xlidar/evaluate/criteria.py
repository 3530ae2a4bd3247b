"""Criteria for choosing among fits of the same data, for `Fit.criteria` and `xlidar.compare`.

The deviance information criterion is `dic` = mean deviance + `p_d`, where `p_d`, the effective
number of parameters, is the mean deviance less that at the posterior mean. Gelfand and Ghosh's
posterior predictive loss is `d` = `g` + `p`: the summed squared errors of the means of replicated
data, plus their summed variances. Smaller is better for both. The data are the plots' values and
the signal, which is the LiDAR profiles.
"""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from xlidar.cube.fit_data import FitData
from xlidar.errors import NumericalError, warn
from xlidar.evaluate.forecasts import response_forecasts, signal_forecasts
from xlidar.evaluate.scores import DRAWS, TARGETS, score
from xlidar.models.contract import thin
from xlidar.options import check_draws
from xlidar.threads import serial_blas

DEVIANCE_DRAWS = 500


def criteria(fit: FitData, *, draws: int) -> dict[str, float]:
    """Return the criteria of each numeric response. If there are several, names get its prefix."""
    fit.of_numbers("criteria")  # refuses a fit of classes alone
    return {
        fit.schema.prefix(part.schema.response) + name: value
        for part in fit.parts
        if not part.schema.categories
        for name, value in _criteria(part, draws).items()
    }


def _criteria(fit: FitData, draws: int) -> dict[str, float]:
    deviance_at_mean, mean_deviance = _deviances(fit, check_draws(draws))
    g, p = _predictive_loss(fit, min(draws, DRAWS))
    return {
        "dic": 2 * mean_deviance - deviance_at_mean,
        "p_d": mean_deviance - deviance_at_mean,
        "g": g,
        "p": p,
        "d": g + p,
    }


def _deviances(fit: FitData, count: int) -> tuple[float, float]:
    """Return the deviance at the posterior mean, and the mean deviance over `count` draws."""
    draws = fit.draws
    mean_then_draws = {
        name: np.insert(thinned, 0, draws[name].mean(axis=0), axis=0)
        for name, thinned in thin(draws, count).items()
    }
    with serial_blas():
        values = fit.model.log_likelihoods(mean_then_draws)
    if not np.isfinite(values).all():
        raise NumericalError(
            "DIC cannot be computed: a covariance is not positive definite at the posterior mean "
            "or at a draw. Check with Fit.summary() that the fit has converged."
        )
    deviances = -2 * values
    return float(deviances[0]), float(deviances[1:].mean())


def _predictive_loss(fit: FitData, draws: int) -> tuple[float, float]:
    """Return g and p: the summed squared errors of the replicates' means, and their variances."""
    sites = fit.model.sites
    g = 0.0
    p = 0.0
    for replicates in chain(
        signal_forecasts(fit, sites, draws),
        response_forecasts(fit, sites, draws, given_signal=False),
    ):
        mean, variance = replicates.moments()
        g += float(((replicates.observed - mean) ** 2).sum())
        p += float(variance.sum())
    return g, p


def comparison_table(fits: Mapping[Any, FitData], holdout: Any) -> pd.DataFrame:
    """Return a column for each named fit: its criteria, any `holdout` scores, and its seconds."""
    first, *others = (_fitted_values(fit) for fit in fits.values())
    if not all(np.array_equal(first, each) for each in others):
        warn("The fits are not all of the same data, so their dic and d cannot be compared.")
    elif len({fit.model.NAME for fit in fits.values()}) > 1:
        warn(
            "The fits' dic cannot be compared: one is of the plots and the profiles, another of "
            "the plots given the profiles. Judge different models by their scores on a holdout."
        )
    return pd.DataFrame({name: _column(fit, holdout) for name, fit in fits.items()})


def _column(fit: FitData, holdout: Any) -> pd.Series:
    holdout_scores = {}
    if holdout is not None:  # first, so that a bad holdout is refused at once
        scores = score(fit, holdout, draws=DRAWS, interval=0.95)
        holdout_scores = {
            f"{target}_{name}": scores[name].sel(target=target).item()
            for target in TARGETS
            for name in scores
        }
    seconds = fit.posterior.attrs.get("seconds", np.nan)
    fit_criteria = {} if fit.schema.categories else criteria(fit, draws=DEVIANCE_DRAWS)
    return pd.Series(fit_criteria | holdout_scores | {"seconds": seconds})


def _fitted_values(fit: FitData) -> np.ndarray:
    """Return every fitted value, sorted, to tell whether two fits have the same data."""
    values = np.append(fit.model.sites.signal, fit.model.sites.response)
    return np.sort(values[~np.isnan(values)])
