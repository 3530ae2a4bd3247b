"""Whether Markov chains have converged, and what to do if they have not.

`summary_table` turns a posterior into quantiles, R-hat and effective sample sizes. `complaints`
turns that table into warnings for the user. `chains.py` uses `mixing` to decide when to stop.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

MOST_R_HAT = 1.03  # above which the user is warned
LEAST_ESS = 100  # the effective sample size below which the user is warned
MOST_DIVERGENT = 0.005  # as a share of the draws


def summary_table(posterior: xr.Dataset, interval: float) -> pd.DataFrame:
    """One row for each element of each parameter. `interval` is the share of the posterior between
    the columns "lower" and "upper"."""
    labels = []
    columns = []
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        for index in np.ndindex(variable.shape[2:]):
            ticks = (
                variable[dim].values[i] for dim, i in zip(variable.dims[2:], index, strict=True)
            )
            element = ", ".join(tick if isinstance(tick, str) else f"{tick:g}" for tick in ticks)
            labels.append(f"{name}[{element}]" if index else str(name))
        columns.append(variable.values.reshape(*variable.shape[:2], -1))
    draws = np.concatenate(columns, axis=-1)
    levels = {"median": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}
    table = {name: np.quantile(draws, level, axis=(0, 1)) for name, level in levels.items()}
    table |= {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    return pd.DataFrame(table | mixing(draws), index=pd.Index(labels, name="parameter"))


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and the effective sizes of (chain, draw, element); NaN if there are too few draws.

    They are those of Vehtari et al. (2021), as ArviZ has them, for all the elements at once.
    """
    draws = _halves(draws[:, : draws.shape[1] // 2 * 2]) if len(draws) == 1 else draws
    if draws.shape[1] < 4:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(draws.shape[2], np.nan))
    split = _halves(draws)
    tails = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    bulk = _normal_scores(split)
    folded = _normal_scores(abs(split - np.median(split, (0, 1))))
    with np.errstate(all="ignore"):  # of chains that never moved, which `complaints` reports
        tail_sizes = [_effective_size(1.0 * (split <= quantile)) for quantile in tails]
        return {
            "r_hat": np.fmax(_r_hat(bulk), _r_hat(folded)),
            "ess_bulk": _effective_size(bulk),
            "ess_tail": np.minimum(*tail_sizes),
        }


def _halves(draws: np.ndarray) -> np.ndarray:
    """Split each chain into its first and its last half, as two chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each element's draws by the normal quantiles of their ranks, by Blom's formula."""
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[2])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element's variance over all the chains, and its mean variance within a chain."""
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return draws.var(axis=1).mean(axis=0) + between, draws.var(axis=1, ddof=1).mean(axis=0)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    overall, within = _variances(draws)
    return np.sqrt(overall / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Each element's effective sample size, by Geyer's initial monotone sequence.

    Autocorrelations are summed in pairs of lags. The pairs may only fall, and count while positive.
    """
    chains, length, _ = draws.shape
    overall, within = _variances(draws)
    power = abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    lags = max((length - 1) // 2, 1) * 2
    autocovariances = np.fft.irfft(power.mean(axis=0), axis=0)[:lags] / length
    correlations = 1 - (within - autocovariances) / overall
    correlations[0] = 1.0
    pairs = correlations[::2] + correlations[1::2]
    falling = np.minimum.accumulate(pairs[:-1]).clip(min=0)
    # The first pair that does not count still adds its first lag.
    end = np.count_nonzero(falling, axis=0), np.arange(len(overall))
    last = correlations[::2][end]
    last = np.where(pairs[end] < 0, last.clip(min=0), last)
    autocorrelation_time = 2 * falling.sum(axis=0) - 1 + last
    autocorrelation_time = autocorrelation_time.clip(min=1 / np.log10(chains * length))
    return chains * length / np.where(overall == 0, 1, autocorrelation_time)


def is_divergent(diverging: np.ndarray) -> bool:
    """Whether too many of the draws ended in a divergence, given that flag for each."""
    return bool(diverging.mean() > MOST_DIVERGENT)


def complaints(table: pd.DataFrame, diverging: np.ndarray) -> list[str]:
    """What is wrong with a run, with advice. Nothing if it has converged."""
    if table["r_hat"].isna().any():
        return ["There are too few distinct draws to judge convergence. Raise draws and tune."]
    messages = []
    r_hat = table["r_hat"]
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if r_hat.max() > MOST_R_HAT:
        messages.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {MOST_R_HAT}: the chains "
            "disagree. Raise tune and draws; if it stays high, check any priors that you gave."
        )
    if ess.min() < LEAST_ESS:
        messages.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()}, below {LEAST_ESS}: "
            "intervals are rough. Raise draws."
        )
    if is_divergent(diverging):
        messages.append(
            f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so part of the "
            "posterior may be missed. Raise tune, give firmer priors, or simplify the model with "
            "residual_process=False or, in the joint model, fewer height_knots."
        )
    return messages
