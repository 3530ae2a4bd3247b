"""The statistics of an area's mean: model-based from posterior draws, or design-based from plots.

`from_draws` summarises joint posterior draws of each area's mean. `from_plots` is the stratified
estimator for a probability sample of field plots, perhaps in clusters. Given a map, it is the
model-assisted (difference) estimator: the map's mean plus the plots' mean residual. Both give
`Estimates`, and both split the variance among the `SOURCES`.

Two errors are common to all plots, so that no number of plots averages them out. The "shared error"
is a relative one, such as that of the allometry. The "model error" arises where the plots are a
satellite's footprints, whose biomass came from a regression with uncertain coefficients.

A "column" is one estimated number: a numeric response, or the share of one class. `interval` is the
probability between the bounds, and `STATISTICS` are mean, sd, median, lower and upper.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from xlidar.models.mixtures import STATISTICS
from xlidar.models.normal_scores import shuffled_scores

# Arrays over areas. A key is the end of a variable's name in the result, such as "mean" in
# `agb_mean`.
Estimates = dict[str, np.ndarray]

# The sources of variance, as reports name them. The "unseen forest" is how the unmeasured ground
# varies about what the model expects of it.
SOURCES = {
    "parameters": "the model's parameters",
    "unseen": "the unseen forest",
    "sampling": "which plots were sampled",
    "shared_error": "the error common to all plots",
}
_NO_SHARE = 1e-9  # a proportion smaller than this is only rounding error


class PlotSample(NamedTuple):
    """A probability sample of plots. `plots` has a row for each plot in each area that it lies in:

        area, stratum, cluster    numbered from zero
        number                    the plot's index among all those that the model was fitted to
        observed, predicted       (row, column), for each response or class; NaN if unmeasured

    Without a map, `predicted` is zero.
    """

    plots: dict[str, np.ndarray]
    stratum_names: list[str]  # for messages: each like " in stratum 'a'", or empty
    unit: str  # the sampling unit: "plot", "cluster" or a satellite's "track"
    usual: list[float]  # for each column, the mean of its positive values among the fitted plots

    def pooled(self) -> "PlotSample":
        """The sample for all areas as one, in which each plot appears once."""
        rows = np.unique(self.plots["number"], return_index=True)[1]
        plots = {key: each[rows] for key, each in self.plots.items()}
        return self._replace(plots=plots | {"area": np.zeros(len(rows), int)})

    def rescaled(self, factors: np.ndarray) -> "PlotSample":
        """With the values in each area multiplied by its factor."""
        row_factors = factors[self.plots["area"], None]
        scaled = {key: self.plots[key] * row_factors for key in ("observed", "predicted")}
        return self._replace(plots=self.plots | scaled)


class _SampleMean(NamedTuple):
    """One area's stratified mean, and what its interval needs."""

    mean: float
    variance: float
    freedom: float  # Satterthwaite's degrees of freedom
    plots: float  # Kish's effective sample size, in plots of equal weight
    clusters: float  # the same in clusters


def combined_error(one: float, other: float) -> float:
    """The relative sd of a product of two independent factors, each with a mean of one."""
    return float(np.sqrt(one**2 + other**2 + (one * other) ** 2))


def shared_factors(error: float, draws: int, seed: int) -> np.ndarray:
    """The factor (draw,) by which the shared error multiplies each draw.

    It is log-normal, with a mean of one and a relative sd of `error`.
    """
    # Evenly spaced quantiles of the standard normal, in a random order. The 1 beside the seed keeps
    # this random stream apart from the seed's others.
    scores = shuffled_scores(count=1, draws=draws, seed=[1, seed])[0]
    factors = np.exp(np.sqrt(np.log1p(error**2)) * scores)
    return factors / factors.mean()


def model_error_draws(slopes: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """What the model error adds to each draw: (area, draw).

    It is slopes @ z, where z (coefficient, draw) are the standardised errors of that regression's
    coefficients, and `slopes` (area, coefficient) the derivatives of each area's value by them.
    """
    # Normal quantiles as in `shared_factors`, shuffled row by row. The 3 beside the seed gives them
    # a random stream of their own.
    return slopes @ shuffled_scores(count=slopes.shape[1], draws=draws, seed=[3, seed])


def from_draws(
    drawn: Estimates, factors: np.ndarray, model_errors: np.ndarray, interval: float
) -> Estimates:
    """Summarise the draws of each area's mean, and split their variance by source.

    `drawn["draws"]` (area, draw) already includes the errors common to all plots: `model_errors`
    (area, draw) was added, and the result multiplied by `factors` (draw,).

    An evenly spaced subset of the draws is also given in two parts. `drawn["parameters"]` is the
    area's expected mean, given that draw's parameters of the model. `drawn["unseen"]` is the rest.
    Only the ratio of the two parts' variances is used.
    """
    means = drawn["draws"]
    quantiles = np.quantile(means, [0.5, (1 - interval) / 2, (1 + interval) / 2], axis=1)
    sd = means.std(axis=1, ddof=min(1, means.shape[1] - 1))
    summary = dict(zip(STATISTICS, (means.mean(axis=1), sd, *quantiles), strict=True))
    without_shared = means / factors - model_errors
    split = _variance_shares(**{key: drawn[key].var(axis=1) for key in ("parameters", "unseen")})
    shares = _variance_shares(
        parameters=split["parameters_share"] * without_shared.var(axis=1),
        unseen=split["unseen_share"] * without_shared.var(axis=1),
        shared_error=factors.var() * np.mean((means / factors) ** 2, axis=1)
        + model_errors.var(axis=1),
    )
    return {**summary, "draws": means.T, **shares}


def from_plots(
    sample: PlotSample,
    column: int,
    weights: np.ndarray,
    mapped: np.ndarray,
    *,
    is_class: bool,
    shared_error: float,
    model_slopes: np.ndarray,
    interval: float,
) -> Estimates:
    """Estimate one column's mean in each area: `mapped` (area,) plus the stratified mean residual.

    `mapped` is the map's mean, or zero without a map. `weights` (area, stratum) are the strata's
    shares of each area. `shared_error` is a relative sd, and `model_slopes` (area, coefficient) are
    the slopes that `model_error_draws` takes. The interval is Student's t, or for a class Korn and
    Graubard's. The result also has how many "plots" count, and the "reason" why an area has no
    estimate.
    """
    plots, count = sample.plots, len(weights)
    observed = plots["observed"][:, column]
    residuals = observed - plots["predicted"][:, column]
    rows = np.flatnonzero(~np.isnan(observed))
    rows = rows[np.argsort(plots["area"][rows], kind="stable")]
    ends = np.searchsorted(plots["area"][rows], np.arange(count + 1))
    sample_means = np.full((len(_SampleMean._fields), count), np.nan)
    reasons = np.full(count, "", object)
    counts = np.zeros(count, int)
    are_all_zero, are_none_zero = np.zeros((2, count), bool)
    for area, shares in enumerate(np.where(weights > 1e-9, weights, 0.0)):
        area_rows = rows[ends[area] : ends[area + 1]]
        area_rows = area_rows[shares[plots["stratum"][area_rows]] > 0]
        strata, clusters = plots["stratum"][area_rows], plots["cluster"][area_rows]
        stratum_of_unit = np.unique([strata, clusters], axis=1)[0]
        units = np.bincount(stratum_of_unit, minlength=len(shares))
        counts[area] = len(area_rows)
        reasons[area] = _why_no_estimate(sample, shares, units)
        are_all_zero[area] = not observed[area_rows].any()
        are_none_zero[area] = observed[area_rows].all()
        if not reasons[area]:
            sample_means[:, area] = _stratified_mean(
                residuals[area_rows], strata, clusters, shares, units
            )

    correction, sampling_variance, freedom, effective_plots, effective_clusters = sample_means
    mean = mapped + correction
    shared_variance = (shared_error * mean) ** 2 + np.vecdot(model_slopes, model_slopes)
    sd = np.sqrt(sampling_variance + shared_variance)
    shares = _variance_shares(sampling=sampling_variance, shared_error=shared_variance)
    # Satterthwaite again: the shared variance is known, so it has infinite degrees of freedom.
    freedom = freedom / np.fmax(shares["sampling_share"], 1e-4) ** 2
    half_width = stdtrit(freedom, (1 + interval) / 2) * sd
    lower, upper = mean - half_width, mean + half_width
    # Where no plot has any of the response, or every plot is of the class, the sample shows no
    # variance. The interval is then widened by the share of ground that the plots may have missed.
    missed = _share_missed(effective_clusters, interval)
    if is_class:
        lower, upper = _bounds_of_share(mean, half_width, effective_plots, interval)
        lower = np.where(are_none_zero, np.minimum(lower, 1 - missed), lower)
    upper = np.where(are_all_zero, np.maximum(upper, missed * sample.usual[column]), upper)
    summary = dict(zip(STATISTICS, (mean, sd, mean, lower, upper), strict=True))
    return summary | shares | {"plots": counts, "reason": reasons}


def _share_missed(count: np.ndarray, interval: float) -> np.ndarray:
    """The largest share of an area that `count` independent plots could all have missed.

    It is the exact binomial upper bound, for no successes in `count` trials.
    """
    return 1 - ((1 - interval) / 2) ** (1 / count)


def _bounds_of_share(
    mean: np.ndarray, half_width: np.ndarray, plots: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Korn and Graubard's interval for a proportion: the exact binomial one, at an effective size.

    That size is the one at which a simple random sample's interval would have this `half_width`.
    Where the map or the strata are right at every plot, `half_width` is zero, though they may be
    wrong between the plots. So it is taken as at least the share that this number of `plots` could
    all miss.
    """
    tail, share = (1 - interval) / 2, np.clip(mean, 0.0, 1.0)
    binomial = share * (1 - share)
    least_variance = np.minimum(
        (_share_missed(plots, interval) / ndtri(tail)) ** 2, binomial / plots
    )
    with np.errstate(invalid="ignore"):
        size = binomial / np.maximum((half_width / ndtri(tail)) ** 2, least_variance)
    size = np.where(binomial > _NO_SHARE, size, plots)
    hits, misses = share * size, (1 - share) * size
    lower = np.where(share < _NO_SHARE, 0.0, betaincinv(hits, misses + 1, tail))
    upper = np.where(share > 1 - _NO_SHARE, 1.0, betaincinv(hits + 1, misses, 1 - tail))
    return lower, upper


def as_shares(estimates: Estimates) -> Estimates:
    """Make the classes' estimates (area, category) non-negative, and sum to one.

    The mean residual may have taken a class's share below zero.
    """
    shares = np.maximum(estimates["mean"], 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    lower = np.minimum(estimates["lower"], shares)
    return estimates | {"mean": shares, "median": shares, "lower": lower}


def _why_no_estimate(sample: PlotSample, shares: np.ndarray, units: np.ndarray) -> str:
    """Why an area can have no estimate, or "" if it can.

    `shares` and `units` (stratum,) are each stratum's share of the area, and its number of
    clusters. A "predicted place" is a pixel or a point that is not masked and lacks no covariate.
    """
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
    """The stratified mean of one area's plot `values`, with its variance by Taylor linearisation.

    `values`, `strata` and `clusters` are (plot,). Stratum h has the share W_h of the area
    (`shares`), n_h plots and m_h clusters (`units`). A cluster may have plots in several strata.
    Then

        mean     = sum over plots of w y,  with w = W_h / n_h
        variance = sum over clusters of (sum of w (y - stratum's mean) sqrt(m_h / (m_h - 1)))^2
    """
    counts = np.bincount(strata)[strata]
    weights = shares[strata] / shares.sum() / counts
    deviations = values - np.bincount(strata, values)[strata] / counts
    influence = weights * deviations * np.sqrt(units[strata] / (units[strata] - 1))
    by_cluster = np.bincount(clusters, influence)
    pairs, pair_of_plot = np.unique([strata, clusters], axis=1, return_inverse=True)
    by_stratum = np.bincount(pairs[0], np.bincount(pair_of_plot, influence) ** 2, len(units))
    denominator = np.sum(by_stratum**2 / np.maximum(units - 1, 1))
    freedom = by_stratum.sum() ** 2 / denominator if denominator > 0 else np.inf
    return _SampleMean(
        weights @ values,
        float(by_cluster @ by_cluster),
        min(freedom, len(set(clusters)) - 1),
        1 / np.sum(weights**2),
        1 / np.sum(np.bincount(clusters, weights) ** 2),
    )


def _variance_shares(**variances: np.ndarray) -> Estimates:
    """Each source's share of the total variance, under the key `<source>_share`."""
    with np.errstate(invalid="ignore"):
        total = sum(variances.values())
        return {f"{source}_share": variance / total for source, variance in variances.items()}
