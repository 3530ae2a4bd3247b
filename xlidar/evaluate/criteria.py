"""Criteria of fit to the observed data: DIC and predictive loss, for one fit or several."""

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
    fit.of_numbers("criteria")
    return {
        fit.schema.prefix(part.schema.response) + name: value
        for part in fit.parts
        if not part.schema.categories
        for name, value in _criteria(part, draws).items()
    }


def _criteria(fit: FitData, draws: int) -> dict[str, float]:
    at_mean, average = _deviances(fit, check_draws(draws))
    g, p = _predictive_loss(fit, min(draws, DRAWS))
    return {"dic": 2 * average - at_mean, "p_d": average - at_mean, "g": g, "p": p, "d": g + p}


def _deviances(fit: FitData, count: int) -> tuple[float, float]:
    """The deviance at the mean of all the draws, and its mean over some of them."""
    draws = fit.draws
    some = {
        k: np.insert(v, 0, draws[k].mean(axis=0), axis=0) for k, v in thin(draws, count).items()
    }
    with serial_blas():
        values = fit.model.log_likelihoods(some)
    if not np.isfinite(values).all():
        raise NumericalError(
            "DIC cannot be computed: a covariance is not positive definite at the posterior mean "
            "or at a draw. Check with Fit.summary() that the fit has converged."
        )
    deviances = -2 * values
    return float(deviances[0]), float(deviances[1:].mean())


def _predictive_loss(fit: FitData, draws: int) -> tuple[float, float]:
    """The squared errors of the replicates' means, and the replicates' variances, each summed."""
    sites, g, p = fit.model.sites, 0.0, 0.0
    for replicates in chain(
        signal_forecasts(fit, sites, draws),
        response_forecasts(fit, sites, draws, given_signal=False),
    ):
        mean, variance = replicates.moments()
        g += float(((replicates.observed - mean) ** 2).sum())
        p += float(variance.sum())
    return g, p


def comparison_table(fits: Mapping[Any, FitData], holdout: Any) -> pd.DataFrame:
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
    rows = {}
    if holdout is not None:  # first, so that a bad holdout is refused at once
        scores = score(fit, holdout, draws=DRAWS, interval=0.95)
        rows = {
            f"{target}_{name}": scores[name].sel(target=target).item()
            for target in TARGETS
            for name in scores
        }
    seconds = fit.posterior.attrs.get("seconds", np.nan)
    own = {} if fit.schema.categories else criteria(fit, draws=DEVIANCE_DRAWS)
    return pd.Series(own | rows | {"seconds": seconds})


def _fitted_values(fit: FitData) -> np.ndarray:
    values = np.append(fit.model.sites.signal, fit.model.sites.response)
    return np.sort(values[~np.isnan(values)])
