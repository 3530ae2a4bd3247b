"""An area's mean and its uncertainty, from a model's joint draws or from a sample of plots.

Each estimator gives arrays over areas, named as they are after the response's name in a result.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from xlidar.models.mixtures import STATISTICS
from xlidar.models.normal_scores import shuffled_scores

Estimates = dict[str, np.ndarray]

SOURCES = {
    "parameters": "the model's parameters",
    "unseen": "the unseen forest",
    "sampling": "which plots were sampled",
    "shared_error": "the error common to all plots",
}
_NO_SHARE = 1e-9  # which is rounding


class PlotSample(NamedTuple):
    """A probability sample. `plots` has a row for each plot in each area that it lies in:

        area, stratum, cluster    numbered from zero
        number                    among the fit's plots
        observed, predicted       (row, column), for each response or class; NaN if unmeasured

    Without a map, `predicted` is zero.
    """

    plots: dict[str, np.ndarray]
    stratum_names: list[str]  # each as " in stratum 'a'", or empty
    unit: str  # "plot", "cluster" or "track"
    usual: list[float]  # for each column, its mean over the fit's plots that have any of it

    def pooled(self) -> "PlotSample":
        """With each plot once, in one area."""
        rows = np.unique(self.plots["number"], return_index=True)[1]
        plots = {key: each[rows] for key, each in self.plots.items()}
        return self._replace(plots=plots | {"area": np.zeros(len(rows), int)})

    def rescaled(self, factors: np.ndarray) -> "PlotSample":
        """With the values in each area multiplied by its factor."""
        own = factors[self.plots["area"], None]
        scaled = {key: self.plots[key] * own for key in ("observed", "predicted")}
        return self._replace(plots=self.plots | scaled)


class _SampleMean(NamedTuple):
    mean: float
    variance: float
    freedom: float  # Satterthwaite's degrees
    plots: float  # how many of equal weight the sample is worth, after Kish
    clusters: float  # likewise


def combined_error(one: float, other: float) -> float:
    """The relative sd of a product of two independent factors, each with a mean of one."""
    return float(np.sqrt(one**2 + other**2 + (one * other) ** 2))


def shared_factors(error: float, draws: int, seed: int) -> np.ndarray:
    """What an error common to all plots multiplies each draw by: log-normal, with a mean of one."""
    scores = shuffled_scores(1, draws, [1, seed])[0]
    factors = np.exp(np.sqrt(np.log1p(error**2)) * scores)
    return factors / factors.mean()


def model_error_draws(slopes: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """What the error of the model behind the plots adds, from its slopes (area, parameter) on
    independent standard normals: (area, draw)."""
    return slopes @ shuffled_scores(slopes.shape[1], draws, [3, seed])


def from_draws(
    drawn: Estimates, factors: np.ndarray, of_model: np.ndarray, interval: float
) -> Estimates:
    """From (area, draw) arrays. The means' "draws" include the errors that all plots share: they
    had those `of_model` added, and were multiplied by the `factors` (draw,).

    Some of those draws are also split into what their "parameters" lead one to expect, and what
    the "unseen" forest adds.
    """
    means = drawn["draws"]
    quantiles = np.quantile(means, [0.5, (1 - interval) / 2, (1 + interval) / 2], axis=1)
    spread = means.std(axis=1, ddof=min(1, means.shape[1] - 1))
    found = dict(zip(STATISTICS, (means.mean(axis=1), spread, *quantiles), strict=True))
    plain = means / factors - of_model
    split = _shares(**{key: drawn[key].var(axis=1) for key in ("parameters", "unseen")})
    shares = _shares(
        parameters=split["parameters_share"] * plain.var(axis=1),
        unseen=split["unseen_share"] * plain.var(axis=1),
        shared_error=factors.var() * np.mean((means / factors) ** 2, axis=1) + of_model.var(axis=1),
    )
    return {**found, "draws": means.T, **shares}


def from_plots(
    sample: PlotSample,
    column: int,
    weights: np.ndarray,
    mapped: np.ndarray,
    *,
    is_class: bool,
    shared_error: float,
    of_model: np.ndarray,
    interval: float,
) -> Estimates:
    """The `mapped` mean (area,) plus the stratified mean of a column's residuals in each area.

    `weights` (area, stratum) are shares of each area. `of_model` (area, parameter) are the slopes
    of `model_error_draws`. It also gives how many "plots" count, and the "reason" why an area has
    no estimate.
    """
    plots, count = sample.plots, len(weights)
    observed = plots["observed"][:, column]
    residuals = observed - plots["predicted"][:, column]
    rows = np.flatnonzero(~np.isnan(observed))
    rows = rows[np.argsort(plots["area"][rows], kind="stable")]
    ends = np.searchsorted(plots["area"][rows], np.arange(count + 1))
    found = np.full((len(_SampleMean._fields), count), np.nan)
    reasons = np.full(count, "", object)
    counts = np.zeros(count, int)
    at_none, at_all = np.zeros((2, count), bool)
    for area, shares in enumerate(np.where(weights > 1e-9, weights, 0.0)):
        own = rows[ends[area] : ends[area + 1]]
        own = own[shares[plots["stratum"][own]] > 0]
        strata, clusters = plots["stratum"][own], plots["cluster"][own]
        units = np.bincount(np.unique([strata, clusters], axis=1)[0], minlength=len(shares))
        counts[area] = len(own)
        reasons[area] = _lack(sample, shares, units)
        at_none[area], at_all[area] = not observed[own].any(), observed[own].all()
        if not reasons[area]:
            found[:, area] = _stratified_mean(residuals[own], strata, clusters, shares, units)

    correction, sampling, freedom, equal_plots, equal_clusters = found
    mean = mapped + correction
    shared = (shared_error * mean) ** 2 + np.vecdot(of_model, of_model)
    sd = np.sqrt(sampling + shared)
    shares = _shares(sampling=sampling, shared_error=shared)
    freedom = freedom / np.fmax(shares["sampling_share"], 1e-4) ** 2
    half = stdtrit(freedom, (1 + interval) / 2) * sd
    lower, upper = mean - half, mean + half
    missed = _share_missed(equal_clusters, interval)
    if is_class:
        lower, upper = _bounds_of_share(mean, half, equal_plots, interval)
        lower = np.where(at_all, np.minimum(lower, 1 - missed), lower)
    upper = np.where(at_none, np.maximum(upper, missed * sample.usual[column]), upper)
    summary = dict(zip(STATISTICS, (mean, sd, mean, lower, upper), strict=True))
    return summary | shares | {"plots": counts, "reason": reasons}


def _share_missed(count: np.ndarray, interval: float) -> np.ndarray:
    """The upper bound on the share of an area that so many independent plots have all missed."""
    return 1 - ((1 - interval) / 2) ** (1 / count)


def _bounds_of_share(
    mean: np.ndarray, half: np.ndarray, plots: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Korn and Graubard's interval: the exact binomial one, for the sample's effective size.

    That size is the one at which a simple random sample's interval has the half-width `half`.
    Where the map or the strata are right at every plot, `half` is zero, though they may be wrong
    between the plots. So it is taken as at least the share that so many plots could all miss.
    """
    tail, share = (1 - interval) / 2, np.clip(mean, 0.0, 1.0)
    binomial = share * (1 - share)
    least = np.minimum((_share_missed(plots, interval) / ndtri(tail)) ** 2, binomial / plots)
    with np.errstate(invalid="ignore"):
        size = binomial / np.maximum((half / ndtri(tail)) ** 2, least)
    size = np.where(binomial > _NO_SHARE, size, plots)
    hits, misses = share * size, (1 - share) * size
    lower = np.where(share < _NO_SHARE, 0.0, betaincinv(hits, misses + 1, tail))
    upper = np.where(share > 1 - _NO_SHARE, 1.0, betaincinv(hits + 1, misses, 1 - tail))
    return lower, upper


def as_shares(found: Estimates) -> Estimates:
    """Estimates (area, category) that sum to one, though residuals may take one below zero."""
    shares = np.maximum(found["mean"], 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    lower = np.minimum(found["lower"], shares)
    return found | {"mean": shares, "median": shares, "lower": lower}


def _lack(sample: PlotSample, shares: np.ndarray, units: np.ndarray) -> str:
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
) -> _SampleMean:
    """The variance is by linearisation.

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
    return _SampleMean(
        weights @ values,
        float(by_cluster @ by_cluster),
        min(freedom, len(set(clusters)) - 1),
        1 / np.sum(weights**2),
        1 / np.sum(np.bincount(clusters, weights) ** 2),
    )


def _shares(**variances: np.ndarray) -> Estimates:
    with np.errstate(invalid="ignore"):
        total = sum(variances.values())
        return {f"{source}_share": each / total for source, each in variances.items()}
