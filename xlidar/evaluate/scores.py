"""Score how well a fit predicts values that it has not seen. This is `Fit.score`.

A holdout of plots or LiDAR profiles goes in, and the `SCORES` come out, or `CLASS_SCORES` for a
response of classes. Each is given for four `TARGETS`: the profiles' values (the signal), the
response, those two pooled ("joint"), and the response given the plot's own profile.

Each value first gives a row of terms. Their sums, the totals, can be added over batches and folds,
and are turned into scores only at the end.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.schema import Schema
from xlidar.evaluate.forecasts import (
    Forecasts,
    class_probabilities,
    response_forecasts,
    signal_forecasts,
)
from xlidar.evaluate.holdout import read_holdout
from xlidar.models.sites import Sites, constant_bins
from xlidar.options import check_interval
from xlidar.workers import gathering, warn_later

DRAWS = 100  # of the posterior, in a predictive mixture
TARGETS = ("joint", "signal", "response", "response_given_signal")
SCORES = {
    "rmspe": "root mean squared prediction error",
    "crps": "mean continuous ranked probability score",
    "grs": "mean Gneiting-Raftery score",
    "coverage": "share of the values within their interval",
    "width": "mean width of the interval",
    "n": "number of values",
    "bias": "mean of predicted less observed",
    "relative_rmse": "rmspe over the mean observed value",
    "r2": "share of the observed variance that the predictions explain",
}
CLASS_SCORES = {
    "brier": "mean of a plot's squared errors of probability, summed over the classes",
    "log_loss": "mean of minus the log of the probability of the observed class",
    "accuracy": "share of the plots whose most probable class is the observed one",
    "n": "number of plots",
}
# The length of the axis "sum". For numbers it holds the squared error, crps, grs, whether the
# interval covers, its width, the error, the value, its square, and one. For classes it holds the
# first three of `CLASS_SCORES`, then zeros, and one. So the last sum is always the count.
SUMS = 9


@gathering(local=True)
def score(fit: FitData, holdout: Any, *, draws: int, interval: float) -> xr.Dataset:
    """Return the scores of a fit on the Dataset `holdout`. See `Fit.score`."""
    interval = check_interval(interval)
    draws_used = fit.predictor(draws).draws
    totals = score_totals(fit, read_holdout(fit, holdout), draws, interval)
    return label_scores(fit.schema, totals).assign_attrs(draws=draws_used, interval=interval)


def score_totals(fit: FitData, sites: Sites, draws: int, interval: float) -> np.ndarray:
    """Return the sums of the terms of all the sites' values: (response, target, sum)."""
    totals = np.zeros((len(fit.parts), len(TARGETS), SUMS))
    if not fit.schema.categories:
        _warn_of_unfitted_bins(fit, sites)
        signal_totals = _summed_terms(signal_forecasts(fit.parts[0], sites, draws), interval)
    # The last two of `TARGETS` are the response without the plot's own profile, and with it.
    for response_totals, part, response_sites in zip(
        totals, fit.parts, sites.by_response(), strict=True
    ):
        if part.schema.categories:
            plots = response_sites[response_sites.has_plot]
            for target, given_signal in enumerate((False, True), 2):
                response_totals[target] = class_totals(
                    plots.response, class_probabilities(part, plots, given_signal=given_signal)
                )
        else:
            for target, given_signal in enumerate((False, True), 2):
                response_totals[target] = _summed_terms(
                    response_forecasts(part, response_sites, draws, given_signal=given_signal),
                    interval,
                )
            response_totals[:2] = signal_totals + response_totals[2], signal_totals
    return totals


def class_totals(codes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the sums from the observed classes' `codes` and the probabilities (plot, category)."""
    return class_terms(codes[:, None] == np.arange(chances.shape[1]), chances).sum(axis=0)


def class_terms(observed: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return what each plot adds to the sums behind `CLASS_SCORES`: (plot, sum).

    `observed` (plot, category) is one at the plot's class, or else each class's probability.
    """
    terms = np.zeros((len(chances), SUMS))
    terms[:, 0] = ((chances - observed) ** 2).sum(axis=1)
    terms[:, 1] = -np.vecdot(observed, np.log(np.maximum(chances, 1e-300)))
    terms[:, 2] = chances.argmax(axis=1) == observed.argmax(axis=1)
    terms[:, -1] = 1
    return terms


def score_terms(
    forecasts: Forecasts, interval: float, exact: np.ndarray | None = None
) -> np.ndarray:
    """Return what each value adds to the sums behind `SCORES`: (value, sum).

    The mean is judged against the `exact` values, if they are given, and the rest of the
    distribution against the observed ones.
    """
    observed = forecasts.observed
    exact = observed if exact is None else exact
    mean, variance = forecasts.moments()
    lower, upper = forecasts.bounds(interval)
    # Gneiting and Raftery's equation 27, a proper score of the mean and the variance alone.
    grs = -((observed - mean) ** 2) / variance - np.log(variance)
    covered = (lower <= observed) & (observed <= upper)
    distribution_terms = forecasts.crps(), grs, covered, upper - lower
    error = mean - exact
    return np.column_stack(
        [error**2, *distribution_terms, error, exact, exact**2, np.ones(len(mean))]
    )


def label_scores(schema: Schema, totals: np.ndarray, *leading: str) -> xr.Dataset:
    """The scores, from totals over (*leading, response, target, sum); NaN where n is zero."""
    return scores_over(schema, totals, *leading, "target").assign_coords(target=list(TARGETS))


def scores_over(schema: Schema, totals: np.ndarray, *dims: str) -> xr.Dataset:
    """Return the scores over any `dims`, from totals over (*dims[:-1], response, dims[-1], sum)."""
    variables = {}
    for response, response_totals in zip(schema.responses, np.moveaxis(totals, -3, 0), strict=True):
        names = CLASS_SCORES if response.categories else SCORES
        columns = (
            _class_scores(response_totals) if response.categories else _scores(response_totals)
        )
        for (name, long_name), values in zip(names.items(), columns, strict=True):
            variables[schema.prefix(response.name) + name] = dims, values, {"long_name": long_name}
    return xr.Dataset(variables)


def _class_scores(totals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the scores in the order of `CLASS_SCORES`."""
    *sums, count = np.moveaxis(totals, -1, 0)
    return *(sums[:3] / np.where(count > 0, count, np.nan)), count.astype(int)


def _scores(totals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the scores in the order of `SCORES`."""
    *sums, count = np.moveaxis(totals, -1, 0)
    squared_error, *means, bias, mean_value, mean_square = sums / np.where(count > 0, count, np.nan)
    rmspe = np.sqrt(squared_error)
    variance = mean_square - mean_value**2
    relative = rmspe / np.where(mean_value != 0, np.abs(mean_value), np.nan)
    r2 = 1 - squared_error / np.where(variance > 1e-14 * mean_square, variance, np.nan)
    return rmspe, *means, count.astype(int), bias, relative, r2


def _summed_terms(batches: Iterable[Forecasts], interval: float) -> np.ndarray:
    return sum((score_terms(each, interval).sum(axis=0) for each in batches), np.zeros(SUMS))


def _warn_of_unfitted_bins(fit: FitData, sites: Sites) -> None:
    """Warn if the holdout's profiles vary at heights where the fitted ones never did."""
    if not sites.has_profile.any():
        return
    fitted = fit.model.sites.signal
    highest = np.fmax.reduce(fitted)
    departures = np.abs(sites.signal - highest) > 1e-5 * np.nanmax(highest - np.fmin.reduce(fitted))
    if (surprising := constant_bins(fitted) & departures.any(axis=0)).any():
        warn_later(
            f"The signal never varied in the fitted data at {surprising.sum()} height(s), from "
            f"{fit.model.heights[surprising][0]:g} m, but does in the holdout. Those values "
            "swamp the grs of joint and signal; ds.lidarbhm.prepare(max_height=) leaves them out."
        )
