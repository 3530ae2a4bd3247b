"""An area's mean and its uncertainty, from a model's joint draws or from a sample of plots.

Each estimator gives arrays over areas, named as they are after the response's name in a result.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from xlidar.models.mixtures import STATISTICS

Estimates = dict[str, np.ndarray]

SOURCES = {
    "parameters": "the model's parameters",
    "unseen": "the unseen forest",
    "sampling": "which plots were sampled",
    "shared_error": "the error common to all plots",
}


class Sample(NamedTuple):
    """A probability sample. Strata and clusters are numbered from zero."""

    values: np.ndarray  # (plot, column), each response or class, or its residual; NaN if unmeasured
    strata: np.ndarray  # (plot,)
    clusters: np.ndarray  # (plot,)
    members: np.ndarray  # (2, pair), an area and a plot in it
    stratum_names: np.ndarray  # (stratum,), each as " in stratum 'a'", or empty
    unit: str  # "plot" or "cluster"


def shared_factors(error: float, draws: int, seed: int) -> np.ndarray:
    """What an error common to all plots multiplies each draw by: log-normal, with a mean of one."""
    scores = ndtri((np.random.default_rng([1, seed]).permutation(draws) + 0.5) / draws)
    factors = np.exp(np.sqrt(np.log1p(error**2)) * scores)
    return factors / factors.mean()


def from_draws(drawn: Estimates, factors: np.ndarray, interval: float) -> Estimates:
    """From (area, draw) arrays. The means' "draws" include the `factors`.

    Some of those draws are also split into what their "parameters" lead one to expect, and what
    the "unseen" forest adds.
    """
    means = drawn["draws"]
    quantiles = np.quantile(means, [0.5, (1 - interval) / 2, (1 + interval) / 2], axis=1)
    spread = means.std(axis=1, ddof=min(1, means.shape[1] - 1))
    found = dict(zip(STATISTICS, (means.mean(axis=1), spread, *quantiles), strict=True))
    plain = means / factors
    split = _shares(**{key: drawn[key].var(axis=1) for key in ("parameters", "unseen")})
    shares = _shares(
        parameters=split["parameters_share"] * plain.var(axis=1),
        unseen=split["unseen_share"] * plain.var(axis=1),
        shared_error=factors.var() * np.mean(plain**2, axis=1),
    )
    return {**found, "draws": means.T, **shares}


def from_plots(
    sample: Sample,
    column: int,
    weights: np.ndarray,
    mapped: np.ndarray,
    shared_error: float,
    interval: float,
) -> tuple[Estimates, np.ndarray, np.ndarray]:
    """The `mapped` mean (area,) plus the stratified mean of a column of values in each area.

    `weights` (area, stratum) are shares of each area. Also how many plots count, and why an area
    has no estimate.
    """
    values = sample.values.reshape(len(sample.values), -1)[:, column]
    members = sample.members[:, ~np.isnan(values[sample.members[1]])]
    area, plot = members[:, np.argsort(members[0])]
    ends = np.searchsorted(area, np.arange(len(weights) + 1))
    found, reasons = np.full((3, len(weights)), np.nan), np.full(len(weights), "", object)
    counts = np.zeros(len(weights), int)
    for row, shares in enumerate(np.where(weights > 1e-9, weights, 0.0)):
        own = plot[ends[row] : ends[row + 1]]
        own = own[shares[sample.strata[own]] > 0]
        strata, clusters = sample.strata[own], sample.clusters[own]
        units = np.bincount(np.unique([strata, clusters], axis=1)[0], minlength=len(shares))
        counts[row], reasons[row] = len(own), _lack(sample, shares, units)
        if not reasons[row]:
            found[:, row] = _stratified_mean(values[own], strata, clusters, shares, units)
    mean, sampling, freedom = mapped + found[0], found[1], found[2]
    shared = (shared_error * mean) ** 2
    sd = np.sqrt(sampling + shared)
    shares = _shares(sampling=sampling, shared_error=shared)
    freedom = freedom / np.fmax(shares["sampling_share"], 1e-4) ** 2
    half = stdtrit(freedom, (1 + interval) / 2) * sd
    summary = dict(zip(STATISTICS, (mean, sd, mean, mean - half, mean + half), strict=True))
    return summary | shares, counts, reasons


def _lack(sample: Sample, shares: np.ndarray, units: np.ndarray) -> str:
    if not shares.any():
        return "no predicted place in any stratum" if len(shares) > 1 else "no predicted place"
    if shares.sum() < 1 - 1e-3:
        return f"{1 - shares.sum():.1%} of it lies in no stratum"
    for stratum in np.flatnonzero((shares > 0) & (units < 2)):
        where = sample.stratum_names[stratum]
        return f"{units[stratum]} {sample.unit}(s){where}, and at least 2 are needed"
    return ""


def _stratified_mean(
    values: np.ndarray,
    strata: np.ndarray,
    clusters: np.ndarray,
    shares: np.ndarray,
    units: np.ndarray,
) -> tuple[float, float, float]:
    """The mean, its variance by linearisation, and Satterthwaite's degrees of freedom.

    `units` counts the clusters in each stratum. A cluster may have plots in several.
    """
    counts = np.bincount(strata)[strata]
    weights = shares[strata] / shares.sum() / counts
    deviations = values - np.bincount(strata, values)[strata] / counts
    influence = weights * deviations * np.sqrt(units[strata] / (units[strata] - 1))
    by_cluster = np.bincount(clusters, influence)
    cells, cell = np.unique([strata, clusters], axis=1, return_inverse=True)
    by_stratum = np.bincount(cells[0], np.bincount(cell, influence) ** 2, len(units))
    spread = np.sum(by_stratum**2 / np.maximum(units - 1, 1))
    freedom = by_stratum.sum() ** 2 / spread if spread > 0 else np.inf
    return weights @ values, float(by_cluster @ by_cluster), min(freedom, len(set(clusters)) - 1)


def _shares(**variances: np.ndarray) -> Estimates:
    with np.errstate(invalid="ignore"):
        total = sum(variances.values())
        return {f"{source}_share": each / total for source, each in variances.items()}
